"""The host's decoder, on explicitly encoded words."""

import numpy as np
import pytest

from artiq_pca.rf import program as p
from artiq_pca.rf.decoder import NO_PHASE, decode_slots

HEADER = [100, 50, 1, 5]
FLAG = 1 << p.FLAG_SHIFT


def encode_head(op, tone, steps=0):
    return op | tone << p.TONE_SHIFT | steps << p.FIELD_SHIFT


def decode_words(*words):
    return list(decode_slots(np.array(words, np.int32), tone_count=8))


def test_each_instruction_is_decoded_with_its_operands():
    (table,) = decode_words(
        *HEADER,
        *(encode_head(p.TUNE, 2) | p.NEW_FREQUENCY | p.ACTIVE | p.PHASED | 600 << p.PHASE_SHIFT, 1007),
        *(encode_head(p.RAMP_UP, 7, steps=8) | FLAG, encode_head(p.ALSO, 3)),
        *(encode_head(p.SWEEP, 2, steps=4), 333, 2000, encode_head(p.ALSO, 7), -7),
        *(encode_head(p.HARDWARE_RAMP, 2) | FLAG | 3 << p.SITES_SHIFT, 0),
        *p.encode_wait(12),
        encode_head(p.TUNE, 2),
        p.END,
    )
    rows = table.instructions
    assert rows[["op", "start", "end", "operand_count", "steps", "ticks"]].tolist() == [
        (p.TUNE, 4, 6, 1, 0, 0),
        (p.RAMP_UP, 6, 8, 2, 8, 101),
        (p.SWEEP, 8, 13, 2, 4, 333),
        (p.HARDWARE_RAMP, 13, 15, 1, 0, 150),
        (p.WAIT, 15, 16, 0, 0, 12),
        (p.TUNE, 16, 17, 1, 0, 0),
        (p.END, 17, 18, 0, 0, 0),
    ]
    assert rows["curve"][1:3].tolist() == [5, 1]
    tunes = rows[rows["op"] == p.TUNE][["phase", "sets_frequency", "is_lit"]]
    assert tunes.tolist() == [(600, True, True), (NO_PHASE, False, False)]
    assert table.operands[:7].tolist() == [(2, 1007), (7, 0), (3, 0), (2, 2000), (7, -7), (2, 0), (2, 0)]


def test_each_slot_uses_its_own_header():
    ramp = encode_head(p.RAMP_DOWN, 0, steps=2)
    tables = decode_words(*HEADER, ramp, p.END, 70, *HEADER[1:], ramp, p.END)
    assert [(table.instructions["ticks"][0], table.end) for table in tables] == [(100, 6), (70, 12)]


@pytest.mark.parametrize(
    ("words", "index"),
    [
        pytest.param([], 0, id="empty"),
        pytest.param([*HEADER, p.WAIT], 0, id="no END"),
        pytest.param([100, 50, 1, 6, p.END], 0, id="unknown curve"),
        pytest.param([*HEADER, p.END, p.END], 5, id="truncated second slot"),
        pytest.param([*HEADER, -7, p.END], 4, id="negative wait"),
        pytest.param([*HEADER, p.TUNE, encode_head(p.ALSO, 1), p.END], 5, id="ALSO after TUNE"),
        pytest.param([*HEADER, encode_head(p.TUNE, 8), p.END], 4, id="unknown tone"),
        pytest.param([*HEADER, p.TUNE | p.NEW_FREQUENCY, p.END], 4, id="no frequency"),
        pytest.param([*HEADER, encode_head(p.SWEEP, 0, steps=1), p.END], 4, id="no ticks"),
        pytest.param([*HEADER, encode_head(p.SWEEP, 0, steps=1), -1, 5, p.END], 4, id="negative ticks"),
        pytest.param([*HEADER, p.RAMP_UP, p.END], 4, id="no steps"),
        pytest.param([*HEADER, encode_head(p.RAMP_UP, 0, steps=1), p.ALSO, p.END], 4, id="repeated tone"),
    ],
)
def test_malformed_words_are_rejected_with_their_index(words, index):
    with pytest.raises(ValueError, match=rf"malformed at word {index}\."):
        decode_words(*words)
