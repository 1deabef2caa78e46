"""Scaling of a ``spacing`` in wavelengths with the center frequency, since the antennas do not move."""

from numbers import Real
from typing import Any, NamedTuple

from .calibration.model import is_frequency_mismatch

# Empirical: allows for a spacing that was computed with a rounded speed of light, as a fraction of the retune's step.
_RATIO_TOLERANCE = 0.1


class SpacingReference(NamedTuple):
    """The frequency at which ``spacing`` applies, and the history that prevents scaling a spacing twice.

    A program may set the spacing for a new frequency before the retune arrives. That is recognized because the spacing
    has then already changed by the ratio of the frequencies.

    Attributes:
        frequency_hz: Frequency at which ``spacing`` applies, or None until a positive one is known.
        replaced_spacings: Possible spacings at ``frequency_hz`` before the latest setter. Empty if none was called.
        unscaled_spacings: The setter's value that the last retune scaled, if it may have been meant for that retune.
    """

    frequency_hz: float | None
    replaced_spacings: tuple[float, ...] = ()
    unscaled_spacings: tuple[float, ...] = ()

    def apply_changes(self, spacing: float, changes: dict[str, Any]) -> tuple["SpacingReference", dict[str, Any]]:
        """Return the reference after ``changes``, and ``changes`` with the scaled spacing if they are a retune.

        Args:
            spacing: The spacing in wavelengths before the changes.
            changes: New settings by name, not yet validated.
        """
        frequency_hz = changes.get("center_freq")
        if not is_positive_frequency(frequency_hz) or not is_frequency_mismatch(self.frequency_hz or 0, frequency_hz):
            if "spacing" in changes and not self.replaced_spacings:
                return self._replace(replaced_spacings=(spacing, *self.unscaled_spacings)), changes
            return self, changes
        frequency_hz = float(changes["center_freq"])
        if "spacing" in changes or not self.frequency_hz or self.frequency_hz < 0:
            return SpacingReference(frequency_hz), changes
        ratio = frequency_hz / self.frequency_hz
        tolerance = _RATIO_TOLERANCE * abs(ratio - 1)
        if any(abs(spacing / previous - ratio) < tolerance for previous in self.replaced_spacings):
            return SpacingReference(frequency_hz), changes
        is_new = self.replaced_spacings and abs(spacing / self.replaced_spacings[0] - 1) > tolerance
        return SpacingReference(frequency_hz, (), (spacing,) if is_new else ()), changes | {"spacing": spacing * ratio}


def is_positive_frequency(value: Any) -> bool:
    """Test whether an unvalidated ``value`` is a frequency above 0 Hz."""
    return isinstance(value, Real) and value is not True and value > 0 and value <= 1e15  # type: ignore[operator]
