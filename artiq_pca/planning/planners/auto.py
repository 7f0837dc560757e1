"""The `auto` planner: select, for each shot, the plan with the highest defect-free probability."""

import math
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.errors import PlanningFailed, Unplayable
from artiq_pca.jit import COMPILED
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.tables import Losses
from artiq_pca.planning.api import build_unvalidated_plan, find_planner, validate_solution
from artiq_pca.planning.dedicated_traps import build_species_problem
from artiq_pca.planning.hardware import AodSpec
from artiq_pca.planning.lower_bound import LowerBound, compute_lower_bound, count_min_grid_transfers
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.planners.grid_repair import has_few_defects
from artiq_pca.planning.problem import Problem
from artiq_pca.planning.risk import compute_plan_risk, compute_total_risk

# These dominate the other built-in planners in both time and transfers. The fastest is listed first.
_GRID_CANDIDATES = ("two-pass", "gentle", "pca", "psca", "tetris", "direct")
_REPAIR_CANDIDATES = ("direct", "psca", "tetris")  # with few defects, the others return direct's plan
_DEFAULT_LOSSES = Losses()
_CLOSED_PITCHES = 0.8  # a clearance with which no tweezer fits between two atoms, even on a diagonal
_RISK_TOLERANCE = 1e-9  # relative tolerance, so that a lower bound equal to the best risk is not pruned


class _CandidateResult(NamedTuple):
    """An evaluated candidate plan. `risk` is the negative logarithm of its defect-free probability."""

    risk: float
    heat: float  # the part of the risk that is due to heating
    duration_us: float
    plan: Plan


