"""Numbers and clock times as people and spreadsheets write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from vdnet.recording import Floats
from vdnet.units import Unit

_MISSING = {"", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "<na>"}
_MISSING |= {"null", "none", "nil", "nat", "missing", "invalid", "\\n", "inf", "-inf", "+inf"}
_MISSING |= {"#n/a", "#nv"}
_FAILED_FORMULA = re.compile(r"#[A-Z/0]+[!?]", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)\d*(?:[.,]\d*)?(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?", re.ASCII),
}
_OTHER_MARK = {".": ",", ",": "."}
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_DATE = r"\d{1,4}(?:[-./]\d{1,2}[-./]|[- ][a-z]{3}[- ])\d{1,4}"
CLOCK = re.compile(
    rf"(?:(?P<date>{_DATE})(?:T|,? +)|(?P<days>\d+) days?,? )?"
    r"(?:(?P<h>\d{1,3}):)?(?P<m>\d{1,3}):(?P<s>[0-6]?\d(?:[.,]\d+|:\d{2,3})?)"
    r" ?(?P<half>[ap]m)? ?(?:Z|UTC|(?P<zone>[+-]\d\d):?(?P<zone_m>\d\d)?)?"
    rf"(?: (?P<date_after>{_DATE}))?",
    re.ASCII | re.IGNORECASE,
)
_DURATION = re.compile(rf"{_NUMBER.pattern} ?[^\W\d]{{1,12}}")
UNSAVED_FORMULA = "=unsaved()"
"""Stands in a sheet's text for a formula whose result the workbook does not hold."""
UNSAVED_CAUSE = (
    "formulas have no saved values. Open the workbook in a spreadsheet program and save it again"
)


class BadCell(ValueError):
    """A cell that is no number; `row` is its place among the cells given."""

    def __init__(self, cause: str, row: int = 0) -> None:
        super().__init__(cause)
        self.row = row


def clean(cell: str) -> str:
    """A cell without padding, invisible marks and a spreadsheet's `="..."` wrapping."""
    cell = cell.strip().strip("\x00\ufeff\u200b\u200e\u200f").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    """Whether the cell stands for a lost sample."""
    return cell.lower() in _MISSING or is_failed_formula(cell)


def is_comment(line: str) -> bool:
    """Whether a line is a remark, which `#N/A` at the start of a row is not."""
    return line.startswith(("#", "%", "//")) and not is_missing(re.split(r"[,;\t]", line)[0])


def is_failed_formula(cell: str) -> bool:
    """Whether the cell is a spreadsheet's error, such as `#DIV/0!`."""
    return bool(_FAILED_FORMULA.fullmatch(cell))


def is_clock(cell: str) -> bool:
    """Whether the cell is a date and time, a time of day, or a time with its unit."""
    return bool(CLOCK.fullmatch(_strip_decoration(cell))) or duration_s(cell) is not None


def duration_s(cell: str) -> float | None:
    """The seconds in a time with its unit, as MATLAB writes `0.008 sec`, or else None."""
    number = _NUMBER.match(cell) if _DURATION.fullmatch(cell) else None
    unit_s = Unit.of(cell[number.end() :]).seconds if number else None
    return float(number[0].replace(",", ".")) * unit_s if number and unit_s else None


def is_value(cell: str) -> bool:
    """Whether the cell is a number, in any notation, or a clock time."""
    text = _strip_decoration(cell)
    return any(form.fullmatch(text) for form in (_NUMBER, *_GROUPED.values())) or is_clock(cell)


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that these cells prove to be decimal: `0,5` proves one and `1,234` does not."""
    proven = {_proven_mark(_strip_decoration(cell)) for cell in cells} - {None}
    return proven.pop() if len(proven) == 1 else None


def parse_numbers(cells: Sequence[str], mark: str | None) -> Floats:
    """Cells as numbers, NaN where missing. `mark` is the decimal mark of the rest of the file."""
    joined = "\n".join(cells)
    if _OTHER_MARK[mark or "."] not in joined and "_" not in joined:
        with suppress(ValueError):
            plain = [cell.replace(",", ".") or "nan" for cell in cells]
            return np.array(plain, dtype=float)
    mark = decimal_mark(cells) or mark
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if cell == UNSAVED_FORMULA:
            raise BadCell(f"its {UNSAVED_CAUSE}", row)
        try:
            values[row] = _number(_strip_decoration(clean(cell)), mark)
        except BadCell as error:
            raise BadCell(f"'{cell[:40]}' {error}", row) from None
    return values


def _strip_decoration(cell: str) -> str:
    """A cell without a percent sign, brackets and spaces between its thousands."""
    if cell.endswith("%"):
        cell = cell[:-1].rstrip() or cell
    return _SPACED_THOUSANDS.sub("", cell.strip("'[]")).replace("−", "-")


def _proven_mark(cell: str) -> str | None:
    """The decimal mark, if the cell is a number under just one of the two."""
    fits = [
        mark
        for mark, other in _OTHER_MARK.items()
        if _GROUPED[mark].fullmatch(cell) or (other not in cell and _NUMBER.fullmatch(cell))
    ]
    return fits[0] if len(fits) == 1 else None


def _number(cell: str, mark: str | None) -> float:
    if is_missing(cell):
        return math.nan
    proven = _proven_mark(cell)
    if not proven and not _NUMBER.fullmatch(cell):
        raise BadCell("is not a number. Correct it or leave the cell empty")
    if not proven and not mark and "," in cell:
        raise BadCell(
            "could have a decimal comma or a thousands separator. "
            "Save the file with decimal points and no thousands separators"
        )
    mark = proven or mark or "."
    return float(cell.replace(_OTHER_MARK[mark], "").replace(",", "."))
