"""The kinds of model, `Classifier`, `SignalModel` and `Rule`, and the data that they learn from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, Input
from vdnet.recording import Bools, Floats, Ints, Recording, Ventilations

if TYPE_CHECKING:
    import onnx


@dataclass(frozen=True, eq=False)
class Examples:
    """Labelled candidates, with one row for each.

    Attributes:
        inputs: A float32 array for each name in the classifier's `inputs`.
        labels: Whether each candidate is a breath.
        weights: Sample weights, which average 1 and sum to the same for every patient.
        patients: The number of each candidate's patient.
    """

    inputs: Arrays
    labels: Bools
    weights: Floats
    patients: Ints

    @classmethod
    def by_patient(cls, inputs: Arrays, labels: Bools, patients: Ints) -> Examples:
        """Make examples in which every patient weighs the same.

        Args:
            inputs: An array for each input's name.
            labels: Whether each candidate is a breath.
            patients: The number of each candidate's patient.
        """
        _, patient, counts = np.unique(patients, return_inverse=True, return_counts=True)
        return cls(inputs, labels, len(labels) / (len(counts) * counts[patient]), patients)

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True, eq=False)
class LabelledSignal:
    """A recording with its true breaths, from which a model that reads the whole signal learns.

    Attributes:
        peak_s: The time of each true breath's peak.
        unscored_s: The `(start_s, end_s)` rows of the time in which the truth is not known.
        scored_s: The seconds of the recording that lie outside `unscored_s`.
        patient: The patient's number.
    """

    recording: Recording
    peak_s: Floats
    unscored_s: Floats
    scored_s: float
    patient: int


class Learner:
    """What the models that learn from data have in common."""

    inputs: Mapping[str, Input]
    """What it wants to see of each candidate, under names of its own choice."""

    uses_validation: bool = False
    """Whether `fit` looks at validation patients. If not, it is finally fitted on them too."""

    _calibrated: bool = True
    """False for a published method, whose scores stand as they are under any config."""

    history: Sequence[Mapping[str, float]] = ()
    """The learning curve of the last fit: rows of `step`, `train_loss` and `validation_loss`."""

    training_facts: Mapping[str, str] = {}
    """What the last fit did, in words for a report, such as its `optimiser`."""

    def to_onnx(self) -> onnx.ModelProto:
        """Return a graph from `inputs`, by name, to one float32 probability for each candidate."""
        raise VdnetError(f"{type(self).__name__} has no to_onnx method, so it cannot be exported.")

    @property
    def exportable(self) -> bool:
        """Whether `to_onnx` can write this model."""
        return type(self).to_onnx is not Learner.to_onnx

    def describe(self) -> dict[str, Any]:
        """Return its settings with the defaults filled in, for the run's record."""
        return {}

    def diagnose(self, test: Examples) -> dict[str, float]:
        """Return any extra figures, by name. They are averaged over the folds and reported.

        Args:
            test: The candidates of one fold's test patients.
        """
        return {}


class Classifier(Learner, ABC):
    """The base class of models that decide which candidates are breaths.

    A subclass sets `inputs`, and defines `fit` and `predict`. The settings in its config entry are
    passed to its constructor as keyword arguments.
    """

    @abstractmethod
    def fit(self, train: Examples, validation: Examples | None, seed: int) -> None:
        """Learn from scratch, forgetting any earlier fit.

        Args:
            train: The candidates to learn from.
            validation: Candidates of other patients, or None if there are none to spare.
            seed: The seed of every random choice.
        """

    @abstractmethod
    def predict(self, inputs: Arrays) -> Floats:
        """Return the probability that each candidate is a breath.

        Args:
            inputs: An array for each name in `self.inputs`, with at least one row.
        """


class SignalModel(Learner, ABC):
    """The base class of models that read the whole signal, with no front end or candidates."""

    @abstractmethod
    def fit(
        self,
        train: Sequence[LabelledSignal],
        validation: Sequence[LabelledSignal] | None,
        seed: int,
    ) -> None:
        """Learn from scratch, as a `Classifier` does."""

    @abstractmethod
    def find_peaks(self, inputs: Arrays) -> Floats:
        """Return a row of seconds and score for each peak, from the `impedance` and its `fs`."""


class Rule(ABC):
    """A detector that works on the recording itself, without the front end."""

    live: bool = True
    """Whether it is meant for one-minute windows too, and so is scored on rate feedback."""

    @abstractmethod
    def detect(self, segment: Recording) -> list[Ventilations]:
        """Return the breaths of a segment with no faults, once for each setting of the rule.

        The harness picks among them on training patients. A rule with nothing to fit returns one.
        """


Model = Learner | Rule
