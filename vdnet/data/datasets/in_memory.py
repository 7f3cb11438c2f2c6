"""A list of `Case` objects as a dataset. They get the checks that files get as they are read."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
from numbers import Integral, Real
from typing import Any

import numpy as np

from vdnet.data.datasets.intervals import describe_simulated
from vdnet.data.references.checks import why_not_breaths
from vdnet.data.references.wall_clock import share_in_recording
from vdnet.dataset import Case, Dataset, Source, scored_span
from vdnet.errors import VdnetError, warn
from vdnet.recording import Floats, Recording, Reference, as_samples, merge_spans
from vdnet.words import join_first_few

_EXAMPLE = "vdnet.Case(patient, vdnet.Recording(impedance, fs), vdnet.Reference(peak_s))"


def dataset_from_cases(cases: Iterable[Case]) -> Dataset:
    """Check cases and return them as a dataset, in order. The given objects are not changed."""
    checked: list[Case] = []
    for position, case in enumerate(cases):
        if not isinstance(case, Case):
            raise VdnetError(
                f"Item {position} of the data is of type {type(case).__name__}. Give a path, or a "
                f"list in which each item is a {_EXAMPLE}."
            )
        where = f"Case {position} (patient {case.patient})"
        try:
            checked.append(_checked_case(case, where))
        except VdnetError as error:
            raise VdnetError(f"{where}: {error}") from error
    if not checked:
        raise VdnetError(f"The data is an empty list. Give at least one {_EXAMPLE}.")
    _refuse_overlaps(checked)
    by_recording = [list(same) for _, same in groupby(checked, key=lambda case: case.recording)]
    sources = tuple(
        Source(tuple(dict.fromkeys(case.patient for case in same)), partial(list, tuple(same)))
        for same in by_recording
    )
    simulated = describe_simulated(case.groups for case in checked)
    return Dataset(simulated or "Recordings given in memory", sources, simulated=bool(simulated))


def _checked_case(case: Case, where: str) -> Case:
    patient, recording = case.patient, case.recording
    if not isinstance(patient, str | Integral) or not str(patient).strip():
        raise VdnetError(f"the patient must be a name or a whole number, as in {_EXAMPLE}.")
    if not isinstance(recording, Recording):
        raise VdnetError(
            f"the recording is of type {type(recording).__name__}. Make it with "
            "vdnet.Recording(impedance, fs) or vdnet.read(path)."
        )
    if not isinstance(case.reference, Reference):
        raise VdnetError(
            f"the reference is of type {type(case.reference).__name__}. Make it with "
            "vdnet.Reference(peak_s), from the times of the breaths' peaks in seconds."
        )
    if not isinstance(case.groups, Mapping):
        raise VdnetError('groups must be a dictionary, as in {"device": "A"}.')
    for limit_s in (case.start_s, case.end_s):
        if limit_s is not None and (not isinstance(limit_s, Real) or math.isnan(limit_s)):
            raise VdnetError(f"start_s and end_s must be seconds or None, not {limit_s!r}.")
    start_s, end_s = scored_span(case)
    if end_s <= start_s:
        raise VdnetError(
            f"the recording runs from {recording.start_s:.10g} to {recording.end_s:.10g} s, so "
            "there is nothing to score. Give start_s and end_s in seconds on its clock."
        )
    compressions_s = case.compressions_s
    if compressions_s is not None:
        compressions_s = np.unique(_checked_times(compressions_s, "compressions_s"))
    return replace(
        case,
        patient=str(patient).strip(),
        reference=_checked_reference(case.reference, recording, where),
        start_s=None if case.start_s is None else float(case.start_s),
        end_s=None if case.end_s is None else float(case.end_s),
        groups={str(column): str(value) for column, value in case.groups.items()},
        compressions_s=compressions_s,
    )


def _checked_times(values: Any, name: str) -> Floats:
    times_s = as_samples(values, name)
    if not np.isfinite(times_s).all():
        raise VdnetError(f"{name} has missing or infinite values. Leave those events out.")
    return times_s


def _checked_reference(reference: Reference, recording: Recording, where: str) -> Reference:
    """Check a reference, and return it as arrays in order of time with no breath twice."""
    peak_s = _checked_times(reference.peak_s, "peak_s")
    columns: dict[str, Any] = {}
    for name, values in reference.columns().items():
        columns[name] = as_samples(values, name)
        if len(columns[name]) != len(peak_s):
            raise VdnetError(
                f"{name} has {len(columns[name])} values for {len(peak_s)} breaths. Give one each."
            )
    if not np.all(columns.get("inspiration_s", peak_s) <= peak_s):
        raise VdnetError(
            "each breath needs its inspiration before its peak. The order of the arguments is "
            "vdnet.Reference(peak_s, inspiration_s)."
        )
    if (share := share_in_recording(peak_s, recording)) < 0.9:
        message = (
            f"{1 - share:.0%} of the breaths lie outside the recording, which runs from "
            f"{recording.start_s:.10g} to {recording.end_s:.10g} s. Give peak_s in seconds on "
            "that clock, not in samples."
        )
        if share < 0.1:
            raise VdnetError(message)
        warn(f"{where}: {message}")
    _, in_order = np.unique(peak_s, return_index=True)
    if repeats := len(peak_s) - len(in_order):
        warn(f"{where}: {repeats} breaths are listed twice, and count once.")
    checked = replace(reference, unscored_s=_checked_spans(reference.unscored_s), **columns)
    checked = checked.select(in_order)
    if fault := why_not_breaths(checked):
        raise VdnetError(f"the reference cannot be used, as {fault}")
    return checked


def _checked_spans(values: Any) -> Floats:
    message = "unscored_s must be a list of (start_s, end_s) pairs, each with its start first."
    try:
        spans = np.array([] if values is None else values, dtype=float, ndmin=2)
    except (TypeError, ValueError) as error:
        raise VdnetError(message) from error
    if spans.size and (spans.shape[1:] != (2,) or not np.all(spans[:, 0] <= spans[:, 1])):
        raise VdnetError(message)
    return merge_spans(spans.reshape(-1, 2))


def _refuse_overlaps(cases: list[Case]) -> None:
    """Refuse cases that cover the same time of one recording, which would be scored twice.

    A recording is known by its samples, since a copy of it is the same recording.
    """
    digest = cache(lambda recording: hashlib.sha256(recording.impedance.data).digest())
    earlier: dict[bytes, list[tuple[int, Case]]] = {}
    shared = set()
    for position, case in enumerate(cases):
        same_samples = earlier.setdefault(digest(case.recording), [])
        for other_position, other in same_samples:
            starts_s, ends_s = zip(scored_span(case), scored_span(other), strict=True)
            if max(starts_s) >= min(ends_s) or case.recording.fs != other.recording.fs:
                continue
            if case.patient == other.patient:
                raise VdnetError(
                    f"Cases {other_position} and {position} (patient {case.patient}) cover the "
                    "same time of one recording. Drop one, or set them apart with start_s and "
                    "end_s."
                )
            shared |= {case.patient, other.patient}
        same_samples.append((position, case))
    if shared:
        warn(
            f"The patients {join_first_few(sorted(shared))} have the same samples as another. "
            "These count twice, and can be in both the training and the test data."
        )
