"""Whatever is done to a file's bytes, it is read or refused. `FUZZ_ROUNDS` makes the search longer."""

import contextlib
import gzip
import os
import re

import numpy as np
import pytest

from harmophase.formats import ReadLimits, read_recording
from harmophase.problems import HarmophaseError
from tests.engine.formats import made_files as made
from tests.engine.formats.test_binary import FILES

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "60"))
LIMITS = ReadLimits(max_binary_bytes=2**20, max_text_bytes=2**19)
TABLE = "Sample rate,2 kS/s\nTime (s),CH1 (V),CH2\n" + "".join(
    f"{k / 2e3},{k % 7}.5,-{k % 5}\n" for k in range(30)
)
SEEDS = {
    # SciPy and HDF5 can crash, which `test_binary` leaves to a child process.
    **{name: data for name, (data, _, _) in FILES.items() if not name.startswith("mat")},
    **{name: data for name, (_, data, _) in made.SCOPE_FILES.items()},
    "red_pitaya": made.red_pitaya(lost=3),
    "false_header": made.rigol_false_header(made.CODES, made.CODES),
    "zip": made.zipped({"a.csv": TABLE, "note.txt": "bench 2"}, compression=0),
    "table": TABLE.encode(),
    "table_gzip": gzip.compress(TABLE.encode(), mtime=0),
    "table_utf16": TABLE.replace(",", ";").replace(".", ",").encode("utf-16"),
    "quoted": "".join(f'"12:00:{k:02d},5","{k},25",""\n' for k in range(20)).encode(),
    "lone_column": b'PD\n""\n' + b"0.5\n-\n1.5\n# note\n" * 8,
    "epoch": "".join(f"{1_780_000_000 * 10**9 + 8 * k},{k % 7}\n" for k in range(30)).encode(),
    "across": b"time " + b"1 2 3 4 5 " * 8 + b"\npd " + b"0.5 nan 1.5 2 7 " * 8,
}
NUMBERS = [b"0", b"-1", b"1e308", b"1e-320", b"nan", b"inf", b"9" * 19, b"9" * 40, b"", b"1.2.3", b'""']
WORDS = [bytes(4), b"\xff" * 4, b"\xff" * 8, b"\xff\xff\xff\x7f", b"\0\0\0\x80", b"\1\0\0\0", b"\0\0\xc0\x7f"]


def mutated(data, random):
    data = bytearray(data)
    # A header's zeros are mostly padding.
    filled = np.flatnonzero(np.frombuffer(data, np.uint8)[:1000])
    for _ in range(random.integers(1, 4)):
        start = max(0, int(random.choice(filled)) + random.integers(-2, 3))
        match random.integers(7):
            case 0 | 1:
                data[start : start + 1] = [random.choice([0, 1, 10, 34, 127, 255, random.integers(256)])]
            case 2:
                word = WORDS[random.integers(len(WORDS))]
                data[start : start + len(word)] = word
            case 3:
                data[start:] = re.sub(
                    rb"[\d.]+", NUMBERS[random.integers(len(NUMBERS))], data[start:], count=1
                )
            case 4:
                del data[start : start + random.integers(1, 30)]
            case 5:
                data[start:start] = data[start : start + random.integers(1, 60)] * random.integers(1, 9)
            case 6:
                del data[random.integers(len(data) + 1) :]
    return bytes(data)


def read_or_refuse(data, **keywords):
    with contextlib.suppress(HarmophaseError):
        recording = read_recording(data, limits=LIMITS, book=lambda total: None, **keywords)
        assert all(channel.samples.ndim == 1 and channel.samples.size for channel in recording.channels)
        assert all(0 < (channel.sample_rate or 1) < np.inf for channel in recording.channels)
        assert recording.channels


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("name", SEEDS)
def test_mutations(name):
    random = np.random.default_rng(7)
    for number in range(ROUNDS):
        read_or_refuse(mutated(SEEDS[name], random), dtype=None if number % 5 else "int8")
