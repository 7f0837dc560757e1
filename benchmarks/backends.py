"""Measure the ratio of played to nominal time on each back end, and the compilation time and program size.

Run: python benchmarks/backends.py
"""

import time

import numpy as np

from artiq_pca import load_lab
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.assessment import assess_lab
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_random_plan

SHOTS = 50
SMALL = {"traps.rows": 13, "traps.columns": 13, "target.pattern": "8x8"}
CASES = {
    "spectrum, 20x20": {"rf.backend": "spectrum"},
    "spectrum-samples, 20x20": {"rf.backend": "spectrum-samples"},
    "phaser, 20x20": {"rf.backend": "phaser"},
    "phaser, 20x20, minimum jerk": {"rf.backend": "phaser", "timing.sweep": "minimum-jerk"},
    "phaser, 20x20, t1 = t2 = 15 us": {"rf.backend": "phaser", "timing.t1_us": 15, "timing.t2_us": 15},
    "urukul, 8x8": {"rf.backend": "urukul", **SMALL},
    "urukul, 8x8, whole writes": {"rf.backend": "urukul", "rf.urukul.split_writes": False, **SMALL},
    "urukul, 8x8, ramp generator": {"rf.backend": "urukul", "rf.urukul.ramp_generator": True, **SMALL},
    "urukul, 8x8, free phases": {"rf.backend": "urukul", "rf.urukul.restore_phases": False, **SMALL},
    "urukul, 8x8, minimum jerk": {"rf.backend": "urukul", "timing.sweep": "minimum-jerk", **SMALL},
    "urukul, 8x8, t1 = t2 = 15 us": {"rf.backend": "urukul", "timing.t1_us": 15, "timing.t2_us": 15, **SMALL},
}


def print_overheads() -> None:
    print(f"{'':<32}{'planner':<10}{'played ms':>10}{'median':>8}{'worst':>7}{'ramp':>6}{'site':>6}{'kB':>6}")
    for name, changes in CASES.items():
        for planner in ("pca", "two-pass"):
            metrics = assess_lab(load_lab(changes=changes | {"cycle.planner": planner}), SHOTS).metrics
            typical = metrics["typical"]
            ramp, site = (steps["typical"] if steps else "-" for steps in metrics["steps"].values())
            print(
                f"{name:<32}{planner:<10}{typical['played_ms']:>10.2f}{typical['overhead']:>8.3f}"
                f"{metrics['worst']['overhead']:>7.3f}{ramp:>6}{site:>6}"
                f"{typical['program_bytes'] / 1e3:>6.1f}"
            )


def print_multi_aod_times(shots: int = 10) -> None:
    print(f"\n{'pca, 20x20 in 49x49':<32}{'AODs':>5}{'at once':>9}{'played ms':>11}{'of one':>8}")
    for backend, event_ns in (("phaser", 1000), ("phaser", 500), ("phaser", 250), ("urukul", 1000)):
        changes = {"traps.rows": 49, "traps.columns": 49, "rf.backend": backend, "rf.core.event_ns": event_ns}
        played_ms = {}
        for count in (1, 2, 4):
            compiler = Compiler(load_lab(changes=changes | {"aod.count": count}))
            programs = [compiler.compile(build_random_plan(compiler, seed)) for seed in range(shots)]
            played_ms[count] = np.median([program.played_us for program in programs]) / 1e3
            at_once = np.median([program.at_once for program in programs])
            print(
                f"{f'{backend}, {event_ns} ns an event':<32}{count:>5}{at_once:>9g}"
                f"{played_ms[count]:>11.2f}{played_ms[count] / played_ms[1]:>8.2f}"
            )


def print_chain_times() -> None:
    print(f"\n{'chain':<32}{'t2 us':>6}{'played ms':>11}{'median':>8}{'worst':>7}")
    for backend, traps, atoms in (("phaser", 26, 10), ("urukul", 8, 3)):
        changes = {"traps.source": "aod", "traps.rows": 1, "traps.columns": traps, "rf.backend": backend}
        for t2_us in (30, 150):
            lab = load_lab(changes=changes | {"target.pattern": f"1x{atoms}", "timing.t2_us": t2_us})
            metrics = assess_lab(lab, SHOTS).metrics
            print(
                f"{f'{backend}, {atoms} of {traps}':<32}{t2_us:>6}{metrics['typical']['played_ms']:>11.2f}"
                f"{metrics['typical']['overhead']:>8.2f}{metrics['worst']['overhead']:>7.2f}"
            )


def print_compile_times() -> None:
    print(f"\n{'':<32}{'compile us':>11}{'99 %':>8}{'embedded ms':>13}{'kB':>8}")
    for backend, side, target, shots in (
        ("ideal", 30, 20, 200),
        ("phaser", 30, 20, 200),
        ("ideal", 143, 100, 5),
    ):
        sizes = {"traps.rows": side, "traps.columns": side, "target.pattern": f"{target}x{target}"}
        lab = load_lab(changes={"rf.backend": backend, **sizes})
        compiler = Compiler(lab)
        times_us = []
        compiler.compile(build_random_plan(compiler, shots))
        for seed in range(shots):
            plan = build_random_plan(compiler, seed)
            begin = time.process_time()
            program = compiler.compile(plan)
            times_us.append(1e6 * (time.process_time() - begin))
        embedded = EmbeddedRf(lab)
        begin = time.process_time()
        embedded.play(program.words)
        embedded_ms = 1e3 * (time.process_time() - begin)
        print(
            f"{f'{backend}, {target}x{target}, pca':<32}{np.median(times_us):>11.0f}"
            f"{np.percentile(times_us, 99):>8.0f}{embedded_ms:>13.1f}{program.words.nbytes / 1e3:>8.1f}"
        )


if __name__ == "__main__":
    print_overheads()
    print_multi_aod_times()
    print_chain_times()
    print_compile_times()
