"""The methods section in prose, written from a run's config and summary.

Each private function yields the sentences on one topic.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vdnet.detector.compressions.pauses import MIN_PAUSE_S
from vdnet.detector.detector import load_detector
from vdnet.frontend.settings import FrontEnd
from vdnet.harness.building import build, display_name, harness_options, kind_key
from vdnet.harness.config import Config
from vdnet.harness.entries import Entry
from vdnet.harness.prediction import RULE, WHOLE_SIGNAL
from vdnet.harness.report.breakdown import compressions_source, phase_table, volume_table
from vdnet.harness.report.wording import duration, reference_sentences
from vdnet.harness.scoring.matching import LATE_S, PEAK_TOLERANCE_S
from vdnet.harness.scoring.statistics import ALPHA, RESAMPLES
from vdnet.harness.search import Range, Search
from vdnet.harness.summary import Summary, has_classifier
from vdnet.models.networks.base import UserNetworkSettings, UserSignalSettings
from vdnet.models.protocol import Learner
from vdnet.models.registry import BUILT_IN
from vdnet.resources import SHIPPED_DETECTORS
from vdnet.version import __version__
from vdnet.words import counted, join_with_and

_TUNED = "a tuned number of"
"""Stands in a description for a setting that a search chooses."""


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


def describe_settings(values: Entry) -> str:
    """Word settings as in "trees set to 50 and context set to 4 s"."""
    return join_with_and([_setting(key, value) for key, value in values.items()])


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
        f"in each training fold, {search.trials} trials of a tree-structured Parzen estimator "
        f"(Optuna) chose its {join_with_and(ranges)} by {search.folds}-fold "
        "patient-wise cross-validation"
    )


def _default_settings(entry: Entry) -> Entry:
    """Give the defaults of the entry's kind of model; none for a user's class."""
    key = kind_key(entry)
    if key == "network":
        return UserNetworkSettings().model_dump(mode="json")
    if key == "signal_network":
        return UserSignalSettings().model_dump(mode="json")
    if key == "model":
        model = build(entry[key], {})
        if isinstance(model, Learner):
            return model.describe()
    return {}


def describe_model(name: str, entry: Entry, *, brief: bool) -> str:
    """Say what a model is, with those of its settings that are not the defaults.

    Args:
        name: The model's name in the config.
        entry: Its settings there.
        brief: Whether to give a few words, as for the glossary, or a methods section's detail.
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
        text += f", with {describe_settings(changed)}"
    if search:
        text += ", tuned in each training fold" if brief else f"; {_describe_search(search)}"
    return text


def model_glossary(summary: Summary, config: Config | None) -> dict[str, str]:
    """Explain each model's name in a few words. A fixed detector has no config, and no entry."""
    if config is None:
        return {}
    return {
        name: describe_model(name, config.models[name], brief=True) for name in summary["models"]
    }


_WHOLE_SIGNAL = (
    "It read the impedance itself, averaged down to 16 Hz and split into fixed, scaled channels, "
    "with no adaptive filter or candidate stage; breaths were the peaks of its output."
)


def _other_front_end(other: FrontEnd, main: FrontEnd) -> Iterator[str]:
    changed = {key: value for key, value in other if value != getattr(main, key)}
    switched_off = {key: False for key, value in changed.items() if value is None}
    if changed:
        yield f"It had a front end of its own, with {describe_settings(changed | switched_off)}."


def _data(summary: Summary) -> Iterator[str]:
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


def _references(summary: Summary) -> Iterator[str]:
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


