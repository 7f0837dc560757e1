"""The simulated Urukul with its AD9910 chips, and its entries in device_db.py."""

import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from artiq_pca.backends.channels import RfOutput, SpiBus, Ttl, compute_attenuator_gain
from artiq_pca.backends.crate import Cables, Crate, DeviceDb, DeviceModel, create_driver_entry

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# The AD9910: its serial port, its buffered registers, and its digital ramp generator.

CFR1 = 0
CFR2 = 1
CFR3 = 2
AUX_DAC = 3
POW = 8
ASF = 9
RAMP_LIMIT = 11
RAMP_STEP = 12
RAMP_RATE = 13
PROFILE0 = 14
PROFILES = range(PROFILE0, PROFILE0 + 8)
REGISTER_BITS = {POW: 16, RAMP_LIMIT: 64, RAMP_STEP: 64, **dict.fromkeys(PROFILES, 64)}  # others have 32
RESET_VALUES = {CFR2: 0x0040_0820, CFR3: 0x1F3F_4000, AUX_DAC: 0x7F, **dict.fromkeys(PROFILES, 0x08B5 << 48)}
READ = 0x80
RAM_ENABLE = 1 << 31
RAMP_AUTOCLEAR = 1 << 14
RAMP_CLEAR = 1 << 12
OSK_ENABLE = 1 << 9
OSK_AUTO = 1 << 8
POWER_DOWN = 0xE0
PROFILE_AMPLITUDE = 1 << 24
RAMP_ENABLE = 1 << 19
NO_DWELL = 3 << 17
DIVIDER_BYPASS = 1 << 15
PLL_RESET = 1 << 10
PLL_ENABLE = 1 << 8
TO_FREQUENCY = 0
TO_PHASE = 1
FULL_SCALE = 0x3FFF
WORD = 0xFFFF_FFFF


