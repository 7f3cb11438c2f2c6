"""Whole numbers as binary formats pack them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from vdnet.recording import Ints


def little_endian(rows: NDArray[np.uint8]) -> Ints:
    """Each row of one to four bytes as a two's complement number."""
    if rows.shape[1] != 3:
        return np.ascontiguousarray(rows).view(f"<i{rows.shape[1]}").reshape(-1)
    return little_endian(np.pad(rows, ((0, 0), (1, 0)))) >> 8


def signed(values: Ints, bits: int) -> Ints:
    """The lowest `bits` of each value as a two's complement number."""
    sign = 1 << (bits - 1)
    return ((values & (2 * sign - 1)) ^ sign) - sign
