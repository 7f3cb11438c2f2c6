"""Recognising a long table: one whose rows each hold a sample of one signal, named in a column."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from vdnet.io.names import Label
from vdnet.io.tables.cells import is_missing, is_value
from vdnet.io.units import Unit

_CHANNEL = {"channel", "chan", "ch", "kanal", "sensor", "channelid", "channelno", "signalid"}
"""Headers above the names or the numbers of signals."""
_SIGNAL = {"signal", "variable", "parameter", "name", "channelname", "signalname"}
"""Headers that may stand above names, but above numbers mean samples."""
_SOURCE = {"patient", "subject", "id", "patientid", "subjectid", "device"}
"""Headers above the names or the numbers of those whom the rows come from."""

Column = Sequence[str]


def name_column(headers: Sequence[Label], columns: Sequence[Column]) -> int | None:
    """The column that says which signal each row belongs to, judging by a table's first rows."""
    has_impedance = any(header.impedance_rank for header in headers)
    times_repeat = any(
        header.is_time and len(set(column)) < 0.9 * len(column)
        for header, column in zip(headers, columns, strict=True)
    )
    for place, (header, column) in enumerate(zip(headers, columns, strict=True)):
        if len(columns) < 2 or not _holds_names(header, column):
            continue
        labels = [Label.of(word) for word in set(column)]
        names_signals = header.key in _CHANNEL | _SIGNAL or any(x.is_waveform for x in labels)
        if names_signals and not has_impedance:
            return place
        take_turns = sum(a != b for a, b in pairwise(column)) > len(column) / 2
        if take_turns and (times_repeat or any(label.is_other_signal for label in labels)):
            return place
    return None


def unit_column(headers: Sequence[Label], columns: Sequence[Column]) -> int | None:
    """The column that gives the unit of each row's value, if there is just one."""
    found = [
        at for at, pair in enumerate(zip(headers, columns, strict=True)) if _holds_units(*pair)
    ]
    return found[0] if len(found) == 1 else None


def _holds_units(header: Label, column: Column) -> bool:
    words = {cell for cell in column if not is_missing(cell)}
    if any(map(is_value, words)) or "time" in header.words:
        return False
    named = not {"unit", "units", "uom", "einheit"}.isdisjoint(header.words)
    return named or (bool(words) and all(Unit.of(word).is_known for word in words))


def _holds_names(header: Label, column: Column) -> bool:
    """Whether every cell is one of a few names, or one of a few numbers that stand for names."""
    words = set(column)
    if not words or len(words) > max(1, len(column) / 4) or any(map(is_missing, words)):
        return False
    if header.key in _CHANNEL | _SOURCE and all(word.isdigit() for word in words):
        return True
    return not any(map(is_value, words)) and not _holds_units(header, column)
