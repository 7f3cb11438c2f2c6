import pytest

from vdnet.data.io.channels import Channel, choose_co2, choose_impedance
from vdnet.data.io.files import Unreadable
from vdnet.data.io.names import Label


def channels(*names):
    return [Channel(name, "", None) for name in names]


@pytest.mark.parametrize(
    ("name", "declared", "ohms"),
    [
        *[("Z", unit, 1) for unit in ("Ohm", "OHMS", "[Ω]", "\u2126", "'Ohm'", "Ohm(s)", "Î©")],
        *[("Z", unit, 1e-3) for unit in ("mΩ", "milli-Ohms", "m Ohm", "MOHM", "0.001 Ohm")],
        *[("Z", unit, 1e-6) for unit in ("µOhm", "μΩ", "uΩ", "ÂµOhm")],
        *[("z_mohm", unit, 1e-3) for unit in ("-", "*", "n/a", "()")],
        *[(name, "", 1e-3) for name in ("Z milliOhm", "z_milli_ohm", "Z/mΩ", "z_mOhm_raw")],
        *[(name, "", 1e-3) for name in ("Z [mOhm] (raw)", "Z (mOhm, filtered)", "Z in mOhm")],
        ("Z", "MΩ", 1e6),
        ("z_mohm", "Ohm", 1),
        ("z_ohm", "mV", None),
        ("dZ (Ohm/s)", "", None),
    ],
)
def test_ohms(name, declared, ohms):
    assert Label.of(name, declared).unit.ohms == pytest.approx(ohms)


@pytest.mark.parametrize(
    ("name", "mmhg"),
    [("CO2 mmHg, Waveform", 1), ("co2_mm_hg", 1), ("CO2 (0.1 mm Hg)", 0.1), ("CO2 Vol.-%", 7.6)],
)
def test_mmhg(name, mmhg):
    assert Label.of(name).unit.mmhg == pytest.approx(mmhg)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("Z (Ohm)", "Ti (s)"),
        ("Z (Ohm)", "Ti"),
        ("RESP", "Ti/Ttot (%)"),
        ("Z (Ohm)", "Impedance (V)"),
        ("Impedance (Ohm)", "Impedance (counts)"),
        ("Impedance", "Electrode impedance (kOhm)"),
        ("Impedance (50 kHz)", "Impedance phase"),
        ("RSP", "Resp (1/min)"),
        ("RSP_Raw", "RSP_Rate"),
        ("Resp", "Resp [bpm]"),
    ],
)
def test_a_unit_outranks_a_name(right, wrong):
    assert choose_impedance(channels(wrong, right), None).name == right


def test_what_its_unit_rules_out():
    with pytest.raises(Unreadable, match="is in s, which is no unit of impedance"):
        choose_impedance(channels("Ti (s)"), None)
    assert choose_co2(channels("CO2 (ml/min)", "CO2 rate"), None) is None
    assert not any(Label.of(name).is_time for name in ("T (°C)", "HR"))
