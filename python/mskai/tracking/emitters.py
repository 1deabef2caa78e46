"""The emitters in a log: its transmissions, grouped by frequency and direction."""

import cmath
import math
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from ..messages.band import MAX_BANDWIDTH_RATIO, MIN_EFFECTIVE_BANDWIDTH_HZ, Band
from ..util.angles import wrap_azimuth_deg, wrap_signed_deg
from .summary import LoggedRun
from .transmission import Transmission, format_utc

# Empirical: two bearings of one emitter agree within three times their joint uncertainty, clamped to these limits.
_MIN_GATE_DEG, _MAX_GATE_DEG = 3.0, 20.0
# Numerical limit: keeps the weight of a transmission positive.
_MIN_WEIGHT_S = 1e-3

_get_centre_hz = attrgetter("band.centre_hz")


class Emitter(NamedTuple):
    """One row of `mskai summary --by-emitter`, as docs/tracks.md defines it. Unknown values are None."""

    freq_hz: float | None
    bandwidth_hz: float | None
    angle_deg: float | None
    azimuth_deg: float | None
    uncertainty_deg: float | None
    first_utc: str | None
    last_utc: str | None
    first_s: float | None
    last_s: float | None
    transmission_count: int
    on_air_s: float | None
    monitored_s: float | None
    duty_cycle: float | None


class _Cluster:
    """The transmissions of one emitter. The longest, which is added first, gives its band and its gate."""

    def __init__(self, run_index: int, longest: Transmission) -> None:
        self.band = _get_band(longest)
        self.members = [(run_index, longest)]

    def compute_distance(self, transmission: Transmission) -> float:
        """Return the bearing difference as a fraction of the gate, or infinity for another band or reference frame."""
        longest, band = self.members[0][1], _get_band(transmission)
        name = "angle_deg" if longest.azimuth_deg is None else "azimuth_deg"
        if (transmission.azimuth_deg is None) != (longest.azimuth_deg is None) or not _is_same_channel(self.band, band):
            return math.inf
        gate_deg = 3 * math.hypot(longest.uncertainty_deg or 0.0, transmission.uncertainty_deg or 0.0)
        difference_deg = wrap_signed_deg((getattr(longest, name) or 0.0) - (getattr(transmission, name) or 0.0))
        return abs(difference_deg) / min(max(gate_deg, _MIN_GATE_DEG), _MAX_GATE_DEG)

    def build_emitter(self, runs: Sequence[LoggedRun]) -> Emitter:
        transmissions = [transmission for _, transmission in self.members]
        dates = [(t.unix_time, t.unix_time + (t.duration_s or 0.0)) for t in transmissions if t.unix_time is not None]
        times = [
            (run_index, t.start_s, t.start_s + (t.duration_s or 0.0))
            for run_index, t in self.members
            if t.start_s is not None and runs[run_index].has_timestamps
        ]
        on_air_s = monitored_s = None
        if timed_members := [(runs[index], t) for index, t in self.members if runs[index].has_timestamps]:
            on_air_s = sum(self._compute_on_air_s(run, transmission) for run, transmission in timed_members)
        if all(runs[run_index].history.frame_interval_s for run_index, _ in self.members):
            own_indices = {run_index for run_index, _ in self.members}
            histories = [run.history for i, run in enumerate(runs) if i in own_indices or run.is_in_span(self.band)]
            monitored_s = sum(
                history.compute_monitored_time_s(self.band, history.start_time_s, history.end_time_s)
                for history in histories
            )
            on_air_s = min(on_air_s or 0.0, monitored_s)
        azimuth_deg = _compute_mean(transmissions, "azimuth_deg", is_angle=True)
        return Emitter(
            _compute_mean(transmissions, "freq_hz"),
            _compute_mean(transmissions, "bandwidth_hz"),
            _compute_mean(transmissions, "angle_deg", is_angle=True),
            None if azimuth_deg is None else wrap_azimuth_deg(azimuth_deg),
            _compute_mean(transmissions, "uncertainty_deg"),  # Most of it is a bias, which does not average out.
            format_utc(min((start for start, _ in dates), default=None)),
            format_utc(max((end for _, end in dates), default=None)),
            min(times)[1] if times else None,
            max((run_index, end_s) for run_index, _, end_s in times)[1] if times else None,
            len(transmissions),
            on_air_s,
            monitored_s,
            (on_air_s or 0.0) / monitored_s if monitored_s else None,
        )

    def _compute_on_air_s(self, run: LoggedRun, transmission: Transmission) -> float:
        """Return `on_air_s`, limited to the time monitored during `transmission`. Older logs have only that limit."""
        start_s, history = transmission.start_s or 0.0, run.history
        limit_s = (transmission.duration_s or 0.0) + history.frame_interval_s * (transmission.on_air_s is not None)
        if history.frame_interval_s:
            limit_s = history.compute_monitored_time_s(self.band, start_s, start_s + limit_s)
        return limit_s if transmission.on_air_s is None else min(transmission.on_air_s, limit_s)


