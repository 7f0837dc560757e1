"""Find the sites of an array from its frames, optionally guided by its size.

The first search has no model of an atom, so it can miss a site that is dim, rarely loaded, always occupied or
crowded. A second search measures every candidate position in every frame, and compares its signals with the
fitted atom signal.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import ndimage, special
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Mask, Shape
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.filter_weights import Method, compute_nearest_spacing
from artiq_pca.imaging.calibration.fit import (
    FrameModel,
    build_calibration,
    compute_site_signals,
    create_initial_model,
    refine_model,
)
from artiq_pca.imaging.calibration.frame_stack import FrameStack, compute_robust_std
from artiq_pca.imaging.calibration.lattice import (
    CERTAIN_SITE_HEIGHT,
    MIN_SITE_HEIGHT,
    Edge,
    SiteLayout,
    build_site_layout,
    extend_layout,
    find_lattice,
    find_possible_edges,
    matches_array_shape,
    split_close_lines,
)
from artiq_pca.imaging.calibration.psf import SiteWindows, estimate_psf_sigma, measure_background
from artiq_pca.imaging.calibration.record import Calibration, format_size
from artiq_pca.imaging.calibration.spots import (
    Spots,
    find_blinking_spots,
    find_local_maxima,
    find_multiscale_spots,
    find_static_spots,
)
from artiq_pca.imaging.calibration.thresholds import (
    MIN_BRIGHTNESS_FRACTION,
    SignalLevels,
    find_two_clusters,
    fit_levels,
)

# Second search: with the PSF known, find the missed sites and reject the spurious ones.


def find_missed_sites(stack: FrameStack, model: FrameModel, layout: SiteLayout) -> tuple[Mask, Floats]:
    """Return the mask of the layout's sites that hold atoms, and the positions of additional sites."""
    signals, noise = compute_site_signals(stack, model)
    levels = fit_levels(signals, noise)
    site_count = len(model.sites)
    frame_count = len(signals)
    loading = (levels.occupancy > 0.5).mean(axis=0)
    trusted = layout.detected & (loading > 0)
    if not trusted.any():
        return layout.detected, model.sites[:0]
    gap = max(0.6 * min(compute_nearest_spacing(model.sites), 5 * model.psf.width), 1.5)
    positions = _append_distinct_positions(model.sites, _find_lattice_nodes(model.sites[trusted], stack), gap)
    pattern_count = len(positions)
    positions = _append_distinct_positions(positions, _find_residual_peaks(stack, model, signals), gap)
    known = np.arange(len(positions)) < site_count
    on_pattern = np.arange(len(positions)) < pattern_count
    in_hull = _find_points_in_hull(positions, model.sites[trusted], gap / 2)
    background = measure_background(stack, positions[known | (on_pattern & in_hull)], model.psf)
    atom_signal = float(np.median(levels.brightness[trusted]))
    median_loading = float(np.median(loading[trusted]))
    signals = (
        compute_site_signals(stack, replace(model, sites=positions, background=background))[0] / atom_signal
    )

    signal_steps = _measure_signal_steps(
        signals, levels, atom_signal, on_pattern, rare=median_loading * frame_count < 8
    )
    live = signal_steps > np.where(known, MIN_BRIGHTNESS_FRACTION, MIN_SITE_HEIGHT)
    live &= ~_find_ghost_images(
        signals, live & (signal_steps < CERTAIN_SITE_HEIGHT), signal_steps >= CERTAIN_SITE_HEIGHT
    )
    # Constant light counts as an atom only on the pattern, and beyond its edge only if such sites are common.
    never_dark = trusted & ~live[:site_count] & (loading == 1)
    common = never_dark.sum() > max(3, 0.05 * site_count) or site_count * median_loading**frame_count > 0.05
    if not (common or layout.is_complete) and live.any():
        trusted &= ~never_dark | _find_points_in_hull(model.sites, positions[live], gap / 2)
    if loading[trusted].max(initial=0) > 0.85:
        steady = np.median(signals, axis=0)
        darks = np.append(levels.dark / atom_signal, steady[(steady < 0.5) & ~live])
        min_height = np.clip(
            5 * compute_robust_std(darks), np.where(in_hull, MIN_SITE_HEIGHT, CERTAIN_SITE_HEIGHT), 0.8
        )
        live |= (
            on_pattern & (in_hull | common) & (steady > min_height) & (steady < 1.45) & ~(known & ~in_hull)
        )
    return live[:site_count] | trusted, positions[site_count:][live[site_count:]]


