"""Spatial spectra for display.

For steering vector a, and eigenvalues l and eigenvectors u of R:

Bartlett      a^H R a / |a|^4 = sum l |u^H a|^2 / |a|^4
Capon (MVDR)  1 / (a^H R^-1 a) = 1 / sum |u^H a|^2 / l         J. Capon, Proc. IEEE 57 (8), 1969
MUSIC         |a|^2 / sum |u^H a|^2, over all but the P largest l
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.spatial import distance

from ..util import validation
from .arrays.base import ArrayModel
from .arrays.factory import Geometry
from .covariance import compute_sample_covariance
from .estimation import build_validated_channel_mapping, estimate, warn_if_transposed
from .linalg import compute_squared_magnitude, conjugate_transpose
from .options import EstimationOptions

_DEFAULT_STEP_DEG = 0.1
# Empirical: elevations scanned from the horizon to the zenith, per azimuth beamwidth of the array.
_ELEVATIONS_PER_BEAM = 4
# Empirical: diagonal loading relative to the mean eigenvalue that makes R invertible, for N >= M and for N < M.
_DIAGONAL_LOADING = 1e-12
_RANK_DEFICIENT_LOADING = 1e-2
# Resource limit: entries of the largest array in a scan of several elevations.
_MAX_CHUNK_ENTRIES = 2**17
_MIN_POWER = 1e-300  # prevents division by zero and the logarithm of zero


SpectrumMethod = Literal["bartlett", "capon", "music"]


def spectrum(
    snapshots: ArrayLike,
    method: SpectrumMethod = "bartlett",
    num_sources: int | Literal["auto"] = "auto",
    *,
    angles_deg: ArrayLike | None = None,
    spacing: float = 0.5,
    geometry: Geometry = "line",
    positions: ArrayLike | None = None,
    elevation: bool = False,
    exclude_channels: Sequence[int] = (),
    remove_dc: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the spatial spectrum of complex snapshots.

    Args:
        snapshots: One frame, shape (M, N), or a batch, shape (F, M, N).
        method: "bartlett" (delay-and-sum) or "capon" (MVDR), whose peaks estimate source power per element; or "music",
            a pseudospectrum normalized to a maximum of 0 dB.
        num_sources: For "music": P, from 1 to M - 1, or "auto" to estimate it.
        angles_deg: G azimuths to evaluate. The default covers the field of view in steps of 0.1 degrees.
        spacing: As for `estimate`.
        geometry: As for `estimate`.
        positions: As for `estimate`.
        elevation: Whether to return the maximum over elevation at each azimuth, instead of the value at the horizon.
        exclude_channels: As for `estimate`.
        remove_dc: As for `estimate`.

    Returns:
        `(angles_deg, power_db)`, with shapes (G,) and (G,), or (G,) and (F, G) for a batch.

    Raises:
        TypeError: If `snapshots` is not complex, or an option has the wrong type.
        ValueError: If a shape or an option is out of range, or a channel in use contains NaN or infinity.

    Example:
        >>> wave = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))
        >>> angles_deg, power_db = spectrum(np.outer(10 * wave, [1, 1j, -1]))
        >>> float(angles_deg[power_db.argmax()]), round(float(power_db.max()), 3)
        (20.0, 20.0)
    """
    validation.validate_choice("method", method, get_args(SpectrumMethod))
    samples = validate_complex_samples("snapshots", snapshots, "(M, N) or (F, M, N)", (2, 3))
    frames = samples if samples.ndim == 3 else samples[None]
    array_options: dict[str, Any] = {"spacing": spacing, "geometry": geometry, "positions": positions}
    array_options |= {"elevation": elevation, "exclude_channels": exclude_channels, "remove_dc": remove_dc}
    options = EstimationOptions(**array_options)
    warn_if_transposed(samples.shape, options, stacklevel=3)
    array, channels = build_validated_channel_mapping(options, frames.shape[1], spacing)
    angles = build_angle_grid(array, _DEFAULT_STEP_DEG) if angles_deg is None else _validate_scan_angles(angles_deg)

    covariance = compute_sample_covariance(frames, options.remove_dc)[:, channels[:, None], channels]
    if len(nonfinite_channels := channels[~np.isfinite(covariance.diagonal(axis1=1, axis2=2)).all(0)]):
        raise ValueError(
            f"snapshots hold NaN or infinity on channel {nonfinite_channels[0]}: "
            "remove those samples, or add the channel to exclude_channels"
        )
    source_counts: int | np.ndarray = 0
    if method == "music":
        validated_count = options.validate_num_sources(num_sources, frames.shape[1], frames.shape[2])
        is_fixed_count = isinstance(validated_count, int)
        source_counts = (
            int(validated_count)
            if is_fixed_count
            else estimate(frames, "auto", method="esprit", **array_options).num_sources
        )
    power = compute_spatial_spectrum(
        covariance, frames.shape[2] - bool(options.remove_dc), array, angles, method, source_counts
    )
    power_db = 10 * np.log10(power + _MIN_POWER)
    if method == "music":
        power_db -= power_db.max(1, keepdims=True)
    return angles, power_db if samples.ndim == 3 else power_db[0]


