"""Contents of the bearing plot."""

import numpy as np
import pytest
from gnuradio.mskai.messages.reports import StatusReport, parse_bearing_report
from gnuradio.mskai.plotting.bearings import MAX_PLOT_POINTS, BearingPlot


def render_plot(tmp_path, reports, spectrum=None):
    """Return the label and points of each line in the time panel, and the figure's axes."""
    plot = BearingPlot(tmp_path / "a.png", "title")
    for report in reports:
        plot.add_report(parse_bearing_report(report) if isinstance(report, dict) else report)
    plot.save_figure(spectrum)
    lines = [line for line in plot.figure.axes[0].lines if len(line.get_xydata())]
    return [(line.get_label(), line.get_xydata().tolist()) for line in lines], plot.figure.axes


def test_plot_mixed_reports_separates_kinds(tmp_path):
    reports = [
        StatusReport("no_signal", 0, 1, elapsed_s=0.0),
        {"elapsed_s": 0.5, "angles_deg": [-30, 20], "uncertainty_deg": [1, 4]},
        {"elapsed_s": 5, "angles_deg": [25], "flags": ["poor_fit"]},
        {"elapsed_s": 6, "angles_deg": [1, 2, 3], "flags": ["poor_fit"], "usable": [1, 1, 0], "is_echo": [0, 1, 0]},
    ]
    lines, (axes,) = render_plot(tmp_path, reports)
    assert dict(lines) == {
        "bearing": [[0.5, -30], [0.5, 20], [6, 1]],
        "echo": [[6, 2]],
        "unusable bearing": [[5, 25], [6, 3]],
    }
    assert [bar[:, 1].tolist() for bar in axes.collections[0].get_segments()[:2]] == [[-31, -29], [16, 24]]
    assert axes.get_xlabel() == "Time (s)"


@pytest.mark.slow
def test_plot_long_recording_decimates_bands_equally(tmp_path):
    bands = [{"freq_hz": 433e6, "angles_deg": [20]}, {"freq_hz": 434e6, "angles_deg": [-50]}]
    frames = range(MAX_PLOT_POINTS * 3 // 2)
    lines, (axes, side_axes) = render_plot(tmp_path, (band | {"offset": offset} for offset in frames for band in bands))
    assert [points for _, points in lines] == [[[offset, angle] for offset in frames[::4]] for angle in (20, -50)]
    assert axes.get_xlabel() == "Sample (one frame in 4 is shown)"
    assert {tuple(point) for line in side_axes.lines for point in line.get_xydata()} == {(433, 20), (434, -50)}
    assert side_axes.get_xlabel() == "Frequency (MHz)"


def test_plot_track_wraparound_breaks_line(tmp_path):
    angles = [170, 179, -175]
    reports = [{"elapsed_s": time, "angles_deg": [angle], "track_id": 7} for time, angle in enumerate(angles)]
    ((label, points),), (axes,) = render_plot(tmp_path, [StatusReport("no_signal", 0, 1, geometry="ring"), *reports])
    assert label == "track 7"
    np.testing.assert_array_equal(np.array(points)[:, 1], [170, 179, np.nan, -175])
    assert axes.get_ylim() == (-180, 180)


def test_plot_elevation_and_spectrum_add_panels(tmp_path):
    report = {"offset": 9, "angles_deg": [120], "broadside_deg": 90, "elevation_deg": [30]}
    _, (axes, side_axes, elevation_axes) = render_plot(
        tmp_path, [report], (np.array([0, 120, 180]), np.array([-9, 0, -7]))
    )
    assert axes.get_ylim() == side_axes.get_ylim() == (0, 180)
    assert side_axes.lines[0].get_xydata().tolist() == [[-9, 0], [0, 120], [-7, 180]]
    assert elevation_axes.lines[0].get_xydata().tolist() == [[9, 30]]
