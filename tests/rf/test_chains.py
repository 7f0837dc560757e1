"""Chains of AOD-generated traps: the RF output across consecutive Programs."""

from dataclasses import replace

import numpy as np
import pytest

from artiq_pca import InputError, Unplayable, load_lab
from artiq_pca.backends.ideal import costs
from artiq_pca.planning.api import solve_problem
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf import program as p
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.decoder import list_moves
from artiq_pca.rf.patterns import compile_scope_program
from artiq_pca.rf.planner_input import build_lab_problem
from tests.rf.plans import FLATTENING, build_chain_lab, sample_tone

LOAD = np.array([[1, 1, 0, 0, 1, 0, 1, 1]], bool)
TWO_CHAINS = {"traps__rows": 2, "aod__count": 2, "second_species": {"species": "Cs133", "traps": "stripes"}}
parametrize_backends = pytest.mark.parametrize("backend", ["ideal", "phaser", "urukul"])


def solve_chain_plan(compiler, atoms):
    return solve_problem(build_lab_problem(compiler, atoms), "chain")


def sample_tones(trace, axis=1):
    """Return the frequency and amplitude of each tone, as [tone, instant], at each change after set-up."""
    rows = trace[trace["axis"] == axis]
    rows_by_tone = [rows[rows["tone"] == tone] for tone in np.unique(rows["tone"])]
    times_ns = np.unique(
        rows["time_ns"][rows["time_ns"] >= max(tone_rows["time_ns"][0] for tone_rows in rows_by_tone)]
    )
    return np.array([sample_tone(tone_rows, times_ns) for tone_rows in rows_by_tone]).transpose(1, 0, 2)


@parametrize_backends
@pytest.mark.parametrize("spacing", [{}, {"target__spacing_um": 4.0}], ids=["even", "respaced"])
def test_tones_retain_atoms_through_sort_and_refill(backend, spacing):
    lab = build_chain_lab(backend, **spacing)
    compiler = Compiler(lab)
    rf = EmbeddedRf(lab)
    comb_hz, amplitudes = sample_tones(rf.play(compiler.comb().words))[:, :, -1]
    assert comb_hz == pytest.approx(lab.get_line_frequencies_hz(1)[1:-1], abs=1) and np.ptp(amplitudes) == 0
    sorted_hz = lab.to_frequency_hz(1, lab.setup.chain.sorted_um[0, :, 1])

    atoms = LOAD
    held_tones = None
    current_hz = comb_hz
    tone_at = np.arange(8)
    for _ in range(2):
        plan = solve_chain_plan(compiler, atoms)
        program = compiler.compile(plan, held_tones)
        trace = rf.play(program.words)
        hz, amplitude = sample_tones(trace)
        previously_active = np.unique(trace["tone"][trace["axis"] == 1])
        assert hz[:, 0] == pytest.approx(current_hz[previously_active], abs=1)
        assert not (program.words[p.HEADER_LENGTH :: 2][: len(hz) + 1] & p.PHASED).any()

        tone_at = np.where(plan.final[0], tone_at[plan.site_origin[0]], -1)
        is_retained = np.isin(previously_active, tone_at)
        assert hz[is_retained, -1] == pytest.approx(sorted_hz[plan.final[0]], abs=1)
        assert (amplitude[is_retained] == amplitudes[0]).all() and not amplitude[~is_retained, -1].any()
        assert (program.rest.active == plan.final).all() and program.rest.is_sorted
        assert (trace["amplitude"][trace["axis"] == 0] > 0).all()

        current_hz[previously_active] = hz[:, -1]
        held_tones = program.rest
        atoms = plan.final.copy()
        atoms.flat[np.flatnonzero(plan.target)[1]] = False
    assert not rf.dark()["amplitude"].any() and len(rf.dark()) == 9


@pytest.mark.parametrize("swap", [False, True])
def test_mirrored_vertical_chain_sweeps_y_output(swap):
    vertical_chain = {"traps__rows": 8, "traps__columns": 1, "target__pattern": "3x1", "aod__swap_axes": swap}
    lab = build_chain_lab("phaser", **vertical_chain, aod__rows__step_mhz=-1.0, aod__columns__step_mhz=-1.0)
    compiler = Compiler(lab)
    plan = solve_chain_plan(compiler, LOAD.T.copy())
    hz, amplitude = sample_tones(EmbeddedRf(lab).play(compiler.compile(plan).words), axis=int(swap))
    is_retained = amplitude[:, -1] > 0
    assert hz[is_retained, -1] == pytest.approx(lab.get_line_frequencies_hz(0)[1:-1][plan.final[:, 0]], abs=1)
    assert np.diff(hz[is_retained], axis=0).max() < 1 - 1e6


def test_comb_has_low_crest_factor():
    lab = build_chain_lab(traps__columns=60, aod__columns__step_mhz=0.5)
    words = Compiler(lab).comb().words[p.HEADER_LENGTH + 2 * 60 :][:60]
    assert (words & p.PHASED != 0).all()
    turns = (words >> p.PHASE_SHIFT & p.PHASE_MASK) / 2**16
    hz = lab.get_line_frequencies_hz(1)[1:-1]
    seconds = np.linspace(0, 1 / (hz[1] - hz[0]), 4000)[:, None]
    assert np.abs(np.exp(2j * np.pi * (turns + hz * seconds)).sum(axis=1)).max() < 1.5 * 60**0.5