def _find_points_in_hull(positions: Floats, sites: Floats, tolerance: float) -> Mask:
    """Return the mask of the `positions` within `tolerance` of the convex hull of `sites`."""
    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    directions = np.array([np.cos(angles), np.sin(angles)])
    return (positions @ directions <= (sites @ directions).max(axis=0) + tolerance).all(axis=1)


def _find_lattice_nodes(sites: Floats, stack: FrameStack) -> Floats:
    """Return the lattice nodes among and just beyond `sites`, for up to two lattices (as in a honeycomb)."""
    nodes = [sites[:0]]
    remaining_sites = sites
    for _ in range(2):
        if not (lattice_result := find_lattice(remaining_sites)) or lattice_result[1].sum() < max(
            2, 0.2 * len(sites)
        ):
            break
        lattice, on_lattice = lattice_result
        known = lattice.find_nearest_nodes(remaining_sites[on_lattice])[0]
        margin = np.array([not lattice.chain, 1])
        low = known.min(axis=0) - margin
        size = np.ptp(known, axis=0) + 2 * margin + 1
        if size.prod() < 20 * len(sites) + 50:
            nodes.append(lattice.to_pixels(np.argwhere(np.ones(size)) + low))
        remaining_sites = remaining_sites[~on_lattice]
    positions = np.vstack(nodes)
    return positions[((positions > 0) & (positions < np.subtract(stack.shape, 1))).all(axis=1)]


def _find_residual_peaks(stack: FrameStack, model: FrameModel, signals: Floats) -> Floats:
    """Return the peaks of the residual variance after subtracting the known sites, strongest first."""
    windows = SiteWindows(model.sites, model.psf.radius, stack.shape)
    psf_matrix = windows.build_matrix(model.psf.evaluate_at(windows.rows, windows.columns)).T.tocsr()
    power = np.zeros(stack.shape, np.float32)
    for change, light in zip(stack.changes, signals - signals.mean(axis=0), strict=True):
        residual = change - (psf_matrix @ light.astype(np.float32)).reshape(stack.shape)
        residual[model.background.bad] = 0
        smooth = ndimage.gaussian_filter(residual, 0.8 * model.psf.width, mode="constant", truncate=3)
        power += smooth * smooth
    return find_local_maxima(np.sqrt(power), model.psf.width, np.sqrt(1.5 * np.median(power)))[1][
        : 20 + len(model.sites)
    ]


def _append_distinct_positions(existing_positions: Floats, positions: Floats, gap: float) -> Floats:
    """Append the `positions` that are at least `gap` from `existing_positions` and from earlier ones."""
    positions = positions[KDTree(existing_positions).query(positions)[0] >= gap]
    repeats = KDTree(positions).query_pairs(gap, output_type="ndarray")[:, 1]
    return np.vstack([existing_positions, np.delete(positions, repeats, axis=0)])


