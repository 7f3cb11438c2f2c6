"""Working out, from its first lines, how a table of samples is written."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

from vdnet.io.encoding import ONE_COLUMN, SPACES, split_line
from vdnet.io.files import Unreadable
from vdnet.io.names import Label
from vdnet.io.tables import acqknowledge_header, labchart_header, long_form
from vdnet.io.tables.cells import clean, decimal_mark, is_clock, is_missing, is_value, parse_numbers
from vdnet.io.units import Unit

SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 1024**2
_MAX_COLUMNS = 1000
_MOST_TURNED_ROWS = 64
_MOST_TURNED_CHARACTERS = 64 * 1024**2
_STATED_RATE = re.compile(
    r"(?:\bfs|sampl(?:e|ing)[ _]?(?:rate|freq[a-z]*)|abtastrate)[\W_]{0,4}(k?hz)?[^\w.+-]{0,6}"
    r"(\d+(?:[.,]\d+)?)[\s,;\"]{0,4}(k?hz|sps|samples/s|$)",
    re.IGNORECASE,
)
_NUMBER_LINE = re.compile(r"\n[^\w\n]{0,9}\d")
_COMMA_DECIMAL = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")

Row = list[str]


@dataclass(frozen=True)
class Layout:
    """How a table of samples is written.

    Attributes:
        delimiter: What stands between the cells.
        names: Each column's name, or "" where it has none.
        units: Each column's unit, where the table gives it apart from the name.
        decimal_marks: Each column's decimal mark, or None where nothing shows it.
        numeric: The columns that start with numbers.
        clocks: The columns of clock times.
        short_clocks: Those among them whose `10:54` could be hours and minutes.
        fewest_cells: The number of cells below which a row cannot be read.
        skipped_lines: The number of lines above the first sample.
        double_spaced: Whether a blank line follows every row.
        stated_fs: The sampling rate that a title gives.
        name_column: In a long table, the column that says which signal a row belongs to.
        unit_column: The column that gives the unit of a row's value.
        stated_counts: Each column's number of samples if the header gives them, 0 for the times.
    """

    delimiter: str
    names: tuple[str, ...]
    units: tuple[str, ...]
    decimal_marks: tuple[str | None, ...]
    numeric: frozenset[int]
    clocks: frozenset[int]
    short_clocks: frozenset[int]
    fewest_cells: int
    skipped_lines: int
    double_spaced: bool
    stated_fs: float | None
    name_column: int | None
    unit_column: int | None
    stated_counts: tuple[int, ...] = ()


def first_text(pieces: Iterator[str]) -> str:
    """As many pieces as `upright` and `find_layout` need to see."""
    text = ""
    for piece in pieces:
        text += piece
        enough = text.count("\n") > SAMPLE_LINES and _NUMBER_LINE.search(text, len(text) // 2)
        if enough or len(text) > _MOST_TURNED_CHARACTERS:
            break
    return text


def upright(text: str) -> str:
    """Turn a table that has a long row for each signal, as MATLAB saves row vectors."""
    if len(text) > _MOST_TURNED_CHARACTERS or text.count("\n") > _MOST_TURNED_ROWS:
        return text
    delimiter = next((mark for mark in ";\t," if mark in text), None)
    rows = [line.split(delimiter) for line in text.split("\n") if line.strip()]
    if not rows or min(map(len, rows)) <= _MAX_COLUMNS:
        return text
    return "\n".join(map(";".join, zip_longest(*rows, fillvalue=""))) + "\n"


def find_layout(text: str, *, named_elsewhere: bool = False) -> Layout:
    """The layout of a table that starts with `text`.

    If its columns are `named_elsewhere`, a first row of numbers is never taken for their names.
    """
    lines = text[:_SAMPLE_CHARACTERS].split("\n", SAMPLE_LINES)[:SAMPLE_LINES]
    if header := acqknowledge_header.parse(lines):
        return _below_acqknowledge_header(text, header)
    lines = labchart_header.as_rows(lines)
    filled = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    # A signal may be missing for longer than these lines last.
    if len(filled) < 10 and (found := _NUMBER_LINE.search(text, len("\n".join(lines)))):
        filled += text[found.start() : found.start() + 4096].split("\n")[1:-1]
    late = filled[len(filled) // 2 :][-40:]
    delimiter = _delimiter(late)
    layout = _layout(lines, late, delimiter)
    if delimiter == "," and _is_one_column(lines[: layout.skipped_lines], filled, layout):
        layout = _layout(lines, late, ONE_COLUMN)
    rows = [_cells(line, layout.delimiter) for line in lines[layout.skipped_lines :]]
    if not (named_elsewhere or any(layout.names)) and _numbers_the_columns(rows):
        return replace(layout, skipped_lines=layout.skipped_lines + 1)
    return layout


def _below_acqknowledge_header(text: str, header: acqknowledge_header.AcqKnowledgeHeader) -> Layout:
    body = text[:_SAMPLE_CHARACTERS].split("\n", header.lines)[header.lines :]
    layout = find_layout("".join(body), named_elsewhere=True)
    # Each row ends with a delimiter, which makes one more column that stays empty.
    spare = ("",) * (len(layout.names) - len(header.names))
    if len(layout.names) < len(header.names) or max(layout.numeric) >= len(header.names):
        raise Unreadable(
            f"its rows do not have the {len(header.names)} columns that its header lists. Export "
            "it again, with tabs between the columns."
        )
    return replace(
        layout,
        names=header.names + spare,
        units=header.units + spare,
        skipped_lines=header.lines + layout.skipped_lines,
        stated_fs=header.fs,
        stated_counts=header.counts,
    )


def is_comment(line: str) -> bool:
    """Whether a line is a remark, which `#N/A` at the start of a row is not."""
    return line.startswith(("#", "%", "//")) and not is_missing(re.split(r"[,;\t]", line)[0])


def _cells(line: str, delimiter: str) -> Row:
    return [clean(cell) for cell in split_line(line, delimiter)]


def _delimiter(lines: list[str]) -> str:
    def values(delimiter: str) -> float:
        """The share of cells that are values, if most lines split at all."""
        rows = [_cells(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row if cell]
        splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
        return sum(map(is_value, cells)) / len(cells) if splits and cells else 0.0

    for delimiter in ";\t|":
        if values(delimiter) and not (delimiter == "\t" and values(",") > values("\t")):
            return delimiter
    return SPACES if values(SPACES) > values(",") else ","


def _is_one_column(above: list[str], filled: list[str], layout: Layout) -> bool:
    """Whether lines such as `85,1` are one number with a decimal comma rather than two."""
    rows = [line.strip() for line in filled if line not in above]
    numbers = [row for row in rows if _COMMA_DECIMAL.fullmatch(row)]
    header = next((line for line in reversed(above) if line.strip()), None)
    if len(numbers) <= 0.9 * len(rows) or (any(layout.names) and "," in (header or "")):
        return False
    wholes = [int(re.split(r"[,eE]", number)[0]) for number in numbers]
    counts_up = all(a < b for a, b in pairwise(wholes))
    proven = any(re.search(r",0\d|^-0,", row) or "," not in row for row in numbers)
    return not counts_up and (header is not None or proven)


def _layout(lines: list[str], late_lines: list[str], delimiter: str) -> Layout:
    rows = [_cells(line.lstrip("#%/") if is_comment(line) else line, delimiter) for line in lines]
    late = [row for line in late_lines if any(map(is_value, row := _cells(line, delimiter)))]
    if not late:
        raise Unreadable(
            "it holds no rows of numbers. A table needs a row for each sample, "
            "under a header such as time_s,impedance."
        )
    width = Counter(map(len, late)).most_common(1)[0][0]
    if max(map(len, rows)) > _MAX_COLUMNS:
        raise Unreadable(f"it has over {_MAX_COLUMNS} columns. Save it with a row for each sample.")
    filled = Counter(place for row in late for place, cell in enumerate(row) if is_value(cell))
    numeric = {place for place, count in filled.items() if count > max(filled.values()) / 4}

    def is_data(at: int) -> bool:
        cells = [cell for place, cell in enumerate(rows[at]) if place in numeric]
        readable = all(is_value(cell) or is_missing(cell) for cell in cells)
        return readable and any(cells) and not is_comment(lines[at])

    used = [at for at, row in enumerate(rows) if any(row)]
    data = {at for at in used if is_data(at)}
    steady = {at for at in data if len(rows[at]) >= width and any(map(is_value, rows[at]))}
    first = next(
        (at for k, at in enumerate(used) if steady.issuperset(used[k : k + 3])),
        min(data, default=len(rows)),
    )
    titles = {at: rows[at] for at in used if at < first and at not in data}
    header = _header(titles, max(numeric))
    names: Row = []
    units: Row = []
    if header is None:
        skipped = first
        while skipped and (skipped - 1 in data or lines[skipped - 1].strip() == '""'):
            skipped -= 1
    else:
        names, skipped = rows[header], header + 1
        for at in (at for at in used if at > header):
            row = rows[at]
            if not units and _is_units(row, late[-1]):
                units = row
            elif any(map(is_value, row)):
                # Such as `Maximum,90,50`: a word where the samples below have their time.
                captioned = Label.of(names[0]).is_time and re.fullmatch(r"[^\W\d]\D+", row[0])
                if not captioned or at >= first or at in data:
                    break
            elif at in data and "--" not in lines[at]:
                break
            skipped = at + 1

    fewest_cells = width if delimiter == SPACES and width > 2 else 0
    if header is not None and delimiter == SPACES and len(names) > max(map(len, late)):
        names = _spaced_names(lines[header], width)
    names = names or [""] * max(width, *map(len, late))
    body = [rows[at] for at in sorted(data) if at >= skipped]
    columns = [[row[at] for row in body if at < len(row)] for at in range(len(names))]
    percent = _mostly(lambda cell: cell.endswith("%"), columns)
    units = (units + [""] * len(names))[: len(names)]
    labels = [Label.of(*pair) for pair in zip(names, units, strict=True)]
    return Layout(
        delimiter=delimiter,
        names=tuple(names),
        units=tuple("%" if at in percent else unit for at, unit in enumerate(units)),
        decimal_marks=_decimal_marks(columns, delimiter),
        numeric=frozenset(numeric),
        clocks=_mostly(is_clock, columns),
        short_clocks=_mostly(lambda cell: bool(re.fullmatch(r"\d\d?:\d\d", cell)), columns),
        fewest_cells=fewest_cells,
        skipped_lines=skipped,
        double_spaced={b - a for a, b in pairwise(at for at in used if at >= first)} == {2},
        stated_fs=_stated_fs(lines[:skipped]),
        name_column=long_form.name_column(labels, columns),
        unit_column=long_form.unit_column(labels, columns),
    )


def _numbers_the_columns(rows: list[Row]) -> bool:
    """Whether the first row is `0,1,2` or `,0,1`: what pandas writes for columns with no names.

    It is, if it also does not fit the rows below it.
    """
    if len(rows) < 4:
        return False
    top, below = rows[0], list(filter(any, rows[1:-1]))
    numbers = [cell for cell in top if cell]
    if not numbers or numbers != [str(at) for at in range(len(numbers))]:
        return False
    for cell, column in zip(top, zip(*below, strict=False), strict=False):
        filled = [other for other in column if is_value(other)]
        if not filled:
            continue
        if not cell or any(map(is_clock, filled)):
            return True
        values = parse_numbers(filled, decimal_mark(filled) or ".")
        if len(top) > 1 and all(a < b for a, b in pairwise(values)):  # A column of times.
            fits = int(cell) < values[0]
        else:
            fits = abs(int(cell) - values.mean()) <= 3 * (values.max() - values.min())
        if not fits:
            return True
    return False


def _mostly(test: Callable[[str], bool], columns: list[Row]) -> frozenset[int]:
    """The columns in which most cells that are filled pass the test."""
    filled = ([cell for cell in column if not is_missing(cell)] for column in columns)
    return frozenset(
        at for at, cells in enumerate(filled) if sum(map(test, cells)) > len(cells) / 2
    )


def _is_units(row: Row, samples: Row) -> bool:
    """Whether a row holds units. `0.04 sec` is one if the column below it counts such steps."""
    steps = [
        bool(Unit.of(cell).seconds) and bool(below) and not is_clock(below)
        for cell, below in zip_longest(row, samples, fillvalue="")
    ]
    if any(is_value(cell) and not step for cell, step in zip(row, steps, strict=False)):
        return False
    return any(Unit.of(cell).is_known or Label.of(cell).is_unit for cell in row)


def _header(candidates: dict[int, Row], last_numeric: int) -> int | None:
    """Which of the rows above the numbers names the columns."""

    def merit(at: int) -> tuple[bool, bool, bool, int, int]:
        row = candidates[at]
        labels = [Label.of(cell) for cell in row if not Unit.of(cell).is_known]
        names = [label for label in labels if label.words and not label.is_unit]
        return (
            len(row) > last_numeric and sum(map(bool, row)) >= last_numeric,
            not any(map(is_value, row)),
            bool(names),
            sum(label.is_known for label in names),
            at,
        )

    best = max(candidates, key=merit, default=None)
    if best is None:
        return None
    wide, wordy, _, known, _ = merit(best)
    named = (wide and wordy) or (known and sum(map(bool, candidates[best])) > 1)
    return best if named else None


def _spaced_names(line: str, width: int) -> Row:
    """Names that have spaces in them, in a table whose columns are set apart by spaces."""
    names = re.split(r"\s{2,}|[\t,;]", line.strip("#%/ "))
    if len(names) != width:
        raise Unreadable(
            f"its header has more words than its {width} columns. Put quotes around names that "
            "have spaces in them, or commas between the columns."
        )
    return [clean(name) for name in names]


def _decimal_marks(columns: list[Row], delimiter: str) -> tuple[str | None, ...]:
    """Each column's decimal mark: its own, else the table's, else the likely one, else None."""
    proven = [decimal_mark(column) for column in columns]
    shared = set(proven) - {None}
    if len(shared) == 1:
        return (shared.pop(),) * len(columns)

    def likely(column: Row) -> str | None:
        # Only thousands separators would leave 999 without a comma and give 1,000 one.
        large = any(re.fullmatch(r"-?\d{3}", cell) for cell in column)
        commas = any("," in cell for cell in column)
        return "," if commas and (delimiter == ";" or not large) else None

    return tuple(mark or likely(column) for mark, column in zip(proven, columns, strict=True))


def _stated_fs(lines: list[str]) -> float | None:
    """The rate in a title row such as `Sampling rate: 125 Hz`, if they give just one."""
    rates = {
        float(parse_numbers([found[2]], decimal_mark([found[2]]) or ".")[0])
        * (Unit.of(found[1] or found[3]).hertz or 1.0)
        for line in lines
        for found in _STATED_RATE.finditer(line[:200].rstrip(',;\t "'))
    }
    return rates.pop() if len(rates) == 1 else None
