import logging
import pickle

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.lab import load_lab
from artiq_pca.lab.examples import EXAMPLES
from artiq_pca.lab.loading import parse_lab_dict
from artiq_pca.lab.toml_writer import format_lab_toml

SMALL = {"traps.rows": 4, "traps.columns": 6, "target.pattern": "2x4", "cycle.planner": "auto"}
TWO_SPECIES = SMALL | {"second_species.species": "cs", "traps.loading_probability": 0.3}
CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 10, "target.pattern": "1x4"}
TWO_CHAINS = CHAIN | {
    "traps.rows": 2,
    "target.pattern": "2x4",
    "aod.count": 2,
    "second_species.species": "Cs133",
    "second_species.traps": "stripes",
}
AOD_OVERRIDES = {
    "aod.count": 3,
    "aod.rows.frequencies_mhz": [97.0, 99.0, 101.0, 103.0],
    "aod.third.rows.centre_mhz": 90.0,
    "aod.third.swap_axes": False,
}


@pytest.mark.parametrize("all_keys", [False, True])
@pytest.mark.parametrize(
    "changes", [*(build_example() for build_example in EXAMPLES.values()), TWO_CHAINS, SMALL | AOD_OVERRIDES]
)
def test_lab_round_trips_through_toml_dict_and_pickle(changes, all_keys, tmp_path, caplog):
    lab = load_lab(changes=changes)
    (tmp_path / "lab.toml").write_text(format_lab_toml(lab, all_keys=all_keys))
    for restored in (load_lab(tmp_path / "lab.toml"), parse_lab_dict(lab.to_dict()), lab.replace({})):
        assert restored.model_dump() == lab.model_dump()
    assert pickle.loads(pickle.dumps(lab)) == lab
    assert not caplog.records


def test_default_toml_omits_other_aods_and_species():
    text = format_lab_toml(load_lab(), all_keys=False)
    assert not any(
        word in text for word in ("second_", ".second", "count =", "species", "source =", "strobe")
    )


def test_aod_view_inherits_first_aod_with_overrides():
    first, second, third = load_lab(changes=SMALL | AOD_OVERRIDES).aods
    assert [view.aod_number for view in (first, second, third)] == [0, 1, 2]
    assert second.get_line_frequencies_hz(0)[1:-1].tolist() == [97e6, 99e6, 101e6, 103e6]
    assert third.get_line_frequencies_hz(0)[1:-1].tolist() == [88.5e6, 89.5e6, 90.5e6, 91.5e6]
    assert third.aods == (third,)


@pytest.mark.parametrize(
    ("split", "rows"),
    [
        ({}, ["1212", "2121"]),
        ({"target.species": "stripes"}, ["1111", "2222"]),
        ({"target.species": "halves"}, ["1122", "1122"]),
        ({"target.species": [[1, 1]]}, ["2111", "1111"]),
        ({"target.pattern": ["12x1", "2201"]}, ["1201", "2201"]),
        ({"second_species.traps": "stripes"}, ["2222", "1111"]),
    ],
)
def test_target_is_split_between_species(split, rows):
    target_species = load_lab(changes=TWO_SPECIES | split).setup.target_species
    assert ["".join(map(str, row)) for row in target_species[1:3, 1:5]] == rows


def test_species_view_is_single_species_lab():
    overrides = {"traps": "halves", "exposure_ms": 7.0, "losses.per_image": 0.01, "loading_probability": 0.8}
    lab = load_lab(
        changes=TWO_SPECIES | {"aod.count": 4} | {f"second_species.{k}": v for k, v in overrides.items()}
    )
    first, second = (species.lab for species in lab.setup.species)
    assert (first.sequence.exposure_ms, second.sequence.exposure_ms) == (20, 7)
    assert (first.losses, second.losses.per_image) == (lab.losses, 0.01)
    assert (second.atoms.species, second.losses.lifetime_s) == ("Cs133", lab.losses.lifetime_s)
    assert second.traps.grid()[0].tolist() == [0, 0, 0, 1, 1, 1]
    assert np.array_equal(first.target_grids()[0] + 2 * second.target_grids()[0], lab.setup.target_species)
    assert [species.aod_indices for species in lab.setup.species] == [(0, 2), (1, 3)]
    assert second.replace({}).model_dump() == second.model_dump()


def test_chain_determines_planner_tones_and_beam(caplog):
    with caplog.at_level(logging.WARNING):
        lab = load_lab(changes=CHAIN | {"aod.depth_uk": 900.0, "cycle.planner": "pca"})
    assert "cycle.planner is 'chain', not 'pca'" in caplog.text
    assert (lab.aod.hardware, lab.aod.rows.tones, lab.aod.columns.tones) == ("line", 1, 10)
    changed = lab.replace({"aod.depth_uk": 500.0, "traps.columns": 50})
    assert (changed.traps.depth_uk, changed.aod.columns.tones) == (500, 50)


