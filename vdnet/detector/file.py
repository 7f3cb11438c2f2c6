"""The model file: an ONNX graph whose metadata holds everything else, each entry as JSON."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import yaml

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.models.sessions import open_session
from vdnet.recording import Floats
from vdnet.resources import detector_path
from vdnet.runtime.storage import as_json_types, write_bytes
from vdnet.version import __version__

if TYPE_CHECKING:
    import onnx

FORMAT = 3
"""The newest format that this version reads."""
TOLERANCE = 1e-4
"""How far a file's probabilities may be from the trained model's."""
_PREFIX = "vdnet."
_PRODUCER_BYTES = b"\x12\x05vdnet"
"""The producer's name as it is encoded in a file's first bytes."""
_CAUTION = "Research software, not a medical device. Nothing here is a clinical validation."
_EXPORT_ADVICE = (
    "If the model has a to_onnx method of yours, check that. If it is a scikit-learn estimator, "
    "skl2onnx converts it wrongly: use a simpler one."
)
_BATCH_ROWS = 64
_SAME_PEAK_S = 0.05
"""A file's peak and the trained model's are the same one if they are closer than this."""


@dataclass(frozen=True, eq=False)
class ModelFile:
    """An opened model file.

    Attributes:
        metadata: Its `vdnet.*` entries, decoded and without the prefix.
        session: Its graph in onnxruntime.
        sha256: The hash of its bytes.
    """

    metadata: dict[str, Any]
    session: Any
    sha256: str = ""

    def predict(self, inputs: Arrays) -> Floats:
        """Return probabilities, or a whole-signal graph's `(peak_s, probability)` rows."""
        if len(self.session.get_outputs()) == 2:
            return np.column_stack(self.session.run(None, inputs)).astype(float)
        count = len(next(iter(inputs.values())))
        parts = []
        for at in range(0, count, _BATCH_ROWS):
            batch = {name: rows[at : at + _BATCH_ROWS] for name, rows in inputs.items()}
            parts.append(self.session.run(None, batch)[0])
        return np.clip(np.concatenate([np.empty(0), *parts]), 0, 1)


def _damaged_error(path: Path) -> VdnetError:
    return VdnetError(f"{path} is truncated or damaged. Copy it again, or export the model again.")


def _decode_metadata(path: Path, content: bytes, entries: Mapping[str, str]) -> dict[str, Any]:
    """Decode vdnet's entries, and refuse a file that is foreign, damaged or too new."""
    stored = {k.removeprefix(_PREFIX): v for k, v in entries.items() if k.startswith(_PREFIX)}
    if "format" not in stored:
        if _PRODUCER_BYTES in content[:16] and not entries:
            raise _damaged_error(path)
        raise VdnetError(
            f"{path} is a foreign ONNX model, not a vdnet detector: it has no vdnet metadata. "
            "Make a detector with `vdnet train` or `vdnet export`."
        )
    try:
        if int(stored["format"]) > FORMAT:
            raise VdnetError(
                f"{path} has format version {stored['format']}, which is newer than this vdnet "
                f"reads ({FORMAT}). Upgrade vdnet."
            )
        return {key: json.loads(value) for key, value in stored.items()}
    except VdnetError:
        raise
    except ValueError as error:
        raise _damaged_error(path) from error


def _raise_if_foreign(path: Path, content: bytes) -> None:
    """For a file that onnxruntime cannot load, raise an error if it is not ours or is too new."""
    import onnx

    if content and not content.startswith(b"\x08"):
        raise VdnetError(f"{path} is not an ONNX file. Give one made by `vdnet train` or `export`.")
    try:
        model = onnx.load_model_from_string(content)
    except Exception as error:
        raise _damaged_error(path) from error
    if model.HasField("graph"):
        _decode_metadata(path, content, {entry.key: entry.value for entry in model.metadata_props})


