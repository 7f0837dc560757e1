"""Atom transport by RF traces, under the rule model."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.sim.traces import Bus, build_grid, load_small_lab

LAB = load_small_lab()
START = build_grid(6, (0, 1), (2, 1))
DESTINATION = build_grid(6, (0, 4), (2, 4))
LOSSLESS = {"losses.per_transfer": 0, "losses.per_site": 0, "losses.lifetime_s": 1e12}
both_shapes = pytest.mark.parametrize("steps", [8, 0], ids=["staircase", "slopes"])


def simulate_bus(bus, start=START, lab=LAB):
    world = VirtualLab(lab, 0, ideal=True)
    world.atoms = start
    world.hear(bus.trace)
    return world


def measure_survival(changes, play, shots=100, offset=0.0, steps=8):
    """Return the fractions of atoms that arrive three sites away and that stay, averaged over 30 rows."""
    lab = load_small_lab(changes, size=30)
    world = VirtualLab(lab, 1)
    trace = play(Bus(load_small_lab(size=30), range(30), 1 + offset, steps)).trace
    filling = np.zeros(30)
    for _ in range(shots):
        world.atoms = build_grid(30, (slice(None), 1))
        world.hear(trace)
        filling += world.atoms.mean(axis=0) / shots
    return filling[4], filling[1]


@both_shapes
@pytest.mark.parametrize(("t1_us", "t2_us"), [(15, 15), (35, 30), (60, 35)])
def test_bus_transports_atoms(steps, t1_us, t2_us):
    world = simulate_bus(Bus(LAB, [0, 2], 1, steps).carry(4, t1_us, t2_us))
    assert (world.atoms == DESTINATION).all()
    assert world.is_off
    assert world.time_s == pytest.approx(1e-6 * (2 * t1_us + 3 * t2_us))


def test_every_tone_crossing_forms_tweezer():
    bus = Bus(LAB, [0, 2, 5], 1).carry(4)
    assert (
        simulate_bus(bus, START | build_grid(6, (5, 1), (3, 1))).atoms
        == DESTINATION | build_grid(6, (5, 4), (3, 1))
    ).all()


def test_inactive_tweezer_does_not_disturb_atoms():
    start = START | build_grid(6, (0, 2))
    assert (simulate_bus(Bus(LAB, [0, 2], 1).sweep(4).disable_rows(), start).atoms == start).all()


@both_shapes
def test_path_through_occupied_site_loses_both_atoms(steps):
    world = simulate_bus(Bus(LAB, [0, 2], 1, steps).carry(4), START | build_grid(6, (0, 3)))
    assert (world.atoms == build_grid(6, (2, 4))).all()
    assert world.lost["collision"] == 2


def test_empty_active_tweezer_ejects_trapped_atom():
    assert (
        simulate_bus(Bus(LAB, [0, 2, 3], 1).carry(4), START | build_grid(6, (3, 2))).atoms == DESTINATION
    ).all()


@both_shapes
def test_truncated_capture_ramp_loses_atoms(steps):
    assert not simulate_bus(Bus(LAB, [0, 2], 1, steps).carry(4, depth=0.5)).atoms.any()


def test_truncated_release_ramp_loses_atoms():
    assert not simulate_bus(Bus(LAB, [0, 2], 1).ramp(1).sweep(4).disable_rows()).atoms.any()


def test_tweezer_shallower_than_trap_does_not_capture():
    assert (simulate_bus(Bus(LAB, [0, 2], 1).carry(4, depth=0.2)).atoms == START).all()


def test_full_site_jump_loses_atoms():
    bus = Bus(LAB, [0, 2], 1).ramp(1)
    bus.steps = 1
    bus.sweep(4).steps = 8
    assert not simulate_bus(bus.ramp(0).disable_rows()).atoms.any()


def test_wrong_frequency_map_loses_atoms():
    miscalibrated = load_small_lab({"aod.columns.frequencies_mhz": [97.5, 98.5, 99.5, 100.5, 102.0, 103.0]})
    world = simulate_bus(Bus(miscalibrated, [0, 2], 1).carry(4))
    assert not world.atoms.any()


def test_swapped_axes_lose_atoms():
    start = START | build_grid(6, (1, 0), (3, 0))
    bus = Bus(LAB, [0, 2], 1).carry(4)
    assert simulate_bus(bus, start).atoms.sum() == 4
    assert (simulate_bus(bus, start, load_small_lab({"simulation.swap_axes": True})).atoms == START).all()


def test_mirrored_axis_mirrors_move():
    world = simulate_bus(
        Bus(LAB, [0, 2], 1).carry(4), DESTINATION, load_small_lab({"simulation.columns.step_mhz": -1.0})
    )
    assert (world.atoms == START).all()


def test_true_frequency_map_is_independent_of_configured_map():
    true_mapping = {"simulation.columns.centre_mhz": 100.5, "simulation.columns.step_mhz": 1.1}
    misaligned = load_small_lab(true_mapping)
    aligned = load_small_lab(
        {**true_mapping, "aod.columns.frequencies_mhz": list(100.5 + 1.1 * (np.arange(6) - 2.5))}
    )
    assert not (simulate_bus(Bus(misaligned, [0, 2], 1).carry(4), lab=misaligned).atoms & DESTINATION).any()
    assert (simulate_bus(Bus(aligned, [0, 2], 1).carry(4), lab=aligned).atoms == DESTINATION).all()


def test_low_efficiency_tone_does_not_capture():
    lab = load_small_lab({"simulation.rows.efficiency": [[97.5, 0.2], [99.5, 1.0]]})
    assert (simulate_bus(Bus(LAB, [0, 2], 1).carry(4), lab=lab).atoms == build_grid(6, (0, 1), (2, 4))).all()


@pytest.mark.parametrize("changes", [{}, {"traps.dead": [[0, 4], [2, 4]]}], ids=["beyond", "dead"])
def test_atom_released_without_trap_is_lost(changes):
    world = simulate_bus(Bus(LAB, [0, 2], 1).carry(4 if changes else 6), lab=load_small_lab(changes))
    assert not world.atoms.any()
    assert world.lost["no trap"] == 2


def test_tones_that_cross_lose_their_atoms():
    bus = Bus(LAB, [0], 1).ramp(1)
    bus._emit(1, 1, bus._get_frequency_hz(1, 3), bus.amplitudes[1])
    assert not simulate_bus(bus.sweep(4).ramp(0).disable_rows(), build_grid(6, (0, 1))).atoms.any()


@both_shapes
def test_split_trace_gives_same_result(steps):
    trace = Bus(LAB, [0, 2], 1, steps).carry(4).trace
    for cut in range(1, len(trace)):
        world = VirtualLab(LAB, 0, ideal=True)
        world.atoms = START
        remainder = trace[cut:].copy()
        remainder["time_ns"] -= trace["time_ns"][cut - 1]
        world.hear(trace[:cut])
        world.hear(remainder)
        assert (world.atoms == DESTINATION).all()


@pytest.mark.parametrize(
    ("field", "value"), [("axis", 2), ("tone", -1), ("time_ns", 0), ("amplitude", np.nan)]
)
def test_malformed_trace_is_rejected(field, value):
    trace = Bus(LAB, [0], 1).carry(4).trace
    trace[field][-1] = value
    with pytest.raises(InputError, match="cannot hear"):
        VirtualLab(LAB, 0).hear(trace)


@both_shapes
@pytest.mark.parametrize(
    ("true_losses", "expected"),
    [
        ({"per_transfer": 0.1}, 0.9**2),
        ({"per_site": 0.1}, 0.9**3),
        ({"lifetime_s": 1e-3}, np.exp(-0.16)),
        ({}, 1),
    ],
)
def test_nominal_moves_lose_configured_fraction(steps, true_losses, expected):
    changes = {**LOSSLESS, **{f"simulation.losses.{key}": value for key, value in true_losses.items()}}
    arrived, _ = measure_survival(changes, lambda bus: bus.carry(4), shots=200, steps=steps)
    assert arrived == pytest.approx(expected, abs=4 * np.sqrt(expected * (1 - expected) / 6000) + 1e-9)


@both_shapes
@pytest.mark.parametrize("key", ["t1_us", "t2_us"])
def test_survival_has_threshold_in_t1_and_t2(steps, key):
    scan = [
        measure_survival(LOSSLESS, lambda bus, t=t: bus.carry(4, **{key: t}), 20, steps=steps)[0]
        for t in (5, 8.5, 20)
    ]
    assert scan[0] == 0
    assert 0.1 < scan[1] < 0.95
    assert scan[2] > 0.995


def test_coarse_steps_add_loss():
    assert measure_survival(LOSSLESS, lambda bus: bus.carry(4), 200, steps=2)[0] < 0.997


def test_capture_probability_falls_with_offset_and_rises_with_depth():
    def measure_uncaptured_fraction(offset, depth):
        return measure_survival(LOSSLESS, lambda bus: bus.carry(4, depth=depth), 20, offset)[1]

    fractions = [measure_uncaptured_fraction(offset, 1.0) for offset in (0.1, 0.28, 0.31, 0.45)]
    assert fractions[0] == 0 < fractions[1] < fractions[2] < fractions[3]
    assert measure_uncaptured_fraction(0.25, 0.6) > measure_uncaptured_fraction(0.25, 1.0) + 0.3
