"""Tests with real processes: the command with its local workers, and a local dask cluster."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import artiq_pca
from artiq_pca.study import collect, runner, sweep

psutil = pytest.importorskip("psutil")
requires_posix = pytest.mark.skipif(os.name != "posix", reason="sends signals to a process group")

# Without numba a worker starts sooner, and a batch lasts long enough to be interrupted.
ENVIRONMENT = os.environ | {"ARTIQ_PCA_NO_NUMBA": "1"}
STUDY_ARGUMENTS = ("study", "--target", "3x3", "--array", "5x5", "--json")
LOADS = 1500


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    tasks = sweep(targets=["3x3"], arrays=[(5, 5)])
    path = tmp_path_factory.mktemp("study") / "s.csv"
    return [result.to_dict() for result in collect(tasks, LOADS, path, workers=1)]


@pytest.fixture
def launcher(tmp_path):
    started = []

    def start_process(*words, working_directory=tmp_path):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command_line = [sys.executable, "-m", *map(str, words)]
        started.append(
            psutil.Popen(
                command_line, cwd=working_directory, env=ENVIRONMENT, start_new_session=True, **pipes
            )
        )
        return started[-1]

    yield start_process
    for process in started:
        with suppress(psutil.NoSuchProcess):
            process.kill()
        process.communicate(timeout=60)


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    return result


def wait_for_batches(working_directory, count):
    path = working_directory / "pca-study.csv"
    wait_until(lambda: path.exists() and path.read_bytes().count(b"\n") > count)


def get_workers(study):
    return [child for child in study.children() if is_worker(child)]


def is_worker(process):
    # Imports start short-lived children too, which may exit before they are queried.
    with suppress(psutil.NoSuchProcess):
        return "--multiprocessing-fork" in process.cmdline()
    return False


def has_exited(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def read_results(study):
    out, err = study.communicate(timeout=120)
    assert study.returncode == 0, err
    return json.loads(out)["results"]


def test_killed_study_stops_workers_and_resumes(launcher, tmp_path, expected):
    study = launcher("artiq_pca", *STUDY_ARGUMENTS, "--workers", 2, "--loads", 10**12)
    wait_for_batches(tmp_path, 2)
    children = study.children()
    assert len(get_workers(study)) == 2
    study.kill()
    wait_until(lambda: all(map(has_exited, children)))
    assert read_results(launcher("artiq_pca", *STUDY_ARGUMENTS, "--workers", 2, "--loads", LOADS)) == expected


def test_concurrent_studies_share_results_file(launcher, tmp_path, expected):
    studies = [
        launcher("artiq_pca", *STUDY_ARGUMENTS, "--workers", 1, "--loads", loads)
        for loads in (LOADS, LOADS - 10)
    ]
    assert read_results(studies[0]) == expected
    assert read_results(studies[1])[0]["loads"] == LOADS - 10
    written = (tmp_path / "pca-study.csv").read_bytes()
    (resumed_result,) = collect(
        sweep(targets=["3x3"], arrays=[(5, 5)]), LOADS, tmp_path / "pca-study.csv", workers=1
    )
    assert [resumed_result.to_dict()] == expected
    assert (tmp_path / "pca-study.csv").read_bytes() == written


def test_worker_crash_is_reported(launcher, tmp_path):
    study = launcher("artiq_pca", *STUDY_ARGUMENTS, "--workers", 2, "--loads", 10**12)
    wait_for_batches(tmp_path, 1)
    killed_worker, other = get_workers(study)
    killed_worker.kill()
    _, err = study.communicate(timeout=60)
    assert study.returncode == 2
    assert "A worker process died" in err
    assert "Traceback" not in err
    assert has_exited(other)


@requires_posix
@pytest.mark.parametrize("batches", [0, 1], ids=["while workers start", "while they work"])
def test_sigint_exits_without_traceback(launcher, tmp_path, batches):
    study = launcher("artiq_pca", *STUDY_ARGUMENTS, "--workers", 2, "--loads", 10**12)
    children = wait_until(lambda: get_workers(study))
    wait_for_batches(tmp_path, batches)
    os.killpg(study.pid, signal.SIGINT)
    out, err = study.communicate(timeout=60)
    assert (study.returncode, out) == (130, "")
    assert len(err.splitlines()) == 2
    assert "pca-study.csv" in err
    assert all(map(has_exited, children))


def test_planner_missing_in_workers_is_reported(tmp_path):
    artiq_pca.register_planner("only-here", lambda problem: {"steps": []})
    with pytest.raises(artiq_pca.InputError, match="Use one worker, or install"):
        collect(sweep(planners=["only-here"]), 1, tmp_path / "s.csv", workers=2)


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    # dask always serves its health checks over HTTP: keep that on loopback, and on a free port.
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, protocol="tcp", **local) as started:
        yield started


def start_dask_worker(cluster, launcher, working_directory):
    flags = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard", "--no-nanny")
    flags += ("--nthreads", 1, "--local-directory", working_directory)
    return launcher(
        "distributed.cli.dask_worker", cluster.scheduler_address, *flags, working_directory=working_directory
    )


def test_study_tolerates_dask_worker_loss_and_reports_scheduler_loss(cluster, launcher, tmp_path, expected):
    killed_worker, _ = (start_dask_worker(cluster, launcher, tmp_path) for _ in range(2))
    wait_until(lambda: len(cluster.scheduler.workers) == 2)
    arguments = ("artiq_pca", *STUDY_ARGUMENTS, "--scheduler", cluster.scheduler_address, "--loads")
    study = launcher(*arguments, LOADS)
    wait_until(lambda: all(worker.processing for worker in list(cluster.scheduler.workers.values())))
    killed_worker.kill()
    assert read_results(study) == expected
    assert len(cluster.scheduler.workers) == 1

    study = launcher(*arguments, 10**12)
    wait_for_batches(tmp_path, LOADS // 250 + 1)
    cluster.close()
    _, err = study.communicate(timeout=120)
    assert study.returncode == 2
    assert "was lost" in err
    assert "Traceback" not in err


def test_dask_worker_without_package_is_reported(cluster, launcher, tmp_path):
    (tmp_path / "artiq_pca.py").write_text("raise ModuleNotFoundError('it is not installed')")
    start_dask_worker(cluster, launcher, tmp_path)
    with pytest.raises(artiq_pca.InputError, match=r"127.0.0.1:\d+ cannot import artiq-pca: it is not"):
        collect(sweep(), 1, tmp_path / "s.csv", scheduler=cluster.scheduler_address)


def test_unresponsive_scheduler_is_reported(command, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(runner, "_CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as unresponsive_socket:
        unresponsive_socket.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{unresponsive_socket.getsockname()[1]}", ""):
            status, _, err = command("study", "--scheduler", address, "--output", tmp_path / "s.csv")
            assert status == 2
            assert f"No dask scheduler answers at {address!r}" in err
