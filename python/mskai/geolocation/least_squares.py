"""Robust least-squares fits of a stationary or a constant-velocity emitter, and the test for motion."""

import math
from typing import NamedTuple

import numpy as np

from ..util.angles import wrap_signed_array
from .model import compute_segment_weights, scale_sigmas
from .observations import BIAS_NODES_DEG, Observations

_DIRECT_PROBABILITY = 0.7
_ITERATION_COUNT = 12
# A constant-velocity fit starts far from its solution, so its first iterations use these factors on the sigmas.
_ANNEALING_FACTORS = (16, 16, 8, 8, 4, 4, 2, 2, 1, 1, 1, 1)
_INITIAL_RANGES_M = np.array([300.0, 900.0, 2700.0])
_SPEED_SIGMA_M_S = 20.0
# 3 degrees of channel phase error bend the bearings of a small UCA by about this much.
_HARMONIC_SIGMA = math.radians(1.0)
# Resource limit: the motion test uses a subset of the reports.
_MAX_MOTION_TEST_FRAMES = 300
# Empirical (benchmarks/locating.py moving, city and town).
_MIN_MOTION_TEST_FRAMES = 30
_MIN_MOTION_INLIER_FRACTION, _MIN_CLEAR_INLIER_FRACTION = 0.55, 0.95
# Thresholds without and with multipath. Street reflections can imitate an emitter that moves at walking speed.
_MIN_CLEAR_MOTION_SCORE, _MIN_FAST_MOTION_SCORE, _MIN_SLOW_MOTION_SCORE = 14.0, 24.0, 60.0
_MIN_FAST_SPEED_M_S = 4.0
_MAX_MOTION_RESIDUAL = math.radians(15.0)
_INLIER_SIGMA_COUNT = 3.0


class EmitterFit(NamedTuple):
    """A local maximum of the likelihood.

    Attributes:
        point_m: Emitter position at the time of the last bearing.
        covariance_m2: Its (north, east) covariance matrix, from the curvature of the likelihood.
        biases: Coefficients of `Observations.bias_basis`, shape (G + 2,).
        residuals: Azimuth residual of each bearing or of its mirror image, whichever is smaller, shape (N,).
        is_nearest: Whether the bearing has the smallest residual in its report, shape (N,).
        log_likelihood: Sum over the reports, as if they were independent.
        velocity_m_s: 0 in a stationary fit.
    """

    point_m: complex
    covariance_m2: np.ndarray
    biases: np.ndarray
    residuals: np.ndarray
    is_nearest: np.ndarray
    log_likelihood: float
    velocity_m_s: complex


