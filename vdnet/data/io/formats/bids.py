"""A physiological recording in BIDS: a table with no header, described by JSON sidecars."""

from __future__ import annotations

import glob
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, content, head, plain_name
from vdnet.data.io.formats import text_table
from vdnet.data.io.names import Label
from vdnet.data.io.tables.layout import Layout, find_layout

_ROOT_FILE = "dataset_description.json"
_FOLDER_LEVELS = 4
"""A dataset, a subject, a session and a kind of data."""


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The columns of the table, on the clock on which its first sample is at `StartTime`."""
    fields: dict[str, Any] = {}
    for sidecar in sidecars(path):
        try:
            fields |= json.loads(decode(content(sidecar)))
        except (ValueError, TypeError) as error:
            raise Unreadable(
                f"its sidecar {sidecar.name} is no JSON ({error}). Correct it."
            ) from None
    try:
        names = [str(name) for name in fields["Columns"]]
        units = [str(fields.get(name, {}).get("Units", "")) for name in names]
        rate, start_s = float(fields["SamplingFrequency"]), float(fields.get("StartTime", 0))
    except (KeyError, TypeError, ValueError, AttributeError):
        rate = 0.0
    if not rate > 0:
        raise Unreadable(
            "its JSON sidecar needs a list of Columns, a SamplingFrequency in Hz and a StartTime "
            "in seconds. Correct it."
        )
    found = text_table.channels(path, fs, partial(_layout, names, units, rate))
    if any(Label.of(name).is_time for name in names):
        return found
    return [replace(channel, load=partial(_shifted, start_s, channel)) for channel in found]


def sidecars(path: Path) -> list[Path]:
    """The JSON files that describe a BIDS table, the most general first; for other files, none.

    A sidecar applies if each part of its name is in that of the table, as `task-rest_physio.json`
    does to `sub-01_task-rest_physio.tsv.gz`. It lies beside the table, or above it in the dataset.
    """
    name = plain_name(path)
    if name.suffix.lower() != ".tsv":
        return []
    parts = name.stem.split("_")
    folders = list(path.absolute().parents)[:_FOLDER_LEVELS]
    roots = [at for at, folder in enumerate(folders) if (folder / _ROOT_FILE).is_file()]
    found = []
    for folder in reversed(folders[: min(roots, default=0) + 1]):
        candidates = folder.glob(f"*{glob.escape(parts[-1])}.json")
        applying = (file for file in candidates if set(file.stem.split("_")) <= set(parts))
        found += sorted(applying, key=lambda file: len(file.name))
    return found if any('"Columns"' in decode(head(file)) for file in found) else []


def _layout(names: list[str], units: list[str], fs: float, text: str) -> Layout:
    """The layout of the table, with the names, units and rate of its sidecar."""
    layout = find_layout(text, named_elsewhere=True)
    if len(layout.names) != len(names) or (any(layout.names) and list(layout.names) != names):
        raise Unreadable(
            f"its {len(layout.names)} columns are not those that its sidecar lists "
            f"({', '.join(names)}). Correct the sidecar's Columns."
        )
    return replace(
        layout, names=tuple(names), units=tuple(units), stated_fs=fs, first_column_may_be_time=False
    )


def _shifted(start_s: float, channel: Channel) -> Signal:
    signal = channel.load()
    return replace(signal, start_s=signal.start_s + start_s)
