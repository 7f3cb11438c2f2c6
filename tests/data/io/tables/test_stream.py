import io
from itertools import count, islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, read
from vdnet.data.io.tables.stream import read_stream


class Live:
    """A pipe that hands over one piece at each read, and counts them."""

    def __init__(self, pieces):
        self.pieces, self.reads = iter(pieces), 0

    def read(self, _):
        self.reads += 1
        return next(self.pieces, b"")


def in_pieces(content, size):
    return Live(content[at : at + size] for at in range(0, len(content), size))


def table(header, row, rows=range(1500), end="\n"):
    lines = [row.format(t=n / 125, ms=n * 8, n=n, z=n % 97 + 0.5) for n in rows]
    return end.join([*header, *lines])


GAPPED = np.delete(np.arange(1500), np.r_[30, 700, 900:1200])
TABLES = {
    "plain": (table(["time_s,impedance"], "{t},{z}"), None),
    "gaps": (table(["time_s,impedance"], "{t},{z}", GAPPED), None),
    "rounded": (table(["time_s,impedance"], "{t:.2f},{z}"), None),
    "german": (
        table(["Fall 1", "", "Zeit [ms];TTI [mOhm]"], "{ms};{z}", end="\r\n").replace(".", ","),
        None,
    ),
    "clock": (table(["time,ecg,tti"], "10:00:{t:06.3f},0,{z}"), None),
    "bare": (table([], "{z}"), 125),
    "numbered": (table(["sample,tti"], "{n},{z}", GAPPED[5:]), 125),
    "stated rate": (table(["fs=125", "tti"], "{z}"), None),
    "short": (table(["time_s,impedance"], "{t},{z}", range(20)), None),
}


@pytest.mark.parametrize(("size", "encoding"), [(10**6, "utf-8"), (61, "utf-16")])
@pytest.mark.parametrize("form", TABLES)
def test_a_stream_gives_what_the_file_gives(save, form, size, encoding):
    text, fs = TABLES[form]
    whole = read(save(text), fs=fs, invert=True)
    pieces = list(read_stream(in_pieces(text.encode(encoding), size), fs=fs, invert=True))
    assert {(piece.fs, piece.unit) for piece in pieces} == {(whole.fs, whole.unit)}
    assert pieces[0].start_s == whole.start_s
    assert_allclose([b.start_s - a.end_s for a, b in pairwise(pieces)], 0, atol=1e-9)
    assert_array_equal(np.concatenate([piece.impedance for piece in pieces]), whole.impedance)


def test_each_line_is_passed_on_before_the_next_is_read():
    live = Live(f"{n / 50},{n % 9}\n".encode() for n in count())
    *_, last = islice(read_stream(live), 30)
    assert live.reads == round(last.end_s * 50) < 300


def test_a_long_gap_comes_in_small_pieces():
    text = table(["t,tti"], "{t},{z}", [*range(1000), 125 * 7200])
    pieces = list(read_stream(io.BytesIO(text.encode())))
    assert max(piece.duration_s for piece in pieces) <= 600
    assert pieces[-1].start_s == pytest.approx(7200)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows"),
        (table([], "{z}"), "--fs"),
        (table(["t,tti"], "{t},{z}") + "\n12,oops\n", "line 1502"),
        (table(["t,tti"], "{t},{z}") + "\n0,1\n", "backwards"),
        (table(["t,tti"], "{t},{z}") + "\n1e9,1\n", "48 h"),
        (table(["t,tti"], "{t},{z}") + "\n172440,1\n", "47.9 h of gaps"),
        ("1" * 2_000_000, "over 1 MB"),
    ],
    ids=lambda value: value[:10],
)
def test_refusals(text, cause):
    with pytest.raises(VdnetError, match=f"standard input: .*{cause}"):
        list(read_stream(io.BytesIO(text.encode())))
