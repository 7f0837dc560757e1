"""Fit a calibration to frames and site positions, and measure its residuals.

Each iteration applies the current filter to the frames, estimates the occupancy, and fits the PSF and the
positions to the residuals.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.imaging.calibration.filter_weights import (
    MIN_COHERENCE,
    Method,
    compute_nearest_spacing,
    design_weights,
    tune_filter,
)
from artiq_pca.imaging.calibration.frame_stack import FrameStack, iter_chunks
from artiq_pca.imaging.calibration.psf import (
    MAX_SIGMA_PX,
    MIN_SIGMA_PX,
    Background,
    Psf,
    SiteWindows,
    measure_background,
)
from artiq_pca.imaging.calibration.record import Calibration
from artiq_pca.imaging.calibration.thresholds import (
    MIN_FRAMES,
    MIN_SIGNALS,
    SignalLevels,
    Thresholds,
    choose_thresholds,
    fit_levels,
    is_blinking,
    refit_levels,
)
from artiq_pca.imaging.site_filter import SiteFilter

# Residuals of the fitted atoms: errors of the PSF and positions, and the noise.


@dataclass(frozen=True, eq=False)
class CameraNoise:
    """The noise of a camera's frames. Variances are in counts squared."""

    # [row, column]: each pixel's variance for a known occupancy, averaged over the frames.
    pixels: Floats
    # [row, column]: the excess read noise of single pixels, measurable only once every site is known.
    surplus: Floats | float = 0.0
    # The variance that each count of light adds to a pixel: the gain, or twice that with EM gain.
    per_count: float = 0.0
    # The variance of the light around a site, relative to that for independent pixels.
    coherence: float = 1.0


@dataclass(frozen=True, eq=False)
class Misfit:
    """The deviation of each site's image from the PSF. Arrays are [site] or [site, row, column]."""

    windows: SiteWindows
    usable: Mask
    # The residual light per count of atom signal, and its statistical weight (counts squared).
    shapes: Floats
    evidence: Floats
    # Sites that are almost always occupied, which are measured in the mean frame.
    is_always_occupied: Mask
    # Each pixel's variance in the frames that contribute to `evidence`.
    variance: Floats
    noise: CameraNoise


class _Residuals(NamedTuple):
    # [site, row, column]: the sum over frames of the residual times the site's signal deviation.
    in_step: Floats
    # [pixel]: the variance of the residual.
    variance: Floats
    # [pixel], over the frames in which the pixel has at most its mean light: the frame count, the mean
    # change of the light, and the variance of the residual.
    dim_count: Floats
    dim_change: Floats
    dim_variance: Floats
    coherence: float


def measure_misfit(
    stack: FrameStack, sites: Floats, psf: Psf, background: Background, levels: SignalLevels
) -> Misfit:
    """Measure the residuals of `stack` after subtracting the atoms of `levels` at `sites` (pixels)."""
    windows = SiteWindows(sites, psf.radius, stack.shape)
    usable = windows.inside & ~background.bad.ravel()[windows.pixels]
    light = psf.evaluate_at(windows.rows, windows.columns)
    psf_matrix = windows.build_matrix(light).T.tocsr()
    frame_count = len(stack.changes)
    loading = levels.occupancy.mean(axis=0)
    atom_signal = np.median(levels.brightness)
    deviations = ((levels.occupancy - loading) * levels.brightness).astype(np.float32)
    residuals = _accumulate_residuals(
        stack, windows, psf_matrix, deviations, _build_ring_weights(psf, windows, usable)
    )

    # Frame-to-frame changes cancel the fixed background. Only always-occupied sites use the mean frame.
    mean_light = loading * levels.brightness
    mean_image = psf_matrix @ mean_light
    remainder = windows.extract_windows(stack.mean - background.image - mean_image.reshape(stack.shape))
    gain = 1 + (remainder * light).sum(axis=(1, 2)) / (light**2).sum(axis=(1, 2)) / np.maximum(
        mean_light, 1e-30
    )
    fallback = frame_count * mean_light * ((frame_count * (1 - loading) < 1.5) & (loading > 0.5))
    evidence = (deviations.astype(float) ** 2).sum(axis=0) + fallback * mean_light * gain.clip(0, 1) ** 2
    evidence = np.maximum(evidence, 1e-6 * atom_signal**2)
    remainder -= light * (mean_light * (gain - 1))[:, None, None]
    remainder *= (fallback * np.minimum(gain.clip(0), 1 / gain.clip(1)))[:, None, None]
    shapes = usable * (residuals.in_step + remainder) / evidence[:, None, None]

    atom_light = np.maximum(mean_image, 0).reshape(stack.shape)
    if frame_count > 2 and atom_light.any():
        noise = _estimate_pixel_noise(residuals, frame_count, atom_light.ravel(), background)
    else:  # too few frames to estimate the noise, so assume an atom of 100 photons
        noise = CameraNoise(
            background.variance + 0.01 * atom_signal * atom_light, per_count=0.01 * float(atom_signal)
        )
    noise = replace(noise, pixels=noise.pixels + (0.003 * atom_signal * light.max()) ** 2)
    # A rarely loaded site is measured in its few bright frames, which are noisier than its average.
    extra_variance = noise.per_count * levels.brightness * np.maximum(1 - 2 * loading, 0)
    variance = windows.extract_windows(noise.pixels) + extra_variance[:, None, None] * light.clip(0)
    return Misfit(windows, usable, shapes, evidence, fallback > 0, variance, noise)


