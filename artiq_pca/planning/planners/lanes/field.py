"""A spatial hash grid of the traps, so that a straight segment is tested only against nearby atoms."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import COMPILED, jit_leaf, unsigned_index
from artiq_pca.planning.move_table_queries import compute_squared_distance

# Lanes at exactly the clearance must stay open when positions are rounded. The validator allows more.
SLACK_UM = 5e-4
# Hides a constant from numba, which would compile the function that it is passed to again for each one.
to_runtime_int = cast(Callable[[int], int], np.int64 if COMPILED else int)


class TrapHashGrid(NamedTuple):
    """Traps binned in square cells. Lengths are in um, and a site is a trap's flat index.

    Cell (strip, column) holds `sites[first[k]:first[k + 1]]`, where k = strip * columns + column.
    """

    y: Floats
    x: Floats
    sites: Ints
    first: Ints
    top: float
    left: float
    cell: float
    strips: int
    columns: int
    clearance: float


def build_trap_hash_grid(positions_um: Floats, pitch_um: float, clearance_um: float) -> TrapHashGrid:
    """Bin the traps at `positions_um`, N pairs [y, x], into about N cells."""
    low = positions_um.min(0)
    extent = np.ptp(positions_um, axis=0)
    count = len(positions_um)
    cell = max(pitch_um, math.sqrt(extent.prod() / count) / 2, float(extent.max()) / count)
    corner = low - cell / 2  # so that a lattice's traps lie at the centres of their cells
    strip, column = ((positions_um - corner) // cell).astype(np.int64).T
    strips = int(strip.max()) + 1
    columns = int(column.max()) + 1
    cells = strip * columns + column
    sites = np.argsort(cells, kind="stable")
    first = np.searchsorted(cells[sites], np.arange(strips * columns + 1))
    y, x = np.array(positions_um.T, order="C")
    top, left = corner.tolist()
    return TrapHashGrid(y, x, sites, first, top, left, float(cell), strips, columns, clearance_um - SLACK_UM)


@jit_leaf
def compute_length(dy: float, dx: float) -> float:
    """Return the length of (dy, dx). `math.hypot` is slower, and rounds differently in Python and numba."""
    return math.sqrt(dy * dy + dx * dx)


@jit_leaf
def is_path_clear(hash_grid: TrapHashGrid, atoms: Ints, y0: float, x0: float, y1: float, x1: float) -> bool:
    """Return whether the segment from (y0, x0) to (y1, x1) keeps the clearance from every occupied site."""
    clearance = hash_grid.clearance
    per_um = 1 / hash_grid.cell
    dy = y1 - y0
    dx = x1 - x0
    per_dy = 1 / dy if abs(dy) > 1e-9 else 1e9
    first_strip = max(int((min(y0, y1) - clearance - hash_grid.top) * per_um), 0)
    last_strip = min(int((max(y0, y1) + clearance - hash_grid.top) * per_um), hash_grid.strips - 1)
    # Invariant: no atom of an earlier strip is within the clearance of the segment.
    for strip in range(first_strip, last_strip + 1):
        # Only the part of the segment within the clearance of this strip can approach its atoms.
        edge = hash_grid.top + strip * hash_grid.cell - y0
        entry_x = x0 + dx * min(max((edge - clearance) * per_dy, 0.0), 1.0)
        exit_x = x0 + dx * min(max((edge + hash_grid.cell + clearance) * per_dy, 0.0), 1.0)
        begin = min(
            max(int((min(entry_x, exit_x) - clearance - hash_grid.left) * per_um), 0), hash_grid.columns
        )
        end = min(
            max(int((max(entry_x, exit_x) + clearance - hash_grid.left) * per_um) + 1, 0), hash_grid.columns
        )
        cells = strip * hash_grid.columns
        for k in range(
            hash_grid.first[unsigned_index(cells + begin)], hash_grid.first[unsigned_index(cells + end)]
        ):
            site = unsigned_index(hash_grid.sites[unsigned_index(k)])
            squared_distance = compute_squared_distance(
                hash_grid.y[site] - y0, hash_grid.x[site] - x0, dy, dx
            )
            if squared_distance < clearance * clearance and atoms[site]:
                return False
    return True
