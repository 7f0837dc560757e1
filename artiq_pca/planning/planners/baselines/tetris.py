"""Tetris (Wang et al. 2023): distribute each row's atoms to the target's columns, then sort each column."""

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.jit import jit
from artiq_pca.planning.move_table import BALANCE, SWEEP_COLUMNS, MoveTable
from artiq_pca.planning.planners.baselines.line_moves import (
    match_in_order,
    select_lowest_ranks,
    shift_line,
    sort_columns,
)
from artiq_pca.planning.planners.grid_repair import finish_plan
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_tetris(problem: Problem) -> MoveTable:
    """Distribute each row's atoms to the columns that need them most, and then sort each column."""
    state = problem.occupancy_mask.copy()
    move_table, n = _distribute_row_atoms(state, problem.target_mask, problem.traps, problem.column_tones)
    move_table = sort_columns(move_table, n, state, problem.target_mask, problem.traps, problem.row_tones)
    return finish_plan(problem, move_table, state)


@jit
def _distribute_row_atoms(state: Mask, target: Mask, traps: Mask, tones: int) -> tuple[MoveTable, int]:
    """Move each row's atoms to the columns whose first unassigned target row is lowest.

    Invariant: each column holds, in the rows so far, an atom for each of its target rows above `head`.
    """
    rows, columns = state.shape
    move_table = allocate_move_table(4 * state.size)
    n = 0
    head = np.zeros(columns, np.int64)  # each column's first target row without an assigned atom
    selected_mask = np.empty(columns, np.bool_)
    for row in range(rows):
        atom_count = 0
        for column in range(columns):
            while head[column] < rows and not target[head[column], column]:
                head[column] += 1
            selected_mask[column] = head[column] < rows and traps[row, column]
            atom_count += int(state[row, column])
        select_lowest_ranks(selected_mask, head, atom_count)
        starts, ends = match_in_order(state[row], selected_mask, traps[row])
        move_table, n = shift_line(move_table, n, state, SWEEP_COLUMNS, row, starts, ends, tones, BALANCE)
        for column in range(columns):
            head[column] += int(selected_mask[column])
    return move_table, n
