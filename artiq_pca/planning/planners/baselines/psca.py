"""PSCA (Tian et al. 2023): sort rows until every column has enough atoms, then compress each column."""

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.jit import jit
from artiq_pca.planning.move_table import BALANCE, SWEEP_COLUMNS, MoveTable
from artiq_pca.planning.planners.baselines.line_moves import (
    count_per_column,
    match_in_order,
    select_lowest_ranks,
    shift_line,
    sort_columns,
)
from artiq_pca.planning.planners.grid_repair import finish_plan
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_psca(problem: Problem) -> MoveTable:
    """Plan by parallel sort and compression: sort each row, and then each column."""
    state = problem.occupancy_mask.copy()
    move_table, n = _sort_rows(state, problem.target_mask, problem.traps, problem.column_tones)
    move_table = sort_columns(move_table, n, state, problem.target_mask, problem.traps, problem.row_tones)
    return finish_plan(problem, move_table, state)


@jit
def _sort_rows(state: Mask, target: Mask, traps: Mask, tones: int) -> tuple[MoveTable, int]:
    """Move atoms along each row from columns with a surplus to columns with a deficit.

    Invariant: `surplus` is each column's current atom count minus its target count.
    """
    rows, columns = state.shape
    move_table = allocate_move_table(4 * state.size)
    n = 0
    surplus = count_per_column(state)
    needed = count_per_column(target)
    for column in range(columns):
        surplus[column] -= needed[column]
    required = np.empty(columns, np.bool_)
    for row in range(rows):
        donor_count = 0
        for column in range(columns):
            required[column] = surplus[column] < 0 and traps[row, column] and not state[row, column]
            donor_count += int(surplus[column] > 0 and state[row, column])
        select_lowest_ranks(required, surplus, donor_count)
        for column in range(columns):
            if state[row, column]:
                required[column] = surplus[column] <= 0
        starts, ends = match_in_order(state[row], required, state[row])
        for atom in range(len(starts)):
            surplus[starts[atom]] -= 1
            surplus[ends[atom]] += 1
        move_table, n = shift_line(move_table, n, state, SWEEP_COLUMNS, row, starts, ends, tones, BALANCE)
    return move_table, n
