"""`--losses` proposes no value that is undetermined, known to be wrong, or counted twice."""

import tomllib
from dataclasses import replace

import pytest

from artiq_pca.imaging.drift import DriftCompensator
from artiq_pca_analysis import fit_losses, load
from artiq_pca_analysis.export import format_losses_toml
from artiq_pca_analysis.review import GroupAnalysis
from tests.analysis.logs import SMALL_LAB, TWO_SPECIES_LAB, simulate_log

PHYSICS = {
    "atoms.species": "Rb87",
    "traps.depth_uk": 1000,
    "traps.waist_um": 0.9,
    "aod.depth_uk": 3000,
    "timing.sweep": "minimum-jerk",
    "timing.t1_us": 60,
    "cycle.rounds": 1,
}


def get_proposed_losses(fit):
    return tomllib.loads(fit.to_toml())["losses"]


@pytest.mark.parametrize(
    ("changes", "is_proposed"),
    [
        (PHYSICS | {"timing.t2_us": 12}, False),
        (PHYSICS | {"timing.t2_us": 60}, True),
        ({"timing.t1_us": 8}, False),
    ],
    ids=["heating", "gentle moves", "fast ramps with no physics"],
)
def test_proposal_omits_double_counted_losses(tmp_path, changes, is_proposed):
    lab = SMALL_LAB | changes | {"simulation.losses.per_transfer": 0.15}
    fit = fit_losses(load(simulate_log(tmp_path / "log.hdf5", lab, cycles=60)))
    determined_keys = {"per_transfer", "per_site"} - set(fit.undetermined)
    assert determined_keys
    assert set(get_proposed_losses(fit)) == (determined_keys if is_proposed else set())
    assert fit.includes_heat != is_proposed


def test_proposal_omits_losses_inflated_by_misreads(tmp_path):
    fit = fit_losses(
        load(simulate_log(tmp_path / "log.hdf5", SMALL_LAB | {"simulation.photons": 8}, cycles=100))
    )
    assert fit.atoms_lost > 100
    assert get_proposed_losses(fit) == {}
    document = fit.to_dict()
    for key in ("per_transfer", "per_site", "per_second", "per_image", "lifetime_s"):
        assert document[key]["value"] is None
    assert all(atoms["value"] is None for atoms in document["atoms_per_cycle"].values())


def test_proposal_keeps_transfer_loss_if_misreads_inflate_only_static_losses(tmp_path):
    lab = SMALL_LAB | {"simulation.photons": 20, "simulation.losses.per_transfer": 0.15, "cycle.rounds": 1}
    fit = fit_losses(load(simulate_log(tmp_path / "log.hdf5", lab, cycles=150)))
    assert fit.misread_causes == ["time", "imaging"]
    assert get_proposed_losses(fit) == {"per_transfer": pytest.approx(0.15, rel=0.3)}


def test_proposal_omits_loss_that_second_species_would_wrongly_inherit(tmp_path):
    true_losses = {
        "simulation.losses.per_transfer": 0.15,
        "simulation.second_species.losses.per_transfer": 0.0,
    }
    for index, explicit_losses in enumerate(({}, {"second_species.losses.per_transfer": 0.001})):
        analysis = GroupAnalysis(
            load(
                simulate_log(tmp_path / f"{index}.hdf5", TWO_SPECIES_LAB | true_losses | explicit_losses, 40)
            )
        )
        assert ("per_transfer" in tomllib.loads(format_losses_toml(analysis.fits))["losses"]) == bool(
            explicit_losses
        )


@pytest.mark.parametrize("has_warning", [True, False])
def test_proposal_omits_move_losses_after_misread_collisions(tmp_path, monkeypatch, has_warning):
    # As in a log of an earlier release, which only warned of drift.
    monkeypatch.setattr(DriftCompensator, "apply_correction", lambda *arguments: None)

    def edit_record(record):
        if has_warning:
            return replace(record, drift=replace(record.drift, in_doubt=False))
        return replace(record, drift=None)

    lab = SMALL_LAB | {"simulation.drift_px_per_min": [12.0, 0.0]}
    fit = fit_losses(load(simulate_log(tmp_path / "log.hdf5", lab, cycles=100, edit=edit_record)))
    assert fit.atoms_lost > 50
    assert get_proposed_losses(fit) == {}
