"""Two annotators' labels of one recording: their agreement, and the one reference that they give.

Time that one of them has looked at takes that one's labels. Where both have, a breath that both
marked lies midway between their marks, and a breath that only one marked is a disagreement.
A disagreement is unscored until someone settles it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vdnet.datasets.agreement import AgreementCounts
from vdnet.labelling.labels import Breath, Labels, as_spans, join_origins
from vdnet.recording import Floats, Reference, inside, merge_spans, subtract_spans
from vdnet.scoring.matching import LATE_S, PEAK_TOLERANCE_S, match_events


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`.

    Args:
        annotators: The two sets of labels.
        joint: What they agree on, with the decisions so far laid over it. Its `checked` spans are
            those decisions.
        disagreements: Each breath that only one marked, and the position of that annotator.
        counts: Their agreement, before any settling.
    """

    annotators: tuple[Labels, Labels]
    joint: Labels
    disagreements: list[tuple[Breath, int]]
    counts: AgreementCounts

    @property
    def checked_by_either_s(self) -> Floats:
        return as_spans([span for labels in self.annotators for span in labels.checked])

    def to_reference(self) -> Reference:
        """The reference of both, with nothing scored where a disagreement is still open."""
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
        names = " and ".join(labels.who for labels in self.annotators)
        return replace(whole.to_reference(), origin=origin, annotator=names)


def compare(first: Labels, second: Labels, decisions: Labels | None = None) -> Comparison:
    """Pair two annotators' breaths, and lay over them what has been decided while settling."""
    annotators = (first, second)
    scored_s = [labels.scored_s for labels in annotators]
    is_scored = [[inside(labels.peak_s, spans) for spans in scored_s] for labels in annotators]
    tolerance_s = PEAK_TOLERANCE_S
    partners = match_events(
        second.peak_s, first.peak_s, first.peak_s - tolerance_s, first.peak_s + tolerance_s
    )
    pairs = [(int(partner), at) for at, partner in enumerate(partners) if partner >= 0]

    breaths: list[Breath] = []
    errors_s = []
    for i, j in pairs:
        one, other = first.breaths[i], second.breaths[j]
        first_vouches, second_vouches = is_scored[0][0][i], is_scored[1][1][j]
        if first_vouches and second_vouches:
            breaths.append(_midway(one, other))
            errors_s.append(abs(one[1] - other[1]))
        else:
            breaths.append(other if second_vouches else one)

    disagreements = []
    for who, labels in enumerate(annotators):
        paired = {pair[who] for pair in pairs}
        for at, breath in enumerate(labels.breaths):
            if at in paired or not is_scored[who][who][at]:
                continue
            if is_scored[who][1 - who][at]:
                disagreements.append((breath, who))
            else:
                breaths.append(breath)
    disagreements.sort(key=lambda disagreement: disagreement[0][1])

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
        joint = _overlaid(joint, decisions)
    disputed_s = np.array([breath[1] for breath, _ in disagreements], float)
    counts = AgreementCounts(
        marked_by_both=len(errors_s),
        marked_by_one=len(disagreements),
        timing_error_s=round(float(np.mean(errors_s)), 4) if errors_s else 0.0,
        unsettled=int(np.sum(~inside(disputed_s, as_spans(joint.checked)))),
    )
    return Comparison(annotators, joint, disagreements, counts)


def _midway(one: Breath, other: Breath) -> Breath:
    peak_s = round((one[1] + other[1]) / 2, 3)
    if one[0] is None or other[0] is None:
        return None, peak_s
    return round((one[0] + other[0]) / 2, 3), peak_s


def _in_order(breaths: list[Breath]) -> list[Breath]:
    by_peak = {breath[1]: breath for breath in breaths}
    return [by_peak[peak_s] for peak_s in sorted(by_peak)]


def _overlaid(joint: Labels, decisions: Labels) -> Labels:
    """`decisions` inside the spans that they cover, and `joint` elsewhere."""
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
