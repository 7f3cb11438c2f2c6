"""vdnet info: what vdnet sees in a recording, a dataset or a detector file."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from vdnet.cli import options
from vdnet.errors import VdnetError, warn, with_user_paths
from vdnet.resources import detector_path
from vdnet.storage import write_text
from vdnet.words import counted

if TYPE_CHECKING:
    from vdnet.dataset import Agreement, Dataset
    from vdnet.io.channels import Channel
    from vdnet.io.reader import Reading, SignalFile
    from vdnet.recording import Recording

EXAMPLE = "vdnet info case.csv --fs 250"
_MOST_LISTED = 6
_ROUNDING_S = 0.01


def command(
    path: Annotated[
        Path,
        Argument(
            metavar="FILE|DATA|FILE.onnx",
            help="What to describe. A detector may also be `shipped` or `shipped-unet`.",
            show_default=False,
        ),
    ],
    offset: options.Offset = None,
    recursive: options.Recursive = False,
    **reading: Any,
) -> None:
    """Show a recording's channels, rates, units and gaps, a dataset's patients, or a model card."""
    if detector_path(path).suffix.lower() == ".onnx":
        from vdnet.detector.card import model_card

        write_text(None, model_card(path).rstrip("\n") + "\n")
        return

    from vdnet.datasets.manifest import is_manifest
    from vdnet.io.folder import as_folder
    from vdnet.io.reader import Reading

    if as_folder(path).is_dir() or is_manifest(path):
        from vdnet.datasets.opening import open_dataset

        dataset = open_dataset(path, Reading(**reading), recursive, offset)
        lines = _dataset_lines(dataset)
    else:
        lines = _file_lines(path, Reading(**reading))
    for line in lines:
        write_text(None, "".join(c if c.isprintable() else "?" for c in line).rstrip() + "\n")


def _file_lines(path: Path, how: Reading) -> Iterator[str]:
    from vdnet.io.reader import SignalFile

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
        yield from _aligned(list(_facts(file.recording(how.channel, how.co2_channel, how.invert))))


def _channel_cells(file: SignalFile, channel: Channel) -> tuple[str, str]:
    import numpy as np

    text = channel.label.unit.text
    unit = (text if text in channel.unit else text.lower()) or "unknown"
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


def _facts(recording: Recording) -> Iterator[tuple[str, str]]:
    from vdnet.frontend.faults import find_faults
    from vdnet.frontend.polarity import looks_inverted
    from vdnet.recording import covered_s

    faults = find_faults(recording)
    whole = (recording.start_s, recording.end_s)
    yield "Duration", f"{recording.duration_s:.1f} s ({recording.duration_s / 60:.1f} min)"
    yield "Unusable", f"{covered_s(faults.unusable_s, *whole):.1f} s"
    for cause, spans in faults.causes.items():
        if len(spans):
            where = _some([f"{start_s:.1f}-{end_s:.1f}" for start_s, end_s in spans])
            yield f"  {cause}", f"{covered_s(spans, *whole):.1f} s, at {where}"
    yield "Bridged", f"{faults.bridged} lost samples"
    yield "Clipped", f"{faults.clipped_fraction:.1%} of samples"
    if looks_inverted(recording):
        yield "Polarity", "looks upside down; if breaths go downward, change --invert"


def _dataset_lines(dataset: Dataset) -> Iterator[str]:
    from vdnet.progress import track
    from vdnet.recording import covered_s, inside

    intervals = breaths = 0
    total_s = unscored_s = 0.0
    rates: set[float] = set()
    origins: Counter[str] = Counter()
    left_out: dict[str, list[str]] = defaultdict(list)
    groups: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for source in track(dataset.sources, "Reading recordings", len(dataset.sources)):
        for case in source.load():
            recording, reference = case.recording, case.reference
            start_s = max(recording.start_s, -1e18 if case.start_s is None else case.start_s)
            end_s = min(recording.end_s, 1e18 if case.end_s is None else case.end_s)
            peak_s = reference.peak_s[~inside(reference.peak_s, reference.unscored_s)]
            intervals += 1
            breaths += int(((peak_s >= start_s) & (peak_s <= end_s)).sum())
            total_s += end_s - start_s
            unknown_s = covered_s(reference.unscored_s, start_s, end_s)
            unscored_s += unknown_s
            if reference.unaligned_because:
                left_out["Clock not set"].append(case.patient)
            elif unknown_s > end_s - start_s - _ROUNDING_S:
                left_out["Not labelled"].append(case.patient)
            else:
                origins[reference.origin or "not recorded"] += 1
            rates.add(recording.fs)
            for name, value in case.groups.items():
                groups[name][value or "(empty)"].add(case.patient)
    rows = [
        ("Patients", f"{len(dataset.patients):,} ({_some(dataset.patients)})"),
        ("Recordings", f"{len(dataset.sources):,}"),
        ("Intervals", f"{intervals:,}"),
        ("Breaths", f"{breaths:,}"),
        ("Duration", f"{total_s / 60:,.1f} min, {unscored_s / 60:,.1f} of them with no reference"),
        ("Sampling", _some([f"{rate:.6g} Hz" for rate in sorted(rates)])),
    ]
    if set(origins) - {"not recorded"}:
        rows.append(("References", _some([f"{origin} ({n})" for origin, n in origins.items()])))
    rows += [(why, f"{len(names)} ({_some(names)})") for why, names in left_out.items()]
    if dataset.agreement is not None:
        rows += _agreement_rows(dataset.agreement, origins)
    for name, values in groups.items():
        counts = [f"{value} ({len(patients)})" for value, patients in sorted(values.items())]
        rows.append((f"By {name}", _some(counts)))
    if dataset.credit:
        rows.append(("Credit", dataset.credit))
    yield dataset.description
    yield ""
    yield from _aligned(rows)


def _agreement_rows(agreement: Agreement, origins: Iterable[str]) -> Iterator[tuple[str, str]]:
    from vdnet.report.wording import draft_caution

    recordings = counted(agreement.recordings, "recording")
    yield "Agreement", f"F1 {agreement.f1:.3f} between two annotators, on {recordings}"
    if agreement.f1 > 0:
        yield "Timing error", f"{agreement.timing_error_s:.3f} s between their marks, on average"
    if caution := draft_caution(origins):
        yield "", caution
    if agreement.unsettled:
        yield "Unsettled", f"{agreement.unsettled}, not scored until `vdnet label --compare`"


def _some(items: Sequence[str]) -> str:
    """The first few items, and how many more there are."""
    more = len(items) - _MOST_LISTED
    listed = ", ".join(items[:_MOST_LISTED])
    return f"{listed} and {more} more" if more > 0 else listed


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Rows as lines whose columns are aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))
