import torch

from vdnet.frontend.analysis import TRACES
from vdnet.models.augmentation import augment
from vdnet.models.cnn_network import regularisation


def test_augmentation_keeps_the_peak_in_the_middle_and_leaves_its_input_alone():
    torch.manual_seed(0)
    window = torch.exp(-((torch.arange(256.0) - 128) / 4).square()).repeat(64, 4, 1)
    before = window.clone()
    changed = augment(window, TRACES, 0.3)
    assert torch.equal(window, before)
    assert (changed[:, 1:].argmax(dim=2) == 128).all()
    assert changed[:, 1].sum(dim=1).std() > 1


def test_regularisation_falls_with_the_size_of_the_cohort():
    assert regularisation(1) == regularisation(30) > regularisation(100) > regularisation(1000) > 0
