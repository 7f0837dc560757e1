"""Derive the ``[traps]`` table of a lab file from the sites of a calibration."""

import json
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints
from artiq_pca.imaging.calibration.record import DEFAULT_ORIENTATION, Calibration, Orientation
from artiq_pca.lab.geometry import DEFAULT_PITCH_UM, DEFAULT_TOLERANCE_UM
from artiq_pca.limits import MAX_ARRAY_SIDE

# The minimum gap between a grid's lines, in units of the closest distance between sites.
MIN_GAP_RATIO = 0.3
# Distances up to this multiple of the smallest differ by measurement error, and are averaged.
SAME_SITE_DISTANCE_RATIO = 1.03
SAME_LINE_DISTANCE_RATIO = 1.008
# A fit absorbs about half of a step between two parts of a grid, so the residual must be half as large.
MAX_RESIDUAL_UM = DEFAULT_TOLERANCE_UM / 2
# With fewer sites, lens distortion cannot be told from displaced traps.
MIN_SITES_FOR_DISTORTION = 25


class TrapTable(NamedTuple):
    """The keys of a ``[traps]`` table, and the calibration reindexed to match them."""

    calibration: Calibration
    settings: dict[str, Any]

    def to_toml(self) -> str:
        """Format the table as TOML for a lab file."""
        lines = ["[traps]"]
        for key, value in self.settings.items():
            if key in ("mask", "positions_um"):
                lines += [f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]"]
            else:
                lines.append(f"{key} = {json.dumps(value)}")
        return "\n".join(lines) + "\n"


def build_trap_table(
    calibration: Calibration, pitch_um: float | None = None, orientation: Orientation = DEFAULT_ORIENTATION
) -> TrapTable:
    """Describe the sites as a grid, with a mask if need be, or else as a list of positions.

    Frames have no scale, so `pitch_um` gives the distance between the closest traps. A grid must then put
    each trap within the default ``traps.tolerance_um`` of its site. Without `pitch_um` the table is only for
    simulation: it has the default pitch, and any grid whose lines are distinct. `orientation` turns a list of
    positions; a grid follows the calibration's own rows and columns.
    """
    sites = calibration.sites
    closest_px = _measure_closest_distance(sites, SAME_SITE_DISTANCE_RATIO)
    max_residual = None if pitch_um is None else _get_max_residual(calibration, closest_px, pitch_um)
    pitch_um = pitch_um or DEFAULT_PITCH_UM
    settings = _build_grid_settings(calibration, closest_px, pitch_um, max_residual)
    if settings is None:
        rotated = sites @ orientation.to_matrix()
        settings = {
            "positions_um": ((rotated - rotated.min(axis=0)) * pitch_um / closest_px).round(3).tolist()
        }
        calibration = calibration.renumber_sites(np.arange(len(sites))[:, None], (len(sites),))
    if calibration.thresholds is not None and (live := calibration.loading > 0).any():
        settings["loading_probability"] = round(float(calibration.loading[live].mean()), 2)
    return TrapTable(calibration, settings)


def _measure_closest_distance(points: Floats, max_ratio: float) -> float:
    if len(points) < 2:
        return 1.0
    tree = KDTree(points)
    minimum = tree.query(points, 2)[0][:, 1].min()
    pairs = tree.query_pairs(max_ratio * minimum, output_type="ndarray")
    return float(np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1).mean())


def _get_max_residual(calibration: Calibration, closest_px: float, pitch_um: float) -> float:
    """Return how far a site may lie from its grid position, in units of `closest_px`."""
    # Three standard errors of a centroid, for 50 photons from each atom.
    atom_count = max(calibration.frame_count * float(np.median(calibration.loading)), 1)
    error_px = 3 * max(calibration.psf_sigma_px) / np.sqrt(50 * atom_count)
    return max(MAX_RESIDUAL_UM / pitch_um, float(error_px) / closest_px)


def _compute_residual(grid_points: Floats, sites: Floats) -> float:
    """Return the largest coordinate difference that an affine map, perspective and a lens do not explain."""
    points = grid_points - grid_points.mean(axis=0)
    points /= max(np.abs(points).max(), 1e-9)
    squared_radii = (points**2).sum(axis=1, keepdims=True)
    factors = [np.ones_like(squared_radii), points[:, :1], points[:, 1:]]
    terms = []
    if len(points) >= MIN_SITES_FOR_DISTORTION:
        terms = [points * factor for factor in (*factors[1:], squared_radii)]
        factors.append(squared_radii)
    terms += [factor * direction for factor in factors for direction in np.eye(2)]
    design = np.stack([term.ravel() for term in terms], axis=1)
    fitted = design @ np.linalg.lstsq(design, sites.ravel(), rcond=1e-9)[0]
    return float(np.abs(sites.ravel() - fitted).max())


