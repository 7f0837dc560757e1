"""Data that `lanes` derives from the traps and the AOD alone, and caches between shots.

A comb lies along x and travels along y. For a comb along the other axis, the two are swapped. A *line* is a
band of traps with a *lane* on each side, along which a tweezer keeps the clearance. A *gate* is an x at which
a tweezer crosses a line. On a square lattice the gates align, and form lanes along y.

A single tweezer moves on a *roadmap*. Its edges are those of the traps' Voronoi diagram, which maximise the
distance from the traps, and the links from each trap to the vertices of its Voronoi cell and to its
neighbours.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, cKDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab.geometry import Geometry, Waypoints
from artiq_pca.planning.hardware import AodLimits
from artiq_pca.planning.planners.lanes.field import SLACK_UM, TrapHashGrid, build_trap_hash_grid

# The layout for a comb: lines of traps, with lanes between them and gates through them.

GATE = -1
_MIN_TRAPS_PER_LINE = 3  # with fewer, one tweezer's straight moves are faster than a comb's detours
_MAX_BINS = 256


class TrapLines(NamedTuple):
    """The lines of one axis, sorted by y. Lengths are in um.

    A *slot* is a gate, or a trap that a tweezer can enter straight from the lane. Line k has the slots
    `first_slot[k]:first_slot[k + 1]`, sorted by x.
    """

    hash_grid: TrapHashGrid
    axis: int  # 0 where the lines are rows, 1 where they are columns
    half_pitch: float
    zigzags: bool  # the lines are of a triangular lattice, and too close for straight lanes
    origin: float  # the x of a trap on the first line
    tone_gap: float
    min_trap_gap: float  # along x, between two traps of a line that are slots
    capacity: int  # how many tones can cross a typical line at once
    max_slots: int  # of any line
    # For each site:
    line: Ints  # -1 where the trap is no slot
    level: Floats  # the y of its transfers, which it shares with the traps of its line within the tolerance
    bin: Ints  # its x, in steps of bin_um
    bin_um: float
    bins: int
    # For each line:
    centre: Floats
    levels: Ints  # how many different levels it has
    lanes: Floats  # the y of the lanes before and after it; NaN if not straight, or out of range
    gate_pattern_ids: Ints  # an id that is equal for lines whose gates are at the same x
    first_slot: Ints
    # For each slot:
    slot_x: Floats
    slot_site: Ints  # or GATE


class Spacing(NamedTuple):
    """The lengths that decide where a comb fits, in um."""

    pitch: float
    clearance: float
    tolerance: float
    tone_gap: float


def build_trap_lines(positions_um: Floats, spacing: Spacing, range_um: Floats, axis: int) -> TrapLines | None:
    """Return the rows (axis 0) or columns (axis 1) of a layout, or None if a comb cannot work along them.

    `range_um` holds the minimum and the maximum [y, x] of a tweezer.
    """
    points, axis_range = (array[:, ::-1] if axis else array for array in (positions_um, range_um))
    y, x = points.T
    half_pitch = spacing.pitch / 2
    lane_width_um = 2 * spacing.clearance
    zigzags = _is_tight_triangular(points, spacing)
    if zigzags:
        # The tones oscillate by half a pitch, and the corners of the zigzag are a pitch apart.
        half_pitch = np.ptp(x) / round(np.ptp(x) / half_pitch)
        lane_width_um = spacing.clearance
        spacing = spacing._replace(pitch=2 * half_pitch, tone_gap=max(spacing.tone_gap, 2 * half_pitch))
        axis_range = axis_range - [[0, 0], [0, half_pitch]]
    by_y = np.argsort(y, kind="stable")
    bands = np.split(by_y, np.flatnonzero(np.diff(y[by_y]) >= lane_width_um - SLACK_UM) + 1)
    if len(bands) * _MIN_TRAPS_PER_LINE > len(points):
        return None
    line = np.full(len(points), -1)
    level = y.copy()
    slots = []
    for line_index, band in enumerate(bands):
        slot_x, slot_site = _find_slots(band, points, spacing, axis_range)
        line[slot_site[slot_site != GATE]] = line_index
        level[band] = _compute_levels(y[band], spacing.tolerance)
        slots.append((slot_x, slot_site))
    capacity = int(
        np.median([_count_fitting_tones(xs[sites == GATE], spacing.tone_gap) for xs, sites in slots])
    )
    if np.count_nonzero(line >= 0) < _MIN_TRAPS_PER_LINE * len(bands) or capacity < _MIN_TRAPS_PER_LINE:
        return None
    edges = np.array([y[band[[0, -1]]] for band in bands])
    bin_um = float(max(spacing.pitch, np.ptp(x) / _MAX_BINS))
    bins = ((x - x.min()) / bin_um + 0.25).astype(np.int64)
    lanes = _compute_lanes(edges, spacing, axis_range[:, 0])
    if zigzags:
        lanes.flat[1:-1] = np.nan
    gate_pattern_ids: dict[bytes, int] = {}
    return TrapLines(
        hash_grid=build_trap_hash_grid(points, spacing.pitch, spacing.clearance),
        axis=axis,
        half_pitch=float(half_pitch),
        zigzags=zigzags,
        origin=float(x[by_y[0]]),
        tone_gap=spacing.tone_gap - SLACK_UM,
        min_trap_gap=min(float(np.diff(xs[sites != GATE]).min(initial=np.inf)) for xs, sites in slots),
        capacity=capacity,
        max_slots=max(len(xs) for xs, _ in slots),
        line=line,
        level=level,
        bin=bins,
        bin_um=bin_um,
        bins=int(bins.max()) + 1,
        centre=edges.mean(axis=1),
        levels=np.array([len(np.unique(level[band])) for band in bands]),
        lanes=lanes,
        gate_pattern_ids=np.array(
            [
                gate_pattern_ids.setdefault(xs[sites == GATE].tobytes(), len(gate_pattern_ids))
                for xs, sites in slots
            ]
        ),
        first_slot=np.cumsum([0, *(len(xs) for xs, _ in slots)]),
        slot_x=np.concatenate([xs for xs, _ in slots]),
        slot_site=np.concatenate([sites for _, sites in slots]),
    )


def _is_tight_triangular(points: Floats, spacing: Spacing) -> bool:
    """Return whether the traps lie on the rows of a triangular lattice that admits only zigzag paths."""
    cell = spacing.pitch / 2 * np.array([3**0.5, 1])
    extent = np.ptp(points, axis=0)
    counts = np.round(extent / cell)
    if not cell[0] / 2 + SLACK_UM / 2 < spacing.clearance <= cell[1] + SLACK_UM:
        return False
    if spacing.tone_gap > spacing.pitch + SLACK_UM:  # a zigzag may bring two tones within a pitch
        return False
    if (
        counts.min() < 1
        or counts.max() > 2 * _MAX_BINS - 8
        or abs(extent / counts - cell).max() > SLACK_UM * 4
    ):
        return False
    coordinates = (points - points[0]) / (extent / counts)
    rounded = np.round(coordinates)
    is_lattice = (
        abs((coordinates - rounded) * cell).max() < SLACK_UM * 2 and not (rounded.sum(axis=1) % 2).any()
    )
    return bool(is_lattice and len(np.unique(rounded[:, 0])) == counts[0] + 1)


def _find_slots(band: Ints, points: Floats, spacing: Spacing, axis_range: Floats) -> tuple[Floats, Ints]:
    """Return the x and the site of each slot of the line that holds the sites `band`."""
    sites = band[np.argsort(points[band, 1], kind="stable")]
    xs = points[sites, 1]
    gaps = np.diff(xs, prepend=-np.inf, append=np.inf)
    is_isolated = np.minimum(gaps[:-1], gaps[1:]) >= spacing.clearance - SLACK_UM
    gates = _compute_gates(xs, spacing, axis_range[:, 1])
    slot_x = np.r_[xs[is_isolated], gates]
    slot_site = np.r_[sites[is_isolated], np.full(len(gates), GATE)]
    is_in_range = axis_range[0, 0] <= points[band, 0].min() and points[band, 0].max() <= axis_range[1, 0]
    retained = np.flatnonzero((slot_x >= axis_range[0, 1]) & (slot_x <= axis_range[1, 1]) & is_in_range)
    retained = retained[np.argsort(slot_x[retained], kind="stable")]
    return slot_x[retained], slot_site[retained]


def _compute_gates(xs: Floats, spacing: Spacing, axis_range: Floats) -> Floats:
    """Return gates about half a pitch apart: between the traps at `xs`, and beyond both ends."""
    step = max(spacing.pitch / 2, spacing.clearance, float(np.ptp(axis_range)) / (2 * _MAX_BINS))
    gaps = np.diff(xs)
    parts = np.minimum(np.maximum(np.round(gaps / step), 2), gaps // (spacing.clearance - SLACK_UM / 2))
    counts = np.maximum(parts.astype(np.int64) - 1, 0)
    gap = np.repeat(np.arange(len(gaps)), counts)
    index_in_gap = np.arange(len(gap)) - np.repeat(np.cumsum(counts) - counts, counts) + 1
    beyond = np.arange(min(step, 3 * spacing.clearance), np.ptp(axis_range) + step, step)
    return np.r_[xs[0] - beyond, xs[gap] + gaps[gap] * index_in_gap / parts[gap], xs[-1] + beyond]


def _compute_levels(ys: Floats, tolerance: float) -> Floats:
    """Return a y within `tolerance` of each of the sorted `ys`, with as few distinct values as possible."""
    levels = np.empty_like(ys)
    begin = 0
    while begin < len(ys):
        end = int(np.searchsorted(ys, ys[begin] + 2 * tolerance, side="right"))
        levels[begin:end] = (ys[begin] + ys[end - 1]) / 2
        begin = end
    return levels


def _count_fitting_tones(xs: Floats, tone_gap: float) -> int:
    """Return how many tones fit on the sorted `xs`."""
    count = 0
    last = -np.inf
    for x in xs.tolist():
        if x - last >= tone_gap - SLACK_UM:
            count = count + 1
            last = x
    return count


def _compute_lanes(edges: Floats, spacing: Spacing, axis_range: Floats) -> Floats:
    """Return the y of the lanes half a pitch beyond each line's `edges`. Close lines share a lane midway."""
    step = max(spacing.pitch / 2, spacing.clearance)
    gaps = edges[1:, 0] - edges[:-1, 1]
    midway = edges[:-1, 1] + gaps / 2
    shared = gaps < 3 * step
    outside = min(step, 3 * spacing.clearance)
    before = np.r_[edges[0, 0] - outside, np.where(shared, midway, edges[1:, 0] - step)]
    after = np.r_[np.where(shared, midway, edges[:-1, 1] + step), edges[-1, 1] + outside]
    lanes = np.column_stack([before, after])
    return np.where((lanes >= axis_range[0]) & (lanes <= axis_range[1]), lanes, np.nan)


