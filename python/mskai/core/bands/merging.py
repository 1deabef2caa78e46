"""Merging of spectral segments into signals by seeded region growing, and pruning of false signals.

A signal is a spectral peak from one direction. Its strongest segment, the *seed*, absorbs the segments on its slopes
that contain its sources. A segment that is a peak itself is absorbed only if its strongest source matches the seed's,
as for a sidelobe or a second tone. Uncertain segments stay separate, because later stages can group bands with
correlated power but cannot split a band.

Pruning removes overlap regions, skirts and smoothing artifacts, and joins co-channel signals.
"""

import math

import numpy as np

from .segmentation import SpectralSegments

# Empirical: segments from one direction with at most this gap are one signal.
MAX_MERGE_GAP_SUBBANDS = 2
# Empirical: below this linear SNR a signal may be detected in fragments. Their gaps may reach the second value, or the
# signal's width if that is larger.
_MAX_WEAK_SNR = 1.0
_MAX_FRAGMENT_GAP_SUBBANDS = 25
# Empirical: a separate peak exceeds the minimum between it and the seed by this factor.
_MIN_SEPARATE_PEAK_RATIO = 10.0
# Empirical: maximum power density of a sidelobe relative to the main lobe.
_MAX_SIDELOBE_RATIO = 0.1
# Resource limits: number of seeds that grow in one frame, and segments that a seed examines on either side.
_MAX_SEEDS_PER_FRAME = 32
_MAX_GROWTH_SEGMENTS = 48
_UNASSIGNED = -1

# Empirical: an independent signal exceeds its base on both sides by this factor.
_MIN_PROMINENCE = 2.0
# Derived: two overlapping signals sum to at most twice the stronger one; doubled for sampling error.
_MAX_OVERLAP_PROMINENCE = 4.0
# Empirical: limits on a skirt's peak power relative to its signal, on its distance in widths of that signal, and on the
# number of signals between them.
_MAX_SKIRT_POWER_RATIO = 0.05
_MAX_SKIRT_DISTANCE_WIDTHS = 3
_MAX_SKIRT_NEIGHBORS = 8
# Empirical: from this linear SNR on, a skirt must match a major source of its neighbor.
_MIN_STRONG_SNR = 3.0


class _RegionGrower:
    """State of region growing, in lists for fast scalar access. `gaps` is the subband count before each segment."""

    def __init__(self, segments: SpectralSegments, gaps: np.ndarray, is_weak: np.ndarray) -> None:
        self.seed_indices = [_UNASSIGNED] * len(gaps)
        self._segments = segments
        self._gaps, self._is_weak = gaps.tolist(), is_weak.tolist()
        self._widths = (segments.stop_indices - segments.start_indices).tolist()
        self._mean_power = segments.mean_power.tolist()
        self._peak_power, self._min_power_between_peaks = (
            list(map(float, segments.peak_power)),
            list(map(float, segments.min_power_between_peaks)),
        )

    def grow_region(self, seed: int, first: int, stop: int) -> None:
        """Assign to `seed` the unassigned segments in range(first, stop) that belong to its signal."""
        self.seed_indices[seed] = seed
        if _UNASSIGNED not in self.seed_indices[first:stop]:
            return
        candidates = np.arange(first, stop)
        match = self._segments.match_subspaces(seed, candidates)
        matches_strongest, matches_major = match.matches_strongest_source.tolist(), match.matches_major_source.tolist()
        contains_seed_source = self._segments.match_subspaces(candidates, seed).matches_any_source.tolist()
        region_width = self._widths[seed]  # in subbands
        for step, end in (-1, first - 1), (1, stop):
            # State of the interval between the seed and the segment: its minimum power, and whether it contains a gap,
            # another signal's peak, or a segment without the seed's source.
            min_power, crossed_gap, crossed_peak, crossed_foreign_segment = math.inf, False, False, False
            for segment in range(seed + step, end, step):
                index, boundary = segment - first, max(segment, segment - step)
                width, gap = self._widths[segment], self._gaps[boundary]
                is_weak = self._is_weak[segment] or self._is_weak[seed]
                is_sidelobe = self._mean_power[segment] < _MAX_SIDELOBE_RATIO * self._mean_power[seed]
                # The null before a sidelobe is not a gap, and fragments of a weak signal are merged across gaps.
                crossed_gap |= gap > max(MAX_MERGE_GAP_SUBBANDS, width / 3 if is_sidelobe else 0)
                if gap > max(region_width, _MAX_FRAGMENT_GAP_SUBBANDS) or (crossed_gap and not is_weak):
                    break

                min_power = min(min_power, self._min_power_between_peaks[boundary])
                is_separate_peak = (
                    min(self._peak_power[segment], self._peak_power[seed]) > _MIN_SEPARATE_PEAK_RATIO * min_power
                )
                if is_separate_peak:
                    is_member = matches_strongest[index] and not crossed_peak
                else:
                    # The weaker of two co-channel signals may be wider, so its edge may not contain the other.
                    is_member = matches_major[index] and (contains_seed_source[index] or 2 * width <= region_width)
                if crossed_foreign_segment:  # only a skirt can be masked there
                    is_member &= is_weak or is_sidelobe

                if is_member and self.seed_indices[segment] == _UNASSIGNED:
                    self.seed_indices[segment] = seed
                    region_width += width
                elif contains_seed_source[index] or width <= region_width:  # the signal may continue below this segment
                    crossed_peak |= is_separate_peak
                    crossed_foreign_segment |= not contains_seed_source[index]
                else:
                    break


