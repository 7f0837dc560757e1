import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st

from artiq_pca.planning.problem import Problem
from tests.referees import micrometres

# The target sites of species 2, by row and column.
PATTERNS = {
    "checkerboard": lambda rows, columns: (rows + columns) % 2,
    "stripes": lambda rows, columns: rows % 2,
    "halves": lambda rows, columns: 2 * columns >= columns.shape[1],
}


def build_centred_target(rows, columns, shape):
    target = np.zeros(shape, bool)
    top = (shape[0] - rows) // 2
    left = (shape[1] - columns) // 2
    target[top : top + rows, left : left + columns] = True
    return target


def draw_loads(target, count, p=0.5, seed=0):
    """Return `count` random loads with enough atoms for `target`."""
    rng = np.random.default_rng(seed)
    accepted_loads = []
    while len(accepted_loads) < count:
        if (load := rng.random(target.shape) < p).sum() >= target.sum():
            accepted_loads.append(load)
    return accepted_loads


def build_mixed_target(pattern, side=10, array=20):
    """Return a centred square target of species 1 and 2."""
    return np.pad(1 + PATTERNS[pattern](*np.indices((side, side))), (array - side) // 2).astype(np.uint8)


def draw_mixed_loads(target, count, p=0.3, seed=0):
    """Return `count` random loads with enough atoms of both species, each with loading probability `p`."""
    rng = np.random.default_rng(seed)
    accepted_loads = []
    while len(accepted_loads) < count:
        load = rng.choice(3, target.shape, p=[1 - 2 * p, p, p]).astype(np.uint8)
        if all((load == species).sum() >= (target == species).sum() for species in (1, 2)):
            accepted_loads.append(load)
    return accepted_loads


def parse_grid(text, symbols="1"):
    return np.array([[symbol in symbols for symbol in row] for row in text.split()])


def add_missing_atoms(occupancy, target, traps, rng):
    missing = max(0, target.sum() - occupancy.sum())
    occupancy.flat[rng.permutation(np.flatnonzero(traps & ~occupancy))[:missing]] = True
    return occupancy


@st.composite
def draw_rectangle_problems(draw):
    """Draw a load and a rectangular target anywhere in an array, often with no reservoir atom."""
    shape = draw(st.tuples(st.integers(1, 18), st.integers(1, 18)))
    top, left = (draw(st.integers(0, side - 1)) for side in shape)
    target = np.zeros(shape, bool)
    target[top : draw(st.integers(top + 1, shape[0])), left : draw(st.integers(left + 1, shape[1]))] = True
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    load = rng.random(shape) < draw(st.floats(0.3, 0.95))
    return add_missing_atoms(load, target, np.ones(shape, bool), rng), target


def draw_random_problem(rng):
    """Return `plan` arguments for a random target, with missing traps, sites to clear and few tones."""
    shape = rng.integers(1, 13, 2)
    traps = rng.random(shape) < rng.choice([1, 0.9, 0.6])
    target = traps & (rng.random(shape) < rng.random())
    return {
        "occupancy": add_missing_atoms(traps & (rng.random(shape) < rng.random()), target, traps, rng),
        "target": target,
        "clear": ~target & (rng.random(shape) < rng.choice([0, 0.3, 1])),
        "traps": traps,
        "tones": tuple(rng.choice([1, 2, 3, 50], 2).tolist()),
    }


def assert_complete(plan):
    assert plan.final[plan.target].all()
    assert not plan.final[plan.clear].any()
    assert plan.hardware in ("single", "bus")


def assert_referee_agrees(referee, plan):
    document = plan.to_dict()
    cost = plan.cost()
    validation = plan.validate_steps()
    if "positions_um" in document:
        return assert_referee_agrees_in_um(plan)
    score = referee.score(document)
    assert score == {
        "vacancies": validation.vacancies,
        "strays": validation.excess_atoms,
        "hardware": plan.hardware,
        "max_tones": max(plan.tones),
        **{key: value for key, value in cost.to_dict().items() if key not in ("stages", "atom_travel")},
    }
    assert validation.vacancies == (plan.target > plan.final).sum()


def assert_referee_agrees_in_um(plan):
    cost = plan.cost()
    validation = plan.validate_steps()
    pitch_um = plan.geometry.pitch_um
    assert micrometres.score(plan.to_dict(), speed=pitch_um / 30) == {
        "vacancies": validation.vacancies,
        "strays": validation.excess_atoms,
        "moves": cost.moves,
        "distance_um": pytest.approx(cost.distance * pitch_um),
        "time_us": pytest.approx(cost.time_us),
        "atom_transfers": cost.atom_transfers,
        "max_tones": max(plan.tones),
        "hardware": plan.hardware,
    }


def assert_same_without_numba(script):
    """Assert that `script` computes the same `digest` hash with and without numba."""
    namespace = {}
    exec(script, namespace)
    result = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script + "print(digest.hexdigest())"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"ARTIQ_PCA_NO_NUMBA": "1"},
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == namespace["digest"].hexdigest(), result.stderr


def make_problem(occupancy, target, clear, traps, *aods, **fields):
    """Return a `Problem` with `occupancy` and `target` converted to uint8."""
    return Problem(occupancy.astype(np.uint8), target.astype(np.uint8), clear, traps, aods, **fields)
