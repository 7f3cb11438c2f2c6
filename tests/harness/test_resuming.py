"""When saved folds are reused, and that an edited module is never scored as its old self."""

import builtins
import importlib
import os
import py_compile
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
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
UNDECLARED = {"mine": {"class": "mine.Mine"}, "lowpass": {}}
pytestmark = pytest.mark.filterwarnings("error:The folds of")


def declaring(*files, kind="mine.Mine"):
    return UNDECLARED | {"mine": {"class": kind, "depends_on": list(files)}}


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


def run(models=None, name="mine", **more):
    """The probability that the model gave, and the number of folds that were reused."""
    settings = {"rate_feedback": False, "calibrate": False}
    more = {"folds": 2, "jobs": 1, "progress": False, "out": "run"} | more
    result = vdnet.benchmark(DATA, models=models or declaring(), settings=settings, **more)
    (probability,) = set(result.predictions.query("model == @name")["probability"].round(3))
    return probability, result.summary["reused_folds"]


def write_parquet(p):
    pd.DataFrame({"p": [p]}).to_parquet("side")


def write_sqlite(p):
    with closing(sqlite3.connect("side", isolation_level=None)) as database:
        database.execute("drop table if exists t")
        database.execute(f"create table t as select {p}")


@pytest.mark.parametrize(
    ("write", "read"),
    [
        (write_parquet, "pandas.read_parquet('side').p[0]"),
        (write_sqlite, "sqlite3.connect('file:side?mode=ro', uri=True).execute(ALL).fetchone()[0]"),
    ],
    ids=["parquet", "sqlite"],
)
def test_a_changed_file_changes_the_score_whether_it_is_declared_or_not(save, write, read):
    save(source(f"self.p = {read}", "import pandas, sqlite3; ALL = 'select * from t'"), "mine.py")
    write(0.9)
    assert run(UNDECLARED) == (0.9, 0)
    write(0.2)
    assert run(UNDECLARED) == (0.2, 2)
    write(0.7)
    assert [run(declaring("side")), run(declaring("side"))] == [(0.7, 2), (0.7, 4)]
    write(0.4)
    assert run(declaring("side")) == (0.4, 2)


def test_folds_are_saved_without_depends_on_and_one_line_says_how_to_reuse_them(save, capsys):
    save(source("self.p = 0.9"), "mine.py")
    assert run(UNDECLARED) == (0.9, 0)
    assert capsys.readouterr().err.count("add `depends_on: []`") == 1
    assert run(declaring()) == (0.9, 4)
    assert "depends_on" not in capsys.readouterr().err
    with pytest.raises(VdnetError, match=r"depends_on lists slip\.h5"):
        run(declaring("slip.h5"))


@pytest.mark.parametrize(
    ("top", "fit"),
    [
        (f"import yaml; P = {READ}", "self.p = P"),
        (f"import functools, yaml\n@functools.cache\ndef get(): return {READ}", "self.p = get()"),
    ],
    ids=["on import", "cached"],
)
def test_a_module_does_not_keep_the_old_content_of_a_declared_file(save, top, fit):
    save(source(fit, top), "mine.py")
    save("a: 0.9", "side.yaml")
    assert run(UNDECLARED) == (0.9, 0)
    for value in (0.2, 0.7):
        save(f"a: {value}", "side.yaml")
        assert run(declaring("side.yaml")) == (value, 2)
    restart()
    assert run(declaring("side.yaml")) == (0.7, 4)


def test_a_file_that_appears_in_a_declared_folder_counts_and_so_does_a_module(save):
    top = "import glob\ntry: from local import P\nexcept ImportError: P = 0.1"
    save(source("self.p = P + len(glob.glob('extra/*')) / 10", top), "mine.py")
    save("", "extra/first")
    assert run(declaring("extra")) == (0.2, 0)
    save("", "extra/second")
    assert run(declaring("extra")) == (0.3, 2)
    save("P = 0.5", "local.py")
    assert run(declaring("extra")) == (0.7, 2)


@pytest.mark.parametrize(
    ("top", "fit"),
    [
        ("from kit.helper import P", "self.p = P"),
        ("", "from kit import helper; self.p = helper.P"),
        ("from importlib import import_module", "self.p = import_module('kit.' + 'helper').P"),
    ],
    ids=["at the top", "in the fit", "by a computed name"],
)
def test_an_edited_helper_trains_the_model_again(save, top, fit):
    save("", "kit/__init__.py")
    save("P = 0.9", "kit/helper.py")
    save(source(fit, top), "mine.py")
    assert [run(), run()] == [(0.9, 0), (0.9, 4)]
    save("P = 0.2", "kit/helper.py")
    assert run() == (0.2, 2)
    restart()
    assert run() == (0.2, 4)
    save("P = 0.75", "kit/helper.py")
    assert run() == (0.75, 2)


def test_an_unedited_module_runs_once_and_a_fit_sees_the_usual_import(save):
    top = "import builtins; open('imports', 'a').write('x')"
    save(
        source(f"self.p = float(id(builtins.__import__) == {id(builtins.__import__)})", top),
        "mine.py",
    )
    assert [run(), run(out=None)] == [(1, 0), (1, 0)]
    assert Path("imports").read_text() == "x"


