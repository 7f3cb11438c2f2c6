"""The decorator that compiles loops over samples with Numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}}
"""Of the fast-math options only fused multiply-add is allowed, which loses no accuracy."""


def compiled(function: F) -> F:
    """Compile a function at its first call, and cache the result on disk if that is possible."""
    try:
        return cast(F, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # Both the installation and the home folder are read-only.
        return cast(F, njit(**_OPTIONS)(function))
