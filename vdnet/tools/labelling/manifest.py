"""The manifest of a label folder: its recordings, and the rows of those that join it."""

from __future__ import annotations

import codecs
import csv
import io
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from vdnet.data.datasets import paris
from vdnet.data.datasets.agreement import AGREEMENT_FILE
from vdnet.data.datasets.intervals import Interval
from vdnet.data.datasets.manifest import COLUMNS, is_manifest, read_manifest
from vdnet.data.datasets.opening import MANIFEST_NAMES, find_manifest
from vdnet.data.io import find_recordings
from vdnet.data.io.archives import path_in_archive
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import plain_name, reading
from vdnet.data.io.folder import no_recordings, output_names, relative_paths
from vdnet.data.io.identify import locate, names_manifest
from vdnet.data.io.names import Label
from vdnet.data.io.reader import Reading
from vdnet.data.io.tables.cells import decimal_mark
from vdnet.data.references.files import checked_offset
from vdnet.data.references.text_table import read_table
from vdnet.dataset import CREDIT_FILE, ORIGIN_COLUMN
from vdnet.errors import VdnetError, warn
from vdnet.recording import FLOW_LOG, Recording
from vdnet.runtime.progress import track
from vdnet.runtime.storage import protect_text, write_bytes, write_csv, write_text
from vdnet.runtime.workers import run_tasks
from vdnet.tools.labelling.editor import AnnotationOptions
from vdnet.tools.labelling.folder import REFERENCE_SUFFIX, LabelFolder
from vdnet.words import join_first_few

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
            warn(f"{error} Until then, the editor goes without it.")
            return
        if log.origin == FLOW_LOG:
            folder.write_flow_log(self.name, log)


def for_each_entry(
    task: Callable[[Any, Entry], None],
    shared: Any,
    entries: list[Entry],
    doing: str,
    jobs: int | None,
) -> tuple[list[Entry], list[tuple[Entry, str]]]:
    """Run `task(shared, entry)` in workers. Return those done, and the others with why not."""
    results = dict(track(run_tasks(task, shared, entries, jobs=jobs), doing, len(entries)))
    in_order = [(entry, results[index]) for index, entry in enumerate(entries)]
    failed = [(entry, failure.message) for entry, failure in in_order if failure]
    return [entry for entry, failure in in_order if not failure], failed


def plan_entries(
    source: Path,
    out: Path,
    options: AnnotationOptions,
    recursive: bool,
    flow_log: Path | None = None,
) -> list[Entry]:
    """List the recordings that the folder `out` has, and then those of `source` that it lacks.

    `source` is a recording, perhaps with its `flow_log`, a folder of recordings, or a manifest.
    A manifest's patients, subgroups and flow logs are carried over.
    """
    manifest = find_manifest(out) if out.is_dir() else None
    own_rows = read_manifest(manifest, options.reading, check_references=False) if manifest else []
    source_rows, credit = _source_dataset(source, manifest, options.reading)
    listed, from_source = _by_recording(own_rows), _by_recording(source_rows)
    found = {_canonical_path(path): path for path in _source_recordings(source, out, recursive)}
    found |= {canonical: rows[0].recording for canonical, rows in from_source.items()}
    if not (found or listed):
        raise no_recordings(source, recursive)
    offset_s = checked_offset(options.offset)

    def new_flow_log(canonical: Path, name: str) -> Interval | None:
        if flow_log is not None and canonical in found:
            return Interval(name, found[canonical], flow_log, options.reading, offset_s=offset_s)
        row = next((row for row in from_source.get(canonical, []) if row.reference), None)
        if row is None:
            return None
        if row.offset_s is None:
            row = replace(row, offset_s=offset_s)
        # A log that was aligned, or could not be, is tried again only with an offset in seconds.
        return row if canonical not in listed or isinstance(row.offset_s, float) else None

    entries = [
        Entry(name, rows, is_new=False, flow_log_row=new_flow_log(canonical, name))
        for canonical, rows in listed.items()
        if (name := _listed_name(rows, out))
    ]
    top, guesses = source if source.is_dir() else source.parent, []
    for canonical, name, patient in _name_new_recordings(found, listed, top):
        if LabelFolder(out).has_reference(name):
            warn(
                f"{found[canonical]} takes over the labels in {out / name}{REFERENCE_SUFFIX}, "
                "which the manifest does not list. Check that they are this recording's."
            )
        row = Interval(patient, found[canonical], None, options.reading)
        rows, log = from_source.get(canonical, [row]), new_flow_log(canonical, name)
        entries.append(Entry(name, rows, is_new=True, flow_log_row=log, credit=credit))
        if listed and canonical not in from_source:
            guesses.append(f"{found[canonical].name} as '{patient}'")
    if guesses:
        warn(f"Check the patients of what is new in {manifest}: {join_first_few(guesses)}.")
    return entries


def _name_new_recordings(
    found: dict[Path, Path], listed: dict[Path, list[Interval]], top: Path
) -> Iterator[tuple[Path, str, str]]:
    """Yield each recording that is not listed yet, with the names of its labels and patient."""
    relative = dict(zip(found, relative_paths(list(found.values()), top), strict=True))
    bases = dict.fromkeys(found, top.resolve())
    # A file in a folder of patients that was added before counts as found by adding that again.
    roots = {_folder_of_patients(path, rows[0]) for path, rows in listed.items()}
    for path in [*found, *listed]:
        if root := next((parent for parent in path.parents if parent in roots), None):
            bases[path], relative[path] = root, PurePosixPath(path.relative_to(root).as_posix())
    subfolder_patients = defaultdict(set)
    for path in listed.keys() & relative.keys():
        subfolder_patients[bases[path] / relative[path].parts[0]].add(listed[path][0].patient)

    taken = {row.reference.name for rows in listed.values() for row in rows if row.reference}
    new = [path for path in found if path not in listed]
    for path, name in zip(new, _free_names([relative[path] for path in new], taken), strict=True):
        subfolder, *rest = relative[path].parts
        # A file joins the patient of its subfolder, whatever the manifest has come to call them.
        patients = subfolder_patients.get(bases[path] / subfolder, {subfolder})
        if rest and len(patients) == 1:
            yield path, name, min(patients)
        else:
            stem = plain_name(Path(relative[path])).stem
            yield path, name, name if stem + REFERENCE_SUFFIX in taken else stem


