"""The RF at the AOD's input: times, shapes, amplitudes and phases."""

from itertools import pairwise

import numpy as np
import pytest

from artiq_pca import Plan, Unplayable
from artiq_pca.planning.move_table import CAPTURE, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.decoder import list_moves
from artiq_pca.rf.patterns import build_random_plan
from artiq_pca.rf.program import SWEEP
from artiq_pca.rf.tuning import Tuning
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.rf.plans import (
    BACKENDS,
    FLATTENING,
    SIDE,
    build_bus_plan,
    build_plan,
    build_random_walk_plan,
    build_small_lab,
    build_step_rows,
    get_tone_rows,
    list_motions,
    play_plan,
    sample_tone,
)


def assert_atoms_arrive(lab, plan):
    program, trace = play_plan(lab, plan)
    virtual_lab = VirtualLab(lab, seed=0, ideal=True)
    virtual_lab.atoms = plan.initial.copy()
    virtual_lab.hear(trace)
    assert (virtual_lab.atoms == plan.final).all()
    last = {(row["axis"], row["tone"]): row for row in trace}
    assert all(row["amplitude"] == row["amplitude_slope_per_s"] == 0 for row in last.values())
    assert 0 <= 1e3 * program.played_us - trace["time_ns"][-1] + 1 < 1000
    assert program.nominal_us == pytest.approx(plan.cost(lab.t1_us, lab.t2_us).time_us)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("planner", ["pca", "two-pass", "tetris", "hca"])
def test_planned_atoms_arrive_and_tones_end_disabled(backend, planner):
    tones = {"rf__spectrum__column_tones": 16, "rf__spectrum__cards": 2}
    lab = build_small_lab(
        backend, cycle__planner=planner, target__clear="all" if planner == "pca" else "none", **tones
    )
    assert_atoms_arrive(lab, build_random_plan(Compiler(lab), seed=1))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("seed", range(6))
def test_atoms_arrive_on_grid_hardware_with_uneven_mirrored_and_flattened_axes(backend, seed):
    plan = build_random_walk_plan(seed)
    assert plan.hardware == "grid"
    lab = build_small_lab(
        backend,
        timing__sweep=("linear", "minimum-jerk")[seed % 2],
        traps__row_positions_um=np.cumsum([3, 4.5] * 6).tolist(),
        aod__columns__step_mhz=-1.2,
        aod__columns__flattening=FLATTENING,
        aod__columns__tones=4,
    )
    assert_atoms_arrive(lab, plan)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("t1_us", "t2_us"), [(15, 15), (60, 35), (15, 35), (37.3333, 22.5), (59.999, 15.001)]
)
def test_each_ramp_lasts_t1_and_each_site_t2(backend, t1_us, t2_us):
    lab = build_small_lab(backend, timing__t1_us=t1_us, timing__t2_us=t2_us, rf__staircase__min_site_steps=8)
    _, trace = play_plan(lab, build_bus_plan([2, 3, 7], 1, 4))
    durations = [
        (motion_type, (end - begin) / 1e3)
        for motion_type, begin, end in list_motions(get_tone_rows(trace, 0))
    ]
    expected = [("ramp", t1_us), ("sweep", t2_us), ("sweep", 3 * t2_us), ("ramp", t1_us)]
    assert [motion_type for motion_type, _ in durations] == [motion_type for motion_type, _ in expected]
    assert [us for _, us in durations] == pytest.approx([us for _, us in expected], abs=0.008)
    _, begin, end = list_motions(get_tone_rows(trace, 1, near_hz=96.5e6))[-1]
    assert end - begin == pytest.approx(1e3 * t1_us, abs=8)


def test_tick_rounding_does_not_accumulate():
    forward, back = ([build_step_rows(SWEEP_ROWS, pair)] for pair in ((0, 1), (1, 0)))
    transfer_steps = [build_step_rows(RELEASE, (0, 0)), build_step_rows(CAPTURE, (0, 0))]
    plan = build_plan(
        [(0, 0)], transfer_steps[1], *(forward + back + transfer_steps) * 500, transfer_steps[0]
    )
    program, trace = play_plan(build_small_lab(timing__t1_us=35.003, timing__t2_us=30.003), plan)
    assert program.played_us == pytest.approx(program.nominal_us, abs=0.004)
    assert trace["time_ns"][-1] == round(1e3 * program.played_us)
    assert not (trace["time_ns"] % 8).any()


