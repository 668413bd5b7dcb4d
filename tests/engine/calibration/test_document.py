import json
import math
from pathlib import Path

import pytest

from harmophase import Calibration, HarmophaseError, IntensityModulation, ResultWarning, calibrate
from harmophase.calibration import IntensityUncertainty, Uncertainty
from tests.engine.calibration.signals import nominal, signal

VERSION_1 = Path(__file__).with_name("version-1.json")
DOCUMENT = json.loads(VERSION_1.read_text(encoding="utf-8"))


def test_version_1_opens_for_ever():
    expected = Calibration(
        psi_m=2.1,
        theta=0.05,
        samples_per_period=50,
        modulation_frequency=4000,
        sample_rate=200_000,
        offset=34268,
        amplitude=1000,
        intensity_modulation=IntensityModulation(0.1, -1.2),
        dark_offset=32768,
        uncertainty=Uncertainty(
            1.1e-5, 5e-6, 2e-8, 1.6e-6, 0.2, 0.006, IntensityUncertainty(4e-6, math.inf), 0.3
        ),
        residual=0.001,
        delta_psi=0.05,
        delta_theta=0.04,
        warnings=(ResultWarning("calibration_drift", "ψm changes."),),
    )
    assert Calibration.load(VERSION_1) == expected
    assert expected.to_dict() == DOCUMENT


@pytest.mark.parametrize(
    "stated", [{"samples_per_period": 16}, nominal(16) | {"sample_rate": 1e5, "theta": 1e12}]
)
def test_a_measured_calibration_survives_its_file(stated, tmp_path):
    found = calibrate(signal(16, depth=0.1), **stated)
    found.save(tmp_path / "calibration.json")
    assert Calibration.load(tmp_path / "calibration.json") == found


def test_a_newer_version_is_refused():
    with pytest.raises(HarmophaseError, match="Upgrade") as refusal:
        Calibration.from_dict(DOCUMENT | {"version": 4})
    assert (refusal.value.code, refusal.value.parameter) == ("unsupported_calibration_version", "calibration")


@pytest.mark.parametrize(
    "change",
    [
        {"version": None},
        {"version": True},
        {"psi_m": None},
        {"psi_m": "2"},
        {"psi_m": -1},
        {"theta": math.nan},
        {"offset": 10**400},
        {"samples_per_period": 2},
        {"sample_rate": 100},
        {"amplitude": -1},
        {"amplitude": None},
        {"intensity_modulation": 0.1},
        {"intensity_modulation": {"depth": 1.5, "phase": 0}},
        {"uncertainty": {}},
        {"warnings": ["text"]},
    ],
    ids=lambda change: str(change)[:40],
)
def test_a_broken_document_is_refused(change):
    with pytest.raises(HarmophaseError, match=next(iter(change)) + "|too large") as refusal:
        Calibration.from_dict(DOCUMENT | change)
    assert (refusal.value.code, refusal.value.parameter) == ("invalid_calibration", "calibration")


@pytest.mark.parametrize(
    "content", [b"", b"[]", b'{"version": 1', b"\xff\xfe\xfa", b"[" * 10_000, None], ids=range(6)
)
def test_a_broken_or_missing_file_is_refused(content, tmp_path):
    if content is not None:
        (tmp_path / "file").write_bytes(content)
    with pytest.raises(HarmophaseError) as refusal:
        Calibration.load(tmp_path / "file")
    assert refusal.value.parameter == "calibration"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_by_a_windows_shell_opens(encoding, tmp_path):
    (tmp_path / "file").write_text(VERSION_1.read_text(encoding="utf-8"), encoding=encoding)
    assert Calibration.load(tmp_path / "file") == Calibration.load(VERSION_1)
