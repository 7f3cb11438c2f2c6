"""`vdnet export`: a run's model refitted on every patient, with a score only if it is earned."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from vdnet.errors import VdnetError, warn
from vdnet.harness.config import Config
from vdnet.harness.dependencies.imported import observing
from vdnet.harness.dependencies.model_code import Code, ModelCode, model_code
from vdnet.harness.results.summary import Summary, grid_winners
from vdnet.harness.store import run_folder
from vdnet.models.devices import Device
from vdnet.models.importing import add_import_folders
from vdnet.models.protocol import Classifier
from vdnet.models.registry import build, is_user_code
from vdnet.settings import unknown_name_message
from vdnet.storage import claim_file, without_paths
from vdnet.words import join_first_few
from vdnet.workflows.finished import FinishedRun, open_finished
from vdnet.workflows.result import Result
from vdnet.workflows.study import Data, DataRef, StrPath, Study
from vdnet.workflows.train import TrainedDetector, checked_classifier, fit_detector

_RULES = ("lowpass", "emd")


def _best_exportable(summary: Summary, config: Config) -> str:
    """Only models that could be the answer are imported."""
    for name, row in summary["models"].items():
        if row.get("saw_the_data"):
            continue
        try:
            model = build(name, config.models[name])
        except VdnetError as error:
            warn(f"{error} It is passed over.")
            continue
        if isinstance(model, Classifier) and model.exportable:
            return name
    raise VdnetError(
        "This run has no fairly scored model that can be exported. Add forest or cnn, or name one "
        "with --model."
    )


def _reason(summary: Summary, config: Config, name: str, asked: bool) -> str:
    f1 = {name: row["f1"] for name, row in summary["models"].items() if not row.get("saw_the_data")}
    why = (
        "was asked for" if asked else "has the highest cross-validated F1 of the exportable models"
    )
    words = [f"{name} {why}: F1 {f1[name]:.4f}{' (simulated)' if summary['simulated'] else ''}."]
    for other in f1:
        if f1[other] > f1[name]:
            rule = config.models[other].get("model") in _RULES
            kind = "The rule-based baseline" if rule else "The model"
            words.append(f"{kind} {other} scored higher: F1 {f1[other]:.4f}.")
    if name == summary["best"] and summary["level_with_best"]:
        words.append(f"The run cannot tell it from {', '.join(summary['level_with_best'])}.")
    return " ".join(words)


def _caution(then: Code | None, now: Code) -> str | None:
    """Why the run's score may not describe a fit by the present code."""
    if then is None:
        return "the run does not record its code"
    if changed := then.other_versions():
        return f"it was measured with other versions of {join_first_few(changed)}"
    why = then.incomplete_because or now.incomplete_because
    return f"the model's code is not wholly known: {why}" if why else None


def _score(finished: FinishedRun, name: str, asked: bool, code: ModelCode) -> dict[str, Any]:
    """The card's `cross_validation`. The user is told of anything that is marked or left off."""
    summary, config, then = finished.summary, finished.run.config, finished.code.get(name)
    if then and (changed := [*code.changed_since(then), *then.edited()]):
        warn(
            f"The code of '{name}' has changed since the run ({join_first_few(changed)}), so the "
            "run's score is left off the card. Benchmark it again to get one."
        )
        return {"choice": without_paths(f"{name} has no score: its code changed after the run.")}
    if summary["models"][name].get("saw_the_data"):
        why = f"{name} has no score: its starting weights had seen the run's patients."
        return {"choice": without_paths(why)}
    reason = _reason(summary, config, name, asked)
    card = {key: round(summary["models"][name][key], 4) for key in ("se", "ppv", "f1")}
    card |= {"folds": summary["folds"], "repeats": summary["repeats"]}
    if variants := grid_winners(summary).get(name):
        card["optimistic"] = f"The best of {variants} variants, picked on the folds that scored it."
        reason += f" As the best of {variants} variants of a grid, its score is optimistic."
    if caution := _caution(then, code.known):
        card["unverified"] = without_paths(f"This score may not describe this file: {caution}.")
        reason += " That score is unverified."
        warn(
            f"The run's score may not describe this file, since {caution}. The card marks it as "
            "unverified."
        )
    return card | {"choice": without_paths(reason)}


def _find_classes(finished: FinishedRun) -> None:
    if any(map(is_user_code, finished.run.config.models.values())):
        # A project that has moved, or an older run, most likely has its classes above the run.
        above = finished.folder.resolve().parents[:2] if finished.folder else ()
        add_import_folders([*finished.run.class_folders, *map(str, (Path.cwd(), *above))])


def _source(finished: FinishedRun, data: Data | None) -> DataRef:
    """The run's data, or `data` in its place."""
    if data is not None:
        source = DataRef.from_record(finished.run.data).with_data(data)
    elif finished.source is None:
        raise VdnetError(
            "The run's data was a list of cases in another process, which no run folder keeps. "
            "Give the same list again, as in vdnet.export(run, data=cases)."
        )
    else:
        source = finished.source
    if source.path and not source.path.exists():
        raise VdnetError(f"The run's data is not at {source.path}. Give its place with --data.")
    return source


def export(
    run: Result | StrPath,
    out: StrPath | None = None,
    *,
    model: str | None = None,
    data: Data | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: bool = True,
    device: Device | None = None,
) -> TrainedDetector:
    """Refit a benchmark's best exportable model on all its patients.

    Args:
        run: What `benchmark` returned, or its run folder.
        out: The detector file to write, if any.
        model: The name of another of the run's models.
        data: The run's data, if it has moved or was a list of cases in another process.
        overwrite: Replace what is at `out`.
        jobs: The number of processes that prepare the data. By default, one for each core.
        progress: Show progress bars.
        device: Where a network trains: "auto", "cpu", "cuda" or "mps". By default, as in the run.
    """
    finished = open_finished(run)
    summary, config = finished.summary, finished.run.config
    if model is not None and model not in summary["models"]:
        known = list(summary["models"])
        raise VdnetError(
            f"This run has no result for that: {unknown_name_message('model', model, known)}"
        )
    device = Config.parse({"device": device or config.device}, "export").device
    _find_classes(finished)
    with observing():
        name = model or _best_exportable(summary, config)
    alone = config.model_copy(update={"models": {name: config.models[name]}, "device": device})
    code = model_code(name, config.models[name])
    checked_classifier(name, alone, saving=out is not None)
    study = Study(alone, _source(finished, data))
    inputs = [*study.files(), *code.inputs(), *run_folder.written_files(finished.folder)]
    with claim_file(out or None, overwrite, inputs):
        screened = study.prepare(jobs, progress)
        if screened.digest != finished.run.data["digest"]:
            raise VdnetError(
                "The data has changed since the run, so its scores no longer describe it. "
                "Benchmark it again, or use `vdnet train`."
            )
        score = _score(finished, name, bool(model), code)
        detector = fit_detector(name, alone, study.dataset, screened.cases, score, inputs)
        if out:
            detector.save(out, overwrite=overwrite)
    return detector
