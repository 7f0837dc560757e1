"""Align from the atoms that the moving tweezer removes or transports.

One tone is held constant while the other sweeps across the array. That empties only the traps that the
constant tone addresses, which identifies their frequency and the axis that this tone steers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from artiq_pca.alignment.atom_detection import MultiSpeciesDetector
from artiq_pca.alignment.frequency_map import (
    MIN_STEP_MHZ,
    FrequencyMap,
    RotationEstimate,
    build_probe_lab,
    build_rotation_matrix,
    fit_smooth_curve,
    fit_straight_line,
    get_usable_band_mhz,
)
from artiq_pca.alignment.steps import (
    MAX_CONSECUTIVE_BAD_FRAMES,
    AlignmentFailed,
    AlignmentStep,
    ImageStep,
    MoveStep,
    Script,
    StepExecutor,
    create_bad_frames_error,
)
from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab import Lab
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.limits import MAX_ARRAY_SIDE
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.plan_format import read_steps_um
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.patterns import build_pattern_plan, get_max_comb_tones, iter_bus_rows

# Short moves to neighbouring traps, which verify an alignment.

NEIGHBOURS = 8
# A move clears all other traps by this many sites, so that only misalignment can lose its atom.
CLEARANCE_SITES = 0.8
# Where possible, each load moves at least this many atoms, in at least this many sweeps.
ATOMS_PER_LOAD = 24
SWEEPS_PER_LOAD = 6


class NeighbourMovePlanner:
    """Plans moves to neighbouring traps. Moves with the same start and end on one axis share a comb."""

    def __init__(self, compiler: Compiler) -> None:
        self._compiler = compiler
        self._geometry = compiler.lab.geometry
        self._rng = np.random.default_rng(0)
        self._traps = compiler.lab.traps.grid()
        self._clearance_um = (
            max(self._geometry.clearance_um, CLEARANCE_SITES * self._geometry.pitch_um)
            - COORDINATE_TOLERANCE_UM
        )
        points = self._geometry.points_um
        move_groups = defaultdict(list)
        for start, end in self._find_clear_moves().tolist():
            moving = np.flatnonzero(np.abs(points[end] - points[start]) >= COORDINATE_TOLERANCE_UM).tolist()
            if len(moving) == 1:
                ends = np.rint(points[[start, end], moving[0]] / COORDINATE_TOLERANCE_UM)
                move_groups[moving[0], *ends].append((start, end))
            elif not self._geometry.is_full_grid:  # a full grid's planners never move diagonally
                move_groups[-1, start, end].append((start, end))
        # For each group: the axis of motion, or -1 for both, and its moves [move, (start, end)].
        self._move_groups = [(key[0], np.array(moves)) for key, moves in move_groups.items()]

    def plan_moves(self, occupancy: Mask) -> Plan | None:
        """Plan random moves of the atoms in `occupancy` into empty traps, or return None."""
        atoms = occupancy.ravel()
        points = self._geometry.points_um
        used = np.zeros(atoms.shape, bool)
        foreign_um = points[atoms & ~self._traps.ravel()]
        steps: list[dict[str, Any]] = []
        for group_index in self._rng.permutation(len(self._move_groups)):
            axis, moves = self._move_groups[group_index]
            moves = moves[atoms[moves[:, 0]] & ~atoms[moves[:, 1]] & ~used[moves].any(axis=1)]
            if len(foreign_um):  # atoms of the other species, in dedicated traps
                distances_um = _compute_path_distances_um(
                    points[moves[:, 0]], points[moves[:, 1]], foreign_um[None]
                )
                moves = moves[distances_um.min(axis=1) >= self._clearance_um]
            if len(moves):
                moves = moves if axis < 0 else self._select_comb_moves(moves, 1 - axis)
                used[moves] = True
                starts, ends = points[moves.T].tolist()
                sweep = {"op": "sweep", "from": starts, "to": ends}
                steps += [{"op": "capture", "sites": starts}, sweep, {"op": "release", "sites": ends}]
                if used.sum() >= 2 * ATOMS_PER_LOAD and len(steps) >= 3 * SWEEPS_PER_LOAD:
                    break
        if not steps:
            return None
        move_table, waypoints = read_steps_um(steps, self._geometry)
        empty_mask = np.zeros(occupancy.shape, bool)
        return Plan(occupancy & self._traps, empty_mask, empty_mask, self._traps, move_table, stops=waypoints)

    def _select_comb_moves(self, moves: Ints, across: int) -> Ints:
        """Select as many of `moves` as one comb can carry, sorted by tone."""
        positions_um = self._geometry.points_um[moves[:, 0], across]
        tones = get_max_comb_tones(self._compiler, across)
        gap_um = self._compiler.lab.compute_tone_gap_um(across)
        selected_indices: list[int] = []
        for move in self._rng.permutation(len(moves)).tolist():
            if (
                len(selected_indices) < tones
                and (np.abs(positions_um[selected_indices] - positions_um[move]) >= gap_um).all()
            ):
                selected_indices.append(move)
        return moves[sorted(selected_indices, key=lambda move: positions_um[move])]

    def _find_clear_moves(self) -> Ints:
        """Return the unobstructed moves between neighbouring traps, as flat indices [move, (start, end)]."""
        sites = np.flatnonzero(self._traps)
        points = self._geometry.points_um[sites]
        if len(sites) < 2:
            return np.zeros((0, 2), int)
        tree = KDTree(points)
        starts = np.repeat(np.arange(len(sites)), min(NEIGHBOURS, len(sites) - 1))
        ends = tree.query(points, min(NEIGHBOURS + 1, len(sites)))[1][:, 1:].ravel()
        others = tree.query((points[starts] + points[ends]) / 2, min(NEIGHBOURS + 2, len(sites)))[1]
        distances_um = _compute_path_distances_um(points[starts], points[ends], points[others])
        distances_um[(others == starts[:, None]) | (others == ends[:, None])] = np.inf
        return sites[np.column_stack([starts, ends])[distances_um.min(axis=1) >= self._clearance_um]]


def _compute_path_distances_um(starts: Floats, ends: Floats, others: Floats) -> Floats:
    """Return the distance from each straight path [path, 2] to each of its `others` [path, other, 2]."""
    displacements = (ends - starts)[:, None]
    offsets = others - starts[:, None]
    along = np.clip((offsets * displacements).sum(axis=-1) / (displacements**2).sum(axis=-1), 0, 1)
    return np.linalg.norm(offsets - along[..., None] * displacements, axis=-1)


# Measurements on atoms, which need no tweezer light on the camera and have no chromatic shift.

TARGET_ATOM_COUNT = 400
MIN_ATOMS = 20
MAX_LOADS = 100
MIN_STATIC_SURVIVAL = 0.6


@dataclass(frozen=True)
class TransportCounts:
    """Counts of atoms moved to an empty neighbouring trap, and of static atoms."""

    sent: int
    arrived: int
    static: int
    survived: int

    @property
    def arrival_fraction(self) -> float:
        """The fraction of the moved atoms that were detected in their destination traps."""
        return self.arrived / max(1, self.sent)

    @property
    def static_survival(self) -> float:
        """The fraction of the static atoms that were detected again."""
        return self.survived / max(1, self.static)


def run_trial(
    compiler: Compiler, detector: MultiSpeciesDetector, make_plan: Callable[[Mask], Plan | None]
) -> Script[tuple[Mask, Plan | None, Mask]]:
    """Load, image, play the plan for the detected atoms, and image again. Retry after an invalid frame."""

    def acquire_occupancy(step: AlignmentStep) -> Script[Mask | str]:
        image = yield step
        if isinstance(image, str):
            return image
        return detector.detect_atoms(image)

    for _ in range(MAX_CONSECUTIVE_BAD_FRAMES):
        before = after = yield from acquire_occupancy(ImageStep(load=True))
        if not isinstance(before, str):
            plan = make_plan(before)
            after = yield from acquire_occupancy(
                ImageStep() if plan is None else MoveStep(compiler.compile(plan))
            )
            if not isinstance(after, str):
                return before, plan, after
    raise create_bad_frames_error(str(after))


def measure_static_survival(lab: Lab, detector: MultiSpeciesDetector) -> Script[tuple[float, float]]:
    """Return the loading fraction, and the fraction of atoms that survive to a second image with no RF."""
    compiler = Compiler(lab)
    traps = lab.traps.grid()
    atom_count = survivor_count = load_count = 0
    while (
        load_count < MAX_LOADS and atom_count < TARGET_ATOM_COUNT and (atom_count or load_count < MIN_ATOMS)
    ):
        before, _, after = yield from run_trial(compiler, detector, lambda _: None)
        atom_count = atom_count + int((before & traps).sum())
        survivor_count = survivor_count + int((before & after & traps).sum())
        load_count = load_count + 1
    if atom_count < MIN_ATOMS or survivor_count < MIN_STATIC_SURVIVAL * atom_count:
        raise AlignmentFailed(
            f"With the tones dark, {load_count} loads showed {atom_count} atoms, and a second image "
            f"{survivor_count} of them. Loading and imaging must work before the AOD can be aligned."
        )
    return atom_count / (load_count * traps.sum()), survivor_count / atom_count


def measure_transport(lab: Lab, detector: MultiSpeciesDetector) -> Script[TransportCounts]:
    """Move atoms to empty neighbouring traps, in all directions across the array, and count the arrivals."""
    compiler = Compiler(lab)
    planner = NeighbourMovePlanner(compiler)
    counts = np.zeros(4, int)
    for _ in range(MAX_LOADS):
        before, plan, after = yield from run_trial(compiler, detector, planner.plan_moves)
        final = before if plan is None else plan.final
        destinations = final & ~before
        static = final & before
        counts += [destinations.sum(), (destinations & after).sum(), static.sum(), (static & after).sum()]
        if counts[0] >= TARGET_ATOM_COUNT:
            break
    return TransportCounts(*counts.tolist())


# Analysis of a knockout scan: the frequency at which the tweezer crossed each trap.

# The minimum log odds of a survival dip.
MIN_LOG_ODDS = 10.0
# A lost atom counts as hit within the first distance of a plane, and is fitted within the second.
HIT_SITES = 0.3
FIT_SITES = 0.6
# If a fifth of the lost atoms were hit, about 16 of these random samples contain only hits.
TRIAL_COUNT = 2000
# Traps with a smaller transverse spread form a chain, whose transverse slope is undetermined.
MIN_SPREAD_SITES = 0.1


class FrequencyPlane(NamedTuple):
    """A tone's frequency: `mhz` at the array's centre, and `slopes` in MHz per site along y and x.

    `errors` are the slopes' standard errors, and are infinite for a slope that the traps cannot determine.
    """

    mhz: float
    slopes: Floats
    errors: Floats

    def compute_mhz(self, positions: Floats) -> Floats:
        """Return the frequency for each of the `positions` [y, x], which are in sites."""
        return self.mhz + positions @ self.slopes


@dataclass(frozen=True)
class KnockoutScan:
    """The log `odds` [frequency, site] that the tweezer crossed each site, at the evenly spaced `mhz`.

    `site_mhz` is the approximate frequency change for a move of one site.
    """

    mhz: Floats
    odds: Floats
    site_mhz: float

    def fit_plane(self, positions: Floats) -> FrequencyPlane:
        """Fit the plane over `positions` that explains the most losses, robustly against random losses."""
        points, sites = np.nonzero(self.odds > 0)
        if not len(points):
            return FrequencyPlane(float(self.mhz.mean()), np.zeros(2), np.full(2, np.inf))
        basis = compute_span_basis(positions)
        design = np.column_stack([np.ones(len(positions)), positions @ basis])
        lost_mhz = self.mhz[points]
        terms = design.shape[1]
        samples = np.random.default_rng(0).integers(len(points), size=(TRIAL_COUNT, terms))
        candidates = (np.linalg.pinv(design[sites[samples]], 1e-6) @ lost_mhz[samples, None])[..., 0]
        sums = np.vstack([np.zeros(len(positions)), self.odds.cumsum(axis=0)])
        best = max(candidates, key=lambda candidate: self._sum_log_odds(sums, design @ candidate))
        is_inlier = np.ones(len(points), bool)
        for _ in range(8):  # each pass refits to the inliers of the previous fit
            is_inlier = np.abs(lost_mhz - design[sites] @ best) <= FIT_SITES * self.site_mhz
            if is_inlier.sum() <= terms:
                return FrequencyPlane(float(best[0]), basis @ best[1:], np.full(2, np.inf))
            best = np.linalg.lstsq(design[sites[is_inlier]], lost_mhz[is_inlier], rcond=1e-6)[0]
        used = design[sites[is_inlier]]
        covariance = np.var(lost_mhz[is_inlier] - used @ best) * np.linalg.pinv(used.T @ used)[1:, 1:]
        errors = np.sqrt(np.diag(basis @ covariance @ basis.T)) + 1e-9
        return FrequencyPlane(
            float(best[0]), basis @ best[1:], np.where((basis**2).sum(axis=1) > 0.5, errors, np.inf)
        )

    def find_dips(self, line_indices: Ints, line_count: int, offsets_mhz: Floats) -> tuple[Floats, Floats]:
        """Return the centre of each line's dip and its error, in MHz. NaN for a line with no complete dip.

        Each site contributes to the line `line_indices`, from which its expected offset is `offsets_mhz`.
        """
        summed = np.zeros((line_count, len(self.mhz)))
        for line, offset, odds in zip(line_indices, offsets_mhz, self.odds.T, strict=True):
            summed[line] += np.interp(self.mhz + offset, self.mhz, odds)
        centres, errors = np.array([_locate_dip(odds) for odds in summed]).T
        step = self.mhz[1] - self.mhz[0]
        return self.mhz[0] + step * centres, step * errors

    def _sum_log_odds(self, sums: Floats, site_mhz: Floats) -> float:
        """Return the log odds that each site was hit near `site_mhz`. `sums` are the cumulative odds."""
        half_width_mhz = HIT_SITES * self.site_mhz
        sites = np.arange(len(site_mhz))
        first, end = np.searchsorted(self.mhz, [site_mhz - half_width_mhz, site_mhz + half_width_mhz])
        return float((sums[end, sites] - sums[first, sites]).sum())


def compute_span_basis(positions: Floats) -> Floats:
    """Return unit column vectors for the directions that `positions` span: two, or one for a chain."""
    variances, directions = np.linalg.eigh(np.cov(positions.T, bias=True))
    return directions[:, variances > MIN_SPREAD_SITES**2]


def _locate_dip(odds: Floats) -> tuple[float, float]:
    """Return the dip's centre and its error, in steps, weighting each candidate interval by its odds."""
    sums = np.concatenate([[0.0], odds.cumsum()])
    end = int((sums - np.minimum.accumulate(sums)).argmax())
    start = int(sums[: end + 1].argmin())
    if sums[end] - sums[start] < MIN_LOG_ODDS or start == 0 or end == len(odds):
        return math.nan, math.nan
    edges = np.arange(max(0, start - 5), min(len(odds), end + 5) + 1)
    scores = np.where(edges[:, None] < edges, sums[edges] - sums[edges, None], -np.inf)
    weights = np.exp(scores - scores.max())
    centres = (edges[:, None] + edges - 1) / 2
    centre = np.average(centres, weights=weights)
    # Each edge is uniform within its step, and the two edges' errors may be correlated.
    return centre, math.sqrt(np.average((centres - centre) ** 2, weights=weights) + 1 / 12)


