"""A case saved by vitabel: JSON, in which each array is the base64 text of an .npz file."""

from __future__ import annotations

import base64
import io
import json
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, check_duration, check_samples, content, open_zip
from vdnet.data.io.timebase import Stamps, evenly_sampled
from vdnet.data.io.variables import UNIT_NAMES
from vdnet.recording import Floats
from vdnet.units import Unit

Json = dict[str, Any]


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The channels that have samples. Times count from the earliest `time_start` among them."""
    saved = json.loads(decode(content(path)))
    found = [item for item in saved["data"]["channels"] if item.get("data") is not None]
    zero = min(filter(None, map(_start_time, found)), default=None)
    return [
        Channel(str(item["name"]), _unit(item), partial(_signal, item, zero, str(path)))
        for item in found
    ]


def _unit(channel: Json) -> str:
    """vitabel has no field for a unit, so it is kept in a channel's free `metadata`."""
    metadata = channel.get("metadata") or {}
    units = (unit for key, unit in metadata.items() if key.lower() in UNIT_NAMES and unit)
    return str(next(units, ""))


def _start_time(channel: Json) -> datetime | None:
    text = channel.get("time_start")
    return datetime.fromisoformat(text).replace(tzinfo=None) if text else None


def _signal(channel: Json, zero: datetime | None, where: str) -> Signal:
    name, start = channel["name"], _start_time(channel)
    unit = channel.get("time_unit") or "s"
    unit_s = Unit.of("min" if unit == "m" else unit).seconds  # These are the units of pandas.
    if not unit_s:
        raise Unreadable(f"'{name}' has its times in '{unit}'. Save it with seconds.")
    time_s = (_decode_array(channel["time_index"]) + float(channel.get("offset") or 0)) * unit_s
    if start and zero:
        time_s += (start - zero).total_seconds()
    if not len(time_s):
        return Signal(np.empty(0), np.nan)
    if not np.isfinite(time_s).any():
        raise Unreadable(f"the times or the offset of '{name}' are no numbers. Save it again.")
    check_duration(np.nanmax(time_s) - np.nanmin(time_s))
    values = _decode_array(channel["data"])
    if len(values) != len(time_s):
        raise Unreadable(
            f"'{name}' has {len(values)} samples and {len(time_s)} times. Save it again."
        )
    signal = evenly_sampled(values, Stamps("time_index", "s", time_s), None, where)
    return replace(signal, zero_time=str(zero) if start else "")


def _decode_array(saved: str | list[float | None]) -> Floats:
    """An array from its base64 text, or from the plain list that vitabel saves for objects."""
    if not isinstance(saved, str):
        return np.array(saved, dtype=float)
    packed = base64.b64decode(saved)
    with open_zip(packed), np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        values = arrays[arrays.files[0]]
    check_samples(values.size)
    if values.dtype.kind not in "iuf" or values.ndim != 1:
        raise Unreadable("a channel holds something other than one row of numbers. Choose another.")
    return values.astype(float)
