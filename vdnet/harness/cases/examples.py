"""Prepared cases in the forms that models learn from."""

from collections.abc import Mapping, Sequence

import numpy as np

from vdnet.frontend.inputs import Arrays, Input, reads_whole_signal, stack_inputs
from vdnet.frontend.whole_signal import graph_inputs
from vdnet.harness.cases.prepare import PreparedCase
from vdnet.models.protocol import Examples, LabelledSignal

_SAMPLED_CASES = 40


def family_numbers(cases: Sequence[PreparedCase]) -> list[int]:
    """Number the families from 0 in order of name, and return each case's number."""
    return np.unique([case.family for case in cases], return_inverse=True)[1].tolist()


def examples(cases: Sequence[PreparedCase], inputs: Mapping[str, Input]) -> Examples:
    """Gather the labelled candidates of some cases, with every family weighing the same."""
    labels = [case.labels for case in cases]
    return Examples.by_patient(
        stack_inputs(inputs, [case.whole.inputs for case in cases]),
        np.concatenate(labels),
        np.repeat(family_numbers(cases), list(map(len, labels))),
    )


def labelled_signals(cases: Sequence[PreparedCase]) -> list[LabelledSignal]:
    """Return the cases in the form that a whole-signal model is fitted on."""
    return [
        LabelledSignal(
            case.whole.whole_signal(),
            case.truth.all_breaths.peak_s,
            case.truth.unscored_s,
            case.truth.scored_s,
            patient,
        )
        for case, patient in zip(cases, family_numbers(cases), strict=True)
    ]


def sample_inputs(cases: Sequence[PreparedCase], inputs: Mapping[str, Input]) -> Arrays:
    """Pick some of a model's inputs, to check its exported graph on."""
    if reads_whole_signal(inputs):
        return graph_inputs(max(cases, key=lambda case: len(case.reference)).whole.whole_signal())
    by_case = [case.whole.inputs for case in cases if len(case.whole.candidates)]
    return stack_inputs(inputs, by_case[:: max(1, len(by_case) // _SAMPLED_CASES)])
