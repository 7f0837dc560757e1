"""Derive the filter for a drifted image, so that its signals stay on the calibration's scale."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.filter_weights import compute_weight_step
from artiq_pca.imaging.calibration.psf import Psf
from artiq_pca.imaging.detection_result import DriftCorrection
from artiq_pca.imaging.site_filter import OFFSET_GROUPS, SiteFilter, compute_window_pixels

LANCZOS_RADIUS = 3
# A pixel gets a weight if the shifted weights cover this fraction of it. More pixels would add latency.
MIN_COVERAGE = 0.24
# A site is unreadable if the frame's edge or bad pixels remove more of its response than this leaves.
MIN_RESPONSE = 0.3


class UnreadableSitesError(Exception):
    """A shift has moved sites out of the frame, or onto bad pixels."""


def correct_calibration(calibration: Calibration, correction: DriftCorrection) -> Calibration:
    """Return `calibration` with the sites and filter for an image that has drifted by `correction`.

    The thresholds and signal levels remain valid. Raises `UnreadableSitesError`.
    """
    if correction == DriftCorrection():
        return calibration
    shift = np.array([correction.row_shift_px, correction.column_shift_px])
    original = calibration.filter
    corners, weights = _shift_weights(calibration, shift)
    weights /= correction.gain
    step = compute_weight_step(np.abs(weights).max(axis=(1, 2), keepdims=True))
    weights = np.rint(weights / step) * step

    # The background's deviation from its mean level is assumed to move with the array.
    inside = compute_window_pixels(original.corners, original.weights.shape[1], calibration.frame_shape)[1]
    original_sums = (original.weights.astype(float) * inside).sum(axis=(1, 2))
    local_background = original.background - calibration.background_level * original_sums
    background = calibration.background_level * weights.sum(axis=(1, 2))
    background += (local_background + correction.offset) / correction.gain
    offset_pixels, offset_levels = _select_offset_pixels(calibration, shift)
    site_filter = SiteFilter(corners, weights.astype(np.float16), background, offset_pixels, offset_levels)
    return replace(calibration, sites=calibration.sites + shift, filter=site_filter)


def _shift_weights(calibration: Calibration, shift: Floats) -> tuple[Ints, Floats]:
    """Return the corners and weights moved by `shift` pixels, with the same response to an atom."""
    original = calibration.filter
    side = original.weights.shape[1]
    weights = original.weights * compute_window_pixels(original.corners, side, calibration.frame_shape)[1]
    weights = weights.astype(float)
    expected_response = _compute_response(calibration, weights, original.corners - calibration.sites)

    whole_shift = np.rint(shift).astype(np.int64)
    corners = original.corners + whole_shift - 1
    # [axis, new pixel, original pixel]
    distances = np.arange(-1, side + 1)[:, None] - np.arange(side) - (shift - whole_shift)[:, None, None]
    lanczos = np.sinc(distances) * np.sinc(distances / LANCZOS_RADIUS) * (np.abs(distances) < LANCZOS_RADIUS)
    linear = np.maximum(1 - np.abs(distances), 0)
    is_covered = linear[0] @ (weights != 0) @ linear[1].T >= MIN_COVERAGE
    pixels, inside = compute_window_pixels(corners, side + 2, calibration.frame_shape)
    weights = lanczos[0] @ weights @ lanczos[1].T
    weights *= is_covered & inside & ~np.isin(pixels, calibration.bad_pixels)

    response = _compute_response(calibration, weights, corners - calibration.sites - shift)
    if unreadable_count := np.count_nonzero(response <= MIN_RESPONSE * expected_response):
        raise UnreadableSitesError(f"{unreadable_count} sites have moved out of the frame or onto bad pixels")
    return corners, weights * (expected_response / response)[:, None, None]


def _compute_response(calibration: Calibration, weights: Floats, corner_offsets: Floats) -> Floats:
    """Return each site's response to a Gaussian spot. `corner_offsets` [site, 2] is corner minus spot."""
    offsets = corner_offsets[:, :, None] + np.arange(weights.shape[1])
    light = Psf(calibration.psf_sigma_px).evaluate_at(offsets[:, 0], offsets[:, 1])
    return (weights * light).sum(axis=(1, 2))


def _select_offset_pixels(calibration: Calibration, shift: Floats) -> tuple[Ints, Floats]:
    """Return the offset pixels and levels. A pixel moves with the array only if a site approaches it."""
    original = calibration.filter
    if not original.offset_pixels.size:
        return original.offset_pixels, original.offset_levels
    shape = calibration.frame_shape
    positions = np.column_stack(np.unravel_index(original.offset_pixels.ravel(), shape))
    tree = KDTree(calibration.sites)
    clearance = np.minimum(tree.query(positions)[0], 4 * max(calibration.psf_sigma_px) + 0.5)
    is_approached: Mask = tree.query(positions - shift)[0] < clearance - 0.5
    positions[is_approached] += np.rint(shift).astype(np.int64)
    pixels = np.ravel_multi_index(tuple(positions.T), shape, mode="clip")
    is_usable = ((positions >= 0) & (positions < shape)).all(axis=1)
    usable_indices = np.flatnonzero(is_usable & ~np.isin(pixels, calibration.bad_pixels))
    group_size = len(usable_indices) // OFFSET_GROUPS
    if not group_size:
        raise UnreadableSitesError("the background pixels have moved out of the frame")
    groups = usable_indices[: group_size * OFFSET_GROUPS].reshape(OFFSET_GROUPS, group_size)
    return pixels[groups], original.offset_levels.repeat(original.group_size)[groups].mean(axis=1)
