import numpy as np
import pytest

from artiq_pca.imaging.calibration.calibrate import calibrate_known_sites
from artiq_pca.imaging.chain_layouts import derive_sorted_calibration
from artiq_pca.imaging.detector import Detector
from artiq_pca.lab import load_lab

CHAIN = {"traps.source": "aod", "traps.rows": 1, "traps.columns": 30, "target.pattern": "1x12"}
ROWS, COLUMNS = np.indices((21, 200))


def map_to_pixels(positions_um):
    """A slanted and slightly bent image of the chain."""
    x = positions_um[..., 1]
    return np.stack([8 + 0.04 * x, 10 + 1.9 * x + 0.001 * x**2], axis=-1)


def render_frames(sites, occupancy, rng):
    squared = (ROWS - sites[:, 0, None, None]) ** 2 + (COLUMNS - sites[:, 1, None, None]) ** 2
    light = np.tensordot(occupancy, 40 * np.exp(-squared / (2 * 1.3**2)) / (2 * np.pi * 1.3**2), 1)
    return 200 + 8 * rng.poisson(light + 0.2) + rng.normal(0, 3, light.shape)


@pytest.fixture(scope="module")
def comb():
    rng = np.random.default_rng(0)
    sites = map_to_pixels(load_lab(changes=CHAIN).geometry.positions_um)
    return calibrate_known_sites(render_frames(sites[0], rng.random((200, 30)) < 0.6, rng), sites)


@pytest.mark.parametrize("spacing_um", [2.1, 4.7])
def test_derived_calibration_has_error_rate_near_measured_one(comb, spacing_um):
    lab = load_lab(changes=CHAIN | {"target.spacing_um": spacing_um})
    rng = np.random.default_rng(1)
    chain = lab.setup.chain
    sites = map_to_pixels(chain.sorted_um)
    occupancy = (rng.random((400, 30)) < 0.7) & chain.usable
    images = render_frames(sites[0], occupancy, rng)

    def count_errors(calibration):
        detector = Detector(calibration)
        return sum(
            (detector.read(image).occupancy != row).sum()
            for image, row in zip(images, occupancy, strict=True)
        )

    measured = calibrate_known_sites(images, sites, chain.usable)
    assert count_errors(derive_sorted_calibration(comb, lab)) <= 2 * count_errors(measured) + 10
    assert count_errors(comb) > 500


def test_chain_without_respacing_keeps_calibration(comb):
    assert derive_sorted_calibration(comb, load_lab(changes=CHAIN)) is comb
