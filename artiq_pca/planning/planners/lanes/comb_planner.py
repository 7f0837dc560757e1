"""Fill and clear sites with a comb of tweezers."""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit, jit_leaf, jitable, unsigned_index
from artiq_pca.planning.move_table import CAPTURE, EJECTION, RELEASE, SWEEP_ROWS
from artiq_pca.planning.move_table_queries import Records
from artiq_pca.planning.planners.lanes.comb_paths import build_comb_path, count_required_rows, write_comb_path
from artiq_pca.planning.planners.lanes.comb_selection import (
    COLLECT,
    DELIVER,
    MOVE_GROUP_DTYPE,
    MOVE_GROUP_OVERHEAD,
    AxisCounts,
    count_line_sites,
    find_window_end,
    pair_window,
    rank_sites,
    select_in_window,
    select_matchable_sites,
)
from artiq_pca.planning.planners.lanes.field import to_runtime_int
from artiq_pca.planning.planners.lanes.layout import TrapLines
from artiq_pca.planning.planners.lanes.step_buffer import StepBuffer, append_row, reserve_step_rows

# Fill the target greedily: each iteration selects the move group with the highest fill rate.

# A move group is rarely much slower than the previous one, so a rate threshold prunes most of the search.
# It starts at `_INITIAL_THRESHOLD_FACTOR` times the previous rate, and is multiplied by
# `_THRESHOLD_DECAY` until a move group exceeds it.
_INITIAL_THRESHOLD_FACTOR = 0.8
_THRESHOLD_DECAY = 0.4
_MIN_THRESHOLD = 1e-9
_MAX_SEED_WINDOWS = 48  # with more lines than this, the initial reservoir windows skip some lines
_NO_MOVE_GROUP = -1


class CombSpec(NamedTuple):
    """The rows and the columns, the maximum tones along each (0 if none), and t1 in pitches of travel."""

    axes: tuple[TrapLines, TrapLines]
    tones: tuple[int, int]
    ramp: float


@jit
def fill_by_comb(
    steps: StepBuffer, comb: CombSpec, atoms: Ints, reservoir_sites: Ints, vacancies: Ints
) -> StepBuffer:
    """Append move groups from `reservoir_sites` (one species) to `vacancies`, until either runs out.

    Update `atoms`, overwrite both site lists, and skip any site that a comb cannot serve.
    """
    rank = np.zeros(len(atoms))
    is_done = np.zeros(len(atoms), np.int64)
    best = np.zeros(1, MOVE_GROUP_DTYPE)
    best[0]["rate"] = max(comb.tones) / (MOVE_GROUP_OVERHEAD + 2 * comb.ramp)
    # Invariant: each iteration removes a site from `vacancies`: filled, or left to the single tweezer.
    while len(vacancies) and len(reservoir_sites):
        move_group = best[
            0
        ]  # within the loop, since numba would free an array of which only a record is in use
        counts_by_axis = (
            _count_axis_sites(comb, to_runtime_int(0), reservoir_sites, vacancies),
            _count_axis_sites(comb, to_runtime_int(1), reservoir_sites, vacancies),
        )
        if not _find_move_group(counts_by_axis, move_group):
            break
        lines = comb.axes[move_group["axis"]]
        axis_counts = counts_by_axis[move_group["axis"]]
        shuffle = move_group["shuffle"]
        rank_sites(comb.axes, reservoir_sites, rank)
        rank_sites(comb.axes, vacancies, rank)
        window_sources = select_in_window(
            lines, reservoir_sites, rank, _get_window_lines(axis_counts, move_group, to_runtime_int(COLLECT))
        )
        window_vacancies = select_in_window(
            lines, vacancies, rank, _get_window_lines(axis_counts, move_group, to_runtime_int(DELIVER))
        )
        max_atoms = axis_counts.tones
        skip_empty_lines = not lines.zigzags
        # The counts ignore the tone gap, so reduce the atom count until the move group is feasible.
        while max_atoms:
            sinks = select_matchable_sites(lines, window_vacancies, window_sources, shuffle, max_atoms)
            sources = select_matchable_sites(lines, window_sources, sinks, shuffle, len(sinks))
            max_atoms = len(sources)
            if max_atoms < len(sinks):  # the tone gap has excluded some reservoir atoms
                continue
            comb_path = build_comb_path(lines, atoms, sources, sinks, skip_empty_lines)
            steps = reserve_step_rows(steps, count_required_rows(lines, comb_path))
            if len(comb_path.line) and write_comb_path(steps, lines, atoms, comb_path):
                _mark_done(is_done, sources)
                break
            if len(comb_path.line) and skip_empty_lines:  # an atom on a skipped line blocks the path
                skip_empty_lines = not skip_empty_lines
            else:
                max_atoms = 3 * max_atoms // 4
        _mark_done(is_done, sinks)
        reservoir_sites = reservoir_sites[: _compact_pending_sites(reservoir_sites, is_done)]
        vacancies = vacancies[: _compact_pending_sites(vacancies, is_done)]
    return steps


@jitable
def _count_axis_sites(comb: CombSpec, axis: int, reservoir_sites: Ints, vacancies: Ints) -> AxisCounts:
    lines = comb.axes[axis]
    line_counts = count_line_sites(lines, reservoir_sites), count_line_sites(lines, vacancies)
    bin_pitches = lines.bin_um / (2 * lines.half_pitch)
    return AxisCounts(
        axis, line_counts, comb.tones[axis], comb.ramp, bin_pitches, np.zeros((2, lines.bins + 1), np.int64)
    )


