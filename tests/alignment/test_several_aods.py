import numpy as np
import pytest

from artiq_pca.alignment.methods import ATOMS, BOTH, LIGHT
from artiq_pca.alignment.procedure import align_lab
from artiq_pca.alignment.steps import AlignmentFailed
from artiq_pca.errors import InputError
from artiq_pca.lab import load_lab
from artiq_pca.sim.rig import VirtualRig
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.alignment.labs import CHAIN, FAULTY, SECOND_FAULTY, SMALL, measure_true_errors


def run_lab_alignment(changes, method=LIGHT, spots=10, ideal=True):
    lab = load_lab(changes=changes)
    world = VirtualLab(lab, seed=1, ideal=ideal)
    calibrations = [world.calibration(species.id) for species in lab.setup.species]
    return align_lab(VirtualRig(world), lab, calibrations, method, spots_per_line=spots)


@pytest.mark.parametrize("traps", [None, "shared", "checkerboard"])
def test_each_aod_gets_separate_frequencies_and_amplitudes(traps, tmp_path):
    if traps:
        species = {"second_species.species": "Cs133", "second_species.traps": traps}
    else:
        species = {}
    species |= {"traps.loading_probability": 0.3, "cycle.planner": "auto"}
    result = run_lab_alignment(FAULTY | SECOND_FAULTY | species)
    assert not result.rejection_reason
    for aod in load_lab(result.save(tmp_path / "lab.toml", "")).setup.aods:
        view = aod.lab
        position_error, spread = measure_true_errors(view)
        assert position_error < 0.03 and spread < 0.03
    assert "AOD 2: The axes were swapped: aod.second.swap_axes" in " ".join(result.report())


def test_failure_message_identifies_aod():
    with pytest.raises(AlignmentFailed, match=r"AOD 2: The array's rows need .* outside the band"):
        run_lab_alignment(SMALL | {"aod.count": 2, "simulation.second.rows.centre_mhz": 118.5})


def test_chain_comb_is_equalised_within_limits():
    result = run_lab_alignment(CHAIN, BOTH, spots=60, ideal=False)
    assert measure_true_errors(load_lab(changes=CHAIN))[1] > 0.2
    assert not result.rejection_reason and measure_true_errors(result.lab)[1] < 0.025
    assert np.array_equal(
        result.lab.get_line_frequencies_hz(1), load_lab(changes=CHAIN).get_line_frequencies_hz(1)
    )
    assert "times the power" in result.get_warnings()[0]


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({}, ATOMS, "cannot even a chain"),
        ({"simulation.tweezer_photons": 0.0}, LIGHT, "Only 0 of the comb's 16 spots"),
        ({"simulation.columns.efficiency": [[93.0, 0.01], [95.0, 1.0]]}, LIGHT, r"The trap \[0, 0\]"),
    ],
)
def test_comb_equalisation_failure_reports_cause(changes, method, message):
    with pytest.raises(InputError, match=message):
        run_lab_alignment(CHAIN | changes, method, ideal=False)
