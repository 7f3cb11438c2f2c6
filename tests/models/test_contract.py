import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from torch import nn

import vdnet
from vdnet.models.registry import BUILT_IN

QUICK = {
    "cnn": {"min_steps": 60, "epochs": 1},
    "unet": {"min_steps": 80, "epochs": 1, "width": 8, "batch_size": 4, "learning_rate": 0.03},
    "risdal-mlp": {"epochs": 60},
    "forest": {"trees": 10},
    "forest-2020": {"trees": 10, "ranking_trees": 1},
    "boosted": {"trees": 10, "leaves": 4, "learning_rate": 0.5},
    "gru": {
        "min_steps": 40,
        "epochs": 1,
        "neighbours": 2,
        "hidden_units": 8,
        "learning_rate": 0.03,
    },
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_registered_model(name):
    vdnet.check_model(name, **QUICK.get(name, {}))


def test_the_variant_that_sees_its_neighbours():
    vdnet.check_model("cnn", neighbours=4, channels=["waveform"], context_s=4, **QUICK["cnn"])


def test_a_scikit_learn_estimator():
    vdnet.check_model(LogisticRegression, max_iter=500)


class Peeking(vdnet.Classifier):
    def __init__(self):
        self.inputs = {"features": vdnet.Features()}

    def fit(self, train, validation, seed):
        pass

    def predict(self, inputs):
        amplitude = inputs["features"][:, 2]
        return (amplitude > amplitude.mean()).astype(float)


class Strided(Peeking):
    def predict(self, inputs):
        import torch

        return torch.sigmoid(4 * (torch.from_numpy(inputs["features"])[:, 2] - 1.5)).numpy()


def test_inputs_are_fit_for_torch_from_numpy():
    vdnet.check_model(Strided())


class Guessing(Peeking):
    def predict(self, inputs):
        return np.full(len(inputs["features"]), 0.5)


@pytest.mark.parametrize(("kind", "promise"), [(Peeking, "on its own"), (Guessing, "rank")])
def test_the_contract_catches_a_bad_model(kind, promise):
    with pytest.raises(AssertionError, match=promise):
        vdnet.check_model(kind)


class Filter(nn.Conv1d):
    def __init__(self, channels, size=17):
        super().__init__(channels, 1, size, padding=8)


def test_a_users_signal_network():
    brief = {"min_steps": 100, "epochs": 1, "batch_size": 4, "learning_rate": 0.1}
    vdnet.check_model({"signal_network": Filter}, **brief)
    with pytest.raises(AssertionError, match="rank breaths"):
        vdnet.check_model({"signal_network": Filter}, **brief | {"learning_rate": 1e-9})
    with pytest.raises(AssertionError, match="one logit a sample"):
        vdnet.check_model({"signal_network": Filter, "arguments": {"size": 9}})
