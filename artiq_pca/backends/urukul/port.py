"""Port for Urukul AD9910, on ARTIQ 8 and 9, with one channel for each tone.

A step costs 5 RTIO events, whereas `AD9910.set_mu` costs 8. A profile write is 72 bits, sent here as three
24-bit transfers, so the SPI core is reconfigured only to select another chip. The AD9910 suspends a write
while its chip select is high between transfers, and then resumes it; `init` tests this on each chip, and
``split_writes = false`` avoids relying on it. One IO_UPDATE commits all chips of a card.
"""

from typing import Any

from artiq.coredevice.spi2 import SPI_END
from artiq.coredevice.urukul import DEFAULT_PROFILE, SPI_CONFIG, SPIT_DDS_WR
from numpy import int32, int64

from artiq_pca.backends.urukul.settings import CHANNELS_PER_CARD
from artiq_pca.errors import InputError
from artiq_pca.lab import Lab
from artiq_pca.realtime.artiq_names import INLINE, Int32, Int64, at_mu, delay_mu, kernel, now_mu
from artiq_pca.realtime.multi_aod_player import GetDevice
from artiq_pca.realtime.player import KEEP_PHASE, Player
from artiq_pca.realtime.rtio_port import TICK_MU, RtioPort, find_device, require_setting
from artiq_pca.rf.tuning import Tuning

CFR2 = 0x01
RAMP_LIMITS = 0x0B
RAMP_STEPS = 0x0C
RAMP_RATES = 0x0D
PROFILE = 0x0E + DEFAULT_PROFILE
# As the driver's init() leaves CFR2: amplitude from the profile, effective FTW, no sync validation.
CFR2_SINGLE_TONE = 1 << 24 | 1 << 16 | 1 << 5
CFR2_RAMP = CFR2_SINGLE_TONE | 1 << 19
MAX_RATE_WORD = 0xFFFF
PULSE_MU = 2 * TICK_MU
NO_CHIP = -1
# Test pattern in which all bytes differ.
PROBE_FREQUENCY = 0x19A5_3C69
PROBE_PHASE = 0x5AC3


class _Card:
    kernel_invariants = {"cpld", "bus", "io_update", "chips", "split_writes"}

    def __init__(self, chips: list[Any], split_writes: bool) -> None:
        self.chips = chips
        self.cpld = chips[0].cpld
        self.split_writes = split_writes
        self.bus = self.cpld.bus
        self.io_update = self.cpld.io_update
        self.selected = NO_CHIP  # the chip that the SPI core is set up to send profiles to
        self.staged = False
        self.update_delay_mu = int64(0)

    @kernel(flags=INLINE)
    def write_profile(self, dds, frequency: Int32, amplitude: Int32, phase: Int32) -> None:  # type: ignore[no-untyped-def]
        """Write a chip's profile. It takes effect at the next `update`."""
        if not self.split_writes:
            dds.write64(PROFILE, amplitude << 16 | phase, frequency)
            return
        bus = self.bus
        chip_select = dds.chip_select
        if self.selected == chip_select:
            delay_mu(TICK_MU)
        else:
            bus.set_config_mu(SPI_CONFIG | SPI_END, 24, SPIT_DDS_WR, chip_select)
            self.selected = chip_select
        bus.write(PROFILE << 24 | amplitude << 8)
        bus.write(phase << 16 | (frequency >> 24 & 0xFF) << 8)
        bus.write((frequency & 0xFFFFFF) << 8)

    @kernel(flags=INLINE)
    def update(self, time_mu: Int64) -> None:
        """Pulse IO_UPDATE. The caller must advance the cursor to `time_mu + PULSE_MU` or later."""
        # The calibrated delay counts from a coarse clock edge, and the cursor need not be on one.
        rise_mu = (time_mu & ~7) + self.update_delay_mu
        at_mu(rise_mu)
        self.io_update.on()
        at_mu(rise_mu + TICK_MU)
        self.io_update.off()


class _Channel:
    kernel_invariants = {"card", "dds"}

    def __init__(self, card: _Card, chip_index: int) -> None:
        self.card = card
        self.dds = card.chips[chip_index]
        self.phase = 0


