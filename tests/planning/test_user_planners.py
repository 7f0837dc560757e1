import json
import os
import subprocess
import sys

import numpy as np
import pytest

import artiq_pca
from artiq_pca import InputError, InvalidPlan, PlanningFailed, Unplayable
from artiq_pca.planning import registry
from artiq_pca.planning.api import list_planner_names
from tests.planning.helpers import parse_grid

START = parse_grid("100 100")
TARGET = parse_grid("001 001")
STEPS = [
    {"op": "capture", "sites": [[0, 0], [1, 0]]},
    {"op": "sweep", "from": [[0, 0], [1, 0]], "to": [[0, 2], [1, 2]]},
    {"op": "release", "sites": [[0, 2], [1, 2]]},
]


@pytest.fixture(autouse=True)
def isolated_registry(monkeypatch):
    monkeypatch.setattr(registry, "_planners", dict(registry._planners))


def test_registered_planner_is_selected_by_name():
    artiq_pca.register_planner("mine", lambda problem: {"steps": STEPS})
    plan = artiq_pca.plan(START, TARGET, "mine")
    assert (plan.planner, plan.cost().time_us) == ("mine", 130)
    assert "mine" in list_planner_names()


@pytest.mark.parametrize("stage", ["chain", "drop"])
def test_chain_stages_are_labels_with_static_traps(stage):
    artiq_pca.register_planner("mine", lambda problem: {"steps": [step | {"stage": stage} for step in STEPS]})
    cost = artiq_pca.plan(START, TARGET, "mine").cost()
    assert (cost.time_us, cost.atom_transfers) == (130, 4)


@pytest.mark.parametrize(("species_id", "dtype"), [(1, bool), (2, np.uint8)])
def test_planner_receives_documented_attributes(species_id, dtype):
    problems = []

    def record_problem(problem):
        problems.append(problem)
        return {"steps": STEPS}

    artiq_pca.register_planner("mine", record_problem)
    artiq_pca.plan(species_id * START, species_id * TARGET, "mine", tones=(3, 5), aods=2)
    (problem,) = problems
    assert problem.occupancy.dtype == problem.target.dtype == dtype
    assert np.array_equal(problem.occupancy, species_id * START)
    assert (problem.row_tones, problem.column_tones, problem.hardware) == (3, 5, "bus")
    assert problem.losses is None
    assert problem.trap_species is None


def plan_by_mutating_problem(problem):
    problem.occupancy[:] = problem.target
    return {"initial": ["001", "001"], "target": ["001", "001"], "steps": []}


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda problem: {"steps": []}, {}, PlanningFailed, "'mine' leaves 2 target sites empty"),
        (plan_by_mutating_problem, {}, PlanningFailed, "leaves 2"),
        (lambda problem: {"steps": STEPS[:2]}, {}, InvalidPlan, "'mine' made an invalid plan.*still held"),
        (lambda problem: None, {}, InvalidPlan, "returned a NoneType"),
        (lambda problem: {"steps": STEPS}, {"tones": 1}, Unplayable, "2 row"),
    ],
)
def test_user_plans_are_validated(function, options, error, message):
    artiq_pca.register_planner("mine", function)
    with pytest.raises(error, match=message):
        artiq_pca.plan(START, TARGET, "mine", **options)


def test_built_in_name_cannot_be_registered():
    with pytest.raises(InputError, match="built-in"):
        artiq_pca.register_planner("pca", plan_by_mutating_problem)


def test_cli_loads_installed_planner_and_reports_broken_entry_point(tmp_path):
    (tmp_path / "my_lab.py").write_text(f"def slide(problem):\n    return {{'steps': {STEPS}}}\n")
    (info := tmp_path / "my_lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[artiq_pca.planners]\nslide = my_lab:slide\nbroken = my_lab:gone\n"
    )
    (tmp_path / "start.txt").write_text("100\n100\n")
    (tmp_path / "target.txt").write_text("001\n001\n")

    def run_plan_command(name):
        arguments = ["plan", "start.txt", "--target", "target.txt", "--json", "--planner", name]
        env = os.environ | {"ARTIQ_PCA_NO_NUMBA": "1"}
        command = [sys.executable, "-m", "artiq_pca", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    assert json.loads(run_plan_command("slide").stdout)["planner"] == "slide"
    broken = run_plan_command("broken")
    assert broken.returncode == 2
    assert "'broken' (my_lab:gone) cannot be loaded" in broken.stderr
