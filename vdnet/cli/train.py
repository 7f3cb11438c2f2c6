"""vdnet train."""

from typing import Annotated

from typer import Option

from vdnet.cli import options


def command(
    out: options.ModelOut,
    data: options.Data = None,
    model: Annotated[str, Option(metavar="NAME", help="The model to train.")] = "cnn",
    config: options.ConfigName = "default",
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    fs: options.Fs = None,
    channel: options.Channel = None,
    co2_channel: options.Co2Channel = None,
    invert: options.Invert = False,
) -> None:
    """Train one model on all the data, and write it as a detector file."""
    from vdnet.evaluation.config import parse_assignments
    from vdnet.workflows.train import train

    detector = train(
        data,
        model=model,
        out=out,
        overwrite=overwrite,
        config=config,
        settings=parse_assignments(assignments),
        seed=seed,
        jobs=jobs,
        fs=fs,
        channel=channel,
        co2_channel=co2_channel,
        invert=invert,
    )
    seen = detector.provenance["data"]
    print(f"Wrote {out}: {model}, trained on {seen['patients']} patients ({seen['description']}).")
