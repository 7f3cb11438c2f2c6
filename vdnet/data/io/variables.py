"""The variables of a MATLAB, NumPy or HDF5 file as one flat list, however deep they lie."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from vdnet.data.io.names import Label
from vdnet.data.io.timebase import looks_like_time
from vdnet.recording import MIN_FS_HZ, Floats
from vdnet.units import Unit

UNIT_NAMES = {"unit", "units"}
UNNAMED_TIME = "time (column 1)"

_MAX_DEPTH = 12
_MAX_COLUMNS = 64
_NAMES = {"name", "names", "label", "labels", "channels", "channelnames", "columns", "signame"}
_NAMES |= {"longname", "channelname", "columnnames"}
_DATA_NAMES = ("label", "labels", "name")
_INTERVAL = re.compile(r"isi|dt|sampl(e|ing)(interval|period)")
_DEFERRED_SAMPLES = 1000


@dataclass(frozen=True)
class Opaque:
    """An object whose content cannot be read, such as a MATLAB `table`."""

    kind: str


@dataclass(frozen=True, eq=False)
class Deferred:
    """An array of numbers of which only the shape is known, until `read` decodes it."""

    shape: tuple[int, ...]
    read: Callable[[], Any]

    @classmethod
    def if_large(cls, shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[], Any]) -> Any:
        """A large array of plain numbers as `Deferred`. Anything else is read at once."""
        if dtype.kind not in "iuf" or math.prod(shape) < _DEFERRED_SAMPLES:
            return read()
        return cls(tuple(size for size in shape if size > 1), cache(lambda: np.squeeze(read())))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]


@dataclass(frozen=True, eq=False)
class Variable:
    """One value in a file.

    Attributes:
        scope: The names of the structs or groups that it lies in.
        leaf: Its name within the innermost of these.
        value: An array of numbers, perhaps `Deferred`, a text, a list of texts or an `Opaque`.
        unit: The unit that the file attaches to it.
        attributes: The variables that describe this one alone.
        start_s: For a signal or its sampling rate, the time of the first sample if it is stated.
    """

    scope: tuple[str, ...]
    leaf: str
    value: Any
    unit: str = ""
    attributes: tuple[Variable, ...] = ()
    start_s: float | None = None

    @property
    def name(self) -> str:
        return ".".join((*self.scope, self.leaf))

    @cached_property
    def label(self) -> Label:
        """Its `leaf`, parsed."""
        return Label.of(self.leaf, self.unit)

    @cached_property
    def full_label(self) -> Label:
        """Its whole name, parsed."""
        return Label.of(self.name, self.unit)

    @property
    def is_numbers(self) -> bool:
        return isinstance(self.value, np.ndarray | Deferred)

    @property
    def own_rate(self) -> Variable | None:
        return next((v for v in self.attributes if v.label.is_rate and v.is_numbers), None)

    def samples(self) -> Floats:
        """The numbers, decoded."""
        return _decoded(self.value).astype(float)


def _decoded(array: Any) -> Any:
    return array.read() if isinstance(array, Deferred) else array


def walk(struct: Mapping[str, Any], scope: tuple[str, ...] = ()) -> Iterator[Variable]:
    """Every array of numbers, text and list of texts, however deep in structs and cells."""
    if len(scope) > _MAX_DEPTH:
        return
    for key, value in struct.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        elif isinstance(value, np.ndarray) and value.dtype.kind in "OUS":
            value = (value.astype(str) if value.dtype.kind == "S" else value).squeeze().tolist()
        value = _by_element(value) if isinstance(value, Mapping) else value
        if isinstance(value, Mapping):
            yield from walk(value, (*scope, key))
        elif isinstance(value, Opaque | Deferred):
            yield Variable(scope, key, value)
        elif isinstance(value, str):
            yield Variable(scope, key, value.strip())
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            yield Variable(scope, key, [item.strip() for item in value])
        elif isinstance(value, list):
            for place, item in enumerate(value, start=1):
                yield from walk({_element_name(item, place): item}, (*scope, key))
        elif (array := np.squeeze(value)).dtype.kind in "iuf" and array.size:
            yield Variable(scope, key, np.asarray(array))
        elif array.dtype.kind in "mM" and array.size:
            since = array - array[~np.isnat(array)][:1] if array.dtype.kind == "M" else array
            named = key if Label.of(key).is_time else f"{key} time"
            yield Variable(scope, named, np.squeeze(since / np.timedelta64(1, "s")), "s")


def _by_element(struct: Mapping[str, Any]) -> Mapping[str, Any] | list[dict[str, Any]]:
    """A struct array, which arrives as a list in each field, as one struct for each element."""
    lengths = {len(value) if isinstance(value, list) else 0 for value in struct.values()}
    if len(lengths) != 1 or not (count := lengths.pop()):
        return struct
    return [{key: value[at] for key, value in struct.items()} for at in range(count)]


def _element_name(item: Any, place: int) -> str:
    fields = item.items() if isinstance(item, Mapping) else ()
    names = (value for key, value in fields if key.lower() in _NAMES and isinstance(value, str))
    return next(names, str(place))


def with_rates(found: list[Variable], interval_unit: str = "") -> list[Variable]:
    """The variables, with each interval between samples, such as Biopac's `isi`, turned into `fs`.

    An interval with no unit of its own is in `interval_unit`, if that gives a plausible rate.
    """

    def beside(variable: Variable, *keys: str) -> Any:
        return next(
            (v.value for v in found if v.scope == variable.scope and v.label.key in keys), None
        )

    def as_rate(variable: Variable) -> Variable:
        key = variable.label.key
        if not (_INTERVAL.fullmatch(key) and variable.is_numbers and variable.value.ndim == 0):
            return variable
        unit_beside = beside(variable, f"{key}unit", f"{key}units") or ""
        stated = Unit.of(str(unit_beside)) or variable.label.unit
        unit_s = (stated or Unit.of(interval_unit)).seconds or 0.0
        step_s = float(variable.value) * unit_s
        if not step_s > 0 or not (stated or step_s <= 1 / MIN_FS_HZ):
            return variable
        # Despite its name, Biopac's `start_sample` is a time in the unit of `isi`.
        start = beside(variable, "startsample") if key == "isi" else None
        start_s = 0.0 if start is None else float(start) * unit_s
        return Variable(variable.scope, "fs", np.array(round(1 / step_s, 9)), start_s=start_s)

    return [as_rate(variable) for variable in found]


def named_vector(vector: Variable, found: list[Variable]) -> Variable:
    """A vector under the label that the file gives it, if its name, as `data`, says nothing."""
    names = [v for v in vector.attributes if v.label.key in _NAMES]
    if vector.leaf == "data":
        names += [v for v in found if v.scope == vector.scope and v.leaf in _DATA_NAMES]
    name = next((v.value for v in names if isinstance(v.value, str) and v.value), None)
    unnamed = not (vector.label.is_time or Label.of(vector.leaf).is_known)
    return replace(vector, leaf=name) if name and unnamed else vector


def matrix_columns(matrix: Variable, found: list[Variable]) -> list[Variable]:
    """The signals of a matrix, which run along its longer side."""
    count, length = sorted(matrix.value.shape)
    if count > _MAX_COLUMNS:
        return []

    def column(at: int) -> Any:
        values = _decoded(matrix.value)
        return values[at] if len(values) < length else values[:, at]

    def beside(keys: set[str]) -> list[str] | None:
        near = (*matrix.attributes, *(v for v in found if v.scope == matrix.scope))
        lists = (v.value for v in near if isinstance(v.value, list) and v.label.key in keys)
        return next((texts for texts in lists if len(texts) == count), None)

    names = beside(_NAMES)
    scope = matrix.scope
    if names is None:
        names, scope = [str(at + 1) for at in range(count)], (*scope, matrix.leaf)
        if looks_like_time(column(0).astype(float)):
            names[0] = UNNAMED_TIME
    # One unit for a whole matrix is not that of its column of times.
    units = beside(UNIT_NAMES) or ["" if Label.of(n).is_time else matrix.unit for n in names]
    rates = tuple(v for v in matrix.attributes if v.label.is_rate)
    return [
        Variable(scope, name, Deferred((length,), partial(column, at)), unit, rates, matrix.start_s)
        for at, (name, unit) in enumerate(zip(names, units, strict=True))
    ]
