"""The front end's settings, also as older releases wrote them."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from vdnet.settings import Settings

TRACE_FS_HZ = 5
"""The rate of the traces that networks see. The working rate is a multiple of it."""


class FrontEnd(Settings):
    """The `frontend` block of a config or a detector file.

    The defaults are the adaptive front end, and `configs/paper.yaml` has the published one.
    """

    fs_hz: int = Field(default=25, ge=20, le=200, multiple_of=TRACE_FS_HZ)
    """The working rate, to which every recording is resampled."""
    highpass_hz: float = Field(default=0.05, ge=0.01, le=0.5)
    lowpass_hz: float | None = Field(default=None, gt=0.5)
    """The cut-off of a low-pass filter before the LMS filter, or None for no such filter."""
    compression_rate_per_min: float | Literal["track"] = "track"
    """The rate that the LMS filter cancels, or "track" to read it from the signal."""
    remove_steps: bool = True
    """Remove the jump of the baseline where compressions start or stop."""
    lms_step: float = Field(default=0.1, ge=0)
    lms_harmonics: int = Field(default=4, ge=1, le=10)
    smoothing_hz: float | None = Field(default=1.0, gt=0.2)
    """The cut-off of a low-pass filter after the LMS filter, or None for no such filter."""
    adaptive_band: bool = True
    """Smooth further wherever uneven compressions reach into the band of breaths."""
    min_separation_s: float = Field(default=1.3, ge=0.2, le=10)
    """The shortest time between two candidates' peaks."""
    fast_breaths: bool = True
    """Cancel no rhythm under 60/min, and keep closer peaks if a deep valley parts them."""
    min_phase_s: float = Field(default=0.3, ge=0.2, le=2)
    max_phase_s: float = Field(default=5.5, gt=2, le=20)
    """A phase, which is a candidate's rise or its fall, lasts between these two times."""
    keep_misshapen: bool = True
    """Keep a peak whose start or end meets no constraint, and take the lowest point instead."""
    strict_phases: bool = True
    """End a phase before any higher point, and check it again if a neighbour shortens it."""
    scale_free: bool = True
    """Give amplitudes relative to the surrounding signal, not in the recording's unit."""
    robust_scale: bool = True
    """Keep movements out of that scale, and offer no candidate that is tiny beside it."""

    @model_validator(mode="after")
    def _check_filters(self) -> Self:
        if self.lms_step * self.lms_harmonics >= 1:
            raise ValueError("lms_step times lms_harmonics must be under 1, or the filter diverges")
        if max(self.lowpass_hz or 0, self.smoothing_hz or 0) >= self.fs_hz / 2:
            raise ValueError("lowpass_hz and smoothing_hz must be under half of fs_hz")
        rate = self.compression_rate_per_min
        if rate != "track" and not 30 <= rate < 30 * self.fs_hz / self.lms_harmonics:
            raise ValueError("compression_rate_per_min is under 30, or too high for fs_hz")
        return self


_ADDED_IN_FORMAT_2 = ("adaptive_band", "fast_breaths", "strict_phases", "robust_scale")
"""An old file must keep the front end that its model was trained behind. So each step that was
added later has a setting, which is switched off for files that predate it."""


def upgrade_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Switch off the later steps in a config or a detector's metadata, if it has format 1."""
    frontend = stored.get("frontend", {})
    if stored.get("format") != 1 or not isinstance(frontend, dict):
        return stored
    return stored | {"frontend": dict.fromkeys(_ADDED_IN_FORMAT_2, False) | frontend}
