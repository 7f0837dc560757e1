"""Compression (Schymik et al. 2020): from the centre outward, fill each site with the nearest free atom."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import (
    allocate_atom_search,
    find_nearest_atom,
    finish_with_one_tweezer,
    write_atom_move,
)
from artiq_pca.planning.planners.table_writer import allocate_move_table
from artiq_pca.planning.problem import Problem


def plan_compression(problem: Problem) -> MoveTable:
    """Fill the target shell by shell from its centre outward, with one tweezer."""
    state = problem.occupancy_mask.flatten()
    columns = problem.target.shape[1]
    sites = np.flatnonzero(problem.target_mask)
    # Integer arithmetic, so that the sites of one shell tie exactly.
    radii = sum(
        (len(sites) * coordinates - coordinates.sum()) ** 2 for coordinates in np.divmod(sites, columns)
    )
    return finish_with_one_tweezer(
        problem, _fill_sites(state, columns, sites[np.argsort(radii, kind="stable")]), state
    )


@jit
def _fill_sites(state: Mask, columns: int, order: Ints) -> MoveTable:
    """Fill the sites of `order` in sequence, and return the move table.

    Invariant: the `fixed` sites have been processed, and their atoms are not moved again.
    """
    move_table = allocate_move_table(4 * len(order))
    n = 0
    fixed = np.zeros(len(state), np.bool_)
    search = allocate_atom_search(len(state))
    for site in order:
        if not state[site]:
            atom = find_nearest_atom(state, fixed, columns, site, search)
            if atom >= 0:
                move_table, n = write_atom_move(move_table, n, state, columns, atom, site, search[0])
        fixed[site] = True
    return move_table[:n]
