"""The detectors under test, each with the name that tables and curves show."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path

from vdnet.detector.detector import Detector

BASELINE = "lowpass"
"""The name of the simple rule that runs beside the detectors in every stress test."""

Model = Detector | str | Path | None
"""An opened detector, its file, or the name of a shipped one. None stands for `shipped`."""
Models = Model | Sequence[Model] | Mapping[str, Model]


def name_models(models: Models) -> dict[str, Model]:
    """Give each model a name that neither the baseline nor another model has."""
    pairs: list[tuple[str, Model]]
    if isinstance(models, Mapping):
        pairs = [(str(name), model) for name, model in models.items()]
    elif models is None or isinstance(models, Detector | str | PathLike):
        pairs = [(_default_name(models, []), models)]
    else:
        listed = list(models)
        pairs = [(_default_name(model, listed), model) for model in listed]
    named: dict[str, Model] = {}
    for wanted, model in pairs or [("shipped", None)]:
        name, number = wanted, 1
        while name in named or name == BASELINE:
            number += 1
            name = f"{wanted} ({number})"
        named[name] = model
    return named


def _default_name(model: Model, listed: Sequence[Model]) -> str:
    """Name a file by its stem, and by its folder too if another listed file has that stem."""
    if model is None:
        return "shipped"
    if isinstance(model, Detector):
        return str(model.provenance.get("model", "detector"))
    path = Path(model)
    stems = [Path(each).stem for each in listed if isinstance(each, str | PathLike)]
    return f"{path.resolve().parent.name}/{path.stem}" if stems.count(path.stem) > 1 else path.stem
