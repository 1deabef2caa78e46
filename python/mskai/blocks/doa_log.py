"""The DOA Log block."""

import os
from pathlib import Path
from typing import Any

from ..io.logs.format import CSV_COLUMNS
from ..io.logs.writer import LOG_FORMATS, MAX_PENDING_BYTES, LogWriter
from ..messages.reports import TRACK_ENDED
from ..util import validation
from .support.message_block import ReportSink


class doa_log(ReportSink):
    """Appends each message on `doa` and `status` to a file as it arrives.

    If the disk is full, the flowgraph continues: the block logs an error, buffers the records in memory, and writes
    them when space is available.

    Args:
        path: The log file. It is created if necessary, and never overwritten.
        format: "jsonl", "csv", or "auto", which selects CSV for the suffix .csv and JSON Lines otherwise.
        only_transmissions: Log only a tracker's `track_ended` statuses, which gives one line for each transmission.

    Raises:
        OSError: The file cannot be opened.
        TypeError: An argument has the wrong type.
        ValueError: An argument is invalid, the file is not a log of this format, or another block is writing it.
    """

    def __init__(self, path: str | os.PathLike[str], format: str = "auto", only_transmissions: bool = False) -> None:
        self._only_transmissions = validation.validate_boolean("only_transmissions", only_transmissions)
        self._has_warned_about_frames = False
        if not isinstance(path, str | os.PathLike):
            raise TypeError(validation.format_argument_error("path", path, "a file name"))
        if not os.fspath(path):
            raise ValueError(validation.format_argument_error("path", path, "a file name"))
        path = Path(os.path.expanduser(path)).absolute()
        if validation.validate_choice("format", format, ("auto", *LOG_FORMATS)) == "auto":
            format = "csv" if path.suffix.lower() == ".csv" else "jsonl"
        self._writer = LogWriter(path, format)
        try:
            self._writer.open()
        except OSError as error:
            remedy = "choose a path in a directory that exists and is writable"
            raise OSError(error.errno, f"cannot open the log {path}: {error.strerror}; {remedy}") from None
        self._is_write_failing = self._is_batching = False
        super().__init__("doa_log")
        if self._writer.columns != CSV_COLUMNS:
            missing = ", ".join(CSV_COLUMNS[len(self._writer.columns) :])
            self._log.warn(f"{path} keeps its existing columns. Choose a new file to log these too: {missing}")

    def _finish_run(self) -> None:
        self._flush_records()
        if self._writer.pending_line_count:
            self._log_error(
                f"stopped with {self._writer.pending_line_count} lines not written{self._format_loss_notice()}"
            )
        try:
            self._writer.close()
        except OSError as error:  # A network file system can report a failed write only here.
            self._log_error(f"could not close the file, so its last records may be missing: {error.strerror}")

    def _handle_doa_queue(self, message: Any) -> None:
        """Write the records of all messages of one batch with one system call."""
        self._is_batching = True
        super()._handle_doa_queue(message)
        self._is_batching = False
        self._flush_records()

    def _process_doa(self, record: dict[str, Any], message: Any) -> None:
        if not self._only_transmissions:
            self._write_record(record)
        elif "track_id" not in record and not self._has_warned_about_frames:
            self._has_warned_about_frames = True
            self._log.warn("only_transmissions logs no frames: connect a DOA Tracker's 'status' to this block")

    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        if not self._only_transmissions or record.get("reason") == TRACK_ENDED:
            self._write_record(record)

    def _write_record(self, record: dict[str, Any]) -> None:
        self._writer.enqueue_record(record)
        if not self._is_batching:
            self._flush_records()

    def _flush_records(self) -> None:
        try:
            self._writer.flush()
        except (OSError, ValueError) as error:
            if not self._is_write_failing:
                self._log_error(
                    f"cannot write: {getattr(error, 'strerror', None) or error}. Free some space or repair the file: "
                    f"up to {MAX_PENDING_BYTES >> 20} MiB of records wait in memory until then"
                )
            self._is_write_failing = True
        else:
            if self._is_write_failing:
                self._log.warn(
                    f"{self._writer.path}: writing again{self._format_loss_notice() or '; no record was lost'}"
                )
                self._writer.dropped_record_count = 0
            self._is_write_failing = False

    def _format_loss_notice(self) -> str:
        count = self._writer.dropped_record_count
        return f"; {count} records did not fit in memory and were lost" if count else ""

    def _log_error(self, text: str) -> None:
        self._log.error(f"{self._writer.path}: {text}")
