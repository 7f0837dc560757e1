import json
import math

import numpy as np
import pytest
from scipy import stats

import artiq_pca
from artiq_pca.planning.upgrades import schedule
from artiq_pca.study import collect, sweep
from artiq_pca.study.tasks import Batch, draw_loads


@pytest.fixture
def study(command, tmp_path):
    def run_study(*words):
        status, out, err = command("study", "--workers", 1, "--output", tmp_path / "s.csv", "--json", *words)
        assert (status, err) == (0, "")
        return json.loads(out)["results"]

    return run_study


def test_result_metrics_match_plan_costs(tmp_path):
    (task,) = sweep(targets=["6x6"], arrays=[(9, 9)], t1_us=[20], t2_us=[34.5], upgraded=True)
    (result,) = collect([task], 60, tmp_path / "s.csv", workers=1)
    target = task.lab.target_grids()[0]
    plans = [artiq_pca.plan(load, target) for load in draw_loads(Batch(task, 0, 60)) if load.sum() >= 36]
    assert 0 < result.totals.too_few == 60 - len(plans)
    costs = [plan.cost(20, 34.5) for plan in plans]
    postprocess_distances = [
        cost.stages["postprocess"].distance if "postprocess" in cost.stages else 0 for cost in costs
    ]
    for metric, values in (
        (result.figure("moves"), [cost.moves for cost in costs]),
        (result.figure("time_ms"), [cost.time_us / 1e3 for cost in costs]),
        (result.figure("distance", "postprocess"), postprocess_distances),
        (
            result.figure("upgraded_ms"),
            [schedule(plan, t1_us=20, t2_us=34.5).time_us / 1e3 for plan in plans],
        ),
    ):
        low, high = stats.ttest_1samp(values, 0).confidence_interval()
        assert metric == pytest.approx((np.mean(values), np.std(values, ddof=1), (high - low) / 2))


def test_draw_loads_is_random_and_independent_of_planner_and_batch():
    pca_task, tetris_task = sweep(planners=["pca", "tetris"], loadings=[0.6], arrays=[(30, 30)])
    loads = np.array(list(draw_loads(Batch(pca_task, 0, 200))))
    assert loads.mean() == pytest.approx(0.6, abs=0.005)
    assert loads.sum(axis=(1, 2)).var() == pytest.approx(900 * 0.24, rel=0.3)
    assert np.array_equal(list(draw_loads(Batch(tetris_task, 130, 70))), loads[130:])
    (reseeded,) = sweep(loadings=[0.6], arrays=[(30, 30)], seed=1)
    assert not np.array_equal(next(draw_loads(Batch(reseeded, 0, 1))), loads[0])


@pytest.mark.parametrize(
    ("target", "reservoir", "loading", "array"),
    [
        ("20x20", "minimal", 0.5, (30, 30)),
        ("32x14", "saturated", 0.5, (79, 35)),
        ("10x10", 2.0, 0.5, (20, 20)),
        ("10x10", "minimal", 1.0, (11, 11)),
        ("checkerboard:10x10", "minimal", 0.5, (11, 11)),
        ("ring:20x20", 1.5, 0.5, (20, 20)),
    ],
)
def test_reservoir_determines_array_shape(target, reservoir, loading, array):
    (task,) = sweep(targets=[target], reservoirs=[reservoir], loadings=[loading])
    assert task.lab.traps.shape == array


def test_sweep_runs_each_combination_once(study):
    results = study(
        *("--target", "4x4", "5x5", "4x4", "--reservoir", "minimal", "2", "--loading", 0.5, 0.8),
        *("--t1-us", 20, 35, "--t2-us", 10, "--planner", "pca", "--planner", "direct", "--loads", 3),
    )
    # At a loading of 0.8, a ratio of 2 is one trap wider than the minimal array.
    assert len({result["task"] for result in results}) == len(results) == 32
    for result in results:
        time_us = 2 * result["moves"]["mean"] * result["t1_us"] + result["distance"]["mean"] * 10
        assert result["time_ms"]["mean"] == pytest.approx(time_us / 1e3)


def test_unplanned_loads_are_counted_and_reported(command, study, tmp_path):
    def plan_or_fail(problem):
        if problem.occupancy[0, 0]:
            raise artiq_pca.PlanningFailed("The corner is taken.")
        return artiq_pca.plan(problem.occupancy, problem.target).to_dict()

    artiq_pca.register_planner("gives-up", plan_or_fail)
    arguments = ("--target", "4x4", "--array", "6x6", "--planner", "gives-up", "--loads", 80)
    (result,) = study(*arguments)
    loads = list(draw_loads(Batch(sweep(targets=["4x4"], arrays=[(6, 6)])[0], 0, 80)))
    too_few = sum(load.sum() < 16 for load in loads)
    failed = sum(load.sum() >= 16 and load[0, 0] for load in loads)
    assert too_few and failed
    assert (result["too_few"], result["failed"], result["planned"]) == (
        too_few,
        failed,
        80 - too_few - failed,
    )
    _, out, _ = command("study", "--workers", 1, "--output", tmp_path / "s.csv", *arguments)
    assert out.splitlines()[3].split()[:2] == [str(too_few), str(failed)]
    assert "gives-up: The corner is taken." in out


