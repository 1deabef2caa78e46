"""Runs the estimator block on an array of samples."""

from gnuradio import gr, mskai

from tests import flowgraphs


class EstimatorHarness:
    """Flowgraph that feeds `samples` to an estimator and collects its `doa` and `status` messages."""

    def __init__(self, samples, *arguments, tags=(), repeat=False, **options):
        self.top = gr.top_block()
        self.block = mskai.doa_estimator(len(samples), *arguments, **options)
        flowgraphs.connect_vector_sources(self.top, samples, self.block, tags, repeat)
        self.collector = flowgraphs.MessageCollector(self.top, self.block, "doa", "status")

    def run(self, **options):
        flowgraphs.run_flowgraph(self.top, **options)
        return self.collector.get_dicts()


def run_estimator(samples, *arguments, **options):
    """Return the bearing metadata and status dictionaries in order of arrival."""
    return EstimatorHarness(samples, *arguments, **options).run()


def get_flags(record):
    return set(record["flags"])
