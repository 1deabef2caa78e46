"""Beam gains and target selection, checked against independently computed steering vectors."""

import numpy as np
import pytest
from gnuradio.mskai.stream.beamformer.beamformer import StreamBeamformer

from tests.emitters import make_frame_report

pytestmark = pytest.mark.filterwarnings("error")

CENTER_FREQ_HZ = 433.92e6
RING = {"geometry": "ring", "radius_m": 0.2, "center_freq": CENTER_FREQ_HZ}
POSITIONS_M = 0.2 * np.column_stack([np.sin(np.radians(range(0, 360, 72))), np.cos(np.radians(range(0, 360, 72)))])


def compute_steering_vector(angle_deg, freq_hz=CENTER_FREQ_HZ, elevation_deg=0):
    direction = np.array([np.sin(np.radians(angle_deg)), np.cos(np.radians(angle_deg))])
    return np.exp(2j * np.pi * freq_hz / 299792458 * np.cos(np.radians(elevation_deg)) * POSITIONS_M @ direction)


def make_beamformer(angle_deg=None, freq_hz=None, array=RING):
    return StreamBeamformer(5, angle_deg, freq_hz, array, pytest.fail)


def combine_constant_input(beam, vector, length):
    output = np.empty(length, np.complex64)
    beam.combine_channels(np.repeat(np.array(vector, np.complex64)[:, None], length, axis=1), output)
    return output


def measure_factors(beam, *reports):
    """Steer by ``reports``, complete the crossfade, and measure the factor applied to each channel."""
    beam.update_weights(reports)
    combine_constant_input(beam, np.zeros(5), 20_000)
    return np.array([combine_constant_input(beam, channel, 1)[0] for channel in np.eye(5)])


def test_beam_single_source_has_7_db_array_gain():
    beam = measure_factors(make_beamformer(), make_frame_report(0, [-140]))
    assert beam @ compute_steering_vector(-140) == pytest.approx(1, abs=1e-5)
    assert np.linalg.norm(beam) ** 2 == pytest.approx(1 / 5)


def test_beam_without_bearing_uses_angle_or_first_channel():
    assert measure_factors(make_beamformer(50)) == pytest.approx(compute_steering_vector(50).conj() / 5)
    assert measure_factors(make_beamformer(array=RING | {"exclude_channels": [0]})).tolist() == [0, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("angle_deg", "fields", "expected_angle_deg"),
    [
        (30, {}, 20),
        (-150, {}, 170),
        (None, {"power_db": [0, 1, -5]}, 80),
        (None, {"power_db": [0, 1, -5], "usable": [1, 0, 1]}, 20),
        (30, {"is_echo": [1, 0, 0]}, 80),
    ],
)
def test_beam_three_sources_passes_target_and_nulls_others(angle_deg, fields, expected_angle_deg):
    beam = measure_factors(make_beamformer(angle_deg), make_frame_report(0, [20, 80, 170], **fields))
    assert [beam @ compute_steering_vector(source_deg) for source_deg in (20, 80, 170)] == pytest.approx(
        np.equal([20, 80, 170], expected_angle_deg) * 1, abs=0.01
    )


def test_target_masked_by_stronger_source_is_kept():
    beam = measure_factors(make_beamformer(22), make_frame_report(0, [20, 80], power_db=[0, 20], usable=[0, 1]))
    assert beam == pytest.approx(compute_steering_vector(22).conj() / 5)


def test_beam_selected_band_uses_its_frequency_and_elevation():
    fields = {"bandwidth_hz": 1e4, "rx_freq": 300e6}
    other_band_report = make_frame_report(0, [25], freq_hz=290e6, **fields)
    target_report = make_frame_report(0, [40, 130], freq_hz=310e6, elevation_deg=[50, 10], **fields)
    beam = measure_factors(make_beamformer(25, 310.004e6), other_band_report, target_report)
    assert [
        beam @ compute_steering_vector(40, 310e6, 50),
        beam @ compute_steering_vector(130, 310e6, 10),
    ] == pytest.approx([1, 0], abs=0.01)


def test_beam_separate_track_reports_nulls_latest_bearing():
    reports = (
        make_frame_report(1, [80], track_id=2),
        make_frame_report(0, [22], track_id=2),
        make_frame_report(0, [20], track_id=1),
    )
    beam = measure_factors(make_beamformer(23), *reports)
    assert [beam @ compute_steering_vector(20), beam @ compute_steering_vector(80)] == pytest.approx([1, 0], abs=0.01)


