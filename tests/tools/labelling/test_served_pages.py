"""`vdnet label` in Chromium, in a laptop's window."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vdnet.data.datasets.opening import open_dataset

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")

MARKUP = "<img src=x onerror=alert(1)>"
HELD_M = {"key": "m", "repeat": True, "bubbles": True}


def wait_until(browser, words):
    browser.wait(lambda: browser.element("saving").text == words)


def peaks_s(browser):
    return [peak_s for _, peak_s in browser.run("return labels.state.breaths")]


def test_two_annotators_label_and_settle_a_folder(cli, browser, serve, exports, tmp_path):
    labels = tmp_path / "labels"
    marks_s = {MARKUP: [10, 20, 30], "Bo": [10.3, 20.3, 40, 44]}
    for annotator, times_s in marks_s.items():
        browser.open(serve(exports, annotator).address)
        browser.driver.find_element("link text", "a.csv").click()
        assert 570 < browser.run("return canvas.getBoundingClientRect().bottom") < 650
        assert browser.run("return page.lanes.length") == 3
        browser.press("mm")
        wait_until(browser, "Saved")
        browser.element("following").click()
        assert peaks_s(browser) == []
        for time_s in times_s:
            browser.at(time_s).send_keys("a").perform()
        browser.press("n")
        wait_until(browser, "Saved")
        assert "66% looked at" in browser.element("status").text
        browser.element("worklist").click()
        assert "1 of 3 done" in browser.driver.find_element("tag name", "header").text

    browser.open(serve(labels, settling=True).address)
    browser.driver.find_element("link text", "b.csv").click()
    assert browser.element("message").text.endswith(f"Only {MARKUP} has a breath here.")
    assert browser.run("return document.images.length") == 0
    browser.press("yxc")
    browser.element("undo").click()
    assert "1 of 3 disagreements open" in browser.element("status").text
    browser.element("redo").click()
    wait_until(browser, "Saved")

    dataset = open_dataset(labels)
    reference = next(case.reference for case in dataset.cases() if case.patient == "b")
    assert reference.origin == "blind + settled"
    assert_allclose(reference.peak_s, [10.15, 20.15, 30], atol=0.1)
    assert_allclose(reference.unscored_s, [[43, 45], [60, 90]], atol=0.1)
    assert dataset.agreement.unsettled == 0
    assert cli("evaluate", labels, "--out", tmp_path / "scores", "--jobs", 1).status == 0


def test_going_to_a_time_and_what_counts_as_looked_at(browser, serve, exports):
    browser.open(serve(exports).address + "2")
    browser.element("in").click()
    browser.press("g", "0:50\n")
    assert np.mean(browser.run("return view")) == pytest.approx(50)
    browser.press("m")
    browser.run("document.body.dispatchEvent(new KeyboardEvent('keydown', arguments[0]))", HELD_M)
    assert browser.run("return labels.state.checked") == [[37.25, 62.75]]
    assert browser.run("return view[1]") == 90
    wait_until(browser, "Saved")


def test_a_second_tab_says_that_it_is_behind(browser, serve, exports):
    client = serve(exports)
    browser.open(client.address + "2")
    assert client.save(2, breaths=[[None, 50]]) == 200
    browser.at(10).send_keys("a").perform()
    wait_until(browser, "Cannot save")
    assert "newer labels" in browser.element("problem").text
    browser.driver.refresh()
    assert peaks_s(browser) == [50]
    assert all("409" in line["message"] for line in browser.errors())


@contextmanager
def process_of(exports, labels):
    words = ["label", exports / "b.csv", "--out", labels, "--no-browser"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "vdnet", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.kill()


def test_a_saved_edit_outlives_a_killed_server(browser, serve, exports, tmp_path):
    with process_of(exports, tmp_path / "labels") as (process, address):
        browser.open(address + "1")
        browser.at(10).send_keys("a").perform()
        wait_until(browser, "Saved")
        process.kill()
    saved_s = peaks_s(browser)
    browser.at(20).send_keys("a").perform()
    wait_until(browser, "Cannot save")
    assert "the server does not answer" in browser.element("problem").text
    shown = json.dumps(peaks_s(browser))
    browser.at(30).send_keys("a").perform()
    assert json.dumps(peaks_s(browser)) == shown

    browser.open(serve(exports / "b.csv").address + "1")
    assert peaks_s(browser) == saved_s == [pytest.approx(10, abs=0.1)]
    assert all("ERR_CONNECTION" in line["message"] for line in browser.errors())
