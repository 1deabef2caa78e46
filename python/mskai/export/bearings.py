"""The view of the signal store that is exported to other programs: recent primary bearings with a position."""

from dataclasses import dataclass

from ..messages.band import Band
from ..messages.reports import FieldOfView
from ..navigation.geodesy import Position
from ..signals.store import EmitterKey, SignalEntry, SignalStore, select_strongest_entry
from ..util.angles import wrap_azimuth_deg

MAX_EXPORTED_ENTRIES = 64  # resource limit, in tracks or signals
# Empirical. An emitter is ranked last once it has missed this many of its detection intervals, but not before 0.5 s.
_MAX_MISSED_INTERVALS = 2
_MIN_OVERDUE_S = 0.5


@dataclass(frozen=True, slots=True)
class ExportedBearing:
    """One bearing, with the values that the export formats need."""

    source_key: tuple[EmitterKey, int]  # constant for as long as the bearing is exported
    signal_id: int
    position: Position
    azimuth_deg: float | None  # None if the heading is unknown
    relative_deg: float  # clockwise from the heading, in [0, 360)
    uncertainty_deg: float
    power_db: float
    band: Band
    has_full_azimuth: bool
    unix_time: float  # of the latest detection
    age_s: float

    @property
    def heading_deg(self) -> float:
        """The array's heading, or 0 if unknown."""
        return 0.0 if self.azimuth_deg is None else wrap_azimuth_deg(self.azimuth_deg - self.relative_deg)


@dataclass(frozen=True)
class ExportView:
    """Selects and ranks the bearings to export. An invalid report withdraws the previous bearing of its emitter.

    Attributes:
        store: Source of the reports.
        max_age_s: Time after its latest detection for which a bearing is exported.
        requires_heading: Whether to exclude bearings without an azimuth.
    """

    store: SignalStore
    max_age_s: float
    requires_heading: bool

    def find_rejection(self, entry: SignalEntry) -> tuple[str, str] | None:
        """Return a category and a warning if a fault of the setup prevents the export of `entry`, or else None."""
        if entry.position is None:
            return "position", "bearings without a position are not exported: set the position of the upstream Station"
        if self.requires_heading and entry.report.azimuth_deg is None:
            return "heading", "bearings without a heading are not exported: the upstream Station has no heading"
        if not entry.latency_s <= self.max_age_s and entry.has_primary_bearing:
            return "latency", (
                f"bearings with a latency of {entry.latency_s:.1f} s are not exported, as max_age_s is "
                f"{self.max_age_s:g}: check the radio's clock, or raise max_age_s if the frames are that long"
            )
        return None

    def get_active_bearings(self) -> list[ExportedBearing]:
        """Return the bearings to export in descending power, with those of overdue emitters after all others."""
        entries = [select_strongest_entry(frame) for frame in self.store.get_current_frames().values()]
        now_s = self.store.clock()
        entries = [
            entry
            for entry in entries
            if now_s - entry.last_detection_time_s <= self.max_age_s
            and entry.has_primary_bearing
            and not self.find_rejection(entry)
        ]
        latest_time_s = max((entry.last_detection_time_s for entry in entries), default=0.0)

        def is_overdue(entry: SignalEntry) -> bool:
            timeout_s = max(_MAX_MISSED_INTERVALS * entry.detection_interval_s, _MIN_OVERDUE_S)
            return latest_time_s - entry.last_detection_time_s > timeout_s

        entries.sort(key=lambda entry: (is_overdue(entry), -entry.power_db, entry.key))
        ranked = [
            (is_overdue(entry), bearing)
            for entry in entries[:MAX_EXPORTED_ENTRIES]
            for bearing in _extract_bearings(entry, now_s)
        ]
        return [bearing for _, bearing in sorted(ranked, key=lambda pair: (pair[0], -pair[1].power_db))]


def _extract_bearings(entry: SignalEntry, now_s: float) -> list[ExportedBearing]:
    position = entry.position
    assert position is not None
    return [
        ExportedBearing(
            source_key=(entry.key, index),
            signal_id=entry.signal_id,
            position=position,
            azimuth_deg=bearing.azimuth_deg,
            relative_deg=bearing.relative_deg,
            uncertainty_deg=bearing.uncertainty_deg,
            power_db=bearing.power_db,
            band=entry.band,
            has_full_azimuth=FieldOfView.from_report(entry.report).has_full_azimuth,
            unix_time=entry.unix_time,
            age_s=now_s - entry.last_detection_time_s,
        )
        for index, bearing in enumerate(entry.extract_primary_bearings())
    ]
