"""Test the spectrum-samples back end by analysing the samples that the mock card plays."""

import ctypes

import numpy as np
import pytest
from scipy.signal import hilbert, periodogram

from artiq_pca.errors import InputError, Unplayable
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_scope_pattern
from artiq_pca.rf.program import ACTIVE, PHASED
from artiq_pca.rf.spectral_lines import compute_spectral_lines
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.backends.spectrum.receiver import FULL_SCALE, recover_trace
from tests.backends.spectrum.shots import (
    assemble_program,
    assert_same_rf,
    compile_random_shot,
    connect_client,
    encode_tune,
    encode_wait,
    make_chain_lab,
    make_spectrum_lab,
)
from tests.rf.plans import build_bus_plan, get_tone_rows, sample_tone

RATE_HZ = 312.5e6


def make_samples_lab(changes=()):
    return make_spectrum_lab({"rf.backend": "spectrum-samples"} | dict(changes))


def play_samples(service, client, program):
    client.load(program)
    return np.concatenate(service.models[0].trigger())


def test_tones_recovered_from_samples_fill_target(awg):
    flattening = [[96.0, 1.0], [100.0, 0.8], [104.0, 0.95]]
    small = {"traps.rows": 7, "traps.columns": 7, "target.pattern": "4x4"}
    # The receiver blurs a jump over several microseconds, so each needs a settling time.
    lab = make_samples_lab(small | {"aod.settle_us": 8, "aod.rows.flattening": flattening})
    service = awg(lab)
    atoms, program = compile_random_shot(lab)
    actual_trace = recover_trace(play_samples(service, connect_client(service, lab)[0], program), RATE_HZ)
    virtual_lab = VirtualLab(lab, ideal=True)
    virtual_lab.atoms = atoms
    assert not atoms[lab.target_grids()[0]].all()
    virtual_lab.hear(actual_trace)
    assert (
        virtual_lab.atoms[lab.target_grids()[0]].all()
        and virtual_lab.atoms.sum() == atoms.sum()
        and virtual_lab.is_off
    )


@pytest.mark.parametrize(("rate_mhz", "t1_us", "t2_us"), [(312.5, 35, 30), (500, 17.777, 21.003)])
def test_samples_have_exact_t1_t2_and_continuous_phase(awg, rate_mhz, t1_us, t2_us):
    timing = {"timing.t1_us": t1_us, "timing.t2_us": t2_us, "rf.spectrum_samples.sample_rate_mhz": rate_mhz}
    lab = make_samples_lab(timing | {"traps.rows": 12, "traps.columns": 12, "aod.rows.tones": 1})
    service = awg(lab)
    program = Compiler(lab).compile(build_bus_plan([2, 3], 3))
    rows = play_samples(service, connect_client(service, lab)[0], program)[:, 0] / FULL_SCALE
    active_indices = np.flatnonzero(rows)
    assert (active_indices[-1] - active_indices[0]) / rate_mhz == pytest.approx(
        2 * t1_us + 3 * t2_us, abs=0.03
    )  # two ticks between
    wave = hilbert(rows)
    time_ns = 1e3 * np.arange(len(rows)) / rate_mhz
    hz, amplitude = sample_tone(
        get_tone_rows(EmbeddedRf(lab).play(program.words), 0), time_ns + 500 / rate_mhz
    )
    strong = np.abs(wave) > 0.3
    assert np.abs(wave)[strong] == pytest.approx(amplitude[strong], abs=1e-3)
    # A sweep that began 8 ns late would be 0.15 radians off by its end.
    drift = np.unwrap(np.angle(wave)) - 2 * np.pi * np.cumsum(np.append(0, hz[:-1])) / (1e6 * rate_mhz)
    assert np.ptp(drift[strong]) < 0.01


