"""A network's trainable weights inside its ONNX graph, from which training can go on.

They are the initializers under one prefix. A weight that exporting has folded into others is kept
once more, as an initializer that no node uses.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vdnet.errors import VdnetError
from vdnet.features.inputs import Arrays
from vdnet.frontend.legacy import upgrade_format_1
from vdnet.frontend.settings import FrontEnd
from vdnet.resources import detector_path

if TYPE_CHECKING:
    import onnx

_PREFIX = "vdnet.weights/"


def keep_weights(model: onnx.ModelProto, weights: Arrays) -> onnx.ModelProto:
    from onnx.helper import make_node
    from onnx.numpy_helper import from_array

    graph = model.graph
    unchanged = {(tuple(t.dims), t.data_type, t.raw_data): t for t in graph.initializer}
    for name, values in weights.items():
        kept = from_array(values, _PREFIX + name)
        if used := unchanged.pop((values.shape, kept.data_type, kept.raw_data), None):
            graph.node.insert(0, make_node("Identity", [kept.name], [used.name]))
            used.name = kept.name
        else:
            graph.initializer.append(kept)
    return model


@dataclass(frozen=True, eq=False)
class StartingFile:
    """The detector file that a model starts from, under the name of the `setting` that gives it.

    A model that has one keeps it as `start`.
    """

    setting: str
    path: Path
    frontend: FrontEnd | None
    """None for a model that reads the whole signal."""
    provenance: Mapping[str, Any]
    weights: Arrays = field(default_factory=dict)

    @classmethod
    def read(cls, init: str) -> StartingFile:
        import onnx

        path = detector_path(init)
        try:
            model = onnx.load_model_from_string(path.read_bytes())
            entries = {entry.key: entry.value for entry in model.metadata_props}
            keys = ("format", "inputs", "provenance", "task")
            stored = {key: json.loads(entries[f"vdnet.{key}"]) for key in keys}
            frontend, provenance = None, dict(stored["provenance"])
            if "vdnet.frontend" in entries:
                stored["frontend"] = json.loads(entries["vdnet.frontend"])
                frontend = FrontEnd(**upgrade_format_1(stored)["frontend"])
            weights = {
                tensor.name.removeprefix(_PREFIX): onnx.numpy_helper.to_array(tensor).copy()
                for tensor in model.graph.initializer
                if tensor.name.startswith(_PREFIX) and tensor.data_location != tensor.EXTERNAL
            }
        except OSError as error:
            raise VdnetError(f"init: cannot open {path}: {error.strerror}.") from error
        except Exception as error:  # Protobuf's errors share no other base class.
            raise VdnetError(
                f"init: {path} is damaged, or is no detector of ventilations that this vdnet reads."
            ) from error
        if not weights:
            raise VdnetError(
                f"init: {path} holds no trainable weights. Only networks have them, and only if "
                "vdnet 0.2 or later exported them."
            )
        return cls("init", path, frontend, provenance, weights)


def starting_file_of(model: object) -> StartingFile | None:
    start = getattr(model, "start", None)
    return start if isinstance(start, StartingFile) else None
