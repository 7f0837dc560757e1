"""Convert waveform segments to spans, and spans to the card's 16-bit samples.

A tone's phase is the integral of its frequency, accumulated across segments in double precision. Each span is
therefore self-contained, and any part of a round can be computed without the earlier parts.

The cost is one cosine per active tone and sample, so the inner loops use single precision, which the CPU
vectorises eight-fold. Every block restarts from double precision, so errors do not accumulate.
"""

import math
import mmap
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from artiq_pca.array_types import Floats, Ints
from artiq_pca.backends.spectrum_samples.costs import describe, get_sample_rate_hz
from artiq_pca.backends.spectrum_samples.settings import MIN_SEGMENT_SAMPLES, SEGMENT_STEP, SEGMENT_WORDS
from artiq_pca.jit import jit, jit_inline, jit_leaf, jit_nogil, unsigned_index
from artiq_pca.lab import Lab
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.processes import count_usable_cpus
from artiq_pca.rf.waveform import KEEP_PHASE, Trace

# From sample `start` up to `end`, with k counted from `start`, one tone adds this to the output `axis`:
#     (level + level_slope k) cos(2 pi (turns + rate k + chirp k^2))
SPAN_DTYPE = np.dtype(
    [(name, np.int64) for name in ("axis", "start", "end")]
    + [(name, np.float64) for name in ("turns", "rate", "chirp", "level", "level_slope")]
)
# The state of one tone at the time `since`, in samples, which need not be an integer.
TONE_STATE_DTYPE = np.dtype([("axis", np.int64), ("since", np.float64), *SPAN_DTYPE.descr[3:]])
# The minimum length of a hold loop, as a fraction of `SampleClock.hold_samples`.
MIN_LOOP_FRACTION = 0.75
Spans = NDArray[np.void]
ToneStates = NDArray[np.void]


class SampleBlock(NamedTuple):
    """The `spans` that describe `samples` consecutive samples."""

    spans: Spans
    samples: int


class SampleProgram(NamedTuple):
    """A `round`, the `hold` loop for the tones it leaves active, and their states at the loop's start."""

    round: SampleBlock
    hold: SampleBlock | None
    held_tones: ToneStates


class SampleClock(NamedTuple):
    """The sample rate, a Program's tick in ns, and the maximum samples in a hold loop and in a segment."""

    rate_hz: float
    tick_ns: float
    hold_samples: int
    max_segment_samples: int


def build_sample_clock(lab: Lab) -> SampleClock:
    """Return the clock that [rf.spectrum_samples] of `lab` configures."""
    settings = lab.rf.spectrum_samples
    tick_ns = float(describe(lab).tick_ns)
    return SampleClock(get_sample_rate_hz(lab), tick_ns, settings.hold_samples, settings.max_segment_samples)


def create_tone_states(tones: Sequence[int]) -> ToneStates:
    """Return the initial tone states of a card with `tones[k]` tones on output k."""
    states = np.zeros(sum(tones), TONE_STATE_DTYPE)
    states["axis"] = np.repeat(np.arange(len(tones)), tones)
    return states


def build_sample_program(
    segments: Trace, seconds: float, initial_states: ToneStates, clock: SampleClock, first_aod: int = 0
) -> SampleProgram:
    """Build one card's program for `segments`, which last `seconds` and start from `initial_states`.

    `first_aod` is the AOD on the card's first two outputs. The segments need be in time order only within
    each tone.
    """
    samples = _round_up_sample_count(math.ceil(seconds * clock.rate_hz) + 1, clock.max_segment_samples)
    states = initial_states.copy()
    spans = np.empty(len(segments) + len(initial_states), SPAN_DTYPE)
    first_states = np.searchsorted(2 * first_aod + initial_states["axis"], np.arange(2 * MAX_AODS))
    round_block = SampleBlock(
        spans[: _build_spans(segments, first_states, clock, samples, states, spans)], samples
    )
    states["since"] = 0
    if not len(active_indices := np.flatnonzero(states["level"])):
        return SampleProgram(round_block, None, states)
    loop_samples, states["rate"][active_indices] = _fit_loop(states[active_indices], clock.hold_samples)
    hold_spans = np.empty(len(states), SPAN_DTYPE)
    span_count = _build_spans(segments[:0], first_states, clock, loop_samples, states.copy(), hold_spans)
    return SampleProgram(round_block, SampleBlock(hold_spans[:span_count], loop_samples), states)


def _fit_loop(active_states: ToneStates, max_samples: int) -> tuple[int, Floats]:
    """Return a loop length up to `max_samples`, and rates for `active_states` with integer cycles per loop.

    Only integer cycle counts keep the phase continuous at the loop's start and into the next round. Rounding
    each tone separately would make an evenly spaced comb uneven: its phases would drift apart within the
    loop, and its mixing products would beat with its tones. The loop is therefore shortened until the
    spacings of each output's tones also fit it. For tones with no common spacing there may be no such loop.
    """
    _, first, output = np.unique(active_states["axis"], return_index=True, return_inverse=True)
    anchors = active_states["rate"][first][output]
    offsets = active_states["rate"] - anchors
    for loop_samples in range(
        max_samples, max(int(MIN_LOOP_FRACTION * max_samples), MIN_SEGMENT_SAMPLES - 1), -SEGMENT_STEP
    ):
        if _has_near_integer_cycles(offsets, loop_samples):
            return loop_samples, (
                np.rint(anchors * loop_samples) + np.rint(offsets * loop_samples)
            ) / loop_samples
    return max_samples, np.rint(active_states["rate"] * max_samples) / max_samples


