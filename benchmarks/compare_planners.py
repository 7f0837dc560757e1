"""Compare every planner on the same loads, and print the table of docs/baselines.md.

python benchmarks/compare_planners.py [--target 20] [--array 30] [--loads 200] [--planners NAME...]

Planning time is a median, which leaves out the first call's compilation.
"""

import argparse
import time

import numpy as np

import artiq_pca
from artiq_pca.lab.tables import Losses
from artiq_pca.planning.api import find_planner
from artiq_pca.planning.risk import predict_survival

PLANNERS = [
    "asa",
    "hpfa",
    "hha",
    "hca",
    "compression",
    "lsap",
    "ebadi",
    "pca",
    "two-pass",
    "gentle",
    "direct",
    "auto",
    "tetris",
    "psca",
]
BASELINES = set(PLANNERS) - {"pca", "two-pass", "gentle", "direct", "auto"}
# The default lab, where transfers cause nearly all loss; and one where time does. auto.py runs both.
LABS = (Losses(), Losses(per_transfer=1e-5, lifetime_s=10.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", type=int, default=20)
    parser.add_argument("--array", type=int, default=30)
    parser.add_argument("--loads", type=int, default=200)
    parser.add_argument("--planners", nargs="+", default=PLANNERS)
    parser.add_argument("--t1-us", type=float, default=35.0)
    parser.add_argument("--t2-us", type=float, default=30.0)
    args = parser.parse_args()
    target = np.zeros((args.array, args.array), bool)
    corner = (args.array - args.target) // 2
    target[corner : corner + args.target, corner : corner + args.target] = True
    if target.sum() > target.size / 2:
        parser.error("Half of the array must be enough to fill the target.")
    rng = np.random.default_rng(0)
    loads = []
    while len(loads) < args.loads:
        if (load := rng.random(target.shape) < 0.5).sum() >= target.sum():
            loads.append(load)
    print(f"{args.target}x{args.target} in {args.array}x{args.array}, {args.loads} loads\n")
    print(
        "| Class | Planner | M | D | T (ms) | Transfers | Survival A | Survival B | Planning (ms) | "
        "Completed |"
    )
    print("|---|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for planner in args.planners:
        # Only auto's plans depend on the losses.
        for labs in [[LABS[0]], [LABS[1]]] if planner == "auto" else [list(LABS)]:
            print(format_table_row(planner, loads, target, labs, args.t1_us, args.t2_us), flush=True)


def format_table_row(
    planner: str, loads: list[np.ndarray], target: np.ndarray, labs: list[Losses], t1_us: float, t2_us: float
) -> str:
    metrics = []
    seconds = []
    for load in loads:
        started = time.perf_counter()
        plan = artiq_pca.plan(load, target, planner, losses=labs[0], t1_us=t1_us, t2_us=t2_us)
        seconds.append(time.perf_counter() - started)
        cost = plan.cost(t1_us, t2_us)
        survivals = [predict_survival(plan, [losses], cost.time_us) for losses in LABS]
        repaired = "repair" in cost.stages
        metrics.append(
            [cost.moves, cost.distance, cost.time_us / 1e3, cost.atom_transfers, repaired, *survivals]
        )
    moves, distance, time_ms, transfers, repaired, *survivals = np.mean(metrics, axis=0)
    survival_cells = [
        f"{probability:.1%}" if lab in labs else "" for probability, lab in zip(survivals, LABS, strict=True)
    ]
    cells = [
        find_planner(planner).hardware,
        f"`{planner}`",
        f"{moves:.0f}",
        f"{distance:.0f}",
        f"{time_ms:.1f}",
    ]
    cells += [
        f"{transfers:.0f}",
        *survival_cells,
        f"{1e3 * np.median(seconds):.3f}",
        f"{repaired:.1%}" if planner in BASELINES else "",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    main()
