"""Align from images of the moving tweezer's light."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from artiq_pca.alignment.atom_detection import MultiSpeciesDetector
from artiq_pca.alignment.by_atoms import compute_span_basis
from artiq_pca.alignment.frequency_map import (
    MIN_STEP_MHZ,
    FrequencyMap,
    RotationEstimate,
    build_probe_lab,
    build_rotation_matrix,
    fit_line_effects,
    fit_smooth_curve,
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
    TweezerImageStep,
    create_bad_frames_error,
)
from artiq_pca.array_types import Floats, Frame, Ints
from artiq_pca.imaging.calibration.record import format_size
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import compute_crossings_um
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.planning.plan import Plan
from artiq_pca.rf.compiler import Compiler
from artiq_pca.rf.event_budget import RESERVED_EVENTS
from artiq_pca.rf.patterns import build_pattern_plan, get_max_comb_tones, iter_bus_rows

# Measurement of the moving tweezer's position and brightness in a frame.

DARK_FRAMES = 8
# A narrower weight would make a spot's light depend on where it falls within a pixel.
MIN_SIGMA_PX = 0.9
# A spot centred between four pixels gives four equal values. More than four indicate clipping.
MAX_EQUAL_PIXELS = 4
FULL_SCALES = [2**bits - 1 for bits in range(8, 17)]


class Spot(NamedTuple):
    """A spot's centroid as [row, column] in pixels, its weighted sum of counts, and its width."""

    pixel: Floats
    light: float
    sigma_px: float