class UrukulPort(RtioPort):
    """A `Port` whose tones are AD9910 channels. Writes are staged over SPI, and applied by `commit`."""

    kernel_invariants = RtioPort.kernel_invariants | {
        "cards",
        "tones",
        "attenuation_db",
        "write_mu",
        "commit_ticks",
        "tune_mu",
        "tune_delay_mu",
        "is_chain",
    }

    def __init__(self, lab: Lab, tuning: Tuning, get_device: GetDevice) -> None:
        urukul = lab.rf.urukul
        device = tuning.device
        self.cards = _find_cards(lab, lab.aod_number, get_device)
        super().__init__(lab, tuning, self.cards[0].cpld.core)
        earlier_cards = [card for aod in range(lab.aod_number) for card in _find_cards(lab, aod, get_device)]
        _check_cards_compatible(earlier_cards + self.cards)
        self.tones = [
            _Channel(self.cards[card], chip_index % CHANNELS_PER_CARD)
            for card, (_, chip_index) in zip(tuning.get_tone_cards(), tuning.tone_places())
        ]
        self.attenuation_db = float(urukul.attenuation_db)
        self.commit_ticks = device.commit_ticks
        self.write_mu, self.tune_mu, self.tune_delay_mu = (
            TICK_MU * ticks for ticks in (device.write_ticks, device.tune_ticks, device.tune_delay_ticks)
        )
        # The number of cards with staged writes, and the last such card.
        self.staged_count = 0
        self.latest = self.cards[0]
        self.is_open = False
        (aod,) = lab.setup.aods
        self.is_chain = aod.needs_rf

    @kernel
    def init(self) -> None:
        """Initialise every card and chip, test split writes, zero all tones, and enable the RF switches."""
        for card in self.cards:
            self.core.break_realtime()
            card.cpld.init()
            card.cpld.cfg_switches(0)
            # The driver's init() allows 50 ms for its EEPROM read, which takes longer on a DRTIO satellite.
            read_mu = self._measure_sync_data_read(card)
            for dds in card.chips:
                self.core.break_realtime()
                delay_mu(read_mu)
                dds.init()
                dds.set_att(self.attenuation_db)
                if card.split_writes:
                    self._verify_split_write(card, dds)
        self.core.break_realtime()
        self.dark()
        self._enable_rf_switches()

    @kernel
    def _measure_sync_data_read(self, card) -> Int64:  # type: ignore[no-untyped-def]
        """Return the time in machine units that one chip of `card` takes to load its synchronisation data."""
        start_mu = self.core.get_rtio_counter_mu()
        card.chips[0].sync_data.init()
        return self.core.get_rtio_counter_mu() - start_mu

    @kernel
    def resume(self) -> bool:
        """Enable the RF switches if this kernel has not yet. Return True, since a reset spares the chips."""
        # A precompiled kernel starts each time with the attributes that it had before any `init`.
        if not self.is_open:
            if self.is_chain:
                self._read_phase_offsets()
            self._enable_rf_switches()
        return True

    @kernel
    def _read_phase_offsets(self) -> None:
        """Read each tone's phase offset from its chip.

        Every write includes the offset, which must not change while the tone holds an atom.
        """
        for tone in self.tones:
            self.core.break_realtime()
            tone.phase = int(int32(tone.dds.read64(PROFILE) >> 32 & 0xFFFF))

    @kernel
    def _enable_rf_switches(self) -> None:
        for card in self.cards:
            card.chips[0].sync_data.init()  # which may read an EEPROM
            card.update_delay_mu = int64(card.chips[0].sync_data.io_update_delay)
            self.core.break_realtime()
            card.cpld.cfg_switches(0b1111)
        self.is_open = True

    @kernel
    def _verify_split_write(self, card, dds) -> None:  # type: ignore[no-untyped-def]
        self.core.break_realtime()
        card.selected = NO_CHIP
        card.write_profile(dds, PROBE_FREQUENCY, 0, PROBE_PHASE)
        card.update(now_mu())
        delay_mu(8 * self.event_mu)
        if dds.read64(PROFILE) != int64(PROBE_PHASE) << 32 | PROBE_FREQUENCY:
            raise ValueError(
                "An AD9910 did not take a profile in three transfers. Set rf.urukul.split_writes = false."
            )

    @kernel
    def dark(self) -> None:
        """Zero every chip's amplitude, even after an interrupted write or ramp."""
        self.staged_count = 0
        for card in self.cards:
            card.staged = False
            # After an interrupted write, the chip would interpret these bits as the remainder of it.
            delay_mu(8 * self.event_mu)
            card.cpld.io_rst()
            for dds in card.chips:
                delay_mu(14 * self.event_mu)
                dds.set_cfr1()
                dds.write32(CFR2, CFR2_SINGLE_TONE)
                dds.write64(PROFILE, 0, 0)
            # The interruption may also have left IO_UPDATE high, and only a rising edge commits.
            delay_mu(3 * self.event_mu)
            card.io_update.off()
            card.update(now_mu() + PULSE_MU)
        delay_mu(PULSE_MU)

    @kernel
    def tune(self, tone, frequency: Int32, amplitude: Int32, phase: Int32) -> None:  # type: ignore[no-untyped-def]
        """Set a tone's frequency and amplitude words, and its phase at time 0 in 2**-16 turns."""
        card = tone.card
        start_mu = now_mu()
        update_mu = start_mu + self.tune_delay_mu
        if phase != KEEP_PHASE:
            tone.phase = self._compute_phase_offset(frequency, phase, update_mu)
            tone.dds.set_cfr1(phase_autoclear=1)
        at_mu(update_mu - self.write_mu)
        # A Program tunes each tone before writing it, so other code may use the bus between Programs.
        card.selected = NO_CHIP
        card.write_profile(tone.dds, frequency, amplitude, tone.phase)
        card.update(update_mu)
        if phase != KEEP_PHASE:
            at_mu(update_mu + PULSE_MU)
            tone.dds.set_cfr1()
            card.selected = NO_CHIP
        at_mu(start_mu + self.tune_mu)

    @kernel(flags=INLINE)
    def write(self, tone, frequency: Int32, amplitude: Int32) -> None:  # type: ignore[no-untyped-def]
        """Stage a tone's frequency and amplitude words for the next commit."""
        card = tone.card
        card.write_profile(tone.dds, frequency, amplitude, tone.phase)
        if not card.staged:
            card.staged = True
            self.latest = card
            self.staged_count += 1

    @kernel(flags=INLINE)
    def commit(self, delay_ticks: Int32) -> None:
        """Pulse IO_UPDATE on each card that has a staged write, then delay by `delay_ticks` of 8 ns."""
        start_mu = now_mu()
        if self.staged_count == 1:  # fast path for the common case
            self.latest.staged = False
            self.latest.update(start_mu)
        else:
            update_mu = start_mu
            for card in self.cards:
                if card.staged:
                    card.staged = False
                    card.update(update_mu)
                    update_mu += PULSE_MU
        self.staged_count = 0
        at_mu(start_mu + int64(self.commit_ticks + delay_ticks) * TICK_MU)


