"""Compare the `chain` example's defect-free rate after one move with Endres et al., Science 354, 1024 (2016).

python benchmarks/chain.py [CYCLES]
"""

import math
import sys
import time

from artiq_pca.cycle.records import Outcome
from artiq_pca.lab import load_lab
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.sim.runner import VirtualRun

PUBLISHED = {30: 0.75, 50: 0.53}
# As in the paper, every load counts and gets one move. The ideal back end is the quickest to simulate.
PROTOCOL = {"cycle.rounds": 1, "cycle.reloads": 0, "rf.backend": "ideal"}


def print_defect_free_rate(atoms: int, cycles: int) -> None:
    lab = load_lab(None, EXAMPLES["chain"]() | PROTOCOL | {"target.pattern": f"1x{atoms}"})
    run = VirtualRun(lab, seed=atoms)
    run.run_cycle(0)
    start = time.process_time()
    records = [run.run_cycle(cycle_index + 1) for cycle_index in range(cycles)]
    rate = sum(record.outcome == Outcome.DEFECT_FREE for record in records) / cycles
    fillings = [record.filling for record in records if record.outcome != Outcome.TOO_FEW_ATOMS]
    print(
        f"{atoms} atoms: {rate:.1%} +- {math.sqrt(rate * (1 - rate) / cycles):.1%} defect-free "
        f"(published: {PUBLISHED[atoms]:.0%}); {len(fillings) / cycles:.1%} of loads had enough, and filled "
        f"{sum(fillings) / len(fillings):.4f}; {1e3 * (time.process_time() - start) / cycles:.0f} ms a cycle"
    )
    print("  lost:", {cause: count for cause, count in run.apparatus.lost.items() if count})


if __name__ == "__main__":
    for length in PUBLISHED:
        print_defect_free_rate(length, int(sys.argv[1]) if len(sys.argv) > 1 else 600)
