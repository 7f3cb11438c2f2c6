"""Reference breaths in a WFDB annotation file, or among the annotations of an EDF+ file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vdnet.data.io import formats, identify
from vdnet.data.io.encoding import decode, is_text
from vdnet.data.io.files import Unreadable, content, head, plain_name, stored
from vdnet.data.io.formats.edf import Edf
from vdnet.data.io.formats.wfdb_record import Header
from vdnet.data.references.groups import (
    MarkFilter,
    choose_marks,
    is_breath_name,
    is_peak_name,
    quote_first_few,
)
from vdnet.data.references.wall_clock import place_by_clock, share_in_recording
from vdnet.recording import Floats, Recording

_SYMBOLS = ' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r'
"""The symbol of each annotation code, as WFDB's manual page annot(5) lists them."""
_NO_EVENT = ("+", "~", "|")
"""WFDB's marks for a change of rhythm, a change of quality and an artefact."""
_LAST_CODE = 49
_SKIP, _NUM, _SUB, _CHAN, _AUX = range(59, 64)
_FIELDS = {_NUM: "num", _SUB: "subtype", _CHAN: "chan"}
_BLANK_TIME = "00:00:00"
_RESOLUTION = re.compile(r"## time resolution: *([\d.eE+]+)")
_BIDMC_ANNOTATORS = {"ann1", "ann2"}
_TABLE = re.compile(r"(peak|expir|breath)[^\0\xfc]*\n[^\0]*\d", re.IGNORECASE)
_TABLE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")
"""How workbooks and Parquet files start."""


@dataclass
class _Mark:
    """A mark of a WFDB file, with its fields as annot(5) names them."""

    sample: int
    code: int
    num: int = 0
    chan: int = 0
    subtype: int = 0
    note: str = ""

    @property
    def symbol(self) -> str:
        return _SYMBOLS[self.code : self.code + 1].strip() or f"[{self.code}]"


def is_annotation_file(path: Path) -> bool:
    """Whether to read a file as annotations, and not as a table."""
    start = head(path)
    if not start or start.startswith(_TABLE_SIGNATURES):
        return False
    if not is_text(start) or _is_edf(path):
        return True
    # A few marks can happen to be printable.
    return not _TABLE.search(decode(start[:4096])) and _parse_wfdb_marks(content(path)) is not None


def read_annotations(
    path: Path, recording: Recording, source: Path | None, mark_filter: MarkFilter
) -> Floats:
    """Return the times of the peaks that a WFDB or EDF+ file marks, on the recording's clock.

    `source` is the recording's file, whose header may give the rate or the start time.
    """
    read = _from_edf if _is_edf(path) else _from_wfdb
    return read(path, recording, source, mark_filter)


def _from_wfdb(
    path: Path, recording: Recording, source: Path | None, mark_filter: MarkFilter
) -> Floats:
    marks = _parse_wfdb_marks(content(path))
    if marks is None:
        raise Unreadable(
            "it is neither a table, nor EDF+, nor a whole WFDB annotation file. Check the path."
        )
    fs = _wfdb_rate(marks, path, source) or recording.fs
    events = list(_event_marks(marks))
    attributes = {
        name: [str(getattr(mark, name)) for mark in events]
        for name in ("note", "symbol", *_FIELDS.values())
    }
    if not mark_filter.group and set(attributes["note"]) == _BIDMC_ANNOTATORS:
        mark_filter = replace(mark_filter, group="ann2")
    time_s = np.array([mark.sample for mark in events]) / fs
    return time_s[choose_marks(attributes, time_s, mark_filter)]


def _wfdb_rate(marks: list[_Mark], path: Path, source: Path | None) -> float | None:
    """Return the rate that the marks count in: the one they state, or else their record's."""
    for mark in marks:
        stated = _RESOLUTION.match(mark.note)
        if stated and float(stated[1]):
            return float(stated[1])
    for header in (stored(path.parent / plain_name(path).with_suffix(".hea")), source):
        if header and identify.is_wfdb_header(header) and (fs := Header.read(header).fs):
            return fs
    return None


