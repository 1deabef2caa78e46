"""A four-channel stream estimator for tests that control chunks and tags exactly."""

from gnuradio.mskai.messages.reports import convert_report_to_dict
from gnuradio.mskai.stream.estimator import StreamEstimator
from gnuradio.mskai.stream.settings import EstimatorSettings


class StreamEstimatorHarness(StreamEstimator):
    """Returns reports as dicts, as the block's tests see them, and records warnings in ``log_messages``."""

    def __init__(self, *arguments, **options):
        self.log_messages = []
        super().__init__(EstimatorSettings(4, *arguments, **options), self.log_messages.append)

    def process_samples(self, *arguments):
        return [convert_report_to_dict(report) for report in super().process_samples(*arguments)]