# Measurement of the frequencies and the array's rotation from the atoms that the tweezer knocks out.

# No simple fraction, so that the steps fall differently on each line and their rounding averages out.
COARSE_STEP_SITES = 0.283
FINE_STEP_SITES = 0.137
MIN_POINTS = 120  # a small array has few lines to average over, and time for finer steps
MARGIN_SITES = 2.0
ATOMS_PER_POINT = 4
MAX_REPEATS = 20
# The loss probability assumed for a hit, and the minimum assumed without one.
HIT_LOSS = 0.7
MIN_BACKGROUND_LOSS = 0.02


class KnockoutScanner:
    """Runs knockout scans. `loading` is the loading fraction, and `survival` that of static atoms."""

    def __init__(
        self,
        executor: StepExecutor,
        lab: Lab,
        detector: MultiSpeciesDetector,
        loading: float,
        survival: float,
    ) -> None:
        self._executor = executor
        self._lab = lab
        self._detector = detector
        self._traps = lab.traps.grid().ravel()
        self._atoms_per_load = loading * self._traps.sum()
        background_loss = max(MIN_BACKGROUND_LOSS, 1 - survival)
        self._lost_log_odds = math.log(HIT_LOSS / background_loss)
        self._survived_log_odds = math.log((1 - HIT_LOSS) / (1 - background_loss))

    def search_band(self, frequency_map: FrequencyMap, tolerance_sites: float) -> FrequencyMap:
        """Return a linear map from scans of the entire band, relying only on the step of `frequency_map`."""
        bands = [get_usable_band_mhz(self._lab, axis ^ frequency_map.swapped) for axis in (0, 1)]
        min_atoms_per_line = self._atoms_per_load / max(map(len, frequency_map.lines))
        scans = [
            self._run_scan(frequency_map, axis, bands, COARSE_STEP_SITES, min_atoms_per_line)
            for axis in (0, 1)
        ]
        planes = [scan.fit_plane(frequency_map.positions) for scan in scans]
        sizes = np.abs([plane.slopes for plane in planes])
        crossed = bool(sizes[0, 1] + sizes[1, 0] > sizes[0, 0] + sizes[1, 1])
        if crossed:
            scans = scans[::-1]
            planes = planes[::-1]
        planes = [_project_chain_slope(frequency_map, plane, axis) for axis, plane in enumerate(planes)]
        for axis in (0, 1):
            self._measure_line_frequencies(scans[axis], planes[axis], frequency_map, axis)
        frequency_map = replace(
            frequency_map,
            swapped=frequency_map.swapped ^ crossed,
            mhz_per_site=frequency_map.mhz_per_site[:: -1 if crossed else 1],
        )
        frequency_map, planes, _ = self._apply_rotation(frequency_map, planes, tolerance_sites)
        slopes = [_get_slope(frequency_map, planes[axis], axis) for axis in (0, 1)]
        mhz = [planes[axis].mhz + slopes[axis] * frequency_map.lines[axis] for axis in (0, 1)]
        return replace(frequency_map, mhz=mhz, mhz_per_site=slopes)

    def refine_map(
        self, frequency_map: FrequencyMap, tolerance_sites: float
    ) -> tuple[FrequencyMap, RotationEstimate]:
        """Correct `frequency_map`, which must be accurate to a few sites, as far as the data are significant.

        Also return the residual rotation, which is too small to be applied.
        """
        spans = []
        refined = []
        for axis in (0, 1):
            low, high = get_usable_band_mhz(self._lab, axis ^ frequency_map.swapped)
            mhz = frequency_map.compute_site_mhz(axis)
            margin = MARGIN_SITES * abs(frequency_map.mhz_per_site[axis])
            spans.append((max(low, float(mhz.min() - margin)), min(high, float(mhz.max() + margin))))
        scans = [
            self._run_scan(
                frequency_map,
                axis,
                spans,
                FINE_STEP_SITES,
                self._atoms_per_load / len(frequency_map.lines[axis]),
            )
            for axis in (0, 1)
        ]
        planes = [
            _project_chain_slope(frequency_map, scan.fit_plane(frequency_map.positions), axis)
            for axis, scan in enumerate(scans)
        ]
        frequency_map, planes, residual_rotation = self._apply_rotation(
            frequency_map, planes, tolerance_sites
        )
        for axis, mhz in enumerate(frequency_map.mhz):
            centres, errors = self._measure_line_frequencies(scans[axis], planes[axis], frequency_map, axis)
            # The optics shift and magnify the tweezer's image, so a linear correction is always applied.
            linear_mhz = mhz + fit_straight_line(frequency_map.lines[axis], centres - mhz, errors)
            refined.append(
                linear_mhz + fit_smooth_curve(frequency_map.lines[axis], centres - linear_mhz, errors)
            )
        return replace(frequency_map, mhz=refined), residual_rotation

    def _apply_rotation(
        self, frequency_map: FrequencyMap, planes: list[FrequencyPlane], tolerance_sites: float
    ) -> tuple[FrequencyMap, list[FrequencyPlane], RotationEstimate]:
        """Apply the rotation in `planes` if warranted. Return the map, planes and residual rotation."""
        slants = []
        weights = []
        for axis, (plane, sign) in enumerate(zip(planes, (1, -1), strict=True)):
            slope = _get_slope(frequency_map, plane, axis)
            slants.append(math.atan(sign * plane.slopes[1 - axis] / slope))
            weights.append((slope / plane.errors[1 - axis]) ** 2)
        rotation = RotationEstimate.from_slants(slants, weights, (sum(weights) or math.inf) ** -0.5)
        if not rotation.should_apply(self._lab, frequency_map, tolerance_sites):
            return frequency_map, planes, rotation
        planes = [
            plane._replace(slopes=plane.slopes @ build_rotation_matrix(rotation.degrees)) for plane in planes
        ]
        return frequency_map.add_rotation(rotation.degrees), planes, RotationEstimate()

    def _run_scan(
        self,
        frequency_map: FrequencyMap,
        axis: int,
        spans: Sequence[tuple[float, float]],
        step_sites: float,
        atoms_per_line: float,
    ) -> KnockoutScan:
        site_mhz = abs(frequency_map.mhz_per_site[axis])
        step = min(step_sites * site_mhz, np.ptp(spans[axis]) / MIN_POINTS)
        static_mhz = np.arange(*spans[axis], max(MIN_STEP_MHZ, step))
        low, high = spans[1 - axis]
        waypoint_count = np.clip((high - low) / abs(frequency_map.mhz_per_site[1 - axis]), 2, MAX_ARRAY_SIDE)
        path = np.linspace(low, high, int(waypoint_count))
        repeats = min(MAX_REPEATS, round(ATOMS_PER_POINT / atoms_per_line))
        odds = []
        for chunk in np.array_split(static_mhz, math.ceil(len(static_mhz) / MAX_ARRAY_SIDE)):
            probe = build_probe_lab(self._lab, frequency_map, (path, chunk) if axis else (chunk, path))
            odds += self._executor.run(
                probe, self._sweep_each_frequency(Compiler(probe), axis, max(1, repeats))
            )
        return KnockoutScan(static_mhz, np.array(odds), site_mhz)

    def _sweep_each_frequency(self, compiler: Compiler, axis: int, repeats: int) -> Script[list[Floats]]:
        shape = compiler.lab.traps.shape
        odds_by_frequency = []
        for point in range(shape[axis]):
            start = (0, point) if axis else (point, 0)
            plan = build_pattern_plan(
                compiler, [start], list(iter_bus_rows([start], 1 - axis, [shape[1 - axis] - 1]))
            )
            odds: Floats = np.zeros(self._traps.shape)
            for _ in range(repeats):
                before, _, after = yield from run_trial(
                    compiler,
                    self._detector,
                    lambda _: plan,  # noqa: B023
                )
                odds += (before.ravel() & self._traps) * np.where(
                    after.ravel(), self._survived_log_odds, self._lost_log_odds
                )
            odds_by_frequency.append(odds)
        return odds_by_frequency

    def _measure_line_frequencies(
        self, scan: KnockoutScan, plane: FrequencyPlane, frequency_map: FrequencyMap, axis: int
    ) -> tuple[Floats, Floats]:
        """Return each line's frequency and its error, in MHz. NaN where there is no dip near `plane`."""
        lines = frequency_map.lines[axis]
        line_indices = frequency_map.find_nearest_lines(axis)
        at_lines = plane.mhz + plane.slopes[axis] * lines
        centres, errors = scan.find_dips(
            line_indices, len(lines), plane.compute_mhz(frequency_map.positions) - at_lines[line_indices]
        )
        centres[np.abs(centres - at_lines) >= 0.7 * max(abs(plane.slopes[axis]), scan.site_mhz)] = np.nan
        line_count = len(np.unique(line_indices[self._traps]))
        dip_count = np.isfinite(centres).sum()
        if dip_count < max(line_count / 2, min(2, line_count)):
            raise AlignmentFailed(
                f"The moving tweezer knocked atoms out of only {dip_count} of the {line_count} "
                f"{AXIS_NAMES[axis]}, in a scan from {scan.mhz[0]:.2f} to {scan.mhz[-1]:.2f} MHz. Check that "
                "the array lies in the band, and that the tweezer is lit, in focus, and deeper than the "
                "traps."
            )
        return centres, errors


def _project_chain_slope(frequency_map: FrequencyMap, plane: FrequencyPlane, axis: int) -> FrequencyPlane:
    """Attribute a chain's slope, which is known only along the chain, to `axis` if the chain spans it."""
    directions = compute_span_basis(frequency_map.positions)
    if directions.shape[1] != 1 or len(frequency_map.lines[axis]) == 1:
        return plane
    along = directions[:, 0]
    slopes = np.eye(2)[axis] * (plane.slopes @ along) / along[axis]
    return FrequencyPlane(
        float(plane.compute_mhz(frequency_map.positions[0]) - slopes @ frequency_map.positions[0]),
        slopes,
        np.full(2, np.inf),
    )


def _get_slope(frequency_map: FrequencyMap, plane: FrequencyPlane, axis: int) -> float:
    """Return the MHz per site along `axis`. A single line cannot determine it, and keeps the prior value."""
    if len(frequency_map.lines[axis]) == 1:
        return frequency_map.mhz_per_site[axis]
    return float(plane.slopes[axis])
