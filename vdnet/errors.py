"""vdnet's error and warning types."""

import warnings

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
