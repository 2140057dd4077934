"""The output folder, which only one run writes at a time, and whose files change together or not at all."""

from __future__ import annotations

import hashlib
import os
import shutil
import signal
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import xxhash

from idfit.errors import ConfigError

# These hidden files list what idfit wrote into a folder, so that a user's own files are never replaced.
_LISTING = ".idfit-files"
_LISTING_OF_NAMED = ".idfit-named-files"
_force_replace = ContextVar("forced", default=False)
_STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return str(hashlib.file_digest(file, xxhash.xxh3_64).hexdigest())


def _read_listing(listing: Path) -> dict[str, str]:
    """Return the checksum of each file that idfit wrote into a folder, or "" if none was recorded."""
    lines = listing.read_text("utf-8", "replace").splitlines() if listing.exists() else []
    entries = (line.partition("\t") for line in lines)
    return {name: checksum for name, _, checksum in entries}


def _refuse_foreign(folder: Path, names: Iterable[str], listed: Mapping[str, str]) -> None:
    """Refuse to replace a file that idfit did not write, or that has been changed since it did."""
    if _force_replace.get():
        return
    for name in sorted(names):
        path = folder / name
        if not path.is_file() or (name in listed and listed[name] in ("", _digest(path))):
            continue
        cause = "it has been changed since idfit wrote it" if name in listed else "idfit did not write it"
        raise ConfigError(
            f"{path} would be replaced, but {cause}. Choose another output, move that file, or replace it "
            "with --force (in Python, force=True)"
        )


def check_folder(output: str | os.PathLike[str] | None) -> None:
    """Refuse a folder that cannot be written, before the work is done rather than after."""
    if output is not None:
        path = Path(output).absolute()
        existing = next(folder for folder in (path, *path.parents) if folder.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            raise ConfigError(f"cannot write to {output}: {existing} is not a writable folder")


@contextmanager
def claimed(
    output: str | os.PathLike[str] | None,
    kind: str = "run",
    *,
    force: bool = False,
    files: Iterable[str] = (),
) -> Iterator[None]:
    """Lock an output folder for the length of a run, and refuse it if another run of this `kind` has it.

    A run, a study and a closure test write different files, so they may share a folder. `files` names files
    that will be written: if one exists and idfit did not write it, the error comes now rather than after the
    work. With `force`, such files are replaced within the block.
    """
    check_folder(output)
    if output is None:
        yield
        return
    folder = Path(output).absolute()
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(folder / f".writing-{kind.split()[0]}.lock", wait=False))
            except BlockingIOError:
                raise ConfigError(
                    f"another {kind} is writing to {output}: wait for it to end, or choose another folder"
                ) from None
            stack.callback(_force_replace.reset, _force_replace.set(force))
            _refuse_foreign(folder, files, _read_listing(folder / _LISTING))
            yield
    finally:
        # Folders that were created for the lock are removed again if they have stayed empty.
        for each in created:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[None]:
    """Hold an exclusive lock on the file `path`. Without `wait`, raise `BlockingIOError` if it is taken.

    The operating system releases the lock of a process that dies. Where it offers no locks, the block runs
    without one.
    """
    if sys.platform == "win32":
        yield
        return
    import fcntl

    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                # The previous holder deletes the file. A lock on a deleted file is useless, so try again.
                if not os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    continue
            except FileNotFoundError:
                continue
            except BlockingIOError:
                raise
            except OSError:
                pass
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
            return


@contextmanager
def _signals_deferred() -> Iterator[None]:
    """Put off Ctrl-C and a batch system's request to stop until the block has ended."""
    received: list[int] = []
    numbers = [getattr(signal, name) for name in _STOP_SIGNALS if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    handlers = {number: handler for number in numbers if (handler := signal.getsignal(number)) is not None}
    try:
        for number in handlers:
            signal.signal(number, lambda number, _: received.append(number))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(received):
            signal.raise_signal(number)


def _replace_atomically(changes: Mapping[Path, Path | None], backup_folder: Path) -> None:
    """Replace each file by its new version, or remove it if that is None. A failure undoes all changes.

    The old versions are kept in `backup_folder` for that purpose.
    """
    undo: list[tuple[Path, Path]] = []
    try:
        for number, (target, new) in enumerate(changes.items()):
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder")
            old = backup_folder / str(number)
            undo.append((target, old))
            if os.path.lexists(target):
                try:
                    os.link(target, old, follow_symlinks=False)
                except (OSError, NotImplementedError):
                    target.replace(old)
            if new is None:
                target.unlink(missing_ok=True)
            else:
                target.parent.mkdir(parents=True, exist_ok=True)
                new.replace(target)
    except BaseException:
        existed = {target for target, old in undo if os.path.lexists(old)}
        for target, old in undo:
            with suppress(OSError):
                if target in existed:
                    old.replace(target)
                elif (new := changes[target]) is not None and not new.exists():
                    target.unlink()
        raise


def _move_into(folder: Path, scratch: Path, new: set[str], *, outdated: Iterable[str], listing: str) -> None:
    """Move the `new` files from `scratch` into `folder`, remove outdated ones, and update the listing."""
    listed = _read_listing(folder / listing)
    found = {path.relative_to(folder).as_posix() for pattern in outdated for path in folder.glob(pattern)}
    stale = (found & listed.keys()) - new
    _refuse_foreign(folder, new | stale, listed)

    listed = {name: digest for name, digest in listed.items() if name not in stale}
    listed |= {name: _digest(scratch / name) for name in new}
    lines = (f"{name}\t{digest}\n" for name, digest in sorted(listed.items()))
    (scratch / listing).write_text("".join(lines), "utf-8")

    changes: dict[Path, Path | None] = {folder / name: None for name in stale}
    changes |= {folder / name: scratch / name for name in (*sorted(new), listing)}
    _replace_atomically(changes, Path(tempfile.mkdtemp(dir=scratch)))


@contextmanager
def staging(folder: Path, outdated: Iterable[str] = (), listing: str = _LISTING) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only once all of them are written.

    Files from an earlier run that match the `outdated` patterns and are not replaced would contradict the new
    ones, and are removed. The file `listing` in the folder tells idfit's files from the user's own, which are
    never replaced unless the folder was `claimed` with `force`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield scratch
        new = {path.relative_to(scratch).as_posix() for path in scratch.rglob("*") if path.is_file()}
        for name in new:
            with (scratch / name).open("rb+") as file:
                os.fsync(file.fileno())
        with _locked(folder / ".writing-moves.lock", wait=True), _signals_deferred():
            _move_into(folder, scratch, new, outdated=outdated, listing=listing)
    except OSError as error:
        raise OSError(f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staging_named(folder: Path, names: Iterable[str], force: bool) -> Iterator[Path]:
    """Yield a scratch folder for files whose names the user chose, such as simulated tracks.

    The files move into `folder` once all are written. They are recorded in a listing of their own, since a
    run must not mistake them for its earlier output.
    """
    with ExitStack() as stack:
        stack.callback(_force_replace.reset, _force_replace.set(force))
        _refuse_foreign(folder, names, _read_listing(folder / _LISTING_OF_NAMED))
        yield stack.enter_context(staging(folder, listing=_LISTING_OF_NAMED))
