"""Digests of files, of vdnet and of libraries, and which modules are the user's."""

from __future__ import annotations

import hashlib
import pkgutil
import platform
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pathlib import Path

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
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_VDNET = Path(sys.modules["vdnet"].__path__[0])
_LARGE_BYTES = 2**22


def digest(content: bytes) -> str:
    """Return a short hash of some bytes."""
    return hashlib.sha256(content).hexdigest()[:16]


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
    names = getattr(sys.modules.get(module), "__dict__", {})
    file = names.get("__file__")
    importable = module != "__main__" and getattr(names.get("__spec__"), "name", None) == module
    return file if importable and isinstance(file, str) and is_users_file(file) else None


def with_packages(modules: Iterable[str]) -> set[str]:
    """Return the modules' names, and those of the packages that they are in."""
    split = [name.split(".") for name in modules]
    return {".".join(parts[:end]) for parts in split for end in range(1, len(parts) + 1)}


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
