import numpy as np
import pytest

import artiq_pca
from artiq_pca.errors import PlanningFailed
from artiq_pca.lab import load_lab
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.plan import Plan
from tests.planning.helpers import make_problem

CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 12, "target.pattern": "1x4"}


def solve_chain(lab, occupancy):
    target, clear = lab.target_grids()
    problem = make_problem(occupancy, target, clear, lab.traps.grid(), AodSpec(99, 99, "line"))
    problem.explicit_geometry = lab.geometry
    problem.chain = lab.setup.chain
    return solve_problem(problem, "chain")


@pytest.mark.parametrize(
    ("changes", "start", "end"),
    [
        ({}, "101001010011", "100011110001"),
        ({}, "001011011100", "001011110100"),
        ({"target.clear": "all"}, "101001010011", "000011110000"),
        ({"target.corner": [0, 0]}, "010101010101", "111100000101"),
        ({"target.pattern": ["x11011x"]}, "011111111000", "110110110110"),
        ({"traps.dead": [[0, 8]]}, "111111100001", "111011110001"),
        ({"target.spacing_um": 7.0}, "111111111111", "001111111100"),
    ],
)
def test_chain_fills_target_and_parks_or_drops_surplus(changes, start, end):
    plan = solve_chain(load_lab(changes=CHAIN | changes), np.array([list(start)]) == "1")
    assert "".join(map(str, plan.final[0].astype(int))) == end


@pytest.mark.parametrize(
    "traps",
    [
        {"traps.rows": 40, "traps.columns": 1, "target.pattern": "15x1"},
        {"traps.rows": 1, "traps.columns": 40, "target.pattern": ["1101011011"], "target.spacing_um": 5.0},
        {"traps.positions_um": [[2.0, 3.0 * (k * 7 % 40)] for k in range(40)], "target.sites": [0, 7, 23]},
    ],
)
def test_chain_preserves_atom_order_in_one_sweep_without_transfers(traps):
    lab = load_lab(changes={"traps.source": "aod"} | traps)
    random = np.random.default_rng(1)
    coordinates = lab.geometry.points_um[:, lab.setup.chain.axis]
    for _ in range(30):
        plan = solve_chain(lab, random.random(lab.traps.shape) < 0.7)
        ends = np.flatnonzero(plan.final)
        starts = plan.site_origin.flat[ends]
        assert np.array_equal(np.argsort(coordinates[starts]), np.argsort(coordinates[ends]))
        assert lab.setup.chain.usable.flat[ends].all()
        assert plan.site_sweeps.max() <= 1
        assert plan.cost().atom_transfers == 0


def test_chain_rejects_static_traps():
    with pytest.raises(PlanningFailed, match="For static traps"):
        artiq_pca.plan([[1, 0]], [[0, 1]], "chain")


@pytest.mark.parametrize("label", ["chain", "drop"])
def test_legacy_custom_stage_labels_keep_their_meaning(label):
    plan = artiq_pca.plan([[1, 0]], [[0, 1]])
    document = plan.to_dict()
    for step in document["steps"]:
        step["stage"] = label
    loaded_plan = Plan.from_dict(document)
    assert loaded_plan.final.tolist() == [[False, True]] and loaded_plan.cost().time_us == plan.cost().time_us
