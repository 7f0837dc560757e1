"""Derived values avoid atom loss, and explicit values are used unchanged."""

import json

import numpy as np
import pytest

import artiq_pca
from artiq_pca.errors import Unplayable
from artiq_pca.lab import load_lab
from artiq_pca.lab.loading import parse_lab_dict
from artiq_pca.lab.toml_writer import format_lab_toml
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_random_plan
from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.timing_prediction import MAX_LOSS, simulate_passing_tweezer, simulate_trial_moves
from artiq_pca.sim.virtual_lab import VirtualLab

ARRAY = {"traps.rows": 8, "traps.columns": 8, "target.pattern": "4x4"}
LARGE_ARRAY = {"traps.rows": 20, "traps.columns": 20, "target.pattern": "13x13"}
RUBIDIUM = ARRAY | {"atoms.species": "Rb87", "traps.depth_uk": 1000.0, "traps.waist_um": 0.9}
WIDE_PITCH = {"traps.row_pitch_um": 5.0, "traps.column_pitch_um": 5.0}
LANES = {"cycle.planner": "lanes", "aod.hardware": "line"}
CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 100, "target.pattern": "1x20"}


def get_timing(lab):
    return lab.t1_us, lab.t2_us, lab.timing.sweep


def test_timing_defaults_to_paper_values_without_physics():
    assert get_timing(load_lab()) == (35, 30, "linear")
    assert get_timing(load_lab(None, LANES)) == (35, 30, "constant-jerk")


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"atoms.species": "Yb171", "traps.depth_uk": 300.0, "traps.waist_um": 0.6},
        {"aod.beam_mm": 8.0},
        {"aod.depth_uk": 1500.0},
        {"timing.motion": "constant-acceleration"},
        {"rf.backend": "phaser"},
    ],
    ids=str,
)
def test_derived_timing_meets_loss_limit_where_paper_timing_fails(changes):
    lab = load_lab(None, RUBIDIUM | WIDE_PITCH | changes)
    paper_timing = {"timing.t1_us": 35, "timing.t2_us": 30, "timing.sweep": "linear"}
    assert (
        simulate_trial_moves(lab, atoms=150).loss
        <= MAX_LOSS
        < simulate_trial_moves(lab, paper_timing, atoms=150).loss
    )


def test_timing_follows_slowest_species_and_aod():
    rubidium = load_lab(None, RUBIDIUM)
    caesium = load_lab(None, RUBIDIUM | {"atoms.species": "Cs133"})
    two_species_lab = rubidium.replace(
        {"second_species.species": "Cs133", "second_species.traps": "checkerboard"}
    )
    assert get_timing(two_species_lab) == get_timing(caesium) != get_timing(rubidium)
    lensing = rubidium.replace({"aod.beam_mm": 5})
    assert rubidium.replace({"aod.count": 2, "aod.second.beam_mm": 5}).t2_us == lensing.t2_us > rubidium.t2_us


def test_replace_preserves_explicit_values_and_rederives_unset_ones():
    explicit_values = {
        "timing.t1_us": 35,
        "timing.t2_us": 30,
        "timing.sweep": "linear",
        "traps.clearance_um": 1.0,
    }
    lab = load_lab(None, RUBIDIUM | LANES | explicit_values).replace(WIDE_PITCH)
    assert (*get_timing(lab), lab.geometry.clearance_um) == (35, 30, "linear", 1.0)
    assert load_lab(None, RUBIDIUM | {"timing.speed_um_per_ms": 300}).t2_us == 10
    changed = load_lab(None, RUBIDIUM).replace(WIDE_PITCH)
    assert changed.t2_us == load_lab(None, RUBIDIUM | WIDE_PITCH).t2_us > load_lab(None, RUBIDIUM).t2_us


def test_derived_values_are_in_dict_but_unset_in_toml(tmp_path):
    lab = load_lab(None, RUBIDIUM | LANES)
    assert parse_lab_dict(lab.to_dict()).to_dict() == lab.to_dict()
    assert lab.to_dict()["timing"]["t2_us"] == lab.t2_us > 30
    (tmp_path / "lab.toml").write_text(format_lab_toml(lab))
    assert load_lab(tmp_path / "lab.toml", WIDE_PITCH).t2_us > lab.t2_us


def test_lanes_clearance_is_two_waists():
    lab = load_lab(None, RUBIDIUM | LANES | {"traps.row_pitch_um": 2.4, "traps.column_pitch_um": 2.4})
    assert lab.geometry.clearance_um == 1.8
    assert (
        simulate_passing_tweezer(lab, 1.8, 60).loss <= MAX_LOSS < simulate_passing_tweezer(lab, 1.2, 60).loss
    )


