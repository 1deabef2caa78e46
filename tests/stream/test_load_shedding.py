"""Load shedding, with a simulated radio, processor and clock."""

import pytest
from gnuradio.mskai.stream.scheduling import LoadShedder

SAMPLE_RATE_HZ, FRAME_LENGTH, BUFFER_SAMPLES = 2.4e6, 1024, 2**19


def simulate_load(frame_s, max_chunk_length=BUFFER_SAMPLES, duration_s=5, stall_s=0):
    """Return the largest backlog in samples, and the fraction of frames estimated."""
    now_s, consumed_count, estimated_count, backlog = 0.0, 0, 0, 0
    shedder = LoadShedder(BUFFER_SAMPLES // 3, lambda: now_s)
    shedder.set_sample_rate(SAMPLE_RATE_HZ)
    while now_s < duration_s:
        now_s = max(now_s, (consumed_count + 2040) / SAMPLE_RATE_HZ) + 1e-4  # packet arrival plus scheduler overhead
        backlog = max(backlog, now_s * SAMPLE_RATE_HZ - consumed_count)
        chunk = min(int(now_s * SAMPLE_RATE_HZ - consumed_count), max_chunk_length)
        ready_count = (consumed_count + chunk) // FRAME_LENGTH - consumed_count // FRAME_LENGTH
        shedder.begin_chunk(chunk)
        while ready_count and (count := shedder.request_frames(ready_count)):
            now_s += 1e-3 + count * frame_s
            if now_s > 1:
                now_s, stall_s = now_s + stall_s, 0
            ready_count, estimated_count = ready_count - count, estimated_count + count
        shedder.end_chunk()
        consumed_count += chunk
    return backlog, estimated_count / (consumed_count // FRAME_LENGTH)


@pytest.mark.parametrize("load", [0.05, 0.3, 0.65])
def test_load_shedder_low_load_skips_nothing(load):
    assert simulate_load(load * FRAME_LENGTH / SAMPLE_RATE_HZ)[1] == 1


def test_load_shedder_short_stall_skips_nothing():
    assert simulate_load(0.2 * FRAME_LENGTH / SAMPLE_RATE_HZ, max_chunk_length=70_000, stall_s=0.06)[1] == 1


def test_load_shedder_occasional_slow_batches_skips_nothing():
    now_s, frame_length = 0.0, 65536
    shedder = LoadShedder(BUFFER_SAMPLES // 3, lambda: now_s)
    shedder.set_sample_rate(SAMPLE_RATE_HZ)
    for frame_s in [0.01, 0.01, 0.01, 0.03, 0.03] * 10:
        shedder.begin_chunk(4 * frame_length)
        ready_count = 4
        while ready_count:
            count = shedder.request_frames(ready_count)
            assert count
            now_s, ready_count = now_s + count * frame_s, ready_count - count
        shedder.end_chunk()


@pytest.mark.parametrize("max_chunk_length", [BUFFER_SAMPLES, 8191])
@pytest.mark.parametrize("load", [1.2, 10, 150])
def test_load_shedder_overload_prevents_overflow(load, max_chunk_length):
    backlog, estimated_fraction = simulate_load(load * FRAME_LENGTH / SAMPLE_RATE_HZ, max_chunk_length)
    assert backlog < BUFFER_SAMPLES
    assert 0.4 < estimated_fraction * load < 1


@pytest.mark.parametrize(("frame_s", "expected_count"), [(2**-13, 819), (2**-5, 3), (4, 1)])
def test_max_frames_per_call_fits_100_ms(frame_s, expected_count):
    now_s = 0.0
    shedder = LoadShedder(BUFFER_SAMPLES, lambda: now_s)
    assert shedder.max_frames_per_call == 1
    now_s += shedder.request_frames(10) * frame_s
    shedder.end_chunk()
    assert shedder.max_frames_per_call == expected_count


@pytest.mark.parametrize("pause_s", [0.5, 4, 3600])
def test_load_shedder_after_suspension_resumes_promptly(pause_s):
    now_s = 0.0
    shedder = LoadShedder(BUFFER_SAMPLES // 3, lambda: now_s)
    shedder.set_sample_rate(SAMPLE_RATE_HZ)
    shedder.begin_chunk(4 * FRAME_LENGTH)
    now_s += shedder.request_frames(4) * 1e-4 + pause_s
    shedder.end_chunk()
    resume_time_s = now_s
    while True:
        shedder.begin_chunk(4 * FRAME_LENGTH)
        if shedder.request_frames(4):
            break
        shedder.end_chunk()
        now_s += 4 * FRAME_LENGTH / SAMPLE_RATE_HZ
        assert now_s - resume_time_s < 0.5
