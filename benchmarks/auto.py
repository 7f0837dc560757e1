"""Compare `auto` with single planners in the virtual lab, under transfer- and time-dominated loss.

With --speed: the planning time of `auto`, relative to that of its slowest candidate.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from artiq_pca import load_lab
from artiq_pca.array_types import Mask
from artiq_pca.planning.api import find_planner, solve_problem
from artiq_pca.planning.problem import Problem
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem
from artiq_pca.rf.program import Program
from artiq_pca.sim.runner import VirtualRun
from benchmarks.compare_planners import LABS as LOSSES
from benchmarks.planning import generate_shots, measure_times_us

REGIMES: dict[str, dict[str, float]] = {
    "transfers (the default losses)": {},
    "time": {
        "losses.per_transfer": LOSSES[1].per_transfer,
        "losses.lifetime_s": LOSSES[1].lifetime_s,
        "sequence.exposure_ms": 1.0,
        "sequence.readout_ms": 0.0,
    },
}
_LANES = {"aod.hardware": "line", "traps.clearance_um": 1.5}
LABS: dict[str, Mapping[str, object]] = {
    "plain grid": {},
    "plain grid, loss by time": REGIMES["time"],
    "plain grid, line hardware": {"aod.hardware": "line"},
    "plain grid, Phaser": {"rf.backend": "phaser"},
    "lanes": _LANES,
    "lanes, Phaser": _LANES | {"rf.backend": "phaser"},
}
CANDIDATES = ("two-pass", "gentle", "pca", "psca", "tetris", "direct", "lanes")


def print_planning_times(sizes: dict[str, object], loads: list[Mask]) -> None:
    print(f"{'':27}{'to a plan, by nominal times':45}to a Program, by played times")
    for title, changes in LABS.items():
        compiler = Compiler(lab := load_lab(None, {**sizes, **changes}))
        problems = [build_lab_problem(compiler, load) for load in loads]
        names = [name for name in CANDIDATES if find_planner(name).supports_hardware(lab.aod.hardware)]
        names = names[:-1] if lab.geometry.is_full_grid else names
        nominal = compare_planning_times(
            solve_problem, names, [replace(problem, played_us=None) for problem in problems]
        )
        print(
            f"{title:27}{nominal:45}"
            f"{compare_planning_times(partial(compile_problem, compiler), names, problems)}"
        )


def compile_problem(compiler: Compiler, problem: Problem, planner_name: str) -> Program:
    return compiler.compile(solve_problem(problem, planner_name))


def compare_planning_times(run: Callable[..., object], names: list[str], problems: list[Problem]) -> str:
    """Compare the time of `auto` with the slowest of `names`: median over `problems`, best of ten."""
    runs = [partial(run, planner_name=name) for name in ("auto", *names)]
    auto_us, *others_us = np.median(
        [[measure_times_us(planner_run, problems) for planner_run in runs] for _ in range(10)], 2
    ).min(0)
    slowest_us, slowest = max(zip(others_us, names, strict=True))
    return f"{auto_us:.0f} us = {auto_us / slowest_us:.2f} x {slowest}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("planners", nargs="*", default=["pca", "two-pass", "direct", "auto"])
    parser.add_argument("--cycles", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=1, help="more than 1 adds repairs")
    parser.add_argument("--target", type=int, default=20, help="the target's side")
    parser.add_argument("--array", type=int, default=30, help="the array's side")
    parser.add_argument("--speed", action="store_true", help="time the planning, and run no cycles")
    args = parser.parse_args()
    sizes = {
        "traps.rows": args.array,
        "traps.columns": args.array,
        "target.pattern": f"{args.target}x{args.target}",
    }
    if args.speed:
        print_planning_times(sizes, generate_shots(args.target, args.array, 20)[0])
        return
    for regime, losses in REGIMES.items():
        print(f"\nloss by {regime}\nplanner    defect-free  vacancies      first plans by")
        for planner in args.planners:
            lab = load_lab(None, sizes | losses | {"cycle.planner": planner, "cycle.rounds": args.rounds})
            run = VirtualRun(lab, seed=1)
            records = [run.run_cycle(cycle_index) for cycle_index in range(args.cycles)]
            results = np.array([(100 * (record.vacancies == 0), record.vacancies) for record in records])
            mean = results.mean(axis=0)
            error = results.std(axis=0, ddof=1) / np.sqrt(len(results))
            planner_counts = Counter(
                next((round_record.planner for round_record in record.rounds if round_record.planner), "none")
                for record in records
            )
            metrics = f"{mean[0]:3.0f} +- {error[0]:.0f} %   {mean[1]:.2f} +- {error[1]:.2f}"
            print(f"{planner:9}  {metrics}   {dict(planner_counts)}")


if __name__ == "__main__":
    main()
