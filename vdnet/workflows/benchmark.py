"""`vdnet benchmark`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from vdnet.errors import VdnetError, warn
from vdnet.evaluation import run_folder
from vdnet.evaluation.config import Selection, load_config
from vdnet.evaluation.folds import check_fold_count
from vdnet.evaluation.harness import cross_validate, make_splits, whole_split
from vdnet.evaluation.prepare import Needs, Prepared, describe_data, prepare
from vdnet.evaluation.summary import summarise
from vdnet.evaluation.tables import tabulate
from vdnet.evaluation.workers import connect
from vdnet.io.cohort import Reading
from vdnet.models.registry import build
from vdnet.report.tracking import MODES, log_to_wandb
from vdnet.settings import unknown
from vdnet.workflows.data import DataRef, Where
from vdnet.workflows.result import Result, publish

RUNS = Path("runs")


def _check_apart(cases: list[Prepared], external: list[Prepared]) -> None:
    """No recording may be on both sides; a name on both sides may be chance."""
    digests, patients = {c.digest for c in cases}, {c.patient for c in cases}
    if twins := [case.recording for case in external if case.digest in digests]:
        raise VdnetError(
            f"{twins[0]} is in both DATA and --test, so the test would not be external. "
            "Remove it from one of them."
        )
    if shared := sorted(patients & {case.patient for case in external}):
        warn(
            f"{len(shared)} patient names, such as {shared[0]}, are in both DATA and --test. "
            "If they are the same people, the external scores are too kind."
        )


def benchmark(
    data: Where | None = None,
    *,
    models: Selection | None = None,
    config: Where = "default",
    settings: Mapping[str, Any] | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    test: Where | None = None,
    out: Where | bool | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    wandb: Literal["offline", "online"] | None = None,
    progress: bool = True,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
) -> Result:
    """Compare models by patient-wise cross-validation on `data`, or on a simulated cohort.

    `out` is the run folder; True picks one under `runs/`, and None writes nothing. `settings`
    changes the config by dotted keys, as in `{"models.cnn.epochs": 20}`.
    """
    chosen = load_config(config, settings, models, folds=folds, repeats=repeats, seed=seed)
    if wandb and wandb not in MODES:
        raise VdnetError(unknown("wandb mode", wandb, list(MODES)))
    if wandb and not out:
        raise VdnetError("wandb keeps its files in the run folder: give `out` as well.")
    source = DataRef(data, Reading(fs, channel, co2_channel, invert))
    other = replace(source, path=test)
    dataset, test_dataset = source.open(chosen), other.open(chosen) if test else None
    check_fold_count(len(dataset.patients), chosen.folds)
    if scheduler:
        connect(scheduler).close()

    built = {name: build(name, entry) for name, entry in chosen.models.items()}
    needs = Needs.of(built, chosen.frontend, chosen.rate_feedback)
    cases = prepare(dataset, needs, jobs, progress)
    external = prepare(test_dataset, needs, jobs, progress) if test_dataset else []
    _check_apart(cases, external)
    splits, whole = make_splits(cases, chosen), whole_split(cases, chosen)

    folder = None
    if out:
        run = run_folder.Run(chosen, source.record(cases), other.record(external) if test else None)
        folder = run_folder.free_folder(RUNS, source.name, run) if out is True else Path(out)
        run_folder.begin(folder, run, overwrite)
        run_folder.write_folds(folder, splits)
    outcome = cross_validate(
        cases,
        external,
        [*splits, whole] if test else splits,
        chosen,
        cache=folder / run_folder.CACHE if folder else None,
        jobs=jobs,
        scheduler=scheduler,
        progress=progress,
    )
    if not outcome.fits:
        name, failure = next(iter(outcome.failures.items()))
        raise VdnetError(f"Every model failed; '{name}': {failure.message}") from failure.error()

    tables = tabulate(cases, {n: {s: fits[s] for s in splits} for n, fits in outcome.fits.items()})
    summary = summarise(tables, describe_data(dataset, cases), chosen.baseline, chosen.seed)
    summary |= {"folds": chosen.folds, "repeats": chosen.repeats, "reused_folds": outcome.reused}
    summary["failed"] = {name: failure.message for name, failure in outcome.failures.items()}
    if test_dataset:
        held = tabulate(external, {n: {whole: fits[whole]} for n, fits in outcome.fits.items()})
        described = describe_data(test_dataset, external)
        summary["external"] = summarise(held, described, chosen.baseline, chosen.seed)
        if folder:
            run_folder.write_results(folder / run_folder.EXTERNAL, held, summary["external"])
    result = publish(folder, tables, summary, chosen, dataset, cases, chosen.frontend)
    if wandb and folder:
        log_to_wandb(wandb, folder, chosen, summary, tables.curves)
    return result
