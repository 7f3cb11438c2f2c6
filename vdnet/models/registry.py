"""Model names, and building a model from its entry in a config."""

import copy
import inspect
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from typing import Any

from vdnet.errors import VdnetError
from vdnet.models.config_objects import with_fresh_objects
from vdnet.models.protocol import Model
from vdnet.settings import unknown_name_message

REGISTRY = {
    "forest": "vdnet.models.forest.Forest",
    "cnn": "vdnet.models.cnn.Cnn",
    "risdal-mlp": "vdnet.models.risdal.RisdalMlp",
    "lowpass": "vdnet.models.lowpass.Lowpass",
    "emd": "vdnet.models.emd.Emd",
    "forest-2020": "vdnet.models.forest.Forest2020",
    "boosted": "vdnet.models.boosted.Boosted",
    "gru": "vdnet.models.gru.Gru",
    "unet": "vdnet.models.unet.Unet",
}
DEFAULT_MODELS = ("forest", "cnn", "risdal-mlp", "lowpass", "emd")
"""What a config without `models` runs."""
KINDS = ("class", "network", "signal_network", "detector", "model")
"""The keys that say what a model is. The first that an entry has counts."""
_OPTIONS = ("frontend", "search", "depends_on")
_TRAINED_BY = {
    "class": "vdnet.models.user_network.UserNetwork",
    "network": "vdnet.models.user_network.UserNetwork",
    "signal_network": "vdnet.models.user_network.UserSignalNetwork",
}
"""The keys that name a user's code, and the model that a plain torch module becomes under each."""
_FIXED = "vdnet.harness.fixed.Fixed"

_added: list[str] = []
"""The folders that `add_import_folders` has put on the import path."""


def add_import_folders(folders: Sequence[str]) -> None:
    """Let classes be imported from these folders: after installed packages, but in place of any
    module of the same name from the folder of an earlier config."""
    earlier = [folder for folder in _added if folder not in folders]
    sys.path[:] = [place for place in sys.path if place not in _added]
    _added[:] = [*(folder for folder in dict.fromkeys(folders) if folder not in sys.path), *earlier]
    sys.path += _added
    invalidate_caches()
    for name, module in list(sys.modules.items()) if earlier else ():
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__") or ""
        if any(file.startswith(f"{folder}{os.sep}{top}") for folder in earlier):
            found = PathFinder.find_spec(top, list(folders))
            if found and found.origin:
                del sys.modules[name]


def import_class(path: str) -> type:
    """The class at a path such as `my_package.MyModel`."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except Exception as error:
        cure = (
            "Run this in the notebook or script that defines it."
            if module == "__main__"
            else "Write it as package.module.Class, and install the package or run from the "
            "folder that holds it."
        )
        raise VdnetError(f"cannot import '{path}' ({error}). {cure}") from error
    if not isinstance(found, type):
        raise VdnetError(f"'{path}' is not a class.")
    return found


def kind_key(entry: Mapping[str, Any]) -> str:
    return next((key for key in KINDS if key in entry), "model")


def is_user_code(entry: Any) -> bool:
    """Whether the entry names code from outside vdnet."""
    return isinstance(entry, Mapping) and (
        kind_key(entry) in _TRAINED_BY or bool(entry.get("loss"))
    )


def is_module(kind: Any) -> bool:
    """Whether it is a plain torch module's class, found out without importing torch."""
    module = getattr(sys.modules.get("torch.nn"), "Module", ())
    return isinstance(kind, type) and issubclass(kind, module) and not issubclass(kind, Model)


def class_of(name: str, entry: Mapping[str, Any]) -> Any:
    """The class that one of `KINDS`, or else the name, stands for; or the object given for it."""
    key = kind_key(entry)
    try:
        given = with_fresh_objects(entry.get(key, name))
        if key == "model" and str(given) not in REGISTRY:
            raise VdnetError(unknown_name_message("model", str(given), list(REGISTRY)))
        path = REGISTRY[given] if key == "model" else _FIXED if key == "detector" else given
        kind = import_class(path) if isinstance(path, str) else path
        if key.endswith("network") and not is_module(kind):
            raise VdnetError(f"{key} must be a subclass of torch.nn.Module, and {path} is not.")
        return kind
    except VdnetError as error:
        raise VdnetError(f"Model '{name}': {error}") from error


def classes_of(name: str, entry: Mapping[str, Any]) -> list[Any]:
    """`class_of`, and the class that trains it if it is a plain network."""
    kind = class_of(name, entry)
    return [kind, import_class(_TRAINED_BY[kind_key(entry)])] if is_module(kind) else [kind]


def harness_options(name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """The entry's `frontend` and `search`, unless its class has a parameter of that name."""
    found = {key: entry[key] for key in _OPTIONS if key in entry}
    if found and "class" in entry and isinstance(kind := class_of(name, entry), type):
        return {k: v for k, v in found.items() if k not in inspect.signature(kind).parameters}
    return found


def portable_entry(name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """The entry for another process, which has no object or class of a notebook or a script."""
    entry, key = with_fresh_objects(dict(entry)), kind_key(entry)
    by_value = key in _TRAINED_BY and str(entry[key]).startswith(("__main__.", "__main__:"))
    return {**entry, key: class_of(name, entry)} if by_value else dict(entry)


def as_model(kind: Any, settings: Mapping[str, Any], key: str = "class") -> Model:
    """A model from a class or an object, wrapped if it is an estimator or a plain network."""
    if is_module(kind):
        return import_class(_TRAINED_BY[key])(kind, **settings)
    if isinstance(kind, type) and issubclass(kind, Model):
        return kind(**settings)
    if isinstance(kind, Model):
        if settings:
            raise VdnetError("an object has its settings already. Give its class to change them.")
        return copy.deepcopy(kind)
    if is_module(type(kind)):
        raise VdnetError(
            f"give the class {type(kind).__name__}, not an object of it: each fold needs new "
            "weights. What it is built with goes under `arguments`."
        )
    if not hasattr(kind, "get_params"):
        raise VdnetError(
            f"{getattr(kind, '__name__', type(kind).__name__)} is neither a vdnet.Classifier, a "
            "torch.nn.Module nor a scikit-learn estimator."
        )
    from vdnet.models.estimator import Estimator

    built = isinstance(kind, type)
    return Estimator(kind(**settings) if built else copy.deepcopy(kind).set_params(**settings))


def build(name: str, entry: Mapping[str, Any]) -> Model:
    """A new, unfitted model."""
    kind = class_of(name, entry)
    spent = {"model", kind_key(entry), *harness_options(name, entry)} - {"detector"}
    try:
        settings = with_fresh_objects({k: v for k, v in entry.items() if k not in spent})
        return as_model(kind, settings, kind_key(entry))
    except (TypeError, ValueError) as error:
        raise VdnetError(f"Model '{name}': {error}") from error


def with_values(entry: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with some settings changed. A dotted key, as in `arguments.hidden`, reaches inside."""
    changed = dict(entry)
    for key, value in values.items():
        first, dot, rest = str(key).partition(".")
        inner = changed.get(first)
        inner = inner if isinstance(inner, Mapping) else {}
        changed[first] = with_values(inner, {rest: value}) if dot else value
    return changed
