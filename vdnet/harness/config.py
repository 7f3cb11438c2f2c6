"""Experiments as YAML: one config extends another, and a grid stands for many variants."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Literal

import yaml
from pydantic import Field, PositiveInt, field_validator, model_validator

from vdnet.errors import VdnetError, warn
from vdnet.frontend.legacy import upgrade_format_1
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.entries import Entry, Resolver, Selection, as_entry, by_name
from vdnet.io.encoding import decode
from vdnet.models.devices import Device
from vdnet.models.importing import add_import_folders
from vdnet.models.registry import (
    DEFAULT_MODELS,
    REGISTRY,
    harness_options,
    is_user_code,
)
from vdnet.resources import SHIPPED_DETECTORS, shipped_folder
from vdnet.settings import Settings, unknown_name_message

FORMAT = 2
_NAMED = (*REGISTRY, *SHIPPED_DETECTORS)
_FLOAT = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$")
"""Numbers such as 1e-2, 2.5e3 and -.5, which PyYAML would read as text."""


class _Loader(yaml.SafeLoader):
    """Reads `_FLOAT` as a number."""


class _Dumper(yaml.SafeDumper):
    """Quotes text that `_Loader` would take for a number."""


yaml.add_implicit_resolver(
    "tag:yaml.org,2002:float", _FLOAT, list("-+.0123456789"), _Loader, _Dumper
)


def read_yaml(text: str | bytes) -> Any:
    """The plain data in a YAML text. No tag can build an object or run code."""
    return yaml.load(text, _Loader)


class Cohort(Settings):
    name: Literal["paper", "mixed", "varied"] = "mixed"
    patients: int = Field(default=40, ge=1)


class Config(Settings):
    """A resolved config: grids are expanded, and each entry spells out its model's settings."""

    format: Literal[1, 2] = 2
    seed: int = Field(default=0, ge=0)
    folds: int = Field(default=5, ge=2)
    repeats: int = Field(default=1, ge=1)
    training_patients: tuple[PositiveInt, ...] = ()
    """Each fold also trains on only this many of its patients."""
    validation_share: float = Field(default=0.15, ge=0, lt=1)
    calibrate: bool = True
    rate_feedback: bool = True
    min_volume_ml: float | None = Field(default=None, ge=0)
    """Breaths of a smaller tidal volume are not scored."""
    device: Device = "auto"
    baseline: str = "forest"
    cohort: Cohort = Cohort()
    frontend: FrontEnd = FrontEnd()
    models: dict[str, Entry] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _migrated(cls, values: Any) -> Any:
        return upgrade_format_1(values) if isinstance(values, dict) else values

    @field_validator("training_patients")
    @classmethod
    def _in_order(cls, sizes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(sizes)))

    def frontend_of(self, name: str) -> FrontEnd:
        if (given := harness_options(name, self.models[name]).get("frontend")) is None:
            return self.frontend
        return FrontEnd.parse(given, f"Model '{name}': frontend")

    def to_yaml(self) -> str:
        # JSON would turn an entry's numbered keys, as of class weights, into text.
        values = self.model_dump(mode="json") | {"models": self.models}
        return yaml.dump(values, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def _locate(name: str | Path, beside: Path) -> Path:
    known = {path.stem: path for path in sorted(shipped_folder("configs").glob("*.yaml"))}
    if str(name) in known:
        return known[str(name)]
    if (beside / name).is_file():
        return beside / name
    raise VdnetError(f"No such file, and {unknown_name_message('config', str(name), list(known))}")


def config_files(name: str | Path) -> list[Path]:
    """A config's file, and those that it extends."""
    files: list[Path] = []
    _read(_locate(name, Path()), files)
    return files


def class_folders(name: str | Path) -> list[str]:
    """Where a config's classes may be: beside it, in the working folder, or beside its parents."""
    home, *parents = (str(path.parent) for path in config_files(name))
    folders = dict.fromkeys([home, str(Path.cwd()), *parents])
    return [folder for folder in folders if folder != str(shipped_folder("configs").resolve())]


def _merge(base: Any, changes: Any) -> Any:
    if isinstance(base, dict) and isinstance(changes, dict):
        return {**base, **{key: _merge(base.get(key), value) for key, value in changes.items()}}
    return base if isinstance(base, dict) and changes is None else changes


def _read(path: Path, files: list[Path]) -> dict[str, Any]:
    """A file's values over those of its parents. Each file that is read joins `files`."""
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
    if "extends" not in values:
        return values
    parent = _locate(str(values.pop("extends")), path.parent)
    return _merge(_read(parent, files), values)


def parse_assignments(assignments: Sequence[str] | None) -> dict[str, Any]:
    """`key=value` words as a dictionary, each value read as YAML."""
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


def _frontend_of_config(name: str, beside: Path) -> FrontEnd:
    values = {"format": 1, **_read(_locate(name, beside), [])}
    return Config.parse(values | {"models": {}}, f"Config {name}").frontend


def _select(entries: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    known = list(dict.fromkeys([*entries, *_NAMED]))
    for name in names:
        if name not in known:
            raise VdnetError(unknown_name_message("model", name, known))
    return {name: entries.get(name) for name in names}


def load_config(
    name: str | Path = "default",
    settings: Mapping[str, Any] | None = None,
    models: Selection | None = None,
    **given: Any,
) -> Config:
    """A shipped config or a file, changed by dotted `settings` and by the `given` keys that are
    not None, and cut down to `models`."""
    path = _locate(name, Path())
    values = {"models": dict.fromkeys(DEFAULT_MODELS), **_read(path, [])}
    if "format" not in values and "format" not in (settings or {}):
        warn(
            f"Config {name} gives no format, so it keeps the front end of format 1, which misses "
            "fast breaths. Add `format: 2` for the present one, or `format: 1` to keep it."
        )
        values["format"] = 1
    asked = None if models is None else by_name(models)
    for model, entry in (asked or {}).items():
        if not isinstance(entry, Mapping | None):  # An object replaces what the config has.
            values = _merge(values, {"models": {model: False}})
        if entry is not None or isinstance(models, Mapping):
            values = _merge(values, {"models": {model: as_entry(model, entry)}})
    changes = {**(settings or {}), **{k: v for k, v in given.items() if v is not None}}
    for key, value in changes.items():
        for part in reversed(key.split(".")):
            value = {part: value}
        values = _merge(values, value)
    entries = values.pop("models")
    config = Config.parse(values, f"Config {name}")
    if not isinstance(entries, dict) or not (
        chosen := _select(entries, entries if asked is None else asked)
    ):
        raise VdnetError(f"Config {name}: name at least one model, under `models` or in --models.")
    folders = class_folders(name)
    if any(map(is_user_code, chosen.values())):
        add_import_folders(folders)
    resolver = Resolver(config.frontend, folders, partial(_frontend_of_config, beside=path.parent))
    for key in changes:  # A slip in --set must not pass because its model is not chosen.
        if key.startswith("models.") and (changed := key.split(".")[1]) not in chosen:
            resolver.variants(changed, entries[changed])
    resolved = {k: v for n, e in chosen.items() for k, v in resolver.variants(str(n), e).items()}
    if config.baseline not in {*entries, *resolved, *_NAMED}:
        raise VdnetError(
            f"Config {name}: {unknown_name_message('baseline', config.baseline, list(resolved))}"
        )
    return config.model_copy(update={"models": resolved})
