"""The RF output of several AODs that share one start time."""

from itertools import combinations

import numpy as np
import pytest

from artiq_pca import InputError, Unplayable
from artiq_pca.planning.move_table import replace_aod
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf import aod_compiler
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_random_plan, compile_scope_program
from tests.rf.plans import build_bus_plan, build_plan, build_small_lab, sample_tone

FAST_CORE = {"rf__core__event_ns": 200}
parametrize_backends = pytest.mark.parametrize("backend", ["ideal", "phaser", "urukul"])


def combine_plans(*plans):
    """Return one plan in which AOD k plays the k-th of `plans`."""
    atoms = np.concatenate([np.argwhere(plan.initial) for plan in plans])
    return build_plan(atoms, *(replace_aod(plan.move_table, aod).tolist() for aod, plan in enumerate(plans)))


def sample_tone_positions_um(aod_lab, trace, axis, times_ns):
    """Return the position of each tone of `axis` as [tone, instant], or NaN while it is inactive."""
    rows = trace[trace["axis"] == 2 * aod_lab.aod_number + aod_lab.get_output_index(axis)]
    positions_um = [np.full(len(times_ns), np.nan)]
    for tone in np.unique(rows["tone"]):
        tone_rows = rows[rows["tone"] == tone]
        hz, amplitude = sample_tone(tone_rows, times_ns)
        positions_um.append(
            np.where(
                (amplitude > 0) & (times_ns >= tone_rows["time_ns"][0]),
                aod_lab.to_position_um(axis, hz),
                np.nan,
            )
        )
    return np.array(positions_um)


def measure_concurrency(lab, trace):
    """Return the maximum count of concurrent AODs, and the minimum distance between tweezers of two AODs."""
    times_ns = np.arange(1500, trace["time_ns"][-1], 3000)
    positions_um = [
        [sample_tone_positions_um(aod.lab, trace, axis, times_ns) for axis in (0, 1)]
        for aod in lab.setup.aods
    ]
    busy = [~np.isnan(rows).all(axis=0) & ~np.isnan(columns).all(axis=0) for rows, columns in positions_um]
    min_distance_um = np.inf
    for first, second in combinations(positions_um, 2):
        gaps = [
            np.fmin.reduce(np.abs(a[:, None] - b), axis=(0, 1)) for a, b in zip(first, second, strict=True)
        ]
        min_distance_um = np.fmin.reduce(np.hypot(*gaps), initial=min_distance_um)
    return np.sum(busy, axis=0).max(), min_distance_um


@pytest.mark.parametrize("planner", ["pca", "two-pass"])
@pytest.mark.parametrize(
    ("backend", "changes", "max_concurrency"),
    [
        ("ideal", {"aod__third__settle_us": 40, "aod__second__swap_axes": True}, 4),
        ("phaser", FAST_CORE, 4),
        ("phaser", {}, 3),
        ("urukul", {}, 1),
    ],
)
def test_aods_overlap_within_backend_limit_without_collision(backend, changes, max_concurrency, planner):
    lab = build_small_lab(
        backend, aod__count=4, cycle__planner=planner, aod__fourth__rows__centre_mhz=90, **changes
    )
    compiler = Compiler(lab)
    program = compiler.compile(plan := build_random_plan(compiler, 0))
    trace = EmbeddedRf(lab).play(program.words)
    at_once, min_distance_um = measure_concurrency(lab, trace)
    assert at_once <= program.at_once <= max_concurrency and (max_concurrency < 4 or at_once > 2)
    assert min_distance_um >= lab.geometry.clearance_um
    assert program.nominal_us == pytest.approx(plan.cost().time_us) and program.nominal_us < program.played_us
    assert (np.diff(trace["time_ns"]) >= 0).all() and trace["time_ns"][-1] <= 1e3 * program.played_us + 500


