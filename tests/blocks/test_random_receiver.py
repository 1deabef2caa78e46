"""Property-based test of a default estimator block behind random receivers."""

from collections import Counter

import numpy as np
import pmt
import pytest

from tests import flowgraphs
from tests.estimator import run_estimator
from tests.outcomes import filter_bearings
from tests.random_receiver import FRAME_LENGTH, simulate_reception


def count_outcomes(seed, *arguments, **options):
    """Count the usable and wrong bearings, and the settled frames with a signal throughout that give a correct one."""
    reception, counts = simulate_reception(seed), Counter()
    tags = [flowgraphs.make_tag(offset, key, pmt.from_double(value)) for offset, key, value in reception.tags]
    records = run_estimator(reception.samples, FRAME_LENGTH, *arguments, tags=tags, **reception.options, **options)
    correct_offsets = set()
    for record in filter_bearings(records):
        true_angles_deg = np.unique(reception.angles_deg[record["offset"] :][:FRAME_LENGTH])
        for source in np.flatnonzero(record["usable"]):
            errors_deg = np.abs(true_angles_deg - record["angles_deg"][source])
            is_correct = (errors_deg <= max(3, 3 * record["uncertainty_deg"][source])).any()
            counts.update(usable=1, wrong=int(not is_correct))
            if is_correct:
                correct_offsets.add(record["offset"])
    has_signal = np.isfinite(reception.angles_deg) & reception.is_settled
    frame_offsets = {
        record["offset"] + FRAME_LENGTH * frame for record in records for frame in range(record.get("frames", 1))
    }
    for offset in frame_offsets:
        if has_signal[offset : offset + FRAME_LENGTH].all():
            counts.update(signal=1, found=int(offset in correct_offsets))
    return counts


@pytest.mark.parametrize(("arguments", "seeds"), [((), range(8)), (("auto",), range(8, 14))])
def test_default_block_random_receiver_gives_correct_bearings(arguments, seeds):
    counts = sum((count_outcomes(seed, *arguments) for seed in seeds), Counter())
    assert counts["signal"] > 200
    assert counts["wrong"] <= 0.02 * counts["usable"]
    assert counts["found"] >= 0.9 * counts["signal"]
