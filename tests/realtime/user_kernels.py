"""A user experiment that uses common ARTIQ idioms with the array. Importing it requires ARTIQ."""

from artiq.experiment import EnvExperiment, kernel

from artiq_pca.experiments import AtomArray


class UserExperiment(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self, seed=3, ideal=True)

    def run(self):
        pass

    @kernel
    def shot(self):
        self.core.reset()
        if self.array.assemble():
            return self.array.count()
        return -1
