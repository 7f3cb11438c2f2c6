"""Building a new, unfitted model from its entry in a config."""

import copy
import inspect
import sys
from collections.abc import Mapping
from typing import Any

from vdnet.errors import VdnetError
from vdnet.harness.fixed_detector import FixedDetector
from vdnet.models.protocol import Model
from vdnet.models.registry import BUILT_IN
from vdnet.models.user_code import import_class, with_fresh_objects
from vdnet.settings import unknown_name_message

KINDS = ("class", "network", "signal_network", "detector", "model")
"""The keys that say what a model is. The first that an entry has counts."""
_HARNESS_KEYS = ("frontend", "search", "depends_on")
"""The keys of an entry that the harness reads, and does not pass to the model."""
_USER_CODE_KEYS = ("class", "network", "signal_network")


def kind_key(entry: Mapping[str, Any]) -> str:
    """Return the one of `KINDS` that says what this entry's model is."""
    return next((key for key in KINDS if key in entry), "model")


def is_user_code(entry: Any) -> bool:
    """Return whether the entry names code from outside vdnet."""
    if not isinstance(entry, Mapping):
        return False
    return kind_key(entry) in _USER_CODE_KEYS or bool(entry.get("loss"))


def is_module(kind: Any) -> bool:
    """Return whether `kind` is a plain torch module's class, without importing torch."""
    torch_module = getattr(sys.modules.get("torch.nn"), "Module", None)
    if torch_module is None or not isinstance(kind, type):
        return False
    return issubclass(kind, torch_module) and not issubclass(kind, Model)


def _wrapper_for(key: str) -> Any:
    """Return the class that makes a model of a torch module given under `key`."""
    from vdnet.models.networks.user_network import UserNetwork, UserSignalNetwork  # Imports torch.

    return UserSignalNetwork if key == "signal_network" else UserNetwork


def class_of(name: str, entry: Mapping[str, Any]) -> Any:
    """Return the class of an entry's model, or the object if the entry gives one in its place.

    An entry with none of `KINDS` is the built-in model called `name`.
    """
    key = kind_key(entry)
    try:
        given = with_fresh_objects(entry.get(key, name))
        if key == "model":
            if str(given) not in BUILT_IN:
                raise VdnetError(unknown_name_message("model", str(given), list(BUILT_IN)))
            path = BUILT_IN[given].path
        elif key == "detector":
            return FixedDetector
        else:
            path = given
        kind = import_class(path) if isinstance(path, str) else path
        if key.endswith("network") and not is_module(kind):
            raise VdnetError(f"{key} must be a subclass of torch.nn.Module, and {path} is not.")
        return kind
    except VdnetError as error:
        raise VdnetError(f"Model '{name}': {error}") from error


def classes_of(name: str, entry: Mapping[str, Any]) -> list[Any]:
    """Return an entry's class, and for a plain torch module also the class that trains it."""
    kind = class_of(name, entry)
    return [kind, _wrapper_for(kind_key(entry))] if is_module(kind) else [kind]


def harness_options(name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry's keys for the harness, except any that its class takes as a parameter."""
    options = {key: entry[key] for key in _HARNESS_KEYS if key in entry}
    if not options or "class" not in entry:
        return options
    kind = class_of(name, entry)
    if not isinstance(kind, type):
        return options
    parameters = inspect.signature(kind).parameters
    return {key: value for key, value in options.items() if key not in parameters}


def portable_entry(name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry in a form that another process can build.

    That process can neither look up this one's registered objects nor import its `__main__`, so
    the objects and classes themselves replace their names.
    """
    entry, key = with_fresh_objects(dict(entry)), kind_key(entry)
    if key in _USER_CODE_KEYS and str(entry[key]).startswith(("__main__.", "__main__:")):
        return {**entry, key: class_of(name, entry)}
    return dict(entry)


def as_model(kind: Any, settings: Mapping[str, Any], key: str = "class") -> Model:
    """Make a model from a class or an object. Estimators and torch modules are wrapped."""
    if is_module(kind):
        return _wrapper_for(key)(kind, **settings)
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

    if isinstance(kind, type):
        return Estimator(kind(**settings))
    return Estimator(copy.deepcopy(kind).set_params(**settings))


def build(name: str, entry: Mapping[str, Any]) -> Model:
    """Build a new, unfitted model from its name and its entry in a config."""
    kind = class_of(name, entry)
    not_settings = {"model", kind_key(entry), *harness_options(name, entry)}
    not_settings.discard("detector")  # A fixed detector takes its file as a setting.
    try:
        settings = with_fresh_objects({k: v for k, v in entry.items() if k not in not_settings})
        return as_model(kind, settings, kind_key(entry))
    except (TypeError, ValueError) as error:
        raise VdnetError(f"Model '{name}': {error}") from error


def with_values(entry: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Copy an entry with some settings changed. A key such as `arguments.hidden` is nested."""
    changed = dict(entry)
    for key, value in values.items():
        outer_key, dot, inner_key = str(key).partition(".")
        if dot:
            inner = changed.get(outer_key)
            inner = inner if isinstance(inner, Mapping) else {}
            changed[outer_key] = with_values(inner, {inner_key: value})
        else:
            changed[outer_key] = value
    return changed
