"""Arbitrary trap positions and off-grid tweezer paths, under both atom models."""

import numpy as np
import pytest

from artiq_pca.lab import load_lab
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.aod_errors import compute_aod_errors
from tests.sim.traces import NO_BASELINE_LOSSES, RUBIDIUM, build_path_trace, load_small_lab

POSITIONS_UM = [[0.0, 0.0], [9.0, 12.0], [1.5, 9.0], [8.0, 1.0], [4.9, 5.7]]
both_models = pytest.mark.parametrize("physics", [{}, RUBIDIUM], ids=["rules", "trajectories"])
both_shapes = pytest.mark.parametrize("stairs", [0, 200], ids=["slopes", "staircase"])


def load_position_list_lab(changes):
    return load_lab(None, {"traps.positions_um": POSITIONS_UM, "target.sites": [1], **changes})


def simulate_trace(lab, atoms, trace):
    world = VirtualLab(lab, 0, ideal=True)
    world.atoms = atoms
    world.hear(trace)
    return world.atoms.astype(int).tolist(), {cause: count for cause, count in world.lost.items() if count}


@both_models
@both_shapes
def test_diagonal_move_collision_depends_on_distance(physics, stairs):
    lab = load_position_list_lab(physics)
    straight = build_path_trace(
        lab, POSITIONS_UM[0], POSITIONS_UM[1], stairs=stairs
    )  # 0.5 um from the last trap
    assert simulate_trace(lab, [1, 0, 1, 1, 0], straight) == ([0, 1, 1, 1, 0], {})
    atoms, lost = simulate_trace(lab, [1, 0, 1, 1, 1], straight)
    assert atoms[2:] == [1, 1, 0] and sum(lost.values()) >= 1
    around = build_path_trace(lab, POSITIONS_UM[0], [7.0, 4.0], POSITIONS_UM[1], stairs=stairs)
    assert simulate_trace(lab, [1, 0, 1, 1, 1], around) == ([0, 1, 1, 1, 1], {})


@both_models
def test_atom_released_between_traps_is_discarded(physics):
    lab = load_position_list_lab(physics)
    assert simulate_trace(lab, [1, 0, 1, 1, 1], build_path_trace(lab, POSITIONS_UM[0], [0.0, 4.5])) == (
        [0, 0, 1, 1, 1],
        {"no trap": 1},
    )


@both_models
@both_shapes
def test_diagonal_travel_loss_uses_euclidean_length(physics, stairs):
    lab = load_position_list_lab({**physics, **NO_BASELINE_LOSSES, "losses.per_site": 0.25})
    world = VirtualLab(lab, 0)
    trace = build_path_trace(lab, *POSITIONS_UM[:2], stairs=stairs)
    arrived = 0
    for _ in range(1000):
        world.atoms = [1, 0, 0, 0, 0]
        world.hear(trace)
        arrived += world.atoms[1] / 1000
    # Along the two axes in turn it would be 21 um, and 0.12 fewer would arrive.
    assert arrived == pytest.approx(0.75 ** (15 / lab.geometry.pitch_um), abs=0.06)


def test_sweep_near_atom_on_masked_grid_causes_collision():
    rows = {"traps.rows": 2, "traps.row_positions_um": [0, 0.2], "traps.columns": 3}
    lab = load_lab(None, {**rows, "traps.mask": ["101", "010"], "target.pattern": ["001", "000"]})
    assert simulate_trace(lab, [[1, 0, 0], [0, 1, 0]], build_path_trace(lab, [0, 0], [0, 6]))[1] == {
        "collision": 2
    }


def test_true_rotation_is_independent_of_configured_rotation():
    misaligned = load_small_lab({"simulation.array_rotation_deg": 4, "target.pattern": "6x6"}, size=12)
    aligned = misaligned.replace({"traps.rotation_deg": 4})
    assert np.array_equal(VirtualLab(misaligned).get_site_pixels(), VirtualLab(aligned).get_site_pixels())
    assert (
        np.abs(compute_aod_errors(misaligned)[0]).max() > 0.35
        and np.abs(compute_aod_errors(aligned)[0]).max() < 1e-9
    )
    corner = np.zeros((12, 12), bool)
    results = []
    corner[0, 0] = True
    for lab in (misaligned, aligned):
        trace = build_path_trace(lab, *lab.geometry.positions_um[[0, 11], [0, 11]])
        results.append(simulate_trace(lab, corner, trace)[0][11][11])
        world = VirtualLab(lab, ideal=True)
        world.hear(trace[:4])  # the tweezer is active over the corner
        frame = world.expose() - np.median(world.expose())
        spot = [(frame * index).sum() / frame.sum() for index in np.indices(frame.shape)]
        results.append(bool(np.hypot(*(spot - world.get_site_pixels()[0, 0])) < 0.1))
    assert results == [0, False, 1, True]


def test_bad_trap_is_specified_by_index():
    world = VirtualLab(
        load_position_list_lab(
            {"simulation.bad_traps": [3], "simulation.bad_trap_loading": 0, "traps.loading_probability": 1}
        )
    )
    world.load()
    assert world.atoms.tolist() == [True, True, True, False, True]


def test_zone_reload_retains_atoms_outside_zone():
    world = VirtualLab(load_small_lab({"losses.lifetime_s": 1.0}, size=60), 0)
    zone = np.zeros((60, 60), bool)
    zone[:20] = True
    world.atoms = ~zone
    world.load(0.2, zone)
    assert (world.atoms[zone].mean(), world.atoms[~zone].mean()) == pytest.approx(
        (0.5, np.exp(-0.2)), abs=0.06
    )
    assert world.lost["vacuum"] == (~world.atoms[~zone]).sum() and world.time_s == 0.2


@both_models
def test_irregular_traps_yield_defect_free_arrays(physics):
    jitter = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2))
    positions_um = (8.0 * np.indices((5, 8)).reshape(2, -1).T + jitter).round(2).tolist()
    lab = {"traps.positions_um": positions_um, "target.sites": [10, 11, 12, 13, 18, 19, 20, 21, 27, 28]}
    one_tweezer = {"cycle.planner": "auto", "aod.hardware": "single", "timing.t2_us": 70}
    run = VirtualRun(load_lab(None, lab | one_tweezer | physics), 0, ideal=True)
    assert [len(run.run_cycle(cycle_index).rounds) for cycle_index in range(3)] == [2, 2, 2]
    assert run.truly_defect_free == 3
