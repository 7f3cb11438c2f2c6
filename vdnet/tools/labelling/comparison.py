"""Comparing two annotators' labels of one recording, and merging them into one reference.

Where only one of them has looked, that one's labels count. Where both have, a breath that both
marked lies midway between their marks, and a breath that only one marked is a disagreement.
A disagreement is unscored until someone settles it. Every decision records the labels that it was
made on, and lapses when an annotator changes those.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from vdnet.data.datasets.agreement import AgreementCounts
from vdnet.harness.scoring.matching import LATE_S, PEAK_TOLERANCE_S, match_events
from vdnet.recording import Floats, Reference, inside, merge_spans, subtract_spans
from vdnet.settings import Settings
from vdnet.tools.labelling.labels import Breath, Labels, Span, Stretch, as_spans, join_origins


class Verdict(Settings):
    """The decision on one disagreement.

    Args:
        mark: The annotator's breath that it is about.
        breath: The breath that the reference gets, if any.
        unsure: Whether the decision is "cannot tell", which leaves the place unscored.
    """

    mark: Breath
    breath: Breath | None = None
    unsure: bool = False


class Decisions(Labels):
    """The work of settling: verdicts, and edits to what the annotators agree on.

    In the spans of `checked`, its breaths and stretches replace the agreed ones. Format 1 has only
    those spans, and they settle every disagreement in them.

    Args:
        verdicts: One for each disagreement that was decided.
        seen: For each span of `checked`, a digest of the annotators' labels there.
    """

    verdicts: list[Verdict] = Field(default_factory=list)
    seen: list[str] = Field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`.

    Args:
        annotators: The two sets of labels.
        agreed: What they agree on. Its `checked` spans are those that either has looked at.
        disagreements: Each breath that only one marked, in order of time, and who did: 0 or 1.
        errors_s: The distance between their marks of each breath that both have scored.
        joint: `agreed`, with the decisions that still stand. Its `checked` spans are their edits.
        lapsed: How many decisions no longer stand.
    """

    annotators: tuple[Labels, Labels]
    agreed: Labels
    disagreements: list[tuple[Breath, int]]
    errors_s: list[float]
    joint: Decisions
    lapsed: int = 0

    @property
    def open_marks(self) -> list[Breath]:
        """The disagreements that have no verdict, and that no unscored stretch covers."""
        decided = {verdict.mark for verdict in self.joint.verdicts}
        marks = [mark for mark, _ in self.disagreements if mark not in decided]
        return _outside(marks, as_spans(self.joint.unscored))

    @property
    def counts(self) -> AgreementCounts:
        """The annotators' agreement before any settling, and how much is left to settle."""
        return AgreementCounts(
            marked_by_both=len(self.errors_s),
            marked_by_one=len(self.disagreements),
            timing_error_s=round(float(np.mean(self.errors_s)), 4) if self.errors_s else 0.0,
            unsettled=len(self.open_marks),
        )

    def to_reference(self) -> Reference:
        """Return the joint reference, with nothing scored where a disagreement is still open."""
        joint, open_marks = self.joint, self.open_marks
        doubtful = [
            (peak - PEAK_TOLERANCE_S if onset is None else onset, peak + LATE_S)
            for onset, peak in [*open_marks, *(each.mark for each in joint.verdicts if each.unsure)]
        ]
        whole = joint.model_copy(
            update={"checked": self.agreed.checked, "unscored": [*joint.unscored, *doubtful]}
        )
        settled = (joint.verdicts or joint.checked) and not open_marks
        origin = join_origins(whole.origin, "settled" if settled else "")
        names = " and ".join(labels.display_name for labels in self.annotators)
        return replace(whole.to_reference(), origin=origin, annotator=names)

    def with_decisions(self, decisions: Decisions) -> Comparison:
        """Apply those of the stored `decisions` whose labels the annotators have not changed."""
        if decisions.format == 1:
            decisions = self.upgrade(decisions)
        marks = {mark for mark, _ in self.disagreements}
        verdicts = [verdict for verdict in decisions.verdicts if verdict.mark in marks]
        edited = [
            span
            for span, seen in zip(decisions.checked, decisions.seen, strict=False)
            if seen == self._digest(span)
        ]
        joint = self._with_edits(decisions, edited)
        breaths = _in_order([*joint.breaths, *(each.breath for each in verdicts if each.breath)])
        lapsed = len(decisions.verdicts) + len(decisions.checked) - len(verdicts) - len(edited)
        joint = joint.model_copy(update={"breaths": breaths, "verdicts": verdicts})
        return replace(self, joint=joint, lapsed=lapsed)

    def to_store(self, joint: Decisions) -> Decisions:
        """Turn joint labels, as the editor has changed them, into decisions that can lapse."""
        decided = {verdict.breath for verdict in joint.verdicts}
        breaths = [breath for breath in joint.breaths if breath not in decided]
        changed_s = _peaks(list(set(breaths) ^ set(self.agreed.breaths)))
        before_s, after_s = as_spans(self.agreed.unscored), as_spans(joint.unscored)
        edited_s = np.r_[
            np.c_[changed_s - PEAK_TOLERANCE_S, changed_s + PEAK_TOLERANCE_S].round(3),
            subtract_spans(before_s, after_s),
            subtract_spans(after_s, before_s),
        ]
        edited = [(start_s, end_s) for start_s, end_s in merge_spans(edited_s).tolist()]
        seen = [self._digest(span) for span in edited]
        update = {"format": 2, "breaths": breaths, "checked": edited, "seen": seen}
        return joint.model_copy(update=update)

    def upgrade(self, old: Labels) -> Decisions:
        """Turn decisions of format 1 into ones that give the same reference, and can lapse."""
        joint = self._with_edits(old, old.checked)
        judged_s = subtract_spans(as_spans(old.checked), as_spans(joint.unscored))
        marks = [mark for mark, _ in self.disagreements if inside(np.array(mark[1]), judged_s)]
        added = _in_order(list(set(joint.breaths) - set(self.agreed.breaths)))
        accepted = {mark: added[breath] for mark, breath in _pair(_peaks(marks), _peaks(added))}
        verdicts = [Verdict(mark=mark, breath=accepted.get(at)) for at, mark in enumerate(marks)]
        update = {"verdicts": verdicts, "annotator": old.annotator}
        return self.to_store(joint.model_copy(update=update))

    def _with_edits(self, decisions: Labels, edited: list[Span]) -> Decisions:
        """Take `decisions` inside the `edited` spans, and the agreed labels elsewhere."""
        agreed, edited_s = self.agreed, as_spans(edited)
        elsewhere_s = subtract_spans(np.array([[-np.inf, np.inf]]), edited_s)
        breaths = _outside(agreed.breaths, edited_s) + _outside(decisions.breaths, elsewhere_s)
        return Decisions(
            span=agreed.span,
            breaths=_in_order(breaths),
            unscored=_cut(agreed.unscored, edited_s) + _cut(decisions.unscored, elsewhere_s),
            checked=edited,
            delay=agreed.delay,
            origin=join_origins(agreed.origin, decisions.origin),
        )

    def _digest(self, span: Span) -> str:
        """Digest the annotators' labels that the agreed ones in a span are made from."""
        near_s = np.array([span[0] - PEAK_TOLERANCE_S, span[1] + PEAK_TOLERANCE_S]).round(3)
        texts = []
        for labels in self.annotators:
            marks = [labels.breaths[at] for at in np.flatnonzero(inside(labels.peak_s, near_s))]
            spans_s = [as_spans(labels.checked), labels.scored_s]
            texts.append(repr([marks, *(merge_spans(s.clip(*span)).tolist() for s in spans_s)]))
        return hashlib.sha256(repr(sorted(texts)).encode()).hexdigest()[:16]


