"""The A* searching algorithm (Sheng et al. 2021), reconstructed without access to the paper's steps."""

import heapq

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import (
    find_reservoir_atom,
    finish_with_one_tweezer,
    get_neighbour,
    write_grid_relay,
)
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_asa(problem: Problem) -> MoveTable:
    """Fill the closest (reservoir atom, vacancy) pair first, on the path that crosses the fewest atoms."""
    state = problem.occupancy_mask.flatten()
    target = problem.target_mask.ravel()
    columns = problem.target.shape[1]
    return finish_with_one_tweezer(
        problem, _fill_vacancies(state, target, columns, np.flatnonzero(target & ~state)), state
    )


@jit
def _fill_vacancies(state: Mask, target: Mask, columns: int, vacancies: Ints) -> MoveTable:
    move_table = allocate_move_table(4 * len(state))
    n = 0
    # Invariant: no remaining vacancy has a reservoir atom nearer than `distance`.
    for distance in range(1, len(state) // columns + columns):
        for vacancy in vacancies:
            if state[vacancy]:
                source = -1
            else:
                source = find_reservoir_atom(state, target, columns, vacancy, distance)
            if source >= 0:
                move_table, n = write_grid_relay(
                    move_table,
                    n,
                    state,
                    columns,
                    source,
                    vacancy,
                    _search_path(state, columns, source, vacancy),
                )
    return move_table[:n]


@jitable
def _search_path(state: Mask, columns: int, source: int, vacancy: int) -> Ints:
    """Return the successor of each site on the best path from `source` to `vacancy`.

    Crossing an atom costs more than any detour.
    """
    size = len(state)
    successors = np.empty(size, np.int64)
    costs = np.full(size, size * size + size)
    costs[vacancy] = 0
    queue = [(0, 0, vacancy)]
    # Invariant: the queue is ordered by the cost so far plus the remaining steps, an admissible heuristic.
    while queue[0][2] != source:
        _, _, site = heapq.heappop(queue)
        for direction in range(4):
            neighbour = get_neighbour(site, direction, columns, size)
            cost = costs[site] + 1 + size * int(state[neighbour] and neighbour != source)
            if neighbour >= 0 and cost < costs[neighbour]:
                costs[neighbour] = cost
                successors[neighbour] = site
                heuristic = abs(neighbour // columns - source // columns) + abs(
                    neighbour % columns - source % columns
                )
                heapq.heappush(queue, (cost + heuristic, heuristic, neighbour))
    return successors