@pytest.mark.parametrize(("tones", "step_hz"), [(1, 0), (20, 1e6), (128, 0.25e6), (128, 0.2937e6)])
def test_spurs_are_60_db_below_tone(awg, tones, step_hz):
    lab = make_samples_lab({"aod.rows.tones": tones, "aod.rows.step_mhz": 2.8})
    service = awg(lab)
    expected_hz = 81e6 + step_hz * np.arange(tones)
    comb = [encode_tune(k, hz, ACTIVE | PHASED) for k, hz in enumerate(expected_hz)]
    program = assemble_program(
        lab, *comb, encode_wait(30_000), *(encode_tune(k, hz, 0) for k, hz in enumerate(expected_hz))
    )
    static_samples = play_samples(service, connect_client(service, lab)[0], program)[1000 : 1000 + 2**16, 0]
    hz, power = periodogram(
        static_samples / FULL_SCALE, RATE_HZ, ("kaiser", 16), 2**20, False, scaling="spectrum"
    )
    is_between_tones = np.searchsorted(expected_hz, hz - 30e3) == np.searchsorted(expected_hz, hz + 30e3)
    assert np.sqrt(2 * power[np.searchsorted(hz, expected_hz)]) == pytest.approx(1 / tones, rel=0.01)
    assert 10 * np.log10(power[is_between_tones].max() / power.max()) < -60


def test_comb_has_low_crest_factor_and_expected_spectrum(awg):
    lab = make_samples_lab(
        {"traps.rows": 30, "traps.columns": 30, "aod.rows.tones": 20, "aod.columns.tones": 20}
    )
    compiler = Compiler(lab)
    service = awg(lab)
    program = compiler.compile(build_scope_pattern(compiler, 20))
    comb = play_samples(service, connect_client(service, lab)[0], program)[1000:10_000, 1]
    assert 4 < np.abs(comb).max() / FULL_SCALE * 20 < 7  # in phase: 20
    columns = compute_spectral_lines(lab, program, 0, 60)[1]
    at_tones = np.searchsorted(columns.frequencies_hz, lab.get_line_frequencies_hz(1)[1:21])
    assert columns.levels_db[at_tones] == pytest.approx(20 * np.log10(1 / 20), abs=0.2)
    assert columns.levels_db[columns.frequencies_hz < 80e6].max() < -90
    assert (
        compute_spectral_lines(lab, program, 0, 60)[0] is None
        and compute_spectral_lines(make_spectrum_lab(), program, 0, 60) == []
    )


@pytest.mark.parametrize("samples", [2**20 - 40, 2**20, 2**20 + 40, 2**21 + 500])
def test_round_of_any_length_is_continuous_across_segments(awg, samples):
    lab = make_samples_lab({"aod.rows.tones": 1, "aod.rows.step_mhz": 2.8})
    service = awg(lab)
    program = assemble_program(
        lab,
        encode_tune(0, 91e6, ACTIVE | PHASED),
        encode_wait(round(samples / 2.5) - 2),
        encode_tune(0, 91e6, 0),
    )
    rows = play_samples(service, connect_client(service, lab)[0], program)[:, 0]
    expected = FULL_SCALE * np.cos(2 * np.pi * 91e6 / RATE_HZ * np.arange(samples - 5))
    assert (
        np.abs(rows[: len(expected)] - expected).max() < 8
        and not rows[samples:].any()
        and service.models[0].is_off
    )


def test_errors_are_reported_and_leave_card_off_and_usable(awg):
    lab = make_samples_lab({"traps.rows": 6, "traps.columns": 6, "target.pattern": "3x3"})
    service = awg(lab)
    program = compile_random_shot(lab)[1]
    client, trigger = connect_client(service, lab)
    client.load(program)
    with pytest.raises(ControllerFault, match=r"never played.*Trg0"):
        client.load(program)
    with pytest.raises(ControllerFault, match=r"lasts 4 s, and the limit is 3\.4"):
        client.load(
            type(program)(
                np.insert(program.words[[0, 1, 2, 3, -1]], -1, encode_wait(250_000_000) * 2), 0, 4e6
            )
        )
    assert len(trigger()) == 0
    client.load(program)
    assert_same_rf(trigger(), EmbeddedRf(lab).play(program.words))
    client.load(program)
    service.models[0].settings[service.models[0]._names.SPC_ENABLEOUT1] = 0
    with pytest.raises(ControllerFault, match="did not play the round's tones"):
        trigger()
    with pytest.raises(ControllerFault, match=r"the controller serves 'spectrum-samples'"):
        connect_client(service, make_spectrum_lab())


