"""Plans for traps at any positions: validator versus referee, the grid view, and the laws of motion."""

import copy
import itertools
import json
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, InvalidPlan, Plan, PlanningFailed
from tests.planning.helpers import assert_referee_agrees_in_um
from tests.referees import micrometres


def build_triangular_lattice(side, pitch=5.0):
    rows, columns = np.indices((side, side)).reshape(2, -1)
    return pitch * np.column_stack([rows * 3**0.5 / 2, columns + rows % 2 / 2])


def build_single_move_document(positions, initial, *path, clearance=2.5):
    steps = [{"op": "sweep", "from": [a], "to": [b]} for a, b in itertools.pairwise(path)]
    steps = [{"op": "capture", "sites": [path[0]]}, *steps, {"op": "release", "sites": [path[-1]]}]
    site_symbols = {"initial": initial, "target": "0" * len(initial)}
    return {"positions_um": positions, "clearance_um": clearance, **site_symbols, "steps": steps}


def generate_random_documents(rng):
    """Yield valid plans of random steps, for two species on a jittered grid or scattered traps."""
    points = 5.0 * np.indices((5, 5)).reshape(2, -1).T + rng.choice([0, 0.04, 1.2]) * rng.uniform(
        -1, 1, (25, 2)
    )
    document = {
        "positions_um": points.tolist(),
        "clearance_um": float(rng.choice([0.7, 1.5, 2.4])),
        "initial": "".join(rng.choice(list("0012"), 25)),
        "target": "".join(rng.choice(list("012x"), 25)),
        "steps": [],
    }
    replay = micrometres.Replay(document)
    lines = 5.0 * np.arange(-1, 6)
    for _ in range(60):
        held = replay.held
        variant = rng.integers(4)
        if variant == 0 or not len(held):
            near = points[rng.choice(25, rng.integers(1, 4), replace=False)]
            step = {
                "op": "capture",
                "sites": (near if rng.random() < 0.5 else 5 * np.round(near / 5)).tolist(),
            }
        elif variant == 1:
            step = {"op": "release", "sites": held[rng.permutation(len(held))[: rng.integers(1, 4)]].tolist()}
        else:
            ends = held.copy()
            for axis in rng.permutation(2)[: rng.integers(1, 3)]:
                for tone in np.unique(held[:, axis]):
                    destinations = [
                        tone,
                        rng.choice(lines),
                        tone + rng.uniform(-4, 4),
                        rng.choice(points[:, axis]),
                    ]
                    ends[held[:, axis] == tone, axis] = destinations[rng.integers(4)]
            step = {"op": "sweep", "from": held.tolist(), "to": ends.tolist()}
        trial = copy.copy(replay)
        trial.trapped = replay.trapped.copy()
        try:
            getattr(trial, step["op"])(*(np.array(step[key]) for key in step if key != "op"))
        except micrometres.RuleViolation:
            continue
        replay = trial
        document["steps"].append(step)
        if not len(replay.held) and rng.random() < 0.5:
            yield copy.deepcopy(document)


def mutate_document(document, rng):
    steps = document["steps"]
    step = steps[rng.integers(len(steps))]
    variant = rng.integers(5)
    if variant == 0:
        steps.remove(step)
    elif variant == 1:
        document["clearance_um"] *= rng.uniform(0.2, 2)
    elif variant == 2:
        site = rng.integers(25)
        document["initial"] = f"{document['initial'][:site]}1{document['initial'][site + 1 :]}"
    else:  # one coordinate, in every step that uses it
        old = str(step.get("sites", step.get("to"))[0][rng.integers(2)])
        new = str(float(old) + rng.choice([0.05, 0.2, 1, 9]) * rng.choice([-1, 1]))
        text = json.dumps(steps).replace(f"[{old},", f"[{new},").replace(f" {old}]", f" {new}]")
        document["steps"] = json.loads(text)
    return document


def test_validator_agrees_with_referee_on_valid_and_mutated_plans():
    rng = np.random.default_rng(0)
    outcome_counts = Counter()
    for valid in (document for _ in range(90) for document in generate_random_documents(rng)):
        for document in (valid, *(mutate_document(copy.deepcopy(valid), rng) for _ in range(2))):
            try:
                score = micrometres.score(document)
            except micrometres.RuleViolation:
                outcome_counts["foul"] += 1
                with pytest.raises(InvalidPlan):
                    Plan.from_dict(document)
            else:
                plan = Plan.from_dict(document)
                outcome_counts[plan.hardware] += 1
                assert micrometres.score(plan.to_dict()) == pytest.approx(score, abs=0.05)  # to a nanometre
                assert_referee_agrees_in_um(plan)
    assert min(outcome_counts[variant] for variant in ("foul", "single", "bus", "line", "grid")) >= 3, (
        outcome_counts
    )


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (
            [[0, 0], [0.2, 0], [0.2, 10], [0, 10]],
            r"step 2: .*clearance of 2.5 um to the resting atom at \(0, 5\)",
        ),
        ([[0, 0], [2.49, 0], [2.49, 10], [0, 10]], "clearance"),
        ([[0, 0], [1, 0]], "neither in the trap"),
        ([[0.2, 0], [5, 0]], r"no atom rests at \(0.2, 0\) um"),
        ([[0, 0], [-7.6, 0]], "three clearances"),
    ],
)
def test_violation_is_reported_in_micrometres(path, message):
    positions = [[0, 0], [0, 5], [0, 10]]
    assert Plan.from_dict(
        build_single_move_document(positions, "110", [0, 0], [2.5, 0], [2.5, 10], [0, 10])
    ).final.tolist() == [0, 1, 1]
    with pytest.raises(InvalidPlan, match=message):
        Plan.from_dict(build_single_move_document(positions, "110", *path))


