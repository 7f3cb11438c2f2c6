"""Reading an experiment's settings from YAML. One config can extend another."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import Field, PositiveInt, field_validator, model_validator

from vdnet.data.io.encoding import decode
from vdnet.errors import VdnetError, warn
from vdnet.frontend.settings import FrontEnd, upgrade_format_1
from vdnet.harness.building import Placeholder, harness_options, imports_code, kind_key
from vdnet.harness.entries import Entry, Resolver, Selection, as_entry, by_name
from vdnet.models.networks import Device
from vdnet.models.registry import BUILT_IN, DEFAULT_MODELS
from vdnet.models.user_code import add_import_folders, reimport_edited
from vdnet.resources import SHIPPED_DETECTORS, shipped_folder
from vdnet.settings import Settings, unknown_name_message

FORMAT = 2
_BUILT_IN_MODELS = (*BUILT_IN, *SHIPPED_DETECTORS)
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$")
"""Numbers such as 1e-2, 2.5e3 and -.5, which PyYAML would read as text."""


class _Loader(yaml.SafeLoader):
    """Reads `_FLOAT` as a number."""


class _Dumper(yaml.SafeDumper):
    """Quotes text that `_Loader` would take for a number."""


_Dumper.add_representer(Placeholder, lambda dumper, text: dumper.represent_str(str(text)))
yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float", _FLOAT, list("-+.0123456789"), _Loader, _Dumper
)


def read_yaml(text: str | bytes) -> Any:
    """Parse YAML as plain data. No tag can build an object or run code."""
    return yaml.load(text, _Loader)


class Cohort(Settings):
    """The simulated patients that are used if no data is given."""

    name: Literal["paper", "mixed", "varied"] = "mixed"
    patients: int = Field(default=40, ge=1)


class Config(Settings):
    """An experiment's settings, with grids expanded and every model's defaults filled in.

    Attributes:
        format: The version of the config format.
        seed: The seed of every random choice.
        folds: The number of folds.
        repeats: How often to cross-validate, each time with new folds.
        training_patients: Each fold is also trained on only this many of its patients.
        validation_share: The share of training patients kept for early stopping and calibration.
        calibrate: Whether to calibrate each classifier and choose its threshold.
        rate_feedback: Whether to score the live rate as well.
        rate: Whether the rate that is scored is the counted one, or the 2020 paper's median.
        min_volume_ml: Breaths of a smaller tidal volume are not scored.
        device: Where networks train.
        baseline: The model that the others are compared with.
        cohort: The simulated patients, if no data is given.
        frontend: The front end of the models that do not name another.
        models: Each model's entry, by name.
    """

    format: Literal[1, 2] = 2
    seed: int = Field(default=0, ge=0)
    folds: int = Field(default=5, ge=2)
    repeats: int = Field(default=1, ge=1)
    training_patients: tuple[PositiveInt, ...] = ()
    validation_share: float = Field(default=0.15, ge=0, lt=1)
    calibrate: bool = True
    rate_feedback: bool = True
    rate: Literal["count", "median"] = "count"
    min_volume_ml: float | None = Field(default=None, ge=0)
    device: Device = "auto"
    baseline: str = "forest"
    cohort: Cohort = Cohort()
    frontend: FrontEnd = FrontEnd()
    models: dict[str, Entry] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _upgrade_format(cls, values: Any) -> Any:
        return upgrade_format_1(values) if isinstance(values, dict) else values

    @field_validator("training_patients")
    @classmethod
    def _sort_sizes(cls, sizes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(sizes)))

    def frontend_of(self, name: str) -> FrontEnd:
        """Return the front end that a model uses."""
        given = harness_options(name, self.models[name]).get("frontend")
        if given is None:
            return self.frontend
        return FrontEnd.parse(given, f"Model '{name}': frontend")

    def to_yaml(self) -> str:
        """Write the config as YAML that reads back the same."""
        # JSON would turn an entry's numbered keys, as of class weights, into text.
        values = self.model_dump(mode="json") | {"models": self.models}
        return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _find_config(name: str | Path, folder: Path) -> Path:
    """Find a shipped config by its name, or else a file relative to `folder`."""
    if not isinstance(name, str | PathLike):
        raise VdnetError(f"config must be a shipped config's name or a YAML file, not {name!r}.")
    known = {path.stem: path for path in sorted(shipped_folder("configs").glob("*.yaml"))}
    if str(name) in known:
        return known[str(name)]
    if (folder / name).is_file():
        return folder / name
    raise VdnetError(f"No such file, and {unknown_name_message('config', str(name), list(known))}")


def config_files(name: str | Path) -> list[Path]:
    """List a config's file and those that it extends."""
    files: list[Path] = []
    _read(_find_config(name, Path()), files)
    return files


def class_folders(name: str | Path) -> list[str]:
    """List where a config's classes may be: its folder, the working one, and its parents' ones."""
    home, *parents = (str(path.parent) for path in config_files(name))
    folders = dict.fromkeys([home, str(Path.cwd()), *parents])
    return [folder for folder in folders if folder != str(shipped_folder("configs").resolve())]


def _merge(base: Any, changes: Any) -> Any:
    """Lay `changes` over `base`, merging dictionaries at every depth."""
    if isinstance(base, dict) and isinstance(changes, dict):
        # A `threshold` holds one wish, so a new one replaces the old.
        kept = {key: value for key, value in base.items() if key != "threshold"}
        return base | {key: _merge(kept.get(key), value) for key, value in changes.items()}
    if isinstance(base, dict) and changes is None:  # As in a bare `forest:` under `models`.
        return base
    return changes


