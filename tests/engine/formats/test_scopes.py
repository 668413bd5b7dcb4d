"""The oscilloscopes' own files give the volts that were put in, or say why they are unfit."""

import json

import numpy as np
import pytest

from harmophase.formats import ReadLimits, read_recording
from tests.engine.formats import made_files as made
from tests.engine.formats.made_files import (
    CODES,
    RATE,
    SCOPE_FILES,
    VOLTS,
    codes,
    refusal,
    waveform,
    waveforms,
)

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.mark.parametrize("name", SCOPE_FILES)
def test_volts_names_and_rate(name):
    format, data, names = SCOPE_FILES[name]
    recording = read_recording(data)
    assert (recording.format, recording.sample_rate) == (format, RATE)
    assert codes(recording) == ["uncertain_scale"] * (name == "ds1000z")
    assert [(channel.name, channel.unit) for channel in recording.channels] == [(name, "V") for name in names]
    for channel in recording.channels:
        np.testing.assert_allclose(channel.samples, VOLTS, atol=1e-6)


@pytest.mark.parametrize("name", SCOPE_FILES)
def test_dtype_does_not_make_samples_of_a_header(name):
    assert refusal(SCOPE_FILES[name][1], dtype="int8").code == "format_conflict"


@pytest.mark.parametrize("name", SCOPE_FILES)
def test_a_cut_file_is_refused(name):
    assert refusal(SCOPE_FILES[name][1][:-11]).code in ("truncated_file", "damaged_file")


@pytest.mark.parametrize(
    "data",
    [
        made.isf(points="ENV"),
        made.tek_wfm(storage=1),
        made.trc(record_type=6),
        waveforms(b"AG10", waveform("1", [2, 3], kind=2)),
    ],
    ids=["isf", "wfm", "trc", "bin"],
)
def test_an_envelope_is_refused_as_one(data):
    error = refusal(data)
    assert error.code == "envelope"
    assert "Record in sample" in error.detail


def test_peak_detect_mode_is_reported_where_the_file_still_holds_one_trace():
    assert codes(read_recording(made.rigol_ds1000z(mode=1))) == ["envelope", "uncertain_scale"]
    assert codes(read_recording(made.trc(record_type=9))) == ["envelope"]
    assert codes(read_recording(waveforms(b"RG01", waveform("CH1", kind=2)))) == ["envelope"]


@pytest.mark.parametrize(
    "data",
    [
        made.isf(axis="Hz"),
        made.tek_wfm(axis=b"Hz"),
        made.trc(axis=b"Hz"),
        waveforms(b"AG10", waveform("M", axis=6)),
    ],
    ids=["isf", "wfm", "trc", "bin"],
)
def test_a_spectrum_is_not_taken_for_a_signal(data):
    assert "spectrum" in refusal(data).detail


@pytest.mark.parametrize(
    "data",
    [
        waveforms(b"AG10", waveform("POD1", [6], 6)),
        made.siglent_1(on=(0, 0, 0, 0)),
        made.siglent_4()[:8] + bytes(4) + made.siglent_4()[12:],
        made.siglent_6(b"D0_D15"),
        made.tek_wfm(storage=1, content=6),
    ],
    ids=["keysight", "siglent_1", "siglent_4", "siglent_6", "tek"],
)
def test_digital_channels_alone_are_no_signal(data):
    error = refusal(data)
    assert (error.code, "no analog channel" in error.detail) == ("no_samples", True)


def test_i_and_q_are_called_so():
    error = refusal(made.tek_wfm(storage=1) + b"tekmeta!\1\0\0\0\7\0\0\0IQ_span\3" + bytes(8))
    assert (error.code, "I and Q" in error.detail) == ("complex_samples", True)
    assert refusal(made.trc(record_type=5)).code == "complex_samples"


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (made.placed(9000, {0: ("I", 5), 0x1B68: ("dI", 2, 6)}), "Siglent BIN file of revision 5"),
        (made.placed(9000, {0xBC: ("f", 500), 0x100: ("I", 1), 0x248: ("I", 12)}), "SDS2000X"),
        (waveforms(b"RG02", waveform("CH1")), "Rigol BIN file of a version"),
    ],
    ids=["siglent_5", "siglent_old", "rigol"],
)
def test_a_layout_that_is_not_known_is_refused_by_its_name(data, name):
    assert name in refusal(data).detail


