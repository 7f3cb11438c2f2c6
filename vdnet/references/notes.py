"""What a reference says besides its breaths: its origin, its annotator and its unscored stretches.

A CSV carries these as more cells of its header, which head no column:
`origin (capnogram),unscored (32 to 49 and 60 to 70)`. There they outlive a new name, a spreadsheet
and the deletion of any row, and every row under the header is still one breath. The unscored
stretches can also be listed in a file beside it.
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
from vdnet.references.breath_tables import breath_table, check_order, peak_column
from vdnet.references.text_table import read_table

_LIST_SUFFIX = ".unscored.csv"
_STEP = "|".join((*MARK_SOURCES, *LABELLING_STEPS))
_ORIGIN = re.compile(rf"origin \(((?:{_STEP})(?: \+ (?:{_STEP}))*)\)")
_ANNOTATOR = re.compile(r"labelled by \(([^)\n]*)\)")
_UNSCORED = re.compile(r'[,;\t|] *"?unscored \(([^)\n]*)(\)?)')
_STRETCH = re.compile(r"(-?\d+(?:\.\d+)?) to (-?\d+(?:\.\d+)?)")
_DETECTED = re.compile(r"amplitude\W+probability\W*\n[^\n]*\d\"?\r?$", re.M)
"""What `detect` and `review` write: a first row that ends in a probability."""
_LEAST_SHARED = 5


@dataclass(frozen=True, eq=False)
class Notes:
    """The notes in a table's header. `unscored_s` is None if the header does not mention any."""

    origin: str = ""
    annotator: str = ""
    unscored_s: Floats | None = None


def unscored_path(path: Path) -> Path:
    """The file beside a reference that lists where nothing is known about breaths."""
    return path.parent / f"{plain_name(path).stem}{_LIST_SUFFIX}"


def header_notes(reference: Reference) -> list[str]:
    """The cells that `read_notes` reads."""
    cells = []
    if reference.origin:
        spans = (f"{start:.13g} to {end:.13g}" for start, end in reference.unscored_s.round(3))
        cells += [f"origin ({reference.origin})", f"unscored ({' and '.join(spans) or 'none'})"]
    if reference.annotator:
        name = re.sub(r"[^\w .@+-]", lambda found: quote(found[0], safe=""), reference.annotator)
        cells.append(f"labelled by ({name})")
    return cells


def read_notes(path: Path) -> Notes:
    """The notes in the header of a table."""
    text = "\n".join(table_starts(path))
    origin = found[1] if (found := _ORIGIN.search(text)) else ""
    if not origin and _DETECTED.search(text):
        origin = "detector"
    annotator = unquote(found[1]) if (found := _ANNOTATOR.search(text)) else ""
    return Notes(origin, annotator, _stretches(cell) if (cell := _UNSCORED.search(text)) else None)


def stated_unscored(path: Path, reference: Reference, noted_s: Floats | None) -> Floats | None:
    """The unscored stretches from a reference's header or from the list beside it, if any.

    The list is there to be edited, so it counts before the header. But the editor saves no list,
    so one beside a file that the editor saved is left over from before.
    """
    beside = unscored_path(path)
    source = beside if beside.is_file() else None
    if source is None and not reference.edited:
        source = _list_of_original(path, reference.peak_s)
    if source is None:
        return noted_s
    listed_s = _listed(source)
    if noted_s is not None and np.array_equal(noted_s, listed_s):
        return noted_s
    if reference.edited and noted_s is not None:
        warn(
            f"{path} was saved by the editor with its own unscored stretches, so the other ones "
            f"in {source.name} are not used. Delete that file."
        )
        return noted_s
    if source != beside:
        warn(
            f"{path} is a copy of the reference that {source.name} belongs to, so those stretches "
            f"are not scored. To choose others, list them in {beside.name}."
        )
    return listed_s


def _stretches(cell: re.Match[str]) -> Floats:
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
        table = breath_table(path)
        return table.seconds(peak_column(table))


def _listed(path: Path) -> Floats:
    with reading(path):
        table = read_table(path, lambda keys: {"start", "end"} <= keys, "start_s,end_s")
        start_s, end_s = (table.seconds(table.find(key)) for key in ("start", "end"))
        check_order(table, start_s, end_s, "start", "end")
    return merge_spans(np.column_stack([start_s, end_s]))
