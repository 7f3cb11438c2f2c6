"""Which columns of a table are signals, and which gives the times of each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from vdnet.data.io.channels import Channel, Signal, refuse
from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import UNSAVED_CAUSE
from vdnet.data.io.tables.rows import RowParser
from vdnet.data.io.timebase import (
    Stamps,
    counts_rows,
    evenly_sampled,
    is_sparse,
    looks_like_time,
    warn_of_stated_rate,
)
from vdnet.errors import warn
from vdnet.recording import MIN_FS_HZ, Floats
from vdnet.units import Unit

_NOTE_VALUES = 10
"""A column with no more numbers than this, beside ten times as many rows, is someone's note."""
_CLOCKS_AGREE_S = 2.0
_COMPARED_ROWS = 10_000

ColumnReader = Callable[[int], Floats]
"""Gives all rows of a column."""


def long_table_channels(
    parser: RowParser, place: int, read_column: ColumnReader, fs: float | None, where: str
) -> list[Channel]:
    """The signals that the column at `place` names. The rows of each are a table of their own."""
    words = parser.words[place]
    found, lengths = [], set()
    for code, word in enumerate(words):
        rows = read_column(place) == code
        part = [read_column(at)[rows] for at in range(len(parser.layout.names))]
        filled = [int(np.sum(~np.isnan(column))) for column in part]
        columns = ColumnRoles(parser, part, filled, fs)
        channels = columns.channels(part.__getitem__, where)
        if not word and any(filled[at] for at in columns.signals):
            raise Unreadable(
                f"some rows have a value, and nothing in the column '{parser.layout.names[place]}' "
                "to say of which signal. Fill it in."
            )
        if word and not columns.is_timed:
            lengths.add(len(part[0]))
        if word:
            found += [_rename_channel(c, word, len(channels), len(words)) for c in channels]
    if lengths and max(lengths) - min(lengths) > 1:
        raise Unreadable("its signals differ in length, and its rows have no times. Add them.")
    return found


def _rename_channel(channel: Channel, word: str, columns: int, words: int) -> Channel:
    """A long table's channel under the `word` of its rows, with its column's name if that helps."""
    if columns > 1 or channel.label.is_known:
        return replace(channel, name=f"{word}.{channel.name}") if words > 1 else channel
    name = f"channel {word}" if word.isdigit() else word
    unit = channel.unit or ("" if Label.of(word).unit else channel.label.unit.text)
    return replace(channel, name=name, unit=unit)


