"""Public building blocks for comparing DOA estimators: steering vectors, simulated snapshots and the CRB."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..util import validation
from .arrays.base import ArrayModel, compute_steering_matrix
from .arrays.factory import make_array
from .arrays.validation import validate_angles
from .estimation import build_validated_channel_mapping
from .options import EstimationOptions
from .quality.variance import compute_deterministic_crb_deg
from .simulation import build_source_covariance, compute_matrix_square_root, draw_circular_gaussian

_ARRAY_OPTION_NAMES = ("spacing", "geometry", "positions", "elevation", "exclude_channels", "sector_deg")
# Resource limit: complex values in one simulation, 4 GiB in double precision.
_MAX_SIMULATED_VALUES = 2**28


def compute_steering_vectors(angles_deg: ArrayLike, num_channels: int, **array_options: Any) -> np.ndarray:
    """Compute the steering vectors of plane waves at zero elevation.

    The element at position p, in wavelengths, has the factor exp(+j 2 pi p . k), where the unit vector k points toward
    the source. The phase reference is element 0 of a ULA, the center of a UCA, and the origin of `positions`.

    Args:
        angles_deg: P azimuths, in the convention of `estimate`.
        num_channels: M.
        **array_options: `spacing`, `geometry`, `positions`, `elevation`, `exclude_channels` and `sector_deg`, as
            for `estimate`. An excluded channel keeps its row, so that `estimate` takes the same options.

    Returns:
        Complex matrix with one column per source, shape (M, P).

    Raises:
        TypeError: If an option is unknown or has the wrong type.
        ValueError: If an angle is outside the field of view, or the options describe no valid array.

    Example:
        >>> np.angle(compute_steering_vectors([30], 2, spacing=0.5), deg=True).round().tolist()
        [[0.0], [90.0]]
    """
    options, array = _validate_array_options(num_channels, array_options)
    angles = validate_angles("angles_deg", angles_deg, array)
    positions = options.positions or make_array(options.geometry, num_channels, options.spacing).positions
    return compute_steering_matrix(positions, np.array(angles))


def simulate_snapshots(
    angles_deg: ArrayLike,
    num_channels: int,
    num_snapshots: int,
    snr_db: ArrayLike,
    *,
    num_frames: int | None = None,
    correlation: ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
    **array_options: Any,
) -> np.ndarray:
    """Simulate narrowband circular Gaussian sources in spatially white noise of unit power.

    Args:
        angles_deg: P azimuths. An empty list gives noise alone.
        num_channels: M.
        num_snapshots: N.
        snr_db: Each source's power over the noise power at one antenna: one value, or P.
        num_frames: F, the number of independent frames, or None for one frame without a batch axis.
        correlation: None for independent sources, one real coefficient for every pair, or a Hermitian positive
            semidefinite matrix of shape (P, P).
        seed: Seed or generator for the random numbers. None gives different samples on each call.
        **array_options: As for `compute_steering_vectors`.

    Returns:
        Complex snapshots, shape (M, N), or (F, M, N) if `num_frames` is given.

    Raises:
        TypeError: If an option is unknown or an argument has the wrong type.
        ValueError: If an argument is out of range, or F M N exceeds 2^28.

    Example:
        >>> simulate_snapshots([-10, 20], 8, 100, 10, num_frames=50, seed=1).shape
        (50, 8, 100)
    """
    steering = compute_steering_vectors(angles_deg, num_channels, **array_options)
    channel_count, source_count = steering.shape
    mixing_matrix = steering @ compute_matrix_square_root(build_source_covariance(snr_db, correlation, source_count))
    snapshot_count = validation.validate_integer("num_snapshots", num_snapshots, 1, validation.MAX_SNAPSHOTS)
    frame_count = 1
    if num_frames is not None:
        frame_count = validation.validate_integer("num_frames", num_frames, 0, _MAX_SIMULATED_VALUES)
    if frame_count * max(channel_count, source_count) * snapshot_count > _MAX_SIMULATED_VALUES:
        raise ValueError(
            f"num_frames={num_frames}, num_channels={num_channels} and num_snapshots={num_snapshots} need more than "
            f"{_MAX_SIMULATED_VALUES} samples: simulate fewer frames in each call"
        )
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = validation.validate_integer("seed", seed, 0, 2**53)
    rng = np.random.default_rng(seed)
    frames = mixing_matrix @ draw_circular_gaussian(rng, frame_count, source_count, snapshot_count)
    frames += draw_circular_gaussian(rng, frame_count, channel_count, snapshot_count)
    return frames[0] if num_frames is None else frames


def compute_crb_deg(
    angles_deg: ArrayLike,
    num_channels: int,
    num_snapshots: float,
    snr_db: ArrayLike,
    *,
    correlation: ArrayLike | None = None,
    **array_options: Any,
) -> np.ndarray:
    """Compute the deterministic Cramer-Rao bound (CRB) on the standard deviation of each azimuth.

    See P. Stoica and A. Nehorai, "MUSIC, maximum likelihood, and Cramer-Rao bound", IEEE Trans. ASSP 37 (5), 1989.

    Args:
        angles_deg: P azimuths, with P less than the number of channels in use.
        num_channels: M.
        num_snapshots: N.
        snr_db: As for `simulate_snapshots`.
        correlation: As for `simulate_snapshots`.
        **array_options: As for `compute_steering_vectors`. Excluded channels do not count. With `elevation`, each
            source's elevation is an unknown parameter too.

    Returns:
        Standard deviations in degrees, in the order of `angles_deg`, shape (P,). They are infinite if the Fisher
        information is singular, as for coincident sources or a source at endfire.

    Raises:
        TypeError: If an option is unknown or an argument has the wrong type.
        ValueError: If an argument is out of range.

    Example:
        >>> compute_crb_deg([0], 4, 100, 10).round(3).tolist()
        [0.182]
    """
    _, array = _validate_array_options(num_channels, array_options)
    angles = validate_angles("angles_deg", angles_deg, array)
    if not 0 < len(angles) < array.num_channels:
        allowed = f"1 to {array.num_channels - 1} angles (fewer than the {array.num_channels} channels in use)"
        raise ValueError(validation.format_argument_error("angles_deg", angles_deg, allowed))
    return compute_deterministic_crb_deg(
        array,
        validation.validate_number("num_snapshots", num_snapshots, 1, validation.MAX_SNAPSHOTS),
        np.array(angles),
        build_source_covariance(snr_db, correlation, len(angles)),
    )


def _validate_array_options(num_channels: int, array_options: dict[str, Any]) -> tuple[EstimationOptions, ArrayModel]:
    for name in array_options.keys() - set(_ARRAY_OPTION_NAMES):
        raise TypeError(
            validation.format_argument_error("an array option", name, "one of " + ", ".join(_ARRAY_OPTION_NAMES))
        )
    options = EstimationOptions(**array_options)
    mapping = build_validated_channel_mapping(options, validation.validate_num_channels(num_channels), options.spacing)
    return options, mapping.array
