"""A summary in words and rows, the same in the terminal and in the report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from vdnet.harness.cases.screening import data_warnings
from vdnet.harness.prediction import WHOLE_SIGNAL
from vdnet.harness.scoring.statistics import ALPHA, least_patients
from vdnet.harness.summary import ModelSummary, Summary, grid_winners, has_classifier
from vdnet.recording import FLOW_LOG, MARK_SOURCES
from vdnet.words import counted, join_with_and

Table = tuple[list[str], list[list[str]]]
"""A header and its rows."""

SCORE_TITLES = {"se": "Se", "ppv": "PPV", "f1": "F1"}
_COMPARISON_TITLES = ("ΔF1 (95% interval)", "p", "Verdict")
COST_TITLES = ("Train", "Detect", "Size")
TERMS = {
    "Se": "sensitivity, the share of true breaths that were found",
    "PPV": "positive predictive value, the share of detections that were true breaths",
    "F1": "their harmonic mean, 1 at best. All three are means over patients",
    "ΔF1": "the mean difference from the baseline on the same patients, with its 95% confidence "
    "interval",
    "p": "the chance of so large a difference between equal models, allowing for the luck of both "
    "patients and training, and for the number of comparisons",
    "cannot tell": "the evidence is too weak, which does not mean that the models are equal",
    "saw the data": "its detector file was trained on some of these patients, so it is in no "
    "comparison",
    "Train": "CPU time for one training",
    "Detect": "CPU time for an hour of signal",
    "Size": "of the trained model",
    "candidates": "every peak that was offered for classification, taken as a breath",
}
_ORIGIN_STEPS = {
    "capnogram": "found automatically in the capnogram",
    FLOW_LOG: "taken from a flow monitor's log",
    "detector": "proposed by a detector from the impedance",
    "blind": "labelled without sight of any detector's output",
    "assisted": "labelled with a detector's output in view",
    "editor": "corrected with a detector's output in view",
    "settled": "settled between two annotators",
}
"""How the reference breaths came about, for each step of a reference's `origin`."""


def terms(summary: Summary) -> dict[str, str]:
    """Give the meaning of each of `TERMS` that this summary's table uses."""
    unused: list[str] = []
    if len(summary["models"]) == 1:
        unused += ["ΔF1", "p", "cannot tell"]
    if not any(part.get("seen_by") for part in (summary, summary.get("external", summary))):
        unused.append("saw the data")
    if not has_classifier(summary):
        unused.append("candidates")
    header, _ = comparison_table(summary)
    unused += [title for title in COST_TITLES if title not in header]
    return {term: meaning for term, meaning in TERMS.items() if term not in unused}


def short_name(summary: Summary, name: str) -> str:
    """A model's name for tables and figures, without a detector's hash."""
    return summary["detector"].rsplit(" (", 1)[0] if "detector" in summary else name


def number(value: float | None, form: str = ".3f") -> str:
    """Format a number, never as a negative zero. None becomes a dash."""
    return "–" if value is None else format(value, form.replace(".", "z."))


def with_interval(value: float | None, low: float | None, high: float | None, form: str) -> str:
    """Format a number with its interval, as in "0.91 (0.88, 0.94)"."""
    return f"{number(value, form)} ({number(low, form)}, {number(high, form)})"


def duration(seconds: float | None) -> str:
    """Format a time in the unit that suits it. None and 0 become a dash."""
    if not seconds:
        return "–"
    if seconds < 1:
        return f"{seconds * 1000:.0f} ms"
    return f"{seconds:.0f} s" if seconds < 600 else f"{seconds / 60:.0f} min"


def _size(size_bytes: float | None) -> str:
    if not size_bytes:
        return "–"
    return f"{size_bytes / 1e3:.0f} kB" if size_bytes < 1e6 else f"{size_bytes / 1e6:.1f} MB"


def _comparison(summary: Summary, name: str) -> list[str]:
    """Give a model's cells under `_COMPARISON_TITLES`."""
    model = summary["models"][name]
    if model.get("saw_the_data"):
        return ["", "", "saw the data"]
    test = model.get("against_baseline")
    if not test:
        return ["", "", "baseline" if len(summary["models"]) > 1 else ""]
    p = "<.001" if test["p_holm"] < 0.001 else f"{test['p_holm']:.3f}"
    difference = with_interval(test["difference"], test["low"], test["high"], "+.3f")
    return [difference, p, test["verdict"]]


