"""Per-frame statistics that do not depend on directions: eigendecomposition, signal rank and noise power."""

from typing import NamedTuple

import numpy as np

from . import noise_model
from .arrays.base import ArrayModel
from .covariance import (
    CovarianceBatch,
    SubframeCovarianceProvider,
    apply_spatial_smoothing,
    average_forward_backward,
    normalize_covariance,
)
from .methods.subspace import Eigendecomposition
from .options import EstimationOptions
from .snapshot_count import estimate_effective_snapshot_counts
from .source_count import estimate_noise_power, estimate_signal_ranks

# Empirical: snapshot count assumed for an exact covariance. It is finite to allow for rounding and search tolerances.
EXACT_SNAPSHOT_COUNT = 1e8
# Empirical: the smallest eigenvalue contains signal above this multiple of the noise floor, which is accurate to about
# 0.5 dB.
_MIN_OVERLOAD_FLOOR_RATIO = 2.0


class CovarianceStatistics(NamedTuple):
    """Statistics of F frames. Powers are relative to the mean diagonal of the measured covariance.

    Attributes:
        covariance: Measured covariance after any noise equalization, shape (F, M, M).
        eigendecomposition: Eigendecomposition of `covariance`.
        full_array_covariance: `covariance` after any forward-backward averaging.
        smoothed_covariance: `full_array_covariance` after any spatial smoothing; the estimator's input.
        smoothed_eigendecomposition: Eigendecomposition of `smoothed_covariance`.
        effective_snapshot_count: Independent snapshots, possibly fractional, shape (F,); None if `covariance` is exact.
        nominal_snapshot_count: The same before any reduction for filtered or impulsive noise.
        signal_rank: Number of eigenvalues above worst-case unequal noise, at least 1, shape (F,).
        max_source_count: Upper limit on the number of sources, given colored ambient noise, shape (F,).
        noise_power: Noise power per element, shape (F,). Unlike that of a `SignalModel`, it excludes unmodeled signal.
        is_overloaded: Whether all eigenvalues exceed the adjacent noise floor, leaving no noise subspace, shape (F,).
        is_single_emitter: Whether the subframes attribute all signal eigenvalues to one emitter, shape (F,).
        zero_power_mask: Channels without power, shape (F, M).
        impropriety: As in `CovarianceBatch`, or 0 if unavailable, shape (F,).
        artifact_power: As in `CovarianceBatch`, or 0 if unavailable, shape (F,).
        is_band: Whether the covariances are of frequency bands, whose snapshots come from overlapping FFT segments.
        frame_indices: Index of each frame for `subframe_covariances`, shape (F,).
        subframe_covariances: As in `CovarianceBatch`.
    """

    covariance: np.ndarray
    eigendecomposition: Eigendecomposition
    full_array_covariance: np.ndarray
    smoothed_covariance: np.ndarray
    smoothed_eigendecomposition: Eigendecomposition
    effective_snapshot_count: np.ndarray | None
    nominal_snapshot_count: np.ndarray | None
    signal_rank: np.ndarray
    max_source_count: np.ndarray
    noise_power: np.ndarray
    is_overloaded: np.ndarray
    is_single_emitter: np.ndarray
    zero_power_mask: np.ndarray
    impropriety: np.ndarray
    artifact_power: np.ndarray
    is_band: bool
    frame_indices: np.ndarray
    subframe_covariances: SubframeCovarianceProvider | None

    def select_frames(self, frames: np.ndarray) -> "CovarianceStatistics":
        """Return the statistics of the frames at the ascending, distinct indices `frames`."""
        if len(frames) == len(self.frame_indices):
            return self
        selected = CovarianceStatistics._make(
            value[frames] if isinstance(value, np.ndarray) else value for value in self
        )
        return selected._replace(
            eigendecomposition=self.eigendecomposition.select_frames(frames),
            full_array_covariance=selected.covariance
            if self.full_array_covariance is self.covariance
            else selected.full_array_covariance,
            smoothed_eigendecomposition=self.smoothed_eigendecomposition.select_frames(frames),
        )


