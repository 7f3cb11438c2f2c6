"""What training promises: patient weights, augmentation, the best weights, gentle fine-tuning."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from vdnet.errors import VdnetError
from vdnet.harness.building import build
from vdnet.models.networks import current_device, training, training_on
from vdnet.models.networks.base import TorchModel
from vdnet.models.networks.batches import augment as augment_windows
from vdnet.models.networks.gru import augment
from vdnet.models.networks.inference import one_thread
from vdnet.models.protocol import Examples

BRIEF = {"min_steps": 15, "epochs": 0.001, "batch_size": 32}
NETWORKS = {
    "cnn": {"context_s": 2, "width": 4, "dropout": 0, "blanking": 0, **BRIEF},
    "gru": {"neighbours": 1, "hidden_units": 4, "dropout": 0, **BRIEF},
}


def examples(model, labels, patients, spread=1.0):
    """Random inputs for a model, larger for breaths. With no spread, all rows are alike."""
    rng = np.random.default_rng(0)
    inputs = {}
    for name, layout in model.inputs.items():
        values = rng.random((len(labels), *layout.shape))
        inputs[name] = (1 + spread * (values.T + labels).T).astype(np.float32)
    return Examples.by_patient(inputs, labels, patients)


def separable(model):
    return examples(model, np.arange(64) % 2 == 0, np.arange(64) // 16)


@pytest.mark.parametrize(
    "entry",
    [
        {"model": "boosted", "trees": 2},
        {"class": "sklearn.linear_model.LogisticRegression"},
        {"model": "risdal-mlp", "epochs": 2},
        {"model": "gru", **NETWORKS["gru"], "batch_size": 500, "min_steps": 40}
        | {"learning_rate": 0.1, "augment": False},
    ],
    ids=["boosted", "estimator", "risdal-mlp", "network"],
)
def test_every_patient_weighs_the_same(entry):
    """One long recording has no breaths and four short ones only breaths: 10% of rows, but 80%."""
    model, patients = build("mine", entry), np.r_[np.zeros(450, int), np.arange(50) % 4 + 1]
    train = examples(model, patients > 0, patients, spread=0)
    model.fit(train, None, 0)
    assert model.predict(train.inputs).mean() == pytest.approx(0.8, abs=0.08)


def test_the_best_of_the_settled_weights_are_kept():
    """The validation patients contradict the others, so learning makes their loss worse."""
    model = build("gru", NETWORKS["gru"] | {"learning_rate": 0.1, "augment": False})
    train = separable(model)
    contrary = Examples.by_patient(train.inputs, ~train.labels, (np.arange(64) < 16) * 1)
    model.fit(train, contrary, 0)
    losses = [row["validation_loss"] for row in model.history]
    kept = log_loss(contrary.labels, model.predict(train.inputs), sample_weight=contrary.weights)
    assert kept == pytest.approx(min(losses[9:]), rel=1e-4)
    assert min(losses[:9]) < kept < 0.99 * losses[-1]


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("augment", [True, False])
def test_training_batches_are_augmented_if_asked_and_others_never(name, augment):
    model = build(name, NETWORKS[name] | {"augment": augment})
    task, batches, _ = model.prepare(separable(model), None)
    batch, seen = next(iter(batches)), []
    task.network.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    task.train().losses(batch)
    task.eval().losses(batch)
    assert (not torch.allclose(seen[0], batch[0], atol=0.01)) == augment
    assert torch.equal(seen[1], batch[0])


def test_windows_change_in_gain_and_tempo_and_are_disturbed_and_cut():
    def augmented(row, channel):
        with one_thread(0):
            return augment_windows(row.repeat(500, 1, 1), [channel], stretch=0.3)[:, 0]

    level = augmented(torch.ones(64), "step")
    assert level[:, 32].log().std() == pytest.approx(0.2, abs=0.03)
    assert 0.05 < (level[:, 0] == 0).float().mean() < 0.25
    ramp = augmented(1 + (torch.arange(64) - 32) / 100, "step")
    tempo = 100 * (ramp[:, 33] / ramp[:, 32] - 1)
    assert tempo.log().std() == pytest.approx(0.3, abs=0.04)
    assert augmented(torch.ones(64), "noise")[:, 32].log().std() > 0.3
    waveform = augmented(torch.ones(64), "waveform")
    assert 0.1 < (waveform[:, 30] != waveform[:, 34]).float().mean() < 0.5


def test_sequences_change_in_gain_and_tempo():
    with one_thread(0):
        spread = augment(torch.ones(500, 7, 3), 0.4).log().std(dim=0)[:, 1]
    assert spread.tolist() == pytest.approx([0, 0.4, 0.4, 0.4, 0.2, 0.2, 0.2], abs=0.04)


def test_fine_tuning_is_gentle_and_keeps_the_statistics_of_its_start():
    model = build("cnn", {"init": "shipped", "epochs": 0.001, "batch_size": 4})
    task, batches, _ = model.prepare(separable(model), None)
    (optimizer,), _ = task.configure_optimizers()
    assert (optimizer.defaults["lr"], len(batches), task.network.blanking) == (0.0003, 200, 0)
    task.mean_loss(next(iter(batches)))
    task.losses(next(iter(batches)))
    for name, values in task.network.network.state_dict().items():
        np.testing.assert_array_equal(values, model.start.weights[name])
    assert build("cnn", {"init": "shipped", "min_steps": 7}).settings.min_steps == 7


@pytest.fixture
def machine(monkeypatch):
    """Make torch report these GPUs."""

    def equip(cuda, mps):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)

    return equip


@pytest.mark.parametrize(
    ("cuda", "mps", "device", "worker", "expected"),
    [
        (0, False, "auto", 3, ("cpu", 1)),
        (0, True, "auto", 3, ("mps", 1)),
        (0, True, "cpu", 0, ("cpu", 1)),
        (2, False, "cpu", 1, ("cpu", 1)),
        (2, False, "auto", 1, ("cuda", [1])),
        (3, False, "cuda", 0, ("cuda", [0])),
        (3, False, "cuda", 5, ("cuda", [2])),
    ],
)
def test_lightning_is_given_the_workers_device(
    machine, monkeypatch, cuda, mps, device, worker, expected
):
    class Given(Exception):
        pass

    def trainer(accelerator, devices, **_):
        raise Given(accelerator, devices)

    machine(cuda, mps)
    monkeypatch.setattr(training.pl, "Trainer", trainer)
    with training_on(device, worker), pytest.raises(Given) as given:
        training.run_trainer(None)
    assert given.value.args == expected


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_missing_device_is_an_error_and_never_the_cpu_instead(machine, device):
    machine(0, False)
    model = build("gru", NETWORKS["gru"])
    with training_on(device), pytest.raises(VdnetError, match=f"no {device} device"):
        model.fit(separable(model), None, 0)
    assert current_device() == ("cpu", 0)


def test_only_networks_depend_on_the_device():
    names = ["forest", "boosted", "lowpass", "cnn", "gru", "risdal-mlp"]
    assert [name for name in names if isinstance(build(name, {}), TorchModel)] == names[3:]
