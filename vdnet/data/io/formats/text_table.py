"""CSV, TSV and other delimited text. The rules for reading a table are in `io/tables`."""

from __future__ import annotations

from pathlib import Path

from vdnet.data.io.channels import Channel
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import content, head
from vdnet.data.io.tables.signal_table import file_channels


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the columns of the table."""
    return file_channels(path, fs)


def table_texts(path: Path, whole: bool) -> list[str]:
    """The text of the table, or unless `whole` its start."""
    return [decode(content(path) if whole else head(path))]
