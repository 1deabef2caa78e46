"""Wideband frames with several emitters, generated independently of the product's simulator."""

from types import SimpleNamespace

import numpy as np
from gnuradio.mskai import core
from gnuradio.mskai.core import bands
from scipy import fft, special

SAMPLE_RATE_HZ = 2.4e6
FRAME_LENGTH = 65536
SPACING_WAVELENGTHS = 0.45
# Offset, width, SNR in its own band, angle.
EIGHT_SIGNALS = [
    (-900e3, 200e3, 15, -55),
    (-610e3, 12.5e3, 40, 32),
    (-400e3, 25e3, 8, -8),
    (-150e3, 100e3, 20, 48),
    (120e3, 12.5e3, 25, -30),
    (380e3, 50e3, 10, 5),
    (700e3, 200e3, 30, 18),
    (1000e3, 25e3, 12, -42),
]


def make_ula_positions(channels, spacing=SPACING_WAVELENGTHS):
    """Return the (M, 3) element positions of a ULA, in wavelengths."""
    return np.outer(np.arange(channels), [spacing, 0, 0])


def make_uca_positions(channels=5, radius=0.29):
    phases = 2 * np.pi * np.arange(channels) / channels
    return radius * np.stack([np.sin(phases), np.cos(phases), 0 * phases], 1)


def compute_steering_vectors(positions, angle):
    """Return shape (M,) for one angle in degrees, or (M, P) for P angles."""
    return np.exp(2j * np.pi * positions[:, :2] @ [np.sin(np.radians(angle)), np.cos(np.radians(angle))])


