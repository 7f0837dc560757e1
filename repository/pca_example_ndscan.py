"""The same as pca_example.py, as an ndscan fragment. Without ndscan this file lists nothing."""

from importlib.util import find_spec

if find_spec("ndscan"):
    # First, so that an unsupported ARTIQ is reported before its imports fail.
    from artiq_pca.experiments import AtomArray

    # isort: split
    from artiq.experiment import delay, kernel, ms
    from ndscan.experiment import ExpFragment, FloatParam, IntChannel, make_fragment_scan_exp

    class HoldAtomsFragment(ExpFragment):
        """Example: scan the hold time with ndscan"""

        def build_fragment(self):
            self.setattr_device("core")
            self.setattr_param("hold", FloatParam, "Hold time", default=500 * ms, min=0.0, unit="ms")
            self.setattr_result("atoms_left", IntChannel)
            self.array = AtomArray(self)

        def host_setup(self):
            super().host_setup()
            self.array.start()

        def host_cleanup(self):
            self.array.stop()
            super().host_cleanup()

        @kernel
        def run_once(self):
            while not self.array.assemble():
                pass
            delay(self.hold.get())
            self.atoms_left.push(self.array.count())

    HoldAtomsScan = make_fragment_scan_exp(HoldAtomsFragment)