@pytest.mark.parametrize(("backend", "traps"), [("phaser", 26), ("urukul", 8)])
def test_grouped_sweep_preserves_order_gap_and_flattening(backend, traps):
    changes = {"aod__columns__flattening": FLATTENING, "aod__columns__min_tone_gap_mhz": 1.0}
    lab = build_chain_lab(backend, traps__columns=traps, target__pattern=f"1x{traps // 2}", **changes)
    compiler = Compiler(lab)
    random = np.random.default_rng(0)
    for _ in range(5):
        program = compiler.compile(solve_chain_plan(compiler, random.permutation(traps)[None] <= traps // 2))
        hz, amplitude = sample_tones(EmbeddedRf(lab).play(program.words))
        is_retained = amplitude[:, -1] > 0
        assert np.diff(hz[is_retained], axis=0).min() > 1e6 - 1
        level = amplitude[is_retained] / lab.aod.columns.interpolate_flattening(hz[is_retained])
        assert np.ptp(level) < 0.005 * level.mean() and amplitude.sum(axis=0).max() <= traps
    assert sum(op == p.SWEEP for op, _, _ in list_moves(program)) > 1


def test_move_duration_is_one_ramp_plus_longest_sweep():
    compiler = Compiler(build_chain_lab(target__spacing_um=4.0))
    plan = solve_chain_plan(compiler, LOAD)
    comb_um = compiler.lab.geometry.points_um[:, 1]
    sorted_um = compiler.lab.setup.chain.sorted_um[0, :, 1]
    max_distance_um = np.abs(sorted_um - comb_um[plan.site_origin[0]])[plan.final[0]].max()
    assert compiler.compile(plan).played_us == pytest.approx(35 + 30 * max_distance_um / 3, abs=0.01)


@parametrize_backends
def test_two_chains_use_separate_aods(backend):
    lab = build_chain_lab(backend, target__pattern="2x3", **TWO_CHAINS)
    compiler = Compiler(lab)
    rf = EmbeddedRf(lab)
    comb = rf.play(compiler.comb().words)
    for aod in (0, 1):
        assert sample_tones(comb, 2 * aod)[0, 0, -1] == pytest.approx(
            lab.get_line_frequencies_hz(0)[1 + aod], abs=1
        )
    plan = solve_chain_plan(compiler, np.concatenate([LOAD, 2 * LOAD[:, ::-1]]).astype(np.uint8))
    program = compiler.compile(plan)
    trace = rf.play(program.words)
    for aod in (0, 1):
        hz, amplitude = sample_tones(trace, 2 * aod + 1)[:, :, -1]
        assert hz[amplitude > 0] == pytest.approx(
            lab.get_line_frequencies_hz(1)[1:-1][plan.final[aod]], abs=1
        )
    assert backend != "ideal" or program.played_us == program.nominal_us


def test_empty_load_and_target_disable_all_traps():
    compiler = Compiler(build_chain_lab())
    empty_mask = np.zeros((1, 8), bool)
    program = compiler.compile(
        solve_problem(replace(build_lab_problem(compiler, empty_mask), target=empty_mask), "chain")
    )
    amplitude = sample_tones(EmbeddedRf(compiler.lab).play(program.words))[1]
    assert amplitude[:, 0].all() and not amplitude[:, -1].any() and not program.rest.active.any()


def test_move_from_inactive_site_is_rejected():
    compiler = Compiler(build_chain_lab())
    plan = solve_chain_plan(compiler, LOAD)
    with pytest.raises(Unplayable, match=r"site \[0, \d\], but no tone is lit"):
        compiler.compile(plan, compiler.compile(plan).rest)


@pytest.mark.parametrize(
    ("backend", "changes", "message"),
    [
        ("urukul", {"traps__columns": 9}, "9 traps, but for aod.columns the urukul back end has only 8"),
        ("phaser", {"traps__columns": 27}, "has only 26"),
        ("ideal", {"aod__columns__tone_amplitude": 0.2}, "8 tones of amplitude 0.2"),
        ("ideal", {"aod__columns__min_tone_gap_mhz": 1.1}, "only 1 MHz apart"),
        ("ideal", {"aod__columns__min_tone_gap_mhz": 0.9, "target__spacing_um": 2.4}, "only 0.8 MHz apart"),
    ],
)
def test_compiler_rejects_chain_exceeding_limit(backend, changes, message):
    with pytest.raises(Unplayable, match=message):
        Compiler(build_chain_lab(backend, **changes))


def test_chain_requires_held_tones_and_static_traps_have_no_comb(monkeypatch):
    with pytest.raises(InputError, match="has a comb"):
        Compiler(load_lab()).comb()
    with pytest.raises(Unplayable, match="is for a chain"):
        Compiler(build_chain_lab(traps__source="static")).compile(
            solve_chain_plan(Compiler(build_chain_lab()), LOAD)
        )
    non_holding_device = replace(costs.describe(None), stays_lit=False)
    monkeypatch.setattr(costs, "describe", lambda lab: non_holding_device)
    with pytest.raises(Unplayable, match="must stay lit"):
        Compiler(build_chain_lab())


@pytest.mark.parametrize("tones", [1, 4, 100])
def test_scope_pattern_sweeps_both_chains_and_ends_with_tones_off(tones):
    lab = build_chain_lab(target__pattern="2x3", **TWO_CHAINS)
    trace = EmbeddedRf(lab).play(compile_scope_program(Compiler(lab), tones).words)
    for axis in range(4):
        hz, amplitude = sample_tones(trace, axis)
        assert amplitude.any() and not amplitude[:, -1].any()
        assert axis % 2 == 0 or (len(hz) == min(tones, 7) and hz[-1, -1] - hz[-1, 0] == 1e6)
