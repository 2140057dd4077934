"""Files and arrays to chunks of binned tracks."""

from idfit.events.binning import Binning
from idfit.events.checks import finish
from idfit.events.counting import as_histogram, count_tracks, spectrum
from idfit.events.errors import InputError
from idfit.events.expression import Expression
from idfit.events.histograms import read_histogram, rebin
from idfit.events.reader import read, read_many, read_part
from idfit.events.samplers import gaussian, negative_binomial, resample
from idfit.events.simulation import Simulation, simulate
from idfit.events.source import Source
from idfit.events.store import Chunk, Tracks
from idfit.events.survey import split
from idfit.events.tally import Tally

__all__ = [
    "Binning",
    "Chunk",
    "Expression",
    "InputError",
    "Simulation",
    "Source",
    "Tally",
    "Tracks",
    "as_histogram",
    "count_tracks",
    "finish",
    "gaussian",
    "negative_binomial",
    "read",
    "read_histogram",
    "read_many",
    "read_part",
    "rebin",
    "resample",
    "simulate",
    "spectrum",
    "split",
]
