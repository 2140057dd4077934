"""A first config as commented TOML."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from idfit.errors import ConfigError
from idfit.events.formats.remote import is_remote
from idfit.fitting.laws.registry import LAWS
from idfit.starter.candidates.ranking import Candidate, doubts, open_question, rank
from idfit.starter.candidates.tracks import TrackCandidate
from idfit.starter.contents import Contents, opened, printable
from idfit.starter.options import NONE, Options
from idfit.starter.sections import for_histogram, for_tracks, skeleton
from idfit.starter.species import SPECIES
from idfit.starter.toml_lines import key
from idfit.utilities import Message


@dataclass(frozen=True)
class Starter:
    """A config, what was chosen for it, and warnings. `command` can be run on it, if it is complete."""

    text: str
    choices: tuple[str, ...]
    warnings: tuple[Message, ...]
    command: str | None


def starter_config(path: str, folder: Path, options: Options) -> Starter:
    """Make a config for a file or a URL, with its paths relative to `folder`, where it will be saved."""
    _check_names(options)
    with opened(path) as contents:
        ranked = rank(contents, options)
        faults = list(contents.faults.items())[:3]
        skipped = [
            Message("skipped-file", printable(f"{name} was passed over: {cause}")) for name, cause in faults
        ]
        if not ranked:
            body = list(skeleton(contents, options))
            warnings = (*skipped, _nothing_fits(contents, options))
            return Starter(
                _document(path, folder, warnings, body), choices=(), warnings=warnings, command=None
            )
        best = ranked[0]
        if best.momentum is None and options.needs_momentum:
            raise ConfigError("a law and cells need a momentum, and there is none; give it with --momentum")
        if isinstance(best, TrackCandidate):
            body = list(for_tracks(best, contents, options))
        else:
            body = list(for_histogram(best, contents, options))
    choices = [
        f"Chosen: {_described(best)}.",
        f"Second: {_described(ranked[1]) if ranked[1:] else 'nothing else fits'}.",
    ]
    warnings = (*doubts(best, options), *skipped)
    command = _next_command(best, options)
    if open_question(best, options):
        body = [f"# {line}" if line.startswith(("[species.", "mean =")) else line for line in body]
        command = None
    return Starter(_document(path, folder, [*choices, *warnings], body), tuple(choices), warnings, command)


def _next_command(best: Candidate, options: Options) -> str | None:
    """Return "run" if the tracks form events, "fit" if not, and None if the signal range is still unknown."""
    if best.evidence.spectrum is None and not options.range:
        return None
    if isinstance(best, TrackCandidate) and (best.layout.jagged or best.layout.event):
        return "run"
    return "fit"


def _check_names(options: Options) -> None:
    laws = [*LAWS, NONE]
    if options.law and options.law not in laws:
        raise ConfigError(f"--law: unknown law '{options.law}'; choose from {', '.join(laws)}")
    if options.hypothesis and options.hypothesis not in SPECIES:
        raise ConfigError(f"--hypothesis must be one of {', '.join(SPECIES)}")


def _described(candidate: Candidate) -> str:
    return printable(f"{candidate.label}: {candidate.evidence.summary}")


def _nothing_fits(contents: Contents, options: Options) -> Message:
    return Message(
        "init-guess",
        f"Nothing in {printable(contents.files[0])} looks like a signal that identifies particles: nothing "
        "with such a name has values, and nothing else shows bands",
        "`idfit inspect --all` lists what there is; name the signal with --signal or --histogram, or fill in "
        "the keys marked CHOOSE.",
    )


def _path_from(folder: Path, path: str) -> str:
    """Return a path relative to `folder` where that is possible. A URL stays as it is."""
    if is_remote(path):
        return path
    try:
        file = Path(path).parent.resolve() / Path(path).name
        return Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # The file is on another drive.
        return Path(path).absolute().as_posix()


def _document(path: str, folder: Path, remarks: Sequence[str], body: Sequence[str]) -> str:
    lines = [f"# A first config for {printable(Path(path).name)}. To override a choice: idfit init --help"]
    for remark in remarks:
        lines += textwrap.wrap(
            remark, 110, initial_indent="# ", subsequent_indent="#   ", break_long_words=False
        )
    lines += [
        "",
        "[input]",
        key("files", [_path_from(folder, path)], "relative to this file; globs and list files work too"),
    ]
    return "\n".join([*lines, *body]) + "\n"
