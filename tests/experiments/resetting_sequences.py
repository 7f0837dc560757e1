"""Sequences that call core.reset(), and a kernel that does. Importing it needs ndscan."""

from artiq.experiment import EnvExperiment, kernel, ms, parallel
from ndscan.experiment import Fragment

from artiq_pca.experiments import AtomArray


class ResetInSetup(Fragment):
    reset_method = "device_setup"

    def build_fragment(self):
        for name in ("core", "pca_load", "pca_image", "pca_camera_trigger"):
            self.setattr_device(name)

    @kernel
    def reset_in(self, method):
        if method == self.reset_method:
            self.core.reset()

    @kernel
    def device_setup(self):
        self.reset_in("device_setup")

    @kernel
    def load(self):
        self.reset_in("load")
        self.pca_load.pulse(10 * ms)

    @kernel
    def image(self):
        self.reset_in("image")
        with parallel:
            self.pca_camera_trigger.pulse(5 * ms)
            self.pca_image.pulse(5 * ms)

    @kernel
    def off(self):
        self.reset_in("off")


class ResetInLoad(ResetInSetup):
    reset_method = "load"


class ResetInImage(ResetInSetup):
    reset_method = "image"


class ResetInOff(ResetInSetup):
    reset_method = "off"


class ResetBeforeMeasure(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self, seed=3, ideal=True)
        self.results = []

    def run(self):
        with self.array:
            self.run_shots()
        self.array.close()

    def record_result(self, value):
        self.results.append(value)

    @kernel
    def run_shots(self):
        self.core.reset()
        self.record_result(self.array.assemble())
        self.core.reset()
        self.record_result(self.array.measure())
        self.record_result(self.array.assemble())
        self.record_result(self.array.measure())
