"""The estimator's `spectrum` port."""

import time

import numpy as np
import pmt
import pytest
from gnuradio import blocks, gr, mskai

from tests import flowgraphs


def collect_spectra(samples, num_snapshots, **options):
    top, sink = gr.top_block(), blocks.message_debug()
    estimator = mskai.doa_estimator(len(samples), num_snapshots, **options)
    flowgraphs.connect_vector_sources(top, samples.astype(np.complex64), estimator)
    top.msg_connect(estimator, "spectrum", sink, "store")
    flowgraphs.run_flowgraph(top)
    return [pmt.to_python(sink.get_message(index)) for index in range(sink.num_messages())]


@pytest.mark.parametrize(("reverse_channels", "expected_deg"), [(False, 25), (True, -25)])
def test_spectrum_matches_capon_formula(reverse_channels, expected_deg):
    samples = mskai.core.simulate_snapshots([25], 4, 512 * 200, 10, seed=1)
    start_time_s = time.monotonic()
    spectra = collect_spectra(samples, 512, reverse_channels=reverse_channels)
    assert 1 <= len(spectra) <= 1 + 10 * (time.monotonic() - start_time_s)
    metadata, power_db = spectra[0]
    np.testing.assert_array_equal(metadata["angles_deg"], np.linspace(-90, 90, 361))
    frame = samples[:: -1 if reverse_channels else 1, metadata["offset"] :][:, :512]
    steering = np.exp(1j * np.pi * np.outer(range(4), np.sin(np.radians(metadata["angles_deg"]))))
    inverse_power = (steering.conj() * np.linalg.solve(frame @ frame.conj().T / 512, steering)).sum(0).real
    np.testing.assert_allclose(power_db, -10 * np.log10(inverse_power), atol=0.01)
    assert metadata["angles_deg"][power_db.argmax()] == expected_deg


def test_spectrum_with_bands_shows_strongest_band():
    array = {"geometry": "ring", "spacing": 0.35}
    tones = np.exp(2j * np.pi * np.outer([-0.2, 0.3], range(8192))) * [[1], [3]]
    samples = mskai.core.compute_steering_vectors([20, -130], 5, **array) @ tones
    samples += mskai.core.simulate_snapshots([], 5, 8192, 0, seed=1)
    ((metadata, power_db),) = collect_spectra(samples, 8192, **array, bands="auto", sample_rate=1e5, center_freq=1e8)
    assert metadata["freq_hz"] == pytest.approx(1e8 + 3e4, abs=500)
    assert metadata["angles_deg"][power_db.argmax()] == pytest.approx(-130, abs=1)


def test_spectrum_of_invalid_frame_is_omitted():
    assert collect_spectra(np.full((4, 512), np.nan), 512) == []
    assert collect_spectra(np.zeros((4, 512)), 512) == []
