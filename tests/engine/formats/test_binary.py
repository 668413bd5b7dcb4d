"""Binary formats: files written by their own libraries, claims past the limits, and damage."""

import contextlib
import gzip
import io
import struct
import sys
import tracemalloc
import wave
import zlib

import h5py
import nptdms
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.sparse

from harmophase.formats import ReadLimits, Recording, open_recording, read_recording
from harmophase.problems import HarmophaseError, TooLargeError
from tests.engine.formats import made_files as made
from tests.engine.formats.made_files import written

X = np.sin(np.arange(40.0))
T = np.arange(40) / 2000
PAIR = (1000 * np.array([X, -X[::-1]])).astype("<i2")
SMALL = ReadLimits(max_binary_bytes=2**20, max_text_bytes=2**19)


def tdms(stream, values=PAIR[0], **more):
    scale = {"Scale_Type": "Linear", "Linear_Slope": 0.5, "Linear_Y_Intercept": 1.0}
    properties = {f"NI_Scale[0]_{key}": value for key, value in scale.items()}
    properties |= {"wf_increment": 5e-4, "unit_string": "V"} | more
    with nptdms.TdmsWriter(stream) as writer:
        for part in np.split(values, 2):
            writer.write_segment([nptdms.ChannelObject("group", "pd", part, properties)])


def mat73(fill):
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        fill(file)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + stream.getvalue()[128:]


def wav24(stream):
    with wave.open(stream, "wb") as file:
        file.setparams((2, 3, 2000, 0, "NONE", ""))
        file.writeframes(b"".join(int(v).to_bytes(3, "little", signed=True) for v in PAIR.T.flat))


def rf64():
    plain = written(scipy.io.wavfile.write, 2000, PAIR.T)
    sizes = b"ds64" + struct.pack("<IQQQI", 28, len(plain) + 28, PAIR.nbytes, 40, 0)
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + plain[12:40] + b"\xff" * 4 + plain[44:]


def refusal(data, **keywords):
    return made.refusal(data, **keywords).code


