import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import artiq_pca
from artiq_pca.lab.geometry import Geometry
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.hardware import AodLimits, AodSpec
from tests.planning import layouts
from tests.planning.helpers import (
    add_missing_atoms,
    assert_same_without_numba,
    build_centred_target,
    draw_loads,
    make_problem,
)
from tests.referees import micrometres

SPEED = layouts.PITCH_UM / 30


def plan_with_positions(load, target, positions, clearance_um=2.5, planner="lanes", **options):
    options = {"tones": 26} | options
    return artiq_pca.plan(load, target, planner, positions_um=positions, clearance_um=clearance_um, **options)


def plan_with_limits(limits, load, target, positions, clear=None, clearance_um=2.5, tones=(26, 26)):
    clear = target & False if clear is None else clear
    geometry = Geometry(positions, clearance_um)
    arrays = load, target, clear, target | True
    return solve_problem(
        make_problem(*arrays, AodSpec(*tones, "line", limits), explicit_geometry=geometry), "lanes"
    )


def score_complete_plan(plan):
    """Assert that `plan` is complete, and return the reference score at t1 = 35 us and 30 us per 5 um."""
    score = micrometres.score(plan.to_dict(), speed=SPEED)
    assert score["vacancies"] == score["strays"] == 0
    return score


def build_square_case(side, array):
    return layouts.build_square(array), build_centred_target(side, side, (array, array)).ravel()


def compute_straight_moves_us(load, target, positions):
    """Return the minimum time of a single tweezer if no atom blocked its straight moves."""
    distances = cdist(positions[target > load], positions[load > target])
    return 70 * len(distances) + distances[linear_sum_assignment(distances)].sum() / SPEED


@pytest.mark.parametrize(
    ("side", "array", "count", "max_ms"), [(14, 21, 8, 3.8), (20, 30, 6, 6.5), (32, 47, 2, 17)]
)
def test_lanes_sorts_squares_within_time_limit_with_one_capture_per_atom(side, array, count, max_ms):
    positions, target = build_square_case(side, array)
    starts = draw_loads(target, count)
    scores = [score_complete_plan(plan_with_positions(load, target, positions)) for load in starts]
    assert np.mean([score["time_us"] for score in scores]) < 1000 * max_ms
    assert [score["atom_transfers"] for score in scores] == [2 * (target > load).sum() for load in starts]
    assert all(score["hardware"] == "line" and score["max_tones"] <= 26 for score in scores)


@pytest.mark.parametrize("hardware", ["single", "line"])
def test_repair_takes_two_transfers_per_vacancy(hardware):
    positions, target = build_square_case(14, 21)
    rng = np.random.default_rng(1)
    for holes in (0, 1, 5):
        load = target | (rng.random(len(target)) < 0.1)
        load[rng.choice(np.flatnonzero(target), holes, replace=False)] = False
        for planner in ("lanes", "auto"):
            plan = plan_with_positions(load, target, positions, planner=planner, hardware=hardware)
            assert score_complete_plan(plan)["atom_transfers"] == 2 * holes


@pytest.mark.parametrize("layout", layouts.LAYOUTS)
@pytest.mark.parametrize("hardware", ["single", "bus", "line"])
def test_lanes_fills_and_clears_any_layout(layout, hardware):
    positions = layout(9)
    target = layouts.build_central_target(positions)
    for load, clearance_um, clear in zip(
        draw_loads(target, 3), (2, 2.5, 3.8), (~target, None, ~target), strict=True
    ):
        plan = plan_with_positions(load, target, positions, clearance_um, clear=clear, hardware=hardware)
        assert score_complete_plan(plan)["hardware"] == "single" or hardware == "line"


@pytest.mark.parametrize(
    "layout",
    [layouts.build_triangular, layouts.build_kagome, layouts.build_honeycomb, layouts.build_jittered_square],
)
def test_a_comb_takes_under_half_the_time_of_the_best_single_tweezer(layout):
    positions = layout(18)
    target = layouts.build_central_target(positions)
    # At half a pitch a tweezer crosses a triangular lattice only on a zigzag.
    for clearance_um in (2.0,) if layout is layouts.build_jittered_square else (2.0, 2.5):
        for oriented_positions in (positions, positions[:, ::-1]):
            load = draw_loads(target, 1)[0]
            score = score_complete_plan(plan_with_positions(load, target, oriented_positions, clearance_um))
            assert score["time_us"] < compute_straight_moves_us(load, target, oriented_positions) / 2
            assert score["atom_transfers"] == 2 * (target > load).sum()


def test_single_tweezer_time_is_near_straight_line_bound():
    positions = layouts.build_scattered(16)
    target = layouts.build_central_target(positions)
    load = draw_loads(target, 1)[0]
    assert score_complete_plan(plan_with_positions(load, target, positions))[
        "time_us"
    ] < 1.06 * compute_straight_moves_us(load, target, positions)


