"""The simulated Phaser, and its entries in device_db.py."""

from collections.abc import Callable, Iterator
from importlib import import_module
from itertools import count
from typing import TYPE_CHECKING

from artiq_pca.backends.channels import COARSE_MU, Channel, RfOutput, SpiBus, compute_attenuator_gain
from artiq_pca.backends.crate import Cables, Crate, DeviceDb, DeviceModel, create_driver_entry
from artiq_pca.backends.phaser.settings import CARD_NAME_PREFIX

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

# A baseband Phaser with the multi-tone DDS gateware (gateware/phaser), its DAC34H84 and its attenuators.

HW_VARIANT = 0
GW_VARIANT = 1
SAMPLES_PER_CYCLE = 2
TONES = 3
DAC_CONTROL = 4
DAC_SOURCE = 6
ATTENUATOR_RESET_N = 11
READ = 0x10
BASEBAND = 1
MULTI_TONE = 1
FROM_DDS = 1
DAC_TRANSMITS = 0b011
DAC_OUT_OF_RESET = 0b010
RTIO_CLOCK_HZ = 125e6
DAC_CLOCK_HZ = 1e9

DAC_CONFIG = 0x00
DAC_MIXER = 0x02
DAC_NCO = 0x14
DAC_PLL = 0x18
DAC_SYNC = 0x1F
DAC_RESET_VALUES = {DAC_CONFIG: 0x049C, 0x7F: 0x5409}
MIXER_AND_NCO = 0x50
SIF_SYNC = 0x02
PLL_MID_RANGE = 3

FTW = 0
ASF = 2
CLEAR = 3
FULL_SCALE = 0x7FFF


def _sign_extend(word: int, bits: int) -> int:
    return (word + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)


class _Dac(SpiBus):
    def __init__(self, on_change: Callable[[int], None]) -> None:
        super().__init__()
        self._on_change = on_change
        self.clear()

    def clear(self) -> None:
        self._registers = dict(DAC_RESET_VALUES)
        self._nco_words = [0, 0]

    @property
    def is_configured(self) -> bool:
        return DAC_PLL in self._registers

    def get_shift_hz(self, output: int) -> float:
        is_mixing = self._registers.get(DAC_MIXER, 0) & MIXER_AND_NCO == MIXER_AND_NCO
        return is_mixing * _sign_extend(self._nco_words[output], 32) * DAC_CLOCK_HZ / 2**32

    def read_response(self, time: int, select: int, bits: int, length: int) -> int:
        # The alarm and test registers read back the zeros that clear them: DAC faults are not modelled.
        address = bits >> 16 & 0x7F
        return self._registers.get(address, 0) | (PLL_MID_RANGE if address == DAC_PLL else 0)

    def receive_bits(self, time: int, select: int, bits: int, length: int, deselects: bool) -> None:
        address = bits >> 16
        value = bits & 0xFFFF
        registers = self._registers
        if address & 0x80:
            return
        if address == DAC_SYNC and value & ~registers.get(DAC_SYNC, 0) & SIF_SYNC:
            low_addresses = (DAC_NCO, DAC_NCO + 2)
            self._nco_words = [
                registers.get(low + 1, 0) << 16 | registers.get(low, 0) for low in low_addresses
            ]
        registers[address] = value
        self._on_change(time)


class _Attenuator(SpiBus):
    def __init__(self, on_change: Callable[[int], None]) -> None:
        super().__init__()
        self._on_change = on_change
        self.code = 0

    def read_response(self, time: int, select: int, bits: int, length: int) -> int:
        return self.code

    def receive_bits(self, time: int, select: int, bits: int, length: int, deselects: bool) -> None:
        self.code = bits & 0xFF
        self._on_change(time)


