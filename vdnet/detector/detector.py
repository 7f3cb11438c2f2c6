"""A trained model that is ready to run, from a recording to its ventilations."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from vdnet.detector.detection import Detection
from vdnet.detector.file import open_model
from vdnet.detector.pipeline import Header, Pipeline
from vdnet.detector.rates import Findings
from vdnet.errors import VdnetError, warn
from vdnet.frontend.faults import MIN_SEGMENT_S
from vdnet.frontend.polarity import warn_if_inverted
from vdnet.frontend.settings import upgrade_format_1
from vdnet.recording import Recording, covered_s
from vdnet.resources import DEFAULT_DETECTOR, detector_path, shipped_folder

TASK = "ventilations"


@dataclass(frozen=True, eq=False, repr=False)
class Detector:
    """A trained ventilation detector. Get one from `load_detector`, `train` or `export`."""

    _pipeline: Pipeline
    _label: str = field(default="a detector in memory", kw_only=True)
    """How reports name it: by its file and a hash."""

    @property
    def threshold(self) -> float:
        """The probability from which a candidate counts as a ventilation."""
        return self._pipeline.header.threshold

    @property
    def provenance(self) -> dict[str, Any]:
        """What it was trained on and how it scored."""
        return self._pipeline.header.provenance

    def __repr__(self) -> str:
        model = self.provenance.get("model", "a classifier")
        return f"<Detector: {model}, threshold {self.threshold:g}>"

    def detect(self, recording: Recording) -> Detection:
        """Find the ventilations, and warn of unusable time or of a signal that seems inverted.

        Args:
            recording: The impedance to search, as from `vdnet.read`.
        """
        if not isinstance(recording, Recording):
            raise VdnetError("Give a recording, from vdnet.read(path) or vdnet.Recording(x, fs).")
        findings = self._pipeline.run(recording)
        _warn_of_faults(recording, findings)
        warn_if_inverted(recording)
        return Detection._from_findings(recording, findings)


def _warn_of_faults(recording: Recording, findings: Findings) -> None:
    lost_s = covered_s(findings.unusable_s, recording.start_s, recording.end_s)
    if recording.duration_s < MIN_SEGMENT_S:
        warn(
            f"{recording.name} is too short to hold a breath: {recording.duration_s:.2g} s, and "
            f"at least {MIN_SEGMENT_S:g} s are needed."
        )
    elif not (findings.waveform and findings.waveform.impedance.any()):
        warn(
            f"{recording.name} has no usable signal, so breaths can be neither found nor ruled out."
        )
    elif lost_s:
        warn(
            f"{recording.name}: {lost_s:.1f} s of {recording.duration_s:.0f} s are unusable and "
            "were not searched. `vdnet info` lists them."
        )


def load_detector(path: str | Path | None = None) -> Detector:
    """Open a detector file.

    Args:
        path: The file, or the name of one that ships with vdnet: `shipped-unet`, the default,
            or `shipped`, which is a CNN behind the front end.
    """
    file = detector_path(DEFAULT_DETECTOR if path is None else path)
    return _open_shipped(file) if file.parent == shipped_folder("checkpoints") else _open(file)


def _open(path: Path) -> Detector:
    opened = open_model(path, TASK)
    stored = opened.metadata
    if "frontend" in stored:
        stored = upgrade_format_1(stored)
    entries = {key: value for key, value in stored.items() if key in Header.model_fields}
    header = Header.parse(entries, f"{path} has damaged metadata")
    expected = set(header.inputs) if header.frontend else {"impedance", "fs"}
    if {each.name for each in opened.session.get_inputs()} != expected:
        raise VdnetError(f"{path} has damaged metadata: its inputs are not those of its graph.")
    return Detector(
        Pipeline(header, opened.predict), _label=f"{path.name} (SHA-256 {opened.sha256[:12]})"
    )


_open_shipped = cache(_open)


def as_detector(model: Detector | str | Path | None) -> Detector:
    """Return a detector as it is, and load it from a path or a name. None is the default."""
    return model if isinstance(model, Detector) else load_detector(model)


def pipeline_of(model: Detector | str | Path | None) -> Pipeline:
    return as_detector(model)._pipeline


def detect(
    recording: Recording | ArrayLike,
    model: Detector | str | Path | None = None,
    *,
    fs: float | None = None,
) -> Detection:
    """Find the ventilations in a recording.

    Args:
        recording: A `Recording`, or an array of impedance samples.
        model: A detector, its file, or a shipped detector's name. Default: `shipped-unet`.
        fs: The sampling rate in Hz. An array needs it, and a `Recording` has its own.

    Returns:
        The ventilations, with every candidate that was considered and the rate of each minute.
    """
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
