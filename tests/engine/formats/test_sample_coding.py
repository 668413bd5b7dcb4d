"""Headerless samples under the wrong `dtype` are named with the one that mends them, and good ones never."""

import itertools
import re

import numpy as np
import pytest

from harmophase.formats import open_recording, read_recording
from tests.engine.formats.made_files import codes, refusal

INDEX = np.arange(6000)
RANDOM = np.random.default_rng(3)
NOISE = RANDOM.normal(size=len(INDEX))


def fringes(period=20.0, psi_m=2.4, phase=None, noise=0.01):
    phase = 4 * np.sin(INDEX / period / 23) if phase is None else phase
    return np.cos(phase + psi_m * np.sin(2 * np.pi * INDEX / period + 0.3)) + noise * NOISE


def counts(signal, bits, amplitude=0.6):
    half = 2 ** (bits - 1)
    return np.clip(np.rint(half * amplitude * signal), -half, half - 1).astype(int)


@pytest.mark.parametrize("period", [4, 6.67, 20, 50.008])
@pytest.mark.parametrize(
    ("bits", "stored", "read_as", "cause"),
    [
        (16, "<u2", "int16", "unsigned 16-bit"),
        (16, ">u2", ">i2", "unsigned 16-bit"),
        (8, "u1", "int8", "unsigned 8-bit"),
        (32, "<u4", "int32", "unsigned 32-bit"),
        (16, "<i2", "uint16", "read as unsigned"),
        (12, "<i2", "int16", "sign is not extended"),
        (14, ">i2", ">u2", "sign is not extended"),
        (16, ">i2", "int16", "big-endian"),
        (16, ">u2", "int16", "big-endian"),
        (16, "<i2", ">i2", "little-endian"),
        (12, ">i2", "int16", "big-endian"),
        (32, ">i4", "int32", "big-endian"),
        (32, ">f4", "float32", "big-endian"),
    ],
)
def test_the_advised_dtype_gives_the_true_samples(period, bits, stored, read_as, cause):
    true = counts(fringes(period), bits) + 2 ** (bits - 1) * ("u" in stored)
    data = (true % 2**bits if bits in (12, 14) else true).astype(stored).tobytes()
    (warning,) = read_recording(data, dtype=read_as).warnings
    assert (warning.code, cause in warning.message) == ("sample_coding", True)
    mended = read_recording(data, dtype=re.search(r"set dtype to (>?\w+)", warning.message)[1])
    np.testing.assert_allclose(mended.samples, true, rtol=1e-7)
    assert mended.warnings == ()


def test_a_wrap_shows_through_much_noise():
    data = (counts(fringes(noise=0.3), 16, 0.3) + 2**15).astype("<u2").tobytes()
    assert codes(read_recording(data, dtype="int16")) == ["sample_coding"]


def test_a_wrap_that_no_dtype_mends_is_given_its_sum():
    (warning,) = read_recording((counts(fringes(), 24) % 2**24).astype("<i4").tobytes(), dtype="i4").warnings
    assert warning.message.endswith(": subtract 16777216 from each sample of 8388608 or more.")


def test_interleaved_channels_on_disk(tmp_path):
    true = np.array([np.zeros(len(INDEX)), counts(fringes(), 12)], int)
    (tmp_path / "raw").write_bytes((true.T % 4096).astype("<u2").tobytes())
    with open_recording(tmp_path / "raw", dtype="int16", channels=2, channel=1) as file:
        assert codes(file) == ["sample_coding"]
    with open_recording(tmp_path / "raw", dtype="int12", channels=2, channel="all") as file:
        np.testing.assert_array_equal(file.read(5, 900), true[:, 5:900])


def test_a_narrow_type_drops_no_bits_in_silence():
    data = (16 * counts(fringes(), 12)).astype("<i2").tobytes()
    assert "Only the low 12 bits" in read_recording(data, dtype="int12").warnings[0].message
    assert refusal(data, dtype="int24").code == "invalid_dtype"


def good_signals():
    phases = [0, np.pi / 2, 1, 0.2 * np.sin(INDEX / 90), 5 * np.sin(INDEX / 200), 0.7 * INDEX]
    for period, psi_m, phase, noise in itertools.product((4, 32.37), (2.4, np.pi, 58), phases, (0, 0.003, 3)):
        yield fringes(period, psi_m, phase, noise)
    yield from (NOISE / 3, NOISE / 1000, RANDOM.uniform(-1, 1, len(INDEX)), np.zeros(len(INDEX)))
    yield np.where(INDEX % 20.3 < 4, 1, -1) + NOISE / 500  # A sync pulse.
    yield np.where(INDEX % 900 < 400, 0.8 + 0.2 * fringes(), -1 + NOISE / 500)  # A switched light.
    yield np.where(RANDOM.random(len(INDEX)) < 0.03, 1, 0.05 * fringes() - 0.93)  # Marks of missing samples.


@pytest.mark.parametrize(
    ("bits", "shift", "dtype"), [(8, 0, "i1"), (8, 8, "<u2"), (12, 0, "<u2"), (16, 0, ">i2")]
)
@pytest.mark.parametrize("amplitude", [0.01, 0.99, 1, 1.2])
def test_good_records_get_no_warning(bits, shift, dtype, amplitude):
    for signal in good_signals():
        samples = (counts(signal, bits, amplitude) + 2 ** (bits - 1) * ("u" in dtype)) << shift
        assert read_recording(samples.astype(dtype).tobytes(), dtype=dtype).warnings == ()


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1, 1e25])
@pytest.mark.parametrize("dtype", ["<f4", ">f8"])
def test_floats_may_have_any_scale(scale, dtype):
    assert read_recording((scale * fringes()).astype(dtype).tobytes(), dtype=dtype).warnings == ()
