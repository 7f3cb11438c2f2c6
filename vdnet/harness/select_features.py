"""`vdnet select-features`: which of the forest's features matter, and how many it needs.

This is recursive feature elimination inside each training fold (the 2020 paper's Figs. 5 and 6).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError
from vdnet.frontend.features import FEATURE_NAMES
from vdnet.frontend.inputs import Features, Input, stack_inputs
from vdnet.harness.building import build
from vdnet.harness.cases.examples import examples
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.harness.cases.screening import ScreenedData
from vdnet.harness.config import Config, config_files, load_config
from vdnet.harness.folds import Split, cases_of_patients, make_splits
from vdnet.harness.report.drawing import COLOURS, as_svg, note_if_simulated, single_panel, style
from vdnet.harness.report.terminal import plain_text, text_table
from vdnet.harness.run_folder import versions
from vdnet.harness.scoring.metrics import COUNTS, SCORES, count, scores, spread
from vdnet.harness.study import Data, DataRef, StrPath, Study
from vdnet.harness.summary import FORMAT
from vdnet.models.calibration import MAJORITY_THRESHOLD
from vdnet.models.forest import Forest, ForestSettings, eliminate_features
from vdnet.runtime.claims import claim_folder
from vdnet.runtime.storage import write_frame, write_json, write_text
from vdnet.runtime.workers import run_all
from vdnet.settings import unknown_name_message
from vdnet.words import counted

_WRITES = ("config.yaml", "scores.csv", "selection.*", "summary.json", "f1-by-features.svg")
_INPUTS: dict[str, Input] = {"features": Features()}


@dataclass(frozen=True, eq=False, repr=False)
class Elimination:
    """The result of `select_features`, which prints as a table and draws its figures.

    Both tables have a row for each number of features.

    Attributes:
        scores: The median and the 10th and 90th percentiles, over repeats, of Se, PPV and F1.
        probability: For each feature, the share of folds in which it was still there.
        data: The description of the data.
    """

    scores: pd.DataFrame
    probability: pd.DataFrame
    data: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate F1 for each number of features, and the feature most often added at it."""
        share_kept = self.probability.set_index("features")
        gained = (share_kept - share_kept.shift(fill_value=0)).idxmax(axis=1)
        f1 = self.scores.set_index("features")["f1_median"]
        return pd.DataFrame({"f1": f1, "most_often_added": gained})

    def plot(self, figure: str = "f1-by-features") -> Figure:
        """Draw one of the figures.

        Args:
            figure: `f1-by-features`, or `selection` for how often each feature was kept.
        """
        if figure not in _FIGURES:
            raise VdnetError(unknown_name_message("figure", figure, list(_FIGURES)))
        with style():
            return note_if_simulated(_FIGURES[figure](self), bool(self.data["simulated"]))

    def __repr__(self) -> str:
        rows = ((str(n), f"{f1:.4f}", added) for n, f1, added in self.to_frame().itertuples())
        return plain_text(
            f"{self.data['description']}: {counted(self.data['patients'], 'patient')}\n",
            text_table(("Features", "F1", "Most often added"), rows),
        )

    def _repr_html_(self) -> str:
        scope = escape(f"{self.data['description']}: {self.data['patients']} patients")
        return f"<p>{scope}</p>{self.to_frame().reset_index().round(4).to_html(index=False)}"


def _draw_scores(selection: Elimination) -> Figure:
    """Draw the scores against the number of features, with their 10th to 90th percentile."""
    table = selection.scores
    figure, axes = single_panel()
    for key, label, colour in zip(("f1", "se", "ppv"), ("F1", "Se", "PPV"), COLOURS, strict=False):
        band = table[f"{key}_p10"], table[f"{key}_p90"]
        axes.fill_between(table["features"], *band, color=colour, alpha=0.2, linewidth=0)
        axes.plot(table["features"], table[f"{key}_median"], ".-", color=colour, label=label)
    axes.set(xlabel="Number of features", ylabel="Score", xticks=table["features"])
    axes.legend()
    return figure