class SpotFinder:
    """Finds the tweezer's spots in frames, and converts their positions to the coordinates of `aim`.

    The background with the tones off is subtracted: static traps, the undeflected beam and stray light.
    """

    def __init__(self, frequency_map: FrequencyMap, detector: MultiSpeciesDetector) -> None:
        self._detector = detector
        self._calibration = calibration = detector.calibration
        #: The flat indices of the calibrated sites.
        self.traps = calibration.get_trap_indices()
        self.sigma_px = max(MIN_SIGMA_PX, *calibration.psf_sigma_px)
        self._background = np.zeros(calibration.frame_shape)
        self._threshold = math.inf
        self.set_frequency_map(frequency_map)

    def set_frequency_map(self, frequency_map: FrequencyMap) -> None:
        """Refit the map from site coordinates to pixels, after `frequency_map` has been rotated."""
        calibration = self._calibration
        positions = frequency_map.positions[self.traps]
        centre = positions.mean(axis=0)
        centre_px = calibration.sites.mean(axis=0)
        self._basis = _fit_pixel_basis(positions - centre, calibration.sites - centre_px)
        self._origin = centre_px - centre @ self._basis
        self.pitch_px = float(np.linalg.norm(self._basis, axis=1).min())
        self.view_sites = min(calibration.frame_shape) / float(np.linalg.norm(self._basis, axis=1).max())
        #: The pixel position of each site, by flat index.
        self.site_pixels = self._origin + frequency_map.positions @ self._basis
        self.site_pixels[self.traps] = calibration.sites
        #: [row line, column line, 2]: the expected pixel position of a tweezer on each crossing.
        self.crossing_pixels = self._origin + compute_crossings_um(*frequency_map.lines) @ self._basis
        if len(calibration.array_shape) == 2:  # a grid's sites measure the image distortion there
            distortion = self.site_pixels - self._origin - frequency_map.positions @ self._basis
            self.crossing_pixels += distortion.reshape(self.crossing_pixels.shape)

    def to_sites(self, pixel: Floats, origin: Floats | None = None) -> Floats:
        """Convert `pixel` to [y, x] in sites, relative to `origin` (default: the array's centre)."""
        return (pixel - (self._origin if origin is None else origin)) @ np.linalg.inv(self._basis)

    def is_in_frame(self, pixel: Floats) -> bool:
        """Return whether a spot at `pixel` lies entirely within the frame."""
        margin = 2 * self.sigma_px
        return bool(((margin <= pixel) & (pixel <= np.array(self._background.shape) - 1 - margin)).all())

    def measure_background(self) -> Script[None]:
        """Acquire frames with the tones off, and set the background and the detection threshold."""
        frames = []
        for _ in range(DARK_FRAMES):
            frames.append(self._zero_bad_pixels((yield from self.acquire_frame(ImageStep()))))
        self._background = np.mean(frames, axis=0)
        highest = [self._blur_image(frame - self._background).max() for frame in frames]
        self._threshold = max(
            2 * float(np.median(highest)), 1e-3 * float(np.abs(self._background).mean()), 1e-9
        )

    def acquire_frame(self, step: AlignmentStep) -> Script[Frame]:
        """Execute `step` and return its frame, retrying after an invalid frame."""
        for _ in range(MAX_CONSECUTIVE_BAD_FRAMES):
            if not isinstance(frame := (yield step), str):
                break
        else:
            raise create_bad_frames_error(str(frame))
        frame = self._detector.get_species_frame(frame)
        if frame.shape != self._background.shape:
            raise AlignmentFailed(
                f"The camera gives frames of {format_size(frame.shape)} pixels, but the imaging calibration "
                f"is for {format_size(self._background.shape)}. Set the camera's region back, or calibrate "
                "again."
            )
        return frame

    def subtract_background(self, frame: Frame) -> Floats:
        """Return the counts above the background."""
        return self._zero_bad_pixels(frame) - self._background

    def find_brightest_spot(self, frame: Frame) -> Spot | None:
        """Return the brightest spot in `frame`, or None if it is below the detection threshold."""
        light = self.subtract_background(frame)
        peak = np.unravel_index(self._blur_image(light).argmax(), light.shape)
        return self.find_spot_near(frame, light, np.array(peak, float), 2 * self.sigma_px)

    def find_spot_near(self, frame: Frame, light: Floats, pixel: Floats, radius_px: float) -> Spot | None:
        """Return the spot within `radius_px` of `pixel`, or None if it is below the detection threshold."""
        half = math.ceil(radius_px + 3 * self.sigma_px)
        window = tuple(
            slice(max(0, centre_index - half), centre_index + half + 1)
            for centre_index in np.rint(pixel).astype(int)
        )
        patch = light[window] - np.median(light[window])
        rows, columns = (part.start + np.arange(side) for part, side in zip(window, patch.shape, strict=True))
        blurred = ndimage.gaussian_filter(patch, self.sigma_px, mode="constant")
        blurred[np.hypot(rows[:, None] - pixel[0], columns - pixel[1]) > radius_px] = -np.inf
        if blurred.max() < self._threshold:
            return None
        peak = np.unravel_index(blurred.argmax(), blurred.shape)
        row = float(rows[peak[0]])
        column = float(columns[peak[1]])
        for _ in range(6):
            row_offsets = rows - row
            column_offsets = columns - column
            weighted = patch * np.exp(
                -(row_offsets[:, None] ** 2 + column_offsets**2) / (2 * self.sigma_px**2)
            )
            if (total := weighted.sum()) <= 0:
                return None
            by_row = weighted.sum(axis=1) / total
            by_column = weighted.sum(axis=0) / total
            # A weight as wide as the spot biases the centroid halfway towards the weight's centre.
            row = row + 1.5 * by_row @ row_offsets
            column = column + 1.5 * by_column @ column_offsets
        if not self.is_in_frame(np.array([row, column])):
            return None
        # Exclude the neighbouring spots, whose peaks are equally high in an equalised comb.
        spot_region = np.ix_(
            np.abs(rows - row) <= 2 * self.sigma_px, np.abs(columns - column) <= 2 * self.sigma_px
        )
        if patch[spot_region].size:
            self._check_saturation(frame[window][spot_region], patch[spot_region])
        return Spot(
            np.array([row, column]),
            total,
            math.sqrt(abs(by_row @ row_offsets**2 + by_column @ column_offsets**2)),
        )

    def _blur_image(self, light: Floats) -> Floats:
        return ndimage.gaussian_filter(light - np.median(light[::3, ::3]), self.sigma_px, mode="constant")

    def _zero_bad_pixels(self, frame: Frame) -> Floats:
        pixels = np.nan_to_num(frame.astype(float), posinf=0, neginf=0)
        pixels.flat[self._calibration.bad_pixels] = 0
        return pixels

    def _check_saturation(self, raw: Frame, light: Floats) -> None:
        peak_value = raw.flat[light.argmax()]
        equal_count = np.count_nonzero(raw == peak_value)
        # With noise, two pixels equal the ADC's full scale only if both are clipped.
        at_full_scale = (
            peak_value in FULL_SCALES and equal_count > 1 and self._calibration.background_noise > 0
        )
        clipped = equal_count > MAX_EQUAL_PIXELS or at_full_scale or peak_value == FULL_SCALES[-1]
        if clipped and peak_value == np.nanmax(raw[light > 0]) and light.max() > 50:
            raise AlignmentFailed(
                f"The tweezer's spot is saturated at {peak_value:g} counts, so its brightness cannot be "
                "measured. Put a filter before the camera, or lower its gain or sequence.exposure_ms."
            )


