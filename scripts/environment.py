"""Make the checkout's `.venv` from pinned versions if needed. Uses the standard library alone."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = BIN / ("python.exe" if os.name == "nt" else "python")
OLDEST_PYTHON = (3, 11)


def ensure(extra: str = "") -> None:
    """Install vdnet with an extra, unless that was done for these very pins in this very place."""
    if sys.version_info < OLDEST_PYTHON:
        sys.exit(f"vdnet needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    pins = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    state = hashlib.sha256(pins + os.fsencode(ROOT)).hexdigest()
    stamp = VENV / f"installed-{extra or 'base'}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text(encoding="ascii") == state:
        return
    print(f"Setting up {VENV}. This takes a few minutes, once.", file=sys.stderr, flush=True)
    try:
        if not (PYTHON.exists() and any(BIN.glob("pip*"))):
            venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        target = f".[{extra}]" if extra else "."
        install = ["-m", "pip", "install", "--quiet", "-c", "constraints.txt", "-e", target]
        subprocess.run(
            [PYTHON, *install], cwd=ROOT, stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Setting up {VENV} failed: {error}\nMend the cause above and run this again.")
    for done in {stamp, VENV / "installed-base"}:
        done.write_text(state, encoding="ascii")


def hand_over(*arguments: str) -> NoReturn:
    """Become the environment's Python, so that signals and the exit status are its own."""
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
