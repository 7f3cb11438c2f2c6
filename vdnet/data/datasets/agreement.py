"""Reading and writing `agreement.csv`: how well two annotators agree on each recording."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from vdnet.data.io.files import Unreadable, reading
from vdnet.data.io.names import Label
from vdnet.data.references.text_table import read_table
from vdnet.dataset import Agreement
from vdnet.runtime.storage import unprotect_text, write_csv

AGREEMENT_FILE = "agreement.csv"


class AgreementCounts(NamedTuple):
    """Two annotators' breaths in the part of one recording that both have scored.

    Args:
        marked_by_both: The breaths that they agree on.
        marked_by_one: The disagreements.
        timing_error_s: The mean distance between their marks of the same breath.
        unsettled: The disagreements that nobody has decided yet.
    """

    marked_by_both: int
    marked_by_one: int
    timing_error_s: float
    unsettled: int


def read_counts(folder: Path) -> dict[str, AgreementCounts]:
    """Read a label folder's counts, by the name of each reference file."""
    path = folder / AGREEMENT_FILE
    if not path.is_file():
        return {}
    keys = [Label.of(name).key for name in AgreementCounts._fields]
    with reading(path):
        table = read_table(path, lambda found: {"reference", *keys} <= found, "vdnet's columns")
        names = map(unprotect_text, table.texts(table.find("reference")))
        rows = list(zip(*(table.numbers(table.find(key)) for key in keys), strict=True))
        if any(math.isnan(sum(row)) for row in rows):
            raise Unreadable("it has empty cells. Delete it, and `vdnet label` writes it again.")
    return {
        name: AgreementCounts(int(both), int(one), float(error_s), int(unsettled))
        for name, (both, one, error_s, unsettled) in zip(names, rows, strict=True)
    }


def write_counts(folder: Path, counts: Mapping[str, AgreementCounts]) -> None:
    """Replace a label folder's table, or delete it if there are no counts."""
    path = folder / AGREEMENT_FILE
    if counts:
        rows = [(name, *row) for name, row in sorted(counts.items())]
        write_csv(path, ["reference", *AgreementCounts._fields], rows)
    else:
        path.unlink(missing_ok=True)


def read_agreement(folder: Path, references: Iterable[Path | None]) -> Agreement | None:
    """Sum the agreement over those `references` that two annotators labelled in `folder`."""
    names = {path.name for path in references if path and path.parent.resolve() == folder.resolve()}
    rows = [row for name, row in read_counts(folder).items() if name in names]
    both = sum(row.marked_by_both for row in rows)
    one = sum(row.marked_by_one for row in rows)
    if not both + one:
        return None
    total_error_s = sum(row.timing_error_s * row.marked_by_both for row in rows)
    return Agreement(
        recordings=len(rows),
        f1=2 * both / (2 * both + one),
        timing_error_s=total_error_s / both if both else math.nan,
        unsettled=sum(row.unsettled for row in rows),
    )