def test_frequency_outside_controller_band_is_rejected(awg):
    lab = make_samples_lab()
    client, trigger = connect_client(
        awg(make_samples_lab({"aod.rows.band_max_mhz": 102, "aod.rows.centre_mhz": 90})), lab
    )
    with pytest.raises(ControllerFault, match="outside the band of 80 to 102 MHz"):
        client.load(compile_random_shot(lab)[1])
    assert len(trigger()) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rf.spectrum.cards": 2}, "both axes on one card"),
        ({"rf.spectrum_samples.sample_rate_mhz": 250}, "needs 266.7 million samples"),
        ({"rf.spectrum_samples.sample_rate_mhz": 755}, "gap of the card's clock"),
        ({"rf.spectrum_samples.hold_samples": 1000}, "multiple of 32"),
    ],
)
def test_unsupported_lab_settings_are_rejected(changes, message):
    with pytest.raises(InputError, match=message):
        Compiler(make_samples_lab(changes))


def test_compiler_rejects_round_exceeding_card_memory():
    lab = make_samples_lab(
        {"timing.t1_us": 10_000, "timing.t2_us": 10_000, "rf.spectrum_samples.sample_rate_mhz": 1250}
    )
    with pytest.raises(Unplayable, match=r"holds at most 0\.856 s"):
        compile_random_shot(lab)


def test_mock_card_enforces_vendor_rules_and_rate_mismatch_is_detected(awg, monkeypatch):
    from artiq_pca.backends.spectrum.mock_driver import DriverError
    from artiq_pca.backends.spectrum_samples import mock_sequence_card

    lab = make_chain_lab("spectrum-samples")
    service = awg(lab)
    play_samples(service, connect_client(service, lab)[0], assemble_program(lab, encode_tune(0, 100e6)))
    card = service.models[0]
    n = service.models[0]._names
    card.set(n.SPC_SEQMODE_WRITESEGMENT, 5)
    for samples in (160, 200, 2**20 + 32):
        with pytest.raises(DriverError, match=f"segment of {samples}"):
            card.set(n.SPC_SEQMODE_SEGMENTSIZE, samples)
    with pytest.raises(DriverError, match="1000 segments"):
        card.set(n.SPC_SEQMODE_MAXSEGMENTS, 1000)
    with pytest.raises(DriverError, match="page"):
        card.define_transfer(ctypes.c_void_p(4096 + 64), 768)
    card.set(n.SPC_SEQMODE_WRITESEGMENT, card.get(n.SPC_SEQMODE_STATUS))
    with pytest.raises(DriverError, match="running sequence"):
        card.set(n.SPC_SEQMODE_SEGMENTSIZE, 192)
    monkeypatch.setattr(mock_sequence_card, "MAX_RATE_HZ", 625_000_000)
    with pytest.raises(InputError, match=r"is 1000, but .* would run at 625"):
        awg(make_samples_lab({"rf.spectrum_samples.sample_rate_mhz": 1000}))


def test_waveform_command_plots_spectrum(command, tmp_path):
    plot_path = tmp_path / "waveform.svg"
    command_line = "waveform --backend spectrum-samples --array 9x9 --target 4x4 --test-pattern --output"
    assert command(*command_line.split(), plot_path)[0] == 0
    assert plot_path.read_text("utf-8").count("spectrum of the samples") == 2
