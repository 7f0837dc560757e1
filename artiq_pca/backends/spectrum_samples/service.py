"""The controller's service for Spectrum cards that play samples in sequence mode.

A complete round is in the card's memory before its trigger, so it cannot underrun, as it could in FIFO mode.
Step n of the card's table always plays segment n. The first steps alternately hold the active tones, and the
others play a round. While no tone is active the card is stopped, and each round restarts it.
"""

import ctypes
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.backends.spectrum.awg_service import AodState, AwgService, ExpandedProgram
from artiq_pca.backends.spectrum.driver import (
    close_on_error,
    configure_card,
    get_card_names,
    import_spcm,
    open_card,
    open_resources,
)
from artiq_pca.backends.spectrum_samples.costs import describe, get_sample_rate_hz
from artiq_pca.backends.spectrum_samples.settings import HOLD_SEGMENTS, SEGMENT_WORDS, SEGMENTS
from artiq_pca.backends.spectrum_samples.synthesis import (
    SampleProgram,
    Samples,
    Synthesiser,
    ToneStates,
    build_sample_clock,
    build_sample_program,
    create_tone_states,
)
from artiq_pca.errors import InputError
from artiq_pca.jit import COMPILED
from artiq_pca.lab import Lab
from artiq_pca.rf.waveform import TONE_CHANGE, Trace

BYTES_PER_SAMPLE = 2
TRANSFER_TIMEOUT_MS = 2000
# The data sheet gives at most 477 samples and 16 ns from a trigger to the output of a card that waits.
START_DELAY_SAMPLES = 512
# A running card responds to a trigger only at the end of its loop, with this many words still queued.
OUTPUT_QUEUE_WORDS = 96 * 1024 // BYTES_PER_SAMPLE
# The card's own oscillator is set in steps of 8 Hz.
RATE_TOLERANCE_HZ = 8