def build_angle_grid(array: ArrayModel, step_deg: float) -> np.ndarray:
    """Return azimuths in degrees, `step_deg` apart, that cover the field of view of `array` including both ends."""
    center_deg, half_span_deg = (0.0, 180) if array.has_full_azimuth else (array.broadside_deg, 90)
    return (center_deg + np.linspace(-half_span_deg, half_span_deg, round(2 * half_span_deg / step_deg) + 1)).round(9)


def compute_spatial_spectrum(
    covariance: np.ndarray,
    snapshot_count: float,
    array: ArrayModel,
    angles_deg: np.ndarray,
    method: SpectrumMethod,
    source_counts: int | np.ndarray = 0,
) -> np.ndarray:
    """Compute spatial spectra from covariances.

    Args:
        covariance: Shape (F, M, M).
        snapshot_count: N, which selects the diagonal loading of the Capon spectrum.
        array: Array model with a scalar spacing. If it has elevation, the maximum over elevation is returned.
        angles_deg: Azimuths, shape (G,).
        method: "bartlett", "capon" or "music".
        source_counts: P for MUSIC, a scalar or shape (F,).

    Returns:
        Linear power, shape (F, G).
    """
    channel_count = array.num_channels
    values, vectors = np.linalg.eigh(covariance)
    mean_eigenvalue = np.maximum(values.mean(1, keepdims=True), _MIN_POWER)
    if method == "bartlett":
        weights = np.maximum(values, 0)
    elif method == "capon":
        weights = 1 / (
            np.maximum(values, 0) / mean_eigenvalue
            + (_DIAGONAL_LOADING if snapshot_count >= channel_count else _RANK_DEFICIENT_LOADING)
        )
    else:
        weights = np.where(
            np.arange(channel_count) < channel_count - np.reshape(source_counts, (-1, 1)), 1, _DIAGONAL_LOADING
        )
    weighted_eigenvectors = np.sqrt(weights)[..., None] * conjugate_transpose(vectors)

    min_weights = np.broadcast_to(weights.min(1), len(covariance))
    elevations_deg: np.ndarray = np.zeros(1)
    if array.num_coordinates > 1:
        elevations_deg = np.linspace(-90, 90, 2 * _ELEVATIONS_PER_BEAM * array.num_beams + 1)
    node_angles_deg, interpolation = _build_azimuth_interpolation(array, angles_deg)
    max_power = np.zeros((len(covariance), len(angles_deg)))
    elevation_step = max(1, _MAX_CHUNK_ENTRIES // max(channel_count * len(node_angles_deg), len(angles_deg)))
    for start in range(0, len(elevations_deg), elevation_step):
        grid = np.meshgrid(node_angles_deg, elevations_deg[start : start + elevation_step])
        steering = array.compute_steering_matrix(*grid)
        squared_norms = _sum_column_powers(steering, grid[0].shape, interpolation) + _DIAGONAL_LOADING
        for frame, rows in enumerate(weighted_eigenvectors):
            sums = _sum_column_powers(rows @ steering, grid[0].shape, interpolation)
            sums = np.maximum(sums, min_weights[frame] * squared_norms)  # its lower bound, in case of rounding
            if method == "bartlett":
                power = sums / squared_norms**2
            else:
                power = (mean_eigenvalue[frame] if method == "capon" else squared_norms) / (sums + _MIN_POWER)
            np.maximum(max_power[frame], power.max(0), out=max_power[frame])
    return max_power


def _build_azimuth_interpolation(array: ArrayModel, angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Return K azimuths to evaluate, and the (K, G) matrix that interpolates them to `angles_deg`, or None if equal.

    By the Jacobi-Anger expansion, a quadratic form of the steering vector is a Fourier series in azimuth. For an array
    D wavelengths across, its terms J_n(2 pi D) fall below rounding error soon after n = 2 pi D. The interpolation pays
    only in a scan of many elevations.
    """
    if array.num_coordinates == 1:
        return angles_deg, None
    max_phase = 2 * np.pi * distance.pdist(array.positions).max()
    node_count = 2 * math.ceil(max_phase + 11 * max_phase ** (1 / 3) + 4) + 1
    if 2 * node_count > len(angles_deg):
        return angles_deg, None
    harmonics = np.arange(node_count // 2 + 1)[:, None]
    interpolation = fft.irfft(np.exp(-1j * harmonics * np.radians(angles_deg)), node_count, axis=0)
    return np.arange(node_count) * (360 / node_count), interpolation


def _sum_column_powers(
    columns: np.ndarray, grid_shape: tuple[int, ...], interpolation: np.ndarray | None
) -> np.ndarray:
    """Return the squared norms of `columns`, shape (M, E K), for E elevations and G interpolated azimuths: (E, G)."""
    powers = compute_squared_magnitude(columns).sum(0).reshape(grid_shape)
    return powers if interpolation is None else powers @ interpolation


def validate_complex_samples(name: str, value: ArrayLike, shapes: str, ndims: tuple[int, ...]) -> np.ndarray:
    """Convert a user's samples to a complex array with the channels on the second-to-last axis.

    Args:
        name: Parameter name for error messages.
        value: Samples to validate.
        shapes: Description of the allowed shapes for error messages.
        ndims: Allowed numbers of dimensions.

    Raises:
        TypeError: If the samples are not complex.
        ValueError: If the shape is not allowed.
    """
    if isinstance(value, list | tuple) and len({np.shape(row) for row in value}) > 1:
        raise ValueError(f"{name} must have the shape {shapes}, but its rows differ in length")
    samples = np.asarray(value)
    if samples.dtype.kind != "c":
        raise TypeError(
            f"{name} must be complex (I and Q), not {samples.dtype}: real samples leave the sign of the angle ambiguous"
        )
    if samples.ndim not in ndims or not 2 <= samples.shape[-2] <= validation.MAX_CHANNELS or not samples.shape[-1]:
        raise ValueError(
            f"{name} must have the shape {shapes}, with a row for each of 2 to {validation.MAX_CHANNELS} channels, "
            f"not {samples.shape}. If the channels are its columns, transpose it"
        )
    return samples


def _validate_scan_angles(angles_deg: ArrayLike) -> np.ndarray:
    angles = validation.validate_numbers("angles_deg", np.ravel(angles_deg), -360, 360, "degrees")
    if not angles:
        raise ValueError(validation.format_argument_error("angles_deg", angles_deg, "at least one angle"))
    return np.array(angles)
