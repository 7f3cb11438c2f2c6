"""Digests of the code and the files that a model's folds depend on."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from vdnet.harness.building import build, classes_of, harness_options, is_user_code, kind_key
from vdnet.harness.dependencies.imported import import_record, tracking_usage
from vdnet.harness.dependencies.values import ValueDigester
from vdnet.harness.dependencies.watch import Usage
from vdnet.models.protocol import Rule
from vdnet.models.starting_weights import StartingFile, starting_file_of
from vdnet.models.user_code import with_fresh_objects
from vdnet.runtime.digests import (
    CORE_LIBRARIES,
    core_versions,
    digest,
    file_digest,
    files_under,
    find_module,
    is_users_file,
    library_digest,
    users_file_of,
    vdnet_digest,
    with_packages,
)

VDNET, DEFINITION, START = "vdnet", "its definition", "its detector file"
"""The keys of `Dependencies.sources` that are no modules. Messages show them as they are."""
_LIBRARIES_THAT_READ_IN_C = {
    "h5py",
    "tables",
    "netCDF4",
    "pyarrow",
    "polars",
    "onnxruntime",
    "safetensors",
}
"""Common libraries whose files Python never sees. For any other, the user must know to declare."""
_INCOMPLETE_KEY = "doubt"
"""The name of `Dependencies.incomplete_because` in a run folder."""
_HOW_TO_DECLARE = "List the files that it reads under depends_on, or give `depends_on: []`"


@dataclass(frozen=True)
class Dependencies:
    """The code and the files that some folds were made with. `a | b` merges two.

    Attributes:
        sources: The digests of the user's modules by name, and those of `VDNET`, `DEFINITION` and
            `START`. A module that was looked for and not found has an empty one.
        libraries: The version or digest of each library.
        files: The digest of each file that was read or declared, by its path as it was given.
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
        parts = {name: dict(sorted(part.items())) for name, part in self._parts().items()}
        return parts | {_INCOMPLETE_KEY: self.incomplete_because}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Dependencies:
        """Undo `record`."""
        parts = (dict(record.get(name, {})) for name in ("sources", "libraries", "files", "paths"))
        sources, libraries, files, paths = parts
        return cls(sources, libraries, files, paths, record[_INCOMPLETE_KEY])

    def _parts(self) -> dict[str, dict[str, str]]:
        return {name: part for name, part in vars(self).items() if isinstance(part, dict)}

    def __or__(self, other: Dependencies) -> Dependencies:
        parts = {name: part | getattr(other, name) for name, part in self._parts().items()}
        return Dependencies(
            **parts, incomplete_because=self.incomplete_because or other.incomplete_because
        )

    def _users_modules(self) -> list[str]:
        others = (VDNET, DEFINITION, START)
        return [name for name in self.sources if name.partition(".")[0] not in others]

    def edited_files(self) -> list[str]:
        """List the user's modules and files that are different now, on this machine."""
        files = [path for path, then in self.files.items() if file_digest(path) != then]
        return sorted([*files, *filter(self._is_module_changed, self._users_modules())])

    def _is_module_changed(self, name: str) -> bool:
        spec = find_module(name)
        path = spec.origin if spec else self.paths.get(name)
        # A module that has moved may read the files beside it, and not those that are recorded.
        if path != self.paths.get(name) and any(map(os.path.isabs, self.files)):
            return True
        is_imported = users_file_of(name) is not None
        if is_imported and not self.incomplete_because and import_record(name).problem:
            return True
        return (file_digest(path) if path else "") != self.sources[name]

    def changed_libraries(self) -> list[str]:
        """List the libraries that are different now, on this machine."""
        if VDNET not in self.libraries:  # Release 0.2 did not list itself.
            return [VDNET]
        core = core_versions()
        changed = []
        for name, then in self.libraries.items():
            now = core[name] if name in core else library_digest(name)
            if now != then:
                changed.append(name)
        return changed


