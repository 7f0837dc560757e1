"""The first pass for a chain, whose traps are the AOD's tones and stay active between Programs.

An atom stays with one tone from loading to the end, so the phase of its tone never jumps. A `HeldToneState`
maps sites to tones, and is passed from each Program to the next. A Program also rewrites every tone that is
already active. That changes nothing on the device, but a player in a new kernel then needs no earlier state.
"""

from typing import Any, cast

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.lab.trap_sources import AodChain
from artiq_pca.rf import error_messages
from artiq_pca.rf.aod_compiler import ProgramWriter, ToneChanges
from artiq_pca.rf.event_budget import ROUNDING
from artiq_pca.rf.program import ACTIVE, ALSO, NO_TONE, PHASED, RAMP_DOWN, SWEEP, TUNE, HeldToneState
from artiq_pca.rf.tone_allocation import CHANGE_DTYPE, MOVE_GROUP_END, STEP_END

# A chain's atoms are always exposed to the beat of their tones. Endres et al. used a spacing of 0.49 MHz.
MIN_SAFE_CHAIN_BEAT_HZ = 0.47e6


class ChainTones:
    """The tones of the chain on the AOD of `writer`. Raises `Unplayable` if it cannot hold them.

    Along the chain, its n sites are the waypoints 0 to n - 1 in the comb, and n to 2n - 1 once sorted. Tone k
    starts at the comb's site k. One more tone, on the other axis, sets the line's position. `sites` holds the
    line's flat site indices, and `min_gap_hz` the minimum gap between tones in either layout.
    """

    def __init__(self, writer: ProgramWriter) -> None:
        lab = writer.lab
        geometry = writer.lab.geometry
        chain = cast(AodChain, writer.aod.trap_sources[0]).chain
        # A single-species view of the lab has only that species' line, whichever AOD generates it.
        self.sites = chain.get_sites(lab.aod_number % len(chain.lines))
        self._lab = lab
        self._axis = chain.axis
        self._usable = chain.usable.flat[self.sites]
        # Maps each flat site to its index in this line, or to -1. The extra last entry maps -1 to -1.
        self._line_indices = np.full(len(geometry.points_um) + 1, -1)
        self._line_indices[self.sites] = np.arange(len(self.sites))

        layouts_um = np.concatenate(
            [geometry.points_um[self.sites], chain.sorted_um.reshape(-1, 2)[self.sites]]
        )
        self._waypoints = writer.tune_waypoints(
            [geometry.to_sites(axis, layouts_um[:, axis]) for axis in (0, 1)]
        )
        count = len(self.sites)
        words = self._waypoints[chain.axis]["word"]
        gaps = np.concatenate([np.diff(words[:count]), np.diff(words[count:][self._usable])])
        self.min_gap_hz = float(np.abs(gaps * writer.tuning.device.hz_per_word).min(initial=np.inf))
        self._check_limits(writer)

    def build_comb_changes(self) -> ToneChanges:
        """Return the changes that enable the phased comb. Tones are disabled first, to avoid collisions."""
        tones = np.arange(len(self.sites))
        return self._join_changes(
            self._build_changes(TUNE, tones, tones),
            self._build_changes(TUNE, tones, tones, ACTIVE | PHASED),
            self._build_cross_tone_change(ACTIVE | PHASED),
        )

    def build_move_changes(self, rest: HeldToneState, origins: Ints) -> tuple[ToneChanges, Ints]:
        """Return the changes that sort the chain from `rest`, and the final tone of each of `sites`.

        `origins` is flat over the entire lab. It holds the source site of each sorted site, or -1 for none.
        """
        active_indices = np.flatnonzero(rest.active.flat[self.sites])
        tones = rest.tones.flat[self.sites[active_indices]]
        waypoints = active_indices + rest.is_sorted * len(self.sites)
        destinations = np.flatnonzero(origins[self.sites] >= 0)
        starts = self._line_indices[origins[self.sites[destinations]]]
        if (starts < 0).any() or (np.diff(starts) <= 0).any() or not self._usable[destinations].all():
            raise error_messages.create_chain_move_error()
        is_retained = np.isin(active_indices, starts)
        if is_retained.sum() < len(starts):
            raise error_messages.create_inactive_site_error(
                self._lab, self.sites[np.setdiff1d(starts, active_indices)[0]]
            )
        final_tones = np.full(len(self.sites), NO_TONE)
        final_tones[destinations] = tones[is_retained]

        ends = destinations + len(self.sites)
        coordinates = self._waypoints[self._axis]["site"]
        displacement = coordinates[ends] - coordinates[waypoints[is_retained]]
        # Leading tones first, as in `rf.tone_allocation`. A sweep can then be split into groups, and no gap
        # is ever narrower than at the start or at the end.
        order = np.concatenate(
            [np.flatnonzero(displacement > ROUNDING)[::-1], np.flatnonzero(displacement < -ROUNDING)]
        )
        tone_changes = self._join_changes(
            self._build_cross_tone_change(ACTIVE),
            self._build_changes(TUNE, tones, waypoints, ACTIVE),
            self._build_changes(RAMP_DOWN, tones[~is_retained], waypoints[~is_retained]),
            self._build_changes(SWEEP, tones[is_retained][order], ends[order]),
        )
        return tone_changes, final_tones

    def _build_changes(self, op: int, tones: Ints, waypoints: Ints, flags: int = 0) -> Any:
        changes = np.empty(len(tones), CHANGE_DTYPE)
        changes["op"] = op if op == TUNE else ALSO
        changes["axis"] = self._axis
        changes["flags"] = flags
        changes["op"][:1] = op
        changes["tone"] = tones
        changes["stop"] = waypoints
        return changes

    def _build_cross_tone_change(self, flags: int) -> Any:
        return np.array([(TUNE, 1 - self._axis, 0, 0, flags)], CHANGE_DTYPE)

    def _join_changes(self, *changes: Any) -> ToneChanges:
        end = np.array([(STEP_END, 0, 0, 0, MOVE_GROUP_END)], CHANGE_DTYPE)
        return ToneChanges(np.concatenate([*changes, end], dtype=CHANGE_DTYPE), self._waypoints, 1)

    def _check_limits(self, writer: ProgramWriter) -> None:
        """Check both layouts. Their limits then hold during any sweep between them, and for any subset."""
        lab = writer.lab
        axis = self._axis
        count = len(self.sites)
        if not writer.tuning.device.holds_tones:
            raise error_messages.create_tone_hold_error(lab)
        if count > writer.tones[axis]:
            raise error_messages.create_tone_count_error(lab, writer.tuning, axis, count)
        writer.check_power((1, count) if axis else (count, 1))
        # Rounding each of two tones to a word may have narrowed their gap by one.
        gap_hz = self.min_gap_hz + writer.tuning.device.hz_per_word
        aod = lab.get_aod_axis(axis)
        if gap_hz < 1e6 * aod.min_tone_gap_mhz:
            raise error_messages.create_chain_gap_error(lab, axis, self.min_gap_hz)
        has_explicit_gap = aod.step_mhz is not None or aod.frequencies_mhz or aod.min_tone_gap_mhz
        if gap_hz < MIN_SAFE_CHAIN_BEAT_HZ and not has_explicit_gap:
            raise error_messages.create_default_step_error(lab, axis, self.min_gap_hz, MIN_SAFE_CHAIN_BEAT_HZ)
