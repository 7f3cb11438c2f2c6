"""Sample loops, compiled once and cached wherever a cache can be written."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    try:
        return cast(F, njit(cache=True, nogil=True)(function))
    except RuntimeError:  # Both the installation and the home folder are read-only.
        return cast(F, njit(nogil=True)(function))
