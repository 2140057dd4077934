"""Finding histograms in ROOT files, and reading them."""

from __future__ import annotations

import gc
import logging
import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from idfit.events.errors import InputError, UnreadableError, decoding, listed
from idfit.events.formats.files import format_of, resolve
from idfit.events.histograms.bins import FilledBins
from idfit.events.histograms.rebinning import filled, rebin, same_edges, with_flow
from idfit.events.histograms.root_classes import HISTOGRAM, axes_of, filled_bins
from idfit.events.source import Paths
from idfit.utilities import nearest

if TYPE_CHECKING:
    import boost_histogram as bh

__all__ = ["COLLECTIONS", "HISTOGRAM", "HistogramFile", "members", "read_histogram", "rebin", "with_flow"]

logger = logging.getLogger(__name__)

COLLECTIONS = ("TList", "THashList", "TObjArray", "TClonesArray", "TFolder")
_LARGE_LIST_BYTES = 20_000_000

#: Axes, values and variances.
Contents = tuple[list[Any], np.ndarray, np.ndarray]


def read_histogram(
    files: Paths,
    name: str | Sequence[str],
    *,
    base: str | os.PathLike[str] = ".",
    skipped: dict[str, str] | None = None,
) -> bh.Histogram:
    """Read a TH1, TH2, TH3, THn or THnSparse, summed over files.

    Axes keep ROOT's order (x, y, z) and have the axis title as their metadata. Underflow and overflow
    are left out, like any track outside the axes. A weighted or scaled histogram has weight storage
    if ROOT kept its variances.

    Parameters
    ----------
    files
        Paths, globs, or text files that list them, relative to `base`.
    name
        The path in the file, through folders and lists: ``"Input/hdEdx"``. A pattern such as ``"h_*"``, or
        a list, is summed.
    base
        The folder in which relative paths start.
    skipped
        If given, damaged files are left out, and recorded here with the cause.

    Returns
    -------
    boost_histogram.Histogram
        The sum of all matching histograms in all files.
    """
    names = resolve([files] if isinstance(files, str | os.PathLike) else files, Path(base))
    return summed(names, name, projection, skipped)[0]


def projection(bins: FilledBins, keep: Sequence[int] | None = None) -> Contents:
    """Project onto the axes `keep`, or onto all. Bins that are NaN or infinite are refused."""
    keep = range(len(bins.axes)) if keep is None else keep
    values, variances = bins.projected(keep)
    if not (np.isfinite(values).all() and np.isfinite(variances).all()):
        raise InputError("it has bins that are NaN or infinite")
    return [bins.axes[k] for k in keep], values, variances


def summed(
    files: Sequence[str],
    name: str | Sequence[str],
    contents: Callable[[FilledBins], Contents],
    skipped: dict[str, str] | None,
) -> tuple[bh.Histogram, dict[str, float]]:
    """Sum the `contents` of all matching histograms in all files, and also return the total of each path."""
    total: Contents | None = None
    first: tuple[str, Sequence[Any]] | None = None
    totals: dict[str, float] = {}
    for file in files:
        # A file is added to the totals only once all of it has been read.
        running_total = total
        file_totals = {}
        try:
            with closing(HistogramFile(file)) as opened:
                for path in opened.matching([name] if isinstance(name, str) else name):
                    logger.info("Reading the histogram %s:%s", file, path)
                    bins = opened.bins(path)
                    first = first or (f"'{path}' in {file}", bins.axes)
                    if len(bins.axes) != len(first[1]) or not all(map(same_edges, bins.axes, first[1])):
                        raise InputError(
                            f"'{path}' has other bins in {file} than {first[0]}, so they cannot be added"
                        )
                    axes, values, variances = _contents_at(f"{file}:{path}", contents, bins)
                    file_totals[path] = totals.get(path, 0.0) + float(values.sum())
                    if running_total:
                        axes, earlier_values, earlier_variances = running_total
                        values = earlier_values + values
                        variances = earlier_variances + variances
                    running_total = axes, values, variances
        except UnreadableError as error:
            if skipped is None:
                raise
            skipped[file] = str(error)
        else:
            total = running_total
            totals = totals | file_totals
    if total is None:
        raise InputError(f"no file with {name!r} is readable: {next(iter((skipped or {}).values()))}")
    axes, values, variances = total
    return filled(axes, values, None if np.array_equal(values, variances) else variances), totals


