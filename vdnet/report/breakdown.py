"""Tables and words for the scores by phase of CPR and by tidal volume."""

from __future__ import annotations

from vdnet.harness.results.summary import Summary
from vdnet.report.wording import SCORE_TITLES, Table, number, short_name
from vdnet.scoring.phases import COMPRESSIONS, PAUSES, UNCLEAR
from vdnet.scoring.volumes import NOT_MEASURED
from vdnet.words import counted


def _by_model_and(rows: list[Summary], column: str) -> dict[tuple[str, str], Summary]:
    return {(row["model"], row[column]): row for row in rows}


def _breath_counts(rows: list[Summary], column: str) -> dict[str, int]:
    """The number of true breaths in each part, which is the same for every model."""
    return {row[column]: row["breaths"] for row in rows}


def phase_table(summary: Summary) -> Table | None:
    """Tabulate each model's scores in both phases; None if a phase has no breath or detection."""
    rows = _by_model_and(summary["by_phase"], "phase")
    if not {COMPRESSIONS, PAUSES} <= {phase for _, phase in rows}:
        return None
    header = ["Model", "Compressions: Se", "PPV", "F1", "Pauses: Se", "PPV", "F1"]
    table = []
    for name in summary["models"]:
        cells = [short_name(summary, name)]
        for phase in (COMPRESSIONS, PAUSES):
            scores = rows.get((name, phase), {})
            cells += [number(scores.get(score)) for score in SCORE_TITLES]
        table.append(cells)
    return header, table


def compressions_source(summary: Summary) -> str:
    """Say whether the compressions came with the dataset or were detected."""
    patients = summary["compressions_from"]
    detected = "detected in the impedance by the detector of vdnet's case review"
    if not patients["detector"]:
        return "The compressions are those that the dataset gives."
    if not patients["dataset"]:
        return f"The compressions were {detected}."
    return (
        f"The dataset gives the compressions of {counted(patients['dataset'], 'patient')}; those "
        f"of {patients['detector']} were {detected}."
    )


def phase_note(summary: Summary) -> str:
    """Say how many breaths lie in each phase, and where the phases come from."""
    breaths = _breath_counts(summary["by_phase"], "phase")
    text = (
        f"Over all breaths together: {breaths.get(COMPRESSIONS, 0):,} during compressions, and "
        f"{breaths.get(PAUSES, 0):,} in pauses or without CPR. {compressions_source(summary)}"
    )
    if unclear := breaths.get(UNCLEAR):
        text += (
            f" Where they could not be told from a pulse, {counted(unclear, 'breath')} went into "
            "neither group."
        )
    return text


def volume_table(summary: Summary) -> Table | None:
    """Tabulate each model's sensitivity in each range of volume; None if no volume is known."""
    rows = _by_model_and(summary["by_volume"], "volume_ml")
    breaths = _breath_counts(summary["by_volume"], "volume_ml")
    if not set(breaths) - {NOT_MEASURED}:
        return None
    sensitivities = [
        [short_name(summary, name), *(number(rows[name, part]["se"]) for part in breaths)]
        for name in summary["models"]
    ]
    counts = ["True breaths", *(f"{count:,}" for count in breaths.values())]
    return ["Tidal volume (mL)", *breaths], [*sensitivities, counts]
