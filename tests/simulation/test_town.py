"""The simulated town, checked against its specification and independent geometry."""

import numpy as np
import pytest
from gnuradio.mskai.navigation.pose import GpsFixQueue
from gnuradio.mskai.simulation.town import Town
from gnuradio.mskai.simulation.vehicle import VehicleChannelModel

SAMPLE_RATE_HZ, CENTER_FREQ_HZ = 25e3, 433.92e6
WAVELENGTH_M = 299_792_458 / CENTER_FREQ_HZ
TIMES_S = np.arange(0.125, 180, 0.25)


def subtract_angles_deg(first_deg, second_deg):
    return (np.subtract(first_deg, second_deg) + 180) % 360 - 180


@pytest.mark.parametrize("seed", range(4))
def test_town_statistics_match_specification(seed):
    town = Town(seed)
    near, far = (np.array([town.compute_ground_truth(index, time_s) for time_s in TIMES_S]).T for index in (0, 1))
    assert 99 <= near[2].min() <= 400
    assert 900 <= far[2].mean() <= 1100
    assert [near[3].mean(), far[3].mean()] == pytest.approx([2 / 3, 2 / 3], abs=0.05)
    assert [near[4].mean(), far[4].mean()] == pytest.approx([9 / 15, 1], abs=0.01)
    speeds = np.abs(np.diff(town.route.get_position_m(TIMES_S))) / 0.25
    assert (np.median(speeds), speeds.min()) == pytest.approx((12, 0))
    assert np.degrees(np.abs(np.diff(town.route.get_heading_rad(TIMES_S))).sum()) == pytest.approx(270, abs=2)

    _, amplitudes = town.compute_propagation_paths(0, TIMES_S, WAVELENGTH_M)
    direct_db, *walls_db = 20 * np.log10(np.abs(amplitudes.T) + 1e-9)
    assert np.median(direct_db[near[3] == 0]) == pytest.approx(-20)
    assert set(np.sum(np.greater(walls_db, -100), 0)) == {2, 3, 4}
    assert np.max(walls_db) <= -6
    assert np.mean(np.less(walls_db, -15) & np.greater(walls_db, -100)) < 0.02  # Only during path ramps.


def test_route_is_continuous_and_periodic():
    positions_m = Town(5).route.get_position_m(np.arange(0, 800, 0.1))
    assert np.abs(np.diff(positions_m)).max() < 1.25
    assert abs(positions_m[3900]) < 0.1


def test_gps_fix_matches_ground_truth():
    town = Town(6)
    for second in range(0, 180, 7):
        truth, fix, transmitter_position = (
            town.compute_ground_truth(1, second),
            town.simulate_gps_fix(second),
            town.transmitters[1].position,
        )
        north = (transmitter_position.latitude - fix.position.latitude) * 111_195
        east = (
            (transmitter_position.longitude - fix.position.longitude)
            * 111_320
            * np.cos(np.radians(transmitter_position.latitude))
        )
        assert np.hypot(north, east) == pytest.approx(truth.distance_m, abs=10)
        assert abs(subtract_angles_deg(np.degrees(np.arctan2(east, north)), truth.azimuth_deg)) < 0.7
        assert abs(subtract_angles_deg(fix.course_deg + town.heading_bias_deg + truth.angle_deg, truth.azimuth_deg)) < 4
    assert 2 <= abs(town.heading_bias_deg) <= 5


def test_path_doppler_matches_arrival_angle():
    town = Town(7)
    (angles, before), (_, after) = (
        town.compute_propagation_paths(1, TIMES_S + step, WAVELENGTH_M) for step in (0, 1e-3)
    )
    shifts_hz = np.angle(after * before.conj()) / (2 * np.pi * 1e-3)
    expected = (
        town.route.get_speed_m_s(TIMES_S)[:, None] / WAVELENGTH_M * np.cos(angles + np.radians(town.heading_bias_deg))
    )
    assert np.abs(shifts_hz - expected)[before != 0].max() < 0.3
    assert np.abs(expected).max() > 17


def test_vehicle_samples_have_true_angle_and_snr():
    town, sample_count = Town(8), 16384
    channel_model = VehicleChannelModel(town, 8, np.array([(0, 0), (0.2, 0), (0, 0.2)]), CENTER_FREQ_HZ, SAMPLE_RATE_HZ)
    for index, transmitter in enumerate(town.transmitters):
        errors, levels_db = [], []
        for start_s in np.arange(0, 180, 3.0):
            truths = [
                town.compute_ground_truth(index, start_s + fraction * sample_count / SAMPLE_RATE_HZ)
                for fraction in (0, 0.5, 1)
            ]
            if all(truth.has_line_of_sight and truth.is_transmitting for truth in truths):
                spectra = np.fft.fft(channel_model.generate_received_samples(start_s, sample_count))
                in_band_spectra = spectra[
                    :, np.abs(np.fft.fftfreq(sample_count, 1 / SAMPLE_RATE_HZ) - transmitter.offset_hz) < 6250
                ]
                x_phase, y_phase = np.angle(in_band_spectra[1:] @ in_band_spectra[0].conj())
                errors.append(subtract_angles_deg(np.degrees(np.arctan2(x_phase, y_phase)), truths[1].angle_deg))
                levels_db.append(10 * np.log10(np.mean(np.abs(in_band_spectra) ** 2) / sample_count))
        assert 1 < np.median(np.abs(errors)) < 12  # Multipath biases the angle.
        assert abs(np.median(errors)) < 5
        assert np.median(levels_db) == pytest.approx(transmitter.snr_db + 1, abs=1)  # Multipath adds power.


def test_gps_fix_applies_at_stream_time():
    town, fixes = Town(9), GpsFixQueue()
    for second in range(10):
        fixes.add_fix(town.simulate_gps_fix(second).to_gpsd_report(1.7e9 + second) | {"elapsed_s": float(second)})
    assert fixes.update_pose(3.0).position == town.simulate_gps_fix(3).position
    assert fixes.update_pose(1.5).position == town.simulate_gps_fix(3).position
    assert fixes.update_pose(20).position is None
    with pytest.raises(ValueError, match="elapsed_s"):
        fixes.add_fix({"class": "TPV"})
