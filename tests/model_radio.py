"""Simulated radio with optional gr-uhd stream tags, whose channel phases are randomized at every retune."""

import numpy as np

from tests import receivers

CHANNEL_COUNT, ANGLE_DEG, SPACING_M = 4, 20, 0.3
CENTER_FREQUENCIES_HZ, SAMPLE_RATES_HZ = (4e8, 3e8, 4.8e8), (1e6, 2e6)
_TAG_KEYS = {"center_freq": "rx_freq", "sample_rate": "rx_rate"}


class SimulatedRadio:
    """Receives one source at `ANGLE_DEG`, or a noise reference through a splitter."""

    def __init__(self, rng, sends_tags):
        self._rng, self.sends_tags = rng, sends_tags
        self.center_freq, self.sample_rate = CENTER_FREQUENCIES_HZ[0], SAMPLE_RATES_HZ[0]
        self._time_s, self._phase_history = 0.0, []
        self._randomize_phases()
        self.restart()

    def _randomize_phases(self):
        self._phases_deg = np.append(0, self._rng.uniform(-180, 180, CHANNEL_COUNT - 1))
        self._phase_history.append((self.center_freq, self.sample_rate, self._phases_deg))

    def restart(self):
        self._sample_offset, self._has_pending_tags = 0, True

    def retune(self, name, value):
        setattr(self, name, value)
        self._randomize_phases()
        self._has_pending_tags = True

    def simulate_overflow(self):
        self._time_s += 0.01
        self._has_pending_tags = True

    def receive_samples(self, count, is_reference_on):
        """Return the next `count` samples per channel and their (offset, key, value) tags."""
        tags = []
        if self._has_pending_tags and self.sends_tags:
            tags = [(self._sample_offset, key, getattr(self, name)) for name, key in _TAG_KEYS.items()]
            tags.append((self._sample_offset, "rx_time", (0, self._time_s)))
        self._has_pending_tags = False
        self._sample_offset += count
        self._time_s += count / self.sample_rate

        spacing = SPACING_M * self.center_freq / 299_792_458
        phase_step_rad = 0 if is_reference_on else 2 * np.pi * spacing * np.sin(np.radians(ANGLE_DEG))
        phases = phase_step_rad * np.arange(CHANNEL_COUNT) + np.radians(self._phases_deg)
        signals = 100 * np.outer(np.exp(1j * phases), receivers.generate_noise(self._rng, count))
        return (signals + receivers.generate_noise(self._rng, CHANNEL_COUNT, count)).astype(np.complex64), tags

    def has_matching_phase_history(self, calibration):
        """Test whether the radio ever had the phases of `calibration` at its frequency and sample rate."""
        return any(
            (center_freq, sample_rate) == (calibration.center_freq, calibration.sample_rate)
            and np.allclose(np.exp(1j * np.radians(phases_deg)), calibration.complex_gains, atol=0.02)
            for center_freq, sample_rate, phases_deg in self._phase_history
        )
