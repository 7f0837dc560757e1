"""A model of an M4i.6631 or M4i.6622 in sequence mode: register writes and DMA transfers yield samples.

Its behaviour follows the manual's chapter on sequence mode. Where the manual only warns that the output would
be wrong, the model raises an error. It shares no code with the controller that it checks.
"""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from artiq_pca.backends.spectrum.mock_driver import CardRegisters, DriverError

MEMORY_BYTES = 2**32
MAX_SEGMENTS = 2**16
STEPS = 4096
PAGE_BYTES = 4096
MIN_SEGMENT_WORDS = 384
SEGMENT_STEP = 32
MIN_RATE_HZ = 50_000_000
MAX_RATE_HZ = 1_250_000_000
RATE_STEP_HZ = 8
# The number of words in the output queue of a running card.
QUEUED_WORDS = 48 * 1024


class SequenceStep(NamedTuple):
    """One entry of the step table. `length` is that of its segment when the entry was written."""

    segment: int
    following: int
    loops: int
    condition: int
    length: int


class MockSequenceCard(CardRegisters):
    """A card with two or four `outputs` and no DDS option. `trigger` is an edge on Trg0."""

    def __init__(
        self, names: Any, serial_number: int, outputs: int = 2, high_bandwidth: bool = False
    ) -> None:
        super().__init__(names, serial_number, outputs, high_bandwidth)
        n = names
        self.product = b"M4i.%d-x8 (simulated, no DDS)" % (6631 if outputs == 2 else 6622)
        self._max_rate_hz = 2 * MAX_RATE_HZ // outputs
        self.fixed |= {
            n.SPC_PCIFEATURES: n.SPCM_FEAT_SEQUENCE,
            n.SPC_PCIMEMSIZE: MEMORY_BYTES,
            n.SPC_SEQMODE_AVAILMAXSTEPS: STEPS,
        }
        self.settings |= dict.fromkeys(
            (
                *(n.SPC_SAMPLERATE, n.SPC_TIMEOUT),
                *(getattr(n, f"SPC_CH{output}_STOPLEVEL") for output in range(outputs)),
                *(n.SPC_SEQMODE_MAXSEGMENTS, n.SPC_SEQMODE_WRITESEGMENT, n.SPC_SEQMODE_STARTSTEP),
            ),
            0,
        )
        self._lengths: dict[int, int] = {}
        self._segments: dict[int, NDArray[np.int16]] = {}
        self._steps: dict[int, SequenceStep] = {}
        self._transfer: tuple[ctypes.c_void_p, int] | None = None
        self._step = 0
        self._looping = False

    @property
    def is_off(self) -> bool:
        """Whether the card is not playing."""
        return not (self.running and self._looping)

    @property
    def trigger_latency_s(self) -> float:
        """The current worst-case delay from an edge to its effect. A running card first ends its loop."""
        if self.is_off:
            return 0.0
        samples = self._steps[self._step].length + QUEUED_WORDS / self.get(self._names.SPC_CHCOUNT)
        return samples / self.settings[self._names.SPC_SAMPLERATE]

    def get(self, register: int) -> float:
        """Read a register."""
        if register == self._names.SPC_M2STATUS:
            if self.running:
                return 0
            return self._names.M2STAT_CARD_READY
        if register == self._names.SPC_SEQMODE_STATUS:
            return self._step
        return super().get(register)

    def set(self, register: int, value: int | float) -> None:
        """Write a register."""
        n = self._names
        value = int(value)
        if 0 <= register - n.SPC_SEQMODE_STEPMEM0 < STEPS:
            self._write_step(register - n.SPC_SEQMODE_STEPMEM0, value % 2**64)
        elif register == n.SPC_SEQMODE_SEGMENTSIZE:
            self._set_segment_size(value)
        elif register == n.SPC_SAMPLERATE:  # silently rounded to the nearest available rate
            super().set(register, self._quantise_sample_rate(value))
        elif register == n.SPC_SEQMODE_MAXSEGMENTS:
            self._require_allowed(2 <= value <= MAX_SEGMENTS and value.bit_count() == 1, f"{value} segments")
            self._lengths = {}
            self._segments = {}
            self._steps = {}
            super().set(register, value)
        else:
            super().set(register, value)

    def define_transfer(self, buffer: ctypes.c_void_p, size: int) -> None:
        """Define the source `buffer` of the next DMA transfer, of `size` bytes."""
        self._require_allowed(not (buffer.value or 0) % PAGE_BYTES, "a buffer that does not start on a page")
        self._transfer = buffer, size

    def trigger(self) -> list[NDArray[np.int16]]:
        """Return the segments played after an edge on Trg0, with one column for each channel.

        Playback ends with the sequence, or after one pass of the step that waits for the next edge.
        """
        n = self._names
        if not (self._is_trg0_enabled() and self._mode == n.SPC_REP_STD_SEQUENCE):
            return []
        if self._looping:
            self._step = self._steps[self._step].following
        played_segments = []
        self._looping = True
        for _ in range(STEPS):
            step = self._steps[self._step]
            samples = self._segments[step.segment]
            self._require_allowed(step.length == len(samples), "a step that predates its segment's length")
            is_on = [self._is_channel_on(channel) for channel in range(samples.shape[1])]
            played_segments += [samples if all(is_on) else np.where(is_on, samples, 0)] * step.loops
            if step.condition == n.SPCSEQ_END:
                self.running = self._listening = False
            if step.condition != n.SPCSEQ_ENDLOOPALWAYS:
                return played_segments
            self._step = step.following
        raise DriverError(n.ERR_VALUE, "the sequence neither ends nor waits")

    def _execute_command(self, bits: int) -> None:
        n = self._names
        super()._execute_command(bits)
        if bits & n.M2CMD_CARD_START:
            self._step = self.settings[n.SPC_SEQMODE_STARTSTEP]
            self._looping = False
            self._require_allowed(self._step in self._steps, "a start at a step that was never written")
        if bits & n.M2CMD_DATA_STARTDMA:
            if self._transfer is None:
                raise DriverError(n.ERR_SEQUENCE, "no transfer is defined")
            buffer, size = self._transfer
            self._transfer = None
            segment = self._get_writable_segment()
            channels = int(self.get(n.SPC_CHCOUNT))
            self._require_allowed(
                size == 2 * channels * self._lengths.get(segment, 0), f"a transfer of {size} bytes"
            )
            words = np.frombuffer(ctypes.string_at(buffer, size), np.int16)
            self._segments[segment] = words.reshape(-1, channels)

    def _quantise_sample_rate(self, rate_hz: int) -> int:
        """Return the nearest available rate. The manual advises only multiples of a reference clock."""
        n = self._names
        step_hz = RATE_STEP_HZ
        if self.settings[n.SPC_CLOCKMODE] == n.SPC_CM_EXTREFCLOCK:
            step_hz = self.settings[n.SPC_REFERENCECLOCK]
        return min(max(step_hz * round(rate_hz / step_hz), MIN_RATE_HZ), self._max_rate_hz)

    def _set_segment_size(self, samples: int) -> None:
        n = self._names
        segment = self._get_writable_segment()
        words = samples * self.get(n.SPC_CHCOUNT)
        is_in_range = (
            MIN_SEGMENT_WORDS <= words <= MEMORY_BYTES // 2 // self.settings[n.SPC_SEQMODE_MAXSEGMENTS]
        )
        self._require_allowed(is_in_range and not samples % SEGMENT_STEP, f"a segment of {samples} samples")
        self._lengths[segment] = samples

    def _get_writable_segment(self) -> int:
        segment = self.settings[self._names.SPC_SEQMODE_WRITESEGMENT]
        self._require_allowed(
            segment < self.settings[self._names.SPC_SEQMODE_MAXSEGMENTS], f"segment {segment}"
        )
        step = self._step
        visited_steps = set()
        while self.running and step in self._steps and step not in visited_steps:
            visited_steps.add(step)
            self._require_allowed(
                self._steps[step].segment != segment, "a write to a segment of the running sequence"
            )
            step = self._steps[step].following
        return segment

    def _write_step(self, step_index: int, entry: int) -> None:
        n = self._names
        segment = entry & 0xFFFF
        following = entry >> 16 & 0xFFFF
        upper = entry >> 32
        loops = upper & n.SPCSEQ_LOOPMASK
        condition = upper & ~n.SPCSEQ_LOOPMASK
        is_known_condition = condition in (n.SPCSEQ_ENDLOOPALWAYS, n.SPCSEQ_ENDLOOPONTRIG, n.SPCSEQ_END)
        self._require_allowed(is_known_condition and loops > 0 and following < STEPS, f"the step {entry:#x}")
        self._steps[step_index] = SequenceStep(
            segment, following, loops, condition, self._lengths.get(segment, 0)
        )

    def _require_allowed(self, is_allowed: bool, description: str) -> None:
        if not is_allowed:
            raise DriverError(self._names.ERR_VALUE, f"{description} is not allowed")
