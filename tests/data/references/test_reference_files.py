"""A reference keeps its origin and its unscored stretches, whatever is done to its file."""

import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vdnet import Recording, Reference, VdnetError, VdnetWarning
from vdnet.data.io import find_recordings
from vdnet.data.references.files import read_reference, write_reference

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

RECORDING = Recording(np.zeros(1000), 10, start_s=-5)
PEAK_S = (3 + 4.137 * np.arange(10)).round(3)
MADE = Reference(PEAK_S, PEAK_S - 1, np.array([[-5, 0.5], [60.25, 70]]), "detector")


@pytest.fixture
def written(tmp_path):
    write_reference(tmp_path / "breaths.csv", MADE)
    (tmp_path / "elsewhere").mkdir()
    return tmp_path / "breaths.csv"


def test_programs_that_read_the_two_files_see_breaths_and_stretches(written):
    rows_s = np.c_[MADE.inspiration_s, PEAK_S]
    assert_allclose(np.loadtxt(written, delimiter=",", skiprows=1), rows_s)
    assert_allclose(pd.read_csv(written)[["inspiration_s", "expiration_s"]], rows_s)
    rows = csv.DictReader(written.read_text().splitlines())
    assert_allclose([float(row["expiration_s"]) for row in rows], PEAK_S)
    assert_allclose(pd.read_csv(written.with_suffix(".unscored.csv")), MADE.unscored_s)
    assert find_recordings(written.parent) == []


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("corrected.csv", {}),
        ("elsewhere/a.csv", {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}),
        ("elsewhere/a.txt", {"sep": "\t", "encoding": "utf-16", "quoting": csv.QUOTE_ALL}),
        ("elsewhere/a.xlsx", {}),
    ],
)
def test_a_corrected_copy_under_any_name(written, name, how):
    frame, path = pd.read_csv(written)[2:], written.parent / name
    (frame.to_excel if path.suffix == ".xlsx" else frame.to_csv)(path, index=False, **how)
    found = read_reference(path, RECORDING)
    assert_allclose(found.peak_s, PEAK_S[2:])
    assert_allclose(found.unscored_s, MADE.unscored_s)
    assert found.select(found.peak_s > 20).from_detector


def test_a_copy_with_a_bare_header_finds_the_list_of_its_original(written):
    frame = pd.read_csv(written)[["inspiration_s", "expiration_s"]]
    frame[1:].to_csv(written.with_name("copy.csv"), index=False)
    (frame + 0.2).to_csv(written.with_name("other.csv"), index=False)
    with pytest.warns(VdnetWarning, match="breaths.unscored.csv"):
        assert len(read_reference(written.with_name("copy.csv"), RECORDING).unscored_s) == 2
    assert len(read_reference(written.with_name("other.csv"), RECORDING).unscored_s) == 0


def test_an_edited_list_counts_unless_the_editor_saved_the_file(written):
    written.with_suffix(".unscored.csv").write_text("start_s,end_s\n80,90\n")
    assert read_reference(written, RECORDING).unscored_s.tolist() == [[80, 90]]
    written.write_text(written.read_text().replace("detector", "detector + editor"))
    with pytest.warns(VdnetWarning, match="not used"):
        assert_allclose(read_reference(written, RECORDING).unscored_s, MADE.unscored_s)


def test_hundreds_of_stretches(tmp_path):
    spans_s = (0.101 * np.arange(900)).reshape(-1, 2)
    write_reference(tmp_path / "a.csv", replace(MADE, unscored_s=spans_s), list_unscored=False)
    assert_allclose(read_reference(tmp_path / "a.csv", RECORDING).unscored_s, spans_s)


@pytest.mark.parametrize("cell", ["(9 to 3)", "(1 to 2 and 5)", "(1 to 2", "(soon)"])
def test_damaged_stretches_are_refused(save, cell):
    with pytest.raises(VdnetError, match="damaged"):
        read_reference(save(f"peak_s,unscored {cell}\n4\n"), RECORDING)


@pytest.mark.parametrize(("row", "origin"), [("3,4,5,0.7,0.98", "detector"), ("3,4,,,", "")])
def test_a_detectors_own_table_says_what_it_is(save, row, origin):
    path = save(f"start_s,peak_s,end_s,amplitude,probability\n{row}\n")
    assert read_reference(path, RECORDING).origin == origin
