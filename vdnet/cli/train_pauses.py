"""vdnet train-pauses: the detector of compressions and their pauses."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.errors import VdnetError
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import write_json

EXAMPLE = "vdnet train-pauses my-data/ --out pauses.onnx"


def command(
    data: Annotated[
        Path | None,
        Argument(
            metavar="DATA",
            help="A manifest with a `compressions` column. Default: a simulated cohort.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE.onnx", help="Train a model, and write it here.")
    ] = None,
    score: Annotated[
        str | None,
        Option(metavar="FILE.onnx|shipped|emd", help="Score this detector, and train nothing."),
    ] = None,
    json_file: Annotated[
        Path | None, Option("--json", metavar="FILE.json", help="Write the scores here as well.")
    ] = None,
    features: Annotated[
        str, Option(metavar="all|paper", help="`paper` is the pause paper's 18 features alone.")
    ] = "all",
    folds: Annotated[int, Option(metavar="N", min=2, help="Patient-wise folds.")] = 10,
    keep_features: Annotated[
        int, Option(metavar="N", min=1, help="Eliminate features until this many are left.")
    ] = 18,
    patients: Annotated[
        int, Option(metavar="N", min=1, help="The size of the simulated cohort.")
    ] = 200,
    seed: Annotated[int, Option(metavar="N", min=0, help="Seed of every random choice.")] = 0,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    **reading: Any,
) -> None:
    """Cross-validate and write a pause detector for `review`, or score one on your labels."""
    if (out is None) == (score is None):
        raise VdnetError(
            "Give either --out FILE.onnx to train a model, or --score FILE.onnx|shipped|emd."
        )
    if out is not None and json_file is not None and out.resolve() == json_file.resolve():
        raise VdnetError(f"--out and --json both name {out}. Give each a file.")

    from vdnet.data.datasets.opening import open_dataset
    from vdnet.data.io.reader import Reading
    from vdnet.harness.study import DataRef
    from vdnet.tools.pause_training.patients import pause_cohort
    from vdnet.tools.pause_training.scores import describe_scores
    from vdnet.tools.pause_training.train import score_pauses, train_pauses

    dataset = open_dataset(data, Reading(**reading)) if data else pause_cohort(patients, seed)
    name = str(data or "The simulated cohort")
    inputs = [score, *DataRef(data).files(dataset)]
    with claim_file(out, overwrite, inputs), claim_file(json_file, overwrite, inputs):
        if out is None:
            scores = score_pauses(dataset, name, str(score), jobs)
        else:
            scores = train_pauses(
                dataset,
                name,
                out,
                features=features,
                folds=folds,
                keep_features=keep_features,
                seed=seed,
                jobs=jobs,
            )
        print(describe_scores(scores))
        if json_file is not None:
            write_json(json_file, scores)
    if out is not None:
        print(f"Wrote {out}. Use it with `vdnet review --pause-model`.")
