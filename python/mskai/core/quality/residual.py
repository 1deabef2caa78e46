"""Residual of the signal eigenvectors outside the span of the fitted steering vectors.

On an ideal array the dominant eigenvectors lie in that span, for any method and any source correlation. The residual
therefore measures array errors and unmodeled signals, as in weighted subspace fitting.
"""

import copy
from functools import cached_property

import numpy as np

from ..linalg import compute_squared_magnitude, conjugate_transpose, invert_positive_definite
from ..signal_model import EPSILON, SignalModel
from ..source_count import estimate_noise_power
from ..statistics import EXACT_SNAPSHOT_COUNT, CovarianceStatistics

# Derived: radians(0.02)^2, below the errors of any real array and above rounding errors.
_MIN_RESIDUAL_FRACTION = 1e-7


class SubspaceResidual:
    """Decomposition U = A C + E of the P dominant eigenvectors U by the fitted steering matrix A.

    The eigenvectors are those before forward-backward averaging, which would hide half of the array errors.

    Attributes:
        model: The fitted sources.
        eigenvectors: U in descending order of eigenvalue, shape (F, M, P).
        rank: Number of eigenvectors that contain a signal, from 1 to P, shape (F,). Coherent sources count once.
        is_signal: Mask of those eigenvectors, shape (F, P).
        effective_snapshot_count: Shape (F,). EXACT_SNAPSHOT_COUNT for exact covariances.
        noise_power: Estimate from the remaining eigenvalues, shape (F,).
        eigenvalues_above_noise: Dominant eigenvalues minus `noise_power`, shape (F, P).
        eigenvector_variance: Noise variance of each eigenvector along one orthogonal axis, shape (F, P).
        degrees_of_freedom: Real dimensions of each signal's residual after fitting the directions, shape (F, 1).
        residual_vectors: E, shape (F, M, P).
        residual_fractions: Squared column norms of E, from 0 to 1, shape (F, P).
        is_significant: Whether a residual exceeds noise, with a false alarm rate near 1e-4 in long frames, shape (F,).
        weights: W, inversely proportional to each eigenvector's variance from noise and array errors, shape (F, P).
        angle_corrections: Offset from the estimates to the best fit, or 0 if not significant, shape (F, D P).
    """

    def __init__(self, statistics: CovarianceStatistics, model: SignalModel) -> None:
        frame_count, channel_count, source_count = model.basis.shape
        eigenvalues, eigenvectors = statistics.eigendecomposition
        self.model, self.rank = model, np.minimum(statistics.signal_rank, source_count)
        self.effective_snapshot_count = (
            np.full(frame_count, EXACT_SNAPSHOT_COUNT)
            if statistics.effective_snapshot_count is None
            else statistics.effective_snapshot_count
        )
        self.is_signal = (np.arange(source_count)[:, None] < self.rank).T
        self.degrees_of_freedom = (
            2 * (channel_count - source_count) - source_count * model.array.num_coordinates / self.rank[:, None]
        )
        self.noise_power = estimate_noise_power(eigenvalues, self.rank, self.effective_snapshot_count)
        noise_power = self.noise_power[:, None]
        self.eigenvalues_above_noise = np.maximum(
            eigenvalues[:, : -source_count - 1 : -1] - noise_power, 1e-3 * noise_power
        )
        self.eigenvector_variance = (
            noise_power
            * (self.eigenvalues_above_noise + noise_power)
            / (self.eigenvalues_above_noise**2 * self.effective_snapshot_count[:, None])
        )

        eigenvectors = eigenvectors[..., : -source_count - 1 : -1].copy()
        self.eigenvectors, self._basis_coefficients = (
            np.asfortranarray(eigenvectors),
            conjugate_transpose(model.basis) @ eigenvectors,
        )
        self.residual_vectors = np.asfortranarray(eigenvectors - model.basis @ self._basis_coefficients)
        self._update_significance()
        variances = self.eigenvector_variance + self.residual_fractions[:, :1] / (channel_count - source_count)
        self.weights = self.is_signal * variances[:, :1] / variances
        self.angle_corrections = np.zeros((frame_count, source_count * model.array.num_coordinates))
        # A suboptimal method such as ESPRIT adds a residual that is not due to the array. Remove it.
        if self.is_significant.any():
            self.angle_corrections = self.compute_angle_corrections() * self.is_significant[:, None]
            self.residual_vectors = np.asfortranarray(self.compute_corrected_residuals(self.angle_corrections))
            self._update_significance()

    def _update_significance(self) -> None:
        noise_dimension = self.eigenvectors.shape[1] - self.eigenvectors.shape[2]
        self.residual_fractions = compute_squared_magnitude(self.residual_vectors).sum(1)
        threshold = (
            noise_dimension + 3 * noise_dimension**0.5 + 4
        ) * self.eigenvector_variance + _MIN_RESIDUAL_FRACTION
        self.is_significant = (self.is_signal & (self.residual_fractions > threshold)).any(1)

    def select_frames(self, frame_indices: np.ndarray) -> "SubspaceResidual":
        """Return the residual of the frames at the ascending `frame_indices`."""
        if len(frame_indices) == len(self.rank):
            return self
        selected = copy.copy(self)
        for name, value in vars(self).items():
            setattr(selected, name, value.select_frames(frame_indices) if name == "model" else value[frame_indices])
        return selected

    @cached_property
    def amplitude_ripple(self) -> np.ndarray:
        """Fraction of the signal power that is due to unequal amplitudes across the channels, shape (F,)."""
        powers = (
            compute_squared_magnitude(self.eigenvectors) * (self.is_signal * self.eigenvalues_above_noise)[:, None]
        ).sum(2)
        return 1 - np.sqrt(powers).sum(1) ** 2 / (powers.shape[1] * powers.sum(1))

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Coefficients C of the eigenvectors in the steering vectors, shape (F, P, P)."""
        return self.model.basis_transform @ self._basis_coefficients

    @cached_property
    def weighted_source_covariance(self) -> np.ndarray:
        """The matrix C W C^H, shape (F, P, P)."""
        return (self.amplitudes * self.weights[:, None]) @ conjugate_transpose(self.amplitudes)

    @cached_property
    def inverse_hessian(self) -> np.ndarray:
        """Inverse Gauss-Newton Hessian of the weighted residual in the directions, shape (F, D P, D P)."""
        derivatives = self.model.projected_derivatives
        source_covariance = self.model.repeat_per_coordinate(
            self.model.repeat_per_coordinate(self.weighted_source_covariance), 2
        )
        hessian = (conjugate_transpose(derivatives) @ derivatives * source_covariance.conj()).real
        # Regularize: it is singular for coinciding sources, or for more coordinates than the signals determine.
        return invert_positive_definite(hessian + (1e-9 * hessian + EPSILON) * np.eye(derivatives.shape[2]))

    def compute_source_residuals(self) -> np.ndarray:
        """Compute E W C^H, the weighted residual attributed to each source, shape (F, M, P)."""
        return (self.residual_vectors * self.weights[:, None]) @ conjugate_transpose(self.amplitudes)

    def compute_angle_corrections(self) -> np.ndarray:
        """Compute the Gauss-Newton step of the directions that minimizes the weighted residual, shape (F, D P)."""
        gradient = (
            self.model.projected_derivatives.conj()
            * self.model.repeat_per_coordinate(self.compute_source_residuals(), 2)
        ).real.sum(1)
        return (self.inverse_hessian * gradient[:, None]).sum(2)

    def compute_corrected_residuals(self, angle_corrections: np.ndarray) -> np.ndarray:
        """Compute E after moving the directions by `angle_corrections`, to first order, shape (F, M, P)."""
        return self.residual_vectors - (
            self.model.projected_derivatives * angle_corrections[:, None]
        ) @ self.model.repeat_per_coordinate(self.amplitudes)
