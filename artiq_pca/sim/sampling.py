"""Sample an RF trace into the light of each tone at each integrator time step."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats
from artiq_pca.jit import jit, jit_leaf
from artiq_pca.physics.deflector import MEMORY_FILLS, apply_deflector, apply_strobed_deflector
from artiq_pca.physics.integrator import CHUNK_STEPS, SAMPLE_DTYPE, MotionModel, Records
from artiq_pca.rf.waveform import Trace
from artiq_pca.sim.aod import (
    VirtualAods,
    advance_slopes,
    apply_row,
    compute_row_intervals,
    is_glitch,
    is_sloping,
    update_response,
)

BLOCK_STEPS = 64 * CHUNK_STEPS
# Static beams do not change an atom's energy, so a longer idle interval is truncated to this.
MAX_IDLE_US = 100.0

# The sampling position: the next row, the current time, and the time of the latest change.
CURSOR_DTYPE = np.dtype([("row", np.int64), ("now_us", np.float64), ("changed_us", np.float64)])


class Playback(NamedTuple):
    """A trace that starts at `start_us`, with its row intervals `waits` and the AODs' `tones` and `knots`.

    `as_of_us` [output, tone] is the time at which each tone's RF state is valid. `settles` is as in
    `sample_trace`.
    """

    trace: Trace
    intervals: Records
    start_us: float
    tones: Records
    knots: Records
    as_of_us: Floats
    settles: bool


def sample_trace(
    trace: Trace,
    start_us: float,
    aods: VirtualAods,
    acoustic_state: Records,
    models: Sequence[MotionModel],
    settles: bool = False,
) -> Iterator[Records]:
    """Yield blocks of samples [step, output, tone], each valid until the next. Mutates the tones and
    `acoustic_state`.

    `models` has one entry per AOD, all with the same time step. If the trace ends with no active tweezer,
    sampling continues until the acoustic wave has crossed the beam. With `settles`, it also does so if the
    tones end active and static.
    """
    tones = aods.tones
    intervals = compute_row_intervals(trace, aods.tones.shape[1])
    playback = Playback(
        trace, intervals, start_us, tones, aods.knots, np.full(tones.shape, start_us), settles
    )
    cursor = np.array([(0, start_us, start_us)], CURSOR_DTYPE)
    block = np.empty((BLOCK_STEPS, *tones.shape), SAMPLE_DTYPE)
    while steps := _fill_block(block, playback, cursor, max(models, key=lambda model: model.fill_us)):
        for aod, model in enumerate(models):
            apply_response = apply_strobed_deflector if model.strobe_steps else apply_deflector
            apply_response(block[:steps], acoustic_state, model, aod)
        yield block[:steps]


@jit_leaf
def _advance_tone(playback: Playback, output: int, tone_index: int, time_us: float) -> None:
    tone = playback.tones[output, tone_index]
    if is_sloping(tone):
        advance_slopes(tone, time_us - playback.as_of_us[output, tone_index])
        update_response(tone, playback.knots, output)
    playback.as_of_us[output, tone_index] = time_us


@jit_leaf
def _apply_step_rows(samples: Records, playback: Playback, cursor: Records, model: MotionModel) -> None:
    """Apply the rows within one time step, each weighted by the fraction of the step that follows it.

    Rounding a row's time to a full step would drive the atom at beat frequencies that the RF does not
    contain.
    """
    end_us = cursor["now_us"] + model.step_us
    while cursor["row"] < len(playback.trace):
        row = playback.trace[cursor["row"]]
        interval = playback.intervals[cursor["row"]]
        time_us = playback.start_us + 1e-3 * row["time_ns"]
        if time_us >= end_us:
            return
        cursor["row"] += 1
        tone = playback.tones[row["axis"], row["tone"]]
        light = samples[row["axis"], row["tone"]]
        if is_glitch(row, interval, time_us, tone):
            continue
        _advance_tone(playback, row["axis"], row["tone"], time_us)
        previous_um = tone["um"]
        previous_light = tone["light"]
        apply_row(tone, row)
        update_response(tone, playback.knots, row["axis"])
        tone["heard_us"] = cursor["changed_us"] = time_us
        fraction = min((end_us - time_us) / model.step_us, 1.0)
        light["light"] = max(light["light"] + fraction * (tone["light"] - previous_light), 0.0)
        if previous_light == 0.0 or abs(tone["um"] - previous_um) > model.moving_tweezer.waist_um:
            light["um"] = tone["um"]  # a jump illuminates no intermediate position
        else:
            light["um"] += fraction * (tone["um"] - previous_um)


@jit
def _fill_block(block: Records, playback: Playback, cursors: Records, model: MotionModel) -> int:
    """Sample from the cursor into `block`. Return the number of steps filled, which is 0 after the trace
    ends.

    Invariant: at the start of each step, exactly the rows before the cursor's time have been applied.
    """
    cursor = cursors[0]
    memory_us = MEMORY_FILLS * model.fill_us + 2.0 * model.step_us
    for step in range(len(block)):
        sloping = False
        is_off = True
        max_light = 0.0
        for output in range(block.shape[1]):
            has_active_row = output % 2 == 1 and max_light > 0.0
            max_light = 0.0
            for tone_index in range(block.shape[2]):
                tone = playback.tones[output, tone_index]
                light = block[step, output, tone_index]
                if is_sloping(tone):
                    sloping = True
                    _advance_tone(playback, output, tone_index, cursor["now_us"] + 0.5 * model.step_us)
                light["um"] = tone["um"]
                light["light"] = tone["light"]
                light["focus_um"] = 0.0
                max_light = max(max_light, tone["light"])
            is_off = is_off and not (has_active_row and max_light > 0.0)
        idle_us = cursor["now_us"] - cursor["changed_us"]
        if cursor["row"] == len(playback.trace):
            if sloping or not (is_off or playback.settles) or idle_us > memory_us:
                return step
        elif not sloping and idle_us > memory_us + (0.0 if is_off else MAX_IDLE_US):
            until_next_row_us = (
                playback.start_us + 1e-3 * playback.trace[cursor["row"]]["time_ns"] - cursor["now_us"]
            )
            cursor["now_us"] += model.step_us * max(math.floor(until_next_row_us / model.step_us), 0)
        _apply_step_rows(block[step], playback, cursor, model)
        cursor["now_us"] += model.step_us
    return len(block)
