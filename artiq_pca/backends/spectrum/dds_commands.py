"""Convert waveform segments to the DDS commands of one card.

Commands fill shadow registers, and "execute at trigger" closes a group. The timer and the trigger source that
a group sets determine when the next group executes. The first group, which waits for the TTL, therefore
selects the timer, and the last selects the TTL again.

The card's amplitude slopes are coarse: their resolution is about 300 full scales per second, whereas a weak
tone ramps at 2000. Updating the amplitude only once per several ticks divides both that resolution and the
maximum slope.
"""

from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.backends.spectrum.costs import GROUP_TICKS, MIN_TIMER_TICKS, TICK_NS
from artiq_pca.backends.spectrum.settings import Settings
from artiq_pca.backends.spectrum.slopes import get_tone_index
from artiq_pca.jit import jit, jit_leaf, jitable
from artiq_pca.rf.waveform import KEEP_PHASE, Trace

NO_CORE = -1
TICK_S = 1e-9 * TICK_NS
# Five registers for a segment, and three if it forms a separate group.
MAX_COMMANDS_PER_SEGMENT = 8


class DriverCodes(NamedTuple):
    """The driver's constants. Registers carry their type in the upper 32 bits, as in ST_LIST_PARAM."""

    frequency: int
    amplitude: int
    frequency_slope: int
    amplitude_slope: int
    phase: int
    timer: int
    source: int
    command: int
    from_timer: int
    from_card: int
    execute: int


def get_driver_codes(spcm: Any) -> DriverCodes:
    """Return the register addresses and values that the `spcm` package defines."""
    double = spcm.TYPE_DOUBLE << 32
    return DriverCodes(
        spcm.SPC_DDS_CORE0_FREQ | double,
        spcm.SPC_DDS_CORE0_AMP | double,
        spcm.SPC_DDS_CORE0_FREQ_SLOPE | double,
        spcm.SPC_DDS_CORE0_AMP_SLOPE | double,
        spcm.SPC_DDS_CORE0_PHASE | double,
        spcm.SPC_DDS_TRG_TIMER | double,
        spcm.SPC_DDS_TRG_SRC | spcm.TYPE_INT64 << 32,
        spcm.SPC_DDS_CMD | spcm.TYPE_INT64 << 32,
        spcm.SPCM_DDS_TRG_SRC_TIMER,
        spcm.SPCM_DDS_TRG_SRC_CARD,
        spcm.SPCM_DDS_CMD_EXEC_AT_TRG,
    )


@jit_leaf
def get_tick(segment: np.void) -> float:
    """Return the timer tick at which `segment` starts. It is exact, since a tick is longer than 1 ns."""
    return float(np.rint(segment["time_ns"] / TICK_NS))


def build_card_commands(segments: Trace, row_tones: int, tone_cores: Ints, codes: DriverCodes) -> Ints:
    """Return the ST_LIST_PARAM rows for a card on which tone k uses core `core_of[k]`, or NO_CORE.

    Each card of an AOD receives every group, so that both stay synchronised. The first group executes at the
    trigger. With no segments the card only waits, since a trigger on an empty queue would be an error.
    """
    commands = np.empty((MAX_COMMANDS_PER_SEGMENT * (len(segments) + 1), 2), np.int64)
    return commands[
        : _write_commands(segments, row_tones, tone_cores, codes, commands, commands.view(np.float64))
    ]


def check_rate(commands: Ints, codes: DriverCodes, settings: Settings) -> None:
    """Raise ValueError if the card could run out of `commands`, which would leave its slopes running."""
    commands_per_tick = 1e6 * settings.commands_per_us * TICK_S
    if not _is_rate_sustainable(
        commands, commands.view(np.float64), codes, commands_per_tick, settings.queue_commands
    ):
        raise ValueError(
            f"the program needs more than {settings.commands_per_us:g} commands in each microsecond, "
            f"for longer than a queue of {settings.queue_commands} covers. "
            "Give the run the controller's [rf.spectrum] table."
        )