def _build_ring_weights(psf: Psf, windows: SiteWindows, usable: Mask) -> Floats:
    """Return weights [site, row, column] that respond to broad light but are orthogonal to the site's PSF.

    A misclassified atom therefore neither hides nor mimics correlated noise.
    """
    gaussian, wide_gaussian = (
        Psf((k * psf.sigma[0], k * psf.sigma[1])).evaluate_at(windows.rows, windows.columns) * usable
        for k in (1, 2.5)
    )
    overlap = (wide_gaussian * gaussian).sum(axis=(1, 2)) / np.maximum((gaussian**2).sum(axis=(1, 2)), 1e-300)
    return (wide_gaussian - overlap[:, None, None] * gaussian).astype(np.float32)


def _accumulate_residuals(
    stack: FrameStack, windows: SiteWindows, psf_matrix: csr_array, deviations: Floats, rings: Floats
) -> _Residuals:
    """Accumulate the residual statistics after subtracting `deviations` [frame, site] via `psf_matrix`."""
    frame_count = len(stack.changes)
    in_step = np.zeros(rings.shape, np.float32)
    squares = np.zeros(windows.frame_size)
    dim_count, dim_change, dim_sum, dim_squares = np.zeros((4, windows.frame_size))
    coherent_power = 0.0
    incoherent_power = 0.0
    for chunk in iter_chunks(frame_count, max(rings.size, windows.frame_size)):
        change = np.ascontiguousarray((psf_matrix @ deviations[chunk].T).T)
        residuals = stack.changes[chunk].reshape(-1, windows.frame_size) - change
        squares += np.einsum("fp,fp->p", residuals, residuals)
        window_values = residuals.take(windows.pixels, axis=1)
        in_step += np.einsum("fs,fsij->sij", deviations[chunk], window_values)
        window_values *= rings
        coherent_power += float((window_values.sum(axis=(2, 3)) ** 2).sum())
        incoherent_power += float(np.einsum("fsij,fsij->", window_values, window_values))
        dim = change <= 0
        residuals *= dim
        dim_count += dim.sum(axis=0)
        dim_change += np.minimum(change, 0).sum(axis=0)
        dim_sum += residuals.sum(axis=0)
        dim_squares += np.einsum("fp,fp->p", residuals, residuals)
    dim_count = np.maximum(dim_count, 1)
    return _Residuals(
        in_step,
        variance=squares / max(frame_count - 1, 1),
        dim_count=dim_count,
        dim_change=dim_change / dim_count,
        dim_variance=(dim_squares - dim_sum**2 / dim_count) / np.maximum(dim_count - 1, 1),
        coherence=coherent_power / incoherent_power if incoherent_power else 1.0,
    )


