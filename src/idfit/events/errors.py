"""The errors of the input layer."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from idfit.utilities import InputError as InputError


class UnreadableError(InputError):
    """A file is damaged. Unlike any other fault, this may be skipped on request."""


def cause_of(error: BaseException) -> str:
    """Return the message of an exception, shortened to one line."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def _undecodable(place: str, error: Exception) -> InputError:
    return InputError(
        f"{place} is stored in a form that idfit cannot decode ({cause_of(error)}); write it again as plain "
        "numbers"
    )


@contextmanager
def reading(place: str) -> Iterator[None]:
    """Report a library's failure to read a fully supported format as damage, with an `UnreadableError`.

    A failure of the operating system or a missing feature is no sign of damage, and raises a plain
    `InputError`.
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
    """Report a library's failure to decode undamaged bytes as an unsupported type, with an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise _undecodable(place, error) from error


def listed(names: Iterable[str], most: int = 8) -> str:
    """Quote and join names for a message, and show at most `most` of them."""
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")
