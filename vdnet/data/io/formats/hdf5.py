"""Plain HDF5. Datasets are read as named arrays, and their attributes say what they hold.

A group's attribute describes every dataset below it that does not state its own.
"""

from __future__ import annotations

import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from vdnet.data.io.channels import Channel
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import Unreadable, check_size, is_compressed, seekable
from vdnet.data.io.named_arrays import array_channels
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import parse_numbers
from vdnet.data.io.variables import UNIT_NAMES, Deferred, Variable, walk, with_rates
from vdnet.units import Unit

_RATE_WITH_UNIT = re.compile(r"(\d+(?:\.\d*)?) ?(k?Hz)?", re.IGNORECASE)
_FACTORS = {"scalefactor", "conversion"}
"""What stored values are multiplied by, in netCDF and in Neurodata Without Borders (NWB)."""
_MISSING = ("fillvalue", "missingvalue")
_UNCLEAR_FACTORS = {"gain", "adcgain", "scale", "scaling", "lsb"}
"""No convention says whether these multiply or divide, so whole numbers with one stay counts."""
_MAX_LINKS = 16
_START_TIMES = {"starttime", "startingtime", "t0"}

Place = tuple[str, ...]
Attributes = dict[str, Any]
"""Attributes under the keys of their names (see `Label.key`)."""


def channels(path: Path, fs: float | None) -> list[Channel]:
    """The signals among the datasets of all groups. Links to other files are not followed."""
    file = h5py.File(seekable(path) if is_compressed(path) else path, "r")
    items: dict[Place, Any] = {(): file}
    file.visititems(lambda name, item: items.update({tuple(name.split("/")): item}))
    datasets = [item for item in items.values() if _is_array(item)]
    check_size(sum(dataset.nbytes for dataset in datasets), path.stat().st_size)
    if any(dataset.external or dataset.is_virtual for dataset in datasets):
        raise Unreadable("its samples lie in other files. Save them in this one.")
    items |= _linked_datasets(file, items)
    attributes = {place: _attributes(item, place) for place, item in items.items()}
    found: list[Variable] = []
    for place, item in items.items():
        if isinstance(item, h5py.Group):
            found += attributes[place]
        elif _is_array(item):
            levels = [attributes[place[:depth]] for depth in range(len(place), -1, -1)]
            found += _variables(place, item, levels)
    return array_channels(found, fs, str(path))


