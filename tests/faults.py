"""Simulation of array and receiver faults, independent of the product's code, and accuracy metrics.

Each fault maps a `FaultScene` to (F, M, M) sample covariances, with a new random realization in every frame.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import special

from tests.receivers import generate_noise


@dataclass
class FaultScene:
    """Sources at (F, P) angles, each ``snr_db`` above noise of unit power."""

    rng: np.random.Generator
    channel_count: int
    angles_deg: np.ndarray
    snr_db: object = 20.0
    snapshot_count: int = 4096
    array: dict = field(default_factory=dict)

    @property
    def frame_count(self):
        return len(self.angles_deg)

    def compute_source_responses(self):
        """Return the ideal steering vectors scaled by the source amplitudes, shape (F, M, P)."""
        spacing, elements = self.array.get("spacing", 0.5), np.arange(self.channel_count)[:, None]
        angles = np.radians(self.angles_deg)[:, None]
        if self.array.get("geometry") == "ring":
            paths = (
                spacing
                / (2 * np.sin(np.pi / self.channel_count))
                * np.cos(angles - 2 * np.pi * elements / self.channel_count)
            )
        else:
            paths = spacing * elements * np.sin(angles)
        return np.exp(2j * np.pi * paths) * 10 ** (np.array(self.snr_db) / 20)

    def simulate_covariances(self, *responses):
        """Return sample covariances of white noise plus one independent signal per (F, M, ...) column."""
        identity = np.broadcast_to(
            np.eye(self.channel_count), (self.frame_count, self.channel_count, self.channel_count)
        )
        mixing = np.concatenate([*responses, identity], axis=2)
        rank = mixing.shape[2]
        if self.snapshot_count < rank:
            draws = generate_noise(self.rng, self.frame_count, rank, self.snapshot_count)
        else:  # the Bartlett decomposition of the Wishart matrix avoids drawing every snapshot
            diagonal = np.sqrt(self.rng.gamma(self.snapshot_count - np.arange(rank), size=(self.frame_count, 1, rank)))
            draws = np.tril(generate_noise(self.rng, self.frame_count, rank, rank), -1) + np.eye(rank) * diagonal
        return compute_outer_product(mixing @ draws) / self.snapshot_count

    def draw_receiver_phases(self):
        """Draw the (F, M, 1) random receiver phasors that calibration would remove."""
        return np.exp(2j * np.pi * self.rng.random((self.frame_count, self.channel_count, 1)))


def compute_outer_product(columns):
    return columns @ columns.conj().swapaxes(-1, -2)


def make_fixed_scene(channel_count, angles_deg, frames=200, seed=0, **scene):
    """Create a scene with the same angles in every frame."""
    return FaultScene(
        np.random.default_rng(seed), channel_count, np.tile(np.array(angles_deg, float), (frames, 1)), **scene
    )


def make_random_scene(channel_count, count=1, frames=200, seed=0, **scene):
    """Create a scene with random angles: within 60 degrees and 25 apart on a ULA, 150 and 50 on a UCA."""
    rng = np.random.default_rng(seed)
    max_angle_deg, min_separation_deg = (150, 50) if scene.get("array", {}).get("geometry") == "ring" else (60, 25)
    angles = np.sort(
        rng.uniform(-max_angle_deg, max_angle_deg - min_separation_deg * (count - 1), (frames, count))
    ) + min_separation_deg * np.arange(count)
    return FaultScene(rng, channel_count, angles, **scene)


def simulate_ideal_array(scene):
    return scene.simulate_covariances(scene.compute_source_responses())


def simulate_coherent_sources(scene):
    """Simulate an ideal array whose sources all carry one signal, with random phases."""
    phases = np.exp(2j * np.pi * scene.rng.random((scene.frame_count, scene.angles_deg.shape[1], 1)))
    return scene.simulate_covariances(scene.compute_source_responses() @ phases)


def simulate_multipath(scene, level_db, min_separation_deg=30):
    """Add one static multipath component per source, and channel errors of 0.5 dB and 3 degrees RMS."""
    rng, angles = scene.rng, scene.angles_deg
    if scene.array.get("geometry") == "ring":
        multipath_angles = angles + rng.uniform(min_separation_deg, 360 - min_separation_deg, angles.shape)
    else:
        multipath_angles = rng.uniform(-90, 90 - 2 * min_separation_deg, angles.shape)
        multipath_angles += 2 * min_separation_deg * (multipath_angles > angles - min_separation_deg)
    amplitudes = 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random((scene.frame_count, 1, angles.shape[1])))
    responses = (
        scene.compute_source_responses()
        + amplitudes * replace(scene, angles_deg=multipath_angles).compute_source_responses()
    )
    return scene.simulate_covariances(draw_channel_errors(scene, phase_deg=3, gain_db=0.5) * responses)


def simulate_lost_calibration(scene, gain_db=0.5):
    return scene.simulate_covariances(
        scene.draw_receiver_phases() * draw_channel_errors(scene, 0, gain_db) * scene.compute_source_responses()
    )


def simulate_elevated_sources(scene, elevation_deg):
    """Simulate a UCA with errors of 0.5 dB and 3 degrees RMS. Elevation scales its spacing by the cosine."""
    projected_array = scene.array | {"spacing": scene.array["spacing"] * np.cos(np.radians(elevation_deg))}
    return scene.simulate_covariances(
        draw_channel_errors(scene, phase_deg=3, gain_db=0.5)
        * replace(scene, array=projected_array).compute_source_responses()
    )


def draw_channel_errors(scene, phase_deg, gain_db):
    shape = scene.frame_count, scene.channel_count, 1
    gains = 10 ** (scene.rng.normal(0, gain_db, shape) / 20)
    return gains * np.exp(1j * np.radians(scene.rng.normal(0, phase_deg, shape)))


def simulate_gain_phase_errors(scene, phase_deg, gain_db):
    return _apply_channel_gains(draw_channel_errors(scene, phase_deg, gain_db), simulate_ideal_array(scene))


def simulate_channel_step(scene, channels, gain_db, phase_deg, fraction=1.0):
    """Apply a gain and phase step to `channels` for `fraction` of the frame."""
    factors = np.ones((scene.channel_count, 1), complex)
    factors[channels] = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    return fraction * _apply_channel_gains(factors, simulate_ideal_array(scene)) + (
        1 - fraction
    ) * simulate_ideal_array(scene)


def simulate_random_channel_step(scene, fraction=1.0):
    """Apply a step of up to 8 dB and 60 degrees to one random channel."""
    change = _draw_complex_gain(scene, gain_db=8, phase_deg=60)
    is_affected = np.arange(scene.channel_count)[:, None] == scene.rng.integers(
        scene.channel_count, size=(scene.frame_count, 1, 1)
    )
    return fraction * _apply_channel_gains(np.where(is_affected, change, 1), simulate_ideal_array(scene)) + (
        1 - fraction
    ) * simulate_ideal_array(scene)


def simulate_oscillator_drift(scene):
    """Shift the upper half of the channels, which have a common oscillator, by up to 90 degrees."""
    is_affected = np.arange(scene.channel_count)[:, None] >= scene.channel_count // 2
    return _apply_channel_gains(
        np.where(is_affected, _draw_complex_gain(scene, gain_db=0, phase_deg=90), 1), simulate_ideal_array(scene)
    )


def simulate_mutual_coupling(scene, level_db):
    """Couple adjacent elements at `level_db` with a random phase, decreasing inversely with distance."""
    distances = _compute_element_distances(scene)
    coupling = 10 ** (level_db / 20) * scene.draw_receiver_phases()[:, :1] * np.exp(-2j * np.pi * distances)
    relative_distances = np.maximum(distances / distances[0, 1], 1)
    return scene.simulate_covariances(
        np.where(distances > 0, coupling / relative_distances, 1) @ scene.compute_source_responses()
    )


def simulate_coupled_dipoles(scene):
    """Half-wave dipoles side by side into 50 ohms, with the mutual impedances of the induced-EMF method."""
    distances = _compute_element_distances(scene) + 1e-6 * np.eye(scene.channel_count)
    ends = np.hypot(distances, 0.5)
    sines, cosines = special.sici(2 * np.pi * np.array([distances, ends + 0.5, distances**2 / (ends + 0.5)]))
    terms = 30 * (cosines - 1j * sines)
    impedances = 2 * terms[0] - terms[1] - terms[2] + 50 * np.eye(scene.channel_count)
    return scene.simulate_covariances(impedances[0, 0] * np.linalg.inv(impedances) @ scene.compute_source_responses())


def simulate_iq_imbalance(scene, level_db, has_common_phase):
    """Add the conjugate signal at `level_db`, with equal phases in all receivers if `has_common_phase`."""
    responses = scene.compute_source_responses()
    return scene.simulate_covariances(
        responses, 10 ** (level_db / 20) * responses.conj() * (1 if has_common_phase else scene.draw_receiver_phases())
    )


def simulate_noisy_channel(scene, level_db):
    """Add interference at `level_db` above the noise to one random channel."""
    is_affected = np.arange(scene.channel_count)[:, None] == scene.rng.integers(
        scene.channel_count, size=(scene.frame_count, 1, 1)
    )
    return scene.simulate_covariances(scene.compute_source_responses(), 10 ** (level_db / 20) * is_affected)


def simulate_clipping(scene, carrier=True, has_common_phase=True, overdrive_db=(1, 10)):
    """Overdrive 8-bit ADCs, relative to the summed carrier peaks or to twice the RMS of Gaussian signals."""
    rng, responses = scene.rng, scene.compute_source_responses()
    shape = scene.frame_count, responses.shape[2]
    amplitudes = np.abs(responses[:, :1])
    if carrier:
        signals = np.exp(2j * np.pi * rng.random((*shape, 1)) * np.arange(scene.snapshot_count))
        peak = amplitudes.sum(2, keepdims=True)
    else:
        signals = generate_noise(rng, *shape, scene.snapshot_count)
        peak = np.sqrt(2 * (amplitudes**2).sum(2, keepdims=True))
    phases = 1 if has_common_phase else scene.draw_receiver_phases()
    drive = 128 / peak * 10 ** (rng.uniform(*overdrive_db, (scene.frame_count, 1, 1)) / 20)
    analogue = (
        drive
        * phases
        * (responses @ signals + generate_noise(rng, scene.frame_count, scene.channel_count, scene.snapshot_count))
    )
    digital = (np.floor(analogue.view(float)).clip(-128, 127) + 0.5).view(complex)
    return compute_outer_product(digital / phases) / scene.snapshot_count


def simulate_gain_compression(scene):
    """Drive soft envelope limiters 1 to 10 dB past their knee with the summed carrier peaks."""
    rng, responses = scene.rng, scene.compute_source_responses()
    carriers = np.exp(
        2j * np.pi * rng.random((scene.frame_count, responses.shape[2], 1)) * np.arange(scene.snapshot_count)
    )
    drive = 10 ** (rng.uniform(1, 10, (scene.frame_count, 1, 1)) / 20) / np.abs(responses[:, :1]).sum(2, keepdims=True)
    driven = drive * (
        responses @ carriers + generate_noise(rng, scene.frame_count, scene.channel_count, scene.snapshot_count)
    )
    return compute_outer_product(driven / np.sqrt(1 + np.abs(driven) ** 2)) / scene.snapshot_count


def _compute_element_distances(scene):
    """Return the (M, M) distances between elements in wavelengths."""
    steps = np.abs(np.arange(scene.channel_count) - np.arange(scene.channel_count)[:, None])
    if scene.array.get("geometry") == "ring":
        steps = np.sin(np.pi * steps / scene.channel_count) / np.sin(np.pi / scene.channel_count)
    return scene.array.get("spacing", 0.5) * steps


def _draw_complex_gain(scene, gain_db, phase_deg):
    gains, phases = scene.rng.uniform(-1, 1, (2, scene.frame_count, 1, 1))
    return 10 ** (gain_db * gains / 20) * np.exp(1j * np.radians(phase_deg * phases))


def _apply_channel_gains(factors, covariance):
    return covariance * compute_outer_product(factors)


FAULTS = {
    "Gain and phase errors of 0.3 dB and 2°": partial(simulate_gain_phase_errors, phase_deg=2, gain_db=0.3),
    "Gain and phase errors of 1 dB and 10°": partial(simulate_gain_phase_errors, phase_deg=10, gain_db=1),
    "Phase errors of 10°": partial(simulate_gain_phase_errors, phase_deg=10, gain_db=0),
    "The last channel steps by -6 dB and 30°": partial(simulate_channel_step, channels=[-1], gain_db=-6, phase_deg=30),
    "Any channel steps by up to 8 dB and 60°": simulate_random_channel_step,
    "The same, in the middle of the frame": partial(simulate_random_channel_step, fraction=0.5),
    "Half the channels drift by up to 90°": simulate_oscillator_drift,
    "Coupling of -20 dB": partial(simulate_mutual_coupling, level_db=-20),
    "Coupling of -12 dB": partial(simulate_mutual_coupling, level_db=-12),
    "Coupled dipoles": simulate_coupled_dipoles,
    "IQ image at -30 dB, like phases": partial(simulate_iq_imbalance, level_db=-30, has_common_phase=True),
    "IQ image at -20 dB, random phases": partial(simulate_iq_imbalance, level_db=-20, has_common_phase=False),
    "Interference in one channel": partial(simulate_noisy_channel, level_db=20),
    "A clipped carrier": simulate_clipping,
    "A clipped carrier, random phases": partial(simulate_clipping, has_common_phase=False),
    "A clipped noise-like signal": partial(simulate_clipping, carrier=False),
    "Carriers in an overdriven amplifier": simulate_gain_compression,
}


@dataclass
class AccuracyMetrics:
    """A primary bearing is usable and not multipath. An outlier has an error above 3 degrees and 3 uncertainties."""

    primary_fraction: float  # of all frames, those with a primary bearing
    outlier_fraction: float  # of frames with a primary bearing, those with an outlier
    extra_bearing_fraction: float  # of all frames, those with more primary bearings than sources
    flagged_fraction: float  # of frames with any bearing, those with a flag
    coverage_fraction: float = np.nan  # this and the following fields describe primary bearings
    median_uncertainty_deg: float = np.nan
    rms_error_deg: float = np.nan


def compute_nearest_errors_deg(result, true_deg):
    """Return each bearing's distance to the nearest of the (F, P) true angles, shape (F, bearings)."""
    differences = result.angles_deg[:, :, None] - np.asarray(true_deg)[:, None]
    return np.abs(differences - 360 * np.round(differences / 360)).min(2)


def compute_accuracy_metrics(result, true_deg):
    errors, uncertainties = compute_nearest_errors_deg(result, true_deg), result.uncertainty_deg
    is_primary = result.usable if result.is_echo is None else result.usable & ~result.is_echo
    has_primary, has_extra = is_primary.any(1), is_primary.sum(1) > np.shape(true_deg)[1]
    has_outlier = (is_primary & (errors > np.maximum(3, 3 * uncertainties))).any(1)
    flagged = [bool(flags) for flags, count in zip(result.flags, result.num_sources, strict=True) if count]
    fractions = (
        has_primary.mean(),
        has_outlier.sum() / max(has_primary.sum(), 1),
        has_extra.mean(),
        np.mean(flagged or np.nan),
    )
    if not has_primary.any():
        return AccuracyMetrics(*fractions)
    errors, uncertainties = errors[is_primary], uncertainties[is_primary]
    return AccuracyMetrics(
        *fractions, np.mean(errors <= 2 * uncertainties), np.median(uncertainties), np.sqrt(np.mean(errors**2))
    )
