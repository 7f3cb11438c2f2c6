import pickle
from dataclasses import replace

import numpy as np
import openpyxl
import pytest
import wfdb
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import Case, Recording, Reference, VdnetError, VdnetWarning
from vdnet.data.datasets.in_memory import dataset_from_cases
from vdnet.data.datasets.opening import open_dataset
from vdnet.data.references.files import read_reference, write_reference

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

HEADER = "patient,recording,reference"
MINUTE = Recording(np.zeros(3000), 50)


@pytest.fixture
def folder(tmp_path, save, signal):
    rows = [f"{t},{z},{c}" for t, z, c in zip(signal.time_s, signal.ohm, signal.co2, strict=True)]
    for name in ("data/a.csv", "data/Müller.csv"):
        save("\n".join(["t,tti,co2 (mmHg)", *rows]), name)
    save("inspiration_s,expiration_s\n1,2.5\n", "r.csv")
    return tmp_path


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_manifest_from_a_european_spreadsheet(folder, save, encoding):
    save("time_s\n0.5\n1.1\n", "c.csv")
    text = (
        "Registry; 2024\r\n\r\n"
        " Patient ID;RECORDING;Reference;Start (ms);end_s;Site;compressions\r\n"
        "007;data\\a.csv;r.csv;500;20,5;'=A;c.csv\r\n;;;;;;\r\n"
        "007;.\\DATA\\A.csv;r.csv;30000;;'=A;\r\n"
        "1e3;data/Müller.csv;r.csv;;;NA;\r\n"
    )
    save(text, "dataset.csv", encoding)
    dataset = pickle.loads(pickle.dumps(open_dataset(folder)))
    assert [source.patients for source in dataset.sources] == [("007",), ("1e3",)]
    cases = list(dataset.cases())
    assert [(c.start_s, c.end_s, c.groups) for c in cases] == [
        (0.5, 20.5, {"Site": "=A"}),
        (30, None, {"Site": "=A"}),
        (None, None, {"Site": "NA"}),
    ]
    assert_array_equal(cases[0].compressions_s, [0.5, 1.1])
    assert cases[1].compressions_s is None
    assert not dataset.simulated


def test_a_workbook_keeps_the_zeros_that_it_shows(folder):
    book = openpyxl.Workbook()
    book.active.append([*HEADER.split(","), "compressions"])
    book.active.append([7, "data/a.csv", "r.csv", "manual"])
    book.active["A2"].number_format = "000"
    book.save(folder / "list.xlsx")
    case = next(open_dataset(folder / "list.xlsx").cases())
    assert (case.patient, case.groups) == ("007", {"compressions": "manual"})


def test_full_paths_from_another_machine(folder, save):
    with pytest.warns(VdnetWarning, match="is not there"):
        dataset = open_dataset(save(f"{HEADER}\n1,C:\\Users\\me\\data\\a.csv,r.csv\n"))
    assert next(dataset.cases()).recording.name == "a.csv"


def test_simulated_origin_is_declared(folder, save):
    rows = "1,data/a.csv,r.csv,Simulated CPR,1\n2,data/Müller.csv,r.csv,,1\n"
    dataset = open_dataset(save(f"{HEADER},Origin,format\n{rows}"))
    assert dataset.simulated
    assert "Simulated CPR" in dataset.description
    assert next(dataset.cases()).groups == {"origin": "Simulated CPR"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}\n1,x.csv,y.csv\n", r"'x.csv' \(line 2\), 'y.csv' \(line 2\)"),
        ("patient,recording\n1,data/a.csv\n", "needs a header with the columns"),
        (f"{HEADER}\n,data/a.csv,r.csv\n", "line 2 has no patient"),
        (f"{HEADER}\n", "no recordings"),
        (f"{HEADER},format\n1,data/a.csv,r.csv,2\n", "format is '2'.*Update vdnet"),
        (f"{HEADER},start_s,end_s\n1,data/a.csv,r.csv,9,3\n", "not after its start"),
        (f"{HEADER},start_s\n1,data/a.csv,r.csv,#REF!\n", "formula that failed"),
        (f"{HEADER},start_s\n1,data/a.csv,r.csv,1,5\n", "decimal commas"),
        (f'{HEADER},start_s\n1,data/a.csv,r.csv,"1,500"\n', "thousands separator"),
        (f"{HEADER}\n1,data/a.csv,r.csv\n2,data/../data/a.csv,r.csv\n", "lines 2 and 3 cover"),
    ],
)
def test_a_bad_manifest_is_refused_before_anything_loads(folder, save, text, cause):
    with pytest.raises(VdnetError, match=rf"case\.csv: .*{cause}"):
        open_dataset(save(text))


