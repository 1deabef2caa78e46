"""The heading bias of an array on a vehicle. Every signal measures it, so a near emitter helps to locate a far one."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np

from .observations import BIAS_NODES_DEG, compute_bias_prior
from .stations import StationState

# Mounting error of an array that was aligned by eye.
ARRAY_BIAS_SCALE_DEG = 4.0
# Resource limit on the signals that contribute to one station's bias.
MAX_REFERENCE_SIGNAL_COUNT = 4
# Empirical (benchmarks/locating.py town). The array's errors depend on frequency and direction, so the biases of two
# signals differ by about this much. A measurement is also wrong altogether with some probability.
_SIGNAL_SPREAD_DEG, _OUTLIER_PROBABILITY = 1.2, 0.1

_PRIOR = compute_bias_prior(ARRAY_BIAS_SCALE_DEG)
_SMOOTHING = np.exp(-0.5 * ((BIAS_NODES_DEG[:, None] - BIAS_NODES_DEG) / _SIGNAL_SPREAD_DEG) ** 2)
_SMOOTHING /= _SMOOTHING.sum(1, keepdims=True)


def update_bias_prior(prior: np.ndarray, likelihoods: Iterable[np.ndarray]) -> np.ndarray:
    """Combine `prior` with other emitters' measurements. All have the shape (..., B) of `BIAS_NODES_DEG`."""
    posterior = prior
    for likelihood in likelihoods:
        smoothed = likelihood @ _SMOOTHING.T
        normalized = smoothed / (prior * smoothed).sum(-1, keepdims=True)
        posterior = posterior * (_OUTLIER_PROBABILITY + (1 - _OUTLIER_PROBABILITY) * normalized)
    return np.asarray(posterior / posterior.sum(-1, keepdims=True))


class HeadingBiasEstimator:
    """Keeps the most informative signals' likelihoods of each station's bias, on `BIAS_NODES_DEG`."""

    def __init__(self) -> None:
        self._likelihoods: WeakKeyDictionary[StationState, dict[int, np.ndarray]] = WeakKeyDictionary()

    def set_likelihood(self, station: StationState, signal_number: int, likelihood: np.ndarray | None) -> None:
        """Replace a signal's measurement, or delete it if `likelihood` is None."""
        likelihoods = self._likelihoods.setdefault(station, {})
        likelihoods.pop(signal_number, None)
        if likelihood is not None:
            likelihoods[signal_number] = likelihood
        if len(likelihoods) > MAX_REFERENCE_SIGNAL_COUNT:
            del likelihoods[min(likelihoods, key=lambda number: update_bias_prior(_PRIOR, [likelihoods[number]]).max())]

    def compute_prior(self, station: StationState, signal_number: int) -> np.ndarray:
        """Return the probability of each bias node, given the other signals."""
        likelihoods = self._likelihoods.get(station, {})
        return update_bias_prior(_PRIOR, [values for number, values in likelihoods.items() if number != signal_number])
