import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vdnet import VdnetError, VdnetWarning, read
from vdnet.recording import runs

NAN = np.nan
RAMP = np.arange(50)


def test_zoll_frames_join_through_jitter_and_part_at_gaps(save, zoll):
    records = [
        zoll.record(4000, {23: [], 15: []}),
        zoll.record(5000, {1: -RAMP, 23: RAMP}),
        zoll.record(6016, {23: RAMP + 50, 15: RAMP}),
        zoll.record(6992, {15: RAMP, 23: RAMP + 100}, status=[2] + [0] * 49),
        zoll.record(10_000, {23: RAMP + 250}),
    ]
    recording = read(save(zoll.export(records), "a.json"))
    expected = np.arange(300.0)
    expected[100] = expected[150:250] = NAN
    assert (recording.start_s, recording.fs, recording.unit) == (5, 50, "")
    assert_array_equal(recording.impedance, expected)
    assert (recording.capnogram.start_s, recording.capnogram.unit) == (6.016, "mmHg")
    assert_allclose(recording.capnogram.co2[:50], RAMP / 10)


@pytest.mark.parametrize(("wall", "lost"), [("10:00:01", 0), ("10:00:21", 1000), (None, 0)])
def test_zoll_time_goes_on_when_its_timer_restarts(save, zoll, wall, lost):
    records = [
        zoll.record(60_000, {23: RAMP}, wall and "10:00:00"),
        zoll.record(100, {23: RAMP + 50}, wall),
        zoll.record(1100, {23: RAMP + 100}, wall),
    ]
    with pytest.warns(VdnetWarning, match="timer restarts"):
        recording = read(save(zoll.export(records), "a.json"))
    assert_array_equal(recording.impedance, np.r_[RAMP, [NAN] * lost, 50:150])


def test_zoll_frames_out_of_order_or_repeated_are_no_restart(save, zoll):
    order = (0, 2, 1, 1, 3)
    records = [zoll.record(1000 * n, {23: RAMP + 50 * n}, f"10:00:0{n}") for n in order]
    assert_array_equal(read(save(zoll.export(records), "a.json")).impedance, np.arange(200))


@pytest.mark.parametrize("root", ["<ECGRecord>", '<ECGRecord xmlns="urn:example">'])
def test_lifepak_blocks_keep_their_times_and_scale(save, lifepak, root):
    channels = {
        ("CO2", "mmHg"): [("00:00:00", ["", "", ""])],
        ("Impedance", "mOhm"): [("01:00:03.5", [1, "", 3]), ("01:00:03.6", [6])],
    }
    recording = read(save(lifepak(channels, scale=500, root=root), "a.xml"))
    assert (recording.start_s, recording.unit, recording.capnogram) == (3603.5, "ohm", None)
    assert_allclose(recording.impedance, [0.5, NAN, 1.5, NAN, NAN, 3])


def test_lifepak_samples_must_be_as_many_as_stated(save, lifepak):
    export = lifepak({("Impedance", "Ohm"): [("00:00:00", ["1,5", "2,5"])]})
    with pytest.raises(VdnetError, match="has 4 samples and states 2"):
        read(save(export, "a.xml"))


def test_real_lifepak_export(real_data):
    recording = read(real_data / "lifepak" / "LP15_Continuous_Waveform.xml.gz")
    assert (recording.fs, recording.unit, recording.capnogram) == (61.038, "ohm", None)
    assert np.isfinite(recording.impedance).sum() == 620_630
    assert recording.end_s == pytest.approx(10_185.868, abs=0.01)
    with pytest.raises(VdnetError, match="Continuous_Waveform"):
        read(real_data / "lifepak" / "LP15_CprEventLog.xml.gz")


def frames(zoll, timer_s, wall_s=range(0, 18, 3), lengths=(150,) * 6):
    """Frames of 3 s, whose samples count on from 0."""
    ends = np.cumsum(lengths)
    records = [
        zoll.record(1000 * at_s, {23: range(end - length, end)}, f"10:{s // 60:02}:{s % 60:02}")
        for at_s, s, end, length in zip(timer_s, wall_s, ends, lengths, strict=True)
    ]
    return zoll.export(records)