def test_an_interval_outside_its_recording(folder, save):
    dataset = open_dataset(save(f"{HEADER},start_s\n1,data/a.csv,r.csv,500\n"))
    with pytest.raises(VdnetError, match="runs from 0 to 90 s"):
        list(dataset.cases())


def test_patients_spelled_almost_alike(folder, save):
    with pytest.warns(VdnetWarning, match="'007' and '7'"):
        open_dataset(save(f"{HEADER}\n7,data/a.csv,r.csv\n007,data/Müller.csv,r.csv\n"))


def test_the_capnogram_as_reference(folder, save):
    rows = "1,data/a.csv,Capnogram,0,0,40\n1,data/a.csv,capnogram,2,40,\n"
    first, second = open_dataset(save(f"{HEADER},delay_s,start_s,end_s\n{rows}")).cases()
    assert len(first.reference) == 14
    assert_allclose(first.reference.peak_s - second.reference.peak_s, 2)


def test_a_folder_of_exports(folder, save):
    save("t,tti\n0,1\n0.1,2\n0.2,3\n", "data/no co2.csv")
    with pytest.warns(VdnetWarning) as caught:
        dataset = open_dataset(folder / "data")
    assert "no co2.csv" in str(caught[0].message)
    assert "counts as one patient" in str(caught[1].message)
    assert dataset.patients == ["Müller", "a"]
    assert [len(case.reference) for case in dataset.cases()] == [14, 14]
    with pytest.raises(VdnetError, match=r"no dataset\.csv, and no recording with CO2"):
        open_dataset(folder)


@pytest.mark.parametrize(
    "text",
    [
        "peak_s\n12.5\n2.25\n",
        "Breaths of case 1\nPeak (s)\n2,25\n\n12,5\n",
        "note;Peak [ms]\nok;2250\n;12500\n",
        "peak\n0:02.25\n0:12.5\n",
        "Inspiration\tExpiration\n(ms)\t(ms)\n1000\t2250\n11000\t12500\n",
    ],
)
def test_references_as_people_save_them(save, text):
    assert_allclose(read_reference(save(text), MINUTE).peak_s, [2.25, 12.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("peak_s\n2250\n12500\n", "lie outside"),
        ("inspiration_s,expiration_s\n1,2\n5,4\n", "line 3 needs"),
        ("inspiration_s,expiration_s\n1,\n", "line 2 needs"),
        ("peak [samples]\n5\n", "no unit of time"),
        ("2.25\n12.5\n", "needs a header"),
    ],
)
def test_bad_references(save, text, cause):
    with pytest.raises(VdnetError, match=cause):
        read_reference(save(text), MINUTE)


def test_annotations_count_the_frames_of_their_record(tmp_path, save):
    wfdb.wrann("r", "atr", np.array([5, 20, 90]), ["+", "N", "N"], write_dir=str(tmp_path))
    assert_allclose(read_reference(tmp_path / "r.atr", MINUTE).peak_s, [0.4, 1.8])
    save("r 1 10 600\nr.dat 16x5\n", "r.hea")
    assert_allclose(read_reference(tmp_path / "r.atr", MINUTE).peak_s, [2, 9])


def test_a_written_reference_keeps_its_unscored_stretches(tmp_path):
    path, times = tmp_path / "r.csv", (np.array([2.5]), np.array([1.0]))
    write_reference(path, Reference(*times, np.array([[10.0, 20.0]])))
    assert path.read_text(encoding="utf-8") == "inspiration_s,expiration_s\n1,2.5\n"
    assert_array_equal(read_reference(path, MINUTE).unscored_s, [[10, 20]])
    write_reference(path, Reference(*times))
    assert len(read_reference(path, MINUTE).unscored_s) == 0


