import copy
from collections import Counter

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InvalidPlan, Plan, Unplayable
from tests.planning.helpers import assert_referee_agrees, draw_random_problem


def build_capture(*sites):
    return {"op": "capture", "sites": sites}


def build_release(*sites):
    return {"op": "release", "sites": sites}


def build_sweep(*paths):
    return {"op": "sweep", "from": [path[0] for path in paths], "to": [path[1] for path in paths]}


def parse_plan(initial, *steps):
    rows = initial.split()
    return Plan.from_dict({"initial": rows, "target": ["0" * len(rows[0])] * len(rows), "steps": steps})


@pytest.mark.parametrize(
    ("initial", "steps", "message"),
    [
        ("01", [build_capture((0, 0))], r"step 0: no atom rests at \(0, 0\)"),
        ("11", [build_capture((0, 0)), build_release((0, 1))], r"step 1: no atom is held at \(0, 1\)"),
        ("10", [build_capture((0, 0))], "still held"),
        (
            "110",
            [build_capture((0, 0)), build_sweep(((0, 0), (0, 2)))],
            r"runs into the resting atom at \(0, 1\)",
        ),
        ("10", [build_capture((0, 0)), build_sweep(((0, 0), (0, 3)))], "more than one site outside"),
        ("10 00", [build_capture((0, 0)), build_sweep(((0, 0), (1, 1)))], "exactly one axis"),
        ("11 01", [build_capture((0, 0), (1, 1))], r"sits on the resting atom at \(0, 1\)"),
        (
            "11 11",
            [build_capture((0, 0), (0, 1), (1, 0), (1, 1)), build_release((1, 1))],
            "step 1: a lit tweezer sits",
        ),
        (
            "10 01 10",
            [build_capture((0, 0), (1, 1)), build_sweep(((0, 0), (0, 0)), ((1, 1), (2, 1)))],
            "runs into",
        ),
        (
            "101",
            [build_capture((0, 0), (0, 2)), build_sweep(((0, 0), (0, 1)), ((0, 2), (0, 1)))],
            "none twice",
        ),
        (
            "101",
            [build_capture((0, 0), (0, 2)), build_sweep(((0, 0), (0, 2)), ((0, 2), (0, 1)))],
            "meet or cross",
        ),
        (
            "100 100",
            [build_capture((0, 0), (1, 0)), build_sweep(((0, 0), (0, 1)), ((1, 0), (1, 2)))],
            "two places",
        ),
        ("10 10", [build_capture((0, 0), (1, 0)), build_sweep(((0, 0), (0, 1)))], "every held atom"),
        ("10", [build_capture((0, 0.5))], "whole numbers"),
        ("10", [build_capture((0, 65536))], "outside the array"),
        ("10", [{"op": "captur"}], "Did you mean 'capture'"),
    ],
)
def test_each_rule_is_enforced(initial, steps, message):
    with pytest.raises(InvalidPlan, match=message):
        parse_plan(initial, *steps)


@pytest.mark.parametrize(
    ("paths", "hardware", "tones", "insufficient_hardware"),
    [
        ([((0, 0), (1, 0)), ((0, 2), (1, 2))], "bus", (1, 2), "single"),
        ([((0, 0), (0, 1)), ((0, 2), (0, 2))], "line", (1, 2), "bus"),
        ([((r, c), (r, c + 1)) for r in (0, 2) for c in (0, 2)], "grid", (2, 2), "line"),
    ],
)
def test_check_hardware_enforces_class_and_tone_limits(paths, hardware, tones, insufficient_hardware):
    starts, ends = zip(*paths, strict=True)
    plan = parse_plan("1010 0000 1010", build_capture(*starts), build_sweep(*paths), build_release(*ends))
    assert (plan.hardware, plan.tones) == (hardware, tones)
    plan.check_hardware(hardware, *tones)
    with pytest.raises(Unplayable, match=f"needs '{hardware}'"):
        plan.check_hardware(insufficient_hardware, *tones)
    with pytest.raises(Unplayable, match="2 column tones"):
        plan.check_hardware(hardware, 9, 1)


