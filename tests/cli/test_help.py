"""The help of every command, and the names of the shipped detectors."""

import re
import shlex

import numpy as np
import pytest
import typer

from vdnet.cli import COMMANDS, application
from vdnet.resources import SHIPPED_DETECTORS, detector_path
from vdnet.tools.stress.perturbations import PERTURBATIONS

TAKE_A_DETECTOR = ("detect", "rate", "review", "evaluate", "stress", "annotate", "label")


@pytest.fixture
def help_of(cli, monkeypatch):
    """A command's help as plain text, in a window too wide to break a line."""
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 400)

    def show(*words):
        done = cli(*words, "--help")
        assert done.status == 0
        return re.sub(r"\x1b\[[\d;]*m", "", done.out).strip()

    return show


@pytest.mark.parametrize("words", [[], *([name] for name in COMMANDS)], ids=" ".join)
def test_help_shows_no_python_type(help_of, words):
    text = help_of(*words)
    assert text.startswith("Usage")
    assert re.findall(r"<.*>|[{}]|\b(?:INTEGER|TEXT|FLOAT)\b", text) == []


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_an_example_that_parses(help_of, name):
    label, program, command, *words = shlex.split(help_of(name).splitlines()[-1])
    assert (label, program, command) == ("Example:", "vdnet", name)
    assert typer.main.get_command(application()).commands[name].make_context(name, words).params


@pytest.mark.parametrize("name", [*TAKE_A_DETECTOR, "info", "benchmark"])
def test_help_names_the_shipped_detectors(help_of, name):
    text = help_of(name)
    assert all(f"`{detector}`" in text for detector in SHIPPED_DETECTORS)


@pytest.mark.parametrize("name", ["stress", "simulate"])
def test_help_lists_a_new_perturbation(help_of, name, monkeypatch):
    monkeypatch.setitem(PERTURBATIONS, "hiccups", PERTURBATIONS["noise"])
    assert ", ".join(PERTURBATIONS) in help_of(name)


@pytest.mark.parametrize("detector", ["shipped"])
def test_commands_take_a_shipped_detector_by_name(
    cli, detector, make_signal, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.csv", make_signal(70, fs=25), header="impedance", comments="")
    np.savetxt("b.csv", np.arange(3, 70, 6), header="peak_s", comments="")
    (tmp_path / "dataset.csv").write_text("patient,recording,reference\np,a.csv,b.csv\n")
    for command in (
        "detect a.csv --out found.csv",
        "rate a.csv --out rates.csv",
        "annotate a.csv --page a.html",
        "review a.csv --out review --pause-model shipped",
        "evaluate dataset.csv --jobs 1",
        "stress dataset.csv --perturb noise=0.1",
    ):
        done = cli(*command.split(), "--fs", 25, "--model", detector)
        assert done.status == 0, f"{command}: {done.err}"
        if command.startswith(("review", "evaluate", "stress")):
            assert detector_path(detector).name in done.out
    assert cli("info", detector).status == 0
