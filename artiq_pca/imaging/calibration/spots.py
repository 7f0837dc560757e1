"""Detect candidate sites: spots that blink between frames, and static spots in the mean frame."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.imaging.calibration.frame_stack import FrameStack

SCALES = (0.7, 1.0, 1.45, 2.1, 3.0, 4.4, 6.4)
SURROUND = 2.0
MAX_SPOTS = 400_000


@dataclass(frozen=True, eq=False)
class Spots:
    """Peaks in a filtered image. `sigma` is the spot width in pixels that the filter matches."""

    # [spot, 2] in pixels, each spot's height after filtering, and that height in units of the noise.
    positions: Floats
    heights: Floats
    significance: Floats
    sigma: float

    def __len__(self) -> int:
        return len(self.heights)

    def __getitem__(self, selection: Mask | Ints) -> "Spots":
        return Spots(
            self.positions[selection], self.heights[selection], self.significance[selection], self.sigma
        )

    def __add__(self, other: "Spots") -> "Spots":
        return Spots(
            np.vstack([self.positions, other.positions]),
            np.append(self.heights, other.heights),
            np.append(self.significance, other.significance),
            self.sigma,
        )

    def estimate_typical_spot(self) -> tuple[float, float]:
        """Return the height of the dominant cluster of similar spots, and the cluster's total light.

        Ghost images and noise peaks are many but faint, and outliers are bright but few.
        """
        if not len(self):
            return 0.0, 0.0
        order = np.argsort(self.heights)
        certain_significance = np.clip(np.sort(self.significance)[-min(len(self), 2)], 8, 25)
        heights = self.heights[order]
        confidence = np.clip((self.significance[order] - 2.5) / (certain_significance - 2.5), 0.01, 1) ** 3
        low = np.searchsorted(heights, heights / 1.4)
        high = np.searchsorted(heights, heights * 1.4, "right")
        cumulative_confidence = np.concatenate([[0], confidence.cumsum()])
        members = cumulative_confidence[high] - cumulative_confidence[low]
        median_heights = heights[
            np.searchsorted(cumulative_confidence[1:], cumulative_confidence[low] + members / 2)
        ]
        best = (members**1.3 * np.minimum(members, 3) * median_heights**2).argmax()
        return float(median_heights[best]), float(members[best] * median_heights[best])


def find_multiscale_spots(stack: FrameStack) -> list[Spots]:
    """Return the mean frame's spots at each scale, the scale with the most light in similar spots first."""
    image, noise = _compute_clean_mean(stack)
    spots_by_scale = [
        _detect_static_spots(image, noise, sigma)
        for sigma in SCALES
        if sigma == SCALES[0] or 4 * sigma < max(stack.shape)
    ]
    return sorted(spots_by_scale, key=lambda spots: -spots.estimate_typical_spot()[1])


def find_static_spots(stack: FrameStack, sigma: float) -> Spots:
    """Return the mean frame's spots with a width of about `sigma` pixels."""
    return _detect_static_spots(*_compute_clean_mean(stack), sigma)


def find_blinking_spots(stack: FrameStack, sigma: float, sharpness: float = 1.0) -> Spots:
    """Return the spots that are off in some frames.

    A `sharpness` above 1 resolves overlapping spots, at the cost of more noise.
    """
    scale = max(0.85 * sigma / sharpness, 0.45)
    frame_count = len(stack.changes)
    hot = stack.hot
    second, third, fourth, shared = np.zeros((4, *stack.shape), np.float32)
    unit = float(np.sqrt(stack.variance.mean()))  # keeps the fourth power within float32
    for change in stack.changes:
        smooth, band = _apply_band_pass(np.where(hot, 0, change / unit), scale, "constant")
        square = band * band
        second += square
        third += square * band
        fourth += square * square
        shared += band * smooth
    second = np.maximum(second / frame_count, 1e-15)
    # Squaring turns the band-pass's negative ring into a false ridge, which `shared` identifies by its sign.
    pixels, positions = find_local_maxima(np.sqrt(second), scale, np.where(shared > 0, 0, np.inf))
    variance = second[pixels].astype(float) * unit**2
    asymmetry = third[pixels] / frame_count / second[pixels] * unit
    # The two levels of a signal that switches follow from its second and third moments.
    gap = np.sqrt(asymmetry**2 + 4 * variance)
    low = _apply_band_pass(_compute_clean_mean(stack)[0], scale)[1][pixels] + (asymmetry - gap) / 2
    # A single flash in many frames is a cosmic ray or noise, so rarely bright spots get a reduced height.
    heights = np.where(asymmetry > 0, np.minimum(gap, 3.3 * np.sqrt(variance)), gap)

    # Independent pixels would give this variance. An atom's pixels are correlated, and give far more.
    nearby = ndimage.uniform_filter(np.where(hot, 0, stack.variance), 2 * int(2.5 * sigma) + 5)
    nearby = np.maximum(nearby * _compute_noise_gain(scale) ** 2, 1e-5 * second.max() * unit**2)
    # In a frame that was rotated or smoothed, the background pixels are correlated too.
    has_noise = nearby > nearby.min()
    if has_noise.any():
        low_variance = has_noise & (nearby <= np.quantile(nearby[has_noise], 0.3))
    else:
        low_variance = ~has_noise
    expected = nearby[pixels] * np.clip(
        np.median(second[low_variance] * unit**2 / nearby[low_variance]), 1, 1.8
    )
    # Single photons have heavy tails, which make a variance estimate less precise.
    degrees_of_freedom = (
        2 * (frame_count - 1) / max(float(np.median(fourth / frame_count / second**2)) - 1, 2)
    )
    ratio = np.cbrt(variance * frame_count / (frame_count - 1) / expected)
    significance = (ratio - 1) / np.sqrt(
        2 / (9 * degrees_of_freedom)
    )  # Wilson and Hilferty's chi-squared score
    # Pearson's measure is 0 for two levels and 2 for noise. If the best spots clearly have two levels, the
    # others are hot pixels or stray light, unless they lie on the lattice.
    pearson_measure = fourth[pixels] / frame_count / second[pixels] ** 2 - asymmetry**2 / variance - 1
    best = np.argsort(-significance * heights)[:3]
    if len(best) and frame_count >= 24 and np.median(pearson_measure[best]) < 0.75:
        significance = np.where(pearson_measure > 1.4, np.minimum(significance, 3), significance)
    elif frame_count >= 24:
        significance = np.where(pearson_measure > 1.4, np.minimum(significance, 5), significance)
    return Spots(positions, heights, significance, sigma)[(significance > 2.5) & (low < 0.5 * gap)]


