"""One signal from the frames, blocks or segments that a file stores it in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vdnet.io.channels import Signal
from vdnet.io.files import Unreadable, check_samples
from vdnet.io.time_grid import check_duration
from vdnet.io.units import Unit
from vdnet.recording import Floats

_OVERLAP_S = 2.0
"""Blocks that overlap by less than this are taken to be stamped roughly."""


def join_in_one_unit(blocks_with_units: Sequence[tuple[str, Signal]]) -> Signal:
    """One signal from pairs of a unit and a block, converted to the unit of the first."""
    first = Unit.of(blocks_with_units[0][0]) if blocks_with_units else Unit()
    blocks = []
    for declared, block in blocks_with_units:
        unit = Unit.of(declared)
        convertible = (unit.ohms and first.ohms) or (unit.mmhg and first.mmhg)
        if not convertible and unit.text.casefold() != first.text.casefold():
            raise Unreadable(
                f"a signal changes its unit from '{first.text}' to '{unit.text}' at "
                f"{block.start_s:.10g} s. Export the two parts one by one."
            )
        factor = (unit.ohms or unit.mmhg or 1.0) / (first.ohms or first.mmhg or 1.0)
        blocks.append(block if factor == 1 else replace(block, samples=block.samples * factor))
    return join_blocks(blocks)


def join_blocks(blocks: Sequence[Signal], jitter_s: float = 0.0) -> Signal:
    """One signal from blocks, each at its start time, with NaN between them.

    A block that starts within `jitter_s` of the end of the one before follows on it directly.
    """
    blocks = sorted((block for block in blocks if len(block.samples)), key=lambda b: b.start_s)
    if not blocks:
        return Signal(np.empty(0), np.nan)
    lengths: Counter[float] = Counter()
    for block in blocks:
        if not (0 < block.fs < np.inf and np.isfinite(block.start_s)):
            raise ValueError(f"a block starts at {block.start_s} s with a rate of {block.fs} Hz")
        lengths[block.fs] += len(block.samples)
    fs, start_s = lengths.most_common(1)[0][0], blocks[0].start_s
    duration_s = max(block.start_s + len(block.samples) / block.fs for block in blocks) - start_s
    check_duration(duration_s)
    check_samples(duration_s * fs)
    samples = np.full(round((duration_s + jitter_s) * fs) + 3, np.nan)
    end = length = 0
    for block in blocks:
        first = round((block.start_s - start_s) * fs)
        first = end if abs(first - end) <= jitter_s * fs else first
        values = block.samples
        if block.fs != fs:
            places = np.arange(round(len(values) * fs / block.fs)) * block.fs / fs
            values = np.interp(places, np.arange(len(values)), values)
        end = first + len(values)
        if length - first > _OVERLAP_S * fs:
            _check_repeat(samples[first:end], values, fs, block.start_s)
        np.copyto(samples[first:end], values, where=~np.isnan(values))
        length = max(length, end)
    return Signal(samples[:length], fs, start_s)


def _check_repeat(placed: Floats, values: Floats, fs: float, start_s: float) -> None:
    """Refuse a block that overlaps what is `placed` already, unless it only repeats that."""
    if np.sum(np.abs(placed - values) > 0) > _OVERLAP_S * fs:
        raise Unreadable(
            f"it has two different signals for the time from {start_s:.10g} s. If it holds "
            "several recordings, export them one by one."
        )
