"""The work of one fold: fitting a model on the training patients, and testing it on the others."""

import copy
import gc
import random
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from vdnet.errors import VdnetError, warn
from vdnet.frontend.inputs import reads_whole_signal
from vdnet.harness.building import FixedDetector, build, wish_of, with_values
from vdnet.harness.cases.examples import examples, family_numbers, labelled_signals
from vdnet.harness.cases.prepare import PreparedCase, cases_for_model
from vdnet.harness.config import Config
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.folds import Split, breaths_by_family, cases_of_patients, hold_out, make_folds
from vdnet.harness.prediction import (
    Finder,
    FoldResult,
    RuleFinder,
    Training,
    apply_finder,
    finder_of,
    scores_by_threshold,
)
from vdnet.harness.scoring.matching import match
from vdnet.harness.scoring.metrics import COUNTS, count, scores
from vdnet.harness.search import Choice, Search
from vdnet.models.calibration import OperatingPoint, Platt, TrainedModel, choose_threshold
from vdnet.models.networks import reporting_points
from vdnet.models.protocol import Examples, Learner, Rule
from vdnet.models.starting_weights import starting_file_of

Row = tuple[Any, ...]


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
    also_external = split.test is not None and split.is_scored_live
    external = cases_for_model(name, external) if also_external else []
    with _seeded(split.seed):
        finder, training = _fit_finder(task, train, config)
        return apply_finder(finder, training, test, external, by_minute=split.is_scored_live)


def _fit_finder(
    task: FoldTask, train: list[PreparedCase], config: Config
) -> tuple[Finder, Training]:
    """Fit a model of any kind on the training cases."""
    model, began = build(task.name, task.entry), time.process_time()
    if isinstance(model, Rule):
        return _best_setting(task.name, train), Training(train_s=time.process_time() - began)
    wish = wish_of(task.name, task.entry)
    if isinstance(model, FixedDetector):
        finder, facts = finder_of(model.predict, model.inputs, model.threshold), {}
        if wish:  # It learns nothing from the training patients, so they all can validate.
            finder.threshold, met = _wished_threshold(wish, finder, train)
            facts = _threshold_facts(len(breaths_by_family(train)), wish, met)
        return finder, Training(size_bytes=model.start.path.stat().st_size, facts=facts)
    trained, choice = fit_entry(task.name, task.entry, train, config, task.split.seed)
    return finder_of_trained(trained), Training(
        train_s=time.process_time() - began,
        size_bytes=_size_bytes(trained.model),
        history=[dict(row) for row in trained.model.history],
        chosen=as_data(choice.settings) if choice else {},
        inner_f1=choice.inner_f1 if choice else None,
        facts={
            "calibrated": trained.platt is not None,
            "refitted": bool(trained.validation_patients) and not trained.model.uses_validation,
            **_threshold_facts(trained.validation_patients, wish, trained.wish_met),
            **trained.model.training_facts,
        },
    )


def _threshold_facts(
    patients: int, wish: OperatingPoint | None, met: bool | None
) -> dict[str, Any]:
    return {"validation_patients": patients, "wish": str(wish or ""), "wish_met": met}


def _wished_threshold(
    wish: OperatingPoint, finder: Finder, validation: list[PreparedCase]
) -> tuple[float, bool]:
    """Choose a threshold on validation patients, and warn if it does not give what was wished."""
    peaks = (findings.candidates for findings in finder.in_cases(validation))
    rows = (np.c_[part.peak_s, part.probability] for part in peaks)
    threshold, met = wish.choose(scores_by_threshold(zip(validation, rows, strict=True)))
    if not met:
        warn(
            f"No threshold gives the wished {wish} on the validation patients, so the one that "
            "comes nearest is used."
        )
    return threshold, met


def finder_of_trained(trained: TrainedModel) -> Finder:
    """Return the finder of a model that was fitted in this process."""
    model = trained.model
    return finder_of(trained.predict, model.inputs, trained.threshold, model.diagnose)


def _counts(finder: Finder, cases: Sequence[PreparedCase]) -> Iterator[Row]:
    """Yield the patient and the `COUNTS` of each case."""
    for case, findings in zip(cases, finder.in_cases(cases), strict=True):
        yield case.patient, *count(findings.breaths.peak_s, case.reference)


def _mean_f1(counts: Iterable[Row]) -> float:
    table = pd.DataFrame(counts, columns=["patient", *COUNTS])
    return float(scores(table, ["patient"])["f1"].mean())


def _best_setting(name: str, train: list[PreparedCase]) -> Finder:
    """Return the rule at its setting with the best mean F1 on the training patients."""
    found = [case.whole.rules[name] for case in train]
    settings = max(len(each) if isinstance(each, list) else 0 for each in found)
    finders = [RuleFinder(name, setting) for setting in range(max(settings, 1))]
    return max(finders, key=lambda finder: _mean_f1(_counts(finder, train)))


def _size_bytes(model: Learner) -> int:
    """Return the size of a model's pickle, or 0 if it cannot be pickled."""
    try:
        if starting_file_of(model):  # The file that it started from is no part of it.
            model = copy.copy(model)
            del vars(model)["start"]
        return len(cloudpickle.dumps(model))
    except Exception:
        return 0


