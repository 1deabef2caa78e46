"""The display's output for circular arrays, bands, tracks, stations and calibrations, read from its pixels."""

import re

import numpy as np
import pytest
from gnuradio.mskai.messages.reports import CalibrationStatus, StatusReport
from gnuradio.mskai.qt.model import DisplayLayout
from gnuradio.mskai.qt.style import Theme
from PyQt5.QtCore import QPoint, QPointF, Qt
from PyQt5.QtGui import QPainter, QWheelEvent
from PyQt5.QtTest import QTest
from scipy import ndimage

from tests import flowgraphs
from tests.qt.reports import make_band_report, make_report
from tests.qt.screen import HEIGHT, THEMES, WIDTH


def find_dial_angles_deg(screen, min_blue_excess):
    """Return the angles, clockwise from up, of the blue pixels in the outer part of a full dial."""
    pixels = screen.grab_pixels()[:, : WIDTH // 2]
    blue = screen.grab_blue_excess()[0]
    rows, columns = np.nonzero(pixels.min(axis=2) > 248)  # the white face
    centre_row, centre_column = (rows.min() + rows.max()) / 2, (columns.min() + columns.max()) / 2
    rows, columns = np.nonzero(blue > min_blue_excess)
    x_offsets, y_offsets = columns - centre_column, centre_row - rows
    radius_fraction = np.hypot(x_offsets, y_offsets) / (
        centre_row - np.flatnonzero((pixels.min(axis=2) > 248).any(axis=1))[0]
    )
    return np.degrees(np.arctan2(x_offsets, y_offsets))[(radius_fraction > 0.5) & (radius_fraction < 0.9)]


def compute_offsets_deg(directions, target_deg):
    return (directions - target_deg + 180) % 360 - 180


@pytest.fixture
def capture_texts(monkeypatch):
    """Return a function that repaints a screen and lists each drawn text with its x and y."""
    texts, draw_text = [], QPainter.drawText

    def record_text(painter, point, *arguments):
        texts.append((arguments[-1].replace("\N{MINUS SIGN}", "-"), point.x(), point.y()))
        draw_text(painter, point, *arguments)

    monkeypatch.setattr(QPainter, "drawText", record_text)

    def capture(screen):
        texts.clear()
        screen.grab_pixels()
        return list(texts)

    return capture


@pytest.mark.parametrize("angle", [-120.0, 70.0, 180.0])
def test_dial_circular_array_is_full_and_clockwise(create_screen, angle):
    screen = create_screen()
    screen.send_reports(make_report(angle, geometry="ring"))
    screen.wait_for_description(f"{angle:+.1f}")
    assert compute_offsets_deg(find_dial_angles_deg(screen, 100), angle).mean() == pytest.approx(0, abs=1)


def test_dial_sector_wraps_at_180(create_screen):
    screen = create_screen()
    screen.send_reports(make_report(175, uncertainty_deg=10, std_deg=[0.1], geometry="ring"))
    screen.wait_for_description("+175.0")
    offsets_deg = compute_offsets_deg(find_dial_angles_deg(screen, 20), 175)
    assert [offsets_deg.min(), offsets_deg.max()] == pytest.approx([-20, 20], abs=1.5)


def test_dial_multipath_marker_is_faint_and_unlisted(create_screen):
    screen = create_screen()
    screen.send_reports(make_report(-120, 70, geometry="ring", usable=[1, 1], is_echo=[0, 1]))
    screen.wait_for_description("-120.0")
    assert np.abs(compute_offsets_deg(find_dial_angles_deg(screen, 100), -120)).max() < 3
    faint = find_dial_angles_deg(screen, 30)
    assert np.median(faint[faint > 0]) == pytest.approx(70, abs=1)


@pytest.mark.parametrize("count", [2, 6])
def test_click_on_signal_toggles_selection(create_screen, capture_texts, count):
    screen = create_screen()
    screen.widget.resize(WIDTH, 600)  # leaves space for the frequency labels
    screen.send_reports(*[make_band_report(50 * index - 150, 433 + index, geometry="ring") for index in range(count)])
    flowgraphs.wait_until(lambda: screen.get_description().count("MHz") == count)
    unselected_description, marks = screen.get_description(), ndimage.label(screen.grab_blue_excess()[1] > 150)[1]
    points = [QPoint(round(x) + 20, round(y) - 4) for text, x, y in capture_texts(screen) if text.startswith("433.000")]
    assert len(points) == 2  # on the dial and in the readout
    for point in points:
        QTest.mouseClick(screen.widget, Qt.LeftButton, pos=point)
        screen.wait_for_description("-150.0 at 433.000 MHz, only 433.000 MHz: click for all")
        names = [text for text, x, _ in capture_texts(screen) if re.fullmatch(r"43\d\.000", text) and x < 0.36 * WIDTH]
        assert names == ["433.000"]
        assert ndimage.label(screen.grab_blue_excess()[1] > 150)[1] < marks
        QTest.mouseClick(screen.widget, Qt.LeftButton, pos=QPoint(5, 5))
        screen.wait_for_description(unselected_description)


@pytest.mark.parametrize("count", [1, 6])
def test_readout_with_elevation_shows_it(create_screen, capture_texts, count):
    screen = create_screen()
    elevation_keys = {"elevation_deg": [35.2] * count, "elevation_uncertainty_deg": [1.5] * count}
    screen.send_reports(make_report(*range(20, 20 + count), geometry="ring", **elevation_keys))
    flowgraphs.wait_until(lambda: screen.get_description().startswith("+20.0 35 up"))
    assert sum(text.startswith("35\N{DEGREE SIGN} up") for text, _, _ in capture_texts(screen)) == count


def test_dial_north_up_shows_azimuth(create_screen):
    screen = create_screen(north_up=True)
    screen.send_reports(make_report(20, azimuth_deg=[290], heading_deg=270, geometry="ring"))
    screen.wait_for_description("290.0")
    assert compute_offsets_deg(find_dial_angles_deg(screen, 100), 290).mean() == pytest.approx(0, abs=1)
    screen.block.set_north_up(False)
    screen.wait_for_description("+20.0")
    assert compute_offsets_deg(find_dial_angles_deg(screen, 100), 20).mean() == pytest.approx(0, abs=1)


def test_frequency_plot_marker_matches_band_and_angle(create_screen):
    screen = create_screen()
    screen.send_reports(make_band_report(80, 433.0), make_band_report(40, 433.25, 200), make_band_report(-80, 434.0))
    screen.wait_for_description("+80.0 at 433.000 MHz, +40.0 at 433.250 MHz, -80.0 at 434.000 MHz")
    marks = screen.grab_blue_excess()[1][: HEIGHT // 2] > 100
    labels, count = ndimage.label(marks)
    (top, left), (y, x), (bottom, right) = ndimage.center_of_mass(marks, labels, range(1, count + 1))
    assert 80 - 160 * (y - top) / (bottom - top) == pytest.approx(40, abs=2)
    assert (x - left) / (right - left) == pytest.approx(0.25, abs=0.01)
    assert (labels == 2).any(axis=0).sum() / (right - left) == pytest.approx(0.2, abs=0.01)


def test_dial_markers_have_frequency_labels(create_screen, capture_texts):
    screen = create_screen()
    screen.send_reports(make_band_report(60, 433.1), make_band_report(-60, 433.7))
    screen.wait_for_description("+60.0 at 433.100 MHz, -60.0 at 433.700 MHz")
    starts = {text: x for text, x, _ in capture_texts(screen)}
    assert starts["433.700"] < WIDTH / 4 < starts["433.100"] < WIDTH / 2


@pytest.mark.parametrize("count", [16, 256])
def test_table_scrolling_reaches_every_signal(create_screen, capture_texts, count):
    screen = create_screen()
    signals = {f"{400 + index / 10:.3f}": angle for index, angle in enumerate(np.linspace(-179, 179, count))}
    screen.send_reports(*[make_band_report(angle, float(name), geometry="ring") for name, angle in signals.items()])
    flowgraphs.wait_until(lambda: screen.get_description().count("MHz") == count)
    rows = set()
    for _ in range(count // 12 + 1):
        cells = [(text, y) for text, x, y in capture_texts(screen) if 0.36 * WIDTH < x < 0.64 * WIDTH]
        rows |= {(name, text) for name, y in cells if name in signals for text, row in cells if row == y}
        down = QPoint(0, -4 * 120)  # twelve rows
        wheel = QWheelEvent(QPointF(), QPointF(), QPoint(), down, Qt.NoButton, Qt.NoModifier, Qt.NoScrollPhase, False)
        screen.app.sendEvent(screen.widget, wheel)
    assert rows >= {(name, f"{angle:+.1f}\N{DEGREE SIGN}") for name, angle in signals.items()}


def test_track_color_is_shown_until_track_ends(create_screen):
    screen = create_screen()
    screen.send_reports(make_report(-40, track_id=2), make_report(40, track_id=3))
    screen.wait_for_description("-40.0, +40.0")

    def find_saturated_colors(pixels):
        return {tuple(color) for color in pixels[np.ptp(pixels, axis=2) > 100].tolist()}

    pink, green = (color.getRgb()[:3] for color in Theme(screen.widget, DisplayLayout()).track_colors[1:3])
    left, right, _, plot = np.hsplit(screen.grab_pixels()[: HEIGHT - 50], 4)
    assert (
        pink in find_saturated_colors(left),
        green in find_saturated_colors(left),
        green in find_saturated_colors(right),
    ) == (True, False, True)
    assert (
        pink in find_saturated_colors(plot[HEIGHT // 2 :]),
        green in find_saturated_colors(plot[: HEIGHT // 2]),
    ) == (True, True)
    screen.send_reports(StatusReport("track_ended", 0, 0, track_id=2))
    screen.wait_for_description("+40.0")
    assert pink not in find_saturated_colors(screen.grab_pixels()[:, : WIDTH // 2])


@pytest.mark.parametrize("theme", THEMES)
def test_track_colors_each_theme_have_sufficient_contrast(create_screen, theme):
    screen = create_screen(theme=theme)
    screen.grab_pixels()  # applies the style sheet
    palette = Theme(screen.widget, DisplayLayout())
    colors = np.array([color.getRgbF()[:3] for color in (palette.window_color, *palette.track_colors)])
    background, *tracks = ((colors + 0.055) / 1.055) ** 2.4 @ [0.2126, 0.7152, 0.0722] + 0.05
    assert min(max(track / background, background / track) for track in tracks) > 4.5  # WCAG's ratio for text


def test_banner_calibration_status_shows_result(create_screen, capture_texts):
    def make_status(**keys):
        channel_values = {"gain_db": [0, 1], "phase_deg": [0, -170.2], "delay_samples": [0, 0], "coherence": [1, 1]}
        return CalibrationStatus(offset=0, delay_measured=True, saved=False, **channel_values, **keys)

    screen = create_screen()
    screen.send_reports(make_status(ok=False, reason="incoherent", channels=[1]))
    flowgraphs.wait_until(lambda: "refused" in screen.get_description())
    screen.widget.resize(WIDTH + 1, HEIGHT)  # invalidates the cached background
    expected_pattern = (
        r"Calibration refused at [\d:]+ \(incoherent\): channel 1 did not correlate with the reference\. Check"
    )
    assert any(re.match(expected_pattern, text) for text, _, _ in capture_texts(screen))
    screen.send_reports(make_status(ok=True))
    flowgraphs.wait_until(
        lambda: re.fullmatch(
            r"No signal, Calibrated at [\d:]+ Phases: 0, -170", screen.get_description().replace(".", "")
        )
    )
