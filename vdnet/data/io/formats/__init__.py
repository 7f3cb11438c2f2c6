"""The file formats: one module for each, and the table `FORMATS` that lists them.

docs/your-data.md shows how to add one. A format's module defines:

- `channels(path, fs)`, which lists the file's signals. `fs` is the user's rate, if they gave one;
- optionally `is_recording(path)`, if a search of a folder should pass over some such files;
- optionally `table_texts(path, whole)`, if such a file can also be a manifest or a reference.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from types import ModuleType


@dataclass(frozen=True)
class Format:
    """A file format.

    Attributes:
        title: Its name for users.
        module_name: Its module in this folder, which is imported when such a file is first met.
        suffixes: Its usual suffixes. In a folder, a damaged file with one of them gives an error
            and is not passed over.
        signature: A regular expression that the start of such a file matches: bytes for a binary
            format and a string for text. Without one, `identify` has a rule for the format.
    """

    title: str
    module_name: str
    suffixes: tuple[str, ...] = ()
    signature: bytes | str | None = None

    @property
    def module(self) -> ModuleType:
        """The module that reads the format."""
        return import_module(f"{__name__}.{self.module_name}")


_MATLAB_SIGNATURE = (
    rb"MATLAB [57]\.\d MAT-file|.{124}(\x00\x01IM|\x01\x00MI)"
    # Version 4 starts with a type, rows, columns, a flag and a name, in either byte order.
    rb"|[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-\x40]\0{3}[A-Za-z]\w*\0"
    rb"|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-\x40][A-Za-z]\w*\0"
)
_EDF_SIGNATURE = (
    # The version, and in their places the header's size and the counts of records and signals.
    rb"(0[ \0]{7}|\xffBIOSEMI)[^\n]{176}[\d \0]{8}[^\n]{44}[-\d \0]{8}[^\n]{8}[\d \0]{4}"
    # If the fields are out of place: the version, and a start date and time near their place.
    rb"|(0 {7}|\xffBIOSEMI).{160,200}\d\d\D\d\d\D..\d\d\D\d\d\D\d\d"
)

FORMATS = (
    # The first signature that matches decides. A MATLAB 7.3 file is also HDF5, so it comes first.
    Format("MATLAB", "matlab", (".mat",), _MATLAB_SIGNATURE),
    NUMPY := Format("NumPy", "numpy_file", (".npy", ".npz"), rb"\x93NUMPY"),
    Format("HDF5", "hdf5", (".h5", ".hdf5"), rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n\x1a\n"),
    Format("Parquet", "parquet", (".parquet",), rb"PAR1\x15|PAR1.*PAR1$"),
    EDF := Format("EDF", "edf", (".edf", ".bdf"), _EDF_SIGNATURE),
    Format("LabChart text", "labchart", (), r"\s*Interval=\t"),
    Format("vitabel JSON", "vitabel", (".json",), r'\s*\{.*"(vitabel version|time_index)"\s*:'),
    # These two take all other JSON and XML, so a new format of either kind goes above them.
    Format("ZOLL JSON", "zoll", (".json",), r'\s*(\{\s*["}]|\[\s*[\[{])'),
    Format("LIFEPAK XML", "lifepak", (".xml",), r"\s*<([?!]|[A-Za-z][^<>]*>\s*<)"),
    WFDB := Format("WFDB", "wfdb_record", (".hea",)),
    EXCEL := Format("Excel workbook", "excel", (".xlsx",)),
    BIDS := Format("BIDS table", "bids"),
    TEXT_TABLE := Format("text table", "text_table", (".csv", ".tsv")),
)
