"""The work of one fold: fitting a model on the training patients, and testing it on the others."""

from __future__ import annotations

import copy
import gc
import random
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Input, reads_whole_signal, stack_inputs
from vdnet.harness import signal_models
from vdnet.harness.building import build, kind_key, with_values
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model, family_numbers
from vdnet.harness.config import Config
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.fixed_detector import FixedDetector
from vdnet.harness.folds import Split, breaths_by_family, cases_of_patients, hold_out, make_folds
from vdnet.harness.prediction import FoldResult, analysis_s_per_hour, peaks_of_rule, predict_cases
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.harness.search import Choice, Search
from vdnet.models.calibration import (
    MAJORITY_THRESHOLD,
    Platt,
    TrainedClassifier,
    checked_scores,
    choose_threshold,
)
from vdnet.models.protocol import Classifier, Examples, Learner, Rule
from vdnet.models.starting_weights import starting_file_of
from vdnet.runtime.workers import Failure


class RunData(NamedTuple):
    """What all the folds of a run share."""

    config: Config
    cases: list[PreparedCase]
    external: list[PreparedCase]


class FoldTask(NamedTuple):
    """One model on one split. If `test` is given, it replaces the test cases of the `RunData`."""

    name: str
    entry: Entry
    split: Split
    test: list[PreparedCase] | None = None


def run_fold(data: RunData, task: FoldTask) -> FoldResult:
    """Fit and test one model on one split. Every kind of worker runs this."""
    config, cases, external = data
    name, split = task.name, task.split
    train = cases_for_model(name, cases_of_patients(cases, split.train))
    test = task.test or cases_for_model(name, split.test_cases(cases, external))
    with _seeded(split.seed):
        if isinstance(build(name, task.entry), Rule):
            return _run_rule(name, train, test)
        also_external = split.test is not None and split.is_scored_live
        external = cases_for_model(name, external) if also_external else []
        return _run_classifier(task, config, train, test, external)


def _run_rule(name: str, train: list[PreparedCase], test: list[PreparedCase]) -> FoldResult:
    """Pick the rule's setting with the best mean F1 on the training patients."""
    began = time.process_time()
    _raise_if_rule_failed(name, train + test)
    settings = max(len(case.whole.rules[name]) for case in train)  # type: ignore[arg-type]
    rows = [
        (setting, case.patient, *count(peaks_of_rule(case.whole, name, setting), case.reference))
        for setting in range(max(settings, 1))
        for case in train
    ]
    keys = ["setting", "patient"]
    f1 = scores(pd.DataFrame(rows, columns=[*keys, *COUNTS]), keys)["f1"]
    return FoldResult(
        rule_setting=int(f1.groupby("setting").mean().idxmax()),
        train_s=time.process_time() - began,
        detect_s_per_hour=analysis_s_per_hour(test, [name]),
    )


def _raise_if_rule_failed(name: str, cases: list[PreparedCase]) -> None:
    for case in cases:
        for span in (case.whole, *(minute.span for minute in case.minutes)):
            peaks = span.rules.get(name)
            if isinstance(peaks, Failure):
                raise peaks.error()


def _run_classifier(
    task: FoldTask,
    config: Config,
    train: list[PreparedCase],
    test: list[PreparedCase],
    external: list[PreparedCase],
) -> FoldResult:
    began = time.process_time()
    trained, choice = fit_entry(task.name, task.entry, train, config, task.split.seed)
    model = trained.classifier
    train_s = 0.0 if isinstance(model, FixedDetector) else time.process_time() - began

    predict = partial(predict_cases, trained.predict, model.inputs, trained.threshold)
    result = predict(test, live=config.rate_feedback and task.split.is_scored_live)
    if external:
        other = predict(external, live=False)
        result = replace(result, external_probability=other.probability, external_peaks=other.peaks)
    if choice:
        result = replace(result, chosen=as_data(choice.settings), inner_f1=choice.inner_f1)
    history = [dict(row) for row in model.history]
    result = replace(result, train_s=train_s, size_bytes=_size_bytes(model), history=history)
    if isinstance(model, Classifier) and any(len(case.labels) for case in test):
        result = replace(result, diagnostics=model.diagnose(examples(test, model.inputs)))
    return result


def _size_bytes(model: Classifier) -> int:
    """Return the size of a model's file or pickle, or 0 if it cannot be pickled."""
    if isinstance(model, FixedDetector):
        return model.start.path.stat().st_size
    try:
        if starting_file_of(model):  # The file that it started from is no part of it.
            model = copy.copy(model)
            del vars(model)["start"]
        return len(cloudpickle.dumps(model))
    except Exception:
        return 0


