import torch

from vdnet.frontend.analysis import TRACES
from vdnet.models.cnn import Cnn
from vdnet.models.networks.batches import augment
from vdnet.models.networks.inference import Scaled


def test_augmentation_keeps_the_peak_in_the_middle_and_leaves_its_input_alone():
    torch.manual_seed(0)
    window = torch.exp(-((torch.arange(256.0) - 128) / 4).square()).repeat(64, 4, 1)
    before = window.clone()
    changed = augment(window, TRACES, 0.3)
    assert torch.equal(window, before)
    assert (changed[:, 1:].argmax(dim=2) == 128).all()
    assert changed[:, 1].sum(dim=1).std() > 1


def test_regularisation_falls_with_the_size_of_the_cohort():
    one, small, large = (Cnn(stretch=0.0)._with_default_regularisation(n) for n in (1, 30, 1000))
    assert one == small and small.stretch == large.stretch == 0
    assert small.dropout > large.dropout > 0 and small.blanking > large.blanking > 0


def test_channels_are_hidden_in_training_only():
    layers = Cnn().build_layers(4, 256, Cnn(dropout=0.0).settings)
    network, window = Scaled(layers, TRACES, 0.5), torch.rand(1, 4, 256).repeat(32, 1, 1)
    assert network.train()(window).std() > 1e-3
    assert network.eval()(window).std() < 1e-6
