"""Errors for a lab or a plan that cannot be played, each with its values and a hint."""

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.limits import MAX_PROGRAM_WORDS
from artiq_pca.physics.model import ASSUMED_PERIOD_US, count_jump_limited_steps, find_shortest_period_us
from artiq_pca.planning.move_table import ALSO, CAPTURE, OPCODE, A, B
from artiq_pca.planning.move_table_queries import get_swept_axis
from artiq_pca.planning.plan import Plan
from artiq_pca.rf.event_budget import EventBudget
from artiq_pca.rf.program import TICKS_PER_US
from artiq_pca.rf.tuning import Tuning


def create_event_rate_error(lab: Lab, budget: EventBudget, sweep: bool) -> Unplayable:
    """Return the error for when one tone cannot play a ramp, or one site of a `sweep`."""
    if sweep:
        name = "t2"
        time_us = lab.t2_us
        key = "min_site_steps"
        cpu_ns = budget.sweep_write_ns
        steps = max(budget.min_site_steps, budget.min_sweep_steps)
    else:
        name = "t1"
        time_us = lab.t1_us
        key = "min_ramp_steps"
        cpu_ns = budget.ramp_write_ns
        steps = budget.min_ramp_steps
    hint = f"Lengthen {name}, lower rf.staircase.{key}, or check [rf.core]."
    if sweep and lab.rf.staircase.min_site_steps is None and steps > count_jump_limited_steps(lab):
        hint = (
            "Fewer steps would come near the trap frequency and heat the atoms. Give a shorter timing.t2_us, "
            "check [atoms], the beams and [rf.core], or state rf.staircase.min_site_steps."
        )
    cpu_us = (cpu_ns + budget.card_ns + budget.step_ns) / 1e3
    device_us = (budget.write_ticks + budget.commit_ticks) / TICKS_PER_US
    return Unplayable(
        f"The {lab.rf.backend} back end cannot play {name} = {time_us:g} us in {steps} steps. One step of "
        f"one tone takes {device_us:g} us on the device and {cpu_us:g} us of CPU "
        f"time, and the FIFO covers {budget.max_backlog_ns / 1e3:g} us. {hint}"
    )


def create_resonance_error(lab: Lab, step_us: float) -> Unplayable:
    """Return the error for sweep steps of `step_us`, too close to the trap's period."""
    period_us = find_shortest_period_us(lab)
    assumption = ""
    if period_us is None:
        period_us = ASSUMED_PERIOD_US
        assumption = "That period is assumed: give [atoms] and the beams of [traps] and [aod] for your own. "
    return Unplayable(
        f"The {lab.rf.backend} back end needs {step_us:.2g} us for each step of a sweep, and steps of over "
        f"half the trap's period of {period_us:.2g} us heat the atoms out. {assumption}Use a planner that "
        "sweeps one axis at a time, such as two-pass, or fewer tones, or an AWG. To play it all the same, "
        "state rf.staircase.min_site_steps."
    )


def create_fifo_depth_error(lab: Lab) -> Unplayable:
    """Return the error for a FIFO that cannot hold the set-up events of one tone."""
    return Unplayable(
        f"rf.core.fifo_depth = {lab.rf.core.fifo_depth} is too shallow for the {lab.rf.backend} back end "
        "to set up one tone. Check it against the gateware: the usual depth is 128."
    )


def create_power_error(lab: Lab, tuning: Tuning, axis: int, tone_count: int) -> Unplayable:
    """Return the error for `tone_count` tones of `axis` that exceed its power or peak limit."""
    tuned = tuning.axes[lab.get_output_index(axis)]
    table = lab.get_aod_table_name(axis)
    return Unplayable(
        f"{tone_count} tones of amplitude {tuned.max_amplitude:.4g} on {table} make a power of "
        f"{tone_count * tuned.max_amplitude**2:.4g} and a peak of up to "
        f"{tone_count * tuned.max_amplitude:.4g}, but the limits are "
        f"{lab.get_aod_axis(axis).max_power:g} (max_power) and {tuned.max_peak:g} (max_peak), which allow "
        f"{tuned.max_active_tones}. Lower {table}.tone_amplitude or {table}.tones."
    )


