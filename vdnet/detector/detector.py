"""A front end and a trained classifier, from a recording to its ventilations."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from vdnet.detector.detection import Detection
from vdnet.detector.file import open_model
from vdnet.detector.pipeline import Header, Pipeline
from vdnet.errors import VdnetError, warn
from vdnet.frontend.analysis import Analysis, analyse
from vdnet.frontend.faults import MIN_SEGMENT_S
from vdnet.frontend.polarity import warn_of_inversion
from vdnet.frontend.settings import from_format_1
from vdnet.recording import Recording, covered_s
from vdnet.resources import detector_path

TASK = "ventilations"


@dataclass(frozen=True, eq=False, repr=False)
class Detector:
    """Get one from `load_detector`, `train` or `export`."""

    _pipeline: Pipeline
    _label: str = field(default="a detector in memory", kw_only=True)
    """How reports name it: by its file and a hash."""

    @property
    def threshold(self) -> float:
        return self._pipeline.header.threshold

    @property
    def provenance(self) -> dict[str, Any]:
        """What it was trained on and how it scored."""
        return self._pipeline.header.provenance

    def __repr__(self) -> str:
        model = self.provenance.get("model", "a classifier")
        return f"<Detector: {model}, threshold {self.threshold:g}>"

    def detect(self, recording: Recording) -> Detection:
        """Find the ventilations, warning of unusable time and of a signal that seems inverted."""
        analysis = analyse(recording, self._pipeline.header.frontend)
        _warn_of_faults(recording, analysis)
        candidates, accepted = self._pipeline.classify(analysis)
        return Detection(
            **candidates.select(accepted).columns(),
            candidates=candidates,
            accepted=accepted,
            recording=recording,
            _analysis=analysis,
        )


def _warn_of_faults(recording: Recording, analysis: Analysis) -> None:
    lost_s = covered_s(analysis.unusable_s, recording.start_s, recording.end_s)
    if recording.duration_s < MIN_SEGMENT_S:
        warn(
            f"{recording.name} is too short to hold a breath: {recording.duration_s:.2g} s, and "
            f"at least {MIN_SEGMENT_S:g} s are needed."
        )
    elif not analysis.waveform.any():
        warn(
            f"{recording.name} has no usable signal, so breaths can be neither found nor ruled out."
        )
    elif lost_s:
        warn(
            f"{recording.name}: {lost_s:.1f} s of {recording.duration_s:.0f} s are unusable and "
            "were not searched. `vdnet info` lists them."
        )
    warn_of_inversion(recording.name, analysis)


def load_detector(path: str | Path | None = None) -> Detector:
    """Open a detector file; by default, the one that ships with vdnet."""
    if path is None:
        return _shipped_detector()
    path = detector_path(path)
    opened = open_model(path, TASK)
    stored = from_format_1(opened.metadata) if "frontend" in opened.metadata else opened.metadata
    entries = {key: value for key, value in stored.items() if key in Header.model_fields}
    header = Header.parse(entries, f"{path} has damaged metadata")
    if {each.name for each in opened.session.get_inputs()} != set(header.inputs):
        raise VdnetError(f"{path} has damaged metadata: its inputs are not those of its graph.")
    return Detector(
        Pipeline(header, opened.predict), _label=f"{path.name} (SHA-256 {opened.sha256[:12]})"
    )


@cache
def _shipped_detector() -> Detector:
    return load_detector("shipped")


def as_detector(model: Detector | str | Path | None) -> Detector:
    return model if isinstance(model, Detector) else load_detector(model)


def pipeline_of(model: Detector | str | Path | None) -> Pipeline:
    return as_detector(model)._pipeline


def detect(
    recording: Recording | ArrayLike,
    model: Detector | str | Path | None = None,
    *,
    fs: float | None = None,
) -> Detection:
    """Find the ventilations in a `Recording`, or in bare impedance samples taken at `fs` Hz."""
    if isinstance(recording, str | Path):
        raise VdnetError("detect takes a recording, not a path: use detect(vdnet.read(path)).")
    if isinstance(recording, Recording):
        if fs is not None and fs != recording.fs:
            raise VdnetError(f"{recording.name} is sampled at {recording.fs:g} Hz; leave out fs.")
    elif fs is None:
        raise VdnetError("Bare samples need their sampling rate: detect(samples, fs=200).")
    else:
        recording = Recording(recording, fs)  # type: ignore[arg-type]
    return as_detector(model).detect(recording)
