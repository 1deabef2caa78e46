"""The bearings of one signal as arrays: the input of the position model."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

# Nodes of the quadrature over heading bias. They are whole degrees, so each is a shift of a likelihood table.
_POSITIVE_BIAS_NODES_DEG = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 22, 25])
BIAS_NODES_DEG = np.concatenate([-_POSITIVE_BIAS_NODES_DEG[::-1], [0], _POSITIVE_BIAS_NODES_DEG])
# Above the maximum, the scatter comes from multipath or from several emitters.
_MIN_SCATTER_SAMPLE_COUNT, _MAX_SCATTER_RATIO = 20, 3.5


def compute_bias_prior(scale_deg: float) -> np.ndarray:
    """Return the probability of each of `BIAS_NODES_DEG` under Student's t with 3 degrees of freedom."""
    probabilities = np.gradient(BIAS_NODES_DEG) / (3 + (BIAS_NODES_DEG / scale_deg) ** 2) ** 2
    return np.asarray(probabilities / probabilities.sum())


@dataclass(frozen=True)
class Observations:
    """N bearings in S segments. A segment holds the bearings from one position cell.

    Segments are sorted by bias group, and bearings by segment and then by time.

    Attributes:
        positions_m: Mean receiver position, shape (S,).
        cell_ids: Identifies the position cell, which has several segments with `forget_s`, shape (S,).
        courses: Direction of travel, or NaN if it is unknown or the receiver is stationary, shape (S,).
        is_mobile: Whether the receiver was moving, shape (S,).
        powers_db: Mean received power relative to the station's maximum, or NaN if unknown, shape (S,).
        bias_groups: Row of `bias_priors` that applies, shape (S,). The segments of a group share one heading bias.
        bias_priors: Probability of each of `BIAS_NODES_DEG`, shape (G, B).
        segment_indices: Segment of each bearing, shape (N,).
        frame_indices: Ascending index of each bearing's report, from 0, shape (N,).
        origins_m: Receiver position, shape (N,).
        azimuths: Measured azimuth, shape (N,).
        mirror_azimuths: The other azimuth that a linear array cannot distinguish, or else `azimuths`, shape (N,).
        sigmas: Nominal standard deviation of the azimuth, shape (N,).
        fractions: Weight of each bearing, shape (N,). A usable bearing has 1 / (number of reports in its segment).
        is_primary: Whether the bearing is usable and not multipath, shape (N,).
        times_s: Time on the locator's clock, shape (N,).
    """

    positions_m: np.ndarray
    cell_ids: np.ndarray
    courses: np.ndarray
    is_mobile: np.ndarray
    powers_db: np.ndarray
    bias_groups: np.ndarray
    bias_priors: np.ndarray
    segment_indices: np.ndarray
    frame_indices: np.ndarray
    origins_m: np.ndarray
    azimuths: np.ndarray
    mirror_azimuths: np.ndarray
    sigmas: np.ndarray
    fractions: np.ndarray
    is_primary: np.ndarray
    times_s: np.ndarray

    @property
    def segment_count(self) -> int:
        """The number S of segments."""
        return len(self.positions_m)

    @cached_property
    def is_drive(self) -> bool:
        """Whether a substantial part of the segments is from a moving receiver."""
        return bool(self.is_mobile.mean() > 0.25)

    @cached_property
    def has_mirror_azimuths(self) -> bool:
        """Whether any bearing is from a linear array."""
        return bool(np.any(self.mirror_azimuths != self.azimuths))

    @cached_property
    def separations_m(self) -> np.ndarray:
        """Distances between the segments, shape (S, S)."""
        return np.abs(self.positions_m[:, None] - self.positions_m)

    @cached_property
    def frame_starts(self) -> np.ndarray:
        """Index of the first bearing of each report."""
        return np.flatnonzero(np.diff(self.frame_indices, prepend=-1))

    @cached_property
    def scatter_ratio(self) -> float:
        """The short-term scatter of the azimuths over `sigmas`, from second differences, which need no position."""
        starts = self.frame_starts[self.is_primary[self.frame_starts]]
        if len(starts) < _MIN_SCATTER_SAMPLE_COUNT:
            return 1.0
        phasors = np.exp(1j * self.azimuths[starts])
        differences = np.angle(phasors[2:] * phasors[:-2] * phasors[1:-1].conj() ** 2)
        ratios = np.abs(differences) / self.sigmas[starts[1:-1]]
        # A weighted median keeps the many reports of a stop, where fading does not change, from dominating.
        order = np.argsort(ratios)
        cumulative_weights = np.cumsum(self.fractions[starts[1:-1]][order])
        median = ratios[order[np.searchsorted(cumulative_weights, cumulative_weights[-1] / 2)]]
        # A second difference has 6 times the variance, and the median magnitude of a normal variable is 0.6745 sigma.
        return min(float(median) / (0.6745 * math.sqrt(6)), _MAX_SCATTER_RATIO)

    @cached_property
    def bias_basis(self) -> np.ndarray:
        """The effect of each bias parameter on each azimuth, shape (G + 2, N).

        The parameters are the heading bias of each group, and the cosine and sine of the first harmonic that channel
        phase errors add to the first group's bearings.
        """
        membership = self.bias_groups[self.segment_indices] == np.arange(len(self.bias_priors))[:, None]
        relative_azimuths = self.azimuths - self.courses[self.segment_indices]
        harmonics = np.nan_to_num([np.cos(relative_azimuths), np.sin(relative_azimuths)]) * membership[0]
        return np.vstack([membership, harmonics])

    def sum_by_segment(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` of shape (N,), weighted by `fractions`, to shape (S,)."""
        return np.bincount(self.segment_indices, self.fractions * values, self.segment_count)

    def compute_independence_weights(self, correlation_length_m: float) -> np.ndarray:
        """Return the number of independent measurements that each segment represents, shape (S,).

        An isolated segment has 1. A straight drive has a total of 1 for each 2 * `correlation_length_m`.
        """
        return np.asarray(1 / np.exp(-self.separations_m / correlation_length_m).sum(1))

    def select_bearings(self, mask: np.ndarray) -> "Observations":
        """Return the bearings for which `mask` of shape (N,) is true, without the segments that become empty."""
        segments, segment_indices = np.unique(self.segment_indices[mask], return_inverse=True)
        return replace(
            self,
            segment_indices=segment_indices,
            frame_indices=np.unique(self.frame_indices[mask], return_inverse=True)[1],
            **{name: getattr(self, name)[segments] for name in _SEGMENT_FIELDS},
            **{name: getattr(self, name)[mask] for name in _BEARING_FIELDS},
        )


_SEGMENT_FIELDS = "positions_m", "cell_ids", "courses", "is_mobile", "powers_db", "bias_groups"
_BEARING_FIELDS = "origins_m", "azimuths", "mirror_azimuths", "sigmas", "fractions", "is_primary", "times_s"