@parametrize_backends
def test_each_aod_output_matches_single_aod_playback(backend):
    lab = build_small_lab(backend, aod__count=2, aod__second__columns__centre_mhz=90, **FAST_CORE)
    plans = build_bus_plan([1, 2, 3], 2, 5), build_bus_plan([7, 9], 4)
    trace = EmbeddedRf(lab).play(Compiler(lab).compile(combine_plans(*plans)).words)
    for aod, plan in zip(lab.setup.aods, plans, strict=True):
        aod_lab = aod.lab
        single_aod_trace = EmbeddedRf(aod_lab).play(Compiler(aod_lab).compile(plan).words)
        aod_rows = trace[trace["axis"] // 2 == aod_lab.aod_number]
        for axis, tone in {(row["axis"], row["tone"]) for row in single_aod_trace}:
            a, b = (
                rows[(rows["axis"] == axis) & (rows["tone"] == tone)] for rows in (single_aod_trace, aod_rows)
            )
            for column in ("frequency_hz", "amplitude"):
                assert (a[column].min(), a[column].max(), a[column][-1]) == (
                    b[column].min(),
                    b[column].max(),
                    b[column][-1],
                )
    assert trace["frequency_hz"][trace["axis"] == 3].min() == pytest.approx(91.5e6, abs=1)


def test_simultaneous_steps_on_one_core_have_bounded_delay():
    lab = build_small_lab("phaser", aod__count=3, **FAST_CORE)
    program = Compiler(lab).compile(
        combine_plans(build_bus_plan([0, 1], 9), build_bus_plan([4, 5], 9), build_bus_plan([8, 9], 9))
    )
    trace = EmbeddedRf(lab).play(program.words)
    assert program.at_once == 3 and (np.diff(trace["time_ns"]) > 0).all()
    for aod, part in zip(lab.setup.aods, program.aods, strict=True):
        aod_lab = aod.lab
        expected = EmbeddedRf(aod_lab).play(part.words)
        actual = trace[trace["axis"] // 2 == aod_lab.aod_number]
        late_ns = actual["time_ns"] - expected["time_ns"]
        assert (actual["frequency_hz"] == expected["frequency_hz"]).all()
        assert 0 <= late_ns.min() <= late_ns.max() <= 400 and np.median(late_ns) <= 32


def test_idle_aod_adds_no_duration():
    plan = build_bus_plan([2, 3], 4)
    one_aod, four_aods = (Compiler(build_small_lab(aod__count=count)).compile(plan) for count in (1, 4))
    assert four_aods.played_us == one_aod.played_us and [part.played_us for part in four_aods.aods[1:]] == [
        0,
        0,
        0,
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"aod__second__columns__tones": 2}, "AOD 2 has"),
        ({"aod__second__hardware": "single"}, "AOD 2 is 'single'"),
        ({"aod__second__columns__tone_amplitude": 0.4}, r"3 tones .* aod\.second\.columns"),
        ({"aod__second__columns__min_tone_gap_mhz": 1.5}, r"aod\.second\.columns come too near"),
        (
            {"aod__second__rows__band_max_mhz": 106, "aod__rows__step_mhz": 1},
            r"aod\.second\.rows is 80 to 106",
        ),
        ({"aod__count": 1}, "uses 2 AODs"),
    ],
)
def test_per_aod_limits_are_enforced(changes, message):
    wide = build_bus_plan([1, 2, 3], 12)
    narrow = build_bus_plan([8], 3)
    compiler = Compiler(build_small_lab(**{"aod__count": 2} | changes))
    if len(compiler.aods) == 2:
        compiler.compile(combine_plans(wide, narrow))
    with pytest.raises(Unplayable, match=message):
        compiler.compile(combine_plans(narrow, wide))


@parametrize_backends
def test_scope_pattern_and_disable_cover_every_aod(backend):
    lab = build_small_lab(backend, aod__count=4)
    rf = EmbeddedRf(lab)
    assert set(rf.play(Compiler(lab).compile_static_tones(([0.0], [3.0]), 1e-5).words)["axis"]) == {0, 1}
    trace = rf.play(compile_scope_program(Compiler(lab)).words)
    assert set(trace["axis"][trace["amplitude"] > 0]) == set(rf.dark()["axis"]) == set(range(8))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rf__phaser__more_channels": [["a", "a"]]}, "both axes are on 'a'"),
        ({"rf__urukul__more_cards": [[["urukul1"], ["b"]]]}, "'urukul1' is named twice"),
        ({"rf__urukul__more_cards": [[["a"], []]]}, "for AOD 2.*at least one each"),
    ],
)
def test_invalid_outputs_are_named_in_error(changes, message):
    with pytest.raises(InputError, match=message):
        build_small_lab(**changes)


def test_plan_selected_by_auto_is_not_recompiled(monkeypatch):
    compiler = Compiler(build_small_lab("urukul", cycle__planner="auto"))
    plan = build_random_plan(compiler, 0)
    monkeypatch.setattr(aod_compiler, "encode_changes", None)
    assert compiler.compile(plan).played_us > 0
