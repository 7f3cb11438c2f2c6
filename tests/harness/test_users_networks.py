"""From the outside: a user's mistakes and losses, and what a fine-tuned file knows it has seen."""

import json

import numpy as np
import onnx
import pytest
from torch import nn

import vdnet
from vdnet import VdnetError, VdnetWarning
from vdnet.data.simulate.cohorts import simulated_cohort

BRIEF = {"min_steps": 2, "epochs": 0.001, "batch_size": 8}
QUIET = {"jobs": 1, "progress": False}
SMALL = {"settings": {"rate_feedback": False, "cohort.patients": 2}, **QUIET}


class Plain(nn.Module):
    def __init__(self, channels, length):
        super().__init__()
        self.head = nn.Linear(channels * length, 1)

    def forward(self, window):
        return self.head(window.flatten(1))


class Squashed(Plain):
    def forward(self, window):
        return super().forward(window).sigmoid()


class TimeFirst(Plain):
    def __init__(self, channels, length):
        super().__init__(channels, length)
        self.lstm = nn.LSTM(channels, channels)

    def forward(self, window):
        return super().forward(self.lstm(window.transpose(1, 2))[0])


class Centred(Plain):
    def forward(self, window):
        return super().forward(window - window.mean(0))


class CountsRows(Plain):
    def forward(self, window):
        return self.head(window.reshape(len(window), -1))


class BadGraph(vdnet.Classifier):
    def __init__(self, operator, name):
        self.inputs, self.operator, self.name = {"features": vdnet.Features()}, operator, name

    def fit(self, train, validation, seed):
        pass

    def predict(self, inputs):
        return np.full(len(inputs["features"]), 0.5)

    def to_onnx(self):
        return onnx.parser.parse_model(
            f'<ir_version: 9, opset_import: ["" : 18]> graph (float[rows, 14] {self.name}) '
            f"=> (float[rows, 14] score) {{ score = {self.operator}({self.name}) }}"
        )


@pytest.mark.parametrize(
    ("network", "cure"),
    [(Squashed, "Remove the sigmoid"), (TimeFirst, "batch_first=True"), (Centred, "axis 0")],
)
def test_a_mistake_stops_the_benchmark_before_it_starts(network, cure, tmp_path):
    models = {"lowpass": {}, "mine": {"network": network, "context_s": 1, **BRIEF}}
    with pytest.raises(VdnetError, match=f"Model 'mine'.*{cure}"):
        vdnet.benchmark(models=models, folds=2, out=tmp_path / "run", **SMALL)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"network": CountsRows, "context_s": 1, **BRIEF}, r"in place of len\(x\)"),
        ({"class": BadGraph, "operator": "Unheard", "name": "features"}, "cannot run"),
        ({"class": BadGraph, "operator": "Sigmoid", "name": "other"}, "cannot run"),
        ({"class": BadGraph, "operator": "Sigmoid", "name": "features"}, "was not written"),
    ],
    ids=["fixed rows", "unknown operator", "wrong input", "wrong shape"],
)
def test_a_bad_graph_is_explained_and_not_written(entry, message, tmp_path):
    with pytest.raises(VdnetError, match=message):
        vdnet.train(model={"mine": entry}, out=tmp_path / "mine.onnx", **SMALL)
    assert not (tmp_path / "mine.onnx").exists()


def test_a_loss_beside_the_config_is_used_and_an_edit_trains_again(save, tmp_path):
    entry = {"loss": "edited_losses.scaled", "context_s": 1, "width": 2, "depends_on": [], **BRIEF}
    config = save(json.dumps({"format": 2, "models": {"cnn": entry}}), "mine.yaml")

    def run(factor=None):
        if factor:
            text = f"def scaled(logits, targets): return {factor} * (logits.sigmoid() - targets)**2"
            save(text, "edited_losses.py")
        result = vdnet.benchmark(config=config, folds=2, out=tmp_path / "run", **SMALL)
        return result.summary["reused_folds"], result._tables.curves["train_loss"].iloc[0]

    _, loss = run(factor=1)
    assert run() == (2, pytest.approx(loss))
    assert run(factor=100) == (0, pytest.approx(100 * loss, rel=1e-3))


def excerpts(cases, folder):
    """A dataset of two minutes cut from each case, under other names and on another clock."""
    folder.mkdir()
    rows = ["patient,recording,reference"]
    for number, case in enumerate(cases):
        recording = case.recording
        time_s = np.arange(len(recording.impedance)) / recording.fs - 70
        peak_s = case.reference.peak_s - recording.start_s - 70
        signal = np.c_[time_s, recording.impedance][(time_s >= 0) & (time_s < 120)]
        text = {"fmt": "%.8f", "delimiter": ",", "comments": ""}
        np.savetxt(folder / f"{number}.csv", signal, header="time_s,impedance", **text)
        peak_s = peak_s[(peak_s > 0) & (peak_s < 120)]
        np.savetxt(folder / f"{number}-breaths.csv", peak_s, header="peak_s", **text)
        rows.append(f"p{number},{number}.csv,{number}-breaths.csv")
    (folder / "dataset.csv").write_text("\n".join(rows))
    return folder


def tune(start, seed, **more):
    settings = {"cohort.name": "paper", "cohort.patients": 4}
    model = {"cnn": {"init": start, **BRIEF}}
    return vdnet.train(model=model, settings=settings, seed=seed, **QUIET, **more)


def test_a_chain_of_fine_tuning_knows_excerpts_of_all_that_it_saw(tmp_path):
    tune("shipped", seed=1, out=tmp_path / "first.onnx")
    second = tune(tmp_path / "first.onnx", seed=2)
    cohorts = [simulated_cohort("paper", 4, seed) for seed in (1, 2, 3)]
    cases = [source.load()[0] for cohort in cohorts for source in cohort.sources]
    with pytest.warns(VdnetWarning, match="8 of these 12 patients"):
        result = vdnet.evaluate(excerpts(cases, tmp_path / "cut"), second, **QUIET)
    assert result.summary["seen_in_training"] == [f"p{number}" for number in range(8)]
