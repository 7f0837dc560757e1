"""Derive the calibration of a respaced chain, whose sorted sites appear in no calibration frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints
from artiq_pca.imaging.calibration.filter_weights import design_weights
from artiq_pca.imaging.calibration.fit import SIGNAL_NOISE_FRACTION
from artiq_pca.imaging.calibration.psf import Psf
from artiq_pca.imaging.calibration.record import PER_SITE_FIELDS, Calibration
from artiq_pca.imaging.site_filter import SiteFilter, compute_window_pixels
from artiq_pca.lab.trap_sources import Layout

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# A calibration does not store the camera gain, and the weights depend only weakly on it.
TYPICAL_PHOTONS = 50
DERIVED_CALIBRATION_WARNING = (
    "For the sorted chain, the sites, weights and thresholds are worked out from those of the comb, and not "
    "measured. So are the error rates, which hold only if the spots overlap no more than in the comb."
)


def derive_sorted_calibration(calibration: Calibration, lab: "Lab") -> Calibration:
    """Return the calibration for the sorted layout of `lab`, from the `calibration` of its comb.

    The result is `calibration` itself unless the lab sets ``target.spacing_um``. With two species, pass a
    single-species view. Sites absent from the sorted layout are omitted, and so read as empty.
    """
    source = lab.setup.species[0].trap_source
    if not source.is_respaced:
        return calibration
    site_indices = calibration.get_trap_indices()
    comb_um = source.get_positions_um(Layout.LOADING).reshape(-1, 2)[site_indices, source.axis]
    retained_mask = source.get_trap_mask(Layout.SORTED).flat[site_indices]
    sorted_um = source.get_positions_um(Layout.SORTED).reshape(-1, 2)[
        site_indices[retained_mask], source.axis
    ]
    order = np.argsort(comb_um)

    def interpolate_values(values: Floats) -> Floats:
        return np.interp(sorted_um, comb_um[order], values[order])

    sites = np.column_stack([interpolate_values(pixels) for pixels in calibration.sites.T])
    per_site: dict[str, Any] = {
        name: interpolate_values(row)
        for name in PER_SITE_FIELDS
        if (row := getattr(calibration, name)) is not None
    }
    return replace(
        calibration,
        sites=sites,
        indices=calibration.indices[retained_mask],
        filter=_build_filter(sites, calibration, interpolate_values),
        notes=(*calibration.notes, DERIVED_CALIBRATION_WARNING),
        **per_site,
    )


def _build_filter(
    sites: Floats, comb: Calibration, interpolate_values: Callable[[Floats], Floats]
) -> SiteFilter:
    """Build the filter for `sites` [site, 2], onto which `interpolate_values` maps values of `comb`."""
    psf = _fit_stored_psf(comb)
    brightness = float(np.median(comb.brightness))
    bad_mask = np.zeros(comb.frame_shape, bool)
    bad_mask.flat[comb.bad_pixels] = True
    shot_noise = SIGNAL_NOISE_FRACTION * brightness**2 / TYPICAL_PHOTONS
    min_variance = max(comb.background_noise**2, 1e-6 * shot_noise)
    design = design_weights(
        "crosstalk",
        sites,
        psf,
        bad_mask,
        lambda _, site_light: min_variance + shot_noise * site_light.clip(0),
        brightness**2 / 4,
    )
    weights = design.quantise_weights(design.weights)
    comb_filter = comb.filter

    def filter_background_level(corners: Ints, weights: Floats) -> Floats:
        inside = compute_window_pixels(corners, weights.shape[1], comb.frame_shape)[1]
        return comb.background_level * (weights.astype(float) * inside).sum(axis=(1, 2))

    background_residual = interpolate_values(
        comb_filter.background - filter_background_level(comb_filter.corners, comb_filter.weights)
    )
    # Offset pixels between the comb's sites may now receive atom light. All groups must stay equal in size.
    pixels = np.stack(np.unravel_index(comb_filter.offset_pixels, comb.frame_shape), axis=-1)
    is_site_free = KDTree(sites).query(pixels)[0] > psf.radius
    first_free = np.argsort(~is_site_free, axis=1, kind="stable")[:, : is_site_free.sum(axis=1).min()]
    return SiteFilter(
        corners=design.windows.corners,
        weights=weights,
        background=background_residual + filter_background_level(design.windows.corners, weights),
        offset_pixels=np.take_along_axis(comb_filter.offset_pixels, first_free, axis=1),
        offset_levels=comb_filter.offset_levels * bool(first_free.size),
    )


def _fit_stored_psf(calibration: Calibration) -> Psf:
    """Return the PSF model fitted to the PSF image stored in `calibration`."""
    gaussian = Psf(calibration.psf_sigma_px)
    distances = np.arange(len(calibration.psf), dtype=float) - len(calibration.psf) // 2
    solver = np.linalg.pinv(gaussian.evaluate_splines(distances))
    return Psf(
        gaussian.sigma, solver @ (calibration.psf - gaussian.evaluate_at(distances, distances)) @ solver.T
    )
