"""Telling what a file is: its format, and whether a table is a recording, a manifest or neither."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path
from typing import AnyStr

from vdnet.data.io.encoding import decode, is_text
from vdnet.data.io.files import Unreadable, head, plain_name, seekable, stored
from vdnet.data.io.formats import BIDS, EXCEL, FORMATS, NUMPY, TEXT_TABLE, WFDB, Format
from vdnet.data.io.formats.bids import sidecars
from vdnet.data.io.names import Label
from vdnet.data.io.tables.layout import find_layout, transposed_if_wide
from vdnet.errors import VdnetError

ARCHIVE = Format("zip or tar archive", "", (".zip", ".tar", ".tgz"))
"""It has no module, since it is unpacked and the files in it are read."""

_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "this Excel file is old or has a password. Save it as .xlsx or CSV.",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "this is a 7z, RAR or zstd archive. Unpack it first.",
    rb"\x1f\x8b\x08|BZh\d1AY&SY|\xfd7zXZ\0": "it is compressed more than once. Unpack it first.",
    rb"ARROW1|FEA1": "this is an Arrow or Feather file. Save the table as Parquet or CSV.",
    rb"%PDF-": "this is a PDF, which holds no samples. Export the waveforms as data.",
}
ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_REFUSED_ZIPS = {
    r"META-INF/manifest\.xml$|mimetype$": (
        "this is an OpenDocument file (.ods), which vdnet does not read. Save it as .xlsx or CSV."
    ),
    r"Index/[\w/-]+\.iwa$": "this is a Numbers file. Export it as .xlsx or CSV.",
}

# The keys of the columns that show a table to be something other than a recording.
_EVENT_KEYS = {"inspiration", "expiration", "peak", "breathsann1", "breathsann2", "start", "onset"}
_FLOW_LOG_KEYS = {"cyclenumber", "vi", "vt"}
_PATIENT_KEYS = {"patient", "participantid"}
_MANIFEST_KEYS = {"patient", "recording", "reference"}


def locate(path: Path) -> Path:
    """The file to read: for a WFDB record's name or its file of samples, the header."""
    if not path.name or path.is_dir():
        return path
    if not path.exists():
        header = stored(path.parent / f"{path.name}.hea")
        return header if header.is_file() else path
    name = plain_name(path)
    if name.suffix.lower() not in (".dat", ".mat", ".bin"):
        return path
    same_name = stored(path.parent / name.with_suffix(".hea"))
    if same_name.is_file() and _header_lists(same_name, name):
        return same_name
    headers = [file for file in sorted(path.parent.iterdir()) if _header_lists(file, name)]
    if len(headers) > 1:
        raise Unreadable(f"both {headers[0].name} and {headers[1].name} list it. Name one of them.")
    return headers[0] if headers else path


def is_wfdb_header(path: Path) -> bool:
    """Whether `path` is a file that is named as a WFDB header."""
    return plain_name(path).suffix.lower() == ".hea" and path.is_file()


def _header_lists(file: Path, samples: Path) -> bool:
    """Whether `file` is a WFDB header with a signal in the file called `samples`."""
    line = re.compile(rf"^\s*{re.escape(samples.name)}\s", re.IGNORECASE | re.MULTILINE)
    return is_wfdb_header(file) and bool(line.search(decode(head(file))))


def is_tar(path: Path) -> bool:
    """Whether the file is a tar archive, compressed or not."""
    return head(path, 263)[257:] in (b"ustar ", b"ustar\0")


def format_by_signature(start: AnyStr) -> Format | None:
    """The format whose signature a file starts with: a binary one for bytes, else one of text."""
    for candidate in FORMATS:
        signature = candidate.signature
        if isinstance(signature, type(start)) and re.match(signature, start, re.DOTALL):
            return candidate
    return None


def identify(path: Path) -> Format:
    """The format of a file, by its content first and its name second. Others are refused."""
    start = head(path)
    if not start.strip():
        raise Unreadable("the file is empty. Copy or export it again.")
    suffix = plain_name(path).suffix.lower()
    if suffix == ".hea":
        return WFDB
    if start.startswith(ZIP_STARTS):
        return _zip_format(path)
    if is_tar(path):
        return ARCHIVE
    if found := format_by_signature(start):
        return found
    for pattern, cause in _REFUSED.items():
        if re.match(pattern, start, re.DOTALL):
            raise Unreadable(cause)
    if is_text(start):
        return format_by_signature(decode(start)) or (BIDS if sidecars(path) else TEXT_TABLE)
    if suffix == ".dat":
        raise Unreadable("these may be WFDB samples, but no .hea header beside them lists them.")
    titles = ", ".join(sorted((known.title for known in FORMATS), key=str.lower))
    raise Unreadable(f"this is no format that vdnet reads. Export it as one of: {titles}.")


def _zip_format(path: Path) -> Format:
    """What a zip file is, by the names of its members."""
    with seekable(path) as file, zipfile.ZipFile(file) as archive:
        names = archive.namelist()
    for pattern, cause in _REFUSED_ZIPS.items():
        if any(re.match(pattern, name) for name in names):
            raise Unreadable(cause)
    if "[Content_Types].xml" in names or any(name.startswith("xl/workbook.") for name in names):
        return EXCEL
    only_arrays = bool(names) and all(name.endswith(".npy") for name in names)
    return NUMPY if only_arrays and plain_name(path).suffix.lower() != ".zip" else ARCHIVE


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
    keys = {label.key for label in labels}
    lists_patients = keys & _PATIENT_KEYS and not any(label.is_time for label in labels)
    if not names_waveform and (lists_patients or keys & (_EVENT_KEYS | _FLOW_LOG_KEYS)):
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
