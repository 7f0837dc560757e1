"""Apply `imaging.science_thresholds` to a run's images, for the live plot and for ndscan's channels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from artiq_pca.cycle.records import Image, Occupancy
from artiq_pca.imaging.science_thresholds import ImageGroup, ScienceImages, ScienceMonitor, ThresholdStatus
from artiq_pca.lab import Lab


class GroupedImage(NamedTuple):
    """A science image, with its group and its exposure for each species."""

    groups: tuple[ImageGroup, ...]
    exposures: tuple[ScienceImages, ...]

    def update_fits(self) -> int:
        """Update the fit of each group. Return a number that increases whenever a threshold changes."""
        for group in self.groups:
            group.update_fit()
        return sum(group.revision for group in self.groups)

    def get_status(self, species_id: int) -> ThresholdStatus:
        """Return which thresholds classify the exposure of `species_id`."""
        return self.groups[species_id - 1].status

    def classify_sites(self) -> Occupancy:
        """Return the flat occupancy by the latest fits. It is invalid for an unresolved species."""
        occupancy = np.zeros(self.exposures[0].signals.size, np.uint8)
        for bit, (group, exposure) in enumerate(zip(self.groups, self.exposures, strict=True)):
            occupancy |= group.classify_image(exposure).view(np.uint8) << np.uint8(bit)
        return occupancy


class ScienceClassifier:
    """Groups the science images of `lab` by their tags and by their index within the shot."""

    def __init__(self, lab: Lab) -> None:
        self._monitors = {
            species.id: ScienceMonitor(species.id, species.trap_source.trap_mask)
            for species in lab.setup.species
        }

    def add_assembly(self, images: Sequence[Image]) -> None:
        """Add the first and the last of a shot's assembly `images` to the reference peaks."""
        for image in (*images[:1], *images[1:][-1:]):
            if not image.fault:
                for monitor, (detection, _) in zip(self._monitors.values(), image.exposures, strict=True):
                    monitor.statistics.add_images(detection.signals, image.occupancy)

    def add_image(
        self, image: Image, index: int, tags: Mapping[str, float], before: Occupancy
    ) -> GroupedImage:
        """Add the valid science image `index` of a shot whose assembly ended with the occupancy `before`."""
        groups = []
        exposures = []
        for (species_id, monitor), (detection, _) in zip(
            self._monitors.items(), image.exposures, strict=True
        ):
            exposure = ScienceImages(
                signals=detection.signals.ravel(),
                detected=detection.occupancy.ravel(),
                was_occupied=before.ravel() == species_id,
                was_empty=before.ravel() == 0,
            )
            groups.append(monitor.add_image((index, frozenset(tags.items())), exposure))
            exposures.append(exposure)
        return GroupedImage(tuple(groups), tuple(exposures))
