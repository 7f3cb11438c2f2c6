"""Opening an ONNX graph in onnxruntime, on one thread and with no telemetry."""

from functools import cache
from typing import Any

import numpy as np

THRESHOLD = "vdnet.threshold"
"""The constant in a whole-signal graph under which a peak is no breath."""


@cache
def _zero() -> Any:
    """A session does not copy the constants that it is given, so this one is kept."""
    import onnxruntime

    return onnxruntime.OrtValue.ortvalue_from_numpy(np.zeros((), np.float32))


def open_session(content: bytes) -> Any:
    """A session of a serialised graph. Its `THRESHOLD`, if it has one, is set to zero, because
    the rejected peaks tell how sure a minute is."""
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # For builds that ignore ORT_DISABLE_TELEMETRY.
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    options.add_initializer(THRESHOLD, _zero())
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