class Ad9910:
    """Model of one AD9910, whose pins the card drives. Phase is omitted, since the virtual lab ignores it."""

    def __init__(self) -> None:
        self.output = RfOutput()
        self._buffer = dict(RESET_VALUES)
        self._active = dict(RESET_VALUES)
        self._bits = self._bit_count = 0
        self._clock_hz = 0.0
        self._gain = 0.0
        self._profile = 0
        self._rising = False
        self._held = False
        # The ramp generator's accumulator changes linearly from its start value to its end value.
        self._start_mu = self._end_mu = 0
        self._start = self._end = 0.0

    @property
    def is_locked(self) -> bool:
        """Whether its PLL is enabled and out of reset."""
        return self._active[CFR3] & (PLL_ENABLE | PLL_RESET) == PLL_ENABLE

    def shift_in(self, bits: int, length: int) -> None:
        """Shift `length` `bits` into the serial port.

        Deselecting the chip only suspends a transaction; only `reset_serial` aborts it.
        """
        self._bits = self._bits << length | bits
        self._bit_count = self._bit_count + length
        while self._bit_count >= 8:
            instruction = self._bits >> self._bit_count - 8
            size = REGISTER_BITS.get(instruction & 0x1F, 32)
            excess_bits = self._bit_count - 8 - size
            if excess_bits < 0:
                return
            if not instruction & READ:
                self._buffer[instruction & 0x1F] = self._bits >> excess_bits & (1 << size) - 1
            self._bits = self._bits & (1 << excess_bits) - 1
            self._bit_count = excess_bits

    def shift_out(self, length: int) -> int:
        """Return the next `length` bits of the register that is being read."""
        address = self._bits >> max(self._bit_count - 8, 0) & 0x1F
        remaining_bits = REGISTER_BITS.get(address, 32) - (self._bit_count - 8)
        return self._active.get(address, 0) << length >> remaining_bits & (1 << length) - 1

    def reset_serial(self) -> None:
        """Abort the current transaction, as the IO_RESET pin does."""
        self._bits = self._bit_count = 0

    def update(self, time: int) -> None:
        """Handle a rising edge of IO_UPDATE."""
        autoclear = self._buffer.get(CFR1, 0) & RAMP_AUTOCLEAR
        if autoclear or self._buffer != self._active:
            self.complete_ramp(time)
            restart = autoclear or not self._active[CFR2] & RAMP_ENABLE
            self._active = dict(self._buffer)
            self._update_output(time, 0.0 if restart else self._compute_accumulator(time))

    def set_pins(
        self, time: int, clock_hz: float, gain: float, profile: int, rising: bool, held: bool
    ) -> None:
        """Set the inputs at `time`.

        `gain` is that of the switch and the attenuator after the chip. `rising` is DRCTL, and `held` is
        DRHOLD.
        """
        if (clock_hz, gain, profile, rising, held) != (
            self._clock_hz, self._gain, self._profile, self._rising, self._held
        ):  # fmt: skip
            self.complete_ramp(time)
            profile_changed = profile != self._profile
            self._clock_hz = clock_hz
            self._gain = gain
            self._profile = profile
            self._rising = rising
            self._held = held
            if profile_changed:  # a profile change commits the buffers, as IO_UPDATE does
                self.update(time)
            self._update_output(time, self._compute_accumulator(time))

    def complete_ramp(self, time: int) -> None:
        """Hold the ramp at its limit if it has reached it by `time`."""
        if self._start != self._end and self._end_mu <= time:
            self._update_output(self._end_mu, self._end)

    def _compute_accumulator(self, time: int) -> float:
        if time >= self._end_mu:
            return self._end
        return self._start + (self._end - self._start) * (time - self._start_mu) / (
            self._end_mu - self._start_mu
        )

    def _compute_sysclk_hz(self) -> float:
        cfr3 = self._active[CFR3]
        if cfr3 & PLL_ENABLE:
            return self._clock_hz * (cfr3 >> 1 & 0x7F)
        if cfr3 & DIVIDER_BYPASS:
            return self._clock_hz
        return self._clock_hz / 2

    def _start_ramp(self, time: int, accumulator: float, sysclk_hz: float) -> float:
        """Start the ramp generator from `accumulator`, and return its slope in words per second."""
        limits, steps, rates = (
            self._active.get(register, 0) for register in (RAMP_LIMIT, RAMP_STEP, RAMP_RATE)
        )
        lower = limits & WORD
        upper = limits >> 32
        cleared = self._active.get(CFR1, 0) & RAMP_CLEAR
        self._start = self._end = lower if cleared else min(max(accumulator, lower), upper)
        self._start_mu = self._end_mu = time
        if self._rising:
            end = upper
            step = steps & WORD
            rate = rates & 0xFFFF
        else:
            end = lower
            step = steps >> 32
            rate = rates >> 16
        if self._held or cleared or end == self._start or not (step and rate and sysclk_hz):
            return 0.0
        ticks = math.ceil(abs(end - self._start) / step)
        self._end = end
        self._end_mu = time + max(1, round(ticks * rate * 4e9 / sysclk_hz))
        return 1e9 * (end - self._start) / (self._end_mu - time)

    def _update_output(self, time: int, accumulator: float) -> None:
        cfr1 = self._active.get(CFR1, 0)
        cfr2 = self._active[CFR2]
        if cfr1 & RAM_ENABLE or (cfr1 & OSK_ENABLE and cfr1 & OSK_AUTO) or cfr2 & NO_DWELL:
            raise NotImplementedError("the AD9910 model has no RAM, automatic OSK or no-dwell ramps.")
        sysclk_hz = self._compute_sysclk_hz()
        profile = self._active[PROFILE0 + self._profile]
        ftw = float(profile & WORD)
        ftw_slope = 0.0
        asf_slope = 0.0
        asf = float(profile >> 48 & FULL_SCALE if cfr2 & PROFILE_AMPLITUDE else FULL_SCALE)
        if cfr2 & RAMP_ENABLE:
            slope = self._start_ramp(time, accumulator, sysclk_hz)
            destination = cfr2 >> 20 & 3
            if destination == TO_FREQUENCY:
                ftw = self._start
                ftw_slope = slope
            elif destination != TO_PHASE:
                asf = self._start / 2**18
                asf_slope = slope / 2**18
        else:
            self._start = self._end = 0.0
        if cfr1 & OSK_ENABLE:
            asf = self._active.get(ASF, 0) >> 2 & FULL_SCALE
            asf_slope = 0.0
        if ftw > 2**31:  # above Nyquist, the filter passes the mirror image
            ftw = 2**32 - ftw
            ftw_slope = -ftw_slope
        hz = sysclk_hz / 2**32
        scale = 0.0 if cfr1 & POWER_DOWN else self._gain / FULL_SCALE
        self.output.set(time, (ftw * hz, asf * scale, ftw_slope * hz, asf_slope * scale))


