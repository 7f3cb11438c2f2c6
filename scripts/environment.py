"""Make the checkout's `.venv` from pinned versions if needed. Uses the standard library alone."""

import hashlib
import os
import platform
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
OLDEST_PYTHON = (3, 11)
OLDEST_MACOS = 14
"""The pinned torch and onnxruntime have no build for an earlier one."""


def python_in(folder: Path) -> Path:
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


PYTHON = python_in(VENV)


def make_venv(folder: Path) -> None:
    """Create a virtual environment in `folder`, unless one with pip is already there."""
    python = python_in(folder)
    if not (python.exists() and any(python.parent.glob("pip*"))):
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")


def obstacle() -> "str | None":
    """Say why the pinned versions cannot be installed here and what to do, or None if they can."""
    if sys.version_info < OLDEST_PYTHON:
        return f"vdnet needs Python 3.11 or later, and this is {sys.version.split()[0]}."
    macos, _, processor = platform.mac_ver()
    if macos and processor != "arm64":
        return (
            "vdnet needs a newer torch than exists for Intel Macs. On Apple silicon, use a Python "
            "that is built for arm64."
        )
    if macos and int(macos.split(".")[0]) < OLDEST_MACOS:
        return (
            f"The pinned versions need macOS {OLDEST_MACOS}, and this is {macos}. In a virtual "
            "environment of your own, `python -m pip install .` takes older ones."
        )
    return None


def announcement(extra: str) -> str:
    """Return the notice of what the set-up is about to download, and where to."""
    tools = " and the test tools" if extra else ""
    text = f"Setting up {VENV}, once.\n"
    installed = Path(sysconfig.get_path("purelib", "venv", {"base": str(VENV)}))
    if any(installed.glob("torch-*.dist-info")):
        return text + f"pip downloads what it lacks of the libraries{tools} in constraints.txt."
    text += (
        f"pip downloads torch and the other libraries{tools} in constraints.txt: about 0.5 GB, "
        "which take 2 GB on disk and a few minutes."
    )
    if sys.platform == "linux":
        text += (
            "\nOn Linux, the torch on PyPI adds about 3 GB of downloads for NVIDIA GPUs. To go "
            'without, press Ctrl-C and see "Installing" in README.md.'
        )
    return text


def ensure(extra: str = "") -> None:
    """Install vdnet with an extra, unless the same pinned versions are already installed here."""
    pins = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    state = hashlib.sha256(pins + os.fsencode(ROOT)).hexdigest()
    stamp = VENV / f"installed-{extra or 'base'}"
    if PYTHON.exists() and stamp.exists() and stamp.read_text(encoding="ascii") == state:
        return
    if reason := obstacle():
        sys.exit(reason)
    print(announcement(extra), end="\n\n", file=sys.stderr, flush=True)
    try:
        make_venv(VENV)
        target = f".[{extra}]" if extra else "."
        install = ["-m", "pip", "install", "-c", "constraints.txt", "-e", target]
        subprocess.run(
            [PYTHON, *install], cwd=ROOT, stdin=subprocess.DEVNULL, stdout=sys.stderr, check=True
        )
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Setting up {VENV} failed: {error}\nMend the cause above and run this again.")
    except KeyboardInterrupt:
        print("\nStopped. Repeat the command to finish setting up.", file=sys.stderr)
        sys.exit(130)
    for done in {stamp, VENV / "installed-base"}:
        done.write_text(state, encoding="ascii")
    print(f"{VENV} is ready.\n", file=sys.stderr, flush=True)


def hand_over(*arguments: str) -> NoReturn:
    """Replace this process with the environment's Python, which then gets its signals."""
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
