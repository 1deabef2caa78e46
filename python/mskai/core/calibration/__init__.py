"""Receiver calibration: the model of per-channel delay, gain and phase errors, and their measurement."""
