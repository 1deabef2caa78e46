"""A bounded sample of one signal's bearings, grouped by position cell."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from ..messages.reports import BearingReport
from ..navigation.geodesy import LocalProjection
from .heading_bias import ARRAY_BIAS_SCALE_DEG
from .observations import BIAS_NODES_DEG, Observations, compute_bias_prior
from .stations import PositionCell, StationState

# Resource limits. Above the maximum, segments are decimated to the second number. Three minutes of driving give 100.
MAX_SEGMENT_COUNT, _DECIMATED_SEGMENT_COUNT = 256, 208
_MAX_SEGMENT_BEARING_COUNT = 48
_MAX_BIAS_GROUP_COUNT = 8
# A segment expires as a whole, so a stay in one cell is divided into this many segments for each `forget_s`.
_TIME_SLICE_COUNT = 4

# Empirical (benchmarks/locating.py collar and stations).
DEFAULT_UNCERTAINTY_DEG = 13.0
# The manual bearings of one table share a bias, such as an uncorrected declination, of this fraction of their sigma.
_MANUAL_BIAS_RATIO = 0.4
# Empirical (benchmarks/locating.py city). A vehicle averages out fading, which `uncertainty_deg` includes.
_MOBILE_SIGMA_FACTOR = 1 / 3
_MIN_UNCERTAINTY_DEG, _MAX_UNCERTAINTY_DEG = 0.5, 90.0
# Weight of a bearing that is not usable, or that a report without `is_echo` has this far below its strongest source.
_NON_PRIMARY_WEIGHT, _MULTIPATH_MARGIN_DB = 0.4, 5.0
_MAX_POWER_RANGE_DB, _MAX_VALID_POWER_DB = 100.0, 1000.0

_GOLDEN_RATIO_FRACTION = (math.sqrt(5) - 1) / 2
_COLUMN_COUNT = 8


class _Segment:
    """The reports from one cell in one time slice.

    Attributes:
        rows: For each sampled bearing: its report's sampling key, the time since `time_s`, the north and east offsets
            in the cell, `azimuth_deg`, `angle_deg`, `uncertainty_deg` and whether it is primary.
    """

    __slots__ = (
        "_power_count",
        "_power_sum_db",
        "_report_count",
        "_sampling_fraction",
        "cell",
        "first_unix_time",
        "rows",
        "time_s",
    )

    def __init__(self, cell: PositionCell, time_s: float) -> None:
        self.cell, self.time_s = cell, time_s
        self.first_unix_time = math.inf
        self.rows = array("f")
        self._report_count = self._power_count = 0
        self._power_sum_db, self._sampling_fraction = 0.0, 1.0

    @property
    def power_db(self) -> float:
        return self._power_sum_db / self._power_count if self._power_count else math.nan

    def add_report(self, report: BearingReport, sources: Sequence[int], offset_m: complex, time_s: float) -> None:
        assert report.azimuth_deg
        max_power_db = max(report.power_db)
        if abs(max_power_db) < _MAX_VALID_POWER_DB:
            self._power_sum_db += max_power_db
            self._power_count += 1
        if report.unix_time is not None and -math.inf < report.unix_time < self.first_unix_time:
            self.first_unix_time = report.unix_time
        # A low-discrepancy key samples a long stay uniformly, without aliasing with transmitters that alternate.
        key = self._report_count * _GOLDEN_RATIO_FRACTION % 1
        self._report_count += 1
        if key >= self._sampling_fraction:
            return
        for source in sources[:_MAX_SEGMENT_BEARING_COUNT]:
            is_weak = report.is_echo is None and report.power_db[source] < max_power_db - _MULTIPATH_MARGIN_DB
            self.rows.extend((key, time_s - self.time_s, offset_m.real, offset_m.imag))
            self.rows.extend((report.azimuth_deg[source] % 360, report.angles_deg[source] % 360))
            self.rows.extend((report.uncertainty_deg[source], report.is_usable(source) and not is_weak))
        while len(self.rows) > _MAX_SEGMENT_BEARING_COUNT * _COLUMN_COUNT:
            self._sampling_fraction *= 0.75
            table = np.array(self.rows).reshape(-1, _COLUMN_COUNT)
            self.rows = array("f", table[table[:, 0] < self._sampling_fraction].tobytes())


class BearingStore:
    """The segments of one signal.

    Args:
        forget_s: Age at which a segment expires, or None to keep it.

    Attributes:
        report_count: Number of reports added.
        change_count: Number of segments that have been started or have expired.
    """

    def __init__(self, forget_s: float | None) -> None:
        self.report_count = self.change_count = 0
        self._forget_s = forget_s
        self._segments: dict[tuple[PositionCell, float], _Segment] = {}  # oldest first

    def __len__(self) -> int:
        return len(self._segments)

    @property
    def latest_cell(self) -> PositionCell:
        """The cell of the newest segment. The store must not be empty."""
        return next(reversed(self._segments))[0]

    @property
    def first_unix_time(self) -> float | None:
        """The earliest `unix_time` of the stored reports, or None if they have none."""
        unix_time = min((segment.first_unix_time for segment in self._segments.values()), default=math.inf)
        return unix_time if unix_time < math.inf else None

    def add_report(
        self, report: BearingReport, sources: Sequence[int], cell: PositionCell, offset_m: complex, time_s: float
    ) -> None:
        """Add the bearings with the indices `sources`, taken at `offset_m` from `cell` at the locator's `time_s`."""
        key = cell, time_s * _TIME_SLICE_COUNT // self._forget_s if self._forget_s else 0
        segment = self._segments.get(key)
        if segment is None:
            if len(self._segments) >= MAX_SEGMENT_COUNT:
                self._decimate_segments()
            segment = self._segments[key] = _Segment(cell, time_s)
            self.change_count += 1
        self.report_count += 1
        segment.add_report(report, sources, offset_m, time_s)

    def expire_segments(self, compute_age_s: Callable[[float], float]) -> bool:
        """Delete the segments whose `compute_age_s(time_s)` exceeds `forget_s`, and return whether there were any."""
        count = len(self._segments)
        while self._forget_s and self._segments:
            key, segment = next(iter(self._segments.items()))
            if compute_age_s(segment.time_s) <= self._forget_s:
                break
            del self._segments[key]
            self.change_count += 1
        return len(self._segments) < count

    def _decimate_segments(self) -> None:
        """Delete the segments that add the least parallax, without locating the emitter.

        Parallax is the distance between a segment's neighbours over the distance to the emitter, which the power
        indicates. It counts only as far as the segment's bearing agrees with a neighbour's, which noise does not.
        """
        keys = sorted(self._segments, key=lambda key: key[0].station.station_id)
        segments = [self._segments[key] for key in keys]
        points_m = np.array([segment.cell.point for segment in segments])
        spans_m = np.linalg.norm(points_m[2:] - points_m[:-2], axis=1)
        azimuths = np.radians([segment.rows[4] for segment in segments])
        agreements = np.cos(np.diff(azimuths)).clip(0) ** 16
        powers_db = _compute_relative_powers_db(np.array([segment.power_db for segment in segments]))
        proximities = np.maximum(10 ** (np.nan_to_num(powers_db) / 40), 0.2)
        priorities = (spans_m + 1) * proximities[1:-1] * (0.1 + agreements[1:] + agreements[:-1])
        # Only every other segment is a candidate, so that no gap more than doubles.
        candidates = np.arange(0, len(priorities), 2)
        for index in candidates[priorities[candidates].argsort()[: len(keys) - _DECIMATED_SEGMENT_COUNT]]:
            del self._segments[keys[index + 1]]

    def build_observations(
        self, projection: LocalProjection, get_bias_prior: Callable[[StationState], np.ndarray]
    ) -> tuple[Observations, list[StationState]]:
        """Convert the segments to arrays. The store must not be empty.

        Args:
            projection: The local plane.
            get_bias_prior: Returns the prior of a mobile array's heading bias on `BIAS_NODES_DEG`.

        Returns:
            The observations, and the mobile arrays that its first bias groups belong to.
        """
        cells = [cell for cell, _ in self._segments]
        counts = Counter(cell.station for cell in cells if cell.station.is_array and cell.route.is_mobile)
        stations = sorted(counts, key=counts.__getitem__, reverse=True)[:_MAX_BIAS_GROUP_COUNT]
        log_indices = sorted({cell.station.log_index for cell in cells if not cell.station.is_array})
        group_keys: list[StationState | int] = [*stations, *log_indices[:_MAX_BIAS_GROUP_COUNT]]
        group_indices = {key: index for index, key in enumerate(group_keys)}

        def get_group(segment: _Segment) -> int:
            """The last group has no common bias. A fixed array's bias is part of its one independent error."""
            station = segment.cell.station
            return group_indices.get(station if station.is_array else station.log_index, len(group_keys))

        segments = sorted(self._segments.values(), key=get_group)
        cells = [segment.cell for segment in segments]
        groups = np.array([get_group(segment) for segment in segments])
        is_mobile = np.array([cell.route.is_mobile for cell in cells])
        cell_points_m, north_azimuths = np.array([projection.project_position(cell.position) for cell in cells]).T
        north_azimuths = north_azimuths.real
        powers_db = np.array([segment.power_db for segment in segments])
        for group in np.unique(groups):
            powers_db[groups == group] = _compute_relative_powers_db(powers_db[groups == group])

        table = np.frombuffer(b"".join(segment.rows for segment in segments), np.float32).reshape(-1, _COLUMN_COUNT)
        keys, ages_s, north_m, east_m, azimuths_deg, angles_deg, uncertainties_deg, is_primary = table.T.astype(float)
        bearing_counts = np.array([len(segment.rows) // _COLUMN_COUNT for segment in segments])
        indices = np.repeat(np.arange(len(segments)), bearing_counts)
        is_frame_start = (np.diff(keys, prepend=-1) != 0) | (np.diff(indices, prepend=-1) != 0)
        origins_m = cell_points_m[indices] + (north_m + 1j * east_m) * np.exp(1j * north_azimuths)[indices]
        azimuths = np.radians(azimuths_deg) + north_azimuths[indices]
        # The mirror image of an angle is that of 0 degrees minus the angle. None becomes NaN.
        mirrors_deg = np.array([cell.station.field_of_view.compute_mirror_angle_deg(0.0) for cell in cells], float)

        sigmas_deg = np.nan_to_num(uncertainties_deg, nan=DEFAULT_UNCERTAINTY_DEG)
        sigmas_deg = sigmas_deg.clip(_MIN_UNCERTAINTY_DEG, _MAX_UNCERTAINTY_DEG)
        sigmas_deg *= np.where(is_mobile, _MOBILE_SIGMA_FACTOR, 1)[indices]
        has_independent_bias = (groups == len(group_keys)) & [cell.station.is_array for cell in cells]
        sigmas_deg = np.hypot(sigmas_deg, ARRAY_BIAS_SCALE_DEG * has_independent_bias[indices])
        bias_priors = [get_bias_prior(station) for station in stations]
        for group in range(len(stations), len(group_keys)):
            bias_priors.append(compute_bias_prior(_MANUAL_BIAS_RATIO * np.median(sigmas_deg[groups[indices] == group])))

        observations = Observations(
            positions_m=np.add.reduceat(origins_m, np.cumsum(bearing_counts) - bearing_counts) / bearing_counts,
            cell_ids=np.array([id(cell) for cell in cells]),
            courses=np.where(is_mobile, [cell.course for cell in cells] + north_azimuths, np.nan),
            is_mobile=is_mobile,
            powers_db=powers_db,
            bias_groups=groups,
            bias_priors=np.array([*bias_priors, BIAS_NODES_DEG == 0]),
            segment_indices=indices,
            frame_indices=np.cumsum(is_frame_start) - 1,
            origins_m=origins_m,
            azimuths=azimuths,
            mirror_azimuths=azimuths + np.radians(np.nan_to_num(mirrors_deg[indices] - 2 * angles_deg)),
            sigmas=np.radians(sigmas_deg),
            fractions=np.where(is_primary, 1, _NON_PRIMARY_WEIGHT) / np.bincount(indices, is_frame_start)[indices],
            is_primary=is_primary > 0,
            times_s=np.array([segment.time_s for segment in segments])[indices] + ages_s,
        )
        return observations, stations


def _compute_relative_powers_db(powers_db: np.ndarray) -> np.ndarray:
    """Subtract the maximum. NaN stays NaN."""
    return np.asarray(np.maximum(powers_db - np.fmax.reduce(powers_db), -_MAX_POWER_RANGE_DB))
