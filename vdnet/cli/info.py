"""vdnet info: what vdnet sees in a recording, a dataset or a detector file."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from vdnet.cli import options
from vdnet.errors import VdnetError, warn, with_user_paths
from vdnet.resources import detector_path
from vdnet.runtime.storage import write_text
from vdnet.words import counted, join_first_few

if TYPE_CHECKING:
    from vdnet.data.io.channels import Channel
    from vdnet.data.io.reader import Reading, SignalFile
    from vdnet.dataset import Agreement, Dataset
    from vdnet.recording import Recording

EXAMPLE = "vdnet info case.csv --fs 250"
_ROUNDING_S = 0.01
_first_few = partial(join_first_few, most=6)


def command(
    path: Annotated[
        Path,
        Argument(
            metavar="FILE|DATA|FILE.onnx",
            help="What to describe. A detector may also be `shipped` or `shipped-unet`.",
        ),
    ],
    offset: options.Offset = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Show a recording's channels, rates, units and gaps, a dataset's patients, or a model card."""
    if detector_path(path).suffix.lower() == ".onnx":
        from vdnet.detector.file import model_card, portability

        write_text(None, f"{model_card(path).rstrip()}\n\n{portability(path)}\n")
        return

    from vdnet.data.datasets.manifest import is_manifest
    from vdnet.data.io.folder import as_folder
    from vdnet.data.io.reader import Reading

    if as_folder(path).is_dir() or is_manifest(path):
        from vdnet.data.datasets.opening import open_dataset

        dataset = open_dataset(path, Reading(**reading), recursive, offset)
        lines: Iterable[str] = [dataset.description, "", *_aligned(list(_dataset_rows(dataset)))]
    else:
        lines = _file_lines(path, Reading(**reading))
    for line in lines:
        write_text(None, "".join(c if c.isprintable() else "?" for c in line).rstrip() + "\n")


def _file_lines(path: Path, how: Reading) -> Iterator[str]:
    """Describe a recording's file: its format, its channels, and the faults of its impedance."""
    from vdnet.data.io.reader import SignalFile

    file = SignalFile.open(path, how.fs)
    yield f"{file.name}: {file.format.title}"
    roles: dict[Channel | None, str] = {}
    for role, choose, wanted in (
        ("CO2", file.co2_channel, how.co2_channel),
        ("impedance", file.impedance_channel, how.channel),
    ):
        try:
            roles[choose(wanted)] = role
        except VdnetError as error:
            if wanted is not None or not file.channels:
                raise
            warn(str(error))
    rows = [(c.name, roles.get(c, ""), *_channel_cells(file, c)) for c in file.channels]
    yield ""
    yield from _aligned([("Channel", "Used as", "Unit", "Samples"), *rows])
    if "impedance" in roles.values():
        yield ""
        recording = file.recording(how.channel, how.co2_channel, how.invert)
        yield from _aligned(list(_signal_rows(recording)))


def _channel_cells(file: SignalFile, channel: Channel) -> tuple[str, str]:
    """Give a channel's unit, and its rate and span or why it cannot be read."""
    import numpy as np

    text = channel.label.unit.text
    unit = text if text in channel.unit else text.lower()
    unit = unit or "unknown"
    try:
        signal = file.load(channel)
    except VdnetError as error:
        return unit, str(error).removeprefix(with_user_paths(f"{file.path}: "))
    if signal is None:
        return unit, "empty"
    end_s = signal.start_s + len(signal.samples) / signal.fs
    lost = np.isnan(signal.samples).mean()
    span = f"{signal.fs:.6g} Hz, {signal.start_s:.1f} to {end_s:.1f} s"
    return unit, f"{span}, {lost:.1%} missing" if lost else span


