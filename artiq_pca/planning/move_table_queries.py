"""Queries for compiled loops that read a move table: step bounds, and traps and atoms near a tweezer."""

from typing import Any

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit_leaf, unsigned_index
from artiq_pca.lab.trap_index import TrapIndex
from artiq_pca.planning.move_table import ALSO, ALSO_COLUMN, OPCODE, SWEEP_COLUMNS, MoveTable

NO_TRAP = -1
Records = Any  # a structured array, or one of its elements
TrapFlags = bytes | Ints | Mask  # one value per trap; nonzero means set


@jit_leaf
def find_step_end(move_table: MoveTable, first_row: int) -> int:
    """Return the exclusive end row of the step that starts at row `first_row`."""
    end = first_row + 1
    while end < len(move_table) and ALSO <= move_table[unsigned_index(end), OPCODE] <= ALSO_COLUMN:
        end += 1
    return end


@jit_leaf
def get_swept_axis(move_table: MoveTable, first_row: int, row: int) -> int:
    """Return the axis of the tone that `row` moves, in the sweep that starts at row `first_row`."""
    return int(
        move_table[unsigned_index(first_row), OPCODE] == SWEEP_COLUMNS
        or move_table[unsigned_index(row), OPCODE] == ALSO_COLUMN
    )


@jit_leaf
def find_trap_at(
    index: TrapIndex, trap_mask: TrapFlags, row: Records, column: Records, within_um: float
) -> int:
    """Return the trap nearest to the crossing of two waypoints, or NO_TRAP if none is `within_um`."""
    # Fast path: on a grid, trap indices equal cell indices, and an exact match is the nearest trap.
    grid_trap = row["under_first"] * index.cells_in_row + column["under_first"]
    if grid_trap < len(trap_mask) and trap_mask[unsigned_index(grid_trap)]:
        y = index.points_um[unsigned_index(grid_trap), 0]
        x = index.points_um[unsigned_index(grid_trap), 1]
        if y == row["um"] and x == column["um"]:
            return grid_trap
    nearest_trap = NO_TRAP
    min_squared_distance = within_um * within_um
    for band in range(row["under_first"], row["under_end"]):
        cell_offset = band * index.cells_in_row
        first_index = cell_offset + column["under_first"]
        end = cell_offset + column["under_end"]
        for entry in range(
            index.cell_starts[unsigned_index(first_index)], index.cell_starts[unsigned_index(end)]
        ):
            trap = index.traps[unsigned_index(entry)]
            y = index.points_um[unsigned_index(trap), 0] - row["um"]
            x = index.points_um[unsigned_index(trap), 1] - column["um"]
            if y * y + x * x <= min_squared_distance and trap_mask[unsigned_index(trap)]:
                nearest_trap = trap
                min_squared_distance = y * y + x * x
    return nearest_trap


@jit_leaf
def get_swept_bands(start: Records, goal: Records) -> tuple[int, int]:
    """Return the range of trap index bands within the clearance of a path between two waypoints."""
    return min(start["near_first"], goal["near_first"]), max(start["near_end"], goal["near_end"])


@jit_leaf
def compute_squared_distance(y: float, x: float, end_y: float, end_x: float) -> float:
    """Return the squared distance from the point (y, x) to the segment from (0, 0) to (end_y, end_x)."""
    # As a reciprocal, the division is hoisted out of a caller's loop over points.
    inverse_squared_length = 1 / max(end_y * end_y + end_x * end_x, 1e-12)
    fraction = min(max((y * end_y + x * end_x) * inverse_squared_length, 0.0), 1.0)
    offset_y = y - fraction * end_y
    offset_x = x - fraction * end_x
    return offset_y * offset_y + offset_x * offset_x


@jit_leaf
def find_trap_near_path(
    index: TrapIndex,
    trap_flags: TrapFlags,
    row: Records,
    column: Records,
    to_row: Records,
    to_column: Records,
    within_um: float,
) -> int:
    """Return a trap set in `trap_flags` closer than `within_um` to a straight path, or NO_TRAP."""
    (top, bottom) = get_swept_bands(row, to_row)
    (left, right) = get_swept_bands(column, to_column)
    for band in range(top, bottom):
        cell_offset = band * index.cells_in_row
        for entry in range(
            index.cell_starts[unsigned_index(cell_offset + left)],
            index.cell_starts[unsigned_index(cell_offset + right)],
        ):
            trap = index.traps[unsigned_index(entry)]
            if trap_flags[unsigned_index(trap)]:
                y = index.points_um[trap, 0] - row["um"]
                x = index.points_um[trap, 1] - column["um"]
                displacement_y = to_row["um"] - row["um"]
                displacement_x = to_column["um"] - column["um"]
                if compute_squared_distance(y, x, displacement_y, displacement_x) < within_um * within_um:
                    return trap
    return NO_TRAP