@pytest.mark.parametrize("on", [(2,), (1, 3), (1, 2, 4), (1, 2, 3, 4)])
def test_each_input_of_a_dho_has_its_own_name_scale_and_offset(on):
    recording = read_recording(made.rigol_dho(on, offset=-3.5))
    assert ([channel.name for channel in recording.channels], codes(recording)) == (
        [f"CH{k}" for k in on],
        [],
    )
    for k, channel in zip(on, recording.channels, strict=True):
        np.testing.assert_allclose(channel.samples, k * (VOLTS + 3), atol=1e-5)


def test_a_scale_that_the_file_does_not_settle_is_called_approximate():
    recording = read_recording(made.siglent_1(probe=10))
    np.testing.assert_allclose(recording.samples, VOLTS, atol=1e-6)
    assert codes(recording) == ["uncertain_scale"]
    assert codes(read_recording(made.trc().replace(b"LECROY_2_3", b"WAVEACE\0\0\0"))) == ["uncertain_scale"]


@pytest.mark.parametrize("count", [1, 3])
def test_bytes_behind_a_false_header(count):
    rows = [np.tile(CODES + 128 + k, 90) for k in range(count)]
    recording = read_recording(data := made.rigol_false_header(*rows))
    np.testing.assert_array_equal([channel.samples for channel in recording.channels], rows)
    assert (recording.sample_rate, recording.channels[0].unit) == (None, None)
    assert codes(recording) == ["unscaled_data"]
    assert ("truncated_file" in codes(read_recording(data[:-9]))) == (count > 1)


@pytest.mark.parametrize(
    ("data", "doubt"),
    [
        (made.isf().replace(b"20.0E-3", b"20.0E+9"), "of the size 1e+12"),
        (made.isf().replace(b"20.0E-3", b"2.0E-20").replace(b"YZE 0.5", b"YZE 0"), "of the size 1e-18"),
        (made.isf().replace(b"400.0000E-9", b"1.0E-12"), "1e+12 samples a second"),
        (made.isf().replace(b"400.0000E-9", b"4.0E+7"), "2.5e-08 samples a second"),
        (waveforms(b"AG10", waveform("1")) + bytes(100_000), "gave only 60 samples"),
        (made.siglent_4() + bytes(100_000), "gave only 60 samples"),
    ],
    ids=["huge", "tiny", "fast", "slow", "keysight", "siglent"],
)
def test_an_absurd_reading_is_warned_of(data, doubt):
    (warning,) = read_recording(data).warnings
    assert (warning.code, doubt in warning.message) == ("implausible_reading", True)


def test_segments_are_never_passed_off_as_one_record():
    assert codes(read_recording(made.trc(segments=3))) == ["joined_segments"]
    frames = read_recording(made.tek_wfm(frames=3))
    assert (frames.n_samples, codes(frames)) == (len(CODES), ["ignored_data"])
    parts = [waveform(label, segment=segment) for label in "12" for segment in (1, 2, 3)]
    segmented = read_recording(waveforms(b"AG10", *parts))
    np.testing.assert_allclose(segmented.samples, [VOLTS + 1] * 2, atol=1e-6)
    assert "3 separately triggered" in segmented.warnings[0].message


def test_the_limits_hold():
    data = made.isf("i1")
    assert refusal(data * 9, limits=ReadLimits(max_channels=8)).code == "too_many_channels"
    assert refusal(data, limits=ReadLimits(max_binary_bytes=len(data))).code == "too_large"
    many = waveforms(b"AG10", *[waveform("1")] * 9)
    assert refusal(many, limits=ReadLimits(max_channels=8)).code == "too_many_channels"


@pytest.mark.parametrize(("size", "rate"), [(80, None), (112, RATE), (144, RATE)])
def test_red_pitaya_packs_are_joined(size, rate):
    recording = read_recording(made.red_pitaya(size))
    np.testing.assert_array_equal(recording.samples, [CODES, -CODES])
    assert [channel.name for channel in recording.channels] == ["CH1", "CH3"]
    assert (recording.sample_rate, recording.warnings) == (rate, ())
    np.testing.assert_array_equal(read_recording(made.red_pitaya(size), dtype="int16").samples[0], CODES)


