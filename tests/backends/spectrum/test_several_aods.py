"""Test several AODs on one controller, with separate outputs and limits and a common trigger."""

import numpy as np
import pytest

from artiq_pca.backends.spectrum.driver import get_card_names
from artiq_pca.errors import InputError
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rpc.remote import ControllerFault
from artiq_pca.sim.virtual_lab import VirtualLab
from tests.backends.spectrum.receiver import find_peaks
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_random_shot,
    connect_client,
    make_spectrum_lab,
)

SAMPLES = {"rf.backend": "spectrum-samples"}
FOUR_OUTPUTS = SAMPLES | {"rf.spectrum_samples.outputs": 4}
OTHER = {"aod.second.rows.centre_mhz": 95, "aod.second.columns.step_mhz": -1.2}


@pytest.mark.parametrize(
    ("changes", "cards"),
    [
        ({"aod.count": 4}, 4),
        ({"aod.count": 2, "rf.spectrum.cards": 2} | OTHER, 4),
        ({"aod.count": 4} | SAMPLES, 4),
        ({"aod.count": 3} | FOUR_OUTPUTS | OTHER, 2),
    ],
    ids=str,
)
def test_single_trigger_plays_all_aods_and_fills_target(awg, changes, cards):
    lab = make_spectrum_lab(changes)
    service = awg(lab)
    virtual_lab = VirtualLab(lab, ideal=True)
    client, trigger = connect_client(service, lab)
    virtual_lab.atoms, program = compile_random_shot(lab)
    seconds = client.load(program)
    actual_trace = trigger()
    assert set(actual_trace["axis"]) == set(range(2 * lab.aod.count)) and len(service.models) == cards
    assert_same_rf(actual_trace, EmbeddedRf(lab).play(program.words))
    assert 0 <= 1e9 * seconds - actual_trace["time_ns"][-1] < 3000
    virtual_lab.hear(actual_trace)
    assert virtual_lab.atoms[lab.target_grids()[0]].all() and not virtual_lab.meetings
    assert all(model.is_off for model in service.models)


@pytest.mark.parametrize("changes", [{}, SAMPLES, FOUR_OUTPUTS], ids=str)
def test_single_aod_plays_while_others_ignore_triggers(awg, changes):
    lab = make_spectrum_lab({"aod.count": 4} | changes)
    service = awg(lab)
    aod_lab = lab.setup.aods[3].lab
    client, trigger = connect_client(service, aod_lab)
    for _ in range(3):
        client.load(Compiler(aod_lab).compile_static_tones(([3.0], [6.0]), 1e-4))
        assert set(trigger()["axis"]) == {6, 7}


def test_four_output_card_has_one_axis_per_output(awg):
    lab = make_spectrum_lab({"aod.count": 2} | FOUR_OUTPUTS | OTHER)
    service = awg(lab)
    for aod in lab.setup.aods:
        aod_lab = aod.lab
        connect_client(service, aod_lab)[0].load(Compiler(aod_lab).compile_static_tones(([3.0], [6.0]), 1e-4))
        samples = service.models[0].trigger()[0][1000:9192]
        actual = [find_peaks(output, 312.5e6, 2e-6, 1e-3)[0].tolist() for output in samples.T]
        expected = [[], [], [], []]
        expected[2 * aod_lab.aod_number : 2 * aod_lab.aod_number + 2] = (
            [pytest.approx(aod_lab.to_frequency_hz(axis, np.array([um]))[0], abs=1e3)]
            for axis, um in enumerate((3.0, 6.0))
        )
        assert actual == expected


@pytest.mark.parametrize("changes", [{}, SAMPLES], ids=str)
def test_limit_violation_or_missed_trigger_stops_all_aods(awg, changes):
    lab = make_spectrum_lab({"aod.count": 3} | changes)
    program = compile_random_shot(lab)[1]
    client, trigger = connect_client(awg(lab.replace({"aod.third.rows.max_peak": 0.01})), lab)
    with pytest.raises(ControllerFault, match=r"on aod\.third\.rows.*limit of 0\.01"):
        client.load(program)
    assert len(trigger()) == 0
    service = awg(lab)
    client, trigger = connect_client(service, lab)
    client.load(program)
    for model in service.models[:2]:
        model.trigger()
    with pytest.raises(ControllerFault, match="never played"):
        client.load(program)
    client.load(program)
    assert_same_rf(trigger(), EmbeddedRf(lab).play(program.words))
    with pytest.raises(ControllerFault, match=r"uses AOD 4.*aod\.count = 3"):
        connect_client(service, lab.replace({"aod.count": 4}))


def test_unsuitable_cards_are_rejected_at_startup(awg):
    from artiq_pca.backends.spectrum.mock_driver import load_mock_spcm
    from artiq_pca.backends.spectrum_samples.mock_sequence_card import MockSequenceCard
    from artiq_pca.backends.spectrum_samples.service import SamplesService

    assert get_card_names([], 2) == ["/dev/spcm0", "/dev/spcm1"]
    for identifiers in (["a"], ["a", "a"], ["a", "b", "c"]):
        with pytest.raises(InputError, match="needs 2 different cards"):
            get_card_names(identifiers, 2)
    with pytest.raises(InputError, match=r"is 1000, but .* would run at 625"):
        awg(make_spectrum_lab(FOUR_OUTPUTS | {"rf.spectrum_samples.sample_rate_mhz": 1000}))
    spcm, driver = load_mock_spcm()
    with pytest.raises(InputError, match="has 2 outputs, but the lab needs 4"):
        SamplesService(spcm, make_spectrum_lab(FOUR_OUTPUTS), [driver.add_card(MockSequenceCard)[0]])
