"""WFDB records, multi-rate and multi-segment too, by the specifications header(5) and signal(5).

The wfdb package is not used: it drops units that are not ASCII, refuses some legal headers, and
takes over half a second to import. The tests hold this reader to its results.
"""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode, little_endian, parse_float
from vdnet.data.io.files import Unreadable, check_duration, check_samples, content, stored
from vdnet.data.io.names import Label
from vdnet.data.io.timebase import join_in_one_unit, same_rate
from vdnet.errors import warn
from vdnet.recording import MIN_FS_HZ, Ints

_REAL = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?"
_RECORD = re.compile(
    rf"[^\s/]+(?:/(?P<segments>\d+))?\s+(?P<signals>\d+)"
    rf"(?:\s+(?P<fs>{_REAL})(?:[/(]\S*)?(?:\s+(?P<frames>\d+)(?:\s+(?P<start>.*))?)?)?"
)
_SEGMENT = re.compile(r"(\S+)\s+(\d+)")
_SIGNAL = re.compile(
    r"(?P<file>\S+)\s+(?P<form>\d+)(?:x(?P<per_frame>\d+))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?"
    rf"(?:\s+(?P<gain>{_REAL})(?:\((?P<baseline>[-+]?\d+)\))?(?:/(?P<unit>\S*))?"
    r"(?P<numbers>(?:\s+[-+]?\d+(?!\S)){0,5})(?:\s+(?P<name>.*))?)?"
)
_UNCALIBRATED_GAIN = 200.0
_GAP = "~"

# The storage formats of samples.
_NULL = 0
_DIFFERENCES = 8
_BITS = {8: 8, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10}
_BITS |= {508: 8, 516: 16, 524: 24}
"""The resolution of each format. Its lowest value marks a sample as invalid."""
_FLAC = (508, 516, 524)
_FLAC_BLOCK = 2**20


class _SignalLine:
    """A signal's line in a header. A `gain` of 0 means that it is not calibrated."""

    def __init__(self, line: str, place: int) -> None:
        found = _SIGNAL.fullmatch(line)
        numbers = [int(number) for number in (found["numbers"] or "").split()] if found else []
        # Numbers where the name should start are fields that did not parse.
        if not found or (len(numbers) < 5 and re.match(r"[-+(/\d]", found["name"] or "")):
            raise Unreadable(f"its line '{line[:80]}' describes no WFDB signal. Correct it.")
        if int(found["form"]) not in (*_BITS, _NULL):
            raise Unreadable(f"WFDB has no sample format {found['form']}. Correct the header.")
        field = dict(zip(("bits", "zero", "initial", "checksum"), numbers, strict=False))
        zero = field.get("zero", 0)
        self.file = found["file"]
        self.form = int(found["form"])
        self.per_frame = int(found["per_frame"] or 1) or 1
        self.skew = int(found["skew"] or 0)
        self.offset = int(found["offset"] or 0)
        self.gain = parse_float(found["gain"] or "0")
        self.baseline = int(found["baseline"] or zero)
        self.unit = (found["unit"] or "") if self.gain else "adu"
        self.initial = field.get("initial", zero)
        self.checksum = field.get("checksum", 0)
        self.name = (found["name"] or "").strip(", ") or f"signal {place}"


