"""A real master and controller manager on loopback, with each experiment submitted by artiq_client."""

import json
import os
import shutil
import signal
import socket
import sys
import time
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

from artiq_pca.applets import APPLETS
from artiq_pca.cycle.records import Outcome
from artiq_pca.log.reader import LogReader
from tests.experiments.harness import write_lab
from tests.experiments.master import LOOPBACK, Master, find_free_ports

pytestmark = pytest.mark.artiq
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

REARRANGE = "pca_rearrange.py"
# Both write their process id to the master's directory, so that a test signals only what it started.
TRACED_REARRANGE = """
import os
from artiq_pca.experiments import rearrange
from artiq_pca.experiments.master_directory import MASTER_DIRECTORY

class Traced(rearrange.Rearrange):
    def run(self):
        (MASTER_DIRECTORY / "worker.pid").write_text(str(os.getpid()))
        super().run()
"""
TRACED_CAMERA = """
import os, pathlib
from artiq_pca.controllers.aqctl_pca_camera import main

pathlib.Path("camera.pid").write_text(str(os.getpid()))
main()
"""


@pytest.fixture(scope="module")
def master(tmp_path_factory):
    """A master with only the shipped files, in a dedicated directory."""
    with Master(tmp_path_factory.mktemp("dépôt with spaces")) as running_master:
        yield running_master


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A small lab, whose camera is a real controller that artiq_ctlmgr runs."""
    pytest.importorskip(
        "artiq_comtools.artiq_ctlmgr", reason="artiq_ctlmgr (artiq-comtools) is not installed"
    )
    directory = tmp_path_factory.mktemp("lab")
    master = Master(directory)
    write_lab(directory / "lab.toml", {"camera.timeout_ms": 300, "camera.reconnect_s": 120})
    (directory / "camera.py").write_text(TRACED_CAMERA)
    (directory / "repository" / "traced.py").write_text(TRACED_REARRANGE)
    port = find_free_ports(1)[0]
    python = Path(sys.executable).as_posix()
    command = f"'{python}' camera.py -p {{port}} --no-localhost-bind --bind {{bind}} --simulation"
    entry = {"type": "controller", "host": LOOPBACK, "port": port, "command": command, "retry_timer": 0.2}
    with open(directory / "device_db.py", "a") as file:
        file.write(f"device_db['pca_camera'] = {entry!r}\n")
        file.write(
            "device_db['mine'] = {'type': 'local', 'module': 'user_experiments', 'class': 'SlowLoading'}\n"
        )
    shutil.copy(Path(__file__).with_name("user_experiments.py"), directory)

    def is_camera_listening():
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, port)) == 0

    with master:
        master.start_ctlmgr()
        master.wait_for(is_camera_listening, "the camera controller")
        yield master


def read_cycles(master, rid):
    if not (path := master.find_result_file(rid, ".hdf5")):
        return ()
    with LogReader(path) as log:
        return log.cycles


def wait_for_cycles(master, rid, additional_count):
    expected_count = len(read_cycles(master, rid)) + additional_count
    master.wait_for(
        lambda: len(read_cycles(master, rid)) >= expected_count or rid not in master.get_schedule(), "cycles"
    )
    assert rid in master.get_schedule(), master.output()
    return expected_count


def read_verified_log(master, rid):
    """Read the log of `rid`, check that its tables are consistent, and return it."""
    with LogReader(master.find_result_file(rid, ".hdf5")) as log:
        assert log.cycles["cycle"].tolist() == list(range(len(log.cycles)))
        assert (log.read_occupancy().sum(axis=(1, 2)) == log.rounds["atoms"]).all()
        assert [len(move_table) > 0 for move_table in log.read_move_tables()] == (
            log.rounds["played_us"] > 0
        ).tolist()
        return log


def test_shipped_repository_lists_experiments_and_rearranges(master):
    assert {"Rearrange", "Calibrate imaging", "Scan timing", "Benchmark planners"} <= set(
        master.list_experiments()
    )
    rid = master.run(REARRANGE, cycles=3, t1=20e-6)
    results = master.results(rid)
    log = read_verified_log(master, rid)
    assert "WARNING" not in master.output() and "ERROR" not in master.output()
    assert results["pca.log_file"] == log.path.name == f"{rid:09}-Rearrange.hdf5"
    assert log.path.with_suffix(".h5").exists() and log.end_reason == "finished"
    assert results["pca.summary.cycles"] == len(log.cycles) == 3 and results["pca.summary.filling"] > 0.99
    assert (log.lab.t1_us, results["pca.arguments.t2"], results["pca.arguments.planner"]) == (
        20,
        30e-6,
        "pca",
    )
    with h5py.File(master.find_result_file(rid, ".h5")) as file:
        assert file["datasets/pca.summary.played_ms"].attrs["unit"] == "ms"
    assert all(master.dataset(f"pca.live.{name}")["caption"] for name in APPLETS)


def test_example_runs_user_kernel_on_array(lab):
    rid = lab.run("pca_example.py")
    atoms = lab.results(rid)["atoms_left"]
    log = read_verified_log(lab, rid)
    assert len(log.cycles) == 20 and log.end_reason == "finished"
    assert len(atoms) == np.count_nonzero(log.cycles["outcome"] == Outcome.DEFECT_FREE) > 15
    assert np.median(atoms) == 16


def test_run_pauses_for_calibration_resumes_and_terminates(lab):
    rid = lab.submit(REARRANGE, cycles=0)
    wait_for_cycles(lab, rid, 3)
    calibration_rid = lab.submit("pca_calibrate_imaging.py", "-P", 5, frames=80)
    lab.wait_for(lambda: lab.get_schedule()[rid]["status"] == "paused", "the pause")
    before = len(read_cycles(lab, rid))
    lab.wait_for_run(calibration_rid)
    wait_for_cycles(lab, rid, 3)
    lab.run_client("delete", "-g", rid)
    results = lab.results(lab.wait_for_run(rid))
    log = read_verified_log(lab, rid)
    assert results["pca.summary.cycles"] == len(log.cycles) >= before + 3
    assert results["pca.end_reason"] == log.end_reason == "terminated"
    assert set(log.cycles["outcome"]) <= {Outcome.DEFECT_FREE, Outcome.DEFECTS_LEFT}
    with h5py.File(lab.find_result_file(calibration_rid, ".h5")) as file:
        assert (
            log.cycles["end_time_s"][before - 1] < file["run_time"][()] < log.cycles["start_time_s"][before]
        )
    assert lab.results(calibration_rid)["pca.summary.sites"] == 64
    stored = lab.dataset("pca.virtual.calibration")
    assert (
        json.loads(stored)["frame_count"] == 80
        and stored == lab.find_result_file(calibration_rid, ".json").read_text()
    )

    # A later run uses it, and copies it into its log.
    rid = lab.run("pca_benchmark_planners.py", planners="pca, hca", shots=4, seed=1)
    results = lab.results(rid)
    log = read_verified_log(lab, rid)
    assert json.loads(log.calibration_jsons[0]) == json.loads(stored)
    assert all(set(pair) == {b"pca", b"hca"} for pair in log.cycles["planner"].reshape(4, 2))
    first_rounds = log.rounds[log.rounds["round"] == 0]
    means_ms = [
        first_rounds["played_us"][first_rounds["planner"] == name].mean() / 1e3 for name in (b"pca", b"hca")
    ]
    assert list(results["pca.benchmark.played_ms"]) == pytest.approx(means_ms)


def test_scan_timing_recommends_high_survival_pair(lab):
    times = {"ty": "ExplicitScan", "sequence": [4e-6, 30e-6]}
    rid = lab.run("pca_scan_timing.py", t1=times, t2=times, shots=3, seed=1)
    results = lab.results(rid)
    log = read_verified_log(lab, rid)
    survival = results["pca.scan.survival"]
    assert survival[1, 1] > 0.85 and max(survival[0, 1], survival[1, 0]) < 0.3
    assert results["pca.scan.recommended_t1"] == results["pca.scan.recommended_t2"] == 30e-6
    assert len(set(zip(log.cycles["t1_us"], log.cycles["t2_us"], strict=True))) == 4


@posix_only
def test_run_survives_camera_restart_and_log_survives_worker_kill(lab):
    def send_signal(process_name, signal_number):
        os.kill(int((lab.folder / f"{process_name}.pid").read_text()), signal_number)

    rid = lab.submit("traced.py", cycles=0)
    wait_for_cycles(lab, rid, 3)
    send_signal("camera", signal.SIGSTOP)
    try:
        lab.wait_for(lambda: "hangs" in lab.output() or "no answer" in lab.output(), "a timeout")
    finally:
        send_signal("camera", signal.SIGCONT)
    wait_for_cycles(lab, rid, 4)
    send_signal("camera", signal.SIGKILL)
    finished = wait_for_cycles(lab, rid, 6)
    send_signal("worker", signal.SIGKILL)
    log = read_verified_log(lab, lab.wait_for_run(rid))
    assert len(log.cycles) >= finished and log.end_reason == "" and not lab.find_result_file(rid, ".h5")
    assert np.count_nonzero(log.cycles["outcome"] == Outcome.BAD_FRAME) <= 3
    assert Outcome.DEFECT_FREE in log.cycles["outcome"][-3:]
    assert not log.rounds["played_us"][~log.rounds["good"]].any()


def test_deleted_run_closes_log(lab):
    rid = lab.submit(REARRANGE, cycles=0, period=1000.0)
    lab.wait_for(lambda: len(read_cycles(lab, rid)), "the first cycle")
    lab.run_client("delete", rid)
    log = read_verified_log(lab, lab.wait_for_run(rid))
    assert (len(log.cycles), log.end_reason) == (1, "interrupted")


def test_run_queues_calibration_and_resubmits_with_due_date(lab):
    (lab.folder / "other labs").mkdir()
    write_lab(lab.folder / "other labs" / "small.toml", {"target.pattern": "2x3", "sequence.device": "mine"})
    arguments = {
        "lab_file": "other labs/small.toml",
        "recalibrate": "after each run",
        "resubmit_after": 3600.0,
    }
    rid = lab.run(REARRANGE, cycles=2, **arguments)
    assert read_verified_log(lab, rid).target.sum() == 6
    assert lab.results(lab.wait_for_run(rid + 1))["pca.arguments.lab_file"] == "other labs/small.toml"
    assert json.loads(lab.dataset("pca.virtual.calibration"))["frame_count"] == 200
    resubmitted = lab.get_schedule()[rid + 2]
    assert resubmitted["status"] == "pending" and 3300 < resubmitted["due_date"] - time.time() < 3600
    assert resubmitted["expid"]["arguments"] == {"cycles": 2, **arguments}
    lab.run_client("delete", rid + 2)


def test_ndscan_scans_fragment_with_array(lab):
    from sipyco import pyon

    pytest.importorskip("ndscan")
    hold = {"fqn": "pca_example_ndscan.HoldAtomsFragment.hold", "path": "*"}
    axis = {"type": "list", "range": {"values": [0.0, 0.01, 0.02], "randomise_order": False}, **hold}
    scan = {"axes": [axis], "num_repeats": 1, "no_axes_mode": "single", "randomise_order_globally": False}
    rid = lab.run("pca_example_ndscan.py", ndscan_params=pyon.encode({"scan": scan, "overrides": {}}))
    atoms = lab.results(rid)[f"ndscan.rid_{rid}.points.channel_atoms_left"]
    log = read_verified_log(lab, rid)
    assert len(atoms) == 3 == np.count_nonzero(log.cycles["outcome"] == Outcome.DEFECT_FREE)
    assert atoms.min() >= 14 and log.end_reason == "finished"
    assert log.path.with_suffix(".h5").exists()


def test_rf_experiments_run_on_urukul(lab):
    lab_file = write_lab(lab.folder / "urukul.toml", {"rf.backend": "urukul"})
    rid = lab.run("pca_scope_pattern.py", lab_file=lab_file, repeats=2)
    assert lab.results(rid)["pca.bringup.played_us"] > 0
    rid = lab.run("pca_event_rate.py", lab_file=lab_file, repeats=10)
    assert 1000 <= lab.results(rid)["pca.bringup.advised_event_ns"] < 2000
    proposed = tomllib.loads(lab.find_result_file(rid, ".toml").read_text())
    assert proposed == {"rf": {"core": {"event_ns": lab.results(rid)["pca.bringup.advised_event_ns"]}}}
    rid = lab.run("pca_park.py", lab_file=lab_file)
    assert lab.find_result_file(rid, ".h5") and f"Lab: {lab_file}" in lab.output().splitlines()[-1]
