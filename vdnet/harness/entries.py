"""Turning what a user gives for a model, in YAML or as Python objects, into complete entries."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import reads_whole_signal
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.building import (
    KINDS,
    Placeholder,
    build,
    class_of,
    display_name,
    harness_options,
    is_module,
    kind_key,
    wish_of,
    with_values,
)
from vdnet.harness.search import Search, possible_models
from vdnet.models.networks.base import check_network
from vdnet.models.protocol import Learner, Model
from vdnet.models.starting_weights import StartingFile, starting_file_of
from vdnet.resources import SHIPPED_DETECTORS
from vdnet.runtime.digests import file_digest, users_file_of

Entry = dict[str, Any]
"""What a config has for one model: what it is, and its settings."""
Selection = Sequence[Any] | Mapping[str, Any]
"""Names of models, or entries by name as under a config's `models`. A class or an estimator may
stand for either, and another model's name or a detector file for an entry."""
_PUBLISHED_FRONTENDS = {"forest-2020": "paper"}
"""The models that always use the front end of a shipped config, each with that config's name."""
_SCALARS = (type(None), bool, int, float, str)


def as_data(value: Any) -> Any:
    """Convert settings to what YAML can hold. Any other object gets a placeholder."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, PurePath):
        return str(value)
    if type(value) is dict and {type(key) for key in value} in ({str}, {int}, set()):
        return {key: as_data(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(as_data, value))
    return value if type(value) in (*_SCALARS, Placeholder) else Placeholder(value)


def _import_path(kind: Any) -> Any:
    """Return a class's import path if that leads back to it, and anything else as it is."""
    if not isinstance(kind, type):
        return kind
    parts, name = kind.__module__.split("."), kind.__name__
    public = ".".join(parts[:-1]) if parts[-1].startswith("_") else kind.__module__
    for module in (public, kind.__module__):
        found = getattr(sys.modules.get(module), name, None)
        # A notebook still holds the old class after its module was imported again.
        was_reimported = users_file_of(module) and repr(found) == repr(kind)
        if found is kind or was_reimported:
            return f"{module}.{name}"
    return kind


def _entry_of_object(given: Any) -> Entry:
    """Make an entry for a class or an object.

    An estimator with plain parameters becomes its class and those, which a run folder can keep.
    """
    if hasattr(given, "get_params") and not isinstance(given, type | Model):
        settings = given.get_params(deep=False)
        plain = all(type(value) in _SCALARS for value in settings.values())
        if plain and settings.keys().isdisjoint({*KINDS, "grid"}):
            return {"class": type(given), **settings}
    return {"network" if is_module(given) else "class": given}


def as_entry(name: str, given: Any) -> Entry:
    """Convert whatever was given for a model to an entry of plain data."""
    if isinstance(given, list | tuple | int | float):
        raise VdnetError(
            f"Model '{name}' cannot be {given!r}. Give a model's name, its settings as "
            "`key: value` pairs or a dictionary, or in Python a class or an estimator."
        )
    if isinstance(given, PurePath) or (isinstance(given, str) and given.endswith(".onnx")):
        given = {"detector": given}
    elif isinstance(given, str):
        given = {"class" if "." in given else "model": given}
    entry = dict(given or {}) if isinstance(given, Mapping | None) else _entry_of_object(given)
    if not isinstance(entry.get("class"), type | str | None):
        entry = _entry_of_object(entry.pop("class")) | entry
    key = kind_key(entry)
    if key in entry:
        entry[key] = _import_path(entry[key])
    return as_data(entry)


def by_name(selection: Any) -> dict[str, Any]:
    """Return what was given for each model of a selection, by name. An object has its class's."""
    if isinstance(selection, Mapping):
        return {str(name): given for name, given in selection.items()}
    is_one_model = (
        isinstance(selection, str | type | Model)
        or hasattr(selection, "get_params")
        or is_module(type(selection))
    )
    named: dict[str, Any] = {}
    for given in [selection] if is_one_model or not isinstance(selection, Iterable) else selection:
        if given is None:
            raise VdnetError("A model is None. Give its name, its class or an estimator.")
        if isinstance(given, str):
            named.setdefault(given, None)
        elif isinstance(given, Mapping):
            raise VdnetError('Settings need the name of their model, as in {"mine": {...}}.')
        else:
            name = getattr(given, "__name__", type(given).__name__)
            if name in named:
                raise VdnetError(
                    f"Two models are called {name}. Give a dictionary that names each."
                )
            named[name] = given
    return named


def grid_of(name: str) -> str | None:
    """Return the grid of a variant, such as `cnn` for `cnn[width=8]`, or None for another model."""
    stem, bracket, label = name.partition("[")
    return stem if bracket and "=" in label and label.endswith("]") else None


