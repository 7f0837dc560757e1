"""Generate the tables of docs/lanes.md: move and planning time on squares, other layouts and each back end.

python -m benchmarks.lanes [squares] [large] [layouts] [backends] [--loads 200]

The reference checker confirms the times. Planning time is the median of `artiq_pca.plan`, with validation.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import artiq_pca
from artiq_pca.planning.api import solve_problem
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem
from tests.planning import layouts
from tests.planning.helpers import build_centred_target, draw_loads
from tests.referees import micrometres

T1_US = 35.0
T2_US = 30.0
TONES = 26
CHECKED_LOAD_COUNT = 10  # loads checked per size: the reference checker is far slower than the planner
SPEED = layouts.PITCH_UM / T2_US


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"default: {', '.join(TABLES)}")
    parser.add_argument("--loads", type=int, default=200)
    args = parser.parse_args()
    for name in args.tables or TABLES:
        TABLES[name](args.loads)
        print()


def time_call(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of `call`, and its CPU time in ms."""
    started = time.process_time()
    return call(), 1e3 * (time.process_time() - started)


def build_planner(positions: np.ndarray, clearance_um: float, **options: Any) -> Callable[..., Any]:
    options = {"tones": TONES, "hardware": "line", "t1_us": T1_US} | options
    return partial(artiq_pca.plan, positions_um=positions, clearance_um=clearance_um, **options)


def score_complete_plan(plan: Any) -> dict[str, Any]:
    score = micrometres.score(plan.to_dict(), T1_US, SPEED)
    assert score["vacancies"] == score["strays"] == 0
    return score


def print_square_table(count: int) -> None:
    print("| Target in array | T (ms) | `two-pass` | Transfers | Planning (ms) | Assignment | `auto` |")
    for side, array in ((14, 21), (20, 30), (32, 47)):
        positions = layouts.build_square(array)
        target = build_centred_target(side, side, (array, array)).ravel()
        plan = build_planner(positions, 2.5)
        rows = []
        for load in draw_loads(target, count):
            result, planning_ms = time_call(partial(plan, load, target, "lanes"))
            distances = cdist(positions[target > load], positions[load > target], "cityblock")
            _, assignment_ms = time_call(partial(linear_sum_assignment, distances))
            _, auto_ms = time_call(partial(plan, load, target, "auto"))
            cost = result.cost()
            other_us = plan(load, target, "two-pass").cost().time_us
            if len(rows) < CHECKED_LOAD_COUNT:
                assert abs(score_complete_plan(result)["time_us"] - cost.time_us) < 0.01
            metrics = cost.time_us / 1e3, other_us / 1e3, cost.atom_transfers / len(distances)
            rows.append((*metrics, planning_ms, assignment_ms, auto_ms))
        metrics = *np.mean(rows, axis=0)[:3], *np.median(rows, axis=0)[3:]
        print(
            f"| {side}x{side} in {array}x{array} |",
            " | ".join(f"{value:.2f}" for value in metrics),
            "|",
            flush=True,
        )


def print_large_array_times(count: int) -> None:
    """Print the times for 100x100. It is too large for the reference checker, so `Plan.cost` is used."""
    positions = layouts.build_square(143)
    target = build_centred_target(100, 100, (143, 143)).ravel()
    for tones in (TONES, 256):
        plan = build_planner(positions, 2.5, tones=tones)
        result, ms = zip(
            *(time_call(partial(plan, load, target, "lanes")) for load in draw_loads(target, 4)), strict=True
        )
        mean_ms = np.mean([lanes_plan.cost().time_us for lanes_plan in result]) / 1e3
        print(f"100x100 in 143x143, {tones} tones: T = {mean_ms:.0f} ms, planned in {np.round(ms)} ms")


def print_layout_table(count: int) -> None:
    print(
        "| Layout | Clearance | Traps | T (ms) | One tweezer | Straight flights | Transfers | Planning (ms) |"
    )
    for layout in layouts.LAYOUTS:
        for clearance_um in (2.0, 2.5, 3.5):
            positions = layout(24)
            rows = []
            target = layouts.build_central_target(positions)
            plan = build_planner(positions, clearance_um)
            for load in draw_loads(target, max(count // 20, 3)):
                result, planning_ms = time_call(partial(plan, load, target, "lanes"))
                score = score_complete_plan(result)
                single = score_complete_plan(plan(load, target, "lanes", hardware="single"))
                distances = cdist(positions[target > load], positions[load > target])
                straight_us = (
                    2 * T1_US * len(distances) + distances[linear_sum_assignment(distances)].sum() / SPEED
                )
                times_ms = np.array([score["time_us"], single["time_us"], straight_us]) / 1e3
                rows.append((*times_ms, score["atom_transfers"] / len(distances), planning_ms))
            metrics = " | ".join(
                f"{value:.2f}" for value in (*np.mean(rows, axis=0)[:-1], np.median(rows, axis=0)[-1])
            )
            print(f"| {layout.__name__} | {clearance_um} | {len(positions)} | {metrics} |", flush=True)


def print_backend_table(count: int) -> None:
    print(
        "| Back end | Target | Tones | Nominal (ms) | Played (ms) | Played over nominal | `two-pass` played |"
    )
    for backend, side, array in (
        ("ideal", 20, 30),
        ("spectrum", 20, 30),
        ("spectrum-samples", 20, 30),
        ("phaser", 20, 30),
        ("phaser", 8, 13),
        ("urukul", 8, 13),
    ):
        changes = {"rf.backend": backend, "traps.rows": array, "traps.columns": array}
        changes |= {"target.pattern": f"{side}x{side}", "aod.hardware": "line", "traps.clearance_um": 1.5}
        changes |= {"timing.sweep": "linear", "rf.staircase.min_site_steps": 8}
        try:
            compiler = Compiler(artiq_pca.load_lab(changes=changes))
            rows = []
            for load in draw_loads(build_centred_target(side, side, (array, array)), max(count // 10, 3)):
                plan, other = (
                    solve_problem(build_lab_problem(compiler, load), name) for name in ("lanes", "two-pass")
                )
                rows.append(
                    (max(plan.tones), plan.cost().time_us, *map(compiler.compute_duration_us, (plan, other)))
                )
        except artiq_pca.InputError as error:
            print(f"| {backend} | {side}x{side} | {error}")
            continue
        nominal, played, other_ms = np.mean(rows, axis=0)[1:] / 1e3
        metrics = f"{max(rows)[0]} | {nominal:.1f} | {played:.1f} | {played / nominal:.2f} | {other_ms:.1f}"
        print(f"| {backend} | {side}x{side} | {metrics} |", flush=True)


TABLES = {
    "squares": print_square_table,
    "large": print_large_array_times,
    "layouts": print_layout_table,
    "backends": print_backend_table,
}

if __name__ == "__main__":
    main()