class _Tone(Channel):
    replaces = False

    def __init__(self, card: "PhaserCard", output_index: int) -> None:
        super().__init__()
        self.output = RfOutput()
        self._build_card_entries = card
        self._output_index = output_index
        self._registers = [0, 0, 0, 1]

    def write(self, time: int, address: int, data: int) -> None:
        self._build_card_entries.complete_transfers(time)
        self._registers[address & 3] = data
        self.update_output(time - time % COARSE_MU)

    def reset(self, time: int) -> None:
        self._registers = [0, 0, 0, 1]
        self.update_output(time)

    def update_output(self, time: int) -> None:
        card = self._build_card_entries
        registers = self._registers
        # With its accumulator held, a tone is DC, which the mixer shifts to the NCO frequency.
        if registers[CLEAR] & 1:
            offset_hz = 0.0
        else:
            offset_hz = _sign_extend(registers[FTW], 32) * card.bandwidth_hz / 2**32
        amplitude = abs(_sign_extend(registers[ASF], 16)) / FULL_SCALE * card.gains[self._output_index]
        self.output.set(time, (abs(card.shifts_hz[self._output_index] + offset_hz), amplitude, 0.0, 0.0))


class PhaserCard(Channel):
    """The card's FPGA register channel. `dac`, `attenuators` and `tones` are its other channels.

    `core.reset()` clears the FPGA's registers, which disables the outputs and holds the DAC in reset.
    """

    replaces = False

    def __init__(self, bandwidth_hz: float, tones: int) -> None:
        super().__init__()
        self.bandwidth_hz = bandwidth_hz
        self.gains = [0.0, 0.0]
        self.shifts_hz = [0.0, 0.0]
        self.dac = _Dac(self._update_outputs)
        self.attenuators = [_Attenuator(self._update_outputs) for _ in range(2)]
        self.tones = [[_Tone(self, output_index) for _ in range(tones)] for output_index in range(2)]
        samples = round(bandwidth_hz / RTIO_CLOCK_HZ)
        self._read_only_registers = {
            HW_VARIANT: BASEBAND,
            GW_VARIANT: MULTI_TONE,
            SAMPLES_PER_CYCLE: samples,
            TONES: tones,
        }
        self._registers: dict[int, int] = {}

    def complete_transfers(self, time: int) -> None:
        """Apply the SPI transfers that end by `time`, in ns."""
        for bus in (self.dac, *self.attenuators):
            bus.complete_transfers(time)

    def write(self, time: int, address: int, data: int) -> None:
        """Write an FPGA register, or read it if `address` has the READ bit set."""
        self.complete_transfers(time)
        if address & READ:
            self.inputs.append((time, (self._registers | self._read_only_registers).get(address ^ READ, 0)))
        else:
            self._registers[address] = data
            self._update_outputs(time)

    def reset(self, time: int) -> None:
        """Clear the FPGA's registers."""
        super().reset(time)
        self.complete_transfers(time)
        self._registers.clear()
        self._update_outputs(time)

    def _update_outputs(self, time: int) -> None:
        control = self._registers.get(DAC_CONTROL, 0)
        if not control & DAC_OUT_OF_RESET:
            self.dac.clear()
        for output_index, attenuator in enumerate(self.attenuators):
            if not self._registers.get(ATTENUATOR_RESET_N, 0) >> output_index & 1:
                attenuator.code = 0
            source = self._registers.get(DAC_SOURCE, 0) >> 2 * output_index & 3
            is_on = control & 7 == DAC_TRANSMITS and source == FROM_DDS and self.dac.is_configured
            gain = compute_attenuator_gain(attenuator.code) if is_on else 0.0
            shift_hz = self.dac.get_shift_hz(output_index)
            if (gain, shift_hz) != (self.gains[output_index], self.shifts_hz[output_index]):
                self.gains[output_index] = gain
                self.shifts_hz[output_index] = shift_hz
                for tone in self.tones[output_index]:
                    tone.update_output(time)


FIRST_DESTINATION = 4


