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

from vdnet.io.arrays.named_arrays import array_channels
from vdnet.io.arrays.variables import UNIT_NAMES, Deferred, Variable, walk, with_rates
from vdnet.io.channels import Channel
from vdnet.io.encoding import decode
from vdnet.io.files import Unreadable, check_size, is_compressed, seekable
from vdnet.io.names import Label
from vdnet.io.units import Unit

_RATE_WITH_UNIT = re.compile(r"(\d+(?:\.\d*)?) ?(k?Hz)?", re.IGNORECASE)
# A factor and an offset, as netCDF and as Neurodata Without Borders (NWB) name them.
_SCALES = (("scale_factor", "add_offset"), ("conversion", "offset"))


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
    attributes = _attributes(item, place)
    if isinstance(item, h5py.Group):
        yield from attributes
    elif isinstance(item, h5py.Dataset) and item.shape is not None:
        scope, name = place[:-1], place[-1]
        if item.shape == ():  # NWB keeps a signal's rate on the scalar `starting_time` beside it.
            yield from (replace(v, scope=scope) for v in attributes if v.label.is_rate)
        units = (v.value for v in attributes if v.label.key in UNIT_NAMES)
        unit = next((text for text in units if isinstance(text, str)), "")
        read = partial(_values, item)
        for variable in walk({name: Deferred.if_large(item.shape, item.dtype, read)}, scope):
            yield replace(variable, unit=variable.unit or unit, attributes=attributes)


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
    return tuple(v for v in found if not v.is_numbers or v.value.ndim == 0)


def _decoded(value: Any) -> Any:
    """HDF5's texts of any kind as Python's."""
    if isinstance(value, bytes):
        return decode(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        texts = [_decoded(item) for item in value.flat if isinstance(item, bytes | str)]
        return texts[0] if len(texts) == 1 else texts
    return value


def _values(dataset: h5py.Dataset) -> Any:
    values, attributes = _decoded(dataset[()]), dataset.attrs
    if dataset.dtype.kind not in "iuf":
        return values
    if "_FillValue" in attributes:
        values = np.where(values == attributes["_FillValue"], np.nan, values)
    for factor, offset in _SCALES:
        if factor in attributes:
            values = values * np.float64(attributes[factor]) + attributes.get(offset, 0)
    return values
