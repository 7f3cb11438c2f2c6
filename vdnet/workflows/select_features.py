"""`vdnet select-features`."""

from __future__ import annotations

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from vdnet.errors import VdnetError
from vdnet.harness.config import config_files, load_config
from vdnet.harness.cross_validation import make_splits
from vdnet.harness.results.summary import FORMAT
from vdnet.harness.selection import FeatureSelection, select
from vdnet.harness.store.run_folder import versions
from vdnet.io.reader import Reading
from vdnet.models.forest import Forest
from vdnet.models.registry import build
from vdnet.report.drawing import note_if_simulated, style
from vdnet.report.elimination import FIGURES, write_figures
from vdnet.report.terminal import selection_text
from vdnet.settings import unknown_name_message
from vdnet.storage import claim_folder, write_frame, write_json, write_text
from vdnet.workflows.study import Data, DataRef, StrPath, Study

_WRITES = ("config.yaml", "scores.csv", "selection.*", "summary.json", "f1-by-features.svg")


class Elimination(FeatureSelection):
    """Prints as a table, and draws its figures."""

    def plot(self, figure: str = "f1-by-features") -> Figure:
        """F1 against the number of features, or each feature's `selection` probability."""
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
    """
    folder = Path(out) if out else None
    chosen = load_config(config, settings, ["forest"], folds=folds, repeats=repeats, seed=seed)
    forest = build(*next(iter(chosen.models.items())))
    if (
        len(chosen.models) > 1
        or not isinstance(forest, Forest)
        or "search" in chosen.models["forest"]
    ):
        raise VdnetError(
            f"In the config {config}, 'forest' must be one forest, with no grid or search."
        )
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    study = Study(chosen, source, folded=True)
    with claim_folder(folder, overwrite, [*study.files(), *config_files(config)], _WRITES):
        screened = study.prepare(jobs, progress)
        splits = make_splits(screened.cases, chosen)
        selection = select(screened.cases, splits, forest.settings, screened.data, jobs, progress)
        if folder:
            write_text(folder / "config.yaml", chosen.to_yaml())
            write_frame(folder / "scores.csv", selection.scores)
            write_frame(folder / "selection.csv", selection.probability)
            record = {"format": FORMAT, "data": screened.data, "versions": versions()}
            record |= {"scores": selection.scores.to_dict("records"), **screened.findings()}
            write_json(folder / "summary.json", record)
            write_figures(folder, selection)
    return Elimination(**vars(selection))
