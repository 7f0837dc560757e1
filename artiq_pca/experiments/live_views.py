"""Compute and broadcast the applets' views, with a bounded size and rate.

With two species, a view lists their names under `species`. If the view has an image or curve per species, its
top-level keys describe the first species, and `second` holds the same keys for the second.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from artiq_pca.applets import (
    APPLETS,
    ATOM,
    MUST_BE_EMPTY,
    ON_DEMAND_APPLETS,
    SECOND,
    TARGET,
    TARGET_SECOND,
    TRAP,
    VIEW_VERSION,
    WRONG_SPECIES,
)
from artiq_pca.array_types import Floats, Frame, Ints, Mask
from artiq_pca.cycle.records import (
    BOTH,
    CycleRecord,
    CycleTarget,
    Loading,
    Occupancy,
    Outcome,
    RoundRecord,
    build_lab_target,
)
from artiq_pca.drawing.timed_steps import get_atom_paths_um
from artiq_pca.experiments.science_images import GroupedImage, ScienceClassifier
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.chain_layouts import derive_sorted_calibration
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.imaging.science_thresholds import ThresholdStatus
from artiq_pca.lab import Lab
from artiq_pca.lab.setup import SpeciesSetup
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.planning.move_table import RELEASE
from artiq_pca.planning.trace import trace_plan
from artiq_pca.statistics import estimate_grouped_proportions

# Views aggregated over many cycles. Their size is independent of the run's length.

MAX_POINTS = 400
MAX_MEASUREMENTS = 10_000
# The latest science images, up to this many sites in all, are counted again when their thresholds change.
MAX_RECOUNTED_SITES = 2**21
MAX_CURVES = 3
MAX_CURVE_POINTS = 100
NO_TAG = "cycle"

ViewData = dict[str, Any]


class Trend:
    """The run's history in at most MAX_POINTS points. When the buffer is full, adjacent points merge."""

    def __init__(self, species_count: int) -> None:
        self._species = (1, 2) if species_count > 1 else ()
        # For each point: the cycle count, and the sums of time, filling, defect-free arrays and, with two
        # species, the filling of each.
        self._sums = np.zeros((MAX_POINTS, 4 + len(self._species)))
        self._cycle_count = 0
        self._cycles_per_point = 1
        self._start_time_s = 0.0

    def add_cycle(self, record: CycleRecord, target_species: Occupancy) -> None:
        """Accumulate a finished cycle. `target_species` has the required species of each site."""
        if not self._cycle_count:
            self._start_time_s = record.start_time_s
        if self._cycle_count == MAX_POINTS * self._cycles_per_point:
            self._sums[: MAX_POINTS // 2] = self._sums[::2] + self._sums[1::2]
            self._sums[MAX_POINTS // 2 :] = 0
            self._cycles_per_point *= 2
        elapsed_s = record.end_time_s - self._start_time_s
        defect_free = record.outcome == Outcome.DEFECT_FREE
        fillings = [_compute_species_filling(record, target_species, species) for species in self._species]
        self._sums[self._cycle_count // self._cycles_per_point] += (
            1,
            elapsed_s,
            record.filling,
            defect_free,
            *fillings,
        )
        self._cycle_count += 1

    def build_view(self) -> ViewData:
        """Build the view for the applet `rates`. At least one cycle must have been added."""
        cycles, time_s, filling, defect_free, *fillings = self._sums[self._sums[:, 0] > 0].T
        return {
            "caption": f"{self._cycle_count} cycles: {filling.sum() / self._cycle_count:.3%} filling, "
            f"{defect_free.sum() / self._cycle_count:.1%} defect-free",
            "cycles": cycles.copy(),
            "time_s": time_s / cycles,
            "filling": filling / cycles,
            "defect_free": defect_free / cycles,
            **({"species_filling": np.array(fillings) / cycles} if fillings else {}),
        }


def _compute_species_filling(record: CycleRecord, target_species: Occupancy, species: int) -> float:
    """Return the fraction of the target sites of `species` that hold it, in the last valid image."""
    last_round = next((entry for entry in reversed(record.rounds) if not entry.image.fault), None)
    species_mask = target_species == species
    if not species_mask.any():
        return 1.0
    if last_round is None:
        return 0.0
    return float(np.mean(last_round.occupancy[species_mask] == species))


@dataclass(slots=True)
class SurvivalCount:
    """Counts for one science image: of `atoms` on the target after assembly, `survived` remain."""

    cycle: int
    tags: dict[str, float]
    survived: int = 0
    atoms: int = 0
    status: ThresholdStatus = ThresholdStatus.CALIBRATED
    # The result of `GroupedImage.update_fits` that the counts are valid for.
    revision: int = -1


class SurvivalCurves:
    """Survival of the species with id `species`, as a function of each tag that varies.

    Bad frames and images with unresolved peaks are counted separately, never as lost atoms.
    """

    def __init__(self, lab: Lab, species: int) -> None:
        self._species = species
        self._classifier = ScienceClassifier(lab)
        # Each with the flat mask of the atoms that it counts.
        self._recent_images: deque[tuple[SurvivalCount, GroupedImage, Mask]] = deque()
        self._samples: deque[SurvivalCount] = deque(maxlen=MAX_MEASUREMENTS)
        self._count = self._bad_frames = 0

    def add_cycle(self, record: CycleRecord, target_species: Occupancy) -> None:
        """Accumulate a cycle's science images. Of those with equal tags, only the last counts."""
        if not record.rounds or record.rounds[-1].image.fault or record.outcome == Outcome.FAILED:
            return
        if record.measurements:
            self._classifier.add_assembly([round_record.image for round_record in record.rounds])
        before = record.rounds[-1].image.occupancy
        start = ((before == self._species) & (target_species == self._species)).ravel()
        latest = {}
        for index, measurement in enumerate(record.measurements):
            tags = {**record.tags, **measurement.tags}
            latest[frozenset(tags.items())] = index, tags, measurement.image
        for index, tags, image in latest.values():
            if image.fault:
                self._bad_frames += 1
            elif start.any():
                sample = SurvivalCount(record.number, tags)
                self._samples.append(sample)
                self._recent_images.append(
                    (sample, self._classifier.add_image(image, index, tags, before), start)
                )
                self._count += 1
        while len(self._recent_images) > min(MAX_RECOUNTED_SITES // start.size, MAX_MEASUREMENTS):
            self._update_counts(*self._recent_images.popleft())

    def _update_counts(self, sample: SurvivalCount, image: GroupedImage, start: Mask) -> None:
        revision = image.update_fits()
        if revision == sample.revision:
            return
        sample.revision = revision
        sample.status = image.get_status(self._species)
        counted = start & (sample.status != ThresholdStatus.UNRESOLVED)
        sample.atoms = int(np.count_nonzero(counted))
        sample.survived = int(np.count_nonzero(image.classify_sites()[counted] == self._species))

    def build_view(self) -> ViewData | None:
        """Build the view for the applet `survival`. Return None if there is no science image."""
        if not self._samples:
            return None
        for recent_image in self._recent_images:
            self._update_counts(*recent_image)
        values: dict[str, set[float]] = {}
        for sample in self._samples:
            for tag, value in sample.tags.items():
                if math.isfinite(value):
                    values.setdefault(tag, set()).add(value)
        scanned_tags = [tag for tag in values if len(values[tag]) > 1] or list(values)[:1]
        sample_count = len(self._samples)
        prefix = "The last " if sample_count < self._count else ""
        caption = f"{prefix}{sample_count} science images, with 95 % intervals"
        if self._bad_frames:
            caption += f"; {self._bad_frames} bad frames left out"
        statuses = [sample.status for sample in self._samples]
        if refitted_count := statuses.count(ThresholdStatus.REFITTED):
            caption += f"; thresholds refitted for {refitted_count}"
        if unresolved_count := statuses.count(ThresholdStatus.UNRESOLVED):
            caption += f"; {unresolved_count} with overlapping peaks left out"
        curves = [self._build_curve(tag) for tag in scanned_tags[:MAX_CURVES]] or [self._build_curve(None)]
        return {"caption": caption, "curves": curves}

    def _build_curve(self, tag: str | None) -> ViewData:
        values = np.array(
            [sample.cycle if tag is None else sample.tags.get(tag, np.nan) for sample in self._samples], float
        )
        finite_indices = np.flatnonzero(np.isfinite(values) & [sample.atoms > 0 for sample in self._samples])
        values = values[finite_indices]
        groups = values
        if len(np.unique(values)) > MAX_CURVE_POINTS:
            groups = np.rint((values - values.min()) / np.ptp(values) * (MAX_CURVE_POINTS - 1))
        point_indices = np.unique(groups, return_inverse=True)[1]
        counts = np.array([(sample.survived, sample.atoms) for sample in self._samples])[finite_indices]
        survival, low, high = estimate_grouped_proportions(counts[:, 0], counts[:, 1], point_indices).T
        return {
            "tag": NO_TAG if tag is None else tag,
            "values": np.bincount(point_indices, values) / np.bincount(point_indices),
            "survival": survival,
            "low": low,
            "high": high,
        }


def build_timing_views(
    settings: Sequence[tuple[float, float, str]], survival: Sequence[float], recommended: Sequence[Any] | None
) -> list[ViewData]:
    """Build one map survival[t2, t1] per sweep shape, for the applet `timing`.

    Each of `settings` is (t1_us, t2_us, sweep).
    """
    maps = []
    for sweep in dict.fromkeys(setting[2] for setting in settings):
        survival_by_times = {
            (t1_us, t2_us): fraction
            for (t1_us, t2_us, shape), fraction in zip(settings, survival, strict=True)
            if shape == sweep
        }
        t1s, t2s = (sorted(set(times)) for times in zip(*survival_by_times, strict=True))
        cell = None
        if (
            recommended
            and tuple(recommended[:2]) in survival_by_times
            and (not sweep or sweep in recommended[2:])
        ):
            cell = [t2s.index(recommended[1]), t1s.index(recommended[0])]
        table = np.array(
            [[survival_by_times.get((t1_us, t2_us), np.nan) for t1_us in t1s] for t2_us in t2s], float
        )
        maps.append(
            {
                "sweep": sweep,
                "t1_us": np.array(t1s),
                "t2_us": np.array(t2s),
                "survival": table,
                "recommended": cell,
            }
        )
    return maps


# Per-site views: the moves, the camera image, and the signal histogram.

MAX_SITES = 4096
# The side of the largest square image. A narrow image may be longer, up to the same pixel count.
MAX_SIDE_PX = 400
MAX_MOVES = 4000
MAX_SIGNALS = 50_000
BINS = 80


class SiteViews:
    """The displayed sites. For a large array, these are the sites around the default target's centre."""

    def __init__(self, lab: Lab, default_target: CycleTarget) -> None:
        self._setup = lab.setup
        self._default_target = default_target
        self._geometry = lab.geometry
        self._traps = lab.traps.grid()
        sources = [species.trap_source for species in lab.setup.species]
        # The sites whose trap is an RF tone.
        self._tone_mask = np.any([source.trap_mask & source.needs_rf for source in sources], axis=0)
        self._positions_um = {layout: lab.setup.get_positions_um(layout).reshape(-1, 2) for layout in Layout}
        self.site_indices = _select_central_sites(
            self._geometry.points_um, default_target.species.ravel() > 0
        )
        count = self._traps.size
        self.caption_suffix = (
            f" ({len(self.site_indices)} of {count} sites shown)" if len(self.site_indices) < count else ""
        )

    def compute_states(
        self, atoms: Mask | Ints, target: CycleTarget | None, layout: Layout
    ) -> NDArray[np.uint8]:
        """Return each site's state bits by flat index. In the sorted `layout`, empty tones are off."""
        target = target or self._default_target
        is_occupied = atoms != 0
        is_tone_off = self._tone_mask & ~is_occupied & (layout == Layout.SORTED)
        bits = {
            TRAP: self._traps & ~is_tone_off,
            ATOM: is_occupied,
            TARGET: target.species != 0,
            MUST_BE_EMPTY: target.clear,
            SECOND: atoms == 2,
            TARGET_SECOND: target.species == 2,
            WRONG_SPECIES: (atoms == BOTH)
            | (is_occupied & (target.species != 0) & (atoms != target.species)),
        }
        return np.sum([bit * mask for bit, mask in bits.items()], axis=0).astype(np.uint8).ravel()

    def build_moves_view(self, record: CycleRecord) -> ViewData:
        """Build the `moves` view: the first and last image of the last load, and its first plan."""
        last = record.rounds[-1]
        rounds = [round_record for round_record in record.rounds if round_record.load == last.load]
        played_rounds = [round_record for round_record in rounds if round_record.move_table is not None]
        before_um = self._positions_um[rounds[0].layout]
        after_um = self._positions_um[last.layout]
        moves, aods = self._compute_moves_um(rounds[0], before_um)
        pitch_um = self._geometry.pitch_um
        shown_um = self._geometry.points_um[self.site_indices]
        low = shown_um.min(axis=0) - 3 * pitch_um
        high = shown_um.max(axis=0) + 3 * pitch_um
        visible_indices = np.flatnonzero(((moves >= low) & (moves <= high)).all(axis=(1, 2)))
        caption = f"Cycle {record.number}, {played_rounds[0].planner if played_rounds else record.planner}: "
        caption += " + ".join(f"{round_record.played_us / 1e3:.1f}" for round_record in played_rounds) or "0"
        caption += f" ms of moves, vacancies {record.vacancies}, strays {record.strays}{self.caption_suffix}"
        view = {
            "caption": caption
            + (f" (first {MAX_MOVES} moves drawn)" if len(visible_indices) > MAX_MOVES else ""),
            "places_um": before_um[self.site_indices].astype(np.float32),
            "pitch_um": pitch_um,
            "moves_um": moves[visible_indices[:MAX_MOVES]].astype(np.float32),
        }
        for name, round_record in (("before", rounds[0]), ("after", last)):
            view[name] = self.compute_states(round_record.occupancy, record.target, round_record.layout)[
                self.site_indices
            ]
        if self._setup.needs_rf:
            view["after_um"] = after_um[self.site_indices].astype(np.float32)
        if len(self._setup.aods) > 1:
            view |= {"aods": len(self._setup.aods), "move_aods": aods[visible_indices[:MAX_MOVES]]}
        return view

    def _compute_moves_um(
        self, round_record: RoundRecord, before_um: Floats
    ) -> tuple[Floats, NDArray[np.uint8]]:
        """Return each atom's segment in each sweep as [move, (start, end), (y, x)], and its AOD index."""
        if round_record.move_table is None:
            return np.empty((0, 2, 2)), np.empty(0, np.uint8)
        if round_record.waypoints is None:
            waypoints = self._geometry.grid_waypoints
        else:
            waypoints = self._geometry.build_waypoints(*round_record.waypoints)
        trace = trace_plan(
            waypoints, round_record.occupancy.tobytes(), self._traps.tobytes(), round_record.move_table
        )
        layouts_um = (before_um, self._positions_um[Layout.SORTED]) if self._setup.needs_rf else None
        moves = np.stack(get_atom_paths_um(trace, waypoints, layouts_um), axis=1)
        path_steps = trace.steps.repeat(trace.steps["end_path"] - trace.steps["first_path"])
        is_sweep = path_steps["kind"] > RELEASE
        return moves[is_sweep], path_steps["aod"][is_sweep].astype(np.uint8)


class CameraViews:
    """Camera and signal views of one `species`. `loads` holds the detections of recent loads."""

    def __init__(self, species: SpeciesSetup, calibration: Calibration, sites: SiteViews) -> None:
        self._traps = species.trap_source.trap_mask
        self._sites = sites
        self.default_target = build_lab_target(species.lab)
        # The [row, column] drift for which detection is corrected.
        self.shift_px = (0.0, 0.0)
        self._calibrations = dict.fromkeys(Layout, calibration)
        if species.trap_source.is_respaced:
            self._calibrations[Layout.SORTED] = derive_sorted_calibration(calibration, species.lab)
        sites_px = calibration.sites[np.isin(calibration.get_trap_indices(), sites.site_indices)]
        gaps_px = KDTree(sites_px).query(sites_px, k=2)[0][:, 1]
        self._pitch_px = float(min(np.median(gaps_px), 10 * max(calibration.psf_sigma_px)))
        # The crop box as (top, left, bottom, right). For a chain it is the same in both layouts.
        self._box_px = np.append(
            np.maximum(sites_px.min(axis=0) - self._pitch_px, 0), sites_px.max(axis=0) + self._pitch_px + 2
        ).astype(int)
        assert calibration.thresholds is not None  # required to run a cycle
        self._thresholds = np.percentile(calibration.thresholds, [0, 50, 100])
        self.loads: deque[DetectionResult] = deque(maxlen=min(200, max(1, MAX_SIGNALS // self._traps.size)))

    def build_camera_view(
        self, caption: str, frame: Frame, states: NDArray[np.uint8], layout: Layout
    ) -> ViewData:
        """Build the `camera` view of `frame`, taken in `layout`. `states` are from `compute_states`."""
        top, left, bottom, right = self._box_px
        pixels = np.nan_to_num(frame[top:bottom, left:right].astype(np.float32), posinf=0, neginf=0)
        sides = np.array(pixels.shape)
        steps = -(-sides // np.maximum(MAX_SIDE_PX, MAX_SIDE_PX**2 // sides[::-1]))
        rows, columns = sides // steps
        height = rows * steps[0]
        width = columns * steps[1]
        pixels = pixels[:height, :width].reshape(rows, steps[0], columns, steps[1]).mean(axis=(1, 3))
        black, white = np.percentile(pixels, [5, 99.5])
        calibration = self._calibrations[layout]
        shown = (
            np.isin(calibration.get_trap_indices(), self._sites.site_indices)
            & self._traps.flat[calibration.get_trap_indices()]
        )
        return {
            "caption": caption + self._sites.caption_suffix,
            "image": (255 * np.clip((pixels - black) / (white - black or 1), 0, 1)).astype(np.uint8),
            "extent_px": [int(top), int(left), int(height), int(width)],
            "sites_px": (calibration.sites[shown] + self.shift_px).astype(np.float32),
            "pitch_px": self._pitch_px,
            "states": states[calibration.get_trap_indices()[shown]],
        }

    def build_signals_view(self) -> ViewData | None:
        """Build the view for the applet `signals`. Return None before the first load."""
        if not self.loads:
            return None
        signals = np.concatenate([detection.signals[self._traps] for detection in self.loads])
        filled = np.concatenate([detection.occupancy[self._traps] for detection in self.loads])
        # A cosmic ray must not squeeze both peaks into one bin.
        limits = [*np.percentile(signals, [0.01, 99.99]), self._thresholds[1]]
        edges = np.histogram_bin_edges(limits, BINS)
        return {
            "caption": f"The last {len(self.loads)} loads: {filled.mean():.1%} of traps filled",
            "edges": edges,
            "empty": np.histogram(signals[~filled], edges)[0],
            "filled": np.histogram(signals[filled], edges)[0],
            "thresholds": self._thresholds,
        }


def _select_central_sites(points_um: Floats, target_mask: Mask) -> Ints:
    """Return the sorted flat indices of up to MAX_SITES sites in a square centred on the target."""
    target_points_um = points_um[target_mask]
    centre_um = target_points_um[
        np.abs(target_points_um - target_points_um.mean(axis=0)).sum(axis=1).argmin()
    ]
    return np.sort(np.abs(points_um - centre_um).max(axis=1).argsort(kind="stable")[:MAX_SITES])


# Broadcasts to the applets. Their size and rate are bounded for any array size, cycle rate and run length.

MIN_INTERVAL_S = 0.5
# The interval after a slow broadcast is extended, so that broadcasts take at most this fraction of the run.
TIME_FRACTION = 0.05


class LiveViews:
    """Feeds the applets: call `add_cycle` for each cycle, and `show_cycle` whenever `is_due`.

    The constructor asks the dashboard to create the applets. `calibrations` has each species' calibration for
    the loading layout.
    """

    def __init__(self, experiment: Any, lab: Lab, calibrations: Sequence[Calibration]) -> None:
        self._experiment = experiment
        self._created_applets: set[str] = set()
        for name in APPLETS:
            self._create_applet(name)
        all_species = lab.setup.species
        self._names = [species.name for species in all_species]
        self._default_target = build_lab_target(lab)
        self._sites = SiteViews(lab, self._default_target)
        self._species_views = [
            CameraViews(species, calibration, self._sites)
            for species, calibration in zip(all_species, calibrations, strict=True)
        ]
        self._trend = Trend(len(all_species))
        self._survival = [SurvivalCurves(lab, species.id) for species in all_species]
        self._pending_record: CycleRecord | None = None
        self._next_broadcast_s = 0.0

    def add_cycle(self, record: CycleRecord) -> None:
        """Accumulate a finished cycle without broadcasting."""
        target_species = (record.target or self._default_target).species
        self._trend.add_cycle(record, target_species)
        for curves in self._survival:
            curves.add_cycle(record, target_species)
        self._pending_record = record
        if record.drift:
            for camera_views, correction in zip(self._species_views, record.drift.corrections, strict=False):
                camera_views.shift_px = (correction.row_shift_px, correction.column_shift_px)
        # The first image of a refill shows a sorted array, so it is not a sample of the loading.
        if record.rounds and record.rounds[0].loading == Loading.FRESH:
            for camera_views, (detection, _) in zip(
                self._species_views, record.rounds[0].image.exposures, strict=True
            ):
                if not detection.fault:
                    camera_views.loads.append(detection)

    @property
    def is_due(self) -> bool:
        """Whether enough time has passed since the last broadcast."""
        return time.monotonic() >= self._next_broadcast_s

    def show_cycle(self, last_frames: Callable[[], Sequence[Frame | None]]) -> None:
        """Broadcast the latest cycle, unless it has been broadcast already.

        `last_frames` returns the cycle's last frame of each species, with None for a missing frame.
        """
        record = self._pending_record
        self._pending_record = None
        if record is None:
            return
        started_s = time.monotonic()
        views: dict[str, Sequence[ViewData | None]] = {
            "rates": [self._trend.build_view()],
            "signals": [camera_views.build_signals_view() for camera_views in self._species_views],
            "survival": [curves.build_view() for curves in self._survival],
        }
        if record.rounds and not record.rounds[-1].image.fault:
            views["moves"] = [self._sites.build_moves_view(record)]
            views["camera"] = self._build_camera_views(record, last_frames())
        self._broadcast_views(
            {
                name: self._merge_species_views(*species_views)
                for name, species_views in views.items()
                if species_views[0]
            }
        )
        self._next_broadcast_s = started_s + max(
            MIN_INTERVAL_S, (time.monotonic() - started_s) / TIME_FRACTION
        )

    def show_loads(self, detections: Sequence[DetectionResult], last_frame: Frame, species: int = 1) -> None:
        """Broadcast a new calibration's detections on its training frames. `species` is 1 or 2."""
        camera_views = self._species_views[species - 1]
        camera_views.loads.extend(detections)
        states = self._sites.compute_states(
            detections[-1].occupancy, camera_views.default_target, Layout.LOADING
        )
        caption = "A load, as the new calibration reads it"
        camera = camera_views.build_camera_view(caption, last_frame, states, Layout.LOADING)
        self._broadcast_views({"signals": camera_views.build_signals_view() or {}, "camera": camera})

    def show_timing(
        self,
        t1_us: Sequence[float],
        t2_us: Sequence[float],
        survival: Sequence[float],
        caption: str,
        recommended: Sequence[Any] | None = None,
        sweeps: Sequence[str] | None = None,
    ) -> None:
        """Broadcast the map of Scan timing. Each list has one entry per setting, NaN if not measured.

        `recommended` is (t1_us, t2_us), followed by the sweep shape if `sweeps` is provided.
        """
        settings = list(zip(t1_us, t2_us, sweeps or [""] * len(t1_us), strict=True))
        self._broadcast_views(
            {"timing": {"caption": caption, "maps": build_timing_views(settings, survival, recommended)}}
        )

    def _create_applet(self, name: str) -> None:
        if name not in self._created_applets:
            self._created_applets.add(name)
            title = (APPLETS | ON_DEMAND_APPLETS)[name]
            command = f"$python -m artiq_pca.applets.{name} pca.live.{name}"
            self._experiment.get_device("ccb").issue("create_applet", title, command, group="Atom array")

    def _broadcast_views(self, views: dict[str, ViewData]) -> None:
        for name, view in views.items():
            self._create_applet(name)
            value = {"version": VIEW_VERSION, **view}
            self._experiment.set_dataset(f"pca.live.{name}", value, broadcast=True, archive=False)

    def _build_camera_views(
        self, record: CycleRecord, frames: Sequence[Frame | None]
    ) -> list[ViewData | None]:
        last = record.rounds[-1]
        outcome_text = record.outcome.name.lower().replace("_free", "-free").replace("_", " ")
        caption = f"Cycle {record.number}, last image: {outcome_text}"
        states = self._sites.compute_states(last.occupancy, record.target, last.layout)
        return [
            None if frame is None else camera_views.build_camera_view(caption, frame, states, last.layout)
            for camera_views, frame in zip(self._species_views, frames, strict=False)
        ]

    def _merge_species_views(self, first: Any, second: ViewData | None = None) -> ViewData:
        """Merge the views of one or two species into a single view."""
        if len(self._names) > 1:
            names = {"species": list(self._names)}
        else:
            names = {}
        return {**first, **names, **({"second": second} if second else {})}
