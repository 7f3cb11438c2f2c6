"""`vdnet train`: one classifier, fitted on every patient."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vdnet.data.io.reader import Reading
from vdnet.dataset import Dataset
from vdnet.detector.detector import TASK, Detector
from vdnet.detector.file import write_model
from vdnet.detector.pipeline import Header, Pipeline
from vdnet.errors import ModelWarnings, VdnetError
from vdnet.frontend.inputs import Arrays, reads_whole_signal
from vdnet.harness.building import FixedDetector, build, wish_of, with_values
from vdnet.harness.cases.examples import sample_inputs
from vdnet.harness.cases.fingerprints import fingerprint_entries
from vdnet.harness.cases.prepare import PreparedCase, describe_data
from vdnet.harness.config import Config, config_files, load_config
from vdnet.harness.entries import Entry, as_data
from vdnet.harness.fitting import fit_entry
from vdnet.harness.model_code import model_code
from vdnet.harness.run_folder import versions
from vdnet.harness.search import Choice, Search
from vdnet.harness.study import Data, DataRef, StrPath, Study
from vdnet.models.calibration import TrainedModel
from vdnet.models.networks import Device, require_device, training_on
from vdnet.models.networks.base import TorchModel
from vdnet.models.protocol import Learner, Rule
from vdnet.models.starting_weights import StartingFile, starting_file_of
from vdnet.runtime.claims import claim_file
from vdnet.runtime.storage import without_paths
from vdnet.runtime.workers import one_core
from vdnet.words import join_first_few

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class TrainedDetector(Detector):
    """A detector whose classifier is still in memory, and so can be saved."""

    _trained: TrainedModel = field(repr=False)
    _sample: Arrays = field(repr=False)
    _inputs: tuple[Path, ...] = field(default=(), repr=False)

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the detector file, once its graph has been checked against the classifier.

        Args:
            path: The file to write, usually ending in `.onnx`.
            overwrite: Whether to replace an existing file.
        """
        if path is None:
            raise VdnetError("save needs the path of the file to write, as in save('best.onnx').")
        with claim_file(path, overwrite, self._inputs):
            graph, predict = self._trained.to_onnx(), self._pipeline.predict
            metadata = self._pipeline.header.model_dump(mode="json")
            if metadata["frontend"] is None:
                del metadata["frontend"]
            write_model(Path(path), graph, TASK, metadata, predict=predict, sample=self._sample)


def state_dict(detector: TrainedDetector | StrPath) -> dict[str, Tensor]:
    """Return a trained network's weights, ready for its module's `load_state_dict`.

    Args:
        detector: What `train` or `export` has returned, a detector file, or a shipped one's name.
    """
    from vdnet.models.networks.inference import as_state_dict

    if isinstance(detector, str | PathLike):
        return as_state_dict(StartingFile.read(str(detector), "state_dict").weights)
    if not isinstance(detector, TrainedDetector):
        raise VdnetError(
            "state_dict takes a detector file's path, or what train or export returns."
        )
    model = detector._trained.model
    if not isinstance(model, TorchModel):
        raise VdnetError("state_dict: only a network has such weights, and this detector is none.")
    return as_state_dict(model.weights())


def checked_classifier(name: str, config: Config, saving: bool) -> Learner:
    """Build a config's model, and refuse one that cannot be trained or, with `saving`, exported."""
    model = build(name, config.models[name])
    if isinstance(model, Rule):
        raise VdnetError(f"'{name}' is a rule, with no classifier to train or export. Try 'cnn'.")
    if isinstance(model, FixedDetector):
        raise VdnetError(
            f"'{name}' is a detector file already. To go on training it, give cnn the setting init."
        )
    if saving and not model.exportable:
        raise VdnetError(
            f"'{name}' cannot be written as ONNX. A class of your own needs a to_onnx method, and "
            "an estimator must be one that skl2onnx converts."
        )
    if isinstance(model, TorchModel):
        require_device(config.device)
    return model


def _check_both_classes(cases: list[PreparedCase]) -> None:
    labels = np.concatenate([case.labels for case in cases])
    if labels.all() or not labels.any():
        raise VdnetError(
            f"{'All' if labels.any() else 'None'} of the {len(labels)} candidates are true "
            "breaths, so there is nothing to tell apart. Add recordings, or check the references."
        )


