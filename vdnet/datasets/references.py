"""Reference breaths as a CSV or a WFDB annotation file, and lists of compressions.

A CSV carries its origin and its unscored stretches as two more cells of its header, which head no
column: `origin (capnogram),unscored (32 to 49 and 60 to 70)`. There they outlive a new name, a
spreadsheet and the deletion of any row, and every row under the header is still one breath.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from vdnet.datasets.annotations import is_annotation_file, read_annotations
from vdnet.datasets.lists import Records, read_records
from vdnet.errors import VdnetError, warn
from vdnet.io.files import Unreadable, plain_name, reading
from vdnet.io.folder import table_starts
from vdnet.recording import (
    LABELLING_STEPS,
    MARK_SOURCES,
    Floats,
    Recording,
    Reference,
    merge_spans,
    no_spans,
)
from vdnet.storage import write_csv

_ONSETS = ("inspiration", "inspirationonset")
_PEAKS = ("expiration", "expirationonset", "peak", "peaks")
_BIDMC_COLUMN = "breathsann2"
_LIST_SUFFIX = ".unscored.csv"
_VOLUMES = {"inspired_ml": "inspired", "expired_ml": "expired"}
_STEP = "|".join((*MARK_SOURCES, *LABELLING_STEPS))
_ORIGIN = re.compile(rf"origin \(((?:{_STEP})(?: \+ (?:{_STEP}))*)\)")
_ANNOTATOR = re.compile(r"labelled by \(([^)\n]*)\)")
_STRETCH = re.compile(r"(-?\d+(?:\.\d+)?) to (-?\d+(?:\.\d+)?)")
_DETECTED = re.compile(r"amplitude\W+probability\W*\n[^\n]*\d\"?\r?$", re.M)
"""What `detect` and `review` write: a first row that ends in a probability."""
_LEAST_SHARED = 5


def unscored_path(path: Path) -> Path:
    """The file beside a reference that lists where nothing is known about breaths."""
    return path.parent / f"{plain_name(path).stem}{_LIST_SUFFIX}"


def write_reference(path: Path | None, reference: Reference, *, listed: bool = True) -> None:
    """Write breaths to a file or standard output; if `listed`, the unscored stretches beside it."""
    columns = reference.columns()
    header = list(columns)
    if reference.inspiration_s is not None:
        header[1] = "expiration_s"
    unscored_s = reference.unscored_s.round(3)
    if path is not None and ((listed and len(unscored_s)) or unscored_path(path).exists()):
        write_csv(unscored_path(path), ["start_s", "end_s"], unscored_s)
    if path is not None and reference.origin:
        stretches = " and ".join(f"{start_s:.13g} to {end_s:.13g}" for start_s, end_s in unscored_s)
        header += [f"origin ({reference.origin})", f"unscored ({stretches or 'none'})"]
    if path is not None and reference.annotator:
        name = re.sub(r"[^\w .@+-]", lambda found: quote(found[0], safe=""), reference.annotator)
        header.append(f"labelled by ({name})")
    write_csv(path, header, np.column_stack(list(columns.values())).round(3))


def read_reference(path: Path, recording: Recording, source: Path | None = None) -> Reference:
    """The breaths of `recording` that a file marks. `source` is the recording's own file."""
    with reading(path, "it as a reference"):
        if is_annotation_file(path):
            reference, noted_s = Reference(read_annotations(path, recording, source)), None
        else:
            origin, noted_s = _notes(path)
            named = _ANNOTATOR.search("\n".join(table_starts(path)))
            annotator = unquote(named[1]) if named else ""
            reference = replace(_from_table(path, recording), origin=origin, annotator=annotator)
        _check_clock(reference.peak_s, recording, path)
    reference = reference.select(np.unique(reference.peak_s, return_index=True)[1])
    return replace(reference, unscored_s=_unscored(path, reference, noted_s))


def read_origin(path: Path) -> str:
    with reading(path, "it as a reference"):
        return _notes(path)[0]


def read_compressions(path: Path) -> Floats:
    with reading(path):
        table = read_records(path, lambda keys: "time" in keys, "time_s")
        time_s = table.seconds(table.find("time"))
    return np.unique(time_s[~np.isnan(time_s)])


def _breath_table(path: Path) -> Records:
    return read_records(
        path,
        lambda keys: not keys.isdisjoint((*_PEAKS, _BIDMC_COLUMN)),
        "inspiration_s,expiration_s or with peak_s",
    )


def _from_table(path: Path, recording: Recording) -> Reference:
    table = _breath_table(path)
    if (place := table.find(_BIDMC_COLUMN)) is not None:
        numbers = table.numbers(place)
        return Reference(recording.start_s + (numbers[~np.isnan(numbers)] - 1) / recording.fs)
    if (place := table.find("recording")) is not None and len(set(table.texts(place))) > 1:
        raise Unreadable("it marks the breaths of several recordings. Give each a file.")
    peak_s = table.seconds(table.find(*_PEAKS))
    onset_s = None
    if (place := table.find(*_ONSETS)) is not None:
        onset_s = _checked_starts(table, table.seconds(place), peak_s, "inspiration", "expiration")
    places = {name: table.find(key) for name, key in _VOLUMES.items()}
    volumes = {name: table.numbers(at) for name, at in places.items() if at is not None}
    return Reference(peak_s, onset_s, **volumes).select(~np.isnan(peak_s))


