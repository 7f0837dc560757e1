import numpy as np
import pytest

import artiq_pca
from tests.planning.helpers import assert_complete, build_centred_target

TARGET = build_centred_target(20, 20, (30, 30))


def build_occupancy(*holes, reservoir_mask=None):
    state = TARGET | (
        np.indices(TARGET.shape).sum(axis=0) % 3 == 0 if reservoir_mask is None else reservoir_mask
    )
    state[tuple(np.transpose(holes))] = False
    return state


@pytest.mark.parametrize("planner", ["pca", "two-pass", "auto"])
@pytest.mark.parametrize(("hole", "depth"), [((5, 9), 0), ((14, 15), 9), ((12, 21), 3)])
def test_single_vacancy_moves_atoms_to_nearest_edge_and_one_reservoir_atom(planner, hole, depth):
    cost = artiq_pca.plan(build_occupancy(hole), TARGET, planner).cost()
    assert cost.atom_transfers == 2 * (depth + 1)
    assert list(cost.stages) == ["repair"]


def test_adjacent_vacancies_share_a_route():
    plan = artiq_pca.plan(build_occupancy((12, 14), (13, 14), (13, 15)), TARGET)
    assert plan.cost().atom_transfers == 2 * (7 + 3)
    assert plan.site_transfers.max() == 2


def test_parallel_routes_share_buses():
    reservoir_mask = np.zeros_like(TARGET)
    reservoir_mask[4] = True
    cost = artiq_pca.plan(
        build_occupancy((8, 10), (7, 14), (8, 18), reservoir_mask=reservoir_mask), TARGET
    ).cost()
    assert (cost.atom_transfers, cost.captures) == (2 * (4 + 3 + 4), 4)


def test_repair_transfers_are_near_lower_bound():
    from benchmarks.repair import compute_min_transfers

    rng = np.random.default_rng(0)
    used = []
    bounds = []
    for _ in range(40):
        state = build_occupancy(*rng.integers(5, 25, (5, 2)))
        used.append(artiq_pca.plan(state, TARGET).cost().atom_transfers)
        bounds.append(compute_min_transfers(state[5:25, 5:25]))
    assert (np.array(used) >= bounds).all()
    assert sum(used) <= 1.03 * sum(bounds)


def test_repair_reaches_reservoir_atom_across_full_width_target():
    target = build_centred_target(5, 9, (9, 9))
    state = target.copy()
    state[2, 4] = False
    state[8, 0] = True
    assert_complete(artiq_pca.plan(state, target))


def test_enclosed_excess_atom_is_shifted_into_reservoir():
    target = TARGET.copy()
    target[8, 14] = False
    plan = artiq_pca.plan(TARGET, target, clear="inside")
    assert_complete(plan)
    assert (plan.cost().atom_transfers, plan.final.sum()) == (2 * 4, 400)
