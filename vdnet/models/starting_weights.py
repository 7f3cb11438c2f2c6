"""Storing a network's trainable weights in its detector file, and reading them for fine-tuning.

They are the graph's initializers whose names start with `vdnet.weights/`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Arrays
from vdnet.frontend.settings import FrontEnd, upgrade_format_1
from vdnet.resources import detector_path

if TYPE_CHECKING:
    import onnx

_PREFIX = "vdnet.weights/"


def store_weights(model: onnx.ModelProto, weights: Arrays) -> onnx.ModelProto:
    """Add a network's weights to its graph, under their `state_dict` names.

    A weight that the graph holds already is only renamed. One that exporting has folded into others
    is stored again, as an initializer that no node uses.
    """
    from onnx.helper import make_node
    from onnx.numpy_helper import from_array

    graph = model.graph
    unchanged = {(tuple(t.dims), t.data_type, t.raw_data): t for t in graph.initializer}
    for name, values in weights.items():
        stored = from_array(values, _PREFIX + name)
        used = unchanged.pop((values.shape, stored.data_type, stored.raw_data), None)
        if used is not None:
            graph.node.insert(0, make_node("Identity", [stored.name], [used.name]))
            used.name = stored.name
        else:
            graph.initializer.append(stored)
    return model


@dataclass(frozen=True, eq=False)
class StartingFile:
    """The detector file that a model starts from. A model that has one keeps it as `start`.

    Attributes:
        setting: The config key that names the file: "init" or "detector".
        frontend: The file's front end, or None for a model that reads the whole signal.
        provenance: What the file's model was trained on, and with which settings.
        weights: Its trainable weights by their `state_dict` names, if it is to be fine-tuned.
    """

    setting: str
    path: Path
    frontend: FrontEnd | None
    provenance: Mapping[str, Any]
    weights: Arrays = field(default_factory=dict)

    @classmethod
    def read(cls, init: str, setting: str = "init") -> StartingFile:
        """Read the file at a path, or a shipped detector. Errors begin with `setting`."""
        import onnx

        path = detector_path(init)
        try:
            model = onnx.load_model_from_string(path.read_bytes())
            frontend, provenance = _read_metadata(model)
            weights = {
                tensor.name.removeprefix(_PREFIX): onnx.numpy_helper.to_array(tensor).copy()
                for tensor in model.graph.initializer
                if tensor.name.startswith(_PREFIX) and tensor.data_location != tensor.EXTERNAL
            }
        except OSError as error:
            raise VdnetError(f"{setting}: cannot open {path}: {error.strerror}.") from error
        except Exception as error:  # Protobuf's errors share no other base class.
            raise VdnetError(
                f"{setting}: {path} is damaged, or is no detector of ventilations that this vdnet "
                "reads."
            ) from error
        if not weights:
            raise VdnetError(
                f"{setting}: {path} holds no trainable weights. Only networks have them, and only "
                "if vdnet 0.2 or later exported them."
            )
        return cls(setting, path, frontend, provenance, weights)


def _read_metadata(model: onnx.ModelProto) -> tuple[FrontEnd | None, dict[str, Any]]:
    """Return a detector's front end and provenance. Any other kind of file lacks some key."""
    entries = {entry.key: entry.value for entry in model.metadata_props}
    required = ("format", "inputs", "provenance", "task")
    stored = {key: json.loads(entries[f"vdnet.{key}"]) for key in required}
    frontend = None
    if "vdnet.frontend" in entries:
        stored["frontend"] = json.loads(entries["vdnet.frontend"])
        frontend = FrontEnd(**upgrade_format_1(stored)["frontend"])
    return frontend, dict(stored["provenance"])


def starting_file_of(model: object) -> StartingFile | None:
    """Return the file that a model starts from, or None if it learns from scratch."""
    start = getattr(model, "start", None)
    return start if isinstance(start, StartingFile) else None
