"""Check that the thresholds suit a group of science images, and fit new ones where they do not.

A science image may have another probe than the assembly's images. The signals of each group are fitted with a
dark and a bright peak. Sites that were empty after the assembly anchor the dark peak, so lost atoms, which
join that peak, differ from dim atoms, which do not. The fit gives only a threshold: each site is then
classified by its own signal, with no prior from its shot.
"""

import math
from collections import deque
from collections.abc import Hashable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from artiq_pca.array_types import Floats, Ints, Mask

# A group's fit uses about this many signals at most.
MAX_FIT_SIGNALS = 20_000
# `ScienceMonitor` stores the images of this many groups, and fits one again when it has grown by this factor.
MAX_GROUPS = 256
REFIT_GROWTH = 1.25

# Levels and widths below are in units of a typical atom's signal in the assembly images.
MIN_WIDTH = 0.005
# The density of signals in neither peak, such as those of cosmic rays and of atoms lost during the exposure.
OUTLIER_DENSITY = 0.005
# The probability that a site that was read as empty holds an atom.
FALSE_VACANCY_PROBABILITY = 0.01
# The weight of the assembly images' peak widths in a fit, as a number of signals.
WIDTH_PRIOR_WEIGHT = 5.0
# With fewer empty sites than this, a group takes its dark level from the assembly images.
MIN_EMPTY_SITES = 5
MAX_ITERATIONS = 40
CONVERGENCE_TOLERANCE = 1e-3
# A peak has changed if the fit gains this log-likelihood over the assembly's peaks, and if the bright level,
# the dark level (in dark widths) or the dark width differs by the following fractions.
MIN_LOG_LIKELIHOOD_GAIN = 12.0
BRIGHT_TOLERANCE = 0.1
DARK_TOLERANCE = 0.5
WIDTH_TOLERANCE = 0.3
# Atoms are visible if their mean signal exceeds the dark level by this many standard errors and dark widths.
MIN_EXCESS_ERRORS = 3.0
MIN_EXCESS_WIDTHS = 0.3
# A few survivors are visible if their peak is this many dark widths above the dark level.
MIN_ISOLATED_PEAK_WIDTHS = 6.0
# Fewer survivors than this fraction of the atoms do not define a peak.
MIN_SURVIVOR_FRACTION = 0.005
# The distance between two resolved peaks over the sum of their widths. At this value 2 % are misread.
MIN_SEPARATION = 2.05
# Thresholds are replaced only if that changes this fraction of the sites, beyond the fit's own error rate.
MIN_CHANGED_FRACTION = 0.001


class ThresholdStatus(IntEnum):
    """Which thresholds classify a group of images. `UNRESOLVED` means that none separates its peaks."""

    CALIBRATED = 0
    REFITTED = 1
    UNRESOLVED = 2


class ScienceImages(NamedTuple):
    """One species' exposures, as arrays by (image, flat site), or by flat site for a single image."""

    signals: Floats
    # The occupancy by the calibration's thresholds.
    detected: Mask
    # After the assembly: the sites that held this species, and the sites that held no atom.
    was_occupied: Mask
    was_empty: Mask


class ReferencePeaks(NamedTuple):
    """The peaks of the assembly images. `dark_counts` and `atom_counts` are in camera counts."""

    dark_counts: float
    atom_counts: float
    # In units of `atom_counts`: the two widths, and one atom's signal for each flat site.
    dark_width: float
    bright_width: float
    site_brightness: Floats
    trap_mask: Mask


