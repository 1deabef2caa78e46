"""The locator against transmitters at known positions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from gnuradio.mskai.geolocation import locator as locator_module
from gnuradio.mskai.geolocation.bearing_store import MAX_SEGMENT_COUNT
from gnuradio.mskai.geolocation.locator import Locator
from gnuradio.mskai.messages.reports import StatusReport

from tests.hunts import (
    CITY_BLOCK_ROUTE,
    ORIGIN,
    compute_fix_error,
    compute_region_radius_m,
    convert_to_lat_lon,
    convert_to_point,
    generate_drive_reports,
    generate_route_poses,
    is_in_region,
    make_station_report,
    run_locator,
)

NEAR, FAR = 250 + 650j, -700 + 200j
STATIONS = [2000, -1000 + 1700j, -1000 - 1700j]
BAND = {"freq_hz": 433.5e6, "bandwidth_hz": 12.5e3}
LONG_ROUTE = [0, 800, 800 + 800j, 800j, 1600j]


def assert_single_fix(reports, target, max_error_m, origin=ORIGIN, **options):
    (fix,) = run_locator(reports, **options).compute_fixes()
    position = convert_to_lat_lon(target, origin)
    error_m, ellipse_radii = compute_fix_error(fix, position)
    assert error_m < max_error_m
    assert ellipse_radii < 1
    assert is_in_region(fix, position)
    return fix


def solve_with_advice(reports, **options):
    locator = run_locator(reports, **options)
    return locator.compute_fixes(), " ".join(locator.get_advice().values())


def make_manual_bearing(point, target=0, error_deg=0.0, uncertainty_deg=2.0, **keys):
    report = make_station_report(point, [target], error_deg, uncertainty_deg=[uncertainty_deg], **keys)
    return replace(report, heading_deg=None)


def add_wall_reflections(targets, seed):
    """For a third of the route, replace `targets` by a nearby wall, which changes every 13 s."""
    rng, points = np.random.default_rng(seed), [point for point, _ in generate_route_poses(CITY_BLOCK_ROUTE)]
    walls = [point + rng.uniform(60, 200) * np.exp(2j * np.pi * rng.random()) for point in points[6::13]]
    return lambda second: [walls[second // 13]] if second % 50 > 32 else targets


def test_locator_two_exact_bearings_give_intersection():
    fix, polar_fix = (
        assert_single_fix([make_manual_bearing(point, origin=origin) for point in (-1000, -300j)], 0, 0.1, origin)
        for origin in (ORIGIN, (89.4, 30.45))
    )
    assert (fix.fix_id, fix.num_places, fix.flags, fix.freq_hz, fix.first_unix_time) == (1, 2, (), None, None)
    # The more distant station bounds the east-west axis, and no better than a normal error of 2 degrees would.
    assert fix.major_azimuth_deg == pytest.approx(90, abs=10)
    assert 1 < fix.major_m / (2.45 * math.radians(2) * 1000) < 3
    assert polar_fix.major_m == pytest.approx(fix.major_m, rel=0.1)


@pytest.mark.parametrize(("uncertainty_deg", "crossing_deg"), [(30, 90), (15, 37)])
def test_locator_imprecise_bearings_give_wide_region(uncertainty_deg, crossing_deg):
    points = 1000 * np.exp(1j * np.radians([0, crossing_deg]))
    fix = assert_single_fix([make_manual_bearing(point, uncertainty_deg=uncertainty_deg) for point in points], 0, 400)
    assert 500 < compute_region_radius_m(fix) < 5000


def test_locator_heavy_tailed_errors_stay_in_region():
    rng, fixes = np.random.default_rng(1), []
    for _ in range(20):
        points = rng.uniform(500, 2000, 3) * np.exp(1j * (rng.uniform(0, 7) + np.array([0, 1.2, 2.4])))
        reports = [make_manual_bearing(point, 0, 8 * rng.standard_t(2), math.nan) for point in points]
        fixes += run_locator(reports).compute_fixes()
    assert len(fixes) == 20
    assert sum(is_in_region(fix, ORIGIN) for fix in fixes) >= 18
    assert np.median([compute_region_radius_m(fix) for fix in fixes]) < 1000


@pytest.mark.parametrize("origin", [(-16.5, 179.996), (89.999, 30.0), (-90.0, 0.0)])
def test_locator_antimeridian_and_poles_give_exact_fix(origin):
    reports = [make_station_report(point, [300 + 400j], origin=origin) for point in STATIONS]
    assert_single_fix(reports, 300 + 400j, max_error_m=1, origin=origin)


def test_locator_distant_stations_follow_geodesics():
    assert_single_fix([make_manual_bearing(100 * point, 5e4j) for point in STATIONS], 5e4j, 100, range_m=5e5)


@pytest.mark.parametrize(("target", "bias_deg", "max_error_m"), [(NEAR, 4, 12), (FAR, -4, 100), (NEAR, 20, 12)])
def test_locator_reflections_and_heading_bias_give_one_fix(target, bias_deg, max_error_m):
    reports = generate_drive_reports(CITY_BLOCK_ROUTE, add_wall_reflections([target], 1), bias_deg=bias_deg, **BAND)
    fix = assert_single_fix([replace(r, unix_time=5.0 + r.elapsed_s) for r in reports], target, max_error_m)
    assert fix.major_m < 3 * max_error_m
    assert (fix.freq_hz, fix.bandwidth_hz, fix.flags) == (433.5e6, 12.5e3, ())
    assert (fix.first_unix_time, fix.unix_time) == (5.0, 155.0)


def test_locator_street_canyon_uses_direction_and_power():
    """Every bearing lies along the street, toward the nearer end, so no two intersect at the transmitter."""
    rng, target, reports = np.random.default_rng(5), 330 + 120j, []
    for second, (point, heading_deg) in enumerate(generate_route_poses(CITY_BLOCK_ROUTE)):
        course = np.exp(1j * np.radians(heading_deg))
        street_end = point + 1e4 * course * np.sign(((target - point) / course).real)
        power_db = [rng.normal(0, 6) - 40 * math.log10(abs(target - point))]
        reports.append(
            make_station_report(
                point,
                [street_end],
                rng.normal(0, 20),
                heading_deg,
                elapsed_s=second,
                power_db=power_db,
                uncertainty_deg=[12],
            )
        )
    fix = assert_single_fix(reports, target, max_error_m=120)
    (fix_without_power,) = run_locator(replace(report, power_db=[math.nan]) for report in reports).compute_fixes()
    assert 50 < compute_region_radius_m(fix) < compute_region_radius_m(fix_without_power)
    errors_m = [compute_fix_error(f, convert_to_lat_lon(target))[0] for f in (fix, fix_without_power)]
    assert errors_m[0] < 0.7 * errors_m[1]


def test_locator_ten_seconds_give_direction_and_fix_persists():
    locator = Locator()
    for report in generate_drive_reports(CITY_BLOCK_ROUTE[:3], add_wall_reflections([FAR], 2)):
        locator.process_report(report)
        if report.elapsed_s % 10 == 8:
            (fix,) = locator.refresh_fixes(math.inf, math.inf)
            station = report.latitude, report.longitude
            ratio = convert_to_point((fix.latitude, fix.longitude), station) / convert_to_point(
                convert_to_lat_lon(FAR), station
            )
            assert (fix.fix_id, abs(np.angle(ratio, deg=True)) < 15) == (1, True)
            assert is_in_region(fix, convert_to_lat_lon(FAR))


def test_locator_wall_near_line_of_sight_stays_in_region():
    wall = 515 + 85j  # the only path while the transmitter is nearest
    reports = generate_drive_reports([0, 1000], lambda second: [wall if 36 <= second < 54 else 530 + 110j], noise_deg=1)
    assert_single_fix(reports, 530 + 110j, max_error_m=40)


def test_locator_scatterer_region_depends_on_power():
    """All bearings point at the edge of a building 50 m from the road."""
    edge, radii_m = 300 + 50j, []
    for target in 300 + 170j, edge:
        points = [point for point, _ in generate_route_poses([0, 600])]
        reports = [
            replace(report, power_db=[-60 * math.log10(abs(target - point))])
            for report, point in zip(generate_drive_reports([0, 600], [edge]), points, strict=True)
        ]
        radii_m.append(compute_region_radius_m(assert_single_fix(reports, target, max_error_m=130)))
    assert radii_m[1] < radii_m[0]


@pytest.mark.parametrize("keys", [{"is_echo": [0, 1]}, {"power_db": [0, -8]}, {"usable": [1, 0]}])
def test_locator_persistent_multipath_gets_no_fix(keys):
    assert_single_fix(generate_drive_reports(CITY_BLOCK_ROUTE, [NEAR, FAR], **keys), NEAR, max_error_m=12)


def test_locator_long_stop_counts_as_one_position():
    rng = np.random.default_rng(2)
    gps_errors_m = 4 * rng.standard_normal(300) + 4j * rng.standard_normal(300)
    stop = [
        make_station_report(point, [NEAR], 8.0, elapsed_s=second - 300) for second, point in enumerate(gps_errors_m)
    ]
    fixes, advice = solve_with_advice(stop)
    assert (fixes, "one spot" in advice) == ([], True)
    assert_single_fix([*stop, *generate_drive_reports(CITY_BLOCK_ROUTE, [NEAR])], NEAR, max_error_m=12)


@pytest.mark.parametrize(
    "targets", [[NEAR, FAR], lambda second: [[NEAR, FAR][second // 8 % 2]]], ids=["simultaneous", "alternating"]
)
def test_locator_two_transmitters_on_one_frequency_keep_ids(targets):
    locator, targets_by_id = Locator(), {}
    for report in generate_drive_reports(CITY_BLOCK_ROUTE, targets):
        locator.process_report(report)
        if report.elapsed_s in (110, 150):
            for fix in locator.refresh_fixes(math.inf, math.inf):
                (target,) = (target for target in (NEAR, FAR) if is_in_region(fix, convert_to_lat_lon(target)))
                assert targets_by_id.setdefault(fix.fix_id, target) == target
    assert (sorted(targets_by_id), set(targets_by_id.values())) == ([1, 2], {NEAR, FAR})
    assert (len(locator.compute_fixes()), locator.get_advice()) == (2, {})


@pytest.mark.parametrize("slot_s", [10, 20, 53])
def test_locator_five_transmitters_in_time_slots_are_resolved(slot_s):
    targets = [NEAR, FAR, 1100 + 300j, 300 - 500j, 900 + 1300j]
    fixes, advice = solve_with_advice(
        generate_drive_reports(LONG_ROUTE, lambda time_s: [targets[time_s // slot_s % 5]])
    )
    located_count = sum(any(is_in_region(fix, convert_to_lat_lon(target)) for fix in fixes) for target in targets)
    assert (located_count, len(fixes), advice) == (5, 5, "")


def test_locator_five_transmitters_at_irregular_times_are_reported():
    schedule = np.repeat([NEAR, FAR, 1100 + 300j, 300 - 500j, 900 + 1300j] * 2, [9, 31, 17, 47, 23, 36, 12, 41, 19, 33])
    fixes, advice = solve_with_advice(generate_drive_reports(LONG_ROUTE, lambda second: [schedule[second]]))
    assert "unresolved" in advice
    assert all(fix.flags or any(is_in_region(fix, convert_to_lat_lon(point)) for point in schedule) for fix in fixes)


def test_locator_false_intersections_need_third_station():
    targets = [-800, 800 + 100j]  # 5 degrees apart at the first station
    reports = [make_station_report(point, targets) for point in STATIONS]
    fixes = sorted(run_locator(reports).compute_fixes(), key=lambda fix: fix.latitude)
    errors_m = [
        compute_fix_error(fix, convert_to_lat_lon(target))[0] for fix, target in zip(fixes, targets, strict=True)
    ]
    assert max(errors_m) < 1
    assert [fix.flags for fix in fixes] == [(), ()]
    assert [fix.flags for fix in run_locator(reports[1:]).compute_fixes()] == [("ambiguous",)]


def test_locator_ula_is_ambiguous_until_corner():
    corners, target = [0, 800, 800 - 500j], 400 - 250j  # behind the array, whose broadside is to the right
    reports = list(generate_drive_reports(corners, [target], is_ula=True, mounting_deg=90, noise_deg=1))
    (fix,) = run_locator(reports[:66]).compute_fixes()
    images = [convert_to_lat_lon(point) for point in (target, target.conjugate())]
    assert (fix.flags, len(fix.split_region_rings())) == (("ambiguous",), 2)
    assert all(is_in_region(fix, image) for image in images)
    assert not is_in_region(fix, convert_to_lat_lon(400))
    assert min(compute_fix_error(fix, image)[0] for image in images) < 15
    assert assert_single_fix(reports, target, max_error_m=15).flags == ()


@pytest.mark.parametrize(("station_count", "scale"), [(3, 1), (2, 0.02)], ids=["kilometres apart", "adjacent"])
def test_locator_fixed_stations_have_independent_clocks_and_biases(station_count, scale):
    stations = list(zip(STATIONS, [3, -4, 2], [0, 10, 5000], strict=True))[:station_count]
    reports = [
        make_station_report(scale * point, [0], bias_deg, elapsed_s=start_s + second)
        for second in range(20)
        for point, bias_deg, start_s in stations
    ]
    assert assert_single_fix(reports, 0, max_error_m=400 * scale).num_places == station_count


def test_locator_fast_vehicle_extrapolates_gps_position():
    reports, target = [], 700 + 200j
    for index, (point, heading_deg) in enumerate(generate_route_poses([0, 1520], step_m=38 / 3)):
        report = make_station_report(point, [target], 8, heading_deg, elapsed_s=index / 3)
        gps_report = reports[index - index % 3] if index % 3 else report
        reports.append(replace(report, latitude=gps_report.latitude, longitude=gps_report.longitude))
    assert_single_fix(reports, target, max_error_m=5)  # the reported positions lag by 13 m on average


def test_locator_near_transmitter_measures_bias_for_far_one():
    far_reports = list(generate_drive_reports([0, 900], [900 + 900j], bias_deg=6, noise_deg=1, **BAND))
    near_reports = generate_drive_reports([0, 900], [450 + 100j], bias_deg=6, noise_deg=1)
    (unaided_fix,) = run_locator(far_reports).compute_fixes()
    locator = run_locator(report for pair in zip(far_reports, near_reports, strict=True) for report in pair)
    (aided_fix,) = (fix for fix in locator.compute_fixes() if fix.freq_hz)
    position = convert_to_lat_lon(900 + 900j)
    assert compute_fix_error(aided_fix, position)[0] < compute_fix_error(unaided_fix, position)[0] / 2


@pytest.mark.parametrize("velocity_m_s", [10, 10j, -3 + 2j])
def test_locator_moving_transmitter_is_flagged(velocity_m_s):
    fixes, advice = solve_with_advice(
        generate_drive_reports(LONG_ROUTE, lambda second: [-600 - 900j + velocity_m_s * second])
    )
    assert ([fix.flags for fix in fixes], "forget_s" in advice) == ([("moving",)], True)


def test_locator_moving_reflection_on_short_drive_gives_wide_region():
    reports = generate_drive_reports([0, 150, 150 + 150j, 150j], lambda second: [100 - 80j + 6 * second], noise_deg=1)
    (fix,) = run_locator(reports).compute_fixes()
    assert fix.flags == ("moving",)
    assert fix.major_m > 1000


def test_locator_forget_s_follows_transmitter_then_expires():
    locator, stations = Locator(forget_s=8), list(zip(STATIONS, [0, 5000, 90], strict=True))
    for second in range(100):
        for point, start_s in stations:
            locator.process_report(
                make_station_report(point, [10j * second], elapsed_s=start_s + second, unix_time=second + 1.0)
            )
    (fix,) = locator.compute_fixes()
    assert compute_fix_error(fix, convert_to_lat_lon(990j))[0] < 50
    assert (locator.current_time_s, fix.num_places) == (99, 3)
    assert 100 - 8 <= fix.first_unix_time < fix.unix_time == 100
    locator.advance_clock(9)
    assert locator.compute_fixes() == []


def test_locator_scan_expires_bearings_only_in_monitored_time():
    locator = Locator(forget_s=100)
    for report in generate_drive_reports([0, 400], [NEAR]):
        locator.process_report(replace(report, rx_freq=433e6))
    (fix,) = locator.compute_fixes()
    fix_ids = []
    for delay_s, rx_freq in (1, 145e6), (500, 433e6), (510, 145e6), (1000, 433e6), (1100, 145e6):
        locator.process_report(StatusReport("no_signal", 0, 1, elapsed_s=report.elapsed_s + delay_s, rx_freq=rx_freq))
        fix_ids.append([current.fix_id for current in locator.compute_fixes()])
    assert fix_ids == [[fix.fix_id]] * 4 + [[]]


def test_locator_status_advances_clock_and_reset_renews_ids():
    reports = list(generate_drive_reports([0, 400], [NEAR]))
    locator = run_locator(reports, forget_s=200)
    assert [fix.fix_id for fix in locator.compute_fixes()] == [1]
    locator.process_report(StatusReport("no_signal", 0, 1, elapsed_s=400))
    assert locator.compute_fixes() == []
    for fix_id in 1, 2:
        for report in reports:
            locator.process_report(report)
        assert [fix.fix_id for fix in locator.compute_fixes()] == [fix_id]
        locator.reset()
        assert locator.compute_fixes() == []


def test_locator_uninformative_bearings_give_wide_region():
    rng = np.random.default_rng(3)
    fix = assert_single_fix(generate_drive_reports([0, 900], [4000]), 4000, max_error_m=2900)  # well ahead of the car
    assert fix.major_m > 2000
    fixes, advice = solve_with_advice(
        generate_drive_reports(CITY_BLOCK_ROUTE, lambda _: [1e4 * np.exp(7j * rng.random())])
    )
    assert (compute_region_radius_m(*fixes) > 500, "multipath" in advice) == (True, True)
    assert (
        "maximum range" in solve_with_advice([make_station_report(point, [0]) for point in STATIONS], range_m=1000)[1]
    )
    assert (
        "diverge" in solve_with_advice([make_manual_bearing(0, 1000 - 50j), make_manual_bearing(500j, 1000 + 550j)])[1]
    )


@pytest.mark.parametrize(
    ("changes", "expected_advice"),
    [
        ({"flags": ("uncalibrated",)}, "calibration"),
        ({"latitude": None}, "no position"),
        ({"azimuth_deg": None}, "heading"),
    ],
)
def test_locator_unusable_reports_give_advice(changes, expected_advice):
    fixes, advice = solve_with_advice(replace(make_station_report(point, [0]), **changes) for point in STATIONS)
    assert (fixes, expected_advice in advice) == ([], True)


def test_locator_coasting_tracks_and_nan_are_ignored():
    ignored = [make_station_report(point, [FAR], track_id=1, unheard_s=1.0) for point in STATIONS]
    ignored += [replace(make_station_report(-point, [FAR]), azimuth_deg=[math.nan]) for point in STATIONS]
    valid = [
        make_station_report(point, [0], uncertainty_deg=[uncertainty_deg], elapsed_s=math.nan, power_db=[-math.inf])
        for point, uncertainty_deg in zip(STATIONS, [0, math.nan, 2], strict=True)
    ]
    assert assert_single_fix([*ignored, *valid], 0, max_error_m=1).num_places == 3


def test_locator_detected_listed_and_manual_bands_are_one_signal():
    bands = [BAND, BAND | {"band_listed": True, "bandwidth_hz": 25e3}, {"freq_hz": 433.5e6}]
    reports = [make_station_report(point, [0], **band) for point, band in zip(STATIONS, bands, strict=True)]
    reports += [make_station_report(point, [FAR], **BAND | {"freq_hz": 433.525e6}) for point in STATIONS]
    fixes = run_locator(reports).compute_fixes()
    assert [(fix.freq_hz, fix.num_places) for fix in fixes] == [(433.5e6, 3), (433.525e6, 3)]


def test_locator_band_fragment_and_false_detections_get_no_fix():
    fragment = list(generate_drive_reports(CITY_BLOCK_ROUTE, [NEAR], seed=1, freq_hz=433.504e6, bandwidth_hz=1e3))[::2]
    reports = list(generate_drive_reports(CITY_BLOCK_ROUTE, [NEAR], **BAND))
    for index in 120, 60:
        reports.insert(index, replace(reports[index], freq_hz=434e6))
    assert assert_single_fix([*fragment, *reports], NEAR, max_error_m=12).bandwidth_hz == 12.5e3


def test_locator_long_drive_keeps_informative_segments():
    rng = np.random.default_rng(4)  # after three minutes, the bearings are noise
    reports = generate_drive_reports(
        [*CITY_BLOCK_ROUTE, 18_000j], lambda second: [NEAR if second < 180 else 1e5 * np.exp(7j * rng.random())]
    )
    fix = assert_single_fix(reports, NEAR, max_error_m=12)
    assert (fix.major_m < 40, fix.num_places <= MAX_SEGMENT_COUNT) == (True, True)  # of 1,580 cells


def test_locator_256_signals_are_all_kept():
    reports = [
        make_station_report(STATIONS[0], [0], elapsed_s=0, bandwidth_hz=12.5e3),
        make_station_report(STATIONS[1], [0], elapsed_s=0, bandwidth_hz=12.5e3),
    ]
    locator = run_locator(replace(report, freq_hz=4e8 + 25e3 * index) for report in reports for index in range(256))
    fixes = locator.compute_fixes(timeout_s=0.2)
    assert (locator.signal_count, locator.get_advice()) == (256, {})
    assert fixes
    assert all(fix.num_places == 2 for fix in fixes)


def test_locator_excess_signals_are_counted_until_others_fall_silent(monkeypatch):
    monkeypatch.setattr(locator_module, "MAX_SIGNAL_COUNT", 2)

    def make_reports(points, frequencies_hz, elapsed_s):
        return [make_station_report(p, [0], freq_hz=f, elapsed_s=elapsed_s) for p in points for f in frequencies_hz]

    locator = run_locator(make_reports(STATIONS, [1e8, 2e8, 3e8, 4e8, 5e8], 0))
    assert [fix.freq_hz for fix in locator.compute_fixes()] == [1e8, 2e8]
    assert "3 ignored" in " ".join(locator.get_advice().values())
    locator.advance_clock(700)
    for report in make_reports(STATIONS, [2e8, 5e8], 700):
        locator.process_report(report)
    assert [fix.freq_hz for fix in locator.compute_fixes()] == [2e8, 5e8]
    assert "2 ignored" in " ".join(locator.get_advice().values())
