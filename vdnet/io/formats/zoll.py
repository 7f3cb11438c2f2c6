"""ZOLL's JSON export ("full disclosure"), timed in seconds since power-on."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.io.blocks import join_blocks
from vdnet.io.channels import Channel, Signal
from vdnet.io.encoding import decode
from vdnet.io.files import Unreadable, content, head
from vdnet.io.formats.zoll_clock import JITTER_S, Stamp, frame_starts

_IMPEDANCE, _CO2 = 23, 15
_NAMES = {_IMPEDANCE: "Pads Impedance", _CO2: "CO2 mmHg, Waveform"}
_CO2_STEP_MMHG = 0.1

Json = dict[str, Any]


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The waveforms of an export, each joined from its frames."""
    records = _wave_records(path)
    frame_s = max((_length_s(wave) for record in records for wave in _waves(record)), default=0.0)
    starts_s = frame_starts([_stamp(record["StdHdr"]) for record in records], frame_s, str(path))
    frames: dict[int, list[tuple[float, Json]]] = defaultdict(list)
    for start_s, record in zip(starts_s, records, strict=True):
        for wave in _waves(record):
            frames[int(wave["WaveType"])].append((start_s, wave))
    return [_channel(kind, waves, frame_s) for kind, waves in frames.items()]


def is_recording(path: Path) -> bool:
    """Whether a JSON file is a ZOLL export."""
    return '"ZOLL"' in decode(head(path))


def _as_list(value: Any) -> list[Any]:
    """The value as a list. The export stems from XML, so a list of one may be a bare item."""
    return value if isinstance(value, list) else [] if value is None else [value]


def _wave_records(path: Path) -> list[Json]:
    try:
        export = json.loads(decode(content(path)), object_hook=_compact)
    except RecursionError:
        raise Unreadable(
            "its JSON is nested too deeply for a ZOLL export. Export it again."
        ) from None
    if not isinstance(export, dict) or "ZOLL" not in export:
        raise Unreadable(
            "this JSON is no ZOLL export and no vitabel case. If it is a BIDS sidecar, name the "
            "table beside it; else save the signal as CSV."
        )
    return [
        record
        for case in _as_list(export["ZOLL"].get("FullDisclosure"))
        for entry in _as_list(case.get("FullDisclosureRecord"))
        for record in _as_list(entry.get("ContinWaveRec"))
    ]


def _compact(item: Json) -> Json:
    """Turn samples into arrays as they are parsed: as Python numbers they take far more room."""
    if "UnpackedSamples" in item:
        try:
            samples = np.array(_as_list(item["UnpackedSamples"]), dtype=float).reshape(-1)
            status = np.array(_as_list(item.pop("SampleStatus", None)), dtype=float).reshape(-1)
        except (TypeError, ValueError, OverflowError):
            return item | {"UnpackedSamples": None}
        samples[np.flatnonzero(status[: len(samples)])] = np.nan
        item["UnpackedSamples"] = samples
    return item


def _stamp(header: Json) -> Stamp:
    timer_s = wall_s = elapsed_s = math.nan
    with suppress(TypeError, ValueError):
        timer_s = float(header["MsecTime"]) / 1000
    with suppress(KeyError, TypeError, ValueError):
        moment = datetime.fromisoformat(header["DevDateTime"])
        wall_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with suppress(KeyError, TypeError, ValueError):
        elapsed_s = float(header["ElapsedTime"])
    return Stamp(timer_s, wall_s, elapsed_s)


def _waves(record: Json) -> list[Json]:
    return [wave["WaveRec"] for wave in _as_list(record.get("Waveform")) if "WaveRec" in wave]


def _length_s(wave: Json) -> float:
    count = np.size(wave.get("UnpackedSamples", ()))
    return count * float(wave["SampleTime"]) / 1e6 if count else 0.0


def _channel(kind: int, waves: list[tuple[float, Json]], frame_s: float) -> Channel:
    name = _NAMES.get(kind) or str(waves[0][1].get("WaveTypeVar", f"wave type {kind}"))
    if kind == _CO2:
        return Channel(name, "mmHg", partial(_signal, waves, _CO2_STEP_MMHG, frame_s))
    # The other channels are converter counts, whatever unit they declare or are named with.
    return Channel(name, "" if kind in _NAMES else "counts", partial(_signal, waves, 1.0, frame_s))


def _signal(waves: list[tuple[float, Json]], step: float, frame_s: float) -> Signal:
    """One waveform from its frames. `step` is what one count is worth."""
    blocks = []
    for start_s, wave in sorted(waves, key=lambda pair: pair[0]):
        samples = wave.get("UnpackedSamples", ())
        if samples is None:
            raise ValueError(f"the samples at {start_s:.0f} s are not numbers")
        if len(samples):
            blocks.append(Signal(samples * step, 1e6 / float(wave["SampleTime"]), start_s))
    # A frame in which a signal begins is short, and holds the end of its time, not the start.
    reached_s = -math.inf
    for at, (block, following) in enumerate(pairwise(blocks)):
        length_s, step_s = len(block.samples) / block.fs, following.start_s - block.start_s
        begins = reached_s < block.start_s - JITTER_S
        if begins and length_s + JITTER_S < step_s and abs(step_s - frame_s) <= JITTER_S:
            lost = np.full(round((frame_s - length_s) * block.fs), np.nan)
            blocks[at], length_s = replace(block, samples=np.r_[lost, block.samples]), frame_s
        reached_s = block.start_s + length_s
    return join_blocks(blocks, JITTER_S)
