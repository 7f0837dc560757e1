"""Spatial index for finding the traps near a position.

Each axis is divided into bands that contain the traps' coordinates, and a cell is the intersection of two
bands. On a grid each band is one line, so a cell has one trap.
"""

import math
from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints


class TrapIndex(NamedTuple):
    """Cell k holds the traps ``traps[cell_starts[k]:cell_starts[k + 1]]``. Cells count row by row."""

    points_um: Floats
    trap_cells: Ints
    cell_starts: Ints
    traps: Ints
    cells_in_row: int


class Bands(NamedTuple):
    """The minimum and maximum trap coordinate in each band of one axis, in micrometres."""

    lows_um: Floats
    highs_um: Floats

    def find_band_range(self, coordinates_um: Floats, distance_um: float) -> tuple[Ints, Ints]:
        """Return the half-open range of the bands within `distance_um` of each of `coordinates_um`."""
        first = np.searchsorted(self.highs_um, coordinates_um - distance_um, "left")
        return first, np.searchsorted(self.lows_um, coordinates_um + distance_um, "right")


def index_traps(points_um: Floats) -> tuple[TrapIndex, tuple[Bands, Bands]]:
    """Return the index of the points [y, x], and its row and column bands."""
    distinct = [np.unique(coordinates_um) for coordinates_um in points_um.T]
    # Scattered traps share no line. Wider bands then limit the cell count to a few per trap.
    stride = max(1, math.ceil(math.sqrt(len(distinct[0]) * len(distinct[1]) / (4 * len(points_um)))))
    rows, columns = (
        Bands(values[::stride], np.r_[values[stride - 1 : -1 : stride], values[-1]]) for values in distinct
    )
    width = len(columns.lows_um)
    trap_cells = np.searchsorted(rows.highs_um, points_um[:, 0]) * width
    trap_cells += np.searchsorted(columns.highs_um, points_um[:, 1])
    starts = np.r_[0, np.cumsum(np.bincount(trap_cells, minlength=len(rows.lows_um) * width))]
    index = TrapIndex(points_um.copy(), trap_cells, starts, np.argsort(trap_cells, kind="stable"), width)
    return index, (rows, columns)
