"""`vdnet benchmark`: open, prepare, split, fit, summarise, write."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from vdnet.errors import VdnetError, warn
from vdnet.harness.config import Config, class_folders, load_config
from vdnet.harness.cross_validation import (
    Outcome,
    cross_validate,
    make_splits,
    plan_models,
    smaller_splits,
    whole_split,
)
from vdnet.harness.data.array_store import release_pages
from vdnet.harness.data.data_warnings import data_warnings
from vdnet.harness.data.screening import ScreenedData, check_apart, prior_exposure
from vdnet.harness.data.signal_cache import SignalCache
from vdnet.harness.dispatch import Plan
from vdnet.harness.entries import Selection
from vdnet.harness.fitting import Split
from vdnet.harness.results.summary import Summary, summarise
from vdnet.harness.results.tables import Tables, external_f1, tabulate
from vdnet.harness.store import run_folder
from vdnet.io.reader import Reading
from vdnet.models.devices import Device
from vdnet.models.registry import is_user_code
from vdnet.report.tracking import MODES, Tracker
from vdnet.settings import unknown_name_message
from vdnet.workers import connect
from vdnet.workflows.finished import FinishedRun, remember
from vdnet.workflows.result import Result, publish
from vdnet.workflows.run_output import RunOutput
from vdnet.workflows.study import Data, DataRef, StrPath, Study, needs_of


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
    """
    sizes = [patients] if isinstance(patients, int) else patients
    given = {"folds": folds, "repeats": repeats, "seed": seed, "training_patients": sizes}
    chosen = load_config(
        config, settings, models, **given, min_volume_ml=min_volume_ml, device=device
    )
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    study = Study(chosen, source, folded=True)
    test_study = None if test is None else Study(chosen, source.with_data(test))
    _check_services(wandb, scheduler, keeps_files=bool(out))
    with RunOutput(out, overwrite) as output:
        plans = plan_models(chosen, scheduler)
        output.open([study, test_study] if test_study else [study], config, plans)
        screened, external = _prepare(study, test_study, plans, output.signals, jobs, progress)
        splits = _split(chosen, screened, external)
        run = _describe_run(config, study, screened, test_study, external)
        output.begin(run, splits)
        with Tracker(wandb, output.folder, chosen, screened) as tracker:
            outcome = cross_validate(
                screened.cases,
                external.cases if external else [],
                splits,
                chosen,
                plans=plans,
                cache=output.fold_cache,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
                finished=tracker.log_fold,
            )
            result = _summarise_and_write(output, study, plans, outcome, screened, external)
            tracker.log_results(result.summary, result._tables.curves)
    remember(result, FinishedRun(run, result.summary, outcome.code, source, output.folder))
    return result


def _check_services(wandb: str | None, scheduler: str | None, keeps_files: bool) -> None:
    """Stop before any work if logging or the cluster cannot be used."""
    if wandb and wandb not in MODES:
        raise VdnetError(unknown_name_message("wandb mode", wandb, list(MODES)))
    if wandb and not keeps_files:
        raise VdnetError("wandb keeps its files in the run folder: give `out` as well.")
    if scheduler:
        connect(scheduler).close()


def _prepare(
    study: Study,
    test_study: Study | None,
    plans: Mapping[str, Plan],
    signals: SignalCache,
    jobs: int | None,
    progress: bool,
) -> tuple[ScreenedData, ScreenedData | None]:
    """The cases of both datasets. The user is told of any that a model has already seen."""
    how: dict[str, Any] = {"live": study.config.rate_feedback, "signals": signals, "phases": True}
    screened, external = study.prepare(jobs, progress, **how), None
    if test_study:
        external = test_study.prepare(jobs, progress, training=False, **how)
        check_apart(screened.cases, external.cases)
    for line in data_warnings(_exposure(plans, screened), {"patients": screened.data["patients"]}):
        warn(line)
    return screened, external


def _exposure(plans: Mapping[str, Plan], data: ScreenedData) -> dict[str, Any]:
    starts = {name: plan.code.start for name, plan in plans.items()}
    return prior_exposure({name: start.provenance for name, start in starts.items() if start}, data)


def _split(config: Config, screened: ScreenedData, external: ScreenedData | None) -> list[Split]:
    splits = make_splits(screened.cases, config)
    splits += smaller_splits(screened.cases, splits, config.training_patients)
    if external:
        splits.append(whole_split(screened.cases, config))
    return splits


def _describe_run(
    config_name: StrPath,
    study: Study,
    screened: ScreenedData,
    test_study: Study | None,
    external: ScreenedData | None,
) -> run_folder.Run:
    has_users_code = any(map(is_user_code, study.config.models.values()))
    return run_folder.Run(
        study.config,
        study.source.record(screened.digest),
        test_study.source.record(external.digest) if test_study and external else None,
        class_folders(config_name) if has_users_code else [],
    )


def _summarise(
    config: Config,
    plans: Mapping[str, Plan],
    outcome: Outcome,
    data: ScreenedData,
    *,
    external: bool,
) -> tuple[Tables, Summary]:
    """The results of the folds, or of the one fit that is tested on the external data."""
    fits = {
        name: {split: fit for split, fit in folds.items() if (split.test is None) == external}
        for name, folds in outcome.fits.items()
    }
    tables = tabulate(data.cases, fits)
    others = external_f1(data.cases, outcome.fits) if external else None
    release_pages()
    exposure = _exposure({name: plans[name] for name in fits}, data)
    summary = summarise(
        tables, data.data, config.baseline, config.seed, others, exposure["seen_by"]
    )
    return tables, summary | data.findings() | exposure


def _summarise_and_write(
    output: RunOutput,
    study: Study,
    plans: Mapping[str, Plan],
    outcome: Outcome,
    screened: ScreenedData,
    external: ScreenedData | None,
) -> Result:
    if not outcome.fits:
        name, failure = next(iter(outcome.failures.items()))
        raise VdnetError(f"Every model failed; '{name}': {failure.message}") from failure.error()
    config, folder = study.config, output.folder
    tables, summary = _summarise(config, plans, outcome, screened, external=False)
    summary |= {"folds": config.folds, "repeats": config.repeats, "reused_folds": outcome.reused}
    summary["failed"] = {name: failure.message for name, failure in outcome.failures.items()}
    if folder:
        run_folder.write_code(folder, outcome.code)
    if external:
        tested, summary["external"] = _summarise(config, plans, outcome, external, external=True)
        if folder:
            run_folder.write_results(folder / run_folder.EXTERNAL, tested, summary["external"])
    frontend = needs_of(config).frontend
    return publish(folder, tables, summary, config, study.dataset, screened.cases, frontend)
