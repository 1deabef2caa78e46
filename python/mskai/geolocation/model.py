"""The posterior density of one emitter's position x.

A bearing a, taken where the emitter lies at the azimuth t, has this density relative to a uniform one:

    f(a | t) = w * student_t3(a - b - t; s * sigma) + (1 - w) * multipath(a | t)

b is the station's heading bias. The propagation regime gives the direct-path probability w and the error scale s.
Multipath arrives mostly along the street, from the end that is nearer to the emitter, and otherwise from any azimuth.
A segment contributes the mean of f over its bearings, raised to the number of independent measurements it represents:

    p(x) ~ power_likelihood(x) * sum over regimes and biases of prior(x, regime, b) * product of mean(f) ** weight

On a drive, the bearings can instead intersect at a scatterer beside the route, such as the edge of a building, with the
emitter behind it. `PositionModel.compute_log_scatterer_density` gives that additional term.

Unless stated otherwise, the constants are empirical, from the city drives, the collar trials and the simulated town of
benchmarks/locating.py. docs/measurements.md says which data were used for tuning.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, i0

from .observations import BIAS_NODES_DEG, Observations


class PropagationRegime(NamedTuple):
    """One hypothesis about the quality of a signal's bearings.

    Attributes:
        probability: Prior probability of the regime.
        error_scale: Factor s on the nominal standard deviations.
        direct_probability: Probability w that a bearing is of the direct path.
        is_canyon: The signal follows the streets. A direct path exists only where the power is near its maximum, and
            the emitter is unlikely to be distant.
    """

    probability: float
    error_scale: float
    direct_probability: float
    is_canyon: bool = False


# On a drive, the error scale of the direct path is this fraction of the measured scatter, within these limits.
_SCATTER_FRACTION, _MIN_DRIVE_ERROR_SCALE, _MAX_DRIVE_ERROR_SCALE = 0.8, 0.75, 2.5
# More scatter than this is multipath, not noise on a direct path.
_MAX_DIRECT_SIGMA = math.radians(3.0)
_CANYON_REGIME = PropagationRegime(0.5, _MAX_DRIVE_ERROR_SCALE, 0.5, is_canyon=True)
# Fixed stations and manual bearings: a quadrature over a log-normal error scale.
_STATIC_REGIMES = (
    PropagationRegime(0.5, 0.6, 0.998),
    PropagationRegime(0.35, 1.1, 0.998),
    PropagationRegime(0.15, 2.2, 0.998),
)
_MIN_SIGMA, _MAX_SIGMA = math.radians(1.0), math.radians(60.0)
_CORRELATION_LENGTH_M = 36.0
# The autocorrelation of consecutive segments' residuals that this length allows for, and the weight of that prior.
_NOMINAL_CORRELATION, _CORRELATION_PRIOR_SEGMENT_COUNT = 0.3, 30
# Multipath errors are also correlated at longer lags, so the lag-one correction is raised to this power.
_CORRELATION_SENSITIVITY = 2.0
# The correction may narrow the region only if the median residual is below this, so that the direct path dominates.
_MAX_CLEAR_RESIDUAL = math.radians(12.0)
# A segment has full weight if its bearings are this fraction of its reports.
_FULL_WEIGHT_FRACTION = 0.4

# Multipath along the street: its probability, its von Mises concentration about the street axis, and the log odds of
# arrival from ahead if the emitter is straight ahead.
_STREET_PROBABILITY, _STREET_CONCENTRATION, _STREET_LOG_ODDS = 0.55, 6.0, 2.5
# Other multipath has the density 1 + this * cos(a - t).
_DIFFUSE_MODULATION = 0.4
# In a canyon, the odds of a direct path fall by a factor of e for this loss of power.
_CANYON_POWER_SCALE_DB = 5.0
# An intersection at the distance d from the route is a scatterer with the prior odds * exp(-(d / range) ** 4).
_SCATTERER_ODDS, _SCATTERER_RANGE_M = 0.3, 105.0
# The emitter's offset from a scatterer is normal, with this mean away from the route and this standard deviation.
_SCATTERER_OFFSET_M, _SCATTERER_SIGMA_M = 130.0, 70.0

# Log-distance path loss with a normal prior on the exponent, and correlated log-normal shadowing.
_PATH_LOSS_EXPONENT, _PATH_LOSS_EXPONENT_SIGMA = 4.0, 1.5
_SHADOWING_DB, _SHADOWING_LENGTH_M, _ANTENNA_HEIGHT_M = 10.0, 100.0, 20.0
# Probability that the power is independent of distance, as with AGC or a transmitter that changes its power.
_UNINFORMATIVE_POWER_PROBABILITY = 0.3

# The prior density is (1 + (d / scale) ** 2) ** (-exponent / 2), where d is the distance to the nearest segment.
_DRIVE_PRIOR_SCALE_M, _MIN_STATIC_PRIOR_SCALE_M = 300.0, 1000.0
_PRIOR_EXPONENT, _CANYON_PRIOR_EXPONENT, _STATIC_PRIOR_EXPONENT = 2.5, 4.0, 5.0

# Resource limits. With few segments, 1 degree steps of the tables would be visible in the region's outline.
_MAX_FINE_TABLE_SEGMENTS, _FINE_BINS_PER_DEG = 8, 4
# This many table rows fit in the CPU cache.
_GATHER_ROW_COUNT = 1024


def select_regimes(observations: Observations) -> tuple[PropagationRegime, ...]:
    """Return the hypotheses that apply. On a drive they are: mostly line of sight, mostly obstructed, and canyon."""
    if not observations.is_drive:
        return _STATIC_REGIMES
    scale = min(max(_SCATTER_FRACTION * observations.scatter_ratio, _MIN_DRIVE_ERROR_SCALE), _MAX_DRIVE_ERROR_SCALE)
    scale = min(scale, max(_MAX_DIRECT_SIGMA / float(np.median(observations.sigmas)), _MIN_DRIVE_ERROR_SCALE))
    return PropagationRegime(0.35, scale, 0.8), PropagationRegime(0.15, scale, 0.3), _CANYON_REGIME


def compute_segment_weights(observations: Observations) -> np.ndarray:
    """Return the exponent of each segment's likelihood, shape (S,)."""
    occupancy = observations.sum_by_segment(np.ones(1)) / _FULL_WEIGHT_FRACTION
    return np.asarray(observations.compute_independence_weights(_CORRELATION_LENGTH_M) * np.minimum(occupancy, 1) ** 2)


