"""From what a user gives for a model, in YAML or as Python objects, to its resolved entries."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from vdnet.errors import VdnetError
from vdnet.features.inputs import reads_whole_signal
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.dependencies.imported import observing
from vdnet.harness.dependencies.modules import file_digest, file_of
from vdnet.harness.dependencies.values import Content
from vdnet.harness.search import possible_models
from vdnet.models.config_objects import display_name, register_object
from vdnet.models.network import check_network
from vdnet.models.protocol import Classifier, Model
from vdnet.models.registry import (
    KINDS,
    build,
    class_of,
    harness_options,
    is_module,
    kind_key,
    with_values,
)
from vdnet.models.starting_weights import starting_file_of
from vdnet.resources import SHIPPED_DETECTORS

Entry = dict[str, Any]
Selection = Sequence[Any] | Mapping[str, Any]
"""Names of models, or entries by name as under a config's `models`. A class or an estimator may
stand for either."""
PUBLISHED = {"forest-2020": "paper"}
"""The models that always have the front end of a shipped config."""
_SCALARS = (type(None), bool, int, float, str)


def as_data(value: Any) -> Any:
    """Settings as YAML can hold them. Other objects are held in memory, and named."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, PurePath):
        return str(value)
    if type(value) is dict and {type(key) for key in value} in ({str}, {int}, set()):
        return {key: as_data(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(as_data, value))
    if type(value) in _SCALARS:
        return value
    return register_object(value, Content().digest(value) or uuid.uuid4().hex[:16])


def _by_path(kind: Any) -> Any:
    """A class as its import path, if that leads to it."""
    if not isinstance(kind, type):
        return kind
    parts, name = kind.__module__.split("."), kind.__name__
    public = ".".join(parts[:-1]) if parts[-1].startswith("_") else kind.__module__
    for module in (public, kind.__module__):
        found = getattr(sys.modules.get(module), name, None)
        # A notebook still holds the old class after its module was imported again.
        renewed = file_of(module) and repr(found) == repr(kind)
        if found is kind or renewed:
            return f"{module}.{name}"
    return kind


def _object_entry(given: Any) -> Entry:
    """An estimator with plain parameters becomes its class and those, which a run folder keeps."""
    if hasattr(given, "get_params") and not isinstance(given, type | Model):
        settings = given.get_params(deep=False)
        plain = all(type(value) in _SCALARS for value in settings.values())
        if plain and settings.keys().isdisjoint({*KINDS, "grid"}):
            return {"class": type(given), **settings}
    return {"network" if is_module(given) else "class": given}


def as_entry(name: str, given: Any) -> Entry:
    """What stands under a model's name, as plain data."""
    if isinstance(given, str | PurePath | list | tuple | int | float):
        raise VdnetError(
            f"Model '{name}' must be followed by `key: value` settings, or by nothing."
        )
    entry = dict(given or {}) if isinstance(given, Mapping | None) else _object_entry(given)
    key = kind_key(entry)
    return as_data({**entry, key: _by_path(entry[key])} if key in entry else entry)


def by_name(selection: Any) -> dict[str, Any]:
    """A selection as names, with whatever was given for each. An object is named by its class."""
    if isinstance(selection, Mapping):
        return {str(name): given for name, given in selection.items()}
    alone = isinstance(selection, str | type | Model) or hasattr(selection, "get_params")
    named: dict[str, Any] = {}
    for given in [selection] if alone or is_module(type(selection)) else selection:
        if isinstance(given, str):
            named.setdefault(given, None)
        elif isinstance(given, Mapping):
            raise VdnetError('Settings need the name of their model, as in {"mine": {...}}.')
        elif (name := getattr(given, "__name__", type(given).__name__)) in named:
            raise VdnetError(f"Two models are called {name}. Give a dictionary that names each.")
        else:
            named[name] = given
    return named


def grid_of(name: str) -> str | None:
    """The name of the grid that a variant comes from."""
    stem, bracket, label = name.partition("[")
    return stem if bracket and "=" in label and label.endswith("]") else None


@dataclass(frozen=True)
class Resolver:
    """What a config lends its entries: its front end, its folders, and other configs' ones."""

    frontend: FrontEnd
    folders: Sequence[str]
    frontend_of_config: Callable[[str], FrontEnd]

    def variants(self, name: str, given: Any) -> dict[str, Entry]:
        """One entry as the models that it stands for, each checked by building it."""
        entry = as_entry(name, given)
        grid = entry.pop("grid", {})
        lists = isinstance(grid, dict) and all(isinstance(v, list) and v for v in grid.values())
        if not lists:
            raise VdnetError(
                f"Model '{name}': a grid gives each setting a list, as in width: [8, 16]."
            )
        variants = {}
        for values in product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            label = ";".join(f"{key}={display_name(value)}" for key, value in point.items())
            full = f"{name}[{label.replace(', ', '+')}]" if label else name
            while full in variants:  # Objects of one class look alike.
                full = f"{full[:-1]}']"
            with observing():
                variants[full] = self._resolved(name, with_values(entry, point))
        return variants

    def _resolved(self, name: str, entry: Entry) -> Entry:
        key = kind_key(entry)
        entry = {key: name, **entry}
        if key == "model" and str(entry[key]) in SHIPPED_DETECTORS:
            key, entry = "detector", {"detector": entry.pop("model"), **entry}
        for setting in {"init", "detector"} & entry.keys() if key != "class" else ():
            if isinstance(entry[setting], str) and entry[setting] not in SHIPPED_DETECTORS:
                entry[setting] = self._locate(name, entry[setting])
        if "depends_on" in harness_options(name, entry):
            entry["depends_on"] = self._declared_files(name, entry["depends_on"])
        model = build(name, entry)
        if isinstance(model, Classifier) and isinstance(class_of(name, entry), type):
            entry |= as_data(model.describe())
        if start := starting_file_of(model):
            theirs = start.provenance.get("settings", {}).get("model")
            if start.setting == "init" and key == "model" and theirs not in (None, entry[key]):
                raise VdnetError(f"Model '{name}': init holds a {theirs}, not a {entry[key]}.")
            if start.setting in entry and entry[start.setting] not in SHIPPED_DETECTORS:
                entry[start.setting] = str(start.path.resolve())
        for possible in possible_models(name, entry):
            try:
                check_network(possible)
            except VdnetError as error:
                raise VdnetError(f"Model '{name}': {error}") from error
        return self._with_front_end(name, entry, model)

    def _declared_files(self, name: str, given: Any) -> list[str]:
        """The whole paths of what an entry lists under `depends_on`."""
        paths = [given] if isinstance(given, str) else given
        if not isinstance(paths, list | tuple) or not all(isinstance(p, str) and p for p in paths):
            raise VdnetError(f"Model '{name}': depends_on takes paths, as in [weights.h5, tables].")
        found = [self._locate(name, path) for path in paths]
        if missing := [path for path in found if not Path(path).exists()]:
            raise VdnetError(
                f"Model '{name}': depends_on lists {missing[0]}, which is neither beside the "
                "config nor in the working folder."
            )
        return [str(Path(path).absolute()) for path in found]

    def _locate(self, name: str, given: str) -> str:
        """A file is looked for where classes are."""
        places = [Path(folder, Path(given).expanduser()) for folder in self.folders]
        found = [place for place in places if place.exists()]
        if len(set(map(file_digest, found))) > 1:
            raise VdnetError(
                f"Model '{name}': {given} could be {' or '.join(map(str, found))}. "
                "Give its whole path."
            )
        return str(found[0]) if found else given

    def _with_front_end(self, name: str, entry: Entry, model: Model) -> Entry:
        """Spell out the model's front end, unless it simply has the config's."""
        if "frontend" in entry and "frontend" not in harness_options(name, entry):
            return entry
        given, start, key = entry.pop("frontend", None), starting_file_of(model), kind_key(entry)
        published = PUBLISHED.get(entry[key]) if key == "model" else None
        usual = self.frontend_of_config(published) if published else self.frontend
        chosen = usual = start.frontend if start and start.frontend else usual
        if isinstance(given, str):
            chosen = self.frontend_of_config(given)
        elif given is not None:
            changes = usual.model_dump() | given if isinstance(given, dict) else given
            chosen = FrontEnd.parse(changes, f"Model '{name}': frontend")
        if given is not None and not isinstance(model, Classifier):
            raise VdnetError(f"Model '{name}' is a rule, which uses no front end.")
        if given is not None and isinstance(model, Classifier) and reads_whole_signal(model.inputs):
            raise VdnetError(f"Model '{name}' reads the whole signal, and uses no front end.")
        if chosen != usual and (published or key == "detector"):
            whose = "the published one" if published else "that of its file"
            raise VdnetError(f"Model '{name}': its front end is {whose}, so leave out frontend.")
        if chosen == usual == self.frontend:
            return entry
        return entry | {"frontend": chosen.model_dump(mode="json")}
