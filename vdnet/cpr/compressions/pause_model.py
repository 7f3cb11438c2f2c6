"""The pause detector's file: a forest that gives the probability of no compressions in a window."""

from __future__ import annotations

from pathlib import Path

from vdnet.cpr.compressions.seconds import FEATURES
from vdnet.detector.file import ModelFile, open_model
from vdnet.errors import VdnetError
from vdnet.recording import Floats
from vdnet.resources import shipped_folder

TASK = "pauses"
SHIPPED_FILE = "pauses.onnx"


class PauseModel:
    """A pause detector's file; by default, the one that ships with vdnet."""

    def __init__(self, path: str | Path | None = None) -> None:
        path = shipped_folder("checkpoints") / SHIPPED_FILE if path is None else Path(path)
        self._file: ModelFile = open_model(path, TASK)
        names = self._file.metadata.get("features")
        if not isinstance(names, list) or not names or names != list(FEATURES[: len(names)]):
            raise VdnetError(
                f"{path} was trained on other features than this vdnet computes. "
                "Make it again with `vdnet train-pauses`."
            )
        self._width = len(names)
        self.label = f"{path.name} (SHA-256 {self._file.sha256[:12]})"
        self.size_rule = self._file.metadata.get("size_rule") is True
        """Whether `pulse_or_cpr` amends the forest. Not so in files from before that rule."""

    def predict(self, features: Floats) -> Floats:
        return self._file.predict({"features": features[:, : self._width]})
