import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, InvalidPlan, Plan, Unplayable
from artiq_pca.lab.geometry import Geometry, compute_crossings_um
from artiq_pca.planning.aod_assignment import assign_aods
from artiq_pca.planning.hardware import AodLimits, AodSpec
from artiq_pca.planning.move_table import get_step_aods, replace_aod
from artiq_pca.planning.timetable import Timetable
from tests.planning.helpers import build_centred_target, draw_loads, draw_random_problem, make_problem
from tests.referees import grid, micrometres, overlaps

UNLIMITED_AOD = AodSpec(512, 512, "grid")
TARGET = build_centred_target(6, 6, (10, 10))
SQUARE = 5.0 * np.stack(np.mgrid[:10, :10], -1)


def distribute_plan(plan, aods, **timing):
    return assign_aods(plan, make_problem(plan.initial, plan.target, plan.clear, plan.traps, *aods, **timing))


def build_example_plan(variant, seed):
    """Return a one-AOD plan: along grid lines, in lanes, diagonal, or offset from the trap centres."""
    rng = np.random.default_rng(seed)
    load = draw_loads(TARGET, 1, seed=seed)[0]
    if variant == "odd":
        return artiq_pca.plan(**draw_random_problem(rng))
    if variant == "lanes":
        return artiq_pca.plan(load, TARGET, "lanes", positions_um=SQUARE, clearance_um=2.5, tones=4)
    if variant == "scattered":
        positions_um = SQUARE + rng.uniform(-0.9, 0.9, SQUARE.shape)
        return artiq_pca.plan(load, TARGET, "lanes", positions_um=positions_um, clearance_um=1.4)
    if variant == "uneven":
        positions_um = SQUARE + rng.uniform(-0.03, 0.03, SQUARE.shape)
        return artiq_pca.plan(load, TARGET, positions_um=positions_um, clearance_um=4.9)
    return artiq_pca.plan(load, TARGET, variant)


def build_timed_document(initial, *paths, **extra_fields):
    """Return a document with a move group per (AOD, start time, sites, destinations), of 70 + 30 d us."""
    steps = []
    for aod, start_us, sites, destinations in paths:
        sweep_us = 30 * math.hypot(*np.abs(np.subtract(destinations, sites)).max(axis=0))
        for step, after_us in [
            ({"op": "capture", "sites": sites}, 0),
            ({"op": "sweep", "from": sites, "to": destinations}, 35),
            ({"op": "release", "sites": destinations}, 35 + sweep_us),
        ]:
            steps.append(step | {"aod": aod, "start_us": start_us + after_us})
    return {
        "initial": initial,
        "target": ["0" * len(initial[0])] * len(initial),
        "steps": steps,
    } | extra_fields


