"""The two-pass planner: buses that capture at many waypoints and release once.

Atoms keep their order within a lane. Atoms that move in the same direction to the same line share a bus,
which captures them from the furthest to the nearest and releases them together. A bus table has one row per
bus, in a collision-free order: a count, followed by that many packed moves.

The first pass moves atoms along their rows, called lanes, until each column has as many as it needs. The
second moves them along their columns onto the target. For the other axis order, swap rows and columns.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable, unsigned_index
from artiq_pca.planning.move_table import ALSO, BALANCE, CAPTURE, RELEASE, SORT, SWEEP_ROWS, MoveTable
from artiq_pca.planning.planners.grid_cells import ATOM, MUST_BE_EMPTY, NO_TRAP, TARGET
from artiq_pca.planning.planners.grid_repair import finish_plan, has_few_defects
from artiq_pca.planning.planners.two_pass.assignment import (
    NO_ATOM,
    ColumnPosition,
    add_waypoint,
    choose_lanes,
    compute_candidate_costs,
    create_candidates,
    create_lane_assignment,
    create_waypoint_costs,
)
from artiq_pca.planning.planners.two_pass.supply import (
    DIRECTION,
    LENGTH,
    START,
    ReservoirAxis,
    compute_ideal_sources,
    find_flow_ranges,
    find_reservoir,
)
from artiq_pca.planning.planners.two_pass.weights import (
    MIN_TIME_WEIGHTS,
    ONE,
    STEP,
    CostWeights,
    HeuristicWeights,
)
from artiq_pca.planning.problem import Problem

# The moves of one pass, grouped into buses.

ROWS_PER_MOVE = 4  # max move table rows: a capture, a release, and a sweep before each
_LANE_BITS = 10
_LANE_MASK = (1 << _LANE_BITS) - 1
# Each atom discarded from a lane needs a separate bus, so line indices extend past both edges.
_LINES_PER_SITE = 3
# A move table row is written as one little-endian word, with its fields at these bit offsets.
_STAGE = 16
_A = 32
_B = 48
_A_MASK = 0xFFFF << _A


@jitable
def create_bus_table(length: int, lanes: int) -> Ints:
    """Return an empty bus table for `lanes` lanes of `length` sites."""
    buses = np.empty((2 * _LINES_PER_SITE * length, lanes + 1), np.int32)
    for bus in range(len(buses)):
        buses[bus, 0] = 0
    return buses


@jitable
def assign_to_bus(buses: Ints, lane: int, source: int, line: int) -> None:
    """Assign the atom at `source` in `lane` to the bus to `line`. A line outside the array discards it."""
    length = len(buses) // (2 * _LINES_PER_SITE)
    if line < source:
        bus = length + line
    else:
        bus = len(buses) - 1 - length - line
    count = buses[unsigned_index(bus), 0]
    buses[unsigned_index(bus), unsigned_index(count + 1)] = (
        abs(source - min(max(line, -1), length)) << _LANE_BITS | lane
    )
    buses[unsigned_index(bus), 0] = count + int(source != line)


@jitable
def estimate_pass_cost(buses: Ints, cost_weights: CostWeights, transfer: int) -> int:
    """Return the cost of the pass, which is exact unless a bus has to be split."""
    tones = cost_weights.tones
    ramp = cost_weights.ramp
    site = cost_weights.site
    last_bus = np.zeros(len(buses), np.int32)  # the last bus with a waypoint at each distance
    cost = 0
    for bus in range(len(buses)):
        count = int(buses[bus, 0])
        if count == 0:
            continue
        waypoint_count = max_distance = total = 0
        for index in range(1, count + 1):
            distance = int(buses[bus, unsigned_index(index)]) >> _LANE_BITS
            waypoint_count += int(last_bus[unsigned_index(distance)] != bus + 1)
            last_bus[unsigned_index(distance)] = bus + 1
            max_distance = max(max_distance, distance)
            total = total + distance
        extra_buses = (count - 1) // tones
        cost += ramp * (min(waypoint_count + extra_buses, count) + 1 + extra_buses) + site * (
            max_distance + extra_buses * total // count
        )
        cost += 2 * transfer * count
    return cost


@jitable
def write_pass(move_table: MoveTable, n: int, stage: int, axis: int, buses: Ints, tones: int) -> int:
    """Write buses that sweep rows (axis 0) or columns, and return the new row count.

    A bus with more atoms than `tones` is split. The longest paths are grouped, which minimises the travel.
    """
    length = len(buses) // (2 * _LINES_PER_SITE)
    queue = np.empty(buses.shape[1], np.int64)
    histogram = np.zeros(length + 2, np.int64)
    words = move_table.reshape(-1).view(np.int64)
    sweep = SWEEP_ROWS + axis | stage << _STAGE
    capture = CAPTURE | stage << _STAGE
    also = ALSO | stage << _STAGE
    line_shift, lane_shift = (_B, _A) if axis else (_A, _B)
    for bus in range(len(buses)):
        count = int(buses[bus, 0])
        if count == 0:
            continue
        reverse_sign = 1 if 2 * bus < len(buses) else -1
        line = min(max(bus - length if reverse_sign > 0 else len(buses) - 1 - length - bus, -1), length)
        _sort_moves_by_distance(buses, bus, histogram, queue)
        for first in range(0, count, tones):
            last = min(first + tones, count)
            current_line = -2
            for index in range(first, last):
                packed_move = int(queue[unsigned_index(index)])
                waypoint = line + reverse_sign * (packed_move >> _LANE_BITS)
                # The sweep is overwritten unless the bus has to move: cheaper than a branch.
                words[unsigned_index(n)] = sweep | current_line << _A & _A_MASK | waypoint << _B
                n += int(waypoint != current_line) & int(index != first)
                site = waypoint << line_shift | (packed_move & _LANE_MASK) << lane_shift
                words[unsigned_index(n)] = (also if waypoint == current_line else capture) | site
                n = n + 1
                current_line = waypoint
            words[unsigned_index(n)] = sweep | current_line << _A | line << _B
            n += 1
            end = line << line_shift & (-1 if axis else _A_MASK)
            for index in range(first, last):
                words[unsigned_index(n)] = (
                    also | end | (int(queue[unsigned_index(index)]) & _LANE_MASK) << lane_shift
                )
                n += 1
            words[unsigned_index(n - (last - first))] ^= ALSO ^ RELEASE
    return n


@jitable
def _sort_moves_by_distance(buses: Ints, bus: int, histogram: Ints, queue: Ints) -> None:
    """Counting-sort the moves of `bus` into `queue`, longest first. `histogram` is zero before and after."""
    count = int(buses[bus, 0])
    max_distance = 0
    for index in range(count):
        distance = int(buses[bus, unsigned_index(index + 1)]) >> _LANE_BITS
        histogram[unsigned_index(distance)] += 1
        max_distance = max(max_distance, distance)
    offset = count
    for distance in range(max_distance + 1):
        offset -= histogram[distance]
        histogram[distance] = offset
    for index in range(count):
        packed_move = int(buses[bus, unsigned_index(index + 1)])
        queue[unsigned_index(histogram[unsigned_index(packed_move >> _LANE_BITS)])] = packed_move
        histogram[unsigned_index(packed_move >> _LANE_BITS)] += 1
    for distance in range(max_distance + 1):
        histogram[distance] = 0


# Plan both passes for one axis order, one column at a time from the centre outward.

_MIN_BAND = 2


class Passes(NamedTuple):
    """The moves of both passes, for one order of the axes."""

    first: Ints  # bus tables
    second: Ints
    vacancies: int  # target sites left to `finish_plan`
    discarded: int


@jitable
def plan_passes(
    cells: Ints,
    lanes: ReservoirAxis,
    columns: ReservoirAxis,
    first_cost_weights: CostWeights,
    second_cost_weights: CostWeights,
    weights: HeuristicWeights,
) -> Passes:
    """Plan both passes. `cells` is the whole array, indexed by column; assigned atoms are removed from it.

    Invariant: the buses assigned so far fill the columns already processed, except for `vacancies` sites.
    """
    width, height = cells.shape
    top = lanes.begin
    left = columns.begin
    breadth = len(lanes.need)
    reservoir = np.empty((len(columns.need), breadth), np.uint8)
    sites = 0
    for line in range(len(reservoir)):
        sites += int(columns.need[line])
        for lane in range(breadth):
            reservoir[line, lane] = cells[unsigned_index(left + line), unsigned_index(top + lane)]
    scarcity = ONE * sites // (int(lanes.ranks[breadth]) - sites + columns.max_count)
    flow_ranges = find_flow_ranges(columns, compute_ideal_sources(columns, weights.room))
    candidates = create_candidates(reservoir, flow_ranges, weights)
    waypoint_costs = create_waypoint_costs(lanes, second_cost_weights, weights)
    distances = candidates.distances
    costs = candidates.costs
    used = candidates.used
    ramps = waypoint_costs.ramps
    assignment = create_lane_assignment(breadth)
    rows = assignment.rows
    selected_lanes = assignment.lanes
    first = create_bus_table(width, height)
    second = create_bus_table(height, width)
    column_positions = _order_columns_outward(flow_ranges, columns.need)
    vacancies = discarded = 0
    for position_index in range(len(column_positions)):
        column_position = ColumnPosition(
            column_positions[position_index, 0],
            column_positions[position_index, 1],
            column_positions[position_index, 2],
        )
        direction = flow_ranges[column_position.range_index, DIRECTION]
        line = flow_ranges[column_position.range_index, START] + direction * column_position.depth
        column = reservoir[line]
        need = int(columns.need[line])
        x = left + line
        if need == 0:
            centre_row = top + breadth // 2
            discarded += _push_reservoir_atoms(second, cells, x, centre_row, centre_row, -1)
            discarded += _push_reservoir_atoms(second, cells, x, centre_row - 1, centre_row - 1, 1)
            continue
        compute_candidate_costs(
            candidates, column_position, column, need, scarcity, first_cost_weights, weights
        )
        per_ramp = weights.first_ramp + (weights.last_ramp - weights.first_ramp) * position_index // len(
            column_positions
        )
        # Nearly every column is filled from near its ideal lanes. Otherwise, search again in all lanes.
        for band in (_MIN_BAND + need * weights.band // ONE, breadth):
            filled = choose_lanes(assignment, column, distances, costs, waypoint_costs, per_ramp, band)
            for j in range(need if filled else 0):
                filled &= distances[unsigned_index(selected_lanes[j])] != NO_ATOM
            if filled:
                break
        for j in range(need):
            lane = selected_lanes[j]
            row = rows[j]
            distance = distances[unsigned_index(selected_lanes[j])]
            if distance == NO_ATOM:
                vacancies += 1
                continue
            used[unsigned_index(column_position.range_index), unsigned_index(lane)] = (
                column_position.depth + distance + 1
            )
            cells[unsigned_index(x + direction * distance), unsigned_index(top + lane)] ^= ATOM
            assign_to_bus(first, top + lane, x + direction * distance, x)
            assign_to_bus(second, x, top + lane, top + row)
            if ramps[unsigned_index(row), unsigned_index(lane)]:
                add_waypoint(ramps, row, lane)
        discarded += _push_reservoir_atoms(second, cells, x, top + selected_lanes[0], top + rows[0], -1)
        discarded += _push_reservoir_atoms(
            second, cells, x, top + selected_lanes[need - 1], top + rows[need - 1], 1
        )
    return Passes(first, second, vacancies, discarded)


@jitable
def _order_columns_outward(flow_ranges: Ints, need: Ints) -> Ints:
    """Return the `ColumnPosition` fields of each target column, alternating between the flow ranges."""
    first = 0
    last = len(need) - 1
    max_distance = 0
    while need[first] == 0:
        first += 1
    while need[last] == 0:
        last -= 1
    for range_index in range(len(flow_ranges)):
        max_distance = max(max_distance, flow_ranges[range_index, LENGTH])
    column_positions = np.empty((last - first + 1, 3), np.int64)
    columns_left = np.zeros(len(flow_ranges), np.int64)
    position_index = len(column_positions)
    for depth in range(max_distance - 1, -1, -1):
        for range_index in range(len(flow_ranges)):
            line = flow_ranges[range_index, START] + flow_ranges[range_index, DIRECTION] * depth
            if depth < flow_ranges[range_index, LENGTH] and first <= line <= last:
                position_index -= 1
                columns_left[range_index] += int(need[line] > 0)
                column_positions[position_index, 0] = range_index
                column_positions[position_index, 1] = depth
                column_positions[position_index, 2] = columns_left[range_index]
    return column_positions


@jitable
def _push_reservoir_atoms(
    buses: Ints, cells: Ints, column: int, source: int, row: int, direction: int
) -> int:
    """Move the reservoir atoms beyond `source` to allowed traps beyond `row`; return the count discarded."""
    height = cells.shape[1]
    discarded = 0
    for atom_row in range(source + direction, height if direction > 0 else -1, direction):
        if cells[unsigned_index(column), unsigned_index(atom_row)] & ATOM:
            row = max(row + 1, atom_row) if direction > 0 else min(row - 1, atom_row)
            while 0 <= row < height and cells[unsigned_index(column), unsigned_index(row)] & (
                NO_TRAP | MUST_BE_EMPTY
            ):
                row += direction
            assign_to_bus(buses, column, atom_row, row)
            discarded += int(not 0 <= row < height)
    return discarded


# Choose the axis order, write the move table, and pass the remaining defects to `finish_plan`.

# Where the axes are alike, trying both orders saves 1 to 2 % of the move time, for 40 % more planning.
# Up to this many sites in a line, planning time takes priority.
_MAX_SMALL_LINE_SITES = 24
_REPAIR_COST = 8 * STEP  # approximate cost of one vacancy in `finish_plan`
_INFEASIBLE_COST = 1 << 60


def plan_two_pass(problem: Problem, weights: HeuristicWeights = MIN_TIME_WEIGHTS) -> MoveTable:
    """Balance the lines of one axis with buses along the other, then sort each line onto the target.

    With `weights` that count transfers, the plan takes longer, and handles fewer atoms twice.
    """
    ramp = round(STEP * problem.t1_us / (problem.t1_us + problem.t2_us))
    grids = problem.occupancy_mask, problem.target_mask, problem.clear, problem.traps
    move_table, is_complete = _plan_best_axis_order(
        *grids, problem.row_tones, problem.column_tones, ramp, weights
    )
    if is_complete:
        return move_table
    return finish_plan(problem, move_table)


@jit
def _plan_best_axis_order(
    occupancy: Mask,
    target: Mask,
    clear: Mask,
    traps: Mask,
    row_tones: int,
    column_tones: int,
    ramp: int,
    weights: HeuristicWeights,
) -> tuple[MoveTable, bool]:
    """Return the move table, and whether it is guaranteed to leave no defect."""
    if has_few_defects(occupancy, target, clear):
        return np.empty((0, 4), np.int16), False
    cells, surplus, combined_flags = _pack_site_flags(occupancy, target, clear, traps)
    if not combined_flags & TARGET:
        return np.empty((0, 4), np.int16), False
    rows, columns = find_reservoir(cells, weights.room)
    # By the axis that is swept: a bus that sweeps rows has a tone for each column.
    cost_weights = (
        _build_cost_weights(column_tones, rows.max_count, ramp, weights),
        _build_cost_weights(row_tones, columns.max_count, ramp, weights),
    )
    is_near_square = 4 * abs(len(rows.need) - len(columns.need)) < len(rows.need)
    are_axes_similar = (
        is_near_square
        and rows.max_count == columns.max_count <= _MAX_SMALL_LINE_SITES
        and cost_weights[0] == cost_weights[1]
    )
    best = plan_passes(cells.copy(), columns, rows, cost_weights[0], cost_weights[1], weights)
    axis = 0
    if best.vacancies or weights.transfer or not are_axes_similar:
        other = plan_passes(_transpose_cells(cells), rows, columns, cost_weights[1], cost_weights[0], weights)
        cost = _estimate_total_cost(best, cost_weights[0], cost_weights[1], surplus, weights)
        if _estimate_total_cost(other, cost_weights[1], cost_weights[0], surplus, weights) < cost:
            best = other
            axis = 1
    if best.discarded > surplus:  # `finish_plan` would lack the atoms to fill the vacancies
        return np.empty((0, 4), np.int16), False
    # Each atom moves at most once in each pass.
    move_table = np.empty((2 * ROWS_PER_MOVE * (rows.ranks[-1] + surplus), 4), np.int16)
    n = write_pass(move_table, 0, BALANCE, axis, best.first, cost_weights[axis].tones)
    n = write_pass(move_table, n, SORT, 1 - axis, best.second, cost_weights[1 - axis].tones)
    return move_table[:n], best.vacancies == 0 and not combined_flags & MUST_BE_EMPTY


@jitable
def _pack_site_flags(occupancy: Mask, target: Mask, clear: Mask, traps: Mask) -> tuple[Ints, int, int]:
    """Return each site's flags, the number of surplus atoms, and the bitwise OR of all flags."""
    cells = np.empty(target.shape, np.uint8)
    surplus = combined_flags = 0
    for site in range(cells.size):
        atom = int(occupancy.flat[site])
        is_target = int(target.flat[site])
        flags = ATOM * atom | TARGET * is_target | MUST_BE_EMPTY * int(clear.flat[site])
        cells.flat[site] = flags if traps.flat[site] else NO_TRAP
        surplus = surplus + atom - is_target
        combined_flags = combined_flags | flags
    return cells, surplus, combined_flags


@jitable
def _transpose_cells(cells: Ints) -> Ints:
    height, width = cells.shape
    transposed = np.empty((width, height), np.uint8)
    for r in range(height):
        for c in range(width):
            transposed[c, r] = cells[r, c]
    return transposed


@jitable
def _build_cost_weights(tones: int, atom_count: int, ramp: int, weights: HeuristicWeights) -> CostWeights:
    """Return the cost weights of one pass. If `atom_count` > `tones`, each atom costs a fraction of a bus."""
    site = STEP - ramp
    if tones >= atom_count:
        return CostWeights(tones, ramp, site, 2 * weights.transfer, 0)
    return CostWeights(tones, ramp, site, 2 * weights.transfer + 2 * ramp // tones, site // tones)


@jitable
def _estimate_total_cost(
    passes: Passes, first: CostWeights, second: CostWeights, surplus: int, weights: HeuristicWeights
) -> int:
    if passes.discarded > surplus:
        return _INFEASIBLE_COST
    cost = _REPAIR_COST * passes.vacancies + estimate_pass_cost(passes.first, first, weights.transfer)
    return cost + estimate_pass_cost(passes.second, second, weights.transfer)


__all__ = ["plan_two_pass"]