def _estimate_pixel_noise(
    residuals: _Residuals, frame_count: int, atom_light: Floats, background: Background
) -> CameraNoise:
    """Estimate the noise of `frame_count` frames with mean `atom_light` [pixel], in counts."""
    base_variance = background.variance
    good = ~background.bad.ravel()
    # Variance is linear in the light. One slope for all pixels is far less noisy than per-pixel values.
    slope = max(
        float(
            (residuals.variance - base_variance)[good]
            @ atom_light[good]
            / max(atom_light[good] @ atom_light[good], 1e-300)
        ),
        0.0,
    )
    expected = base_variance + slope * atom_light
    # A far noisier pixel, as under a spurious spot, keeps its measured excess variance.
    excess = np.maximum(residuals.variance - expected * (2 + 12 / np.sqrt(frame_count)), 0)

    # Some CMOS pixels have several times the typical read noise. Under a site, this is measurable only
    # while the site is empty. It is shrunk according to its significance against the scatter of all pixels.
    dim = np.maximum(base_variance + slope * np.maximum(atom_light + residuals.dim_change, 0), 1e-300)
    surplus = np.maximum(residuals.dim_variance - dim, 0)
    scatter = np.quantile((surplus / dim * np.sqrt(residuals.dim_count))[good], 0.84)
    standard_error = max(float(scatter), np.sqrt(2)) * dim / np.sqrt(residuals.dim_count)
    surplus *= (residuals.dim_count >= 10) * (
        1 - (3 * standard_error / np.maximum(surplus, 3 * standard_error)) ** 2
    )
    shape = background.bad.shape
    surplus = np.maximum(surplus - excess, 0).reshape(shape)
    return CameraNoise((expected + excess).reshape(shape), surplus, slope, residuals.coherence)


# Fit of the PSF, filter, levels and thresholds.

# Maps measured positions and their variances to regularised positions.
PositionRegulariser = Callable[[Floats, Floats], Floats]
# The fraction of an atom's shot noise that its site's weights assume. Errors occur near the threshold, where
# the atom emits far less than its mean light. For Poisson noise, this fraction brings the weights close
# to those of the likelihood ratio, log(1 + light / background).
SIGNAL_NOISE_FRACTION = 0.15
UNRELIABLE_RATES_WARNING = (
    "The expected error rates cannot be trusted: {}. Measure them from three images of each load, with "
    "`artiq-pca detect --three-image`."
)
SHARED_NOISE_WARNING = "patches of stray light come and go, so false atoms may be several times as frequent"
NO_OFFSET_WARNING = (
    "The camera's region has too few pixels that no atom lights, so a change of the background level from "
    "frame to frame cannot be corrected. Widen the region by {} pixels on each side."
)


@dataclass(frozen=True, eq=False)
class FrameModel:
    """The current estimate of the frame model, which `refine_model` improves."""

    # [site, 2]: row and column, in pixels.
    sites: Floats
    psf: Psf
    background: Background
    noise: CameraNoise
    # The variance of a site's light over the frames, in counts squared.
    atom_variance: float


def create_initial_model(stack: FrameStack, sites: Floats, sigma: float) -> FrameModel:
    """Create a model with atoms at `sites` [site, 2] and a Gaussian PSF of `sigma`, both in pixels."""
    psf = Psf((sigma, sigma))
    background = measure_background(stack, sites, psf)
    windows = SiteWindows(sites, psf.radius, stack.shape)
    light = psf.evaluate_at(windows.rows, windows.columns)
    matched = light * windows.inside / (light**2).sum(axis=(1, 2), keepdims=True)
    means = (matched * windows.extract_windows(stack.mean - background.image)).sum(axis=(1, 2))
    deviations = (windows.build_matrix(matched) @ stack.changes[:64].reshape(-1, windows.frame_size).T).var(
        axis=1
    )
    atom_variance = max(
        float(np.quantile(deviations, 0.75)), float(np.quantile(means, 0.75)) ** 2 / 16, 1e-30
    )
    # Until the shot noise is known, assume an atom of about 50 photons.
    noise = background.variance + 0.02 * atom_variance * float(light.max()) * 0.5
    return FrameModel(sites, psf, background, CameraNoise(np.full(stack.shape, noise)), atom_variance)


def compute_site_signals(stack: FrameStack, model: FrameModel) -> tuple[Floats, float]:
    """Return the background-subtracted signals [frame, site] and an empty site's noise, in counts."""
    design = design_weights(
        "crosstalk",
        model.sites,
        model.psf,
        model.background.bad,
        lambda windows, _: model.noise.pixels.ravel()[windows.pixels],
        model.atom_variance,
    )
    return _apply_weights(stack, model, design.windows, design.quantise_weights(design.weights))


