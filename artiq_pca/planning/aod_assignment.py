"""Assign the move groups of a plan to several AODs, to minimise the total duration.

This is list scheduling. Among the move groups with no unscheduled dependency, the one that can start first is
scheduled next. Ties go to the longest critical path.
"""

from collections.abc import Sequence

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import jit, jitable, unsigned_index
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.planning.footprints import Footprints
from artiq_pca.planning.hardware import HARDWARE, AodSpec
from artiq_pca.planning.move_table import AOD_SHIFT, MAX_AODS, STAGE, STAGE_MASK, MoveTable
from artiq_pca.planning.move_table_queries import Records
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.precedence import (
    StepOffsets,
    compute_step_offsets,
    convert_durations,
    find_earliest_aod,
)
from artiq_pca.planning.problem import Problem
from artiq_pca.planning.timetable import MoveTiming

_NONE = -1
# `ready`: earliest start, given the scheduled groups. `awaits`: count of unscheduled dependencies.
# `behind`: critical path length from the group's start. `link`: head of its list of outgoing lags.
_GROUP_DTYPE = np.dtype(
    [("ready", np.float64), ("behind", np.float64), ("awaits", np.int64), ("link", np.int64)]
)
# Group `later` starts at least `lag` after the group that owns this record. `next` links the owner's lags.
_LAG_DTYPE = np.dtype([("lag", np.float64), ("later", np.int64), ("next", np.int64)])
# One scheduled move group: its index in the move table, its AOD, and its times.
_ASSIGNMENT_DTYPE = np.dtype(
    [("trip", np.int64), ("aod", np.int64), ("start_us", np.float64), ("end_us", np.float64)]
)


def assign_aods(plan: Plan, problem: Problem) -> Plan:
    """Return a validated plan with the same move groups, reordered and assigned to `problem.aods`.

    A move group is assigned only to an AOD that has the required tones, hardware class and band, and that
    moves the same species as the AOD which the planner specified. If the planner used more than one of those
    AODs, its assignment is preserved.
    """
    timing = MoveTiming(problem.t1_us, problem.t2_us, problem.motion)
    move_groups = plan.get_footprints().move_groups
    assignments = schedule_move_groups(
        plan, _compute_allowed_aods(move_groups, problem.aods), plan.compute_step_us(*timing)
    )
    assigned_plan = plan.replace_move_table(
        _reorder_move_table(plan.move_table, move_groups, assignments), timing
    )
    assigned_plan.validate_steps()
    return assigned_plan


def schedule_move_groups(
    plan: Plan, allowed: Ints, step_us: Floats, release_delays_us: Floats | None = None
) -> Records:
    """Return a record (`trip`, `aod`, `start_us`, `end_us`) per move group, in a valid serial order.

    `allowed` holds a bit mask of the permitted AODs per move group. The durations are as in
    `Plan.build_timetable`.
    """
    footprints = plan.get_footprints()
    return _run_list_scheduler(
        footprints,
        plan.get_dependencies(),
        allowed,
        *convert_durations(footprints, step_us, release_delays_us),
    )


def _compute_allowed_aods(move_groups: Records, aods: Sequence[AodSpec]) -> Ints:
    """Return a bit mask of the permitted AODs for each move group.

    A move group that fits no AOD keeps its assignment, so that the compiler rejects it with the reason.
    """
    specified_aods = move_groups["aod"]
    capable_aods = np.zeros(len(move_groups), np.int64)
    for aod in set(aods):
        bits = sum(1 << index for index, other in enumerate(aods) if other == aod)
        capable_aods |= bits * _is_within_aod_limits(move_groups, aod)
    group_counts = np.bincount(specified_aods, minlength=MAX_AODS).tolist()
    peer_masks = np.zeros(MAX_AODS, np.int64)
    for index, aod in enumerate(aods):
        peer_indices = [peer for peer, other in enumerate(aods) if other.species == aod.species]
        used_peer_count = sum(group_counts[peer] > 0 for peer in peer_indices)
        peer_masks[index] = sum(1 << peer for peer in peer_indices) if used_peer_count == 1 else 0
    allowed = capable_aods & peer_masks[specified_aods]
    return np.where(allowed, allowed, 1 << specified_aods)


def _is_within_aod_limits(move_groups: Records, aod: AodSpec) -> Ints:
    """Return, for each move group, whether `aod` meets its requirements."""
    low_um, high_um, gap_um = np.array(aod.limits)
    on_axes = (move_groups["tones"] <= (aod.row_tones, aod.column_tones)) & (
        move_groups["tone_gap_um"] >= gap_um - COORDINATE_TOLERANCE_UM
    )
    on_axes &= (move_groups["low_um"] >= low_um) & (move_groups["high_um"] <= high_um)
    return on_axes[:, 0] & on_axes[:, 1] & (move_groups["hardware"] <= HARDWARE.index(aod.hardware))


