"""Test frames from a generator that shares no code with the product or its virtual lab."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, special


def build_grid(rows, columns, pitch=8.0, angle=0.0, shear=0.0, distortion=0.0):
    """Return centred sites in row-major order. The corners move outward by the fraction `distortion`."""
    positions = np.indices((rows, columns)).reshape(2, -1).T - [(rows - 1) / 2, (columns - 1) / 2]
    positions = positions * pitch
    positions[:, 1] += shear * positions[:, 0]
    squared = (positions**2).sum(axis=1, keepdims=True)
    return rotate_points(positions * (1 + distortion * squared / max(squared.max(), 1)), angle)


def build_pattern(name, side):
    """Return the centred sites of a non-rectangular pattern, about `side` across, with unit spacing."""
    rows, columns = np.indices((side, side)).reshape(2, -1)
    square = np.column_stack([rows, columns]).astype(float)
    staggered = np.column_stack([rows * np.sqrt(0.75), columns + rows % 2 / 2])
    skewed_columns = columns - rows // 2
    angles = np.arange(2 * side) * np.pi / side + 0.1
    positions = {
        "triangular": staggered,
        "honeycomb": staggered[(skewed_columns - rows) % 3 > 0],
        "kagome": staggered[(rows % 2 == 0) | (skewed_columns % 2 == 0)],
        "disc": square[np.linalg.norm(square - (side - 1) / 2, axis=1) <= side / 2 - 0.3],
        "lieb": square[(rows % 2 == 0) | (columns % 2 == 0)],
        "zones": square + np.column_stack([1.5 * (rows >= side - 2), 0 * rows]),
        "ring": np.column_stack([np.sin(angles), np.cos(angles)]) * side / np.pi,
    }[name]
    return positions - (positions.min(axis=0) + positions.max(axis=0)) / 2


def rotate_points(positions, angle):
    cos = np.cos(np.radians(angle))
    sin = np.sin(np.radians(angle))
    return positions @ np.array([[cos, -sin], [sin, cos]])


@dataclass
class Scene:
    """Atoms of `photons` each at `places`, which are moved to lie `margin` pixels inside the frame."""

    positions: np.ndarray
    sigma: float | tuple = 1.3
    photons: float | np.ndarray = 100.0
    loading: float | np.ndarray = 0.5
    camera: str = "cmos"
    stray_light: float = 0.3
    offset: float = 200.0
    jitter: float = 0.0
    margin: float = 12.3
    shape: tuple | None = None
    airy: bool = False
    seed: int = 0
    # Fixed light in photons, added to every frame.
    glow: np.ndarray | float = 0.0
    sites: np.ndarray = field(init=False)

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        self.sites = self.positions - self.positions.min(axis=0) + self.margin
        self.shape = self.shape or tuple(np.ceil(self.sites.max(axis=0) + self.margin + 1).astype(int))

    def build_psf_matrix(self, sites):
        """Return the matrix [pixel, site] of the fraction of each site's light in each pixel."""
        sigma = np.broadcast_to(self.sigma, 2)
        radius = int((7 if self.airy else 4.5) * sigma.max() + 1)
        rows, columns = (
            np.rint(sites[:, a, None]).astype(int) + np.arange(-radius, radius + 1) for a in (0, 1)
        )
        row_offsets = rows - sites[:, :1]
        column_offsets = columns - sites[:, 1:]
        if self.airy:
            x = (
                1.33 * np.hypot(row_offsets[:, :, None] / sigma[0], column_offsets[:, None, :] / sigma[1])
                + 1e-9
            )
            light = (special.j1(x) / x) ** 2
            light /= light.sum(axis=(1, 2), keepdims=True)
        else:
            row_offsets, column_offsets = (
                special.ndtr((x + 0.5) / s) - special.ndtr((x - 0.5) / s)
                for x, s in ((row_offsets, sigma[0]), (column_offsets, sigma[1]))
            )
            light = row_offsets[:, :, None] * column_offsets[:, None, :]
        rows, columns = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
        inside = (rows >= 0) & (rows < self.shape[0]) & (columns >= 0) & (columns < self.shape[1])
        coordinates = (rows * self.shape[1] + columns)[inside], np.nonzero(inside)[0]
        return sparse.csr_array((light[inside], coordinates), shape=(np.prod(self.shape), len(sites)))

    def render_spots(self, sites, photons):
        sites = np.asarray(sites, float)
        return (self.build_psf_matrix(sites) @ np.broadcast_to(photons, len(sites))).reshape(self.shape)

    def render_light(self, atoms, shift=(0.0, 0.0)):
        light = self.build_psf_matrix(self.sites + shift) @ (atoms * self.photons).T
        return light.T.reshape(-1, *self.shape) + self.stray_light + self.glow

    def load(self, count):
        return self.random.random((count, len(self.sites))) < self.loading

    def expose(self, atoms, shift=(0.0, 0.0)):
        return self.record(self.render_light(atoms, shift))

    def record(self, light):
        rng = self.random
        if self.camera == "noiseless":
            return np.rint(10 * light + self.offset).astype(np.uint16)
        electrons = rng.poisson(light)
        if self.camera == "counting":
            return electrons.astype(np.uint16)
        if self.camera == "emccd":
            counts = rng.gamma(electrons, 30.0) + rng.normal(0, 5, light.shape)
        else:
            counts = 2.0 * (electrons + rng.normal(0, 1.2, light.shape))
        counts += self.offset + self.jitter * rng.normal(size=(len(light), 1, 1))
        return np.rint(counts).clip(0, 65535).astype(np.uint16)

    def acquire_frames(self, count):
        """Return `count` frames, and their true occupancy [frame, site]."""
        atoms = self.load(count)
        return self.expose(atoms), atoms


def detect_occupancies(calibration, frames):
    from artiq_pca.imaging.detector import Detector

    detector = Detector(calibration)
    readings = [detector.read(frame) for frame in frames]
    assert not any(reading.fault for reading in readings)
    return np.array([reading.occupancy[tuple(calibration.indices.T)] for reading in readings])
