"""Exports in the layouts of many makers, written here, all read as the same signal."""

import numpy as np
import pytest

from harmophase.formats import read_recording

N = 60
K = np.arange(N)
T = K * 1e-4
X = np.round(np.sin(0.9 * K + 0.3) + 0.25, 4)
Y = np.round(np.cos(0.4 * K + 0.1), 4)


def rows(form, part=slice(None)):
    cells = list(zip(K, T, X, Y, strict=True))[part]
    return "".join(form.format(k=k, t=t, ms=1e3 * t, s=t + 7, x=x, y=y) + "\n" for k, t, x, y in cells)


def commas(text):
    return text.replace(".", ",")


def beside(settings, form):
    labels = settings + [",,"] * (N - len(settings))
    return "".join(f"{label},{row}\n" for label, row in zip(labels, rows(form).splitlines(), strict=True))


LVM = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\n***End_of_Header***\t\n"
SEGMENT = (
    "\t\nChannels\t1\t\nSamples\t30\t\nTime\t10:45:47.03\t\nY_Unit_Label\tVolts\t\nX0\t0.0E+0\t\n"
    "Delta_X\t0.000100\t\n***End_of_Header***\t\t\nX_Value\tai0\tComment\n"
)
FIRST, SECOND = slice(30), slice(30, None)

