"""Signals and events as plain typed data. Times are seconds on the recording's clock.

Spans of time are the sorted `(start_s, end_s)` rows of an (n, 2) array. They are called merged if
no two of them touch or overlap.
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vdnet.errors import VdnetError, warn
from vdnet.units import Quantity, Unit

if TYPE_CHECKING:
    import pandas as pd

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

MAX_DURATION_S = 48 * 3600.0
MIN_FS_HZ = 5.0
MAX_FS_HZ = 100_000.0

FLOW_LOG = "flow log"
MARK_SOURCES = ("capnogram", FLOW_LOG, "detector")
"""Where a reference's breath marks can come from: the first step of its `origin`."""
LABELLING_STEPS = ("blind", "assisted", "editor", "settled")
"""How a person can then work on the marks: the later steps of `origin`."""


def no_spans() -> Floats:
    """Return an empty array of spans."""
    return np.empty((0, 2))


def as_samples(values: ArrayLike, what: str) -> Floats:
    """Convert a list, Series or array of any real type to one float64 row, with NaN for gaps.

    `what` names the values in an error message.
    """
    try:
        if hasattr(values, "to_numpy"):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        samples = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise VdnetError(f"{what} must hold real numbers ({error}).") from error
    if samples.ndim == 0 or sum(length > 1 for length in samples.shape) > 1:
        raise VdnetError(f"{what} must be one row of samples, but has shape {samples.shape}.")
    return np.ascontiguousarray(samples).reshape(-1)


def _describe_samples(samples: Floats, fs: float, start_s: float, unit: str) -> str:
    span = f"{round(start_s, 1):.10g} to {round(start_s + len(samples) / fs, 1):.10g} s"
    return f"{span} at {fs:g} Hz, {f'in {unit}' if unit else 'no unit'}"


def _describe_breaths(peak_s: Floats) -> str:
    span = f" from {peak_s[0]:.1f} to {peak_s[-1]:.1f} s" if len(peak_s) else ""
    return f"{len(peak_s)} {'breath' if len(peak_s) == 1 else 'breaths'}{span}"


def checked_fs(fs: float, what: str) -> float:
    """Return a sampling rate in Hz, or refuse one that is out of range. `what` names the signal."""
    try:
        rate = float(fs)
    except (TypeError, ValueError):
        rate = math.nan
    if not MIN_FS_HZ <= rate <= MAX_FS_HZ:
        raise VdnetError(
            f"{what}: the sampling rate must be between {MIN_FS_HZ:g} and {MAX_FS_HZ:g} Hz, "
            f"not {fs}. Give it in samples a second."
        )
    return rate


def _in_base_unit(samples: Floats, unit: str, base: str, what: str) -> tuple[Floats, str]:
    """Convert samples to `base`, "ohm" or "mmHg". Their unit becomes "" if that cannot be done."""
    if unit in (base, "", None):
        return samples, unit or ""
    parsed = Unit.of(str(unit))
    if scale := parsed.ohms if base == "ohm" else parsed.mmhg:
        return samples * scale, base
    if parsed and parsed.quantity is not Quantity.UNCALIBRATED:
        warn(f"{what}: {unit!r} cannot be converted to {base}, so the scale counts as unknown.")
    return samples, ""


