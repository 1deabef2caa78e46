"""An interacting multiple model (IMM) filter for an angle and its rate, with measurements at uneven times.

Three constant-rate Kalman filters run in parallel and are mixed by their likelihoods (Blom and Bar-Shalom, IEEE
Transactions on Automatic Control 33(8), 1988). A single filter would need tuning to the frame rate, the noise and the
motion, which each span three orders of magnitude here.

The 2 x 2 algebra is written out, because one NumPy call costs more than a complete update.
"""

import math

# Angle, rate, angle variance, angle-rate covariance and rate variance, in degrees and seconds.
_State = tuple[float, float, float, float, float]

# Empirical, with one entry for each mode: constant rate, slowly varying rate and manoeuvre.
_PROCESS_NOISE_DENSITIES = (1e-4, 0.3, 50.0)  # Growth of the rate variance, in (deg/s)^2 per second.
_MODE_PRIORS = (0.7, 0.25, 0.05)
_INITIAL_RATE_STDS_DEG_S = (0.3, 5.0, 25.0)
# Derived: the process noise density averaged over the mode priors.
_MEAN_PROCESS_NOISE_DENSITY = sum(
    prior * density for prior, density in zip(_MODE_PRIORS, _PROCESS_NOISE_DENSITIES, strict=True)
)
# Empirical: mean sojourn time in one mode.
_MODE_SOJOURN_S = 20.0
# Empirical: the rate is extrapolated in full for this long, and then scaled by the rate confidence.
_FULL_EXTRAPOLATION_S = 0.15
# Empirical: averaging time of the rate confidence. A multipath swing can look constant for a third of it.
_RATE_AVERAGING_S = 1.5


class ImmFilter:
    """The state estimate at `time_s`. Angles are unwrapped, and variances are in degrees squared."""

    def __init__(self, time_s: float, angle_deg: float, variance: float, rate_deg_s: float = 0.0) -> None:
        self.time_s = time_s
        self._states: list[_State] = [
            (angle_deg, rate_deg_s, variance, 0.0, std * std) for std in _INITIAL_RATE_STDS_DEG_S
        ]
        self._mode_probabilities = list(_MODE_PRIORS)
        self._start_time_s = time_s
        self._mean_rate = self._mean_square_rate = 0.0
        self._rate_confidence = 0.0
        self._combine_modes()

    @property
    def rate_deg_s(self) -> float:
        """The estimated angular rate."""
        return self._combined_state[1]

    @property
    def angle_variance(self) -> float:
        """The variance of the estimated angle."""
        return self._combined_state[2]

    def predict_angle(self, time_s: float) -> tuple[float, float]:
        """Return the predicted angle in degrees at the later time `time_s`, and its variance."""
        step_s = time_s - self.time_s
        angle_deg, rate, variance, covariance, rate_variance = self._combined_state
        density = self._process_noise_density
        if step_s > _FULL_EXTRAPOLATION_S:
            damping_deg = (1 - self._rate_confidence) * rate * (step_s - _FULL_EXTRAPOLATION_S)
            angle_deg -= damping_deg
            variance += damping_deg * damping_deg / 4  # Two standard deviations cover the undamped prediction.
            density += _MEAN_PROCESS_NOISE_DENSITY * min(1.0, step_s / (4 * _MODE_SOJOURN_S))  # The mode may switch.
        variance += step_s * (2 * covariance + step_s * (rate_variance + step_s * density / 3))
        return angle_deg + rate * step_s, variance

    def update_state(
        self, time_s: float, angle_deg: float, variance: float, time_varying_bias_variance: float = 0.0
    ) -> None:
        """Run one IMM cycle: mixing, a Kalman step for each mode, and combination.

        Args:
            time_s: Time of the measurement.
            angle_deg: Measured angle, unwrapped to lie near the prediction.
            variance: Measurement variance.
            time_varying_bias_variance: The part of `variance` that can resemble motion.
        """
        step_s = time_s - self.time_s
        switch_probability = -math.expm1(-step_s / _MODE_SOJOURN_S)
        states, predicted_probabilities, costs = [], [], []
        for state, probability, prior, density in zip(
            self._states, self._mode_probabilities, _MODE_PRIORS, _PROCESS_NOISE_DENSITIES, strict=True
        ):
            # A switch draws the new mode from the prior, independently of the old mode. The mixed state of a mode
            # therefore depends only on its own state and the combined state.
            entry_probability = switch_probability * prior + 1e-12
            predicted_probability = (1 - switch_probability) * probability + entry_probability
            mixed_state = _mix_states(state, self._combined_state, entry_probability / predicted_probability)
            state, cost = _run_kalman_step(mixed_state, step_s, density, angle_deg, variance)
            states.append(state)
            predicted_probabilities.append(predicted_probability)
            costs.append(cost)
        min_cost = min(costs)
        weights = [
            probability * math.exp(min_cost - cost)
            for probability, cost in zip(predicted_probabilities, costs, strict=True)
        ]
        total = sum(weights)
        self.time_s, self._states, self._mode_probabilities = time_s, states, [weight / total for weight in weights]
        self._combine_modes()
        self._update_rate_confidence(step_s, time_varying_bias_variance)

    def _update_rate_confidence(self, step_s: float, time_varying_bias_variance: float) -> None:
        """The confidence is high if the rate has been constant, and has moved the angle further than a bias can."""
        age_s = self.time_s - self._start_time_s
        if step_s <= 0:
            return
        weight = min(step_s / min(age_s, _RATE_AVERAGING_S), 0.5 if age_s > step_s else 1.0)
        self._mean_rate += weight * (self.rate_deg_s - self._mean_rate)
        self._mean_square_rate += weight * (self.rate_deg_s**2 - self._mean_square_rate)
        # 1 for a constant rate, and 0 for a zero-mean rate.
        constancy = self._mean_rate**2 / (self._mean_square_rate + 1e-12)
        squared_displacement = (self._mean_rate * min(age_s, 2 * _RATE_AVERAGING_S)) ** 2
        significance = squared_displacement / (squared_displacement + 9 * time_varying_bias_variance + 1e-12)
        age_factor = _compute_ramp(age_s, _RATE_AVERAGING_S / 3, _RATE_AVERAGING_S)
        self._rate_confidence = _compute_ramp(constancy, 0.5, 0.8) * age_factor * significance

    def _combine_modes(self) -> None:
        constant_state, varying_state, manoeuvre_state = self._states
        weights, densities = self._mode_probabilities, _PROCESS_NOISE_DENSITIES
        slow_state = _mix_states(constant_state, varying_state, weights[1] / (weights[0] + weights[1] + 1e-300))
        self._combined_state = _mix_states(slow_state, manoeuvre_state, weights[2])
        self._process_noise_density = weights[0] * densities[0] + weights[1] * densities[1] + weights[2] * densities[2]


