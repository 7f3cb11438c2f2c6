"""Cross-validating the pause detector, as in section 3.3 of the pause paper."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vdnet.cpr.compressions.detectors import compression_detector
from vdnet.cpr.compressions.seconds import FEATURES, Windows, cut_windows
from vdnet.cpr.training.scores import Labelled, Tally, summarise, tally_patients, window_scores
from vdnet.dataset import Dataset, Source
from vdnet.errors import VdnetError, warn
from vdnet.frontend.faults import find_faults
from vdnet.harness.folds import fold_seed, make_folds
from vdnet.models.forest import ForestSettings, eliminate_features
from vdnet.models.protocol import Examples
from vdnet.progress import track
from vdnet.recording import Bools, Floats
from vdnet.workers import Failure, run_tasks

WINDOWS_PER_PATIENT = 300
"""Neighbouring windows say much the same, so training takes no more than this many."""


def _label(emd: bool, source: Source) -> list[Labelled | None]:
    windows: dict[int, tuple[Windows, Floats | None]] = {}
    labelled: list[Labelled | None] = []
    for case in source.load():
        whole = case.recording
        if case.compressions_s is None:
            labelled.append(None)
            continue
        if id(whole) not in windows:
            faults = find_faults(whole)
            found_s = compression_detector("emd")(faults).times_s if emd else None
            windows[id(whole)] = cut_windows(faults), found_s
        start_s = whole.start_s if case.start_s is None else case.start_s
        end_s = whole.end_s if case.end_s is None else case.end_s
        cut, found_s = windows[id(whole)]
        labelled.append(Labelled(case.patient, cut, (start_s, end_s), case.compressions_s, found_s))
    return labelled


def _run(
    function: Callable[[Any, Any], Any], shared: Any, tasks: Any, what: str, jobs: int | None
) -> list[Any]:
    results = {}
    for index, result in track(run_tasks(function, shared, tasks, jobs=jobs), what, len(tasks)):
        if isinstance(result, Failure):
            raise result.error()
        results[index] = result
    return [results[index] for index in sorted(results)]


def label_windows(
    dataset: Dataset, name: str, jobs: int | None = None, emd: bool = False
) -> list[Labelled]:
    """The intervals that have true compressions and some usable signal."""
    every = [case for part in _run(_label, emd, dataset.sources, "Reading", jobs) for case in part]
    cases = [case for case in every if case and case.within(case.windows.centre_s).any()]
    if not cases:
        raise VdnetError(
            f"{name} has no usable recording with labelled compressions. Give its manifest a "
            "`compressions` column that names, for each row, a CSV file with a `time_s` column."
        )
    if len(cases) < len(every):
        warn(
            f"{name}: {len(every) - len(cases)} of {len(every)} intervals have no labelled "
            "compressions or no usable signal, and are left out."
        )
    return cases


def examples(cases: Sequence[Labelled], seed: int, width: int) -> Examples:
    """A seeded sample of each patient's windows, with the first `width` features."""
    rows: dict[str, list[tuple[Floats, Bools]]] = {}
    for case in cases:
        scored = case.within(case.windows.centre_s)
        part = case.windows.features[scored, :width], case.labels()[scored]
        rows.setdefault(case.patient, []).append(part)
    rng = np.random.default_rng(seed)
    samples = []
    for number, patient in enumerate(sorted(rows)):
        features, labels = map(np.concatenate, zip(*rows[patient], strict=True))
        taken = rng.permutation(len(labels))[:WINDOWS_PER_PATIENT]
        samples.append((features[taken], labels[taken], np.full(len(taken), number)))
    features, labels, patients = map(np.concatenate, zip(*samples, strict=True))
    return Examples.by_patient({"features": features}, labels, patients)


def _fold(
    shared: tuple[Sequence[Labelled], ForestSettings, int], task: tuple[list[str], int]
) -> tuple[list[Tally], dict[int, dict[str, float]]]:
    (cases, settings, width), (held_out, seed) = shared, task
    train = examples([case for case in cases if case.patient not in held_out], seed, width)
    test_cases = [case for case in cases if case.patient in held_out]
    test = examples(test_cases, seed, width)
    curve = {}
    down_to = settings.keep_features or width
    for forest in eliminate_features(train, settings, seed, down_to):
        probability = forest.predict(test.inputs["features"])
        curve[len(forest.columns)] = window_scores(test.labels, probability)
    return tally_patients(test_cases, forest.predict, size_rule=width == len(FEATURES)), curve


def cross_validate(
    cases: Sequence[Labelled],
    settings: ForestSettings,
    width: int,
    folds: int,
    seed: int,
    jobs: int | None,
) -> dict[str, Any]:
    """Out-of-fold scores. Features are eliminated inside each training fold."""
    sizes = dict.fromkeys((case.patient for case in cases), 0)
    for case in cases:
        sizes[case.patient] += int(case.within(case.windows.centre_s).sum())
    tasks = [(held, fold_seed(seed, 0, k)) for k, held in enumerate(make_folds(sizes, folds, seed))]
    tallies, curves = zip(*_run(_fold, (cases, settings, width), tasks, "Folds", jobs), strict=True)

    def over_folds(count: int, name: str) -> float:
        values = [curve[count][name] for curve in curves if np.isfinite(curve[count][name])]
        return float(np.median(values)) if values else np.nan

    elimination = [
        {"features": count, "auc": over_folds(count, "auc"), "f1": over_folds(count, "f1")}
        for count in curves[0]
    ]
    scores = summarise([tally for fold in tallies for tally in fold])
    return {**scores, "folds": folds, "elimination": elimination}