@dataclass(frozen=True)
class ModelCode:
    """A model's code as far as it is known before any fold has run.

    Attributes:
        known: What its classes and objects need to be imported.
        modules: The modules that those come from.
        depends_on: The files and folders that its entry declares, or None if it has no such key.
        start: The detector file that it starts from.
    """

    known: Dependencies
    modules: frozenset[str]
    depends_on: list[str] | None
    start: StartingFile | None = None

    def key(self) -> dict[str, str]:
        """Return the digests that name a saved fold. The others are saved in it, and checked."""
        return {name: self.known.sources.get(name, "") for name in (VDNET, DEFINITION, START)}

    def changed_since(self, then: Dependencies) -> list[str]:
        """List the parts of `key` that were different in `then`.

        Digests of code cannot be compared across releases, so only the detector file is then.
        """
        same_release = then.libraries.get(VDNET) == self.known.libraries[VDNET]
        compared = self.key() if same_release else {START: self.key()[START]}
        return [name for name, now in compared.items() if then.sources.get(name, "") != now]

    def inputs(self) -> list[Path]:
        """List the model's files, which no result may replace."""
        paths = [Path(path) for path in (*self.known.paths.values(), *self.known.files)]
        return [*paths, self.start.path] if self.start else paths

    def with_usage(self, fold: Usage) -> Dependencies:
        """Return all that a fold depends on, given what it was seen to use."""
        return _collect([Usage(set(self.modules)), fold], self.depends_on)


def digest_of(*parts: Any) -> str:
    """Digest plain data. Any other object counts by its type alone."""
    text = json.dumps(parts, sort_keys=True, default=lambda value: type(value).__name__)
    return digest(text.encode())


def definition_digest(name: str, entry: Mapping[str, Any], digester: ValueDigester) -> str:
    """Digest an entry's classes and objects. Its plain settings are covered by the config."""
    settings = with_fresh_objects(
        {key: value for key, value in entry.items() if key != kind_key(entry)}
    )
    objects: list[Any] = []
    json.dumps(settings, default=objects.append, skipkeys=True)  # Finds all that is not plain data.
    for value in settings.values():  # As in `loss: __main__.focal`.
        if isinstance(value, str) and value.startswith(("__main__.", "__main__:")):
            objects.append(getattr(sys.modules["__main__"], value[len("__main__.") :], None))
    return digester.digest((*classes_of(name, entry), objects))


def model_code(name: str, entry: Mapping[str, Any]) -> ModelCode:
    """Find what can be known of an entry's code without fitting it."""
    digester = ValueDigester()
    with tracking_usage():
        sources = {VDNET: vdnet_digest(), DEFINITION: definition_digest(name, entry, digester)}
        model, depends_on = build(name, entry), harness_options(name, entry).get("depends_on")
    seen = _collect([Usage(digester.modules)], depends_on)
    if start := starting_file_of(model):
        sources[START] = file_digest(start.path)
    if isinstance(model, Rule) and is_user_code(entry) and depends_on is None:
        digester.problems.append(f"a rule runs before the folds, unwatched. {_HOW_TO_DECLARE}")
    known = Dependencies(sources, {}, incomplete_because=next(iter(digester.problems), None)) | seen
    return ModelCode(known, frozenset(digester.modules), depends_on, start)


def _collect(seen: list[Usage], depends_on: list[str] | None) -> Dependencies:
    """Gather what was seen to be used, and in turn what the user's modules among that used."""
    declared = [file for path in depends_on or () for file in files_under(Path(path))]
    files = {str(file): file_digest(file) for file in declared}
    code, visited = Dependencies({}, core_versions(), dict(files)), {"__main__", ""}
    problems: list[str | None] = []
    while seen:
        usage = seen.pop()
        code.files.update(usage.files)
        if usage.starts_process and depends_on is None:
            problems.append(f"it starts another process. {_HOW_TO_DECLARE}")
        names = sorted(with_packages(usage.modules) - visited)
        visited.update(names)
        for name in names:
            if users_file_of(name):
                record = import_record(name)
                record.declared |= files
                code.sources[name], code.paths[name] = record.digest, record.spec.origin
                problems.append(record.problem if record.digest else f"{name} cannot be read")
                seen.append(record.usage)
            else:
                problems.append(_add_other_module(code, name))
    unseen = visited & _LIBRARIES_THAT_READ_IN_C
    if unseen and depends_on is None:
        problems.append(f"it uses {min(unseen)}, whose files Python cannot see. {_HOW_TO_DECLARE}")
    return replace(code, incomplete_because=next(filter(None, problems), None))


def _add_other_module(code: Dependencies, name: str) -> str | None:
    """Record a library, or a module that is not imported. Returns a problem, if there is one."""
    top = name.partition(".")[0]
    if top == VDNET or top in CORE_LIBRARIES or top in sys.stdlib_module_names:
        return None
    spec = find_module(name)
    if spec is None:
        if name not in sys.modules:
            code.sources[name] = ""
        elif name == top:
            return f"{name} is imported, and is no module with a file"
        return None
    places = [spec.origin] if spec.origin else spec.submodule_search_locations
    if not any(map(is_users_file, places or ())):
        code.libraries[top] = library_digest(top)
    elif spec.origin:
        code.sources[name], code.paths[name] = file_digest(spec.origin), spec.origin
    return None
