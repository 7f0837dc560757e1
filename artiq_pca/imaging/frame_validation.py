"""Decide whether a frame is a valid image of the atoms, from its site pixels and background pixels.

The checks need only fields that every stored calibration has. They cost several times as much as detection,
so `Detector` runs them only on a frame that fails the cheap tests of a `PixelLimits`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from artiq_pca.array_types import Floats, Frame, Ints, Mask
from artiq_pca.imaging.calibration.damaged_frames import MIN_ZERO_SIGMAS
from artiq_pca.imaging.calibration.record import Calibration
from artiq_pca.imaging.site_filter import compute_window_pixels
from artiq_pca.wraparound import WRAPAROUND_ERROR, has_wraparound

# A pixel is overexposed above this multiple of an atom's peak plus the noise.
OVEREXPOSURE_FACTOR = 20
# The smallest connected regions that count, in pixels. Smaller ones are dead pixels or cosmic rays.
MIN_ZERO_AREA = 3
MIN_SATURATED_AREA = 4
MIN_OVEREXPOSED_AREA = 9
# The trimmed mean of the offset groups tolerates bright regions on this fraction of the background pixels.
MAX_BRIGHT_BACKGROUND_FRACTION = 0.02
# Equal pixels are missing data if the natural logarithm of their probability is below this.
MIN_LOG_PROBABILITY = -40
MIN_RUN_LENGTH = 16
# In units of an atom's signal: the largest valid shift of all signals, and the least noise assumed.
MAX_LEVEL_SHIFT = 0.25
MIN_SIGNAL_SIGMA = 0.08
VALID_SHIFTS = np.linspace(-MAX_LEVEL_SHIFT, MAX_LEVEL_SHIFT, 5)
SHIFTS_FROM_MEDIAN = np.linspace(-1.2, 0.2, 15)
# By how many noise variances an invalid shift must fit better than every valid one.
MIN_LEVEL_CHI_SQUARE = 25
TRANSFER_HINT = "Check the camera's trigger and data transfer, or calibrate again if the sensor has changed."


class PixelLimits(NamedTuple):
    """Limits in counts, for one pixel type, that nearly every valid frame meets."""

    # Fewer than `MIN_ZERO_AREA` site or background pixels are below this.
    min_pixel: float
    # No site pixel is above this.
    max_pixel: float
    # [site]: the highest magnitude of a signal.
    max_signals: Floats
    # The largest difference between the changes of two offset groups.
    max_offset_range: float
    # [pixel, run]: flat indices of consecutive pixels, which are not all equal.
    run_pixels: Ints
    # [site]: a flat index. A site is constant if its weighted mean is within `tolerance` of that pixel.
    site_probes: Ints
    tolerance: float
    # No site is constant at a value above `max_constant`, or at 0 unless the counts are sparse.
    max_constant: float
    is_sparse: bool


class FrameValidator:
    """Finds saturation, missing data and wraparound in frames of the shape of `calibration`."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._level = calibration.background_level
        self._noise = calibration.background_noise
        self._min_plateau = self._level + 2 * self._noise + 1
        self._is_zero_invalid = self._level > (MIN_ZERO_SIGMAS * self._noise or 2)
        peak = float(np.median(calibration.brightness) * calibration.psf.max())
        self._max_height = OVEREXPOSURE_FACTOR * (abs(peak) + self._noise)

        site_filter = calibration.filter
        shape = calibration.frame_shape
        self._windows, is_inside = compute_window_pixels(
            site_filter.corners, site_filter.weights.shape[1], shape
        )
        self._has_weight = is_inside & (site_filter.weights != 0)
        self._site_pixels = np.unique(self._windows[self._has_weight])
        # A group far from the background level was calibrated on a masked border or a steady reflection.
        deviations = np.abs(site_filter.offset_levels - self._level)
        is_typical = deviations <= 0.03 * abs(self._level) + self._noise
        used_pixels = np.union1d(self._site_pixels, site_filter.offset_pixels)
        rows, columns = np.unravel_index(used_pixels, shape)
        # The masks and images below cover only this bounding box.
        self._box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        self._used_mask = self._create_mask(used_pixels)
        self._site_mask = self._create_mask(self._site_pixels)
        self._background_mask = self._create_mask(site_filter.offset_pixels[is_typical])
        self._full_array_light = _render_full_array(calibration)[self._box].copy()

    def find_error(self, frame: Frame) -> str | None:
        """Return why `frame` [row, column] is no valid image of the atoms, or None if it is valid."""
        pixels = frame[self._box].astype(np.float64)
        is_finite = np.isfinite(pixels)
        if count := np.count_nonzero(self._used_mask & ~is_finite):
            return f"The frame has NaN or infinity in {count} site or background pixels. Check the camera."
        pixels[~is_finite] = np.nan
        if has_wraparound(pixels):
            return f"The frame has {WRAPAROUND_ERROR}"
        return (
            self._find_saturation(pixels)
            or self._find_zero_fill(frame, pixels)
            or self._find_constant_run(pixels, frame.dtype)
        )

    def find_level_error(self, signals: Floats) -> str | None:
        """Return an error if a change of the background has shifted `signals` [site], in counts, or None.

        It is for a calibration without offset pixels, where only the dark and bright peaks show the level.
        """
        heights = signals / self._calibration.brightness
        if np.mean((heights - (heights > 0.5)) ** 2) < (MAX_LEVEL_SHIFT / 2) ** 2:
            return None
        # The median lies in the dark peak, in the bright peak, or between them.
        shifts = np.concatenate([VALID_SHIFTS, np.median(heights) + SHIFTS_FROM_MEDIAN])
        shifted = heights - shifts[:, None]
        costs = ((shifted - (shifted > 0.5)) ** 2).sum(axis=1)
        variance = max(costs.min() / len(heights), MIN_SIGNAL_SIGMA**2)
        improvement = costs[: len(VALID_SHIFTS)].min() - costs.min()
        if improvement <= MIN_LEVEL_CHI_SQUARE * variance:
            return None
        return (
            f"The frame's background level has changed by {shifts[costs.argmin()]:+.0%} of an atom's "
            "signal, and the camera's region has no unlit pixels to correct it. Check for stray light, or "
            "widen the region and calibrate again."
        )

    def create_limits(self, dtype: np.dtype[Any]) -> PixelLimits:
        """Return the limits for frames of `dtype`."""
        calibration = self._calibration
        min_pixel = min(self._level - self._max_height, 0.0)
        if self._is_zero_invalid:
            min_pixel = self._level / 1000
        max_offset_range = 2 * self._noise + self._max_height / 100
        # A stored calibration may come from wrapped frames. Its limits then mean nothing, so no frame passes.
        if self._noise > (20 if dtype == np.uint8 else 1000):
            max_offset_range = -1.0
        weights = calibration.filter.weights.astype(float) * self._has_weight
        signal_noise = self._noise * np.sqrt((weights**2).sum(axis=(1, 2)))
        change_probability = self._estimate_change_probability(dtype)
        # The pixel with the smallest weight lies at the edge of a spot, and rarely equals its weighted mean.
        magnitudes = np.where(self._has_weight, np.abs(weights), np.inf)
        probe_indices = magnitudes.reshape(len(weights), -1).argmin(axis=1)
        return PixelLimits(
            min_pixel=float(min_pixel),
            max_pixel=float(self._level + self._max_height),
            max_signals=3 * np.abs(calibration.brightness) + 8 * signal_noise,
            max_offset_range=float(max_offset_range),
            run_pixels=self._select_runs(change_probability).T.copy(),
            site_probes=self._windows.reshape(len(weights), -1)[np.arange(len(weights)), probe_indices],
            tolerance=1e-10 * self._max_height,
            max_constant=float(self._min_plateau),
            is_sparse=bool(change_probability < 0.3),
        )

    def _create_mask(self, flat_indices: Ints) -> Mask:
        mask = np.zeros(self._calibration.frame_shape, bool)
        mask.flat[flat_indices] = True
        return mask[self._box].copy()

    def _estimate_change_probability(self, dtype: np.dtype[Any]) -> float:
        """Return a low estimate of the probability that a background pixel is not at its commonest value."""
        variance = self._noise**2
        is_poisson = self._level / 3 < variance < 3 * self._level
        if dtype.kind != "f" or is_poisson or not variance:
            return min(0.3, 0.7 * variance)
        return 0.3

    def _select_runs(self, change_probability: float) -> Ints:
        """Return a run for each row that has site pixels, or fewer and longer runs for sparse counts."""
        height, width = self._calibration.frame_shape
        starts = self._site_pixels[np.unique(self._site_pixels // width, return_index=True)[1]]
        length = MIN_RUN_LENGTH
        if not change_probability:
            return np.zeros((0, length), np.int64)
        if change_probability < 0.3:
            length = int(min(10 / change_probability, np.ptp(self._site_pixels) + 1))
            run_count = min(len(starts), max(2, len(self._site_pixels) // (8 * length)))
            starts = starts[np.linspace(0, len(starts) - 1, run_count).astype(int)]
        length = min(length, height * width)
        return np.minimum(starts, height * width - length)[:, None] + np.arange(length)

    def _find_saturation(self, pixels: Floats) -> str | None:
        """Return an error for a plateau or outliers that the atoms' own peaks cannot explain, or None."""
        hint = "Check for stray light, and the camera's gain and exposure."
        checked_mask = self._site_mask | self._background_mask
        maximum = pixels[checked_mask].max()
        if maximum > self._min_plateau:
            # Without noise, a symmetric spot has up to four equal pixels at its peak.
            min_area = MIN_SATURATED_AREA if self._noise else MIN_OVEREXPOSED_AREA
            plateau_mask = _remove_small_regions(pixels == maximum, min_area)
            unexplained_mask = plateau_mask
            height = maximum - self._min_plateau
            if height < 3 * self._full_array_light.max() and plateau_mask.any():
                # Shot noise reaches so low a limit in a spot's wings too, but not in a solid block.
                unexplained_mask = ndimage.minimum_filter(plateau_mask, 5) & (
                    height > 2 * self._full_array_light
                )
            if self._affects_signals(unexplained_mask):
                count = np.count_nonzero(plateau_mask & checked_mask)
                return f"The frame is saturated: {count} site or background pixels read {maximum:g}. {hint}"
        # A dark-frame or flat-field correction leaves no exact plateau.
        heights = np.abs(pixels - self._level)
        outlier_mask = (heights > self._max_height) & (pixels != 0)
        # An isolated outlier is a cosmic ray or an EMCCD's spurious charge, unless it is clipped or wrapped.
        is_at_limit = np.isin(pixels, 2 ** np.arange(8, 17) - 1)
        for modulus in (2**16, 2**32):
            is_at_limit |= (modulus - 256 <= pixels) & (pixels <= modulus)
        spike_mask = outlier_mask & is_at_limit
        invalid_mask = _remove_small_regions(outlier_mask, MIN_OVEREXPOSED_AREA) | spike_mask
        if self._affects_signals(invalid_mask):
            values = pixels[invalid_mask & checked_mask]
            return (
                f"The frame is saturated or out of range: {len(values)} site or background pixels read up to "
                f"{values[np.abs(values).argmax()]:g}, where the background is {self._level:.5g} and an atom "
                f"adds under {self._max_height / OVEREXPOSURE_FACTOR:.3g}. {hint}"
            )
        return None

    def _affects_signals(self, mask: Mask) -> bool:
        max_count = MAX_BRIGHT_BACKGROUND_FRACTION * np.count_nonzero(self._background_mask)
        return bool(mask[self._site_mask].any() or np.count_nonzero(mask[self._background_mask]) > max_count)

    def _find_zero_fill(self, frame: Frame, pixels: Floats) -> str | None:
        zero_mask = pixels == 0
        if self._is_zero_invalid:
            checked_mask = self._site_mask | self._background_mask
            count = int(np.count_nonzero(_remove_small_regions(zero_mask, MIN_ZERO_AREA) & checked_mask))
        elif self._noise:
            # Zero is a valid value here, so only a site whose pixels are all zero is evidence.
            is_blank = ~((frame.take(self._windows) != 0) & self._has_weight).any(axis=(1, 2))
            areas = self._has_weight[is_blank].sum(axis=(1, 2))
            reference_mask = self._background_mask & ~_remove_thin_regions(zero_mask)
            probability = self._estimate_probability(zero_mask[reference_mask], frame.dtype)
            count = areas[areas * np.log(probability) < MIN_LOG_PROBABILITY].sum() * (probability < 0.5)
        else:
            count = 0
        if not count:
            return None
        extent = "blank" if zero_mask.all() else "partly blank"
        return f"The frame is {extent}: {count} site or background pixels read 0. {TRANSFER_HINT}"

    def _find_constant_run(self, pixels: Floats, dtype: np.dtype[Any]) -> str | None:
        """Return an error for an improbable run of equal pixels (dropped rows, truncation), or None."""
        if not self._noise:
            return None
        values = pixels.ravel()
        bounds = np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1, [values.size]])
        has_site = np.logical_or.reduceat(self._site_mask.ravel(), bounds[:-1])
        lengths = np.diff(bounds) * (has_site & (values[bounds[:-1]] <= self._min_plateau))
        index = int(lengths.argmax())
        start = bounds[index]
        reference_mask = (self._background_mask if self._background_mask.any() else self._used_mask).flatten()
        reference_mask[start : start + lengths[index]] = False
        probability = self._estimate_probability(values[reference_mask] == values[start], dtype)
        if lengths[index] < MIN_RUN_LENGTH or lengths[index] * np.log(probability) > MIN_LOG_PROBABILITY:
            return None
        extent = "blank" if lengths[index] == values.size else "partly blank"
        row = self._box[0].start + start // pixels.shape[1]
        return (
            f"The frame is {extent}: {lengths[index]} consecutive pixels from row {row} read "
            f"{values[start]:g}. {TRANSFER_HINT}"
        )

    def _estimate_probability(self, matches: Mask, dtype: np.dtype[Any]) -> float:
        """Return a high estimate of a pixel value's probability, from its `matches` among other pixels."""
        if matches.size < 100:
            return 1 - self._estimate_change_probability(dtype)
        mismatch_count = np.count_nonzero(~matches)
        return 1 - max(mismatch_count - np.sqrt(mismatch_count), 0) / matches.size


def _remove_small_regions(mask: Mask, min_area: int) -> Mask:
    if np.count_nonzero(mask) < min_area:
        return np.zeros_like(mask)
    labels = ndimage.label(mask)[0]
    return mask & (np.bincount(labels.ravel())[labels] >= min_area)


def _remove_thin_regions(mask: Mask) -> Mask:
    return ndimage.maximum_filter(ndimage.minimum_filter(mask, 7), 7)


def _render_full_array(calibration: Calibration) -> Floats:
    """Return the counts [row, column] that the atoms add when every site is occupied."""
    side = max(calibration.psf.shape)
    psf = np.pad(calibration.psf.clip(0), [(0, side - length) for length in calibration.psf.shape])
    corners = np.rint(calibration.sites).astype(int) - side // 2
    windows, is_inside = compute_window_pixels(corners, side, calibration.frame_shape)
    # Saturation during the calibration inflates a site's brightness.
    brightness = np.minimum(calibration.brightness, 2 * np.median(calibration.brightness))
    counts = brightness[:, None, None] * psf * is_inside
    pixel_count = calibration.frame_shape[0] * calibration.frame_shape[1]
    return np.bincount(windows.ravel(), counts.ravel(), pixel_count).reshape(calibration.frame_shape)
