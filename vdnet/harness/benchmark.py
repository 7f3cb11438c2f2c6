"""`vdnet benchmark`: open, prepare, split, fit, summarise, write."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError, warn
from vdnet.harness import run_folder
from vdnet.harness.building import is_user_code
from vdnet.harness.cases.screening import ScreenedData, check_apart, data_warnings, prior_exposure
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.config import Config, class_folders, load_config
from vdnet.harness.cross_validation import CrossValidation, cross_validate, plan_models
from vdnet.harness.dispatch import ModelPlan
from vdnet.harness.entries import Selection
from vdnet.harness.export import FinishedRun, keep_for_export
from vdnet.harness.folds import Split, external_split, make_splits, smaller_splits
from vdnet.harness.report.tracking import MODES, Tracker
from vdnet.harness.result import Result, write_with_report
from vdnet.harness.run_output import RunOutput
from vdnet.harness.study import Data, DataRef, StrPath, Study, requirements_of
from vdnet.harness.summary import Summary, summarise
from vdnet.harness.tables import Tables, external_f1, tabulate
from vdnet.models.networks import Device
from vdnet.runtime.array_store import release_pages
from vdnet.runtime.workers import connect
from vdnet.settings import unknown_name_message


def benchmark(
    data: Data | None = None,
    *,
    models: Selection | None = None,
    config: StrPath = "default",
    settings: Mapping[str, Any] | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    patients: Sequence[int] | None = None,
    test: Data | None = None,
    out: StrPath | bool | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    wandb: Literal["offline", "online"] | None = None,
    progress: bool = True,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    recursive: bool = False,
    offset_s: float | str | None = None,
    min_volume_ml: float | None = None,
    device: Device | None = None,
) -> Result:
    """Compare models by patient-wise cross-validation.

    Args:
        data: A dataset's path, or a list of `Case`. By default, the config's simulated cohort.
        models: Names, classes and estimators, in a list or under names of your choice.
        config: A shipped config's name, or a YAML file.
        settings: Changes to the config by dotted keys, as in `{"models.cnn.epochs": 20}`.
        folds: The number of folds.
        repeats: How often to cross-validate, each time with new folds.
        seed: The seed of every random choice.
        patients: Also train each fold on only this many patients, as in `[5, 10, 20]`.
        test: A second dataset, for external validation.
        out: The run folder. True picks one under `runs/`, and None writes nothing. Its saved
            folds are reused if their data, settings, code and files are unchanged.
        overwrite: Replace what is at `out`, and train every fold again.
        jobs: The number of processes. By default, one for each core.
        scheduler: The address of a Dask cluster to train the folds on.
        wandb: Also log to Weights & Biases.
        progress: Show progress bars.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        recursive: Treat each subfolder of a folder of exports as one patient.
        offset_s: Seconds to add to the references' times, or "auto".
        min_volume_ml: Do not score breaths of a smaller tidal volume.
        device: Where networks train: "auto", "cpu", "cuda" or "mps".

    Returns:
        The scores, the verdicts and every out-of-fold prediction.
    """
    resolved = load_config(
        config,
        settings,
        models,
        folds=folds,
        repeats=repeats,
        seed=seed,
        training_patients=[patients] if isinstance(patients, int) else patients,
        min_volume_ml=min_volume_ml,
        device=device,
    )
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    _check_wandb(wandb, has_run_folder=bool(out))

    with RunOutput(out, overwrite) as output:
        experiment = _open(resolved, config, source, test, scheduler)
        output.open(experiment.studies, config, experiment.plans)
        prepared = _prepare(experiment, output.signals, jobs, progress)
        splits = _split(resolved, prepared)
        run = _describe_run(experiment, prepared)
        output.begin(run, splits)
        with Tracker(wandb, output.folder, resolved, prepared.main) as tracker:
            fitted = _fit(experiment, prepared, splits, output, tracker, jobs, progress)
            scores = _summarise(experiment, prepared, fitted)
            result = _write(output.folder, experiment, prepared, fitted, scores)
            tracker.log_results(scores.summary, scores.tables.curves)

    keep_for_export(result, FinishedRun(run, result.summary, fitted.code, source, output.folder))
    return result


@dataclass(frozen=True)
class _Experiment:
    """What a benchmark runs: its config, its opened datasets, and each model's plan."""

    config: Config
    config_name: StrPath
    main: Study
    external: Study | None
    plans: Mapping[str, ModelPlan]
    scheduler: str | None

    @property
    def studies(self) -> list[Study]:
        return [self.main, self.external] if self.external else [self.main]


@dataclass(frozen=True)
class _PreparedData:
    """The data to cross-validate on, and the external data if there is any."""

    main: ScreenedData
    external: ScreenedData | None


@dataclass(frozen=True)
class _Scores:
    """A benchmark's tables and summary. The external summary is under `summary["external"]`."""

    tables: Tables
    external_tables: Tables | None
    summary: Summary


def _check_wandb(mode: str | None, has_run_folder: bool) -> None:
    if mode and mode not in MODES:
        raise VdnetError(unknown_name_message("wandb mode", mode, list(MODES)))
    if mode and not has_run_folder:
        raise VdnetError("wandb keeps its files in the run folder: give `out` as well.")


