"""The table of built-in models, and building any model from its entry in a config."""

import copy
import inspect
import os
import sys
from collections.abc import Mapping, Sequence
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

from vdnet.errors import VdnetError
from vdnet.models.protocol import Model
from vdnet.models.user_code import with_fresh_objects
from vdnet.settings import unknown_name_message

# The table of the models that come with vdnet.


class BuiltIn(NamedTuple):
    """A built-in model's class, and how reports describe it.

    Attributes:
        path: The import path of the class, which is imported only when the model is used.
        brief: A few words, for a report's glossary.
        full: The words for a methods section. A `{setting}` is filled in from the config.
    """

    path: str
    brief: str
    full: str


BUILT_IN = {
    "forest": BuiltIn(
        "vdnet.models.forest.Forest",
        "a random forest on measurements of each peak's size and shape",
        "a random forest of {trees} trees on 14 features of each candidate's size and shape, "
        "after Jaureguibeitia et al. (2020)",
    ),
    "cnn": BuiltIn(
        "vdnet.models.cnn.Cnn",
        "a convolutional neural network on the signal around each peak",
        "a one-dimensional convolutional neural network that saw {context_s} s of signal on "
        "each side of the candidate",
    ),
    "risdal-mlp": BuiltIn(
        "vdnet.models.risdal.RisdalMlp",
        "a small neural network that finds the onsets of inspiration and expiration",
        "a neural network with {hidden_units} hidden units that recognised the onsets of "
        "inspiration and expiration from polynomials fitted to {window_s} s of signal, after "
        "Risdal et al. (2005)",
    ),
    "lowpass": BuiltIn(
        "vdnet.models.lowpass.Lowpass",
        "a simple filter and peak finder, with no training",
        "a fixed band-pass filter followed by a peak finder",
    ),
    "emd": BuiltIn(
        "vdnet.models.emd.Emd",
        "a rule on the slow components of an empirical mode decomposition",
        "a rule on the slow components of an empirical mode decomposition, after Alonso et al. "
        "(2014), with thresholds chosen on the training patients",
    ),
    "forest-2020": BuiltIn(
        "vdnet.models.forest.Forest2020",
        "the random forest as it was published in 2020, with its own filters",
        "the random forest of Jaureguibeitia et al. (2020) as published: {trees} trees, "
        "{keep_features} of 14 features kept by recursive elimination in each training fold, and a "
        "majority vote without calibration or validation patients",
    ),
    "boosted": BuiltIn(
        "vdnet.models.boosted.Boosted",
        "gradient-boosted trees on each peak's shape and on the signal around it",
        "gradient boosting of {trees} trees on 14 features of each candidate and on summaries of "
        "25.6 s of signal on each side",
    ),
    "gru": BuiltIn(
        "vdnet.models.gru.Gru",
        "a recurrent neural network on the sequence of peaks",
        "a bidirectional recurrent network of {hidden_units} gated units that read {neighbours} "
        "candidates on each side, after Jaureguibeitia et al. (2023)",
    ),
    "unet": BuiltIn(
        "vdnet.models.unet.Unet",
        "a convolutional neural network that reads the whole signal",
        "a one-dimensional U-Net that gave the probability of a breath at each moment",
    ),
}
DEFAULT_MODELS = ("forest", "cnn", "risdal-mlp", "lowpass", "emd")
"""What a config without `models` runs."""


# Importing the classes that a config names, also from the folders beside it.

_added_folders: list[str] = []
"""The folders that `add_import_folders` has put on the import path."""


def add_import_folders(folders: Sequence[str]) -> None:
    """Let classes be imported from these folders.

    They come after the installed packages, but before the folders of earlier calls.
    """
    earlier = [folder for folder in _added_folders if folder not in folders]
    sys.path[:] = [place for place in sys.path if place not in _added_folders]
    new = [folder for folder in dict.fromkeys(folders) if folder not in sys.path]
    _added_folders[:] = new + earlier
    sys.path += _added_folders
    invalidate_caches()
    if earlier:
        _unload_shadowed_modules(earlier, list(folders))


def _unload_shadowed_modules(earlier: list[str], folders: list[str]) -> None:
    """Forget each module from an `earlier` folder that has a namesake in one of `folders`."""
    for name, module in list(sys.modules.items()):
        package = name.partition(".")[0]
        # A lazy module would load itself if it were asked for `__file__` directly.
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        if any(file.startswith(f"{folder}{os.sep}{package}") for folder in earlier):
            namesake = PathFinder.find_spec(package, folders)
            if namesake and namesake.origin:
                del sys.modules[name]


def import_class(path: str) -> type:
    """Import the class at a path such as `my_package.MyModel`."""
    module, _, name = path.replace(":", ".").rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except Exception as error:
        advice = (
            "Run this in the notebook or script that defines it."
            if module == "__main__"
            else "Write it as package.module.Class, and install the package or run from the "
            "folder that holds it."
        )
        raise VdnetError(f"cannot import '{path}' ({error}). {advice}") from error
    if not isinstance(found, type):
        raise VdnetError(f"'{path}' is not a class.")
    return found


# Building a model from its entry in a config.

KINDS = ("class", "network", "signal_network", "detector", "model")
"""The keys that say what a model is. The first that an entry has counts."""
_HARNESS_KEYS = ("frontend", "search", "depends_on")
"""The keys of an entry that the harness reads, and does not pass to the model."""
_TRAINED_BY = {
    "class": "vdnet.models.network.UserNetwork",
    "network": "vdnet.models.network.UserNetwork",
    "signal_network": "vdnet.models.network.UserSignalNetwork",
}
"""The keys that name a user's code, and the model that a plain torch module becomes under each."""
_FIXED_DETECTOR = "vdnet.harness.fixed_detector.FixedDetector"


def kind_key(entry: Mapping[str, Any]) -> str:
    """Return the one of `KINDS` that says what this entry's model is."""
    return next((key for key in KINDS if key in entry), "model")


def is_user_code(entry: Any) -> bool:
    """Return whether the entry names code from outside vdnet."""
    if not isinstance(entry, Mapping):
        return False
    return kind_key(entry) in _TRAINED_BY or bool(entry.get("loss"))


def is_module(kind: Any) -> bool:
    """Return whether `kind` is a plain torch module's class, without importing torch."""
    torch_module = getattr(sys.modules.get("torch.nn"), "Module", None)
    if torch_module is None or not isinstance(kind, type):
        return False
    return issubclass(kind, torch_module) and not issubclass(kind, Model)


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
            path = _FIXED_DETECTOR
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
    return [kind, import_class(_TRAINED_BY[kind_key(entry)])] if is_module(kind) else [kind]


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
    if key in _TRAINED_BY and str(entry[key]).startswith(("__main__.", "__main__:")):
        return {**entry, key: class_of(name, entry)}
    return dict(entry)


def as_model(kind: Any, settings: Mapping[str, Any], key: str = "class") -> Model:
    """Make a model from a class or an object. Estimators and torch modules are wrapped."""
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
