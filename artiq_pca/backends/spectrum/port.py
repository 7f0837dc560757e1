"""The experiment's side of the Spectrum back ends: the controller's client, and the kernel's trigger."""

import contextlib
import logging
import math
from typing import Any

import numpy as np

from artiq_pca.backends.spectrum.slopes import pack_lab_tables
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import Words, delay_mu, kernel
from artiq_pca.realtime.multi_aod_player import GetDevice
from artiq_pca.realtime.rtio_port import find_ttl
from artiq_pca.rf.program import HEADER_LENGTH, Program
from artiq_pca.rf.tuning import Tuning
from artiq_pca.rpc.remote import ControllerFault, ControllerUnreachable, Remote

# Time for a local, simulated AWG to import spcm and compile.
CONFIGURE_TIMEOUT_S = 120.0
MAX_DELAY_S = 0.1

logger = logging.getLogger(__name__)


def select_card_settings(lab: Lab) -> dict[str, Any]:
    """Return the settings of `lab` that a controller applies only at start-up, and that change its RF."""
    spectrum = lab.rf.spectrum
    settings: dict[str, Any] = {
        "rf.spectrum.full_scale_mv": spectrum.full_scale_mv,
        "rf.spectrum.reference_clock_mhz": spectrum.reference_clock_mhz,
        "rf.spectrum.cards": spectrum.cards,
    }
    if lab.rf.backend == "spectrum-samples":
        samples = lab.rf.spectrum_samples
        settings["rf.spectrum_samples.outputs"] = samples.outputs
        settings["rf.spectrum_samples.sample_rate_mhz"] = samples.get_sample_rate_mhz(
            spectrum.reference_clock_mhz
        )
    else:
        _, row_channel = spectrum.get_outputs()[0]
        settings["the rows' channel (from rf.spectrum.row_tones and column_tones)"] = row_channel
    return settings


class SpectrumClient:
    """Client for the controller that `lab` names in ARTIQ's device manager `dmgr`. It validates each reply.

    `open` and `load` may raise `ControllerFault`, after which the kernel must not trigger.
    """

    def __init__(self, dmgr: Any, lab: Lab) -> None:
        self._settings = lab.rf.spectrum
        self._remote = Remote(dmgr, self._settings.device)
        self._tables = pack_lab_tables(lab)
        self._lab = lab
        self._tables_name = ""

    def open(self) -> None:
        """Send the tuning tables. This disables the outputs, unless they hold a chain with equal tables."""
        self._remote.close()  # the connection may have been lost during a pause
        if self._remote.has_method("use_lab", CONFIGURE_TIMEOUT_S):  # only a device within this process
            self._remote.call("use_lab", self._lab, timeout_s=CONFIGURE_TIMEOUT_S)
        card_settings = select_card_settings(self._lab)
        name = self._remote.call(
            "configure", self._tables, self._lab.rf.backend, card_settings, timeout_s=CONFIGURE_TIMEOUT_S
        )
        if not (isinstance(name, str) and name):
            raise self._remote.create_reply_error("configure", name)
        self._tables_name = name

    def load(self, program: Program) -> float:
        """Arm the cards. Return the maximum seconds from trigger to end, or 0 if there is nothing to play."""
        if all(len(part.words) <= HEADER_LENGTH + 1 for part in program.aods):
            return 0.0
        try:
            if (reply := self._request_load(program)) is None:
                self._reconfigure_controller(program)
                reply = self._request_load(program)
        except ControllerUnreachable as error:
            # This round is lost. Waiting here keeps later rounds from failing during a controller restart.
            logger.warning("Waiting for the AWG: %s", error)
            with contextlib.suppress(ControllerFault):
                self._remote.wait_until_reachable(self._settings.reconnect_s)
            raise
        match reply:
            case (float(seconds), float(delay_s)) if (
                abs(1e6 * seconds - program.played_us) < 0.01 and 0 <= delay_s < MAX_DELAY_S
            ):
                return seconds + delay_s
        raise self._remote.create_reply_error("load", reply)

    def find_output_error(self) -> str:
        """Return why this run's chain may be inactive, or "" if it is active. Never raises."""
        try:
            if self._remote.call("is_lit", self._tables_name, timeout_s=self._settings.timeout_s) is True:
                return ""
        except ControllerFault as error:
            return str(error)
        return f"{self._remote.title} no longer plays the chain: it has restarted, gone dark or had a fault."

    def disable_outputs(self) -> None:
        """Disable the outputs. Never raises, so that it cannot mask the error being handled."""
        try:
            self._remote.call("dark", timeout_s=self._settings.timeout_s)
        except ControllerFault as error:
            logger.warning("The AWG could not be told to go dark: %s", error)

    def _reconfigure_controller(self, program: Program) -> None:
        self.open()
        if program.rest is None:
            return
        message = f"{self._remote.title} has restarted or served another lab, so the chain was dark."
        if program.rest.is_sorted:
            raise ControllerFault(f"{message} Its atoms are gone, and the next load lights it again.")
        logger.warning("The comb is being lit again: %s", message)

    def _request_load(self, program: Program) -> Any:
        return self._remote.call("load", program.words, self._tables_name, timeout_s=self._settings.timeout_s)


# The maximum fraction by which the card's clock may be slower than the core's.
CLOCK_ERROR = 50e-6


class SpectrumPlayer:
    """Starts the round that the controller has loaded, with one TTL for the cards of all AODs of `lab`.

    The TTL stays high while they play, so with static traps it can also gate an RF switch after each card.
    """

    kernel_invariants = {"core", "trigger", "mu_per_us"}

    def __init__(self, lab: Lab, get_device: GetDevice) -> None:
        self.trigger = find_ttl(get_device, lab.rf.spectrum.trigger_ttl, "rf.spectrum.trigger_ttl")
        self.core = self.trigger.core
        self.mu_per_us = np.int64(round(1e-6 / self.core.ref_period))
        self._client = SpectrumClient(self.core.dmgr, lab)

    def load(self, program: Program) -> Words:
        """Arm the cards in the round's RPC, and return the words for `play`. May raise `ControllerFault`."""
        duration_us = 1e6 * self._client.load(program)
        return np.array([math.ceil(duration_us * (1 + CLOCK_ERROR))], np.int32)

    def find_output_error(self) -> str:
        """Return why a chain may be inactive, or "" if it is active. Runs on the host, and never raises."""
        return self._client.find_output_error()

    @kernel
    def init(self) -> None:
        """Configure the controller by RPC, and regain slack. A chain that this lab left active stays so."""
        self.trigger.off()
        self._open_client()
        self.core.break_realtime()

    @kernel
    def resume(self) -> bool:
        """Return True, since a reset of the core does not affect the card."""
        return True

    @kernel
    def play(self, words: Words) -> None:
        """Trigger the cards, and move the cursor to the end of the round, including the maximum delay."""
        if words[0] > 0:
            self.trigger.on()
            delay_mu(self.mu_per_us * words[0])
            self.trigger.off()
            delay_mu(self.mu_per_us)

    @kernel
    def dark(self) -> None:
        """Disable every tone by RPC, including a chain's, and regain slack."""
        self.trigger.off()
        self._stop_card()
        self.core.break_realtime()

    def _open_client(self) -> None:
        self._client.open()

    def _stop_card(self) -> None:
        self._client.disable_outputs()


def make_player(lab: Lab, tuning: Tuning, get_device: GetDevice) -> SpectrumPlayer:
    """Create the player for the controller and the TTL that [rf.spectrum] of `lab` names."""
    return SpectrumPlayer(lab, get_device)
