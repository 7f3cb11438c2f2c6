"""A saved fold is reused exactly as long as all that it used is unchanged."""

import importlib
import json
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import vdnet
from vdnet import VdnetError, VdnetWarning

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = FIXTURES / "format-1/data"
MODEL = """
import numpy as np, vdnet
{top}

class {name}(vdnet.Classifier):
    inputs = {{"features": vdnet.Features()}}

    def fit(self, train, validation, seed):
        {fit}

    def predict(self, inputs):
        return np.full(len(inputs["features"]), self.p)
"""
READ = 'yaml.safe_load(open("side.yaml"))["a"]'
MINE = {"mine": {"class": "mine.Mine"}, "lowpass": {}}
pytestmark = pytest.mark.filterwarnings("error:Folds of")


def source(fit, top="", name="Mine"):
    """A model whose every probability is the `self.p` that its fit sets."""
    return MODEL.format(fit=fit, top=top, name=name)


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("vdnet.harness.report.page.write_report", lambda *_: None)
    monkeypatch.setattr("vdnet.harness.report.worst.worst_errors", lambda *_: [])
    yield
    restart()


def restart():
    """Forget the project's modules, as a new process would."""
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(Path.cwd())):
            del sys.modules[name]


def run(models=MINE, name="mine", **more):
    """The probability that the model gave, and the number of folds that were reused."""
    settings = {"rate_feedback": False, "calibrate": False}
    more = {"folds": 2, "jobs": 1, "progress": False, "out": "run"} | more
    result = vdnet.benchmark(DATA, models=models, settings=settings, **more)
    (probability,) = set(result.predictions.query("model == @name")["probability"].round(3))
    return probability, result.summary["reused_folds"]


WAYS_TO_READ = {
    "yaml": ("import yaml", f"self.p = {READ}"),
    "pandas": (
        "import pandas",
        "self.p = pandas.read_table('side.yaml', sep=' ', header=None)[1][0]",
    ),
    "on import": (f"import yaml; P = {READ}", "self.p = P"),
    "cached": (
        f"import functools, yaml\n@functools.cache\ndef get(): return {READ}",
        "self.p = get()",
    ),
    "kept": (
        f"import yaml; KEPT = []\ndef get(): KEPT or KEPT.append({READ}); return KEPT[0]",
        "self.p = get()",
    ),
    "in a thread": (
        "import concurrent.futures as f, pathlib",
        "self.p = float(f.ThreadPoolExecutor().submit(pathlib.Path('side.yaml').read_text)"
        ".result()[3:])",
    ),
}


@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_a_file_that_the_model_reads_counts(save, way):
    top, fit = WAYS_TO_READ[way]
    save(source(fit, top), "mine.py")
    save("a: 0.9", "side.yaml")
    assert [run(), run()] == [(0.9, 0), (0.9, 4)]
    save("a: 0.2", "side.yaml")
    assert run() == (0.2, 2)
    restart()
    assert run() == (0.2, 4)
    save("a: 0.7", "side.yaml")
    restart()
    assert run() == (0.7, 2)


@pytest.mark.parametrize("way", ["on import", "cached"])
def test_a_file_counts_that_was_read_before_vdnet_was_called(save, way):
    top, fit = WAYS_TO_READ[way]
    save(source(fit, top), "mine.py")
    for value in (0.9, 0.2):
        save(f"a: {value}", "side.yaml")
        restart()
        (kind := importlib.import_module("mine").Mine)().fit(None, None, 0)
        assert [run({"mine": kind}), run({"mine": kind})] == [(value, 0), (value, 2)]


@pytest.mark.parametrize(("way", "reused"), [("yaml", 2), ("kept", 0)])
def test_a_file_counts_for_a_modules_other_models_if_the_module_keeps_anything(save, way, reused):
    top, fit = WAYS_TO_READ[way]
    other = source(fit if way == "kept" else "self.p = 0.2", name="Other")
    save(source(fit, top) + other, "mine.py")
    models = {"mine": {"class": "mine.Mine"}, "other": {"class": "mine.Other"}}
    save("a: 0.9", "side.yaml")
    run(models, "other")
    restart()
    save("a: 0.2", "side.yaml")
    assert run(models, "other") == (0.2, reused)


