"""The loss that a network trains with: binary cross-entropy, or the user's own."""

from __future__ import annotations

import copy
import pkgutil
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError

if TYPE_CHECKING:
    from torch import Tensor

Loss = Callable[["Tensor", "Tensor"], "Tensor"]
"""A function of logits and targets of one shape, which gives each one's loss in that shape."""


def load_loss(given: Any) -> Loss:
    """Return a loss function that no other fit shares.

    Args:
        given: The `loss` setting: a function, a torch module or its class, the import path of
            one of those, or None for binary cross-entropy.
    """
    if given is None:
        from torch import nn

        return nn.BCEWithLogitsLoss(reduction="none")
    try:
        loss = pkgutil.resolve_name(given) if isinstance(given, str) else given
    except Exception as error:
        raise VdnetError(
            f"loss: cannot import '{given}' ({error}). Write it as module.function, and put the "
            "module beside the config or in the working folder."
        ) from error
    if not callable(loss):
        raise VdnetError(f"loss must be a function of logits and targets, and {given!r} is not.")
    try:
        return loss() if isinstance(loss, type) else copy.deepcopy(loss)
    except TypeError as error:
        raise VdnetError(
            f"loss: cannot make a new {given} ({error}). Give a function, an object that can be "
            "copied, or a class that needs no arguments."
        ) from error
