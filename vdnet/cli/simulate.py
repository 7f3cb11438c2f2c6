"""vdnet simulate."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from vdnet.cli import options
from vdnet.cli.help import PERTURBATION_KINDS
from vdnet.errors import VdnetError, warn

EXAMPLE = "vdnet simulate --out cohort/ --patients 20"


def command(
    out: Annotated[Path, Option(metavar="DIR", help="The dataset folder to write.")],
    patients: Annotated[
        int | None,
        Option(min=1, metavar="N", help="Number of patients. Default: 40, or all of --onto."),
    ] = None,
    cohort: Annotated[
        Literal["mixed", "paper", "varied", "paris"],
        Option(
            metavar="NAME",
            help="mixed: every kind of CPR. paper: the 2020 paper's piston. varied: children, "
            "gasps and shocks. paris: 30:2 and flow logs with their own clock, leaks and volumes.",
        ),
    ] = "mixed",
    onto: Annotated[
        Path | None,
        Option(metavar="DATA", help="Add compressions and motion to these real recordings."),
    ] = None,
    perturb: Annotated[
        list[str] | None,
        Option(
            metavar="KIND[=A,B]",
            help="With --onto, add this instead, at one of these severities for each recording; "
            f"can be repeated. Kinds: {PERTURBATION_KINDS}.",
        ),
    ] = None,
    artefacts: options.Artefacts = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Write a simulated dataset with known breaths and compressions."""
    from vdnet.data.io.reader import Reading
    from vdnet.tools.simulate import write_cohort, write_overlay

    seed = seed or 0
    if onto and cohort != "mixed":
        warn("--cohort has no effect with --onto, whose recordings are the patients.")
    if not onto and (recursive or Reading(**reading) != Reading()):
        warn("--recursive and the reading options have no effect without --onto.")
    if onto:
        people, recordings = write_overlay(
            out, onto, Reading(**reading), recursive, perturb, artefacts, patients, seed, overwrite
        )
    elif perturb or artefacts:
        raise VdnetError("--perturb and --artefacts disturb labelled recordings. Add --onto DATA.")
    else:
        people, recordings = write_cohort(out, cohort, patients, seed, overwrite)
    print(f"Wrote {recordings} simulated recordings of {people} patients to {out}.")
