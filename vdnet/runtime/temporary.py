"""A temporary folder that does not outlive its process."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import weakref
from pathlib import Path
from tempfile import mkdtemp

_CLEANER = """
import shutil, signal, sys
signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.stdin.read()
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""
"""A program that waits for the process that started it to end, and then deletes a folder."""


class TemporaryFolder:
    """A private folder for patients' signals, deleted with this object or after its `with` block.

    A process that is killed cleans up nothing, so a small second process stands by to do it.
    """

    def __init__(self) -> None:
        self.path = Path(mkdtemp(prefix="vdnet-"))
        command = [sys.executable, "-I", "-S", "-c", _CLEANER, str(self.path)]
        cleaner = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        self._delete = weakref.finalize(self, _delete_folder, self.path, cleaner, os.getpid())

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self._delete()


def _delete_folder(path: Path, cleaner: subprocess.Popen[bytes], creator_pid: int) -> None:
    if os.getpid() != creator_pid:  # A forked child leaves the folder to its parent.
        return
    shutil.rmtree(path, ignore_errors=True)
    if not path.exists():  # Windows cannot delete a mapped file, so there the cleaner stays.
        with cleaner:
            cleaner.kill()
