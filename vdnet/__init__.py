"""Find ventilations in the thoracic impedance that a defibrillator records during CPR.

`__init__.pyi` lists the public API. Each name is imported on first use, so that `import vdnet` is
instant and detection never loads the training stack.
"""

import os

import lazy_loader

# onnxruntime reports to its maker as it starts, before any call can stop it. Export libraries
# import it too, so this cannot wait for our own import.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
