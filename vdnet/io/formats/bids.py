"""A physiological recording in BIDS: a table with no header, described by JSON sidecars."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from vdnet.io.channels import Channel, Signal
from vdnet.io.encoding import decode
from vdnet.io.files import Unreadable, content
from vdnet.io.identify import sidecars
from vdnet.io.names import Label
from vdnet.io.tables import signal_table
from vdnet.io.tables.header import Layout, find_layout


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
    found = signal_table.channels(path, fs, partial(_described, names, units, rate))
    if any(Label.of(name).is_time for name in names):
        return found
    return [replace(channel, load=partial(_from, start_s, channel)) for channel in found]


def _described(names: list[str], units: list[str], fs: float, text: str) -> Layout:
    layout = find_layout(text, named_elsewhere=True)
    if len(layout.names) != len(names) or (any(layout.names) and list(layout.names) != names):
        raise Unreadable(
            f"its {len(layout.names)} columns are not those that its sidecar lists "
            f"({', '.join(names)}). Correct the sidecar's Columns."
        )
    return replace(layout, names=tuple(names), units=tuple(units), stated_fs=fs)


def _from(start_s: float, channel: Channel) -> Signal:
    signal = channel.load()
    return replace(signal, start_s=signal.start_s + start_s)
