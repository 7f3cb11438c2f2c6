"""Channels among named arrays, as MATLAB, NumPy and HDF5 files hold them.

A signal takes its times, rate and unit from the variables nearest to it: first its own attribute,
then one that names it (`fs_co2`), then one in its struct or group, then one further out. Signals
do not share a rate or a unit that their lengths or names contradict.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial

from vdnet.errors import warn
from vdnet.io.arrays.variables import (
    UNNAMED_TIME,
    Opaque,
    Variable,
    matrix_columns,
    named_vector,
    with_rates,
)
from vdnet.io.channels import Channel, Signal
from vdnet.io.files import Unreadable, check_samples
from vdnet.io.names import RATE, TIME, Label
from vdnet.io.time_grid import check_duration
from vdnet.io.timebase import (
    Stamps,
    counts_rows,
    looks_like_time,
    same_rate,
    sampled,
    warn_of_stated_rate,
)
from vdnet.io.units import Unit
from vdnet.recording import MIN_FS_HZ

_MAX_VARIABLES = 5000
_UNIT = re.compile("units?")
_CONTAINERS = ("table", "timetable", "timeseries", "dataset")
_FILLERS = re.compile(r"^(?:of|for|the)|(?:data|signal|sig|raw|value|vector|vec|axis|array)$")


def array_channels(variables: Iterable[Variable], fs: float | None, where: str) -> list[Channel]:
    """The signals among a file's variables. `where` names the file in warnings."""
    found = list(variables)
    if len(found) > _MAX_VARIABLES:
        raise Unreadable(f"it has over {_MAX_VARIABLES} variables. Save one recording in a file.")
    found = with_rates(found)
    arrays = _Arrays(found, fs, where)
    channels = [Channel(v.name, arrays.unit(v), partial(arrays.load, v)) for v in arrays.signals]
    for variable in (v for v in found if isinstance(v.value, Opaque)):
        if variable.label.is_time:
            warn(f"{where}: {_unreadable(variable)} Without it, gaps in time go unseen.")
        elif variable.value.kind in _CONTAINERS or (
            variable.value.kind != "string" and variable.label.is_known
        ):
            channels.append(Channel(variable.name, "", partial(_refuse, variable)))
            if not arrays.signals:
                _refuse(variable)
    return channels


