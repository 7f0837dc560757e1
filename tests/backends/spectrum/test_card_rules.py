"""Test that the mock DDS card enforces a real card's rules, and that the controller follows them."""

import numpy as np
import pytest

from artiq_pca.errors import InputError
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.rf.devices import describe_device
from artiq_pca.rpc.remote import ControllerFault
from tests.backends.spectrum.shots import (
    assert_same_rf,
    compile_random_shot,
    connect_client,
    make_spectrum_lab,
)
from tests.backends.spectrum.test_playing import make_tone_settings


@pytest.fixture
def dds_card(awg):
    """`spcm`, a card in DDS mode that is not started, its DDS, and the model behind it."""
    from artiq_pca.backends.spectrum.driver import configure_card, open_card
    from artiq_pca.backends.spectrum.mock_dds_card import MockDdsCard
    from artiq_pca.backends.spectrum.mock_driver import load_mock_spcm

    spcm, driver = load_mock_spcm()
    name, model = driver.add_card(MockDdsCard)
    card = open_card(spcm, name)
    configure_card(spcm, card, make_spectrum_lab().rf.spectrum, spcm.SPC_REP_STD_DDS)
    card.write_setup()
    yield spcm, card, spcm.DDS(card, no_units=True), model
    card.close()


def test_mock_card_rejects_invalid_commands(dds_card):
    spcm, card, dds, _ = dds_card
    with pytest.raises(spcm.SpcmException, match="EXEC_NOW"):
        dds.exec_now()
    card.start(spcm.M2CMD_CARD_ENABLETRIGGER)
    with pytest.raises(spcm.SpcmException, match="EXEC_NOW"):
        dds.exec_now()
    with pytest.raises(spcm.SpcmException, match="is running"):
        card.write_setup()
    dds.amp_slope(0, 2e5)
    dds.amp_ramp_stepsize(2)
    with pytest.raises(spcm.SpcmException, match="not allowed"):
        dds.amp_slope(0, 2e5)


@pytest.mark.parametrize(("ticks", "underruns"), [(16, True), (17, False)])
def test_timer_requires_13_ticks_plus_one_per_command(dds_card, ticks, underruns):
    spcm, card, dds, _ = dds_card
    card.start(spcm.M2CMD_CARD_ENABLETRIGGER)
    dds.trg_src(spcm.SPCM_DDS_TRG_SRC_TIMER)
    dds.trg_timer(ticks * 6.4e-9)
    dds.exec_at_trg()
    dds.amp(0, 0.1)
    dds.freq(0, 1e8)
    dds.trg_src(spcm.SPCM_DDS_TRG_SRC_CARD)
    dds.exec_at_trg()
    dds.write_to_card()
    card.cmd(spcm.M2CMD_CARD_FORCETRIGGER)
    assert bool(dds.status() & spcm.SPCM_DDS_STAT_QUEUE_UNDERRUN) == underruns


@pytest.mark.parametrize(
    "changes",
    [{"timing.t1_us": 600}, {"timing.t1_us": 9000, "timing.t2_us": 5000}, make_tone_settings(47, 1)],
    ids=str,
)
def test_slow_ramps_and_dds50_card_match_embedded_rf(awg, changes):
    lab = make_spectrum_lab(changes)
    client, trigger = connect_client(awg(lab), lab)
    program = compile_random_shot(lab)[1]
    client.load(program)
    actual_trace = trigger()
    assert_same_rf(actual_trace, EmbeddedRf(lab).play(program.words))
    assert np.count_nonzero(actual_trace["amplitude_slope_per_s"]) > 100


def test_ramp_above_max_slope_is_rejected_before_playback(awg):
    lab = make_spectrum_lab(make_tone_settings(20, 1) | {"timing.t1_us": 5})
    assert "Lengthen t1" in describe_device(lab).caveats[0]
    client, trigger = connect_client(awg(lab), lab)
    with pytest.raises(ControllerFault, match=r"amplitude by 0\.\d+ of full scale.*0\.305\. Lengthen t1"):
        client.load(compile_random_shot(lab)[1])
    assert len(trigger()) == 0


def test_dds50_second_channel_has_one_core(awg):
    lab = make_spectrum_lab(make_tone_settings(25, 25))
    assert "47 + 1" in describe_device(lab).caveats[0]
    assert not describe_device(make_spectrum_lab(make_tone_settings(25, 25, cards=2))).caveats
    with pytest.raises(InputError, match=r"columns need 25 tones.*has 1 DDS cores"):
        awg(lab)
    with pytest.raises(InputError, match=r"cannot be routed to Ch1.*took \[47\]"):
        awg(make_spectrum_lab(make_tone_settings(30, 3)), ch1_cores=[47, 48, 49])
