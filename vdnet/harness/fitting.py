"""Fit one model on training patients and apply it to others: the work of a single fold."""

from __future__ import annotations

import copy
import gc
import random
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays, Input, reads_whole_signal, stack_inputs
from vdnet.harness import signal_models
from vdnet.harness.config import Config
from vdnet.harness.data.analyser import FRONT_END, AnalysedSpan
from vdnet.harness.data.prepare import PreparedCase, cases_for_model
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.fixed_detector import FixedDetector
from vdnet.harness.folds import hold_out, make_folds
from vdnet.harness.search import Choice, Search
from vdnet.models.calibration import (
    MAJORITY_THRESHOLD,
    Platt,
    TrainedClassifier,
    checked_scores,
    choose_threshold,
)
from vdnet.models.protocol import Classifier, Examples, Rule
from vdnet.models.registry import build, kind_key, with_values
from vdnet.models.starting_weights import starting_file_of
from vdnet.recording import Floats
from vdnet.scoring.metrics import COUNTS, count, scores
from vdnet.workers import Failure

_STRETCHES_AT_ONCE = 400


@dataclass(frozen=True)
class Split:
    """One fold's patients. With `test` None, the fold is tested on the external dataset.

    With a `size`, `train` holds only that many of the fold's training patients.
    """

    repeat: int
    fold: int
    seed: int
    train: tuple[str, ...]
    test: tuple[str, ...] | None
    size: int | None = None

    @property
    def is_scored_live(self) -> bool:
        """Whether it is of the first repeat and whole, and so is also scored live."""
        return self.repeat == 0 and self.size is None

    def test_cases(
        self, cases: list[PreparedCase], external: list[PreparedCase]
    ) -> list[PreparedCase]:
        return external if self.test is None else of_patients(cases, self.test)


@dataclass(frozen=True, eq=False)
class FoldResult:
    """What a fold gave: a classifier's probabilities for the test cases' candidates in their order,
    and for those of their live minutes, or the setting that a rule chose.

    The first repeat's folds also judge the external data, to show how much fits differ there.
    A model that reads the whole signal has candidates of its own, which the `peaks` hold.
    """

    probability: Floats = field(default_factory=lambda: np.empty(0))
    live_probability: Floats | None = None
    external_probability: Floats | None = None
    threshold: float = 0.5
    rule_setting: int | None = None
    train_s: float = 0.0
    detect_s_per_hour: float = 0.0
    size_bytes: int = 0
    history: list[dict[str, float]] = field(default_factory=list)
    diagnostics: dict[str, float] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    inner_f1: float | None = None
    peaks: Floats | None = None
    live_peaks: Floats | None = None
    external_peaks: Floats | None = None

    def cases(
        self, name: str, tested: list[PreparedCase], *, external: bool = False
    ) -> list[PreparedCase]:
        """The tested cases, with the candidates that the probabilities are of."""
        cases = cases_for_model(name, tested)
        whole, live = (self.external_peaks, None) if external else (self.peaks, self.live_peaks)
        return (
            cases if whole is None else signal_models.with_peaks(cases, whole, live, self.threshold)
        )


def of_patients(cases: Sequence[PreparedCase], patients: Any) -> list[PreparedCase]:
    chosen = set(patients)
    return [case for case in cases if case.patient in chosen]


def breaths_by_family(cases: Sequence[PreparedCase]) -> Counter[str]:
    breaths: Counter[str] = Counter()
    for case in cases:
        breaths[case.family] += len(case.reference)
    return breaths


