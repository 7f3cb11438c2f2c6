"""Patients' files leave the temporary folder, however their process ends."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile

import pytest

from vdnet.runtime.temporary import TemporaryFolder, remove_abandoned_folders

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="These tests send POSIX signals.")

HOST = """
import signal, sys
from vdnet.runtime.temporary import TemporaryFolder
folder = TemporaryFolder()
(folder.path / "patient.csv").write_text("1")
print(signal.getsignal(signal.SIGTERM) is signal.SIG_DFL, flush=True)
sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_killed_program_leaves_nothing_and_its_signals_were_its_own(tmp_path, name):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOST], text=True, **pipes) as host:
        assert host.stdout.readline() == "True\n"
        remove_abandoned_folders()
        assert list(tmp_path.glob("*/*/patient.csv"))
        host.send_signal(getattr(signal, name))
        host.stdout.read()  # The cleaner shares this pipe, so it has ended too.
    assert not list(tmp_path.iterdir())


@pytest.fixture
def abandoned(tmp_path):
    """A folder as a power cut leaves it: with all its files, and with nobody holding its lock."""
    with TemporaryFolder() as path:
        (path / "patient.csv").write_text("1")
        return shutil.copytree(path.parent, tmp_path / "vdnet-dead")


def test_the_next_command_removes_what_a_dead_run_left_and_nothing_else(tmp_path, abandoned):
    live, results = TemporaryFolder(), tmp_path / "vdnet-results"
    results.mkdir()
    remote = shutil.copytree(abandoned, tmp_path / "vdnet-remote")
    next(remote.glob("*.lock")).write_text("another machine")
    subprocess.run([sys.executable, "-m", "vdnet", "--version"], check=True, capture_output=True)
    assert set(tmp_path.iterdir()) == {live.path.parent, results, remote}


def test_another_users_folder_is_left(abandoned, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: abandoned.stat().st_uid + 1)
    remove_abandoned_folders()
    assert (abandoned / "files" / "patient.csv").exists()
