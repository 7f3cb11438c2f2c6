"""Building a new, unfitted model from its entry in a config."""

import copy
import inspect
import pickle
import re
import sys
import uuid
from collections.abc import Mapping
from contextlib import suppress
from types import CellType, FunctionType, ModuleType
from typing import Any, Self

from vdnet.detector.detector import pipeline_of
from vdnet.errors import VdnetError, warn
from vdnet.models.calibration import OperatingPoint
from vdnet.models.protocol import Learner, Model
from vdnet.models.registry import BUILT_IN
from vdnet.models.starting_weights import StartingFile
from vdnet.models.user_code import import_class
from vdnet.resources import detector_path
from vdnet.runtime.digests import ValueDigester
from vdnet.settings import unknown_name_message

KINDS = ("class", "network", "signal_network", "detector", "model")
"""The keys that say what a model is. The first that an entry has counts."""
_HARNESS_KEYS = ("frontend", "search", "depends_on", "threshold")
"""The keys of an entry that the harness reads, and does not pass to the model."""
_USER_CODE_KEYS = ("class", "network", "signal_network")
_PLACEHOLDER = re.compile(r"<(\w+) [0-9a-f]{16}>")


class Placeholder(str):
    """The text that stands in a config for a Python object, such as `<SVC 0123456789abcdef>`.

    A config must be plain data, so only the text is written or pickled.

    Attributes:
        value: A copy of the object as it was given.
    """

    value: Any

    def __new__(cls, value: Any) -> Self:
        kind = re.sub(r"\W", "", str(getattr(value, "__name__", type(value).__name__))) or "object"
        digest = ValueDigester().digest(value) or uuid.uuid4().hex[:16]
        placeholder = super().__new__(cls, f"<{kind} {digest}>")
        placeholder.value = _independent_copy(value)
        return placeholder

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


class FixedDetector(Learner):
    """A detector file that is scored as it is: neither fitted nor calibrated again."""

    def __init__(self, detector: str, **settings: Any) -> None:
        if settings:
            raise VdnetError(
                f"a detector file is scored as it is, so leave out {', '.join(settings)}. To go "
                "on training it, write {model: cnn, init: FILE.onnx}."
            )
        if not isinstance(detector, str):
            raise VdnetError("detector takes the path of a detector file, or `shipped`.")
        path = detector_path(detector)
        pipeline = pipeline_of(path)
        header, self.predict = pipeline.header, pipeline.predict
        self.inputs, self.threshold = header.inputs, header.threshold
        self.start = StartingFile("detector", path, header.frontend, header.provenance)


def kind_key(entry: Mapping[str, Any]) -> str:
    """Return the one of `KINDS` that says what this entry's model is."""
    return next((key for key in KINDS if key in entry), "model")


def imports_code(entry: Any) -> bool:
    """Return whether the entry names a class or a loss, be it the user's or a library's."""
    if not isinstance(entry, Mapping):
        return False
    return kind_key(entry) in _USER_CODE_KEYS or bool(entry.get("loss"))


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
            return FixedDetector
        else:
            path = given
        kind = import_class(path) if isinstance(path, str) else path
        if key.endswith("network") and not is_module(kind):
            raise VdnetError(f"{key} must be a subclass of torch.nn.Module, and {path} is not.")
        return kind
    except VdnetError as error:
        raise VdnetError(f"Model '{name}': {error}") from error


def harness_options(name: str, entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry's keys for the harness, except any that its class takes as a parameter.

    A class may have a `threshold` of its own. That is never a dictionary, as a wish is.
    """
    options = {key: entry[key] for key in _HARNESS_KEYS if key in entry}
    if not options or "class" not in entry:
        return options
    kind = class_of(name, entry)
    own = set(inspect.signature(kind).parameters if isinstance(kind, type) else ()) - {"threshold"}
    if not isinstance(entry.get("threshold"), Mapping):
        own.add("threshold")
    return {key: value for key, value in options.items() if key not in own}


def wish_of(name: str, entry: Mapping[str, Any]) -> OperatingPoint | None:
    """Return the operating point that an entry asks for, if any."""
    given = harness_options(name, entry).get("threshold")
    return None if given is None else OperatingPoint.parse(given, f"Model '{name}': threshold")


def with_objects(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the entry with the objects that another process could not find by their names.

    Those are behind its placeholders, and behind paths such as `__main__.focal_loss`.
    """
    fresh: dict[str, Any] = with_fresh_objects(dict(entry))
    for key in (kind_key(entry), "loss"):
        path = fresh.get(key)
        if isinstance(path, str) and path.startswith(("__main__.", "__main__:")):
            fresh[key] = getattr(sys.modules["__main__"], path[len("__main__.") :], path)
    return fresh


def as_model(kind: Any, settings: Mapping[str, Any], key: str = "class") -> Model:
    """Make a model from a class or an object. Estimators and torch modules are wrapped."""
    if is_module(kind):
        from vdnet.models.networks.user_network import UserNetwork, UserSignalNetwork

        wrapper: Any = UserSignalNetwork if key == "signal_network" else UserNetwork
        return wrapper(kind, **settings)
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


def display_name(value: Any) -> str:
    """Return the readable name of a class, a setting or a placeholder."""
    text = str(getattr(value, "__name__", value))
    placeholder = _PLACEHOLDER.fullmatch(text)
    return placeholder[1] if placeholder else text


def with_fresh_objects(value: Any) -> Any:
    """Replace each placeholder and object by a new copy, so that no fit can affect another."""
    if type(value) is dict:
        return {key: with_fresh_objects(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(with_fresh_objects, value))
    if isinstance(value, Placeholder):
        return _independent_copy(value.value)
    if isinstance(value, str) and _PLACEHOLDER.fullmatch(value):
        raise VdnetError(
            f"its {display_name(value)} was a Python object, which no run folder keeps. Do this "
            "in the process that ran the benchmark, or give the object to vdnet.train."
        )
    return _independent_copy(value)


def _independent_copy(value: Any) -> Any:
    """Return a copy that shares no state with `value`, if one can be made."""
    if isinstance(value, ModuleType):
        return value
    if isinstance(value, FunctionType) and "<" in value.__qualname__:  # A lambda or a closure.
        return _copy_function(value)
    with suppress(Exception):
        return copy.deepcopy(value)
    with suppress(Exception):  # Some torch modules can be pickled, but not copied.
        return pickle.loads(pickle.dumps(value))
    name = type(value).__name__
    if hasattr(value, "fit") or hasattr(value, "parameters"):
        raise VdnetError(
            f"the {name} in the settings cannot be copied, so each fold would start from what "
            "the one before had learnt. Create it inside your model instead."
        )
    warn(f"The {name} in the settings cannot be copied, so all fits share it. It must not learn.")
    return value


def _copy_function(function: FunctionType) -> FunctionType:
    """Copy a function and the objects that it has captured, which `deepcopy` does not do."""

    def captured(value: Any) -> Any:  # Functions may capture each other in a circle.
        return value if isinstance(value, FunctionType) else _independent_copy(value)

    cells = tuple(CellType(captured(cell.cell_contents)) for cell in function.__closure__ or ())
    defaults = with_fresh_objects(function.__defaults__)
    fresh = FunctionType(function.__code__, function.__globals__, None, defaults, cells)
    fresh.__kwdefaults__ = with_fresh_objects(function.__kwdefaults__)
    vars(fresh).update(vars(function))
    return fresh
