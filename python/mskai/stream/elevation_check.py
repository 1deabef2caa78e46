"""Recognition of a source high above an array that estimates only azimuth."""

import numpy as np

from ..core.arrays.base import compute_steering_matrix
from ..core.linalg import compute_squared_magnitude

# Empirical: the azimuth of a lower source stays usable. The steps cost under 1% of fit on a ring of 0.5 wavelengths.
_AZIMUTHS_DEG, _ELEVATIONS_DEG = (grid.ravel() for grid in np.meshgrid(np.arange(0, 360, 5), np.arange(45, 91, 3)))
# Empirical: a plane wave reaches this fit with channel errors of 0.5 dB and 8 degrees, and multipath rarely does.
_MIN_FIT = 0.96
# Empirical: ratio of the two largest eigenvalues from which one source dominates.
_MIN_EIGENVALUE_RATIO = 2


def estimate_high_elevation_deg(covariance: np.ndarray, positions: np.ndarray) -> float | None:
    """Return the elevation of a plane wave from at least 45 degrees that explains the dominant signal, or None.

    Args:
        covariance: Shape (M, M).
        positions: Position of each of its channels in wavelengths, shape (M, 3).
    """
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    if eigenvalues[-1] < _MIN_EIGENVALUE_RATIO * eigenvalues[-2]:
        return None
    steering = compute_steering_matrix(positions, _AZIMUTHS_DEG, _ELEVATIONS_DEG)
    fits = compute_squared_magnitude(eigenvectors[:, -1].conj() @ steering) / len(positions)
    return float(_ELEVATIONS_DEG[fits.argmax()]) if fits.max() > _MIN_FIT else None
