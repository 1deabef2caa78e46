"""Outputs and errors of the mskai study command."""

import csv
import io
import subprocess
import sys

import pytest
from gnuradio.mskai.cli.main import main

SCENE_ARGUMENTS = [
    "--channels",
    "6",
    "--snapshots",
    "300",
    "--spacing",
    "0.4",
    "--angles-deg",
    "20",
    "-10",
    "--trials",
    "6",
]
QUICK_ARGUMENTS = [*SCENE_ARGUMENTS, "--snr-db", "0", "--methods", "esprit", "--experiments", "covariance"]


def run_study(output_directory, *arguments):
    return main(["study", "--out", str(output_directory), *arguments])


def read_table(output_directory, name):
    return list(csv.DictReader((output_directory / f"study-{name}.csv").read_text().splitlines()))


def test_study_custom_array_writes_all_outputs(tmp_path, capsys):
    output_directory = tmp_path / "new" / "directory"
    assert run_study(output_directory, *SCENE_ARGUMENTS, "--snr-db", "20", "-30", "10") == 0
    for name in "accuracy", "iterations", "covariance", "cost":
        assert (output_directory / f"study-{name}.png").read_bytes().startswith(b"\x89PNG")
        assert {(row["spacing"], row["angles_deg"]) for row in read_table(output_directory, name)} == {
            ("0.4", "-10 20")
        }
    rows = read_table(output_directory, "accuracy")
    assert len(rows) == 2 * 3 * 9
    assert all(float(row["rmse_deg"]) < 0.2 for row in rows if row["snr_db"] == "20")
    assert all(float(row["rmse_deg"]) > 5 for row in rows if row["snr_db"] == "-30")
    assert {int(row["num_channels"]) for row in read_table(output_directory, "cost")} == {3, 4, 6, 9, 12, 15}
    captured = capsys.readouterr()
    assert captured.out.splitlines()[2].split()[:4] == ["refined", "from", "10", "dB"]
    assert not captured.err


def test_study_positions_skips_ula_experiments(tmp_path, capsys):
    (tmp_path / "L.txt").write_text("0 0\n0.3 0\n0.6 0\n0 0.3\n0 0.6\n")
    arguments = "--center-freq 434M --angles-deg 179 -100 --snapshots 200 --snr-db 10 --trials 40 --methods refined"
    assert run_study(tmp_path, "--positions-m", str(tmp_path / "L.txt"), *arguments.split()) == 0
    assert "Leaving out iterations and covariance" in capsys.readouterr().out
    row = read_table(tmp_path, "accuracy")[0]
    assert float(row["rmse_deg"]) == pytest.approx(float(row["bound_deg"]), rel=0.25)
    assert (row["geometry"], row["positions"].split()[3][:5]) == ("positions", "0.434")
    assert [row["num_channels"] for row in read_table(tmp_path, "cost")] == ["5"]


def test_study_minimal_scene_is_resolved(tmp_path):
    arguments = "--channels 2 --snapshots 1 --angles-deg 0 --snr-db 30 --trials 3 --methods refined"
    assert run_study(tmp_path, *arguments.split()) == 0
    assert [(row["sources"], row["resolved"]) for row in read_table(tmp_path, "accuracy")] == [("uncorrelated", "1")]


def test_study_seed_and_overwrite_control_output(tmp_path, capsys):
    def read_mse_values():
        return [row["mse"] for row in read_table(tmp_path, "covariance")]

    assert run_study(tmp_path, *QUICK_ARGUMENTS) == 0
    first = read_mse_values()
    assert run_study(tmp_path, *QUICK_ARGUMENTS, "--seed", "2", "--experiments", "accuracy", "covariance") == 1
    assert "study-covariance.csv exists: choose another directory with --out, or add" in capsys.readouterr().err
    assert (read_mse_values(), len(list(tmp_path.iterdir()))) == (first, 2)
    assert run_study(tmp_path, *QUICK_ARGUMENTS, "--seed", "2", "--overwrite") == 0
    assert read_mse_values() != first
    assert run_study(tmp_path, *QUICK_ARGUMENTS, "--overwrite") == 0
    assert read_mse_values() == first