def _describe_model(
    name: str, entry: Entry, start: StartingFile | None, choice: Choice | None
) -> dict[str, Any]:
    """Return what the model card says of the settings, the starting weights and the search."""
    chosen = choice.settings if choice else {}
    card = {
        "model": without_paths(name),
        "settings": without_paths(as_data(with_values(entry, chosen))),
    }
    if start:
        keys = [key for key in ("model", "data", "started_from") if key in start.provenance]
        card["started_from"] = {key: start.provenance[key] for key in keys}
    search = Search.of(name, entry)
    if search and choice:
        card["search"] = {
            "trials": search.trials,
            "folds": search.folds,
            "chosen": without_paths(as_data(chosen)),
        }
    return card


def fit_detector(
    name: str,
    config: Config,
    dataset: Dataset,
    cases: list[PreparedCase],
    cross_validation: Mapping[str, Any] | str = "none; `vdnet benchmark` and `export` record one",
    inputs: Sequence[Path] = (),
) -> TrainedDetector:
    """Fit one of a config's classifiers on all cases, and make a detector of it.

    The model card describes the `dataset` that the cases come from, and gives `cross_validation`
    as the score. Saving the detector never replaces one of the files in `inputs`.
    """
    whole_signal = reads_whole_signal(checked_classifier(name, config, saving=False).inputs)
    if not whole_signal:
        _check_both_classes(cases)
    with one_core(), training_on(config.device), ModelWarnings.catch() as caught:
        trained, choice = fit_entry(name, config.models[name], cases, config, config.seed)
    ModelWarnings().show(name, caught)
    model, start = trained.model, starting_file_of(trained.model)
    fingerprints = [case.origin.fingerprint for case in cases if case.usable]
    provenance = {
        **_describe_model(name, config.models[name], start, choice),
        "data": describe_data(dataset, cases),
        "cross_validation": cross_validation,
        "calibrated": trained.platt is not None,
        "seed": config.seed,
        "versions": versions(),
        **fingerprint_entries(fingerprints, start.provenance if start else None),
    }
    if wish := wish_of(name, config.models[name]):
        provenance["operating_point"] = {
            **wish.model_dump(exclude_none=True),
            "met": trained.wish_met,
            "validation_patients": trained.validation_patients,
        }
    header = Header(
        frontend=None if whole_signal else config.frontend_of(name),
        inputs=dict(model.inputs),
        threshold=trained.threshold,
        provenance=provenance,
    )
    return TrainedDetector(
        Pipeline(header, trained.predict),
        trained,
        sample_inputs(cases, model.inputs),
        tuple(path.absolute() for path in inputs),
    )


def train(
    data: Data | None = None,
    *,
    model: Any = "cnn",
    out: StrPath | None = None,
    overwrite: bool = False,
    config: StrPath = "default",
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    jobs: int | None = None,
    progress: bool = True,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    recursive: bool = False,
    offset_s: float | str | None = None,
    device: Device | None = None,
) -> TrainedDetector:
    """Train one model on every patient.

    Args:
        data: A dataset's path, or a list of `Case`. By default, the config's simulated cohort.
        model: A name, a class, an estimator, or a dictionary from one name to its entry.
        out: The detector file to write, if any.
        overwrite: Replace what is at `out`.
        config: A shipped config's name, or a YAML file.
        settings: Changes to the config by dotted keys, as in `{"models.cnn.epochs": 20}`.
        seed: The seed of every random choice.
        jobs: The number of processes that prepare the data. By default, one for each core.
        progress: Show progress bars.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        recursive: Treat each subfolder of a folder of exports as one patient.
        offset_s: Seconds to add to the references' times, or "auto".
        device: Where a network trains: "auto", "cpu", "cuda" or "mps".

    Returns:
        The detector, ready for `vdnet.detect`. Its `save` writes the detector file.
    """
    if model is None:
        raise VdnetError("train needs a model, such as model='cnn'.")
    resolved = load_config(config, settings, model, seed=seed, device=device)
    name, *others = resolved.models
    if others:
        raise VdnetError(
            f"{join_first_few(resolved.models)} are several models, as of a grid. Benchmark them "
            "and export the best, or give one model a search."
        )
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    study = Study(resolved, source)
    code = model_code(name, resolved.models[name])
    inputs = [*study.files(), *config_files(config), *code.inputs()]
    with claim_file(out or None, overwrite, inputs):
        checked_classifier(name, resolved, saving=out is not None)
        cases = study.prepare(jobs, progress).cases
        detector = fit_detector(name, resolved, study.dataset, cases, inputs=inputs)
        if out:
            detector.save(out, overwrite=overwrite)
    return detector
