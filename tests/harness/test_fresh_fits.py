"""No fit sees what another did to an object in the settings."""

import random
import threading
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch

import vdnet
from vdnet import VdnetError

DATA = Path(__file__).parents[1] / "fixtures/format-1/data"
QUICK = {"folds": 3, "jobs": 1, "progress": False}


class Learner(vdnet.Classifier):
    """Trains the module that it is given, or that a function returns, by adding 1 to its bias."""

    inputs: ClassVar = {"features": vdnet.Features()}
    found: ClassVar = []

    def __init__(self, parts, unused=0):
        self.part = parts["first"][0]

    def fit(self, train, validation, seed):
        module = self.part if isinstance(self.part, torch.nn.Module) else self.part()
        self.found.append(module.bias.item())
        module.bias.data += 1

    def predict(self, inputs):
        return np.full(len(inputs["features"]), 0.7)


@pytest.mark.parametrize("in_a_closure", [False, True])
def test_each_fold_trial_and_refit_gets_the_object_as_it_was_given(in_a_closure):
    module = torch.nn.Linear(1, 1)
    torch.nn.init.zeros_(module.bias)
    entry = {"class": Learner, "parts": {"first": [(lambda: module) if in_a_closure else module]}}
    searched = entry | {"search": {"trials": 2, "folds": 2, "unused": [1, 2]}}
    Learner.found.clear()
    models = {"plain": entry, "searched": searched}
    vdnet.benchmark(DATA, models=models, settings={"rate_feedback": False}, **QUICK)
    assert set(Learner.found) == {0} and module.bias.item() == 0
    assert len(Learner.found) > 3 * (1 + 2 * 2 + 1)  # Folds, trials of two folds, and refits.


def test_a_module_that_cannot_be_copied_is_refused():
    module = torch.nn.Linear(1, 1)
    module.lock = threading.Lock()
    with pytest.raises(VdnetError, match="Linear in the settings cannot be copied"):
        vdnet.benchmark(
            DATA, models={"a": {"class": Learner, "parts": {"first": [module]}}}, **QUICK
        )


SHARED = torch.nn.Linear(1, 1)


class Sharer(Learner):
    def __init__(self, step):
        self.step = step

    def fit(self, train, validation, seed):
        SHARED.eval().bias.data += self.step


def test_a_global_module_may_be_used_but_not_trained():
    models = {name: {"class": Sharer, "step": step} for name, step in (("uses", 0), ("trains", 1))}
    with pytest.warns(vdnet.VdnetWarning, match="'trains' failed.*it trains SHARED"):
        result = vdnet.benchmark(DATA, models=models, settings={"rate_feedback": False}, **QUICK)
    assert list(result.summary["models"]) == ["uses"]


class Guesser(vdnet.Classifier):
    """Draws from the global generators when it is built and when it is fitted."""

    inputs: ClassVar = {"features": vdnet.Features()}

    def __init__(self):
        self.draws = [random.random(), np.random.rand(), torch.rand(()).item()]  # noqa: NPY002

    def fit(self, train, validation, seed):
        self.draws += [random.random(), np.random.rand(), torch.rand(()).item()]  # noqa: NPY002

    def predict(self, inputs):
        return np.resize(self.draws, len(inputs["features"]))


def test_the_global_generators_follow_the_seed():
    def probabilities(seed):
        settings = {"rate_feedback": False, "calibrate": False}
        result = vdnet.benchmark(DATA, models=[Guesser], settings=settings, seed=seed, **QUICK)
        return result.predictions["probability"].tolist()

    first = probabilities(1)
    Guesser()  # Moves all three generators on.
    assert probabilities(1) == first != probabilities(2)
