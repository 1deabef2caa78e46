"""Segmentation of active subbands into spectral segments, each with signals from one direction.

Runs of active subbands are split where the spatial signature changes (change-point detection). Multipath and channel
delays rotate the signature of one signal smoothly with frequency, so a boundary is confirmed only at a step in the
signature or at a local power minimum.
"""

from typing import NamedTuple

import numpy as np

from ..linalg import compute_squared_magnitude, compute_weighted_sum
from .config import ChannelizerConfig
from .detection import SubbandDetections, compute_coherence_threshold
from .subbands import BINS_PER_SUBBAND, BandMembership, build_range_membership

# Empirical: negligible squared distance between unit signatures, about 1 degree on a five-element ULA.
SIGNATURE_DISTANCE_TOLERANCE = 0.01
# Empirical: a step exceeds the typical change by this factor. The typical change is the 1/3 quantile within this
# radius.
_MIN_STEP_RATIO = 12.0
_STEP_RADIUS_SUBBANDS = 7
# Empirical: a local minimum is below this fraction of the maximum power within this radius.
_MAX_MINIMUM_POWER_RATIO = 0.25
_MINIMUM_RADIUS_SUBBANDS = 16
# Empirical: subbands on either side of a boundary that the smoothness test uses.
_SMOOTHNESS_RADIUS_SUBBANDS = 3
# Empirical: maximum ratio of the second to the first eigenvalue in a subband with one signal.
_MAX_SECOND_EIGENVALUE_RATIO = 0.005
# Empirical: a larger sampling error of an eigenvector, as a squared sine, could conceal a step.
_MAX_EIGENVECTOR_ERROR = 0.03
# Resource limit: smoothness tests per frame. A run with more local minima than this is treated as having none.
_MAX_TESTED_BOUNDARIES = 64

# Resource limit: subbands that still differ after this many iterations stay in one segment.
_MAX_SPLIT_ITERATIONS = 12
# Empirical: adjacent fragments of at most this width are merged if their peak powers are within this ratio.
_MAX_FRAGMENT_SUBBANDS = 2
_MAX_FRAGMENT_POWER_RATIO = 4.0

# Empirical: negligible squared sine between two vectors, about 1.5 degrees on a ULA of up to five elements.
_SUBSPACE_TOLERANCE = 0.01
# Empirical: a source with this fraction of the strongest one's power belongs to the segment, not to a neighbor's skirt.
_MIN_MAJOR_SOURCE_RATIO = 0.05
# Derived: delay of a 300 m excess path, for which the rotation of a signature with frequency is tolerated. It is
# limited to half a sample.
_MAX_DELAY_S = 1e-6
# Empirical: smaller relative powers are float32 rounding errors.
_MIN_RELATIVE_POWER = 1e-6


class BoundaryCandidates(NamedTuple):
    """For each candidate boundary: the subband after it, and the first and last subband of its active run."""

    subband_index: np.ndarray
    run_first_index: np.ndarray
    run_last_index: np.ndarray

    def get_neighbor_indices(self, count_below: int, count_above: int) -> np.ndarray:
        """Return the subbands around each boundary, clipped to its run, shape (n, count_below + count_above)."""
        return np.clip(
            self.subband_index[:, None] + np.arange(-count_below, count_above),
            self.run_first_index[:, None],
            self.run_last_index[:, None],
        )


class SubspaceMatch(NamedTuple):
    """Whether the strongest source of one segment lies in three nested signal subspaces of another."""

    matches_any_source: np.ndarray
    matches_major_source: np.ndarray  # excludes sources that may be a neighbor's skirt
    matches_strongest_source: np.ndarray  # with no tolerance for rotation with frequency


