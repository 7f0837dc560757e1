"""Row and column lines: reference coordinates along each axis, and detection of a grid of traps."""

from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.limits import MAX_ARRAY_SIDE

COORDINATE_TOLERANCE_UM = 1e-3  # coordinates that differ by less are equal


def add_margin_lines(lines: Floats, default_step: float) -> Floats:
    """Return `lines` with one extra line at each end. `default_step` is the spacing if there is only one."""
    if len(lines) > 1:
        first_step = lines[1] - lines[0]
        last_step = lines[-1] - lines[-2]
    else:
        first_step = last_step = default_step
    return np.concatenate([[lines[0] - first_step], lines, [lines[-1] + last_step]])


def interpolate_linear(points: Any, knots: Floats, values: Floats) -> Floats:
    """Interpolate like `np.interp` over two or more ascending `knots`, but extrapolate linearly."""
    first_slope, last_slope = (
        (values[end + 1] - values[end]) / (knots[end + 1] - knots[end]) for end in (0, -2)
    )
    extrapolation = first_slope * np.minimum(points - knots[0], 0) + last_slope * np.maximum(
        points - knots[-1], 0
    )
    return np.interp(points, knots, values) + extrapolation


def find_grid_lines(
    points_um: Floats, clearance_um: float, tolerance_um: float
) -> tuple[tuple[Floats, Floats], Ints] | None:
    """Return the rows and columns on which the points [y, x] lie, and each point's flat crossing index.

    Return None unless every point is within `tolerance_um` of its crossing, and a tweezer on one line keeps
    `clearance_um` from the points of all others. A plan that is valid on the grid is then safe.
    """
    lines = []
    line_indices = []
    for coordinates_um in points_um.T:
        ordered = np.sort(coordinates_um)
        breaks = np.flatnonzero(
            np.diff(ordered) > min(2 * tolerance_um + COORDINATE_TOLERANCE_UM, clearance_um / 2)
        )
        lows = ordered[np.r_[0, breaks + 1]]
        highs = ordered[np.r_[breaks, -1]]
        centres = (lows + highs) / 2
        distances_um = np.minimum(lows[1:] - centres[:-1], centres[1:] - highs[:-1])
        if len(centres) > MAX_ARRAY_SIDE or (distances_um < clearance_um - COORDINATE_TOLERANCE_UM).any():
            return None
        lines.append(centres)
        line_indices.append(np.searchsorted(highs, coordinates_um))
    offsets_um = np.hypot(*(lines[axis][line_indices[axis]] - points_um[:, axis] for axis in (0, 1)))
    crossings = line_indices[0] * len(lines[1]) + line_indices[1]
    if offsets_um.max() > tolerance_um + COORDINATE_TOLERANCE_UM or len(np.unique(crossings)) < len(
        crossings
    ):
        return None
    return (lines[0], lines[1]), crossings