def test_red_pitaya_faults():
    assert codes(read_recording(made.red_pitaya(lost=7))) == ["dropped_rows"]
    cut = read_recording(made.red_pitaya()[:-20])
    assert (cut.n_samples, codes(cut)) == (30, ["truncated_file"])
    assert refusal(made.red_pitaya()[:-1] + b"\0").code == "damaged_file"


def test_real_files(shared):
    folder = shared / "native-files"
    for expected in json.loads((folder / "expected.json").read_text("utf-8")):
        data = (folder / expected["file"]).read_bytes()
        if expected.get("may_be_refused"):
            assert "Owon" in refusal(data).detail
            assert "dtype" not in refusal(data, dtype="int16").detail
            continue
        recording = read_recording(data)
        samples = recording.channels[0].samples
        assert "implausible_reading" not in codes(recording)
        assert (len(recording.channels), recording.n_samples) == (
            expected["n_channels"],
            expected["n_samples"],
        )
        assert recording.sample_rate == pytest.approx(expected["sample_rate_hz"], rel=1e-7)
        np.testing.assert_allclose(samples[:3], expected["first_channel_first3"], rtol=1e-5)
        assert samples[-1] == pytest.approx(expected.get("first_channel_last", samples[-1]), rel=1e-5)


def test_real_files_whose_headers_mislead(shared):
    def content(name):
        return (shared / "misread-files" / name).read_bytes()

    siglent = read_recording(data := content("siglent_sds.bin"))
    assert (siglent.sample_rate, siglent.channels[0].unit, siglent.warnings) == (1e9, "V", ())
    np.testing.assert_allclose(siglent.samples, (np.frombuffer(data, "u1")[0x800:] - 128.0) / 25, atol=1e-6)

    mso = read_recording(data := content("rigol_mso5074.bin"))
    np.testing.assert_array_equal(mso.samples, np.frombuffer(data, "u1").reshape(4, -1)[:, 168:])
    assert (mso.sample_rate, codes(mso)) == (None, ["unscaled_data"])

    assert "I and Q" in refusal(content("tek_iq.wfm")).detail

    # The scope's own export starts 26 samples later. The warning's bounds hold, at 1 V a division.
    wfm, csv = read_recording(content("rigol_ds1054z.wfm")), read_recording(content("rigol_ds1054z.csv.gz"))
    assert (codes(wfm), wfm.sample_rate) == (["uncertain_scale"], pytest.approx(csv.sample_rate))
    for ours, true in zip(wfm.samples[:, 26:60_026], csv.samples, strict=True):
        assert np.corrcoef(ours, true)[0, 1] > 0.9999
        assert np.polyfit(true, ours, 1)[0] == pytest.approx(1, abs=0.15)
        assert np.abs(ours - true).max() < 0.5


@pytest.mark.parametrize("name", ["stream.bin", "stream.wav", "ns_time.tdms", "ns_time.csv"])
def test_real_red_pitaya_layouts(shared, name):
    recording = read_recording((shared / "failing-files" / f"redpitaya_{name}").read_bytes())
    assert (len(recording.channels), recording.sample_rate, recording.warnings) == (1, 1e6, ())
    assert recording.n_samples == {"ns_time.tdms": 20_000, "ns_time.csv": 2000}.get(name, 100_000)


def test_scaling_by_code_gives_what_rigolwfm_gives_sample_by_sample(tmp_path):
    import RigolWFM

    channel = "2xi4xf4Bi"  # Scale in µV, probe, flags, and the scale as measured.
    fields = {0: ("2s", b"\xa5\xa5"), 28: ("I", 60), 100: ("f", RATE)}
    fields |= {34: (channel, 500_000, 1, 0, 1, 0, 0, 500_000)}
    fields |= {58: (channel, 20_000, 10, 0, 1, 0, 0, 20_000)}
    data = made.placed(276, fields) + (np.r_[CODES, -CODES] + 125).astype("u1").tobytes()
    (tmp_path / "ds1000e.wfm").write_bytes(data)
    expected = [channel.volts for channel in RigolWFM.Wfm.from_file(str(tmp_path / "ds1000e.wfm")).channels]
    recording = read_recording(data)
    np.testing.assert_allclose(recording.samples, expected, rtol=1e-6)
    assert (recording.sample_rate, np.ptp(expected[0])) == (RATE, pytest.approx(4))
