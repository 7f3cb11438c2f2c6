"""A label folder: each annotator's labels, and the references that are made from them.

dataset.csv                    the manifest
NAME-breaths.csv               the reference that is scored, made anew at every save
agreement.csv                  the annotators' agreement on each recording
annotators/WHO/NAME.json       one annotator's labels
settled/NAME.json              the decisions on two annotators' disagreements
flow-logs/NAME.json            a flow monitor's breaths, on the recording's clock
replaced/                      copies of references that came from elsewhere and were replaced
.written/NAME                  the digest of the reference last made here, and its signal's id
.assisted/WHO/NAME             WHO has seen a detector's opinion of this recording
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import quote

import numpy as np

from vdnet.data.datasets.agreement import AgreementCounts, read_counts, write_counts
from vdnet.data.io.files import reading
from vdnet.data.references.files import read_origin, unscored_path, write_reference
from vdnet.errors import VdnetError, warn
from vdnet.harness.scoring.matching import match
from vdnet.recording import MARK_SOURCES, Recording, Reference
from vdnet.runtime.claims import Busy, claim_folder
from vdnet.runtime.storage import atomic, write_bytes, write_json, write_text
from vdnet.tools.labelling.comparison import Comparison, Decisions, compare
from vdnet.tools.labelling.labels import UNNAMED, Labels, join_origins
from vdnet.words import join_first_few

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

    @property
    def labels_class(self) -> type[Labels]:
        return Decisions if self.settling else Labels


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

    def is_in_use(self) -> bool:
        """Whether `vdnet label` or `vdnet annotate` has made this folder."""
        paths = self.path.glob(f"*{REFERENCE_SUFFIX}")
        return (self.path / "annotators").is_dir() or any(map(origin_if_readable, paths))

    def labels(self, name: str, role: Role) -> Labels | None:
        """Read what was last saved in this role, if anything."""
        path = self.labels_path(name, role)
        return _read_labels(path, role.labels_class) if path.is_file() else None

    def annotators(self, name: str) -> list[Labels]:
        """Read the labels that a recording's reference is made from: none, one or two.

        Of more than two, those give way that have no name, or in which nothing was looked at.
        """
        everyone = self.all_annotators(name)
        if sum(map(_holds_place, everyone)) > 2:
            raise VdnetError(
                f"{name} has the labels of {len(everyone)} annotators, and vdnet compares two. "
                "Move one of these out of the folder: "
                f"{', '.join(map(str, self._annotator_paths(name)))}."
            )
        ranked = sorted(everyone, key=lambda labels: (not labels.checked, not labels.annotator))
        return [labels for labels in everyone if any(labels is kept for kept in ranked[:2])]

    def all_annotators(self, name: str) -> list[Labels]:
        """Read the labels of everyone who has saved any for a recording."""
        return [_read_labels(path, Labels) for path in self._annotator_paths(name)]

    def comparison(self, name: str) -> Comparison:
        """Compare a recording's two annotators, and apply the decisions that still stand."""
        if len(annotators := self.annotators(name)) < 2:
            raise VdnetError(
                "This recording needs the labels of two annotators before it can be settled. "
                "Each runs vdnet label with their own --annotator NAME."
            )
        comparison, stored = compare(*annotators), self.labels(name, Role(settling=True))
        return comparison.with_decisions(stored) if isinstance(stored, Decisions) else comparison

    def has_reference(self, name: str) -> bool:
        """Whether there is a reference, other than the blank one of `write_unlabelled`."""
        path = self.reference_path(name)
        if not path.is_file():
            return False
        return origin_if_readable(path) != "blind" or len(path.read_bytes().splitlines()) > 1

    def has_external_reference(self, name: str) -> bool:
        """Whether the reference on disk was not made from the annotators' labels that are here."""
        if not self.has_reference(name):
            return False
        is_made_here = _digest(self.reference_path(name)) in self._last_written(name)
        return not (is_made_here and self._annotator_paths(name))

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
        if role.settling:
            paths = [path, *self._annotator_paths(name)]
            return " ".join(_digest(each) for each in paths if each.is_file())
        if path.is_file():
            return _digest(path)
        if self.has_finished_external_labels(name):
            return _digest(self.reference_path(name))
        return "new"

    def check_annotator(self, name: str, role: Role) -> None:
        """Refuse a third annotator, and one who may have forgotten to give their name."""
        if role.settling:
            return
        own = self.labels_path(name, role)
        others = [_read_labels(path, Labels) for path in self._annotator_paths(name) if path != own]
        names = [labels.annotator for labels in others if _holds_place(labels)]
        if len(names) >= 2:
            raise VdnetError(
                f"{' and '.join(names)} have labelled this recording, and it takes two annotators. "
                "Give one of their names with --annotator, or settle them with --compare. If one "
                f"is a slip, move its {own.name} out of {own.parents[1]}."
            )
        if names and not role.annotator and not own.is_file():
            raise VdnetError(
                f"{names[0]} has labelled this recording. Say who you are with --annotator: "
                f"{names[0]} to go on with those labels, or another name to be a second annotator."
            )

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
            self.check_annotator(name, role)
            earlier = self.labels(name, role)
            assisted = role.assisted or self._assisted_path(name, role).exists()
            origin = join_origins(
                labels.origin,
                earlier.origin if earlier else "",
                "assisted" if assisted else "blind",
            )
            labels = labels.model_copy(update={"origin": origin, "annotator": role.annotator})
            if isinstance(labels, Decisions):
                labels = self.comparison(name).to_store(labels)
            if self.has_external_reference(name):
                self.back_up_reference(name)
                self._record_digest(name)
            _write_labels(self.labels_path(name, role), labels)
            if failures := self.publish([name]):
                raise VdnetError(failures[name])
            return self.revision(name, role)

    def publish(self, names: Iterable[str]) -> dict[str, str]:
        """Make references and the table of agreement from the annotators' labels. Needs the lock.

        An external reference stays until the next save. So does that of a recording with a damaged
        file; these are returned, each with what is wrong.
        """
        failures = {}
        try:
            counts = read_counts(self.path)
        except VdnetError:  # All that the table held can be worked out again.
            counts, names = {}, {*names, *(path.stem for path in self._label_files())}
        for name in names:
            try:
                self._publish_one(name, counts)
            except VdnetError as error:
                failures[name] = str(error)
        write_counts(self.path, counts)
        return failures

    def _publish_one(self, name: str, counts: dict[str, AgreementCounts]) -> None:
        annotators, path = self.annotators(name), self.reference_path(name)
        comparison = self.comparison(name) if len(annotators) == 2 else None
        # Old decisions are tied to the labels now, before an annotator can change those.
        if comparison and (old := self.labels(name, Role(settling=True))) and old.format == 1:
            _write_labels(self.labels_path(name, Role(settling=True)), comparison.upgrade(old))
        counts.pop(path.name, None)
        if comparison and (comparison.errors_s or comparison.disagreements):
            counts[path.name] = comparison.counts
        if annotators and self.has_external_reference(name):
            warn(f"{path} is not made from its annotators' labels, and stays until the next edit.")
        elif annotators:
            reference, log = (comparison or annotators[0]).to_reference(), self.flow_log(name)
            write_reference(path, _with_volumes(reference, log), list_unscored=False)
            self._record_digest(name, max(labels.signal for labels in annotators))

    def place_copied_labels(self, names: Collection[str], signal_of: Callable[[str], str]) -> None:
        """Give copied labels the names that their recordings have here. Needs the lock.

        A NAME depends on how the recordings were laid out, so in another folder a recording can
        have another one, or its NAME can be another recording's. `signal_of` gives the `signal_id`
        of each of the `names` here, or "" if its recording cannot be read.
        """
        strays = {}
        for path in self._label_files():
            name, signal = path.stem, ""
            with suppress(VdnetError):
                signal = _read_labels(path, Decisions).signal
            is_new_here = signal and signal not in self._last_written(name)
            if name not in names:
                strays[path] = signal
            elif is_new_here and signal_of(name) not in ("", signal):
                strays[path.replace(path.with_stem(f"{name}.{signal}"))] = signal
        unused = sorted(set(self.path.glob("annotators/**/*.json")) - {*self._label_files()})
        for path, signal in strays.items():
            owner = next((name for name in names if signal and signal_of(name) == signal), None)
            if owner is None:
                unused.append(path)
            elif (place := path.with_stem(owner)).exists():
                warn(f"{path} is not used. It is of the same recording as {place}: keep one there.")
            else:
                warn(f"{path} is of the recording called {owner} here, and is now {place.name}.")
                path.rename(place)
        if unused:
            warn(
                "These labels belong to no recording here, and are not used: "
                f"{join_first_few(map(str, unused))}. Add their recordings, or store each as "
                f"annotators/WHO/NAME.json, with the NAME of its NAME{REFERENCE_SUFFIX}."
            )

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

    def _label_files(self) -> list[Path]:
        return sorted([*self.path.glob("annotators/*/*.json"), *self.path.glob("settled/*.json")])

    def _record_digest(self, name: str, signal: str = "") -> None:
        write_text(self.path / ".written" / name, f"{_digest(self.reference_path(name))} {signal}")

    def _last_written(self, name: str) -> list[str]:
        path = self.path / ".written" / name
        return path.read_text("ascii", "replace").split() if path.is_file() else []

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


def _holds_place(labels: Labels) -> bool:
    """Whether labels keep one of a recording's two places. A stray key press does not."""
    return bool(labels.annotator and labels.checked)


def origin_if_readable(path: Path) -> str:
    """Return the origin that a reference states, or "" if it is missing or damaged."""
    try:
        return read_origin(path)
    except VdnetError:
        return ""


def _read_labels(path: Path, kind: type[Labels]) -> Labels:
    with reading(path, "it as labels"):
        return kind.parse(json.loads(path.read_bytes()), f"{path} is damaged")


def _write_labels(path: Path, labels: Labels) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(labels.model_dump_json().encode())
        file.flush()
        os.fsync(file.fileno())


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
