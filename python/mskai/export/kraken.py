"""KrakenSDR's output formats: the CSV that its phone app polls, and the XML that DF-Aggregator polls.

The layouts follow kraken_sdr_signal_processor.py in krakensdr_doa. The CSV's bearing is clockwise, but the index of its
spectrum and the XML's DOA are anticlockwise.
"""

import math
import re
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..messages.band import Band
from ..navigation.geodesy import Position
from ..util import validation
from ..util.angles import wrap_azimuth_deg, wrap_signed_array
from .bearings import ExportedBearing

_MAX_NAME_LENGTH = 200  # resource limit
_SPECTRUM_DEPTH_DB = 30.0  # empirical
_MIN_LOBE_STD_DEG = 2.0  # empirical: two samples of the spectrum, which has a 1 degree grid
# DF-Aggregator ignores a station whose CONF or PWR is below 10, and its CONF slider ends at 300.
_MIN_ACCEPTED_VALUE, _MAX_CONFIDENCE = 10, 300
_MAX_NARROWBAND_HZ = 50e3  # empirical
# A spreadsheet evaluates a cell that starts with one of these signs. In some locales a semicolon also starts a cell.
_FORMULA_START = re.compile(r'(^|;)[ "]*(?=[=+@-])')
_SPECTRUM_FORMAT = ", ".join(["%.2f"] * 360)  # one format operation is much faster than 360


def validate_station_name(name: Any) -> str:
    """Return `name`, stripped, with a space for each non-printable character, which CSV or XML could not hold.

    Raises:
        TypeError: `name` is not a string.
        ValueError: The result is empty or longer than 200 characters.
    """
    message = validation.format_argument_error(
        "name", name, f"the station's name, a text of 1 to {_MAX_NAME_LENGTH} characters"
    )
    if not isinstance(name, str):
        raise TypeError(message)
    printable_name = "".join(character if character.isprintable() else " " for character in name).strip()
    if not 0 < len(printable_name) <= _MAX_NAME_LENGTH:
        raise ValueError(message)
    return printable_name


def format_azimuth(angle_deg: float) -> str:
    """Format `angle_deg` in [0, 360), with at most three decimals."""
    return f"{wrap_azimuth_deg(round(angle_deg, 3)):g}"


def format_kraken_csv(name: str, bearings: Sequence[ExportedBearing], relative: bool) -> str:
    """Format one line per signal, with its best bearing and a synthetic spectrum that has a lobe per bearing.

    Args:
        name: Validated station name.
        bearings: Bearings to export, best first.
        relative: Write the array-relative bearing and the heading, instead of the azimuth and a heading of 0.

    Returns:
        Lines in ascending frequency.
    """
    bearings_by_signal: dict[int, list[ExportedBearing]] = {}
    for bearing in bearings:
        bearings_by_signal.setdefault(bearing.signal_id, []).append(bearing)
    by_frequency = sorted(bearings_by_signal.values(), key=lambda signal_bearings: signal_bearings[0].band.centre_hz)
    return "".join(_format_csv_line(name, signal_bearings, relative) for signal_bearings in by_frequency)


def format_kraken_xml(
    name: str, bearings: Sequence[ExportedBearing], relative: bool, position: Position | None, unix_now: float
) -> str:
    """Format the first bearing that has an azimuth. Without one, the document is complete but has CONF 0.

    Args:
        name: Validated station name.
        bearings: Bearings to export, best first.
        relative: As in `format_kraken_csv`.
        position: Position to write if there is no bearing, or None if unknown.
        unix_now: Unix time to write if there is no bearing.

    Returns:
        The XML document.
    """
    best = next((bearing for bearing in bearings if bearing.azimuth_deg is not None), None)
    if best:
        position, unix_time, freq_hz = best.position, best.unix_time, compute_nominal_frequency_hz(best.band)
        bearing_deg, heading_deg = _get_bearing_and_heading_deg(best, relative)
        power = max(best.power_db + 100, _MIN_ACCEPTED_VALUE)
        confidence = min(max(round(10 * _compute_peak_to_mean_db(best)), _MIN_ACCEPTED_VALUE), _MAX_CONFIDENCE)
    else:
        position = position or Position(0.0, 0.0)  # DF-Aggregator requires numeric coordinates
        unix_time, freq_hz, confidence = unix_now, 0, 0
        bearing_deg = heading_deg = power = 0.0
    root = ElementTree.Element("DATA")
    _add_text_elements(root, STATION_ID=name, TIME=str(round(1000 * unix_time)), FREQUENCY=f"{freq_hz / 1e6:.6f}")
    location = ElementTree.SubElement(root, "LOCATION")
    _add_text_elements(
        location,
        LATITUDE=f"{position.latitude:.7f}",
        LONGITUDE=f"{position.longitude:.7f}",
        HEADING=format_azimuth(heading_deg),
    )
    _add_text_elements(root, DOA=format_azimuth(-bearing_deg), PWR=f"{power:.1f}", CONF=str(confidence))
    return ElementTree.tostring(root, encoding="unicode")


