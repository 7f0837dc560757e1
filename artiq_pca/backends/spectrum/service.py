"""The controller's service for Spectrum cards in DDS mode, using the vendor's `spcm` package."""

import ctypes
import time
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.backends.spectrum.awg_service import AwgService, ExpandedProgram
from artiq_pca.backends.spectrum.costs import describe
from artiq_pca.backends.spectrum.dds_commands import (
    NO_CORE,
    SlopeLimits,
    build_card_commands,
    check_rate,
    get_driver_codes,
    round_slopes,
)
from artiq_pca.backends.spectrum.driver import (
    close_on_error,
    configure_card,
    get_card_names,
    import_spcm,
    open_card,
    open_resources,
    wait_until,
)
from artiq_pca.backends.spectrum.settings import Settings
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.lab.schema import AXIS_NAMES
from artiq_pca.rf.waveform import Trace

# spcm sends lists of this length in DMA mode.
LIST_COMMANDS = 2**14
# With 23 cores, Ch1 has core 20, and can take a block from Ch0. With 50, it can have only core 47.
FIXED_CORE = 20
MOVABLE_CORES = (8, 9, 10, 11)
DDS50_CH1_CORE = 47
# With 50 cores, Ch0 has cores 0 to 46, or all of them if no other output has one.
DDS50_CORE_COUNT = 50
TRIGGER_COUNT_MODULUS = 2**32


class _ArmedRound(NamedTuple):
    """A card's SPC_DDS_TRG_COUNT before a round, and the count of command groups in that round."""

    initial_trigger_count: int
    group_count: int


