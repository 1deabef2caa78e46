"""Calibration across frequencies: the stored table, and measurements after retunes."""

import json

import numpy as np
import pytest
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.io import calibration
from gnuradio.mskai.stream.calibration.procedure import CalibrationProcedure
from gnuradio.mskai.stream.calibration.settings import CalibratorSettings
from gnuradio.mskai.util.rate_limit import RateLimitedLogger

from tests import receivers

LENGTH = 2048
PHASES_DEG = {431e6: [0, 50, -90], 433e6: [0, -120, 10], 435e6: [0, 170, 80]}


def make_procedure(path, center_freq=None, **options):
    settings = CalibratorSettings(3, center_freq=center_freq)
    return CalibrationProcedure(settings, LENGTH // 2, 0, path, RateLimitedLogger(print), **options)


def tune_and_receive(procedure, freq_hz, is_tagged=True, calibrate=False):
    """Feed a common signal through the receivers at `freq_hz`."""
    rng = np.random.default_rng(1)
    signals = receivers.simulate_plane_wave(receivers.generate_noise(rng, LENGTH), 3)
    procedure.update_settings({"calibrate": calibrate, "center_freq": None if is_tagged else freq_hz})
    procedure.apply_pending_settings()
    tags = [(procedure.output.input_sample_count, "rx_freq", freq_hz)] * is_tagged
    procedure.process_samples(receivers.simulate_receivers(rng, signals, phase_deg=PHASES_DEG[freq_hz]), tags)


def get_alignment_by_segment(procedure):
    """Return whether the output channels are in phase, in the last quarter of each `tune_and_receive`."""
    segments = procedure.output.pull_samples(10**6).reshape(3, -1, LENGTH)[..., -LENGTH // 4 :]
    return (np.abs(np.angle((segments * segments[0].conj()).sum(-1), deg=True)).max(0) < 2).tolist()


@pytest.mark.parametrize("is_tagged", [True, False])
def test_per_frequency_return_to_frequency_restores_calibration(tmp_path, is_tagged):
    procedure = make_procedure(tmp_path / "array.json", per_frequency=True)
    for freq_hz in 431e6, 433e6, 431e6:
        tune_and_receive(procedure, freq_hz, is_tagged, calibrate=True)
        procedure.output.pull_samples(10**6)
    assert len(json.loads((tmp_path / "array.json").read_text())["calibrations"]) == 2

    for candidate in procedure, make_procedure(tmp_path / "array.json"):
        states = []
        for freq_hz in 433e6, 435e6, 431e6, 433e6:
            tune_and_receive(candidate, freq_hz, is_tagged)
            states.append(candidate.state)
        assert states == ["valid", "stale", "valid", "valid"]
        assert get_alignment_by_segment(candidate) == [True, False, True, True]


def test_per_frequency_switches_delays_at_tagged_sample(tmp_path):
    for freq_hz, delay in (431e6, 0), (433e6, 200):
        calibration.write_calibration(tmp_path / "a", Calibration((0,) * 3, (0,) * 3, (0, delay, 0), freq_hz), True)
    procedure = make_procedure(tmp_path / "a", 431e6)
    procedure.process_samples(np.tile(np.arange(1000.0), (3, 1)), [(500, "rx_freq", 433e6)])
    assert procedure.output.pull_samples(10**6)[1].tolist() == [*range(500), *range(700, 1000)]


def test_per_frequency_unconfirmed_retune_keeps_old_correction(tmp_path):
    procedure = make_procedure(None, per_frequency=True)
    for freq_hz in 433e6, 431e6:
        tune_and_receive(procedure, freq_hz, calibrate=True)
    procedure.update_settings({"center_freq": 433e6})
    procedure.apply_pending_settings()
    assert procedure.calibration.center_freq == 431e6


def test_per_frequency_refused_retune_stores_no_entry(tmp_path):
    procedure = make_procedure(tmp_path / "a", per_frequency=True)
    tune_and_receive(procedure, 431e6, calibrate=True)
    tune_and_receive(procedure, 433e6, is_tagged=False, calibrate=True)
    assert [entry.center_freq for entry in calibration.read_calibration(tmp_path / "a", 3).entries] == [431e6]


def test_table_unknown_frequency_is_stale(tmp_path):
    calibration.write_calibration(tmp_path / "a", Calibration((0,) * 3, (0,) * 3, (0,) * 3, 431e6), True)
    assert make_procedure(tmp_path / "a").state == "stale"


def test_table_write_keeps_single_calibration_and_other_entries(tmp_path):
    entries = tuple(Calibration((0, 0), (0, 1), (0, 0), freq_hz) for freq_hz in PHASES_DEG)
    for entry, per_frequency in zip(entries, (False, True, False), strict=True):
        calibration.write_calibration(tmp_path / "a", entry, per_frequency)
    assert calibration.read_calibration(tmp_path / "a", 2).entries == entries


@pytest.mark.parametrize("is_tagged", [True, False])
def test_measure_on_retune_measures_each_tuning(is_tagged):
    procedure = make_procedure(None, measure_on_retune=True)
    for index, freq_hz in enumerate([431e6, 433e6, 435e6, 431e6]):
        tune_and_receive(procedure, freq_hz, is_tagged, calibrate=index == 0)
        assert (procedure.state, get_alignment_by_segment(procedure)) == ("valid", [True])
    assert len(procedure.attempt_results) == 4