class ColumnRoles:
    """The roles of a table's columns.

    Args:
        parser: The parser that has read the table.
        starts: At least the first rows of each column.
        filled: How many numbers each column has.
        fs: The sampling rate that the user gave, if any.

    Attributes:
        signals: The columns that are signals.
        fs: The rate that the table states, or else the user's.
    """

    def __init__(
        self, parser: RowParser, starts: Sequence[Floats], filled: Sequence[int], fs: float | None
    ) -> None:
        layout = parser.layout
        self._parser, self._starts, self._filled = parser, starts, filled
        self._names = [name or f"column {at}" for at, name in enumerate(layout.names, start=1)]
        self._labels = labels = layout.labels
        places = range(len(labels))
        self._times = [at for at in places if labels[at].is_time or at in layout.clocks]
        counters = [at for at in places if labels[at].is_counter and counts_rows(starts[at])]
        self._counters = counters if len(labels) > 1 else []
        if not self._times and self._starts_with_unnamed_time():
            self._times = [0]
        rates = [at for at in places if labels[at].is_rate]
        stated = [*map(self._rate, rates), layout.stated_fs]
        self._stated_fs = next((rate for rate in stated if rate and rate > 0), None)
        self.fs = self._stated_fs or fs
        taken = {*self._times, *self._counters, *rates, *parser.words}
        self.signals = [at for at in places if at not in taken and self._is_signal(at)]

    def channels(self, read_column: ColumnReader, where: str) -> list[Channel]:
        """A channel for each signal. `where` names the table in warnings."""
        layout, row_units = self._parser.layout, self._row_units()
        found = []
        for at in self.signals:
            load = partial(self._load, read_column, where, at)
            if len(row_units) > 1:
                units = " and ".join(row_units[:3])
                load = partial(refuse, f"a signal's rows are in {units}. Save them in one unit.")
            unit = row_units[0] if row_units else layout.units[at]
            found.append(Channel(self._names[at], unit, load))
        return found

    @property
    def is_timed(self) -> bool:
        """Whether the rows have times, or a column that gives their rate."""
        return bool(self._times) or any(label.is_rate for label in self._labels)

    def _starts_with_unnamed_time(self) -> bool:
        """Whether the first column gives the times, although its name does not say so."""
        first = self._labels[0]
        if len(self._labels) == 1 or not self._parser.layout.first_column_may_be_time:
            return False
        has_other_role = first.is_known or first.is_other_signal or 0 in self._counters
        return not has_other_role and looks_like_time(self._starts[0])

    def _row_units(self) -> list[str]:
        """The units that a column of units gives to the signal, if there is just one of these."""
        layout = self._parser.layout
        if layout.unit_column is None or len(self.signals) != 1:
            return []
        words = self._parser.words[layout.unit_column]
        units = [words[int(code)] for code in np.unique(self._starts[layout.unit_column])]
        if layout.name_column is None:  # It might as well be that of the times, or of a hospital.
            return [unit for unit in units if Unit.of(unit).ohms]
        return [unit for unit in units if unit]

    def time_column(self, place: int) -> int | None:
        """The column that gives a signal's times: of those just left of it, the most exact."""
        candidates = self._nearby_times(place)
        if not candidates:
            return self._counters[0] if self._counters else None
        if not any(map(self._rises, candidates)):
            candidates = candidates + self._times
        return max(candidates, key=self._exactness)

    def stamps(self, at: int, read_column: ColumnReader) -> Stamps:
        """The column `at` as time stamps."""
        layout, name, values = self._parser.layout, self._names[at], self._values(read_column, at)
        if at in layout.short_clocks:
            # Read as minutes and seconds, hours and minutes would give 60 times the rate.
            return Stamps(name, "m:s", values, fastest_hz=59 * MIN_FS_HZ)
        unit = "s" if at in layout.clocks else layout.units[at]
        return Stamps(name, unit, values, is_counter=at in self._counters)

    def _load(self, read_column: ColumnReader, where: str, place: int) -> Signal:
        """The signal in a column, with the wall clock if a column gives that."""
        values, at = self._values(read_column, place), self.time_column(place)
        self._check_count(place, values)
        if at is None:
            return evenly_sampled(values, None, self.fs, where)
        stamps = self.stamps(at, read_column)
        signal = evenly_sampled(values, stamps, self.fs, where)
        if stamps.is_counter:
            return signal
        if self._stated_fs and self._nearby_times(place) == self._times and not is_sparse(values):
            warn_of_stated_rate(signal.fs, self._stated_fs, where)
        clocks = self._parser.clocks
        zero_time = clocks[at].zero_time if at in clocks else ""
        for other in self._nearby_times(place):
            if other != at and other in clocks and self._rises(other):
                zero_s = self._zero_on_clock(stamps, self.stamps(other, read_column), where)
                if zero_s is not None and not zero_time:
                    zero_time = clocks[other].time_of_day(zero_s)
        return replace(signal, zero_time=zero_time)

    def _check_count(self, place: int, values: Floats) -> None:
        """Refuse a column that ends before the others, where that may mean a slower rate."""
        counts = self._parser.layout.stated_counts
        ends_early = counts and self._filled[place] <= counts[place] < 0.9 * max(counts)
        if ends_early and not is_sparse(values):
            raise Unreadable(
                f"'{self._names[place]}' has fewer samples than other channels, so it is either "
                "slower or shorter. Export all channels at one rate."
            )

    def _zero_on_clock(self, stamps: Stamps, clock: Stamps, where: str) -> float | None:
        """The time in a column of clock times at which `stamps` are 0. Warns if they disagree."""
        if clock.unit != "s":
            return None
        every = len(clock.values) // _COMPARED_ROWS + 1
        clock_s = clock.values[::every]
        ahead_s = clock_s - stamps.values[::every] * stamps.unit_s(self.fs)
        ticks_s = np.diff(np.unique(clock_s[~np.isnan(ahead_s)]))
        if not len(ticks_s):
            return None
        spread_s = np.nanmax(ahead_s) - np.nanmin(ahead_s)
        if spread_s > _CLOCKS_AGREE_S + np.median(ticks_s) + 1e-3 * ticks_s.sum():
            warn(
                f"{where}: its columns '{stamps.name}' and '{clock.name}' drift "
                f"{spread_s:.0f} s apart. Going by the first; if it is wrong, remove it."
            )
            return None
        return float(np.nanmax(ahead_s))  # A coarse clock is right just after it ticks.

    def _nearby_times(self, place: int) -> list[int]:
        """The nearest group of time columns left of a signal, or all of them if none is there."""
        to_the_left = [at for at in self._times if at < place]
        if not to_the_left:
            return self._times
        previous_signal = max((at for at in self.signals if at < to_the_left[-1]), default=-1)
        return [at for at in to_the_left if at > previous_signal]

    def _rises(self, at: int) -> bool:
        return at not in self._parser.faults and looks_like_time(self._starts[at])

    def _exactness(self, at: int) -> tuple[bool, bool, bool]:
        """What makes a time column the better one: it rises, has a unit, and is no clock."""
        has_unit = bool(self._labels[at].unit.seconds)
        return self._rises(at), has_unit, at not in self._parser.layout.clocks

    def _values(self, read_column: ColumnReader, place: int) -> Floats:
        if place in self._parser.faults:
            raise Unreadable(self._parser.faults[place])
        return read_column(place)

    def _is_signal(self, place: int) -> bool:
        """Whether a column is a signal, and neither text nor a note.

        A signal with a faulty cell still counts, so that no other is read in its place.
        """
        fault, filled = self._parser.faults.get(place), self._filled[place]
        if fault and place in self._parser.layout.numeric:
            return True
        if fault and UNSAVED_CAUSE in fault and self._parser.layout.names[place]:
            return True
        if 0 < filled <= min(_NOTE_VALUES, max(self._filled) / 10):
            return False
        return bool(filled) or self._labels[place].is_known or len(self._labels) == 1

    def _rate(self, place: int) -> float | None:
        """The sampling rate that a column of rates gives, in Hz."""
        rates = np.unique(self._starts[place][~np.isnan(self._starts[place])])
        if len(rates) > 1 and rates[-1] > 1.01 * rates[0]:
            if self._times:
                return None
            raise Unreadable(
                f"its column '{self._names[place]}' gives rates from {rates[0]:g} to "
                f"{rates[-1]:g}. Add a time column, or split the file where the rate changes."
            )
        return float(rates[0]) * (self._labels[place].unit.hertz or 1.0) if len(rates) else None