def test_a_notebooks_classes(save):
    save("def get(): return 0.9", "helper.py")
    cell = source("self.p = helper.get() - SHIFT['by']", "import helper; SHIFT = {'by': 0}")

    def notebook(text, name="cell"):
        exec(compile(text, name, "exec"), names := {"__name__": "__main__"})
        sys.modules["__main__"].Mine = names["Mine"]
        return declaring(kind=names["Mine"])

    try:
        assert run(UNDECLARED | {"mine": notebook(cell)["mine"]["class"]}) == (0.9, 0)
        assert run(models := notebook("\n# Again\n" + cell, "later")) == (0.9, 4)
        save("def get(): return 0.7", "helper.py")
        assert run(models) == (0.7, 2)
        assert run(notebook(cell.replace("'by': 0", "'by': 0.1"))) == (0.6, 2)
    finally:
        del sys.modules["__main__"].Mine


def test_a_notebooks_cache_does_not_keep_the_old_content_of_a_declared_file(save):
    top = f"import functools, yaml\n@functools.cache\ndef get(): return {READ}"
    exec(source("self.p = get()", top), names := {"__name__": "__main__"})
    for value in (0.9, 0.2):
        save(f"a: {value}", "side.yaml")
        assert run({"mine": {"class": names["Mine"], "depends_on": "side.yaml"}}) == (value, 0)


def test_a_module_edited_after_a_notebook_imported_it(save):
    file = save(source("self.p = 0.9"), "mine.py")
    kind = importlib.import_module("mine").Mine
    save(source("self.p = 0.2"), "mine.py")
    py_compile.compile(file)  # As when another process has imported it since.
    assert [run(declaring(kind=kind)), run(declaring(kind=kind))] == [(0.2, 0), (0.2, 4)]
    with pytest.raises(VdnetError, match=r"mine\.Mine as it was before its module was edited"):
        run({"mine": kind()})
    save("class Mine(", "mine.py")
    with pytest.raises(VdnetError, match=r"mine\.py was edited and cannot be imported"):
        run(declaring(kind=kind))
    save(source("self.p = 0.7"), "mine.py")
    assert run(declaring(kind=kind)) == (0.7, 2)


def test_workers_do_not_run_the_bytecode_of_a_helper_that_was_edited_within_the_second(save):
    save(source("import helper; self.p = helper.P"), "mine.py")
    second = int(save("P = 0.9", "helper.py").stat().st_mtime)
    os.utime("helper.py", (second, second))
    os.utime(py_compile.compile("helper.py"), (second + 0.1, second + 0.1))
    os.utime(save("P = 0.2", "helper.py"), (second + 0.2, second + 0.2))
    assert run(jobs=2) == (0.2, 0)
    assert run() == (0.2, 4)


def test_a_fold_is_not_saved_if_its_code_changes_under_it(save):
    save(source("self.p = 0.9; open(__file__, 'a').write('#')"), "mine.py")
    with pytest.warns(VdnetWarning, match="mine was edited during the run"):
        run({"mine": declaring()["mine"]})
    assert not list(Path("run/cache").glob("*.npz"))


def test_export_leaves_off_a_score_whose_file_has_changed(save):
    save(
        "import yaml\nfrom vdnet.models.forest import Forest\n"
        f"class Mine(Forest):\n def fit(self, *data): {READ}; super().fit(*data)",
        "mine.py",
    )
    save("a: 1", "side.yaml")
    models = {"mine": {"class": "mine.Mine", "trees": 3, "depends_on": "side.yaml"}}
    vdnet.benchmark(DATA, models=models, folds=2, jobs=1, out="run")
    assert "f1" in vdnet.export("run").provenance["cross_validation"]
    save("a: 2", "side.yaml")
    with pytest.warns(VdnetWarning, match=r"changed since the run \(.*side\.yaml\)"):
        assert "f1" not in vdnet.export("run").provenance["cross_validation"]


def test_another_version_of_a_library_trains_again(monkeypatch):
    assert [run(["lowpass"], "lowpass")[1] for _ in range(2)] == [0, 2]
    monkeypatch.setattr("scipy.__version__", "9.9")
    assert run(["lowpass"], "lowpass")[1] == 0


def test_a_damaged_fold_is_trained_again(save):
    save(source("self.p = 0.9"), "mine.py")
    run({"mine": declaring()["mine"]})
    first, second = Path("run/cache").glob("*.npz")
    content = bytearray(first.read_bytes())
    content[70:90] = b"\xff" * 20
    first.write_bytes(content)
    with np.load(second) as saved:
        record = saved["record"]
    np.savez(second, record=record)
    assert run({"mine": declaring()["mine"]}) == (0.9, 0)


def test_two_configs_may_each_have_a_module_of_the_same_name(save):
    for value in (0.9, 0.2, 0.9):
        save(source(f"self.p = {value}"), f"{value}/mine.py")
        config = save("{format: 2, models: {mine: {class: mine.Mine}}}", f"{value}/mine.yaml")
        assert run(["mine"], config=config, out=None) == (value, 0)