def test_target_unusable_or_nearly_tied_is_kept():
    beam = make_beamformer()
    initial_factors = measure_factors(beam, make_frame_report(0, [20, 80], power_db=[1, 0]))
    for fields in {"flags": ("poor_fit",)}, {"usable": [0, 1]}, {"power_db": [0, 1]}:
        assert measure_factors(beam, make_frame_report(0, [20, 80], **fields)) == pytest.approx(
            initial_factors, abs=0.01
        )
    assert measure_factors(beam, make_frame_report(0, [20, 80], power_db=[0, 4])) @ compute_steering_vector(
        80
    ) == pytest.approx(1, abs=1e-5)
    beam.update_settings({"angle_deg": 0})
    assert measure_factors(beam) @ compute_steering_vector(20) == pytest.approx(1, abs=1e-5)


def test_beam_permuted_positions_ignores_excluded_nan():
    order = [3, 0, 4, 1, 2]
    beam = make_beamformer(
        20, array={"positions_m": POSITIONS_M[order], "center_freq": CENTER_FREQ_HZ, "exclude_channels": [2]}
    )
    measure_factors(beam, make_frame_report(0, [20, 100]))
    gains = [
        combine_constant_input(beam, compute_steering_vector(source_deg)[order] * [1, 1, np.nan, 1, 1], 1)[0]
        for source_deg in (20, 100)
    ]
    assert np.abs(gains) == pytest.approx([1, 0], abs=0.01)


def test_crossfade_any_chunking_is_linear():
    beam = make_beamformer(20)
    beam.update_weights([make_frame_report(0.5, [-160])])  # implies a sample rate of 1 MHz
    output = np.concatenate(
        [combine_constant_input(beam, compute_steering_vector(20), length) for length in (1, 9000, 7, 15_000)]
    )
    back_lobe_gain = compute_steering_vector(-160).conj() @ compute_steering_vector(20) / 5
    np.testing.assert_allclose(output, np.interp(range(len(output)), [0, 20_000], [1, back_lobe_gain]), atol=1e-5)


def test_beam_extreme_reports_limit_gain_to_6_db():
    rng, beam = np.random.default_rng(0), StreamBeamformer(5, 20, None, RING, lambda text: None)
    extreme_values = [np.nan, np.inf, -np.inf, 0, -1e300, 1e300, 20, 20.001, 21, 25, 433e6]
    for _ in range(200):
        count = rng.integers(1, 8)
        fields = {name: rng.choice(extreme_values, count).tolist() for name in ("power_db", "elevation_deg")}
        fields |= {
            name: float(rng.choice(extreme_values)) for name in ("freq_hz", "bandwidth_hz", "rx_freq", "elapsed_s")
        }
        beam.update_weights([make_frame_report(1, rng.choice(extreme_values, count).tolist(), **fields)])
        combine_constant_input(beam, np.zeros(5), 2**16)
        assert np.abs(measure_factors(beam)).sum() <= 2.0001


@pytest.mark.parametrize("center_freq", [CENTER_FREQ_HZ, None])
def test_beam_spacing_scales_with_retune_and_survives_setter(center_freq):
    spacing = 0.4 * np.sin(np.pi / 5) * CENTER_FREQ_HZ / 299792458
    beam = make_beamformer(array={"geometry": "ring", "spacing": spacing, "center_freq": center_freq})
    beam.process_tags(0, [(0, "rx_freq", CENTER_FREQ_HZ)])
    beam.process_tags(100, [(100, "rx_freq", 300e6)])
    measure_factors(beam, make_frame_report(0, [40], rx_freq=300e6))
    beam.update_settings({"angle_deg": 40})
    assert measure_factors(beam) @ compute_steering_vector(40, 300e6) == pytest.approx(1, abs=1e-5)


def test_beam_behind_frequency_converter_keeps_spacing():
    spacing = 0.4 * np.sin(np.pi / 5) * CENTER_FREQ_HZ / 299792458
    beam = make_beamformer(array={"geometry": "ring", "spacing": spacing})
    for offset in 0, 100:
        beam.process_tags(offset, [(offset, "rx_freq", 144e6)])
    factors = measure_factors(beam, make_frame_report(0, [40], rx_freq=CENTER_FREQ_HZ))
    assert factors @ compute_steering_vector(40) == pytest.approx(1, abs=1e-5)
    factors = measure_factors(beam, make_frame_report(1, [40], rx_freq=300e6))
    assert factors @ compute_steering_vector(40, 300e6) == pytest.approx(1, abs=1e-5)
