"""Shortest moves first (Barredo et al. 2016), also known as the heuristic path-finding algorithm."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import (
    find_reservoir_atom,
    finish_with_one_tweezer,
    get_next_site,
    write_grid_relay,
)
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_hpfa(problem: Problem) -> MoveTable:
    """Fill the closest (reservoir atom, vacancy) pair first, along the row and then along the column."""
    state = problem.occupancy_mask.flatten()
    target = problem.target_mask.ravel()
    columns = problem.target.shape[1]
    return finish_with_one_tweezer(
        problem, _fill_vacancies(state, target, columns, np.flatnonzero(target & ~state)), state
    )


@jit
def _fill_vacancies(state: Mask, target: Mask, columns: int, vacancies: Ints) -> MoveTable:
    """Fill `vacancies` in order of distance to a reservoir atom, and return the move table.

    Invariant: no remaining vacancy has a reservoir atom nearer than `distance`.
    """
    move_table = allocate_move_table(4 * len(state))
    n = 0
    successors = np.empty(len(state), np.int64)
    # Trying each distance in turn gives the order of a sorted list of all pairs, without that list.
    for distance in range(1, len(state) // columns + columns):
        for vacancy in vacancies:
            if state[vacancy]:
                site = -1
            else:
                site = find_reservoir_atom(state, target, columns, vacancy, distance)
            if site < 0:
                continue
            current = site
            while current != vacancy:
                successors[current] = get_next_site(current, vacancy, columns)
                current = successors[current]
            move_table, n = write_grid_relay(move_table, n, state, columns, site, vacancy, successors)
    return move_table[:n]