@pytest.mark.parametrize("backend", BACKENDS)
def test_ramp_depth_is_linear_in_time(backend):
    lab = build_small_lab(backend)
    rows = get_tone_rows(play_plan(lab, build_bus_plan([2, 3], 2))[1], 0)
    fractions = np.linspace(0.001, 0.999, 300)
    capture, _, release = list_motions(rows)
    for (_, begin, end), expected in ((capture, fractions), (release, 1 - fractions)):
        amplitude = (
            sample_tone(rows, begin + fractions * (end - begin))[1] / Tuning(lab).axes[0].tone_amplitude
        )
        step_count = ((rows["time_ns"] > begin) & (rows["time_ns"] <= end)).sum()
        if backend in ("ideal", "spectrum"):
            tolerance = 0.032
        else:
            tolerance = 0.5 / step_count + 0.002
        assert amplitude**2 == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(("backend", "tolerance"), [("ideal", 0.01), ("phaser", 0.063), ("urukul", 0.063)])
@pytest.mark.parametrize("shape", ["linear", "minimum-jerk"])
def test_sweep_follows_configured_shape(backend, tolerance, shape):
    rows = get_tone_rows(
        play_plan(build_small_lab(backend, timing__sweep=shape), build_bus_plan([2, 3], 2))[1], 0
    )
    segments = list_motions(rows)
    begin = segments[1][1]
    end = segments[1][1] + 60_000
    s = np.linspace(0.001, 1, 300)
    expected = s if shape == "linear" else 10 * s**3 - 15 * s**4 + 6 * s**5
    sites = (sample_tone(rows, begin + s * (end - begin))[0] - 94.5e6) / 1e6
    assert sites == pytest.approx(2 * expected, abs=tolerance)


def test_only_swept_tone_ramps_at_first_capture_and_last_release():
    trace = play_plan(build_small_lab("phaser"), build_bus_plan([1, 4, 6, 9], 3))[1]
    comb = trace[trace["axis"] == 1]
    assert len(comb) == 8  # four tones, each enabled once and disabled once
    line = trace[(trace["axis"] == 0) & (trace["amplitude"] > 0)]
    assert comb["time_ns"][3] < line["time_ns"][0] and line["time_ns"][-1] < comb["time_ns"][4]


def test_second_bus_on_same_lanes_reuses_tones():
    lanes = [1, 4, 6]
    steps = []
    for row in (5, 2):
        steps += [
            build_step_rows(CAPTURE, *((row, c) for c in lanes)),
            build_step_rows(SWEEP_ROWS, (row, row + 1)),
        ]
        steps += [build_step_rows(RELEASE, *((row + 1, c) for c in lanes))]
    trace = play_plan(build_small_lab("phaser"), build_plan([(r, c) for r in (5, 2) for c in lanes], *steps))[
        1
    ]
    assert (trace["axis"] == 1).sum() == 6


@pytest.mark.parametrize("backend", BACKENDS)
def test_amplitude_follows_the_flattening_table_along_a_sweep(backend):
    lab = build_small_lab(backend, aod__columns__flattening=FLATTENING, aod__columns__tone_amplitude=0.1)
    plan = build_plan(
        [(0, 0), (1, 0)],
        build_step_rows(CAPTURE, (0, 0), (1, 0)),
        build_step_rows(SWEEP_COLUMNS, (0, 11)),
        build_step_rows(RELEASE, (0, 11), (1, 11)),
    )
    rows = get_tone_rows(play_plan(lab, plan)[1], 1)
    sweep_rows = rows[(rows["frequency_hz"] > 94.51e6) & (rows["frequency_hz"] < 105.49e6)]
    expected = 0.1 * np.interp(sweep_rows["frequency_hz"] / 1e6, *np.array(FLATTENING).T)
    assert len(sweep_rows) > 20
    assert sweep_rows["amplitude"] == pytest.approx(expected, rel=2e-3)


def test_comb_phases_limit_peak_amplitude():
    lab = build_small_lab(traps__columns=20)
    turns = Tuning(lab).axes[1].lines["phase"][1:-1] / 2**16
    waves = np.exp(
        2j * np.pi * (np.outer(np.linspace(0, 1e-6, 2000), lab.get_line_frequencies_hz(1)[1:-1]) + turns)
    )
    assert np.abs(waves.sum(axis=1)).max() < 6.5  # in phase, 20


def test_settling_delay_occurs_with_atoms_stationary():
    program, trace = play_plan(build_small_lab(aod__settle_us=5), build_bus_plan([2, 3], 2))
    capture, sweep, release = list_motions(get_tone_rows(trace, 0))
    assert (capture[1], release[1] - sweep[2]) == (5000, 5000)
    assert program.played_us == program.nominal_us + 15


