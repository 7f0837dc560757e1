"""Fragments whose hold time is scanned in several ways. Importing it needs ndscan."""

import ndscan.experiment
from ndscan.experiment import ExpFragment, FloatParam, kernel

from artiq_pca.experiments.fragment import ArrayFragment

HOLDS = [0.3, 0.1, 0.2]


class Hold(ExpFragment):
    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_param("hold", FloatParam, "Hold time", default=0.3)
        self.setattr_param("detuning", FloatParam, "Never scanned", default=5.0)
        self.setattr_fragment("atoms", ArrayFragment, seed=3, ideal=True)

    @kernel
    def run_once(self):
        self.run_shot()

    @kernel
    def run_shot(self):
        self.core.break_realtime()
        self.atoms.array.assemble()
        self.atoms.array.measure()
        self.atoms.push()


class NoImage(Hold):
    @kernel
    def run_once(self):
        self.core.break_realtime()
        self.atoms.array.assemble()
        self.atoms.push()


class HostHold(Hold):
    def run_once(self):
        self.run_shot()

    def device_setup(self):
        pass

    def device_cleanup(self):
        pass


class InnerHold(ExpFragment):
    def build_fragment(self, array):
        self.setattr_device("core")
        self.setattr_param("hold", FloatParam, "Hold time", default=0.3)
        self.array = array

    @kernel
    def run_once(self):
        self.core.break_realtime()
        self.array.assemble()
        self.array.measure()


class ChildScan(ExpFragment):
    """Needs the prepared runtime."""

    def build_fragment(self):
        self.setattr_device("core")
        self.setattr_param("outer", FloatParam, "Outer axis", default=0.0)
        self.setattr_fragment("atoms", ArrayFragment, seed=3, ideal=True)
        self.scan = ndscan.experiment.setattr_prepared_child_scan(self, "inner", InnerHold, self.atoms.array)

    def host_setup(self):
        self.scan.configure(ndscan.experiment.ScanRequest.cartesian([(self.inner.hold, HOLDS)]))
        super().host_setup()

    @kernel
    def run_once(self):
        self.scan.acquire()
        self.atoms.push()