def comparison_table(summary: Summary) -> Table:
    """Tabulate the models from best to worst, then the candidates. Empty columns are left out."""

    def accuracy(scores: Mapping[str, Any]) -> list[str]:
        return [number(scores[key]) for key in SCORE_TITLES]

    header = ["Model", *SCORE_TITLES.values(), *_COMPARISON_TITLES, *COST_TITLES]
    rows = [
        [
            short_name(summary, name),
            *accuracy(model),
            *_comparison(summary, name),
            duration(model["train_s"]),
            duration(model["detect_s_per_hour"]),
            _size(model["size_bytes"]),
        ]
        for name, model in summary["models"].items()
    ]
    if has_classifier(summary):
        blank = [""] * (len(_COMPARISON_TITLES) + len(COST_TITLES))
        rows.append(["candidates", *accuracy(summary["candidates"]), *blank])
    kept = [
        column
        for column, title in enumerate(header)
        if title in SCORE_TITLES.values() or any(row[column] not in ("", "–") for row in rows)
    ]
    return [header[column] for column in kept], [[row[column] for column in kept] for row in rows]


def scope(summary: Summary) -> str:
    """Say what was scored: the data, its size, the folds, and the breaths left out."""
    data = summary["data"]
    text = (
        f"{data['description'][:1].upper()}{data['description'][1:]}: "
        f"{counted(data['patients'], 'patient')}, {counted(data['ventilations'], 'breath')}, "
        f"{data['minutes']:,.0f} min"
    )
    if "folds" in summary:
        text += f"; {summary['folds']}-fold cross-validation"
        if summary["repeats"] > 1:
            text += f", repeated {summary['repeats']} times"
    if data["unscored_ventilations"]:
        text += f"; breaths in unusable time, not scored: {data['unscored_ventilations']:,}"
    if small := summary["small_ventilations"]:
        text += f"; breaths under {summary['min_volume_ml']:g} mL, not scored: {small:,}"
    return text


def agreement(summary: Mapping[str, Any]) -> str:
    """Say how well the annotators agree, or "" where no recording was labelled twice."""
    found = summary["references"]["agreement"]
    if not found:
        return ""
    text = (
        f"On {counted(found['recordings'], 'recording')} labelled twice, the annotators agreed "
        f"with an F1 of {number(found['f1'])}"
    )
    if found["timing_error_s"] is not None:
        text += f", and their marks lay a mean of {found['timing_error_s']:.2f} s apart"
    caution = draft_caution(summary["references"]["patients_by_origin"])
    return f"{text}. {caution}" if caution else f"{text}."


def draft_caution(origins: Iterable[str]) -> str:
    """Warn that a shared draft inflates agreement; "" if no reference started as a draft."""
    if not any(origin.startswith(MARK_SOURCES) for origin in origins):
        return ""
    return (
        "Where both started from the same automatic draft, this inflates their agreement: "
        "a mark that neither changed counts as agreed, even if it is wrong."
    )


def _origin(origin: str, simulated: bool) -> str:
    if not origin:
        return f"supplied with the {'simulated data' if simulated else 'dataset'}"
    return ", then ".join(_ORIGIN_STEPS.get(step, step) for step in origin.split(" + "))


def reference_sentences(summary: Mapping[str, Any]) -> Iterator[str]:
    """Say where the reference breaths came from, and how well their annotators agree."""
    patients_by_origin = summary["references"]["patients_by_origin"]
    for origin, patients in patients_by_origin.items():
        whose = f" of {counted(patients, 'patient')}" if len(patients_by_origin) > 1 else ""
        yield f"The reference breaths{whose} were {_origin(origin, summary['data']['simulated'])}."
    if agreed := agreement(summary):
        yield agreed


def _false_breaths(summary: Summary, name: str) -> str:
    model = summary["models"][name]
    count = counted(round(model["false_breaths"]), "false breath")
    rate = number(model["false_per_min"], ".2f")
    return f"{summary.get('detector', name)} reports {count} ({rate} a minute)"