@jit_leaf
def _find_move_group(counts_by_axis: tuple[AxisCounts, AxisCounts], move_group: Records) -> bool:
    """Overwrite `move_group` with the next move group. Return False if there is none.

    Pair some reservoir windows with all vacancy windows, and then the best vacancy window with all reservoir
    windows.

    Invariant: no move group tried so far has exceeded an earlier, higher threshold.
    """
    move_group["rate"] = _INITIAL_THRESHOLD_FACTOR * move_group["rate"]
    move_group["axis"] = _NO_MOVE_GROUP
    while move_group["rate"] > _MIN_THRESHOLD:
        for axis_counts in counts_by_axis:
            begin = to_runtime_int(0)
            while axis_counts.tones and begin < len(axis_counts.line_counts[COLLECT].line):
                end = find_window_end(axis_counts, begin)
                pair_window(axis_counts, to_runtime_int(COLLECT), begin, end, move_group)
                begin = end + len(axis_counts.line_counts[COLLECT].line) // _MAX_SEED_WINDOWS
        if move_group["axis"] != _NO_MOVE_GROUP:
            begin = move_group["begin"][DELIVER]
            end = move_group["end"][DELIVER]
            pair_window(counts_by_axis[move_group["axis"]], to_runtime_int(DELIVER), begin, end, move_group)
            return True
        move_group["rate"] *= _THRESHOLD_DECAY
    return False


@jit_leaf
def _get_window_lines(axis_counts: AxisCounts, move_group: Records, side: int) -> tuple[int, int]:
    """Return the first and the last line from which `move_group` collects, or to which it delivers."""
    line = axis_counts.line_counts[side].line
    return line[move_group["begin"][side]], line[move_group["end"][side] - 1]


@jit_leaf
def _mark_done(is_done: Ints, sites: Ints) -> None:
    for site in sites:
        is_done[site] = 1


@jit_leaf
def _compact_pending_sites(sites: Ints, is_done: Ints) -> int:
    """Move the sites that are not done to the front of `sites`, and return how many they are."""
    count = 0
    for site in sites:
        sites[unsigned_index(count)] = site
        count += 1 - is_done[unsigned_index(site)]
    return count


# Clear many sites at once: a comb moves a line's excess atoms into the adjacent lane and releases them.


def clear_by_comb(steps: StepBuffer, comb: CombSpec, atoms: Ints, excess_sites: Ints) -> StepBuffer:
    """Append steps that discard the atoms on `excess_sites`, fullest line first, and update `atoms`."""
    axes = [(lines, tones) for lines, tones in zip(comb.axes, comb.tones, strict=True) if tones]
    while len(excess_sites):
        groups = [_find_largest_level_group(lines, excess_sites) for lines, _ in axes]
        group, (lines, tones) = max(zip(groups, axes, strict=True), key=lambda pair: len(pair[0]))
        if not len(group):
            break
        steps = _discard_atoms(steps, lines, atoms, group[np.argsort(lines.hash_grid.x[group])], tones)
        excess_sites = excess_sites[atoms[excess_sites] > 0]
    return steps


def _find_largest_level_group(lines: TrapLines, excess_sites: Ints) -> Ints:
    """Return the largest subset of `excess_sites` on one level of a line with a lane in the AOD's range."""
    line = lines.line[excess_sites]
    excess_sites = excess_sites[(line >= 0) & ~np.isnan(lines.lanes[line]).all(axis=1)]
    if not len(excess_sites):
        return excess_sites
    levels, counts = np.unique(lines.level[excess_sites], return_counts=True)
    return excess_sites[lines.level[excess_sites] == levels[counts.argmax()]]


@jit
def _discard_atoms(steps: StepBuffer, lines: TrapLines, atoms: Ints, group: Ints, tones: int) -> StepBuffer:
    """Append one move group that discards as many of `group`, sorted by x, as `tones` allows.

    Invariant: `group[:count]` are the sites selected so far, each at least a tone gap from the previous one.
    """
    x = lines.hash_grid.x
    count = 1
    for site in group[1:]:
        if count < tones and x[site] - x[group[count - 1]] >= lines.tone_gap:
            group[count] = site
            count += 1
    level = lines.level[group[0]]
    (before, after) = lines.lanes[lines.line[group[0]]]
    # Of the two lanes, prefer the one farther from the centre of the array.
    is_low = level < (lines.centre[0] + lines.centre[-1]) / 2
    if np.isnan(after) or (is_low and not np.isnan(before)):
        lane_y = before
    else:
        lane_y = after
    steps = reserve_step_rows(steps, 2 * count + 1)
    for opcode, y in ((CAPTURE, level), (RELEASE, lane_y)):
        if opcode == RELEASE:
            append_row(steps, True, SWEEP_ROWS + lines.axis, EJECTION, level, lane_y)
        for k in range(count):
            atoms[group[k]] = 0
            append_row(
                steps,
                k == 0,
                opcode,
                EJECTION,
                x[group[k]] if lines.axis else y,
                y if lines.axis else x[group[k]],
            )
    return steps
