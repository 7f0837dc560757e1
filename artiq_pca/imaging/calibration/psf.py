"""The model of a frame: the image of one atom, and the background."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.sparse import csr_array

from artiq_pca.array_types import Floats, Ints, Mask, Shape
from artiq_pca.imaging.calibration.damaged_frames import MIN_ZERO_SIGMAS
from artiq_pca.imaging.calibration.frame_stack import FrameStack, compute_robust_std
from artiq_pca.imaging.site_filter import OFFSET_GROUPS, compute_window_pixels

# The image of one atom: a Gaussian, plus a smooth measured correction for rings, coma and halo.

MIN_SIGMA_PX = 0.4
MAX_SIGMA_PX = 16.0


@dataclass(frozen=True, eq=False)
class Psf:
    """The point spread function: the fraction of an atom's light that falls on each pixel around it."""

    # The Gaussian's widths along the row and column axes, in pixels.
    sigma: tuple[float, float]
    # Coefficients of cubic B-splines on a square grid, centred on the atom.
    correction: Floats | None = None

    @property
    def width(self) -> float:
        """The geometric mean of the two sigmas, in pixels."""
        return float(np.sqrt(self.sigma[0] * self.sigma[1]))

    @property
    def radius(self) -> int:
        """The cutoff radius of the PSF, in pixels."""
        return int(np.ceil(3.5 * max(self.sigma)))

    def evaluate_at(self, rows: Floats, columns: Floats) -> Floats:
        """Return the PSF [..., row, column] at the offsets `rows` and `columns` [..., n], in pixels."""
        row_profile, column_profile = (
            np.exp(-0.5 * (x / s) ** 2) / s for x, s in zip((rows, columns), self.sigma, strict=True)
        )
        light = row_profile[..., :, None] * column_profile[..., None, :] / (2 * np.pi)
        if self.correction is None:
            return light
        return light + self.evaluate_splines(rows) @ self.correction @ np.swapaxes(
            self.evaluate_splines(columns), -1, -2
        )

    def evaluate_splines(self, distances: Floats) -> Floats:
        """Return the value [..., spline] of each correction spline at `distances`, in pixels."""
        step = max(1.0, self.width / 1.5)
        max_knot = int(self.radius / step)
        knot_distances = np.abs(distances[..., None] / step - np.arange(-max_knot, max_knot + 1))
        outer = np.maximum(2 - knot_distances, 0)
        inner = np.maximum(1 - knot_distances, 0)
        return (outer * outer * outer - 4 * inner * inner * inner) / 6

    def render_image(self) -> Floats:
        """Return the PSF [row, column] centred on the central pixel, out to `radius`."""
        distances = np.arange(-self.radius, self.radius + 1.0)
        return self.evaluate_at(distances, distances)


class SiteWindows:
    """A square window around each of `sites` [site, 2], extending `radius` pixels from its centre."""

    def __init__(self, sites: Floats, radius: int, frame_shape: Shape) -> None:
        side = 2 * radius + 1
        self.frame_size = frame_shape[0] * frame_shape[1]
        self.corners: Ints = np.rint(sites).astype(np.int64) - radius
        self.pixels, self.inside = compute_window_pixels(self.corners, side, frame_shape)
        # [site, side]: the offset of each row and column of a window from its site.
        self.rows, self.columns = ((self.corners - sites)[:, a, None] + np.arange(side) for a in (0, 1))

    def extract_windows(self, image: Floats) -> Floats:
        """Return the windows [site, row, column] of `image`, with 0 outside the frame."""
        return image.ravel()[self.pixels] * self.inside

    def build_matrix(self, stamps: Floats) -> csr_array:
        """Return the matrix [site, flat pixel] that has `stamps` [site, row, column] in the windows."""
        starts = np.arange(len(stamps) + 1) * stamps[0].size
        values = (stamps * self.inside).astype(np.float32).ravel()
        return csr_array((values, self.pixels.ravel(), starts), shape=(len(stamps), self.frame_size))