def assign_seed_segments(segments: SpectralSegments) -> np.ndarray:
    """Return the index of each segment's seed. A segment that no other absorbs is its own seed."""
    gaps = np.append(0, segments.start_indices[1:] - segments.stop_indices[:-1])
    is_weak = segments.snr < _MAX_WEAK_SNR
    widths = segments.stop_indices - segments.start_indices
    is_near = (
        (gaps <= np.maximum(MAX_MERGE_GAP_SUBBANDS, np.minimum(widths, np.roll(widths, 1)) / 3))
        | is_weak
        | np.roll(is_weak, 1)
    )
    # Regions do not grow across cluster boundaries.
    cluster = (segments.is_separated_from_previous | ~is_near).cumsum()
    cluster_starts, cluster_stops = cluster.searchsorted(cluster), cluster.searchsorted(cluster, "right")
    candidates = np.flatnonzero(cluster_stops - cluster_starts > 1)
    seed_indices = np.arange(len(gaps))
    if not len(candidates):
        return seed_indices

    grower, remaining_seeds = (
        _RegionGrower(segments, gaps, is_weak),
        dict.fromkeys(segments.frame_indices.tolist(), _MAX_SEEDS_PER_FRAME),
    )
    for seed in map(int, candidates[np.argsort(-segments.total_power[candidates], kind="stable")]):
        if grower.seed_indices[seed] == _UNASSIGNED and remaining_seeds[segments.frame_indices[seed]]:
            remaining_seeds[segments.frame_indices[seed]] -= 1
            grower.grow_region(
                seed,
                max(cluster_starts[seed], seed - _MAX_GROWTH_SEGMENTS),
                min(cluster_stops[seed], seed + _MAX_GROWTH_SEGMENTS + 1),
            )
    return np.where(np.equal(grower.seed_indices, _UNASSIGNED), seed_indices, grower.seed_indices)


def group_and_prune_segments(segments: SpectralSegments, seed_indices: np.ndarray) -> list[list[int]]:
    """Group the segments by seed and remove false signals. Return each signal's ascending segment indices."""
    segments_by_seed: dict[int, list[int]] = {}
    for segment, seed in enumerate(seed_indices.tolist()):
        segments_by_seed.setdefault(seed, []).append(segment)
    seed, first, last = np.array([(seed, group[0], group[-1]) for seed, group in segments_by_seed.items()]).T
    peak = np.zeros(len(seed_indices))
    np.maximum.at(peak, seed_indices, segments.peak_power)
    prominence = peak[seed] / (np.maximum(segments.lower_base_power[first], segments.upper_base_power[last]) + 1e-300)

    groups = list(segments_by_seed.values())
    is_dropped = np.zeros(len(groups), bool)
    if len(candidates := np.flatnonzero(prominence < _MAX_OVERLAP_PROMINENCE)):
        is_dropped[candidates] = _detect_overlap_regions(
            segments, seed_indices, seed[candidates], first[candidates], last[candidates], prominence[candidates]
        )
    if len(candidates := np.flatnonzero(prominence < _MIN_PROMINENCE)):
        is_dropped[candidates] |= _detect_skirts(segments, seed[candidates], np.sort(seed))
        is_dropped[candidates] |= _detect_smoothing_artifacts(
            segments, [groups[index] for index in candidates], first[candidates], last[candidates]
        )
    return _merge_cochannel_groups(segments, seed_indices, [groups[index] for index in np.flatnonzero(~is_dropped)])


