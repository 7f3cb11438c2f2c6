"""Digests of files, libraries and Python objects, which tell whether any of them has changed."""

from __future__ import annotations

import dis
import hashlib
import json
import pkgutil
import platform
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property, lru_cache
from importlib import metadata
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from operator import attrgetter
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from vdnet.version import __version__

CORE_LIBRARIES = {
    "numpy": "numpy",
    "scipy": "scipy",
    "soxr": "soxr",
    "numba": "numba",
    "sklearn": "scikit-learn",
    "torch": "torch",
    "pytorch_lightning": "pytorch-lightning",
    "pandas": "pandas",
    "optuna": "optuna",
    "PyEMD": "EMD-signal",
}
"""The libraries that vdnet fits with, by module. They are known by their versions."""
_NOT_IN_FOLDS = {"cli", "tools", "report"}
"""The packages of vdnet that no fold runs, so that editing them leaves saved folds valid."""
_WRITTEN_BY_TORCH = ("torch", "_remote_module_non_scriptable")
"""Torch writes modules of these packages to temporary folders, and imports them from there."""
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_VDNET = Path(sys.modules["vdnet"].__path__[0])
_LARGE_BYTES = 2**22
_PLAIN = (type(None), type(...), bool, int, float, complex, str)
_BOOKKEEPING = {
    *("__dict__", "__weakref__", "__doc__", "__annotations__", "__slotnames__", "__firstlineno__"),
    *("_abc_impl", "__abstractmethods__", "__dataclass_fields__", "__dataclass_params__"),
}
"""The attributes of a class that do not change what it does."""


def digest(content: bytes) -> str:
    """Return a short hash of some bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


def digest_of(*parts: Any) -> str:
    """Digest plain data. Any other object counts by its type alone."""
    text = json.dumps(parts, sort_keys=True, default=lambda value: type(value).__name__)
    return digest(text.encode())


def file_digest(path: str | Path) -> str:
    """Digest a file's content, or the names in a folder. Return "" if it cannot be read."""
    path = Path(path)
    with suppress(OSError, ValueError):
        if path.is_dir():
            names = {entry.name for entry in path.iterdir()} - {"__pycache__"}
            return digest(repr(sorted(names)).encode())
        if path.is_file():
            status = path.stat()
            if status.st_size > _LARGE_BYTES:
                return _large_digest(path.absolute(), status.st_mtime_ns, status.st_ctime_ns)
            content = path.read_bytes()
            return digest(content.replace(b"\r\n", b"\n") if path.suffix == ".py" else content)
    return ""


