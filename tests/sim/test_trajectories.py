"""Atoms with trajectories in the virtual lab."""

import numpy as np
import pytest

from artiq_pca.sim.runner import VirtualRun
from artiq_pca.sim.timing_prediction import simulate_move
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import NO_BASELINE_LOSSES, RUBIDIUM, Bus, build_grid, build_path_trace, load_small_lab

UNIFORM_PHYSICS = {
    **RUBIDIUM,
    **NO_BASELINE_LOSSES,
    "traps.depth_spread": 0,
    "atoms.heating_per_transfer_uk": 0,
}


def measure_column_filling(changes, *traces, shots=10, between=lambda world: None):
    """Return the filling of each column after `traces` have moved 30 rows of atoms from column 1."""
    world = VirtualLab(load_small_lab(UNIFORM_PHYSICS | changes, size=30), 1)
    filling = np.zeros(30)
    for _ in range(shots):
        world.atoms = build_grid(30, (slice(None), 1))
        for trace in traces:
            world.hear(trace)
            between(world)
        filling += world.atoms.mean(axis=0) / shots
    assert sum(world.lost.values()) == round(30 * shots * (1 - filling.sum()))
    return filling


def build_bus_trace(start, end, t2_us=30, steps=0):
    return Bus(load_small_lab(size=30), range(30), start, steps).carry(end, t2_us=t2_us).trace


@pytest.mark.parametrize("backend", ["ideal", "urukul", "phaser", "spectrum"])
@pytest.mark.parametrize("beam", [{}, {"aod.beam_mm": 3}], ids=["point", "beam"])
def test_every_back_end_sorts_ideal_lab(backend, beam):
    changes = {"rf.backend": backend, "target.pattern": "5x5"}
    run = VirtualRun(load_small_lab(RUBIDIUM | beam | changes, size=9), 0, ideal=True)
    assert [len(run.run_cycle(cycle_index).rounds) for cycle_index in range(2)] == [2, 2]
    assert run.truly_defect_free == 2 and not any(run.apparatus.lost.values())


def test_bus_survival_matches_single_atom_prediction():
    single_survival = simulate_move(
        load_small_lab(UNIFORM_PHYSICS | {"timing.t2_us": 7, "timing.ramp": "gentle"}), 5
    ).survival
    assert 0.1 < single_survival < 0.9
    assert measure_column_filling({}, build_bus_trace(1, 6, 7), shots=30)[6] == pytest.approx(
        single_survival, abs=0.08
    )


def test_heating_accumulates_until_imaging():
    moves = [build_bus_trace(1, 2), build_bus_trace(2, 1)] * 6
    hot = {"atoms.heating_per_transfer_uk": 40}
    assert measure_column_filling(hot, *moves, shots=3)[1] < 0.7
    assert measure_column_filling(hot, *moves, shots=3, between=VirtualLab.expose)[1] > 0.93


def test_baseline_losses_add_to_motional_losses():
    assert measure_column_filling({}, build_bus_trace(1, 4))[4] > 0.99
    filling = measure_column_filling(
        {"losses.per_transfer": 0.1, "losses.per_site": 0.05}, build_bus_trace(1, 4), shots=40
    )
    assert filling[4] == pytest.approx(0.9**2 * 0.95**3, abs=0.055)


def test_resonant_steps_eject_atoms_unless_beam_fill_time_filters_them():
    assert measure_column_filling({}, build_bus_trace(1, 6, steps=32))[6] > 0.98
    assert measure_column_filling({}, build_bus_trace(1, 6, steps=8))[6] < 0.8
    assert measure_column_filling({"aod.beam_mm": 4}, build_bus_trace(1, 6, steps=8))[6] > 0.95


def test_depth_depends_on_true_diffraction_efficiency():
    weak = {"simulation.rows.efficiency": [[100, 0.1]]}
    assert measure_column_filling(weak, build_bus_trace(1, 4))[4] < 0.2


@pytest.mark.parametrize(("offset_um", "minimum", "maximum"), [(1.0, 0, 0.6), (2.0, 0.97, 1)])
def test_passing_tweezer_disturbs_trapped_atom(offset_um, minimum, maximum):
    lab = load_small_lab(size=30)
    along = build_path_trace(lab, [-3, 3 + offset_um], [90, 3 + offset_um])
    assert minimum <= measure_column_filling({}, along)[1] <= maximum + 1e-9


def test_depth_spread_makes_capture_trap_dependent():
    shallow = {"aod.depth_uk": 1000}
    world = VirtualLab(load_small_lab(UNIFORM_PHYSICS | shallow | {"traps.depth_spread": 0.3}, size=30), 0)
    stayed = np.zeros(30)
    for _ in range(10):
        world.atoms = build_grid(30, (slice(None), 1))
        world.hear(build_bus_trace(1, 2, 100))
        stayed += world.atoms[:, 1] / 10
    # Whether an atom is captured now depends on the depth of its trap.
    assert (stayed > 0.85).sum() >= 5 and (stayed < 0.15).sum() >= 5


def test_split_trace_gives_same_result():
    lab = load_small_lab(RUBIDIUM | {"aod.beam_mm": 3})
    trace = Bus(lab, [0, 2], 1, 32).carry(4).trace
    for cut in range(1, len(trace), 7):
        world = VirtualLab(lab, 0, ideal=True)
        world.atoms = build_grid(6, (0, 1), (2, 1))
        remainder = trace[cut:].copy()
        remainder["time_ns"] -= trace["time_ns"][cut - 1]
        world.hear(trace[:cut])
        world.hear(remainder)
        assert (world.atoms == build_grid(6, (0, 4), (2, 4))).all()


def test_seed_determines_trajectories():
    def simulate_occupancy(seed):
        world = VirtualLab(load_small_lab(RUBIDIUM, size=30), seed)
        world.atoms = build_grid(30, (slice(None), 1))
        world.hear(build_bus_trace(1, 6, 7))
        return world.atoms.tolist()

    assert simulate_occupancy(1) == simulate_occupancy(1) != simulate_occupancy(2)
