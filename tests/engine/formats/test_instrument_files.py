"""Real exports of instruments read as their description says."""

import json

import numpy as np
import pytest

from harmophase.formats import read_recording


def test_real_exports(shared):
    folder = shared / "instrument-files"
    for expected in json.loads((folder / "expected.json").read_text("utf-8")):
        recording = read_recording((folder / expected["file"]).read_bytes())
        first, rate = recording.channels[0], expected["sample_rate_hz"]
        names = expected["channel_names"] or [str(k) for k in range(expected["n_channels"])]
        assert [channel.name for channel in recording.channels] == names
        assert (recording.n_samples, first.unit) == (expected["n_samples"], expected["first_channel_unit"])
        assert recording.sample_rate == (pytest.approx(rate, rel=1e-7) if rate else None)
        assert first.samples[:3].tolist() == expected["first_channel_first3"]
        assert first.samples[-1] == expected["first_channel_last"]
        for channel, over in zip(
            recording.channels, expected.get("over_range_per_channel", []), strict=False
        ):
            assert np.isposinf(channel.samples).sum() == over["plus"]
        assert {warning.code for warning in recording.warnings} <= {"over_range", "coarse_time"}


def test_workspace_gives_what_its_csv_gives(shared):
    mat, csv = (
        read_recording((shared / "recordings" / f"eom_vibration.{kind}").read_bytes())
        for kind in ("mat", "csv")
    )
    np.testing.assert_array_equal(mat.select("p").samples, csv.samples)
    assert mat.select("p").sample_rate == 200_000
    assert mat.select("p1").sample_rate is None
