"""The labelled candidates of a dataset, for use with scikit-learn or torch directly."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError
from vdnet.frontend.inputs import Features, Input, Neighbours, Polynomials, Window
from vdnet.harness.cases.analyser import Requirements
from vdnet.harness.cases.examples import examples
from vdnet.harness.cases.prepare import prepare
from vdnet.harness.cases.screening import screen
from vdnet.harness.config import load_config
from vdnet.harness.study import Data, DataRef, StrPath
from vdnet.models.protocol import Examples


@dataclass(frozen=True, eq=False)
class LoadedExamples(Examples):
    """`Examples` with the table `candidates`: the `patient`, `recording` and `peak_s` of each."""

    candidates: pd.DataFrame


def load_examples(
    data: Data | None = None,
    inputs: Mapping[str, Input] | None = None,
    *,
    config: StrPath = "default",
    settings: Mapping[str, object] | None = None,
    jobs: int | None = None,
    progress: bool = True,
    fs: float | None = None,
    channel: str | None = None,
    co2_channel: str | None = None,
    invert: bool = False,
    recursive: bool = False,
    offset_s: float | str | None = None,
) -> LoadedExamples:
    """Return the candidates of a dataset as a benchmark gives them to a classifier.

    A breath that was never a candidate has no row, so a sensitivity that is computed from these
    labels is higher than a benchmark's.

    Args:
        data: A dataset's path, or a list of `Case`. By default, the config's simulated cohort.
        inputs: What to give of each candidate, by name. The default is `{"features": Features()}`.
        config: A shipped config's name, or a YAML file. It gives the front end.
        settings: Changes to the config by dotted keys, as in `{"cohort.patients": 20}`.
        jobs: The number of processes. By default, one for each core.
        progress: Show a progress bar.
        fs: The sampling rate in Hz, for files that have none.
        channel: The name of the impedance channel.
        co2_channel: The name of the CO2 channel.
        invert: Whether breaths go downward in the files.
        recursive: Treat each subfolder of a folder of exports as one patient.
        offset_s: Seconds to add to the references' times, or "auto".

    Returns:
        `Examples`, with `inputs`, `labels`, `weights` and `patients`. Split them by `patients`, in
        which patients who share a recording have one number. Their table `candidates` has the
        `patient`, `recording` and `peak_s` of each row.
    """
    inputs = {"features": Features()} if inputs is None else inputs
    kinds = tuple(inputs.values()) if isinstance(inputs, Mapping) else ()
    if not kinds or not all(
        isinstance(k, Features | Window | Neighbours | Polynomials) for k in kinds
    ):
        raise VdnetError(
            "inputs takes a dictionary of vdnet.Features, Window, Neighbours or Polynomials, as "
            'in {"window": vdnet.Window()}.'
        )
    resolved = load_config(config, settings, ["lowpass"])  # The config's models play no part.
    source = DataRef(data, Reading(fs, channel, co2_channel, invert), recursive, offset_s)
    dataset, min_volume_ml = source.open(resolved), resolved.min_volume_ml
    required = Requirements(resolved.frontend, kinds, min_volume_ml=min_volume_ml)
    cases = screen(dataset, prepare(dataset, required, jobs, progress), min_volume_ml).cases
    rows = [
        (case.patient, case.origin.recording, peak_s)
        for case in cases
        for peak_s in case.whole.candidates.peak_s
    ]
    table = pd.DataFrame(rows, columns=["patient", "recording", "peak_s"])
    return LoadedExamples(**vars(examples(cases, inputs)), candidates=table)
