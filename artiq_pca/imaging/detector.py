"""Reduce one frame to a signal and an occupancy for each site, on the cycle's critical path."""

import math
import operator
import time
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from artiq_pca.array_types import Floats, Frame, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.filter_weights import compute_weight_step
from artiq_pca.imaging.calibration.record import (
    NO_THRESHOLDS_ERROR,
    RECALIBRATE_HINT,
    Calibration,
    format_size,
)
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.imaging.frame_validation import MIN_ZERO_AREA, FrameValidator, PixelLimits
from artiq_pca.imaging.site_filter import DROPPED_GROUPS, OFFSET_GROUPS
from artiq_pca.jit import COMPILED, jit, jit_leaf, unsigned_index


class SparseRows(NamedTuple):
    """A CSR matrix [row, pixel]. An entry's value is its weight times its row's unit."""

    # [row + 1]: each row's first entry.
    starts: Ints
    # [entry]: a flat index into the frame, and a weight.
    pixels: NDArray[np.uint32]
    weights: NDArray[Any]
    # [row]: powers of two, so that scaling by them is exact.
    units: Floats


def build_sparse_rows(matrix: csr_array) -> SparseRows:
    """Convert `matrix`, using int16 weights if they are exact, since integers sum faster."""
    row_count = matrix.shape[0]
    starts = matrix.indptr.astype(np.int64)
    rows = np.arange(row_count).repeat(np.diff(starts))
    max_weights = np.zeros(row_count)
    np.maximum.at(max_weights, rows, np.abs(matrix.data))
    units = compute_weight_step(max_weights)
    weights = matrix.data / units[rows]
    weight_dtype = np.float64 if (weights % 1).any() else np.int16
    return SparseRows(starts, matrix.indices.astype(np.uint32), weights.astype(weight_dtype), units)


@jit_leaf
def sum_row(matrix: SparseRows, row: int, frame: Frame) -> tuple[float, float, float]:
    """Return row `row` of `matrix` times the flat `frame`, and the minimum and maximum of its pixels.

    `frame` must hold every pixel that the matrix names. The extremes of an empty row are arbitrary.
    """
    start = unsigned_index(matrix.starts[row])
    stop = unsigned_index(matrix.starts[row + 1])
    # `total` is the sum over the entries so far. It stays an exact integer while both factors are integers.
    total = 0
    minimum = frame[matrix.pixels[start if start < stop else unsigned_index(0)]]
    maximum = minimum
    for entry in range(start, stop):
        weight = 1 * matrix.weights[entry]  # widened to 64 bits, or a float32 pixel would round the product
        value = frame[matrix.pixels[entry]]
        total += value * weight
        minimum = min(minimum, value)
        maximum = max(maximum, value)
    return float(total * matrix.units[row]), float(minimum), float(maximum)


@jit_leaf
def count_pixels_below(matrix: SparseRows, row: int, frame: Frame, limit: float) -> int:
    """Return how many pixels of the flat `frame` in row `row` of `matrix` are below `limit`."""
    count = 0
    for entry in range(unsigned_index(matrix.starts[row]), unsigned_index(matrix.starts[row + 1])):
        count += frame[matrix.pixels[entry]] < limit
    return count


# Other pixel types are converted, since each would need a separate compilation.
NATIVE_TYPES = frozenset(map(np.dtype, (np.uint8, np.uint16, np.int32, np.float32, np.float64)))
RETAINED_GROUP_COUNT = OFFSET_GROUPS - 2 * DROPPED_GROUPS


class _SiteParameters(NamedTuple):
    """Parameters that convert the filter's sums to per-site signals and occupancy. Levels are in counts."""

    # [site]: the flat trap index, the sum of the weights, the filter sum when empty, and the threshold.
    trap_indices: Ints
    weight_sums: Floats
    background: Floats
    thresholds: Floats
    # Each offset group's calibrated mean, and the pixel count per group.
    offset_levels: Floats
    group_size: int


