"""Expand a Program's instruction table into the waveform table that an AWG plays, one segment per row.

The card needs the complete round before it starts, and the player as plain Python would delay the atoms by
about as long as they move. This is therefore compiled code, which shares the player's arithmetic in
`realtime.curves`.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit, jit_leaf, jitable
from artiq_pca.lab import Lab
from artiq_pca.realtime.curves import FRACTION_BITS, FULL_SCALE, interpolate_curve, scale_span
from artiq_pca.rf import program as p
from artiq_pca.rf.decoder import NO_PHASE, Records
from artiq_pca.rf.devices import Device
from artiq_pca.rf.strobe import get_strobe_period_ns
from artiq_pca.rf.tuning import GAIN_BINS, PHASE_WORDS, Tuning
from artiq_pca.rf.waveform import KEEP_PHASE, Trace, compute_phase_deg

# One AOD's tables are indexed by [axis, plane, index]. The first plane holds parameters: AOD is the AOD's
# index, and STROBE_NS is the strobe period, or 0.
PARAMETERS, GAINS = range(2)
TONES, LOWEST_WORD, GAIN_SHIFT, AOD, STROBE_NS = range(5)
TABLES_SHAPE = (2, 2, GAIN_BINS + 1)

BUFFER_FULL = -1
MALFORMED = -2

jitable(interpolate_curve)
jitable(scale_span)
jitable(compute_phase_deg)


class DeviceUnits(NamedTuple):
    """The units and timing of a Program's words on one device, taken from its `Device`."""

    tick_ns: float
    hz_per_word: float
    full_scale: int
    write_ticks: int
    commit_ticks: int
    tune_ticks: int


class _ExpansionContext(NamedTuple):
    """The inputs of `expand_words`, and each tone's current frequency word in `frequencies`."""

    operands: Records
    tables: Ints
    curves: Ints
    units: DeviceUnits
    frequencies: Ints


def get_device_units(device: Device) -> DeviceUnits:
    """Return the properties of `device` that `expand_words` needs."""
    ticks = (device.write_ticks, device.commit_ticks, device.tune_ticks)
    return DeviceUnits(float(device.tick_ns), device.hz_per_word, device.full_scale, *ticks)


def pack_tables(tuning: Tuning, aod: int = 0, strobe_ns: int = 0) -> Ints:
    """Pack the tables that the controller needs to play the Programs of the AOD at index `aod`."""
    tables = np.zeros(TABLES_SHAPE, np.int64)
    for planes, axis in zip(tables, tuning.axes, strict=True):
        planes[PARAMETERS, : STROBE_NS + 1] = axis.tones, axis.lowest_word, axis.gain_shift, aod, strobe_ns
        planes[GAINS, : len(axis.gains)] = axis.gains
    return tables


def pack_lab_tables(lab: Lab) -> Ints:
    """Return the tables of all AODs of `lab`, concatenated along the first axis."""
    period_ns = get_strobe_period_ns(lab)
    return np.concatenate(
        [pack_tables(Tuning(aod.lab), aod.lab.aod_number, period_ns) for aod in lab.setup.aods]
    )


@jit_leaf
def get_tone_index(segment: np.void, row_tones: int) -> int:
    """Return the index of the tone of `segment` among its AOD's, of which the `row_tones` come first."""
    return int(segment["tone"]) + (int(segment["axis"]) & 1) * row_tones


@jit
def expand_words(
    instructions: Records, operands: Records, tables: Ints, curves: Ints, units: DeviceUnits, segments: Trace
) -> tuple[int, int, int]:
    """Fill `segments` from one slot's instruction table, which was decoded for the tone count of `tables`.

    Return the segment count (or BUFFER_FULL or MALFORMED), the duration in ticks, and the index of the word
    at which expansion stopped.
    """
    row_tones = tables[0, PARAMETERS, TONES]
    frequencies = np.zeros(row_tones + tables[1, PARAMETERS, TONES], np.int64)
    frequencies[:row_tones] = tables[0, PARAMETERS, LOWEST_WORD]  # as in the player
    frequencies[row_tones:] = tables[1, PARAMETERS, LOWEST_WORD]
    context = _ExpansionContext(operands, tables, curves, units, frequencies)
    # Invariant: the earlier instructions have produced `length` segments, which end at the tick `now`.
    length = 0
    now = 0
    for index in range(len(instructions) - 1):
        instruction = instructions[index]
        op = instruction["op"]
        ticks = int(instruction["ticks"])
        count = int(instruction["operand_count"])
        steps = int(instruction["steps"])
        segment_count = count * (steps + 1)
        if length + segment_count > len(segments):
            return BUFFER_FULL, 0, int(instruction["start"])
        if op == p.TUNE:
            _expand_tune(context, instruction, now, segments[length])
            now += units.tune_ticks
        elif op != p.WAIT:
            busy_ticks = count * units.write_ticks + units.commit_ticks
            if op == p.HARDWARE_RAMP or ticks // steps < max(busy_ticks, 1):
                return MALFORMED, 0, int(instruction["start"])
            _expand_steps(context, instruction, now + count * units.write_ticks, segments[length:])
            now += busy_ticks
        length += segment_count
        now += ticks
    return length, now, int(instructions[-1]["start"])


