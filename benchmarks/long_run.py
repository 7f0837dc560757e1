"""Measure CPU time and memory over 100,000 logged cycles of a small array. POSIX only."""

import argparse
import resource
import tempfile
import time
from pathlib import Path

from artiq_pca import load_lab
from artiq_pca.cycle.run_statistics import RunStatistics
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun

CHUNK_COUNT = 10

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=100_000)
    stretch = parser.parse_args().cycles // CHUNK_COUNT
    lab = load_lab(changes={"traps.rows": 5, "traps.columns": 5, "target.pattern": "3x3"})
    virtual = VirtualRun(lab, seed=0)
    statistics = RunStatistics(lab)
    first_ms = 0.0
    print("cycles  ms a cycle  against the first  peak memory MB")
    with tempfile.TemporaryDirectory() as directory, LogWriter(Path(directory, "log.hdf5"), lab) as log:
        for _ in range(CHUNK_COUNT):
            started = time.process_time()
            for _ in range(stretch):
                log.append(record := virtual.run_cycle(statistics.cycles))
                statistics.add_cycle(record)
            ms = 1e3 * (time.process_time() - started) / stretch
            first_ms = first_ms or ms
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            print(f"{statistics.cycles:6}  {ms:10.2f}  {ms / first_ms:17.2f}  {peak_mb:14.1f}", flush=True)