@jit
def _is_rate_sustainable(
    commands: Ints, doubles: Floats, codes: DriverCodes, commands_per_tick: float, queue_depth: int
) -> bool:
    # `queued_count` is a lower bound on the queue's fill level after the latest group has executed.
    queued_count = queue_depth / 2
    group_start = 0
    timer_ticks = 0.0
    gap_ticks = 0.0
    for row in range(len(commands)):
        if commands[row, 0] == codes.timer:
            timer_ticks = doubles[row, 1] / TICK_S
        elif commands[row, 0] == codes.command:
            size = row + 1 - group_start
            queued_count = min(queued_count + gap_ticks * commands_per_tick, queue_depth) - size
            # The timer needs one more tick for each command.
            if queued_count < 0 or (group_start > 0 and MIN_TIMER_TICKS + size > gap_ticks + 0.5):
                return False
            group_start = row + 1
            gap_ticks = timer_ticks
    return True


@jitable
def _append_command(commands: Ints, values: Any, length: int, register: int, value: float) -> int:
    commands[length, 0] = register
    values[length, 1] = value
    return length + 1


@jit
def _write_commands(
    segments: Trace, row_tones: int, tone_cores: Ints, codes: DriverCodes, commands: Ints, doubles: Floats
) -> int:
    # The value and slope last sent for each tone's frequency and amplitude. No value is negative, so the
    # first ones are always written.
    sent_values = np.full((len(tone_cores), 2), -1.0)
    sent_slopes = np.zeros((len(tone_cores), 2))
    value_registers = (codes.frequency, codes.amplitude)
    slope_registers = (codes.frequency_slope, codes.amplitude_slope)
    length = 0
    timer_ticks = 0.0
    if not len(segments) or get_tick(segments[0]):  # a delay before the first segment
        timer_ticks = max(get_tick(segments[0]) if len(segments) else 0.0, GROUP_TICKS)
        length = _append_command(commands, commands, length, codes.source, codes.from_timer)
        length = _append_command(commands, doubles, length, codes.timer, timer_ticks * TICK_S)
        length = _append_command(commands, commands, length, codes.command, codes.execute)
    if not len(segments):
        length = _append_command(commands, commands, length, codes.source, codes.from_card)
        length = _append_command(commands, commands, length, codes.command, codes.execute)
    for row in range(len(segments)):
        segment = segments[row]
        tone = get_tone_index(segment, row_tones)
        core = tone_cores[tone]
        if core != NO_CORE:
            values = (segment["frequency_hz"], segment["amplitude"])
            slopes = (segment["frequency_slope_hz_per_s"], segment["amplitude_slope_per_s"])
            for quantity in range(2):
                value = values[quantity]
                slope = slopes[quantity]
                last_value = sent_values[tone, quantity]
                last_slope = sent_slopes[tone, quantity]
                # Consecutive slopes need no value. After the last, the exact value corrects their rounding.
                if (last_slope != 0 and slope == 0) or (last_slope == 0 and value != last_value):
                    length = _append_command(
                        commands, doubles, length, value_registers[quantity] + core, value
                    )
                if slope != last_slope:
                    length = _append_command(
                        commands, doubles, length, slope_registers[quantity] + core, slope
                    )
                sent_values[tone, quantity] = value
                sent_slopes[tone, quantity] = slope
            if segment["phase_deg"] != KEEP_PHASE:
                length = _append_command(commands, doubles, length, codes.phase + core, segment["phase_deg"])

        if row + 1 == len(segments):
            length = _append_command(commands, commands, length, codes.source, codes.from_card)
        elif segments[row + 1]["time_ns"] != segment["time_ns"]:
            gap_ticks = get_tick(segments[row + 1]) - get_tick(segment)
            if not timer_ticks:
                length = _append_command(commands, commands, length, codes.source, codes.from_timer)
            if gap_ticks != timer_ticks:
                length = _append_command(commands, doubles, length, codes.timer, gap_ticks * TICK_S)
                timer_ticks = gap_ticks
        else:
            continue
        length = _append_command(commands, commands, length, codes.command, codes.execute)
    return length


# Slopes are rounded to the card's resolution, so that the RF limit validator checks the actual output.

MAX_DIVIDER = 4096
# The divider turns a slope into discrete steps. A Program's shortest slope has at least this many.
MIN_SLOPE_STEPS = 32
NO_ROW = -1


class SlopeLimits(NamedTuple):
    """Slope resolution and maximum with no divider, in Hz per second and full scale per second."""

    frequency_step: float
    frequency_max: float
    amplitude_step: float
    amplitude_max: float


