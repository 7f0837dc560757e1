"""The same as pca_example_lifetime.py, as an ndscan scan. Without ndscan this file lists nothing."""

from importlib.util import find_spec

if find_spec("ndscan"):
    # First, so that an unsupported ARTIQ is reported before its imports fail.
    from artiq_pca.experiments.fragment import ArrayFragment

    # isort: split
    from artiq.experiment import delay, kernel
    from ndscan.experiment import ExpFragment, FloatParam, make_fragment_scan_exp

    class LifetimeFragment(ExpFragment):
        """Example: scan the lifetime with ndscan"""

        def build_fragment(self):
            self.setattr_device("core")
            self.setattr_param("hold", FloatParam, "Hold time", default=1.0, min=0.0, max=8.0, unit="s")
            self.setattr_fragment("atoms", ArrayFragment)

        @kernel
        def run_once(self):
            while not self.atoms.array.assemble():
                pass
            delay(self.hold.get())
            self.atoms.array.measure()
            self.atoms.push()

    LifetimeScan = make_fragment_scan_exp(LifetimeFragment)
