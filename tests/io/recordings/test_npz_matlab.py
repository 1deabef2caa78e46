"""Tests of the .npz and .mat readers."""

import resource

import numpy as np
import pytest
import scipy.io

from tests.io.recordings.reading import SAMPLES, open_test_recording, read_samples, read_tags

TUNING = {"Fs": 2400000, "center_freq": 433.92e6, "unix_time": 1e9 + 0.5}
TAGS = [(0, "rx_rate", 2.4e6), (0, "rx_freq", 433.92e6), (0, "rx_time", (10**9, 0.5))]


def assert_samples_and_tags(recording):
    np.testing.assert_array_equal(np.hstack(list(recording.read_chunks(333))), SAMPLES)
    assert recording.tags == TAGS


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("stored", [SAMPLES, SAMPLES.T], ids=["rows", "columns"])
def test_npz_single_complex_array_is_read(tmp_path, save, stored):
    save(tmp_path / "a.npz", angles=[20.0, 30.0], iq=stored, note="text", extra=np.array([{}, {}]), **TUNING)
    assert_samples_and_tags(open_test_recording(tmp_path / "a.npz"))


def test_npz_multiple_arrays_require_variable(tmp_path):
    np.savez(path := tmp_path / "a.npz", iq=SAMPLES, west=SAMPLES[0], east=SAMPLES[1])
    with pytest.raises(ValueError, match=r"iq \(4, 1000\), west \(1000,\), east .* --variable"):
        read_samples(path)
    with pytest.raises(ValueError, match="no variable x; it has iq"):
        read_samples(path, variables=["x"])
    np.testing.assert_array_equal(read_samples(path, variables=["iq"]), SAMPLES)
    np.testing.assert_array_equal(read_samples(path, variables=["east", "west"]), SAMPLES[[1, 0]])


def test_npz_ambiguous_tuning_is_ignored(tmp_path):
    warnings = []
    np.savez(tmp_path / "a.npz", SAMPLES, fs=1e6, sample_rate=2e6, freq=1000, timestamp=739000.5)
    assert read_tags(tmp_path / "a.npz", warn=warnings.append) == []
    assert "fs and sample_rate disagree" in warnings[0]


def test_npz_only_real_arrays_raises(tmp_path):
    np.savez(tmp_path / "a.npz", i=SAMPLES.real, q=SAMPLES.imag)
    with pytest.raises(ValueError, match=r"no complex array, only i \(4, 1000\)"):
        read_samples(tmp_path / "a.npz")


def test_npz_temporary_file_is_anonymous(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "a.npz", SAMPLES, **TUNING)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    recording = open_test_recording(tmp_path / "a.npz")
    assert len(list(tmp_path.iterdir())) == 1
    assert_samples_and_tags(recording)


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_temporary_file_size_limit_suggests_ulimit(tmp_path, name):
    np.savez_compressed(tmp_path / "a.npz", SAMPLES)
    scipy.io.savemat(tmp_path / "a.mat", {"x": SAMPLES})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(ValueError, match=r"File too large.*ulimit -f"):
            read_samples(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_reader_skipped_containers_warn(tmp_path):
    cells, warnings = np.empty(4, object), []
    cells[:] = list(SAMPLES)
    variables = {"rx": cells, "reference": SAMPLES[:2]}
    np.savez(tmp_path / "a.npz", **variables)
    scipy.io.savemat(tmp_path / "a.mat", variables)
    for name in ("a.npz", "a.mat"):
        assert open_test_recording(tmp_path / name, warn=warnings.append).num_channels == 2
    assert "not the Python objects in rx" in warnings[0]
    assert "such as rx{1}" in warnings[1]
    np.testing.assert_array_equal(read_samples(tmp_path / "a.mat", variables=["rx{4}", "rx{1}"]), SAMPLES[[3, 0]])


def test_matlab_struct_field_is_read(tmp_path):
    variables = {"take": {"iq": SAMPLES.T.astype(complex), "note": "text"} | TUNING, "gains": np.ones(4, complex)}
    scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=True)
    assert_samples_and_tags(open_test_recording(tmp_path / "a.mat", variables=["take.iq"]))


def test_matlab_version_7_3_is_read(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        # MATLAB stores columns first, so HDF5 sees the axes in reverse.
        file["iq"] = np.ascontiguousarray(SAMPLES.T).view([("real", "<f4"), ("imag", "<f4")])
        for name, value in TUNING.items():
            file[name] = [[value]]
        file["#refs#/a"] = file["iq"][:500]
        file["takes"] = np.array([[file["#refs#/a"].ref]], h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    warnings = []
    assert_samples_and_tags(open_test_recording(tmp_path / "a.mat", channel_axis=0, warn=warnings.append))
    assert "such as takes{1}" in warnings[0]


def test_matlab_scipy_crash_raises(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"x": SAMPLES})
    content = bytearray(path.read_bytes())
    content[176] = 0  # the type of the real parts
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_samples(path)
