"""Write a move table from compiled code. `n` is the number of rows written so far.

Example::

    move_table = allocate_move_table(256)
    n = 0
    move_table = reserve_table_rows(move_table, n, 3)  # `write_row` does not check the capacity
    n = write_row(move_table, n, CAPTURE, MOVES, row, column)
    return move_table[:n]
"""

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jitable, unsigned_index
from artiq_pca.planning.move_table import ALSO, CAPTURE, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS, MoveTable

_LANE_BITS = 10
_LANE_MASK = (1 << _LANE_BITS) - 1


@jitable
def allocate_move_table(rows: int) -> MoveTable:
    """Return an uninitialised move table with capacity for `rows` rows."""
    return np.empty((rows, 4), np.int16)


@jitable
def reserve_table_rows(move_table: MoveTable, n: int, rows: int) -> MoveTable:
    """Return `move_table`, or a larger copy of its first `n` rows, with capacity for `rows` more rows."""
    if n + rows <= len(move_table):
        return move_table
    resized_table = allocate_move_table(2 * (n + rows))
    for i in range(n):
        for j in range(4):
            resized_table[i, j] = move_table[i, j]
    return resized_table


@jitable
def write_row(move_table: MoveTable, n: int, kind: int, stage: int, a: int, b: int) -> int:
    """Write row `n`, and return the new count."""
    move_table[unsigned_index(n), 0] = kind
    move_table[unsigned_index(n), 1] = stage
    move_table[unsigned_index(n), 2] = a
    move_table[unsigned_index(n), 3] = b
    return n + 1


@jitable
def insert_bus_atom(bus: Ints, count: int, lane: int, length: int) -> int:
    """Add an atom that goes `length` sites along `lane` to `bus`, which stays sorted by length."""
    index = count
    packed_move = length << _LANE_BITS | lane
    while index > 0 and bus[unsigned_index(index - 1)] > packed_move:
        bus[unsigned_index(index)] = bus[unsigned_index(index - 1)]
        index -= 1
    bus[unsigned_index(index)] = packed_move
    return count + 1


@jitable
def write_bus(
    move_table: MoveTable,
    n: int,
    stage: int,
    axis: int,
    line: int,
    sign: int,
    bus: Ints,
    count: int,
    tones: int,
) -> int:
    """Write a bus that starts on the row (axis 0) or column `line`, in at most 3 * count rows.

    A bus with more atoms than `tones` is split. The longest paths are grouped, which minimises the travel.

    Invariant: the entries of `bus` before `first` have been released, and the bus is on the line
    `current_line`.
    """
    first = 0
    last = count if count <= tones else (count - 1) % tones + 1
    while first < count:
        for index in range(first, last):
            move_table[unsigned_index(n), 0] = CAPTURE if index == first else ALSO
            move_table[unsigned_index(n), 1] = stage
            move_table[unsigned_index(n), unsigned_index(2 + axis)] = line
            move_table[unsigned_index(n), unsigned_index(3 - axis)] = bus[unsigned_index(index)] & _LANE_MASK
            n += 1
        current_line = line
        for index in range(first, last):
            waypoint = line + sign * (bus[unsigned_index(index)] >> _LANE_BITS)
            # The sweep is overwritten if the bus is there already: cheaper than a branch.
            n = write_row(move_table, n, SWEEP_ROWS + axis, stage, current_line, waypoint) - int(
                waypoint == current_line
            )
            move_table[unsigned_index(n), 0] = ALSO if waypoint == current_line else RELEASE
            move_table[unsigned_index(n), 1] = stage
            move_table[unsigned_index(n), unsigned_index(2 + axis)] = waypoint
            move_table[unsigned_index(n), unsigned_index(3 - axis)] = bus[unsigned_index(index)] & _LANE_MASK
            n += 1
            current_line = waypoint
        first = last
        last = last + tones
    return n


@jitable
def write_path(move_table: MoveTable, n: int, stage: int, path: Ints, length: int, width: int) -> int:
    """Write the move of one atom along path[:length], in at most length + 1 rows.

    Sites are indexed as in `grid_cells.py`.
    """
    r = path[0] // width - 1
    c = path[0] % width - 1
    n = write_row(move_table, n, CAPTURE, stage, r, c)
    for i in range(1, length):
        if (
            i + 1 < length
            and path[unsigned_index(i + 1)] - path[unsigned_index(i)]
            == path[unsigned_index(i)] - path[unsigned_index(i - 1)]
        ):
            continue
        to_r = path[unsigned_index(i)] // width - 1
        to_c = path[unsigned_index(i)] % width - 1
        if to_r != r:
            n = write_row(move_table, n, SWEEP_ROWS, stage, r, to_r)
        else:
            n = write_row(move_table, n, SWEEP_COLUMNS, stage, c, to_c)
        r = to_r
        c = to_c
    return write_row(move_table, n, RELEASE, stage, r, c)