def _fit_pixel_basis(positions: Floats, pixels: Floats) -> Floats:
    """Return the pixel steps for one site along y and x. A chain's second step is its perpendicular."""
    directions = compute_span_basis(positions)
    if not directions.size:
        return 8.0 * np.eye(2)
    steps = np.linalg.lstsq(positions @ directions, pixels, rcond=None)[0]
    basis = directions @ steps
    if len(steps) == 1:
        basis += build_rotation_matrix(90).T @ basis @ build_rotation_matrix(90)
    return basis


# Coarse search for the moving tweezer, and for the direction in which each tone steers it.

BAND_POINTS = 401
MAX_SEARCH_POINTS = 25
# Far from its first order, an AOD's brightest spot in the frame may be a ghost.
MIN_SEARCH_BRIGHTNESS_FRACTION = 0.1
# Beyond this offset, spots are too far from their sites for the fine measurement to be accurate.
MAX_OFFSET_SITES = 0.6

Point = tuple[int, int]


def search_frequency_map(
    executor: StepExecutor, lab: Lab, frequency_map: FrequencyMap, finder: SpotFinder, tolerance_sites: float
) -> FrequencyMap:
    """Measure a linear map from frequency to site, independently of the lab's configured frequencies."""
    bands = [get_usable_band_mhz(lab, lab.get_output_index(axis)) for axis in (0, 1)]
    tables: list[Floats] = [
        np.linspace(low, high, min(BAND_POINTS, int((high - low) / MIN_STEP_MHZ))) for low, high in bands
    ]
    probe = build_probe_lab(lab, frequency_map, tables)
    spots = executor.run(probe, _sample_spot_positions(Compiler(probe), frequency_map, tables, finder))
    mhz = np.array([[tables[0][row], tables[1][column], 1.0] for row, column in spots])
    fit = np.linalg.lstsq(mhz, finder.to_sites(np.array(list(spots.values()))), rcond=None)[0]
    # [tone's axis, array's axis], in sites for each MHz.
    steering = fit[:2]
    at_zero = fit[2]
    crossed = bool(abs(steering[0, 1] * steering[1, 0]) > abs(steering[0, 0] * steering[1, 1]))
    if crossed:
        steering = steering[::-1]
    centre = -at_zero @ np.linalg.inv(steering)
    rotation = estimate_rotation(_compute_slants(steering), frequency_map)
    if rotation.compute_offset_sites(frequency_map) > max(MAX_OFFSET_SITES, tolerance_sites):
        frequency_map = frequency_map.add_rotation(rotation.degrees)
        steering = steering @ build_rotation_matrix(rotation.degrees)
        rotation = RotationEstimate()
    slants = _compute_slants(steering)
    angle = math.radians(rotation.degrees)
    max_error_sites = math.hypot(
        (slants[0] - angle) * frequency_map.lines[0][-1], (slants[1] + angle) * frequency_map.lines[1][-1]
    )
    if max_error_sites > max(MAX_OFFSET_SITES, tolerance_sites):
        raise create_skew_error(slants, max_error_sites, tolerance_sites)
    slopes = [float(1 / steering[axis, axis]) for axis in (0, 1)]
    line_mhz = [centre[axis] + slopes[axis] * frequency_map.lines[axis] for axis in (0, 1)]
    return replace(frequency_map, swapped=frequency_map.swapped ^ crossed, mhz=line_mhz, mhz_per_site=slopes)


