"""Tables of any format as text, and whether a table is a recording, a manifest or neither."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from vdnet.data.io.identify import ARCHIVE, identify
from vdnet.data.io.names import Label
from vdnet.data.io.tables.layout import find_layout, transposed_if_wide
from vdnet.errors import VdnetError

# The keys of the columns that show a table to be something other than a recording.
_EVENT_KEYS = {"inspiration", "expiration", "peak", "breathsann1", "breathsann2", "start", "onset"}
_FLOW_LOG_KEYS = {"cyclenumber", "vi", "vt"}
_PATIENT_KEYS = {"patient", "participantid"}
_MANIFEST_KEYS = {"patient", "recording", "reference"}


def table_texts(path: Path, *, whole: bool = True) -> list[str]:
    """The text of a table, or of each sheet of a workbook. Other files give an empty list."""
    found = identify(path)
    is_table = found is not ARCHIVE and hasattr(found.module, "table_texts")
    return found.module.table_texts(path, whole) if is_table else []


def table_starts(path: Path) -> list[str]:
    """The first lines of what `table_texts` gives."""
    return table_texts(path, whole=False)


def names_manifest(text: str) -> bool:
    """Whether a table that starts with `text` has the header of a manifest."""
    for line in text[:4096].split("\n"):
        keys = {Label.of(cell).key.removesuffix("id") for cell in re.split(r"[,;\t|]", line)}
        has_number = re.search(r"(?<![A-Za-z])\d", line)
        if len(keys & _MANIFEST_KEYS) > 1 and not has_number:
            return True
    return False


def is_signal_table(text: str, *, may_be_prose: bool) -> bool:
    """Whether a table that starts with `text` is a recording.

    If the file `may_be_prose`, as a .txt file may, most of its words must also be numbers.
    """
    if names_manifest(text):
        return False
    labels = _header_labels(text)
    if all(label.is_time for label in labels):
        return False
    names_waveform = any(label.impedance_rank or label.co2_rank for label in labels)
    if not names_waveform and _is_list(labels):
        return False
    if not may_be_prose:
        return True
    words = re.findall(r"[^\s,;]+", text)
    numbers = sum(word[-1].isdigit() for word in words)
    return numbers > (0.3 if names_waveform else 0.9) * len(words)


def _header_labels(text: str) -> list[Label]:
    """The names of the columns. Of a damaged table, its first line if that has a known name."""
    try:
        return [Label.of(name) for name in find_layout(transposed_if_wide(text)).names]
    except VdnetError:
        labels = [Label.of(name) for name in re.split(r"[,;\t]", text.partition("\n")[0][:1000])]
        return labels if any(label.is_known for label in labels) else []


def _is_list(labels: Sequence[Label]) -> bool:
    """Whether these are the columns of a list of breaths, events or patients."""
    keys = {label.key for label in labels}
    has_time = any(label.is_time for label in labels)
    lists_patients = bool(keys & _PATIENT_KEYS) and not has_time
    return lists_patients or bool(keys & (_EVENT_KEYS | _FLOW_LOG_KEYS))