# An Urukul card: four AD9910s behind one SPI bus, one IO_UPDATE line and a CPLD.

CS_CFG = 1
CS_ATT = 2
CS_MASKED = 3
CS_FIRST_DDS = 4
STA_PLL_LOCK = 8
STA_PROTO_REV = 16
CFG_PROFILE = 8
CLOCK_DIVIDERS = (4, 1, 2, 4)


@dataclass(frozen=True)
class _Layout:
    """Bit offsets of the fields in the CPLD's configuration word. In revision 9 most are per chip."""

    bits: int
    per_chip: int
    io_update: int
    mask: int
    io_reset: int
    clock_divider: int
    drctl: int = 64
    drhold: int = 64


LAYOUTS = {8: _Layout(24, 0, 12, 13, 20, 22), 9: _Layout(52, 1, 32, 36, 43, 45, drctl=24, drhold=28)}


class UrukulCard(SpiBus):
    """The card's SPI channel. `io_update` and `switches` are its other RTIO channels."""

    def __init__(self, refclk_hz: float, proto_rev: int) -> None:
        super().__init__()
        self.chips = [Ad9910() for _ in range(4)]
        self.io_update = Ttl()
        self.switches = [Ttl() for _ in self.chips]
        self.io_update.listeners.append(self._handle_io_update)
        for switch in self.switches:
            switch.listeners.append(self._handle_switch_edge)
        self._refclk_hz = refclk_hz
        self._proto_rev = proto_rev
        self._layout = LAYOUTS[proto_rev]
        self._cfg = self._attenuators = 0
        self._shifted = {CS_CFG: 0, CS_ATT: 0}

    def complete_ramps(self, time: int) -> None:
        """Apply the transfers and the chips' ramps that end by `time`, in ns."""
        self.complete_transfers(time)
        for chip in self.chips:
            chip.complete_ramp(time)

    def read_response(self, time: int, select: int, bits: int, length: int) -> int:
        """Return the CPLD's status, the attenuator register or a chip's register, depending on `select`."""
        if select == CS_CFG:
            locks = sum(chip.is_locked << chip_index for chip_index, chip in enumerate(self.chips))
            return self._cfg & 0xF | locks << STA_PLL_LOCK | self._proto_rev << STA_PROTO_REV
        if select == CS_ATT:
            return self._shifted[CS_ATT] >> 32 - length
        if select >= CS_FIRST_DDS:
            return self.chips[select - CS_FIRST_DDS].shift_out(length)
        return 0

    def receive_bits(self, time: int, select: int, bits: int, length: int, deselects: bool) -> None:
        """Pass `length` `bits` to the CPLD, the attenuators or the chips, depending on `select`."""
        layout = self._layout
        if select >= CS_MASKED:
            for chip_index in range(4) if select == CS_MASKED else (select - CS_FIRST_DDS,):
                if (
                    select != CS_MASKED or self._is_flag_set(layout.mask + chip_index)
                ) and not self._is_flag_set(layout.io_reset):
                    self.chips[chip_index].shift_in(bits, length)
        elif select:
            width = layout.bits if select == CS_CFG else 32
            self._shifted[select] = (self._shifted[select] << length | bits) & (1 << width) - 1
            if deselects:
                self._latch_register(time, select)

    def _latch_register(self, time: int, select: int) -> None:
        layout = self._layout
        previous_cfg = self._cfg
        if select == CS_ATT:
            self._attenuators = self._shifted[select]
        else:
            self._cfg = self._shifted[select]
        self._drive_pins(time)
        for chip_index, chip in enumerate(self.chips):
            if self._is_flag_set(layout.io_reset):
                chip.reset_serial()
            has_rising_edge = (
                self._cfg & ~previous_cfg
            ) >> layout.io_update + layout.per_chip * chip_index & 1
            if has_rising_edge and self._is_flag_set(layout.mask + chip_index):
                chip.update(time)

    def _is_flag_set(self, bit: int) -> bool:
        return bool(self._cfg >> bit & 1)

    def _drive_pins(self, time: int) -> None:
        layout = self._layout
        clock_hz = self._refclk_hz / CLOCK_DIVIDERS[self._cfg >> layout.clock_divider & 3]
        for chip_index, chip in enumerate(self.chips):
            is_on = self._is_flag_set(chip_index) or self.switches[chip_index].level
            gain = compute_attenuator_gain(self._attenuators >> 8 * chip_index & 0xFF) if is_on else 0.0
            profile = self._cfg >> CFG_PROFILE + 3 * layout.per_chip * chip_index & 7
            chip.set_pins(
                time,
                clock_hz,
                gain,
                profile,
                self._is_flag_set(layout.drctl + chip_index),
                self._is_flag_set(layout.drhold + chip_index),
            )

    def _handle_io_update(self, time: int, level: bool) -> None:
        if level:
            self.complete_transfers(time)
            for chip_index, chip in enumerate(self.chips):
                if not self._is_flag_set(self._layout.mask + chip_index):
                    chip.update(time)

    def _handle_switch_edge(self, time: int, level: bool) -> None:
        self.complete_transfers(time)
        self._drive_pins(time)


