"""Random sequences of tags, setters, calibrations and restarts, through the calibrator and the estimator.

A simulated radio provides the ground truth. Its receivers get new phases at every retune, so only a measurement made
after the last retune gives the correct bearing.
"""

import numpy as np
import pytest
from gnuradio.mskai.io import calibration
from gnuradio.mskai.messages.reports import BearingReport
from gnuradio.mskai.stream.calibration.procedure import CalibrationProcedure
from gnuradio.mskai.stream.calibration.settings import CalibratorSettings
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings
from gnuradio.mskai.util.rate_limit import RateLimitedLogger

from tests.model_radio import (
    ANGLE_DEG,
    CENTER_FREQUENCIES_HZ,
    CHANNEL_COUNT,
    SAMPLE_RATES_HZ,
    SPACING_M,
    SimulatedRadio,
)

FRAME_LENGTH, MEASUREMENT_LENGTH = 128, 512


class RandomSession:
    """The calibration procedure and the stream estimator, connected as in a flowgraph."""

    def __init__(self, seed, path):
        self.rng = rng = np.random.default_rng(seed)
        self.radio = SimulatedRadio(rng, sends_tags=rng.random() < 0.7)
        self.path, self.hop = path, int(rng.choice([FRAME_LENGTH, FRAME_LENGTH // 2]))
        tuning = {"center_freq": CENTER_FREQUENCIES_HZ[0], "sample_rate": SAMPLE_RATES_HZ[0]}
        settle_samples = int(rng.choice([10, 300]))
        # Until the tag arrives, the estimator applies a setter's new spacing to old samples, so it must settle.
        self.max_tag_lag, estimator_settle_samples = (1500, 1500) if rng.random() < 0.5 else (MEASUREMENT_LENGTH, 0)
        self.procedure = CalibrationProcedure(
            CalibratorSettings(CHANNEL_COUNT, **tuning),
            MEASUREMENT_LENGTH,
            settle_samples,
            path,
            RateLimitedLogger(lambda _: None),
        )
        settings = EstimatorSettings(
            CHANNEL_COUNT,
            FRAME_LENGTH,
            hop=self.hop,
            spacing_m=SPACING_M,
            settle_samples=estimator_settle_samples,
            **tuning,
        )
        self.estimator = StreamEstimator(settings, lambda _: None)
        self.reports, self.pending_tags, self.unflagged_count = [], [], 0

    def process_chunk(self, count):
        self.procedure.apply_pending_settings()
        samples, tags = self.radio.receive_samples(count, self.procedure.is_reference_required)
        self.procedure.process_samples(samples, tags)
        corrected = self.procedure.output.pull_samples(count + 100)
        calibrator_tags = self.procedure.output.pop_tags()
        output_count, queued_tags = self.procedure.output.output_sample_count, self.pending_tags + tags
        self.pending_tags = [tag for tag in queued_tags if tag[0] >= output_count]
        output_tags = [tag for tag in queued_tags if tag[0] < output_count] + calibrator_tags
        self.reports += self.estimator.process_samples(corrected, sorted(output_tags, key=lambda tag: tag[0]))

    def run_samples(self, count):
        while count > 0:
            chunk = min(count, int(self.rng.integers(1, 250)))
            if self.procedure.is_reference_required:
                chunk = min(chunk, 9)  # the reference switches within the settling time
            self.process_chunk(chunk)
            count -= chunk

    def retune(self):
        name, values = (
            ("center_freq", CENTER_FREQUENCIES_HZ) if self.rng.random() < 0.75 else ("sample_rate", SAMPLE_RATES_HZ)
        )
        value = float(self.rng.choice([candidate for candidate in values if candidate != getattr(self.radio, name)]))
        if not self.radio.sends_tags or self.rng.random() < 0.6:
            self.procedure.update_settings({name: value})
            self.estimator.update_settings({name: value})
        if self.rng.random() < 0.6:
            self.calibrate()
        if self.radio.sends_tags and self.rng.random() < 0.5:
            self.run_in_flight_samples()
        self.radio.retune(name, value)

    def run_in_flight_samples(self):
        """Process the samples of the old tuning that are still buffered when the setters are called."""
        self.run_samples(int(self.rng.integers(1, self.max_tag_lag)))

    def calibrate(self):
        self.procedure.update_settings({"calibrate": True})

    def restart(self):
        self.procedure.finish_stream()
        self.assert_invariants()
        self.procedure.restart_stream()
        self.estimator.restart_stream(0)
        self.radio.restart()
        self.reports, self.pending_tags = [], []

    def assert_invariants(self):
        self.assert_all_frames_reported()
        for report in self.reports:
            if isinstance(report, BearingReport) and "stale_calibration" not in report.flags:
                assert report.angles_deg[0] == pytest.approx(ANGLE_DEG, abs=1.5), report
                self.unflagged_count += 1
        if self.path.exists():
            saved = calibration.read_calibration(self.path, CHANNEL_COUNT)
            assert self.radio.has_matching_phase_history(saved), saved

    def assert_all_frames_reported(self):
        """Assert that each report starts one hop after the previous frame, or at a discontinuity."""
        earliest = latest = 0
        for report in self.reports:
            assert earliest <= report.offset <= latest, report
            last_offset = report.offset + self.hop * (getattr(report, "frames", 1) - 1)
            earliest = latest = last_offset + self.hop
            if getattr(report, "reason", None) == "discontinuity":
                earliest = last_offset + 1
        assert self.procedure.output.output_sample_count - latest < FRAME_LENGTH


@pytest.mark.parametrize("seed", range(10))
def test_random_session_reports_all_frames_with_correct_bearings(seed, tmp_path):
    session = RandomSession(seed, tmp_path / "array.json")
    actions = [session.retune, session.calibrate, session.restart, session.radio.simulate_overflow]
    for _ in range(12):
        session.run_samples(int(session.rng.choice([1, 70, 600, 1800])))
        session.rng.choice(actions, p=[0.4, 0.3, 0.15, 0.15])()
    session.run_samples(1)
    session.calibrate()
    session.run_samples(3000)
    session.restart()
    assert session.unflagged_count > 0