def test_task_without_plans_has_null_metrics(command, study, tmp_path):
    arguments = ("--target", "4x4", "--array", "4x4", "--loading", 0, "--loads", 5)
    (result,) = study(*arguments)
    assert (result["too_few"], result["time_ms"]["mean"], result["stages"]) == (5, None, {})
    _, out, _ = command("study", "--workers", 1, "--output", tmp_path / "s.csv", *arguments)
    assert out.splitlines()[3].split() == ["5", "0", *"-----"]


def test_study_uses_traps_hardware_and_losses_from_config(study, tmp_path):
    def run_study_in_lab(tones, lifetime_s=1e6):
        lab = tmp_path / "lab.toml"
        lab.write_text(
            f"[traps]\nrows = 12\ncolumns = 12\ndead = [[0, 0]]\n[target]\npattern = '6x6'\n[aod]\n{tones}\n"
            f"[losses]\nper_transfer = 0\nper_site = 0\nlifetime_s = {lifetime_s}"
        )
        return study("--config", lab, "--loads", 20)[0]

    bus = run_study_in_lab("hardware = 'bus'")
    single = run_study_in_lab("hardware = 'single'", 100)
    assert (bus["array"], bus["ratio"]) == ("12x12", 0.5 * 143 / 36)
    assert single["captures"]["mean"] == single["releases"]["mean"] > 1.3 * bus["captures"]["mean"]
    expected = math.exp(-36 * single["played_ms"]["mean"] / 1e5)
    assert single["survival"]["mean"] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--planner twopass", "two-pass"),
        ("--reservoir big", "'big' is not a reservoir"),
        ("--reservoir nan", "not a reservoir"),
        ("--reservoir 1e300", "the limit is 512"),
        ("--loading 50", "loading of 50"),
        ("--array 30x30 --loading 50", "loading_probability"),
        ("--t1-us 35e-6", "t1_us"),
        ("--array 10x10", "does not fit"),
        ("--target missing.txt", "missing.txt"),
        ("--loads 0", "--loads"),
        ("--upgraded --planner tetris", "bus planners"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "not allowed with"),
        (f"--t1-us {'1 ' * 101} --t2-us {'1 ' * 101}", "10201 points"),
    ],
    ids=lambda text: text[:30],
)
def test_invalid_argument_is_rejected_before_file_creation(command, tmp_path, arguments, cause):
    status, out, err = command("study", "--output", tmp_path / "s.csv", *arguments.split())
    assert (status, out) == (2, "")
    assert cause in err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "cause"), [("--planner pca tetris", "needs 'line' hardware"), ("--t1-us 35 1", "t1")]
)
def test_unsupported_planner_or_timing_is_rejected_before_file_creation(command, tmp_path, arguments, cause):
    (tmp_path / "lab.toml").write_text("[rf]\nbackend = 'urukul'")
    flags = ("--config", tmp_path / "lab.toml", "--output", tmp_path / "s.csv")
    status, _, err = command("study", *flags, *arguments.split())
    assert status == 2
    assert cause in err
    assert not (tmp_path / "s.csv").exists()


def test_sweep_varies_aod_count(command, tmp_path):
    arguments = (
        "--target",
        "8x8",
        "--aods",
        1,
        4,
        "--loads",
        10,
        "--workers",
        1,
        "--output",
        tmp_path / "s.csv",
    )
    one_aod, four_aods = json.loads(command("study", *arguments, "--json")[1])["results"]
    assert (one_aod["aods"], four_aods["aods"], one_aod["moves"]) == (1, 4, four_aods["moves"])
    assert four_aods["time_ms"]["mean"] < 0.4 * one_aod["time_ms"]["mean"]
    assert "AODs" in command("study", *arguments)[1]
    assert "pca on 4 AODs" in (tmp_path / "s.csv").read_text()


@pytest.mark.parametrize(("example", "cause"), [("chain", "traps.source"), ("two-species", "two species")])
def test_study_rejects_chain_and_two_species_labs(command, tmp_path, monkeypatch, example, cause):
    monkeypatch.chdir(tmp_path)
    assert command("init", "--example", example)[0] == 0
    status, _, err = command("study", "--config", "lab.toml")
    assert status == 2
    assert cause in err
    assert "artiq-pca run" in err
