"""`vdnet select-features`: which of the forest's features matter, and how many it needs."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError
from vdnet.harness.building import build
from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.config import Config, config_files, load_config
from vdnet.harness.elimination import FeatureSelection, run_elimination
from vdnet.harness.folds import make_splits
from vdnet.harness.report.drawing import note_if_simulated, style
from vdnet.harness.report.figures import FIGURES, write_figures
from vdnet.harness.report.terminal import selection_text
from vdnet.harness.run_folder import versions
from vdnet.harness.study import Data, DataRef, StrPath, Study
from vdnet.harness.summary import FORMAT
from vdnet.models.forest import Forest, ForestSettings
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.storage import write_frame, write_json, write_text
from vdnet.settings import unknown_name_message

_WRITES = ("config.yaml", "scores.csv", "selection.*", "summary.json", "f1-by-features.svg")


class Elimination(FeatureSelection):
    """The result of `select_features`, which prints as a table and draws its figures."""

    def plot(self, figure: str = "f1-by-features") -> Figure:
        """Draw one of the figures.

        Args:
            figure: `f1-by-features`, or `selection` for how often each feature was kept.
        """
        if figure not in FIGURES:
            raise VdnetError(unknown_name_message("figure", figure, list(FIGURES)))
        with style():
            return note_if_simulated(FIGURES[figure](self), bool(self.data["simulated"]))

    def __repr__(self) -> str:
        return selection_text(self)

    def _repr_html_(self) -> str:
        scope = escape(f"{self.data['description']}: {self.data['patients']} patients")
        return f"<p>{scope}</p>{self.to_frame().reset_index().round(4).to_html(index=False)}"


def select_features(
    data: Data | None = None,
    *,
    out: StrPath | None = None,
    overwrite: bool = False,
    config: StrPath = "default",
    settings: Mapping[str, Any] | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    recursive: bool = False,
    offset_s: float | str | None = None,
) -> Elimination:
    """Eliminate the forest's features one by one inside each training fold.

    Args:
        data: A dataset's path, or a list of `Case`. By default, the config's simulated cohort.
        out: The folder for tables and figures, if any.
        overwrite: Replace what is at `out`.
        config: A shipped config's name, or a YAML file.
        settings: Changes to the config by dotted keys, as in `{"models.forest.trees": 50}`.
        folds: The number of folds.
        repeats: How often to cross-validate, each time with new folds.
        seed: The seed of every random choice.
        jobs: The number of processes. By default, one for each core.
        progress: Show progress bars.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        recursive: Treat each subfolder of a folder of exports as one patient.
        offset_s: Seconds to add to the references' times, or "auto".

    Returns:
        The scores at each number of features, and how often each feature was kept.
    """
    folder = Path(out) if out else None
    resolved = load_config(config, settings, ["forest"], folds=folds, repeats=repeats, seed=seed)
    forest = _forest_settings(resolved, config)
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    study = Study(resolved, source, check_folds=True)
    with claim_folder(folder, overwrite, [*study.files(), *config_files(config)], _WRITES):
        screened = study.prepare(jobs, progress)
        splits = make_splits(screened.cases, resolved)
        selection = run_elimination(screened.cases, splits, forest, screened.data, jobs, progress)
        if folder:
            _write(folder, resolved, screened, selection)
    return Elimination(**vars(selection))


def _forest_settings(config: Config, config_name: StrPath) -> ForestSettings:
    (name, entry), *other_variants = config.models.items()
    forest = build(name, entry)
    if other_variants or not isinstance(forest, Forest) or entry.keys() & {"search", "threshold"}:
        raise VdnetError(
            f"In the config {config_name}, 'forest' must be one forest, with no grid, search "
            "or threshold."
        )
    return forest.settings


def _write(folder: Path, config: Config, data: ScreenedData, selection: FeatureSelection) -> None:
    write_text(folder / "config.yaml", config.to_yaml())
    write_frame(folder / "scores.csv", selection.scores)
    write_frame(folder / "selection.csv", selection.probability)
    summary = {
        "format": FORMAT,
        "data": data.data,
        "versions": versions(),
        "scores": selection.scores.to_dict("records"),
        **data.findings(),
    }
    write_json(folder / "summary.json", summary)
    write_figures(folder, selection)