def _compute_ramp(value: float, low: float, high: float) -> float:
    """Return 0 up to `low`, 1 from `high`, and a linear interpolation between them."""
    return min(max((value - low) / (high - low), 0.0), 1.0)


def _mix_states(first: _State, second: _State, second_weight: float) -> _State:
    """Return the mean and covariance of a mixture of two Gaussian states (moment matching)."""
    first_weight = 1 - second_weight
    angle_difference, rate_difference = second[0] - first[0], second[1] - first[1]
    return (
        first[0] + second_weight * angle_difference,
        first[1] + second_weight * rate_difference,
        first_weight * first[2] + second_weight * (second[2] + first_weight * angle_difference * angle_difference),
        first_weight * first[3] + second_weight * (second[3] + first_weight * angle_difference * rate_difference),
        first_weight * first[4] + second_weight * (second[4] + first_weight * rate_difference * rate_difference),
    )


def _run_kalman_step(
    state: _State, step_s: float, process_noise_density: float, measured_deg: float, measurement_variance: float
) -> tuple[_State, float]:
    """Return the state after prediction and update, and the negative log likelihood of the measurement."""
    angle_deg, rate, variance, covariance, rate_variance = state
    angle_deg += rate * step_s
    variance += step_s * (2 * covariance + step_s * (rate_variance + step_s * process_noise_density / 3))
    covariance += step_s * (rate_variance + step_s * process_noise_density / 2)
    rate_variance += step_s * process_noise_density

    innovation_deg = measured_deg - angle_deg
    innovation_variance = variance + measurement_variance
    angle_gain, rate_gain = variance / innovation_variance, covariance / innovation_variance
    updated_state = (
        angle_deg + angle_gain * innovation_deg,
        rate + rate_gain * innovation_deg,
        angle_gain * measurement_variance,
        rate_gain * measurement_variance,
        rate_variance - rate_gain * covariance,
    )
    return updated_state, (innovation_deg * innovation_deg / innovation_variance + math.log(innovation_variance)) / 2
