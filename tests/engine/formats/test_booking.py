"""Readers book what they take, and stop when nobody waits. A child process is held to both."""

import gzip
import os
import sys
import tempfile
import threading
import time
import tracemalloc

import nptdms
import numpy as np
import psutil
import pytest
import scipy.io

from harmophase.formats import ReadLimits, Recording, read_recording, vocabulary
from harmophase.formats import settings as stated
from harmophase.formats.booking import booking_with, reserve
from harmophase.formats.isolation import IsolatedReader
from harmophase.formats.limits import MIB
from harmophase.formats.text import body
from harmophase.interruption import Abandoned, abandon_on
from harmophase.problems import HarmophaseError, TooLargeError
from tests.engine.formats import made_files as made
from tests.engine.formats.made_files import VOLTS, refusal, written

LONG = np.sin(np.arange(400_000.0))


def tdms(stream):
    scale = {
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 0.5,
        "NI_Scale[0]_Linear_Y_Intercept": 1.0,
    }
    with nptdms.TdmsWriter(stream) as writer:
        writer.write_segment([nptdms.ChannelObject("g", "pd", np.tile((99 * LONG).astype("i2"), 3), scale)])


LARGE_FILES = {
    "short lines": lambda: b"1\n2\n0\n" * 300_000,
    "gzip": lambda: gzip.compress(b"1.5;2.5\r\n0.5;7.5\r\n" * 200_000, 1),
    "wide characters": lambda: ("U 📈\n" + "1.25\n-∞\n" * 300_000).encode(),
    "one line": lambda: b"1,2,0," * 300_000,
    "npz": lambda: written(np.savez, a=LONG, b=LONG),
    "tdms": lambda: written(tdms),
    "isf": lambda: made.isf("i1").split(b"#4")[0] + b"#72000000" + bytes(2_000_000),
}


@pytest.mark.parametrize("name", LARGE_FILES)
def test_memory_is_booked_before_it_is_taken(name):
    data, bookings, excess = LARGE_FILES[name](), [0], []

    def book(total):
        excess.append(tracemalloc.get_traced_memory()[1] - bookings[-1])
        tracemalloc.reset_peak()
        bookings.append(total)

    tracemalloc.start()
    try:
        recording = read_recording(data, book=book)
    finally:
        tracemalloc.stop()
    kept = sum(channel.samples.nbytes for channel in recording.channels)
    assert max(excess) < 3.5 * MIB  # Pieces of an archive on their way.
    assert 4e6 < kept <= bookings[-1] < 1.01 * kept
    assert max(bookings) < 12 * kept


def test_views_book_nothing_and_copies_are_foreseen():
    bookings = []
    views = read_recording(written(np.save, np.c_[VOLTS, -VOLTS]), book=bookings.append)
    assert (max(bookings), views.stacking_bytes) == (0, 0)
    copies = views.select([0, 1, 1])
    assert copies.stacking_bytes == copies.samples.nbytes


@pytest.mark.parametrize("name", LARGE_FILES)
def test_a_reader_stops_when_it_is_abandoned_or_refused_memory(name):
    def refuse(total):
        raise HarmophaseError("busy", "No memory is free.")

    data, event = LARGE_FILES[name](), threading.Event()
    assert refusal(data, book=refuse).code == "busy"
    event.set()
    with abandon_on(event), pytest.raises(Abandoned):
        read_recording(data)


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def test_each_scalar_of_an_archive_is_read_a_few_times_only(monkeypatch):
    calls = counted(monkeypatch, stated, "_values")
    content = {f"v{k}": VOLTS for k in range(50)} | {f"note{k}": "text" for k in range(100)}
    assert read_recording(written(np.savez, fs=2000, **content)).sample_rate == 2000
    assert sum(len(lines) for lines, *_ in calls) <= 8 * 101


def test_a_line_that_repeats_is_tidied_once(monkeypatch):
    calls = counted(monkeypatch, body._Parser, "_rewritten")
    recording = read_recording(b"1.5\n2.5\n" * 5000 + b"-\n# note\nn/a\n" * 50_000 + b"0.5\n")
    assert (np.isnan(recording.samples).sum(), recording.samples[-1], len(calls)) == (100_000, 0.5, 3)


