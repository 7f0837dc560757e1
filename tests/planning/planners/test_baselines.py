import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import artiq_pca
from artiq_pca.planning.planners.baselines import lsap

CLASSES = {
    "tetris": "line",
    "psca": "line",
    "ebadi": "bus",
    "hca": "single",
    "hpfa": "single",
    "lsap": "single",
    "asa": "single",
    "hha": "single",
    "compression": "single",
}
HARDWARE = ["single", "bus", "line"]
every_baseline = pytest.mark.parametrize("planner", CLASSES)


def build_square_target(side, array):
    target = np.zeros((array, array), bool)
    corner = (array - side) // 2
    target[corner : corner + side, corner : corner + side] = True
    return target


def generate_loads(target, count):
    rng = np.random.default_rng(7)
    while count:
        load = rng.random(target.shape) < 0.5
        if load.sum() >= target.sum():
            count -= 1
            yield load


def compute_costs(planner, side, array, count, **times):
    target = build_square_target(side, array)
    return [artiq_pca.plan(load, target, planner).cost(**times) for load in generate_loads(target, count)]


def create_random_problem(seed):
    """Return a problem with a random shape and pattern, missing traps, sites to clear and few tones."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 11, 2)
    traps = rng.random(shape) < rng.choice([0.7, 1, 1])
    atoms = traps & (rng.random(shape) < rng.uniform(0.3, 0.95))
    if rng.random() < 0.6:
        sites = rng.permutation(np.flatnonzero(traps))
    else:
        sites = np.flatnonzero(traps)
    target = np.zeros(shape, bool)
    target.flat[sites[: max(atoms.sum() - rng.choice([0, 1, 8]), 0)]] = True
    clear = traps & ~target & (rng.random(shape) < rng.choice([0, 0.5, 1]))
    return atoms, target, {"clear": clear, "traps": traps, "tones": tuple(rng.choice([1, 2, 3, 16], 2))}


@every_baseline
@given(seed=st.integers(0, 2**32))
def test_baseline_fills_any_target_within_hardware_and_tone_limits(planner, seed):
    atoms, target, options = create_random_problem(seed)
    plan = artiq_pca.plan(atoms, target, planner, **options)
    assert plan.final[target].all() and not plan.final[options["clear"]].any()
    assert HARDWARE.index(plan.hardware) <= HARDWARE.index(CLASSES[planner])
    assert plan.tones[0] <= options["tones"][0] and plan.tones[1] <= options["tones"][1]


@every_baseline
def test_baseline_passes_reference_checker(planner, referee):
    target = build_square_target(14, 21)
    problems = [(load, target, {}) for load in generate_loads(target, 3)] + [
        create_random_problem(seed) for seed in range(40)
    ]
    for atoms, target_mask, options in problems:
        plan = artiq_pca.plan(atoms, target_mask, planner, **options)
        score = referee.score(plan.to_dict())
        assert (score["vacancies"], score["strays"], score["time_us"]) == (0, 0, plan.cost().time_us)


@every_baseline
def test_full_target_needs_no_moves(planner):
    assert (
        artiq_pca.plan(build_square_target(4, 8), build_square_target(4, 8), planner).to_dict()["steps"] == []
    )


@every_baseline
def test_baseline_rarely_needs_repair_stage(planner):
    assert sum("repair" in cost.stages for cost in compute_costs(planner, 14, 22, 20)) <= 1


def test_tetris_completes_infeasible_load_in_repair_stage():
    atoms, target = np.zeros((2, 3, 3), bool)
    # one row can give a column only one atom
    atoms[0] = True
    target[:, 1] = True
    plan = artiq_pca.plan(atoms, target, "tetris")
    assert plan.cost().stages["repair"].atom_transfers >= 4 and plan.final[target].all()


def test_tetris_agrees_with_an_independent_implementation():
    # The Tetris of the atommovr forks takes 47 moves and 268 sites of travel here.
    plan_costs = compute_costs("tetris", 20, 30, 40)
    assert np.mean([cost.moves for cost in plan_costs]) == pytest.approx(47, rel=0.03)
    assert np.mean([cost.distance for cost in plan_costs]) == pytest.approx(268, rel=0.05)


def test_psca_is_near_its_published_time():
    times_us = [cost.time_us for cost in compute_costs("psca", 20, 30, 40, t1_us=60, t2_us=34.5)]
    assert np.mean(times_us) == pytest.approx(14_000, rel=0.15)


def test_hca_takes_little_more_than_one_move_for_each_vacancy():
    assert 98 <= np.mean([cost.moves for cost in compute_costs("hca", 14, 21, 20)]) <= 1.2 * 98


def test_hpfa_relays_blocking_atoms():
    steps = artiq_pca.plan([[1, 1, 1, 0]], [[0, 1, 1, 1]], "hpfa").to_dict()["steps"]
    assert [step["sites"] for step in steps if step["op"] == "capture"] == [[[0, 2]], [[0, 1]], [[0, 0]]]


def test_asa_prefers_detour_to_relay():
    around = artiq_pca.plan([[1, 1, 1, 0], [0, 0, 0, 0]], [[0, 1, 1, 1], [0, 0, 0, 0]], "asa").cost()
    assert (around.atom_transfers, around.distance) == (2, 5)
    assert artiq_pca.plan([[1, 1, 1, 0]], [[0, 1, 1, 1]], "asa").cost().atom_transfers == 6


@pytest.mark.parametrize("planner", ["compression", "lsap"])
def test_planner_captures_each_atom_at_most_once(planner):
    target = build_square_target(14, 21)
    assert {
        artiq_pca.plan(load, target, planner).site_transfers.max() for load in generate_loads(target, 10)
    } == {2}


def test_lsap_minimises_total_distance():
    target = build_square_target(8, 12)
    for load in generate_loads(target, 10):
        distances = np.abs(np.argwhere(target)[:, None] - np.argwhere(load)).sum(axis=2)
        min_distance = distances[linear_sum_assignment(distances)].sum()
        assert artiq_pca.plan(load, target, "lsap").cost().distance == min_distance


def test_lsap_rejects_more_than_max_pairs():
    target = np.zeros((256, 256), bool)
    target[:128] = True
    with pytest.raises(artiq_pca.PlanningFailed, match=f"limit of {lsap.MAX_PAIRS}"):
        artiq_pca.plan(~target, target, "lsap")


def test_ebadi_ejects_the_excess_of_a_column_and_keeps_the_other_atoms():
    plan = artiq_pca.plan([[1, 1], [0, 0], [1, 1], [1, 0]], [[0, 0], [1, 0], [1, 0], [0, 0]], "ebadi")
    assert plan.final.astype(int).tolist() == [[0, 1], [1, 0], [1, 1], [0, 0]]
    assert list(plan.cost().stages) == ["ejection", "sort"]
