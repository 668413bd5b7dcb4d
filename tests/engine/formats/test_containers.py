"""Files that hold several things: HDF5, MAT 4, workbooks and archives. And those that are only named."""

import bz2
import gzip
import lzma
import pickle
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io

from harmophase.formats import ReadLimits, read_recording
from harmophase.problems import HarmophaseError
from tests.engine.formats.made_files import CODES, VOLTS, codes, hdf5, isf, refusal, written, xlsx, zipped

pytestmark = pytest.mark.usefixtures("in_process")
TIMES = np.arange(len(VOLTS)) / 2000
ROWS = [["Time (ms)", "PD (V)"], *zip(1000 * TIMES, VOLTS, strict=True)]
CSV = "".join(f"{time},{volts}\n" for time, volts in ROWS).encode()
PICTURE = b"\x89PNG\r\n\x1a\n" + bytes(50)


def described(recording):
    return [(channel.name, channel.unit, channel.sample_rate) for channel in recording.channels]


def test_hdf5_datasets_take_the_rate_that_is_nearest_to_them():
    def fill(file):
        file.attrs.update({"sample_rate": "5 kS/s", "f_mod": 250.0, "operator": "A. N."})
        file["plain"] = VOLTS[:50]
        file.create_dataset("own", data=VOLTS[:40], compression="lzf").attrs.update(
            {"dt": 1e-4, "units": "mV"}
        )
        file["run 1.5/deep/pd"] = VOLTS[:30]
        file["run 1.5/fs"] = 300
        file["alias"] = h5py.SoftLink("/plain")
        file["note"] = "aligned at noon"
        for run, step in ("a", 1e-3), ("b", 2e-3):
            file[f"{run}/pd"], file[f"{run}/time"] = VOLTS, np.arange(60) * step

    recording = read_recording(hdf5(fill, userblock_size=512))
    assert described(recording) == [
        ("own", "mV", 10_000),
        ("plain", None, 5000),
        ("a/pd", None, 1000),
        ("b/pd", None, 500),
        ("run 1.5/deep/pd", None, 300),
    ]
    assert (recording.format, recording.modulation_frequency) == ("hdf5", 250)
    assert codes(recording) == ["sample_rate_conflict"] * 2, "the runs' times against the file's rate"
    with pytest.raises(HarmophaseError, match="'a/pd', 'b/pd'"):
        recording.select(None)
    np.testing.assert_array_equal(recording.select("b/pd").samples, VOLTS)


def test_hdf5_as_keysight_saves_it():
    def fill(file):
        group = file.create_group("Waveforms/Channel 1")
        group.attrs.update({"XInc": 5e-4, "YInc": 0.02, "YOrg": 0.5, "YUnits": np.bytes_("Volt")})
        group["Channel 1Data"] = CODES.astype("i2")
        file["Frame/TheFrame"] = np.array([(b"DSO9104A", b"0")], [("Model", "S12"), ("Serial", "S12")])

    recording = read_recording(hdf5(fill))
    assert (described(recording), codes(recording)) == (
        [("Waveforms/Channel 1/Channel 1Data", "V", 2000)],
        [],
    )
    np.testing.assert_allclose(recording.samples, VOLTS, atol=1e-6)


def test_hdf5_tables_and_matrices():
    table = hdf5(
        lambda file: file.create_dataset("log", data=np.rec.fromarrays([TIMES, VOLTS], names="t,pd"))
    )
    assert described(read_recording(table)) == [("log/pd", None, 2000)]
    matrix = read_recording(hdf5(lambda file: file.create_dataset("m", data=np.c_[VOLTS, -VOLTS])))
    np.testing.assert_array_equal(matrix.samples, [VOLTS, -VOLTS])


def test_hdf5_claims_and_links():
    assert (
        refusal(hdf5(lambda file: file.create_dataset("x", (2**36,), "f8", chunks=(9,)))).code == "too_large"
    )
    assert refusal(hdf5(lambda file: file.create_dataset("x", (99,), "f8"))).code == "damaged_file"
    assert (
        refusal(hdf5(lambda file: file.update(x=h5py.ExternalLink("a.h5", "x")))).code == "external_reference"
    )
    assert refusal(hdf5(lambda file: file.update(loop=file))).code == "too_large"


def test_mat_4_as_picoscope_saves_it():
    content = {"Tstart": -0.1, "Tinterval": 5e-4, "Length": 60, "A": VOLTS, "B": -VOLTS, "Version": "6.14"}
    data = written(scipy.io.savemat, content, format="4")
    recording = read_recording(data)
    assert (recording.format, described(recording)) == ("mat4", [("A", None, 2000), ("B", None, 2000)])
    np.testing.assert_array_equal(recording.samples, [VOLTS, -VOLTS])
    assert refusal(data, dtype="int8").code == "format_conflict"
    assert refusal(data[:-100]).code == "truncated_file"
    assert refusal(data[:4] + b"\xff\xff\xff\x7f" + data[8:]).code == "too_large"


