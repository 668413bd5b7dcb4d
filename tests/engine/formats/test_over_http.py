"""What is wrong with a file reaches the service's caller."""

import io

import nptdms
import numpy as np
import pytest

from tests.signals import fringe, tone


def test_a_cut_tdms_file_is_demodulated_as_far_as_its_reference_goes(http):
    index = np.arange(8000)
    phase, drive = 3 * np.sin(index / 500), np.sin(2 * np.pi * index / 20)
    with nptdms.TdmsWriter(stream := io.BytesIO()) as writer:
        columns = {"pd": 2 + np.cos(phase + 2.4 * drive), "drive": drive}
        writer.write_segment([nptdms.ChannelObject("g", name, values) for name, values in columns.items()])
    query = {"reference": "drive", "psi_m": 2.4, "samples_per_period": 20}
    reply = http.post("/v1/demodulate", params=query, content=stream.getvalue()[: -8 * 3000]).json()
    assert "the 5000 that all have" in reply["warnings"][1]["message"]
    places = reply["first_index"] + reply["step"] * np.arange(len(reply["phase"]))
    assert 4900 < places[-1] < 5000
    np.testing.assert_allclose(reply["phase"], np.interp(places, index, phase), atol=0.03)


@pytest.mark.parametrize("headers", [{}, {"content-type": "application/json"}])
@pytest.mark.parametrize(
    "body",
    [
        '// bench 2\n{"samples": [1, 2, 3, 4, 5], "psi_m": 2.4}',
        '{"samples": [1, 2, /* lost */ 4, 5], "psi_m": 2.4}',
        '{"samples": [' + "1, " * 9000 + '2],\n "psi_m": 2.4 // measured\n}',
    ],
    ids=["before", "inside", "far inside"],
)
def test_json_has_no_comments(http, headers, body):
    assert (
        "JSON has no comments" in http.post("/v1/demodulate", content=body, headers=headers).json()["detail"]
    )


def test_slashes_in_a_json_string_are_no_comment(http):
    reply = http.post("/v1/demodulate", json={"samples": [1, 2, 3, 4, 5], "psi_m": 2.4, "channel": 'a"//b'})
    assert reply.json()["code"] == "unknown_channel"


def test_a_stated_modulation_on_wrapped_samples_is_warned_of(http):
    data = (33_000 + 9000 * fringe(tone(4, 1000), 4001, 1.9, offset=0)).astype("<u2").tobytes()
    warnings = http.post("/v1/demodulate?psi_m=1.9&dtype=int16", content=data).json()["warnings"]
    assert (warnings[0]["code"], "uint16" in warnings[0]["message"]) == ("sample_coding", True)