@pytest.mark.parametrize(("backend", "t2_us"), [("urukul", 60), ("urukul", 200), ("phaser", 600)])
def test_default_stepped_ramp_retains_rubidium(backend, t2_us):
    rf = {"rf.backend": backend, "timing.t2_us": t2_us, "losses.per_transfer": 0}
    lab = load_lab(None, ARRAY | rf)
    virtual_lab = VirtualLab(load_lab(None, RUBIDIUM | rf), seed=1)
    compiler = Compiler(lab)
    target = lab.target_grids()[0]
    virtual_lab.atoms = ~target
    plan = artiq_pca.plan(virtual_lab.atoms.copy(), target, tones=compiler.tones)
    virtual_lab.hear(EmbeddedRf(lab).play(compiler.compile(plan).words))
    assert virtual_lab.atoms[target].all()


@pytest.mark.parametrize(
    "changes",
    [
        {"aod.swap_axes": True},
        {"aod.count": 2, "aod.second.swap_axes": True},
        {"aod.rows.frequencies_mhz": np.linspace(93, 107, 8).tolist(), "simulation.rows.centre_mhz": 100},
        {"aod.rows.frequencies_mhz": np.linspace(83, 97, 8).tolist(), "simulation.rows.step_mhz": 2},
    ],
    ids=["swapped", "second AOD swapped", "true step unset", "true centre unset"],
)
def test_unset_ground_truth_follows_aod_settings(changes):
    run = VirtualRun(load_lab(None, ARRAY | changes | {"cycle.rounds": 1}), seed=1, ideal=True)
    run.run_cycle(0)
    assert run.truly_defect_free == 1


@pytest.mark.parametrize(
    ("physics", "backend"),
    [(RUBIDIUM, "urukul"), (ARRAY, "urukul"), (LARGE_ARRAY, "phaser")],
    ids=["given", "assumed", "assumed on phaser"],
)
def test_resonant_sweep_is_rejected_unless_min_site_steps_is_set(physics, backend):
    lab = load_lab(None, physics | WIDE_PITCH | LANES | {"rf.backend": backend})
    compiler = Compiler(lab)
    plan = build_random_plan(compiler, 0)
    with pytest.raises(Unplayable, match="for each step of a sweep") as error:
        compiler.compile(plan)
    assert ("period is assumed" in str(error.value)) == (physics is not RUBIDIUM)
    assert Compiler(lab.replace({"rf.staircase.min_site_steps": 8})).compile(plan).played_us > 0


def write_lab(directory, settings):
    (directory / "lab.toml").write_text("".join(f"{key} = {json.dumps(settings[key])}\n" for key in settings))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (ARRAY | {"timing.strobe_mhz": 0.8}, "only trajectories can say"),
        (ARRAY | {"target.pattern": "8x8", "cycle.reloads": 0}, "Loading has collapsed"),
        (RUBIDIUM | {"aod.depth_uk": 500.0}, "timing.t1_us and timing.t2_us are unset"),
        (CHAIN, "aod.columns.step_mhz is unset"),
        (RUBIDIUM | {"traps.row_pitch_um": 1.3}, "traps.clearance_um is unset"),
    ],
    ids=["strobe", "loading", "shallow tweezer", "chain", "close traps"],
)
def test_check_and_run_report_same_error(command, tmp_path, monkeypatch, settings, cause):
    monkeypatch.chdir(tmp_path)
    write_lab(tmp_path, settings)
    for arguments in (["check", "--shots", 1], ["run", "--seed", 0]):
        status, _, error = command(*arguments)
        assert status == 2
        assert cause in error


def test_chain_with_explicit_step_passes_check_with_warning(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lab(tmp_path, CHAIN | {"aod.columns.step_mhz": 0.39})
    status, output, _ = command("check", "--shots", 1)
    assert status == 0
    assert "390 kHz apart" in output


def test_commands_load_lab_file_from_working_directory(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_lab(tmp_path, ARRAY)
    np.save("load.npy", np.ones((8, 8), bool))
    for arguments in (
        ["check", "--shots", 1],
        ["run", "--cycles", 1],
        ["plan", "load.npy"],
        ["study", "--loads", 1, "--workers", 1],
    ):
        assert json.loads(command(*arguments, "--json")[1])["lab"] == "lab.toml"
