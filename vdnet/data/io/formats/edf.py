"""EDF, EDF+ and BDF. Wherever the data records carry their onsets, these place them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property, partial
from itertools import zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.channels import Channel, Signal
from vdnet.data.io.encoding import decode, little_endian, parse_float
from vdnet.data.io.files import (
    Unreadable,
    check_duration,
    check_samples,
    content,
    head,
    is_compressed,
)
from vdnet.data.io.timebase import join_blocks
from vdnet.errors import warn
from vdnet.recording import Floats

_BLOCK = 256
"""The bytes of header for the file, and again for each signal."""
_SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "number of samples": 8,
}
_ANNOTATIONS = re.compile(r"[EB]DF[ _]Annotations", re.IGNORECASE)
_SIGNAL_COUNT_AT = 252
_ONLY_ANNOTATIONS = re.compile(rb"1 {3}[EB]DF Annotations")
_ONSET = rb"([+-]?\d+(?:[.,]\d*)?)"
_TIMEKEEPING = re.compile(_ONSET + rb"[\x14\x15]")
_TIMING = re.compile(_ONSET + rb"(?:\x15(\d*[.,]?\d*))?")
_LIST = re.compile(_TIMING.pattern + rb"\x14([^\0]*)")
_UNCLOSED_LIST = re.compile(rb"\x14\x14[+-]\d[\d.,]*[\x14\x15]|\x14[+-]\d[\d.,]*\x15")
_ANONYMOUS_DATE = date(1985, 1, 1)
_JITTER_S = 0.002

Fields = dict[str, str]


@dataclass(frozen=True)
class Annotation:
    """An EDF+ annotation. Its duration is 0 if it states none."""

    onset_s: float
    duration_s: float
    text: str


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals of an EDF or BDF file, without its annotations."""
    file = Edf(path)
    return [
        Channel(s["label"], s["unit"] if _calibration(s) else "counts", partial(file.signal, at))
        for at, s in enumerate(file.signals)
        if at not in file.annotation_signals
    ]


def is_recording(path: Path) -> bool:
    """Whether the file holds more than annotations."""
    return not _ONLY_ANNOTATIONS.match(head(path), _SIGNAL_COUNT_AT)


