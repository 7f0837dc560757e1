import math

import numpy as np
import pytest

import artiq_pca
from artiq_pca import Unplayable, load_lab
from artiq_pca.lab.tables import Losses
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.lower_bound import compute_lower_bound, count_min_grid_transfers
from artiq_pca.planning.risk import predict_survival
from artiq_pca.sim.runner import VirtualRun
from tests.planning.helpers import build_centred_target, draw_loads, make_problem, parse_grid

TARGET = build_centred_target(14, 14, (21, 21))
TIME_ONLY_LOSSES = {"per_transfer": 0, "per_site": 0, "lifetime_s": 5}


def test_survival_counts_only_the_atoms_that_end_in_the_target():
    plan = artiq_pca.plan(parse_grid("10011"), parse_grid("00110"), "direct", clear="all")
    losses = Losses(per_transfer=0.1, per_site=0.01, lifetime_s=1)
    assert plan.cost().atom_transfers == 4
    assert predict_survival(plan, [losses], 5000) == pytest.approx(0.9**2 * 0.99**2 * math.exp(-2 * 0.005))


@pytest.mark.parametrize("lifetime_s", [1e4, 100, 30, 10, 3, 0.001])
@pytest.mark.parametrize("hardware", ["bus", "line"])
def test_auto_predicted_survival_is_maximal_among_candidates(lifetime_s, hardware):
    losses = Losses(lifetime_s=lifetime_s)
    names = ["auto", "pca", "two-pass", "gentle", "direct"] + ["tetris", "psca"] * (hardware == "line")
    for load in draw_loads(TARGET, 10):
        plans = [artiq_pca.plan(load, TARGET, name, losses=losses, hardware=hardware) for name in names]
        probabilities = [predict_survival(plan, [losses], plan.cost().time_us) for plan in plans]
        assert probabilities[0] == max(probabilities)
        assert plans[0] in plans[1:]


def sort_planners_by_time():
    def compute_time_us(name):
        return artiq_pca.plan(draw_loads(TARGET, 1)[0], TARGET, name).cost().time_us

    return sorted(["two-pass", "gentle", "pca", "direct"], key=compute_time_us)


def test_auto_selects_fastest_plan_when_survival_underflows():
    losses = TIME_ONLY_LOSSES | {"lifetime_s": 0.001}
    assert (
        artiq_pca.plan(draw_loads(TARGET, 1)[0], TARGET, "auto", losses=losses).planner
        == sort_planners_by_time()[0]
    )


def test_auto_ranks_plans_by_backend_duration():
    def select_planner(played_us):
        grids = draw_loads(TARGET, 1)[0], TARGET, TARGET & False, TARGET | True
        return solve_problem(
            make_problem(
                *grids, AodSpec(32, 32), species_losses=(Losses(**TIME_ONLY_LOSSES),), played_us=played_us
            ),
            "auto",
        ).planner

    def reject_plan(plan):
        raise Unplayable("too bright")

    first, second, *slower = sort_planners_by_time()
    assert select_planner(None) == first
    assert select_planner(lambda plan: plan.cost().time_us + 1000 * plan.cost().atom_transfers) in slower
    assert (
        select_planner(lambda plan: reject_plan(plan) if plan.planner == first else plan.cost().time_us)
        == second
    )
    with pytest.raises(Unplayable, match="too bright"):
        select_planner(reject_plan)


@pytest.mark.parametrize(
    "losses",
    [{"losses.per_transfer": 0.03}, {"losses.per_transfer": 0.0, "losses.lifetime_s": 0.15}],
    ids=["transfers", "time"],
)
def test_auto_matches_best_planner_in_virtual_lab(losses):
    small_array = {"traps.rows": 15, "traps.columns": 15, "target.pattern": "10x10", "cycle.rounds": 1}
    short_imaging = {"sequence.exposure_ms": 0.1, "sequence.readout_ms": 0}
    mean = {}
    error = {}
    for planner in ("auto", "pca", "two-pass", "direct"):
        run = VirtualRun(
            load_lab(None, small_array | short_imaging | losses | {"cycle.planner": planner}), seed=3
        )
        vacancies = [run.run_cycle(cycle_index).vacancies for cycle_index in range(30)]
        mean[planner] = np.mean(vacancies)
        error[planner] = np.std(vacancies) / 30**0.5
    best = min(mean, key=mean.get)
    worst = max(mean, key=mean.get)
    assert mean["auto"] <= mean[best] + 2 * math.hypot(error["auto"], error[best])
    assert mean["auto"] < mean[worst] - 3 * math.hypot(error["auto"], error[worst])


@pytest.mark.parametrize("name", ["pca", "two-pass", "direct", "tetris", "lanes"])
def test_lower_bound_never_exceeds_plan_cost(name):
    rng = np.random.default_rng(2)
    for load in draw_loads(TARGET, 5, p=0.6):
        clear = ~TARGET & (rng.random(TARGET.shape) < 0.2)
        problem = make_problem(
            load, TARGET, clear, TARGET | True, AodSpec(9, 9, "line"), t1_us=20.0, t2_us=7.0
        )
        problem.motion = "constant-acceleration"
        plan = solve_problem(problem, name)
        lower_bound = compute_lower_bound(plan, problem)
        assert lower_bound.time_us == pytest.approx(plan.cost(20.0, 7.0, problem.motion).time_us)
        if name == "lanes":
            min_transfers = 2 * (load < TARGET).sum()
        else:
            min_transfers = count_min_grid_transfers(load, TARGET)
        assert min_transfers <= lower_bound.transfers <= plan.site_transfers[TARGET].sum()


def test_min_transfers_counts_up_to_three_enclosed_regions_per_moved_atom():
    target = np.ones((5, 5), bool)
    assert count_min_grid_transfers(parse_grid("11011 11011 11111 11111 11111"), target) == 2 * 2
    assert count_min_grid_transfers(parse_grid("11011 11011 10101 11011 11111"), target) == 2 * (5 + 1)
    assert count_min_grid_transfers(parse_grid("11111 11011 10101 11011 11111"), target) == 2 * (4 + 2)
