"""Measure each card layout's played time at 20x20 in 30x30, and the real controller's time to load a round.

Needs ARTIQ and spcm. The load time ends at the mock driver, so a real card's DMA transfer adds to it.

    python benchmarks/spectrum.py
"""

import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from artiq_pca.backends.spectrum.port import SpectrumClient
from artiq_pca.cycle.records import Exposure
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.lab import Lab
from tests.controllers.harness import Controller, create_device_manager

SHOTS = 100
LAYOUTS = {"16 + 5": (1, 16, 5), "20 + 1": (1, 20, 1), "20 + 20": (2, 20, 20)}
PLANNERS = ("pca", "two-pass")
LAB = Lab().replace({"rf.backend": "spectrum"})


def generate_programs(lab):
    machine = CycleMachine(lab)
    random = np.random.default_rng(0)
    for cycle_index in range(SHOTS):
        atoms = random.random(lab.traps.shape) < 0.5
        machine.begin_cycle(cycle_index)
        decision = machine.on_image([Exposure(DetectionResult(atoms.astype(np.float32), atoms), 0.0)])
        if decision.action is Action.PLAY:
            yield decision.program


def print_durations():
    print(f"{'planner':10}{'tones':>9}{'t1/t2 us':>10}{'nominal ms':>12}{'played/nominal':>16}{'worst':>8}")
    for planner in PLANNERS:
        for name, layout in LAYOUTS.items():
            for t1_us, t2_us in ((35, 30), (15, 15)):
                keys = ("rf.spectrum.cards", "rf.spectrum.row_tones", "rf.spectrum.column_tones")
                changes = {"cycle.planner": planner, "timing.t1_us": t1_us, "timing.t2_us": t2_us}
                compiled_programs = generate_programs(
                    LAB.replace(changes | dict(zip(keys, layout, strict=True)))
                )
                nominal, played = np.array(
                    [(program.nominal_us, program.played_us) for program in compiled_programs]
                ).T
                print(
                    f"{planner:10}{name:>9}{f'{t1_us}/{t2_us}':>10}{nominal.mean() / 1e3:12.1f}"
                    f"{played.sum() / nominal.sum():16.3f}{(played / nominal).max():8.3f}"
                )


def print_load_times():
    with Controller("spectrum", "--simulation") as controller:
        dmgr = create_device_manager({"pca_spectrum": controller.entry})
        client = SpectrumClient(dmgr, LAB)
        client.open()
        for planner in PLANNERS:
            times_ms = []
            sizes = []
            for program in generate_programs(LAB.replace({"cycle.planner": planner})):
                started = time.perf_counter()
                client.load(program)
                times_ms.append(1e3 * (time.perf_counter() - started))
                sizes.append(program.words.nbytes)
                client.disable_outputs()
            tenth, median = np.percentile(times_ms, (10, 50))
            print(f"{planner}: {np.mean(sizes) / 1e3:.1f} kB, median {median:.2f} ms, 10 % {tenth:.2f} ms")


if __name__ == "__main__":
    print_durations()
    print_load_times()
