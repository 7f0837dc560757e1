"""The state machine of a cycle. It receives each image, and returns the next action.

It depends on neither ARTIQ nor the simulator: a kernel drives it through one RPC per round, and the embedded
runner calls it directly.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from artiq_pca.array_types import Frame, Ints, Mask
from artiq_pca.cycle.policies import EndStep, MoveStep, ReloadStep, choose_policy
from artiq_pca.cycle.records import (
    BOTH,
    CycleRecord,
    CycleTarget,
    Exposure,
    Image,
    Loading,
    Occupancy,
    Outcome,
    RoundRecord,
    build_lab_target,
    join_exposures,
    mask_to_traps,
)
from artiq_pca.cycle.retention import Retention
from artiq_pca.cycle.target_requirements import TargetRequirements
from artiq_pca.cycle.tracker import Likelihoods, OccupancyTracker
from artiq_pca.errors import InvalidPlan, NotEnoughAtoms, PlanningFailed, Unplayable
from artiq_pca.imaging.detection_result import Drift
from artiq_pca.lab import Lab
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.planning.api import solve_problem
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.registry import find_planner
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.planner_input import build_lab_problem
from artiq_pca.rf.program import HeldToneState, Program


def find_planner_error(lab: Lab, name: str) -> str:
    """Return why the planner `name` cannot sort the atoms of `lab`, with a hint, or "" if it can.

    This allows an unsupported planner to be reported once, instead of in every cycle.
    """
    planner = find_planner(name)
    if name == "chain" and not lab.setup.needs_rf:
        return "The planner 'chain' is for traps.source = \"aod\". Use another planner for static traps."
    if not planner.supports_hardware(lab.aod.hardware):
        return (
            f"The planner {planner.name!r} needs {planner.hardware!r} hardware, but the lab has "
            f"aod.hardware = {lab.aod.hardware!r}. Use another planner, or change that in lab.toml."
        )
    has_shared_traps = (lab.setup.trap_species == BOTH).any()
    if has_shared_traps and not planner.mixes_species:
        return (
            f"The planner {planner.name!r} cannot sort two species that share traps. Set cycle.planner to "
            "'lanes' or 'auto'."
        )
    return ""


logger = logging.getLogger(__name__)

PLANNING_ERRORS = (PlanningFailed, InvalidPlan, Unplayable)
# The maximum number of images per cycle that are repeated because the tracked state is uncertain.
MAX_REPEATED_IMAGES = 3


class Action(IntEnum):
    """The action before the next image: play moves, reload every trap, finish, reload the zone, or none."""

    PLAY = 0
    RELOAD = 1
    DONE = 2
    RELOAD_ZONE = 3
    REPEAT_IMAGE = 4


RELOAD_ACTIONS = {Loading.FRESH: Action.RELOAD, Loading.ZONE: Action.RELOAD_ZONE}


@dataclass(frozen=True, slots=True)
class Decision:
    """The response to an image. `program` is set for `Action.PLAY`."""

    action: Action
    program: Program | None = None


class CycleMachine:
    """Per cycle, call `begin_cycle`, then `on_image` until it returns DONE, then `finish_cycle`.

    `is_running` is true from `begin_cycle` to `finish_cycle`. `outcome` is None until the cycle is decided,
    and `latest` is the last round's image. `layout` is the arrangement of the sites in the next image.

    After `set_likelihoods`, decisions use the tracked occupancy instead of each image's own classification.

    For a chain, the caller plays ``compiler.comb()`` before each load. It passes a `retention` if it can
    detect that the tones have lost the atoms.
    """

    latest: Image

    def __init__(self, lab: Lab, retention: Retention | None = None) -> None:
        self.lab = lab
        self.compiler = Compiler(lab)
        # Built once: from shot to shot only its occupancy and its target change.
        self._problem = build_lab_problem(self.compiler, lab.traps.grid())
        self._traps = [species.trap_source.trap_mask for species in lab.setup.species]
        self.requirements = self._default_requirements = TargetRequirements(lab, build_lab_target(lab))
        if reason := find_planner_error(lab, lab.cycle.planner):
            raise Unplayable(reason)
        self.is_running = False
        self.outcome: Outcome | None = None
        self._policy_class = choose_policy(lab.setup)
        self._retention = retention or Retention(lab.setup.needs_rf)
        self.layout = Layout.LOADING
        # The tones that a chain's last move left active. None means the full comb, or static traps.
        self._held_tones: HeldToneState | None = None
        self._tracker: OccupancyTracker | None = None
        self._needs_prediction = False

    @property
    def occupancy(self) -> Occupancy | None:
        """The occupancy that the last round's decision used, or None after an invalid image."""
        last_round, _ = self._rounds[-1]
        if last_round.image.fault:
            return None
        return last_round.occupancy

    @property
    def target(self) -> CycleTarget:
        """The target of the most recently started cycle."""
        return self.requirements.target

    @property
    def atoms_lost(self) -> str | None:
        """The reason why there are no atoms to refill or measure, or None while the traps hold them."""
        cause = self._retention.loss_cause
        if cause is None:
            return None
        return f"The chain has no atoms, because {cause} Only a new load brings any."

    def set_likelihoods(self, likelihoods: Likelihoods) -> None:
        """Enable tracking, unless ``cycle.tracking`` is false. Call it between cycles; it is idempotent."""
        if self.lab.cycle.tracking and (
            self._tracker is None or self._tracker.likelihoods is not likelihoods
        ):
            self._tracker = OccupancyTracker(self.lab, likelihoods)

    def warm_up(self, target: CycleTarget | None = None) -> None:
        """JIT-compile the hot loops in advance, on synthetic loads for `target` or the default target."""
        requirements = self._get_requirements(target)
        for occupancy in requirements.build_trial_loads(self._traps):
            try:
                self.compiler.compile(
                    self._solve_problem(
                        occupancy, requirements.select_fillable_sites(occupancy), requirements.target.clear
                    )
                )
            except Unplayable as error:
                logger.warning("A trial shot was refused, so real ones may be too. %s", error)
                return
            except (NotEnoughAtoms, *PLANNING_ERRORS):
                continue  # a real shot that fails is logged with its reason

    def begin_cycle(
        self, number: int, target: CycleTarget | None = None, *, refill: bool = False, reload: bool = True
    ) -> None:
        """Start the cycle `number` for `target` or the default target, just before its first load.

        A `refill` retains the atoms and has no first load. If `reload` is false, the loading zone is not
        used.
        """
        self._cycle_index = number
        self._start_time_s = time.time()
        self.requirements = self._get_requirements(target)
        self._is_refill = refill
        self._policy = self._policy_class(self.lab, self.requirements, refill=refill, reload=reload)
        if not refill:
            self.layout = Layout.LOADING
            self._held_tones = None
            self._retention.record_load()
        self._rounds: list[tuple[RoundRecord, Plan | None]] = []
        self._defects = (self.requirements.sites, 0)
        self._reason = ""
        self.is_running = True
        self.outcome = None
        self._repeat_count = 0
        self._is_repeat = False
        self._needs_prediction = True
        self.predict_occupancy()

    def predict_occupancy(self) -> None:
        """Compute the tracker's prior for the next image, if that is still pending.

        Call it while the moves play. Otherwise `on_image` does, which adds to its latency.
        """
        if self._tracker is None or not self._needs_prediction or self.outcome is not None:
            return
        self._needs_prediction = False
        active = None if self._held_tones is None else self._held_tones.active
        plan = self._rounds[-1][1] if self._rounds else None
        if self._is_repeat:
            self._tracker.predict_repeat(active)
        elif plan is None:
            self._tracker.predict_load(self._policy.loading, active)
        else:
            self._tracker.predict_moves(plan, self._policy.move_count > 1, active)

    def on_image(self, exposures: Sequence[Exposure]) -> Decision:
        """Return the decision for one image, which has one exposure per species."""
        if not self.is_running or self.outcome is not None:
            raise RuntimeError("No cycle is waiting for an image. Call begin() first.")
        start_s = time.perf_counter()
        ready_time_s = exposures[-1].detection.ready_time_s
        # The camera may use another machine's clock, so the latency is never less than the local processing
        # time. That is not measured on the wall clock, which can be set and has 16 ms steps on Windows.
        if ready_time_s:
            waited_s = max(time.time() - ready_time_s, 0.0)
        else:
            waited_s = 0.0
        self.latest = self.merge_exposures(exposures)
        policy = self._policy
        fields: dict[str, Any] = {"load": policy.load_index, "loading": policy.loading, "layout": self.layout}
        plan = None
        try:
            decision, plan = self._decide_action(self.latest, fields)
        finally:
            latency_s = waited_s + time.perf_counter() - start_s
            self._rounds.append((RoundRecord(self.latest, latency_us=1e6 * latency_s, **fields), plan))
        return decision

    def merge_exposures(self, exposures: Sequence[Exposure]) -> Image:
        """Merge `exposures` into the image to log, with atoms only in active traps.

        While `atoms_lost` is set, the image is marked invalid, or the empty traps would count as science
        losses.
        """
        loss_message = self.atoms_lost
        masked = []
        for (detection, timeline_s), traps in zip(exposures, self._traps, strict=True):
            if loss_message is not None:
                detection = replace(detection, fault=loss_message)
            if self._held_tones is not None:
                traps = traps & self._held_tones.active
            masked.append(Exposure(mask_to_traps(detection, traps), timeline_s))
        return join_exposures(masked)

    def record_wait(self, wait_s: float) -> None:
        """Record how long the atoms waited between the last frame and the host's reply."""
        last_round, plan = self._rounds[-1]
        self._rounds[-1] = replace(last_round, wait_s=wait_s), plan

    def abort(self, reason: str) -> None:
        """Mark the current cycle as failed, unless it already has an outcome."""
        if self.is_running and self.outcome is None:
            self._retention.record_loss("its last cycle failed, and the tones may be anywhere.")
            self._end_cycle(Outcome.FAILED, reason)

    def finish_cycle(
        self, frames: Sequence[tuple[Frame | None, ...]] = (), drift: Drift | None = None
    ) -> CycleRecord:
        """Return the cycle's record, with the `frames` of every round or of none.

        Plan costs are computed here, off the latency-critical path.
        """
        if not self.is_running or self.outcome is None:
            raise RuntimeError("No cycle has ended. Call on_image() until it answers DONE, or abort().")
        self.is_running = False
        vacancies, strays = self._defects
        return CycleRecord(
            number=self._cycle_index,
            start_time_s=self._start_time_s,
            end_time_s=time.time(),
            planner=self.lab.cycle.planner,
            t1_us=self.lab.t1_us,
            t2_us=self._problem.t2_us,
            outcome=self.outcome,
            reason=self._reason,
            vacancies=vacancies,
            strays=strays,
            filling=1 - vacancies / self.requirements.sites,
            rounds=tuple(_attach_plan(round_record, plan) for round_record, plan in self._rounds),
            frames=tuple(frames),
            drift=drift,
            target=None if self.requirements is self._default_requirements else self.target,
            sweep=self.lab.timing.sweep,
            ramp=self.lab.timing.ramp,
        )

    def plan_moves(self, occupancy: Mask | Ints) -> Plan:
        """Return the validated plan that this lab would play from `occupancy` to its default target."""
        requirements = self._default_requirements
        return self._solve_problem(
            occupancy.astype(np.uint8, copy=False), requirements.target_species, requirements.target.clear
        )

    def _get_requirements(self, target: CycleTarget | None) -> TargetRequirements:
        if target is None:
            return self._default_requirements
        return TargetRequirements(self.lab, target)

    def _solve_problem(self, occupancy: Occupancy, target_species: Occupancy, clear: Mask) -> Plan:
        if len(self._traps) > 1:
            # Tweezers avoid a site that was detected as both species. The next image may resolve it.
            usable = occupancy != BOTH
            target_species = target_species * usable
            clear = clear & usable
        problem = self._problem
        problem.occupancy = occupancy
        problem.target = target_species
        problem.clear = clear
        return solve_problem(problem, self.lab.cycle.planner)

    def _decide_action(self, image: Image, fields: dict[str, Any]) -> tuple[Decision, Plan | None]:
        if (loss_message := self.atoms_lost) is not None:
            return self._end_cycle(
                Outcome.NO_SPARES if self._is_refill else Outcome.FAILED, loss_message
            ), None
        if image.fault:
            return self._end_cycle(Outcome.BAD_FRAME, image.fault), None
        occupancy = image.occupancy
        if self._tracker is not None:
            self.predict_occupancy()
            occupancy = fields["tracked"] = self._tracker.update(image, self.layout)
            self._needs_prediction = True
        self._defects = self.requirements.count_defects(occupancy)
        self._is_repeat = self._should_repeat_image()
        if self._is_repeat:
            self._repeat_count += 1
            return Decision(Action.REPEAT_IMAGE), None
        step = self._policy.choose_step(occupancy, self.layout, *self._defects)
        if isinstance(step, MoveStep):
            return self._plan_move_step(occupancy, step.target, fields)
        return self._apply_step(step), None

    def _should_repeat_image(self) -> bool:
        """Return whether the tracked state is too uncertain for a decision that no later round can undo."""
        if self._tracker is None or self._repeat_count == MAX_REPEATED_IMAGES:
            return False
        move_count = self._policy.move_count
        if not move_count and not self._is_refill:
            return False
        target_species = self.requirements.target_species
        rounds_left = self.lab.cycle.rounds - move_count
        if any(self._defects):
            return rounds_left <= 1 and self._tracker.is_vacancy_uncertain(target_species)
        return rounds_left > 0 and self._tracker.is_success_uncertain(target_species)

    def _plan_move_step(
        self, occupancy: Occupancy, target_species: Occupancy, fields: dict[str, Any]
    ) -> tuple[Decision, Plan | None]:
        start_s = time.perf_counter()
        try:
            plan = self._solve_problem(occupancy, target_species, self.requirements.target.clear)
            planned_s = time.perf_counter()
            program = self.compiler.compile(plan, self._held_tones)
        except NotEnoughAtoms:
            return self._apply_step(self._policy.handle_shortage(occupancy)), None
        except PLANNING_ERRORS as error:
            return self._end_cycle(Outcome.NO_PLAN, str(error)), None
        fields.update(
            plan_us=1e6 * (planned_s - start_s),
            compile_us=1e6 * (time.perf_counter() - planned_s),
            nominal_us=program.nominal_us,
            played_us=program.played_us,
        )
        self._policy.move_count += 1
        self.layout = Layout.SORTED
        self._held_tones = program.rest
        return Decision(Action.PLAY, program), plan

    def _apply_step(self, step: ReloadStep | EndStep) -> Decision:
        if isinstance(step, EndStep):
            return self._end_cycle(step.outcome, step.reason)
        return Decision(RELOAD_ACTIONS[step.loading])

    def _end_cycle(self, outcome: Outcome, reason: str) -> Decision:
        self.outcome = outcome
        self._reason = reason
        if self._tracker is not None and outcome in (Outcome.BAD_FRAME, Outcome.FAILED):
            self._tracker.discard_state()
        if self.layout == Layout.LOADING:
            self._retention.record_loss("its last load was never sorted.")
        return Decision(Action.DONE)


def _attach_plan(round_record: RoundRecord, plan: Plan | None) -> RoundRecord:
    if plan is None:
        return round_record
    cost = plan.cost()
    return replace(
        round_record,
        move_table=plan.move_table,
        waypoints=plan.waypoints.um,
        planner=plan.planner,
        captures=cost.captures,
        releases=cost.releases,
        distance=cost.distance,
        transfers=cost.atom_transfers,
    )
