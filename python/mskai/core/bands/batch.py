"""Conversion of accumulated STFT frames to one covariance matrix per band, with wideband focusing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg import compute_squared_magnitude, conjugate_transpose
from ..snapshot_count import MAX_NOISE_EIGENVALUE_RATIO
from . import artifacts, detection, noise_floor, search
from .config import MAX_BANDS
from .stft import BandSubframeProvider, StftAccumulator
from .subbands import BandMembership

# Derived: below this ratio of bandwidth to frequency, a bearing of 60 degrees shifts by under 0.01 degrees (tan(60
# degrees) * ratio / 2, in radians).
MAX_NARROWBAND_FRACTIONAL_BANDWIDTH = 2e-4
# Empirical: maximum rotation of a steering vector, per element and per unit of fractional frequency, for spacings up to
# 0.65 wavelengths. A faster change is a transition between two sources.
_MAX_PHASE_SLOPE_RAD = 1.2
# Empirical: minimum squared rotation, in variances of its estimate. Focusing on noise would bias `std_deg`.
_MIN_ROTATION_SIGNIFICANCE = 16

# Empirical: flat noise, or the roll-off of a receiver's passband, gives a band a smaller concentration.
_MIN_NOISE_CONCENTRATION = 1.3
# Empirical: rounding errors of DC removal are below this fraction of the DC power.
_DC_ROUNDING_FRACTION = 1e-10


class BandBatch(NamedTuple):
    """The B bands of F frames, sorted by frame and then by frequency. All frequencies are RF frequencies.

    Attributes:
        frame_indices: Frame of each band, shape (B,).
        freq_hz: Center frequency, shape (B,).
        bandwidth_hz: Bandwidth, shape (B,).
        centroid_hz: Frequency for which `covariance` holds, and which sets the spacing in wavelengths, shape (B,).
        covariance: Covariance matrices with the in-band power on the diagonal, shape (B, M, M).
        effective_snapshot_count: Independent snapshots after DC removal, at least 1, shape (B,).
        is_spurious: Whether the band contains an IQ image or is a DC offset, shape (B,).
        leakage_power: Power that stronger adjacent signals leak into a configured band, shape (B,).
        noise_covariance: In-band noise covariance, shape (B, M, M), or NaN if the frame has no measurable noise floor.
            Exactly diagonal for incoherent noise, and a multiple of I if the channel powers are also equal.
        is_channel_nonfinite: Channels with NaN or infinite samples, shape (F, M). Such a frame has no bands.
        is_channel_silent: Channels with zero power, shape (F, M).
        has_dc_offset: Frames from which `remove_dc=None` removed an offset, shape (F,).
        dropped_band_count: Number of weakest bands that were dropped to keep within MAX_BANDS, shape (F,).
        subframe_covariances: Computes short-time covariance matrices of selected bands on demand.
    """

    frame_indices: np.ndarray
    freq_hz: np.ndarray
    bandwidth_hz: np.ndarray
    centroid_hz: np.ndarray
    covariance: np.ndarray
    effective_snapshot_count: np.ndarray
    is_spurious: np.ndarray
    leakage_power: np.ndarray
    noise_covariance: np.ndarray
    is_channel_nonfinite: np.ndarray
    is_channel_silent: np.ndarray
    has_dc_offset: np.ndarray
    dropped_band_count: np.ndarray
    subframe_covariances: BandSubframeProvider


class _BandTable(NamedTuple):
    """Per-band fields of `BandBatch`, and the inputs of its noise and subframe covariances."""

    frame_indices: np.ndarray
    freq_hz: np.ndarray
    bandwidth_hz: np.ndarray
    centroid_hz: np.ndarray
    covariance: np.ndarray
    effective_snapshot_count: np.ndarray
    is_spurious: np.ndarray
    leakage_power: np.ndarray
    noise_bandwidth_bins: np.ndarray  # equivalent noise bandwidth
    membership_index: np.ndarray  # band index in the BandMembership that was summed, or -1 for a DC offset
    has_dc: np.ndarray  # the frame's DC component was restored to this band

    def select_bands(self, rows: np.ndarray) -> "_BandTable":
        return _BandTable(*(field[rows] for field in self))


class _StackedFrames:
    """STFT sums of F frames, with the subbands concatenated frame by frame. Non-finite frames are zeroed."""

    def __init__(self, accumulators: Sequence[StftAccumulator]) -> None:
        self.config = config = accumulators[0].config
        self.dc_covariance = np.array([accumulator.dc_covariance for accumulator in accumulators])
        dc_power = np.einsum("fmm->fm", self.dc_covariance).real
        power = np.array([np.einsum("cmm->m", accumulator.covariance.real) for accumulator in accumulators])
        self.is_channel_nonfinite = ~np.isfinite(power + dc_power)
        if config.remove_dc is not False and len(config.subband_layout.first_bins):
            self.is_channel_silent = (power <= _DC_ROUNDING_FRACTION * dc_power) & ~self.is_channel_nonfinite
        else:
            self.is_channel_silent = power + dc_power == 0
        self.is_frame_finite = ~self.is_channel_nonfinite.any(1)
        self.dc_covariance[~self.is_frame_finite] = 0
        offset_covariance = np.array([accumulator.offset_covariance for accumulator in accumulators])
        self.has_dc_offset: np.ndarray = np.any(offset_covariance, (1, 2))
        self.may_have_dc_echoes = self.has_dc_offset & [
            accumulator.is_dc_within_doppler_shift for accumulator in accumulators
        ]
        self.restorable_dc_covariance = self.dc_covariance - offset_covariance
        accumulators = [
            accumulator if is_finite else StftAccumulator(config)
            for accumulator, is_finite in zip(accumulators, self.is_frame_finite, strict=True)
        ]
        self.covariance = np.concatenate([accumulator.covariance for accumulator in accumulators])
        self.accumulators = accumulators
        self.bin_power = np.array([accumulator.bin_power for accumulator in accumulators])
        self.covariance_by_frame = self.covariance.reshape(len(accumulators), *accumulators[0].covariance.shape)
        self.noise_floor = noise_floor.estimate_noise_floor(config, self.covariance_by_frame)


def focus_covariances(
    subband_covariance: np.ndarray, offsets: np.ndarray, membership: BandMembership, snapshot_count: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the subbands of each band after focusing them to a single frequency.

    The element spacing in wavelengths varies across a band, so an unfocused sum would show a strong source as two. Each
    subband is rotated by a unitary focusing matrix, which leaves white noise unchanged (Hung and Kaveh, IEEE Trans.
    ASSP 36, 1988). The rotation is estimated from the data and needs no array model.

    Args:
        subband_covariance: One matrix per entry of `membership`, shape (n, M, M).
        offsets: Offset of each subband from its band's center, as a fraction of the band's frequency, shape (n,).
        membership: Band of each entry.
        snapshot_count: Effective number of snapshots, shape (B,).

    Returns:
        The focused covariance matrices, shape (B, M, M), and the offsets for which they hold, shape (B,). That offset
        is the spectral centroid of the strongest source.
    """
    band_indices, channel_count = membership.band_indices, subband_covariance.shape[-1]
    band_covariance = membership.sum_by_band(subband_covariance)
    eigenvalues, eigenvectors = np.linalg.eigh(band_covariance)
    moments = [
        conjugate_transpose(eigenvectors)
        @ membership.sum_by_band(subband_covariance * weights[:, None, None])
        @ eigenvectors
        for weights in (offsets, offsets**2)
    ]
    signal_power = eigenvalues[:, -1] - eigenvalues[:, 0]
    centroid = (moments[0][:, -1, -1] - moments[0][:, 0, 0]).real / np.where(signal_power > 0, signal_power, np.inf)
    centroid = centroid.clip(offsets[membership.band_offsets], np.maximum.reduceat(offsets, membership.band_offsets))

    # Let d be the offset from the centroid. If x(d) = exp(d G) x(0), then in the eigenvector basis sum(d R)_ij = G_ij
    # (sum(d^2 R)_jj - sum(d^2 R)_ii). Off the diagonal, sum(d R) does not depend on the origin of d.
    first_moment, second_moment = (np.einsum("bmm->bm", moment.real) for moment in moments)
    central_moment = second_moment - 2 * centroid[:, None] * first_moment + centroid[:, None] ** 2 * eigenvalues
    moment_difference = central_moment[:, None] - central_moment[..., None]
    is_significant = (
        compute_squared_magnitude(moments[0]) * snapshot_count[:, None, None]
        > _MIN_ROTATION_SIGNIFICANCE * eigenvalues[..., None] * central_moment[:, None]
    )
    is_significant = np.triu(
        is_significant & (np.abs(moments[0]) < _MAX_PHASE_SLOPE_RAD * channel_count * moment_difference), 1
    )
    needs_focusing = np.any(is_significant, (1, 2))
    if not needs_focusing.any():
        return band_covariance, centroid

    generator = (np.where(is_significant, moments[0], 0) / np.where(is_significant, moment_difference, 1))[
        needs_focusing
    ]
    rotation_rates, rotation_axes = np.linalg.eigh(1j * (generator - conjugate_transpose(generator)))
    rotation_axes = eigenvectors[needs_focusing] @ rotation_axes
    is_focused_entry = needs_focusing[band_indices]
    focused_membership = membership.select_bands(needs_focusing)
    phases = np.exp(
        1j
        * (offsets - centroid[band_indices])[is_focused_entry, None]
        * rotation_rates[focused_membership.band_indices]
    )
    focusing_matrices = phases[..., None] * conjugate_transpose(rotation_axes)[focused_membership.band_indices]
    band_covariance[needs_focusing] = (
        rotation_axes
        @ focused_membership.sum_by_band(
            focusing_matrices @ subband_covariance[is_focused_entry] @ conjugate_transpose(focusing_matrices)
        )
        @ conjugate_transpose(rotation_axes)
    )
    return band_covariance, centroid