def _draw_probability(selection: Elimination) -> Figure:
    """Draw how often each feature was still kept at each number of features."""
    table = selection.probability.set_index("features")
    table = table[table.sum().sort_values(ascending=False).index].T
    figure, axes = single_panel(4.2, 6.6)
    mesh = axes.pcolormesh(table.columns, table.index, table, vmin=0, vmax=1, cmap="Blues")
    axes.set(xlabel="Number of features", xticks=table.columns)
    axes.invert_yaxis()
    figure.colorbar(mesh, label="Selection probability")
    return figure


_FIGURES = {"f1-by-features": _draw_scores, "selection": _draw_probability}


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
        # Every step is scored, so every forest is full-sized.
        shared = screened.cases, forest.model_copy(update={"ranking_trees": None})
        done = run_all(
            _eliminate_fold, shared, splits, "Eliminating features", jobs=jobs, progress=progress
        )
        rows = [row for fold_rows, _ in done for row in fold_rows]
        kept = [columns for _, fold_kept in done for columns in fold_kept]
        selection = Elimination(_scores_by_size(rows), _share_kept(kept), screened.data)
        if folder:
            _write(folder, resolved, screened, selection)
    return selection


def _forest_settings(config: Config, config_name: StrPath) -> ForestSettings:
    (name, entry), *other_variants = config.models.items()
    forest = build(name, entry)
    if other_variants or not isinstance(forest, Forest) or entry.keys() & {"search", "threshold"}:
        raise VdnetError(
            f"In the config {config_name}, 'forest' must be one forest, with no grid, search "
            "or threshold."
        )
    return forest.settings


def _eliminate_fold(
    shared: tuple[list[PreparedCase], ForestSettings], split: Split
) -> tuple[list[tuple[object, ...]], list[list[int]]]:
    """Eliminate down to one feature. Return each forest's counts by case, and its columns."""
    cases, settings = shared
    train = examples(cases_of_patients(cases, split.train), _INPUTS)
    rows: list[tuple[object, ...]] = []
    kept_columns = []
    for forest in eliminate_features(train, settings, split.seed):
        kept_columns.append(forest.columns)
        for case in split.test_cases(cases, []):
            found_s = case.whole.candidates.peak_s
            if len(found_s):
                features = stack_inputs(_INPUTS, [case.whole.inputs])["features"]
                found_s = found_s[forest.predict(features) >= MAJORITY_THRESHOLD]
            counts = count(found_s, case.reference)
            rows.append((len(forest.columns), split.repeat, case.patient, *counts))
    return rows, kept_columns


def _scores_by_size(rows: list[tuple[object, ...]]) -> pd.DataFrame:
    """Tabulate, for each number of features, the spread of the mean scores over the repeats."""
    keys = ["features", "repeat", "patient"]
    counts = pd.DataFrame(rows, columns=[*keys, *COUNTS]).sort_values(keys)
    by_repeat = scores(counts, keys).groupby(["features", "repeat"]).mean()
    table = []
    for size, repeats in by_repeat.groupby("features"):
        row: dict[str, Any] = {"features": size}
        for score in SCORES:
            for statistic, value in spread(repeats[score], 10, 90).items():
                row[f"{score}_{statistic}"] = value
        table.append(row)
    return pd.DataFrame(table)


def _share_kept(kept: list[list[int]]) -> pd.DataFrame:
    """Tabulate, for each number of features, the share of folds that still had each feature."""
    stayed = pd.DataFrame(
        [(len(columns), *(c in columns for c in range(len(FEATURE_NAMES)))) for columns in kept],
        columns=["features", *FEATURE_NAMES],
    )
    return stayed.groupby("features").mean().reset_index()


def _write(folder: Path, config: Config, data: ScreenedData, selection: Elimination) -> None:
    write_text(folder / "config.yaml", config.to_yaml())
    write_frame(folder / "scores.csv", selection.scores)
    write_frame(folder / "selection.csv", selection.probability)
    summary = {
        "format": FORMAT,
        "data": data.data,
        "versions": versions(),
        "scores": selection.scores.to_dict("records"),
        **data.findings,
    }
    write_json(folder / "summary.json", summary)
    with style():
        for name, draw in _FIGURES.items():
            svg = as_svg(draw(selection), bool(data.data["simulated"]))
            write_text(folder / f"{name}.svg", svg)
