"""Small tools that every stage may use. They know nothing of physics."""

from idfit.utilities.files import replacing, write_text
from idfit.utilities.kernels import kernel
from idfit.utilities.names import did_you_mean, nearest
from idfit.utilities.processes import Helper, own_process
from idfit.utilities.threads import (
    cached_property,
    cores,
    dividing_pool,
    in_background,
    in_threads,
    side_by_side,
    thread_limit,
)

__all__ = [
    "Helper",
    "cached_property",
    "cores",
    "did_you_mean",
    "dividing_pool",
    "in_background",
    "in_threads",
    "kernel",
    "nearest",
    "own_process",
    "replacing",
    "side_by_side",
    "thread_limit",
    "write_text",
]