VARIANTS = ["pca", "two-pass", "odd", "lanes", "scattered", "uneven"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("count", [2, 3, 4])
def test_multi_aod_plan_is_collision_free_for_any_step_durations(variant, count):
    serial = build_example_plan(variant, count)
    plan = distribute_plan(serial, (UNLIMITED_AOD,) * count)
    document = plan.to_dict()
    score = (micrometres if "positions_um" in document else grid).score(document)
    assert score["vacancies"] == score["strays"] == 0
    assert np.array_equal(plan.site_origin, serial.site_origin)
    actual_us = np.random.default_rng(0).integers(1, 100, len(document["steps"]))
    for times in (plan.timetable(), plan.build_timetable(actual_us)):
        plan.check_timetable(times)
        assert np.array_equal(overlaps.replay_plan(document, *times), plan.final[plan.traps])
        waits_us = times.start_us[1:] - times.end_us[:-1]
        assert np.allclose(waits_us[np.diff(plan.get_footprints().steps["trip"]) == 0], 0)


@pytest.mark.parametrize("variant", ["two-pass", "lanes", "scattered"])
def test_check_timetable_rejects_shifts_that_collide(variant):
    plan = distribute_plan(build_example_plan(variant, 0), (UNLIMITED_AOD,) * 4)
    rng = np.random.default_rng(0)
    document = plan.to_dict()
    times = plan.timetable()
    violation_count = 0
    for _ in range(500):
        delays_us = rng.uniform(0, times.time_us / 2, 4)[get_step_aods(plan.move_table)]
        shifted = Timetable(times.start_us + delays_us, times.end_us + delays_us)
        try:
            is_valid = np.array_equal(overlaps.replay_plan(document, *shifted), plan.final[plan.traps])
        except overlaps.RuleViolation:
            is_valid = False
        if not is_valid:
            violation_count += 1
            with pytest.raises(InvalidPlan, match=r"meet|keep their order"):
                plan.check_timetable(shifted)
        if violation_count == 10:
            break
    assert violation_count


def test_four_aods_reduce_paper_array_duration_to_30_percent():
    target = build_centred_target(20, 20, (49, 49))
    for load in draw_loads(target, 3):
        times_us = [artiq_pca.plan(load, target, aods=count).cost().time_us for count in (1, 2, 3, 4)]
        assert (np.divide(times_us, times_us[0]) <= [1, 0.55, 0.4, 0.3]).all()


@pytest.mark.parametrize("planner", ["two-pass", "lanes"])
def test_multiple_aods_speed_up_other_planners(planner):
    target = build_centred_target(20, 20, (30, 30))
    lengths = {"positions_um": 5.0 * np.stack(np.mgrid[:30, :30], -1), "clearance_um": 2.5, "tones": 26}
    costs = [
        artiq_pca.plan(load, target, planner, aods=4, **lengths).cost() for load in draw_loads(target, 5)
    ]
    assert sum(cost.time_us for cost in costs) < 0.6 * sum(cost.serial_us for cost in costs)


def test_document_preserves_aods_and_start_times():
    serial = build_example_plan("pca", 0)
    plan = distribute_plan(serial, (UNLIMITED_AOD,) * 3, t1_us=20, t2_us=7)
    document = json.loads(json.dumps(plan.to_dict()))
    cost = plan.cost(20, 7)
    assert {step["aod"] for step in document["steps"]} == {1, 2, 3}
    assert max(step["start_us"] for step in document["steps"]) + 20 == document["time_us"] == cost.time_us
    assert cost.to_dict()["serial_us"] == serial.cost(20, 7).time_us
    assert Plan.from_dict(document).to_dict() == pickle.loads(pickle.dumps(plan)).to_dict() == document
    assert "serial_us" not in serial.cost().to_dict()
    assert set(serial.to_dict()["steps"][0]) == {"op", "sites", "stage"}


def test_document_loads_with_anisotropic_pitch():
    lines = (3.0 * np.arange(10), 7.0 * np.arange(10))
    uneven = Geometry(compute_crossings_um(*lines), clearance_um=1.5, lines_um=lines)
    plan = distribute_plan(build_example_plan("pca", 0).replace_geometry(uneven), (UNLIMITED_AOD,) * 4)
    assert np.array_equal(Plan.from_dict(plan.to_dict()).final, plan.final.ravel())


def test_stored_multi_aod_plan_loads():
    document = json.loads(Path(__file__).with_name("plan-format-3.json").read_text())
    plan = Plan.from_dict(document)
    assert (plan.aods, plan.validate_steps().vacancies, plan.cost().time_us) == (2, 0, document["time_us"])


CROSS = ["010", "100", "000"]
DOWN = ([[0, 1]], [[2, 1]])
RIGHT = ([[1, 0]], [[1, 2]])


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (build_timed_document(CROSS, (1, 0, *DOWN), (2, 60, *RIGHT)), None),
        (
            build_timed_document(CROSS, (1, 0, *DOWN), (2, 59, *RIGHT)),
            "step 4: tweezers of AOD 2 and AOD 1 meet",
        ),
        (build_timed_document(CROSS, (2, 0, *DOWN), (2, 129, *RIGHT)), "AOD 2 has two trips"),
        # The second move group would find no atom if it went first.
        (
            build_timed_document(["100"], (1, 500, [[0, 0]], [[0, 1]]), (2, 0, [[0, 1]], [[0, 2]])),
            "must keep their order",
        ),
        # A tweezer may pass between two of another AOD's comb.
        (
            build_timed_document(
                ["111", "000"], (1, 0, [[0, 0], [0, 2]], [[1, 0], [1, 2]]), (2, 0, [[0, 1]], [[1, 1]])
            ),
            None,
        ),
        # The crossing at (0, 2) holds no atom, but it is active.
        (
            build_timed_document(
                ["1000", "0001", "0010"],
                (1, 0, [[0, 0], [2, 2]], [[1, 0], [3, 2]]),
                (2, 0, [[1, 3]], [[1, 1]]),
            ),
            "meet",
        ),
        (
            build_timed_document(CROSS, (1, 0, *DOWN), (2, 60, *RIGHT), t2_us=31),
            "step 2: it starts before step 1",
        ),
        (build_timed_document(CROSS, (1, 0, *DOWN), (2, math.nan, *RIGHT)), "'start_us' is nan"),
        (build_timed_document(CROSS, (1, 0, *DOWN), t1_us="35"), "t1_us='35'"),
        (build_timed_document(CROSS, (1, 0, *DOWN), motion=[]), "'motion' is"),
    ],
)
def test_from_dict_validates_start_times(document, message):
    if message is None:
        assert Plan.from_dict(document).aods == 2
    else:
        with pytest.raises(InvalidPlan, match=message):
            Plan.from_dict(document)


