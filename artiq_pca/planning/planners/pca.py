"""The parallel compression algorithm of Zhu, Long, Pu and Luo.

Depth is counted inward from the edge of the target's bounding box, where it is 0. A lane is a row or column
that crosses a side. Each lane ends at the diagonals, which divide the box into four triangles.
"""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable, unsigned_index
from artiq_pca.planning.move_table import (
    CAPTURE,
    COMPRESSION,
    EJECTION,
    POSTPROCESS,
    RELEASE,
    SWEEP_COLUMNS,
    SWEEP_ROWS,
    MoveTable,
)
from artiq_pca.planning.planners.grid_cells import (
    ATOM,
    MARGIN,
    MUST_BE_EMPTY,
    NO_TRAP,
    TARGET,
    Box,
    compute_bounding_box,
    list_sites_outward,
    pack_cells,
)
from artiq_pca.planning.planners.grid_repair import finish_plan, has_few_defects
from artiq_pca.planning.planners.table_writer import (
    allocate_move_table,
    insert_bus_atom,
    reserve_table_rows,
    write_bus,
    write_path,
    write_row,
)
from artiq_pca.planning.problem import Problem

# The parallel stage: one bus for each side of each layer.

TOP, LEFT, BOTTOM, RIGHT = range(4)  # counterclockwise


@jitable
def _get_side_geometry(
    side: int, box: Box, height: int, width: int
) -> tuple[int, int, int, int, int, int, int]:
    """Return the axis of travel, inward sign, line at depth 0, first and last lane, and min and max depth."""
    top, left, bottom, right = box
    if side == TOP:
        return 0, 1, top, left, right, -top, (bottom - top) // 2
    if side == LEFT:
        return 1, 1, left, top, bottom, -left, (right - left) // 2
    if side == BOTTOM:
        return 0, -1, bottom, left, right, bottom + 3 - height, (bottom - top) // 2
    return 1, -1, right, top, bottom, right + 3 - width, (right - left) // 2


