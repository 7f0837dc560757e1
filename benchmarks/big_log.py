"""Measure the time and memory to summarise, and report on, a long log of 20x20 in 30x30. POSIX only."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def measure_command(name: str, *arguments: object) -> None:
    started = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    times = f"{time.perf_counter() - started:6.1f} s, {usage.ru_utime + usage.ru_stime:6.1f} s of CPU"
    print(f"{name:10} {times} {usage.ru_maxrss / 1024:6.0f} MB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--log", type=Path, help="an existing log, in place of a new one")
    parser.add_argument("--cycles", type=int, default=100_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        log = args.log or Path(folder, "log.hdf5")
        if not args.log:
            measure_command("writing", Path(__file__).with_name("made_up_logs.py"), log, args.cycles)
        print(f"the log has {log.stat().st_size / 1e6:.0f} MB")
        measure_command("summary", "-m", "artiq_pca_analysis.cli", log)
        measure_command(
            "report", "-m", "artiq_pca_analysis.cli", log, "--report", Path(folder, "report.html")
        )
