"""Compute the weights of the site filter.

The designed weights assume independent pixel noise. Real images may also contain fluctuating patches of
light, such as the blur of a hot neighbouring atom. These are not modelled, so `tune_filter` mixes the
designed weights with three Gaussian kernels, in the proportions that minimise the noise of empty sites. All
sites share the four mixing coefficients, so a few hundred signals suffice to fit them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Mask
from artiq_pca.imaging.calibration.frame_stack import FrameStack, iter_chunks
from artiq_pca.imaging.calibration.psf import Psf, SiteWindows

# The filter weights: the best linear estimate allowing for the neighbours, the PSF, or a box.
Method = Literal["crosstalk", "psf", "box"]
METHODS: tuple[Method, ...] = get_args(Method)
MAX_NEIGHBOURS = 36
# Weights below this fraction of a site's largest have no effect, and cost time in every frame.
NEGLIGIBLE_WEIGHT = 0.035
WEIGHT_BITS = 10


def compute_nearest_spacing(sites: Floats) -> float:
    """Return the median nearest-neighbour distance of `sites` [site, 2], in their unit."""
    if len(sites) > 1:
        return float(np.median(KDTree(sites).query(sites, 2)[0][:, 1]))
    return np.inf


@dataclass(frozen=True, eq=False)
class FilterDesign:
    """Each site's window, and arrays [site, row, column] over it."""

    windows: SiteWindows
    # The pixels that may have a weight, and the fraction of the site's light on each pixel.
    usable: Mask
    site_psf: Floats
    weights: Floats
    # The fraction of a site's largest weight below which a weight is dropped.
    negligible: float

    def normalise_weights(self, weights: Floats) -> Floats:
        """Scale `weights` to unit response to the site's light, or to 0 if the response is not positive."""
        response = (weights * self.site_psf).sum(axis=(1, 2), keepdims=True)
        return np.divide(weights, response, out=np.zeros_like(weights), where=response > 0)

    def quantise_weights(self, weights: Floats) -> NDArray[np.float16]:
        """Return `weights` pruned, normalised and rounded to `WEIGHT_BITS` bits, for storage."""
        is_significant = np.abs(weights) >= self.negligible * np.abs(weights).max(axis=(1, 2), keepdims=True)
        weights = self.normalise_weights(weights * is_significant).clip(-6e4, 6e4)
        step = compute_weight_step(np.abs(weights).max(axis=(1, 2), keepdims=True))
        max_integer = 2**WEIGHT_BITS - 1
        return (np.rint(weights / step).clip(-max_integer, max_integer) * step).astype(np.float16)


def design_weights(
    method: Method,
    sites: Floats,
    psf: Psf,
    bad: Mask,
    variance: Callable[[SiteWindows, Floats], Floats],
    atom_variance: float,
) -> FilterDesign:
    """Design the weights of `method` for `sites` [site, 2], in pixels, excluding the `bad` pixels.

    `variance` returns the pixel noise [site, row, column] from the windows and each site's PSF in them.
    `atom_variance` is the variance of a site's light due to random loading. Both are in counts squared.
    """
    spacing = compute_nearest_spacing(sites)
    width = max(psf.sigma)
    has_overlap = method == "crosstalk" and spacing < 3.4 * width
    if method == "box":
        cutoff_radius = min(1.6 * width, spacing / 2)
    else:
        cutoff_radius = 2.7 * width + 0.3
    cutoff_radius += 0.7 * spacing if has_overlap else 0
    windows = SiteWindows(sites, int(cutoff_radius + 0.5), (bad.shape[0], bad.shape[1]))
    rows = np.abs(windows.rows)[:, :, None]
    columns = np.abs(windows.columns)[:, None, :]
    if method == "box":
        distance = np.maximum(rows, columns)
    else:
        distance = np.hypot(rows, columns)
    usable = windows.inside & ~bad.ravel()[windows.pixels] & (distance <= max(cutoff_radius, 0.75))
    site_psf = psf.evaluate_at(windows.rows, windows.columns)
    precision = usable / variance(windows, site_psf)
    if method == "box":
        weights = usable.astype(float)
    elif method == "psf" or spacing > cutoff_radius + 3 * width:
        weights = site_psf * precision
    else:
        weights = _cancel_neighbours(
            sites, psf, windows, precision, atom_variance, cutoff_radius + 2.5 * width
        )
    design = FilterDesign(windows, usable, site_psf, weights, NEGLIGIBLE_WEIGHT / (5 if has_overlap else 1))
    return replace(design, weights=design.normalise_weights(weights))


