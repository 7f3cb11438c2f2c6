"""The fingerprint of the code and the files behind a model's folds."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from vdnet.harness.dependencies.imported import imported, observing
from vdnet.harness.dependencies.modules import (
    CORE_LIBRARIES,
    core_versions,
    digest,
    file_digest,
    file_of,
    files_under,
    find,
    is_users_file,
    library_digest,
    vdnet_digest,
    with_packages,
)
from vdnet.harness.dependencies.values import Content
from vdnet.harness.dependencies.watch import Uses
from vdnet.models.config_objects import with_fresh_objects
from vdnet.models.protocol import Rule
from vdnet.models.registry import build, classes_of, harness_options, is_user_code, kind_key
from vdnet.models.starting_weights import StartingFile, starting_file_of

VDNET, DEFINITION, START = "vdnet", "its definition", "its detector file"
_READ_IN_C = {"h5py", "tables", "netCDF4", "pyarrow", "polars", "onnxruntime", "safetensors"}
"""Common libraries whose files Python never sees. For any other, the user must know to declare."""
_DECLARE = "List the files that it reads under depends_on, or give `depends_on: []`"


@dataclass(frozen=True)
class Code:
    """What some folds were made with.

    Attributes:
        sources: The digests of the user's modules by name, and those of `VDNET`, `DEFINITION` and
            `START`. A module that was looked for in vain has an empty one.
        libraries: The version or digest of each library.
        files: The digest of each file that was read or declared, by its path as it was given.
        paths: Where each of the user's modules was.
        incomplete_because: Why there may be more that the folds depend on, if so.
    """

    sources: dict[str, str]
    libraries: dict[str, str]
    files: dict[str, str] = field(default_factory=dict)
    paths: dict[str, str] = field(default_factory=dict)
    incomplete_because: str | None = None

    def record(self) -> dict[str, Any]:
        """The form that run folders keep."""
        kept = {name: dict(sorted(part.items())) for name, part in self._parts().items()}
        return kept | {"doubt": self.incomplete_because}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Code:
        parts = (dict(record.get(name, {})) for name in ("sources", "libraries", "files", "paths"))
        sources, libraries, files, paths = parts
        return cls(sources, libraries, files, paths, record["doubt"])

    def _parts(self) -> dict[str, dict[str, str]]:
        return {name: part for name, part in vars(self).items() if isinstance(part, dict)}

    def __or__(self, other: Code) -> Code:
        parts = {name: part | getattr(other, name) for name, part in self._parts().items()}
        return Code(**parts, incomplete_because=self.incomplete_because or other.incomplete_because)

    def modules(self) -> list[str]:
        """The names of the user's modules."""
        others = (VDNET, DEFINITION, START)
        return [name for name in self.sources if name.partition(".")[0] not in others]

    def edited(self) -> list[str]:
        """The user's modules and files that are different here and now."""
        changed = [path for path, then in self.files.items() if file_digest(path) != then]
        reads_whole_paths = any(map(os.path.isabs, self.files))
        for name in self.modules():
            spec = find(name)
            path = spec.origin if spec else self.paths.get(name)
            # A module that has moved may read the files beside it, and not those recorded.
            moved = reads_whole_paths and path != self.paths.get(name)
            patched = not self.incomplete_because and file_of(name) and imported(name).problem
            if moved or patched or (file_digest(path) if path else "") != self.sources[name]:
                changed.append(name)
        return sorted(changed)

    def other_versions(self) -> list[str]:
        """The libraries that are different here and now."""
        core = core_versions()
        now = {
            name: core[name] if name in core else library_digest(name) for name in self.libraries
        }
        changed = [name for name, then in self.libraries.items() if now[name] != then]
        return changed if VDNET in self.libraries else [VDNET]  # Release 0.2 did not list itself.