def refine_model(
    stack: FrameStack, model: FrameModel, regularise: PositionRegulariser | None, detailed: bool
) -> FrameModel:
    """Run one fit iteration and return the refined model.

    The positions are fixed if `regularise` is None. The PSF stays Gaussian unless `detailed`.
    """
    levels = fit_levels(*compute_site_signals(stack, model))
    misfit = measure_misfit(stack, model.sites, model.psf, model.background, levels)
    if regularise is None:
        sites = model.sites
        shapes = misfit.shapes
    else:
        sites, shapes = _update_positions(stack, model, misfit, regularise)
    # A few very bright outliers must not dominate the PSF.
    fit_weights = np.minimum(misfit.evidence, np.quantile(misfit.evidence, 0.8))
    if detailed:
        # In the mean frame, the wings of crowded sites are indistinguishable from the background.
        crowded = compute_nearest_spacing(sites) < 5 * model.psf.width or not misfit.is_always_occupied.all()
        fit_weights = (fit_weights * ~(misfit.is_always_occupied & crowded))[:, None, None] * misfit.usable
        psf = _fit_psf_correction(model.psf, misfit.windows, shapes, fit_weights)
    else:
        psf = _fit_psf_widths(model.psf, misfit, shapes, fit_weights)
    return FrameModel(
        sites, psf, model.background, misfit.noise, float(np.median(levels.brightness)) ** 2 / 4
    )


def build_calibration(
    stack: FrameStack, model: FrameModel, indices: Ints, array_shape: tuple[int, ...], method: Method
) -> Calibration:
    """Build the filter of `method`, and fit levels and thresholds to its signals for all frames.

    `indices` and `array_shape` are copied unchanged into the calibration.
    """
    sites = model.sites.round(3)
    background = measure_background(stack, sites, model.psf)
    windows, weights, dark_widths = _design_final_weights(
        stack, replace(model, sites=sites, background=background), method
    )
    groups = background.offset_pixels
    site_filter = SiteFilter(
        windows.corners,
        weights,
        background=(weights * windows.extract_windows(background.image)).sum(axis=(1, 2)),
        offset_pixels=groups,
        offset_levels=stack.mean.ravel()[groups].sum(axis=1) / max(groups.shape[1], 1),
    )
    signals = site_filter.apply(stack.frames)
    levels, thresholds = _fit_levels_and_thresholds(signals, _compute_dark_noise(weights, model), dark_widths)
    if thresholds:
        occupied = signals - levels.dark > thresholds.heights
    else:
        occupied = levels.occupancy > 0.5
    is_noiseless = _is_noiseless(
        stack, background, float(np.median(levels.brightness) * model.psf.render_image().max())
    )
    return Calibration(
        frame_shape=stack.shape,
        array_shape=array_shape,
        sites=sites,
        indices=indices,
        psf=model.psf.render_image().round(7),
        psf_sigma_px=(round(model.psf.sigma[0], 3), round(model.psf.sigma[1], 3)),
        filter=replace(site_filter, background=site_filter.background + levels.dark),
        background_level=background.level,
        background_noise=0.0 if is_noiseless else float(np.sqrt(background.variance)),
        bad_pixels=np.flatnonzero(background.bad),
        brightness=_round_significant(levels.brightness if thresholds else signals.mean(axis=0), 5),
        loading=occupied.mean(axis=0).round(4),
        thresholds=_round_significant(thresholds.heights, 5) if thresholds else None,
        false_positive=_round_significant(thresholds.false_positive, 2) if thresholds else None,
        false_negative=_round_significant(thresholds.false_negative, 2) if thresholds else None,
        frame_count=len(signals),
        notes=(*stack.notes, *(_iter_warnings(thresholds, background, model) if thresholds else ())),
    )


