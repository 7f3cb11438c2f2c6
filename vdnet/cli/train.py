"""vdnet train."""

from typing import Annotated, Any

from typer import Option

from vdnet.cli import options

EXAMPLE = "vdnet train my-data/ --model forest --out detector.onnx"


def command(
    out: options.ModelOut,
    data: options.Data = None,
    model: Annotated[str, Option(metavar="NAME", help="The model to train.")] = "cnn",
    config: options.ConfigName = "default",
    assignments: options.Assignments = None,
    seed: options.Seed = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    device: options.Device = None,
    recursive: options.Recursive = False,
    offset_s: options.Offset = None,
    **reading: Any,
) -> None:
    """Train one model on all the data, and write it as a detector file."""
    from vdnet.harness.config import parse_assignments
    from vdnet.harness.train import train

    detector = train(
        data,
        model=model,
        out=out,
        overwrite=overwrite,
        config=config,
        settings=parse_assignments(assignments),
        seed=seed,
        jobs=jobs,
        device=device,
        recursive=recursive,
        offset_s=offset_s,
        **reading,
    )
    used = detector.provenance["data"]
    print(f"Wrote {out}: {model}, trained on {used['patients']} patients ({used['description']}).")
