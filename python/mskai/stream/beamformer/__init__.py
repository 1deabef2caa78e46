"""Streaming MVDR beamformer that is steered by the estimator's bearing reports."""
