"""The host's decoder: from the words of one AOD's Program to a table of instructions.

`rf.program` defines the format. The kernel has its own decoder in `realtime.player`, which validates nothing.
This one validates every index, since an AWG controller receives its words from a client.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from artiq_pca.jit import jit, jit_leaf
from artiq_pca.rf import program as p

INSTRUCTION = np.dtype(
    [
        ("op", np.int32),
        # Its words are words[start:end], and its operands are operands[first_operand:][:operand_count].
        ("start", np.int32),
        ("end", np.int32),
        ("first_operand", np.int32),
        ("operand_count", np.int32),
        # Of a ramp or a sweep: its step count, and the index of its curve.
        ("steps", np.int32),
        ("curve", np.int32),
        # Of a TUNE: its phase in 2**-16 turns, or NO_PHASE.
        ("phase", np.int32),
        # Of a WAIT, a ramp or a sweep. It excludes the time that the device needs for the writes.
        ("ticks", np.int64),
        # Whether the `frequency` of its operands is valid, and whether a TUNE enables its tone.
        ("sets_frequency", np.bool_),
        ("is_lit", np.bool_),
    ],
    align=True,
)
# One tone of an instruction, with its frequency word at the end of that instruction.
OPERAND = np.dtype([("tone", np.int32), ("frequency", np.int32)])
NO_PHASE = -1

_CURVE_COUNT = len(p.SWEEPS) + len(p.RAMPS)
_MALFORMED = -1

Records = NDArray[np.void]


class InstructionTable(NamedTuple):
    """The INSTRUCTION records of one slot, of which the last is END, and their OPERAND records."""

    instructions: Records
    operands: Records

    @property
    def end(self) -> int:
        """The index of the word after this slot."""
        return int(self.instructions["end"][-1])


def decode_slots(words: p.Words, tone_count: int = p.TONE_MASK + 1) -> Iterator[InstructionTable]:
    """Yield the table of each slot in one AOD's `words`. An unstrobed Program has one slot.

    Raises ValueError if the words are malformed, or name a tone index of `tone_count` or more.
    """
    words = np.require(words, requirements=("C", "W"))  # or numba would compile again
    start = 0
    while True:
        instructions = np.empty(len(words) - start, INSTRUCTION)
        operands = np.empty(len(words) - start, OPERAND)
        instruction_count, start = _decode_slot(words, start, tone_count, instructions, operands)
        if instruction_count == _MALFORMED:
            raise ValueError(f"the program is malformed at word {start}.")
        yield InstructionTable(instructions[:instruction_count], operands)
        if start == len(words):
            return


def list_moves(program: p.Program) -> list[tuple[int, int, int]]:
    """Return the op, step count and ticks of each ramp and sweep, AOD by AOD. It reads only first slots."""
    moves = []
    for part in program.aods:
        instructions = next(decode_slots(part.words)).instructions
        is_move = instructions["op"] >= p.RAMP_UP
        moves += instructions[["op", "steps", "ticks"]][is_move].tolist()
    return moves


@jit
def _decode_slot(
    words: p.Words, header: int, tone_count: int, instructions: Records, operands: Records
) -> tuple[int, int]:
    """Decode the slot whose header is at index `header`, into `instructions` and `operands`.

    Returns the instruction count and the index after END, or _MALFORMED and the index of the error.
    """
    # The final END bounds every read: no valid instruction consumes it.
    if len(words) - header <= p.HEADER_LENGTH or words[-1] != p.END:
        return _MALFORMED, header
    for curve in (words[header + p.SWEEP_CURVE], words[header + p.RAMP_CURVE]):
        if not 0 <= curve < _CURVE_COUNT:
            return _MALFORMED, header
    last_uses = np.zeros(tone_count, np.int64)
    start = header + p.HEADER_LENGTH
    count = 0
    operand_count = 0
    while True:
        instruction = instructions[count]
        instruction["first_operand"] = operand_count
        if not _decode_head(words, header, start, instruction):
            return _MALFORMED, start
        if instruction["op"] >= p.TUNE and not _decode_operands(words, instruction, operands, last_uses):
            return _MALFORMED, start
        count += 1
        operand_count += int(instruction["operand_count"])
        start = int(instruction["end"])
        if instruction["op"] == p.END:
            return count, start


@jit_leaf
def _decode_head(words: p.Words, header: int, start: int, instruction: np.void) -> bool:
    """Fill `instruction` from the word at `start` and any word of ticks. Returns whether they are valid."""
    head = int(words[start])
    op = head & p.OP_MASK
    flag = head >> p.FLAG_SHIFT & 1
    instruction["op"] = op
    instruction["start"] = start
    instruction["end"] = start + 1
    instruction["operand_count"] = 0
    instruction["steps"] = 0
    instruction["curve"] = 0
    instruction["phase"] = NO_PHASE
    instruction["ticks"] = 0
    instruction["sets_frequency"] = False
    instruction["is_lit"] = False
    if head < 0 or op == p.ALSO:
        return False
    if op == p.END:
        return head == p.END
    if op == p.WAIT:
        instruction["ticks"] = head >> p.WAIT_SHIFT
        return True
    if op == p.TUNE:
        instruction["sets_frequency"] = flag == 1
        instruction["is_lit"] = head & p.ACTIVE != 0
        if head & p.PHASED:
            instruction["phase"] = head >> p.PHASE_SHIFT & p.PHASE_MASK
        return True

    instruction["steps"] = head >> p.FIELD_SHIFT & p.MAX_STEPS
    if op in (p.RAMP_UP, p.RAMP_DOWN):
        instruction["curve"] = words[header + p.RAMP_CURVE]
        instruction["ticks"] = int(words[header + p.RAMP_TICKS]) + flag
    else:
        instruction["curve"] = words[header + p.SWEEP_CURVE]
        instruction["sets_frequency"] = True
        if flag:
            instruction["ticks"] = (head >> p.SITES_SHIFT) * int(words[header + p.SITE_TICKS])
        else:
            instruction["ticks"] = words[start + 1]
            instruction["end"] = start + 2
    return bool(instruction["ticks"] >= 0 and (instruction["steps"] > 0 or op == p.HARDWARE_RAMP))


@jit_leaf
def _decode_operands(
    words: p.Words, instruction: np.void, operands: Records, last_uses: NDArray[np.int64]
) -> bool:
    """Append the operands of `instruction`, and advance its `end`. Returns whether they are valid.

    `last_uses` holds for each tone the `start` of the latest instruction that named it.
    """
    start = int(instruction["start"])
    # Invariant: `word` names the next tone, whose frequency word, if it has one, is at `end`.
    word = int(words[start])
    end = int(instruction["end"])
    while True:
        tone = word >> p.TONE_SHIFT & p.TONE_MASK
        end += int(instruction["sets_frequency"])
        if end >= len(words) or tone >= len(last_uses) or last_uses[tone] == start:
            return False
        last_uses[tone] = start
        operand = operands[instruction["first_operand"] + instruction["operand_count"]]
        operand["tone"] = tone
        operand["frequency"] = words[end - 1] if instruction["sets_frequency"] else 0
        instruction["operand_count"] += 1
        word = int(words[end])
        if instruction["op"] == p.TUNE or word & p.OP_MASK != p.ALSO:
            instruction["end"] = end
            return True
        end += 1
