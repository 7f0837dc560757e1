"""The virtual lab's optics and cameras, which render light spots into frames of counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.optimize import brentq
from scipy.spatial import KDTree
from scipy.special import ndtr

from artiq_pca.array_types import Floats, Frame
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.lab import Lab
from artiq_pca.limits import MAX_FRAME_SIDE
from artiq_pca.sim.aod import rotate_geometry

PITCH_PX = 8.0
MIN_PITCH_PX = 2.0
MARGIN_PITCHES = 1.5
PSF_SIGMA_PITCHES = 0.15
FULL_SCALE = 2**16 - 1
MAX_TABLE_LENGTH = 2**22


@dataclass(frozen=True)
class Sensor:
    """A sensor type. Offset and noise are in counts. `hot_fraction` of the pixels receive `hot_electrons`."""

    offset: float
    counts_per_electron: float
    read_noise_counts: float
    spurious_electrons: float
    multiplies: bool = False
    offset_spread_counts: float = 0.0
    hot_fraction: float = 0.0
    hot_electrons: float = 0.0


SENSORS = {
    # An EM gain of 300, then an amplifier with 5 electrons per count and 50 electrons of noise.
    "emccd": Sensor(500.0, 60.0, 10.0, 2e-3, multiplies=True),
    # 0.11 electrons per count and 0.43 electrons of noise, with one amplifier per pixel.
    "qcmos": Sensor(200.0, 9.1, 3.9, 1e-3, offset_spread_counts=0.5, hot_fraction=5e-4, hot_electrons=2.0),
}


class CameraOptics:
    """The built-in camera's view of the array: the frame `shape` and the site positions `sites_px`."""

    def __init__(self, lab: Lab) -> None:
        # The camera is fixed relative to the array, so the AOD's rotation does not affect it.
        geometry = rotate_geometry(lab, 0.0)
        low = geometry.points_um.min(axis=0)
        high = geometry.points_um.max(axis=0)
        angle = np.radians(lab.simulation.rotation_deg)
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        extent = (high - low) / geometry.pitch_um @ np.abs(rotation) + 2 * MARGIN_PITCHES

        given = (lab.camera.height_px, lab.camera.width_px)
        max_pitches_px = np.array([side or MAX_FRAME_SIDE for side in given]) / extent
        self.pitch_px = float(min(*max_pitches_px, np.inf if any(given) else PITCH_PX))
        height, width = (
            side or int(np.ceil(self.pitch_px * span - 1e-6))
            for side, span in zip(given, extent, strict=True)
        )
        self.shape = (height, width)
        if self.pitch_px < MIN_PITCH_PX:
            raise InputError(
                f"in the virtual camera's {height}x{width} frame the closest traps would be "
                f"{self.pitch_px:.2g} pixels apart, too close to resolve. Raise or remove camera.height_px "
                "and camera.width_px, or space the traps more evenly."
            )
        self.psf_sigma_px = lab.simulation.psf_sigma_px or PSF_SIGMA_PITCHES * self.pitch_px
        pitches = (geometry.points_um - (low + high) / 2) / geometry.pitch_um
        self.sites_px = self.pitch_px * pitches @ rotation + (np.array(self.shape) - 1) / 2


class Projection:
    """The map from AOD coordinates to frame pixels, fitted so that `places_um` maps to `sites_px`."""

    def __init__(self, positions_um: Floats, sites_px: Floats, pitch_um: float) -> None:
        self._positions_um = positions_um
        self._sites_px = sites_px
        # Collinear traps or a single trap underdetermine the map, so assume only a rotation and a scale.
        centred = positions_um - positions_um.mean(axis=0)
        centred_px = sites_px - sites_px.mean(axis=0)
        spread = np.linalg.svd(centred, compute_uv=False)
        if len(spread) > 1 and spread[1] > 0.1 * pitch_um:
            self._matrix = np.linalg.lstsq(centred, centred_px, rcond=None)[0]
        else:
            given = centred @ [1j, 1]
            complex_px = centred_px @ [1j, 1]
            similarity = (
                np.vdot(given, complex_px) / np.vdot(given, given) if given.any() else PITCH_PX / pitch_um
            )
            self._matrix = np.array([[similarity.real, -similarity.imag], [similarity.imag, similarity.real]])

    def to_pixels(self, positions_um: Floats) -> Floats:
        """Return [row, column] for each [y, x], relative to the nearest trap so as to include distortion."""
        nearest = self._tree.query(positions_um)[1]
        return self._sites_px[nearest] + (positions_um - self._positions_um[nearest]) @ self._matrix

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._positions_um)


