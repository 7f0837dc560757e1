from dataclasses import replace

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, InvalidPlan, Plan
from artiq_pca.planning.upgrades import schedule
from tests.planning.helpers import build_centred_target, draw_loads, draw_random_problem

SATURATED = build_centred_target(20, 20, (49, 49))


@pytest.fixture(scope="module")
def plan():
    return artiq_pca.plan(draw_loads(SATURATED, 1)[0], SATURATED)


def test_schedule_without_upgrades_matches_plan_duration(plan):
    assert schedule(plan, aods=1, stop_to_release=True, t1_us=20, t2_us=7).time_us == plan.cost(20, 7).time_us


def test_release_without_stopping_makes_r_equal_c(plan):
    cost = plan.cost()
    assert cost.releases > 2 * cost.captures
    assert schedule(plan, aods=1).time_us == 2 * cost.captures * 35 + cost.distance * 30


def test_both_upgrades_approximate_paper_duration():
    times = [schedule(artiq_pca.plan(load, SATURATED)).time_us for load in draw_loads(SATURATED, 20)]
    assert np.mean(times) == pytest.approx(5800, rel=0.1)


def test_each_aod_serves_one_side(plan):
    steps = plan.to_dict()["steps"]
    directions = set()
    for move_group in schedule(plan).trips:
        if move_group.stage == "compression":
            sweep = steps[move_group.first + 1]
            directions.add((move_group.aod, *np.sign(np.subtract(sweep["to"][0], sweep["from"][0]))))
    assert directions == {(0, 1, 0), (1, 0, 1), (2, -1, 0), (3, 0, -1)}


@pytest.mark.parametrize("planner", ["pca", "two-pass", "direct"])
def test_schedule_is_never_slower_than_serial_plan(planner):
    rng = np.random.default_rng(0)
    for _ in range(60):
        plan = artiq_pca.plan(**draw_random_problem(rng), planner=planner)
        assert schedule(plan, stop_to_release=bool(rng.integers(2))).time_us <= plan.cost().time_us


def schedule_two_move_groups(initial, *paths):
    steps = []
    for start, end in paths:
        steps += [{"op": "capture", "sites": [start]}, {"op": "sweep", "from": [start], "to": [end]}]
        steps += [{"op": "release", "sites": [end]}]
    return schedule(Plan.from_dict({"initial": initial, "target": ["000"] * 3, "steps": steps}))


def shift_move_group(original_schedule, index, start_us, **changes):
    move_groups = list(original_schedule.trips)
    duration_us = move_groups[index].end_us - move_groups[index].start_us
    move_groups[index] = move_groups[index]._replace(
        **{"start_us": start_us, "end_us": start_us + duration_us} | changes
    )
    return replace(original_schedule, trips=tuple(move_groups))


def test_validate_timetable_detects_aod_conflicts():
    crossing = schedule_two_move_groups(["010", "100", "000"], ([0, 1], [2, 1]), ([1, 0], [1, 2]))
    assert [(move_group.aod, move_group.start_us) for move_group in crossing.trips] == [(0, 0), (1, 60)]
    with pytest.raises(InvalidPlan, match="tweezers of AOD 2 and AOD 1 meet"):
        shift_move_group(crossing, 1, 59).validate_timetable()
    with pytest.raises(InvalidPlan, match="AOD 1 has two trips"):
        shift_move_group(crossing, 1, 60, aod=0).validate_timetable()
    with pytest.raises(InvalidPlan, match="too little time"):
        shift_move_group(crossing, 1, 60, end_us=100).validate_timetable()
    with pytest.raises(InvalidPlan, match="exactly once"):
        replace(crossing, trips=crossing.trips[:1]).validate_timetable()


def test_reordered_dependent_move_groups_are_rejected():
    original_schedule = schedule_two_move_groups(["000", "110", "000"], ([1, 1], [2, 1]), ([1, 0], [1, 2]))
    with pytest.raises(InvalidPlan, match="must keep their order"):
        shift_move_group(original_schedule, 0, 1000).validate_timetable()


def test_schedule_rejects_unsupported_arguments(plan):
    with pytest.raises(InputError, match="aods=5"):
        schedule(plan, aods=5)
    with pytest.raises(InputError, match="'line' hardware"):
        schedule(artiq_pca.plan(plan.initial, plan.target, "tetris"))
