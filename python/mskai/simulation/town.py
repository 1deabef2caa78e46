"""Simulated town: two transmitters, reflecting walls, intervals without line of sight, and the vehicle's GPS.

Local positions are complex, north + j east in metres from `TOWN_ORIGIN`.
"""

import math
from datetime import datetime, timezone
from typing import Any, NamedTuple

import numpy as np

from ..navigation.geodesy import Position, apply_offset_m
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg
from .route import DRIVE_DURATION_S, ROUTE_PERIOD_S, VehicleRoute

TOWN_ORIGIN = Position(48.25, 11.3)
CHANNEL_BANDWIDTH_HZ = 12_500.0

# Scenario parameters, chosen to represent urban propagation. Values are drawn uniformly from each range.
_SEGMENT_DURATION_RANGE_S = (12.0, 15.0)
_MAX_WALL_COUNT = 4
_WALL_DISTANCE_RANGE_M, _MIN_WALL_DISTANCE_M = (40.0, 200.0), 20.0
_REFLECTION_RANGE_DB = (-15.0, -6.0)
_NLOS_DURATION_RANGE_S, _NLOS_GAIN_DB = (17.0, 23.0), -20.0
# Paths appear and disappear over this time, because a step would cause wideband splatter.
_PATH_RAMP_S = 0.1
_FAR_MEAN_DISTANCE_M, _MIN_FAR_DISTANCE_M = 1000.0, 600.0
_HEADING_BIAS_RANGE_DEG = (2.0, 5.0)
# Standard deviations of each position coordinate and of the course.
_GPS_POSITION_STD_M, _GPS_COURSE_STD_DEG = 2.0, 1.0


class TownTransmitter(NamedTuple):
    """Transmitter that is on for `on_s` and off for `off_s`, periodically from `start_s`.

    `offset_hz` is relative to the center frequency, and `snr_db` is measured within `CHANNEL_BANDWIDTH_HZ`.
    """

    name: str
    local_position_m: complex
    offset_hz: float
    snr_db: float
    on_s: float
    off_s: float
    start_s: float

    @property
    def position(self) -> Position:
        """Position in WGS 84 coordinates."""
        return convert_local_to_geodetic(self.local_position_m)


class GroundTruth(NamedTuple):
    """True state of one transmitter at one time. `angle_deg` is relative to the array, including its heading bias."""

    angle_deg: float
    azimuth_deg: float
    distance_m: float
    has_line_of_sight: bool
    is_transmitting: bool