@jit
def _has_near_integer_cycles(rates: Floats, samples: int) -> bool:
    # Within a quarter of a cycle, the sum of two spacings rounds to the sum of their rounded values.
    for rate in rates[::-1]:  # noqa: SIM110 (numba does not support generator expressions)
        if abs(rate * samples - np.rint(rate * samples)) >= 0.25:
            return False
    return True


def _round_up_sample_count(samples: int, max_segment_samples: int) -> int:
    """Round `samples` up until the last segment has a length that the card accepts."""
    full_segment_count, remainder = divmod(samples, max_segment_samples)
    last = remainder and max(MIN_SEGMENT_SAMPLES, SEGMENT_STEP * math.ceil(remainder / SEGMENT_STEP))
    return full_segment_count * max_segment_samples + last


@jit
def _build_spans(
    segments: Trace, first_states: Ints, clock: SampleClock, samples: int, states: ToneStates, spans: Spans
) -> int:
    # Invariant: each tone's state is that at its latest segment, and `spans` covers all earlier times.
    # `first_states` is the index in `states` of the first tone of each axis.
    tick_s = 1e-9 * clock.tick_ns
    count = 0
    for segment in segments:
        state = states[first_states[segment["axis"]] + segment["tone"]]
        now = segment["time_ns"] / clock.tick_ns * tick_s * clock.rate_hz
        count += _advance_tone(now, state, spans[count])
        state["rate"] = segment["frequency_hz"] / clock.rate_hz
        state["chirp"] = segment["frequency_slope_hz_per_s"] / (2 * clock.rate_hz**2)
        state["level"] = segment["amplitude"]
        state["level_slope"] = segment["amplitude_slope_per_s"] / clock.rate_hz
        if segment["phase_deg"] != KEEP_PHASE:
            state["turns"] = segment["phase_deg"] / 360
    for tone in range(len(states)):
        count += _advance_tone(float(samples), states[tone], spans[count])
    return count


@jit_leaf
def _advance_tone(time: float, state: np.void, span: np.void) -> int:
    """Advance a tone's phase to `time`, and write that interval to `span`.

    Return 1, or 0 if the span is empty or has zero amplitude.
    """
    span["axis"] = state["axis"]
    span["start"] = math.ceil(state["since"])
    span["end"] = math.ceil(time)
    lead = span["start"] - state["since"]
    length = time - state["since"]
    span["turns"] = state["turns"] + (state["rate"] + state["chirp"] * lead) * lead
    span["rate"] = state["rate"] + 2 * state["chirp"] * lead
    span["chirp"] = state["chirp"]
    span["level"] = state["level"] + state["level_slope"] * lead
    span["level_slope"] = state["level_slope"]
    state["turns"] = (state["turns"] + (state["rate"] + state["chirp"] * length) * length) % 1
    state["since"] = time
    return int(span["end"] > span["start"] and (state["level"] != 0 or state["level_slope"] != 0))


# One row for each sample time and one column for each output, as the card expects.
Samples = NDArray[np.int16]
FULL_SCALE = 2**15 - 1
# In a block, a phase stays under 230 turns, which single precision holds to 1e-4 radians.
BLOCK = 512
# The sums of this many samples stay in the L1 cache while every tone is added.
CHUNK = 8 * BLOCK
TASK = 16 * CHUNK
SAMPLE_INDICES = np.arange(BLOCK, dtype=float32)
# cos(2 pi x) for x from -1/2 to 1/2, as a polynomial in x^2. Its error is 88 dB below the tone.
C0, C1, C2, C3, C4 = map(
    float32,
    np.polynomial.Chebyshev.interpolate(lambda u: np.cos(2 * np.pi * np.sqrt(u)), 4, domain=[0, 0.25])
    .convert(kind=np.polynomial.Polynomial)
    .coef,
)