class _Arrays:
    """The vectors of a file, and what belongs to each."""

    def __init__(self, found: list[Variable], fs: float | None, where: str) -> None:
        self._fs, self._where = fs, where
        numbers = [v for v in found if v.is_numbers]
        vectors = [named_vector(v, found) for v in numbers if v.value.ndim == 1]
        for matrix in (v for v in numbers if v.value.ndim == 2):
            vectors += matrix_columns(matrix, found)
        self._times = [v for v in vectors if v.label.is_time and v.label.key != "s"]
        self.signals = [v for v in vectors if v not in self._times and not v.label.is_rate]
        rates = [v for v in numbers if v.value.ndim == 0 and _owner(v, RATE) is not None]
        units = [v for v in found if isinstance(v.value, str) and _owner(v, _UNIT) is not None]
        self._rate = cache(
            lambda signal: _attached_rate(signal) or self._nearest(signal, rates, RATE)
        )
        self._unit = cache(lambda signal: self._nearest(signal, units, _UNIT))

    def unit(self, signal: Variable) -> str:
        stated = None if signal.unit else self._unit(signal)
        if stated is None:
            return signal.unit
        if _owner(stated, _UNIT):
            return str(stated.value)
        sharing = [v for v in self.signals if self._unit(v) is stated]
        if len(sharing) > 1 and any(_names_a_signal(v.full_label) for v in sharing):
            unit, label = Unit.of(stated.value), signal.full_label
            fits = (unit.ohms and label.impedance_rank) or (unit.mmhg and label.co2_rank)
            return str(stated.value) if fits and not label.unit else ""
        return str(stated.value)

    def load(self, signal: Variable) -> Signal:
        """A signal's samples, placed by its vector of times if it has one, and else by its rate."""
        check_samples(len(signal.value))
        stated = self._rate(signal)
        fs = self._fs if stated is None else _hertz(stated)
        alike = [time for time in self._times if len(time.value) == len(signal.value)]
        nearest_time = self._nearest(signal, alike, TIME)
        if time := nearest_time or (alike[0] if len(alike) == 1 else None):
            timed = sampled(signal.samples(), self._stamps(time), fs, self._where)
            if stated is None or fs is None or same_rate(timed.fs, fs):
                return timed
            rate_names_it = _owner(stated, RATE) or stated in signal.attributes
            if nearest_time and (_owner(nearest_time, TIME) or not rate_names_it):
                if rate_names_it or not self._rival(signal, stated, fs):
                    warn_of_stated_rate(timed.fs, fs, self._where)
                return timed
        else:
            self._check_no_times_are_lost(signal)
        if fs is not None and (rival := self._rival(signal, stated, fs)):
            fs = self._rate_despite(rival, signal)
        if fs is not None:
            check_duration(len(signal.value) / fs)
        even = sampled(signal.samples(), None, fs, self._where)
        return replace(even, start_s=even.start_s + stated.start_s) if stated else even

    def _rate_despite(self, rival: Variable, signal: Variable) -> float:
        """The rate that the user gave, which settles that of the impedance but not of the CO2."""
        is_co2 = signal.full_label.co2_rank
        if self._fs is not None and not is_co2:
            return self._fs
        rate_name = ".".join((*signal.scope, f"fs_{signal.leaf}"))
        cure = "" if is_co2 else ", or give it with --fs"
        raise Unreadable(
            f"'{signal.name}' and '{rival.name}' differ in length but have one sampling rate. Save "
            f"the rate of '{signal.name}' as {rate_name}{cure}."
        )

    def _check_no_times_are_lost(self, signal: Variable) -> None:
        near = [time for time in self._times if 0.5 < len(time.value) / len(signal.value) < 2]
        time = self._nearest(signal, near, TIME)
        if (
            time
            and len(time.value) != len(signal.value)
            and _claim(_owner(time, TIME) or "", signal)
        ):
            raise Unreadable(
                f"'{signal.name}' has {len(signal.value)} samples and '{time.name}' has "
                f"{len(time.value)} times. Save a time for each sample."
            )

    def _stamps(self, time: Variable) -> Stamps:
        stated = self._unit(time)
        unit = stated.value if stated and _owner(stated, _UNIT) else ""
        values = time.samples()
        counts = time.leaf == UNNAMED_TIME and counts_rows(values)
        return Stamps(time.leaf, time.unit or unit, values, counts)

    def _rival(self, signal: Variable, stated: Variable | None, fs: float) -> Variable | None:
        """A waveform of another length, with as good a claim to a rate that names no signal."""
        if stated is not None and _owner(stated, RATE):
            return None
        for other in self.signals:
            ratio, theirs = len(other.value) / len(signal.value), self._rate(other)
            if abs(ratio - 1) <= 0.01:
                continue
            # `fs` may also repeat the rate that a longer signal has under its own name.
            repeated = bool(stated and theirs and theirs.scope == stated.scope and ratio > 1.5)
            repeated = repeated and theirs is not None and same_rate(_hertz(theirs), fs)
            if theirs is not stated and not repeated:
                continue
            if signal.full_label.co2_rank and other.full_label.impedance_rank:
                return other
            # A lone rate is that of the impedance sooner than that of a shorter CO2 or unknown.
            lesser = other.full_label.co2_rank or not _names_a_signal(other.full_label)
            yields = ratio < 1 and lesser and signal.full_label.impedance_rank
            trend = ratio * fs < MIN_FS_HZ or looks_like_time(other.samples())
            if not (yields or trend):
                return other
        return None

    def _nearest(
        self, signal: Variable, candidates: list[Variable], kind: re.Pattern[str]
    ) -> Variable | None:
        """The variable of some kind that belongs to `signal`, if one does."""
        fitting = []
        for candidate in candidates:
            owner = _owner(candidate, kind) or ""
            claim = _claim(owner, signal)
            if claim and any(_claim(owner, other) > claim for other in self.signals):
                continue
            shared = _shared_scope(signal, candidate)
            foreign = _names_a_signal(Label.of(" ".join(candidate.scope[shared:])))
            sibling = shared < min(len(signal.scope), len(candidate.scope))
            # A struct that holds a signal keeps its rate to itself, whatever it is called.
            taken = shared < len(candidate.scope) and (
                (sibling and candidate.scope[-1].isdigit())
                or any(
                    other.scope == candidate.scope and 20 * len(other.value) > len(signal.value)
                    for other in self.signals
                )
            )
            general = not owner or (kind is TIME and not self._is_owned(owner))
            if (claim or (general and not foreign)) and not (taken and (sibling or not claim)):
                fitting.append(((claim, shared, -len(candidate.scope)), candidate))
        return max(fitting, key=lambda pair: pair[0])[1] if fitting else None

    def _is_owned(self, owner: str) -> bool:
        return _names_a_signal(Label.of(owner)) or any(_claim(owner, v) for v in self.signals)


