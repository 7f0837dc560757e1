"""Trap positions and tweezer waypoints, in micrometres along the AOD's axes."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from artiq_pca.array_types import Floats, Ints, Shape
from artiq_pca.errors import InputError
from artiq_pca.lab.grid_lines import (
    COORDINATE_TOLERANCE_UM,
    add_margin_lines,
    find_grid_lines,
    interpolate_linear,
)
from artiq_pca.lab.trap_index import index_traps
from artiq_pca.limits import MAX_ARRAY_SIDE, MAX_SPAN_PITCHES

DEFAULT_PITCH_UM = 3.0
DEFAULT_TOLERANCE_UM = 0.1
MIN_PITCH_UM = 0.1
RANGE_CLEARANCES = 3  # how far beyond the traps' bounding box a tweezer may go

# One waypoint, for compiled loops. `near` is the range of the trap index's bands within the clearance of
# it, and `under` the range within the tolerance.
WAYPOINT_DTYPE = np.dtype(
    [
        ("um", np.float64),
        ("site", np.float64),
        *((name, np.int32) for name in ("near_first", "near_end", "under_first", "under_end")),
        ("in_reach", np.int64),
    ]
)


class Geometry:
    """The trap positions and the clearance between a tweezer and a trapped atom. Treat as immutable.

    shape: of every per-site array: (rows, columns), or (N,) for a list of positions.
    positions_um: [y, x] for each site, of shape (*shape, 2). `points_um` is the same as (N, 2).
    pitch_um: the distance between the two closest traps.
    clearance_um: as set, or half the pitch. On a grid, that forbids only touching an occupied site.
    tolerance_um: the maximum distance from its trap at which an atom may be captured or released.
    lines_um: the reference lines of each axis; t2 is the travel time from one line to the next. They are a
        grid's rows and columns, or else lines at intervals of one pitch that cover the traps.
    range_um: [axis, (minimum, maximum)] coordinate of a tweezer.
    """

    def __init__(
        self,
        positions_um: Floats,
        clearance_um: float | None = None,
        tolerance_um: float = DEFAULT_TOLERANCE_UM,
        lines_um: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.positions_um = np.array(positions_um, np.float64, order="C")
        self.positions_um.setflags(write=False)
        self.shape: tuple[int, ...] = self.positions_um.shape[:-1]
        self.points_um = self.positions_um.reshape(-1, 2)
        low = self.points_um.min(axis=0)
        high = self.points_um.max(axis=0)
        if lines_um is None:
            self.pitch_um = self._find_min_distance_um()
            lines_um = (
                self._build_uniform_lines(low[0], high[0]),
                self._build_uniform_lines(low[1], high[1]),
            )
        else:
            gaps = np.concatenate([np.diff(lines) for lines in lines_um])
            self.pitch_um = float(gaps.min()) if gaps.size else DEFAULT_PITCH_UM
        self.lines_um = lines_um
        if clearance_um is None:
            self.clearance_um = self.pitch_um / 2
        else:
            self.clearance_um = float(clearance_um)
        self.tolerance_um = float(tolerance_um)
        self._padded_lines = [add_margin_lines(lines, self.pitch_um) for lines in lines_um]
        is_on_lines = self.shape == tuple(map(len, lines_um)) and np.array_equal(
            self.positions_um, compute_crossings_um(*lines_um)
        )
        # The lab of the PCA paper, whose plans need no lengths.
        self.is_full_grid = is_on_lines and clearance_um is None
        margin_um = RANGE_CLEARANCES * self.clearance_um
        self.range_um = np.column_stack([low - margin_um, high + margin_um])
        if self.is_full_grid:  # one site beyond each edge, however uneven the grid
            self.range_um[:, 0] = np.minimum(
                self.range_um[:, 0], [padded_lines[0] for padded_lines in self._padded_lines]
            )
            self.range_um[:, 1] = np.maximum(
                self.range_um[:, 1], [padded_lines[-1] for padded_lines in self._padded_lines]
            )
        self.index, self.bands = index_traps(self.points_um)

    @cached_property
    def grid(self) -> "GridView | None":
        """The traps as a mask on a grid, for planners that need one. None if they lie on no grid."""
        if self.is_full_grid:
            return GridView(self, self.lines_um, np.arange(len(self.points_um)))
        grid_lines = find_grid_lines(self.points_um, self.clearance_um, self.tolerance_um)
        return grid_lines and GridView(self, *grid_lines)

    @cached_property
    def grid_waypoints(self) -> "Waypoints":
        """The waypoints of `grid`. Raises `InputError` if there is no grid."""
        if self.grid is None:
            raise InputError(
                "the traps do not lie on rows and columns of the AOD that are at least the clearance "
                f"({self.clearance_um:g} um) apart, to within the tolerance ({self.tolerance_um:g} um)"
            )
        return self.grid.waypoints

    @cached_property
    def reference_grid(self) -> "Geometry":
        """A full grid on the reference lines, for test patterns. A full grid returns itself."""
        lines = (self.lines_um[0][:MAX_ARRAY_SIDE], self.lines_um[1][:MAX_ARRAY_SIDE])
        if self.is_full_grid:
            return self
        return Geometry(compute_crossings_um(*lines), lines_um=lines)

    def build_waypoints(self, rows_um: Any, columns_um: Any) -> "Waypoints":
        """Return waypoints at these ascending coordinates, which a plan's move table indexes."""
        return Waypoints(self, rows_um, columns_um)

    def to_sites(self, axis: int, coordinates_um: Any) -> Floats:
        """Convert coordinates along y (axis 0) or x (axis 1) to sites from the first reference line."""
        padded_lines = self._padded_lines[axis]
        return interpolate_linear(coordinates_um, padded_lines, np.arange(len(padded_lines)) - 1.0)

    def to_um(self, axis: int, sites: Any) -> Floats:
        """Convert `sites` to coordinates; the inverse of `to_sites`."""
        padded_lines = self._padded_lines[axis]
        return interpolate_linear(sites, np.arange(len(padded_lines)) - 1.0, padded_lines)

    def format_site(self, site: int) -> str:
        """Format the flat index `site` for a message: "[4, 7]" on a grid, otherwise "12"."""
        indices = [int(index) for index in np.unravel_index(site, self.shape)]
        return str(indices if len(indices) > 1 else indices[0])

    def format_size(self) -> str:
        """Format the array's size for a message: "30x30", or "40" for a list of positions."""
        return "x".join(map(str, self.shape))

    def _find_min_distance_um(self) -> float:
        if len(self.points_um) < 2:
            return DEFAULT_PITCH_UM
        from scipy.spatial import KDTree  # slow to import, and no grid needs it

        distances, neighbours = KDTree(self.points_um).query(self.points_um, 2)
        site = int(distances[:, 1].argmin())
        if (min_distance_um := float(distances[site, 1])) < MIN_PITCH_UM - COORDINATE_TOLERANCE_UM:
            first, second = map(self.format_site, sorted(neighbours[site]))
            raise InputError(
                f"The traps {first} and {second} are only {min_distance_um:.3g} um apart. Give each trap "
                f"once, in micrometres, at least {MIN_PITCH_UM:g} um from the next."
            )
        return min_distance_um

    def _build_uniform_lines(self, low: float, high: float) -> Floats:
        gap_count = math.ceil((high - low - COORDINATE_TOLERANCE_UM) / self.pitch_um)
        if gap_count > MAX_SPAN_PITCHES:
            raise InputError(
                f"The traps span {high - low:g} um, over {MAX_SPAN_PITCHES} times the {self.pitch_um:g} um "
                "between the closest two. Look for a mistyped position."
            )
        return (low + high) / 2 + self.pitch_um * (np.arange(gap_count + 1) - gap_count / 2)


