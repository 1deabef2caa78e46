"""The QT GUI DOA block."""

import time
from typing import Any

from ..messages.reports import BearingReport, parse_status_report
from ..qt.binding import QApplication, QWidget
from ..qt.model import CalibrationNotice, DisplayModel
from ..qt.panel import DisplayPanel
from ..qt.scales import DEGREE_SIGN, format_flags, format_signed
from ..util import validation
from .support import calibration_status
from .support.message_block import ReportSink
from .support.pmt_reader import decode_doa_metadata


class doa_display(ReportSink):
    """Shows `doa` and `status` messages: a dial with one marker per emitter, and a plot of bearing against time.

    The layout follows the messages: a full dial for a 360 degree field of view, faint markers for multipath,
    elevations, a plot of bearing against frequency for bands, and a colour per track. A click selects one signal.
    `status` also accepts the calibrator's status, and shows the result of its latest attempt.

    Create the block on the GUI thread, after the QApplication, and add `widget()` to a layout.

    Args:
        label: Title, shown as plain text.
        history_s: Time span of the history plot, in seconds.
        stale_after_s: Age in seconds at which a bearing has faded to "No signal".
        north_up: Show azimuths from true north on a compass. Requires an upstream station.

    Raises:
        TypeError: An argument has the wrong type.
        ValueError: An argument is out of range.
        RuntimeError: No QApplication exists.

    Example:
        >>> display = mskai.doa_display(label="Roof", history_s=60)
        >>> top.msg_connect(estimator, "doa", display, "doa")
        >>> display.widget().show()
    """

    def __init__(
        self, label: str = "", history_s: float = 30.0, stale_after_s: float = 2.0, north_up: bool = False
    ) -> None:
        if not isinstance(label, str):
            raise TypeError(validation.format_argument_error("label", label, "text"))
        history_s = validation.validate_number("history_s", history_s, 1, 604_800, "seconds")
        stale_after_s = validation.validate_number("stale_after_s", stale_after_s, 0.1, 604_800, "seconds")
        if not isinstance(QApplication.instance(), QApplication):  # Qt would abort the process
            raise RuntimeError(
                f"doa_display needs a {QApplication.__module__.partition('.')[0]} QApplication: "
                "create one first, or in GRC set Generate Options to QT GUI"
            )
        super().__init__("doa_display", drops_backlog=True)
        # The handlers only write to the model, which the panel polls, so messages never fill Qt's event queue.
        self._model = DisplayModel(history_s, stale_after_s)
        self.set_north_up(north_up)
        self._panel = DisplayPanel(self._model, label)

    def widget(self) -> QWidget:
        """Return the Qt widget to add to a window."""
        return self._panel

    def set_north_up(self, north_up: bool) -> None:
        """Show the dial and the plots, including their history, relative to true north or to the array."""
        self._model.north_up = validation.validate_boolean("north_up", north_up)

    def _decode_doa(self, metadata: Any) -> BearingReport:
        return decode_doa_metadata(metadata)

    def _process_doa(self, record: BearingReport, message: Any) -> None:
        self._model.add_bearings(record)

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if "ok" in record:
            self._model.calibration_notice = _create_calibration_notice(record)
        else:
            self._model.add_status(parse_status_report(record))


def _create_calibration_notice(record: dict[str, Any]) -> CalibrationNotice:
    """Describe a calibrator status. The time of day distinguishes successive attempts with the same result."""
    time_of_day = time.strftime("%H:%M:%S")
    if record["ok"]:
        phases = ", ".join(format_signed(phase) + DEGREE_SIGN for phase in record.get("phase_deg", ()))
        delay_note = (
            "" if record.get("delay_measured", True) else " The reference bandwidth was too small to measure delays."
        )
        return CalibrationNotice(True, f"Calibrated at {time_of_day}. Phases: {phases}.{delay_note}")
    reason = str(record.get("reason", "unknown"))
    cause = calibration_status.describe_calibration_failure(reason, tuple(map(int, record.get("channels", ()))))
    return CalibrationNotice(
        False, f"Calibration refused at {time_of_day} ({format_flags([reason])})" + (f": {cause}." if cause else ".")
    )
