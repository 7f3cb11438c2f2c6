"""Risdal's network, the pairing of its onsets, and their training with Rprop."""

from __future__ import annotations

from functools import partial
from itertools import combinations

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn
from torch.nn import functional

from vdnet.frontend.polynomials import select_uncorrelated
from vdnet.models.networks import reporting_points
from vdnet.models.networks.batches import Batch, Batches, tensors
from vdnet.models.networks.training import Fit, Task, cross_entropy, run
from vdnet.models.protocol import Examples
from vdnet.recording import Floats, Ints

CLASSES = ("inspiration", "expiration", "neither")
INSPIRATION, EXPIRATION, NEITHER = range(3)
_PAIRING_STEPS = 200
_OUTLIER = 8.0
"""Standardised values are clipped here. The paper clips nothing, but it had no compressions."""


def onset_windows(examples: Examples) -> tuple[Floats, Ints, Floats]:
    """Return the features, class and weight of the window at each point of each candidate.

    A breath's start is an inspiration onset and its peak an expiration onset. The middles of its
    phases, and all points of a false candidate, are neither.
    """
    features = examples.inputs["polynomials"]
    classes = np.full(features.shape[:2], NEITHER)
    classes[examples.labels, :2] = INSPIRATION, EXPIRATION
    weights = np.repeat(examples.weights, features.shape[1])
    return features.reshape(-1, features.shape[2]), classes.reshape(-1), weights


class Standardise(nn.Module):
    """Centre and scale by the training data's median and spread, which artefacts do not move."""

    centre: Tensor
    spread: Tensor

    def __init__(self, train: Tensor) -> None:
        super().__init__()
        low, centre, high = train.quantile(torch.tensor([0.1, 0.5, 0.9]), dim=0)
        self.register_buffer("centre", centre)
        self.register_buffer("spread", torch.where(high > low, (high - low) / 2, 1.0))

    def forward(self, values: Tensor) -> Tensor:
        return ((values - self.centre) / self.spread).clamp(-_OUTLIER, _OUTLIER)


class Onsets(nn.Module):
    """One hidden layer of sigmoids and three sigmoid outputs, given here as logits."""

    columns: Tensor

    def __init__(self, train: Tensor, hidden_units: int, correlation_limit: float) -> None:
        super().__init__()
        columns = select_uncorrelated(train.numpy(), correlation_limit)
        self.register_buffer("columns", torch.tensor(columns))
        self.standardise = Standardise(train[:, columns])
        self.layers = nn.Sequential(
            nn.Linear(len(columns), hidden_units),
            nn.Sigmoid(),
            nn.Linear(hidden_units, len(CLASSES)),
        )

    def prepare(self, features: Tensor) -> Tensor:
        return self.standardise(features.index_select(1, self.columns))

    def forward(self, features: Tensor) -> Tensor:
        return self.layers(self.prepare(features))

    @torch.no_grad()
    def pairwise_aucs(self, test: Examples) -> dict[str, float]:
        """Return the three pairwise AUCs and their mean (equations 5 to 7)."""
        features, classes, _ = onset_windows(test)
        if not test.labels.any():
            return {}
        log_outputs = functional.logsigmoid(self(*tensors(features))).numpy()
        areas = {}
        for first, second in combinations(range(len(CLASSES)), 2):
            pair = (classes == first) | (classes == second)
            ratio = log_outputs[pair, first] - log_outputs[pair, second]
            name = f"auc_{CLASSES[first]}_vs_{CLASSES[second]}"
            areas[name] = float(roc_auc_score(classes[pair] == first, ratio))
        return {**areas, "auc_mean": float(np.mean(list(areas.values())))}


def _pairing_features(onsets: Onsets, polynomials: Tensor, features: Tensor) -> Tensor:
    """Return both onsets' logits, and the logarithms of the rise time, the rise and the fall.

    The logarithms' squares are added, so that a linear layer can set a lower and an upper limit.
    """
    inspiration = onsets(polynomials[:, 0])[:, INSPIRATION]
    expiration = onsets(polynomials[:, 1])[:, EXPIRATION]
    sizes = [torch.log(features[:, column].abs() + 1e-3) for column in (0, 2, 3)]
    return torch.stack([inspiration, expiration, *sizes, *(size * size for size in sizes)], dim=1)


class Pairing(nn.Module):
    """Gives the logit that a candidate's start and peak are the two onsets of one breath."""

    def __init__(self, onsets: Onsets, train: Tensor) -> None:
        super().__init__()
        self.onsets, self.standardise = onsets, Standardise(train)
        self.weigh = nn.Linear(train.shape[1], 1)

    def forward(self, polynomials: Tensor, features: Tensor) -> Tensor:
        pair_features = _pairing_features(self.onsets, polynomials, features)
        return self.weigh(self.standardise(pair_features)).squeeze(1)


def _train(layers: nn.Module, data: Batch, validation: Batch | None, epochs: int) -> Fit:
    """Train on all the data at once with resilient backpropagation, as the paper does."""
    task = Task(layers, cross_entropy, partial(torch.optim.Rprop, step_sizes=(1e-6, 1.0)))
    return run(task, Batches(data, None, epochs), validation)


def _subsample(data: Batch, limit: int) -> Batch:
    rows = torch.randperm(len(data[0]))[:limit]
    return [tensor[rows] for tensor in data]


def fit(
    train: Examples,
    validation: Examples | None,
    *,
    hidden_units: int,
    epochs: int,
    correlation_limit: float,
    max_windows: int,
) -> tuple[Pairing, Fit]:
    """Fit the onset network, then the pairing. Return the whole, and the onsets' training."""

    def windows(examples: Examples) -> Batch:
        features, classes, weights = onset_windows(examples)
        targets = classes[:, None] == range(len(CLASSES))
        return _subsample(tensors(features, targets, weights), max_windows)

    data = windows(train)
    onsets = Onsets(data[0], hidden_units, correlation_limit)
    held_out = windows(validation) if validation else None
    data[0] = onsets.prepare(data[0])
    if held_out:
        held_out[0] = onsets.prepare(held_out[0])
    onsets_fit = _train(onsets.layers, data, held_out, epochs)
    with reporting_points(None):
        return _fit_pairing(onsets, train, max_windows), onsets_fit


def _fit_pairing(onsets: Onsets, train: Examples, max_candidates: int) -> Pairing:
    arrays = (train.inputs["polynomials"], train.inputs["features"], train.labels[:, None])
    polynomials, features, *rest = _subsample(tensors(*arrays, train.weights), max_candidates)
    with torch.no_grad():
        pair_features = _pairing_features(onsets, polynomials, features)
    pairing = Pairing(onsets, pair_features)
    _train(pairing.weigh, [pairing.standardise(pair_features), *rest], None, _PAIRING_STEPS)
    return pairing.eval()
