"""Seeded scenarios. The output of each release is stored in the directory named after its commit."""

import contextlib
import io

import numpy as np
import pmt
from gnuradio import gr, mskai
from gnuradio.mskai.cli import main

from tests import faults, flowgraphs, scenes
from tests.blocks.reports import make_idle_flowgraph, post_messages
from tests.receivers import generate_noise

METHODS = ("ms-kai-esprit", "esprit", "iesprit", "ts-esprit", "root-music", "music", "cg", "avf")
METHOD_CASES = {
    **{method: {"method": method} for method in METHODS},
    "recommended": {"forward_backward": True, "refine": True},
    "smoothed": {"subarray_size": 4, "remove_dc": True},
    "known": {"known_angles_deg": [-10], "mu_step": 0.25, "spacing": 0.45},
}
UCA = {"geometry": "ring", "spacing": 0.35}
GEOMETRY_CASES = {
    "line": (2, {}),
    "counted": ("auto", {"forward_backward": True, "refine": True, "phase_error_deg": 3}),
    "ring": (2, UCA),
    "counted on a ring": ("auto", UCA),
    "music on a ring": (2, UCA | {"method": "music"}),
}
POSITIONS = [(0, 0, 0), (0.4, 0.05, 0), (0.1, 0.45, 0), (-0.35, 0.2, 0), (-0.15, -0.4, 0)]  # wavelengths
POSITION_CASES = {
    "fixed_count": (2, {}),
    "auto_count": ("auto", {"phase_error_deg": 3}),
    "excluded_channel": (2, {"exclude_channels": [3]}),
    "elevation": (2, {"elevation": True}),
}
RESULT_FIELDS = ("angles_deg", "mu", "power_db", "snr_db", "std_deg", "fit")
# (latitude, longitude, azimuth_deg) of three stations that receive a transmitter near 52.21 N, 0.1 E.
STATIONS = ((52.2, 0.1, 0.0), (52.21, 0.085, 90.0), (52.22, 0.11, 211.6))


def compute_method_values(case):
    """Estimate three frames of two sources at 3 dB SNR, and return the result fields by name."""
    result = mskai.core.estimate(scenes.generate_snapshots(3, 6, 40, [-10, 12], 3), 2, **METHOD_CASES[case])
    return _extract_fields(result, RESULT_FIELDS)


def compute_geometry_values(case):
    """Estimate three frames of two sources at 10 dB SNR on a ULA or a UCA."""
    source_count, options = GEOMETRY_CASES[case]
    scene = faults.make_fixed_scene(
        5, [-40, 35], frames=3, snr_db=10, snapshot_count=256, array=UCA if "geometry" in options else {}
    )
    result = mskai.core.estimate_covariance(
        faults.simulate_ideal_array(scene), source_count, scene.snapshot_count, **options
    )
    values = _extract_fields(result, (*RESULT_FIELDS, "uncertainty_deg", "num_sources"))
    return values | {"flag_count": [len(flags) for flags in result.flags]}


def compute_position_values(case):
    """Estimate three frames of two sources at 10 dB SNR, and their spatial spectra, on an irregular array."""
    source_count, options = POSITION_CASES[case]
    rng, angles_rad = np.random.default_rng(0), np.radians([-110, 35])
    elevation_rad = np.radians(30 if options.get("elevation") else 0)
    directions = np.cos(elevation_rad) * np.array([np.sin(angles_rad), np.cos(angles_rad)])
    steering_matrix = np.exp(2j * np.pi * np.array(POSITIONS)[:, :2] @ directions)
    snapshots = 10**0.5 * steering_matrix @ generate_noise(rng, 3, 2, 256) + generate_noise(rng, 3, 5, 256)
    result = mskai.core.estimate(snapshots, source_count, positions=POSITIONS, **options)
    fields = (*RESULT_FIELDS, "uncertainty_deg", "num_sources", "usable", "is_echo")
    if options.get("elevation"):
        fields += ("elevation_deg", "elevation_uncertainty_deg")
    values = _extract_fields(result, fields) | {"flags": [list(flags) for flags in result.flags]}
    for method in "bartlett", "capon", "music":
        _, power_db = mskai.core.spectrum(snapshots[0], method, positions=POSITIONS, angles_deg=[-110, 0, 35, 120])
        values[f"{method}_db"] = power_db.tolist()
    return values


def _extract_fields(result, fields):
    """Flatten each of `fields` to a list, with 0 in place of NaN padding."""
    return {field: np.nan_to_num(getattr(result, field)).ravel().tolist() for field in fields}