def _measure_signal_steps(
    signals: Floats, levels: SignalLevels, atom_signal: float, on_pattern: Mask, rare: bool
) -> Floats:
    """Return each position's bright-minus-dark signal, or 0 where noise or stray light explains it."""
    low, high, _ = find_two_clusters(np.sort(signals, axis=0))
    step = high - low
    is_bright = signals > (low + high) / 2
    minority_count = np.minimum(is_bright.sum(axis=0), (~is_bright).sum(axis=0))
    measured_variance = (((signals - low) * ~is_bright) ** 2).sum(axis=0) / np.maximum(
        (~is_bright).sum(axis=0) - 1, 1
    )
    expected = (levels.dark_variance + levels.shot_noise * atom_signal * low.clip(0)) / atom_signal**2
    # Off-pattern positions were selected for high variance, so they need a stricter significance test.
    score = (
        step
        / np.sqrt(np.maximum(measured_variance, expected))
        / np.where(on_pattern | (step > CERTAIN_SITE_HEIGHT), 1, 1.5)
    )
    is_significant = ((minority_count >= max(4, 0.1 * len(signals))) & (score > 3.6)) | (
        (minority_count >= 2) & (score > 6)
    )
    is_significant |= (
        rare & on_pattern & (is_bright.sum(axis=0) == 1) & (score > 7) & (step > CERTAIN_SITE_HEIGHT)
    )
    return np.where(
        is_significant & (low < 0.5 + 3 * compute_robust_std(levels.dark) / atom_signal) & (step < 2.5),
        step,
        0,
    )


def _find_ghost_images(signals: Floats, faint: Mask, bright: Mask) -> Mask:
    """Return the mask of `faint` positions that correlate with a `bright` one, and so are ghost images."""
    centred = signals - signals.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-30)
    is_ghost = np.zeros(len(faint), bool)
    originals = centred[:, bright]
    is_ghost[faint] = [
        (faint_signals @ originals).max(initial=0) > 0.85 for faint_signals in centred.T[faint]
    ]
    return is_ghost


# Errors and notes about a fitted calibration.

# With fewer frames, a site may be always empty or always occupied by chance.
RECOMMENDED_FRAME_COUNT = 12
# Part of every note that says that the frames may not show all sites.
MISSING_SITES_TEXT = "may be missing"


def check_requested_array(
    calibration: Calibration, layout: SiteLayout, array: tuple[int, ...] | None
) -> Calibration:
    """Validate `calibration` against the requested `array`, and return it with notes for the user."""
    shape_text = format_size(layout.shape)
    if array and not matches_array_shape(layout, array):
        raise create_array_mismatch_error(layout, array)
    outside = ((layout.sites < -1) | (layout.sites > calibration.frame_shape)).any(axis=1)
    if outside.any():
        raise InputError(
            f"{outside.sum()} sites of the {shape_text} array lie outside the frame. Widen the camera's "
            "region, or list the sites that it shows."
        )
    notes = list[str]()
    has_enough_frames = calibration.frame_count >= RECOMMENDED_FRAME_COUNT
    if array and array != layout.shape:
        calibration = calibration.apply_orientation(swap_axes=True)
        notes.append(
            f"The frames show {shape_text} sites, so the array's rows are taken to run down the frame."
        )
    if layout.off_grid:
        notes.append(
            f"These sites lie on no common grid, so the {shape_text} rows and columns may merge or part "
            "lines otherwise than your lab does. Give --config LAB.toml to number the sites as its traps, or "
            "--write-traps FILE to get a [traps] table."
        )
    if layout.outliers:
        notes.append(f"Spots that are no part of the array were left out: {layout.outliers}.")
    if calibration.thresholds is None:
        notes.append(
            "The spots do not blink as atoms do, so this gives positions only. Thresholds are still needed: "
            "calibrate on frames of randomly loaded atoms."
        )
    elif len(dead := calibration.indices[calibration.loading == 0]) and has_enough_frames:
        if dead.shape[1] > 1:
            names = dead.tolist()
        else:
            names = dead.ravel().tolist()
        listed = ", ".join(map(str, names[:12])) + (", ..." if len(dead) > 12 else "")
        notes.append(f"Sites that never held an atom keep their place, with a typical threshold: {listed}.")
    if calibration.thresholds is not None and has_enough_frames:
        notes += _iter_loading_warnings(calibration, layout, is_specified=array is not None)
    elif calibration.thresholds is not None and not array:
        notes.append(
            f"With only {calibration.frame_count} frames, sites that held no atom {MISSING_SITES_TEXT}. "
            "Check the picture, and take more frames or give --array or --config."
        )
    if calibration.false_negative is not None and calibration.false_negative.mean() > 0.02:
        notes.append("The dark and bright peaks overlap, so errors will be frequent. Collect more light.")
    if has_enough_frames and layout.detected.mean() < 0.7:
        notes.append(
            f"Only {layout.detected.sum()} sites showed clearly; the lattice gave the rest. "
            "Check the picture."
        )
    return replace(calibration, notes=(*notes, *calibration.notes))


