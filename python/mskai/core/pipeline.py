"""The estimation pipeline, from validated covariances to a `Result`.

Each chunk of frames is screened for bad samples and normalized. The sources are then counted, located, refined and
assessed. An overfitted frame is refitted with fewer sources.
"""

import numpy as np

from .arrays.base import ArrayModel
from .arrays.factory import ChannelMapping, make_array
from .covariance import CovarianceBatch, CovarianceProvider
from .methods import ms_kai, relax, spectral
from .methods.global_search import find_global_minimum
from .methods.registry import METHOD_REGISTRY
from .methods.subspace import Eigendecomposition
from .options import EstimationOptions
from .quality import multipath, unresolved
from .quality.assessment import QualityAssessment, assess_quality
from .result import BatchResult, BatchResultBuilder
from .signal_model import EPSILON, SignalModel
from .source_count import count_sources
from .statistics import CovarianceStatistics, compute_covariance_statistics

# Resource limit, in work units: one unit is the total work for a frame of 65536 samples with 16 single-source bands on
# a five-element UCA. A call is budgeted for at least `_MIN_BUDGET_FRAMES` frames.
_WORK_BUDGET_PER_FRAME = 1.25
_MIN_BUDGET_FRAMES = 4
# Empirical: noise at -120 dB keeps every logarithm finite for noise-free input, and changes no eigenvector.
_DIAGONAL_LOADING = 1e-12
# Resource limit: entries in the largest array of a chunk. It amortizes NumPy's per-call overhead and fits the cache.
_MAX_CHUNK_ENTRIES = 2**19
# Empirical: a frame is refitted with one source only if its largest eigenvalue holds this fraction of the signal power.
_MIN_DOMINANT_POWER_FRACTION = 0.7
# Empirical: multipath and model errors spread one emitter over gradually decreasing eigenvalues. An eigenvalue is a
# separate emitter if its ratio to the largest exceeds the strong limit, or if that exceeds the weak limit and its ratio
# to the next eigenvalue exceeds the step limit.
_MIN_STRONG_EMITTER_RATIO = 0.25
_MIN_WEAK_EMITTER_RATIO = 0.01
_MIN_EIGENVALUE_STEP_RATIO = 6
# Empirical: two emitters reach this fit with channel errors of 0.5 dB and 3 degrees. One emitter with a faulty channel
# rarely does.
_MIN_TWO_EMITTER_FIT = 0.99


def select_bands_within_budget(source_counts: np.ndarray, powers: np.ndarray, frame_count: int) -> np.ndarray:
    """Select the bands whose multi-source search fits the work budget, so that no input can stall a flowgraph.

    The search for P sources costs about P^2 / 4 work units per group of bands, plus P^3 / 128 per band that fits
    poorly. Bands with fewer sources have priority, then stronger bands.

    Args:
        source_counts: Number of sources in each band, shape (B,).
        powers: Power of each band, shape (B,).
        frame_count: Number of frames that the bands come from.

    Returns:
        Boolean mask, shape (B,). Bands with fewer than 2 sources are always selected.
    """
    is_selected, remaining_budget = source_counts < 2, _WORK_BUDGET_PER_FRAME * max(frame_count, _MIN_BUDGET_FRAMES)
    for source_count in np.unique(source_counts[~is_selected]).tolist():
        group = np.flatnonzero(source_counts == source_count)
        remaining_budget -= source_count**2 / 4
        max_band_count = max(int(remaining_budget / (source_count**3 / 128)), 0)
        is_selected[group[powers[group].argsort()[::-1][:max_band_count]]] = True
        remaining_budget -= min(max_band_count, len(group)) * source_count**3 / 128
    return is_selected


