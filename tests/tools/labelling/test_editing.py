"""What each edit in Chromium does to the saved reference, on the served and the offline page."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vdnet
from vdnet.data.references.files import read_reference
from vdnet.data.references.groups import MarkFilter
from vdnet.recording import inside

pytest.importorskip("selenium")
from selenium.webdriver import Keys

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")

PIXEL_S = 0.06
NO_CO2_S = [28.4, 50.42]
"""Where the CO2 that `Page` removes leaves a stretch, at the delay of 0.6 s that vdnet finds."""


def read_all(path, recording):
    """Read a reference, even if random edits have left breaths that look like duplicates."""
    return read_reference(path, recording, mark_filter=MarkFilter("all"))


class Page:
    """The editor of a recording whose CO2 is lost from 30 to 50 s, and the reference it saves."""

    def __init__(self, kind, browser, serve, cli, exports):
        self.is_served, self.browser, self.folder = kind == "served", browser, exports.parent
        path = exports / "a.csv"
        table = pd.read_csv(path)
        table.loc[table.time_s.between(30, 50), "CO2 (mmHg)"] = np.nan
        table.to_csv(path, index=False)
        self.recording = vdnet.read(path)
        self.from_co2 = vdnet.annotate(self.recording)
        if self.is_served:
            browser.open(serve(path).address + "1")
        else:
            cli("annotate", path, "--page", self.folder / "a.html")
            browser.open(self.folder / "a.html")

    def look_at_all(self):
        self.browser.run("showMinute(0)")
        self.browser.press("mm")

    def saved(self):
        if not self.is_served:
            return read_all(self.browser.save(self.folder / "saved.csv"), self.recording)
        self.browser.wait_until_saved()
        return read_all(self.folder / "labels" / "a-breaths.csv", self.recording)

    def is_scored(self, *times_s):
        return (~inside(np.array(times_s), self.saved().unscored_s)).tolist()


@pytest.fixture(params=["served", "offline"])
def page(request, browser, serve, cli, exports):
    return Page(request.param, browser, serve, cli, exports)


def type_delay(browser, text):
    browser.element("delay").send_keys(Keys.CONTROL, "a")
    browser.element("delay").send_keys(text)


def test_the_delay_moves_only_what_came_from_the_co2(page, browser):
    peak_s = page.from_co2.peak_s
    browser.at(26).send_keys("a").perform()
    browser.at(peak_s[1]).click().send_keys(".").perform()
    browser.press("u")
    browser.drag(55, 57)
    browser.drag(NO_CO2_S[1], 45)
    browser.driver.refresh()
    browser.press("]" * 10)
    page.look_at_all()

    saved = page.saved()
    expected_s = np.sort(np.r_[np.delete(peak_s, 1) - 0.5, peak_s[1] + 0.05, 26])
    assert_allclose(saved.peak_s, expected_s, atol=PIXEL_S)
    assert peak_s[1] + 0.05 == pytest.approx(saved.peak_s[1], abs=1e-3)
    assert_allclose(saved.unscored_s, [[27.9, 45], [55, 57], [87.9, 90]], atol=PIXEL_S)


def test_a_delay_and_back_loses_nothing(page, browser):
    """On the way, breaths leave the recording, and one passes over a breath placed by hand."""
    browser.at(12).send_keys("a").perform()
    browser.at(page.from_co2.peak_s[3] - 0.9).send_keys("a").perform()
    before = page.saved()
    for delay in ("3.2", "20", "-15", "0.6"):
        type_delay(browser, delay + "\n")
        assert np.diff(page.saved().peak_s).min() > 0.19
    assert page.saved().peak_s.tolist() == before.peak_s.tolist()
    page.look_at_all()
    assert_allclose(page.saved().unscored_s, page.from_co2.unscored_s, atol=1e-3)


@pytest.mark.parametrize("page", ["served"], indirect=True)
def test_the_delay_leaves_the_minutes_that_were_looked_at(page, browser):
    peak_s = page.from_co2.peak_s
    browser.press("m")
    before = page.saved()
    browser.press("[" * 10)
    assert "stays as it is, with 5 breaths" in browser.says()
    assert_allclose(page.saved().peak_s, peak_s + 0.5 * (peak_s > 60), atol=1e-3)
    assert page.saved().unscored_s.tolist() == before.unscored_s.tolist()

    browser.element("all").click()
    browser.press("l[")
    assert_allclose(page.saved().peak_s, peak_s + 0.55, atol=1e-3)
    assert page.saved().unscored_s.tolist() == [[0, 90]]


def test_a_typed_delay_outlasts_the_next_drag(page, browser):
    type_delay(browser, "2")
    drag = browser.at(14).key_down(Keys.SHIFT).click_and_hold()
    browser.at(16, drag).release().key_up(Keys.SHIFT).perform()
    page.look_at_all()
    assert_allclose(page.saved().peak_s, page.from_co2.peak_s - 1.4, atol=1e-3)
    assert page.is_scored(13, 15) == [True, False]


def test_time_that_becomes_scored_must_be_looked_at_again(page, browser):
    page.look_at_all()
    browser.at(40).click().perform()
    assert "0:28 to 0:50 is unscored: no usable CO2" in browser.says()
    browser.drag(NO_CO2_S[1], 45)
    assert page.is_scored(40, 47, 52) == [False, False, True]
    page.look_at_all()
    assert page.is_scored(40, 47, 52) == [False, True, True]

    browser.at(40).click().send_keys("d").perform()
    assert "not scored until" in browser.says()
    browser.driver.refresh()
    assert page.is_scored(27, 30, 44, 47) == [True, False, False, True]
    page.look_at_all()
    assert page.is_scored(27, 30, 44, 47) == [True] * 4


def test_no_inspiration_starts_before_an_earlier_breath(page, browser):
    onset_s, peak_s = page.from_co2.inspiration_s, page.from_co2.peak_s
    browser.drag(onset_s[2], onset_s[2] - 9)
    browser.drag(peak_s[7], peak_s[6] + 0.5)
    saved = page.saved()
    assert_allclose(saved.inspiration_s[[2, 7]], peak_s[[1, 6]], atol=1e-3)


def test_undo_and_redo_show_what_they_did(page, browser):
    peak_s = page.from_co2.peak_s
    browser.at(peak_s[0]).click().send_keys("d").perform()
    browser.press("g", "80\n")
    browser.element("undo").click()
    assert browser.says() == "Undone: Deleted the breath at 0:09.8."
    assert browser.run("return within([view], chosen.peak) && chosen.peak") == 9.83
    browser.element("redo").click()
    assert browser.says().startswith("Redone: Deleted")
    assert_allclose(page.saved().peak_s, peak_s[1:], atol=1e-3)


@pytest.mark.parametrize("page", ["offline"], indirect=True)
def test_edits_that_the_browser_kept_for_release_0_3_0_open(page, browser):
    old = browser.run("return data.start")
    old["breaths"].insert(0, [3, 4])
    kept = json.dumps({"state": old, "saved": browser.run("return data.start")})
    browser.run("localStorage.setItem(KEY, arguments[0])", kept)
    browser.driver.refresh()
    browser.press("]")
    assert_allclose(page.saved().peak_s, np.r_[4, page.from_co2.peak_s - 0.05], atol=1e-3)
    assert page.is_scored(20, 40) == [True, False]


def test_labels_of_release_0_3_0_are_edited_as_they_were_meant(browser, serve, tmp_path):
    fixture = Path(__file__).parents[2] / "fixtures" / "labels-0.3.0"
    shutil.copytree(fixture, tmp_path, dirs_exist_ok=True)
    path = tmp_path / "labels" / "c-breaths.csv"
    before = path.read_text()
    browser.open(serve(tmp_path / "labels", "first").address + "3")
    browser.press("][")
    browser.wait_until_saved()
    assert path.read_text() == before
    browser.press("]")
    browser.wait_until_saved()
    assert path.read_text().splitlines()[2:4] == ["5.933,7.339", "8.88,10.245"]


def test_minutes_with_no_signal_are_skipped(browser, serve, exports, signal):
    ohm = np.r_[signal.ohm[:3000], np.full(15000, np.nan), signal.ohm[3000:]]
    table = pd.DataFrame({"time_s": np.arange(len(ohm)) / 50, "TTI (ohm)": ohm})
    table.to_csv(exports / "b.csv", index=False)
    client = serve(exports / "b.csv")
    browser.open(client.address + "1")
    browser.press("m")
    assert "with no signal" in browser.says()
    browser.press("b")
    assert browser.run("return view[0]") == 0
    browser.press("mm")
    browser.wait_until_saved()
    assert "all looked at" in browser.element("status").text
    assert "1 of 1 done" in client.ask()[1]
    reference = read_reference(
        exports.parent / "labels" / "b-breaths.csv", vdnet.read(exports / "b.csv")
    )
    assert_allclose(reference.unscored_s, [[60, 327]], atol=2)  # The last view starts there.


class Settling:
    """Ann and Bo agree on a breath at 10 s. Only Ann has those at 20, 20.8, 40 and 70 s."""

    def __init__(self, browser, serve, exports):
        self.browser, self.exports = browser, exports
        self.ann, self.bo = serve(exports / "b.csv", "Ann"), serve(exports / "b.csv", "Bo")
        self.marks(self.ann, 10, 20, 20.8, 40, 70, unscored=[[50, 60]])
        self.marks(self.bo, 10, 57, unscored=[[50, 55]])
        browser.open(serve(exports / "b.csv", settling=True).address + "1")

    def marks(self, client, *times_s, **more):
        assert client.save(breaths=[[None, t] for t in times_s], checked=[[0, 90]], **more) == 200

    def reference(self):
        path = self.exports.parent / "labels" / "b-breaths.csv"
        return read_all(path, vdnet.read(self.exports / "b.csv"))

    def saved(self):
        """The scored breaths and the unscored stretches, to a tenth of a second."""
        self.browser.wait(lambda: self.browser.element("saving").text != "Saving…")
        reference = self.reference()
        scored_s = reference.peak_s[~inside(reference.peak_s, reference.unscored_s)]
        return scored_s.round(1).tolist(), reference.unscored_s.round(1).tolist()


@pytest.fixture
def settling(browser, serve, exports):
    return Settling(browser, serve, exports)


def test_a_stretch_that_is_added_and_deleted_settles_nothing(settling, browser):
    before = settling.saved()
    browser.press("u")
    browser.drag(66, 74)
    assert "3 of 4 disagreements open" in browser.element("status").text
    browser.wait_until_saved()
    browser.driver.refresh()
    browser.at(68).click().send_keys("d").perform()
    assert "4 of 4 disagreements open" in browser.element("status").text
    assert settling.saved() == before


def test_a_key_decides_one_disagreement_wherever_the_view_is(settling, browser):
    browser.press("y")
    assert settling.saved() == ([10], [[19.8, 21.8], [39, 41], [50, 60], [69, 71]])
    browser.press("+++", *[Keys.RIGHT] * 6)
    assert browser.run("return view[0]") > 21
    browser.press("x")
    assert settling.saved() == ([10, 20], [[39, 41], [50, 60], [69, 71]])
    browser.press("g", "70\n", "c")  # The view has left the one at 40 s for another.
    assert "1 of 4 disagreements open" in browser.element("status").text
    browser.press("y")
    assert settling.saved() == ([10, 20, 40], [[50, 60], [69, 71]])
    browser.at(70).click().send_keys("y").perform()
    assert settling.saved() == ([10, 20, 40, 70], [[50, 60]])


def test_a_decision_lapses_when_its_disagreement_changes(settling, browser):
    browser.press("yyxc")
    browser.at(10).click().send_keys("....").perform()
    assert settling.saved() == ([10.2, 20, 20.8], [[50, 60], [69, 71]])
    settling.marks(settling.ann, 10, 20, 40, 70)
    assert settling.saved() == ([10.2, 20], [[50, 60], [69, 71]])
    settling.marks(settling.bo, 9.6, 40, 70.4)
    assert settling.saved() == ([9.8, 20, 40, 70.2], [[50, 60]])
    settling.marks(settling.ann, 10, 21.5, 40, 70)
    assert settling.saved() == ([9.8, 40, 70.2], [[20.5, 22.5], [50, 60]])
    assert "newer labels" in browser.run("return labels.request(null)")
    browser.driver.refresh()
    assert "5 earlier decisions lapsed" in browser.driver.page_source


def test_settling_scores_no_time_that_nobody_has_labelled(settling, browser):
    browser.at(58.5).click().send_keys("d").perform()
    assert settling.saved()[0] == [10, 57]
    browser.at(52).click().send_keys("d").perform()
    assert "neither annotator has labelled" in browser.says()
    assert [50, 55] in settling.saved()[1]


RANDOM_EDITS = Path(__file__).with_name("random_edits.js").read_text()
SEEDS = range(5, 8)
GRID_S = np.arange(0.0505, 90, 0.1)


def edit_at_random(browser, seed):
    failure = browser.run(RANDOM_EDITS, 7919 * seed, 25)
    assert failure is None, json.dumps(failure)


def covers(spans):
    return np.array([any(span[0] <= time_s < span[1] for span in spans) for time_s in GRID_S])


def test_random_edits_keep_the_rules_and_are_saved_as_shown(page, browser):
    for seed in SEEDS:
        edit_at_random(browser, seed)
        shown, saved = browser.run("return labels.state"), page.saved()
        assert saved.peak_s.tolist() == [peak_s for _, peak_s in shown["breaths"]]
        is_scored = covers(shown["checked"]) & ~covers(shown["unscored"])
        assert (covers(saved.unscored_s) == ~is_scored).all()
        browser.driver.refresh()
        assert browser.run("return labels.state") | {"origin": ""} == shown | {"origin": ""}


def test_random_decisions_are_saved_as_shown(settling, browser):
    read_page = "return [labels.state.breaths, places, mode.doubtful(), labels.state.unscored]"
    for seed in SEEDS:
        edit_at_random(browser, seed)
        browser.wait_until_saved()
        shown = breaths, places, doubtful, unscored = browser.run(read_page)
        saved = settling.reference()
        assert saved.peak_s.tolist() == [peak_s for _, peak_s in breaths]
        open_spans = [(peak_s - 1, peak_s + 1) for peak_s, _ in places]
        assert (covers(saved.unscored_s) == covers(unscored + doubtful + open_spans)).all()
        assert covers(saved.unscored_s)[covers([(50, 55)])].all()
        browser.driver.refresh()
        *reloaded, stretches = browser.run(read_page)
        assert reloaded == shown[:3]
        assert (covers(stretches) == covers(unscored)).all()
