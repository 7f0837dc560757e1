"""Choose the atoms that supply one column of the target, by their weighted cost.

A lane whose next atoms are far away should be skipped until the other lanes are equally depleted; otherwise
later buses become long and have many waypoints.

A row has one bus from each side, shared by all columns. The cost is therefore low near the row's ideal
source, which every column prefers, and lower still at an existing waypoint of the bus.

An atom that is already in the column and is not selected must not block a move. It may stay between the sites
of its neighbours, or be pushed out at either end.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jitable, unsigned_index
from artiq_pca.planning.planners.grid_cells import ATOM, MUST_BE_EMPTY, NO_TRAP, TARGET
from artiq_pca.planning.planners.two_pass.supply import (
    DIRECTION,
    LENGTH,
    START,
    ReservoirAxis,
    compute_ideal_sources,
    get_centre_rank,
)
from artiq_pca.planning.planners.two_pass.weights import ONE, ONE_BITS, STEP, CostWeights, HeuristicWeights

# First-pass candidates for a column: each lane's nearest atom further out, and its cost.

NO_ATOM = -1
# An entry of `ahead` has three fields: outlook, atoms left, and the depth of the nearest atom.
_FIELD_BITS = 10
_FIELD_MASK = (1 << _FIELD_BITS) - 1


class ColumnPosition(NamedTuple):
    """A column, identified by its flow range and its depth in that range."""

    range_index: int
    depth: int
    columns_left: int  # with target sites, this one included


class Candidates(NamedTuple):
    """The atom that each lane could supply to the current column, and its cost."""

    distances: Ints  # from the column to each lane's atom, or NO_ATOM
    costs: Ints
    ahead: Ints  # by flow range, depth and lane: packed summary of the atoms at that depth and beyond
    used: Ints  # by flow range and lane: the depth before which all atoms are assigned
    histogram: Ints  # scratch: how many lanes there are at each distance, NO_ATOM first
    waypoint_costs: Ints  # scratch, in the same order


@jitable
def create_candidates(cells: Ints, flow_ranges: Ints, weights: HeuristicWeights) -> Candidates:
    """Build the candidate tables. A lane's outlook is a mean depth of its next atoms, weighted to the
    nearest.
    """
    length, lanes = cells.shape
    max_length = 0
    for range_index in range(len(flow_ranges)):
        max_length = max(max_length, flow_ranges[range_index, LENGTH])
    ahead = np.empty((len(flow_ranges), max_length + 1, lanes), np.int64)
    for range_index in range(len(flow_ranges)):
        end = flow_ranges[range_index, LENGTH]
        for lane in range(lanes):
            ahead[range_index, unsigned_index(end), lane] = (
                end * ONE + weights.empty_lane
            ) << 2 * _FIELD_BITS
        for depth in range(end - 1, -1, -1):
            line = flow_ranges[range_index, START] + flow_ranges[range_index, DIRECTION] * depth
            depth_term = depth * (ONE - weights.foresight)
            for lane in range(lanes):
                beyond = int(ahead[range_index, unsigned_index(depth + 1), lane])
                outlook = depth_term + ((beyond >> 2 * _FIELD_BITS) * weights.foresight >> ONE_BITS)
                entry = (
                    outlook << 2 * _FIELD_BITS
                    | (beyond & _FIELD_MASK << _FIELD_BITS) + (1 << _FIELD_BITS)
                    | depth
                )
                atom = int(cells[unsigned_index(line), lane]) & ATOM
                ahead[range_index, unsigned_index(depth), lane] = beyond ^ (
                    (entry ^ beyond) & -atom
                )  # a branch would mispredict
    used = np.zeros((len(flow_ranges), lanes), np.int64)
    histogram = np.zeros(length + 2, np.int64)
    distances = np.empty(lanes, np.int64)
    costs = np.empty(lanes, np.int64)
    return Candidates(distances, costs, ahead, used, histogram, np.empty(length + 2, np.int64))


@jitable
def compute_candidate_costs(
    candidates: Candidates,
    column_position: ColumnPosition,
    column: Ints,
    need: int,
    scarcity: int,
    cost_weights: CostWeights,
    weights: HeuristicWeights,
) -> None:
    """Fill in `candidates.distances` and `candidates.costs`. A lane without an atom costs a vacancy.

    `scarcity` is the number of target sites per surplus atom, times ONE.
    """
    distances, costs, ahead, used, histogram, waypoint_costs = candidates
    range_index, depth, columns_left = column_position
    per_outlook = weights.outlook * columns_left * ONE // (columns_left * ONE + weights.horizon)
    per_atom_left = weights.reserve * scarcity // columns_left
    max_distance = 0
    surplus = -need * columns_left
    for lane in range(len(column)):
        entry = int(
            ahead[
                unsigned_index(range_index),
                unsigned_index(max(int(used[unsigned_index(range_index), lane]), depth)),
                lane,
            ]
        )
        nearest = entry & _FIELD_MASK
        atoms_left = entry >> _FIELD_BITS & _FIELD_MASK
        outlook = entry >> 2 * _FIELD_BITS
        if (atoms_left == 0) | (column[lane] & NO_TRAP != 0):
            distance = NO_ATOM
        else:
            distance = nearest - depth
        distances[lane] = distance
        max_distance = max(max_distance, distance)
        histogram[unsigned_index(distance + 1)] += 1
        surplus += atoms_left
        cost = per_outlook * (outlook - depth * ONE) - per_atom_left * min(atoms_left, columns_left)
        costs[lane] = cost >> ONE_BITS
    required_distance = 0
    available_count = int(histogram[1])
    for distance in range(1, max_distance + 1):
        count = int(histogram[unsigned_index(distance + 1)])
        required_distance = distance if available_count < need else required_distance
        available_count = available_count + count
        waypoint_cost = weights.lone_stop // max(count, 1) + weights.overreach * (
            distance - required_distance
        )
        waypoint_costs[unsigned_index(distance + 1)] = (
            waypoint_cost + cost_weights.atom_move + cost_weights.atom_site * distance
        )
        histogram[unsigned_index(distance + 1)] = 0
    waypoint_costs[0] = (
        weights.vacancy * columns_left + cost_weights.atom_move + cost_weights.atom_site * required_distance
    )
    waypoint_costs[1] = -weights.resident - weights.waste * need // max(surplus, 1)
    histogram[0] = histogram[1] = 0
    for lane in range(len(column)):
        costs[lane] += waypoint_costs[unsigned_index(distances[lane] + 1)]


# Second-pass cost of moving an atom from a lane to a target row.


class WaypointCosts(NamedTuple):
    """The cost that each capture would add to the second pass, in the units of `weights.py`."""

    centres: Ints  # each row's ideal lane
    expected_costs: Ints  # by row and lane: the expected cost, independent of the other columns' choices
    ramps: Ints  # by row and lane: the ramps that a waypoint there would add to the current bus


@jitable
def create_waypoint_costs(
    axis: ReservoirAxis, cost_weights: CostWeights, weights: HeuristicWeights
) -> WaypointCosts:
    """Return the initial costs, for buses without waypoints."""
    lanes = len(axis.need)
    sources = compute_ideal_sources(axis, weights.room)
    centres = np.empty(lanes, np.int64)
    expected_costs = np.empty((lanes, lanes), np.int64)
    ramps = np.empty((lanes, lanes), np.int64)
    lanes_per_atom = ONE * ONE * lanes // axis.ranks[lanes]
    centre = 0
    for row in range(lanes):
        if axis.need[row] == 0:
            continue
        source = sources[row]
        while centre < lanes - 1 and axis.ranks[centre + 1] * ONE <= source:
            centre += 1
        centres[row] = centre
        for lane in range(lanes):
            offset = (get_centre_rank(axis, lane) - source) * lanes_per_atom >> 2 * ONE_BITS
            distance = abs(lane - row)
            move = cost_weights.atom_move + cost_weights.atom_site * distance
            expected_costs[row, lane] = (weights.scatter * offset * offset >> 2 * ONE_BITS) + move
            ramps[row, lane] = 2  # a capture, and the release
        # An atom that stays needs no bus.
        expected_costs[row, row] = -weights.settled
        ramps[row, row] = 0
    return WaypointCosts(centres, expected_costs, ramps)


@jitable
def add_waypoint(ramps: Ints, row: int, lane: int) -> None:
    """Record a waypoint at `lane` on the bus to `row`. Further waypoints on that side add only a capture."""
    ramps[unsigned_index(row), unsigned_index(lane)] = 0
    for other in range(row + 1 if lane > row else 0, ramps.shape[1] if lane > row else row):
        ramps[unsigned_index(row), unsigned_index(other)] = min(
            ramps[unsigned_index(row), unsigned_index(other)], 1
        )


# Choose the lanes that supply one column: a dynamic programme over its target sites, in order.

# A total holds the last selected lane in its low bits, so that `min` also retains the choice.
_LANE_BITS = 10
_LANE_MASK = (1 << _LANE_BITS) - 1
_BLOCKED = 1 << 56
_PUSH_COST = 2 * STEP << _LANE_BITS  # approximate cost of a bus for one reservoir atom
_NO_RESIDENT = -1
_NO_GAP = -2


class LaneAssignment(NamedTuple):
    """The working tables of one column's choice of lanes."""

    rows: Ints  # the column's target sites
    lanes: Ints  # the lane chosen for each
    gaps: Ints  # for each lane's resident atom, the number of target sites before the site where it may stay
    best: Ints  # best[j, lane]: the minimum total for the first j sites, from the lanes before `lane`


