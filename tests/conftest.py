import os
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from vdnet import Recording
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
    from vdnet.data.simulate.cohorts import simulated_cohort
    from vdnet.data.simulate.folder import write_dataset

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


@pytest.fixture(scope="session")
def resuscitation():
    """Make 150 s of compressions with pauses, a breath every 6 s and a pulse, and their times."""

    def make(rate=110, swing=2.0, pulse=0.15, pauses=((30, 35), (70, 92), (120, 122.2))):
        time_s = np.arange(150 * 100) / 100
        marks_s = np.arange(6, 144, 60 / rate)
        for start_s, end_s in pauses:
            marks_s = marks_s[(marks_s < start_s) | (marks_s > end_s)]
        signal = 80 + np.sin(np.pi * time_s / 6) ** 6 + pulse / 2 * np.sin(2 * np.pi * 1.4 * time_s)
        for mark_s in marks_s:
            phase = np.clip((time_s - mark_s) * rate / 60 / 0.9, -0.5, 0.5)
            signal += swing * np.cos(np.pi * phase) ** 2
        signal += np.random.default_rng(0).normal(0, 0.02, len(signal))
        return Recording(signal, 100), marks_s

    return make


@pytest.fixture(scope="session")
def signal():
    """90 s of impedance to 1 mΩ and CO2 to 0.1 mmHg, which every format can hold exactly."""
    time_s = np.arange(90 * 50) / 50
    peak_s = 4 + np.cumsum(np.random.default_rng(0).uniform(4, 7, 14))
    breaths = np.exp(-(((time_s[:, None] - peak_s) / 0.7) ** 2)).sum(axis=1)
    ohm = 20 + breaths + 0.6 * np.sin(2 * np.pi * 1.7 * time_s)
    return SimpleNamespace(
        fs=50, time_s=time_s, ohm=ohm.round(3), co2=(35 * (1 - breaths.clip(0, 1))).round(1)
    )


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write(content, name="case.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write
