"""The layout of a table of samples, worked out from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest

from vdnet.data.io.encoding import ONE_COLUMN, SPACES, split_line
from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import (
    clean,
    decimal_mark,
    is_clock,
    is_comment,
    is_missing,
    is_value,
    parse_numbers,
)
from vdnet.data.io.tables.header import Header, Row
from vdnet.data.io.tables.vendor_headers import (
    AcqKnowledgeHeader,
    labchart_rows,
    parse_acqknowledge,
)
from vdnet.units import Unit

_CHANNEL = {"channel", "chan", "ch", "kanal", "sensor", "channelid", "channelno", "signalid"}
"""Headers above the names or the numbers of signals."""
_SIGNAL = {"signal", "variable", "parameter", "name", "channelname", "signalname"}
"""Headers that may stand above names, but above numbers mean samples."""
_SOURCE = {"patient", "subject", "id", "patientid", "subjectid", "device"}
"""Headers above the names or the numbers of those whom the rows come from."""
SAMPLE_LINES = 400
_SAMPLE_CHARACTERS = 1024**2
_MAX_COLUMNS = 1000
_MAX_TRANSPOSED_ROWS = 64
_MAX_TRANSPOSED_CHARACTERS = 64 * 1024**2
_STATED_RATE = re.compile(
    r"(?:\bfs|sampl(?:e|ing)[ _]?(?:rate|freq[a-z]*)|abtastrate)[\W_]{0,4}(k?hz)?[^\w.+-]{0,6}"
    r"(\d+(?:[.,]\d+)?)[\s,;\"]{0,4}(k?hz|sps|samples/s|$)",
    re.IGNORECASE,
)
_NUMBER_LINE = re.compile(r"\n[^\w\n]{0,9}\d")
_COMMA_DECIMAL = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")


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
        unit_column: The column that gives the unit of a row's value, if just one does.
        stated_counts: Each column's number of samples if the header gives them, 0 for the times.
        first_column_may_be_time: Whether a first column that rises steadily gives the times,
            whatever its name. It does not where a header lists that column as a signal.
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
    first_column_may_be_time: bool = True

    @property
    def labels(self) -> list[Label]:
        """Each column's name and unit, parsed."""
        return list(map(Label.of, self.names, self.units))


