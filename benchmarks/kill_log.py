"""Kill a process that only appends to a log, at random moments, and read the log back. POSIX only."""

import argparse
import itertools
import multiprocessing
import random
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from made_up_logs import repeat_cycles

from artiq_pca import load_lab
from artiq_pca.cycle.records import CycleRecord
from artiq_pca.log.reader import LogReader
from artiq_pca.log.writer import LogWriter

LAB = load_lab(changes={"traps.rows": 13, "traps.columns": 13, "target.pattern": "8x8", "log.frames": "all"})


def write_cycles(path: Path, records: list[CycleRecord], finished: Any) -> None:
    with LogWriter(path, LAB) as log:
        for cycle_index, record in enumerate(itertools.cycle(records)):
            log.append(replace(record, number=cycle_index))
            finished.value = cycle_index + 1


def verify_log(path: Path, records: list[CycleRecord]) -> int:
    with h5py.File(path) as raw_file, LogReader(path) as log:
        raw_file.visit(lambda name: None)
        written = list(itertools.islice(itertools.cycle(records), len(log.cycles)))
        rounds = [pair for record in written for pair in zip(record.rounds, record.frames, strict=True)]
        for index, ((round_record, (frame,)), signals, move_table) in enumerate(
            zip(rounds, log.read_signals(), log.read_move_tables(), strict=True)
        ):
            assert np.array_equal(signals, round_record.image.exposures[0].detection.signals)
            assert np.array_equal(log.read_frame(index), frame)
            assert (
                not len(move_table)
                if round_record.move_table is None
                else np.array_equal(move_table, round_record.move_table)
            )
        return len(written)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    kills = parser.parse_args().kills
    rng = random.Random(0)
    cycles = list(itertools.islice(repeat_cycles(LAB, 20), 20))
    fork = multiprocessing.get_context("fork")
    read = before_creation = 0
    for _ in range(kills):
        with tempfile.TemporaryDirectory() as directory:
            log_path = Path(directory, "log.hdf5")
            finished_count = fork.RawValue("q", 0)
            writer = fork.Process(target=write_cycles, args=(log_path, cycles, finished_count))
            writer.start()
            time.sleep(rng.uniform(0, 0.4))
            writer.kill()
            writer.join()
            count = verify_log(log_path, cycles) if log_path.exists() else 0
            assert count in (finished_count.value, finished_count.value + 1), "a finished cycle is missing"
            read = read + count
            before_creation = before_creation + (not log_path.exists())
    print(
        f"{kills} kills, {before_creation} before the log existed: {read} cycles read back whole, none lost"
    )