def _build_grid_settings(
    calibration: Calibration, closest_px: float, pitch_um: float, max_residual: float | None
) -> dict[str, Any] | None:
    """Return a grid's keys, or None if the sites form none. `max_residual` is in units of `closest_px`."""
    shape = calibration.array_shape
    site_mask = calibration.get_site_mask()
    if len(shape) == 1 or max(shape) > MAX_ARRAY_SIDE or site_mask.mean() < 0.2:
        return None
    if (coordinates := _project_onto_axes(calibration.sites, calibration.indices)) is None:
        return None
    # A lens bends the lines of a large grid. In a sparse grid, a wide line means misaligned traps.
    if site_mask.all():
        max_line_width = 0.4
    else:
        max_line_width = 0.05 + 0.01 * max(shape) * (site_mask.mean() > 0.33)
    coordinates = coordinates / closest_px
    even_lines = []
    measured_lines = []
    for count, indices, values in zip(shape, calibration.indices.T, coordinates.T, strict=True):
        used, line_indices = np.unique(indices, return_inverse=True)
        means = np.bincount(line_indices, values) / np.bincount(line_indices)
        if (
            np.diff(means).min(initial=1) < MIN_GAP_RATIO
            or np.abs(values - means[line_indices]).max() > max_line_width
        ):
            return None
        step = np.polyfit(used, means, 1)[0] if len(used) > 1 else np.nan
        even_lines.append(step * np.arange(count) if count > 1 else np.zeros(1))
        measured_lines.append(np.interp(np.arange(count), used, means - means[0]))

    def get_points(lines: Sequence[Floats]) -> Floats:
        return np.column_stack(
            [line[index] for line, index in zip(lines, calibration.indices.T, strict=True)]
        )

    # The first of these has even lines on both axes, and the last on neither.
    for lines in product(*zip(even_lines, measured_lines, strict=True)):
        points = get_points(lines)
        if np.isfinite(points).all() and _compute_residual(points, coordinates) <= (max_residual or 0.08):
            break
    else:
        if max_residual is not None:
            return None
    lines = _equalise_pitches(lines, max_residual or 0.08)
    scale = pitch_um / _measure_closest_distance(get_points(lines), SAME_LINE_DISTANCE_RATIO)
    settings: dict[str, Any] = {"rows": shape[0], "columns": shape[1]}
    for name, line in zip(("row", "column"), lines, strict=True):
        if _is_even(line):
            if len(line) > 1:
                settings[f"{name}_pitch_um"] = round(float(scale * line[1]), 3)
            else:
                settings[f"{name}_pitch_um"] = pitch_um
        else:
            settings[f"{name}_positions_um"] = (scale * line).round(3).tolist()
    if not site_mask.all():
        settings["mask"] = ["".join(row) for row in np.where(site_mask, "1", "0")]
    return settings


def _is_even(line: Floats) -> bool:
    return bool(np.abs(np.diff(line, 2)).max(initial=0) < 1e-9)


def _equalise_pitches(lines: tuple[Floats, ...], max_shift: float) -> tuple[Floats, ...]:
    """Return `lines` [axis][line] with one pitch on both axes, if no line then moves by over `max_shift`."""
    if not all(len(line) > 1 and _is_even(line) for line in lines):
        return lines
    pitch = sum(line[-1] for line in lines) / sum(len(line) - 1 for line in lines)
    equal_lines = tuple(pitch * np.arange(len(line), dtype=float) for line in lines)
    shift = max(abs(new[-1] - old[-1]) for new, old in zip(equal_lines, lines, strict=True)) / 2
    if shift <= max_shift:
        return equal_lines
    return lines


def _project_onto_axes(sites: Floats, indices: Ints) -> Floats | None:
    """Return each site's [y, x] in pixels along the array's axes, or None if its lines are not straight."""
    axes: list[Floats | None] = []
    for counted, shared in (indices.T, indices.T[::-1]):
        order = np.lexsort((counted, shared))
        steps = np.diff(sites[order], axis=0)[np.diff(shared[order]) == 0]
        total = steps.sum(axis=0)
        if len(steps) and np.linalg.norm(total) < 0.98 * np.linalg.norm(steps, axis=1).sum():
            return None
        axes.append(total / np.linalg.norm(total) if len(steps) else None)
    row_axis, column_axis = axes
    if row_axis is None and column_axis is None:
        if len(sites) == 1:
            return sites
        return None
    if row_axis is None or column_axis is None:  # a chain: its other axis is at right angles
        known = column_axis if row_axis is None else row_axis
        assert known is not None
        normal = np.array([known[1], -known[0]])
        row_axis, column_axis = (normal, known) if row_axis is None else (known, normal)
    if abs(row_axis @ column_axis) > 0.3:  # the AOD cannot address a slanted grid by rows and columns
        return None
    return sites @ np.linalg.inv([row_axis, column_axis])
