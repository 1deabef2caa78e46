"""The `krakensdr` SigMF extension, which the recorder of KrakenRF's krakensdr_suite writes and its SIGMF.md defines."""

import re
import reprlib
from dataclasses import replace
from datetime import datetime, timezone
from typing import Any

from ...messages.tags import NOISE_SOURCE_KEY, PHASE_STATE_KEY, StreamTag
from ...util import validation
from ...util.angles import wrap_azimuth_deg
from .geometry import rotate_headings
from .recording import HEADING_KEY, Recording, WarningCallback, Waypoint, create_change_tags, get_tag_value_at
from .sigmf_extensions import SigmfFields

_PREFIX = "krakensdr:"
_TRACK_KEY = "krakensdr:track"
_APPLIED_FIELDS = {
    *("antennas", "array_commands", "band", "complete", "format", "iq_scale", "mode", "noise_source", "phase_state"),
    *("receiver", "track", "vfo_gain"),
}
# These are descriptive, or repeat a `core` or `spatial` field. Powers are relative to full scale at any `gain_db`.
_IGNORED_FIELDS = {
    *("array_elements", "bandwidth_hz", "channels", "gain_db", "gap_samples", "seconds", "start", "station"),
    *("stop_reason", "submission", "vfos"),
}
_DIRECTIONS = ("BOTH", "FORWARD", "BACKWARD")
_VALUES_BY_COMMAND = {
    "TOPOLOGY": ("UCA", "ULA", "CUSTOM", "PATCH3D"),
    "ULA_MODE": _DIRECTIONS,
    "CUSTOM_MODE": _DIRECTIONS,
}
# `spatial:element_geometry` repeats all but the first.
_NUMERIC_COMMANDS = ("ARRAY_OFFSET", "ARRAY_LAYOUT", "CUSTOM_POSITIONS", "RADIUS", "SPACING")
_DIRECTION_COMMAND_BY_TOPOLOGY = {"ULA": "ULA_MODE", "CUSTOM": "CUSTOM_MODE", "PATCH3D": "CUSTOM_MODE"}

# From the suite's history. Commits da2893f8 and 0a39b81f changed the array conventions without a new extension version.
# A date before the first recorder comes from a clock that was not set.
_FIRST_RECORDER_UNIX_S = datetime(2026, 10, 16, tzinfo=timezone.utc).timestamp()
_CONVENTION_CHANGE_UNIX_S = datetime(2026, 12, 22, 0, 23, tzinfo=timezone.utc).timestamp()
_LEGACY_VERSIONS = ("1.0.0", "1.1.0")
_LEGACY_IQ_SCALE = 16384
_TUNER_SAMPLE_RATE_HZ = 2.4e6
_INT16_SCALE = 2**15


def is_kraken_recording(fields: SigmfFields) -> bool:
    """Test whether `fields` were written by the KrakenSDR recorder."""
    return any(key.startswith(_PREFIX) for key in fields)


def apply_kraken_fields(
    recording: Recording, document: SigmfFields, collection: SigmfFields, warn: WarningCallback
) -> Recording:
    """Apply the sample scale, array geometry and mounting rotation of a KrakenSDR recording.

    Args:
        recording: One stream, as the `core` and `spatial` fields describe it.
        document: Contents of its metadata file.
        collection: Fields of its collection, which are empty if that file is missing.
        warn: Receives a message for each unknown or missing value that could affect a result.

    Raises:
        TypeError: A field has the wrong type.
        ValueError: A field is out of range, or the tuners were not coherent.
    """
    fields = collection | document["global"]
    commands = _parse_array_commands(fields)
    mode = fields.get("krakensdr:mode", "coherent")
    if mode != "coherent":
        raise ValueError(
            f"krakensdr:mode is {reprlib.repr(mode)}, so the channels are not coherent; record in coherent mode"
        )
    if unknown_values := _list_unknown_values([fields, *(document.get("captures") or [])], commands):
        warn(
            f"ignoring the unknown KrakenSDR metadata {reprlib.repr(unknown_values)}, which may affect the results; "
            "verify them with a transmitter in a known direction"
        )
    _warn_about_missing_metadata(recording, fields, bool(collection), warn)
    recording = _apply_array_commands(recording, fields, commands, warn)
    return _apply_iq_scale(_select_antenna_position(recording, fields), fields)


def _parse_array_commands(fields: SigmfFields) -> dict[str, str]:
    commands = fields.get("krakensdr:array_commands") or []
    if not isinstance(commands, list) or not all(isinstance(command, str) for command in commands):
        raise ValueError(validation.format_argument_error("krakensdr:array_commands", commands, "a list of strings"))
    return dict(command.partition(":")[::2] for command in commands)


