"""What the text reader reports, and that nothing but a refusal ever escapes it."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmophase.formats import ReadLimits, read_recording
from harmophase.problems import HarmophaseError, TooLargeError


def read(lines):
    return read_recording(("\n".join(lines) + "\n").encode())


def codes(recording):
    return [warning.code for warning in recording.warnings]


def timed(times, form="{:.6f}"):
    return ["Time (s),U"] + [f"{form.format(t)},{np.sin(k):.3f}" for k, t in enumerate(times)]


@pytest.mark.parametrize("n_rows", [30, 12_000])
@pytest.mark.parametrize(
    ("mark", "value"),
    [
        ("", np.nan),
        ("#N/A", np.nan),
        ("9.91E37", np.nan),
        ("OVER", np.inf),
        ("-∞", -np.inf),
        ("-9.9e37", -np.inf),
    ],
)
def test_marks_keep_their_row(mark, value, n_rows):
    lines = timed(np.arange(n_rows) / 1e3)
    lines[-5] = lines[-5].split(",")[0] + "," + mark
    recording = read(["# note", *lines[:9], "", "# note", *lines[9:]])
    assert recording.n_samples == n_rows
    np.testing.assert_array_equal(recording.samples[-5], value)
    assert codes(recording) == ["missing_values" if np.isnan(value) else "over_range"]
    assert f"line {n_rows}." in recording.warnings[0].message


@pytest.mark.parametrize("line", [2, 3, 4, 20])
@pytest.mark.parametrize("cell", ["oops", "1.2.3", "1,234.5", "0.5 mV"])
def test_spoilt_cell_names_its_line(cell, line):
    lines = timed(np.arange(30) / 1e3)
    lines[line - 1] = lines[line - 1].split(",")[0] + "," + cell
    with pytest.raises(HarmophaseError, match=f"line {line},") as refusal:
        read(lines)
    assert refusal.value.code == "unreadable_line"


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("", "no_samples"),
        ("Time,U\n", "no_samples"),
        ("(s)[1.51.5\f,\f0,12:30:01\xa00#:,;", "no_samples"),
        ("1+2i\n3-1i\n0.5+2i\n", "complex_samples"),
        (" (1.0e+00+2.0e+00j)\n (3.0e+00-1.0e+00j)\n", "complex_samples"),
        ("a,b\n1.5 V,3.5\n2.5 V,1.5\n0.5 V,2.5\n", "unreadable_line"),
        ("1.5\noops\n2.5\n0.5\n1.5\n", "unreadable_line"),
        ("t,a\n0,1.5\n1,2.5\n2,0.5\nt,b\n0,1.5\n1,0.5\n", "several_tables"),
        ('{"samples": [1, 2, 3]}', "unsupported_format"),
    ],
)
def test_refusals(text, code):
    with pytest.raises(HarmophaseError) as refusal:
        read_recording(text.encode())
    assert refusal.value.code == code


@pytest.mark.parametrize(
    ("rate", "form"),
    [(1024, "{:.6f}"), (1024, "{:.3f}"), (990, "{:.3f}"), (3000, "{:.3f}"), (44100, "{:.3e}"), (7e5, "{:g}")],
)
def test_rounded_stamps_are_even(rate, form):
    recording = read(timed(np.arange(5000) / rate, form))
    assert recording.sample_rate == pytest.approx(rate, rel=1e-3)
    assert codes(recording) == []


@pytest.mark.parametrize("form", ["{:.3f}", "{:.6f}", "{:g}"])
@pytest.mark.parametrize("lost", [[100], [100, 101, 700], [100, 330, 700]])
def test_dropped_rows(lost, form):
    recording = read(timed(np.delete(np.arange(1000), lost) / 1e3, form))
    assert recording.sample_rate == pytest.approx(1e3)
    assert codes(recording) == ["dropped_rows"]
    assert f"{len(lost)} row(s), first before line 102" in recording.warnings[0].message


@pytest.mark.parametrize(
    "times",
    [np.arange(100) + np.random.default_rng(1).uniform(-0.3, 0.3, 100), np.arange(100) % 50, -np.arange(100)],
)
def test_uneven_time(times):
    assert codes(read(timed(times / 1e3))) == ["uneven_time"]


def test_stamps_pass_midnight():
    recording = read(["time,U", "23:59:59.50,1", "23:59:59.75,3", "00:00:00.00,2", "00:00:00.25,0"])
    assert (recording.sample_rate, codes(recording)) == (4, [])


@pytest.mark.parametrize("cut", [2, 3, 8, 11])
def test_cut_last_line(cut):
    text = "\n".join(["Time (s),U"] + [f"{k / 1e3:.6f},{k % 7 / 4:.3f}" for k in range(30)]) + "\n"
    recording = read_recording(text[:-cut].encode())
    assert "truncated_file" in codes(recording)
    assert np.isnan(recording.samples[29])


def test_fewer_rows_than_stated():
    assert codes(read(["Record Length,100", *timed(np.arange(30) / 1e3)])) == ["truncated_file"]


@pytest.mark.parametrize("heading", ["time", "Time (ms)", "t", "Zeit [s]", "index", "time,signal"])
def test_time_alone_is_no_signal(heading):
    with pytest.raises(HarmophaseError, match="holds no signal"):
        read([heading, *(f"{k}{',' * heading.count(',')}" for k in range(400))])


@pytest.mark.parametrize("comment", ["// run 4", "/* run 4,\n 2 V */", "# run 4\n// 2 V"])
@pytest.mark.parametrize(
    "body", ['{"samples": [1, 2, 3.5], "psi_m": 2}', '{\n "samples": [\n1,\n2\n]\n}', "[1, 2]"]
)
def test_json_behind_a_comment(comment, body):
    with pytest.raises(HarmophaseError, match="JSON has no comments"):
        read([comment, body])


def test_a_table_may_have_json_in_its_preamble():
    assert read(["// settings", '{"gain": 2}', "pd", *(f"{k % 7}.5" for k in range(40))]).n_samples == 40


def test_lone_ramp_is_a_signal():
    recording = read([str(k / 8) for k in range(20)])
    assert (recording.n_samples, recording.sample_rate) == (20, None)


@pytest.mark.parametrize(
    "line",
    [
        "# Modulation frequency: 2.5 kHz",
        "Modulation Frequency (Hz),2500",
        "% fs=1e6, f_mod=2500",
        "# fm: 2,500 Hz",
    ],
)
def test_modulation_frequency(line):
    assert read([line, *timed(np.arange(30) / 1e6)]).modulation_frequency == 2500


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        (["1.5", "", "2.5", "0.5", "1.0"], "blank_lines"),
        (["3,5", "1,25", "4,75"], "ambiguous_comma"),
        (["0", "1.5", "2.5", "0.5"], "ambiguous_header"),
        (["a,b", "1.5,2.5", ",", "0.5,1.5", "2.5,1.0"], "missing_values"),
        (["# Sample rate: 5 kHz", *timed(np.arange(9) / 1e3)], "sample_rate_conflict"),
        ([*timed(np.arange(9) / 1e3), "Mean,0.5"], "ignored_data"),
    ],
)
def test_doubts_are_reported(lines, code):
    assert set(codes(read(lines))) == {code}


def test_limits():
    with pytest.raises(TooLargeError):
        read_recording(b"1.5\n" * 100, limits=ReadLimits(max_text_bytes=399))
    with pytest.raises(HarmophaseError, match="more than 2 channels"):
        read_recording(b"1,5,2\n" * 100, limits=ReadLimits(max_channels=2))


PIECES = [
    *'\n\n\n\n,,,;\t "#.-:e0123\0',
    "1.5",
    "nan",
    "∞",
    "1e308",
    "-1e308",
    "Time",
    "(s)",
    "12:30:01",
    "fs=",
    "dt",
]


@settings(max_examples=300)
@given(
    st.binary(max_size=80)
    | st.text(max_size=80).map(str.encode)
    | st.lists(st.sampled_from(PIECES), max_size=60).map(lambda pieces: "".join(pieces).encode())
)
def test_anything_is_read_or_refused(data):
    with contextlib.suppress(HarmophaseError):
        assert read_recording(data).n_samples > 0


@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(8, 40), st.integers(1, 3)),
    dialect=st.sampled_from(
        [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("  ", "."), ("|", ".")]
    ),
    preamble=st.lists(
        st.sampled_from(["Run 7", "# gain 10", "", "Model: X-200", "% 2024-05-01"]), max_size=4
    ),
    noise=st.lists(st.tuples(st.integers(1, 8), st.sampled_from(["", "  ", "# pause"])), max_size=3),
    quote=st.sampled_from(["", '"']),
    trailing=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_untidy_equals_clean(seed, shape, dialect, preamble, noise, quote, trailing, line_end, encoding):
    separator, decimal = dialect
    values = np.round(np.random.default_rng(seed).normal(size=shape), 3)
    names = [f"CH{k}" for k in range(shape[1])]
    table = [["t/ms", *names]]
    table += [[f"{v:.3f}".replace(".", decimal) for v in (k / 4, *row)] for k, row in enumerate(values)]
    lines = [separator.join(quote + cell + quote for cell in row) + separator * trailing for row in table]
    for position, line in noise:
        lines.insert(position, line)
    recording = read_recording(line_end.join([*preamble, *lines, ""]).encode(encoding))
    assert [channel.name for channel in recording.channels] == names
    np.testing.assert_array_equal(np.atleast_2d(recording.samples), values.T)
    assert (recording.sample_rate, recording.warnings) == (4000, ())


@pytest.mark.parametrize("header", [["PD"], ["A title", "", "PD (V)"], []])
@pytest.mark.parametrize("n_gaps", [1, 4])
def test_empty_first_cells_of_a_lone_column_are_gaps(header, n_gaps):
    recording = read([*header, *['""'] * n_gaps, "0.5", "1.5", "0.25", "0.75"])
    np.testing.assert_array_equal(recording.samples, [np.nan] * n_gaps + [0.5, 1.5, 0.25, 0.75])
    assert codes(recording) == ["missing_values"]


@pytest.mark.parametrize("cell", ["ERR 0.53", "error 5", "about -12", '"see note 3"'])
def test_a_word_beside_the_first_number_of_a_lone_column_is_refused(cell):
    with pytest.raises(HarmophaseError, match="line 2,"):
        read(["PD", cell, "0.5", "1.5", "0.25", "0.75"])


@pytest.mark.parametrize("line", ["Channel 12", "Sample rate 2500", "Range 2.5", "Photodiode 2"])
def test_a_header_may_end_in_a_word_and_a_number(line):
    assert read(["Second bench", line, "0.5", "1.5", "0.25", "0.75"]).n_samples == 4


@pytest.mark.parametrize("n_rows", [7, 100, 150, 1000])
def test_channels_without_samples_leave_the_names_and_the_rate_of_the_others(n_rows):
    header = [
        "LabVIEW Measurement",
        "Channels\t4",
        f"Samples\t{n_rows}\t0\t0\t{n_rows}",
        "X0" + "\t0.0000000000000000E+0" * 4,
        "Delta_X\t0.002000\t1.000000\t1.000000\t0.002000",
        "***End_of_Header***",
        "X_Value\tai0\tUntitled 1\tUntitled 2\tai0 1\tComment",
    ]
    recording = read(header + [f"{k / 500:.3f}\t{np.sin(k):.3f}\t\t\t{np.cos(k):.3f}" for k in range(n_rows)])
    assert [channel.name for channel in recording.channels] == ["ai0", "ai0 1"]
    assert (recording.n_samples, recording.sample_rate, codes(recording)) == (n_rows, 500, [])


@pytest.mark.parametrize("header", [[], ["time,pd"], ["timestamp (ns),pd"]])
def test_nanoseconds_since_1970_keep_every_digit(header):
    before_midnight = 20_000 * 86_400 * 10**9 - 83
    lines = header + [f"{before_midnight + 8 * k},{np.sin(k):.3f}" for k in range(50)]
    recording = read(lines)
    assert (recording.n_samples, recording.sample_rate, codes(recording)) == (50, 125e6, [])
    assert codes(read(lines[:20] + lines[21:])) == ["dropped_rows"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_peak_detect_export_is_called_an_envelope(order):
    pairs = [(k / 1e3, np.sin(k / 3) + order * side) for k in range(40) for side in (-0.2, 0.2)]
    with pytest.raises(HarmophaseError, match=r"envelope.*sample \(normal\) mode") as refusal:
        read(["Time,CH1"] + [f"{time},{value:.3f}" for time, value in pairs])
    assert refusal.value.code == "envelope"
    assert codes(read(["Point Format,ENV", *timed(np.arange(30) / 1e3)])) == ["envelope"]


@pytest.mark.parametrize("signal", [np.sin, np.sqrt, np.zeros_like])
def test_coarse_stamps_that_come_twice_are_no_envelope(signal):
    recording = read(["Time (s),U (V)"] + [f"{k // 2 / 1e3:.3f},{signal(k / 1.0):.3f}" for k in range(2000)])
    assert recording.sample_rate == pytest.approx(2000, rel=1e-3)


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8", "utf-16"])
def test_a_fault_in_foreign_text_is_not_blamed_on_binary(encoding):
    lines = ["Время;Напряжение;Заметка"] + [f"{k};{k % 7};измерение идёт" for k in range(2000)]
    lines[900] = "899;1.2.3;измерение идёт"
    with pytest.raises(HarmophaseError, match="line 901,"):
        read_recording("\n".join(lines).encode(encoding))


def test_thousands_marks_between_tabs_are_never_taken_silently():
    def counts(mark):
        return ["n\tcounts"] + [f"{k}\t{1900 * np.sin(k):,.0f}".replace(",", mark) for k in range(60)]

    assert codes(read(counts("."))) == codes(read(counts(","))) == ["ambiguous_comma"]
    for mark in " \xa0":
        with pytest.raises(HarmophaseError, match="thousands mark"):
            read(counts(mark))