class UrukulRampPort(UrukulPort):
    """EXPERIMENTAL: a one-tone linear sweep is made by the chip's digital ramp generator."""

    def __init__(self, lab: Lab, tuning: Tuning, get_device: GetDevice) -> None:
        super().__init__(lab, tuning, get_device)
        if getattr(self.cards[0].cpld, "proto_rev", 8) < 9:
            raise InputError(
                "rf.urukul.ramp_generator needs the DRCTL pin, which only ARTIQ 9 with CPLD proto_rev 9 "
                "drives. Set it to false."
            )
        if lab.rf.urukul.sysclk_mhz != 1000:
            raise InputError("rf.urukul.ramp_generator needs sysclk_mhz = 1000. Set it to false.")

    @kernel
    def glide(self, tone, start: Int32, end: Int32, amplitude: Int32, ticks: Int32) -> None:  # type: ignore[no-untyped-def]
        """Sweep a tone from the frequency word `start` to `end`, in `ticks` of 8 ns."""
        card = tone.card
        dds = tone.dds
        span = abs(end - start)
        # The generator adds `step` every `rate` clocks of 4 ns. A step count near sqrt(span) balances the
        # step size against the accumulated rounding error.
        rate = 1
        steps = 2 * ticks
        while int64(steps) * steps > span and 2 * rate <= MAX_RATE_WORD:
            rate *= 2
            steps = (steps + 1) >> 1
        step = span // steps
        if step < 1:
            raise ValueError("The sweep is slower than the AD9910's ramp generator can go.")

        # First the generator moves to the start in one step. Toggling DRCTL then begins the sweep.
        rising = end > start
        dds.cfg_drctl(not rising)
        dds.write64(RAMP_LIMITS, max(start, end), min(start, end))
        if rising:
            dds.write64(RAMP_STEPS, span, step)
            dds.write32(RAMP_RATES, 1 << 16 | rate)
        else:
            dds.write64(RAMP_STEPS, step, span)
            dds.write32(RAMP_RATES, rate << 16 | 1)
        dds.write32(CFR2, CFR2_RAMP)
        update_mu = now_mu()
        card.update(update_mu)
        at_mu(update_mu + PULSE_MU)
        dds.cfg_drctl(rising)

        # The step was rounded down, so switching back to the profile ends the sweep exactly on time.
        update_mu = now_mu() + int64(ticks) * TICK_MU
        dds.write32(CFR2, CFR2_SINGLE_TONE)
        card.selected = NO_CHIP
        card.write_profile(dds, end, amplitude, tone.phase)
        card.update(update_mu)
        at_mu(update_mu + PULSE_MU)


