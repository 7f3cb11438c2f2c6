"""The gate that a new shipped detector must pass, and the data that it keeps from training."""

import measure_detector as gate
import numpy as np
import pandas as pd
import pytest
import shipped_data

import vdnet
from vdnet.dataset import Case
from vdnet.recording import Recording, Reference

F1_SET, BREATHLESS_SET = "BIDMC at 50/min", "LIFEPAK quiet stretch"


@pytest.mark.parametrize(
    ("name", "old", "new", "luck", "passes"),
    [
        (F1_SET, 0.96, 0.32, 0.02, False),
        (F1_SET, 0.32, 0.96, 0.02, True),
        (F1_SET, 0.96, 0.92, 0.02, True),
        (F1_SET, 0.96, 0.92, 0.01, False),
        (F1_SET, 0.96, 0.90, 0.2, False),
        (F1_SET, 0.96, 0.955, 0.0, True),
        (F1_SET, 0.96, np.nan, 0.02, False),
        (F1_SET, 0.96, 0.96, np.nan, False),
        (BREATHLESS_SET, 1, 9, 1.0, False),
        (BREATHLESS_SET, 1, 9, 20.0, False),
        (BREATHLESS_SET, 9, 1, 1.0, True),
        (BREATHLESS_SET, 1, 4, 1.0, True),
    ],
)
def test_only_a_loss_beyond_luck_fails(name, old, new, luck, passes):
    table = pd.DataFrame({"old": old, "new": new}, index=[name])
    assert gate.judge(table, pd.Series({name: luck}))["passes"].item() == passes


def test_a_gain_on_one_set_does_not_make_up_for_a_loss_on_another(monkeypatch, capsys):
    table = pd.DataFrame({"old": [0.5, 0.99], "new": [0.99, 0.9]}, index=[F1_SET, "ZOLL arrest"])
    monkeypatch.setattr(gate, "score_all", lambda detectors: table)
    monkeypatch.setattr(gate, "held_back_patients", list)
    detector = vdnet.load_detector("shipped-unet")
    assert not gate.passes_gate(detector, detector)
    assert capsys.readouterr().out.endswith("FAILED on: ZOLL arrest\n")


def test_the_luck_of_every_set_is_known():
    luck = pd.read_csv(gate.LUCK_FILE, index_col="set")
    assert list(luck.index) == [*gate.BREATHING_SETS, *gate.BREATHLESS_SETS]
    assert luck["deviation"].notna().all()


def test_a_score_counts_only_scored_time():
    recording = Recording(np.sin(np.pi * np.arange(125 * 120) / 125 / 4) ** 2, 125)
    late = np.array([[80.0, np.inf]])
    every_other = Case("a", recording, Reference(np.arange(2.0, 120, 8), None, late))
    assert gate.score(None, [every_other]) == pytest.approx(2 * 10 / (10 + 20))
    assert gate.score(None, [Case("a", recording, Reference(np.empty(0), None, late))]) == 20


def test_held_back_data_is_kept_from_training(real_data):
    trained, held_back = shipped_data.split_bidmc(shipped_data.HELD_BACK_BIDMC)
    assert len(held_back.patients) == 10 and not set(trained.patients) & set(held_back.patients)
    donors = {path.stem for path in shipped_data.icu_files(training=True)}
    assert "v146s" in donors and not donors & {"a145l", "v143l", "a315l", "a654s"}
