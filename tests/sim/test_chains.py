"""Atoms in AOD-generated traps, driven by explicitly constructed RF."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.imaging.chain_layouts import derive_sorted_calibration
from artiq_pca.imaging.detector import Detector
from artiq_pca.lab import load_lab
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import NO_BASELINE_LOSSES, build_chain_trace, merge_traces

CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 8, "target.pattern": "1x3"}
CHAIN |= {"target.corner": [0, 0], "aod.columns.step_mhz": 1.0, **NO_BASELINE_LOSSES}
PHYSICS = {"atoms.species": "Rb87", "aod.depth_uk": 900, "aod.waist_um": 0.9, "aod.beam_mm": 3}
COMB = 3.0 * np.arange(8)
LOAD = np.array([[0, 1, 0, 0, 1, 0, 1, 1]], bool)
RETAINED = np.array([0, 1, 0, 0, 1, 0, 1, 0.0])
both_models = pytest.mark.parametrize("model", [{}, PHYSICS], ids=["rules", "trajectories"])


def create_loaded_lab(changes, ideal=True):
    lab = load_lab(None, CHAIN | changes)
    world = VirtualLab(lab, 0, ideal)
    world.hear(build_chain_trace(lab, 0, (COMB, 1)))
    world.atoms = LOAD
    return world


def play_states(world, *states, step_us=500):
    world.hear(build_chain_trace(world.lab, 0, (COMB, 1), *states, step_us=step_us))
    return np.flatnonzero(world.atoms).tolist()


def compute_packed_positions(spacing_um):
    return spacing_um * (RETAINED.cumsum() - 1)


def get_loss_counts(world):
    return {cause: count for cause, count in world.lost.items() if count}


@both_models
def test_atoms_load_only_into_active_tweezers(model):
    lab = load_lab(None, CHAIN | model | {"traps.loading_probability": 1})
    world = VirtualLab(lab, 0)
    world.load()
    assert world.is_off and not world.atoms.any()
    world.hear(build_chain_trace(lab, 0, (COMB, RETAINED)))
    world.load()
    assert (world.atoms == RETAINED).all()


@both_models
@pytest.mark.parametrize("spacing_um", [3.0, 4.4])
def test_atoms_move_with_tones_and_are_imaged_at_new_positions(model, spacing_um):
    world = create_loaded_lab(model | {"target.spacing_um": spacing_um}, ideal=False)
    calibration = world.calibration()
    assert (Detector(calibration).read(world.expose()).occupancy == LOAD).all()
    assert not world.is_defect_free(*world.lab.target_grids())
    assert play_states(world, (COMB, RETAINED), (compute_packed_positions(spacing_um), RETAINED)) == [0, 1, 2]
    assert world.is_defect_free(*world.lab.target_grids()) and get_loss_counts(world) == {"no trap": 1}
    detected = Detector(derive_sorted_calibration(calibration, world.lab)).read(world.expose()).occupancy
    assert np.flatnonzero(detected).tolist() == [0, 1, 2]


def test_chain_with_wrong_spacing_is_not_defect_free():
    world = create_loaded_lab({"target.spacing_um": 4.4})
    play_states(world, (COMB, RETAINED), (compute_packed_positions(3.0), RETAINED))
    assert not world.is_defect_free(*world.lab.target_grids())


@both_models
def test_disabling_tones_loses_atoms_permanently(model):
    world = create_loaded_lab(model)
    assert play_states(world, (COMB, 0), (COMB, 0), (COMB, 1), step_us=50) == []
    assert get_loss_counts(world) == {"no trap": 4}


@both_models
def test_imaging_empties_shallow_tweezer(model):
    world = create_loaded_lab(model)
    play_states(world, (COMB, np.where(RETAINED, 1, 0.2)))
    world.expose()
    assert (world.atoms == RETAINED).all()


@both_models
def test_frequency_jump_loses_atoms(model):
    world = create_loaded_lab(model)
    world.hear(build_chain_trace(world.lab, 0, (COMB + 40, 1)))
    assert sum(world.lost.values()) == 4


@both_models
def test_depth_jumps_lose_atoms_but_slow_ramps_do_not(model):
    slow, sudden = (create_loaded_lab(model | {"aod.beam_mm": None}, ideal=False) for _ in range(2))
    assert len(play_states(slow, *[(COMB, 2.5), (COMB, 0.5)] * 5, step_us=100)) == 4
    for delay_ns in np.random.default_rng(0).integers(2000, 9000, (60, 1)):
        jumps = [build_chain_trace(sudden.lab, 0, (COMB, depth)) for depth in (2.5, 0.5)]
        jumps[1]["time_ns"] = delay_ns
        sudden.hear(np.concatenate(jumps))
    assert sudden.atoms.sum() < 2


@both_models
def test_crossing_tones_lose_their_atoms(model):
    world = create_loaded_lab(model)
    crossed = COMB + np.array([0, 0, 0, 0, 6, 0, -6, 0])
    assert play_states(world, (COMB, RETAINED), (crossed, RETAINED)) == [1]
    assert get_loss_counts(world) == {"no trap": 1, "collision": 2}


@both_models
@pytest.mark.parametrize(("step_mhz", "remaining"), [(0.49, 4), (0.44, 0)])
def test_beating_of_close_tones_loses_atoms(model, step_mhz, remaining, caplog):
    world = create_loaded_lab(
        model | {"aod.columns.step_mhz": step_mhz, "simulation.beat_mhz": 0.46 + 0.01 * bool(model)}, False
    )
    world.wait(1.0)
    assert world.atoms.sum() == remaining == 4 - world.lost["beating"]
    assert ("beat heats" in caplog.text) == (not remaining)


@both_models
@pytest.mark.parametrize("key", ["lifetime_s", "per_image", "per_site"])
def test_baseline_losses_apply_to_chain(model, key):
    world = create_loaded_lab(
        model | {f"losses.{key}": 0.001 if key == "lifetime_s" else 0.99999}, ideal=False
    )
    play_states(world, (COMB + 3, 1))
    world.expose()
    assert get_loss_counts(world) == {
        {"lifetime_s": "vacuum", "per_image": "imaging", "per_site": "travel"}[key]: 4
    }


def test_uneven_comb_changes_spot_brightness_and_loading():
    world = create_loaded_lab({"simulation.columns.efficiency": [[96.5, 0.5], [103.5, 1.0]]})
    world.is_filtered = False
    frame = world.expose(light_s=0.0).astype(float)
    pixels = world.get_site_pixels()[0].round().astype(int)
    spots = frame[tuple(pixels.T)] - frame.min()
    assert spots / spots[-1] == pytest.approx(np.linspace(0.5**-0.5, 1, 8) ** -2, abs=0.02)
    filling = np.mean([world.load() or world.atoms[0] for _ in range(400)], axis=0)
    assert filling[0] < 0.38 < filling[-1]


def test_chain_is_imaged_at_true_tone_positions():
    shifted = create_loaded_lab({"simulation.columns.centre_mhz": 100.5})
    assert np.allclose(shifted.get_site_pixels() - create_loaded_lab({}).get_site_pixels(), [0, -4])
    assert (Detector(shifted.calibration()).read(shifted.expose()).occupancy == LOAD).all()
    with pytest.raises(InputError, match="outside the camera's frame"):
        create_loaded_lab({"simulation.columns.centre_mhz": 105}).calibration()


@both_models
def test_two_chains_hold_one_species_each(model):
    two_chains = {"traps.rows": 2, "target.pattern": "2x3", "aod.count": 2, "traps.loading_probability": 1}
    lab = load_lab(
        None, CHAIN | model | two_chains | {"second_species.species": "Cs", "second_species.traps": "stripes"}
    )
    world = VirtualLab(lab, 0, ideal=True)
    world.hear(merge_traces(*(build_chain_trace(aod.lab, aod.index, (COMB, 1)) for aod in lab.setup.aods)))
    world.load()
    assert world.species.tolist() == [[1] * 8, [2] * 8]
    states = (COMB, 1), (COMB, RETAINED), (compute_packed_positions(3.0), RETAINED)
    world.hear(merge_traces(*(build_chain_trace(aod.lab, aod.index, *states) for aod in lab.setup.aods)))
    assert (world.species == lab.setup.target_species).all() and world.is_defect_free(*lab.target_grids())
    detected = Detector(world.calibration(2)).read(world.expose(species=2)).occupancy
    assert (detected == (world.species == 2)).all() and not world.meetings