class SpectralSegments:
    """Spectral segments of all frames in ascending order. Each array has one row per segment.

    Attributes:
        config: Channelizer layout.
        start_indices: First subband, indexed across all frames.
        stop_indices: Subband after the last.
        frame_indices: Frame of the segment.
        total_power: Sum of the subband powers.
        mean_power: Mean subband power.
        peak_power: Maximum subband power.
        min_power_between_peaks: Minimum power between this segment's peak and the previous segment's.
        lower_base_power: Minimum power from the peak to the first subband below the segment, wrapping around the span.
        upper_base_power: The same, to the first subband above the segment.
        is_separated_from_previous: Whether a local minimum or a frame boundary precedes the segment.
        rank: Number of sources.
        snr: Linear SNR of the strongest source.
        noise_power: Noise power per subband.
    """

    def __init__(self, config: ChannelizerConfig, covariance: np.ndarray, detections: SubbandDetections) -> None:
        self.config, self._detections = config, detections
        channel_count, power = config.num_channels, detections.power
        self.start_indices, self.stop_indices = segment_active_subbands(config, covariance, detections)
        membership = build_range_membership(self.start_indices, self.stop_indices)
        self.frame_indices = self.start_indices // config.subband_count
        subband_counts = self.stop_indices - self.start_indices

        subband_power = power[membership.subband_indices]
        self.total_power = membership.sum_by_band(subband_power)
        self.mean_power = self.total_power / subband_counts
        self.peak_power = np.maximum.reduceat(subband_power, membership.band_offsets)
        peak_indices = np.flatnonzero(subband_power == self.peak_power[membership.band_indices])
        peak_indices = peak_indices[peak_indices.searchsorted(membership.band_offsets)]
        self.min_power_between_peaks = np.append(
            0, np.minimum.reduceat(power, membership.subband_indices[peak_indices])[:-1]
        )
        side_minima = np.minimum.reduceat(subband_power, np.stack([membership.band_offsets, peak_indices], 1).ravel())
        frame_offsets = self.frame_indices * config.subband_count
        self.lower_base_power = np.minimum(
            side_minima[::2], power[frame_offsets + (self.start_indices - 1) % config.subband_count]
        )
        self.upper_base_power = np.minimum(
            side_minima[1::2], power[frame_offsets + self.stop_indices % config.subband_count]
        )
        preceding_minimum_count = detections.is_local_minimum.cumsum()[self.start_indices]
        self.is_separated_from_previous = np.ones(len(subband_counts), bool)
        self.is_separated_from_previous[1:] = (preceding_minimum_count[1:] > preceding_minimum_count[:-1]) | (
            self.frame_indices[1:] > self.frame_indices[:-1]
        )

        scale = _compute_gain_equalization(covariance, config.subband_count)[self.frame_indices]
        equalized = (
            membership.sum_by_band(covariance[membership.subband_indices].astype(complex))
            * scale[:, None]
            * scale[..., None]
        )
        eigenvalues, eigenvectors = np.linalg.eigh(equalized)
        eigenvalues = np.maximum(eigenvalues[:, ::-1], _MIN_RELATIVE_POWER * eigenvalues[:, -1:])
        self._eigenvectors = eigenvectors[..., ::-1]
        snapshot_count = config.segment_layout.effective_snapshot_counts[subband_counts * BINS_PER_SUBBAND][:, None]

        is_source = eigenvalues > eigenvalues[:, -1:] * compute_max_noise_eigenvalue_ratio(
            channel_count, snapshot_count
        )
        is_source[:, 0] = True
        self.rank = is_source.sum(1)
        noise_power = (eigenvalues * ~is_source).sum(1, keepdims=True) / (channel_count - self.rank[:, None])
        signal_power = np.maximum(eigenvalues - noise_power, _MIN_RELATIVE_POWER * eigenvalues)
        is_major = is_source & (signal_power >= _MIN_MAJOR_SOURCE_RATIO * signal_power[:, :1])
        # (segments, 3, M): the eigenvectors that span the subspace of each field of SubspaceMatch.
        self._subspace_masks = np.stack(
            [is_source, is_major, np.broadcast_to(np.arange(channel_count) == 0, is_source.shape)], 1
        )
        self.snr = (signal_power[:, 0] / noise_power[:, 0]) / channel_count
        self.noise_power = noise_power[:, 0] / subband_counts / (scale**2).mean(1)
        self._eigenvector_error = compute_eigenvector_error_bound(
            channel_count, eigenvalues, noise_power, snapshot_count
        )
        self._max_phase_step_rad = (
            2 * np.pi * config.subband_width_hz * min(_MAX_DELAY_S, 0.5 / config.span_hz)
        )  # per subband
        self._subspace_tolerance = _SUBSPACE_TOLERANCE * min(1, (channel_count**2 - 1) / 24)

    def match_subspaces(self, reference_indices: np.ndarray | int, test_indices: np.ndarray | int) -> SubspaceMatch:
        """Match the strongest source of segments `test_indices` to the subspaces of segments `reference_indices`.

        A vector matches if its squared sine to the subspace is within the sampling error plus the rotation that is
        possible between the two frequencies. The two index arrays are broadcast against each other.
        """
        projections = np.einsum(
            "...mr,...m->...r", self._eigenvectors[reference_indices].conj(), self._eigenvectors[test_indices, :, 0]
        )
        fractions = compute_squared_magnitude(projections)[..., None, :] * self._subspace_masks[reference_indices]
        sampling_error = (
            np.einsum("...kr,...r->...k", fractions, self._eigenvector_error[reference_indices])
            + self._eigenvector_error[test_indices, :1]
        )
        distance_subbands = (
            self.start_indices[reference_indices]
            + self.stop_indices[reference_indices]
            - self.start_indices[test_indices]
            - self.stop_indices[test_indices]
        ) / 2
        rotation_error = np.multiply.outer((self._max_phase_step_rad * distance_subbands) ** 2 / 4, [1, 1, 0])
        is_match = 1 - fractions.sum(-1) < np.minimum(self._subspace_tolerance + sampling_error + rotation_error, 0.5)
        return SubspaceMatch(is_match[..., 0], is_match[..., 1], is_match[..., 2])

    def detect_without_smoothing(self, groups: list[list[int]]) -> np.ndarray:
        """Detect which groups of segment indices pass the coherence test on their own subbands alone."""
        membership = self.build_membership(groups)
        coherences, counts = (
            self._detections.pair_coherences[membership.subband_indices],
            np.bincount(membership.band_indices),
        )
        group_statistic = np.square(membership.sum_by_band(coherences) / counts[:, None]).sum(1)
        max_subband_statistic = np.maximum.reduceat(np.square(coherences).sum(1), membership.band_offsets)
        snapshot_count = np.maximum(
            self.config.segment_layout.effective_snapshot_counts[np.append(counts, 1) * BINS_PER_SUBBAND], 2
        )
        thresholds = compute_coherence_threshold(
            self.config.num_channels, snapshot_count, self._detections.false_alarm_probability
        )
        return np.asarray((group_statistic > thresholds[:-1]) | (max_subband_statistic > thresholds[-1]))

    def build_membership(self, groups: list[list[int]]) -> BandMembership:
        """Build the subband membership of bands that are each an ascending list of segment indices."""
        segment_indices = [segment for group in groups for segment in group]
        band_by_segment = np.arange(len(groups)).repeat([len(group) for group in groups])
        segment_membership = build_range_membership(
            self.start_indices[segment_indices], self.stop_indices[segment_indices]
        )
        return BandMembership(band_by_segment[segment_membership.band_indices], segment_membership.subband_indices)


