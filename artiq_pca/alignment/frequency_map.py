"""The map from trap positions to AOD frequencies, and the labs built from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from artiq_pca.alignment.steps import AlignmentFailed
from artiq_pca.array_types import Floats, Ints, Mask, Shape
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import Geometry, rotate_positions
from artiq_pca.lab.grid_lines import add_margin_lines, interpolate_linear
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.lab.traps import compute_checksum
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.registry import find_planner
from artiq_pca.rf.tuning import Tuning

# A measured rotation is significant above this multiple of its error.
SIGNIFICANT_SIGMAS = 3.0


@dataclass(frozen=True)
class FrequencyMap:
    """The estimated AOD frequencies and amplitudes for the traps.

    Pairs are for y and x along the AOD's axes. Lengths are in sites, relative to the array's centre. One site
    is the distance between the two closest traps.
    """

    swapped: bool
    #: The coordinates at which frequencies are measured: a grid's lines, or a uniform reference grid.
    lines: Sequence[Floats]
    #: The frequency that addresses each line.
    mhz: Sequence[Floats]
    mhz_per_site: Sequence[float]
    #: The amplitude factor at each frequency of a table, for each RF output.
    flattening: Sequence[Sequence[tuple[float, float]]]
    #: [y, x] of each site, by flat index, including the rotation.
    positions: Floats
    #: As ``traps.rotation_deg``.
    rotation_deg: float

    @staticmethod
    def from_lab(lab: Lab) -> "FrequencyMap":
        """Return the map that `lab` specifies."""
        geometry = lab.geometry
        lines = []
        mhz = []
        slopes = []
        centre_um = np.array([(axis_lines[0] + axis_lines[-1]) / 2 for axis_lines in geometry.lines_um])
        for axis, lines_um in enumerate(geometry.lines_um):
            if lab.traps.positions_um:  # its reference grid extends past the traps, and may leave the band
                lines_um = _build_reference_lines(geometry.points_um[:, axis], geometry.pitch_um)
            wide_um = add_margin_lines(lines_um, geometry.pitch_um)
            wide_mhz = lab.to_frequency_hz(axis, wide_um) / 1e6
            lines.append((lines_um - centre_um[axis]) / geometry.pitch_um)
            mhz.append(wide_mhz[1:-1])
            slopes.append(float(np.polyfit(wide_um / geometry.pitch_um, wide_mhz, 1)[0]))
        flattening = (lab.aod.rows.flattening, lab.aod.columns.flattening)
        positions = (geometry.points_um - centre_um) / geometry.pitch_um
        return FrequencyMap(
            lab.aod.swap_axes, lines, mhz, slopes, flattening, positions, lab.traps.rotation_deg
        )

    @property
    def radius_sites(self) -> float:
        """The distance of the farthest site from the centre."""
        return float(np.hypot(*self.positions.T).max())

    def compute_site_mhz(self, axis: int) -> Floats:
        """Return the frequency on `axis` that addresses each site."""
        lines = add_margin_lines(self.lines[axis], 1.0)
        mhz = add_margin_lines(self.mhz[axis], self.mhz_per_site[axis])
        return interpolate_linear(self.positions[:, axis], lines, mhz)

    def find_nearest_lines(self, axis: int) -> Ints:
        """Return the index of each site's nearest line on `axis`."""
        lines = self.lines[axis]
        return np.searchsorted((lines[1:] + lines[:-1]) / 2, self.positions[:, axis])

    def add_rotation(self, degrees: float) -> "FrequencyMap":
        """Return a copy with the array rotated by a further `degrees` against the AOD, from x towards y."""
        positions = self.positions @ build_rotation_matrix(degrees)
        return replace(self, positions=positions, rotation_deg=self.rotation_deg + degrees)


@dataclass(frozen=True)
class RotationEstimate:
    """A measured rotation of the array against the AOD, in addition to that of the `FrequencyMap` in use."""

    degrees: float = 0.0
    error_deg: float = 0.0

    @staticmethod
    def from_slants(
        slants: Sequence[float], weights: Sequence[float], error: float = 0.0
    ) -> "RotationEstimate":
        """Return the weighted mean of the per-axis rotations `slants`. They and `error` are in radians."""
        if not sum(weights):
            return RotationEstimate()
        return RotationEstimate(math.degrees(np.average(slants, weights=weights)), math.degrees(error))

    def compute_offset_sites(self, frequency_map: FrequencyMap) -> float:
        """Return the position error that this rotation causes at the farthest site."""
        return abs(math.radians(self.degrees)) * frequency_map.radius_sites

    def should_apply(self, lab: Lab, frequency_map: FrequencyMap, tolerance_sites: float) -> bool:
        """Return whether the rotation is significant and large enough to apply.

        Traps on the AOD's lines are rotated only beyond `tolerance_sites`, since most planners need those
        lines.
        """
        on_lines = lab.geometry.grid is not None and frequency_map.rotation_deg == lab.traps.rotation_deg
        significant = abs(self.degrees) > SIGNIFICANT_SIGMAS * self.error_deg
        return significant and self.compute_offset_sites(frequency_map) > (
            tolerance_sites if on_lines else 0.01
        )


