"""WFDB records with skew or segments."""

import numpy as np
import pytest

from tests.data.io.signals import COUNTS, MILLIOHM_SPEC, MMHG, OHM, OHM_SPEC, check
from vdnet import VdnetError, read

pytestmark = pytest.mark.filterwarnings("error::vdnet.VdnetWarning")


@pytest.mark.parametrize(("skew", "first"), [(10, True), (3, False)])
def test_a_wfdb_skew_counts_samples(save, skew, first):
    late = np.r_[[0] * skew, COUNTS[:-skew]].reshape(-1, 5)
    signals = [
        (late, f"r.dat 16x5:{skew} {OHM_SPEC if first else MILLIOHM_SPEC} Impedance"),
        (np.round(100 * MMHG[::5, None]), "r.dat 16 100/mmHg 16 0 0 0 0 CO2"),
    ]
    frames, specs = zip(*(signals if first else signals[::-1]), strict=True)
    save(np.hstack(frames).astype("<i2").tobytes(), "r.dat")
    recording = read(save("\n".join(["r 2 5 300", *specs]), "r.hea"))
    check(recording, co2_fs=5, ohm=np.r_[OHM[:-skew], [np.nan] * skew])


@pytest.fixture
def segments(save):
    """A record of two halves, each with the names given. The impedance is the last signal."""

    def write(first, second, spare=""):
        for name, names, counts in ("a", first, COUNTS[:750]), ("b", second, COUNTS[750:]):
            save(
                np.c_[np.zeros((750, len(names) - 1)), counts].astype("<i2").tobytes(),
                f"{name}.dat",
            )
            spec = OHM_SPEC if name == "a" else MILLIOHM_SPEC
            specs = [f"{name}.dat 16 1/mV 16 0 0 0 0 {other}" for other in names[:-1]]
            specs.append(f"{name}.dat 16 {spec} {names[-1]}")
            save("\n".join([f"{name} {len(names)} 25 750", *specs]), f"{name}.hea")
        return save(f"r/2 {len(first)} 25 1500\na 750\nb 750\n{spare}", "r.hea")

    return write


def test_a_fixed_wfdb_layout_goes_by_place(segments):
    check(read(segments(["Impedance"], ["Resp"])))
    check(read(segments(["II", "Z"], ["ECG", "Pads imp"])))
    for second in (["II", "Resp"], ["Pleth"]):
        with pytest.raises(VdnetError, match="no layout segment allows"):
            read(segments(["Impedance"], second))


def test_wfdb_lines_past_the_declared_count(save, segments):
    check(read(segments(["TTI"], ["TTI"], spare="gone 750\n")))
    check(read(segments(["II", "Z"], ["II", "Z"], spare="~ 10\nexported by the lab\n")))
    save(COUNTS.astype("<i2").tobytes(), "s.dat")
    for spec, spare in (OHM_SPEC, "gone.dat 16 1000/mV"), (MILLIOHM_SPEC, "s.dat 16 1/Ohm\nend"):
        check(read(save(f"s 1 25 1500\ns.dat 16 {spec} Z\n{spare}\n", "s.hea")))


@pytest.mark.parametrize(("name", "spec"), [("samples.dat", OHM_SPEC), ("1.bin", MILLIOHM_SPEC)])
def test_wfdb_samples_are_read_by_the_header_that_lists_them(save, name, spec):
    path = save(COUNTS.astype("<i2").tobytes(), name)
    save(f"other 1 50\nmy_{name} 16\n", "other.hea")
    save(f"study 1 25 1500 10:00:05 01/02/2020\n{name} 16 {spec} TTI\n", "study.hea")
    check(read(path))
    assert read(path).zero_time == "2020-02-01 10:00:05"
    save(f"again 1 50\n{name} 16\n", "again.hea")
    with pytest.raises(VdnetError, match=r"both again\.hea and study\.hea"):
        read(path)
