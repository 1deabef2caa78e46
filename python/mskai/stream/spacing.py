"""Detection of the frequency at which ``spacing`` initially applies."""

from collections.abc import Sequence

from ..core.spacing import is_positive_frequency
from ..messages.tags import PHASE_STATE_KEY, StreamTag

# Empirical: a KrakenSDR server sends its previous frequency for tens of milliseconds. This is 0.2 s at 2.4 MS/s.
_KRAKEN_STARTUP_SAMPLES = 2**19


class InitialFrequencyDetector:
    """Finds the tagged frequency at which ``spacing`` applies, for a block without an explicit ``center_freq``."""

    def __init__(self) -> None:
        self._end_offset = 0

    def find_initial_frequency(self, tags: Sequence[StreamTag], center_freq: float | None) -> float | None:
        """Return the frequency in ``tags``, all on one sample, if it is the radio's initial tuning and not a retune."""
        for offset, key, value in tags:
            if key == "rx_freq" and is_positive_frequency(value) and (center_freq is None or offset < self._end_offset):
                if center_freq is None and any(tag[1] == PHASE_STATE_KEY for tag in tags):
                    self._end_offset = offset + _KRAKEN_STARTUP_SAMPLES
                return float(value)
        return None
