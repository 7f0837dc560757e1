"""Map a target pattern onto the traps."""

import re
from collections.abc import Callable

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask, Shape
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM

CLEAR_MODES = ("inside", "all", "none")
NAMED_PATTERN = re.compile(r"\s*([A-Za-z]{2,}):\s*(\d[^/\\.]*)")


def _build_ring_mask(r: Ints, c: Ints) -> Mask:
    """Return the boundary of the ellipse inscribed in the box with row indices `r` and column indices `c`."""
    disc = np.pad(((2 * r + 1) / r.shape[0] - 1) ** 2 + ((2 * c + 1) / r.shape[1] - 1) ** 2 <= 1, 1)
    return disc[1:-1, 1:-1] & ~(disc[:-2, 1:-1] & disc[2:, 1:-1] & disc[1:-1, :-2] & disc[1:-1, 2:])


# A checkerboard whose rows are sqrt(3) times as far apart as its columns is a triangular lattice.
# Honeycomb and Kagome leave out a third and a quarter of that.
PATTERNS: dict[str, Callable[[Ints, Ints], Mask]] = {
    "checkerboard": lambda r, c: (r + c) % 2 == 0,
    "honeycomb": lambda r, c: ((r + c) % 2 == 0) & (c % 3 != 2),
    "kagome": lambda r, c: ((r + c) % 2 == 0) & ((r % 2 == 0) | ((c - r) % 4 == 0)),
    "ring": _build_ring_mask,
}


def parse_size(text: str) -> Shape | None:
    """Parse ROWSxCOLUMNS as a shape. Return None for any other text."""
    match = re.fullmatch(r"\s*(\d{1,9})\s*[xX\u00d7]\s*(\d{1,9})\s*", text)
    if match:
        return (int(match[1]), int(match[2]))
    return None


def is_file_pattern(pattern: str) -> bool:
    """Return whether `pattern` is a file name, and not a size or NAME:SIZE."""
    return not (parse_size(pattern) or NAMED_PATTERN.fullmatch(pattern))


def build_pattern_masks(
    pattern: str | tuple[str, ...], geometry: Geometry, corner: tuple[int, int] | None
) -> tuple[Mask, Mask]:
    """Return the masks of the sites marked 1 or 2 and of those marked x.

    `pattern` is a size, NAME:SIZE or rows of symbols. Traps that are listed by position accept one row with a
    symbol for each trap, or any pattern on their grid view.
    """
    if len(geometry.shape) == 2:
        return _build_grid_masks(pattern, geometry.shape, corner)
    if not isinstance(pattern, str) and _parse_pattern_shape(pattern) == (1, *geometry.shape):
        target, must_be_empty = _build_grid_masks(pattern, (1, *geometry.shape), None)
        return target[0], must_be_empty[0]
    if (view := geometry.grid) and all(np.less_equal(_parse_pattern_shape(pattern), view.shape)):
        target, must_be_empty = _build_grid_masks(pattern, view.shape, corner)
        if target.sum() == target.flat[view.crossings].sum():
            return target.flat[view.crossings], must_be_empty.flat[view.crossings]
    name = repr(pattern) if isinstance(pattern, str) else "pattern"
    raise InputError(
        f"The target {name} does not lie on the {geometry.format_size()} traps of traps.positions_um. Give "
        "the numbers of the target traps as target.sites, or their coordinates in a Pulser or Braket file."
    )


def build_second_species_mask(
    pattern: str | tuple[str, ...], geometry: Geometry, corner: tuple[int, int] | None
) -> Mask:
    """Return the mask of the sites that `pattern` marks with 2, for the second species."""
    if isinstance(pattern, str) or not any("2" in row for row in pattern):
        return np.zeros(geometry.shape, bool)
    return build_pattern_masks(tuple(row.replace("1", "0") for row in pattern), geometry, corner)[0]


def complete_target(
    target: Mask, must_be_empty: Mask, traps: Mask, clear: str, geometry: Geometry
) -> tuple[Mask, Mask]:
    """Return `target`, and `must_be_empty` extended by the traps that the mode `clear` empties."""
    if not target.any():
        raise InputError("The target has no site that must hold an atom. Mark those sites with 1.")
    if len(missing := np.flatnonzero(target & ~traps)):
        if len(missing) > 1:
            suffix = f" (nor have {len(missing) - 1} more)"
        else:
            suffix = ""
        raise InputError(
            f"The target site {geometry.format_site(missing[0])} has no working trap{suffix}. Move the "
            "target with target.corner, or leave that site out of the pattern."
        )
    return target, (must_be_empty & traps) | build_clear_mask(target, traps, clear, geometry)


def build_clear_mask(target: Mask, traps: Mask, clear: str, geometry: Geometry) -> Mask:
    """Return the mask of the traps that must end empty, for `clear` = "inside", "all" or "none"."""
    if clear not in CLEAR_MODES:
        raise InputError(
            f"clear = {clear!r} is not a way to clear the array. {suggest_choice(clear, CLEAR_MODES)}"
        )
    region: Mask | bool = clear == "all"
    if clear == "inside" and target.ndim == 2:
        region = _build_interior_mask(target)
    elif clear == "inside":
        region = is_within_hull(geometry.points_um, geometry.points_um[target], geometry.tolerance_um)
    return np.ascontiguousarray(region & traps & ~target)


