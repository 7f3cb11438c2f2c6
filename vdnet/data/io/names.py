"""The names of channels and columns, and what they say that each holds."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from vdnet.units import Quantity, Unit, normalise_text

_TIME = {"time", "times", "t", "timestamp", "timestamps", "datetime", "elapsed", "clock", "zeit"}
_TIME |= {"uhrzeit", "zeitstempel", "temps", "heure", "tiempo", "hora", "tempo", "tijd", "tid"}
TIME = re.compile("|".join(sorted(_TIME, key=len, reverse=True)))
_COUNTER = {"", "index", "idx", "n", "no", "nr", "row", "sample", "unnamed0", "frame"}
_COUNTER |= {"sampleno", "samplenr", "samplenumber", "sampleindex", "sampleidx", "counter"}
RATE = re.compile(r"fs|srate|sr|sfreq|hz|samp(le|ling)?(rate|frequency|freq)|abtastrate")
_SAMPLES_PER_SECOND = re.compile(r"^samples[ _-]?(?:per|/)[ _-]?s(?:ec(?:ond)?)?$")
_IMPEDANCE = re.compile(
    r"(trans)?(thoracic|thorax|chest|pads?|bio)?(imp|imped[ae]n[a-z]{1,3})|tti|ti|tfi"
)
_RESPIRATION = {"resp", "rsp", "respiration", "respiratory"}
_OPEN_QUANTITIES = (Quantity.UNKNOWN, Quantity.UNCALIBRATED)
_CO2 = re.compile(r"(p|aw)?co2(wave(form)?)?|[ck]apno[a-z]*")
_OTHER_WAVEFORM = re.compile(r"e[ck]g\d*|eeg|eda|emg|eog|pleth|ppg|abp|acc(el[a-z]*)?|flow")
_OTHER_QUANTITY = re.compile(
    r"spo2|art|hr|rr|pulse|depth|force|pressure|temp|temperature|i{1,3}|av[rlf]|v[1-6]"
    r"|pads|paddles|icg|peak|inspiration|expiration|breaths|start|end"
)
_DERIVED = {"rate", "status", "quality", "rr", "freq", "frequency", "phase", "flag", "alarm"}
"""Words that name something about a signal, as in `Resp rate`, and not the signal."""
_BRACKETED = re.compile(r"[(\[{]((?:[^(\[{]|(?<=[a-z])\(s\))*?)[)\]}]")
_WORD_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_SPLIT_UNIT = re.compile(
    r"(?<![^\W_])(?:(mm)_(hg)|(milli|micro|kilo|nano|[mkuμ])[\s_-](ohm|ω|(?<=[io].)sec))"
)
_PER_TIME = re.compile(r"(?<![^\W_])(?:1|m?l|[mk]?ohms?|breaths)(?:/|_per_| per )(?:s|min)$")
_WORDS_NOT_UNITS = {"d", "day", "days", "l", "pa", "mm", "cm", "counts", "deg"}
_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Label:
    """A channel's name, parsed into lower-case words and a unit.

    `TTI (Ohms)`, `time_ms` and `padsImpedance` are such names.
    """

    words: tuple[str, ...]
    unit: Unit

    @staticmethod
    @lru_cache(maxsize=1024)
    def _parse(text: str) -> Label:
        text = unicodedata.normalize("NFKC", text).strip(" '")
        units = []
        for bracket in reversed(list(_BRACKETED.finditer(text))):
            unit = Unit.of(bracket[1])
            if unit.is_known or bracket.end() == len(text):
                units.append(unit)
                text = f"{text[: bracket.start()]} {text[bracket.end() :]}".strip()
        text = normalise_text(_WORD_BREAK.sub(" ", re.sub(r"(?i)mm\s?hg", "mmhg", text)))
        text = _SAMPLES_PER_SECOND.sub("fs", text)
        text = _SPLIT_UNIT.sub(lambda found: "".join(filter(None, found.groups())), text)
        if per_time := _PER_TIME.search(text):
            text, units = text[: per_time.start()], [*units, Unit.of(per_time[0])]
        words = re.findall(r"[^\W_]+|%", text)
        if (at := _unit_word_index(words)) is not None:
            units.append(Unit.of(words[at]))
            first = at - 1 if at and words[at - 1] == "in" else at  # As in `time in ms`.
            del words[first : at + 1]
        known = (unit for unit in units if unit.is_known)
        return Label(tuple(words), next(known, units[0] if units else Unit()))

    @classmethod
    def of(cls, text: str, unit: str = "") -> Label:
        """Parse a name. A `unit` that the file declares apart from it outranks one in the name."""
        named = cls._parse(text[:_LONGEST_LABEL])
        return cls(named.words, Unit.of(unit[:_LONGEST_LABEL]) or named.unit) if unit else named

    @property
    def key(self) -> str:
        """The words run together, for comparing names however they are written."""
        return "".join(self.words)

    @property
    def is_unit(self) -> bool:
        """Whether it is a unit and nothing else, as in a second header row."""
        return self.key in {"s", "h", "v", "%"} or (not self.words and bool(self.unit))

    @property
    def is_time(self) -> bool:
        """Whether it names a column of times."""
        if self.unit.is_known and not self.unit.seconds:
            return False
        named = self.key in {*_TIME, "s"} or not _TIME.isdisjoint(self.words)
        counted = self.key in {"", "x", "sampleinterval", "sampleintervals"}
        return named or (counted and bool(self.unit.seconds))

    @property
    def is_counter(self) -> bool:
        """Whether it names a column of row numbers."""
        return self.key in _COUNTER and not self.unit

    @property
    def is_rate(self) -> bool:
        """Whether it names a sampling rate."""
        return bool(RATE.fullmatch(self.key))

    @property
    def is_waveform(self) -> bool:
        """Whether it names the impedance, the CO2 or another waveform, such as the ECG."""
        is_other = any(map(_OTHER_WAVEFORM.fullmatch, self.words))
        return is_other or bool(self.impedance_rank or self.co2_rank)

    @property
    def is_other_signal(self) -> bool:
        """Whether it names something known that is no impedance."""
        return bool(self.co2_rank) or any(
            _OTHER_WAVEFORM.fullmatch(word) or _OTHER_QUANTITY.fullmatch(word)
            for word in self.words
        )

    @property
    def impedance_rank(self) -> int:
        """How surely this is the impedance, from 0 for no sign to 9."""
        if not self.could_be_impedance or not _DERIVED.isdisjoint(self.words):
            return 0
        # Each name has three ranks: in ohms, with no unit, and in another unit.
        if _IMPEDANCE.fullmatch(self.key):
            in_ohms, without_unit, in_other_unit = 9, 8, 4
        elif any(map(_IMPEDANCE.fullmatch, self.words)):
            in_ohms, without_unit, in_other_unit = 7, 6, 3
        elif self.key in {"z", "z0"} or not _RESPIRATION.isdisjoint(self.words[:1]):
            in_ohms, without_unit, in_other_unit = 5, 1, 1
        else:
            in_ohms, without_unit, in_other_unit = 4, 0, 0
        if self.unit.ohms:
            return in_ohms
        # `Ti` alone is as weak a sign as another unit, since it also stands for inspiratory time.
        return in_other_unit if self.unit.is_known or self.key == "ti" else without_unit

    @property
    def could_be_impedance(self) -> bool:
        """Whether an impedance can be in its unit."""
        if self.unit.quantity is Quantity.FRACTION:
            return "ti" not in self.words
        return self.unit.quantity in (Quantity.IMPEDANCE, *_OPEN_QUANTITIES)

    @property
    def co2_rank(self) -> int:
        """How surely this names the CO2 waveform. `EtCO2` is often a trend, so it comes last."""
        allowed = self.unit.mmhg or self.unit.quantity in _OPEN_QUANTITIES
        if not allowed or not _DERIVED.isdisjoint(self.words):
            return 0
        if _CO2.fullmatch(self.key):
            return 3
        if "etco2" in self.key:
            return 1
        return 2 if any(map(_CO2.fullmatch, self.words)) else 0

    @property
    def is_known(self) -> bool:
        """Whether it names the times, the impedance or the CO2."""
        return self.is_time or bool(self.impedance_rank or self.co2_rank)


def _unit_word_index(words: list[str]) -> int | None:
    """Which word is a unit, as in `time_ms` and `CO2 mmHg, Waveform`."""
    if len(words) == 1 and (len(words[0]) == 1 or words[0] == "hr"):
        return None
    for at, word in reversed(list(enumerate(words))):
        unit = Unit.of(word) if not word[0].isdigit() else Unit()
        # Before the end, `second` or `v` is more likely a word than a unit.
        timed = unit.seconds and at > 0 and words[at - 1] in _TIME
        misplaced = at < len(words) - 1 and not (unit.ohms or unit.mmhg or timed)
        setting = unit.hertz and at > 0 and words[at - 1].isdigit()
        if unit.is_known and not (word in _WORDS_NOT_UNITS or misplaced or setting):
            return at
    return None