def confirm_boundaries(
    config: ChannelizerConfig, covariance: np.ndarray, detections: SubbandDetections, boundaries: BoundaryCandidates
) -> np.ndarray:
    """Return a mask of the boundaries at a power minimum or signature step that are not a smooth rotation."""
    power = detections.power[boundaries.get_neighbor_indices(_MINIMUM_RADIUS_SUBBANDS, _MINIMUM_RADIUS_SUBBANDS)]
    is_minimum = power[:, _MINIMUM_RADIUS_SUBBANDS - 1 : _MINIMUM_RADIUS_SUBBANDS + 1].min(
        1
    ) < _MAX_MINIMUM_POWER_RATIO * power.max(1)
    run = boundaries.run_first_index.searchsorted(boundaries.run_first_index)
    is_minimum &= np.bincount(run, is_minimum)[run] <= _MAX_TESTED_BOUNDARIES
    is_confirmed = is_minimum | _detect_signature_steps(detections.spatial_signature, boundaries)

    tested = np.flatnonzero(
        is_confirmed & (boundaries.run_last_index + 1 - boundaries.run_first_index >= 2 * _SMOOTHNESS_RADIUS_SUBBANDS)
    )
    frames = boundaries.subband_index[tested] // config.subband_count
    tested = tested[np.arange(len(tested)) - frames.searchsorted(frames) < _MAX_TESTED_BOUNDARIES]
    if len(tested):
        # Near the end of a run, shift the window so that it stays inside the run.
        window_start = np.clip(
            boundaries.subband_index - _SMOOTHNESS_RADIUS_SUBBANDS,
            boundaries.run_first_index,
            boundaries.run_last_index + 1 - 2 * _SMOOTHNESS_RADIUS_SUBBANDS,
        )[tested, None]
        is_confirmed[tested] = ~_is_smooth_rotation(
            covariance,
            window_start + np.arange(2 * _SMOOTHNESS_RADIUS_SUBBANDS),
            config.segment_layout.effective_snapshot_counts[BINS_PER_SUBBAND],
        )
    return is_confirmed


