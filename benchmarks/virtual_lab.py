"""Measure the time of one load, one frame and one sorting move in the virtual lab.

python benchmarks/virtual_lab.py
"""

import time
from collections import defaultdict

import numpy as np

import artiq_pca
from artiq_pca.lab import load_lab
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.sim.virtual_lab import VirtualLab

# array side, target side, back end, shots
CASES = [(6, 3, "ideal", 300), (30, 20, "ideal", 100), (30, 20, "phaser", 30), (143, 100, "ideal", 3)]


def print_step_times(side: int, target_side: int, backend: str, shots: int) -> None:
    size = f"{target_side}x{target_side}"
    lab = load_lab(
        None, {"traps.rows": side, "traps.columns": side, "target.pattern": size, "rf.backend": backend}
    )
    virtual_lab = VirtualLab(lab, 0)
    compiler = Compiler(lab)
    rf = EmbeddedRf(lab)
    target = lab.target_grids()[0]
    seconds = defaultdict(list)
    rows = []

    def time_call(step, *arguments):
        start = time.thread_time()
        step(*arguments)
        seconds[step.__name__].append(time.thread_time() - start)

    for _ in range(shots):
        time_call(virtual_lab.load)
        time_call(virtual_lab.expose)
        if virtual_lab.atoms.sum() >= target.sum():
            plan = artiq_pca.plan(virtual_lab.atoms.copy(), target, tones=compiler.tones)
            trace = rf.play(compiler.compile(plan).words)
            rows.append(len(trace))
            time_call(virtual_lab.hear, trace)
    medians = ", ".join(f"{name} {1e3 * np.median(values):.3f} ms" for name, values in seconds.items())
    print(f"{size} in {side}x{side}, {backend}, {np.mean(rows):.0f} changes of tone: {medians}")


if __name__ == "__main__":
    for case in CASES:
        print_step_times(*case)