def build_rotation_matrix(degrees: float) -> Floats:
    """Return the matrix that rotates row vectors [y, x] from x towards y, as ``traps.rotation_deg`` does."""
    cos = math.cos(math.radians(degrees))
    sin = math.sin(math.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def _build_reference_lines(along_um: Floats, pitch_um: float) -> Floats:
    low = along_um.min()
    high = along_um.max()
    count = min(MAX_ARRAY_SIDE, round((high - low) / pitch_um) + 1)
    if count > 1:
        return np.linspace(low, high, count)
    return np.array([(low + high) / 2])


# Fits that reduce noisy spot measurements to one value per row and column.

# The log-likelihood penalty for each additional term of a curve.
COMPLEXITY_PENALTY = 2.0
OUTLIER_SIGMAS = 5.0


@dataclass(frozen=True)
class LineEffects:
    """An additive model: `mean` + row effect + column effect. A line with no data has NaN."""

    mean: float
    parts: list[Floats]
    errors: list[Floats]


def fit_line_effects(values: Floats, sites: Ints, shape: Shape, min_error: float) -> LineEffects:
    """Fit `LineEffects` to `values` at `sites` [n, 2], rejecting outliers such as cosmic rays and atoms."""
    is_inlier: Mask = np.ones(len(values), bool)
    for _ in range(3):
        mean = float(values[is_inlier].mean())
        parts = [np.zeros(side) for side in shape]
        counts = [np.bincount(sites[is_inlier, axis], minlength=shape[axis]) for axis in (0, 1)]
        for axis in (0, 1) * 15:
            residuals = values - mean - parts[1 - axis][sites[:, 1 - axis]]
            parts[axis] = np.bincount(sites[is_inlier, axis], residuals[is_inlier], shape[axis]) / counts[
                axis
            ].clip(min=1)
        misfit = np.abs(values - mean - parts[0][sites[:, 0]] - parts[1][sites[:, 1]])
        sigma = 1.48 * float(np.median(misfit))
        is_inlier = misfit <= OUTLIER_SIGMAS * max(sigma, min_error)
    return LineEffects(
        mean,
        [np.where(count > 0, part, np.nan) for part, count in zip(parts, counts, strict=True)],
        [np.hypot(sigma / np.sqrt(count.clip(min=1)), min_error) for count in counts],
    )


def fit_straight_line(positions: Floats, values: Floats, errors: Floats) -> Floats:
    """Return a weighted linear fit of `values`, also where they are NaN. Constant if under 3 are finite."""
    known = np.isfinite(values)
    return np.polyval(
        np.polyfit(positions[known], values[known], int(known.sum() > 2), w=1 / errors[known]), positions
    )


def fit_smooth_curve(positions: Floats, values: Floats, errors: Floats) -> Floats:
    """Return the most likely curve through `values`, also where they are NaN. Zero if they are only noise.

    The model is a Gaussian process with an offset, a slope and a ripple, each included only if the data
    support it.
    """
    known = np.isfinite(values)
    x = (positions - positions.mean()) / max(float(np.ptp(positions)), 1.0)
    y = values[known]
    size = float(np.sqrt(np.mean(values[known] ** 2)))
    trends = [np.zeros((len(x), len(x))), np.full((len(x), len(x)), size**2)]
    trends.append(trends[1] * (1 + 12 * np.outer(x, x)))
    ripples = [trends[0]]
    if len(y) > 3:
        residual_std = np.std(y - np.polyval(np.polyfit(x[known], y, 1), x[known]))
        for length, height in product((0.3 / len(x), 2 / len(x), 0.3, 1.0), (0.5, 1.0, 3.0)):
            distances = np.sqrt(3) * np.abs(x[:, None] - x) / length
            ripples.append((height * residual_std) ** 2 * (1 + distances) * np.exp(-distances))

    best = np.inf
    curve = np.zeros(len(x))
    for (terms, trend), (ripple_index, ripple) in product(enumerate(trends), enumerate(ripples)):
        covariance = (trend + ripple)[:, known]
        factor = cho_factor(covariance[known] + np.diag(errors[known] ** 2))
        weights = cho_solve(factor, y)
        cost = (
            y @ weights / 2
            + np.log(np.diag(factor[0])).sum()
            + COMPLEXITY_PENALTY * (terms + 2 * (ripple_index > 0))
        )
        if cost < best:
            best = cost
            curve = covariance @ weights
    return curve


# Copies of the user's lab with other frequencies and amplitudes, but the same band and power limits.

# The minimum frequency step that a lab accepts, plus a margin for rounding.
MIN_STEP_MHZ = 1.01e-3
# Listed traps keep their positions if a linear map from position to frequency is accurate to this.
LINEARITY_TOLERANCE_SITES = 0.04
MAX_ROTATION_DEG = 45.0
ANY_GEOMETRY_PLANNER = "auto"

Changes = dict[str, Any]


def get_usable_band_mhz(lab: Lab, output: int) -> tuple[float, float]:
    """Return the part of the band of `output` that is within the back end's range."""
    aod = lab.get_aod_axis(lab.get_output_index(output))
    device = Tuning(lab).device
    centre_mhz = device.offsets_hz[output] / 1e6
    range_mhz = device.reach_hz / 1e6
    # A tuning word's rounding must not cross the edge.
    return max(aod.band_min_mhz, centre_mhz - range_mhz) + 1e-5, min(
        aod.band_max_mhz, centre_mhz + range_mhz
    ) - 1e-5


def check_band(lab: Lab, frequency_map: FrequencyMap) -> None:
    """Raise `AlignmentFailed` if `frequency_map` needs a tone outside the band."""
    for axis in (0, 1):
        mhz = np.concatenate([frequency_map.mhz[axis], frequency_map.compute_site_mhz(axis)])
        name = f"{lab.aod.table_name}.{AXIS_NAMES[axis ^ frequency_map.swapped]}"
        low, high = get_usable_band_mhz(lab, axis ^ frequency_map.swapped)
        if mhz.min() < low or mhz.max() > high:
            raise AlignmentFailed(
                f"The array's {AXIS_NAMES[axis]} need {mhz.min():.2f} to {mhz.max():.2f} MHz, outside the "
                f"band of {name}, {low:.2f} to {high:.2f} MHz. Steer the beam so that the middle of the "
                "band points at the middle of the array, or widen the band if the AOD allows it."
            )


def build_aligned_changes(lab: Lab, frequency_map: FrequencyMap) -> Changes:
    """Return the keys and new values that make `lab` use `frequency_map`."""
    check_band(lab, frequency_map)
    if abs(frequency_map.rotation_deg) > MAX_ROTATION_DEG:
        raise AlignmentFailed(
            f"The array is turned by {frequency_map.rotation_deg:.1f} degrees against the AOD, and a lab "
            f"takes at most {MAX_ROTATION_DEG:g}. Set traps.rotation_deg to 0, and align again."
        )
    changes = _build_amplitude_changes(lab, frequency_map)
    if frequency_map.rotation_deg != lab.traps.rotation_deg:
        changes["traps.rotation_deg"] = round(frequency_map.rotation_deg, 4)
    changes |= (
        _build_position_changes(lab, frequency_map)
        if lab.traps.positions_um
        else _build_frequency_changes(frequency_map, frequency_map.mhz)
    )
    if find_planner(lab.cycle.planner).needs_grid and lab.replace(changes).geometry.grid is None:
        changes["cycle.planner"] = ANY_GEOMETRY_PLANNER
    return changes


def build_aligned_lab(lab: Lab, frequency_map: FrequencyMap) -> Lab:
    """Return a copy of `lab` that uses `frequency_map`."""
    return lab.replace(build_aligned_changes(lab, frequency_map))


def build_probe_lab(lab: Lab, frequency_map: FrequencyMap, mhz: Sequence[Floats]) -> Lab:
    """Return a lab whose rows and columns are the frequencies `mhz`, regardless of the traps."""
    grid = {"traps": {"rows": len(mhz[0]), "columns": len(mhz[1])}, "target": {"pattern": "1x1"}}
    return lab.replace(
        grid
        | {"loading_zone": {}, "timing.t2_us": lab.t2_us}
        | _build_amplitude_changes(lab, frequency_map)
        | _build_frequency_changes(frequency_map, mhz)
    )


def round_amplitude_down(amplitude: float) -> float:
    """Round `amplitude` down to six decimals for the lab file, since rounding up could exceed a limit."""
    return math.floor(round(amplitude * 1e6, 6)) / 1e6


def _get_table_name(frequency_map: FrequencyMap, axis: int) -> str:
    return f"aod.{AXIS_NAMES[axis ^ frequency_map.swapped]}"


def _build_frequency_changes(frequency_map: FrequencyMap, mhz: Sequence[Floats]) -> Changes:
    """Return the keys for one frequency per line. A single line also needs the step, to move beside it."""
    changes: Changes = {}
    for axis, table in enumerate(mhz):
        changes[f"{_get_table_name(frequency_map, axis)}.frequencies_mhz"] = table.round(5).tolist()
        if len(table) == 1:
            changes[f"{_get_table_name(frequency_map, axis)}.step_mhz"] = round(
                frequency_map.mhz_per_site[axis], 5
            )
    return changes


def _build_position_changes(lab: Lab, frequency_map: FrequencyMap) -> Changes:
    """Return the keys of a linear position-to-frequency map, with its residual added to the positions."""
    straight_um = np.array(lab.traps.positions_um)
    pitch_um = lab.geometry.pitch_um
    points_um = rotate_positions(straight_um, round(frequency_map.rotation_deg, 4))
    mhz = np.column_stack([frequency_map.compute_site_mhz(axis) for axis in (0, 1)])
    slopes = (
        np.array(
            [
                np.polyfit(lines, table, 1)[0] if len(lines) > 1 else default_slope
                for lines, table, default_slope in zip(
                    frequency_map.lines, frequency_map.mhz, frequency_map.mhz_per_site, strict=True
                )
            ]
        )
        / pitch_um
    )
    at_zero = np.median(mhz - slopes * points_um, axis=0)
    aligned_um = (mhz - at_zero) / slopes
    changes: Changes = {}
    if np.abs(aligned_um - points_um).max() > LINEARITY_TOLERANCE_SITES * pitch_um:
        straight_um = aligned_um.round(4)
        changes = {"traps.positions_um": straight_um.tolist(), "traps.rotation_deg": 0.0}
        changes["traps.aligned_checksum"] = compute_checksum(straight_um)
    if (changes or frequency_map.rotation_deg != lab.traps.rotation_deg) and not lab.target.sites:
        # After the traps have moved, a target pattern might select other traps, or none.
        changes["target.sites"] = np.flatnonzero(lab.target_grids()[0]).tolist()
    reference_geometry = Geometry(straight_um)
    for axis, lines_um in enumerate(reference_geometry.lines_um):
        centre_mhz = at_zero[axis] + slopes[axis] * (lines_um[0] + lines_um[-1]) / 2
        changes[f"{_get_table_name(frequency_map, axis)}.centre_mhz"] = round(float(centre_mhz), 5)
        changes[f"{_get_table_name(frequency_map, axis)}.step_mhz"] = round(
            float(slopes[axis] * reference_geometry.pitch_um), 6
        )
    return changes


def _build_amplitude_changes(lab: Lab, frequency_map: FrequencyMap) -> Changes:
    """Return the amplitude keys for `frequency_map`.

    The nominal amplitude is preserved where possible, so that the laser power can stay unchanged. The tone
    count is reduced if the limits require it.
    """
    changes: Changes = {"aod.swap_axes": frequency_map.swapped}
    for output, tuned in enumerate(Tuning(lab).axes):
        table = f"aod.{AXIS_NAMES[output]}"
        aod = lab.get_aod_axis(lab.get_output_index(output))
        flattening = [
            [round(point, 5), round(factor, 4)] for point, factor in frequency_map.flattening[output]
        ]
        max_factor = max((factor for _, factor in flattening), default=1.0)
        amplitude_limit = min(tuned.max_peak, math.sqrt(aod.max_power))
        amplitude = round_amplitude_down(min(tuned.tone_amplitude, amplitude_limit / max_factor))
        max_amplitude = amplitude * max_factor
        max_tones = int(min(tuned.max_peak / max_amplitude, aod.max_power / max_amplitude**2) + 1e-9)
        changes |= {
            f"{table}.flattening": flattening,
            f"{table}.tone_amplitude": amplitude,
            f"{table}.tones": aod.tones if max_tones >= tuned.tones else max_tones,
        }
    return changes
