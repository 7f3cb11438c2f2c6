"""A LightningModule's hooks run as they do in Lightning, or are refused by name."""

import os
from collections import Counter

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from torch import nn, optim
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

import vdnet
from vdnet.harness.building import build
from vdnet.models.networks import reporting_points
from vdnet.models.protocol import Examples, LabelledSignal
from vdnet.models.sessions import open_session

BRIEF = {"epochs": 5, "min_steps": 1, "batch_size": 16}
"""On the 64 rows of `examples`, this is five epochs of four steps."""


class Plain(nn.Module):
    def __init__(self, channels, length):
        super().__init__()
        self.layers = nn.Sequential(
            nn.BatchNorm1d(channels), nn.Flatten(), nn.Dropout(0.1), nn.Linear(channels * length, 1)
        )

    def forward(self, window):
        return self.layers(window)[:, 0]


class Bare(Plain, pl.LightningModule):
    pass


def weighted_loss(self, batch, batch_idx):
    inputs, targets, weights = batch
    return (cross_entropy(self(inputs), targets, reduction="none") * weights).mean()


def examples(flip=False):
    labels = np.arange(64) % 2 == 0
    window = np.random.default_rng(0).random((64, 4, 10)) + labels[:, None, None]
    patients = np.arange(64) // 50
    return Examples.by_patient({"window": window.astype(np.float32)}, labels ^ flip, patients)


def with_hooks(base=Bare, **hooks):
    return type("Mine", (base,), hooks)


def fit(kind, validation=None, **settings):
    model = build("mine", {"network": kind, "context_s": 1, **BRIEF, **settings})
    model.fit(examples(), validation or examples(), 0)
    return model


def scores(model):
    return model.predict(examples().inputs)


def test_the_documented_step_and_no_hook_at_all_train_as_a_plain_module_does():
    plain, bare, own = (
        fit(kind) for kind in (Plain, Bare, with_hooks(training_step=weighted_loss))
    )
    np.testing.assert_allclose(scores(bare), scores(plain), atol=1e-6)
    assert bare.training_facts == plain.training_facts
    for key in ("step", "train_loss", "validation_loss", "learning_rate"):
        expected = [point[key] for point in plain.history]
        assert [point[key] for point in own.history] == pytest.approx(expected, rel=1e-5)
    facts = own.training_facts
    assert (facts["step"], facts["kept"]) == ("its own training_step", "the last weights")
    assert facts["patient_weights"] == "yes"


def halving(sgd):
    return optim.lr_scheduler.StepLR(sgd, 1, 0.5)


def on_plateau(sgd):
    never_better = optim.lr_scheduler.ReduceLROnPlateau(sgd, "min", 0.5, 0, 9, "abs")
    return {"scheduler": never_better, "monitor": "val_loss"}


@pytest.mark.parametrize(
    ("form", "schedule", "halvings"),
    [
        (lambda sgd: sgd, None, 0),
        (lambda sgd: [sgd], None, 0),
        (lambda sgd: ([sgd], [halving(sgd)]), "StepLR", 4),
        (lambda sgd: ([sgd], [{"scheduler": halving(sgd), "interval": "step"}]), "StepLR", 19),
        (lambda sgd: {"optimizer": sgd, "lr_scheduler": on_plateau(sgd)}, "ReduceLROnPlateau", 3),
    ],
)
def test_every_form_of_configure_optimizers(form, schedule, halvings):
    model = fit(with_hooks(configure_optimizers=lambda me: form(optim.SGD(me.parameters(), 0.1))))
    assert model.history[-1]["learning_rate"] == pytest.approx(0.1 / 2**halvings)
    facts = model.training_facts
    assert (facts["optimiser"], facts.get("schedule"), facts.get("step")) == ("SGD", schedule, None)
    assert not {"learning_rate", "weight_decay"} & set(model.describe())


def test_manual_optimisation_with_two_optimisers():
    def training_step(self, batch, batch_idx):
        self.manual_backward(weighted_loss(self, batch, batch_idx))
        for optimizer in self.optimizers():
            optimizer.step()
            optimizer.zero_grad()

    def configure_optimizers(self):
        return optim.SGD(self.layers[0].parameters(), 0.1), optim.Adam(self.layers[3].parameters())

    hooks = {"automatic_optimization": False, "configure_optimizers": configure_optimizers}
    model = fit(with_hooks(training_step=training_step, **hooks))
    assert model.training_facts["optimiser"] == "SGD and Adam"
    assert model.history[-1]["validation_loss"] < 0.8 * model.history[0]["validation_loss"]
    with pytest.raises(vdnet.VdnetError, match="needs a training_step"):
        fit(with_hooks(**hooks))


