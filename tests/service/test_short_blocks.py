"""A short record in blocks ends where one call ends, although the service cannot tell its last block."""

import json

import httpx
import numpy as np
import pytest

from harmophase import calibrate, demodulate
from harmophase_service.client import Client
from tests.signals import codes
from tests.true_bench import ALL_FAULTS, stated

AUTO = stated(ALL_FAULTS) | {"algorithm": "auto"}


@pytest.mark.parametrize(("periods", "decimate"), [(150, 1), (640, 4), (640, 1)])
def test_the_client_s_blocks_equal_one_call(url, periods, decimate):
    samples = ALL_FAULTS.record(None, periods)
    with Client(url, block_bytes=samples.nbytes * 2 // 5) as client:
        result = client.demodulate(samples, decimate=decimate, **AUTO)
    whole = demodulate(samples, decimate=decimate, **AUTO)
    assert (result.algorithm, codes(result) - {"leftover_samples"}) == ("ml", set())
    np.testing.assert_allclose(result.phase, whole.phase, atol=1e-6, rtol=0)


def test_a_first_block_that_states_its_start_begins_as_one_call_does(url):
    samples = ALL_FAULTS.record(None, 640)
    saved = calibrate(samples)
    query = {"dtype": "float64", "start_index": 0, "calibration": json.dumps(saved.to_dict())}
    reply = httpx.post(f"{url}/v1/demodulate", params=query, content=samples[:3000].tobytes()).json()
    whole = demodulate(samples, calibration=saved)
    assert (reply["algorithm"], len(reply["phase"]) > 0) == ("ml", True)
    np.testing.assert_allclose(reply["phase"], whole.phase[: len(reply["phase"])], atol=1e-6, rtol=0)
