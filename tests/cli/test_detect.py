import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def folder(make_signal, tmp_path):
    signal = make_signal(90, compressions=2)
    table = pd.DataFrame({"time_s": 500 + np.arange(len(signal)) / 125, "impedance": signal})
    (tmp_path / "in").mkdir()
    for name in ("a.csv", "=b.csv"):
        table.to_csv(tmp_path / "in" / name, index=False)
    return tmp_path / "in"


def test_detect_lists_breaths_on_the_recordings_clock_and_plots(cli, folder):
    done = cli("detect", folder / "a.csv", "--plot", folder / "a.png")
    table = pd.read_csv(io.StringIO(done.out))
    assert ",".join(table) == "recording,start_s,peak_s,end_s,amplitude,probability"
    np.testing.assert_allclose(table["peak_s"], 503 + 6 * np.arange(15), atol=0.3)
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_one_bad_file_is_reported_and_the_rest_are_finished(cli, folder):
    (folder / "a-bad.csv").write_text("time_s,impedance\n")
    done = cli("detect", folder, "--out", folder.parent / "out.csv")
    assert done.status == 2 and "a-bad.csv" in done.err and "1 of 3" in done.err
    names = pd.read_csv(folder.parent / "out.csv")["recording"].value_counts()
    assert names.to_dict() == {"a.csv": 15, "'=b.csv": 15}


def test_nothing_is_overwritten_unasked_and_the_input_never(cli, folder):
    before = (folder / "a.csv").read_bytes()
    assert cli("detect", folder / "=b.csv", "--out", folder / "a.csv").status == 2
    assert cli("detect", folder / "a.csv", "--out", folder / "a.csv", "--overwrite").status == 2
    assert (folder / "a.csv").read_bytes() == before


def test_rate_gives_the_same_from_a_file_and_from_standard_input(cli, folder, monkeypatch):
    from_file = cli("rate", folder / "a.csv").out
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO((folder / "a.csv").read_bytes())))
    assert cli("rate", "-").out == from_file
    table = pd.read_csv(io.StringIO(from_file))
    assert table["time_s"].tolist() == [560, 575, 590]
    np.testing.assert_allclose(table["rate_per_min"], 10, atol=0.2)


def test_rate_takes_a_step_and_says_when_the_last_breath_was(cli, folder):
    table = pd.read_csv(io.StringIO(cli("rate", folder / "a.csv", "--every", 10).out))
    assert table["time_s"].tolist() == [560, 570, 580, 590]
    np.testing.assert_allclose(table["since_breath_s"], [3, 1, 5, 3], atol=0.3)
    np.testing.assert_allclose(table["median_rate_per_min"], 10, atol=0.2)
    assert "at least 0.2 seconds" in cli("rate", folder / "a.csv", "--every", 0).err


def test_live_breaths_from_a_pipe_come_before_it_closes_and_are_the_files(cli, folder):
    expected = cli("detect", folder / "a.csv", "--live").out.replace("a.csv", "stdin").splitlines()
    assert expected[0] == "recording,peak_s,reported_s,probability" and len(expected) == 16
    lines = (folder / "a.csv").read_text().splitlines(keepends=True)
    command = [sys.executable, "-m", "vdnet", "detect", "-", "--live"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        run.stdin.writelines(lines[: 12 * 125])
        run.stdin.flush()
        early = [run.stdout.readline() for _ in range(3)]
        rest, _ = run.communicate("".join(lines[12 * 125 :]))
    assert "".join([*early, rest]).splitlines() == expected


@pytest.mark.parametrize(
    "words", [["-"], ["-", "a.csv", "--live"], ["a.csv", "--live", "--plot=a.png"]]
)
def test_what_cannot_be_done_live_is_refused(cli, words):
    done = cli("detect", *words)
    assert done.status == 2 and "live" in done.err


def test_a_stream_that_breaks_off_keeps_its_readings(cli, folder, monkeypatch):
    lines = (folder / "a.csv").read_bytes().splitlines(keepends=True)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"".join(lines + lines[1:]))))
    assert cli("rate", "-", "--out", folder / "rates.csv").status == 2
    assert pd.read_csv(folder / "rates.csv")["time_s"].tolist()[:2] == [560, 575]


def test_an_unusable_minute_is_an_empty_cell(cli, tmp_path):
    np.save(tmp_path / "off.npy", np.zeros(125 * 60))
    assert cli("rate", tmp_path / "off.npy", "--fs", 125).out.splitlines()[1] == "60,,0,,"


def test_recordings_in_subfolders_are_named_with_their_case(cli, folder):
    assert "add --recursive" in cli("detect", folder.parent).err
    table = pd.read_csv(io.StringIO(cli("detect", folder.parent, "--recursive").out))
    assert table["recording"].value_counts().to_dict() == {"in/a.csv": 15, "in/=b.csv": 15}


def test_no_output_replaces_a_records_samples_or_the_other_output(cli, save):
    header, samples = save("r 1 25\nr.dat 16\n", "r.hea"), save(bytes(100), "r.dat")
    assert "is the input" in cli("detect", header, "--out", samples, "--overwrite").err
    picture = header.with_suffix(".png")
    assert "both name" in cli("detect", header, "--out", picture, "--plot", picture).err
