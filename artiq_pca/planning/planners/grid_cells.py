"""The planners' working copy of the array: a byte of flags for each site, flat, with a margin of one site.

Row r, column c is at (r + 1) * width + c + 1, where width is the number of columns plus 2.
"""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jitable, unsigned_index

ATOM = 1
TARGET = 2
MUST_BE_EMPTY = 4
NO_TRAP = 8
MARGIN = 16
OPENED = 32  # a route already moves this atom, so another route may cross it at no cost
CLAIMED = 64  # a route already ends here

Box = tuple[int, int, int, int]  # the target's top row, left column, bottom row and right column


@jitable
def pack_cells(occupancy: Mask, target: Mask, clear: Mask, traps: Mask) -> Ints:
    """Return the flat array of site flags, including the margin."""
    rows, columns = occupancy.shape
    cells = np.full((rows + 2) * (columns + 2), MARGIN | NO_TRAP, np.uint8)
    for r in range(rows):
        first = (r + 1) * (columns + 2) + 1
        # Unsigned indices let the compiler vectorise this loop.
        for c in range(columns):
            site = unsigned_index(r), unsigned_index(c)
            flags = (
                ATOM * int(occupancy[site]) | TARGET * int(target[site]) | MUST_BE_EMPTY * int(clear[site])
            )
            cells[unsigned_index(first + c)] = flags if traps[site] else NO_TRAP
    return cells


@jitable
def compute_bounding_box(target: Mask) -> Box:
    """Return the bounding box of `target`. If `target` is empty, top > bottom."""
    rows, columns = target.shape
    top = rows
    left = columns
    bottom = -1
    right = -1
    for r in range(rows):
        first = 0
        last = columns - 1
        while first < columns and not target[r, first]:
            first += 1
        if first < columns:
            while not target[r, last]:
                last -= 1
            top = min(top, r)
            left = min(left, first)
            bottom = r
            right = max(right, last)
    return top, left, bottom, right


@jitable
def list_sites_outward(cells: Ints, width: int, box: Box, mask: int, value: int) -> Ints:
    """Return the sites whose flags under `mask` equal `value`, by layer from the centre of `box` outward.

    Invariant: in the last loop, `starts[layer]` is the output index of that layer's next site.
    """
    top, left, bottom, right = box
    height = len(cells) // width
    side = max(height, width)
    matching_sites = np.empty(len(cells), np.int64)
    layers = np.empty(len(cells), np.int64)
    starts = np.zeros(2 * side + 2, np.int64)
    count = 0
    for r in range(height - 2):
        for c in range(width - 2):
            site = (r + 1) * width + c + 1
            if cells[unsigned_index(site)] & mask == value:
                matching_sites[count] = site
                layers[count] = side - min(r - top, bottom - r, c - left, right - c)
                starts[layers[count] + 1] += 1
                count += 1
    for layer in range(1, len(starts)):
        starts[layer] += starts[layer - 1]
    sites = np.empty(count, np.int64)
    for i in range(count):
        sites[starts[layers[i]]] = matching_sites[i]
        starts[layers[i]] += 1
    return sites