class DdsCards:
    """The cards of one AOD, started with their outputs at zero.

    `identifiers` name them, the row card first. `ch1_cores` overrides the default routing of cores to Ch1.
    `cores[axis]` lists the DDS core of each tone, and `slope_limits` holds the limits that the cards report.
    """

    def __init__(
        self, spcm: Any, settings: Settings, identifiers: Sequence[str], ch1_cores: Sequence[int] = ()
    ) -> None:
        self.spcm = spcm
        self._settings = settings
        self._ch1_cores = tuple(ch1_cores)
        self._cards: list[Any] = []
        self._dds: list[Any] = []
        self._armed_rounds: list[_ArmedRound] = []
        with close_on_error(spcm, self.close):
            for identifier in identifiers:
                self._open_card(identifier)
            self.restart()
            self.cores = (self._find_cores(0), self._find_cores(1))
            self.slope_limits = SlopeLimits(
                frequency_step=max(dds.avail_freq_slope_step() for dds in self._dds),
                frequency_max=min(dds.avail_freq_slope_max() for dds in self._dds),
                amplitude_step=max(dds.avail_amp_slope_step() for dds in self._dds),
                amplitude_max=min(dds.avail_amp_slope_max() for dds in self._dds),
            )

    def restart(self) -> None:
        """Disable the outputs immediately, discard every queued command, and wait for a trigger."""
        self._armed_rounds = []
        for card in self._cards:
            card.stop(self.spcm.M2CMD_DATA_STOPDMA)
        for card, dds in zip(self._cards, self._dds, strict=True):
            card.write_setup()  # starts the clock that the DDS firmware needs
            dds.reset()
            dds.data_transfer_mode(self.spcm.SPCM_DDS_DTM_DMA)
            self._route_cores(card, dds)
            card.start(self.spcm.M2CMD_CARD_ENABLETRIGGER)
            self._prime_card(card, dds)

    def arm(self, commands: Sequence[Ints], divider: int) -> None:
        """Queue each card's ST_LIST_PARAM rows, and block until the cards are ready for a trigger.

        Amplitude slopes update the amplitude once every `divider` ticks.
        """
        spcm = self.spcm
        self._armed_rounds = []
        for card, dds, rows in zip(self._cards, self._dds, commands, strict=True):
            # Every SPC_DDS_CMD in the list ends a group, as the last row does.
            group_count = int(np.count_nonzero(rows[:, 0] == rows[-1, 0]))
            self._armed_rounds.append(_ArmedRound(dds.trg_count(), group_count))
            dds.amp_ramp_stepsize(divider)  # first, since the driver scales each slope by it
            for start in range(0, len(rows), LIST_COMMANDS):
                chunk = rows[start : start + LIST_COMMANDS]
                card.set_ptr(spcm.SPC_REGISTER_LIST, ctypes.c_void_p(chunk.ctypes.data), chunk.nbytes)
                card.set_i(spcm.SPC_DDS_CMD, spcm.SPCM_DDS_CMD_WRITE_TO_CARD)
        for card, dds in zip(self._cards, self._dds, strict=True):
            self._wait_until_armed(card, dds)
        # A trigger must find the queue half full, as `check_rate` assumes. SPC_DDS_QUEUE_CMD_COUNT is
        # unreliable in DMA mode, so allow the time that the transfer of those commands takes.
        prefill_count = min(max(map(len, commands)), self._settings.queue_commands // 2)
        time.sleep(1e-6 * prefill_count / self._settings.commands_per_us)
        if error_message := self._find_queue_error():
            raise RuntimeError(error_message)

    def find_error(self) -> str:
        """Return a description of the last program's error, or "" if there was none."""
        if error_message := self._find_queue_error():
            return error_message
        for card, dds, armed in zip(self._cards, self._dds, self._armed_rounds, strict=False):
            # The card counts each group that it executes. Only differences of that count are exact.
            executed_count = (dds.trg_count() - armed.initial_trigger_count) % TRIGGER_COUNT_MODULUS
            if executed_count == 0:
                return f"{card} never played the last program. Does the trigger TTL reach its Trg0?"
            if executed_count != armed.group_count:
                return (
                    f"{card} executed {executed_count} command groups, but the last program has "
                    f"{armed.group_count}. Check that Trg0 gets one edge for each round."
                )
        return ""

    def close(self) -> None:
        """Disable the outputs, and close the cards."""
        while self._cards:
            self._cards.pop().close()  # which stops its outputs

    def _find_queue_error(self) -> str:
        for card, dds in zip(self._cards, self._dds, strict=True):
            status = dds.status()
            if status & self.spcm.SPCM_DDS_STAT_QUEUE_UNDERRUN:
                return (
                    f"{card} ran out of commands. Lower rf.spectrum.commands_per_us, "
                    "or look for stray edges on the trigger."
                )
            if status & self.spcm.SPCM_DDS_STAT_QUEUE_OVERRUN:
                return f"{card} was sent more commands than it holds. Use a smaller array or another planner."
        return ""

    def _prime_card(self, card: Any, dds: Any) -> None:
        """Execute an initial group, as the vendor's examples do. Until then a card rejects EXEC_NOW."""
        spcm = self.spcm
        dds.phase_behaviour(spcm.SPCM_DDS_PHASE_JUMP)
        dds.amp(0.0)
        dds.trg_src(spcm.SPCM_DDS_TRG_SRC_CARD)
        dds.exec_at_trg()
        dds.write_to_card()
        self._wait_until_armed(card, dds)
        # If left pending, this group would consume the first round's trigger.
        card.cmd(spcm.M2CMD_CARD_FORCETRIGGER)
        wait_until(lambda: not self._is_waiting(dds), f"{card} did not take a forced trigger")

    def _is_waiting(self, dds: Any) -> bool:
        return bool(dds.status() & self.spcm.SPCM_DDS_STAT_WAITING_FOR_TRG)

    def _wait_until_armed(self, card: Any, dds: Any) -> None:
        wait_until(lambda: self._is_waiting(dds), f"{card} did not take its commands")

    def _open_card(self, identifier: str) -> None:
        spcm = self.spcm
        settings = self._settings
        self._cards.append(card := open_card(spcm, identifier))
        if not card.ext_features() & (spcm.SPCM_FEAT_EXTFW_DDS20 | spcm.SPCM_FEAT_EXTFW_DDS50):
            raise InputError(
                f'{card} has no DDS option. Set rf.backend = "spectrum-samples", which needs none.'
            )
        configure_card(spcm, card, settings, spcm.SPC_REP_STD_DDS, outputs=2 // settings.cards)
        card.write_setup()
        self._dds.append(spcm.DDS(card, check_features=True, no_units=True))
        if (depth := self._dds[-1].queue_cmd_max()) < settings.queue_commands:
            raise InputError(
                f"{card} holds {depth} commands, but rf.spectrum.queue_commands is "
                f"{settings.queue_commands}. Lower it."
            )

    def _route_cores(self, card: Any, dds: Any) -> None:
        has_dds50 = card.ext_features() & self.spcm.SPCM_FEAT_EXTFW_DDS50
        cores = self._ch1_cores
        if not cores and self._settings.cards == 2:
            if has_dds50:
                _route_all_cores_to_ch0(card, dds)
            return
        if has_dds50:
            dds.cores_on_channel(0, 2**DDS50_CH1_CORE - 1)
            cores = cores or (DDS50_CH1_CORE,)
        elif not cores:
            cores = (FIXED_CORE, *(MOVABLE_CORES if min(self._settings.tones) > 1 else ()))
        dds.cores_on_channel(1, *(1 << core for core in cores))
        # For an unsupported routing, the driver silently selects another.
        if (routed := _get_channel_cores(dds, 1)) != sorted(set(cores)):
            raise InputError(
                f"the cores {sorted(cores)} cannot be routed to Ch1 of {card}, which took {routed} instead. "
                "Give --ch1-cores as the card's manual allows."
            )

    def _find_cores(self, axis: int) -> list[int]:
        card_index, channel = self._settings.get_outputs()[axis]
        required_count = self._settings.tones[axis]
        cores = _get_channel_cores(self._dds[card_index], channel)
        if len(cores) < required_count:
            raise InputError(
                f"the {AXIS_NAMES[axis]} need {required_count} tones, but Ch{channel} of "
                f"{self._cards[card_index]} has "
                f"{len(cores)} DDS cores. One card offers 16 + 5 or 20 + 1 with 23 cores, and 47 + 1 with "
                "50. Change the tones in [rf.spectrum], or use a card for each axis."
            )
        return cores[:required_count]


def _route_all_cores_to_ch0(card: Any, dds: Any) -> None:
    """Give Ch0 all 50 cores. A reset leaves it 47, and routes one to each other output."""
    for channel in range(1, card.num_channels()):
        dds.cores_on_channel(channel, 0)
    dds.cores_on_channel(0, 2**DDS50_CORE_COUNT - 1)


def _get_channel_cores(dds: Any, channel: int) -> list[int]:
    mask = dds.get_cores_on_channel(channel)
    return [core for core in range(dds.num_cores()) if mask >> core & 1]


# The card's data sheet gives about 0.56 us from the trigger to the output.
TRIGGER_DELAY_S = 2e-6


class _Upload(NamedTuple):
    """The `commands` for each card of one AOD, and the ticks between two amplitude updates of a slope."""

    commands: list[Ints]
    divider: int


class SpectrumService(AwgService):
    """Spectrum AWGs in DDS mode that play one artiq-pca Program for each trigger.

    `identifiers` name the cards in the order of the AODs, and `ch1_cores` is as for `DdsCards`.
    """

    backend = "spectrum"

    def __init__(
        self, spcm: Any, limits: Lab, identifiers: Sequence[str], ch1_cores: Sequence[int] = ()
    ) -> None:
        self._settings = settings = limits.rf.spectrum
        device = describe(limits)
        names = get_card_names(identifiers, settings.cards * limits.aod.count)
        self._cards = open_resources(
            partial(DdsCards, spcm, settings, names[start : start + settings.cards], ch1_cores)
            for start in range(0, len(names), settings.cards)
        )
        super().__init__(self._cards, device, limits)
        self._codes = get_driver_codes(spcm)
        self._core_maps: dict[tuple[DdsCards, tuple[int, int]], list[Ints]] = {}

    def _prepare_uploads(self, rounds: list[ExpandedProgram]) -> list[_Upload]:
        return [
            self._build_upload(expanded.slots[0], aod.tones, cards)
            for expanded, aod, cards in zip(rounds, self._aods, self._cards, strict=True)
        ]

    def _build_upload(self, segments: Trace, tones: tuple[int, int], cards: DdsCards) -> _Upload:
        divider = round_slopes(segments, tones, cards.slope_limits)
        commands = [
            build_card_commands(segments, tones[0], tone_cores, self._codes)
            for tone_cores in self._get_core_maps(cards, tones)
        ]
        for card_commands in commands:
            check_rate(card_commands, self._codes, self._settings)
        return _Upload(commands, divider)

    def _get_core_maps(self, cards: DdsCards, tones: tuple[int, int]) -> list[Ints]:
        """Return for each card the core of each tone, or NO_CORE. It is cached to reduce latency."""
        if (cards, tones) not in self._core_maps:
            tone_cards = np.repeat([card for card, _ in self._settings.get_outputs()], tones)
            tone_cores = np.array(cards.cores[0][: tones[0]] + cards.cores[1][: tones[1]], np.int64)
            self._core_maps[cards, tones] = [
                np.where(tone_cards == card, tone_cores, NO_CORE) for card in range(self._settings.cards)
            ]
        return self._core_maps[cards, tones]

    def _arm_cards(self, prepared: list[_Upload]) -> float:
        for cards, upload in zip(self._cards, prepared, strict=True):
            cards.arm(upload.commands, upload.divider)
        return TRIGGER_DELAY_S


def make_service(lab: Lab, identifiers: Sequence[str], ch1_cores: Sequence[int] = ()) -> SpectrumService:
    """Create the service for real cards, with the RF limits of `lab`.

    If `identifiers` is empty, the driver's first cards are used.
    """
    describe(lab)  # report the lab's errors before the driver's
    return SpectrumService(import_spcm(), lab, identifiers, ch1_cores)