# The roadmap on which one tweezer can cross any layout.


class Roadmap(NamedTuple):
    """A graph whose first nodes are the traps, by site. Node k has edges to `ends[first[k]:first[k + 1]]`."""

    y: Floats
    x: Floats
    first: Ints
    ends: Ints
    is_discard_node: Mask  # at least the clearance from every trap, so an atom released there is discarded
    pitch: float


def build_roadmap(positions_um: Floats, pitch_um: float, clearance_um: float, range_um: Floats) -> Roadmap:
    """Return the roadmap of the traps at `positions_um`, within `range_um`: the min and max [y, x]."""
    count = len(positions_um)
    points = np.vstack([positions_um, _build_boundary_points(positions_um, pitch_um, clearance_um)])
    mesh = Delaunay(points - points.mean(0))
    corners = np.clip(_compute_circumcentres(points[mesh.simplices]), *range_um)
    # On a lattice several triangles share one circumcentre.
    _, retained, corner_indices = np.unique(
        corners.round(6) @ [1, 1j], return_index=True, return_inverse=True
    )
    nodes = np.vstack([positions_um, corners[retained]])
    centre = np.repeat(count + corner_indices, 3)
    vertex = mesh.simplices.ravel()
    following = np.roll(mesh.simplices, 1, axis=1).ravel()
    neighbours = mesh.neighbors.ravel()
    links = np.hstack(
        [
            np.stack([centre, count + corner_indices[neighbours]])[:, neighbours >= 0],
            np.stack([centre, vertex])[:, vertex < count],
            np.stack([vertex, following])[:, np.maximum(vertex, following) < count],
        ]
    )
    within = ((nodes >= range_um[0]) & (nodes <= range_um[1])).all(axis=1)
    links = links[:, within[links].all(axis=0) & (links[0] != links[1])]
    starts, ends = np.divmod(np.unique(np.hstack([links, links[::-1]]).T @ [len(nodes), 1]), len(nodes))
    first = np.searchsorted(starts, np.arange(len(nodes) + 1))
    is_discard_node = cKDTree(positions_um).query(nodes)[0] >= clearance_um - SLACK_UM
    y, x = np.array(nodes.T, order="C")
    return Roadmap(y, x, first, ends, is_discard_node, pitch_um)