@pytest.mark.parametrize(
    ("top", "fit"),
    [
        ("from kit.helper import P", "self.p = P"),
        ("", "from kit import helper; self.p = helper.P"),
        ("from importlib import import_module", "self.p = import_module('kit.helper').P"),
        ("import runpy", "self.p = runpy.run_path('kit/helper.py')['P']"),
    ],
)
def test_an_edited_helper_retrains_only_its_model(save, top, fit):
    save("", "kit/__init__.py")
    save("P = 0.9", "kit/helper.py")
    save(source(fit, top), "mine.py")
    save(source("self.p = 0.5"), "other.py")
    importlib.import_module("kit.helper")
    models = {"mine": {"class": "mine.Mine"}, "other": {"class": "other.Mine"}}
    assert [run(models), run(models)] == [(0.9, 0), (0.9, 4)]
    save("P = 0.2", "kit/helper.py")
    assert run(models) == (0.2, 2)
    restart()
    save("P = 0.7", "kit/helper.py")
    assert run(models) == (0.7, 2)


def test_a_notebooks_classes(save):
    save("def get(): return 0.9", "helper.py")
    save("a: 0.1", "side.yaml")
    cell = source("self.p = helper.get() - SHIFT['by']", "import helper, yaml; SHIFT = {'by': 0}")
    cell += source(f"self.p = {READ}", name="Other")

    def notebook(text, name="cell"):
        exec(compile(text, name, "exec"), names := {"__name__": "__main__"})
        vars(sys.modules["__main__"]).update(Mine=names["Mine"], Other=names["Other"])
        return {"mine": names["Mine"], "other": names["Other"]}

    try:
        models = notebook(cell)
        assert [run(models), run(notebook("\n# Again\n" + cell, "later"))] == [(0.9, 0), (0.9, 4)]
        save("def get(): return 0.7", "helper.py")
        assert run(notebook(cell)) == (0.7, 2)
        assert run(models := notebook(cell.replace("'by': 0", "'by': 0.1"))) == (0.6, 2)
        save("a: 0.3", "side.yaml")
        assert run(models, "other") == (0.3, 2)
    finally:
        del sys.modules["__main__"].Mine, sys.modules["__main__"].Other


