"""Units as files and people write them. Every format's units are parsed here."""

from __future__ import annotations

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto


class Quantity(Enum):
    UNKNOWN = auto()
    TIME = auto()
    IMPEDANCE = auto()
    PRESSURE = auto()
    FRACTION = auto()
    FREQUENCY = auto()
    UNCALIBRATED = auto()
    """What an amplifier or a converter puts out, which could stand for any signal."""
    OTHER = auto()


_MMHG_IN_ATMOSPHERE = 760.0
_SPELLINGS = {
    Quantity.TIME: {
        "s sec secs second seconds sek sekunden seg segundos secondes": 1.0,
        "ms msec msecs millis millisec millisecond milliseconds millisekunden": 1e-3,
        "us μs usec μsec micros microsec microsecond microseconds": 1e-6,
        "ns nsec nanosecond nanoseconds": 1e-9,
        "min mins minute minutes minuten": 60.0,
        "h hr hrs hour hours": 3600.0,
        "d day days": 86400.0,
    },
    Quantity.IMPEDANCE: {
        "ohm ohms ω": 1.0,
        "mohm mohms milliohm milliohms mω": 1e-3,
        "uohm uohms μohm μohms microohm microohms microhm microhms uω μω": 1e-6,
        "kohm kohms kiloohm kiloohms kilohm kilohms kω": 1e3,
        "megaohm megaohms megohm megohms": 1e6,
    },
    Quantity.PRESSURE: {
        "mmhg torr": 1.0,
        "kpa": 7.50062,
        "hpa mbar": 0.750062,
        "pa": 0.00750062,
        "cmh2o": 0.735559,
    },
    Quantity.FRACTION: {"% %co2 vol% %vol volpct pct percent": 1e-2, "ppm": 1e-6},
    Quantity.FREQUENCY: {"hz": 1.0, "khz": 1e3},
    Quantity.UNCALIBRATED: {"v mv uv μv volt volts au nu adu counts lsb l ml": 1.0},
    Quantity.OTHER: {"bpm brpm rpm lpm °c °f degc deg ° mm cm": 1.0},
}
_KNOWN = {
    spelling: (quantity, scale)
    for quantity, scales in _SPELLINGS.items()
    for spellings, scale in scales.items()
    for spelling in spellings.split()
}
_NOT_STATED = {"", "*", "?", "–", "—", "na", "n/a", "nan", "none", "unknown", "unspecified"}
_MULTIPLE = re.compile(r"[x×*]?\s*(1/)?(\d*[.,]?\d+(?:e[-+]?\d+)?)\s*[x×*]?\s*(\D.*)")
_PER_TIME = re.compile(r".*(/|per)(s|sec|min|minute)|min[-−]?1")
_REMARK = re.compile(r"[,;] | (?:since|from|after) ")


@dataclass(frozen=True)
class Unit:
    """A unit. It is false if none is stated.

    Attributes:
        text: The unit as written.
        quantity: What it measures.
        scale: Its size in the base unit of that quantity: seconds, ohms, mmHg or Hz.
        multiple: The number in a unit such as `8 ms`, which `scale` includes.
    """

    text: str = ""
    quantity: Quantity = Quantity.UNKNOWN
    scale: float = 1.0
    multiple: float = 1.0

    @classmethod
    def of(cls, text: str) -> Unit:
        """Parse a unit such as `mΩ`, `[milli-Ohms]`, `mm Hg`, `0.1 mmHg` or `'0.008 sec'`."""
        with suppress(UnicodeError):  # UTF-8 that a program took for Windows-1252.
            text = text.encode("cp1252").decode("utf-8")
        text = unicodedata.normalize("NFKC", text).replace("(s)", "s").strip("'\"()[]{} \t\0")
        # Only its capital tells mega from milli, so it is spelled out before the case is dropped.
        with_mega = re.sub(r"\bM(?=Ω|Ohm)", "mega ", text).replace("a Ω", "aohm")
        spelled = _REMARK.split(normalise_text(with_mega))[0].removeprefix("in ")
        bare = _without_separators(spelled)
        if bare in _NOT_STATED:
            return cls()
        if known := _KNOWN.get(bare):
            return cls(text, *known)
        if _PER_TIME.fullmatch(bare):
            return cls(text, Quantity.OTHER)
        multiple = _MULTIPLE.fullmatch(spelled)
        if multiple and (known := _KNOWN.get(_without_separators(multiple[3]))):
            quantity, scale = known
            factor = float(multiple[2].replace(",", "."))
            # `Impedance (50 kHz)` tells how it was measured, and not in what.
            if 0 < factor < 1e9 and quantity is not Quantity.FREQUENCY:
                whole = _undo_rounding(scale / factor if multiple[1] else scale * factor)
                return cls(text, quantity, whole, whole / scale)
        return cls(text)

    def __bool__(self) -> bool:
        return bool(self.text)

    @property
    def is_known(self) -> bool:
        return self.quantity is not Quantity.UNKNOWN

    @property
    def seconds(self) -> float | None:
        """Its size in seconds, or None if it is no unit of time."""
        return self.scale if self.quantity is Quantity.TIME else None

    @property
    def ohms(self) -> float | None:
        """Its size in ohms, or None if it is no unit of impedance."""
        return self.scale if self.quantity is Quantity.IMPEDANCE else None

    @property
    def hertz(self) -> float | None:
        """Its size in Hz, or None if it is no unit of frequency."""
        return self.scale if self.quantity is Quantity.FREQUENCY else None

    @property
    def mmhg(self) -> float | None:
        """Its size in mmHg, or None. A fraction of the gas is one of a standard atmosphere."""
        if self.quantity is Quantity.FRACTION:
            return self.scale * _MMHG_IN_ATMOSPHERE
        return self.scale if self.quantity is Quantity.PRESSURE else None


def normalise_text(text: str) -> str:
    """The text in lower case, without accents, and with one spelling of ω and μ."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _without_separators(text: str) -> str:
    return re.sub(r"[\s._-]", "", text)


def _undo_rounding(step: float) -> float:
    """The step as it was before rounding: `0.00277778` is a 360th, printed with six digits."""
    whole = round(1 / step)
    return 1 / whole if abs(whole * step - 1) < 5e-6 else step
