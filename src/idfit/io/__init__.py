"""Writing and reading the files that a run stores."""
