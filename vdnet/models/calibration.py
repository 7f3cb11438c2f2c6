"""Turning a classifier's scores into probabilities and decisions, on validation patients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit, stdtrit

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, reads_whole_signal
from vdnet.models.protocol import Classifier, Examples
from vdnet.recording import Floats

if TYPE_CHECKING:
    import onnx

MAJORITY_THRESHOLD = 0.5001
"""More than half: a tied vote is rejected, whatever rounding does to it."""
_CLIP = 1e-3
_PULL = 2.0
"""The weight of the prior that scores need no calibration, which matters with few examples."""
_LEAST_GAIN = 0.002
_LEAST_PATIENTS = 3
"""Fewer cannot show that what suits them suits others."""
_THRESHOLDS = np.round(np.arange(0.2, 0.81, 0.05), 2)


@dataclass(frozen=True)
class Platt:
    """Platt scaling: a straight line between the logits of score and probability."""

    slope: float
    offset: float

    @classmethod
    def fit(cls, scores: Floats, validation: Examples) -> Platt:
        """With a single patient the line only turns, so that no decision changes."""
        most = 10 if len(np.unique(validation.patients)) > 1 else 0
        logits, sign = _logits(scores), np.where(validation.labels, 1, -1)

        def cost(line: Floats) -> float:
            loss = -validation.weights @ log_expit(sign * (line[0] * logits + line[1]))
            return float(loss + _PULL * ((line[0] - 1) ** 2 + line[1] ** 2))

        line = minimize(cost, np.array([1.0, 0.0]), bounds=[(0.1, 10), (-most, most)]).x
        return cls(*np.round(line, 4).tolist())

    def __call__(self, scores: Floats) -> Floats:
        return expit(self.slope * _logits(scores) + self.offset)


def _logits(scores: Floats) -> Floats:
    return logit(np.clip(scores, _CLIP, 1 - _CLIP))


def choose_threshold(probability: Floats, validation: Examples) -> float:
    """Of the thresholds that the validation patients cannot tell from the best, the one nearest
    one half, which is where a calibrated probability puts it."""
    _, patient = np.unique(validation.patients, return_inverse=True)
    if (count := patient.max() + 1) < _LEAST_PATIENTS:
        return MAJORITY_THRESHOLD

    def f1(threshold: float) -> Floats:
        accepted = probability >= threshold
        total = np.bincount(patient, accepted) + np.bincount(patient, validation.labels)
        hits = 2 * np.bincount(patient, accepted & validation.labels)
        return np.divide(hits, total, out=np.ones(len(total)), where=total > 0)

    table = np.array([f1(threshold) for threshold in _THRESHOLDS])
    shortfall = table[table.mean(axis=1).argmax()] - table
    margin = stdtrit(count - 1, 0.975) * shortfall.std(axis=1, ddof=1) / np.sqrt(count)
    level = _THRESHOLDS[shortfall.mean(axis=1) <= np.maximum(margin, _LEAST_GAIN)]
    return float(level[np.abs(level - 0.5).argmin()])


def checked_scores(classifier: Classifier, inputs: Arrays) -> Floats:
    """The classifier's output for any number of candidates, refused unless it is probabilities."""
    count = len(next(iter(inputs.values())))
    scores = np.asarray(classifier.predict(inputs), dtype=float) if count else np.empty(0)
    if scores.shape != (count,) or not (np.abs(scores - 0.5) <= 0.5 + 1e-6).all():
        raise VdnetError(
            f"{type(classifier).__name__}.predict must give one probability from 0 to 1 for each "
            f"of its {count} candidates."
        )
    return scores


@dataclass(frozen=True, eq=False)
class TrainedClassifier:
    """A fitted classifier with its calibration and threshold."""

    classifier: Classifier
    platt: Platt | None = None
    threshold: float = MAJORITY_THRESHOLD

    def predict(self, inputs: Arrays) -> Floats:
        """Each candidate's probability. A model that reads the whole signal finds its own, and
        gives a row of seconds and probability for each."""
        if reads_whole_signal(self.classifier.inputs):
            peak_s, scores = self.classifier.predict(inputs).T
            return np.column_stack([peak_s, self._calibrated(scores)])
        return self._calibrated(checked_scores(self.classifier, inputs))

    def _calibrated(self, scores: Floats) -> Floats:
        return self.platt(scores) if self.platt else scores

    def to_onnx(self) -> onnx.ModelProto:
        """The classifier's graph, ending in the calibrated `probability`."""
        from vdnet.models.graphs import append
        from vdnet.models.signal_graph.complete import with_threshold

        model = self.classifier.to_onnx()
        steps: list[tuple[str, list[object]]] = [("Reshape", [np.array([-1], np.int64)])]
        if self.platt:
            steps += [
                ("Clip", [np.float32(_CLIP), np.float32(1 - _CLIP)]),
                ("Reciprocal", []),
                ("Sub", [np.float32(1)]),
                ("Log", []),  # Minus the logit.
                ("Mul", [np.float32(-self.platt.slope)]),
                ("Add", [np.float32(self.platt.offset)]),
                ("Sigmoid", []),
            ]
        source = model.graph.output[0].name
        calibration = [(operator, constants, dict[str, object]()) for operator, constants in steps]
        if reads_whole_signal(self.classifier.inputs):
            return with_threshold(append(model, source, calibration, "calibrated"), self.threshold)
        return append(model, source, calibration, "probability")
