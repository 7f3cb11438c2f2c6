"""What people call channels, columns and units."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass


def _each(words: str, value: float) -> dict[str, float]:
    return dict.fromkeys(words.split(), value)


SECONDS = {
    **_each("s sec secs second seconds sek sekunden seg segundos secondes", 1.0),
    **_each("ms msec msecs millis millisec millisecond milliseconds", 1e-3),
    **_each("us μs usec μsec micros microsecond microseconds", 1e-6),
    **_each("ns nanoseconds", 1e-9),
    **_each("min mins minute minutes", 60.0),
    **_each("h hr hrs hour hours", 3600.0),
}
OHMS = {
    **_each("ohm ohms ω", 1.0),
    **_each("mohm mohms milliohm milliohms mω", 1e-3),
    **_each("uohm μohm microohm microohms μω", 1e-6),
    **_each("kohm kohms kiloohm kiloohms kω", 1e3),
}
MMHG = {
    **_each("mmhg torr", 1.0),
    **_each("kpa", 7.50062),
    **_each("hpa mbar", 0.750062),
    **_each("% vol% %vol pct percent", 7.6),  # Of one standard atmosphere.
}
HERTZ = {"hz": 1.0, "khz": 1e3}
_UNITS = {*SECONDS, *OHMS, *MMHG, *HERTZ, "mv", "v", "uv", "μv", "au", "nu"}

_TIME = {"time", "times", "t", "timestamp", "timestamps", "datetime", "elapsed", "clock", "zeit"}
_TIME |= {"uhrzeit", "zeitstempel", "temps", "heure", "tiempo", "hora", "tempo", "tijd", "tid"}
_COUNTER = {"", "index", "idx", "n", "no", "nr", "row", "sample", "unnamed0", "frame"}
_COUNTER |= {"sampleno", "samplenr", "samplenumber", "sampleindex", "sampleidx", "counter"}
_RATE = re.compile(r"fs|sr|srate|sfreq|hz|samp(le|ling)?(rate|freq|frequency)|abtastrate")
_IMPEDANCE = re.compile(
    r"(trans)?(thoracic|thorax|chest|pads?|bio)?(imp|imped[ae]n[a-z]{1,3})|tti|ti|tfi"
)
_CO2 = re.compile(r"(p|aw)?co2(wave(form)?)?|[ck]apno[a-z]*")
_OTHER = re.compile(
    r"e[ck]g\d*|eeg|pleth|ppg|spo2|abp|art|hr|pulse|acc(el[a-z]*)?|depth|force|flow|pressure"
    r"|i{1,3}|av[rlf]|v[1-6]|pads|paddles|icg|peak|inspiration|expiration|breaths|start|end"
)
_BRACKETED = re.compile(r"(.*?)\s*[(\[{]([^(\[{]*)[)\]}]\s*")
_WORD_BREAK = re.compile(r"(?<=[a-z]{2})(?=[A-Z])")
_LONGEST_LABEL = 200


@dataclass(frozen=True)
class Label:
    """A name as lower-case words, apart from its unit: `TTI (Ohms)`, `time_ms`, `padsImpedance`."""

    words: tuple[str, ...]
    unit: str

    @classmethod
    def of(cls, text: str, unit: str = "") -> Label:
        text = unicodedata.normalize("NFKC", text[:_LONGEST_LABEL]).strip()
        if bracketed := _BRACKETED.fullmatch(text):
            text, unit = bracketed[1], unit or bracketed[2]
        text = re.sub(r"(?i)mm\s?hg", "mmhg", text)
        words = re.findall(r"[^\W_]+|%", _fold(_WORD_BREAK.sub(" ", text)))
        if words and words[-1] in _UNITS and not (len(words) == 1 and len(words[0]) == 1):
            last = words.pop()
            unit = unit or last
            words = words[:-1] if words[-1:] == ["in"] else words
        return cls(tuple(words), re.sub(r"^in\s|[\s.]", "", _fold(unit)))

    @property
    def key(self) -> str:
        return "".join(self.words)

    @property
    def is_unit(self) -> bool:
        """Whether it is a unit and nothing else, as in a second header row."""
        return self.key in _UNITS or (not self.words and bool(self.unit))

    @property
    def is_time(self) -> bool:
        named = self.key in _TIME or not _TIME.isdisjoint(self.words)
        named = named and (self.key in _TIME or self.unit not in {*OHMS, *MMHG})
        return named or self.key == "s" or (self.key in {"", "x"} and self.unit in SECONDS)

    @property
    def is_counter(self) -> bool:
        return self.key in _COUNTER and not self.unit

    @property
    def is_rate(self) -> bool:
        return bool(_RATE.fullmatch(self.key))

    @property
    def is_other_signal(self) -> bool:
        return bool(self.co2_rank) or any(map(_OTHER.fullmatch, self.words))

    @property
    def impedance_rank(self) -> int:
        """How surely this names the impedance, from 0 (not at all) to 4."""
        signs = (
            self.key in {"z", "z0", "resp", "respiration"} or self.words[:1] == ("resp",),
            self.unit in OHMS,
            any(map(_IMPEDANCE.fullmatch, self.words)),
            _IMPEDANCE.fullmatch(self.key),
        )
        return 0 if {"rate", "status", "quality"} & set(self.words) else _rank(signs)

    @property
    def co2_rank(self) -> int:
        """How surely this names the CO2 waveform. `EtCO2` is often a trend, so it comes last."""
        signs = (
            "etco2" in self.key,
            any(map(_CO2.fullmatch, self.words)) and "etco2" not in self.key,
            _CO2.fullmatch(self.key),
        )
        return _rank(signs)

    @property
    def is_known(self) -> bool:
        return self.is_time or bool(self.impedance_rank or self.co2_rank)


def _rank(signs: tuple[object, ...]) -> int:
    return max((rank for rank, sign in enumerate(signs, start=1) if sign), default=0)


def _fold(text: str) -> str:
    """Lower case without accents, and with one spelling of ω and μ."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))
