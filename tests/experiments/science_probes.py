"""Experiments whose science images have a shorter probe. Importing it needs ARTIQ."""

from artiq.experiment import EnvExperiment, kernel, ms, parallel

from artiq_pca.experiments import AtomArray


class Probe:
    def __init__(self, experiment, duration):
        self.core = experiment.get_device("core")
        self.light = experiment.get_device("pca_image")
        self.camera = experiment.get_device("pca_camera_trigger")
        self.duration = duration

    @kernel
    def image(self):
        with parallel:
            self.camera.pulse(1 * ms)
            self.light.pulse(self.duration)

    @kernel
    def image_second(self):
        self.image()

    @kernel
    def off(self):
        self.light.off()


class ShortProbe(EnvExperiment):
    science_calibration = None

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(
            self,
            science_sequences=Probe(self, 1.5 * ms),
            science_calibration=self.science_calibration,
            seed=1,
        )

    def run(self):
        with self.array:
            self.run_shot()
        self.array.close()

    @kernel
    def run_shot(self):
        self.core.reset()
        self.array.assemble()
        self.record_count(self.array.measure())

    def record_count(self, atom_count):
        self.atom_count = atom_count
