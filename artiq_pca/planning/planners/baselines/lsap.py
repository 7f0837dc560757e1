"""Hungarian assignment (Lee et al. 2017), as a list of moves for one tweezer (LSAP1, Schymik et al. 2020)."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from artiq_pca.array_types import Ints, Mask
from artiq_pca.errors import PlanningFailed
from artiq_pca.jit import jit
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import (
    finish_with_one_tweezer,
    get_neighbour,
    get_next_site,
    write_atom_move,
)
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem

MAX_PAIRS = 2**26  # half a gigabyte of distances


def plan_lsap(problem: Problem) -> MoveTable:
    """Pair vacancies with reservoir atoms by linear assignment, and move them with one tweezer."""
    occupancy = problem.occupancy_mask
    target = problem.target_mask
    vacancies = np.argwhere(target & ~occupancy)
    reservoir_sites = np.argwhere(occupancy & ~target)
    if len(vacancies) * len(reservoir_sites) > MAX_PAIRS:
        raise PlanningFailed(
            f"The planner 'lsap' would need a table of {len(vacancies)} vacancies by "
            f"{len(reservoir_sites)} spare atoms, past its limit of {MAX_PAIRS} pairs. "
            "Use another planner, such as 'hca'."
        )
    vacancy_indices, reservoir_indices = linear_sum_assignment(cdist(vacancies, reservoir_sites, "cityblock"))
    state = occupancy.flatten()
    columns = target.shape[1]
    starts = reservoir_sites[reservoir_indices] @ (columns, 1)
    ends = vacancies[vacancy_indices] @ (columns, 1)
    return finish_with_one_tweezer(problem, _schedule_moves(state, columns, starts, ends), state)


@jit
def _schedule_moves(state: Mask, columns: int, starts: Ints, ends: Ints) -> MoveTable:
    """Split each path at the atoms on it, and join the segments so that no atom is captured twice.

    A site that paths enter and none leaves is a vacancy that can be filled permanently. The paths of a
    minimum-distance assignment form no cycle, so such a site always exists.

    Invariant: `ready[:count]` are the empty sites that paths still enter and none leaves.
    """
    size = len(state)
    arriving = np.zeros((size, 4), np.int64)  # paths still to be travelled, by the side that they come from
    entering = np.zeros(size, np.int64)
    leaving = np.zeros(size, np.int64)
    for path in range(len(starts)):
        site = starts[path]
        while site != ends[path]:
            next_site = get_next_site(site, ends[path], columns)
            arriving[next_site, 2 * int(abs(next_site - site) == columns) + int(next_site < site)] += 1
            entering[next_site] += 1
            leaving[site] += 1
            site = next_site
    ready = np.empty(size, np.int64)
    successors = np.empty(size, np.int64)
    count = 0
    for site in ends:
        if not leaving[site]:
            ready[count] = site
            count += 1
    move_table = allocate_move_table(4 * size)
    n = 0
    while count:
        count -= 1
        vacancy = site = ready[count]
        side = 0
        while not state[site]:
            while not arriving[site, side]:  # straight on where possible
                side = (side + 1) % 4
            previous_site = get_neighbour(site, side, columns, size)
            arriving[site, side] -= 1
            entering[site] -= 1
            leaving[previous_site] -= 1
            if site != vacancy and entering[site] and not leaving[site]:
                ready[count] = site
                count += 1
            successors[previous_site] = site
            site = previous_site
        move_table, n = write_atom_move(move_table, n, state, columns, site, vacancy, successors)
        if entering[site] and not leaving[site]:
            ready[count] = site
            count += 1
    return move_table[:n]
