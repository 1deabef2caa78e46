"""Calibration of a running stream: scheduling measurements, correcting samples and tagging the output."""