@jitable
def create_lane_assignment(lanes: int) -> LaneAssignment:
    """Allocate the working tables for an array with `lanes` lanes."""
    rows = np.empty(lanes + 1, np.int64)
    selected_lanes = np.empty(lanes, np.int64)
    gaps = np.empty(lanes, np.int64)
    return LaneAssignment(rows, selected_lanes, gaps, np.empty((lanes + 1, lanes + 1), np.int64))


@jitable
def choose_lanes(
    assignment: LaneAssignment,
    column: Ints,
    distances: Ints,
    costs: Ints,
    waypoint_costs: WaypointCosts,
    per_ramp: int,
    band: int,
) -> bool:
    """Write the minimum-cost choice of lanes to `assignment`, or return False if there is none.

    Only lanes within `band` of a row's ideal lane are tried, and those between there and the row itself.
    Invariant: once site j is processed, ``best[j + 1]`` is valid for every lane that site j + 1 reads.
    """
    rows, selected_lanes, gaps, best = assignment
    centres, expected_costs, ramps = waypoint_costs
    lanes = len(column)
    need = 0
    total = 0
    for lane in range(lanes):
        resident = distances[lane] == 0
        flags = int(column[lane])
        gap = _NO_GAP if flags & (TARGET | MUST_BE_EMPTY) else need
        gaps[lane] = gap if resident else _NO_RESIDENT
        best[0, lane] = total
        total += _PUSH_COST * int(resident & (gap != 0))
        rows[unsigned_index(need)] = lane
        need += int(flags & TARGET != 0)
    for j in range(need):
        row = int(rows[j])
        last = j == need - 1
        begin = max(min(int(centres[unsigned_index(row)]) - band, row), j)
        end = _get_band_end(centres, row, band)
        blocking_cost = _PUSH_COST if last else _BLOCKED
        total = best[unsigned_index(j + 1), unsigned_index(begin)] = _BLOCKED
        for lane in range(begin, end):
            waypoint_cost = (
                int(expected_costs[unsigned_index(row), unsigned_index(lane)])
                + int(ramps[unsigned_index(row), unsigned_index(lane)]) * per_ramp
            )
            select_cost = (
                (int(best[j, unsigned_index(lane)]) & ~_LANE_MASK)
                + ((int(costs[unsigned_index(lane)]) + waypoint_cost) << _LANE_BITS)
                + lane
            )
            skip_cost = total + blocking_cost * _is_blocking(gaps[unsigned_index(lane)], j + 1)
            total = best[unsigned_index(j + 1), unsigned_index(lane + 1)] = min(select_cost, skip_cost)
        for lane in range(
            end, lanes if last else _get_band_end(centres, rows[unsigned_index(j + 1)], band) - 1
        ):
            skip_cost = total + blocking_cost * _is_blocking(gaps[unsigned_index(lane)], j + 1)
            total = best[unsigned_index(j + 1), unsigned_index(lane + 1)] = min(skip_cost, _BLOCKED)
    if total >= _BLOCKED // 2:
        return False
    lane = lanes
    for j in range(need - 1, -1, -1):
        lane = selected_lanes[unsigned_index(j)] = (
            int(best[unsigned_index(j + 1), unsigned_index(lane)]) & _LANE_MASK
        )
    return True


@jitable
def _get_band_end(centres: Ints, row: int, band: int) -> int:
    return min(max(int(centres[unsigned_index(row)]) + band, row) + 1, len(centres))


@jitable
def _is_blocking(gap: int, assigned_count: int) -> int:
    return int((gap != _NO_RESIDENT) & (gap != assigned_count))