@jitable
def compress_layers(
    cells: Ints, width: int, box: Box, row_tones: int, column_tones: int, move_table: MoveTable, n: int
) -> int:
    """From the inner layers outward, slide each atom to the deepest target site that it can reach.

    Invariant: `cells` is the state after the first `n` rows of `move_table`, and no atom deeper than `depth`
    moves again.
    """
    top, left, bottom, right = box
    height = len(cells) // width
    max_side = max(height, width)
    bus = np.empty(max_side, np.int64)
    lanes = np.empty(max_side, np.int64)
    max_depths = np.empty((4, max_side), np.int64)  # in each lane, no atom can reach a site deeper than this
    for side in range(4):
        _, _, _, first, last, _, max_depth = _get_side_geometry(side, box, height, width)
        for lane in range(first, last + 1):
            max_depths[side, lane] = min(lane - first, last - lane, max_depth)
    outermost = -max(top, left, height - 3 - bottom, width - 3 - right)
    for depth in range(min(bottom - top, right - left) // 2 - 1, outermost - 1, -1):
        for side in range(4):
            axis, sign, edge, first, last, min_depth, max_depth = _get_side_geometry(side, box, height, width)
            if depth < min_depth:
                continue
            along, across = (1, width) if axis else (width, 1)
            line = edge + sign * depth
            step = sign * along
            count = 0
            inset = max(depth + 1, 0)
            atom_count = 0
            origin = (line + 1) * along + across
            for lane in range(first + inset, last - inset + 1):
                lanes[unsigned_index(atom_count)] = lane
                atom_count += int(cells[unsigned_index(origin + lane * across)] & ATOM)
            for i in range(atom_count):
                lane = lanes[i]
                site = origin + lane * across
                length = max_depths[side, unsigned_index(lane)] - depth
                while length > 0 and cells[unsigned_index(site + length * step)] & (ATOM | TARGET) != TARGET:
                    length -= 1
                max_depths[side, unsigned_index(lane)] = depth + length - 1
                if length:
                    cells[unsigned_index(site)] ^= ATOM
                    cells[unsigned_index(site + length * step)] |= ATOM
                    count = insert_bus_atom(bus, count, lane, length)
            n = write_bus(
                move_table, n, COMPRESSION, axis, line, sign, bus, count, row_tones if axis else column_tones
            )
    return n


@jitable
def clear_pattern_gaps(
    cells: Ints, width: int, box: Box, row_tones: int, column_tones: int, move_table: MoveTable
) -> int:
    """Move atoms outward, so that compression leaves none between the sites of a pattern.

    This stage is not in the paper, whose targets have no sites that must be empty.
    """
    height = len(cells) // width
    bus = np.empty(max(height, width), np.int64)
    lengths = np.zeros(len(cells), np.int64)
    surplus = n = 0
    for site in range(len(cells)):
        surplus += int(cells[site] & ATOM) - int(cells[site] & TARGET != 0)
    for side in range(4):
        axis, sign, edge, first, last, min_depth, max_depth = _get_side_geometry(side, box, height, width)
        along, across = (1, width) if axis else (width, 1)
        step = sign * along
        for lane in range(first, last + 1):
            # Here each site has one lane: the diagonals go to the top and the bottom.
            deepest = min(min(lane - first, last - lane) - axis, max_depth)
            at_edge = (edge + 1) * along + (lane + 1) * across
            surplus -= _spread_lane(cells, at_edge, step, deepest, min_depth, surplus, lengths)
        for depth in range(min_depth, max_depth + 1):
            line = edge + sign * depth
            count = 0
            for lane in range(first, last + 1):
                site = (line + 1) * along + (lane + 1) * across
                length = lengths[site]
                lengths[site] = 0
                if length:
                    cells[site] ^= ATOM
                    if not cells[site - length * step] & MARGIN:
                        cells[site - length * step] |= ATOM
                    count = insert_bus_atom(bus, count, lane, length)
            n = write_bus(
                move_table, n, EJECTION, axis, line, -sign, bus, count, row_tones if axis else column_tones
            )
    return n


@jitable
def _spread_lane(
    cells: Ints, at_edge: int, step: int, deepest: int, min_depth: int, surplus: int, lengths: Ints
) -> int:
    """Write each atom's outward distance in one lane to `lengths`; return how many atoms leave the array.

    The atoms keep their order: the innermost take the target sites, and the others leave the box.
    """
    flags = 0
    for depth in range(deepest + 1):
        flags |= cells[at_edge + depth * step]
    if not flags & MUST_BE_EMPTY:
        return 0
    destination_depth = deepest + 1
    ejected_count = 0
    for depth in range(deepest, min_depth - 1, -1):
        if not cells[at_edge + depth * step] & ATOM:
            continue
        destination_depth -= 1
        while destination_depth >= 0 and not cells[at_edge + destination_depth * step] & TARGET:
            destination_depth -= 1
        if destination_depth < 0:
            destination_depth = min(destination_depth, depth)
            while destination_depth >= min_depth and cells[at_edge + destination_depth * step] & NO_TRAP:
                destination_depth -= 1
        ejected_count += int(destination_depth < min_depth)
        lengths[at_edge + depth * step] = max(depth - max(destination_depth, min_depth - 1), 0)
    if ejected_count <= surplus:
        return ejected_count
    for depth in range(min_depth, deepest + 1):
        lengths[at_edge + depth * step] = 0
    return 0


# The postprocess: one tweezer fills each vacancy, innermost first, with the nearest reservoir atom.

_USED_ROW = 2048  # a row beyond any array; marks a reservoir atom as used
_INDEX_BITS = 19  # enough for every site of the largest array
_INDEX_MASK = (1 << _INDEX_BITS) - 1
_BLOCKED = 2**31 - 1


@jitable
def run_postprocess(
    cells: Ints, width: int, box: Box, move_table: MoveTable, n: int
) -> tuple[MoveTable, int, bool]:
    """Fill the vacancies, and return the move table, its row count and whether all were filled.

    Stop at the first vacancy that no path of empty sites reaches.

    Invariant: `visited` is `_BLOCKED` on the margin and on filled target sites, and `rows` is `_USED_ROW` for
    used reservoir atoms.
    """
    size = len(cells)
    workspace = np.empty((4, size + 32), np.int32)
    rows = workspace[0]
    columns = workspace[1]
    reservoir_indices = workspace[2]
    visited = workspace[3]
    for site in range(size):
        if (cells[site] & MARGIN != 0) | (cells[site] & (ATOM | TARGET) == ATOM | TARGET):
            visited[site] = _BLOCKED
        else:
            visited[site] = 0
    count = 0
    for r in range(size // width - 2):
        for c in range(width - 2):
            site = (r + 1) * width + c + 1
            rows[unsigned_index(count)] = r
            columns[unsigned_index(count)] = c
            reservoir_indices[unsigned_index(site)] = count
            count += int(cells[unsigned_index(site)] & (ATOM | TARGET) == ATOM)
    while count % 32:  # pad to whole SIMD vectors
        rows[count] = _USED_ROW
        columns[count] = 0
        count += 1
    queue = np.empty(size + 1, np.int64)
    path = np.empty(size, np.int64)
    vacancies = list_sites_outward(cells, width, box, ATOM | TARGET, TARGET)
    for i in range(len(vacancies)):
        if n + size > len(move_table):
            move_table = reserve_table_rows(move_table, n, size)
        vacancy = vacancies[i]
        r = vacancy // width - 1
        c = vacancy % width - 1
        nearest = _find_nearest_reservoir_atom(rows, columns, count, r, c)
        from_r = int(rows[unsigned_index(nearest)])
        from_c = int(columns[unsigned_index(nearest)])
        source = (from_r + 1) * width + from_c + 1
        # A free path with one turn to the nearest atom is a shortest path; this avoids most searches.
        bend = source + c - from_c
        other_bend = vacancy + from_c - c
        columns_first = _is_segment_free(visited, bend, vacancy, width) and _is_segment_free(
            visited, source, bend, 1
        )
        if columns_first or (
            _is_segment_free(visited, other_bend, vacancy, 1)
            and _is_segment_free(visited, source, other_bend, width)
        ):
            # A sweep that is not needed is overwritten: cheaper than a branch.
            n = write_row(move_table, n, CAPTURE, POSTPROCESS, from_r, from_c)
            n = write_row(move_table, n, SWEEP_ROWS, POSTPROCESS, from_r, r) - int(
                columns_first | (from_r == r)
            )
            n = write_row(move_table, n, SWEEP_COLUMNS, POSTPROCESS, from_c, c) - int(from_c == c)
            n = write_row(move_table, n, SWEEP_ROWS, POSTPROCESS, from_r, r) - int(
                (not columns_first) | (from_r == r)
            )
            n = write_row(move_table, n, RELEASE, POSTPROCESS, r, c)
        else:
            length = _search_reservoir_path(cells, width, vacancy, visited, i + 1, queue, path)
            if length == 0:
                return move_table, n, False
            n = write_path(move_table, n, POSTPROCESS, path, length, width)
            source = path[0]
        cells[unsigned_index(source)] ^= ATOM
        cells[unsigned_index(vacancy)] |= ATOM
        rows[unsigned_index(reservoir_indices[unsigned_index(source)])] = _USED_ROW
        visited[unsigned_index(vacancy)] = _BLOCKED
    return move_table, n, True


@jitable
def _find_nearest_reservoir_atom(rows: Ints, columns: Ints, count: int, r: int, c: int) -> int:
    """Return the index of the reservoir atom nearest to (r, c) in Manhattan distance.

    The arithmetic is 32-bit, so that more elements fit in a SIMD vector.
    """
    best = np.int32(2**31 - 1)
    row = np.int32(r)
    column = np.int32(c)
    for i in range(count):
        distance = abs(np.int32(rows[i] - row)) + abs(np.int32(columns[i] - column))
        best = min(best, np.int32(distance << _INDEX_BITS | i))
    return int(best) & _INDEX_MASK


@jitable
def _is_segment_free(visited: Ints, a: int, b: int, stride: int) -> bool:
    """Return whether no filled target site lies between `a` and `b`.

    No other reservoir atom can lie there, since it would be nearer.
    """
    site = min(a, b)
    last = max(a, b)
    while site <= last and visited[unsigned_index(site)] != _BLOCKED:
        site += stride
    return site > last


@jitable
def _search_reservoir_path(
    cells: Ints, width: int, start: int, visited: Ints, stamp: int, queue: Ints, path: Ints
) -> int:
    """Search breadth first for a reservoir atom. Write the path from it; return its length, or 0 if none.

    Invariant: each entry of `queue` holds a site, and in its high bits the index of its predecessor entry.
    """
    queue[0] = start
    visited[start] = stamp
    head = 0
    tail = 1
    while not cells[unsigned_index(queue[unsigned_index(head)] & _INDEX_MASK)] & ATOM:
        current = queue[unsigned_index(head)] & _INDEX_MASK
        for site in (current - width, current + width, current - 1, current + 1):
            previous_stamp = visited[unsigned_index(site)]
            queue[unsigned_index(tail)] = head << _INDEX_BITS | site
            visited[unsigned_index(site)] = max(previous_stamp, stamp)
            tail += int(previous_stamp < stamp)
        head += 1
        if head == tail:
            return 0
    length = 0
    while head:
        path[unsigned_index(length)] = queue[unsigned_index(head)] & _INDEX_MASK
        head = queue[unsigned_index(head)] >> _INDEX_BITS
        length += 1
    path[length] = start
    return length + 1


# Entry point.


def plan_pca(problem: Problem) -> MoveTable:
    """Run the paper's compression and postprocess, and then `finish_plan` if defects remain."""
    move_table, is_complete = _plan_paper_stages(
        problem.occupancy_mask,
        problem.target_mask,
        problem.clear,
        problem.traps,
        problem.row_tones,
        problem.column_tones,
    )
    if is_complete:
        return move_table
    return finish_plan(problem, move_table)


@jit
def _plan_paper_stages(
    occupancy: Mask, target: Mask, clear: Mask, traps: Mask, row_tones: int, column_tones: int
) -> tuple[MoveTable, bool]:
    """Return the move table of the paper's two stages, and whether it leaves no defect."""
    # An atom needs at most three rows in `clear_pattern_gaps`, and three in compression.
    move_table = allocate_move_table(6 * occupancy.size)
    n = 0
    if has_few_defects(occupancy, target, clear):
        return move_table[:0], False
    cells = pack_cells(occupancy, target, clear, traps)
    width = target.shape[1] + 2
    box = compute_bounding_box(target)
    flags = 0
    for site in range(len(cells)):
        flags |= cells[site]
    if flags & MUST_BE_EMPTY:
        n = clear_pattern_gaps(cells, width, box, row_tones, column_tones, move_table)
    n = compress_layers(cells, width, box, row_tones, column_tones, move_table, n)
    move_table, n, is_complete = run_postprocess(cells, width, box, move_table, n)
    if flags & MUST_BE_EMPTY:
        for site in range(len(cells)):
            is_complete = is_complete and cells[site] & (ATOM | MUST_BE_EMPTY) != ATOM | MUST_BE_EMPTY
    return move_table[:n], is_complete