def compute_covariance_statistics(
    batch: CovarianceBatch,
    frame_indices: np.ndarray,
    zero_power_mask: np.ndarray,
    num_snapshots: np.ndarray | None,
    array: ArrayModel,
    options: EstimationOptions,
    skip_noise_equalization: bool,
) -> CovarianceStatistics:
    """Compute the statistics of a batch of normalized covariances.

    Args:
        batch: F frames with a mean diagonal of 1.
        frame_indices: Index of each frame for `batch.subframe_covariances` and `batch.excerpts`, shape (F,).
        zero_power_mask: Channels without power, shape (F, M).
        num_snapshots: Snapshot counts, shape (F,), or None if the covariances are exact. If the batch has excerpts,
            they are reduced to the effective counts.
        array: Array model.
        options: Averaging and smoothing settings.
        skip_noise_equalization: Whether to leave spatially colored noise in the covariances.
    """
    covariance = batch.covariance
    frame_count, channel_count, _ = covariance.shape
    eigen = Eigendecomposition(*np.linalg.eigh(covariance))
    nominal_snapshot_count = num_snapshots
    if num_snapshots is not None and batch.excerpts is not None and batch.dc_offset is not None:
        if options.remove_dc is None:  # source counting allows for an unconditional removal
            num_snapshots = num_snapshots - batch.has_dc_offset
        num_snapshots = estimate_effective_snapshot_counts(
            batch.excerpts, frame_indices, eigen, batch.dc_offset, num_snapshots
        )
    snapshot_count = np.full(frame_count, EXACT_SNAPSHOT_COUNT) if num_snapshots is None else num_snapshots
    rank, typical_noise_rank = estimate_signal_ranks(eigen.values, snapshot_count)

    noise_covariance = noise_model.estimate_noise_covariance(
        batch.noise_covariance, array, covariance, eigen.values, typical_noise_rank, snapshot_count
    )
    max_source_count, is_overloaded = np.full(frame_count, channel_count - 1), np.zeros(frame_count, bool)
    noise_power = estimate_noise_power(eigen.values, rank, snapshot_count)
    if noise_covariance is not None:
        min_eigenvalue = eigen.values[:, 0].copy()
        floor_power = noise_covariance.trace(axis1=1, axis2=2).real / channel_count
        if len(colored_frames := np.flatnonzero(noise_model.is_colored_noise(noise_covariance))):
            whitened_eigenvalues = np.linalg.eigvalsh(
                noise_model.whiten_covariance(covariance[colored_frames], noise_covariance[colored_frames])
            )
            max_source_count[colored_frames], typical_noise_rank[colored_frames] = estimate_signal_ranks(
                whitened_eigenvalues, snapshot_count[colored_frames]
            )
            noise_power[colored_frames], min_eigenvalue[colored_frames] = (
                floor_power[colored_frames],
                whitened_eigenvalues[:, 0] * floor_power[colored_frames],
            )
            if not skip_noise_equalization:
                covariance = covariance.copy()
                covariance[colored_frames] = noise_model.equalize_noise(
                    covariance[colored_frames], noise_covariance[colored_frames]
                )
                eigen.values[colored_frames], eigen.vectors[colored_frames] = np.linalg.eigh(covariance[colored_frames])
                rank[colored_frames] = estimate_signal_ranks(
                    eigen.values[colored_frames], snapshot_count[colored_frames]
                )[0]
        # Two equal smallest eigenvalues are noise even above the floor, which next to a wide band may be lowered by the
        # receiver's filter.
        is_overloaded = (min_eigenvalue > _MIN_OVERLOAD_FLOOR_RATIO * floor_power) & (
            typical_noise_rank == channel_count - 1
        )
        noise_power = np.where(is_overloaded, floor_power, noise_power)

    full_array_covariance = average_forward_backward(covariance) if options.forward_backward else covariance
    smoothed_covariance = (
        full_array_covariance
        if options.subarray_size is None
        else normalize_covariance(apply_spatial_smoothing(full_array_covariance, options.subarray_size))
    )
    return CovarianceStatistics(
        covariance=covariance,
        eigendecomposition=eigen,
        full_array_covariance=full_array_covariance,
        smoothed_covariance=smoothed_covariance,
        smoothed_eigendecomposition=eigen
        if smoothed_covariance is covariance
        else Eigendecomposition(*np.linalg.eigh(smoothed_covariance)),
        effective_snapshot_count=num_snapshots,
        nominal_snapshot_count=nominal_snapshot_count,
        signal_rank=np.maximum(rank, 1),
        max_source_count=max_source_count,
        noise_power=noise_power,
        is_overloaded=is_overloaded,
        is_single_emitter=np.zeros(frame_count, bool),
        zero_power_mask=zero_power_mask,
        impropriety=np.zeros(frame_count) if batch.impropriety is None else batch.impropriety,
        artifact_power=np.zeros(frame_count) if batch.artifact_power is None else batch.artifact_power,
        is_band=batch.noise_covariance is not None,
        frame_indices=frame_indices,
        subframe_covariances=batch.subframe_covariances,
    )
