"""Any split of a record gives the result of one call."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harmophase.algorithms import Coefficients
from harmophase.demodulation import StreamDemodulator, demodulate
from harmophase.problems import HarmophaseError
from tests.signals import codes, fringe, ramp, tone

K = -(1 - np.cos(2.1)) / np.sin(2.1)
SETTINGS = [
    ("ols4", 4, 0),
    ("4+1", 4, 0),
    ("ols", 12, 0.3),
    ("ols", 9.4, 1),
    ("compensated", 8.5, 2),
    ("compensated", 32.37, -1),
    ("pgc", 16, 0.2),
    ("pgc", 10.77, 0.2),
    (Coefficients([0, K, 0, -K], [1, -1, 1, -1], step=8), 4, 0),
]


@st.composite
def records(draw):
    algorithm, period, theta = draw(st.sampled_from(SETTINGS))
    start = draw(st.sampled_from([0, 7, 10**12, 10**12 + 1]))
    count = int(500 * period)
    shape = draw(st.sampled_from([(), (2,)]))
    samples = np.array(
        [
            fringe(tone(40 + row, 700 * period), count, 2.1, period, theta, start=start, noise=0.01, seed=row)
            for row in range(2)
        ]
    )
    samples[0, draw(st.lists(st.integers(0, count - 1), max_size=2))] = np.nan
    options = {
        "psi_m": 2.1,
        "theta": theta,
        "samples_per_period": period,
        "algorithm": algorithm,
        "decimate": draw(st.sampled_from([1, 1, 2, 3])),
        "unwrap": draw(st.booleans()),
        "include": ["amplitude", "offset"],
        "start_index": start,
    }
    cuts = sorted(draw(st.lists(st.integers(0, count), max_size=30)))
    return samples if shape else samples[0], options, cuts


def assert_joined(parts, whole):
    parts = [part for part in parts if part.phase.size]
    for name in ("phase", "amplitude", "offset"):
        joined = np.concatenate([getattr(part, name) for part in parts], axis=-1)
        np.testing.assert_allclose(joined, getattr(whole, name), rtol=0, atol=1e-9)
    np.testing.assert_allclose(np.concatenate([part.index for part in parts]), whole.index, rtol=1e-15)
    assert parts[-1].next_index == whole.next_index


@settings(max_examples=150)
@given(records())
def test_stream(record):
    samples, options, cuts = record
    stream = StreamDemodulator(**options)
    parts = [stream.push(part) for part in np.split(samples, cuts, axis=-1)] + [stream.finish()]
    assert_joined(parts, demodulate(samples, **options))


@settings(max_examples=150)
@given(records())
def test_stateless_blocks(record):
    samples, options, cuts = record
    origin, state, parts = options["start_index"], dict(options), []
    for cut in [*cuts, samples.shape[-1]]:
        try:
            parts.append(demodulate(samples[..., state["start_index"] - origin : cut], **state))
        except HarmophaseError as refusal:
            assert refusal.code == "too_few_samples"  # noqa: PT017
            continue
        state |= {"start_index": parts[-1].next_index, "previous_phase": parts[-1].last_phase}
    assert_joined(parts, demodulate(samples, **options))


@pytest.mark.parametrize("period", [4, 32.37])
def test_the_phase_is_true_far_into_a_record(period):
    start = 10**12 + 1
    samples = fringe(ramp(1e-4), 4000, 2.1, period, start=start)
    result = demodulate(samples, psi_m=2.1, samples_per_period=period, start_index=start)
    np.testing.assert_allclose(result.phase, ramp(1e-4)(result.index - start), atol=1e-7)


@pytest.mark.parametrize(("period", "expected"), [(4, set()), (4.01, {"model_misfit"})])
def test_tiny_blocks_are_still_checked_in_bounded_memory(period, expected):
    stream, found = StreamDemodulator(psi_m=2), set()
    for part in np.split(fringe(ramp(0.01), 1503, 2, period, noise=1e-3), 501):
        found |= codes(stream.push(part))
        assert stream.buffered < 300
    assert found - {"low_contrast", "fast_phase"} == expected


def test_the_caller_may_reuse_its_buffer():
    samples, buffer, stream, parts = fringe(ramp(0.01), 303, 2), np.empty(3), StreamDemodulator(psi_m=2), []
    for buffer[:] in np.split(samples, 101):
        parts.append(stream.push(buffer).phase)
    np.testing.assert_allclose(np.concatenate(parts), demodulate(samples, psi_m=2).phase, atol=1e-12)


def test_a_stream_refuses_early_and_clearly():
    with pytest.raises(HarmophaseError, match="singular"):
        StreamDemodulator(psi_m=np.pi)
    stream = StreamDemodulator(psi_m=2)
    stream.push([1, 2])
    with pytest.raises(HarmophaseError, match="same channels"):
        stream.push([[1], [2]])
    with pytest.raises(HarmophaseError, match="one phase takes 5"):
        stream.finish()
    with pytest.raises(HarmophaseError, match="finished"):
        stream.push([1])
