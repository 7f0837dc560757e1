"""Ebadi et al. 2021: balance the columns, eject the surplus, and sort all columns in shared scans."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable
from artiq_pca.planning.move_table import (
    ALSO,
    BALANCE,
    CAPTURE,
    EJECTION,
    RELEASE,
    SORT,
    SWEEP_COLUMNS,
    SWEEP_ROWS,
    MoveTable,
)
from artiq_pca.planning.planners.baselines.line_moves import (
    count_per_column,
    get_column,
    match_in_order,
    select_lowest_ranks,
    write_transfer,
)
from artiq_pca.planning.planners.grid_repair import finish_plan
from artiq_pca.planning.planners.table_writer import allocate_move_table, reserve_table_rows, write_row
from artiq_pca.planning.problem import Problem


def plan_ebadi(problem: Problem) -> MoveTable:
    """Balance the atoms among the columns, and then sort each column."""
    state = problem.occupancy_mask.copy()
    target = problem.target_mask
    traps = problem.traps
    needed = count_per_column(target)
    surplus = count_per_column(state) - needed
    target_columns = np.flatnonzero(needed)
    # From the centre outward, since a column that supplies atoms may then need some from further out.
    if target_columns.size:
        order = target_columns[np.argsort(np.abs(target_columns - target_columns.mean()), kind="stable")]
    else:
        order = target_columns
    move_table, n = _balance_columns(state, traps, surplus, order, problem.row_tones)
    if surplus.min() >= 0:  # otherwise `finish_plan` needs the surplus atoms
        move_table, n = _eject_excess(move_table, n, state, surplus * (needed > 0), problem.column_tones)
    return finish_plan(
        problem, _sort_columns(move_table, n, state, target, traps, problem.column_tones), state
    )


@jit
def _balance_columns(
    state: Mask, traps: Mask, surplus: Ints, order: Ints, tones: int
) -> tuple[MoveTable, int]:
    """Fill each deficient column with the nearest atoms from the side with the larger surplus.

    Invariant: `surplus` is each column's current atom count minus its target count.
    """
    rows, columns = state.shape
    move_table = allocate_move_table(4 * state.size)
    n = 0
    starts = np.empty(rows, np.int64)
    ends = np.empty(rows, np.int64)
    gaps = np.empty(rows, np.int64)
    selected_mask = np.empty(rows, np.bool_)
    for _ in range(columns):
        previous_row_count = n
        for column in order:
            if surplus[column] >= 0:
                continue
            left = right = 0
            for other in range(columns):
                left += surplus[other] * int(other < column)
                right += surplus[other] * int(other > column)
            side = -1 if left > right else 1
            for row in range(rows):
                source = column
                while 0 <= source < columns and not state[row, source]:
                    source += side
                selected_mask[row] = traps[row, column] and source != column and 0 <= source < columns
                starts[row] = source
                ends[row] = column
                gaps[row] = abs(source - column)
            select_lowest_ranks(selected_mask, gaps, min(-surplus[column], max(left, right)))
            for row in range(rows):
                if selected_mask[row]:
                    surplus[starts[row]] -= 1
                    surplus[column] += 1
                else:
                    starts[row] = column
            move_table, n = _write_scan(
                move_table, n, state, SWEEP_COLUMNS, starts, ends, -side, tones, BALANCE
            )
        if n == previous_row_count:
            break
    return move_table, n


@jit
def _eject_excess(
    move_table: MoveTable, n: int, state: Mask, excess: Ints, tones: int
) -> tuple[MoveTable, int]:
    """Eject the `excess` atoms. Each scan removes the lowest atom of every over-full column.

    Invariant: each over-full column has lost `ejected_count` atoms, or all of its excess.
    """
    rows, columns = state.shape
    starts = np.empty(columns, np.int64)
    ends = np.full(columns, rows, np.int64)
    for ejected_count in range(rows):
        for column in range(columns):
            starts[column] = rows
            if excess[column] > ejected_count:
                starts[column] -= 1
                while not state[starts[column], column]:
                    starts[column] -= 1
        move_table, n = _write_scan(move_table, n, state, SWEEP_ROWS, starts, ends, 1, tones, EJECTION)
    return move_table, n


@jit
def _sort_columns(
    move_table: MoveTable, n: int, state: Mask, target: Mask, traps: Mask, tones: int
) -> MoveTable:
    """Sort the columns, upward and then downward. Each scan moves every column's leading misplaced atom."""
    rows, columns = state.shape
    for direction in (-1, 1):
        starts = np.zeros((rows, columns), np.int64)
        ends = np.zeros((rows, columns), np.int64)
        for column in range(columns):
            sources, destinations = match_in_order(
                get_column(state, column), get_column(target, column), get_column(traps, column)
            )
            scans = 0
            for index in range(len(sources)):
                atom = index if direction < 0 else len(sources) - 1 - index
                if (destinations[atom] - sources[atom]) * direction > 0:
                    starts[scans, column] = sources[atom]
                    ends[scans, column] = destinations[atom]
                    scans += 1
        for scan in range(rows):
            move_table, n = _write_scan(
                move_table, n, state, SWEEP_ROWS, starts[scan], ends[scan], direction, tones, SORT
            )
    return move_table[:n]


@jitable
def _write_scan(
    move_table: MoveTable,
    n: int,
    state: Mask,
    sweep: int,
    starts: Ints,
    ends: Ints,
    direction: int,
    tones: int,
    stage: int,
) -> tuple[MoveTable, int]:
    """Write one scan of the comb, which moves one atom in each lane whose start and end differ.

    Invariant: the comb holds `held_count` atoms, and made its last transfer at `waypoint`.
    """
    lanes = np.empty(len(starts), np.int64)
    count = 0
    for lane in range(len(starts)):
        if starts[lane] != ends[lane]:
            lanes[count] = lane
            count += 1
    length = state.shape[0] if sweep == SWEEP_ROWS else state.shape[1]
    move_table = reserve_table_rows(move_table, n, 4 * count)
    for first in range(0, count, tones):
        held_count = waypoint = 0
        for travelled in range(length + 1):
            position = travelled if direction > 0 else length - 1 - travelled
            for step in (RELEASE, CAPTURE):
                opcode = step
                for lane in lanes[first : min(first + tones, count)]:
                    if (starts[lane] if step == CAPTURE else ends[lane]) != position:
                        continue
                    if held_count and waypoint != position:
                        n = write_row(move_table, n, sweep, stage, waypoint, position)
                    n = write_transfer(move_table, n, opcode, stage, sweep, lane, position)
                    opcode = ALSO
                    waypoint = position
                    held_count += 1 if step == CAPTURE else -1
                    if position < length:
                        if sweep == SWEEP_ROWS:
                            (row, column) = (position, lane)
                        else:
                            (row, column) = (lane, position)
                        state[row, column] = step == RELEASE
    return move_table, n
