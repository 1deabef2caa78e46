"""Streaming correction of delays, gains and phases."""

import tracemalloc

import numpy as np
import pytest
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.stream.calibration.correction import ChannelCorrector

from tests import receivers


def correct_chunk(corrector, chunk):
    corrector.push_samples(chunk)
    return corrector.pull_samples(corrector.ready_sample_count)


def make_delay_calibration(*delays):
    return Calibration((0,) * len(delays), (0,) * len(delays), delays)


@pytest.mark.parametrize("delays", [(0, 0, 0), (0, 1000, -1000), (0, 18.4, -0.5)])
@pytest.mark.parametrize("chunk_count", [1, 7, 2000])
def test_corrector_any_chunking_aligns_to_channel_0(delays, chunk_count):
    rng = np.random.default_rng(1)
    signal = receivers.generate_bandlimited_noise(rng, 2**17, -0.4, 0.4)
    errors = Calibration((0, -20, 3), (0, 170, -60), delays)
    samples = receivers.simulate_receivers(
        rng, receivers.simulate_plane_wave(signal, 3, snr_db=100), errors.gain_db, errors.phase_deg, delays
    )
    corrector = ChannelCorrector(errors)
    chunks = np.split(samples, np.sort(rng.integers(0, len(signal), chunk_count - 1)), axis=1)
    corrected = np.hstack([correct_chunk(corrector, chunk) for chunk in chunks]) / 1e5
    assert len(signal) - max(delays) - 20 <= corrected.shape[1] <= len(signal)
    np.testing.assert_allclose(corrected[:, 1000:] - signal[1000 : corrected.shape[1]], 0, atol=3e-3)


def test_corrector_discontinuity_zeros_mixed_snapshots():
    corrector = ChannelCorrector(make_delay_calibration(0, 3, -2))
    before = correct_chunk(corrector, np.full((3, 10), 1))
    corrector.mark_discontinuity()
    corrected = np.hstack([before, *(correct_chunk(corrector, np.full((3, 1), 2)) for _ in range(10))])
    assert corrected.tolist() == [[0] * 2 + [1] * 5 + [0] * 5 + [2] * 5] * 3


def test_corrector_new_delay_uses_history():
    ramp = np.tile(np.arange(300_000), (2, 1))
    corrector = ChannelCorrector(Calibration.from_channel_count(2), max_delay=5000)
    for start in range(0, 290_000, 10_000):
        corrector.set_calibration(make_delay_calibration(0, 0 if start % 20_000 == 0 else -5000))
        corrected = correct_chunk(corrector, ramp[:, start : start + 10_000])
        np.testing.assert_array_equal(corrected[1], ramp[0, start : start + 10_000] - start % 20_000 // 2)


@pytest.mark.slow
def test_corrector_long_stream_bounds_memory():
    corrector, chunk = ChannelCorrector(make_delay_calibration(0, 500)), np.ones((2, 8000), np.complex64)
    tracemalloc.start()
    for _ in range(1000):
        correct_chunk(corrector, chunk)
        corrector.mark_discontinuity()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6  # the stream is 128 MB
