"""Bytes to text or to numbers, and lines to cells, whatever saved them."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.files import Unreadable
from vdnet.recording import Ints

SPACES = " "
ONE_COLUMN = "\x1f"
"""A delimiter that no table has, under which every line is one cell."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_SPACED_CELL = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]{0,30}[)\]])?)')
_WINDOWS = "vdnet-windows-1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS, _as_windows)


def decoder(start: bytes) -> codecs.IncrementalDecoder:
    """A decoder for a file with this start. Bytes that are no UTF-8 count as Windows-1252."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), "utf-8")
    if encoding == "utf-8":
        even, odd = start[0:400:2], start[1:400:2]
        if odd.count(0) > len(odd) / 2 > even.count(0):
            encoding = "utf-16-le"
        elif even.count(0) > len(even) / 2 > odd.count(0):
            encoding = "utf-16-be"
    errors = _WINDOWS if encoding.startswith("utf-8") else "replace"
    return codecs.getincrementaldecoder(encoding)(errors)


def decode(content: bytes) -> str:
    """Text with plain line ends, and without the padding that some writers leave at the end."""
    return plain_lines(decoder(content).decode(content, final=True)).rstrip("\x00\x1a")


def decode_pieces(chunks: Iterable[bytes]) -> Iterator[str]:
    """The text of a file that comes in chunks. A piece may end in the middle of a line."""
    convert, rest = None, ""
    for chunk in chunks:
        convert = convert or decoder(chunk).decode
        text = (rest + convert(chunk)).rstrip("\x00\x1a")
        # Carriage returns at the very end may be half of a line end.
        end = max(len(text.rstrip("\r")), len(text) - 2)
        rest = text[end:]
        yield plain_lines(text[:end])
    if convert:
        yield plain_lines(rest + convert(b"", True))


def plain_lines(text: str) -> str:
    """The text with a line feed for each line end."""
    if "\r" not in text:
        return text
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def is_text(start: bytes) -> bool:
    """Whether a file with this start is text."""
    text = decode(start[:4096])
    return bool(text) and len(_CONTROL.findall(text)) <= len(text) // 200


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    return next((cells for _, cells in split_rows(line, delimiter)), [])


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of the line that it starts on. A blank line has no cells."""
    lines = io.StringIO(text)
    if delimiter == SPACES:
        for number, line in enumerate(lines, start=first_line):
            yield number, [quoted or plain for quoted, plain in _SPACED_CELL.findall(line)]
        return
    rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in rows:
            yield number, cells
            number = first_line + rows.line_num
    except csv.Error as error:
        raise Unreadable(
            f"line {number} is no row of a table ({error}). Look for a quote that is not closed."
        ) from error


def parse_float(text: str) -> float:
    """A number with a decimal point or a decimal comma."""
    return float(text.replace(",", "."))


def little_endian(rows: NDArray[np.uint8]) -> Ints:
    """Each row of one to four bytes as a two's complement number."""
    if rows.shape[1] != 3:
        return np.ascontiguousarray(rows).view(f"<i{rows.shape[1]}").reshape(-1)
    return little_endian(np.pad(rows, ((0, 0), (1, 0)))) >> 8