def test_sweep_duration_follows_motion_law():
    plan = Plan.from_dict(build_single_move_document([[0, 0], [0, 5], [12, 21]], "010", [0, 5], [12, 21]))
    assert (plan.cost(10, 30).distance, plan.cost(10, 30).time_us) == pytest.approx((4, 140))
    assert plan.cost(10, 30, "constant-acceleration").time_us == pytest.approx(80)
    with pytest.raises(InputError, match="constant-speed"):
        plan.cost(motion="constant speed")


@pytest.mark.parametrize("planner", ["pca", "two-pass", "tetris", "lsap"])
def test_grid_planners_solve_triangular_lattice(planner):
    positions = build_triangular_lattice(10)
    target = np.hypot(*(positions - positions.mean(axis=0)).T) < 13
    occupancy = np.random.default_rng(0).random(100) < 0.6
    plan = artiq_pca.plan(occupancy, target, planner, positions_um=positions, clearance_um=2, clear="all")
    assert plan.final.tolist() == target.tolist()
    assert_referee_agrees_in_um(plan)
    assert Plan.from_dict(json.loads(json.dumps(plan.to_dict()))) == plan == pickle.loads(pickle.dumps(plan))


def test_pca_moves_are_identical_for_listed_grid_positions():
    occupancy = np.random.default_rng(0).random((9, 9)) < 0.6
    target = np.pad(np.ones((5, 5), bool), 2)
    positions = 4.0 * np.argwhere(np.ones((9, 9)))
    listed = artiq_pca.plan(occupancy.ravel(), target.ravel(), positions_um=positions)
    assert (listed.move_table == artiq_pca.plan(occupancy, target).move_table).all()


def test_grid_planner_rejects_lines_closer_than_clearance():
    with pytest.raises(PlanningFailed, match=r"'pca' needs a grid.*'lanes'"):
        artiq_pca.plan([1] + [0] * 8, [0] * 8 + [1], positions_um=build_triangular_lattice(3), clearance_um=3)


@pytest.mark.parametrize("planner", ["pca", "two-pass", "direct", "lanes", "auto"])
@pytest.mark.parametrize("clearance_um", [1.0, 2.5])
@pytest.mark.parametrize("missing", [np.s_[:2], np.s_[:, -2:], np.s_[-1:]])
def test_plan_round_trips_when_outer_traps_are_missing(planner, clearance_um, missing):
    traps = np.ones((7, 7), bool)
    traps[missing] = False
    target = np.zeros((7, 7), bool)
    target[3:5, 2:4] = True
    load = traps & (np.random.default_rng(1).random((7, 7)) < 0.6)
    positions_um = 5.0 * np.argwhere(np.ones((7, 7)))
    plan = artiq_pca.plan(
        load.ravel(),
        target.ravel(),
        planner,
        positions_um=positions_um,
        traps=traps.ravel(),
        clear="all",
        clearance_um=clearance_um,
    )
    assert Plan.from_dict(plan.to_dict()).final.tolist() == target[traps].tolist()
    assert_referee_agrees_in_um(plan)


@pytest.mark.parametrize("planner", ["auto", "pca", "lanes"])
@pytest.mark.parametrize("species", [1, 2])
def test_plan_succeeds_when_one_species_has_no_traps(planner, species):
    positions_um = [[0, 0], [0, 5], [0, 10]]
    plan = artiq_pca.plan(
        [species, 0, 0], [0, species, 0], planner, positions_um=positions_um, trap_species=[species] * 3
    )
    assert plan.final_species.tolist() == [0, species, 0]


def test_user_planner_may_return_micrometres():
    def plan_single_move(problem):
        start, destination = (
            problem.geometry.points_um[sites][0].tolist() for sites in (problem.occupancy, problem.target)
        )
        return {"steps": build_single_move_document([], "", start, destination)["steps"]}

    artiq_pca.register_planner("hop", plan_single_move)
    assert artiq_pca.plan([1, 0], [0, 1], "hop", positions_um=[[0, 0], [3, 4]]).cost().time_us == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"positions_um": [[0, 0], [0, 5]]}, "one value for each trap"),
        ({"positions_um": [0, 5, 10]}, "not a list of pairs"),
        ({"positions_um": [[0, 0], [0, 5e-6], [0, 1e-5]]}, "only 5e-06 um apart"),
        ({"positions_um": [[0, 0], [0, 5], [0, np.nan]]}, "holds nan"),
        ({"positions_um": [[0, 0], [0, 5], [0, 9]], "clearance_um": -1}, "clearance_um=-1"),
        ({"clearance_um": 2}, "`positions_um` too"),
    ],
)
def test_invalid_positions_are_named_in_error(arguments, message):
    with pytest.raises(InputError, match=message):
        artiq_pca.plan([1, 0, 0], [0, 0, 1], **arguments)


@pytest.mark.parametrize(("version", "time_us"), [(1, 165), (2, 70 + 30 * 2**0.5)])
def test_stored_plan_loads_in_each_format_version(version, time_us):
    document = json.loads((Path(__file__).parent / f"plan-format-{version}.json").read_text())
    plan = Plan.from_dict(document)
    assert plan.to_dict() == document and plan.cost().time_us == pytest.approx(time_us)