def test_a_workbook_with_one_table():
    recording = read_recording(xlsx({"Notes": [["Bench 2"]], "Empty": [], "Data": [["A title"], [], *ROWS]}))
    assert (recording.format, described(recording), codes(recording)) == ("xlsx", [("PD", "V", 2000)], [])
    np.testing.assert_array_equal(recording.samples, VOLTS)


def test_the_sheet_is_part_of_a_channel_s_name_where_there_are_several():
    recording = read_recording(xlsx({"Cold": ROWS, "Warm": [["PD"], [0.5], [None], [1.5], [0.25]]}))
    with pytest.raises(HarmophaseError, match="'Cold/PD', 'Warm/PD'"):
        recording.select(None)
    np.testing.assert_array_equal(recording.select("Warm/PD").samples, [0.5, np.nan, 1.5, 0.25])
    assert recording.warnings[0].message.startswith("In sheet 'Warm'")


def test_a_spoilt_cell_is_named_by_its_sheet_and_row():
    spoilt = [[], [], *ROWS[:9], [4.0, "oops"], *ROWS[10:]]
    assert "In sheet 'Data': At line 12, column 2" in refusal(xlsx({"Data": spoilt})).detail
    assert codes(read_recording(xlsx({"Data": spoilt, "Good": ROWS}))) == ["ignored_data"]
    assert refusal(xlsx({"Data": ROWS}), limits=ReadLimits(max_binary_bytes=4000)).code == "too_large"


@pytest.mark.parametrize(
    ("members", "warnings"),
    [
        ({"run/pd.csv": CSV}, []),
        ({"run/": b"", "run/pd.csv": CSV, "__MACOSX/run/._pd.csv": b"\0\5\x16\7", "screen.png": PICTURE}, []),
        ({"readme.txt": b"Taken on bench 2.\n", "pd.csv.gz": gzip.compress(CSV)}, ["ignored_data"]),
    ],
)
def test_a_zip_that_holds_one_recording(members, warnings):
    recording = read_recording(zipped(members))
    assert (described(recording), codes(recording)) == ([("PD", "V", 2000)], warnings)


def test_other_content_of_a_zip():
    assert read_recording(zipped({"a.isf": isf()})).format == "tek_isf"
    raw = read_recording(zipped({"a.dat": CODES.astype("<i2").tobytes()}), dtype="int16")
    np.testing.assert_array_equal(raw.samples, CODES)
    several = refusal(zipped({"a.csv": CSV, "b.isf": isf()}))
    assert (several.code, "'a.csv', 'b.isf'" in several.detail) == ("several_recordings", True)
    assert refusal(zipped({"a.png": PICTURE, "b.png": PICTURE})).code == "no_samples"
    assert "twice" in refusal(zipped({"a.zip": zipped({"a.csv": CSV})})).detail
    assert "compression" in refusal(zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2)).detail
    assert refusal(zipped({"a.csv": CSV})[:-30], dtype="int8").code == "damaged_file"
    assert refusal(zipped({"a.csv": CSV * 99}), limits=ReadLimits(max_text_bytes=9999)).code == "too_large"
    assert refusal(zipped({f"{k}{'.' * 60_000}": b"1" for k in range(40)})).code == "too_large"


def tar(stream):
    with tarfile.open(fileobj=stream, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("pd.csv"))


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b'SPBXDS\x10\0\0\0{"TIMEBASE":{}}' + bytes(101), "Owon"),
        (b"%WDF\0\0\0\0" + bytes(100), "Yokogawa"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100), "XLS"),
        (zipped({"mimetype": "spreadsheet", "content.xml": "<a/>"}), "OpenDocument"),
        (b"TDSh\x0e\0\0\0\x69\x12\0\0" + bytes(100), "index of a TDMS"),
        (pickle.dumps(VOLTS, 4), "pickle"),
        (bz2.compress(CSV), "bzip2"),
        (lzma.compress(CSV), "xz"),
        (gzip.compress(written(tar)), "tar"),
        (PICTURE, "picture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("dtype", [None, "int8"])
def test_a_known_format_is_refused_by_its_name(data, name, dtype):
    error = refusal(data, dtype=dtype)
    assert (error.code, name in error.detail, "dtype" in error.detail) == ("unsupported_format", True, False)


@pytest.mark.parametrize("heading", ["SPBOUT", "AG10", "%WDF", "WAVEDESC"])
def test_a_heading_that_looks_like_a_mark_is_a_heading(heading):
    assert read_recording(f"{heading}\n0.5\n1.5\n0.25\n0.75\n".encode()).n_samples == 4


@pytest.mark.parametrize("dtype", ["u1", "i1", "<i2", ">i2", "<u2", "<i4", "<f4", "<f8"])
def test_bare_samples_are_neither_text_nor_a_format(dtype):
    random = np.random.default_rng(5)
    for _ in range(40):
        amplitude = random.choice([1, 3, 20, 60])
        wave = amplitude * np.sin(random.uniform(0.01, 2) * np.arange(random.choice([3000, 20_000])))
        samples = (wave + random.uniform(amplitude, 127 - amplitude) * (1 + (dtype == "u1"))).astype(dtype)
        np.testing.assert_array_equal(read_recording(samples.tobytes(), dtype=dtype).samples, samples)
        assert refusal(samples.tobytes()).code == "unknown_format"
