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

from vdnet.data.io.channels import Channel, Signal, refuse
from vdnet.data.io.files import Unreadable, check_duration, check_samples
from vdnet.data.io.names import RATE, TIME, Label
from vdnet.data.io.timebase import (
    Stamps,
    counts_rows,
    evenly_sampled,
    looks_like_time,
    same_rate,
    warn_of_stated_rate,
)
from vdnet.data.io.variables import (
    UNNAMED_TIME,
    Opaque,
    Variable,
    matrix_columns,
    named_vector,
    with_rates,
)
from vdnet.errors import warn
from vdnet.recording import MIN_FS_HZ
from vdnet.units import Unit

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
        kind = variable.value.kind
        may_hold_signal = kind in _CONTAINERS or (kind != "string" and variable.label.is_known)
        cause = (
            f"'{variable.name}' is a MATLAB {kind} object, which cannot be read. "
            "Save plain arrays, or use writetable."
        )
        if variable.label.is_time:
            warn(f"{where}: {cause} Without it, gaps in time go unseen.")
        elif may_hold_signal and not arrays.signals:
            raise Unreadable(cause)
        elif may_hold_signal:
            channels.append(Channel(variable.name, "", partial(refuse, cause)))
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
        rates = [v for v in numbers if v.value.ndim == 0 and _subject(v, RATE) is not None]
        units = [v for v in found if isinstance(v.value, str) and _subject(v, _UNIT) is not None]
        self._rate = cache(lambda signal: signal.own_rate or self._nearest(signal, rates, RATE))
        self._unit = cache(lambda signal: self._nearest(signal, units, _UNIT))

    def unit(self, signal: Variable) -> str:
        """A signal's unit. One that several signals share applies only where it fits the name."""
        stated = None if signal.unit else self._unit(signal)
        if stated is None:
            return signal.unit
        if _subject(stated, _UNIT):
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
        if by_times := self._placed_by_times(signal, stated, fs):
            return by_times
        if fs is not None and (competitor := self._competitor(signal, stated, fs)):
            fs = self._user_rate_for(competitor, signal)
        if fs is not None:
            check_duration(len(signal.value) / fs)
        even = evenly_sampled(signal.samples(), None, fs, self._where)
        start_s = stated.start_s if stated and signal.start_s is None else signal.start_s
        return replace(even, start_s=even.start_s + (start_s or 0.0))

    def _placed_by_times(
        self, signal: Variable, stated: Variable | None, fs: float | None
    ) -> Signal | None:
        """The signal at its times. None if it has none, or its `stated` rate overrules them."""
        same_length = [time for time in self._times if len(time.value) == len(signal.value)]
        nearest = self._nearest(signal, same_length, TIME)
        time = nearest or (same_length[0] if len(same_length) == 1 else None)
        if time is None:
            self._check_no_times_are_lost(signal)
            return None
        timed = evenly_sampled(signal.samples(), self._stamps(time), fs, self._where)
        if stated is None or fs is None or same_rate(timed.fs, fs):
            return timed
        # The times and the rate disagree. The times win, unless only the rate names the signal.
        rate_names_it = _subject(stated, RATE) or stated in signal.attributes
        if nearest is None or (rate_names_it and not _subject(nearest, TIME)):
            return None
        if rate_names_it or not self._competitor(signal, stated, fs):
            warn_of_stated_rate(timed.fs, fs, self._where)
        return timed

    def _user_rate_for(self, competitor: Variable, signal: Variable) -> float:
        """The rate that the user gave, which settles that of the impedance but not of the CO2."""
        is_co2 = signal.full_label.co2_rank
        if self._fs is not None and not is_co2:
            return self._fs
        rate_name = ".".join((*signal.scope, f"fs_{signal.leaf}"))
        advice = "" if is_co2 else ", or give it with --fs"
        raise Unreadable(
            f"'{signal.name}' and '{competitor.name}' differ in length but have one sampling "
            f"rate. Save the rate of '{signal.name}' as {rate_name}{advice}."
        )

    def _check_no_times_are_lost(self, signal: Variable) -> None:
        """Refuse a signal whose vector of times names it but has another length."""
        similar = [time for time in self._times if 0.5 < len(time.value) / len(signal.value) < 2]
        time = self._nearest(signal, similar, TIME)
        if time is None or len(time.value) == len(signal.value):
            return
        if _match(_subject(time, TIME) or "", signal):
            raise Unreadable(
                f"'{signal.name}' has {len(signal.value)} samples and '{time.name}' has "
                f"{len(time.value)} times. Save a time for each sample."
            )

    def _stamps(self, time: Variable) -> Stamps:
        stated = self._unit(time)
        unit = stated.value if stated and _subject(stated, _UNIT) else ""
        values = time.samples()
        counts = time.leaf == UNNAMED_TIME and counts_rows(values)
        return Stamps(time.leaf, time.unit or unit, values, counts)

    def _competitor(self, signal: Variable, stated: Variable | None, fs: float) -> Variable | None:
        """A waveform of another length to which a rate that names no signal may equally belong."""
        if stated is not None and _subject(stated, RATE):
            return None
        label = signal.full_label
        for other in self.signals:
            ratio, other_label = len(other.value) / len(signal.value), other.full_label
            if abs(ratio - 1) <= 0.01 or not self._shares_rate(other, ratio, stated, fs):
                continue
            if label.co2_rank and other_label.impedance_rank:
                return other
            # A lone rate is likelier that of the impedance than that of a shorter CO2 or unknown.
            is_minor = ratio < 1 and (other_label.co2_rank or not _names_a_signal(other_label))
            is_no_waveform = ratio * fs < MIN_FS_HZ or looks_like_time(other.samples())
            if not ((is_minor and label.impedance_rank) or is_no_waveform):
                return other
        return None

    def _shares_rate(
        self, other: Variable, length_ratio: float, stated: Variable | None, fs: float
    ) -> bool:
        """Whether `stated` is the rate of `other` too, or repeats that of this longer signal."""
        other_rate = self._rate(other)
        if other_rate is stated:
            return True
        if stated is None or other_rate is None or other_rate.scope != stated.scope:
            return False
        return length_ratio > 1.5 and same_rate(_hertz(other_rate), fs)

    def _nearest(
        self, signal: Variable, candidates: list[Variable], kind: re.Pattern[str]
    ) -> Variable | None:
        """The rate, times or unit among `candidates` that belongs to `signal`, if one does."""

        def closeness(candidate: Variable) -> tuple[int, int, int]:
            match = _match(_subject(candidate, kind) or "", signal)
            return match, _shared_scope(signal, candidate), -len(candidate.scope)

        describing = [c for c in candidates if self._may_describe(c, signal, kind)]
        return max(describing, key=closeness, default=None)

    def _may_describe(self, candidate: Variable, signal: Variable, kind: re.Pattern[str]) -> bool:
        """Whether a rate, times or unit may be that of `signal`, by its name and its place."""
        subject = _subject(candidate, kind) or ""
        shared = _shared_scope(signal, candidate)
        if match := _match(subject, signal):
            if any(_match(subject, other) > match for other in self.signals):
                return False
            in_sibling_struct = shared < min(len(signal.scope), len(candidate.scope))
            return not (in_sibling_struct and self._belongs_to_another_signal(candidate, signal))
        if subject and (kind is not TIME or self._is_about_a_signal(subject)):
            return False
        if _names_a_signal(Label.of(" ".join(candidate.scope[shared:]))):
            return False
        return not self._belongs_to_another_signal(candidate, signal)

    def _belongs_to_another_signal(self, candidate: Variable, signal: Variable) -> bool:
        """Whether it lies in a struct apart from `signal` that holds a waveform of its own."""
        shared = _shared_scope(signal, candidate)
        if shared == len(candidate.scope):
            return False
        if shared < len(signal.scope) and candidate.scope[-1].isdigit():
            return True  # It is in another element of a struct array.
        return any(
            other.scope == candidate.scope and 20 * len(other.value) > len(signal.value)
            for other in self.signals
        )

    def _is_about_a_signal(self, subject: str) -> bool:
        return _names_a_signal(Label.of(subject)) or any(_match(subject, v) for v in self.signals)


