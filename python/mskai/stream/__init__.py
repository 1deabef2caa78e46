"""Stream processing without GNU Radio: framing, tags, scheduling, calibration, beamforming and reports.

The blocks and the command line both use this package. It is not public API.
"""