@dataclass(frozen=True)
class Header:
    """A WFDB header file.

    Attributes:
        path: The file.
        segmented: Whether the record is made of segments, each with a header of its own.
        fs: The frames a second, if stated.
        frames: The record's length, or 0 where the header leaves it open.
        lines: The lines that describe the signals, or the segments.
        zero_time: Its base time and date, as in `Recording`.
    """

    path: Path
    segmented: bool
    fs: float | None
    frames: int
    lines: list[str]
    zero_time: str = ""

    @classmethod
    def read(cls, path: Path) -> Header:
        """Parse the header in a file."""
        lines = [line.strip() for line in decode(content(path)).split("\n")]
        lines = [line for line in lines if line and not line.startswith("#")]
        record = _RECORD.fullmatch(lines[0]) if lines else None
        if not record:
            raise Unreadable(
                f"{path.name} does not start as a WFDB header does, with a name, a number of "
                "signals, a rate and a length. Correct its first line."
            )
        what = "segments" if record["segments"] else "signals"
        count = int(record[what])
        if len(lines) - 1 < count:
            raise Unreadable(
                f"{path.name} announces {record[what]} {what} and describes {len(lines) - 1}. "
                "Copy it again, or correct it."
            )
        fs = parse_float(record["fs"] or "0")
        frames = int(record["frames"] or 0)
        segmented, zero_time = what == "segments", _zero_time(record["start"] or "")
        return cls(path, segmented, fs if fs > 0 else None, frames, lines[1 : count + 1], zero_time)

    def parts(self) -> list[Path]:
        """The files it refers to: segment headers, or files of samples."""
        names = dict.fromkeys(line.split()[0] for line in self.lines)
        return [
            self.beside(f"{name}.hea" if self.segmented else name) for name in names if name != _GAP
        ]

    def beside(self, name: str) -> Path:
        """The file of that name in the folder of the header."""
        if Path(name).name != name:
            raise Unreadable(f"it refers to '{name}' in another folder. Keep a record together.")
        return stored(self.path.parent / name)


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals of the record whose header is `path`."""
    header = Header.read(path)
    rate = header.fs or fs
    if not rate:
        raise Unreadable("its header states no sampling rate. Give the rate with --fs.")
    if not header.segmented:
        return _segment(header, rate)
    pieces: dict[str, list[tuple[float, Channel]]] = {}
    frames = 0
    # A first segment of no length lists the signals of a variable layout, which go by name.
    fixed_layout = not re.fullmatch(r"\S+\s+0+", header.lines[0] if header.lines else "")
    for line in header.lines:
        if not (found := _SEGMENT.match(line)):
            raise Unreadable(f"its line '{line[:80]}' is no segment and its length. Correct it.")
        name, length = found[1], int(found[2])
        check_duration((frames + length) / rate)
        if name != _GAP and length:
            segment = _check_segment(Header.read(header.beside(name + ".hea")), length, rate)
            signals = _segment(segment, rate)
            for channel in _by_place(signals, list(pieces), name) if fixed_layout else signals:
                pieces.setdefault(channel.name, []).append((frames / rate, channel))
        frames += length
    if header.frames not in (0, frames):
        raise Unreadable(
            f"it announces {header.frames} frames, and its segments add up to {frames}, so one is "
            "missing or has a wrong length. Copy it again, or correct it."
        )
    return [
        Channel(name, parts[0][1].unit, partial(_join_segments, parts, header.zero_time))
        for name, parts in pieces.items()
    ]


def is_recording(path: Path) -> bool:
    """Whether the record has a waveform, and not only trends such as the heart rate."""
    header = Header.read(path)
    if header.segmented and (header.fs or MIN_FS_HZ) < MIN_FS_HZ:
        return any(map(is_recording, header.parts()))
    per_frame = [re.match(r"\S+\s+\d+x(\d+)", line) for line in header.lines]
    fastest = max((int(found[1]) for found in per_frame if found), default=1)
    return header.fs is None or header.fs * fastest >= MIN_FS_HZ


def _by_place(signals: list[Channel], names: list[str], segment: str) -> list[Channel]:
    """A segment's signals under the `names` of earlier ones, if it has renamed any."""
    present = [signal.name for signal in signals]
    if set(present) <= set(names) or set(names) <= set(present):
        return signals
    pairs = list(zip(signals, names, strict=False))
    moved = any(signal.name != name and signal.name in names for signal, name in pairs)
    replaced = any(_is_another_signal(signal.name, name) for signal, name in pairs)
    if moved or replaced or len(signals) != len(names):
        raise Unreadable(
            f"its segment {segment} has the signals {', '.join(present)} in place of "
            f"{', '.join(names)}, and no layout segment allows that. Read the segments one by one."
        )
    return [replace(signal, name=name) for signal, name in pairs]


def _is_another_signal(name: str, earlier: str) -> bool:
    label = Label.of(name)
    return bool(
        Label.of(earlier).impedance_rank and label.is_other_signal and not label.impedance_rank
    )


def _zero_time(start: str) -> str:
    """A header's base time, `10:54:31`, with its base date, `01/02/2020`, if that follows."""
    time, _, day = start.partition(" ")
    if not re.fullmatch(r"\d\d?:\d\d?:\d\d?(\.\d+)?", time):
        return ""
    with suppress(ValueError):
        return f"{datetime.strptime(day.strip(), '%d/%m/%Y').date()} {time}"
    return time


def _check_segment(segment: Header, frames: int, fs: float) -> Header:
    """A segment's header, if it has the length and rate that its record gives for it."""
    if segment.segmented:
        fault = "has segments of its own"
    elif segment.frames not in (0, frames):
        fault = f"has {segment.frames} frames, and is listed with {frames}"
    elif not same_rate(segment.fs or fs, fs):
        fault = f"has {segment.fs:g} frames a second, and the record {fs:g}"
    else:
        return replace(segment, frames=frames)
    raise Unreadable(f"its segment {segment.path.name} {fault}. Read the segments one by one.")


def _join_segments(pieces: list[tuple[float, Channel]], zero_time: str) -> Signal:
    if len({start_s for start_s, _ in pieces}) < len(pieces):
        raise Unreadable(
            f"a segment has several signals with the same name, '{pieces[0][1].name}', and only "
            "names tell which goes on in the next. Rename one, or read the segments one by one."
        )
    joined = join_in_one_unit([(c.unit, replace(c.load(), start_s=at_s)) for at_s, c in pieces])
    return replace(joined, zero_time=zero_time)


def _segment(header: Header, fs: float) -> list[Channel]:
    """The signals of a record that has no segments, or of one segment."""
    check_duration(header.frames / fs)
    specs = [_SignalLine(line, at) for at, line in enumerate(header.lines, start=1)]
    return [
        Channel(spec.name, spec.unit, partial(_signal, header, specs, at, fs))
        for at, spec in enumerate(specs)
    ]


