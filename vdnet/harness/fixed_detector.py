"""A detector file as one of a benchmark's models."""

from __future__ import annotations

from typing import Any

from vdnet.detector.detector import pipeline_of
from vdnet.errors import VdnetError
from vdnet.models.protocol import Learner
from vdnet.models.starting_weights import StartingFile
from vdnet.resources import detector_path


class FixedDetector(Learner):
    """A detector file that is scored as it is: not fitted, calibrated or thresholded again."""

    def __init__(self, detector: str, **settings: Any) -> None:
        if settings:
            raise VdnetError(
                f"a detector file is scored as it is, so leave out {', '.join(settings)}. To go "
                "on training it, write {model: cnn, init: FILE.onnx}."
            )
        if not isinstance(detector, str):
            raise VdnetError("detector takes the path of a detector file, or `shipped`.")
        path = detector_path(detector)
        pipeline = pipeline_of(path)
        header, self.predict = pipeline.header, pipeline.predict
        self.inputs, self.threshold = header.inputs, header.threshold
        self.start = StartingFile("detector", path, header.frontend, header.provenance)
