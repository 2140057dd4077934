"""The errors of the input layer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from idfit.utilities import InputError as InputError


class UnreadableError(InputError):
    """A file is damaged. Unlike any other fault, this may be skipped on request."""


def cause_of(error: BaseException) -> str:
    """A library's message on one short line."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def _undecodable(place: str, error: Exception) -> InputError:
    return InputError(
        f"{place} is stored in a form that idfit cannot decode ({cause_of(error)}); write it again as plain "
        "numbers"
    )


@contextmanager
def reading(place: str) -> Iterator[None]:
    """For bytes whose format is fully supported: a library's failure means that they are damaged.

    A failure of the operating system or a missing feature does not, and is a plain `InputError`.
    """
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except NotImplementedError as error:
        raise _undecodable(place, error) from error
    except Exception as error:
        if "compression algorithm: b'CS'" in str(error):
            raise InputError(f"{place} has the compression of ROOT 2; copy the file with hadd -f") from error
        if isinstance(error, OSError) and error.errno:
            raise InputError(
                f"{place} cannot be accessed ({cause_of(error)}); check its permissions and its storage, and "
                "try again"
            ) from error
        raise UnreadableError(
            f"{place} cannot be read, and may be truncated or damaged ({cause_of(error)})"
        ) from error


@contextmanager
def decoding(place: str) -> Iterator[None]:
    """For bytes that were read without fault: a library's failure means that it lacks their class."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise _undecodable(place, error) from error


def listed(names: Iterable[str], most: int = 8) -> str:
    """Quoted names for a message, shortened if there are many."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
