import math

import numpy as np
import pytest
from hypothesis import given

import artiq_pca
from tests.planning.helpers import (
    assert_complete,
    assert_referee_agrees,
    assert_same_without_numba,
    build_centred_target,
    draw_loads,
    draw_rectangle_problems,
    parse_grid,
)


@pytest.mark.parametrize("side", [14, 20, 32])
@pytest.mark.parametrize("reservoir", ["minimal", "saturated"])
def test_moves_and_travel_follow_the_papers_fits(side, reservoir):
    n = side**2
    if reservoir == "minimal":
        array = math.ceil(side * 2**0.5 + 1)
        moves = 0.35 * n + 1.44 * side
        distance = 0.079 * n**1.5 + 0.6 * n
    else:
        array = math.ceil(side * 6**0.5)
        moves = 0.25 * n + 2.3 * side
        distance = 1.4 * n
    target = build_centred_target(side, side, (array, array))
    costs = [artiq_pca.plan(load, target).cost() for load in draw_loads(target, 300)]
    assert np.mean([cost.moves for cost in costs]) == pytest.approx(moves, rel=0.08)
    assert np.mean([cost.distance for cost in costs]) == pytest.approx(distance, rel=0.15)
    assert {stage for cost in costs for stage in cost.stages} == {"compression", "postprocess"}


def test_sides_go_counterclockwise_and_atoms_stop_at_the_diagonals():
    start = parse_grid("011000 100001 100001 000001 000001 101111")
    start |= parse_grid("000000 000000 000000 000000 010010 000000")
    start[0, 5] = start[0, 0] = True
    steps = artiq_pca.plan(start, build_centred_target(4, 4, (6, 6))).to_dict()["steps"]
    transfers = [(step["op"], step["sites"]) for step in steps if step["op"] != "sweep"]
    assert transfers[:7] == [
        ("capture", [[0, 1], [0, 2]]),
        ("release", [[1, 1]]),
        ("release", [[2, 2]]),
        ("capture", [[2, 0]]),
        ("release", [[2, 1]]),
        ("capture", [[5, 2], [5, 3]]),
        ("release", [[3, 2], [3, 3]]),
    ]


def test_postprocess_fills_innermost_vacancy_from_nearest_reservoir_atom():
    target = build_centred_target(12, 12, (18, 18))
    for load in draw_loads(target, 10):
        document = artiq_pca.plan(load, target).to_dict()
        first = next(i for i, step in enumerate(document["steps"]) if step["stage"] == "postprocess")
        state = artiq_pca.Plan.from_dict(document | {"steps": document["steps"][:first]}).final.copy()
        for step in document["steps"][first:]:
            if step["op"] == "capture":
                (source,) = step["sites"]
                length = 0
            elif step["op"] == "sweep":
                length += np.abs(np.subtract(step["to"], step["from"])).sum()
            else:
                (vacancy,) = step["sites"]
                layers = np.abs(np.argwhere(target & ~state) - 8.5).max(axis=1)
                assert np.abs(np.array(vacancy) - 8.5).max() == layers.min()
                assert length == compute_reservoir_distance(state, target, vacancy)
                state[tuple(source)] = False
                state[tuple(vacancy)] = True


def compute_reservoir_distance(state, target, site):
    reached = np.zeros_like(state)
    reached[tuple(site)] = True
    for length in range(state.size):
        if (reached & state).any():
            return length
        padded = np.pad(reached, 1)
        reached |= (padded[2:, 1:-1] | padded[:-2, 1:-1] | padded[1:-1, 2:] | padded[1:-1, :-2]) & ~(
            state & target
        )


@given(draw_rectangle_problems())
def test_any_rectangle_is_filled_from_any_start(shot):
    assert_complete(artiq_pca.plan(*shot))


@pytest.mark.parametrize("target", ["0000 0110 0110 0000", "1110 1110 1110 0000"])
def test_pca_fills_target_from_every_4x4_occupancy(target):
    target = parse_grid(target)
    starts = (np.arange(2**16)[:, None] >> np.arange(16) & 1).astype(bool).reshape(-1, 4, 4)
    for start in starts[starts.sum(axis=(1, 2)) >= target.sum()]:
        assert artiq_pca.plan(start, target).validate_steps().vacancies == 0


@pytest.mark.parametrize("tones", [(1, 1), (2, 5), (4, 3)])
def test_a_bus_with_more_atoms_than_tones_is_split(tones):
    target = build_centred_target(20, 20, (30, 30))
    (load,) = draw_loads(target, 1)
    unsplit = artiq_pca.plan(load, target)
    split = artiq_pca.plan(load, target, tones=tones)
    assert min(unsplit.tones) > max(tones)
    assert split.tones == tones
    assert split.cost().captures > unsplit.cost().captures
    assert (split.site_travel == unsplit.site_travel).all()


@pytest.mark.parametrize(("side", "array"), [(6, 10), (7, 11), (20, 30), (20, 49), (44, 64)])
def test_plan_cost_matches_reference_checker(referee, side, array):
    target = build_centred_target(side, side, (array, array))
    for load in draw_loads(target, 3):
        assert_referee_agrees(referee, artiq_pca.plan(load, target))


def test_a_100x100_target_is_filled():
    target = build_centred_target(100, 100, (143, 143))
    assert_complete(artiq_pca.plan(draw_loads(target, 1)[0], target, tones=32))


DIGEST = """
import hashlib, numpy as np, artiq_pca
from tests.planning.helpers import draw_random_problem, build_centred_target, draw_loads
rng = np.random.default_rng(1)
shots = [draw_random_problem(rng) for _ in range(40)]
# Sites of the long array pass 16 bits, and the wide one fills the quick checker's word.
far_corner = np.pad(np.ones((3, 3), bool), ((500, 3), (60, 3)))
for target in build_centred_target(20, 20, (30, 30)), build_centred_target(2, 50, (5, 61)), far_corner:
    shots.append({"occupancy": draw_loads(target, 1)[0], "target": target})
digest = hashlib.sha256()
for shot in shots:
    for planner in "pca", "direct":
        plan = artiq_pca.plan(**shot, planner=planner)
        summary = (plan.to_dict(), plan.validate_steps(), plan.cost())
        digest.update(repr(summary).encode() + plan.site_travel.tobytes())
"""


def test_plans_are_the_same_without_numba():
    assert_same_without_numba(DIGEST)