def _signal_rows(recording: Recording) -> Iterator[tuple[str, str]]:
    from vdnet.frontend.faults import find_faults
    from vdnet.frontend.polarity import looks_inverted
    from vdnet.recording import covered_s

    faults = find_faults(recording)
    whole = (recording.start_s, recording.end_s)
    yield "Duration", f"{recording.duration_s:.1f} s ({recording.duration_s / 60:.1f} min)"
    yield "Unusable", f"{covered_s(faults.unusable_s, *whole):.1f} s"
    for cause, spans in faults.causes.items():
        if len(spans):
            where = _first_few([f"{start_s:.1f}-{end_s:.1f}" for start_s, end_s in spans])
            yield f"  {cause}", f"{covered_s(spans, *whole):.1f} s, at {where}"
    yield "Bridged", f"{faults.bridged} lost samples"
    yield "Clipped", f"{faults.clipped_fraction:.1%} of samples"
    if looks_inverted(recording):
        yield "Polarity", "looks upside down; if breaths go downward, change --invert"


def _dataset_rows(dataset: Dataset) -> Iterator[tuple[str, str]]:
    from vdnet.dataset import scored_span
    from vdnet.recording import covered_s, inside
    from vdnet.runtime.progress import track

    intervals, breaths, minutes, unscored_minutes = 0, 0, 0.0, 0.0
    rates_hz: set[float] = set()
    origins: Counter[str] = Counter()
    left_out: dict[str, list[str]] = defaultdict(list)  # The patients, by reason.
    groups: dict[str, dict[str, set[str]]] = defaultdict(dict)  # The patients, by column and value.
    sources = track(dataset.sources, "Reading recordings", len(dataset.sources))
    for case in (case for source in sources for case in source.load()):
        recording, reference = case.recording, case.reference
        start_s, end_s = scored_span(case)
        peak_s = reference.peak_s[~inside(reference.peak_s, reference.unscored_s)]
        unscored_s = covered_s(reference.unscored_s, start_s, end_s)

        intervals += 1
        breaths += int(((peak_s >= start_s) & (peak_s <= end_s)).sum())
        minutes += (end_s - start_s) / 60
        unscored_minutes += unscored_s / 60
        rates_hz.add(recording.fs)
        if reference.unaligned_because:
            left_out["Clock not set"].append(case.patient)
        elif unscored_s > end_s - start_s - _ROUNDING_S:
            left_out["Not labelled"].append(case.patient)
        else:
            origins[reference.origin or "not recorded"] += 1
        for name, value in case.groups.items():
            groups[name].setdefault(value or "(empty)", set()).add(case.patient)

    yield "Patients", f"{len(dataset.patients):,} ({_first_few(dataset.patients)})"
    yield "Recordings", f"{len(dataset.sources):,}"
    yield "Intervals", f"{intervals:,}"
    yield "Breaths", f"{breaths:,}"
    yield "Duration", f"{minutes:,.1f} min, {unscored_minutes:,.1f} of them with no reference"
    yield "Sampling", _first_few([f"{rate:.6g} Hz" for rate in sorted(rates_hz)])
    if set(origins) - {"not recorded"}:
        yield "References", _first_few([f"{origin} ({n})" for origin, n in origins.items()])
    for reason, names in left_out.items():
        yield reason, f"{len(names)} ({_first_few(names)})"
    if dataset.agreement is not None:
        yield from _agreement_rows(dataset.agreement, origins)
    for name, values in groups.items():
        counts = [f"{value} ({len(patients)})" for value, patients in sorted(values.items())]
        yield f"By {name}", _first_few(counts)
    if dataset.credit:
        yield "Credit", dataset.credit


def _agreement_rows(agreement: Agreement, origins: Iterable[str]) -> Iterator[tuple[str, str]]:
    from vdnet.harness.report.wording import draft_caution

    recordings = counted(agreement.recordings, "recording")
    yield "Agreement", f"F1 {agreement.f1:.3f} between two annotators, on {recordings}"
    if agreement.f1 > 0:
        yield "Timing error", f"{agreement.timing_error_s:.3f} s between their marks, on average"
    if caution := draft_caution(origins):
        yield "", caution
    if agreement.unsettled:
        yield "Unsettled", f"{agreement.unsettled}, not scored until `vdnet label --compare`"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Lay out rows as lines whose columns are aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
