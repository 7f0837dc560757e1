"""A Program: everything that one round plays, as one flat int32 array.

Times are in ticks of the 8 ns RTIO clock, or of an AWG's own. After the header come instructions. Each
starts with a word of

    bits 0-2 op | 3-12 tone | 13 flag | 14-30 field

- TUNE sets a tone while it forms no tweezer. Its field holds a phase, PHASED and ACTIVE. With the flag
  NEW_FREQUENCY, the next word is a frequency; without it, the frequency is unchanged.
- RAMP_UP and RAMP_DOWN change depth in `field` steps. They take the header's ticks, plus the flag.
- SWEEP moves a tone in `field` steps. The next word is its ticks, and the one after that its end frequency.
  Most sweeps last a small multiple of the header's SITE_TICKS. With the flag, the top of the field holds
  that multiple and the word of ticks is omitted, since a Program's transfer time adds to the latency.
- HARDWARE_RAMP is a SWEEP that the device's ramp generator executes.
- ALSO adds a tone, of either axis, to the preceding ramp or sweep. In a sweep, its end frequency follows.
- WAIT delays for the ticks in bits 3-30. END is the last word.

The tones of the row output are numbered first. Frequencies are the device's own words, so a Program can
stop anywhere, and the player knows nothing of the traps. It looks amplitudes up in the lab's `Tuning`.

With n AODs, n > 1, the words begin with the n start offsets of the AODs' parts. A part is a complete
one-AOD Program with its own tone indices, and all parts are timed from one start.

`rf.decoder` decodes the words on the host, and `realtime.player` in a kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

TICK_NS = 8
TICKS_PER_US = 1000 // TICK_NS

# The header. SWEEP_CURVE and RAMP_CURVE hold curve indices.
RAMP_TICKS, SITE_TICKS, SWEEP_CURVE, RAMP_CURVE, HEADER_LENGTH = range(5)
# Curves are indexed in this order. A sweep curve shapes a tone's frequency, and a ramp curve its amplitude.
SWEEPS = ("linear", "minimum-jerk", "constant-jerk", "constant-acceleration")
RAMPS = ("linear", "gentle")

END, WAIT, TUNE, RAMP_UP, RAMP_DOWN, SWEEP, HARDWARE_RAMP, ALSO = range(8)
OP_MASK = 7
TONE_MASK = 1023
WAIT_SHIFT = 3
TONE_SHIFT = 3
FLAG_SHIFT = 13
FIELD_SHIFT = 14
NEW_FREQUENCY = 1 << FLAG_SHIFT
PHASED = 1 << 29
ACTIVE = 1 << 30
# A phase is in 2**-16 turns. It is even, since its lowest bit would lie on the flag.
PHASE_SHIFT = FLAG_SHIFT
PHASE_MASK = 0xFFFE
SITES_SHIFT = 26
MAX_SITES = 31
MAX_STEPS = 2**12 - 1  # and so the mask of a field's steps
MAX_WAIT_TICKS = 2**27
NO_TONE = -1

Words = NDArray[np.int32]


@dataclass(frozen=True, slots=True, eq=False)
class HeldToneState:
    """The tones that a chain's Program leaves active. Treat it as immutable.

    `tones` holds for each site the tone that forms its trap, or NO_TONE. The sites are in the comb layout
    unless `is_sorted`.
    """

    tones: NDArray[np.int64]
    is_sorted: bool

    @property
    def active(self) -> NDArray[np.bool_]:
        """The sites that have a trap."""
        return self.tones != NO_TONE


@dataclass(frozen=True, slots=True, eq=False)
class Program:
    """A compiled round. `played_us` is its exact duration; `nominal_us` is the plan's nominal time, T.

    `rest` is None unless it leaves a chain's tones active. With several AODs it has `parts`, of which at most
    `at_once` play concurrently.
    """

    words: Words
    nominal_us: float
    played_us: float
    rest: HeldToneState | None = None
    parts: "tuple[Program, ...]" = ()
    at_once: int = 1

    @property
    def aods(self) -> "tuple[Program, ...]":
        """The one-AOD Program of each AOD."""
        return self.parts or (self,)


def encode_wait(ticks: int) -> list[int]:
    """Return the WAIT instructions for a delay of `ticks`."""
    return [
        WAIT | min(MAX_WAIT_TICKS, remaining_ticks) << WAIT_SHIFT
        for remaining_ticks in range(ticks, 0, -MAX_WAIT_TICKS)
    ]


def join_programs(parts: Sequence[Program], at_once: int = 1) -> Program:
    """Return the Program in which each AOD plays its entry of `parts`."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([len(parts), *(len(part.words) for part in parts[:-1])])
    words = np.concatenate([starts, *(part.words for part in parts)], dtype=np.int32)
    nominal_us = max(part.nominal_us for part in parts)
    played_us = max(part.played_us for part in parts)
    return Program(words, nominal_us, played_us, None, tuple(parts), at_once)


def split_words(words: Words, aods: int) -> list[Words]:
    """Split the `words` of a Program for `aods` AODs into each AOD's part."""
    if aods > 1:
        return np.split(words, words[:aods])[1:]
    return [words]
