"""Measure how well flow logs' clocks are set: the table in docs/datasets.md.

python scripts/measure_offsets.py
"""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import vdnet
from vdnet.data.references.files import read_reference
from vdnet.data.references.offset import fit_offset
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.flow_log import LoggedArrest, logged_arrest
from vdnet.recording import Recording, Reference, inside

ZOLL = Path(os.environ.get("VDNET_DATA", Path(__file__).parents[2] / "shared" / "data")) / "zoll"
SEED = 2025

Trial = tuple[Recording, Reference, float]
"""A recording, a log, and the true offset, which is NaN if the two do not belong together."""


def print_row(name: str, trials: Iterable[Trial]) -> None:
    count, errors_s = 0, []
    for recording, log, offset_s in trials:
        fit = fit_offset(recording, log)
        count += 1
        if not fit.unclear_because:
            errors_s.append(abs(np.mean(fit.place(log).peak_s - log.peak_s) - offset_s))
    largest = f"{np.max(errors_s):.2f} s" if errors_s else ""
    print(f"| {name} | {len(errors_s)} of {count} | {largest} |", flush=True)


def zoll_trials(recording: Recording, start_s: float, end_s: float) -> Iterator[Trial]:
    """The capnogram's breaths in a span stand in for a log. The whole excerpt is searched."""
    breaths = read_reference(ZOLL / "reference.csv", recording)
    rng = np.random.default_rng(SEED)
    for offset_s in rng.uniform(-600, 600, 20):
        kept = inside(breaths.peak_s, np.array([start_s, end_s])) & (rng.random(len(breaths)) > 0.1)
        yield recording, breaths.select(kept).shifted(-offset_s), offset_s


def as_logged(arrest: LoggedArrest, whole_seconds: bool = False) -> Trial:
    """An arrest whose log, as in the Paris set, has no inspiratory times."""
    onset_s, offset_s = arrest.log.columns()["inspiration_s"], arrest.offset_s
    if whole_seconds:
        onset_s = onset_s.round()
    return (
        arrest.recording,
        replace(arrest.log, inspiration_s=onset_s, peak_s=onset_s + 1),
        offset_s,
    )


def main() -> None:
    print("| Logs | Accepted | Largest error |\n| --- | --- | --- |")
    zoll = vdnet.read(ZOLL / "arrest-excerpt.json.bz2")
    for start_s, end_s, compressions in pd.read_csv(ZOLL / "spans.csv").itertuples(index=False):
        name = f"ZOLL, {start_s} to {end_s} s, compressions: {compressions}"
        print_row(name, zoll_trials(zoll, start_s, end_s))
    arrests = [logged_arrest(np.random.default_rng([SEED, number])) for number in range(100)]
    trials = [as_logged(arrest) for arrest in arrests]
    print_row("Simulated 30:2", trials)
    print_row("The same, in whole seconds", (as_logged(arrest, True) for arrest in arrests))
    turned = ((replace(r, impedance=-r.impedance), log, at_s) for r, log, at_s in trials)
    print_row("The same, with the impedance upside down", turned)
    swapped = ((trials[at - 1][0], trials[at][1], np.nan) for at in range(len(trials)))
    print_row("The same, paired with the wrong patient", swapped)
    mixed = [source.load()[0] for source in simulated_cohort("mixed", 50, SEED).sources]
    print_row("Simulated `mixed` cohort", ((case.recording, case.reference, 0.0) for case in mixed))
    swapped = ((mixed[at - 1].recording, mixed[at].reference, np.nan) for at in range(len(mixed)))
    print_row("The same, paired with the wrong patient", swapped)


if __name__ == "__main__":
    main()
