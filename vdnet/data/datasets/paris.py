"""The Paris Fire Brigade's arrests as Mendeley Data publishes them: a folder for each.

The layout is known only from descriptions, so names are matched loosely.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

from vdnet.data.datasets.intervals import Interval
from vdnet.data.io.archives import is_archive, unpacked
from vdnet.data.io.files import reading
from vdnet.data.io.reader import Reading
from vdnet.dataset import Dataset
from vdnet.errors import VdnetError, warn

DESCRIPTION = "Paris Fire Brigade: manual CPR with a bag and mask, breaths from a flow monitor"
CREDIT = (
    "Impedance and insufflated volumes from the Paris Fire Brigade, Mendeley Data, "
    "doi:10.17632/34gffrm87w.1, CC BY 4.0. Breaths as an EOlife flow monitor logged them; vdnet "
    "set the two clocks against each other."
)
SIMULATED = "simulated arrests with flow logs"
SIMULATED_FILE = "SIMULATED.txt"
"""Beside the arrests' folders, this file says that they are not the real ones."""

_IMPEDANCE = re.compile(r"imp[eé]dance[ _-]*signals?([ _-]\w+)?\.\w+(\.\w+)?", re.IGNORECASE)
_LOG = re.compile(r"ventilations?[ _-]*volumes?([ _-]\w+)?\.\w+(\.\w+)?", re.IGNORECASE)
_MAX_DEPTH = 4
"""Enough for `download/data.zip/data/intervention_001`."""


def paris_intervals(folder: Path, options: Reading) -> list[Interval]:
    """Return an interval for each arrest in a Paris folder, or [] if it is not that dataset."""
    with reading(folder):
        arrests = list(_find_arrests(folder, _MAX_DEPTH))
        archives = [file for file in folder.iterdir() if is_archive(file)] if not arrests else []
        if len(archives) == 1:
            arrests = list(_find_arrests(unpacked(archives[0]), _MAX_DEPTH))
    if not any(logs for _, _, logs in arrests):
        return []
    intervals = []
    for arrest, signals, logs in arrests:
        if len(signals) == len(logs) == 1:
            intervals.append(
                Interval(arrest.name, signals[0], logs[0], options, is_published_log=True)
            )
        else:
            warn(
                f"Left out: {arrest.name} needs one Impedance_signal.csv and one "
                f"Ventilation_volumes.csv, and has {len(signals)} and {len(logs)}."
            )
    if not intervals:
        raise VdnetError(f"No arrest in {folder} has both its files. Download the dataset again.")
    return intervals


def describe(intervals: list[Interval]) -> Dataset:
    """Return the dataset of these arrests, with its `sources` still empty."""
    if any((row.recording.parent.parent / SIMULATED_FILE).is_file() for row in intervals):
        return Dataset(SIMULATED, (), simulated=True)
    return Dataset(DESCRIPTION, (), credit=CREDIT)


def _find_arrests(folder: Path, depth: int) -> Iterator[tuple[Path, list[Path], list[Path]]]:
    """Yield each folder that has an arrest's files, with its impedance files and its logs."""
    entries = sorted(folder.iterdir())
    signals = [file for file in entries if _IMPEDANCE.fullmatch(file.name)]
    logs = [file for file in entries if _LOG.fullmatch(file.name) and ".unscored." not in file.name]
    if signals or logs:
        yield folder, signals, logs
    elif depth:
        for entry in entries:
            if entry.is_dir() and entry.name[0] not in "._$" and os.access(entry, os.R_OK):
                yield from _find_arrests(entry, depth - 1)
