"""Route of the simulated vehicle. Positions are complex, north + j east in metres, so their phase is the azimuth."""

import numpy as np

# Scenario parameters, chosen to represent urban driving.
DRIVE_DURATION_S = 180.0
CRUISE_SPEED_M_S = 12.0
_TIME_STEP_S = 0.02
_TURN_DURATION_S, _TURN_SPEED_M_S = 4.0, 6.0
_BRAKING_DURATION_S = 4.0
_STOP_DURATION_RANGE_S = (4.0, 10.0)
# After each drive the vehicle makes a U-turn and returns, so the route is periodic.
_U_TURN_DURATION_S = 15.0
ROUTE_PERIOD_S = 2 * (DRIVE_DURATION_S + _U_TURN_DURATION_S)


class VehicleRoute:
    """Random periodic route: four streets joined by right-angle turns, with a stop in two or three of them."""

    def __init__(self, rng: np.random.Generator) -> None:
        times_s = np.arange(0, DRIVE_DURATION_S, _TIME_STEP_S) + _TIME_STEP_S / 2
        street_duration_s = DRIVE_DURATION_S / 4
        speeds_m_s = np.full(len(times_s), CRUISE_SPEED_M_S)
        turn_rates_rad_s = np.zeros(len(times_s))  # Positive is clockwise.
        for corner_time_s in street_duration_s * np.arange(1, 4) + rng.uniform(-8, 8, 3):
            speeds_m_s -= (CRUISE_SPEED_M_S - _TURN_SPEED_M_S) * _compute_trapezoid(
                times_s, corner_time_s, _TURN_DURATION_S
            )
            turn_rates_rad_s[np.abs(times_s - corner_time_s) < _TURN_DURATION_S / 2] = (
                rng.choice([-1, 1]) * np.pi / 2 / _TURN_DURATION_S
            )
        for street_index in rng.choice(4, rng.integers(2, 4), replace=False):
            speeds_m_s *= 1 - _compute_trapezoid(
                times_s,
                street_duration_s * (street_index + 0.5) + rng.uniform(-3, 3),
                rng.uniform(*_STOP_DURATION_RANGE_S),
            )

        u_turn_speeds_m_s, u_turn_rates_rad_s = _compute_u_turn()
        speeds_m_s = np.concatenate([speeds_m_s, u_turn_speeds_m_s, speeds_m_s[::-1], u_turn_speeds_m_s])
        turn_rates_rad_s = np.concatenate(
            [turn_rates_rad_s, u_turn_rates_rad_s, -turn_rates_rad_s[::-1], u_turn_rates_rad_s]
        )
        self._times_s = np.arange(len(speeds_m_s) + 1) * _TIME_STEP_S
        self._speeds_m_s = np.append(speeds_m_s, speeds_m_s[0])
        self._headings_rad = rng.uniform(0, 2 * np.pi) + np.append(0, np.cumsum(turn_rates_rad_s * _TIME_STEP_S))
        courses_rad = (self._headings_rad[1:] + self._headings_rad[:-1]) / 2
        self._positions_m = np.append(0, np.cumsum(speeds_m_s * _TIME_STEP_S * np.exp(1j * courses_rad)))

    def get_position_m(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the position at each time, as north + j east in metres from the start."""
        return np.asarray(np.interp(time_s % ROUTE_PERIOD_S, self._times_s, self._positions_m))

    def get_heading_rad(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the heading at each time, clockwise from north."""
        return np.asarray(np.interp(time_s % ROUTE_PERIOD_S, self._times_s, self._headings_rad))

    def get_speed_m_s(self, time_s: np.ndarray | float) -> np.ndarray:
        """Return the speed at each time."""
        return np.asarray(np.interp(time_s % ROUTE_PERIOD_S, self._times_s, self._speeds_m_s))


def _compute_trapezoid(times_s: np.ndarray, center_s: float, duration_s: float) -> np.ndarray:
    """Return a pulse that is 1 for `duration_s` around `center_s`, with linear ramps of `_BRAKING_DURATION_S`."""
    return (1 - (np.abs(times_s - center_s) - duration_s / 2) / _BRAKING_DURATION_S).clip(0, 1)


def _compute_u_turn() -> tuple[np.ndarray, np.ndarray]:
    """Return the speeds and turn rates of equal-radius arcs (60 degrees left, 300 right, 60 left) that form a loop."""
    step_count = round(_U_TURN_DURATION_S / _TIME_STEP_S)
    headings_deg = np.interp(np.linspace(0, 420, step_count + 1), [0, 60, 360, 420], [0, -60, 240, 180])
    return np.full(step_count, CRUISE_SPEED_M_S), np.radians(np.diff(headings_deg)) / _TIME_STEP_S
