"""Arguments shared by the subcommands: numbers with SI prefixes, estimator options and recording options.

`EstimatorSettings` declares and validates the estimator options; this module only maps them to flags.
"""

import argparse
import dataclasses
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..core.options import AUTO
from ..io.positions import read_positions
from ..io.recordings.reader import open_recording
from ..io.recordings.recording import SAMPLE_TYPES, ReaderOptions, Recording, WarningCallback
from ..stream.settings import EstimatorSettings

_EXPONENT_BY_SI_PREFIX = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "g": 9}  # m is ambiguous: milli or metres
_SI_NUMBER_PATTERN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)) ?([kKMGg]?)(?i:hz|sps|s/s)?")


# The recording determines the channel count, and load shedding does not apply to a file.
_SETTING_FIELDS = sorted(
    (field for field in dataclasses.fields(EstimatorSettings) if field.name not in ("num_channels", "realtime")),
    key=lambda field: bool(field.kw_only),
)
_FLAG_BY_SETTING = {field.name: "--" + field.name.removeprefix("num_").replace("_", "-") for field in _SETTING_FIELDS}
_METAVAR_BY_SETTING = {
    "num_snapshots": "N",
    "num_sources": "P",
    "spacing": "D",
    "spacing_m": "METRES",
    "center_freq": "HZ",
    "sample_rate": "HZ",
    "hop": "SAMPLES",
    "known_angles_deg": "DEG",
    "sector_deg": ("MIN", "MAX"),
    "threshold_db": "DB",
    "radius_m": "METRES",
    "positions_m": "FILE",
    "exclude_channels": "CHANNEL",
    "response": "FILE",
    "full_scale": "VALUE",
    "bands": "FREQ:WIDTH",
}


def parse_si_number(text: str) -> int | float | str:
    """Parse a number with an optional SI prefix and unit, such as 433.92M, 12.5kHz, 2.4MS/s or 2.4e6.

    Other text is returned unchanged, so that validation can report it with the name of the option.
    """
    if match := _SI_NUMBER_PATTERN.fullmatch(text.strip()):
        value = Decimal(match[1]).scaleb(_EXPONENT_BY_SI_PREFIX[match[2]])  # exact, unlike 1.001 * 1e3
        return int(value) if value == value.to_integral_value() else float(value)
    try:
        return float(text)
    except ValueError:
        return text


def add_estimator_arguments(group: Any) -> None:
    """Add one flag per estimator option to `group`. Omitted flags are absent from the parsed arguments."""
    for field in _SETTING_FIELDS:
        keywords: dict[str, Any] = {"help": field.metadata["help"].replace("%", "%%")}
        if "choices" in field.metadata:
            keywords["help"] += ": " + ", ".join(field.metadata["choices"])
        if isinstance(field.default, bool):
            keywords["action"] = "store_true"
        elif field.type == bool | None:
            keywords["action"] = argparse.BooleanOptionalAction
        else:
            keywords |= {
                "type": parse_si_number,
                "metavar": _METAVAR_BY_SETTING.get(field.name, field.name.split("_")[-1].upper()),
            }
            if field.name == "response":
                keywords["type"] = str
            elif field.name == "positions_m":
                keywords |= {
                    "type": Path,
                    "help": keywords["help"] + ", one row per channel; x points right, and y toward 0 degrees",
                }
            elif field.name == "sector_deg":
                keywords["nargs"] = 2
            elif field.name == "bands":
                keywords |= {
                    "type": _parse_band,
                    "nargs": "+",
                    "help": keywords["help"] + ", as in 433.92M:12.5k 434.1M:25k",
                }
            elif field.default is dataclasses.MISSING:
                keywords["required"] = True
            elif isinstance(field.default, tuple):
                keywords["nargs"] = "+"
            elif field.default is not None:
                keywords["help"] += f" (default: {field.default})"
        group.add_argument(_FLAG_BY_SETTING[field.name], dest=field.name, default=argparse.SUPPRESS, **keywords)


def get_explicit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the estimator options that the user set, keyed by their `EstimatorSettings` field names."""
    options = {name: value for name, value in vars(arguments).items() if name in _FLAG_BY_SETTING}
    if "positions_m" in options:
        options["positions_m"] = read_positions(options["positions_m"])
    if AUTO in options.get("bands", ()):
        if len(options["bands"]) > 1:
            raise ValueError("--bands takes either auto or a list of bands, not both")
        options["bands"] = AUTO
    return options


def replace_option_names_with_flags(text: str) -> str:
    """Replace option names in `text` with flags. A name without an underscore is replaced only at the start."""
    text = text.replace("remove_dc=False", "--no-remove-dc")
    return re.sub(r"^\w+|\b\w+_\w+", lambda word: _FLAG_BY_SETTING.get(word[0], word[0]), text)


def _parse_band(text: str) -> str | tuple[float, float]:
    if text == AUTO:
        return text
    freq_hz, _, bandwidth_hz = (parse_si_number(part) for part in text.partition(":"))
    if isinstance(freq_hz, str) or isinstance(bandwidth_hz, str):
        raise argparse.ArgumentTypeError(f"{text} is neither auto nor a frequency and a width, as in 433.92M:12.5k")
    return freq_hz, bandwidth_hz


def add_recording_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a recording without metadata."""
    group = parser.add_argument_group("files without metadata")
    group.add_argument("--channels", type=int, metavar="M", help="number of channels in one file")
    group.add_argument(
        "--sample-type",
        choices=SAMPLE_TYPES,
        help="sample format of a File Sink file (default: from the suffix, else cf32)",
    )
    group.add_argument(
        "--layout",
        type=parse_si_number,
        help="channel layout of a File Sink file: interleaved (default), sequential (each channel complete before "
        "the next), or the number of consecutive samples of each channel",
    )
    group.add_argument(
        "--variable",
        nargs="+",
        default=(),
        metavar="NAME",
        help="name of the sample array in a .mat or .npz file with several arrays, or one name per channel",
    )
    group.add_argument("--channel-axis", type=int, choices=(0, 1), help="0 if an array's rows are channels, else 1")


def open_recording_from_arguments(
    arguments: argparse.Namespace, paths: Sequence[Path], num_snapshots: int | None, warn: WarningCallback
) -> Recording:
    """Open `paths` as one recording with the parsed flags. `num_snapshots` helps to identify the channel axis."""
    options = ReaderOptions(
        num_channels=arguments.channels,
        sample_type=arguments.sample_type,
        layout=arguments.layout,
        channel_axis=arguments.channel_axis,
        variables=arguments.variable,
        num_snapshots=num_snapshots,
        has_positions=getattr(arguments, "positions_m", None) is not None,
    )
    return open_recording(paths, options, warn)
