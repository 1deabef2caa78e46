"""Bearing accuracy of the calibrator and estimator with simulated receiver errors."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, filter, gr, mskai
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.io import calibration

from tests import flowgraphs, receivers
from tests.blocks.reports import post_messages

FRAME_LENGTH = 4096
MEASUREMENT_LENGTH = 16 * FRAME_LENGTH  # the calibrator's default num_samples
CALIBRATE_COMMAND = pmt.cons(pmt.intern("calibrate"), pmt.PMT_T)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


class CalibratedEstimator:
    def __init__(self, num_channels=4, estimator_options=None, **options):
        self.top = gr.top_block()
        self.calibrator = mskai.calibrator(num_channels, **options)
        estimator = mskai.doa_estimator(num_channels, FRAME_LENGTH, **estimator_options or {})
        for channel in range(num_channels):
            self.top.connect((self.calibrator, channel), (estimator, channel))
        self.calibration_collector = flowgraphs.MessageCollector(self.top, self.calibrator, "status")
        self.doa_collector = flowgraphs.MessageCollector(self.top, estimator, "doa")
        self.status_collector = flowgraphs.MessageCollector(self.top, estimator, "status")

    def run(self, samples, tags=()):
        flowgraphs.connect_vector_sources(self.top, samples, self.calibrator, tags)
        flowgraphs.run_flowgraph(self.top)
        return self

    def get_angles_deg(self):
        return np.array([report["angles_deg"] for report in self.doa_collector.get_dicts()])

    def get_flags(self):
        return [list(report["flags"]) for report in self.doa_collector.get_dicts()]

    def count_frames(self, reason):
        return sum(status["frames"] for status in self.status_collector.get_dicts() if status["reason"] == reason)


def simulate_source(rng, num_channels=4, frame_count=4):
    return receivers.simulate_plane_wave(
        receivers.generate_noise(rng, frame_count * FRAME_LENGTH + FRAME_LENGTH // 2), num_channels, 20
    )


def prepend_reference(rng, signals, reference=None, **errors):
    """Simulate a splitter reference followed by `signals`, both with the same receiver `errors`."""
    reference = receivers.generate_noise(rng, MEASUREMENT_LENGTH) if reference is None else reference
    return receivers.simulate_receivers(
        rng, np.hstack([receivers.simulate_plane_wave(reference, len(signals)), signals]), **errors
    )


def assert_clean_bearings_at_20_degrees(harness, frame_count=4):
    assert harness.get_angles_deg().shape == (frame_count, 1)
    np.testing.assert_allclose(harness.get_angles_deg(), 20, atol=0.1)
    assert harness.get_flags() == [[]] * frame_count


def test_measure_on_start_corrects_new_phases_each_run(rng):
    harness = CalibratedEstimator(measure_on_start=True)
    sources = [blocks.vector_source_c([0]) for _ in range(4)]
    for channel, source in enumerate(sources):
        harness.top.connect(source, (harness.calibrator, channel))
    for _ in range(3):
        samples = prepend_reference(rng, simulate_source(rng), phase_deg=rng.uniform(-180, 180, 4))
        for source, row in zip(sources, samples, strict=True):
            source.set_data(row)
        flowgraphs.run_flowgraph(harness.top)
    assert_clean_bearings_at_20_degrees(harness, frame_count=12)


def test_command_recalibrates_running_flowgraph_after_retune():
    harness = CalibratedEstimator(settle_samples=2**18, center_freq=1e8)  # unthrottled, so the buffers are full
    array = mskai.ula_source(4, [20], 20, seed=1, phase_deg=[0, 100, -170, 45], delay_samples=[0, 0, 18.4, -7])
    for channel in range(4):
        harness.top.connect((array, channel), (harness.calibrator, channel))
    harness.top.msg_connect(harness.calibrator, "reference", array, "reference")

    def wait_for_state(is_stale):
        flowgraphs.wait_until(
            lambda: len(harness.doa_collector) and ("stale_calibration" in harness.get_flags()[-1]) == is_stale
        )

    harness.top.start()
    try:
        for frequency_hz in (2e8, 3e8):
            wait_for_state(is_stale=True)
            post_messages(harness.calibrator, "cmd", CALIBRATE_COMMAND)
            wait_for_state(is_stale=False)
            harness.calibrator.set_center_freq(frequency_hz)
            wait_for_state(is_stale=True)
            array.set_phase_deg([0, -60, 20, 150])
    finally:
        harness.top.stop()
        flowgraphs.wait_for_flowgraph(harness.top)
    assert [result["ok"] for result in harness.calibration_collector.get_dicts()] == [True, True]
    assert abs(harness.get_angles_deg()[0, 0] - 20) > 5
    is_calibrated = ["stale_calibration" not in flags for flags in harness.get_flags()]
    np.testing.assert_allclose(harness.get_angles_deg()[is_calibrated], 20, atol=0.1)


@pytest.mark.parametrize("delay", [18, 18.4])
def test_delay_correction_removes_bias_and_spurious_source(rng, delay):
    samples = prepend_reference(rng, simulate_source(rng), delay_samples=[0, 0, delay, delay])
    uncalibrated = CalibratedEstimator(estimator_options={"num_sources": "auto"}).run(samples[:, MEASUREMENT_LENGTH:])
    assert uncalibrated.get_angles_deg().shape[1] == 2

    harness = CalibratedEstimator(estimator_options={"num_sources": "auto"}, measure_on_start=True).run(samples)
    assert_clean_bearings_at_20_degrees(harness)
    assert harness.count_frames("calibrating") == MEASUREMENT_LENGTH // FRAME_LENGTH
    np.testing.assert_allclose(
        harness.calibration_collector.get_dicts()[0]["delay_samples"], [0, 0, delay, delay], atol=0.002
    )


def test_tone_reference_measures_only_gain_and_phase(rng, capfd):
    tone = receivers.generate_tone(1 / 8, MEASUREMENT_LENGTH + 4 * FRAME_LENGTH + 512)
    errors = {"gain_db": [0, 3, -2, 1], "phase_deg": [0, 50, -90, 170], "delay_samples": [0, 0, 18.4, 18.4]}
    samples = prepend_reference(
        rng, receivers.simulate_plane_wave(tone[MEASUREMENT_LENGTH:], 4, 20), tone[:MEASUREMENT_LENGTH], **errors
    )
    harness = CalibratedEstimator(measure_on_start=True).run(samples)
    (result,) = harness.calibration_collector.get_dicts()
    assert (result["ok"], result["delay_measured"], list(result["delay_samples"])) == (True, False, [0] * 4)
    assert "only gain and phase were measured" in capfd.readouterr().out
    assert_clean_bearings_at_20_degrees(harness)


@pytest.mark.parametrize(
    "distort",
    [np.conj, lambda rows: rows * receivers.generate_tone(50 / 1e6, MEASUREMENT_LENGTH)],
    ids=["conjugated", "50 Hz off"],
)
def test_incoherent_channels_keep_previous_calibration(rng, tmp_path, capfd, distort):
    path, phases = tmp_path / "array.json", (0, 100, -170, 45)
    calibration.write_calibration(path, Calibration((0,) * 4, phases, (0,) * 4))
    original_bytes = path.read_bytes()
    samples = prepend_reference(rng, simulate_source(rng), phase_deg=phases)
    samples[2:, :MEASUREMENT_LENGTH] = distort(samples[2:, :MEASUREMENT_LENGTH])

    harness = CalibratedEstimator(path=path, measure_on_start=True).run(samples)
    (result,) = harness.calibration_collector.get_dicts()
    assert (result["ok"], result["reason"], list(result["channels"])) == (False, "incoherent", [2, 3])
    assert "channels 2, 3 did not correlate with the reference" in capfd.readouterr().out
    assert path.read_bytes() == original_bytes
    assert_clean_bearings_at_20_degrees(harness)


def test_bearings_after_retune_are_flagged_stale(rng):
    retune_offset = MEASUREMENT_LENGTH + 2 * FRAME_LENGTH + 1000
    tags = [
        flowgraphs.make_tag(offset, "rx_freq", pmt.from_double(frequency_hz))
        for offset, frequency_hz in [(0, 1e9), (retune_offset, 8e8)]
    ]
    samples = prepend_reference(rng, simulate_source(rng, frame_count=5), delay_samples=[0, 0, 18, -18])
    geometry = {"spacing_m": 0.149896229, "center_freq": 1e9}
    harness = CalibratedEstimator(estimator_options=geometry, measure_on_start=True).run(samples, tags)
    assert harness.count_frames("discontinuity") == 1
    assert harness.get_flags() == [[]] * 2 + [["stale_calibration"]] * 3
    # The same phase step at a spacing of 0.4 wavelengths instead of 0.5.
    retuned_angle_deg = np.degrees(np.arcsin(np.sin(np.radians(20)) / 0.8))
    np.testing.assert_allclose(harness.get_angles_deg()[:, 0], [20] * 2 + [retuned_angle_deg] * 3, atol=0.1)


@pytest.mark.parametrize("gains", [[0, 0, -20, 0], [0, -20], [-20, 0]], ids=str)
def test_gain_calibration_clears_weak_channel_flag(rng, gains):
    count = len(gains)
    samples = prepend_reference(rng, simulate_source(rng, count), gain_db=gains)
    assert [
        "weak_channel" in flags for flags in CalibratedEstimator(count).run(samples[:, MEASUREMENT_LENGTH:]).get_flags()
    ] == [True] * 4
    assert_clean_bearings_at_20_degrees(CalibratedEstimator(count, measure_on_start=True).run(samples))


@pytest.mark.parametrize("delays", [[0] * 4, [0, 0.5, -0.25, 18.4], [0, 1000, -1000, 7], [0, 1000.3, -1000.7, 0.5]])
@pytest.mark.parametrize("angle_deg", [-60, 20])
def test_error_in_central_80_percent_of_band_is_below_0_3_deg(rng, delays, angle_deg):
    frequencies = np.linspace(-0.4, 0.4, 17)
    hopping = np.concatenate([receivers.generate_tone(frequency, FRAME_LENGTH) for frequency in (*frequencies, 0)])
    errors = {"gain_db": [0, 3, -6, 1], "phase_deg": rng.uniform(-180, 180, 4), "delay_samples": delays}
    samples = prepend_reference(rng, receivers.simulate_plane_wave(hopping, 4, angle_deg), **errors)
    estimator = CalibratedEstimator(estimator_options={"remove_dc": False}, measure_on_start=True)  # for the tone at DC
    angles = estimator.run(samples).get_angles_deg()
    np.testing.assert_allclose(angles[: len(frequencies), 0], [angle_deg] * len(frequencies), atol=0.3)


def test_over_the_air_reference_gives_correct_bearings(rng):
    signals = np.hstack(
        [receivers.simulate_plane_wave(receivers.generate_noise(rng, MEASUREMENT_LENGTH), 4, -35), simulate_source(rng)]
    )
    samples = receivers.simulate_receivers(rng, signals, phase_deg=[0, 100, -170, 45], delay_samples=[0, 3, 0.5, -40])
    assert_clean_bearings_at_20_degrees(
        CalibratedEstimator(reference_angle_deg=-35, measure_on_start=True).run(samples)
    )


def test_state_and_time_tags_propagate_through_decimation(rng):
    top, rate, decimation = gr.top_block(), 1e6, 16
    calibrator = mskai.calibrator(4, measure_on_start=True, settle_samples=FRAME_LENGTH)
    estimator = mskai.doa_estimator(4, FRAME_LENGTH // decimation, sample_rate=rate / decimation)
    gate = blocks.tag_gate(gr.sizeof_gr_complex, False)
    gate.set_single_key("rx_rate")
    top.connect(calibrator, gate)
    for channel in range(4):
        bandpass_filter = filter.fir_filter_ccc(
            decimation, filter.firdes.complex_band_pass(1, rate, 200e3, 255e3, 10e3)
        )
        top.connect((calibrator, channel) if channel else gate, bandpass_filter, (estimator, channel))
    doa, status = (
        flowgraphs.MessageCollector(top, estimator, "doa"),
        flowgraphs.MessageCollector(top, estimator, "status"),
    )
    reference = receivers.generate_noise(rng, MEASUREMENT_LENGTH + FRAME_LENGTH)
    samples = prepend_reference(
        rng, simulate_source(rng), reference, phase_deg=[0, 100, -170, 45], delay_samples=[0, 3, 0.5, -40]
    )
    tags = [
        flowgraphs.make_tag(0, "rx_rate", pmt.from_double(rate)),
        flowgraphs.make_tag(0, "rx_time", flowgraphs.make_rx_time(7)),
    ]
    flowgraphs.connect_vector_sources(top, samples, calibrator, tags)
    flowgraphs.run_flowgraph(top)

    assert sum(report["frames"] for report in status.get_dicts() if report["reason"] == "calibrating") == 18
    assert [sum(report["rx_time"]) for report in doa.get_dicts()] == pytest.approx(
        7 + np.arange(18, 21) * FRAME_LENGTH / rate
    )
    np.testing.assert_allclose([report["angles_deg"] for report in doa.get_dicts()], 20, atol=0.3)
