"""Execute alignment steps in the virtual lab, without ARTIQ."""

import numpy as np

from artiq_pca.alignment.steps import GUARD_S, AlignmentStep, ImageStep, MoveStep, Result, Script
from artiq_pca.array_types import Frame
from artiq_pca.lab import Lab
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.sim.virtual_lab import VirtualLab


class VirtualRig:
    """A step executor for the virtual lab `world`, which does not depend on the lab that the RF is compiled
    for.
    """

    def __init__(self, world: VirtualLab) -> None:
        self.world = world
        world.is_filtered = False  # a user removes the filter to flatten a chain's comb

    def run(self, lab: Lab, script: Script[Result]) -> Result:
        """Execute each step of `script` with RF compiled for `lab`, and return the script's result."""
        rf = EmbeddedRf(lab)
        try:
            step = next(script)
            while True:
                step = script.send(self.execute_step(rf, step))
        except StopIteration as stop_iteration:
            return stop_iteration.value

    def execute_step(self, rf: EmbeddedRf, step: AlignmentStep) -> Frame | str:
        """Execute `step`, and return its frame."""
        world = self.world
        if isinstance(step, ImageStep):
            if step.load:
                world.load()
            return self._acquire_frame()
        if isinstance(step, MoveStep):
            world.hear(rf.play(step.program.words))
            return self._acquire_frame()
        trace = rf.play(step.build_program(1e-3 * world.lab.sequence.exposure_ms).words)
        before, after = np.split(trace, [np.searchsorted(trace["time_ns"], 1e9 * GUARD_S)])
        after["time_ns"] -= after["time_ns"][0]
        world.hear(before)
        frame = self._acquire_frame()
        world.hear(after)
        return frame

    def _acquire_frame(self) -> Frame:
        frames = [self.world.expose(species=species.id) for species in self.world.lab.setup.species]
        if len(frames) == 1:
            return frames[0]
        return np.stack(frames)
