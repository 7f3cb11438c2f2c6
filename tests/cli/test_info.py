import re
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def case(tmp_path):
    rows = [f"{n / 50},{np.sin(n / 30):.4f},,{n % 7}" for n in np.r_[0:1000, 1500:3000]]
    path = tmp_path / "case.csv"
    path.write_text("\n".join(["Time (s),TTI (Ohms),CO2,ECG [mV]", *rows]), encoding="utf-8")
    return path


def test_a_recording(cli, case):
    out = cli("info", case).out
    assert re.search(r"TTI \(Ohms\) +impedance +ohms +50 Hz, 0.0 to 60.0 s, 16.7% missing", out)
    assert re.search(r"CO2 +CO2 +unknown +empty", out)
    assert float(re.search(r"Unusable +(\S+) s", out)[1]) == pytest.approx(10, abs=2)


def test_channels_are_listed_even_if_none_is_the_impedance(cli, case):
    case.write_text(case.read_text("utf-8").replace("TTI (Ohms)", "Lead"), encoding="utf-8")
    outcome = cli("info", case)
    assert re.search(r"Lead +unknown +50 Hz", outcome.out)
    assert "--channel" in outcome.err


def test_a_file_with_no_rate_is_bad_input(cli, case):
    case.write_text("1.5\n2.5\n1.5\n", encoding="utf-8")
    outcome = cli("info", case)
    assert outcome.status == 2
    assert "--fs" in outcome.err


def test_a_dataset_counts_the_breaths_in_its_intervals(cli, case):
    case.with_name("r.csv").write_text("peak_s\n3\n9\n15\n40\n", encoding="utf-8")
    manifest = case.with_name("dataset.csv")
    rows = "007,case.csv,r.csv,0,10,A\n008,case.csv,r.csv,30,,B\n"
    manifest.write_text("patient,recording,reference,start_s,end_s,site\n" + rows, "utf-8")
    out = cli("info", manifest).out
    assert re.search(r"Patients +2 \(007, 008\)\nRecordings +1\nIntervals +2\nBreaths +3\n", out)
    assert re.search(r"By site +A \(1\), B \(1\)", out)
    assert cli("info", case.parent).out == out


@pytest.mark.parametrize(
    ("version", "verdict"), [(1, "does not run"), (2, "does not run"), (3, "runs")]
)
def test_a_detector_says_whether_it_runs_without_vdnet(cli, version, verdict):
    path = Path(__file__).parents[1] / f"fixtures/format-{version}/detector.onnx"
    assert f"It {verdict} without vdnet" in cli("info", path).out
