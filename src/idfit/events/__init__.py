"""Reading tracks from files and arrays into chunks of binned tracks, and simulating events."""

from idfit.events.binning import Binning
from idfit.events.counting import count_tracks, spectrum
from idfit.events.errors import InputError
from idfit.events.histograms.rebinning import rebin
from idfit.events.histograms.root_histograms import read_histogram
from idfit.events.reading.reader import read
from idfit.events.simulation.generator import Simulation, simulate
from idfit.events.simulation.samplers import gaussian, negative_binomial, resample
from idfit.events.source import Source
from idfit.events.store import Tracks

__all__ = [
    "Binning",
    "InputError",
    "Simulation",
    "Source",
    "Tracks",
    "count_tracks",
    "gaussian",
    "negative_binomial",
    "read",
    "read_histogram",
    "rebin",
    "resample",
    "simulate",
    "spectrum",
]
