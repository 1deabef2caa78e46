"""Validation of users' arguments.

Each `validate_` function takes the parameter's `name` for its error message, and returns the value as a plain Python
type. It raises TypeError for a wrong type and ValueError for a wrong value. The limits `low` and `high` are inclusive,
and `unit` only appears in the message.
"""

import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

# Resource limits.
MAX_CHANNELS = 256
MAX_SNAPSHOTS = 2**30


def format_argument_error(name: str, value: Any, allowed: str) -> str:
    """Return the message for the parameter `name`, whose `value` is not what `allowed` describes."""
    return f"{name} must be {allowed}, not {reprlib.repr(value)}"


def is_real_number(value: Any) -> bool:
    """Test whether `value` is a real number. A bool is not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def validate_integer(name: str, value: Any, low: int, high: int) -> int:
    """Return an integer from `low` to `high`. An integral float such as 1e3 is accepted, since GRC produces them."""
    error_message = format_argument_error(name, value, f"a whole number from {low} to {high}")
    if not is_real_number(value):
        raise TypeError(error_message)
    if not low <= value <= high or value != int(value):
        raise ValueError(error_message)
    return int(value)


def validate_number(name: str, value: Any, low: float, high: float, unit: str = "") -> float:
    """Return a finite float from `low` to `high`."""
    error_message = format_argument_error(name, value, f"a number from {low:g} to {high:g} {unit}".strip())
    if not is_real_number(value):
        raise TypeError(error_message)
    if not (low <= value <= high and math.isfinite(value)):
        raise ValueError(error_message)
    return float(value)


def validate_numbers(name: str, values: Any, low: float, high: float, unit: str = "") -> tuple[float, ...]:
    """Return a tuple of finite floats from `low` to `high`. A single number counts as a list of one."""
    if isinstance(values, np.ndarray):
        values = values.tolist()
    if is_real_number(values):
        values = [values]
    if isinstance(values, str | bytes) or not isinstance(values, Sequence):
        raise TypeError(
            format_argument_error(name, values, f"a list of numbers from {low:g} to {high:g} {unit}".strip())
        )
    return tuple(validate_number(f"each of {name}", value, low, high, unit) for value in values)


def validate_boolean(name: str, value: Any) -> bool:
    """Return a bool. 0 and 1 are accepted, since GRC's check boxes produce them. Any other value is a TypeError."""
    if not isinstance(value, numbers.Real | np.bool_) or value not in (0, 1):
        raise TypeError(format_argument_error(name, value, "True or False"))
    return bool(value)


def validate_choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return `value` if it is one of the `allowed` strings. Any other value is a ValueError."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(format_argument_error(name, value, "one of " + ", ".join(map(repr, allowed))))
    return value


def validate_num_channels(value: Any) -> int:
    """Return `num_channels`, the number of array elements, from 2 to `MAX_CHANNELS`."""
    return validate_integer("num_channels", value, 2, MAX_CHANNELS)


def validate_spacing(value: Any, name: str = "spacing") -> float:
    """Return the element spacing in wavelengths, from 1e-6 to 1e3."""
    return validate_number(name, value, 1e-6, 1e3, "wavelengths")


def validate_channels(name: str, values: Any, count: int = MAX_CHANNELS) -> tuple[int, ...]:
    """Return channel indices below `count`, sorted and without duplicates. None gives an empty tuple."""
    if values is None:
        return ()
    channels = validate_numbers(name, list(values) if isinstance(values, set | range) else values, 0, count - 1)
    return tuple(sorted({validate_integer(f"each of {name}", value, 0, count - 1) for value in channels}))
