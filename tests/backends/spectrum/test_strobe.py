"""Test the strobed release: its Programs, its RF on both supporting back ends, and atom survival."""

import numpy as np
import pytest

from artiq_pca.errors import InputError, Unplayable
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.strobe import split_slots
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.backends.spectrum.receiver import find_peaks
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_random_shot,
    connect_client,
    load_example_lab,
    make_spectrum_lab,
)
from tests.rf.plans import build_bus_plan

STROBED = {"rf.backend": "ideal", "timing.strobe_mhz": 1.0, "traps.rows": 12, "traps.columns": 12}
STROBED |= {"aod.rows.centre_mhz": 99.5, "aod.columns.centre_mhz": 99.5}


def get_active_frequencies_mhz(trace, time_ns):
    """Return the row and column frequencies, in MHz, of the tones that are active at `time_ns`."""
    latest = {(row["axis"], row["tone"]): row for row in trace[trace["time_ns"] <= time_ns]}
    active_mhz = [[], []]
    for (axis, _), row in latest.items():
        if row["amplitude"]:
            hz = row["frequency_hz"] + 1e-9 * (time_ns - row["time_ns"]) * row["frequency_slope_hz_per_s"]
            active_mhz[axis].append(round(hz / 1e6, 1))
    return [sorted(tones) for tones in active_mhz]


def test_bus_continues_while_two_groups_are_released_in_interleaved_slots():
    lab = make_spectrum_lab(STROBED)  # t1 is 35 us and t2 30 us, and site k has 94 + k MHz
    program = Compiler(lab).compile(build_bus_plan([2, 4, 6], 1, 2, 3))
    assert program.played_us == 35 + 3 * 30 + 35 and program.nominal_us == program.played_us + 2 * 35
    trace = EmbeddedRf(lab).play(program.words)
    assert [get_active_frequencies_mhz(trace, 98_000 + ns) for ns in (100, 400, 700)] == [
        [[96.1], [100.0]],
        [[95.0], [96.0]],
        [[96.0], [98.0]],
    ]
    assert (
        get_active_frequencies_mhz(trace, 101_400) == get_active_frequencies_mhz(trace, 160_000) == [[], []]
    )


@pytest.mark.parametrize(("t1_us", "slots", "played_us"), [(20, 2, 190), (60, 3, 270), (150, 4, 510)])
def test_slot_count_covers_all_sites_or_bus_is_delayed(t1_us, slots, played_us):
    lab = make_spectrum_lab(STROBED | {"timing.t1_us": t1_us})
    compiler = Compiler(lab)
    program = compiler.compile(build_bus_plan([1, 2, 3, 4, 5], 1, 2, 3, 4, 5))
    assert len(split_slots(program.words)) == slots and program.played_us == played_us


@pytest.mark.parametrize("changes", [{}, {"aod.count": 4, "rf.spectrum_samples.outputs": 4}], ids=str)
def test_card_strobe_matches_embedded_rf(awg, changes):
    lab = make_spectrum_lab(STROBED | {"rf.backend": "spectrum-samples", "timing.strobe_mhz": 0.3} | changes)
    client, trigger = connect_client(awg(lab), lab)
    program = compile_random_shot(lab)[1]
    assert program.played_us < compile_random_shot(lab.replace({"timing.strobe_mhz": None}))[1].played_us
    client.load(program)
    assert_same_rf(trigger(), EmbeddedRf(lab).play(program.words))


def test_samples_contain_one_group_per_slot(awg):
    lab = make_spectrum_lab(STROBED | {"rf.backend": "spectrum-samples", "timing.strobe_mhz": 0.25})
    service = awg(lab)
    connect_client(service, lab)[0].load(Compiler(lab).compile(build_bus_plan([2, 4, 6], 1, 2, 3)))
    samples = np.concatenate(service.models[0].trigger())
    actual = [
        [(find_peaks(output, 312.5e6, 1.5e-7, 3e-3)[0] / 1e6).round(1).tolist() for output in slot.T]
        for slot in np.array_split(samples[30_000:31_250], 3)  # from 96 to 100 us
    ]
    assert actual == [[[96.1], [100.0]], [[95.0], [96.0]], [[96.0], [98.0]]]


def test_unsupported_strobe_configuration_is_rejected(awg):
    for backend in ("spectrum", "phaser", "urukul"):
        with pytest.raises(Unplayable, match=f"the {backend} back end cannot switch"):
            Compiler(make_spectrum_lab(STROBED | {"rf.backend": backend}))
    with pytest.raises(InputError, match="chain"):
        Compiler(load_example_lab("chain").replace({"timing.strobe_mhz": 1}))
    lab = make_spectrum_lab({"rf.backend": "spectrum-samples"})
    with pytest.raises(ControllerFault, match="not started for strobing"):
        connect_client(awg(lab), lab.replace({"timing.strobe_mhz": 1}))
    lab = make_spectrum_lab(STROBED | {"timing.strobe_mhz": 50, "timing.t2_us": 1000})
    with pytest.raises(Unplayable, match="would switch its tones"):
        EmbeddedRf(lab).play(compile_random_shot(lab)[1].words)
    with pytest.raises(InputError, match="only trajectories can say"):
        VirtualLab(lab)


def make_fast_aod_lab(changes=()):
    """Return a rubidium lab whose AOD has a band of 160 MHz for 11 sites."""
    band = {"band_min_mhz": 120, "band_max_mhz": 280, "centre_mhz": 200, "step_mhz": 12, "tones": 8}
    axes = {f"aod.{axis}.{key}": value for axis in ("rows", "columns") for key, value in band.items()}
    traps = {"traps.rows": 9, "traps.columns": 9, "target.pattern": "6x6", "cycle.planner": "pca"}
    light = {"aod.hardware": "bus", "aod.depth_uk": 6000, "aod.beam_mm": 0.2, "timing.strobe_mhz": 0.8}
    return load_example_lab("lanes").replace(axes | traps | light | dict(changes))


@pytest.mark.parametrize(
    ("changes", "works"),
    [
        ({}, True),
        ({"aod.count": 4}, True),
        ({"timing.strobe_mhz": 0.3}, False),  # the modulation heats the atoms out of the traps
        ({"aod.beam_mm": 1.0}, False),  # the acoustic waves of both slots overlap in the beam
        ({"aod.beam_mm": None, "aod.rows.step_mhz": 2}, False),  # this step implies an equally wide beam
    ],
    ids=str,
)
def test_strobe_fills_target_only_within_atom_and_aod_limits(changes, works):
    lab = make_fast_aod_lab(changes)
    virtual_lab = VirtualLab(lab, ideal=True)
    virtual_lab.atoms, program = compile_random_shot(lab)
    virtual_lab.hear(EmbeddedRf(lab).play(program.words))
    filling = virtual_lab.atoms[lab.target_grids()[0]].mean()
    assert (filling == 1 and not virtual_lab.meetings) if works else filling < 0.7
