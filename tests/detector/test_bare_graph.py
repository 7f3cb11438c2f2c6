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
from vdnet.detector.live import live_breaths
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


@pytest.fixture(scope="module")
def run_c(tmp_path_factory):
    prefixes = [ROOT / ".onnxruntime", os.environ.get("CONDA_PREFIX", "/usr"), "/usr/local", "/usr"]
    pattern = "include/onnxruntime/**/onnxruntime_c_api.h"
    found = [(Path(at), header) for at in prefixes for header in Path(at).glob(pattern)]
    if not (found and shutil.which("cc")):
        assert not os.environ.get("VDNET_NEEDS_ONNXRUNTIME_C"), "onnxruntime-cpp or cc is missing"
        pytest.skip(
            "needs cc, and onnxruntime's C library: "
            "`micromamba create -p ./.onnxruntime -c conda-forge onnxruntime-cpp`"
        )
    (prefix, header), program = found[0], tmp_path_factory.mktemp("c") / "breaths"
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-isystem", header.parent]
    libraries = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lonnxruntime", "-lm"]
    subprocess.run(["cc", *flags, ROOT / "docs/breaths.c", "-o", program, *libraries], check=True)

    def run(recording):
        command = [program, detector_path("shipped-unet"), str(recording.fs)]
        text = "\n".join(map(str, recording.impedance.tolist()))
        quiet = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
        done = subprocess.run(command, input=text, env=quiet, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return np.array(done.stdout.split(), float).reshape(-1, 3)

    return run


def test_the_c_program_gives_the_live_breaths_of_vdnet(run_c, make_signal):
    samples = make_signal(70, compressions=3, fs=61.038)
    samples[2000:2400] = np.nan
    recording = vdnet.Recording(samples, 61.038)
    expected = live_breaths("shipped-unet", recording)
    assert len(expected) >= 10
    np.testing.assert_allclose(run_c(recording), expected, atol=0.005)


def test_the_c_program_gives_them_on_real_cpr_for_longer_than_it_remembers(run_c, real_data):
    arrest = vdnet.read(real_data / "zoll/arrest-excerpt.json.bz2")
    first = round((440 - arrest.start_s) * arrest.fs)
    recording = vdnet.Recording(arrest.impedance[first : first + 340 * 125], arrest.fs)
    expected = live_breaths("shipped-unet", recording)
    assert len(expected) > 40
    np.testing.assert_allclose(run_c(recording), expected, atol=0.005)
