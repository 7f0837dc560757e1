"""Several AODs and two species, driven by explicitly constructed RF."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.imaging.detector import Detector
from artiq_pca.physics.heating import build_heating_model
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import (
    NO_BASELINE_LOSSES,
    RUBIDIUM,
    Bus,
    build_grid,
    build_path_trace,
    load_small_lab,
    merge_traces,
)

TWO_AODS = {"aod.count": 2, **NO_BASELINE_LOSSES}
CAESIUM = {"second_species.species": "Cs133", **NO_BASELINE_LOSSES}
DEDICATED_TRAPS = CAESIUM | TWO_AODS | {"second_species.traps": "stripes"}
both_models = pytest.mark.parametrize("model", [{}, RUBIDIUM], ids=["rules", "trajectories"])
SINGLE_AOD_LAB = load_small_lab()


def simulate_trace(changes, species, trace, ideal=True):
    world = VirtualLab(load_small_lab(changes), 0, ideal)
    world.species = species
    world.hear(trace)
    return world


def build_bus_trace(row, start, end):
    return Bus(SINGLE_AOD_LAB, [row], start, 0).carry(end).trace


@both_models
def test_tones_of_different_aods_form_no_tweezer(model):
    bystanders = build_grid(6, (0, 5), (3, 0))
    world = simulate_trace(
        model | TWO_AODS,
        bystanders | build_grid(6, (0, 0), (3, 5)),
        merge_traces(build_bus_trace(0, 0, 2), build_bus_trace(3, 5, 3)),
    )
    assert (world.atoms == bystanders | build_grid(6, (0, 2), (3, 3))).all() and not world.meetings


@both_models
@pytest.mark.parametrize("atoms", [[], [(1, 0)], [(1, 0), (1, 5)]], ids=["empty", "one", "both"])
def test_overlapping_tweezers_of_two_aods_are_detected(model, atoms, caplog):
    world = simulate_trace(
        model | TWO_AODS,
        build_grid(6, *atoms),
        merge_traces(build_bus_trace(1, 0, 4), build_bus_trace(1, 5, 1)),
    )
    assert world.meetings == 1 and "have met" in caplog.text
    assert world.lost["other AOD"] == len(atoms) and not world.atoms.any()


@both_models
def test_paths_crossing_at_different_times_lose_no_atoms(model):
    across = build_path_trace(SINGLE_AOD_LAB, [6, 0], [6, 12])
    down = build_path_trace(SINGLE_AOD_LAB, [0, 6], [12, 6])
    start = build_grid(6, (2, 0), (0, 2))
    assert simulate_trace(model | TWO_AODS, start, merge_traces(across, down)).lost["other AOD"] == 2
    world = simulate_trace(model | TWO_AODS, start, merge_traces(across, down, delay_us=50))
    assert (world.atoms == build_grid(6, (2, 4), (4, 2))).all() and not world.meetings


@both_models
@pytest.mark.parametrize(
    "misalignment",
    [{"simulation.second.rows.centre_mhz": 101}, {"simulation.second.rows.efficiency": [[100, 0.05]]}],
)
def test_aod_misalignment_affects_only_that_aod(model, misalignment):
    world = simulate_trace(
        model | TWO_AODS | misalignment,
        build_grid(6, (0, 0), (3, 0)),
        merge_traces(build_bus_trace(0, 0, 2), build_bus_trace(3, 0, 2)),
    )
    assert (world.atoms == build_grid(6, (0, 2), (3, 0))).all()


def test_tweezer_depth_is_per_aod():
    changes = RUBIDIUM | TWO_AODS | {"aod.second.depth_uk": 100}
    world = simulate_trace(
        changes,
        build_grid(6, (0, 0), (3, 0)),
        merge_traces(build_bus_trace(0, 0, 2), build_bus_trace(3, 0, 2)),
    )
    assert (world.atoms == build_grid(6, (0, 2), (3, 0))).all()
    assert (
        build_heating_model(load_small_lab(changes)).compute_loss(2, 1)
        > 0.5
        > build_heating_model(load_small_lab(RUBIDIUM)).compute_loss(2, 1)
    )


def test_tweezer_spot_shift_is_per_aod():
    trace = merge_traces(*(Bus(SINGLE_AOD_LAB, [line], line).ramp(1).trace for line in (1, 4)))
    world = simulate_trace(TWO_AODS | {"simulation.second.tweezer_shift_px": [8, 0]}, build_grid(6), trace)
    frame = world.expose()
    pixels = world.get_site_pixels().round().astype(int)
    assert ((frame[pixels[..., 0], pixels[..., 1]] > 1000) == build_grid(6, (1, 1), (5, 4))).all()


def test_loading_probability_is_per_species():
    rates = {"traps.loading_probability": 0.2, "second_species.loading_probability": 0.6}
    shared, dedicated = (
        VirtualLab(load_small_lab(lab | rates, size=60), 0) for lab in (CAESIUM, DEDICATED_TRAPS)
    )
    shared.load()
    dedicated.load()
    assert np.bincount(shared.species.ravel()) / 3600 == pytest.approx([0.2, 0.2, 0.6], abs=0.04)
    assert set(dedicated.species[::2].flat) == {0, 1} and set(dedicated.species[1::2].flat) == {0, 2}
    assert dedicated.atoms[1::2].mean() == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("crosstalk", [0, 1])
def test_exposure_images_one_species_with_its_exposure_time(crosstalk):
    changes = {"second_species.exposure_ms": 50, "simulation.second_species.crosstalk": crosstalk}
    world = VirtualLab(load_small_lab(CAESIUM | changes), 0, ideal=True)
    world.load(0)
    for species in (1, 2):
        detected = Detector(world.calibration(species)).read(world.expose(species=species)).occupancy
        assert (detected == (world.atoms if crosstalk else world.species == species)).all()
    assert world.time_s == pytest.approx(0.08)
    with pytest.raises(InputError, match="no species 3"):
        world.expose(species=3)


@both_models
@pytest.mark.parametrize(
    ("key", "cause"), [("per_transfer", "transfer"), ("per_image", "imaging"), ("lifetime_s", "vacuum")]
)
def test_losses_are_per_species(model, key, cause):
    changes = model | CAESIUM | {f"second_species.losses.{key}": 0.001 if key == "lifetime_s" else 0.99999}
    trace = Bus(SINGLE_AOD_LAB, [0, 2], 1, 0).carry(3, t2_us=60).trace
    world = simulate_trace(changes, build_grid(6, (0, 1)) + 2 * build_grid(6, (2, 1)), trace, ideal=False)
    world.expose()
    assert world.atoms[2, 3] == (key == "per_image")
    world.expose(species=2)
    assert (world.species == build_grid(6, (0, 3))).all() and world.lost[cause] == 1


def test_fast_move_loses_heavy_species_but_not_light_species():
    changes = RUBIDIUM | CAESIUM | {"atoms.species": "Li7"}
    trace = Bus(SINGLE_AOD_LAB, [0, 2], 1, 0).carry(3, t2_us=4).trace
    world = simulate_trace(changes, build_grid(6, (0, 1)) + 2 * build_grid(6, (2, 1)), trace)
    assert world.species[0, 3] == 1 and world.species[2, 3] == 0
    heating_model = build_heating_model(load_small_lab(changes | {"timing.t2_us": 8}))
    assert heating_model.compute_loss(2, 1, species=2) > 3 * heating_model.compute_loss(2, 1, species=1)


@both_models
def test_dedicated_traps_accept_one_species_and_any_aod_disturbs_both(model):
    misplaced = simulate_trace(
        model | DEDICATED_TRAPS, build_grid(6, (0, 1)), build_path_trace(SINGLE_AOD_LAB, [0, 3], [3, 3])
    )
    assert not misplaced.atoms.any() and misplaced.lost["no trap"] == 1
    disturbed = simulate_trace(
        model | DEDICATED_TRAPS,
        2 * build_grid(6, (1, 1)),
        build_path_trace(SINGLE_AOD_LAB, [3, -3], [3, 3], [3, 4.5], speed=0.02),
    )
    assert not disturbed.atoms[1, 1]


def test_wrong_species_counts_as_defect():
    lab = load_small_lab(CAESIUM)
    world = VirtualLab(lab)
    target_species = lab.setup.target_species
    (target, clear) = lab.target_grids()
    world.species = target_species
    assert world.is_defect_free(target_species, clear) and world.is_defect_free(target, clear)
    world.species = (3 - target_species) * target
    assert not world.is_defect_free(target_species, clear) and not world.is_defect_free(target, clear)