@dataclass(frozen=True, eq=False, repr=False)
class Capnogram:
    """Evenly sampled CO2.

    Args:
        co2: The samples, NaN where there are none.
        fs: The sampling rate in Hz.
        start_s: The time of the first sample.
        unit: "mmHg", or "" if the CO2 is uncalibrated. Others, such as "kPa", are converted.
    """

    co2: Floats
    fs: float
    _: KW_ONLY
    start_s: float = 0.0
    unit: str = ""

    def __post_init__(self) -> None:
        co2 = as_samples(self.co2, "The capnogram")
        co2, unit = _in_base_unit(co2, self.unit, "mmHg", "The capnogram")
        object.__setattr__(self, "co2", co2)
        object.__setattr__(self, "unit", unit)
        object.__setattr__(self, "fs", checked_fs(self.fs, "The capnogram"))

    def __repr__(self) -> str:
        return f"<Capnogram: {_describe_samples(self.co2, self.fs, self.start_s, self.unit)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """Evenly sampled thoracic impedance, rising with each breath; NaN marks lost samples.

    Args:
        impedance: The samples, as a list, a Series or an array of any real type.
        fs: The sampling rate in Hz.
        start_s: The time of the first sample.
        name: What messages and reports call the recording.
        unit: "ohm", or "" where the scale is unknown. Samples in another unit of impedance, such
            as "mΩ", are converted to ohms.
        capnogram: The CO2 that was recorded with it, if any.
        zero_time: What the device's clock read at 0 s, as text: a date and time, or a time of day.
            It places a reference that is timed by the same clock. It is "" where it is unknown.
    """

    impedance: Floats
    fs: float
    _: KW_ONLY
    start_s: float = 0.0
    name: str = "recording"
    unit: str = ""
    capnogram: Capnogram | None = None
    zero_time: str = ""

    def __post_init__(self) -> None:
        impedance = as_samples(self.impedance, "The impedance")
        impedance, unit = _in_base_unit(impedance, self.unit, "ohm", self.name)
        object.__setattr__(self, "impedance", impedance)
        object.__setattr__(self, "unit", unit)
        object.__setattr__(self, "fs", checked_fs(self.fs, self.name))
        if not math.isfinite(self.start_s):
            raise VdnetError(f"{self.name}: start_s must be a finite number of seconds.")
        if self.duration_s > MAX_DURATION_S:
            raise VdnetError(
                f"{self.name} lasts {np.ceil(self.duration_s / 360) / 10:g} h, and the limit is "
                f"{MAX_DURATION_S / 3600:.0f} h. Check the sampling rate, or split the recording."
            )

    def __repr__(self) -> str:
        extent = _describe_samples(self.impedance, self.fs, self.start_s, self.unit)
        return f"<Recording {self.name!r}: {extent}{', with CO2' if self.capnogram else ''}>"

    @property
    def duration_s(self) -> float:
        """The length of the recording in seconds."""
        return len(self.impedance) / self.fs

    @property
    def end_s(self) -> float:
        """The time at which the recording ends, one sample after its last."""
        return self.start_s + self.duration_s


@dataclass(frozen=True, eq=False, repr=False)
class Reference:
    """The true breaths of a recording, in order of time.

    Args:
        peak_s: Each expiration onset, where the impedance peaks.
        inspiration_s: Each inspiration onset, or None in a reference that marks peaks only.
        unscored_s: The `(start_s, end_s)` spans in which nothing is known about breaths.
        origin: How the marks came about, as steps joined by " + ", or "" if that is not recorded.
            They can start as "capnogram", "flow log" or "detector". Later steps are "blind" or
            "assisted" labelling, the offline "editor", which is assisted too, and "settled"
            between two annotators.
        inspired_ml: The volume given in each breath, NaN where it is unknown.
        expired_ml: The volume that came back, NaN where it is unknown.
        annotator: Who labelled or settled the marks, if that is recorded.
        unaligned_because: Why a flow log's clock could not be set against the recording's. Such a
            reference has no breaths, and all its time is unscored.
    """

    peak_s: Floats
    inspiration_s: Floats | None = None
    unscored_s: Floats = field(default_factory=no_spans)
    origin: str = ""
    _: KW_ONLY
    inspired_ml: Floats | None = None
    expired_ml: Floats | None = None
    annotator: str = ""
    unaligned_because: str = ""

    def __post_init__(self) -> None:
        if self.peak_s is None:
            raise VdnetError("A reference needs peak_s, the time of each breath in seconds.")
        for name in ("peak_s", "inspiration_s", "unscored_s"):
            values = np.ravel(getattr(self, name))
            if values.dtype == bool or (len(values) > 2 and set(values.tolist()) <= {0, 1}):
                raise VdnetError(
                    f"{name} is a mask, not times in seconds. For a mask over the samples, the "
                    "times are recording.start_s + np.flatnonzero(mask) / recording.fs."
                )

    def __len__(self) -> int:
        return len(self.peak_s)

    def __repr__(self) -> str:
        unscored_s = float(np.diff(self.unscored_s).sum())
        unscored = f", {unscored_s:.0f} s unscored" if unscored_s else ""
        origin = f", origin {self.origin}" if self.origin else ""
        return f"<Reference: {_describe_breaths(self.peak_s)}{unscored}{origin}>"

    def _repr_html_(self) -> str:
        return _html_table(self, self.columns())

    @property
    def origin_steps(self) -> list[str]:
        """The steps of `origin`, in order."""
        return self.origin.split(" + ") if self.origin else []

    @property
    def from_detector(self) -> bool:
        """Whether the marks started as an impedance detector's, and so favour such detectors."""
        return self.origin.startswith("detector")

    @property
    def assisted(self) -> bool:
        """Whether a person corrected the marks while seeing a detector's opinion."""
        return not {"assisted", "editor"}.isdisjoint(self.origin_steps)

    @property
    def edited(self) -> bool:
        """Whether a person has saved the marks, blind or assisted."""
        return not set(LABELLING_STEPS).isdisjoint(self.origin_steps)

    @property
    def tidal_ml(self) -> Floats | None:
        """The volume that reached the lungs: the expired one, or else the inspired one."""
        return self.inspired_ml if self.expired_ml is None else self.expired_ml

    def columns(self) -> dict[str, Floats]:
        """Return the arrays that this reference has, by name. Each has a value a breath."""
        names = ("inspiration_s", "peak_s", "inspired_ml", "expired_ml")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def select(self, keep: Bools | Ints) -> Reference:
        """Return a reference with only some of the breaths.

        Args:
            keep: A boolean for each breath, or the positions of those to keep.
        """
        kept: dict[str, Any] = {name: values[keep] for name, values in self.columns().items()}
        return replace(self, **kept)

    def shifted(self, by_s: float, drift: float = 0.0, since_s: float = 0.0) -> Reference:
        """Return the same breaths and unscored spans on another clock.

        Args:
            by_s: The seconds to add to each time.
            drift: How many more seconds to add for each second that has passed since `since_s`.
            since_s: The time, on the present clock, that moves by exactly `by_s`.
        """

        def moved(times_s: Floats) -> Floats:
            return times_s * (1 + drift) + (by_s - drift * since_s)

        return replace(
            self,
            peak_s=moved(self.peak_s),
            inspiration_s=None if self.inspiration_s is None else moved(self.inspiration_s),
            unscored_s=moved(self.unscored_s),
        )