def run_pipeline(
    provide_covariances: CovarianceProvider,
    frame_count: int,
    num_sources: int | str,
    num_snapshots: float | np.ndarray | None,
    options: EstimationOptions,
    channel_mapping: ChannelMapping,
    bounded_frames: int = 0,
) -> BatchResult:
    """Estimate the sources of F frames, in chunks.

    Args:
        provide_covariances: Returns a slice of the frames, with the mapped channels in ascending order.
        frame_count: F.
        num_sources: Validated P, or "auto".
        num_snapshots: Effective snapshot count, a scalar or shape (F,), or None if the covariances are exact.
        options: Validated options.
        channel_mapping: Array model, with a scalar spacing or one per frame, and the channel of each element.
        bounded_frames: If the covariances are frequency bands, the number of time frames that they come from, which
            sets the work budget; 0 for no budget. Bands over the budget get one source and the flag "bounded".

    Returns:
        The result, with one entry per frame.
    """
    array, channels = channel_mapping
    channel_order = channels.argsort().argsort()
    is_in_order = bool((channel_order[:-1] < channel_order[1:]).all())
    estimator = _BatchEstimator(
        frame_count, array, num_sources, num_snapshots, options.adapt_to_array(array), bounded_frames
    )
    has_subframes = False
    for first_frame in range(0, frame_count, estimator.chunk_size):
        batch = provide_covariances(slice(first_frame, first_frame + estimator.chunk_size))
        has_subframes = batch.subframe_covariances is not None
        estimator.estimate_chunk(first_frame, batch if is_in_order else batch.reorder_channels(channel_order))
    return estimator.builder.build_result(channels, num_snapshots, options.elevation, has_subframes)


