"""One signal's bearings, and the fixes that they give."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..messages.band import Band
from ..messages.reports import Fix
from ..navigation.geodesy import LocalProjection, Position
from .bearing_store import BearingStore
from .heading_bias import HeadingBiasEstimator
from .solver import Advice, EmitterEstimate, locate_emitters, measure_heading_biases

AMBIGUOUS_FIX_FLAG, MOVING_FIX_FLAG = "ambiguous", "moving"
_BAND_AVERAGING_REPORT_COUNT = 20
_OUTLINE_DECIMALS = 7  # 1 cm


class SignalLocator:
    """Locates the emitters of one signal.

    Args:
        number: Counts the signals of one locator from 1.
        band: Band of the signal's first report.
        forget_s: Age at which a bearing expires, or None.
        range_m: Maximum distance from an emitter to the nearest receiver position.
        fix_ids: Source of unused `fix_id` values.

    Attributes:
        advice: Why the last solution has no fix, or a poor one.
        is_stale: Bearings have been added or have expired since the last solution.
        last_detection_time_s: On the locator's clock.
    """

    def __init__(self, number: int, band: Band, forget_s: float | None, range_m: float, fix_ids: Iterator[int]) -> None:
        self.number, self.band = number, band
        self.bearing_store = BearingStore(forget_s)
        self.advice: Advice | None = None
        self.is_stale = False
        self.last_detection_time_s = 0.0
        self._range_m, self._fix_ids = range_m, fix_ids
        self._unix_time: float | None = None
        self._fixes: list[Fix] = []
        self._last_positions: dict[int, Position] = {}  # by fix_id, including those of withdrawn fixes
        self._solved_change_count = self._solved_segment_count = 0

    @property
    def relative_change(self) -> float:
        """Segments started or expired since the last solution, over the number that it used."""
        return (self.bearing_store.change_count - self._solved_change_count) / max(self._solved_segment_count, 1)

    @property
    def has_fix(self) -> bool:
        """Whether the last solution has an emitter."""
        return bool(self._fixes)

    def get_fixes(self) -> list[Fix]:
        """Return the last solution's fixes, with the current band and time."""
        bandwidth_hz = self.band.width_hz or None
        freq_hz = self.band.centre_hz if self.band.centre_hz or bandwidth_hz else None
        return [replace(f, freq_hz=freq_hz, bandwidth_hz=bandwidth_hz, unix_time=self._unix_time) for f in self._fixes]

    def is_on_band(self, band: Band) -> bool:
        """Test whether `band` is of this signal, whether a station detected it, listed it or gave only a frequency."""
        if not (self.band.width_hz and band.width_hz):
            return self.band.overlaps(band)
        return self.band._replace(is_configured=False).is_same_signal(band._replace(is_configured=False))

    def record_detection(self, band: Band, unix_time: float | None, time_s: float) -> None:
        """Update the band's moving average and the times."""
        self.is_stale, self.last_detection_time_s = True, time_s
        if unix_time is not None and (self._unix_time or -math.inf) < unix_time < math.inf:
            self._unix_time = unix_time
        if band.width_hz and band != self.band:
            weight = 1 / min(self.bearing_store.report_count + 1, _BAND_AVERAGING_REPORT_COUNT)
            self.band = self.band.interpolate_band(band, weight) if self.band.width_hz else band

    def measure_biases(self, bias_estimator: HeadingBiasEstimator) -> None:
        """Give `bias_estimator` this signal's measurement, independent of the other signals'."""
        projection = LocalProjection.from_nearby_position(self.bearing_store.latest_cell.position)
        observations, stations = self.bearing_store.build_observations(
            projection, lambda station: HeadingBiasEstimator().compute_prior(station, self.number)
        )
        likelihoods = measure_heading_biases(observations, self._range_m) if stations else None
        for group, station in enumerate(stations):
            bias_estimator.set_likelihood(station, self.number, None if likelihoods is None else likelihoods[group])

    def update_fixes(
        self, bias_estimator: HeadingBiasEstimator, is_possible_duplicate: bool, is_incremental: bool
    ) -> None:
        """Solve for the emitters' positions.

        Args:
            bias_estimator: Supplies the other signals' measurements of the heading bias.
            is_possible_duplicate: See `locate_emitters`.
            is_incremental: Apply hysteresis to the previous solution, and update `bias_estimator`.
        """
        store = self.bearing_store
        self.is_stale, self._solved_change_count, self._solved_segment_count = False, store.change_count, len(store)
        if not store:
            self._fixes, self.advice = [], None
            return
        projection = LocalProjection.from_nearby_position(store.latest_cell.position)
        observations, stations = store.build_observations(
            projection, lambda station: bias_estimator.compute_prior(station, self.number)
        )
        previous_count = len(self._fixes) if is_incremental else 0
        emitters, self.advice, likelihoods = locate_emitters(
            observations, self._range_m, previous_count, is_possible_duplicate
        )
        if is_incremental:
            for group, station in enumerate(stations):
                bias_estimator.set_likelihood(station, self.number, None if likelihoods is None else likelihoods[group])
        fix_ids = self._assign_fix_ids(emitters, projection)
        self._fixes = [self._build_fix(*pair, projection) for pair in zip(fix_ids, emitters, strict=True)]
        self._last_positions |= {fix.fix_id: Position(fix.latitude, fix.longitude) for fix in self._fixes}

    def _assign_fix_ids(self, emitters: list[EmitterEstimate], projection: LocalProjection) -> list[int]:
        """Assign the existing ids to the nearest emitters at any distance. Only additional emitters get new ids."""
        existing_ids = list(self._last_positions)
        last_points_m = np.array([projection.project_position(p)[0] for p in self._last_positions.values()])
        points_m = np.array([emitter.point_m for emitter in emitters])
        pairs = dict(zip(*linear_sum_assignment(np.abs(points_m[:, None] - last_points_m)), strict=True))
        return [existing_ids[pairs[index]] if index in pairs else next(self._fix_ids) for index in range(len(emitters))]

    def _build_fix(self, fix_id: int, emitter: EmitterEstimate, projection: LocalProjection) -> Fix:
        position, north_azimuth = projection.unproject_point(emitter.point_m)
        region_deg: list[float] = []
        for ring_m in emitter.rings_m:
            vertices_deg = np.round([projection.unproject_point(vertex_m)[0] for vertex_m in ring_m], _OUTLINE_DECIMALS)
            region_deg += [math.nan, math.nan, *vertices_deg.ravel().tolist()]
        return Fix(
            fix_id=fix_id,
            latitude=position.latitude,
            longitude=position.longitude,
            major_m=emitter.ellipse.major_m,
            minor_m=emitter.ellipse.minor_m,
            major_azimuth_deg=math.degrees(emitter.ellipse.azimuth - north_azimuth) % 180,
            num_places=len(np.unique(emitter.observations.cell_ids)),
            flags=(AMBIGUOUS_FIX_FLAG,) * emitter.is_ambiguous + (MOVING_FIX_FLAG,) * emitter.is_moving,
            first_unix_time=self.bearing_store.first_unix_time,
            region_deg=region_deg[2:],
        )
