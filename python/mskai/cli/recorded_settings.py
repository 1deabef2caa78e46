"""Estimator settings and tags for a recording: the user's options, completed from the file's metadata."""

from typing import Any

from ..core.calibration.model import is_frequency_mismatch
from ..io.recordings.recording import HEADING_KEY, POSITION_KEY, Recording, WarningCallback
from ..messages.tags import StreamTag
from ..stream.settings import METRIC_SIZE_FIELDS, EstimatorSettings, RecordingSettings
from ..stream.tuning import SETTING_NAME_BY_TAG_KEY, is_decimated
from .arguments import replace_option_names_with_flags

_SIZE_FIELDS = ("spacing", *METRIC_SIZE_FIELDS)
# Empirical: a lower value on the command line is more likely in megahertz than in hertz.
_MIN_PLAUSIBLE_HZ = {"center_freq": 10_000, "sample_rate": 100}


def resolve_recording_settings(
    recording: Recording, explicit_options: dict[str, Any], warn: WarningCallback
) -> EstimatorSettings:
    """Merge the recording's metadata with `explicit_options`, which take precedence, and validate the result.

    Raises:
        ValueError: An option is invalid or does not suit the recording. The message names the command-line flag.
    """
    if "spacing" in explicit_options and (
        metric_field := next((name for name in METRIC_SIZE_FIELDS if name in explicit_options), None)
    ):
        raise ValueError(
            f"give either --spacing in wavelengths or {replace_option_names_with_flags(metric_field)} in metres, "
            "not both"
        )
    if "positions_m" in explicit_options and "geometry" in explicit_options:
        raise ValueError("--positions-m already defines the geometry; leave --geometry out")
    options = _get_recorded_options(recording, explicit_options, warn) | explicit_options
    _check_units(recording, options, explicit_options, warn)
    try:
        settings = RecordingSettings(recording.num_channels, **options)
    except (TypeError, ValueError) as error:
        message = replace_option_names_with_flags(str(error))
        if "positions_m" in options and "positions_m" not in explicit_options:
            message = message.replace("--positions-m", f"spatial:element_geometry in {recording.name}")
        raise ValueError(message) from None
    _check_bands(recording, settings)
    if recording.sample_count < settings.num_snapshots:
        raise ValueError(
            f"{recording.name} reads as {recording.num_channels} channels of {recording.sample_count} samples, "
            f"too few for one frame of {settings.num_snapshots}; lower --snapshots"
        )
    return settings


def resolve_recording_tags(recording: Recording, settings: EstimatorSettings) -> list[StreamTag]:
    """Return the recording's tags for the estimator, without pose tags.

    Tags override settings in the estimator, so a frequency or rate that the user overrode is replaced in the tags.

    Raises:
        ValueError: The user overrode a value that changes during the recording.
    """
    tags = [tag for tag in recording.tags if tag[1] not in (HEADING_KEY, POSITION_KEY)]
    if any(is_decimated(rate, settings.sample_rate) for _, rate in recording.get_tag_values("rx_rate")[:1]) and any(
        _is_retuned(recording, key) for key in SETTING_NAME_BY_TAG_KEY
    ):
        return tags  # the estimator applies the retunes as changes to the user's values
    for key, name in SETTING_NAME_BY_TAG_KEY.items():
        values, setting_value = recording.get_tag_values(key), getattr(settings, name)
        if not (values and values[0][0] == 0 and is_frequency_mismatch(values[0][1], setting_value)):
            continue
        if not _is_retuned(recording, key):
            tags = [(offset, tag_key, setting_value if tag_key == key else value) for offset, tag_key, value in tags]
        elif not (key == "rx_freq" and settings.hold_center_freq):
            remedy = "leave it out, or give --hold-center-freq" if key == "rx_freq" else "leave it out"
            raise ValueError(
                f"{recording.name} is retuned during the recording, so a single "
                f"{replace_option_names_with_flags(name)} is wrong; {remedy}"
            )
    return tags


def _is_retuned(recording: Recording, key: str) -> bool:
    values = [value for _, value in recording.get_tag_values(key)]
    return any(is_frequency_mismatch(value, values[0]) for value in values)