def _checked_starts(table: Records, start_s: Floats, end_s: Floats, start: str, end: str) -> Floats:
    wrong = ~(start_s <= end_s) & ~(np.isnan(start_s) & np.isnan(end_s))
    if wrong.any():
        raise Unreadable(
            f"line {table.lines[np.argmax(wrong)]} needs its {start} and, after it, its {end}. "
            "Correct the row or delete it."
        )
    return start_s


def _notes(path: Path) -> tuple[str, Floats | None]:
    """The origin in a table's header, and its unscored stretches if it names any."""
    text = "\n".join(table_starts(path))
    origin = found[1] if (found := _ORIGIN.search(text)) else ""
    if not origin and _DETECTED.search(text):
        origin = "detector"
    if not (cell := re.search(r'(?m)[,;\t|] *"?unscored \(([^)\n]*)(\)?)', text)):
        return origin, None
    parts = [] if cell[1].strip() in ("", "none") else cell[1].split("and")
    found_all = [_STRETCH.fullmatch(part.strip()) for part in parts]
    spans_s = np.array([each.groups() for each in found_all if each], float).reshape(-1, 2)
    if not cell[2] or len(spans_s) < len(parts) or (spans_s[:, 0] > spans_s[:, 1]).any():
        raise Unreadable(
            "the unscored stretches in its header are damaged. Write them in seconds, "
            "as in `unscored (32 to 49.5 and 60 to 70)`."
        )
    return origin, merge_spans(spans_s)


def _unscored(path: Path, reference: Reference, noted_s: Floats | None) -> Floats:
    """A list beside a reference is there to be edited, so it outranks the header.

    The editor saves no list, so one beside its file is left from before.
    """
    edited, peak_s = reference.edited, reference.peak_s
    own = unscored_path(path)
    source = own if own.is_file() else None if edited else _list_of_original(path, peak_s)
    if source is None:
        return no_spans() if noted_s is None else noted_s
    listed_s = _listed(source)
    if noted_s is not None and np.array_equal(noted_s, listed_s):
        return noted_s
    if edited and noted_s is not None:
        warn(
            f"{path} was saved by the editor with its own unscored stretches, so the other ones "
            f"in {source.name} are not used. Delete that file."
        )
        return noted_s
    if source != own:
        warn(
            f"{path} is a copy of the reference that {source.name} belongs to, so those stretches "
            f"are not scored. To choose others, list them in {own.name}."
        )
    return listed_s


def _list_of_original(path: Path, peak_s: Floats) -> Path | None:
    """The list of a reference in the same folder that has most of these breaths, to the ms."""
    for listed in sorted(path.parent.glob(f"*{_LIST_SUFFIX}")):
        original = listed.with_name(listed.name.removesuffix(_LIST_SUFFIX) + ".csv")
        with suppress(VdnetError, OSError):
            shared_s = np.intersect1d(_peaks(original, original.stat().st_mtime_ns), peak_s)
            # Marks on round times can agree between patients.
            telling = len(np.unique((shared_s % 1).round(3))) >= _LEAST_SHARED
            if telling and len(shared_s) > len(peak_s) / 2:
                return listed
    return None


@lru_cache(4096)
def _peaks(path: Path, _modified_ns: int) -> Floats:
    with reading(path):
        table = _breath_table(path)
        return table.seconds(table.find(*_PEAKS))


def _listed(path: Path) -> Floats:
    with reading(path):
        table = read_records(path, lambda keys: {"start", "end"} <= keys, "start_s,end_s")
        end_s = table.seconds(table.find("end"))
        start_s = _checked_starts(table, table.seconds(table.find("start")), end_s, "start", "end")
    return merge_spans(np.column_stack([start_s, end_s]))


def _check_clock(peak_s: Floats, recording: Recording, path: Path) -> None:
    """Catch a reference in another unit, on another clock, or with a breath twice."""
    outside = np.sum((peak_s < recording.start_s - 1) | (peak_s > recording.end_s + 1))
    fact = (
        f"{outside} of its {len(peak_s)} breaths ({peak_s.min(initial=np.inf):.10g} to "
        f"{peak_s.max(initial=-np.inf):.10g} s) lie outside {recording.name} "
        f"({recording.start_s:.10g} to {recording.end_s:.10g} s)"
    )
    if outside > 0.9 * len(peak_s):
        raise Unreadable(f"{fact}. Give its times in seconds on the recording's own clock.")
    if outside > 0.1 * len(peak_s):
        warn(f"{path}: {fact}. Check that both are in seconds on one clock.")
    if repeats := len(peak_s) - len(np.unique(peak_s)):
        warn(f"{path}: {repeats} breaths are listed twice, and count once.")
