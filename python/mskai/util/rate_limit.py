"""Rate-limited logging of warnings."""

import math
from collections import Counter
from collections.abc import Callable
from time import monotonic

# Resource limit on the volume of the log.
_MIN_REPEAT_INTERVAL_S = 10


def format_channel_names(channels: tuple[int, ...]) -> str:
    """Format channel indices for a message, as in "channel 2" or "channels 0, 3"."""
    return f"channel{'s' * (len(channels) > 1)} {', '.join(map(str, channels))}"


class RateLimitedLogger:
    """Logs the first warning of each kind, and then at most one every ten seconds.

    Args:
        warn: Writes one message to the log.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._last_times_s: dict[str, float] = {}
        self._suppressed_counts: Counter[str] = Counter()
        self._last_texts: dict[str, str] = {}

    def log_warning(self, kind: str, text: str) -> bool:
        """Log `text`, with the count of suppressed warnings of this `kind`. Return False if it is suppressed too."""
        now_s = monotonic()
        if now_s - self._last_times_s.get(kind, -math.inf) < _MIN_REPEAT_INTERVAL_S:
            self._suppressed_counts[kind] += 1
            return False
        self._last_times_s[kind] = now_s
        suppressed_count = self._suppressed_counts.pop(kind, 0)
        self._warn(f"{text} ({suppressed_count} more like this since the last)" if suppressed_count else text)
        return True

    def log_warning_once(self, kind: str, text: str) -> None:
        """Log `text` only if it differs from the last text of this `kind`. This suits a persistent condition."""
        if self._last_texts.get(kind) != text:
            self._last_texts[kind] = text
            self._warn(text)
