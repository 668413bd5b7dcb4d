"""A refusal of samples that were read as the wrong type names the type that mends them."""

import numpy as np
import pytest

from harmophase import HarmophaseError, calibrate

INDEX = np.arange(4000)
FRINGES = np.cos(4 * np.sin(INDEX / 460) + 2.4 * np.sin(2 * np.pi * INDEX / 20))
COUNTS = np.rint(3000 + 28_000 * FRINGES).astype("i2")


@pytest.mark.parametrize(
    ("samples", "dtype"),
    [(COUNTS ^ np.int16(-(2**15)), "uint16"), ((COUNTS >> 4) % 4096, "int12"), (COUNTS.byteswap(), ">i2")],
    ids=["unsigned", "narrow", "swapped"],
)
def test_the_refusal_names_the_dtype(samples, dtype, http):
    with pytest.raises(HarmophaseError, match=f"set dtype to {dtype}") as caught:
        calibrate(samples)
    assert caught.value.code == "no_carrier"
    as_file = http.post("/v1/calibrate?dtype=int16", content=samples.tobytes())
    as_list = http.post("/v1/demodulate", json={"samples": samples.tolist(), "calibrate": "once"})
    for reply in (as_file.json(), as_list.json()):
        assert (reply["code"], f"set dtype to {dtype}" in reply["detail"]) == ("no_carrier", True)
