"""Position and heading from simulated gpsd reports."""

import math

import numpy as np
import pytest
from gnuradio.mskai.navigation.geodesy import Pose, Position
from gnuradio.mskai.navigation.pose import VehiclePoseEstimator

from tests.emitters import make_frame_report

METRES_PER_DEGREE = 111_195


def make_fix(**keys):
    report = {"class": "TPV", "device": "gps", "mode": 3, "time": "2025-01-01T00:00:00Z", "lat": 52.0, "lon": 4.0}
    return {key: value for key, value in (report | {"speed": 10.0, "track": 45.0} | keys).items() if value is not None}


def make_attitude(heading=None, **keys):
    return {"class": "ATT"} | ({} if heading is None else {"heading": heading}) | keys


def estimate_pose(*reports, wait_s=0):
    """Process one report per second, where None skips a second, and return the pose `wait_s` after the last."""
    vehicle = VehiclePoseEstimator()
    for now_s, report in enumerate(reports):
        vehicle.process_report(report or {}, now_s)
    return vehicle.get_pose(now_s + wait_s)


def simulate_drive(segments, interval_s=1.0, delay_s=0.2, seed=0):
    """Drive segments of (seconds, m/s, deg/s). Return the heading's true error and reported std, every 0.1 s.

    Both are NaN without a heading. The receiver's velocity has 0.1 m/s of noise per axis.
    """
    rng = np.random.default_rng(seed)
    speed, rate = np.concatenate([np.tile(segment[1:], (round(10 * segment[0]), 1)) for segment in segments]).T
    heading = 350 + np.cumsum(rate) / 10
    velocity = speed * np.exp(1j * np.radians(heading))  # north + j east
    offset_deg = np.cumsum(velocity) / 10 / METRES_PER_DEGREE
    vehicle, errors = VehiclePoseEstimator(), np.full((len(speed), 2), np.nan)
    phase_step = rng.integers(round(10 * interval_s))
    for step in range(len(speed)):
        measured_step = step - round(10 * delay_s)
        if measured_step >= 0 and measured_step % round(10 * interval_s) == phase_step:
            measured_velocity = velocity[measured_step] + complex(*rng.normal(0, 0.1, 2))
            coordinates = {"lat": 60 + offset_deg[measured_step].real, "lon": 4 + 2 * offset_deg[measured_step].imag}
            vehicle.process_report(
                make_fix(
                    time=str(measured_step),
                    speed=abs(measured_velocity),
                    track=np.angle(measured_velocity, deg=True) % 360,
                    **coordinates,
                ),
                step / 10,
            )
        pose = vehicle.get_pose(step / 10)
        if pose.heading_deg is not None:
            errors[step] = abs(math.remainder(pose.heading_deg - heading[step], 360)), pose.heading_error_deg
    return errors.T


def compute_outlier_fraction(error, reported_std):
    return np.mean((error > 3) & (error > 3 * reported_std))


STATIONARY_FIX = make_fix(speed=0.1, track=200.0)


def test_pose_moving_vehicle_follows_course_until_stale():
    assert estimate_pose(make_fix(), wait_s=2)[:2] == ((52, 4), 45)
    assert estimate_pose(make_fix(), wait_s=4)[:2] == (None, None)


@pytest.mark.parametrize("interval_s", [0.2, 1.0, 2.0])
@pytest.mark.parametrize(("speed", "rate"), [(3, -25), (6, 22.5), (8, 30), (12, -20), (25, 8)])
def test_heading_error_in_corner_covers_true_error(speed, rate, interval_s):
    for seed in range(3):
        segments = [(5, speed, 0), (90 / abs(rate), speed, rate), (5, speed, 0)]
        error, reported_std = simulate_drive(segments, interval_s, delay_s=min(0.2, interval_s / 2), seed=seed)
        assert compute_outlier_fraction(error, reported_std) == 0
        assert np.nanmax(error) > 0.5 * abs(rate) * interval_s
        assert interval_s > 1 or not np.isnan(error[20:]).any()


@pytest.mark.parametrize(("interval_s", "max_error_deg"), [(1.0, 8), (0.1, 2)])
def test_heading_error_on_straight_road_is_small(interval_s, max_error_deg):
    assert np.nanmedian(simulate_drive([(20, 12, 0)], interval_s, delay_s=0)[1]) < max_error_deg


@pytest.mark.parametrize("speed", [1.5, -1.5, 2.5, -2.5])
def test_heading_after_forward_or_reverse_parking_is_correct(speed):
    for seed in range(5):
        approach = [(5, 5, 0), (2, 2, 0), (2, 0, 0)]
        error, reported_std = simulate_drive([*approach, (9 / abs(speed), speed, 10 * speed), (60, 0, 0)], seed=seed)
        assert compute_outlier_fraction(error, reported_std) == 0
        assert error[-1] < 2 * reported_std[-1] < 70


@pytest.mark.parametrize("speed", [0.35, 0.7, 1.0])
def test_heading_error_in_slow_corner_covers_true_error(speed):
    for seed in range(5):
        error, reported_std = simulate_drive(
            [(5, 5, 0), (2, 0, 0), (9 / speed, speed, 10 * speed), (10, 0, 0)], seed=seed
        )
        assert compute_outlier_fraction(error, reported_std) == 0