def create_array_mismatch_error(layout: SiteLayout, array: tuple[int, ...]) -> InputError:
    """Create the error for frames that show `layout` although the user specified `array`."""
    message = (
        f"Expected an array of {format_size(array)} sites, but the frames show {layout.detected.sum()} "
        f"sites ({format_size(layout.shape)}). Check the size and the camera's region."
    )
    if len(layout.sites) < array[0] * array[1]:
        sides = " or ".join(find_possible_edges(layout, array)) or "SIDE"
        message += (
            " If rearrangement empties outer traps, take frames before that. If an outer line never loads, "
            f"name its side: artiq-pca calibrate --dead-edge {sides}."
        )
    return InputError(message)


def _iter_loading_warnings(calibration: Calibration, layout: SiteLayout, is_specified: bool) -> Iterator[str]:
    """Yield warnings about sites that were too rarely occupied or too rarely empty."""
    loading = calibration.loading
    frame_count = calibration.frame_count
    if always := int((loading == 1).sum()):
        yield (
            f"Sites that were never empty have a threshold estimated from the others: {always}. "
            "More frames, taken before rearrangement, give a better one."
        )
    # One atom may not suffice to detect a site. A grid is affected only if an entire outer line is missed.
    miss_probability = special.bdtr(1, frame_count, np.quantile(loading[loading > 0], 0.25))
    if layout.is_complete:
        risk = 2 * miss_probability ** min(layout.shape)
    else:
        risk = len(loading) * miss_probability
    if risk > 0.05 and not (is_specified and layout.is_complete):
        yield (
            f"Some sites load so rarely that in {frame_count} frames they {MISSING_SITES_TEXT}. Check the "
            "picture, and take more frames or give --array or --sites."
        )


# Layout search: try each spot detection method until one yields a convincing layout.

MIN_BLINKING_FRAMES = 6


class SpotEvidence(Enum):
    """The criterion by which spots were detected."""

    BLINKING = auto()
    BLINKING_OR_FULL = auto()
    STATIC = auto()


@dataclass(frozen=True, eq=False)
class LayoutCandidate:
    """The layout from one spot detection method, with the spot width `sigma` in pixels."""

    layout: SiteLayout
    sigma: float
    evidence: SpotEvidence
    # The sites' median height in units of the noise.
    significance: float
    # Every full-height spot, [spot, 2] in pixels, whether or not the layout includes it.
    spots: Floats

    @property
    def is_blinking(self) -> bool:
        """Whether the spots switch on and off between frames, as atoms do."""
        return self.evidence is not SpotEvidence.STATIC

    @property
    def support(self) -> float:
        """The number of detected sites, minus penalties for unexplained spots and gaps."""
        detected_count = int(self.layout.detected.sum())
        unexplained = 0.5 * min(self.layout.outliers, detected_count) + 0.25 * (
            len(self.layout.sites) - detected_count
        )
        return (detected_count - unexplained) * (1 if self.layout.is_regular else 0.4)

    def covers_sites(self, other: "LayoutCandidate") -> bool:
        """Return whether this layout includes most of the detected sites of `other`."""
        distances = KDTree(self.layout.sites).query(other.layout.sites[other.layout.detected])[0]
        return bool(np.mean(distances < 1 + other.sigma) > 0.7)


