"""A sequential probability ratio test (SPRT) of whether a band belongs to the same emitter as the rest of its group.

The tones of one emitter divide its power, so from frame to frame one gains what the others lose. If the emitter is
keyed or fades, all tones gain and lose together. In both cases the frame-to-frame power differences are correlated,
and those of separate emitters are not. For n differences with sample correlation r, Fisher's density of r gives the
log likelihood ratio of a true correlation of +-rho against none as approximately

    n (log(1 - rho^2) / 2 - log(1 - rho |r|))
"""

import math

# Empirical: rho, the correlation under the hypothesis of one emitter.
_TONE_CORRELATION = 0.8
# Empirical: variations of the receiver's gain and noise floor change all powers by this much.
_MIN_POWER_DIFFERENCE_DB = 0.06
# Empirical: prior log odds of bands with a common onset. Uncorrelated differences cancel them in five frames.
_INITIAL_LOG_ODDS = 2.5
# Empirical: the increase for each overlap with another band of the signal, and the limit of the prior.
_OVERLAP_LOG_ODDS = 4.0
_MAX_LOG_ODDS = 10.0
# Derived: the upper SPRT threshold for a false acceptance probability of 1 in 400, log(400).
_CONFIRMATION_THRESHOLD = 6.0
# Empirical: the fewest frames that confirm, since two or three differences are often correlated by chance.
_MIN_CONFIRMATION_FRAMES = 9
# Empirical: the test fails after this many consecutive frames in which the band is isolated or has another direction.
_MAX_MISMATCH_FRAMES = 6


class PowerCorrelationTest:
    """The test for one band track, from the frame in which the track is merged into a signal."""

    def __init__(self) -> None:
        self._prior_log_odds = _INITIAL_LOG_ODDS
        self._is_confirmed = False
        self._mismatch_count = 0
        self.reset_statistics()

    @property
    def is_same_emitter(self) -> bool:
        """True while the observations favour one emitter."""
        if self._mismatch_count >= _MAX_MISMATCH_FRAMES:
            return False
        return self._is_confirmed or self._prior_log_odds + self._compute_log_likelihood_ratio() > 0

    def reset_statistics(self) -> None:
        """Discard the power differences, as at the start of a new transmission."""
        self._last_powers_db = (0.0, 0.0)
        self._frame_count = 0
        self._band_square_sum = self._group_square_sum = self._product_sum = 0.0

    def record_band_overlap(self) -> None:
        """Record a frame in which the band overlaps or replaces another band of the signal."""
        self.reset_statistics()
        self._mismatch_count = 0
        self._prior_log_odds = min(self._prior_log_odds + _OVERLAP_LOG_ODDS, _MAX_LOG_ODDS)

    def record_isolated_detection(self) -> None:
        """Record a frame without the signal's other bands. That is a mismatch, except after confirmation or overlap."""
        is_expected = self._is_confirmed or self._prior_log_odds > _INITIAL_LOG_ODDS
        self._mismatch_count = 0 if is_expected else self._mismatch_count + 1

    def record_source_mismatch(self) -> None:
        """Record a frame in which the band differs from the signal's other bands in direction or power."""
        self._mismatch_count += 1

    def record_concurrent_powers(self, band_power_db: float, group_power_db: float) -> None:
        """Record one frame's power in this band, and the total power in the signal's other bands."""
        self._mismatch_count = 0
        band_step_db = band_power_db - self._last_powers_db[0]
        group_step_db = group_power_db - self._last_powers_db[1]
        self._last_powers_db = band_power_db, group_power_db
        self._frame_count += 1
        if self._frame_count > 2:  # A transmission fills only part of its first frame.
            self._band_square_sum += band_step_db * band_step_db
            self._group_square_sum += group_step_db * group_step_db
            self._product_sum += band_step_db * group_step_db
        if self._frame_count >= _MIN_CONFIRMATION_FRAMES:
            self._is_confirmed |= self._compute_log_likelihood_ratio() > _CONFIRMATION_THRESHOLD

    def _compute_log_likelihood_ratio(self) -> float:
        step_count = max(self._frame_count - 2, 0)
        if not step_count:
            return 0.0
        floor = step_count * _MIN_POWER_DIFFERENCE_DB**2
        norm = math.sqrt((self._band_square_sum + floor) * (self._group_square_sum + floor))
        correlation = abs(self._product_sum) / norm
        return step_count * (math.log(1 - _TONE_CORRELATION**2) / 2 - math.log(1 - _TONE_CORRELATION * correlation))