class ThresholdFit(NamedTuple):
    """One entry per group or image. A refitted threshold is `dark_counts + margin_counts * brightness`."""

    status: Ints
    dark_counts: Floats
    margin_counts: Floats

    @classmethod
    def create_calibrated(cls, row_count: int) -> "ThresholdFit":
        """Return `row_count` entries that keep the calibration's thresholds."""
        return cls(np.full(row_count, ThresholdStatus.CALIBRATED), np.zeros(row_count), np.zeros(row_count))

    def assign_rows(self, rows: Ints, source: "ThresholdFit") -> None:
        """Overwrite the entries at the indices `rows` with those of `source`."""
        self.status[rows] = source.status
        self.dark_counts[rows] = source.dark_counts
        self.margin_counts[rows] = source.margin_counts

    def select_rows(self, rows: Ints) -> "ThresholdFit":
        """Return the entries at the indices `rows`."""
        return ThresholdFit(self.status[rows], self.dark_counts[rows], self.margin_counts[rows])

    def classify_sites(self, signals: Floats, detected: Mask, reference: ReferencePeaks) -> Mask:
        """Return the occupancy as (image, flat site), with `detected` for images that were not refitted."""
        thresholds = self.dark_counts[:, None] + self.margin_counts[:, None] * reference.site_brightness
        occupancy = (signals > thresholds) & _find_measured_sites(signals, reference.trap_mask)
        return np.where(self.status[:, None] == ThresholdStatus.REFITTED, occupancy, detected)


class AssemblyStatistics:
    """Accumulates the signals of species `species_id` in assembly images, on the sites of `trap_mask`."""

    def __init__(self, species_id: int, trap_mask: Mask) -> None:
        self._species_id = species_id
        self._trap_mask = trap_mask.ravel()
        # [dark or bright, power 0 to 2, flat site]: the sums of the powers of the signals.
        self._moments = np.zeros((2, 3, trap_mask.size))

    def add_images(self, signals: Floats, occupancy: Ints) -> None:
        """Add one or more valid images. `occupancy` holds the species id of each site, or 0."""
        signals = signals.reshape(-1, self._trap_mask.size).astype(float)
        is_measured = _find_measured_sites(signals, self._trap_mask)
        for moments, state in zip(self._moments, (0, self._species_id), strict=True):
            is_selected = is_measured & (occupancy.reshape(signals.shape) == state)
            selected = np.where(is_selected, signals, 0.0)
            moments += (is_selected.sum(axis=0), selected.sum(axis=0), (selected**2).sum(axis=0))

    def estimate_peaks(self) -> ReferencePeaks | None:
        """Return the peaks, or None if the images showed no atom above the dark level."""
        dark_count, dark_sum, dark_squares = self._moments[0].sum(axis=1)
        counts, sums, squares = self._moments[1]
        if not counts.any():
            return None
        dark_level = dark_sum / max(dark_count, 1)
        bright_level = sums.sum() / counts.sum()
        atom_counts = bright_level - dark_level
        if not atom_counts > 0:
            return None
        # Shrink each site's mean towards that of all sites, by the variances within and between the sites.
        site_means = sums / np.maximum(counts, 1)
        total_variance = max(squares.sum() / counts.sum() - bright_level**2, 0.0)
        within_variance = total_variance
        if (repeat_count := counts.sum() - np.count_nonzero(counts)) >= WIDTH_PRIOR_WEIGHT:
            within_variance = max((squares - sums * site_means).sum() / repeat_count, 0.0)
        between_variance = max(total_variance - within_variance, 0.0)
        min_variance = (MIN_WIDTH * atom_counts) ** 2
        weights = counts * between_variance / (counts * between_variance + within_variance + min_variance)
        bright_variance = within_variance + between_variance * np.average(1 - weights, weights=counts)
        dark_variance = bright_variance
        if dark_count >= MIN_EMPTY_SITES:
            dark_variance = dark_squares / dark_count - dark_level**2
        return ReferencePeaks(
            dark_counts=dark_level,
            atom_counts=atom_counts,
            dark_width=math.sqrt(max(dark_variance, min_variance)) / atom_counts,
            bright_width=math.sqrt(max(bright_variance, dark_variance, min_variance)) / atom_counts,
            site_brightness=1 + weights * (site_means - bright_level) / atom_counts,
            trap_mask=self._trap_mask,
        )


