"""Running one task, so that its error and its warnings can travel to another process."""

from __future__ import annotations

import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from vdnet.errors import VdnetError, VdnetWarning, warn, with_user_paths

_worker_number = 0


def worker_number() -> int:
    """Return this worker's number on its machine. Those that run together are consecutive."""
    return _worker_number


def set_worker_number(number: int) -> None:
    """Give this process its number as a worker."""
    global _worker_number
    _worker_number = number


@dataclass(frozen=True)
class Failure:
    """What a task gives in place of a result when it fails.

    Attributes:
        message: The cause, in a line.
        details: The traceback, if there is one.
        expected: Whether it was a `VdnetError`, which means bad input and not a bug.
    """

    message: str
    details: str = ""
    expected: bool = False

    def error(self) -> Exception:
        """Return the exception to raise in the parent process."""
        if self.expected:
            return VdnetError(self.message)
        return RuntimeError(self.details or self.message)


class Attempt(NamedTuple):
    """A task's result or `Failure`, with the warnings that it raised for the user."""

    result: Any
    warnings: tuple[str, ...] = ()


Attempts = Iterator[tuple[int, Attempt]]
"""Each task's position with its attempt, in the order in which they finish."""


def attempt_task(function: Callable[[Any, Any], Any], shared: Any, task: Any) -> Attempt:
    """Call `function(shared, task)`, catching its error and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VdnetWarning)
        try:
            result = function(shared, task)
        except Exception as error:
            expected = isinstance(error, VdnetError)
            message = str(error) if expected else repr(error)
            result = Failure(message, traceback.format_exc(), expected)
    messages = (str(each.message) for each in caught if issubclass(each.category, VdnetWarning))
    return Attempt(result, tuple(messages))


def relay_results(attempts: Iterable[tuple[int, Attempt]]) -> Iterator[tuple[int, Any]]:
    """Yield each task's position and result, after raising its warnings in this process.

    A failure's message gets the paths that the user knows, as a warning's does.
    """
    for index, attempt in attempts:
        for message in attempt.warnings:
            warn(message)
        result = attempt.result
        if isinstance(result, Failure):  # Only this process knows which archives it unpacked.
            result = replace(result, message=with_user_paths(result.message))
        yield index, result
