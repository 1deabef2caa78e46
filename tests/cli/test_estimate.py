"""Tests of `mskai estimate` on recordings of known scenes. They do not require GNU Radio."""

import csv
import fcntl
import io
import json
import os
import pty
import struct
import subprocess
import sys
import termios

import numpy as np
import pytest

from tests.recordings import (
    generate_scene_samples,
    interleave_samples,
    write_channel_files,
    write_impaired_recording,
    write_sigmf,
)
from tests.scenes import RECORDINGS_DIRECTORY, requires_recordings

SAMPLES = generate_scene_samples(length=4200)
FRAME_ARGUMENTS = ("--snapshots", "1024")
COMMAND = (sys.executable, "-m", "gnuradio.mskai", "estimate")
WAVELENGTH_AT_1_GHZ = 0.299792458


@pytest.fixture
def recording_path(tmp_path):
    return write_sigmf(tmp_path / "take", SAMPLES)


def assert_angles_close(angles, expected_deg, frames=4):
    np.testing.assert_allclose(angles, np.tile(expected_deg, (frames, 1)), atol=0.2)


class TestInputs:
    def test_estimate_each_format_gives_same_bearings(self, estimate, tmp_path, recording_path):
        expected = estimate.run_records(recording_path, *FRAME_ARGUMENTS)
        assert [record["offset"] for record in expected] == [0, 1024, 2048, 3072]
        assert_angles_close([record["angles_deg"] for record in expected], 20)
        np.save(tmp_path / "take.npy", SAMPLES.T)
        (tmp_path / "take.dat").write_bytes(interleave_samples(SAMPLES))
        for arguments in (
            [tmp_path / "take.npy"],
            [tmp_path / "take.dat", "--channels", 4],
            write_channel_files(tmp_path, SAMPLES),
            [write_sigmf(tmp_path / f"ch{index}", row[None]) for index, row in enumerate(SAMPLES)],
        ):
            assert estimate.run_records(*arguments, *FRAME_ARGUMENTS) == expected
            assert estimate.warnings == []

    def test_estimate_headerless_file_uses_flags(self, estimate, tmp_path):
        (tmp_path / "take.dat").write_bytes(interleave_samples(SAMPLES, "<i2"))
        assert "--sample-type" in estimate.run_error(tmp_path / "take.dat", *FRAME_ARGUMENTS, "--channels", 4)
        assert_angles_close(
            estimate.run_angles(tmp_path / "take.dat", *FRAME_ARGUMENTS, "--channels", 4, "--sample-type", "ci16"), 20
        )
        np.save(tmp_path / "square.npy", generate_scene_samples(channels=32, length=32).T)
        assert "orientation" in estimate.run_error(tmp_path / "square.npy", "--snapshots", 32)
        assert_angles_close(
            estimate.run_angles(tmp_path / "square.npy", "--snapshots", 32, "--channel-axis", 1), 20, frames=1
        )

    def test_estimate_unequal_lengths_warn(self, estimate, tmp_path):
        paths = write_channel_files(tmp_path, SAMPLES)
        SAMPLES[2, :3500].tofile(paths[2])
        assert_angles_close(estimate.run_angles(*paths, *FRAME_ARGUMENTS), 20, frames=3)
        (warning,) = estimate.warnings
        assert "unequal lengths" in warning

    def test_estimate_bom_and_crlf_are_accepted(self, estimate, recording_path):
        recording_path.write_bytes(recording_path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
        assert_angles_close(estimate.run_angles(recording_path, *FRAME_ARGUMENTS), 20)

    def test_estimate_invalid_file_prints_one_error(self, estimate, tmp_path, recording_path):
        np.save(tmp_path / "real.npy", SAMPLES.real)
        assert "real-valued" in estimate.run_error(tmp_path / "real.npy", *FRAME_ARGUMENTS)
        assert "real-valued" in estimate.run_error(
            *write_channel_files(tmp_path, SAMPLES.real.astype("F")), *FRAME_ARGUMENTS
        )
        assert "gone.dat: No such file" in estimate.run_error(tmp_path / "gone.dat", *FRAME_ARGUMENTS)
        assert "too few for one frame" in estimate.run_error(recording_path, "--snapshots", 4201)
        recording_path.with_suffix(".sigmf-data").write_bytes(interleave_samples(SAMPLES)[:-3])
        assert "truncated" in estimate.run_error(recording_path, *FRAME_ARGUMENTS)

    def test_estimate_control_characters_are_escaped(self, estimate, tmp_path):
        meta_path = write_sigmf(tmp_path / "a", SAMPLES, dataset="\x1b[2Jgone\nfile")
        assert r"\x1b[2Jgone file is missing" in estimate.run_error(meta_path, *FRAME_ARGUMENTS)


class TestOptions:
    def test_estimate_flags_configure_estimator(self, estimate, tmp_path):
        meta_path = write_sigmf(tmp_path / "a", generate_scene_samples((-30, 20), 6, 4096, spacing=0.4)[::-1] + 3)
        arguments = (
            "--sources auto --spacing 0.4 --hop 512 --reverse-channels --remove-dc --known-angles-deg -30 --refine"
        )
        assert_angles_close(estimate.run_angles(meta_path, *FRAME_ARGUMENTS, *arguments.split()), [-30, 20], frames=7)

    @pytest.mark.parametrize(
        ("arguments", "expected_message"),
        [
            ("--snapshots 0", "--snapshots must be"),
            ("--snapshots many", "--snapshots must be"),
            ("--snapshots 64 --sources 4", "--sources must be"),
            ("--snapshots 64 --spacing 0,5", "--spacing must be"),
            ("--snapshots 64 --method fast", "'root-music'"),
            ("--snapshots 64 --channels 1", "--channels must be"),
            ("--snapshots 64 --spacing-m 0.1", "needs --center-freq"),
            ("--snapshots 64 --spacing-m 0.1 --spacing 0.5", "not both"),
        ],
    )
    def test_estimate_invalid_option_names_flag(self, estimate, recording_path, arguments, expected_message):
        assert expected_message in estimate.run_error(recording_path, *arguments.split())

    def test_estimate_missing_snapshots_fails(self, estimate, recording_path):
        assert "--snapshots" in estimate.run_error(recording_path, status=2)


class TestMetadata:
    SPACING_ARGUMENTS = ("--spacing-m", 0.25 * WAVELENGTH_AT_1_GHZ)

    def test_estimate_retune_updates_frequency_and_time(self, estimate, tmp_path):
        samples = np.hstack(
            [generate_scene_samples(length=2500, spacing=0.25), generate_scene_samples(length=2048, spacing=0.5)]
        )
        captures = [{"frequency": 1e9, "datetime": "2001-09-09T01:46:40Z"}, {"sample_start": 2500, "frequency": 2e9}]
        meta_path = write_sigmf(tmp_path / "a", samples, captures=captures, sample_rate=2000)
        records = estimate.run_records(meta_path, *FRAME_ARGUMENTS, *self.SPACING_ARGUMENTS)
        dropped = records.pop(2)
        assert (dropped["reason"], dropped["offset"]) == ("discontinuity", 2048)
        assert_angles_close([record["angles_deg"] for record in records], 20)
        assert [record["rx_freq"] for record in records] == [1e9, 1e9, 2e9, 2e9]
        times = [record["rx_time"][0] - 10**9 + record["rx_time"][1] for record in records]
        assert times == pytest.approx([0, 0.512, 1.25, 1.762], abs=1e-9)
        assert "retuned" in estimate.run_error(meta_path, *FRAME_ARGUMENTS, "--center-freq", 3e9)

    def test_estimate_decimated_recording_applies_retune_as_change(self, estimate, tmp_path):
        captures = [{"frequency": 1e9}, {"sample_start": 1024, "frequency": 1.1e9}]
        meta_path = write_sigmf(
            tmp_path / "a", generate_scene_samples(length=2048), captures=captures, sample_rate=2.4e6
        )
        records = estimate.run_records(
            meta_path, *FRAME_ARGUMENTS, "--center-freq", "1000.25M", "--sample-rate", "100k"
        )
        assert [record["rx_freq"] for record in records] == [1000.25e6, 1100.25e6]
        assert records[1]["elapsed_s"] == pytest.approx(0.01024)

    def test_estimate_center_freq_overrides_metadata(self, estimate, tmp_path):
        meta_path = write_sigmf(tmp_path / "a", SAMPLES, captures=[{"frequency": 70e6}])
        assert_angles_close(
            estimate.run_angles(meta_path, *FRAME_ARGUMENTS, *self.SPACING_ARGUMENTS, "--center-freq", "2e9"), 20
        )


class TestCalibration:
    def test_calibration_matching_file_corrects_bearings(self, estimate, tmp_path):
        meta_path, calibration = write_impaired_recording(tmp_path)
        assert abs(np.median(estimate.run_angles(meta_path, *FRAME_ARGUMENTS)) - 20) > 5
        records = estimate.run_records(meta_path, *FRAME_ARGUMENTS, "--calibration", calibration)
        assert_angles_close([record["angles_deg"] for record in records], 20)
        assert [record["flags"] for record in records] == [[]] * 4
        assert estimate.warnings == []

    def test_calibration_other_frequency_is_flagged(self, estimate, tmp_path):
        meta_path, calibration = write_impaired_recording(tmp_path, captures=[{"frequency": 868e6}])
        records = estimate.run_records(meta_path, *FRAME_ARGUMENTS, "--calibration", calibration)
        assert [record["flags"] for record in records] == [["stale_calibration"]] * 4
        assert "another frequency" in estimate.warnings[0]

    def test_calibration_gr_doa_file_corrects_bearings(self, estimate, tmp_path):
        np.save(tmp_path / "a.npy", SAMPLES * np.exp(-1j * np.array([[0], [1], [-2], [0.5]])))
        (tmp_path / "phases.cfg").write_text("1\n-2\n0.5\n")
        assert_angles_close(
            estimate.run_angles(tmp_path / "a.npy", *FRAME_ARGUMENTS, "--calibration", tmp_path / "phases.cfg"), 20
        )

    def test_calibration_invalid_file_fails(self, estimate, tmp_path, recording_path):
        path = tmp_path / "array.json"
        assert "array.json: No such file" in estimate.run_error(recording_path, *FRAME_ARGUMENTS, "--calibration", path)
        path.write_text("1\n")
        assert "for 2 channels, not 4" in estimate.run_error(recording_path, *FRAME_ARGUMENTS, "--calibration", path)

    def test_calibration_delays_leaving_no_frame_fail(self, estimate, tmp_path):
        meta_path, calibration = write_impaired_recording(tmp_path)
        assert "delays leave" in estimate.run_error(meta_path, "--snapshots", 4500, "--calibration", calibration)


class TestOutput:
    @pytest.fixture
    def nan_arguments(self, tmp_path):
        """Two sources, and a NaN in the second of four frames."""
        samples = generate_scene_samples((-30, 20), length=4096)
        samples[2, 1500] = np.nan
        return write_sigmf(tmp_path / "$\\holed$", samples, sample_rate=1024), *FRAME_ARGUMENTS, "--sources", 2

    def test_table_has_bearing_and_status_rows(self, estimate, nan_arguments):
        header, *rows = (line.split() for line in estimate.run_text(*nan_arguments).splitlines())
        assert header[:2] == ["offset", "angle_deg"]
        assert " ".join(rows.pop(2)) == "1024 - 1.0000 bad_samples, 1 frame, channels 2"
        assert [float(row[1]) for row in rows] == pytest.approx([-30, 20] * 3, abs=0.2)

    def test_csv_values_match_jsonl(self, estimate, nan_arguments):
        rows = list(csv.DictReader(io.StringIO(estimate.run_text(*nan_arguments, "--format", "csv"))))
        assert rows.pop(2)["reason"] == "bad_samples"
        assert [float(row["angle_deg"]) for row in rows] == np.ravel(estimate.run_angles(*nan_arguments)).tolist()

    def test_plot_png_and_svg_are_written(self, estimate, nan_arguments, tmp_path):
        from matplotlib.image import imread

        estimate.run_text(*nan_arguments, "--plot", tmp_path / "a.png")
        assert imread(tmp_path / "a.png").std() > 0
        estimate.run_text(*nan_arguments, "--plot", tmp_path / "a.svg")
        assert "Time (s)" in (tmp_path / "a.svg").read_text()

    def test_plot_invalid_path_fails_early(self, estimate, recording_path, tmp_path):
        assert "must end in" in estimate.run_error(recording_path, *FRAME_ARGUMENTS, "--plot", recording_path)
        assert "does not exist" in estimate.run_error(
            recording_path, *FRAME_ARGUMENTS, "--plot", tmp_path / "gone/a.png"
        )
        (tmp_path / "directory.png").mkdir()
        assert "cannot write" in estimate.run_error(
            recording_path, *FRAME_ARGUMENTS, "--plot", tmp_path / "directory.png"
        )


@pytest.mark.slow
class TestProcess:
    def test_progress_bar_requires_terminal(self, recording_path):
        command = [*COMMAND, recording_path, *FRAME_ARGUMENTS]
        piped = subprocess.run(command, capture_output=True, check=True, timeout=60)
        assert piped.stderr == b""
        master_fd, terminal_fd = pty.openpty()
        fcntl.ioctl(terminal_fd, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
        interactive = subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal_fd, check=True, timeout=60)
        os.close(terminal_fd)
        assert b"/4.20k" in os.read(master_fd, 4096)
        os.close(master_fd)
        assert interactive.stdout == piped.stdout

    def test_estimate_broken_pipe_is_silent(self, recording_path):
        command = [*COMMAND, recording_path, "--snapshots", "16", "--hop", "1", "--format", "jsonl"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert json.loads(process.stdout.readline())["offset"] == 0
            process.stdout.close()
            assert process.stderr.read() == b""

    @pytest.mark.skipif(sys.platform != "linux", reason="the peak of memory is read from /proc")
    @pytest.mark.parametrize("suffix", [".sigmf-data", ".npy", ".dat"])
    def test_estimate_larger_file_uses_constant_memory(self, tmp_path, recording_path, suffix):
        script = "from gnuradio.mskai.cli.main import main; main(); print(open('/proc/self/status').read())"
        path, peaks_kb = recording_path.with_suffix(suffix) if "sigmf" in suffix else tmp_path / f"a{suffix}", []
        for frames in (128, 1280):  # 17 and 168 MB
            samples = np.tile(SAMPLES[:, :4096].T, (frames, 1))
            np.save(path, samples) if suffix == ".npy" else samples.tofile(path)
            command = [sys.executable, "-c", script, "estimate", path, "--snapshots", "4096", "--channels", "4"]
            output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout
            assert output.partition("Name:")[0].count("\n") == 1 + frames
            peaks_kb.append(int(output.partition("VmHWM:")[2].split()[0]))
        path.unlink()
        assert peaks_kb[1] - peaks_kb[0] < 10_000


@requires_recordings
class TestRealCaptures:
    """Over-the-air captures at 3.55 GHz from the POWDER-RENEW base station, whose elements are 79.35 mm apart."""

    @pytest.fixture
    def estimate_client(self, estimate):
        arguments = "--snapshots", 768, "--spacing-m", 0.07935
        return lambda client: estimate.run_records(
            RECORDINGS_DIRECTORY / f"powder-client{client}.sigmf-meta", *arguments
        )

    @pytest.mark.parametrize(
        ("client", "surveyed_deg", "reference_deg", "bad_frames"),
        [(1, 11.8, 11.0, 0), (3, -2.9, -5.0, 1), (4, -13.1, -14.2, 0)],
    )
    def test_estimate_powder_matches_survey(self, estimate_client, client, surveyed_deg, reference_deg, bad_frames):
        records = estimate_client(client)
        assert len(records) == 20
        assert [record["reason"] for record in records if "reason" in record] == ["bad_samples"] * bad_frames
        median = np.median([record["angles_deg"] for record in records if "reason" not in record])
        assert median == pytest.approx(reference_deg, abs=0.1)
        assert median == pytest.approx(surveyed_deg, abs=2.5)