def _folder_of_patients(path: Path, row: Interval) -> Path | None:
    """Return the folder in whose subfolders a listed recording was found, as its name shows."""
    name, start = row.reference.name if row.reference else "", plain_name(path).stem
    for folder in path.parents:
        start = f"{folder.name}-{start}"
        if name.startswith(start):
            return folder.parent
    return None


def _canonical_path(path: Path) -> Path:
    """Return one path for all the ways to name a recording, also inside an archive."""
    return path_in_archive(locate(path)).resolve()


def _by_recording(rows: Sequence[Interval]) -> dict[Path, list[Interval]]:
    grouped = defaultdict(list)
    for row in rows:
        grouped[_canonical_path(row.recording)].append(row)
    return dict(grouped)


def _source_dataset(
    source: Path, folder_manifest: Path | None, options: Reading
) -> tuple[list[Interval], str]:
    """Return the rows and the credit that come with `source`, unless it is the label folder."""
    manifest = source if is_manifest(source) else None
    if source.is_dir():
        manifest = find_manifest(source)
    if manifest is not None and not (folder_manifest and manifest.samefile(folder_manifest)):
        credit_path = manifest.parent / CREDIT_FILE
        credit = credit_path.read_text("utf-8", "replace") if credit_path.is_file() else ""
        return read_manifest(manifest, options, check_references=False), credit
    rows = paris.paris_intervals(source, options) if manifest is None and source.is_dir() else []
    if rows:
        dataset = paris.describe(rows)
        groups = {ORIGIN_COLUMN: dataset.description} if dataset.simulated else {}
        return [replace(row, groups=groups) for row in rows], dataset.credit
    return [], ""


def _source_recordings(source: Path, out: Path, recursive: bool) -> list[Path]:
    if not source.is_dir():
        return [] if is_manifest(source) else [source]
    agreement = (out / AGREEMENT_FILE).resolve()
    return [path for path in find_recordings(source, recursive) if path.resolve() != agreement]


def _listed_name(rows: Sequence[Interval], out: Path) -> str | None:
    """Return the name of a listed recording's labels, or None if its reference is elsewhere."""
    references = {row.reference.resolve() if row.reference else None for row in rows}
    path = references.pop() if len(references) == 1 else None
    if path is not None and path.parent == out.resolve() and path.name.endswith(REFERENCE_SUFFIX):
        return path.name.removesuffix(REFERENCE_SUFFIX)
    warn(
        f"{rows[0].recording.name} is left as it is, since its reference is not one file "
        f"{out / 'NAME'}{REFERENCE_SUFFIX}. To label it, choose another --out."
    )
    return None


def _free_names(files: Sequence[PurePosixPath], taken_files: set[str]) -> list[str]:
    """Name each file's labels. No name has a subfolder, since a browser cannot save to one."""
    taken = {file.removesuffix(REFERENCE_SUFFIX).casefold() for file in taken_files}
    names = []
    for preferred in output_names(
        [PurePosixPath("-".join(file.parts)) for file in files], MANIFEST
    ):
        name, number = preferred, 1
        while name.casefold() in taken:
            number += 1
            name = f"{preferred}-{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def add_to_manifest(entries: Sequence[Entry], out: Path) -> None:
    """Append the new entries to the manifest of `out`, and pass on the data's credit.

    No row that the manifest has is ever changed.
    """
    entries = [entry for entry in entries if entry.is_new]
    rows = [_row_cells(row, entry.name, out) for entry in entries for row in entry.rows]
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


def _row_cells(row: Interval, name: str, out: Path) -> dict[str, str | float]:
    cells: dict[str, str | float | None] = {
        "patient": row.patient,
        "recording": _relative_path(row.recording, out),
        "reference": name + REFERENCE_SUFFIX,
        "start_s": row.start_s,
        "end_s": row.end_s,
        "fs": row.reading.fs,
        "channel": row.reading.channel,
        "co2_channel": row.reading.co2_channel,
        "delay_s": row.delay_s,
        "compressions": _relative_path(row.compressions, out) if row.compressions else None,
    }
    return {column: cell for column, cell in cells.items() if cell is not None} | {**row.groups}


def _relative_path(path: Path, folder: Path) -> str:
    path = path_in_archive(path)
    try:
        return Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:  # On another drive.
        return path.resolve().as_posix()


def _column_key(name: str) -> str:
    """Return a key that is the same for all spellings of one column."""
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
    needed = dict.fromkeys(name for row in rows for name in row)
    if missing := [name for name in needed if _column_key(name) not in keys]:
        header = next(index for index, line in enumerate(lines) if names_manifest(line))
        lines[header] += table.delimiter + line_of(missing)
        keys += map(_column_key, missing)
    for row in rows:
        by_key = {_column_key(name): cell for name, cell in row.items()}
        lines.append(line_of([by_key.get(key, "") for key in keys]))
    text = "\n".join(lines) + "\n"
    # Without the mark, a spreadsheet would misread letters beyond ASCII.
    start = b"" if text.isascii() else codecs.BOM_UTF8
    write_bytes(manifest, start + text.encode(errors="backslashreplace"))
