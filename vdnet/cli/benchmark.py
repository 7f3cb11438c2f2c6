"""vdnet benchmark."""

import sys
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Exit, Option

from vdnet.cli import options
from vdnet.errors import VdnetError

EXAMPLE = "vdnet benchmark my-data/ --models cnn,forest,lowpass"
_NEXT_STEP = """\
These are simulated patients. To compare the models on your own recordings:
  vdnet benchmark my-data/
where my-data/ holds defibrillator exports with CO2, or a dataset.csv with the columns
patient,recording,reference. See docs/your-data.md."""


def _parse_patient_counts(text: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and int(word) for word in words):
        raise VdnetError(f"--patients takes numbers of patients, as in 5,10,20, not '{text}'.")
    return [int(word) for word in words]


def _parse_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def command(
    data: options.Data = None,
    config: options.ConfigName = "default",
    models: Annotated[
        str | None,
        Option(
            metavar="A,B",
            help="Models to compare. `shipped` and `shipped-unet` are the trained detectors that "
            "come with vdnet. Default: all in the config.",
        ),
    ] = None,
    folds: options.Folds = None,
    repeats: options.Repeats = None,
    seed: options.Seed = None,
    patients: Annotated[
        str | None,
        Option(metavar="5,10,20", help="Also train each fold on only this many patients."),
    ] = None,
    assignments: options.Assignments = None,
    test: Annotated[
        Path | None, Option(metavar="DATA", help="A second dataset, for external validation.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The run folder. Default: one under runs/.")
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace what is at --out, and train every fold again.")
    ] = False,
    jobs: options.Jobs = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Train the folds on this Dask cluster.")
    ] = None,
    wandb: Annotated[
        Literal["offline", "online"] | None,
        Option(metavar="offline|online", help="Also log to Weights & Biases."),
    ] = None,
    recursive: options.Recursive = False,
    offset_s: options.Offset = None,
    min_volume_ml: options.MinVolume = None,
    device: options.Device = None,
    **reading: Any,
) -> None:
    """Compare the models on the same patient-wise folds. Repeat the command to resume it."""
    from vdnet.harness.benchmark import benchmark
    from vdnet.harness.config import parse_assignments
    from vdnet.harness.report.terminal import show

    try:
        result = benchmark(
            data,
            models=None if models is None else _parse_names(models),
            config=config,
            settings=parse_assignments(assignments),
            folds=folds,
            repeats=repeats,
            seed=seed,
            patients=None if patients is None else _parse_patient_counts(patients),
            test=test,
            out=out or True,  # True makes a new folder under runs/.
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
            wandb=wandb,
            recursive=recursive,
            offset_s=offset_s,
            min_volume_ml=min_volume_ml,
            device=device,
            **reading,
        )
    except KeyboardInterrupt as stop:  # The benchmark notes on it what has been saved.
        notes = getattr(
            stop, "__notes__", ["Nothing new was saved. Repeat the command to start again."]
        )
        print("\nStopped.", *notes, file=sys.stderr)
        raise
    show(result.summary)
    print(f"\nRun folder: {result.out} (open its report.html)")
    if data is None:
        print(f"\n{_NEXT_STEP}")
    if result.summary["failed"]:
        print(f"Error: {', '.join(result.summary['failed'])} failed.", file=sys.stderr)
        raise Exit(1)
