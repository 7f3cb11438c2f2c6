"""Counts and lists in the sentences of warnings and reports."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 patient" and "2 patients"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def join_with_and(names: Sequence[str]) -> str:
    """The names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
