"""Find the traps near a point in constant time, whatever the array's shape."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.jit import jit_leaf

CELLS_PER_TRAP = 16


class TrapMap(NamedTuple):
    """Square cells over the array, row by row. Cell k lists ``traps[starts[k]:starts[k + 1]]``."""

    corner_um: tuple[float, float]
    cells_per_um: float
    shape: tuple[int, int]
    starts: Ints
    traps: Ints


def map_traps(positions_um: Floats, usable: Mask, radius_um: float) -> TrapMap:
    """Build a map in which each cell lists every usable trap within `radius_um` of any point in the cell.

    `positions_um` is [trap, 2] and `usable` is [trap]. Points outside the map belong to its border cells.
    """
    corner = positions_um.min(axis=0) - radius_um
    extent = np.ptp(positions_um, axis=0) + 2 * radius_um
    max_cells = CELLS_PER_TRAP * len(positions_um) + 1024
    side_um = max(radius_um / 2, math.sqrt(extent.prod() / max_cells), extent.max() / max_cells)
    rows, columns = np.ceil(extent / side_um).astype(int).tolist()
    centres = corner + side_um * (np.indices((rows, columns)).reshape(2, -1).T + 0.5)
    usable_indices = np.flatnonzero(usable)
    pairs = KDTree(centres, balanced_tree=False).sparse_distance_matrix(
        KDTree(positions_um[usable_indices]), radius_um + side_um / 2, p=np.inf, output_type="ndarray"
    )
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    starts = np.searchsorted(pairs["i"], np.arange(rows * columns + 1)).astype(np.int64)
    return TrapMap(
        tuple(corner.tolist()),
        float(1 / side_um),
        (rows, columns),
        starts,
        usable_indices[pairs["j"]].astype(np.int64),
    )


@jit_leaf
def get_cell_line(cells: TrapMap, axis: int, position_um: float) -> int:
    """Return the index of the cell row (axis 0) or cell column (axis 1) that contains `position_um`."""
    return int(
        min(max((position_um - cells.corner_um[axis]) * cells.cells_per_um, 0.0), cells.shape[axis] - 1.0)
    )


@jit_leaf
def get_cell_index(cells: TrapMap, y_um: float, x_um: float) -> int:
    """Return the flat index of the cell that contains (`y_um`, `x_um`)."""
    return get_cell_line(cells, 0, y_um) * cells.shape[1] + get_cell_line(cells, 1, x_um)