# The bytes, their samples, and their sample rate.
FILES = {
    "npy": (written(np.save, PAIR), PAIR, None),
    "npy_columns": (written(np.save, PAIR.T.astype(">f4", order="C")), PAIR, None),
    "npy_fortran": (written(np.save, PAIR.T), PAIR, None),
    "npy_time": (written(np.save, np.c_[T, X]), X, 2000),
    "npy_fields": (written(np.save, np.rec.fromarrays([X, T], names="pd,time")), X, 2000),
    "wav": (written(scipy.io.wavfile.write, 2000, PAIR.T), PAIR, 2000),
    "wav_float": (written(scipy.io.wavfile.write, 2000, X), X, 2000),
    "wav24": (written(wav24), PAIR, 2000),
    "rf64": (rf64(), PAIR, 2000),
    "npz": (written(np.savez_compressed, pd=X, fs=2000, note="run 4"), X, 2000),
    "mat": (written(scipy.io.savemat, {"pd": PAIR, "t": T}), PAIR, 2000),
    "mat_struct": (written(scipy.io.savemat, {"s": {"y": X, "dt": 5e-4}}, do_compression=True), X, 2000),
    "tdms": (written(tdms), 0.5 * PAIR[0] + 1, 2000),
    "gzip": (gzip.compress(written(np.save, X), mtime=0), X, None),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.usefixtures("in_process")
def test_reads_from_memory_gzip_and_disk(name, tmp_path):
    data, samples, rate = FILES[name]
    in_two_members = gzip.compress(data[:50]) + gzip.compress(data[50:])
    for body in [data] if name == "gzip" else [data, in_two_members]:
        recording = read_recording(body)
        np.testing.assert_array_equal(recording.samples, samples)
        assert (recording.sample_rate, recording.warnings) == (rate, ())
    (tmp_path / "file").write_bytes(data)
    with open_recording(tmp_path / "file", channel="all") as file:
        assert (file.n_samples, file.sample_rate) == (40, rate)
        for start, stop in [(0, 40), (7, 19), (35, 99), (40, 41)]:
            np.testing.assert_array_equal(file.read(start, stop), samples[..., start:stop])


@pytest.mark.parametrize("name", ["npy", "npy_columns", "npy_time", "wav", "raw"])
def test_samples_are_views(name):
    body = bytearray(PAIR.T.tobytes() if name == "raw" else FILES[name][0])
    options = {"dtype": "int16", "channels": 2} if name == "raw" else {}
    samples = read_recording(memoryview(body), **options).select("all").samples
    assert np.shares_memory(samples, np.frombuffer(body, np.uint8))


def test_large_file_stays_on_disk(tmp_path):
    with (tmp_path / "file").open("wb") as file:
        file.seek(2**33)
        file.write(PAIR.T.astype(">i2").tobytes())
    with open_recording(tmp_path / "file", dtype=">i2", channels=2, channel=1) as file:
        np.testing.assert_array_equal(file.read(2**31, file.n_samples), PAIR[1])


@pytest.mark.parametrize("name", FILES)
def test_damage_is_read_or_refused(name):
    random = np.random.default_rng(4)
    # Each MAT file starts a process.
    for _ in range(4 if name.startswith("mat") else 150):
        data = bytearray(FILES[name][0])
        for position in random.integers(0, min(len(data), 400), random.integers(1, 4)):
            data[position] = random.choice([0, 1, 127, 255, random.integers(256)])
        with contextlib.suppress(HarmophaseError):
            assert read_recording(data, limits=SMALL).n_samples > 0


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("cut", [1, 13, 30])
@pytest.mark.usefixtures("in_process")
def test_truncation_is_reported(name, cut):
    try:
        codes = [warning.code for warning in read_recording(FILES[name][0][:-cut]).warnings]
    except HarmophaseError as error:
        codes = [error.code]
    assert codes in (["truncated_file"], ["damaged_file"])


def claims():
    zeros = np.zeros(2**20)
    element = zlib.compress(struct.pack("<II", 14, 2**31))
    values = struct.pack("<IIQ", 2, 1, 20)
    return {
        "gzip": gzip.compress(written(np.save, zeros)),
        "gzip_text": gzip.compress(b"1.5\n" * 200_000),
        "npy": written(np.save, zeros)[:200],
        "npz": written(np.savez_compressed, x=zeros),
        "mat": written(scipy.io.savemat, {"x": zeros}, do_compression=True),
        "mat_tag": FILES["mat"][0][:128] + struct.pack("<II", 15, len(element)) + element,
        "wav": FILES["wav"][0][:40] + struct.pack("<I", 2**30) + bytes(40),
        "tdms": FILES["tdms"][0].replace(values, struct.pack("<IIQ", 2, 1, 2**40)),
        "mat73": mat73(lambda file: file.create_dataset("x", (2**36,), "f8", chunks=(1024,))),
    }


def test_claims_are_refused_before_memory_is_taken():
    for name, data in claims().items():
        tracemalloc.start()
        try:
            with pytest.raises(TooLargeError):
                read_recording(data, limits=SMALL)
            assert tracemalloc.get_traced_memory()[1] < 6 * 2**20, name
        finally:
            tracemalloc.stop()


def test_a_mat_file_that_crashes_its_library_is_refused():
    data = bytearray(written(scipy.io.savemat, {"x": X.astype(float)}))
    assert data[176] == 9, "the samples' type code"
    data[177] = 127
    assert refusal(data) == "damaged_file"


def test_mat_cells_structures_flags_and_sparse_matrices():
    cells = np.empty(2, dtype=object)
    cells[:] = [X, {"y": X[::-1], "unit": "V"}]
    content = {"c": cells, "mask": X > 0, "sparse": scipy.sparse.eye(3, format="csc"), "empty": [], "fs": 50}
    recording = read_recording(written(scipy.io.savemat, content))
    assert [(channel.name, channel.unit) for channel in recording.channels] == [
        ("c[0]", None),
        ("c[1].y", "V"),
    ]
    np.testing.assert_array_equal(recording.samples, [X, X[::-1]])
    assert (recording.sample_rate, [warning.code for warning in recording.warnings]) == (50, ["ignored_data"])


def test_mat73():
    def fill(file):
        file.create_dataset("s/pd", data=PAIR.T, compression="gzip")
        file["Fs"] = [[2000.0]]
        file["spectrum"] = X * 1j

    data = mat73(fill)
    recording = read_recording(data)
    np.testing.assert_array_equal(recording.samples, PAIR)
    assert (recording.sample_rate, [w.code for w in recording.warnings]) == (2000, ["complex_samples"])
    assert refusal(data[:-100]) == "damaged_file"
    random = np.random.default_rng(2)
    for _ in range(2):
        spoilt = np.frombuffer(data, np.uint8).copy()
        spoilt[random.integers(512, 3000, 20)] = 255
        with contextlib.suppress(HarmophaseError):
            assert read_recording(spoilt.tobytes()).n_samples > 0


@pytest.mark.parametrize("way", ["link", "storage", "virtual", "filter"])
@pytest.mark.usefixtures("in_process")
def test_mat73_opens_no_other_file(way, tmp_path):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["x"] = X

    def fill(file):
        if way == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif way == "storage":
            file.create_dataset("x", (40,), "u1", external=[(other, 0, 40)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((40,), "f8")
            layout[:] = h5py.VirtualSource(other, "x", (40,))
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", (40,), "f8", compression=32004, allow_unknown_filter=True)

    assert refusal(mat73(fill)) == ("unsupported_format" if way == "filter" else "external_reference")


def test_pickles_and_complex_data():
    objects = np.array([{}, 1], object)
    assert refusal(written(np.save, objects)) == "unsupported_format"
    assert [w.code for w in read_recording(written(np.savez, x=X, o=objects)).warnings] == ["ignored_data"]
    assert refusal(written(np.save, X * 1j)) == "complex_samples"
    assert refusal(written(scipy.io.savemat, {"z": X * 1j, "t": T})) == "complex_samples"
    assert refusal(written(tdms, X * 1j, NI_Scaling_Status="scaled")) == "complex_samples"


def test_unknown_tdms_scale_is_reported():
    recording = read_recording(written(tdms, **{"NI_Scale[0]_Scale_Type": "Novel"}))
    assert [warning.code for warning in recording.warnings] == ["unscaled_data"]


def test_dtype_never_misreads_silently():
    raw = PAIR[0].tobytes()
    assert refusal(raw) == "unknown_format"
    assert refusal(raw[:-1], dtype="int16") == refusal(raw, dtype="int16", channels=3) == "size_mismatch"
    assert refusal(raw, dtype="complex64") == refusal(raw, dtype="O") == "invalid_dtype"
    assert refusal(FILES["wav"][0], dtype="float32") == "format_conflict"
    assert refusal(b"1.5\n2.5\n3.5\n0.5\n", dtype="int16") == "format_conflict"
    np.testing.assert_array_equal(read_recording(FILES["wav"][0], dtype="int16").samples, PAIR)
    np.testing.assert_array_equal(read_recording(gzip.compress(raw), dtype="int16").samples, PAIR[0])
    by_chance = read_recording(b"\x1f\x8b\x08\x00" + raw, dtype="int16")
    assert (by_chance.n_samples, [w.code for w in by_chance.warnings]) == (42, ["looks_compressed"])


def test_a_path_or_an_open_file_is_read(tmp_path):
    (path := tmp_path / "scope.npy").write_bytes(FILES["npy"][0])
    with path.open("rb") as file:
        for given in (path, str(path), file):
            np.testing.assert_array_equal(read_recording(given).samples, PAIR)
    assert refusal(path, limits=ReadLimits(max_binary_bytes=99)) == "too_large"
    for unreadable in (tmp_path / "absent.csv", tmp_path, "1\n2\0"):
        assert refusal(unreadable) == "unreadable_file"
    assert refusal([1, 2]) == refusal(io.StringIO("1")) == "invalid_parameter"


@pytest.mark.parametrize(
    ("module", "package", "data"),
    [
        ("nptdms", "nptdms", FILES["tdms"][0]),
        ("psutil", "psutil", FILES["mat"][0]),
        ("h5py", "h5py", made.hdf5(lambda file: file.create_dataset("x", data=X))),
        ("python_calamine", "python-calamine", made.xlsx({"a": [[1], [2]]})),
        ("RigolWFM", "rigolwfm", made.trc()),
    ],
    ids=["tdms", "mat", "hdf5", "xlsx", "scope"],
)
def test_a_missing_library_is_named(module, package, data, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert made.refusal(data).detail.endswith(f"pip install {package}")


def test_a_tdms_file_cut_between_its_channels_gives_what_they_all_have(tmp_path):
    with nptdms.TdmsWriter(stream := io.BytesIO()) as writer:
        columns = {"time": T, "pd": X, "drive": -X}
        writer.write_segment([nptdms.ChannelObject("g", name, values) for name, values in columns.items()])
    (tmp_path / "cut").write_bytes(stream.getvalue()[: -8 * 15])
    recording = read_recording(tmp_path / "cut")
    np.testing.assert_array_equal(recording.samples, [X[:25], -X[:25]])
    np.testing.assert_array_equal(recording.select("pd").samples, X)
    assert (recording.select("drive").sample_rate, made.codes(recording)) == (2000, ["truncated_file"])
    with open_recording(tmp_path / "cut", channel="all") as file:
        assert (file.n_samples, file.read(0, 99).shape) == (25, (2, 25))


def test_select():
    recording = read_recording(b"x-axis,1,2,Probe\n0,5,6,7\n0.1,3,2,1\n0.2,8,9,4\n")
    assert recording.select(["Probe", 0, "0"]).samples[:, 0].tolist() == [7, 5, 5]
    by_name = recording.select("1")
    assert (by_name.samples[0], by_name.warnings[0].code) == (5, "channel_name_is_index")
    with pytest.raises(HarmophaseError, match="'1', '2', 'Probe'"):
        recording.select(None)
    with pytest.raises(HarmophaseError, match="nearest is 'Probe'"):
        recording.select("prob")
    with pytest.raises(HarmophaseError, match="differ in length"):
        _ = read_recording(written(np.savez, a=X, b=X[:9])).samples
    np.testing.assert_array_equal(Recording.from_array(PAIR).select(["1", "0"]).samples, PAIR[::-1])


@pytest.mark.parametrize("width", [3, 5, 6, 7])
def test_wav_samples_of_any_width(width):
    values = [0, 1, -1, 2 ** (8 * width - 1) - 1, -(2 ** (8 * width - 1))]
    block = b"".join(value.to_bytes(width, "little", signed=True) for value in values)
    header = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 2000, 2000 * width, width, 8 * width)
    data = b"RIFF\0\0\0\0WAVE" + header + b"data" + struct.pack("<I", len(block)) + block
    assert read_recording(data).samples.tolist() == values


@pytest.mark.parametrize(("byte_rate", "warnings"), [(88_200, []), (1234, ["sample_rate_conflict"])])
def test_the_byte_rate_of_cd_audio_is_a_leftover(byte_rate, warnings):
    data = FILES["wav"][0]
    recording = read_recording(data[:28] + struct.pack("<I", byte_rate) + data[32:])
    assert (recording.sample_rate, made.codes(recording)) == (2000, warnings)


def test_time_in_nanoseconds_since_1970():
    recording = read_recording(written(np.savez, time=1_780_000_000 * 10**9 + 8 * np.arange(40), pd=X))
    assert (recording.sample_rate, recording.warnings) == (125e6, ())
