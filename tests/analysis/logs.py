import os
from dataclasses import replace

from artiq_pca import load_lab
from artiq_pca.cycle.records import Exposure, MeasurementRecord
from artiq_pca.cycle.state_machine import Action, CycleMachine
from artiq_pca.imaging.detector import Detector
from artiq_pca.log.writer import LogWriter
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.cycle.images import make_image

# No test here may depend on a particular random stream. Set this variable to run them with another seed.
SEED = int(os.environ.get("ARTIQ_PCA_TEST_SEED", 0))
SMALL_LAB = {"traps.rows": 7, "traps.columns": 7, "target.pattern": "4x4"}
TRIANGULAR_LAB = {
    "traps.positions_um": [
        [4.33 * row, 5.0 * column + 2.5 * (row % 2)] for row in range(5) for column in range(5)
    ],
    "traps.clearance_um": 2.0,
    "target.sites": [6, 7, 11, 12, 13, 16, 17],
    "aod.hardware": "line",
    "cycle.planner": "lanes",
}
TWO_SPECIES_LAB = {
    "traps.rows": 8,
    "traps.columns": 8,
    "traps.row_pitch_um": 5.0,
    "traps.column_pitch_um": 5.0,
    "traps.clearance_um": 2.0,
    "traps.loading_probability": 0.35,
    "target.pattern": "4x4",
    "aod.hardware": "line",
    "cycle.planner": "lanes",
    "atoms.species": "Rb87",
    "second_species.species": "Cs133",
    "second_species.loading_probability": 0.35,
    "second_species.exposure_ms": 30.0,
}
# Sorted to twice its spacing, so that few reservoir atoms fit.
CHAIN_LAB = {
    "traps.source": "aod",
    "traps.rows": 1,
    "traps.columns": 28,
    "traps.loading_probability": 0.7,
    "target.pattern": "1x12",
    "target.spacing_um": 6.0,
}
TRUE_LOSSES = {"per_transfer": 0.01, "per_site": 0.003, "per_image": 0.002, "lifetime_s": 20.0}
INJECTION_TEXT = (
    "=1+1 </script><script>document.title='hacked'</script><img src=x onerror=alert(1)> $\\frac$ \x1b[2J"
)
LOSSY_LAB = {
    "name": INJECTION_TEXT,
    "notes": INJECTION_TEXT,
    "traps.rows": 13,
    "traps.columns": 13,
    "target.pattern": "8x8",
    "cycle.rounds": 2,
    "simulation.losses": TRUE_LOSSES,
    "simulation.bad_traps": [[5, 6]],
    "log.frames": "every",
}


def simulate_log(path, changes, cycles=5, seed=0, ideal=False, edit=lambda record: record):
    lab = load_lab(changes=changes)
    virtual = VirtualRun(lab, SEED + seed, ideal=ideal)
    path.parent.mkdir(parents=True, exist_ok=True)
    with LogWriter(path, lab, seed=seed, run={"source": "virtual lab"}) as log:
        for cycle_index in range(cycles):
            log.append(edit(virtual.run_cycle(cycle_index)))
    return path


class VirtualLabDriver:
    """Drives the virtual lab step by step, with targets, refills and science images, like an experiment."""

    def __init__(self, changes, seed=0):
        self.lab = load_lab(changes=changes)
        self.atoms = VirtualLab(self.lab, SEED + seed)
        self._machine = CycleMachine(self.lab)
        self._detector = Detector(self.atoms.calibration())
        self._rf = EmbeddedRf(self.lab)
        self.records = []

    def assemble(self, target=None, refill=False, **tags):
        self._machine.begin_cycle(len(self.records), target, refill=refill)
        action = Action.PLAY if refill else Action.RELOAD
        while action != Action.DONE:
            if action != Action.PLAY:
                zone = self.lab.loading_zone.build_mask(self.lab.traps.shape)
                self.atoms.load(zone=None if action == Action.RELOAD else zone)
            decision = self._machine.on_image([self._acquire_image()])
            if decision.program is not None:
                self.atoms.hear(self._rf.play(decision.program.words))
            action = decision.action
        self.records.append(replace(self._machine.finish_cycle(), tags=tags))

    def measure(self, fault="", **tags):
        detection, timeline_s = self._acquire_image()
        measurement = MeasurementRecord(
            make_image(replace(detection, fault=fault), timeline_s=timeline_s), tags
        )
        self.records[-1] = replace(
            self.records[-1], measurements=(*self.records[-1].measurements, measurement)
        )

    def save(self, path):
        with LogWriter(path, self.lab, run={"source": "virtual lab"}) as log:
            for record in self.records:
                log.append(record)
        return path

    def _acquire_image(self):
        timeline_s = self.atoms.time_s
        return Exposure(self._detector.read(self.atoms.expose()), timeline_s)


def is_in_interval(estimate, expected, width_factor=2.5):
    """Return whether `expected` is in the interval widened by `width_factor`, to avoid flaky failures."""
    value, low, high = estimate
    return value - width_factor * (value - low) <= expected <= value + width_factor * (high - value)