class Model(DeviceModel):
    """Urukul AD9910 cards."""

    def entries(self, channels: Iterator[int], cards: int = 16) -> DeviceDb:
        """Return the entries of `cards` cards, named urukul0, urukul1 and so on."""
        return {
            name: entry
            for n in range(cards)
            for name, entry in _build_card_entries(f"urukul{n}", channels).items()
        }

    def install(self, crate: Crate) -> None:
        """Add a card for each CPLD, and assign one of its chips to each AD9910 entry."""
        from artiq.coredevice import urukul

        default_revision = 9 if hasattr(urukul, "ProtoRev9") else 8
        cards = {}
        for name in crate.of_class("CPLD"):
            arguments = crate.get_arguments(name)
            refclk_hz = arguments.get("refclk", 125e6)
            proto_rev = arguments.get("proto_rev", default_revision)
            card = cards[name] = UrukulCard(refclk_hz, proto_rev)
            crate.plug(arguments["spi_device"], card)
            crate.plug(arguments.get("io_update_device"), card.io_update)
            crate.completion_callbacks.append(card.complete_ramps)
        for name in crate.of_class("AD9910"):
            arguments = crate.get_arguments(name)
            card = cards[crate.resolve_alias(arguments["cpld_device"])]
            chip_index = arguments["chip_select"] - CS_FIRST_DDS
            if chip_index >= 0:
                crate.tones[name] = [card.chips[chip_index].output]
                crate.plug(arguments.get("sw_device"), card.switches[chip_index])

    def cables(self, lab: "Lab") -> Cables:
        """Return all four channels of each card of each axis."""
        urukul = lab.rf.urukul
        rows, columns = (
            tuple(f"{card}_ch{chip_index}" for card in cards for chip_index in range(4))
            for cards in urukul.get_cards(lab.aod_number)
        )
        return Cables(rows, columns, urukul.attenuation_db)


def _build_card_entries(name: str, channels: Iterator[int]) -> DeviceDb:
    """Return the entries of a synchronised card on two EEM ports, named as by artiq_ddb_template."""
    spi = f"spi_{name}"
    sync = f"ttl_{name}_sync"
    io_update = f"ttl_{name}_io_update"
    entries = {
        spi: create_driver_entry("spi2", "SPIMaster", channel=next(channels)),
        sync: create_driver_entry("ttl", "TTLClockGen", channel=next(channels), acc_width=4),
        io_update: create_driver_entry("ttl", "TTLOut", channel=next(channels)),
        f"{name}_cpld": create_driver_entry(
            "urukul",
            "CPLD",
            spi_device=spi,
            sync_device=sync,
            io_update_device=io_update,
            refclk=125e6,
            clk_sel=2,
        ),
    }
    for chip_index in range(4):
        switch = f"ttl_{name}_sw{chip_index}"
        entries[switch] = create_driver_entry("ttl", "TTLOut", channel=next(channels))
        entries[f"{name}_ch{chip_index}"] = create_driver_entry(
            "ad9910",
            "AD9910",
            chip_select=4 + chip_index,
            cpld_device=f"{name}_cpld",
            sw_device=switch,
            sync_delay_seed=15,
            **_get_pll_arguments(),
        )
    return entries


def _get_pll_arguments() -> dict[str, int]:
    """Return the AD9910 arguments for 1 GHz. ARTIQ 8 requires `pll_n`; ARTIQ 9 has no such parameter."""
    try:
        from artiq.coredevice.ad9910 import AD9910
    except ImportError:
        return {}
    if "pll_n" in inspect.signature(AD9910.__init__).parameters:
        return {"pll_n": 32}
    return {}