def build_band_batch(accumulators: Sequence[StftAccumulator]) -> BandBatch:
    """Compute the covariance matrix of every configured or detected band.

    Args:
        accumulators: One complete accumulator per frame, at least one, all with the same config.

    Returns:
        At most MAX_BANDS bands per frame.

    Raises:
        ValueError: An accumulator is incomplete, or has another config than the first.
    """
    config = accumulators[0].config
    if any(
        accumulator.sample_count != config.num_snapshots or accumulator.config != config for accumulator in accumulators
    ):
        raise ValueError(
            f"accumulators must share one config and hold num_snapshots={config.num_snapshots} samples each, "
            f"got {[accumulator.sample_count for accumulator in accumulators]}"
        )
    sums = _StackedFrames(accumulators)
    bands, membership, is_noise_only = (
        _extract_configured_bands(sums) if config.has_configured_bands else _extract_detected_bands(sums)
    )
    dropped_band_count = np.maximum(np.bincount(bands.frame_indices, minlength=len(accumulators)) - MAX_BANDS, 0)
    if dropped_band_count.any():
        bands = bands.select_bands(_select_strongest_bands(bands))
    center_bins = (bands.freq_hz - config.tuned_freq_hz) / config.bin_width_hz
    for band in np.flatnonzero(
        (np.abs(center_bins) <= bands.bandwidth_hz / config.bin_width_hz / 2 + 2)
        & (~bands.has_dc | sums.may_have_dc_echoes[bands.frame_indices])
    ):
        dc_covariance, bin_power, covariance = (
            sums.dc_covariance[bands.frame_indices[band]],
            sums.bin_power[bands.frame_indices[band]],
            bands.covariance[band],
        )
        if bands.has_dc[band]:
            bin_power = bin_power.copy()
            restored_power = sums.restorable_dc_covariance[bands.frame_indices[band]].trace().real
            bin_power[len(bin_power) // 2] += restored_power / config.num_channels
        if artifacts.is_dc_removal_residual(
            dc_covariance, bin_power, covariance
        ) and not artifacts.is_dc_signal_carrier(dc_covariance, covariance):
            bands.is_spurious[band] = True
    noise_per_bin = noise_floor.estimate_band_noise_covariance(
        config, sums.noise_floor, sums.covariance_by_frame, is_noise_only, bands.frame_indices, center_bins
    )
    return BandBatch(
        frame_indices=bands.frame_indices,
        freq_hz=bands.freq_hz,
        bandwidth_hz=bands.bandwidth_hz,
        centroid_hz=bands.centroid_hz,
        covariance=bands.covariance,
        effective_snapshot_count=bands.effective_snapshot_count,
        is_spurious=bands.is_spurious,
        leakage_power=bands.leakage_power,
        noise_covariance=noise_per_bin * bands.noise_bandwidth_bins[:, None, None],
        is_channel_nonfinite=sums.is_channel_nonfinite,
        is_channel_silent=sums.is_channel_silent,
        has_dc_offset=sums.has_dc_offset,
        dropped_band_count=dropped_band_count,
        subframe_covariances=BandSubframeProvider(
            accumulators, bands.frame_indices, membership, bands.membership_index, bands.has_dc
        ),
    )


def _extract_configured_bands(sums: _StackedFrames) -> tuple[_BandTable, BandMembership, np.ndarray]:
    """Return the configured bands, their subbands, and the (F, S) mask of noise-only subbands."""
    config, layout, finite_frames = sums.config, sums.config.subband_layout, sums.is_frame_finite.nonzero()[0]
    band_count, subband_count = len(config.in_span_bands), len(layout.first_bins)
    frame_indices = finite_frames.repeat(band_count)
    freq_hz, bandwidth_hz = config.in_span_bands[None].repeat(len(finite_frames), 0).reshape(-1, 2).T
    membership = BandMembership(
        (band_count * np.arange(len(finite_frames))[:, None] + layout.configured_membership.band_indices).ravel(),
        (subband_count * finite_frames[:, None] + layout.configured_membership.subband_indices).ravel(),
    )
    is_noise_only = np.zeros(sums.covariance_by_frame.shape[:2], bool)
    is_noise_only[:, layout.unassigned_indices] = noise_floor.detect_noise_only_subbands(
        config, noise_floor.whiten_subbands(sums.noise_floor, sums.covariance_by_frame[:, layout.unassigned_indices])
    )
    has_dc = np.zeros(len(frame_indices), bool)
    if (
        layout.dc_subband_index is not None
        and layout.dc_subband_index not in layout.unassigned_indices
        and not config.remove_dc
    ):
        sums.covariance[layout.dc_subband_index :: subband_count] += sums.restorable_dc_covariance
        has_dc[membership.band_indices[membership.subband_indices % subband_count == layout.dc_subband_index]] = True
    bands = _sum_subbands(sums, frame_indices, freq_hz, bandwidth_hz, membership, has_dc)
    power = np.einsum("bmm->b", bands.covariance).real.reshape(len(finite_frames), band_count) / config.num_channels
    return (
        bands._replace(
            leakage_power=artifacts.compute_leakage_power(config, sums.bin_power[finite_frames], power).ravel()
        ),
        membership,
        is_noise_only,
    )


def _extract_detected_bands(sums: _StackedFrames) -> tuple[_BandTable, BandMembership, np.ndarray]:
    """Return the detected bands, their subbands, and the (F, S) mask of noise-only subbands."""
    config = sums.config
    whitened = noise_floor.whiten_subbands(sums.noise_floor, sums.covariance_by_frame)
    detections = detection.detect_active_subbands(
        config, whitened, np.einsum("fmm->f", sums.dc_covariance).real / config.num_channels
    )
    detected = search.detect_bands(config, whitened.reshape(sums.covariance.shape), detections, sums.bin_power)
    freq_hz = config.tuned_freq_hz + detected.center_bins * config.bin_width_hz
    bandwidth_hz = detected.bandwidth_bins * config.bin_width_hz
    bands = _sum_subbands(
        sums, detected.frame_indices, freq_hz, bandwidth_hz, detected.membership, np.zeros(len(freq_hz), bool)
    )
    bands = bands.select_bands(~detection.detect_filter_skirts(config, detections, detected.membership))
    if len(sums.noise_floor.frame_indices):
        bands = bands.select_bands(
            noise_floor.detect_bands_above_noise_floor(
                sums.noise_floor,
                bands.frame_indices,
                bands.covariance,
                bands.effective_snapshot_count,
                detections.false_alarm_probability,
            )
        )
    if not config.remove_dc:
        bands = _restore_dc(sums, bands)
    is_noise_only = detections.is_noise_only.reshape(-1, config.subband_count)
    return bands.select_bands(np.lexsort((bands.freq_hz, bands.frame_indices))), detected.membership, is_noise_only


def _sum_subbands(
    sums: _StackedFrames,
    frame_indices: np.ndarray,
    freq_hz: np.ndarray,
    bandwidth_hz: np.ndarray,
    membership: BandMembership,
    has_dc: np.ndarray,
) -> _BandTable:
    """Sum the subbands of each band, with focusing if it is wideband. `has_dc` marks bands that include DC."""
    config, layout = sums.config, sums.config.subband_layout
    subband_in_frame = membership.subband_indices % max(1, len(layout.first_bins))
    snapshot_count = config.segment_layout.effective_snapshot_counts[
        membership.sum_by_band(layout.bin_counts[subband_in_frame])
    ]
    dc_snapshot_loss = np.where(has_dc, 0, membership.sum_by_band(layout.dc_snapshot_loss[subband_in_frame]))
    snapshot_count = np.maximum(snapshot_count - dc_snapshot_loss, 1)

    subband_covariance = sums.covariance[membership.subband_indices].astype(complex)
    covariance, centroid_hz = membership.sum_by_band(subband_covariance), freq_hz.copy()
    noise_concentration = _estimate_noise_concentration(
        covariance, subband_covariance, layout.bin_counts[subband_in_frame], membership, snapshot_count
    )
    snapshot_count = np.maximum(
        snapshot_count / noise_concentration, np.minimum(snapshot_count, config.num_channels + 1)
    )
    carrier_hz = np.maximum(np.abs(freq_hz), bandwidth_hz)
    is_wideband = bandwidth_hz > MAX_NARROWBAND_FRACTIONAL_BANDWIDTH * carrier_hz
    if config.center_freq and is_wideband.any():
        is_wideband_entry = is_wideband[membership.band_indices]
        band = membership.band_indices[is_wideband_entry]
        subband_freq_hz = (
            config.tuned_freq_hz + layout.center_bins[subband_in_frame[is_wideband_entry]] * config.bin_width_hz
        )
        offsets = (subband_freq_hz - freq_hz[band]) / carrier_hz[band]
        covariance[is_wideband], centroid = focus_covariances(
            subband_covariance[is_wideband_entry],
            offsets,
            membership.select_bands(is_wideband),
            snapshot_count[is_wideband],
        )
        centroid_hz[is_wideband] += centroid * carrier_hz[is_wideband]

    is_spurious = artifacts.detect_iq_images(
        sums.accumulators, sums.bin_power, frame_indices, membership, covariance, snapshot_count
    )
    noise_bandwidth_bins = (
        membership.sum_by_band(layout.bin_counts[subband_in_frame])
        - dc_snapshot_loss / config.segment_layout.segment_count
    )
    leakage_power, membership_index = np.zeros(len(frame_indices)), np.arange(len(frame_indices))
    return _BandTable(
        frame_indices,
        freq_hz,
        bandwidth_hz,
        centroid_hz,
        covariance,
        snapshot_count,
        is_spurious,
        leakage_power,
        noise_bandwidth_bins,
        membership_index,
        has_dc,
    )


def _estimate_noise_concentration(
    covariance: np.ndarray,
    subband_covariance: np.ndarray,
    bin_counts: np.ndarray,
    membership: BandMembership,
    snapshot_count: np.ndarray,
) -> np.ndarray:
    """Estimate T of `core.snapshot_count`, shape (B,), for weak bands that span the edge of a channel filter."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    vectors = eigenvectors[membership.band_indices, :, 0]
    noise_power = np.einsum("ni,nij,nj->n", vectors.conj(), subband_covariance, vectors).real
    sampling_bias = 1 + membership.sum_by_band(np.ones(len(bin_counts))) / snapshot_count
    with np.errstate(all="ignore"):
        factors = (
            membership.sum_by_band(noise_power**2 / bin_counts)
            * membership.sum_by_band(bin_counts)
            / eigenvalues[:, 0] ** 2
        )
    may_be_noise = eigenvalues[:, -1] < MAX_NOISE_EIGENVALUE_RATIO * eigenvalues[:, 0]
    return np.where(may_be_noise & (factors > _MIN_NOISE_CONCENTRATION * sampling_bias), factors, 1)


def _restore_dc(sums: _StackedFrames, bands: _BandTable) -> _BandTable:
    """Add each frame's DC component to the band that it belongs to, or report it as a spurious band."""
    config = sums.config
    is_isolated_dc = artifacts.has_dc_offset(sums.restorable_dc_covariance, sums.bin_power) & ~sums.has_dc_offset
    is_near_dc = np.abs(bands.freq_hz - config.tuned_freq_hz) < bands.bandwidth_hz / 2 + 2 * config.subband_width_hz
    for band in np.flatnonzero(is_near_dc):
        frame = bands.frame_indices[band]
        dc_covariance, covariance = sums.restorable_dc_covariance[frame], bands.covariance[band]
        if artifacts.is_dc_signal_carrier(dc_covariance, covariance) or artifacts.is_dc_removal_residual(
            dc_covariance, sums.bin_power[frame], covariance
        ):
            bands.covariance[band] += dc_covariance
            bands.has_dc[band] = True
            is_isolated_dc[frame] = False
    if not is_isolated_dc.any():
        return bands
    frames = np.flatnonzero(is_isolated_dc)
    dc_bands = _BandTable(
        frame_indices=frames,
        freq_hz=np.full(len(frames), config.tuned_freq_hz),
        bandwidth_hz=np.full(len(frames), config.bin_width_hz),
        centroid_hz=np.full(len(frames), config.tuned_freq_hz),
        covariance=sums.dc_covariance[frames],
        effective_snapshot_count=np.full(len(frames), config.segment_layout.segment_count),
        is_spurious=np.full(len(frames), True),
        leakage_power=np.zeros(len(frames)),
        noise_bandwidth_bins=np.ones(len(frames)),
        membership_index=np.full(len(frames), -1),
        has_dc=np.full(len(frames), True),
    )
    return _BandTable(*map(np.concatenate, zip(bands, dc_bands, strict=True)))


def _select_strongest_bands(bands: _BandTable) -> np.ndarray:
    """Return the ascending row indices of the MAX_BANDS strongest bands of each frame."""
    power_order = np.lexsort((-np.einsum("bmm->b", bands.covariance).real, bands.frame_indices))
    rank = np.arange(len(power_order)) - bands.frame_indices.searchsorted(bands.frame_indices)
    return np.sort(power_order[rank < MAX_BANDS])
