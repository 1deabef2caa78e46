"""Bayesian model comparison that decides whether a bearing with a poor plane-wave fit is valid.

Multipath perturbs amplitudes and phases equally. A lost calibration perturbs only the phases, and by far more. After
the other transmitters are projected out, the signal's array vector has n dimensions, and is compared under four
hypotheses. Each likelihood is relative to that of the last.

- *Multipath*: a plane wave plus a Gaussian perturbation that is K times weaker. If the plane wave explains the fraction
  f of the vector, the complex angular Gaussian likelihood is (1 + K n)^-1 (1 - f K n / (1 + K n))^-n.
- *Phase errors*: a plane wave with equal gains and von Mises phase errors of concentration k. The likelihood is that of
  the next hypothesis times I0(k Z) / I0(k)^n, where Z is the magnitude of the sum of the error phasors. This includes a
  source at high elevation, whose azimuth a horizontal array still measures correctly.
- *Uncalibrated*: equal gains and uniform phases. The channels' power fractions w are Dirichlet with parameter c, which
  gives Gamma(M c) / (Gamma(c)^M Gamma(M)) prod w^(c - 1).
- *Diffuse*: an isotropic random vector, as when no path dominates.

The first two are marginalized over direction, by the fraction of all directions that fit about equally well (the Occam
factor). A bearing is valid if their posterior probability exceeds that of the other two.
"""

import numpy as np
from scipy import special

from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..signal_model import EPSILON
from .residual import SubspaceResidual

# Empirical: grids of K, k and c, each with a uniform prior.
_RICIAN_K_FACTORS = np.array([2.0, 6, 20, 60, 200])[:, None, None]
_PHASE_CONCENTRATIONS = np.array([2.5, 4, 7, 50])[:, None, None]  # 42, 31, 23 and 8 degrees
_GAIN_CONCENTRATIONS = np.array([7.0, 25, 120, 1000])[:, None]  # 1.7, 0.9, 0.4 and 0.14 dB
# Empirical: prior odds relative to the multipath hypothesis. Those of phase errors are (min(n, 8) / 14)^(2 D), with
# which random phases pass in about 3% of frames on five to eight elements.
_UNCALIBRATED_ODDS, _DIFFUSE_ODDS, _ELEVATED_ODDS = 1.0, 0.15, 0.05
_PHASE_PRIOR_SCALE, _MAX_PHASE_PRIOR_DIMENSION = 14, 8
# Derived: an elevation e scales the phases by cos(e); these are 25 to 60 degrees. The concentration corresponds to
# phase errors of 5 degrees RMS.
_ELEVATION_COSINES = np.linspace(0.5, 0.9, 9)[:, None, None]
_ELEVATED_PHASE_CONCENTRATION = np.array(150.0)
# Empirical: random phases on five elements pass the `poor_fit` threshold in 4% of frames, and this one in under 3%.
_MAX_BORDERLINE_FIT, _MIN_BORDERLINE_CHANNELS = 0.92, 5


def is_borderline_fit(residual: SubspaceResidual, fit_fraction: np.ndarray) -> np.ndarray:
    """Return the (F,) mask of single-source frames whose fit passes so narrowly that it needs the validity test."""
    channel_count, source_count = residual.eigenvectors.shape[1:]
    return (
        (fit_fraction < _MAX_BORDERLINE_FIT)
        & residual.is_significant
        & (source_count == 1 and channel_count >= _MIN_BORDERLINE_CHANNELS)
    )


