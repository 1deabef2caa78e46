"""Each field of KrakenRF's recorder that affects a result, with sources at known true azimuths."""

import json
import math

import numpy as np
import pytest

from tests.io.recordings.reading import open_test_recording, read_samples
from tests.recordings import edit_sigmf, generate_scene_samples, write_sigmf

FREQ_HZ, HEADING_DEG = 433.92e6, 45
FRAME_ARGUMENTS = ("--snapshots", 1024)
CURRENT_DATE, LEGACY_DATE = "2027-01-05T10:00:00Z", "2026-12-20T10:00:00Z"
UCA = [[0.2 * math.cos(angle), -0.2 * math.sin(angle), 0] for angle in np.radians(range(0, 360, 72))]
ULA = [[0, -0.3 * index, 0] for index in range(5)]
LEGACY_ULA = [[0.3 * index, 0, 0] for index in range(5)]
BAND_FIELDS = {"krakensdr:format": "band", "krakensdr:iq_scale": 8192, "krakensdr:vfo_gain": 100.0}


def simulate_samples(points, angle_deg):
    """Simulate a source at `angle_deg` clockwise from x, for `points` with x forward and y to the left."""
    direction = [math.cos(math.radians(angle_deg)), -math.sin(math.radians(angle_deg)), 0]
    phases = 2 * np.pi * (np.array(points) @ direction) * FREQ_HZ / 299_792_458
    return generate_scene_samples((0,), len(points)) * np.exp(1j * phases)[:, None]


def write_collection(directory, samples, points=UCA, commands=(), date=CURRENT_DATE, fields=None, collection=None):
    collection = collection or {}
    antennas = collection.get("krakensdr:antennas", range(len(samples)))
    for antenna, row in zip(antennas, samples, strict=True):
        captures = [{"frequency": FREQ_HZ, "datetime": date}]
        core_fields = {"datatype": "ci16_le", "sample_rate": 24e3, "collection": "take"}
        meta_path = write_sigmf(directory / f"ch{antenna}", row[None], "<i2", captures, **core_fields)
        stream_fields = {"spatial:channel_index": antenna, "krakensdr:format": "full"} | (fields or {})
        edit_sigmf(meta_path, stream_fields, [{"spatial:aperture_azimuth": HEADING_DEG, "krakensdr:gain_db": 49.6}])
    collection = collection | {
        "core:streams": [{"name": f"ch{antenna}"} for antenna in antennas],
        "spatial:element_geometry": [{"point": point} for point in points],
        "krakensdr:array_commands": commands,
    }
    (directory / "take.sigmf-collection").write_text(json.dumps({"collection": collection}))
    return directory / "take.sigmf-collection"


def estimate_azimuth_deg(estimate, *arguments):
    report = estimate.run_records(*arguments, *FRAME_ARGUMENTS)[0]
    assert report["usable"] == [True]
    return report["azimuth_deg"][0]


@pytest.mark.parametrize(
    ("date", "version", "offset_deg", "warning_count"),
    [
        (CURRENT_DATE, "1.2.0", 90, 0),
        ("1970-01-01T00:01:00Z", "1.2.0", 90, 0),
        (LEGACY_DATE, "1.2.0", 270, 1),
        (CURRENT_DATE, "1.1.0", 270, 1),
    ],
)
def test_array_offset_each_recorder_gives_true_azimuth(estimate, tmp_path, date, version, offset_deg, warning_count):
    fields = {"core:extensions": [{"name": "krakensdr", "version": version, "optional": True}]}
    commands = ["TOPOLOGY:UCA", "RADIUS:200", "ULA_MODE:BACKWARD", f"ARRAY_OFFSET:{offset_deg}"]
    path = write_collection(tmp_path, simulate_samples(UCA, 30), UCA, commands, date, fields)
    assert estimate_azimuth_deg(estimate, path) == pytest.approx(HEADING_DEG + 90 + 30, abs=0.5)
    assert ["counterclockwise" in line for line in estimate.warnings] == [True] * warning_count


def test_array_offset_with_track_gives_true_azimuth(estimate, tmp_path):
    track = {"krakensdr:track": [[0, 52, 4, 100], [1, 52, 4, 100]]}
    path = write_collection(tmp_path, simulate_samples(UCA, 30), UCA, ["ARRAY_OFFSET:90"], collection=track)
    assert estimate_azimuth_deg(estimate, path) == pytest.approx(220, abs=0.5)


@pytest.mark.parametrize(
    ("points", "commands", "angle_deg", "mounting_deg"),
    [
        (ULA, [], 30, 0),
        (LEGACY_ULA, [], 30, 0),
        (LEGACY_ULA, ["ARRAY_OFFSET:20"], 30, -20),
        (ULA, ["ULA_MODE:BACKWARD", "ARRAY_OFFSET:20"], 150, 20),
    ],
)
def test_ula_each_layout_gives_true_azimuth(estimate, tmp_path, points, commands, angle_deg, mounting_deg):
    path = write_collection(tmp_path, simulate_samples(ULA, angle_deg), points, ["TOPOLOGY:ULA", *commands])
    assert estimate_azimuth_deg(estimate, path) == pytest.approx(HEADING_DEG + mounting_deg + angle_deg, abs=0.5)