def create_tone_gap_error(lab: Lab, axis: int) -> Unplayable:
    """Return the error for two tones of `axis` that come closer than `min_tone_gap_mhz`."""
    return Unplayable(
        f"Two tones of {lab.get_aod_table_name(axis)} come too near each other: its "
        f"min_tone_gap_mhz = {lab.get_aod_axis(axis).min_tone_gap_mhz:g} needs "
        f"{lab.compute_tone_gap_um(axis):.3g} um. "
        "Use the planner 'lanes', which keeps to that gap, or lower it."
    )


def create_step_size_error(lab: Lab) -> Unplayable:
    """Return the error for a two-axis sweep of which one step exceeds the FIFO."""
    return Unplayable(
        f"A sweep moves both axes with more tones than the {lab.rf.backend} back end can step at once, with "
        f"rf.core.fifo_depth = {lab.rf.core.fifo_depth}. Lower the tones of aod.rows and aod.columns."
    )


def create_step_band_error(lab: Lab, plan: Plan, row: int, in_band: Ints) -> Unplayable:
    """Return the band error for the move table's `row`. `in_band` is indexed [axis, waypoint]."""
    move_table = plan.move_table
    first_row = int(np.flatnonzero(move_table[: row + 1, OPCODE] < ALSO)[-1])
    if move_table[first_row, OPCODE] == CAPTURE:
        axis = int(in_band[0, move_table[row, A] + 1])
        return create_band_error(lab, axis, plan.waypoints.um[axis][move_table[row, A + axis] + 1])
    axis = get_swept_axis(move_table, first_row, row)
    return create_band_error(lab, axis, plan.waypoints.um[axis][move_table[row, B] + 1])


def create_edge_band_error(lab: Lab, axis: int, site: int) -> Unplayable:
    """Return the band error for line `site` of `axis`, where -1 is before the first line."""
    return create_band_error(lab, axis, float(lab.geometry.to_um(axis, site)))


def create_band_error(lab: Lab, axis: int, position_um: float) -> Unplayable:
    """Return the error for a tone of `axis` at `position_um`, outside its frequency range."""
    aod = lab.get_aod_axis(axis)
    mhz = float(lab.to_frequency_hz(axis, position_um)) / 1e6
    if aod.band_min_mhz <= mhz <= aod.band_max_mhz:
        return Unplayable(
            f"A tweezer at {'yx'[axis]} = {position_um:g} um "
            "is further beyond the array's edge than the tones "
            "are tuned for. Stay within one site of it, or state traps.clearance_um."
        )
    return Unplayable(
        f"A tweezer that goes beyond the array's edge needs {mhz:g} MHz, but the band of "
        f"{lab.get_aod_table_name(axis)} is {aod.band_min_mhz:g} to {aod.band_max_mhz:g} MHz. "
        "Leave room for one more site at each end of the band."
    )


def create_release_error(plan: Plan, row: int) -> Unplayable:
    """Return the error for a release at `row` that can disable neither of its tweezer's tones."""
    site = plan.move_table[row, A:].tolist()
    if not plan.waypoints.are_grid_lines:
        site = [round(float(plan.waypoints.um[axis][site[axis] + 1]), 3) for axis in (0, 1)]
    return Unplayable(
        f"The plan releases the atom at {site} while other atoms still need both its row "
        "tone and its column tone, so its tweezer cannot go out. Release a whole row or column."
    )


def create_program_size_error() -> Unplayable:
    """Return the error for a Program that does not fit on the core's stack."""
    return Unplayable(
        f"The plan needs a Program of more than {MAX_PROGRAM_WORDS} words. "
        "Use a smaller array or another planner."
    )


def create_duration_error(lab: Lab, seconds: float, max_duration_s: float) -> Unplayable:
    """Return the error for a round of `seconds` that exceeds the device's `max_duration_s`."""
    return Unplayable(
        f"The plan takes {seconds:.3g} s, but the {lab.rf.backend} back end "
        f"holds at most {max_duration_s:.3g} s. "
        "Use a faster planner, shorter times or a smaller array."
    )


