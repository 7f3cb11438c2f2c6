"""The manual's examples run, in order, in a folder that holds the files they name.

`sh` and `python` blocks are run, and a block that starts with `# name.ext` is saved as that file.
Commands in `console` blocks take long or need a service, so they are only parsed. `text` blocks
show output or the content of a file.
"""

import json
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import typer

import vdnet
from vdnet.cli import application
from vdnet.data.simulate.cohorts import simulated_cohort
from vdnet.data.simulate.folder import write_dataset
from vdnet.harness import config

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
BRIEF = {"min_steps": 10, "epochs": 0.1}
SMALL = {
    "folds": 2,
    "rate_feedback": False,
    "cohort": {"patients": 4},
    "models": {
        "forest": {"trees": 5},
        "cnn": BRIEF,
        "risdal-mlp": {"epochs": 10},
    },
}

pytestmark = pytest.mark.filterwarnings("ignore::vdnet.VdnetWarning")


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def small(given):
    """A config that costs little, its own networks included."""
    networks = {
        name: BRIEF
        for name, entry in (given.get("models") or {}).items()
        if entry and ("network" in entry or entry.get("model") in ("cnn", "gru"))
    }
    return config._merge(config._merge(given, SMALL), {"models": networks})


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(text):
    """The arguments of each vdnet command in a block, without any redirection."""
    lines = re.findall(r"^(?:\$ )?(?:scripts/)?vdnet (.*)", text, re.M)
    return [shlex.split(line.partition(" > ")[0], comments=True) for line in lines]


def zoll_export(recording):
    waves = {23: (recording.impedance * 1000, recording.fs)}
    waves[15] = (recording.capnogram.co2 * 10, recording.capnogram.fs)
    records = []
    for second in range(int(recording.duration_s) - 1):
        frames = [
            {
                "WaveType": kind,
                "SampleTime": 1e6 / fs,
                "UnpackedSamples": values[second * int(fs) :][: int(fs)].astype(int).tolist(),
            }
            for kind, (values, fs) in waves.items()
        ]
        waveform = [{"WaveRec": frame} for frame in frames]
        header = {"MsecTime": 1000 * second}
        records.append({"ContinWaveRec": {"StdHdr": header, "Waveform": waveform}})
    return json.dumps({"ZOLL": {"FullDisclosure": [{"FullDisclosureRecord": records}]}})


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    write_dataset(simulated_cohort("mixed", 5, seed=1), folder / "my-data", progress=False)
    write_dataset(simulated_cohort("paper", 1, seed=2), folder / "other-data", progress=False)
    cases = simulated_cohort("paper", 20, seed=0, co2=True).cases()
    recording = next(case.recording for case in cases if case.recording.duration_s > 810)
    (folder / "exports").mkdir()
    for name in ("case.json", "exports/a.json"):
        (folder / name).write_text(zoll_export(recording))
    places = ["arrests/001", "arrests/002", "arrests/003", "arrests/004"]
    for place, case in zip(places, cases, strict=False):
        whole = case.recording
        (folder / place).mkdir(parents=True)
        excerpt = replace(whole, impedance=whole.impedance[: round(130 * whole.fs)])
        (folder / place / "export.json").write_text(zoll_export(excerpt))
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=page_id)
def test_the_examples_run(page, files, cli, tmp_path, monkeypatch):
    work = shutil.copytree(files, tmp_path / "work")
    monkeypatch.chdir(work)
    monkeypatch.syspath_prepend(work)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    read = config._read
    monkeypatch.setattr(config, "_read", lambda *where: small(read(*where)))
    monkeypatch.setattr("vdnet.tools.stress.stress.PERTURBATIONS", ["noise"])  # The default sweep.
    group = typer.main.get_command(application())
    for language, text in blocks(page):
        if named := re.match(r"# (\S+\.(py|yaml))\n", text):
            (work / named[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            for words in commands(text):
                done = cli(*words)
                assert done.status == 0, f"{words}: {done.err}"
        elif language == "console":
            for name, *words in commands(text):
                assert group.commands[name].make_context(name, words).params


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([^):#]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in {re.sub(r"[^\w -]", "", t).replace(" ", "-").lower() for t in titles}


def test_the_public_api_is_the_documented_one():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    table = page[page.index("| Purpose | Names |") :]
    assert set(re.findall(r"`(\w+)`", table)) == set(vdnet.__all__)
    assert all(getattr(vdnet, name) for name in vdnet.__all__)


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: vdnet\.(\w+)$", page, re.M)
    assert sorted([*listed, "__version__"]) == sorted(vdnet.__all__)


def test_the_site_builds_and_loads_nothing_from_the_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    index = json.loads((tmp_path / "search/search_index.json").read_text(encoding="utf-8"))
    titles = " ".join(section["title"] for section in index["docs"])
    for word in ("RateMonitor", "Deployment", "PyTorch", "ROSC", "to_onnx"):
        assert word in titles
    remote_resource = r"""<(?:link|script|img|iframe)\b[^>]*(?:href|src)=["']?(?:https?:)?//"""
    for page in tmp_path.rglob("*.html"):
        assert not re.search(remote_resource, page.read_text(encoding="utf-8")), page.name