def _is_array(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and item.shape is not None


def _linked_datasets(file: h5py.File, items: dict[Place, Any]) -> dict[Place, Any]:
    """The datasets that links within the file give a second place, as NWB's shared `timestamps`.

    A signal gets one only if that names it better, or else it would be its own rival.
    """
    links: dict[str, Any] = {}
    file.visititems_links(lambda name, link: links.update({f"/{name}": link}))
    found = {}
    for name in links:
        place, target = tuple(name.split("/")[1:]), name
        for _ in range(_MAX_LINKS):
            if isinstance(link := links.get(target), h5py.SoftLink):
                target = posixpath.normpath(posixpath.join(posixpath.dirname(target), link.path))
        is_time, label = Label.of(place[-1]).is_time, Label.of(name)
        if not isinstance(links.get(target), h5py.HardLink):
            if is_time and (label.impedance_rank or label.co2_rank):
                raise Unreadable(f"'{name}' links to times outside it. Save them in this file.")
        elif place not in items and _is_array(item := file[target]):
            first = next(at for at, other in items.items() if other == item)
            names_it = Label.of(place[-1]).is_known and not Label.of("/".join(first)).is_known
            if is_time or names_it or not item.shape:
                found[place] = item
    return found


def _variables(
    place: Place, dataset: h5py.Dataset, levels: list[tuple[Variable, ...]]
) -> Iterator[Variable]:
    """A dataset's arrays. `levels` has its attributes, and then those of each group above it."""
    scope, name, attributes = place[:-1], place[-1], levels[0]
    if name == "starting_time" and not dataset.shape:  # NWB keeps a signal's rate on this scalar.
        rates = (v for v in attributes if v.label.is_rate)
        yield from (replace(rate, scope=scope, start_s=float(dataset[()])) for rate in rates)
    start_s = _start_s([attribute for level in levels for attribute in level])
    array = Deferred.if_large(dataset.shape, dataset.dtype, lambda: _decoded(dataset[()]))
    variables = list(walk({name: array}, scope))
    for variable, unit in zip(variables, _units(dataset, variables, attributes), strict=True):
        value, unit = variable.value, variable.unit or unit
        is_signal = variable.is_numbers and value.ndim and not variable.label.is_time
        if is_signal or (variable.is_numbers and not dataset.dtype.names):
            coding = _coding(dataset, inherit=bool(is_signal))
            read = partial(_values, variable, coding)
            value = Deferred(value.shape, cache(read)) if value.ndim else np.asarray(read())
            is_unclear = _UNCLEAR_FACTORS & coding.keys() and not _FACTORS & coding.keys()
            unit = "counts" if is_unclear and dataset.dtype.kind in "iu" else unit
        yield replace(variable, value=value, unit=unit, attributes=attributes, start_s=start_s)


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
    return [unit] * len(variables)


def _attributes(item: Any, place: Place) -> tuple[Variable, ...]:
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


def _start_s(attributes: list[Variable]) -> float | None:
    """The time of the first sample, if an attribute gives it as a number."""
    for attribute in attributes:
        if attribute.is_numbers and attribute.label.key in _START_TIMES:
            return float(attribute.value) * (attribute.label.unit.seconds or 1.0)
    return None


def _decoded(value: Any) -> Any:
    """The value with any kind of HDF5 text turned into a string or a list of strings."""
    if isinstance(value, bytes):
        return decode(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OS":
        texts = [_decoded(item) for item in value.flat if isinstance(item, bytes | str)]
        return texts[0] if len(texts) == 1 else texts
    return value


def _coding(dataset: h5py.Dataset, inherit: bool) -> Attributes:
    """The attributes that say how a dataset is stored: its own, and if `inherit` its groups'."""
    owners = [dataset]
    while inherit and owners[-1].name != "/":
        owners.append(owners[-1].parent)
    coding: Attributes = {}
    for owner in owners:
        stated = {Label.of(name).key: value for name, value in owner.attrs.items()}
        if "frequencydivider" in stated and "scale" in stated:  # bioread's scale multiplies.
            stated["conversion"] = stated["scale"]
        is_scaled = coding.keys() & (_FACTORS | _UNCLEAR_FACTORS)
        scales = owner is not dataset and stated.keys() & {*_FACTORS, "offset", "addoffset"}
        if scales and (is_scaled or _lies_beside_counts(dataset)):
            stated = {key: stated[key] for key in _MISSING if key in stated}
        coding = stated | coding
    return coding


def _lies_beside_counts(dataset: h5py.Dataset) -> bool:
    """Whether it is in floats beside a signal in whole numbers, which a group's scale is for."""
    group = dataset.parent
    names = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    signals = (group[name] for name in names if Label.of(name).is_waveform)
    return dataset.dtype.kind == "f" and any(_is_array(s) and s.dtype.kind in "iu" for s in signals)


def _values(stored: Variable, coding: Attributes) -> Any:
    """A variable's values, scaled, and with NaN for those that are marked as missing."""
    values = stored.value.read() if isinstance(stored.value, Deferred) else stored.value
    for key in coding.keys() & _MISSING:
        code = _decoded(coding[key])
        code = parse_numbers([code], ".") if isinstance(code, str) else np.asarray(code)
        # A code such as -999.9 is another number in single precision than in double.
        precision = np.float32 if np.float32 in (values.dtype, code.dtype) else np.float64
        values = np.where(np.isin(values.astype(precision), code.astype(precision)), np.nan, values)
    for factor in coding.keys() & _FACTORS:
        values = values * np.float64(coding[factor])
    offset = coding.get("offset" if "conversion" in coding else "addoffset")
    return values if offset is None else values + np.float64(offset)
