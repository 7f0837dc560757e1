"""Moves of one tweezer along lattice lines. A site is a flat index: row * columns + column."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit_leaf, jitable
from artiq_pca.planning.move_table import CAPTURE, MOVES, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS, MoveTable
from artiq_pca.planning.planners.grid_repair import finish_plan
from artiq_pca.planning.planners.table_writer import reserve_table_rows, write_row
from artiq_pca.planning.problem import Problem


def finish_with_one_tweezer(problem: Problem, move_table: MoveTable, state: Mask) -> MoveTable:
    """Run `finish_plan` with one tweezer, so that the plan stays in its hardware class."""
    one_tweezer = problem.replace_aod_fields(row_tones=1, column_tones=1)
    return finish_plan(one_tweezer, move_table, state.reshape(problem.occupancy.shape))


@jit_leaf
def get_neighbour(site: int, direction: int, columns: int, size: int) -> int:
    """Return the site to the left, to the right, above or below (`direction` 0 to 3); -1 beyond the edge."""
    if direction == 0:
        if site % columns:
            return site - 1
        return -1
    if direction == 1:
        if (site + 1) % columns:
            return site + 1
        return -1
    neighbour = site - columns if direction == 2 else site + columns
    if 0 <= neighbour < size:
        return neighbour
    return -1


@jitable
def write_atom_move(
    move_table: MoveTable, n: int, state: Mask, columns: int, start: int, end: int, successors: Ints
) -> tuple[MoveTable, int]:
    """Write the move of the atom at `start` to `end`, following `successors` from site to site."""
    move_table = reserve_table_rows(move_table, n, 1)
    n = write_row(move_table, n, CAPTURE, MOVES, start // columns, start % columns)
    site = start
    while site != end:
        corner = site
        step = successors[site] - site
        while site != end and successors[site] - site == step:
            site += step
        move_table = reserve_table_rows(move_table, n, 2)
        if abs(step) == columns:
            n = write_row(move_table, n, SWEEP_ROWS, MOVES, corner // columns, site // columns)
        else:
            n = write_row(move_table, n, SWEEP_COLUMNS, MOVES, corner % columns, site % columns)
    state[start] = False
    state[end] = True
    return move_table, write_row(move_table, n, RELEASE, MOVES, end // columns, end % columns)


@jitable
def allocate_atom_search(size: int) -> Ints:
    """Allocate the workspace of `find_nearest_atom`: successors, visit stamps and a queue."""
    return np.full((3, size), -1, np.int64)


@jitable
def find_nearest_atom(state: Mask, fixed: Mask, columns: int, vacancy: int, search: Ints) -> int:
    """Return the nearest atom that is not on a `fixed` site and has a free path, or -1.

    Call it at most once per `vacancy`, which serves as the visit stamp. The path is left in `search[0]`.

    Invariant: `queue[first:last]` are the empty sites yet to be expanded, nearest first.
    """
    successors = search[0]
    visited = search[1]
    queue = search[2]
    queue[0] = vacancy
    visited[vacancy] = vacancy
    first = 0
    last = 1
    while first < last:
        site = queue[first]
        first += 1
        for direction in range(4):
            neighbour = get_neighbour(site, direction, columns, len(state))
            if neighbour < 0 or visited[neighbour] == vacancy:
                continue
            visited[neighbour] = vacancy
            successors[neighbour] = site
            if not state[neighbour]:
                queue[last] = neighbour
                last += 1
            elif not fixed[neighbour]:
                return neighbour
    return -1


@jit_leaf
def get_next_site(site: int, end: int, columns: int) -> int:
    """Return the next site on the path to `end` that runs along the row, and then along the column."""
    if site % columns != end % columns:
        return site + (1 if site % columns < end % columns else -1)
    return site + (columns if site < end else -columns)


@jitable
def write_grid_relay(
    move_table: MoveTable, n: int, state: Mask, columns: int, start: int, end: int, successors: Ints
) -> tuple[MoveTable, int]:
    """Write a move along a path with atoms on it: the last moves to `end`, and each other replaces the next.

    Invariant: `end` is empty, and so is the path between it and the last of `atoms`.
    """
    atoms = [start]
    site = successors[start]
    while site != end:
        if state[site]:
            atoms.append(site)
        site = successors[site]
    while atoms:
        site = atoms.pop()
        move_table, n = write_atom_move(move_table, n, state, columns, site, end, successors)
        end = site
    return move_table, n


@jitable
def find_reservoir_atom(state: Mask, target: Mask, columns: int, vacancy: int, distance: int) -> int:
    """Return an atom outside the target at exactly the Manhattan `distance` from `vacancy`, or -1."""
    row = vacancy // columns
    column = vacancy % columns
    for r in range(max(row - distance, 0), min(row + distance + 1, len(state) // columns)):
        column_offset = distance - abs(r - row)
        for c in (column - column_offset, column + column_offset):
            if 0 <= c < columns and state[r * columns + c] and not target[r * columns + c]:
                return r * columns + c
    return -1
