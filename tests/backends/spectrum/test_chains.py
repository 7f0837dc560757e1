"""Test AOD-generated traps, whose tones stay active between rounds and between runs."""

import numpy as np
import pytest
from scipy.signal import periodogram

from artiq_pca.backends.spectrum.port import SpectrumClient
from artiq_pca.backends.spectrum.simulated import SimulatedSpectrum, SpectrumTriggerFeed
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.backends.spectrum.receiver import FULL_SCALE, find_peaks
from tests.backends.spectrum.shots import (
    assemble_program,
    compile_chain_move,
    connect_client,
    encode_sweep,
    encode_tune,
    load_example_lab,
    make_chain_lab,
    make_spectrum_lab,
)
from tests.controllers.harness import LocalDevices

RATE_HZ = 312.5e6
BOTH_BACKENDS = pytest.mark.parametrize("backend", ["spectrum", "spectrum-samples"])


def assert_continuous_phase(stream, output, quiet_hz):
    """Assert that segment boundaries add no out-of-band power, as a phase jump of 0.02 rad would."""
    samples = np.concatenate(stream)[:, output].astype(float)
    for boundary in np.cumsum([len(segment) for segment in stream[:-1]]):
        hz, power = periodogram(
            samples[boundary - 1024 : boundary + 1024], RATE_HZ, ("kaiser", 16), scaling="spectrum"
        )
        assert np.sqrt(power[(hz > 5e6) & (hz < quiet_hz)].max() / power.max()) < 4e-4


def test_example_chain_samples_preserve_amplitudes_and_restore_phases(awg):
    lab = load_example_lab("chain")
    service = awg(lab)
    compiler = Compiler(lab)
    client = connect_client(service, lab)[0]
    card = service.models[0]
    atoms, move = compile_chain_move(compiler)
    client.load(compiler.comb())
    comb = card.trigger()[-1]
    client.load(move)
    *moving, held = card.trigger()
    assert_continuous_phase([comb, comb, *moving, held, held], 1, 70e6)

    def measure_tones(samples, first):
        return find_peaks(samples[first : first + 2**13, 1], RATE_HZ, 2e-6, 3e-3)

    comb_hz, levels = measure_tones(comb, 0)
    assert len(comb_hz) == 100 and levels == pytest.approx(0.01, rel=0.01)
    for first in range(-5000, round(lab.t1_us * 312.5), 1000):  # while the empty tones ramp down
        hz, levels = measure_tones(np.concatenate([comb[-10_000:], *moving]), 10_000 + first - 2**12)
        loaded = np.abs(hz[:, None] - comb_hz[atoms[0]]).argmin(axis=0)
        assert levels[loaded] == pytest.approx(0.01, rel=0.01)
    hz, levels = measure_tones(held, 0)
    assert len(hz) == atoms.sum() and hz[:30] == pytest.approx(comb_hz[:30], abs=3e3)
    assert levels == pytest.approx(0.01, rel=0.01)

    client.load(compiler.comb())
    np.testing.assert_array_equal(card.trigger()[-1], comb)
    # Over the entire loop. With equal phases the peak would be 1, and with drifted phases about 0.35.
    assert np.abs(comb[:, 1]).max() / FULL_SCALE < 0.16


def test_unevenly_spaced_tones_are_held_with_continuous_phase(awg):
    lab = make_chain_lab("spectrum-samples", {"traps.columns": 3, "target.pattern": "1x2"})
    service = awg(lab)
    client = connect_client(service, lab)[0]
    card = service.models[0]
    low_hz, high_hz = lab.get_line_frequencies_hz(1)[[0, -1]]
    held_frequencies_hz = np.sort(np.random.default_rng(0).uniform(low_hz, high_hz, (3, 1)))
    stream = []
    for before, after in zip(
        [held_frequencies_hz[0], *held_frequencies_hz[:-1]], held_frequencies_hz, strict=True
    ):
        program = assemble_program(lab, encode_tune(0, before[0]), encode_sweep(after, 20_000))
        client.load(program)
        *moving, hold = card.trigger()
        stream += [*moving, hold, *card.trigger()]  # a spurious edge only repeats the loop
        assert find_peaks(hold[:, 0], RATE_HZ, 1e-5, 0.1)[0] == pytest.approx(after, abs=RATE_HZ / 2**15)
    assert_continuous_phase(stream, 0, 80e6)


