"""Parquet files. They become text, so that they are read by the rules of any other table."""

from __future__ import annotations

import ast
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from vdnet.data.io.channels import Channel
from vdnet.data.io.files import Unreadable, check_duration, check_samples, check_size, seekable
from vdnet.data.io.formats.text_table import text_channels
from vdnet.data.io.names import Label
from vdnet.units import Unit

_BATCH_ROWS = 2**16
_PLAIN_TYPES = (
    pa.types.is_primitive,  # Numbers, booleans, times and nulls.
    pa.types.is_decimal,
    pa.types.is_string,
    pa.types.is_large_string,
    pa.types.is_string_view,
)


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the columns of a Parquet file."""
    with seekable(path) as source:
        _check_length(pq.ParquetFile(source), fs)
    return text_channels(partial(text_pieces, path), fs, str(path))


def table_texts(path: Path, whole: bool) -> list[str]:
    """The table as CSV, or unless `whole` its first rows."""
    pieces = text_pieces(path)
    return ["".join(pieces) if whole else next(pieces, "")]


def text_pieces(path: Path) -> Iterator[str]:
    """The table as CSV, in pieces. The first has the header and the first rows."""
    with seekable(path) as source:
        file, packed = pq.ParquetFile(source), path.stat().st_size
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        check_size(sum(group.total_byte_size for group in groups), packed)
        check_samples(file.metadata.num_rows * file.metadata.num_columns)
        fields = _fields(file.schema_arrow)
        names = [_name(field) for field in fields]
        rate = _stated_fs(file.schema_arrow)
        title, size, done = f"# fs = {rate} Hz\n" if rate else "", 0, 0
        index_name, index = _range_index(file)
        wanted = [field.name for field in fields]
        batches = file.iter_batches(_BATCH_ROWS, columns=wanted, use_threads=False)
        for batch in batches:
            check_size(size := size + batch.nbytes, packed)
            table = pa.table([_printable(batch[name]) for name in wanted], names=names)
            if part := index[done : done + len(batch)]:
                table = table.add_column(0, index_name, pa.array(part))
            text = io.BytesIO()
            pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(include_header=not done))
            yield title + text.getvalue().decode("utf-8", "replace")
            title, done = "", done + len(batch)


def _fields(schema: pa.Schema) -> list[pa.Field]:
    """The columns with one plain value in each cell. A pandas index comes first, as in a CSV."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in schema if _is_plain(field.type)]
    if not fields:
        raise Unreadable("its cells hold lists or bytes. Save it with a row for each sample.")
    return sorted(fields, key=lambda field: field.name not in index)


def _is_plain(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _is_plain(kind.value_type)
    return any(test(kind) for test in _PLAIN_TYPES)


def _range_index(file: pq.ParquetFile) -> tuple[str, range]:
    """The name and values of a named `RangeIndex`, which pandas keeps in the metadata alone."""
    for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"]:
            values = range(index["start"], index["stop"], index["step"])
            if len(values) == file.metadata.num_rows:  # Other programs drop rows and keep it.
                return _joined_levels(str(index["name"])), values
    return "", range(0)


def _joined_levels(name: str) -> str:
    """One name for pandas' several rows of names: `z (mOhm)` for `('z', 'mOhm')`."""
    try:
        levels = ast.literal_eval(name) if name.startswith(("('", '("', "['")) else None
    except (ValueError, SyntaxError):
        levels = None
    if not isinstance(levels, tuple | list):
        return name
    words = [str(level) for level in levels if level and not str(level).startswith("Unnamed: ")]
    units = [word for word in words if Label.of(word).is_unit or Unit.of(word).is_known][-1:]
    others = [word for word in words if word not in units]
    return " ".join([*others, *(f"({unit.strip('()[]')})" for unit in units)])


def _name(field: pa.Field) -> str:
    """A column's header, with the unit that its type or its metadata gives."""
    name = "" if field.name.startswith("__index_level_") else _joined_levels(field.name)
    name = f"column {name}" if name.isdecimal() else name
    if pa.types.is_duration(field.type):
        words = Label.of(name).words
        return f"{' '.join(words if Label.of(name).is_time else (*words, 'time'))} (s)"
    metadata = {key.lower(): value for key, value in (field.metadata or {}).items()}
    unit = metadata.get(b"unit") or metadata.get(b"units")
    return f"{name} ({unit.decode()})" if unit else name


def _printable(column: pa.Array) -> pa.Array:
    """A column with durations as seconds, and with NaN for a missing number.

    In a table of one column, an empty cell would be a blank line.
    """
    if pa.types.is_duration(column.type):
        nanoseconds = column.cast(pa.duration("ns")).cast(pa.int64())
        column = pc.divide(nanoseconds.cast(pa.float64(), safe=False), 1e9)
    if pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    if column.null_count and _is_number(column.type):
        return column.cast(pa.float64(), safe=False).fill_null(float("nan"))
    return column


def _stated_fs(schema: pa.Schema) -> float | None:
    """The sampling rate in the file's metadata, or in the `attrs` that pandas keeps there."""
    metadata = {
        key.decode(errors="replace"): value for key, value in (schema.metadata or {}).items()
    }
    metadata |= (schema.pandas_metadata or {}).get("attributes", {})
    metadata |= json.loads(metadata.get("PANDAS_ATTRS", "{}"))
    for key, value in metadata.items():
        if (label := Label.of(key)).is_rate:
            with suppress(TypeError, ValueError):
                return float(value) * (label.unit.hertz or 1.0)
    return None


def _check_length(file: pq.ParquetFile, fs: float | None) -> None:
    """Refuse a file whose footer shows it to be too long, before any row is decoded."""
    schema, rows = file.schema_arrow, file.metadata.num_rows
    times = [
        field
        for field in schema
        if pa.types.is_timestamp(field.type) or Label.of(_name(field)).is_time
    ]
    if not times and (rate := _stated_fs(schema) or fs) and all(map(_is_number, schema.types)):
        check_duration(rows / rate)
    if len(times) != 1:
        return
    groups = map(file.metadata.row_group, range(file.num_row_groups))
    parts = (group.column(at) for group in groups for at in range(group.num_columns))
    found = (part.statistics for part in parts if part.path_in_schema == times[0].name)
    ends = [
        end for part in found if part and part.has_min_max for end in (part.min_raw, part.max_raw)
    ]
    kind = times[0].type
    unit = Unit.of(kind.unit) if hasattr(kind, "unit") else Label.of(_name(times[0])).unit
    if ends and unit.seconds and isinstance(ends[0], int | float):
        check_duration((max(ends) - min(ends)) * unit.seconds / unit.multiple)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)
