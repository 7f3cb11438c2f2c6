"""A summary in words and rows, the same in the terminal and in the report."""

from __future__ import annotations

from vdnet.evaluation.summary import Summary

HEADER = (
    "Model",
    "Se",
    "PPV",
    "F1",
    "ΔF1 (95% interval)",
    "p",
    "Verdict",
    "Train",
    "Detect",
    "Size",
)
NOTE = (
    "Scores are means over patients. ΔF1 is paired by patient; p is Wilcoxon's, Holm-corrected. "
    "Train: CPU time a fold. Detect: CPU time for an hour of signal."
)


def number(value: float | None, form: str = ".3f") -> str:
    return "–" if value is None else format(value, form)


def _seconds(value: float | None) -> str:
    if not value:
        return "–"
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.0f} s"


def _size(size_bytes: float | None) -> str:
    if not size_bytes:
        return "–"
    return f"{size_bytes / 1e3:.0f} kB" if size_bytes < 1e6 else f"{size_bytes / 1e6:.1f} MB"


def _comparison(summary: Summary, name: str) -> list[str]:
    found = summary["models"][name].get("against_baseline")
    if not found:
        return ["", "", "baseline" if len(summary["models"]) > 1 else ""]
    low, high = (number(found[key], "+.3f") for key in ("low", "high"))
    p = "<.001" if found["p_holm"] < 0.001 else f"{found['p_holm']:.3f}"
    return [f"{found['difference']:+.3f} ({low}, {high})", p, found["verdict"]]


def rows(summary: Summary) -> list[list[str]]:
    """The comparison table under `HEADER`: models best first, then the candidates alone."""

    def accuracy(own: Summary) -> list[str]:
        return [number(own[key]) for key in ("se", "ppv", "f1")]

    table = [
        [
            name,
            *accuracy(own),
            *_comparison(summary, name),
            _seconds(own["train_s"]),
            _seconds(own["detect_s_per_hour"]),
            _size(own["size_bytes"]),
        ]
        for name, own in summary["models"].items()
    ]
    return [*table, ["candidates", *accuracy(summary["candidates"]), *[""] * 6]]


def scope(summary: Summary) -> str:
    """What was scored."""
    data = summary["data"]
    text = (
        f"{data['description'][:1].upper()}{data['description'][1:]}: {data['patients']} patients, "
        f"{data['ventilations']:,} breaths, {data['minutes']:,.0f} min"
    )
    if "folds" in summary:
        text += f"; {summary['folds']} folds × {summary['repeats']}"
    if data["unscored_ventilations"]:
        text += f"; breaths in unusable time, not scored: {data['unscored_ventilations']:,}"
    return text


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def verdict(summary: Summary) -> str:
    best, baseline, models = summary["best"], summary["baseline"], summary["models"]
    data = " on simulated data" if summary["simulated"] else ""
    if len(models) == 1:
        return f"{best} scores F1 {models[best]['f1']:.3f}{data}."
    text = f"{best} has the highest F1{data}, {models[best]['f1']:.3f}"
    level = summary["level_with_best"]
    text += (
        f", but cannot be told apart from {_and(level)}." if level else ", ahead of every other."
    )
    verdicts = {n: own.get("against_baseline", {}).get("verdict") for n, own in models.items()}
    for word in ("better", "worse"):
        if names := [name for name in models if verdicts[name] == word]:
            text += f" {word.capitalize()} than {baseline}: {_and(names)}."
    return text


def remarks(summary: Summary) -> list[str]:
    """Models' figures of their own, and failures."""
    lines = [
        f"{name}: " + ", ".join(f"{k.replace('_', ' ')} {number(v)}" for k, v in figures.items())
        for name, own in summary["models"].items()
        if (figures := own["diagnostics"])
    ]
    return lines + [f"{name} failed: {why}" for name, why in summary.get("failed", {}).items()]