def examples(cases: Sequence[PreparedCase], inputs: Mapping[str, Input]) -> Examples:
    """The candidates of some cases, with every patient weighing the same."""
    _, numbers = np.unique([case.family for case in cases], return_inverse=True)
    return Examples.by_patient(
        stack_inputs(inputs, [case.whole.inputs for case in cases]),
        np.concatenate([case.labels for case in cases]),
        np.repeat(numbers, [len(case.labels) for case in cases]),
    )


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a model may draw from, and restore them afterwards."""
    states = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    torch = sys.modules.get("torch")
    try:
        with torch.random.fork_rng(devices=[]) if torch else nullcontext():
            if torch:
                torch.manual_seed(seed)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])  # noqa: NPY002


def _new_classifier(name: str, entry: Entry, seed: int) -> Classifier:
    with _seeded(seed):
        model = build(name, entry)
    assert isinstance(model, Classifier)
    return model


def _fit(
    model: Classifier, train: list[PreparedCase], validation: list[PreparedCase], seed: int
) -> None:
    data: Any = partial(examples, inputs=model.inputs)
    if reads_whole_signal(model.inputs):
        data = signal_models.labelled_signals
    with _seeded(seed):
        model.fit(data(train), data(validation) if validation else None, seed)
    if model.uses_validation or model.history:
        gc.collect()  # A trainer's reference cycles hold on to its training data.


def _calibration(model: Classifier, cases: list[PreparedCase]) -> tuple[Platt | None, float]:
    """The calibration and the threshold that the validation patients give, if they can."""
    if reads_whole_signal(model.inputs):
        validation = signal_models.peak_examples(model.predict, cases)
        raw = validation.inputs["score"]
    else:
        validation = examples(cases, model.inputs)
        raw = checked_scores(model, validation.inputs)
    if not 0 < validation.labels.sum() < len(validation):
        return None, MAJORITY_THRESHOLD
    platt = Platt.fit(raw, validation)
    return platt, choose_threshold(platt(raw), validation)


def fit_classifier(
    new_model: Callable[[], Classifier], cases: list[PreparedCase], config: Config, seed: int
) -> TrainedClassifier:
    """Fit a new model, keeping some patients back for early stopping, calibration and the
    threshold. A model that does not look at them is then fitted anew on all."""
    model = new_model()
    whole_signal = reads_whole_signal(model.inputs)
    cases = [case for case in cases if (case.scored_s if whole_signal else len(case.labels))]
    if not cases:
        raise VdnetError("The training patients have no candidate breaths to learn from.")
    calibrate = config.calibrate and model._calibrated
    share = config.validation_share if model.uses_validation or calibrate else 0.0
    families = hold_out(sorted({case.family for case in cases}), share, seed)
    validation = [case for case in cases if case.family in families]
    _fit(model, [case for case in cases if case.family not in families], validation, seed)
    platt, threshold = None, MAJORITY_THRESHOLD
    if calibrate and validation:
        with _seeded(seed):
            platt, threshold = _calibration(model, validation)
    if validation and not model.uses_validation:
        model = new_model()
        _fit(model, cases, [], seed)
    return TrainedClassifier(model, platt, threshold)


def _inner_f1(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, folds: int, seed: int
) -> float:
    """The mean F1 of a cross-validation among training patients. Every trial gets the same one."""
    breaths, rows = breaths_by_family(cases), []
    new_model = partial(_new_classifier, name, entry, seed)
    for tested in make_folds(breaths, min(folds, len(breaths)), seed):
        trained = fit_classifier(
            new_model, [c for c in cases if c.family not in tested], config, seed
        )
        for case in (case for case in cases if case.family in tested):
            fit = apply(
                trained.predict, trained.classifier.inputs, trained.threshold, [case], False
            )
            peak_s = fit.cases(name, [case])[0].whole.candidates.peak_s
            found_s = peak_s[fit.probability >= fit.threshold]
            rows.append((case.patient, *count(found_s, case.reference)))
    return float(scores(pd.DataFrame(rows, columns=["patient", *COUNTS]), ["patient"])["f1"].mean())


def fit_entry(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, seed: int
) -> tuple[TrainedClassifier, Choice | None]:
    """A classifier's whole procedure: its search on these cases, if it has one, and its fit."""
    choice = None
    if search := Search.of(name, entry):

        def score(point: dict[str, Any]) -> float:
            return _inner_f1(name, with_values(entry, point), cases, config, search.folds, seed)

        several_patients = len(breaths_by_family(cases)) > 1
        choice = search.run(score, seed) if several_patients else search.without_trials()
        entry = with_values(entry, choice.settings)
    if kind_key(entry) == "detector":
        fixed = build(name, entry)
        assert isinstance(fixed, FixedDetector)
        return TrainedClassifier(fixed, None, fixed.threshold), None
    return fit_classifier(partial(_new_classifier, name, entry, seed), cases, config, seed), choice