def _event_marks(marks: list[_Mark]) -> Iterator[_Mark]:
    """Yield the marks that could be breaths, without the file's remarks and definitions."""
    defining = False
    for mark in marks:
        if mark.note in ("## annotation type definitions", "## end of definitions"):
            defining = mark.note != "## end of definitions"
        elif mark.code and not (
            defining or mark.note.startswith("## ") or mark.symbol in _NO_EVENT
        ):
            yield mark


def _is_edf(path: Path) -> bool:
    return identify.format_by_signature(head(path)) is formats.EDF


def _parse_wfdb_marks(raw: bytes) -> list[_Mark] | None:
    """Parse a WFDB annotation file. Return None unless every word of it follows annot(5)."""
    if len(raw) % 2 or not raw.endswith(b"\0\0") or identify.format_by_signature(raw[:4096]):
        return None
    words = np.frombuffer(raw, "<u2").astype(np.uint16).data
    marks: list[_Mark] = []
    last, index, sample = _Mark(0, 0), 0, 0
    while index < len(words) and words[index]:
        code, number = divmod(words[index], 1024)
        index += 1
        if code == _SKIP and index + 2 < len(words):
            sample += ((words[index] << 16 | words[index + 1]) ^ 2**31) - 2**31
            index += 2
        elif code == _AUX and marks and number < 256:
            last.note = raw[2 * index : 2 * index + number].decode("latin-1").strip("\0 ")
            index += (number + 1) // 2
        elif code in _FIELDS:
            setattr(last, _FIELDS[code], number)
        elif code <= _LAST_CODE:
            sample += number
            last = _Mark(sample, code, last.num, last.chan)  # num and chan carry over.
            marks.append(last)
        else:
            return None
    ends_properly = index < len(words) and not raw[2 * index :].strip(b"\0")
    # A signal file can parse as marks too, but then many of them have the code 0.
    nulls = sum(not mark.code for mark in marks)
    plausible = nulls <= max(1, len(marks) / 10) and (marks or len(raw) == 2)
    return marks if ends_properly and plausible else None


def _from_edf(
    path: Path, recording: Recording, source: Path | None, mark_filter: MarkFilter
) -> Floats:
    """Return the annotations that name a peak, or else a breath, on the recording's clock."""
    file = Edf(path)
    notes = list(file.annotations())
    # EDF+ ties an annotation to a channel as `text@@channel`.
    parts = [note.text.partition("@@") for note in notes]
    texts = _without_running_numbers([text.strip() for text, _, _ in parts])
    if not mark_filter.group and not any(
        is_peak_name(text) or is_breath_name(text) for text in texts
    ):
        raise Unreadable(
            f"none of its EDF+ annotations is called breath, peak or expiration (it has "
            f"{quote_first_few(sorted(set(texts))) or 'none'}). Rename them, or name the one "
            "that marks the peaks as reference_group in the manifest."
        )
    onset_s = np.array([note.onset_s for note in notes])
    attributes = {"text": texts, "channel": [channel.strip() for _, _, channel in parts]}
    keep = choose_marks(attributes, onset_s, mark_filter, among_events=True)
    if any(
        notes[index].duration_s and not is_peak_name(texts[index]) for index in np.flatnonzero(keep)
    ):
        raise Unreadable(
            "its breaths have durations, so their peaks are unknown. Mark these as 'peak', or "
            "list them in a CSV."
        )
    return _to_recording_clock(onset_s[keep], file, recording, source)


def _without_running_numbers(texts: list[str]) -> list[str]:
    """Turn `breath 1`, `breath 2` and so on into `breath`. A number that recurs is kept."""
    counts = Counter(texts)
    return [text.rstrip("0123456789 #") if counts[text] == 1 else text for text in texts]


def _to_recording_clock(
    onset_s: Floats, file: Edf, recording: Recording, source: Path | None
) -> Floats:
    """Place onsets by the two files' start times, or else assume that they start together."""
    signal_file = Edf(source) if source is not None and _is_edf(source) else None
    from_start_s = onset_s - (signal_file or file).first_sample_s
    if not (file.start_time and recording.zero_time):
        return from_start_s
    by_clock_s = place_by_clock(onset_s, file.start_time, recording)
    # A program that writes marks for another format, or blanks a header, has no true start time.
    starts_are_real = signal_file and _BLANK_TIME not in (file.start_time, signal_file.start_time)
    return (
        by_clock_s if starts_are_real or share_in_recording(by_clock_s, recording) else from_start_s
    )
