"""Plan one shot. Every plan that `plan` or `solve_problem` returns is validated and fills its target."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from artiq_pca.array_types import Mask
from artiq_pca.errors import InputError, InvalidPlan, PlanningFailed, Unplayable, suggest_choice
from artiq_pca.lab.geometry import DEFAULT_TOLERANCE_UM, Geometry, Waypoints, create_unit_grid
from artiq_pca.lab.motion import CONSTANT_SPEED, MOTION_POWERS
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.aod_assignment import assign_aods
from artiq_pca.planning.arguments import (
    parse_aods,
    parse_clear_mask,
    parse_geometry,
    parse_losses,
    parse_site_array,
    parse_species_ids,
    parse_time_us,
    parse_tone_counts,
)
from artiq_pca.planning.dedicated_traps import (
    build_species_problem,
    check_dedicated_traps,
    map_species_waypoints,
    plan_each_species,
)
from artiq_pca.planning.hardware import HARDWARE, AodSpec
from artiq_pca.planning.move_table import MoveTable, remove_chain_stages
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.plan_format import read_grid_steps, read_steps_um
from artiq_pca.planning.problem import Problem, contains_other_species
from artiq_pca.planning.registry import Planner, find_planner, list_planner_names, register_planner
from artiq_pca.planning.solvability import check_solvable
from artiq_pca.species_ids import EITHER, SPECIES

if TYPE_CHECKING:
    from artiq_pca.lab.tables import Losses

_ARRAY_FIELDS = ("occupancy", "target", "clear", "traps")

__all__ = ["find_planner", "list_planner_names", "plan", "register_planner", "solve_problem"]


def plan(
    occupancy: ArrayLike,
    target: ArrayLike,
    planner: str = "pca",
    *,
    clear: ArrayLike | str | None = None,
    traps: ArrayLike | None = None,
    tones: int | tuple[int, int] | None = None,
    hardware: str | None = None,
    t1_us: float = 35.0,
    t2_us: float = 30.0,
    losses: "Losses | Mapping[str, float] | None" = None,
    positions_um: ArrayLike | None = None,
    clearance_um: float | None = None,
    tolerance_um: float = DEFAULT_TOLERANCE_UM,
    motion: str = CONSTANT_SPEED,
    trap_species: ArrayLike | None = None,
    aods: int | None = None,
) -> Plan:
    """Return a validated plan that fills `target` from `occupancy`: two 2-D bool arrays of one shape.

    With `positions_um`, N pairs [y, x] along the AOD's axes, the arrays are lists of N. A tweezer then
    keeps `clearance_um` from every trapped atom (default: half the distance between the closest traps), and
    transfers an atom within `tolerance_um` of its trap.

    With two species, `occupancy` and `target` hold 0, 1 and 2. The species share the traps, unless
    `trap_species` assigns each site to species 1 or 2. `aods` is the number of AODs, from 1 to 4; by default
    there is one, or one for each species that has dedicated traps.

    `clear` is True where no atom may remain; or "inside" for the non-target sites in the pattern, or "all".
    `traps` is False where there is no trap. `tones` limits the tones on each axis, or on (rows, columns).
    `hardware` is the highest class that the plan may require; by default, the planner's own class.
    Planners that weigh ramps against travel use `t1_us`, `t2_us` and `motion`, and `auto` also `losses`.
    Raises `NotEnoughAtoms`, or `PlanningFailed` if this planner cannot fill this target.
    """
    if positions_um is not None:
        geometry = parse_geometry(positions_um, clearance_um, tolerance_um)
        initial_species = parse_species_ids("occupancy", occupancy, geometry.shape)
    elif clearance_um is None:
        initial_species = parse_species_ids("occupancy", occupancy)
        geometry = create_unit_grid(initial_species.shape)
    else:
        raise InputError(f"clearance_um={clearance_um!r} needs to know the traps. Give `positions_um` too.")
    shape = initial_species.shape
    target_species = parse_species_ids("target", target, shape)
    all_sites, no_sites = _get_constant_masks(shape)
    if traps is None:
        trap_mask = all_sites
    else:
        trap_mask = parse_site_array("traps", traps, shape)
    dedicated_species = None
    if trap_species is not None:
        dedicated_species = parse_species_ids("trap_species", trap_species, shape, max_value=EITHER)
        trap_mask = trap_mask & (dedicated_species != 0)
        if (dedicated_species[trap_mask] == EITHER).all():
            dedicated_species = None
    if clear is None:
        clear_mask = no_sites
    else:
        clear_mask = parse_clear_mask(clear, target_species, trap_mask, geometry)
    if tones is None:
        row_tones = column_tones = MAX_ARRAY_SIDE
    else:
        row_tones, column_tones = parse_tone_counts(tones)
    if hardware is None:
        hardware = find_planner(planner).get_default_hardware(
            contains_other_species(initial_species, target_species)
        )
    elif hardware not in HARDWARE:
        raise InputError(f"Unknown hardware {hardware!r}. {suggest_choice(str(hardware), HARDWARE)}")
    t1_us = parse_time_us("t1_us", t1_us)
    t2_us = parse_time_us("t2_us", t2_us)
    parsed_losses = None if losses is None else parse_losses(losses)
    if motion not in MOTION_POWERS:
        raise InputError(f"Unknown motion {motion!r}. {suggest_choice(str(motion), MOTION_POWERS)}")
    checked_aods = parse_aods(aods, AodSpec(row_tones, column_tones, hardware), dedicated_species is not None)
    problem = Problem(
        initial_species,
        target_species,
        clear_mask,
        trap_mask,
        checked_aods,
        t1_us,
        t2_us,
        (parsed_losses,) * len(SPECIES),
    )
    problem.explicit_geometry = geometry
    problem.motion = motion
    problem.trap_species = dedicated_species
    return solve_problem(problem, planner)


def solve_problem(problem: Problem, planner_name: str) -> Plan:
    """Return the named planner's plan for `problem`, validated against rules, target and hardware."""
    planner = find_planner(planner_name)
    if not planner.supports_hardware(problem.hardware):
        raise Unplayable(
            f"The planner {planner.name!r} needs {planner.hardware!r} hardware, but the AOD is "
            f"{problem.hardware!r}. Use another planner."
        )
    check_solvable(problem)
    if problem.trap_species is not None and problem.chain is None and planner.built_in:
        return _assign_aods_if_several(
            plan_each_species(problem, lambda subproblem: _build_validated_plan(subproblem, planner)), problem
        )
    if not planner.mixes_species and problem.has_species:
        raise PlanningFailed(
            f"The planner {planner.name!r} cannot sort two species that share traps. Use 'lanes' or 'auto'."
        )
    return _build_validated_plan(problem, planner)


