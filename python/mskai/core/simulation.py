"""Circular Gaussian sources in white noise of unit power: their covariance, and random samples."""

import numbers
from typing import Any

import numpy as np

from ..util import validation

# Resource limit.
MAX_SOURCES = 1024

# Relative tolerance, so that rounding does not make a singular correlation matrix appear indefinite.
_ROUNDING_TOLERANCE = 1e-6


def build_correlation_matrix(correlation: Any, num_sources: int) -> np.ndarray:
    """Build and validate the source correlation matrix.

    Args:
        correlation: None for independent sources, one real coefficient for all pairs, or a Hermitian positive
            semidefinite matrix. A singular matrix represents fully coherent sources.
        num_sources: Number of sources, P.

    Returns:
        Complex matrix, shape (P, P).

    Raises:
        TypeError: `correlation` is not numeric.
        ValueError: `correlation` has the wrong shape, or is not Hermitian positive semidefinite.
    """
    if correlation is None:
        return np.eye(num_sources, dtype=complex)
    if isinstance(correlation, numbers.Real):
        matrix = np.full(
            (num_sources, num_sources), validation.validate_number("correlation", correlation, -1, 1), dtype=complex
        )
        np.fill_diagonal(matrix, 1)
    else:
        matrix = _validate_hermitian_matrix(correlation, num_sources)
    min_eigenvalue = np.linalg.eigvalsh(matrix).min(initial=0)
    if min_eigenvalue < -_ROUNDING_TOLERANCE * np.abs(matrix).max(initial=0):
        raise ValueError(
            f"correlation must be positive semidefinite, but it has the eigenvalue {min_eigenvalue:.2g}: "
            "reduce the off-diagonal coefficients"
        )
    return matrix


def _validate_hermitian_matrix(correlation: Any, size: int) -> np.ndarray:
    error_message = validation.format_argument_error(
        "correlation", correlation, f"None, a number from -1 to 1, or a finite {size} x {size} matrix (a row per angle)"
    )
    try:
        matrix = np.array(correlation, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(error_message) from None
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ValueError(error_message)
    if not np.allclose(matrix, matrix.conj().T, rtol=_ROUNDING_TOLERANCE, atol=_ROUNDING_TOLERANCE):
        raise ValueError(
            validation.format_argument_error("correlation", correlation, "Hermitian (equal to its conjugate transpose)")
        )
    return matrix


def build_source_covariance(snr_db: Any, correlation: Any, num_sources: int) -> np.ndarray:
    """Build the source covariance matrix, relative to unit noise power.

    Args:
        snr_db: SNR at one element: one value, or one per source.
        correlation: See `build_correlation_matrix`.
        num_sources: Number of sources, P.

    Returns:
        Complex matrix, shape (P, P).

    Raises:
        ValueError: An argument is out of range or has the wrong length.
    """
    validation.validate_integer("the number of sources", num_sources, 0, MAX_SOURCES)
    snrs_db = validation.validate_numbers("snr_db", snr_db, -300, 300, "dB")
    if len(snrs_db) not in (1, num_sources):
        raise ValueError(
            validation.format_argument_error(
                "snr_db", snr_db, f"one value, or one for each of the {num_sources} angles"
            )
        )
    amplitudes = np.broadcast_to(10 ** (np.array(snrs_db) / 20), num_sources)
    return amplitudes[:, None] * build_correlation_matrix(correlation, num_sources) * amplitudes


def compute_matrix_square_root(covariance: np.ndarray) -> np.ndarray:
    """Return the Hermitian square root of `covariance`. Unlike a Cholesky factor, it exists for singular matrices."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.conj().T


def draw_circular_gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw white circular Gaussian complex128 samples of unit power, with the given shape."""
    return (rng.standard_normal((*shape, 2)) * np.sqrt(0.5)).view(complex)[..., 0]
