"""Batching of frames, and the work limit of a call."""

import numpy as np
import pytest
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.scheduling import BatchScheduler
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests.receivers import generate_noise


def simulate_batching(count_arrived, hop, has_bands, duration_s=2.0, max_samples_per_call=10**9):
    """Return the time of each batch and the cumulative count of consumed samples."""
    now_s, consumed, batches = 0.0, 0, []
    scheduler = BatchScheduler(280_000, lambda: now_s)
    while now_s < duration_s:
        available = min(count_arrived(now_s) - consumed, max_samples_per_call)
        wait_s = scheduler.compute_batch_delay_s(available, hop - consumed % hop, hop, has_bands) if available else 1e-3
        if not wait_s:
            consumed += available
            batches.append((now_s, consumed))
        now_s += min(wait_s, 0.01) + 1e-4
    return np.array(batches).T


def count_radio_samples(time_s):
    return int(time_s * 2.4e6) // 2048 * 2048


@pytest.mark.parametrize(
    ("hop", "has_bands", "min_frames_per_batch", "max_latency_s"), [(1024, False, 50, 0.02), (65536, True, 3.5, 0.07)]
)
def test_batch_scheduler_live_stream_batches_with_low_latency(hop, has_bands, min_frames_per_batch, max_latency_s):
    times_s, consumed = simulate_batching(count_radio_samples, hop, has_bands)
    frame_ends = np.arange(hop, consumed[-1], hop)
    assert len(frame_ends) / len(times_s) > min_frames_per_batch
    assert np.median(times_s[consumed.searchsorted(frame_ends)] - frame_ends / 2.4e6) < max_latency_s


def test_batch_scheduler_paused_stream_flushes_samples():
    times_s, consumed = simulate_batching(lambda time_s: count_radio_samples(min(time_s, 0.5)), 65536, has_bands=True)
    assert consumed[-1] == count_radio_samples(0.5)
    assert times_s[-1] < 0.53


def test_batch_scheduler_small_calls_keep_throughput():
    _, consumed = simulate_batching(count_radio_samples, 1024, has_bands=False, max_samples_per_call=1024)
    assert consumed[-1] > 0.98 * count_radio_samples(2.0)


def test_realtime_budget_exceeded_flags_unsearched_bands():
    rng, length = np.random.default_rng(0), 16384
    spectra = np.zeros((5, length), complex)
    for band in range(12):
        spectra[:, 1300 * band + 200 :][:, :600] = (
            generate_noise(rng, 5, 4) @ generate_noise(rng, 4, 600) * (10 + band) * length**0.5
        )
    samples = (np.fft.ifft(spectra) + generate_noise(rng, 5, length)).astype(np.complex64)
    options = {"geometry": "ring", "spacing": 0.35, "sample_rate": 1e3, "bands": "auto"}
    bounded, unbounded = (
        list(
            StreamEstimator(EstimatorSettings(5, length, "auto", realtime=realtime, **options), print).process_samples(
                samples
            )
        )
        for realtime in (True, False)
    )
    assert [report.freq_hz for report in bounded] == [report.freq_hz for report in unbounded]
    assert not any("bounded" in report.flags for report in unbounded)
    unsearched = [report for report in bounded if "bounded" in report.flags]
    assert 0 < len(unsearched) < len(bounded)
    assert {(report.num_sources, report.usable[0]) for report in unsearched} == {(1, 0)}


@pytest.mark.parametrize(("available_count", "expected_wait_s"), [(2048, 0.001), (4096, 0.0)])
def test_batch_scheduler_fast_stream_waits_only_until_buffer_limit(available_count, expected_wait_s):
    scheduler = BatchScheduler(4096, iter([0.0, 0.001]).__next__)
    assert scheduler.compute_batch_delay_s(available_count, 1024, 1024, has_bands=False) == pytest.approx(
        expected_wait_s
    )