def test_wider_spacing_makes_outer_chain_sites_unusable():
    chain = load_lab(changes=CHAIN | {"target.spacing_um": [4.0, 7.0, 4.0]}).chain
    assert chain.sorted_um[0, :, 1].tolist() == [-3, 0, 3, 6, 10, 17, 21, 24, 27, 30]
    assert chain.usable[0].tolist() == [False, *[True] * 8, False]
    assert chain.is_respaced
    assert not load_lab(changes=CHAIN).chain.is_respaced


def test_two_chains_use_one_aod_each():
    lab = load_lab(changes=TWO_CHAINS | {"aod.second.depth_uk": 400.0})
    assert lab.chain.get_sites(1).tolist() == list(range(10, 20))
    second = lab.setup.species[1].lab
    assert (second.aod_number, second.traps.depth_uk, len(second.chain.lines)) == (1, 400, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"traps.source": "aod"}, "can move only whole lines"),
        (CHAIN | {"traps.rotation_deg": 3.0}, "along an axis of the AOD"),
        (CHAIN | {"aod.count": 2}, "each species has one AOD"),
        (CHAIN | {"aod.columns.tones": 8}, "the comb has 10 tones"),
        (CHAIN | {"loading_zone.columns": [0, 1]}, "Remove .loading_zone"),
        (CHAIN | {"target.spacing_um": 1.0}, "within the clearance"),
        (CHAIN | {"target.spacing_um": 0.0}, "within the clearance"),
        (CHAIN | {"target.spacing_um": 10.0}, "30 um long, but the comb only 27"),
        (CHAIN | {"target.spacing_um": [4.0]}, "has 3 gaps"),
        (CHAIN | {"second_species.species": "Cs133"}, "never pass each other"),
        (TWO_CHAINS | {"traps.rows": 1, "second_species.traps": "checkerboard"}, "sweep through the atoms"),
        (SMALL | {"target.spacing_um": 4.0}, "static traps cannot move"),
        ({"aod.count": 5}, "aod.count = 5"),
        ({"aod.second.settle_us": 1.0}, "Raise count"),
        ({"aod.count": 2, "aod.second.rows.band_min_mhz": 130.0}, "second.rows, band_min_mhz = 130"),
        ({"aod.count": 2, "aod.second.rows.step_mhz": 3.0}, "the sites of aod.second.rows need"),
        ({"aod.count": 2, "aod.second.rows.tones": 0}, "aod.second.rows.tones = 0"),
        (SMALL | {"second_species.exposure_ms": 5.0}, "but not species"),
        (SMALL | {"target.pattern": ["12"]}, "the lab has one"),
        (TWO_SPECIES | {"target.pattern": ["22"]}, "no site for species 1"),
        (TWO_SPECIES | {"target.pattern": ["12"], "target.species": "halves"}, "Remove one"),
        (TWO_SPECIES | {"atoms.species": "Cs133"}, "Both species are Cs133"),
        (TWO_SPECIES | {"second_species.loading_probability": 0.8}, "add up to 1 or less"),
        (
            TWO_SPECIES | {"second_species.traps": "halves", "target.species": "stripes"},
            "holds only the other",
        ),
    ],
)
def test_invalid_settings_are_rejected_with_reason(changes, message):
    with pytest.raises(InputError, match=message):
        load_lab(changes=changes)


def test_new_target_drops_incompatible_species_split():
    site_list_lab = load_lab(changes=TWO_SPECIES | {"target.species": [[1, 1]]})
    assert np.bincount(site_list_lab.replace({"target.pattern": "4x4"}).setup.target_species.ravel())[
        1:
    ].tolist() == [
        8,
        8,
    ]
    striped = load_lab(changes=TWO_SPECIES | {"target.species": "stripes"})
    assert striped.replace({"target.pattern": ["122"]}).setup.target_species.sum() == 5
    assert striped.replace({"target.pattern": "4x4"}).target.species == "stripes"


def test_loading_zone_requires_traps_of_both_species():
    halves = TWO_SPECIES | {"target.pattern": "2x2", "second_species.traps": "halves"}
    load_lab(changes=halves | {"loading_zone.rows": [0, 0]})
    with pytest.raises(InputError, match="no trap for Cs133"):
        load_lab(changes=halves | {"loading_zone.columns": [0, 1]})