def test_a_module_edited_after_a_notebook_imported_it(save, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    file = save(source("self.p = 0.9"), "mine.py")
    kind = importlib.import_module("mine").Mine
    save(source("self.p = 0.2"), "mine.py")
    os.utime(file, (file.stat().st_mtime + 5,) * 2)
    assert [run({"mine": kind}), run({"mine": kind})] == [(0.2, 0), (0.2, 2)]
    save("class Mine(", "mine.py")
    with pytest.raises(VdnetError, match=r"mine\.py was edited and cannot be imported"):
        run({"mine": kind})


def test_a_module_changed_in_memory_is_not_taken_for_its_file(save):
    save(source("self.p = OPTIONS['p']", "OPTIONS = {'p': 0.9}"), "mine.py")
    assert run() == (0.9, 0)
    sys.modules["mine"].OPTIONS["p"] = 0.2
    with pytest.warns(VdnetWarning, match=r"mine\.OPTIONS, as imported here, differs"):
        assert run() == (0.2, 2)
    restart()
    assert run() == (0.9, 4)


def test_usual_globals_are_not_taken_for_changes(save):
    top = (
        "import logging, pydantic; from scipy.stats import norm; from random import random\n"
        "log = logging.getLogger(__name__)\nclass Options(pydantic.BaseModel): p: float = 0.9"
    )
    save(source("self.p = Options().p", top), "mine.py")
    module = importlib.import_module("mine")
    assert run() == (0.9, 0)
    module.norm.rvs(), module.random()
    assert run() == (0.9, 4)


def test_a_file_or_module_that_appears_counts(save):
    fit = "self.p = P + len(glob.glob('extra/*')) / 10"
    save(
        source(fit, "import glob\ntry: from local import P\nexcept ImportError: P = 0.1"), "mine.py"
    )
    save("", "extra/first")
    assert run() == (0.2, 0)
    save("", "extra/second")
    assert run() == (0.3, 2)
    save("P = 0.5", "local.py")
    assert run() == (0.7, 2)


def test_what_a_model_writes_does_not_count(save):
    fit = (
        "open('log.txt', 'a').write('fit'); np.save(f := tempfile.mkdtemp(dir='.') + '/p.npy', 0.9)"
        "; self.p = np.load(f); shutil.rmtree(f[:-6])"
    )
    save(source(fit, "import shutil, tempfile"), "mine.py")
    assert [run(), run()] == [(0.9, 0), (0.9, 4)]


def write_h5(value):
    with h5py.File("side.h5", "w") as file:
        file["p"] = value


@pytest.mark.parametrize(
    ("top", "fit", "cause"),
    [
        ("import h5py\nwith h5py.File('side.h5') as f: P = f['p'][()]", "self.p = P", "uses h5py"),
        (
            "import multiprocessing, os",
            "self.p = float(open('side.py').read()[6:9]); "
            "multiprocessing.get_context('spawn').Process(target=os.getpid).start()",
            "starts another process",
        ),
        (
            "import subprocess, sys",
            "self.p = float(subprocess.check_output([sys.executable, '-S', 'side.py']))",
            "starts another process",
        ),
    ],
)
def test_what_python_cannot_see_is_trained_again_or_declared(save, top, fit, cause):
    save(source(fit, top), "mine.py")
    write_h5(0.9), save("print(0.9)", "side.py")
    with pytest.warns(VdnetWarning, match=f"{cause}.*depends_on"):
        assert [run(), run()] == [(0.9, 0), (0.9, 2)]
    declared = MINE | {"mine": {"class": "mine.Mine", "depends_on": ["side.h5", "side.py"]}}
    assert [run(declared), run(declared)] == [(0.9, 2), (0.9, 4)]
    write_h5(0.2), save("print(0.2)", "side.py")
    assert run(declared) == (0.2, 2)
    with pytest.raises(VdnetError, match=r"depends_on lists slip\.h5"):
        run({"mine": {"class": "mine.Mine", "depends_on": "slip.h5"}})


def test_a_copied_project_does_not_answer_for_the_files_of_the_original(save, monkeypatch):
    fit = "self.p = float(pathlib.Path(__file__).with_name('p.txt').read_text())"
    save(source(fit, "import pathlib"), "first/mine.py")
    save("0.9", "first/p.txt")
    shutil.copytree("first", "second")
    save("0.2", "second/p.txt")
    for folder, expected in (("first", (0.9, 0)), ("second", (0.2, 2))):
        restart()
        monkeypatch.syspath_prepend(Path(folder).absolute())
        assert run() == expected


def test_export_leaves_off_a_score_whose_file_has_changed(save):
    save(
        "import yaml\nfrom vdnet.models.forest import Forest\n"
        f"class Mine(Forest):\n def fit(self, *data): {READ}; super().fit(*data)",
        "mine.py",
    )
    save("a: 1", "side.yaml")
    models = {"mine": {"class": "mine.Mine", "trees": 3}}
    vdnet.benchmark(DATA, models=models, folds=2, jobs=1, out="run")
    assert "f1" in vdnet.export("run").provenance["cross_validation"]
    save("a: 2", "side.yaml")
    with pytest.warns(VdnetWarning, match=r"changed since the run \(side\.yaml\)"):
        assert "f1" not in vdnet.export("run").provenance["cross_validation"]


def test_another_version_of_a_library_trains_again(monkeypatch):
    assert [run(["lowpass"], "lowpass")[1] for _ in range(2)] == [0, 2]
    monkeypatch.setattr("scipy.__version__", "9.9")
    assert run(["lowpass"], "lowpass")[1] == 0


def test_a_damaged_fold_is_trained_again(save):
    save(source("self.p = 0.9"), "mine.py")
    run({"mine": MINE["mine"]})
    first, second = Path("run/cache").glob("*.npz")
    content = bytearray(first.read_bytes())
    content[70:90] = b"\xff" * 20
    first.write_bytes(content)
    with np.load(second) as saved:
        record = saved["record"]
    np.savez(second, record=record)
    assert run({"mine": MINE["mine"]}) == (0.9, 0)


def test_a_run_of_release_0_2_exports_and_goes_on():
    shutil.copytree(FIXTURES / "run-0.2.0", "run")
    before = json.loads(Path("run/summary.json").read_bytes())["models"]["forest"]["f1"]
    with pytest.warns(VdnetWarning, match="other versions of vdnet"):
        card = vdnet.export("run", model="forest", data=DATA).provenance["cross_validation"]
    assert card["f1"] == round(before, 4) and "unverified" in card
    results = [vdnet.benchmark(DATA, config="run/config.yaml", out="run", jobs=1) for _ in range(2)]
    assert [result.summary["reused_folds"] for result in results] == [0, 4]
    assert results[0].summary["models"]["forest"]["f1"] == pytest.approx(before, abs=0.05)


def test_two_configs_may_each_have_a_module_of_the_same_name(save):
    for value in (0.9, 0.2, 0.9):
        save(source(f"self.p = {value}"), f"{value}/mine.py")
        config = save("{format: 2, models: {mine: {class: mine.Mine}}}", f"{value}/mine.yaml")
        assert run(["mine"], config=config, out=None) == (value, 0)