@lru_cache(maxsize=1000)
def _large_digest(path: Path, *_times: int) -> str:
    """Digest a large file. The times are only there to make the cache miss after an edit."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def files_under(path: Path) -> list[Path]:
    """List a file, or a folder with all that is in it."""
    return [path, *sorted(file for file in path.rglob("*") if "__pycache__" not in file.parts)]


@lru_cache(maxsize=10_000)
def is_users_file(path: str) -> bool:
    """Whether a file is neither Python's, nor vdnet's, nor part of an installed package."""
    place = Path(path)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(place.parts)
    return not (
        installed or place.is_relative_to(_STANDARD_LIBRARY) or place.is_relative_to(_VDNET)
    )


def users_file_of(module: str) -> str | None:
    """Return an imported module's file if it is the user's and could be imported again."""
    if module.partition(".")[0] in _WRITTEN_BY_TORCH:
        return None
    names = getattr(sys.modules.get(module), "__dict__", {})
    file = names.get("__file__")
    importable = module != "__main__" and getattr(names.get("__spec__"), "name", None) == module
    return file if importable and isinstance(file, str) and is_users_file(file) else None


def find_module(name: str) -> ModuleSpec | None:
    """Find a module without importing it or its package."""
    if loaded := getattr(sys.modules.get(name), "__spec__", None):
        return loaded
    if "." not in name:
        with suppress(ImportError, ValueError):
            return find_spec(name)
        return None
    package = find_module(name.rpartition(".")[0])
    if package is None:
        return None
    for folder in package.submodule_search_locations or ():
        finder = pkgutil.get_importer(folder)
        spec = finder.find_spec(name) if finder else None
        if spec:
            return spec
    return None


@cache
def vdnet_digest() -> str:
    """Digest all of vdnet that a fold can run."""
    files = [
        f for f in _VDNET.rglob("*.py") if _NOT_IN_FOLDS.isdisjoint(f.relative_to(_VDNET).parts)
    ]
    return digest(repr(sorted(map(file_digest, files))).encode())


def core_versions() -> dict[str, str]:
    """Return the versions of Python, vdnet and `CORE_LIBRARIES`.

    A library that was upgraded after this process imported it has both versions.
    """
    versions = {"python": ".".join(platform.python_version_tuple()[:2]), "vdnet": __version__}
    for module, distribution in CORE_LIBRARIES.items():
        running = str(getattr(sys.modules.get(module), "__version__", "")).partition("+")[0]
        installed = _installed_version(distribution)
        upgraded = running not in ("", installed)
        versions[distribution] = f"{running} under {installed}" if upgraded else installed
    return versions


@cache
def _installed_version(distribution: str) -> str:
    try:
        return metadata.version(distribution).partition("+")[0]
    except metadata.PackageNotFoundError:
        return ""


@cache
def library_digest(name: str) -> str:
    """Digest an installed package, which may have been rebuilt under the same version."""
    spec = find_module(name)
    if spec is None:
        return ""
    places = spec.submodule_search_locations or [spec.origin or name]
    files = (file for place in places for file in files_under(Path(place)) if file.is_file())
    sizes = {file: file.stat().st_size for file in files}
    parts = [size if size > _LARGE_BYTES else file_digest(file) for file, size in sizes.items()]
    return digest(repr(parts).encode())


def _is_importable(module: str) -> bool:
    return module != "__main__" and getattr(sys.modules.get(module), "__spec__", None) is not None


class ValueDigester:
    """Digests values so that equal ones agree in every process.

    A class or a function that can be imported counts by its name, and any other by its content.
    A pickle would not do, since it holds addresses, cell numbers and the order of sets.

    Args:
        inside: A module whose classes and functions count by their content, though importable.

    Attributes:
        modules: The modules that the values come from or refer to.
        has_local_code: Whether they hold code that no module has, such as a notebook's class.
        outdated: The classes and functions among them that their module now defines differently.
        wrappers: The decorated functions among them, which may hold a cache.
        problem: Why a value could not be digested, if one could not.
    """

    def __init__(self, inside: str | None = None) -> None:
        self.modules: set[str] = set()
        self.has_local_code = False
        self.outdated: list[str] = []
        self.wrappers: list[Any] = []
        self.problem: str | None = None
        self._inside = inside
        self._visited: dict[int, tuple[int, Any]] = {}

    def digest(self, value: Any) -> str:
        """Digest a value. If that is impossible, set `problem` and return ""."""
        try:
            return digest(repr(self._describe(value)).encode())
        except Exception as error:
            self.problem = f"it uses an object whose content cannot be read ({error})"
            return ""

    def _describe(self, value: Any) -> Any:
        """Convert a value to nested plain data whose `repr` is the same in every process."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind is np.random.RandomState:
            from sklearn.utils import check_random_state

            if value is check_random_state(None):  # Each fit seeds it, and scipy refers to it.
                return "numpy.random"
        if kind is bytes:
            return digest(value)
        if kind in (set, frozenset):
            return sorted(repr(self._describe(item)) for item in value)
        if kind is tuple:
            return tuple(map(self._describe, value))
        if id(value) in self._visited:
            return "again", self._visited[id(value)][0]
        self._visited[id(value)] = len(self._visited), value
        return kind.__name__, [self._describe(part) for part in self._parts(value)]

    def _parts(self, value: Any) -> Any:
        """Return the values that make up a container, a definition or an object."""
        if type(value) is list:
            return value
        if type(value) in (dict, MappingProxyType):
            return list(value.items())
        if type(value) is np.ndarray:
            content = value.tolist() if value.dtype.hasobject else value.tobytes()
            return str(value.dtype), value.shape, content
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
            return [value.__name__]
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, value.co_consts
        if isinstance(value, type | FunctionType):
            return self._definition(value)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return [value.func]
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):  # As by cache or numba.
            self.wrappers.append(value)
            return [wrapped]
        if type(value).__module__ == "torch" and hasattr(value, "detach"):
            return [value.detach().cpu().numpy()]
        reduced = (value.__name__,) if isinstance(value, np.ufunc) else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            self.modules.add(module := getattr(value, "__module__", None) or "builtins")
            return reduced, module
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _definition(self, value: Any) -> list[Any]:
        """Return the parts of a class or a function: its name if that is enough, or its content."""
        module, name = value.__module__ or "", value.__qualname__
        self.has_local_code |= not _is_importable(module)
        if _is_importable(module) and module != self._inside:
            self.modules.add(module)
            if self._inside is not None or self._is_known_by_name(value):
                return [module, name]
        if isinstance(value, type):
            return [name, value.__bases__, *self._members(value)]
        code, names = value.__code__, value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = [code, value.__defaults__, value.__kwdefaults__, *cells]
        home = names.get("__name__", "")
        if _is_importable(home) and names is vars(sys.modules[home]):
            self.modules.add(home)
            return parts
        return parts + [(key, names[key]) for key in sorted(_global_names(code)) if key in names]

    def _members(self, kind: type) -> Iterator[tuple[str, Any]]:
        """Yield the attributes of a class that can change what it does."""
        for name in sorted(vars(kind).keys() - _BOOKKEEPING):
            member = vars(kind)[name]
            # What a library such as pydantic derives from a module's file differs at each import.
            derived = self._inside and name.startswith("__") and type(member) is not FunctionType
            if not derived:
                yield name, member

    def _is_known_by_name(self, value: Any) -> bool:
        """Whether its module and name lead to this class or function, or to an equal one."""
        module, name = value.__module__, value.__qualname__
        now = None
        with suppress(AttributeError):
            now = attrgetter(name)(sys.modules[module])
        if now is value or not users_file_of(module):
            return now is value or isinstance(value, type)
        if type(now) is not type(value) or hasattr(now, "__wrapped__"):
            return False
        if ValueDigester(module).digest(now) != ValueDigester(module).digest(value):
            self.outdated.append(f"{module}.{name}")
        return True


def _global_names(code: CodeType) -> set[str]:
    """Find the global names that some code uses, in its nested functions and classes too."""
    steps = dis.get_instructions(code)
    names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return names.union(*(_global_names(c) for c in code.co_consts if isinstance(c, CodeType)))
