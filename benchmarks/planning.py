"""Measure the time of `artiq_pca.plan`, including validation, against scipy's assignment, and its scaling."""

import argparse
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import artiq_pca
from artiq_pca.array_types import Mask
from artiq_pca.jit import COMPILED
from artiq_pca.planning.api import list_planner_names

GROWTH = ((14, 21), (20, 30), (32, 47), (64, 92), (100, 143), (175, 250))
# CPU time excludes other processes, but only Linux measures it with enough resolution.
clock = time.thread_time if sys.platform == "linux" else time.perf_counter
BLOCK = 50  # consecutive shots per planner: the planners are interleaved, so that they see the same noise


def generate_shots(target_side: int, array_side: int, count: int) -> tuple[list[Mask], Mask]:
    target = np.zeros((array_side, array_side), bool)
    corner = (array_side - target_side) // 2
    target[corner : corner + target_side, corner : corner + target_side] = True
    rng = np.random.default_rng(0)
    loads = list[Mask]()
    while len(loads) < count:
        if (load := rng.random(target.shape) < 0.5).sum() >= target_side**2:
            loads.append(load)
    return loads, target


def measure_times_us(function: Callable[[Any], Any], arguments: Sequence[Any]) -> list[float]:
    times = []
    for argument in arguments:
        started = clock()
        function(argument)
        times.append(1e6 * (clock() - started))
    return times


def print_comparison(names: Sequence[str], count: int) -> None:
    loads, target = generate_shots(20, 30, count)
    planners = {name: partial(artiq_pca.plan, target=target, planner=name) for name in names}
    times: dict[str, list[float]] = {name: [] for name in ("scipy", *names)}
    for planner in planners.values():
        measure_times_us(planner, loads[:BLOCK])
    for first in range(0, count, BLOCK):
        block = loads[first : first + BLOCK]
        # Building the matrix of distances is not counted against scipy.
        costs = [cdist(np.argwhere(load > target), np.argwhere(target > load), "cityblock") for load in block]
        times["scipy"] += measure_times_us(linear_sum_assignment, costs)
        for name, planner in planners.items():
            times[name] += measure_times_us(planner, block)
    print(f"20x20 in 30x30, {count} loads, numba {'on' if COMPILED else 'off'}")
    print("planner      median us  p99 us  times faster than scipy")
    for name, durations_us in times.items():
        median, p99 = np.percentile(durations_us, [50, 99])
        print(f"{name:11}  {median:9.1f}  {p99:6.0f}  {np.median(times['scipy']) / median:23.1f}")


def print_scaling(name: str) -> None:
    print(f"\n{name}\ntarget  array  median ms  sites travelled  tape kB  peak memory kB")
    for target_side, array_side in GROWTH:
        loads, target = generate_shots(target_side, array_side, max(5, 20_000 // target_side**2))
        planner = partial(artiq_pca.plan, target=target, planner=name)
        median_ms = np.median(measure_times_us(planner, loads)) / 1e3
        tracemalloc.start()  # numba allocates through Python, so its arrays are counted
        plan = planner(loads[0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{target_side:6}  {array_side:5}  {median_ms:9.3f}  {plan.cost().atom_travel:15}  "
            f"{plan.move_table.nbytes / 1e3:7.0f}  {peak / 1e3:14.0f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [name for name in list_planner_names() if name != "chain"]
    parser.add_argument("planners", nargs="*", default=names, help="default: every planner for static traps")
    parser.add_argument("--shots", type=int, default=1000)
    parser.add_argument("--growth", nargs="*", default=["pca", "two-pass", "direct"], metavar="PLANNER")
    args = parser.parse_args()
    print_comparison(args.planners, args.shots)
    for name in args.growth:
        print_scaling(name)


if __name__ == "__main__":
    main()