def test_crossing_diagonal_paths_are_rejected():
    document = build_timed_document(["1100"], (1, 0, [[0, 0]], [[20, 20]]), (2, 0, [[0, 20]], [[20, 0]]))
    document |= {"positions_um": [[0, 0], [0, 20], [20, 0], [20, 20]], "clearance_um": 2}
    with pytest.raises(InvalidPlan, match="meet"):
        Plan.from_dict(document | {"initial": "1100", "target": "0011"})


def test_tweezer_stays_active_during_pause_or_release_delay():
    plan = Plan.from_dict(build_timed_document(CROSS, (1, 0, *DOWN), (2, 60, *RIGHT)))
    start_us, end_us = plan.timetable()
    paused_us = np.array([0, 0, 10, 0, 0, 0])
    with pytest.raises(InvalidPlan, match="meet"):
        plan.check_timetable(Timetable(start_us + paused_us, end_us + paused_us))
    assert plan.build_timetable(plan.compute_step_us(), paused_us[[0, 2, 1, 3, 4, 5]]).start_us[3] == 70
    with pytest.raises(InputError, match="6 steps"):
        plan.build_timetable(np.ones(5))


@pytest.mark.parametrize("at_once", [1, 2, 3])
def test_timetable_respects_concurrency_limit(at_once):
    plan = distribute_plan(build_example_plan("pca", 0), (UNLIMITED_AOD,) * 4)
    times = plan.build_timetable(plan.compute_step_us(), at_once=at_once)
    plan.check_timetable(times)
    assert max(((times.start_us <= now) & (now < times.end_us)).sum() for now in times.start_us) == at_once


@pytest.mark.parametrize(
    "second",
    [
        AodSpec(2, 1, "grid"),
        AodSpec(512, 512, "single"),
        AodSpec(512, 512, "grid", AodLimits(high_um=(math.inf, 14.0))),
        AodSpec(512, 512, "grid", AodLimits(tone_gap_um=(4.0, 4.0))),
    ],
)
def test_assignment_respects_aod_limits(second):
    plan = distribute_plan(build_example_plan("pca", 0), (UNLIMITED_AOD, second))
    steps = [step for step in plan.to_dict()["steps"] if step["aod"] == 2]
    assert steps
    for step in steps:
        rows, columns = (
            3.0 * np.unique(coordinates) for coordinates in np.transpose(step.get("sites") or step["to"])
        )
        if second.hardware == "single":
            max_tones = (1, 1)
        else:
            max_tones = (second.row_tones, second.column_tones)
        assert len(rows) <= max_tones[0] and len(columns) <= max_tones[1]
        assert columns.max() <= second.limits.high_um[1]
        assert (np.r_[np.diff(rows), np.diff(columns)] >= second.limits.tone_gap_um[0]).all()
    plan.check_hardware(second.hardware, second.row_tones, second.column_tones, aod=1)
    with pytest.raises(Unplayable, match="but AOD 1 is 'single'"):
        plan.check_hardware("single", 512, 512, aod=0)


@pytest.mark.parametrize("variant", VARIANTS)
def test_single_aod_requirements_match_validation(variant):
    plan = build_example_plan(variant, 1)
    assert plan.get_requirements(0)[:2] == (plan.hardware, plan.tones)
    gaps_um = np.minimum(plan.get_requirements(0).tone_gap_um, 1e3)
    assert plan.has_tone_separation(tuple(gaps_um))
    assert plan.has_tone_separation(tuple(gaps_um + 0.01)) == (plan.hardware == "single")


def test_assignment_respects_species_and_explicit_aods():
    plan = build_example_plan("pca", 0)
    by_species = tuple(UNLIMITED_AOD._replace(species=(k % 2 + 1,)) for k in range(4))
    assert set(get_step_aods(distribute_plan(plan, by_species).move_table)) == {0, 2}
    assert set(
        get_step_aods(
            distribute_plan(plan.replace_move_table(replace_aod(plan.move_table, 1)), by_species).move_table
        )
    ) == {1, 3}
    assigned_plan = distribute_plan(plan, (UNLIMITED_AOD, UNLIMITED_AOD))
    assert np.array_equal(
        distribute_plan(assigned_plan, (UNLIMITED_AOD,) * 4).site_aods, assigned_plan.site_aods
    )


def test_empty_plan_is_assigned_and_has_zero_duration():
    plan = distribute_plan(
        artiq_pca.plan(TARGET, TARGET, "lanes", positions_um=SQUARE, clearance_um=2.5), (UNLIMITED_AOD,) * 4
    )
    plan.check_timetable(plan.build_timetable(np.empty(0)))
    assert plan.cost().time_us == 0
