"""The heuristic cluster algorithm (Sheng et al. 2021): open closed regions, and fill from deep inside."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import (
    allocate_atom_search,
    find_nearest_atom,
    finish_with_one_tweezer,
    get_neighbour,
    write_atom_move,
)
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_hca(problem: Problem) -> MoveTable:
    """Plan with the heuristic cluster algorithm, using one tweezer."""
    state = problem.occupancy_mask.flatten()
    target = problem.target_mask.ravel()
    columns = problem.target.shape[1]
    return finish_with_one_tweezer(problem, _fill_vacancies(state, target, columns), state)


@jit
def _fill_vacancies(state: Mask, target: Mask, columns: int) -> MoveTable:
    """Fill the vacancies, deepest first, and return the move table.

    Invariant: the target sites deeper than the current one are filled, if any atom could reach them.
    """
    move_table = allocate_move_table(2 * len(state))
    n = 0
    order, outward = _compute_exit_paths(state, target, columns)
    search = allocate_atom_search(len(state))
    for index in range(len(order) - 1, -1, -1):
        site = order[index]
        if state[site] or not target[site]:
            continue
        atom = find_nearest_atom(state, target, columns, site, search)
        if atom < 0:
            # A closed region: the atom that blocks its exit moves in, and its site is filled later.
            atom = site
            while atom >= 0 and not state[atom]:
                if outward[atom] >= 0:
                    search[0, outward[atom]] = atom
                atom = outward[atom]
        if atom >= 0:
            move_table, n = write_atom_move(move_table, n, state, columns, atom, site, search[0])
    return move_table[:n]


@jitable
def _compute_exit_paths(state: Mask, target: Mask, columns: int) -> tuple[Ints, Ints]:
    """Return the sites sorted by the atoms between them and the reservoir, and each one's next site outward.

    Invariant: `order[:count]` are the sites behind fewer atoms than `blocked_sites`, which come next.
    """
    size = len(state)
    order = np.empty(size, np.int64)
    blocked_sites = np.empty(size, np.int64)
    outward = np.full(size, -1, np.int64)
    visited = np.zeros(size, np.bool_)
    head = count = blocked_count = 0
    for site in range(size):
        if state[site] and not target[site]:
            blocked_sites[blocked_count] = site
            visited[site] = True
            blocked_count += 1
    while blocked_count:
        for index in range(blocked_count):
            order[count + index] = blocked_sites[index]
        count = count + blocked_count
        blocked_count = 0
        while head < count:
            site = order[head]
            head += 1
            for direction in range(4):
                neighbour = get_neighbour(site, direction, columns, size)
                if neighbour < 0 or visited[neighbour]:
                    continue
                visited[neighbour] = True
                outward[neighbour] = site
                if state[neighbour]:
                    blocked_sites[blocked_count] = neighbour
                    blocked_count += 1
                else:
                    order[count] = neighbour
                    count += 1
    return order[:count], outward