def scale_sigmas(sigmas: np.ndarray, error_scale: float) -> np.ndarray:
    """Return the scale parameters of the direct path's Student's t distribution."""
    return np.asarray(np.minimum(np.hypot(error_scale * sigmas, _MIN_SIGMA), _MAX_SIGMA))


def compute_correlation_exponent(observations: Observations, residuals: np.ndarray) -> float:
    """Return the power to which to raise a drive's likelihood, given the correlation that its residuals show.

    A lag-one autocorrelation r reduces the number of independent measurements by (1 - r) / (1 + r).

    Args:
        observations: Bearings of the signal.
        residuals: Azimuth residuals at the most probable position, shape (N,).
    """
    normalized = residuals / scale_sigmas(observations.sigmas, select_regimes(observations)[0].error_scale)
    # This redescending influence function leaves out the bearings that are not of the direct path.
    scores = observations.sum_by_segment(normalized / (3 + normalized**2) ** 2)
    measured = max(scores[1:] @ scores[:-1] / (scores @ scores + 1e-12), 0.0)
    weight = len(scores) / (len(scores) + _CORRELATION_PRIOR_SEGMENT_COUNT)
    correlation = _NOMINAL_CORRELATION + weight * (measured - _NOMINAL_CORRELATION)
    ratio = (1 - correlation) / (1 + correlation) * (1 + _NOMINAL_CORRELATION) / (1 - _NOMINAL_CORRELATION)
    is_clear = np.median(np.abs(residuals)) < _MAX_CLEAR_RESIDUAL
    return float(min(ratio**_CORRELATION_SENSITIVITY, math.inf if is_clear else 1.0))


