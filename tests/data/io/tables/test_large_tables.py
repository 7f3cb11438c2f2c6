import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, read
from vdnet.data.io.tables.clock import Clock
from vdnet.data.io.time_grid import fit_timing

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")

MOMENTS = (
    np.datetime64("2024-02-29T23:58:58") + np.arange(700) * np.timedelta64(200, "ms")
).tolist()
FORMS = {
    "iso": lambda t: t.isoformat(),
    "zone": lambda t: f"{t:%Y-%m-%d %H:%M:%S.%f}000-03:30",
    "german": lambda t: f"{t:%d.%m.%Y %H:%M:%S,%f}"[:-3],
    "american": lambda t: f"{t.month}/{t.day}/{t:%y} {t.hour % 12 or 12}:{t:%M:%S.%f %p}",
    "rdsamp": lambda t: f"'[{t:%H:%M:%S.%f %d/%m/%Y}]'",
    "time of day": lambda t: f"{t.hour}:{t:%M:%S.%f}".rstrip("0").rstrip("."),
    "colons": lambda t: f"{t:%H:%M:%S:%f}"[:-3],
    "duration": lambda t: f"{(t - MOMENTS[0]).total_seconds() * 1000:g} ms",
}


@pytest.mark.parametrize("form", FORMS)
def test_whole_arrays_of_stamps_read_as_single_cells_do(form):
    cells, expected = list(map(FORMS[form], MOMENTS)), np.arange(700) / 5
    cells[9], expected[9] = "", np.nan
    clock = Clock(from_first=True)
    parts = [clock.parse_ascii(part) for part in np.split(np.array(cells, "S40"), [310])]
    assert_allclose(np.concatenate(parts), expected, atol=1e-9)
    assert_allclose(Clock(from_first=True).parse(cells), expected, atol=1e-9)


@pytest.fixture
def small_steps(monkeypatch):
    for name, value in {
        "files._STEP_BYTES": 1001,
        "tables.rows._BLOCK_CHARACTERS": 700,
        "tables.rows.LONGEST_LINE": 200,
        "formats.text_table._MAX_KEPT_VALUES": 500,
    }.items():
        monkeypatch.setattr(f"vdnet.data.io.{name}", value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_table_read_in_pieces_gives_every_column(save, small_steps, encoding):
    rows = [f"{FORMS['german'](t)};{n},5;{2 * n};ä;{3 * n}" for n, t in enumerate(MOMENTS)]
    text = "\r\n".join(["Zeit;TTI;CO2;Text;Lead", *rows, "# Ende"])
    recording = read(path := save(text, encoding=encoding))
    assert recording.fs == 5
    assert_array_equal(recording.impedance, np.arange(700) + 0.5)
    assert_array_equal(recording.capnogram.co2, 2 * np.arange(700))
    assert_array_equal(read(path, channel="lead").impedance, 3 * np.arange(700))
    with pytest.raises(VdnetError, match="line 613, column 'Zeit'"):
        read(save(text.replace("00:01:00,200", "00:01:90,200")))


@pytest.mark.parametrize(("fs", "digits"), [(250, 3), (256, 3), (61.038, 5), (250, 2), (125, 0)])
def test_long_stamps_are_fitted_without_copies(fs, digits):
    rows = np.delete(
        np.arange(2_500_000), np.r_[[9] * (digits > 2), 5000:9000, 2_000_000:2_000_500].astype(int)
    )
    stamps_s = (7 + rows / fs).round(digits)
    tracemalloc.start()
    timing = fit_timing(stamps_s)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (timing.fs, timing.start_s) == (fs, 7)
    assert_array_equal(timing.places, rows)
    assert peak < 2 * stamps_s.nbytes