class Detector:
    """Detects occupancy in frames with the filter and thresholds of `calibration`.

    Raises `InputError` if the calibration has no thresholds (as when it comes from an image of the trap
    light), or if a site has no usable pixel.
    """

    def __init__(self, calibration: Calibration) -> None:
        if calibration.thresholds is None:
            raise InputError(NO_THRESHOLDS_ERROR)
        self.calibration = calibration
        matrix = calibration.filter.build_matrix(calibration.frame_shape)
        if unreadable_count := np.count_nonzero(np.diff(matrix.indptr)[:-OFFSET_GROUPS] == 0):
            raise InputError(
                f"The calibration has no usable pixel for {unreadable_count} sites. {RECALIBRATE_HINT}"
            )
        self._parameters = _SiteParameters(
            trap_indices=calibration.get_trap_indices(),
            weight_sums=matrix.sum(axis=1)[:-OFFSET_GROUPS],
            background=calibration.filter.background.astype(np.float64),
            thresholds=calibration.thresholds.astype(np.float64),
            offset_levels=calibration.filter.offset_levels.astype(np.float64),
            group_size=calibration.filter.group_size,
        )
        # numba dispatches on plain tuples faster than on named ones.
        self._rows = tuple(build_sparse_rows(matrix)) if COMPILED else None
        if self._rows is None:
            self._used_pixels, columns = np.unique(matrix.indices, return_inverse=True)
            shape = (matrix.shape[0], len(self._used_pixels))
            self._compact_matrix = csr_array(
                (matrix.data, columns.astype(np.int32), matrix.indptr.astype(np.int32)), shape
            )
            is_complete = np.array_equal(
                self._parameters.trap_indices, np.arange(math.prod(calibration.array_shape))
            )
            self._site_indices = slice(None) if is_complete else self._parameters.trap_indices
        self._validator = FrameValidator(calibration)
        self._limits_by_dtype: dict[np.dtype[Any], PixelLimits] = {}

    def read(self, frame: Frame, ready_time_s: float | None = None) -> DetectionResult:
        """Return the signals and occupancy in `frame` [row, column], with shape `array_shape`.

        `ready_time_s` is the Unix time at which the camera had the frame (default: now). An invalid frame
        does not raise; the result's `error` is set instead.
        """
        ready_time_s = time.time() if ready_time_s is None else ready_time_s
        shape = self.calibration.array_shape
        signals = np.zeros(shape, np.float32)
        occupancy = np.zeros(shape, np.bool_)
        error = self._find_format_error(frame)
        if not error:
            pixels = (frame if frame.dtype in NATIVE_TYPES else frame.astype(np.float64)).ravel()
            if not self._apply_filter(pixels, signals.ravel(), occupancy.ravel()):
                error = self._validator.find_error(frame)
            if not error and not self.calibration.filter.offset_pixels.size:
                error = self._validator.find_level_error(signals.take(self._parameters.trap_indices))
            if error:
                occupancy[:] = False
        return DetectionResult(signals, occupancy, error or "", ready_time_s)

    def _apply_filter(self, pixels: Frame, signals: Floats, occupancy: Mask) -> bool:
        """Fill the flat `signals` and `occupancy`. Return whether `pixels` is within the `PixelLimits`."""
        parameters = self._parameters
        limits = self._limits_by_dtype.get(pixels.dtype)
        if limits is None:
            limits = self._limits_by_dtype[pixels.dtype] = self._validator.create_limits(pixels.dtype)
        if self._rows is not None:
            return _filter_frame(pixels, self._rows, parameters[:], limits[:], signals, occupancy)
        # The indices are in range, and "wrap" is faster than the default mode.
        used_values = pixels.take(self._used_pixels, mode="wrap")
        sums = self._compact_matrix @ used_values.astype(np.float64, copy=False)
        changes = sorted((sums[-OFFSET_GROUPS:] / parameters.group_size - parameters.offset_levels).tolist())
        if not math.isfinite(sum(changes)):
            return False
        offset = reduce(operator.add, changes[DROPPED_GROUPS:-DROPPED_GROUPS]) / RETAINED_GROUP_COUNT
        site_sums = sums[:-OFFSET_GROUPS]
        values = site_sums - offset * parameters.weight_sums - parameters.background
        signals[self._site_indices] = values
        occupancy[self._site_indices] = values > parameters.thresholds
        probes = pixels.take(limits.site_probes)
        is_constant = np.abs(site_sums - probes * parameters.weight_sums) <= limits.tolerance
        if np.count_nonzero(is_constant):
            constants = probes[is_constant]
            if constants.max() > limits.max_constant or not (limits.is_sparse or constants.all()):
                return False
        runs = pixels.take(limits.run_pixels, mode="wrap")
        return not (
            changes[-1] - changes[0] > limits.max_offset_range
            or used_values[used_values.argmax()] > limits.max_pixel
            or np.count_nonzero(np.abs(values) <= limits.max_signals) < len(values)
            or (
                used_values[used_values.argmin()] < limits.min_pixel
                and np.count_nonzero(used_values < limits.min_pixel) >= MIN_ZERO_AREA
            )
            or np.count_nonzero(np.logical_and.reduce(runs == runs[0]))
        )

    def _find_format_error(self, frame: Any) -> str | None:
        if not isinstance(frame, np.ndarray) or frame.dtype.kind not in "buif":
            if isinstance(frame, np.ndarray):
                type_description = f"an array of {frame.dtype}"
            else:
                type_description = type(frame).__name__
            return f"The frame is {type_description}, not an array of numbers. Check the camera."
        if frame.shape != self.calibration.frame_shape:
            return (
                f"The frame has the wrong shape: {format_size(frame.shape) or 1} pixels, but the calibration "
                f"was made for {format_size(self.calibration.frame_shape)}. Set the camera's region back, "
                "or calibrate again."
            )
        return None


