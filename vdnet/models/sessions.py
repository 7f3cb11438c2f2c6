"""Running an ONNX graph. Detection needs only this, and not the slow import of `onnx`."""

from functools import cache
from typing import Any

import numpy as np

THRESHOLD = "vdnet.threshold"
"""The name of the constant in a whole-signal graph under which a peak is rejected."""


@cache
def _zero() -> Any:
    """Return a zero that stays alive, since onnxruntime does not copy a constant it is given."""
    import onnxruntime

    return onnxruntime.OrtValue.ortvalue_from_numpy(np.zeros((), np.float32))


def open_session(content: bytes) -> Any:
    """Load a serialised graph into onnxruntime, on one thread and with no telemetry.

    Its `THRESHOLD`, if it has one, is overridden with zero. vdnet applies the threshold itself,
    because it needs the rejected peaks too to judge a minute's quality.
    """
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # For builds that ignore ORT_DISABLE_TELEMETRY.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    options.add_initializer(THRESHOLD, _zero())
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
