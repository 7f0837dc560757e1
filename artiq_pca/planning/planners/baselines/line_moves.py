"""Moves within one row or column, in which the atoms keep their order and each has its own swept tone."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable
from artiq_pca.planning.move_table import ALSO, CAPTURE, RELEASE, SORT, SWEEP_COLUMNS, SWEEP_ROWS, MoveTable
from artiq_pca.planning.planners.table_writer import reserve_table_rows, write_row

UNREACHABLE = 2**60


@jitable
def match_in_order(atoms: Mask, required: Mask, allowed: Mask) -> tuple[Ints, Ints]:
    """Return the start and end of each atom of a line, minimising the sum of squared distances.

    Every `required` site gets an atom, and the other atoms go to `allowed` sites; staying costs nothing. With
    too few atoms, all go to required sites.

    Invariant: `best[k]` is the minimum cost of assigning the first k atoms to the sites so far.
    """
    starts = np.empty(len(atoms), np.int64)
    count = needed = 0
    for site in range(len(atoms)):
        needed += int(required[site])
        if atoms[site]:
            starts[count] = site
            count += 1
    has_enough_atoms = count >= needed
    best = np.full(count + 1, UNREACHABLE, np.int64)  # by atoms placed, over the sites seen so far
    best[0] = 0
    used = np.zeros((len(atoms), count + 1), np.bool_)
    for site in range(len(atoms)):
        if required[site] or (has_enough_atoms and allowed[site]):
            forced = has_enough_atoms and required[site]
            for placed in range(count, 0, -1):
                cost = best[placed - 1] + (starts[placed - 1] - site) ** 2
                if forced or cost < best[placed]:
                    best[placed] = cost
                    used[site, placed] = True
            if forced:
                best[0] = UNREACHABLE
    ends = np.empty(count, np.int64)
    placed = count
    for site in range(len(atoms) - 1, -1, -1):
        if used[site, placed]:
            placed -= 1
            ends[placed] = site
    return starts[:count], ends


@jitable
def write_transfer(
    move_table: MoveTable, n: int, kind: int, stage: int, sweep: int, lane: int, position: int
) -> int:
    """Write a transfer at `position` along the axis that `sweep` moves on."""
    if sweep == SWEEP_ROWS:
        return write_row(move_table, n, kind, stage, position, lane)
    return write_row(move_table, n, kind, stage, lane, position)


@jitable
def shift_line(
    move_table: MoveTable,
    n: int,
    state: Mask,
    sweep: int,
    lane: int,
    starts: Ints,
    ends: Ints,
    tones: int,
    stage: int,
) -> tuple[MoveTable, int]:
    """Move the atoms of one line at once. With too few tones, the leading atoms move first.

    Invariant: `state` is the occupancy after the batches so far.
    """
    count = len(starts)
    batch = np.full(count, -1, np.int64)
    moving_count = 0
    for index in range(2 * count):
        atom = index if index < count else 2 * count - 1 - index
        if (ends[atom] < starts[atom]) if index < count else (ends[atom] > starts[atom]):
            batch[atom] = moving_count // tones
            moving_count += 1
    move_table = reserve_table_rows(move_table, n, 3 * moving_count)
    for batch_index in range((moving_count + tones - 1) // tones):
        for step in (CAPTURE, sweep, RELEASE):
            opcode = step
            for atom in range(count):
                if batch[atom] != batch_index:
                    continue
                if step == sweep:
                    n = write_row(move_table, n, opcode, stage, starts[atom], ends[atom])
                else:
                    position = starts[atom] if step == CAPTURE else ends[atom]
                    n = write_transfer(move_table, n, opcode, stage, sweep, lane, position)
                    if sweep == SWEEP_COLUMNS:
                        (row, column) = (lane, position)
                    else:
                        (row, column) = (position, lane)
                    state[row, column] = step == RELEASE
                opcode = ALSO
    return move_table, n


@jitable
def get_column(grid: Mask, column: int) -> Mask:
    """Return a copy of one column of `grid`."""
    line = np.empty(len(grid), np.bool_)
    for row in range(len(grid)):
        line[row] = grid[row, column]
    return line


@jit
def count_per_column(grid: Mask) -> Ints:
    """Return the number of true sites in each column of `grid`."""
    counts = np.zeros(grid.shape[1], np.int64)
    for row in range(grid.shape[0]):
        for column in range(grid.shape[1]):
            counts[column] += int(grid[row, column])
    return counts


@jit
def sort_columns(
    move_table: MoveTable, n: int, state: Mask, target: Mask, traps: Mask, tones: int
) -> MoveTable:
    """Move the atoms of each column to its target sites, preserving their order."""
    for column in range(state.shape[1]):
        atoms = get_column(state, column)
        target_mask = get_column(target, column)
        starts, ends = match_in_order(atoms, target_mask, get_column(traps, column))
        move_table, n = shift_line(move_table, n, state, SWEEP_ROWS, column, starts, ends, tones, SORT)
    return move_table[:n]


@jitable
def select_lowest_ranks(selected_mask: Mask, rank: Ints, count: int) -> None:
    """Reduce `selected_mask`, in place, to its `count` sites of lowest `rank`. Ties go to the lower index."""
    surplus = -count
    for site in range(len(selected_mask)):
        surplus += int(selected_mask[site])
    for _ in range(surplus):
        worst = -1
        for site in range(len(selected_mask)):
            if selected_mask[site] and (worst < 0 or rank[site] >= rank[worst]):
                worst = site
        selected_mask[worst] = False
