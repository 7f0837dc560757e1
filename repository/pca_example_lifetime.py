"""Measure the atoms' lifetime. Afterwards, `artiq-pca-analyze RID --report out.html` plots and fits it."""

# First, so that an unsupported ARTIQ is reported before its imports fail.
from artiq_pca.experiments import AtomArray

# isort: split
from artiq.experiment import EnvExperiment, delay, kernel


class Lifetime(EnvExperiment):
    """Example: measure the lifetime"""

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self)

    def run(self):
        with self.array:
            self.shots()

    @kernel
    def shots(self):
        self.core.reset()
        for hold in [0.0, 1.0, 2.0, 4.0, 8.0] * 4:
            if self.array.assemble():
                self.array.tag("hold", hold)
                delay(hold)
                self.array.measure()
