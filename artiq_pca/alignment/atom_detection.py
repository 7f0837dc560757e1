"""Atom detection for alignment. With two species, each image has one frame per species."""

from collections.abc import Sequence

import numpy as np

from artiq_pca.array_types import Frame, Mask
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.detector import Detector


class MultiSpeciesDetector:
    """Detects atoms with one calibration per species. The AOD is aligned to the sites of `species`."""

    def __init__(self, calibrations: Sequence[Calibration], species: int = 1) -> None:
        self.calibration = calibrations[species - 1]
        self._index = species - 1
        self._detectors = list(map(Detector, calibrations))

    def get_species_frame(self, image: Frame) -> Frame:
        """Return the frame of the species whose sites the AOD is aligned to."""
        return self._split_image(image)[self._index]

    def detect_atoms(self, image: Frame) -> Mask | str:
        """Return the mask of sites that hold an atom of any species, or the error message of an invalid
        image.
        """
        pairs = zip(self._detectors, self._split_image(image), strict=True)
        results = [detector.read(frame) for detector, frame in pairs]
        error = next((result.fault for result in results if result.fault), "")
        return error or np.any([result.occupancy for result in results], axis=0)

    def _split_image(self, image: Frame) -> Sequence[Frame]:
        if len(self._detectors) == 1:
            return [image]
        return list(image)