@dataclass(frozen=True, eq=False, repr=False)
class Ventilations:
    """Detected breaths, in order of time. Each array has one value for each breath.

    Attributes:
        start_s: Where the impedance starts to rise.
        peak_s: Where it peaks, which is the onset of expiration.
        end_s: Where its fall ends.
        amplitude: The size of the breath, in the recording's unit.
        probability: How sure the detector is that this is a breath, from 0 to 1.
    """

    start_s: Floats
    peak_s: Floats
    end_s: Floats
    amplitude: Floats
    probability: Floats

    def __len__(self) -> int:
        return len(self.peak_s)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {_describe_breaths(self.peak_s)}>"

    def _repr_html_(self) -> str:
        return _html_table(self, self.columns())

    def columns(self) -> dict[str, Floats]:
        """Return the five arrays by name."""
        names = ("start_s", "peak_s", "end_s", "amplitude", "probability")
        return {name: getattr(self, name) for name in names}

    def select(self, keep: Bools) -> Ventilations:
        """Return only some of the breaths.

        Args:
            keep: A boolean for each breath.
        """
        return Ventilations(**{name: values[keep] for name, values in self.columns().items()})

    def to_frame(self) -> pd.DataFrame:
        """Return a data frame with one row for each breath."""
        import pandas as pd

        return pd.DataFrame(self.columns())


def _html_table(owner: object, columns: dict[str, Floats]) -> str:
    """Show the first and last rows, for a notebook."""
    import pandas as pd

    rows = pd.DataFrame(columns).to_html(max_rows=10, float_format="{:.3f}".format, border=0)
    return f"<p>{escape(repr(owner)[1:-1])}</p>{rows}"


def runs(mask: Bools) -> Ints:
    """Return the `(first, one past last)` indices of each run of true values."""
    if not mask.any():
        return np.empty((0, 2), np.intp)
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def merge_spans(spans: Floats) -> Floats:
    """Sort spans, drop the empty ones, and join those that touch or overlap."""
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return no_spans()
    spans = spans[np.argsort(spans[:, 0])]
    latest_end_s = np.maximum.accumulate(spans[:, 1])
    follows_gap = spans[1:, 0] > latest_end_s[:-1]
    is_first, is_last = np.r_[True, follows_gap], np.r_[follows_gap, True]
    return np.column_stack([spans[is_first, 0], latest_end_s[is_last]])


def inside(times_s: Floats, spans: Floats) -> Bools:
    """Tell which times lie in one of the merged spans, start included and end not."""
    return np.searchsorted(spans.reshape(-1), times_s, side="right") % 2 == 1


def unbroken(times_s: Floats, unusable_s: Floats) -> Bools:
    """Tell which intervals between successive times cross no edge of the merged `unusable_s`."""
    return np.diff(np.searchsorted(unusable_s.reshape(-1), times_s, side="right")) == 0


def subtract_spans(spans_s: Floats, holes_s: Floats) -> Floats:
    """Return the parts of sorted spans, which may touch, that lie outside the merged `holes_s`."""
    edges = holes_s.reshape(-1)
    parts = [no_spans()]
    for start_s, end_s in spans_s:
        first, last = np.searchsorted(edges, [start_s, end_s], side="right")
        cuts = list(edges[first:last])
        # A time with an even number of edges before it lies outside every hole.
        if first % 2 == 0:
            cuts.insert(0, start_s)
        if last % 2 == 0:
            cuts.append(end_s)
        parts.append(np.reshape(cuts, (-1, 2)))
    kept = np.concatenate(parts)
    return kept[kept[:, 1] > kept[:, 0]]


def crop(reference: Reference, start_s: float, end_s: float) -> Reference:
    """Keep the breaths and unscored spans of a reference that lie between two times."""
    kept = reference.select((reference.peak_s >= start_s) & (reference.peak_s <= end_s))
    return replace(kept, unscored_s=merge_spans(np.clip(kept.unscored_s, start_s, end_s)))


def covered_s(spans: Floats, start_s: float, end_s: float) -> float:
    """Return how many of the seconds between two times the merged spans cover."""
    return float(np.diff(np.clip(spans, start_s, end_s), axis=1).sum())
