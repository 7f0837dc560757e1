"""Match the spots in the frames to the traps of a lab file.

Points are complex numbers here, so that a rotation and a scaling are one multiplication. Mapping two
neighbouring traps onto two neighbouring spots defines a candidate. Each likely candidate is expanded outward
while the distortion is fitted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.filter_weights import Method, compute_nearest_spacing
from artiq_pca.imaging.calibration.fit import build_calibration
from artiq_pca.imaging.calibration.frame_stack import FrameStack
from artiq_pca.imaging.calibration.lattice import Edge, SiteLayout
from artiq_pca.imaging.calibration.record import Calibration, Orientation, format_size
from artiq_pca.imaging.calibration.site_search import (
    SiteSearchResult,
    check_requested_array,
    find_array,
    fit_layout,
)
from artiq_pca.imaging.calibration.smooth_maps import build_smooth_maps, compute_max_residual

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# Validation of a calibration file against the traps of a lab file.

MAX_STRETCH = 1.15
MAX_ERRORS = 0.02
# The largest distance of a site from its expected position, in trap spacings.
MAX_SITE_ERROR = 0.25


class CalibrationCheck(NamedTuple):
    """A one-line summary of a calibration, the error that a run would raise (or ""), and any warnings."""

    summary: str
    error_message: str = ""
    warnings: tuple[str, ...] = ()


def check_lab_calibration(lab: "Lab") -> CalibrationCheck:
    """Validate each species' calibration file against its traps. Never raises `InputError`."""
    keys = ("camera.calibration_file", "second_species.calibration_file")
    checks = [_check_calibration_file(species.lab, keys[species.id - 1]) for species in lab.setup.species]
    if len(set(checks)) == 1:
        return checks[0]
    named_checks = [(species.name, check) for species, check in zip(lab.setup.species, checks, strict=True)]
    return CalibrationCheck(
        ". ".join(f"{name}: {check.summary}" for name, check in named_checks),
        "\n".join(check.error_message for check in checks if check.error_message),
        tuple(f"{name}: {warning}" for name, check in named_checks for warning in check.warnings),
    )


def _check_calibration_file(lab: "Lab", key: str) -> CalibrationCheck:
    """Validate the calibration file of the single-species view `lab`. `key` is its lab-file key."""
    if not (path := lab.camera.calibration_file):
        return CalibrationCheck(
            "no file; experiments take the one from Calibrate imaging, `run` the virtual lab's"
        )
    try:
        calibration = Calibration.load(path)
        calibration.check_matches_lab(lab)
        check_line_positions(calibration, lab)
    except InputError as error:
        return CalibrationCheck(f"{path} cannot be used", f"{key} ({path}): {error}")
    warnings = find_geometry_warnings(calibration, lab)
    used = lab.traps.grid().ravel()[calibration.get_trap_indices()]
    if (
        len(unloaded_traps := calibration.get_trap_indices()[used & (calibration.loading == 0)])
        and calibration.frame_count >= 20
    ):
        names = ", ".join(map(lab.geometry.format_site, unloaded_traps[:8])) + (
            ", ..." if len(unloaded_traps) > 8 else ""
        )
        warnings.append(f"These traps held no atom in the calibration: {names}. List them in traps.dead.")
    if calibration.false_negative is not None and calibration.false_positive is not None:
        errors = float((calibration.false_positive + calibration.false_negative)[used].mean()) / 2
        if errors > MAX_ERRORS:
            warnings.append(
                f"The calibration expects {errors:.1%} of readings to be wrong. Collect more light."
            )
    summary = (
        f"{path}: {len(calibration.sites)} sites in frames of {format_size(calibration.frame_shape)} pixels"
    )
    return CalibrationCheck(summary, "", tuple(warnings))


def check_line_positions(calibration: Calibration, lab: "Lab") -> None:
    """Raise `InputError` if the tones of `lab`, the view of one species, miss its grid's measured lines."""
    if len(calibration.array_shape) != 2:
        return
    traps_um = lab.geometry.points_um[calibration.get_trap_indices()]
    if compute_max_residual(traps_um, calibration.sites) <= MAX_SITE_ERROR:
        return
    # Explicit per-line frequencies are correct regardless of the distances in the lab file.
    for aod in lab.setup.aods:
        view = aod.lab
        tones_hz = np.column_stack([view.to_frequency_hz(axis, traps_um[:, axis]) for axis in (0, 1)])
        if (residual := compute_max_residual(tones_hz, calibration.sites)) > MAX_SITE_ERROR:
            raise InputError(
                f"The calibration's sites lie up to {residual:.1f} trap spacings from where the lab file "
                "aims the tweezers. Correct the distances in [traps] (`artiq-pca calibrate --write-traps` "
                "measures them), or give each line its frequency in frequencies_mhz."
            )


