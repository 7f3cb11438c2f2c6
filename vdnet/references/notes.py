"""A reference's notes: its origin, its annotator and its unscored stretches.

A CSV keeps them as extra cells of its header, with no column under them:
`origin (capnogram),unscored (32 to 49 and 60 to 70)`. There they survive renaming the file, saving
it from a spreadsheet and deleting any row. The unscored stretches can also be listed in a second
file, `NAME.unscored.csv`.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np

from vdnet.errors import VdnetError, warn
from vdnet.io.files import Unreadable, plain_name, reading
from vdnet.io.table_files import table_starts
from vdnet.recording import LABELLING_STEPS, MARK_SOURCES, Floats, Reference, merge_spans
from vdnet.references.breath_tables import check_order, peak_column, read_breath_table
from vdnet.references.text_table import read_table

_LIST_SUFFIX = ".unscored.csv"
_STEP = "|".join((*MARK_SOURCES, *LABELLING_STEPS))
_ORIGIN = re.compile(rf"origin \(((?:{_STEP})(?: \+ (?:{_STEP}))*)\)")
_ANNOTATOR = re.compile(r"labelled by \(([^)\n]*)\)")
_UNSCORED = re.compile(r'[,;\t|] *"?unscored \(([^)\n]*)(\)?)')
_STRETCH = re.compile(r"(-?\d+(?:\.\d+)?) to (-?\d+(?:\.\d+)?)")
_DETECTED = re.compile(r"amplitude\W+probability\W*\n[^\n]*\d\"?\r?$", re.M)
"""What `detect` and `review` write: a first row that ends in a probability."""
_MIN_SHARED_BREATHS = 5


@dataclass(frozen=True, eq=False)
class Notes:
    """The notes in a table's header. `unscored_s` is None if the header does not mention any."""

    origin: str = ""
    annotator: str = ""
    unscored_s: Floats | None = None


def unscored_path(path: Path) -> Path:
    """Return the path of the file beside a reference that lists its unscored stretches."""
    return path.parent / f"{plain_name(path).stem}{_LIST_SUFFIX}"


def header_notes(reference: Reference) -> list[str]:
    """Return a reference's notes as cells for its header."""
    cells = []
    if reference.origin:
        spans = (f"{start:.13g} to {end:.13g}" for start, end in reference.unscored_s.round(3))
        cells += [f"origin ({reference.origin})", f"unscored ({' and '.join(spans) or 'none'})"]
    if reference.annotator:
        name = re.sub(r"[^\w .@+-]", lambda found: quote(found[0], safe=""), reference.annotator)
        cells.append(f"labelled by ({name})")
    return cells


def read_notes(path: Path) -> Notes:
    """Read the notes in the header of a table."""
    text = "\n".join(table_starts(path))
    origin, annotator, unscored_s = "", "", None
    if found := _ORIGIN.search(text):
        origin = found[1]
    elif _DETECTED.search(text):
        origin = "detector"
    if found := _ANNOTATOR.search(text):
        annotator = unquote(found[1])
    if found := _UNSCORED.search(text):
        unscored_s = _parse_stretches(found)
    return Notes(origin, annotator, unscored_s)


def resolve_unscored(path: Path, reference: Reference, header_s: Floats | None) -> Floats | None:
    """Choose between the unscored stretches in a reference's header and those in its list.

    The list is used if there is one, since users edit it. The exception is a reference that the
    editor saved: the editor writes no list, so any list is left over from before.

    Args:
        path: The reference's file.
        reference: Its breaths and origin.
        header_s: The stretches in its header, or None if that mentions none.
    """
    beside = unscored_path(path)
    source = beside if beside.is_file() else None
    if source is None and not reference.edited:
        source = _list_of_original(path, reference.peak_s)
    if source is None:
        return header_s
    listed_s = _read_unscored_list(source)
    if header_s is not None and np.array_equal(header_s, listed_s):
        return header_s
    if reference.edited and header_s is not None:
        warn(
            f"{path} was saved by the editor with its own unscored stretches, so the other ones "
            f"in {source.name} are not used. Delete that file."
        )
        return header_s
    if source != beside:
        warn(
            f"{path} is a copy of the reference that {source.name} belongs to, so those stretches "
            f"are not scored. To choose others, list them in {beside.name}."
        )
    return listed_s


def _parse_stretches(cell: re.Match[str]) -> Floats:
    content, closing_bracket = cell.groups()
    parts = [] if content.strip() in ("", "none") else content.split("and")
    matches = [_STRETCH.fullmatch(part.strip()) for part in parts]
    spans_s = np.array([found.groups() for found in matches if found], float).reshape(-1, 2)
    if not closing_bracket or not all(matches) or (spans_s[:, 0] > spans_s[:, 1]).any():
        raise Unreadable(
            "the unscored stretches in its header are damaged. Write them in seconds, "
            "as in `unscored (32 to 49.5 and 60 to 70)`."
        )
    return merge_spans(spans_s)


def _list_of_original(path: Path, peak_s: Floats) -> Path | None:
    """If a reference is a copy of another in its folder, return the other's unscored list.

    A copy shares most of its breaths with the original, to the millisecond.
    """
    for list_path in sorted(path.parent.glob(f"*{_LIST_SUFFIX}")):
        original = list_path.with_name(list_path.name.removesuffix(_LIST_SUFFIX) + ".csv")
        with suppress(VdnetError, OSError):
            shared_s = np.intersect1d(_cached_peaks(original, original.stat().st_mtime_ns), peak_s)
            # Marks on round times can agree between patients by chance, so they prove nothing.
            distinctive = len(np.unique((shared_s % 1).round(3))) >= _MIN_SHARED_BREATHS
            if distinctive and len(shared_s) > len(peak_s) / 2:
                return list_path
    return None


@lru_cache(4096)
def _cached_peaks(path: Path, _modified_ns: int) -> Floats:
    with reading(path):
        table = read_breath_table(path)
        return table.seconds(peak_column(table))


def _read_unscored_list(path: Path) -> Floats:
    with reading(path):
        table = read_table(path, lambda keys: {"start", "end"} <= keys, "start_s,end_s")
        start_s, end_s = (table.seconds(table.find(key)) for key in ("start", "end"))
        check_order(table, start_s, end_s, "start", "end")
    return merge_spans(np.column_stack([start_s, end_s]))
