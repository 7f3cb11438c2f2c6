"""vdnet rate, and the streaming that `vdnet detect --live` shares with it."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from vdnet.cli import options
from vdnet.errors import warn
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import csv_text, write_csv, write_text

if TYPE_CHECKING:
    from vdnet.detector.detector import Detector
    from vdnet.detector.rates import RateReading
    from vdnet.recording import Recording

EXAMPLE = "vdnet rate case.json --out rates.csv"
STANDARD_INPUT = Path("-")
_DECIMALS = {
    "time_s": 3,
    "rate_per_min": 2,
    "quality": 3,
    "since_breath_s": 2,
    "median_rate_per_min": 2,
}
"""The columns, which are the fields of `RateReading`."""


def command(
    file: Annotated[Path, Argument(metavar="FILE|-", help="A recording, or - for standard input.")],
    model: options.DetectorFile = None,
    out: options.CsvOut = None,
    every_s: Annotated[
        float, Option("--every", metavar="S", help="Seconds between readings.")
    ] = 15.0,
    overwrite: options.Overwrite = False,
    **reading: Any,
) -> None:
    """Give the past minute's ventilation rate every 15 s, from past samples only.

    An empty cell means that the signal cannot tell; a rate of 0 means no breaths.
    """
    from vdnet.data.io import read
    from vdnet.detector.detector import load_detector
    from vdnet.detector.live import RateMonitor
    from vdnet.detector.rates import checked_step
    from vdnet.frontend.polarity import warn_if_inverted

    make_monitor = partial(RateMonitor, every_s=checked_step(every_s))
    with claim_file(out, overwrite, [file, model]):
        detector = load_detector(model)
        chunks: Iterable[Recording]
        if file == STANDARD_INPUT:
            chunks = standard_input(reading)
        else:
            chunks = [read(file, **reading)]
            warn_if_inverted(*chunks)
        write_as_they_come(out, list(_DECIMALS), _rows(monitored(make_monitor, detector, chunks)))


def _rows(readings: Iterable["RateReading"]) -> Iterator[list[float | None]]:
    reading = None
    for reading in readings:
        cells = zip(astuple(reading), _DECIMALS.values(), strict=True)
        yield [None if value is None else round(value, decimals) for value, decimals in cells]
    if reading is None:
        warn("The signal is shorter than the one minute that a rate needs.")


def standard_input(reading: dict[str, Any]) -> Iterator["Recording"]:
    """Yield the impedance of the table on standard input, in pieces as it arrives."""
    from vdnet.data.io.tables.stream import read_stream

    wanted = {name: reading[name] for name in ("fs", "channel", "invert")}
    return read_stream(sys.stdin.buffer, **wanted)


def monitored(
    make_monitor: Callable[..., Any], detector: "Detector", chunks: Iterable["Recording"]
) -> Iterator[Any]:
    """Yield what a monitor reports, as soon as the samples for it have arrived."""
    monitor = None
    for chunk in chunks:
        if monitor is None:
            monitor = make_monitor(chunk.fs, detector, start_s=chunk.start_s, unit=chunk.unit)
        yield from monitor.push(chunk.impedance)


def write_as_they_come(
    out: Path | None, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Print each row at once, or write them all to `out` when they end."""
    if out is None:
        write_text(None, csv_text([header]))
        for row in rows:
            write_text(None, csv_text([row]))
        return
    arrived = []
    try:
        for row in rows:
            arrived.append(row)
    except BaseException:  # A stream cannot be read again, and Ctrl-C is how many end.
        if arrived:
            write_csv(out, header, arrived)
        raise
    write_csv(out, header, arrived)
