import errno
import gzip
import io
import subprocess
import sys
import tarfile
import tempfile
import zipfile
import zlib
from functools import partial

import numpy as np
import openpyxl
import pytest

from vdnet import VdnetError, VdnetWarning, read
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.io import find_recordings
from vdnet.data.io.archives import path_in_archive, unpacked
from vdnet.data.io.folder import as_folder
from vdnet.runtime.workers import run_tasks

TABLE = "t,tti\n0,1\n0.1,2\n0.2,3\n"
MEGABYTE = 2**20


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for member in members.items():
            archive.writestr(*member)
    return file.getvalue()


def tar_header(name, size=0, **fields):
    entry = tarfile.TarInfo(name)
    entry.size = size
    for field in fields.items():
        setattr(entry, *field)
    return entry.tobuf()


def tarred(name, content):
    return tar_header(name, len(content)) + content + bytes(-len(content) % 512 + 1024)


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def test_nothing_stays_behind(save, scratch):
    recording = read(save(zipped({"a.csv": TABLE, "__MACOSX/._a.csv": "x"}), "one.zip"))
    assert (recording.name, list(scratch.iterdir())) == ("one.zip", [])


def test_a_workbook_or_an_array_inside_a_zip_is_no_workbook_or_npz(save):
    book, array, packed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["t", "tti"], [0, 1], [0.1, 2], [0.2, 3]):
        book.active.append(row)
    book.save(packed)
    np.save(array, [1, 2, 3])
    for members in {"a.xlsx": packed.getvalue()}, {"a.npy": array.getvalue()}:
        assert read(save(zipped(members), "a.zip"), fs=10).impedance.tolist() == [1, 2, 3]


