"""The compiler's first pass: allocate tones to each held atom, and list the tones that each step changes.

A tweezer's depth is the product of its row tone and its column tone. A first capture therefore enables the
comb instantly while the other axis is off, and ramps only that axis; a last release also ramps only that
axis. The comb then stays active, with no tweezer, until the next capture. A waypoint reuses its previous tone
where possible, since that tone needs no new frequency or phase.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit, jit_leaf
from artiq_pca.planning.move_table import CAPTURE, OPCODE, RELEASE, A, B, MoveTable
from artiq_pca.planning.move_table_queries import Records, find_step_end, get_swept_axis
from artiq_pca.rf.program import ACTIVE, ALSO, PHASED, RAMP_DOWN, RAMP_UP, SWEEP, TUNE, WAIT

# The output of this pass: a Program op without timing. `tone` is an index within the array's `axis`, `stop`
# is a 0-based waypoint index, and `flags` are those of a TUNE.
CHANGE_DTYPE = np.dtype([(name, np.int32) for name in ("op", "axis", "tone", "stop", "flags")])
# With several AODs, this op follows each step, with this flag after the last step of a move group.
STEP_END = WAIT
MOVE_GROUP_END = 1
# A captured atom can cost two tunes, two ramp entries, a tune to disable its comb tone, and a STEP_END.
MAX_CHANGES_PER_ROW = 6
ASSIGNED, OUT_OF_BAND, STILL_HELD = range(3)

_NO_COMB = _NO_TONE = -1
_BUSY = 1  # a tone state bit, like ACTIVE and PHASED: it holds an atom, or is about to
# Per waypoint: its atom count and its latest tone. Per tone: its waypoint + 1, or 0 before its first tune.
_WAYPOINT_STATE_DTYPE = np.dtype([("atoms", np.int32), ("tone", np.int32)])
_TONE_DTYPE = np.dtype([("place", np.int32), ("state", np.int32)])
# `idle_*`: the last comb's axis, and a range that covers its tones that are active with no atom.
_PROGRESS_DTYPE = np.dtype(
    [(name, np.int64) for name in ("written", "held", "idle_axis", "idle_first", "idle_end")]
)


class _AllocatorState(NamedTuple):
    """The allocator's state. The tables are indexed [axis, index].

    Invariant between steps: a tone is _BUSY exactly if its waypoint has atoms, and is then that waypoint's
    `tone`. ``matches[axis, :match_count[axis]]`` lists the waypoints that the current step enables or
    disables.
    """

    waypoints: Records
    tones: Records
    tone_count: Ints
    matches: Ints
    match_count: Ints
    progress: Records
    changes: Records


@jit
def assign_tones(
    move_table: MoveTable, tone_count: Ints, waypoints: Records, mark_step_ends: bool, changes: Records
) -> tuple[int, int]:
    """Write the `changes` of a validated move table, for `tone_count` tones on each axis.

    If `mark_step_ends`, STEP_END follows each step. Return ASSIGNED and the change count, or an error code
    and its move table row.
    """
    max_tones = max(tone_count[0], tone_count[1])
    state = _AllocatorState(
        np.zeros(waypoints.shape, _WAYPOINT_STATE_DTYPE),
        np.zeros((2, max_tones), _TONE_DTYPE),
        tone_count,
        np.empty((2, 2 * max_tones), np.int64),
        np.zeros(2, np.int64),
        np.zeros(1, _PROGRESS_DTYPE),
        changes,
    )
    return _assign_step_tones(state, move_table, waypoints, mark_step_ends)


@jit_leaf
def _assign_step_tones(
    state: _AllocatorState, move_table: MoveTable, waypoints: Records, mark_step_ends: bool
) -> tuple[int, int]:
    first_row = 0
    while first_row < len(move_table):
        opcode = move_table[first_row, OPCODE]
        end_row = find_step_end(move_table, first_row)
        if opcode > RELEASE:
            for row in range(first_row, end_row):
                if not waypoints[get_swept_axis(move_table, first_row, row), move_table[row, B] + 1][
                    "in_band"
                ]:
                    return OUT_OF_BAND, row
            _write_sweep(state, move_table, first_row, end_row)
        elif opcode == CAPTURE:
            for row in range(first_row, end_row):
                if not (
                    waypoints[0, move_table[row, A] + 1]["in_band"]
                    and waypoints[1, move_table[row, B] + 1]["in_band"]
                ):
                    return OUT_OF_BAND, row
            comb_axis = _count_transfer(state, move_table, first_row, end_row, 1)
            _select_tones(state, 0)
            _select_tones(state, 1)
            _disable_idle_comb(state)
            # The comb comes last, once the other axis is entirely off.
            _write_tunes(state, int(comb_axis == 0), comb_axis)
            _write_tunes(state, int(comb_axis != 0), comb_axis)
            _write_ramp(state, RAMP_UP, comb_axis)
        else:
            comb_axis = _count_transfer(state, move_table, first_row, end_row, -1)
            for row in range(first_row, end_row):
                if (
                    state.waypoints[0, move_table[row, A] + 1]["atoms"]
                    and state.waypoints[1, move_table[row, B] + 1]["atoms"]
                ):
                    return STILL_HELD, row
            _write_ramp(state, RAMP_DOWN, comb_axis)
            _free_tones(state, comb_axis)
        first_row = end_row
        if first_row == len(move_table):
            _disable_idle_comb(state)
        if mark_step_ends:
            _append_change(state, STEP_END, 0, 0, 0, 0 if state.progress[0]["held"] else MOVE_GROUP_END)
    return ASSIGNED, int(state.progress[0]["written"])


@jit_leaf
def _append_change(state: _AllocatorState, op: int, axis: int, tone: int, waypoint: int, flags: int) -> None:
    progress = state.progress[0]
    change = state.changes[progress["written"]]
    change["op"] = op
    change["axis"] = axis
    change["tone"] = tone
    change["stop"] = waypoint
    change["flags"] = flags
    progress["written"] += 1


@jit_leaf
def _write_sweep(state: _AllocatorState, move_table: MoveTable, first_row: int, end_row: int) -> None:
    """Write a sweep with the leading tones first, so that they can move sequentially without collision."""
    ranks = state.matches[0]
    rows = state.matches[1]
    moving_count = 0
    for row in range(first_row, end_row):
        start = int(move_table[row, A]) + 1
        destination = int(move_table[row, B]) + 1
        if start != destination:
            rank = -start - 1 if destination > start else start
            insert_index = moving_count
            while insert_index > 0 and ranks[insert_index - 1] > rank:
                ranks[insert_index] = ranks[insert_index - 1]
                rows[insert_index] = rows[insert_index - 1]
                insert_index -= 1
            ranks[insert_index] = rank
            rows[insert_index] = row
            moving_count += 1
    for index in range(moving_count):
        row = rows[index]
        axis = get_swept_axis(move_table, first_row, row)
        destination = int(move_table[row, B]) + 1
        source = state.waypoints[axis, move_table[row, A] + 1]
        target = state.waypoints[axis, destination]
        target["tone"] = source["tone"]
        target["atoms"] = source["atoms"]
        source["atoms"] = 0
        tone = state.tones[axis, target["tone"]]
        tone["place"] = destination + 1
        tone["state"] = tone["state"] & ~PHASED
        _append_change(state, ALSO if index else SWEEP, axis, target["tone"], destination, 0)


@jit_leaf
def _count_transfer(
    state: _AllocatorState, move_table: MoveTable, first_row: int, end_row: int, sign: int
) -> int:
    """Add (`sign` 1) or remove (-1) a step's atoms, and list the waypoints that it enables or disables.

    Return the comb's axis for a first capture or a last release, and otherwise _NO_COMB.
    """
    progress = state.progress[0]
    counts = state.match_count
    counts[0] = counts[1] = 0
    for row in range(first_row, end_row):
        for axis in range(2):
            waypoint = int(move_table[row, A + axis]) + 1
            state.waypoints[axis, waypoint]["atoms"] += sign
            if state.waypoints[axis, waypoint]["atoms"] == int(sign > 0):
                state.matches[axis, counts[axis]] = waypoint
                counts[axis] += 1
    previously_held = progress["held"]
    progress["held"] += sign * (end_row - first_row)
    if previously_held and progress["held"]:
        return _NO_COMB
    if counts[0] == counts[1]:
        return progress["idle_axis"]
    return int(counts[1] > counts[0])


@jit_leaf
def _select_tones(state: _AllocatorState, axis: int) -> None:
    """Assign to each newly enabled waypoint the tone that is still tuned to it.

    Failing that, a single waypoint takes an idle tone, which then need not be disabled. Others take the tone
    with their own index, which favours later reuse, or else the next free tone.
    """
    progress = state.progress[0]
    count = state.match_count[axis]
    tones = state.tones[axis]
    for index in range(count):
        waypoint = state.waypoints[axis, state.matches[axis, index]]
        if tones[waypoint["tone"]]["place"] == state.matches[axis, index] + 1:
            tones[waypoint["tone"]]["state"] |= _BUSY
        else:
            waypoint["tone"] = _NO_TONE
    if axis == progress["idle_axis"] and count == 1:
        idle = progress["idle_first"]
    else:
        idle = progress["idle_end"]
    while idle < progress["idle_end"] and tones[idle]["state"] & (ACTIVE | _BUSY) != ACTIVE:
        idle += 1
    for index in range(count):
        waypoint = state.waypoints[axis, state.matches[axis, index]]
        if waypoint["tone"] == _NO_TONE:
            if idle < progress["idle_end"]:
                tone = idle
            else:
                tone = state.matches[axis, index] % state.tone_count[axis]
            while tones[tone]["state"] & _BUSY:
                tone = tone + 1 if tone + 1 < state.tone_count[axis] else 0
            waypoint["tone"] = tone
            tones[tone]["state"] |= _BUSY


@jit_leaf
def _disable_idle_comb(state: _AllocatorState) -> None:
    progress = state.progress[0]
    for tone_index in range(progress["idle_first"], progress["idle_end"]):
        tone = state.tones[progress["idle_axis"], tone_index]
        if tone["state"] & (ACTIVE | _BUSY) == ACTIVE:
            tone["state"] &= ~ACTIVE
            _append_change(state, TUNE, progress["idle_axis"], tone_index, tone["place"] - 1, 0)
    progress["idle_first"] = progress["idle_end"] = 0


@jit_leaf
def _write_tunes(state: _AllocatorState, axis: int, comb_axis: int) -> None:
    """Tune the selected tones of `axis` to their waypoints: active if they are the comb, otherwise off."""
    count = state.match_count[axis]
    active_flag = ACTIVE if axis == comb_axis else 0
    phased = PHASED if count > 1 or comb_axis == _NO_COMB else 0
    for index in range(count):
        waypoint = state.matches[axis, index]
        tone_index = state.waypoints[axis, waypoint]["tone"]
        tone = state.tones[axis, tone_index]
        moves = tone["place"] != waypoint + 1
        previous_state = 0 if moves else tone["state"]
        if moves or previous_state & ACTIVE != active_flag or phased & ~previous_state:
            _append_change(state, TUNE, axis, tone_index, waypoint, active_flag | phased & ~previous_state)
        tone["place"] = waypoint + 1
        tone["state"] = _BUSY | ACTIVE | previous_state & PHASED | phased


@jit_leaf
def _write_ramp(state: _AllocatorState, op: int, comb_axis: int) -> None:
    for axis in range(2):
        for index in range(0 if axis == comb_axis else state.match_count[axis]):
            waypoint = state.matches[axis, index]
            _append_change(state, op, axis, state.waypoints[axis, waypoint]["tone"], waypoint, 0)
            op = ALSO


@jit_leaf
def _free_tones(state: _AllocatorState, comb_axis: int) -> None:
    """Free the tones after a release. A comb's tones stay active, and become the idle comb."""
    progress = state.progress[0]
    for axis in range(2):
        for index in range(state.match_count[axis]):
            tone_index = state.waypoints[axis, state.matches[axis, index]]["tone"]
            state.tones[axis, tone_index]["state"] &= PHASED | (ACTIVE if axis == comb_axis else 0)
            if axis == comb_axis:
                progress["idle_first"] = min(progress["idle_first"], tone_index) if index else tone_index
                progress["idle_axis"], progress["idle_end"] = axis, max(progress["idle_end"], tone_index + 1)