def test_heading_recent_true_compass_takes_priority():
    assert estimate_pose(make_attitude(90), make_fix()).heading_deg == 90
    assert estimate_pose(make_attitude(90), make_attitude(mheading=10), make_fix(magvar=1)).heading_deg == 90
    assert estimate_pose(make_attitude(90), *[make_fix()] * 4).heading_deg == 45
    assert estimate_pose(make_attitude(90))[:2] == (None, 90)


def test_heading_magnetic_compass_adds_east_variation():
    assert estimate_pose(make_fix(magvar=11.0), make_attitude(mheading=355)).heading_deg == 6
    assert estimate_pose(make_fix(magvar=-14.0), make_fix(), make_attitude(mheading=100)).heading_deg == 86
    assert estimate_pose(STATIONARY_FIX, make_attitude(mheading=100)).heading_deg is None


@pytest.mark.parametrize(
    "reading", [make_attitude(14223.0), make_attitude(0.0, pitch=0.0, roll=0.0), make_attitude(mheading="N")]
)
def test_heading_invalid_compass_falls_back_to_course(reading):
    assert estimate_pose(make_fix(magvar=1), reading).heading_deg == 45


def test_heading_at_standstill_is_held_but_not_initialized():
    assert estimate_pose(make_fix(), *[STATIONARY_FIX, make_fix(speed=0.4, track=300)] * 500).heading_deg == 45
    assert estimate_pose(make_fix(), *[None] * 10, STATIONARY_FIX).heading_deg == 45
    assert estimate_pose(STATIONARY_FIX, make_fix(speed=1.8))[:2] == ((52, 4), None)


def test_heading_outlier_course_is_unknown_for_one_second():
    stopped = [make_fix(speed=1.5), make_fix(speed=1.5), STATIONARY_FIX, make_fix(speed=1.1, track=130)]
    assert estimate_pose(make_fix(), *stopped).heading_deg is None
    assert estimate_pose(make_fix(), *stopped, STATIONARY_FIX).heading_deg == 45


def test_heading_error_duplicate_fix_is_unchanged():
    once, twice = VehiclePoseEstimator(), VehiclePoseEstimator()
    for vehicle, times in (once, [0.0]), (twice, [0.0, 0.6]):
        for now_s in times:
            vehicle.process_report(make_fix(), now_s)
    assert twice.get_pose(0.9) == (*once.get_pose(0.9)[:2], pytest.approx(once.get_pose(0.9).heading_error_deg))


@pytest.mark.parametrize(
    "later_reports",
    [
        [make_fix(speed=0.8)] * 12,
        [make_fix(track=None)] * 5,
        [make_fix(speed=None)] * 5,
        [*[None] * 10, make_fix(speed=0.0, lat=52.01)],
        [make_attitude(45), STATIONARY_FIX, make_attitude(130), *[STATIONARY_FIX] * 5],
    ],
    ids=["low speed", "no course", "no speed", "after an outage", "rotation at a standstill"],
)
def test_heading_after_unobserved_motion_is_unknown(later_reports):
    position, heading, _ = estimate_pose(make_fix(), *later_reports)
    assert position
    assert heading is None


@pytest.mark.parametrize("invalid_keys", [{"mode": 1}, {"mode": [3]}, {"time": None}, {"status": 0}, {"status": 8}])
def test_position_invalid_fix_is_unknown(invalid_keys):
    assert estimate_pose(make_fix(), make_fix(**invalid_keys), make_fix(**invalid_keys))[:2] == (None, None)


def test_position_receiver_without_time_is_accepted():
    only_gga = make_fix(time=None, speed=None, track=None)
    assert estimate_pose(*[only_gga] * 5).position == (52, 4)
    assert estimate_pose(make_fix(lat=51.0), *[only_gga] * 5).position == (52, 4)


@pytest.mark.parametrize(
    "coordinates", [{"lat": 0, "lon": 0}, {"lat": None}, {"lat": "52"}, {"lon": math.nan}, {"lat": 91}]
)
def test_position_invalid_coordinates_are_unknown(coordinates):
    assert estimate_pose(make_fix(**coordinates)).position is None


def test_position_no_fix_from_other_device_is_kept():
    assert estimate_pose(make_fix(), {"class": "TPV", "device": "compass", "mode": 1}).position == (52, 4)


def test_distance_at_60_north_across_antimeridian_is_correct():
    assert Position(60, 179.9995).compute_distance_m(Position(60, -179.9995)) == pytest.approx(55.6, abs=0.3)
    assert Position(60, 4).compute_distance_m(Position(60.001, 4)) == pytest.approx(111.2, abs=0.3)


def test_add_pose_with_heading_adds_uncertainty():
    report = make_frame_report(0, [20.0])
    report.uncertainty_deg = [3.0]
    posed_report = Pose(Position(52, 4), 350, 4.0).add_pose(report)
    assert (
        posed_report.azimuth_deg,
        posed_report.uncertainty_deg,
        posed_report.latitude,
        posed_report.primary_indices,
    ) == ([10], [5], 52, [0])
    assert Pose(None, None).add_pose(report) == report
