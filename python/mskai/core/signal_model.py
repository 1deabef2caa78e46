"""Maximum-likelihood fit of source powers and noise power to a covariance, for given directions.

The model, its cost and its Fisher information are those of P. Stoica and A. Nehorai, "Performance study of conditional
and unconditional direction-of-arrival estimation", IEEE Trans. Acoustics, Speech and Signal Processing 38 (10), 1990.
"""

import copy
from functools import cached_property

import numpy as np

from . import linalg
from .arrays.base import ArrayModel
from .linalg import compute_squared_magnitude, conjugate_transpose

EPSILON = 1e-30  # prevents division by zero and the logarithm of zero; far below any normalized power


def compute_orthonormal_basis(steering: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalize steering vectors.

    Args:
        steering: A, shape (P, M, F).

    Returns:
        Orthonormal B, shape (F, M, P), and L, shape (F, P, P), with A L = B.
    """
    source_count, channel_count, frame_count = steering.shape
    stacked = np.empty((source_count, channel_count + source_count, frame_count), complex)
    stacked[:, :channel_count] = steering
    stacked[:, channel_count:] = np.eye(source_count)[..., None]
    stacked = linalg.orthonormalize_columns(stacked, row_count=channel_count).T.copy()
    return stacked[:, :channel_count], stacked[:, channel_count:]


class SignalModel:
    """Maximum-likelihood model R = A S A^H + s2 I, with S = L diag(eigenvalues_above_noise) L^H.

    Attributes:
        array: Array model, which gives the steering matrix A.
        covariance: R, shape (F, M, M).
        directions: Source directions, shape (P, F).
        basis: Orthonormal basis B of the span of A for which B^H R B is diagonal, shape (F, M, P).
        basis_transform: L with A L = B, shape (F, P, P).
        signal_eigenvalues: Diagonal of B^H R B, shape (F, P).
        noise_power: s2, the mean power per dimension outside the span of A, shape (F,).
        eigenvalues_above_noise: `signal_eigenvalues` - s2, floored at `EPSILON`, shape (F, P).
    """

    def __init__(self, array: ArrayModel, covariance: np.ndarray, directions: np.ndarray) -> None:
        source_count, channel_count = len(directions), covariance.shape[-1]
        self.array, self.covariance, self.directions = array, covariance, directions
        self._steering_columns = array.compute_steering_vectors(directions)
        basis, basis_transform = compute_orthonormal_basis(self._steering_columns)
        self.signal_eigenvalues, rotation = linalg.decompose_hermitian(
            conjugate_transpose(basis) @ (covariance @ basis)
        )
        self.basis, self.basis_transform = basis @ rotation, basis_transform @ rotation
        self.noise_power = np.maximum(
            (covariance.trace(axis1=1, axis2=2).real - self.signal_eigenvalues.sum(1)) / (channel_count - source_count),
            1e-15,
        )
        self.eigenvalues_above_noise = np.maximum(self.signal_eigenvalues - self.noise_power[:, None], EPSILON)

    def select_frames(self, frames: np.ndarray) -> "SignalModel":
        """Return the model of the frames that `frames` indexes, without refitting."""
        selected = copy.copy(self)
        for name, value in vars(self).items():
            if name == "array":
                selected.array = self.array.select_frames(frames)
            else:
                setattr(
                    selected, name, value[..., frames] if name in ("directions", "_steering_columns") else value[frames]
                )
        return selected

    @cached_property
    def steering_matrix(self) -> np.ndarray:
        """Steering matrix A, shape (F, M, P)."""
        return self._steering_columns.T.copy()

    @cached_property
    def projected_derivatives(self) -> np.ndarray:
        """Derivatives of A by each coordinate, projected off the span of A, shape (F, M, D P)."""
        derivatives = self.array.compute_steering_derivatives(self.directions).T.copy()
        return derivatives - self.basis @ (conjugate_transpose(self.basis) @ derivatives)

    def repeat_per_coordinate(self, values: np.ndarray, axis: int = 1) -> np.ndarray:
        """Tile per-source `values` along `axis` from length P to D P, to match `projected_derivatives`."""
        return values if self.array.num_coordinates == 1 else np.concatenate([values, values], axis)

    def compute_source_powers(self) -> np.ndarray:
        """Return the diagonal of S, shape (F, P)."""
        return np.maximum(
            (compute_squared_magnitude(self.basis_transform) * self.eigenvalues_above_noise[:, None]).sum(2), EPSILON
        )

    def compute_beam_powers(self) -> np.ndarray:
        """Return the Bartlett beamformer power in each source direction, shape (F, P)."""
        beam_outputs = (self.steering_matrix.conj() * (self.covariance @ self.steering_matrix)).real.sum(1)
        return np.maximum(beam_outputs / compute_squared_magnitude(self.steering_matrix).sum(1) ** 2, EPSILON)

    def compute_marginal_powers(self) -> np.ndarray:
        """Return the power left unexplained if each source is removed, shape (F, P); about s2 for an absent source."""
        weights = compute_squared_magnitude(self.basis_transform)
        return (weights * self.signal_eigenvalues[:, None]).sum(2) / (weights.sum(2) + EPSILON)

    def compute_model_covariance(self) -> np.ndarray:
        """Return A S A^H + s2 I, shape (F, M, M)."""
        identity = np.eye(self.basis.shape[1])
        return (self.basis * self.eigenvalues_above_noise[:, None]) @ conjugate_transpose(
            self.basis
        ) + self.noise_power[:, None, None] * identity

    def compute_fisher_information(self) -> np.ndarray:
        """Return the Fisher information per snapshot, which is the expected Hessian of the cost, (F, D P, D P)."""
        weights = self.eigenvalues_above_noise**2 / (self.eigenvalues_above_noise + self.noise_power[:, None])
        basis_transform = self.repeat_per_coordinate(self.basis_transform)
        source_weights = (basis_transform * weights[:, None]) @ conjugate_transpose(basis_transform)
        information = (
            2
            / self.noise_power[:, None, None]
            * (
                conjugate_transpose(self.projected_derivatives) @ self.projected_derivatives * source_weights.conj()
            ).real
        )
        # Diagonal loading: coincident or absent sources make the matrix singular.
        return information + (1e-12 * information + EPSILON) * np.eye(information.shape[1])

    def compute_cost_gradient(self) -> np.ndarray:
        """Return the gradient of the likelihood cost with respect to the coordinates, shape (F, D P)."""
        weights = 1 / np.maximum(self.signal_eigenvalues, EPSILON) - 1 / self.noise_power[:, None]
        cross_covariance = conjugate_transpose(self.basis) @ (self.covariance @ self.projected_derivatives)
        return 2 * (
            self.repeat_per_coordinate(self.basis_transform) * weights[:, None] * cross_covariance.swapaxes(1, 2)
        ).real.sum(2)
