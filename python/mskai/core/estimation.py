"""The public estimation functions, and validation of their array arguments."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..util import validation
from . import pipeline
from .arrays.factory import ChannelMapping, Geometry
from .covariance import CovarianceBatch, make_provider_from_snapshots
from .linalg import conjugate_transpose
from .methods.registry import MethodName
from .options import AUTO, Criterion, EstimationOptions
from .result import BatchResult, FrameResult, Result

# Empirical: relative asymmetry or negative eigenvalue accepted in a covariance; well above single-precision rounding.
_COVARIANCE_TOLERANCE = 1e-4
# Empirical: snapshots are probably transposed if they have more rows than the paper's 40 channels, and over this many
# rows for each column.
_MAX_TYPICAL_CHANNELS, _MAX_CHANNELS_PER_SNAPSHOT = 40, 4


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def _reject_unknown_options(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Decorate `function` so that an unknown keyword argument raises a TypeError that lists the valid options."""
    parameters = inspect.signature(function).parameters

    @functools.wraps(function)
    def call_with_validation(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
        EstimationOptions.validate_option_names(name for name in kwargs if name not in parameters)
        return function(*args, **kwargs)

    return call_with_validation


@_reject_unknown_options
def estimate(
    snapshots: ArrayLike,
    num_sources: int | Literal["auto"],
    *,
    spacing: float = 0.5,
    geometry: Geometry = "line",
    method: MethodName = "ms-kai-esprit",
    mu_step: float = 0.1,
    known_angles_deg: Sequence[float] = (),
    forward_backward: bool = False,
    subarray_size: int | None = None,
    refine: bool = False,
    remove_dc: bool = False,
    criterion: Criterion = "robust",
    threshold_db: float = 3.0,
    phase_error_deg: float = 0.0,
    positions: ArrayLike | None = None,
    elevation: bool = False,
    exclude_channels: Sequence[int] = (),
    sector_deg: Sequence[float] | None = None,
) -> FrameResult | BatchResult:
    """Estimate directions of arrival from the complex snapshots of an antenna array.

    A frame that is all zero or contains NaN or infinity raises no error: it gets NaN angles and a `reason`.

    Args:
        snapshots: One frame, shape (M, N), or a batch, shape (F, M, N).
        num_sources: P, from 1 to M - 1, or "auto" to estimate it in each frame.
        spacing: d, the straight-line distance between adjacent elements, in wavelengths.
        geometry: "line" (ULA), on which the phase advances by 2 pi d sin(theta) from each channel to the next; or
            "ring" (UCA), on which elements and angles run clockwise from element 0.
        method: Estimator. The default is MS-KAI-ESPRIT.
        mu_step: Grid step of the reliability factor mu. The grid always includes 0 and 1.
        known_angles_deg: Known azimuths of fewer than P of the sources.
        forward_backward: Whether to apply forward-backward averaging, for correlated sources. Ignored except on a ULA.
        subarray_size: Subarray size of spatial smoothing, for coherent sources on a ULA.
        refine: Whether to refine the estimates by maximum likelihood. On other arrays than a ULA, all methods except
            the grid searches are always refined.
        remove_dc: Whether to subtract each channel's mean in each frame.
        criterion: Source enumeration criterion for "auto".
        threshold_db: Detection threshold above the noise for the "robust" criterion.
        phase_error_deg: RMS phase error of each channel after calibration. Sets a floor for `uncertainty_deg`.
        positions: (x, y) or (x, y, z) of each channel in wavelengths, instead of `geometry` and `spacing`. Seen from
            above, x is to the right and y is toward 0 degrees.
        elevation: Whether to estimate each source's elevation too.
        exclude_channels: Indices of channels to exclude. The other channels keep their indices.
        sector_deg: Azimuths (min, max) between which the sources lie. A grating lobe outside this sector is neither
            reported nor a cause of "ambiguous". A source that has no lobe in the sector is flagged "out_of_range".

    Returns:
        A `Result` for the frame, or with one entry per frame for a batch.

    Raises:
        TypeError: If `snapshots` is not complex, or an option is unknown or has the wrong type.
        ValueError: If a shape or an option is out of range, or options conflict.

    Example:
        >>> wave = np.exp(1j * np.pi * np.arange(4) * np.sin(np.radians(20)))
        >>> estimate(np.outer(wave, [1, 1j, -1]), 1).angles_deg.round(3)
        array([20.])
    """
    options = _extract_options(locals())
    input_array = _validate_numeric_array("snapshots", snapshots, "(M, N) or (F, M, N)")
    if input_array.dtype.kind != "c":
        raise TypeError(
            f"snapshots must be complex (I and Q), not {input_array.dtype}: "
            "real samples leave the sign of the angle ambiguous"
        )
    warn_if_transposed(input_array.shape, options, stacklevel=4)
    frames = input_array if input_array.ndim == 3 else input_array[None]
    snapshot_count = validation.validate_integer(
        f"N, the last axis of snapshots {input_array.shape},", frames.shape[2], 1, validation.MAX_SNAPSHOTS
    )
    channel_mapping = build_validated_channel_mapping(options, frames.shape[1], spacing)
    source_count = options.validate_num_sources(num_sources, frames.shape[1], snapshot_count)
    used_frames = np.delete(frames, options.exclude_channels, axis=1) if options.exclude_channels else frames
    result = pipeline.run_pipeline(
        make_provider_from_snapshots(
            used_frames.swapaxes(0, 1),
            options.remove_dc,
            source_count=source_count if isinstance(source_count, int) else 0,
        ),
        len(frames),
        source_count,
        snapshot_count,
        options,
        channel_mapping,
    )
    return result if input_array.ndim == 3 else _extract_single_frame(result, source_count == AUTO)


@_reject_unknown_options
def estimate_covariance(
    covariance: ArrayLike,
    num_sources: int | Literal["auto"],
    num_snapshots: ArrayLike | None = None,
    *,
    spacing: ArrayLike = 0.5,
    geometry: Geometry = "line",
    method: MethodName = "ms-kai-esprit",
    mu_step: float = 0.1,
    known_angles_deg: Sequence[float] = (),
    forward_backward: bool = False,
    subarray_size: int | None = None,
    refine: bool = False,
    remove_dc: bool = False,
    criterion: Criterion = "robust",
    threshold_db: float = 3.0,
    phase_error_deg: float = 0.0,
    positions: ArrayLike | None = None,
    elevation: bool = False,
    exclude_channels: Sequence[int] = (),
    sector_deg: Sequence[float] | None = None,
) -> FrameResult | BatchResult:
    """Estimate directions of arrival from covariance matrices X X^H / N.

    Args:
        covariance: One matrix, shape (M, M), or a batch, shape (F, M, M).
        num_sources: P, from 1 to M - 1, or "auto" to estimate it for each matrix.
        num_snapshots: N, the effective number of independent snapshots, which may be fractional; a scalar or one per
            matrix. If None, the matrices are treated as exact: `std_deg` is NaN and "auto" is not allowed.
        spacing: Element spacing in wavelengths; a scalar, or one per matrix for matrices at different frequencies.
        geometry: As for `estimate`.
        method: As for `estimate`.
        mu_step: As for `estimate`.
        known_angles_deg: As for `estimate`.
        forward_backward: As for `estimate`.
        subarray_size: As for `estimate`.
        refine: As for `estimate`.
        remove_dc: Must be False, because the mean cannot be recovered from a covariance.
        criterion: As for `estimate`.
        threshold_db: As for `estimate`.
        phase_error_deg: As for `estimate`.
        positions: As for `estimate`.
        elevation: As for `estimate`.
        exclude_channels: As for `estimate`.
        sector_deg: As for `estimate`.

    Returns:
        A `Result` for the matrix, or with one entry per matrix for a batch. In a batch, an invalid matrix gets the
        `reason` "bad_samples".

    Raises:
        TypeError: If `covariance` is not numeric, or an option is unknown or has the wrong type.
        ValueError: If a shape or an option is out of range, or a single matrix is not Hermitian positive semidefinite.

    Example:
        >>> wave = np.exp(0.5j * np.pi * np.arange(4))
        >>> matrix = np.outer(wave, wave.conj()) + np.eye(4)
        >>> estimate_covariance([matrix, matrix], 1, [100, 62.5], spacing=[0.5, 0.3]).angles_deg.round(1).tolist()
        [[30.0], [56.4]]
    """
    # Build the array with unit spacing, and scale it by each matrix's spacing below.
    options = _extract_options(locals() | {"spacing": 1.0})
    if options.remove_dc:
        raise ValueError("remove_dc needs the snapshots: subtract the means before forming the covariance")
    input_array = _validate_numeric_array("covariance", covariance, "(M, M) or (F, M, M)")
    if input_array.shape[-1] != input_array.shape[-2]:
        raise ValueError(f"covariance must be (M, M) or (F, M, M), not {input_array.shape}; estimate() takes snapshots")
    frames = input_array if input_array.ndim == 3 else input_array[None]
    spacings = _validate_per_frame("spacing", spacing, len(frames), validation.validate_spacing)
    channel_mapping = build_validated_channel_mapping(options, frames.shape[1], spacings)
    if options.positions is None:
        channel_mapping = channel_mapping._replace(array=channel_mapping.array.scale_spacing(spacings))
    snapshot_count, min_snapshot_count = None, None
    if num_snapshots is not None:
        snapshot_count = _validate_per_frame("num_snapshots", num_snapshots, len(frames), _validate_snapshot_count)
        min_snapshot_count = np.min(snapshot_count, initial=validation.MAX_SNAPSHOTS)
    source_count = options.validate_num_sources(num_sources, frames.shape[1], min_snapshot_count)

    used_channels = np.sort(channel_mapping.channels)

    def provide_covariances(frame_slice: slice) -> CovarianceBatch:
        return CovarianceBatch(_project_to_psd(frames[frame_slice][:, used_channels[:, None], used_channels]))

    result = pipeline.run_pipeline(
        provide_covariances, len(frames), source_count, snapshot_count, options, channel_mapping
    )
    if input_array.ndim == 3:
        return result
    if result.reason[0] == "bad_samples" and np.abs(input_array[np.ix_(used_channels, used_channels)]).max() < 1e300:
        raise ValueError("covariance must be Hermitian and positive semidefinite: form it as X @ X.conj().T / N")
    return _extract_single_frame(result, source_count == AUTO)


def _extract_options(arguments: dict[str, Any]) -> EstimationOptions:
    """Build the options from a public function's `arguments`, which must include every option."""
    return EstimationOptions(**{name: arguments[name] for name in EstimationOptions.__dataclass_fields__})


def build_validated_channel_mapping(
    options: EstimationOptions, num_channels: int, spacing: float | np.ndarray
) -> ChannelMapping:
    """Validate the array options of a public function and build the channel mapping.

    Args:
        options: Options that describe the array.
        num_channels: Number of channels, including excluded ones.
        spacing: The caller's `spacing` argument, which must have its default value if `options.positions` is set.

    Raises:
        ValueError: If the options conflict or describe no valid array.
    """
    if options.positions is not None and np.any(spacing != EstimationOptions.spacing):
        raise ValueError(f"spacing and positions are mutually exclusive, got spacing={spacing}: give only one of them")
    options.validate_array(num_channels)
    return options.build_channel_mapping(num_channels)


def warn_if_transposed(shape: tuple[int, ...], options: EstimationOptions, stacklevel: int) -> None:
    """Issue a warning if snapshots of this `shape` probably have their channels on the last axis.

    Args:
        shape: (M, N) or (F, M, N).
        options: Options whose `positions`, if any, confirm M.
        stacklevel: As for `warnings.warn`.
    """
    channel_count, snapshot_count = shape[-2:]
    max_channel_count = max(_MAX_TYPICAL_CHANNELS, _MAX_CHANNELS_PER_SNAPSHOT * snapshot_count)
    if options.positions is None and snapshot_count > 1 and channel_count > max_channel_count:
        warnings.warn(
            f"snapshots of shape {shape} are read as {channel_count} channels with {snapshot_count} snapshots each. "
            "If the channels are the columns, transpose the last two axes",
            stacklevel=stacklevel,
        )


def _validate_snapshot_count(value: Any) -> float:
    snapshot_count = validation.validate_number("num_snapshots", value, 1, validation.MAX_SNAPSHOTS)
    return int(snapshot_count) if snapshot_count.is_integer() else snapshot_count


def _validate_per_frame(
    name: str, values: Any, frame_count: int, validate_value: Callable[[Any], float]
) -> float | np.ndarray:
    """Validate a scalar, or a sequence with one value per frame, which is returned as an array."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if not isinstance(values, list | tuple):
        return validate_value(values)
    if len(values) != frame_count:
        raise ValueError(
            validation.format_argument_error(
                name, values, f"one number, or one for each of the {frame_count} covariance(s)"
            )
        )
    return np.array([validate_value(value) for value in values], float)


def _validate_numeric_array(name: str, value: ArrayLike, shapes: str) -> np.ndarray:
    if _is_ragged(value):
        raise ValueError(f"{name} must have the shape {shapes}, but its rows differ in length")
    array = np.asarray(value)
    if array.dtype.kind not in "iufc":
        raise TypeError(validation.format_argument_error(name, value, f"an array of numbers of shape {shapes}"))
    if array.ndim not in (2, 3) or not 2 <= array.shape[-2] <= validation.MAX_CHANNELS:
        raise ValueError(
            f"{name} must have the shape {shapes} with M from 2 to {validation.MAX_CHANNELS} channels, "
            f"not {array.shape}. If the channels are its columns, transpose it"
        )
    return array


def _is_ragged(value: Any) -> bool:
    """Test for nested sequences of unequal length, for which NumPy before 1.24 only warns."""
    if not isinstance(value, list | tuple):
        return False
    return any(map(_is_ragged, value)) or len({() if np.isscalar(row) else np.shape(row) for row in value}) > 1


@np.errstate(all="ignore")
def _project_to_psd(matrices: np.ndarray) -> np.ndarray:
    """Remove rounding errors by symmetrizing and diagonal loading. An invalid matrix gets a non-finite diagonal."""
    covariance = matrices.astype(complex)
    max_magnitude = np.abs(covariance).max((1, 2), keepdims=True)
    is_finite = max_magnitude < 1e300
    scaled = np.where(is_finite & (max_magnitude > 1e-290), covariance / max_magnitude, 0)
    min_eigenvalue = np.linalg.eigvalsh(scaled + conjugate_transpose(scaled))[:, :1, None] / 2
    is_valid = (
        is_finite
        & (min_eigenvalue > -_COVARIANCE_TOLERANCE)
        & (np.abs(scaled - conjugate_transpose(scaled)) < _COVARIANCE_TOLERANCE).all((1, 2), keepdims=True)
    )
    # A non-finite diagonal is kept, because it identifies the faulty channels.
    has_nonfinite_diagonal = ~np.isfinite(covariance.diagonal(axis1=1, axis2=2)).all(1)[:, None, None]
    loading = -max_magnitude * np.minimum(min_eigenvalue, 0)
    projected = (covariance + conjugate_transpose(covariance)) / 2 + loading * np.eye(matrices.shape[-1])
    return np.where(is_valid, projected, np.where(has_nonfinite_diagonal, covariance, np.nan))


def _extract_single_frame(batch: BatchResult, trim_padding: bool) -> FrameResult:
    source_count = int(batch.num_sources[0])
    row = 0, slice(source_count if trim_padding else None)

    def select_row(values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else values[row]

    return Result(
        angles_deg=batch.angles_deg[row],
        num_sources=source_count,
        mu=batch.mu[row],
        power_db=batch.power_db[row],
        snr_db=batch.snr_db[row],
        std_deg=batch.std_deg[row],
        fit=float(batch.fit[0]),
        flags=batch.flags[0],
        reason=batch.reason[0],
        channels=batch.channels[0],
        num_snapshots=batch.num_snapshots,
        uncertainty_deg=batch.uncertainty_deg[row],
        usable=batch.usable[row],
        is_echo=select_row(batch.is_echo),
        elevation_deg=select_row(batch.elevation_deg),
        elevation_uncertainty_deg=select_row(batch.elevation_uncertainty_deg),
    )
