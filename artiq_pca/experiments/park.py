"""Switch off the tones that a killed worker may have left on. Also usable as the core's idle kernel."""

import logging

from artiq.language.environment import EnvExperiment, StringValue
from artiq.master.worker_db import DeviceError

from artiq_pca.errors import InputError
from artiq_pca.experiments.apparatus import Apparatus, find_lab
from artiq_pca.experiments.arguments import LAB_FILE_TOOLTIP
from artiq_pca.experiments.comb import OUTPUT_OFF_ERROR
from artiq_pca.realtime.artiq_names import kernel
from artiq_pca.realtime.sequencer import NullComb, NullSequences

logger = logging.getLogger(__name__)


class Park(EnvExperiment):
    """Switch the tones off"""

    def build(self) -> None:
        """Declare the dashboard's arguments."""
        self.setattr_argument("lab_file", StringValue(""), tooltip=LAB_FILE_TOOLTIP)
        try:
            self.get_device("scheduler")
        except DeviceError:  # artiq_compile, which never calls prepare()
            self.prepare()
            if self._needs_rf:
                raise InputError(
                    'With traps.source = "aod", an idle kernel would switch the comb off after every run, '
                    "and the traps would drift as the AOD cools. Install none."
                ) from None

    def prepare(self) -> None:
        """Load the lab, to determine which channels carry its tones."""
        lab = find_lab(self.lab_file, {})
        self.core = self.get_device("core")
        # A fragment needs its host_setup(), and an idle kernel has no host.
        sequences = NullSequences(self.core) if lab.sequence.fragment else None
        self.sequencer = Apparatus(self, lab, sequences=sequences, plays_rf=False).sequencer
        # ChainComb makes RPCs, which an idle kernel cannot.
        self.sequencer.comb = NullComb(self.core)
        self._needs_rf = lab.setup.needs_rf

    @kernel
    def run(self) -> None:
        """Switch off the tones and the lab's light sources."""
        self.core.reset()
        self.sequencer.park()

    def analyze(self) -> None:
        """Warn that a chain has lost its atoms and that its AOD is cooling."""
        if self._needs_rf:
            logger.warning("%s", OUTPUT_OFF_ERROR)
