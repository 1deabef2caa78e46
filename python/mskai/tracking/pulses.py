"""Detection of periodic beacons, whose tracks must outlast the pause between two pulses."""

import math
from collections import deque
from collections.abc import Iterable

from ..signals.monitoring import TuningHistory
from ..util.angles import wrap_signed_deg
from .detection import TrackDetection

# Resource limit: directions for each signal.
_MAX_TRAINS = 8
# Empirical: wildlife tags and distress beacons send pulses of 10 to 520 ms, at periods of up to 50 s.
_MAX_PULSE_DURATION_S = 1.0
_MAX_PERIOD_S = 60.0
# Empirical: a pause must exceed this duration and this number of frames, or it is a fade.
_MIN_PAUSE_S, _MIN_PAUSE_FRAMES = 0.25, 2.5
# Empirical: the change of bearing between two pulses, from noise and motion.
_DIRECTION_GATE_DEG = 20.0
# Empirical: the relative jitter of a period. The quantization of the times to frames is added.
_PERIOD_TOLERANCE = 0.02
# Empirical: a beacon's track survives two missed pulses.
_MAX_PERIOD_MULTIPLE = 3
# Empirical: pulses from more directions than this within one period are clutter.
_MAX_ACTIVE_TRAINS = 4
# Empirical: the departure of a pulse's bearing from a constant rate, besides three standard deviations of noise.
_MAX_ACCELERATION_ERROR_DEG = 3.0


class _PulseTrain:
    """The pulses from one direction."""

    def __init__(self, first: TrackDetection) -> None:
        self.last_time_s, self.last_bearing_deg = first.time_s, first.bearing_deg
        self.timeout_s = 0.0
        self._onsets = [(first.time_s, first.bearing_deg)]  # Of up to three pulses.

    def add_detection(self, detection: TrackDetection, history: TuningHistory, trains: Iterable["_PulseTrain"]) -> None:
        """Update `timeout_s`. `trains` are all the trains of the signal."""
        time_s, last_time_s = detection.time_s, self.last_time_s
        self.last_time_s, self.last_bearing_deg = time_s, detection.bearing_deg
        frame_s = detection.report.num_snapshots / history.sample_rate if history.sample_rate else 0.0
        min_pause_s = max(_MIN_PAUSE_S, _MIN_PAUSE_FRAMES * frame_s)
        pause_s = time_s - last_time_s
        if pause_s > min_pause_s:
            pause_s = history.compute_monitored_time_s(detection.band, last_time_s, time_s)
        if pause_s <= min_pause_s:
            if self._onsets and time_s - self._onsets[-1][0] > _MAX_PULSE_DURATION_S:
                self._onsets, self.timeout_s = [], 0.0
            return
        if pause_s > self.timeout_s:
            self.timeout_s = 0.0
        self._onsets = [*self._onsets[-2:], (time_s, detection.bearing_deg)]
        if len(self._onsets) == 3 and sum(train.last_time_s >= last_time_s for train in trains) <= _MAX_ACTIVE_TRAINS:
            period_s = self._estimate_period_s(frame_s, detection.noise_variance)
            # During a scan, less than the period is monitored between two pulses.
            self.timeout_s = max(self.timeout_s, (_MAX_PERIOD_MULTIPLE + 0.5) * min(period_s, pause_s))

    def _estimate_period_s(self, frame_s: float, noise_variance: float) -> float:
        """Return the period of the three onsets, or 0 if their times or bearings are irregular."""
        (first_s, first_deg), (middle_s, middle_deg), (last_s, last_deg) = self._onsets
        period_s, longer_s = sorted((middle_s - first_s, last_s - middle_s))
        multiple = min(round(longer_s / period_s), _MAX_PERIOD_MULTIPLE)
        has_regular_times = (
            abs(longer_s - multiple * period_s) <= _PERIOD_TOLERANCE * longer_s + (multiple + 1) * frame_s
        )
        step_deg = wrap_signed_deg(last_deg - first_deg) * (middle_s - first_s) / (last_s - first_s)
        error_deg = abs(wrap_signed_deg(middle_deg - first_deg - step_deg))
        has_regular_bearings = error_deg <= 3 * math.sqrt(2 * noise_variance) + _MAX_ACCELERATION_ERROR_DEG
        return period_s if has_regular_times and has_regular_bearings and period_s <= _MAX_PERIOD_S else 0.0


class PulseDetector:
    """Finds the directions of one signal from which three short pulses have arrived at multiples of one period."""

    def __init__(self) -> None:
        self._trains: deque[_PulseTrain] = deque(maxlen=_MAX_TRAINS)

    def process_detection(self, detection: TrackDetection, history: TuningHistory) -> float:
        """Add a detection, and return the timeout in seconds that its beacon needs, or 0 if it is not periodic."""
        nearest, gate_deg = None, _DIRECTION_GATE_DEG
        for train in self._trains:
            separation_deg = abs(wrap_signed_deg(detection.bearing_deg - train.last_bearing_deg))
            if separation_deg <= gate_deg:
                nearest, gate_deg = train, separation_deg
        if nearest is None:
            self._trains.append(_PulseTrain(detection))
            return 0.0
        nearest.add_detection(detection, history, self._trains)
        return nearest.timeout_s
