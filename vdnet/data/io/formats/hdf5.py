"""Plain HDF5. Datasets are read as named arrays, and their attributes say what they hold."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vdnet.data.io.channels import Channel
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, check_size, is_compressed, seekable
from vdnet.data.io.named_arrays import array_channels
from vdnet.data.io.names import Label
from vdnet.data.io.units import Unit
from vdnet.data.io.variables import UNIT_NAMES, Deferred, Variable, walk, with_rates

_RATE_WITH_UNIT = re.compile(r"(\d+(?:\.\d*)?) ?(k?Hz)?", re.IGNORECASE)
_FACTORS = ("scale_factor", "conversion")
"""What stored values are multiplied by, in netCDF and in Neurodata Without Borders (NWB)."""
_UNCLEAR_FACTORS = {"gain", "adcgain", "scale", "scaling", "lsb"}
"""No convention says whether these multiply or divide, so whole numbers with one stay counts."""
_START_TIMES = {"starttime", "startingtime", "t0"}


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the datasets of all groups. Links to other files are not followed."""
    file = h5py.File(seekable(path) if is_compressed(path) else path, "r")
    items: list[tuple[tuple[str, ...], Any]] = [((), file)]
    file.visititems(lambda name, item: items.append((tuple(name.split("/")), item)))
    datasets = [
        item for _, item in items if isinstance(item, h5py.Dataset) and item.shape is not None
    ]
    check_size(sum(dataset.nbytes for dataset in datasets), path.stat().st_size)
    if any(dataset.external or dataset.is_virtual for dataset in datasets):
        raise Unreadable("its samples lie in other files. Save them in this one.")
    found = [variable for place, item in items for variable in _variables(place, item)]
    return array_channels(found, fs, str(path))


def _variables(place: tuple[str, ...], item: Any) -> Iterator[Variable]:
    """A group's attributes, or a dataset's arrays with the attributes that describe them."""
    attributes = _attributes(item, place)
    if isinstance(item, h5py.Group):
        yield from attributes
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return
    scope, name = place[:-1], place[-1]
    if name == "starting_time" and item.shape == ():  # NWB keeps a signal's rate on this scalar.
        rates = (v for v in attributes if v.label.is_rate)
        yield from (replace(rate, scope=scope, start_s=float(item[()])) for rate in rates)
    array = Deferred.if_large(item.shape, item.dtype, partial(_values, item))
    variables = list(walk({name: array}, scope))
    for variable, unit in zip(variables, _units(item, variables, attributes), strict=True):
        yield replace(variable, unit=variable.unit or unit, attributes=attributes)


def _units(
    dataset: h5py.Dataset, variables: list[Variable], attributes: tuple[Variable, ...]
) -> list[str]:
    """The unit of each of a dataset's variables, of which a table has one for each field."""
    stated = next((v.value for v in attributes if v.label.key in UNIT_NAMES), "")
    if dataset.dtype.names and isinstance(stated, list) and len(stated) == len(variables):
        return stated
    unit = stated if isinstance(stated, str) else ""
    if dataset.dtype.names:
        return ["" if v.label.is_time and not Unit.of(unit).seconds else unit for v in variables]
    has_scale = any(factor in dataset.attrs for factor in _FACTORS)
    has_unclear_scale = any(v.label.key in _UNCLEAR_FACTORS for v in attributes)
    if dataset.dtype.kind in "iu" and has_unclear_scale and not has_scale:
        unit = "counts"
    return [unit] * len(variables)


def _attributes(item: Any, place: tuple[str, ...]) -> tuple[Variable, ...]:
    """The attributes that are single numbers, texts or lists of texts."""
    values = {}
    for name, stored in item.attrs.items():
        label, value = Label.of(name), _decoded(stored)
        name = f"fs ({label.unit.text})" if label.key == "rate" else name
        if Label.of(name).is_rate and (rate := _RATE_WITH_UNIT.fullmatch(str(value))):
            value = float(rate[1]) * (Unit.of(rate[2] or "Hz").hertz or 1.0)
        values[name] = value
    found = with_rates(list(walk(values, place)), interval_unit="s")
    found = [v for v in found if not v.is_numbers or v.value.ndim == 0]
    start_s = _start_s(found)
    return tuple(replace(v, start_s=start_s) if v.label.is_rate else v for v in found)


def _start_s(attributes: list[Variable]) -> float:
    """The time of the first sample, if an attribute gives it as a number."""
    for attribute in attributes:
        if attribute.is_numbers and attribute.label.key in _START_TIMES:
            return float(attribute.value) * (attribute.label.unit.seconds or 1.0)
    return 0.0


def _decoded(value: Any) -> Any:
    """The value with any kind of HDF5 text turned into a string or a list of strings."""
    if isinstance(value, bytes):
        return decode(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        texts = [_decoded(item) for item in value.flat if isinstance(item, bytes | str)]
        return texts[0] if len(texts) == 1 else texts
    return value


def _values(dataset: h5py.Dataset) -> Any:
    """A dataset's values, scaled, and with NaN for those that it marks as missing."""
    values, attributes = _decoded(dataset[()]), dataset.attrs
    if dataset.dtype.kind not in "iuf":
        return values
    for name in ("_FillValue", "missing_value"):
        if name in attributes:
            values = np.where(np.isin(values, attributes[name]), np.nan, values)
    for name in _FACTORS:
        if name in attributes:
            values = values * np.float64(attributes[name])
    offset = attributes.get("offset" if "conversion" in attributes else "add_offset")
    return values if offset is None else values + np.float64(offset)
