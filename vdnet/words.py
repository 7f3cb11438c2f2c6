"""Counts and lists in the sentences of warnings and reports."""

from collections.abc import Iterable, Sequence


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 patient" and "2 patients"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def join_with_and(names: Sequence[str]) -> str:
    """Join names as in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def join_first_few(names: Iterable[str], separator: str = ", ", most: int = 12) -> str:
    """Join the first `most` names, and say how many more there are."""
    names = list(names)
    text = separator.join(names[:most])
    return f"{text} and {len(names) - most} more" if len(names) > most else text


def class_names(objects: Iterable[object]) -> str:
    """Name the classes of some objects, each once, or return "none"."""
    names = list(dict.fromkeys(type(each).__name__ for each in objects))
    return join_with_and(names) if names else "none"
