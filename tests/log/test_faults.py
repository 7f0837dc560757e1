import errno
import io
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest

from artiq_pca import InputError
from artiq_pca.log import writer
from artiq_pca.log.crash_safe_io import OrderedFile, SnapshotFile
from artiq_pca.log.reader import LogReader
from artiq_pca.log.writer import LogWriter
from tests.log.sample import build_record, build_small_lab, verify_log

WRITER_SCRIPT = """
import sys
from artiq_pca.log.writer import LogWriter
from tests.log.sample import build_record, build_small_lab
with LogWriter(sys.argv[1], build_small_lab("all")) as log:
    for number in range(10_000):  # all of whose lines fit a pipe
        log.append(build_record(number))
        print(flush=True)
"""


def intercept_writes(monkeypatch, before_write):
    original_method = OrderedFile.write_unbuffered

    def write_unbuffered(self, offset, data):
        before_write(offset, data)
        original_method(self, offset, data)

    monkeypatch.setattr(OrderedFile, "write_unbuffered", write_unbuffered)


def test_file_is_valid_after_every_write(tmp_path, monkeypatch):
    # With tiny chunks, the first frame and the splits of each index's root and leaves occur in a few cycles.
    monkeypatch.setattr(writer, "CHUNK_BYTES", 48)
    path = tmp_path / "log.hdf5"
    parent_entries = [0]
    with LogWriter(path, build_small_lab("all")) as log:

        def check_file(offset, data):
            if data[:4] == b"TREE" and data[5] > 0:
                parent_entries.append(data[6])
            if not (log.cycles < 2 or 15 <= log.cycles <= 16 or log.cycles >= 29):
                return  # nothing splits here, and each check opens the file twice
            assert verify_log(path, last=4) == log.cycles
            with h5py.File(path) as hdf5_file:
                hdf5_file.visit(lambda name: None)
                assert hdf5_file["status"]["cycles"] == log.cycles

        intercept_writes(monkeypatch, check_file)
        for index in range(32):
            log.append(build_record(index))
    assert max(parent_entries) == 3, "a root and then a leaf must have split"
    assert verify_log(path) == 32


def test_reader_snapshot_survives_index_splits(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "CHUNK_BYTES", 16)
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("all")) as log:

        def append_cycles():
            for _ in range(13):
                log.append(build_record(log.cycles))

        for _ in range(8):
            finished = log.cycles
            assert verify_log(log.path, pause=append_cycles) == finished


def write_before_reads(monkeypatch, log, predicate):
    """Append a cycle before each read whose index satisfies `predicate`. Emulate a coarse mtime."""
    original_method = SnapshotFile.readinto
    reads = itertools.count()

    def readinto(self, buffer):
        if predicate(next(reads)):
            log.append(build_record(log.cycles))
            os.utime(log.path, (0, 0))
        return original_method(self, buffer)

    os.utime(log.path, (0, 0))
    monkeypatch.setattr(SnapshotFile, "readinto", readinto)


@pytest.mark.parametrize("chunk_bytes", [48, writer.CHUNK_BYTES])
def test_reader_tolerates_append_before_any_read(tmp_path, monkeypatch, chunk_bytes):
    monkeypatch.setattr(writer, "CHUNK_BYTES", chunk_bytes)
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("none")) as log:
        log.append(build_record(0))
        for read_index in range(1, 40):  # the reads that open the log
            finished = log.cycles
            with monkeypatch.context() as patch:
                write_before_reads(patch, log, read_index.__eq__)
                assert verify_log(log.path, last=2) in (finished, finished + 1)
            assert log.cycles == finished + 1


def test_log_opens_during_continuous_writes(tmp_path, monkeypatch):
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("none")) as log:
        log.append(build_record(0))
        write_before_reads(monkeypatch, log, lambda read: True)
        assert 1 <= verify_log(log.path, last=2) < log.cycles


def test_log_is_readable_by_other_process_during_run_and_after_kill(tmp_path):
    path = tmp_path / "log.hdf5"
    command = [sys.executable, "-c", WRITER_SCRIPT, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[2]) as process:
        process.stdout.readline()
        counts = []
        while len(set(counts)) < 15 and process.poll() is None:
            counts.append(verify_log(path, last=5, pause=lambda: time.sleep(0.01)))
        assert process.poll() is None, "the writer must outlive its readers"
        process.kill()
        reported = 1 + len(process.stdout.read().splitlines())
    assert counts == sorted(counts)
    assert verify_log(path) in (reported, reported + 1)
    with LogReader(path) as log:
        assert log.end_reason == ""


@pytest.mark.parametrize("successful_writes", [0, 3, 9, 14])
def test_full_disk_preserves_finished_cycles(tmp_path, monkeypatch, successful_writes):
    writes = iter(range(successful_writes))

    def raise_when_full(offset, data):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with LogWriter(tmp_path / "log.hdf5", build_small_lab("all")) as log:
        for index in range(4):
            log.append(build_record(index))
        intercept_writes(monkeypatch, raise_when_full)
        with pytest.raises(InputError, match=r"No space left.*first 4 cycles are safe"):
            log.append(build_record(4))
    assert verify_log(log.path) == 4


class DisconnectedFile(io.RawIOBase):
    def seek(self, *arguments):
        return 0

    def write(self, data):
        raise OSError(errno.EIO, "Input/output error")

    readinto = write


@pytest.mark.parametrize("cycles", [0, 1, 20])
def test_io_error_is_not_reported_as_full_disk(tmp_path, monkeypatch, cycles):
    with LogWriter(tmp_path / "log.hdf5", build_small_lab("all")) as log:
        for index in range(cycles):
            log.append(build_record(index))
        with log._disk._disk:
            monkeypatch.setattr(log._disk, "_disk", DisconnectedFile())
        with pytest.raises(
            InputError, match=f"first {cycles} cycles are safe. Check that its drive or network"
        ):
            log.append(build_record(cycles))
    assert verify_log(log.path) == cycles


def test_cycles_are_buffered_while_file_is_locked(tmp_path, monkeypatch):
    def raise_while_locked(offset, data):
        if 2 <= log.cycles < 5:
            raise PermissionError(errno.EACCES, "Permission denied")

    with LogWriter(tmp_path / "log.hdf5", build_small_lab("all")) as log:
        intercept_writes(monkeypatch, raise_while_locked)
        for index in range(5):
            log.append(build_record(index))
        assert verify_log(log.path) == 2
    assert verify_log(log.path) == 5
