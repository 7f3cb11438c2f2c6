import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from vdnet.cli import main

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings; skips the test where it is absent."""
    folder = Path(os.environ.get("VDNET_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real recordings at {folder}; set VDNET_DATA to their folder")
    return folder


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run a vdnet command in this process."""

    def run(*words):
        with pytest.raises(SystemExit) as stop:
            main([str(word) for word in words])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


QUICK = {"models.cnn.min_steps": 80, "models.cnn.epochs": 1, "models.risdal-mlp.epochs": 80}


@pytest.fixture(scope="session")
def quick():
    """Settings under which the networks train in a second or two."""
    return QUICK


@pytest.fixture(scope="session")
def cohort(tmp_path_factory):
    """A dataset folder of eight simulated patients. Copy it before changing it."""
    from vdnet.simulate.cohort import simulated_cohort
    from vdnet.simulate.folder import write_dataset

    folder = tmp_path_factory.mktemp("data") / "cohort"
    write_dataset(simulated_cohort("mixed", 8, seed=3), folder, progress=False)
    return folder


@pytest.fixture(scope="session")
def make_signal():
    """Impedance at 125 Hz with a breath peaking at 3, 9, 15... s, under optional compressions."""

    def make(seconds, breaths=1.0, compressions=0.0, rate=110, noise=0.01, fs=125):
        t = np.arange(round(seconds * fs)) / fs
        since = (t - 1.8) % 6
        breath = np.where(
            since < 1.2, np.sin(np.pi * since / 2.4) ** 2, np.exp((1.2 - since) / 0.6)
        )
        push = np.maximum(0, np.sin(2 * np.pi * rate / 60 * t)) ** 2
        hiss = np.random.default_rng(0).standard_normal(len(t))
        return 80 + breaths * breath + compressions * push + noise * hiss

    return make
