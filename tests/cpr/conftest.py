import numpy as np
import pytest

from vdnet import Recording

FS = 100


@pytest.fixture(scope="session")
def resuscitation():
    """Make 150 s of compressions with pauses, a breath every 6 s and a pulse, and their times."""

    def make(rate=110, swing=2.0, pulse=0.15, pauses=((30, 35), (70, 92), (120, 122.2))):
        time_s = np.arange(150 * FS) / FS
        marks_s = np.arange(6, 144, 60 / rate)
        for start_s, end_s in pauses:
            marks_s = marks_s[(marks_s < start_s) | (marks_s > end_s)]
        signal = 80 + np.sin(np.pi * time_s / 6) ** 6 + pulse / 2 * np.sin(2 * np.pi * 1.4 * time_s)
        for mark_s in marks_s:
            phase = np.clip((time_s - mark_s) * rate / 60 / 0.9, -0.5, 0.5)
            signal += swing * np.cos(np.pi * phase) ** 2
        signal += np.random.default_rng(0).normal(0, 0.02, len(signal))
        return Recording(signal, FS), marks_s

    return make