def _build_boundary_points(positions_um: Floats, pitch_um: float, clearance_um: float) -> Floats:
    """Return extra points around the traps, which give the roadmap a path around the array."""
    margin = max(pitch_um, 2.5 * clearance_um)
    low = positions_um.min(0) - margin
    high = positions_um.max(0) + margin
    point_counts = np.minimum(np.round((high - low) / pitch_um).astype(int) + 1, 4 * len(positions_um) + 4)
    ys, xs = (np.linspace(low[axis], high[axis], point_counts[axis]) for axis in (0, 1))
    return np.array(
        [(y, x) for y in ys[[0, -1]] for x in xs] + [(y, x) for y in ys[1:-1] for x in xs[[0, -1]]]
    )


def _compute_circumcentres(triangles: Floats) -> Floats:
    """Return the circumcentre of each triangle, or the centroid of a degenerate one."""
    a = triangles[:, 0]
    b = triangles[:, 1] - a
    c = triangles[:, 2] - a
    areas = (b[:, 0] * c[:, 1] - b[:, 1] * c[:, 0])[:, None]
    is_flat = abs(areas) < 1e-9
    across = (b**2).sum(1)[:, None] * c - (c**2).sum(1)[:, None] * b
    offsets = across[:, ::-1] * [1, -1] / (2 * np.where(is_flat, 1, areas))
    return a + np.where(is_flat, (b + c) / 3, offsets)


