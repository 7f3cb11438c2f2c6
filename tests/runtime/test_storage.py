import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from vdnet import VdnetError
from vdnet.runtime.claims import claim_file, claim_folder


def enter(claim, *arguments):
    with claim(*arguments):
        pass


@pytest.mark.parametrize("given", ["whole.hea", "whole"])
@pytest.mark.parametrize("out", ["whole.hea", "part.hea", "samples.bin", "link"])
def test_no_file_of_a_record_is_replaced(save, tmp_path, given, out):
    save("whole/1 1 25 100\npart 100\n", "whole.hea")
    save("part 1 25 100\nsamples.bin 16\n", "part.hea")
    (tmp_path / "link").symlink_to(save(b"\0\0", "samples.bin"))
    with pytest.raises(VdnetError, match="is the input"):
        enter(claim_file, tmp_path / out, True, [None, tmp_path / given])
    enter(claim_file, save("old", "whole.csv"), True, [tmp_path / given])


def test_a_folder_may_hold_inputs_only_under_names_that_it_does_not_write(save, tmp_path):
    writes = ["patients.csv", "tables/*.csv"]
    enter(claim_folder, tmp_path, True, [save("", "dataset.csv")], writes)
    for name in ("Patients.csv", "tables/a.csv"):
        with pytest.raises(VdnetError, match="is an input"):
            enter(claim_folder, tmp_path, True, [save("", name)], writes)
    with pytest.raises(VdnetError, match="already exists"):
        enter(claim_folder, tmp_path, False)


@pytest.mark.parametrize("claim", [claim_file, claim_folder])
def test_one_run_writes_at_a_time_and_a_claim_leaves_nothing(tmp_path, claim):
    out = tmp_path / "new" / "out"
    with claim(out, False), ThreadPoolExecutor(1) as other:
        enter(claim, out, False)
        with pytest.raises(VdnetError, match="Another run is writing"):
            other.submit(enter, claim, out, True).result()
    assert not list(tmp_path.iterdir())
    enter(claim, out, False)


@pytest.mark.parametrize("claim", [claim_file, claim_folder])
def test_a_place_that_cannot_be_written_is_refused_at_once(save, tmp_path, monkeypatch, claim):
    with pytest.raises(VdnetError, match="Cannot write"):
        enter(claim, save("") / "out", True)
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(VdnetError, match="read-only"):
        enter(claim, save("") if claim is claim_file else tmp_path, True)
