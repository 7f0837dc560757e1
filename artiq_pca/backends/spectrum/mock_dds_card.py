"""A model of a Spectrum card with DDS firmware, which converts register writes to tone changes.

Its behaviour follows the vendor's manual, `spcm`, and ColdMatter/EDMSuite's measurements on an M4i.9622. It
shares no code with the command generation that it checks. It rounds slopes as the card does, but treats them
as continuous, and does not round frequencies or amplitudes.
"""

import struct
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.backends.spectrum.mock_driver import CardRegisters, DriverError
from artiq_pca.rf.waveform import KEEP_PHASE

TICK_S = 6.4e-9
MIN_TIMER_TICKS = 13
QUEUE_COMMANDS = 4096
# The driver pads a DMA transfer with no-ops to a multiple of this many commands.
DMA_BLOCK_COMMANDS = 256
# Frequency and amplitude, per second.
SLOPE_STEPS = (2775.5576, 298.0323)
MAX_SLOPES = (1.907e14, 305174.6)
LIST_PARAM = np.dtype([("register", "<i4"), ("type", "<i4"), ("value", "<i8")])
# The indices into a core's state. PHASE is KEEP_PHASE, except while a group that sets it executes.
FREQUENCY, AMPLITUDE, FREQUENCY_SLOPE, AMPLITUDE_SLOPE, PHASE = range(5)

# seconds from the trigger, channel, the core's rank on that channel, frequency, amplitude, their slopes,
# and the phase that it jumps to or KEEP_PHASE
CardToneChange = tuple[float, ...]


class Firmware(NamedTuple):
    """The number of `cores`, and the allowed core masks of each channel.

    A channel's first mask applies after a reset.
    """

    cores: int
    channel_masks: tuple[tuple[int, ...], ...]


DDS20 = Firmware(23, ((2**20 - 1,), (1 << 20, 1 << 20 | 0xF00), (1 << 21,), (1 << 22,)))
DDS50 = Firmware(50, ((2**47 - 1, 2**50 - 1), (1 << 47, 0), (1 << 48, 0), (1 << 49, 0)))


