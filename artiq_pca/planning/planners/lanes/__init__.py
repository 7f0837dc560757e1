"""The `lanes` planner: tweezers travel between the atoms, so each atom is captured once. See docs/lanes.md.

A comb executes move groups for as long as it can (`comb_planner.py`), and one tweezer handles the remaining
sites (`single_tweezer.py`). With two species, each first removes the misplaced atoms from the target
(`site_state.py`). If the lanes are closed, one species cannot be relayed through the other, so the tweezer
moves blocking atoms aside (`sort_blocked_sites`).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.errors import PlanningFailed
from artiq_pca.jit import COMPILED
from artiq_pca.lab.geometry import Geometry, Waypoints
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.move_table import MoveTable
from artiq_pca.planning.planners.lanes.comb_planner import CombSpec, clear_by_comb, fill_by_comb
from artiq_pca.planning.planners.lanes.layout import LaneLayout, find_layout
from artiq_pca.planning.planners.lanes.single_tweezer import SingleTweezer, sort_blocked_sites
from artiq_pca.planning.planners.lanes.site_state import SiteState, build_site_state, move_misplaced
from artiq_pca.planning.planners.lanes.step_buffer import StepBuffer, build_move_table, create_step_buffer
from artiq_pca.planning.problem import Problem
from artiq_pca.species_ids import OBSTACLE


def plan_lanes(problem: Problem) -> tuple[MoveTable, Waypoints]:
    """Return the move table and waypoints that solve `problem`.

    Raise `PlanningFailed`, naming a site, if that site cannot be filled or cleared.
    """
    if COMPILED:
        _compile_loops(problem.hardware, problem.has_species and problem.trap_species is None)
    return _plan_moves(problem)


@cache
def _compile_loops(hardware: str, is_mixed: bool) -> None:
    """Run every compiled function that this lab may need, so that none is JIT-compiled in a later shot."""
    atoms = np.array([[1, 1, 0]] * 2, np.uint8)
    target = 1 - atoms
    for hardware_class in {hardware, "single"}:
        _plan_moves(
            Problem(atoms, target, target == 0, np.ones(atoms.shape, bool), (AodSpec(2, 2, hardware_class),))
        )
    if is_mixed:
        closed_geometry = Geometry(np.array([[0, 0], [0, 1], [0, 2]]), clearance_um=0.8)
        atoms, target = np.array([[1, 2, 0], [2, 0, 0]], np.uint8)
        empty_mask = np.zeros(3, bool)
        _plan_moves(
            Problem(
                atoms, target, empty_mask, ~empty_mask, (AodSpec(1, 1),), explicit_geometry=closed_geometry
            )
        )


class _CombTransporter(NamedTuple):
    """A comb that operates on `sites`, with the same interface as `SingleTweezer`."""

    comb: CombSpec
    sites: SiteState

    def sort_atoms(self, steps: StepBuffer) -> StepBuffer:
        sites = self.sites
        # An excess atom that fills a vacancy needs no ejection, which saves two transfers.
        for source_mask in (
            (sites.must_be_empty, sites.usable) if sites.must_be_empty.any() else (sites.usable,)
        ):
            for species in sites.species:
                steps = self.fill_vacancies(
                    steps, sites.find_reservoir_atoms(species, source_mask), sites.find_vacancies(species)
                )
        (defect_sites,) = sites.get_defect_mask().nonzero()
        # While a vacancy remains, the excess atoms may still be needed.
        if len(defect_sites) and not sites.target_species[defect_sites].any():
            steps = self.remove_atoms(steps, defect_sites[sites.atoms[defect_sites] != OBSTACLE])
        return steps

    def fill_vacancies(self, steps: StepBuffer, reservoir_sites: Ints, vacancies: Ints) -> StepBuffer:
        return fill_by_comb(steps, self.comb, self.sites.atoms, reservoir_sites, vacancies)

    def remove_atoms(self, steps: StepBuffer, excess_sites: Ints) -> StepBuffer:
        return clear_by_comb(steps, self.comb, self.sites.atoms, excess_sites)


def _plan_moves(problem: Problem) -> tuple[MoveTable, Waypoints]:
    layout = find_layout(problem.geometry, problem.get_tweezer_limits())
    steps = create_step_buffer()
    sites = build_site_state(problem, layout.in_range)
    comb = _build_comb_spec(problem, layout)
    if comb:
        transporter = _CombTransporter(comb, sites)
        steps = transporter.sort_atoms(move_misplaced(steps, sites, transporter))
    if sites.get_defect_mask().any():
        tweezer = SingleTweezer(layout.hash_grid, layout.roadmap, sites)
        is_mixed = len(sites.species) > 1
        if layout.is_open or not is_mixed:
            steps = tweezer.sort_atoms(move_misplaced(steps, sites, tweezer))
        if is_mixed:
            steps = sort_blocked_sites(steps, tweezer)
        _check_no_defects(problem, layout, sites)
    return build_move_table(steps, layout.comb_waypoints if comb else layout.minimal_waypoints)


def _build_comb_spec(problem: Problem, layout: LaneLayout) -> CombSpec | None:
    """Return the comb that this AOD and these traps allow, or None."""
    if problem.hardware not in ("line", "grid"):
        return None
    rows, columns = layout.lines
    tones = [
        min(max_tones, lines.capacity) if lines and max_tones > 1 else 0
        for lines, max_tones in ((rows, problem.column_tones), (columns, problem.row_tones))
    ]
    fallback_lines = rows or columns  # compiled code needs lines for both axes, even where it gets no tones
    if not fallback_lines or not any(tones):
        return None
    return CombSpec(
        (rows or fallback_lines, columns or fallback_lines),
        (tones[0], tones[1]),
        problem.t1_us / problem.t2_us,
    )


def _check_no_defects(problem: Problem, layout: LaneLayout, sites: SiteState) -> None:
    """Raise `PlanningFailed` if `sites` has a defect, naming the first such site and the cause."""
    (defect_sites,) = sites.get_defect_mask().nonzero()
    if not len(defect_sites):
        return
    site = int(defect_sites[0])
    geometry = problem.geometry
    y, x = geometry.points_um[site]
    count_suffix = f", nor {len(defect_sites) - 1} more" if len(defect_sites) > 1 else ""
    raise PlanningFailed(
        f"The planner cannot {'fill' if sites.target_species[site] else 'clear'} site "
        f"{geometry.format_site(site)} "
        f"at y = {y:g} um, x = {x:g} um{count_suffix}. {_describe_defect_cause(problem, layout, sites, site)}"
    )


def _describe_defect_cause(problem: Problem, layout: LaneLayout, sites: SiteState, site: int) -> str:
    """Return the cause of the remaining defect at `site`, and a hint."""
    species = int(sites.target_species[site])
    if not layout.in_range[site]:
        return "It lies beyond the AOD's band. Widen the band, or move the target."
    if species and not len(sites.find_reservoir_atoms(species, sites.usable)):
        return "The spare atoms that are left lie beyond the AOD's band. Widen it, or use a smaller target."
    if species and sites.atoms[sites.usable].all():
        return (
            "Two atoms must change places, and there is no empty trap in which one of them could wait. Leave "
            "a trap out of the target."
        )
    return (
        f"No path that the AOD reaches keeps the clearance of {problem.geometry.clearance_um:g} um from the "
        "other atoms. Use a smaller clearance, or move the traps apart."
    )
