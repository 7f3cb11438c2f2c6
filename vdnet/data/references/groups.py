"""Choosing the marks that are meant, in a file that holds several groups of them.

A table's columns, a WFDB mark's fields and an EDF+ annotation's text are all attributes of a mark.
Where one splits the marks, as into two annotators' or into onsets and peaks, the file is read only
once it is clear which group is meant.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label
from vdnet.data.io.tables.cells import is_value
from vdnet.recording import Bools, Floats
from vdnet.words import join_first_few

Texts = NDArray[np.str_]

ALL = "all"
_ROLES = {
    "patient": re.compile(r"(patient|pat|subject|subj|participant|animal|pig|case)(id|no|nr)?|id"),
    "recording": re.compile(r"(recording|record|file)(id|name)?"),
    "annotator": re.compile(r"(annotator|rater|reader|observer|reviewer|scorer|labell?er)(id)?"),
    "channel": re.compile(r"chan(nel)?|signal"),
    "kind": re.compile(r"(event|mark)?(type|kind)|event|label|symbol|text"),
    "breath": re.compile(r"breath(id|no|nr|number)?"),
    "verdict": re.compile(r"(is)?(valid|accepted|rejected|included?|excluded?|deleted|keep)"),
}
"""Names of attributes that say whose or what a mark is, so that any second value is a group."""
_DESCRIPTION = re.compile(
    r"quality|confidence|certainty|probability|amplitude|duration|interval|rate|leak|etco2"
    r"|(during)?(compressions?|cpr)"
)
"""Names of attributes that describe a breath, whatever values they take."""
_PEAK = re.compile(r"(breath|resp[a-z]*|vent[a-z]*)?peaks?|(expiration|exhalation)(onset|start)?")
_BREATH = re.compile(r"breaths?|vent|ventilations?")
_OTHER_PHASE = re.compile(r"onset|start|end|trough|valley|insp[a-z]*|inhal[a-z]*")
_REMARK_SHARE = 0.2
"""Notes on fewer of the marks than this are remarks, and make no group."""
_MAX_CODES = 3


@dataclass(frozen=True)
class MarkFilter:
    """What a manifest's row says about which marks of its reference file to read.

    Args:
        group: Its `reference_group`: values or `name=value` pairs joined by " + ", or "all".
        cells: The row's patient, recording and subgroups, by the names of their columns.
    """

    group: str = ""
    cells: Mapping[str, str] = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        """The parts of `group`."""
        return [term.strip() for term in self.group.split(" + ") if term.strip()]

    @property
    def all_are_breaths(self) -> bool:
        """Whether the manifest says that every mark is a breath."""
        return ALL in map(str.lower, self.terms)


def choose_marks(
    attributes: Mapping[str, Sequence[str]],
    time_s: Floats,
    mark_filter: MarkFilter,
    among_events: bool = False,
) -> Bools:
    """Return a mask of the marks to read, or refuse a file in which that is not clear.

    Args:
        attributes: Under each name, a text for every mark.
        time_s: The marks' times.
        mark_filter: What the manifest says.
        among_events: Whether the file lists events of any kind, so that only the marks that are
            named as breaths are breaths.
    """
    columns = {name: _unify_case(texts) for name, texts in attributes.items()}
    keep = np.ones(len(time_s), dtype=bool)
    for term in mark_filter.terms:
        if term.lower() != ALL:
            keep &= _marks_for_term(term, columns)
    if mark_filter.all_are_breaths:
        return keep
    for name, texts in columns.items():
        values = set(texts[keep])
        if len(values) < 2:
            continue
        value = _value_from_manifest(name, values, mark_filter.cells)
        value = value or _breath_value(name, values, among_events)
        if value:
            keep &= _marks_with_value(name, texts, value)
    for name in sorted(columns, key=lambda name: _role(name) not in _ROLES):
        if _splits_into_groups(name, columns[name][keep].tolist(), time_s[keep]):
            kinds = [value for value, _ in Counter(columns[name][keep].tolist()).most_common()]
            raise Unreadable(
                f"'{name}' splits its marks into {len(kinds)} groups ({quote_first_few(kinds)}), "
                "and it is not clear which one is meant. Keep one group in the file, or give the "
                f"manifest a reference_group such as '{name}={next(filter(None, kinds))}', or "
                f"'{ALL}' if every mark is a breath."
            )
    return keep


def groups_overlap(groups: NDArray[np.generic], time_s: Floats) -> bool:
    """Whether groups of marks share some time, and do not just follow each other."""
    by_time = groups[np.argsort(time_s, kind="stable")]
    return int(np.sum(by_time[1:] != by_time[:-1])) >= len(np.unique(groups))


def is_peak_name(text: str) -> bool:
    """Whether a mark's text is a usual name for the peak of a breath."""
    return bool(_PEAK.fullmatch(Label.of(text).key))


def is_breath_name(text: str) -> bool:
    """Whether a mark's text is a usual name for a breath as a whole."""
    return bool(_BREATH.fullmatch(Label.of(text).key))


