"""A step buffer for compiled code. It holds um, since waypoints are known only for a complete plan."""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.errors import PlanningFailed
from artiq_pca.jit import jit, jit_leaf, jitable, unsigned_index
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.planning.move_table import (
    ALSO,
    ALSO_COLUMN,
    MAX_WAYPOINTS,
    OPCODE,
    STAGE,
    SWEEP_COLUMNS,
    SWEEP_ROWS,
    A,
    B,
    MoveTable,
)

# A row is as in a move table, with coordinates instead of waypoint indices. Each row has its own opcode,
# never ALSO, and a fifth column marks the first row of a step. A sweep lists its row tones first.
_STARTS_STEP = 4
_UNKNOWN = -2


class StepBuffer(NamedTuple):
    """A table of which the first `used[0]` rows are written."""

    rows: Floats
    used: Ints


def create_step_buffer() -> StepBuffer:
    """Return an empty buffer."""
    return StepBuffer(np.empty((0, _STARTS_STEP + 1)), np.zeros(1, np.int64))


@jitable
def reserve_step_rows(steps: StepBuffer, rows: int) -> StepBuffer:
    """Return `steps`, or a larger copy, with capacity for `rows` more. `append_row` does not check it."""
    used = steps.used[0]
    if used + rows <= len(steps.rows):
        return steps
    resized_rows = np.empty((max(2 * (used + rows), 3000), _STARTS_STEP + 1))
    for row in range(used):
        for column in range(_STARTS_STEP + 1):
            resized_rows[row, column] = steps.rows[row, column]
    return StepBuffer(resized_rows, steps.used)


@jit_leaf
def append_row(steps: StepBuffer, starts_step: bool, kind: int, stage: int, a: float, b: float) -> None:
    """Append one row. `starts_step` marks it as the first row of a step."""
    rows = steps.rows
    row = unsigned_index(steps.used[0])
    rows[row, OPCODE] = kind
    rows[row, STAGE] = stage
    rows[row, A] = a
    rows[row, B] = b
    rows[row, _STARTS_STEP] = starts_step
    steps.used[0] += 1


@jit_leaf
def append_sweep(steps: StepBuffer, stage: int, y0: float, x0: float, y1: float, x1: float) -> None:
    """Add the sweep of one tweezer from (y0, x0) to (y1, x1), in at most two rows."""
    if y0 != y1:
        append_row(steps, True, SWEEP_ROWS, stage, y0, y1)
    if x0 != x1:
        append_row(steps, y0 == y1, SWEEP_COLUMNS, stage, x0, x1)


def build_move_table(steps: StepBuffer, default_waypoints: Waypoints) -> tuple[MoveTable, Waypoints]:
    """Return `steps` as a move table, and its waypoints: `default_waypoints` plus any others in use."""
    table = steps.rows[: steps.used[0]]
    move_table = np.empty((len(table), 4), np.int16)
    if _encode_rows(table, *default_waypoints.um, move_table):
        return move_table, default_waypoints
    opcodes = table[:, OPCODE]
    coordinates = table[:, A : B + 1]
    on_x = np.column_stack([opcodes == SWEEP_COLUMNS, opcodes != SWEEP_ROWS])
    rows = np.union1d(default_waypoints.um[0], coordinates[~on_x])
    columns = np.union1d(default_waypoints.um[1], coordinates[on_x])
    if (count := max(len(rows), len(columns))) >= MAX_WAYPOINTS:
        raise PlanningFailed(
            f"The plan needs {count} stops on one axis, but can hold {MAX_WAYPOINTS - 1}. Use a "
            "smaller target."
        )
    _encode_rows(table, rows, columns, move_table)
    return move_table, default_waypoints.geometry.build_waypoints(rows, columns)


@jit
def _encode_rows(table: Floats, rows: Floats, columns: Floats, move_table: MoveTable) -> bool:
    """Write `move_table` for waypoints at `rows` and `columns`. Return False if a coordinate is missing."""
    step = 0
    # Invariant: `step` is the opcode of the first row of the current step.
    for row in range(len(table)):
        opcode = int(table[row, OPCODE])
        if table[row, _STARTS_STEP]:
            move_table[row, OPCODE] = step = opcode
        else:
            move_table[row, OPCODE] = ALSO if opcode == step else ALSO_COLUMN
        a = _find_waypoint_index(columns if opcode == SWEEP_COLUMNS else rows, table[row, A])
        b = _find_waypoint_index(rows if opcode == SWEEP_ROWS else columns, table[row, B])
        if min(a, b) == _UNKNOWN:
            return False
        move_table[row, STAGE] = int(table[row, STAGE])
        move_table[row, A] = a
        move_table[row, B] = b
    return True


@jit_leaf
def _find_waypoint_index(waypoints: Floats, coordinate: float) -> int:
    """Return the move table index of the waypoint at `coordinate`, or `_UNKNOWN`.

    Interpolation finds it directly if the waypoints are evenly spaced; otherwise a binary search does.

    Invariant: if `coordinate` is a waypoint, its index is in [low, low + size).
    """
    low = 0
    size = len(waypoints)
    estimate = int(
        (coordinate - waypoints[0])
        / max(waypoints[unsigned_index(size - 1)] - waypoints[0], 1e-9)
        * (size - 1)
        + 0.5
    )
    if 0 <= estimate < size and waypoints[unsigned_index(estimate)] == coordinate:
        return estimate - 1
    while size > 1:
        half = size // 2
        low += half * int(waypoints[unsigned_index(low + half)] <= coordinate)
        size -= half
    if waypoints[unsigned_index(low)] == coordinate:
        return low - 1
    return _UNKNOWN
