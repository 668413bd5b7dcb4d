import asyncio
import json
from itertools import pairwise

import numpy as np
import pytest
from websockets.asyncio.client import connect as connect_async
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from harmophase.demodulation import demodulate
from tests.signals import fringe, tone

SETTING = {"psi_m": 2.4, "theta": 0.3, "samples_per_period": 10.3, "decimate": 2}
SAMPLES = np.array(
    [fringe(tone(9 + n, 3000), 6000, 2.4, 10.3, 0.3, offset=0) * 9000 for n in range(3)]
).astype(">i2")


@pytest.fixture
def socket(url):
    with connect(url.replace("http", "ws") + "/v1/stream") as connection:
        yield connection


def exchange(socket, frame):
    socket.send(frame)
    return json.loads(socket.recv(30))


def test_frames_of_any_byte_length_give_the_one_shot_result(socket):
    socket.send(json.dumps(SETTING | {"dtype": ">i2", "channels": 3, "channel": [2, 0]}))
    data = SAMPLES.T.tobytes()
    cuts = [0, 0, 1, *sorted(np.random.default_rng(0).integers(1, len(data), 40)), len(data)]
    replies = [exchange(socket, data[start:stop]) for start, stop in pairwise(cuts)]
    replies.append(exchange(socket, '{"end": true}'))
    whole = demodulate(SAMPLES[[2, 0]], **SETTING)
    np.testing.assert_allclose(
        np.concatenate([reply["phase"] for reply in replies], axis=1), whole.phase, atol=1e-9
    )
    assert [reply["end"] for reply in replies] == [False] * (len(replies) - 1) + [True]
    assert replies[0]["first_index"] == whole.first_index


def test_raw_frames_and_a_cut_sample(socket):
    socket.send(json.dumps(SETTING | {"dtype": ">i2", "format": "raw"}))
    assert "phase" not in exchange(socket, SAMPLES[0].tobytes() + b"\0")
    np.testing.assert_allclose(
        np.frombuffer(socket.recv(30)), demodulate(SAMPLES[0], **SETTING).phase, atol=1e-9
    )
    assert "partial_sample" in [warning["code"] for warning in exchange(socket, '{"end":true}')["warnings"]]


@pytest.mark.parametrize(
    ("frames", "code"),
    [
        (['{"psi_m": 2}'], "missing_parameter"),
        (['{"psi_m": 3.14, "dtype": "i2"}'], "psi_m_singular"),
        (['{"psi": 2, "dtype": "i2"}'], "unknown_parameter"),
        (['{"psi_m": 2, "dtype": "i2", "channels": 2}'], "channel_required"),
        (["psi_m=2"], "malformed_body"),
        ([b"\0\0"], "malformed_frame"),
        (['{"psi_m": 2, "dtype": "i2"}', "[1, 2, 3]"], "malformed_frame"),
    ],
)
def test_a_refusal_is_a_problem_document_and_a_close(socket, frames, code):
    for frame in frames:
        socket.send(frame)
    assert json.loads(socket.recv(30))["code"] == code
    with pytest.raises(ConnectionClosed) as closed:
        socket.recv(30)
    assert closed.value.rcvd.code == 1008


def test_a_client_that_does_not_read_is_made_to_wait(url):

    frame = np.tile(fringe(tone(3, 4096), 4096, 1.9), 32).tobytes()

    async def frames_accepted():
        socket = await connect_async(
            url.replace("http", "ws") + "/v1/stream", max_queue=1, max_size=None, compression=None
        )
        await socket.send(json.dumps({"psi_m": 1.9, "dtype": "f8"}))
        try:
            for sent in range(300):
                try:
                    await asyncio.wait_for(socket.send(frame), 1)
                except TimeoutError:
                    return sent
            return None
        finally:
            socket.transport.abort()

    assert asyncio.run(frames_accepted()) is not None
