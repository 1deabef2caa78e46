"""Samples, tags, messages and files of the calibrator. test_calibrated_bearings.py tests its effect on bearings."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pmt
import pytest
from gnuradio import mskai
from gnuradio.mskai.io import calibration

from tests import receivers
from tests.blocks.calibrator_harness import (
    CALIBRATE_COMMAND,
    DELAYS_SAMPLES,
    GAINS_DB,
    MEASUREMENT_LENGTH,
    PHASES_DEG,
    CalibratorHarness,
    make_rx_freq_tag,
    simulate_splitter_reference,
    write_calibration_file,
)
from tests.blocks.reports import post_messages
from tests.flowgraphs import make_rx_time, make_tag


def test_uncalibrated_samples_pass_through_tagged_stale(capfd):
    harness = CalibratorHarness(mskai.calibrator(3), simulate_splitter_reference(20_000)[0]).run()
    np.testing.assert_array_equal(harness.output, harness.samples)
    assert harness.get_tags("calibration") == [(0, "stale")]
    assert len(harness.status_collector) == 0
    assert capfd.readouterr().out.count("there is no calibration") == 1


@pytest.mark.parametrize("chunk_size", [97, 100_000])
@pytest.mark.parametrize("settle_count", [0, 3000])
def test_measurement_aligns_outputs_with_channel_0(chunk_size, settle_count):
    samples, signal = simulate_splitter_reference(30_000, snr_db=70)
    block = mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True, settle_samples=settle_count)
    harness = CalibratorHarness(block, samples).run(chunk_size=chunk_size)

    (status,) = harness.status_collector.get_dicts()
    assert (status["ok"], status["delay_measured"], status["saved"], status["offset"]) == (
        True,
        True,
        False,
        settle_count,
    )
    np.testing.assert_allclose(status["gain_db"], GAINS_DB, atol=0.01)
    np.testing.assert_allclose(status["phase_deg"], PHASES_DEG, atol=0.05)
    np.testing.assert_allclose(status["delay_samples"], DELAYS_SAMPLES, atol=0.002)
    # Subtract the largest delay and half the interpolator length.
    valid_offset, end_offset = (MEASUREMENT_LENGTH + 2 * settle_count, 30_000 - 18 - 20)
    assert harness.get_tags("calibration") == [(0, "measuring"), (valid_offset, "valid")]
    assert harness.get_tags("calibration", 1) == []
    assert harness.output.shape == (3, end_offset)
    assert np.abs(harness.output[:, valid_offset:] - signal[valid_offset:end_offset]).max() < 0.01 * signal.std()
    assert [pmt.to_python(message) for message in harness.reference_collector.get_messages()] == [
        ("reference", True),
        ("reference", False),
    ]


@pytest.mark.parametrize("chunk_size", [61, 100_000])
def test_delay_correction_shifts_tags_with_samples(tmp_path, chunk_size):
    delays, tag_offsets = (0, 1000, -9000), [0, 1000, 5000, 8191, 8192, 20_000]
    ramp = np.tile(np.arange(40_000), (3, 1))
    tags = [make_tag(offset, "index", pmt.from_long(offset)) for offset in tag_offsets]
    harness = CalibratorHarness(mskai.calibrator(3, path=write_calibration_file(tmp_path, delays)), ramp, tags).run(
        chunk_size=chunk_size
    )
    for channel, delay in enumerate(delays):
        assert harness.get_tags("index", channel) == [(max(0, offset - delay), offset) for offset in tag_offsets]
        for offset, value in harness.get_tags("index", channel)[1:]:
            assert offset < 9000 or harness.output[channel, offset] == value  # channel 2 starts at offset 9000


def test_rx_time_zeroes_output_only_around_sample_loss(tmp_path):
    tags = [
        make_tag(0, "rx_time", make_rx_time(10**9, 0.999)),
        make_tag(0, "rx_rate", pmt.from_double(1e6)),
        make_tag(2000, "rx_time", make_rx_time(10**9 + 1, 0.001)),
        make_tag(4000, "rx_time", make_rx_time(10**9 + 1, 0.0035)),
    ]
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path, (0, 5, -3))), np.ones((3, 6000)), tags
    ).run()
    assert np.flatnonzero(harness.output[0] == 0).tolist() == [0, 1, 2, *range(3995, 4003)]
    assert harness.get_tags("calibration") == [(0, "valid")]


def test_file_delay_exceeding_measurement_range_raises(tmp_path):
    with pytest.raises(ValueError, match="num_samples must be at least 4000 for the delay of 1000 samples"):
        mskai.calibrator(3, 2048, path=write_calibration_file(tmp_path, (0, 1000, 18)))
    mskai.calibrator(3, 4000, path=tmp_path / "array.json")


def test_measurement_is_saved_with_tuning_and_reloaded(tmp_path):
    samples, path = simulate_splitter_reference(20_000)[0], tmp_path / "new folder" / "array.json"
    tags = [make_rx_freq_tag(0, 433.92e6), make_tag(0, "rx_rate", pmt.from_double(2.4e6))]
    first_run = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH, path=path, measure_on_start=True), samples, tags
    ).run()
    document = json.loads(path.read_text())
    assert first_run.status_collector.get_dicts()[0]["saved"]
    assert (document["center_freq"], document["sample_rate"]) == (433.92e6, 2.4e6)

    second_run = CalibratorHarness(mskai.calibrator(3, path=str(path)), samples, tags).run()
    assert second_run.get_tags("calibration") == [(0, "valid")]
    np.testing.assert_allclose(
        second_run.output[:, MEASUREMENT_LENGTH:], first_run.output[:, MEASUREMENT_LENGTH:], atol=1e-3
    )


@pytest.mark.parametrize(("amplitude", "reason"), [(1, "no_reference"), (0, "no_reference"), (np.nan, "bad_samples")])
def test_missing_reference_is_rejected_and_not_saved(tmp_path, capfd, amplitude, reason):
    samples = amplitude * receivers.generate_noise(np.random.default_rng(2), 3, 10_000)
    harness = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH, path=tmp_path / "array.json", measure_on_start=True), samples
    ).run()
    (status,) = harness.status_collector.get_dicts()
    assert (status["ok"], status["reason"], list(status["channels"])) == (False, reason, [0, 1, 2])
    assert np.isfinite([status[key] for key in ("gain_db", "phase_deg", "delay_samples", "coherence")]).all()
    assert harness.get_tags("calibration") == [(0, "measuring"), (MEASUREMENT_LENGTH, "stale")]
    assert list(tmp_path.iterdir()) == []
    assert "calibration refused" in capfd.readouterr().out


def test_gr_doa_file_is_applied_and_not_overwritten(tmp_path, capfd):
    path, text = tmp_path / "phases.cfg", "\ufeff1.5707963\r\n\r\n0\r\n".encode()
    path.write_bytes(text)
    np.testing.assert_allclose(
        CalibratorHarness(mskai.calibrator(3, path=path), np.ones((3, 9))).run().output.T, [[1, 1j, 1]] * 9, 1e-6
    )

    harness = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH, path=path, measure_on_start=True),
        simulate_splitter_reference(10_000)[0],
    ).run()
    assert [(status["ok"], status["saved"]) for status in harness.status_collector.get_dicts()] == [(True, False)]
    assert path.read_bytes() == text
    assert "in use, but was not saved" in capfd.readouterr().out


def test_save_failure_with_non_utf8_path_is_logged(tmp_path, capfd):
    path = tmp_path / os.fsdecode(b"caf\xe9 {}.cfg")
    path.write_text("0\n0\n")
    harness = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH, path=path, measure_on_start=True),
        simulate_splitter_reference(10_000)[0],
    ).run()
    assert harness.get_tags("calibration")[-1] == (MEASUREMENT_LENGTH, "valid")
    assert "in use, but was not saved" in capfd.readouterr().out


def test_second_signal_is_reported_and_logged(capfd):
    rng = np.random.default_rng(1)
    signals = receivers.simulate_plane_wave(
        receivers.generate_noise(rng, MEASUREMENT_LENGTH), 4
    ) + receivers.simulate_plane_wave(receivers.generate_tone(0.1, MEASUREMENT_LENGTH), 4, -30)
    (status,) = (
        CalibratorHarness(
            mskai.calibrator(4, MEASUREMENT_LENGTH, measure_on_start=True), receivers.simulate_receivers(rng, signals)
        )
        .run()
        .status_collector.get_dicts()
    )
    assert (status["ok"], status["reason"]) == (False, "second_signal")
    assert "a second signal was received" in capfd.readouterr().out


@pytest.mark.parametrize("chunk_size", [333, 100_000])
def test_clipping_is_tagged_at_output_offset(tmp_path, chunk_size):
    samples = np.full((3, 40_000), 0.9 + 0.9j)
    samples[1, [1100, 5100]], samples[2, 30_000] = 1, -1j
    block = mskai.calibrator(3, path=write_calibration_file(tmp_path, (0, 100.3, -7)), full_scale=1)
    tags = CalibratorHarness(block, samples).run(chunk_size).get_tags("clipped")
    assert tags == [(1000, True), (5000 + 8192, False), (30_007, True), (30_007 + 8192, False)]


def test_corrupt_or_mismatched_file_raises(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "release" / "2f3cd01" / "calibration-v1.json", tmp_path)
    with pytest.raises(ValueError, match="is for 3 channels, not 4"):
        mskai.calibrator(4, path=path)
    Path(path).write_text(Path(path).read_text()[:200])
    with pytest.raises(ValueError, match="invalid JSON"):
        mskai.calibrator(3, path=path, measure_on_start=True)


def test_calibrate_command_applies_reference_angle():
    harness = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH), simulate_splitter_reference(10_000, angle_deg=30)[0]
    )
    # A spacing of 0.5 wavelengths at 30 degrees gives the same phases as 0.25 wavelengths at 90 degrees.
    post_messages(harness.block, "cmd", pmt.to_pmt({"calibrate": True, "reference_angle_deg": 90, "spacing": 0.25}))
    np.testing.assert_allclose(harness.run().status_collector.get_dicts()[0]["phase_deg"], PHASES_DEG, atol=0.1)


def test_invalid_commands_and_tags_are_ignored(tmp_path, capfd):
    keys, values = ("rx_time", "rx_freq", "rx_rate"), (pmt.intern("ab"), pmt.from_double(np.nan), pmt.PMT_EOF)
    tags = [make_rx_freq_tag(0, 1e8), *(make_tag(5, key, value) for key in keys for value in values)]
    harness = CalibratorHarness(
        mskai.calibrator(3, MEASUREMENT_LENGTH, path=write_calibration_file(tmp_path)),
        simulate_splitter_reference(10_000)[0],
        tags,
    )
    invalid = [
        pmt.intern("calibrate"),
        pmt.cons(pmt.intern("calibrate"), pmt.intern("{} %s")),
        pmt.cons(pmt.intern("calibrate"), pmt.PMT_EOF),
        pmt.cons(pmt.intern("calibrat"), pmt.PMT_T),
        pmt.cons(pmt.PMT_NIL, pmt.init_f32vector(1, [1])),
        pmt.to_pmt({"calibrate": True, "reference_angle_deg": 120}),
    ]
    post_messages(harness.block, "cmd", *invalid, pmt.cons(pmt.intern("calibrate"), pmt.PMT_F))
    harness.block.set_spacing(-1)
    assert harness.run().get_tags("calibration") == [(0, "valid")]
    assert capfd.readouterr().out.count(":error:") == len(invalid) + 1


def test_truncated_measurement_warns_and_restarts(capfd):
    samples = simulate_splitter_reference(10_000)[0]
    harness = CalibratorHarness(mskai.calibrator(3, MEASUREMENT_LENGTH), np.conj(samples[:, :5000]))
    post_messages(harness.block, "cmd", CALIBRATE_COMMAND)
    assert len(harness.run().status_collector) == 0
    assert "stopped during a measurement" in capfd.readouterr().out
    for source, row in zip(harness.sources, samples, strict=True):
        source.set_data(row)
    np.testing.assert_allclose(harness.run().status_collector.get_dicts()[0]["phase_deg"], PHASES_DEG, atol=0.1)


def test_interrupted_measurement_requests_reference_again():
    harness = (
        CalibratorHarness(
            mskai.calibrator(3, MEASUREMENT_LENGTH, measure_on_start=True), simulate_splitter_reference(5000)[0]
        )
        .run()
        .run()
    )
    assert [pmt.to_python(message) for message in harness.reference_collector.get_messages()] == [
        ("reference", True)
    ] * 2


def test_request_during_measurement_is_queued():
    harness = CalibratorHarness(mskai.calibrator(3, MEASUREMENT_LENGTH), simulate_splitter_reference(5000)[0])
    harness.block.calibrate()
    harness.run().block.calibrate()
    for source, row in zip(harness.sources, simulate_splitter_reference(3 * MEASUREMENT_LENGTH)[0], strict=True):
        source.set_data(row)
    first, second = harness.run(chunk_size=512).status_collector.get_dicts()
    assert first["offset"] == 0
    assert second["offset"] >= MEASUREMENT_LENGTH


def test_restart_repeats_state_tag():
    harness = CalibratorHarness(mskai.calibrator(3), np.ones((3, 100))).run()
    assert harness.run().get_tags("calibration") == [(0, "stale")]


def test_file_delays_are_relative_to_channel_0(tmp_path):
    harness = CalibratorHarness(
        mskai.calibrator(3, path=write_calibration_file(tmp_path, (5, 8, 3))), np.tile(np.arange(100), (3, 1))
    ).run()
    assert harness.output[:, 50].tolist() == [50, 53, 48]


def test_stream_end_while_settling_saves_calibration(tmp_path, capfd):
    block = mskai.calibrator(
        3, MEASUREMENT_LENGTH, path=tmp_path / "array.json", measure_on_start=True, settle_samples=5000
    )
    CalibratorHarness(block, simulate_splitter_reference(MEASUREMENT_LENGTH + 5001)[0]).run()
    np.testing.assert_allclose(calibration.read_calibration(tmp_path / "array.json", 3).phase_deg, PHASES_DEG, atol=0.1)
    assert "calibrated: gains" in capfd.readouterr().out


@pytest.mark.parametrize(
    "invalid",
    [
        {"num_channels": 1},
        {"num_samples": 100},
        {"num_samples": 2**30},
        {"reference_angle_deg": 91},
        {"spacing": 0},
        {"path": 3},
        {"measure_on_start": "no"},
        {"settle_samples": -1},
        {"center_freq": "433M"},
        {"sample_rate": np.inf},
        {"geometry": "circle"},
        {"spacing_m": 0.3, "spacing": 0.4, "center_freq": 1e8},
        {"center_freq": None, "spacing_m": 0.3},
        {"radius_m": 0.3, "center_freq": 1e8},
        {"radius_m": 0.3, "spacing_m": 0.3, "geometry": "ring", "center_freq": 1e8},
        {"over_the_air": "yes"},
        {"full_scale": 0},
    ],
    ids=lambda invalid: next(iter(invalid)),
)
def test_constructor_invalid_argument_raises(invalid):
    with pytest.raises((TypeError, ValueError), match=next(iter(invalid))):
        mskai.calibrator(**{"num_channels": 4, **invalid})
