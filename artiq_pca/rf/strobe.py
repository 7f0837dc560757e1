"""The strobed release (experimental): a bus continues while the atoms that have arrived are released.

Every crossing of active tones is a tweezer, so one AOD cannot hold tweezers on two lines at once without
ghost tweezers. It can time-multiplex them. Each strobe period is divided into equal slots. The bus has the
first, and a group of stopped tweezers has one of the others until its ramp ends.

One AOD's strobed Program is the concatenation of an ordinary Program per slot, all timed from one start. The
player enables each slot's tones only during that slot, and assigns separate tone indices to each slot.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.rf import program as p
from artiq_pca.rf.decoder import NO_PHASE, decode_slots
from artiq_pca.rf.devices import Device
from artiq_pca.rf.tuning import Tuning
from artiq_pca.rf.waveform import KEEP_PHASE, Trace

# Each additional slot makes every tweezer shallower. Beyond this count, the bus waits for a free slot.
MAX_SLOTS = 4
# For one slot of a round. Each takes about 200 bytes on its way to the AOD.
MAX_EDGES = 2**22


def get_strobe_period_ns(lab: Lab) -> int:
    """Return the period of the lab's strobe, or 0 if it has none."""
    if lab.timing.strobe_mhz:
        return round(1e3 / lab.timing.strobe_mhz)
    return 0


def count_slots(lab: Lab) -> int:
    """Return the slot count of a one-AOD `lab`: the bus's, plus enough to release at every site."""
    return min(MAX_SLOTS, 1 + math.ceil((lab.t1_us + lab.aod.settle_us) / lab.t2_us))


class _Instruction(NamedTuple):
    """A row of the instruction table with its operands, and with the device's write time in `ticks`.

    `end_words` are the new frequency words of `tones`, or empty if the instruction sets none.
    """

    first: int
    end: int
    op: int
    tones: list[int]
    end_words: list[int]
    ticks: int
    phase: int
    is_active: bool


def _list_instructions(words: p.Words, device: Device) -> list[_Instruction]:
    """Return the instructions of an unstrobed Program, END included."""
    (table,) = decode_slots(words)
    rows = table.instructions
    operands = table.operands[: rows["first_operand"][-1]]
    all_tones = operands["tone"].tolist()
    all_end_words = operands["frequency"].tolist()
    fields = ["op", "start", "end", "first_operand", "operand_count", "ticks", "sets_frequency"]
    instructions = []
    for row in rows[[*fields, "phase", "is_lit"]].tolist():
        op, start, end, first, count, ticks, sets_frequency, phase, is_active = row
        if op == p.TUNE:
            ticks = device.tune_ticks
        elif op >= p.RAMP_UP:
            ticks += count * device.write_ticks + device.commit_ticks
        tones = all_tones[first : first + count]
        end_words = all_end_words[first : first + count] if sets_frequency else []
        instructions.append(_Instruction(start, end, op, tones, end_words, ticks, phase, is_active))
    return instructions


def split_slots(words: p.Words) -> list[p.Words]:
    """Split one AOD's compiled `words` into the Program of each slot."""
    ends = [table.end for table in decode_slots(words)]
    return np.split(words, ends[:-1])


class _Slot:
    """A Program under construction. Invariant: its `words` last `ticks`."""

    def __init__(self, header: list[int]) -> None:
        self.words = list(header)
        self.ticks = 0

    def add(self, words: Sequence[int], ticks: int) -> None:
        self.words += words
        self.ticks += ticks

    def wait_until(self, tick: int) -> None:
        if tick > self.ticks:
            self.add(p.encode_wait(tick - self.ticks), tick - self.ticks)