def estimate_rotation(slants: Sequence[float], frequency_map: FrequencyMap) -> RotationEstimate:
    """Estimate the rotation from `slants`, the tweezer's transverse offset per site along y and along x."""
    return RotationEstimate.from_slants(
        [math.atan(slants[0]), -math.atan(slants[1])], [lines[-1] ** 2 for lines in frequency_map.lines]
    )


def create_skew_error(
    slants: Sequence[float], max_error_sites: float, tolerance_sites: float
) -> AlignmentFailed:
    """Create the error for an AOD that no rotation can match to the array. See `estimate_rotation`."""
    off_deg = abs(math.degrees(math.atan(slants[0]) + math.atan(slants[1])))
    return AlignmentFailed(
        f"The AOD's two axes are {off_deg:.2f} degrees from a right angle, as the array sees them, or "
        "curved. Whatever the frequencies and the turn, the tweezer misses some traps by "
        f"{max_error_sites:.2f} sites, and the tolerance is {tolerance_sites:g}. Turn one of the AOD's "
        "crystals."
    )


def _compute_slants(steering: Floats) -> tuple[float, float]:
    return steering[0, 1] / steering[0, 0], steering[1, 0] / steering[1, 1]


def _sample_spot_positions(
    compiler: Compiler, frequency_map: FrequencyMap, tables: list[Floats], finder: SpotFinder
) -> Script[dict[Point, Floats]]:
    """Return the spot's pixel position at points on a cross through the first point where it is detected."""

    def measure_spot(point: Sequence[int]) -> Script[Spot | None]:
        return finder.find_brightest_spot(
            (yield from finder.acquire_frame(TweezerImageStep(compiler, ([point[0]], [point[1]]))))
        )

    yield from finder.measure_background()
    strides = [abs(frequency_map.mhz_per_site[axis]) / (tables[axis][1] - tables[axis][0]) for axis in (0, 1)]
    # The search points are half a frame apart, so that the spot cannot be missed.
    for start in _iter_search_points(
        frequency_map, tables, [stride * finder.view_sites / 2 for stride in strides]
    ):
        # A second image rejects cosmic rays.
        first = yield from measure_spot(start)
        repeated = first and (yield from measure_spot(start))
        if first and repeated and math.dist(first.pixel, repeated.pixel) < 2 * finder.sigma_px:
            break
    else:
        raise AlignmentFailed(
            "No spot of the moving tweezer shows on the camera, anywhere in the band. Check the RF, the "
            'laser and its shutter. If a filter keeps its light from the camera, use the method "atoms".'
        )
    for _ in range(4):  # out of focus, the tweezer is wider than an atom
        finder.sigma_px = max(MIN_SIGMA_PX, ((yield from measure_spot(start)) or first).sigma_px)

    spots = {start: first.pixel}
    for axis in (0, 1):
        farthest = 0
        px_per_point: Floats = np.zeros(2)
        for direction in (1, -1):
            distance = max(1, round(strides[axis] / 2))
            while 0 <= (index := start[axis] + direction * distance) < len(tables[axis]):
                point = (start[0], index) if axis else (index, start[1])
                spot = yield from measure_spot(point)
                if spot is None or spot.light < MIN_SEARCH_BRIGHTNESS_FRACTION * first.light:
                    break
                moved = spot.pixel - first.pixel
                expected = px_per_point * direction * distance
                if farthest and math.dist(moved, expected) > 3 * finder.sigma_px + 0.3 * math.hypot(
                    *expected
                ):
                    break
                spots[point] = spot.pixel
                if distance > farthest:
                    farthest = distance
                    px_per_point = moved / (direction * distance)
                distance = math.ceil(1.4 * distance)
        if farthest * math.hypot(*px_per_point) < 2 * finder.sigma_px:
            raise AlignmentFailed(
                f"The spot at pixel {first.pixel.round().astype(int).tolist()} does not follow the frequency "
                f"of {compiler.lab.get_aod_table_name(axis)}. Check that output's cable, and block stray "
                "reflections."
            )
    return spots


