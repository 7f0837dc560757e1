import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, InvalidPlan, NotEnoughAtoms, PlanningFailed
from artiq_pca.lab.geometry import Geometry
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.hardware import AodLimits, AodSpec
from artiq_pca.species_ids import OBSTACLE
from tests.planning import layouts
from tests.planning.helpers import (
    PATTERNS,
    build_centred_target,
    build_mixed_target,
    draw_mixed_loads,
    make_problem,
)
from tests.planning.planners.test_lanes import plan_with_positions, score_complete_plan

POSITIONS = layouts.build_square(20)


def parse_species_grid(text):
    return np.array([[int(symbol) for symbol in row] for row in text.split()])


def plan_on_grid(load, target, clearance_um=2.5, **options):
    positions = layouts.PITCH_UM * np.indices(load.shape).transpose(1, 2, 0)
    return plan_with_positions(load, target, positions, clearance_um, **options)


def count_defects(load, target):
    return int(((target != 0) & (load != target)).sum())


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("planner", ["lanes", "auto"])
def test_patterns_are_sorted_quickly_with_one_capture_per_atom(pattern, planner):
    target = build_mixed_target(pattern).ravel()
    for load in draw_mixed_loads(target, 2):
        score = score_complete_plan(plan_with_positions(load, target, POSITIONS, planner=planner))
        assert score["time_us"] < 6000
        assert score["atom_transfers"] == 2 * count_defects(load, target)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_blocked_lanes_need_fewer_transfers_than_hha(pattern):
    target = build_mixed_target(pattern).ravel()
    random_loads = draw_mixed_loads(target, 4)
    lanes_plans, hha_plans = (
        [plan_with_positions(load, target, POSITIONS, 4.0, planner) for load in random_loads]
        for planner in ("lanes", "hha")
    )
    assert (
        score_complete_plan(lanes_plans[0])["hardware"]
        == score_complete_plan(hha_plans[0])["hardware"]
        == "single"
    )
    assert sum(plan.cost().atom_transfers for plan in lanes_plans) < sum(
        p.cost().atom_transfers for p in hha_plans
    )


@pytest.mark.parametrize("hardware", ["single", "line"])
@pytest.mark.parametrize(
    ("load", "target", "moves"),
    [
        ("0000 2100 0002", "0000 1210 0000", None),  # one atom of species 1 is missing
        ("1000 2100 0000", "0000 1210 0000", 3),  # each misplaced atom frees a site for the next
        ("0000 2121 0000", "0000 1212 0000", 5),  # two cycles, and one buffer
        ("1100 2200 0000", "0000 1100 0000", 4),  # the target has no site for species 2
        ("2222 2122 2222", "0000 1200 0000", 3),  # no trap is free, but species 2 has a surplus atom
    ],
)
def test_misplaced_atom_is_buffered_only_when_required(load, target, moves, hardware):
    if moves is None:
        with pytest.raises(NotEnoughAtoms, match="species 1: the array holds 1, and the target needs 2"):
            plan_on_grid(parse_species_grid(load), parse_species_grid(target), hardware=hardware)
    else:
        assert (
            score_complete_plan(
                plan_on_grid(parse_species_grid(load), parse_species_grid(target), hardware=hardware)
            )["atom_transfers"]
            == 2 * moves
        )


def test_cycle_without_buffer_is_rejected_with_reason():
    with pytest.raises(PlanningFailed, match="no empty trap in which one of them could wait"):
        plan_on_grid(parse_species_grid("12 21"), parse_species_grid("21 21"))


@pytest.mark.parametrize("layout", layouts.LAYOUTS)
def test_lanes_sorts_and_clears_every_layout(layout):
    positions = layout(8)
    rng = np.random.default_rng(0)
    target = layouts.build_central_target(positions, 0.3) * rng.integers(1, 3, len(positions))
    cases = ((2.0, "line", "all"), (2.5, "bus", "inside"), (3.8, "line", "all"))
    for load, (clearance_um, hardware, clear) in zip(draw_mixed_loads(target, 3), cases, strict=True):
        score_complete_plan(
            plan_with_positions(load, target, positions, clearance_um, hardware=hardware, clear=clear)
        )


@pytest.mark.parametrize(("clearance_um", "max_moves"), [(2.5, 1), (4.0, 9)])
def test_repair_moves_at_most_one_corridor_of_atoms(clearance_um, max_moves):
    target = build_mixed_target("checkerboard")
    load = target.copy()
    load[[9, 0, 0], [9, 0, 19]] = 0, 1, 2
    assert score_complete_plan(plan_on_grid(load, target, clearance_um))["atom_transfers"] <= 2 * max_moves


@pytest.mark.parametrize("clearance_um", [2.5, 4.0])
def test_obstacle_is_neither_moved_nor_counted(clearance_um):
    load = parse_species_grid("10002 03330 00000").astype(np.uint8)
    target = parse_species_grid("00000 00000 02100").astype(np.uint8)
    problem = make_problem(load, target, load > OBSTACLE, load <= OBSTACLE, AodSpec(9, 9, "line"))
    problem.explicit_geometry = Geometry(5.0 * np.indices(load.shape).transpose(1, 2, 0), clearance_um)
    for planner in ("lanes", "hha"):
        assert (solve_problem(problem, planner).final_species == target + OBSTACLE * (load == OBSTACLE)).all()


def test_auto_avoids_lanes_without_explicit_clearance():
    target = build_mixed_target("checkerboard", 6, 12)
    plan = artiq_pca.plan(draw_mixed_loads(target, 1)[0], target, "auto")
    document = plan.to_dict()
    assert artiq_pca.Plan.from_dict(
        document | {"clearance_um": 0.75 * plan.geometry.pitch_um}
    ).validate_steps()