def _detect_overlap_regions(
    segments: SpectralSegments,
    seed_indices: np.ndarray,
    seeds: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    prominence: np.ndarray,
) -> np.ndarray:
    """Detect groups, spanning segments `first` to `last`, that contain only the two adjacent signals."""
    before, after = np.maximum(first - 1, 0), np.minimum(last + 1, len(seed_indices) - 1)
    adjacent_seeds = seed_indices[np.array([before, after])]
    is_between = (segments.stop_indices[before] == segments.start_indices[first]) & (
        segments.start_indices[after] == segments.stop_indices[last]
    )
    is_between &= (adjacent_seeds[0] != adjacent_seeds[1]) & (
        segments.frame_indices[before] == segments.frame_indices[after]
    )
    width = segments.stop_indices[last] - segments.start_indices[first]
    # Neighbors that are fragments, or far narrower than the group, are more likely its edges.
    is_between &= (
        (segments.stop_indices - segments.start_indices)[adjacent_seeds] > np.maximum(MAX_MERGE_GAP_SUBBANDS, width / 3)
    ).all(0)
    is_boundary = (width <= MAX_MERGE_GAP_SUBBANDS) & (prominence < _MIN_PROMINENCE)
    contains_both = (segments.rank[seeds] == 2) & segments.match_subspaces(
        seeds, adjacent_seeds
    ).matches_any_source.all(0)
    return is_between & (is_boundary | contains_both)


def _detect_skirts(segments: SpectralSegments, candidates: np.ndarray, sorted_seeds: np.ndarray) -> np.ndarray:
    """Detect the seeds in `candidates` that are near a far stronger seed which contains their source."""
    frames, subband_count, candidate_column = (
        segments.frame_indices[sorted_seeds],
        segments.config.subband_count,
        candidates[:, None],
    )
    first, stop = (frames.searchsorted(segments.frame_indices[candidate_column], side) for side in ("left", "right"))
    # Skirts wrap around the ends of the span.
    neighbor_indices = sorted_seeds.searchsorted(candidate_column) + np.arange(
        -_MAX_SKIRT_NEIGHBORS, _MAX_SKIRT_NEIGHBORS + 1
    )
    neighbors = sorted_seeds[first + (neighbor_indices - first) % (stop - first)]
    starts, stops = segments.start_indices, segments.stop_indices
    distance = np.minimum(
        (starts[neighbors] - stops[candidate_column]) % subband_count,
        (starts[candidate_column] - stops[neighbors]) % subband_count,
    )
    is_near = distance <= _MAX_SKIRT_DISTANCE_WIDTHS * (stops - starts)[neighbors]
    rows, columns = np.nonzero(
        is_near & (segments.peak_power[candidate_column] < _MAX_SKIRT_POWER_RATIO * segments.peak_power[neighbors])
    )
    match = segments.match_subspaces(neighbors[rows, columns], candidates[rows])
    # A strong signal adjacent to a stronger one is also a minor source of it, through their shared subband.
    is_contained = np.where(
        segments.snr[candidates[rows]] < _MIN_STRONG_SNR, match.matches_any_source, match.matches_major_source
    )
    return np.bincount(rows[is_contained], minlength=len(candidates)) > 0


def _detect_smoothing_artifacts(
    segments: SpectralSegments, groups: list[list[int]], first: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """Detect groups that pass the threshold only because they were averaged with an adjacent signal."""
    is_near_previous = (segments.start_indices[1:] - segments.stop_indices[:-1] <= MAX_MERGE_GAP_SUBBANDS) & (
        segments.frame_indices[1:] == segments.frame_indices[:-1]
    )
    is_close = np.concatenate([[False], is_near_previous, [False]])
    return np.asarray((is_close[first] | is_close[last + 1]) & ~segments.detect_without_smoothing(groups))


def _merge_cochannel_groups(
    segments: SpectralSegments, seed_indices: np.ndarray, groups: list[list[int]]
) -> list[list[int]]:
    """Merge each group that is the co-channel center of the preceding group into that group."""
    merged = groups[:1]
    for group in groups[1:]:
        if merged[-1][-1] > seed_indices[group[0]] and _is_cochannel_center(
            segments, seed_indices[group[0]], merged[-1]
        ):
            merged[-1] = sorted(merged[-1] + group)
        else:
            merged.append(group)
    return merged


def _is_cochannel_center(segments: SpectralSegments, inner: int, outer: list[int]) -> bool:
    """Test whether segment `inner` is at the power centroid of group `outer`, which also contains its source.

    Two co-channel transmitters appear so if one has the stronger carrier and the other the stronger sidebands.
    """
    centroid = (
        np.average(segments.start_indices[outer] + segments.stop_indices[outer], weights=segments.total_power[outer])
        / 2
    )
    if (
        not segments.start_indices[inner] - MAX_MERGE_GAP_SUBBANDS
        <= centroid
        <= segments.stop_indices[inner] + MAX_MERGE_GAP_SUBBANDS
    ):
        return False
    return bool(segments.match_subspaces(outer[segments.total_power[outer].argmax()], inner).matches_any_source)