class _SlotDistribution:
    """The distribution of one AOD's unstrobed words over the `bus` slot and the `others`.

    `reached` maps the index of each instruction's first word to the tick at which the bus reaches it, and the
    tick by which all earlier stopped groups are released.
    """

    def __init__(self, unstrobed_words: p.Words, slots: int, tuning: Tuning) -> None:
        self._words = unstrobed_words.tolist()
        self._row_tones = tuning.tones[0]
        self._tune_ticks = tuning.device.tune_ticks
        self.bus, *self.others = (_Slot(self._words[: p.HEADER_LENGTH]) for _ in range(slots))
        self.reached: dict[int, tuple[int, int]] = {}
        # Invariant: `_tunes` holds the TUNE that would enable each tone in its state after the words so far,
        # and `_active_tones` the tones that are active then. `_stopped_axes` is that of the latest release.
        self._tunes: dict[int, list[int]] = {}
        self._active_tones: set[int] = set()
        self._stopped_axes: set[int] = set()
        instructions = _list_instructions(unstrobed_words, tuning.device)
        settle_ticks = 0
        for index, instruction in enumerate(instructions):
            self.reached[instruction.first] = self.bus.ticks, self._get_release_end_tick()
            if instruction.op == p.WAIT and self._is_moving_release(instructions[index + 1 : index + 3]):
                settle_ticks = instruction.ticks  # only the group that stops must wait for the AOD to settle
            elif self._is_moving_release(instructions[index : index + 2]):
                self._move_release_to_slot(instruction, settle_ticks)
                settle_ticks = 0
            else:
                self._append_to_bus(instruction)
            self._track_tone_state(instruction)
        for slot in self.others:
            slot.add([p.END], 0)

    def _get_release_end_tick(self) -> int:
        return max(slot.ticks for slot in self.others)

    def _get_axes(self, tones: Sequence[int]) -> set[int]:
        return {int(tone >= self._row_tones) for tone in tones}

    def _is_moving_release(self, pair: list[_Instruction]) -> bool:
        """Return whether `pair` is a release by tones of one axis, and then a sweep along the other."""
        ops = [instruction.op for instruction in pair]
        return ops == [p.RAMP_DOWN, p.SWEEP] and not self._get_axes(pair[0].tones) & self._get_axes(
            pair[1].tones
        )

    def _append_to_bus(self, instruction: _Instruction) -> None:
        """Append `instruction` to the bus.

        A bus that continues straight or releases cannot collide with its stopped groups. Any other
        instruction waits for them.
        """
        continues_straight = (
            instruction.op == p.SWEEP and not self._get_axes(instruction.tones) & self._stopped_axes
        )
        if not continues_straight and instruction.op not in (p.WAIT, p.RAMP_DOWN):
            self.bus.wait_until(self._get_release_end_tick())
        self.bus.add(self._words[instruction.first : instruction.end], instruction.ticks)
        if instruction.op == p.RAMP_DOWN:  # so that all releases of a move group end within it
            self.bus.wait_until(self._get_release_end_tick())

    def _move_release_to_slot(self, ramp: _Instruction, settle_ticks: int) -> None:
        """Disable the tones of `ramp` in the bus's slot, and at once enable their tweezers in another."""
        self._stopped_axes = self._get_axes(ramp.tones)
        slot = min(self.others, key=lambda other: other.ticks)
        crossing = [
            tone for tone in sorted(self._active_tones) if not self._get_axes([tone]) & self._stopped_axes
        ]
        self.bus.wait_until(slot.ticks)
        slot.wait_until(self.bus.ticks)
        for tone in crossing + ramp.tones:
            slot.add(self._tunes[tone], self._tune_ticks)
        self._disable_tones(self.bus, ramp.tones)
        slot.wait_until(slot.ticks + settle_ticks)
        slot.add(self._words[ramp.first : ramp.end], ramp.ticks)
        self._disable_tones(slot, crossing)

    def _disable_tones(self, slot: _Slot, tones: list[int]) -> None:
        slot.add([p.TUNE | tone << p.TONE_SHIFT for tone in tones], len(tones) * self._tune_ticks)

    def _track_tone_state(self, instruction: _Instruction) -> None:
        enable_flags = p.NEW_FREQUENCY | p.ACTIVE
        for index, tone in enumerate(instruction.tones):
            tune = self._tunes.setdefault(tone, [p.TUNE | tone << p.TONE_SHIFT | enable_flags, 0])
            if instruction.end_words:
                tune[1] = instruction.end_words[index]
            if instruction.phase != NO_PHASE:  # so that a group keeps the comb's low peak
                tune[0] = (
                    p.TUNE
                    | tone << p.TONE_SHIFT
                    | enable_flags
                    | p.PHASED
                    | instruction.phase << p.PHASE_SHIFT
                )
        if instruction.op == p.RAMP_DOWN or (instruction.op == p.TUNE and not instruction.is_active):
            self._active_tones.difference_update(instruction.tones)
        else:
            self._active_tones.update(instruction.tones)