def _build_validated_plan(problem: Problem, planner: Planner) -> Plan:
    return validate_solution(build_unvalidated_plan(problem, planner), problem, planner)


def build_unvalidated_plan(problem: Problem, planner: Planner) -> Plan:
    """Run `planner` on a solvable `problem`. This is the first half of `solve_problem`."""
    try:
        if planner.built_in:
            result = _call_built_in_planner(planner, problem)
        else:
            result = _call_user_planner(planner, problem)
        if not isinstance(result, Plan):
            arrays = (problem.occupancy, problem.target, problem.clear, problem.traps)
            result = Plan(*arrays, result[0], planner.name, result[1])
    except InvalidPlan as error:
        raise _create_planner_error(planner, error) from None
    return result


def validate_solution(solution: Plan, problem: Problem, planner: Planner) -> Plan:
    """Return `solution` if it is valid, fits the AOD and completes the target.

    This is the second half of `solve_problem`. With several AODs, the move groups are distributed among them.
    """
    try:
        validation = solution.validate_steps()
        if problem.trap_species is not None:
            check_dedicated_traps(solution, problem)
    except InvalidPlan as error:
        if problem.trap_species is None or not planner.needs_grid:
            raise _create_planner_error(planner, error) from None
        raise PlanningFailed(
            f"The planner {planner.name!r} keeps to the rows and columns of one species' traps, and the "
            f"other species is in its way. {error} Use the planner 'auto' or 'lanes'."
        ) from None
    _check_each_aod(solution, problem.aods, planner)
    if validation.vacancies or validation.excess_atoms:
        raise PlanningFailed(
            f"The planner {planner.name!r} leaves {validation.vacancies} target sites empty, and "
            f"{validation.excess_atoms} atoms on sites that must be clear. "
            "Use 'auto', which completes any target."
        )
    # A plan from `auto` carries the selected planner's name, and its AODs are already assigned.
    if solution.planner == planner.name:
        return _assign_aods_if_several(solution, problem)
    return solution


