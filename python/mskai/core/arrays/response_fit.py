"""Fit of an array response to a sweep: covariances of one transmitter at known azimuths.

The dominant eigenvector u of each covariance equals B a(theta) up to a complex scale. B and the scales are estimated by
alternating least squares, after C. M. S. See, "Sensor array calibration in the presence of mutual coupling and unknown
sensor gains and phases", Electronics Letters 30 (5), 1994. B can overfit multipath or errors in the reference azimuths,
so ridge regression shrinks it toward a diagonal matrix. The ridge weight is selected by cross-validation.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ...util.angles import wrap_signed_array
from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..methods.beam_scan import find_beamformer_peak
from .base import ArrayModel
from .factory import make_array
from .response import ArrayResponse

# Empirical: distinct azimuths needed to fit on some and validate on the others.
_MIN_ANGLES = 5
# Empirical: cross-validation tests a fit near the measured azimuths, and cannot validate the middle of a wider gap.
_MAX_GAP_DEG = 90
# Derived: the two endfire directions of a ULA alias at 0.5 wavelengths; this allows a 2% margin.
_MIN_ENDFIRE_ALIAS_SPACING = 0.49
# Empirical: ranges from a diagonal B (gains and phases only) to unconstrained coupling.
_RIDGE_WEIGHTS = (1e6, 1.0, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-6)
# Resource limits of cross-validation and of alternating least squares.
_MAX_FOLDS = 12
_MAX_ITERATIONS = 200
# Empirical: relative change of the residual at which alternating least squares stops.
_CONVERGENCE_TOLERANCE = 1e-3
# Empirical: above this residual, the ideal model's bearings are unusable, so a correction cannot degrade them.
_MAX_USABLE_RESIDUAL_FRACTION = 0.3
# Empirical: smaller errors and residuals have no practical effect on a bearing.
_NEGLIGIBLE_ERROR_DEG = 0.05
_NEGLIGIBLE_RESIDUAL_FRACTION = 1e-4


@dataclass(frozen=True, eq=False)
class SweepEvaluation:
    """Accuracy of an array model on each of the K recordings of a sweep.

    Attributes:
        errors_deg: Estimated minus true azimuth, shape (K,).
        residual_fractions: Fraction of the signal power outside the steering vector of the true azimuth, shape (K,).
    """

    errors_deg: np.ndarray
    residual_fractions: np.ndarray

    @property
    def rms_error_deg(self) -> float:
        """RMS azimuth error."""
        return float(np.sqrt(np.mean(self.errors_deg**2)))

    @property
    def trimmed_rms_error_deg(self) -> float:
        """RMS azimuth error without the largest 10% of the errors."""
        squares = np.sort(self.errors_deg**2)
        return float(np.sqrt(squares[: len(squares) * 9 // 10].mean()))

    @property
    def mean_residual_fraction(self) -> float:
        """Mean of `residual_fractions`."""
        return float(self.residual_fractions.mean())


@dataclass(frozen=True, eq=False)
class ResponseFit:
    """Result of `fit_response`.

    Attributes:
        response: Response to use. It includes the correction only if that is a significant improvement.
        ideal_evaluation: Accuracy of the ideal array model.
        corrected_evaluation: Cross-validated accuracy of the best correction.
        is_likely_mirrored: Whether the ideal model fits much better if the azimuths are taken as counterclockwise.
    """

    response: ArrayResponse
    ideal_evaluation: SweepEvaluation
    corrected_evaluation: SweepEvaluation
    is_likely_mirrored: bool


def fit_response(
    covariances: np.ndarray,
    angles_deg: np.ndarray,
    geometry: str,
    spacing: float,
    center_freq: float | None = None,
    positions: ArrayLike | None = None,
) -> ResponseFit:
    """Fit an array response to K recordings of one transmitter at known azimuths.

    Args:
        covariances: Covariances in element order, shape (K, M, M). An element that is zero in all of them is treated as
            dead and excluded.
        angles_deg: True azimuths, shape (K,).
        geometry: "line" or "ring".
        spacing: Element spacing in wavelengths.
        center_freq: Frequency of the sweep in hertz, or None if unknown.
        positions: Element positions in wavelengths, shape (M, 3). Overrides `geometry` and `spacing`.

    Returns:
        The response, and the accuracy with and without the correction.

    Raises:
        ValueError: If there are fewer than 5 distinct azimuths, or the sector has a gap of more than 90 degrees.
    """
    validate_sweep_angles(angles_deg)
    array = make_array(geometry, covariances.shape[-1], spacing, positions=positions)
    sector_deg = _find_measured_sector_deg(angles_deg, array.has_full_azimuth)
    ideal_response = ArrayResponse(
        geometry, float(array.spacing), center_freq, sector_deg, np.eye(array.num_channels) + 0j, 0.0
    )
    if positions is not None:
        ideal_response = replace(ideal_response, geometry="positions", positions=np.asarray(positions))
    sweep = _SweepFitter(covariances, angles_deg, array, ideal_response)
    all_indices = np.arange(len(angles_deg))
    ideal_evaluation = SweepEvaluation(*sweep.evaluate(ideal_response.matrix, all_indices))
    mirrored_sweep = _SweepFitter(covariances, 2 * array.broadside_deg - angles_deg, array, ideal_response)
    mirrored_evaluation = SweepEvaluation(*mirrored_sweep.evaluate(ideal_response.matrix, all_indices))

    evaluations = {ridge: sweep.cross_validate(ridge) for ridge in _RIDGE_WEIGHTS}
    improving_ridges = [
        ridge
        for ridge, evaluation in evaluations.items()
        if _is_significant_improvement(evaluation, ideal_evaluation, len(np.unique(angles_deg)))
    ]
    ridge = min(improving_ridges or _RIDGE_WEIGHTS, key=lambda ridge: _compute_evaluation_cost(evaluations[ridge]))
    if improving_ridges:
        response = replace(
            ideal_response, matrix=sweep.fit(ridge, all_indices), error_deg=evaluations[ridge].rms_error_deg
        )
    else:
        response = replace(ideal_response, error_deg=ideal_evaluation.rms_error_deg)
    return ResponseFit(
        response,
        ideal_evaluation,
        evaluations[ridge],
        is_likely_mirrored=mirrored_evaluation.mean_residual_fraction < ideal_evaluation.mean_residual_fraction / 2,
    )


def validate_sweep_angles(angles_deg: np.ndarray) -> None:
    """Check that a sweep has enough distinct azimuths for cross-validation.

    Args:
        angles_deg: Azimuth of each recording, shape (K,).

    Raises:
        ValueError: If there are fewer than 5 distinct azimuths.
    """
    distinct_count = len(np.unique(angles_deg))
    if distinct_count < _MIN_ANGLES:
        raise ValueError(
            f"too few angles: a response needs at least {_MIN_ANGLES} different ones, not {distinct_count}. "
            "Record about every 10 degrees of the sector that you will use"
        )


def _is_significant_improvement(corrected: SweepEvaluation, ideal: SweepEvaluation, angle_count: int) -> bool:
    """Test whether a correction beats the ideal model by more than the best of several would by chance."""
    if corrected.mean_residual_fraction >= ideal.mean_residual_fraction:
        return False  # without a smaller residual, a smaller azimuth error is due to chance
    if (
        ideal.mean_residual_fraction > _MAX_USABLE_RESIDUAL_FRACTION
        and corrected.mean_residual_fraction < 0.75 * ideal.mean_residual_fraction
    ):
        return True
    # An RMS error over few azimuths has a large sampling error, so it must decrease further.
    max_error_ratio = min(1 - 1.2 / np.sqrt(angle_count), 0.8)
    is_more_accurate = corrected.rms_error_deg < max_error_ratio * ideal.rms_error_deg - _NEGLIGIBLE_ERROR_DEG
    # Correcting one outlier must not compensate for degrading the other bearings.
    is_more_accurate = (
        is_more_accurate and corrected.trimmed_rms_error_deg < max_error_ratio * ideal.trimmed_rms_error_deg
    )
    # A symmetric array can give accurate single-source bearings with a residual large enough to split or bias multiple
    # sources.
    is_no_worse = corrected.rms_error_deg < ideal.rms_error_deg + _NEGLIGIBLE_ERROR_DEG
    return is_more_accurate or (
        is_no_worse
        and corrected.mean_residual_fraction < ideal.mean_residual_fraction / 4 - _NEGLIGIBLE_RESIDUAL_FRACTION
    )


def _compute_evaluation_cost(evaluation: SweepEvaluation) -> float:
    """Return the cost that selects the ridge weight: RMS azimuth error times residual amplitude."""
    return (evaluation.rms_error_deg + _NEGLIGIBLE_ERROR_DEG / 10) * np.sqrt(
        evaluation.mean_residual_fraction + _NEGLIGIBLE_RESIDUAL_FRACTION / 100
    )


def _find_measured_sector_deg(angles_deg: np.ndarray, has_full_azimuth: bool) -> tuple[float, float]:
    """Return the start and end of the measured sector.

    With `has_full_azimuth`, the sector excludes the widest gap, unless that is at most twice the median step.
    """
    angles = np.unique(angles_deg)
    if has_full_azimuth:
        gaps = np.diff(angles, append=angles[0] + 360)
        if gaps.max() <= min(2 * np.median(gaps), _MAX_GAP_DEG):
            return -180.0, 180.0
        start_index = (gaps.argmax() + 1) % len(angles)
        angles = np.concatenate([angles[start_index:], angles[:start_index] + 360])
    gaps = np.diff(angles)
    if gaps.max() > _MAX_GAP_DEG:
        gap_start_deg, gap_end_deg = wrap_signed_array(angles[gaps.argmax() :][:2])
        raise ValueError(
            f"nothing was recorded between {gap_start_deg:g} and {gap_end_deg:g} degrees, so the response cannot be "
            f"validated there: record at least every {_MAX_GAP_DEG} degrees, or omit the angles on one side of the gap"
        )
    return float(angles[0]), float(angles[-1])


class _SweepFitter:
    """Fits and evaluates response matrices on subsets of a sweep's recordings."""

    def __init__(
        self, covariances: np.ndarray, angles_deg: np.ndarray, array: ArrayModel, ideal_response: ArrayResponse
    ) -> None:
        self._covariances, self._angles_deg, self._ideal_response = covariances, angles_deg, ideal_response
        self._array, self._is_live = array, np.any(covariances, (0, 2))
        self._steering = self._array.compute_steering_matrix(angles_deg)
        self._eigenvectors = np.linalg.eigh(covariances)[1][..., -1].T

    def cross_validate(self, ridge: float) -> SweepEvaluation:
        """Evaluate each recording with a matrix fitted without any recording at its azimuth."""
        folds = np.unique(self._angles_deg, return_inverse=True)[1] % _MAX_FOLDS
        errors, residual_fractions = np.empty((2, len(folds)))
        for fold in np.unique(folds):
            validation_indices = np.flatnonzero(folds == fold)
            errors[validation_indices], residual_fractions[validation_indices] = self.evaluate(
                self.fit(ridge, np.flatnonzero(folds != fold)), validation_indices
            )
        return SweepEvaluation(errors, residual_fractions)

    def evaluate(self, matrix: np.ndarray, recording_indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the azimuth errors in degrees and the residual fractions of response `matrix` on these recordings."""
        matrix = matrix * self._is_live[:, None]
        array = self._array.apply_response(replace(self._ideal_response, matrix=matrix))
        directions = find_beamformer_peak(array, self._covariances[recording_indices])
        if self._array.is_ula and self._ideal_response.spacing > _MIN_ENDFIRE_ALIAS_SPACING:
            # No response can resolve grating lobes and the estimator flags them, so use the alias nearest to the truth.
            true_directions = array.convert_to_directions(self._angles_deg[recording_indices])
            directions = true_directions + wrap_signed_array(directions - true_directions, 2 * np.pi)
        estimates_deg = array.convert_to_degrees(directions)[0]
        modeled = matrix @ self._steering[:, recording_indices]
        explained_fractions = compute_squared_magnitude(
            (self._eigenvectors[:, recording_indices].conj() * modeled).sum(0)
        ) / compute_squared_magnitude(modeled).sum(0)
        return wrap_signed_array(estimates_deg - self._angles_deg[recording_indices]), np.maximum(
            1 - explained_fractions, 0
        )

    def fit(self, ridge: float, recording_indices: np.ndarray) -> np.ndarray:
        """Return the B that minimizes mean |s B a - u|^2 plus `ridge` times the squared off-diagonal entries of B."""
        steering, eigenvectors = self._steering[:, recording_indices], self._eigenvectors[:, recording_indices]
        channel_count = len(steering)
        # Equalize the channel gains so that weak channels have the same weight in the fit.
        gains = np.sqrt(compute_squared_magnitude(eigenvectors).mean(1, keepdims=True)) + 1e-12
        equalized = eigenvectors / gains
        # Initialize with the diagonal B that is most consistent over all azimuths.
        ratios = equalized * steering.conj()
        matrix = np.diag(np.linalg.eigh(ratios @ conjugate_transpose(ratios))[1][:, -1]) * np.sqrt(channel_count)
        previous_residual = np.inf
        for _ in range(_MAX_ITERATIONS):
            modeled = matrix @ steering
            scales = (modeled.conj() * equalized).sum(0) / (compute_squared_magnitude(modeled).sum(0) + 1e-12)
            # Normalize the scales to unit mean square; otherwise B could shrink to evade the penalty while they grow.
            scaled_steering = steering * scales / np.sqrt(compute_squared_magnitude(scales).mean())
            matrix = _solve_ridge_regression(scaled_steering, equalized, ridge)
            residual = compute_squared_magnitude(matrix @ scaled_steering - equalized).mean()
            if abs(previous_residual - residual) < _CONVERGENCE_TOLERANCE * residual + 1e-12:
                break
            previous_residual = residual
        matrix = gains * matrix
        return matrix / np.sqrt(compute_squared_magnitude(matrix @ steering).mean())


def _solve_ridge_regression(inputs: np.ndarray, outputs: np.ndarray, ridge: float) -> np.ndarray:
    """Solve `outputs` = B `inputs` by least squares, with an L2 penalty `ridge` on the off-diagonal entries of B."""
    channel_count, sample_count = inputs.shape
    inverse = np.linalg.inv(inputs @ conjugate_transpose(inputs) / sample_count + ridge * np.eye(channel_count))
    ridge_solution = outputs @ conjugate_transpose(inputs) / sample_count @ inverse
    # The Sherman-Morrison formula removes the penalty from each row's diagonal entry.
    diagonal = ridge_solution.diagonal() / (1 - ridge * inverse.diagonal())
    return ridge_solution + ridge * diagonal[:, None] * inverse