class SequenceModeCard:
    """The card named `identifier`, initially stopped. An AOD uses Ch0 and Ch1, or Ch2 and Ch3, rows first."""

    def __init__(self, spcm: Any, lab: Lab, identifier: str) -> None:
        self._spcm = spcm
        self._settings = lab.rf.spectrum_samples
        self._sample_rate_hz = get_sample_rate_hz(lab)
        self._hold_step: int | None = None  # the step that loops after the armed round has played
        self._armed = False
        self._card = card = open_card(spcm, identifier)
        with close_on_error(spcm, self.close):
            if not card.features() & spcm.SPCM_FEAT_SEQUENCE:
                raise InputError(
                    f"{card} cannot play a sequence of samples. A 96xx needs the AWG option and firmware. "
                    'Try rf.backend = "spectrum".'
                )
            configure_card(spcm, card, lab.rf.spectrum, spcm.SPC_REP_STD_SEQUENCE, self._settings.outputs)
            for output in range(self._settings.outputs):
                card.set_i(spcm.SPC_CH0_STOPLEVEL + output, spcm.SPCM_STOPLVL_ZERO)
            card.timeout(TRANSFER_TIMEOUT_MS)
            self._set_clock()
            self._divide_memory()
            card.write_setup()

    def arm(self, segments: Iterable[Samples], hold: Iterable[Samples] | None) -> float:
        """Arm the next trigger to play `segments`, then loop the single segment of `hold`, or stop if None.

        Return the maximum delay from the trigger to the first sample, in seconds.
        """
        spcm = self._spcm
        previous_hold_step = self._hold_step
        steps = [self._send_segment(step, samples) for step, samples in enumerate(segments, HOLD_SEGMENTS)]
        for step in steps[:-1]:
            self._link_step(step, step + 1, spcm.SPCSEQ_ENDLOOPALWAYS)
        if hold is None:
            self._hold_step = None
            self._link_step(steps[-1], steps[-1], spcm.SPCSEQ_END)
        else:
            self._hold_step = next_hold_step = 1 if previous_hold_step == 0 else 0
            for samples in hold:
                self._send_segment(next_hold_step, samples)
            # The step waits for a trigger and links to itself, so a spurious edge has no effect.
            self._link_step(next_hold_step, next_hold_step, spcm.SPCSEQ_ENDLOOPONTRIG)
            self._link_step(steps[-1], next_hold_step, spcm.SPCSEQ_ENDLOOPALWAYS)
        self._armed = True
        if previous_hold_step is None:
            return self._start_sequence(steps[0])
        return self._leave_hold_loop(previous_hold_step, steps[0])

    def restart(self) -> None:
        """Disable the outputs immediately, and discard any armed or playing round."""
        self._card.stop(self._spcm.M2CMD_DATA_STOPDMA)
        self._hold_step = None
        self._armed = False

    def find_error(self) -> str:
        """Return a description of the last round's error, or "" if there was none."""
        if not self._armed:
            return ""
        if self._hold_step is None:
            has_played = self._card.status() & self._spcm.M2STAT_CARD_READY
        else:
            has_played = self._card.get_i(self._spcm.SPC_SEQMODE_STATUS) == self._hold_step
        if has_played:
            return ""
        return f"{self._card} never played the last program. Does the trigger TTL reach its Trg0?"

    def close(self) -> None:
        """Disable the outputs, and close the card."""
        self._card.close()

    def _start_sequence(self, step: int) -> float:
        self._card.stop()
        self._card.set_i(self._spcm.SPC_SEQMODE_STARTSTEP, step)
        self._card.start(self._spcm.M2CMD_CARD_ENABLETRIGGER)
        return START_DELAY_SAMPLES / self._sample_rate_hz

    def _leave_hold_loop(self, hold_step: int, step: int) -> float:
        self._link_step(hold_step, step, self._spcm.SPCSEQ_ENDLOOPONTRIG)
        queued = OUTPUT_QUEUE_WORDS // self._settings.outputs
        samples = self._settings.hold_samples + queued + START_DELAY_SAMPLES
        seconds = samples / self._sample_rate_hz
        # The card reads a step only on entering it. Until then, a trigger would follow the old link.
        time.sleep(seconds)
        return seconds

    def _send_segment(self, segment: int, samples: Samples) -> int:
        spcm = self._spcm
        card = self._card
        card.set_i(spcm.SPC_SEQMODE_WRITESEGMENT, segment)
        card.set_i(spcm.SPC_SEQMODE_SEGMENTSIZE, len(samples))
        # Equivalent to `spcm.Sequence`, but without allocating a new buffer for every segment.
        buffer = ctypes.c_void_p(samples.ctypes.data)
        card._check_error(
            spcm.spcm_dwDefTransfer_i64(
                card.handle(), spcm.SPCM_BUF_DATA, spcm.SPCM_DIR_PCTOCARD, 0, buffer, 0, samples.nbytes
            )
        )
        card.cmd(spcm.M2CMD_DATA_STARTDMA, spcm.M2CMD_DATA_WAITDMA)
        return segment

    def _link_step(self, step: int, next_step: int, condition: int) -> None:
        """Write a step that plays its segment once. This must follow any change of the segment's length."""
        entry = (condition | 1) << 32 | next_step << 16 | step
        self._card.set_i(self._spcm.SPC_SEQMODE_STEPMEM0 + step, entry)

    def _set_clock(self) -> None:
        requested_hz = round(self._sample_rate_hz)
        self._card.set_i(self._spcm.SPC_SAMPLERATE, requested_hz)
        # The driver silently selects the nearest available rate, which would detune every tone.
        if abs((actual_hz := self._card.get_i(self._spcm.SPC_SAMPLERATE)) - requested_hz) > RATE_TOLERANCE_HZ:
            raise InputError(
                f"rf.spectrum_samples.sample_rate_mhz is {requested_hz / 1e6:.10g}, but {self._card} "
                f"would run at {actual_hz / 1e6:.10g}. Choose a rate that it has."
            )

    def _divide_memory(self) -> None:
        spcm = self._spcm
        card = self._card
        required_bytes = SEGMENTS * SEGMENT_WORDS * BYTES_PER_SAMPLE
        memory_bytes = card.get_i(spcm.SPC_PCIMEMSIZE)
        steps = card.get_i(spcm.SPC_SEQMODE_AVAILMAXSTEPS)
        if memory_bytes < required_bytes or steps < SEGMENTS:
            raise InputError(
                f"{card} has {memory_bytes / 2**30:g} GiB and {steps} sequence steps, but the "
                f"spectrum-samples back end needs {required_bytes / 2**30:g} GiB and {SEGMENTS}. "
                "Use an M4i.66xx or M4x.66xx."
            )
        card.set_i(spcm.SPC_SEQMODE_MAXSEGMENTS, SEGMENTS)


NO_SEGMENTS = np.zeros(0, TONE_CHANGE)


class SampleUpload(NamedTuple):
    """The sample program `score` for the card at index `card`, and the `segments` it was computed from."""

    card: int
    segments: Trace
    sample_program: SampleProgram


