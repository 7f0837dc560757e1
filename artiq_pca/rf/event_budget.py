"""The RTIO events that one AOD may use, and the finest stepped ramp within that budget.

Every port writes in strict time order, so the CPU runs at most one FIFO of events ahead of the output. The
backlog is the CPU time by which it falls short of that lead: each event increases it, and elapsed timeline
time reduces it. There is no underflow while the backlog stays under the time to refill the FIFO.

An instruction gets as many steps as the CPU sustains. If even the minimum step count exceeds that, it uses
the FIFO as a buffer, after a wait with the atoms stationary. `rf.encoder` handles a FIFO that is too small.

Cards in the crate share one CPU and one FIFO. With n concurrent AODs, each is compiled for a dedicated core
that is n times slower and has 1/n of the FIFO. In any interval their total demand is then within the real
core's capacity, however their steps align, so each can be compiled independently.
"""

import math
from typing import NamedTuple

from artiq_pca.jit import jit_leaf, jitable
from artiq_pca.lab import Lab
from artiq_pca.lab.motion import CONSTANT_SPEED, MOTION_POWERS, compute_sweep_us
from artiq_pca.physics.model import compute_min_site_steps
from artiq_pca.rf.devices import Device
from artiq_pca.rf.program import MAX_STEPS, TICK_NS

# A sustained step profile leaves the CPU idle for this fraction, to clear the backlog of set-ups and wide
# ramps. Once the backlog fills a quarter of the FIFO, profiles get coarser, down to the minimum step count.
IDLE_FRACTION = 0.15
# Starting a ramp or a sweep, after a wait, costs as much as decoding this many words.
START_WORDS = 2
NO_CAPACITY = -1
ROUNDING = 1e-6  # of a site or a tick

jitable(compute_sweep_us)


class EventBudget(NamedTuple):
    """A lab's timing, and its device's costs. Values in ns are CPU time; those in ticks, timeline time."""

    exact_ramp_ticks: float
    exact_site_ticks: float
    motion_power: float
    settle_ticks: int
    write_ticks: int
    commit_ticks: int
    tune_ticks: int
    hardware_ramp_ticks: int
    ramp_write_ns: int
    sweep_write_ns: int
    select_ns: int
    card_ns: int
    word_ns: int
    start_ns: int
    step_ns: int
    tune_ns: int
    phased_tune_ns: int
    hardware_ramp_ns: int
    initial_backlog_ns: int
    max_backlog_ns: int
    # Whether another AOD may take over this one's CPU time after each move group.
    hands_over: bool
    min_ramp_steps: int
    max_ramp_steps: int
    min_site_steps: int
    max_site_steps: int
    min_sweep_steps: int
    # For slopes that follow a curve: the maximum segment duration, if the device sustains it. Otherwise 0.
    curve_segment_ns: int
    # The shortest leg into which a sweep is divided, in sites. It is 1 unless one site overfills the FIFO.
    leg_sites: float = 1.0


class StepProfile(NamedTuple):
    """The steps of one instruction, and its effect on the backlog.

    It lasts `exact_ticks`, plus `busy_ticks` for its last writes. It raises the backlog by at most `rise_ns`,
    which is NO_CAPACITY if it can never be played. The net change is `change_ns`, but at least `left_ns`
    remains.
    """

    steps: int
    exact_ticks: float
    busy_ticks: int
    rise_ns: int
    left_ns: int
    change_ns: int


@jit_leaf
def compute_exact_ticks(budget: EventBudget, sites: float) -> float:
    """Return the nominal ticks of a sweep of `sites`, or of a ramp if `sites` is 0."""
    if sites:
        return compute_sweep_us(sites, budget.exact_site_ticks, budget.motion_power)
    return budget.exact_ramp_ticks


