"""Physiological recordings in BIDS."""

import json

import numpy as np
import pytest

from tests.data.io.signals import ECG, KPA, MILLIOHM, OHM, check, lines
from vdnet import VdnetError, read
from vdnet.data.io import find_recordings

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


def test_bids(save, tmp_path):
    fields = {"SamplingFrequency": 25, "StartTime": 0, "Columns": ["cardiac", "impedance"]}
    save(json.dumps(fields | {"impedance": {"Units": "Ohm"}}), "sub-01_task-rest_physio.json")
    path = save(lines(ECG, OHM, mark="\t"), "sub-01_task-rest_physio.tsv")
    check(read(path))
    with pytest.raises(VdnetError, match="columns are not those that its sidecar lists"):
        read(save(lines(ECG, OHM, ECG, mark="\t"), path.name))


def test_bids_sidecars_are_inherited(save, tmp_path):
    fields = {"SamplingFrequency": 50, "Columns": ["respiratory", "co2"], "co2": {"Units": "kPa"}}
    save(json.dumps(fields | {"respiratory": {"Units": "mOhm"}}), "task-cpr_physio.json")
    save(json.dumps(fields | {"Columns": ["co2", "respiratory"]}), "task-rest_physio.json")
    save("{}", "dataset_description.json")
    save("participant_id\tage\nsub-2\t3\n", "participants.tsv")
    save("onset\tduration\n1\t3\n", "sub-2/beh/sub-2_task-cpr_events.tsv")
    save('{"SamplingFrequency": 25, "StartTime": -4}', "sub-2/beh/sub-2_task-cpr_physio.json")
    rows = lines(["n/a", *MILLIOHM[1:]], KPA, mark="\t")
    path = save(rows, "sub-2/beh/sub-2_task-cpr_physio.tsv")
    check(read(path), co2_fs=25, start_s=-4, ohm=np.r_[np.nan, OHM[1:]])
    assert find_recordings(tmp_path, recursive=True) == [path]