def _iter_search_points(
    frequency_map: FrequencyMap, tables: list[Floats], gaps: list[float]
) -> Iterator[Point]:
    """Yield grid points over both bands, in order of distance from the configured array centre."""
    lines = []
    centre = []
    for mhz, table, gap in zip(frequency_map.mhz, tables, gaps, strict=True):
        centre.append(int(np.abs(table - mhz.mean()).argmin()))
        step = math.ceil(max(gap, len(table) / MAX_SEARCH_POINTS))
        lines.append(range(centre[-1] % step, len(table), step))
    yield from sorted(product(lines[0], lines[1]), key=lambda point: math.dist(point, centre))


# Fine measurement of the offsets and brightness of tweezers at the expected trap positions.

MAX_COMB_TONES = 8
MAX_MEASUREMENTS = 5
MIN_DETECTED_FRACTION = 0.5
MIN_BRIGHTNESS_FRACTION = 0.15
MIN_ERROR = 1e-3
CONVERGED_OFFSET_SITES = 0.02
CONVERGED_LIGHT_ERROR = 0.01
SPOTS_PER_TRAP = 5
# A smaller offset of one trap may be the imaging calibration's own error.
MIN_TRAP_OFFSET_SITES = 0.05


@dataclass(frozen=True)
class SpotMeasurement:
    """For the lines of each axis: the tweezer's offset from each, and its light relative to the mean."""

    offsets_sites: list[Floats]
    light: list[Floats]
    # As measured, before the noise is smoothed away.
    raw_light: list[Floats]
    # The tweezer's transverse offset per site along y, and along x.
    slants: list[float]
    rotation: RotationEstimate
    # The largest position error that no frequencies can remove, before and after rotating the array.
    skew_sites: float
    shear_sites: float

    @property
    def depth_spread(self) -> float:
        """The standard deviation of the tweezers' depths, over their mean. It includes the camera's noise."""
        depths = np.outer(*self.raw_light)
        return float(np.nanstd(depths) / np.nanmean(depths))

    @property
    def is_converged(self) -> bool:
        """Whether neither the frequencies nor the amplitudes need another correction."""
        return all(np.abs(offsets).max() < CONVERGED_OFFSET_SITES for offsets in self.offsets_sites) and all(
            light.std() < CONVERGED_LIGHT_ERROR for light in self.light
        )

    def correct_frequency_map(self, lab: Lab, frequency_map: FrequencyMap) -> FrequencyMap:
        """Return `frequency_map`, from which `lab` was built, with corrected frequencies and amplitudes.

        The light is assumed proportional to the amplitude squared. Later passes correct any deviation.
        """
        flattening = list(frequency_map.flattening)
        for axis, (mhz, light) in enumerate(zip(frequency_map.mhz, self.light, strict=True)):
            if light.std() >= CONVERGED_LIGHT_ERROR / 2:
                factors = lab.get_aod_axis(axis).interpolate_flattening(1e6 * mhz) / np.sqrt(light)
                flattening[lab.get_output_index(axis)] = sorted(
                    zip(mhz.tolist(), factors.tolist(), strict=True)
                )
        moved = [
            frequency_map.mhz[axis] - self.offsets_sites[axis] * frequency_map.mhz_per_site[axis]
            for axis in (0, 1)
        ]
        return replace(frequency_map, mhz=moved, flattening=flattening)