@dataclass(frozen=True)
class Resolver:
    """Completes the entries of one config.

    Attributes:
        frontend: The config's front end.
        folders: Where the config's classes and files are looked for.
        frontend_of_config: Returns the front end of another config, given its name.
    """

    frontend: FrontEnd
    folders: Sequence[str]
    frontend_of_config: Callable[[str], FrontEnd]

    def variants(self, name: str, given: Any) -> dict[str, Entry]:
        """Expand an entry into a model for each point of its grid, each checked by building it."""
        entry = as_entry(name, given)
        grid = entry.pop("grid", {})
        if not isinstance(grid, dict) or not all(isinstance(v, list) and v for v in grid.values()):
            raise VdnetError(
                f"Model '{name}': a grid gives each setting a list, as in width: [8, 16]."
            )
        variants = {}
        for values in product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            label = ";".join(f"{key}={display_name(value)}" for key, value in point.items())
            variant = f"{name}[{label.replace(', ', '+')}]" if label else name
            while variant in variants:  # Objects of one class get the same label.
                variant = f"{variant[:-1]}']"
            variants[variant] = self._resolve(name, with_values(entry, point))
        return variants

    def _resolve(self, name: str, entry: Entry) -> Entry:
        """Spell out an entry: what it is, its files, its default settings and its front end."""
        entry = self._with_files_found(name, _with_kind(name, entry))
        model, options = build(name, entry), harness_options(name, entry)
        _check_wish(name, entry, model)
        if isinstance(model, Learner) and isinstance(class_of(name, entry), type):
            entry |= as_data(model.describe()) | options
        if start := starting_file_of(model):
            _check_same_architecture(name, entry, start)
            if start.setting in entry and entry[start.setting] not in SHIPPED_DETECTORS:
                entry[start.setting] = str(start.path.resolve())
        for possible in possible_models(name, entry):
            try:
                check_network(possible)
            except VdnetError as error:
                raise VdnetError(f"Model '{name}': {error}") from error
        return self._with_frontend(name, entry, model)

    def _with_files_found(self, name: str, entry: Entry) -> Entry:
        """Replace the file names in an entry by the paths at which the files are."""
        entry = dict(entry)
        if kind_key(entry) != "class":  # A user's class may mean anything by these settings.
            for setting in ("init", "detector"):
                given = entry.get(setting)
                if isinstance(given, str) and given not in SHIPPED_DETECTORS:
                    entry[setting] = self._find_file(name, given)
        if "depends_on" in harness_options(name, entry):
            entry["depends_on"] = self._declared_files(name, entry["depends_on"])
        return entry

    def _declared_files(self, name: str, given: Any) -> list[str]:
        """Return the absolute paths of what an entry lists under `depends_on`."""
        paths = [given] if isinstance(given, str) else given
        if not isinstance(paths, list | tuple) or not all(isinstance(p, str) and p for p in paths):
            raise VdnetError(f"Model '{name}': depends_on takes paths, as in [weights.h5, tables].")
        found = [self._find_file(name, path) for path in paths]
        if missing := [path for path in found if not Path(path).exists()]:
            raise VdnetError(
                f"Model '{name}': depends_on lists {missing[0]}, which is neither beside the "
                "config nor in the working folder."
            )
        return [str(Path(path).absolute()) for path in found]

    def _find_file(self, name: str, given: str) -> str:
        """Look for a file in the config's folders. If it is in none, return it as it was given."""
        places = [Path(folder, Path(given).expanduser()) for folder in self.folders]
        found = [place for place in places if place.exists()]
        if len(set(map(file_digest, found))) > 1:
            raise VdnetError(
                f"Model '{name}': {given} could be {' or '.join(map(str, found))}. "
                "Give its whole path."
            )
        return str(found[0]) if found else given

    def _with_frontend(self, name: str, entry: Entry, model: Model) -> Entry:
        """Spell out the model's front end, unless it simply has the config's."""
        if "frontend" in entry and "frontend" not in harness_options(name, entry):
            return entry  # It is a parameter of the user's class.
        given, key = entry.pop("frontend", None), kind_key(entry)
        published = _PUBLISHED_FRONTENDS.get(entry[key]) if key == "model" else None
        default = chosen = self._default_frontend(model, published)
        if given is not None:
            chosen = self._given_frontend(name, given, default)
            _check_uses_frontend(name, model)
        if chosen != default and (published or key == "detector"):
            whose = "the published one" if published else "that of its file"
            raise VdnetError(f"Model '{name}': its front end is {whose}, so leave out frontend.")
        if chosen == default == self.frontend:
            return entry
        return entry | {"frontend": chosen.model_dump(mode="json")}

    def _default_frontend(self, model: Model, published: str | None) -> FrontEnd:
        """Return the front end of the model's file, or else its published one, or the config's."""
        start = starting_file_of(model)
        if start and start.frontend:
            return start.frontend
        return self.frontend_of_config(published) if published else self.frontend

    def _given_frontend(self, name: str, given: Any, default: FrontEnd) -> FrontEnd:
        """Read an entry's `frontend`: another config's name, or changes to the default."""
        if isinstance(given, str):
            return self.frontend_of_config(given)
        if isinstance(given, dict):
            given = default.model_dump() | given
        return FrontEnd.parse(given, f"Model '{name}': frontend")


def _with_kind(name: str, entry: Entry) -> Entry:
    """Make the entry say what it is. If it does not, its name is that of a built-in model."""
    key = kind_key(entry)
    entry = {key: name, **entry}
    if key == "model" and str(entry[key]) in SHIPPED_DETECTORS:
        return {"detector": entry.pop("model"), **entry}
    return entry


def _check_same_architecture(name: str, entry: Entry, start: StartingFile) -> None:
    if start.setting == "init" and kind_key(entry) == "model":
        in_file = start.provenance.get("settings", {}).get("model")
        if in_file not in (None, entry["model"]):
            raise VdnetError(f"Model '{name}': init holds a {in_file}, not a {entry['model']}.")


def _check_wish(name: str, entry: Entry, model: Model) -> None:
    if wish_of(name, entry) and not isinstance(model, Learner):
        raise VdnetError(f"Model '{name}' is a rule, which gives no scores. Leave out threshold.")
    search = Search.of(name, entry)
    if search and any(key.startswith("threshold.") for key in search.ranges):
        raise VdnetError(f"Model '{name}': a search cannot vary threshold. Use a grid.")


def _check_uses_frontend(name: str, model: Model) -> None:
    if not isinstance(model, Learner):
        raise VdnetError(f"Model '{name}' is a rule, which uses no front end.")
    if reads_whole_signal(model.inputs):
        raise VdnetError(f"Model '{name}' reads the whole signal, and uses no front end.")
