"""Base classes and helpers for blocks that receive the estimator's `doa` and `status` messages."""

import threading
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from typing import Any

import pmt
from gnuradio import gr

from ...messages.reports import BearingReport, StatusReport
from . import pmt_writer
from .backpressure import MESSAGE_BLOCK_REGISTRY, register_sender, unregister_sender
from .pmt_reader import decode_pmt_dict
from .pmt_writer import DOA_PORT, STATUS_PORT

_SYSTEM_PORT = pmt.intern("system")
# Empirical: at the end of a run, the longest wait for the next message of a sender that is still active.
_DRAIN_TIMEOUT_S = 3.0
# Resource limits: messages for each handler call, and queued messages (one second at the display's design rate).
_MAX_BATCH_SIZE = 100
_MAX_BACKLOG = 5000
# Empirical: short compared with every timeout that a block checks.
_TIMER_PERIOD_S = 0.1


class BlockLogger:
    """A GNU Radio logger that accepts any string.

    `gr.logger` raises on text that is not valid UTF-8, such as some file names, and that ends the block's thread.
    """

    def __init__(self, name: str) -> None:
        self._logger = gr.logger(name)

    def info(self, text: str) -> None:
        """Log `text` at the info level."""
        self._logger.info(_escape_surrogates(text))

    def warn(self, text: str) -> None:
        """Log `text` at the warning level."""
        self._logger.warn(_escape_surrogates(text))

    def error(self, text: str) -> None:
        """Log `text` at the error level."""
        self._logger.error(_escape_surrogates(text))


