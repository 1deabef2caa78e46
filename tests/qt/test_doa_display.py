"""The display block in a running flowgraph."""

import subprocess
import sys
import threading
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pmt
import pytest
from gnuradio import gr, mskai
from gnuradio.mskai.qt.model import DisplayModel
from scipy import ndimage

from tests import flowgraphs
from tests.blocks.reports import make_doa_message, make_malformed_messages, make_status_message, post_messages
from tests.clocks import FakeClock
from tests.qt.screen import HEIGHT, THEMES, WIDTH, fit_marker_angle_deg


@pytest.mark.parametrize("theme", THEMES)
@pytest.mark.parametrize("angle", [-50.0, 0.0, 20.0])
def test_dial_marker_points_at_source(create_screen, theme, angle):
    screen = create_screen(theme=theme)
    post_messages(screen.block, "doa", make_doa_message([angle], std_deg=0.01))
    screen.wait_for_description(f"{angle:+.1f}" if angle else "0.0")
    assert fit_marker_angle_deg(screen.grab_blue_excess()[0] > 100) == pytest.approx(angle, abs=0.5)


def test_dial_sector_spans_two_standard_deviations(create_screen):
    screen = create_screen()
    post_messages(screen.block, "doa", make_doa_message([0.0], std_deg=10))
    screen.wait_for_description("0.0")
    widths = (screen.grab_blue_excess()[0] > 20).sum(axis=1)
    rows = np.flatnonzero(widths)[0] + np.arange(40, 120)
    assert np.degrees(np.arctan(-np.polyfit(rows, widths[rows], 1)[0] / 2)) == pytest.approx(20, abs=0.5)


def test_time_plot_point_height_matches_angle(create_screen):
    screen = create_screen()
    before = screen.grab_blue_excess()[1] > 100
    post_messages(screen.block, "doa", make_doa_message([90.0, -90.0, 45.0]))
    screen.wait_for_description("-90.0, +45.0, +90.0")
    point_mask = (screen.grab_blue_excess()[1] > 100) & ~before
    labels, count = ndimage.label(point_mask)
    (top, x), (middle, _), (bottom, _) = ndimage.center_of_mass(point_mask, labels, range(1, count + 1))
    assert 90 - 180 * (middle - top) / (bottom - top) == pytest.approx(45, abs=0.5)
    assert x > point_mask.shape[1] / 2


@pytest.mark.parametrize("theme", THEMES)
def test_display_flagged_bearing_changes_color_and_warns(create_screen, theme):
    screen = create_screen(theme=theme)
    post_messages(screen.block, "doa", make_doa_message([20.0], flags=["poor_fit", "ambiguous"]))
    screen.wait_for_description("+20.0, poor fit, ambiguous")
    dial = screen.grab_blue_excess()[0]
    assert (dial < -100).sum() > 500
    assert not (dial > 100).any()


