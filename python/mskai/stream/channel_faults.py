"""Sequential test that distinguishes a faulty channel from multipath fading.

A fade affects one signal at one position of the array. A hardware fault, such as a loose cable, attenuates its channel
for every signal, and persists. The test accumulates evidence from the time at which a channel last received a signal
normally.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..core.linalg import compute_squared_magnitude

# Empirical. In Rayleigh fading, the weakest antenna has less than a fraction x of the next weakest one's power with a
# probability of about x. A channel is faulty once the product over independent observations falls below this value.
_FALSE_ALARM_PROBABILITY = 1e-4
# Empirical: an observation is independent if the squared correlation of its spatial signature with the last is lower.
_MAX_SIGNATURE_SIMILARITY = 0.8
# Empirical: floor on the probability of one observation, since receiver noise limits the measurable fade depth.
_MIN_FADE_PROBABILITY = 0.01
# Empirical: a channel below this fraction of the next weakest one's power carries no signal.
_MAX_DEAD_POWER_RATIO = 1e-8
# Empirical: a fade at one antenna leaves the powers of the others within this ratio with this probability.
_MAX_UNIFORM_POWER_RATIO, _UNIFORM_POWER_PROBABILITY = 1.6, 0.002
# Empirical: a fade lasts milliseconds in a moving vehicle, and a stop within a fade is shorter than the second value.
_MIN_FAULT_DURATION_S, _MAX_FADE_DURATION_S = 1.0, 60.0


class ChannelFaultDetector:
    """Runs a fault test for each weak channel. It must receive every estimate, in stream order.

    Args:
        active_channels: Receiver channel index of each row of the covariance matrices.
    """

    def __init__(self, active_channels: Sequence[int]) -> None:
        self.active_channels = list(active_channels)
        self._fault_tests: dict[int, _ChannelFaultTest] = {}
        self._was_healthy = False

    def clear_faults(self) -> tuple[int, ...]:
        """Reset all tests after every channel received a signal normally, and return the empty set of faults."""
        self._fault_tests, self._was_healthy = {}, True
        return ()

    def detect_faulty_channels(
        self, weak_channels: tuple[int, ...], time_s: float, get_covariance: Callable[[], np.ndarray]
    ) -> tuple[int, ...]:
        """Update the tests with one estimate.

        Args:
            weak_channels: Channels that the estimate flags as weak.
            time_s: Stream time of the estimate.
            get_covariance: Returns the estimate's covariance, shape (M, M). Called only if a test is undecided.

        Returns:
            The subset of ``weak_channels`` that is faulty.
        """
        if self._fault_tests.keys() - set(weak_channels):
            self._was_healthy = True
        self._fault_tests = {
            channel: self._fault_tests.get(channel) or _ChannelFaultTest(time_s) for channel in weak_channels
        }
        if undecided_channels := [channel for channel in weak_channels if not self._fault_tests[channel].is_faulty]:
            signature = np.linalg.eigh(get_covariance())[1][:, -1]
            other_powers = compute_squared_magnitude(
                signature[[channel not in weak_channels for channel in self.active_channels]]
            )
            for channel in undecided_channels:
                channel_power = float(compute_squared_magnitude(signature[self.active_channels.index(channel)]))
                self._fault_tests[channel].update_fault_test(
                    signature, channel_power, other_powers, time_s, self._was_healthy
                )
        return tuple(channel for channel in weak_channels if self._fault_tests[channel].is_faulty)


class _ChannelFaultTest:
    """Test state of a channel that has been weak in every estimate since ``start_time_s``."""

    def __init__(self, start_time_s: float) -> None:
        self.is_faulty = False
        self._start_time_s = start_time_s
        self._signature: np.ndarray | None = None
        self._fade_probability = 1.0

    def update_fault_test(
        self, signature: np.ndarray, channel_power: float, other_powers: np.ndarray, time_s: float, was_healthy: bool
    ) -> None:
        """Add one observation, and update ``is_faulty``.

        Args:
            signature: Principal eigenvector of the covariance, shape (M,).
            channel_power: Power of this channel in ``signature``.
            other_powers: Powers in ``signature`` of the channels that are not weak.
            time_s: Stream time of the observation.
            was_healthy: Whether the array has received normally before, which makes a short fade more plausible.
        """
        min_other_power = max(other_powers.min(initial=math.inf), 1e-30)
        if self._signature is None or abs(np.vdot(self._signature, signature)) ** 2 < _MAX_SIGNATURE_SIMILARITY:
            self._signature = signature
            self._fade_probability *= min(max(channel_power / min_other_power, _MIN_FADE_PROBABILITY), 1)
        # A standing wave can put two antennas at its nodes and all others at its antinodes.
        is_single_or_deep_fade = (
            len(other_powers) == len(signature) - 1 or channel_power < _MIN_FADE_PROBABILITY * min_other_power
        )
        are_others_uniform = (
            is_single_or_deep_fade and other_powers.max(initial=0) < _MAX_UNIFORM_POWER_RATIO * min_other_power
        )
        is_fade_improbable = (
            self._fade_probability * (_UNIFORM_POWER_PROBABILITY if are_others_uniform else 1)
            < _FALSE_ALARM_PROBABILITY
            or channel_power < _MAX_DEAD_POWER_RATIO * min_other_power
        )
        duration_s = time_s - self._start_time_s
        self.is_faulty = (
            is_fade_improbable and (duration_s >= _MIN_FAULT_DURATION_S or not was_healthy)
        ) or duration_s > _MAX_FADE_DURATION_S
