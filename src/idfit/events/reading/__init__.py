"""Reading tables into whole events of binned tracks."""
