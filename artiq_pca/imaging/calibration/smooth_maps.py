"""Polynomial maps from trap positions in micrometres to pixels, which model lens distortion."""

import numpy as np

from artiq_pca.array_types import Floats, Mask


def compute_max_residual(traps_um: Floats, sites: Floats) -> float:
    """Return the largest residual of `sites` from a smooth map of `traps_um`, in neighbour distances."""
    from scipy.spatial import KDTree  # slow to import, and reading a calibration seldom needs it

    if len(sites) < 4:
        return 0.0
    model = build_smooth_maps(traps_um, np.ones(len(sites), bool))[-1]
    residuals = np.linalg.norm(sites - model @ np.linalg.lstsq(model, sites, rcond=None)[0], axis=1)
    return float((residuals / np.maximum(KDTree(sites).query(sites, 2)[0][:, 1], 1e-9)).max())


def build_smooth_maps(traps_um: Floats, detected: Mask) -> tuple[Floats, ...]:
    """Return the design matrices [trap, term], affine to cubic, that the `detected` traps determine."""
    centred = traps_um - traps_um.mean(axis=0)
    y, x = (centred / max(np.abs(centred).max(), 1e-9)).T
    models = []
    for degree in (1, 2, 3):
        terms = np.column_stack([y**a * x**b for a in range(degree + 1) for b in range(degree + 1 - a)])
        # On a ring or a chain some terms are nearly collinear, and their difference would fit only noise.
        basis, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
        model = basis[:, singular_values > 1e-3 * singular_values[0]]
        if degree == 1 or detected.sum() >= 2.5 * model.shape[1]:
            models.append(model)
    return tuple(models)
