"""Find ventilations in the thoracic impedance that a defibrillator records during CPR.

`__init__.pyi` lists the public API. Each name is imported on first use, so that `import vdnet` is
instant and detection never loads the training stack.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
