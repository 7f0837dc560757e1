"""The event budget, and the limits that reject a plan before it plays."""

import os
import subprocess
import sys

import numpy as np
import pytest

from artiq_pca import InputError, InvalidPlan, Unplayable, load_lab
from artiq_pca.planning.move_table import CAPTURE, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS
from artiq_pca.rf import aod_compiler
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_random_plan
from tests.rf.plans import (
    FLATTENING,
    build_bus_plan,
    build_plan,
    build_random_walk_plan,
    build_small_lab,
    build_step_rows,
    get_tone_rows,
    list_motions,
    play_plan,
)


def count_profile_steps(lab):
    """Return the step counts of a capture, and of the one-site sweep after it."""
    rows = get_tone_rows(play_plan(lab, build_bus_plan([2, 3], 1))[1], 0)
    return [int(((rows["time_ns"] > a) & (rows["time_ns"] <= b)).sum()) for _, a, b in list_motions(rows)[:2]]


def test_faster_core_gets_more_steps_within_bounds():
    slow, typical, fast = (
        count_profile_steps(build_small_lab("phaser", rf__core__event_ns=ns)) for ns in (5000, 600, 100)
    )
    assert slow == [4, 14] and fast == [32, 32]
    assert slow[0] < typical[0] < fast[0] and slow[1] < typical[1] < fast[1]


def test_minimum_step_counts_are_configurable():
    lab = build_small_lab("urukul", rf__staircase__min_ramp_steps=9, rf__staircase__min_site_steps=11)
    assert count_profile_steps(lab) == [9, 11]


def test_sweep_exceeding_fifo_is_split_into_full_speed_legs():
    program, trace = play_plan(build_small_lab("urukul", timing__t2_us=15), build_bus_plan([2, 3], 11))
    rows = get_tone_rows(trace, 0)
    legs = [(begin, end) for motion_type, begin, end in list_motions(rows) if motion_type == "sweep"]
    assert len(legs) > 1 and program.played_us > 1.5 * program.nominal_us
    for begin, end in legs:
        hz = rows["frequency_hz"][np.searchsorted(rows["time_ns"], [begin - 1, end], side="right") - 1]
        assert end - begin == 15_000 * round((hz[1] - hz[0]) / 1e6)


def test_ramp_exceeding_fifo_is_split_into_groups_of_t1():
    atoms = [(0, column) for column in range(8)]
    plan = build_plan(
        atoms,
        build_step_rows(CAPTURE, *atoms),
        build_step_rows(RELEASE, *atoms[1:]),
        build_step_rows(RELEASE, atoms[0]),
    )
    trace = play_plan(build_small_lab("urukul", timing__t1_us=15), plan)[1]
    ramps = [list_motions(get_tone_rows(trace, 1, 94.5e6 + 1e6 * column))[-1] for column in range(1, 8)]
    assert {end - begin for _, begin, end in ramps} == {15_000}
    assert np.ptp([begin for _, begin, _ in ramps]) > 15_000


def test_event_spreading_reduces_waits():
    plan = build_bus_plan([2, 3], 11)
    one_lane, spread = (
        Compiler(build_small_lab("urukul", timing__t2_us=15, rf__core__spread=on)).compile(plan)
        for on in (False, True)
    )
    assert len(spread.words) < len(one_lane.words)


@pytest.mark.parametrize(
    ("backend", "side", "target", "min_site_steps", "max_overhead"),
    [
        ("ideal", 30, 20, None, 1.0),
        ("phaser", 30, 20, None, 1.25),
        ("urukul", 13, 8, 8, 1.5),
        ("urukul", 13, 8, None, 2.0),
    ],
)
def test_typical_programs_have_bounded_overhead_and_size(backend, side, target, min_site_steps, max_overhead):
    sizes = {"traps.rows": side, "traps.columns": side, "target.pattern": f"{target}x{target}"}
    compiler = Compiler(
        load_lab(changes={"rf.backend": backend, "rf.staircase.min_site_steps": min_site_steps, **sizes})
    )
    programs = [compiler.compile(build_random_plan(compiler, seed)) for seed in range(5)]
    assert 1 <= np.median([program.played_us / program.nominal_us for program in programs]) <= max_overhead
    assert all(p.words.dtype == np.int32 and p.words.ndim == 1 and p.words.nbytes < 8000 for p in programs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timing__t2_us": 5}, r"t2 = 5 us in 8 steps.*1\.296 us on the device"),
        ({"timing__t1_us": 3}, "t1 = 3 us in 4 steps"),
        ({"rf__core__fifo_depth": 24}, "FIFO covers 16 us"),
        (
            {"rf__urukul__sysclk_mhz": 550, "aod__rows__band_max_mhz": 300, "aod__rows__centre_mhz": 250},
            "reaches 0 to 220 MHz",
        ),
        ({"aod__rows__tone_amplitude": 1e-4}, "only 1 of the DAC's 16383 levels"),
    ],
)
def test_compiler_rejects_lab_that_cannot_move_an_atom(changes, message):
    with pytest.raises(Unplayable, match=message):
        Compiler(build_small_lab("urukul", **changes))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aod__columns__tone_amplitude": 0.3}, r"4 tones .* peak of up to 1\.2.*allow 3"),
        ({"aod__columns__tone_amplitude": 0.2, "aod__columns__max_power": 0.15}, r"power of 0\.16"),
        ({"aod__columns__tone_amplitude": 0.2, "aod__columns__max_peak": 0.7}, r"0\.7 \(max_peak\)"),
        ({"aod__columns__tone_amplitude": 0.2, "aod__columns__flattening": [[100, 1.3]]}, r"amplitude 0\.26"),
        ({"aod__columns__tones": 3}, "4 column tones"),
        ({"aod__hardware": "single"}, "needs 'bus' hardware"),
        ({"aod__rows__band_max_mhz": 106, "aod__rows__step_mhz": 1.0}, r"106\.5 MHz.*aod\.rows is 80 to 106"),
        ({"traps__rows": 13}, "12x12 sites"),
    ],
)
def test_plan_exceeding_limit_is_rejected(changes, message):
    ejection = build_bus_plan([1, 2, 3, 4], 12)
    Compiler(build_small_lab()).compile(ejection)
    with pytest.raises(Unplayable, match=message):
        Compiler(build_small_lab(**changes)).compile(ejection)


