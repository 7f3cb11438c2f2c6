"""vdnet export."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vdnet.cli import options

EXAMPLE = "vdnet export runs/my-run/ --out detector.onnx"


def command(
    run: Annotated[Path, Argument(metavar="RUN_DIR", help="The run folder of a benchmark.")],
    out: options.ModelOut,
    model: Annotated[
        str | None,
        Option(metavar="NAME", help="The model. Default: the best that can be exported."),
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="DATA", help="The run's data, if it has moved.")
    ] = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    device: options.Device = None,
) -> None:
    """Refit a run's best model on all its patients, and write it as a detector file."""
    from vdnet.detector.file import portability
    from vdnet.harness.export import export

    detector = export(
        run, out, model=model, data=data, overwrite=overwrite, jobs=jobs, device=device
    )
    card = detector.provenance
    print(card["cross_validation"]["choice"])
    print(f"Wrote {out}: {card['model']}, refitted on all {card['data']['patients']} patients.")
    print(portability(out))
