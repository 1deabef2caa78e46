"""Input for tests that call the core pipeline directly."""

from gnuradio.mskai.core.covariance import CovarianceBatch


def make_provider_from_covariances(covariances):
    return lambda frames: CovarianceBatch(covariances[frames])
