"""Find ventilations in the thoracic impedance that a defibrillator records during CPR.

The names in `__all__` are the public API. Each is imported on first use, so that `import vdnet`
is instant and detection never loads the training stack.
"""

from importlib import import_module
from typing import Any

from vdnet.version import __version__

_HOMES = {
    "Capnogram": "vdnet.recording",
    "Recording": "vdnet.recording",
    "Reference": "vdnet.recording",
    "VdnetError": "vdnet.errors",
    "VdnetWarning": "vdnet.errors",
    "Ventilations": "vdnet.recording",
    "annotate": "vdnet.capnogram",
    "read": "vdnet.io",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vdnet' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
