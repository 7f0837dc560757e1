"""Tests of the fast heating estimate, and of the lab keys that it depends on."""

import numpy as np
import pytest

import artiq_pca
from artiq_pca.physics.heating import build_heating_model
from artiq_pca.physics.model import build_lab_model, describe_assumptions
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import NO_BASELINE_LOSSES, RUBIDIUM, load_small_lab


@pytest.mark.parametrize(("t2_us", "min_survival", "max_survival"), [(60, 0.999, 1), (10, 0.3, 0.97)])
def test_heating_estimate_matches_virtual_lab(t2_us, min_survival, max_survival):
    lab = load_small_lab(
        {**RUBIDIUM, **NO_BASELINE_LOSSES, "timing.t2_us": t2_us, "target.pattern": "8x8"}, size=13
    )
    virtual_lab = VirtualLab(lab, 0)
    target = lab.target_grids()[0]
    expected = []
    filled = []
    for _ in range(8):
        virtual_lab.load()
        plan = artiq_pca.plan(virtual_lab.atoms.copy(), target, "two-pass")
        virtual_lab.hear(EmbeddedRf(lab).play(Compiler(lab).compile(plan).words))
        expected.append(build_heating_model(lab).compute_survival(plan)[target].mean())
        filled.append(virtual_lab.atoms[target].mean())
    assert min_survival <= np.mean(expected) <= max_survival
    # The estimate is designed to overestimate the loss.
    lost = 1 - np.mean(filled)
    assert 0.7 * lost - 0.005 <= 1 - np.mean(expected) <= 4 * lost + 0.005
    assert build_heating_model(lab).compute_risk(plan) == pytest.approx(
        -np.log(build_heating_model(lab).compute_survival(plan)[target]).sum()
    )


def test_missing_or_partial_physics_keys_are_reported():
    assert (
        build_heating_model(load_small_lab()) is None
        and not describe_assumptions(load_small_lab())
        and not describe_assumptions(load_small_lab(RUBIDIUM))
    )
    assert "traps.depth_uk and traps.waist_um" in describe_assumptions(
        load_small_lab({"atoms.species": "Cs"})
    )
    minimal_lab = load_small_lab({"atoms.species": "88Sr", "traps.depth_uk": 500, "traps.waist_um": 1})
    assert build_lab_model(
        minimal_lab
    ).moving_tweezer.depth_uk == 1500 and "aod.depth_uk is 3 times" in describe_assumptions(minimal_lab)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"atoms.species": "Rb86"}, "Rb85 or Rb87"),
        ({"atoms.species": "rubidium"}, "such as Rb87"),
        ({"traps.depth_uk": 1}, "microkelvin"),
    ],
)
def test_invalid_atom_parameters_are_rejected(changes, message):
    with pytest.raises(artiq_pca.InputError, match=message):
        VirtualLab(load_small_lab(RUBIDIUM | changes))
