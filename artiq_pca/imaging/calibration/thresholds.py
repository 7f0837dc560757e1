"""Fit each site's signal levels and the peaks of the histogram, and set the thresholds.

A few dozen frames constrain one site poorly, so each site's levels are shrunk towards those of the others.
That also determines the threshold of a site that was always or never occupied.

In the histogram, signals are in units of one atom, so the peaks lie near 0 and 1. Splitting overlapping peaks
would truncate the tails that determine the threshold, so a model of their sum is fitted instead.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, optimize, special

from artiq_pca.array_types import Floats, Mask
from artiq_pca.imaging.calibration.frame_stack import compute_robust_std, iter_chunks

# The dark level and atom signal of each site, from its signals in many frames.

# With fewer frames than this, all sites share one histogram.
MIN_FRAMES = 6
# A site dimmer than this fraction of the typical atom is dead.
MIN_BRIGHTNESS_FRACTION = 0.15


@dataclass(frozen=True, eq=False)
class SignalLevels:
    """The positions of each site's dark and bright peaks, in counts."""

    # [site]: the signal with no atom, and what one atom adds to it.
    dark: Floats
    brightness: Floats
    # [frame, site]: the probability that the site was occupied.
    occupancy: Floats
    # The variance of an empty site's signal, and what each count of an atom adds to it.
    dark_variance: float
    shot_noise: float

    def compute_bright_variance(self) -> Floats:
        """Return the variance [site] of an occupied site's signal, in counts squared."""
        return self.dark_variance + self.shot_noise * self.brightness


@dataclass
class _CommonParameters:
    """The parameters common to all sites."""

    dark: float
    dark_spread: float
    brightness: float
    dark_variance: float
    shot_noise: float
    loading: Floats


def fit_levels(signals: Floats, noise: float) -> SignalLevels:
    """Fit the levels of `signals` [frame, site], in counts. Empty sites read about 0, with sigma `noise`."""
    frame_count, site_count = signals.shape
    if frame_count < MIN_FRAMES and site_count > 1:
        pooled = fit_levels(signals.reshape(-1, 1), noise)
        dark = pooled.dark.repeat(site_count)
        brightness = pooled.brightness.repeat(site_count)
        occupancy = pooled.occupancy.reshape(frame_count, site_count)
        return SignalLevels(dark, brightness, occupancy, pooled.dark_variance, pooled.shot_noise)
    pedestals = _estimate_pedestals(signals)
    levels = _fit_levels_jointly(signals - pedestals, noise)
    return replace(levels, dark=levels.dark + pedestals)


def refit_levels(signals: Floats, levels: SignalLevels, full: Mask) -> SignalLevels:
    """Refit the `levels` of `signals` [frame, site] with the improved occupancy `full` [frame, site].

    `fit_levels` assumes Gaussian peaks, so it counts a long tail of the dark peak as atoms.
    """
    atom_signal = float(np.median(levels.brightness))
    heights = (signals - levels.dark).clip(-levels.brightness, 3 * levels.brightness)
    # The common parameters are re-estimated. A site with a clearly distinct dark level starts from it.
    dark_offsets = levels.dark - np.median(levels.dark)
    dark_offsets *= np.abs(dark_offsets) < 4 * compute_robust_std(dark_offsets)
    typical = _CommonParameters(
        0.0, 0.0, atom_signal, levels.dark_variance, levels.shot_noise, full.mean(axis=0)
    )
    for _ in range(2):  # the first pass estimates the variances, which the second uses for shrinkage
        refitted = _update_levels(heights + dark_offsets, full.astype(float), typical)
    return replace(refitted, dark=refitted.dark + levels.dark - dark_offsets)


def _estimate_pedestals(signals: Floats) -> Floats:
    """Return the constant signal under each blinking site, as from a hot pixel, which would mimic an atom."""
    low, high, is_bimodal = find_two_clusters(np.sort(signals, axis=0))
    if len(signals) < 10 or is_bimodal.sum() < 3:
        return np.zeros(len(low))
    above = low - np.median(low[is_bimodal])
    step = np.median((high - low)[is_bimodal])
    return np.where(is_bimodal & (above > 0.5 * step) & (np.abs(high - low - step) < 0.35 * step), above, 0)


