"""What a label folder scores, and what it keeps."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vdnet import VdnetError, VdnetWarning
from vdnet.data.datasets.opening import open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")

FIXTURES = Path(__file__).parents[2] / "fixtures"


def references(folder):
    return {case.patient: case.reference for case in open_dataset(folder).cases()}


def peaks(*times_s):
    return [[None, time_s] for time_s in times_s]


@pytest.fixture
def labels(tmp_path):
    return tmp_path / "labels"


def test_only_time_that_was_looked_at_is_scored(cli, serve, exports, labels):
    client = serve(exports)
    assert all(each.unscored_s.tolist() == [[0, 90]] for each in references(labels).values())
    assert cli("evaluate", labels, "--jobs", 1).status == 2

    assert client.save(2, breaths=peaks(10, 70), checked=[[0, 60]], unscored=[[20, 30]]) == 200
    partial = references(labels)["b"]
    assert partial.unscored_s.tolist() == [[20, 30], [60, 90]]
    assert (partial.origin, partial.assisted, partial.inspiration_s) == ("blind", False, None)
    assert "66%" in client.ask()[1]
    assert "Not labelled  2 (a, c)" in cli("info", labels).out


def test_older_labels_cannot_replace_newer_ones(serve, exports, labels):
    servers = [serve(exports), serve(exports)]
    opened = servers[0].data(2)

    def save(number):
        return servers[number % 2].save(2, opened, breaths=peaks(10 + number), checked=[[0, 90]])

    with ThreadPoolExecutor(6) as pool:
        statuses = list(pool.map(save, range(6)))
    assert sorted(statuses) == [200] + [409] * 5
    assert references(labels)["b"].peak_s.tolist() == [10 + statuses.index(200)]


def test_having_seen_the_detector_cannot_be_undone(serve, exports, labels):
    blind = serve(exports)
    blind.save(checked=[[0, 60]])
    serve(exports, assisted=True).data()
    assert references(labels)["a"].origin == "capnogram + blind"
    blind.save(checked=[[0, 90]], origin="capnogram + blind")
    assert references(labels)["a"].origin == "capnogram + assisted"


def test_two_annotators_before_and_after_settling(cli, serve, exports, labels):
    first, second = serve(exports, "Ann"), serve(exports, "Bo")
    first.save(2, breaths=peaks(10, 20, 30, 50, 70), checked=[[0, 80]])
    assert second.data(2)["start"]["breaths"] == []
    second.save(2, breaths=peaks(10.2, 20.4, 40, 75), checked=[[0, 60]], unscored=[[45, 55]])

    joint = references(labels)["b"]
    assert joint.peak_s.tolist() == [10.1, 20.2, 50, 70]
    assert joint.unscored_s.tolist() == [[29, 31], [39, 41], [45, 55], [80, 90]]
    assert (joint.origin, joint.annotator) == ("blind", "Ann and Bo")
    agreement = open_dataset(labels).agreement
    assert (agreement.recordings, agreement.unsettled) == (1, 2)
    assert (agreement.f1, agreement.timing_error_s) == pytest.approx((4 / 6, 0.3))
    assert "F1 0.667" in cli("info", labels).out
    assert "takes two annotators" in serve(exports, "Cy").ask("2")[1]
    assert serve(exports, "ANN").data(2)["start"]["checked"] == [[0, 80]]

    settling = serve(exports, settling=True)
    assert settling.data(2)["comparison"]["disagreements"] == [[[None, 30], 0], [[None, 40], 1]]
    settling.save(2, verdicts=[{"mark": [None, 30], "breath": [None, 30]}, {"mark": [None, 40]}])
    settled = references(labels)["b"]
    assert settled.peak_s.tolist() == [10.1, 20.2, 30, 50, 70]
    assert (settled.origin, settled.unscored_s.tolist()) == (
        "blind + settled",
        [[45, 55], [80, 90]],
    )
    assert open_dataset(labels).agreement.f1 == agreement.f1

    # Later work opens new disagreements, and leaves the decisions standing.
    second.save(2, checked=[[0, 90]])
    reopened = references(labels)["b"]
    assert reopened.peak_s.tolist() == [10.1, 20.2, 30, 50]
    assert reopened.unscored_s.tolist() == [[45, 55], [69, 71], [74, 76]]
    assert reopened.origin == "blind"


def test_there_is_nothing_to_compare_with_one_annotator(serve, exports):
    serve(exports).save(checked=[[0, 90]])
    with pytest.raises(VdnetError, match="two annotators"):
        serve(exports, settling=True)


@pytest.mark.parametrize("command", ["label", "annotate", "annotate --overwrite"])
def test_running_again_adds_recordings_and_keeps_the_rest(cli, serve, exports, labels, command):
    (exports / "c.csv").rename(exports.parent / "c.csv")
    serve(exports).save(2, breaths=peaks(10), checked=[[0, 90]])
    typed = (
        "# Checked in May\nPatient ID;recording;reference;site;weight\n"
        'Müller;../exports/a.csv;a-breaths.csv;"North; 2";71,5\n'
        "007;../exports/b.csv;b-breaths.csv;South;80\n"
    )
    (labels / "dataset.csv").write_text(typed, encoding="cp1252")
    edited = (labels / "b-breaths.csv").read_bytes()
    (exports.parent / "c.csv").rename(exports / "c.csv")
    if command == "label":
        serve(exports)
    else:
        assert cli(*command.split(), exports, "--out", labels, "--jobs", 1).status == 0
    added = "c;../exports/c.csv;c-breaths.csv;;\n"
    assert (labels / "dataset.csv").read_text(encoding="utf-8-sig") == typed + added
    assert (labels / "b-breaths.csv").read_bytes() == edited
    assert set(references(labels)) == {"Müller", "007", "c"}


def test_a_namesake_from_another_folder_is_another_patient(serve, exports, labels, tmp_path):
    serve(exports / "b.csv").save(breaths=peaks(10), checked=[[0, 90]])
    other = shutil.copy(exports / "c.csv", tmp_path / "b.csv")
    serve(other)
    assert {name: len(each) for name, each in references(labels).items()} == {"b": 1, "b-2": 0}


def test_labels_that_the_manifest_has_lost_are_not_taken_over_in_silence(serve, exports, labels):
    serve(exports / "b.csv").save(breaths=peaks(10), checked=[[0, 90]])
    (labels / "dataset.csv").unlink()
    with pytest.warns(VdnetWarning, match="takes over the labels"):
        assert serve(exports / "b.csv").data()["start"]["breaths"] == peaks(10)


def test_a_forgotten_name_is_pointed_out(serve, exports):
    serve(exports, "Ann").save(checked=[[0, 90]])
    with pytest.warns(VdnetWarning, match="labels of Ann"):
        serve(exports)


@pytest.mark.parametrize("stray", ["", "Anne"])
def test_a_stray_key_takes_no_annotators_place(serve, exports, labels, stray):
    serve(exports, stray).save(2, breaths=peaks(50), checked=[] if stray else [[0, 60]])
    for name in ("Ann", "Bo"):
        assert serve(exports, name).save(2, breaths=peaks(10), checked=[[0, 90]]) == 200
    joint = references(labels)["b"]
    assert (joint.annotator, joint.peak_s.tolist()) == ("Ann and Bo", [10])
    assert not len(joint.unscored_s)
    assert "takes two annotators" in serve(exports, stray).ask("2")[1]


def test_nobody_becomes_a_second_annotator_by_forgetting_their_name(serve, exports):
    nameless = serve(exports)
    opened = nameless.data(2)
    serve(exports, "Ann").save(2, checked=[[0, 90]])
    assert "Say who you are" in nameless.ask("2")[1]
    assert nameless.save(2, opened, checked=[[0, 60]]) == 400


def test_copied_labels_find_their_recordings_under_other_names(serve, exports, labels, tmp_path):
    there = tmp_path / "there"
    (there / "7").mkdir(parents=True)
    pd.read_csv(exports / "b.csv").add([0, 1]).to_csv(exports / "b.csv", index=False)
    for here, name in [("a.csv", "7/x.csv"), ("b.csv", "c.csv"), ("c.csv", "b.csv")]:
        shutil.copy(exports / here, there / name)
    other = serve(there, "Bo", out=tmp_path / "theirs", recursive=True)
    for number, peak_s in [(1, 30), (2, 20), (3, 10)]:
        other.save(number, breaths=peaks(peak_s), unscored=[], checked=[[0, 90]])
    serve(exports)
    shutil.copytree(tmp_path / "theirs" / "annotators", labels / "annotators")
    with pytest.warns(VdnetWarning, match="7-x.json is of the recording called a"):
        serve(labels)
    found = {name: each.peak_s.tolist() for name, each in references(labels).items()}
    assert found == {"a": [10], "b": [20], "c": [30]}

    shutil.copy(FIXTURES / "labels-0.3.0/labels/annotators/first/a.json", labels / "annotators")
    shutil.copy(labels / "annotators" / "a.json", labels / "annotators" / "bo" / "old.json")
    with pytest.warns(VdnetWarning, match=r"are not used: .*a\.json.*old\.json"):
        serve(labels)


def test_a_file_that_is_added_alone_joins_the_patient_of_its_folder(serve, exports, labels):
    top = exports.parent / "arrests"
    for name in ("1/x.csv", "2/x.csv", "1/later.csv", "1/more/y.csv", "3/x.csv", "3/y.csv"):
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(exports / "b.csv", top / name)
        if name == "2/x.csv":
            serve(top, recursive=True)
            manifest = labels / "dataset.csv"
            manifest.write_text(manifest.read_text().replace("\n1,", "\nSmith,"))
    for source in ("1/later.csv", "1/more/y.csv", "3"):
        serve(top / source)
    with pytest.warns(VdnetWarning, match="c.csv as 'c'"):
        serve(exports / "c.csv")
    assert pd.read_csv(manifest).patient.tolist() == ["Smith", "2", "Smith", "Smith", "3", "3", "c"]


@pytest.mark.parametrize(
    "damaged",
    [
        "annotators/bo/b.json",
        "settled/b.json",
        "flow-logs/b.json",
        "b-breaths.csv",
        "agreement.csv",
        ".written/b",
        "../exports/b.csv",
    ],
)
def test_a_damaged_file_stops_one_recording_at_most(serve, exports, labels, damaged):
    for name in ("Ann", "Bo"):
        serve(exports, name).save(2, breaths=peaks(10), checked=[[0, 90]])
    (labels / damaged).parent.mkdir(exist_ok=True)
    (labels / damaged).write_bytes(b"\xff\x00{\x81")
    client = serve(labels, "Ann")
    assert client.ask()[0] == 200
    assert client.save(3, breaths=peaks(20), checked=[[0, 90]]) == 200
    assert (labels / "c-breaths.csv").read_text().splitlines()[1:] == ["20"]
    assert "b-breaths.csv,1,0" in (labels / "agreement.csv").read_text()
    if damaged.endswith(".json"):
        with pytest.warns(VdnetWarning, match="b.json.* reference stays as it is"):
            serve(labels, "Ann")
        assert references(labels)["b"].peak_s.tolist() == [10]


def test_a_source_manifest_gives_its_patients_but_not_its_breaths(serve, exports, labels):
    (exports / "truth.csv").write_text("peak_s\n10\n20\n")
    (exports / "dataset.csv").write_text(
        "patient,recording,reference,end_s,site\n7,b.csv,truth.csv,80,North\n"
    )
    client = serve(exports)
    rows = pd.read_csv(labels / "dataset.csv", dtype=str).fillna("")
    assert rows[["patient", "end_s", "site"]].to_numpy().tolist() == [
        ["a", "", ""],
        ["7", "80", "North"],
        ["c", "", ""],
    ]
    assert client.data(2)["start"]["breaths"] == []


def test_a_reference_that_was_changed_outside_is_not_lost(serve, exports, labels):
    serve(exports).save(2, breaths=peaks(10), checked=[[0, 90]])
    (labels / "b-breaths.csv").write_text("peak_s\n33\n")
    with pytest.warns(VdnetWarning, match="not made from its annotators' labels"):
        client = serve(exports)
    assert references(labels)["b"].peak_s.tolist() == [33]
    assert "changed outside" in client.ask("2")[1]
    client.save(2, breaths=peaks(11))
    assert references(labels)["b"].peak_s.tolist() == [11]
    assert [path.read_text() for path in labels.glob("replaced/*")] == ["peak_s\n33\n"]


def test_a_flow_log_is_shown_and_its_volumes_are_kept(serve, exports, labels, tmp_path):
    log = tmp_path / "log.csv"
    log.write_text(
        "inspiration_s,expiration_s,expired_ml,origin (flow log)\n4,5,400\n14,15,300\n24,25,350\n"
    )
    serve(exports / "b.csv", flow_log=log, offset="2")
    client = serve(labels)
    data = client.data()
    assert data["flowLog"]["peaks"] == [7, 17, 27]
    assert data["start"]["breaths"] == [[6, 7], [16, 17], [26, 27]]
    client.save(breaths=[[6, 7.2], [11, 12], [26, 27]], checked=[[0, 60]])
    reference = references(labels)["b"]
    assert reference.origin == "flow log + blind"
    assert_allclose(reference.expired_ml, [400, np.nan, 350])

    log.write_text("peak_s\n10\n20\n")
    with pytest.raises(VdnetError, match="as the flow log"):
        serve(exports / "c.csv", flow_log=log)


def test_a_label_folder_of_release_0_2_0_opens_whole(cli, serve, tmp_path):
    """It was made from simulated signals. Its editor saved a and b; the names are typed in."""
    shutil.copytree(FIXTURES / "labels-0.2.0", tmp_path, dirs_exist_ok=True)
    labels = tmp_path / "labels"
    stored = {path: path.read_bytes() for path in labels.glob("*.csv")}
    before = references(labels)
    assert {name: each.origin for name, each in before.items()} == {
        "Smith": "capnogram + editor",
        "Jones": "detector + editor",
        "c": "capnogram",
    }
    assert cli("annotate", tmp_path / "exports", "--out", labels, "--jobs", 1).status == 0
    client = serve(tmp_path / "exports", assisted=True)
    assert stored == {path: path.read_bytes() for path in labels.glob("*.csv")}

    for number, reference in enumerate(before.values(), start=1):
        start = client.data(number)["start"]
        assert_allclose(start["breaths"], np.c_[reference.inspiration_s, reference.peak_s])
        assert start["unscored"] == reference.unscored_s.tolist()
        assert bool(start["checked"]) == reference.edited

    # Going on blind keeps all of them, and they stay assisted. A second annotator starts afresh.
    late = serve(labels, "late")
    opened = late.data()
    assert serve(labels, "next").save() == 200
    after = references(labels)["Smith"]
    assert_allclose(after.peak_s, before["Smith"].peak_s)
    assert_allclose(after.unscored_s, before["Smith"].unscored_s)
    assert after.assisted
    assert late.save(data=opened) == 409
    assert late.data()["start"]["origin"] == "capnogram"


def test_a_label_folder_of_release_0_3_0_opens_whole(serve, tmp_path):
    """In a, two annotators disagree at 13 s, which is settled, and at 15.5 s, which is open."""
    shutil.copytree(FIXTURES / "labels-0.3.0", tmp_path, dirs_exist_ok=True)
    labels = tmp_path / "labels"
    stored = {path: path.read_bytes() for path in labels.glob("*.csv")}
    first, second = serve(labels, "first"), serve(labels, "second")
    settling = serve(labels, settling=True)
    assert "1 of 2 open" in settling.ask()[1]
    assert stored == {path: path.read_bytes() for path in labels.glob("*.csv")}

    for client, number in [(first, 1), (first, 3), (second, 1), (settling, 1)]:
        assert client.save(number) == 200
        assert stored == {path: path.read_bytes() for path in labels.glob("*.csv")}

    first.save(3, checked=[[0, 30]])
    assert references(labels)["c"].unscored_s.tolist() == [[25.16, 30]]
    second.save(breaths=peaks(3.2, 8.2, 18.2))
    joint = references(labels)["a"]
    assert joint.peak_s.tolist() == [3.1, 8.1, 13, 18.1]
    assert joint.unscored_s.tolist() == [[5, 6], [20, 30]]
    assert joint.origin == "capnogram + blind + settled"
    first.save(breaths=peaks(3, 8, 18))
    assert references(labels)["a"].peak_s.tolist() == [3.1, 8.1, 18.1]


def test_every_kind_of_decision_of_release_0_3_0_keeps_its_meaning(serve, exports, labels):
    first, second = serve(exports, "Ann"), serve(exports, "Bo")
    whole = {"checked": [[0, 90]]}
    first.save(2, breaths=peaks(5, 10, 20, 30, 40, 50, 60, 70), unscored=[[80, 85]], **whole)
    second.save(2, breaths=peaks(5, 10, 70), **whole)
    # 5 was deleted and 10 moved; 20 is a breath, 30 a moved one, 40 none, 50 unsure and 60 open.
    old = json.loads((FIXTURES / "labels-0.3.0/labels/settled/a.json").read_text()) | {
        "span": [0, 90],
        "breaths": peaks(10.5, 20, 30.4, 70, 75, 82),
        "unscored": [[49, 51]],
        "checked": [[t - 1, t + 1] for t in (5, 10, 20, 30, 40, 50, 75)] + [[80, 85]],
    }
    (labels / "settled").mkdir()
    (labels / "settled" / "b.json").write_text(json.dumps(old))
    for _ in range(2):
        assert serve(labels, settling=True).save(2) == 200
        joint = references(labels)["b"]
        assert joint.peak_s.tolist() == [10.5, 20, 30.4, 70, 75, 82]
        assert joint.unscored_s.tolist() == [[49, 51], [59, 61]]

    first.save(2, breaths=peaks(5, 10, 20, 40.5, 60, 70))
    joint = references(labels)["b"]
    assert joint.peak_s.tolist() == [10.5, 20, 70, 75, 82]
    assert joint.unscored_s.tolist() == [[39.5, 41.5], [59, 61]]


def test_a_label_folder_of_format_2_opens_whole(serve, tmp_path):
    """Its editor made it from the folder of 0.3.0, with marks by hand and each kind of decision."""
    shutil.copytree(FIXTURES / "labels-0.3.0" / "exports", tmp_path / "exports")
    labels = shutil.copytree(FIXTURES / "labels-format-2", tmp_path / "labels")
    stored = {path: path.read_bytes() for path in labels.rglob("*.*") if path.is_file()}
    for name, number in [("first", 1), ("first", 3), ("second", 1)]:
        client = serve(labels, name)
        saved = json.loads(stored[labels / "annotators" / name / f"{'abc'[number - 1]}.json"])
        assert client.data(number)["start"].items() <= saved.items()
    assert "lapsed" not in serve(labels, settling=True).ask("1")[1]
    assert stored == {path: path.read_bytes() for path in stored}