def compute_max_noise_eigenvalue_ratio(channel_count: int, snapshot_count: np.ndarray | float) -> np.ndarray:
    """Compute the largest expected ratio of the extreme eigenvalues of white noise.

    The ratio is that of the edges of the Marchenko-Pastur distribution, times 1.5 for unequal channel gains.
    """
    root = np.minimum(np.sqrt(channel_count / snapshot_count), 0.9)
    return 1.5 * ((1 + root) / (1 - root)) ** 2


def compute_eigenvector_error_bound(
    channel_count: int, eigenvalues: np.ndarray, noise_power: np.ndarray, snapshot_count: np.ndarray | float
) -> np.ndarray:
    """Bound the sampling error of signal eigenvectors, as the squared sine of their angle to the signal subspace.

    The mean is from Anderson (Ann. Math. Statist. 34, 1963). The leading factor moves the bound far into the tail.
    """
    return (
        (channel_count + 3 * np.sqrt(channel_count) + 4)
        * eigenvalues
        * noise_power
        / (np.maximum(eigenvalues - noise_power, 1e-6 * eigenvalues) ** 2 * snapshot_count)
    )


def _detect_signature_steps(signature: np.ndarray, boundaries: BoundaryCandidates) -> np.ndarray:
    """Detect boundaries within one subband of a signature change that is far above the local typical change."""
    # A change is measured from the preceding subband, so the first subband of a run has none.
    subbands = boundaries._replace(run_first_index=boundaries.run_first_index + 1).get_neighbor_indices(
        _STEP_RADIUS_SUBBANDS, _STEP_RADIUS_SUBBANDS + 1
    )
    unique_subbands = np.unique(subbands)
    pairs = signature[np.array([unique_subbands - 1, unique_subbands])]
    before, after = pairs / np.linalg.norm(pairs, axis=2, keepdims=True)
    change = np.square(after - before).sum(1)[unique_subbands.searchsorted(subbands)]
    typical_change = np.sort(change)[:, 2 * _STEP_RADIUS_SUBBANDS // 3]
    return np.asarray(
        change[:, _STEP_RADIUS_SUBBANDS - 1 : _STEP_RADIUS_SUBBANDS + 2].max(1)
        > SIGNATURE_DISTANCE_TOLERANCE + _MIN_STEP_RATIO * typical_change
    )


def _is_smooth_rotation(covariance: np.ndarray, subbands: np.ndarray, snapshot_count: float) -> np.ndarray:
    """Test whether each row of adjacent `subbands` contains one source whose eigenvector rotates uniformly."""
    channel_count = covariance.shape[-1]
    unique_subbands = np.unique(subbands)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance[unique_subbands].astype(complex))
    rows = unique_subbands.searchsorted(subbands)
    eigenvalues, eigenvectors = eigenvalues[rows], eigenvectors[rows, :, -1]
    strongest = eigenvalues[..., -1]
    eigenvalues = np.maximum(eigenvalues, 1e-7 * strongest[..., None])
    second_source_power = (
        eigenvalues[..., -2] - compute_max_noise_eigenvalue_ratio(channel_count, snapshot_count) * eigenvalues[..., 0]
        if channel_count > 2
        else eigenvalues[..., 0] / 4
    )
    sampling_error = compute_eigenvector_error_bound(
        channel_count, strongest, eigenvalues[..., :-1].mean(-1), snapshot_count
    )
    steps = 1 - compute_squared_magnitude(np.einsum("rcm,rcm->rc", eigenvectors[:, 1:].conj(), eigenvectors[:, :-1]))
    is_uniform = steps < 4 * steps.min(1, keepdims=True) + sampling_error[:, 1:] + sampling_error[:, :-1]
    return is_uniform.all(1) & (
        (second_source_power < _MAX_SECOND_EIGENVALUE_RATIO * strongest) & (sampling_error < _MAX_EIGENVECTOR_ERROR)
    ).all(1)