def test_bidmc(real_data):
    dataset = open_dataset(real_data / "bidmc")
    references = [case.reference for case in dataset.cases()]
    assert (len(dataset.patients), sum(map(len, references))) == (46, 7381)
    assert "Pimentel" in dataset.credit
    as_text = next(open_dataset(real_data / "bidmc-csv").cases())
    assert_allclose(as_text.reference.peak_s, references[0].peak_s)


def test_each_subfolder_of_a_registry_is_one_patient(folder, save):
    export = (folder / "data" / "a.csv").read_text(encoding="utf-8")
    for name in ("007/a.csv", "007/second device/a.csv", "012/a.csv", ".trash/a.csv", "old/a.csv"):
        save(export, f"registry/{name}")
    for name in ("report.html", "summary.json"):
        save("{}", f"registry/old/{name}")
    (folder / "registry" / "012" / "up").symlink_to(folder)
    with pytest.raises(VdnetError, match="add --recursive"):
        open_dataset(folder / "registry")
    with pytest.warns(VdnetWarning, match="each subfolder in it counts as one patient"):
        dataset = open_dataset(folder / "registry", recursive=True)
    assert [source.patients for source in dataset.sources] == [("007",), ("007",), ("012",)]


@pytest.mark.parametrize("twin", ["GRAZ", "Gr az"])
def test_subgroups_spelled_almost_alike(folder, save, twin):
    with pytest.warns(VdnetWarning, match=f"'{twin}' and 'Graz' count as two subgroups of 'site'"):
        open_dataset(
            save(f"{HEADER},site\n1,data/a.csv,r.csv,Graz\n2,data/Müller.csv,r.csv,{twin}\n")
        )


@pytest.mark.parametrize(
    ("name", "cell", "meant"),
    [
        ("excluded_s", "10-20", "exclude"),
        ("exclusions", "0:10-0:20", "exclude"),
        ("strat_s", "5", "start_s"),
        ("ended", "50", "end_s"),
        ("ned (ms)", "50000", "end_s"),
        ("offest_s", "auto", "offset_s"),
        ("airway_time", "1:30", "airway_s"),
        ("Chanel", "tti", "channel"),
        ("co2_channels", "co2", "co2_channel"),
        ("compression", "c.csv", "compressions"),
    ],
)
def test_a_column_that_is_nearly_a_known_one_is_refused(folder, save, name, cell, meant):
    save(f"{HEADER},{name}\np1,data/a.csv,r.csv,{cell}\n", "dataset.csv")
    with pytest.raises(VdnetError, match=f"is nearly called '{meant}'"):
        open_dataset(folder)


def test_columns_of_ones_own_are_subgroups(folder, save):
    own = {"delayed": "yes", "excluded": "0", "compression": "piston", "state": "3", "age": "61"}
    own |= {"start_date": "2024-01-01", "reference2": "x.csv", "delay_to_shock_s": "95", "fu": "9"}
    own |= {"patients": "12", "sex": "f", "bed": "4", "airway_size": "7", "site": "2", "step": "5"}
    own |= {"recording_time": "10:30", "airway_type": "tube"}
    save(f"{HEADER},{','.join(own)}\np1,data/a.csv,r.csv,{','.join(own.values())}", "dataset.csv")
    assert next(open_dataset(folder).cases()).groups == own


def test_an_equal_copy_of_a_case_is_the_same_case():
    case = Case("a", Recording(np.arange(3000), 50), Reference([3]), end_s=30)
    copy = pickle.loads(pickle.dumps(case))
    with pytest.raises(VdnetError, match=r"Cases 0 and 2 .* the same time"):
        dataset_from_cases([case, replace(case, patient="b", recording=MINUTE), copy])
    with pytest.warns(VdnetWarning, match="a, b have the same samples"):
        dataset_from_cases([case, replace(copy, patient="b")])
    later = replace(copy, start_s=30, end_s=None)
    assert (
        len(list(dataset_from_cases([case, later, replace(case, recording=MINUTE)]).cases())) == 3
    )
