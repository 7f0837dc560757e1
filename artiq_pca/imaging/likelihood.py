"""The likelihood of a site's signal with and without an atom, from the fields of a stored calibration.

A calibration holds each site's brightness, its threshold, and the two error rates at that threshold. The
threshold minimises the errors, so the two weighted densities are equal there. That determines the slope of
the dark peak's tail, which lies between a Gaussian and the exponential tail of EM gain.

Signals are in units of the site's brightness here, so the peaks lie at 0 and 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from artiq_pca.array_types import Floats
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.record import NO_THRESHOLDS_ERROR, Calibration

# Each site has a table of `BIN_COUNT` signal bins, with its threshold at the central bin edge.
BIN_COUNT = 64
BIN_WIDTH = 0.025
# The range of error rates for which the peak model is evaluated.
ERROR_RATE_RANGE = (1e-12, 0.4)
MAX_LOG_RATIO = 40.0
# Bursts of charge make the dark peak's far tail heavier than its slope at the threshold implies. On labelled
# EMCCD frames, real and simulated, the log ratio above the threshold is about this fraction of the model's.
TAIL_FACTOR = 0.6
LOG_SQRT_2PI = 0.5 * np.log(2 * np.pi)


class LikelihoodRatios(NamedTuple):
    """Flat arrays by trap, relative to the likelihood of an atom that survives the exposure."""

    empty: NDArray[np.float32]
    # For an atom that is lost during the exposure. Above the threshold it equals `empty`, so that an atom
    # which is dimmer than calibrated is not classified as lost.
    lost: NDArray[np.float32]


class SignalLikelihood:
    """Converts signals to `LikelihoodRatios`. A trap without a calibrated site always reads as empty.

    Raises `InputError` if `calibration` has no thresholds.
    """

    def __init__(self, calibration: Calibration) -> None:
        if calibration.thresholds is None:
            raise InputError(NO_THRESHOLDS_ERROR)
        trap_count = int(np.prod(calibration.array_shape))
        trap_indices = calibration.get_trap_indices()
        brightness = np.maximum(calibration.brightness, 1e-20)
        self._scales = np.zeros(trap_count)
        self._scales[trap_indices] = 1 / (BIN_WIDTH * brightness)
        self._offsets = np.zeros(trap_count)
        self._offsets[trap_indices] = BIN_COUNT / 2 - calibration.thresholds / (BIN_WIDTH * brightness)
        self._first_bins = BIN_COUNT * np.arange(trap_count)
        table = np.full((2, trap_count, BIN_COUNT), np.exp(MAX_LOG_RATIO), np.float32)
        log_ratios = _compute_log_ratios(calibration, calibration.thresholds / brightness)
        table[:, trap_indices] = np.exp(log_ratios.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO))
        self._table = table.reshape(2, -1)

    def compute_ratios(self, signals: NDArray[np.float32]) -> LikelihoodRatios:
        """Return the ratios for `signals`, which are in camera counts and have the shape of the traps."""
        bins = signals.ravel() * self._scales + self._offsets
        # Unlike clip(), these also map NaN into the table.
        bins = np.fmin(np.fmax(bins, 0.0), BIN_COUNT - 1.0)
        return LikelihoodRatios(*self._table.take(bins.astype(np.intp) + self._first_bins, axis=1))


def _compute_log_ratios(calibration: Calibration, site_thresholds: Floats) -> Floats:
    """Return the logarithms of the fields of `LikelihoodRatios`, as [field, site, bin]."""
    thresholds = site_thresholds.clip(0.05, 0.95)[:, None]
    false_positive = _clip_error_rates(calibration.false_positive)
    false_negative = _clip_error_rates(calibration.false_negative)
    dark_width = thresholds / -special.ndtri(false_positive)
    distances = BIN_WIDTH * (np.arange(BIN_COUNT) - (BIN_COUNT - 1) / 2)
    # Column 0 is the threshold itself. A signal below the dark level adds no reliable evidence.
    signals = np.maximum(thresholds + np.append(0.0, distances), 0)
    log_bright = _compute_log_bright(signals, thresholds, dark_width, false_negative)

    # `choose_thresholds` weighs the two errors by this loading.
    loading = np.clip(calibration.loading.mean(), 0.3, 0.7)
    log_at_threshold = log_bright[:, :1] + special.logit(loading)
    log_drop = np.maximum(-np.log(dark_width) - LOG_SQRT_2PI - log_at_threshold, 0.1)
    # The limits are the slopes of an exponential and of a Gaussian that fall by `log_drop`.
    slope = np.clip(
        np.exp(log_at_threshold) / false_positive, log_drop / thresholds, 2 * log_drop / thresholds
    )
    curvature = (slope * thresholds - log_drop) / thresholds**2
    depths = thresholds - signals
    log_dark = log_at_threshold + slope * depths - curvature * np.maximum(depths, 0) ** 2

    log_empty = log_dark - log_bright
    log_tail = log_empty[:, :1] + TAIL_FACTOR * (log_empty - log_empty[:, :1])
    # An atom that is lost at a uniformly random time has a signal density of 1.
    return np.where(depths > 0, np.stack([log_empty, -log_bright]), log_tail)[..., 1:]


def _clip_error_rates(rates: Floats | None) -> Floats:
    """Return `rates` as a column within `ERROR_RATE_RANGE`. Unknown rates give plain thresholding."""
    if rates is None:
        return np.full((1, 1), ERROR_RATE_RANGE[0])
    return rates.clip(*ERROR_RATE_RANGE)[:, None]


def _compute_log_bright(
    signals: Floats, thresholds: Floats, dark_width: Floats, false_negative: Floats
) -> Floats:
    """Return the log density of an atom's `signals`, which is constant above the peak.

    Shot noise makes the variance linear in the signal, so the square root of that variance is Gaussian.
    """
    mean_width = (1 - thresholds) / -special.ndtri(false_negative)
    min_width = np.minimum(dark_width, mean_width)

    def compute_width(levels: Floats, peak_width: Floats) -> Floats:
        return np.sqrt(min_width**2 + levels * (peak_width**2 - min_width**2))

    # Solve for the peak width that gives `false_negative`. Each iteration at least halves the error.
    peak_width = mean_width
    for _ in range(12):
        peak_width = peak_width + mean_width - (peak_width + compute_width(thresholds, peak_width)) / 2
    levels = np.minimum(signals, 1)
    widths = compute_width(levels, peak_width)
    scores = 2 * (1 - levels) / (widths + peak_width)
    return -(scores**2) / 2 - np.log(widths) - LOG_SQRT_2PI