def find_geometry_warnings(calibration: Calibration, lab: "Lab") -> list[str]:
    """Return warnings if the lab file's distances and the frames' differ by more than lens distortion."""
    traps_um = lab.geometry.points_um[calibration.get_trap_indices()]
    sites = calibration.sites
    if (residual := compute_max_residual(traps_um, sites)) > MAX_SITE_ERROR:
        return [
            f"The calibration's sites lie up to {residual:.1f} trap spacings from where the lab file puts "
            "them. Check the positions in [traps]: moves are aimed by them."
        ]
    linear, _, rank, _ = np.linalg.lstsq(traps_um - traps_um.mean(axis=0), sites - sites.mean(axis=0), 0.02)
    if rank == 2 and (stretch := float(np.linalg.cond(linear))) > MAX_STRETCH:
        return [
            f"In the calibration's frames the array is stretched {stretch:.2f} times one way against the lab "
            "file. Unless the camera's binning or optics do that, check the distances in [traps]."
        ]
    return []


# Correspondence between spots and traps, at any scale, rotation and mirroring.

Points = NDArray[np.complexfloating[Any, Any]]
# A spot matches a trap within this fraction of the distance to the trap's nearest neighbour.
TOLERANCE = 0.3
SEEDS = 4
MAX_ANCHORS = 200
NEIGHBOURS = 8
NEARBY = 12
MAX_EXPANDED_CANDIDATES = 24
# The powers of y and x in the map from traps to pixels, and each term's expected displacement of the array's
# edge, as a fraction of its radius. A spot's position error is SCATTER times the spacing.
POWERS = np.array([(a, b) for a in range(4) for b in range(4 - a)])
COEFFICIENT_PRIORS = np.array([1.0, 0.05, 0.015, 0.015])[POWERS.sum(axis=1)]
SCATTER = 0.04
# A candidate maps `trap` onto `spot`. Trap steps, optionally mirrored, times `factor` are pixel steps.
CANDIDATE_DTYPE = np.dtype(
    [("cost", float), ("trap", int), ("spot", int), ("mirrored", bool), ("factor", complex)]
)


@dataclass(frozen=True, eq=False)
class TrapMatch:
    """One assignment of spots to traps."""

    # For each trap: its spot's index or -1, and its mapped position [row, column] in pixels.
    spots: Ints
    pixels: Floats
    # A step [y, x] in micrometres, times this matrix, is the step in pixels.
    linear: Floats
    # Usable traps with no spot, spots with no trap, and the pairs' rms distance as a fraction of the spacing.
    missing: int
    outliers: int
    misfit: float

    @property
    def mismatch_count(self) -> int:
        """The number of unmatched traps and spots."""
        return self.missing + self.outliers

    def compute_rotation_deg(self, camera: Floats) -> tuple[bool, float]:
        """Return whether the array is mirrored, and its rotation in degrees, relative to `camera`.

        `camera` is the result of `Orientation.to_matrix`.
        """
        (a, b), (c, d) = self.linear @ camera
        mirrored = a * d - b * c < -0.01 * np.sum(self.linear**2)  # a chain shows no mirroring
        return bool(mirrored), float(
            np.degrees(np.arctan2(b + c, a - d) if mirrored else np.arctan2(c - b, a + d))
        )


def find_matches(traps_um: Floats, usable: Mask, spots: Floats, camera: Floats) -> list[TrapMatch]:
    """Return the distinct matches of `traps_um` [trap, 2] to `spots` [spot, 2], fewest mismatches first.

    A trap that is not `usable` may or may not have a spot. Among many equally good matches, those that agree
    best with the `camera` matrix are always included.
    """
    if min(len(traps_um), len(spots)) < 2:
        is_single_trap = len(traps_um) == len(spots) == 1
        if is_single_trap:
            return [TrapMatch(np.zeros(1, int), spots, camera.T, 0, 0, 0.0)]
        return []
    matches: list[TrapMatch] = []
    for from_traps, from_spots in _iter_normalisations(
        traps_um[usable] if usable.sum() > 1 else traps_um, spots, camera
    ):
        traps = _to_complex(traps_um @ from_traps)
        spot_points = _to_complex(spots @ from_spots)
        inverse = np.linalg.inv(from_spots)
        for trap, spot, mapped_traps in _iter_candidates(traps, usable, spot_points):
            start = _to_pairs(mapped_traps) @ inverse
            if not any(_is_same_match(match, start, trap, spot) for match in matches):
                match = _expand_match(traps_um, usable, spots, start, trap)
                if not any(np.array_equal(match.spots, other.spots) for other in matches):
                    matches.append(match)
        if any(match.mismatch_count <= 0.1 * len(spots) and match.misfit < 0.05 for match in matches):
            break
    return sorted(matches, key=lambda match: (match.mismatch_count, match.misfit))