class SamplesService(AwgService):
    """Spectrum AWGs that play the samples of one artiq-pca Program for each trigger.

    `identifiers` name the cards in the order of the AODs. A card with four outputs serves two.
    """

    backend = "spectrum-samples"

    def __init__(self, spcm: object, limits: Lab, identifiers: Sequence[str]) -> None:
        if not COMPILED:
            raise InputError(
                "the spectrum-samples controller needs numba, or one round would take minutes to compute: "
                'pip install "artiq-pca[fast]", or "artiq-pca[artiq]" beside ARTIQ, and leave '
                "ARTIQ_PCA_NO_NUMBA unset."
            )
        settings = limits.rf.spectrum_samples
        self._clock = build_sample_clock(limits)
        # `describe` validates each AOD's band against the sample rate.
        devices = [describe(aod.lab) for aod in limits.setup.aods]
        self._aod_slices = get_card_aod_slices(limits)
        names = get_card_names(identifiers, len(self._aod_slices))
        self._sequencers = open_resources(partial(SequenceModeCard, spcm, limits, name) for name in names)
        super().__init__(self._sequencers, devices[0], limits)
        self._synthesiser = Synthesiser(settings.threads, settings.outputs)
        self._held_tones: dict[int, ToneStates] = {}  # for each card that holds active tones

    def warm_up(self) -> None:
        """Run the hot loops once, including those of the synthesis."""
        super().warm_up()
        active_tones = create_tone_states([1])
        active_tones["level"] = 1
        list(
            self._synthesiser.render_segments(
                build_sample_program(NO_SEGMENTS, 0, active_tones, self._clock).round
            )
        )

    def dark(self) -> None:
        """Disable every tone, and discard any armed or playing Program."""
        self._held_tones = {}
        super().dark()

    def close(self) -> None:
        """Disable the outputs, and close the cards and the synthesiser."""
        super().close()
        self._synthesiser.close()

    def _prepare_uploads(self, rounds: list[ExpandedProgram]) -> tuple[list[SampleUpload], float]:
        """Build the uploads. A card with nothing to play is skipped, since it ignores the trigger."""
        uploads = [
            self._build_upload(card, rounds[aod_slice], self._aods[aod_slice])
            for card, aod_slice in enumerate(self._aod_slices)
            if not all(expanded.is_idle for expanded in rounds[aod_slice])
        ]
        return uploads, max(expanded.seconds for expanded in rounds)

    def _build_upload(self, card: int, rounds: list[ExpandedProgram], aods: list[AodState]) -> SampleUpload:
        parts: list[Trace] = []
        tones: list[int] = []
        for expanded, aod in zip(rounds, aods, strict=True):
            gated_slots, tone_counts = expanded.join_slots(aod.tables)
            parts += gated_slots
            tones += tone_counts
        segments = np.concatenate(parts, dtype=TONE_CHANGE)  # the dtype avoids a slow promotion of the fields
        if card in self._held_tones:
            initial_states = self._held_tones[card]
        else:
            initial_states = create_tone_states(tones)
        seconds = max(expanded.seconds for expanded in rounds)
        return SampleUpload(
            card,
            segments,
            build_sample_program(segments, seconds, initial_states, self._clock, aods[0].aod_index),
        )

    def _arm_cards(self, prepared: tuple[list[SampleUpload], float]) -> float:
        uploads, seconds = prepared
        render_segments = self._synthesiser.render_segments
        end_s = seconds
        for card, _, sample_program in uploads:
            delay_s = self._sequencers[card].arm(
                render_segments(sample_program.round),
                sample_program.hold and render_segments(sample_program.hold),
            )
            end_s = max(end_s, delay_s + sample_program.round.samples / self._clock.rate_hz)
            self._held_tones.pop(card, None)
            if sample_program.hold:
                self._held_tones[card] = sample_program.held_tones
        return end_s - seconds


def get_card_aod_slices(lab: Lab) -> list[slice]:
    """Return for each card of `lab` the slice of `lab.setup.aods` that it serves."""
    aods_per_card = lab.rf.spectrum_samples.outputs // 2
    return [slice(first, first + aods_per_card) for first in range(0, lab.aod.count, aods_per_card)]


def make_service(lab: Lab, identifiers: Sequence[str], ch1_cores: Sequence[int] = ()) -> SamplesService:
    """Create the service for real cards, with the RF limits of `lab`.

    If `identifiers` is empty, the driver's first cards are used.
    """
    describe(lab)  # report the lab's errors before the driver's
    if ch1_cores:
        raise InputError("the spectrum-samples back end has no DDS cores. Leave out --ch1-cores.")
    return SamplesService(import_spcm(), lab, identifiers)
