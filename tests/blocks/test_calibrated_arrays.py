"""Consistency of array geometry and clipping level between the calibrator and the estimator."""

import numpy as np
import pmt
import pytest
from gnuradio import gr, mskai
from gnuradio.mskai.core.arrays.response_fit import fit_response
from gnuradio.mskai.io.response import write_response

from tests import antennas, flowgraphs, receivers

MEASUREMENT_LENGTH, FRAME_LENGTH, CENTER_FREQ_HZ = 2048, 1024, 433.92e6
WAVELENGTH_M = 299_792_458 / CENTER_FREQ_HZ
ULA_OPTIONS = {"spacing_m": 0.3, "center_freq": CENTER_FREQ_HZ}
UCA_OPTIONS = {"geometry": "ring", "radius_m": 0.2, "center_freq": CENTER_FREQ_HZ}
SPLITTER_STEERING = np.ones(5)


def compute_ula_steering(angle_deg):
    return np.exp(2j * np.pi * 0.3 / WAVELENGTH_M * np.sin(np.radians(angle_deg)) * np.arange(5))


def compute_uca_steering(angle_deg):
    return np.exp(2j * np.pi * 0.2 / WAVELENGTH_M * np.cos(np.radians(angle_deg - 72 * np.arange(5))))


def simulate_reference_and_source(reference, source):
    rng = np.random.default_rng(1)
    signals = [
        np.outer(steering, receivers.generate_noise(rng, length))
        for steering, length in [(reference, MEASUREMENT_LENGTH), (source, 2 * FRAME_LENGTH)]
    ]
    return receivers.simulate_receivers(rng, 100 * np.hstack(signals), [0, -6, 3, 1, 0], [0, 100, -170, 45, 20])


def estimate_bearings(samples, calibrator_options, estimator_options, tags=()):
    """Run a calibrator and an estimator, and return each frame's angle and flags."""
    top = gr.top_block()
    calibrator = mskai.calibrator(5, MEASUREMENT_LENGTH, **{"measure_on_start": True} | calibrator_options)
    estimator = mskai.doa_estimator(5, FRAME_LENGTH, **estimator_options)
    flowgraphs.connect_vector_sources(top, samples, calibrator, tags)
    for channel in range(5):
        top.connect((calibrator, channel), (estimator, channel))
    collector = flowgraphs.MessageCollector(top, estimator, "doa")
    flowgraphs.run_flowgraph(top)
    return [report["angles_deg"][0] for report in collector.get_dicts()], [
        list(report["flags"]) for report in collector.get_dicts()
    ]


@pytest.mark.parametrize(
    ("array", "options", "reference", "source"),
    [
        (ULA_OPTIONS, ULA_OPTIONS | {"reference_angle_deg": 30}, compute_ula_steering(30), compute_ula_steering(-20)),
        (ULA_OPTIONS, {}, SPLITTER_STEERING, compute_ula_steering(-20)),
        (UCA_OPTIONS, {}, SPLITTER_STEERING, compute_uca_steering(-20)),
        (UCA_OPTIONS, UCA_OPTIONS, SPLITTER_STEERING, compute_uca_steering(-20)),
        (UCA_OPTIONS, UCA_OPTIONS | {"over_the_air": True}, compute_uca_steering(0), compute_uca_steering(-20)),
        (UCA_OPTIONS, UCA_OPTIONS | {"reference_angle_deg": 200}, compute_uca_steering(200), compute_uca_steering(-20)),
    ],
    ids=["line at 30", "line, splitter", "ring, splitter, defaults", "ring, splitter", "ring at 0", "ring at 200"],
)
@pytest.mark.parametrize("reverse_channels", [False, True])
def test_each_reference_type_gives_correct_bearings(array, options, reference, source, reverse_channels):
    order = [0, 1, 2, 3, 4]
    if reverse_channels:
        order = [0, 4, 3, 2, 1] if array is UCA_OPTIONS else [4, 3, 2, 1, 0]
    channel_options = {"reverse_channels": reverse_channels}
    angles, flags = estimate_bearings(
        simulate_reference_and_source(reference[order], source[order]),
        options | channel_options,
        array | channel_options,
    )
    np.testing.assert_allclose(angles, [-20, -20], atol=0.1)
    assert flags == [[], []]


def test_retune_logs_no_geometry_warning(capfd):
    tags = [flowgraphs.make_tag(MEASUREMENT_LENGTH + FRAME_LENGTH, "rx_freq", pmt.from_double(4e8))]
    _, flags = estimate_bearings(
        simulate_reference_and_source(compute_ula_steering(30), compute_ula_steering(30)),
        ULA_OPTIONS | {"reference_angle_deg": 30},
        ULA_OPTIONS,
        tags,
    )
    assert flags == [[], ["stale_calibration"]]
    assert "assumed" not in capfd.readouterr().out


