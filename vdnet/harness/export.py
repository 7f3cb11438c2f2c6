"""`vdnet export`: one of a run's models, fitted again on every patient."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from vdnet.errors import VdnetError, warn
from vdnet.harness import run_folder
from vdnet.harness.building import build, imports_code
from vdnet.harness.config import Config, read_yaml
from vdnet.harness.model_code import Dependencies, ModelCode, model_code
from vdnet.harness.result import Result
from vdnet.harness.study import Data, DataRef, StrPath, Study
from vdnet.harness.summary import Summary, grid_winners
from vdnet.harness.train import TrainedDetector, checked_classifier, fit_detector
from vdnet.models.networks import Device
from vdnet.models.protocol import Learner
from vdnet.models.user_code import add_import_folders, reimport_edited
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import without_paths
from vdnet.settings import unknown_name_message
from vdnet.words import join_first_few

_RULES = ("lowpass", "emd")


@dataclass(frozen=True)
class FinishedRun:
    """What `export` needs of a benchmark.

    `source` is None if its data was in the memory of another process.
    """

    run: run_folder.Run
    summary: Summary
    code: dict[str, Dependencies]
    source: DataRef | None
    folder: Path | None


_runs: WeakKeyDictionary[Result, FinishedRun] = WeakKeyDictionary()
_latest: deque[FinishedRun] = deque(maxlen=3)
"""The last runs whose folder cannot hold their cases or objects, for a caller who has only that."""


def keep_for_export(result: Result, finished: FinishedRun) -> None:
    """Keep what exporting needs, for as long as the result lives."""
    _runs[result] = finished
    has_objects = any(map(imports_code, finished.run.config.models.values()))
    if finished.folder and (finished.run.data["in_memory"] or has_objects):
        _latest.append(finished)


def open_finished(given: Result | StrPath) -> FinishedRun:
    """Open the run that gave a result in this process, or the one in a run folder."""
    if not isinstance(given, str | PathLike):
        if not isinstance(given, Result) or given not in _runs:
            raise VdnetError("Give export the result of vdnet.benchmark, or its run folder.")
        return _runs[given]
    folder = Path(given)
    run = run_folder.read_run(folder)
    source: DataRef | None = DataRef.from_record(run.data)
    known = (*_latest, *_runs.values())
    for each in known:  # Placeholders that are equal as text stand for equal objects.
        if read_yaml(each.run.config.to_yaml())["models"] == run.config.models:
            run.config.models.update(each.run.config.models)
    if run.data.get("in_memory"):
        source = next((each.source for each in known if each.run.data == run.data), None)
    return FinishedRun(
        run, run_folder.read_summary(folder), run_folder.read_code(folder), source, folder
    )


def _best_exportable(summary: Summary, config: Config) -> str:
    """Find the best fairly scored model that can be exported, importing no worse one."""
    for name, row in summary["models"].items():
        if row.get("saw_the_data"):
            continue
        try:
            model = build(name, config.models[name])
        except VdnetError as error:
            warn(f"{error} It is passed over.")
            continue
        if isinstance(model, Learner) and model.exportable:
            return name
    raise VdnetError(
        "This run has no fairly scored model that can be exported. Add forest or cnn, or name one "
        "with --model."
    )


def _explain_choice(summary: Summary, config: Config, name: str, asked: bool) -> str:
    """Say why this model was exported, and which others did better or as well."""
    f1 = {name: row["f1"] for name, row in summary["models"].items() if not row.get("saw_the_data")}
    why = "has the highest cross-validated F1 of the exportable models"
    if asked:
        why = "was asked for"
    simulated = " (simulated)" if summary["simulated"] else ""
    sentences = [f"{name} {why}: F1 {f1[name]:.4f}{simulated}."]
    for other in f1:
        if f1[other] > f1[name]:
            rule = config.models[other].get("model") in _RULES
            kind = "The rule-based baseline" if rule else "The model"
            sentences.append(f"{kind} {other} scored higher: F1 {f1[other]:.4f}.")
    if name == summary["best"] and summary["level_with_best"]:
        sentences.append(f"The run cannot tell it from {', '.join(summary['level_with_best'])}.")
    return " ".join(sentences)


def _why_unverified(then: Dependencies | None, now: Dependencies) -> str | None:
    """Say why the run's score may not describe a fit by the present code, if it may not."""
    if then is None:
        return "the run does not record its code"
    if changed := then.changed_libraries():
        return f"it was measured with other versions of {join_first_few(changed)}"
    why = then.incomplete_because or now.incomplete_because
    return f"the model's code is not wholly known: {why}" if why else None


