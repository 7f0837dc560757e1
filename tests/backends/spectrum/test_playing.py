"""Test the mock card's output for commands sent through the real spcm."""

import subprocess
import sys

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.program import (
    HEADER_LENGTH,
    WAIT,
    WAIT_SHIFT,
    Program,
)
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_random_shot,
    connect_client,
    make_spectrum_lab,
)

FLATTENING = [[90.0, 1.0], [100.0, 0.8], [110.0, 0.95]]


def make_tone_settings(rows, columns, cards=1):
    return {"rf.spectrum.row_tones": rows, "rf.spectrum.column_tones": columns, "rf.spectrum.cards": cards}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        make_tone_settings(20, 1),
        make_tone_settings(5, 16),
        make_tone_settings(20, 20, cards=2),
        {"timing.t1_us": 15.003, "timing.t2_us": 15.007, "timing.sweep": "minimum-jerk", "aod.settle_us": 2},
        {"aod.rows.flattening": FLATTENING, "aod.columns.step_mhz": -1.3},
    ],
    ids=str,
)
def test_card_output_matches_embedded_rf_and_fills_target(awg, changes):
    lab = make_spectrum_lab(changes)
    service = awg(lab)
    client, trigger = connect_client(service, lab)
    for seed in range(2):
        atoms, program = compile_random_shot(lab, seed)
        seconds = client.load(program)
        actual_trace = trigger()
        assert_same_rf(actual_trace, EmbeddedRf(lab).play(program.words))
        assert 0 <= 1e9 * seconds - actual_trace["time_ns"][-1] < 2200
        assert all(model.is_off for model in service.models)
        virtual_lab = VirtualLab(lab, ideal=True)
        virtual_lab.atoms = atoms
        virtual_lab.hear(actual_trace)
        assert virtual_lab.atoms[lab.target_grids()[0]].all()


@pytest.mark.parametrize(("t1_us", "t2_us"), [(15, 15), (35, 30), (60, 35), (17.7777, 21.0001)])
def test_ramp_and_sweep_durations_are_within_one_tick_without_drift(awg, t1_us, t2_us):
    lab = make_spectrum_lab({"timing.t1_us": t1_us, "timing.t2_us": t2_us})
    client, trigger = connect_client(awg(lab), lab)
    program = compile_random_shot(lab)[1]
    client.load(program)
    actual_trace = trigger()
    errors_ns = {}
    for axis, tone in np.unique(actual_trace[["axis", "tone"]]).tolist():
        start = None
        for row in actual_trace[(actual_trace["axis"] == axis) & (actual_trace["tone"] == tone)]:
            if row["amplitude_slope_per_s"] or row["frequency_slope_hz_per_s"]:
                start = row if start is None else start
            elif start is not None:
                sites = round(abs(row["frequency_hz"] - start["frequency_hz"]) / 1e6)
                errors_ns[start["time_ns"]] = (
                    row["time_ns"] - start["time_ns"] - 1e3 * (sites * t2_us or t1_us)
                )
                start = None
    assert len(errors_ns) > 50
    assert np.abs(list(errors_ns.values())).max() < 7.5
    # Times in a trace are rounded to 1 ns, at random.
    assert abs(sum(errors_ns.values())) < 3.2 + np.sqrt(len(errors_ns))


def test_slow_transfer_adds_delays_and_overstated_rate_is_reported(awg):
    big = {"traps.rows": 30, "traps.columns": 30, "target.pattern": "20x20"}
    slow = make_spectrum_lab(big | {"rf.spectrum.commands_per_us": 0.1})
    fast = make_spectrum_lab(big)
    service = awg(slow)
    client, trigger = connect_client(service, slow)
    slow_program = compile_random_shot(slow)[1]
    fast_program = compile_random_shot(fast)[1]
    assert fast_program.played_us < 1.05 * fast_program.nominal_us < slow_program.played_us
    with pytest.raises(ControllerFault, match=r"more than 0\.1 commands"):
        client.load(fast_program)
    client.load(slow_program)
    assert_same_rf(trigger(), EmbeddedRf(slow).play(slow_program.words))
    client.load(slow_program)
    service.models[0].commands_per_s /= 3
    trigger()
    with pytest.raises(ControllerFault, match="ran out of commands"):
        client.load(slow_program)
    assert service.models[0].is_off


