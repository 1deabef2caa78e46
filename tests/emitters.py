"""Synthetic estimator reports with known ground truth, for tests of the tracker, station and map feed."""

import math

import numpy as np
from gnuradio.mskai.messages.reports import BearingReport, StatusReport

SAMPLE_RATE_HZ = 1e6
FRAME_DURATION_S = 0.027


def make_frame_report(time, angles_deg, std_deg=0.5, uncertainty_deg=None, heading_deg=None, **keys):
    count = len(angles_deg)
    values = {
        "angles_deg": list(angles_deg),
        "offset": round(time * SAMPLE_RATE_HZ),
        "num_snapshots": 100,
        "num_sources": count,
        "mu": [],
        "power_db": [-20.0] * count,
        "snr_db": [20.0] * count,
        "std_deg": [std_deg] * count,
        "uncertainty_deg": [uncertainty_deg or std_deg] * count,
        "fit": 1.0,
        "flags": (),
        "elapsed_s": time,
    }
    if heading_deg is not None:
        values |= {
            "heading_deg": heading_deg % 360,
            "azimuth_deg": [(heading_deg + angle) % 360 for angle in angles_deg],
        }
    return BearingReport(**values | keys)


def make_no_signal_status(time, frames=1):
    return StatusReport("no_signal", round(time * SAMPLE_RATE_HZ), frames, elapsed_s=time)


def wrap_angle_deg(angle):
    return -((180 - angle) % 360) + 180


def generate_reports(truth, seconds, rate=100, noise_deg=0.5, seed=1, heading=None, **keys):
    """Yield one report per frame. `truth(time)` gives the active angles, and `heading(time)` the station heading."""
    rng = np.random.default_rng(seed)
    for index in range(math.ceil(seconds * rate)):
        time = index / rate
        angles = sorted(wrap_angle_deg(angle + noise_deg * rng.standard_normal()) for angle in truth(time))
        settings = {"std_deg": noise_deg, "heading_deg": heading and heading(time)} | keys
        yield make_frame_report(time, angles, **settings) if angles else make_no_signal_status(time)


def make_band_report(index, kilohertz, width_khz, angles_deg, power_db, **keys):
    """Create the report of a detected band in frame `index`, at `kilohertz` above 434 MHz."""
    band_fields = {"freq_hz": 434e6 + 1e3 * kilohertz, "bandwidth_hz": 1e3 * width_khz, "power_db": list(power_db)}
    framing = {"num_snapshots": round(FRAME_DURATION_S * SAMPLE_RATE_HZ), "std_deg": 0.2, "uncertainty_deg": 1.0}
    return make_frame_report(index * FRAME_DURATION_S, angles_deg, **band_fields | framing | keys)