class _CandidateEvaluator:
    """The candidate planners for one shot. A plan is evaluated only if its lower bound is competitive."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.losses = problem.losses or _DEFAULT_LOSSES
        self.atoms = int(np.count_nonzero(problem.target))
        self.min_transfers = 2 * int(np.count_nonzero(problem.target[problem.target != problem.occupancy]))
        self.entries: dict[str, _CandidateResult] = {}
        self.errors: dict[str, Exception] = {}
        self._unvalidated_plans: dict[str, Plan] = {}
        self._min_risk = math.inf

    def build_candidate(self, name: str) -> Plan | None:
        """Return the unvalidated plan of planner `name`, or None if it raises `PlanningFailed`."""
        if name not in self._unvalidated_plans and name not in self.errors:
            try:
                self._unvalidated_plans[name] = _build_candidate_plan(self.problem, name)
            except PlanningFailed as error:
                self.errors[name] = error
        return self._unvalidated_plans.get(name)

    def evaluate_candidate(self, name: str) -> None:
        """Validate and score the plan of planner `name`; record it in `entries`, or its error in `errors`."""
        if (plan := self.build_candidate(name)) is None:
            return
        try:
            entry = self.entries[name] = self._score_plan(
                validate_solution(plan, self.problem, find_planner(name))
            )
            self._min_risk = min(self._min_risk, entry.risk)
        except (PlanningFailed, Unplayable) as error:
            self.errors[name] = error

    def evaluate_promising(self, names: list[str]) -> None:
        """Evaluate `names` in order of lower bound, skipping those that cannot match the best risk."""
        # direct is the slowest to plan, so its bound is assumed: half of pca's time, and `min_transfers`.
        deferred_name = (
            "direct" if "pca" in names and "direct" in names and self.build_candidate("pca") else None
        )
        plans = {name: self.build_candidate(name) for name in names if name != deferred_name}
        lower_bounds = {name: compute_lower_bound(plan, self.problem) for name, plan in plans.items() if plan}
        if deferred_name:
            lower_bounds[deferred_name] = LowerBound(lower_bounds["pca"].time_us / 2, self.min_transfers)
        for name in sorted(lower_bounds, key=lambda name: self._compute_bound_risk(lower_bounds[name])):
            if self.is_competitive(lower_bounds[name]):
                self.evaluate_candidate(name)

    def is_competitive(self, lower_bound: LowerBound) -> bool:
        """Return whether a plan with this lower bound could match the best risk so far."""
        return self._compute_bound_risk(lower_bound) * (1 - _RISK_TOLERANCE) <= self._min_risk

    def is_lanes_dominant(self) -> bool:
        """Return whether `lanes` has the minimum transfers, and no more time or heating than the other."""
        if "lanes" not in self.entries or len(self.entries) != 2:
            return False
        lanes, other_entry = self.entries.values()
        has_min_transfers = lanes.plan.site_transfers[lanes.plan.target].sum() <= self.min_transfers
        return (
            bool(has_min_transfers)
            and lanes.duration_us <= other_entry.duration_us
            and lanes.heat <= other_entry.heat
        )

    def _compute_bound_risk(self, lower_bound: LowerBound) -> float:
        return compute_total_risk(self.losses, lower_bound.transfers, 0, self.atoms * lower_bound.time_us)

    def _score_plan(self, plan: Plan) -> _CandidateResult:
        problem = self.problem
        # Nominal duration. For one AOD it equals the lower bound, which is cheaper to compute than a `Cost`.
        if len(problem.aods) > 1:
            duration_us = plan.timetable(*plan.timing).time_us
        else:
            duration_us = compute_lower_bound(plan, problem).time_us
        heat = problem.heat_risk(plan) if problem.heat_risk else 0.0
        handling_risk = compute_plan_risk(plan, plan.target, self.losses, 0.0)

        def compute_risk(time_us: float) -> float:
            return self._compute_bound_risk(LowerBound(time_us, 0)) + handling_risk + heat

        # No back end is faster than the nominal time, so a plan that loses at that time is not compiled.
        if problem.played_us is not None and compute_risk(duration_us) <= self._min_risk:
            duration_us = problem.played_us(plan)
        return _CandidateResult(compute_risk(duration_us), heat, duration_us, plan)


def plan_auto(problem: Problem) -> Plan:
    """Return the plan with the lowest risk under the lab's losses and heating, among the supported planners.

    If no candidate yields a playable plan, raise the first candidate's error.
    """
    grid_masks = _get_grid_masks(problem)
    evaluator = _CandidateEvaluator(problem)
    names = _list_candidate_names(problem, grid_masks)
    if COMPILED and grid_masks:
        _compile_candidates(problem.hardware)
    if names[0] != "lanes":
        evaluator.evaluate_promising(names)
    else:
        evaluator.evaluate_candidate("lanes")
        if grid_masks and evaluator.is_competitive(
            LowerBound(0.0, count_min_grid_transfers(*grid_masks[:2]))
        ):
            remaining_names = names[1:]
            while remaining_names and len(evaluator.entries) < 2:
                evaluator.evaluate_candidate(remaining_names.pop(0))
            if not evaluator.is_lanes_dominant():
                evaluator.evaluate_promising(remaining_names)
    if not evaluator.entries:
        raise evaluator.errors[names[0]]
    entries = (evaluator.entries[name] for name in names if name in evaluator.entries)
    return min(entries, key=lambda entry: (entry.risk, entry.duration_us)).plan


def _build_candidate_plan(problem: Problem, name: str) -> Plan:
    """Return the unvalidated plan of planner `name`.

    If the lab specifies no clearance, `lanes` assumes that no tweezer fits between two atoms.
    """
    geometry = problem.geometry
    if name != "lanes" or not geometry.is_full_grid:
        return build_unvalidated_plan(problem, find_planner(name))
    aod = problem.aods[0]._replace(limits=problem.get_tweezer_limits())
    try:
        closed_problem = replace(problem, explicit_geometry=_close_lanes(geometry), aods=(aod,))
        return build_unvalidated_plan(closed_problem, find_planner(name)).replace_geometry(geometry)
    except PlanningFailed as error:
        raise PlanningFailed(
            f"{error} No clearance is given, so 'auto' has taken one with which no tweezer passes between "
            "two atoms. If one fits there, give the clearance."
        ) from None


@lru_cache(maxsize=8)
def _close_lanes(grid: Geometry) -> Geometry:
    return Geometry(grid.positions_um, _CLOSED_PITCHES * grid.pitch_um, grid.tolerance_um, grid.lines_um)


@cache
def _compile_candidates(hardware: str) -> None:
    """Run each grid planner once, so that a rarely used one is not JIT-compiled during a shot."""
    target = np.pad(np.ones((4, 4), np.uint8), 2)
    traps = np.ones(target.shape, bool)
    problem = Problem(1 - target, target, ~traps, traps, (AodSpec(4, 4),))
    for name in _GRID_CANDIDATES:
        if (planner := find_planner(name)).supports_hardware(hardware):
            build_unvalidated_plan(problem, planner)


def _get_grid_masks(problem: Problem) -> list[Mask]:
    """Return the occupancy, target and must-be-empty masks of one species on the grid of its traps.

    Return an empty list if there is no such grid, or if the species share their traps.
    """
    problem = build_species_problem(problem)
    grid = problem.geometry.grid
    if grid is None or problem.has_species:
        return []
    arrays = [problem.occupancy_mask, problem.target_mask, problem.clear]
    if grid.is_identity:
        return arrays
    return [grid.scatter_to_grid(array) for array in arrays]


def _list_candidate_names(problem: Problem, grid_masks: list[Mask]) -> list[str]:
    # With closed lanes, `lanes` is worse than the grid planners, unless a second species excludes those.
    if problem.has_species or not problem.geometry.is_full_grid:
        names = ["lanes"]
    else:
        names = []
    if grid_masks:
        names += _REPAIR_CANDIDATES if has_few_defects(*grid_masks) else _GRID_CANDIDATES
    return [name for name in names if find_planner(name).supports_hardware(problem.hardware)]
