"""What a model's folds depend on, and so whether saved ones can be reused.

vdnet's own models and installed classes depend on the versions of the libraries. A model with the
user's code may read anything, so its folds are reused only if its entry has `depends_on`, and
then while those files and the user's imported modules are unchanged.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from inspect import isfunction
from pathlib import Path
from typing import Any

from vdnet.errors import VdnetError
from vdnet.harness.building import (
    build,
    class_of,
    harness_options,
    imports_code,
    is_module,
    kind_key,
    with_objects,
)
from vdnet.models.networks import Device
from vdnet.models.starting_weights import StartingFile, starting_file_of
from vdnet.models.user_code import imported_modules, reimport_edited, users_spec, with_imports
from vdnet.runtime.digests import (
    CORE_LIBRARIES,
    ValueDigester,
    core_versions,
    file_digest,
    files_under,
    find_module,
    library_digest,
    vdnet_digest,
)

VDNET, DEFINITION, START = "vdnet", "its definition", "its detector file"
"""The keys of `Dependencies.sources` that are no modules. Messages show them as they are."""
_PARTS = ("sources", "libraries", "files", "paths")


@dataclass(frozen=True)
class Dependencies:
    """The code and the files that some folds were made with. `a | b` merges two.

    Attributes:
        sources: The digests of the user's modules by name, and those of `VDNET`, `DEFINITION` and
            `START`.
        libraries: The version or digest of each library.
        files: The digest of each file under `depends_on`, by its path.
        paths: Where each of the user's modules was.
        incomplete_because: Why there may be dependencies that could not be found, if so.
    """

    sources: dict[str, str]
    libraries: dict[str, str]
    files: dict[str, str] = field(default_factory=dict)
    paths: dict[str, str] = field(default_factory=dict)
    incomplete_because: str | None = None

    def record(self) -> dict[str, Any]:
        """Return the plain data that run folders keep."""
        parts = {name: dict(sorted(getattr(self, name).items())) for name in _PARTS}
        return parts | {"doubt": self.incomplete_because}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Dependencies:
        """Undo `record`."""
        parts = {name: dict(record.get(name, {})) for name in _PARTS}
        return cls(**parts, incomplete_because=record["doubt"])

    def __or__(self, other: Dependencies) -> Dependencies:
        parts = {name: getattr(self, name) | getattr(other, name) for name in _PARTS}
        why = self.incomplete_because or other.incomplete_because
        return Dependencies(**parts, incomplete_because=why)

    def edited_files(self) -> list[str]:
        """List the user's modules and files that are different now, on this machine."""
        edited = [path for path, then in self.files.items() if file_digest(path) != then]
        for name, then in self.sources.items():
            if name.partition(".")[0] not in (VDNET, DEFINITION, START):
                spec = find_module(name)
                path = spec.origin if spec else self.paths.get(name)
                if (file_digest(path) if path else "") != then:
                    edited.append(name)
        return sorted(edited)

    def changed_libraries(self) -> list[str]:
        """List the libraries that are different now, on this machine."""
        if VDNET not in self.libraries:  # Release 0.2 did not list itself.
            return [VDNET]
        now = _versions(self.libraries)
        return [name for name, then in self.libraries.items() if now[name] != then]


def _versions(libraries: Iterable[str]) -> dict[str, str]:
    """Return the versions of the core libraries, and a digest of each other one."""
    core = core_versions()
    return core | {name: library_digest(name) for name in libraries if name not in core}


