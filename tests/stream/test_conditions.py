"""Flags that stream conditions add to those of the core."""

import numpy as np
import pytest
from gnuradio.mskai.messages.reports import parse_bearing_report

from tests import scenes
from tests.crowds import WidebandScene
from tests.stream.harness import StreamEstimatorHarness


def list_flagged_offsets(records, flag):
    return [record["offset"] for record in records if flag in record["flags"]]


@pytest.mark.parametrize("chunk", [1000, 70, 1])
@pytest.mark.parametrize("hop", [100, 40, 150])
def test_clipping_full_scale_sample_flags_exact_frames(hop, chunk):
    samples = scenes.generate_sample_stream(1000)
    samples[1, 99], samples[3, 300], samples[0, 720], samples[2, 500] = 100, -100, 100j, 99 + 99j
    estimator = StreamEstimatorHarness(100, hop=hop, full_scale=100)
    records = [
        record
        for chunk_start in range(0, 1000, chunk)
        for record in estimator.process_samples(samples[:, chunk_start : chunk_start + chunk])
    ]
    expected = [
        start for start in range(0, 901, hop) if any(start <= offset < start + 100 for offset in (99, 300, 720))
    ]
    assert list_flagged_offsets(records, "clipped") == expected
    assert "lower the gain" in " ".join(estimator.log_messages)


def test_clipping_tag_flags_frames():
    records = StreamEstimatorHarness(100).process_samples(
        scenes.generate_sample_stream(1000), [(250, "clipped", True), (400, "clipped", False)]
    )
    assert list_flagged_offsets(records, "clipped") == [200, 300]


@pytest.mark.parametrize("state", [0, 3, 5, 0x105, 0x204, 0x304, 0x404, 0x804, 0x1004, 0x2004, 0x4005, -1])
def test_kraken_uncalibrated_phase_state_flags_stale(state):
    estimator = StreamEstimatorHarness(100)
    states = [(0, 4), (250, state), (400, 0x104), (700, "4")]
    records = estimator.process_samples(
        scenes.generate_sample_stream(1000), [(offset, "phase_state", value) for offset, value in states]
    )
    assert list_flagged_offsets(records, "stale_calibration") == [200, 300]
    assert [record["offset"] for record in records if not parse_bearing_report(record).primary_indices] == [200, 300]
    assert f"phase_state {state:#x}" in estimator.log_messages[0]
    assert "ignored the phase_state tag" in estimator.log_messages[1]


def test_kraken_noise_source_overrides_calibration_tag():
    tags = [(250, "noise_source", True), (300, "calibration", "valid"), (500, "noise_source", False)]
    records = StreamEstimatorHarness(100, settle_samples=100).process_samples(
        scenes.generate_sample_stream(1000), [(0, "noise_source", False), *tags]
    )
    assert [record["offset"] for record in records if "angles_deg" in record] == [100, 600, 700, 800, 900]
    assert sum(record["frames"] for record in records if record.get("reason") == "calibrating") == 3


@pytest.mark.parametrize("overdrive_db", [1, 4, 10])
def test_clipping_overdriven_8_bit_flags_all_frames(overdrive_db):
    carrier = scenes.compute_ula_steering(4, [40]) * np.exp(0.37j * np.arange(8192)) * 127.5 * 10 ** (overdrive_db / 20)
    components = (carrier + scenes.generate_sample_stream(8192, [0], -100)).view(float)
    samples = ((np.clip(np.round(components + 127.5), 0, 255) - 127.5) / 127.5).view(complex).astype(np.complex64)
    records = StreamEstimatorHarness(4096, "auto", full_scale=1, **scenes.RECOMMENDED_OPTIONS).process_samples(samples)
    assert list_flagged_offsets(records, "clipped") == [0, 4096]


@pytest.mark.parametrize("bands", ["auto", [(-4.7e5, 2e4), (4.3e5, 2e4), (4.7e5, 2e4)]])
@pytest.mark.parametrize("delay", [0.5, 1.0])
def test_fractional_delay_edge_bands_are_spurious(bands, delay):
    samples = (
        WidebandScene(1, 4, 8192, 1e6)
        .add_flat_signals([(offset, 2e4, 20, 10) for offset in (-4.7e5, 4.3e5, 4.7e5)])
        .synthesize_samples()
    )
    correction = {"gain_db": [0] * 4, "phase_deg": [0] * 4, "delay_samples": [0, 0, delay, 0]}
    estimator = StreamEstimatorHarness(8192, sample_rate=1e6, bands=bands)
    records = estimator.process_samples(samples, [(0, "correction", correction)])
    edge_flags = ("spurious",) if delay % 1 else ()
    assert [record["flags"] for record in records] == [edge_flags, (), edge_flags]
    assert sum("within 450000 Hz" in line for line in estimator.log_messages) == len(edge_flags)


@pytest.mark.parametrize("state", [0x104, 0x4004, 0x8004, 0xC104, 0x3_0004])
def test_kraken_harmless_phase_state_bits_keep_bearings_usable(state):
    records = StreamEstimatorHarness(500).process_samples(
        scenes.generate_sample_stream(500), [(0, "phase_state", state)]
    )
    assert [record["usable"] for record in records] == [[1]]


@pytest.mark.parametrize(("zero_code", "scale"), [(127.4, 128), (128, 128), (127.5, 127.5)])
@pytest.mark.parametrize(("code", "is_clipped"), [(255, True), (0, True), (253, False), (2, False)])
def test_clipping_8_bit_codes_with_nominal_full_scale(zero_code, scale, code, is_clipped):
    samples = scenes.generate_sample_stream(100) / 100
    samples[2, 50] = (code - zero_code) / scale
    (record,) = StreamEstimatorHarness(100, full_scale=1).process_samples(samples)
    assert ("clipped" in record["flags"]) == is_clipped
