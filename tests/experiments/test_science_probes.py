"""Science images with another probe than the assembly's images."""

from dataclasses import replace

import numpy as np
import pytest

from artiq_pca.errors import InputError
from tests.analysis.logs import TWO_SPECIES_LAB
from tests.experiments.test_kernel import extract_pulses, select_backend

pytestmark = pytest.mark.artiq

LOSSLESS_LAB = {
    "simulation.photons": 300.0,
    "simulation.losses.lifetime_s": 1e6,
    "simulation.losses.per_image": 0.0,
}


def test_measure_uses_science_sequences_and_calibration(make_desk, tmp_path):
    from tests.experiments.science_probes import ShortProbe

    desk = make_desk(LOSSLESS_LAB)
    experiment = desk.prepare(ShortProbe)
    events = desk.core.record().events
    experiment.run()
    *assembly_pulses_mu, science_pulse_mu = extract_pulses(desk, events, "pca_image")[:, 1]
    assert set(assembly_pulses_mu) == {5_000_000}
    assert science_pulse_mu == pytest.approx(1_500_000, abs=1)
    assert experiment.atom_count < 16

    calibration = experiment.array.apparatus.virtual_lab.calibration()
    path = tmp_path / "probe.json"
    dim_calibration = replace(calibration, brightness=0.3 * calibration.brightness)
    path.write_text(replace(dim_calibration, thresholds=0.15 * calibration.brightness).to_json())

    class CalibratedProbe(ShortProbe):
        science_calibration = path

    assert make_desk(LOSSLESS_LAB).run(CalibratedProbe).atom_count == 16

    CalibratedProbe.science_calibration = [path, path]
    with pytest.raises(InputError, match="science_calibration has 2 files"):
        make_desk(LOSSLESS_LAB).run(CalibratedProbe)


def test_science_sequences_compile_for_two_species(make_desk):
    from tests.experiments.science_probes import ShortProbe

    desk = make_desk(TWO_SPECIES_LAB | select_backend("spectrum"), compile_only=True)
    experiment = desk.prepare(ShortProbe)
    assert desk.core.compile(experiment.run_shot, (), {})[1].startswith(b"\x7fELF")


def test_ndscan_survival_uses_refitted_thresholds(make_desk, caplog):
    ndscan = pytest.importorskip("ndscan.experiment")
    from artiq_pca.experiments.fragment import ArrayFragment
    from tests.experiments.science_probes import Probe

    class ProbeScan(ndscan.ExpFragment):
        def build_fragment(self):
            self.probe = Probe(self, 0.0)
            self.setattr_fragment("atoms", ArrayFragment, science_sequences=self.probe, seed=1)

        def run_once(self):
            self.probe.duration = 1e-3 * self.probe_ms
            self.atoms.array.assemble()
            self.atoms.array.tag("probe_ms", self.probe_ms)
            self.atoms.array.measure()
            self.atoms.push()

    class Runner(ndscan.EnvExperiment):
        def run(self):
            fragment = ProbeScan(self, [])
            fragment.init_params()
            self.survivals = []
            for fragment.probe_ms in (5.0, 1.5, 0.15):
                self.survivals.append(ndscan.run_fragment_once(fragment)[fragment.atoms.survival])
            fragment.atoms.array.close()

    assert make_desk(LOSSLESS_LAB).run(Runner).survivals == pytest.approx([1, 1, np.nan], nan_ok=True)
    assert "use refitted thresholds" in caplog.text
    assert "No threshold separates its peaks" in caplog.text