def quote_first_few(texts: Sequence[str]) -> str:
    """Quote the first few texts for a message, and count the rest."""
    return join_first_few(repr(str(text)[:30]) for text in texts)


def _unify_case(texts: Sequence[str]) -> Texts:
    """Spell texts that differ only in case as the first of them is spelt."""
    spellings: dict[str, str] = {}
    return np.array([spellings.setdefault(text.casefold(), text) for text in texts], dtype=str)


def _role(name: str) -> str:
    """Return the key in `_ROLES` that an attribute's name matches, or else the name's key."""
    key = Label.of(name).key
    return next((role for role, names in _ROLES.items() if names.fullmatch(key)), key)


def _marks_for_term(term: str, columns: Mapping[str, Texts]) -> Bools:
    """Return a mask of the marks that one term of a `reference_group` selects."""
    name, _, value = (part.strip() for part in term.rpartition("="))
    searched = [
        column for column in columns if not name or Label.of(column).key == Label.of(name).key
    ]
    with_value = [column for column in searched if value.lower() in np.char.lower(columns[column])]
    if not with_value:
        known = [f"{column}={text}" for column in searched for text in sorted(set(columns[column]))]
        raise Unreadable(
            f"none of its marks is in the reference_group '{term}' (it has "
            f"{quote_first_few(known) or 'no such group'}). Correct the manifest."
        )
    distinguishing = [column for column in with_value if len(set(columns[column])) > 1]
    if len(distinguishing) > 1:
        choices = quote_first_few([f"{column}={value}" for column in distinguishing])
        raise Unreadable(f"the reference_group '{term}' is ambiguous. Write one of {choices}.")
    chosen = distinguishing[0] if distinguishing else with_value[0]
    return _marks_with_value(chosen, columns[chosen], value)


def _marks_with_value(name: str, texts: Texts, value: str) -> Bools:
    # A spreadsheet's merged cell is saved in its first row alone.
    if _role(name) in ("patient", "recording", "annotator") and "" in texts:
        raise Unreadable(f"some of its marks have no '{name}'. Fill it in on every row.")
    chosen: Bools = np.char.lower(texts) == value.lower()
    return chosen


def _value_from_manifest(name: str, values: set[str], cells: Mapping[str, str]) -> str | None:
    """Return the one value of an attribute that the manifest's row has too, if any."""
    for column, cell in cells.items():
        if _role(column) == _role(name):
            spellings = {cell, cell.partition(".")[0]} if column == "recording" else {cell}
            shared = values & spellings
            if len(shared) == 1:
                return shared.pop()
    return None


def _breath_value(name: str, values: set[str], among_events: bool) -> str | None:
    """Return the one value of an attribute that means the impedance, peaks or breaths, if any."""
    if _role(name) == "channel":
        impedances = [value for value in values if Label.of(value).impedance_rank]
        return impedances[0] if len(impedances) == 1 else None
    for pattern in (_PEAK, _BREATH):
        # Beside `peak`, a `peak 2` or an `expiration` may be the ones that are meant.
        similar = [value for value in values if _mentions(pattern, value)]
        if similar:
            is_unique = len(similar) == 1 and pattern.fullmatch(Label.of(similar[0]).key)
            # Marks called `deep`, or called nothing, may be breaths too.
            others_are_no_breaths = all(
                value and (among_events or _mentions(_OTHER_PHASE, value))
                for value in values - {similar[0]}
            )
            return similar[0] if is_unique and others_are_no_breaths else None
    return None


def _mentions(pattern: re.Pattern[str], text: str) -> bool:
    label = Label.of(text)
    return any(pattern.fullmatch(word.rstrip("0123456789")) for word in (label.key, *label.words))


def _splits_into_groups(name: str, texts: list[str], time_s: Floats) -> bool:
    """Whether an attribute sorts the marks into groups, and does not just describe each one."""
    if len(set(texts)) == len(texts) > 2:
        # Numbers that never recur are no names: `A 1`, `B 1`, `A 2` are the groups A and B.
        texts = [re.sub(r"[\d\W]", "", text) for text in texts]
    counts, label = Counter(texts), Label.of(name)
    if _role(name) in _ROLES:
        return len(counts) > 1
    if label.unit.is_known or _DESCRIPTION.fullmatch(label.key):
        return False
    repeated = [text for text, count in counts.items() if count > 1]
    is_remark = counts[""] > (1 - _REMARK_SHARE) * len(texts)
    if len(repeated) < 2 or len(counts) > len(texts) / 2 or is_remark:
        return False
    in_order = bool((np.diff(time_s) >= 0).all())
    if in_order and len(counts) > _MAX_CODES and all(map(is_value, filter(None, counts))):
        return False  # A measurement in whole numbers.
    # Groups that follow each other in time are phases of one list, such as manual and piston.
    return groups_overlap(np.array(texts), time_s)