class StrobeRewriter:
    """Rewrites the Programs of the one-AOD `lab` with this `tuning`. Raises `Unplayable` if it cannot."""

    def __init__(self, lab: Lab, tuning: Tuning) -> None:
        self._slots = count_slots(lab)
        self._tuning = tuning
        cause = ""
        max_tones = MAX_ARRAY_SIDE // self._slots
        if not tuning.device.strobes:
            cause = (
                f"the {lab.rf.backend} back end cannot switch tones that often. Use one that plays samples"
            )
        elif lab.setup.needs_rf:
            cause = "a chain never releases an atom. Use static traps"
        elif max(tuning.tones) > max_tones:
            cause = f"each of its {self._slots} slots can have only {max_tones} tones an axis. Use fewer"
        if cause:
            raise Unplayable(f"timing.strobe_mhz is set, but {cause}, or remove that key.")

    def rewrite_words(self, unstrobed_words: p.Words) -> tuple[p.Words, int]:
        """Return the strobed words for `unstrobed_words`, and their duration in ticks."""
        distribution = _SlotDistribution(unstrobed_words, self._slots, self._tuning)
        words = [word for slot in (distribution.bus, *distribution.others) for word in slot.words]
        return np.array(words, np.int32), distribution.bus.ticks

    def compute_step_ticks(self, unstrobed_words: p.Words, bounds: Ints) -> tuple[Ints, Ints]:
        """Return the strobed times of the steps between consecutive `bounds` in `unstrobed_words`.

        The results are the bus's tick at each bound, and each step's release delay after the bus has
        continued.
        """
        reached = _SlotDistribution(unstrobed_words, self._slots, self._tuning).reached
        bus, release_end = np.array([reached[bound] for bound in bounds.tolist()]).T
        return bus, np.where(np.diff(release_end) > 0, release_end[1:] - bus[1:], 0)


class GatedRows(NamedTuple):
    """Gated rows in time order. Each is the input row `source` at `time_ns`, and is off unless `is_open`."""

    source: Ints
    time_ns: Floats
    is_open: Mask


def gate_tones(
    times_ns: Floats, tones: Ints, is_active: Mask, period_ns: int, slot: int, slots: int
) -> GatedRows:
    """Add a row at each edge of `slot`, for each tone that is active then.

    The input rows are in time order. Each holds a tone's state until its next row, and every tone ends
    inactive.
    """
    offsets = np.array([slot, slot + 1]) * period_ns // slots
    order = np.argsort(tones, kind="stable")
    ends_ns = times_ns.copy()
    ends_ns[order[:-1]] = np.where(np.diff(tones[order]) == 0, times_ns[order[1:]], times_ns[order[:-1]])
    # Edges are numbered from 0, and the even ones open the slot.
    passed = (np.floor((times_ns[:, None] - offsets) / period_ns) + 1).sum(axis=1).astype(np.int64)
    before_end = np.ceil((ends_ns[:, None] - offsets) / period_ns).sum(axis=1).astype(np.int64)
    counts = 1 + is_active * np.maximum(before_end - passed, 0)
    if counts.sum() > MAX_EDGES:
        raise Unplayable(
            f"At timing.strobe_mhz = {1e3 / period_ns:g} this round would switch its tones {counts.sum()} "
            f"times, and the limit is {MAX_EDGES}. Lower the rate, or share the round among more AODs."
        )
    source = np.repeat(np.arange(len(counts)), counts)
    nth = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
    edge = passed[source] + nth - 1
    new_ns = np.where(nth == 0, times_ns[source], edge // 2 * period_ns + offsets[edge % 2])
    order = np.argsort(new_ns, kind="stable")
    return GatedRows(source[order], new_ns[order], edge[order] % 2 == 0)


def gate_slots(traces: Sequence[Trace], tones: tuple[int, int], period_ns: int) -> list[Trace]:
    """Return the trace of each slot of one AOD, with its tones enabled only during that slot.

    `tones` is the tone count of each output. On each output, one slot's tone indices follow another's.
    """
    if len(traces) == 1:  # an unstrobed Program, or a steady pattern
        return list(traces)
    gated_traces = []
    for slot, trace in enumerate(traces):
        is_active = (trace["amplitude"] != 0) | (trace["amplitude_slope_per_s"] != 0)
        tone_keys = trace["axis"] * MAX_ARRAY_SIDE + trace["tone"]
        times_ns = trace["time_ns"].astype(float)
        source, time_ns, is_open = gate_tones(times_ns, tone_keys, is_active, period_ns, slot, len(traces))
        rows = trace.take(source)
        seconds = 1e-9 * (time_ns - times_ns[source])
        rows["time_ns"] = time_ns
        rows["tone"] += slot * np.take(tones, rows["axis"] & 1)
        rows["frequency_hz"] += seconds * rows["frequency_slope_hz_per_s"]
        rows["amplitude"] = is_open * (rows["amplitude"] + seconds * rows["amplitude_slope_per_s"])
        rows["amplitude_slope_per_s"] *= is_open
        rows["phase_deg"][seconds > 0] = KEEP_PHASE  # the phase is continuous while the tone is off
        gated_traces.append(rows)
    return gated_traces
