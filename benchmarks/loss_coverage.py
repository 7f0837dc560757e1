"""Measure how often the loss budget's 95 % intervals contain the virtual lab's hidden values."""

import argparse
import tempfile
from collections import Counter
from pathlib import Path

from artiq_pca import load_lab
from artiq_pca.log.writer import LogWriter
from artiq_pca.sim.runner import VirtualRun
from artiq_pca_analysis import fit_losses, load

HIDDEN = {"per_transfer": 0.01, "per_site": 0.002, "per_image": 0.003, "lifetime_s": 10.0}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--cycles", type=int, default=80)
    args = parser.parse_args()
    lab = load_lab(
        changes={"traps.rows": 13, "traps.columns": 13, "target.pattern": "8x8", "simulation.losses": HIDDEN}
    )
    coverage_counts: Counter[str] = Counter()
    for seed in range(args.runs):
        with tempfile.TemporaryDirectory() as folder:
            virtual = VirtualRun(lab, seed)
            with LogWriter(Path(folder, "log.hdf5"), lab) as log:
                for number in range(args.cycles):
                    log.append(virtual.run_cycle(number))
            fit = fit_losses(load(log.path))
        coverage_counts.update(
            name
            for name, truth in HIDDEN.items()
            if getattr(fit, name).low <= truth <= getattr(fit, name).high
        )
    for name in HIDDEN:
        print(f"{name:13} inside in {coverage_counts[name]} of {args.runs} runs")
