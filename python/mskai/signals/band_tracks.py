"""Bands that are tracked in frequency from frame to frame."""

import itertools
import math
from bisect import bisect_left, bisect_right, insort
from operator import attrgetter

from ..messages.band import MAX_BANDWIDTH_RATIO, MIN_EFFECTIVE_BANDWIDTH_HZ, Band
from ..messages.source import SourceEstimate
from .power_correlation import PowerCorrelationTest

# Resource limits. Eviction is batched, because a frequency-hopping signal needs a new entry in every frame.
MAX_BAND_TRACKS = 512
EVICTION_BATCH_SIZE = 32
# Empirical: length of the exponential average of a detected band's centre and width.
BAND_AVERAGING_FRAMES = 10
# Empirical: a track is active for this many frames after its last detection.
_ACTIVE_TIMEOUT_FRAMES = 4
# Empirical: a track is established after this many detections as the root of a signal.
_MIN_ESTABLISHED_FRAMES = 4

_get_centre_hz = attrgetter("band.centre_hz")


class BandTrack:
    """One band over time. The tracks of one signal form a union-find tree, whose root's `id` is the signal's.

    Attributes:
        id: Unique number, counted from 1.
        band: Exponential average of the detected bands.
        last_detection_time_s: Time of the last detection.
        last_frame_index: Frame of the last detection.
        consecutive_frame_count: Number of consecutive frames with a detection, up to `last_frame_index`.
        reference_source: Strongest source when the band was last detected steadily. A source that matches it is
            exempt from the splatter test.
        parent: Track of the same signal that is nearer to the root, or None for a root.
        correlation_test: Test of whether the track still belongs to its parent's signal, or None for a root.
    """

    __slots__ = (
        "_root_frame_count",
        "band",
        "consecutive_frame_count",
        "correlation_test",
        "id",
        "last_detection_time_s",
        "last_frame_index",
        "parent",
        "reference_source",
    )

    def __init__(self, track_id: int, band: Band, time_s: float) -> None:
        self.id = track_id
        self.band = band
        self.last_detection_time_s = time_s
        self.last_frame_index = -1
        self.consecutive_frame_count = self._root_frame_count = 0
        self.reference_source: SourceEstimate | None = None
        self.parent: BandTrack | None = None
        self.correlation_test: PowerCorrelationTest | None = None

    @property
    def root(self) -> "BandTrack":
        """The track whose `id` identifies the signal."""
        root = self
        while root.parent:
            root = root.parent
        if self.parent:
            self.parent = root  # Path compression, which also releases evicted tracks.
        return root

    @property
    def is_established(self) -> bool:
        """True if the track has been a separate signal for long enough to have a bearing track."""
        return self._root_frame_count >= _MIN_ESTABLISHED_FRAMES

    def add_detection(self, band: Band, time_s: float, frame_index: int) -> None:
        """Update the counters and the average band with the detection of one frame."""
        is_consecutive = frame_index == self.last_frame_index + 1
        self.consecutive_frame_count = self.consecutive_frame_count + 1 if is_consecutive else 1
        self.last_frame_index, self.last_detection_time_s = frame_index, time_s
        self._root_frame_count += self.parent is None
        self.band = self.band.interpolate_band(band, 1 / min(self.consecutive_frame_count + 1, BAND_AVERAGING_FRAMES))


class BandTrackTable:
    """Band tracks sorted by centre frequency, for lookup by bisection."""

    def __init__(self) -> None:
        self._tracks: list[BandTrack] = []
        self._track_ids = itertools.count(1)

    def find_track(self, band: Band, frame_index: int) -> BandTrack | None:
        """Return the best track for `band` among those without a detection in this frame, or None.

        Active tracks rank first, then established tracks, then the nearest in frequency.
        """
        # The largest centre offset that Band.is_same_signal accepts.
        max_width_hz = max(band.width_hz, MIN_EFFECTIVE_BANDWIDTH_HZ) * MAX_BANDWIDTH_RATIO
        radius_hz = (band.width_hz + max_width_hz) / 4 + abs(band.centre_hz) * 1e-6
        start = bisect_left(self._tracks, band.centre_hz - radius_hz, key=_get_centre_hz)
        stop = bisect_right(self._tracks, band.centre_hz + radius_hz, start, key=_get_centre_hz)
        best_track, best_rank = None, (True, True, math.inf)
        for track in self._tracks[start:stop]:
            if track.last_frame_index == frame_index:
                continue
            distance_hz = track.band.compute_distance_hz(band)
            rank = frame_index - track.last_frame_index > _ACTIVE_TIMEOUT_FRAMES, not track.is_established, distance_hz
            if distance_hz < math.inf and rank < best_rank:
                best_track, best_rank = track, rank
        return best_track

    def create_track(self, band: Band, time_s: float) -> BandTrack:
        """Add a track with a new id. A full table first evicts the least recently detected tracks."""
        if len(self._tracks) == MAX_BAND_TRACKS:
            self._tracks = sorted(self._tracks, key=attrgetter("last_detection_time_s"))[EVICTION_BATCH_SIZE:]
            self.sort_tracks()
        track = BandTrack(next(self._track_ids), band, time_s)
        insort(self._tracks, track, key=_get_centre_hz)
        return track

    def sort_tracks(self) -> None:
        """Restore the frequency order, which drifting bands can violate."""
        self._tracks.sort(key=_get_centre_hz)
