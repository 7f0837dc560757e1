"""Sample user code for a lab with a chain or two species. Importing it needs ARTIQ."""

from artiq.experiment import EnvExperiment, delay, kernel, ms, parallel

from artiq_pca.experiments import AtomArray
from tests.experiments.user_experiments import SlowLoading


class TwoLights(SlowLoading):
    """Sequences as an entry of device_db.py."""

    def __init__(self, dmgr):
        super().__init__(dmgr)
        self.second_light = dmgr.get("pca_image_second")

    @kernel
    def image_second(self):
        with parallel:
            self.camera.pulse(1 * ms)
            self.second_light.pulse(8 * ms)


TWO_LIGHTS = {"type": "local", "module": __name__, "class": "TwoLights"}


class Shots(EnvExperiment):
    """Kernels that record the array's return values. The default target has four sites; `pair` is another."""

    def build(self):
        self.setattr_device("core")
        self.array = AtomArray(self, seed=3, ideal=True)
        self.results = []

    def record_result(self, value):
        self.results.append(value)

    def check_and_remove_atom(self):
        """Record whether the virtual array is defect-free, and remove the first target site's atom."""
        virtual_lab = self.array.apparatus.virtual_lab
        target = self.array.cycles.machine.target
        self.results.append(virtual_lab.is_defect_free(target.species, target.clear))
        atoms = virtual_lab.species.copy()
        atoms.flat[target.species.ravel().nonzero()[0][0]] = 0
        virtual_lab.species = atoms

    @kernel
    def run_science(self):
        self.core.reset()
        self.record_result(self.array.assemble())
        self.array.tag("hold", 0.1, shot="current")
        delay(100 * ms)
        self.check_and_remove_atom()
        self.record_result(self.array.measure(True))
        self.record_result([self.array.species(k) for k in range(4)])
        self.record_result(self.array.refill())
        self.record_result(self.array.refill(self.pair))
        self.record_result(self.array.measure())
        self.record_result(self.array.assemble())
        self.check_and_remove_atom()

    @kernel
    def assemble(self):
        self.core.reset()
        self.record_result(self.array.assemble())

    @kernel
    def continue_shot(self):
        self.core.break_realtime()
        self.record_result(self.array.count())
        self.record_result(self.array.refill())
        self.record_result(self.array.out_of_spares())
        self.record_result(self.array.assemble())