def compute_ambient_noise_covariance(positions, kind, side=0):
    """Return the unit-power covariance of a "sphere", "horizon", "side" or "quadrant" noise field."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    if kind in ("sphere", "horizon"):
        return np.sinc(2 * distances) if kind == "sphere" else special.j0(2 * np.pi * distances)
    angles = np.arange(-180, 180)
    weights = (1 + np.cos(np.radians(angles))) ** 2 if kind == "side" else 0.02 + (np.abs(angles) < 45)
    vectors = compute_steering_vectors(positions, angles + side)
    return (vectors * weights) @ vectors.conj().T / weights.sum()


class WidebandScene:
    """Unit-power white noise at an array, by default a ULA, to which emitters are added."""

    def __init__(self, seed, channels=5, length=FRAME_LENGTH, rate=SAMPLE_RATE_HZ, center_freq=None, positions=None):
        self.positions = make_ula_positions(channels) if positions is None else positions
        self.rng = np.random.default_rng(seed)
        self.sample_rate_hz, self.center_freq = rate, center_freq
        self.frequencies_hz = fft.fftfreq(length, 1 / rate)
        self.times_s = np.arange(length) / rate
        self.spectrum = self.generate_gaussian_noise(len(self.positions), length)

    def generate_gaussian_noise(self, *shape):
        return self.rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)

    def _add_plane_wave(self, bins, values, angle):
        """With `center_freq`, each FFT bin is steered at its own wavelength."""
        scale = 1 + self.frequencies_hz[bins] / self.center_freq if self.center_freq else 1
        path = self.positions[:, :2] @ [np.sin(np.radians(angle)), np.cos(np.radians(angle))]
        self.spectrum[:, bins] += values * np.exp(2j * np.pi * path[:, None] * scale)
        return self

    def add_noise(self, covariance):
        """Add spectrally white noise with the spatial `covariance`."""
        values, vectors = np.linalg.eigh(covariance)
        square_root = vectors * np.sqrt(values.clip(0))
        self.spectrum += square_root.astype(np.complex64) @ self.generate_gaussian_noise(*self.spectrum.shape)
        return self

    def apply_channel_errors(self, gain_std_db=0.5, phase_std_deg=3):
        gain_db, phase_deg = self.rng.standard_normal((2, len(self.spectrum), 1)) * [[[gain_std_db]], [[phase_std_deg]]]
        self.spectrum *= 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
        return self

    def add_flat_signal(self, offset, width, snr_db, angle):
        bins = np.flatnonzero(np.abs(self.frequencies_hz - offset) <= width / 2)
        return self._add_plane_wave(bins, 10 ** (snr_db / 20) * self.generate_gaussian_noise(len(bins)), angle)

    def add_two_path_signal(self, offset, width, snr_db, angles, amplitude, delay_s):
        """Add a flat signal from `angles[0]`, and its delayed multipath component from `angles[1]`."""
        bins = np.flatnonzero(np.abs(self.frequencies_hz - offset) <= width / 2)
        direct = 10 ** (snr_db / 20) * self.generate_gaussian_noise(len(bins))
        echo = direct * amplitude * np.exp(-2j * np.pi * (self.frequencies_hz[bins] * delay_s + self.rng.random()))
        return self._add_plane_wave(bins, direct, angles[0])._add_plane_wave(bins, echo, angles[1])

    def add_multipath_signal(self, offset, width, snr_db, path_count, max_delay_s):
        """Add a flat signal over paths of random direction, amplitude and delay."""
        bins = np.flatnonzero(np.abs(self.frequencies_hz - offset) <= width / 2)
        transmitted = 10 ** (snr_db / 20) * self.generate_gaussian_noise(len(bins))
        for strength, delay, phase, direction_fraction in self.rng.random((path_count, 4)):
            phases = self.frequencies_hz[bins] * delay * max_delay_s + phase
            self._add_plane_wave(
                bins, transmitted * (0.3 + 0.7 * strength) * np.exp(-2j * np.pi * phases), 360 * direction_fraction
            )
        return self

    def add_waveform(self, baseband, offset, width, snr_db, angle):
        """Add a unit-power waveform, `snr_db` above the noise within `width`."""
        samples = baseband * np.exp(2j * np.pi * offset * self.times_s) * np.sqrt(width / self.sample_rate_hz)
        return self._add_plane_wave(slice(None), 10 ** (snr_db / 20) * fft.fft(samples, norm="ortho"), angle)

    def add_upsampled_waveform(self, baseband, offset, width, snr_db, angle):
        """Like `add_waveform`, for a lower sample rate. Components outside the span are discarded."""
        length = len(self.frequencies_hz)
        bins = np.rint(fft.fftfreq(len(baseband), 1 / len(baseband)) + offset / self.sample_rate_hz * length).astype(
            int
        )
        values = fft.fft(baseband, norm="forward") * np.sqrt(length * width / self.sample_rate_hz) * 10 ** (snr_db / 20)
        inside = np.abs(bins) < length / 2
        return self._add_plane_wave(bins[inside], values[inside], angle)

    def add_flat_signals(self, signals):
        for signal in signals:
            self.add_flat_signal(*signal)
        return self

    def generate_symbols(self, rate):
        """Return random +-1 symbols at `rate`, with rectangular pulses."""
        index = (self.times_s * rate).astype(int)
        return self.rng.choice([-1.0, 1.0], index[-1] + 1)[index]

    def generate_voice(self):
        """Return real Gaussian noise of unit power, band-limited to 3 kHz."""
        audio = fft.ifft(
            self.generate_gaussian_noise(len(self.frequencies_hz)) * (np.abs(self.frequencies_hz) < 3e3)
        ).real
        return audio / audio.std()

    def modulate_frequency(self, frequencies_hz):
        return np.exp(2j * np.pi * np.cumsum(frequencies_hz, dtype=float) / self.sample_rate_hz)

    def generate_chirp(self, width, period_s):
        return self.modulate_frequency(width * (self.times_s / period_s % 1 - 0.5))

    def generate_pulse(self, count, start=None):
        """Return a gate of `count` samples, by default at a random start within the frame."""
        start = self.rng.integers(len(self.times_s) - count) if start is None else start
        return (np.arange(len(self.times_s)) - start) // count == 0

    def synthesize_samples(self):
        return fft.ifft(self.spectrum, norm="ortho")

    def synthesize_impaired_samples(self):
        """Return the samples with 20 dB of roll-off at the band edges, a 2 dB gain spread and DC offsets."""
        channels = len(self.spectrum)
        self.spectrum *= 10 ** -((2 * self.frequencies_hz / self.sample_rate_hz) ** 4).astype(np.float32)
        gains = 10 ** (self.rng.permutation(np.linspace(-1, 1, channels)) / 20)
        return (self.synthesize_samples() + self.generate_gaussian_noise(channels, 1)) * gains[:, None].astype(
            np.float32
        )


def extract_bands(
    frames,
    band_selection="auto",
    resolution_hz=None,
    rate=SAMPLE_RATE_HZ,
    center_freq=None,
    remove_dc=False,
    positions=None,
):
    """Return the band batch of samples with shape (F, M, N) or (M, N)."""
    frames = [frames] if np.ndim(frames[0]) == 1 else frames
    channels, length = frames[0].shape
    positions = tuple(map(tuple, make_ula_positions(channels) if positions is None else positions))
    config = bands.ChannelizerConfig(
        band_selection, resolution_hz, rate, center_freq, length, channels, remove_dc, positions
    )
    spectra = [bands.StftAccumulator(config) for _ in frames]
    for spectrum, frame in zip(spectra, frames, strict=True):
        spectrum.add_samples(frame)
    return bands.build_band_batch(spectra)


def estimate_band_bearings(frames, band_selection="auto", num_sources="auto", center_freq=None, **options):
    """Return one entry for each band that has a bearing."""
    batch = extract_bands(frames, band_selection, center_freq=center_freq, **options)
    if not len(batch.frame_indices):
        return []
    spacing = SPACING_WAVELENGTHS * batch.centroid_hz / center_freq if center_freq else SPACING_WAVELENGTHS
    result = core.estimate_covariance(
        batch.covariance,
        num_sources,
        num_snapshots=batch.effective_snapshot_count,
        spacing=spacing,
        forward_backward=True,
        refine=True,
    )
    return [
        SimpleNamespace(
            frame=batch.frame_indices[band],
            freq_hz=batch.freq_hz[band],
            bandwidth_hz=batch.bandwidth_hz[band],
            angles=result.angles_deg[band, :count],
            std=result.std_deg[band, :count],
            snr_db=result.snr_db[band, :count],
            flags=set(result.flags[band]) | ({"spurious"} if batch.is_spurious[band] else set()),
        )
        for band, count in enumerate(result.num_sources)
        if count
    ]