def search_layouts(stack: FrameStack, array: Shape | None) -> list[LayoutCandidate]:
    """Return the plausible layouts, best first."""
    candidates: list[LayoutCandidate] = []
    for spots, evidence in _iter_spot_detections(stack):
        atoms = [f for f in candidates if f.is_blinking and f.layout.is_regular and f.significance > 10]
        for candidate in _iter_layout_candidates(spots, array, evidence):
            # Static spots count only if they cover the blinking sites, which define the array.
            if _is_plausible(candidate, array, stack) and (
                candidate.is_blinking or all(map(candidate.covers_sites, atoms[:1]))
            ):
                candidates.append(candidate)
        if candidates and _is_convincing(
            best := max(candidates, key=lambda f: _rank_candidate(f, array)), array
        ):
            return [best]
    # Weak irregular spots are noise if another candidate is far more significant.
    max_significance = max((min(candidate.significance, 30) for candidate in candidates), default=0)
    candidates = [f for f in candidates if f.layout.is_regular or f.significance > 0.5 * max_significance]
    return sorted(candidates, key=lambda candidate: _rank_candidate(candidate, array), reverse=True)


def _rank_candidate(candidate: LayoutCandidate, array: Shape | None) -> tuple[bool, float]:
    is_specified = matches_array_shape(candidate.layout, array) and (
        not array or candidate.layout.is_complete or candidate.layout.is_regular
    )
    # Every crossing of a specified array is a site, although many stay empty in a few frames.
    crossing_bonus = (
        0.26 * (~candidate.layout.detected).sum()
        if array and is_specified and candidate.layout.is_complete
        else 0
    )
    return is_specified, (candidate.support + crossing_bonus) * (1.3 if candidate.is_blinking else 1)


def _is_convincing(candidate: LayoutCandidate, array: Shape | None) -> bool:
    layout = candidate.layout
    is_complete_grid = (
        layout.is_regular
        and layout.is_complete
        and layout.detected.mean() > 0.9
        and layout.detected.sum() >= 9
    )
    return bool(
        is_complete_grid
        and matches_array_shape(layout, array)
        and layout.outliers <= 0.2 * layout.detected.sum()
    )


def _iter_spot_detections(stack: FrameStack) -> Iterator[tuple[Spots, SpotEvidence]]:
    if len(stack.changes) >= MIN_BLINKING_FRAMES and stack.variance.any():
        sigma = estimate_psf_sigma(stack) or 1.0
        blinking = find_blinking_spots(stack, sigma)
        if full := _find_always_occupied_spots(blinking, find_static_spots(stack, max(0.85 * sigma, 0.45))):
            yield blinking + full, SpotEvidence.BLINKING_OR_FULL
        yield blinking, SpotEvidence.BLINKING
        crowded = len(blinking) > 1 and compute_nearest_spacing(blinking.positions) < 4.5 * sigma
        for sharpness in (1.7, 2.8):
            if (crowded or sigma > 2) and sigma / sharpness > 0.4:
                yield find_blinking_spots(stack, sigma, sharpness), SpotEvidence.BLINKING
        if sigma < 0.8:  # noise that neighbouring pixels share can hide a wider PSF
            yield find_blinking_spots(stack, 1.5), SpotEvidence.BLINKING
    # Try every scale, since in a faint image of wide spots the photon noise scores best.
    for spots in find_multiscale_spots(stack):
        yield spots, SpotEvidence.STATIC


def _find_always_occupied_spots(blinking: Spots, static_spots: Spots) -> Spots:
    """Return the static spots with an atom's height that do not blink, as after rearrangement."""
    atom_signal = blinking.estimate_typical_spot()[0]
    static_spots = static_spots[
        (static_spots.heights > 0.55 * atom_signal) & (static_spots.heights < 1.4 * atom_signal)
    ]
    clear = blinking[(blinking.heights > MIN_SITE_HEIGHT * atom_signal) & (blinking.significance > 4)]
    return static_spots[KDTree(clear.positions).query(static_spots.positions)[0] > 2 * blinking.sigma]


