"""Skips test modules that import GNU Radio when it is not installed."""

import re
from importlib.util import find_spec

import pytest

_MISSING_GNURADIO_PATTERN = re.compile(
    r"No module named '(pmt|PyQt[56]|yaml|zmq|gnuradio\.\w+)'$|name '\w+' from 'gnuradio' "
)


@pytest.hookimpl(hookwrapper=True)
def pytest_make_collect_report(collector):
    report = (yield).get_result()
    if report.failed and find_spec("gnuradio.gr") is None and _MISSING_GNURADIO_PATTERN.search(report.longreprtext):
        report.outcome, report.longrepr = "skipped", (str(collector.path), 1, "GNU Radio is not installed")
