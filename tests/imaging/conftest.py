import pytest

from artiq_pca.imaging.calibration.calibrate import calibrate
from tests.imaging.scenes import Scene, build_grid


@pytest.fixture
def scene():
    return Scene(build_grid(4, 6, angle=2), photons=200, seed=1)


@pytest.fixture(scope="session")
def calibration():
    """A calibration for `scene`, made from independent frames."""
    return calibrate(Scene(build_grid(4, 6, angle=2), photons=200).acquire_frames(60)[0])