def compare(first: Labels, second: Labels) -> Comparison:
    """Pair two annotators' breaths, and find their disagreements."""
    pairs = _pair(first.peak_s, second.peak_s)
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
                disagreements.append((breath, position))
            else:
                breaths.append(breath)
    disagreements.sort(key=lambda disagreement: disagreement[0][1])

    # An annotator's stretch counts only where that annotator has looked.
    unscored = _cut(first.unscored, first.unchecked_s) + _cut(second.unscored, second.unchecked_s)
    agreed = Decisions(
        span=first.span,
        breaths=_in_order(breaths),
        unscored=unscored,
        checked=as_spans(first.checked + second.checked).tolist(),
        delay=first.delay,
        origin=join_origins(first.origin, second.origin),
    )
    undecided = agreed.model_copy(update={"checked": []})
    return Comparison((first, second), agreed, disagreements, errors_s, undecided)


def _pair(first_s: Floats, second_s: Floats) -> list[tuple[int, int]]:
    """Return the positions in two lists of peaks of each breath that is in both."""
    earliest_s, latest_s = first_s - PEAK_TOLERANCE_S, first_s + PEAK_TOLERANCE_S
    partners = match_events(second_s, first_s, earliest_s, latest_s)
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
            breaths.append((_midway(one[0], other[0]), round((one[1] + other[1]) / 2, 3)))
            errors_s.append(abs(one[1] - other[1]))
        else:
            breaths.append(other if second_has_scored[j] else one)
    return breaths, errors_s


def _midway(onset_s: float | None, other_s: float | None) -> float | None:
    return None if onset_s is None or other_s is None else round((onset_s + other_s) / 2, 3)


def _in_order(breaths: list[Breath]) -> list[Breath]:
    by_peak = {breath[1]: breath for breath in breaths}
    return [by_peak[peak_s] for peak_s in sorted(by_peak)]


def _peaks(breaths: list[Breath]) -> Floats:
    return np.array([peak for _, peak in breaths], float)


def _outside(breaths: list[Breath], holes_s: Floats) -> list[Breath]:
    return [breaths[at] for at in np.flatnonzero(~inside(_peaks(breaths), holes_s))]


def _cut(stretches: list[Stretch], holes_s: Floats) -> list[Stretch]:
    """Return the parts of stretches that lie outside `holes_s`, each with its reason."""
    return [
        (*part, *stretch[2:])
        for stretch in stretches
        for part in subtract_spans(as_spans([stretch]), holes_s).tolist()
    ]
