"""Compiled plans, played by the embedded player for each back end and applied to the virtual lab."""

import itertools
import os
import subprocess
import sys

import numpy as np
import pytest

import artiq_pca
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import load_small_lab

back_ends = pytest.mark.parametrize("backend", ["ideal", "urukul", "phaser", "spectrum"])
FLATTENED = {f"aod.{axis}.flattening": [[96, 1.0], [100, 0.8], [104, 1.1]] for axis in ("rows", "columns")}
UNEVEN = {"traps.column_positions_um": [0, 2, 4, 12, 14, 16, 30, 32, 34], "aod.rows.step_mhz": -0.7}
# Urukul cannot play a curved site in 15 us with the default number of steps.
CURVED = {"timing.sweep": "minimum-jerk", "rf.staircase.min_site_steps": 4}


def make_lab(changes):
    return load_small_lab({"target.pattern": "5x5", "traps.loading_probability": 0.55, **changes}, size=9)


def run_shots(lab, world, planner, count):
    """Load `world` and move its atoms with RF for `lab`, `count` times. Yield each played plan."""
    compiler = Compiler(lab)
    rf = EmbeddedRf(lab)
    (target, _) = lab.target_grids()
    for _ in range(count):
        world.load()
        plan = artiq_pca.plan(world.atoms.copy(), target, planner, tones=compiler.tones)
        world.hear(rf.play(compiler.compile(plan).words))
        yield plan


@back_ends
@pytest.mark.parametrize("planner", ["pca", "two-pass"])
@pytest.mark.parametrize("changes", [{}, FLATTENED, UNEVEN, CURVED], ids=["plain", "flat", "uneven", "jerk"])
def test_ideal_lab_has_no_losses_at_paper_timings(backend, planner, changes):
    for t1_us, t2_us in itertools.product((15, 60), (15, 35)):
        lab = make_lab({"rf.backend": backend, "timing.t1_us": t1_us, "timing.t2_us": t2_us, **changes})
        world = VirtualLab(lab, 0, ideal=True)
        for _ in run_shots(lab, world, planner, 2):
            assert world.atoms[lab.target_grids()[0]].all()
            assert world.is_off
        assert not any(world.lost.values())


@back_ends
def test_default_timings_add_no_losses(backend):
    lab = make_lab({"rf.backend": backend, "losses.per_transfer": 0, "losses.per_site": 0})
    world = VirtualLab(lab, 0)
    assert len(list(run_shots(lab, world, "two-pass", 100))) == 100
    assert world.lost["transfer"] == world.lost["travel"] == world.lost["collision"] == 0


@back_ends
@pytest.mark.parametrize("changes", [{}, FLATTENED], ids=["plain", "flat"])
def test_transfer_loss_applies_once_per_planned_transfer(backend, changes):
    lab = make_lab({"rf.backend": backend, "losses.per_transfer": 0.1, "losses.per_site": 0, **changes})
    world = VirtualLab(lab, 0)
    plan = next(run_shots(lab, world, "two-pass", 1))
    trial_count = 3000
    trace = EmbeddedRf(lab).play(Compiler(lab).compile(plan).words)
    before = world.lost["transfer"]
    for _ in range(trial_count):
        world.atoms = plan.initial
        world.hear(trace)
    expected = trial_count * (1 - 0.9**plan.site_transfers).sum()
    assert world.lost["transfer"] - before == pytest.approx(expected, abs=3 * expected**0.5)


@pytest.mark.parametrize(
    "misalignment",
    [
        {"columns.centre_mhz": 100.25},
        {"rows.step_mhz": 1.12},
        {"columns.step_mhz": -1.0},
        {"swap_axes": True},
    ],
    ids=["offset", "scale", "mirrored", "swapped"],
)
def test_misaligned_aod_loses_atoms_and_leaves_defects(misalignment):
    lab = make_lab({f"simulation.{key}": value for key, value in misalignment.items()})
    world = VirtualLab(lab, 0)
    filling = [world.atoms[lab.target_grids()[0]].mean() for _ in run_shots(lab, world, "pca", 20)]
    assert np.mean(filling) < 0.97
    assert world.lost["transfer"] + world.lost["collision"] >= 5


def test_configuring_active_tone_is_not_counted_as_motion():
    lab = make_lab({})
    world = VirtualLab(lab, 0, ideal=True)
    assert len(list(run_shots(lab, world, "direct", 40))) == 40 and not any(world.lost.values())


def compute_fingerprint():
    lab = make_lab({"losses.per_transfer": 0.05, "losses.per_site": 0.02, "timing.t2_us": 9})
    world = VirtualLab(lab, 5)
    return repr([(world.atoms.tolist(), world.lost) for _ in run_shots(lab, world, "pca", 2)])


def test_seed_gives_same_losses_without_numba(request):
    without_numba = subprocess.run(
        [sys.executable, "-c", "import tests.sim.test_whole_moves as m; print(m.compute_fingerprint())"],
        env={**os.environ, "ARTIQ_PCA_NO_NUMBA": "1"},
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
        check=True,
    )
    assert without_numba.stdout.strip() == compute_fingerprint()
