"""The recipe in docs/your-data.md, followed with the module and the row that it shows."""

import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import soundfile

from vdnet import read
from vdnet.data.io import find_recordings, formats

PAGE = Path(__file__).parents[3] / "docs" / "your-data.md"


def test_the_recipe(tmp_path, monkeypatch):
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S))
    module = ModuleType("vdnet.data.io.formats.wav")
    exec(blocks["python"], vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr("vdnet.data.io.identify.FORMATS", eval(blocks["text"], vars(formats)))

    samples = np.arange(200).reshape(100, 2) / 256
    soundfile.write(tmp_path / "logger.wav", samples, 50)
    (path,) = find_recordings(tmp_path)
    recording = read(path, channel="2")
    assert (recording.fs, recording.impedance.tolist()) == (50, samples[:, 1].tolist())
