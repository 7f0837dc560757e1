import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from artiq_pca import InputError
from artiq_pca.cli import common
from artiq_pca.log.reader import LogReader

SMALL = ("--array", "9x9", "--target", "5x5")
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and resource limits")


@pytest.fixture
def run(command, tmp_path):
    def run_json(*flags, name="log.hdf5"):
        status, out, err = command("run", *flags, "--output", tmp_path / name, "--json")
        assert status == 0, err
        return json.loads(out)

    return run_json


@pytest.mark.parametrize("planner", ["pca", "two-pass", "auto"])
@pytest.mark.parametrize(
    "lab", [(), ("--array", "7x12", "--target", "3x8"), ("--array", "14x14", "--target", "kagome:9x9")]
)
def test_ideal_run_is_defect_free_in_one_round(run, lab, planner):
    summary = run(*lab, "--planner", planner, "--ideal", "--cycles", 5, "--rounds", 1, "--seed", 1)
    assert (summary["cycles"], summary["defect_free"], summary["filling"]) == (5, 5, 1.0)
    assert summary["truly_defect_free"] == 5


@pytest.mark.parametrize("backend", ["urukul", "phaser", "spectrum"])
def test_every_backend_runs_without_hardware(run, backend):
    summary = run(*SMALL, "--backend", backend, "--ideal", "--cycles", 4, "--rounds", 1, "--seed", 1)
    assert summary["defect_free"] == 4 and summary["played_ms"] > 0


@pytest.mark.parametrize("planner", ["tetris", "psca", "ebadi", "hca", "hpfa", "lsap", "compression"])
def test_every_baseline_plays_through_the_cycle(run, tmp_path, planner):
    (tmp_path / "lab.toml").write_text('[aod]\nhardware = "line"')
    flags = ("--config", tmp_path / "lab.toml", "--planner", planner, "--ideal", "--rounds", 1)
    assert run(*SMALL, *flags, "--cycles", 4, "--seed", 1)["defect_free"] == 4


def test_ideal_run_handles_uneven_trap_spacing(run, tmp_path):
    pairs = [position for start in range(0, 70, 10) for position in (start, start + 1)]
    (tmp_path / "lab.toml").write_text(f"[traps]\nrows = 14\ncolumns = 14\nrow_positions_um = {pairs}")
    flags = ("--config", tmp_path / "lab.toml", "--target", "6x6", "--ideal", "--rounds", 1)
    assert run(*flags, "--cycles", 5, "--seed", 1)["defect_free"] == 5


def test_band_too_narrow_for_ejection_is_reported_at_start(run, tmp_path, caplog):
    band = "step_mhz = 1\nband_min_mhz = 96\nband_max_mhz = 104"
    (tmp_path / "lab.toml").write_text(f'[target]\nclear = "all"\n[aod.rows]\n{band}\n[aod.columns]\n{band}')
    assert run("--config", tmp_path / "lab.toml", *SMALL, "--cycles", 1, "--seed", 1)["no_plan"] == 1
    assert "trial shot was refused" in caplog.text and "104" in caplog.text


def test_repair_rounds_compensate_for_losses(run, tmp_path):
    (tmp_path / "lab.toml").write_text("[losses]\nper_transfer = 0.04")
    flags = ("--config", tmp_path / "lab.toml", *SMALL, "--cycles", 60, "--seed", 1)
    one_round, three_rounds = (run(*flags, "--rounds", rounds, name=f"{rounds}.hdf5") for rounds in (1, 3))
    assert one_round["defect_free"] < 30 < 50 < three_rounds["defect_free"]


def test_truly_defect_free_excludes_final_image_losses(run, tmp_path):
    (tmp_path / "lab.toml").write_text("[losses]\nlifetime_s = 5.0\n[sequence]\nreadout_ms = 100.0")
    summary = run("--config", tmp_path / "lab.toml", *SMALL, "--rounds", 8, "--cycles", 150, "--seed", 1)
    # 25 atoms must survive the readout, and on average half of the exposure.
    defect_free_fraction = summary["truly_defect_free"] / summary["defect_free"]
    assert defect_free_fraction == pytest.approx(np.exp(-25 * 0.11 / 5), abs=0.17)


def test_seed_makes_run_reproducible(run, tmp_path):
    signals = []
    for name, seed in (("a", 5), ("b", 5), ("c", 6)):
        run(*SMALL, "--cycles", 3, "--seed", seed, name=name)
        with LogReader(tmp_path / name) as log:
            assert log.run["seed"] == seed
            signals.append(log.read_signals())
    assert np.array_equal(signals[0], signals[1]) and not np.array_equal(signals[0], signals[2])


