"""vdnet stress."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.cli.help import PERTURBATION_KINDS

EXAMPLE = "vdnet stress my-data/ --perturb movement=5,20 --out stress/"


def command(
    data: Annotated[
        Path, Argument(metavar="DATA", help="A manifest, or a folder of labelled recordings.")
    ],
    model: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE.onnx",
            help="A detector file, `shipped-unet` (the default) or `shipped`. Can be repeated.",
        ),
    ] = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Write the page and CSV there.")] = None,
    artefacts: options.Artefacts = None,
    perturb: Annotated[
        list[str] | None,
        Option(
            metavar="KIND[=A,B]",
            help="Only this kind, at these severities; can be repeated. "
            f"Default: all of {PERTURBATION_KINDS}.",
        ),
    ] = None,
    patients: Annotated[
        int | None, Option(metavar="N", min=1, help="Use only the first N patients.")
    ] = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    offset: options.Offset = None,
    **reading: Any,
) -> None:
    """Disturb labelled recordings more and more, and see where detectors fail."""
    from vdnet.tools.stress.stress import stress

    result = stress(
        data,
        model,
        out=out,
        artefacts=artefacts,
        perturb=perturb,
        patients=patients,
        seed=seed or 0,
        overwrite=overwrite,
        jobs=jobs,
        recursive=recursive,
        offset_s=offset,
        **reading,
    )
    print(result)
    if out:
        print(f"\nResults: {out} (open its report.html)")
