"""The channels that every format gives, and the choice of the impedance and CO2 among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label
from vdnet.recording import Floats
from vdnet.units import Unit

_MAX_LISTED = 30


@dataclass(frozen=True, eq=False)
class Signal:
    """Evenly spaced samples.

    Attributes:
        samples: The values in the unit of their channel, NaN where a sample is lost.
        fs: The sampling rate in Hz.
        start_s: The time of the first sample.
        zero_time: What the device's clock read at 0 s, as in `Recording`.
    """

    samples: Floats
    fs: float
    start_s: float = 0.0
    zero_time: str = ""


@dataclass(frozen=True, eq=False)
class Channel:
    """A signal in a file. It is decoded only when asked for, so a fault in one spares the others.

    Attributes:
        name: Its name as the file gives it.
        unit: Its unit as the file gives it, or "".
        load: A function that decodes it.
    """

    name: str
    unit: str
    load: Callable[[], Signal]

    @property
    def label(self) -> Label:
        """Its name and unit, parsed."""
        return Label.of(self.name, self.unit)


def refuse(cause: str) -> Signal:
    """The `load` of a channel that is listed, but cannot be read."""
    raise Unreadable(cause)


def no_rate_error() -> Unreadable:
    """The error for a file that does not say how fast it is sampled."""
    return Unreadable("it has neither a time column nor a sampling rate. Give the rate with --fs.")


def choose_impedance(channels: Sequence[Channel], wanted: str | None) -> Channel:
    """The channel that `wanted` names, or else the one that is surely the impedance."""
    if wanted is not None:
        return _find_by_name(channels, wanted, "--channel")
    keys = {channel.label.key for channel in channels}
    # Beside `x` and `y`, a `z` with no unit is the third axis of an accelerometer.
    axes = {"x", "y", "z"} if {"x", "y"} <= keys else set()
    signals = [c for c in channels if c.label.key not in axes or c.label.unit.ohms]
    ranks = [c.label.impedance_rank for c in signals]
    if best := _highest_ranked(signals, ranks, "impedance", "--channel"):
        return best
    if len(channels) == 1:
        only = channels[0].label
        if only.could_be_impedance and not only.is_other_signal:
            return channels[0]
    if not channels:
        raise Unreadable("it holds no signal. Export the recording with its impedance waveform.")
    for channel in channels:
        likely = len(channels) == 1 or Label(channel.label.words, Unit()).impedance_rank
        if likely and not channel.label.could_be_impedance:
            raise Unreadable(
                f"{list_names([channel])} is in {channel.label.unit.text}, which is no unit of "
                f"impedance. It has: {list_names(channels)}. Choose one with --channel."
            )
    raise Unreadable(
        f"no channel is named like an impedance. It has: {list_names(channels)}. "
        "Choose one with --channel."
    )


def choose_co2(channels: Sequence[Channel], wanted: str | None) -> Channel | None:
    """The channel that `wanted` names, or else the CO2 waveform if there is one."""
    if wanted is not None:
        return _find_by_name(channels, wanted, "--co2-channel")
    return _highest_ranked(channels, [c.label.co2_rank for c in channels], "CO2", "--co2-channel")


def list_names(channels: Sequence[Channel]) -> str:
    """The channels' names, for an error message."""
    names = [repr(channel.name[:60]) for channel in channels[:_MAX_LISTED]]
    return ", ".join([*names, "..."] if len(channels) > _MAX_LISTED else names) or "no channel"


def _highest_ranked(
    channels: Sequence[Channel], ranks: list[int], what: str, option: str
) -> Channel | None:
    """The one channel with the highest rank above 0, if any."""
    top = max(ranks, default=0)
    found = [channel for channel, rank in zip(channels, ranks, strict=True) if 0 < rank == top]
    if len(found) > 1:
        raise Unreadable(
            f"several channels could be the {what}: {list_names(found)}. Choose one with {option}."
        )
    return found[0] if found else None


def _find_by_name(channels: Sequence[Channel], wanted: str, option: str) -> Channel:
    """The channel of that name as written, else loosely, else at that place counted from 1."""
    wanted = str(wanted).strip()
    key = Label.of(wanted).key or None
    for found in (
        [c for c in channels if c.name == wanted],
        [c for c in channels if c.name.casefold() == wanted.casefold()],
        [c for c in channels if c.label.key == key],
        [c for c in channels if Label.of(c.name.rpartition(".")[2]).key == key],
        [c for c in channels if c.name == f"column {wanted}"],
        [c for place, c in enumerate(channels, start=1) if str(place) == wanted],
    ):
        if len(found) == 1:
            return found[0]
        if found:
            places = " or ".join(str(channels.index(channel) + 1) for channel in found)
            raise Unreadable(f"several channels are called '{wanted}'. Use {option} {places}.")
    raise Unreadable(
        f"there is no channel '{wanted}'. It has: {list_names(channels)}. Choose one with {option}."
    )