# The text, its channels, the first one's unit, and the sample rate.
LAYOUTS = {
    "yokogawa": (
        '"Header Size",9\n"Model Name","DLM2000"\n"TraceName","CH1 ","CH3 "\n"BlockSize",60,60\n'
        '"VUnit","V","A"\n'
        '"SampleRate",10000.0,10000.0\n"HResolution",1.0E-04,1.0E-04\n"HUnit","s","s"\n'
        '"Date","2019/11/26","2019/11/26"\n"Time","12:33:56.10","12:33:56.10"\n\n' + rows(", {x}, {y}"),
        ["CH1", "CH3"],
        "V",
        1e4,
    ),
    "rohde": ("in s,C1 in V,C2 in V\n" + rows("{t:.5E},{x:.4E},{y:.4E}"), ["C1", "C2"], "V", 1e4),
    "instek": (
        "Format,1.0B,Format,1.0B,\nMemory Length,60,Memory Length,60,\nSource,CH1,Source,CH2,\n"
        "Vertical Units,V,Vertical Units,V,\nSampling Period,1.000E-04,Sampling Period,1.000E-04,\n"
        "Waveform Data,,Waveform Data,,\n" + rows("{t:e},{x},{t:e},{y},"),
        ["CH1", "CH2"],
        "V",
        1e4,
    ),
    "owon": (
        "Channel\t\t  :,CH1\nFrequency\t  :,F=1.498kHz\nPeriod \t  :,T=667.4us\nProbe attenuation :,1X\n"
        "Time interval\t  :,100.00uS\n\nindex,CH1_Voltage(mV)\n" + rows("{k},{x}"),
        ["CH1_Voltage"],
        "mV",
        1e4,
    ),
    "hantek": ("#CHANNEL:CH1\n#SIZE=60\n#UNITS:V\n\n" + rows("{x}"), ["0"], None, None),
    "digilent": (
        "#Digilent WaveForms\n#Sample rate: 10000Hz\n#Samples: 60\n#Channel 1: Range: 1 V/div\n\n"
        "Time (s),Channel 1 (V),Channel 2 (V)\n" + rows("{t},{x},{y}"),
        ["Channel 1", "Channel 2"],
        "V",
        1e4,
    ),
    "saleae": ("Time [s],Channel 0\n" + rows("{t:.9f},{x}"), ["Channel 0"], None, 1e4),
    "red_pitaya": ("TIME ms, IN1, IN2\n" + rows("{ms:.3f}, {x}, {y}"), ["IN1", "IN2"], None, 1e4),
    "zurich_columns": (
        "% Module: Scope\n% Time (s); Amplitude (V)\n" + rows("{t}; {x}"),
        ["Amplitude"],
        "V",
        1e4,
    ),
    "zurich_rows": (
        "chunk;timestamp;size;fieldname;data\n0;81234;60;wave;" + ";".join(map(str, X)) + "\n",
        ["wave"],
        None,
        None,
    ),
    "dewesoft": (
        "Data info\nSample rate: 10000\n\nEvents\nEvent Type\tEvent\tTime\tComment\n"
        "1\tstoring started\t0\t\n\n"
        "Data1\nTime (s)\tAI 1 (V)\tAI 2 (V)\n" + commas(rows("{t:.4f}\t{x}\t{y}")),
        ["AI 1", "AI 2"],
        "V",
        1e4,
    ),
    "keithley": (
        "Style,Standard\nCount,60\nReading,Unit,Terminal,Relative Time\n" + rows("{x},Volt DC,Front,{t:.6f}"),
        ["Reading"],
        None,
        1e4,
    ),
    "labjack": (
        "5/1/2024\n2:10:11 PM\n\nTime\tv0\tv1\n" + rows("{s:.6f}\t{x}\t{y}"),
        ["v0", "v1"],
        None,
        1e4,
    ),
    "settings_beside": (
        beside(
            ["Record Length,60,Points", "Sample Interval,1e-4,s", "Source,CH1,", "Vertical Units,Volts,"],
            "{t},{x},",
        ),
        ["CH1"],
        "V",
        1e4,
    ),
    "stacked_settings": (
        "X,CH1,Start,Increment,\nSequence,Volt,-3e-3,1e-4\n" + rows("{k},{x},"),
        ["CH1"],
        "V",
        1e4,
    ),
    "numbered": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+.3E},{x},{y}"), ["1", "2"], "V", 1e4),
    "prefixed": (
        "Record Length,Analog:60\nSample Interval,CH1:0.0001\nHorizontal Units,us,,,\n"
        "Source,CH1\nSecond,Volt\n" + rows(" {t:.8f},{x}"),
        ["CH1"],
        "V",
        1e4,
    ),
    "spaces": (
        "SCOPE 69 Waveform\nSegments 1 SegmentSize 60\n#1 24-Jun-2015 01:07:49 0\nTime Ampl\n"
        + rows("{t:g} {x}"),
        ["Ampl"],
        None,
        1e4,
    ),
    "french": ("Temps;Canal A\n(ms);(mV)\n\n" + commas(rows("{ms:.3f};{x}")), ["Canal A"], "mV", 1e4),
    "lvm_segments": (
        LVM + SEGMENT + rows("{t:.6f}\t{x}", FIRST) + SEGMENT + rows("{t:.6f}\t{x}", SECOND),
        ["ai0"],
        "V",
        1e4,
    ),
    "lvm_no_x": (LVM + SEGMENT + rows("\t{x}"), ["ai0"], "V", 1e4),
    "lvm_x_columns": (
        LVM
        + "Y_Unit_Label\tVolts\t\tg\t\nDelta_X\t1E-4\t\t1E-4\t\nX_Value\tU\tX_Value\tAcc\tComment\n"
        + rows("{t:.6f}\t{x}\t{t:.6f}\t{y}"),
        ["U", "Acc"],
        "V",
        1e4,
    ),
    "excel": (
        "sep=;\nRun 4;;\n;;\nZeit in s;U;\n" + commas(rows("{t:.4f};{x};")) + ";;\n;;\n",
        ["U"],
        None,
        1e4,
    ),
    "quoted_commas": ('"t","U"\n' + rows('"{t:.4f}","{x}"').replace(".", ","), ["U"], None, 1e4),
    "lone_commas": (commas(rows("{x}")), ["0"], None, None),
    "pandas": (",t,signal\n" + rows("{k},{t},{x}"), ["signal"], None, 1e4),
    "pandas_unnamed": (",0,1\n" + rows("{k},{x},{y}"), ["0", "1"], None, None),
    "savetxt": ("# fs = 10 kHz\n# a,b\n" + rows("{x:.18e} {y:.18e}"), ["a", "b"], None, 1e4),
    "writematrix": (rows("{t:g},{x:g}"), ["0"], None, 1e4),
    "aligned": ("  Time (ms)   Signal (V)\n" + rows("{ms:11.3f} {x:12.4f}"), ["Signal"], "V", 1e4),
    "iso": ("timestamp,pd\n" + rows("2024-05-01T12:30:{s:09.6f}Z,{x}"), ["pd"], None, 1e4),
    "date_and_time": (
        "Date;Time;pd\n" + rows("01/05/2024;9:30:{s:07.4f};{x}").replace(".", ","),
        ["pd"],
        None,
        1e4,
    ),
    "one_row": (",".join(map(str, X)), ["0"], None, None),
    "two_rows": ("\n".join(" ".join(map(str, row)) for row in (T, X)), ["0"], None, 1e4),
    "full_width": ("Time（ms）,U（V）\n" + rows("{ms:.1f},{x}").replace("0.0,", "０．０,"), ["U"], "V", 1e4),
    "pasted_list": (str(X.tolist()), ["0"], None, None),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(layout):
    text, names, unit, rate = LAYOUTS[layout]
    recording = read_recording(text.encode())
    assert [channel.name for channel in recording.channels] == names
    for channel, expected in zip(recording.channels, (X, Y), strict=False):
        np.testing.assert_array_equal(channel.samples, expected)
    assert recording.channels[0].unit == unit
    assert recording.sample_rate == (pytest.approx(rate, rel=1e-9) if rate else None)
    assert recording.warnings == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encoding(encoding):
    recording = read_recording(("Time (µs)\tSignal\r\n" + rows("{k}\t{x}\r")).encode(encoding))
    assert recording.sample_rate == 1e6
    np.testing.assert_array_equal(recording.samples, X)


def test_cyrillic_code_page():
    recording = read_recording(("Время (мс);Сигнал\n" + rows("{k};{x}")).encode("cp1251"))
    assert (recording.channels[0].name, recording.sample_rate) == ("Сигнал", 1e3)


def test_segments_without_time_are_reported():
    recording = read_recording(
        (LVM + SEGMENT + rows("\t{x}", FIRST) + SEGMENT + rows("\t{x}", SECOND)).encode()
    )
    np.testing.assert_array_equal(recording.samples, X)
    assert [warning.code for warning in recording.warnings] == ["joined_segments"]


def test_the_time_unit_above_each_signal_is_not_its_unit():
    header = '"TraceName","CH1","CH2"\n"VUnit","V","A"\n"SampleRate",5e4,5e4\n"HUnit","s","s"\n\n'
    recording = read_recording((header + ",1.5,2.5\n,0.5,3.5\n,2.5,1.5\n").encode())
    assert [(channel.name, channel.unit) for channel in recording.channels] == [("CH1", "V"), ("CH2", "A")]
