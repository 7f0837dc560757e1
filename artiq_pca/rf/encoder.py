"""The compiler's second pass: compute each step's duration and step profile, and write the Program's words.

A step that exceeds the core's FIFO is split: its tones into groups, and its path into legs. Each ramp still
lasts t1, and each leg its nominal time. The tones of a sweep along both axes must move together, or they
would leave the validated path. If even one site of such a sweep exceeds the FIFO, it is slowed.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit, jit_leaf
from artiq_pca.planning.move_table_queries import Records
from artiq_pca.rf import program as p
from artiq_pca.rf.event_budget import (
    NO_CAPACITY,
    ROUNDING,
    EventBudget,
    StepProfile,
    compute_exact_ticks,
    compute_hardware_ramp_profile,
    compute_step_profile,
    compute_tune_profile,
)
from artiq_pca.rf.tone_allocation import MOVE_GROUP_END, STEP_END

SCHEDULED, TOO_LONG, TOO_WIDE = range(3)
# A sweep of fewer steps than this cannot heat the atom resonantly.
MIN_RESONANT_STEPS = 4
# For each [axis, tone]: its index in a Program, its card, and its position. `site` is NaN until it is tuned.
TONE_STATE_DTYPE = np.dtype(
    [("number", np.int64), ("card", np.int64), ("word", np.int64), ("site", np.float64)]
)
# A boundary between two steps: the counts of words and of ticks before it.
STEP_OFFSET_DTYPE = np.dtype([("length", np.int64), ("ticks", np.int64)])
# `owed_ticks` is the accumulated rounding error, and `nominal_ticks` the plan's nominal duration.
# `max_step_ticks` is the longest step of any sweep with at least MIN_RESONANT_STEPS.
_CLOCK_DTYPE = np.dtype(
    [
        *((name, np.int64) for name in ("length", "played_ticks", "backlog_ns", "last_op")),
        *((name, np.float64) for name in ("owed_ticks", "nominal_ticks", "max_step_ticks")),
    ]
)


class _EncoderState(NamedTuple):
    """Invariant: `tone_states` and the CPU backlog are those after playing ``words[:clock["length"]]``."""

    changes: Records
    waypoints: Records
    tone_states: Records
    words: Ints
    clock: Records
    budget: EventBudget


@jit
def encode_changes(
    changes: Records,
    waypoints: Records,
    initial_tone_states: Records,
    budget: EventBudget,
    step_offsets: Records,
    words: Ints,
) -> tuple[int, int, int, float, float]:
    """Write the instructions for the first pass's `changes` after the header of `words`.

    `step_offsets` receives a record for the start, and one for each STEP_END. Return the status (SCHEDULED,
    TOO_LONG for `words`, or TOO_WIDE for the FIFO), the length, the ticks, the nominal ticks and
    `max_step_ticks`.
    """
    state = _EncoderState(
        changes, waypoints, initial_tone_states.copy(), words, np.zeros(1, _CLOCK_DTYPE), budget
    )
    clock = state.clock[0]
    clock["length"] = p.HEADER_LENGTH
    clock["backlog_ns"] = budget.initial_backlog_ns
    step_offsets[0]["length"] = p.HEADER_LENGTH
    status = _write_instructions(state, step_offsets)
    return (
        status,
        int(clock["length"]),
        int(clock["played_ticks"]),
        float(clock["nominal_ticks"]),
        float(clock["max_step_ticks"]),
    )


@jit_leaf
def _write_instructions(state: _EncoderState, step_offsets: Records) -> int:
    changes = state.changes
    clock = state.clock[0]
    first = 0
    steps = 0
    while first < len(changes):
        op = changes[first]["op"]
        end = first + 1
        while end < len(changes) and changes[end]["op"] == p.ALSO:
            end += 1
        if op > p.TUNE:
            clock["nominal_ticks"] += compute_exact_ticks(
                state.budget, _measure_changes(state, first, end)[0]
            )
        while first < end:
            # A wait, a head, its ticks, two words for each tone, and END.
            if clock["length"] + 2 * (end - first) + 3 > len(state.words):
                return TOO_LONG
            if op == STEP_END:
                steps += 1
                completed_count = _end_step(
                    state, changes[first]["flags"] == MOVE_GROUP_END, step_offsets[steps]
                )
            else:
                if op == p.TUNE:
                    completed_count = _write_tune(state, first)
                else:
                    completed_count = _write_move(state, op, first, end)
            if completed_count == NO_CAPACITY:
                return TOO_WIDE
            first += completed_count
    _append_word(state, p.END)
    return SCHEDULED


@jit_leaf
def _append_word(state: _EncoderState, word: int) -> None:
    state.words[state.clock[0]["length"]] = word
    state.clock[0]["length"] += 1


@jit_leaf
def _measure_changes(state: _EncoderState, first: int, end: int) -> tuple[float, int, bool]:
    """Return the changes' maximum remaining distance in sites, card count, and whether both axes move."""
    max_dy = max_dx = 0.0
    card_count = card_mask = 0
    for index in range(first, end):
        change = state.changes[index]
        tone_state = state.tone_states[change["axis"], change["tone"]]
        card_count += 1 - (card_mask >> tone_state["card"] & 1)
        card_mask |= 1 << tone_state["card"]
        displacement = abs(state.waypoints[change["axis"], change["stop"]]["site"] - tone_state["site"])
        if change["axis"]:
            (max_dy, max_dx) = (max_dy, max(max_dx, displacement))
        else:
            (max_dy, max_dx) = (max(max_dy, displacement), max_dx)
    return math.sqrt(max_dy * max_dy + max_dx * max_dx), card_count, max_dy > 0 and max_dx > 0


