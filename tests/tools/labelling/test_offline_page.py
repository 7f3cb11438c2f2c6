"""The offline editor and the review's page, in Chromium."""

import os

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vdnet
from vdnet.data.references.files import read_reference
from vdnet.recording import inside, merge_spans

pytest.importorskip("selenium")
from selenium.webdriver import Keys

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")

HOSTILE = "<img src=x onerror=alert(1)>'\"{{7}}<!--<script>"


@pytest.fixture
def export(tmp_path, signal):
    """90 s with CO2, under a name that would run as a script."""
    path = tmp_path / f"{HOSTILE if os.name == 'posix' else 'case'}.csv"
    columns = {"time_s": signal.time_s, "TTI (ohm)": signal.ohm, "CO2 (mmHg)": signal.co2}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def counts(recording, reference, start_s, end_s):
    manifest = reference.with_name("dataset.csv")
    row = {"patient": 1, "recording": recording, "reference": reference}
    pd.DataFrame([row | {"start_s": start_s, "end_s": end_s}]).to_csv(manifest, index=False)
    out = reference.with_name(f"{reference.stem}-scores")
    vdnet.evaluate(manifest, out=out, jobs=1, progress=False)
    return pd.read_csv(out / "patients.csv").loc[0, ["tp", "fp", "fn"]].to_numpy(int)


def test_evaluate_scores_exactly_the_edits(cli, browser, export, tmp_path):
    path, span_s = export, (0, 90)
    first, page = tmp_path / "first.csv", tmp_path / "edit.html"
    assert cli("annotate", path, "--out", first, "--page", page).status == 0
    recording = vdnet.read(path)
    before = read_reference(first, recording)
    peak_s = before.peak_s[before.peak_s > span_s[0]]
    added_s = (peak_s[4] + peak_s[5]) / 2
    stretch_s = [(peak_s[7] + peak_s[8]) / 2, (peak_s[9] + peak_s[10]) / 2]

    browser.open(page)
    browser.at(peak_s[2]).click().send_keys(Keys.DELETE).perform()
    browser.at(added_s).double_click().perform()
    browser.press("u")
    browser.drag(*stretch_s)
    browser.driver.refresh()
    saved = browser.save(tmp_path / "corrected.csv")

    after = read_reference(saved, recording)
    assert after.origin == "capnogram + editor"
    assert np.setdiff1d(before.peak_s, after.peak_s).tolist() == [peak_s[2]]
    assert_allclose(np.setdiff1d(after.peak_s, before.peak_s), [added_s], atol=0.06)
    assert_allclose(after.unscored_s, merge_spans(np.r_[before.unscored_s, [stretch_s]]), atol=0.06)
    assert inside(after.peak_s, after.unscored_s).sum() == 2
    # The deleted breath is now a false one, the added one is missed, and two are not scored.
    change = counts(path, saved, *span_s) - counts(path, first, *span_s)
    assert change.tolist() == [-3, 1, 1]


def test_moving_the_delay_undoing_and_opening_again(cli, browser, export, tmp_path):
    cli("annotate", export, "--page", tmp_path / "edit.html", "--delay", 0)
    browser.open(tmp_path / "edit.html")
    assert browser.driver.find_element("tag name", "h1").text == export.name
    assert browser.run("return [document.images.length, document.scripts.length]") == [0, 2]

    def breaths_s():
        return np.array(browser.run("return labels.state.breaths"))

    first_s = breaths_s()
    browser.drag(first_s[3, 1], first_s[3, 1] + 2.5)
    assert_allclose(
        breaths_s() - first_s, np.outer(np.arange(len(first_s)) == 3, [2.5, 2.5]), atol=0.06
    )
    browser.press("p")
    browser.press("n")
    assert "The detector has no breath here" in browser.element("message").text
    assert browser.run("return chosen.peak") == breaths_s()[3, 1]
    browser.driver.refresh()
    browser.element("undo").click()
    assert_allclose(breaths_s(), first_s)

    browser.press("]" * 4)
    assert_allclose(breaths_s(), first_s - 0.2)
    saved = browser.save(tmp_path / "saved.csv")
    browser.element("restart").click()
    assert_allclose(breaths_s(), first_s)
    pd.read_csv(saved).to_csv(tmp_path / "sheet.csv", sep=";", decimal=",", index=False)
    assert "Opened" in browser.load(tmp_path / "sheet.csv")
    assert_allclose(breaths_s(), first_s - 0.2)
    assert browser.element("delay").get_property("value") == "0.2"
    (tmp_path / "other.csv").write_text("peak_s\n500\n600\n")
    assert "outside this recording" in browser.load(tmp_path / "other.csv")
    assert_allclose(breaths_s(), first_s - 0.2)


def test_each_save_is_named_as_the_browser_names_it(cli, browser, exports, tmp_path):
    cli("annotate", exports / "a.csv", "--page", tmp_path / "a.html")
    browser.open(tmp_path / "a.html")
    assert browser.run("return canvas.getBoundingClientRect().bottom <= innerHeight")
    for count, name in enumerate(["a-breaths.csv", "a-breaths-save-2.csv"], start=1):
        browser.element("save").click()
        browser.wait(lambda n=count: len(list(browser.downloads.glob("*.csv"))) == n)
        assert f"as {name}." in browser.element("message").text
        assert (browser.downloads / name).is_file()
        browser.driver.refresh()
    for path in browser.downloads.glob("*.csv"):
        path.unlink()


def test_another_patients_labels_are_opened_only_on_request(cli, browser, exports, tmp_path):
    out = tmp_path / "labels"
    cli("annotate", exports, "--out", out, "--jobs", 1)
    browser.open(out / "c.html")
    saved = browser.save(tmp_path / "saved.csv")
    browser.open(out / "a.html")
    first = browser.run("return labels.state")
    assert "saved from another recording" in browser.load(saved)
    assert "does not say which recording" in browser.load(out / "c-breaths.csv")
    assert browser.run("return labels.state") == first
    browser.element("anyway").click()
    assert browser.run("return labels.state") != first


def test_labels_from_the_detector_stay_marked_as_such(cli, browser, export, tmp_path):
    pd.read_csv(export).iloc[:, :2].to_csv(export, index=False)
    cli("annotate", export, "--page", tmp_path / "edit.html")
    browser.open(tmp_path / "edit.html")
    assert browser.element("biased").is_displayed()
    saved = read_reference(browser.save(tmp_path / "saved.csv"), vdnet.read(export))
    assert saved.from_detector
    assert_allclose(saved.peak_s, vdnet.detect(vdnet.read(export)).peak_s, atol=1e-3)


def test_a_glitch_does_not_stretch_the_co2_axis_of_a_review(browser, export, tmp_path):
    recording = vdnet.read(export)
    recording.capnogram.co2[1000:1040] = -400
    vdnet.review(recording, tmp_path / "review")
    browser.open(tmp_path / "review" / "report.html")
    written = browser.run(
        "const words = []; Sheet.prototype.text = (text) => words.push(text);"
        "drawLanes(canvas, [signals[2]], ...data.span); dispatchEvent(new Event('beforeprint'));"
        "return words.slice(0, words.indexOf('min:s'))"
    )
    assert [word for word in written if not isinstance(word, str)] == [0, 10, 20, 30]
    assert "1:00" in written
    assert browser.run("return document.querySelectorAll('canvas.paper').length") == 1