def _list_unknown_values(objects: list[SigmfFields], commands: dict[str, str]) -> list[str]:
    """List the unknown keys in `objects`, the unknown format of its first element, and the unknown `commands`."""
    names = {key.removeprefix(_PREFIX) for fields in objects for key in fields if key.startswith(_PREFIX)}
    unknown_values = [_PREFIX + name for name in sorted(names - _APPLIED_FIELDS - _IGNORED_FIELDS)]
    if (recording_format := objects[0].get("krakensdr:format", "full")) not in ("full", "band"):
        unknown_values.append(f"format:{recording_format}")
    return unknown_values + [
        f"{name}:{value}"
        for name, value in commands.items()
        if name not in _NUMERIC_COMMANDS and value not in _VALUES_BY_COMMAND.get(name, ())
    ]


def _warn_about_missing_metadata(
    recording: Recording, fields: SigmfFields, has_collection: bool, warn: WarningCallback
) -> None:
    if fields.get("krakensdr:complete") is False:
        warn("krakensdr:complete is false, so the recorder was interrupted or lost samples; the end may be invalid")
    if _has_headings(recording) and ("krakensdr:antennas" in fields or not has_collection):
        cause = "a recording of only some antennas omits it" if has_collection else "the collection file is missing"
        warn(f"the array's mounting offset is unknown, because {cause}; azimuths assume an ARRAY_OFFSET of 0")
    receiver = _get_object(fields, "krakensdr:receiver")
    if len({freq_hz for _, freq_hz in recording.get_tag_values("rx_freq")}) > 1:
        if receiver.get("kerberos"):
            warn(
                "the KerberosSDR was retuned, and the recorder does not mark a stale calibration; verify later bearings"
            )
        if receiver.get("wideband_variant"):
            warn("the wideband KrakenSDR was retuned, which can switch arrays; only the first array's size is recorded")


def _has_headings(recording: Recording) -> bool:
    return bool(recording.waypoints or recording.get_tag_values(HEADING_KEY))


def _select_antenna_position(recording: Recording, fields: SigmfFields) -> Recording:
    """Select this stream's position if the collection lists the positions of only the recorded antennas."""
    antennas = fields.get("krakensdr:antennas")
    if antennas is None or not recording.element_positions_m:
        return recording
    positions_m = dict(
        zip(
            validation.validate_numbers("krakensdr:antennas", antennas, 0, validation.MAX_CHANNELS),
            recording.element_positions_m,
            strict=False,
        )
    )
    if recording.first_element_index not in positions_m:
        raise ValueError(f"spatial:channel_index {recording.first_element_index} is not in krakensdr:antennas")
    return replace(recording, element_positions_m=[positions_m[recording.first_element_index]])


def _apply_iq_scale(recording: Recording, fields: SigmfFields) -> Recording:
    """Scale the samples of a band recording so that 1 is the tuner's full scale."""
    if "krakensdr:iq_scale" not in fields or not fields["core:datatype"].startswith("ci16"):
        return recording
    iq_scale = validation.validate_number("krakensdr:iq_scale", fields["krakensdr:iq_scale"], 1, 1e9, "counts")
    if iq_scale == _LEGACY_IQ_SCALE and "krakensdr:vfo_gain" not in fields:
        iq_scale *= _compute_legacy_vfo_gain(fields)
    gain = _INT16_SCALE / iq_scale
    # The receiver removes the DC offset before it selects the band, which is usually centered on a carrier.
    settings = {"full_scale": min(1.0, gain * recording.settings["full_scale"]), "remove_dc": False}
    return replace(
        recording,
        read_chunks=lambda chunk_size: (samples * gain for samples in recording.read_chunks(chunk_size)),
        settings=settings,
    )


def _compute_legacy_vfo_gain(fields: SigmfFields) -> float:
    """Return the decimator's passband gain, which the samples of recordings before 2026-12-05 include."""
    description = re.search(r"VFO D\d+ band (\d+\.\d) kHz", str(fields.get("core:description")))
    bandwidth_hz = _get_object(fields, "krakensdr:band").get("bandwidth_hz") or (
        float(description[1]) * 1e3 if description else fields.get("core:sample_rate")
    )
    return _TUNER_SAMPLE_RATE_HZ / validation.validate_number(
        "bandwidth_hz in krakensdr:band", bandwidth_hz, 1, _TUNER_SAMPLE_RATE_HZ, "hertz"
    )