def _front_end(settings: FrontEnd) -> Iterator[str]:
    text = (
        f"The signal was resampled to {settings.fs_hz} Hz and high-pass filtered at "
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


def _models(config: Config, summary: Summary, frontend: FrontEnd) -> Iterator[str]:
    for name, model in summary["models"].items():
        yield f"The model {name} was {describe_model(name, config.models[name], brief=False)}."
        if model["kind"] == WHOLE_SIGNAL:
            yield _WHOLE_SIGNAL
        elif "candidates" in model:
            yield from _other_front_end(config.frontend_of(name), frontend)
        if model["kind"] != RULE and model["train_s"]:
            yield f"One training took {duration(model['train_s'])} of CPU time."
        if model["saw_the_data"]:
            yield (
                "Its file had been trained on some of these patients, so it was compared with no "
                "other."
            )


def _fixed_detector(summary: Summary) -> Iterator[str]:
    yield f"The detector, {summary['detector']}, was fixed beforehand."
    if not has_classifier(summary):
        yield _WHOLE_SIGNAL


def _cross_validation(config: Config, summary: Summary) -> Iterator[str]:
    text = (
        f"All were scored by cross-validation on the same {config.folds} patient-wise folds, "
        f"which were drawn at random (seed {config.seed}) to hold about equal numbers of breaths"
    )
    if config.repeats > 1:
        text += f", and the whole procedure was repeated {config.repeats} times"
    yield f"{text}."
    yield "Every patient weighed the same in training."
    if config.validation_share:
        uses = "to choose when a network had trained best"
        if config.calibrate:
            uses += ", to calibrate probabilities (Platt scaling) and to set the decision threshold"
        yield f"Of the training patients, {config.validation_share:.0%} were kept back {uses}."
    if config.training_patients:
        sizes = join_with_and([str(size) for size in config.training_patients])
        yield (
            f"Each fold was also trained on nested random subsets of {sizes} of its training "
            "patients."
        )
    if "external" in summary:
        yield "For external validation, each model was trained once more on all patients."


def _comparisons(summary: Summary) -> Iterator[str]:
    repeated = summary["repeats"] > 1
    score = "F1, averaged over repeats" if repeated else "F1"
    seen = "in the same patients across repeats" if repeated else "between folds"
    yield (
        f"Each model was compared with {summary['baseline']} on the patients' {score}, by two "
        "two-sided tests: Wilcoxon's signed-rank test over patients, and a t-test whose variance "
        f"included the variation between trainings, as seen {seen}."
    )
    yield "The larger p-value was corrected for multiple comparisons by Holm's method."
    yield (
        "The 95% confidence interval spans both that of the t-test and a percentile bootstrap "
        f"interval from {RESAMPLES:,} resamples of patients, and a difference counted where "
        f"p < {ALPHA} and the interval excluded zero."
    )
    if "external" in summary:
        yield (
            "On the external data, the variation between trainings was that between the folds' "
            "models."
        )


def _scoring(summary: Summary) -> Iterator[str]:
    models = summary["models"].values()
    yield (
        "A detection was correct if it fell between the onset of inspiration and "
        f"{LATE_S:g} s after the onset of expiration, or within {PEAK_TOLERANCE_S:g} s of a "
        "reference that marks only peaks."
    )
    yield "Each breath could be detected once."
    if has_classifier(summary):
        yield "A breath that was never a candidate counted as missed."
    yield (
        "Sensitivity, positive predictive value and their harmonic mean, F1, were computed for "
        "each patient and then averaged."
    )
    if phase_table(summary):
        yield (
            "They were also computed over all breaths together during chest compressions, which "
            f"followed each other within {MIN_PAUSE_S:g} s, and in all other time."
        )
        yield compressions_source(summary)
    if volume_table(summary):
        yield "Sensitivity was also computed over all breaths in each range of tidal volume."
    if any("against_baseline" in model for model in models):
        yield from _comparisons(summary)
    if any(model["rate_feedback"] for model in models):
        yield (
            "For rate feedback, the rate was computed every 15 s from the median interval between "
            "the breaths of the past minute; the 90% limits of agreement are the 5th and 95th "
            "percentiles of its error."
        )


def methods(summary: Summary, config: Config | None, frontend: FrontEnd) -> list[str]:
    """Write the paragraphs of a paper's methods: data, signal processing, models and scoring.

    `config` is None for a fixed detector.
    """
    paragraphs = [[*_data(summary), *_references(summary)]]
    if "external" in summary:
        external = summary["external"]
        paragraphs.append(
            [
                "A second dataset served for external validation.",
                *_data(external),
                *_references(external),
            ]
        )
    if has_classifier(summary):
        paragraphs.append([*_front_end(frontend)])
    if config:
        paragraphs.append(
            [*_models(config, summary, frontend), *_cross_validation(config, summary)]
        )
    else:
        paragraphs.append([*_fixed_detector(summary)])
    paragraphs.append([*_scoring(summary)])
    return [" ".join(sentences) for sentences in paragraphs]
