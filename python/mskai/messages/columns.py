"""Bearing reports stored by column, so that they can be serialized without a Python object for each frame."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .reports import FIELD_SPECS_BY_REPORT_TYPE, BearingReport, StatusReport

# The type of a column of timestamps, whose elements convert to `Timestamp` tuples.
TIMESTAMP_DTYPE = np.dtype([("seconds", np.int64), ("fraction", np.float64)])

_Converted = TypeVar("_Converted")


class BearingColumns(NamedTuple):
    """F bearing reports that have the same keys, flags and number of sources.

    Attributes:
        row_indices: Index of each report in its batch.
        values: The fields of `BearingReport` by name. An array has one row for each report, and any other value is
            common to all reports. A missing field is None.
    """

    row_indices: Sequence[int]
    values: dict[str, Any]

    def build_reports(self) -> Iterable[BearingReport]:
        """Convert the columns to F report objects."""
        columns = map(self.values.get, FIELD_SPECS_BY_REPORT_TYPE[BearingReport])
        return map(
            BearingReport,
            *(column.tolist() if isinstance(column, np.ndarray) else repeat(column) for column in columns),
        )


class ReportBatch(NamedTuple):
    """The reports of consecutive frames.

    Attributes:
        groups: All bearing reports.
        sequence: The reports in stream order, with a range of row indices for each run of bearing reports.
    """

    groups: list[BearingColumns]
    sequence: list[StatusReport | range]

    def convert_reports(
        self, convert_columns: Callable[[BearingColumns], Iterable[_Converted]]
    ) -> list[_Converted | StatusReport]:
        """Return all reports in stream order, with each group of bearing reports converted by `convert_columns`."""
        converted: dict[int, _Converted] = {}
        for group in self.groups:
            converted.update(zip(group.row_indices, convert_columns(group), strict=True))
        reports: list[_Converted | StatusReport] = []
        for entry in self.sequence:
            reports += map(converted.__getitem__, entry) if isinstance(entry, range) else [entry]
        return reports


# The estimator's output. Reports of bands are objects, because each is associated with a signal individually.
EstimatorOutput = ReportBatch | BearingReport | StatusReport


def iterate_reports(outputs: Iterable[EstimatorOutput]) -> Iterator[BearingReport | StatusReport]:
    """Yield the reports of `outputs` as objects, in order."""
    for output in outputs:
        if isinstance(output, ReportBatch):
            yield from output.convert_reports(BearingColumns.build_reports)
        else:
            yield output
