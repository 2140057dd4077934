"""Calculations that need several rounds over the events, made side by side.

Such a calculation is a generator. It yields the passes of its next round by name, and is sent their outcomes.
All calculations share their rounds, so a batch analysis needs only as many as the longest one.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")
Rounds = Generator[Mapping[str, Any], Mapping[str, Any], Outcome]
Run = Callable[[Mapping[str, Any]], Mapping[str, Any]]
"""Makes one round over the events, wherever they are, and gives the outcome of each named pass."""


def side_by_side(run: Run, calculations: Mapping[str, Rounds[Any]]) -> dict[str, Any]:
    """Run the calculations with shared rounds over the events, and return the result of each by its name."""
    results: dict[str, Any] = {}
    replies: dict[str, Any] = dict.fromkeys(calculations)
    while replies:
        requested = {}
        for name in list(replies):
            try:
                requested[name] = calculations[name].send(replies.pop(name))
            except StopIteration as finished:
                results[name] = finished.value
        if requested:
            passes = {f"{name}: {key}": job for name, jobs in requested.items() for key, job in jobs.items()}
            outcomes = run(passes)
            replies = {
                name: {key: outcomes[f"{name}: {key}"] for key in jobs} for name, jobs in requested.items()
            }
    return results


def alone(run: Run, calculation: Rounds[Outcome]) -> Outcome:
    """Run a single calculation through all its rounds, and return its result."""
    outcome: Outcome = side_by_side(run, {"": calculation})[""]
    return outcome
