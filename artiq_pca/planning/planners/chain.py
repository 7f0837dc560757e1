"""Sort a chain whose traps are the AOD's own tones. Atoms keep their order and all move in one sweep.

This is the method of Endres et al., Science 354, 1024 (2016). The i-th atom moves to the i-th destination.
The destinations are the target sites and, on either side of them, the sites on which reservoir atoms are
parked.
"""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.errors import PlanningFailed
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.planning.move_table import (
    ALSO,
    CAPTURE,
    CHAIN,
    DROP,
    RELEASE,
    SWEEP_ROWS,
    MoveTable,
    replace_aod,
)
from artiq_pca.planning.problem import Problem
from artiq_pca.species_ids import OBSTACLE


def plan_chain(problem: Problem) -> tuple[MoveTable, Waypoints]:
    """Return one move group for each AOD. Reservoir atoms without a parking site are dropped."""
    chain = problem.chain
    geometry = problem.geometry
    if chain is None:
        raise PlanningFailed(
            "The planner 'chain' is for a lab with traps.source = \"aod\". For static traps, use 'auto'."
        )
    if len(unreachable_sites := np.flatnonzero((problem.target != 0) & ~chain.usable)):
        raise PlanningFailed(
            f"The target site {geometry.format_site(unreachable_sites[0])} lies beyond the comb's "
            "end once the chain has "
            "the spacing of target.spacing_um. Give a target nearer to the lab's own."
        )
    grid_waypoints = geometry.grid_waypoints
    grid = geometry.grid
    assert grid is not None
    waypoints = np.column_stack(np.unravel_index(grid.crossings, grid.shape))
    may_park = (chain.usable & ~problem.clear).ravel()
    move_groups = []
    for aod, sites in enumerate(chain.lines):
        chain_occupancy = problem.occupancy.flat[sites]
        atoms = np.flatnonzero((chain_occupancy != 0) & (chain_occupancy != OBSTACLE))
        retained, destinations = _assign_destinations(
            atoms, np.flatnonzero(problem.target.flat[sites]), may_park[sites]
        )
        starts = waypoints[sites[retained]]
        ends = waypoints[sites[destinations]]
        moves = np.column_stack([starts[:, chain.axis], ends[:, chain.axis]])[retained != destinations]
        steps = (
            _build_step(CAPTURE, CHAIN, waypoints[sites[atoms]]),
            _build_step(RELEASE, DROP, waypoints[sites[np.setdiff1d(atoms, retained, assume_unique=True)]]),
            _build_step(SWEEP_ROWS + chain.axis, CHAIN, moves),
            _build_step(RELEASE, CHAIN, ends),
        )
        move_groups.append(replace_aod(np.concatenate(steps), aod))
    return np.concatenate(move_groups), grid_waypoints


def _assign_destinations(atoms: Ints, target_sites: Ints, may_park: Mask) -> tuple[Ints, Ints]:
    """Return the atoms to retain and their destinations, both as ascending indices along one chain."""
    parking = np.flatnonzero(may_park)
    if not len(target_sites):
        return _assign_parking_sites(atoms, parking)
    below = parking[parking < target_sites[0]]
    above = parking[parking > target_sites[-1]]
    # For each count of reservoir atoms below the target: the atoms dropped, and the longest target move.
    reservoir_counts = np.arange(len(atoms) - len(target_sites) + 1)
    dropped = (reservoir_counts - len(below)).clip(min=0) + (reservoir_counts[::-1] - len(above)).clip(min=0)
    max_distances = np.abs(
        np.lib.stride_tricks.sliding_window_view(atoms, len(target_sites)) - target_sites
    ).max(axis=1)
    first = int(np.lexsort((max_distances, dropped))[0])
    end = first + len(target_sites)
    low_atoms, low_destinations = (
        -part[::-1] for part in _assign_parking_sites(-atoms[:first][::-1], -below[::-1])
    )
    high_atoms, high_destinations = _assign_parking_sites(atoms[end:], above)
    retained = np.concatenate([low_atoms, atoms[first:end], high_atoms])
    return retained, np.concatenate([low_destinations, target_sites, high_destinations])


def _assign_parking_sites(atoms: Ints, parking: Ints) -> tuple[Ints, Ints]:
    """Return the leading `atoms` that fit on `parking`, and their sites. Atoms move only if necessary."""
    atoms = atoms[: len(parking)]
    order = np.arange(len(atoms))
    # An atom's rank among the sites, minus its index, must be non-decreasing.
    skipped = np.maximum.accumulate(np.searchsorted(parking, atoms) - order)
    return atoms, parking[order + skipped.clip(0, len(parking) - len(atoms))]


def _build_step(opcode: int, stage: int, pairs: Ints) -> MoveTable:
    rows = np.empty((len(pairs), 4), np.int16)
    rows[:, :2] = (ALSO, stage)
    rows[:, 2:] = pairs
    rows[:1, 0] = opcode
    return rows
