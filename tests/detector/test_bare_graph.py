"""The manual's programs run the shipped unet without vdnet, and find what vdnet finds."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import vdnet
from vdnet.resources import detector_path

ROOT = Path(__file__).parents[2]
NODE_MODULES = ROOT / ".node/node_modules"
pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


@pytest.fixture(scope="module", params=["breaths.py", "breaths.mjs"])
def run_example(request, tmp_path_factory):
    folder, name = tmp_path_factory.mktemp("bare"), request.param
    program = sys.executable
    if name.endswith(".mjs"):
        program = shutil.which("node")
        if not (program and NODE_MODULES.is_dir()):
            assert not os.environ.get("VDNET_NEEDS_NODE"), "onnxruntime-web is missing"
            pytest.skip("needs Node, and `npm install --prefix .node onnxruntime-web`")
        (folder / "node_modules").symlink_to(NODE_MODULES.resolve())
    page = (ROOT / "docs/porting.md").read_text(encoding="utf-8")
    (folder / name).write_text(re.search(rf"^\S+ {name}\n(.*?)^```", page, re.M | re.S)[1])

    def run(samples, fs):
        np.savetxt(folder / "samples.txt", samples, fmt="%.6f")
        command = [program, name, detector_path("shipped-unet"), "samples.txt", str(fs)]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return np.array(done.stdout.split(), float).reshape(-1, 2)

    return run


@pytest.mark.parametrize("fs", [61.038, 125, 250])
def test_it_gives_the_breaths_of_vdnet(run_example, make_signal, fs):
    samples = make_signal(200, compressions=3, fs=fs)
    samples[round(60 * fs) : round(72 * fs)] = np.nan
    expected = vdnet.detect(samples, "shipped-unet", fs=fs)
    assert len(expected) == 31
    found = run_example(samples, fs)
    np.testing.assert_allclose(found, np.c_[expected.peak_s, expected.probability], atol=0.005)


@pytest.mark.parametrize(
    "samples", [[], [80.0], [80.1] * 9000, [np.nan] * 9000], ids=["empty", "one", "flat", "lost"]
)
def test_no_signal_gives_no_breaths(run_example, samples):
    assert len(run_example(samples, 125)) == 0
