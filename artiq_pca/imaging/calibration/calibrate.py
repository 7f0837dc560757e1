"""Create a calibration from frames of atoms, or from an image of the tweezer light."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from artiq_pca.array_types import Floats, Mask, Shape
from artiq_pca.errors import InputError, suggest_choice
from artiq_pca.imaging.calibration.conditions import Conditions
from artiq_pca.imaging.calibration.filter_weights import METHODS, Method, compute_nearest_spacing
from artiq_pca.imaging.calibration.fit import (
    NO_OFFSET_WARNING,
    build_calibration,
    create_initial_model,
    refine_model,
)
from artiq_pca.imaging.calibration.frame_stack import FrameStack, prepare_stack
from artiq_pca.imaging.calibration.lattice import EDGES, Edge, SiteLayout, build_site_layout
from artiq_pca.imaging.calibration.psf import estimate_psf_sigma
from artiq_pca.imaging.calibration.record import DEFAULT_ORIENTATION, Calibration, Orientation, format_size
from artiq_pca.imaging.calibration.registration import find_lab_traps
from artiq_pca.imaging.calibration.site_search import (
    MIN_BLINKING_FRAMES,
    SiteSearchResult,
    check_requested_array,
    find_array,
    fit_layout,
)
from artiq_pca.imaging.calibration.spots import find_multiscale_spots
from artiq_pca.imaging.frame_validation import FrameValidator
from artiq_pca.imaging.site_filter import compute_window_pixels

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# A site cannot be read if more than this fraction of its light falls on bad pixels.
MAX_LOST_LIGHT = 0.7
# The largest uncorrected change of the background between frames, as a fraction of an atom's signal.
MAX_OFFSET_SIGMA = 0.1


def calibrate(
    frames: ArrayLike,
    *,
    array: Shape | None = None,
    sites: ArrayLike | Calibration | None = None,
    method: Method = "crosstalk",
    dead_edges: Sequence[Edge] = (),
    lab: "Lab | None" = None,
    orientation: Orientation = DEFAULT_ORIENTATION,
) -> Calibration:
    """Fit the sites, PSF, background and thresholds to one frame or a stack [frame, row, column].

    With `lab`, the spots are matched to its traps and take their indices. Otherwise `array` may specify the
    expected rows and columns, and `sites` either approximate positions [row, column] in pixels, in any order,
    or an earlier calibration whose indices are preserved. `dead_edges` names the frame sides on which a grid
    has an outer line that never loads. `orientation` is that of the camera relative to the traps. A
    calibration from light spots has no thresholds. Raises `InputError` if no sites are found, or if they do
    not match the specified array.
    """
    if method not in METHODS:
        raise InputError(f"There is no detection method {method!r}. {suggest_choice(method, METHODS)}")
    if unknown := [edge for edge in dead_edges if edge not in EDGES]:
        raise InputError(f"There is no edge {unknown[0]!r}. Give a list of some of: {', '.join(EDGES)}.")
    if dead_edges and (not (array or lab) or sites is not None):
        raise InputError(
            "A dead edge needs the array's full size (--array or --config), and no list of sites."
        )
    if lab and array and tuple(array) != lab.traps.shape:
        raise InputError(
            f"The array is given as {format_size(array)}, but the lab has {format_size(lab.traps.shape)} "
            "traps. Give only one of the two."
        )
    if array and not lab:
        if orientation.swap_axes:
            array = (int(array[1]), int(array[0]))
        else:
            array = (int(array[0]), int(array[1]))

    def fit_stack(stack: FrameStack) -> Calibration:
        if lab:
            listed_result = None if sites is None else _fit_listed_sites(stack, sites, None, method)
            calibration = find_lab_traps(stack, lab, orientation, method, dead_edges, listed_result)
            return replace(calibration, conditions=Conditions.from_lab(lab))
        if sites is None:
            search_result = find_array(stack, array, method, dead_edges)
            _check_array_boundary(stack, search_result, array)
        else:
            search_result = _fit_listed_sites(stack, sites, array, method)
        return check_requested_array(
            search_result.calibration, search_result.layout, array
        ).apply_orientation(**orientation._asdict())

    return _fit_valid_frames(frames, fit_stack)


def calibrate_known_sites(
    frames: ArrayLike, positions: ArrayLike, traps: Mask | None = None, *, method: Method = "crosstalk"
) -> Calibration:
    """Calibrate without a site search, from the exact `positions` of all traps as [row, column] in pixels.

    `positions` has the shape (rows, columns, 2) or (N, 2). `traps` masks those that hold a trap (default:
    all). The frames must be randomly loaded.
    """
    site_positions = np.asarray(positions, float)
    shape = site_positions.shape[:-1]
    indices = np.argwhere(np.ones(shape, bool) if traps is None else traps)

    def fit_stack(stack: FrameStack) -> Calibration:
        model = create_initial_model(
            stack, site_positions[tuple(indices.T)], estimate_psf_sigma(stack) or 1.0
        )
        return build_calibration(
            stack, refine_model(stack, model, None, detailed=False), indices, shape, method
        )

    return _fit_valid_frames(frames, fit_stack)


def _fit_valid_frames(frames: ArrayLike, fit_stack: Callable[[FrameStack], Calibration]) -> Calibration:
    """Fit, and fit again without the frames that the result rejects, until it accepts all that remain."""
    rejected: dict[int, str] = {}
    while True:
        stack = prepare_stack(frames, rejected)
        calibration = fit_stack(stack)
        _check_site_pixels(calibration)
        if calibration.thresholds is None:
            _check_spots_are_separate(calibration, stack)
            return calibration
        frame_errors = map(FrameValidator(calibration).find_error, stack.frames)
        pairs = zip(stack.frame_indices.tolist(), frame_errors, strict=True)
        errors = {index: error for index, error in pairs if error}
        if not errors:
            _check_uncorrected_offset(calibration, stack)
            return calibration
        rejected |= errors


def _check_uncorrected_offset(calibration: Calibration, stack: FrameStack) -> None:
    """Raise `InputError` if the background level changes between frames, and no pixel can measure it."""
    if calibration.filter.offset_pixels.size or calibration.thresholds is None:
        return
    signals = calibration.filter.apply(stack.frames)
    residuals = signals / calibration.brightness - (signals > calibration.thresholds)
    frame_count, site_count = residuals.shape
    if min(frame_count, site_count) < 4:
        return
    # An offset shifts all sites of a frame equally, whereas noise is independent between sites.
    noise_variance = residuals.var(axis=1, ddof=1).mean() / site_count
    offset_sigma = np.sqrt(max(residuals.mean(axis=1).var() - 3 * noise_variance, 0))
    if offset_sigma > MAX_OFFSET_SIGMA:
        raise InputError(
            f"The background level changes by {offset_sigma:.0%} of an atom's signal between frames. "
            + NO_OFFSET_WARNING.format(len(calibration.psf) // 2 + 3)
        )


def _check_spots_are_separate(calibration: Calibration, stack: FrameStack) -> None:
    """Raise `InputError` if one permanently saturated region covers several sites of a light picture."""
    labels = ndimage.label(stack.stuck)[0][tuple(np.rint(calibration.sites).astype(int).T)]
    site_count = np.bincount(labels)[1:].max(initial=0)
    if site_count > 1:
        raise InputError(
            f"One region is saturated in every frame, and covers {site_count} sites. Check for stray light, "
            "and the camera's gain and exposure."
        )


def _check_site_pixels(calibration: Calibration) -> None:
    """Raise `InputError` if the light of a site falls mostly on pixels that hold no data."""
    side = len(calibration.psf)
    corners = np.rint(calibration.sites).astype(int) - side // 2
    is_bad = np.isin(compute_window_pixels(corners, side, calibration.frame_shape)[0], calibration.bad_pixels)
    is_unreadable = (is_bad * calibration.psf).sum(axis=(1, 2)) > MAX_LOST_LIGHT * calibration.psf.sum()
    if is_unreadable.any():
        raise InputError(
            f"{is_unreadable.sum()} sites lie on pixels that are zero, NaN or stuck, the first at "
            f"{calibration.sites[is_unreadable.argmax()].round(1).tolist()}. Check the camera's data "
            "transfer, or move the array on the sensor."
        )


def _check_array_boundary(stack: FrameStack, search_result: SiteSearchResult, array: Shape | None) -> None:
    """Raise `InputError` if a region without data may hide sites of an array whose size is not given."""
    sites = search_result.calibration.sites
    if array or len(sites) < 2 or search_result.calibration.thresholds is None:
        return
    # A permanently occupied site, or a static reflection, may saturate a region as small as one spot.
    side = 2 * int(3 * search_result.model.psf.width) + 1
    mask = stack.stuck | stack.invalid
    if not mask.any() or not (mask := ndimage.minimum_filter(mask, side)).any():
        return
    distances = ndimage.distance_transform_edt(~mask)[tuple(np.rint(sites).astype(int).T)] - side // 2
    if distances.min() < compute_nearest_spacing(sites):
        raise InputError(
            f"A region beside the site at {sites[distances.argmin()].round(1).tolist()} is saturated, zero "
            "or NaN in every frame, and may hide more sites. Check for stray light and the camera's data "
            "transfer, or give --array or --config."
        )


def _fit_listed_sites(
    stack: FrameStack, sites: ArrayLike | Calibration, array: Shape | None, method: Method
) -> SiteSearchResult:
    if isinstance(sites, Calibration):
        site_positions = sites.sites
    else:
        site_positions = np.asarray(sites, float)
    _check_listed_sites(site_positions, stack.shape)
    if isinstance(sites, Calibration):
        layout = SiteLayout(
            site_positions, sites.indices, sites.array_shape, np.ones(len(site_positions), bool), 0
        )
    else:
        layout = build_site_layout(site_positions, np.ones(len(site_positions)), array, listed=True)
    # The list may have an affine error, as when it comes from an image at another wavelength.
    affine_model = np.column_stack([np.ones(len(layout.sites)), layout.sites - layout.sites.mean(axis=0)])
    layout = replace(layout, models=(affine_model, *layout.models) if len(site_positions) >= 6 else ())
    sigma = estimate_psf_sigma(stack) if len(stack.changes) >= MIN_BLINKING_FRAMES else None
    model = fit_layout(stack, layout, sigma or find_multiscale_spots(stack)[0].sigma)
    calibration = build_calibration(stack, model, layout.indices, layout.shape, method)
    noise = calibration.background_noise / np.linalg.norm(calibration.psf)
    if calibration.thresholds is None and np.median(calibration.brightness) <= 3 * noise:
        raise InputError(
            f"No atoms can be seen at the {len(site_positions)} listed sites. Check that the traps were "
            "loaded, and that the list gives [row, column], or named x and y, in this camera region's pixels."
        )
    search_result = SiteSearchResult(calibration, layout, model, model.sites)
    if isinstance(sites, Calibration):
        return search_result
    return search_result.split_merged_lines(array)


def _check_listed_sites(site_positions: Floats, frame_shape: Shape) -> None:
    if site_positions.ndim != 2 or site_positions.shape[1] != 2 or not len(site_positions):
        raise InputError(
            f"Sites must be pairs [row, column], not a table of {format_size(site_positions.shape) or 1}."
        )
    outside = ~((site_positions >= -0.5) & (site_positions <= np.subtract(frame_shape, 0.5))).all(axis=1)
    if outside.any():
        raise InputError(
            f"The site {site_positions[outside.argmax()].tolist()} lies outside the "
            f"{format_size(frame_shape)} frame. Give [row, column] in this camera region's pixels."
        )
    if compute_nearest_spacing(site_positions) < 1.5 or len(np.unique(site_positions, axis=0)) < len(
        site_positions
    ):
        raise InputError("The listed sites repeat, or are under 1.5 pixels apart. Give each once, in pixels.")
