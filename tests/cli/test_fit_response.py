"""Tests of `mskai fit-response` on simulated sweeps."""

import json

import numpy as np
import pytest
from gnuradio.mskai import analyse
from gnuradio.mskai.cli.main import main
from gnuradio.mskai.io.response import read_response

from tests import antennas, recordings, scenes

ANGLES = np.arange(-60.0, 61, 20)
ULA_ARGUMENTS = ("--angles-deg", *ANGLES, "--spacing", 0.33)


def simulate_sweep(angles=ANGLES, geometry="line", model=antennas.compute_dipole_steering):
    return antennas.simulate_received_snapshots(model(geometry, 4, 0.33, np.array(angles)[:, None]), 1024, 30).astype(
        np.complex64
    )


def save_array(path, samples):
    np.save(path, samples)
    return path


def write_restart_recording(directory, name, samples, seed):
    """Apply random receiver phases to `samples`, and write the result and the matching calibration file."""
    phases = np.append(0, np.random.default_rng(seed).uniform(-180, 180, 3))
    channels = [{"gain_db": 0, "phase_deg": phase, "delay_samples": 0} for phase in phases]
    (directory / f"{name}.json").write_text(
        json.dumps({"format": "gr-mskai calibration", "version": 1, "channels": channels})
    )
    return save_array(
        directory / f"{name}.npy", samples * np.exp(1j * np.radians(phases))[:, None]
    ), directory / f"{name}.json"


@pytest.fixture
def output_path(tmp_path):
    return tmp_path / "response.json"


@pytest.fixture
def run_fit(capsys, output_path):
    """Return a function that runs the command and returns its standard output and standard error."""

    def run(*arguments, status=0):
        exit_status = main(["fit-response", *map(str, arguments), "--out", str(output_path)])
        printed, errors = capsys.readouterr()
        assert exit_status == status, errors
        return printed, errors

    return run


def test_fit_single_array_corrects_bearings(run_fit, output_path, tmp_path, estimate):
    printed, warnings = run_fit(
        save_array(tmp_path / "sweep.npy", simulate_sweep()), *ULA_ARGUMENTS, "--plot", tmp_path / "errors.svg"
    )
    rows = np.array([line.split()[:3] for line in printed.splitlines() if "sweep.npy" in line], float)
    assert (rows[:, 0] == ANGLES).all()
    assert np.abs(rows[:, 1]).max() > 2
    assert np.abs(rows[:, 2]).max() < 0.3
    assert "correction helps" in printed
    assert not warnings
    assert "left out of the fit" in (tmp_path / "errors.svg").read_text()
    arguments = save_array(tmp_path / "new.npy", simulate_sweep([-55])[0]), "--snapshots", 1024, "--spacing", 0.33
    assert estimate.run_angles(*arguments) != [pytest.approx([-55], abs=1)]
    assert estimate.run_angles(*arguments, "--response", output_path) == [pytest.approx([-55], abs=0.2)]


def test_fit_across_restarts_stays_valid(run_fit, output_path, tmp_path, estimate):
    measurements, calibrations = zip(
        *(write_restart_recording(tmp_path, seed, samples, seed) for seed, samples in enumerate(simulate_sweep())),
        strict=True,
    )
    run_fit(*measurements, *ULA_ARGUMENTS, "--calibration", *calibrations)
    later_path, calibration = write_restart_recording(tmp_path, "later", simulate_sweep([-55])[0], 99)
    arguments = "--snapshots", 1024, "--spacing", 0.33, "--calibration", calibration, "--response", output_path
    assert estimate.run_angles(later_path, *arguments) == [pytest.approx([-55], abs=0.2)]


