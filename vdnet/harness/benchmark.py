"""`vdnet benchmark`: open, prepare, split, fit, summarise, write."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError, warn
from vdnet.harness import run_folder
from vdnet.harness.building import imports_code
from vdnet.harness.cases.screening import ScreenedData, check_apart, data_warnings, prior_exposure
from vdnet.harness.cases.signal_cache import SignalCache
from vdnet.harness.config import Config, class_folders, load_config
from vdnet.harness.cross_validation import CrossValidation, cross_validate, plan_models
from vdnet.harness.entries import Selection
from vdnet.harness.export import FinishedRun, keep_for_export
from vdnet.harness.folds import external_split, make_splits, smaller_splits
from vdnet.harness.model_code import ModelPlan
from vdnet.harness.report.tracking import MODES, Tracker
from vdnet.harness.result import Result, write_with_report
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
    if wandb and wandb not in MODES:
        raise VdnetError(unknown_name_message("wandb mode", wandb, list(MODES)))
    if wandb and not out:
        raise VdnetError("wandb keeps its files in the run folder: give `out` as well.")
    studies = [Study(resolved, source, check_folds=True)]
    if test is not None:
        studies.append(Study(resolved, source.with_data(test)))
    if scheduler:
        connect(scheduler).close()
    plans = plan_models(resolved, scheduler)

    with run_folder.RunOutput(out, overwrite) as output:
        output.open(studies, config, plans)
        main, external = _prepare(studies, plans, output.signals, jobs, progress)
        splits = make_splits(main.cases, resolved)
        splits += smaller_splits(main.cases, splits, resolved.training_patients)
        if external:
            splits.append(external_split(main.cases, resolved))
        run = run_folder.Run(
            resolved,
            source.record(main.digest),
            studies[1].source.record(external.digest) if external else None,
            class_folders(config) if any(map(imports_code, resolved.models.values())) else [],
        )
        output.begin(run, splits)
        with Tracker(wandb, output.folder, resolved, main) as tracker:
            fitted = cross_validate(
                main.cases,
                external.cases if external else [],
                splits,
                resolved,
                plans=plans,
                cache=output.folder / run_folder.CACHE if output.folder else None,
                jobs=jobs,
                scheduler=scheduler,
                progress=progress,
                on_fold=tracker.log_fold,
                on_point=tracker.on_point,
            )
            result = _report(studies[0], plans, fitted, main, external, output.folder)
            tracker.log_results(result.summary, result._tables.curves)

    keep_for_export(result, FinishedRun(run, result.summary, fitted.code, source, output.folder))
    return result


def _prepare(
    studies: list[Study],
    plans: Mapping[str, ModelPlan],
    signals: SignalCache,
    jobs: int | None,
    progress: bool,
) -> tuple[ScreenedData, ScreenedData | None]:
    """Prepare the data and any external data. Warn of recordings that a model was trained on."""
    live = studies[0].config.rate_feedback
    main = studies[0].prepare(jobs, progress, live=live, phases=True, signals=signals)
    external = None
    for study in studies[1:]:
        external = study.prepare(
            jobs, progress, live=live, phases=True, signals=signals, training=False
        )
        check_apart(main.cases, external.cases)
    exposure = _prior_exposure(plans.values(), main)
    for line in data_warnings(exposure, {"patients": main.data["patients"]}):
        warn(line)
    return main, external


def _prior_exposure(plans: Iterable[ModelPlan], data: ScreenedData) -> dict[str, Any]:
    provenances = {plan.name: plan.code.start.provenance for plan in plans if plan.code.start}
    return prior_exposure(provenances, data)


def _report(
    study: Study,
    plans: Mapping[str, ModelPlan],
    fitted: CrossValidation,
    main: ScreenedData,
    external: ScreenedData | None,
    folder: Path | None,
) -> Result:
    """Score the folds and any external test, and write the results if there is a run folder."""
    if not fitted.fits:
        name, failure = next(iter(fitted.failures.items()))
        raise VdnetError(f"Every model failed; '{name}': {failure.message}") from failure.error()
    config = study.config
    tables, summary = _score(config, plans, fitted, main, external=False)
    summary |= {
        "folds": config.folds,
        "repeats": config.repeats,
        "reused_folds": fitted.reused,
        "failed": {name: failure.message for name, failure in fitted.failures.items()},
    }
    if external:
        external_tables, summary["external"] = _score(
            config, plans, fitted, external, external=True
        )
    if folder:
        run_folder.write_code(folder, fitted.code)
        if external:
            run_folder.write_results(
                folder / run_folder.EXTERNAL, external_tables, summary["external"]
            )
        frontend = requirements_of(config).frontend
        write_with_report(folder, tables, summary, config, study.dataset, main.cases, frontend)
    return Result(summary, folder, tables)


def _score(
    config: Config,
    plans: Mapping[str, ModelPlan],
    fitted: CrossValidation,
    data: ScreenedData,
    *,
    external: bool,
) -> tuple[Tables, Summary]:
    """Score the folds or, with `external`, the one fit that is tested on the external data."""
    fits = {
        name: {split: fit for split, fit in by_split.items() if (split.test is None) == external}
        for name, by_split in fitted.fits.items()
    }
    tables = tabulate(data.cases, fits, config.rate)
    other_fits = external_f1(data.cases, fitted.fits) if external else None
    release_pages()
    exposure = _prior_exposure([plans[name] for name in fits], data)
    details = exposure | {"rate": config.rate}
    return tables, summarise(tables, data, config.baseline, config.seed, details, other_fits)
