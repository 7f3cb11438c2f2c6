"""The manifest of a label folder. Recordings join it, and no row that it has is ever changed."""

from __future__ import annotations

import codecs
import csv
import io
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from vdnet.dataset import CREDIT_FILE, ORIGIN_COLUMN
from vdnet.datasets import paris
from vdnet.datasets.agreement import AGREEMENT_FILE
from vdnet.datasets.folders import output_names, relative_paths
from vdnet.datasets.intervals import Interval
from vdnet.datasets.manifest import COLUMNS, is_manifest, read_manifest
from vdnet.datasets.opening import MANIFEST_NAMES, find_manifest
from vdnet.errors import VdnetError, warn
from vdnet.io import find_recordings
from vdnet.io.archives import lasting_path
from vdnet.io.encoding import decode
from vdnet.io.files import plain_name, reading
from vdnet.io.folder import no_recordings
from vdnet.io.identify import locate
from vdnet.io.names import Label
from vdnet.io.reader import Reading
from vdnet.io.table_files import names_manifest
from vdnet.io.tables.cells import decimal_mark
from vdnet.labelling.folder import REFERENCE_SUFFIX, LabelFolder
from vdnet.recording import FLOW_LOG, Recording
from vdnet.references.files import checked_offset
from vdnet.references.text_table import read_table
from vdnet.storage import protect_text, write_bytes, write_csv, write_text

MANIFEST = MANIFEST_NAMES[0]


@dataclass(frozen=True)
class Entry:
    """A recording of a label folder.

    Args:
        name: What its files in the folder are called, less their suffixes.
        rows: Its rows in the folder's manifest, or those that it will get.
        is_new: Whether those rows have yet to be added.
        flow_log_row: A row whose reference may be a flow log that the folder has yet to get.
        credit: Whom to credit for it.
    """

    name: str
    rows: list[Interval]
    is_new: bool
    flow_log_row: Interval | None = None
    credit: str = ""

    @property
    def row(self) -> Interval:
        return self.rows[0]

    def store_flow_log(self, folder: LabelFolder, recording: Recording) -> None:
        """Put its new flow log on the recording's clock, and keep it in `folder`."""
        if self.flow_log_row is None:
            return
        try:
            log = self.flow_log_row.read_reference(recording, self.row.recording)
        except VdnetError as error:
            return warn(f"{error} Until then, the editor goes without it.")
        if log.origin == FLOW_LOG:
            folder.write_flow_log(self.name, log)


def plan_entries(
    source: Path,
    out: Path,
    how: Reading,
    recursive: bool,
    offset: str | None = None,
    flow_log: Path | None = None,
) -> list[Entry]:
    """The recordings that the folder `out` has, and then those of `source` that it lacks.

    Args:
        source: A recording, a folder of them, or a manifest. A manifest's patients, subgroups and
            flow logs are carried over.
        out: The label folder.
        how: How to read the recordings.
        recursive: Whether to search the subfolders of `source`.
        offset: The seconds to add to the flow logs' times, or "auto".
        flow_log: The flow log of `source`, if that is one recording.
    """
    manifest = find_manifest(out) if out.is_dir() else None
    listed = _by_recording(read_manifest(manifest, how, check_references=False) if manifest else [])
    source_rows, credit = _source_dataset(source, manifest, how)
    given = _by_recording(source_rows)
    found = {_identity(path): path for path in _recordings(source, out, recursive)}
    found |= {identity: rows[0].recording for identity, rows in given.items()}
    if not (found or listed):
        raise no_recordings(source, recursive)

    offset_s = checked_offset(offset)

    def new_flow_log(identity: Path, name: str) -> Interval | None:
        if flow_log is not None and identity in found:
            return Interval(name, found[identity], flow_log, how, offset_s=offset_s)
        row = next((row for row in given.get(identity, []) if row.reference), None)
        if row is None:
            return None
        if row.offset_s is None:
            row = replace(row, offset_s=offset_s)
        # A log that was aligned, or could not be, is tried again only with an offset in seconds.
        return row if identity not in listed or isinstance(row.offset_s, float) else None

    entries = [
        Entry(name, rows, False, new_flow_log(identity, name))
        for identity, rows in listed.items()
        if (name := _name_of(rows, out))
    ]
    top = source if source.is_dir() else source.parent
    for identity, name, patient in _name_new_recordings(found, listed, top):
        if LabelFolder(out).has_reference(name):
            warn(
                f"{found[identity]} takes over the labels in {out / name}{REFERENCE_SUFFIX}, which "
                "the manifest does not list. Check that they are this recording's."
            )
        rows = given.get(identity) or [Interval(patient, found[identity], None, how)]
        entries.append(Entry(name, rows, True, new_flow_log(identity, name), credit))
    return entries