def _iter_layout_candidates(
    spots: Spots, array: Shape | None, evidence: SpotEvidence
) -> Iterator[LayoutCandidate]:
    """Yield the layout of the dominant spots and, unless it is a regular match, that of the fainter ones."""
    for _ in range(2):
        if not len(spots):
            return
        height = spots.estimate_typical_spot()[0]
        heights = spots.heights / height
        # At low significance, noise peaks are as high as sites; only the lattice distinguishes them.
        significance = float(np.median(spots.significance[(heights > 0.7) & (heights < 1.5)]))
        heights = np.where(
            spots.significance < min(0.6 * significance, 5.5), np.minimum(heights, 0.3), heights
        )
        is_retained = heights > 0.12
        layout = build_site_layout(spots.positions[is_retained], heights[is_retained], array)
        yield LayoutCandidate(
            layout, spots.sigma, evidence, significance, spots.positions[heights >= CERTAIN_SITE_HEIGHT]
        )
        if layout.is_regular and matches_array_shape(layout, array) and layout.detected.sum() >= 9:
            return
        spots = spots[heights < 0.5]


def _is_plausible(candidate: LayoutCandidate, array: Shape | None, stack: FrameStack) -> bool:
    """Return whether the candidate is significant enough. Less regular layouts need higher significance."""
    layout = candidate.layout
    count = int(candidate.layout.detected.sum())
    if ((layout.sites > -1) & (layout.sites < stack.shape)).all(axis=1).mean() < 0.7:
        return False
    if layout.is_regular and count >= 12 and layout.detected.mean() > 0.4 and layout.outliers < 0.4 * count:
        return True
    if layout.outliers > 2 * count + 2:
        return False
    if candidate.evidence is SpotEvidence.BLINKING:
        return candidate.significance > 5.5
    is_specified = array is not None and matches_array_shape(layout, array) and layout.is_complete
    if is_specified or (layout.is_regular and count >= 4):
        return candidate.significance > 8
    return (
        count >= 8
        and layout.outliers < 0.25 * count
        and candidate.significance > 25
        and not candidate.is_blinking
    )


# The complete site search: find a layout, fit it, search for missed sites, and assign indices.

NO_ATOMS_ERROR = (
    "No atoms can be seen in these frames: no sites blink, and no array of light spots stands out of the "
    "noise. Check that the traps were loaded and lie in the camera's region, or collect more light."
)
MAX_ROUNDS = 10
MAX_SEARCH_PASSES = 5


@dataclass(frozen=True, eq=False)
class SiteSearchResult:
    """A calibration, with its layout and model, and all detected `spots` [spot, 2]."""

    calibration: Calibration
    layout: SiteLayout
    model: FrameModel
    spots: Floats

    def split_merged_lines(self, array: Shape | None) -> "SiteSearchResult":
        """Split rows and columns that are close but distinct, unless the layout already matches `array`."""
        layout = self.layout
        is_reliable = layout.detected & (self.calibration.loading > 0)
        indices, step = split_close_lines(self.model.sites, layout.indices, is_reliable, layout.is_complete)
        is_split = not np.array_equal(indices, layout.indices)
        if not is_split or (array and matches_array_shape(layout, array)):
            # Staggered rows that match the specified shape are not an error.
            staggered = bool(array) and layout.is_complete and step > 0.4
            sparse = len(indices) < (0.25 if layout.is_regular else 0.45) * np.prod(layout.shape)
            off_lines = is_split or step > 0.15 or sparse
            return replace(self, layout=replace(layout, off_grid=bool(off_lines) and not staggered))
        order = np.lexsort(indices.T[::-1])
        shape = tuple((indices.max(axis=0) + 1).tolist())
        sites = self.model.sites[order]
        return SiteSearchResult(
            self.calibration.renumber_sites(indices, shape),
            SiteLayout(sites, indices[order], shape, layout.detected[order], layout.outliers, off_grid=True),
            replace(self.model, sites=sites),
            self.spots,
        )


