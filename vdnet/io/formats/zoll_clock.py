"""When the frames of a ZOLL export start: by its timer, checked against its wall clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from vdnet.errors import warn

JITTER_S = 0.03
_WALL_CLOCK_S = 2.0
"""DevDateTime is in whole seconds, so it places a frame no better than this."""
_DRIFT = 1e-3


@dataclass(frozen=True)
class Stamp:
    """A frame's MsecTime, DevDateTime and ElapsedTime. Each is NaN where absent."""

    timer_s: float
    wall_s: float
    elapsed_s: float


def frame_starts(stamps: Sequence[Stamp], frame_s: float, where: str) -> list[float]:
    """Each frame's start. Where the timer jumps or restarts, the wall clock carries time on."""
    if len({stamp.wall_s for stamp in stamps if not math.isnan(stamp.wall_s)}) < 2:
        stamps = [Stamp(stamp.timer_s, stamp.elapsed_s, math.nan) for stamp in stamps]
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
    _warn_of_jumps(timer_jumps, wall_jumps_s, where)
    _mend_single_starts(starts_s, frame_s)
    return starts_s


def _warn_of_jumps(
    timer_jumps: list[tuple[float, str]], wall_jumps_s: list[float], where: str
) -> None:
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


def _mend_single_starts(starts_s: list[float], frame_s: float) -> None:
    """Put a start between its neighbours if it is off by less than the wall clock can show."""
    for at in range(1, len(starts_s) - 1):
        before_s, middle_s, after_s = starts_s[at - 1 : at + 2]
        neighbours_agree = abs(after_s - before_s - 2 * frame_s) <= JITTER_S
        if neighbours_agree and JITTER_S < abs(middle_s - before_s - frame_s) < frame_s - JITTER_S:
            starts_s[at] = before_s + frame_s


def _agree(one_s: float, other_s: float, *, unknown: bool = False) -> bool:
    """Whether two clocks show the same time to have passed, or `unknown` if either is NaN."""
    if math.isnan(one_s + other_s):
        return unknown
    return abs(one_s - other_s) <= _WALL_CLOCK_S + _DRIFT * abs(other_s)


def _true_step_s(last: Stamp, now: Stamp, frame_s: float) -> float | None:
    """The time from one frame to the next where the timer has it wrong, and otherwise None."""
    timer_s, wall_s = now.timer_s - last.timer_s, now.wall_s - last.wall_s
    elapsed_s = now.elapsed_s - last.elapsed_s
    backwards = timer_s < -JITTER_S
    if _agree(timer_s, wall_s) and (wall_s < 0 or not backwards):
        return None
    if not backwards and timer_s <= frame_s + JITTER_S:
        # The timer ticks on, so the wall clock was set, unless the third clock saw the gap too.
        return wall_s if wall_s > frame_s and _agree(wall_s, elapsed_s) else None
    if _agree(wall_s, frame_s):
        return frame_s
    if backwards:
        return wall_s if wall_s > frame_s else frame_s
    return wall_s if wall_s > frame_s and not _agree(timer_s, elapsed_s) else None