def _score_for_card(
    finished: FinishedRun, name: str, code: ModelCode, asked: bool
) -> dict[str, Any]:
    """Return the card's `cross_validation`. Warn if changed code puts the score in question."""
    summary, config, then = finished.summary, finished.run.config, finished.code.get(name)
    if then and (changed := code.changed_since(then)):
        warn(
            f"The code of '{name}' has changed since the run ({join_first_few(changed)}), so the "
            "run's score is left off the card. Benchmark it again to get one."
        )
        return {"choice": without_paths(f"{name} has no score: its code changed after the run.")}
    if summary["models"][name].get("saw_the_data"):
        choice = f"{name} has no score: its starting weights had seen the run's patients."
        return {"choice": without_paths(choice)}
    reason = _explain_choice(summary, config, name, asked)
    scores: Mapping[str, Any] = summary["models"][name]
    card = {key: round(scores[key], 4) for key in ("se", "ppv", "f1")}
    card |= {"folds": summary["folds"], "repeats": summary["repeats"]}
    if variants := grid_winners(summary).get(name):
        card["optimistic"] = f"The best of {variants} variants, picked on the folds that scored it."
        reason += f" As the best of {variants} variants of a grid, its score is optimistic."
    if why := _why_unverified(then, code.known):
        card["unverified"] = without_paths(f"This score may not describe this file: {why}.")
        reason += " That score is unverified."
        warn(
            f"The run's score may not describe this file, since {why}. The card marks it as "
            "unverified."
        )
    if code.lacks_depends_on:
        reason += " It has no depends_on, so any files that it reads may have changed since."
    return card | {"choice": without_paths(reason)}


def _data_source(finished: FinishedRun, data: Data | None) -> DataRef:
    """Return the run's data, or `data` in its place."""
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

    Returns:
        The detector. Its model card has the run's score, unless the model's code has changed since
        the run, or its starting weights were trained on the run's patients.
    """
    finished = open_finished(run)
    known, config = list(finished.summary["models"]), finished.run.config
    if model is not None and model not in known:
        raise VdnetError(
            f"This run has no result for that: {unknown_name_message('model', model, known)}"
        )
    if any(map(imports_code, config.models.values())):
        # A project that has moved, or an older run, most likely has its classes above the run.
        above = finished.folder.resolve().parents[:2] if finished.folder else ()
        add_import_folders([*finished.run.class_folders, *map(str, (Path.cwd(), *above))])
        reimport_edited()
    name = model or _best_exportable(finished.summary, config)
    device = Config.parse({"device": device or config.device}, "export").device
    config = config.model_copy(update={"models": {name: config.models[name]}, "device": device})
    code = model_code(name, config.models[name])
    checked_classifier(name, config, saving=out is not None)
    study = Study(config, _data_source(finished, data))
    inputs = [*study.files(), *code.inputs(), *run_folder.written_files(finished.folder)]
    with claim_file(out or None, overwrite, inputs):
        screened = study.prepare(jobs, progress)
        if screened.digest != finished.run.data["digest"]:
            raise VdnetError(
                "The data has changed since the run, so its scores no longer describe it. "
                "Benchmark it again, or use `vdnet train`."
            )
        score = _score_for_card(finished, name, code, asked=bool(model))
        detector = fit_detector(name, config, study.dataset, screened.cases, score, inputs)
        if out:
            detector.save(out, overwrite=overwrite)
    return detector
