"""The comb of a lab whose AOD generates the traps. A kernel enables it before each load, and it stays on."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from artiq.language.core import rpc

from artiq_pca.cycle.retention import Retention
from artiq_pca.imaging.detection_result import DetectionResult
from artiq_pca.realtime.artiq_names import Words, kernel
from artiq_pca.rf.program import Program
from artiq_pca.rpc.remote import ControllerFault

OUTPUT_OFF_ERROR = (
    "The chain's tones are switched off: its atoms are gone, and the AOD cools until the next load lights "
    "the comb. Let it warm up before you rely on the traps' positions."
)
RESET_ERROR = (
    "core.reset() switched the RF source off after the comb was lit. Use core.break_realtime() from the "
    "start of a load to the last image of its atoms."
)

logger = logging.getLogger(__name__)


class ChainComb:
    """Plays `program` on `player`. The program enables the comb from any previous tone state.

    Each load, and each event that switches the tones off, is recorded in `retention`.
    """

    kernel_invariants = {"core", "player"}  # noqa: RUF012

    def __init__(self, core: Any, player: Any, program: Program, retention: Retention) -> None:
        self.core = core
        self.player = player
        self._program = program
        self._retention = retention

    @kernel
    def enable_tones(self) -> None:
        """Restore the comb at the cursor, and leave slack. If the RF source fails, record a loss."""
        is_loaded, words = self._load_program()
        self.core.break_realtime()
        if is_loaded:
            self.player.play(words)
            self.core.break_realtime()

    @kernel
    def check_source(self) -> None:
        """Record a loss if a reset has switched the RF source off, as happens with Phaser."""
        if not self.player.resume():
            self._record_reset()

    @rpc(flags={"async"})
    def _record_reset(self) -> None:
        self._retention.record_loss(RESET_ERROR)

    @rpc(flags={"async"})
    def record_init(self) -> None:
        """Record the loss caused by reinitialising the RF source."""
        self._retention.record_loss("the RF source has been started anew since the last load.")

    @rpc(flags={"async"})
    def record_outputs_off(self) -> None:
        """Record the loss caused by disabling all tones, and log a warning."""
        self._retention.record_loss("the tones were switched off after a fault.")
        logger.warning("%s", OUTPUT_OFF_ERROR)

    def check_outputs(self, detections: Sequence[DetectionResult], target_site_count: int) -> None:
        """Record a loss if the RF source has disabled its outputs, as an AWG controller can. Host only.

        The query delays the atoms, so it is made only if the atoms in `detections` could be false positives.
        """
        if self._retention.loss_cause is not None or not hasattr(self.player, "find_output_error"):
            return
        max_false_positives = max(1, target_site_count // 4)
        if all(np.count_nonzero(detection.occupancy) > max_false_positives for detection in detections):
            return
        if cause := self.player.find_output_error():
            self._retention.record_loss(cause)

    def _load_program(self) -> tuple[bool, Words]:
        self._retention.record_load()
        try:
            words = self.player.load(self._program)
        except ControllerFault as error:
            cause = f"the comb could not be lit: {error}"
            self._retention.record_loss(cause)
            logger.warning("The chain may be dark, because %s", cause)
            return False, np.zeros(1, np.int32)
        return True, words