def is_within_hull(points_um: Floats, corners_um: Floats, margin_um: float) -> Mask:
    """Return which points [y, x] are in the convex hull of `corners_um`, widened by about `margin_um`."""
    from scipy.spatial import ConvexHull  # slow to import, and no grid needs it

    if not len(corners_um):
        return np.zeros(len(points_um), bool)
    # Each corner becomes a small diamond, so that even collinear points have a hull.
    diamond = max(margin_um, COORDINATE_TOLERANCE_UM) * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    sides = ConvexHull((corners_um[:, None] + diamond).reshape(-1, 2)).equations
    return (points_um @ sides[:, :2].T + sides[:, 2] <= 0).all(axis=1)


def _build_grid_masks(
    pattern: str | tuple[str, ...], array_shape: tuple[int, ...], corner: tuple[int, int] | None
) -> tuple[Mask, Mask]:
    name_match = NAMED_PATTERN.fullmatch(pattern) if isinstance(pattern, str) else None
    shape = _parse_pattern_shape(pattern)
    window = _compute_window(shape, array_shape, corner)
    target = np.zeros(array_shape, bool)
    must_be_empty = np.zeros(array_shape, bool)
    if name_match:
        if name_match[1].lower() not in PATTERNS:
            raise InputError(
                f"There is no pattern named {name_match[1]!r}. {suggest_choice(name_match[1], PATTERNS)}"
            )
        target[window] = PATTERNS[name_match[1].lower()](*np.indices(shape))
    elif isinstance(pattern, str):
        target[window] = True
    else:
        symbols = np.frombuffer("".join(pattern).lower().encode(), np.uint8).reshape(shape)
        target[window] = (symbols == ord("1")) | (symbols == ord("2"))
        must_be_empty[window] = symbols == ord("x")
    return target, must_be_empty


def _build_interior_mask(target: Mask) -> Mask:
    """Return the sites within the convex hull of `target`, or none if it fills its bounding box.

    This includes a ring's interior, a lattice's holes and the gap between two blocks, but not the corners
    around a ring. A site adjacent to two target sites is also included, such as a checkerboard's corner.
    """
    inside = np.zeros_like(target)
    rows = np.flatnonzero(target.any(axis=1))
    columns = np.flatnonzero(target.any(axis=0))
    if not rows.size or target[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].all():
        return inside
    column_indices = np.arange(target.shape[1])
    left = _compute_convex_edge(rows, target[rows].argmax(axis=1))
    right = _compute_convex_edge(rows, target[rows, ::-1].argmax(axis=1))
    inside[rows[0] : rows[-1] + 1] = (column_indices >= left[:, None]) & (
        column_indices[::-1] >= right[:, None]
    )
    padded = np.pad(target, 1).astype(np.int8)
    inside |= padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:] >= 2
    return inside


def _compute_convex_edge(rows: Ints, indents: Ints) -> Floats:
    """Return the indent of one side of the convex hull, for every row from the first to the last."""
    hull: list[tuple[int, int]] = []
    for row, indent in zip(rows.tolist(), indents.tolist(), strict=True):
        while len(hull) > 1:
            (row_a, indent_a), (row_b, indent_b) = hull[-2:]
            if (indent_b - indent_a) * (row - row_a) < (indent - indent_a) * (row_b - row_a):
                break
            hull.pop()
        hull.append((row, indent))
    corners = np.array(hull)
    return np.interp(np.arange(rows[0], rows[-1] + 1), corners[:, 0], corners[:, 1]) - 1e-9


def _parse_pattern_shape(pattern: str | tuple[str, ...]) -> Shape:
    if isinstance(pattern, str):
        if name_match := NAMED_PATTERN.fullmatch(pattern):
            pattern = name_match[2]
        shape = parse_size(pattern)
        if shape is None or min(shape) < 1:
            raise InputError(f"The target {pattern!r} is not a size. Give ROWSxCOLUMNS, such as 20x20.")
        return shape
    if not pattern or not pattern[0]:
        raise InputError('The target pattern is empty. Give rows of marks, such as ["101", "010"].')
    for row_index, row in enumerate(pattern):
        if len(row) != len(pattern[0]) or set(row) - set("120xX."):
            raise InputError(
                f"Row {row_index} of the target pattern is {row[:80]!r}. Give {len(pattern[0])} marks in "
                "each row: 1 (atom), x (must end empty) or 0."
            )
    return len(pattern), len(pattern[0])


def _compute_window(
    shape: Shape, array_shape: tuple[int, ...], corner: tuple[int, int] | None
) -> tuple[slice, slice]:
    top, left = corner or ((array_shape[0] - shape[0]) // 2, (array_shape[1] - shape[1]) // 2)
    if min(top, left) < 0 or top + shape[0] > array_shape[0] or left + shape[1] > array_shape[1]:
        corner_text = f" with its corner at {list(corner)}" if corner else ""
        corner_hint = "another corner, " if corner else ""
        raise InputError(
            f"The {shape[0]}x{shape[1]} target{corner_text} does not fit in the "
            f"{array_shape[0]}x{array_shape[1]} array. Use {corner_hint}a smaller target or a larger array."
        )
    return slice(top, top + shape[0]), slice(left, left + shape[1])
