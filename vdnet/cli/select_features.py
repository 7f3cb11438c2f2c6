"""vdnet select-features."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from vdnet.cli import options

EXAMPLE = "vdnet select-features my-data/ --out features/"


def command(
    out: Annotated[Path, Option(metavar="DIR", help="The folder for tables and figures.")],
    data: options.Data = None,
    config: options.ConfigName = "default",
    folds: options.Folds = None,
    repeats: options.Repeats = None,
    seed: options.Seed = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    offset_s: options.Offset = None,
    **reading: Any,
) -> None:
    """Eliminate the forest's features one by one, inside each training fold."""
    from vdnet.harness.config import parse_assignments
    from vdnet.harness.select_features import select_features

    selection = select_features(
        data,
        out=out,
        overwrite=overwrite,
        config=config,
        settings=parse_assignments(assignments),
        folds=folds,
        repeats=repeats,
        seed=seed,
        jobs=jobs,
        recursive=recursive,
        offset_s=offset_s,
        **reading,
    )
    print(selection)
    print(f"Tables and figures: {out}")
