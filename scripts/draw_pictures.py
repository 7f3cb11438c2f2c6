"""Draw the manual's pictures in docs/images/, from simulated patients. Needs `chromium` on PATH.

The report and the review are those that the guides' commands make. `editor.png` is not drawn
here: it is a screenshot of `vdnet label` in use.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from PIL import Image

import vdnet

IMAGES = Path(__file__).parents[1] / "docs/images"
GUIDE_COMMANDS = [
    "simulate --patients 12 --seed 1 --out my-data",
    "benchmark my-data --models forest,lowpass --out run",
    "review my-data/0004-sim0003-1.hea --out review",
]


def shrink(path: Path) -> None:
    """Save a picture again with a palette, which makes its file much smaller."""
    with Image.open(path) as image:
        with_palette = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    with_palette.save(path, optimize=True)


def draw_breaths() -> None:
    (case, *_) = vdnet.simulated_cases(1, cohort="paper", seed=7)
    found = vdnet.detect(replace(case.recording, name="Simulated CPR"))
    found.plot(IMAGES / "breaths.png", start_s=60, end_s=110)
    shrink(IMAGES / "breaths.png")


def take_screenshot(page: Path, name: str, width: int, height: int) -> None:
    flags = ["--headless", "--no-sandbox", "--hide-scrollbars", "--disable-background-networking"]
    flags += [f"--window-size={width},{height}", f"--screenshot={IMAGES / name}"]
    subprocess.run(["chromium", *flags, page.as_uri()], check=True, capture_output=True)
    shrink(IMAGES / name)


def main() -> None:
    draw_breaths()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for command in GUIDE_COMMANDS:
            subprocess.run(
                [sys.executable, "-m", "vdnet", *command.split()], cwd=folder, check=True
            )
        take_screenshot(folder / "run/report.html", "report.png", 1150, 780)
        take_screenshot(folder / "review/report.html", "review.png", 1300, 1025)


if __name__ == "__main__":
    main()