@jit
def _run_list_scheduler(
    footprints: Footprints, dependencies: Records, allowed: Ints, step_us: Floats, release_delays_us: Floats
) -> Records:
    """Run the list scheduler, and return the assignments in scheduling order.

    Invariant: ``queue[:count]`` holds the unscheduled move groups with no pending dependency, and
    `aod_free_us` holds the time at which each AOD ends its last scheduled move group.
    """
    offsets = compute_step_offsets(footprints.move_groups, step_us, release_delays_us)
    move_groups, lags = _compute_lags(footprints, dependencies, offsets)
    assignments = np.empty(len(move_groups), _ASSIGNMENT_DTYPE)
    queue = np.empty(len(move_groups), np.int64)
    aod_free_us = np.zeros(MAX_AODS)
    count = 0
    for index in range(len(move_groups)):
        queue[count] = index
        count += int(move_groups[index]["awaits"] == 0)
    for assignment in assignments:
        best_index = 0
        best_critical_path_us = 0.0
        assignment["start_us"] = np.inf
        for queue_index in range(count):
            move_group = move_groups[unsigned_index(queue[queue_index])]
            aod = find_earliest_aod(
                aod_free_us, allowed[unsigned_index(queue[queue_index])], move_group["ready"]
            )
            start_us = max(aod_free_us[aod], move_group["ready"])
            if start_us < assignment["start_us"] or (
                start_us == assignment["start_us"] and move_group["behind"] > best_critical_path_us
            ):
                best_index = queue_index
                best_critical_path_us = move_group["behind"]
                assignment["aod"] = aod
                assignment["start_us"] = start_us
        assignment["trip"] = queue[best_index]
        queue[best_index] = queue[count - 1]
        count = count - 1
        assignment["end_us"] = (
            assignment["start_us"] + offsets.settled[footprints.move_groups[assignment["trip"]]["end"] - 1]
        )
        aod_free_us[assignment["aod"]] = assignment["end_us"]
        link_index = move_groups[assignment["trip"]]["link"]
        while link_index != _NONE:
            later = move_groups[unsigned_index(lags[link_index]["later"])]
            later["ready"] = max(later["ready"], assignment["start_us"] + lags[link_index]["lag"])
            later["awaits"] -= 1
            queue[unsigned_index(count)] = lags[link_index]["later"]
            count = count + int(later["awaits"] == 0)
            link_index = lags[link_index]["next"]
    return assignments


@jitable
def _compute_lags(
    footprints: Footprints, dependencies: Records, offsets: StepOffsets
) -> tuple[Records, Records]:
    """Convert the dependencies between steps to lags between move groups.

    They are read in reverse, so that a group's `behind` is final before an earlier group uses it.
    """
    move_groups = np.empty(len(footprints.move_groups), _GROUP_DTYPE)
    lags = np.empty(len(dependencies), _LAG_DTYPE)
    for index in range(len(move_groups)):
        move_group = move_groups[index]
        move_group["ready"] = 0.0
        move_group["awaits"] = 0
        move_group["link"] = _NONE
        move_group["behind"] = offsets.settled[footprints.move_groups[index]["end"] - 1]
    for index in range(len(dependencies) - 1, -1, -1):
        dependency = dependencies[index]
        lag = lags[index]
        earlier = move_groups[unsigned_index(footprints.steps[unsigned_index(dependency["earlier"])]["trip"])]
        lag["lag"] = (
            offsets.settled[unsigned_index(dependency["earlier"])]
            - offsets.start[unsigned_index(dependency["later"])]
        )
        lag["later"] = footprints.steps[unsigned_index(dependency["later"])]["trip"]
        lag["next"] = earlier["link"]
        later = move_groups[unsigned_index(lag["later"])]
        earlier["link"] = index
        earlier["behind"] = max(earlier["behind"], lag["lag"] + later["behind"])
        later["awaits"] += 1
    return move_groups, lags


@jit
def _reorder_move_table(move_table: MoveTable, move_groups: Records, assignments: Records) -> MoveTable:
    """Return `move_table` with its move groups in the order of `assignments`, and on the assigned AODs."""
    reordered = np.empty(move_table.shape, np.int16)
    count = 0
    for assignment in assignments:
        for row in range(
            move_groups[assignment["trip"]]["first_row"], move_groups[assignment["trip"]]["end_row"]
        ):
            for column in range(4):
                reordered[unsigned_index(count), column] = move_table[unsigned_index(row), column]
            reordered[unsigned_index(count), STAGE] = (
                int(move_table[unsigned_index(row), STAGE]) & STAGE_MASK | assignment["aod"] << AOD_SHIFT
            )
            count += 1
    return reordered
