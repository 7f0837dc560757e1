"""Every name that the released user docs show still imports."""

from importlib import import_module
from importlib.util import find_spec

import pytest

# All that the first release's README, docs and starter files name.
RELEASED_NAMES = {
    "alignment.procedure": ["align"],
    "cameras.camera": ["Camera", "Picture"],
    "cameras.simulated": ["SimulatedCamera"],
    "files.frames": ["read_frames"],
    "imaging.calibration.calibrate": ["calibrate"],
    "imaging.calibration": ["Calibration"],
    "imaging.detector": ["Detector"],
    "imaging.fidelity": ["three_image_fidelity"],
    "lab": ["load_lab"],
    "planning.upgrades": ["schedule"],
    "realtime.embedded": ["EmbeddedRf"],
    "rf.compiler": ["Compiler"],
    "sim.device_db": ["simulated_crate"],
    "sim.rig": ["VirtualRig"],
    "sim.virtual_lab": ["VirtualLab"],
    "backends.spectrum.simulated": ["SimulatedSpectrum"],
    "study": ["collect", "sweep", "Result"],
}
RELEASED_ARTIQ_NAMES = {
    **{f"applets.{name}": [] for name in ("camera", "moves", "rates", "signals")},
    "experiments": ["AtomArray"],
    "experiments.align": ["AlignAod"],
    "experiments.bringup": ["MeasureEventRate", "PlayTestPattern"],
    "experiments.calibrate": ["CalibrateImaging"],
    "experiments.compare": ["BenchmarkPlanners", "ScanTiming"],
    "experiments.park": ["Park"],
    "experiments.rearrange": ["Rearrange"],
    "sim.core": ["SimulatedCore"],
}


@pytest.mark.parametrize(
    ("module", "names"),
    [
        *RELEASED_NAMES.items(),
        *(pytest.param(*entry, marks=pytest.mark.artiq) for entry in RELEASED_ARTIQ_NAMES.items()),
    ],
)
def test_released_name_is_importable(module, names):
    if module.startswith("applets."):  # a dashboard runs these with python -m, and they need Qt
        assert find_spec(f"artiq_pca.{module}").origin.endswith(".py")
    else:
        assert all(callable(getattr(import_module(f"artiq_pca.{module}"), name)) for name in names)