def test_text_mode_prints_array_and_summary_and_writes_log(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = command("run", *SMALL, "--cycles", 3, "--ideal")
    (log,) = tmp_path.iterdir()
    assert status == 0 and "0/3" not in err and "the built-in lab" in out
    assert "After: 25/25" in out and "3 (100.0%)" in out and log.name in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--array", "10x10"), "does not fit"),
        (("--array", "10"), "ROWSxCOLUMNS"),
        (("--array", "99999x99999"), "512"),
        (("--planner", "twopass"), "Did you mean 'two-pass'"),
        (("--planner", "tetris"), "hardware"),
        (("--cycles", "0"), "whole number"),
        (("--seed", "-1"), "whole number"),
        (("--t1-us", "35e-6"), "microseconds"),
        (("--config", "nowhere.toml"), "nowhere.toml"),
        (("--output", "nowhere/log.hdf5"), "Cannot create the log"),
    ],
)
def test_invalid_flags_exit_2_without_log(command, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    status, out, err = command("run", *flags, "--json")
    assert (status, out) == (2, "") and message in err
    assert not list(tmp_path.iterdir())


def test_collapsed_loading_stops_the_run_and_keeps_the_log(command, tmp_path):
    (tmp_path / "lab.toml").write_text("[simulation]\nloading_probability = 0.01\n[cycle]\nreloads = 1")
    status, _, err = command(
        "run", "--config", tmp_path / "lab.toml", *SMALL, "--output", tmp_path / "log.hdf5"
    )
    assert status == 2 and "Loading has collapsed" in err
    with LogReader(tmp_path / "log.hdf5") as log:
        assert len(log.cycles) == 10 and "collapsed" in log.end_reason


def start_run_process(path, **options):
    arguments = [
        sys.executable,
        "-m",
        "artiq_pca",
        "run",
        *SMALL,
        "--cycles",
        "100000",
        "--output",
        path,
        "--json",
    ]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def wait_for_cycles(path, process):
    while process.poll() is None:
        try:
            with LogReader(path) as log:
                if len(log.cycles) >= 3:
                    return len(log.cycles)
        except InputError:
            assert not path.exists(), "a log is readable from the moment that it exists"
        time.sleep(0.05)
    pytest.fail(process.stderr.read())


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_signal_preserves_completed_cycles(tmp_path, name):
    path = tmp_path / "log.hdf5"
    with start_run_process(path) as process:
        try:
            cycle_count = wait_for_cycles(path, process)
        finally:
            process.send_signal(signal.Signals[name])
        out, err = process.communicate(timeout=60)
    with LogReader(path) as log:
        assert len(log.cycles) >= cycle_count
        if name != "SIGKILL":
            assert json.loads(out)["cycles"] == len(log.cycles)
            assert log.end_reason == f"stopped by {name}" and name in err and "Traceback" not in err
            assert process.returncode == 128 + signal.Signals[name]


@posix_only
def test_duplicate_log_name_and_full_disk_are_reported(tmp_path):
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (900_000, 900_000))

    path = tmp_path / "log.hdf5"
    with (
        start_run_process(path, preexec_fn=limit_file_size) as first,
        start_run_process(path, preexec_fn=limit_file_size) as second,
    ):
        rejected_stderr, writer_stderr = sorted(
            (process.communicate(timeout=300)[1] for process in (first, second)), key=len
        )
    assert (first.returncode, second.returncode) == (2, 2)
    assert "never overwritten" in rejected_stderr
    with LogReader(path) as log:
        assert len(log.cycles) > 10 and f"first {len(log.cycles)} cycles are safe" in writer_stderr
        assert log.read_occupancy()[-1].any()


def test_out_of_memory_is_reported_as_error(command, monkeypatch, tmp_path):
    monkeypatch.setattr("artiq_pca.sim.runner.VirtualRun", lambda *_, **__: bytearray(2**62))
    status, _, err = command("run", "--output", tmp_path / "log.hdf5")
    assert status == 2 and "out of memory" in err


def test_lab_file_in_working_directory_is_default(run, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text('name = "mine"')
    assert run(*SMALL, "--cycles", 1, "--config", "lab.toml")["lab"] == "lab.toml" and not caplog.text
    assert run(*SMALL, "--cycles", 1, name="other.hdf5")["lab"] == "lab.toml"


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_bar_is_shown_only_on_terminal(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    with common.show_progress(2, "cycle") as advance:
        advance("")
    stderr = capsys.readouterr().err
    assert "0/2" in stderr if is_terminal else stderr == ""