def create_clock_drift_error(lab: Lab, duration_s: float, max_duration_s: float) -> Unplayable:
    """Return the error for a round in which cards with independent oscillators would drift apart."""
    return Unplayable(
        f"The plan takes {duration_s:.3g} s, but without a common reference clock the cards of the "
        f"{lab.rf.backend} back end stay synchronised for only {max_duration_s:.3g} s. Connect a reference "
        "and set reference_clock_mhz, or use a faster planner."
    )


def create_aod_count_error(lab: Lab, required_aods: int) -> Unplayable:
    """Return the error for a plan that uses `required_aods` AODs, more than the lab has."""
    return Unplayable(
        f"The plan uses {required_aods} AODs, but the lab has aod.count = {lab.aod.count}. "
        "Plan with this lab."
    )


def create_no_chain_error() -> Unplayable:
    """Return the error for a chain plan in a lab with static traps."""
    return Unplayable(
        "The plan is for a chain, but the lab has static traps. "
        'Give the lab with traps.source = "aod" that it was made for.'
    )


def create_tone_hold_error(lab: Lab) -> Unplayable:
    """Return the error for a chain on a back end that disables its tones after each Program."""
    return Unplayable(
        f'With traps.source = "aod" the tones must stay lit between moves, but the {lab.rf.backend} back end '
        "does not say that they do (Device.stays_lit). Use another back end, or static traps."
    )


def create_tone_count_error(lab: Lab, tuning: Tuning, axis: int, traps: int) -> Unplayable:
    """Return the error for a chain along `axis` with more `traps` than its output has tones."""
    available_tones = tuning.axes[lab.get_output_index(axis)].tones
    if available_tones < tuning.device.tones[lab.get_output_index(axis)]:
        limit = f"{lab.get_aod_table_name(axis)}.tones is"
    else:
        limit = f"for {lab.get_aod_table_name(axis)} the {lab.rf.backend} back end has only"
    return Unplayable(
        f"The chain needs a tone for each of its {traps} traps, but {limit} {available_tones}. "
        "Use fewer traps, or more tones: a back end that computes samples has hundreds."
    )


def create_chain_gap_error(lab: Lab, axis: int, gap_hz: float) -> Unplayable:
    """Return the error for adjacent chain tones only `gap_hz` apart, in either layout."""
    table = lab.get_aod_table_name(axis)
    return Unplayable(
        f"Two tones of the chain are only {gap_hz / 1e6:.4g} MHz apart, but {table}.min_tone_gap_mhz = "
        f"{lab.get_aod_axis(axis).min_tone_gap_mhz:g}. "
        f"Raise {table}.step_mhz or target.spacing_um, or lower it."
    )


def create_default_step_error(lab: Lab, axis: int, gap_hz: float, min_gap_hz: float) -> Unplayable:
    """Return the error for a chain whose `gap_hz` is below `min_gap_hz` with `step_mhz` unset."""
    table = lab.get_aod_table_name(axis)
    aod = lab.get_aod_axis(axis)
    return Unplayable(
        f"{table}.step_mhz is unset, and in the band of {aod.band_min_mhz:g} to {aod.band_max_mhz:g} MHz two "
        f"tones of the chain are only {gap_hz / 1e6:.2f} MHz apart. Below {min_gap_hz / 1e6:g} MHz their "
        "beat heats the atoms out. Use fewer traps, a wider band or a larger target.spacing_um, or "
        f"state {table}.step_mhz."
    )


def create_chain_move_error() -> Unplayable:
    """Return the error for a plan that moves a tone past another, or off its line."""
    return Unplayable(
        "The plan changes the order of a chain's atoms, or takes one to a site that its own AOD does not "
        "make. Use the planner 'chain'."
    )


def create_inactive_site_error(lab: Lab, site: int) -> Unplayable:
    """Return the error for a move from flat `site`, whose tone an earlier Program disabled."""
    return Unplayable(
        f"The plan takes an atom from site {lab.geometry.format_site(site)}, but no tone is lit there. "
        "Plan only with the sites that the last Program left lit, or restore the comb and load again."
    )
