"""Random scenes with eight modulations at a five-element UCA, with the ground truth of each emitter."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tests.crowds import FRAME_LENGTH, SAMPLE_RATE_HZ, WidebandScene, make_uca_positions

CENTER_FREQ_HZ, RADIUS_M = 433.92e6, 0.2
UCA_POSITIONS = make_uca_positions(5, RADIUS_M * CENTER_FREQ_HZ / 299792458)
# Arguments of EstimatorSettings.
ESTIMATOR_OPTIONS = {
    "num_channels": 5,
    "num_snapshots": FRAME_LENGTH,
    "num_sources": "auto",
    "bands": "auto",
    "geometry": "ring",
    "radius_m": RADIUS_M,
    "center_freq": CENTER_FREQ_HZ,
    "sample_rate": SAMPLE_RATE_HZ,
    "phase_error_deg": 3,
    "refine": True,
    "remove_dc": True,
}


def _generate_fsk(scene):
    baud, shift = scene.rng.choice([2400, 4800, 10000]), scene.rng.choice([10e3, 40e3, 100e3])
    return scene.modulate_frequency(shift / 2 * scene.generate_symbols(baud)), shift + 2 * baud


def _generate_ook(scene):
    baud = scene.rng.choice([1000, 2500, 5000])
    return (1 + scene.generate_symbols(baud)) / 2**0.5, 2 * baud


def _generate_psk(scene):
    baud = scene.rng.choice([10e3, 25e3, 50e3])
    return (scene.generate_symbols(baud) + 1j * scene.generate_symbols(baud)) / 2**0.5, 2 * baud


def _generate_ofdm(scene):
    width = scene.rng.uniform(50e3, 250e3)
    waveform = fft.ifft(
        scene.generate_gaussian_noise(len(scene.frequencies_hz)) * (np.abs(scene.frequencies_hz) < width / 2)
    )
    return waveform / waveform.std(), width


# For each modulation: its decimation factor, and a function that returns a unit-power waveform and its bandwidth.
# The keyed waveforms are unfiltered, so their splatter fills the decimated span.
MODULATIONS = {
    "FM voice": (32, lambda scene: (scene.modulate_frequency(1.5e3 * scene.generate_voice()), 12.5e3)),
    "AM voice": (32, lambda scene: (1 + 0.3 * scene.generate_voice(), 6e3)),
    "broadcast FM": (4, lambda scene: (scene.modulate_frequency(30e3 * scene.generate_voice()), 180e3)),
    "FSK": (4, _generate_fsk),
    "on-off keying": (4, _generate_ook),
    "PSK": (4, _generate_psk),
    "chirp": (8, lambda scene: (scene.generate_chirp(125e3, 2 ** scene.rng.integers(7, 11) / 125e3), 125e3)),
    "OFDM": (8, _generate_ofdm),
}


class EmitterTruth(NamedTuple):
    modulation: str
    offset_hz: float
    bandwidth_hz: float
    snr_db: float  # Within `bandwidth_hz`.
    angle_deg: float


def simulate_random_emitters(seed, frames=1, count=10):
    """Return samples of shape (5, frames * FRAME_LENGTH) and up to `count` emitters: 10 to 35 dB, gaps of 12.5 kHz."""
    scene = WidebandScene(seed, length=frames * FRAME_LENGTH, center_freq=CENTER_FREQ_HZ, positions=UCA_POSITIONS)
    rng, emitters = scene.rng, []
    for modulation in rng.choice(list(MODULATIONS), count).tolist():
        decimation, generate_waveform = MODULATIONS[modulation]
        waveform, width = generate_waveform(
            WidebandScene(rng.integers(2**32), 1, frames * FRAME_LENGTH // decimation, SAMPLE_RATE_HZ / decimation)
        )
        offsets = rng.uniform(-1, 1, 50) * (0.45 * SAMPLE_RATE_HZ - width / 2)
        for other in emitters:
            offsets = offsets[np.abs(offsets - other.offset_hz) > (width + other.bandwidth_hz) / 2 + 12.5e3]
        if len(offsets):
            emitters.append(
                EmitterTruth(modulation, offsets[0], float(width), rng.uniform(10, 35), rng.uniform(-180, 180))
            )
            scene.add_upsampled_waveform(waveform, *emitters[-1][1:])
    return scene.apply_channel_errors().synthesize_samples(), emitters


def find_emitter_index(emitters, offset_hz, angle_deg, tolerance_deg=10):
    """Return the index of the emitter nearest in frequency within `tolerance_deg` of `angle_deg`, or None."""
    distances = {
        index: abs(offset_hz - emitter.offset_hz) - emitter.bandwidth_hz / 2
        for index, emitter in enumerate(emitters)
        if abs((angle_deg - emitter.angle_deg + 180) % 360 - 180) < tolerance_deg
    }
    return min(distances, key=distances.get, default=None)