def fit_entry(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, seed: int
) -> tuple[TrainedModel, Choice | None]:
    """Run a model's search on some cases, if it has one, and then fit it on them.

    This is the whole procedure of training. `train` and `export` use it too, so a detector file is
    made in the way that was scored.

    Returns:
        The fitted model, and what its search chose.
    """
    choice = None
    if search := Search.of(name, entry):

        def score(point: dict[str, Any]) -> float:
            return _inner_f1(name, with_values(entry, point), cases, config, search.folds, seed)

        several_patients = len(breaths_by_family(cases)) > 1
        with reporting_points(None):  # The trials draw no live curves.
            choice = search.run(score, seed) if several_patients else search.without_trials()
        entry = with_values(entry, choice.settings)
    new_model = partial(_new_model, name, entry, seed)
    return fit_model(new_model, cases, config, seed, wish_of(name, entry)), choice


def _inner_f1(
    name: str, entry: Entry, cases: list[PreparedCase], config: Config, folds: int, seed: int
) -> float:
    """Cross-validate a search's trial among the training patients, and return its mean F1."""
    breaths = breaths_by_family(cases)
    counts: list[Row] = []
    new_model = partial(_new_model, name, entry, seed)
    for test_families in make_folds(breaths, min(folds, len(breaths)), seed):
        train = [case for case in cases if case.family not in test_families]
        test = [case for case in cases if case.family in test_families]
        counts += _counts(finder_of_trained(fit_model(new_model, train, config, seed)), test)
    return _mean_f1(counts)


def fit_model(
    new_model: Callable[[], Learner],
    cases: list[PreparedCase],
    config: Config,
    seed: int,
    wish: OperatingPoint | None = None,
) -> TrainedModel:
    """Fit a new model, calibrate it, and choose its threshold: the wished one, or that of best F1.

    Some patients are held out for early stopping, the calibration and the threshold. A model that
    does not use them while it trains is then fitted again on all the patients.
    """
    model = new_model()
    if reads_whole_signal(model.inputs):
        learnable = [case for case in cases if case.truth.scored_s]
    else:
        learnable = [case for case in cases if len(case.whole.candidates)]
    if not learnable:
        raise VdnetError("The training patients have no candidate breaths to learn from.")
    calibrate = config.calibrate and model._calibrated
    share = config.validation_share if model.uses_validation or calibrate or wish else 0.0
    held_out = hold_out(sorted({case.family for case in learnable}), share, seed)
    if wish and not held_out:
        raise VdnetError(
            "threshold is chosen on validation patients, and there are none. It needs two "
            "training patients, and a validation_share above 0."
        )
    train = [case for case in learnable if case.family not in held_out]
    validation = [case for case in learnable if case.family in held_out]

    _fit(model, train, validation, seed)
    trained = TrainedModel(model, validation_patients=len(held_out))
    with _seeded(seed):
        if calibrate and validation:
            trained = _calibrated(trained, validation)
        if wish:  # The breaths of a case with no candidates count as missed.
            validation = [case for case in cases if case.family in held_out]
            threshold, met = _wished_threshold(wish, finder_of_trained(trained), validation)
            trained = replace(trained, threshold=threshold, wish_met=met)
    if validation and not model.uses_validation:
        trained = replace(trained, model=new_model())
        _fit(trained.model, learnable, [], seed)
    return trained


def _new_model(name: str, entry: Entry, seed: int) -> Learner:
    with _seeded(seed):
        model = build(name, entry)
    assert isinstance(model, Learner)
    return model


def _fit(model: Any, train: list[PreparedCase], validation: list[PreparedCase], seed: int) -> None:
    def as_input(cases: list[PreparedCase]) -> Any:
        whole_signal = reads_whole_signal(model.inputs)
        return labelled_signals(cases) if whole_signal else examples(cases, model.inputs)

    with _seeded(seed):
        model.fit(as_input(train), as_input(validation) if validation else None, seed)
    if model.uses_validation or model.history:
        gc.collect()  # A trainer's reference cycles hold on to its training data.


def labelled_scores(finder: Finder, cases: Sequence[PreparedCase]) -> Examples:
    """Return a model's peaks in some cases as labelled examples, whose one input is `score`."""
    peaks = [findings.candidates for findings in finder.in_cases(cases)]
    labels = [match(p.peak_s, case.reference) >= 0 for p, case in zip(peaks, cases, strict=True)]
    return Examples.by_patient(
        {"score": np.concatenate([part.probability for part in peaks])},
        np.concatenate(labels),
        np.repeat(family_numbers(cases), list(map(len, peaks))),
    )


def _calibrated(trained: TrainedModel, cases: list[PreparedCase]) -> TrainedModel:
    """Fit the calibration and the threshold, if the validation cases hold both classes."""
    validation = labelled_scores(finder_of_trained(trained), cases)
    if not 0 < validation.labels.sum() < len(validation):
        return trained
    raw = validation.inputs["score"]
    platt = Platt.fit(raw, validation)
    return replace(trained, platt=platt, threshold=choose_threshold(platt(raw), validation))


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
