"""Measure the time from a frame to a validated Program, against scipy's assignment, and its scaling."""

import argparse
import time
import tracemalloc

import numpy as np
from planning import BLOCK, measure_times_us
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from artiq_pca import Lab, load_lab
from artiq_pca.array_types import Frame
from artiq_pca.cycle.records import Exposure
from artiq_pca.cycle.state_machine import Action, CycleMachine, Decision
from artiq_pca.imaging.detector import Detector
from artiq_pca.sim.virtual_lab import VirtualLab

# The third has ten times the sites of the first.
GROWTH = ((20, 30), (32, 47), (64, 95), (100, 143), (175, 250))


class Host:
    """The host's part of a first round, on frames of the virtual lab."""

    def __init__(self, lab: Lab, count: int) -> None:
        apparatus = VirtualLab(lab, seed=0)
        self.target = lab.target_grids()[0]
        self._detector = Detector(apparatus.calibration())
        self._machine = CycleMachine(lab)
        self.frames = []
        self.loads = []
        while len(self.frames) < count:
            apparatus.load()
            frame = apparatus.expose()
            if self.process_frame(frame).action == Action.PLAY:
                self.frames.append(frame)
                self.loads.append(apparatus.atoms.copy())

    def process_frame(self, frame: Frame) -> Decision:
        self._machine.begin_cycle(0)
        return self._machine.on_image([Exposure(self._detector.read(frame), 0.0)])


def print_comparison(planner: str, backend: str, count: int) -> None:
    host = Host(load_lab(changes={"cycle.planner": planner, "rf.backend": backend}), count)
    pipeline_times_us = []
    scipy_times_us = []
    cold_times_us = []
    for first in range(0, count, BLOCK):
        loads = host.loads[first : first + BLOCK]
        target = host.target
        costs = [cdist(np.argwhere(load > target), np.argwhere(target > load), "cityblock") for load in loads]
        scipy_times_us += measure_times_us(linear_sum_assignment, costs)
        pipeline_times_us += measure_times_us(host.process_frame, host.frames[first : first + BLOCK])
    for frame in host.frames[:100]:
        time.sleep(0.025)  # as between two real frames, so that the CPU caches go cold
        cold_times_us += measure_times_us(host.process_frame, [frame])
    median, p99 = np.percentile(pipeline_times_us, [50, 99])
    scipy_us = np.median(scipy_times_us)
    print(
        f"{planner:9} {backend:9} {median:9.0f} {p99:7.0f} {scipy_us:9.0f} {median / scipy_us:6.3f} "
        f"{np.median(cold_times_us):12.0f}"
    )


def print_scaling() -> None:
    print("\ntarget  array  frame px  median ms  program kB  peak memory kB")
    for target, array in GROWTH:
        changes = {"traps.rows": array, "traps.columns": array, "target.pattern": f"{target}x{target}"}
        host = Host(load_lab(changes=changes), 15)
        median_ms = np.median(measure_times_us(host.process_frame, host.frames)) / 1e3
        tracemalloc.start()
        program = host.process_frame(host.frames[0]).program
        peak_kb = tracemalloc.get_traced_memory()[1] / 1e3
        tracemalloc.stop()
        assert program is not None
        side = host.frames[0].shape[0]
        print(
            f"{target:6} {array:6} {side:9} {median_ms:10.2f} {program.words.nbytes / 1e3:11.0f} "
            f"{peak_kb:15.0f}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loads", type=int, default=1000)
    loads = parser.parse_args().loads
    print("planner   back end  median us  p99 us  scipy us  ratio  after a rest")
    for case in (("pca", "ideal"), ("pca", "phaser"), ("two-pass", "ideal"), ("auto", "ideal")):
        print_comparison(*case, loads)
    print_scaling()