def test_hha_stays_on_grid_and_reports_deadlock():
    target = build_mixed_target("stripes", 4, 9)
    plan = artiq_pca.plan(draw_mixed_loads(target, 1)[0], target, "hha", clear="all")
    assert (artiq_pca.Plan.from_dict(plan.to_dict()).final_species == target).all()
    assert "positions_um" not in plan.to_dict()
    with pytest.raises(PlanningFailed, match="jammed"):
        artiq_pca.plan(parse_species_grid("210"), parse_species_grid("120"), "hha")


@pytest.mark.parametrize("planner", ["pca", "two-pass", "tetris"])
def test_single_species_planner_error_suggests_lanes(planner):
    with pytest.raises(PlanningFailed, match=r"cannot sort two species that share traps\. Use 'lanes'"):
        artiq_pca.plan(parse_species_grid("1020"), parse_species_grid("0102"), planner)


@pytest.mark.parametrize("layout", [layouts.build_interleaved, layouts.build_side_by_side])
@pytest.mark.parametrize("planner", ["lanes", "auto", "pca", "two-pass"])
def test_each_species_uses_its_dedicated_traps_and_aod(layout, planner):
    positions, trap_species, target = layout(8)
    load = trap_species * (np.random.default_rng(1).random(len(trap_species)) < 0.6)
    plan = plan_with_positions(
        load, trap_species * target, positions, planner=planner, trap_species=trap_species, clear=~target
    )
    score_complete_plan(plan)
    species_at = dict(zip(map(tuple, positions.tolist()), trap_species.tolist(), strict=True))
    for step in plan.to_dict()["steps"]:
        assert all(species_at.get(tuple(site), step["aod"]) == step["aod"] for site in step.get("sites", []))
    assert plan.cost().time_us < 0.9 * plan.cost().serial_us


def test_adjacent_arrays_on_unit_grid_yield_grid_plan():
    trap_species = np.repeat([[1, 2]], 6, axis=1).repeat(6, axis=0)
    target = trap_species * np.tile(build_centred_target(2, 2, (6, 6)), 2)
    load = trap_species * (np.random.default_rng(0).random(trap_species.shape) < 0.5)
    for aods in (1, 4):
        document = artiq_pca.plan(load, target, trap_species=trap_species, aods=aods).to_dict()
        assert "positions_um" not in document
        assert (artiq_pca.Plan.from_dict(document).aods > 2) == (aods == 4)


def test_grid_planner_is_rejected_when_other_species_blocks():
    trap_species = parse_species_grid("121 212 121")
    load = parse_species_grid("120 202 020")
    target = parse_species_grid("001 000 000")
    with pytest.raises(PlanningFailed, match=r"Species 1: .* other species is in its way.* 'lanes'"):
        plan_on_grid(load, target, planner="pca", trap_species=trap_species)
    assert (
        score_complete_plan(plan_on_grid(load, target, planner="auto", trap_species=trap_species))[
            "atom_transfers"
        ]
        == 2
    )


def test_each_species_respects_limits_of_its_aod():
    positions, trap_species, target = layouts.build_side_by_side(8)
    load = trap_species * (np.random.default_rng(1).random(len(trap_species)) < 0.5)
    problem = make_problem(load, trap_species * target, target & False, target | True, AodSpec(9, 9, "line"))
    problem.explicit_geometry = Geometry(positions, 2.5)
    problem.trap_species = trap_species
    second = AodSpec(1, 1, "single", AodLimits((-99, 39), (99, 99)), (2,))
    problem.aods = (AodSpec(9, 9, "line", species=(1,)), second)
    plan = solve_problem(problem, "lanes")
    assert [plan.get_requirements(aod).hardware for aod in (0, 1)] == ["line", "single"]
    problem.aods = (problem.aods[0], second._replace(limits=AodLimits((-99, 0), (99, 39))))
    with pytest.raises(PlanningFailed, match=r"Species 2: .* beyond the AOD's band"):
        solve_problem(problem, "lanes")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"occupancy": parse_species_grid("2020")},
            r"occupancy has species 2 at \(0, 0\), where the trap does not hold",
        ),
        ({"target": parse_species_grid("0101")}, r"target needs species 1 at \(0, 3\)"),
        ({"trap_species": parse_species_grid("1322")}, r"\(0, 1\) holds either species"),
        ({"trap_species": parse_species_grid("1422")}, "`trap_species` has 4 at"),
        ({"aods": 5}, "aods=5"),
    ],
)
def test_invalid_argument_is_named_in_error(change, message):
    arguments = {
        "occupancy": parse_species_grid("1020"),
        "target": parse_species_grid("0102"),
        "trap_species": parse_species_grid("1122"),
    }
    with pytest.raises(InputError, match=message):
        artiq_pca.plan(**arguments | change)


def test_user_planner_cannot_use_other_species_aod(monkeypatch):
    monkeypatch.setattr("artiq_pca.planning.registry._planners", {})
    steps = [
        {"op": "capture", "sites": [[0, 2]]},
        {"op": "sweep", "from": [[0, 2]], "to": [[0, 3]]},
        {"op": "release", "sites": [[0, 3]]},
    ]
    artiq_pca.register_planner("mine", lambda problem: {"steps": steps})
    with pytest.raises(InvalidPlan, match="moved by AOD 1, which is not for its species"):
        artiq_pca.plan(
            parse_species_grid("1020"),
            parse_species_grid("1002"),
            "mine",
            trap_species=parse_species_grid("1122"),
        )
    steps = [step | {"aod": 2} for step in steps]
    assert (
        artiq_pca.plan(
            parse_species_grid("1020"),
            parse_species_grid("1002"),
            "mine",
            trap_species=parse_species_grid("1122"),
        ).aods
        == 2
    )
