"""Maximum-likelihood azimuth of a single source: the peak of the Bartlett beamformer a^H R a / a^H a.

This is the minimum of the likelihood cost for P = 1. A grid scan and Newton's method find it in far fewer operations
than Fisher scoring.
"""

import numpy as np

from ..arrays.base import ArrayModel
from ..linalg import compute_squared_magnitude

# Empirical: density of the scan.
_POINTS_PER_BEAM = 12
# Empirical: a lobe is refined if its best grid point reaches this fraction of the maximum, measured from the mean.
_MIN_CANDIDATE_PEAK_RATIO = 0.9
# Resource limit: Newton iterations.
_MAX_STEPS = 20
# Empirical: spacing of the three-point stencil for the first and second derivatives, in direction units.
_FINITE_DIFFERENCE_STEP = 1e-4
_STENCIL = np.array([-_FINITE_DIFFERENCE_STEP, 0, _FINITE_DIFFERENCE_STEP])
# Empirical: convergence is quadratic, so the error after a step this small is negligible.
_STEP_TOLERANCE = 1e-4


def find_beamformer_peak(array: ArrayModel, covariance: np.ndarray) -> np.ndarray:
    """Find the global maximum of the Bartlett beamformer.

    Args:
        array: Array model without elevation.
        covariance: Shape (F, M, M).

    Returns:
        Directions, shape (1, F).
    """
    grid, neighbor_indices, step = array.build_grid(_POINTS_PER_BEAM)
    powers = _compute_beam_powers(array, covariance, grid)
    left, right = powers[:, neighbor_indices[0]], powers[:, neighbor_indices[1]]
    mean_power, max_power = powers.mean(1), powers.max(1)
    threshold = max_power - (1 - _MIN_CANDIDATE_PEAK_RATIO) * (max_power - mean_power)
    is_candidate = (powers >= left) & (powers >= right) & (powers >= threshold[:, None])
    is_candidate[np.arange(len(powers)), powers.argmax(1)] = True  # a constant spectrum must also have a candidate

    candidates = frames, points = np.nonzero(is_candidate)
    initial_directions = grid[points] + step * _interpolate_parabolic_peak(
        left[candidates], powers[candidates], right[candidates], 0.5
    )
    directions, peak_powers = _refine_peaks(
        array.select_frames(frames), covariance[frames], initial_directions, step / 2
    )
    # After this sort, the last candidate of each frame is its highest, within the sector if there is one.
    is_in_sector = ~array.select_frames(frames).is_outside_sector(directions[None])[0]
    order = np.lexsort((peak_powers, is_in_sector, frames))
    return array.sort_directions(directions[None, order[is_candidate.sum(1).cumsum() - 1]])


def _refine_peaks(
    array: ArrayModel, covariance: np.ndarray, initial_directions: np.ndarray, max_step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Refine peaks by Newton's method with steps of at most `max_step`. Return their directions and powers, (F,)."""
    directions = initial_directions
    for _ in range(_MAX_STEPS):
        left, peak_powers, right = _compute_beam_powers(array, covariance, directions[:, None] + _STENCIL).T
        steps = _FINITE_DIFFERENCE_STEP * _interpolate_parabolic_peak(
            left, peak_powers, right, max_step / _FINITE_DIFFERENCE_STEP
        )
        directions = directions + steps
        if np.abs(steps).max() < _STEP_TOLERANCE:
            break
    return directions, peak_powers


def _compute_beam_powers(array: ArrayModel, covariance: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the beamformer power, shape (F, G), at `directions` of shape (G,) or (F, G)."""
    steering = array.compute_manifold(directions)
    beam_outputs = np.einsum("...mg,...mg->...g", steering.conj(), covariance @ steering).real
    return beam_outputs / (compute_squared_magnitude(steering).sum(1) + 1e-30)


def _interpolate_parabolic_peak(
    left: np.ndarray, center: np.ndarray, right: np.ndarray, max_offset: float
) -> np.ndarray:
    """Return the offset of the vertex of the parabola through three equidistant values, in units of their spacing."""
    # If the parabola is not concave, flooring the curvature at rounding level gives an ascent of `max_offset`.
    curvature = np.maximum(2 * center - left - right, 1e-15 * center + 1e-300)
    return np.maximum(np.minimum((right - left) / (2 * curvature), max_offset), -max_offset)
