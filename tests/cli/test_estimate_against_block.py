"""`mskai estimate` gives the same reports as the blocks in a flowgraph."""

import numpy as np
import pmt
import pytest
from gnuradio import gr, mskai

from tests import flowgraphs
from tests.recordings import generate_scene_samples, write_impaired_recording, write_sigmf

LENGTH = 300_000  # more than two of the command's chunks
GAP, RETUNE = 131_072, 200_001
METADATA = {
    "sample_rate": 1e6,
    "captures": [
        {"frequency": 433e6, "datetime": "2001-09-09T01:46:40.5Z"},
        {"sample_start": GAP, "datetime": "2001-09-09T01:46:42Z"},
        {"sample_start": RETUNE, "frequency": 400e6},
    ],
}
TAGS = [
    (0, "rx_rate", pmt.from_double(1e6)),
    (0, "rx_freq", pmt.from_double(433e6)),
    (0, "rx_time", flowgraphs.make_rx_time(10**9, 0.5)),
    (GAP, "rx_time", flowgraphs.make_rx_time(10**9 + 2)),
    (RETUNE, "rx_freq", pmt.from_double(400e6)),
]


def run_blocks(meta_path, calibration=None, **options):
    """Play the recording through the blocks. They take it for a live stream, so settling is disabled."""
    top = gr.top_block()
    input_block = estimator = mskai.doa_estimator(4, 3000, center_freq=433e6, settle_samples=0, **options)
    if calibration:
        input_block = mskai.calibrator(4, path=calibration)
        for channel in range(4):
            top.connect((input_block, channel), (estimator, channel))
    samples = np.fromfile(meta_path.with_suffix(".sigmf-data"), np.complex64).reshape(-1, 4).T
    flowgraphs.connect_vector_sources(top, samples, input_block, [flowgraphs.make_tag(*tag) for tag in TAGS])
    collector = flowgraphs.MessageCollector(top, estimator, "doa", "status")
    flowgraphs.run_flowgraph(top)
    return collector.get_dicts()


def assert_records_equal(printed, published, tolerance):
    assert {record.get("reason") for record in printed} >= {None, "discontinuity"}
    assert len(printed) == len(published) > 90
    for line, message in zip(printed, published, strict=True):
        assert line.keys() == message.keys()
        for key, value in line.items():
            if key in ("reason", "flags", "rx_time"):
                assert list(value) == list(message[key])
            else:
                np.testing.assert_allclose(value, message[key], rtol=0, atol=tolerance, err_msg=key)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("--sources 2", {"num_sources": 2}),
        (
            "--sources auto --spacing-m 0.3 --hop 2000 --forward-backward --reverse-channels",
            {"num_sources": "auto", "spacing_m": 0.3, "hop": 2000, "forward_backward": True, "reverse_channels": True},
        ),
    ],
)
def test_estimate_uncalibrated_matches_block(estimate, tmp_path, arguments, options):
    samples = generate_scene_samples((-30, 20), length=LENGTH)
    samples[1, 49_500] = np.nan  # in one frame only: the status count for two frames depends on the scheduler
    meta_path = write_sigmf(tmp_path / "a", samples, **METADATA)
    assert_records_equal(
        estimate.run_records(meta_path, "--snapshots", 3000, *arguments.split()), run_blocks(meta_path, **options), 1e-9
    )


def test_estimate_calibrated_matches_blocks(estimate, tmp_path):
    meta_path, calibration = write_impaired_recording(tmp_path, LENGTH, **METADATA)
    printed = estimate.run_records(meta_path, "--snapshots", 3000, "--calibration", calibration)
    assert (printed[0]["flags"], printed[-1]["flags"]) == ([], ["stale_calibration"])
    # The fractional delays are filtered in single precision, in chunks whose size depends on the scheduler.
    assert_records_equal(printed, run_blocks(meta_path, calibration), 1e-4)