def estimate_psf_sigma(stack: FrameStack) -> float | None:
    """Estimate the PSF sigma in pixels from the covariance of neighbouring pixels, or return None.

    Sites load independently, so this covariance is the PSF's autocorrelation, regardless of the layout, the
    overlap and the fixed background. Pixel noise contributes only at zero distance, which is excluded.
    """
    if len(stack.changes) < 2:
        return None
    height, width = stack.shape
    padded = [fft.next_fast_len(side + min(side, 24), real=True) for side in stack.shape]
    power = np.zeros((padded[0], padded[1] // 2 + 1))
    for frame in stack.changes[: max(4, 1_000_000 // (height * width), min(300, len(stack.changes) // 4))]:
        power += np.abs(fft.rfft2(frame, padded)) ** 2
    covariance = fft.irfft2(power, padded)
    max_lag = (min(height - 1, 24), min(width - 1, 24))
    rows, columns = (part.ravel() for part in np.mgrid[: max_lag[0] + 1, -max_lag[1] : max_lag[1] + 1])
    values = covariance[rows, columns]
    squared = rows**2 + columns**2

    def fit_sigma(radius_px: float) -> float | None:
        near = (squared > 0) & (squared <= radius_px**2)
        # Nuisance terms: light common to the frame, and readout noise common to a row or column.
        nuisance_terms = np.stack([np.ones(near.sum()), rows[near] == 0, columns[near] == 0], axis=1)
        sigmas = np.geomspace(0.5, max(radius_px / 3, 1), 30)
        templates = np.exp(-squared[near, None] / (4 * sigmas**2))
        templates -= nuisance_terms @ np.linalg.lstsq(nuisance_terms, templates, rcond=None)[0]
        scores = values[near] @ templates / np.maximum(np.linalg.norm(templates, axis=0), 1e-12)
        if scores.max() > 0:
            return float(sigmas[scores.argmax()])
        return None

    # Reducing the radius excludes correlations between sites, whether random or from rearrangement.
    sigma = fit_sigma(24)
    for _ in range(3):
        sigma = sigma and fit_sigma(3 * sigma + 2)
    return sigma


# The background: level, noise, hot pixels, and the pixels that measure each frame's offset.

# If no pixel is free of atom light, the offset is measured on the darkest ones. Filling the entire array
# may then lower every signal by at most this fraction of an atom's signal.
MAX_LEAK = 0.1


@dataclass(frozen=True, eq=False)
class Background:
    """The frames without their atoms, in counts."""

    # The mean frame with the sites inpainted, and the typical level and variance of a pixel near the array.
    image: Floats
    level: float
    variance: float
    # Hot and invalid pixels.
    bad: Mask
    # As `SiteFilter.offset_pixels`.
    offset_pixels: Ints


def measure_background(stack: FrameStack, sites: Floats, psf: Psf) -> Background:
    """Measure the background of `stack` from the pixels outside `psf` around `sites` [site, 2]."""
    non_site_mask = np.ones(stack.shape, bool)
    non_site_mask[tuple(np.rint(sites).astype(int).clip(0, np.subtract(stack.shape, 1)).T)] = False
    distance = ndimage.distance_transform_edt(non_site_mask)
    width = max(psf.sigma)
    # With few frames a noise spike resembles a hot pixel, and so does the peak of a very narrow PSF.
    has_enough_frames = len(stack.changes) >= 8
    bad = stack.invalid | (
        stack.hot & ((distance > 1.5 * width + 1) | (width > 0.65)) if has_enough_frames else False
    )
    clearance = 3 * width + 0.5
    if stack.stuck.any():
        # Where 0 is within the noise, a pixel that is stuck there is as good as any background pixel.
        is_zero = stack.frames[0] == 0
        is_zero_invalid = np.median(stack.mean) > MIN_ZERO_SIGMAS * np.sqrt(np.median(stack.variance))
        stuck = stack.stuck & (is_zero_invalid | ~is_zero)
        # On a site, a stuck pixel may be the saturated peak of a permanently trapped atom.
        bad |= stuck & is_zero
        bad |= ndimage.binary_dilation(stuck, iterations=2) & (distance >= clearance)
    free = (distance >= min(clearance, np.quantile(distance, 0.9))) & ~bad
    max_distance = max(clearance + 30, 8 * width)
    nearby = free & (distance <= max_distance)
    level = float(np.median(stack.mean[nearby]))
    image = _inpaint_image(stack.mean - level, free, width) + level
    # Inpaint again without spurious spots, which would bias the adjacent sites.
    excess = stack.mean - image
    peak = np.quantile(excess[~non_site_mask], 0.75)
    outlier_mask = free & (excess > max(6 * compute_robust_std(excess[nearby]), 0.1 * peak))
    outlier_mask = ndimage.binary_dilation(outlier_mask, iterations=int(width) + 1)
    outlier_mask &= outlier_mask.any() and outlier_mask[nearby].mean() < 0.5
    if outlier_mask.any():
        free = free & ~outlier_mask
        nearby = nearby & ~outlier_mask
        image = _inpaint_image(stack.mean - level, free, width) + level
    if len(stack.changes) > 1:
        variances = stack.variance[nearby]
        variance = float(np.minimum(variances, np.quantile(variances, 0.99)).mean())
    else:
        variance = float(np.var((stack.mean - ndimage.uniform_filter(stack.mean, 3))[nearby]))

    offset_pixels = _select_offset_pixels(np.where(nearby, distance, 0), clearance, width)
    if offset_pixels.size < 10 * _compute_effective_area(width):
        darkest_pixels = _select_darkest_pixels(sites, psf, ~bad & ~outlier_mask & (distance <= max_distance))
        offset_pixels = max(offset_pixels, darkest_pixels, key=len)
    groups = np.sort(offset_pixels[: len(offset_pixels) // OFFSET_GROUPS * OFFSET_GROUPS])
    return Background(image, level, variance, bad, groups.reshape(OFFSET_GROUPS, -1))


def _compute_effective_area(width: float) -> float:
    """Return a filter's effective pixel count for PSF sigma `width`: its gain for an offset error."""
    return 4 * np.pi * width**2


def _select_offset_pixels(distance: Floats, clearance: float, width: float) -> Ints:
    """Return flat indices of pixels at least `clearance` from all sites, farthest first; empty if too few."""
    candidates = np.flatnonzero(distance >= clearance)
    if len(candidates) < 3 * _compute_effective_area(width) + OFFSET_GROUPS:
        return candidates[:0]
    rank = np.minimum(distance.ravel()[candidates], 2 * clearance)
    rank += np.random.default_rng(0).random(len(candidates))
    # Enough pixels that the offset's own noise adds about 1 % to a signal's variance.
    return candidates[np.argsort(-rank)[: int(np.clip(100 * _compute_effective_area(width), 1024, 16384))]]


def _select_darkest_pixels(sites: Floats, psf: Psf, allowed: Mask) -> Ints:
    """Return flat indices of the darkest `allowed` pixels, within `MAX_LEAK`; empty if too few."""
    area = _compute_effective_area(max(psf.sigma))
    windows = SiteWindows(sites, psf.radius + 1, (allowed.shape[0], allowed.shape[1]))
    light = windows.build_matrix(psf.evaluate_at(windows.rows, windows.columns).clip(0)).sum(axis=0)
    candidates = np.flatnonzero(allowed)
    candidates = candidates[np.argsort(light[candidates], kind="stable")[: int(15 * area) + OFFSET_GROUPS]]
    leaks = area * light[candidates].cumsum() / np.arange(1, len(candidates) + 1)
    candidates = candidates[leaks <= MAX_LEAK]
    if len(candidates) >= 3 * area + OFFSET_GROUPS:
        return candidates
    return candidates[:0]


def _inpaint_image(image: Floats, known: Mask, width: float) -> Floats:
    """Fill each pixel not in `known` from the smallest neighbourhood with enough known pixels."""
    inpainted = np.zeros(image.shape)
    unfilled = np.ones(image.shape, bool)
    side = 2 * int(3 * width) + 3
    weight = known.astype(float)
    values = np.where(known, image, 0)
    while unfilled.any() and side < 4 * max(image.shape):
        coverage = ndimage.uniform_filter(weight, side, mode="constant")
        ready = unfilled & (coverage * side**2 > max(8, 0.04 * side**2))
        inpainted[ready] = ndimage.uniform_filter(values, side, mode="constant")[ready] / coverage[ready]
        unfilled &= ~ready
        side = 2 * side + 1
    return inpainted
