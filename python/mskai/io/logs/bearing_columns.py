"""Identification of the columns of a table of manual bearings from their names in snake case."""

import re
from collections.abc import Sequence

REQUIRED_KEYS = ("latitude", "longitude", "azimuth_deg")
_OBSERVER = r"((obs|observer|station|receiver|rx|gps|decimal)_)?"
_DEGREES = r"(_?(in_)?(deg|degs|degree|degrees|dd|dms|decimal|wgs_?84))*"
_TRUE_NORTH = r"(_(true|t|(from_)?(true_)?north))"
_BEARING = r"(bearing|brg|lob|doa)"
_AMBIGUOUS_BEARING = re.compile(_BEARING + _DEGREES)
# The patterns of each key, in order of precedence.
_NAME_PATTERNS = {
    "latitude": ("latitude", rf"{_OBSERVER}lat(itude)?{_DEGREES}(_(n|s|north|south|n_s))?{_DEGREES}"),
    "longitude": ("longitude", rf"{_OBSERVER}(lon|long|lng|longitude){_DEGREES}(_(e|w|east|west|e_w))?{_DEGREES}"),
    "azimuth_deg": (
        rf"(true_(azimuth|{_BEARING})|(azimuth|{_BEARING}){_DEGREES}{_TRUE_NORTH}){_DEGREES}",
        "azimuth_deg",
        rf"az(imuth)?{_DEGREES}",
        _AMBIGUOUS_BEARING.pattern,
    ),
    "uncertainty_deg": ("uncertainty_deg", rf"((bearing|azimuth)_)?uncertainty{_DEGREES}"),
    "freq_hz": ("freq_hz", r"freq(uency)?(_in)?(_?[kmg]?_?hz)?"),
    "unix_time": (
        r"unix_?time(stamp)?(_m?s)?",
        r"(utc_)?(date_?time|time_?stamp)(_(utc|m?s))?",
        r"(utc_)?time(_utc)?|utc",
    ),
    "date": (r"(utc_)?date(_utc)?",),
}
_HEADING = re.compile(r"heading|course|hdg|(^|_)(cog|yaw)($|_)")
_RELEVANT_NAME = re.compile(
    r"freq|hz$|bearing|azimuth|uncert|sigma|error|accuracy|declin|heading|hemisph|time|date"
    r"|(^|_)(lat|latitude|lon|long|longitude|sd|std|n_?s|e_?w)($|_)"
)


def is_manual_bearings_header(column_names: list[str]) -> bool:
    """Test whether at least two of latitude, longitude and azimuth have a column."""
    return sum(bool(_match_columns(key, column_names)) for key in REQUIRED_KEYS) >= 2


def find_column_indices(column_names: list[str]) -> dict[str, int]:
    """Map each key that has a column to its index.

    Raises:
        ValueError: A required column is missing, two columns have one meaning, or the bearing may be relative.
    """
    column_indices = {}
    for key in _NAME_PATTERNS:
        names = _match_columns(key, column_names)
        if len(names) > 1 and (key in REQUIRED_KEYS or names[0] == names[1]):
            raise ValueError(f"has two columns for {key}, named {names[0]} and {names[1]}; rename or delete one")
        if names:
            column_indices[key] = column_names.index(names[0])
        elif key in REQUIRED_KEYS:
            meaning = " (degrees clockwise from true north)" if key == "azimuth_deg" else ""
            raise ValueError(f"has no column {key}{meaning}; its header has {', '.join(filter(None, column_names))}")
    bearing_name = column_names[column_indices["azimuth_deg"]]
    if _AMBIGUOUS_BEARING.fullmatch(bearing_name) and (heading := next(filter(_HEADING.search, column_names), None)):
        raise ValueError(
            f"has the columns {bearing_name} and {heading}, so {bearing_name} may be relative to {heading}. "
            "If it is from true north, rename it to azimuth_deg; otherwise add a column azimuth_deg with their sum"
        )
    return column_indices


def find_ignored_columns(column_names: list[str], used_indices: Sequence[int]) -> list[str]:
    """Return the names of the unused columns that may describe a position, a bearing, a frequency or a time."""
    return [
        name for index, name in enumerate(column_names) if index not in used_indices and _RELEVANT_NAME.search(name)
    ]


def _match_columns(key: str, column_names: list[str]) -> list[str]:
    for pattern in _NAME_PATTERNS[key]:
        if names := list(filter(re.compile(pattern).fullmatch, column_names)):
            return names
    return []
