"""vdnet rate."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from vdnet.cli import options
from vdnet.errors import warn
from vdnet.runtime.claims import refuse_overwrite
from vdnet.runtime.storage import csv_text, write_csv, write_text

if TYPE_CHECKING:
    from vdnet.detector.detector import Detector
    from vdnet.recording import Recording

EXAMPLE = "vdnet rate case.json --out rates.csv"
HEADER = ("time_s", "rate_per_min", "quality")


def _rows(chunks: Iterable["Recording"], detector: "Detector") -> Iterator[tuple[Any, ...]]:
    """Give a row of `HEADER` for each reading, as soon as its samples have arrived."""
    from vdnet.detector.live import RateMonitor

    monitor, readings = None, 0
    for chunk in chunks:
        if monitor is None:
            monitor = RateMonitor(chunk.fs, detector, start_s=chunk.start_s, unit=chunk.unit)
        for reading in monitor.push(chunk.impedance):
            readings += 1
            rate = None if reading.rate_per_min is None else round(reading.rate_per_min, 2)
            yield round(reading.time_s, 3), rate, round(reading.quality, 3)
    if not readings:
        warn("The signal is shorter than the one minute that a rate needs.")


def command(
    file: Annotated[Path, Argument(metavar="FILE|-", help="A recording, or - for standard input.")],
    model: options.DetectorFile = None,
    out: options.CsvOut = None,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Give the past minute's ventilation rate every 15 s, from past samples only.

    An empty rate means that the signal cannot tell; 0 means no breaths.
    """
    from vdnet.data.io import read
    from vdnet.data.io.tables.stream import read_stream
    from vdnet.detector.detector import load_detector
    from vdnet.frontend.polarity import warn_if_inverted

    refuse_overwrite(out, overwrite, inputs=[file, model])
    detector = load_detector(model)
    chunks: Iterable[Recording]
    if str(file) == "-":
        del reading["co2_channel"]
        chunks = read_stream(sys.stdin.buffer, **reading)
    else:
        recording = read(file, **reading)
        warn_if_inverted(recording)
        chunks = [recording]
    if out:
        write_csv(out, HEADER, _rows(chunks, detector))
        return
    write_text(None, csv_text([HEADER]))
    for row in _rows(chunks, detector):
        write_text(None, csv_text([row]))
