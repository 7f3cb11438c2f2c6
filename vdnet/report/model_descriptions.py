"""Describes a model and its settings in words, for the glossary and the methods of a report."""

from __future__ import annotations

from typing import Any

from vdnet.detector.detector import load_detector
from vdnet.harness.config import Config
from vdnet.harness.entries import Entry
from vdnet.harness.results.summary import Summary
from vdnet.harness.search import Range, Search
from vdnet.models.built_in import BUILT_IN
from vdnet.models.config_objects import display_name
from vdnet.models.networks.hyperparameters import UserNetworkSettings, UserSignalSettings
from vdnet.models.protocol import Classifier
from vdnet.models.registry import build, harness_options, kind_key
from vdnet.resources import SHIPPED_DETECTORS
from vdnet.words import join_with_and

_TUNED = "a tuned number of"
"""Stands in a description for a setting that a search chooses."""


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, dict):
        return f"({', '.join(f'{key} {_value(item)}' for key, item in value.items())})"
    if isinstance(value, list):
        return " + ".join(map(_value, value))
    return display_name(value)


def _setting(key: str, value: Any) -> str:
    unit = " s" if key.endswith("_s") else ""
    return f"{key.removesuffix('_s').replace('_', ' ')} set to {_value(value)}{unit}"


def describe_settings(values: Entry) -> str:
    """Word settings as in "trees set to 50 and context set to 4 s"."""
    return join_with_and([_setting(key, value) for key, value in values.items()])


def _detector_file(given: str) -> str:
    article = "vdnet's shipped" if given in SHIPPED_DETECTORS else "the"
    return f"{article} detector {load_detector(given)._label}"


def _describe_search(search: Search) -> str:
    ranges = []
    for key, choices in search.ranges.items():
        if isinstance(choices, Range):
            values = f"{choices.low:g} to {choices.high:g}"
        else:
            values = ", ".join(map(_value, choices))
        ranges.append(f"{key.replace('_', ' ')} ({values})")
    return (
        f"in each training fold, {search.trials} trials of a tree-structured Parzen estimator "
        f"(Optuna) chose its {join_with_and(ranges)} by {search.folds}-fold "
        "patient-wise cross-validation"
    )


def _default_settings(entry: Entry) -> Entry:
    """Give the defaults of the entry's kind of model; none for a user's class."""
    key = kind_key(entry)
    if key == "network":
        return UserNetworkSettings().model_dump(mode="json")
    if key == "signal_network":
        return UserSignalSettings().model_dump(mode="json")
    if key == "model":
        model = build(entry[key], {})
        if isinstance(model, Classifier):
            return model.describe()
    return {}


def describe_model(name: str, entry: Entry, *, brief: bool) -> str:
    """Say what a model is, with those of its settings that are not the defaults.

    Args:
        name: The model's name in the config.
        entry: Its settings there.
        brief: Whether to give a few words, as for the glossary, or a methods section's detail.
    """
    key = kind_key(entry)
    if key == "detector":
        return f"{_detector_file(entry[key])}, which was not trained here"
    search = Search.of(name, entry)
    searched = list(search.ranges) if search else []

    template = ""
    if key == "model":
        template = BUILT_IN[entry[key]].brief if brief else BUILT_IN[entry[key]].full
        text = template.format(**entry | dict.fromkeys(searched, _TUNED))
    elif key == "network":
        text = f"the neural network {display_name(entry[key])} on the signal around each candidate"
    elif key == "signal_network":
        text = f"the neural network {display_name(entry[key])} on the whole signal"
    else:
        text = f"a model of the class {display_name(entry[key])}"

    mentioned = {key, "model", *harness_options(name, entry), *searched}
    mentioned |= {setting for setting in entry if "{" + setting in template}
    if key != "class" and entry.get("init"):
        text += f", fine-tuned from {_detector_file(entry['init'])}"
        mentioned.add("init")
    defaults = _default_settings(entry)
    changed = {
        setting: value
        for setting, value in entry.items()
        if setting not in mentioned and value != defaults.get(setting)
    }
    if changed:
        text += f", with {describe_settings(changed)}"
    if search:
        text += ", tuned in each training fold" if brief else f"; {_describe_search(search)}"
    return text


def model_glossary(summary: Summary, config: Config | None) -> dict[str, str]:
    """Explain each model's name in a few words. A fixed detector has no config, and no entry."""
    if config is None:
        return {}
    return {
        name: describe_model(name, config.models[name], brief=True) for name in summary["models"]
    }