@BOTH_BACKENDS
@pytest.mark.parametrize(
    "changes", [{}, {"chains": 2}, {"chains": 2, "rf.spectrum_samples.outputs": 4}], ids=str
)
def test_chain_is_sorted_within_reported_duration(awg, backend, changes):
    lab = make_chain_lab(backend, changes)
    client, trigger = connect_client(awg(lab), lab)
    compiler = Compiler(lab)
    virtual_lab = VirtualLab(lab, 0, ideal=True)
    for seed in range(2):
        client.load(compiler.comb())
        virtual_lab.hear(trigger())
        virtual_lab.atoms, move = compile_chain_move(compiler, seed)
        seconds = client.load(move)
        actual_trace = trigger()
        assert actual_trace["time_ns"][-1] < 1e9 * seconds
        assert (actual_trace["time_ns"][0] > 1e5) == (backend == "spectrum-samples")  # it first ends its loop
        virtual_lab.hear(actual_trace)
        assert virtual_lab.atoms[lab.target_grids()[0]].all() and not len(trigger.poll_changes())


@BOTH_BACKENDS
def test_comb_stays_active_for_same_lab_and_is_disabled_for_other_lab(awg, backend, caplog):
    lab = make_chain_lab(backend)
    service = awg(lab)
    comb = Compiler(lab).comb()
    client, trigger = connect_client(service, lab)
    client.load(comb)
    trigger()
    client, trigger = connect_client(service, lab.replace({"timing.t2_us": 300}))
    assert len(trigger.poll_changes()) == 13 and not caplog.text
    connect_client(service, lab.replace({"aod.columns.centre_mhz": 101}))
    assert trigger.poll_changes()["amplitude"].tolist() == [0] * 13 and service.models[0].is_off
    assert "go dark, because the new run has other frequencies" in caplog.text
    with pytest.raises(ControllerFault, match="the chain was dark"):
        client.load(compile_chain_move(Compiler(lab))[1])
    assert len(trigger()) == 0


@BOTH_BACKENDS
def test_atoms_are_lost_on_disable_or_missed_trigger_but_not_on_rejected_round(awg, backend):
    lab = make_chain_lab(backend)
    compiler = Compiler(lab)
    virtual_lab = VirtualLab(lab, 0, ideal=True)
    service = awg(lab)
    client, trigger = connect_client(service, lab)

    def count_atoms_after(action):
        client.disable_outputs()
        client.load(compiler.comb())
        virtual_lab.hear(trigger())
        virtual_lab.atoms = np.ones(lab.traps.shape, bool)
        action()
        virtual_lab.hear(trigger.poll_changes())
        assert ("no longer plays" in client.find_output_error()) == virtual_lab.is_off
        return virtual_lab.atoms.sum()

    def load_rejected_program():
        with pytest.raises(ControllerFault, match="outside the band"):
            client.load(assemble_program(lab, encode_tune(0, 300e6)))

    def miss_trigger():
        client.load(compiler.comb())
        with pytest.raises(ControllerFault, match="never played"):
            client.load(compiler.comb())

    def reopen_before_trigger():
        client.load(compiler.comb())
        client.open()

    actions = (
        client.open,
        load_rejected_program,
        client.disable_outputs,
        miss_trigger,
        reopen_before_trigger,
    )
    assert [count_atoms_after(action) for action in actions] == [12, 12, 0, 0, 0]


@BOTH_BACKENDS
def test_held_tones_count_towards_next_round_limits(awg, backend):
    static = make_spectrum_lab({"rf.backend": backend})
    with pytest.raises(ControllerFault, match=r'does not end dark.*traps.source = "aod"'):
        connect_client(awg(static), static)[0].load(assemble_program(static, encode_tune(0, 90e6)))
    lab = make_chain_lab(backend)
    client, trigger = connect_client(awg(lab.replace({"aod.columns.max_peak": 0.2})), lab)
    for tone in (1, 2):
        client.load(assemble_program(lab, encode_tune(tone, 95e6 + 1e6 * tone)))
        assert len(trigger()) == 1
    with pytest.raises(ControllerFault, match=r"sum of amplitudes of 0\.25"):
        client.load(assemble_program(lab, encode_tune(3, 99e6)))
    assert not len(trigger.poll_changes())


def test_local_device_keeps_comb_active_between_kernels(awg):
    lab = make_chain_lab("spectrum")
    devices = LocalDevices(pca_spectrum=SimulatedSpectrum())
    client = SpectrumClient(devices, lab)
    trigger = SpectrumTriggerFeed(devices, lab)
    client.open()
    client.load(Compiler(lab).comb())
    assert len(trigger())
    client.open()
    assert not len(trigger.poll_changes()) and not client.find_output_error()
    devices.get("pca_spectrum").close()
    assert len(trigger.poll_changes()) == 13 and client.find_output_error()