class MockDdsCard(CardRegisters):
    """A card with this `firmware`. `trigger` is an edge on Trg0.

    With DDS50 it is an M4i.9622, which has four outputs. Otherwise it is as `CardRegisters` describes.
    """

    _source: int
    _timer_ticks: int
    _errors: int

    def __init__(
        self,
        names: Any,
        serial_number: int,
        firmware: Firmware = DDS20,
        outputs: int = 2,
        high_bandwidth: bool = False,
    ) -> None:
        model_number = 6631 if outputs == 2 else 6622
        if firmware is DDS50:
            model_number = 9622
            outputs = 4
        super().__init__(names, serial_number, outputs, high_bandwidth)
        n = names
        self._firmware = firmware
        self.product = b"M4i.%d-x8 (simulated)" % model_number
        self._routing_registers = range(n.SPC_DDS_CORES_ON_CH0, n.SPC_DDS_CORES_ON_CH0 + outputs)
        self.fixed |= {
            n.SPC_PCITYP: getattr(n, f"TYP_M4I{model_number}_X8"),
            n.SPC_PCIEXTFEATURES: n.SPCM_FEAT_EXTFW_DDS20 if firmware is DDS20 else n.SPCM_FEAT_EXTFW_DDS50,
            n.SPC_DDS_NUM_CORES: firmware.cores,
            n.SPC_DDS_QUEUE_CMD_MAX: QUEUE_COMMANDS,
            n.SPC_DDS_AVAIL_FREQ_SLOPE_STEP: SLOPE_STEPS[FREQUENCY],
            n.SPC_DDS_AVAIL_FREQ_SLOPE_MAX: MAX_SLOPES[FREQUENCY],
            n.SPC_DDS_AVAIL_AMP_SLOPE_STEP: SLOPE_STEPS[AMPLITUDE],
            n.SPC_DDS_AVAIL_AMP_SLOPE_MAX: MAX_SLOPES[AMPLITUDE],
        }
        self.settings |= dict.fromkeys((n.SPC_DDS_DATA_TRANSFER_MODE, n.SPC_DDS_PHASE_BEHAVIOUR), 0)
        first_registers = {
            FREQUENCY: n.SPC_DDS_CORE0_FREQ,
            AMPLITUDE: n.SPC_DDS_CORE0_AMP,
            FREQUENCY_SLOPE: n.SPC_DDS_CORE0_FREQ_SLOPE,
            AMPLITUDE_SLOPE: n.SPC_DDS_CORE0_AMP_SLOPE,
            PHASE: n.SPC_DDS_CORE0_PHASE,
        }
        self._core_registers = {
            first_register + core: (core, field_index)
            for field_index, first_register in first_registers.items()
            for core in range(firmware.cores)
        }
        self.commands_per_s = 4e6  # of the DMA transfer that refills the queue
        self._reset_dds()

    @property
    def is_off(self) -> bool:
        """Whether the card is stopped, or every core has zero amplitude and zero amplitude slope."""
        return not self.running or not any(s[AMPLITUDE] or s[AMPLITUDE_SLOPE] for s in self._cores)

    def list_active_tones(self) -> list[CardToneChange]:
        """Return the tones that are currently playing."""
        cores = [core for core, state in enumerate(self._cores) if state[AMPLITUDE]]
        if self.running:
            return self._list_tone_changes(0, cores)
        return []

    def get(self, register: int) -> float:
        """Read a register."""
        n = self._names
        waiting = self._run_to_next_wait()
        if register in self._routing_registers:
            return self._get_core_masks()[self._routing_registers.index(register)]
        status_registers = {
            n.SPC_DDS_QUEUE_CMD_COUNT: self._get_reported_command_count(),
            # The first trigger after a reset is not counted.
            n.SPC_DDS_TRG_COUNT: max(self._executed_group_count - 1, 0),
            n.SPC_DDS_STATUS: self._errors | (n.SPCM_DDS_STAT_WAITING_FOR_TRG if waiting else 0),
        }
        if register in status_registers:
            return status_registers[register]
        return super().get(register)

    def set(self, register: int, value: int | float) -> None:
        """Write a register."""
        n = self._names
        if register == n.SPC_M2CMD or register in self.settings:
            super().set(register, value)
        elif self._mode != n.SPC_REP_STD_DDS:
            raise DriverError(n.ERR_SEQUENCE, f"register {register} needs DDS mode and a written setup")
        elif register in self._routing_registers:  # an unsupported routing is silently replaced
            channel = self._routing_registers.index(register)
            allowed_masks = self._firmware.channel_masks[channel]
            self._routing[channel] = min(allowed_masks, key=lambda mask: (mask ^ int(value)).bit_count())
        elif register == n.SPC_DDS_AMP_RAMP_STEPSIZE:
            if not 1 <= value <= 4096:
                raise DriverError(n.ERR_VALUE, f"a step size of {value} is not allowed")
            self._dividers[AMPLITUDE] = int(value)
        elif register == n.SPC_DDS_CMD and value == n.SPCM_DDS_CMD_RESET:
            self._reset_dds()
        elif register == n.SPC_DDS_CMD and value == n.SPCM_DDS_CMD_WRITE_TO_CARD:
            self._write_to_card()
        elif register == n.SPC_DDS_CMD and value == n.SPCM_DDS_CMD_EXEC_NOW and not self._primed:
            raise DriverError(n.ERR_SETUP, "EXEC_NOW needs a started card that has had an EXEC_AT_TRG")
        else:
            if isinstance(value, float):
                data = struct.pack("<iid", register, n.TYPE_DOUBLE, value)
            else:
                data = struct.pack("<iiq", register, n.TYPE_INT64, value)
            self.set_list(data)

    def set_list(self, data: bytes) -> None:
        """Buffer DDS commands in the driver until they are written to the card."""
        rows = np.frombuffer(data, LIST_PARAM)
        for quantity, first_register in enumerate(
            (self._names.SPC_DDS_CORE0_FREQ_SLOPE, self._names.SPC_DDS_CORE0_AMP_SLOPE)
        ):
            is_slope = (rows["register"] >= first_register) & (
                rows["register"] < first_register + self._firmware.cores
            )
            max_slope = np.abs(rows["value"][is_slope].view("<f8")).max(initial=0)
            if max_slope * self._dividers[quantity] > MAX_SLOPES[quantity]:
                raise DriverError(self._names.ERR_VALUE, f"a slope of {max_slope:g} is not allowed")
        self._unsent.append(data)

    def trigger(self) -> list[CardToneChange]:
        """Play until the card waits for the next edge."""
        is_triggered = self._is_trg0_enabled() and self._source == self._names.SPCM_DDS_TRG_SRC_CARD
        if is_triggered:
            return self._play_groups()
        return []

    def _play_groups(self) -> list[CardToneChange]:
        n = self._names
        if not self._run_to_next_wait():
            self._errors |= n.SPCM_DDS_STAT_QUEUE_UNDERRUN
            return []
        changes = self._execute_group(0)
        ticks = 0
        queued_count = float(QUEUE_COMMANDS)
        while self._source == n.SPCM_DDS_TRG_SRC_TIMER:
            ticks += self._timer_ticks
            complete = self._run_to_next_wait()
            commands = len(self._shadow) + 1
            queued_count = min(
                queued_count - commands + self._timer_ticks * TICK_S * self.commands_per_s, QUEUE_COMMANDS
            )
            # The timer needs its minimum period, plus one tick for each command.
            if not complete or queued_count < 0 or MIN_TIMER_TICKS + commands > self._timer_ticks:
                self._errors |= n.SPCM_DDS_STAT_QUEUE_UNDERRUN
                break
            changes += self._execute_group(ticks)
        self._advance_cores(ticks, range(self._firmware.cores))
        self._changed_ticks = [0] * self._firmware.cores
        return changes

    def _reset_dds(self) -> None:
        self._cores = [[0.0, 0.0, 0.0, 0.0, KEEP_PHASE] for _ in range(self._firmware.cores)]
        self._changed_ticks = [0] * self._firmware.cores
        self._routing = [masks[0] for masks in self._firmware.channel_masks]
        self._executed_group_count = self._padding_count = 0
        self._dividers = [1, 1]  # of the frequency's slope, and of the amplitude's
        self._source = self._names.SPCM_DDS_TRG_SRC_NONE
        self._timer_ticks = MIN_TIMER_TICKS
        self._unsent: list[bytes] = []
        self._sent: deque[bytes | memoryview] = deque()
        self._commands: deque[tuple[int, float]] = deque()
        self._shadow: list[tuple[int, float]] = []
        self._waiting = self._primed = False
        self._queued = self._errors = 0

    def _execute_command(self, bits: int) -> None:
        super()._execute_command(bits)
        if bits & self._names.M2CMD_CARD_FORCETRIGGER and self.running:
            self._play_groups()

    def _write_to_card(self) -> None:
        n = self._names
        command_count = sum(map(len, self._unsent)) // LIST_PARAM.itemsize
        self._queued += command_count
        self._padding_count = -command_count % DMA_BLOCK_COMMANDS
        if self._queued > QUEUE_COMMANDS and not self._is_dma_mode():
            self._errors |= n.SPCM_DDS_STAT_QUEUE_OVERRUN
        self._sent.extend(self._unsent)
        self._unsent = []

    def _is_dma_mode(self) -> bool:
        return bool(self.settings[self._names.SPC_DDS_DATA_TRANSFER_MODE] == self._names.SPCM_DDS_DTM_DMA)

    def _get_reported_command_count(self) -> int:
        """Return the count of queued commands, which excludes the group in the shadow registers.

        In DMA mode the manual allows any value, so the model reports an unrelated one.
        """
        if self._is_dma_mode():
            return self._padding_count
        return min(self._queued, QUEUE_COMMANDS)

    def _run_to_next_wait(self) -> bool:
        """Move commands into the shadow registers. Return True if a group then waits for a trigger."""
        n = self._names
        while self.running and not self._waiting and self._queued:
            if not self._commands:
                self._unpack_commands()
            register, value = self._commands.popleft()
            self._queued -= 1
            if register != n.SPC_DDS_CMD:
                self._shadow.append((register, value))
            elif value == n.SPCM_DDS_CMD_EXEC_NOW:
                self._execute_group(0)
            else:
                self._waiting = self._primed = True
        return self._waiting

    def _unpack_commands(self) -> None:
        # Unpack in small batches, so that loading a program costs the host no more than copying it.
        data = self._sent.popleft()
        size = 64 * LIST_PARAM.itemsize
        if len(data) > size:
            self._sent.appendleft(memoryview(data)[size:])
        rows = np.frombuffer(data[:size], LIST_PARAM)
        values = np.where(rows["type"] == self._names.TYPE_DOUBLE, rows["value"].view("<f8"), rows["value"])
        self._commands.extend(zip(rows["register"].tolist(), values.tolist(), strict=True))

    def _execute_group(self, ticks: int) -> list[CardToneChange]:
        n = self._names
        changed_cores = set()
        for register, value in self._shadow:
            if register == n.SPC_DDS_TRG_SRC:
                self._source = int(value)
            elif register == n.SPC_DDS_TRG_TIMER:
                self._timer_ticks = round(value / TICK_S)
                if self._timer_ticks < MIN_TIMER_TICKS:
                    raise DriverError(n.ERR_VALUE, f"a timer of {value:g} s is too short")
            elif register in self._core_registers:
                core, field_index = self._core_registers[register]
                self._advance_cores(ticks, [core])
                self._cores[core][field_index] = self._quantise_value(field_index, value)
                changed_cores.add(core)
            else:
                raise DriverError(n.ERR_REG, f"register {register} is no DDS command")
        self._shadow = []
        self._waiting = False
        self._executed_group_count += 1
        changes = self._list_tone_changes(ticks, sorted(changed_cores))
        for core in changed_cores:
            self._cores[core][PHASE] = KEEP_PHASE
        return changes

    def _list_tone_changes(self, ticks: int, cores: list[int]) -> list[CardToneChange]:
        outputs = [(self._find_core_output(core), self._cores[core]) for core in cores]
        return [(ticks * TICK_S, *output, *state) for output, state in outputs if output]

    def _advance_cores(self, ticks: int, cores: Any) -> None:
        """Integrate the slopes of `cores` up to `ticks`. A slope continues until a command changes it."""
        for core in cores:
            state = self._cores[core]
            seconds = (ticks - self._changed_ticks[core]) * TICK_S
            state[FREQUENCY] += state[FREQUENCY_SLOPE] * seconds
            state[AMPLITUDE] += state[AMPLITUDE_SLOPE] * seconds
            self._changed_ticks[core] = ticks

    def _quantise_value(self, field_index: int, value: float) -> float:
        if field_index not in (FREQUENCY_SLOPE, AMPLITUDE_SLOPE):
            return value
        step = SLOPE_STEPS[field_index - FREQUENCY_SLOPE] / self._dividers[field_index - FREQUENCY_SLOPE]
        return step * round(value / step)

    def _get_core_masks(self) -> list[int]:
        """Return each output's mask of cores. Ch0 has no core that another output has."""
        ch0_mask, *other_masks = self._routing[: len(self._routing_registers)]
        used_mask = sum(other_masks)
        if self._firmware is DDS50 and used_mask:
            used_mask = 7 << 47  # Ch0 has its last three cores together, or none of them
        return [ch0_mask & ~used_mask, *other_masks]

    def _find_core_output(self, core: int) -> tuple[int, int] | None:
        for channel, mask in enumerate(self._get_core_masks()):
            if mask >> core & 1 and self._is_channel_on(channel):
                return channel, (mask & (1 << core) - 1).bit_count()
        return None
