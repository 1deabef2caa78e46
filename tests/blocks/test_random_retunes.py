"""Randomized runs with radio tags on random channels, and setter calls and calibrations between runs."""

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs
from tests.model_radio import (
    ANGLE_DEG,
    CENTER_FREQUENCIES_HZ,
    CHANNEL_COUNT,
    SAMPLE_RATES_HZ,
    SPACING_M,
    SimulatedRadio,
)

FRAME_LENGTH = 256


def generate_run(rng, radio):
    """Return the samples and per-channel tags of one run that contains retunes and overflows."""
    radio.restart()
    chunks, tags = [], [[] for _ in range(CHANNEL_COUNT)]
    for index in range(3):
        if index and rng.random() < 0.3:
            radio.retune("center_freq", choose_other_frequency(rng, radio))
        elif index:
            radio.simulate_overflow()
        samples, new_tags = radio.receive_samples(int(rng.choice([100, 900, 3000])), is_reference_on=False)
        chunks.append(samples)
        for channel in rng.permutation(CHANNEL_COUNT)[: rng.integers(1, CHANNEL_COUNT + 1)]:
            for offset, key, value in new_tags:
                tag_value = flowgraphs.make_rx_time(*value) if key == "rx_time" else pmt.from_double(value)
                tags[channel].append(flowgraphs.make_tag(offset, key, tag_value))
    return np.hstack(chunks), tags


def choose_other_frequency(rng, radio):
    return float(
        rng.choice([frequency_hz for frequency_hz in CENTER_FREQUENCIES_HZ if frequency_hz != radio.center_freq])
    )


@pytest.mark.parametrize("seed", range(3))
def test_random_runs_report_all_frames_with_correct_bearings(seed):
    rng, top = np.random.default_rng(seed), gr.top_block()
    radio = SimulatedRadio(rng, sends_tags=True)
    array_options = {"spacing_m": SPACING_M, "center_freq": CENTER_FREQUENCIES_HZ[0], "sample_rate": SAMPLE_RATES_HZ[0]}
    # The source is the calibration reference.
    calibrator = mskai.calibrator(CHANNEL_COUNT, 512, ANGLE_DEG, **array_options)
    estimator = mskai.doa_estimator(CHANNEL_COUNT, FRAME_LENGTH, settle_samples=0, **array_options)
    sources = [blocks.vector_source_c([0]) for _ in range(CHANNEL_COUNT)]
    for channel, source in enumerate(sources):
        top.connect(source, (calibrator, channel), (estimator, channel))
    # A collector shared by both ports would stop early, on the second port's "done" message from the previous run.
    collectors = [flowgraphs.MessageCollector(top, estimator, port) for port in ("doa", "status")]

    calibrated_angles, stale_angles = [], []
    for _ in range(8):
        if rng.random() < 0.4:
            radio.retune("center_freq", choose_other_frequency(rng, radio))
            for block in (calibrator, estimator)[: rng.integers(3)]:
                block.set_center_freq(radio.center_freq)
        if rng.random() < 0.6:
            calibrator.calibrate()
        samples, tags = generate_run(rng, radio)
        for source, row, row_tags in zip(sources, samples, tags, strict=True):
            source.set_data(row, row_tags)
        previous_counts = list(map(len, collectors))
        flowgraphs.run_flowgraph(top)

        reports = [
            report
            for collector, count in zip(collectors, previous_counts, strict=True)
            for report in collector.get_dicts()[count:]
        ]
        next_offset = 0
        for report in sorted(reports, key=lambda report: report["offset"]):
            assert next_offset - FRAME_LENGTH < report["offset"] <= next_offset  # a discontinuity truncates a frame
            next_offset = report["offset"] + FRAME_LENGTH * report.get("frames", 1)
            if "angles_deg" in report:
                (stale_angles if "stale_calibration" in report["flags"] else calibrated_angles).extend(
                    report["angles_deg"]
                )
        assert samples.shape[1] - next_offset < FRAME_LENGTH
    assert calibrated_angles
    assert stale_angles
    np.testing.assert_allclose(calibrated_angles, ANGLE_DEG, atol=0.5)