def test_spacing_mismatch_is_flagged_also_after_reload(tmp_path, capfd):
    samples, path = (
        simulate_reference_and_source(compute_ula_steering(30), compute_ula_steering(30)),
        tmp_path / "array.json",
    )
    angles, flags = estimate_bearings(samples, {"reference_angle_deg": 30, "path": path}, ULA_OPTIONS)
    np.testing.assert_allclose(angles, 35.1, atol=0.1)
    assert flags == [["stale_calibration"]] * 2
    assert "assumed a line with a spacing of 0.5 wavelengths" in capfd.readouterr().out
    assert (
        estimate_bearings(samples[:, MEASUREMENT_LENGTH:], {"path": path, "measure_on_start": False}, ULA_OPTIONS)[1]
        == flags
    )


@pytest.mark.parametrize("block", ["calibrator", "estimator"])
def test_clipping_in_attenuated_channel_is_flagged(block):
    samples = simulate_reference_and_source(SPLITTER_STEERING, compute_ula_steering(40)) / 1000
    samples[2, MEASUREMENT_LENGTH + FRAME_LENGTH + 10] = 1
    scale = {"full_scale": 1}
    _, flags = estimate_bearings(
        samples, scale if block == "calibrator" else {}, ULA_OPTIONS | (scale if block == "estimator" else {})
    )
    assert ["clipped" in frame_flags for frame_flags in flags] == [False, True]


@pytest.mark.parametrize("over_the_air", [False, True])
def test_measured_response_applies_with_either_reference(tmp_path, over_the_air):
    def compute_dipole_steering(*angles):
        return antennas.compute_dipole_steering("ring", 5, 0.33, np.array(angles, float)[:, None])

    sweep_angles_deg = np.arange(-135, 181, 45.0)
    sweep = antennas.compute_sample_covariances(
        antennas.simulate_received_snapshots(compute_dipole_steering(*sweep_angles_deg), 1024, 40)
    )
    write_response(tmp_path / "response.json", fit_response(sweep, sweep_angles_deg, "ring", 0.33).response)
    ring = {"geometry": "ring", "spacing": 0.33}
    reference, source = compute_dipole_steering(100, -20)[..., 0]
    samples = simulate_reference_and_source(reference if over_the_air else SPLITTER_STEERING, source)
    angles, flags = estimate_bearings(
        samples, ring | {"reference_angle_deg": 100 * over_the_air}, ring | {"response": tmp_path / "response.json"}
    )
    np.testing.assert_allclose(angles, [-20, -20], atol=0.1)
    assert flags == [[], []]


POSITIONS_M = [(0, 0), (0.25, 0), (0.5, 0.05), (0, 0.3), (-0.2, 0.15)]
ARBITRARY_ARRAY_OPTIONS = {"positions_m": POSITIONS_M, "center_freq": CENTER_FREQ_HZ}


def compute_arbitrary_steering(angle_deg):
    angle = np.radians(angle_deg)
    return np.exp(2j * np.pi / WAVELENGTH_M * np.array(POSITIONS_M) @ [np.sin(angle), np.cos(angle)])


@pytest.mark.parametrize(("dead_channel", "dead_value"), [(0, 0), (2, np.nan), (4, 1e6)])
def test_excluded_channel_is_stale_when_restored(dead_channel, dead_value, tmp_path, capfd):
    intact_samples = simulate_reference_and_source(compute_arbitrary_steering(130), compute_arbitrary_steering(-20))
    intact_samples[3] = np.roll(intact_samples[3], 2)
    faulty_samples = intact_samples.copy()
    faulty_samples[dead_channel] = dead_value
    array = ARBITRARY_ARRAY_OPTIONS | {"exclude_channels": [dead_channel], "full_scale": 1e4}
    file_options = {"path": tmp_path / "array.json"}
    angles, flags = estimate_bearings(faulty_samples, array | file_options | {"reference_angle_deg": 130}, array)
    assert (angles[-1], flags[-1]) == (pytest.approx(-20, abs=0.2), [])

    _, flags = estimate_bearings(
        intact_samples[:, MEASUREMENT_LENGTH:], file_options | {"measure_on_start": False}, ARBITRARY_ARRAY_OPTIONS
    )
    assert "stale_calibration" in flags[-1]
    assert f"the calibration left out channel {dead_channel}" in capfd.readouterr().out


def test_rejection_logs_physical_channel_indices(capfd):
    estimate_bearings(
        simulate_reference_and_source(SPLITTER_STEERING * [0, 1, 1, 0, 1], SPLITTER_STEERING),
        {"exclude_channels": [0]},
        {},
    )
    assert "channel 3 did not correlate with the reference" in capfd.readouterr().out
