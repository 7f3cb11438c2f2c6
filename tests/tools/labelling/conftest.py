"""A browser, a server of `vdnet label`, and recordings to label."""

import http.client
import json
import os
import re
import shutil
import threading
from urllib.parse import urlsplit

import pandas as pd
import pytest

from vdnet.data.io.reader import Reading
from vdnet.tools.labelling.editor import AnnotationOptions
from vdnet.tools.labelling.folder import Role
from vdnet.tools.labelling.server import open_server
from vdnet.tools.labelling.worklist import open_worklist

QUIET = "gpu quic background-networking component-update sync dev-shm-usage"
LAPTOP = {"width": 1366, "height": 650, "deviceScaleFactor": 1, "mobile": False}


class Browser:
    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads
        self.run = driver.execute_script

    def open(self, page):
        self.driver.get(page if isinstance(page, str) else page.as_uri())

    def element(self, name):
        return self.driver.find_element("id", name)

    def actions(self):
        from selenium.webdriver import ActionChains

        return ActionChains(self.driver, duration=0)

    def wait(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        return WebDriverWait(self.driver, 30, 0.05).until(lambda _: condition())

    def press(self, *keys):
        self.actions().send_keys(*keys).perform()

    def at(self, time_s, actions=None):
        """Move the pointer to a time; a new gesture first brings that into view."""
        if actions is None:
            self.run(
                "if (!within([view], arguments[0] - 3) || !within([view], arguments[0] + 15))"
                "  show(arguments[0], 0.4, 40);"
                "draw()",
                time_s,
            )
        x = self.run(
            "const w = canvas.clientWidth;"
            "return LEFT + (arguments[0] - view[0]) / length() * (w - LEFT - RIGHT) - w / 2",
            time_s,
        )
        actions = actions or self.actions()
        return actions.move_to_element_with_offset(self.element("lanes"), round(x), 0)

    def drag(self, from_s, to_s):
        self.at(to_s, self.at(from_s).click_and_hold()).release().perform()

    def says(self):
        return self.element("message").text

    def wait_until_saved(self):
        self.wait(lambda: self.element("saving").text == "Saved")

    def save(self, path):
        self.element("save").click()
        (saved,) = self.wait(lambda: list(self.downloads.glob("*.csv")))
        return saved.rename(path)

    def load(self, path):
        self.run("say('')")
        self.element("file").send_keys(str(path))
        return self.wait(lambda: self.element("message").text)

    def errors(self):
        return [line for line in self.driver.get_log("browser") if line["level"] == "SEVERE"]


@pytest.fixture(scope="session")
def chromium(tmp_path_factory):
    webdriver = pytest.importorskip("selenium.webdriver")
    program, driver_program = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver_program):
        (pytest.fail if os.environ.get("VDNET_NEEDS_BROWSER") else pytest.skip)(
            "chromium and chromedriver are not on PATH"
        )
    downloads, options = tmp_path_factory.mktemp("downloads"), webdriver.ChromeOptions()
    options.binary_location = program
    flags = ["headless", "no-first-run", "window-size=1400,1000"]
    flags += [f"disable-{name}" for name in QUIET.split()]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("no-sandbox")
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_program)) as driver:
        driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", LAPTOP)
        yield Browser(driver, downloads)


@pytest.fixture
def browser(chromium):
    yield chromium
    errors = chromium.errors()
    chromium.run("localStorage.clear(); sessionStorage.clear()")
    chromium.open("about:blank")
    chromium.errors()
    assert errors == []


class Client:
    """Asks a server what its pages would."""

    def __init__(self, address):
        self.address, self.parts = address, urlsplit(address)

    def ask(self, path="", body=None, **headers):
        """The status and the text of an answer. A path that starts with / leaves out the token."""
        connection = http.client.HTTPConnection(self.parts.netloc, timeout=60)
        target = path if path.startswith("/") else self.parts.path + path
        headers = {"Content-Type": "application/json"} | headers
        connection.request("GET" if body is None else "PUT", target, body, headers)
        with connection.getresponse() as response:
            answer = response.status, response.read().decode()
        connection.close()
        return answer

    def data(self, number=1):
        status, text = self.ask(str(number))
        assert status == 200, text[-2000:]
        return json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', text)[1])

    def save(self, number=1, data=None, headers=(), **changes):
        data = data or self.data(number)
        labels = data["start"] | {"span": data["span"], "signal": data["signal"]} | changes
        body = json.dumps({"revision": data["revision"], "labels": labels})
        return self.ask(f"{number}/labels", body, **dict(headers))[0]


@pytest.fixture
def serve(tmp_path):
    """Start the server of `vdnet label` in this process."""
    servers = []

    def start(source, annotator="", *, out=None, assisted=False, settling=False, **options):
        request = AnnotationOptions(
            Reading(), "adaptive", "auto", None, options.pop("offset", None)
        )
        role = Role(annotator, assisted, settling)
        worklist = open_worklist(
            source, out or tmp_path / "labels", role, request, jobs=1, **options
        )
        server, address = open_server(worklist, 0)
        servers.append(server)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        return Client(address)

    yield start
    for server in servers:
        server.shutdown()


@pytest.fixture
def exports(tmp_path, signal):
    """Three recordings of 90 s. `a` has CO2, and `b` and `c` have none."""
    folder = tmp_path / "exports"
    folder.mkdir()
    table = pd.DataFrame({"time_s": signal.time_s, "TTI (ohm)": signal.ohm})
    table.assign(**{"CO2 (mmHg)": signal.co2}).to_csv(folder / "a.csv", index=False)
    table.to_csv(folder / "b.csv", index=False)
    table.assign(**{"TTI (ohm)": signal.ohm[::-1]}).to_csv(folder / "c.csv", index=False)
    return folder