@jit_leaf
def compute_step_profile(
    budget: EventBudget, tones: int, cards: int, sites: float, backlog_ns: int, may_slow: bool
) -> StepProfile:
    """Return the finest profile for `tones` on `cards`: a sweep of `sites`, or a ramp if it is 0.

    With `may_slow`, a profile that the device cannot play in its nominal time is lengthened as required.
    """
    if sites:
        min_steps = budget.min_site_steps
        max_steps = budget.max_site_steps
        write_ns = budget.sweep_write_ns
    else:
        min_steps = budget.min_ramp_steps
        max_steps = budget.max_ramp_steps
        write_ns = budget.ramp_write_ns
    ticks = compute_exact_ticks(budget, sites)
    span_ns = TICK_NS * int(ticks + ROUNDING)
    select_ns = tones * budget.select_ns
    busy_ticks = tones * budget.write_ticks + budget.commit_ticks
    busy_ns = TICK_NS * busy_ticks
    step_ns = budget.step_ns + tones * write_ns + cards * budget.card_ns + (select_ns if tones > cards else 0)
    step_ns = max(busy_ns, step_ns)
    start_ns = budget.start_ns + select_ns + tones * budget.word_ns
    available_ns = (1 - IDLE_FRACTION) * span_ns - max(0, backlog_ns - budget.max_backlog_ns // 4)
    steps = max(min_steps, min(max_steps, int((available_ns - step_ns) / max(1.0, step_ns * (sites or 1.0)))))
    if sites:
        requested_steps = max(steps * sites, budget.min_sweep_steps * min(sites, 1.0))
        if budget.curve_segment_ns:
            requested_steps = max(
                requested_steps, min(span_ns // budget.curve_segment_ns, available_ns // max(1, step_ns) - 1)
            )
        steps = min(max(1, math.ceil(requested_steps - ROUNDING)), MAX_STEPS)
    headroom_ns = budget.max_backlog_ns - start_ns - step_ns
    min_span_ns = max(steps * max(busy_ns, TICK_NS), steps * step_ns - headroom_ns)
    if may_slow and min_span_ns > span_ns:
        span_ns = TICK_NS * -(-min_span_ns // TICK_NS)
        ticks = span_ns / TICK_NS
    excess_ns = steps * step_ns - span_ns
    if headroom_ns >= 0 and min_span_ns <= span_ns:
        rise_ns = start_ns + step_ns + max(0, excess_ns)
    else:
        rise_ns = NO_CAPACITY
    left_ns = start_ns + step_ns - busy_ns
    return StepProfile(steps, ticks, busy_ticks, rise_ns, left_ns, left_ns + excess_ns)


@jit_leaf
def compute_tune_profile(budget: EventBudget, phased: bool) -> StepProfile:
    """Return the profile of retuning one tone, with a new phase if `phased`."""
    busy_ns = TICK_NS * budget.tune_ticks
    rise_ns = max(budget.phased_tune_ns if phased else budget.tune_ns, busy_ns)
    return StepProfile(0, 0.0, budget.tune_ticks, rise_ns, rise_ns - busy_ns, rise_ns - busy_ns)


@jit_leaf
def compute_hardware_ramp_profile(budget: EventBudget, sites: float) -> StepProfile:
    """Return the profile of a one-tone sweep by the device's ramp generator."""
    ticks = compute_exact_ticks(budget, sites)
    rise_ns = max(budget.hardware_ramp_ns, TICK_NS * budget.hardware_ramp_ticks)
    change_ns = rise_ns - TICK_NS * int(ticks + ROUNDING)
    return StepProfile(0, ticks, budget.hardware_ramp_ticks, rise_ns, budget.tune_ns, change_ns)


# Construction of one AOD's `EventBudget` from the lab's core and RF source.

# break_realtime() gives 125 us of slack. The rest is for the call into the player.
INITIAL_SLACK_NS = 100_000
# FIFO entries reserved for events that the experiment sent just before, and for the gateware's latency.
RESERVED_EVENTS = 8
MAX_WAIT_NS = 10**9  # half of what a word holds
# The CPU time, in events, that the player needs to switch from one AOD to another.
AOD_SWITCH_EVENTS = 1
# For a device with slopes: segments in a curved sweep per segment of a depth ramp, and per flattened site.
CURVE_SLOPES = 3
FLATTENED_SITE_SLOPES = 2
# Each corner between two slopes kicks the atom. Kicks that come once in a trap's period add up.
CURVE_SEGMENT_NS = 1000
# Each leg starts and stops the atom, so only a slow sweep is divided within a site.
MIN_LEG_US = 30.0


def get_concurrency_range(device: Device, aods: int) -> range:
    """Return the counts of concurrent AODs, out of `aods`, that the compiler may try on `device`."""
    if not device.driven_by_core:
        return range(aods, aods + 1)
    # A staged write occupies the timeline for so long that it would delay another AOD's steps too much.
    return range(1, 2 if device.latches or device.glide_events else aods + 1)


def build_budget(lab: Lab, device: Device, aods: int = 1, at_once: int = 1) -> EventBudget:
    """Return the budget of the one-AOD `lab` on `device`, with `at_once` of `aods` concurrent."""
    core = lab.rf.core
    step_settings = lab.rf.staircase
    curved = lab.timing.sweep != "linear"
    flattened = bool(lab.aod.rows.flattening or lab.aod.columns.flattening)
    event_ns = math.ceil(core.event_ns)
    switch_events = 0
    if device.slopes:
        ramp_steps = (min(device.slopes, step_settings.min_ramp_steps), device.slopes)
        site_steps = (FLATTENED_SITE_SLOPES * flattened,) * 2
        max_backlog_ns = 2**40
        initial_backlog_ns = 0
        if device.queue:
            # The budget takes every tick as TICK_NS.
            event_ns = math.ceil(device.queue[0] * TICK_NS / device.tick_ns)
            max_backlog_ns = device.queue[1] * event_ns
    else:
        ramp_steps = (step_settings.min_ramp_steps, step_settings.max_ramp_steps)
        min_site_steps = min(compute_min_site_steps(lab), MAX_STEPS)
        site_steps = (min_site_steps, max(min_site_steps, step_settings.max_site_steps))
        # Spreading leaves lanes part full, so count on half of them.
        events = core.fifo_depth * (max(1, core.lanes // 2) if core.spread else 1)
        max_backlog_ns = min(MAX_WAIT_NS, (events - RESERVED_EVENTS) * event_ns)
        initial_backlog_ns = max(0, max_backlog_ns + RESERVED_EVENTS * event_ns - INITIAL_SLACK_NS)
        # Another AOD's set-up can delay a step, which compresses the steps after it.
        max_backlog_ns -= (at_once - 1) * max(device.tones) * device.tune_ticks * TICK_NS
        event_ns = at_once * event_ns
        switch_events = AOD_SWITCH_EVENTS * (aods > 1)
    if device.restores_phases:
        phased_tune_events = device.phased_tune_events
    else:
        phased_tune_events = device.tune_events
    hardware_ramp_events = device.glide_events + (1 + START_WORDS) * device.word_events + switch_events
    budget = EventBudget(
        exact_ramp_ticks=round(lab.t1_us * 1e3 / device.tick_ns, 6),
        exact_site_ticks=round(lab.t2_us * 1e3 / device.tick_ns, 6),
        motion_power=MOTION_POWERS[lab.timing.motion],
        settle_ticks=math.ceil(round(lab.aod.settle_us * 1e3 / device.tick_ns, 6)),
        write_ticks=device.write_ticks,
        commit_ticks=device.commit_ticks,
        tune_ticks=device.tune_ticks,
        hardware_ramp_ticks=device.glide_ticks,
        ramp_write_ns=device.ramp_write_events * event_ns,
        sweep_write_ns=device.sweep_write_events * event_ns,
        select_ns=device.select_events * event_ns,
        card_ns=device.card_events * event_ns,
        word_ns=device.word_events * event_ns,
        start_ns=(START_WORDS * device.word_events + switch_events) * event_ns,
        step_ns=(device.step_events + switch_events * (at_once > 1)) * event_ns,
        tune_ns=(device.word_events + device.tune_events + switch_events) * event_ns,
        phased_tune_ns=(device.word_events + phased_tune_events + switch_events) * event_ns,
        hardware_ramp_ns=hardware_ramp_events * event_ns
        if device.glide_events and not (curved or flattened)
        else 0,
        initial_backlog_ns=initial_backlog_ns,
        max_backlog_ns=max_backlog_ns,
        hands_over=at_once < aods,
        min_ramp_steps=ramp_steps[0],
        max_ramp_steps=ramp_steps[1],
        min_site_steps=site_steps[0],
        max_site_steps=site_steps[1],
        min_sweep_steps=max(1, CURVE_SLOPES * device.slopes * curved),
        curve_segment_ns=round(CURVE_SEGMENT_NS * TICK_NS / device.tick_ns)
        if device.slopes and curved
        else 0,
    )
    if device.driven_by_core and step_settings.min_site_steps is None and lab.timing.motion == CONSTANT_SPEED:
        return budget._replace(leg_sites=_find_leg_sites(budget, lab.t2_us))
    return budget


def _find_leg_sites(budget: EventBudget, t2_us: float) -> float:
    """Return the largest 1/n of a site that fits the FIFO for one tone, or 1 if no slow leg does."""
    for leg_count in range(1, int(t2_us / MIN_LEG_US) + 1):
        if compute_step_profile(budget, 1, 1, 1 / leg_count, 0, False).rise_ns != NO_CAPACITY:
            return 1 / leg_count
    return 1.0


def compute_max_event_ns(lab: Lab, device: Device, aods: int) -> float:
    """Return the maximum `rf.core.event_ns` at which `aods` AODs like `lab`'s sweep with no wait."""
    budget = build_budget(lab, device, aods, aods)
    site_ns = budget.min_site_steps * (budget.step_ns + budget.sweep_write_ns + budget.card_ns)
    return math.ceil(lab.rf.core.event_ns) * (1 - IDLE_FRACTION) * 1e3 * lab.t2_us / site_ns