def table_start(pieces: Iterator[str]) -> str:
    """The start of a table: as many of its pieces as `find_layout` needs to see."""
    text = ""
    for piece in pieces:
        text += piece
        enough = text.count("\n") > SAMPLE_LINES and _NUMBER_LINE.search(text, len(text) // 2)
        if enough or len(text) > _MAX_TRANSPOSED_CHARACTERS:
            break
    return text


def transposed_if_wide(text: str) -> str:
    """The table with a column for each signal, if it has a long row for each as MATLAB saves."""
    if len(text) > _MAX_TRANSPOSED_CHARACTERS or text.count("\n") > _MAX_TRANSPOSED_ROWS:
        return text
    delimiter = next((mark for mark in ";\t," if mark in text), None)
    rows = [line.split(delimiter) for line in text.split("\n") if line.strip()]
    if not rows or min(map(len, rows)) <= _MAX_COLUMNS:
        return text
    return "\n".join(map(";".join, zip_longest(*rows, fillvalue=""))) + "\n"


def find_layout(text: str, *, named_elsewhere: bool = False) -> Layout:
    """The layout of a table that starts with `text`.

    If its columns are `named_elsewhere`, a first row with numbers in it is a row of samples.
    """
    lines = text[:_SAMPLE_CHARACTERS].split("\n", SAMPLE_LINES)[:SAMPLE_LINES]
    if header := parse_acqknowledge(lines):
        return _below_acqknowledge_header(text, header)
    lines = labchart_rows(lines)
    number_lines = [line for line in lines if re.search(r"\d", line) and not is_comment(line)]
    # A signal may be missing for longer than these lines last.
    if len(number_lines) < 10 and (found := _NUMBER_LINE.search(text, len("\n".join(lines)))):
        number_lines += text[found.start() : found.start() + 4096].split("\n")[1:-1]
    late_lines = number_lines[len(number_lines) // 2 :][-40:]  # These lie below any titles.
    delimiter = _delimiter(late_lines)
    layout = _layout(lines, late_lines, delimiter)
    if delimiter == "," and _is_one_column(lines[: layout.skipped_lines], number_lines, layout):
        layout = _layout(lines, late_lines, ONE_COLUMN)
    rows = [_cells(line, layout.delimiter) for line in lines]
    if named_elsewhere:
        # A first row of samples with a faulty cell has been taken for a title.
        for at, row in enumerate(rows[: layout.skipped_lines]):
            if len(row) == len(layout.names) and any(map(is_value, row)):
                return replace(layout, names=("",) * len(row), skipped_lines=at)
    elif not any(layout.names) and _numbers_the_columns(rows[layout.skipped_lines :]):
        return replace(layout, skipped_lines=layout.skipped_lines + 1)
    return layout


def _below_acqknowledge_header(text: str, header: AcqKnowledgeHeader) -> Layout:
    """The layout of a text export from AcqKnowledge, with the names and rate of its header."""
    body = text[:_SAMPLE_CHARACTERS].split("\n", header.lines)[header.lines :]
    layout = find_layout("".join(body), named_elsewhere=True)
    # Each row ends with a delimiter, which makes one more column that stays empty.
    empty_columns = ("",) * (len(layout.names) - len(header.names))
    if len(layout.names) < len(header.names) or max(layout.numeric) >= len(header.names):
        raise Unreadable(
            f"its rows do not have the {len(header.names)} columns that its header lists. Export "
            "it again, with tabs between the columns."
        )
    return replace(
        layout,
        names=header.names + empty_columns,
        units=header.units + empty_columns,
        skipped_lines=header.lines + layout.skipped_lines,
        stated_fs=header.fs,
        stated_counts=header.counts,
        first_column_may_be_time=False,
    )


def _cells(line: str, delimiter: str) -> Row:
    return [clean(cell) for cell in split_line(line, delimiter)]


def _delimiter(lines: list[str]) -> str:
    """What stands between the cells of these rows of samples."""

    def value_share(delimiter: str) -> float:
        """The share of cells that are values, or 0 unless most lines split at all."""
        rows = [_cells(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row if cell]
        splits = sum(len(row) > 1 for row in rows) > len(rows) / 2
        return sum(map(is_value, cells)) / len(cells) if splits and cells else 0.0

    if value_share(";"):
        return ";"
    if value_share("\t") and value_share("\t") >= value_share(","):
        return "\t"
    if value_share("|"):
        return "|"
    return SPACES if value_share(SPACES) > value_share(",") else ","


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
    """The layout of a table, given its first lines, some later ones and its delimiter."""
    rows = [_cells(line.lstrip("#%/") if is_comment(line) else line, delimiter) for line in lines]
    late_rows = [_cells(line, delimiter) for line in late_lines]
    late_rows = [row for row in late_rows if any(map(is_value, row))]
    if not late_rows:
        raise Unreadable(
            "it holds no rows of numbers. A table needs a row for each sample, "
            "under a header such as time_s,impedance."
        )
    if max(map(len, rows)) > _MAX_COLUMNS:
        raise Unreadable(f"it has over {_MAX_COLUMNS} columns. Save it with a row for each sample.")
    usual_width = Counter(map(len, late_rows)).most_common(1)[0][0]
    full_width = max(map(len, late_rows))
    numbers = Counter(at for row in late_rows for at, cell in enumerate(row) if is_value(cell))
    numeric = {at for at, count in numbers.items() if count > max(numbers.values()) / 4}
    header = Header(lines, rows, late_rows[-1], numeric, usual_width)

    if header.names_at is None:
        names = [""] * full_width
    elif delimiter == SPACES and len(rows[header.names_at]) > full_width:
        names = _spaced_names(lines[header.names_at], usual_width)
    else:
        names = rows[header.names_at]
    units = (header.units + [""] * len(names))[: len(names)]
    labels = [Label.of(name, unit) for name, unit in zip(names, units, strict=True)]
    body = header.sample_rows
    columns = [[row[at] for row in body if at < len(row)] for at in range(len(names))]
    percentages = _mostly(lambda cell: cell.endswith("%"), columns)
    unit_columns = [at for at, label in enumerate(labels) if _holds_units(label, columns[at])]
    return Layout(
        delimiter=delimiter,
        names=tuple(names),
        units=tuple("%" if at in percentages else unit for at, unit in enumerate(units)),
        decimal_marks=_decimal_marks(columns, delimiter),
        numeric=frozenset(numeric),
        clocks=_mostly(is_clock, columns),
        short_clocks=_mostly(lambda cell: bool(re.fullmatch(r"\d\d?:\d\d", cell)), columns),
        fewest_cells=usual_width if delimiter == SPACES and usual_width > 2 else 0,
        skipped_lines=header.length,
        double_spaced=header.is_double_spaced,
        stated_fs=_stated_fs(lines[: header.length]),
        name_column=_name_column(labels, columns),
        unit_column=unit_columns[0] if len(unit_columns) == 1 else None,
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
    """Each column's decimal mark, or None if nothing shows it.

    A mark that some cells prove holds for the whole table, unless other cells prove the other.
    """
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


def _name_column(headers: list[Label], columns: list[Row]) -> int | None:
    """In a long table, the column that says which signal each row belongs to."""
    has_impedance = any(header.impedance_rank for header in headers)
    times_repeat = any(
        header.is_time and len(set(column)) < 0.9 * len(column)
        for header, column in zip(headers, columns, strict=True)
    )
    for place, (header, column) in enumerate(zip(headers, columns, strict=True)):
        if len(columns) < 2 or not _holds_names(header, column):
            continue
        labels = [Label.of(word) for word in set(column)]
        names_signals = header.key in _CHANNEL | _SIGNAL or any(x.is_waveform for x in labels)
        if names_signals and not has_impedance:
            return place
        take_turns = sum(a != b for a, b in pairwise(column)) > len(column) / 2
        if take_turns and (times_repeat or any(label.is_other_signal for label in labels)):
            return place
    return None


def _holds_units(header: Label, column: Row) -> bool:
    words = {cell for cell in column if not is_missing(cell)}
    if any(map(is_value, words)) or "time" in header.words:
        return False
    named = not {"unit", "units", "uom", "einheit"}.isdisjoint(header.words)
    return named or (bool(words) and all(Unit.of(word).is_known for word in words))


def _holds_names(header: Label, column: Row) -> bool:
    """Whether every cell is one of a few names, or one of a few numbers that stand for names."""
    words = set(column)
    if not words or len(words) > max(1, len(column) / 4) or any(map(is_missing, words)):
        return False
    if header.key in _CHANNEL | _SOURCE and all(word.isdigit() for word in words):
        return True
    return not any(map(is_value, words)) and not _holds_units(header, column)
