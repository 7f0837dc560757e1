"""Lower bounds on the cost of a plan, which are much faster to compute than planning and validation."""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.jit import jit, jitable, unsigned_index
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.motion import MOTION_POWERS, compute_sweep_us
from artiq_pca.lab.trap_index import TrapIndex
from artiq_pca.planning.move_table import OPCODE, RELEASE, A, B, MoveTable
from artiq_pca.planning.move_table_queries import (
    NO_TRAP,
    Records,
    find_step_end,
    find_trap_at,
    get_swept_axis,
)
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.problem import Problem

jitable(compute_sweep_us)


class LowerBound(NamedTuple):
    """A plan's nominal duration, and the minimum transfer count of the atoms that end in its target.

    With several AODs, the duration assumes that the work is divided evenly.
    """

    time_us: float
    transfers: int


def compute_lower_bound(plan: Plan, problem: Problem) -> LowerBound:
    """Return the lower bound of `plan`. It holds if the plan is valid, which is not checked."""
    geometry = plan.geometry
    timing = (problem.t1_us, problem.t2_us, MOTION_POWERS[problem.motion])
    traps = problem.traps.ravel()
    target = problem.target.astype(bool).ravel()
    tolerance_um = geometry.tolerance_um + COORDINATE_TOLERANCE_UM
    work_us, transfers = _scan_move_table(
        plan.move_table, plan.waypoints.table, geometry.index, traps, target, tolerance_um, timing
    )
    return LowerBound(work_us / len(problem.aods), transfers)


def count_min_grid_transfers(occupancy: Mask, target: Mask) -> int:
    """Return the minimum transfer count of target atoms in any plan along the grid lines.

    A region of vacancies enclosed by target atoms can be filled only after one of them has moved. That atom's
    site then needs an atom too, and joins at most four regions, so it opens at most three enclosed ones.
    """
    vacancies, enclosed_count = _count_enclosed_regions(occupancy, target)
    return 2 * (vacancies + math.ceil(enclosed_count / 3))


@jit
def _count_enclosed_regions(occupancy: Mask, target: Mask) -> tuple[int, int]:
    """Count the vacancies, and their connected regions that touch no edge and no non-target site.

    Invariant: `visited` is True for the vacancies found so far, of which ``stack[:count]`` are yet to be
    expanded.
    """
    height, width = target.shape
    visited = np.zeros(target.shape, np.bool_)
    stack = np.empty((target.size, 2), np.int64)
    vacancies = enclosed_count = 0
    for row in range(height):
        for column in range(width):
            if not target[row, column] or occupancy[row, column] or visited[row, column]:
                continue
            stack[0, 0] = row
            stack[0, 1] = column
            visited[row, column] = True
            count = 1
            is_enclosed = True
            while count:
                count = count - 1
                vacancies = vacancies + 1
                y = stack[count, 0]
                x = stack[count, 1]
                for r, c in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
                    if not (0 <= r < height and 0 <= c < width and target[r, c]):
                        is_enclosed = False
                    elif not (occupancy[r, c] or visited[r, c]):
                        stack[count, 0] = r
                        stack[count, 1] = c
                        visited[r, c] = True
                        count += 1
            enclosed_count += int(is_enclosed)
    return vacancies, enclosed_count


@jit
def _scan_move_table(
    move_table: MoveTable,
    waypoints: Records,
    index: TrapIndex,
    traps: Mask,
    target: Mask,
    tolerance_um: float,
    timing: tuple[float, float, float],
) -> tuple[float, int]:
    """Return the serial duration in microseconds and the minimum transfer count.

    A target site on which an atom is released ends with an atom that had at least two transfers.

    Invariant: `is_uncounted` is True for the target sites with no release before row `first_row`.
    """
    t1_us, t2_us, power = timing
    is_uncounted = target.copy()
    max_displacements = np.zeros(2)
    time_us = 0.0
    transfers = 0
    first_row = 0
    while first_row < len(move_table):
        opcode = move_table[unsigned_index(first_row), OPCODE]
        end_row = find_step_end(move_table, first_row)
        max_displacements[0] = max_displacements[1] = 0.0
        for row in range(first_row, end_row if opcode >= RELEASE else first_row):
            a = int(move_table[unsigned_index(row), A]) + 1
            b = int(move_table[unsigned_index(row), B]) + 1
            if min(a, b) < 0 or max(a, b) >= waypoints.shape[1]:  # validation rejects this move table
                return 0.0, 0
            if opcode > RELEASE:
                axis = get_swept_axis(move_table, first_row, row)
                displacement = abs(
                    waypoints[axis, unsigned_index(b)]["site"] - waypoints[axis, unsigned_index(a)]["site"]
                )
                max_displacements[axis] = max(max_displacements[axis], displacement)
                continue
            trap = find_trap_at(
                index, traps, waypoints[0, unsigned_index(a)], waypoints[1, unsigned_index(b)], tolerance_um
            )
            if trap != NO_TRAP:
                transfers += 2 * int(is_uncounted[unsigned_index(trap)])
                is_uncounted[unsigned_index(trap)] = False
        distance_sites = math.sqrt(max_displacements[0] ** 2 + max_displacements[1] ** 2)
        time_us += compute_sweep_us(distance_sites, t2_us, power) if opcode > RELEASE else t1_us
        first_row = end_row
    return time_us, transfers
