"""The recordings in MSKAI_RECORDINGS as covariances with true angles. docs/measurements.md credits the makers."""

from dataclasses import dataclass, replace

import numpy as np
from gnuradio.mskai import core
from gnuradio.mskai.util.angles import wrap_signed_array

from tests import faults
from tests.scenes import RECORDINGS_DIRECTORY


@dataclass
class Capture:
    """F frames of one source each. ``spacing`` and ``snapshot_count`` are one number, or one for each frame."""

    covariance: np.ndarray
    true_deg: np.ndarray
    snapshot_count: object
    spacing: object
    geometry: str = "line"
    sector_deg: object = None

    def estimate_doa(self, num_sources=1, **options):
        array = {"spacing": self.spacing, "geometry": self.geometry, "sector_deg": self.sector_deg}
        return core.estimate_covariance(self.covariance, num_sources, self.snapshot_count, **array, **options)

    def score_result(self, result):
        return faults.compute_accuracy_metrics(result, self.true_deg[:, None])


def load_powder(clients=(1, 2, 3, 4)):
    true_deg = {1: 11.8, 2: 5.2, 3: -2.9, 4: -13.1}
    files = [RECORDINGS_DIRECTORY / f"powder-client{client}.sigmf-data" for client in clients]
    frames = np.concatenate([np.fromfile(file, np.complex64).reshape(20, 768, 4) for file in files]).astype(complex)
    covariance = faults.compute_outer_product(frames.swapaxes(1, 2)) / 768
    return Capture(
        covariance, np.repeat([true_deg[client] for client in clients], 20), 768, 0.9396, sector_deg=(-30, 30)
    )


def load_nordic_packets(lines=(0, 1)):
    """Each of the board's lines gives a frame of four snapshots for each packet."""
    data = np.load(RECORDINGS_DIRECTORY / "nordic-line4.npz")
    snapshots = (data["iq"] @ [1, 1j])[:, list(lines)].reshape(-1, 4, 4)
    spacing = 0.05 * data["mhz"] / 299.792458
    return Capture(
        faults.compute_outer_product(snapshots) / 4, data["true_deg"].repeat(len(lines)), 4, spacing.repeat(len(lines))
    )


def load_nordic_measurements(lines=(0, 1)):
    """All the packets of one placement, on one line, as one frame."""
    measurement_ids = np.load(RECORDINGS_DIRECTORY / "nordic-line4.npz")["take"]
    frames = []
    for packets in (load_nordic_packets([line]) for line in lines):
        for mask in (measurement_ids == number for number in np.unique(measurement_ids)):
            means = (values[mask].mean(0) for values in (packets.covariance, packets.true_deg, packets.spacing))
            frames.append((*means, 4 * mask.sum()))
    covariance, true_deg, spacing, snapshot_counts = map(np.array, zip(*frames, strict=True))
    return Capture(covariance, true_deg, snapshot_counts, spacing)


def load_x440():
    """Single snapshots, from the angles at which the array works."""
    table = np.loadtxt(RECORDINGS_DIRECTORY / "x440-phases.csv", delimiter=",", skiprows=1)
    table = table[(table[:, 0] >= -60) & (table[:, 0] <= 50)]
    snapshots = np.exp(1j * np.column_stack([np.zeros(len(table)), table[:, 2:]]))
    return Capture(faults.compute_outer_product(snapshots[..., None]), table[:, 0], 1, 0.5)


def load_kerberos():
    data = np.load(RECORDINGS_DIRECTORY / "kerberos-line4.npz")
    return Capture(data["covariance"], data["true_deg"], 32768, 0.2)


def load_inesc():
    """The tripod's heading at each position is unknown, and taken to be the median error of its four beacons."""
    data = np.load(RECORDINGS_DIRECTORY / "inesc-ring8.npz")
    nominal_deg = data["nominal_deg"]
    capture = Capture(data["covariance"].reshape(-1, 8, 8), nominal_deg, data["num_snapshots"].ravel(), 0.371, "ring")
    errors = wrap_signed_array(capture.estimate_doa().angles_deg.reshape(nominal_deg.shape) - nominal_deg)
    return replace(capture, true_deg=(nominal_deg + np.median(errors, axis=1, keepdims=True)).ravel())


def load_estick(length=256):
    """Sound in an office: frames of the spectrum in each of three bands, 300 Hz wide, that hold one source each."""
    data = np.load(RECORDINGS_DIRECTORY / "estick-line8.npz")
    spectra = np.fft.fft(data["iq"].reshape(8, -1, length).swapaxes(0, 1))
    frequencies = data["fc"] + np.fft.fftfreq(length, 1 / data["fs"])
    bands = [spectra[..., np.abs(frequencies - centre) < 150] for centre in data["true_freq_hz"]]
    covariance = np.concatenate([faults.compute_outer_product(band) / band.shape[2] for band in bands])
    snapshot_counts, spacing = (
        [band.shape[2] for band in bands],
        data["spacing_m"] * data["true_freq_hz"] / data["speed"],
    )
    return Capture(
        covariance, *(np.repeat(values, len(spectra)) for values in (data["true_deg"], snapshot_counts, spacing))
    )


def load_nec_sweep(geometry, repeat_count=4):
    """Five coupled dipoles from a full-wave simulation, with a source at 20 dB from each of the sweep's angles."""
    data = np.load(RECORDINGS_DIRECTORY / "nec-sweeps.npz")
    responses = np.tile(data[geometry], (repeat_count, 1))
    responses *= 10 / np.sqrt(np.mean(np.abs(responses) ** 2, axis=1, keepdims=True))
    scene = faults.make_fixed_scene(5, [0], frames=len(responses))
    return Capture(
        scene.simulate_covariances(responses[..., None]),
        np.tile(data[f"{geometry}_deg"], repeat_count),
        4096,
        0.33,
        geometry,
    )
