"""A label folder: each annotator's labels, and the references that are made from them.

dataset.csv                    the manifest
NAME-breaths.csv               the reference that is scored, made anew at every save
agreement.csv                  the annotators' agreement on each recording
annotators/WHO/NAME.json       one annotator's labels
settled/NAME.json              the decisions on two annotators' disagreements
flow-logs/NAME.json            a flow monitor's breaths, on the recording's clock
replaced/                      copies of references that came from elsewhere and were replaced
.written/NAME                  the digest of the reference that was last made here
.assisted/WHO/NAME             WHO has seen a detector's opinion of this recording
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from vdnet.data.datasets.agreement import read_counts, write_counts
from vdnet.data.io.files import reading
from vdnet.data.references.files import read_origin, unscored_path, write_reference
from vdnet.errors import VdnetError
from vdnet.harness.scoring.matching import match
from vdnet.recording import MARK_SOURCES, Recording, Reference
from vdnet.runtime.claims import Busy, claim_folder
from vdnet.runtime.storage import atomic, write_bytes, write_json, write_text
from vdnet.tools.labelling.comparison import Comparison, compare
from vdnet.tools.labelling.labels import UNNAMED, Labels, join_origins

REFERENCE_SUFFIX = "-breaths.csv"
_LOCK_WAIT_S = 5.0


class OutdatedEdit(VdnetError):
    """An edit was made to labels that have since been replaced on disk."""


@dataclass(frozen=True)
class Role:
    """Who is labelling, and how.

    Args:
        annotator: The person's name, if one was given.
        assisted: Whether a detector's opinion is shown. Otherwise the labelling is blind.
        settling: Whether the work is to decide two annotators' disagreements.
    """

    annotator: str = ""
    assisted: bool = False
    settling: bool = False


@dataclass(frozen=True)
class LabelFolder:
    """The files of a label folder.

    Its methods take a recording by the NAME in its files. A reference is external if it was not
    made from the annotators' labels in this folder, but by `vdnet annotate` or in a spreadsheet.
    """

    path: Path

    def reference_path(self, name: str) -> Path:
        return self.path / (name + REFERENCE_SUFFIX)

    def labels_path(self, name: str, role: Role) -> Path:
        if role.settling:
            return self.path / "settled" / f"{name}.json"
        return self.path / "annotators" / _folder_name(role.annotator) / f"{name}.json"

    # Reading

    def is_in_use(self) -> bool:
        """Whether `vdnet label` or `vdnet annotate` has made this folder."""
        paths = self.path.glob(f"*{REFERENCE_SUFFIX}")
        return (self.path / "annotators").is_dir() or any(map(read_origin, paths))

    def labels(self, name: str, role: Role) -> Labels | None:
        """Read what was last saved in this role, if anything."""
        path = self.labels_path(name, role)
        return _read_labels(path) if path.is_file() else None

    def annotators(self, name: str) -> list[Labels]:
        """Read the labels of everyone who has labelled a recording: none, one or two."""
        paths = self._annotator_paths(name)
        if len(paths) > 2:
            raise VdnetError(
                f"{name} has the labels of {len(paths)} annotators, and vdnet compares two. Move "
                f"one of these out of the folder: {', '.join(map(str, paths))}."
            )
        return [_read_labels(path) for path in paths]

    def comparison(self, name: str, annotators: list[Labels]) -> Comparison:
        """Compare a recording's two annotators, and apply the decisions so far."""
        return compare(annotators[0], annotators[1], self.labels(name, Role(settling=True)))

    def has_reference(self, name: str) -> bool:
        """Whether there is a reference, other than the blank one of `write_unlabelled`."""
        path = self.reference_path(name)
        if not path.is_file():
            return False
        return read_origin(path) != "blind" or len(path.read_bytes().splitlines()) > 1

    def has_external_reference(self, name: str) -> bool:
        """Whether the reference on disk was not made from the annotators' labels that are here."""
        if not self.has_reference(name):
            return False
        written = self.path / ".written" / name
        if not (written.is_file() and self._annotator_paths(name)):
            return True
        return written.read_text("ascii") != _digest(self.reference_path(name))

    def has_finished_external_labels(self, name: str) -> bool:
        """Whether a person made an external reference, and no annotator here has edited it."""
        if self._annotator_paths(name) or not self.has_reference(name):
            return False
        return read_origin(self.reference_path(name)) not in MARK_SOURCES

    def flow_log(self, name: str) -> Reference | None:
        """Read a recording's flow log, if it has one."""
        path = self._flow_log_path(name)
        if not path.is_file():
            return None
        with reading(path, "it as a flow log"):
            stored = json.loads(path.read_bytes())
            origin = stored.pop("origin")
            arrays = {key: np.array(values, float) for key, values in stored.items()}
            arrays["unscored_s"] = arrays["unscored_s"].reshape(-1, 2)
            return Reference(**arrays, origin=origin)  # type: ignore[arg-type]

    def revision(self, name: str, role: Role) -> str:
        """Return a text that changes whenever the labels that this role starts from do."""
        path = self.labels_path(name, role)
        if path.is_file():
            return _digest(path)
        if self.has_finished_external_labels(name):
            return _digest(self.reference_path(name))
        return "new"

    def refuse_third_annotator(self, name: str, role: Role) -> None:
        if role.settling or self.labels_path(name, role).is_file():
            return
        names = [labels.display_name for labels in self.annotators(name)]
        if len(names) == 2:
            raise VdnetError(
                f"{' and '.join(names)} have labelled this recording, and it takes two annotators. "
                "Give one of their names with --annotator, or settle them with --compare."
            )

    # Writing

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other threads and processes from writing to the folder. Waits for its turn."""
        deadline = time.monotonic() + _LOCK_WAIT_S
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(claim_folder(self.path, overwrite=True))
                    break
                except Busy:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.02)
            yield

    def save(self, name: str, role: Role, labels: Labels, revision: str) -> str:
        """Store labels that were edited from `revision`, and return their own revision."""
        with self.locked():
            if revision != self.revision(name, role):
                raise OutdatedEdit("another tab or process has saved newer labels")
            self.refuse_third_annotator(name, role)
            earlier = self.labels(name, role)
            assisted = role.assisted or self._assisted_path(name, role).exists()
            origin = join_origins(
                labels.origin,
                earlier.origin if earlier else "",
                "assisted" if assisted else "blind",
            )
            labels = labels.model_copy(update={"origin": origin, "annotator": role.annotator})
            if self.has_external_reference(name):
                self.back_up_reference(name)
                self._record_digest(name)
            with atomic(self.labels_path(name, role)) as scratch, scratch.open("wb") as file:
                file.write(labels.model_dump_json().encode())
                file.flush()
                os.fsync(file.fileno())
            self.publish([name])
            return self.revision(name, role)

    def publish(self, names: Iterable[str]) -> None:
        """Make references and the table of agreement from the annotators' labels. Needs the lock.

        An external reference stays until the next save.
        """
        counts = read_counts(self.path)
        for name in names:
            annotators, file_name = self.annotators(name), self.reference_path(name).name
            counts.pop(file_name, None)
            if not annotators:
                continue
            if len(annotators) == 1:
                reference = annotators[0].to_reference()
            else:
                comparison = self.comparison(name, annotators)
                reference = comparison.to_reference()
                if comparison.counts.marked_by_both or comparison.counts.marked_by_one:
                    counts[file_name] = comparison.counts
            if not self.has_external_reference(name):
                reference = _with_volumes(reference, self.flow_log(name))
                write_reference(self.reference_path(name), reference, list_unscored=False)
                self._record_digest(name)
        write_counts(self.path, counts)

    def write_unlabelled(self, name: str, recording: Recording) -> None:
        """Write the reference of a recording that nobody has looked at: all of it is unscored."""
        whole_s = np.array([[recording.start_s, recording.end_s]])
        blank = Reference(np.empty(0), None, whole_s, "blind")
        write_reference(self.reference_path(name), blank, list_unscored=False)

    def write_flow_log(self, name: str, log: Reference) -> None:
        stored = {**log.columns(), "unscored_s": log.unscored_s, "origin": log.origin}
        write_json(self._flow_log_path(name), stored)

    def record_assistance(self, name: str, role: Role) -> None:
        """Remember that a person has seen a detector's opinion, so no later edit is blind."""
        write_text(self._assisted_path(name, role), "")

    def back_up_reference(self, name: str) -> None:
        """Copy a reference to `replaced/`, and move its list of unscored stretches there."""
        path = self.reference_path(name)
        copy = self.path / "replaced" / f"{path.stem}-{_digest(path)[:8]}.csv"
        write_bytes(copy, path.read_bytes())
        if unscored_path(path).is_file():
            unscored_path(path).replace(unscored_path(copy))

    def _annotator_paths(self, name: str) -> list[Path]:
        paths = [folder / f"{name}.json" for folder in sorted(self.path.glob("annotators/*"))]
        return [path for path in paths if path.is_file()]

    def _record_digest(self, name: str) -> None:
        write_text(self.path / ".written" / name, _digest(self.reference_path(name)))

    def _flow_log_path(self, name: str) -> Path:
        return self.path / "flow-logs" / f"{name}.json"

    def _assisted_path(self, name: str, role: Role) -> Path:
        return self.path / ".assisted" / self.labels_path(name, role).parent.name / name


def _folder_name(annotator: str) -> str:
    """Return a name that is safe on any file system, and the same in any letter case."""
    return quote(annotator.casefold() or UNNAMED, safe="").replace(".", "%2E")


def _digest(path: Path) -> str:
    with reading(path):
        return hashlib.sha256(path.read_bytes()).hexdigest()


def _read_labels(path: Path) -> Labels:
    with reading(path, "it as labels"):
        return Labels.parse(json.loads(path.read_bytes()), f"{path} is damaged")


def _with_volumes(reference: Reference, log: Reference | None) -> Reference:
    """Give each breath the volumes that the flow log has for it, or NaN."""
    if log is None or not len(log):
        return reference
    logged = match(reference.peak_s, log)
    volumes = {
        column: np.where(logged >= 0, values[logged], np.nan)
        for column, values in log.columns().items()
        if column.endswith("_ml")
    }
    return replace(reference, **volumes)  # type: ignore[arg-type]