@jit
def _filter_frame(
    frame: Frame,
    matrix_fields: Any,
    parameter_fields: Any,
    limit_fields: Any,
    signals: Floats,
    occupancy: Mask,
) -> bool:
    """Compute `Detector._apply_filter` in a loop, bit-identically to `SiteFilter.compute_signals`."""
    matrix = SparseRows(*matrix_fields)
    parameters = _SiteParameters(*parameter_fields)
    limits = PixelLimits(*limit_fields)
    changes = np.empty(OFFSET_GROUPS)
    low_count = _sort_offset_changes(frame, matrix, parameters, limits, changes)
    total = 0.0
    for group in range(DROPPED_GROUPS, OFFSET_GROUPS - DROPPED_GROUPS):
        total += changes[group]
    offset = total / RETAINED_GROUP_COUNT
    # Each comparison is false for NaN.
    is_valid = True
    for change in changes:
        is_valid &= change - changes[0] <= limits.max_offset_range
    for site, index in enumerate(parameters.trap_indices):
        site_sum, minimum, maximum = sum_row(matrix, site, frame)
        weight_sum = parameters.weight_sums[site]
        value = site_sum - offset * weight_sum - parameters.background[site]
        signals[index] = value
        occupancy[index] = value > parameters.thresholds[site]
        is_valid &= abs(value) <= limits.max_signals[site]
        is_valid &= maximum <= limits.max_pixel
        if minimum < limits.min_pixel:
            low_count += count_pixels_below(matrix, site, frame, limits.min_pixel)
        probe = frame[unsigned_index(limits.site_probes[site])]
        if abs(site_sum - probe * weight_sum) <= limits.tolerance:
            is_valid &= probe <= limits.max_constant and (limits.is_sparse or probe != 0)
    return is_valid and low_count < MIN_ZERO_AREA and not _has_constant_run(frame, limits.run_pixels)


@jit_leaf
def _has_constant_run(frame: Frame, run_pixels: Ints) -> bool:
    run_length, run_count = run_pixels.shape
    for run in range(run_count):
        start = run_pixels[0, run]
        length = 1
        while length < run_length and frame[unsigned_index(start + length)] == frame[unsigned_index(start)]:
            length += 1
        if length == run_length:
            return True
    return False


@jit_leaf
def _sort_offset_changes(
    frame: Frame, matrix: SparseRows, parameters: _SiteParameters, limits: PixelLimits, changes: Floats
) -> int:
    """Fill `changes` with each offset group's change of level, ascending. Return the count of low pixels."""
    low_count = 0
    # `changes[:group]` is sorted. An insertion sort compiles far faster than sort().
    for group in range(OFFSET_GROUPS):
        row = len(parameters.trap_indices) + group
        group_sum, minimum, _ = sum_row(matrix, row, frame)
        if minimum < limits.min_pixel:
            low_count += count_pixels_below(matrix, row, frame, limits.min_pixel)
        changes[group] = group_sum / parameters.group_size - parameters.offset_levels[group]
        slot = group
        while slot > 0 and changes[slot] < changes[slot - 1]:
            changes[slot], changes[slot - 1] = changes[slot - 1], changes[slot]
            slot -= 1
    return low_count