class Edf:
    """A file's header, and its data records as rows of bytes. These are read when first needed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._width = 3 if head(path, 1) == b"\xff" else 2
        header, self._header_bytes = _header(path)
        self._text = partial(_field, header)
        count = len(header) // _BLOCK - 1
        self.signals: list[Fields] = [{} for _ in range(count)]
        at = _BLOCK
        for name, size in _SIGNAL_FIELDS.items():
            for signal in self.signals:
                signal[name] = self._text(at, size)
                at += size
        self.annotation_signals = [
            at for at, s in enumerate(self.signals) if _ANNOTATIONS.fullmatch(s["label"])
        ]
        sizes = [_number(s["number of samples"], "number of samples") for s in self.signals]
        self._edges = np.r_[0, np.cumsum(sizes)].astype(np.int64) * self._width
        if min(sizes) < 0 or not self._edges[-1]:
            raise Unreadable("its header gives its signals no samples. Export it again.")
        self._record_s = _number(self._text(244, 8), "duration of a data record")
        self._stated_records = int(_number(self._text(236, 8) or "-1", "number of data records"))

    def signal(self, place: int) -> Signal:
        """The signal at `place` in the header, timed from the first data record."""
        # Whatever its header says, a plain file has as many records as its size allows.
        records_by_size = (self._path.stat().st_size - self._header_bytes) // self._edges[-1]
        records = self._stated_records if is_compressed(self._path) else records_by_size
        check_duration(records * self._record_s)
        fields, rows = self.signals[place], self._bytes(place)
        check_samples(rows.size / self._width)
        if not self._record_s > 0:
            raise Unreadable("its data records last 0 s, so they give no rate. Export it again.")
        samples = little_endian(rows.reshape(-1, self._width)).astype(float)
        if calibration := _calibration(fields):
            gain, digital, physical = calibration
            samples = (samples - digital) * gain + physical
        else:
            warn(f"{self._path}: '{fields['label']}' has no valid range, and is read as counts.")
        length = rows.shape[1] // self._width
        fs, onsets_s = round(length / self._record_s, 9), self._onsets_s
        if onsets_s is None or not len(samples):
            return Signal(samples, fs, zero_time=self.start_time)
        # A run of records ends where the onsets have moved off its grid, at once or by drift.
        late = np.round((onsets_s - onsets_s[0] - np.arange(len(rows)) * self._record_s) * fs)
        firsts = np.r_[0, np.flatnonzero(np.diff(late)) + 1]
        runs = zip(np.split(samples, firsts[1:] * length), onsets_s[firsts], strict=True)
        blocks = [Signal(run, fs, float(onset_s - onsets_s[0])) for run, onset_s in runs]
        return replace(join_blocks(blocks, _JITTER_S), zero_time=self._clock(float(onsets_s[0])))

    def annotations(self) -> Iterator[Annotation]:
        """Each annotation, with its onset in seconds since `start_time`."""
        rows = [row.tobytes() for place in self.annotation_signals for row in self._bytes(place)]
        unclosed = any(map(_UNCLOSED_LIST.search, rows))
        for row in rows:
            for onset, duration, texts in _LIST.findall(row):
                yield from _annotations_in_list(onset, duration, texts.split(b"\x14"), unclosed)

    @property
    def start_time(self) -> str:
        """The start in the header as ISO text, or "" if it has no valid time of day.

        It is the time of day alone where the date is anonymous or invalid.
        """
        return self._clock(0.0)

    def _clock(self, after_s: float) -> str:
        try:
            start = datetime.strptime(re.sub(r"\D", ".", self._text(176, 8)), "%H.%M.%S").time()
        except ValueError:
            return ""
        day = self._start_date()
        moment = datetime.combine(day or _ANONYMOUS_DATE, start) + timedelta(seconds=after_s)
        return str(moment if day else moment.time())

    def _start_date(self) -> date | None:
        if self._text(88, 80).split()[:2] == ["Startdate", "X"]:
            return None
        with suppress(ValueError):
            day = datetime.strptime(re.sub(r"\D", ".", self._text(168, 8)), "%d.%m.%y").date()
            return None if day == _ANONYMOUS_DATE else day
        return None

    @property
    def first_sample_s(self) -> float:
        """How long after `start_time` the first data record begins."""
        return 0.0 if self._onsets_s is None else float(self._onsets_s[0])

    @cached_property
    def _onsets_s(self) -> Floats | None:
        """When each data record starts: the first entry of the first annotation signal."""
        rows = self._bytes(self.annotation_signals[0]) if self.annotation_signals else ()
        found = [_TIMEKEEPING.match(row.tobytes()) for row in rows]
        onsets_s = np.array([float(f[1].replace(b",", b".")) if f else np.nan for f in found])
        advance = np.diff(onsets_s) >= 0.5 * self._record_s
        if len(onsets_s) and np.isfinite(onsets_s[0]) and advance.all():
            return onsets_s
        if "DF+D" in self._text(192, 44).upper():
            raise Unreadable(
                "it is marked as interrupted (EDF+D), but the onsets of its data records are "
                "missing or out of order, so the gaps cannot be placed. Export it again."
            )
        if len(np.unique(onsets_s[np.isfinite(onsets_s)])) > 1:
            warn(
                f"{self._path}: the onsets of its data records are incomplete or out of order. "
                "It is read as unbroken, as its header says."
            )
        return None

    @cached_property
    def _records(self) -> NDArray[np.uint8]:
        raw, first, size = content(self._path), self._header_bytes, int(self._edges[-1])
        stated_first = self._text(184, 8)
        if stated_first.isdigit() and int(stated_first) > first and (len(raw) - first) % size:
            first = min(int(stated_first), len(raw))
        count, rest = divmod(len(raw) - first, size)
        if not count:
            raise Unreadable("it has a header but no samples. Copy or export it again.")
        if raw[first : first + rest].isspace():
            raise Unreadable(
                "its header is longer than it says, so its fields and samples are out of place. "
                "Export it again, with plain ASCII in its names and units."
            )
        if self._stated_records not in (count, -1) or rest:
            warn(
                f"{self._path}: its header announces {self._stated_records} data records, and it "
                f"holds {count}{' and a part' if rest else ''}. The whole ones are read."
            )
        return np.frombuffer(raw, np.uint8, count * size, first).reshape(count, size)

    def _bytes(self, place: int) -> NDArray[np.uint8]:
        return self._records[:, self._edges[place] : self._edges[place + 1]]


def _header(path: Path) -> tuple[bytes | str, int]:
    """A file's header, and how many bytes it takes.

    Some programs pad the fields by characters and then write UTF-8, so that each `µ` or `ü` pushes
    all that follows on by a byte. Such a header is given as text, in which the fields are in place.
    """
    start = head(path)
    as_text = start.decode("utf-8", "surrogateescape")
    count = _signal_count(start) or _signal_count(as_text)
    if not count:
        raise Unreadable("its header gives no number of signals. Copy or export it again.")
    size = _BLOCK * (count + 1)
    raw = head(path, 2 * size)
    if len(raw) < size:
        raise Unreadable("it ends within its header. Copy or export it again.")
    text = raw.decode("utf-8", "surrogateescape")[:size]
    text_size = len(text.encode("utf-8", "surrogateescape"))
    if raw[size:text_size].isspace() and _is_aligned(text, count) and not _is_aligned(raw, count):
        return text, text_size
    return raw[:size], size


def _signal_count(header: bytes | str) -> int:
    """The number of signals in a header, or 0 if that field holds none."""
    count = _field(header, _SIGNAL_COUNT_AT, 4)
    return int(count) if count.isdecimal() else 0


def _is_aligned(header: bytes | str, count: int) -> bool:
    """Whether the last number of a header starts its field, as EDF wants of every field."""
    at = _BLOCK + count * sum(_SIGNAL_FIELDS.values()) - _SIGNAL_FIELDS["number of samples"]
    return header[at : at + 1].isdigit() and _field(header, at, 8).isdigit()


def _field(header: bytes | str, at: int, size: int) -> str:
    part = header[at : at + size]
    raw = part.encode("utf-8", "surrogateescape") if isinstance(part, str) else part
    return decode(raw.replace(b"\0", b" ")).strip()


def _annotations_in_list(
    onset: bytes, duration: bytes, texts: list[bytes], unclosed: bool
) -> Iterator[Annotation]:
    """The annotations of one list. In a file whose lists are `unclosed`, it runs into the next."""
    for text, following in zip_longest(texts, texts[1:]):
        timing = _TIMING.fullmatch(text) if text.startswith((b"+", b"-")) else None
        if timing and unclosed:
            onset, duration = timing.groups(b"")
        elif timing and following:
            raise Unreadable(
                f"its annotation '{decode(text)}' may be the onset of '{decode(following)[:30]}', "
                "in a list that is not closed. Export it again, or list the breaths in a CSV."
            )
        elif text:
            onset_s, duration_s = (float(t.replace(b",", b".") or 0) for t in (onset, duration))
            yield Annotation(onset_s, duration_s, decode(text))


def _number(text: str, what: str) -> float:
    with suppress(ValueError):
        if np.isfinite(value := parse_float(text)):
            return value
    raise Unreadable(f"its header gives '{text}' as the {what}. Export it again.")


def _calibration(signal: Fields) -> tuple[float, float, float] | None:
    """The gain, and a digital value with its physical one. None if the ranges give no gain."""
    with suppress(Unreadable):
        low, high, least, most = (
            _number(signal[f"{kind} {end}"], end)
            for kind in ("physical", "digital")
            for end in ("minimum", "maximum")
        )
        if low != high and least != most:
            return (high - low) / (most - least), least, low
    return None
