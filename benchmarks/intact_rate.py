"""Measure the rate of truly defect-free arrays per second of simulated lab time.

All planners sort 20x20 atoms from 30x30 traps, 5 um apart, with 26 tones on each axis and up to three rounds.
The virtual lab uses its heuristic loss rules, not trajectories.
"""

import argparse

import numpy as np

from artiq_pca import load_lab
from artiq_pca.lab.examples import LANES, PITCH_UM, TYPICAL
from artiq_pca.sim.runner import VirtualRun

TRAPS = {
    "traps.row_pitch_um": PITCH_UM,
    "traps.column_pitch_um": PITCH_UM,
    "traps.clearance_um": PITCH_UM / 2,
}
LOSSES = {
    "best published": {},
    "typical": {key: TYPICAL[key] for key in TYPICAL if key.startswith("losses.")},
}


def measure_intact_rate(planner: str, losses: dict[str, float], cycles: int) -> str:
    lab = load_lab(changes=TRAPS | LANES | losses | {"cycle.planner": planner, "aod.hardware": "line"})
    run = VirtualRun(lab, seed=0)
    records = (run.run_cycle(cycle_index) for cycle_index in range(cycles))
    first_rounds = [
        next(round_record for round_record in record.rounds if round_record.move_table is not None)
        for record in records
    ]
    moves_ms, transfers = np.mean(
        [(round_record.nominal_us / 1e3, round_record.transfers) for round_record in first_rounds], axis=0
    )
    intact_fraction = run.truly_defect_free / cycles
    rate = run.truly_defect_free / run.apparatus.time_s
    return f"{moves_ms:8.1f} {transfers:10.0f} {intact_fraction:7.1%} {rate:9.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=400)
    cycles = parser.parse_args().cycles
    print(f"{'losses':16}{'planner':10}first sort: ms, transfers; intact, and a second")
    for name, losses in LOSSES.items():
        for planner in ("pca", "two-pass", "lanes", "auto"):
            print(f"{name:16}{planner:10}{measure_intact_rate(planner, losses, cycles)}", flush=True)


if __name__ == "__main__":
    main()
