"""Readers of multichannel IQ recordings, which stream the samples in chunks of bounded size.

`reader.open_recording` is the entry point: it detects the format and returns a `recording.Recording`. Each file format
has one module, which states its limits.
"""