class VirtualCamera:
    """The built-in camera. It samples each photon, which is exact and, at a few dozen per atom, fastest.

    `sites_px` and `site_light` hold, by flat index, each site's position and the photoelectrons of its atom.
    `tweezer_light` is the photoelectrons of a moving tweezer of nominal depth. `projection` maps any other
    spot to pixels.
    """

    def __init__(self, lab: Lab) -> None:
        optics = CameraOptics(lab)
        self.shape = optics.shape
        self.sites_px = optics.sites_px
        self._sigma = optics.psf_sigma_px
        traps_um = rotate_geometry(lab, lab.simulation.array_rotation_deg).points_um
        self.projection = Projection(traps_um, self.sites_px, lab.geometry.pitch_um)
        self.site_light = np.full(len(self.sites_px), lab.simulation.photons)
        self.tweezer_light = lab.simulation.tweezer_photons
        self._sensor = sensor = SENSORS[lab.simulation.camera]
        self._background = lab.simulation.background_photons + sensor.spurious_electrons
        self._pixel_count = optics.shape[0] * optics.shape[1]
        # The fixed pattern must not depend on the run's seed, so that a stored calibration stays valid.
        pattern_random = np.random.default_rng(optics.shape)
        spread = sensor.offset_spread_counts * pattern_random.standard_normal(self._pixel_count, np.float32)
        self._offsets = spread + np.float32(sensor.offset + 0.5)
        self._normal_table = pattern_random.standard_normal(
            min(8 * self._pixel_count + 2**16, MAX_TABLE_LENGTH), np.float32
        )
        self._hot_pixels = pattern_random.integers(
            self._pixel_count, size=round(sensor.hot_fraction * self._pixel_count)
        )

    def render_noisy_frame(self, spots_px: Floats, photons: Floats, random: np.random.Generator) -> Frame:
        """Render spots at `spots_px`, each with a mean of `photons` photoelectrons, with noise."""
        sensor = self._sensor
        (height, width) = self.shape
        detected = random.poisson(photons)
        places = []
        for centres in (spots_px.T + 0.5).astype(np.float32):
            places.append(np.repeat(centres, detected))
            places[-1] += self._sigma * self._sample_normal(len(places[-1]), random)
        rows, columns = (np.floor(place, out=place).astype(np.int32) for place in places)
        signal_pixels = rows * width + columns
        if len(signal_pixels) and not (
            0 <= rows.min() <= rows.max() < height and 0 <= columns.min() <= columns.max() < width
        ):
            signal_pixels = signal_pixels[(rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)]
        background_pixels = random.integers(
            self._pixel_count, size=random.poisson(self._background * self._pixel_count)
        )
        hot = np.repeat(self._hot_pixels, random.poisson(sensor.hot_electrons, len(self._hot_pixels)))
        electrons = np.concatenate([signal_pixels, background_pixels, hot])
        # Exponential gains of single electrons sum to the multiplication register's gamma distribution.
        gains = (
            random.standard_exponential(len(electrons), np.float32) if sensor.multiplies else np.float32(1)
        )
        counts = sensor.read_noise_counts * self._sample_normal(self._pixel_count, random)
        counts += self._offsets
        np.add.at(counts, electrons, sensor.counts_per_electron * gains)
        return self._digitise_frame(counts)

    def render_mean_frame(self, spots_px: Floats, photons: Floats) -> Frame:
        """Render the same spots as `render_noisy_frame`, with no noise and no sensor defects."""
        radius_px = int(np.ceil(4 * self._sigma))
        cells = np.rint(spots_px).astype(np.intp)[:, :, None] + np.arange(-radius_px, radius_px + 1)
        centred = cells - spots_px[:, :, None]
        fractions = ndtr((centred + 0.5) / self._sigma) - ndtr((centred - 0.5) / self._sigma)
        inside = (cells >= 0) & (cells < np.array(self.shape)[:, None])
        cells = cells * inside
        fractions = fractions * inside
        pixels = cells[:, 0, :, None] * self.shape[1] + cells[:, 1, None, :]
        light = (photons[:, None] * fractions[:, 0])[:, :, None] * fractions[:, 1, None, :]
        electrons = np.bincount(pixels.ravel(), light.ravel(), self._pixel_count) + self._background
        return self._digitise_frame(self._sensor.offset + 0.5 + self._sensor.counts_per_electron * electrons)

    def _sample_normal(self, count: int, random: np.random.Generator) -> Floats:
        """Return `count` normal samples as a random slice of a table, since drawing them took half the render
        time.
        """
        if count > len(self._normal_table) // 2:
            return random.standard_normal(count, np.float32)
        start = random.integers(len(self._normal_table) - count)
        return self._normal_table[start : start + count]

    def _digitise_frame(self, counts: Floats) -> Frame:
        return np.clip(counts, 0, FULL_SCALE, out=counts).astype(np.uint16).reshape(self.shape)


