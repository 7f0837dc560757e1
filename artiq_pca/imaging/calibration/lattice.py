"""Fit a lattice to spots, and assign each site its row and column."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints, Mask, Shape
from artiq_pca.imaging.calibration.filter_weights import compute_nearest_spacing
from artiq_pca.imaging.calibration.frame_stack import compute_robust_std
from artiq_pca.limits import MAX_ARRAY_SIDE

# Lattice search, tolerant of distortion, gaps and outliers.

# A spot is on the lattice if it is within this fraction of the shorter pitch from a node.
TOLERANCE = 0.24


@dataclass(frozen=True, eq=False)
class Lattice:
    """Pixels = origin + nodes @ basis, plus a polynomial in the nodes that is fitted to known spots."""

    origin: Floats
    basis: Floats
    chain: bool
    powers: Ints
    coefficients: Floats

    @property
    def pitch(self) -> float:
        """The length of the shorter basis vector, in pixels."""
        return float(np.linalg.norm(self.basis, axis=1).min())

    def to_pixels(self, nodes: Floats | Ints) -> Floats:
        """Return the pixel positions [node, 2] of `nodes`, which are in basis steps from the origin."""
        return (
            self.origin
            + nodes @ self.basis
            + compute_polynomial_terms(nodes, self.powers) @ self.coefficients
        )

    def find_nearest_nodes(self, positions: Floats) -> tuple[Ints, Floats]:
        """Return the nearest node to each of `positions`, and the distance to it in pixels."""
        inverse = np.linalg.inv(self.basis)
        nodes = (positions - self.origin) @ inverse
        for _ in range(4):
            nodes = nodes + ((positions - self.to_pixels(nodes)) @ inverse).clip(-4, 4)
        integer_nodes: Ints = np.rint(nodes * [not self.chain, 1]).astype(np.int64)
        return integer_nodes, np.linalg.norm(positions - self.to_pixels(integer_nodes), axis=1)

    def fit_distortion(self, nodes: Ints, positions: Floats) -> "Lattice":
        """Return the lattice with the simplest distortion that maps `nodes` to `positions` (pixels)."""
        residuals = positions - self.origin - nodes @ self.basis
        fits = []
        for powers in list_polynomial_powers(nodes):
            design = compute_polynomial_terms(nodes, powers)
            coefficients = np.linalg.lstsq(design, residuals, rcond=None)[0]
            misfit = np.mean((residuals - design @ coefficients) ** 2) + 1e-4
            fits.append(
                (
                    len(residuals) * np.log(misfit) + 2 * len(powers) * np.log(len(residuals)),
                    powers,
                    coefficients,
                )
            )
        _, powers, coefficients = min(fits, key=lambda fit: fit[0])
        return replace(self, powers=powers, coefficients=coefficients)


def compute_polynomial_terms(nodes: Floats | Ints, powers: Ints) -> Floats:
    """Return the polynomial terms [node, term] for the `powers` [term, 2] of the node coordinates."""
    rows, columns = (np.vander(nodes[:, axis] / 10, 4, increasing=True) for axis in (0, 1))
    return rows[:, powers[:, 0]] * columns[:, powers[:, 1]]


def list_polynomial_powers(nodes: Ints) -> list[Ints]:
    """Return the powers of each polynomial, from affine to cubic, that `nodes` can determine."""
    max_powers = [
        count - 1 if count < 3 else count - 2 for count in (len(np.unique(axis)) for axis in nodes.T)
    ]
    powers_by_degree = [
        np.array(
            [
                (a, b)
                for a in range(4)
                for b in range(4)
                if a + b <= degree and a <= max_powers[0] and b <= max_powers[1]
            ]
        )
        for degree in (1, 2, 3)
    ]
    return powers_by_degree[:1] + [
        powers for powers in powers_by_degree[1:] if len(nodes) >= 2.5 * len(powers)
    ]


def find_lattice(positions: Floats) -> tuple[Lattice, Mask] | None:
    """Return the lattice and the mask of the `positions` on it, or None if there is no lattice."""
    if len(positions) < 2:
        return None
    tree = KDTree(positions)
    central = np.argsort(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))[:150]
    basis, chain = _find_basis(positions, tree, central)
    if abs(np.linalg.det(basis)) <= 1e-3 * (basis**2).sum():  # opposite steps averaged to zero
        return None
    pitch = float(np.linalg.norm(basis, axis=1).min())
    around = np.array([(r, c) for r in range(-2, 3) for c in range(-2, 3) if not (chain and r)]) @ basis
    support = (tree.query(positions[central, None] + around)[0] < TOLERANCE * pitch).sum(axis=1)
    seed = positions[central[support.argmax()]]
    lattice = Lattice(seed, basis, chain, np.zeros((1, 2), np.int64), np.zeros((1, 2)))

    # Expand outward from the seed, so that the distortion is fitted before it is extrapolated.
    steps = np.abs((positions - seed) @ np.linalg.inv(basis)).max(axis=1)
    radius = 2.5
    tolerance = TOLERANCE * pitch
    passes = 0
    while passes < 3:
        near = np.flatnonzero(steps <= radius)
        nodes, residuals = lattice.find_nearest_nodes(positions[near])
        on_lattice = residuals < tolerance
        if not on_lattice.any():
            return None
        # An outlier that happens to lie near a node must not bias the fit.
        is_inlier = on_lattice & (
            residuals <= max(3 * float(np.median(residuals[on_lattice])), tolerance / 2)
        )
        lattice = lattice.fit_distortion(nodes[is_inlier], positions[near][is_inlier])
        passes += radius >= steps.max()
        radius = 1.3 * radius + 1
    return lattice, lattice.find_nearest_nodes(positions)[1] < tolerance


def _find_basis(positions: Floats, tree: KDTree, central: Ints) -> tuple[Floats, bool]:
    """Return the two shortest steps common to many pairs of spots, and whether the spots form a chain."""
    distances, near = tree.query(positions[central], min(len(positions), 27))
    steps = (positions[near[:, 1:]] - positions[central, None]).reshape(-1, 2)
    tolerance = 0.2 * float(np.quantile(distances[:, 1], 0.4))
    steps = np.concatenate([steps, -steps])
    step_tree = KDTree(steps)
    lengths = np.linalg.norm(steps, axis=1)
    votes = step_tree.query_ball_point(steps, tolerance, return_length=True)

    def find_shortest_step(allowed: Mask) -> tuple[Floats, int]:
        popular = allowed & (votes >= 0.55 * votes[allowed].max())
        step = steps[popular][lengths[popular].argmin()]
        for _ in range(3):
            members = step_tree.query_ball_point(step, tolerance)
            step = steps[members].mean(axis=0)
        return step, len(members)

    first, first_votes = find_shortest_step(lengths > 0)
    normal = np.array([first[1], -first[0]])
    is_off_axis = np.abs(steps @ normal) > np.maximum(
        0.5 * first @ first, 0.15 * lengths * np.linalg.norm(first)
    )
    if is_off_axis.any():
        second, second_votes = find_shortest_step(is_off_axis)
        if second_votes >= max(3 if len(positions) > 6 else 4, 0.3 * first_votes):
            second = second - np.rint(second @ first / (first @ first)) * first
            return np.array([second, first]), False
    return np.array([normal, first]), True


# Row and column assignment for spots that lie on no uniform lattice.

ANGLES = np.radians(np.arange(-45, 45.1, 0.25))
SHEARS = np.radians(np.arange(-12, 12.1, 0.1))


def assign_grid_indices(positions: Floats) -> Ints:
    """Assign a unique [row, column] to each position, along the axes of best alignment."""
    if len(positions) == 1:
        return np.zeros((1, 2), np.int64)
    spacing = compute_nearest_spacing(positions)
    sample = positions[np.argsort(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))[:1000]]

    def project_points(points: Floats, angle: float, axis: int) -> Floats:
        cos = np.cos(angle)
        sin = np.sin(angle)
        return points @ np.array([[cos, sin], [-sin, cos]])[axis]

    def score_alignment(angle: float, axis: int) -> float:
        values = np.sort(project_points(sample, angle, axis))
        upper_bounds = values[:, None] + spacing * np.array([0.06, 0.12, 0.2])
        return float((np.searchsorted(values, upper_bounds) - np.arange(1, len(values) + 1)[:, None]).sum())

    scores = np.array([score_alignment(angle, 0) + score_alignment(angle, 1) for angle in ANGLES])
    # A symmetric pattern aligns in several directions; prefer the one nearest the camera's axes.
    tilt = ANGLES[(scores * (1 - 0.5 * np.abs(ANGLES) - np.abs(ANGLES).clip(0, 0.15))).argmax()]
    lines = []
    for axis in (0, 1):
        scores = np.array([score_alignment(tilt + shear, axis) + 1 for shear in SHEARS])
        angle = tilt + SHEARS[(scores * (1 - 2 * np.abs(SHEARS))).argmax()]
        lines.append(_assign_line_indices(project_points(positions, angle, axis), spacing))
    indices = np.stack(lines, axis=1)
    if len(np.unique(indices, axis=0)) == len(positions) and indices.max() < 4 * MAX_ARRAY_SIDE:
        return indices
    order = np.lexsort((project_points(positions, tilt, 1), indices[:, 0]))
    rows = indices[order, 0]
    indices[order, 1] = np.arange(len(rows)) - np.searchsorted(rows, rows)
    return indices


def split_close_lines(sites: Floats, indices: Ints, seen: Mask, complete: bool) -> tuple[Ints, float]:
    """Return `indices` with close but distinct lines split, and the largest remaining sideways step.

    `assign_grid_indices` must tolerate approximate positions. With fitted `sites`, a sideways step between
    neighbours in a line is detectable, and distortion does not cause one. The returned step is a fraction of
    the spacing.
    """
    spacing = compute_nearest_spacing(sites)
    split_indices = indices.copy()
    max_step = 0.0
    for axis, (lines, others) in enumerate((indices.T, indices.T[::-1])):
        order = np.flatnonzero(seen)[np.lexsort((others[seen], lines[seen]))]
        in_line = np.diff(lines[order]) == 0
        if not in_line.any():
            continue
        steps = np.diff(sites[order], axis=0)[in_line]
        slopes = np.arctan2(steps[:, axis], steps[:, 1 - axis])
        lengths = np.linalg.norm(steps, axis=1)
        rising = np.argsort(slopes)  # for the median slope, weighted by step length
        tilt = slopes[rising][np.searchsorted(lengths[rising].cumsum(), lengths.sum() / 2)]
        across = (sites[:, axis] * np.cos(tilt) - sites[:, 1 - axis] * np.sin(tilt)) / spacing
        sideways = np.abs(np.diff(across[order]))[in_line]
        limit = np.clip(12 * np.quantile(sideways, 0.35), 0.05, 0.2)
        broken = np.unique(lines[order][1:][in_line][sideways > limit])
        # In a complete grid, a single displaced trap does not form a separate line.
        if len(broken) >= (max(2, 0.25 * lines.max()) if complete else 1):
            position_order = np.lexsort((across, lines))
            gaps = (np.diff(across[position_order]) > limit) & np.isin(lines[position_order][1:], broken)
            split_indices[position_order, axis] += np.append(
                0, np.cumsum(gaps & (np.diff(lines[position_order]) == 0))
            )
            sideways = sideways[np.diff(split_indices[order, axis])[in_line] == 0]
        max_step = max(max_step, float(sideways.max(initial=0)))
    return split_indices, max_step


def _assign_line_indices(values: Floats, spacing: float) -> Ints:
    """Assign line indices to `values`, starting a new line at each gap or at the maximum line width."""
    order = np.argsort(values)
    line_indices = np.empty(len(values), np.int64)
    line = -1
    start = -np.inf
    last = -np.inf
    for index, value in zip(order, values[order], strict=True):
        if value - last > 0.25 * spacing or value - start > 0.68 * spacing:
            line = line + 1
            start = value
        line_indices[index] = line
        last = value
    return line_indices


# Selection of the spots that are sites, and each site's [row, column] in the trap array.

# Heights relative to the typical spot: the minimum for a site, and one that no ghost image reaches.
MIN_SITE_HEIGHT = 0.33
CERTAIN_SITE_HEIGHT = 0.65


@dataclass(frozen=True, eq=False)
class SiteLayout:
    """Sites in row-major order. Those not `seen` are dead or dim, and have interpolated positions."""

    sites: Floats
    indices: Ints
    shape: tuple[int, ...]
    detected: Mask
    # The number of significant spots that are not sites.
    outliers: int
    # Linear models [site, term] of the positions, simplest first. Empty if the positions are unconstrained.
    models: tuple[Floats, ...] = ()
    # Whether the rows and columns merely enumerate sites that lie on no common lines.
    off_grid: bool = False

    @property
    def is_complete(self) -> bool:
        """Whether every crossing of a row and a column has a site."""
        return len(self.sites) == int(np.prod(self.shape))

    @cached_property
    def is_regular(self) -> bool:
        """Whether the spots match a pattern more closely than random positions plausibly would."""
        positions = self.sites[self.detected]
        spots = int(self.detected.sum()) + self.outliers
        spacing = compute_nearest_spacing(self.sites)
        for model in self.models:
            detected_terms = model[self.detected]
            solution, _, rank, _ = np.linalg.lstsq(detected_terms, positions, rcond=None)
            if len(positions) > rank:
                residuals = np.linalg.norm(positions - detected_terms @ solution, axis=1)
                radius = (
                    np.quantile(residuals, 0.9) * np.sqrt(len(positions) / (len(positions) - rank)) + 0.03
                ) / spacing
                hit_probability = min(
                    1, (2 * radius if min(self.shape) == 1 else 4 * radius**2) * spots / len(self.sites)
                )
                probability = special.bdtrc(
                    len(positions) - rank - 1, len(self.sites) - rank, hit_probability
                )
                if probability * special.comb(spots, min(rank, 4)) < 0.02 + 0.1 * (self.outliers == 0):
                    return True
        return False

    def regularise_positions(self, measured: Floats, variance: Floats) -> Floats:
        """Shrink each `measured` position towards the fitted pattern, according to its `variance`."""
        is_reliable = variance < max(0.3**2, 4 * float(np.quantile(variance, 0.2)))
        fits = [
            _fit_pattern(model, measured, variance, is_reliable)
            for model in self.models or [self.sites[:, :0]]
        ]
        if self.models:
            pattern = min(fits, key=lambda fit: fit[0])[1]
        else:
            pattern = self.sites
        residuals = measured - pattern
        median_variance = float(np.median(variance[is_reliable]))
        scatter = max(
            compute_robust_std(np.append(residuals[is_reliable], -residuals[is_reliable])) ** 2
            - median_variance,
            0.0,
        )
        scatter += 0.2 * median_variance if self.models else 0.5**2
        site_variance = np.maximum(scatter, is_reliable * ((residuals**2).mean(axis=1) - 12 * variance))
        return pattern + residuals * (site_variance / (site_variance + variance))[:, None]


def build_site_layout(
    positions: Floats, heights: Floats, array: Shape | None, *, listed: bool = False
) -> SiteLayout:
    """Build the layout of spots whose `heights` are about 1 for a site. Its shape may differ from `array`.

    With `listed`, the positions come from the user: none is dropped, and only `array` can add any.
    """
    is_significant = heights >= MIN_SITE_HEIGHT
    lattice_result = find_lattice(positions[heights >= min(0.5, float(heights.max()))])
    layout = None
    if lattice_result and lattice_result[1].mean() >= 0.55:
        layout = _build_lattice_layout(lattice_result[0], positions, heights, array, listed)
    if (
        layout
        and (matches_array_shape(layout, array) if array else True)
        and not (listed and layout.outliers)
    ):
        return layout
    line_layout = _build_line_layout(positions[is_significant], heights[is_significant], array, listed)
    if layout and not listed and not matches_array_shape(line_layout, array):
        return layout
    return line_layout


def matches_array_shape(layout: SiteLayout, array: tuple[int, ...] | None) -> bool:
    """Return whether `layout` has the shape `array` or its transpose. True if `array` is None."""
    return array is None or array in (layout.shape, layout.shape[::-1])


def _fit_pattern(
    model: Floats, measured: Floats, variance: Floats, is_reliable: Mask
) -> tuple[float, Floats]:
    if not model.size:
        return 0.0, measured
    weights = 1 / (variance + np.median(variance[is_reliable]))
    for _ in range(3):
        root = np.sqrt(weights)[:, None]
        pattern = model @ np.linalg.lstsq(model * root, measured * root, rcond=None)[0]
        squared = ((measured - pattern) ** 2).mean(axis=1)
        median_variance = float(np.median(squared[is_reliable])) + 1e-8
        weights = 1 / (variance + median_variance + np.maximum(squared - 6 * median_variance, 0))
    misfit = np.minimum(squared[is_reliable], 20 * median_variance).mean() + 1e-6
    return is_reliable.sum() * np.log(misfit) + model.shape[1] * np.log(2 * is_reliable.sum()), pattern


def _build_lattice_layout(
    lattice: Lattice, positions: Floats, heights: Floats, array: Shape | None, listed: bool
) -> SiteLayout | None:
    nodes, residuals = lattice.find_nearest_nodes(positions)
    on_lattice = residuals < 0.24 * lattice.pitch
    is_significant = heights >= MIN_SITE_HEIGHT
    if not (on_lattice & is_significant).any() or _is_second_block(
        lattice, positions[~on_lattice & (heights >= CERTAIN_SITE_HEIGHT)], on_lattice & is_significant
    ):
        return None
    basis_change = _find_array_axes(
        lattice, nodes[on_lattice & (heights >= min(0.5, float(heights[on_lattice].max())))]
    )
    nodes = nodes @ basis_change
    margin = np.minimum(np.max(array or 0), 2) * np.array([1, 1])
    low = nodes[on_lattice & is_significant].min(axis=0) - margin
    size = nodes[on_lattice & is_significant].max(axis=0) + margin + 1 - low
    if size.max() > 4 * MAX_ARRAY_SIDE:
        return None
    nodes = nodes - low
    on_lattice &= ((nodes >= 0) & (nodes < size)).all(axis=1)
    strength = np.zeros(size)
    spot_at = np.full(size, -1)
    for spot in np.flatnonzero(on_lattice)[np.argsort(heights[on_lattice])]:
        strength[tuple(nodes[spot])] = heights[spot]
        spot_at[tuple(nodes[spot])] = spot

    inverse_change = np.rint(np.linalg.inv(basis_change))
    steps = inverse_change @ lattice.basis
    slant = abs(steps[0] @ steps[1]) / np.prod(np.linalg.norm(steps, axis=1))
    # The gaps that staggered rows leave in a slanted grid are not dead sites.
    grid_lines = (_find_array_block(strength, array) if array else None) or _find_rectangular_grid(
        strength, listed or slant > 0.4
    )
    selected_nodes: Ints
    indices: Ints
    if grid_lines:
        selected_nodes = np.stack(np.meshgrid(*grid_lines, indexing="ij"), axis=-1).reshape(-1, 2)
        indices = np.argwhere(np.ones([len(axis) for axis in grid_lines]))
    else:
        if (~on_lattice & (heights >= CERTAIN_SITE_HEIGHT)).sum() > max(
            1, 0.12 * (on_lattice & is_significant).sum()
        ):
            return None  # a large part of any shape, such as a ring, lies near some lattice
        selected_nodes = np.argwhere(_remove_isolated_nodes(strength >= MIN_SITE_HEIGHT))
        selected_nodes = selected_nodes[
            listed | ~_find_faint_isolated_spots(selected_nodes, strength[tuple(selected_nodes.T)])
        ]
        spans_array = array and tuple(np.ptp(selected_nodes, axis=0) + 1) == array
        lines = [np.unique(axis, return_inverse=True)[1] for axis in selected_nodes.T]
        if spans_array:
            indices = selected_nodes - selected_nodes.min(axis=0)
        else:
            indices = np.stack(lines, axis=1)
    detected = strength[tuple(selected_nodes.T)] >= MIN_SITE_HEIGHT
    sites = np.where(
        detected[:, None],
        positions[spot_at[tuple(selected_nodes.T)]],
        lattice.to_pixels((selected_nodes + low) @ inverse_change),
    )
    if not grid_lines and slant > 0.26:  # a triangular lattice has no columns to count along
        indices = assign_grid_indices(sites)
        order = np.lexsort(indices.T[::-1])
        sites = sites[order]
        indices = indices[order]
        selected_nodes = selected_nodes[order]
        detected = detected[order]
    centred = selected_nodes - selected_nodes.mean(axis=0)
    models = tuple(
        compute_polynomial_terms(centred, powers)
        for powers in list_polynomial_powers(selected_nodes[detected])
    )
    outlier_count = int(is_significant.sum() - detected.sum())
    return SiteLayout(sites, indices, _compute_shape(indices), detected, outlier_count, models)


def _is_second_block(lattice: Lattice, others: Floats, on_lattice: Mask) -> bool:
    """Return whether the full-height spots off the lattice are also evenly spaced, as in a second zone."""
    if not 2 <= len(others) <= 5000:
        return len(others) > 5000
    steps = np.concatenate([lattice.basis, -lattice.basis])
    paired = (KDTree(others).query(others[:, None] + steps)[0] < 0.15 * lattice.pitch).any(axis=1)
    gaps = KDTree(others).query(others, 2)[0][:, 1]
    has_common_pitch = np.abs(gaps / np.median(gaps) - 1) < 0.06
    return bool(
        paired.sum() >= max(2, 0.6 * len(others), 0.02 * on_lattice.sum())
        or has_common_pitch.sum() >= max(4, 0.7 * len(others), 0.02 * on_lattice.sum())
    )


def _find_array_axes(lattice: Lattice, nodes: Ints) -> Ints:
    """Return the change of basis that makes nodes [row down the frame, column across it]."""
    if lattice.chain:
        basis_change = np.eye(2, dtype=np.int64)
    else:
        # Under shear, the shortest steps need not be the array's axes. Its axes leave the fewest gaps.
        shears = [
            [[1, k * upper], [k * (1 - upper), 1]] for k in (0, 1, -1, 2, -2, 3, -3) for upper in (0, 1)
        ]
        lines = [
            np.prod([_count_effective_lines(axis) for axis in (nodes @ shear).T])
            for shear in np.array(shears)
        ]
        basis_change = np.array(shears[int(np.argmin(lines))] if min(lines) < 0.97 * lines[0] else shears[0])
    steps = np.linalg.inv(basis_change) @ lattice.basis
    row_alignment = np.abs(steps[:, 0]) / np.linalg.norm(steps, axis=1)
    if row_alignment[1] > row_alignment[0]:
        basis_change = basis_change[:, ::-1]
        steps = steps[::-1]
    return basis_change * np.where(np.diag(steps) < 0, -1, 1)


def _count_effective_lines(values: Ints) -> float:
    """Return the effective number of lines in `values`, to which sparse lines contribute little."""
    counts = np.unique(values, return_counts=True)[1]
    return float(counts.sum() ** 2 / (counts**2).sum())


def _find_array_block(strength: Floats, array: Shape) -> tuple[Ints, Ints] | None:
    """Return the rows and columns of the block of size `array` that the spots fill, or None."""
    capped = np.minimum(strength, 1)
    best: tuple[float, tuple[Ints, Ints]] | None = None
    for preference, (rows, columns) in ((1.0, array), (0.98, array[::-1])):
        if rows > strength.shape[0] or columns > strength.shape[1]:
            continue
        total = np.pad(capped.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
        sums = (
            total[rows:, columns:]
            - total[:-rows, columns:]
            - total[rows:, :-columns]
            + total[:-rows, :-columns]
        )
        top, left = np.unravel_index(sums.argmax(), sums.shape)
        if best is None or preference * sums.max() > best[0]:
            best = preference * sums.max(), (top + np.arange(rows), left + np.arange(columns))
    if best is None:
        return None
    block = strength[np.ix_(*best[1])]
    if min(edge.max() for edge in (block[0], block[-1], block[:, 0], block[:, -1])) < 0.12:
        return None
    connected_count = _find_connected_nodes(strength, best[1]).sum()
    if connected_count >= max(1 if min(array) == 1 else 2, 0.3 * min(array)):
        return None
    return best[1]


def _find_connected_nodes(strength: Floats, block: tuple[Ints, Ints]) -> Mask:
    """Return the mask of full-height nodes that are outside `block` but connected to it."""
    inside = np.zeros(strength.shape, bool)
    inside[np.ix_(*block)] = True
    full = strength >= CERTAIN_SITE_HEIGHT * np.median(strength[inside & (strength > 0)])
    return ndimage.binary_propagation(inside, mask=inside | full) & ~inside


def _find_rectangular_grid(strength: Floats, gapless: bool) -> tuple[Ints, Ints] | None:
    """Return the rows and columns of a rectangular array, or None if its gaps are by design."""
    live = strength >= MIN_SITE_HEIGHT
    gain = np.where(live, np.minimum(strength / 0.8, 1) ** 2, 0) - 0.27
    rows: Ints
    columns: Ints = np.flatnonzero(live.sum(axis=0) >= 0.4 * live.sum(axis=0).max())
    for _ in range(3):
        rows = _find_max_sum_run(gain[np.ix_(np.arange(len(live)), columns)].sum(axis=1))
        columns = _find_max_sum_run(gain[rows].sum(axis=0))
    inner = live[np.ix_(rows, columns)]
    outside = (strength >= CERTAIN_SITE_HEIGHT).sum() - (
        strength[np.ix_(rows, columns)] >= CERTAIN_SITE_HEIGHT
    ).sum()
    if outside > max(2, 0.1 * inner.sum()) or _find_connected_nodes(strength, (rows, columns)).sum() > 2:
        rows, columns = (
            np.arange(axis.min(), axis.max() + 1) for axis in np.nonzero(_remove_isolated_nodes(live))
        )
        inner = live[np.ix_(rows, columns)]
    # An entirely empty line is a gap between zones if it is too long to be dead by chance.
    probability = 1 - inner[np.ix_(inner.any(axis=1), inner.any(axis=0))].mean()
    rows = rows[inner.any(axis=1) | (len(columns) < 3) | (probability ** len(columns) > 1e-3)]
    columns = columns[inner.any(axis=0) | (len(rows) < 3) | (probability ** len(rows) > 1e-3)]
    inner = live[np.ix_(rows, columns)]
    if inner.all() or (not gapless and has_random_gaps(inner)):
        return (rows, columns)
    return None


def has_random_gaps(live: Mask) -> bool:
    """Return whether the gaps in `live` look random, like dead or unloaded sites.

    Gaps by design are symmetric or clustered.
    """
    gaps = int((~live).sum())
    mirrors = [live[::-1, ::-1], *([live[::-1], live[:, ::-1]] if min(live.shape) > 1 else [])]
    if gaps >= 4 and any((live != mirror).sum() <= 0.25 * gaps for mirror in mirrors):
        return False
    if gaps <= max(2, 0.12 * live.size):
        return True
    centred = live - live.mean()
    pairs = [centred[1:] * centred[:-1], centred[:, 1:] * centred[:, :-1]]
    pairs += [centred[1:, 1:] * centred[:-1, :-1], centred[1:, :-1] * centred[:-1, 1:]]
    correlation = max(
        abs(pair.mean()) / centred.var() - 2.5 / np.sqrt(pair.size) for pair in pairs if pair.size
    )
    return bool(live.mean() >= 0.25 and correlation < 0.2)


def _remove_isolated_nodes(live: Mask) -> Mask:
    """Clear the few isolated nodes of `live`, which are outliers that happen to lie on the lattice."""
    has_neighbour = ndimage.correlate(live.astype(int), np.ones((7, 7), int), mode="constant") > 1
    if (live & ~has_neighbour).sum() <= 0.1 * live.sum():
        return live & has_neighbour
    return live


def _find_faint_isolated_spots(indices: Ints, heights: Floats) -> Mask:
    """Return the mask of spots that are faint and alone in their row or column."""
    alone = np.any([np.bincount(axis)[axis] == 1 for axis in indices.T if np.ptp(axis)], axis=0)
    return alone & (heights < CERTAIN_SITE_HEIGHT * np.median(heights))


def _find_max_sum_run(gains: Floats) -> Ints:
    total = np.concatenate([[0], gains.cumsum()])
    stop = int((total[1:] - np.minimum.accumulate(total[:-1])).argmax()) + 1
    return np.arange(total[:stop].argmin(), stop)


def _build_line_layout(positions: Floats, heights: Floats, array: Shape | None, listed: bool) -> SiteLayout:
    """Build a layout whose rows and columns are unevenly spaced, or absent."""
    indices = assign_grid_indices(positions)
    layout = _sort_layout(
        SiteLayout(positions, indices, _compute_shape(indices), np.ones(len(positions), bool), 0)
    )
    # In a grid, a spot that is alone in its row or column is an outlier.
    counts = [np.bincount(axis)[axis] for axis in indices.T]
    retained_mask = np.all(
        [(count > 0.3 * np.median(count)) & (count > (np.median(count) > 1)) for count in counts], axis=0
    )
    retained_mask |= listed
    if retained_mask.sum() >= max(4, 0.7 * len(positions)):
        lines = np.stack(
            [np.unique(axis, return_inverse=True)[1] for axis in indices[retained_mask].T], axis=1
        )
        live = np.zeros(_compute_shape(lines), bool)
        live[tuple(lines.T)] = True
        is_grid = live.all() or (not listed and live.mean() > 0.7 and has_random_gaps(live))
        if (array in (live.shape, live.shape[::-1]) and live.mean() > 0.3) if array else is_grid:
            return _build_complete_layout(
                positions[retained_mask], lines, live, len(positions) - int(retained_mask.sum())
            )
    if array and not matches_array_shape(layout, array) and len(positions) == array[0] * array[1]:
        # Staggered rows, or any shape that the user counts as a chain.
        per_row = np.bincount(indices[:, 0])
        if array[0] == 1 or (per_row == array[1]).all():
            return replace(layout, indices=np.argwhere(np.ones(array)), shape=array)
    faint = _find_faint_isolated_spots(indices, heights) | (
        (heights < 0.45) & (np.mean(heights < 0.45) > 0.25)
    )
    if faint.any() and not faint.all():  # many faint spots are ghosts
        inner = _build_line_layout(positions[~faint], heights[~faint], array, listed)
        return replace(inner, outliers=inner.outliers + int(faint.sum()))
    return layout


def _build_complete_layout(positions: Floats, lines: Ints, live: Mask, outlier_count: int) -> SiteLayout:
    """Build a layout with a site on every crossing of the arbitrarily spaced rows and columns."""
    indices = np.argwhere(np.ones(live.shape))
    detected = live.ravel()
    model = np.hstack([np.eye(count)[axis] for count, axis in zip(live.shape, indices.T, strict=True)])
    positions = positions[np.lexsort(lines.T[::-1])]
    sites = model @ np.linalg.lstsq(model[detected], positions, rcond=None)[0]
    sites[detected] = positions
    return SiteLayout(
        sites,
        indices,
        _compute_shape(indices),
        detected,
        outlier_count,
        (model,) if min(live.shape) > 1 else (),
    )


def _sort_layout(layout: SiteLayout) -> SiteLayout:
    order = np.lexsort(layout.indices.T[::-1])
    return replace(layout, sites=layout.sites[order], indices=layout.indices[order])


def _compute_shape(indices: Ints) -> Shape:
    return int(indices[:, 0].max()) + 1, int(indices[:, 1].max()) + 1


# Restoration of an outer row or column that never loads. The frames do not show on which side it lies.

# Sides of the array, as the frame shows it with its first pixel at the top left.
Edge = Literal["top", "bottom", "left", "right"]
EDGES: tuple[Edge, ...] = get_args(Edge)


def extend_layout(layout: SiteLayout, edges: Sequence[Edge]) -> SiteLayout | None:
    """Return `layout` extended by a line of undetected sites at each of `edges`, or None if impossible."""
    lines = np.array([list(edges).count(edge) for edge in EDGES]).reshape(2, 2)
    if not layout.is_complete or (lines.any(axis=1) & np.equal(layout.shape, 1)).any():
        return None
    sites = np.pad(layout.sites.reshape(*layout.shape, 2), [*lines, (0, 0)], "reflect", reflect_type="odd")
    detected = np.pad(layout.detected.reshape(layout.shape), lines).ravel()
    shape = (sites.shape[0], sites.shape[1])
    extended_layout = build_site_layout(sites.reshape(-1, 2), np.ones(detected.size), shape, listed=True)
    if extended_layout.is_complete and extended_layout.shape == shape:
        return replace(extended_layout, detected=detected, outliers=layout.outliers)
    return None


def find_possible_edges(layout: SiteLayout, array: tuple[int, ...]) -> list[Edge]:
    """Return the edges at which one dead line would give `layout` the shape `array`."""
    return [
        edge
        for edge in EDGES
        if (extended_layout := extend_layout(layout, [edge])) and matches_array_shape(extended_layout, array)
    ]
