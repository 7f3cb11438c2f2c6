"""Which files of a folder are recordings."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from os import PathLike
from pathlib import Path

from vdnet.errors import VdnetError, warn
from vdnet.io import identify
from vdnet.io.archives import TemporaryCopy, enclosing_archive, is_archive, unpacked
from vdnet.io.encoding import decode
from vdnet.io.files import Unreadable, content, head, plain_name, reading
from vdnet.io.names import Label
from vdnet.io.tables.header import find_layout, upright
from vdnet.recording import MIN_FS_HZ

_DATA_SUFFIXES = {".csv", ".tsv", ".json", ".xml", ".hea", ".edf", ".bdf", ".mat", ".npy", ".npz"}
_DATA_SUFFIXES |= {".xlsx", ".h5", ".hdf5", ".parquet", ".zip", ".tar", ".tgz"}
_TEXT_SUFFIXES = {".txt", ".dat", ".asc", ".tab"}
_NEVER = re.compile(r"\.|~\$|bidmc_(\d+_numerics\.|data\.mat)", re.IGNORECASE)
_SYSTEM_FOLDER = re.compile(r"[.$]|__MACOSX|@eaDir|System Volume Information|lost\+found")
_RESULT_FILES = ("report.html", "summary.json")
_ONLY_ANNOTATIONS = re.compile(rb"1 {3}[EB]DF Annotations")
_LISTS = {"inspiration", "expiration", "peak", "breathsann1", "breathsann2", "start", "onset"}
_FLOW_LOG = {"cyclenumber", "vi", "vt"}
_MANIFEST = {"patient", "recording", "reference"}
_FIRST_ROWS = 100


def find_recordings(folder: str | PathLike[str], recursive: bool = False) -> list[Path]:
    """One path for each recording in a folder, by name, and if `recursive` in all folders below.

    A damaged file that is named like a recording is kept, so that reading it says what is wrong.
    An archive with several recordings counts as a subfolder: they have paths such as `a.zip/b.csv`.
    """
    with reading(folder):
        files = list(_files(Path(folder), recursive, set()))
    parts = {part for file in files for part in _wfdb_parts(file)}
    found = []
    for file in files:
        if is_archive(file):
            found += _archived_recordings(file, recursive)
        elif file not in parts and _is_recording(file):
            found.append(file)
    return found


def as_folder(path: Path) -> Path:
    """The folder that an archive stands for, unless it holds just one recording; else `path`."""
    if not is_archive(path):
        return path
    folder = unpacked(path)
    has_manifest = any(folder.glob("[Dd]ataset.*"))
    return folder if has_manifest or len(find_recordings(folder, recursive=True)) != 1 else path


def out_of_archive(path: Path) -> tuple[Path, TemporaryCopy | None]:
    """The file that `path` stands for, with the copy of the archive that it lies in, if any.

    `path` may name an archive of one recording, or a file in an archive, as `a.zip/b.csv` does.
    """
    archive = enclosing_archive(path)
    if archive is None:
        return path, None
    if archive != path:
        copy = TemporaryCopy(archive, wanted=path.relative_to(archive))
        return copy.folder / path.relative_to(archive), copy
    copy = TemporaryCopy(archive)
    files = list(_files(copy.folder, True, set()))
    found = files if len(files) == 1 else find_recordings(copy.folder, recursive=True)
    if not found:
        raise Unreadable("this archive holds no recording. Check what is in it.")
    if len(found) > 1:
        raise Unreadable(
            f"this archive holds {len(found)} recordings, so it counts as a folder. To read one, "
            f"name it as {path / found[0].relative_to(copy.folder)}."
        )
    return found[0], copy


def _archived_recordings(archive: Path, recursive: bool) -> list[Path]:
    try:
        copy = TemporaryCopy(archive)
    except VdnetError:
        return [archive]
    found = find_recordings(copy.folder, recursive=True)
    if len(found) == 1:
        return [archive]
    if found and not recursive:
        warn(f"Left out {archive}, which holds several recordings. Name it, or add --recursive.")
        return []
    return [archive / file.relative_to(copy.folder) for file in found]


def no_recordings(folder: Path, recursive: bool) -> VdnetError:
    """The error for a folder in which `find_recordings` finds nothing."""
    return VdnetError(f"{folder} holds no recordings.{recursive_hint(folder, recursive)}")


def recursive_hint(folder: Path, recursive: bool) -> str:
    """A sentence to append to an error if the folder has subfolders that were not searched."""
    unsearched = not recursive and any(map(_is_subfolder, folder.iterdir()))
    return " To search its subfolders, add --recursive." if unsearched else ""


def _files(folder: Path, recursive: bool, seen: set[Path]) -> Iterator[Path]:
    """Links are followed, but no folder is searched twice."""
    seen.add(folder.resolve())
    entries, above = sorted(folder.iterdir()), folder.resolve().parents
    yield from (entry for entry in entries if entry.is_file() and not _NEVER.match(entry.name))
    for entry in sorted(entries, key=Path.is_symlink) if recursive else ():
        if _is_subfolder(entry) and not (entry.resolve() in seen or entry.resolve() in above):
            yield from _files(entry, recursive, seen)


def _is_subfolder(path: Path) -> bool:
    """Whether it is a folder, and neither the system's nor one of vdnet's results."""
    if _SYSTEM_FOLDER.match(path.name) or not path.is_dir():
        return False
    return not all((path / name).is_file() for name in _RESULT_FILES)


def _wfdb_parts(path: Path) -> list[Path]:
    if plain_name(path).suffix.lower() == ".hea":
        from vdnet.io.formats.wfdb_record import Header

        with suppress(VdnetError), reading(path):
            return Header.read(path).parts()
    return []


def _is_recording(path: Path) -> bool:
    suffix = plain_name(path).suffix.lower()
    try:
        with reading(path):
            found = identify.identify(path)
            if found is identify.TABLE and suffix not in _DATA_SUFFIXES | _TEXT_SUFFIXES:
                return False
            return _TESTS.get(found, lambda _: True)(path)
    except VdnetError:
        return suffix in _DATA_SUFFIXES


def _is_waveform_header(path: Path) -> bool:
    from vdnet.io.formats.wfdb_record import Header

    header = Header.read(path)
    if header.segmented and (header.fs or MIN_FS_HZ) < MIN_FS_HZ:
        return any(map(_is_waveform_header, header.parts()))
    per_frame = [re.match(r"\S+\s+\d+x(\d+)", line) for line in header.lines]
    fastest = max((int(found[1]) for found in per_frame if found), default=1)
    return header.fs is None or header.fs * fastest >= MIN_FS_HZ


def _is_signal_table(text: str, *, sure: bool) -> bool:
    """Unless `sure` that it is data, it takes a known channel, or little but numbers."""
    if names_manifest(text):
        return False
    try:
        names: Sequence[str] = find_layout(upright(text)).names
    except VdnetError:
        names = re.split(r"[,;\t]", text.partition("\n")[0][:1000])
        if not any(Label.of(name).is_known for name in names):
            return False
    labels = [Label.of(name) for name in names]
    named = any(label.impedance_rank or label.co2_rank for label in labels)
    if all(label.is_time for label in labels):
        return False
    if not named and any(label.key in _FLOW_LOG for label in labels):
        return False
    lists = (
        _LISTS if any(label.is_time for label in labels) else _LISTS | {"patient", "participantid"}
    )
    if not named and any(label.key in lists for label in labels):
        return False
    words = re.findall(r"[^\s,;]+", text)
    return sure or sum(word[-1].isdigit() for word in words) > (0.3 if named else 0.9) * len(words)


def _holds_signal_table(path: Path) -> bool:
    sure = plain_name(path).suffix.lower() not in _TEXT_SUFFIXES
    return any(_is_signal_table(text, sure=sure) for text in table_starts(path))


def table_starts(path: Path) -> list[str]:
    """The first lines of a table, or of each sheet of a workbook; of other files, nothing."""
    return table_texts(path, whole=False)


def table_texts(path: Path, *, whole: bool = True) -> list[str]:
    """The text of a table, or of each sheet of a workbook; of other files, nothing."""
    found = identify.identify(path)
    if found is identify.EXCEL:
        from vdnet.io.formats.excel import sheets

        return list(sheets(path, most_rows=None if whole else _FIRST_ROWS).values())
    if found is identify.PARQUET:
        from vdnet.io.formats.parquet import text_pieces

        return ["".join(islice(text_pieces(path), None if whole else 1))]
    return [decode(content(path) if whole else head(path))] if found is identify.TABLE else []


def names_manifest(text: str) -> bool:
    """Whether a table that starts with `text` has the header of a manifest."""
    for line in text[:4096].split("\n"):
        keys = {Label.of(cell).key.removesuffix("id") for cell in re.split(r"[,;\t|]", line)}
        if len(keys & _MANIFEST) > 1 and not re.search(r"(?<![A-Za-z])\d", line):
            return True
    return False


_TESTS: dict[identify.Format, Callable[[Path], bool]] = {
    identify.WFDB: _is_waveform_header,
    identify.EDF: lambda path: not _ONLY_ANNOTATIONS.match(head(path), 252),
    identify.PARQUET: _holds_signal_table,
    identify.EXCEL: _holds_signal_table,
    identify.ZOLL: lambda path: '"ZOLL"' in decode(head(path)),
    identify.LIFEPAK: lambda path: bool(re.search("RecordData|ECGRecord", decode(head(path)))),
    identify.TABLE: _holds_signal_table,
}
