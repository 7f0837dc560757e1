"""Your own experiment on a defect-free array. Copy this file, and put your science in place of the wait."""

# First, so that an unsupported ARTIQ is reported before its imports fail.
from artiq_pca.experiments import AtomArray

# isort: split
from artiq.experiment import EnvExperiment, delay, kernel, ms


class HoldAtoms(EnvExperiment):
    """Example: hold a defect-free array"""

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self)

    def run(self):
        self.set_dataset("atoms_left", [], broadcast=True)
        with self.array:
            self.shots()

    @kernel
    def shots(self):
        self.core.reset()
        for _ in range(20):
            if self.array.assemble():
                delay(500 * ms)
                self.append_to_dataset("atoms_left", self.array.count())