def test_closed_lanes_are_crossed_by_relay():
    positions, target = build_square_case(3, 5)
    load = target.copy()
    load[[12, 0]] = False, True
    assert score_complete_plan(plan_with_positions(load, target, positions, 2.5))["atom_transfers"] == 2
    assert score_complete_plan(plan_with_positions(load, target, positions, 3.0))["atom_transfers"] == 4


def test_lanes_respects_tone_count_band_and_tone_gap():
    rng = np.random.default_rng(0)
    for _ in range(60):
        positions = layouts.LAYOUTS[rng.integers(len(layouts.LAYOUTS))](int(rng.integers(4, 11)))
        target = rng.random(len(positions)) < rng.random() * 0.7
        load = add_missing_atoms(rng.random(len(target)) < 0.5, target, target | True, rng)
        clear = ~target & (rng.random(len(target)) < rng.choice([0, 0.5, 1]))
        margin = rng.choice([4, 6, 50], 2)
        gaps = tuple(rng.choice([0, 3, 5, 8], 2).tolist())
        low = positions.min(0) - margin
        high = positions.max(0) + margin
        tones = tuple(rng.choice([1, 2, 5, 26], 2).tolist())
        limits = AodLimits(tuple(low), tuple(high), gaps)
        plan = plan_with_limits(limits, load, target, positions, clear, rng.choice([1.5, 2, 2.5, 3]), tones)
        score_complete_plan(plan)
        assert all(used <= max_tones for used, max_tones in zip(plan.tones, tones, strict=True))
        for step in plan.to_dict()["steps"]:
            for coordinates in (np.array(step[key]) for key in ("sites", "from", "to") if key in step):
                assert (coordinates >= low - 1e-3).all()
                assert (coordinates <= high + 1e-3).all()
                assert all((np.diff(np.unique(coordinates[:, k])) >= gaps[k] - 1e-3).all() for k in (0, 1))


def test_excess_atoms_fill_vacancies_before_reservoir_atoms():
    positions, target = build_square_case(4, 10)
    clear = build_centred_target(6, 6, (10, 10)).ravel() & ~target
    load = ~target & ~clear
    load[np.flatnonzero(clear)[:16]] = True
    for hardware in ("single", "line"):
        assert (
            score_complete_plan(plan_with_positions(load, target, positions, clear=clear, hardware=hardware))[
                "atom_transfers"
            ]
            == 32
        )


def test_error_names_unreachable_site():
    positions = np.array([[0, 0], [0, 3], [0, 20], [0, 40.0]])
    with pytest.raises(
        artiq_pca.PlanningFailed, match=r"fill site 1 at y = 0 um, x = 3 um\. .* clearance of 4 um"
    ):
        plan_with_positions([1, 0, 1, 0], [1, 1, 0, 0], positions, 4.0)
    load = np.array([1, 0, 0, 0], bool)
    narrow = AodLimits((-9, -9), (9, 30))
    with pytest.raises(artiq_pca.PlanningFailed, match=r"fill site 3 .* beyond the AOD's band"):
        plan_with_limits(narrow, load, load[::-1].copy(), positions, clearance_um=1)
    with pytest.raises(artiq_pca.PlanningFailed, match=r"fill site 0 .* spare atoms .* beyond"):
        plan_with_limits(narrow, load[::-1].copy(), load, positions, clearance_um=1)


def test_auto_tries_lanes_only_with_explicit_geometry():
    positions, target = build_square_case(14, 21)
    load = draw_loads(target, 1)[0]
    assert plan_with_positions(load, target, positions, planner="auto", hardware="line").planner == "lanes"
    grids = load.reshape(21, 21), target.reshape(21, 21)
    assert artiq_pca.plan(*grids, "auto", hardware="line").planner != "lanes"


def test_auto_includes_heating_risk():
    positions, target = build_square_case(14, 21)
    problem = make_problem(
        draw_loads(target, 1)[0], target, target & False, target | True, AodSpec(26, 26, "line")
    )
    problem.explicit_geometry = Geometry(positions, 2.5)
    problem.heat_risk = lambda plan: 9.0 * (plan.planner == "lanes")
    assert solve_problem(problem, "auto").planner == "direct"


def test_plans_are_identical_without_numba():
    assert_same_without_numba("""
import hashlib, artiq_pca
from tests.planning import layouts
from tests.planning.helpers import draw_loads
digest = hashlib.sha256()
builders = layouts.build_square, layouts.build_kagome, layouts.build_jittered_square, layouts.build_rings
for layout in builders:
    for clearance_um in (2.0, 2.5, 3.5):
        positions = layout(9)
        target = layouts.build_central_target(positions)
        options = {"positions_um": positions, "clearance_um": clearance_um, "clear": ~target}
        load = draw_loads(target, 1)[0]
        digest.update(artiq_pca.plan(load, target, "lanes", **options).move_table.tobytes())
""")