# Readers for the child process.


def swelling(path, limits):
    """Takes memory unannounced, and without the limit that Windows does not have."""
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (resource.getrlimit(resource.RLIMIT_AS)[1],) * 2)
    held = []
    for _ in range(100):
        held.append(np.ones(MIB // 2))
        time.sleep(0.01)
    return Recording.from_array(VOLTS)


def hanging(path, limits):
    reserve(1)
    time.sleep(60)


def crashing(path, limits):
    print("A library's last words")
    os._exit(3)


@pytest.fixture
def nothing_is_left(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(folder := tmp_path / "Zoë's temp"))
    folder.mkdir()
    before = psutil.Process().children()
    yield
    assert (list(folder.iterdir()), set(psutil.Process().children()) - set(before)) == ([], set())


def isolated(read):
    return IsolatedReader(read, "json", "test")(memoryview(b"1"), ReadLimits())


@pytest.mark.usefixtures("nothing_is_left")
class TestChild:
    def test_the_parent_stops_a_child_that_outgrows_its_booking(self):
        with pytest.raises(TooLargeError):
            isolated(swelling)

    def test_a_crash_is_a_refusal(self):
        with pytest.raises(HarmophaseError, match="damaged"):
            isolated(crashing)

    def test_it_ends_when_it_is_abandoned(self):
        event, bookings = threading.Event(), []

        def book(total):
            bookings.append(total)
            if len(bookings) == 3:  # Its start, its own measure, and the byte that the reader announces.
                event.set()

        with abandon_on(event), booking_with(book), pytest.raises(Abandoned):
            isolated(hanging)

    def test_a_cell_array_gets_only_the_memory_that_its_file_could_fill(self):
        data = bytearray(written(scipy.io.savemat, {"c": np.empty((1, 0), object)}))
        data[164:168] = (200_000_000).to_bytes(4, "little")
        bookings = []
        assert refusal(data, book=bookings.append).code == "too_large"
        assert 50 * MIB < max(bookings) < 200 * MIB

    def test_two_far_cells_of_a_workbook_do_not_take_all_between_them(self):
        cells = '<row r="1"><c r="A1"><v>1</v></c></row><row r="999999"><c r="ZZ999999"><v>2</v></c></row>'
        assert refusal(made.xlsx({"Far": cells})).code in ("too_large", "damaged_file")

    def test_a_recording_comes_back_whole(self):
        recording = read_recording(made.trc(segments=2))
        np.testing.assert_allclose(recording.samples, VOLTS, atol=1e-6)
        assert (recording.format, recording.sample_rate) == ("lecroy_trc", made.RATE)
        assert (recording.channels[0].unit, made.codes(recording)) == ("V", ["joined_segments"])

    def test_names_in_a_legacy_code_page_come_back_as_valid_text(self):
        def fill(file):
            dataset = file.create_dataset("Intensität".encode("cp1252"), data=VOLTS)
            dataset.attrs["unit"] = "µW".encode("cp1252")

        (channel,) = read_recording(made.hdf5(fill)).channels
        assert (channel.name, channel.unit) == ("Intensität", "?W")

    def test_the_limit_holds_for_the_volts_that_bytes_become(self):
        siglent = made.siglent_1()[:244] + (9000).to_bytes(4, "little") + made.siglent_1()[248:]
        rigol = made.rigol_ds1000z()[:116] + (9000).to_bytes(4, "little") + made.rigol_ds1000z()[120:]
        for data in (siglent, rigol):
            assert refusal(data + bytes(9000), limits=ReadLimits(max_binary_bytes=20_000)).code == "too_large"


def test_without_a_temporary_folder_the_refusal_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    assert "temporary folder" in refusal(made.trc()).detail


def test_a_vast_header_is_not_looked_at_cell_by_cell(monkeypatch):
    calls = counted(monkeypatch, vocabulary, "plain")
    text = b"fs=2000\n" + (b"a," * 5000 + b"\n") * 100 + b"U,V\n" + b"1.5,2.5\n0.5,1.5\n" * 200_000
    recording = read_recording(text)
    assert ([channel.name for channel in recording.channels], recording.sample_rate) == (["U", "V"], 2000)
    assert len(calls) < 300_000