def _check_each_aod(solution: Plan, aods: tuple[AodSpec, ...], planner: Planner) -> None:
    """Raise `Unplayable` if a move group exceeds its AOD's limits, or uses an AOD beyond `aods`."""
    has_several_aods = len(aods) > 1
    # A built-in planner uses only the problem's AODs, and `Plan.aods` scans the entire move table.
    used_count = solution.aods if has_several_aods or not planner.built_in else 1
    if used_count > len(aods):
        raise Unplayable(f"The plan has steps for AOD {used_count}, but there are {len(aods)}. Use no more.")
    for index, aod in enumerate(aods[:used_count]):
        solution.check_hardware(
            aod.hardware, aod.row_tones, aod.column_tones, index if has_several_aods else None
        )


def _assign_aods_if_several(solution: Plan, problem: Problem) -> Plan:
    """Return `solution`, with its move groups distributed among the AODs if there are several."""
    if len(problem.aods) > 1:
        return assign_aods(solution, problem)
    return solution


def _create_planner_error(planner: Planner, error: InvalidPlan) -> InvalidPlan:
    return InvalidPlan(f"The planner {planner.name!r} made an invalid plan. {error}")


@lru_cache(maxsize=8)
def _get_constant_masks(shape: tuple[int, ...]) -> tuple[Mask, Mask]:
    """Return cached all-True and all-False masks.

    Sharing them is safe: planners do not modify a problem, and a plan stores copies.
    """
    return np.ones(shape, bool), np.zeros(shape, bool)


def _call_built_in_planner(planner: Planner, problem: Problem) -> Plan | tuple[MoveTable, Waypoints]:
    """Call a built-in planner.

    A grid planner receives the grid view and returns a move table. Other planners return their waypoints too.
    """
    if not planner.needs_grid:
        return planner.function(problem)
    full_geometry = problem.geometry
    problem = build_species_problem(problem)
    geometry = problem.geometry
    waypoints = planner.get_grid_waypoints(geometry)
    if geometry is not full_geometry:
        waypoints = map_species_waypoints(waypoints, full_geometry)
    if geometry.grid and not geometry.grid.is_identity:
        grids = {name: geometry.grid.scatter_to_grid(getattr(problem, name)) for name in _ARRAY_FIELDS}
        problem = replace(problem, **grids, explicit_geometry=None)
    return planner.function(problem), waypoints


def _call_user_planner(planner: Planner, problem: Problem) -> tuple[MoveTable, Waypoints]:
    # Pass copies, so that an in-place planner cannot modify the state that its plan is validated against.
    # The plugin interface specifies bool arrays for one species.
    dtype = np.uint8 if problem.has_species else bool
    plugin_problem = replace(
        problem,
        occupancy=problem.occupancy.astype(dtype),
        target=problem.target.astype(dtype),
        clear=problem.clear.copy(),
        traps=problem.traps.copy(),
    )
    result = planner.function(plugin_problem)
    move_table, waypoints = _parse_planner_result(result, planner, problem.geometry)
    if problem.chain is None:
        move_table = remove_chain_stages(move_table)
    return move_table, waypoints


def _parse_planner_result(
    result: object, planner: Planner, geometry: Geometry
) -> tuple[MoveTable, Waypoints]:
    if isinstance(result, Plan):
        if result.shape != geometry.shape:
            raise InvalidPlan(f"It returned {result!r}, but the array has {geometry.format_size()} sites.")
        return result.move_table, result.replace_geometry(geometry).waypoints
    if not isinstance(result, Mapping):
        raise InvalidPlan(f"It returned a {type(result).__name__}. Return a dict with the key 'steps'.")
    if "positions_um" in result or len(geometry.shape) == 1:
        return read_steps_um(result.get("steps"), geometry)
    return read_grid_steps(result.get("steps")), planner.get_grid_waypoints(geometry)