def _open(
    config: Config, config_name: StrPath, source: DataRef, test: Data | None, scheduler: str | None
) -> _Experiment:
    """Open the datasets, check that the cluster answers, and plan the models."""
    main = Study(config, source, check_folds=True)
    external = None if test is None else Study(config, source.with_data(test))
    if scheduler:
        connect(scheduler).close()
    plans = plan_models(config, scheduler)
    return _Experiment(config, config_name, main, external, plans, scheduler)


def _prepare(
    experiment: _Experiment, signals: SignalCache, jobs: int | None, progress: bool
) -> _PreparedData:
    """Prepare both datasets, and warn of recordings that a model has already been trained on."""
    live = experiment.config.rate_feedback
    main = experiment.main.prepare(jobs, progress, live=live, phases=True, signals=signals)
    external = None
    if experiment.external:
        external = experiment.external.prepare(
            jobs, progress, live=live, phases=True, signals=signals, training=False
        )
        check_apart(main.cases, external.cases)
    exposure = _prior_exposure(experiment.plans.values(), main)
    for line in data_warnings(exposure, {"patients": main.data["patients"]}):
        warn(line)
    return _PreparedData(main, external)


def _prior_exposure(plans: Iterable[ModelPlan], data: ScreenedData) -> dict[str, Any]:
    provenances = {plan.name: plan.code.start.provenance for plan in plans if plan.code.start}
    return prior_exposure(provenances, data)


def _split(config: Config, prepared: _PreparedData) -> list[Split]:
    """Return the folds, the same with fewer training patients, and the external test's split."""
    cases = prepared.main.cases
    splits = make_splits(cases, config)
    splits += smaller_splits(cases, splits, config.training_patients)
    if prepared.external:
        splits.append(external_split(cases, config))
    return splits


def _describe_run(experiment: _Experiment, prepared: _PreparedData) -> run_folder.Run:
    data, test = experiment.main.source.record(prepared.main.digest), None
    if experiment.external and prepared.external:
        test = experiment.external.source.record(prepared.external.digest)
    has_users_code = any(map(is_user_code, experiment.config.models.values()))
    folders = class_folders(experiment.config_name) if has_users_code else []
    return run_folder.Run(experiment.config, data, test, folders)


def _fit(
    experiment: _Experiment,
    prepared: _PreparedData,
    splits: list[Split],
    output: RunOutput,
    tracker: Tracker,
    jobs: int | None,
    progress: bool,
) -> CrossValidation:
    """Fit every model on every split. At least one model must get through."""
    fitted = cross_validate(
        prepared.main.cases,
        prepared.external.cases if prepared.external else [],
        splits,
        experiment.config,
        plans=experiment.plans,
        cache=output.fold_cache,
        jobs=jobs,
        scheduler=experiment.scheduler,
        progress=progress,
        on_fold=tracker.log_fold,
    )
    if not fitted.fits:
        name, failure = next(iter(fitted.failures.items()))
        raise VdnetError(f"Every model failed; '{name}': {failure.message}") from failure.error()
    return fitted


def _summarise(
    experiment: _Experiment, prepared: _PreparedData, fitted: CrossValidation
) -> _Scores:
    """Score the cross-validation, and the external test if there is one."""
    tables, summary = _score_dataset(experiment, fitted, prepared.main, external=False)
    summary |= {
        "folds": experiment.config.folds,
        "repeats": experiment.config.repeats,
        "reused_folds": fitted.reused,
        "failed": {name: failure.message for name, failure in fitted.failures.items()},
    }
    external_tables = None
    if prepared.external:
        external_tables, summary["external"] = _score_dataset(
            experiment, fitted, prepared.external, external=True
        )
    return _Scores(tables, external_tables, summary)


def _score_dataset(
    experiment: _Experiment, fitted: CrossValidation, data: ScreenedData, *, external: bool
) -> tuple[Tables, Summary]:
    """Score the folds or, with `external`, the one fit that is tested on the external data."""
    fits = {
        name: {split: fit for split, fit in by_split.items() if (split.test is None) == external}
        for name, by_split in fitted.fits.items()
    }
    tables = tabulate(data.cases, fits)
    other_fits = external_f1(data.cases, fitted.fits) if external else None
    release_pages()
    exposure = _prior_exposure([experiment.plans[name] for name in fits], data)
    baseline, seed = experiment.config.baseline, experiment.config.seed
    return tables, summarise(tables, data, baseline, seed, exposure, other_fits)


def _write(
    folder: Path | None,
    experiment: _Experiment,
    prepared: _PreparedData,
    fitted: CrossValidation,
    scores: _Scores,
) -> Result:
    """Write the results and the report, if there is a run folder, and return them."""
    tables, summary, config = scores.tables, scores.summary, experiment.config
    if folder:
        run_folder.write_code(folder, fitted.code)
        if scores.external_tables:
            external = folder / run_folder.EXTERNAL
            run_folder.write_results(external, scores.external_tables, summary["external"])
        dataset, frontend = experiment.main.dataset, requirements_of(config).frontend
        write_with_report(folder, tables, summary, config, dataset, prepared.main.cases, frontend)
    return Result(summary, folder, tables)
