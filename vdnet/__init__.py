"""Find ventilations in the thoracic impedance that a defibrillator records during CPR.

The names in `__all__` are the public API. Each is imported on first use, so that `import vdnet`
is instant and detection never loads the training stack.
"""

from importlib import import_module
from typing import Any

from vdnet.version import __version__

_HOMES = {
    "Capnogram": "vdnet.recording",
    "Classifier": "vdnet.models.protocol",
    "Detection": "vdnet.detector.detection",
    "Detector": "vdnet.detector.detector",
    "Examples": "vdnet.models.protocol",
    "Features": "vdnet.features.inputs",
    "Neighbours": "vdnet.features.inputs",
    "Polynomials": "vdnet.features.inputs",
    "RateMonitor": "vdnet.detector.live",
    "RateReading": "vdnet.detector.quality",
    "Recording": "vdnet.recording",
    "Reference": "vdnet.recording",
    "Result": "vdnet.workflows.result",
    "VdnetError": "vdnet.errors",
    "VdnetWarning": "vdnet.errors",
    "Ventilations": "vdnet.recording",
    "Window": "vdnet.features.inputs",
    "annotate": "vdnet.capnogram",
    "benchmark": "vdnet.workflows.benchmark",
    "check_model": "vdnet.workflows.contract",
    "detect": "vdnet.detector.detector",
    "evaluate": "vdnet.workflows.evaluate",
    "export": "vdnet.workflows.train",
    "load_detector": "vdnet.detector.detector",
    "read": "vdnet.io",
    "review": "vdnet.workflows.review",
    "select_features": "vdnet.workflows.select_features",
    "train": "vdnet.workflows.train",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vdnet' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