def test_fit_reversed_uca_corrects_bearings(run_fit, output_path, tmp_path, estimate):
    angles, radius = np.arange(0, 360, 60), 0.33 / np.sqrt(2) * 299792458 / 433e6
    measurements = simulate_sweep([*angles, -100], "ring")[:, [0, 3, 2, 1]]
    *paths, later_path = (
        recordings.write_sigmf(tmp_path / f"take{index}", measurement, captures=[{"frequency": 433e6}])
        for index, measurement in enumerate(measurements)
    )
    array_arguments = "--geometry", "ring", "--radius-m", radius, "--reverse-channels"
    printed, warnings = run_fit(*paths, "--angles-deg", *angles, *array_arguments)
    assert "0.33 wavelengths apart at 433 MHz, all round" in printed
    assert not warnings
    arguments = later_path, "--snapshots", 1024, *array_arguments, "--response", output_path
    (record,) = estimate.run_records(*arguments)
    assert (record["angles_deg"], record["flags"]) == (pytest.approx([-100], abs=0.2), [])
    assert "stale_calibration" in estimate.run_records(*arguments, "--center-freq", 446e6)[0]["flags"]


@pytest.mark.parametrize(
    ("positions_m", "angles", "exclude_arguments"),
    [
        ([(0, 0), (0.3, 0), (0.6, 0), (0, 0.3), (0, 0.7)], range(0, 360, 30), ()),
        ([(0, 0), (0.3, 0), (0.6, 0), (0, 0.3), (0, 0.7)], range(0, 360, 30), ("--exclude-channels", 2)),
        ([(0, 0.3), (0, 0), (0, 1.2), (0, 0.8), (0, 1.5)], range(20, 161, 10), ()),
    ],
    ids=["an L", "with a dead antenna", "a sparse line along y"],
)
def test_fit_arbitrary_array_is_tied_to_positions(
    run_fit, output_path, tmp_path, estimate, positions_m, angles, exclude_arguments
):
    rng, angles_rad = np.random.default_rng(0), np.radians([*angles, 75])
    coupling = np.eye(5) + 0.12 * antennas.generate_noise(rng, 5, 5)
    vectors = coupling @ np.exp(2j * np.pi * np.array(positions_m) @ [np.sin(angles_rad), np.cos(angles_rad)])
    measurements = antennas.simulate_received_snapshots(vectors.T[..., None], 1024, 35)
    measurements[:, exclude_arguments[1:]] = np.nan
    np.savetxt(tmp_path / "array.txt", positions_m)
    array_arguments = "--positions-m", tmp_path / "array.txt", "--center-freq", 299792458, *exclude_arguments
    assert (
        "correction helps"
        in run_fit(save_array(tmp_path / "sweep.npy", measurements[:-1]), "--angles-deg", *angles, *array_arguments)[0]
    )
    assert json.loads(output_path.read_text())["version"] == 2
    arguments = save_array(tmp_path / "new.npy", measurements[-1]), "--snapshots", 1024, *array_arguments
    assert estimate.run_angles(*arguments) != [pytest.approx([75], abs=0.3)]
    (record,) = estimate.run_records(*arguments, "--response", output_path)
    assert (record["angles_deg"], record["flags"]) == (pytest.approx([75], abs=0.15), [])
    with pytest.raises(ValueError, match="at other positions"):
        analyse(measurements[-1], 1024, positions_m=positions_m[::-1], center_freq=3e8, response=output_path)


def test_fit_ideal_array_has_no_correction(run_fit, output_path, tmp_path):
    paths = []
    for index, measurement in enumerate(simulate_sweep(model=antennas.compute_ideal_steering)):
        (tmp_path / str(index)).mkdir()
        paths += recordings.write_channel_files(tmp_path / str(index), measurement)
    assert "would not help" in run_fit(*paths, *ULA_ARGUMENTS)[0]
    assert not read_response(output_path).has_correction


@pytest.mark.parametrize(
    ("corrupt", "expected_message"),
    [
        (lambda measurements: measurements[::-1], "mirrored"),
        (
            lambda measurements: measurements * np.array([[1], [1j], [-1], [1]], np.complex64),
            "changes when the radio restarts",
        ),
        (
            lambda measurements: measurements + np.array([[9], [-9], [9j], [9]], np.complex64),
            "sweep.npy[6]. If it is the transmitter's carrier, use --no-remove-dc",
        ),
        (
            lambda measurements: measurements + np.outer([9, -9, 9j, 9], 1j ** np.arange(measurements.shape[-1])),
            "sweep.npy[6] holds a second signal",
        ),
    ],
)
def test_fit_implausible_sweep_warns(run_fit, tmp_path, corrupt, expected_message):
    assert expected_message in run_fit(save_array(tmp_path / "sweep.npy", corrupt(simulate_sweep())), *ULA_ARGUMENTS)[1]


