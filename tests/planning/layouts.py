"""Trap layouts, as N pairs [y, x] in micrometres, and targets for them."""

import numpy as np

from artiq_pca.lab.geometry import rotate_positions

PITCH_UM = 5.0


def build_square(side):
    return PITCH_UM * np.indices((side, side)).reshape(2, -1).T.astype(float)


def build_triangular(side, keep=lambda row, column: True):
    rows, columns = np.indices((side, side)).reshape(2, -1)
    points = PITCH_UM * np.column_stack([rows * 3**0.5 / 2, columns + rows % 2 / 2])
    return points[np.broadcast_to(keep(rows, columns - rows // 2), rows.shape)]


def build_honeycomb(side):
    return build_triangular(side, lambda row, column: (column - row) % 3 > 0)


def build_kagome(side):
    return build_triangular(side, lambda row, column: row % 2 + column % 2 < 2)


def build_rings(side):
    radii = PITCH_UM * 1.2 * np.arange(1, side // 2 + 1)
    ring_points = [
        np.exp(2j * np.pi * np.arange(6 * k) / (6 * k)) * radius for k, radius in enumerate(radii, 1)
    ]
    return np.concatenate(ring_points).view(float).reshape(-1, 2)


def build_zones(side):
    """Return a sparse lattice with a dense one below it."""
    return np.vstack([1.6 * build_square(side * 2 // 3) - [1.2 * side * PITCH_UM, 0], build_square(side)])


def build_scattered(side):
    rng = np.random.default_rng(side)
    points = np.empty((0, 2))
    while len(points) < side * side // 2:
        point = rng.random(2) * side * PITCH_UM * 1.1
        if (np.linalg.norm(points - point, axis=1) >= PITCH_UM).all():
            points = np.vstack([points, point])
    return points


def build_jittered_square(side):
    return build_square(side) + np.random.default_rng(side).normal(0, 0.1, (side * side, 2))


def build_rotated_square(side):
    return rotate_positions(build_square(side), 1.0)


def build_chain(side):
    return build_square(3 * side)[: 3 * side]


LAYOUTS = (
    build_square,
    build_triangular,
    build_honeycomb,
    build_kagome,
    build_rings,
    build_zones,
    build_scattered,
    build_jittered_square,
    build_rotated_square,
    build_chain,
)


def build_central_target(positions, fraction=0.4):
    """Return a target mask of the fraction `fraction` of the traps that is nearest the centre."""
    distances = np.abs(positions - positions.mean(0)).max(axis=1)
    return np.argsort(np.argsort(distances, kind="stable")) < fraction * len(positions)


def build_interleaved(side):
    """Return two lattices offset by half a cell, each trap's species, and a square target in each."""
    first = 2 * build_square(side)
    target = np.pad(np.ones((side // 2, side // 2), bool), side // 4).ravel()
    return np.vstack([first, first + PITCH_UM]), np.repeat([1, 2], side * side), np.tile(target, 2)


def build_side_by_side(side):
    """As `interleaved`, for two adjacent lattices with no gap."""
    return np.vstack(
        [build_square(side), build_square(side) + np.array([0, side * PITCH_UM])]
    ), *build_interleaved(side)[1:]