@pytest.mark.parametrize("backend", ["phaser", "urukul"])
def test_default_amplitude_reaches_but_does_not_exceed_limits(backend):
    lab = build_small_lab(
        backend, aod__columns__tones=8, aod__columns__max_power=0.1, aod__columns__flattening=[[1, 2]]
    )
    trace = play_plan(lab, build_bus_plan(range(8), 1))[1]
    comb = trace["amplitude"][trace["axis"] == 1]
    assert 0.099 < (comb**2).sum() <= 0.1


def test_invalid_plan_is_not_compiled():
    colliding_plan = build_plan(
        [(0, 0), (0, 2)],
        build_step_rows(CAPTURE, (0, 0)),
        build_step_rows(SWEEP_COLUMNS, (0, 3)),
        build_step_rows(RELEASE, (0, 3)),
    )
    with pytest.raises(InvalidPlan):
        Compiler(build_small_lab()).compile(colliding_plan)


def test_release_is_rejected_when_both_tones_are_in_use():
    atoms = [(0, 0), (0, 1), (1, 0), (1, 1)]
    steps = [
        build_step_rows(CAPTURE, *atoms),
        build_step_rows(SWEEP_ROWS, (0, -1)),
        build_step_rows(RELEASE, (-1, 0)),
    ]
    plan = build_plan(atoms, *steps, build_step_rows(RELEASE, (-1, 1), (1, 0), (1, 1)))
    with pytest.raises(Unplayable, match=r"\[-1, 0\].*cannot go out"):
        Compiler(build_small_lab()).compile(plan)


def test_program_buffer_grows_up_to_size_limit(monkeypatch):
    plan = build_plan([(0, 0)], *[build_step_rows(CAPTURE, (0, 0)), build_step_rows(RELEASE, (0, 0))] * 5000)
    assert Compiler(build_small_lab()).compute_duration_us(plan) == 10_000 * 35
    monkeypatch.setattr(aod_compiler, "MAX_PROGRAM_WORDS", 10_001)
    with pytest.raises(Unplayable, match="needs a Program of more than"):
        Compiler(build_small_lab()).compile(plan)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aod__rows__flattening": FLATTENING[::-1]}, "rising frequencies"),
        ({"aod__rows__flattening": [[100e6, 1.0]]}, "frequency in MHz"),
        ({"aod__rows__flattening": [[100, -3]]}, "not dB"),
        ({"aod__rows__band_min_mhz": 130}, "not below band_max_mhz"),
        ({"rf__staircase__min_ramp_steps": 40}, "above max_ramp_steps"),
        ({"rf__urukul__row_cards": ["urukul2"]}, "named twice"),
        ({"rf__urukul__row_cards": []}, "at least one each"),
        ({"rf__core__event_ns": 1e-6}, "nanoseconds"),
    ],
)
def test_invalid_settings_are_named_in_error(changes, message):
    with pytest.raises(InputError, match=message):
        build_small_lab(**changes)


def compile_stress_plans():
    compiler = Compiler(build_small_lab("urukul", timing__t1_us=15.001, timing__t2_us=15.003))
    return [compiler.compile(build_random_walk_plan(seed, tries=60)).words.tolist() for seed in range(3)]


def test_program_words_are_identical_without_numba(request):
    code = "from tests.rf.test_budget import compile_stress_plans; print(compile_stress_plans())"
    result = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        env=os.environ | {"ARTIQ_PCA_NO_NUMBA": "1"},
        cwd=request.config.rootpath,
        capture_output=True,
        text=True,
    )
    assert result.stdout.strip() == str(compile_stress_plans()), result.stderr
