"""Calibrator behavior when the center frequency or the sample rate changes."""

import numpy as np
import pmt
import pytest
from gnuradio import mskai
from gnuradio.mskai.io import calibration

from tests import receivers
from tests.blocks.calibrator_harness import (
    MEASUREMENT_LENGTH,
    PHASES_DEG,
    CalibratorHarness,
    make_rx_freq_tag,
    simulate_splitter_reference,
    write_calibration_file,
)
from tests.flowgraphs import make_tag


@pytest.mark.parametrize("key", ["rx_freq", "rx_rate"])
def test_retune_stays_stale_after_tuning_back(tmp_path, key):
    tags = [
        make_tag(offset, key, pmt.from_double(frequency_hz))
        for offset, frequency_hz in [(0, 1e6), (50, 1e6), (99, 2e6), (500, 1e6)]
    ]
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path, center_freq=1e6, sample_rate=1e6)),
        np.ones((3, 999)),
        tags,
    )
    assert harness.run().get_tags("calibration") == [(0, "valid"), (99, "stale")]


@pytest.mark.parametrize(("frequency_hz", "state"), [(433.92e6 + 0.01, "valid"), (868e6, "stale")])
def test_file_for_other_frequency_is_stale(tmp_path, frequency_hz, state):
    path, samples = write_calibration_file(tmp_path, center_freq=433.92e6), np.ones((3, 100))
    by_tag = CalibratorHarness(mskai.calibrator(3, path=path), samples, [make_rx_freq_tag(0, frequency_hz)])
    by_argument = CalibratorHarness(mskai.calibrator(3, path=path, center_freq=frequency_hz), samples)
    assert by_tag.run().get_tags("calibration") == by_argument.run().get_tags("calibration") == [(0, state)]


def test_first_rx_freq_in_midstream_is_retune(tmp_path):
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path)), np.ones((3, 100)), [make_rx_freq_tag(40, 1e8)]
    )
    assert harness.run().get_tags("calibration") == [(0, "valid"), (40, "stale")]


def test_set_center_freq_marks_calibration_stale(tmp_path):
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path), center_freq=1e8), np.ones((3, 100))
    )
    harness.block.set_center_freq(1e8)
    assert harness.run().get_tags("calibration") == [(0, "valid")]
    harness.block.set_center_freq(2e8)
    assert harness.run().get_tags("calibration") == [(0, "stale")]


@pytest.mark.parametrize(
    ("retune_offset", "measurement_offset", "expected_tag"),
    [
        (5000, 6000, (6000 + MEASUREMENT_LENGTH + 1000, "valid")),
        (1000 + MEASUREMENT_LENGTH + 500, 1000, (MEASUREMENT_LENGTH + 2000, "stale")),
    ],
    ids=["while collecting", "while settling"],
)
def test_retune_invalidates_measurement_in_progress(retune_offset, measurement_offset, expected_tag):
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True, settle_samples=1000)
    harness = CalibratorHarness(
        block, simulate_splitter_reference(20_000)[0], [make_rx_freq_tag(0, 1e8), make_rx_freq_tag(retune_offset, 2e8)]
    ).run()
    assert [status["offset"] for status in harness.status_collector.get_dicts()] == [measurement_offset]
    assert harness.get_tags("calibration") == [(0, "measuring"), expected_tag]


def test_retune_and_return_while_settling_is_stale():
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True, settle_samples=1000)
    tags = [
        make_rx_freq_tag(0, 1e8),
        make_rx_freq_tag(MEASUREMENT_LENGTH + 1300, 2e8),
        make_rx_freq_tag(MEASUREMENT_LENGTH + 1600, 1e8),
    ]
    assert CalibratorHarness(block, simulate_splitter_reference(20_000)[0], tags).run().get_tags("calibration") == [
        (0, "measuring"),
        (MEASUREMENT_LENGTH + 2000, "stale"),
    ]