def compute_validity_log_odds(
    residual: SubspaceResidual, covariance: np.ndarray, is_single_signal: np.ndarray
) -> np.ndarray:
    """Compute the log posterior odds that a signal arrives from each estimated direction.

    Args:
        residual: Subspace residual of the fitted sources.
        covariance: Sample covariance matrices, shape (F, M, M).
        is_single_signal: Frames with one transmission, shape (F,). Their strongest source is tested with the other
            sources treated as its multipath.

    Returns:
        Natural log odds, shape (F, P). Positive values favor a valid bearing.
    """
    model, dominant = residual.model, residual.eigenvectors[..., 0]
    array, (frame_count, channel_count, source_count) = model.array, residual.eigenvectors.shape
    primary: tuple[np.ndarray, ...] = (
        np.flatnonzero(is_single_signal),
        model.compute_source_powers()[is_single_signal].argmax(1),
    )
    dimensions = np.full((frame_count, source_count), channel_count - source_count + 1)
    dimensions[primary] = channel_count
    inverse_unique_power, fit_fractions = (
        compute_squared_magnitude(model.basis_transform).sum(2),
        np.maximum(1 - residual.residual_fractions, 0),
    )
    if source_count > 1:
        # Power of a steering vector outside the signal subspace, relative to its power outside the other sources.
        squared_norms, projections = (
            compute_squared_magnitude(model.steering_matrix).sum(1),
            compute_squared_magnitude(conjugate_transpose(residual.eigenvectors) @ model.steering_matrix),
        )
        fit_fractions = (1 - (squared_norms - projections.sum(1)) * inverse_unique_power).clip(0, 1)
        fit_fractions[primary] = projections[:, 0][primary] / squared_norms[primary]

    powers = np.where(
        is_single_signal[:, None], compute_squared_magnitude(dominant), covariance.diagonal(axis1=1, axis2=2).real
    )
    if array.response is not None:
        powers = powers / (
            compute_squared_magnitude(model.steering_matrix) * model.compute_source_powers()[:, None]
        ).sum(2)
    powers = np.maximum(powers / powers.sum(1, keepdims=True), 1e-9)
    log_normalization = (
        special.gammaln(channel_count * _GAIN_CONCENTRATIONS)
        - channel_count * special.gammaln(_GAIN_CONCENTRATIONS)
        - special.gammaln(channel_count)
    )
    equal_gain_log_likelihood = _compute_log_mean_exp(
        log_normalization + (_GAIN_CONCENTRATIONS - 1) * np.log(powers).sum(1)
    )[:, None]
    # Product over the coordinates of the RMS phase slope.
    squared_slopes = compute_squared_magnitude(model.projected_derivatives).sum(1) * model.repeat_per_coordinate(
        inverse_unique_power
    )
    slope_product = np.sqrt(squared_slopes.reshape(frame_count, -1, source_count).prod(1)) + EPSILON
    grid = array.build_grid(8)
    direction_volume = slope_product * len(grid.directions) * grid.step**array.num_coordinates

    def compute_log_occam_factor(variance: np.ndarray) -> np.ndarray:
        """Compute the log fraction of all directions that fit, if each of the n phases has this variance."""
        return np.log(
            np.minimum((2 * np.pi * variance / dimensions) ** (array.num_coordinates / 2) / direction_volume, 1)
        )

    scaled_k_factors = _RICIAN_K_FACTORS * dimensions
    unexplained = 1 - fit_fractions * scaled_k_factors / (1 + scaled_k_factors)
    multipath_log_likelihood = _compute_log_mean_exp(
        compute_log_occam_factor(unexplained / 2) - np.log1p(scaled_k_factors) - dimensions * np.log(unexplained)
    )
    # With unequal gains, a plane wave without phase errors explains only the fraction (sum sqrt w)^2 / M.
    resultant_length = dimensions * np.sqrt(
        np.minimum(fit_fractions * channel_count / np.sqrt(powers).sum(1, keepdims=True) ** 2, 1)
    )
    phase_log_likelihood = _compute_log_mean_exp(
        compute_log_occam_factor(1 / _PHASE_CONCENTRATIONS)
        + _compute_von_mises_log_likelihood(_PHASE_CONCENTRATIONS, resultant_length, dimensions)
    )
    phase_log_likelihood += (
        2 * array.num_coordinates * np.log(np.minimum(dimensions, _MAX_PHASE_PRIOR_DIMENSION) / _PHASE_PRIOR_SCALE)
    )
    if array.has_full_azimuth and array.num_coordinates == 1 and array.response is None:
        # Elevation leaves the gains equal, so only frames with equal gains are tested.
        primary = tuple(indices[equal_gain_log_likelihood[primary[0], 0] > 0] for indices in primary)
        horizontal_phases = array.select_frames(primary[0]).compute_phases(model.directions.T[primary][None])[0].T
        resultant_length = np.abs(
            np.exp(1j * (np.angle(dominant[primary[0]]) - _ELEVATION_COSINES * horizontal_phases)).sum(2)
        )
        elevated_log_likelihood = _compute_log_mean_exp(
            _compute_von_mises_log_likelihood(_ELEVATED_PHASE_CONCENTRATION, resultant_length, np.array(channel_count))
        ) + np.log(_ELEVATED_ODDS)
        phase_log_likelihood[primary] = np.logaddexp(
            phase_log_likelihood[primary],
            elevated_log_likelihood + compute_log_occam_factor(1 / _ELEVATED_PHASE_CONCENTRATION)[primary],
        )
    return np.logaddexp(multipath_log_likelihood, equal_gain_log_likelihood + phase_log_likelihood) - np.logaddexp(
        np.log(_UNCALIBRATED_ODDS) + equal_gain_log_likelihood, np.log(_DIFFUSE_ODDS)
    )


def _compute_von_mises_log_likelihood(
    concentration: np.ndarray, resultant_length: np.ndarray, dimensions: np.ndarray
) -> np.ndarray:
    """Compute ln I0(k Z) - n ln I0(k) without overflow."""
    scaled = np.log(special.i0e(concentration * resultant_length)) - dimensions * np.log(special.i0e(concentration))
    return scaled + concentration * (resultant_length - dimensions)


def _compute_log_mean_exp(log_likelihoods: np.ndarray) -> np.ndarray:
    """Compute the log of the mean likelihood over the first axis."""
    return np.logaddexp.reduce(log_likelihoods) - np.log(len(log_likelihoods))
