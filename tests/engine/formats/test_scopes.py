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
    assert (recording.format, recording.sample_rate, recording.warnings) == (format, RATE, ())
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
    assert codes(read_recording(made.rigol_ds1000z(mode=1))) == ["envelope"]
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


def test_digital_channels_alone_are_no_signal():
    assert refusal(waveforms(b"AG10", waveform("POD1", [6], 6))).code == "no_samples"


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
        assert (len(recording.channels), recording.n_samples) == (
            expected["n_channels"],
            expected["n_samples"],
        )
        assert recording.sample_rate == pytest.approx(expected["sample_rate_hz"], rel=1e-7)
        np.testing.assert_allclose(samples[:3], expected["first_channel_first3"], rtol=1e-5)
        assert samples[-1] == pytest.approx(expected.get("first_channel_last", samples[-1]), rel=1e-5)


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