def compute_weight_step(largest: Floats) -> Floats:
    """Return the quantisation step of a site's weights, from their maximum magnitude `largest`.

    The step is a power of two, so integers can represent the weights exactly.
    """
    return np.ldexp(1.0, np.frexp(largest)[1] - WEIGHT_BITS)


def _cancel_neighbours(
    sites: Floats,
    psf: Psf,
    windows: SiteWindows,
    precision: Floats,
    atom_variance: float,
    cutoff_radius: float,
) -> Floats:
    """Return the generalised Wiener weights of each site's window, treating its neighbours as noise."""
    site_count = len(sites)
    side = precision.shape[1]
    distances, neighbours = KDTree(sites).query(sites, min(site_count, MAX_NEIGHBOURS + 1))
    neighbours = neighbours[:, : max(2, int((distances <= cutoff_radius).sum(axis=1).max()))]
    weights = np.empty(precision.shape)
    for chunk in iter_chunks(site_count, neighbours.shape[1] * side * side):
        separations = sites[chunk, None] - sites[neighbours[chunk]]
        light = psf.evaluate_at(
            windows.rows[chunk, None] + separations[..., :1],
            windows.columns[chunk, None] + separations[..., 1:],
        )
        light = light.reshape(*light.shape[:2], -1)
        weighted = light * precision[chunk].reshape(len(light), 1, -1)
        normal = weighted @ light.transpose(0, 2, 1) + np.eye(neighbours.shape[1]) / atom_variance
        unit_vector = np.broadcast_to(
            np.eye(neighbours.shape[1])[:, :1], (len(light), neighbours.shape[1], 1)
        )
        weights[chunk] = (np.linalg.solve(normal, unit_vector).transpose(0, 2, 1) @ weighted).reshape(
            -1, side, side
        )
    return weights


# Below this `CameraNoise.coherence`, or this many empty or occupied signals, tuning brings no gain.
MIN_COHERENCE = 1.3
MIN_SIGNALS = 300
# The widths of the Gaussian kernels, in PSF sigmas. The last is effectively flat.
WIDTHS = (0.7, 1.4, 100.0)


def tune_filter(
    design: FilterDesign, psf: Psf, stack: FrameStack, occupancy: Floats, shot_noise: Floats
) -> FilterDesign:
    """Return `design` with weights tuned for correlated pixel noise, still with unit response.

    `occupancy` [frame, site] is the probability of an atom in each of `stack.changes`. `shot_noise` [site,
    row, column] is the variance that the site's atom is assumed to add to each pixel.
    """
    windows = design.windows
    vacancy = 1 - occupancy
    if min(occupancy.sum(), vacancy.sum()) < MIN_SIGNALS:
        return design
    kernels = np.stack([design.weights, *(_build_gaussian_weights(design, psf, width) for width in WIDTHS)])
    signals = np.stack([_apply_weights(windows, kernel, stack) for kernel in kernels])
    signals -= (signals * vacancy).sum(axis=1, keepdims=True) / np.maximum(vacancy.sum(axis=0), 1e-9)
    covariance = np.einsum("afs,bfs->ab", signals * vacancy, signals) / vacancy.sum()
    covariance += np.einsum("asij,bsij->ab", kernels * shot_noise, kernels) / len(shot_noise)
    steps = (signals * occupancy).sum(axis=(1, 2))
    # Fisher's discriminant. The kernels are nearly collinear, so a small ridge bounds the coefficients.
    coefficients = np.linalg.solve(covariance + 1e-4 * np.diag(np.diag(covariance)), steps)
    if coefficients.sum() <= 0:
        return design
    # The small weights at the window's edge cancel patches of light, so none is negligible.
    return replace(
        design, weights=np.tensordot(coefficients / coefficients.sum(), kernels, 1), negligible=0.0
    )


def _build_gaussian_weights(design: FilterDesign, psf: Psf, width: float) -> Floats:
    gaussian = Psf((width * psf.sigma[0], width * psf.sigma[1])).evaluate_at(
        design.windows.rows, design.windows.columns
    )
    return design.normalise_weights(gaussian * design.usable)


def _apply_weights(windows: SiteWindows, weights: Floats, stack: FrameStack) -> Floats:
    matrix = windows.build_matrix(weights)
    return np.array([matrix @ frame.ravel() for frame in stack.changes], float)