def compute_residuals(
    observations: Observations, points_m: np.ndarray | complex, biases: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `EmitterFit.residuals` and `EmitterFit.is_nearest`, each of shape (..., N).

    Args:
        observations: Bearings of the signal.
        points_m: Emitter position, broadcastable to (..., N).
        biases: Coefficients of `Observations.bias_basis`, shape (..., G + 2).
    """
    predicted = np.angle(points_m - observations.origins_m) + biases @ observations.bias_basis
    residuals = wrap_signed_array(observations.azimuths - predicted, math.tau)
    if observations.has_mirror_azimuths:
        mirrored = wrap_signed_array(observations.mirror_azimuths - predicted, math.tau)
        residuals = np.where(np.abs(mirrored) < np.abs(residuals), mirrored, residuals)
    magnitudes = np.abs(residuals)
    minima = np.minimum.reduceat(magnitudes, observations.frame_starts, axis=-1)
    return residuals, magnitudes == minima[..., observations.frame_indices]


def fit_stationary_emitter(
    observations: Observations, initial_point_m: complex, initial_biases: np.ndarray, error_scale: float
) -> EmitterFit:
    """Maximize the likelihood of the position and the heading biases, without the prior on range.

    Args:
        observations: Bearings of the signal.
        initial_point_m: A point near the maximum.
        initial_biases: Heading bias of each bias group, shape (G,).
        error_scale: Factor on `observations.sigmas`.
    """
    fitter = _EmitterFitter(observations, error_scale, has_velocity=False)
    return fitter.fit(np.array([[initial_point_m]], complex), initial_biases, (1,) * _ITERATION_COUNT)


def detect_motion(observations: Observations, point_m: complex, biases: np.ndarray) -> EmitterFit | None:
    """Test a constant-velocity emitter against a stationary one by their likelihood ratio.

    The log ratio is scaled by (1 - r) / (1 + r), where r is the lag-one autocorrelation of the residuals, because
    multipath errors also change slowly along a route.

    Args:
        observations: Bearings of the signal.
        point_m: Best stationary position.
        biases: Heading bias of each bias group at that position, shape (G,).

    Returns:
        The constant-velocity fit if the emitter moves, or else None.
    """
    # Systematic sampling by weight keeps the many reports of a stop from dominating.
    weights = compute_segment_weights(observations)[observations.segment_indices] * observations.fractions
    cumulative_weights = np.cumsum(weights[observations.frame_starts])
    sample_indices = np.floor(cumulative_weights * (_MAX_MOTION_TEST_FRAMES / cumulative_weights[-1]))
    mask = observations.is_primary & (np.diff(sample_indices, prepend=-1) > 0)[observations.frame_indices]
    if mask.sum() < _MIN_MOTION_TEST_FRAMES or not np.ptp(observations.times_s[mask]):
        return None
    observations = observations.select_bearings(mask)
    error_scale = observations.scatter_ratio
    stationary = fit_stationary_emitter(observations, point_m, biases, error_scale)
    initial_states = np.vstack([[stationary.point_m, 0], _build_initial_tracks(observations)])
    moving = _EmitterFitter(observations, error_scale, has_velocity=True).fit(
        initial_states, biases, _ANNEALING_FACTORS
    )
    if np.median(np.abs(moving.residuals[moving.is_nearest])) > _MAX_MOTION_RESIDUAL:
        return None
    residuals = (moving.residuals / scale_sigmas(observations.sigmas, error_scale))[moving.is_nearest]
    inliers = residuals[np.abs(residuals) < _INLIER_SIGMA_COUNT]
    if len(inliers) < _MIN_MOTION_INLIER_FRACTION * len(residuals):
        return None
    clipped = residuals.clip(-_INLIER_SIGMA_COUNT, _INLIER_SIGMA_COUNT)
    correlation = max(clipped[1:] @ clipped[:-1] / (clipped @ clipped + len(clipped) * 0.01), 0.0)
    score = (moving.log_likelihood - stationary.log_likelihood) * (1 - correlation) / (1 + correlation)
    min_score = _MIN_CLEAR_MOTION_SCORE
    if len(inliers) < _MIN_CLEAR_INLIER_FRACTION * len(residuals):
        is_fast = abs(moving.velocity_m_s) > _MIN_FAST_SPEED_M_S
        min_score = _MIN_FAST_MOTION_SCORE if is_fast else _MIN_SLOW_MOTION_SCORE
    return moving if score > min_score else None


def _build_initial_tracks(observations: Observations) -> np.ndarray:
    """Return (last position, velocity) of tracks through points at several ranges along an early and a late bearing."""
    endpoints_m, times_s = [], []
    order = np.argsort(observations.times_s, kind="stable")
    for indices in order[: len(order) // 3], order[-len(order) // 3 :]:
        # The medoid of the azimuths is unlikely to be multipath.
        azimuths = observations.azimuths[indices]
        index = indices[np.abs(np.sin((azimuths[:, None] - azimuths) / 2)).sum(1).argmin()]
        endpoints_m.append(
            observations.origins_m[index] + _INITIAL_RANGES_M * np.exp(1j * observations.azimuths[index])
        )
        times_s.append(observations.times_s[index])
    velocities = (endpoints_m[1] - endpoints_m[0][:, None]) / max(times_s[1] - times_s[0], 1.0)
    last_points_m = endpoints_m[1] + velocities * (observations.times_s.max() - times_s[1])
    return np.column_stack([last_points_m.ravel(), velocities.ravel()])


class _EmitterFitter:
    """Iteratively reweighted Gauss-Newton steps from K starts at once.

    The parameters are north, east, optionally the two velocity components, and the coefficients of the bias basis.
    """

    def __init__(self, observations: Observations, error_scale: float, has_velocity: bool) -> None:
        self._observations = observations
        self._sigmas = scale_sigmas(observations.sigmas, error_scale)
        segments = observations.segment_indices
        self._weights = compute_segment_weights(observations)[segments] * observations.fractions
        # The emitter's position at each bearing is this (1 or 2, N) basis times its complex coefficients.
        ages_s = observations.times_s - observations.times_s.max()
        self._basis = np.array([np.ones(len(ages_s)), ages_s][: 1 + has_velocity])
        nodes = np.radians(BIAS_NODES_DEG)
        means = observations.bias_priors @ nodes
        self._bias_means = np.append(means, [0.0, 0.0])
        bias_variances = np.append(observations.bias_priors @ nodes**2 - means**2, [_HARMONIC_SIGMA**2] * 2)
        # The position's prior only keeps the normal equations regular.
        state_precisions = np.repeat([1e-14, _SPEED_SIGMA_M_S**-2][: 1 + has_velocity], 2)
        self._prior_precisions = np.concatenate([state_precisions, 1 / (bias_variances + 1e-10)])

    def fit(self, states: np.ndarray, initial_biases: np.ndarray, sigma_factors: tuple[int, ...]) -> EmitterFit:
        """Return the best result from `states`, shape (K, 1 or 2). The first is not annealed, so it keeps its mode."""
        start_count, state_size = len(states), 2 * len(self._basis)
        biases = np.tile(np.append(initial_biases, [0.0, 0.0]), (start_count, 1))
        for factor in sigma_factors:
            offsets_m, residuals, is_nearest = self._compute_residuals(states, biases)
            sigmas = self._sigmas * np.where(np.arange(start_count) > 0, factor, 1)[:, None]
            direct = _DIRECT_PROBABILITY * _compute_student_density(residuals, sigmas)
            responsibilities = is_nearest * direct / (direct + 1 - _DIRECT_PROBABILITY)
            weights = self._weights * responsibilities * 4 / (3 * sigmas**2 + residuals**2)
            jacobians = self._compute_jacobians(offsets_m)
            weighted = jacobians * weights[:, None]
            information = weighted @ jacobians.transpose(0, 2, 1) + np.diag(self._prior_precisions)
            deviations = np.hstack([states.view(float), biases - self._bias_means])
            deviations[:, :2] = 0
            gradients = weighted @ residuals[..., None] - (self._prior_precisions * deviations)[..., None]
            steps = np.linalg.solve(information + 1e-10 * information * np.eye(len(deviations.T)), gradients)[..., 0]
            state_steps = steps[:, :state_size].copy().view(complex)
            # The linearization holds only for a step that is short compared with the distance.
            step_ratios = (np.abs(state_steps @ self._basis) / (np.abs(offsets_m) / 2 + 10)).max(1, keepdims=True)
            states = states + state_steps / np.maximum(step_ratios, 1)
            biases = biases + steps[:, state_size:] / np.maximum(step_ratios, 1)

        _, residuals, is_nearest = self._compute_residuals(states, biases)
        densities = _DIRECT_PROBABILITY * _compute_student_density(residuals, self._sigmas) + 1 - _DIRECT_PROBABILITY
        log_likelihoods = (np.log(densities) * is_nearest).sum(1)
        best = int(log_likelihoods.argmax())
        covariance_m2 = np.linalg.pinv(information[best], 0, hermitian=True)[:2, :2]
        point_m, velocity_m_s = complex(states[best, 0]), complex(states[best, 1:].sum())
        return EmitterFit(
            point_m,
            covariance_m2,
            biases[best],
            residuals[best],
            is_nearest[best],
            float(log_likelihoods[best]),
            velocity_m_s,
        )

    def _compute_residuals(self, states: np.ndarray, biases: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the offsets to the emitter, the residuals and `EmitterFit.is_nearest`, each of shape (K, N)."""
        points_m = states @ self._basis
        return points_m - self._observations.origins_m, *compute_residuals(self._observations, points_m, biases)

    def _compute_jacobians(self, offsets_m: np.ndarray) -> np.ndarray:
        """Return the derivatives of the predicted azimuths, shape (K, parameters, N)."""
        gradients = 1j * offsets_m / (offsets_m.real**2 + offsets_m.imag**2 + 1)
        rows = [part * factors for factors in self._basis for part in (gradients.real, gradients.imag)]
        return np.stack(
            [*rows, *(np.broadcast_to(row, offsets_m.shape) for row in self._observations.bias_basis)], axis=1
        )


def _compute_student_density(residuals: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Return the density of Student's t with 3 degrees of freedom, relative to a uniform azimuth."""
    return np.asarray(12 * math.sqrt(3) / sigmas / (3 + (residuals / sigmas) ** 2) ** 2)
