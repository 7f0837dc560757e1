import numpy as np
import pytest
from hypothesis import given

import artiq_pca
from artiq_pca.lab.geometry import create_unit_grid
from artiq_pca.lab.target_pattern import build_pattern_masks
from tests.planning.helpers import (
    assert_complete,
    assert_referee_agrees,
    assert_same_without_numba,
    build_centred_target,
    draw_loads,
    draw_random_problem,
    draw_rectangle_problems,
)

SQUARE = build_centred_target(20, 20, (30, 30))
BLOCKS = ("1" * 6 + "0" * 8 + "1" * 6,) * 6 + ("0" * 20,) * 8 + ("1" * 6 + "0" * 8 + "1" * 6,) * 6
PATTERNS = [
    "1x20",
    "20x1",
    "17x9",
    "ring:19x19",
    "checkerboard:20x20",
    "honeycomb:18x20",
    "kagome:20x20",
    BLOCKS,
]


def plan_two_pass(occupancy, target, **options):
    return artiq_pca.plan(occupancy, target, "two-pass", **options)


def plan_gentle(occupancy, target, **options):
    return artiq_pca.plan(occupancy, target, "gentle", **options)


def compute_mean_costs(planner, starts, target, **options):
    costs = [planner(start, target, **options).cost() for start in starts]
    return np.mean([cost.time_us for cost in costs]), np.mean([cost.atom_transfers for cost in costs])


def test_bus_captures_at_two_waypoints_and_releases_once():
    occupancy = np.zeros((6, 4), bool)
    occupancy[::2, 2] = occupancy[1::2, 3] = True
    target = np.zeros((6, 4), bool)
    target[:, 0] = True
    cost = plan_two_pass(occupancy, target).cost()
    assert (cost.captures, cost.releases, cost.distance) == (2, 1, 3)


@pytest.mark.parametrize(
    ("side", "array", "count", "limit_us"),
    [(14, 21, 200, 5800), (20, 30, 200, 9400), (32, 47, 200, 20_000), (100, 143, 20, 135_000)],
)
def test_square_target_mean_time_is_within_limit(side, array, count, limit_us):
    target = build_centred_target(side, side, (array, array))
    assert compute_mean_costs(plan_two_pass, draw_loads(target, count, seed=41), target)[0] < limit_us


def test_a_gentle_plan_trades_time_for_transfers():
    time_us, transfers = compute_mean_costs(plan_gentle, draw_loads(SQUARE, 400, seed=42), SQUARE)
    assert transfers < 1000
    assert time_us < 12_500


@pytest.mark.parametrize(
    ("side", "p", "smallest"), [(20, 0.5, 30), (13, 0.5, 20), (20, 0.7, 25), (12, 0.3, 24)]
)
def test_a_larger_reservoir_is_no_slower(side, p, smallest):
    # Each array is cut from one large load, which removes most of the noise from the comparison.
    large = np.random.default_rng(43).random((200, 60, 60)) < p
    corner = (60 - side) // 2
    times = []
    for array in (*range(smallest, smallest + 8), 59, 60):
        first = corner - (array - side) // 2
        target = build_centred_target(side, side, (array, array))
        starts = large[:, first : first + array, first : first + array]
        times.append(compute_mean_costs(plan_two_pass, starts[starts.sum(axis=(1, 2)) >= side**2], target)[0])
    assert (times < 1.005 * np.minimum.accumulate(times)).all(), times
    assert times[-1] == times[-2] < times[0]


@pytest.mark.parametrize("planner", [plan_two_pass, plan_gentle])
@given(draw_rectangle_problems())
def test_any_rectangle_is_filled(planner, case):
    assert_complete(planner(*case))


@pytest.mark.parametrize("planner", [plan_two_pass, plan_gentle])
def test_random_problems_are_completed(planner):
    rng = np.random.default_rng(44)
    for _ in range(1500):
        assert_complete(planner(**draw_random_problem(rng)))


@pytest.mark.parametrize("clear", [None, "inside", "all"])
@pytest.mark.parametrize("pattern", PATTERNS)
def test_patterns_pass_reference_checker(referee, pattern, clear):
    target, _ = build_pattern_masks(pattern, create_unit_grid((28, 33)), (1, 9))
    for p in (0.4, 0.95):
        plan = plan_two_pass(draw_loads(target, 1, p)[0], target, clear=clear)
        assert_complete(plan)
        assert_referee_agrees(referee, plan)


@pytest.mark.parametrize("pattern", ["17x9", "checkerboard:20x20", "honeycomb:18x20", "kagome:20x20", BLOCKS])
def test_patterns_take_less_time_than_with_pca(pattern):
    target, _ = build_pattern_masks(pattern, create_unit_grid((30, 30)), None)
    starts = draw_loads(target, 20)
    assert (
        compute_mean_costs(plan_two_pass, starts, target)[0]
        < 0.7 * compute_mean_costs(artiq_pca.plan, starts, target)[0]
    )


@pytest.mark.parametrize("tones", [(20, 1), (1, 20), (16, 5), (5, 16)])
def test_tone_limit_applies_per_axis(referee, tones):
    starts = draw_loads(SQUARE, 20)
    plan = plan_two_pass(starts[0], SQUARE, tones=tones)
    assert plan.tones == tones
    assert_referee_agrees(referee, plan)
    assert (
        compute_mean_costs(plan_two_pass, starts, SQUARE, tones=tones)[0]
        < compute_mean_costs(artiq_pca.plan, starts, SQUARE, tones=tones)[0]
    )


def test_reservoir_atoms_are_retained():
    for start in draw_loads(SQUARE, 50, p=0.6):
        assert plan_two_pass(start, SQUARE).final.sum() == start.sum()


def test_load_without_surplus_is_completed():
    rng = np.random.default_rng(45)
    for _ in range(20):
        start = (rng.permutation(900) < 400).reshape(30, 30)
        assert (plan_two_pass(start, SQUARE).final == SQUARE).all()


def test_single_vacancy_takes_two_transfers():
    start = SQUARE.copy()
    start[5, 9] = False
    start[4, 9] = True
    assert plan_two_pass(start, SQUARE).cost().atom_transfers == 2


DIGEST = """
import hashlib
import numpy as np
from tests.planning.helpers import draw_random_problem, build_centred_target, draw_loads
from tests.planning.planners.test_two_pass import SQUARE, plan_gentle, plan_two_pass

digest, rng, long = hashlib.sha256(), np.random.default_rng(46), build_centred_target(3, 190, (4, 300))
cases = [draw_random_problem(rng) for _ in range(60)]
cases += [{"occupancy": draw_loads(target, 1)[0], "target": target} for target in (SQUARE, long)]
for case in cases:
    digest.update(plan_two_pass(**case).move_table.tobytes() + plan_gentle(**case).move_table.tobytes())
"""


def test_plans_are_identical_without_numba():
    assert_same_without_numba(DIGEST)