def _fit_levels_jointly(signals: Floats, noise: float) -> SignalLevels:
    frame_count, site_count = signals.shape
    ordered = np.sort(signals, axis=0)
    # A cosmic ray must not set a level.
    trim_count = min(1 + frame_count // 200, frame_count // 4)
    low = min(np.quantile(ordered[trim_count], 0.1), 0)
    high = np.quantile(ordered[-1 - trim_count], 0.9)
    signals, ordered = (values.clip(2 * low - high, 2 * high - low) for values in (signals, ordered))
    typical = _estimate_initial_parameters(ordered, noise)
    # If the peaks merge, a single site's signals cannot determine its split.
    merged = typical.brightness < 5 * noise
    cuts: Floats
    for _ in range(2):
        if merged:
            cuts = np.full(site_count, typical.dark + typical.brightness / 2)
        else:
            cuts = np.concatenate(
                [
                    _find_best_splits(ordered[:, chunk], typical)
                    for chunk in iter_chunks(site_count, 8 * frame_count)
                ]
            )
        levels = _update_levels(signals, (signals > cuts).astype(float), typical)
    for _ in range(6):
        levels = _update_levels(signals, _compute_posterior_occupancy(signals, levels), typical)
    return levels


def is_blinking(signals: Floats, levels: SignalLevels) -> bool:
    """Return whether `signals` [frame, site] switch between their `levels`, unlike light spots."""
    full = levels.occupancy > 0.5
    heights = (signals - levels.dark) / levels.brightness
    spread = np.sqrt(levels.dark_variance) + np.sqrt(levels.compute_bright_variance())
    if (
        np.median(levels.brightness / spread) < 0.9
        or not full.any()
        or np.median(levels.dark / levels.brightness) > 1.5
    ):
        return False
    if len(signals) < MIN_FRAMES:
        unchanged = len(signals) > 1 and (full == full[0]).all(axis=0).mean() > 0.9
        dark = ~full & (heights < 0.2) & (levels.dark < 0.5 * levels.brightness)
        return bool(not unchanged and dark.sum() >= 5 and dark.mean() > 0.2)
    live = full.mean(axis=0) >= min(0.1, np.quantile(full.mean(axis=0), 0.9))
    gaps = heights[:, live][~full[:, live]]
    # Splitting pure noise gives a far smaller step than a spot's full signal.
    steps = np.broadcast_to(levels.brightness, full.shape)[:, live][~full[:, live]]
    return bool(
        len(gaps) >= 3 and np.median(gaps) < 0.25 and np.median(steps) > 0.5 * np.median(levels.brightness)
    )


def _estimate_initial_parameters(ordered: Floats, noise: float) -> _CommonParameters:
    low, high, is_bimodal = find_two_clusters(ordered)
    if (
        len(ordered) >= 10
        and is_bimodal.mean() > 0.2
        and np.median((low / (high - low + 1e-30))[is_bimodal]) < 1.5
    ):
        brightness = float(np.median((high - low)[is_bimodal]))
        dark = float(np.median(low[is_bimodal]))
        spread = compute_robust_std(low[is_bimodal])
    else:
        # Few sites show two clear peaks, so assume that the dark level is 0.
        brightness = max(float(np.quantile(ordered, 0.9)), float(np.quantile(ordered, 0.99)) / 2, 1e-30)
        for _ in range(8):
            bright = ordered[ordered > brightness / 2]
            brightness = float(np.median(bright)) if bright.size else brightness
        dark = 0.0
        spread = 0.0
    spread = max(spread, 0.08 * brightness)
    variance = max(noise, 0.04 * brightness) ** 2
    full = ordered > dark + brightness / 2
    means = (ordered * full).sum(axis=0) / np.maximum(full.sum(axis=0), 1)
    shot_noise = (
        max(((ordered - means)[full] ** 2).sum() / max(int(full.sum()), 1) - variance, 0) / brightness
    )
    return _CommonParameters(dark, spread, brightness, variance, shot_noise, full.mean(axis=0))


def find_two_clusters(ordered: Floats) -> tuple[Floats, Floats, Mask]:
    """Return each site's two means by Otsu's method, and whether its signals are clearly bimodal.

    `ordered` [frame, site] holds each site's signals in ascending order.
    """
    frame_count, site_count = ordered.shape
    if frame_count < 2:
        return ordered[0], ordered[0], np.zeros(site_count, bool)
    below = np.arange(1, frame_count)[:, None]
    sums = ordered.cumsum(axis=0)
    low = sums[:-1] / below
    high = (sums[-1] - sums[:-1]) / (frame_count - below)
    between = below * (frame_count - below) * (high - low) ** 2 / frame_count**2
    best = between.argmax(axis=0), np.arange(site_count)
    # One Gaussian peak gives 0.64, with a scatter that falls with the number of frames.
    is_bimodal = between[best] > (0.70 + 0.55 / np.sqrt(frame_count)) * ordered.var(axis=0)
    return low[best], high[best], is_bimodal & (best[0] > 0) & (best[0] < frame_count - 2)


def _find_best_splits(ordered: Floats, typical: _CommonParameters) -> Floats:
    """Return the most likely split of each site's sorted signals, including all dark and all bright."""
    frame_count, site_count = ordered.shape
    values = ordered - typical.dark
    sums, squares = (np.vstack([np.zeros(site_count), power.cumsum(axis=0)]) for power in (values, values**2))
    dark_counts = np.arange(frame_count + 1)[:, None]
    bright_counts = frame_count - dark_counts
    bright_sums = sums[-1] - sums
    dark = sums / (dark_counts + typical.dark_variance / max(typical.dark_spread, 1e-30) ** 2)
    bright = np.where(
        bright_counts > 0, bright_sums / np.maximum(bright_counts, 1), dark + typical.brightness
    )
    gap = bright - dark
    variance = typical.dark_variance + typical.shot_noise * np.maximum(gap, 0)
    squared_errors = (squares - 2 * dark * sums + dark_counts * dark**2) / typical.dark_variance
    squared_errors += (squares[-1] - squares - bright_counts * bright**2) / variance
    noise_ratio = np.clip(squared_errors / frame_count, 0.6, 2)  # as a site on a bright fringe is
    cost = squared_errors / noise_ratio + frame_count * np.log(noise_ratio) + (np.log(noise_ratio) / 0.5) ** 2
    cost += bright_counts * np.log(variance / typical.dark_variance) + (dark / typical.dark_spread) ** 2
    cost += 6 * np.log1p((gap / typical.brightness - 1) ** 2 / 0.1)
    # Sites have similar loading, so an always-occupied site is improbable unless there are others.
    uniform_log_prior = special.betaln(dark_counts + 0.5, bright_counts + 0.5) + np.log(0.003)
    loadings = np.quantile(typical.loading, np.linspace(0.02, 0.98, 25)).clip(
        0.3 / frame_count, 1 - 0.3 / frame_count
    )
    common_log_prior = special.logsumexp(
        bright_counts * np.log(loadings) + dark_counts * np.log1p(-loadings), axis=1, keepdims=True, b=0.04
    )
    cost -= 2 * np.logaddexp(
        np.logaddexp(uniform_log_prior, common_log_prior), np.where(bright_counts == 0, np.log(0.03), -np.inf)
    )
    min_fraction = np.clip(
        4 * np.sqrt(typical.dark_variance) / typical.brightness, MIN_BRIGHTNESS_FRACTION, 0.5
    )
    cost[
        (gap < min_fraction * typical.brightness) | ((bright_counts < 3) & (gap < 0.5 * typical.brightness))
    ] = np.inf
    return np.vstack([np.full(site_count, -np.inf), ordered])[cost.argmin(axis=0), np.arange(site_count)]


def _compute_posterior_occupancy(signals: Floats, levels: SignalLevels) -> Floats:
    loading = (levels.occupancy.sum(axis=0) + 0.2) / (len(signals) + 0.4)
    bright_variance = levels.compute_bright_variance()
    # Far below the dark level the wider peak would win again.
    above = np.maximum(signals - levels.dark, -levels.dark_variance / max(levels.shot_noise, 1e-30))
    evidence = above**2 / levels.dark_variance - (above - levels.brightness) ** 2 / bright_variance
    evidence += np.log(levels.dark_variance / bright_variance)
    return special.expit(evidence / 2 + special.logit(loading))


def _update_levels(signals: Floats, occupancy: Floats, typical: _CommonParameters) -> SignalLevels:
    """Return each site's levels for `occupancy`, and update `typical` in place."""
    vacancy = 1 - occupancy
    dark_counts = vacancy.sum(axis=0)
    bright_counts = occupancy.sum(axis=0)
    typical.loading = bright_counts / len(signals)
    site_dark = (vacancy * signals).sum(axis=0) / np.maximum(dark_counts, 1e-9)
    dark_error = typical.dark_variance / np.maximum(dark_counts, 1e-9)
    dark, typical.dark, spread = _shrink_to_median(site_dark, dark_error, dark_counts >= 2, typical.dark)
    typical.dark_spread = max(spread, 0.08 * typical.brightness)

    site_brightness = (occupancy * (signals - dark)).sum(axis=0) / np.maximum(bright_counts, 1e-9)
    error = (typical.dark_variance + typical.shot_noise * typical.brightness) / np.maximum(
        bright_counts, 1e-9
    )
    known = bright_counts >= min(2, float(bright_counts.max()) / 2) + 1e-6
    if (both := known & (dark_counts >= 2)).sum() >= 5:
        # A never-empty site shows only the sum of its two levels. Divide its deviation by their variances.
        brightness_spread = max(compute_robust_std(site_brightness[both]), 0.05 * typical.brightness)
        dark_deviation = (
            (site_brightness - np.median(site_brightness[both]))
            * spread**2
            / (spread**2 + brightness_spread**2)
        )
        shift = np.where(dark_counts < 0.5, dark_deviation.clip(-2.5 * spread, 2.5 * spread), 0)
        dark = dark + shift
        site_brightness = site_brightness - shift
    brightness, median, _ = _shrink_to_median(site_brightness, error, known, typical.brightness)
    typical.brightness = max(median, 1e-30)
    brightness = np.maximum(np.where(known, brightness, median), MIN_BRIGHTNESS_FRACTION * typical.brightness)

    min_variance = (0.01 * typical.brightness) ** 2
    # Clipped, so that one cosmic ray does not widen a peak.
    if dark_counts.sum() >= 5:
        squared_errors = np.minimum((signals - dark) ** 2, 36 * typical.dark_variance)
        degrees_of_freedom = max(dark_counts.sum() - (dark_counts >= 2).sum() / 2, 1)
        typical.dark_variance = max(
            float((vacancy * squared_errors).sum() / degrees_of_freedom), min_variance
        )
    if bright_counts.sum() >= 2:
        squared_errors = np.minimum((signals - dark - brightness) ** 2, brightness**2)
        excess = (occupancy * squared_errors).sum() - typical.dark_variance * bright_counts.sum()
        typical.shot_noise = max(float(excess / (bright_counts @ brightness)), 0.0)
    return SignalLevels(dark, brightness, occupancy, typical.dark_variance, typical.shot_noise)


def _shrink_to_median(
    values: Floats, error: Floats, known: Mask, default: float
) -> tuple[Floats, float, float]:
    """Shrink `values` towards its median, except outliers. Return the result, the median and the spread."""
    if not known.any():
        return np.full(len(values), default), default, 0.0
    median = float(np.median(values[known]))
    scatter = max(compute_robust_std(values[known]) ** 2 - float(np.median(error[known])), 0)
    scatter += float(np.median(error[known])) * 2 / np.sqrt(known.sum())
    site_scatter = np.where(known, np.maximum(scatter, (values - median) ** 2 - 6 * error), scatter)
    return median + (values - median) * site_scatter / (site_scatter + error), median, float(np.sqrt(scatter))


# The shapes of the dark and the bright peak in the histogram of all sites' signals.

# With fewer signals, the moments of the two sides are more informative than the histogram's shape.
MIN_SIGNALS = 600
BINS = 44
BURST = 2.5
# The tolerated relative model error per histogram bin, regardless of the signal count.
MODEL_ERROR = 0.06
# The dark peak has no closed form. It is evaluated at these signals, from its Fourier transform.
_STEP = 1 / 256
_SIGNALS = np.arange(-512, 1536) * _STEP
_WAVENUMBERS = 2 * np.pi * fft.rfftfreq(len(_SIGNALS), _STEP)


class HistogramPeaks(NamedTuple):
    """A model of the histogram. Means, widths (standard deviations) and `spike` are in units of one atom.

    An empty site gives Gaussian noise plus a Poisson number of spikes of random size: stray photons
    and clock-induced charge after EM gain, or a noisy pixel. A full site gives a skewed peak.
    """

    # The fraction of signals that start with an atom, and the fraction of those that lose it in the exposure.
    loading: float
    lost: float
    dark_mean: float
    dark_width: float
    # The fraction of the dark peak's variance that spikes cause, and their typical size.
    spiky: float
    spike: float
    # The fraction of the spikes' variance that comes in bursts, which are `BURST` times as large.
    bursty: float
    # The shape of the gamma distribution of a spike's size: 1 after EM gain, more where photons are counted.
    evenness: float
    bright_mean: float
    bright_width: float
    bright_skew: float

    def compute_dark_tail(self, signals: Floats) -> Floats:
        """Return the probability that an empty site's signal exceeds each of `signals`."""
        variance = self.dark_width**2
        smooth = max((1 - self.spiky) * variance, (2 * _STEP) ** 2)
        exponent = -1j * _WAVENUMBERS * (self.dark_mean - _SIGNALS[0]) - smooth * _WAVENUMBERS**2 / 2
        for fraction, size in ((1 - self.bursty, self.spike), (self.bursty, BURST * self.spike)):
            shape = self.evenness
            scale = 2 * size / (self.evenness + 1)
            spikes = fraction * self.spiky * variance / (shape * (shape + 1) * scale**2)
            exponent += spikes * (
                (1 + 1j * _WAVENUMBERS * scale) ** -shape - 1 + 1j * _WAVENUMBERS * scale * shape
            )
        above = fft.irfft(np.exp(exponent))[::-1].cumsum()[::-1]
        return np.interp(signals, _SIGNALS - _STEP / 2, above.clip(0, 1))

    def compute_bright_cdf(self, signals: Floats) -> Floats:
        """Return the probability that the signal of an atom that survives is below each of `signals`."""
        return _compute_gamma_tail((self.bright_mean - signals) / self.bright_width, -self.bright_skew)

    def compute_lost_cdf(self, signals: Floats) -> Floats:
        """Return the signal CDF of an atom that is lost at a uniformly random time in the exposure."""
        exposure_fractions = np.linspace(0.025, 0.975, 20)
        means = self.dark_mean + exposure_fractions * (self.bright_mean - self.dark_mean)
        widths = np.sqrt(
            (1 - exposure_fractions) * self.dark_width**2
            + exposure_fractions * self.bright_width**2
            + 0.03**2
        )
        return special.ndtr((np.asarray(signals)[..., None] - means) / widths).mean(axis=-1)

    def compute_bin_fractions(self, edges: Floats) -> Floats:
        """Return the expected fraction of all signals in each bin defined by `edges`."""
        bright = (1 - self.lost) * self.compute_bright_cdf(edges) + self.lost * self.compute_lost_cdf(edges)
        return np.diff(self.loading * bright - (1 - self.loading) * self.compute_dark_tail(edges)).clip(0)


@dataclass(frozen=True, eq=False)
class PeakFit:
    """The maximum-likelihood peaks, with their uncertainty and goodness of fit."""

    peaks: HistogramPeaks
    # For each independent uncertainty, the peaks one standard error to either side. Empty if not fitted.
    alternatives: tuple[tuple[HistogramPeaks, HistogramPeaks], ...] = ()
    # The mean squared residual of the bins between the peaks, over the counting noise. About 1 if they fit.
    misfit: float = 0.0


def fit_peaks(signals: Floats, full: Mask, dark_width: float, bright_width: float) -> PeakFit:
    """Fit the flat `signals`, in atoms, starting from the occupancy `full` and the two widths."""
    dark_width, dark_skew = _compute_moments(signals[~full], 0.0, dark_width)
    bright_width, bright_skew = _compute_moments(signals[full], 1.0, bright_width)
    start = HistogramPeaks(
        loading=float(full.mean()),
        lost=0.0,
        dark_mean=0.0,
        dark_width=dark_width,
        spiky=0.5,
        spike=dark_width * float(np.clip(dark_skew / 1.5, 0.1, 1.5)),  # which gives that skew
        bursty=0.0,
        evenness=1.0,
        bright_mean=1.0,
        bright_width=bright_width,
        bright_skew=float(np.clip(bright_skew, -1.0, 1.5 * bright_width)),
    )
    if len(signals) < MIN_SIGNALS or min(full.sum(), (~full).sum()) < 50:
        return PeakFit(start)
    return _fit_histogram(signals, start)


def _compute_moments(values: Floats, mean: float, min_width: float) -> tuple[float, float]:
    """Return the width and skew of one side of the histogram, with cosmic rays clipped."""
    if len(values) < 10:
        return min_width, 0.0
    values = values.clip(mean - 8 * min_width, mean + 8 * min_width)
    width = max(float(values.std()), min_width)
    return width, float(np.mean(((values - values.mean()) / width) ** 3))


class _Prior(NamedTuple):
    typical: float
    spread: float
    low: float
    high: float


def _build_priors(start: HistogramPeaks) -> dict[str, _Prior]:
    """Return the prior of each field of `HistogramPeaks`."""
    dark = start.dark_width
    bright = start.bright_width
    # The atom's shot noise gives the signal per photon. That is about the size of a spike, and it skews the
    # bright peak, unless saturation clearly skews it in the opposite direction.
    shot = max(bright**2 - dark**2, 0)
    spike = float(np.clip(0.5 * shot, 0.15 * dark, 0.3))
    if start.bright_skew > -0.3:
        skew = 1.4 * shot**2 / bright**3
    else:
        skew = start.bright_skew
    return {
        "loading": _Prior(start.loading, 1.0, 0.005, 0.995),
        "lost": _Prior(0.0, 0.01, 0.0, 0.3),
        "dark_mean": _Prior(0.0, 0.3, -0.3, 0.3),
        "dark_width": _Prior(dark, dark, 0.5 * dark, 3 * dark),
        "spiky": _Prior(0.5, 0.5, 0.0, 0.99),
        "spike": _Prior(spike, 0.4 * spike, 0.05 * dark, 0.4 + 0.1 * dark),
        "bursty": _Prior(0.1, 0.2, 0.0, 0.8),
        "evenness": _Prior(1.0, 1.5, 1.0, 10.0),
        "bright_mean": _Prior(1.0, 0.3, 0.7, 1.4),
        "bright_width": _Prior(bright, bright, 0.5 * bright, 2 * bright),
        "bright_skew": _Prior(skew, 0.05, -1.1, 1.5),
    }


def _fit_histogram(signals: Floats, start: HistogramPeaks) -> PeakFit:
    dark = start.dark_width
    bright = start.bright_width
    # Bins are finest at the dark peak. The uninformative outer side of each peak gets one bin.
    fine = max(dark, 0.1)
    ends = np.arcsinh(np.array([-0.5 * dark, 1 + 3 * bright]) / fine)
    inner = fine * np.sinh(np.linspace(ends[0], ends[1], BINS))
    edges = np.concatenate([[-1e3], inner, [1e3]])
    counts = np.histogram(signals.clip(-999, 999), edges)[0]
    priors = _build_priors(start)
    prior_means, prior_widths, low, high = np.array([priors[name] for name in HistogramPeaks._fields]).T
    # Allow for model error, so that the high-count peak bins do not dominate the tails between them.
    bin_weights = 1 / np.sqrt(1 + MODEL_ERROR**2 * counts)

    def compute_residuals(values: Floats) -> Floats:
        expected = len(signals) * HistogramPeaks(*values).compute_bin_fractions(edges) + 0.01
        deviance = np.sign(expected - counts) * np.sqrt(2 * special.kl_div(counts, expected).clip(0))
        return np.append(deviance * bin_weights, (values - prior_means) / prior_widths)

    initial_values = prior_means.clip(low + 1e-3 * (high - low), high - 1e-3 * (high - low))
    solution = optimize.least_squares(
        compute_residuals, initial_values, bounds=(low, high), x_scale=prior_widths, max_nfev=40, ftol=1e-4
    )
    _, singular_values, directions = np.linalg.svd(solution.jac * prior_widths, full_matrices=False)
    steps = directions * prior_widths / singular_values[:, None]
    alternatives = tuple(
        (
            HistogramPeaks(*(solution.x + step).clip(low, high)),
            HistogramPeaks(*(solution.x - step).clip(low, high)),
        )
        for step in steps
    )
    between = np.flatnonzero((edges[:-1] > 0.1) & (edges[1:] < 0.9))
    return PeakFit(
        HistogramPeaks(*solution.x.tolist()), alternatives, float(np.mean(solution.fun[between] ** 2))
    )


def _compute_gamma_tail(scores: Floats, skew: float) -> Floats:
    """Return the probability of exceeding each standard score, for a shifted gamma distribution of `skew`."""
    skew = np.copysign(max(abs(skew), 0.01), skew)
    order = 4 / skew**2
    tail = special.gammaincc if skew > 0 else special.gammainc
    return tail(order, np.maximum(order + np.sign(skew) * scores * np.sqrt(order), 0))


# Selection of the thresholds that minimise the errors, and validation of the predicted rates.

# The candidate thresholds, as fractions of a site's atom signal.
FRACTIONS = np.linspace(0.1, 0.7, 61)
# In units of a typical atom's signal.
MAX_BRIGHT_MARGIN = 0.6
# A predicted rate is reliable if it implies this many errors in the calibration's signals, is known to this
# factor at one standard error, and comes from a fit whose `PeakFit.misfit` is at most this.
MIN_ERRORS = 5
MAX_UNCERTAINTY = 1.4
MAX_MISFIT = 3.0


@dataclass(frozen=True, eq=False)
class Thresholds:
    """For each site, a height in counts above its dark level, and the error rates predicted there."""

    heights: Floats
    false_positive: Floats
    false_negative: Floats
    # User-facing reason why those rates are unreliable. Empty if they are reliable.
    warning: str


def choose_thresholds(signals: Floats, levels: SignalLevels, dark_widths: Floats | float = 1.0) -> Thresholds:
    """Return the thresholds for `signals` [frame, site], in counts, given their fitted `levels`.

    `dark_widths` [site] is each empty site's standard deviation, relative to the median.
    """
    brightness = levels.brightness
    typical = float(np.median(levels.brightness))
    relative = brightness / typical
    is_typical = np.abs(relative - 1) <= max(0.3, np.abs(relative - 1).min())
    is_typical &= dark_widths <= max(1.2, np.broadcast_to(dark_widths, is_typical.shape)[is_typical].min())
    bright_width = np.sqrt(levels.compute_bright_variance())
    heights = ((signals - levels.dark) / brightness)[:, is_typical].ravel()
    fit = fit_peaks(
        heights,
        full=levels.occupancy[:, is_typical].ravel() > 0.5,
        dark_width=float(np.sqrt(levels.dark_variance)) / typical,
        bright_width=float(np.median(bright_width)) / typical,
    )

    # The levels are themselves estimates, so new frames scatter more about them than these do.
    width_factor = 1 + 1 / max(len(signals) / 2, 3)
    peaks = fit.peaks
    candidates = FRACTIONS[:, None] * relative
    # Each site uses the common peaks, shifted and scaled to its brightness and noise.
    positive = peaks.compute_dark_tail(
        peaks.dark_mean + (candidates - peaks.dark_mean) / (width_factor * dark_widths)
    )
    width_scale = width_factor * bright_width / np.median(bright_width)
    negative = peaks.compute_bright_cdf(
        peaks.bright_mean + (candidates - peaks.bright_mean * relative) / width_scale
    )
    # An atom lost during the exposure cannot be moved, so detecting it is also an error.
    lost_error = peaks.lost * (1 - peaks.compute_lost_cdf(FRACTIONS[:, None]))
    loading = float(np.clip(peaks.loading, 0.3, 0.7))
    errors = (1 - loading) * positive + loading * (negative + lost_error)
    # A site that is never empty may owe any excess signal to steady light, so its threshold is at most as
    # far below its bright level as a typical site's. The highest fraction is always allowed.
    is_never_empty = (levels.occupancy > 0.5).all(axis=0) & (len(signals) >= MIN_FRAMES)
    is_too_low = is_never_empty & (relative > 1) & (relative - candidates > MAX_BRIGHT_MARGIN)
    errors[:-1][is_too_low[:-1]] = np.inf
    # Among equally good thresholds, the one nearest the centre has the largest margin for drift.
    good = errors <= 1.04 * errors.min(axis=0) + 1e-6
    best = np.where(good, np.abs(FRACTIONS[:, None] - 0.48), 1).argmin(axis=0), np.arange(len(brightness))
    warning = _describe_rate_uncertainty(fit, float(np.median(candidates[best])), len(heights))
    return Thresholds(typical * candidates[best], positive[best], negative[best], warning)


def _describe_rate_uncertainty(fit: PeakFit, threshold: float, signal_count: int) -> str:
    """Return why the error rate at `threshold`, in atoms, may be wrong by a factor of two, or ""."""
    threshold_array = np.array(threshold)

    def compute_error_rate(peaks: HistogramPeaks) -> float:
        errors = (1 - peaks.loading) * peaks.compute_dark_tail(
            threshold_array
        ) + peaks.loading * peaks.compute_bright_cdf(threshold_array)
        return float(errors) + 1e-12

    peaks = fit.peaks
    if not fit.alternatives:
        return f"{signal_count} readings hold too few full or empty sites to show the shape of the peaks"
    if peaks.loading * peaks.lost * peaks.compute_lost_cdf(threshold_array) > max(
        compute_error_rate(peaks), 2 / signal_count
    ):
        return f"they leave out atoms lost during the exposure, which seem to be {peaks.lost:.1%} of all"
    if compute_error_rate(peaks) * signal_count < MIN_ERRORS:
        return f"errors are too rare to be seen in {signal_count} readings, so the rates are extrapolated"
    if fit.misfit > MAX_MISFIT:
        return "the histogram of the signals does not have the shape of two peaks"
    uncertainty = np.exp(
        np.linalg.norm(
            [
                np.log(compute_error_rate(upper) / compute_error_rate(lower)) / 2
                for upper, lower in fit.alternatives
            ]
        )
    )
    if uncertainty > MAX_UNCERTAINTY:
        return f"{signal_count} readings leave the tails of the peaks too uncertain"
    return ""