class Model(DeviceModel):
    """Baseband Phasers with the multi-tone DDS gateware."""

    def entries(
        self, channels: Iterator[int], tones: int = 26, bandwidth_hz: float = 250e6, cards: int = 4
    ) -> DeviceDb:
        """Return the entries of `cards` cards with `tones` tones per output.

        ARTIQ 8 has no driver for them, and never instantiates them.
        """
        card_entries = (_build_card_entries(card_index, tones, bandwidth_hz) for card_index in range(cards))
        return {name: entry for card in card_entries for name, entry in card.items()}

    def install(self, crate: Crate) -> None:
        """Add a card for each FPGA. Servo channels have no model, since the port never uses them."""
        cards: dict[str, PhaserCard] = {}
        for name in crate.of_class("PhaserMTDDSChannel"):
            arguments = crate.get_arguments(name)
            fpga = crate.resolve_alias(arguments["fpga_device"])
            output_index = arguments["channel_index"]
            if fpga not in cards:
                dac = crate.get_arguments(arguments["dac_device"])
                cards[fpga] = PhaserCard(dac["input_sample_rate"], arguments["tones"])
                crate.plug(fpga, cards[fpga])
                crate.plug(dac["spi_device"], cards[fpga].dac)
                crate.completion_callbacks.append(cards[fpga].complete_transfers)
            crate.plug(
                crate.get_arguments(arguments["att_device"])["spi_device"],
                cards[fpga].attenuators[output_index],
            )
            for tone_index, tone in enumerate(cards[fpga].tones[output_index]):
                crate.plug(f"{arguments['dds_device_prefix']}{tone_index}", tone)
            crate.tones[name] = [tone.output for tone in cards[fpga].tones[output_index]]

    def cables(self, lab: "Lab") -> Cables:
        """Return one output for each axis."""
        rows, columns = lab.rf.phaser.get_channels(lab.aod_number)
        return Cables((rows,), (columns,), lab.rf.phaser.attenuation_db)


def _build_card_entries(card_index: int, tones: int, bandwidth_hz: float) -> DeviceDb:
    name = f"{CARD_NAME_PREFIX}{card_index}"
    channels = count(FIRST_DESTINATION + card_index << 16)  # a DRTIO satellite has a separate channel range
    entries = {
        f"{name}_spi{bus}": create_driver_entry("spi2", "SPIMaster", channel=next(channels))
        for bus in (0, 3, 4)
    }
    entries[f"{name}_dac"] = create_driver_entry(
        "dac34h84", "DAC34H84", spi_device=f"{name}_spi0", input_sample_rate=bandwidth_hz
    )
    entries[f"{name}_fpga"] = create_driver_entry(
        "phaser_drtio", "PhaserMTDDS", channel=next(channels), sysclk=125e6, dac_device=f"{name}_dac"
    )
    for output_index in range(2):
        entries |= _build_output_entries(name, output_index, tones, bandwidth_hz, channels)
    return entries


def _build_output_entries(
    card: str, output_index: int, tones: int, bandwidth_hz: float, channels: Iterator[int]
) -> DeviceDb:
    output = f"{card}_channel{output_index}"
    attenuator = f"{card}_att{output_index}"
    entries = {
        f"{output}_dds{tone}": create_driver_entry(
            "phaser_drtio", "PhaserDDS", channel=next(channels), bandwidth=bandwidth_hz
        )
        for tone in range(tones)
    }
    entries[attenuator] = create_driver_entry(
        "hmc542b", "HMC542B", spi_device=f"{card}_spi{3 + output_index}"
    )
    entries[output] = create_driver_entry(
        "phaser_drtio",
        "PhaserMTDDSChannel",
        channel_index=output_index,
        tones=tones,
        fpga_device=f"{card}_fpga",
        dac_device=f"{card}_dac",
        att_device=attenuator,
        dds_device_prefix=f"{output}_dds",
    )
    if _has_servo_driver():
        entries[f"{output}_servo"] = create_driver_entry(
            "phaser_drtio", "PhaserServo", channel=next(channels)
        )
        entries[output]["arguments"]["servo_device"] = f"{output}_servo"
    return entries


def _has_servo_driver() -> bool:
    """Return whether the installed driver has a servo.

    Since m-labs/artiq PR 2923 a channel requires a `servo_device`. Earlier versions reject that argument.
    """
    try:
        return hasattr(import_module("artiq.coredevice.phaser_drtio"), "PhaserServo")
    except ImportError:
        return False
