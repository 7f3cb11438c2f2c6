"""A summary in words and rows, the same in the terminal and in the report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from vdnet.harness.cases.screening import data_warnings
from vdnet.harness.prediction import WHOLE_SIGNAL
from vdnet.harness.scoring.statistics import ALPHA, least_patients
from vdnet.harness.summary import ModelSummary, Row, Summary, grid_winners, has_shared_candidates
from vdnet.recording import FLOW_LOG, MARK_SOURCES
from vdnet.version import __version__
from vdnet.words import counted, join_with_and

Table = tuple[list[str], list[list[str]]]
"""A header and its rows."""

SCORE_TITLES = {"se": "Se", "ppv": "PPV", "f1": "F1"}
COMPARISON_TITLES = ("ΔF1 (95% interval)", "p", "Verdict")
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
RATES = {
    "count": "The detected rate was the breaths counted per usable minute, and the true rate the "
    "plain number of reference breaths per minute.",
    "median": "The detected and the true rate were both 60 over the median seconds between "
    "breaths, as in Jaureguibeitia et al. (2020). Under 30:2 that is not the number of breaths.",
}
"""Which rate was scored, for each value of the config's `rate`."""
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
    tables = [comparison_table(part) for part in (summary, summary.get("external", summary))]
    used = {cell for header, rows in tables for row in (header, *rows) for cell in row}
    if "p" in used:
        used |= {"ΔF1", "cannot tell"}
    return {term: meaning for term, meaning in TERMS.items() if term in used}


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


def comparison_cells(test: Row) -> list[str]:
    """Give a comparison's cells under `COMPARISON_TITLES`."""
    p = "<.001" if test["p_holm"] < 0.001 else f"{test['p_holm']:.3f}"
    difference = with_interval(test["difference"], test["low"], test["high"], "+.3f")
    return [difference, p, test["verdict"]]


def _against_baseline(summary: Summary, name: str) -> list[str]:
    model = summary["models"][name]
    if model.get("saw_the_data"):
        return ["", "", "saw the data"]
    if "against_baseline" in model:
        return comparison_cells(model["against_baseline"])
    return ["", "", "baseline" if len(summary["models"]) > 1 else ""]


def comparison_table(summary: Summary) -> Table:
    """Tabulate the models from best to worst, then the candidates. Empty columns are left out."""

    def accuracy(scores: Mapping[str, Any]) -> list[str]:
        return [number(scores[key]) for key in SCORE_TITLES]

    header = ["Model", *SCORE_TITLES.values(), *COMPARISON_TITLES, *COST_TITLES]
    rows = [
        [
            short_name(summary, name),
            *accuracy(model),
            *_against_baseline(summary, name),
            duration(model["train_s"]),
            duration(model["detect_s_per_hour"]),
            _size(model["size_bytes"]),
        ]
        for name, model in summary["models"].items()
    ]
    if has_shared_candidates(summary) and not summary.get("live"):
        blank = [""] * (len(COMPARISON_TITLES) + len(COST_TITLES))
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
    if summary.get("live"):
        text += "; breaths as reported live"
    unlabelled = data.get("unlabelled_ventilations", 0)
    if unusable := data["unscored_ventilations"] - unlabelled:
        text += f"; breaths in unusable time, not scored: {unusable:,}"
    if unlabelled:
        text += f"; breaths in time not looked at or marked as unscored: {unlabelled:,}"
    if small := summary.get("small_ventilations"):
        text += f"; breaths under {summary['min_volume_ml']:g} mL, not scored: {small:,}"
    return text


def agreement(summary: Mapping[str, Any]) -> str:
    """Say how well the annotators agree, or "" where no recording was labelled twice."""
    found = summary.get("references", {}).get("agreement")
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


def reference_sentences(summary: Mapping[str, Any]) -> Iterator[str]:
    """Say where the reference breaths came from, and how well their annotators agree."""
    patients_by_origin = summary["references"]["patients_by_origin"]
    data = "simulated data" if summary["data"]["simulated"] else "dataset"
    for origin, patients in patients_by_origin.items():
        whose = f" of {counted(patients, 'patient')}" if len(patients_by_origin) > 1 else ""
        steps = ", then ".join(_ORIGIN_STEPS.get(step, step) for step in origin.split(" + "))
        how = steps if origin else f"supplied with the {data}"
        yield f"The reference breaths{whose} were {how}."
    if agreed := agreement(summary):
        yield agreed


