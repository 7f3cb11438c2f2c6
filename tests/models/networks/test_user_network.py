"""Mistakes in a user's network or loss are explained, and sound networks raise no alarm."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from vdnet import VdnetError
from vdnet.harness.building import build
from vdnet.models.forest import Forest
from vdnet.models.networks.base import check_network
from vdnet.models.networks.unet import UShaped
from vdnet.models.protocol import Examples
from vdnet.models.signal_graph import CHANNELS as SIGNALS

CHANNELS, LENGTH = 4, 20
BRIEF = {"context_s": 2, "min_steps": 4, "epochs": 0.01, "batch_size": 16}


class Net(nn.Module):
    """A network put together from a function and the layers that it uses."""

    def __init__(self, channels, length, run, layers):
        super().__init__()
        self.run, self.layers = run, nn.ModuleList(layers())

    def forward(self, window):
        return self.run(window, *self.layers)


def entry(run, layers=lambda: [dense()]):
    return {"network": Net, "arguments": {"run": run, "layers": layers}, **BRIEF}


def dense(outputs=1):
    return nn.Sequential(nn.Flatten(), nn.Linear(CHANNELS * LENGTH, outputs))


def stack(layers):
    return entry(lambda x, net: net(x), lambda: [nn.Sequential(*layers())])


def recurrent(run, kind=nn.LSTM, **options):
    return entry(run, lambda: [kind(CHANNELS, 8, **options), nn.Linear(8, 1)])


def last_step(x, rnn, head):
    return head(rnn(x.transpose(1, 2))[0][:, -1])


def attention(**options):
    return entry(
        lambda x, encoder, head: head(encoder(x.transpose(1, 2))),
        lambda: [nn.TransformerEncoderLayer(CHANNELS, 2, 8, **options), dense()],
    )


def zeroed(layer):
    for weight in layer.parameters():
        nn.init.zeros_(weight)
    return layer


def deep(**options):
    def block():
        convolution = nn.Conv1d(CHANNELS, CHANNELS, 3, padding=1)
        return [convolution, nn.BatchNorm1d(CHANNELS, **options), nn.LeakyReLU(), nn.Dropout(0.3)]

    return [*(layer for _ in range(12) for layer in block()), dense()]


class SignalNet(Net):
    def __init__(self, channels, run, layers):
        super().__init__(channels, None, run, layers)


def signal_entry(run, layers=lambda: [nn.LazyConv1d(1, 3, padding=1)]):
    return {"signal_network": SignalNet, "arguments": {"run": run, "layers": layers}}


def signal_lstm(**options):
    return signal_entry(
        lambda x, rnn, head: head(rnn(x[:, :3].transpose(1, 2))[0])[..., 0],
        lambda: [nn.LSTM(3, 4, **options), nn.Linear(4, 1)],
    )


SHARED = dense()
FROZEN_NORM = nn.BatchNorm1d(CHANNELS).requires_grad_(False)
LOGITS, BATCH = "must return logits.*Remove the sigmoid", "depends on the rest of the batch"
MISTAKES = {
    "sigmoid layer": (stack(lambda: [dense(), nn.Sigmoid()]), LOGITS),
    "sigmoid by hand": (entry(lambda x, net: 1 / (1 + (-net(x)).exp())), LOGITS),
    "sigmoid in eval": (entry(lambda x, net: net(x) if net.training else net(x).sigmoid()), LOGITS),
    "softmax of one": (stack(lambda: [dense(), nn.Softmax(1)]), LOGITS),
    "softmax of two": (entry(lambda x, net: net(x).softmax(1)[:, 1], lambda: [dense(2)]), LOGITS),
    "log sigmoid": (stack(lambda: [dense(), nn.LogSigmoid()]), LOGITS),
    "tanh": (stack(lambda: [dense(), nn.Tanh()]), LOGITS),
    "relu": (stack(lambda: [dense(), nn.ReLU()]), LOGITS),
    "lstm": (recurrent(last_step), "Its LSTM .* batch_first=True"),
    "gru": (recurrent(last_step, nn.GRU), "Its GRU .* batch_first=True"),
    "attention": (attention(), "batch_first=True"),
    "batch mean": (entry(lambda x, net: net(x - x.mean(0))), BATCH),
    "detached scale": (entry(lambda x, net: net(x / x.std().item())), BATCH),
    "position in the batch": (entry(lambda x, net: net(x)[:, 0] + torch.arange(len(x))), BATCH),
    "softmax over rows": (stack(lambda: [dense(), nn.Softmax(0)]), BATCH),
    "batch statistics": (stack(lambda: deep(track_running_stats=False)), BATCH),
    "behind a zero layer": (
        entry(lambda x, net: net(x - x.mean(0)), lambda: [zeroed(dense())]),
        BATCH,
    ),
    "two logits": (stack(lambda: [dense(2)]), r"one logit a row.*not \(7, 2\)"),
    "tuple": (entry(lambda x, net: (net(x), x)), "one logit a row.*not tuple"),
    "wrong size": (stack(lambda: [nn.Linear(3, 1)]), r"fails on a batch of shape \(7, 4, 20\)"),
    "squeeze": (entry(lambda x, net: net(x.squeeze())), "a batch of any size"),
    "dropout in eval": (entry(lambda x, net: net(functional.dropout(x))), "self.training"),
    "detached": (entry(lambda x, net: net(x).detach()), "no gradient"),
    "layer made in forward": (entry(lambda x, net: net(x) + dense()(x)), "ModuleList"),
    "nan": (entry(lambda x, net: net(x.log())), "NaN"),
    "blank channel": (entry(lambda x, net: net(x / x.std(-1, keepdim=True))), "all zeros"),
    "global layer": (entry(lambda x, net: net(x), lambda: [SHARED]), "shares a layer"),
    "global statistics": (stack(lambda: [FROZEN_NORM, dense()]), "shares a layer"),
    "signal: sigmoid": (signal_entry(lambda x, net: net(x).sigmoid()), LOGITS),
    "signal: softmax over time": (signal_entry(lambda x, net: net(x).softmax(-1)), LOGITS),
    "signal: lstm": (signal_lstm(), "batch_first=True"),
    "signal: too short": (signal_entry(lambda x, net: net(x)[..., 2:]), r"not \(7, 1, 766\)"),
    "signal: one logit": (signal_entry(lambda x, net: net(x).mean(-1)), "one logit a sample"),
    "signal: fixed length": (
        signal_entry(lambda x, net: net(x[:, 0]), lambda: [nn.Linear(768, 768)]),
        "any length",
    ),
}
SOUND = {
    "signal: convolution": signal_entry(lambda x, net: net(x)),
    "signal: lstm": signal_lstm(batch_first=True),
    "signal: unet": signal_entry(lambda x, net: net(x), lambda: [UShaped(len(SIGNALS), 4, 0.2)]),
    "batch norm and dropout": stack(deep),
    "batch norm last": stack(lambda: [dense(), nn.BatchNorm1d(1)]),
    "gate": entry(lambda x, a, b: a(x) * b(x).sigmoid(), lambda: [dense(), dense()]),
    "hidden sigmoid": stack(lambda: [dense(3), nn.Sigmoid(), nn.Linear(3, 1)]),
    "no last bias": stack(lambda: [dense(4), nn.ReLU(), nn.Linear(4, 1, bias=False)]),
    "softmax pooling": entry(lambda x, net: net(x * x.softmax(-1))),
    "zero last layer": stack(lambda: [zeroed(dense())]),
    "bounded but wide": entry(lambda x, net: 10 * net(x).tanh()),
    "lstm": recurrent(last_step, batch_first=True),
    "time first": recurrent(lambda x, rnn, head: head(rnn(x.permute(2, 0, 1))[0][-1])),
    "attention": attention(batch_first=True),
    "spectrum": entry(lambda x, net: net(torch.fft.fft(x).abs())),
    "log of an envelope": entry(lambda x, net: net(x + (x[:, 1:2] + 1e-3).log())),
    "in place": entry(lambda x, net: net(x.mul_(2))),
    "detached input": entry(lambda x, net: net(x.detach())),
    "lazy": stack(lambda: [nn.Flatten(), nn.LazyBatchNorm1d(), nn.LazyLinear(1)]),
    "frozen body": stack(lambda: [dense(4).requires_grad_(False), nn.Linear(4, 1)]),
    "copied global": stack(lambda: [copy.deepcopy(SHARED)]),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_explained(name):
    given, message = MISTAKES[name]
    with pytest.raises(VdnetError, match=message):
        check_network(build("mine", given))


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_network_passes_and_leaves_the_generator_alone(name):
    before = torch.get_rng_state()
    check_network(build("mine", SOUND[name]))
    assert torch.equal(torch.get_rng_state(), before)


def focal(logits, targets):
    plain = functional.binary_cross_entropy_with_logits(logits, targets, reduction="none")
    return (1 - (-plain).exp()) ** 2 * plain


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("nowhere.focal", "cannot import 'nowhere.focal'"),
        ("math.pi", "must be a function"),
        ("torch.nn.Linear", "needs no arguments"),
        ("torch.nn.BCEWithLogitsLoss", 'reduction="none"'),
        (nn.BCELoss(reduction="none"), "before any sigmoid"),
        (lambda targets, logits: focal(logits, targets), "lower for a right answer"),
        (lambda logits, targets: focal(logits, targets).detach(), "no gradient"),
    ],
)
def test_a_bad_loss_is_explained(loss, message):
    with pytest.raises(VdnetError, match=message):
        check_network(build("cnn", {"loss": loss}))


def fitted(given):
    rng = np.random.default_rng(0)
    windows = rng.random((64, CHANNELS, LENGTH), np.float32)
    train = Examples.by_patient({"window": windows}, rng.random(64) < 0.5, np.arange(64) % 4)
    model = build("mine", given)
    model.fit(train, None, 0)
    return model


def test_a_network_trains_with_the_loss_that_it_is_given():
    plain = entry(lambda x, net: net(x))
    first_loss = fitted(plain).history[0]["train_loss"]
    tripled = fitted(
        plain | {"loss": lambda *pair: 3 * nn.BCEWithLogitsLoss(reduction="none")(*pair)}
    )
    assert tripled.history[0]["train_loss"] == pytest.approx(3 * first_loss)
    assert fitted(plain | {"loss": f"{__name__}.focal"}).history[0]["train_loss"] < first_loss / 2


def test_a_loss_that_stops_being_finite_is_explained():
    with pytest.raises(VdnetError, match=r"training loss became (nan|inf).*learning_rate"):
        fitted(entry(lambda x, net: net(x)) | {"learning_rate": 1e30})


def test_a_fit_trains_no_object_that_it_was_given():
    class Wrapper(nn.Module):
        def __init__(self, channels, length, body):
            super().__init__()
            self.body = body

        def forward(self, window):
            return self.body(window)

    body = dense()
    before = body[1].weight.clone()
    model = fitted({"network": Wrapper, "arguments": {"body": body}, **BRIEF})
    assert torch.equal(body[1].weight, before)
    assert torch.equal(model.build_layers(CHANNELS, LENGTH, model.settings).body[1].weight, before)


def test_a_private_method_of_a_users_classifier_is_not_called():
    class Mine(Forest):
        def _check(self, inputs):
            raise AssertionError

    check_network(build("mine", {"class": Mine}))