def test_early_stopping_and_a_checkpoint_follow_what_the_module_logs():
    """The validation patients contradict the others, so the first epoch is the best."""

    def training_step(self, batch, batch_idx):
        self.log("loss", loss := weighted_loss(self, batch, batch_idx), on_epoch=True)
        return loss

    def validation_step(self, batch, batch_idx):
        self.log("mine", weighted_loss(self, batch, batch_idx))

    def configure_callbacks(self):
        return [
            callbacks.EarlyStopping("mine", patience=2),
            callbacks.ModelCheckpoint(monitor="mine"),
        ]

    contrary = examples(flip=True)
    steps = {"training_step": training_step, "validation_step": validation_step}
    kind = with_hooks(**steps, configure_callbacks=configure_callbacks)
    model = fit(kind, contrary, learning_rate=0.05)
    by_step = {point["step"]: point["validation_loss"] for point in model.history}
    assert max(by_step) == 12 and model.history[-1]["logged_mine"] == pytest.approx(by_step[12])
    right = np.where(contrary.labels, scores(model), 1 - scores(model))
    assert -np.average(np.log(right), weights=contrary.weights) == pytest.approx(by_step[4], 1e-4)
    assert model.training_facts["kept"] == "the weights with the best mine"
    with pytest.raises(vdnet.VdnetError, match=r"Mine\.validation_step cannot be honoured"):
        model.fit(examples(), None, 0)


def test_the_weights_that_a_callback_ends_on_are_kept():
    class Zero(pl.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.global_step == trainer.estimated_stepping_batches:
                nn.init.zeros_(module.layers[3].weight)

    assert np.ptp(scores(fit(with_hooks(configure_callbacks=lambda _: Zero())))) == 0


def test_a_step_that_leaves_out_the_weights_is_said_to():
    def training_step(self, batch, batch_idx):
        return cross_entropy(self(batch[0]), batch[1])

    with pytest.warns(vdnet.VdnetWarning, match="leaves the batch's weights out"):
        model = fit(with_hooks(training_step=training_step))
    assert model.training_facts["patient_weights"] == "no"


def unpack_two(self, batch, batch_idx):
    _inputs, _targets = batch


SGD = {"configure_optimizers": lambda self: optim.SGD(self.parameters(), 0.1)}
SHARED_FILES = callbacks.ModelCheckpoint("checkpoints", monitor="val_loss")


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        *(
            (with_hooks(**{hook: lambda *_: None}), {}, f"Mine.{hook} cannot be honoured")
            for hook in ("train_dataloader", "test_step", "predict_step", "on_after_batch_transfer")
        ),
        (with_hooks(**SGD), {"learning_rate": 0.1}, "learning_rate has no effect"),
        (with_hooks(training_step=weighted_loss), {"loss": "a.b"}, "loss has no effect"),
        (with_hooks(configure_optimizers=lambda _: None), {}, "returns no optimiser"),
        (with_hooks(training_step=unpack_two), {}, r"A batch is \(inputs, targets, weights\)"),
        (with_hooks(configure_callbacks=lambda _: SHARED_FILES), {}, "no dirpath"),
        (with_hooks(type("LightningModule", (Plain,), {})), {}, "from pytorch_lightning"),
    ],
)
def test_what_cannot_be_honoured_is_refused(kind, settings, message):
    with pytest.raises(vdnet.VdnetError, match=message):
        fit(kind, **settings)


def test_a_config_that_spells_out_the_defaults_still_runs_and_is_told():
    with pytest.warns(vdnet.VdnetWarning, match="learning_rate has no effect"):
        build("mine", {"network": with_hooks(**SGD), "learning_rate": 0.006})


