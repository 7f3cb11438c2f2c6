"""The contract that every model must keep, as a check that its author can run."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.detector.file import ModelFile, open_model, write_model
from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays, reads_whole_signal
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.building import as_model, build
from vdnet.harness.cases.analyser import Requirements, inputs_of
from vdnet.harness.cases.examples import examples, labelled_signals, sample_inputs
from vdnet.harness.cases.prepare import PreparedCase, prepare
from vdnet.harness.fitting import finder_of_trained, labelled_scores
from vdnet.models.calibration import TrainedModel
from vdnet.models.networks.base import check_network
from vdnet.models.protocol import Examples, Learner, Rule
from vdnet.models.registry import BUILT_IN
from vdnet.recording import Bools, Floats, Recording

_MIN_SEPARATION = 0.2
"""The mean score of true breaths must exceed that of other candidates by this much."""
_ODD_ROWS = 257
"""One more than a power of two, so that the usual batch sizes leave a last batch of one."""
_TRAIN, _VALIDATION, _TEST = [0, 1, 2, 3], [4], [5, 6]
"""The numbers of the simulated patients in each role."""


class ContractError(AssertionError, VdnetError):
    """A model that does not keep the contract."""


def _require(condition: Any, duty: str) -> None:
    if not condition:
        raise ContractError(f"The model breaks the contract: it must {duty}.")


def _require_ranking(scores: Floats, labels: Bools) -> None:
    false_mean = scores[~labels].mean() if not labels.all() else 0.0
    separation = scores[labels].mean() - false_mean if labels.any() else 0.0
    _require(separation > _MIN_SEPARATION, "rank breaths above other candidates")


def _simulated_cases(model: Learner) -> list[PreparedCase]:
    cohort = simulated_cohort("mixed", len(_TRAIN + _VALIDATION + _TEST), 0)
    return prepare(cohort, Requirements(FrontEnd(), inputs_of([model])), jobs=1, progress=False)


def _fit(make: Callable[[], Any], train: Any, validation: Any) -> TrainedModel:
    model = make()
    model.fit(train, validation, 1)
    return TrainedModel(model)


def _export(trained: TrainedModel, sample: Arrays) -> ModelFile:
    """Write and open the model's file. Writing checks it against the model on `sample`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.onnx")
        write_model(path, trained.to_onnx(), "check", {}, predict=trained.predict, sample=sample)
        return open_model(path)


def _copy_rows(inputs: Arrays, rows: Any) -> Arrays:
    return {name: values[rows].copy() for name, values in inputs.items()}


def _subset(data: Examples, rows: Any) -> Examples:
    inputs = _copy_rows(data.inputs, rows)
    return Examples.by_patient(inputs, data.labels[rows], data.patients[rows])


def _check_classifier(make: Callable[[], Any], model: Learner) -> None:
    all_examples = examples(_simulated_cases(model), model.inputs)
    train, validation, test = (
        _subset(all_examples, np.isin(all_examples.patients, group))
        for group in (_TRAIN, _VALIDATION, _TEST)
    )
    before = {name: values.copy() for name, values in train.inputs.items()}
    trained = _fit(make, train, validation)
    unchanged = all((train.inputs[name] == values).all() for name, values in before.items())
    _require(unchanged, "leave its inputs alone")

    scores = trained.predict(test.inputs)
    _require_ranking(scores, test.labels)

    again = _fit(make, train, validation).predict(test.inputs)
    _require(np.allclose(again, scores, atol=1e-6), "give the same result for the same seed")

    for rows in ([scores.argmax()], [scores.argmin()], slice(None, None, -3)):
        alone = trained.predict(_copy_rows(test.inputs, rows))
        _require(np.allclose(alone, scores[rows], atol=1e-4), "judge each candidate on its own")

    # A last batch of one, and a single validation example, must not raise an error.
    _fit(make, _subset(train, slice(_ODD_ROWS)), _subset(validation, slice(1))).predict(test.inputs)

    for label in (False, True):
        one_class = _subset(train, train.labels == label)
        mean = _fit(make, one_class, None).predict(one_class.inputs).mean()
        _require((mean > 0.5) == label, "predict the only class of a fold with one class")

    if trained.model.exportable:
        found = _export(trained, test.inputs).predict(all_examples.inputs)
        _require(len(found) == len(all_examples), "export any batch size")


def _check_signal_model(make: Callable[[], Any], model: Learner) -> None:
    cases = _simulated_cases(model)
    signals = labelled_signals(cases)
    train, validation = (
        [signal for signal in signals if signal.patient in group] for group in (_TRAIN, _VALIDATION)
    )
    test = [case for case, signal in zip(cases, signals, strict=True) if signal.patient in _TEST]
    trained = _fit(make, train, validation)
    peaks = labelled_scores(finder_of_trained(trained), test)
    _require_ranking(peaks.inputs["score"], peaks.labels)
    sample = sample_inputs(test, model.inputs)
    first, again = trained.predict(sample), _fit(make, train, validation).predict(sample)
    is_same = first.shape == again.shape and np.allclose(first, again, atol=1e-6)
    _require(is_same, "give the same result for the same seed")
    if trained.model.exportable:
        _export(trained, sample)


def _check_rule(rule: Rule) -> None:
    recording = next(simulated_cohort("paper", 1, 0).cases()).recording
    segment = Recording(recording.impedance[: int(100 * recording.fs)], recording.fs, start_s=1e3)
    found = rule.detect(segment)
    _require(any(len(each) for each in found), "find some breaths")
    for each, again in zip(found, rule.detect(segment), strict=True):
        _require(np.array_equal(each.peak_s, again.peak_s), "give the same result each time")
        times_s = np.r_[segment.start_s, each.peak_s, segment.end_s]
        _require((np.diff(times_s) >= 0).all(), "give sorted times on the recording's clock")
    short = Recording(segment.impedance[: int(3 * segment.fs)], segment.fs)
    _require(len(rule.detect(short)) == len(found), "give a result for each setting, always")


def check_model(model: Any, **settings: Any) -> None:
    """Test a model against the harness's contract, on a few simulated patients.

    It must learn, repeat itself for a seed, and agree with its ONNX graph if it has one. A
    classifier of candidates must also judge each on its own, and cope with a last batch of one and
    with a fold of one class. A torch module is first tried for the usual mistakes.

    Args:
        model: A class (also of a plain torch module), its import path, an estimator, the name of
            one of vdnet's models, or an entry as in a config, such as `{"signal_network": Mine}`.
        settings: The model's settings.

    Raises:
        AssertionError: If the model breaks the contract. The message says how.
    """
    if isinstance(model, Mapping):
        make = partial(build, "model", {**model, **settings})
    elif isinstance(model, str):
        make = partial(build, model, {"model" if model in BUILT_IN else "class": model, **settings})
    else:
        make = partial(as_model, model, settings)
    built = make()
    try:
        check_network(built)
    except VdnetError as error:
        raise ContractError(str(error)) from error
    if isinstance(built, Rule):
        _check_rule(built)
    elif reads_whole_signal(built.inputs):
        _check_signal_model(make, built)
    else:
        _check_classifier(make, built)