def _shared_scope(one: Variable, other: Variable) -> int:
    """How many levels of structs two variables have in common."""
    pairs = list(zip(one.scope, other.scope, strict=False))
    return next((at for at, (a, b) in enumerate(pairs) if a != b), len(pairs))


def _subject(variable: Variable, kind: re.Pattern[str]) -> str | None:
    """The signal that the name of a rate, times or unit speaks of: "imp" for `fs_imp`.

    It is "" for a plain `fs`, and None if the name is not of that kind.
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


def _match(subject: str, signal: Variable) -> int:
    """How well `subject` names a signal, from 0 for not at all to 4 for in full."""
    if not subject:
        return 0
    label, named = signal.full_label, Label.of(_FILLERS.sub("", subject) or subject)
    if subject in (signal.label.key, label.key):
        return 4
    if named.key in label.words:
        return 3
    abbreviates = len(named.key) > 2 and any(word.startswith(named.key) for word in label.words)
    numbers_it = subject.isdigit() and re.search(rf"(?<!co)(?<!\d){subject}$", label.key)
    if abbreviates or numbers_it:
        return 2
    same_kind = (
        (named.impedance_rank and label.impedance_rank)
        or (named.co2_rank and label.co2_rank)
        or (named.is_time and label.is_time)
    )
    return 1 if same_kind else 0


def _names_a_signal(label: Label) -> bool:
    return label.is_other_signal or bool(label.impedance_rank)


def _hertz(stated: Variable) -> float:
    value = float(stated.value)
    if not value > 0:
        raise Unreadable(f"'{stated.name}' is {value:g}, which is no sampling rate. Correct it.")
    return value * (stated.label.unit.hertz or 1.0)