@jit_leaf
def _begin_instruction(state: _EncoderState, op: int, profile: StepProfile) -> int:
    """Wait for FIFO capacity and AOD settling, and account for one instruction. Return its ticks."""
    budget = state.budget
    clock = state.clock[0]
    wait = max(0, -((budget.max_backlog_ns - clock["backlog_ns"] - profile.rise_ns) // p.TICK_NS))
    if (op == p.TUNE and clock["last_op"] == p.RAMP_DOWN) or p.RAMP_UP <= op <= p.RAMP_DOWN:
        wait = max(wait, budget.settle_ticks)
    if wait:
        _append_word(state, p.WAIT | wait << p.WAIT_SHIFT)
    ticks = int(profile.exact_ticks + ROUNDING)
    clock["owed_ticks"] += profile.exact_ticks - ticks
    if clock["owed_ticks"] >= 0.5 and op != p.TUNE:
        ticks = ticks + 1
        clock["owed_ticks"] = clock["owed_ticks"] - 1
    remaining_backlog_ns = max(0, clock["backlog_ns"] - p.TICK_NS * wait)
    clock["backlog_ns"] = max(profile.left_ns, remaining_backlog_ns + profile.change_ns)
    clock["last_op"] = op
    clock["played_ticks"] += wait + ticks + profile.busy_ticks
    return ticks


@jit_leaf
def _end_step(state: _EncoderState, ends_move_group: bool, step_offset: Records) -> int:
    """Record a step's end. Before yielding the CPU, wait for the backlog to reach its initial value."""
    budget = state.budget
    clock = state.clock[0]
    if ends_move_group and budget.hands_over:
        wait = -((budget.initial_backlog_ns - clock["backlog_ns"]) // p.TICK_NS)
        if wait > 0:
            _append_word(state, p.WAIT | wait << p.WAIT_SHIFT)
            clock["played_ticks"] += wait
        # The player has yet to decode that wait, and the one before the next move group.
        clock["backlog_ns"] = budget.initial_backlog_ns + budget.start_ns
    step_offset["length"] = clock["length"]
    step_offset["ticks"] = clock["played_ticks"]
    return 1


@jit_leaf
def _write_tune(state: _EncoderState, index: int) -> int:
    change = state.changes[index]
    tone_state = state.tone_states[change["axis"], change["tone"]]
    waypoint = state.waypoints[change["axis"], change["stop"]]
    _begin_instruction(state, p.TUNE, compute_tune_profile(state.budget, change["flags"] & p.PHASED != 0))
    word = (
        p.TUNE | tone_state["number"] << p.TONE_SHIFT | change["flags"] | waypoint["phase"] << p.PHASE_SHIFT
    )
    if tone_state["site"] == waypoint["site"]:
        _append_word(state, word)
    else:
        _append_word(state, word | p.NEW_FREQUENCY)
        _append_word(state, waypoint["word"])
    tone_state["site"] = waypoint["site"]
    tone_state["word"] = waypoint["word"]
    return 1


@jit_leaf
def _write_move(state: _EncoderState, op: int, first: int, end: int) -> int:
    """Write one instruction, with as many of these changes and as long a leg as fit.

    Return the count of completed changes, or NO_CAPACITY.
    """
    budget = state.budget
    backlog_ns = state.clock[0]["backlog_ns"]
    tones = end - first
    groups = 1
    while True:
        remaining_sites, cards, both_axes = _measure_changes(state, first, first + tones)
        leg = min(budget.leg_sites, remaining_sites)
        undivided = both_axes or tones == 1
        profile = compute_step_profile(budget, tones, cards, leg, backlog_ns, undivided and op == p.SWEEP)
        if profile.rise_ns != NO_CAPACITY or undivided:
            break
        groups += 1
        tones = -(-(end - first) // groups)
    if profile.rise_ns == NO_CAPACITY:
        return NO_CAPACITY
    if remaining_sites >= 1 - ROUNDING and tones == 1 and budget.hardware_ramp_ns:
        op = p.HARDWARE_RAMP
        leg = remaining_sites
        profile = compute_hardware_ramp_profile(budget, remaining_sites)
    elif remaining_sites > 1:
        slowed = profile.exact_ticks > compute_exact_ticks(budget, leg)
        for legs in range(1, math.ceil(remaining_sites)):
            longer_leg = min(remaining_sites, float(math.ceil(remaining_sites / legs - ROUNDING)))
            longer_profile = compute_step_profile(budget, tones, cards, longer_leg, backlog_ns, slowed)
            if longer_profile.rise_ns != NO_CAPACITY:
                leg = longer_leg
                profile = longer_profile
                break
    is_last_leg = remaining_sites - leg < ROUNDING
    _append_move(state, op, first, first + tones, profile, 1.0 if is_last_leg else leg / remaining_sites)
    if is_last_leg:
        return tones
    return 0


@jit_leaf
def _append_move(
    state: _EncoderState, op: int, first: int, end: int, profile: StepProfile, fraction: float
) -> None:
    """Append a ramp or a sweep. `fraction` is the fraction of its remaining distance that each tone moves."""
    ticks = _begin_instruction(state, op, profile)
    sweeps = op >= p.SWEEP
    if op == p.SWEEP and profile.steps >= MIN_RESONANT_STEPS:
        clock = state.clock[0]
        clock["max_step_ticks"] = max(clock["max_step_ticks"], ticks / profile.steps)
    head = op | profile.steps << p.FIELD_SHIFT
    flag = ticks - state.words[p.RAMP_TICKS]
    if sweeps:
        sites = ticks // state.words[p.SITE_TICKS]
        flag = int(sites <= p.MAX_SITES and sites * state.words[p.SITE_TICKS] == ticks)
        head |= flag * sites << p.SITES_SHIFT
    head |= flag << p.FLAG_SHIFT
    for index in range(first, end):
        change = state.changes[index]
        tone_state = state.tone_states[change["axis"], change["tone"]]
        waypoint = state.waypoints[change["axis"], change["stop"]]
        _append_word(state, (head if index == first else p.ALSO) | tone_state["number"] << p.TONE_SHIFT)
        if sweeps:
            if index == first and not flag:
                _append_word(state, ticks)
            tone_state["site"] = waypoint["site"] - (1 - fraction) * (waypoint["site"] - tone_state["site"])
            tone_state["word"] = waypoint["word"] - round(
                (1 - fraction) * (waypoint["word"] - tone_state["word"])
            )
            _append_word(state, tone_state["word"])
