"""User code: a generic sipyco camera controller, and an experiment that triggers the camera."""

import sys

from artiq.experiment import EnvExperiment, delay, kernel, ms
from sipyco.pc_rpc import simple_server_loop

from artiq_pca.experiments.atom_array import AtomArray


class UserController:
    def __init__(self):
        self.frames = []

    def feed_frame(self, pixels):
        """Receive a frame from the simulated core."""
        self.frames.append(pixels)

    def next_frame(self, timeout_s):
        if self.frames:
            return self.frames.pop(0)
        return None


class UserTriggers(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("pca_camera_trigger")
        self.array = AtomArray(self, seed=1, ideal=True)
        self.counts = []
        self.frames = []

    def run(self):
        with self.array:
            self.run_shots()

    @kernel
    def run_shots(self):
        for _ in range(2):
            self.array.assemble()
            for _ in range(2):
                self.pca_camera_trigger.pulse(5 * ms)
                delay(10 * ms)
                self.store_result(self.array.count())
                self.core.break_realtime()

    def store_result(self, atoms):
        self.counts.append(atoms)
        self.frames += self.array.own_frames()


if __name__ == "__main__":
    simple_server_loop({"camera": UserController()}, "127.0.0.1", int(sys.argv[1]))