@pytest.mark.parametrize("limit", [8, 25])
def test_fit_clipped_measurement_warns_once(run_fit, tmp_path, limit):
    measurements = simulate_sweep()
    measurements[2] = measurements[2].real.clip(-limit, limit) + 1j * measurements[2].imag.clip(-limit, limit)
    (warning,) = (
        line
        for line in run_fit(save_array(tmp_path / "sweep.npy", measurements), *ULA_ARGUMENTS)[1].splitlines()
        if "npy[" in line
    )
    assert "sweep.npy[2] is clipped" in warning


def test_fit_quantized_carrier_is_not_clipped(run_fit, tmp_path):
    carrier = 5.45 * np.exp(0.1j * np.arange(4096))
    measurements = (scenes.compute_ula_steering(4, ANGLES, 0.33).T[..., None] * carrier).round()
    assert "clipped" not in run_fit(save_array(tmp_path / "sweep.npy", measurements), *ULA_ARGUMENTS)[1]


def test_fit_too_few_angles_warns(run_fit, tmp_path):
    angles = np.arange(0, 360, 72)
    measurements = antennas.simulate_received_snapshots(
        antennas.compute_dipole_steering("ring", 5, 0.33, angles[:, None]), 256, 30
    )
    array_arguments = "--geometry", "ring", "--spacing", 0.33
    assert (
        "record 10 or more"
        in run_fit(save_array(tmp_path / "sweep.npy", measurements), "--angles-deg", *angles, *array_arguments)[1]
    )


@pytest.mark.parametrize(
    ("index", "value", "expected_message"),
    [
        (np.s_[2], 0, "sweep.npy[2] holds no signal"),
        (np.s_[3], antennas.generate_noise(np.random.default_rng(0), 4, 1024), "sweep.npy[3] holds no signal"),
        (np.s_[4, 1, 9], np.nan, "sweep.npy[4] holds NaN"),
        (np.s_[5, 2], 0, "channel 2 of"),
    ],
)
def test_fit_invalid_measurement_fails(run_fit, output_path, tmp_path, index, value, expected_message):
    measurements = simulate_sweep()
    measurements[index] = value
    assert expected_message in run_fit(save_array(tmp_path / "sweep.npy", measurements), *ULA_ARGUMENTS, status=1)[1]
    assert not output_path.exists()


@pytest.mark.parametrize(
    ("angles", "expected_message"),
    [
        ([0, 0, 10, 10, 20, 20, 30], "too few angles: a response needs at least 5 different ones, not 4"),
        (ANGLES[:6], "holds 7 recording(s), but there are 6 angles"),
        (ANGLES + 60, "--angles-deg must be a number from -90 to 90"),
    ],
)
def test_fit_invalid_angles_fail(run_fit, tmp_path, angles, expected_message):
    assert (
        expected_message
        in run_fit(
            save_array(tmp_path / "sweep.npy", simulate_sweep()), "--angles-deg", *angles, "--spacing", 0.33, status=1
        )[1]
    )


def test_fit_mixed_frequencies_fail(run_fit, tmp_path):
    paths = [
        recordings.write_sigmf(
            tmp_path / f"take{index}", measurement, captures=[{"frequency": 446e6 if index == 3 else 433e6}]
        )
        for index, measurement in enumerate(simulate_sweep())
    ]
    assert "take3.sigmf-meta is at 446 MHz" in run_fit(*paths, *ULA_ARGUMENTS, status=1)[1]


def test_fit_unrelated_output_file_is_preserved(run_fit, output_path, tmp_path):
    output_path.write_text('{"format": "gr-mskai calibration"}')
    assert (
        "not of the type 'response'"
        in run_fit(save_array(tmp_path / "sweep.npy", simulate_sweep()), *ULA_ARGUMENTS, status=1)[1]
    )
    assert "calibration" in output_path.read_text()