def make_player(lab: Lab, tuning: Tuning, get_device: GetDevice) -> Player:
    """Create the player for the cards that [rf.urukul] assigns to the single AOD of `lab`."""
    port_class = UrukulRampPort if lab.rf.urukul.ramp_generator else UrukulPort
    return Player(tuning, port_class(lab, tuning, get_device))


def _find_cards(lab: Lab, aod: int, get_device: GetDevice) -> list[_Card]:
    rows, columns = lab.rf.urukul.get_cards(aod)
    return [_find_card(lab, name, get_device) for name in rows + columns]


def _check_cards_compatible(cards: list[_Card]) -> None:
    if len({id(card.cpld) for card in cards}) < len(cards):
        raise InputError("Two cards of [rf.urukul] are the same device in device_db.py. Name each once.")
    if len({getattr(card.cpld, "proto_rev", 8) for card in cards}) > 1:
        raise InputError("One kernel cannot mix Urukuls of proto_rev 8 and 9. Flash them all alike.")
    if len({(type(dds.cpld.sync), type(dds.sync_data)) for card in cards for dds in card.chips}) > 1:
        raise InputError(
            "One kernel cannot mix Urukuls with and without a sync_device, or channels with and without "
            "their sync_delay_seed in an EEPROM. Describe all of [rf.urukul] alike in device_db.py."
        )


def _find_card(lab: Lab, card: str, get_device: GetDevice) -> _Card:
    names = [f"{card}_ch{chip_index}" for chip_index in range(CHANNELS_PER_CARD)]
    chips = [find_device(get_device, name, "AD9910", "[rf.urukul]") for name in names]
    for name, chip in zip(names, chips):
        require_setting("rf.urukul.sysclk_mhz", lab.rf.urukul.sysclk_mhz, name, chip.sysclk / 1e6)
    cpld = chips[0].cpld
    if any(chip.cpld is not cpld for chip in chips) or {chip.chip_select for chip in chips} != {4, 5, 6, 7}:
        raise InputError(
            f"{names[0]} to {names[-1]} must be the four channels of one Urukul in device_db.py."
        )
    if not hasattr(cpld.io_update, "off"):
        raise InputError(
            f"The CPLD of {card!r} needs its io_update_device in device_db.py, for exact timing."
        )
    return _Card(chips, lab.rf.urukul.split_writes)
