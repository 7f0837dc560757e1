"""Plan two species with dedicated traps sequentially, with the other species' atoms as obstacles."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from artiq_pca.errors import InputError, InvalidPlan, PlanningFailed
from artiq_pca.lab.geometry import Geometry, Waypoints
from artiq_pca.planning.move_table import (
    ALSO_COLUMN,
    OPCODE,
    RELEASE,
    SWEEP_COLUMNS,
    A,
    B,
    MoveTable,
    get_row_steps,
    get_step_rows,
    replace_aod,
)
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.problem import Problem, SiteStates
from artiq_pca.species_ids import OBSTACLE, SPECIES


def plan_each_species(problem: Problem, solve_subproblem: Callable[[Problem], Plan]) -> Plan:
    """Return one plan for both species.

    `solve_subproblem` returns the validated plan of one species, with no AOD assigned. The first species is
    planned first; if that fails, the order is reversed.
    """
    try:
        return _plan_species_in_order(problem, solve_subproblem, SPECIES)
    except PlanningFailed as error:
        try:
            return _plan_species_in_order(problem, solve_subproblem, SPECIES[::-1])
        except PlanningFailed:
            raise error from None


def _plan_species_in_order(
    problem: Problem, solve_subproblem: Callable[[Problem], Plan], order: tuple[int, ...]
) -> Plan:
    occupancy = problem.occupancy
    parts = []
    for species in order:
        if not (problem.traps & (problem.trap_species == species)).any():
            continue
        subproblem, aod = _build_subproblem(problem, occupancy, species)
        try:
            part = solve_subproblem(subproblem)
        except PlanningFailed as error:
            raise PlanningFailed(f"Species {species}: {error}") from None
        occupancy = np.where(problem.trap_species == species, part.final_species, occupancy)
        parts.append(_assign_to_aod(part, aod))
    move_table, waypoints = _concatenate_plans(parts)
    planner = "+".join(dict.fromkeys(part.planner for part in parts))
    combined_plan = Plan(
        problem.occupancy, problem.target, problem.clear, problem.traps, move_table, planner, waypoints
    )
    combined_plan.validate_steps()
    return combined_plan


def _build_subproblem(problem: Problem, occupancy: SiteStates, species: int) -> tuple[Problem, int]:
    """Return the subproblem of `species` from `occupancy`, and the index of its first permitted AOD."""
    aod_indices = [aod_index for aod_index, aod in enumerate(problem.aods) if species in aod.species]
    if not aod_indices:
        raise InputError(f"No AOD may move species {species}. Give each species an AOD.")
    species_mask = problem.trap_species == species
    aod = problem.aods[aod_indices[0]]
    subproblem = replace(
        problem,
        occupancy=np.where(species_mask | (occupancy == 0), occupancy, np.uint8(OBSTACLE)),
        target=problem.target * species_mask,
        clear=problem.clear & species_mask,
        trap_species=np.where(species_mask, species, 0),
        # The other species is an obstacle here, so `check_dedicated_traps` need not restrict the AOD.
        aods=(aod._replace(species=SPECIES),),
        species_losses=(problem.species_losses[species - 1],),
    )
    if (compute_actual_us := problem.played_us) is not None:
        subproblem.played_us = lambda plan: compute_actual_us(_assign_to_aod(plan, aod_indices[0]))
    return subproblem, aod_indices[0]


def _assign_to_aod(plan: Plan, aod: int) -> Plan:
    return plan.replace_move_table(replace_aod(plan.move_table, aod))


def _concatenate_plans(parts: list[Plan]) -> tuple[MoveTable, Waypoints]:
    """Concatenate the move tables of `parts`, over the union of their waypoints."""
    geometry = parts[0].geometry
    waypoint_sets = [part.waypoints for part in parts]
    if geometry.is_full_grid:
        # A plan whose waypoints are the grid lines is serialised in sites, not in micrometres.
        waypoint_sets.append(geometry.grid_waypoints)
    coordinates_um = [
        np.unique(np.concatenate([waypoints.um[axis] for waypoints in waypoint_sets])) for axis in (0, 1)
    ]
    move_tables = []
    for part in parts:
        move_table = part.move_table.copy()
        opcodes = move_table[get_step_rows(move_table), OPCODE][get_row_steps(move_table)]
        sweeps_columns = (opcodes == SWEEP_COLUMNS) | (move_table[:, OPCODE] == ALSO_COLUMN)
        for column, on_x in ((A, sweeps_columns), (B, sweeps_columns | (opcodes <= RELEASE))):
            for axis, rows in enumerate((~on_x, on_x)):
                waypoint_indices = np.searchsorted(coordinates_um[axis], part.waypoints.um[axis]) - 1
                move_table[rows, column] = waypoint_indices[move_table[rows, column] + 1]
        move_tables.append(move_table)
    return np.concatenate(move_tables), geometry.build_waypoints(*coordinates_um)


def build_species_problem(problem: Problem) -> Problem:
    """Restrict a species' subproblem to its traps, for a planner that does not support obstacles.

    Listed traps with a missing outer line are reduced likewise, since the plan format omits missing traps
    and limits a tweezer's distance from the others. Any other problem is returned unchanged.
    """
    if problem.trap_species is not None:
        species_mask = (problem.trap_species != 0) & problem.traps
    elif _is_outer_line_missing(problem):
        species_mask = problem.traps
    else:
        return problem
    geometry = _select_subgeometry(problem.geometry, species_mask.tobytes())
    atoms = problem.occupancy[species_mask]
    return replace(
        problem,
        occupancy=((atoms != 0) & (atoms != OBSTACLE)).view(np.uint8),
        target=(problem.target[species_mask] != 0).view(np.uint8),
        clear=problem.clear[species_mask],
        traps=atoms != OBSTACLE,
        trap_species=None,
        explicit_geometry=geometry,
        t2_us=problem.t2_us * geometry.pitch_um / problem.geometry.pitch_um,
    )


def _is_outer_line_missing(problem: Problem) -> bool:
    """Return whether the existing traps of a one-species problem in micrometres span a smaller box."""
    geometry = problem.geometry
    if geometry.is_full_grid or problem.has_species or problem.traps.all() or not problem.traps.any():
        return False
    existing_span_um = np.ptp(geometry.positions_um[problem.traps], axis=0)
    return bool((existing_span_um < np.ptp(geometry.points_um, axis=0)).any())


@lru_cache(maxsize=8)
def _select_subgeometry(full_geometry: Geometry, trap_mask: bytes) -> Geometry:
    return Geometry(
        full_geometry.points_um[np.frombuffer(trap_mask, bool)],
        full_geometry.clearance_um,
        full_geometry.tolerance_um,
    )


@lru_cache(maxsize=8)
def map_species_waypoints(waypoints: Waypoints, full_geometry: Geometry) -> Waypoints:
    """Map the grid `waypoints` of a `build_species_problem` result to the geometry of all traps.

    If the lab specifies a clearance, atoms are discarded exactly that far beyond the subarray's edge, which
    may be before the other species' traps.
    """
    coordinates_um = [axis_um.copy() for axis_um in waypoints.um]
    if not full_geometry.is_full_grid:
        for axis_um, traps in zip(coordinates_um, waypoints.geometry.points_um.T, strict=True):
            axis_um[[0, -1]] = (
                traps.min() - full_geometry.clearance_um,
                traps.max() + full_geometry.clearance_um,
            )
    return full_geometry.build_waypoints(*coordinates_um)


def check_dedicated_traps(plan: Plan, problem: Problem) -> None:
    """Raise `InvalidPlan` if an atom ends in the other species' trap, or is moved by its AOD."""
    final = plan.final_species
    is_atom = (final != 0) & (final != OBSTACLE)
    violations = [(is_atom & (final != problem.trap_species), "is not in a trap of its species")]
    for aod_index, aod in enumerate(problem.aods):
        for species in set(SPECIES) - set(aod.species):
            carried = (plan.site_aods >> aod_index & 1 != 0) & (final == species)
            violations.append((carried, f"was moved by AOD {aod_index + 1}, which is not for its species"))
    for sites, violation in violations:
        if sites.any():
            site = plan.geometry.format_site(sites.argmax())
            raise InvalidPlan(f"The atom that ends on site {site} {violation}.")