def _contents_at(place: str, contents: Callable[[FilledBins], Contents], bins: FilledBins) -> Contents:
    """Return ``contents(bins)``, and prefix the message of any error with `place`."""
    try:
        return contents(bins)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def members(item: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Yield the path and the object for everything inside a list or a folder, or else for the item itself."""
    kind = getattr(item, "classname", "")
    if kind not in COLLECTIONS:
        yield path, item
        return
    seen: dict[str, int] = {}
    children = (item.member("fFolders") or ()) if kind == "TFolder" else item
    for member in children:
        if hasattr(member, "has_member") and member.has_member("fName"):
            name = str(member.member("fName"))
            seen[name] = seen.get(name, 0) + 1
            # As in ROOT, a name that repeats means the first. The later ones get a number.
            suffix = f";{seen[name]}" if seen[name] > 1 else ""
            yield from members(member, f"{path}/{name}{suffix}")


class HistogramFile:
    """An open ROOT file, with its objects by their path through folders and lists.

    A list can only be read as a whole, so the last large list and the last small one are cached.
    """

    def __init__(self, name: str) -> None:
        from idfit.events.formats.root import RootFile

        if format_of(name) != "ROOT":
            raise InputError(f"{name} is not a ROOT file, so it has no histograms")
        self._file = RootFile(name)
        self._lists = [path for path, kind in self._file.classes.items() if kind in COLLECTIONS]
        self._cached_lists: dict[bool, tuple[str, dict[str, Any]]] = {}
        self._classes_by_list: dict[str, dict[str, str]] = {}

    def close(self) -> None:
        self._file.close()

    def _members(self, path: str) -> dict[str, Any]:
        """Return the objects inside the list at `path`, by their paths."""
        large = self._file.size_of(path) > _LARGE_LIST_BYTES
        if self._cached_lists.get(large, ("",))[0] != path:
            # uproot's objects refer to each other, so only the collector frees them.
            if self._cached_lists.pop(large, None) and large:
                gc.collect()
            item = self._file.get(path)
            with decoding(f"{self._file.name}:{path}"):
                self._cached_lists[large] = path, dict(members(item, path))
            self._classes_by_list[path] = {
                inner: member.classname for inner, member in self._cached_lists[large][1].items()
            }
        return self._cached_lists[large][1]

    def objects(self, most: int | None = None) -> dict[str, str]:
        """Return the class of every object but folders.

        A remark follows the class of a list that is unreadable, and of what has more than `most` bytes.
        """
        found: dict[str, str] = {}
        for path, kind in self._file.classes.items():
            size = self._file.size_of(path)
            if most is not None and size > most and (kind in COLLECTIONS or HISTOGRAM.fullmatch(kind)):
                found[path] = f"{kind} ({size / 1e6:.0f} MB, not opened)"
            elif kind in COLLECTIONS:
                try:
                    found |= self._classes_in(path)
                except InputError:
                    found[path] = f"{kind} (unreadable)"
            elif not kind.startswith("TDirectory"):
                found[path] = kind
        return found

    def _classes_in(self, path: str) -> dict[str, str]:
        if path not in self._classes_by_list:
            self._members(path)
        return self._classes_by_list[path]

    def _has(self, path: str) -> bool:
        lists = (outer for outer in self._lists if path.startswith(f"{outer}/"))
        return path in self._file.classes or any(path in self._classes_in(outer) for outer in lists)

    def find(self, path: str, wanted: re.Pattern[str] = HISTOGRAM) -> Any:
        """Return the object at a path, as uproot reads it. Its class must match `wanted`."""
        file = self._file
        path = path.strip("/")
        if not self._has(path):
            known = [name for name, kind in self.objects().items() if wanted.fullmatch(kind)]
            guess = next((name for name in known if name.endswith(f"/{path}")), None) or nearest(path, known)
            remedy = f"did you mean '{guess}'? It has {listed(known)}" if known else "it has no histograms"
            raise InputError(f"{file.name} has no histogram '{path}'; {remedy}")
        outer = (
            None
            if path in file.classes
            else next(o for o in self._lists if path in self._classes_by_list.get(o, ()))
        )
        kind = file.classes[path] if outer is None else self._classes_by_list[outer][path]
        if not wanted.fullmatch(kind):
            raise InputError(
                f"{file.name}:{path} is a {kind}, {_remedy_for_class(kind, path, wanted is HISTOGRAM)}"
            )
        return file.get(path) if outer is None else self._members(outer)[path]

    def matching(self, names: Sequence[str]) -> list[str]:
        """Return the paths that names and patterns stand for. A ``*`` does not reach into folders."""
        paths: list[str] = []
        for name in (name.strip("/") for name in names):
            if not re.search(r"[*?[]", name) or self._has(name):
                paths.append(name)
                continue
            classes = dict(self._file.classes)
            for outer in self._lists:
                depth = outer.count("/") + 1
                if name.count("/") >= depth and _matches(outer, "/".join(name.split("/")[:depth])):
                    classes |= self._classes_in(outer)
            known = [path for path, kind in classes.items() if HISTOGRAM.fullmatch(kind)]
            if not (found := [path for path in known if _matches(path, name)]):
                raise InputError(
                    f"no histogram in {self._file.name} matches '{name}'; it has {listed(known) or 'none'}"
                )
            paths += found
        if twice := [path for path in set(paths) if paths.count(path) > 1]:
            raise InputError(f"the histogram '{min(twice)}' is named twice; its tracks would count double")
        if not paths:
            raise InputError("`histogram` is an empty list; name at least one")
        return paths

    def title(self, path: str) -> str:
        """Return the title of a histogram."""
        return str(self.find(path).member("fTitle"))

    def axes(self, path: str) -> list[Any]:
        """Return the axes of a histogram, with their titles as metadata."""
        with decoding(f"{self._file.name}:{path}"):
            return axes_of(self.find(path))

    def bins(self, path: str) -> FilledBins:
        """Return the filled bins of a histogram."""
        place = f"{self._file.name}:{path}"
        with decoding(place):
            return filled_bins(self.find(path), place)

    def read(self, path: str, keep: Sequence[int] | None = None) -> Contents:
        """Return the axes, contents and variances of a histogram; with `keep`, summed over all other axes."""
        return _contents_at(f"{self._file.name}:{path}", lambda bins: projection(bins, keep), self.bins(path))


def _matches(path: str, pattern: str) -> bool:
    return path.count("/") == pattern.count("/") and fnmatchcase(path, pattern)


def _remedy_for_class(kind: str, path: str, needs_counts: bool) -> str:
    if kind in COLLECTIONS or kind.startswith("TDirectory"):
        return f"so name a histogram in it, or sum all with '{path}/*'"
    if kind in ("TCanvas", "TF1", "TF2", "TF3"):
        return "which cannot be read without ROOT; save its histogram by itself"
    remedy = "and a TH1, TH2, TH3, THn or THnSparse is needed"
    if not needs_counts:
        remedy += ", or a TEfficiency, TProfile or TGraph"
    return remedy
