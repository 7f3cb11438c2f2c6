"""Install vdnet outside the checkout, from a wheel and from a git URL, and use it from elsewhere.

Run it with the checkout's `.venv`, whose libraries the trial borrows instead of fetching them.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def python(*arguments: object, cwd: Path, env: dict[str, str] | None = None) -> str:
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=env, check=True, stdout=subprocess.PIPE, encoding="utf-8"
    ).stdout


def install(source: object, target: Path) -> set[Path]:
    python(
        "-m", "pip", "install", "-q", "--no-deps", "--no-compile", "-t", target, source, cwd=ROOT
    )
    return {path.relative_to(target) for path in (target / "vdnet").rglob("*")}


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        site, work, home = scratch / "site", scratch / "élsewhere", scratch / "home"
        python("-m", "build", "--wheel", "--outdir", scratch, cwd=ROOT)
        files = install(next(scratch.glob("*.whl")), site)
        if differing := files ^ install(f"git+{ROOT.as_uri()}", scratch / "from-git"):
            sys.exit(f"The wheel and the committed tree differ in {sorted(map(str, differing))}")

        # Permissions do not stop an administrator, so files stand where folders would be made.
        home.touch()
        for folder in [site / "vdnet", *(p for p in (site / "vdnet").rglob("*") if p.is_dir())]:
            (folder / "__pycache__").touch()
        work.mkdir()
        env = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_", "MPL"))}
        env |= {"PYTHONPATH": str(site), "HOME": str(home), "USERPROFILE": str(home)}
        env |= {"PYTHONIOENCODING": "ascii"}

        def vdnet(*words: object) -> str:
            print("vdnet", *words, flush=True)
            return python("-m", "vdnet", *words, cwd=work, env=env)

        used = python("-c", "import vdnet; print(vdnet.__file__)", cwd=work, env=env)
        vdnet("simulate", "--patients", 4, "--out", "data")
        recording = min((work / "data").glob("*.hea")).relative_to(work)
        detected = vdnet("detect", recording)
        vdnet("review", recording, "--out", "review")
        vdnet("benchmark", "data", "--models", "forest,lowpass", "--folds", 2, "--jobs", 2)
        checks = {
            "the wheel's copy ran": Path(used.strip()).is_relative_to(site),
            "detect found breaths": len(detected.splitlines()) > 10,
            "review wrote its page": (work / "review/report.html").is_file(),
            "benchmark wrote its page": (work / "runs/data-1/report.html").is_file(),
        }
        if failed := [check for check, passed in checks.items() if not passed]:
            sys.exit(f"Not true of the installed wheel: {', '.join(failed)}")
    print("The wheel and the git URL install, and work from another folder.")


if __name__ == "__main__":
    main()
