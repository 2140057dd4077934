"""ROOT files as tables. uproot reads their structure, and this package decodes the numbers in them."""

from idfit.events.formats.root.file import RootFile

__all__ = ["RootFile"]