class Synthesiser:
    """Computes segments for cards of 2 or 4 `outputs`, on `threads` threads: by default one for each CPU."""

    def __init__(self, threads: int | None = None, outputs: int = 2) -> None:
        self._max_segment_samples = SEGMENT_WORDS // outputs
        self._pool = ThreadPoolExecutor(threads or count_usable_cpus())
        # DMA needs page-aligned memory.
        self._buffers = [
            np.frombuffer(mmap.mmap(-1, 2 * SEGMENT_WORDS), np.int16).reshape(-1, outputs) for _ in range(2)
        ]
        for buffer in self._buffers:
            buffer[:] = 0  # touch the pages, so that the first round has no page faults

    def render_segments(self, block: SampleBlock) -> Iterator[Samples]:
        """Yield the samples of `block` by segment. Each is valid only until the next is requested.

        The next segment is computed concurrently, so the transfer to the card overlaps with the computation.
        """
        next_segment, tasks = self._submit_segment(block, 0)
        try:
            for first in range(0, block.samples, self._max_segment_samples):
                segment = next_segment
                segment_tasks = tasks
                next_segment, tasks = self._submit_segment(block, first + self._max_segment_samples)
                wait(segment_tasks)
                for task in segment_tasks:
                    task.result()
                yield segment
        finally:
            wait(tasks)  # otherwise they could write into another round's samples

    def close(self) -> None:
        """Shut down the thread pool."""
        self._pool.shutdown()

    def _submit_segment(self, block: SampleBlock, first: int) -> tuple[Samples, list[Future[None]]]:
        segment = self._buffers[first // self._max_segment_samples % 2][: max(0, block.samples - first)]
        spans = _select_overlapping_spans(block.spans, first, len(segment))
        return segment, [
            self._pool.submit(render_samples, spans, first + start, segment[start : start + TASK])
            for start in range(0, len(segment), TASK)
        ]


def render_samples(spans: Spans, first: int, samples: Samples) -> None:
    """Fill `samples`, which must be contiguous, starting at the sample index `first`."""
    _render_spans(
        _select_overlapping_spans(spans, first, len(samples)),
        first,
        samples.view(np.uint32).ravel(),
        samples.shape[1],
    )


def compute_reference_samples(spans: Spans, first: int, count: int, outputs: int = 2) -> Floats:
    """Return the unrounded expected output of `render_samples`, by evaluating the spans with numpy."""
    sums = np.zeros((count, outputs))
    for span in _select_overlapping_spans(spans, first, count):
        start = max(span["start"], first)
        end = min(span["end"], first + count)
        k = np.arange(start - span["start"], end - span["start"], dtype=float)
        wave = np.cos(2 * np.pi * (span["turns"] + (span["rate"] + span["chirp"] * k) * k))
        sums[start - first : end - first, span["axis"]] += (span["level"] + span["level_slope"] * k) * wave
    return FULL_SCALE * sums


def _select_overlapping_spans(spans: Spans, first: int, count: int) -> Spans:
    # A mask as an index would copy the records field by field, which takes several times as long.
    return spans.compress((spans["start"] < first + count) & (spans["end"] > first))


@jit_nogil
def _render_spans(spans: Spans, first: int, pairs: NDArray[np.uint32], outputs: int) -> None:
    last = first + 2 * len(pairs) // outputs
    sums = np.empty(outputs * CHUNK, float32)
    for chunk in range(first, last, CHUNK):
        # `sums` accumulates the spans so far: CHUNK samples from `chunk` on, for each output in order.
        sums[:] = 0
        length = min(CHUNK, last - chunk)
        for span in spans:
            end = min(span["end"], chunk + length)
            for start in range(max(span["start"], chunk), end, BLOCK):
                offset = span["axis"] * CHUNK + start - chunk
                _add_block(span, start - span["start"], sums, offset, min(BLOCK, end - start))
        # Two loops, since packing is vectorised only if the stride is a constant.
        if outputs == 2:
            for k in range(length):
                pairs[unsigned_index(chunk - first + k)] = _pack_sample_pair(sums, k)
        else:
            for k in range(length):
                pairs[unsigned_index(2 * (chunk - first + k))] = _pack_sample_pair(sums, k)
                pairs[unsigned_index(2 * (chunk - first + k) + 1)] = _pack_sample_pair(sums, 2 * CHUNK + k)


@jit_nogil
def _add_block(span: np.void, span_offset: int, sums: Floats, offset: int, count: int) -> None:
    """Add `count` samples of `span`, from its sample `span_offset`, to `sums` from the index `offset`."""
    exact_turns = span["turns"] + (span["rate"] + span["chirp"] * span_offset) * span_offset
    turns = float32(exact_turns - np.rint(exact_turns))
    chirp = float32(span["chirp"])
    rate = float32(span["rate"] + 2 * span["chirp"] * span_offset)
    level = float32(FULL_SCALE * (span["level"] + span["level_slope"] * span_offset))
    level_slope = float32(FULL_SCALE * span["level_slope"])
    for index in range(count):
        k = SAMPLE_INDICES[unsigned_index(index)]
        x = turns + (rate + chirp * k) * k
        x -= np.rint(x)
        u = x * x
        sums[unsigned_index(offset + index)] += (level + level_slope * k) * (
            C0 + u * (C1 + u * (C2 + u * (C3 + u * C4)))
        )


@jit_inline
def _pack_sample_pair(sums: Floats, offset: int) -> Any:
    return (
        _quantise_sample(sums[unsigned_index(offset)])
        | _quantise_sample(sums[unsigned_index(CHUNK + offset)]) << 16
    )


@jit_nogil
def _quantise_sample(value: Any) -> Any:
    """Return `value` as a 16-bit sample, clipped because the cosine's error can exceed full scale."""
    return np.int32(np.rint(min(max(value, float32(-FULL_SCALE)), float32(FULL_SCALE)))) & np.int32(0xFFFF)