def measure_spots(
    lab: Lab, frequency_map: FrequencyMap, finder: SpotFinder, spots_per_line: int, seed: int
) -> Script[SpotMeasurement]:
    """Image combs on the line crossings of `frequency_map`. `lab` is the probe lab for those lines."""
    compiler = Compiler(lab)
    if max(lab.traps.shape) > 1:
        yield from finder.acquire_frame(MoveStep(compiler.compile(_build_clearing_plan(compiler))))
    yield from finder.measure_background()
    sites = []
    measured = []
    expected_count = 0
    for rows, columns in _choose_combs(compiler, finder, spots_per_line, np.random.default_rng(seed)):
        frame = yield from finder.acquire_frame(TweezerImageStep(compiler, (rows, columns)))
        light = finder.subtract_background(frame)
        for site in ((row, column) for row in rows for column in columns):
            if finder.is_in_frame(pixel := finder.crossing_pixels[site]):
                expected_count += 1
                if spot := finder.find_spot_near(frame, light, pixel, max(finder.pitch_px, finder.sigma_px)):
                    sites.append(site)
                    measured.append([*finder.to_sites(spot.pixel, pixel), math.log(spot.light)])
    if len(sites) <= MIN_DETECTED_FRACTION * expected_count:
        raise AlignmentFailed(
            f"Only {len(sites)} of {expected_count} spots of the moving tweezer showed where they were "
            "expected. Give the camera more of its light, and check that the laser stays on."
        )
    return _reduce_spots(frequency_map, finder.traps, np.array(sites), np.array(measured))


def measure_trap_offsets(lab: Lab, finder: SpotFinder) -> Script[Floats]:
    """Return the tweezer's position error [site, (y, x)] in sites, or 0 where it is not significant."""
    compiler = Compiler(lab)
    geometry = lab.geometry
    samples = np.full((len(geometry.points_um), SPOTS_PER_TRAP, 2), np.nan)
    yield from finder.measure_background()
    for site in np.flatnonzero(lab.traps.grid()):
        y, x = (float(geometry.to_sites(axis, geometry.points_um[site, axis])) for axis in (0, 1))
        pixel = finder.site_pixels[site]
        for repeat in range(SPOTS_PER_TRAP):
            frame = yield from finder.acquire_frame(TweezerImageStep(compiler, ([y], [x])))
            if spot := finder.find_spot_near(
                frame, finder.subtract_background(frame), pixel, max(finder.pitch_px, finder.sigma_px)
            ):
                samples[site, repeat] = finder.to_sites(spot.pixel, pixel)
    offsets = np.zeros((len(samples), 2))
    known = np.isfinite(samples[..., 0]).sum(axis=1) > SPOTS_PER_TRAP // 2
    if known.any():
        offsets[known] = np.nanmedian(samples[known], axis=1)
        error = math.sqrt(np.median(np.nanvar(samples[known], axis=1)) * 2 / SPOTS_PER_TRAP)
        offsets[np.hypot(*offsets.T) < max(MIN_TRAP_OFFSET_SITES, 4 * error)] = 0
    return offsets


def _build_clearing_plan(compiler: Compiler) -> Plan:
    """Plan sweeps that remove leftover atoms, whose later loss would change the measured background."""
    shape = compiler.lab.traps.shape
    sweep_axis = int(shape[1] >= shape[0])
    lanes = range(shape[1 - sweep_axis])
    last = shape[sweep_axis] - 1
    tones = get_max_comb_tones(compiler, 1 - sweep_axis)

    def list_sites(comb_lanes: range, waypoint: int) -> list[tuple[int, int]]:
        return [(lane, waypoint) if sweep_axis else (waypoint, lane) for lane in comb_lanes]

    rows = [
        row
        for start, waypoint in ((0, last), (last, 0))
        for first in lanes[::tones]
        for row in iter_bus_rows(list_sites(lanes[first : first + tones], start), sweep_axis, [waypoint])
    ]
    return build_pattern_plan(compiler, list_sites(lanes, 0), rows)