def test_several_recordings_count_as_a_folder(save, tmp_path):
    inner = zipped({"study/a.csv": TABLE, "study\\b.csv": TABLE.replace("3", "4")})
    several, one = save(zipped({"in.zip": inner}), "all.zip"), save(zipped({"c": TABLE}), "c.zip")
    with pytest.raises(VdnetError, match=r"holds 2 recordings.*all\.zip.in\.zip.study.a\.csv"):
        read(several)
    files = find_recordings(as_folder(several))
    lasting = [several / "in.zip" / "study" / name for name in ("a.csv", "b.csv")]
    assert list(map(path_in_archive, files)) == lasting
    assert [read(path).impedance[-1] for path in (*files, *lasting)] == [3, 4, 3, 4]
    assert read(one).fs == 10
    one.write_bytes(zipped({"c.csv": TABLE}))
    assert (as_folder(one), unpacked(tmp_path)) == (one, tmp_path)
    assert find_recordings(tmp_path, recursive=True) == [*lasting, one]
    with pytest.warns(VdnetWarning, match=r"Left out .*all\.zip"):
        assert find_recordings(tmp_path) == [one]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (zipped({"../../out.csv": TABLE}), "lies outside it"),
        (tarred("a\\..\\..\\out.csv", TABLE.encode()), "lies outside it"),
        (tarred("a.csv", TABLE.encode())[:1024] * 2, "two files called"),
        (zipped({"a.txt": "Notes", "b.pdf": "%PDF-"}), "holds no recording"),
        (zipped({"a.csv": TABLE}).replace(b"0.2,3", b"0.2,4"), "damaged"),
        (gzip.compress(tarred("a.csv", TABLE.encode()))[:-8] + bytes(8), "damaged"),
        (gzip.compress(gzip.compress(TABLE.encode())), "compressed more than once"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(save, scratch, content, cause):
    with pytest.raises(VdnetError, match=cause):
        read(save(content, "a.zip"))
    assert not list(scratch.parent.glob("**/out.csv"))


def test_messages_name_the_archive_and_the_file_in_it(save, scratch):
    path = save(zipped({"study/a.csv": TABLE + "0.3,oops\n"}), "one.zip")
    for given in path, path / "study/a.csv", path / "study/missing.csv":
        with pytest.raises(VdnetError) as caught:
            read(given)
        assert str(path / "study") in str(caught.value)
        assert str(scratch) not in str(caught.value)
    with pytest.warns(VdnetWarning, match=r"blank\.zip.a\.csv") as warned:
        read(save(zipped({"a.csv": "tti\n1\n\n2\n3\n"}), "blank.zip"), fs=10)
    assert str(scratch) not in str(warned[0].message)


def test_a_failure_in_a_worker_names_the_archive(save):
    path = save(zipped({"a.csv": TABLE + "0.3,oops\n", "b.csv": TABLE}), "two.zip")
    files = find_recordings(as_folder(path))
    results = dict(run_tasks(lambda _, file: read(file), None, files, jobs=2))
    assert results[0].message.startswith(f"{path / 'a.csv'}: ")


def test_names_in_utf8_without_their_flag(save):
    content = zipped({"Fall_XX1.csv": TABLE, "Fall_Y2.csv": TABLE})
    path = save(content.replace(b"XX", "Ü".encode()).replace(b"_Y", "_Ö".encode("cp437")), "a.zip")
    assert sorted(file.name for file in unpacked(path).iterdir()) == ["Fall_Ö2.csv", "Fall_Ü1.csv"]


def test_an_archive_is_unpacked_once_for_all_rows_and_again_when_it_changes(save, scratch):
    members = {"study/a.csv": TABLE, "study/Mu\u0308ller.csv": TABLE, "r.csv": "peak_s\n0.1\n"}
    path = save(zipped(members), "s.zip")
    rows = "patient,recording,reference\n1,s.zip/study/a.csv,s.zip/r.csv\n"
    manifest = save(rows + "2,s.zip/Study/Müller.csv,s.zip/r.csv\n", "dataset.csv")
    sources = open_dataset(manifest).sources
    loaded = dict(run_tasks(lambda _, source: source.load(), None, sources, jobs=2))
    assert [loaded[at][0].reference.peak_s.tolist() for at in (0, 1)] == [[0.1], [0.1]]
    assert read(path / "study/a.csv").impedance[-1] == 3
    assert len(list(scratch.glob("vdnet-*"))) == 1
    save(zipped({"study/a.csv": TABLE + "0.3,7\n"}), "s.zip")
    assert read(path / "study/a.csv").impedance[-1] == 7
    with pytest.raises(VdnetError, match=r"cannot find 's\.zip/r\.csv' \(line 2\)"):
        open_dataset(manifest)


def test_a_full_temporary_folder_is_named_and_drops_no_patient(save, scratch, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = save(zipped({"a.csv": TABLE}), "a.zip")
    monkeypatch.setattr("shutil.copyfileobj", fill)
    for action in partial(read, path), partial(open_dataset, path.parent):
        with pytest.raises(VdnetError, match=r"^The temporary folder .* is too full.*TMPDIR"):
            action()
    assert not list(scratch.iterdir())


def test_absolute_names_and_links_stay_inside(save, tmp_path):
    link = tar_header("up", type=tarfile.SYMTYPE, linkname=str(tmp_path))
    with pytest.warns(VdnetWarning, match="'up', which is a link"):
        assert read(save(link + tarred("up/out.csv", TABLE.encode()), "a.tar")).fs == 10
    assert read(save(tarred(str(tmp_path / "out.csv"), TABLE.encode()), "b.tar")).fs == 10
    assert not (tmp_path / "out.csv").exists()


def ten_gigabytes(save):
    """Real archives, made of one compressed megabyte over and over."""
    zeros = gzip.compress(bytes(MEGABYTE))
    yield save(gzip.compress(tar_header("a.csv", 10_000 * MEGABYTE)) + zeros * 10_000, "one.tgz")
    headers = (gzip.compress(tar_header(f"{n}.csv", MEGABYTE)) for n in range(10_000))
    yield save(b"".join(header + zeros for header in headers), "many.tgz")
    deflate = zlib.compressobj(wbits=-15)
    block = deflate.compress(bytes(MEGABYTE)) + deflate.flush(zlib.Z_FULL_FLUSH)
    path = save(b"", "one.zip")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", block * 10_000 + deflate.flush())
        entry = archive.infolist()[0]
        entry.compress_type, entry.file_size = zipfile.ZIP_DEFLATED, 10_000 * MEGABYTE
    yield path
    yield save(gzip.compress(tarred("in.zip", path.read_bytes()), 0), "inside.tgz")


def ten_deep(save):
    as_zip = as_tar = TABLE.encode()
    for _ in range(10):
        as_zip, as_tar = zipped({"a.zip": as_zip}), gzip.compress(tarred("a.tgz", as_tar))
    return save(as_zip, "deep.zip"), save(as_tar, "deep.tgz")


CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30, 2 * 2**30))
from vdnet import VdnetError, read
for path in sys.argv[1:]:
    try:
        read(path)
    except VdnetError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the cap on memory.")
def test_huge_and_deep_archives_are_refused_in_2_gb_of_memory(save, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    paths = [*ten_gigabytes(save), *ten_deep(save)]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True)
    assert ["the limit" in line for line in done.stdout.splitlines()] == [True] * 6, done
