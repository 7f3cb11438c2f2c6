"""ZOLL's JSON export ("full disclosure"), timed in seconds since power-on."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, content, head
from vdnet.data.io.timebase import join_blocks
from vdnet.errors import warn

_JITTER_S = 0.03
_WALL_CLOCK_S = 2.0
"""DevDateTime is in whole seconds, so it places a frame no better than this."""
_DRIFT = 1e-3
_IMPEDANCE, _CO2 = 23, 15
_NAMES = {_IMPEDANCE: "Pads Impedance", _CO2: "CO2 mmHg, Waveform"}
_CO2_STEP_MMHG = 0.1

Json = dict[str, Any]


@dataclass(frozen=True)
class _Stamp:
    """A frame's MsecTime, DevDateTime and ElapsedTime. Each is NaN where absent."""

    timer_s: float
    wall_s: float
    elapsed_s: float


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The waveforms of an export, each joined from its frames."""
    records = _wave_records(path)
    frame_s = max((_length_s(wave) for record in records for wave in _waves(record)), default=0.0)
    starts_s = _frame_starts([_stamp(record["StdHdr"]) for record in records], frame_s, str(path))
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


def _stamp(header: Json) -> _Stamp:
    timer_s = wall_s = elapsed_s = math.nan
    with suppress(TypeError, ValueError):
        timer_s = float(header["MsecTime"]) / 1000
    with suppress(KeyError, TypeError, ValueError):
        moment = datetime.fromisoformat(header["DevDateTime"])
        wall_s = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with suppress(KeyError, TypeError, ValueError):
        elapsed_s = float(header["ElapsedTime"])
    return _Stamp(timer_s, wall_s, elapsed_s)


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
        begins = reached_s < block.start_s - _JITTER_S
        if begins and length_s + _JITTER_S < step_s and abs(step_s - frame_s) <= _JITTER_S:
            lost = np.full(round((frame_s - length_s) * block.fs), np.nan)
            blocks[at], length_s = replace(block, samples=np.r_[lost, block.samples]), frame_s
        reached_s = block.start_s + length_s
    return join_blocks(blocks, _JITTER_S)


def _frame_starts(stamps: Sequence[_Stamp], frame_s: float, where: str) -> list[float]:
    """Each frame's start. Where the timer jumps or restarts, the wall clock carries time on."""
    if len({stamp.wall_s for stamp in stamps if not math.isnan(stamp.wall_s)}) < 2:
        stamps = [_Stamp(stamp.timer_s, stamp.elapsed_s, math.nan) for stamp in stamps]
    starts_s = [stamp.timer_s for stamp in stamps[:1]]
    offset_s = 0.0  # What is added to the timer since its last jump.
    timer_jumps, wall_jumps_s = [], []
    for at in range(1, len(stamps)):
        last, now = stamps[at - 1], stamps[at]
        step_s = _true_step_s(last, now, frame_s)
        if step_s is None:
            starts_s.append(now.timer_s + offset_s)
            if not _agree(now.timer_s - last.timer_s, now.wall_s - last.wall_s, unknown=True):
                wall_jumps_s.append(starts_s[-1])
            continue
        is_second_of_many = at == 1 and len(stamps) > 2
        steady_after = is_second_of_many and _true_step_s(now, stamps[2], frame_s) is None
        if steady_after and now.timer_s >= step_s:  # Only the very first stamp is wrong.
            starts_s[0] = now.timer_s - step_s
        else:
            new_offset_s = starts_s[-1] + step_s - now.timer_s
            timer_is_back = offset_s != 0 and abs(new_offset_s) < _WALL_CLOCK_S
            offset_s = 0.0 if timer_is_back else new_offset_s
        expected_s = starts_s[-1] + step_s
        timer_jumps.append((expected_s, "restarts" if now.timer_s < last.timer_s else "jumps"))
        starts_s.append(now.timer_s + offset_s if math.isfinite(offset_s) else expected_s)
    if timer_jumps:
        at_s, verb = timer_jumps[0]
        again = " and later" if len(timer_jumps) > 1 else ""
        warn(
            f"{where}: the timer {verb} at {at_s:.0f} s{again}; times go on from there, to within "
            "the second of the device's wall clock."
        )
    if wall_jumps_s:
        at_s = wall_jumps_s[0]
        warn(f"{where}: the device's wall clock jumps at {at_s:.0f} s; times follow its timer.")
    _mend_single_starts(starts_s, frame_s)
    return starts_s


def _mend_single_starts(starts_s: list[float], frame_s: float) -> None:
    """Put a start between its neighbours if it is off by less than the wall clock can show."""
    for at in range(1, len(starts_s) - 1):
        before_s, middle_s, after_s = starts_s[at - 1 : at + 2]
        neighbours_agree = abs(after_s - before_s - 2 * frame_s) <= _JITTER_S
        error_s = abs(middle_s - before_s - frame_s)
        if neighbours_agree and _JITTER_S < error_s < frame_s - _JITTER_S:
            starts_s[at] = before_s + frame_s


def _agree(one_s: float, other_s: float, *, unknown: bool = False) -> bool:
    """Whether two clocks show the same time to have passed, or `unknown` if either is NaN."""
    if math.isnan(one_s + other_s):
        return unknown
    return abs(one_s - other_s) <= _WALL_CLOCK_S + _DRIFT * abs(other_s)


def _true_step_s(last: _Stamp, now: _Stamp, frame_s: float) -> float | None:
    """The time from one frame to the next where the timer has it wrong, and otherwise None."""
    timer_s, wall_s = now.timer_s - last.timer_s, now.wall_s - last.wall_s
    elapsed_s = now.elapsed_s - last.elapsed_s
    backwards = timer_s < -_JITTER_S
    if _agree(timer_s, wall_s) and (wall_s < 0 or not backwards):
        return None
    if not backwards and timer_s <= frame_s + _JITTER_S:
        # The timer ticks on, so the wall clock was set, unless the third clock saw the gap too.
        return wall_s if wall_s > frame_s and _agree(wall_s, elapsed_s) else None
    if _agree(wall_s, frame_s):
        return frame_s
    if backwards:
        return wall_s if wall_s > frame_s else frame_s
    return wall_s if wall_s > frame_s and not _agree(timer_s, elapsed_s) else None
