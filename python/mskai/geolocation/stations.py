"""Assigning each report to a station and to a position cell.

Reports do not identify their station. A report belongs to the nearest station that could have reached its position in
the time that its own clock shows, so the clocks of different stations need not agree.
"""

import cmath
import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from ..messages.reports import BearingReport, FieldOfView
from ..navigation.geodesy import Position, compute_offset_m

CELL_RADIUS_M = 12.0
# The association gate is a GPS position jump plus a fast vehicle's travel, up to a maximum.
_MAX_GPS_JUMP_M, _MAX_SPEED_M_S, _MAX_GATE_M = 45.0, 60.0, 500.0
_MAX_REORDERING_S = 1.0
_MAX_GPS_INTERVAL_S = 2.5
# A displacement beyond the GPS drift during a longer gap is a relocation, which starts a new route.
_MAX_ROUTE_GAP_S, _MAX_GPS_DRIFT_M = 30.0, 30.0
# A route is mobile once it has this many cells and this extent.
_MIN_MOBILE_CELL_COUNT, _MIN_MOBILE_EXTENT_M = 4, 60.0
_MAX_COURSE_BASELINE_M = 60.0
# Resource limits.
_MAX_STATION_COUNT, _MAX_RECENT_CELL_COUNT = 32, 64
_EARTH_RADIUS_M = 6.371e6

# Earth-centred Cartesian coordinates in metres, in which `math.dist` is fast and valid at the poles.
_CartesianPoint = tuple[float, float, float]
_station_ids = itertools.count()


class _PositionUpdate(NamedTuple):
    """A change of a station's position, its time, and the time since the previous change."""

    offset_m: complex
    time_s: float
    interval_s: float


@dataclass(eq=False)
class StationRoute:
    """An uninterrupted drive, or a stay at one site."""

    cell_count: int = 0
    extent_m: float = 0.0
    _start: _CartesianPoint | None = None
    _last_position: Position | None = None

    @property
    def is_mobile(self) -> bool:
        """Whether the route is longer than the drift of a stationary GPS receiver explains."""
        return self.cell_count >= _MIN_MOBILE_CELL_COUNT and self.extent_m >= _MIN_MOBILE_EXTENT_M

    def add_cell(self, position: Position, point: _CartesianPoint) -> float:
        """Extend the route, and return the course from the previous cell, or NaN if none is near."""
        self._start = self._start or point
        self.cell_count += 1
        self.extent_m = max(self.extent_m, math.dist(self._start, point))
        step_m = compute_offset_m(self._last_position or position, position)
        self._last_position = position
        return cmath.phase(step_m) if 0 < abs(step_m) < _MAX_COURSE_BASELINE_M else math.nan


@dataclass(eq=False)
class StationState:
    """One receiver.

    Attributes:
        time_s: Time of the last report on the station's own clock.
        clock_offset_s: The locator's clock minus the station's.
        log_index: Counts the logs before the one in which the station appeared.
        is_array: Whether its reports have a heading. Manual bearings have none.
    """

    position: Position
    point: _CartesianPoint
    time_s: float | None
    clock_offset_s: float
    log_index: int
    station_id: int = field(default_factory=_station_ids.__next__)
    field_of_view: FieldOfView = field(default_factory=FieldOfView)
    is_array: bool = False
    route: StationRoute = field(default_factory=StationRoute)
    _last_update: _PositionUpdate = field(default=_PositionUpdate(0j, -math.inf, math.inf))

    def compute_association_cost(self, point: _CartesianPoint, time_s: float | None) -> float:
        """Return metres plus seconds, which separates two stations on one roof, or infinity outside the gate."""
        elapsed_s = _MAX_REORDERING_S if time_s is None or self.time_s is None else time_s - self.time_s
        distance_m = math.dist(self.point, point)
        gate_m = min(_MAX_GPS_JUMP_M + _MAX_SPEED_M_S * max(elapsed_s, 0.0), _MAX_GATE_M)
        return distance_m + abs(elapsed_s) if elapsed_s >= -_MAX_REORDERING_S and distance_m <= gate_m else math.inf

    def update_position(self, position: Position, point: _CartesianPoint, time_s: float | None) -> None:
        """Move the station to the position of a new report. `time_s` is that report's, and is not stored."""
        offset_m = compute_offset_m(self.position, position)
        is_gap = time_s is None or self.time_s is None or time_s - self.time_s > _MAX_ROUTE_GAP_S
        if is_gap and abs(offset_m) > _MAX_GPS_DRIFT_M:
            self.route = StationRoute()
        if offset_m and time_s is not None:
            self._last_update = _PositionUpdate(offset_m, time_s, time_s - self._last_update.time_s)
        self.position, self.point = position, point

    def extrapolate_displacement_m(self) -> complex:
        """Return the travel since the last GPS update, which is 6 m on average for a car and a 1 Hz receiver."""
        offset_m, time_s, interval_s = self._last_update
        age_s = (self.time_s or 0.0) - time_s
        is_regular = 0 < age_s < 1.5 * interval_s and interval_s < _MAX_GPS_INTERVAL_S
        return offset_m * age_s / interval_s if is_regular else 0j

    def update_array_properties(self, report: BearingReport) -> None:
        """Old logs have no `geometry`. In those, an angle beyond 90 degrees shows that the array is not linear."""
        self.is_array = report.heading_deg is not None
        if report.geometry is not None or report.broadside_deg is not None:
            self.field_of_view = FieldOfView.from_report(report)
        elif max(map(abs, report.angles_deg)) > 90:
            self.field_of_view = FieldOfView(has_full_azimuth=True)


