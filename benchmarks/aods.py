"""Measure the played time on one to four AODs, and the latency that assigning move groups to AODs adds.

Run: python benchmarks/aods.py [LOADS]
"""

import sys
import time

import numpy as np

from artiq_pca import load_lab
from artiq_pca.planning.api import solve_problem
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem

COUNTS = (1, 2, 3, 4)
REPEATS = 5  # per load; the minimum time is used
SATURATED = {"traps.rows": 49, "traps.columns": 49}
LANES = {
    **{f"traps.{axis}_pitch_um": 5.0 for axis in ("row", "column")},
    **{f"aod.{axis}.tones": 26 for axis in ("rows", "columns")},
    "traps.clearance_um": 2.5,
    "aod.hardware": "line",
    "cycle.planner": "lanes",
}
CASES = {
    "pca, 49x49": SATURATED,
    "pca, 30x30": {},
    "two-pass, 30x30": {"cycle.planner": "two-pass"},
    "lanes, 49x49": SATURATED | LANES,
    "lanes, 30x30": LANES,
    "pca, 49x49, spectrum-samples": SATURATED | {"rf.backend": "spectrum-samples"},
    "pca, 49x49, spectrum": SATURATED | {"rf.backend": "spectrum"},
}


def measure_times_ms(changes: dict[str, object], loads: int) -> np.ndarray:
    """Return the mean played, planning and compilation times for a 20x20 target, in ms."""
    lab = load_lab(changes=changes)
    compiler = Compiler(lab)
    rng = np.random.default_rng(0)
    metrics = []
    while len(metrics) < loads:
        load = rng.random(lab.traps.shape) < 0.5
        problem = build_lab_problem(compiler, load)
        latencies = []
        if load.sum() < problem.target.sum():
            continue
        for _ in range(REPEATS):
            start = time.process_time()
            plan = solve_problem(problem, lab.cycle.planner)
            planned = time.process_time()
            program = compiler.compile(plan)
            latencies.append((planned - start, time.process_time() - planned))
        metrics.append((program.played_us / 1e3, *(1e3 * np.min(latencies, axis=0))))
    return np.mean(metrics, axis=0)


def main(loads: int) -> None:
    print(f"{'':30}{'1 AOD, ms':>10}  share on 2, 3 and 4    plan and compile, ms: 1 AOD, 4 AODs")
    for name, changes in CASES.items():
        single_aod, *multi_aod = (measure_times_ms(changes | {"aod.count": count}, loads) for count in COUNTS)
        ratios = "".join(f"{played / single_aod[0]:7.3f}" for played, _, _ in multi_aod)
        latencies = "".join(
            f"{planning:9.2f} +{compiling:5.2f}" for _, planning, compiling in (single_aod, multi_aod[-1])
        )
        print(f"{name:30}{single_aod[0]:10.2f}{ratios}{latencies}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