class _BatchEstimator:
    """Estimates at most `chunk_size` frames at a time, and stores the results in `builder`."""

    def __init__(
        self,
        frame_count: int,
        array: ArrayModel,
        num_sources: int | str,
        num_snapshots: float | np.ndarray | None,
        options: EstimationOptions,
        bounded_frames: int,
    ) -> None:
        channel_count = array.num_channels
        self._array, self._options, self._method = array, options, METHOD_REGISTRY[options.method]
        self._fixed_source_count = num_sources if isinstance(num_sources, int) else None
        self._snapshot_count = None if num_snapshots is None else np.full(frame_count, num_snapshots, float)
        self._bounded_frames = bounded_frames * options.refine
        self._mus = ms_kai.build_mu_grid(options.mu_step)
        self._is_method_supported = options.is_method_supported(array)
        entries_per_channel = (
            spectral.compute_scan_grid_size(array)
            if self._method.is_grid_search
            else array.num_beams * max(len(self._mus), 8)
        )
        if options.elevation:
            entries_per_channel = len(array.build_grid(12).directions)
        self.chunk_size = max(1, _MAX_CHUNK_ENTRIES // (channel_count * entries_per_channel))
        max_source_count = self._fixed_source_count or channel_count - 1
        self.builder = BatchResultBuilder(
            frame_count,
            channel_count,
            max_source_count,
            self._method.count_iterations(max_source_count) * self._is_method_supported,
        )

    def estimate_chunk(self, first_frame: int, batch: CovarianceBatch) -> None:
        """Estimate the frames of `batch`, which start at index `first_frame` of the result."""
        valid_indices, batch = self._screen_and_normalize(first_frame, batch)
        if not len(valid_indices):
            return
        frames = first_frame + valid_indices
        snapshot_count = None if self._snapshot_count is None else self._snapshot_count[frames]
        # With a fixed count on a ULA, the estimates must equal those of the published algorithm for any noise.
        skip_noise_equalization = bool(self._fixed_source_count) and self._array.is_ula
        zero_power_mask, array = self.builder.faulty_channel_mask[frames], self._array.select_frames(frames)
        statistics = compute_covariance_statistics(
            batch, valid_indices, zero_power_mask, snapshot_count, array, self._options, skip_noise_equalization
        )
        if self._fixed_source_count:
            self._mark_single_emitters(statistics, statistics.is_overloaded)
            model, mu, assessment = self._fit_sources(frames, statistics, self._fixed_source_count)
            is_merged = unresolved.detect_merged_sources(statistics, model, assessment.usable)
            assessment.usable[is_merged] = False
            assessment.flags["poor_fit"] |= is_merged.any(1)
            self.builder.store_estimates(frames, model, mu, assessment, slice(None))
        elif (snapshot_count := statistics.effective_snapshot_count) is not None:
            self._fit_with_order_reduction(frames, statistics, self._estimate_source_counts(statistics, snapshot_count))

    def _screen_and_normalize(self, first_frame: int, batch: CovarianceBatch) -> tuple[np.ndarray, CovarianceBatch]:
        """Return the indices of the frames that can give a bearing, and those frames scaled to a mean diagonal of 1."""
        builder, covariance = self.builder, batch.covariance
        frame_slice = slice(first_frame, first_frame + len(covariance))
        power = covariance.diagonal(axis1=1, axis2=2).real
        # The limits leave headroom for sums and reciprocals in double precision.
        nonfinite_mask, zero_power_mask = ~(power < 1e300), power < 1e-290
        is_nonfinite = builder.is_nonfinite[frame_slice] = np.any(nonfinite_mask, 1)
        builder.faulty_channel_mask[frame_slice] = np.where(
            is_nonfinite[:, None], nonfinite_mask, zero_power_mask & ~zero_power_mask.all(1, keepdims=True)
        )
        valid_indices = np.flatnonzero(~is_nonfinite & ((~zero_power_mask).sum(1) > 1))
        mean_power = builder.mean_power[first_frame + valid_indices] = power[valid_indices].mean(1)
        scale = ((1 - _DIAGONAL_LOADING) / mean_power)[:, None, None]
        return valid_indices, CovarianceBatch(
            covariance[valid_indices] * scale + _DIAGONAL_LOADING * np.eye(power.shape[1]),
            None if batch.impropriety is None else batch.impropriety[valid_indices],
            batch.subframe_covariances,
            None if batch.noise_covariance is None else batch.noise_covariance[valid_indices] * scale,
            None if batch.artifact_power is None else batch.artifact_power[valid_indices] / mean_power,
            None if batch.dc_offset is None else batch.dc_offset[valid_indices],
            batch.excerpts,
        )

    def _estimate_source_counts(self, statistics: CovarianceStatistics, snapshot_count: np.ndarray) -> np.ndarray:
        """Count the sources, shape (F,). Paths of one emitter are limited to the identifiable number, about M / 2."""
        channel_count = statistics.smoothed_covariance.shape[1]
        source_counts = count_sources(
            statistics.covariance,
            statistics.eigendecomposition.values,
            statistics.smoothed_eigendecomposition.values,
            snapshot_count,
            self._options,
        )
        # An overloaded band has no noise eigenvalues to test against, but contains at least one source.
        source_counts[statistics.is_overloaded & (source_counts == 0)] = 1
        max_path_count = max((channel_count - 1) // 2, 2)
        self._mark_single_emitters(statistics, (source_counts > max_path_count) | statistics.is_overloaded)
        return np.where(statistics.is_single_emitter, np.minimum(source_counts, max_path_count), source_counts)

    def _mark_single_emitters(self, statistics: CovarianceStatistics, candidate_mask: np.ndarray) -> None:
        """Set `statistics.is_single_emitter` for the candidate frames whose rank is due to Doppler spread alone."""
        if statistics.subframe_covariances is not None and len(indices := np.flatnonzero(candidate_mask)):
            eigenvalues = statistics.eigendecomposition.values[indices]
            statistics.is_single_emitter[indices] = multipath.is_doppler_spread_only(
                statistics.subframe_covariances, statistics.frame_indices[indices], eigenvalues
            )

    def _fit_with_order_reduction(
        self, frames: np.ndarray, statistics: CovarianceStatistics, source_counts: np.ndarray
    ) -> None:
        """Fit the frames in descending order of source count, so that an overfitted frame can join a later group."""
        is_order_retry, was_flagged, is_over_budget = np.zeros((3, len(frames)), bool)
        if self._bounded_frames and source_counts.max() > 1:
            is_over_budget = ~select_bands_within_budget(
                source_counts, self.builder.mean_power[frames], self._bounded_frames
            )
            source_counts[is_over_budget] = 1
        for source_count in range(source_counts.max(), 0, -1):
            if not len(group := np.flatnonzero(source_counts == source_count)):
                continue
            group_statistics = statistics.select_frames(group)
            model, mu, assessment = self._fit_sources(frames[group], group_statistics, source_count)
            # A retry with fewer sources may be usable, but does not fit better, so it inherits the flag.
            assessment.flags["poor_fit"] |= is_order_retry[group] & was_flagged[group]
            # If the other sources were not searched for, the single estimate may lie between separate emitters.
            assessment.usable[is_over_budget[group] & ~group_statistics.is_single_emitter] = False
            self.builder.store_estimates(
                frames[group], model, mu, assessment, ~is_order_retry[group] | assessment.usable.any(1)
            )
            if source_count > 1:
                is_order_retry[group] = ~assessment.is_split_source
                was_flagged[group] = assessment.flags["poor_fit"] | assessment.flags["spurious"]
                source_counts[group] = np.where(
                    assessment.is_split_source, 1, _select_reduced_source_count(group_statistics, assessment)
                )
        self.builder.set_bounded_flag(frames[is_over_budget])

    def _fit_sources(
        self, frames: np.ndarray, statistics: CovarianceStatistics, source_count: int
    ) -> tuple[SignalModel, np.ndarray, QualityAssessment]:
        """Locate, refine and assess `source_count` sources. Return the model, the values of mu and the assessment."""
        options, array = self._options, self._array.select_frames(frames)
        estimator_array = array
        if options.subarray_size is not None:
            estimator_array = make_array("line", options.subarray_size, array.spacing)
            estimator_array.broadside_deg = array.broadside_deg
        directions, mu = self._estimate_directions(
            estimator_array, statistics.smoothed_covariance, statistics.smoothed_eigendecomposition, source_count
        )
        has_secondary_minimum = np.zeros(len(frames), bool)
        if options.refine:
            eigen = statistics.smoothed_eigendecomposition if estimator_array is array else None
            directions, has_secondary_minimum = find_global_minimum(
                array, statistics.full_array_covariance, eigen, directions, statistics.effective_snapshot_count
            )
        if array.sector_deg is not None:
            directions = array.sort_directions(directions)
        model = SignalModel(array, statistics.full_array_covariance, directions)
        return model, mu, assess_quality(statistics, model, has_secondary_minimum, options)

    def _estimate_directions(
        self, array: ArrayModel, covariance: np.ndarray, eigen: Eigendecomposition, source_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run the configured method. Return the directions, shape (P, F), and mu, shape (F, iterations)."""
        if not self._is_method_supported:
            return relax.estimate_relax(array, covariance, source_count), np.empty((len(covariance), 0))
        method, known_deg = self._method, self._options.known_angles_deg
        directions = method.estimate_directions(array, eigen, source_count)
        mu = np.empty((len(covariance), method.count_iterations(source_count)))
        # If the estimated count does not exceed the number of known angles, it is unknown which of them are present.
        if not (method.uses_known_angles and len(known_deg) < source_count):
            known_deg = ()
        known_directions = array.convert_to_directions(np.reshape(known_deg, (-1, 1)))
        iterations = ms_kai.iterate_ms_kai(array, covariance, eigen, directions, self._mus, known_directions)
        for n in range(mu.shape[1]):
            directions, mu[:, n] = next(iterations)
        return directions, mu


def _select_reduced_source_count(statistics: CovarianceStatistics, assessment: QualityAssessment) -> np.ndarray:
    """Return the source count to retry each frame with, shape (F,), or the current count if no retry is needed.

    A second emitter stays in the result even if it is unusable. A source caused only by a channel fault is dropped, so
    that it does not invalidate the bearing of the real one.
    """
    source_count, eigenvalues = assessment.usable.shape[1], statistics.eigendecomposition.values[:, ::-1]
    signal_powers = eigenvalues - eigenvalues[:, -1:]
    power_ratios = signal_powers[:, :-1] / (signal_powers[:, :1] + EPSILON)
    is_emitter = (power_ratios > _MIN_STRONG_EMITTER_RATIO) | (
        (power_ratios > _MIN_WEAK_EMITTER_RATIO)
        & (eigenvalues[:, :-1] > _MIN_EIGENVALUE_STEP_RATIO * eigenvalues[:, 1:])
    )
    emitter_counts = (is_emitter * np.arange(1, eigenvalues.shape[1])).max(1)
    if assessment.is_echo is not None:
        emitter_counts = np.minimum(emitter_counts, (~assessment.is_echo).sum(1))
    has_dominant_source = signal_powers[:, 0] > _MIN_DOMINANT_POWER_FRACTION * signal_powers.sum(1)
    is_fault = ~assessment.usable.any(1) & (assessment.flags["spurious"] | (assessment.fit < _MIN_TWO_EMITTER_FIT))
    is_single_source = statistics.is_single_emitter | (has_dominant_source & ((emitter_counts == 1) | is_fault))
    reduced_counts = np.where((emitter_counts > 1) & (emitter_counts < source_count), emitter_counts, source_count)
    return np.where(assessment.is_overfitted, np.where(is_single_source, 1, reduced_counts), source_count)