def _ranking(summary: Summary, models: dict[str, ModelSummary], on_data: str) -> str:
    """Say which models the best one beats, and how the others stand against the baseline."""
    best, baseline, tied = next(iter(models)), summary["baseline"], summary["level_with_best"]
    f1 = number(models[best]["f1"])
    baseline_first = sorted(models, key=lambda name: name != baseline)
    beaten = [name for name in baseline_first if name != best and name not in tied]
    if beaten:
        text = f"{best} beats {join_with_and(beaten)}{on_data}, with an F1 of {f1}"
    else:
        text = f"{best} has the highest F1{on_data}, {f1}"
    text += f", but cannot be told apart from {join_with_and(tied)}." if tied else "."

    verdicts = {name: models[name].get("against_baseline", {}).get("verdict") for name in models}
    winners = [name for name in models if verdicts[name] == "better" and name != best]
    losers = [name for name in models if verdicts[name] == "worse"]
    if winners:
        verb = "beats" if len(winners) == 1 else "beat"
        text += f" {join_with_and(winners)} also {verb} {baseline}."
    if losers and baseline != best:
        text += f" {baseline} beats {join_with_and(losers)}."
    if summary.get("too_few_patients"):
        text += (
            f" The cohort is too small for any verdict: comparing {len(models)} models takes at "
            f"least {least_patients(len(models) - 1)} patients."
        )
    return text


def verdict(summary: Summary) -> str:
    """State the result in a sentence or two."""
    models = {n: model for n, model in summary["models"].items() if not model.get("saw_the_data")}
    if not models:
        return "No model is best: each comes from a detector file that was trained on this data."
    on_data = " on simulated data" if summary["simulated"] else ""
    if not summary["ventilations"]:
        found = join_with_and([_false_breaths(summary, name) for name in models])
        return f"In {summary['data']['minutes']:,.0f} min without any breath, {found}{on_data}."
    if len(models) > 1:
        return _ranking(summary, models, on_data)
    (best,) = models
    text = f"{summary.get('detector', best)} scores F1 {number(models[best]['f1'])}{on_data}."
    if len(summary["models"]) > 1:
        text += " It is the only model that had not seen this data."
    return text


def warnings(summary: Summary) -> list[str]:
    """Say what limits the scores, and which models failed."""
    failed = [f"{name} failed: {why}" for name, why in summary.get("failed", {}).items()]
    return data_warnings(summary, summary["data"]) + failed


def _needing_repeats(summary: Summary) -> list[str]:
    """List the models that differ from the baseline over patients, perhaps by luck in training."""
    comparisons = len(summary["models"]) - 1
    names = []
    for name, model in summary["models"].items():
        test = model.get("against_baseline")
        if not test or test["verdict"] != "cannot tell":
            continue
        if test["p_patients"] * comparisons < ALPHA and test["p_fits"] > test["p_patients"]:
            names.append(name)
    return names


def _cross_validation_remarks(summary: Summary) -> Iterator[str]:
    if unsettled := _needing_repeats(summary):
        yield (
            f"The gap between {summary['baseline']} and {join_with_and(unsettled)} could be the "
            "luck of training. More repeats of the cross-validation (--repeats) would tell."
        )
    for name, count in grid_winners(summary).items():
        yield (
            f"{name} is the best of {count} variants on these very folds, so its score is "
            "optimistic. A `search` is scored without that bias."
        )


def _model_remarks(name: str, model: ModelSummary) -> Iterator[str]:
    if found := model.get("candidates"):
        scores = f"Se {number(found['se'])} and PPV {number(found['ppv'])}"
        if model["kind"] == WHOLE_SIGNAL:
            yield f"{name} reads the whole signal. All peaks of its output would give {scores}."
        else:
            yield f"{name} has candidates of its own, with {scores}."
    if figures := model["diagnostics"]:
        named = (f"{key.replace('_', ' ')} {number(value)}" for key, value in figures.items())
        gloss = " (auc: area under the ROC curve, 1 at best)" if "auc_mean" in figures else ""
        yield f"{name}: {', '.join(named)}{gloss}."


def remarks(summary: Summary) -> list[str]:
    """Give the notes under the table: on open verdicts, on single models, and on reused folds."""
    lines = list(_cross_validation_remarks(summary)) if "folds" in summary else []
    for name, model in summary["models"].items():
        lines += _model_remarks(short_name(summary, name), model)
    if reused := summary.get("reused_folds"):
        lines.append(
            "Reused from an earlier run with the same data, settings and code: "
            f"{counted(reused, 'fold')}."
        )
    return lines
