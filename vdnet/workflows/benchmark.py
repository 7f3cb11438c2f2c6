"""`vdnet benchmark`."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

from vdnet.errors import VdnetError, warn
from vdnet.evaluation import prepare, run_folder
from vdnet.evaluation.code.fingerprint import Code, code_of, differing
from vdnet.evaluation.config import Config, class_folders, config_files, load_config
from vdnet.evaluation.entries import Selection
from vdnet.evaluation.harness import (
    Outcome,
    cross_validate,
    fingerprints,
    make_splits,
    smaller_splits,
    whole_split,
)
from vdnet.evaluation.screening import Screened, cautions, check_apart, foreknowledge, listed
from vdnet.evaluation.shelf import Shelf
from vdnet.evaluation.summary import Summary, summarise
from vdnet.evaluation.tables import Tables, external_f1, tabulate
from vdnet.io.reader import Reading
from vdnet.models.registry import is_users
from vdnet.report.tracking import MODES, Tracker
from vdnet.settings import unknown
from vdnet.storage import Busy, claim_folder
from vdnet.workers import connect
from vdnet.workflows.result import Result, publish
from vdnet.workflows.study import DataRef, Study, Where, needs_of

RUNS = Path("runs")


def _config_inputs(config: Where) -> list[Path]:
    """The config's files. A run's own copy is not the user's work, and may be written again."""
    return [
        path
        for path in config_files(config)
        if path.name != "config.yaml" or not path.with_name("run.json").is_file()
    ]


@contextmanager
def _numbered_folder(name: str, run: run_folder.Run, inputs: list[Path]) -> Iterator[Path]:
    """The first folder under `runs/` that is free for this run, and that no other is writing."""
    with ExitStack() as held:
        for folder in run_folder.free_folders(RUNS, name, run):
            try:
                held.enter_context(claim_folder(folder, True, inputs, run_folder.WRITES))
            except Busy:
                continue
            yield folder
            return


@contextmanager
def _resumable(folder: Path | None, overwrite: bool, code: dict[str, Code]) -> Iterator[None]:
    """Add to a Ctrl-C how to go on."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if folder and not all(own.doubt for own in code.values()):
            stop.add_note(
                f"The finished folds are saved in {folder}. To resume, repeat the command"
                f"{' without --overwrite' * overwrite}."
            )
        raise


def _announce_edits(folder: Path, code: dict[str, Code]) -> None:
    for name, before in run_folder.read_code(folder).items():
        if name in code and (
            changes := differing(
                before.sources | before.libraries, code[name].sources | code[name].libraries
            )
        ):
            print(f"The code of '{name}' has changed: {listed(changes)}.", file=sys.stderr)


@contextmanager
def _shelf(folders: list[Path], config: Config, code: dict[str, Code]) -> Iterator[Shelf]:
    """Reads what these run folders hold. What is new waits until the run's own is settled."""
    own = code_of([prepare.__name__])
    rules = {n: code[n].digest(entry) for n, entry in config.models.items() if not code[n].doubt}
    with TemporaryDirectory(prefix="vdnet-") as scratch:
        places = [folder / run_folder.SHELF for folder in folders]
        yield Shelf() if own.doubt else Shelf(places, Path(scratch), own.digest(), rules)


def _foreknowledge(code: dict[str, Code], data: Screened) -> dict[str, Any]:
    return foreknowledge({n: own.start.provenance for n, own in code.items() if own.start}, data)


def _score(
    outcome: Outcome, config: Config, data: Screened, *, external: bool
) -> tuple[Tables, Summary]:
    """The results of the folds, or of the one fit that is tested on the external data."""
    if not outcome.fits:
        name, failure = next(iter(outcome.failures.items()))
        raise VdnetError(f"Every model failed; '{name}': {failure.message}") from failure.error()
    fits = {
        name: {split: fit for split, fit in own.items() if (split.test is None) == external}
        for name, own in outcome.fits.items()
    }
    tables = tabulate(data.cases, fits)
    others = external_f1(data.cases, outcome.fits) if external else None
    known = _foreknowledge({name: outcome.code[name] for name in fits}, data)
    summary = summarise(tables, data.data, config.baseline, config.seed, others, known["seen_by"])
    return tables, summary | data.findings() | known


