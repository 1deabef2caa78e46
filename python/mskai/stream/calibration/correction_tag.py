"""The ``correction`` tag, in which the calibrator describes the applied correction to downstream blocks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.calibration.delay import has_fractional_shift
from ...core.calibration.model import Calibration, ReferenceTransmitter
from ...util import validation
from ...util.rate_limit import format_channel_names
from ..clipping import find_clipped_indices
from ..settings import EstimatorSettings
from .settings import create_transmitter

CORRECTION_TAG_KEY = "correction"
_PER_CHANNEL_KEYS = ("gain_db", "phase_deg", "delay_samples")
# Empirical: allows for two blocks that round the same spacing differently. It shifts a bearing by about 0.3 degrees.
_MAX_PHASE_MISMATCH_RAD = np.radians(1)


@dataclass(frozen=True)
class AppliedCorrection:
    """The decoded value of a ``correction`` tag.

    Attributes:
        complex_gains: The receiver gains that were divided out, one per channel.
        is_interpolated: Whether the fractional delay filter was applied.
        transmitter: The over-the-air reference of the calibration, or None for a splitter.
        exclude_channels: Channels that were not measured.
    """

    complex_gains: tuple[complex, ...] = ()
    is_interpolated: bool = False
    transmitter: ReferenceTransmitter | None = None
    exclude_channels: tuple[int, ...] = ()

    @staticmethod
    def encode_tag_value(calibration: Calibration) -> dict[str, Any]:
        """Return the tag value for samples corrected with ``calibration``."""
        value: dict[str, Any] = {name: list(map(float, getattr(calibration, name))) for name in _PER_CHANNEL_KEYS}
        if calibration.transmitter:
            value["transmitter"] = calibration.transmitter.to_dict()
        if calibration.exclude_channels:
            value["exclude_channels"] = list(calibration.exclude_channels)
        return value

    @classmethod
    def from_tag_value(cls, value: Any) -> "AppliedCorrection":
        """Decode a tag value.

        Raises:
            TypeError: ``value`` is not a dict with the required keys, or an entry has the wrong type.
            ValueError: An entry is out of range.
        """
        if not isinstance(value, Mapping) or not value.keys() >= set(_PER_CHANNEL_KEYS):
            raise TypeError(
                validation.format_argument_error(
                    CORRECTION_TAG_KEY, value, f"a dict with {', '.join(_PER_CHANNEL_KEYS)}"
                )
            )
        gains, phases, delays = (tuple(value[name]) for name in _PER_CHANNEL_KEYS)
        validation.validate_num_channels(len(gains))
        transmitter = ReferenceTransmitter.from_dict(value["transmitter"]) if "transmitter" in value else None
        calibration = Calibration(
            gains, phases, delays, transmitter=transmitter, exclude_channels=value.get("exclude_channels", ())
        )
        complex_gains = tuple(map(complex, calibration.complex_gains))
        return cls(
            complex_gains,
            has_fractional_shift(calibration.relative_delay_samples),
            transmitter,
            calibration.exclude_channels,
        )

    def describe_mismatch(self, settings: EstimatorSettings) -> str | None:
        """Return a warning if the calibration is invalid for an estimator with ``settings``, and otherwise None."""
        # If only some calibrator outputs reach the estimator, the mapping between their channel indices is unknown.
        has_all_channels = len(self.complex_gains) == settings.num_channels
        unmeasured = tuple(sorted(set(self.exclude_channels) & set(settings.active_channels)))
        if has_all_channels and unmeasured:
            return (
                f"the calibration left out {format_channel_names(unmeasured)}, which the estimator uses, "
                "so bearings are flagged stale_calibration. "
                "Give both blocks the same exclude_channels, and calibrate again"
            )
        assumed = self.transmitter
        if assumed is None:
            return None
        actual = create_transmitter(settings, assumed.angle_deg)
        if _has_same_steering(assumed, len(self.complex_gains), actual, settings):
            return None
        return (
            f"the calibration on a transmitter at {assumed.angle_deg:g} degrees assumed {assumed.array_description}, "
            f"but the estimator has {actual.array_description}, so bearings are flagged stale_calibration. "
            "Give both blocks the same array and reverse_channels, and calibrate again"
        )

    def find_clipped_input_indices(self, rows: Sequence[np.ndarray] | np.ndarray, full_scale: float) -> np.ndarray:
        """Find the samples at which any receiver reached full scale before the correction.

        The result is exact for integer delays. A fractional delay rotates each sample by a frequency-dependent phase,
        so the magnitude is compared instead of I and Q. That is exact for a carrier, and within 1 dB for noise.

        Args:
            rows: Corrected samples, shape (M, n).
            full_scale: Value of I or Q at which a receiver clips.

        Returns:
            Sample indices in ascending order.
        """
        if len(self.complex_gains) != len(rows):
            return find_clipped_indices(rows, full_scale)
        return find_clipped_indices(rows, full_scale, self.complex_gains, use_magnitude=self.is_interpolated)


NO_CORRECTION = AppliedCorrection()


def _has_same_steering(
    assumed: ReferenceTransmitter,
    calibrated_channel_count: int,
    actual: ReferenceTransmitter,
    settings: EstimatorSettings,
) -> bool:
    """Return whether both transmitters give the same relative phases on the active channels.

    An estimator with fewer channels than the calibrator is assumed to use the first ones.
    """
    channels = [channel for channel in settings.active_channels if channel < calibrated_channel_count]
    ratios = (
        actual.compute_steering_vector(settings.num_channels)[channels]
        / assumed.compute_steering_vector(calibrated_channel_count)[channels]
    )
    return bool(np.abs(np.angle(ratios / ratios[:1])).max(initial=0) <= _MAX_PHASE_MISMATCH_RAD)
