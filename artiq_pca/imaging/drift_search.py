"""Find an array that has moved by more than a spot's width, as between two runs."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from artiq_pca.array_types import Floats, Frame
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.psf import SiteWindows

SEARCH_RADIUS_PX = 12
MIN_SEARCH_FRAMES = 3
# The sums restart after this many frames, so that old frames do not mask a later shift.
MAX_SEARCH_FRAMES = 20
# Another position must gain this fraction of the expected atoms, and this many standard deviations.
MIN_ATOM_FRACTION = 0.25
MIN_SIGMAS = 5
# A periodic array also matches one pitch away, except at its edge. The best position must lead by this
# fraction of the atoms expected on those edge sites.
MIN_EDGE_FRACTION = 0.6


class ArraySearch:
    """Cross-correlates consecutive frames with the sites of `calibration`, at whole-pixel shifts."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        self._area = 4 * np.pi * float(np.prod(calibration.psf_sigma_px))
        self._atom_signal = float(np.median(calibration.brightness))
        # [row shift, column shift]: the light on the sites, in atoms, summed over the frames.
        self._scores = np.zeros((2 * SEARCH_RADIUS_PX + 1,) * 2)
        self.frame_count = 0

    def add_frame(self, frame: Frame) -> None:
        """Accumulate `frame` [row, column]."""
        calibration = self._calibration
        if self.frame_count == MAX_SEARCH_FRAMES:
            self.clear_frames()
        pixels = np.nan_to_num(frame.astype(np.float32), nan=calibration.background_level)
        pixels.flat[calibration.bad_pixels] = calibration.background_level
        sigma = np.array(calibration.psf_sigma_px)
        padding = SEARCH_RADIUS_PX + 3 * sigma
        start = (calibration.sites.min(axis=0) - padding).clip(0).astype(int)
        stop = (calibration.sites.max(axis=0) + padding).astype(int) + 1
        pixels = pixels[start[0] : stop[0], start[1] : stop[1]]
        # The difference of Gaussians removes the background. A cosmic ray counts as two atoms at most.
        spots = ndimage.gaussian_filter(pixels, sigma) - ndimage.gaussian_filter(pixels, 3 * sigma)
        atoms = (spots * (self._area / self._atom_signal)).clip(-2, 2)
        windows = SiteWindows(calibration.sites - start, SEARCH_RADIUS_PX, atoms.shape)
        self._scores += windows.extract_windows(atoms).sum(axis=0)
        self.frame_count += 1

    def clear_frames(self) -> None:
        """Discard the accumulated frames."""
        self._scores[:] = 0
        self.frame_count = 0

    def is_displaced(self) -> bool:
        """Return whether the frames show the array at a significantly different position."""
        calibration = self._calibration
        excess = self._scores.max() - self._scores[SEARCH_RADIUS_PX, SEARCH_RADIUS_PX]
        expected_atoms = self.frame_count * calibration.loading.sum()
        noise = self._compute_noise(len(calibration.sites))
        return bool(excess > max(MIN_ATOM_FRACTION * expected_atoms, MIN_SIGMAS * noise))

    def find_shift(self) -> Floats | None:
        """Return the array's [row, column] shift in pixels, or None unless it is displaced unambiguously."""
        if self.frame_count < MIN_SEARCH_FRAMES or not self.is_displaced():
            return None
        calibration = self._calibration
        peaks = np.argwhere(self._scores == ndimage.maximum_filter(self._scores, 3))
        best, *others = peaks[np.argsort(-self._scores[tuple(peaks.T)])]
        if np.abs(best - SEARCH_RADIUS_PX).max() == SEARCH_RADIUS_PX:
            return None
        tree = KDTree(calibration.sites)
        for other in others[:4]:
            is_edge = tree.query(calibration.sites + best - other)[0] > max(calibration.psf_sigma_px) + 0.5
            edge_atoms = self.frame_count * calibration.loading[is_edge].sum()
            lead = self._scores[tuple(best)] - self._scores[tuple(other)]
            # The difference of Gaussians retains about half of the signal of an atom among neighbours.
            if lead <= max(MIN_EDGE_FRACTION * edge_atoms / 2, 3 * self._compute_noise(is_edge.sum()), 2):
                return None
        return (best - SEARCH_RADIUS_PX).astype(float)

    def _compute_noise(self, site_count: int) -> float:
        """Return the standard deviation, in atoms, of a difference of two scores over `site_count` sites."""
        site_noise = self._calibration.background_noise * np.sqrt(self._area) / self._atom_signal
        return float(site_noise * np.sqrt(2 * site_count * self.frame_count))