@dataclass(eq=False)
class PositionCell:
    """The receiver positions within `CELL_RADIUS_M` of `position`. `course` is from true north, or NaN."""

    position: Position
    point: _CartesianPoint
    station: StationState
    route: StationRoute
    course: float


class StationAssociator:
    """Keeps the most recent stations and position cells.

    Attributes:
        current_time_s: The locator's clock. It follows whichever station's clock has advanced furthest.
    """

    def __init__(self, current_time_s: float) -> None:
        self.current_time_s = current_time_s
        self._log_index = 0
        self._stations: list[StationState] = []  # most recent first, as are the cells
        self._cells: list[PositionCell] = []
        self._last_assignment: tuple[Position, PositionCell, complex] | None = None

    @property
    def station_count(self) -> int:
        """The number of stations in the current log."""
        return len(self._stations)

    def begin_log(self) -> None:
        """Treat the following reports as coming from other stations."""
        self._stations, self._last_assignment = [], None
        self._log_index += 1

    def assign_position_cell(
        self, position: Position, time_s: float | None, report: BearingReport
    ) -> tuple[PositionCell, complex]:
        """Return the report's cell, and the receiver's offset from the cell's position in metres."""
        if not (self._last_assignment and self._last_assignment[0] == position and self._is_next_frame(time_s)):
            point = _to_cartesian(position)
            cell = self._find_cell(self._find_station(position, point, time_s), position, point)
            self._last_assignment = position, cell, compute_offset_m(cell.position, position)
        station = self._stations[0]
        station.update_array_properties(report)
        if time_s is not None:
            if station.time_s is None:
                station.clock_offset_s = self.current_time_s - time_s
            station.time_s = time_s
            self.current_time_s = max(self.current_time_s, time_s + station.clock_offset_s)
        _, cell, offset_m = self._last_assignment
        return cell, offset_m + station.extrapolate_displacement_m()

    def process_status_time(self, time_s: float | None) -> None:
        """Advance the clock. A status has no position, so its station is known only if there is just one."""
        if len(self._stations) == 1 and time_s is not None:
            self.current_time_s = max(self.current_time_s, time_s + self._stations[0].clock_offset_s)

    def _is_next_frame(self, time_s: float | None) -> bool:
        last_time_s = self._stations[0].time_s
        return time_s is None or last_time_s is None or abs(time_s - last_time_s) <= _MAX_REORDERING_S

    def _find_station(self, position: Position, point: _CartesianPoint, time_s: float | None) -> StationState:
        costs = [station.compute_association_cost(point, time_s) for station in self._stations]
        if min(costs, default=math.inf) < math.inf:
            station = self._stations.pop(costs.index(min(costs)))
            station.update_position(position, point, time_s)
        else:
            station = StationState(position, point, time_s, self.current_time_s - (time_s or 0.0), self._log_index)
        self._stations = [station, *self._stations[: _MAX_STATION_COUNT - 1]]
        return station

    def _find_cell(self, station: StationState, position: Position, point: _CartesianPoint) -> PositionCell:
        cell = next((cell for cell in self._cells if math.dist(cell.point, point) < CELL_RADIUS_M), None)
        if cell is None:
            cell = PositionCell(position, point, station, station.route, station.route.add_cell(position, point))
        else:
            self._cells.remove(cell)
            if not station.route.cell_count and cell.station is not station:
                # A new station in a known cell: its earlier reports were associated with another station.
                cell.station, cell.route = station, station.route
                station.route.add_cell(cell.position, cell.point)
        self._cells = [cell, *self._cells[: _MAX_RECENT_CELL_COUNT - 1]]
        return cell


def _to_cartesian(position: Position) -> _CartesianPoint:
    latitude, longitude = map(math.radians, position)
    radius_m = _EARTH_RADIUS_M * math.cos(latitude)
    return radius_m * math.cos(longitude), radius_m * math.sin(longitude), _EARTH_RADIUS_M * math.sin(latitude)
