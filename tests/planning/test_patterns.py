import numpy as np
import pytest

import artiq_pca
from artiq_pca.lab.geometry import create_unit_grid
from artiq_pca.lab.target_pattern import build_pattern_masks
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.planners.grid_repair import finish_plan
from tests.planning.helpers import (
    assert_complete,
    assert_referee_agrees,
    build_centred_target,
    draw_loads,
    draw_random_problem,
    make_problem,
)

PLANNERS = ["pca", "direct", "auto"]
BLOCKS = ("11100111",) * 3 + ("00000000",) * 2 + ("11100111",) * 3


@pytest.mark.parametrize("planner", PLANNERS)
def test_planner_completes_random_masks_with_missing_traps(planner):
    rng = np.random.default_rng(2)
    for _ in range(1000):
        assert_complete(artiq_pca.plan(**draw_random_problem(rng), planner=planner))


@pytest.mark.parametrize("planner", PLANNERS)
@pytest.mark.parametrize("clear", [None, "inside", "all"])
@pytest.mark.parametrize(
    "pattern", ["1x14", "9x5", "ring:13x13", "checkerboard:14x14", "honeycomb:12x14", "kagome:14x14", BLOCKS]
)
def test_named_patterns_pass_the_referee(referee, planner, clear, pattern):
    target, _ = build_pattern_masks(pattern, create_unit_grid((20, 20)), (1, 4))
    plan = artiq_pca.plan(draw_loads(target, 1)[0], target, planner, clear=clear)
    assert_complete(plan)
    assert_referee_agrees(referee, plan)


def test_clear_modes_empty_expected_sites():
    target = build_centred_target(8, 8, (14, 14)) & ~build_centred_target(4, 4, (14, 14))
    load = np.ones_like(target)
    final_by_mode = {mode: artiq_pca.plan(load, target, clear=mode).final for mode in (None, "inside", "all")}
    assert final_by_mode[None].all()
    assert not final_by_mode["inside"][5:9, 5:9].any()
    assert final_by_mode["inside"].sum() > target.sum()
    assert (final_by_mode["all"] == target).all()


def test_ejection_preserves_atoms_required_by_target():
    target = np.indices((12, 12)).sum(axis=0) % 2 == 0
    load = np.zeros_like(target)
    load[:6] = True
    assert (artiq_pca.plan(load, target, clear="all").final == target).all()


def test_finish_plan_completes_partial_plan():
    target = build_centred_target(10, 10, (15, 15))
    (load,) = draw_loads(target, 1)
    full_document = artiq_pca.plan(load, target).to_dict()
    steps = [step for step in full_document["steps"] if step["stage"] == "compression"]
    partial_plan = artiq_pca.Plan.from_dict(full_document | {"steps": steps})
    grids = load, target, ~target, np.ones_like(target)
    move_table = finish_plan(make_problem(*grids, AodSpec(32, 32)), partial_plan.move_table)
    assert (move_table[: len(partial_plan.move_table)] == partial_plan.move_table).all()
    assert partial_plan.validate_steps().vacancies > 0
    assert_complete(artiq_pca.Plan(*grids, move_table))


def test_direct_planner_handles_more_defects_than_one_batch():
    target = build_centred_target(40, 40, (66, 66))
    assert_complete(artiq_pca.plan(draw_loads(target, 1)[0], target, "direct", clear="all"))
