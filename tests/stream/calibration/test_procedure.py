"""The calibration state machine: tags, retunes and the calibration file."""

import numpy as np
import pytest
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.io import calibration
from gnuradio.mskai.stream.calibration.procedure import CalibrationProcedure
from gnuradio.mskai.stream.calibration.settings import CalibratorSettings
from gnuradio.mskai.util.rate_limit import RateLimitedLogger

from tests import receivers

MEASUREMENT_LENGTH = 1024


@pytest.fixture
def path(tmp_path):
    return tmp_path / "array.json"


def make_procedure(path, settle_samples=0, warn=print, num_samples=MEASUREMENT_LENGTH):
    return CalibrationProcedure(
        CalibratorSettings(3, center_freq=1e8), num_samples, settle_samples, path, RateLimitedLogger(warn)
    )


def generate_splitter_samples(length):
    rng = np.random.default_rng(1)
    return receivers.simulate_receivers(
        rng, receivers.simulate_plane_wave(receivers.generate_noise(rng, length), 3), phase_deg=[0, 50, -90]
    )


def apply_settings(procedure, **changes):
    procedure.update_settings(changes)
    procedure.apply_pending_settings()


def pull_state_tags(procedure):
    procedure.output.pull_samples(10**6)
    tags = procedure.output.pop_tags()
    return [(offset, value) for offset, key, value in tags if key == "calibration"]


def test_procedure_delayed_channel_tags_measuring_early(path):
    calibration.write_calibration(path, Calibration((0, 0, 0), (0, 0, 0), (0, 1000, 0)))
    procedure = make_procedure(path, num_samples=8192)
    procedure.process_samples(np.ones((3, 5000)))
    assert pull_state_tags(procedure) == [(0, "valid")]
    apply_settings(procedure, calibrate=True)
    procedure.process_samples(np.ones((3, 10)))
    # Output sample 4000 contains input sample 5000 of the delayed channel.
    assert pull_state_tags(procedure) == [(4000, "measuring")]


@pytest.mark.parametrize(
    ("key", "busy_value", "ready_value", "state"),
    [("phase_state", 5, 4, "stale"), ("noise_source", True, False, "measuring")],
)
def test_procedure_kraken_busy_postpones_measurement(path, key, busy_value, ready_value, state):
    procedure = make_procedure(path)
    apply_settings(procedure, calibrate=True)
    unaligned = generate_splitter_samples(3000) * np.exp(1j * np.array([[0], [1], [2]]))
    procedure.process_samples(
        np.hstack([generate_splitter_samples(500), unaligned, generate_splitter_samples(2000)]),
        [(500, key, busy_value), (3500, key, ready_value)],
    )
    (attempt_result,) = procedure.attempt_results
    assert attempt_result.offset == 3500
    assert procedure.calibration.phase_deg == pytest.approx([0, 50, -90], abs=1)
    procedure.process_samples(generate_splitter_samples(500))
    assert pull_state_tags(procedure)[-1][1] == "valid"
    procedure.process_samples(generate_splitter_samples(500), [(6000, key, busy_value), (6200, key, ready_value)])
    assert pull_state_tags(procedure) == [(6000, state), (6200, "valid")]


@pytest.mark.parametrize("had_file", [False, True])
@pytest.mark.parametrize("first_tags", [[], [(0, "rx_freq", 1e8)]], ids=["first tag", "later tag"])
@pytest.mark.parametrize("settle", [0, 900], ids=["after the attempt", "while settling"])
def test_procedure_late_retune_tag_rolls_back_file(path, had_file, first_tags, settle):
    if had_file:
        calibration.write_calibration(path, Calibration((0, 0, 0), (0, 1, 2), (0, 0, 0), 1e8))
    original_contents, warnings = [file.read_bytes() for file in path.parent.iterdir()], []
    procedure = make_procedure(path, settle, warnings.append)
    procedure.process_samples(generate_splitter_samples(100), first_tags)
    apply_settings(procedure, center_freq=2e8, calibrate=True)
    retune_offset = 100 + settle + MEASUREMENT_LENGTH + 500
    procedure.process_samples(generate_splitter_samples(5000), [(retune_offset, "rx_freq", 2e8)])

    assert pull_state_tags(procedure)[-1] == (max(retune_offset, 100 + MEASUREMENT_LENGTH + 2 * settle), "stale")
    assert [file.read_bytes() for file in path.parent.iterdir()] == original_contents
    assert [attempt_result.saved_file for attempt_result in procedure.attempt_results] == [None]
    assert any("retuned only after the measurement" in text for text in warnings)


@pytest.mark.parametrize("tags", [[], [(150, "rx_freq", 2e8), (4000, "rx_freq", 3e8)]], ids=["untagged", "tag in time"])
def test_procedure_measurement_after_retune_keeps_file(path, tags):
    procedure = make_procedure(path)
    procedure.process_samples(generate_splitter_samples(100))
    apply_settings(procedure, center_freq=2e8, calibrate=True)
    procedure.process_samples(generate_splitter_samples(5000), tags)
    procedure.finish_stream()
    procedure.restart_stream()
    procedure.process_samples(generate_splitter_samples(100), [(0, "rx_freq", 2e8)])
    assert calibration.read_calibration(path, 3).center_freq == 2e8


def test_procedure_retune_and_return_is_stale(path):
    calibration.write_calibration(path, Calibration.from_channel_count(3))
    procedure = make_procedure(path)
    procedure.process_samples(generate_splitter_samples(100))
    procedure.update_settings({"center_freq": 2e8})
    apply_settings(procedure, center_freq=1e8)
    procedure.process_samples(generate_splitter_samples(100))
    assert pull_state_tags(procedure) == [(0, "valid"), (100, "stale")]


@pytest.mark.parametrize("error", [OSError(28, "No space left"), MemoryError(), RuntimeError("Symlink loop")], ids=repr)
def test_procedure_write_error_keeps_streaming(path, monkeypatch, error):
    def raise_error(*_):
        raise error

    monkeypatch.setattr("gnuradio.mskai.stream.calibration.procedure.write_calibration", raise_error)
    procedure = make_procedure(path)
    apply_settings(procedure, calibrate=True)
    procedure.process_samples(generate_splitter_samples(2 * MEASUREMENT_LENGTH))
    assert procedure.attempt_results[0].save_error
    assert pull_state_tags(procedure)[-1] == (MEASUREMENT_LENGTH, "valid")