@jit_leaf
def _get_gain(tables: Ints, tone: int, word: int) -> int:
    axis = int(tone >= tables[0, PARAMETERS, TONES])
    index = (word - tables[axis, PARAMETERS, LOWEST_WORD]) >> tables[axis, PARAMETERS, GAIN_SHIFT]
    return int(tables[axis, GAINS, min(max(index, 0), tables.shape[2] - 1)])


@jit_leaf
def _write_segment(
    context: _ExpansionContext, tick: int, tone: int, word: int, gain: int, segment: np.void
) -> None:
    """Set `segment` to a constant frequency `word` and `gain` of `tone`, from `tick` on."""
    row_tones = context.tables[0, PARAMETERS, TONES]
    output = int(tone >= row_tones)
    segment["time_ns"] = np.rint(tick * context.units.tick_ns)
    segment["axis"] = 2 * context.tables[0, PARAMETERS, AOD] + output
    segment["tone"] = tone - output * row_tones
    segment["frequency_hz"] = word * context.units.hz_per_word
    segment["amplitude"] = gain / context.units.full_scale
    segment["frequency_slope_hz_per_s"] = 0.0
    segment["amplitude_slope_per_s"] = 0.0
    segment["phase_deg"] = KEEP_PHASE


@jit_leaf
def _expand_tune(context: _ExpansionContext, instruction: np.void, now: int, segment: np.void) -> None:
    operand = context.operands[instruction["first_operand"]]
    tone = int(operand["tone"])
    if instruction["sets_frequency"]:
        context.frequencies[tone] = operand["frequency"]
    word = context.frequencies[tone]
    if instruction["is_lit"]:
        gain = _get_gain(context.tables, tone, word)
    else:
        gain = 0
    _write_segment(context, now, tone, word, gain, segment)
    if instruction["phase"] != NO_PHASE:
        # The card jumps to the written phase, so write the one that the tone would have accumulated by now.
        turns = instruction["phase"] / PHASE_WORDS
        tick_s = 1e-9 * context.units.tick_ns
        segment["phase_deg"] = compute_phase_deg(turns, segment["frequency_hz"], now, tick_s)


@jit_leaf
def _expand_steps(context: _ExpansionContext, instruction: np.void, start: int, segments: Trace) -> None:
    """Write one segment per tone and step boundary of a ramp or sweep, sloped to reach the next one."""
    op = instruction["op"]
    steps = int(instruction["steps"])
    count = int(instruction["operand_count"])
    operands = context.operands[instruction["first_operand"] :]
    tick_s = 1e-9 * context.units.tick_ns
    previous_tick = start
    for step in range(steps + 1):
        fraction = (step << FRACTION_BITS) // steps
        value = interpolate_curve(
            context.curves,
            int(instruction["curve"]),
            FULL_SCALE - fraction if op == p.RAMP_DOWN else fraction,
        )
        tick = start + step * int(instruction["ticks"]) // steps
        rate = 1 / ((tick - previous_tick) * tick_s) if step else 0.0
        previous_tick = tick
        for index in range(count):
            tone = int(operands[index]["tone"])
            word = context.frequencies[tone]
            if op == p.SWEEP:
                word += scale_span(int(operands[index]["frequency"]) - word, value)
                gain = _get_gain(context.tables, tone, word)
            else:
                gain = scale_span(_get_gain(context.tables, tone, word), value)
            segment = segments[step * count + index]
            _write_segment(context, tick, tone, word, gain, segment)
            if step:
                previous = segments[(step - 1) * count + index]
                previous["frequency_slope_hz_per_s"] = (
                    segment["frequency_hz"] - previous["frequency_hz"]
                ) * rate
                previous["amplitude_slope_per_s"] = (segment["amplitude"] - previous["amplitude"]) * rate
    if op == p.SWEEP:
        for index in range(count):
            context.frequencies[operands[index]["tone"]] = operands[index]["frequency"]
