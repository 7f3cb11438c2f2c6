"""Turning a model's scores into probabilities and decisions, on validation patients."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field, model_validator
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logit, stdtrit

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.models.protocol import Classifier, Examples, Learner, SignalModel
from vdnet.recording import Floats
from vdnet.settings import Settings

if TYPE_CHECKING:
    import onnx
    import pandas as pd

    from vdnet.models.graphs import Step

MAJORITY_THRESHOLD = 0.5001
"""More than half: a tied vote is rejected, whatever rounding does to it."""
_CLIP = 1e-3
"""Scores are kept this far from 0 and 1, whose logits are infinite."""
_PRIOR_WEIGHT = 2.0
"""The weight of the prior that scores need no calibration, which matters with few examples."""
_MIN_F1_GAIN = 0.002
_MIN_PATIENTS = 3
"""With fewer validation patients than this, no threshold is chosen."""
_THRESHOLDS = np.round(np.arange(0.2, 0.81, 0.05), 2)


@dataclass(frozen=True)
class Platt:
    """Platt scaling: a straight line between the logits of score and probability."""

    slope: float
    offset: float

    @classmethod
    def fit(cls, scores: Floats, validation: Examples) -> Platt:
        """Fit the line. With a single patient the offset stays 0, so that no decision changes."""
        max_offset = 10 if len(np.unique(validation.patients)) > 1 else 0
        logits, sign = _logits(scores), np.where(validation.labels, 1, -1)

        def cost(line: Floats) -> float:
            loss = -validation.weights @ log_expit(sign * (line[0] * logits + line[1]))
            return float(loss + _PRIOR_WEIGHT * ((line[0] - 1) ** 2 + line[1] ** 2))

        line = minimize(cost, np.array([1.0, 0.0]), bounds=[(0.1, 10), (-max_offset, max_offset)]).x
        return cls(*np.round(line, 4).tolist())

    def __call__(self, scores: Floats) -> Floats:
        return expit(self.slope * _logits(scores) + self.offset)

    def onnx_steps(self) -> list[Step]:
        """Return the same calculation as a chain of ONNX operators."""
        from vdnet.models.graphs import Step

        return [
            Step("Clip", [np.float32(_CLIP), np.float32(1 - _CLIP)]),
            Step("Reciprocal"),
            Step("Sub", [np.float32(1)]),
            Step("Log"),  # Minus the logit.
            Step("Mul", [np.float32(-self.slope)]),
            Step("Add", [np.float32(self.offset)]),
            Step("Sigmoid"),
        ]


def _logits(scores: Floats) -> Floats:
    return logit(np.clip(scores, _CLIP, 1 - _CLIP))


def choose_threshold(probability: Floats, validation: Examples) -> float:
    """Return the threshold nearest to 0.5 whose F1 is not significantly below the best one's.

    A calibrated probability should need no other threshold than 0.5, so moving away takes evidence:
    a paired t-test over the validation patients.
    """
    patients, patient = np.unique(validation.patients, return_inverse=True)
    count = len(patients)
    if count < _MIN_PATIENTS:
        return MAJORITY_THRESHOLD

    def f1_by_patient(threshold: float) -> Floats:
        accepted = probability >= threshold
        total = np.bincount(patient, accepted) + np.bincount(patient, validation.labels)
        hits = 2 * np.bincount(patient, accepted & validation.labels)
        return np.divide(hits, total, out=np.ones(len(total)), where=total > 0)

    f1 = np.array([f1_by_patient(threshold) for threshold in _THRESHOLDS])
    shortfall = f1[f1.mean(axis=1).argmax()] - f1
    margin = stdtrit(count - 1, 0.975) * shortfall.std(axis=1, ddof=1) / np.sqrt(count)
    as_good = _THRESHOLDS[shortfall.mean(axis=1) <= np.maximum(margin, _MIN_F1_GAIN)]
    return float(as_good[np.abs(as_good - 0.5).argmin()])


class OperatingPoint(Settings):
    """A wish for a least PPV or a least Se. Both are means over patients, as in every report."""

    ppv: float | None = Field(default=None, gt=0, le=1, strict=True)
    se: float | None = Field(default=None, gt=0, le=1, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _check_one_wish(cls, given: object) -> object:
        if not isinstance(given, dict) or len(given) != 1 or None in given.values():
            raise ValueError("give one wish, as in {ppv: 0.95} or {se: 0.95}")
        return given

    def __str__(self) -> str:
        return f"ppv {self.ppv:g}" if self.ppv else f"se {self.se:g}"

    def choose(self, scores: pd.DataFrame) -> tuple[float, bool]:
        """Return the threshold that meets the wish or comes nearest to it, and whether it is met.

        A threshold that only just meets the wish on a few patients usually misses it on others. So
        it must be met by a margin of one standard error, or by as much of that as can be had.

        Args:
            scores: The `se` and `ppv` of each `threshold` and validation `patient`.
        """
        wished, other, level = ("ppv", "se", self.ppv) if self.ppv else ("se", "ppv", self.se)
        by_threshold = scores.groupby("threshold")
        means = by_threshold.mean().fillna(0)
        met = means[wished] >= level
        if met.any():
            reached = (means[wished] - by_threshold[wished].sem().fillna(0))[met].clip(upper=level)
        else:
            reached = means[wished]
        best = reached.index[reached == reached.max()]
        return float(means.loc[best, other].idxmax()), bool(met.any())


def _checked_scores(classifier: Classifier, inputs: Arrays) -> Floats:
    """Run `predict` on any number of candidates, and raise unless it gives probabilities."""
    count = len(next(iter(inputs.values())))
    scores = np.asarray(classifier.predict(inputs), dtype=float) if count else np.empty(0)
    if scores.shape != (count,) or not (np.abs(scores - 0.5) <= 0.5 + 1e-6).all():
        raise VdnetError(
            f"{type(classifier).__name__}.predict must give one probability from 0 to 1 for each "
            f"of its {count} candidates."
        )
    return scores


@dataclass(frozen=True, eq=False)
class TrainedModel:
    """A fitted model with its calibration and threshold.

    Attributes:
        validation_patients: How many patients were held out while it was first fitted.
        wish_met: Whether the threshold gives a wished `OperatingPoint` on them, if there is one.
    """

    model: Learner
    platt: Platt | None = None
    threshold: float = MAJORITY_THRESHOLD
    validation_patients: int = 0
    wish_met: bool | None = None

    def predict(self, inputs: Arrays) -> Floats:
        """Return what its graph would give: each candidate's calibrated probability.

        The graph of a whole-signal model gives a `(peak_s, probability)` row for each of its peaks.
        """
        if isinstance(self.model, SignalModel):
            peak_s, scores = self.model.find_peaks(inputs).T
            return np.column_stack([peak_s, self._calibrated(scores)])
        assert isinstance(self.model, Classifier)
        return self._calibrated(_checked_scores(self.model, inputs))

    def _calibrated(self, scores: Floats) -> Floats:
        return self.platt(scores) if self.platt else scores

    def to_onnx(self) -> onnx.ModelProto:
        """Return the model's graph, ending in the calibrated `probability`."""
        from vdnet.models.graphs import Step, append_steps
        from vdnet.models.signal_graph import with_threshold

        model = self.model.to_onnx()
        scores = model.graph.output[0].name
        steps = [Step("Reshape", [np.array([-1], np.int64)])]
        if self.platt:
            steps += self.platt.onnx_steps()
        if isinstance(self.model, SignalModel):
            return with_threshold(append_steps(model, scores, steps, "calibrated"), self.threshold)
        return append_steps(model, scores, steps, "probability")