def fit_entry(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, seed: int
) -> tuple[TrainedClassifier, Choice | None]:
    """Run a classifier's search on some cases, if it has one, and then fit it on them.

    Returns:
        The fitted classifier, and what its search chose.
    """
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


def _inner_f1(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, folds: int, seed: int
) -> float:
    """Cross-validate a search's trial among the training patients, and return its mean F1."""
    breaths, rows = breaths_by_family(cases), []
    new_model = partial(_new_classifier, name, entry, seed)
    for test_families in make_folds(breaths, min(folds, len(breaths)), seed):
        train = [case for case in cases if case.family not in test_families]
        test = [case for case in cases if case.family in test_families]
        trained = fit_classifier(new_model, train, config, seed)
        inputs, threshold = trained.classifier.inputs, trained.threshold
        for case in test:
            result = predict_cases(trained.predict, inputs, threshold, [case], live=False)
            (tested,) = result.with_its_candidates(name, [case])
            found_s = tested.whole.candidates.peak_s[result.probability >= threshold]
            rows.append((case.patient, *count(found_s, case.reference)))
    counts = pd.DataFrame(rows, columns=["patient", *COUNTS])
    return float(scores(counts, ["patient"])["f1"].mean())


def fit_classifier(
    new_model: Callable[[], Classifier], cases: list[PreparedCase], config: Config, seed: int
) -> TrainedClassifier:
    """Fit a new model, and calibrate it.

    Some patients are held out for early stopping, the calibration and the threshold. A model that
    does not use them while it trains is then fitted again on all the patients.
    """
    model = new_model()
    if reads_whole_signal(model.inputs):
        cases = [case for case in cases if case.scored_s]
    else:
        cases = [case for case in cases if len(case.labels)]
    if not cases:
        raise VdnetError("The training patients have no candidate breaths to learn from.")
    calibrate = config.calibrate and model._calibrated
    share = config.validation_share if model.uses_validation or calibrate else 0.0
    held_out = hold_out(sorted({case.family for case in cases}), share, seed)
    train = [case for case in cases if case.family not in held_out]
    validation = [case for case in cases if case.family in held_out]

    _fit(model, train, validation, seed)
    platt, threshold = None, MAJORITY_THRESHOLD
    if calibrate and validation:
        with _seeded(seed):
            platt, threshold = _calibrate(model, validation)
    if validation and not model.uses_validation:
        model = new_model()
        _fit(model, cases, [], seed)
    return TrainedClassifier(model, platt, threshold)


def examples(cases: Sequence[PreparedCase], inputs: Mapping[str, Input]) -> Examples:
    """Gather the labelled candidates of some cases, with every family weighing the same."""
    return Examples.by_patient(
        stack_inputs(inputs, [case.whole.inputs for case in cases]),
        np.concatenate([case.labels for case in cases]),
        np.repeat(family_numbers(cases), [len(case.labels) for case in cases]),
    )


def _new_classifier(name: str, entry: Entry, seed: int) -> Classifier:
    with _seeded(seed):
        model = build(name, entry)
    assert isinstance(model, Learner)
    return model


def _fit(
    model: Classifier, train: list[PreparedCase], validation: list[PreparedCase], seed: int
) -> None:
    as_training_data: Any = partial(examples, inputs=model.inputs)
    if reads_whole_signal(model.inputs):
        as_training_data = signal_models.labelled_signals
    with _seeded(seed):
        model.fit(
            as_training_data(train), as_training_data(validation) if validation else None, seed
        )
    if model.uses_validation or model.history:
        gc.collect()  # A trainer's reference cycles hold on to its training data.


def _calibrate(model: Classifier, cases: list[PreparedCase]) -> tuple[Platt | None, float]:
    """Fit the calibration and the threshold, if the validation cases hold both classes."""
    if reads_whole_signal(model.inputs):
        validation = signal_models.peak_examples(model.find_peaks, cases)
        raw = validation.inputs["score"]
    else:
        validation = examples(cases, model.inputs)
        raw = checked_scores(model, validation.inputs)
    if not 0 < validation.labels.sum() < len(validation):
        return None, MAJORITY_THRESHOLD
    platt = Platt.fit(raw, validation)
    return platt, choose_threshold(platt(raw), validation)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that a model may draw from, and restore them afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    torch = sys.modules.get("torch")
    try:
        with torch.random.fork_rng(devices=[]) if torch else nullcontext():
            if torch:
                torch.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