def _create_time_tag():
    return flowgraphs.make_tag(0, "rx_time", flowgraphs.make_rx_time(1_800_000_000, 0.25))


def write_ula_log(path):
    """Log three frames of two sources, with a NaN sample in the second frame."""
    samples = scenes.generate_sample_stream(1536, [-30, 20], [10, 20])
    samples[2, 600] = np.nan
    top, log = gr.top_block(), mskai.doa_log(path)
    estimator = mskai.doa_estimator(4, 512, 2, spacing=0.6, center_freq=433.92e6, sample_rate=1024)
    flowgraphs.connect_vector_sources(top, samples, estimator, [_create_time_tag()])
    for port in "doa", "status":
        top.msg_connect(estimator, port, log, port)
    flowgraphs.run_flowgraph(top)


def _connect_uca_station(top, station, angle_deg, frame_count):
    """Connect a UCA estimator with one configured band to `station`, and return the estimator."""
    rng, sample_count = np.random.default_rng(0), 4096 * frame_count
    steering_vector = faults.make_fixed_scene(5, [angle_deg], frames=1, array=UCA).compute_source_responses()[0]
    samples = steering_vector * generate_noise(rng, sample_count) + generate_noise(rng, 5, sample_count)
    tuning = {"center_freq": 433.92e6, "sample_rate": 1e5, "bands": [(433.94e6, 12.5e3)]}
    estimator = mskai.doa_estimator(5, 4096, **UCA, **tuning)
    flowgraphs.connect_vector_sources(top, samples.astype(np.complex64), estimator, [_create_time_tag()])
    top.msg_connect(estimator, "doa", station, "doa")
    return estimator


def write_station_log(path):
    """Log two frames of one band, with the pose of a station."""
    top, log, station = gr.top_block(), mskai.doa_log(path), mskai.station(52.2, 0.1, 40)
    _estimator = _connect_uca_station(top, station, 130, frame_count=2)  # must outlive the flowgraph
    top.msg_connect(station, "doa", log, "doa")
    flowgraphs.run_flowgraph(top)


def write_track_log(path):
    """Log the track of one transmitter at each of `STATIONS`, and return the PMT messages by port name."""
    messages = {"doa": [], "status": []}
    for latitude, longitude, azimuth_deg in STATIONS:
        top, log, tracker = gr.top_block(), mskai.doa_log(path), mskai.doa_tracker()
        station = mskai.station(latitude, longitude, 40)
        _estimator = _connect_uca_station(top, station, azimuth_deg - 40, frame_count=6)  # must outlive the flowgraph
        top.msg_connect(station, "doa", tracker, "doa")
        top.msg_connect(station, "doa", log, "doa")
        inboxes = {port: flowgraphs.MessageCollector(top, tracker, port) for port in messages}
        for port in messages:
            top.msg_connect(tracker, port, log, port)
        frame_inbox = flowgraphs.MessageCollector(top, station, "doa")
        flowgraphs.run_flowgraph(top)
        messages["doa"] += frame_inbox.get_messages() + inboxes["doa"].get_messages()
        messages["status"] += inboxes["status"].get_messages()
    return messages


def collect_message_types(log_path):
    """Run `write_track_log` and a locator, and return the type of each message key by port name."""
    messages = write_track_log(log_path)
    locator = mskai.locator(interval_s=0.05)
    top = make_idle_flowgraph(locator)
    inbox = flowgraphs.MessageCollector(top, locator, "fix")
    top.start()
    try:
        post_messages(
            locator, "doa", *(pdu for pdu in messages["doa"] if "track_id" not in pmt.to_python(pmt.car(pdu)))
        )
        flowgraphs.wait_until(lambda: len(inbox))
    finally:
        top.stop()
        flowgraphs.wait_for_flowgraph(top)
    messages |= {"doa": [pmt.car(pdu) for pdu in messages["doa"]], "fix": inbox.get_messages()}
    return {
        port: {key: _get_type_name(value) for message in dicts for key, value in pmt.to_python(message).items()}
        for port, dicts in messages.items()
    }


def _get_type_name(value):
    return f"{value.dtype}[]" if isinstance(value, np.ndarray) else type(value).__name__


def run_locate(log_path, output_format):
    """Return the standard output of `mskai locate` for the log at `log_path`."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main.main(["locate", str(log_path), "--format", output_format]) == 0
    return output.getvalue()
