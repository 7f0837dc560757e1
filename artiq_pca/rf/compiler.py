"""Compile a validated Plan to a Program, or reject it before anything plays."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.errors import InputError, Unplayable
from artiq_pca.lab import Lab
from artiq_pca.limits import MAX_PROGRAM_WORDS
from artiq_pca.planning.move_table import CHAIN, STAGE, STAGE_MASK, get_row_steps, get_step_aods
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.timetable import Timetable
from artiq_pca.rf import error_messages
from artiq_pca.rf.aod_compiler import EncodedProgram, ProgramWriter, ToneChanges
from artiq_pca.rf.chain_tones import ChainTones
from artiq_pca.rf.devices import require_aods
from artiq_pca.rf.program import NO_TONE, HeldToneState, Program, encode_wait, join_programs

# Alignment of several AODs' words to one clock, with a WAIT wherever one depends on another.


def align_to_timetable(
    plan: Plan, encoded_programs: Sequence[EncodedProgram], at_once: int
) -> list[EncodedProgram]:
    """Delay each AOD's entry of `encoded_programs` to follow the timetable of `plan`, at actual durations.

    The resulting times are validated, which raises `InvalidPlan` if tweezers collide.
    """
    aods = get_step_aods(plan.move_table)
    ticks, release_delays = np.empty((2, len(aods)))
    aod_step_indices = [np.flatnonzero(aods == aod) for aod in range(len(encoded_programs))]
    for encoded, step_indices in zip(encoded_programs, aod_step_indices, strict=True):
        ticks[step_indices] = np.diff(encoded.step_offsets["ticks"])
        release_delays[step_indices] = encoded.release_delays
    starts = plan.build_timetable(ticks, release_delays, at_once=at_once).start_us
    aligned = []
    for encoded, step_indices in zip(encoded_programs, aod_step_indices, strict=True):
        delayed, starts[step_indices] = _delay_steps(encoded, starts[step_indices].astype(np.int64))
        aligned.append(delayed)
    plan.check_timetable(Timetable(starts, starts + ticks + release_delays))
    return aligned


def align_independent_programs(
    encoded_programs: Sequence[EncodedProgram], at_once: int
) -> list[EncodedProgram]:
    """Start each of the independent `encoded_programs` as early as possible, with `at_once` concurrent."""
    aligned = []
    free_at = [0] * at_once
    for encoded in encoded_programs:
        start = min(free_at)
        free_at[free_at.index(start)] = start + encoded.ticks
        aligned.append(_delay_steps(encoded, start + encoded.step_offsets["ticks"][:-1])[0])
    return aligned


def compute_total_ticks(encoded_programs: Sequence[EncodedProgram]) -> int:
    """Return the ticks until the last of `encoded_programs` ends."""
    return max(encoded.ticks for encoded in encoded_programs)


def compute_min_total_ticks(encoded_programs: Sequence[EncodedProgram], at_once: int) -> float:
    """Return a lower bound on the total ticks of `encoded_programs`, with `at_once` concurrent."""
    return max(
        compute_total_ticks(encoded_programs), sum(encoded.ticks for encoded in encoded_programs) / at_once
    )


def _delay_steps(encoded: EncodedProgram, starts: Ints) -> tuple[EncodedProgram, Ints]:
    """Return `encoded` with each step delayed until its tick in `starts`, and the resulting start ticks."""
    undelayed_starts = encoded.step_offsets["ticks"][:-1]
    delays = np.maximum.accumulate(starts - undelayed_starts).tolist()
    segments: list[Any] = []
    copied_length = delayed = 0
    # Invariant: `segments` hold the words before `copied_length`, with WAITs for `delayed` ticks among them.
    for length, delay in zip(encoded.step_offsets["length"].tolist(), delays, strict=False):
        if delay > delayed:
            segments += encoded.words[copied_length:length], encode_wait(delay - delayed)
            copied_length = length
            delayed = delay
    words = np.concatenate([*segments, encoded.words[copied_length:]], dtype=np.int32)
    return encoded._replace(words=words, ticks=encoded.ticks + delayed), undelayed_starts + delays


# `auto` evaluates fewer plans than this for one shot.
_PROGRAM_CACHE_SIZE = 8


class Compiler:
    """The plan compiler of one lab. Its constructor raises `Unplayable` if the lab cannot move any atom.

    `axes` holds the tuning of the array's rows and columns, and `tones` their maximum tone counts under both
    the lab's and the back end's limits. These two, `tuning` and the setup `aod` are the first AOD's; `aods`
    holds the `ProgramWriter` of each AOD. `concurrency_range` lists the feasible counts of concurrent AODs,
    in ascending order. `chains` maps the index of each AOD that generates a chain to its tones.
    """

    def __init__(self, lab: Lab) -> None:
        require_aods(lab)
        setup = lab.setup
        self.lab = lab
        self._geometry = lab.geometry
        self.aods = tuple(ProgramWriter(aod, len(setup.aods)) for aod in setup.aods)
        first = self.aods[0]
        self.aod = first.aod
        self.tuning = first.tuning
        self.axes = first.axes
        self.tones = first.tones
        self.concurrency_range = sorted(
            set(first.budgets).intersection(*(writer.budgets for writer in self.aods))
        )
        self.chains = {aod.index: ChainTones(self.aods[aod.index]) for aod in setup.aods if aod.needs_rf}
        self._program_cache: deque[tuple[Plan, Program]] = deque(maxlen=_PROGRAM_CACHE_SIZE)

    def compile(self, plan: Plan, rest: HeldToneState | None = None) -> Program:
        """Return the Program of `plan`. Raise `InvalidPlan` or `Unplayable` if this lab cannot play it.

        A chain's Program starts from `rest`, the state after the previous Program; by default, from the comb.
        """
        for cached_plan, program in self._program_cache:
            if cached_plan is plan and rest is None:
                return program
        plan = self._adapt_to_lab_geometry(plan)
        if self._is_chain_move(plan):
            return self._compile_chain_moves(plan, rest or self._comb_held_tones)
        return self._compile_tweezer_moves(plan)

    def compute_duration_us(self, plan: Plan) -> float:
        """Return the duration of `plan` on this lab's back end, including set-up and waits."""
        program = self.compile(plan)
        self._program_cache.append((plan, program))  # so that the selected plan is not compiled twice
        return program.played_us

    def compile_per_aod(self, plans: Sequence[Plan]) -> Program:
        """Compile one test pattern per AOD, to play together. Collisions between AODs are not checked."""
        pairs = zip(self.aods, plans, strict=True)
        return self._build_fastest_program(
            [writer.build_changes(plan, np.arange(len(plan.move_table))) for writer, plan in pairs]
        )

    def comb(self) -> Program:
        """Return a Program that enables each chain's comb from any state, and leaves it active."""
        return self._comb

    def compile_static_tones(
        self, positions_um: tuple[Sequence[float], Sequence[float]], seconds: float
    ) -> Program:
        """Return a Program that holds the first AOD's tones at the y and x of `positions_um`."""
        first, *others = self.aods
        return join_programs(
            [
                first.compile_static_tones(positions_um, seconds),
                *(writer.compile_static_tones(((), ()), 0) for writer in others),
            ]
        )

    def _is_chain_move(self, plan: Plan) -> bool:
        """Return whether `plan` is for the lab's chains. Raises `Unplayable` if it needs a missing chain."""
        if not len(plan.move_table):
            return bool(self.chains)
        if plan.move_table[0, STAGE] & STAGE_MASK != CHAIN:
            # Moves with no target are a test pattern, which starts and ends with all tones off in any lab.
            return bool(self.chains and plan.target.any())
        if not self.chains:
            raise error_messages.create_no_chain_error()
        return True

    def _compile_tweezer_moves(self, plan: Plan) -> Program:
        """Return the Program of a plan that starts and ends with no tone enabled."""
        if plan.aods > len(self.aods):
            raise error_messages.create_aod_count_error(self.lab, plan.aods)
        if len(self.aods) == 1:  # it waits for no other AOD, so skip the timetable and its validation
            writer = self.aods[0]
            return writer.build_program(writer.write(writer.build_changes(plan)))
        aods = get_step_aods(plan.move_table)[get_row_steps(plan.move_table)]
        aod_changes = [
            writer.build_changes(plan, np.flatnonzero(aods == n)) for n, writer in enumerate(self.aods)
        ]
        nominal_us = plan.timetable(self.lab.t1_us, self.lab.t2_us, self.lab.timing.motion).time_us
        return replace(
            self._build_fastest_program(aod_changes, partial(align_to_timetable, plan)), nominal_us=nominal_us
        )

    @cached_property
    def _comb_held_tones(self) -> HeldToneState:
        if not self.chains:
            raise InputError('Only a lab with traps.source = "aod" has a comb to light.')
        tones = np.full(self._geometry.shape, NO_TONE)
        for chain in self.chains.values():
            tones.flat[chain.sites] = np.arange(len(chain.sites))
        return HeldToneState(tones, is_sorted=False)

    @cached_property
    def _comb(self) -> Program:
        held_tones = self._comb_held_tones
        return replace(
            self._build_fastest_program([chain.build_comb_changes() for chain in self.chains.values()]),
            rest=held_tones,
        )

    def _compile_chain_moves(self, plan: Plan, held_tones: HeldToneState) -> Program:
        origins = plan.site_origin.ravel()
        tones = np.full(plan.shape, NO_TONE)
        aod_changes = []
        for chain in self.chains.values():
            tone_changes, tones.flat[chain.sites] = chain.build_move_changes(held_tones, origins)
            aod_changes.append(tone_changes)
        if ((origins >= 0) != (tones.ravel() != NO_TONE)).any():
            raise error_messages.create_chain_move_error()
        return replace(self._build_fastest_program(aod_changes), rest=HeldToneState(tones, is_sorted=True))

    def _build_fastest_program(
        self,
        aod_changes: Sequence[ToneChanges],
        align: Callable[[Sequence[EncodedProgram], int], list[EncodedProgram]] = align_independent_programs,
    ) -> Program:
        """Encode `aod_changes` at the fastest concurrency. More concurrent AODs leave each less CPU time."""
        encodings = dict(self._encode_for_each_concurrency(aod_changes))
        aligned: dict[int, list[EncodedProgram]] = {}
        # Alignment adds latency, so it is skipped where even the lower bound cannot beat the best so far.
        for at_once in sorted(encodings, key=lambda n: compute_min_total_ticks(encodings[n], n)):
            if all(
                compute_min_total_ticks(encodings[at_once], at_once) < compute_total_ticks(encoded_programs)
                for encoded_programs in aligned.values()
            ):
                aligned[at_once] = align(encodings[at_once], at_once)
        at_once = min(aligned, key=lambda n: compute_total_ticks(aligned[n]))
        parts = [
            writer.build_program(encoded) for writer, encoded in zip(self.aods, aligned[at_once], strict=True)
        ]
        program = join_programs(parts, at_once)
        if len(program.words) > MAX_PROGRAM_WORDS:
            raise error_messages.create_program_size_error()
        return program

    def _encode_for_each_concurrency(
        self, aod_changes: Sequence[ToneChanges]
    ) -> Iterator[tuple[int, list[EncodedProgram]]]:
        pairs = list(zip(self.aods, aod_changes, strict=True))
        for at_once in self.concurrency_range:
            try:
                yield at_once, [writer.write(tone_changes, at_once) for writer, tone_changes in pairs]
            except Unplayable:  # a step is too wide for this fraction of the FIFO
                if at_once == self.concurrency_range[0]:
                    raise

    def _adapt_to_lab_geometry(self, plan: Plan) -> Plan:
        # A test pattern moves no atom, so it need not match the traps.
        if plan.geometry is self._geometry.reference_grid:
            return plan
        if plan.shape != self._geometry.shape:
            raise Unplayable(
                f"The plan is for {plan.geometry.format_size()} sites, but the lab has "
                f"{self._geometry.format_size()}. Plan with this lab's array."
            )
        return plan.replace_geometry(self._geometry)