class SimulatedGpsFix(NamedTuple):
    """Output of the vehicle's GPS receiver. `course_deg` does not include the array's heading bias."""

    position: Position
    course_deg: float
    speed_m_s: float

    def to_gpsd_report(self, unix_time: float) -> dict[str, Any]:
        """Return the fix as a gpsd TPV report with the timestamp `unix_time`."""
        time = datetime.fromtimestamp(unix_time, timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.000Z")
        coordinates = {"lat": self.position.latitude, "lon": self.position.longitude}
        return {
            "class": "TPV",
            "mode": 3,
            "time": time,
            **coordinates,
            "track": self.course_deg,
            "speed": self.speed_m_s,
        }


class Town:
    """Random town that is fully determined by its arguments.

    Args:
        seed: Seed of the random number generator.
        closest_approach_m: Minimum distance from the route to the near transmitter. None draws it from 100 to 400 m.
    """

    def __init__(self, seed: int, closest_approach_m: float | None = None) -> None:
        rng = np.random.default_rng([seed, 0])
        self.route = VehicleRoute(rng)
        self.heading_bias_deg = float(rng.choice([-1, 1]) * rng.uniform(*_HEADING_BIAS_RANGE_DEG))
        self._gps_errors = rng.standard_normal((round(ROUTE_PERIOD_S), 3))
        self._nlos_intervals = [_draw_nlos_intervals(rng) for _ in range(2)]
        self._build_walls(rng)
        route_points_m = self.route.get_position_m(np.arange(0, DRIVE_DURATION_S, 0.25))
        near_db, far_db = map(float, rng.uniform(25, 30, 2))
        start_s, random_approach_m = rng.uniform(-15, 0), rng.uniform(100, 400)
        far_position_m = _draw_far_position(rng, route_points_m)
        near_position_m = _draw_near_position(rng, route_points_m, closest_approach_m or random_approach_m)
        self.transmitters = (
            TownTransmitter(
                "near", near_position_m, -CHANNEL_BANDWIDTH_HZ / 2, near_db, on_s=9.0, off_s=6.0, start_s=start_s
            ),
            TownTransmitter(
                "far", far_position_m, CHANNEL_BANDWIDTH_HZ / 2, far_db, on_s=math.inf, off_s=0.0, start_s=0.0
            ),
        )

    def get_vehicle_position(self, time_s: float) -> Position:
        """Return the true position of the vehicle at `time_s`."""
        return convert_local_to_geodetic(complex(self.route.get_position_m(time_s)))

    def compute_ground_truth(self, transmitter_index: int, time_s: float) -> GroundTruth:
        """Return the true direction, distance and state of a transmitter at `time_s`."""
        transmitter = self.transmitters[transmitter_index]
        offset_m = transmitter.local_position_m - complex(self.route.get_position_m(time_s))
        azimuth_deg = wrap_azimuth_deg(math.degrees(np.angle(offset_m)))
        angle_deg = wrap_signed_deg(azimuth_deg - math.degrees(self._get_boresight_rad(time_s)))
        has_line_of_sight = bool(self._compute_nlos_fraction(transmitter_index, time_s) < 0.5)
        is_transmitting = (
            not transmitter.off_s
            or (time_s - transmitter.start_s) % (transmitter.on_s + transmitter.off_s) < transmitter.on_s
        )
        return GroundTruth(angle_deg, azimuth_deg, abs(offset_m), has_line_of_sight, is_transmitting)

    def simulate_gps_fix(self, second: int) -> SimulatedGpsFix:
        """Return the noisy GPS fix at the integer time `second`."""
        north_error, east_error, course_error = self._gps_errors[second % len(self._gps_errors)]
        position_m = complex(self.route.get_position_m(second)) + _GPS_POSITION_STD_M * complex(north_error, east_error)
        course_deg = math.degrees(self.route.get_heading_rad(second)) + _GPS_COURSE_STD_DEG * float(course_error)
        return SimulatedGpsFix(
            convert_local_to_geodetic(position_m), wrap_azimuth_deg(course_deg), float(self.route.get_speed_m_s(second))
        )

    def compute_propagation_paths(
        self, transmitter_index: int, times_s: np.ndarray, wavelength_m: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Compute the direct and reflected paths from a transmitter to the vehicle.

        A path of length d has the phase -2 pi d / wavelength, which produces the Doppler shift of the vehicle's motion.

        Args:
            transmitter_index: Index into `transmitters`.
            times_s: Times, shape (T,).
            wavelength_m: Carrier wavelength.

        Returns:
            Arrival angles relative to the array in radians, and complex amplitudes, both of shape (T, path count). The
                direct path is first.
        """
        transmitter_position_m, vehicle_positions_m = (
            self.transmitters[transmitter_index].local_position_m,
            self.route.get_position_m(times_s)[:, None],
        )
        route_times_s = times_s % ROUTE_PERIOD_S
        segment_indices = np.searchsorted(self._segment_edges_s, route_times_s, side="right") - 1
        edge_distances_s = np.minimum(
            route_times_s - self._segment_edges_s[segment_indices],
            self._segment_edges_s[segment_indices + 1] - route_times_s,
        )
        reflected_amplitudes = (
            self._reflection_coefficients[transmitter_index, segment_indices]
            * np.minimum(edge_distances_s / _PATH_RAMP_S, 1)[:, None]
        )
        direct_amplitudes = 10 ** (_NLOS_GAIN_DB / 20 * self._compute_nlos_fraction(transmitter_index, times_s))
        origins_m = np.column_stack(
            [np.full(len(times_s), transmitter_position_m), self._wall_positions_m[segment_indices]]
        )
        lengths_m = np.abs(origins_m - transmitter_position_m) + np.abs(origins_m - vehicle_positions_m)
        amplitudes = np.column_stack([direct_amplitudes, reflected_amplitudes]) * np.exp(
            -2j * np.pi * lengths_m / wavelength_m
        )
        return np.angle(origins_m - vehicle_positions_m) - self._get_boresight_rad(times_s)[:, None], amplitudes

    def _get_boresight_rad(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the azimuth of the array's 0 degree direction."""
        return self.route.get_heading_rad(time_s) + math.radians(self.heading_bias_deg)

    def _compute_nlos_fraction(self, transmitter_index: int, time_s: np.ndarray | float) -> np.ndarray:
        """Return the obstruction of the direct path, from 0 (line of sight) to 1 (NLOS)."""
        centers_s, durations_s = self._nlos_intervals[transmitter_index]
        edge_distances_s = durations_s / 2 - np.abs(np.asarray(time_s)[..., None] % DRIVE_DURATION_S - centers_s)
        return np.asarray((edge_distances_s.max(-1) / _PATH_RAMP_S + 0.5).clip(0, 1))

    def _build_walls(self, rng: np.random.Generator) -> None:
        """Draw point reflectors for each route segment, with an independent coefficient per transmitter."""
        edges_s = np.append(
            0,
            np.cumsum(
                rng.uniform(*_SEGMENT_DURATION_RANGE_S, math.ceil(ROUTE_PERIOD_S / _SEGMENT_DURATION_RANGE_S[0]))
            ),
        )
        self._segment_edges_s = np.append(edges_s[edges_s < ROUTE_PERIOD_S], ROUTE_PERIOD_S)
        segment_points_m = self.route.get_position_m(
            np.linspace(self._segment_edges_s[:-1], self._segment_edges_s[1:], 31).T
        )
        self._wall_positions_m = np.array(
            [
                [_draw_wall_position(rng, route_points_m) for _ in range(_MAX_WALL_COUNT)]
                for route_points_m in segment_points_m
            ]
        )
        shape = (2, *self._wall_positions_m.shape)
        has_wall = np.arange(_MAX_WALL_COUNT) < rng.integers(2, _MAX_WALL_COUNT + 1, (len(segment_points_m), 1))
        self._reflection_coefficients = (
            has_wall * 10 ** (rng.uniform(*_REFLECTION_RANGE_DB, shape) / 20) * np.exp(2j * np.pi * rng.random(shape))
        )


def convert_local_to_geodetic(position_m: complex) -> Position:
    """Convert a local position, north + j east in metres, to WGS 84 coordinates."""
    return apply_offset_m(TOWN_ORIGIN, position_m)


def _draw_nlos_intervals(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draw the centers and durations of three NLOS intervals, one in each third of the drive."""
    durations_s = rng.uniform(*_NLOS_DURATION_RANGE_S, 3)
    margins_s = durations_s / 2 + 1
    return DRIVE_DURATION_S / 3 * np.arange(3) + rng.uniform(margins_s, DRIVE_DURATION_S / 3 - margins_s), durations_s


def _draw_unit_phasor(rng: np.random.Generator) -> complex:
    return complex(np.exp(2j * np.pi * rng.random()))


def _draw_wall_position(rng: np.random.Generator, route_points_m: np.ndarray) -> complex:
    """Draw a position around the middle of a route segment and clear of the road, by rejection sampling."""
    while True:
        position_m = complex(route_points_m[len(route_points_m) // 2]) + rng.uniform(
            *_WALL_DISTANCE_RANGE_M
        ) * _draw_unit_phasor(rng)
        if np.abs(route_points_m - position_m).min() > _MIN_WALL_DISTANCE_M:
            return position_m


def _draw_near_position(rng: np.random.Generator, route_points_m: np.ndarray, closest_approach_m: float) -> complex:
    """Draw a position whose closest approach, `closest_approach_m`, is in the middle half of the route."""
    while True:
        position_m = complex(
            route_points_m[rng.integers(len(route_points_m) // 4, 3 * len(route_points_m) // 4)]
        ) + closest_approach_m * _draw_unit_phasor(rng)
        if np.abs(route_points_m - position_m).min() > 0.99 * closest_approach_m:
            return position_m


def _draw_far_position(rng: np.random.Generator, route_points_m: np.ndarray) -> complex:
    """Draw a position whose mean distance from the route is within 10% of `_FAR_MEAN_DISTANCE_M`."""
    while True:
        position_m = complex(route_points_m.mean()) + rng.uniform(0.7, 1) * _FAR_MEAN_DISTANCE_M * _draw_unit_phasor(
            rng
        )
        distances_m = np.abs(route_points_m - position_m)
        if distances_m.min() > _MIN_FAR_DISTANCE_M and abs(distances_m.mean() / _FAR_MEAN_DISTANCE_M - 1) < 0.1:
            return position_m