class PositionModel:
    """Evaluates the unnormalized log posterior density. Its integral is the Bayes factor against multipath alone.

    Args:
        observations: Bearings of the signal.
        range_m: Maximum distance from the emitter to the nearest segment.
    """

    def __init__(self, observations: Observations, range_m: float) -> None:
        self.observations, self.range_m = observations, range_m
        self.regimes = select_regimes(observations)
        self._bin_count = 360 * (_FINE_BINS_PER_DEG if observations.segment_count <= _MAX_FINE_TABLE_SEGMENTS else 1)

        self._groups = groups = np.unique(observations.bias_groups)
        self._group_membership = (observations.bias_groups == groups[:, None]).astype(np.float32)
        self._nodes = np.flatnonzero(observations.bias_priors[groups].max(0) > 0)
        self._log_bias_priors = np.log(observations.bias_priors[groups][:, self._nodes] + 1e-300).astype(np.float32)
        self._table = self._build_shifted_table()
        self._power = _PowerLikelihood(observations)
        self._init_range_prior()

    def compute_log_density(self, points_m: np.ndarray) -> np.ndarray:
        """Return the log density per square metre at `points_m` of shape (C,)."""
        return _logsumexp(self._compute_log_terms(points_m)[0], axis=1)

    def compute_log_range_prior(self, points_m: np.ndarray) -> np.ndarray:
        """Return the log prior density of the regimes with a direct path, at `points_m` of shape (C,)."""
        return self._compute_log_prior(np.abs(points_m[:, None] - self.observations.positions_m).min(1) ** 2)[:, 0]

    def compute_log_scatterer_density(self, points_m: np.ndarray, samples_m: np.ndarray) -> np.ndarray:
        """Return the log density of an emitter behind a scatterer, relative to a posterior whose integral is 1.

        The bearings cannot distinguish the two hypotheses, so only the prior odds and the received power do.

        Args:
            points_m: Emitter positions, shape (C,).
            samples_m: Equally weighted samples of the posterior, as positions of the scatterer, shape (K,).
        """
        positions_m = self.observations.positions_m
        offsets_m = samples_m[:, None] - positions_m
        distances_m = np.abs(offsets_m) + 1
        # The mean direction from the route, weighted by proximity. It is short if the route surrounds the scatterer.
        directions = (offsets_m / distances_m**2).sum(1) / (1 / distances_m).sum(1)
        deviations = np.abs(points_m[:, None] - samples_m - _SCATTERER_OFFSET_M * directions) / _SCATTERER_SIGMA_M
        log_weights = -((distances_m.min(1) / _SCATTERER_RANGE_M) ** 4) - self._power.compute_log_ratio(distances_m**2)
        return np.asarray(
            _logsumexp(log_weights - deviations**2 / 2, axis=1)
            + self._power.compute_log_ratio(np.abs(points_m[:, None] - positions_m) ** 2)
            + math.log(_SCATTERER_ODDS / (len(samples_m) * math.tau * _SCATTERER_SIGMA_M**2))
        )

    def compute_marginals(self, samples_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the posteriors of the nuisance parameters.

        Args:
            samples_m: Equally weighted samples of the position posterior, shape (C,).

        Returns:
            Probability of each of `regimes`, and of each bias node in the shape of `Observations.bias_priors`.
        """
        regime_terms, bias_terms = self._compute_log_terms(samples_m)
        regime_probabilities = _softmax(regime_terms, axis=1)
        bias_probabilities = self.observations.bias_priors.copy()
        bias_probabilities[np.ix_(self._groups, self._nodes)] = np.einsum(
            "cr,cgbr->gb", regime_probabilities / len(samples_m), _softmax(bias_terms, axis=2)
        )
        return regime_probabilities.mean(0), bias_probabilities

    def _compute_log_terms(self, points_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density of each regime (C, R), and the log likelihood times bias prior (C, G, B, R)."""
        positions_m, bin_count = self.observations.positions_m, self._bin_count
        point_count, segment_count = len(points_m), len(positions_m)
        offsets_m = (points_m - positions_m[0]).astype(np.complex64)[:, None]
        offsets_m = offsets_m - (positions_m - positions_m[0]).astype(np.complex64)
        north_m, east_m = offsets_m.real.copy(), offsets_m.imag.copy()
        squared_distances = north_m**2 + east_m**2

        bins = np.rint(np.arctan2(east_m, north_m) * np.float32(bin_count / math.tau)).astype(np.intp)
        rows = bins + bin_count * (bins < 0) + bin_count * np.arange(segment_count)
        chunks = np.array_split(rows, math.ceil(rows.size / _GATHER_ROW_COUNT))
        sums = np.concatenate([self._group_membership @ self._table.take(chunk, axis=0) for chunk in chunks])
        bias_terms = sums.reshape(point_count, len(self._groups), len(self._nodes), -1)
        bias_terms += self._log_bias_priors[..., None]
        regime_terms = _logsumexp(bias_terms, axis=2).sum(1) + self._compute_log_prior(squared_distances.min(1))
        return regime_terms + self._power.compute_log_ratio(squared_distances)[:, None], bias_terms

    def _build_shifted_table(self) -> np.ndarray:
        """Return the weighted log likelihoods, shape (S * bins, B * R)."""
        observations, bin_count = self.observations, self._bin_count
        bin_azimuths = np.arange(bin_count) * (math.tau / bin_count)
        averaging = _build_averaging_matrix(observations)
        multipath = _compute_multipath_density(observations, averaging, bin_azimuths)
        scales = {regime.error_scale for regime in self.regimes}
        direct = _compute_direct_densities(observations, averaging, bin_azimuths, scales)
        weights = compute_segment_weights(observations).astype(np.float32)[:, None]
        canyon_factors = expit(np.nan_to_num(observations.powers_db, nan=-10.0) / _CANYON_POWER_SCALE_DB)[:, None]
        reference = multipath.mean(1, keepdims=True)
        table = np.empty((observations.segment_count, bin_count, len(self.regimes)), np.float32)
        for index, regime in enumerate(self.regimes):
            probability = np.float32(regime.direct_probability * (canyon_factors if regime.is_canyon else 1))
            density = probability * direct[regime.error_scale] + (1 - probability) * multipath
            table[..., index] = weights * np.log(density / reference)
        shifted_bins = (np.arange(bin_count)[:, None] + BIAS_NODES_DEG[self._nodes] * (bin_count // 360)) % bin_count
        return table.take(shifted_bins, axis=1).reshape(observations.segment_count * bin_count, -1)

    def _init_range_prior(self) -> None:
        observations = self.observations
        baseline_m = float(observations.separations_m.max())
        exponent = _PRIOR_EXPONENT if observations.is_drive else _STATIC_PRIOR_EXPONENT
        self._prior_scale_m = (
            _DRIVE_PRIOR_SCALE_M if observations.is_drive else max(_MIN_STATIC_PRIOR_SCALE_M, baseline_m / 2)
        )
        self._prior_exponents = np.array([_CANYON_PRIOR_EXPONENT if r.is_canyon else exponent for r in self.regimes])
        # The normalization treats the segments as a line of the baseline's length.
        distances_m = np.geomspace(1.0, self.range_m, 64)
        areas_m2 = (math.tau * distances_m + 2 * baseline_m) * np.gradient(distances_m)
        integrals_m2 = areas_m2 @ (1 + (distances_m[:, None] / self._prior_scale_m) ** 2) ** -(
            self._prior_exponents / 2
        )
        self._log_prior_peaks = np.log([regime.probability for regime in self.regimes] / integrals_m2)

    def _compute_log_prior(self, squared_distances: np.ndarray) -> np.ndarray:
        """Return shape (C, R). Beyond `range_m` the prior falls steeply but stays finite, for interpolation."""
        decay = np.log1p(squared_distances / self._prior_scale_m**2)[:, None] * self._prior_exponents / 2
        excess = np.maximum(np.sqrt(squared_distances) / self.range_m - 1, 0)
        return np.asarray(self._log_prior_peaks - decay - 200 * excess[:, None])


class _PowerLikelihood:
    """Weighted regression of power on log distance, with the intercepts and the exponent integrated out."""

    def __init__(self, observations: Observations) -> None:
        is_valid = observations.is_mobile & np.isfinite(observations.powers_db)
        precisions = is_valid * observations.compute_independence_weights(_SHADOWING_LENGTH_M) / _SHADOWING_DB**2
        # Each bias group is one receiver, with its own gain and therefore its own intercept.
        membership = observations.bias_groups[:, None] == np.unique(observations.bias_groups[is_valid])
        group_precisions = membership * precisions[:, None]
        totals = group_precisions.sum(0)
        powers_db = np.nan_to_num(observations.powers_db)
        centred_powers_db = powers_db - membership @ (powers_db @ group_precisions / totals)
        self._precisions = precisions
        self._weighted_powers = precisions * centred_powers_db
        self._mean_projections = group_precisions / np.sqrt(totals)

    def compute_log_ratio(self, squared_distances: np.ndarray) -> np.ndarray:
        """Return the log likelihood relative to constant power, for `squared_distances` of shape (C, S)."""
        if not self._precisions.any():
            return np.zeros(len(squared_distances))
        gains_db = np.log(squared_distances + np.float32(_ANTENNA_HEIGHT_M**2)).astype(float) * (-5 / math.log(10))
        prior_precision = _PATH_LOSS_EXPONENT_SIGMA**-2
        precision = gains_db**2 @ self._precisions - ((gains_db @ self._mean_projections) ** 2).sum(1) + prior_precision
        information = gains_db @ self._weighted_powers + _PATH_LOSS_EXPONENT * prior_precision
        log_ratio = (
            information**2 / precision - _PATH_LOSS_EXPONENT**2 * prior_precision - np.log(precision / prior_precision)
        ) / 2
        probability = _UNINFORMATIVE_POWER_PROBABILITY
        return np.asarray(np.logaddexp(math.log(probability), math.log1p(-probability) + log_ratio))


def _build_averaging_matrix(observations: Observations) -> sparse.csr_matrix:
    """Return the (S, N) matrix that averages over the bearings of each segment."""
    segments = observations.segment_indices
    weights = observations.fractions / observations.sum_by_segment(np.ones(1))[segments]
    return sparse.csr_matrix((weights.astype(np.float32), (segments, np.arange(len(segments)))))


def _get_azimuth_sets(observations: Observations) -> list[np.ndarray]:
    return [observations.azimuths, *([observations.mirror_azimuths] if observations.has_mirror_azimuths else [])]


def _compute_direct_densities(
    observations: Observations, averaging: sparse.csr_matrix, bin_azimuths: np.ndarray, error_scales: set[float]
) -> dict[float, np.ndarray]:
    """Return each segment's mean direct-path density, shape (S, bins), for each error scale."""
    azimuth_sets = _get_azimuth_sets(observations)
    bin_vectors = np.array([np.cos(bin_azimuths), np.sin(bin_azimuths)], np.float32)
    densities = {scale: np.zeros((observations.segment_count, len(bin_azimuths)), np.float32) for scale in error_scales}
    for azimuths in azimuth_sets:
        # The squared chord replaces the squared angle, which makes the density periodic.
        squared_chords = 2 - 2 * np.array([np.cos(azimuths), np.sin(azimuths)], np.float32).T @ bin_vectors
        for scale, density in densities.items():
            kernels = squared_chords + 3 * scale_sigmas(observations.sigmas, scale).astype(np.float32)[:, None] ** 2
            np.reciprocal(np.square(kernels, out=kernels), out=kernels)
            kernels /= len(azimuth_sets) * kernels.mean(1, keepdims=True)
            density += averaging @ kernels
    return densities


def _compute_multipath_density(
    observations: Observations, averaging: sparse.csr_matrix, bin_azimuths: np.ndarray
) -> np.ndarray:
    """Return each segment's mean multipath density, shape (S, bins)."""
    has_course = np.isfinite(observations.courses)[:, None]
    courses = np.nan_to_num(observations.courses)
    azimuths = np.array(_get_azimuth_sets(observations))
    alignments = _STREET_CONCENTRATION * np.cos(azimuths - courses[observations.segment_indices])
    ahead, behind = (
        (averaging @ np.exp(sign * alignments).mean(0))[:, None] / i0(_STREET_CONCENTRATION) for sign in (1, -1)
    )
    bin_phasors = np.exp(-1j * bin_azimuths)
    ahead_probabilities = expit(_STREET_LOG_ODDS * np.outer(np.exp(1j * courses), bin_phasors).real)
    street = behind + (ahead - behind) * ahead_probabilities
    diffuse = 1 + _DIFFUSE_MODULATION * np.outer(averaging @ np.exp(1j * azimuths).mean(0), bin_phasors).real
    return np.asarray(diffuse + has_course * _STREET_PROBABILITY * (street - diffuse), np.float32)


def _logsumexp(values: np.ndarray, axis: int) -> np.ndarray:
    """Equivalent to `scipy.special.logsumexp` for finite values, without its overhead or slow float32 underflow."""
    maxima = values.max(axis, keepdims=True)
    return np.asarray(np.log(np.exp(np.maximum(values - maxima, -60)).sum(axis)) + maxima.squeeze(axis))


def _softmax(values: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.exp(values - np.expand_dims(_logsumexp(values, axis), axis)))