def _signal(header: Header, specs: list[_SignalLine], place: int, fs: float) -> Signal:
    spec = specs[place]
    if spec.form == _NULL or spec.file == _GAP:
        return Signal(np.empty(0), fs)
    counts = _counts(header, specs, place)
    checked = header.frames and spec.checksum and not spec.skew
    if checked and (int(counts.sum(dtype=np.int64)) - spec.checksum) % 2**16:
        warn(
            f"{header.path}: the samples of '{spec.name}' do not add up to its checksum, so "
            f"{spec.file} was changed or belongs to another header."
        )
    samples = (counts - np.float64(spec.baseline)) / (spec.gain or _UNCALIBRATED_GAIN)
    if spec.form != _DIFFERENCES:
        samples[counts == -(1 << (_BITS[spec.form] - 1))] = np.nan
    if spec.skew:  # It counts the samples that come before the first, and not frames.
        length = header.frames * spec.per_frame or len(samples)
        samples = np.r_[samples[spec.skew :], np.full(min(spec.skew, length), np.nan)][:length]
    return Signal(samples, fs * spec.per_frame, zero_time=header.zero_time)


def _counts(header: Header, specs: list[_SignalLine], place: int) -> Ints:
    """A signal's samples as stored, with those that its skew puts past the record's end."""
    spec = specs[place]
    group = [other for other in specs if other.file == spec.file]
    if len({other.form for other in group}) > 1:
        raise Unreadable(f"it gives {spec.file} several sample formats. Correct the header.")
    raw = content(header.beside(spec.file))
    frames = _frames(raw, spec.form, group[0].offset, [s.per_frame for s in group])
    if len(frames) < header.frames:
        raise Unreadable(
            f"{spec.file} is shorter than its header says: {len(frames)} frames of "
            f"{header.frames}. Copy or download it again."
        )
    first = sum(other.per_frame for other in specs[:place] if other.file == spec.file)
    last = header.frames + spec.skew if header.frames else None
    counts = frames[:last, first : first + spec.per_frame].reshape(-1)
    if spec.form == _DIFFERENCES:
        return spec.initial + np.cumsum(counts, dtype=np.int64)
    return counts


def _frames(raw: bytes, form: int, offset: int, per_frame: list[int]) -> Ints:
    """A row for each whole frame, in which each signal has `per_frame` columns."""
    if form in _FLAC:
        return _flac(raw, offset, per_frame)
    check_samples(len(raw) * 8 / _BITS[form])
    samples = _unpack(np.frombuffer(raw, np.uint8)[offset:], form)
    width = sum(per_frame)
    return samples[: len(samples) // width * width].reshape(-1, width)


def _unpack(raw: NDArray[np.uint8], form: int) -> Ints:
    if form == 212:
        first, shared, second = _groups(raw, 3).astype(np.int16).T
        pairs = np.c_[first | (shared & 15) << 8, second | (shared >> 4) << 8]
        return _signed(pairs.reshape(-1)[: len(raw) * 2 // 3], 12)
    if form in (310, 311):
        word = little_endian(_groups(raw, 4))
        if form == 310:
            triples = np.c_[word >> 1, word >> 17, (word >> 11) & 31 | (word >> 27) << 5]
        else:
            triples = np.c_[word, word >> 10, word >> 20]
        last = (0, 0, 1, 1 if form == 310 else 2)[len(raw) % 4]
        return _signed(triples.reshape(-1)[: len(raw) // 4 * 3 + last], 10)
    size = _BITS[form] // 8
    rows = raw[: len(raw) // size * size].reshape(-1, size)
    values = little_endian(rows[:, ::-1] if form == 61 else rows)
    offset_binary = form in (80, 160)
    return values ^ np.iinfo(values.dtype).min if offset_binary else values


def _groups(raw: NDArray[np.uint8], size: int) -> NDArray[np.uint8]:
    return np.pad(raw, (0, -len(raw) % size)).reshape(-1, size)


def _flac(raw: bytes, offset: int, per_frame: list[int]) -> Ints:
    """Each signal is a channel of the stream, and `offset` counts samples."""
    import soundfile

    with soundfile.SoundFile(io.BytesIO(raw)) as stream:
        if stream.channels != len(per_frame) or len(set(per_frame)) > 1:
            raise ValueError("its FLAC stream has other channels than its header")
        check_samples(stream.frames * stream.channels)
        bits = int(stream.subtype.removeprefix("PCM_").removeprefix("S"))
        samples = np.concatenate(list(stream.blocks(_FLAC_BLOCK, dtype="int32", always_2d=True)))
    count = max(len(samples) - offset, 0) // per_frame[0]
    samples = samples[offset : offset + count * per_frame[0]] >> (32 - bits)
    by_signal = samples.reshape(count, per_frame[0], len(per_frame)).transpose(0, 2, 1)
    return by_signal.reshape(count, sum(per_frame))


def _signed(values: Ints, bits: int) -> Ints:
    """The lowest `bits` of each value as a two's complement number."""
    sign = 1 << (bits - 1)
    return ((values & (2 * sign - 1)) ^ sign) - sign
