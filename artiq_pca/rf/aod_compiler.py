"""The per-AOD part of the compiler: its tuning, its limits, and the two passes that write its words."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.errors import Unplayable
from artiq_pca.lab import Lab
from artiq_pca.lab.geometry import Waypoints
from artiq_pca.lab.grid_lines import COORDINATE_TOLERANCE_UM
from artiq_pca.lab.setup import AodSetup
from artiq_pca.limits import MAX_PROGRAM_WORDS
from artiq_pca.physics.model import ASSUMED_PERIOD_US, find_shortest_period_us
from artiq_pca.planning.move_table import get_step_rows
from artiq_pca.planning.plan import Plan
from artiq_pca.rf import error_messages
from artiq_pca.rf import program as p
from artiq_pca.rf.encoder import SCHEDULED, STEP_OFFSET_DTYPE, TONE_STATE_DTYPE, TOO_WIDE, encode_changes
from artiq_pca.rf.event_budget import (
    NO_CAPACITY,
    EventBudget,
    build_budget,
    compute_step_profile,
    get_concurrency_range,
)
from artiq_pca.rf.program import Program, Words
from artiq_pca.rf.strobe import StrobeRewriter
from artiq_pca.rf.tone_allocation import (
    CHANGE_DTYPE,
    MAX_CHANGES_PER_ROW,
    OUT_OF_BAND,
    STILL_HELD,
    assign_tones,
)
from artiq_pca.rf.tuning import TUNED_WAYPOINT_DTYPE, Tuning

# Steps of a sweep that are longer than this fraction of the trap's period heat the atom resonantly.
MAX_STEP_PERIODS = 0.6
_NO_STEP_OFFSETS = np.zeros(1, STEP_OFFSET_DTYPE)


class ToneChanges(NamedTuple):
    """CHANGE_DTYPE records, the [axis, waypoint] table that they index, and the count of marked steps."""

    changes: Any
    waypoints: Any
    steps: int = 0


class EncodedProgram(NamedTuple):
    """One AOD's words, without waits for other AODs.

    `step_offsets` has a record for the start and for each step's end. With a strobe, its ticks are those of
    the bus, and each step's tweezers stay active for a further `release_delays` ticks. `max_step_ticks` is
    the longest step of a sweep that has enough steps to be resonant.
    """

    words: Words
    ticks: int
    nominal_ticks: float
    max_step_ticks: float
    step_offsets: Any
    release_delays: Any = 0


class ProgramWriter:
    """The compiler for `aod`, one of `aods` AODs. Raises `Unplayable` if it cannot move an atom.

    `axes` holds the tuning of the array's rows and columns, and `tones` their maximum tone counts. `budgets`
    maps each feasible count of concurrent AODs to its `EventBudget`.
    """

    def __init__(self, aod: AodSetup, aods: int) -> None:
        lab = aod.lab
        self.aod = aod
        self.lab = lab
        self.tuning = Tuning(lab)
        self.axes = (self.tuning.axes[lab.get_output_index(0)], self.tuning.axes[lab.get_output_index(1)])
        self.tones = (self.axes[0].tones, self.axes[1].tones)
        self._geometry = lab.geometry
        self._hardware = lab.aod.hardware
        self._aod_index = lab.aod_number
        self._tone_gaps_um = (lab.compute_tone_gap_um(0), lab.compute_tone_gap_um(1))
        device = self.tuning.device
        candidate_budgets = {
            at_once: build_budget(lab, device, aods, at_once)
            for at_once in get_concurrency_range(device, aods)
        }
        budget = candidate_budgets[min(candidate_budgets)]
        if error := _find_budget_error(lab, budget):
            raise error
        self.budgets = {
            at_once: candidate
            for at_once, candidate in candidate_budgets.items()
            if not _find_budget_error(lab, candidate)
        }

        # An explicit rf.staircase.min_site_steps disables the resonance check.
        self._max_step_us = math.inf
        if device.driven_by_core and lab.rf.staircase.min_site_steps is None:
            self._max_step_us = MAX_STEP_PERIODS * (find_shortest_period_us(lab) or ASSUMED_PERIOD_US)

        self._strobe = StrobeRewriter(lab, self.tuning) if lab.timing.strobe_mhz else None
        self._tone_count = np.array(self.tones)
        self._initial_tone_states = self._create_tone_states()
        self._cached_waypoints: tuple[Waypoints | None, Any] = (None, None)
        self._changes = np.empty(0, CHANGE_DTYPE)
        self._words = np.empty(4096, np.int32)
        self._words[p.RAMP_TICKS] = int(budget.exact_ramp_ticks)
        self._words[p.SITE_TICKS] = round(budget.exact_site_ticks)
        self._words[p.SWEEP_CURVE] = p.SWEEPS.index(lab.timing.sweep)
        self._words[p.RAMP_CURVE] = len(p.SWEEPS) + p.RAMPS.index(lab.timing.ramp)

    def build_changes(self, plan: Plan, rows: Ints | None = None) -> ToneChanges:
        """Run the first pass over `plan`. Raise `Unplayable` if it exceeds a limit.

        The result is valid until the next call. With several AODs, `rows` selects the move table rows that
        this one plays, and the `EncodedProgram` then records where each of their steps ends.
        """
        aod = None if rows is None or len(rows) == len(plan.move_table) else self._aod_index
        plan.check_hardware(self._hardware, *self.tones, aod=aod)
        # A limit that the entire plan meets is met by each AOD, and is much faster to check.
        if plan.tones[0] > self.axes[0].max_active_tones or plan.tones[1] > self.axes[1].max_active_tones:
            self.check_power(plan.tones if aod is None else plan.get_requirements(aod).tones)
        gaps_um = self._tone_gaps_um
        if max(gaps_um) > self._geometry.clearance_um and not plan.has_tone_separation(gaps_um):
            if aod is None:
                raise error_messages.create_tone_gap_error(
                    self.lab, int(plan.has_tone_separation((gaps_um[0], 0.0)))
                )
            for axis in np.flatnonzero(
                np.add(plan.get_requirements(aod).tone_gap_um, COORDINATE_TOLERANCE_UM) < gaps_um
            ):
                raise error_messages.create_tone_gap_error(self.lab, int(axis))
        return self._assign_tones(plan, rows)

    def check_power(self, tone_counts: Sequence[int]) -> None:
        """Raise `Unplayable` if the row and column `tone_counts` exceed the power or peak limit."""
        for axis, count in enumerate(tone_counts):
            if count > self.axes[axis].max_active_tones:
                raise error_messages.create_power_error(self.lab, self.tuning, axis, count)

    def write(self, draft: ToneChanges, at_once: int = 1) -> EncodedProgram:
        """Run the second pass, within the budget for `at_once` concurrent AODs."""
        if draft.steps:
            step_offsets = np.zeros(draft.steps + 1, STEP_OFFSET_DTYPE)
        else:
            step_offsets = _NO_STEP_OFFSETS
        arguments = (
            draft.changes,
            draft.waypoints,
            self._initial_tone_states,
            self.budgets[at_once],
            step_offsets,
        )
        while (result := encode_changes(*arguments, self._words))[0] != SCHEDULED:
            if result[0] == TOO_WIDE:
                raise error_messages.create_step_size_error(self.lab)
            if len(self._words) >= MAX_PROGRAM_WORDS:
                raise error_messages.create_program_size_error()
            capacity = max(3 * len(draft.changes), 4 * len(self._words))
            self._words = np.resize(self._words, min(MAX_PROGRAM_WORDS, capacity))
        _, length, ticks, nominal_ticks, max_step_ticks = result
        encoded = EncodedProgram(
            self._words[:length].copy(), ticks, nominal_ticks, max_step_ticks, step_offsets
        )
        if self._strobe and draft.steps:
            step_offsets["ticks"], release_delays = self._strobe.compute_step_ticks(
                encoded.words, step_offsets["length"]
            )
            encoded = encoded._replace(ticks=int(step_offsets["ticks"][-1]), release_delays=release_delays)
        return encoded

    def build_program(self, encoded: EncodedProgram) -> Program:
        """Return this AOD's Program. Raise `Unplayable` if it exceeds a limit of the device."""
        device = self.tuning.device
        if self._strobe:
            words, ticks = self._strobe.rewrite_words(encoded.words)
            encoded = encoded._replace(words=words, ticks=ticks)
        if (seconds := 1e-9 * encoded.ticks * device.tick_ns) > device.longest_s:
            raise error_messages.create_duration_error(self.lab, seconds, device.longest_s)
        if seconds > device.max_unsynchronised_s:
            raise error_messages.create_clock_drift_error(self.lab, seconds, device.max_unsynchronised_s)
        # A sweep on both axes is slowed if the CPU is too slow for it, which lengthens its steps.
        if (step_us := encoded.max_step_ticks * device.tick_ns / 1e3) > self._max_step_us:
            raise error_messages.create_resonance_error(self.lab, step_us)
        nominal_us = round(encoded.nominal_ticks * device.tick_ns / 1e3, 6)
        return Program(encoded.words, nominal_us, encoded.ticks * device.tick_ns / 1e3)

    def compile_static_tones(
        self, positions_um: tuple[Sequence[float], Sequence[float]], seconds: float
    ) -> Program:
        """Return a Program that holds tones at the y and x of `positions_um` for `seconds`."""
        enable_words = []
        disable_words = []
        for axis, axis_positions_um in enumerate(positions_um):
            tuned = self.axes[axis]
            if len(axis_positions_um) > min(tuned.tones, tuned.max_active_tones):
                raise error_messages.create_power_error(self.lab, self.tuning, axis, len(axis_positions_um))
            waypoints = tuned.tune_sites(self._geometry.to_sites(axis, np.array(axis_positions_um, float)))
            for position_um, waypoint, tone_state in zip(
                axis_positions_um, waypoints, self._initial_tone_states[axis], strict=False
            ):
                if not waypoint["in_band"]:
                    raise error_messages.create_band_error(self.lab, axis, position_um)
                disable_words.append(p.TUNE | int(tone_state["number"]) << p.TONE_SHIFT)
                flags = p.ACTIVE | p.PHASED | p.NEW_FREQUENCY | int(waypoint["phase"]) << p.PHASE_SHIFT
                enable_words += [disable_words[-1] | flags, int(waypoint["word"])]
        device = self.tuning.device
        ticks = math.ceil(1e9 * seconds / device.tick_ns)
        words = [*self._words[: p.HEADER_LENGTH], *enable_words, *p.encode_wait(ticks), *disable_words, p.END]
        duration_us = (ticks + 2 * len(disable_words) * device.tune_ticks) * device.tick_ns / 1e3
        return Program(np.array(words, np.int32), duration_us, duration_us)

    def tune_waypoints(self, sites: Sequence[Any]) -> Any:
        """Return the [axis, waypoint] table of TUNED_WAYPOINT_DTYPE for the y and x in `sites`."""
        table = np.zeros((2, max(map(len, sites))), TUNED_WAYPOINT_DTYPE)
        for axis, coordinates in enumerate(sites):
            table[axis, : len(coordinates)] = self.axes[axis].tune_sites(coordinates)
        return table

    def _assign_tones(self, plan: Plan, rows: Ints | None) -> ToneChanges:
        if self._cached_waypoints[0] is not plan.waypoints:  # all plans on a grid share their waypoints
            self._cached_waypoints = (plan.waypoints, self.tune_waypoints(plan.waypoints.sites))
        if rows is None:
            move_table = plan.move_table
        else:
            move_table = plan.move_table.take(rows, axis=0)
        waypoints = self._cached_waypoints[1]
        move_table.setflags(write=False)  # like a plan's table, or numba would compile again
        if len(move_table) > MAX_PROGRAM_WORDS:
            raise error_messages.create_program_size_error()
        if len(self._changes) < MAX_CHANGES_PER_ROW * len(move_table):
            self._changes = np.empty(2 * MAX_CHANGES_PER_ROW * len(move_table), CHANGE_DTYPE)
        status, count_or_row = assign_tones(
            move_table, self._tone_count, waypoints, rows is not None, self._changes
        )
        if status in (OUT_OF_BAND, STILL_HELD):
            row = count_or_row if rows is None else int(rows[count_or_row])
            if status == OUT_OF_BAND:
                raise error_messages.create_step_band_error(self.lab, plan, row, waypoints["in_band"])
            raise error_messages.create_release_error(plan, row)
        return ToneChanges(
            self._changes[:count_or_row], waypoints, 0 if rows is None else len(get_step_rows(move_table))
        )

    def _create_tone_states(self) -> Any:
        tone_states = np.zeros((2, max(self.tones)), TONE_STATE_DTYPE)
        cards = self.tuning.get_tone_cards()
        for tone_index, (output, tone) in enumerate(self.tuning.tone_places()):
            tone_states[self.lab.get_output_index(output), tone] = (tone_index, cards[tone_index], 0, np.nan)
        return tone_states


def _find_budget_error(lab: Lab, budget: EventBudget) -> Unplayable | None:
    """Return the error if `budget` cannot play one tone over one leg, and otherwise None.

    Any plan can be split down to that, so it decides whether all plans are playable.
    """
    for sites in (0.0, budget.leg_sites):
        if compute_step_profile(budget, 1, 1, sites, 0, False).rise_ns == NO_CAPACITY:
            return error_messages.create_event_rate_error(lab, budget, sweep=sites > 0)
    if max(budget.phased_tune_ns, budget.hardware_ramp_ns) > budget.max_backlog_ns:
        return error_messages.create_fifo_depth_error(lab)
    return None