def test_study_terminal_shows_progress(tmp_path, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    assert run_study(tmp_path, *QUICK_ARGUMENTS) == 0
    assert "covariance (1 of 1):   0%" in terminal.getvalue()


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        ("--channels 1", "--channels must be a whole number from 2 to 256, not 1"),
        ("--channels 4", "--angles-deg must be 1 to 3 angles (fewer than the 4 channels)"),
        ("--snapshots 0", "--snapshots must be a whole number from 1"),
        ("--spacing nan", "--spacing must be a number"),
        ("--spacing 1 --angles-deg 35", "less than 30 degrees from broadside"),
        ("--angles-deg 90", "less than 90 degrees from broadside"),
        ("--angles-deg 5 5", "--angles-deg must be at least 0.001 degrees apart"),
        ("--correlation -0.9", "--correlation must be positive semidefinite"),
        ("--snr-db inf", "each of --snr-db must be a number"),
        ("--methods capon", "each of --methods must be one of 'refined', "),
        ("--center-freq 434M", "require each other"),
        ("--trials 0", "--trials must be"),
        ("--seed -1", "--seed must be"),
    ],
)
def test_study_invalid_scene_writes_nothing(tmp_path, capsys, arguments, expected_message):
    assert run_study(tmp_path / "out", *arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert expected_message in line
    assert not list(tmp_path.iterdir())


def test_study_unwritable_output_fails_early(tmp_path, capsys):
    (tmp_path / "file").write_text("notes")
    (tmp_path / "study-cost.png").mkdir()
    assert run_study(tmp_path / "file") == run_study(tmp_path, "--overwrite") == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "--out must be a directory" in first
    assert "study-cost.png; give --out a writable file" in second
    assert len(list(tmp_path.iterdir())) == 2


def test_study_missing_matplotlib_fails_early(tmp_path):
    script = "import sys; sys.modules['matplotlib'] = None; from gnuradio.mskai.cli.main import main; sys.exit(main())"
    result = subprocess.run(
        [sys.executable, "-c", script, "study"], cwd=tmp_path, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 1
    assert result.stderr.startswith("mskai study: this needs the matplotlib library; install it with: ")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def estimator_module(tmp_path, monkeypatch):
    source = """
def constant(snapshots, num_sources):
    assert snapshots.shape == (6, 300)
    return [22, -8][:num_sources]

def incomplete(snapshots, num_sources):
    return [1]
"""
    (tmp_path / "student_estimators.py").write_text(source)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return "student_estimators"


@pytest.mark.parametrize(("plot_format", "signature"), [("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_study_custom_estimator_is_compared(estimator_module, plot_format, signature, tmp_path, capsys):
    name = f"{estimator_module}:constant"
    arguments = "--experiments", "accuracy", "cost", "--estimator", name, "--format", plot_format
    assert run_study(tmp_path, *QUICK_ARGUMENTS, *arguments) == 0
    rows = [row for row in read_table(tmp_path, "accuracy") if row["method"] == name]
    assert [(float(row["rmse_deg"]), float(row["rmse_db"])) for row in rows] == [pytest.approx((2, 3.0103))] * 2
    assert [row["num_channels"] for row in read_table(tmp_path, "cost") if row["method"] == name] == ["6"]
    assert name in capsys.readouterr().out
    assert (tmp_path / f"study-accuracy.{plot_format}").read_bytes().startswith(signature)


@pytest.mark.parametrize(
    ("suffix", "expected_message"), [(":incomplete", "2 real angle"), (":absent", "absent"), ("", "MODULE:FUNCTION")]
)
def test_study_invalid_estimator_names_cause(estimator_module, suffix, expected_message, tmp_path, capsys):
    assert run_study(tmp_path, *QUICK_ARGUMENTS, "--experiments", "accuracy", "--estimator", estimator_module + suffix)
    assert expected_message in capsys.readouterr().err