def _iter_normalisations(traps_um: Floats, spots: Floats, camera: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yield matrix pairs for the traps and the spots, after which they differ only by rotation and scale."""
    yield np.eye(2), camera
    # Binning, an oblique view or a wrong pitch stretches the image. Whitening both sets removes that.
    whitening = []
    for points in (traps_um, spots @ camera):
        variances, axes = np.linalg.eigh(np.cov(points.T))
        if len(points) < 6 or variances[0] < 1e-3 * variances[1]:
            return
        whitening.append(axes / np.sqrt(variances) @ axes.T)
    yield whitening[0], camera @ whitening[1]


def _to_complex(pairs: Floats) -> Points:
    return pairs[..., 0] + 1j * pairs[..., 1]


def _to_pairs(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def _iter_candidates(traps: Points, usable: Mask, spots: Points) -> Iterator[tuple[int, int, Points]]:
    """Yield candidates (trap index, spot index, mapped positions of all traps), the most likely first."""
    trap_tree = KDTree(_to_pairs(traps))
    spot_tree = KDTree(_to_pairs(spots))
    spacing = float(np.median(spot_tree.query(_to_pairs(spots), 2)[0][:, 1]))
    live = traps[usable] if usable.sum() > 1 else traps
    radii = [
        np.abs(points - reference.mean()) / reference.std()
        for points, reference in ((traps, live), (spots, spots))
    ]
    nearby = trap_tree.query(_to_pairs(traps), min(NEARBY, len(traps)))[1]
    candidates = []
    for seed in np.argsort(radii[1])[:SEEDS]:
        partner = spot_tree.query(_to_pairs(spots[seed]), min(3, len(spots)))[1][-1]
        anchors = np.argsort(np.abs(radii[0] - radii[1][seed]))[:MAX_ANCHORS]
        for mirrored in (False, True):
            flat, usable_points = (points.conj() if mirrored else points for points in (traps, live))
            steps = flat[nearby[anchors]] - flat[anchors, None]
            factors = (spots[partner] - spots[seed]) / steps[:, 1 : NEIGHBOURS + 1]
            around = _to_pairs(spots[seed] + factors[:, :, None] * steps[:, None])
            hits = (spot_tree.query(around)[0] < TOLERANCE * spacing).mean(axis=2)
            # The mismatch of the array's centroid, size and elongation with those of the spots.
            centre_offset = (
                spots[seed] + factors * (usable_points.mean() - flat[anchors, None]) - spots.mean()
            )
            elongation = [np.mean((points - points.mean()) ** 2) for points in (usable_points, spots)]
            shape_error = np.abs(centre_offset) + np.abs(np.abs(factors) * usable_points.std() - spots.std())
            shape_error += np.abs(factors**2 * elongation[0] - elongation[1]) / (2 * spots.std())
            cost = shape_error / spacing + 6 * (1 - hits)
            candidates.append(np.zeros(cost.shape, CANDIDATE_DTYPE))
            for name, values in zip(
                CANDIDATE_DTYPE.names or (), (cost, anchors[:, None], seed, mirrored, factors), strict=True
            ):
                candidates[-1][name] = values
    sorted_candidates = np.sort(np.concatenate(candidates, axis=None), order="cost")
    near_best = sorted_candidates[sorted_candidates["cost"] < sorted_candidates["cost"][0] + 2]
    upright = near_best[
        np.argsort(
            np.abs(np.angle(near_best["factor"])) + 4 * near_best["mirrored"] + 0.05 * near_best["cost"]
        )
    ]
    for _, trap, spot, mirrored, factor in [
        *upright[: 2 * MAX_EXPANDED_CANDIDATES],
        *sorted_candidates[: SEEDS * MAX_EXPANDED_CANDIDATES],
    ]:
        steps = traps - traps[trap]
        yield int(trap), int(spot), spots[spot] + factor * (steps.conj() if mirrored else steps)


def _is_same_match(match: TrapMatch, start: Floats, trap: int, spot: int) -> bool:
    """Return whether expanding the candidate `start` would only reproduce `match`."""
    if match.spots[trap] != spot:
        return False
    candidate_offsets = start - start[trap]
    match_offsets = match.pixels - match.pixels[trap]
    return bool(np.linalg.norm(candidate_offsets - match_offsets) < 0.1 * np.linalg.norm(candidate_offsets))


def _expand_match(traps_um: Floats, usable: Mask, spots: Floats, start: Floats, anchor: int) -> TrapMatch:
    """Pair traps with spots progressively outward from `anchor`, refitting the map to all pairs each time."""
    neighbour_distances = KDTree(start).query(start, 2)[0][:, 1]
    neighbour_distances = np.minimum(neighbour_distances, 2 * np.median(neighbour_distances))
    centred = start - start.mean(axis=0)
    radius = float(np.linalg.norm(centred, axis=1).max())
    design = radius * COEFFICIENT_PRIORS * np.prod((centred / radius)[:, None] ** POWERS, axis=2)
    damping = (SCATTER * np.median(neighbour_distances)) ** 2 * np.eye(len(POWERS))
    tree = KDTree(spots)
    pixels = start
    order = np.argsort(np.linalg.norm(start - start[anchor], axis=1))
    counts = np.geomspace(min(6, len(start)), len(start), 2 + int(np.log2(len(start)))).round().astype(int)
    for count in [*counts, len(start), len(start)]:
        traps = order[:count]
        distances, nearest = tree.query(pixels[traps])
        paired = distances < TOLERANCE * neighbour_distances[traps]
        traps = traps[paired]
        nearest = nearest[paired]
        known = design[traps]
        pixels = start + design @ np.linalg.solve(
            known.T @ known + damping, known.T @ (spots[nearest] - start[traps])
        )
    nearest, unique_indices = np.unique(nearest, return_index=True)
    traps = traps[unique_indices]
    spot_indices = np.full(len(start), -1)
    spot_indices[traps] = nearest
    residuals = np.linalg.norm(pixels[traps] - spots[nearest], axis=1) / neighbour_distances[traps]
    return TrapMatch(
        spots=spot_indices,
        pixels=pixels,
        linear=_fit_linear_map(traps_um, pixels),
        missing=int((usable & (spot_indices < 0)).sum()),
        outliers=len(spots) - len(traps),
        misfit=float(np.sqrt(np.mean(residuals**2))) if len(traps) else 1.0,
    )


def _fit_linear_map(traps_um: Floats, pixels: Floats) -> Floats:
    """Fit the linear map from `traps_um` to `pixels`. For a chain it is singular, acting along the chain."""
    return np.linalg.lstsq(traps_um - traps_um.mean(axis=0), pixels - pixels.mean(axis=0), rcond=0.01)[0]


# Calibration of the traps that a lab file describes, with the lab's indices.

# A match must detect this fraction of the traps, and leave at most this fraction of the spots unmatched.
MIN_DETECTED_FRACTION = 0.72
MAX_OUTLIER_FRACTION = 0.2
MAX_MISFIT = 0.13
ORIENTATION_FLAGS = "--swap-axes, --flip-rows and --flip-columns (in the dashboard, the orientation)"


def find_lab_traps(
    stack: FrameStack,
    lab: "Lab",
    orientation: Orientation,
    method: Method,
    dead_edges: Sequence[Edge] = (),
    listed: SiteSearchResult | None = None,
) -> Calibration:
    """Return a calibration with a site for each trap of `lab`, from `listed` or else from a site search.

    Raises `InputError` if the spots do not match the traps, or if the match is ambiguous.
    """
    # A dead trap keeps its site, since it may still catch an atom.
    traps = lab.traps.grid() | lab.traps.build_site_mask(lab.traps.dead, "the dead trap")
    if dead_edges and traps.ndim == 1:
        raise InputError("A list of traps has no edges. Name the traps that never load in traps.dead.")
    calibration = None
    if traps.ndim == 2 and listed is None and (traps.all() or dead_edges):
        # A full grid's size guides the search, which then also succeeds in few or faint frames.
        try:
            calibration = _calibrate_by_line_count(stack, lab, orientation, method, dead_edges)
        except InputError:
            if not lab.traps.dead:  # which may explain a missing outer line
                raise
    if calibration is None:
        search_result = listed or find_array(stack, None, method)
        try:
            calibration = _calibrate_by_position(stack, search_result, lab, traps, orientation, method)
        except _NoMatchError as match_error:
            # A grid's lab file need not give the true distances between its lines.
            calibration = _calibrate_masked_grid(stack, lab, traps, orientation, method, match_error)
    return replace(calibration, notes=(*find_geometry_warnings(calibration, lab), *calibration.notes))


class _NoMatchError(InputError):
    """The spots do not match the trap positions of the lab file."""


def _calibrate_by_line_count(
    stack: FrameStack, lab: "Lab", orientation: Orientation, method: Method, dead_edges: Sequence[Edge] = ()
) -> Calibration:
    rows, columns = lab.traps.shape
    if orientation.swap_axes:
        array = (columns, rows)
    else:
        array = (rows, columns)
    search_result = find_array(stack, array, method, dead_edges)
    calibration = check_requested_array(
        search_result.calibration, replace(search_result.layout, off_grid=False), array
    )
    calibration = calibration.apply_orientation(**orientation._asdict())
    orientations = [
        calibration.apply_orientation(**Orientation(*flags)._asdict())
        for flags in product((False, True), repeat=3)
    ]
    # Unequal pitches or uneven lines can reveal that the specified orientation is wrong.
    fitting = [
        candidate
        for candidate in orientations
        if candidate.array_shape == lab.traps.shape and not find_geometry_warnings(candidate, lab)
    ]
    notes = []
    if fitting and fitting[0] is not calibration:
        calibration = fitting[0]
        notes.append(
            "The lab's distances fit the frames only turned or mirrored, so the sites are numbered so."
        )
    if len(fitting) != 1 and len(calibration.sites) > 1:
        notes.append(
            "The grid's symmetry makes the match ambiguous. Which corner is [0, 0] rests on "
            f"{ORIENTATION_FLAGS}."
        )
    return replace(calibration, notes=(*notes, *calibration.notes))


def _calibrate_masked_grid(
    stack: FrameStack,
    lab: "Lab",
    traps: Mask,
    orientation: Orientation,
    method: Method,
    match_error: InputError,
) -> Calibration:
    """Calibrate a grid by its line counts, if atoms then appear only on the lab's crossings.

    Raises `match_error` if the grid does not match.
    """
    if traps.ndim == 2:
        try:
            calibration = _calibrate_by_line_count(stack, lab, orientation, method)
        except InputError:
            raise match_error from None
        loaded = np.zeros(traps.shape, bool)
        false_positive = 0 if calibration.false_positive is None else calibration.false_positive
        loaded[tuple(calibration.indices[calibration.loading > 0.05 + 2 * false_positive].T)] = True
        usable = lab.traps.grid()
        if calibration.get_site_mask()[usable].all() and loaded[usable].mean() >= MIN_DETECTED_FRACTION:
            if len(extra := np.argwhere(loaded & ~traps)):
                raise InputError(
                    f"Atoms show on {len(extra)} crossings at which traps.mask has no trap, the first at "
                    f"{extra[0].tolist()}. Moves would run into them. Correct traps.mask."
                )
            return calibration
    raise match_error


def _calibrate_by_position(
    stack: FrameStack,
    search_result: SiteSearchResult,
    lab: "Lab",
    traps: Mask,
    orientation: Orientation,
    method: Method,
) -> Calibration:
    traps_um = lab.geometry.positions_um[traps]
    usable = lab.traps.grid()[traps]
    spots = _collect_spots(search_result)
    camera = orientation.to_matrix()
    matches = find_matches(traps_um, usable, spots, camera)
    # With few frames, some traps never load by chance.
    if search_result.calibration.thresholds is not None:
        loaded_fraction = 1 - 0.6 ** len(stack.frames)
    else:
        loaded_fraction = 1
    valid_matches = [
        match
        for match in matches
        if match.missing <= (1 - MIN_DETECTED_FRACTION * loaded_fraction) * usable.sum()
        and match.outliers <= max(2, MAX_OUTLIER_FRACTION * len(spots))
        and match.misfit < MAX_MISFIT
        and (match.spots >= 0).sum() >= min(5, int(usable.sum()))  # fewer pairs fit by chance
    ]
    if not valid_matches:
        paired = len(spots) - matches[0].outliers if matches else 0
        raise _NoMatchError(
            f"The frames show {len(spots)} spots, which are not the lab's {usable.sum()} traps: at best "
            f"{paired} coincide, at any scale, turn or mirroring. Check [traps] in the lab file and the "
            "camera's region. `artiq-pca calibrate` without --config shows what is there."
        )
    match, notes = _select_match(valid_matches, camera)
    detected = match.spots >= 0
    sites = np.where(detected[:, None], spots[match.spots], match.pixels)
    layout = SiteLayout(
        sites,
        np.argwhere(traps),
        traps.shape,
        detected,
        match.outliers,
        build_smooth_maps(traps_um, detected),
    )
    model = fit_layout(stack, layout, search_result.model.psf.width)
    calibration = check_requested_array(
        build_calibration(stack, model, layout.indices, layout.shape, method), layout, traps.shape
    )
    return replace(calibration, notes=(*notes, *calibration.notes))


def _collect_spots(search_result: SiteSearchResult) -> Floats:
    """Return the detected sites' fitted positions, plus any spot that the unguided layout omitted."""
    sites = search_result.model.sites[search_result.layout.detected]
    if len(search_result.spots):
        gap = min(0.5 * compute_nearest_spacing(search_result.spots), 3 * search_result.model.psf.width)
    else:
        gap = 0
    return np.vstack([sites, search_result.spots[KDTree(sites).query(search_result.spots)[0] > gap]])


def _select_match(matches: list[TrapMatch], camera: Floats) -> tuple[TrapMatch, list[str]]:
    """Select the best match that is closest to the camera's orientation, and return it with its notes."""
    best = matches[0]
    tied_matches = [
        m for m in matches if m.mismatch_count == best.mismatch_count and m.misfit < 2 * best.misfit + 0.015
    ]
    tied_matches.sort(
        key=lambda match: (match.compute_rotation_deg(camera)[0], abs(match.compute_rotation_deg(camera)[1]))
    )
    selected_match = tied_matches[0]
    size = np.linalg.norm(selected_match.linear)
    if any(
        np.linalg.norm(other.linear - selected_match.linear) < 0.01 * size
        and _is_shifted(other, selected_match)
        for other in tied_matches[1:]
    ):
        raise InputError(
            "The spots fit the lab's traps equally well in two places, a step apart: the frames show a line "
            "of traps fewer or more than the lab file has. Correct [traps], list traps that never load in "
            "traps.dead, or give a grid's --dead-edge."
        )
    return selected_match, list(_iter_match_notes(selected_match, tied_matches[1:], matches, camera))


def _is_shifted(match: TrapMatch, other: TrapMatch) -> bool:
    return bool(
        np.linalg.norm((match.pixels - other.pixels).mean(axis=0))
        > 0.5 * compute_nearest_spacing(match.pixels)
    )


def _iter_match_notes(
    selected_match: TrapMatch, tied_matches: list[TrapMatch], matches: list[TrapMatch], camera: Floats
) -> Iterator[str]:
    def describe_orientation(match: TrapMatch) -> str:
        mirrored, angle = match.compute_rotation_deg(camera)
        if mirrored:
            return "mirrored"
        return f"turned by {abs(angle):.0f} degrees"

    mirrored, angle = selected_match.compute_rotation_deg(camera)
    if tied_matches:
        yield (
            "The traps' symmetry makes the match ambiguous: they fit the spots "
            f"{describe_orientation(selected_match)}, which was taken, and as well "
            f"{describe_orientation(tied_matches[0])}. The choice rests on {ORIENTATION_FLAGS}."
        )
    elif mirrored or abs(angle) > 45:
        # An atom where a match has no trap excludes it. A trap without atoms may merely load poorly.
        for alternative in matches:
            is_mirrored, alternative_angle = alternative.compute_rotation_deg(camera)
            is_plausible = (
                alternative.outliers <= selected_match.outliers
                and alternative.mismatch_count <= selected_match.mismatch_count + 2
            )
            if (
                is_plausible
                and not is_mirrored
                and abs(alternative_angle) <= 45
                and alternative.mismatch_count > selected_match.mismatch_count
            ):
                raise InputError(
                    f"The frames fit the lab's traps best {describe_orientation(selected_match)}, but only "
                    f"one or two traps without atoms show this. Set {ORIENTATION_FLAGS} to the camera's true "
                    "orientation, or correct traps.dead."
                )
        yield (
            f"The frames show the lab's traps {describe_orientation(selected_match)}, and the sites are "
            "numbered for that."
        )