@pytest.mark.parametrize("end", [(0, 1), (0, 2), (0, -1)])
def test_atom_released_without_trap_is_discarded(end):
    assert not parse_plan(
        "1.", build_capture((0, 0)), build_sweep(((0, 0), end)), build_release(end)
    ).final.any()


def build_random_document(rng):
    """Return a document with a few moves of a tweezer grid: often valid, and of any hardware class."""
    state = rng.random((5, 5)) < 0.35
    document = {"initial": ["".join(row) for row in np.where(state, "1", "0")], "target": ["1x000"] * 5}
    steps = []
    for _ in range(rng.integers(1, 3)):
        rows, columns = (np.sort(rng.permutation(5)[: rng.integers(1, 4)]).tolist() for _ in range(2))
        held = [[r, c] for r in rows for c in columns if state[r, c]]
        steps.append(build_capture(*held))
        for axis in rng.integers(0, 2, rng.integers(1, 3)):
            shifts = rng.integers(-1, 2, 20)
            moved = [[int(x + shifts[x] * (i == axis)) for i, x in enumerate(site)] for site in held]
            steps.append(build_sweep(*zip(held, moved, strict=True)))
            held = moved
        early = rng.integers(0, len(held) + 1)
        steps += [build_release(*part) for part in (held[:early], held[early:]) if part]
    return document | {"steps": steps}


def mutate_document(document, rng):
    document = copy.deepcopy(document)
    steps = document["steps"]
    mutation = rng.integers(5)
    i, j = rng.integers(len(steps), size=2)
    sites = steps[i][rng.choice([key for key in ("sites", "from", "to") if key in steps[i]])]
    if mutation == 0:
        del steps[i]
    elif mutation == 1:
        steps[i], steps[j] = steps[j], steps[i]
    elif mutation == 2:
        sites[rng.integers(len(sites))][rng.integers(2)] += int(rng.choice([-1, 1]))
    elif mutation == 3:
        sites.pop()
    else:
        symbols = np.array([list(row) for row in document["initial"]])
        symbols.flat[rng.integers(symbols.size)] = rng.choice(list("01."))
        document["initial"] = ["".join(row) for row in symbols]
    return document


def widen_document(document):
    """Return `document` on an array too wide for the fast path, with no traps in the added columns."""
    wide = {
        key: [row.ljust(70, fill) for row in document[key]]
        for key, fill in (("initial", "."), ("target", "0"))
    }
    return document | wide


def test_validator_accepts_and_scores_like_referee(referee):
    rng = np.random.default_rng(0)
    outcome_counts = Counter()
    documents = [build_random_document(rng) for _ in range(3000)]
    for _ in range(100):
        if (document := artiq_pca.plan(**draw_random_problem(rng)).to_dict())["steps"]:
            documents += [mutate_document(document, rng) for _ in range(10)]
    for document in documents + [widen_document(document) for document in documents[::5]]:
        try:
            referee.score(document)
        except referee.RuleViolation:
            outcome_counts["foul"] += 1
            with pytest.raises(InvalidPlan):
                Plan.from_dict(document)
        else:
            plan = Plan.from_dict(document)
            outcome_counts[plan.hardware] += 1
            assert referee.score(plan.to_dict()) == referee.score(document)
            assert_referee_agrees(referee, plan)
    assert min(outcome_counts[outcome] for outcome in ("foul", "single", "bus", "line", "grid")) >= 20, (
        outcome_counts
    )


def test_corrupted_move_table_passes_only_if_referee_accepts(referee):
    rng = np.random.default_rng(1)
    passed = Counter()
    for _ in range(150):
        plan = artiq_pca.plan(**draw_random_problem(rng))
        for _ in range(20 if len(plan.move_table) else 0):
            move_table = plan.move_table.copy()
            move_table.flat[rng.integers(move_table.size)] += rng.choice([-2, -1, 1, 2, 4, 64, -30000])
            corrupted_plan = Plan(plan.initial, plan.target, plan.clear, plan.traps, move_table)
            try:
                corrupted_plan.validate_steps()
            except InvalidPlan:
                passed[False] += 1
            else:
                passed[True] += 1
                assert_referee_agrees(referee, corrupted_plan)
    assert min(passed[True], passed[False]) > 100
