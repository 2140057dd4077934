"""Small tools that every stage may use. They know nothing of physics."""

from idfit.utilities.cpus import single_threaded_blas, thread_limit
from idfit.utilities.errors import InputError
from idfit.utilities.files import decoded, replacing, write_text
from idfit.utilities.frames import data_frame
from idfit.utilities.kernels import kernel
from idfit.utilities.messages import Message, located
from idfit.utilities.names import did_you_mean, nearest
from idfit.utilities.processes import own_process
from idfit.utilities.registry import Registry
from idfit.utilities.threads import accumulate, cached_property, cores, in_threads, ordered_map

__all__ = [
    "InputError",
    "Message",
    "Registry",
    "accumulate",
    "cached_property",
    "cores",
    "data_frame",
    "decoded",
    "did_you_mean",
    "in_threads",
    "kernel",
    "located",
    "nearest",
    "ordered_map",
    "own_process",
    "replacing",
    "single_threaded_blas",
    "thread_limit",
    "write_text",
]
