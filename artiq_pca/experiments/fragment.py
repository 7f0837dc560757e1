"""The array as an ndscan subfragment. Importing this needs ndscan."""

import logging
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from artiq.language.core import rpc
from ndscan.experiment import FloatChannel, Fragment, OpaqueChannel

from artiq_pca.experiments.atom_array import AtomArray

if TYPE_CHECKING:
    from artiq_pca.cycle.records import Occupancy
    from artiq_pca.experiments.science_images import ScienceClassifier

REFITTED_WARNING = "The result channels use refitted thresholds for such points."
UNRESOLVED_WARNING = "No threshold separates its peaks, so the survival of such points is NaN."

logger = logging.getLogger(__name__)


class ArrayFragment(Fragment):
    """Wraps an `AtomArray` as `array`, and starts and stops it with the scan.

    It takes the arguments of `AtomArray`.
    """

    def build_fragment(self, *arguments: Any, **options: Any) -> None:
        """Create the array and the result channels ``survival`` and ``sites``."""
        self.array = AtomArray(self, *arguments, **options)
        self._classifier: ScienceClassifier | None = None
        self._reported_statuses: set[int] = set()
        self.setattr_result("survival", FloatChannel, "Share of the target's atoms still there", min=0, max=1)
        self.setattr_result("sites", OpaqueChannel, "Each site: its species, 0 no atom, -1 a bad frame")

    def host_setup(self) -> None:
        """Acquire the hardware before each kernel of the scan."""
        super().host_setup()
        self.array.start()

    def host_cleanup(self) -> None:
        """Release the hardware, also before a pause. All tones but a chain's comb are disabled."""
        self.array.stop()
        super().host_cleanup()

    @rpc(flags={"async"})
    def push(self) -> None:
        """Send the latest image to the result channels. Call it once for each point, after ``measure()``.

        ``sites`` covers the whole array, so that its length is the same for every target. Both channels use
        thresholds that suit the images of this point so far. ``survival`` is NaN after a bad frame or an
        image with unresolved peaks, which must not count as lost atoms, while drift cannot be followed, and
        if no image has followed the assembly.
        """
        cycles = self.array.cycles
        before = cycles.assembled
        after = cycles.occupancy
        has_science_image = before is not None and after is not None and after is not before
        if cycles.is_in_doubt:
            after = None
        elif has_science_image:
            after = self._classify_latest_image()
        if after is None:
            sites = np.full(self.array.lab.traps.shape, -1)
        else:
            sites = after
        self.sites.push(sites.astype(np.int8).ravel())
        target_species = cycles.machine.target.species
        survivors: Any = ()
        if has_science_image and after is not None:
            survivors = (after == target_species)[(before == target_species) & (target_species > 0)]
        self.survival.push(float(np.mean(survivors)) if len(survivors) else math.nan)

    def _classify_latest_image(self) -> "Occupancy | None":
        """Return the occupancy of the latest science image, or None if its peaks are unresolved."""
        # These import scipy, which ARTIQ's repository scan must not wait for.
        from artiq_pca.experiments.science_images import ScienceClassifier
        from artiq_pca.imaging.science_thresholds import ThresholdStatus

        cycles = self.array.cycles
        assert cycles.latest_measurement is not None and cycles.assembled is not None
        index, measurement = cycles.latest_measurement
        self._classifier = self._classifier or ScienceClassifier(self.array.lab)
        self._classifier.add_assembly(cycles.assembly_images)
        image = self._classifier.add_image(measurement.image, index, measurement.tags, cycles.assembled)
        image.update_fits()
        status = max(group.status for group in image.groups)
        if status != ThresholdStatus.CALIBRATED and status not in self._reported_statuses:
            self._reported_statuses.add(status)
            logger.warning(
                "The calibration's thresholds do not suit the science image with the tags %s. %s",
                dict(measurement.tags),
                REFITTED_WARNING if status == ThresholdStatus.REFITTED else UNRESOLVED_WARNING,
            )
        if status == ThresholdStatus.UNRESOLVED:
            return None
        return image.classify_sites().reshape(cycles.assembled.shape)