def _design_final_weights(
    stack: FrameStack, model: FrameModel, method: Method
) -> tuple[SiteWindows, NDArray[np.float16], Floats]:
    """Return the windows, the weights that best separate occupied from empty, and relative dark widths.

    The weights of `compute_site_signals` instead estimate a site's light best, which makes them flatter.
    """
    noise = model.noise
    levels = fit_levels(*compute_site_signals(stack, model))
    brightness = levels.brightness[:, None, None]
    loading = levels.occupancy.mean(axis=0)[:, None, None]
    # Correlated noise comes in rare bursts, which cause more errors than its variance implies, so the atom's
    # shot noise matters relatively less. The factor is a heuristic from one real EMCCD.
    noise_fraction = SIGNAL_NOISE_FRACTION / float(np.clip(noise.coherence**2, 1, 5))

    def compute_shot_noise(site_psf: Floats) -> Floats:
        return noise.per_count * brightness * site_psf.clip(0)

    def compute_variance(windows: SiteWindows, site_psf: Floats) -> Floats:
        mean_variance = (noise.pixels + noise.surplus).ravel()[windows.pixels]
        min_variance = np.minimum(mean_variance, max(model.background.variance, float(noise.pixels.min())))
        return np.maximum(
            mean_variance - loading * compute_shot_noise(site_psf), min_variance
        ) + noise_fraction * compute_shot_noise(site_psf)

    design = design_weights(
        method, model.sites, model.psf, model.background.bad, compute_variance, model.atom_variance
    )
    if method == "crosstalk" and noise.coherence > MIN_COHERENCE:
        occupancy = fit_levels(*_apply_weights(stack, model, design.windows, design.weights)).occupancy
        design = tune_filter(
            design, model.psf, stack, occupancy, noise_fraction * compute_shot_noise(design.site_psf)
        )
    weights = design.quantise_weights(design.weights)
    dark_variance = compute_variance(design.windows, design.site_psf) - noise_fraction * compute_shot_noise(
        design.site_psf
    )
    widths = np.sqrt((weights.astype(float) ** 2 * dark_variance).sum(axis=(1, 2)))
    return design.windows, weights, (widths / max(np.median(widths), 1e-300)).clip(0.8, 5)


def _fit_levels_and_thresholds(
    signals: Floats, noise: float, dark_widths: Floats
) -> tuple[SignalLevels, Thresholds | None]:
    """Fit the levels, and thresholds if the sites blink. Refit if the thresholds change the occupancy."""
    levels = fit_levels(signals, noise)
    if not is_blinking(signals, levels):
        return levels, None
    thresholds = choose_thresholds(signals, levels, dark_widths)
    occupied = signals - levels.dark > thresholds.heights
    has_enough_data = len(signals) >= MIN_FRAMES and signals.size >= MIN_SIGNALS
    if not has_enough_data or np.mean(occupied != (levels.occupancy > 0.5)) < 0.003:
        return levels, thresholds
    levels = refit_levels(signals, levels, occupied)
    return levels, choose_thresholds(signals, levels, dark_widths)


def _apply_weights(
    stack: FrameStack, model: FrameModel, windows: SiteWindows, weights: Floats
) -> tuple[Floats, float]:
    matrix = windows.build_matrix(weights)
    steady = matrix @ (stack.mean - model.background.image).ravel()
    signals = np.array([matrix @ frame.ravel() for frame in stack.changes]) + steady
    return signals, _compute_dark_noise(weights, model)


def _is_noiseless(stack: FrameStack, background: Background, peak: float) -> bool:
    """Return whether the camera has no noise, in which case a flat frame must not be rejected as blank.

    `peak` is the counts that an atom adds to its brightest pixel.
    """
    first = stack.frames[0]
    return bool(
        len(stack.frames) > 1
        and np.sqrt(np.quantile(stack.variance, 0.02)) < 1e-3 * peak
        and np.mean(first <= np.nanmin(first) + 1e-3 * peak) > 0.02
        and background.variance < (0.01 * peak) ** 2
    )


def _iter_warnings(thresholds: Thresholds, background: Background, model: FrameModel) -> Iterator[str]:
    if not background.offset_pixels.size:
        yield NO_OFFSET_WARNING.format(model.psf.radius + 3)
    has_correlated_noise = model.noise.coherence > MIN_COHERENCE
    if reason := thresholds.warning or (SHARED_NOISE_WARNING if has_correlated_noise else ""):
        yield UNRELIABLE_RATES_WARNING.format(reason)


def _round_significant(values: Floats, digits: int) -> Floats:
    return np.array([float(f"{value:.{digits}g}") for value in values.tolist()])


