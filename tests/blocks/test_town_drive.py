"""The simulated town scenario, processed by the estimator and the station."""

from itertools import dropwhile

import numpy as np
import pmt
from gnuradio import gr, mskai
from gnuradio.mskai.simulation.town import Town

from tests import flowgraphs
from tests.blocks.reports import post_messages


def test_station_matches_gps_fix_to_bearing_time():
    top, town = gr.top_block(), Town(3)
    array_options = {"geometry": "ring", "spacing": 0.34, "sample_rate": 25e3, "center_freq": 433.92e6}
    source = mskai.ula_source(5, [], seed=3, town=True, **array_options)
    estimator = mskai.doa_estimator(5, 675, hop=12_500, bands=[(433.92625e6, 8e3)], **array_options)
    station = mskai.station()
    for channel in range(5):
        top.connect((source, channel), (estimator, channel))
    top.msg_connect(source, "gps", station, "gps")
    top.msg_connect(estimator, "doa", station, "doa")
    collector = flowgraphs.MessageCollector(top, station, "doa")
    run_start_s, errors = 0.0, []
    for _ in range(2):  # the scenario continues after a restart, but elapsed_s resets
        previous_count = len(collector)
        top.start()
        try:
            flowgraphs.wait_until(lambda previous_count=previous_count: len(collector) >= previous_count + 50)
        finally:
            top.stop()
            flowgraphs.wait_for_flowgraph(top)
        # The collector can receive the first run's last reports only at the restart.
        reports = list(dropwhile(lambda report: report["elapsed_s"] >= 5, collector.get_dicts()[previous_count:]))
        assert len(reports) > 30
        for report in reports:
            time_s = run_start_s + report["elapsed_s"]
            if previous_count and report["elapsed_s"] < 5:  # the first GPS fix of this run may not have arrived
                continue
            assert (report["latitude"], report["longitude"]) == town.simulate_gps_fix(int(time_s)).position
            truth = town.compute_ground_truth(1, time_s)
            if truth.has_line_of_sight:
                errors.append((report["azimuth_deg"][0] + town.heading_bias_deg - truth.azimuth_deg + 180) % 360 - 180)
        post_messages(station, "gps", pmt.to_pmt({"elapsed_s": 1e3}))  # a late GPS fix from the finished run
        run_start_s += source.nitems_written(0) / 25e3
    assert np.median(np.abs(errors)) < 8