def data_sentences(summary: Summary) -> Iterator[str]:
    """Describe a dataset and its references for a methods section, with all that was left out."""
    data = summary["data"]
    signal = "simulated thoracic impedance" if data["simulated"] else "thoracic impedance"
    yield (
        f"We analysed {data['minutes']:,.0f} min of {signal} from "
        f"{counted(data['patients'], 'patient')} with "
        f"{counted(data['ventilations'], 'reference breath')}, using vdnet {__version__}."
    )
    excluded = "Time without a usable signal or a reference was excluded for every model"
    if data["unscored_ventilations"]:
        excluded += f", and with it {counted(data['unscored_ventilations'], 'breath')}"
    if left_out := len(summary["left_out"]) + len(summary["unlabelled"]):
        excluded += f"; this left out {counted(left_out, 'further patient')}"
    yield f"{excluded}."
    if summary["twins"]:
        yield "Patients who shared a recording were treated as one in splits and comparisons."
    yield from reference_sentences(summary)
    if unaligned := summary["unaligned"]:
        yield (
            f"We left out {counted(len(unaligned), 'recording')} for which the clock of the flow "
            "log could not be set against that of the impedance; these may have been the hardest."
        )
    if small := summary["small_ventilations"]:
        yield (
            f"Breaths with a tidal volume under {summary['min_volume_ml']:g} mL ({small:,} in all) "
            "were not scored, nor were detections of them."
        )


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


def _unmet_wish(name: str, model: Mapping[str, Any]) -> Iterator[str]:
    """Say where a wished operating point was missed: in validation, or on the scored patients."""
    if not (wish := model.get("wish")):
        return
    wished, reached = f"{SCORE_TITLES[wish['score']]} of {wish['least']:g}", model[wish["score"]]
    if missed := wish["fits"] - wish["met"]:
        yield (
            f"{name}: in {missed} of {counted(wish['fits'], 'fit')}, no threshold gave the wished "
            f"{wished} on the validation patients, so the one that came nearest was used."
        )
    if reached is not None and reached < wish["least"]:
        yield f"{name} falls short of the wished {wished} on the test patients, with {reached:.3f}."


def warnings(summary: Summary) -> list[str]:
    """Say what limits the scores, and which models failed."""
    failed = [f"{name} failed: {why}" for name, why in summary.get("failed", {}).items()]
    unmet = [line for item in summary["models"].items() for line in _unmet_wish(*item)]
    return data_warnings(summary, summary["data"]) + unmet + failed


def _needing_repeats(summary: Summary) -> list[str]:
    """List the models that differ from the baseline over patients, perhaps by luck in training."""
    comparisons = len(summary["models"]) - 1
    names = []
    for name, model in summary["models"].items():
        test = model.get("against_baseline", {})
        if "p_patients" not in test or test["verdict"] != "cannot tell":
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
    if reused := summary.get("reused_folds"):
        yield (
            "Reused from an earlier run with the same data, settings and code: "
            f"{counted(reused, 'fold')}."
        )


def _model_remarks(name: str, model: ModelSummary) -> Iterator[str]:
    if delay := model.get("delay_s"):
        yield (
            f"{name} reported its breaths a median of {delay['median']:.2f} s after their peaks, "
            f"and 95% of them within {delay['p95']:.2f} s."
        )
    if wish := model.get("wish"):
        wished = f"{SCORE_TITLES[wish['score']]} of at least {wish['least']:g}"
        yield f"The threshold of {name} was chosen for a mean {wished}, not for the best F1."
    if part := model.get("training", {}).get("without_weights"):
        yield f"{name}: {part} took no patient weights, so long recordings weighed more."
    if found := model.get("candidates"):
        scores = f"Se {number(found['se'])} and PPV {number(found['ppv'])}"
        if model.get("kind") == WHOLE_SIGNAL:
            yield f"{name} reads the whole signal. All peaks of its output would give {scores}."
        else:
            yield f"{name} has candidates of its own, with {scores}."
    if figures := model["diagnostics"]:
        named = (f"{key.replace('_', ' ')} {number(value)}" for key, value in figures.items())
        gloss = " (auc: area under the ROC curve, 1 at best)" if "auc_mean" in figures else ""
        yield f"{name}: {', '.join(named)}{gloss}."


def remarks(summary: Summary) -> list[str]:
    """Give the notes under the table: on open verdicts, on single models, and on reused folds."""
    lines: list[str] = []
    for name, model in summary["models"].items():
        lines += _model_remarks(short_name(summary, name), model)
    return [*lines, *_cross_validation_remarks(summary)] if "folds" in summary else lines
