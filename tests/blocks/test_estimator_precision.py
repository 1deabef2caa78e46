"""The block's fast data path, compared with the paper's transcription and with the encoding of single reports."""

import numpy as np
import pmt
import pytest
from gnuradio.mskai.blocks.support import pmt_writer
from gnuradio.mskai.messages.columns import BearingColumns
from gnuradio.mskai.messages.timestamps import WallClock
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings

from tests import scenes, transcription
from tests.estimator import run_estimator


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
@pytest.mark.parametrize(("channel_count", "length", "angles"), [(5, 1024, [-20, 30]), (8, 4100, [-60, 5, 12])])
def test_block_any_snr_and_scale_matches_transcription(channel_count, length, angles, scale):
    snrs_db = [10, -5, 25, 40, 80, [80, 20, 50][: len(angles)], [30, -5, 0][: len(angles)], 10]
    frames = [scenes.generate_snapshots(1, channel_count, length, angles, snr, seed=1)[0] for snr in snrs_db]
    frames = (scale * np.array(frames)).astype(np.complex64)
    records = run_estimator(np.concatenate(frames, axis=1), length, len(angles))
    expected = [transcription.run_ms_kai_esprit(frame.astype(complex) / scale, len(angles))[0] for frame in frames]
    np.testing.assert_allclose([record["angles_deg"] for record in records], expected, atol=0.01, rtol=0)


def test_block_overestimated_source_count_matches_transcription():
    frames = scenes.generate_snapshots(12, 5, 1024, [20], 27).astype(np.complex64)
    records = run_estimator(np.concatenate(frames, axis=1), 1024, 3)
    expected = [transcription.run_ms_kai_esprit(frame.astype(complex), 3)[0] for frame in frames]
    np.testing.assert_allclose([record["angles_deg"] for record in records], expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "options",
    [{"sample_rate": 1e3, "center_freq": 1e8}, {"method": "esprit"}, {"geometry": "ring", "elevation": True}],
)
def test_serialize_columns_mixed_frames_match_single_reports(options):
    scene_angles = [[20], [-30, 20], [], [20], [-30, 20], [20], [20]]
    parts = [scenes.generate_sample_stream(300, angles, seed=seed) for seed, angles in enumerate(scene_angles)]
    parts[3][1] *= 0.01
    estimator = StreamEstimator(EstimatorSettings(4, 300, "auto", **options), print)
    estimator.restart_stream(0, WallClock())
    (batch,) = estimator.process_chunk(np.concatenate(parts, axis=1), [(0, "rx_time", (7, 0.5))])
    assert len(batch.groups) > 1
    for group in batch.groups:
        expected = [
            pmt.serialize_str(pmt_writer.encode_report(report)) for report in BearingColumns.build_reports(group)
        ]
        assert [pmt.serialize_str(pmt.deserialize_str(row)) for row in pmt_writer.serialize_columns(group)] == expected
