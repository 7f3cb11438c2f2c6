"""Who the server of `vdnet label` answers, and what it lets out."""

import os
import socket

import numpy as np
import pytest

import vdnet
from vdnet.data.datasets.opening import open_dataset
from vdnet.detector.detector import Detector

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")

MARKUP = "<img src=x onerror=alert(1)>'\"{{7*7}}<!--<script>"


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_listens_on_loopback_under_a_new_token(serve, exports):
    first, second = serve(exports), serve(exports)
    assert first.parts.hostname == "127.0.0.1"
    assert len(first.parts.path) > 30
    assert first.ask(second.parts.path)[0] == 403


@pytest.mark.parametrize("path", ["/", "/1", "/1/labels", "//1", "/wrong/1", "/%C3%A9/"])
def test_no_token(serve, exports, path):
    client = serve(exports)
    status, text = client.ask(path)
    assert status == 403
    assert "a.csv" not in text
    assert client.parts.path not in text


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "clinic.example"},
        {"Host": "127.0.0.1.example"},
        {"Host": "127.0.0.1:1"},
        {"Origin": "http://clinic.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ],
)
def test_a_foreign_host_or_origin(serve, exports, tmp_path, headers):
    client = serve(exports)
    before = files_of(tmp_path)
    assert [client.ask(path, **headers)[0] for path in ("", "1", "1/labels")] == [403] * 3
    assert client.save(headers=headers) == 403
    assert files_of(tmp_path) == before
    assert client.save(headers={"Origin": f"http://{client.parts.netloc}"}) == 200


def test_no_path_leads_to_a_file(serve, exports, tmp_path):
    client = serve(exports)
    (tmp_path / "secret.txt").write_text("secret")
    before = files_of(tmp_path)
    paths = ["../secret.txt", "%2e%2e%2fsecret.txt", "1/../../secret.txt", "static/../secret.txt"]
    for path in [*paths, "dataset.csv", "a-breaths.csv", "0", "4", "-1"]:
        assert client.ask(path)[0] == 404
        assert client.ask(f"{path}/labels", "{}")[0] == 404
    assert files_of(tmp_path) == before


@pytest.mark.parametrize("annotator", [MARKUP, "../../up", "..", "=1+1 (a),b;c", "Żaneta"])
def test_names_stay_text_and_inside_the_folder(serve, exports, tmp_path, annotator):
    if os.name == "posix":
        (exports / "b.csv").rename(exports / f"{MARKUP}.csv")
    client = serve(exports, annotator)
    before = files_of(tmp_path)
    assert client.save(checked=[[0, 60]]) == 200
    assert all(
        path.is_relative_to(tmp_path / "labels") for path in files_of(tmp_path).keys() - before
    )
    for page in ("", "1"):
        text = client.ask(page)[1]
        assert "<img" not in text
        assert "<!--" not in text
    assert annotator in {
        case.reference.annotator for case in open_dataset(tmp_path / "labels").cases()
    }


@pytest.mark.parametrize(
    "changes",
    [
        {"breaths": [[None, 9], [None, 3]]},
        {"breaths": [[5, 4]]},
        {"breaths": [[None, float("nan")]]},
        {"checked": [[9, 3]]},
        {"span": [5, 5]},
        {"breaths": "many"},
    ],
)
def test_labels_that_make_no_sense_are_refused(serve, exports, tmp_path, changes):
    client = serve(exports)
    before = files_of(tmp_path)
    assert client.save(**changes) == 400
    assert files_of(tmp_path) == before


def test_blind_labelling_runs_no_detector_and_shows_none(
    cli, serve, exports, tmp_path, monkeypatch
):
    cli("annotate", exports, "--out", tmp_path / "labels", "--jobs", 1)
    assisted = serve(exports, "other", assisted=True)
    detected = assisted.data(2)["detected"]
    assert len(detected) > 10
    assert assisted.save(3, checked=[[0, 90]]) == 200

    monkeypatch.setattr(Detector, "detect", lambda *_: pytest.fail("A detector ran."))
    client = serve(exports, "blind")
    with_co2, drafted, labelled_by_other = (client.data(number) for number in (1, 2, 3))
    for data in (with_co2, drafted, labelled_by_other):
        assert not {"detected", "unsure", "waveform"} & set(data)
        assert data["lowpass"]["values"]
    from_co2 = vdnet.annotate(vdnet.read(exports / "a.csv")).peak_s
    np.testing.assert_allclose(np.array(with_co2["start"]["breaths"])[:, 1], from_co2, atol=1e-3)
    assert drafted["start"]["breaths"] == labelled_by_other["start"]["breaths"] == []
    assert drafted["start"]["unscored"] == []

    status, text = serve(exports, "other").ask("3")
    assert (status, "Add --assisted" in text, 'breaths":' in text) == (409, True, False)


def test_a_port_that_is_taken(cli, exports, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = ("--out", tmp_path / "labels", "--port", taken.getsockname()[1], "--jobs", 1)
        outcome = cli("label", exports, *words, "--no-browser")
    assert (outcome.status, "Choose another --port" in outcome.err) == (2, True)