@pytest.mark.parametrize(
    ("lengths", "lost_s"),
    [
        ((150, 0, 84, 150, 150, 150), [13, 17.32]),
        ((150, 30, 84, 150, 150, 150), [13.6, 17.32]),
        ((150, 30, 0, 150, 150, 150), [13.6, 19]),
    ],
)
def test_a_short_zoll_frame_lies_next_to_the_signal(save, zoll, lengths, lost_s):
    recording = read(save(frames(zoll, range(10, 28, 3), lengths=lengths)))
    assert_allclose(10 + runs(np.isnan(recording.impedance)) / 50, [lost_s])


@pytest.mark.parametrize(
    ("timer_s", "wall_s", "warning"),
    [
        ((10, 13, 16, 619, 622, 625), range(0, 18, 3), "timer jumps at 19 s"),
        ((10, 13, 120_000, 19, 22, 25), range(0, 18, 3), "timer jumps at 16 s"),
        ((10, 13, NAN, 19, 22, 25), range(0, 18, 3), "timer jumps at 16 s"),
        ((10, 13, 0, 19, 22, 25), range(0, 18, 3), "timer restarts at 16 s"),
        ((120_000, 13, 16, 19, 22, 25), range(0, 18, 3), "timer restarts at 13 s"),
        (range(10, 28, 3), (0, 3, 6, 609, 612, 615), "wall clock jumps at 19 s"),
    ],
)
def test_one_wrong_zoll_clock_moves_nothing(save, zoll, timer_s, wall_s, warning):
    with pytest.warns(VdnetWarning, match=warning):
        recording = read(save(frames(zoll, timer_s, wall_s)))
    assert recording.start_s == 10
    assert_array_equal(recording.impedance, np.arange(900))


@pytest.mark.parametrize("wall_s", [(0, 3, 6, 609, 612, 615), (0,) * 6])
def test_a_zoll_gap_stays_unless_the_wall_clock_denies_it(save, zoll, wall_s):
    recording = read(save(frames(zoll, (10, 14, 16, 619, 622, 625), wall_s)))
    assert_array_equal(recording.impedance, np.r_[0:450, [NAN] * 30_000, 450:900])


def test_real_zoll_frames_after_the_pads_go_on(real_data):
    recording = read(real_data / "zoll" / "arrest-excerpt.json.bz2")
    lost_s = recording.start_s + runs(np.isnan(recording.impedance)) / recording.fs
    assert_allclose(lost_s[lost_s[:, 0] < 400], [[133.17, 133.85]], atol=0.01)
    assert_allclose(lost_s[abs(lost_s[:, 0] - 4012) < 9], [[4009.77, 4013.54]], atol=0.01)


def test_lifepak_text_among_the_samples(save, lifepak):
    def export(*cells):
        return save(lifepak({("Impedance", "Ohm"): [("00:00:00", cells)]}))

    assert_array_equal(read(export(1, "-", 3)).impedance, [1, NAN, 3])
    with pytest.warns(VdnetWarning, match="1 samples .* are no numbers"):
        assert_array_equal(read(export(1, "2x", 3)).impedance, [1, NAN, 3])
    with pytest.raises(VdnetError, match="full of text"):
        read(export("a", "b", 3))


def test_lifepak_blocks_that_contradict_each_other(save, lifepak):
    def export(second):
        return lifepak({("Impedance", "Ohm"): [("00:00:00", range(200)), (second, range(5, 205))]})

    with pytest.raises(VdnetError, match="two different signals for the time from 1 s"):
        read(save(export("00:00:01")))
    stamped = export("00:10:04").replace(
        b"04</XOffset>", b"04</XOffset><StartSample>200</StartSample>"
    )
    with pytest.warns(VdnetWarning, match="StartSample of the block at 604 s gives 4 s"):
        read(save(stamped))
    head, _, tail = export("00:00:04").rpartition(b'"Ohm"')
    assert read(save(head + b'"mOhm"' + tail)).impedance[-1] == pytest.approx(0.204)
