"""Stream tags without GNU Radio, including the calibration tags of the gr-krakensdr_v2 source block."""

from typing import Any

from ..util import validation

StreamTag = tuple[int, str, Any]  # Sample offset, key, value.

# The calibrator's state tag and its values.
CALIBRATION_STATE_KEY = "calibration"
CALIBRATION_MEASURING, CALIBRATION_VALID, CALIBRATION_STALE = "measuring", "valid", "stale"

# The tags in which gr-krakensdr_v2 reports the radio's internal calibration.
PHASE_STATE_KEY, NOISE_SOURCE_KEY = "phase_state", "noise_source"
KRAKEN_TAG_KEYS = PHASE_STATE_KEY, NOISE_SOURCE_KEY

# The number of samples lost before the tagged one, or -1 if it is unknown, as after a reconnect.
SAMPLES_MISSING_KEY = "samples_missing"
# Internal name of the `freq` tag of a Frequency Xlating filter, which is an offset from the radio's frequency.
FILTER_OFFSET_KEY = "filter_offset"

# The low byte of phase_state is the step of the server's calibration procedure. The higher bits are flags.
_STEP_MASK, _STEP_CONVERGED = 0xFF, 4
# These flags do not affect coherence. Bits 16 to 31 are not flags: they count missing packets.
_HARMLESS_BITS = 0x100 | 0x4000 | 0x8000 | 0xFFFF_0000
_STALE_FLAG = 0x200


class KrakenCalibrationState:
    """The calibration state that a KrakenSDR reports in its tags. A radio that sends no tag counts as calibrated."""

    def __init__(self) -> None:
        self.is_noise_source_on = False
        self._phase_state = _STEP_CONVERGED

    def process_tag(self, key: str, value: Any) -> None:
        """Update the state from one tag.

        Args:
            key: One of `KRAKEN_TAG_KEYS`.
            value: The tag's value.

        Raises:
            TypeError: `value` has the wrong type.
            ValueError: `value` is out of range.
        """
        if key == NOISE_SOURCE_KEY:
            self.is_noise_source_on = validation.validate_boolean(key, value)
        else:
            self._phase_state = validation.validate_integer(key, value, -(2**63), 2**64)

    @property
    def is_calibrated(self) -> bool:
        """True if the calibration has converged. An unknown flag counts as a non-coherent mode."""
        return self._phase_state & ~_HARMLESS_BITS == _STEP_CONVERGED

    @property
    def uncalibrated_reason(self) -> str:
        """The log message for a radio that is not calibrated, with the remedy."""
        tag = f"phase_state {self._phase_state:#x}"
        if self._phase_state & ~(_STEP_MASK | _HARMLESS_BITS | _STALE_FLAG):
            return f"the radio is in a mode whose channels are not coherent ({tag}): leave it on the server's web page"
        if self._phase_state & _STALE_FLAG:
            return f"the radio's calibration is stale ({tag}): calibrate it on the server's web page"
        return f"the radio is calibrating itself ({tag}), as for some seconds after each change of frequency or gain"
