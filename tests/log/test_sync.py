"""The log is synced periodically, between cycles, and never by a latency-critical thread."""

import errno
import os
import stat
import sys
import threading
from types import SimpleNamespace

import pytest

from artiq_pca import InputError
from artiq_pca.experiments.log_queue import LogQueue
from artiq_pca.log import writer
from artiq_pca.log.writer import LogWriter
from tests.log.sample import build_record, build_small_lab, verify_log


@pytest.fixture
def clock(monkeypatch):
    """The writer's clock, which only the test advances."""
    clock = SimpleNamespace(now_s=0.0, monotonic=lambda: clock.now_s, time=lambda: clock.now_s)
    monkeypatch.setattr(writer, "time", clock)
    return clock


def test_consistent_file_is_synced_periodically_and_on_close(tmp_path, monkeypatch, clock):
    path = tmp_path / "log.hdf5"
    synced_cycle_counts = []
    directory_listings = []

    def record_sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            directory_listings.append(os.listdir(descriptor))
        else:
            synced_cycle_counts.append(verify_log(path))

    monkeypatch.setattr(os, "fsync", record_sync)
    with LogWriter(path, build_small_lab("all")) as log:
        for index in range(10):
            clock.now_s += 0.5
            log.append(build_record(index))
        assert synced_cycle_counts == [0, 4, 8]
    assert synced_cycle_counts[-1] == 10
    assert directory_listings == ([] if sys.platform == "win32" else [["log.hdf5"]])


def test_sync_runs_in_background_while_atoms_wait(tmp_path, monkeypatch, clock):
    sync_threads = []
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("none")) as log:
        monkeypatch.setattr(os, "fsync", lambda _: sync_threads.append(threading.current_thread()))
        queue = LogQueue(log)
        clock.now_s += 10
        queue.append(build_record(0), atoms_wait=True)
        queue.drain()
        assert len(sync_threads) == 1
        assert sync_threads[0] is not threading.current_thread()


@pytest.mark.parametrize("elapsed_s", [0, 10], ids=["at close", "at append"])
def test_failed_sync_reports_synced_cycle_count(tmp_path, monkeypatch, clock, elapsed_s):
    def fail_sync(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    log = LogWriter(tmp_path / "log.hdf5", build_small_lab("none"))
    log.append(build_record(0))
    log.sync()
    monkeypatch.setattr(os, "fsync", fail_sync)
    clock.now_s += elapsed_s
    with pytest.raises(InputError, match=r"Input/output error.*first 1 cycles are safe"), log:
        log.append(build_record(1))


def test_log_is_stored_without_fsync_support(tmp_path, monkeypatch):
    def reject_sync(descriptor):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", reject_sync)
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("none")) as log:
        log.append(build_record(0))
    assert verify_log(log.path) == 1
