"""What the harness asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, Input
from vdnet.recording import Bools, Floats, Ints, Recording, Ventilations

if TYPE_CHECKING:
    import onnx


@dataclass(frozen=True, eq=False)
class Examples:
    """Labelled candidates. `weights` average 1 and sum to the same for every patient."""

    inputs: Arrays
    labels: Bools
    weights: Floats
    patients: Ints

    @classmethod
    def by_patient(cls, inputs: Arrays, labels: Bools, patients: Ints) -> Examples:
        """Examples in which every patient weighs the same."""
        _, patient, counts = np.unique(patients, return_inverse=True, return_counts=True)
        return cls(inputs, labels, len(labels) / (len(counts) * counts[patient]), patients)

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class LabelledSignal:
    """What a model that reads the whole signal learns from, in place of `Examples`.

    Nothing is known inside `unscored_s`, which leaves `scored_s` seconds of the recording.
    """

    recording: Recording
    peak_s: Floats
    unscored_s: Floats
    scored_s: float
    patient: int


class Classifier(ABC):
    """Decides which candidates are breaths. Its config's settings arrive as keyword arguments."""

    inputs: Mapping[str, Input]
    """What it wants to see of each candidate, under names of its own choice."""

    uses_validation: bool = False
    """Whether `fit` looks at validation patients. If not, it is finally fitted on them too."""

    _calibrated: bool = True
    """False for a published method, whose scores stand as they are under any config."""

    history: Sequence[Mapping[str, float]] = ()
    """The learning curve of the last fit: rows of `step`, `train_loss` and `validation_loss`."""

    @abstractmethod
    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        """Learn from scratch. `validation` holds other patients, if there are any to spare."""

    @abstractmethod
    def predict(self, inputs: Arrays) -> Floats:
        """The probability that each candidate is a breath. There is at least one candidate."""

    def to_onnx(self) -> onnx.ModelProto:
        """A graph from `inputs`, by name, to one float32 probability for each candidate."""
        raise VdnetError(f"{type(self).__name__} has no to_onnx method, so it cannot be exported.")

    @property
    def exportable(self) -> bool:
        return type(self).to_onnx is not Classifier.to_onnx

    def describe(self) -> dict[str, Any]:
        """Its settings with the defaults filled in, for the run's record."""
        return {}

    def diagnose(self, test: Examples) -> dict[str, float]:
        """Figures of its own on a test fold, which the harness averages and reports."""
        return {}


class Rule(ABC):
    """A detector that works on the recording itself, without the front end."""

    live: bool = True
    """Whether it is meant for one-minute windows too, and so is scored on rate feedback."""

    @abstractmethod
    def detect(self, segment: Recording) -> list[Ventilations]:
        """The breaths of a stretch with no faults, once for each of the rule's possible settings.

        The harness picks among them on training patients. A rule with nothing to fit returns one.
        """


Model = Classifier | Rule