def find_array(
    stack: FrameStack, array: Shape | None, method: Method, dead_edges: Sequence[Edge] = ()
) -> SiteSearchResult:
    """Find the sites in `stack`. Raises `InputError` if there are none, or if their shape is not `array`."""
    search_result = _search_sites(stack, array, method)
    layout = search_result.layout
    is_clean_grid = (
        layout.is_complete and layout.detected.mean() > 0.9 and layout.outliers <= 0.05 * len(layout.sites)
    )
    if (
        array
        and not (is_clean_grid and matches_array_shape(layout, array))
        and len(stack.changes) >= RECOMMENDED_FRAME_COUNT
    ):
        # Almost any lattice contains a block of the specified size, so also search without `array`.
        with suppress(InputError):
            search_result = _select_search_result(search_result, _search_sites(stack, None, method), array)
    if array and not matches_array_shape(search_result.layout, array):
        layout = _add_dead_edges(
            replace(search_result.layout, sites=search_result.model.sites), array, dead_edges
        )
        model = fit_layout(stack, layout, search_result.model.psf.width)
        search_result = SiteSearchResult(
            build_calibration(stack, model, layout.indices, layout.shape, method),
            layout,
            model,
            search_result.spots,
        )
    return search_result


def _search_sites(stack: FrameStack, array: Shape | None, method: Method) -> SiteSearchResult:
    for candidate in search_layouts(stack, array)[:3]:
        layout = candidate.layout
        model = fit_layout(stack, candidate.layout, candidate.sigma)
        calibration = build_calibration(stack, model, layout.indices, layout.shape, method)
        if not _is_real(calibration, candidate, stack):
            continue
        if calibration.thresholds is not None and len(stack.changes) >= RECOMMENDED_FRAME_COUNT:
            first = model
            layout, model = _add_missed_sites(stack, layout, model, array)
            if model is not first:
                calibration = build_calibration(stack, model, layout.indices, layout.shape, method)
        return SiteSearchResult(calibration, layout, model, candidate.spots).split_merged_lines(array)
    raise InputError(NO_ATOMS_ERROR)


def _select_search_result(
    guided: SiteSearchResult, unguided: SiteSearchResult, array: Shape
) -> SiteSearchResult:
    """Return `guided` if it only adds well-separated empty crossings to `unguided`, else the latter."""
    detected = unguided.layout.detected
    if not matches_array_shape(guided.layout, array):
        if matches_array_shape(unguided.layout, array) or detected.sum() > guided.layout.detected.sum():
            return unguided
        return guided
    spacing = compute_nearest_spacing(unguided.model.sites[detected])
    distances, nearest_indices = KDTree(guided.model.sites).query(unguided.model.sites[detected])
    is_retained = distances < 0.3 * spacing
    is_well_spaced = compute_nearest_spacing(guided.model.sites) > 0.8 * spacing or len(
        guided.model.sites
    ) <= len(detected)
    if matches_array_shape(unguided.layout, array):
        agreed = (guided.layout.indices[nearest_indices] == unguided.layout.indices[detected]).all(
            axis=1
        ) & is_retained
        if agreed.mean() > 0.9 and is_well_spaced:
            return guided
        return unguided
    if is_retained.mean() > 0.85 and is_well_spaced:
        return guided
    return unguided


def fit_layout(stack: FrameStack, layout: SiteLayout, sigma: float) -> FrameModel:
    """Fit the PSF and the positions, starting from `layout` and an approximate `sigma` in pixels."""
    sites = layout.sites.clip(-0.49, np.subtract(stack.shape, 0.51))
    model = create_initial_model(stack, sites, min(sigma, 0.7 * compute_nearest_spacing(sites)))
    for _ in range(MAX_ROUNDS):
        before = model
        model = refine_model(stack, model, layout.regularise_positions, detailed=False)
        moved = np.quantile(np.abs(model.sites - before.sites), 0.95) / model.psf.width
        if max(moved, abs(model.psf.width / before.psf.width - 1)) < 0.02:
            break
    for _ in range(2):
        model = refine_model(stack, model, layout.regularise_positions, detailed=True)
    return model