class Waypoints:
    """The ascending coordinates at which a tone may stop, for each axis. Move tables index them from -1.

    `um` and `sites` hold them for y and for x. `table` is [axis, move table index + 1] of `WAYPOINT_DTYPE`.
    """

    def __init__(self, geometry: Geometry, rows_um: Any, columns_um: Any) -> None:
        self.geometry = geometry
        self.um = (np.array(rows_um, np.float64), np.array(columns_um, np.float64))
        self.sites = (geometry.to_sites(0, self.um[0]), geometry.to_sites(1, self.um[1]))
        self.table = np.zeros((2, max(map(len, self.um))), WAYPOINT_DTYPE)
        for axis, (coordinates_um, bands) in enumerate(zip(self.um, geometry.bands, strict=True)):
            if not (np.isfinite(coordinates_um).all() and (np.diff(coordinates_um) > 0).all()):
                raise ValueError("The stops of an axis must be finite, and rise.")
            waypoints = self.table[axis, : len(coordinates_um)]
            low, high = geometry.range_um[axis]
            waypoints["um"] = coordinates_um
            waypoints["site"] = self.sites[axis]
            waypoints["near_first"], waypoints["near_end"] = bands.find_band_range(
                coordinates_um, geometry.clearance_um - COORDINATE_TOLERANCE_UM
            )
            waypoints["under_first"], waypoints["under_end"] = bands.find_band_range(
                coordinates_um, geometry.tolerance_um + COORDINATE_TOLERANCE_UM
            )
            waypoints["in_reach"] = (coordinates_um >= low - 1e-9) & (coordinates_um <= high + 1e-9)

    @cached_property
    def are_grid_lines(self) -> bool:
        """Whether these are the lines of a full grid, so that move table indices equal site indices."""
        grid = self.geometry.grid if self.geometry.is_full_grid else None
        return grid is not None and all(map(np.array_equal, self.um, grid.waypoints.um))


