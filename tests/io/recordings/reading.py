"""Helpers that open recordings in tests. A warning fails the test unless `warn` is passed."""

import numpy as np
import pytest
from gnuradio.mskai.io.recordings.reader import open_recording
from gnuradio.mskai.io.recordings.recording import ReaderOptions

from tests.recordings import generate_scene_samples

SAMPLES = generate_scene_samples(length=1000)


def open_test_recording(*paths, snapshots=100, warn=pytest.fail, **reader_options):
    return open_recording(paths, ReaderOptions(num_snapshots=snapshots, **reader_options), warn)


def read_samples(*paths, **options):
    recording = open_test_recording(*paths, **options)
    chunks = list(recording.read_chunks(333))
    assert all(chunk.shape[1] == 333 for chunk in chunks[:-1])
    samples = np.concatenate(chunks, axis=1)
    assert samples.dtype == np.complex64
    assert samples.shape == (recording.num_channels, recording.sample_count)
    return samples


def read_tags(*paths, **options):
    return list(open_test_recording(*paths, **options).tags)


def truncate_file(path, byte_count):
    """Remove the last `byte_count` bytes of `path`."""
    path.write_bytes(path.read_bytes()[:-byte_count])