def _read(path: Path, files: list[Path]) -> dict[str, Any]:
    """Read a file's values over those of its parents. Each file that is read joins `files`."""
    if path.resolve() in files:
        raise VdnetError(f"{path} extends itself. Break the circle of `extends`.")
    files.append(path.resolve())
    try:
        values = read_yaml(decode(path.read_bytes())) or {}
    except (OSError, yaml.YAMLError) as error:
        raise VdnetError(f"{path} cannot be read as YAML: {error}") from error
    if not isinstance(values, dict):
        raise VdnetError(f"{path} must hold `key: value` pairs, as in `folds: 5`.")
    if isinstance(values.get("format"), int) and values["format"] > FORMAT:
        raise VdnetError(f"{path} has the newer config format {values['format']}. Upgrade vdnet.")
    if isinstance(values.get("models"), list):
        values["models"] = dict.fromkeys(map(str, values["models"]))
    if isinstance(models := values.get("models"), dict):  # So that settings can be added to each.
        models |= {name: as_entry(name, text) for name, text in models.items() if type(text) is str}
    if "extends" not in values:
        return values
    parent = _find_config(str(values.pop("extends")), path.parent)
    return _merge(_read(parent, files), values)


def parse_assignments(assignments: Sequence[str] | None) -> dict[str, Any]:
    """Parse `key=value` words into a dictionary, reading each value as YAML."""
    changes = {}
    for assignment in assignments or ():
        key, equals, text = assignment.partition("=")
        try:
            if not (key and equals):
                raise ValueError
            changes[key.strip()] = read_yaml(text)
        except (ValueError, yaml.YAMLError) as error:
            raise VdnetError(
                f"--set takes KEY=VALUE, as in folds=10, not '{assignment}'."
            ) from error
    return changes


def _frontend_of_config(name: str, folder: Path) -> FrontEnd:
    values = {"format": 1, **_read(_find_config(name, folder), [])}
    return Config.parse(values | {"models": {}}, f"Config {name}").frontend


def _select_entries(entries: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    known = list(dict.fromkeys([*entries, *_BUILT_IN_MODELS]))
    for name in names:
        if name not in known:
            raise VdnetError(unknown_name_message("model", name, known))
    return {name: entries.get(name) for name in names}


def _with_models(
    values: dict[str, Any], models: Mapping[str, Any], may_add_names: bool
) -> dict[str, Any]:
    """Add the caller's models. Settings are merged into an entry, and an object replaces it.

    A name that comes with nothing is added only if `may_add_names`.
    """
    in_config = values["models"] if isinstance(values["models"], dict) else {}
    for name, given in models.items():
        if not isinstance(given, Mapping | None):
            values = _merge(values, {"models": {name: False}})  # Clears the config's entry.
        if isinstance(given, str) and given in in_config:
            entry = as_entry(given, in_config[given])
            given = {kind_key(entry): given} | entry
        if given is not None or may_add_names:
            values = _merge(values, {"models": {name: as_entry(name, given)}})
    return values


def load_config(
    name: str | Path = "default",
    settings: Mapping[str, Any] | None = None,
    models: Selection | None = None,
    **given: Any,
) -> Config:
    """Read a config, apply the caller's changes, and resolve its models.

    Args:
        name: A shipped config's name, or a YAML file.
        settings: Changes by dotted keys, as in `{"models.cnn.epochs": 20}`.
        models: The models to keep or to add. None keeps all that the config has.
        given: Further changes, such as `folds=10`. Those that are None are ignored.
    """
    if not isinstance(settings, Mapping | None):
        raise VdnetError('settings must be a dictionary, as in {"models.cnn.epochs": 20}.')
    path = _find_config(name, Path())
    settings = settings or {}
    values = {"models": dict.fromkeys(DEFAULT_MODELS), **_read(path, [])}
    if "format" not in values and "format" not in settings:
        warn(
            f"Config {name} gives no format, so it keeps the front end of format 1, which misses "
            "fast breaths. Add `format: 2` for the present one, or `format: 1` to keep it."
        )
        values["format"] = 1
    asked = None if models is None else by_name(models)
    values = _with_models(values, asked or {}, may_add_names=isinstance(models, Mapping))
    changes = {**settings, **{k: v for k, v in given.items() if v is not None}}
    for key, value in changes.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        values = _merge(values, value)

    entries = values.pop("models")
    config = Config.parse(values, f"Config {name}")
    chosen = {}
    if isinstance(entries, dict):
        chosen = _select_entries(entries, entries if asked is None else asked)
    if not chosen:
        raise VdnetError(f"Config {name}: name at least one model, under `models` or in --models.")

    folders = class_folders(name)
    if any(map(imports_code, chosen.values())):
        add_import_folders(folders)
        reimport_edited()
    resolver = Resolver(config.frontend, folders, partial(_frontend_of_config, folder=path.parent))
    for model in [key.split(".")[1] for key in changes if key.startswith("models.")]:
        if model not in chosen:  # A mistake in --set is an error, even in a model that is not run.
            resolver.variants(model, entries[model])
    resolved: dict[str, Entry] = {}
    for model, entry in chosen.items():
        resolved |= resolver.variants(str(model), entry)

    if config.baseline not in {*entries, *resolved, *_BUILT_IN_MODELS}:
        raise VdnetError(
            f"Config {name}: {unknown_name_message('baseline', config.baseline, list(resolved))}"
        )
    return config.model_copy(update={"models": resolved})
