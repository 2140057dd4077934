"""Measures the time and the memory of whole processes, on Linux and macOS."""

from __future__ import annotations

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

READ_ONLY = Path(__file__).with_name("read_only.py")
IDFIT = [sys.executable, "-m", "idfit"]
# An editable install must be allowed to keep its byte code, as an installed wheel has it. And a user does not
# limit the threads of the linear algebra.
_UNSET = ("PYTHONDONTWRITEBYTECODE", "OPENBLAS_NUM_THREADS")
ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in _UNSET}
_CHECK_FAILED = 4


class Cost(NamedTuple):
    """The wall time, CPU time, peak memory and output of a process."""

    seconds: float
    cpu_seconds: float
    gigabytes: float
    megabytes_written: float


def once(command: list[str], output: Path | None = None) -> Cost:
    """Run a command. The folder `output` is emptied first, so that a study starts without a cache."""
    if output:
        shutil.rmtree(output, ignore_errors=True)
    start = time.perf_counter()
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=ENVIRONMENT
    )
    messages = process.stderr.read() if process.stderr else ""
    _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - start
    if os.waitstatus_to_exitcode(status) == _CHECK_FAILED:
        print(f"{' '.join(command)} gave no usable result:\n{messages}", file=sys.stderr)
    elif status:
        sys.exit(f"{' '.join(command)} failed:\n{messages}")
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    written = sum(path.stat().st_size for path in output.rglob("*") if path.is_file()) if output else 0
    return Cost(seconds, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9, written / 1e6)


def measure(commands: list[list[str]], repeats: int, output: Path | None = None) -> list[Cost]:
    """The median cost of each command.

    They take turns, so that a slow spell of the machine hits them alike.
    """
    for command in commands:
        # This fills the caches. A study runs the same code on the same file as the run before it.
        if "study" not in command:
            once(command, output)
    rounds = [[once(command, output) for command in commands] for _ in range(repeats)]
    return [Cost(*map(statistics.median, zip(*costs, strict=True))) for costs in zip(*rounds, strict=True)]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def write_config(path: Path, config: dict[str, Any]) -> None:
    """Write nested dictionaries as a TOML file."""
    path.write_text("".join(f"{key} = {_toml(value)}\n" for key, value in config.items()))