class GridView:
    """A grid with traps on some crossings. `waypoints` are its lines plus one beyond each edge."""

    def __init__(self, geometry: Geometry, lines_um: tuple[Floats, Floats], crossings: Ints) -> None:
        self.lines_um = lines_um
        self.shape: Shape = (len(lines_um[0]), len(lines_um[1]))
        # The flat crossing index of each site of the geometry.
        self.crossings = crossings
        self.is_identity = self.shape == geometry.shape and bool((np.diff(crossings) == 1).all())
        padded_lines = [add_margin_lines(lines, geometry.pitch_um) for lines in lines_um]
        for waypoints, coordinates_um, (low, high) in zip(
            padded_lines, geometry.points_um.T, geometry.range_um, strict=True
        ):
            # An atom that is released beyond the edge must keep the clearance from the traps.
            waypoints[0] = np.clip(waypoints[0], low, coordinates_um.min() - geometry.clearance_um)
            waypoints[-1] = np.clip(waypoints[-1], coordinates_um.max() + geometry.clearance_um, high)
        self.waypoints = Waypoints(geometry, *padded_lines)

    def scatter_to_grid(self, values: Any) -> Any:
        """Return the per-site `values` as a grid array, with 0 at crossings that have no trap."""
        grid_values = np.zeros(self.shape, values.dtype)
        grid_values.flat[self.crossings] = values
        return grid_values


@lru_cache(maxsize=16)
def create_unit_grid(shape: tuple[int, ...]) -> Geometry:
    """Return the geometry of a grid of `shape` with the default pitch."""
    if len(shape) != 2 or not 0 < min(shape) <= max(shape) <= MAX_ARRAY_SIDE:
        raise InputError(f"A grid has 1 to {MAX_ARRAY_SIDE} rows and columns, not the shape {shape}.")
    lines = (DEFAULT_PITCH_UM * np.arange(shape[0]), DEFAULT_PITCH_UM * np.arange(shape[1]))
    return Geometry(compute_crossings_um(*lines), lines_um=lines)


def compute_crossings_um(rows_um: Floats, columns_um: Floats) -> Floats:
    """Return [y, x] of each crossing of these lines, with the shape (rows, columns, 2)."""
    return np.stack(np.meshgrid(rows_um, columns_um, indexing="ij"), axis=-1)


def rotate_positions(positions_um: Floats, rotation_deg: float) -> Floats:
    """Rotate positions [y, x] about the centre of their bounding box, from the x axis towards y."""
    if not rotation_deg:
        return positions_um
    points = positions_um.reshape(-1, 2)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    cos = math.cos(math.radians(rotation_deg))
    sin = math.sin(math.radians(rotation_deg))
    return centre + (positions_um - centre) @ np.array([[cos, -sin], [sin, cos]])
