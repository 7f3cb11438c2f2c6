"""From a file of any format to a Recording or a Capnogram."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np

from vdnet.data.io.archives import TemporaryCopy
from vdnet.data.io.channels import Channel, Signal, choose_co2, choose_impedance, list_names
from vdnet.data.io.files import Unreadable, check_duration, reading
from vdnet.data.io.folder import out_of_archive
from vdnet.data.io.identify import Format, identify, locate
from vdnet.data.io.timebase import check_rate
from vdnet.errors import VdnetError, warn
from vdnet.recording import MIN_FS_HZ, Capnogram, Floats, Recording, checked_fs


class NoCapnogram(VdnetError):
    """The file has no CO2 waveform: no such channel, an empty one, or only a trend."""


@dataclass(frozen=True)
class Reading:
    """How to read a recording: the options that every command has."""

    fs: float | None = None
    channel: str | None = None
    co2_channel: str | None = None
    invert: bool = False


@dataclass(frozen=True)
class SignalFile:
    """An opened file and its channels.

    `fs` is the rate that the user gave, if any. For a recording in an archive, `path` lies in
    `archive_copy`, and `name` is that of the archive.
    """

    path: Path
    name: str
    format: Format
    channels: list[Channel]
    fs: float | None
    archive_copy: TemporaryCopy | None

    @classmethod
    def open(cls, path: str | PathLike[str], fs: float | None = None) -> SignalFile:
        """Tell a file's format and list its channels. Their samples are decoded when asked for."""
        if not isinstance(path, str | PathLike):
            raise VdnetError(f"Give the path of a recording, not a {type(path).__name__} object.")
        fs = None if fs is None else checked_fs(fs, str(path))
        with reading(path):
            file, archive_copy = out_of_archive(Path(path))
            file = locate(file)
        with reading(file):
            found = identify(file)
        name = Path(path).name if archive_copy else file.name
        with reading(file, f"it as {found.title}"):
            return cls(file, name, found, found.module.channels(file, fs), fs, archive_copy)

    def load(self, channel: Channel) -> Signal | None:
        """The channel's samples as stored, or None if it has none."""
        with reading(self.path, f"its channel '{channel.name}'"):
            signal = channel.load()
            valid = np.isfinite(signal.samples)
            if not valid.any():
                return None
            check_duration(len(valid) / signal.fs)
            if np.isinf(signal.samples).any():
                return replace(signal, samples=np.where(valid, signal.samples, np.nan))
            return signal

    def impedance_channel(self, channel: str | None) -> Channel:
        """The channel of that name, or else the one that is surely the impedance."""
        with reading(self.path):
            return choose_impedance(self.channels, channel)

    def co2_channel(self, co2_channel: str | None) -> Channel | None:
        """The channel of that name, or else the CO2 if there is one."""
        with reading(self.path):
            return choose_co2(self.channels, co2_channel)

    def capnogram(self, co2_channel: str | None = None) -> Capnogram:
        """The CO2 waveform, in mmHg if its unit is known. Raises `NoCapnogram` if it has none."""
        chosen = self.co2_channel(co2_channel)
        if chosen is None:
            raise NoCapnogram(
                f"{self.path}: no channel is named like CO2. It has: {list_names(self.channels)}. "
                "Choose one with --co2-channel."
            )
        signal = self.load(chosen)
        if signal is None:
            raise NoCapnogram(
                f"{self.path}: its CO2 channel '{chosen.name}' is empty, so it gives no "
                "reference. Use a recording with capnography, or mark the breaths in a CSV."
            )
        if signal.fs < MIN_FS_HZ:
            raise NoCapnogram(f"{self.path}: {_trend_message(chosen, signal)}")
        with reading(self.path):
            scale = chosen.label.unit.mmhg
            co2 = _scaled(signal, scale or 1.0)
        fs = checked_fs(signal.fs, str(self.path))
        return Capnogram(co2, fs, start_s=signal.start_s, unit="mmHg" if scale else "")

    def recording(
        self, channel: str | None = None, co2_channel: str | None = None, invert: bool = False
    ) -> Recording:
        """The impedance with its capnogram. The arguments are those of `read`."""
        recording = self.impedance(channel, invert)
        try:
            return replace(recording, capnogram=self.capnogram(co2_channel))
        except VdnetError as error:
            if not isinstance(error, NoCapnogram):
                warn(f"{error} Going on without CO2.")
            return recording

    def impedance(self, channel: str | None = None, invert: bool = False) -> Recording:
        """The recording without its capnogram."""
        chosen = self.impedance_channel(channel)
        signal = self.load(chosen)
        with reading(self.path):
            if signal is None:
                raise Unreadable(
                    f"its impedance channel '{chosen.name}' is empty. Check that the pads were "
                    f"on, or choose with --channel from: {list_names(self.channels)}."
                )
            if signal.fs < MIN_FS_HZ:
                raise Unreadable(_trend_message(chosen, signal))
            check_rate(signal.fs, self.fs)
            scale = chosen.label.unit.ohms
            impedance = _scaled(signal, (scale or 1.0) * (-1 if invert else 1))
        return Recording(
            impedance,
            checked_fs(signal.fs, str(self.path)),
            start_s=signal.start_s,
            name=self.name,
            unit="ohm" if scale else "",
            zero_time=signal.zero_time,
        )


def _scaled(signal: Signal, factor: float) -> Floats:
    return signal.samples if factor == 1 else signal.samples * factor


def _trend_message(channel: Channel, signal: Signal) -> str:
    return (
        f"'{channel.name}' is sampled at {signal.fs:.3g} Hz, so it is a trend and no waveform. "
        f"Export the waveform, at {MIN_FS_HZ:g} Hz or more."
    )


def read(
    path: str | PathLike[str],
    *,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
) -> Recording:
    """Read the impedance of a recording, with its capnogram if it has one.

    Args:
        path: The file, or an archive that holds one recording.
        fs: The sampling rate in Hz. It is needed only where the file has no times and no rate.
        channel: The name or number of the impedance, where the names leave it unclear.
        co2_channel: The same for the CO2.
        invert: Whether to turn over the impedance, because breaths go downward in the file.

    Returns:
        The recording, in ohms if the file declares a unit of impedance. Lost samples are NaN.

    Raises:
        VdnetError: If the file cannot be read, or could be read in more than one way.
    """
    return SignalFile.open(path, fs).recording(channel, co2_channel, invert)