def round_slopes(segments: Trace, tones: tuple[int, int], limits: SlopeLimits) -> int:
    """Round the slopes of `segments` in place, and return the amplitude divider.

    Raises ValueError if a slope exceeds `limits`.
    """
    max_frequency_slope, max_amplitude_slope, shortest_ticks = _find_slope_extremes(segments, *tones)
    for name, slope, max_slope, unit, timing_key in (
        (
            "frequency",
            max_frequency_slope / 1e12,
            (limits.frequency_max - limits.frequency_step) / 1e12,
            "MHz",
            "t2",
        ),
        (
            "amplitude",
            max_amplitude_slope / 1e6,
            (limits.amplitude_max - limits.amplitude_step) / 1e6,
            "of full scale",
            "t1",
        ),
    ):
        if slope > max_slope:
            raise ValueError(
                f"the program changes a tone's {name} by {slope:.3g} {unit} in a microsecond, and the card "
                f"can do {max_slope:.3g}. Lengthen {timing_key}."
            )
    if max_amplitude_slope:
        headroom = (limits.amplitude_max - limits.amplitude_step) / max_amplitude_slope
    else:
        headroom = 1
    divider = max(1, int(min(headroom, shortest_ticks / MIN_SLOPE_STEPS, MAX_DIVIDER)))
    _round_segment_slopes(segments, *tones, limits.frequency_step, limits.amplitude_step / divider)
    return divider


@jit
def _find_slope_extremes(segments: Trace, row_tones: int, column_tones: int) -> tuple[float, float, float]:
    """Return the maximum frequency and amplitude slopes, and the shortest amplitude slope's ticks."""
    max_frequency_slope = 0.0
    max_amplitude_slope = 0.0
    shortest_ticks = np.inf
    latest_rows = np.full(row_tones + column_tones, NO_ROW)  # each tone's previous row
    for row in range(len(segments)):
        tone = get_tone_index(segments[row], row_tones)
        max_frequency_slope = max(max_frequency_slope, abs(segments[row]["frequency_slope_hz_per_s"]))
        max_amplitude_slope = max(max_amplitude_slope, abs(segments[row]["amplitude_slope_per_s"]))
        if latest_rows[tone] != NO_ROW and segments[latest_rows[tone]]["amplitude_slope_per_s"]:
            shortest_ticks = min(
                shortest_ticks, get_tick(segments[row]) - get_tick(segments[latest_rows[tone]])
            )
        latest_rows[tone] = row
    return max_frequency_slope, max_amplitude_slope, shortest_ticks


@jit
def _round_segment_slopes(
    segments: Trace, row_tones: int, column_tones: int, frequency_step: float, amplitude_step: float
) -> None:
    # A tone's latest row holds the card's actual value at that time. Its slope is recomputed from that value
    # to the next breakpoint and rounded towards zero, so errors do not accumulate and nothing overshoots.
    # Where a slope or the next one is zero, the card is sent the exact value.
    latest_rows = np.full(row_tones + column_tones, NO_ROW)
    for row in range(len(segments)):
        tone = get_tone_index(segments[row], row_tones)
        previous_row = latest_rows[tone]
        latest_rows[tone] = row
        if previous_row == NO_ROW:
            continue
        start = segments[previous_row]
        end = segments[row]
        seconds = TICK_S * (get_tick(end) - get_tick(start))
        if start["frequency_slope_hz_per_s"]:
            change = end["frequency_hz"] - start["frequency_hz"]
            slope = _round_slope(change / seconds, start["frequency_slope_hz_per_s"], frequency_step)
            start["frequency_slope_hz_per_s"] = slope
            if slope and end["frequency_slope_hz_per_s"]:
                end["frequency_hz"] = start["frequency_hz"] + slope * seconds
        if start["amplitude_slope_per_s"]:
            change = end["amplitude"] - start["amplitude"]
            slope = _round_slope(change / seconds, start["amplitude_slope_per_s"], amplitude_step)
            start["amplitude_slope_per_s"] = slope
            if slope and end["amplitude_slope_per_s"]:
                end["amplitude"] = start["amplitude"] + slope * seconds


@jit_leaf
def _round_slope(slope: float, nominal_slope: float, step: float) -> float:
    """Round `slope` towards zero to a multiple of `step`, at most one step steeper than `nominal_slope`."""
    limit = abs(nominal_slope) + step
    return step * int(min(max(slope, -limit), limit) / step)