def test_retune_zeroes_snapshots_with_mixed_tunings(tmp_path):
    tags = [make_rx_freq_tag(0, 1e8), make_rx_freq_tag(4000, 2e8)]
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path, (0, 5, -3))), np.ones((3, 6000)), tags
    ).run()
    assert np.flatnonzero(harness.output[0] == 0).tolist() == [0, 1, 2, *range(3995, 4003)]


@pytest.mark.parametrize(("rate", "delays"), [(1e6, [0, 18, -7]), (2e6, [0, 0, 0])])
def test_tone_keeps_delays_only_at_same_sample_rate(tmp_path, rate, delays):
    samples = receivers.simulate_receivers(
        np.random.default_rng(1),
        receivers.simulate_plane_wave(receivers.generate_tone(1 / 8, 2 * MEASUREMENT_LENGTH), 3),
    )
    block = mskai.calibrator(
        3, MEASUREMENT_LENGTH, path=write_calibration_file(tmp_path, (0, 18, -7), sample_rate=1e6), sample_rate=rate
    )
    block.calibrate()
    (status,) = CalibratorHarness(block, samples).run().status_collector.get_dicts()
    assert (status["ok"], list(status["delay_samples"])) == (True, delays)


@pytest.mark.parametrize("channels", [[1], [2], [0, 1, 2]], ids=str)
def test_retune_tags_on_any_channels_count_once(channels):
    tags = {channel: [make_rx_freq_tag(3000 + 200 * index, 2e8)] for index, channel in enumerate(channels)}
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True, settle_samples=1000, center_freq=1e8)
    harness = CalibratorHarness(block, simulate_splitter_reference(20_000)[0], channel_tags=tags).run()
    assert [status["offset"] for status in harness.status_collector.get_dicts()] == [4000]
    assert harness.get_tags("calibration") == [(0, "measuring"), (5000 + MEASUREMENT_LENGTH, "valid")]


def test_radio_tags_are_not_shifted_by_channel_delay(tmp_path):
    block = mskai.calibrator(3, path=write_calibration_file(tmp_path, (0, 500, -500)))
    harness = CalibratorHarness(block, np.ones((3, 5000)), [make_rx_freq_tag(2000, 2e8)]).run()
    assert [harness.get_tags("rx_freq", channel) for channel in range(3)] == [[(2000, 2e8)]] * 3


def test_measurement_skips_settling_after_retune():
    samples = simulate_splitter_reference(20_000, delays=0)[0]
    samples[1, :3900] *= 1j  # channel 1 keeps its previous phase for 900 samples after the tag
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True, settle_samples=1000)
    (status,) = (
        CalibratorHarness(block, samples, [make_rx_freq_tag(0, 1e8), make_rx_freq_tag(3000, 2e8)])
        .run()
        .status_collector.get_dicts()
    )
    assert status["ok"]
    np.testing.assert_allclose(status["phase_deg"], PHASES_DEG, atol=0.1)


def test_setter_before_start_waits_for_rx_freq_tag(tmp_path):
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, path=tmp_path / "array.json", center_freq=1e8)
    block.set_center_freq(2e8)
    block.calibrate()
    harness = CalibratorHarness(block, simulate_splitter_reference(20_000)[0], [make_rx_freq_tag(12_000, 2e8)]).run()
    assert harness.get_tags("calibration") == [(0, "measuring"), (MEASUREMENT_LENGTH, "valid"), (12_000, "stale")]
    assert list(tmp_path.iterdir()) == []


def test_hold_center_freq_keeps_frequency_and_detects_retune(tmp_path, capfd):
    path = tmp_path / "array.json"
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, 0, 0.5, path, True, center_freq=10e9, hold_center_freq=True)
    harness = CalibratorHarness(
        block, simulate_splitter_reference(20_000)[0], [make_rx_freq_tag(0, 7e8), make_rx_freq_tag(12_000, 8e8)]
    ).run()
    assert calibration.read_calibration(path, 3).center_freq == 10e9
    assert harness.get_tags("calibration") == [(0, "measuring"), (MEASUREMENT_LENGTH, "valid"), (12_000, "stale")]
    assert "center_freq holds" in capfd.readouterr().out
