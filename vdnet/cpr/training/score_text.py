"""A pause detector's scores as text."""

from typing import Any

import numpy as np

_LEVELS = {
    "windows": "1 s windows without compressions",
    "compressions": "Compressions, within 0.25 s",
    "pauses": "Pauses of 3 s or more",
    "episodes": "Compression rate of each episode",
}
_FIGURES = {
    "true": "Labelled",
    "se": "Se",
    "sp": "Sp",
    "ppv": "PPV",
    "f1": "F1",
    "auc": "AUC",
    "boundary_error_s": "Boundary error, s",
    "start_error_s": "Start error, s",
    "duration_error_s": "Duration error, s",
    "missed": "None found",
    "mean_error_per_min": "Mean error, /min",
    "error_sd_per_min": "Its SD, /min",
}


def _number(value: float, whole: bool = False) -> str:
    return f"{value:.{0 if whole else 3}f}" if np.isfinite(value) else "-"


def describe_scores(scores: dict[str, Any]) -> str:
    """Tabulate the result of `train_pauses` or `score_pauses`."""
    how = f", {scores['folds']} patient-wise folds" if "folds" in scores else ""
    lines = [
        f"Data: {scores['data']}; {scores['patients']} patients{how}. Errors in s are medians.",
        f"\n{'':22}{'All':>8}  Median (quartiles) of patients",
    ]
    for level, title in _LEVELS.items():
        lines.append(title)
        for name, value in scores[level].items():
            pooled, low, middle, high = (
                _number(figure, whole=name in ("true", "missed"))
                for figure in (value, *scores["patient_quartiles"][level][name])
            )
            lines.append(f"  {_FIGURES[name]:20}{pooled:>8}  {middle} ({low} to {high})")
    if "elimination" in scores:
        lines.append("\nFeatures  Window AUC  Window F1  (medians of folds)")
        lines += [
            f"{step['features']:8}  {_number(step['auc']):>10}  {_number(step['f1']):>9}"
            for step in scores["elimination"]
        ]
        lines.append(f"Kept: {', '.join(scores['kept_features'])}")
    return "\n".join(lines)
