"""`predict`, and the warnings that `check` derives from the same trials."""

import json

import numpy as np
import pytest

from artiq_pca.lab import load_lab
from artiq_pca.sim import timing_prediction
from artiq_pca.sim.timing_prediction import PredictedTimingMap, find_physics_warnings, recommend_timing
from tests.referees import trajectories
from tests.sim.test_chains import CHAIN, PHYSICS
from tests.sim.traces import RUBIDIUM, load_small_lab


@pytest.fixture
def predict(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lab(tmp_path / "lab.toml", RUBIDIUM)
    (tmp_path / "bare.toml").write_text('[atoms]\nspecies = "Rb87"')
    return lambda *flags: command("predict", *flags)


@pytest.mark.parametrize(
    "move",
    [
        {"t1_us": 6, "t2_us": 30, "sweep": "linear", "sites": 2, "moves": 1},
        {"t1_us": 35, "t2_us": 7, "sweep": "linear", "sites": 5, "moves": 1},
        {"t1_us": 35, "t2_us": 7, "sweep": "minimum-jerk", "sites": 5, "moves": 1},
        {"t1_us": 35, "t2_us": 12, "sweep": "minimum-jerk", "sites": 5, "moves": 1},
        {"t1_us": 15, "t2_us": 26, "sweep": "constant-jerk", "sites": 5, "moves": 1},
        {"t1_us": 15, "t2_us": 10, "sweep": "linear", "sites": 2, "moves": 3},
    ],
    ids=lambda move: "-".join(map(str, move.values())),
)
def test_single_move_matches_reference_trajectories(predict, move):
    flags = [word for key, value in move.items() for word in (f"--{key.replace('_', '-')}", value)]
    actual = json.loads(predict(*flags, "--json")[1])
    expected = trajectories.simulate_move(trajectories.Move(**move, atoms=800))
    assert actual["survival"] == pytest.approx(expected["survival"], abs=0.08)
    assert actual["energy_gain_uk"] == pytest.approx(expected["energy_gain_uk"], rel=0.25, abs=8)


def test_scan_plots_map_and_recommends_safe_timing(predict, tmp_path, monkeypatch):
    monkeypatch.setattr(timing_prediction, "T1_PERIODS", np.array([2, 4]))
    monkeypatch.setattr(timing_prediction, "T2_ESCAPES", np.array([1.8, 9, 12]))
    (tmp_path / "predict.png").write_text("mine")
    result = json.loads(predict("--t2-us", 8, "--json")[1])
    best = result["recommended"]
    assert result["survival"] < 0.5 and best["survival"] > 0.99 and best["t2_us"] > 40
    assert (tmp_path / result["picture"]).read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "predict.png").read_text() == "mine"


def test_recommendation_avoids_survival_dip_and_inconsistent_map():
    t1_us = np.array([25.0, 35.0])
    t2_us = np.array([9.0, 10.0, 11.0, 45.0, 50.0, 55.0, 60.0])
    loss = np.zeros((1, 2, 7))
    loss[..., 3] = 0.5
    setting, _ = recommend_timing(
        load_small_lab(RUBIDIUM), PredictedTimingMap(("linear",), t1_us, t2_us, 1 - loss, loss, loss)
    )
    assert setting == (35, 55, "linear")
    assert (
        recommend_timing(
            load_small_lab(RUBIDIUM), PredictedTimingMap(("linear",), t1_us, t2_us, loss, loss, loss + 1)
        )
        is None
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--config", "bare.toml", "--sites", 1), "traps.depth_uk and traps.waist_um"),
        (("--sites", 0), "whole number"),
        (("--sites", 9999), "at most"),
        (("--moves", 2), "Add --sites"),
        (("--sites", 1, "--sweep", "smooth"), "minimum-jerk"),
        (("--sites", 1, "--backend", "urukul", "--t2-us", 2), "cannot play"),
        (("--output", "lab.toml"), ".png"),
    ],
)
def test_invalid_flags_exit_2(predict, flags, message):
    status, out, err = predict(*flags, "--json")
    assert (status, out) == (2, "") and message in err


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"timing.t2_us": 10}, ["t2 = 10 us"]),
        ({"rf.backend": "urukul", "rf.staircase.min_site_steps": 8}, ["staircase of the urukul"]),
        ({"rf.backend": "phaser", "rf.staircase.min_site_steps": 6, "rf.core.event_ns": 200}, ["6 a site"]),
        ({"cycle.planner": "lanes"}, ["7 sweeps"]),
        ({"traps.clearance_um": 1.0}, ["clearance of 1 um"]),
    ],
)
def test_warnings_identify_causes_of_atom_loss(changes, expected):
    warnings = find_physics_warnings(load_small_lab(RUBIDIUM | changes))
    assert len(warnings) == len(expected) and all(map(str.__contains__, warnings, expected))


def write_lab(path, keys):
    path.write_text("".join(f"{key} = {value!r}\n" for key, value in keys.items()))


def test_chain_prediction_depends_only_on_sweeps(predict, tmp_path):
    write_lab(tmp_path / "lab.toml", CHAIN | PHYSICS)
    move = ("--sites", 5, "--atoms", 100, "--json")
    # A ramp of 1 us would lose the atom in a transfer, but a chain has no transfers.
    assert json.loads(predict(*move, "--t1-us", 1)[1])["survival"] == 1
    assert json.loads(predict(*move, "--t2-us", 4)[1])["survival"] < 0.2
    status, _, error = predict()
    assert status == 2 and "no hand-over" in error
    fast_lab = load_lab(None, CHAIN | PHYSICS | {"timing.t2_us": 4, "aod.columns.step_mhz": 0.4})
    _, beat, moves = find_physics_warnings(fast_lab)
    assert "0.40 MHz" in beat and "At t2 = 4 us" in moves


def test_prediction_is_per_species_and_aod(predict, tmp_path):
    keys = RUBIDIUM | {"aod.count": 2, "aod.second.depth_uk": 300, "traps.rows": 6, "target.pattern": "2x2"}
    keys |= {"second_species.species": "Cs133", "second_species.traps": "stripes"}
    write_lab(tmp_path / "lab.toml", keys)
    first, second = (
        json.loads(predict("--sites", 2, "--atoms", 50, "--species", species, "--json")[1])
        for species in (1, 2)
    )
    assert first["survival"] > 0.9 and second["survival"] < 0.3 and second["aod"] == 2
    status, _, error = predict("--sites", 2, "--aod", 2)
    assert status == 2 and "does not move Rb87" in error
    warnings = find_physics_warnings(load_lab(None, keys | {"cycle.planner": "auto"}))
    assert [warning.split(":")[0] for warning in warnings if "moves" in warning] == ["Cs133, AOD 2"]
