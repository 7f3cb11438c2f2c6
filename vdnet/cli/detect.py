"""vdnet detect."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.cli.rate import STANDARD_INPUT, monitored, standard_input, write_as_they_come
from vdnet.errors import VdnetError
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import write_csv

if TYPE_CHECKING:
    from vdnet.recording import Floats
    from vdnet.runtime.workers import Failure

EXAMPLE = "vdnet detect case.json --out breaths.csv --plot breaths.png"
HEADER = ("recording", "start_s", "peak_s", "end_s", "amplitude", "probability")
LIVE_HEADER = ("recording", "peak_s", "reported_s", "probability")


def command(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="FILE", help="Recordings or folders, or with --live, - for standard input."
        ),
    ],
    model: options.DetectorFile = None,
    out: options.CsvOut = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Draw one recording with its candidates.")
    ] = None,
    live: Annotated[
        bool,
        Option("--live", help="Report each breath as a monitor would, from past samples only."),
    ] = False,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Find the ventilations in recordings, and list them as CSV."""
    from vdnet.data.io.reader import Reading
    from vdnet.detector.detect_files import detect_files, list_files
    from vdnet.detector.detector import load_detector
    from vdnet.detector.live import BreathMonitor

    if live and plot:
        raise VdnetError("--plot draws no live breaths. Give either --plot or --live.")
    if STANDARD_INPUT in paths:
        if not live or len(paths) > 1:
            raise VdnetError("Standard input is read alone, and live: vdnet detect - --live.")
        with claim_file(out, overwrite, [model]):
            breaths = monitored(BreathMonitor, load_detector(model), standard_input(reading))
            write_as_they_come(
                out, LIVE_HEADER, (_row(LIVE_HEADER, "stdin", astuple(each)) for each in breaths)
            )
        return
    files = list_files(paths, recursive)
    if plot:
        from vdnet.detector.plot import check_picture_path

        check_picture_path(plot)
        if len(files) > 1:
            raise VdnetError(f"--plot draws one recording, and {len(files)} were given.")
        if out and out.resolve() == plot.resolve():
            raise VdnetError(f"--out and --plot both name {out}. Give each a file.")
    inputs = [*files, model]
    with claim_file(out, overwrite, inputs), claim_file(plot, overwrite, inputs):
        results = detect_files(list(files), model, Reading(**reading), plot, jobs, live)
        _write_results(files, results, out, LIVE_HEADER if live else HEADER)


def _row(header: Sequence[str], name: str, breath: Iterable[float]) -> tuple[Any, ...]:
    """Give a breath's row, with its values rounded."""
    formats = {"amplitude": ".5g", "probability": ".6f"}
    cells = zip(header[1:], breath, strict=True)
    return name, *(float(format(value, formats.get(column, ".3f"))) for column, value in cells)


def _write_results(
    files: dict[Path, str],
    results: Iterable[tuple[Path, "Floats | Failure"]],
    out: Path | None,
    header: Sequence[str],
) -> None:
    """Write the CSV of the recordings that succeeded, and raise if any failed."""
    from vdnet.runtime.workers import Failure

    rows: list[tuple[Any, ...]] = []
    failed = 0
    for path, found in results:
        if not isinstance(found, Failure):
            rows += [_row(header, files[path], breath) for breath in found]
        elif len(files) == 1:
            raise found.error()
        else:
            failed += 1
            where = "" if found.expected else f"{path}: "
            print(f"Error: {where}{found.message}", file=sys.stderr)
    if failed < len(files):
        write_csv(out, header, rows)
    if failed:
        raise VdnetError(f"{failed} of {len(files)} recordings failed; the rest are complete.")
