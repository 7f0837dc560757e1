"""The timer ticks and the commands that each step takes on a Spectrum card in DDS mode."""

import math
from dataclasses import replace

from artiq_pca.lab import Lab
from artiq_pca.planning.move_table import MAX_AODS
from artiq_pca.rf.devices import RAMP_SLOPES, Device

TICK_NS = 6.4
# Between two command groups the timer needs its minimum period, plus one tick for each command.
MIN_TIMER_TICKS = 13
# A tone takes two values and two slopes, and a phase when it is tuned. A group sets the timer and the
# trigger source, and ends in a command to execute.
TONE_COMMANDS = 4
TUNE_COMMANDS = 5
GROUP_COMMANDS = 3
# This time at the end of a group covers any next group, even a tune, except for its tones' writes.
GROUP_TICKS = MIN_TIMER_TICKS + GROUP_COMMANDS + TUNE_COMMANDS
# The maximum cores on Ch0 and Ch1 of one card: two routings for the 23-core firmware, one for the 50-core.
ONE_CARD_CORES = ((20, 1), (16, 5), (47, 1))
MAX_CH0_CORES = 50
# In full scale per microsecond, as an M4i.9622 reports it. The controller queries the actual card.
MAX_AMPLITUDE_SLOPE = 0.305
# Two cards' oscillators, each within 5 ppm, drift apart by up to 2 us in this time.
MAX_UNSYNCHRONISED_S = 0.2

SPECTRUM = Device(
    tones=(0, 0),
    parts="",
    slopes=RAMP_SLOPES,
    latches=True,
    tick_ns=TICK_NS,
    write_ticks=TONE_COMMANDS,
    commit_ticks=GROUP_TICKS,
    tune_ticks=GROUP_TICKS,
    ramp_write_events=1,
    sweep_write_events=2,
    card_events=2,
    tune_events=TONE_COMMANDS,
    phased_tune_events=TUNE_COMMANDS,
    longest_s=20.0,
    stays_lit=True,
    most_aods=MAX_AODS,
)


def describe(lab: Lab) -> Device:
    """Return the `Device` for one AOD's cards, as configured by [rf.spectrum] of `lab`."""
    spectrum = lab.rf.spectrum
    spectrum.check_reference_clock()
    # A sequence of slopes ends with one extra command, which adds at most a third. The controller arms the
    # card once its queue is half full.
    queue = (4 / 3 * 1e3 / spectrum.commands_per_us, spectrum.queue_commands // 2)
    parts = f"{spectrum.cards} Spectrum AWG with the DDS option"
    caveats = _list_routing_caveats(spectrum.cards, spectrum.tones) + _list_slope_caveats(lab)
    last_card_index = spectrum.cards * (lab.aod_number + 1) - 1
    return replace(
        SPECTRUM,
        tones=spectrum.tones,
        parts=parts,
        queue=queue,
        caveats=caveats,
        max_unsynchronised_s=get_max_unsynchronised_s(lab, last_card_index),
    )


def get_max_unsynchronised_s(lab: Lab, card_index: int) -> float:
    """Return how long the card at `card_index` stays synchronised with the first card of `lab`.

    A chain has no limit, since it moves along one axis and never approaches another chain.
    """
    if card_index == 0 or lab.rf.spectrum.reference_clock_mhz is not None or lab.setup.needs_rf:
        return math.inf
    return MAX_UNSYNCHRONISED_S


def _list_routing_caveats(cards: int, tones: tuple[int, int]) -> tuple[str, ...]:
    layouts = ONE_CARD_CORES if cards == 1 else ((MAX_CH0_CORES, MAX_CH0_CORES),)
    if any(max(tones) <= ch0_cores and min(tones) <= ch1_cores for ch0_cores, ch1_cores in layouts):
        return ()
    return (
        f"No known Spectrum firmware gives {tones[0]} + {tones[1]} tones with cards = {cards}, so expect the "
        "controller to refuse [rf.spectrum]. One card has 16 + 5 or 20 + 1 with 23 cores, and 47 + 1 with "
        "50 cores.",
    )


def _list_slope_caveats(lab: Lab) -> tuple[str, ...]:
    axes = zip((lab.aod.rows, lab.aod.columns), lab.rf.spectrum.tones, strict=True)
    max_amplitude = max(axis.tone_amplitude or 1 / min(axis.tones, cores) for axis, cores in axes)
    # Amplitude is the square root of depth, so a ramp's first slope is its steepest.
    min_t1_us = max_amplitude * RAMP_SLOPES**0.5 / MAX_AMPLITUDE_SLOPE
    if lab.t1_us >= min_t1_us:
        return ()
    return (
        f"A tone of amplitude {max_amplitude:.3g} needs t1 of {min_t1_us:.1f} us or more for the card's "
        "steepest slope, so the controller may refuse these ramps. Lengthen t1, or lower tone_amplitude.",
    )
