"""The model file: an ONNX graph whose metadata holds everything else, each entry as JSON."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays
from vdnet.models.runtime import open_session
from vdnet.recording import Floats
from vdnet.storage import as_json_types, write_bytes
from vdnet.version import __version__

if TYPE_CHECKING:
    import onnx

FORMAT = 3
"""The newest. A file gets the oldest format that holds it: 1 for a pause model, 2 for a classifier
behind the front end, and 3 for a graph that reads the whole signal."""
TOLERANCE = 1e-4
"""How far a file's probabilities may be from the trained model's."""
_PREFIX = "vdnet."
_SIGNATURE = b"\x12\x05vdnet"
"""The producer's name as it is stored, in a file's first bytes."""
_BATCH_ROWS = 64
_SAME_PEAK_S = 0.05


@dataclass(frozen=True, eq=False)
class ModelFile:
    """An opened file. `metadata` has its `vdnet.*` entries, without the prefix."""

    metadata: dict[str, Any]
    session: Any
    sha256: str = ""

    def predict(self, inputs: Arrays) -> Floats:
        if len(self.session.get_outputs()) == 2:  # A whole-signal graph's times and probabilities.
            return np.column_stack(self.session.run(None, inputs)).astype(float)
        count = len(next(iter(inputs.values())))
        parts = []
        for at in range(0, count, _BATCH_ROWS):
            batch = {name: rows[at : at + _BATCH_ROWS] for name, rows in inputs.items()}
            parts.append(self.session.run(None, batch)[0])
        return np.clip(np.concatenate([np.empty(0), *parts]), 0, 1)


def _damaged(path: Path) -> VdnetError:
    return VdnetError(f"{path} is truncated or damaged. Copy it again, or export the model again.")


def _metadata(path: Path, content: bytes, entries: Mapping[str, str]) -> dict[str, Any]:
    """The decoded entries of a file that is vdnet's own and of a format that this version knows."""
    ours = {k.removeprefix(_PREFIX): v for k, v in entries.items() if k.startswith(_PREFIX)}
    if "format" not in ours:
        if _SIGNATURE in content[:16] and not entries:
            raise _damaged(path)
        raise VdnetError(
            f"{path} is a foreign ONNX model, not a vdnet detector: it has no vdnet metadata. "
            "Make a detector with `vdnet train` or `vdnet export`."
        )
    try:
        if int(ours["format"]) > FORMAT:
            raise VdnetError(
                f"{path} has format version {ours['format']}, which is newer than this vdnet "
                f"reads ({FORMAT}). Upgrade vdnet."
            )
        return {key: json.loads(value) for key, value in ours.items()}
    except VdnetError:
        raise
    except ValueError as error:
        raise _damaged(path) from error


def _explain_refusal(path: Path, content: bytes) -> None:
    """Say why onnxruntime cannot load a file, if the reason is the file's kind or its format."""
    import onnx

    if content and not content.startswith(b"\x08"):
        raise VdnetError(f"{path} is not an ONNX file. Give one made by `vdnet train` or `export`.")
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:
        raise _damaged(path) from error
    if model.HasField("graph"):
        _metadata(path, content, {entry.key: entry.value for entry in model.metadata_props})


def open_model(path: Path, task: str | None = None) -> ModelFile:
    """Open a model file, which must be for `task` if that is given."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise VdnetError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    try:
        session = open_session(content)
    except Exception as error:  # onnxruntime's errors share no other base class.
        _explain_refusal(path, content)
        raise _damaged(path) from error
    metadata = _metadata(path, content, session.get_modelmeta().custom_metadata_map)
    if "task" not in metadata:
        raise _damaged(path)
    if task and metadata["task"] != task:
        raise VdnetError(f"{path} detects {metadata['task']}, not {task}. Choose another file.")
    return ModelFile(metadata, session, hashlib.sha256(content).hexdigest())


def _largest_gap(written: Floats, trained: Floats) -> float:
    """The largest difference between two predictions' probabilities.

    Where they are rows of peaks, rounding may decide a tie between two samples either way, so one
    peak in a hundred is let off.
    """
    if trained.ndim == 1:
        return float(np.abs(written - trained).max()) if written.shape == trained.shape else np.inf
    if not (len(written) and len(trained)):
        return float(np.r_[written[:, 1], trained[:, 1]].max(initial=0))
    gaps = []
    for these, those in ((written, trained), (trained, written)):
        nearest = those[np.searchsorted((those[:-1, 0] + those[1:, 0]) / 2, these[:, 0])]
        same_peak = np.abs(nearest[:, 0] - these[:, 0]) < _SAME_PEAK_S
        gaps.append(np.abs(these[:, 1] - np.where(same_peak, nearest[:, 1], 0)))
    return float(np.quantile(np.concatenate(gaps), 0.99, method="lower"))


def _run_unwritten(path: Path, content: bytes, inputs: Arrays) -> Floats:
    try:
        return ModelFile({}, open_session(content)).predict(inputs)
    except Exception as error:  # onnxruntime's errors share no other base class.
        cause = " ".join(str(error).split())[:300]
        raise VdnetError(
            f"{path} was not written: onnxruntime cannot run the model's ONNX graph. The graph "
            "must take the model's inputs by name, in any length or number of rows, and use only "
            f"operators that onnxruntime has. It says: {cause}"
        ) from error


def write_model(
    path: Path,
    model: onnx.ModelProto,
    task: str,
    metadata: Mapping[str, Any],
    *,
    predict: Callable[[Arrays], Floats],
    sample: Arrays,
) -> None:
    """Write a graph, but only if it agrees with `predict` on `sample` and on its first row."""
    from onnx.helper import set_model_props

    from vdnet.models.graphs import scrub

    scrub(model)
    model.producer_name, model.producer_version = "vdnet", __version__
    version = 2 if "frontend" in metadata else 3 if "inputs" in metadata else 1
    entries = {"format": version, **metadata, "task": task}  # A cut file lacks the last entry.
    set_model_props(
        model, {_PREFIX + key: json.dumps(as_json_types(v)) for key, v in entries.items()}
    )
    content = model.SerializeToString()
    for inputs in (sample, {n: rows[:1] if rows.ndim else rows for n, rows in sample.items()}):
        gap = _largest_gap(_run_unwritten(path, content, inputs), predict(inputs))
        if not gap <= TOLERANCE:
            raise VdnetError(
                f"{path} was not written: the ONNX graph differs from the trained model by "
                f"{gap:.2g} in probability. Check the model's to_onnx method."
            )
    write_bytes(path, content)
