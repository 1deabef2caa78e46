"""Bearing reports for the display's tests."""

from gnuradio.mskai.messages.reports import StatusReport, parse_bearing_report


def make_report(*angles_deg, uncertainty_deg=0.01, **keys):
    return parse_bearing_report(
        {"angles_deg": angles_deg, "uncertainty_deg": [uncertainty_deg] * len(angles_deg)} | keys
    )


def make_band_report(angle_deg, freq_mhz, bandwidth_khz=12.5, **keys):
    return make_report(angle_deg, freq_hz=1e6 * freq_mhz, bandwidth_hz=1e3 * bandwidth_khz, **keys)


def add_reports(model, now_s, *reports):
    """Add bearing or status reports at time `now_s` to a model with a fake clock."""
    model.clock.time_s = now_s
    for report in reports:
        (model.add_status if isinstance(report, StatusReport) else model.add_bearings)(report)


def build_view_state(model, now_s):
    model.clock.time_s = now_s
    return model.build_view_state()
