"""``mskai.analyse``, compared with the estimator block, and its example in the manual."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from gnuradio import gr, mskai

from tests import flowgraphs, scenes

SAMPLES = scenes.generate_sample_stream(3 * 4096 + 5, [-30, 20], [10, 20], size=5)


@pytest.mark.parametrize(
    "options",
    [
        {"hop": 3000, "reverse_channels": True, "exclude_channels": [4]},
        {"bands": [(1e8 - 2e4, 1e4), (1e8, 1e4)], "sample_rate": 1e5, "center_freq": 1e8, "spacing_m": 1.2},
    ],
)
def test_analyse_matches_block_messages(options):
    flowgraph, block = gr.top_block(), mskai.doa_estimator(5, 4096, 2, **options)
    flowgraphs.connect_vector_sources(flowgraph, SAMPLES, block)
    collector = flowgraphs.MessageCollector(flowgraph, block, "doa")
    flowgraphs.run_flowgraph(flowgraph)
    messages = mskai.analyse(SAMPLES, 4096, 2, **options)
    assert len(messages) == len(collector) >= 3
    for actual, expected in zip(messages, collector.get_dicts(), strict=True):
        assert actual.keys() == expected.keys() - {"unix_time"}  # the block adds wall-clock time
        for key, value in actual.items():
            assert type(value) is type(expected[key])
            assert value == pytest.approx(expected[key], abs=1e-4)


def test_analyse_nan_frame_is_omitted_with_warning():
    samples = SAMPLES.copy()
    samples[3, 5000] = np.nan
    with pytest.warns(UserWarning, match="channel 3"):
        assert [message["offset"] for message in mskai.analyse(samples, 4096)] == [0, 8192]


@pytest.mark.parametrize(
    ("samples", "options", "pattern"),
    [(SAMPLES.T, {}, "transpose"), (SAMPLES[:, :99], {}, "the 99 samples"), (SAMPLES, {"radius": 1}, "radius_m")],
)
def test_analyse_invalid_input_error_names_cause(samples, options, pattern):
    with pytest.raises((TypeError, ValueError), match=pattern):
        mskai.analyse(samples, 4096, **options)


def test_manual_example_without_gnu_radio_runs(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "python.md").read_text()
    example = re.search(r"```python\n(.*?)```", page, re.DOTALL)[1]
    script = f"import sys\nsys.modules['gnuradio.gr'] = sys.modules['pmt'] = None\n{example}"
    environment = os.environ | {"MPLBACKEND": "agg"}
    stdout = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment, timeout=60)
    table = np.loadtxt(stdout.decode().splitlines(), skiprows=1)
    assert table[:, 1] == pytest.approx([-20, 35] * 4, abs=0.5)
    assert (tmp_path / "spectrum.png").stat().st_size > 10_000
