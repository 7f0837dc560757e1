"""The ideal back end on the simulated core: the player runs on the host and drives the virtual lab."""

from typing import Any

import numpy as np
from artiq.language.core import rpc

from artiq_pca.backend_registry import list_backend_names
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import Words, kernel
from artiq_pca.realtime.embedded import EmbeddedRf
from artiq_pca.realtime.multi_aod_player import GetDevice
from artiq_pca.rf.program import Program
from artiq_pca.rf.tuning import Tuning


class IdealPlayer:
    """Implements the interface that `create_lab_player` documents. `core` must be the simulated core."""

    kernel_invariants = {"core", "is_chain"}

    def __init__(self, lab: Lab, core: Any) -> None:
        if not hasattr(core, "play_trace"):
            other_backends = ", ".join(f'"{name}"' for name in list_backend_names() if name != lab.rf.backend)
            raise InputError(
                'rf.backend = "ideal" exists only in the virtual lab, but device_db.py has a real core '
                f"device. Set rf.backend in lab.toml to one of {other_backends}."
            )
        self.core = core
        self.is_chain = lab.setup.needs_rf
        self._rf = EmbeddedRf(lab)

    def load(self, program: Program) -> Words:
        """Return the words to pass to `play`. Runs on the host."""
        return program.words

    @kernel
    def init(self) -> None:
        """Disable the outputs; there is no device to initialise."""
        self.dark()

    @kernel
    def resume(self) -> bool:
        """Return True, since a reset has no effect on this back end."""
        return True

    @kernel
    def dark(self) -> None:
        """Disable a chain's tones. Programs are applied atomically, so no other tone can be left active."""
        if self.is_chain:
            self._emit_outputs_off()

    @kernel
    def play(self, words: Words) -> None:
        """Apply a Program's RF to the virtual lab, and move the cursor to its end."""
        self._emit_program(words)

    @rpc(flags={"async"})
    def _emit_program(self, words: Words) -> None:
        # The simulated core runs this synchronously, and moves its cursor to the trace's end.
        self.core.play_trace(self._rf.play(np.asarray(words)))

    @rpc(flags={"async"})
    def _emit_outputs_off(self) -> None:
        self.core.play_trace(self._rf.dark())


def make_player(lab: Lab, tuning: Tuning, get_device: GetDevice) -> IdealPlayer:
    """Create the player for the simulated core. Raises `InputError` on a real core."""
    return IdealPlayer(lab, get_device("core"))
