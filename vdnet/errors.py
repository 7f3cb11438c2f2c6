"""What vdnet raises and warns with."""

import warnings


class VdnetError(ValueError):
    """Bad input. The message names the file, the cause and the cure."""


class VdnetWarning(UserWarning):
    """Something the user should know that does not stop the work."""


def warn(message: str) -> None:
    """Warn the user; the command line prints this as one line on standard error."""
    warnings.warn(message, VdnetWarning, stacklevel=2)
