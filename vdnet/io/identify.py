"""Telling a file's format, by its content first and its name second."""

from __future__ import annotations

import glob
import re
import zipfile
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from vdnet.io.channels import Channel
from vdnet.io.encoding import decode, is_text
from vdnet.io.files import Unreadable, head, plain_name, seekable, stored


@dataclass(frozen=True)
class Format:
    """`module` has `channels(path, fs)`, and is imported only when such a file is met."""

    title: str
    module: str

    def channels(self, path: Path, fs: float | None) -> list[Channel]:
        return import_module(f"vdnet.io.{self.module}").channels(path, fs)


ARCHIVE = Format("archive", "")
"""A zip or tar file. It has no module, since it is unpacked and its files are read."""
BIDS = Format("BIDS table", "formats.bids")
EDF = Format("EDF", "formats.edf")
EXCEL = Format("Excel workbook", "formats.excel")
HDF5 = Format("HDF5", "formats.hdf5")
LABCHART = Format("LabChart text", "formats.labchart")
LIFEPAK = Format("LIFEPAK XML", "formats.lifepak")
MATLAB = Format("MATLAB", "formats.matlab")
NUMPY = Format("NumPy", "formats.numpy_file")
PARQUET = Format("Parquet", "formats.parquet")
TABLE = Format("text table", "tables.signal_table")
VITABEL = Format("vitabel JSON", "formats.vitabel")
WFDB = Format("WFDB", "formats.wfdb_record")
ZOLL = Format("ZOLL JSON", "formats.zoll")

_BINARY = (
    (rb"MATLAB [57]\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)", MATLAB),
    (rb"\x93NUMPY", NUMPY),
    (rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n", HDF5),
    (rb"PAR1\x15|PAR1.*PAR1$", PARQUET),
    # The version, then where they belong the header's size and the counts of records and signals.
    (rb"(0[ \0]{7}|\xffBIOSEMI)[^\n]{176}[\d \0]{8}[^\n]{44}[-\d \0]{8}[^\n]{8}[\d \0]{4}", EDF),
    (rb"(0 {7}|\xffBIOSEMI).{160,200}\d\d\D\d\d\D..\d\d\D\d\d\D\d\d", EDF),
    # Version 4 has no signature: a type, rows, columns, a flag, and a name after its length.
    (rb"[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]\w*\0", MATLAB),
    (rb"\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40][A-Za-z]\w*\0", MATLAB),
)
_TEXT = (
    (r"\s*Interval=\t", LABCHART),
    (r'(?s)\s*\{.*"(vitabel version|time_index)"\s*:', VITABEL),
    (r'\s*(\{\s*["}]|\[\s*[\[{])', ZOLL),
    (r"\s*<([?!]|[A-Za-z][^<>]*>\s*<)", LIFEPAK),
)
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "this Excel file is old or has a password. Save it as .xlsx or CSV.",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "this is a 7z, RAR or zstd archive. Unpack it first.",
    rb"\x1f\x8b\x08|BZh\d1AY&SY|\xfd7zXZ\0": "it is compressed more than once. Unpack it first.",
    rb"ARROW1|FEA1": "this is an Arrow or Feather file. Save the table as Parquet or CSV.",
    rb"%PDF-": "this is a PDF, which holds no samples. Export the waveforms as data.",
}
_BIDS_ROOT_FILE = "dataset_description.json"
_BIDS_LEVELS = 4
"""A dataset, a subject, a session and a kind of data."""
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_REFUSED_ZIPS = {
    r"META-INF/manifest\.xml$|mimetype$": (
        "this is an OpenDocument file (.ods), which vdnet does not read. Save it as .xlsx or CSV."
    ),
    r"Index/[\w/-]+\.iwa$": "this is a Numbers file. Export it as .xlsx or CSV.",
}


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
    namesake = stored(path.parent / name.with_suffix(".hea"))
    if namesake.is_file() and _lists(namesake, name):
        return namesake
    headers = [file for file in sorted(path.parent.iterdir()) if _lists(file, name)]
    if len(headers) > 1:
        raise Unreadable(f"both {headers[0].name} and {headers[1].name} list it. Name one of them.")
    return headers[0] if headers else path


def _lists(file: Path, samples: Path) -> bool:
    """Whether `file` is a WFDB header with a signal in the file called `samples`."""
    if plain_name(file).suffix.lower() != ".hea" or not file.is_file():
        return False
    line = re.compile(rf"^\s*{re.escape(samples.name)}\s", re.IGNORECASE | re.MULTILINE)
    return bool(line.search(decode(head(file))))


def sidecars(path: Path) -> list[Path]:
    """The JSON files that describe a BIDS table, the most general first; for other files, none.

    A sidecar applies if each part of its name is in that of the table, as `task-rest_physio.json`
    does to `sub-01_task-rest_physio.tsv.gz`. It lies beside the table, or above it in the dataset.
    """
    name = plain_name(path)
    if name.suffix.lower() != ".tsv":
        return []
    parts = name.stem.split("_")
    folders = list(path.absolute().parents)[:_BIDS_LEVELS]
    roots = [at for at, folder in enumerate(folders) if (folder / _BIDS_ROOT_FILE).is_file()]
    found = []
    for folder in reversed(folders[: min(roots, default=0) + 1]):
        candidates = folder.glob(f"*{glob.escape(parts[-1])}.json")
        applying = (file for file in candidates if set(file.stem.split("_")) <= set(parts))
        found += sorted(applying, key=lambda file: len(file.name))
    return found if any('"Columns"' in decode(head(file)) for file in found) else []


def is_tar(path: Path) -> bool:
    """Whether the file is a tar archive, compressed or not."""
    return head(path, 263)[257:] in (b"ustar ", b"ustar\0")


def binary_format(start: bytes) -> Format | None:
    """The binary format whose signature a file starts with."""
    return next((found for pattern, found in _BINARY if re.match(pattern, start, re.DOTALL)), None)


def identify(path: Path) -> Format:
    """The format of a file. One that vdnet does not read is refused, with what to do instead."""
    start = head(path)
    if not start.strip():
        raise Unreadable("the file is empty. Copy or export it again.")
    suffix = plain_name(path).suffix.lower()
    if suffix == ".hea":
        return WFDB
    if start.startswith(_ZIP_STARTS):
        return _zip_format(path)
    if is_tar(path):
        return ARCHIVE
    if found := binary_format(start):
        return found
    for pattern, cause in _REFUSED.items():
        if re.match(pattern, start, re.DOTALL):
            raise Unreadable(cause)
    if is_text(start):
        text = decode(start)
        found = next((form for pattern, form in _TEXT if re.match(pattern, text)), TABLE)
        return BIDS if found is TABLE and sidecars(path) else found
    if suffix == ".dat":
        raise Unreadable("these may be WFDB samples, but no .hea header beside them lists them.")
    raise Unreadable(
        "this is no format that vdnet reads. Use ZOLL JSON, LIFEPAK XML, WFDB, EDF, MATLAB, "
        "NumPy, HDF5, Parquet, CSV or xlsx."
    )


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