# The per-layout cache.

_MAX_DEFAULT_WAYPOINTS = 2048


class LaneLayout:
    """The derived data of one geometry under one AOD. Each part is computed on first use.

    range_um: the minimum and the maximum [y, x] of a tweezer.
    in_range: for each flat site index, whether the trap is within `range_um`.
    """

    def __init__(self, geometry: Geometry, limits: AodLimits) -> None:
        self._geometry = geometry
        self._limits = limits
        low, high = geometry.range_um.T
        low = np.maximum(low, limits.low_um)
        high = np.minimum(high, limits.high_um)
        self.range_um = np.array([low - 1e-10, high + 1e-10])  # so that rounding drops nothing on the edge
        points = geometry.points_um
        self.in_range = ((points >= self.range_um[0]) & (points <= self.range_um[1])).all(axis=1)

    @property
    def is_open(self) -> bool:
        """Whether a tweezer fits between any two atoms."""
        return self._geometry.clearance_um - SLACK_UM <= self._geometry.pitch_um / 2

    @cached_property
    def hash_grid(self) -> TrapHashGrid:
        """The spatial hash grid of the traps, for clearance tests."""
        geometry = self._geometry
        return build_trap_hash_grid(geometry.points_um, geometry.pitch_um, geometry.clearance_um)

    @cached_property
    def roadmap(self) -> Roadmap:
        """The roadmap for one tweezer."""
        geometry = self._geometry
        return build_roadmap(geometry.points_um, geometry.pitch_um, geometry.clearance_um, self.range_um)

    @cached_property
    def lines(self) -> tuple[TrapLines | None, TrapLines | None]:
        """The rows and the columns for a comb; None where it cannot work along them."""
        return self._build_lines(0), self._build_lines(1)

    @cached_property
    def comb_waypoints(self) -> Waypoints:
        """The typical waypoints of a comb. Shots that use only these need not build their own."""
        coordinates = [[along] for along in self._geometry.points_um[:1].T]
        for lines in self.lines:
            if lines is not None and len(np.unique(lines.slot_x)) <= _MAX_DEFAULT_WAYPOINTS:
                coordinates[lines.axis] += [lines.level, lines.centre, lines.lanes[~np.isnan(lines.lanes)]]
                coordinates[1 - lines.axis].append(lines.slot_x)
        return self._geometry.build_waypoints(*(np.unique(np.concatenate(along)) for along in coordinates))

    @cached_property
    def minimal_waypoints(self) -> Waypoints:
        """One waypoint on each axis."""
        return self._geometry.build_waypoints(*self._geometry.points_um[:1].T)

    def _build_lines(self, axis: int) -> TrapLines | None:
        geometry = self._geometry
        tone_gap_um = max(geometry.clearance_um, self._limits.tone_gap_um[1 - axis])
        spacing = Spacing(geometry.pitch_um, geometry.clearance_um, geometry.tolerance_um, tone_gap_um)
        return build_trap_lines(geometry.points_um, spacing, self.range_um, axis)


@lru_cache(maxsize=8)
def find_layout(geometry: Geometry, limits: AodLimits) -> LaneLayout:
    """Return the cached layout of `geometry` under the AOD's `limits`."""
    return LaneLayout(geometry, limits)