def apply(
    predict: Callable[[Arrays], Floats],
    inputs: Mapping[str, Input],
    threshold: float,
    cases: list[PreparedCase],
    live: bool,
) -> FoldResult:
    """A fitted classifier's probabilities on test cases, and what they cost."""

    def over(stretches: Iterator[AnalysedSpan]) -> Floats:
        parts = [np.empty(0)]
        while batch := list(islice(stretches, _STRETCHES_AT_ONCE)):
            parts.append(predict(stack_inputs(inputs, [stretch.inputs for stretch in batch])))
        return np.concatenate(parts)

    hours = max(sum(case.scored_s for case in cases), 1) / 3600
    began = time.process_time()
    if reads_whole_signal(inputs):
        peaks = signal_models.scored_peaks(predict, cases)
        cost = (time.process_time() - began) / hours
        fit = FoldResult(peaks[:, 2], peaks=peaks, threshold=threshold, detect_s_per_hour=cost)
        if live:
            peaks = signal_models.live_peaks(predict, cases)
            fit = replace(fit, live_probability=peaks[:, 2], live_peaks=peaks)
        return fit
    probability = over(case.whole for case in cases)
    cost = (time.process_time() - began) / hours + _cost(cases, [FRONT_END, *inputs.values()])
    minutes = over(minute for case in cases for minute, _ in case.minutes) if live else None
    return FoldResult(probability, minutes, threshold=threshold, detect_s_per_hour=cost)


def _cost(cases: list[PreparedCase], keys: list[Any]) -> float:
    return float(np.median([sum(case.seconds_per_hour[key] for key in keys) for case in cases]))


def peaks_at(stretch: AnalysedSpan, rule: str, setting: int) -> Floats:
    found = stretch.rules[rule]
    if isinstance(found, Failure):
        raise found.error()
    return found[setting] if found else np.empty(0)


def _fit_rule(name: str, train: list[PreparedCase], test: list[PreparedCase]) -> FoldResult:
    """Pick the setting with the best mean F1 on the training patients."""
    began = time.process_time()
    for stretch in (s for c in train + test for s in (c.whole, *(m for m, _ in c.minutes))):
        if name in stretch.rules:
            peaks_at(stretch, name, 0)  # Raises if the rule failed there.
    settings = max(len(case.whole.rules[name]) for case in train)  # type: ignore[arg-type]
    rows = [
        (setting, case.patient, *count(peaks_at(case.whole, name, setting), case.reference))
        for setting in range(max(settings, 1))
        for case in train
    ]
    table = scores(
        pd.DataFrame(rows, columns=["setting", "patient", *COUNTS]), ["setting", "patient"]
    )
    best = int(table["f1"].groupby("setting").mean().idxmax())
    train_s = time.process_time() - began
    return FoldResult(rule_setting=best, train_s=train_s, detect_s_per_hour=_cost(test, [name]))


def _size(model: Classifier) -> int:
    if isinstance(model, FixedDetector):
        return model.start.path.stat().st_size
    try:
        if starting_file_of(model):
            vars(model := copy.copy(model)).pop("start")
        return len(cloudpickle.dumps(model))
    except Exception:
        return 0


class FoldTask(NamedTuple):
    """One model on one split. `test` replaces the shared test cases if it is given."""

    name: str
    entry: Entry
    split: Split
    test: list[PreparedCase] | None = None


def run_fold(
    shared: tuple[Config, list[PreparedCase], list[PreparedCase]], task: FoldTask
) -> FoldResult:
    """The task that every kind of worker runs."""
    (config, cases, external), (name, entry, split, sent) = shared, task
    train = cases_for_model(name, of_patients(cases, split.train))
    test = sent or cases_for_model(name, split.test_cases(cases, external))
    with _seeded(split.seed):
        if isinstance(build(name, entry), Rule):
            return _fit_rule(name, train, test)
        others = cases_for_model(name, external) if split.test and split.is_scored_live else []
        return _fit_and_test(task, config, train, test, others)


def _fit_and_test(
    task: FoldTask,
    config: Config,
    train: list[PreparedCase],
    test: list[PreparedCase],
    external: list[PreparedCase],
) -> FoldResult:
    name, entry, split, _ = task
    began = time.process_time()
    trained, choice = fit_entry(name, entry, train, config, split.seed)
    model = trained.classifier
    train_s = 0.0 if isinstance(model, FixedDetector) else time.process_time() - began
    judge = partial(apply, trained.predict, model.inputs, trained.threshold)
    fit = judge(test, live=config.rate_feedback and split.is_scored_live)
    if external:
        other = judge(external, live=False)
        fit = replace(fit, external_probability=other.probability, external_peaks=other.peaks)
    if choice:
        fit = replace(fit, chosen=as_data(choice.settings), inner_f1=choice.inner_f1)
    return replace(
        fit,
        train_s=train_s,
        size_bytes=_size(model),
        history=[dict(row) for row in model.history],
        diagnostics=model.diagnose(examples(test, model.inputs))
        if any(len(case.labels) for case in test)
        else {},
    )
