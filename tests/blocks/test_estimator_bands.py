"""Estimation of several signals in separate bands by the estimator block."""

import numpy as np
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs
from tests.crowds import EIGHT_SIGNALS, FRAME_LENGTH, SAMPLE_RATE_HZ, SPACING_WAVELENGTHS, WidebandScene
from tests.estimator import run_estimator
from tests.outcomes import filter_bearings, list_frame_outcomes

OPTIONS = {"sample_rate": SAMPLE_RATE_HZ, "forward_backward": True, "refine": True}


@pytest.mark.parametrize("is_configured", [False, True])
def test_eight_signals_give_eight_messages_per_frame(is_configured):
    offsets, widths, snrs_db, angles = np.transpose(EIGHT_SIGNALS)
    array_options = {"spacing": SPACING_WAVELENGTHS, "center_freq": 145e6}
    top = gr.top_block()
    source = mskai.ula_source(
        5,
        angles,
        snrs_db,
        seed=1,
        sample_rate=SAMPLE_RATE_HZ,
        freq_hz=145e6 + offsets,
        bandwidth_hz=widths,
        **array_options,
    )
    bands = np.column_stack([145e6 + offsets, widths]) if is_configured else "auto"
    block = mskai.doa_estimator(5, FRAME_LENGTH, "auto", bands=bands, **array_options, **OPTIONS)
    for channel in range(5):
        top.connect((source, channel), blocks.head(gr.sizeof_gr_complex, 2 * FRAME_LENGTH), (block, channel))
    collector = flowgraphs.MessageCollector(top, block, "doa", "status")
    flowgraphs.run_flowgraph(top)
    records = collector.get_dicts()
    assert [record["offset"] for record in records] == [0] * 8 + [FRAME_LENGTH] * 8
    for record, (offset, width, snr_db, angle) in zip(records, EIGHT_SIGNALS * 2, strict=True):
        assert record["freq_hz"] == pytest.approx(145e6 + offset, abs=2e3)
        assert record["bandwidth_hz"] == pytest.approx(width, abs=3e3)
        np.testing.assert_allclose(record["angles_deg"], [angle], atol=0.3)
        np.testing.assert_allclose(record["snr_db"], [snr_db], atol=1.5)
        assert not record["flags"]


def test_short_pulses_are_detected_across_frame_boundaries():
    length, pulse_length = 16384, 6000
    scene = WidebandScene(2, length=80 * length)
    starts = 2 * length * np.arange(40) + scene.rng.integers(0, length, 40)
    starts[:3] = length - pulse_length // 2, 3 * length - 200, 5 * length - pulse_length + 200
    envelope = np.zeros(80 * length)
    envelope[starts[:, None] + np.arange(pulse_length)] = 1
    samples = scene.add_waveform(envelope, 2e5, 12.5e3, 10, 20).synthesize_samples()
    records = run_estimator(samples, length, "auto", spacing=SPACING_WAVELENGTHS, bands="auto", **OPTIONS)
    bearings = filter_bearings(records)
    assert {record["offset"] // (2 * length) for record in bearings} == set(range(40))
    assert all(abs(record["freq_hz"] - 2e5) < 5e3 and abs(record["angles_deg"][0] - 20) < 3 for record in bearings)
    assert [offset for offset, _ in list_frame_outcomes(records, length)] == list(range(0, 80 * length, length))


@pytest.mark.parametrize("bands", ["auto", [(149e6, 25e3)]])
def test_spacing_m_is_scaled_by_band_frequency(bands):
    samples = WidebandScene(3, rate=10e6, center_freq=145e6).add_flat_signal(4e6, 25e3, 30, 60).synthesize_samples()
    radio_options = {"spacing_m": SPACING_WAVELENGTHS * 299_792_458 / 145e6, "center_freq": 145e6, "sample_rate": 10e6}
    (record,) = run_estimator(samples, FRAME_LENGTH, "auto", bands=bands, **OPTIONS | radio_options)
    np.testing.assert_allclose(record["angles_deg"], [60], atol=0.2)