@dataclass(frozen=True)
class ModelCode:
    """A model's code as far as it is known before any fold has run.

    Attributes:
        known: What its classes and objects need to be imported.
        modules: The modules that those come from.
        depends_on: The files and folders that its entry declares, or None if it has no such key.
        start: The detector file that it starts from.
    """

    known: Code
    modules: frozenset[str]
    depends_on: list[str] | None
    start: StartingFile | None = None

    def key(self) -> dict[str, str]:
        """The part that no fold can observe. The rest is saved with each fold, and checked."""
        return {name: self.known.sources.get(name, "") for name in (VDNET, DEFINITION, START)}

    def changed_since(self, then: Code) -> list[str]:
        """The parts of `key` that were different. Digests of another release cannot be compared."""
        same_release = then.libraries.get(VDNET) == self.known.libraries[VDNET]
        compared = self.key() if same_release else {START: self.key()[START]}
        return [name for name, now in compared.items() if then.sources.get(name, "") != now]

    def inputs(self) -> list[Path]:
        """The files that no result may replace."""
        paths = [Path(path) for path in (*self.known.paths.values(), *self.known.files)]
        return [*paths, self.start.path] if self.start else paths

    def observed(self, fold: Uses) -> Code:
        """All that a fold depends on, given what it was seen to use."""
        return _follow([Uses(set(self.modules)), fold], self.depends_on)


def digest_of(*parts: Any) -> str:
    """A digest of plain data. Any other object counts by its type alone."""
    text = json.dumps(parts, sort_keys=True, default=lambda value: type(value).__name__)
    return digest(text.encode())


def definition_of(name: str, entry: Mapping[str, Any], content: Content) -> str:
    """A digest of an entry's classes and objects. Plain settings are left to the config."""
    settings = with_fresh_objects(
        {key: value for key, value in entry.items() if key != kind_key(entry)}
    )
    objects: list[Any] = []
    json.dumps(settings, default=objects.append, skipkeys=True)
    for value in settings.values():  # As in `loss: __main__.focal`.
        if isinstance(value, str) and value.startswith(("__main__.", "__main__:")):
            objects.append(getattr(sys.modules["__main__"], value[len("__main__.") :], None))
    return content.digest((*classes_of(name, entry), objects))


def model_code(name: str, entry: Mapping[str, Any]) -> ModelCode:
    """What is known of the code behind a config's entry without fitting it."""
    content = Content()
    with observing():
        sources = {VDNET: vdnet_digest(), DEFINITION: definition_of(name, entry, content)}
        model, depends_on = build(name, entry), harness_options(name, entry).get("depends_on")
    seen = _follow([Uses(content.modules)], depends_on)
    if start := starting_file_of(model):
        sources[START] = file_digest(start.path)
    if isinstance(model, Rule) and is_user_code(entry) and depends_on is None:
        content.problems.append(f"a rule runs before the folds, unwatched. {_DECLARE}")
    known = Code(sources, {}, incomplete_because=next(iter(content.problems), None)) | seen
    return ModelCode(known, frozenset(content.modules), depends_on, start)


def _follow(seen: list[Uses], depends_on: list[str] | None) -> Code:
    """Gather what was seen, and in turn what each of the user's modules in it was seen to use."""
    declared = [file for path in depends_on or () for file in files_under(Path(path))]
    files = {str(file): file_digest(file) for file in declared}
    code, met = Code({}, core_versions(), dict(files)), {"__main__", ""}
    problems: list[str | None] = []
    while seen:
        uses = seen.pop()
        code.files.update(uses.files)
        if uses.starts_process and depends_on is None:
            problems.append(f"it starts another process. {_DECLARE}")
        names = sorted(with_packages(uses.modules) - met)
        met.update(names)
        for name in names:
            if file_of(name):
                record = imported(name)
                record.declared |= files
                code.sources[name], code.paths[name] = record.digest, record.spec.origin
                problems.append(record.problem if record.digest else f"{name} cannot be read")
                seen.append(record.uses)
            else:
                problems.append(_add_other_module(code, name))
    if depends_on is None and (unseen := met & _READ_IN_C):
        problems.append(f"it uses {min(unseen)}, whose files Python cannot see. {_DECLARE}")
    return replace(code, incomplete_because=next(filter(None, problems), None))


def _add_other_module(code: Code, name: str) -> str | None:
    """Record a library, or a module that is not imported. Returns a problem, if there is one."""
    top = name.partition(".")[0]
    if top == VDNET or top in CORE_LIBRARIES or top in sys.stdlib_module_names:
        return None
    spec = find(name)
    if spec is None and name in sys.modules:
        return f"{name} is imported, and is no module with a file" if name == top else None
    places = [spec.origin] if spec and spec.origin else spec and spec.submodule_search_locations
    if spec and not any(map(is_users_file, places or ())):
        code.libraries[top] = library_digest(top)
    elif spec is None:
        code.sources[name] = ""
    elif spec.origin:
        code.sources[name], code.paths[name] = file_digest(spec.origin), spec.origin
    return None
