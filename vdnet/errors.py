"""vdnet's error and warning types."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

PATH_ALIASES: dict[str, str] = {}
"""For each temporary folder that holds an archive's files, the archive's path."""


def with_user_paths(message: str) -> str:
    """Name the files of an unpacked archive as the user knows them, as in `study.zip/a.csv`."""
    for temporary, archive in PATH_ALIASES.copy().items():
        message = message.replace(temporary, archive)
    return message


class VdnetError(ValueError):
    """Bad input. The message names the file, the cause and the cure."""

    def __init__(self, *args: object) -> None:
        super().__init__(*(with_user_paths(arg) if isinstance(arg, str) else arg for arg in args))


class VdnetWarning(UserWarning):
    """Something the user should know that does not stop the work."""


def warn(message: str) -> None:
    """Warn the user; the command line prints this as one line on standard error."""
    warnings.warn(with_user_paths(message), VdnetWarning, stacklevel=2)


class ModelWarnings:
    """Shows what any code warns of in a model's fits: once, and with the model's name."""

    def __init__(self) -> None:
        self._shown: set[tuple[str, str]] = set()

    @staticmethod
    @contextmanager
    def catch() -> Iterator[list[str]]:
        """Yield a list, which holds the block's warnings once the block has ended."""
        messages: list[str] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default")
            for for_developers in (
                DeprecationWarning,
                PendingDeprecationWarning,
                ImportWarning,
                ResourceWarning,
            ):
                warnings.simplefilter("ignore", for_developers)
            yield messages
        for each in caught:
            kind = "" if each.category is VdnetWarning else f"{each.category.__name__}: "
            messages.append(kind + " ".join(str(each.message).split()))

    def show(self, name: str, messages: Iterable[str]) -> None:
        """Warn of each message, unless the model has had one that differs only in its numbers."""
        for message in messages:
            key = name, re.sub(r"-?\d[\d.e+-]*", "", message)
            if key not in self._shown:
                self._shown.add(key)
                warn(f"Model '{name}': {message}")