def _compute_dark_noise(weights: Floats, model: FrameModel) -> float:
    return float(
        np.sqrt(model.background.variance * np.median((weights.astype(float) ** 2).sum(axis=(1, 2))))
    )


def _evaluate_gaussians(psf: Psf, misfit: Misfit) -> tuple[Floats, Floats, Floats]:
    """Return, over each window, the PSF's Gaussian and each pixel's row and column offset in sigmas."""
    windows = misfit.windows
    gaussian = Psf(psf.sigma).evaluate_at(windows.rows, windows.columns) * misfit.usable
    return gaussian, windows.rows[:, :, None] / psf.sigma[0], windows.columns[:, None, :] / psf.sigma[1]


def _update_positions(
    stack: FrameStack, model: FrameModel, misfit: Misfit, regularise: PositionRegulariser
) -> tuple[Floats, Floats]:
    """Return the positions after one Gauss-Newton step, and the remaining residuals of `misfit.shapes`."""
    psf = model.psf
    evidence = misfit.evidence
    gaussian, rows, columns = _evaluate_gaussians(psf, misfit)
    slopes = np.stack([gaussian * rows / psf.sigma[0], gaussian * columns / psf.sigma[1]], axis=1)
    curvature = np.maximum((slopes**2).sum(axis=(2, 3)), 1e-12)
    steps = (slopes * misfit.shapes[:, None]).sum(axis=(2, 3)) / curvature
    errors = (slopes**2 * misfit.variance[:, None]).sum(axis=(2, 3)) / curvature**2 / evidence[:, None]
    # A site that is measured in the mean frame may be biased by background structure under it.
    remainder = misfit.shapes - (slopes * steps[:, :, None, None]).sum(axis=1)
    unexplained = (remainder**2 - misfit.usable * misfit.variance / evidence[:, None, None]).sum(axis=(1, 2))
    errors += 0.3 * (misfit.is_always_occupied * np.maximum(unexplained, 0))[:, None] / curvature
    max_step = min(psf.width, compute_nearest_spacing(model.sites) / 4)
    sites = regularise(model.sites + steps.clip(-max_step, max_step), errors.mean(axis=1) + 1e-8)
    sites = sites.clip(-0.49, np.subtract(stack.shape, 0.51))
    return sites, misfit.shapes - (slopes * (sites - model.sites)[:, :, None, None]).sum(axis=1)


def _fit_psf_widths(psf: Psf, misfit: Misfit, shapes: Floats, fit_weights: Floats) -> Psf:
    """Return the Gaussian PSF whose two widths best fit the sites' common residual."""
    gaussian, rows, columns = _evaluate_gaussians(psf, misfit)
    terms = np.stack(
        [gaussian * (rows**2 - 1), gaussian * (columns**2 - 1), gaussian, misfit.usable]
    ).reshape(4, -1)
    weighted = terms * np.repeat(fit_weights / fit_weights.max(), gaussian[0].size)
    change = np.linalg.lstsq(weighted @ terms.T, weighted @ shapes.ravel(), rcond=1e-12)[0]
    growth = np.exp((change[:2] / max(1 + change[2], 0.5)).clip(-0.4, 0.4))
    row_sigma, column_sigma = (psf.sigma * growth).clip(MIN_SIGMA_PX, MAX_SIGMA_PX).tolist()
    return Psf((row_sigma, column_sigma))


def _fit_psf_correction(psf: Psf, windows: SiteWindows, misfit: Floats, fit_weights: Floats) -> Psf:
    """Return `psf` plus the sites' common residual, shrunk where it is not significant."""
    row_splines = psf.evaluate_splines(windows.rows).transpose(0, 2, 1)
    column_splines = psf.evaluate_splines(windows.columns)
    weight = np.maximum((row_splines @ fit_weights @ column_splines).sum(axis=0), 1e-300)
    common = (row_splines @ (fit_weights * misfit) @ column_splines).sum(axis=0) / weight
    scatter = (row_splines**2 @ (fit_weights * misfit) ** 2 @ column_splines**2).sum(axis=0) / weight / weight
    common *= np.clip(1 - 2 * scatter / np.maximum(common**2, 1e-300), 0, 1)
    common = common.clip(*np.array([-0.25, 0.25]) * psf.render_image().max())
    return Psf(psf.sigma, common if psf.correction is None else psf.correction + common)