def summarize_emitters(transmissions: Iterable[tuple[int, Transmission]], runs: Sequence[LoggedRun]) -> list[Emitter]:
    """Group transmissions by frequency and direction.

    Args:
        transmissions: Each transmission, after the index of its run.
        runs: The runs of the log. They are read after `transmissions` is exhausted.

    Returns:
        The emitters in ascending order of frequency.
    """
    clusters: list[_Cluster] = []
    for run_index, transmission in sorted(transmissions, key=lambda member: -_get_weight_s(member[1])):
        band = _get_band(transmission)
        radius_hz = MAX_BANDWIDTH_RATIO * max(band.width_hz, MIN_EFFECTIVE_BANDWIDTH_HZ) + abs(band.centre_hz) * 1e-4
        start = bisect_left(clusters, band.centre_hz - radius_hz, key=_get_centre_hz)
        stop = bisect_right(clusters, band.centre_hz + radius_hz, key=_get_centre_hz)
        distances = {cluster: cluster.compute_distance(transmission) for cluster in clusters[start:stop]}
        nearest = min(distances, key=distances.__getitem__, default=None)
        if nearest and distances[nearest] <= 1:
            nearest.members.append((run_index, transmission))
        else:
            insort(clusters, _Cluster(run_index, transmission), key=_get_centre_hz)
    return sorted((cluster.build_emitter(runs) for cluster in clusters), key=lambda emitter: emitter.freq_hz or 0.0)


def _get_band(transmission: Transmission) -> Band:
    return Band(transmission.freq_hz or 0.0, max(transmission.bandwidth_hz or 0.0, 0.0), is_configured=False)


def _is_same_channel(first: Band, second: Band) -> bool:
    """Test whether one band contains the centre of the other, as when the edge of a span truncates a signal."""
    offset_hz = abs(first.centre_hz - second.centre_hz)
    return offset_hz < max(first.width_hz, second.width_hz) / 2 or first.is_same_signal(second)


def _get_weight_s(transmission: Transmission) -> float:
    duration_s = transmission.duration_s if transmission.on_air_s is None else transmission.on_air_s
    return max(duration_s or 0.0, _MIN_WEIGHT_S)


def _compute_mean(transmissions: Sequence[Transmission], name: str, is_angle: bool = False) -> float | None:
    """Return the mean of the field `name`, weighted by the time on the air, or None if no transmission has it."""
    pairs = [(_get_weight_s(t), value) for t in transmissions if (value := getattr(t, name)) is not None]
    if not pairs:
        return None
    if is_angle:
        return math.degrees(cmath.phase(sum(cmath.rect(weight, math.radians(value)) for weight, value in pairs)))
    return float(sum(weight * value for weight, value in pairs) / sum(weight for weight, _ in pairs))