def _name_new_recordings(
    found: dict[Path, Path], listed: dict[Path, list[Interval]], top: Path
) -> Iterator[tuple[Path, str, str]]:
    """Each recording that is not listed yet, with the name of its labels and of its patient."""
    place_of = dict(zip(found, relative_paths(list(found.values()), top), strict=True))
    # A file joins the patient of its subfolder, whatever the manifest has come to call that one.
    subfolder_patients = {
        place.parts[0]: listed[identity][0].patient
        for identity, place in place_of.items()
        if identity in listed and len(place.parts) > 1
    }
    taken = {row.reference.name for rows in listed.values() for row in rows if row.reference}
    new = {identity: place for identity, place in place_of.items() if identity not in listed}
    names = _free_names(list(new.values()), taken)
    for (identity, place), name in zip(new.items(), names, strict=True):
        if len(place.parts) > 1:
            patient = subfolder_patients.get(place.parts[0], place.parts[0])
        else:
            stem = plain_name(Path(place)).stem
            patient = name if stem + REFERENCE_SUFFIX in taken else stem
        yield identity, name, patient


def _identity(path: Path) -> Path:
    """One path for all the ways to name a recording, also inside an archive."""
    return lasting_path(locate(path)).resolve()


def _by_recording(rows: Sequence[Interval]) -> dict[Path, list[Interval]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[_identity(row.recording)].append(row)
    return dict(grouped)


def _source_dataset(source: Path, ours: Path | None, how: Reading) -> tuple[list[Interval], str]:
    """The rows and the credit that come with the recordings, unless their manifest is `ours`."""
    manifest = source if is_manifest(source) else None
    if source.is_dir():
        manifest = find_manifest(source)
    if manifest is not None and not (ours and manifest.samefile(ours)):
        credit_path = manifest.parent / CREDIT_FILE
        credit = credit_path.read_text("utf-8", "replace") if credit_path.is_file() else ""
        return read_manifest(manifest, how, check_references=False), credit
    if manifest is None and source.is_dir() and (rows := paris.paris_intervals(source, how)):
        dataset = paris.described(rows)
        groups = {ORIGIN_COLUMN: dataset.description} if dataset.simulated else {}
        return [replace(row, groups=groups) for row in rows], dataset.credit
    return [], ""


def _recordings(source: Path, out: Path, recursive: bool) -> list[Path]:
    if not source.is_dir():
        return [] if is_manifest(source) else [source]
    agreement = (out / AGREEMENT_FILE).resolve()
    return [path for path in find_recordings(source, recursive) if path.resolve() != agreement]


def _name_of(rows: Sequence[Interval], out: Path) -> str | None:
    """The name of a listed recording's labels, if its reference is one that may be written."""
    references = {row.reference and row.reference.resolve() for row in rows}
    path = references.pop()
    in_folder = path is not None and path.parent == out.resolve()
    if path and in_folder and path.name.endswith(REFERENCE_SUFFIX) and not references:
        return path.name.removesuffix(REFERENCE_SUFFIX)
    warn(
        f"{rows[0].recording.name} is left as it is, since its reference is not one file "
        f"{out / 'NAME'}{REFERENCE_SUFFIX}. To label it, choose another --out."
    )
    return None


def _free_names(files: Sequence[PurePosixPath], taken_files: set[str]) -> list[str]:
    """A name for each file's labels. They are flat, as a browser saves under a bare name."""
    taken = {file.removesuffix(REFERENCE_SUFFIX).casefold() for file in taken_files}
    names = []
    for wanted in output_names([PurePosixPath("-".join(file.parts)) for file in files], MANIFEST):
        name, number = wanted, 1
        while name.casefold() in taken:
            number += 1
            name = f"{wanted}-{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def add_to_manifest(entries: Sequence[Entry], out: Path) -> None:
    """Append the rows of new entries to the manifest of `out`, and pass on the data's credit."""
    rows = [_cells(row, entry.name, out) for entry in entries for row in entry.rows]
    if not rows:
        return
    if (manifest := find_manifest(out)) is not None:
        _append(manifest, rows)
    else:
        columns = list(dict.fromkeys(column for row in rows for column in row))
        write_csv(out / MANIFEST, columns, [[row.get(name) for name in columns] for row in rows])
    if entries[0].credit and not (out / CREDIT_FILE).exists():
        write_text(out / CREDIT_FILE, entries[0].credit)
    if any(entry.row.reading.invert for entry in entries):
        warn("A manifest cannot say --invert. Give it to every command that reads this folder.")


def _cells(row: Interval, name: str, out: Path) -> dict[str, str | float]:
    cells: dict[str, str | float | None] = {
        "patient": row.patient,
        "recording": _relative(row.recording, out),
        "reference": name + REFERENCE_SUFFIX,
        "start_s": row.start_s,
        "end_s": row.end_s,
        "fs": row.reading.fs,
        "channel": row.reading.channel,
        "co2_channel": row.reading.co2_channel,
        "delay_s": row.delay_s,
        "compressions": _relative(row.compressions, out) if row.compressions else None,
    }
    return {column: cell for column, cell in cells.items() if cell is not None} | {**row.groups}


def _relative(path: Path, folder: Path) -> str:
    path = lasting_path(path)
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.resolve().as_posix()


def _column_key(name: str) -> str:
    """What two spellings of one column have in common."""
    key = Label.of(name).key
    return next((column for column, keys in COLUMNS.items() if key in keys), name)


def _append(manifest: Path, rows: Sequence[dict[str, str | float]]) -> None:
    """Add rows in the manifest's own delimiter and decimal mark, and leave its lines as typed."""
    if manifest.suffix.lower() == ".xlsx":
        raise VdnetError(f"Cannot add recordings to {manifest}. Save it as {MANIFEST} first.")
    with reading(manifest, "it as a manifest"):
        table = read_table(manifest, lambda keys: "recording" in keys, "a column `recording`")
        content = manifest.read_bytes()
    mark = decimal_mark(cell for row in table.rows for cell in row) or "."

    def line_of(cells: Sequence[str | float]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=table.delimiter, lineterminator="").writerow(
            protect_text(cell) if isinstance(cell, str) else f"{cell:.13g}".replace(".", mark)
            for cell in cells
        )
        return text.getvalue()

    lines = decode(content).rstrip("\n").split("\n")
    keys = [_column_key(name) for name in table.names]
    wanted = dict.fromkeys(name for row in rows for name in row)
    if missing := [name for name in wanted if _column_key(name) not in keys]:
        header = next(at for at, line in enumerate(lines) if names_manifest(line))
        lines[header] += table.delimiter + line_of(missing)
        keys += map(_column_key, missing)
    for row in rows:
        by_key = {_column_key(name): cell for name, cell in row.items()}
        lines.append(line_of([by_key.get(key, "") for key in keys]))
    text = "\n".join(lines) + "\n"
    # Without the mark, a spreadsheet would misread letters beyond ASCII.
    start = b"" if text.isascii() else codecs.BOM_UTF8
    write_bytes(manifest, start + text.encode(errors="backslashreplace"))