def _escape_surrogates(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


class ReportSink(gr.basic_block, ABC):
    """Decodes the messages on `doa` and `status` for a subclass. An invalid message is logged and ignored.

    Args:
        name: Name of the block.
        drops_backlog: If True, a long queue is discarded, because only the latest messages matter. If False, the
            estimator waits for this block.
    """

    def __init__(self, name: str, drops_backlog: bool = False) -> None:
        gr.basic_block.__init__(self, name=name, in_sig=None, out_sig=None)
        self._log = BlockLogger(name)
        self.drops_backlog = drops_backlog
        self.active_senders: set[str] = set()
        self.has_stopped = False
        self._has_dropped_backlog = False
        self._ignored_counts: Counter[str] = Counter()
        for port, handler in (DOA_PORT, self._handle_doa_queue), (STATUS_PORT, self._handle_status):
            self.message_port_register_in(port)
            self.set_msg_handler(port, handler)
        # Cached, because every message needs them and a Python block resolves them through a slow __getattr__.
        self.nmsgs = self.gateway.nmsgs
        self.delete_head_nowait = self.gateway.delete_head_nowait
        self.message_port_pub = self.gateway.message_port_pub
        MESSAGE_BLOCK_REGISTRY.add(self)

    def start(self) -> bool:
        # Each connected port posts "done" at the end of a run. One that is left over would end this run immediately.
        """Start a run, and register this block as an active sender with its subscribers."""
        while self.nmsgs(_SYSTEM_PORT):
            self.delete_head_nowait(_SYSTEM_PORT)
        register_sender(self)
        self.has_stopped = False
        return True

    def stop(self) -> bool:
        # The scheduler stops this block when its first sender is done, while other senders may still publish.
        """Process the remaining messages of all senders, and end the run."""
        deadline = time.monotonic() + _DRAIN_TIMEOUT_S
        while self.active_senders and time.monotonic() < deadline:
            if self._drain_queues():
                deadline = time.monotonic() + _DRAIN_TIMEOUT_S
            else:
                time.sleep(0.002)
        self._drain_queues()
        self._finish_run()
        unregister_sender(self)
        self.has_stopped = True
        return True

    def _finish_run(self) -> None:
        """End a run after its last message. Messages that are published here still reach this package's blocks."""

    def _drain_queues(self) -> int:
        message_count = 0
        for port, handler in (DOA_PORT, self._handle_doa), (STATUS_PORT, self._handle_status):
            for message in [self.delete_head_nowait(port) for _ in range(self.nmsgs(port))]:
                handler(message)
                message_count += 1
        return message_count

    @abstractmethod
    def _process_doa(self, record: Any, message: Any) -> None:
        """Process a `doa` message, whose decoded metadata is `record`."""

    @abstractmethod
    def _process_status(self, record: dict[str, Any], message: Any) -> None:
        """Process a `status` message, whose decoded dict is `record`."""

    def _decode_doa(self, metadata: Any) -> Any:
        """Decode `doa` metadata, by default to a dict. Raise ValueError or TypeError if it has no angles."""
        record = decode_pmt_dict(metadata)
        if "angles_deg" not in record:
            raise ValueError("the metadata has no angles_deg")
        return record

    # A message port can receive any PMT, and an exception that escapes a handler hangs the flowgraph.

    def _handle_doa_queue(self, message: Any) -> None:
        """Handle `message` and a batch of queued ones, for each of which the scheduler would reacquire the GIL."""
        self._drop_backlog(DOA_PORT)
        self._handle_doa(message)
        for _ in range(min(self.nmsgs(DOA_PORT), _MAX_BATCH_SIZE)):
            self._handle_doa(self.delete_head_nowait(DOA_PORT))

    def _handle_doa(self, message: Any) -> None:
        try:
            if not pmt.is_pdu(message):
                raise ValueError("the message is not a PDU")
            self._process_doa(self._decode_doa(pmt.car(message)), message)
        except Exception as error:
            self._log_invalid_message("doa", error)

    def _handle_status(self, message: Any) -> None:
        self._drop_backlog(STATUS_PORT)
        try:
            record = decode_pmt_dict(message)
            if not record:
                raise ValueError("the message is empty")
            self._process_status(record, message)
        except Exception as error:
            self._log_invalid_message("status", error)

    def _drop_backlog(self, port: Any) -> None:
        """Discard a long backlog. GNU Radio's queues are unbounded, so it would fill memory and delay bearings."""
        backlog = self.nmsgs(port) if self.drops_backlog else 0
        if backlog <= _MAX_BACKLOG:
            return
        for _ in range(backlog - 1):
            self.delete_head_nowait(port)
        if not self._has_dropped_backlog:
            self._has_dropped_backlog = True
            self._log.warn("messages come too fast to show, so some are left out. Raise the estimator's hop.")

    def _log_invalid_message(self, port: str, error: Exception) -> None:
        self._ignored_counts[port] += 1
        count = self._ignored_counts[port]
        if str(count).rstrip("0") == "1":  # Powers of ten only: a wrong connection sends thousands a second.
            self._log.warn(
                f"ignored a message on '{port}' ({count} so far): {str(error)[:200]}. "
                f"Connect this input to the estimator's '{port}' output."
            )


class ReportRelay(ReportSink):
    """A sink that also publishes. Statuses stay behind earlier bearings, and none is lost at the end of a run."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        for port in DOA_PORT, STATUS_PORT:
            self.message_port_register_out(port)
        self.set_msg_handler(_SYSTEM_PORT, self._handle_done)

    def _publish_report(self, report: BearingReport | StatusReport) -> None:
        self.message_port_pub(
            DOA_PORT if isinstance(report, BearingReport) else STATUS_PORT, pmt_writer.encode_report(report)
        )

    def _handle_status(self, message: Any) -> None:
        # The scheduler drains one port at a time, so bearings that were sent before this status may still be queued.
        for _ in range(self.nmsgs(DOA_PORT)):
            self._handle_doa(self.delete_head_nowait(DOA_PORT))
        super()._handle_status(message)

    def _handle_done(self, message: Any) -> None:
        """Stop before the scheduler tells the downstream blocks to end, so that they receive the last messages."""
        self.stop()
        self.system_handler(message)


class PeriodicTimer:
    """A thread that calls a function ten times a second, for work that a block must do without a message.

    Args:
        name: Name of the thread.
        callback: The function.
    """

    def __init__(self, name: str, callback: Callable[[], None]) -> None:
        self._name, self._callback = name, callback
        self._stop_event = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        """Start the thread, after stopping any earlier one."""
        self.stop()
        self._stop_event.clear()
        self._thread = threading.Thread(target=self._run_loop, name=self._name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop the thread, and wait for its last call to return."""
        if self._thread:
            self._stop_event.set()
            self._thread.join()
            self._thread = None

    def _run_loop(self) -> None:
        while not self._stop_event.wait(_TIMER_PERIOD_S):
            self._callback()
