"""Real frames of one 10x10 array from two cameras (jack-mango/QURIP-ML-Project), with that lab's labels."""

from typing import NamedTuple

import numpy as np
from scipy.io import loadmat

from artiq_pca.imaging.calibration.calibrate import calibrate
from tests.imaging.emccd import count_min_errors
from tests.imaging.scenes import detect_occupancies

# The loads that one calibration gets.
BLOCK = 100


class EmccdScore(NamedTuple):
    readings: int
    false_atoms: int
    missed_atoms: int
    predicted_false: float
    predicted_missed: float
    # These two get the one threshold that is best in hindsight.
    box: int
    gaussian: int


class ScmosScore(NamedTuple):
    readings: int
    false_atoms: int
    labs_false_atoms: int
    # Among the lab's atoms in the first images, those that we read as empty.
    missed_atoms: int
    atoms: int


class TwoCameras:
    """Each load has one faint EMCCD frame and two sCMOS frames. The lab labelled the sCMOS frames."""

    def __init__(self, directory):
        self.emccd, self.scmos = (
            np.concatenate([loadmat(path)["stack"] for path in sorted((directory / camera).glob("*.mat"))])
            for camera in ("emccd", "scmos")
        )
        verdicts = np.concatenate([np.load(path) for path in sorted((directory / "verdicts").glob("*.npy"))])
        self.reference_occupancy = verdicts.reshape(-1, 10, 10).swapaxes(1, 2).reshape(-1, 100) > 0

    def score_emccd(self, block):
        """Calibrate on one block of loads without the labels, and score the detection of all others."""
        in_block = np.arange(len(self.emccd)) // BLOCK == block
        calibration = calibrate(self.emccd[in_block])
        frames = self.emccd[~in_block]
        atoms = self.reference_occupancy[::2][~in_block]
        detected = detect_occupancies(calibration, frames)
        pixels = np.indices(frames.shape[1:]).reshape(2, -1).T
        boxes = np.abs(pixels[:, None] - np.rint(calibration.sites)).max(axis=2) <= 1
        gaussians = np.exp(-((pixels[:, None] - calibration.sites) ** 2).sum(axis=2) / 2)
        flat = frames.reshape(len(frames), -1)
        return EmccdScore(
            readings=atoms.size,
            false_atoms=int((detected & ~atoms).sum()),
            missed_atoms=int((~detected & atoms).sum()),
            predicted_false=float((calibration.false_positive * ~atoms).sum()),
            predicted_missed=float((calibration.false_negative * atoms).sum()),
            box=count_min_errors(flat @ boxes, atoms),
            gaussian=count_min_errors(flat @ gaussians, atoms),
        )

    def score_scmos(self, block):
        """Calibrate on one block's first images, and score the second images of traps that were empty."""
        detected = detect_occupancies(calibrate(self.scmos[::2][BLOCK * block :][:BLOCK]), self.scmos)
        atoms = self.reference_occupancy[::2]
        empty = ~atoms & ~detected[::2]
        return ScmosScore(
            readings=int(empty.sum()),
            false_atoms=int(detected[1::2][empty].sum()),
            labs_false_atoms=int(self.reference_occupancy[1::2][empty].sum()),
            missed_atoms=int((atoms & ~detected[::2]).sum()),
            atoms=int(atoms.sum()),
        )
