"""The methods paragraph, written from a run's config."""

from __future__ import annotations

from vdnet.evaluation.config import Config, Entry
from vdnet.evaluation.matching import LATE_S, PEAK_TOLERANCE_S
from vdnet.evaluation.statistics import ALPHA, RESAMPLES
from vdnet.evaluation.summary import Summary
from vdnet.frontend.settings import FrontEnd
from vdnet.version import __version__


def _front_end(settings: FrontEnd) -> list[str]:
    rate = settings.compression_rate_per_min
    reference = "the rate tracked in the impedance" if rate == "track" else f"a fixed {rate:g}/min"
    lowpass = f" and low-pass filtered at {settings.lowpass_hz:g} Hz" if settings.lowpass_hz else ""
    return [
        f"Impedance was resampled to {settings.fs_hz} Hz, then high-pass filtered at "
        f"{settings.highpass_hz:g} Hz{lowpass} with zero phase.",
        "The baseline step at each pause in compressions was removed." * settings.remove_steps,
        f"An LMS filter (step size {settings.lms_step:g}, {settings.lms_harmonics} harmonics) "
        f"cancelled compressions at {reference}.",
        f"Its output was low-pass filtered at {settings.smoothing_hz} Hz."
        * bool(settings.smoothing_hz),
        f"The greedy detector of Jaureguibeitia et al. (2020) offered candidate peaks at least "
        f"{settings.min_separation_s:g} s apart.",
        "Peaks that failed its shape constraints were kept." * settings.keep_misshapen,
        "Amplitudes were divided by the RMS of the surrounding waveform." * settings.scale_free,
    ]


def _model(name: str, entry: Entry) -> str:
    given = {k: v for k, v in entry.items() if v is not None and (k, v) != ("model", name)}
    settings = ", ".join(
        f"{key.replace('_', ' ')} {'/'.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in given.items()
    )
    return f"{name} ({settings})" if settings else name


def _protocol(config: Config, summary: Summary) -> list[str]:
    models = "; ".join(_model(name, config.models[name]) for name in summary["models"])
    uses = "chose a network's weights" + (
        ", calibrated probabilities by Platt scaling and set the threshold" * config.calibrate
    )
    repeats = "once" if config.repeats == 1 else f"{config.repeats} times"
    return [
        f"The models were {models}.",
        f"All were scored on the same {config.folds} patient-wise folds, balanced by breaths and "
        f"drawn {repeats} (seed {config.seed}), with patients weighted equally in training.",
        f"Validation patients, {config.validation_share:.0%} of each training fold, {uses}."
        * bool(config.validation_share),
        "A rule's settings, where it has any, were chosen on the training fold.",
        f"Each model was compared with {summary['baseline']} on per-patient F1 averaged over "
        f"repeats, by a 95% percentile bootstrap interval ({RESAMPLES:,} resamples of patients) "
        "and a two-sided Wilcoxon signed-rank test with Holm's correction; a difference counted "
        f"where p < {ALPHA} and the interval excluded zero." * (len(summary["models"]) > 1),
        "For external validation, each model was trained on all patients."
        * ("external" in summary),
    ]


def methods(summary: Summary, config: Config | None, frontend: FrontEnd) -> str:
    data = summary["data"]
    rates = any(own["rate_feedback"] for own in summary["models"].values())
    sentences = [
        f"We analysed {data['minutes']:,.0f} min of {'simulated ' * data['simulated']}thoracic "
        f"impedance from {data['patients']} patients with {data['ventilations']:,} reference "
        f"breaths, using vdnet {__version__}.",
        *_front_end(frontend),
        f"A detection was right, one to one, from inspiration onset to {LATE_S:g} s after "
        f"expiration onset, or within {PEAK_TOLERANCE_S:g} s of a reference that marks peaks. "
        "Breaths with no candidate counted as missed. Time without usable impedance or reference "
        f"was left out for every model, and with it {data['unscored_ventilations']:,} breaths. "
        "Sensitivity, PPV and F1 were computed for each patient and then averaged.",
        *(
            _protocol(config, summary)
            if config
            else ["The detector was fixed; nothing was fitted."]
        ),
        "Rate feedback was 60 over the median interval in one-minute windows of past samples, "
        "every 15 s; the 90% limits of agreement are the 5th and 95th percentiles of its error."
        * rates,
    ]
    return " ".join(filter(None, sentences))
