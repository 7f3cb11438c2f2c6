"""The methods section in prose, written from a run's config and summary.

Each private function yields the sentences on one topic.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vdnet.detector.compressions.pauses import MIN_PAUSE_S
from vdnet.detector.detector import load_detector
from vdnet.detector.rates import EVERY_S
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.building import build, display_name, harness_options, kind_key
from vdnet.harness.config import Config
from vdnet.harness.entries import Entry
from vdnet.harness.prediction import CLASSIFIER, RULE, WHOLE_SIGNAL
from vdnet.harness.report.breakdown import (
    compressions_source,
    interval_table,
    phase_table,
    volume_table,
)
from vdnet.harness.report.wording import RATES, SCORE_TITLES, data_sentences, duration
from vdnet.harness.scoring.matching import LATE_S, PEAK_TOLERANCE_S
from vdnet.harness.scoring.statistics import ALPHA, RESAMPLES
from vdnet.harness.search import Range, Search
from vdnet.harness.summary import ModelSummary, Row, Summary
from vdnet.models.networks.base import UserNetworkSettings, UserSignalSettings
from vdnet.models.protocol import Learner
from vdnet.models.registry import BUILT_IN
from vdnet.resources import SHIPPED_DETECTORS
from vdnet.words import counted, join_with_and

_TUNED = "a tuned number of"
"""Stands in a description for a setting that a search chooses."""
_FACTS = {
    "schedule": "The learning rate followed {}.",
    "loss": "The loss was {}.",
    "step": "Each batch went through {}.",
    "callbacks": "The training ran with {}.",
    "kept": "We kept {}.",
}
_WINDOWS = {
    "onsets": f"between the onset of inspiration and {LATE_S:g} s after the onset of expiration",
    "peaks": f"within {PEAK_TOLERANCE_S:g} s of a reference peak",
}
_HINDSIGHT = (
    "As that was picked in hindsight, the correction was for all pairs of models, unless it beat "
    "every other."
)


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, dict):
        return f"({', '.join(f'{key} {_value(item)}' for key, item in value.items())})"
    if isinstance(value, list):
        return " + ".join(map(_value, value))
    return display_name(value)


def _setting(key: str, value: Any) -> str:
    unit = " s" if key.endswith("_s") else ""
    return f"{key.removesuffix('_s').replace('_', ' ')} set to {_value(value)}{unit}"


def _detector_file(given: str) -> str:
    article = "vdnet's shipped" if given in SHIPPED_DETECTORS else "the"
    return f"{article} detector {load_detector(given)._label}"


def _describe_search(search: Search) -> str:
    ranges = []
    for key, choices in search.ranges.items():
        if isinstance(choices, Range):
            values = f"{choices.low:g} to {choices.high:g}"
        else:
            values = ", ".join(map(_value, choices))
        ranges.append(f"{key.replace('_', ' ')} ({values})")
    return (
        f"in each training fold, up to {search.trials} trials of a tree-structured Parzen "
        f"estimator (Optuna) chose its {join_with_and(ranges)} by {search.folds}-fold "
        "patient-wise cross-validation"
    )


def _default_settings(entry: Entry) -> Entry:
    """Give the defaults of the entry's kind of model; none for a user's class."""
    key = kind_key(entry)
    if key == "network":
        return UserNetworkSettings().model_dump(mode="json")
    if key == "signal_network":
        return UserSignalSettings().model_dump(mode="json")
    if key == "model" and isinstance(model := build(entry[key], {}), Learner):
        return model.describe()
    return {}


def describe_model(name: str, entry: Entry, *, brief: bool) -> str:
    """Say what a model is, with those of its settings that are not the defaults.

    `brief` gives a few words, as for the glossary, in place of a methods section's detail.
    """
    key = kind_key(entry)
    if key == "detector":
        return f"{_detector_file(entry[key])}, which was not trained here"
    search = Search.of(name, entry)
    searched = list(search.ranges) if search else []

    template = ""
    if key == "model":
        template = BUILT_IN[entry[key]].brief if brief else BUILT_IN[entry[key]].full
        text = template.format(**entry | dict.fromkeys(searched, _TUNED))
    elif key == "network":
        text = f"the neural network {display_name(entry[key])} on the signal around each candidate"
    elif key == "signal_network":
        text = f"the neural network {display_name(entry[key])} on the whole signal"
    else:
        text = f"a model of the class {display_name(entry[key])}"

    mentioned = {key, "model", *harness_options(name, entry), *searched}
    mentioned |= {setting for setting in entry if "{" + setting in template}
    if key != "class" and entry.get("init"):
        text += f", fine-tuned from {_detector_file(entry['init'])}"
        mentioned.add("init")
    defaults = _default_settings(entry)
    changed = {
        setting: value
        for setting, value in entry.items()
        if setting not in mentioned and value != defaults.get(setting)
    }
    if changed:
        text += f", with {join_with_and([_setting(*item) for item in changed.items()])}"
    if search:
        text += ", tuned in each training fold" if brief else f"; {_describe_search(search)}"
    return text


_WHOLE_SIGNAL = (
    "It read the impedance itself, averaged down to 16 Hz and split into fixed, scaled channels, "
    "with no adaptive filter or candidate stage; breaths were the peaks of its output."
)


def _front_end(settings: FrontEnd, subject: str) -> Iterator[str]:
    text = (
        f"{subject} was resampled to {settings.fs_hz} Hz and high-pass filtered at "
        f"{settings.highpass_hz:g} Hz"
    )
    if settings.lowpass_hz:
        text += f" and low-pass filtered at {settings.lowpass_hz:g} Hz"
    text += ", without phase shift"
    if settings.remove_steps:
        text += ", and the step in its baseline at each pause in compressions was removed"
    yield f"{text}."

    rate = settings.compression_rate_per_min
    followed = "the rate found in the impedance" if rate == "track" else f"a fixed {rate:g}/min"
    text = (
        "Chest compressions were cancelled by an adaptive least-mean-squares filter that followed "
        f"{settings.lms_harmonics} harmonics of {followed}, with a step size of "
        f"{settings.lms_step:g}"
    )
    if settings.smoothing_hz:
        text += f", and the result was smoothed by a {settings.smoothing_hz:g} Hz low-pass filter"
    yield f"{text}."
    if settings.adaptive_band:
        yield "Its band was narrowed further wherever uneven compressions reached into it."

    closer = ", or closer if a deep valley parted them," if settings.fast_breaths else ""
    condition = "whether or not" if settings.keep_misshapen else "provided that"
    yield (
        f"Peaks of this waveform at least {settings.min_separation_s:g} s apart{closer} became "
        f"candidate breaths, {condition} they met the shape constraints of Jaureguibeitia et al. "
        "(2020)."
    )
    if settings.scale_free:
        yield (
            "Their amplitudes were expressed relative to the surrounding waveform, so that the "
            "device's gain did not matter."
        )
    if settings.robust_scale:
        yield "Brief large movements were kept out of that scale, and tiny peaks were dropped."


def trained_models(summary: Summary, config: Config | None) -> list[str]:
    """List the models that learnt anything from the training patients, if only a threshold."""
    entries = {name: config.models[name] for name in summary["models"]} if config else {}
    return [
        name
        for name, entry in entries.items()
        if summary["models"][name]["wish"]
        or not (kind_key(entry) == "detector" or entry.get("model") == "lowpass")
    ]


def _span(limits: Row) -> str:
    """Word the range of a figure over the fits, as in "2 to 3"."""
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in limits.values()))


def _learning(facts: Row, entry: Entry) -> Iterator[str]:
    """Say how a model learnt."""
    if "optimiser" in facts:
        text = f"It was trained with {facts['optimiser']}"
        if "weight_decay" in entry and "search" not in entry:
            rate, decay = _value(entry["learning_rate"]), _value(entry["weight_decay"])
            text += f" (peak learning rate {rate}, weight decay {decay})"
        yield f"{text}."
    yield from (text.format(facts[key]) for key, text in _FACTS.items() if key in facts)
    if "without_weights" in facts:
        yield f"As {facts['without_weights']} took no weights, long recordings weighed more."
    elif "patient_weights" in facts:
        yield "Every patient weighed the same in its training."
    else:
        yield "Its own code was given weights that make every patient count the same."


def _deciding(model: ModelSummary, fixed: bool) -> Iterator[str]:
    """Say what the validation patients were used for, and how the threshold came about."""
    facts, wish = model["training"], model["wish"]
    calibrated, threshold = facts["calibrated_share"], _span(facts["threshold"])
    if facts["validation_patients"]["high"] and not fixed:
        text = f"In each fit, {_span(facts['validation_patients'])} of the training patients "
        text += "served for validation"
        if calibrated:
            text += ", and its probabilities were calibrated on them by Platt scaling"
            text += "" if calibrated == 1 else " where they had both classes"
        yield f"{text}."
    if wish:
        yield (
            f"Its threshold ({threshold}) was chosen on {'the training' if fixed else 'those'} "
            f"patients for a mean {SCORE_TITLES[wish['score']]} of at least {wish['least']:g}, "
            f"which they reached in {wish['met']} of {counted(wish['fits'], 'fit')}."
        )
    elif calibrated:
        yield (
            "Its threshold was 0.5 unless three or more of them showed another to give a "
            f"significantly higher F1; the fits used {threshold}."
        )
    else:
        yield f"Its threshold was {threshold}."
    if facts["refitted"]:
        yield "It was then fitted again on all the training patients."


def _model(name: str, model: ModelSummary, config: Config) -> Iterator[str]:
    """Describe one model of a benchmark."""
    entry = config.models[name]
    fixed = kind_key(entry) == "detector"
    yield f"The model {name} was {describe_model(name, entry, brief=False)}."
    if model["kind"] == RULE:
        return
    if model["kind"] == WHOLE_SIGNAL:
        yield _WHOLE_SIGNAL
    if not fixed:
        yield from _learning(model["training"], entry)
    yield from _deciding(model, fixed)
    if model["train_s"]:
        yield f"One training took {duration(model['train_s'])} of CPU time."
    if model["saw_the_data"]:
        yield "Its file was trained on some of these patients, so it was compared with no other."


def _fixed_detector(summary: Summary) -> Iterator[str]:
    (model,) = summary["models"].values()
    yield f"The detector, {summary['detector']}, was fixed beforehand."
    if model["kind"] == WHOLE_SIGNAL:
        yield _WHOLE_SIGNAL
    yield f"Its threshold was {_span(model['training']['threshold'])}."
    if seen := summary["seen_in_training"]:
        yield f"It had been trained on recordings of {len(seen)} of these patients."
    if summary.get("live"):
        yield (
            "The signal was fed to it as to a monitor, and the breaths that it reported from past "
            "samples alone were scored. A breath's delay is the time from its peak to its report."
        )


def _cross_validation(config: Config, summary: Summary) -> Iterator[str]:
    if failed := list(summary["failed"]):
        yield f"No results are given for {join_with_and(failed)}, which failed to run."
    if not (trained := trained_models(summary, config)):
        yield "Nothing was fitted to these data."
        return
    text = (
        f"Scores come from cross-validation on {config.folds} patient-wise folds, which were drawn "
        f"at random (seed {config.seed}) to hold about equal numbers of breaths and of patients"
    )
    if len(summary["models"]) > 1:
        text += ", and were the same for every model"
    yield f"{text}."
    if config.repeats > 1:
        yield f"The whole procedure was repeated {config.repeats} times, with new folds."
    if config.training_patients:
        sizes = join_with_and([str(size) for size in config.training_patients])
        yield (
            f"Each fold was also trained on nested random subsets of {sizes} of its training "
            "patients."
        )
    if "external" in summary:
        yield f"For external validation, we fitted {join_with_and(trained)} again on all patients."


def _comparisons(summary: Summary, config: Config) -> Iterator[str]:
    repeated = summary["repeats"] > 1
    score = "F1, averaged over repeats" if repeated else "F1"
    seen = "in the same patients across repeats" if repeated else "between folds"
    yield (
        f"Each model was compared with {summary['baseline']} on the patients' {score}, by two "
        "two-sided tests: Wilcoxon's signed-rank test over patients, and a t-test whose variance "
        f"included the variation between trainings, as seen {seen}."
    )
    yield "The larger p-value was corrected for multiple comparisons by Holm's method."
    parts = [summary, summary.get("external", summary)]
    if any("against_best" in model for part in parts for model in part["models"].values()):
        yield f"The other models were also compared with the best. {_HINDSIGHT}"
    elif summary["baseline"] != config.baseline and len(summary["models"]) > 2:
        yield f"The baseline was the best model. {_HINDSIGHT}"
    yield (
        "The 95% confidence interval of a difference spans both that of the t-test and a "
        f"percentile bootstrap interval from {RESAMPLES:,} resamples of patients. It counted where "
        f"p < {ALPHA} and the interval excluded zero."
    )
    if "external" in summary:
        yield (
            "On the external data, the variation between trainings was that between the folds' "
            "models."
        )


def _scoring(summary: Summary) -> Iterator[str]:
    marks = sorted({*summary["matched_by"], *summary.get("external", summary)["matched_by"]})
    if marks:
        windows = " or, where the reference marks only peaks, ".join(_WINDOWS[m] for m in marks)
        yield f"A detection was correct if it fell {windows}."
    yield "Each breath could be detected once."
    if any(model["kind"] == CLASSIFIER for model in summary["models"].values()):
        yield "A breath that was never a candidate counted as missed."
    yield (
        "Sensitivity, positive predictive value and their harmonic mean, F1, were computed for "
        "each patient and then averaged."
    )
    if interval_table(summary):
        yield (
            "Their 95% confidence intervals come from a Bayesian bootstrap over patients "
            f"({RESAMPLES:,} draws), with half a patient added who scored 0 for the lower limit "
            "and 1 for the upper."
        )
    if phase_table(summary):
        yield (
            "The scores were also computed over all breaths together during chest compressions, "
            f"which followed each other within {MIN_PAUSE_S:g} s, and in all other time."
        )
        yield compressions_source(summary)
    if volume_table(summary):
        yield "Sensitivity was also computed over all breaths in each range of tidal volume."


def _rates(summary: Summary) -> Iterator[str]:
    models = summary["models"].values()
    live = any(model["rate_feedback"] for model in models)
    if live or any(model["episode_rate"] for model in models):
        yield RATES[summary["rate"]]
    if live:
        yield (
            f"For rate feedback, the past minute's rate was read every {EVERY_S:g} s from past "
            "samples alone. Readings that were withheld for a poor signal were counted apart, and "
            "the 90% limits of agreement are the 5th and 95th percentiles of the others' error."
        )


def methods(summary: Summary, config: Config | None, frontend: FrontEnd) -> list[str]:
    """Write the paragraphs of a paper's methods: data, signal processing, models and scoring.

    `config` is None for a fixed detector, whose front end is `frontend`.
    """
    paragraphs = [[*data_sentences(summary)]]
    if "external" in summary:
        external = data_sentences(summary["external"])
        paragraphs.append(["A second dataset served for external validation.", *external])
    models = summary["models"]
    users: dict[FrontEnd, list[str]] = {}
    for name, model in models.items():
        if model["kind"] == CLASSIFIER:
            users.setdefault(config.frontend_of(name) if config else frontend, []).append(name)
    for settings, names in users.items():
        subject = f"For {join_with_and(names)}, the signal" if len(models) > 1 else "The signal"
        paragraphs.append([*_front_end(settings, subject)])
    if config:
        paragraphs += [[*_model(name, models[name], config)] for name in models]
        paragraphs.append([*_cross_validation(config, summary)])
    else:
        paragraphs.append([*_fixed_detector(summary)])
    paragraphs.append([*_scoring(summary), *_rates(summary)])
    if config and any("against_baseline" in model for model in models.values()):
        paragraphs.append([*_comparisons(summary, config)])
    return [" ".join(sentences) for sentences in paragraphs]