def test_a_whole_signal_module_with_one_cycle_a_callback_and_its_own_step():
    calls = Counter()

    class Counting(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            calls[type(module).__name__] += 1

    class Filter(pl.LightningModule):
        def __init__(self, channels):
            super().__init__()
            self.convolution = nn.Conv1d(channels, 1, 9, padding=4)

        def forward(self, signal):
            return self.convolution(signal)[:, 0]

        def training_step(self, batch, batch_idx):
            calls["unscored"] += int((batch[2] == 0).sum())
            return weighted_loss(self, batch, batch_idx)

        def configure_optimizers(self):
            sgd, steps = optim.SGD(self.parameters(), 1), self.trainer.estimated_stepping_batches
            cycle = optim.lr_scheduler.OneCycleLR(sgd, 0.5, total_steps=steps)
            return [sgd], [{"scheduler": cycle, "interval": "step"}]

        def configure_callbacks(self):
            return Counting()

    time_s = np.arange(0, 400, 0.04)
    recording = vdnet.Recording(80 + np.cos(time_s * np.pi / 3), 25)
    signal = LabelledSignal(recording, np.arange(0, 400, 6.0), np.array([[90, 110.0]]), 380, 0)
    model, heard = build("mine", {"signal_network": Filter, **BRIEF, "batch_size": 2}), []
    with reporting_points(lambda point: heard.append((calls["Filter"], point))):
        model.fit([signal], [signal], 0)
    assert calls["Filter"] == 5 and calls["unscored"] > 0
    assert [point for _, point in heard] == model.history and heard[0][0] == 0
    rates = [point["learning_rate"] for point in model.history]
    assert (rates[0], max(rates), rates[-1]) == pytest.approx((0.02, 0.5, 2e-6))
    assert model.training_facts["callbacks"] == "Counting"


def test_hooks_run_in_workers_and_the_export_has_the_trained_weights(tmp_path):
    class Witness(pl.Callback):
        def on_train_end(self, trainer, module):
            (schedule,) = trainer.lr_scheduler_configs
            seen = type(trainer.optimizers[0]).__name__, schedule.scheduler.last_epoch, module.steps
            with (tmp_path / "fits.txt").open("a") as file:
                print(os.getpid(), *seen, trainer.global_step, file=file)

    class Cycled(pl.LightningModule):
        def __init__(self, channels, length):
            super().__init__()
            self.line, self.steps = nn.Linear(channels * length, 1), 0

        def forward(self, window):
            return self.line(window.flatten(1))[:, 0]

        def training_step(self, batch, batch_idx):
            self.steps += 1
            inputs, targets, weights = batch
            return (cross_entropy(self(inputs), targets, reduction="none") * weights).mean()

        def configure_optimizers(self):
            sgd, steps = optim.SGD(self.parameters(), 1), self.trainer.estimated_stepping_batches
            cycle = optim.lr_scheduler.OneCycleLR(sgd, 0.1, total_steps=steps)
            return [sgd], [{"scheduler": cycle, "interval": "step"}]

        def configure_callbacks(self):
            return [Witness()]

    cases = vdnet.simulated_cases(4)
    models = {"mine": {"network": Cycled, "context_s": 2, "min_steps": 30, "epochs": 1}}
    settings = {"rate_feedback": False, "calibrate": False}
    result = vdnet.benchmark(cases, models=models, settings=settings, folds=2, jobs=2)
    fits = [line.split() for line in (tmp_path / "fits.txt").read_text().splitlines()]
    assert len(fits) == 2
    for process, optimiser, *steps in fits:
        assert int(process) != os.getpid() and optimiser == "SGD"
        assert len(set(steps)) == 1 and int(steps[0]) >= 30

    path = tmp_path / "mine.onnx"
    trained = vdnet.export(result, model="mine", out=path, jobs=1)
    window = 3 * torch.rand(50, 4, 20)
    (exported,) = open_session(path.read_bytes()).run(None, {"window": window.numpy()})
    gain, knee = torch.tensor([[2.8, 2, 2, 2.8], [4, 0.02, 0.02, 4]])[..., None]
    for source in (trained, path):
        module = Cycled(4, 20)
        module.load_state_dict(vdnet.state_dict(source))
        logits = module(gain * window / (window.abs() + knee) ** 0.75)
        np.testing.assert_allclose(logits.sigmoid().detach(), exported, atol=1e-5)


def test_state_dict_loads_into_a_shipped_network_and_explains_a_refusal():
    model = build("unet", {"init": "shipped-unet"})
    model.build_layers(10, model.settings).load_state_dict(vdnet.state_dict("shipped-unet"))
    with pytest.raises(vdnet.VdnetError, match="state_dict: cannot open"):
        vdnet.state_dict("nowhere.onnx")
    with pytest.raises(vdnet.VdnetError, match="takes a detector file's path"):
        vdnet.state_dict(vdnet.load_detector())


def test_fine_tunings_own_defaults_are_not_taken_for_the_users():
    model = build("mine", {"network": with_hooks(**SGD), "init": "shipped"})
    assert "learning_rate" not in model.describe() and model.describe()["min_steps"] == 200