def test_player_is_independent_of_timing_settings():
    lab = build_small_lab("phaser")
    other = lab.replace({"timing.t1_us": 21, "timing.t2_us": 50, "timing.sweep": "minimum-jerk"})
    program, trace = play_plan(other, build_bus_plan([2, 3], 1, 4))
    assert (EmbeddedRf(lab).play(program.words) == trace).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_empty_plan_produces_empty_trace(backend):
    program, trace = play_plan(build_small_lab(backend), build_plan([(1, 1)]))
    assert (program.played_us, program.nominal_us, len(trace)) == (0, 0, 0)


def build_diagonal_plan(lab, atoms=1):
    """Return a plan that sweeps a row of atoms diagonally into the lanes, and then into a row of traps."""
    positions_um = [
        [[y, 3.0 * column + offset_um] for column in range(atoms)]
        for y, offset_um in ((0, 0), (1.5, 1.5), (6, 3))
    ]
    steps = [{"op": "sweep", "from": start, "to": end} for start, end in pairwise(positions_um)]
    steps = [
        {"op": "capture", "sites": positions_um[0]},
        *steps,
        {"op": "release", "sites": positions_um[-1]},
    ]
    site_symbols = {"initial": ("1" * atoms).ljust(SIDE**2, "0"), "target": "0" * SIDE**2}
    document = {"positions_um": lab.geometry.points_um.tolist(), **site_symbols, "steps": steps}
    return Plan.from_dict(document).map_to_geometry(lab.geometry)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("motion", "power"), [("constant-speed", 1), ("constant-acceleration", 0.5)])
def test_two_axis_sweep_has_exact_duration(backend, motion, power):
    lab = build_small_lab(backend, timing__t2_us=97.3, timing__motion=motion, rf__staircase__min_site_steps=8)
    plan = build_diagonal_plan(lab)
    program, trace = play_plan(lab, plan)
    tick_us = Tuning(lab).device.tick_ns / 1e3
    sweeps_us = [ticks * tick_us for op, _, ticks in list_moves(program) if op == SWEEP]
    assert sweeps_us == pytest.approx([97.3 * sites**power for sites in (0.5**0.5, 2.5**0.5)], abs=0.008)
    assert program.nominal_us == pytest.approx(plan.cost(35, 97.3, motion).time_us)
    rows, columns = (get_tone_rows(trace, axis) for axis in (0, 1))
    times = rows["time_ns"][(rows["frequency_hz"] > 94.51e6) & (rows["frequency_hz"] < 94.99e6)]
    if not len(times):
        times = rows["time_ns"][rows["frequency_hz"] < 95.01e6][-1:]
    assert sample_tone(columns, times + 1500)[0] == pytest.approx(sample_tone(rows, times + 1500)[0], abs=7e4)
    virtual_lab = VirtualLab(lab, seed=0, ideal=True)
    virtual_lab.atoms = plan.initial
    virtual_lab.hear(trace)
    assert np.argwhere(virtual_lab.atoms).tolist() == [[2, 1]]


def test_overloaded_diagonal_sweep_is_slowed_without_splitting():
    lab = build_small_lab("urukul", rf__staircase__min_site_steps=8)
    plan = build_diagonal_plan(lab, atoms=8)
    program, trace = play_plan(lab, plan)
    assert [op for op, *_ in list_moves(program)].count(
        SWEEP
    ) == 2 and program.played_us > 1.5 * program.nominal_us
    virtual_lab = VirtualLab(lab, seed=0, ideal=True)
    virtual_lab.atoms = plan.initial
    virtual_lab.hear(trace)
    assert (virtual_lab.atoms == plan.final).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_gentle_ramp_and_a_constant_jerk_sweep_follow_their_curves(backend):
    lab = build_small_lab(backend, timing__ramp="gentle", timing__sweep="constant-jerk", timing__t2_us=60)
    rows = get_tone_rows(play_plan(lab, build_bus_plan([2, 3], 1))[1], 0)
    (_, begin, end), (_, start, arrival), _ = list_motions(rows)
    s = np.linspace(0.001, 0.999, 100)
    amplitude = sample_tone(rows, begin + s * (end - begin))[1] / Tuning(lab).axes[0].tone_amplitude
    sites = (sample_tone(rows, start + s * (arrival - start))[0] - 94.5e6) / 1e6
    tolerance = 0.002 if backend in ("ideal", "spectrum") else 0.13
    assert amplitude == pytest.approx(s, abs=tolerance) and sites == pytest.approx(
        3 * s**2 - 2 * s**3, abs=tolerance / 2
    )


def test_minimum_tone_gap_is_enforced():
    lab = build_small_lab(aod__columns__min_tone_gap_mhz=1.5)
    assert Compiler(lab).compile(build_bus_plan([2, 4], 1)).nominal_us == 100
    with pytest.raises(Unplayable, match=r"aod.columns.*min_tone_gap_mhz = 1.5"):
        Compiler(lab).compile(build_bus_plan([2, 3], 1))