def _detect_static_spots(image: Floats, noise: float, sigma: float) -> Spots:
    band = _apply_band_pass(image, sigma)[1]
    noise = noise * _compute_noise_gain(sigma)
    pixels, positions = find_local_maxima(band, sigma, 3.5 * noise)
    spots = Spots(positions, band[pixels], band[pixels] / noise, sigma)
    # A fringe or an edge decays in one direction only.
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = positions.T[:, :, None] + (1.6 * sigma + 0.4) * np.array([np.cos(angles), np.sin(angles)])[:, None]
    around = ndimage.map_coordinates(band, ring, order=1, mode="constant")
    rounded = (around[:, :6] + around[:, 6:]).max(axis=1, initial=-np.inf) < 1.3 * spots.heights
    # Where a fringe meets the frame's edge, it looks like a spot.
    last = np.subtract(image.shape, 1)
    return spots[
        rounded & (np.minimum(positions, last - positions) >= np.minimum(sigma, last / 2 - 1)).all(axis=1)
    ]


def _apply_band_pass(image: Floats, scale: float, boundary_mode: str = "reflect") -> tuple[Floats, Floats]:
    smooth = ndimage.gaussian_filter(image, scale, mode=boundary_mode, truncate=3.5)
    return smooth, smooth - ndimage.gaussian_filter(image, SURROUND * scale, mode=boundary_mode, truncate=3)


def _compute_noise_gain(scale: float) -> float:
    point = np.pad([[1.0]], int(4 * SURROUND * scale))
    return float(np.linalg.norm(_apply_band_pass(point, scale)[1]))


def _compute_clean_mean(stack: FrameStack) -> tuple[Floats, float]:
    """Return the mean frame without hot pixels, and its per-pixel noise."""
    image = stack.mean - np.median(stack.mean)
    hot = stack.hot
    if hot.any():
        padded = np.pad(image, 1, mode="reflect")
        (rows, columns) = np.nonzero(hot)
        image[hot] = np.median([padded[rows + r, columns + c] for r in range(3) for c in range(3)], axis=0)
    if image.shape[1] > 2:
        high_pass = np.diff(image, 2, axis=1) / np.sqrt(6)
    else:
        high_pass = image
    if image.shape[0] > 2:
        high_pass = np.diff(high_pass, 2, axis=0) / np.sqrt(6)
    power = ndimage.uniform_filter(high_pass**2, 12)[::3, ::3]
    min_value = 1e-4 * np.abs(image).max() + 1e-30
    noisy = power[power > 1e-4 * min_value**2]  # padding and clipped regions have no noise at all
    noise = np.sqrt(np.quantile(noisy, 0.35)) if noisy.size else 0.0
    return image.astype(np.float32), float(max(noise, min_value))


def find_local_maxima(
    image: Floats, scale: float, min_value: Floats | float
) -> tuple[tuple[Ints, Ints], Floats]:
    """Return the pixel indices of the local maxima above `min_value`, and their subpixel positions."""
    # A slight gradient breaks ties, which are common in noiseless and saturated images.
    tilted = image * (1 + 1e-12 * np.arange(image.size).reshape(image.shape))
    is_maximum = (tilted == ndimage.maximum_filter(tilted, 2 * max(1, int(scale)) + 1)) & (image > min_value)
    rows, columns = np.nonzero(is_maximum)
    strongest = np.argsort(-image[rows, columns])[:MAX_SPOTS]
    rows = rows[strongest]
    columns = columns[strongest]
    padded = np.pad(image, 1, mode="reflect")
    positions = np.stack([rows, columns], axis=1).astype(float)
    for axis, (down, across) in enumerate(((1, 0), (0, 1))):
        before, centre, after = (padded[rows + 1 + k * down, columns + 1 + k * across] for k in (-1, 0, 1))
        positions[:, axis] += (0.5 * (after - before) / np.maximum(2 * centre - before - after, 1e-30)).clip(
            -0.5, 0.5
        )
    return (rows, columns), positions