@pytest.mark.parametrize("theme", THEMES)
@pytest.mark.parametrize("flags", [[], ["poor_fit"]])
def test_readout_each_theme_has_sufficient_contrast(create_screen, theme, flags):
    screen = create_screen(theme=theme)
    post_messages(screen.block, "doa", make_doa_message([20.0], flags=flags))
    flowgraphs.wait_until(lambda: screen.get_description().startswith("+20.0"))
    readout_pixels = screen.grab_pixels()[-90:-35, : WIDTH // 2].reshape(-1, 3)
    colors, counts = np.unique(readout_pixels, axis=0, return_counts=True)
    background_and_text = colors[np.argsort(counts)[-2:]] / 255
    low, high = sorted(((background_and_text + 0.055) / 1.055) ** 2.4 @ [0.2126, 0.7152, 0.0722])
    assert (high + 0.05) / (low + 0.05) > 4.5  # WCAG's ratio for text


def test_display_fault_warns_but_no_signal_does_not(create_screen):
    screen = create_screen()
    post_messages(
        screen.block, "status", make_status_message("bad_samples", channels=[1, 3]), make_status_message("no_signal")
    )
    screen.wait_for_description("No signal, bad samples: channels 1 3")
    post_messages(screen.block, "doa", make_doa_message([5.0]))
    screen.wait_for_description("+5.0, bad samples: channels 1 3")


def test_marker_aging_fades_then_expires(create_screen, monkeypatch):
    clock = FakeClock(1000.0)
    monkeypatch.setattr("gnuradio.mskai.blocks.doa_display.DisplayModel", partial(DisplayModel, clock=clock))
    screen = create_screen(stale_after_s=4)
    post_messages(screen.block, "doa", make_doa_message([20.0], std_deg=0.01))
    screen.wait_for_description("+20.0")
    background = screen.grab_blue_excess()[0][HEIGHT // 2, WIDTH // 8]
    marker_mask = screen.grab_blue_excess()[0] > 150
    contrast = []
    for clock.time_s in 1000, 1001.9, 1003, 1004.1:
        contrast.append(np.median(screen.grab_blue_excess()[0][marker_mask]) - background)
    assert np.divide(contrast, contrast[0]) == pytest.approx([1, 1, 0.5, 0], abs=0.05)


class StallingSource(gr.sync_block):
    """A source that stalls after `limit` samples, until `limit` is raised."""

    def __init__(self, samples, limit):
        super().__init__("stalling", None, [np.complex64] * len(samples))
        self.samples = samples
        self.limit = limit

    def work(self, inputs, outputs):
        start = self.nitems_written(0)
        count = min(len(outputs[0]), self.limit - start)
        for output, row in zip(outputs, self.samples, strict=True):
            output[:count] = row[start : start + count]
        if not count:
            time.sleep(0.01)
        return count


def test_display_stalled_source_clears_and_resumes(create_screen):
    screen = create_screen(start=False, stale_after_s=1)
    angles = np.radians(np.repeat([20, -30, 50], 4096))
    samples = np.exp(1j * np.pi * np.outer(np.arange(4), np.sin(angles)) + 0.3j * np.arange(len(angles)))
    radio = StallingSource(samples, limit=4096 + 2048)
    estimator = mskai.doa_estimator(4, 4096)
    for channel in range(4):
        screen.top.connect((radio, channel), (estimator, channel))
    for port in "doa", "status":
        screen.top.msg_connect(estimator, port, screen.block, port)
    screen.top.start()
    screen.wait_for_description("+20.0")
    screen.wait_for_description("No signal")
    assert not (screen.grab_blue_excess()[0] > 30).any()
    radio.limit += 4096  # finishes the interrupted frame, and stalls in the middle of the next
    screen.wait_for_description("-30.0")
    screen.top.stop()
    flowgraphs.wait_for_flowgraph(screen.top)


def test_display_malformed_messages_log_few_warnings(create_screen, capfd):
    screen = create_screen()
    post_messages(screen.block, "status", *make_malformed_messages(), make_status_message("skipped"))
    post_messages(
        screen.block,
        "doa",
        *make_malformed_messages() * 10,
        make_doa_message([np.nan]),
        make_doa_message([91.0]),
        make_doa_message([]),
    )
    post_messages(screen.block, "doa", make_doa_message([7.0], std_deg=np.inf))
    screen.wait_for_description("+7.0, skipped")
    assert (screen.grab_blue_excess()[0] > 20).any()
    log = capfd.readouterr().out
    assert (log.count("ignored a message on 'doa'"), log.count("ignored a message on 'status'")) == (2, 1)


def test_display_long_backlog_keeps_newest(create_screen, capfd):
    screen = create_screen(start=False)
    empty = screen.grab_blue_excess()[1] > 100
    post_messages(
        screen.block, "doa", make_doa_message([0.0]), *[make_doa_message([-60.0])] * 6000, make_doa_message([0.1])
    )
    screen.top.start()
    screen.wait_for_description("+0.1")
    rows, _ = np.nonzero((screen.grab_blue_excess()[1] > 100) & ~empty)
    assert np.ptp(rows) < 5  # no mark at -60
    assert capfd.readouterr().out.count("messages come too fast to show") == 1


@pytest.mark.parametrize("size", [(90, 700), (1500, 60), (560, 240)])
def test_display_many_sources_paint_at_any_size(create_screen, size):
    screen = create_screen(label="<b>long</b> " * 50)
    post_messages(screen.block, "doa", make_doa_message(np.linspace(-90, 90, 255).tolist(), flags=["x" * 500] * 20))
    flowgraphs.wait_until(lambda: screen.get_description().startswith("-90.0"))
    screen.widget.resize(1, 1)
    screen.grab_pixels()  # an exception in a paint would abort the process
    screen.widget.resize(*size)
    below_banner = screen.grab_pixels()[size[1] // 6 :]
    dial, _, plot = np.array_split(below_banner[..., 0] - below_banner[..., 2] > 100, 3, axis=1)
    assert dial.sum() > 50
    assert plot.any(axis=1).mean() > 0.5  # marks from top to bottom


def test_label_markup_is_plain_text(create_screen):
    def measure_text_width(label):
        title = create_screen(label=label).grab_pixels()[:35].sum(axis=2) < 300
        return np.ptp(np.flatnonzero(title.any(axis=0)))

    assert measure_text_width("<b>Roof</b>") > 2 * measure_text_width("Roof")


@pytest.mark.parametrize(
    ("name", "value"), [("history_s", 0), ("stale_after_s", np.nan), ("label", 3), ("north_up", "no")]
)
def test_display_invalid_argument_raises(app, name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be"):
        mskai.doa_display(**{name: value})


def test_display_headless_use_imports_no_qt():
    script = """
import sys
from gnuradio import mskai
mskai.calibrator, mskai.doa_estimator, mskai.doa_log, mskai.ula_source
print([name for name in sys.modules if name.startswith(("PyQt", "PySide", "pyqtgraph"))])
mskai.doa_display()
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert result.stdout == "[]\n"
    assert "RuntimeError: doa_display needs a PyQt5 QApplication" in result.stderr


def test_display_in_pyqt6_application_paints_bearing():
    """Flowgraphs of GNU Radio's main branch use PyQt6, which cannot share this process with PyQt5."""
    if find_spec("PyQt6") is None:
        pytest.skip("PyQt6 is not installed")
    script = """
import sys
from PyQt6.QtWidgets import QApplication
from gnuradio import mskai
from tests.qt.reports import make_report
application = QApplication(["test", "-platform", "offscreen"])
display = mskai.doa_display()
empty_image = display.widget().grab().toImage()
display._model.add_bearings(make_report(20.0))
print(display.widget().grab().toImage() != empty_image, "PyQt5" in sys.modules)
"""
    result = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=60
    )
    assert result.stdout == "True False\n", result.stderr


def test_display_interrupt_during_paint_stops_flowgraph(create_screen, monkeypatch):
    screen, stopped = create_screen(), threading.Event()

    def interrupt_paint():
        """Do what the SIGINT handler of a GRC script does, in the middle of a repaint."""
        post_messages(screen.block, "doa", *[make_doa_message([20.0])] * 200)
        flowgraphs.wait_until(lambda: screen.block.nmsgs(pmt.intern("doa")) < 200)
        screen.top.stop()
        threading.Thread(target=lambda: (screen.top.wait(), stopped.set())).start()
        outcomes.append(stopped.wait(30))

    outcomes = []
    with monkeypatch.context() as patch:
        patch.setattr(screen.widget, "_paint_view", interrupt_paint)
        screen.widget.paintEvent(None)
    assert outcomes == [True]
