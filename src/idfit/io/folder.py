"""The output folder: one run at a time writes it, and its files change together or not at all."""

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

_LISTING, _LISTING_OF_NAMED = ".idfit-files", ".idfit-named-files"
_forced = ContextVar("forced", default=False)
_STOPPING = ("SIGINT", "SIGTERM", "SIGHUP")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return str(hashlib.file_digest(file, xxhash.xxh3_64).hexdigest())


def _listed(listing: Path) -> dict[str, str]:
    """The files that we wrote into a folder, each with the digest of its content if that was noted."""
    lines = listing.read_text("utf-8", "replace").splitlines() if listing.exists() else []
    return dict(line.partition("\t")[::2] for line in lines)


def _refuse_foreign(folder: Path, names: Iterable[str], listed: Mapping[str, str]) -> None:
    """Refuse to replace a file that we did not write, or that has been changed since."""
    if _forced.get():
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
    """Hold a folder for the length of a run, and refuse it if another of the same `kind` does.

    A run, a study and a closure test write different files, so they may share a folder. If one of the
    `files` that will be written is there and is not ours, that is refused now rather than after the work.
    With `force`, files that are not ours are replaced within the block.
    """
    check_folder(output)
    if output is None:
        yield
        return
    folder = Path(output).absolute()
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        with ExitStack() as stack:
            try:
                stack.enter_context(_locked(folder / f".writing-{kind.split()[0]}.lock", wait=False))
            except BlockingIOError:
                raise ConfigError(
                    f"another {kind} is writing to {output}: wait for it to end, or choose another folder"
                ) from None
            stack.callback(_forced.reset, _forced.set(force))
            _refuse_foreign(folder, files, _listed(folder / _LISTING))
            yield
    finally:
        for each in new:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[None]:
    """The system releases the lock of a process that dies. Where it has no locks, we go on without."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                # The last holder removes the file, and a lock on that one would keep nobody out.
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
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a batch system's request to stop until the block has ended."""
    received: list[int] = []
    numbers = [getattr(signal, name) for name in _STOPPING if hasattr(signal, name)]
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


def _exchange(changes: Mapping[Path, Path | None], attic: Path) -> None:
    """Replace each file by its new version, or remove it if that is None. A failure undoes all of it."""
    undo: list[tuple[Path, Path]] = []
    try:
        for number, (target, new) in enumerate(changes.items()):
            if target.is_dir():
                raise IsADirectoryError(f"{target} is a folder")
            old = attic / str(number)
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


@contextmanager
def staging(folder: Path, outdated: Iterable[str] = (), listing: str = _LISTING) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` only once all of them are written.

    Files that we wrote earlier, that match the `outdated` patterns and that are not replaced would
    contradict the new ones, and are removed. A list in the folder tells them from the user's own, which
    are never replaced unless the folder was `claimed` by force.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
    try:
        yield scratch
        new = {path.relative_to(scratch).as_posix() for path in scratch.rglob("*") if path.is_file()}
        for name in new:
            with (scratch / name).open("rb+") as file:
                os.fsync(file.fileno())
        with _locked(folder / ".writing-moves.lock", wait=True), _uninterrupted():
            listed = _listed(folder / listing)
            found = {path.relative_to(folder).as_posix() for each in outdated for path in folder.glob(each)}
            stale = (found & listed.keys()) - new
            _refuse_foreign(folder, new | stale, listed)
            listed = {name: digest for name, digest in listed.items() if name not in stale}
            listed |= {name: _digest(scratch / name) for name in new}
            lines = (f"{name}\t{digest}\n" for name, digest in sorted(listed.items()))
            (scratch / listing).write_text("".join(lines), "utf-8")
            changes: dict[Path, Path | None] = {folder / name: None for name in stale}
            changes |= {folder / name: scratch / name for name in (*sorted(new), listing)}
            _exchange(changes, Path(tempfile.mkdtemp(dir=scratch)))
    except OSError as error:
        raise OSError(f"cannot write to {folder}: {error.strerror or error}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def staging_named(folder: Path, names: Iterable[str], force: bool) -> Iterator[Path]:
    """As `staging`, for files whose names the user chose, such as simulated tracks.

    They have a list of their own, since a run must not take them for its earlier output.
    """
    with ExitStack() as stack:
        stack.callback(_forced.reset, _forced.set(force))
        _refuse_foreign(folder, names, _listed(folder / _LISTING_OF_NAMED))
        yield stack.enter_context(staging(folder, listing=_LISTING_OF_NAMED))
