"""What people call channels and columns."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from vdnet.io.units import Quantity, Unit, fold

_TIME = {"time", "times", "t", "timestamp", "timestamps", "datetime", "elapsed", "clock", "zeit"}
_TIME |= {"uhrzeit", "zeitstempel", "temps", "heure", "tiempo", "hora", "tempo", "tijd", "tid"}
TIME = re.compile("|".join(sorted(_TIME, key=len, reverse=True)))
_COUNTER = {"", "index", "idx", "n", "no", "nr", "row", "sample", "unnamed0", "frame"}
_COUNTER |= {"sampleno", "samplenr", "samplenumber", "sampleindex", "sampleidx", "counter"}
RATE = re.compile(r"fs|srate|sr|sfreq|hz|samp(le|ling)?(rate|frequency|freq)|abtastrate")
_IMPEDANCE = re.compile(
    r"(trans)?(thoracic|thorax|chest|pads?|bio)?(imp|imped[ae]n[a-z]{1,3})|tti|ti|tfi"
)
_RESPIRATION = {"resp", "rsp", "respiration", "respiratory"}
_ANY_SIGNAL = (Quantity.UNKNOWN, Quantity.UNCALIBRATED)
_CO2 = re.compile(r"(p|aw)?co2(wave(form)?)?|[ck]apno[a-z]*")
_OTHER = re.compile(
    r"e[ck]g\d*|eeg|pleth|ppg|spo2|abp|art|hr|pulse|acc(el[a-z]*)?|depth|force|flow|pressure"
    r"|i{1,3}|av[rlf]|v[1-6]|pads|paddles|icg|peak|inspiration|expiration|breaths|start|end"
    r"|eda|emg|eog|temp|temperature|rr"
)
_FIGURES = {"rate", "status", "quality", "rr", "freq", "frequency", "phase", "flag", "alarm"}
"""Words that make a name that of something about a signal, and not the signal."""
_BRACKETED = re.compile(r"[(\[{]((?:[^(\[{]|(?<=[a-z])\(s\))*?)[)\]}]")
_WORD_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_SPLIT_UNIT = re.compile(
    r"(?<![^\W_])(?:(mm)_(hg)|(milli|micro|kilo|nano|[mkuμ])[\s_-](ohm|ω|(?<=[io].)sec))"
)
_PER_TIME = re.compile(r"(?<![^\W_])(?:1|m?l|[mk]?ohms?|breaths)(?:/|_per_| per )(?:s|min)$")
_NO_UNIT_IN_A_NAME = {"d", "day", "days", "l", "pa", "mm", "cm", "counts", "deg"}
_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Label:
    """A name as lower-case words, apart from its unit: `TTI (Ohms)`, `time_ms`, `padsImpedance`."""

    words: tuple[str, ...]
    unit: Unit

    @staticmethod
    @lru_cache(maxsize=1024)
    def _parsed(text: str) -> Label:
        text = unicodedata.normalize("NFKC", text).strip(" '")
        units = []
        for bracket in reversed(list(_BRACKETED.finditer(text))):
            unit = Unit.of(bracket[1])
            if unit.is_known or bracket.end() == len(text):
                units.append(unit)
                text = f"{text[: bracket.start()]} {text[bracket.end() :]}".strip()
        text = fold(_WORD_BREAK.sub(" ", re.sub(r"(?i)mm\s?hg", "mmhg", text)))
        text = _SPLIT_UNIT.sub(lambda found: "".join(filter(None, found.groups())), text)
        if per_time := _PER_TIME.search(text):
            text, units = text[: per_time.start()], [*units, Unit.of(per_time[0])]
        words = re.findall(r"[^\W_]+|%", text)
        if (at := _unit_word(words)) is not None:
            units.append(Unit.of(words[at]))
            del words[at - (words[at - 1 : at] == ["in"]) : at + 1]
        known = (unit for unit in units if unit.is_known)
        return Label(tuple(words), next(known, units[0] if units else Unit()))

    @classmethod
    def of(cls, text: str, unit: str = "") -> Label:
        """A `unit` that the file declares apart from the name outranks one in the name."""
        named = cls._parsed(text[:_LONGEST_LABEL])
        return cls(named.words, Unit.of(unit[:_LONGEST_LABEL]) or named.unit) if unit else named

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def is_unit(self) -> bool:
        """Whether it is a unit and nothing else, as in a second header row."""
        return self.key in {"s", "h", "v", "%"} or (not self.words and bool(self.unit))

    @property
    def is_time(self) -> bool:
        if self.unit.is_known and not self.unit.seconds:
            return False
        named = self.key in {*_TIME, "s"} or not _TIME.isdisjoint(self.words)
        counted = self.key in {"", "x", "sampleinterval", "sampleintervals"}
        return named or (counted and bool(self.unit.seconds))

    @property
    def is_counter(self) -> bool:
        return self.key in _COUNTER and not self.unit

    @property
    def is_rate(self) -> bool:
        return bool(RATE.fullmatch(self.key))

    @property
    def is_other_signal(self) -> bool:
        return bool(self.co2_rank) or any(map(_OTHER.fullmatch, self.words))

    @property
    def impedance_rank(self) -> int:
        """How surely this is the impedance; 0 if its name is no sign, or its unit rules it out."""
        if not self.could_be_impedance or not _FIGURES.isdisjoint(self.words):
            return 0
        exact = bool(_IMPEDANCE.fullmatch(self.key))
        partly = any(map(_IMPEDANCE.fullmatch, self.words))
        loosely = self.key in {"z", "z0"} or not _RESPIRATION.isdisjoint(self.words[:1])
        if self.unit.ohms:
            return 9 if exact else 7 if partly else 5 if loosely else 4
        # A unit other than ohms is a weaker sign, and so is `Ti`, which is also inspiratory time.
        if self.unit.is_known or self.key == "ti":
            return 4 if exact else 3 if partly else int(loosely)
        return 8 if exact else 6 if partly else int(loosely)

    @property
    def could_be_impedance(self) -> bool:
        """Whether its unit allows it."""
        if self.unit.quantity is Quantity.SHARE:
            return "ti" not in self.words
        return self.unit.quantity in (Quantity.IMPEDANCE, *_ANY_SIGNAL)

    @property
    def co2_rank(self) -> int:
        """How surely this names the CO2 waveform. `EtCO2` is often a trend, so it comes last."""
        allowed = self.unit.mmhg or self.unit.quantity in _ANY_SIGNAL
        if not allowed or not _FIGURES.isdisjoint(self.words):
            return 0
        signs = (
            "etco2" in self.key,
            any(map(_CO2.fullmatch, self.words)) and "etco2" not in self.key,
            _CO2.fullmatch(self.key),
        )
        return max((rank for rank, sign in enumerate(signs, start=1) if sign), default=0)

    @property
    def is_known(self) -> bool:
        return self.is_time or bool(self.impedance_rank or self.co2_rank)


def _unit_word(words: list[str]) -> int | None:
    """Which word is a unit, as in `time_ms` and `CO2 mmHg, Waveform`."""
    if len(words) == 1 and (len(words[0]) == 1 or words[0] == "hr"):
        return None
    for at, word in reversed(list(enumerate(words))):
        unit = Unit.of(word) if not word[0].isdigit() else Unit()
        # Before the end, `second` or `v` is more likely a word than a unit.
        timed = unit.seconds and at > 0 and words[at - 1] in _TIME
        misplaced = at < len(words) - 1 and not (unit.ohms or unit.mmhg or timed)
        setting = unit.hertz and at > 0 and words[at - 1].isdigit()
        if unit.is_known and not (word in _NO_UNIT_IN_A_NAME or misplaced or setting):
            return at
    return None
