"""vdnet detect."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.errors import VdnetError
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import write_csv

if TYPE_CHECKING:
    from vdnet.recording import Ventilations
    from vdnet.runtime.workers import Failure

EXAMPLE = "vdnet detect case.json --out breaths.csv --plot breaths.png"
HEADER = ("recording", "start_s", "peak_s", "end_s", "amplitude", "probability")


def command(
    paths: Annotated[list[Path], Argument(metavar="FILE", help="Recordings, or folders.")],
    model: options.DetectorFile = None,
    out: options.CsvOut = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE.png", help="Draw one recording with its candidates.")
    ] = None,
    overwrite: options.Overwrite = False,
    jobs: options.Jobs = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Find the ventilations in recordings, and list them as CSV."""
    from vdnet.data.io.reader import Reading
    from vdnet.detector.detect_files import detect_files, list_files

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
        results = detect_files(list(files), model, Reading(**reading), plot, jobs)
        _write_results(files, results, out)


def _rows(name: str, found: "Ventilations") -> Iterator[tuple[Any, ...]]:
    """Give a row of `HEADER` for each ventilation of one recording."""
    for *times_s, amplitude, probability in zip(*found.columns().values(), strict=True):
        rounded_s = (round(time_s, 3) for time_s in times_s)
        yield name, *rounded_s, float(f"{amplitude:.5g}"), round(probability, 6)


def _write_results(
    files: dict[Path, str],
    results: Iterable[tuple[Path, "Ventilations | Failure"]],
    out: Path | None,
) -> None:
    """Write the CSV of the recordings that succeeded, and raise if any failed."""
    from vdnet.runtime.workers import Failure

    rows: list[tuple[Any, ...]] = []
    failed = 0
    for path, found in results:
        if not isinstance(found, Failure):
            rows += _rows(files[path], found)
        elif len(files) == 1:
            raise found.error()
        else:
            failed += 1
            where = "" if found.expected else f"{path}: "
            print(f"Error: {where}{found.message}", file=sys.stderr)
    if failed < len(files):
        write_csv(out, HEADER, rows)
    if failed:
        raise VdnetError(f"{failed} of {len(files)} recordings failed; the rest are complete.")
