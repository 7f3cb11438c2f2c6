"""`vdnet export`: a run's model refitted on every patient, with a score only if it is earned."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from vdnet.errors import VdnetError, warn
from vdnet.evaluation import run_folder
from vdnet.evaluation.code.fingerprint import Code, differing, import_edits, model_code
from vdnet.evaluation.config import Config
from vdnet.evaluation.screening import listed
from vdnet.evaluation.summary import Summary, grid_winners
from vdnet.models.protocol import Classifier
from vdnet.models.registry import build, is_users, look_in
from vdnet.settings import unknown
from vdnet.storage import claim_file, without_paths
from vdnet.workflows.study import DataRef, Study, Where
from vdnet.workflows.train import TrainedDetector, checked_classifier, fit_detector

_RULES = ("lowpass", "emd")


def _best_exportable(summary: Summary, config: Config) -> str:
    """Only models that could be the answer are imported."""
    for name, own in summary["models"].items():
        if own.get("saw_the_data"):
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
    f1 = {name: own["f1"] for name, own in summary["models"].items() if not own.get("saw_the_data")}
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
    if changed := differing(then.libraries, now.libraries):
        return f"it was measured with other versions of {listed(changed)}"
    doubt = then.doubt or now.doubt
    return f"the model's code is not wholly known: {doubt}" if doubt else None


def _score(
    run: Path, summary: Summary, config: Config, name: str, asked: bool, code: Code
) -> dict[str, Any]:
    """The card's `cross_validation`. The user is told of anything that is marked or left off."""
    then = run_folder.read_code(run).get(name)
    if then and (changed := differing(then.sources, code.sources)):
        warn(
            f"The code of '{name}' has changed since the run ({listed(changed)}), so the run's "
            "score is left off the card. Benchmark it again to get one."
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
    if caution := _caution(then, code):
        card["unverified"] = without_paths(f"This score may not describe this file: {caution}.")
        reason += " That score is unverified."
        warn(
            f"The run's score may not describe this file, since {caution}. The card marks it as "
            "unverified."
        )
    return card | {"choice": without_paths(reason)}


def export(
    run: Where,
    out: Where | None = None,
    *,
    model: str | None = None,
    data: Where | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: bool = True,
) -> TrainedDetector:
    """Refit a run's best exportable model on all its patients. `data` is for a moved dataset."""
    folder = Path(run)
    record = run_folder.read_run(folder)
    summary, config = run_folder.read_summary(folder), record.config
    if model is not None and model not in summary["models"]:
        known = list(summary["models"])
        raise VdnetError(f"This run has no result for that: {unknown('model', model, known)}")
    if any(map(is_users, config.models.values())):
        # A project that has moved, or an older run, most likely has its classes above the run.
        near = [Path.cwd(), *folder.resolve().parents[:2]]
        look_in([*record.class_folders, *map(str, near)])
    name = model or _best_exportable(summary, config)
    import_edits(name, config.models[name])
    checked_classifier(name, config, saving=out is not None)
    code = model_code(name, config.models[name])
    source = DataRef.from_record(record.data)
    source = replace(source, data=data) if data else source
    if source.path and not Path(source.path).exists():
        raise VdnetError(f"The run's data is not at {source.path}. Give its place with --data.")
    study = Study(config.model_copy(update={"models": {name: config.models[name]}}), source)
    results = (path for pattern in run_folder.WRITES for path in folder.glob(pattern))
    inputs = [*study.files(), *results, *code.paths().values()]
    with claim_file(out or None, overwrite, inputs):
        screened = study.prepare(jobs, progress)
        if screened.digest != record.data["digest"]:
            raise VdnetError(
                f"The data has changed since the run in {run}, so its scores no longer describe "
                "it. Benchmark it again, or use `vdnet train`."
            )
        score = _score(folder, summary, config, name, bool(model), code)
        detector = fit_detector(name, config, study.dataset, screened.cases, score, inputs)
        if out:
            detector.save(out, overwrite=overwrite)
    return detector