def compute_nominal_frequency_hz(band: Band) -> int:
    """Return the frequency to publish for `band`.

    DF-Aggregator combines stations only at equal frequencies, so the centre of a detected band is rounded. The
    narrowband step of 2.5 kHz is a common divisor of the 5 kHz and 12.5 kHz channel spacings.
    """
    if band.is_configured or not band.width_hz:
        return round(band.centre_hz)
    step_hz = 10_000 if band.width_hz > _MAX_NARROWBAND_HZ else 2_500
    return round(band.centre_hz / step_hz) * step_hz


def _format_csv_line(name: str, bearings: Sequence[ExportedBearing], relative: bool) -> str:
    best = bearings[0]
    bearing_deg, heading_deg = _get_bearing_and_heading_deg(best, relative)
    spectrum_db = _synthesize_spectrum_db(bearings, relative)
    peak_over_mean_db = spectrum_db.max() - 10 * np.log10(np.mean(10 ** (spectrum_db / 10)))
    fields = [
        round(1000 * best.unix_time),
        round(bearing_deg) % 360,
        f"{peak_over_mean_db:.2f}",
        f"{best.power_db:.1f}",
        compute_nominal_frequency_hz(best.band),
        "UCA" if best.has_full_azimuth else "ULA",
        round(1000 * best.age_s),
        _FORMULA_START.sub(r"\g<0>'", name.replace(",", ";")),  # the format has no quoting
        f"{best.position.latitude:.7f}",
        f"{best.position.longitude:.7f}",
        format_azimuth(heading_deg),
        format_azimuth(heading_deg),
        "GPS",
        *"RRRR",
        _SPECTRUM_FORMAT % tuple(spectrum_db.tolist()),
    ]
    return ", ".join(map(str, fields)) + " \n"


def _get_bearing_and_heading_deg(bearing: ExportedBearing, relative: bool) -> tuple[float, float]:
    """Return the clockwise bearing and heading to write. Their sum is the azimuth."""
    if relative or bearing.azimuth_deg is None:
        return bearing.relative_deg, bearing.heading_deg
    return bearing.azimuth_deg, 0.0


def _synthesize_spectrum_db(bearings: Sequence[ExportedBearing], relative: bool) -> np.ndarray:
    """Return an anticlockwise spectrum, shape (360,), with a Gaussian lobe per bearing. The first is the highest."""
    levels_db = np.full(360, -_SPECTRUM_DEPTH_DB)
    for bearing in bearings:
        bearing_deg, _ = _get_bearing_and_heading_deg(bearing, relative)
        offsets_deg = wrap_signed_array(np.arange(360) + bearing_deg)
        peak_db = 0.0 if bearing is bearings[0] else min(max(bearing.power_db - bearings[0].power_db, -20.0), -1.0)
        normalized_offsets = offsets_deg / max(bearing.uncertainty_deg, _MIN_LOBE_STD_DEG)
        levels_db = np.maximum(levels_db, peak_db - 5 / math.log(10) * normalized_offsets**2)
    levels_db[levels_db.argmax()] += 0.01  # keeps the peak of a wide lobe unique at two decimals
    return levels_db - levels_db.min()


def _compute_peak_to_mean_db(bearing: ExportedBearing) -> float:
    """Return the peak-to-mean ratio of a Gaussian lobe whose standard deviation is the bearing's uncertainty."""
    return 10 * math.log10(360 / (math.sqrt(2 * math.pi) * max(bearing.uncertainty_deg, 1e-3)))


def _add_text_elements(parent: ElementTree.Element, **children: str) -> None:
    for tag, text in children.items():
        ElementTree.SubElement(parent, tag).text = text