def _get_recorded_options(
    recording: Recording, explicit_options: dict[str, Any], warn: WarningCallback
) -> dict[str, Any]:
    """Return the options in the metadata, without the array options that `explicit_options` supersede."""
    recorded_options = dict(recording.settings)
    if (
        explicit_options.get("geometry", recorded_options.get("geometry")) != recorded_options.get("geometry")
        and "geometry" in recorded_options
    ):
        warn(
            f"{recording.name} describes a {recorded_options['geometry']}; "
            "using --geometry and ignoring the file's positions"
        )
        recorded_options = {
            name: recorded_options[name]
            for name in recorded_options.keys() - {"geometry", "spacing_m", "reverse_channels"}
        }
    if "positions_m" in recorded_options and (
        geometry_fields := [name for name in ("geometry", *_SIZE_FIELDS) if name in explicit_options]
    ):
        warn(
            f"{recording.name} states element positions; using {replace_option_names_with_flags(geometry_fields[0])} "
            "instead"
        )
        del recorded_options["positions_m"]
    if any(size_field in explicit_options for size_field in _SIZE_FIELDS):
        recorded_options.pop("spacing_m", None)
    tuning = {
        SETTING_NAME_BY_TAG_KEY[key]: value
        for offset, key, value in recording.tags
        if offset == 0 and key in SETTING_NAME_BY_TAG_KEY
    }
    return recorded_options | tuning


def _check_units(
    recording: Recording, options: dict[str, Any], explicit_options: dict[str, Any], warn: WarningCallback
) -> None:
    """Reject a missing or implausible frequency where one is required, and warn about values that may be in MHz."""
    size_field = next((name for name in METRIC_SIZE_FIELDS if name in options), None)
    freq_hz = options.get("center_freq")
    if size_field:
        size_label = (
            replace_option_names_with_flags(size_field) if size_field in explicit_options else "an array in metres"
        )
        if freq_hz is None:
            raise ValueError(f"{size_label} needs --center-freq, since {recording.name} does not state its frequency")
        source = "--center-freq is" if "center_freq" in explicit_options else f"{recording.name} states"
        if isinstance(freq_hz, int | float) and freq_hz < 0:
            raise ValueError(f"{source} {freq_hz:.10g} Hz, but {size_label} needs the RF frequency as --center-freq")
        if _is_implausibly_low("center_freq", freq_hz):
            raise ValueError(
                f"{source} {freq_hz:.10g} Hz, too low for {size_label}; {_suggest_megahertz('center_freq', freq_hz)}"
            )
    for name in _MIN_PLAUSIBLE_HZ:
        if _is_implausibly_low(name, explicit_options.get(name)):
            warn(
                f"{replace_option_names_with_flags(name)} is only {explicit_options[name]:.10g} Hz; "
                f"{_suggest_megahertz(name, explicit_options[name])}"
            )
    if "bands" in options and "sample_rate" not in options:
        raise ValueError(f"--bands needs --sample-rate, since {recording.name} does not state its rate")


def _is_implausibly_low(name: str, value: Any) -> bool:
    return isinstance(value, int | float) and 0 < value < _MIN_PLAUSIBLE_HZ[name]


def _suggest_megahertz(name: str, value: float) -> str:
    return f"if that is megahertz, write {replace_option_names_with_flags(name)} {value:.10g}M"


def _check_bands(recording: Recording, settings: EstimatorSettings) -> None:
    """Raise ValueError if every listed band is outside the span of a recording that is never retuned."""
    config, bands = settings.channelizer_config, settings.bands
    if config is None or not isinstance(bands, tuple) or len(config.out_of_span_bands) < len(bands):
        return
    if _is_retuned(recording, "rx_freq") or any(offset for offset, _ in recording.get_tag_values("rx_freq")[:1]):
        return
    half_span_hz, freq_hz = (settings.sample_rate or 0) / 2, bands[0][0]
    remedy = "give the RF frequencies"
    if abs(freq_hz * 1e6 - config.tuned_freq_hz) < half_span_hz:
        remedy = f"if {freq_hz:.10g} is megahertz, write {freq_hz:.10g}M"
    elif settings.center_freq is None:
        remedy = "give --center-freq, or the bands' offsets from it"
    raise ValueError(
        f"none of --bands lies in {recording.name}, which spans {config.tuned_freq_hz - half_span_hz:.10g} to "
        f"{config.tuned_freq_hz + half_span_hz:.10g} Hz; {remedy}"
    )
