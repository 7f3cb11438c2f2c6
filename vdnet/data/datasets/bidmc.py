"""The BIDMC PPG and Respiration Dataset as PhysioNet publishes it, in WFDB or CSV form."""

from __future__ import annotations

import re
from pathlib import Path

from vdnet.data.datasets.intervals import Interval
from vdnet.data.io.encoding import decode
from vdnet.data.io.files import content, reading
from vdnet.data.io.reader import Reading
from vdnet.errors import VdnetError, warn

DESCRIPTION = "BIDMC: impedance respiration of adults in intensive care, without CPR"
CREDIT = (
    "BIDMC PPG and Respiration Dataset 1.0.0, PhysioNet, doi:10.13026/C2208R (Pimentel et al., "
    "IEEE TBME 64(8), 2017), Open Data Commons Attribution licence. Breaths as marked by that "
    "study's second annotator."
)

# The WFDB and the CSV form. Each has the pattern of a recording's name, the suffix of its file of
# breaths, and the suffix of the file that names its patient.
_FORMS = (
    (re.compile(r"(bidmc\d\d)\.hea"), ".breath", ".hea"),
    (re.compile(r"(bidmc_\d\d)_Signals\.csv"), "_Breaths.csv", "_Fix.txt"),
)
_PATIENT = re.compile(r"\bs\d{5}\b")


def bidmc_intervals(folder: Path, options: Reading) -> list[Interval]:
    """Return an interval for each BIDMC record in a folder, or [] if it holds none."""
    with reading(folder):
        names = sorted(path.name for path in folder.iterdir())
    for pattern, breaths_suffix, notes_suffix in _FORMS:
        matches = filter(None, map(pattern.fullmatch, names))
        records = {match[1]: folder / match[0] for match in matches}
        if not records:
            continue
        for record in records:
            if record + breaths_suffix not in names:
                raise VdnetError(
                    f"{folder / (record + breaths_suffix)} is missing. Download the whole dataset."
                )
        patients = {record: _read_patient(folder / (record + notes_suffix)) for record in records}
        if len(records) > 1 and not all(patients.values()):
            warn(
                f"{folder}: some records do not say whose they are, so each counts as a patient, "
                f"though several share one. Download the {notes_suffix} files too."
            )
        return [
            Interval(patients[record] or record, path, folder / (record + breaths_suffix), options)
            for record, path in records.items()
        ]
    return []


def _read_patient(notes: Path) -> str | None:
    with reading(notes):
        found = _PATIENT.search(decode(content(notes))) if notes.is_file() else None
    return found[0] if found else None
