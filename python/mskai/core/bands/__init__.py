"""Channelization: one covariance matrix per configured band, or per detected signal, in each frame.

`ChannelizerConfig` defines the layout, `StftAccumulator` accumulates the samples of one frame, and `build_band_batch`
converts complete frames to a `BandBatch`.

In time, a frame is divided into windowed *STFT segments*. The units of frequency are, from narrow to wide:

- *bin*: one FFT output;
- *subband*: a few adjacent bins, the narrowest unit that has a covariance matrix;
- *spectral segment*: consecutive subbands that contain a signal from one direction;
- *band*: the subbands of one configured channel, or of the spectral segments of one signal.

The *spatial signature* of a subband is the vector of coherences of all channel pairs. It distinguishes directions
without an array model. Shapes use F frames, M channels, S subbands per frame and B bands.

Automatic detection runs in this order: `noise_floor` whitens the subbands, `detection` tests them for coherence, and
`search` forms bands by `segmentation` and `merging`.
"""

from .batch import BandBatch, build_band_batch
from .config import MAX_BANDS, BandsOption, ChannelizerConfig, check_bands, check_resolution
from .stft import StftAccumulator

__all__ = [
    "MAX_BANDS",
    "BandBatch",
    "BandsOption",
    "ChannelizerConfig",
    "StftAccumulator",
    "build_band_batch",
    "check_bands",
    "check_resolution",
]