def test_comb_initial_phases_give_low_crest_factor(awg):
    lab = make_spectrum_lab(
        {"traps.rows": 30, "traps.columns": 30, "target.pattern": "20x20"}
        | make_tone_settings(20, 20, cards=2)
    )
    service = awg(lab)
    client, trigger = connect_client(service, lab)
    client.load(Compiler(lab).compile_static_tones((3.0 * np.arange(4, 24), []), 0.0))
    active_tones = trigger()[:20]
    phases = np.radians(active_tones["phase_deg"])
    seconds = np.arange(0, 1e-6, 2e-10)[:, None] - 6.4e-9 * np.rint(active_tones["time_ns"] / 6.4)
    assert (
        np.abs(np.sin(2 * np.pi * active_tones["frequency_hz"] * seconds + phases).sum(axis=1)).max() < 7
    )  # in phase: 20


def test_delay_before_first_tone_is_preserved(awg):
    lab = make_spectrum_lab()
    client, trigger = connect_client(awg(lab), lab)
    program = compile_random_shot(lab)[1]
    words = np.insert(program.words, HEADER_LENGTH, WAIT | 1000 << WAIT_SHIFT)
    client.load(Program(words, program.nominal_us, program.played_us + 6.4))
    assert_same_rf(trigger(), EmbeddedRf(lab).play(words))


def test_untriggered_program_is_reported_and_discarded(awg):
    lab = make_spectrum_lab()
    client, trigger = connect_client(awg(lab), lab)
    first = compile_random_shot(lab, 0)[1]
    second = compile_random_shot(lab, 1)[1]
    client.load(first)
    with pytest.raises(ControllerFault, match=r"never played.*Trg0"):
        client.load(second)
    assert len(trigger()) == 0
    with pytest.raises(ControllerFault, match="stray edges"):
        client.load(first)
    client.load(first)
    client.disable_outputs()
    client.load(second)
    assert_same_rf(trigger(), EmbeddedRf(lab).play(second.words))


def test_tuning_tables_are_restored_after_another_run(awg):
    lab = make_spectrum_lab()
    other = make_spectrum_lab({"aod.rows.centre_mhz": 95})
    service = awg(lab)
    client, trigger = connect_client(service, lab)
    connect_client(service, other)
    program = compile_random_shot(lab)[1]
    client.load(program)
    assert_same_rf(trigger(), EmbeddedRf(lab).play(program.words))


def test_unroutable_tones_are_rejected_at_startup(awg):
    with pytest.raises(InputError, match=r"rows need 20 tones.*has 16 DDS cores"):
        awg(make_spectrum_lab(make_tone_settings(20, 5)))
    with pytest.raises(InputError, match="cannot be routed"):
        awg(make_spectrum_lab(), ch1_cores=[3, 20])
    with pytest.raises(InputError, match="holds 4096"):
        awg(make_spectrum_lab({"rf.spectrum.queue_commands": 8192}))
    with pytest.raises(ControllerFault, match=r"needs 20 \+ 1 tones.*started with 16 \+ 5"):
        connect_client(awg(make_spectrum_lab()), make_spectrum_lab(make_tone_settings(20, 1)))


def test_embedded_runner_works_without_spcm_sipyco_or_artiq(tmp_path):
    (tmp_path / "lab.toml").write_text('[rf]\nbackend = "spectrum"\n')
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['spcm', 'spcm_core', 'sipyco', 'artiq']));"
        "from artiq_pca.cli.main import main;"
        "sys.exit(main('run --config lab.toml --array 9x9 --target 4x4 --cycles 2 --ideal --json'.split()))"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert '"defect_free": 2' in run.stdout, run.stderr
