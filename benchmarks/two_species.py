"""Generate the tables of docs/two-species-planning.md: shared traps, and dedicated traps for each species.

python -m benchmarks.two_species [shared] [own] [--loads 200]

The reference checker confirms the first plan of each row. Planning time is the median of `artiq_pca.plan`,
with validation.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import artiq_pca
from benchmarks.lanes import build_planner, score_complete_plan, time_call
from tests.planning import layouts
from tests.planning.helpers import PATTERNS, build_mixed_target, draw_mixed_loads

SHARED = {
    "`lanes`": {"planner": "lanes"},
    "`auto`": {"planner": "auto"},
    "`lanes`, one tweezer": {"planner": "lanes", "hardware": "single"},
    "`lanes`, clearance 3 um": {"planner": "lanes", "clearance_um": 3.0},
    "`lanes`, clearance 4 um": {"planner": "lanes", "clearance_um": 4.0},
    "`hha`": {"planner": "hha"},
}
METRIC_HEADER = "Solved | T (ms) | Transfers | Fewest transfers | Planning (ms) |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"default: {', '.join(TABLES)}")
    parser.add_argument("--loads", type=int, default=200)
    args = parser.parse_args()
    for name in args.tables or TABLES:
        TABLES[name](args.loads)
        print()


def format_metrics(plan: Callable[..., Any], starts: list[np.ndarray], target: np.ndarray) -> str:
    """Return one table row of `METRIC_HEADER`. The means are over the loads that were solved."""
    rows = []
    for load in starts:
        try:
            result, planning_ms = time_call(partial(plan, load, target))
        except artiq_pca.PlanningFailed:
            continue
        cost = result.cost()
        min_transfers = 2 * np.count_nonzero(target[load != target])
        if not rows:
            assert score_complete_plan(result)["atom_transfers"] == cost.atom_transfers
        rows.append((cost.time_us / 1e3, cost.atom_transfers, min_transfers, planning_ms))
    if not rows:
        return "0 | | | | |"
    (time_ms, transfers, min_transfers, _) = np.mean(rows, axis=0)
    planning_ms = np.median(rows, axis=0)[-1]
    return f"{len(rows)} | {time_ms:.1f} | {transfers:.0f} | {min_transfers:.0f} | {planning_ms:.1f} |"


def print_shared_trap_table(count: int) -> None:
    print(f"| Planner | Pattern | {METRIC_HEADER}")
    for name, options in SHARED.items():
        for pattern in PATTERNS:
            target = build_mixed_target(pattern).ravel()
            plan = partial(build_planner(layouts.build_square(20), 2.5), **options)
            print(
                f"| {name} | {pattern} | {format_metrics(plan, draw_mixed_loads(target, count), target)}",
                flush=True,
            )


def print_dedicated_trap_table(count: int) -> None:
    print(f"| Layout | Planner | AODs | {METRIC_HEADER}")
    for layout in (layouts.build_interleaved, layouts.build_side_by_side):
        positions, trap_species, target_mask = layout(20)
        starts = list(trap_species * (np.random.default_rng(0).random((count, len(trap_species))) < 0.5))
        for name in ("lanes", "two-pass", "pca"):
            for aods in (1, 2):
                plan = build_planner(positions, 2.5, planner=name, trap_species=trap_species, aods=aods)
                print(
                    f"| {layout.__name__} | `{name}` | {aods} | "
                    f"{format_metrics(plan, starts, trap_species * target_mask)}"
                )


TABLES = {"shared": print_shared_trap_table, "own": print_dedicated_trap_table}

if __name__ == "__main__":
    main()
