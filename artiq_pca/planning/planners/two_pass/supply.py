"""Choose the part of the array that supplies each line of the target.

A position along an axis is given as a rank: the number of reservoir atoms before it, times ONE.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jitable, unsigned_index
from artiq_pca.planning.planners.grid_cells import ATOM, TARGET
from artiq_pca.planning.planners.two_pass.weights import ONE

# The reservoir: the region from which a plan takes atoms. Atoms beyond it would only lengthen the paths.

# Minimum margin in sites: even for a sparse target, the best atoms for its edge lie just outside it.
_MIN_MARGIN = 2


class ReservoirAxis(NamedTuple):
    """The rows, or the columns, of the reservoir. Lines are counted from `begin`."""

    begin: int
    need: Ints  # target sites in each line
    ranks: Ints  # atoms before each line, and then their total
    max_count: int  # the most target sites in one line


@jitable
def find_reservoir(cells: Ints, supply_ratio: int) -> tuple[ReservoirAxis, ReservoirAxis]:
    """Return the rows and the columns of the reservoir.

    The target's bounding box grows until it holds enough atoms, towards a square, which has the shortest
    paths. `supply_ratio` is the number of atoms required per target site, times ONE.
    """
    height, width = cells.shape
    row_need = np.empty(height, np.int64)
    column_need = np.zeros(width, np.int64)
    prefix_sums = np.zeros((height + 1, width + 1), np.int32)  # atoms above and to the left of each corner
    for r in range(height):
        atoms = sites = 0
        for c in range(width):
            is_target = int(cells[r, c] & TARGET != 0)
            sites += is_target
            column_need[c] += is_target
        for c in range(width):
            atoms += int(cells[r, c]) & ATOM
            prefix_sums[unsigned_index(r + 1), unsigned_index(c + 1)] = (
                prefix_sums[r, unsigned_index(c + 1)] + atoms
            )
        row_need[r] = sites
    first_row, end_row, max_row_count = _find_target_extent(row_need)
    first_column, end_column, max_column_count = _find_target_extent(column_need)
    box_height = end_row - first_row
    box_width = end_column - first_column
    # Separated blocks need the same margin as one sparse block that covers their gaps.
    sites = min(max_row_count * box_height, max_column_count * box_width)
    box_height = box_height + 2 * _MIN_MARGIN
    box_width = box_width + 2 * _MIN_MARGIN
    while True:
        top, bottom = _centre_interval(first_row, end_row, box_height, height)
        left, right = _centre_interval(first_column, end_column, box_width, width)
        atoms = _count_atoms_in_box(prefix_sums, top, bottom, left, right)
        area = (bottom - top) * (right - left)
        # Line counts vary most, and so need the largest surplus, at a filling of one half.
        surplus = sites * (supply_ratio - ONE) * 2 * min(atoms, area - atoms) // (area * ONE)
        if atoms >= sites + surplus or area == height * width:
            break
        if box_width < width and (box_width < box_height or box_height >= height):
            box_width += 1
        else:
            box_height += 1
    row_ranks = np.empty(bottom - top + 1, np.int64)
    column_ranks = np.empty(right - left + 1, np.int64)
    for line in range(len(row_ranks)):
        row_ranks[line] = _count_atoms_in_box(prefix_sums, top, top + line, left, right)
    for line in range(len(column_ranks)):
        column_ranks[line] = _count_atoms_in_box(prefix_sums, top, bottom, left, left + line)
    return (
        ReservoirAxis(top, row_need[top:bottom], row_ranks, max_row_count),
        ReservoirAxis(left, column_need[left:right], column_ranks, max_column_count),
    )


@jitable
def _find_target_extent(need: Ints) -> tuple[int, int, int]:
    """Return the first line with target sites, the line after the last, and the maximum count in one line."""
    first = len(need)
    end = 0
    max_count = 0
    for line in range(len(need)):
        if need[line]:
            first = min(first, line)
            end = line + 1
            max_count = max(max_count, int(need[line]))
    return first, end, max_count


@jitable
def _centre_interval(first: int, end: int, size: int, limit: int) -> tuple[int, int]:
    begin = max(min((first + end - size) // 2, limit - size), 0)
    return begin, min(begin + size, limit)


@jitable
def _count_atoms_in_box(prefix_sums: Ints, top: int, bottom: int, left: int, right: int) -> int:
    down_to_bottom = int(prefix_sums[unsigned_index(bottom), unsigned_index(right)]) - int(
        prefix_sums[unsigned_index(bottom), unsigned_index(left)]
    )
    return (
        down_to_bottom
        - int(prefix_sums[unsigned_index(top), unsigned_index(right)])
        + int(prefix_sums[unsigned_index(top), unsigned_index(left)])
    )


# The ideal source of each target line, estimated from the atom counts of whole lines.

START, DIRECTION, LENGTH = range(3)  # the columns of the table of flow ranges
# A flow below this fraction of a line's atoms is noise, and starts no new flow range.
_MIN_FLOW = ONE // 4


@jitable
def get_centre_rank(axis: ReservoirAxis, line: int) -> int:
    """Return the rank of the centre of `line`: the mean of its two boundary ranks, times ONE."""
    return int(axis.ranks[unsigned_index(line)] + axis.ranks[unsigned_index(line + 1)]) * (ONE // 2)


@jitable
def compute_ideal_sources(axis: ReservoirAxis, supply_ratio: int) -> Ints:
    """Return, for each line, the centre rank of the interval of atoms allocated to it.

    Intervals have the length `supply_ratio` times the line's need, are ordered, and are as near to their
    lines as possible: neighbours that would overlap are pooled, and a pool is centred on its lines (isotonic
    regression). Invariant: the mean preferred shifts of ``pools[:count]`` are non-decreasing.
    """
    lines = len(axis.need)
    sites = 0
    for line in range(lines):
        sites += int(axis.need[line])
    supply = int(axis.ranks[lines]) * ONE
    supply_ratio = min(supply_ratio, supply // sites)
    sources = np.empty(lines, np.int64)
    pools = np.empty((lines + 1, 3), np.int64)  # first line, weighted sum of the preferred shifts, weight
    count = packed = 0
    for line in range(lines):
        weight = int(axis.need[line])
        sources[line] = packed + weight * supply_ratio // 2
        packed += weight * supply_ratio
        if weight == 0:
            continue
        first = line
        weighted_shift = weight * (get_centre_rank(axis, line) - sources[line])
        while count > 0 and pools[count - 1, 1] // pools[count - 1, 2] > weighted_shift // weight:
            count -= 1
            first = pools[count, 0]
            weighted_shift = weighted_shift + pools[count, 1]
            weight = weight + pools[count, 2]
        pools[count, 0] = first
        pools[count, 1] = weighted_shift
        pools[count, 2] = weight
        count += 1
    pools[count, 0] = lines
    for pool in range(count):
        shift = min(max(pools[pool, 1] // pools[pool, 2], 0), supply - packed)
        for line in range(pools[pool, 0], pools[pool + 1, 0]):
            sources[line] += shift
    return sources


@jitable
def find_flow_ranges(axis: ReservoirAxis, sources: Ints) -> Ints:
    """Split the axis into flow ranges: intervals in which all atoms move towards the interval's start.

    A block has two, with opposite directions. Distant blocks get a pair each, and divide the gap between
    them.
    """
    lines = len(axis.need)
    noise = axis.ranks[lines] * _MIN_FLOW // lines
    flow_ranges = np.empty((2 * lines + 2, 3), np.int64)
    count = 0
    # the last line, since `begin`, that draws from further on
    begin = 0
    last_forward = -1
    for line in range(lines + 1):
        if line < lines and axis.need[line]:
            flow = sources[line] - get_centre_rank(axis, line)
        else:
            flow = 0
        if flow > noise:
            last_forward = line
        elif line == lines or (flow < -noise and last_forward >= begin):
            end = lines if line == lines else last_forward + 1
            while end < line and 2 * get_centre_rank(axis, end) < sources[last_forward] + sources[line]:
                end += 1
            split = _find_balance_point(axis, sources, begin, end)
            for start, direction, length in ((split - 1, -1, split - begin), (split, 1, end - split)):
                flow_ranges[count, START] = start
                flow_ranges[count, DIRECTION] = direction
                flow_ranges[count, LENGTH] = length
                count += 1
            begin = end
    return flow_ranges[:count]


@jitable
def _find_balance_point(axis: ReservoirAxis, sources: Ints, begin: int, end: int) -> int:
    """Return the line preceded by as many target lines as take their atoms from lower indices."""
    halves = 0  # a line with no flow counts half
    for line in range(begin, end):
        if axis.need[line]:
            flow = sources[line] - get_centre_rank(axis, line)
            halves += int(flow < 0) + int(flow <= 0)
    split = begin
    while split < end and (halves > 1 or axis.need[split] == 0):
        halves -= 2 * int(axis.need[split] > 0)
        split += 1
    return split
