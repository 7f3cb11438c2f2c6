"""Files that ship with vdnet: inside the package in a wheel, beside it in a checkout."""

from pathlib import Path

DEFAULT_DETECTOR = "shipped-unet"
SHIPPED_DETECTORS = {"shipped": "ventilations.onnx", "shipped-unet": "unet.onnx"}
"""The names that stand for a file in `checkpoints`, wherever a detector file is asked for."""


def shipped_folder(folder: str) -> Path:
    """Return the path of the shipped folder `configs` or `checkpoints`."""
    package = Path(__file__).parent
    return package / folder if (package / folder).is_dir() else package.parent / folder


def detector_path(given: str | Path) -> Path:
    """Return the file that a shipped detector's name or a path stands for.

    An existing file called `shipped` takes precedence over the shipped detector.
    """
    if str(given) in SHIPPED_DETECTORS and not Path(given).is_file():
        return shipped_folder("checkpoints") / SHIPPED_DETECTORS[str(given)]
    return Path(given)