def _attached_rate(signal: Variable) -> Variable | None:
    return next((v for v in signal.attributes if v.label.is_rate and v.is_numbers), None)


def _shared_scope(one: Variable, other: Variable) -> int:
    pairs = list(zip(one.scope, other.scope, strict=False))
    return next((at for at, (a, b) in enumerate(pairs) if a != b), len(pairs))


def _owner(variable: Variable, kind: re.Pattern[str]) -> str | None:
    """Whose rate, times or unit a name says that it is: `imp` of `fs_imp`, `` of `fs`.

    None if the name is not of that kind.
    """
    key = variable.label.key
    if kind.fullmatch(key) or variable.leaf == UNNAMED_TIME:
        return ""
    words = variable.label.words
    for cut in range(1, len(words)):
        start, end = "".join(words[:cut]), "".join(words[cut:])
        if kind.fullmatch(start) or kind.fullmatch(end):
            return end if kind.fullmatch(start) else start
    run_together = re.fullmatch(f"(?:{kind.pattern})(?P<a>.+)|(?P<b>.+?)(?:{kind.pattern})", key)
    return (run_together["a"] or run_together["b"]) if run_together else None


def _claim(owner: str, signal: Variable) -> int:
    """How well `owner` names a signal: in full, by a word, abbreviated, or as the same kind."""
    if not owner:
        return 0
    label, named = signal.full_label, Label.of(_FILLERS.sub("", owner) or owner)
    signs = (
        (named.impedance_rank and label.impedance_rank)
        or (named.co2_rank and label.co2_rank)
        or (named.is_time and label.is_time),
        (len(named.key) > 2 and any(word.startswith(named.key) for word in label.words))
        or (owner.isdigit() and re.search(rf"(?<!co)(?<!\d){owner}$", label.key)),
        named.key in label.words,
        owner in (signal.label.key, label.key),
    )
    return max((rank for rank, sign in enumerate(signs, start=1) if sign), default=0)


def _names_a_signal(label: Label) -> bool:
    return label.is_other_signal or bool(label.impedance_rank)


def _hertz(stated: Variable) -> float:
    value = float(stated.value)
    if not value > 0:
        raise Unreadable(f"'{stated.name}' is {value:g}, which is no sampling rate. Correct it.")
    return value * (stated.label.unit.hertz or 1.0)


def _unreadable(variable: Variable) -> str:
    return (
        f"'{variable.name}' is a MATLAB {variable.value.kind} object, which cannot be read. "
        "Save plain arrays, or use writetable."
    )


def _refuse(variable: Variable) -> Signal:
    raise Unreadable(_unreadable(variable))
