"""Test that the controller enforces its configured RF limits for every caller."""

import numpy as np
import pytest

from artiq_pca.backends.spectrum.slopes import pack_tables
from artiq_pca.rf.program import ACTIVE, TUNE, WAIT, WAIT_SHIFT
from artiq_pca.rf.tuning import Tuning
from artiq_pca.rpc.remote import ControllerFault
from tests.backends.spectrum.shots import compile_random_shot, connect_client, make_spectrum_lab

LAB = make_spectrum_lab()


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        (
            {"aod.rows.band_max_mhz": 102, "aod.rows.centre_mhz": 90},
            r"rows.*outside the band of 80 to 102 MHz",
        ),
        ({"aod.columns.max_peak": 0.3}, r"columns.*sum of amplitudes.*limit of 0.3"),
        ({"aod.rows.max_power": 0.005}, r"rows.*power.*limit of 0.005"),
    ],
)
def test_program_exceeding_controller_limits_is_rejected(awg, limit, message):
    client, trigger = connect_client(awg(make_spectrum_lab(limit)), LAB)
    with pytest.raises(ControllerFault, match=message):
        client.load(compile_random_shot(LAB)[1])
    assert len(trigger()) == 0


def test_program_with_active_final_tones_or_excess_duration_is_rejected(awg):
    service = awg(LAB)
    words = compile_random_shot(LAB)[1].words
    name = service.configure(pack_tables(Tuning(LAB)), "spectrum")
    with pytest.raises(ValueError, match="does not end dark"):
        service.load(np.insert(words, -1, TUNE | ACTIVE), name)
    with pytest.raises(ValueError, match="limit is 20 s"):
        service.load(np.insert(words, -1, [WAIT | (2**28 - 1) << WAIT_SHIFT] * 13), name)
    assert len(service.feed_trigger()) == 0


@pytest.mark.parametrize(
    "words", [None, [0] * 9, np.zeros(9), np.zeros((3, 3), np.int32), np.zeros(0, np.int32)]
)
def test_invalid_program_or_tables_are_rejected(awg, words):
    service = awg(LAB)
    with pytest.raises(TypeError, match="not tuning tables"):
        service.configure(words, "spectrum")
    with pytest.raises((TypeError, ValueError), match=r"flat int32|malformed"):
        service.load(words, service.configure(pack_tables(Tuning(LAB)), "spectrum"))


def test_accepted_corrupt_program_stays_within_limits_and_ends_off(awg):
    lab = make_spectrum_lab(
        {"traps.rows": 6, "traps.columns": 6, "target.pattern": "3x3", "aod.rows.max_peak": 0.8}
    )
    service = awg(lab)
    valid_words = compile_random_shot(lab)[1].words
    random = np.random.default_rng(0)
    accepted_count = 0
    for _ in range(400):
        words = valid_words.copy()
        tables = pack_tables(Tuning(lab))
        for index in random.integers(len(words), size=2):
            words[index] ^= 1 << random.integers(31)
        tables[tuple(random.integers((2, 2, 8)))] ^= 1 << random.integers(33)
        try:
            service.load(words, service.configure(tables, "spectrum"))
        except ValueError:
            assert len(service.feed_trigger()) == 0
            continue
        accepted_count += 1
        rows = service.feed_trigger()
        assert service.models[0].is_off
        is_active = rows[:, 4] > 1e-9
        assert ((rows[is_active, 3] > 79.99e6) & (rows[is_active, 3] < 120.01e6)).all()
        amplitudes = np.zeros((2, 16))
        for time in np.unique(rows[:, 0]):
            for _, axis, tone, _, amplitude, *_ in rows[rows[:, 0] == time]:
                amplitudes[int(axis), int(tone)] = amplitude
            assert (np.abs(amplitudes).sum(axis=1) <= np.array([0.8, 1.0]) + 1e-6).all()
    assert 20 < accepted_count < 380


@pytest.mark.parametrize("answer", ["fine", 1.0, float("nan"), None])
def test_invalid_load_reply_raises_controller_fault(awg, answer):
    service = awg(LAB)
    client, _ = connect_client(service, LAB)
    service.load = lambda words, name: answer
    with pytest.raises(ControllerFault, match="nonsense"):
        client.load(compile_random_shot(LAB)[1])
