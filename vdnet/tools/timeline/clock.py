"""Times as people write and read them: minutes and seconds."""

from __future__ import annotations

import re

from vdnet.errors import VdnetError

_TIME = r"-?(?:\d+(?::[0-5]?\d){0,2}(?:\.\d*)?|\.\d+)"


def format_time(time_s: float, decimals: int = 0) -> str:
    """Format 805 as `13:25`. The minutes go on past 60."""
    rounded_s = round(time_s, decimals)
    minutes, seconds = divmod(abs(rounded_s), 60)
    width = 3 + decimals if decimals > 0 else 2
    sign = "-" if rounded_s < 0 else ""
    return f"{sign}{minutes:.0f}:{seconds:0{width}.{decimals}f}"


def format_duration(seconds: float) -> str:
    """Format a length of time as `12.5 s`, `3 min 20 s` or `1 h 5 min`."""
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def parse_time(text: str) -> float:
    """Parse `805`, `13:25` or `1:02:03` as seconds."""
    text = text.strip()
    try:
        if ":" in text and not re.fullmatch(_TIME, text):
            raise ValueError(text)
        parts = reversed(text.removeprefix("-").split(":"))
        seconds = sum(float(part) * 60**place for place, part in enumerate(parts))
    except ValueError:
        raise VdnetError(f"'{text}' is no time. Write seconds, as 805, or 13:25.") from None
    return -seconds if text.startswith("-") else seconds


def parse_span(text: str) -> tuple[float, float]:
    """Parse `805-2208` or `13:25-36:48` as a start and an end in seconds."""
    if not (found := re.fullmatch(rf"\s*({_TIME})\s*[-–]\s*({_TIME})\s*", text)):
        raise VdnetError(f"'{text}' is no stretch of time. Write it as 805-2208 or 13:25-36:48.")
    return parse_time(found[1]), parse_time(found[2])
