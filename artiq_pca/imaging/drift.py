"""Measure the array's position and signal levels during a run, and correct detection for their drift.

This is a feedback loop. Each measurement is of the residual under the current correction, and a correction
changes only when its residual is statistically significant, so that detection without drift is unchanged.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from artiq_pca.array_types import Floats, Frame, Mask
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.filter_weights import compute_nearest_spacing
from artiq_pca.imaging.calibration.psf import Psf, SiteWindows
from artiq_pca.imaging.detection_result import DetectionResult, Drift, DriftCorrection
from artiq_pca.imaging.detector import Detector
from artiq_pca.imaging.drift_correction import UnreadableSitesError, correct_calibration
from artiq_pca.imaging.drift_search import ArraySearch

# The position is tracked on at most this many sites.
MAX_SITES = 128
# The moving averages span about this many site signals, clipped to this range of frame counts.
AVERAGED_SIGNAL_COUNT = 2500
MIN_FRAMES = 20
MAX_FRAMES = 400
# An estimate requires at least this many signals of occupied and of empty sites.
MIN_SIGNALS = 60
# The shift requires this weight of comparisons between a site's occupied and empty images.
MIN_COMPARISONS = 25
# The levels' standard errors come from the scatter of at least this many frames.
MIN_LEVEL_FRAMES = 8
# A residual is corrected if it exceeds this many standard errors, and this fraction of its limit.
MIN_STANDARD_ERRORS = 4
MIN_LIMIT_FRACTION = 0.3
# The limits of the residuals, beyond which a warning is issued: the smaller of two shifts, the relative loss
# of atom signal (a rise may be twice as large), and the empty-site signal as a fraction of the threshold.
SHIFT_LIMIT_SIGMAS = 0.3
SHIFT_LIMIT_PITCHES = 0.07
BRIGHT_LIMIT = 0.08
DARK_LIMIT = 0.15
# A shot is in doubt at this multiple of a limit.
DOUBT_FACTOR = 2.5
# A gain outside the first range causes a warning. One outside the second is not applied.
WARNING_GAINS = (0.7, 2.0)
GAIN_RANGE = (0.3, 4.0)
# A shot is in doubt if the peaks' distance, over the sum of their widths, is below both of these: an
# absolute value, and a fraction of the calibrated one.
MIN_SEPARATION = 2.0
MIN_SEPARATION_FRACTION = 0.75
# The array is searched for when a load has less than this fraction of the calibrated light.
SEARCH_LIGHT_FRACTION = 0.65


class DriftCompensator:
    """Holds a `Detector` for each of `calibrations`, and keeps it corrected for drift.

    `species_indices` has each calibration's zero-based species. The first calibration of a species must be
    that of its loading layout, in which drift is measured. `corrections` has each species' initial one.
    """

    def __init__(
        self,
        calibrations: Sequence[Calibration],
        species_indices: Sequence[int],
        corrections: Sequence[DriftCorrection] = (),
    ) -> None:
        self._calibrations = calibrations
        self._species_indices = list(species_indices)
        self.detectors = list(map(Detector, calibrations))
        self.trackers = [
            DriftTracker(calibrations[self._species_indices.index(species_index)])
            for species_index in sorted(set(species_indices))
        ]
        for species_index, correction in enumerate(corrections):
            self._set_correction(species_index, correction, np.dtype(np.uint16))

    def apply_correction(self, species_index: int, frame_dtype: np.dtype[np.generic]) -> None:
        """Correct the species' detectors for the drift measured so far. This takes milliseconds."""
        tracker = self.trackers[species_index]
        self._set_correction(species_index, tracker.propose_correction(), frame_dtype)

    def _set_correction(
        self, species_index: int, correction: DriftCorrection, frame_dtype: np.dtype[np.generic]
    ) -> None:
        tracker = self.trackers[species_index]
        if correction == tracker.correction:
            return
        try:
            corrected_calibrations = {
                index: correct_calibration(calibration, correction)
                for index, calibration in enumerate(self._calibrations)
                if self._species_indices[index] == species_index
            }
        except UnreadableSitesError as error:
            tracker.correction_error = str(error)
            return
        for index, calibration in corrected_calibrations.items():
            detector = Detector(calibration)
            # The first read of a pixel type computes its limits, which must not delay a shot.
            detector.read(np.zeros(calibration.frame_shape, frame_dtype))
            self.detectors[index] = detector
        tracker.set_correction(correction)


