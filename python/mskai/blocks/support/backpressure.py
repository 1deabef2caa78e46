"""Flow control for blocks: backpressure from message queues, and the size of input buffers.

GNU Radio's message queues are unbounded, and a sender can obtain only the aliases of its subscribers. Only blocks that
are in ``MESSAGE_BLOCK_REGISTRY`` can therefore be monitored.
"""

import time
from collections.abc import Iterator
from typing import Any
from weakref import WeakSet

import pmt
from gnuradio import gr

from ...util.rate_limit import RateLimitedLogger

# The message consumers of this package. Each has ``drops_backlog``, and a set ``active_senders`` of block aliases.
MESSAGE_BLOCK_REGISTRY: WeakSet[Any] = WeakSet()

# Resource limit: messages in the monitored queues above which the sender waits.
_MAX_QUEUED_MESSAGES = 500
# Empirical: time without progress after which a consumer counts as stalled, and the sender stops waiting.
_STALL_TIMEOUT_S = 2.0

MessageQueueRef = tuple[Any, Any]  # a block and one of its input ports


def register_sender(block: gr.basic_block) -> None:
    """Add ``block`` to the ``active_senders`` of its registered subscribers. Call this in ``start``."""
    aliases = {alias for alias, _ in _iterate_subscriptions(block)}
    for consumer in MESSAGE_BLOCK_REGISTRY:
        if consumer.alias() in aliases:
            consumer.active_senders.add(block.alias())


def unregister_sender(block: gr.basic_block) -> None:
    """Remove ``block`` from all ``active_senders``. Call this in ``stop``, after its last message."""
    for consumer in MESSAGE_BLOCK_REGISTRY:
        consumer.active_senders.discard(block.alias())


class BacklogMonitor:
    """Monitors the message queues downstream of ``block`` during one run of a flowgraph."""

    def __init__(self, block: gr.basic_block, logger: RateLimitedLogger) -> None:
        self._logger = logger
        self._queues = [
            (consumer, port) for consumer, port in find_downstream_queues(block) if not consumer.drops_backlog
        ]
        self._queued_count, self._last_progress_time_s = 0, time.monotonic()

    def find_slow_consumer(self) -> str | None:
        """Return the alias of the consumer to wait for, or None if the queues are short or have stalled."""
        lengths = [consumer.nmsgs(port) for consumer, port in self._queues]
        queued_count, now_s = sum(lengths), time.monotonic()
        if queued_count <= _MAX_QUEUED_MESSAGES or queued_count < self._queued_count:
            self._last_progress_time_s = now_s
        self._queued_count = queued_count
        if queued_count <= _MAX_QUEUED_MESSAGES:
            return None
        slowest, _ = self._queues[lengths.index(max(lengths))]
        if now_s - self._last_progress_time_s > _STALL_TIMEOUT_S:
            self._log_stalled_consumer(slowest, queued_count)
            return None
        return str(slowest.alias())

    def _log_stalled_consumer(self, block: Any, queued_count: int) -> None:
        self._logger.log_warning(
            f"backlog of {block.alias()}",
            f"{block.alias()} processes messages more slowly than they arrive: {queued_count} are queued in memory, "
            "which also delays a stop. Raise hop or num_snapshots, or put a DOA Tracker before it",
        )


def _iterate_subscriptions(block: Any) -> Iterator[tuple[str, Any]]:
    """Yield the alias and the input port of each subscriber of ``block``."""
    ports = block.message_ports_out()
    for index in range(pmt.length(ports)):
        subscribers = block.message_subscribers(pmt.vector_ref(ports, index))
        while pmt.is_pair(subscribers):
            subscriber = pmt.car(subscribers)
            yield pmt.symbol_to_string(pmt.car(subscriber)), pmt.cdr(subscriber)
            subscribers = pmt.cdr(subscribers)


def find_downstream_queues(block: Any) -> list[MessageQueueRef]:
    """Return (block, port) for each registered queue that the messages of ``block`` reach, also indirectly."""
    blocks_by_alias = {consumer.alias(): consumer for consumer in MESSAGE_BLOCK_REGISTRY}
    queues, senders, visited_aliases = [], [block], {block.alias()}
    while senders:
        for alias, port in _iterate_subscriptions(senders.pop()):
            if alias not in blocks_by_alias:
                continue
            queues.append((blocks_by_alias[alias], port))
            if alias not in visited_aliases:
                visited_aliases.add(alias)
                senders.append(blocks_by_alias[alias])
    return queues


def request_large_buffers(block: gr.basic_block, total_samples: int) -> None:
    """Request input buffers large enough to amortize the per-call overhead of a Python block.

    Call this in ``__init__`` and ``stop``: the scheduler sizes the next run's buffers from the output multiple.

    Args:
        block: The block whose inputs need the buffers.
        total_samples: Approximate samples per call, summed over all inputs.
    """
    samples_per_input = total_samples // block.input_signature().max_streams()
    block.set_output_multiple(samples_per_input // 512 * 512)  # 512 samples fill a 4 KiB memory page


def reset_output_multiple(block: gr.basic_block) -> None:
    """Reset the output multiple in ``start``, since it would add latency and drop the end of a finite stream."""
    block.set_output_multiple(1)