def segment_active_subbands(
    config: ChannelizerConfig, covariance: np.ndarray, detections: SubbandDetections
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and exclusive stop subband of each segment. At least one subband must be active."""
    subbands = np.flatnonzero(detections.has_signal)
    is_run_start = subbands % config.subband_count == 0
    is_run_start[0] = True
    is_run_start[1:] |= subbands[1:] > subbands[:-1] + 1
    is_segment_start = _split_by_signature(config, detections, subbands, is_run_start.copy())
    if len(boundaries := np.flatnonzero(is_segment_start & ~is_run_start)):
        run = is_run_start.cumsum()
        first = subbands[run.searchsorted(run[boundaries])]
        last = subbands[run.searchsorted(run[boundaries], "right") - 1]
        is_segment_start[boundaries] = confirm_boundaries(
            config, covariance, detections, BoundaryCandidates(subbands[boundaries], first, last)
        )
        is_segment_start = _merge_fragments(is_segment_start, detections.power[subbands]) | is_run_start
    is_segment_end = np.append(is_segment_start[1:], True)
    return subbands[is_segment_start], subbands[is_segment_end] + 1


def _split_by_signature(
    config: ChannelizerConfig, detections: SubbandDetections, subbands: np.ndarray, is_segment_start: np.ndarray
) -> np.ndarray:
    """Split segments repeatedly where the signature departs from that of their strongest subband.

    `is_segment_start` has one entry per active subband in `subbands`. It is modified in place and returned.
    """
    signature, power = detections.spatial_signature[subbands], detections.power[subbands]
    squared_norm = np.einsum("cp,cp->c", signature, signature)
    unit_signature = signature / np.sqrt(squared_norm)[:, None]
    # A coherence c has a variance of at most (1 - |c|^2) / snapshot_count. With few channels the tail is longer.
    tail_factor = 2 + 8 / (config.num_channels - 1)
    sampling_error = (
        tail_factor
        * (signature.shape[1] / 2 - squared_norm)
        / (detections.effective_snapshot_count[subbands] * squared_norm)
    )
    for _ in range(_MAX_SPLIT_ITERATIONS):
        segment = is_segment_start.cumsum() - 1
        peaks = np.flatnonzero(power == np.maximum.reduceat(power, np.flatnonzero(is_segment_start))[segment])
        peak = peaks[segment[peaks].searchsorted(segment)]
        distance = 2 - 2 * np.einsum("cp,cp->c", unit_signature, unit_signature[peak])
        is_different = distance > SIGNATURE_DISTANCE_TOLERANCE + sampling_error + sampling_error[peak]
        if not is_different.any():
            break
        is_segment_start[1:] |= is_different[1:] != is_different[:-1]
    return is_segment_start


def _merge_fragments(is_segment_start: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Merge adjacent fragments of similar power in place: in dense multipath, each subband has its own signature."""
    start_indices = np.flatnonzero(is_segment_start)
    is_fragment = np.diff(start_indices, append=len(is_segment_start)) <= _MAX_FRAGMENT_SUBBANDS
    peaks = np.maximum.reduceat(power, start_indices)
    has_similar_power = np.maximum(peaks[1:], peaks[:-1]) < _MAX_FRAGMENT_POWER_RATIO * np.minimum(
        peaks[1:], peaks[:-1]
    )
    is_segment_start[start_indices[1:][is_fragment[1:] & is_fragment[:-1] & has_similar_power]] = False
    return is_segment_start


def _compute_gain_equalization(covariance: np.ndarray, subband_count: int) -> np.ndarray:
    """Compute (F, M) amplitude factors that equalize the channels. Subbands weigh equally, so noise dominates."""
    channel_count = covariance.shape[-1]
    power = np.einsum("cmm->cm", covariance.real).astype(float).reshape(-1, subband_count, channel_count)
    weights = 1 / (compute_weighted_sum(power, np.ones(channel_count)) + 1e-300)
    relative_power = np.einsum("fc,fcm->fm", weights, power) * channel_count / subband_count
    return np.where(relative_power > _MIN_RELATIVE_POWER, relative_power, 1) ** -0.5
