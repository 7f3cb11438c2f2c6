"""The pause detector's file: a forest that gives the probability of no compressions in a window."""

from __future__ import annotations

from pathlib import Path

from vdnet.cpr.compressions.windows import FEATURES
from vdnet.detector.file import ModelFile, open_model
from vdnet.errors import VdnetError
from vdnet.recording import Floats
from vdnet.resources import shipped_folder

TASK = "pauses"
SHIPPED_FILE = "pauses.onnx"


def pause_model_path(given: str | Path | None = None) -> Path:
    """The file that a path, `shipped` or None stands for. A file really called `shipped` wins."""
    if given is None or (str(given) == "shipped" and not Path(given).is_file()):
        return shipped_folder("checkpoints") / SHIPPED_FILE
    return Path(given)


class PauseModel:
    """An opened pause detector.

    Args:
        path: Its file, or `shipped`, the default.
    """

    def __init__(self, path: str | Path | None = None) -> None:
        path = pause_model_path(path)
        self._file: ModelFile = open_model(path, TASK)
        names = self._file.metadata.get("features")
        if not isinstance(names, list) or not names or names != list(FEATURES[: len(names)]):
            raise VdnetError(
                f"{path} was trained on other features than this vdnet computes. "
                "Make it again with `vdnet train-pauses`."
            )
        self._feature_count = len(names)
        self.label = f"{path.name} (SHA-256 {self._file.sha256[:12]})"
        self.size_rule = self._file.metadata.get("size_rule") is True
        """Whether `pulse_or_cpr` amends the forest. Not so in files from before that rule."""

    def predict(self, features: Floats) -> Floats:
        """Give each window's probability of no compressions, from its row of `FEATURES`."""
        return self._file.predict({"features": features[:, : self._feature_count]})
