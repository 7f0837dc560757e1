"""The PCA paper's two upgrades, as it describes them: an AOD for each side, and release without stopping.

This module computes their nominal duration, on the timetable that the back ends use. To play a plan on
several AODs, set `aod.count`; the AODs then take the next available move groups, and are not tied to a side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.errors import InputError, InvalidPlan
from artiq_pca.planning.aod_assignment import schedule_move_groups
from artiq_pca.planning.arguments import parse_time_us
from artiq_pca.planning.move_table import (
    COMPRESSION,
    MAX_AODS,
    OPCODE,
    RELEASE,
    STAGE,
    STAGE_MASK,
    STAGES,
    SWEEP_ROWS,
    A,
    B,
    get_step_rows,
    replace_aod,
)
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.precedence import compute_step_offsets
from artiq_pca.planning.timetable import Timetable

_ROUNDING_US = 1e-6


class MoveGroup(NamedTuple):
    """The plan's steps[first:end], between two states with no atom held, with their AOD and times."""

    first: int
    end: int
    stage: str
    aod: int
    start_us: float
    end_us: float


@dataclass(frozen=True)
class Schedule:
    """The start time and 0-based AOD of each move group of a plan."""

    plan: Plan
    trips: tuple[MoveGroup, ...]
    stop_to_release: bool
    t1_us: float
    t2_us: float

    @property
    def time_us(self) -> float:
        """The end time of the last move group."""
        return max((move_group.end_us for move_group in self.trips), default=0.0)

    def validate_timetable(self) -> None:
        """Raise `InvalidPlan` if two tweezers collide, or dependent steps are reordered."""
        group_records = self.plan.get_footprints().move_groups
        move_groups = sorted(self.trips)
        if [(move_group.first, move_group.end) for move_group in move_groups] != group_records[
            ["first", "end"]
        ].tolist():
            raise InvalidPlan("The schedule does not hold each trip of its plan exactly once.")
        offsets = compute_step_offsets(
            group_records, *_compute_durations(self.plan, self.stop_to_release, self.t1_us, self.t2_us)
        )
        for move_group in move_groups:
            if move_group.start_us + offsets.settled[move_group.end - 1] > move_group.end_us + _ROUNDING_US:
                raise InvalidPlan(f"The trip from step {move_group.first} is given too little time.")
        aods = np.repeat(
            np.array([move_group.aod for move_group in move_groups], int),
            group_records["end_row"] - group_records["first_row"],
        )
        starts_us = np.repeat(
            [move_group.start_us for move_group in move_groups], group_records["end"] - group_records["first"]
        )
        assigned_plan = self.plan.replace_move_table(replace_aod(self.plan.move_table, aods))
        assigned_plan.check_timetable(Timetable(starts_us + offsets.start, starts_us + offsets.end))


def schedule(
    plan: Plan, *, aods: int = 4, stop_to_release: bool = False, t1_us: float = 35.0, t2_us: float = 30.0
) -> Schedule:
    """Return a validated schedule of a single-tweezer or bus plan, on 1 to 4 AODs.

    Each side's compression buses go to that side's AOD, and any other move group to the first free AOD. A
    step waits for the earlier steps near it. Without `stop_to_release`, a tweezer halts and ramps down
    independently while its bus continues, so only the last release adds to a bus's duration.
    """
    if aods not in range(1, MAX_AODS + 1):
        raise InputError(f"aods={aods!r} cannot be scheduled. Give 1 to {MAX_AODS}.")
    if plan.hardware not in ("single", "bus"):
        raise InputError(f"This plan needs {plan.hardware!r} hardware. Schedule a plan of a bus planner.")
    t1_us = parse_time_us("t1_us", t1_us)
    t2_us = parse_time_us("t2_us", t2_us)
    group_records = plan.get_footprints().move_groups
    stages = plan.move_table[group_records["first_row"], STAGE] & STAGE_MASK
    allowed = np.where(stages == COMPRESSION, 1 << _get_sweep_sides(plan) % int(aods), (1 << int(aods)) - 1)
    assignments = np.sort(
        schedule_move_groups(plan, allowed, *_compute_durations(plan, stop_to_release, t1_us, t2_us)),
        order="trip",
    )
    move_groups = (
        MoveGroup(first, end, STAGES[stage], aod, start_us, end_us)
        for (first, end), stage, (_, aod, start_us, end_us) in zip(
            group_records[["first", "end"]].tolist(), stages, assignments.tolist(), strict=True
        )
    )
    result = Schedule(plan, tuple(move_groups), stop_to_release, t1_us, t2_us)
    result.validate_timetable()
    return result


def _get_sweep_sides(plan: Plan) -> Ints:
    """Return the origin side of each move group's second step: 0 to 3 for top, left, bottom, right."""
    sweeps = plan.move_table[
        get_step_rows(plan.move_table)[plan.get_footprints().move_groups["first"] + 1]
    ].astype(np.int64)
    return (sweeps[:, OPCODE] != SWEEP_ROWS) + 2 * (sweeps[:, B] < sweeps[:, A])


def _compute_durations(
    plan: Plan, stop_to_release: bool, t1_us: float, t2_us: float
) -> tuple[Floats, Floats]:
    """Return how long each step occupies its AOD, and its release delay after that, in microseconds."""
    step_us = plan.compute_step_us(t1_us, t2_us)
    opcodes = plan.get_footprints().steps["kind"]
    is_moving_release = (opcodes == RELEASE) & (np.roll(opcodes, -1) > RELEASE) & (not stop_to_release)
    return step_us * ~is_moving_release, step_us * is_moving_release