@dataclass(frozen=True)
class ModelCode:
    """A model's code, as far as it is known before any fold has run.

    Attributes:
        known: The modules that define it with all that they import, and its declared files.
        has_user_code: Whether any of its code is neither vdnet's nor an installed library's.
        lacks_depends_on: Whether it has such code, and does not say which files that reads.
        start: The detector file that it starts from.
    """

    known: Dependencies
    has_user_code: bool
    lacks_depends_on: bool
    start: StartingFile | None = None

    def key(self) -> dict[str, str]:
        """Return the digests that name a saved fold. The others are saved in it, and checked."""
        return {name: self.known.sources.get(name, "") for name in (VDNET, DEFINITION, START)}

    def changed_since(self, then: Dependencies) -> list[str]:
        """List the parts of `key`, and the user's modules and files, that differed in `then`.

        Digests of code cannot be compared across releases, so only the detector file is then.
        """
        same_release = then.libraries.get(VDNET) == self.known.libraries[VDNET]
        compared = self.key() if same_release else {START: self.key()[START]}
        changed = [name for name, now in compared.items() if then.sources.get(name, "") != now]
        return changed + then.edited_files()

    def inputs(self) -> list[Path]:
        """List the model's files, which no result may replace."""
        paths = [Path(path) for path in (*self.known.paths.values(), *self.known.files)]
        return [*paths, self.start.path] if self.start else paths

    def as_it_ran(self) -> Dependencies:
        """Return what a fold depends on that has just run in this process.

        Its code may have imported more than can be read from it, so every module of the user's
        that is imported here counts.
        """
        known, imported = self.known, imported_modules() if self.has_user_code else {}
        return replace(
            known,
            sources=known.sources | {name: digest for name, (_, digest) in imported.items()},
            libraries=_versions(known.libraries),
            files={path: file_digest(path) for path in known.files},
            paths=known.paths | {name: path for name, (path, _) in imported.items()},
        )

    def may_reuse(self, fold: Dependencies) -> bool:
        """Whether a saved fold was made with the code and the files that the model has now."""
        if self.lacks_depends_on or fold.edited_files() or fold.changed_libraries():
            return False
        known = self.known
        return (
            known.sources.items() <= fold.sources.items()
            and known.files.keys() <= fold.files.keys()
        )


@dataclass(frozen=True)
class ModelPlan:
    """How one model is to be run. Its `device` is never "auto"."""

    name: str
    entry: dict[str, Any]
    code: ModelCode
    device: Device


def _definition(name: str, entry: Mapping[str, Any]) -> tuple[str, ValueDigester]:
    """Digest an entry's class and objects. Its plain settings are covered by the config."""
    kind, settings, digester = class_of(name, entry), with_objects(entry), ValueDigester()
    settings.pop(kind_key(entry), None)
    objects: list[Any] = []
    json.dumps(settings, default=objects.append, skipkeys=True)  # Finds all that is not plain data.
    if isinstance(loss := settings.get("loss"), str) and "." in loss.replace(":", "."):
        digester.modules.add(loss.replace(":", ".").rpartition(".")[0])
    return digester.digest((kind, objects)), digester


def model_code(name: str, entry: Mapping[str, Any]) -> ModelCode:
    """Bring an entry's modules up to date, and find what can be known of its code unfitted."""
    depends_on = harness_options(name, entry).get("depends_on")
    files = {str(f): file_digest(f) for path in depends_on or () for f in files_under(Path(path))}
    if imports_code(entry):
        reimport_edited(with_imports(_definition(name, entry)[1].modules), files)
    definition, found = _definition(name, entry)
    if found.outdated:
        raise VdnetError(
            f"Model '{name}' holds {found.outdated[0]} as it was before its module was edited. "
            "Import it again, and then make the model again."
        )
    for function in found.wrappers:  # A notebook's cache may hold what a file had before.
        if files and hasattr(function, "cache_clear"):
            function.cache_clear()
    modules = with_imports(found.modules)
    paths = {module: str(spec.origin) for module in modules if (spec := users_spec(module))}
    sources = {module: file_digest(path) for module, path in paths.items()}
    sources |= {VDNET: vdnet_digest(), DEFINITION: definition}
    if start := starting_file_of(build(name, entry)):
        sources[START] = file_digest(start.path)
    packages = {module.partition(".")[0] for module in modules}
    packages -= {module.partition(".")[0] for module in paths}
    packages -= {VDNET, "__main__", *CORE_LIBRARIES, *sys.stdlib_module_names}
    known = Dependencies(sources, _versions(packages), files, paths, found.problem)
    has_user_code = bool(paths) or found.has_local_code
    return ModelCode(known, has_user_code, has_user_code and depends_on is None, start)


def global_weights(plan: ModelPlan) -> dict[str, str]:
    """Digest each torch module that a model's code keeps in a global or a class attribute."""
    if not plan.code.has_user_code:
        return {}
    kind = class_of(plan.name, plan.entry)
    bases = (kind if isinstance(kind, type) else type(kind)).__mro__
    spaces: list[Mapping[str, Any]] = [vars(base) for base in bases]
    spaces += [f.__globals__ for space in spaces for f in space.values() if isfunction(f)]
    spaces += [vars(sys.modules[name]) for name in plan.code.known.paths if name in sys.modules]
    found = {k: v for space in spaces for k, v in space.items() if is_module(type(v))}
    return {name: ValueDigester().digest(module.state_dict()) for name, module in found.items()}