class _Residual(NamedTuple):
    """An estimate, its standard error (infinite with too few signals), and its warning limit."""

    value: float
    standard_error: float
    limit: float

    @property
    def needs_correction(self) -> bool:
        return abs(self.value) > max(
            MIN_STANDARD_ERRORS * self.standard_error, MIN_LIMIT_FRACTION * self.limit
        )

    @property
    def severity(self) -> float:
        """A lower confidence bound of the magnitude, in units of `limit`."""
        return (abs(self.value) - 2 * self.standard_error) / self.limit


class DriftTracker:
    """Compares recent frames with `calibration`. Call `update` for every valid frame, or once per cycle.

    `correction` is the one with which the frames are read. `correction_error` is why the last proposed
    correction could not be applied, or None.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._trap_indices = calibration.get_trap_indices()
        self._atom_signal = float(np.median(calibration.brightness))
        self._expected_atoms = float(calibration.loading.sum())
        averaged_sites = np.clip(np.count_nonzero(calibration.loading), 1, MAX_SITES)
        self._frame_count = int(np.clip(AVERAGED_SIGNAL_COUNT / averaged_sites, MIN_FRAMES, MAX_FRAMES))
        self._shift_limit = min(
            SHIFT_LIMIT_SIGMAS * Psf(calibration.psf_sigma_px).width,
            SHIFT_LIMIT_PITCHES * compute_nearest_spacing(calibration.sites),
        )
        false_positive, false_negative = (
            0.0 if rates is None else float(rates.mean())
            for rates in (calibration.false_positive, calibration.false_negative)
        )
        error_rate = (false_positive + false_negative) / 2
        self._min_separation = min(MIN_SEPARATION, -MIN_SEPARATION_FRACTION * special.ndtri(error_rate))
        # With fewer atoms, many are false positives. Tracking them would lower the gain without bound.
        self._min_atoms = min(0.4 * self._expected_atoms, 20 * false_positive * len(calibration.sites))
        # A calibration from few frames has uncertain levels, and misreads bias the measured ones.
        tolerance = 0.7 / np.sqrt(max(self._expected_atoms * calibration.frame_count, 1.0)) + 2 * error_rate
        self._threshold = self._atom_signal / 2
        if calibration.thresholds is not None:
            self._threshold = float(np.median(calibration.thresholds))
        self._bright_limit = BRIGHT_LIMIT + tolerance
        self._dark_limit = (DARK_LIMIT + tolerance) * abs(self._threshold) / self._atom_signal
        # For each frame: [empty or occupied, (count, sum, sum of squares)] of the signals, in atom signals.
        self._levels: deque[Floats] = deque(maxlen=self._frame_count)
        self._frames_since_level_change = 0
        self.correction = DriftCorrection()
        self.correction_error: str | None = None
        self._move_windows(calibration.sites)

    def update(self, frame: Frame, reading: DetectionResult, search: bool = True) -> Drift:
        """Accumulate `frame` [row, column] and its detection result, and return the current averages.

        A `reading` whose `fault` is set is ignored. With `search`, a frame with too little light on the sites
        is searched for the array, which takes milliseconds.
        """
        if reading.fault or np.shape(frame) != self._calibration.frame_shape:
            return self._compute_drift()
        occupied = reading.occupancy.take(self._trap_indices)
        signals = reading.signals.take(self._trap_indices)
        # Clipping limits the effect of a cosmic ray.
        heights = (signals / np.maximum(self._calibration.brightness, 0.1 * self._atom_signal)).clip(-2, 4)
        if heights[occupied].sum() >= SEARCH_LIGHT_FRACTION * self._expected_atoms:
            self._search.clear_frames()
        elif search:
            self._search.add_frame(frame)
        if occupied.sum() > self._min_atoms and not self._search.is_displaced():
            states = np.stack([~occupied, occupied]).astype(float)
            self._levels.append(states @ heights[:, None] ** np.arange(3))
            self._frames_since_level_change += 1
            self._position.add_frame(frame, occupied)
        return self._compute_drift()

    def propose_correction(self) -> DriftCorrection:
        """Return `correction`, updated with each significant residual."""
        correction = self.correction
        shift = self._search.find_shift()
        if shift is None:
            shift, distance = self._estimate_shift()
            shift *= distance.needs_correction
        bright, dark = self._estimate_levels(self._frames_since_level_change)
        # A large shift also lowers the signals, so it is corrected first.
        is_aligned = np.hypot(*shift) < DOUBT_FACTOR * self._shift_limit
        if is_aligned and (bright.needs_correction or dark.needs_correction):
            correction = replace(
                correction,
                gain=float(np.clip(correction.gain * (1 + bright.value), *GAIN_RANGE)),
                offset=correction.offset + correction.gain * dark.value * self._atom_signal,
            )
        return replace(
            correction,
            row_shift_px=correction.row_shift_px + float(shift[0]),
            column_shift_px=correction.column_shift_px + float(shift[1]),
        )

    def set_correction(self, correction: DriftCorrection) -> None:
        """Record that the following frames are read with `correction`."""
        shift = _get_shift(correction)
        step_px = np.hypot(*(shift - _get_shift(self.correction)))
        if step_px:
            self._move_windows(self._calibration.sites + shift)
        if step_px >= DOUBT_FACTOR * self._shift_limit:
            self._levels.clear()
        if (correction.gain, correction.offset) != (self.correction.gain, self.correction.offset):
            self._frames_since_level_change = 0
        self.correction = correction
        self.correction_error = None

    def _move_windows(self, sites: Floats) -> None:
        shifted = replace(self._calibration, sites=sites)
        self._position = _PositionEstimator(shifted, 1 - 1 / self._frame_count)
        self._search = ArraySearch(shifted)

    def _estimate_shift(self) -> tuple[Floats, _Residual]:
        """Return the residual [row, column] shift in pixels, and its length."""
        shift, standard_error = self._position.estimate_shift()
        return shift, _Residual(float(np.hypot(*shift)), standard_error, self._shift_limit)

    def _estimate_levels(self, frame_count: int) -> tuple[_Residual, _Residual]:
        """Return the residuals of the atom signal and of the empty-site signal in the last frames."""
        levels = np.array(self._levels).reshape(-1, 2, 3)[max(len(self._levels) - frame_count, 0) :]
        counts = levels[..., 0].sum(axis=0)
        means = levels[..., 1].sum(axis=0) / counts.clip(1)
        errors = np.full(2, np.inf)
        if len(levels) >= MIN_LEVEL_FRAMES and counts.min() >= MIN_SIGNALS:
            errors = np.linalg.norm(levels[..., 1] - means * levels[..., 0], axis=0) / counts
        bright = float(means[1] - means[0] - 1) if counts[1] else 0.0
        return (
            _Residual(bright, float(np.hypot(*errors)), self._bright_limit * (2 if bright > 0 else 1)),
            _Residual(float(means[0]), float(errors[0]), self._dark_limit),
        )

    def _find_problems(self) -> list[tuple[float, str]]:
        """Return the severity and description of each quantity. A severity of 1 is its warning limit."""
        correction = self.correction
        shift, distance = self._estimate_shift()
        bright, dark = self._estimate_levels(self._frames_since_level_change)
        dark_fraction = dark.value * self._atom_signal / self._threshold
        problems = [
            (distance.severity, f"the array has moved by {shift[0]:+.2f} rows and {shift[1]:+.2f} columns"),
            (bright.severity, f"the atoms' signal has changed by {bright.value:+.0%}"),
            (dark.severity, f"empty sites have moved by {dark_fraction:+.0%} of their threshold"),
        ]
        if not WARNING_GAINS[0] < correction.gain < WARNING_GAINS[1]:
            problems.append((1.0, f"atoms give {correction.gain:.0%} of their calibrated signal"))
        if self._search.is_displaced():
            problems.append((np.inf, "the array has moved off its sites"))
        if self.correction_error:
            problems.append((np.inf, self.correction_error))
        if self._levels:
            problems += self._check_peaks()
        return problems

    def _check_peaks(self) -> list[tuple[float, str]]:
        """Return the problems of a sudden change in the last frame, and of overlapping peaks."""
        problems = []
        counts, sums, squares = self._levels[-1].T
        if self._frames_since_level_change and counts.min() >= MIN_SIGNALS / 4:
            means = sums / counts
            errors = np.sqrt((squares / counts - means**2).clip(0) / counts)
            # One frame fluctuates more than an average, so it has no warning level.
            if 1 - means[1] - 3 * errors[1] > DOUBT_FACTOR * self._bright_limit:
                problems.append((np.inf, f"the atoms' signal has suddenly fallen to {means[1]:.0%}"))
        if len(self._levels) >= MIN_LEVEL_FRAMES:
            counts, sums, squares = np.sum(self._levels, axis=0).T
            means = sums / counts.clip(1)
            width = np.sqrt((squares / counts.clip(1) - means**2).clip(0)).sum()
            if counts.min() >= 4 * MIN_SIGNALS and means[1] - means[0] < self._min_separation * width:
                problems.append((np.inf, "the signals of empty and occupied sites overlap"))
        return problems

    def _compute_drift(self) -> Drift:
        correction = self.correction
        shift = _get_shift(correction) + self._estimate_shift()[0]
        bright, dark = self._estimate_levels(self._frames_since_level_change)
        scale = correction.gain * self._atom_signal
        dark_signal = correction.offset + scale * dark.value
        problems = self._find_problems()
        warning = ""
        if texts := dict.fromkeys(text for severity, text in problems if severity >= 1):
            warning = f"Drift: {'; '.join(texts)}. Realign, or calibrate again."
        return Drift(
            row_shift_px=float(shift[0]),
            column_shift_px=float(shift[1]),
            bright_signal=dark_signal + scale * (1 + bright.value),
            dark_signal=dark_signal,
            warning=warning,
            in_doubt=any(severity >= DOUBT_FACTOR for severity, _ in problems),
            corrections=(correction,),
        )


class _PositionEstimator:
    """A moving average of the first moments of the light around the sites of `calibration`."""

    def __init__(self, calibration: Calibration, decay_factor: float) -> None:
        loading_sites = np.flatnonzero(calibration.loading > 0)
        self._tracked_sites = np.sort(np.random.default_rng(0).permutation(loading_sites)[:MAX_SITES])
        gaussian = Psf(calibration.psf_sigma_px)
        radius = int(2.5 * max(gaussian.sigma) + 1)
        windows = SiteWindows(calibration.sites[self._tracked_sites], radius, calibration.frame_shape)
        usable = windows.inside & ~np.isin(windows.pixels, calibration.bad_pixels)
        kernels = _build_moment_kernels(gaussian, windows.rows, windows.columns) * usable[:, None]
        # Each kernel sums to zero, so a frame's offset does not matter.
        kernels -= (
            usable[:, None]
            * (kernels.sum(axis=(2, 3)) / usable.sum(axis=(1, 2)).clip(1)[:, None])[..., None, None]
        )
        self._kernels = kernels.reshape(len(kernels), 3, (2 * radius + 1) ** 2)
        self._pixels = np.where(
            usable, windows.pixels, np.setdiff1d(windows.pixels, calibration.bad_pixels)[:1]
        )
        self._gain, self._origin = _compute_shift_response(gaussian, calibration.psf, radius)
        self._decay_factor = decay_factor
        # [empty or occupied, site, (count, three moments, the squares of the two first moments)]
        self._moments = np.zeros((2, len(self._tracked_sites), 6))

    def add_frame(self, frame: Frame, occupied: Mask) -> None:
        """Accumulate `frame` [row, column], whose sites are `occupied` [site]."""
        pixels = frame.take(self._pixels).astype(float).reshape(len(self._kernels), -1, 1)
        moments = np.ones((len(pixels), 6))
        moments[:, 1:4] = (self._kernels @ pixels)[..., 0]
        moments[:, 4:] = moments[:, 2:4] ** 2
        # A valid frame may hold NaN in pixels that detection does not use.
        if np.isfinite(moments).all():
            states = np.stack([~occupied, occupied])[:, self._tracked_sites, None]
            self._moments = self._decay_factor * self._moments + states * moments

    def estimate_shift(self) -> tuple[Floats, float]:
        """Return the [row, column] shift in pixels and its standard error, or zeros and infinity."""
        # Subtracting each site's empty mean from its occupied mean cancels the local background.
        empty, occupied = self._moments[..., :4]
        counts = np.maximum(empty[:, :1] + occupied[:, :1], 1e-9)
        differences = (occupied[:, 1:] * empty[:, :1] - empty[:, 1:] * occupied[:, :1]) / counts
        light = differences[:, 0].sum()
        comparison_count = float((occupied[:, :1] * empty[:, :1] / counts).sum())
        if light <= 0 or comparison_count < MIN_COMPARISONS:
            return np.zeros(2), np.inf
        shift = (differences[:, 1:].sum(axis=0) / light - self._origin) * self._gain
        state_counts = self._moments[..., :1]
        squares = self._moments[..., 4:] - self._moments[..., 2:4] ** 2 / state_counts.clip(1e-9)
        variances = squares.sum(axis=(0, 1)).clip(0) / max((state_counts - 1).clip(0).sum(), 1)
        return shift, float(np.abs(np.sqrt(variances * comparison_count) / light * self._gain).max())


def _get_shift(correction: DriftCorrection) -> Floats:
    return np.array([correction.row_shift_px, correction.column_shift_px])


def _build_moment_kernels(gaussian: Psf, rows: Floats, columns: Floats) -> Floats:
    """Return kernels [site, 3, row, column] for the Gaussian-weighted sum and its first moments."""
    light = gaussian.evaluate_at(rows, columns)
    return np.stack([light, light * rows[:, :, None], light * columns[:, None, :]], axis=1)


def _compute_shift_response(gaussian: Psf, psf: Floats, radius: int) -> tuple[Floats, Floats]:
    """Return the shift in pixels per unit of first moment, and the first moment of the unshifted `psf`."""
    distances = np.arange(-radius, radius + 1.0)
    step = 0.25 * gaussian.width
    kernels = _build_moment_kernels(gaussian, distances[None], distances[None])[0]
    kernels -= kernels.mean(axis=(1, 2), keepdims=True)
    coordinates = np.array(np.meshgrid(*(distances + side // 2 for side in psf.shape), indexing="ij"))
    forward_moments, backward_moments = (
        (kernels * ndimage.map_coordinates(psf, coordinates - displacement, mode="grid-constant")).sum(
            axis=(1, 2)
        )
        for displacement in (step, -step)
    )
    forward = forward_moments[1:] / forward_moments[0]
    backward = backward_moments[1:] / backward_moments[0]
    return 2 * step / (forward - backward), (forward + backward) / 2
