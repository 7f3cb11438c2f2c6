"""What a new user meets first: the set-up script and the declared versions."""

import subprocess
import tomllib

import environment
import pytest
import try_oldest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import vdnet

ROOT = environment.ROOT


@pytest.fixture
def pip(tmp_path, monkeypatch, capsys):
    """A set-up in an empty folder. Each call of pip is listed with what was said before it."""
    calls = []
    python = environment.python_in(tmp_path)
    python.parent.mkdir()
    python.touch()
    monkeypatch.setattr(environment, "VENV", tmp_path)
    monkeypatch.setattr(environment, "PYTHON", python)
    monkeypatch.setattr(environment, "make_venv", lambda folder: None)
    monkeypatch.setattr("platform.mac_ver", lambda: ("", (), ""))
    monkeypatch.setattr(
        subprocess, "run", lambda words, **_: calls.append((words, capsys.readouterr().err))
    )
    return calls


def test_the_set_up_says_what_it_downloads_and_runs_once(pip):
    environment.ensure("dev")
    environment.ensure("dev")
    environment.ensure()
    ((words, said),) = pip
    assert "torch" in said and "GB" in said and "--quiet" not in words


@pytest.mark.parametrize(
    ("macos", "processor", "cause"), [("15.1", "x86_64", "Intel"), ("13.6", "arm64", "macOS 14")]
)
def test_a_mac_that_the_pins_cannot_serve_is_told_at_once(
    pip, monkeypatch, macos, processor, cause
):
    monkeypatch.setattr("platform.mac_ver", lambda: (macos, (), processor))
    with pytest.raises(SystemExit, match=cause):
        environment.ensure()
    assert not pip


def test_pins_and_oldest_versions_lie_in_the_declared_ranges():
    def versions(lines):
        exact = [Requirement(line) for line in lines if not line.startswith("#")]
        return {canonicalize_name(r.name): str(r.specifier).removeprefix("==") for r in exact}

    pins = versions((ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines())
    oldest = versions(try_oldest.oldest([]))
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for wanted in map(Requirement, project["dependencies"]):
        name = canonicalize_name(wanted.name)
        assert pins[name] in wanted.specifier and f">={oldest[name]}" in str(wanted)
    assert versions(try_oldest.oldest(["Torch==9"])) == oldest | {"torch": "9"}


def test_the_oldest_versions_replace_nobodys_environment(tmp_path):
    (tmp_path / "pyvenv.cfg").touch()
    with pytest.raises(SystemExit, match="not made by this script"):
        try_oldest.install(tmp_path, [])


def test_the_citation_has_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == vdnet.__version__