def _add_missed_sites(
    stack: FrameStack, layout: SiteLayout, model: FrameModel, array: Shape | None
) -> tuple[SiteLayout, FrameModel]:
    """Rebuild the layout from the sites that hold atoms, until no further sites are found."""
    for _ in range(MAX_SEARCH_PASSES):
        live, missed_positions = find_missed_sites(stack, model, layout)
        layout = replace(layout, detected=live)
        spanned = tuple(np.ptp(layout.indices[live], axis=0) + 1) == layout.shape
        if (array and matches_array_shape(layout, array) and layout.is_complete and spanned) or (
            live.all() and not len(missed_positions)
        ):
            break
        positions = np.vstack([model.sites[live], missed_positions])
        other = build_site_layout(positions, np.ones(len(positions)), array)
        if other.outliers and (not other.is_regular or other.outliers > 0.2 * len(positions)):
            other = build_site_layout(positions, np.ones(len(positions)), array, listed=True)
        if other.detected.sum() < 0.8 * live.sum() or np.array_equal(other.indices, layout.indices):
            break
        outlier_count = max(layout.outliers - int(other.detected.sum() - live.sum()), other.outliers)
        layout = replace(other, outliers=outlier_count)
        model = fit_layout(stack, other, model.psf.width)
    return layout, model


def _add_dead_edges(layout: SiteLayout, array: Shape, edges: Sequence[Edge]) -> SiteLayout:
    """Extend `layout` to `array` at `edges`. The side is never guessed, as an error shifts every index."""
    if (
        edges
        and (extended_layout := extend_layout(layout, edges))
        and matches_array_shape(extended_layout, array)
    ):
        return extended_layout
    raise create_array_mismatch_error(layout, array)


def _is_real(calibration: Calibration, candidate: LayoutCandidate, stack: FrameStack) -> bool:
    """Return whether the spots are sites, and not hot pixels, single photons or crossed fringes."""
    layout = candidate.layout
    sigma = calibration.psf_sigma_px
    patterned = layout.is_regular and layout.detected.sum() >= 12
    min_sigma = 0.5 if layout.is_regular or candidate.is_blinking else 0.8
    # Astigmatism elongates a spot up to three times. Irregular static spots must be rounder.
    if calibration.thresholds is not None or layout.is_regular:
        min_aspect_ratio = 0.27
    else:
        min_aspect_ratio = 0.5
    is_psf_shaped = min(sigma) >= max(min_sigma, min_aspect_ratio * max(sigma))
    is_psf_shaped &= compute_nearest_spacing(calibration.sites) > 1.8 * np.sqrt(sigma[0] * sigma[1])
    if not (patterned or is_psf_shaped):
        return False
    if calibration.false_positive is None or calibration.false_negative is None:
        spacing = compute_nearest_spacing(calibration.sites)
        margins = np.append(calibration.sites.min(axis=0), stack.shape - calibration.sites.max(axis=0))
        # Fringes span the entire frame, and their intensity distribution is symmetric.
        ripple = stack.mean[~stack.hot] - stack.mean[~stack.hot].mean()
        fringes = margins.max() < 2 * spacing and np.mean(ripple**3) < 0.3 * ripple.std() ** 3
        return bool(not fringes and (patterned or not candidate.is_blinking))
    if np.median(calibration.brightness) < (1 if patterned else 2.5) * stack.estimate_photon_gain():
        return False
    errors = np.median(calibration.false_positive + calibration.false_negative)
    return bool(
        patterned
        or (errors < (0.15 if layout.is_regular else 0.05) and np.median(calibration.loading) > 0.04)
    )
