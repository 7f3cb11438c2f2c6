"""Damaged input gives a recording or vdnet's own error, and nothing else."""

import io
import json
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vdnet import VdnetError, read
from vdnet.data.io.tables.stream import read_stream

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)
SCRAPS = [b"", b",", b";", b"\n", b"\n\n", b'"', b"\0", b"\xff", b"-", b".", b":", b"e99", b"9999"]
SCRAPS += [b"nan", b"<", b"</Data>", b"&", b"[", b"}", b"null", b" ", b"#", b"\t", b"0"]
EDITS = st.lists(
    st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 3, 40, 10**6]), st.sampled_from(SCRAPS)),
    min_size=1,
    max_size=4,
)
JUNK = st.sampled_from([None, [], {}, "x", -1, 0, 1e308, 10**30, True, [[1]], [None], "5", 1e-9])
ROWS = "".join(f"{n / 50:.2f};{85 + n % 7}.5;{n % 30}\n" for n in range(60))
TABLES = [
    "Case 1\nTime (s);TTI (Ohms);CO2\n" + ROWS,
    "time,tti,co2\n" + "".join(f"10:00:0{row}\n" for row in ROWS.replace(";", ",").split()),
]


def damaged(content, edits):
    for place, length, scrap in edits:
        at = int(place * len(content))
        content = content[:at] + scrap + content[at + length :]
    return content


def outcome(reader):
    """The recordings read, or the error, which must be vdnet's and name the input."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            recordings = reader()
        except VdnetError as error:
            assert "case" in str(error) or "standard input" in str(error)
            return error
    for recording in recordings:
        assert not np.isinf(recording.impedance).any()
    return recordings


@pytest.fixture(scope="module")
def read_bytes(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "case"

    def run(content):
        path.write_bytes(content)
        return outcome(lambda: [read(path)])

    return run


@pytest.fixture(scope="module")
def zoll_export(zoll):
    waves = {23: range(5), 15: range(5)}
    return zoll.export([zoll.record(100 * n, waves, "10:00:00") for n in range(3)])


@SEEDED
@given(table=st.sampled_from(TABLES), edits=EDITS)
def test_tables(read_bytes, table, edits):
    content = damaged(table.encode(), edits)
    for result in read_bytes(content), outcome(lambda: list(read_stream(io.BytesIO(content)))):
        # Every fault of a table has a message of its own, and none is a parser's accident.
        assert not re.search("cannot read (it as (a|text) table|its channel)", str(result))


@SEEDED
@given(edits=EDITS)
def test_zoll_bytes(read_bytes, zoll_export, edits):
    read_bytes(damaged(zoll_export.encode(), edits))


@SEEDED
@given(data=st.data())
def test_zoll_structure(read_bytes, zoll_export, data):
    export = node = json.loads(zoll_export)
    for depth in range(data.draw(st.integers(1, 10)), 0, -1):
        key = data.draw(st.sampled_from(list(node if isinstance(node, dict) else range(len(node)))))
        if depth == 1 or not isinstance(node[key], dict | list):
            node[key] = data.draw(JUNK)
            break
        node = node[key]
    read_bytes(json.dumps(export).encode())


@SEEDED
@given(edits=EDITS)
def test_lifepak(read_bytes, lifepak, edits):
    blocks = [("00:00:01.5", range(40)), ("00:00:04", range(40))]
    read_bytes(damaged(lifepak({("Impedance", "Ohm"): blocks, ("CO2", "mmHg"): blocks}), edits))
