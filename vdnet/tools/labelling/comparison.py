"""Comparing two annotators' labels of one recording, and merging them into one reference.

Where only one of them has looked, that one's labels count. Where both have, a breath that both
marked lies midway between their marks, and a breath that only one marked is a disagreement.
A disagreement is unscored until someone settles it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vdnet.data.datasets.agreement import AgreementCounts
from vdnet.harness.scoring.matching import LATE_S, PEAK_TOLERANCE_S, match_events
from vdnet.recording import Floats, Reference, inside, merge_spans, subtract_spans
from vdnet.tools.labelling.labels import Breath, Labels, as_spans, join_origins


class Disagreement(NamedTuple):
    """A breath that only one annotator marked. `annotator` is 0 or 1."""

    breath: Breath
    annotator: int

    @property
    def peak_s(self) -> float:
        return self.breath[1]


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`.

    Args:
        annotators: The two sets of labels.
        joint: What they agree on, with the decisions so far laid over it. Its `checked` spans are
            those decisions.
        disagreements: The breaths that only one marked, in order of time.
        counts: Their agreement, before any settling.
    """

    annotators: tuple[Labels, Labels]
    joint: Labels
    disagreements: list[Disagreement]
    counts: AgreementCounts

    @property
    def checked_by_either_s(self) -> Floats:
        return as_spans([span for labels in self.annotators for span in labels.checked])

    def to_reference(self) -> Reference:
        """Return the joint reference, with nothing scored where a disagreement is still open."""
        decided_s = as_spans(self.joint.checked)
        open_spans = [
            (peak - PEAK_TOLERANCE_S if onset is None else onset, peak + LATE_S)
            for (onset, peak), _ in self.disagreements
            if not inside(np.array(peak), decided_s)
        ]
        whole = self.joint.model_copy(
            update={
                "checked": self.checked_by_either_s.tolist(),
                "unscored": [*self.joint.unscored, *open_spans],
            }
        )
        settled = self.joint.checked and not open_spans
        origin = join_origins(whole.origin, "settled" if settled else "")
        names = " and ".join(labels.display_name for labels in self.annotators)
        return replace(whole.to_reference(), origin=origin, annotator=names)


def compare(first: Labels, second: Labels, decisions: Labels | None = None) -> Comparison:
    """Pair two annotators' breaths, and apply the `decisions` so far on their disagreements."""
    annotators = (first, second)
    pairs = _pair_breaths(first, second)
    breaths, errors_s = _merge_pairs(first, second, pairs)
    disagreements = []
    for position, (labels, other) in enumerate([(first, second), (second, first)]):
        paired = {pair[position] for pair in pairs}
        is_scored = inside(labels.peak_s, labels.scored_s)
        other_has_scored = inside(labels.peak_s, other.scored_s)
        for index, breath in enumerate(labels.breaths):
            if index in paired or not is_scored[index]:
                continue
            if other_has_scored[index]:
                disagreements.append(Disagreement(breath, position))
            else:
                breaths.append(breath)
    disagreements.sort(key=lambda disagreement: disagreement.peak_s)

    # An annotator's "cannot tell" counts only where that annotator has looked.
    unscored_s = [subtract_spans(as_spans(each.unscored), each.unchecked_s) for each in annotators]
    joint = Labels(
        span=first.span,
        breaths=_in_order(breaths),
        unscored=merge_spans(np.concatenate(unscored_s)).tolist(),
        checked=[],
        delay=first.delay,
        origin=join_origins(first.origin, second.origin),
    )
    if decisions is not None:
        joint = _apply_decisions(joint, decisions)
    disputed_s = np.array([disagreement.peak_s for disagreement in disagreements], float)
    counts = AgreementCounts(
        marked_by_both=len(errors_s),
        marked_by_one=len(disagreements),
        timing_error_s=round(float(np.mean(errors_s)), 4) if errors_s else 0.0,
        unsettled=int(np.sum(~inside(disputed_s, as_spans(joint.checked)))),
    )
    return Comparison(annotators, joint, disagreements, counts)


def _pair_breaths(first: Labels, second: Labels) -> list[tuple[int, int]]:
    """Return the positions in `first` and `second` of each breath that both have marked."""
    earliest_s, latest_s = first.peak_s - PEAK_TOLERANCE_S, first.peak_s + PEAK_TOLERANCE_S
    partners = match_events(second.peak_s, first.peak_s, earliest_s, latest_s)
    return [(int(partner), index) for index, partner in enumerate(partners) if partner >= 0]


def _merge_pairs(
    first: Labels, second: Labels, pairs: list[tuple[int, int]]
) -> tuple[list[Breath], list[float]]:
    """Return one breath for each pair, and the distance of each pair that both have scored."""
    first_has_scored = inside(first.peak_s, first.scored_s)
    second_has_scored = inside(second.peak_s, second.scored_s)
    breaths, errors_s = [], []
    for i, j in pairs:
        one, other = first.breaths[i], second.breaths[j]
        if first_has_scored[i] and second_has_scored[j]:
            breaths.append(_midway(one, other))
            errors_s.append(abs(one[1] - other[1]))
        else:
            breaths.append(other if second_has_scored[j] else one)
    return breaths, errors_s


def _midway(one: Breath, other: Breath) -> Breath:
    (onset_s, peak_s), (other_onset_s, other_peak_s) = one, other
    middle_peak_s = round((peak_s + other_peak_s) / 2, 3)
    if onset_s is None or other_onset_s is None:
        return None, middle_peak_s
    return round((onset_s + other_onset_s) / 2, 3), middle_peak_s


def _in_order(breaths: list[Breath]) -> list[Breath]:
    by_peak = {breath[1]: breath for breath in breaths}
    return [by_peak[peak_s] for peak_s in sorted(by_peak)]


def _apply_decisions(joint: Labels, decisions: Labels) -> Labels:
    """Take `decisions` inside the spans that they cover, and `joint` elsewhere."""
    decided_s = as_spans(decisions.checked)
    breaths = [breath for breath in joint.breaths if not inside(np.array(breath[1]), decided_s)]
    breaths += [breath for breath in decisions.breaths if inside(np.array(breath[1]), decided_s)]
    unscored_s = np.r_[
        subtract_spans(as_spans(joint.unscored), decided_s),
        subtract_spans(as_spans(decisions.unscored), decisions.unchecked_s),
    ]
    return Labels(
        span=joint.span,
        breaths=_in_order(breaths),
        unscored=merge_spans(unscored_s).tolist(),
        checked=decisions.checked,
        delay=joint.delay,
        origin=join_origins(joint.origin, decisions.origin),
    )
