"""The BLAS thread limit of running estimators."""

import numpy as np
from gnuradio import gr, mskai
from threadpoolctl import threadpool_info, threadpool_limits

from tests import flowgraphs


def get_thread_counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_blas_threads_limited_until_last_estimator_stops():
    tops, estimators = [gr.top_block(), gr.top_block()], [mskai.doa_estimator(2, 4096), mskai.doa_estimator(2, 4096)]
    with threadpool_limits(2, "blas"):
        initial_counts = get_thread_counts()
        for top, estimator in zip(tops, estimators, strict=True):
            flowgraphs.connect_vector_sources(top, np.zeros((2, 4096), np.complex64), estimator, repeat=True)
            top.start()
        observed_counts = []
        for top in tops:
            observed_counts.append(get_thread_counts())
            top.stop()
            flowgraphs.wait_for_flowgraph(top)
        assert all(counts <= {1} for counts in observed_counts)  # a BLAS without threads is not listed
        assert get_thread_counts() == initial_counts
