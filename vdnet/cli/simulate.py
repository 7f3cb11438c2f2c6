"""vdnet simulate."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from vdnet.cli import options


def command(
    out: Annotated[Path, Option(metavar="DIR", help="The dataset folder to write.")],
    patients: Annotated[
        int | None, Option(min=1, help="Number of patients. Default: 40, or all of --onto.")
    ] = None,
    cohort: Annotated[
        Literal["mixed", "paper"],
        Option(help="Every kind of CPR, or the piston cohort of the 2020 paper."),
    ] = "mixed",
    onto: Annotated[
        Path | None,
        Option(metavar="DATA", help="Add compressions and motion to these real recordings."),
    ] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    fs: options.Fs = None,
    channel: options.Channel = None,
    co2_channel: options.Co2Channel = None,
    invert: options.Invert = False,
) -> None:
    """Write a simulated dataset with known breaths and compressions."""
    from vdnet.io.cohort import Reading
    from vdnet.workflows.data import DataRef
    from vdnet.workflows.simulate import write_simulation

    real = DataRef(onto, Reading(fs, channel, co2_channel, invert))
    people, recordings = write_simulation(out, patients, cohort, real, seed or 0, overwrite)
    print(f"Wrote {recordings} simulated recordings of {people} patients to {out}.")
