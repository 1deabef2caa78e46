"""Measured array response: a(theta) = B a_ideal(theta), where B holds mutual coupling, gains and phases.

The model is that of B. Friedlander and A. J. Weiss, "Direction finding in the presence of mutual coupling", IEEE Trans.
Antennas and Propagation 39 (3), 1991.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...util.angles import wrap_azimuth_array

# Empirical: relative change of frequency or spacing over which a response applies. It covers a receiver's bandwidth,
# and coupling is nearly constant over it.
RESPONSE_RELATIVE_TOLERANCE = 0.01
# Empirical: keeps noise from flagging a source at the edge of the measured sector.
_SECTOR_MARGIN_DEG = 2.0
# Empirical: allowed displacement of an element as a fraction of the RMS array radius, to accept rounded positions.
_MAX_RELATIVE_DISPLACEMENT = 0.01


@dataclass(frozen=True, eq=False)
class ArrayResponse:
    """Array response fitted to a calibration sweep.

    Attributes:
        geometry: "line", "ring" or "positions".
        spacing: Element spacing during the sweep, in wavelengths.
        center_freq: Frequency of the sweep in hertz, or None if unknown.
        sector_deg: Start and end of the measured azimuth sector, clockwise, with start < end.
        matrix: B, shape (M, M). The identity if no correction improved on the ideal model.
        error_deg: Cross-validated RMS azimuth error.
        positions: Element positions in wavelengths, shape (M, 3), if `geometry` is "positions".
    """

    geometry: str
    spacing: float
    center_freq: float | None
    sector_deg: tuple[float, float]
    matrix: np.ndarray
    error_deg: float
    positions: np.ndarray | None = None

    @cached_property
    def has_correction(self) -> bool:
        """Whether B differs from the identity."""
        return not np.array_equal(self.matrix, np.eye(len(self.matrix)))

    @cached_property
    def inverse_matrix(self) -> np.ndarray:
        """Pseudoinverse of B, shape (M, M)."""
        return np.linalg.pinv(self.matrix)

    def format_description(self) -> str:
        """Describe the geometry, spacing and frequency for a message."""
        frequency_text = f" at {self.center_freq / 1e6:g} MHz" if self.center_freq else ""
        spacing_text = f"{self.spacing:.4g}" if self.positions is None else f"about {self.spacing:.2g}"
        return f"{_format_array_name(self.geometry, len(self.matrix))} {spacing_text} wavelengths apart{frequency_text}"

    def validate_array(self, geometry: str, num_channels: int, subarray_size: int | None = None) -> None:
        """Check that the response can be used with an array and its options.

        Args:
            geometry: "line", "ring" or "positions".
            num_channels: M.
            subarray_size: Subarray size of spatial smoothing, or None.

        Raises:
            ValueError: If the geometry or M differs from the sweep's, or spatial smoothing is combined with a
                correction.
        """
        if (geometry, num_channels) != (self.geometry, len(self.matrix)):
            raise ValueError(
                f"the response is that of {self.format_description()}, "
                f"not of {_format_array_name(geometry, num_channels)}: "
                "use the array settings of the sweep, or measure this array with mskai fit-response"
            )
        if subarray_size is not None and self.has_correction:
            raise ValueError(
                f"subarray_size cannot be used with a response (got {subarray_size}), because measured subarrays are "
                "not identical: omit subarray_size, and set num_sources to an integer for coherent sources"
            )

    def validate_positions(self, positions: ArrayLike | None) -> None:
        """Check the shape and channel order of the array. `is_applicable` checks its scale.

        Args:
            positions: Element positions in any unit, shape (M, 3), or None to skip the check.

        Raises:
            ValueError: If an element is displaced from its position during the sweep.
        """
        if positions is None or self.positions is None:
            return
        displacements = np.linalg.norm(_normalize_positions(positions) - _normalize_positions(self.positions), axis=1)
        if displacements.max() > _MAX_RELATIVE_DISPLACEMENT:
            raise ValueError(
                "the response was measured with the antennas at other positions (the largest displacement is on "
                f"channel {displacements.argmax()}): use the positions and channel order of the sweep, "
                "or measure this array with mskai fit-response"
            )

    def is_applicable(self, spacing: float | np.ndarray, freq_hz: float | np.ndarray | None) -> np.ndarray:
        """Test whether spacing and frequency are within `RESPONSE_RELATIVE_TOLERANCE` of the sweep's.

        Args:
            spacing: Element spacing in wavelengths, a scalar or shape (F,).
            freq_hz: Frequency, a scalar or shape (F,). Ignored if it or `center_freq` is None.

        Returns:
            Boolean with the broadcast shape of the arguments.
        """
        is_spacing_close = np.abs(np.divide(spacing, self.spacing) - 1) <= RESPONSE_RELATIVE_TOLERANCE
        if freq_hz is None or not self.center_freq:
            return is_spacing_close
        return is_spacing_close & (np.abs(np.divide(freq_hz, self.center_freq) - 1) <= RESPONSE_RELATIVE_TOLERANCE)

    def compensate_calibration(self, reference: np.ndarray) -> "ArrayResponse":
        """Adjust the response for an over-the-air calibration.

        Such a calibration removes the antenna errors at the transmitter's azimuth together with the receiver errors. If
        the sweep was recorded with the same calibration, the response is unchanged.

        Args:
            reference: Ideal steering vector of the calibration transmitter, shape (M,).

        Returns:
            The response of the calibrated channels.
        """
        measured_steering = self.matrix @ reference
        if not self.has_correction or not measured_steering.all():
            return self
        # The calibrator does not change channel 0.
        factors = reference / measured_steering
        return replace(self, matrix=(factors / factors[0])[:, None] * self.matrix)

    def is_in_sector(self, angles_deg: np.ndarray) -> np.ndarray:
        """Return a mask of the `angles_deg` that are inside the measured sector, including its margin."""
        start_deg, end_deg = self.sector_deg
        return (
            wrap_azimuth_array(angles_deg - start_deg + _SECTOR_MARGIN_DEG)
            <= end_deg - start_deg + 2 * _SECTOR_MARGIN_DEG
        )


def _format_array_name(geometry: str, channel_count: int) -> str:
    return (
        f"{channel_count} elements at given positions"
        if geometry == "positions"
        else f"a {geometry} of {channel_count} elements"
    )


def _normalize_positions(positions: ArrayLike) -> np.ndarray:
    """Center `positions` and scale them to an RMS radius of 1."""
    centered = np.array(positions, float)
    centered -= centered.mean(0)
    return centered / np.sqrt((centered**2).sum(1).mean())
