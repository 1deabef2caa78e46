"""Replay of a recording through a calibration file."""

import numpy as np
from gnuradio.mskai.core.calibration.model import Calibration
from gnuradio.mskai.io import calibration
from gnuradio.mskai.stream import replay
from gnuradio.mskai.stream.settings import RecordingSettings


def replay_calibration_states(directory, tags, **settings):
    calibration.write_calibration(directory / "array.json", Calibration.from_channel_count(2))
    chunks = replay.attach_tags([np.ones((2, 100), np.complex64)] * 3, tags)
    corrected = replay.apply_calibration_file(
        chunks, directory / "array.json", RecordingSettings(2, 10, **settings), print
    )
    return {offset: value for _, chunk_tags in corrected for offset, key, value in chunk_tags if key == "calibration"}


def test_replay_retune_during_reference_ends_stale(tmp_path):
    tags = [(0, "calibration", "measuring"), (150, "rx_freq", 2e8), (250, "calibration", "valid")]
    assert replay_calibration_states(tmp_path, tags, center_freq=1e8) == {
        0: "measuring",
        150: "measuring",
        250: "stale",
    }


def test_replay_negative_frequency_detects_retune(tmp_path):
    tags = [(0, "rx_freq", -25e3), (150, "rx_freq", -50e3)]
    assert replay_calibration_states(tmp_path, tags, center_freq=-25e3) == {0: "valid", 150: "stale"}