def test_custom_array_along_boresight_is_not_rotated(estimate, tmp_path):
    samples = simulate_samples(LEGACY_ULA, -30)
    path = write_collection(tmp_path, samples, LEGACY_ULA, ["TOPOLOGY:CUSTOM"], LEGACY_DATE)
    assert estimate_azimuth_deg(estimate, path) == pytest.approx(HEADING_DEG - 30, abs=0.5)


@pytest.mark.parametrize(("points", "true_points"), [(UCA, UCA), (LEGACY_ULA, ULA)])
def test_antenna_subset_gives_true_azimuth_and_warns(estimate, tmp_path, points, true_points):
    samples = simulate_samples(true_points[1:], 30)
    path = write_collection(tmp_path, samples, points[1:], [], LEGACY_DATE, None, {"krakensdr:antennas": [1, 2, 3, 4]})
    assert estimate_azimuth_deg(estimate, path) == pytest.approx(HEADING_DEG + 30, abs=0.5)
    assert sum("mounting offset is unknown" in line for line in estimate.warnings) == 1


@pytest.mark.parametrize(
    ("fields", "collection", "full_scale_counts"),
    [
        (BAND_FIELDS, {}, 8192),
        ({"krakensdr:iq_scale": 16384}, {"krakensdr:band": {"bandwidth_hz": 12e3}}, 16384 * 200),
        ({"krakensdr:iq_scale": 16384, "core:description": "VFO D1 band 20.0 kHz"}, {}, 16384 * 120),
        ({"krakensdr:iq_scale": 16384}, {}, 16384 * 100),
    ],
)
def test_iq_scale_gives_tuner_level(tmp_path, fields, collection, full_scale_counts):
    samples = simulate_samples(UCA, 30)
    path = write_collection(tmp_path, samples, fields=fields, collection=collection)
    np.testing.assert_allclose(read_samples(path) * full_scale_counts, samples * 2**15, atol=1)
    full_scale = open_test_recording(path).settings["full_scale"]
    assert full_scale * full_scale_counts == pytest.approx(min(full_scale_counts, 32767))


@pytest.mark.parametrize(("amplitude", "flags"), [(0.8, []), (1.3, ["clipped"])])
def test_band_carrier_at_center_is_clipped_only_above_full_scale(estimate, tmp_path, amplitude, flags):
    source = simulate_samples(UCA, 30)
    carrier = np.exp(1j * np.angle(source @ source[0].conj()))[:, None]
    noise = 0.1 * generate_scene_samples((), len(UCA))
    path = write_collection(tmp_path, (amplitude * carrier + noise) / 4, fields=BAND_FIELDS)
    report = estimate.run_records(path, *FRAME_ARGUMENTS)[0]
    assert report["flags"] == flags
    assert report["angles_deg"] == pytest.approx([30], abs=1)


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        ({"commands": ["ARRAY_TILT:10"]}, "ARRAY_TILT:10"),
        ({"commands": ["ULA_MODE:LEFT"]}, "ULA_MODE:LEFT"),
        ({"fields": {"krakensdr:iq_swap": True}}, "krakensdr:iq_swap"),
        ({"fields": {"krakensdr:format": "packed"}}, "packed"),
        ({"collection": {"krakensdr:complete": False}}, "krakensdr:complete is false"),
    ],
)
def test_unknown_or_incomplete_metadata_warns_once(estimate, tmp_path, arguments, expected_text):
    estimate.run_records(write_collection(tmp_path, simulate_samples(UCA, 30), **arguments), *FRAME_ARGUMENTS)
    assert [expected_text in line for line in estimate.warnings] == [True]


@pytest.mark.parametrize("receiver", ["kerberos", "wideband_variant"])
def test_retune_with_unrecorded_effect_warns(tmp_path, receiver):
    path = write_collection(tmp_path, simulate_samples(UCA, 30), collection={"krakensdr:receiver": {receiver: True}})
    open_test_recording(path)
    for meta_path in tmp_path.glob("*.sigmf-meta"):
        document = json.loads(meta_path.read_text())
        document["captures"].append({"core:sample_start": 1024, "core:frequency": 2 * FREQ_HZ})
        meta_path.write_text(json.dumps(document))
    warnings = []
    open_test_recording(path, warn=warnings.append)
    assert ["was retuned" in line for line in warnings] == [True]


@pytest.mark.parametrize(
    ("arguments", "expected_text"),
    [
        ({"fields": {"krakensdr:mode": "independent"}}, "not coherent"),
        ({"fields": {"krakensdr:iq_scale": 0}}, "krakensdr:iq_scale"),
        ({"commands": ["ARRAY_OFFSET:nan"]}, "ARRAY_OFFSET"),
        ({"commands": "TOPOLOGY:UCA"}, "krakensdr:array_commands"),
    ],
)
def test_invalid_metadata_names_field(estimate, tmp_path, arguments, expected_text):
    assert expected_text in estimate.run_error(
        write_collection(tmp_path, simulate_samples(UCA, 30), **arguments), *FRAME_ARGUMENTS
    )