# A virtual camera that reproduces a real one from its calibration.

# Lower error rates indicate only that the two peaks are well separated.
MIN_ERROR_RATE = 1e-12
MIN_PHOTONS = 1.0
MAX_PHOTONS = 1e4
PSF_BORDER_PX = 2
LEVELLING_ROUNDS = 12


class CalibratedCamera:
    """A camera whose frames have the same detection statistics under `calibration` as the real ones.

    The frame size, the PSF, the background and its noise, and each site's empty and occupied signals come
    from the calibration. The calibration holds no photon count, so the widths of the two peaks are fitted to
    its predicted error rates, averaged over the sites.

    It has the attributes of `VirtualCamera`, but light is in counts. `places_um` [flat site, 2] holds the
    true trap positions.
    """

    def __init__(self, lab: Lab, calibration: Calibration, positions_um: Floats) -> None:
        self.shape = calibration.frame_shape
        self._calibration = calibration
        psf = np.pad(calibration.psf, PSF_BORDER_PX)
        self._spline = ndimage.spline_filter(psf, mode="grid-constant")
        self._noise = calibration.background_noise
        self._background_frame = np.full(self.shape, calibration.background_level)
        self._brightness = np.maximum(calibration.brightness, 0.0)
        # The real background is non-uniform. Add constant light at each site so that its signal is 0 when it
        # is empty and its neighbours have the filling of the calibration frames.
        for _ in range(LEVELLING_ROUNDS):
            self._background_frame -= 0.7 * self._render_spots(
                calibration.sites, self._compute_signal_error(calibration.loading)
            )
        places = calibration.get_trap_indices()
        self.projection = Projection(positions_um[places], calibration.sites, lab.geometry.pitch_um)
        self.sites_px = self.projection.to_pixels(positions_um)
        self.site_light = np.zeros(len(positions_um))
        self.site_light[places] = self._brightness
        simulation = lab.simulation
        self.tweezer_light = (
            float(np.median(self._brightness)) * simulation.tweezer_photons / max(simulation.photons, 1.0)
        )
        self._flicker, self._counts_per_photon = self._fit_peak_widths()

    def render_mean_frame(self, spots_px: Floats, counts: Floats) -> Frame:
        """Render a noiseless frame with `counts` in each spot at `spots_px` [spot, 2]."""
        return (self._background_frame + self._render_spots(spots_px, counts)).astype(np.float32)

    def render_noisy_frame(self, spots_px: Floats, counts: Floats, random: np.random.Generator) -> Frame:
        """Render as `render_mean_frame` does, and add shot noise and background noise."""
        light = self._render_spots(spots_px, counts)
        photons = np.maximum(light, 0) / self._counts_per_photon
        frame = self._background_frame + light + (random.poisson(photons) - photons) * self._counts_per_photon
        frame += self._noise * random.standard_normal(self.shape)
        if self._flicker:
            sites = self._calibration.sites
            frame += self._render_spots(sites, self._flicker * random.standard_normal(len(sites)))
        return frame.astype(np.float32)

    def _compute_signal_error(self, atoms: Floats) -> Floats:
        """Return each site's signal minus its expected value, in a noiseless frame with filling `atoms`."""
        expected = atoms * self._brightness
        frame = self._background_frame + self._render_spots(self._calibration.sites, expected)
        return self._calibration.filter.apply(frame[None])[0] - expected

    def _render_spots(self, spots_px: Floats, counts: Floats) -> Floats:
        """Render the measured PSF at each spot, shifted to its subpixel position by a cubic spline."""
        pixels = []
        shifts = []
        for axis, side in enumerate(self._spline.shape):
            knots = np.arange(side) - side // 2
            lines = np.rint(spots_px[:, axis, None]).astype(np.intp) + knots
            distances = np.abs((lines - spots_px[:, axis, None])[:, :, None] - knots)
            outer = np.maximum(2 - distances, 0)
            inner = np.maximum(1 - distances, 0)
            inside = (lines >= 0) & (lines < self.shape[axis])
            shifts.append((outer * outer * outer - 4 * inner * inner * inner) / 6 * inside[:, :, None])
            pixels.append(lines * inside)
        light = counts[:, None, None] * (shifts[0] @ self._spline @ shifts[1].swapaxes(1, 2))
        flat = pixels[0][:, :, None] * self.shape[1] + pixels[1][:, None, :]
        return (
            np.bincount(flat.ravel(), light.ravel(), self._background_frame.size)
            .reshape(self.shape)
            .astype(float)
        )

    def _fit_peak_widths(self) -> tuple[float, float]:
        """Return an empty site's standard deviation beyond pixel noise and crosstalk, and the counts per
        photon.
        """
        calibration = self._calibration
        brightness = max(float(np.median(self._brightness)), 1e-30)
        thresholds = self._brightness / 2 if calibration.thresholds is None else calibration.thresholds
        squares = calibration.filter.build_matrix(self.shape)[: len(thresholds)].power(2)
        pixel_variance = self._noise**2 * float(np.median(squares.sum(axis=1)))
        loads = np.random.default_rng(0).random((LEVELLING_ROUNDS, len(thresholds))) < calibration.loading
        crosstalk_variance = float(np.mean([self._compute_signal_error(load) ** 2 for load in loads]))
        empty_variance = explained_variance = pixel_variance + crosstalk_variance
        if calibration.false_positive is not None and calibration.false_positive.mean() > MIN_ERROR_RATE:
            empty_variance = max(
                empty_variance, _solve_peak_variance(calibration.false_positive, thresholds, brightness)
            )
        occupied_variance = _solve_peak_variance(
            calibration.false_negative, self._brightness - thresholds, brightness
        )
        light = self._render_spots(calibration.sites, self._brightness)
        variance_per_count = max(float(np.median(squares @ np.maximum(light, 0).ravel())), 1e-30)
        counts_per_photon = np.clip(
            (occupied_variance - empty_variance) / variance_per_count,
            brightness / MAX_PHOTONS,
            brightness / MIN_PHOTONS,
        )
        return float(np.sqrt(empty_variance - explained_variance)), float(counts_per_photon)


def _solve_peak_variance(error_rates: Floats | None, margins: Floats, brightness: float) -> float:
    """Return the variance at which Gaussian peaks, `margins` from their thresholds, match the mean
    `error_rates`.
    """
    usable = margins > 0  # a dead site's threshold may lie above its brightness
    if error_rates is None or not usable.any():
        return 0.0
    target_rate = max(float(error_rates[usable].mean()), MIN_ERROR_RATE)

    def compute_rate_error(width: float) -> float:
        return float(ndtr(-margins[usable] / (width * brightness)).mean()) - target_rate

    min_width = 1e-4
    max_width = 1.0
    if compute_rate_error(min_width) >= 0 or compute_rate_error(max_width) <= 0:
        return ((min_width if compute_rate_error(min_width) >= 0 else max_width) * brightness) ** 2
    return float(brentq(compute_rate_error, min_width, max_width) * brightness) ** 2