def open_model(path: Path, task: str | None = None) -> ModelFile:
    """Open a model file, which must be for `task` if that is given."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise VdnetError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    try:
        session = open_session(content)
    except Exception as error:  # onnxruntime's errors share no other base class.
        _raise_if_foreign(path, content)
        raise _damaged_error(path) from error
    metadata = _decode_metadata(path, content, session.get_modelmeta().custom_metadata_map)
    if "task" not in metadata:
        raise _damaged_error(path)
    if task and metadata["task"] != task:
        raise VdnetError(f"{path} detects {metadata['task']}, not {task}. Choose another file.")
    return ModelFile(metadata, session, hashlib.sha256(content).hexdigest())


def _largest_difference(written: Floats, trained: Floats) -> float:
    """Return the largest difference in probability between a file and the trained model.

    Of `(peak_s, probability)` rows, a peak that the other table lacks has probability 0 there.
    Rounding may decide a tie between two samples either way, so the worst 1% of peaks are ignored.
    """
    if trained.ndim == 1:
        return float(np.abs(written - trained).max()) if written.shape == trained.shape else np.inf
    if not (len(written) and len(trained)):
        return float(np.r_[written[:, 1], trained[:, 1]].max(initial=0))
    differences = []
    for these, those in ((written, trained), (trained, written)):
        nearest = those[np.searchsorted((those[:-1, 0] + those[1:, 0]) / 2, these[:, 0])]
        same_peak = np.abs(nearest[:, 0] - these[:, 0]) < _SAME_PEAK_S
        differences.append(np.abs(these[:, 1] - np.where(same_peak, nearest[:, 1], 0)))
    return float(np.quantile(np.concatenate(differences), 0.99, method="lower"))


def _oldest_format_for(metadata: Mapping[str, Any]) -> int:
    """Return the oldest format that can hold a model, so that older releases can open its file."""
    if "frontend" in metadata:  # A classifier of candidates.
        return 2
    if "inputs" in metadata:  # A graph that reads the whole signal.
        return 3
    return 1  # A pause model.


def write_model(
    path: Path,
    model: onnx.ModelProto,
    task: str,
    metadata: Mapping[str, Any],
    *,
    predict: Callable[[Arrays], Floats],
    sample: Arrays,
) -> None:
    """Write a model file, but only if its graph agrees with the trained model.

    The graph's metadata is replaced by `task`, such as "ventilations", and the other entries in
    `metadata`. It is compared with `predict` on `sample`, as a whole and as a single row.
    """
    from onnx.helper import set_model_props

    from vdnet.models.graphs import strip_converter_notes

    strip_converter_notes(model)
    model.producer_name, model.producer_version = "vdnet", __version__
    # The task comes last, so a file without one is known to be truncated.
    entries = {"format": _oldest_format_for(metadata), **metadata, "task": task}
    set_model_props(
        model, {_PREFIX + key: json.dumps(as_json_types(v)) for key, v in entries.items()}
    )
    content = model.SerializeToString()
    first_row = {name: rows[:1] if rows.ndim else rows for name, rows in sample.items()}
    for inputs in (sample, first_row):
        try:
            written = ModelFile({}, open_session(content)).predict(inputs)
        except Exception as error:  # onnxruntime's errors share no other base class.
            cause = " ".join(str(error).split())[:300]
            raise VdnetError(
                f"{path} was not written: onnxruntime cannot run the model's ONNX graph. The graph "
                "must take the model's inputs by name, in any length or number of rows, and use "
                f"only operators that onnxruntime has. It says: {cause} {_EXPORT_ADVICE}"
            ) from error
        difference = _largest_difference(written, predict(inputs))
        if not difference <= TOLERANCE:
            raise VdnetError(
                f"{path} was not written: the ONNX graph differs from the trained model by "
                f"{difference:.2g} in probability. {_EXPORT_ADVICE}"
            )
    write_bytes(path, content)


def portability(path: Path) -> str:
    """Say in a sentence whether a model file runs without vdnet."""
    metadata = open_model(detector_path(path)).metadata
    if "inputs" in metadata and metadata.get("frontend") is None:
        return "It runs without vdnet: any ONNX runtime turns raw impedance into breaths with it."
    return (
        "It does not run without vdnet: its graph holds only the classifier, and vdnet computes "
        "its inputs. The file of a network that reads the whole signal, such as `unet`, does."
    )


def model_card(path: Path) -> str:
    """Describe a model file: its training data and scores first, then what it takes to run it."""
    metadata = dict(open_model(detector_path(path)).metadata)
    title = f"vdnet detector of {metadata.pop('task')}, file format {metadata.pop('format')}"
    card = {**metadata.pop("provenance", {}), **metadata}
    if "training_marks" in card:
        card["training_marks"] = "hashes by which vdnet knows its training recordings (not shown)"
    body = yaml.safe_dump(card, sort_keys=False, allow_unicode=True, width=96)
    return f"{title}\n{_CAUTION}\n\n{body}"