def get_max_fit_images(site_count: int) -> int:
    """Return how many of a group's images, of `site_count` sites each, suffice for its fit."""
    return max(MAX_FIT_SIGNALS // site_count, 20)


def fit_thresholds(images: ScienceImages, group_indices: Ints, reference: ReferencePeaks) -> ThresholdFit:
    """Check the thresholds of each group. `group_indices` has the group of each image, counted from 0."""
    is_suspect = _Sample(images, group_indices, reference).find_suspect_groups()
    fit = ThresholdFit.create_calibrated(len(is_suspect))
    if is_suspect.any():
        rows = is_suspect[group_indices]
        suspect_indices = (np.cumsum(is_suspect) - 1)[group_indices[rows]]
        suspect_images = ScienceImages._make(values[rows] for values in images)
        fit.assign_rows(np.flatnonzero(is_suspect), _fit_groups(suspect_images, suspect_indices, reference))
    return fit


def _fit_groups(images: ScienceImages, group_indices: Ints, reference: ReferencePeaks) -> ThresholdFit:
    sample = _Sample(images, group_indices, reference)
    assembly_peaks = sample.build_assembly_peaks()
    assembly_log_likelihood = sample.fit_peaks(assembly_peaks, fits_shapes=False)[1]
    peaks, log_likelihood = sample.fit_peaks(sample.guess_peaks(), fits_shapes=True)
    # With no visible atom the bright peak is arbitrary. Assume the assembly's, so that all count as lost.
    is_shifted = sample.find_shifted_groups(peaks)
    is_visible = is_shifted | sample.find_groups_with_survivors(peaks)
    amplitude = np.where(
        is_visible, peaks.amplitude, np.maximum(1, MIN_ISOLATED_PEAK_WIDTHS * peaks.dark_width)
    )
    model_width = sample.predict_bright_width(peaks.dark_width, amplitude)
    bright_width = np.where(is_visible, peaks.bright_width, model_width)
    is_significant = log_likelihood - assembly_log_likelihood > MIN_LOG_LIKELIHOOD_GAIN
    is_significant |= is_shifted & (amplitude < 0.5)
    has_changed = is_significant & (
        ((np.abs(amplitude - 1) > BRIGHT_TOLERANCE) & sample.find_rescaled_groups(peaks))
        | (np.abs(peaks.dark_level) > DARK_TOLERANCE * reference.dark_width)
        | (peaks.dark_width > (1 + WIDTH_TOLERANCE) * reference.dark_width)
    )
    separation = amplitude / (peaks.dark_width + bright_width)
    # A camera that barely resolves the assembly's peaks need do no better in a science image.
    assembly_separation = 1 / (reference.dark_width + reference.bright_width)
    is_resolved = separation >= min(MIN_SEPARATION, (1 - BRIGHT_TOLERANCE) * assembly_separation)
    margin = amplitude * peaks.dark_width / (peaks.dark_width + np.minimum(bright_width, model_width))
    changed_fraction = sample.compute_changed_fraction(peaks.dark_level, margin)
    needs_refit = changed_fraction > MIN_CHANGED_FRACTION + ndtr(-separation) / 2
    status = np.select(
        [has_changed & is_visible & ~is_resolved, has_changed & needs_refit],
        [ThresholdStatus.UNRESOLVED, ThresholdStatus.REFITTED],
        ThresholdStatus.CALIBRATED,
    )
    dark_counts = reference.dark_counts + reference.atom_counts * peaks.dark_level
    return ThresholdFit(status, dark_counts, reference.atom_counts * margin)


def _find_measured_sites(signals: Floats, trap_mask: Mask) -> Mask:
    """Return where `signals` are measurements. A site that the calibration lacks has exactly 0."""
    return trap_mask & np.isfinite(signals) & (signals != 0)


class _Peaks(NamedTuple):
    """Two Gaussian peaks for each group. `amplitude` is the distance between them at a typical site."""

    dark_level: Floats
    dark_width: Floats
    amplitude: Floats
    bright_width: Floats
    # The fraction of the occupied sites that is in the bright peak.
    bright_fraction: Floats


class _Sample:
    """The signals of all groups as one flat array, in the units of `reference`."""

    def __init__(self, images: ScienceImages, group_indices: Ints, reference: ReferencePeaks) -> None:
        is_used = _find_measured_sites(images.signals, reference.trap_mask)
        is_used &= images.was_occupied | images.was_empty
        rows, sites = np.nonzero(is_used)
        self._reference = reference
        self._group_count = int(group_indices.max()) + 1
        self._groups = group_indices[rows]
        self._values = (images.signals[is_used] - reference.dark_counts) / reference.atom_counts
        self._brightness = reference.site_brightness[sites]
        self._detected = images.detected[is_used]
        self._was_occupied = images.was_occupied[is_used]
        self._atom_counts = self._sum_groups(self._was_occupied)
        empty_counts = self._sum_groups(~self._was_occupied)
        self._has_dark_sites = empty_counts >= MIN_EMPTY_SITES
        # The standard error of `_subtract_empty_mean` for values of unit variance.
        self._unit_errors = np.sqrt(
            1 / np.maximum(self._atom_counts, 1) + self._has_dark_sites / np.maximum(empty_counts, 1)
        )

    def find_suspect_groups(self) -> Mask:
        """Return the groups that need a fit. In the others, the detected peaks are those of the assembly."""
        deviations = self._values / self._reference.dark_width
        is_bright = self._was_occupied & self._detected
        is_lost = self._was_occupied & ~self._detected
        is_empty = ~self._was_occupied
        lost_error = 1 / np.sqrt(np.maximum(self._sum_groups(is_lost), 1))
        return (
            (np.abs(self._average_groups(self._values - self._brightness, is_bright)) > BRIGHT_TOLERANCE / 2)
            | (self._average_groups(deviations, is_lost) > np.maximum(2 * lost_error, MIN_EXCESS_WIDTHS))
            | (self._average_groups(is_lost & (deviations > 3), self._was_occupied) > MIN_SURVIVOR_FRACTION)
            | (np.abs(self._average_groups(deviations, is_empty)) > DARK_TOLERANCE)
            | (self._average_groups(deviations**2, is_empty) > (1 + WIDTH_TOLERANCE) ** 2)
        )

    def build_assembly_peaks(self) -> _Peaks:
        """Return the peaks of the assembly images for each group."""
        values = (0.0, self._reference.dark_width, 1.0, self._reference.bright_width, 0.5)
        return _Peaks(*(np.full(self._group_count, value) for value in values))

    def guess_peaks(self) -> _Peaks:
        """Return initial values: the dark peak of the empty sites, and a bright peak above it."""
        is_empty = ~self._was_occupied
        is_dark = is_empty
        # Clipping removes the atoms on sites that were misread as empty.
        for _ in range(3):
            dark_level, dark_width = self._fit_dark_peak(is_dark)
            is_high = self._values > (dark_level + 2.5 * dark_width)[self._groups]
            is_dark = is_empty & ~is_high
        is_bright = self._was_occupied & is_high
        excess = self._values - dark_level[self._groups]
        amplitude = np.maximum(self._average_groups(excess, is_bright), 2.5 * dark_width)
        variance = self._average_groups((excess - amplitude[self._groups]) ** 2, is_bright)
        bright_width = np.maximum(np.sqrt(variance), self.predict_bright_width(dark_width, amplitude))
        return _Peaks(dark_level, dark_width, amplitude, bright_width, np.full(self._group_count, 0.5))

    def predict_bright_width(self, dark_width: Floats, amplitude: Floats) -> Floats:
        """Return the width of a bright peak whose shot noise scales from that of the assembly images."""
        shot_variance = self._reference.bright_width**2 - self._reference.dark_width**2
        return np.sqrt(dark_width**2 + amplitude * max(shot_variance, 0.0))

    def fit_peaks(self, peaks: _Peaks, fits_shapes: bool) -> tuple[_Peaks, Floats]:
        """Return the peaks and each group's log-likelihood, by expectation maximisation from `peaks`.

        Unless `fits_shapes` is set, only `bright_fraction` varies.
        """
        for _ in range(MAX_ITERATIONS):
            dark, bright = self._compute_densities(peaks)
            total = dark + bright + OUTLIER_DENSITY
            previous = peaks
            if fits_shapes:
                peaks = self._fit_shapes(dark / total, bright / total)
            bright_counts = self._sum_groups(bright / total * self._was_occupied)
            peaks = peaks._replace(bright_fraction=(bright_counts + 0.1) / (self._atom_counts + 0.2))
            if np.abs(np.subtract(peaks, previous)).max() < CONVERGENCE_TOLERANCE:
                break
        return peaks, self._sum_groups(np.log(total))

    def find_shifted_groups(self, peaks: _Peaks) -> Mask:
        """Return the groups whose occupied sites are on average brighter than their empty sites."""
        excess = self._subtract_empty_mean(np.clip(self._compute_deviations(peaks), -3, 3), 0.0)
        return excess > np.maximum(MIN_EXCESS_ERRORS * self._unit_errors, MIN_EXCESS_WIDTHS)

    def find_groups_with_survivors(self, peaks: _Peaks) -> Mask:
        """Return the groups in which more occupied sites are bright than the dark peak's tail explains."""
        is_high = self._compute_deviations(peaks) > 3
        tail_fraction = self._average_groups(is_high, ~self._was_occupied)
        high_fraction = self._average_groups(is_high, self._was_occupied)
        error = np.sqrt((tail_fraction + high_fraction) / 2) * self._unit_errors
        is_isolated = peaks.amplitude > MIN_ISOLATED_PEAK_WIDTHS * peaks.dark_width
        is_significant = high_fraction - tail_fraction > MIN_EXCESS_ERRORS * error
        return (high_fraction > 2 * tail_fraction + MIN_SURVIVOR_FRACTION) & (is_isolated | is_significant)

    def find_rescaled_groups(self, peaks: _Peaks) -> Mask:
        """Return the groups whose moments exclude the assembly's atom signal.

        With few survivors, a Gaussian fit takes the tail of a skewed dark peak for dim atoms. The ratio of
        the first two moments, less those of the empty sites, does not depend on the dark peak's shape.
        """
        limit = 3 * np.maximum(peaks.amplitude, 1)[self._groups]
        excess = np.clip(self._values - peaks.dark_level[self._groups], -limit, limit)
        dark_variance = self._reference.dark_width**2
        expected = self._brightness + self._reference.bright_width**2 - dark_variance
        # The mean of `residuals` over atoms of the assembly's brightness equals that over empty sites.
        residuals = excess * (excess - expected)
        difference = self._subtract_empty_mean(residuals, dark_variance)
        mean = self._average_groups(residuals, self._was_occupied)
        variance = self._average_groups((residuals - mean[self._groups]) ** 2, self._was_occupied)
        tolerance = BRIGHT_TOLERANCE * np.abs(self._subtract_empty_mean(excess, 0.0))
        return np.abs(difference) > tolerance + np.sqrt(variance) * self._unit_errors

    def compute_changed_fraction(self, dark_level: Floats, margin: Floats) -> Floats:
        """Return the fraction of the occupied or the empty sites, if greater, that new thresholds change."""
        thresholds = dark_level[self._groups] + margin[self._groups] * self._brightness
        is_changed = (self._values > thresholds) != self._detected
        return np.maximum(
            self._average_groups(is_changed, self._was_occupied),
            self._average_groups(is_changed, ~self._was_occupied),
        )

    def _compute_deviations(self, peaks: _Peaks) -> Floats:
        return (self._values - peaks.dark_level[self._groups]) / peaks.dark_width[self._groups]

    def _subtract_empty_mean(self, values: Floats, default: float) -> Floats:
        """Return the mean over the occupied sites, less that over the empty sites or else `default`."""
        empty_mean = np.where(
            self._has_dark_sites, self._average_groups(values, ~self._was_occupied), default
        )
        return self._average_groups(values, self._was_occupied) - empty_mean

    def _compute_densities(self, peaks: _Peaks) -> tuple[Floats, Floats]:
        dark_level, dark_width, amplitude, bright_width, fraction = (values[self._groups] for values in peaks)
        prior = np.where(self._was_occupied, fraction, FALSE_VACANCY_PROBABILITY * fraction)
        excess = self._values - dark_level
        dark = (1 - prior) * _compute_normal_density(excess, dark_width)
        bright = prior * _compute_normal_density(excess - amplitude * self._brightness, bright_width)
        return dark, bright

    def _fit_dark_peak(self, weights: Floats | Mask) -> tuple[Floats, Floats]:
        level = self._average_groups(self._values, weights) * self._has_dark_sites
        residuals = self._values - level[self._groups]
        width = self._fit_width(residuals, weights, self._reference.dark_width)
        return level, np.where(self._has_dark_sites, width, self._reference.dark_width)

    def _fit_shapes(self, dark_weights: Floats, bright_weights: Floats) -> _Peaks:
        dark_level, dark_width = self._fit_dark_peak(dark_weights)
        excess = self._values - dark_level[self._groups]
        mean_brightness = np.maximum(self._average_groups(self._brightness, bright_weights), MIN_WIDTH)
        amplitude = np.maximum(self._average_groups(excess, bright_weights) / mean_brightness, MIN_WIDTH)
        residuals = excess - amplitude[self._groups] * self._brightness
        width = self._fit_width(residuals, bright_weights, self.predict_bright_width(dark_width, amplitude))
        return _Peaks(dark_level, dark_width, amplitude, np.maximum(width, dark_width), np.zeros_like(width))

    def _fit_width(self, residuals: Floats, weights: Floats | Mask, prior_width: Floats | float) -> Floats:
        squares = self._sum_groups(weights * residuals**2) + WIDTH_PRIOR_WEIGHT * prior_width**2
        return np.maximum(np.sqrt(squares / (self._sum_groups(weights) + WIDTH_PRIOR_WEIGHT)), MIN_WIDTH)

    def _sum_groups(self, values: Floats | Mask) -> Floats:
        return np.bincount(self._groups, values, self._group_count).astype(float)

    def _average_groups(self, values: Floats | Mask, weights: Floats | Mask) -> Floats:
        """Return each group's weighted mean, or 0 for a group with no weight."""
        return self._sum_groups(values * weights) / np.maximum(self._sum_groups(weights), 1e-300)


def _compute_normal_density(residuals: Floats, widths: Floats) -> Floats:
    # The limit avoids subnormal numbers, which are slow.
    return np.exp(-0.5 * np.minimum((residuals / widths) ** 2, 200)) / (math.sqrt(2 * math.pi) * widths)


# The same check during a run, as images arrive.


class ImageGroup:
    """The latest science images with equal settings. `revision` counts the changes of its thresholds."""

    def __init__(self, statistics: AssemblyStatistics, site_count: int) -> None:
        self._statistics = statistics
        self._images: deque[ScienceImages] = deque(maxlen=get_max_fit_images(site_count))
        self._image_count = 0
        self._next_fit_count = 1
        self._result: tuple[ThresholdFit, ReferencePeaks] | None = None
        self.status = ThresholdStatus.CALIBRATED
        self.revision = 0

    def add_image(self, image: ScienceImages) -> None:
        """Add a single valid image."""
        self._images.append(image)
        self._image_count += 1

    def update_fit(self) -> None:
        """Fit again if the group has grown by `REFIT_GROWTH`, so that the cost per image is bounded."""
        if self._image_count < self._next_fit_count:
            return
        self._next_fit_count = math.ceil(REFIT_GROWTH * self._image_count)
        if reference := self._statistics.estimate_peaks():
            images = ScienceImages(*map(np.array, zip(*self._images, strict=True)))
            fit = fit_thresholds(images, np.zeros(len(self._images), int), reference)
            self._result = (fit, reference)
            previous_status = self.status
            self.status = ThresholdStatus(fit.status[0])
            self.revision += self.status != previous_status or self.status == ThresholdStatus.REFITTED

    def classify_image(self, image: ScienceImages) -> Mask:
        """Return the flat occupancy of a single image by the latest fit, invalid if that is unresolved."""
        if self._result is None or self.status != ThresholdStatus.REFITTED:
            return image.detected
        fit, reference = self._result
        return fit.classify_sites(image.signals, image.detected, reference)[0]


class ScienceMonitor:
    """Sorts the science images of one species into groups. Add the assembly images to `statistics`."""

    def __init__(self, species_id: int, trap_mask: Mask) -> None:
        self.statistics = AssemblyStatistics(species_id, trap_mask)
        self._groups: dict[Hashable, ImageGroup] = {}

    def add_image(self, settings: Hashable, image: ScienceImages) -> ImageGroup:
        """Add a single valid image to the group with these `settings`, and return that group."""
        group = self._groups.pop(settings, None) or ImageGroup(self.statistics, image.signals.size)
        group.add_image(image)
        # The dict is in order of last use.
        self._groups[settings] = group
        if len(self._groups) > MAX_GROUPS:
            del self._groups[next(iter(self._groups))]
        return group