def _results(
    folder: Path | None, study: Study, outcome: Outcome, own: Screened, other: Screened | None
) -> Result:
    config = study.config
    tables, summary = _score(outcome, config, own, external=False)
    summary |= {"folds": config.folds, "repeats": config.repeats, "reused_folds": outcome.reused}
    summary["failed"] = {name: failure.message for name, failure in outcome.failures.items()}
    if folder:
        run_folder.write_code(folder, outcome.code)
    if other:
        held, summary["external"] = _score(outcome, config, other, external=True)
        if folder:
            run_folder.write_results(folder / run_folder.EXTERNAL, held, summary["external"])
    frontend = needs_of(config).frontend
    return publish(folder, tables, summary, config, study.dataset, own.cases, frontend)


def benchmark(
    data: Where | None = None,
    *,
    models: Selection | None = None,
    config: Where = "default",
    settings: Mapping[str, Any] | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    patients: Sequence[int] | None = None,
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
    recursive: bool = False,
) -> Result:
    """Compare models by patient-wise cross-validation on `data`, or on a simulated cohort.

    `out` is the run folder; True picks one under `runs/`, and None writes nothing. `settings`
    changes the config by dotted keys, as in `{"models.cnn.epochs": 20}`. Saved folds are
    reused if their data, settings and code are unchanged, unless `overwrite` is given.

    `models` holds names, classes and estimators, in a list or under names of your choice.
    `patients` also trains each fold on only that many patients, as in `[5, 10, 20]`.
    """
    sizes = [patients] if isinstance(patients, int) else patients
    given = {"folds": folds, "repeats": repeats, "seed": seed, "training_patients": sizes}
    chosen = load_config(config, settings, models, **given)
    if wandb and wandb not in MODES:
        raise VdnetError(unknown("wandb mode", wandb, list(MODES)))
    if wandb and not out:
        raise VdnetError("wandb keeps its files in the run folder: give `out` as well.")
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive)
    study = Study(chosen, source, folded=True)
    other = Study(chosen, replace(source, data=test)) if test else None
    if scheduler:
        connect(scheduler).close()
    code = fingerprints(chosen)
    inputs = [*study.files(), *(other.files() if other else ()), *_config_inputs(config)]
    inputs += [own.start.path for own in code.values() if own.start]
    folder = Path(out) if out and out is not True else None
    with ExitStack() as held:
        held.enter_context(claim_folder(folder, True, inputs, run_folder.WRITES))
        earlier = [folder] if folder else run_folder.numbered_folders(RUNS, source.name)
        shelf = held.enter_context(_shelf(earlier * (not overwrite), chosen, code)) if out else None
        live = chosen.rate_feedback
        own = study.prepare(jobs, progress, live=live, signals=shelf)
        second = None
        if other:
            second = other.prepare(jobs, progress, live=live, training=False, signals=shelf)
        cases, external = own.cases, second.cases if second else []
        check_apart(cases, external)
        for line in cautions(_foreknowledge(code, own), {"patients": own.data["patients"]}):
            warn(line)
        splits = make_splits(cases, chosen)
        splits += smaller_splits(cases, splits, chosen.training_patients)
        splits += [whole_split(cases, chosen)] * bool(other)
        run = run_folder.Run(
            chosen,
            source.record(own.digest),
            other.source.record(second.digest) if other and second else None,
            class_folders(config) if any(map(is_users, chosen.models.values())) else [],
        )
        if out is True:
            folder = held.enter_context(_numbered_folder(source.name, run, inputs))
        if folder:
            run_folder.begin(folder, run, overwrite)
            run_folder.write_folds(folder, splits)
            _announce_edits(folder, code)
            if shelf and shelf.code and not any(known.edited() for known in code.values()):
                shelf.move_to(folder / run_folder.SHELF)
        tracker = held.enter_context(Tracker(wandb, folder, chosen, own))
        held.enter_context(_resumable(folder, overwrite, code))
        outcome = cross_validate(
            cases,
            external,
            splits,
            chosen,
            code=code,
            cache=folder / run_folder.CACHE if folder else None,
            jobs=jobs,
            scheduler=scheduler,
            progress=progress,
            finished=tracker.log_fold,
        )
        result = _results(folder, study, outcome, own, second)
        tracker.log_results(result.summary, result._tables.curves)
    return result