def _apply_array_commands(
    recording: Recording, fields: SigmfFields, commands: dict[str, str], warn: WarningCallback
) -> Recording:
    topology = commands.get("TOPOLOGY")
    is_legacy = _is_legacy_recorder(recording, fields)
    positions_m = recording.element_positions_m
    is_along_x = len(positions_m) > 1 and all(x >= 0 and y == z == 0 for x, y, z in positions_m)
    if topology == "ULA" and positions_m:
        is_legacy = is_along_x
    # A recording of only some antennas has no commands, so its ULA is recognized by the positions alone.
    if is_legacy and is_along_x and topology in ("ULA", None):
        warn(
            "the recorder predates 2026-12-22, and wrote its ULA along the boresight; reading it across the boresight "
            "with antenna 0 on the left. If antenna 0 was on the right, add --reverse-channels"
        )
        recording = replace(recording, element_positions_m=[(0.0, -x, 0.0) for x, _, _ in positions_m])
    try:
        offset_deg = validation.validate_number("ARRAY_OFFSET", float(commands.get("ARRAY_OFFSET", 0)), -1e9, 1e9)
    except ValueError:
        raise ValueError(
            validation.format_argument_error("ARRAY_OFFSET", commands["ARRAY_OFFSET"], "a number of degrees")
        ) from None
    if is_legacy and offset_deg % 180 and _has_headings(recording):
        warn(f"the recorder predates 2026-12-22, so ARRAY_OFFSET:{offset_deg:g} is counterclockwise")
    direction = commands.get(_DIRECTION_COMMAND_BY_TOPOLOGY.get(topology or "", ""))
    recording = replace(recording, is_rear_facing=direction == "BACKWARD")
    return rotate_headings(recording, -offset_deg if is_legacy else offset_deg) if offset_deg else recording


def _is_legacy_recorder(recording: Recording, fields: SigmfFields) -> bool:
    """Test whether the extension version or the date shows that the recorder predates the change of conventions."""
    extensions = fields.get("core:extensions")
    has_legacy_version = isinstance(extensions, list) and any(
        isinstance(item, dict) and item.get("name") == "krakensdr" and item.get("version") in _LEGACY_VERSIONS
        for item in extensions
    )
    start_s, _ = get_tag_value_at(recording.get_tag_values("rx_time"), 0) or (0, 0.0)
    return has_legacy_version or _FIRST_RECORDER_UNIX_S <= start_s < _CONVENTION_CHANGE_UNIX_S


def _get_object(fields: SigmfFields, key: str) -> SigmfFields:
    value = fields.get(key) or {}
    if not isinstance(value, dict):
        raise ValueError(validation.format_argument_error(key, value, "an object"))
    return value


def parse_kraken_tags(captures: dict[int, SigmfFields]) -> list[StreamTag]:
    """Create tags for the calibration state and noise source state of `captures`, which are keyed by offset."""
    states, noise_source_states = [], []
    for start, capture in captures.items():
        if (state := capture.get("krakensdr:phase_state")) is not None:
            states.append((start, validation.validate_integer("krakensdr:phase_state", state, 0, 2**32)))
        if (is_on := capture.get("krakensdr:noise_source")) is not None:
            noise_source_states.append((start, validation.validate_boolean("krakensdr:noise_source", is_on)))
    return create_change_tags(PHASE_STATE_KEY, states) + create_change_tags(NOISE_SOURCE_KEY, noise_source_states)


def parse_kraken_waypoints(collection: SigmfFields) -> list[Waypoint]:
    """Parse the rows [seconds, latitude, longitude, heading] of `krakensdr:track`, and sort them by time."""
    rows = collection.get(_TRACK_KEY) or []
    if not isinstance(rows, list):
        raise ValueError(validation.format_argument_error(_TRACK_KEY, rows, "a list of rows"))
    return sorted(map(_parse_waypoint, rows), key=lambda waypoint: waypoint.elapsed_s)


def _parse_waypoint(row: Any) -> Waypoint:
    if not isinstance(row, list) or len(row) < 3:
        raise ValueError(
            validation.format_argument_error(f"a row of {_TRACK_KEY}", row, "[seconds, latitude, longitude, heading]")
        )
    heading_deg = None
    if len(row) > 3 and row[3] not in (None, -1):  # the recorder writes -1 while it has no heading
        heading_deg = wrap_azimuth_deg(
            validation.validate_number(f"a heading in {_TRACK_KEY}", row[3], -1e9, 1e9, "degrees")
        )
    return Waypoint(
        validation.validate_number(f"a time in {_TRACK_KEY}", row[0], -1e9, 1e9, "seconds"),
        validation.validate_number(f"a latitude in {_TRACK_KEY}", row[1], -90, 90, "degrees"),
        validation.validate_number(f"a longitude in {_TRACK_KEY}", row[2], -180, 180, "degrees"),
        heading_deg,
    )
