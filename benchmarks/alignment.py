"""Align a virtual lab with hidden errors, and compare the result with the ground truth.

python benchmarks/alignment.py [PICTURE.png]
"""

import sys

import numpy as np

from artiq_pca.alignment.methods import ATOMS, BOTH, LIGHT
from artiq_pca.alignment.procedure import align
from artiq_pca.cycle.records import Outcome
from artiq_pca.lab import load_lab
from artiq_pca.sim.rig import VirtualRig
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.aod_errors import compute_aod_errors

HIDDEN_ERRORS = {
    "simulation.rows": {
        "centre_mhz": 100.8,
        "step_mhz": 1.04,
        "efficiency": [[85, 0.7], [100, 1.2], [115, 0.8]],
    },
    "simulation.columns": {"centre_mhz": 98.6, "step_mhz": 0.95, "efficiency": [[85, 1.2], [115, 0.7]]},
}
CHROMATIC = {"simulation.tweezer_shift_px": [2.5, -1.5], "simulation.tweezer_magnification": 1.01}
ROTATED = {"simulation.array_rotation_deg": 1.0}
SWAPPED = {"simulation.swap_axes": True, "simulation.rows.step_mhz": -1.04}
EVEN = {"simulation.rows.efficiency": [], "simulation.columns.efficiency": []}
CASES = [
    ("offset, scale, uneven", LIGHT, {}),
    ("and chromatic shift", LIGHT, CHROMATIC),
    ("and chromatic shift", BOTH, CHROMATIC),
    ("and swapped, mirrored", BOTH, CHROMATIC | SWAPPED),
    ("and no light on the camera", ATOMS, SWAPPED | {"simulation.tweezer_photons": 0}),
    ("turned by 1 degree", BOTH, ROTATED),
    ("turned by 1 degree, even", ATOMS, ROTATED | EVEN),
]
CYCLES = 20


class CountingRig(VirtualRig):
    frames = 0

    def execute_step(self, rf, step):
        self.frames += 1
        return super().execute_step(rf, step)


def format_lab_metrics(lab):
    position_errors, depths = compute_aod_errors(lab)
    run = VirtualRun(lab, seed=2)
    defect_free_count = sum(
        run.run_cycle(cycle_index).outcome == Outcome.DEFECT_FREE for cycle_index in range(CYCLES)
    )
    max_error = np.abs(position_errors).max()
    return f"{max_error:6.3f} {depths.std() / depths.mean():6.1%} {defect_free_count:3}/{CYCLES}"


print("Before, then after: the worst miss along an axis in sites, the spread of depths, defect-free cycles")
for name, method, more in CASES:
    lab = load_lab(None, HIDDEN_ERRORS).replace(more)
    rig = CountingRig(VirtualLab(lab, seed=1))
    result = align(rig, lab, rig.world.calibration(), method)
    print(
        f"{name:27} {method:17} {format_lab_metrics(lab)} | {format_lab_metrics(result.lab)} | "
        f"{rig.frames:4} frames, "
        f"{rig.world.time_s:3.0f} s in the lab, tones {result.lab.aod.rows.tones} + "
        f"{result.lab.aod.columns.tones}, {'unproven' if result.rejection_reason else 'proven'}, "
        f"turn {result.compute_metrics()['rotation_deg']:.3f} degrees"
    )
    if sys.argv[1:] and more is CHROMATIC and method == BOTH:
        from artiq_pca.alignment.plot import draw_alignment

        draw_alignment(result).savefig(sys.argv[1], dpi=80)
        print(*result.report(), sep="\n")