def _choose_combs(
    compiler: Compiler, finder: SpotFinder, spots_per_line: int, rng: np.random.Generator
) -> list[tuple[list[int], list[int]]]:
    """Return the (rows, columns) of the comb in each image.

    All combs have the same tone count, since tones share the light. The random order turns drift into noise.
    """
    lab = compiler.lab
    shape = compiler.lab.traps.shape
    stride = max(3, math.ceil(1 + 5 * finder.sigma_px / finder.pitch_px))
    # The writes that disable the comb wait in one FIFO, while the core continues to the imaging sequence.
    queued = (lab.rf.core.fifo_depth - RESERVED_EVENTS) // max(1, compiler.tuning.device.tune_events) - 1
    widths = [
        min(MAX_COMB_TONES, queued, get_max_comb_tones(compiler, axis), shape[axis] // stride)
        for axis in (0, 1)
    ]
    along = int(widths[1] >= widths[0])
    tones = max(1, widths[along])
    image_count = math.ceil(spots_per_line * max(shape) / tones)
    lanes, starts = (
        np.concatenate([rng.permutation(side) for _ in range(image_count // side + 1)])[:image_count]
        for side in (shape[1 - along], shape[along])
    )
    combs = (starts[:, None] + np.arange(tones) * shape[along] // tones) % shape[along]
    pairs = zip(lanes[:, None].tolist(), combs.tolist(), strict=True)
    return [(lane, comb) if along else (comb, lane) for lane, comb in pairs]


def _reduce_spots(
    frequency_map: FrequencyMap, traps: Ints, crossings: Ints, measured: Floats
) -> SpotMeasurement:
    """Reduce `measured` [spot, (y offset, x offset, log of light)] at `crossings` to per-line values."""
    positions = frequency_map.lines
    shape = (len(frequency_map.lines[0]), len(frequency_map.lines[1]))
    *offsets, brightness = (fit_line_effects(values, crossings, shape, MIN_ERROR) for values in measured.T)
    # Transverse offsets: each row's along x, and each column's along y.
    transverse_offsets = [
        fit_smooth_curve(positions[a], offsets[1 - a].parts[a], offsets[1 - a].errors[a]) for a in (0, 1)
    ]
    slants = [
        float(curve @ x / (x @ x or 1.0)) for curve, x in zip(transverse_offsets, positions, strict=True)
    ]
    rotation = estimate_rotation(slants, frequency_map)
    angle = math.radians(rotation.degrees)
    skew = math.hypot(*(np.abs(curve).max() for curve in transverse_offsets))
    shear = math.hypot(
        np.abs(transverse_offsets[0] - angle * positions[0]).max(),
        np.abs(transverse_offsets[1] + angle * positions[1]).max(),
    )

    line_offsets: list[Floats] = []
    light: list[Floats] = []
    for axis, effects in enumerate(offsets):
        line_offsets.append(
            fit_smooth_curve(positions[axis], effects.mean + effects.parts[axis], effects.errors[axis])
        )
        intensities = np.exp(
            fit_smooth_curve(positions[axis], brightness.parts[axis], brightness.errors[axis])
        )
        light.append(intensities / intensities.mean())
        is_undetected = np.isnan(brightness.parts[axis]) & np.isin(
            range(shape[axis]), frequency_map.find_nearest_lines(axis)[traps]
        )
        for line in np.flatnonzero(is_undetected | (light[axis] < MIN_BRIGHTNESS_FRACTION))[:1]:
            raise AlignmentFailed(
                f"At {frequency_map.mhz[axis][line]:.2f} MHz, for {AXIS_NAMES[axis][:-1]} {line}, "
                f"the tweezer does not show, or has under {MIN_BRIGHTNESS_FRACTION:.0%} of its mean light. "
                "Check the AOD's Bragg angle, that nothing clips the beam, and that the camera's region has "
                "a margin."
            )
    raw: list[Floats] = [np.exp(part) / np.nanmean(np.exp(part)) for part in brightness.parts]
    return SpotMeasurement(line_offsets, light, raw, slants, rotation, skew, shear)
