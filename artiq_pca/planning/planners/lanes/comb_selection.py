"""Choose the reservoir atoms and the vacancies of a comb's next move group.

A *window* is a range of adjacent lines. Its sites are counted in bins of x. The *shuffle* is the maximum
sideways shift, in bins. A reservoir atom can fill a vacancy whose bin is within the shuffle of its own, so
the counts determine how many atoms a move group can carry.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import jit_leaf, jitable, unsigned_index
from artiq_pca.planning.move_table_queries import Records
from artiq_pca.planning.planners.lanes.layout import TrapLines

# Find candidate move groups from counts alone: the collection window, the delivery window and the shuffle.

COLLECT, DELIVER = range(2)
# A move group between two windows. `rate` is its estimated atoms per pitch of time, and `shuffle` is in bins.
# The COLLECT and DELIVER windows are the half-open ranges [begin, end) of indices into a `LineCounts`.
MOVE_GROUP_DTYPE = np.dtype(
    [
        ("rate", np.float64),
        ("axis", np.int64),
        ("shuffle", np.int64),
        ("begin", np.int64, 2),
        ("end", np.int64, 2),
    ]
)

# Times are in pitches: the time in which a tweezer travels one. None of these values is critical.
_WAYPOINT_DETOUR = 0.2  # path length added by a waypoint, for the diagonal between a lane and a trap
# Penalty added to every move group, though it takes no time. Without it the cheapest few atoms move first,
# and leave scattered vacancies that each need a separate waypoint.
MOVE_GROUP_OVERHEAD = 7.0
_SHUFFLE_TIME_FRACTION = 0.6  # the remainder of a shuffle is diagonal, and overlaps with the comb's travel
# An initial window holds this fraction of the comb's tones, or spans this many lines.
_SEED_FILL = 0.7
_SEED_LINES = 5
_MAX_FILL = 1.5  # a window stops growing at this multiple of the comb's tones


class LineCounts(NamedTuple):
    """Counts of the reservoir atoms, or of the vacancies, on the non-empty lines of one axis.

    Entry k of `counts` and `ramps` is the total over the lines before the k-th, and `counts[k, b]` is that
    over the bins before b, so that any window costs one subtraction.
    """

    line: Ints
    y: Floats  # in pitches
    counts: Ints
    ramps: Ints


class AxisCounts(NamedTuple):
    """Remaining sites along one axis. `line_counts` is by COLLECT and DELIVER; `ramp` is t1 in pitches."""

    axis: int
    line_counts: tuple[LineCounts, LineCounts]
    tones: int
    ramp: float
    bin_pitches: float
    window_counts: Ints  # working space: for each side, the totals before each bin


@jitable
def count_line_sites(lines: TrapLines, sites: Ints) -> LineCounts:
    """Count the sites in `sites` that lie on `lines`."""
    # One row for each line at first, and a last one that takes the sites which are on no line.
    size = len(lines.centre)
    bins = lines.bins
    site_lines = lines.line
    site_bins = lines.bin
    counts = np.zeros((size + 2, bins + 1), np.int64)
    workspace = np.zeros((3, size + 2), np.int64)
    line = workspace[0]
    totals = workspace[1]
    ramps = workspace[2]
    y = np.empty(size)
    for site in sites:
        row = unsigned_index(
            site_lines[unsigned_index(site)] + 1 if site_lines[unsigned_index(site)] >= 0 else size + 1
        )
        counts[row, unsigned_index(site_bins[unsigned_index(site)] + 1)] += 1
        totals[row] += 1
    line_count = 0
    # Invariant: the entries up to `line_count` are running totals, and those from `row` on still count one
    # line.
    for row in range(1, size + 1):
        if totals[row]:
            line[line_count], y[line_count] = row - 1, lines.centre[row - 1] / (2 * lines.half_pitch)
            on_line = 0
            before = unsigned_index(line_count)
            after = unsigned_index(line_count + 1)
            for b in range(1, bins + 1):
                on_line += counts[unsigned_index(row), unsigned_index(b)]
                counts[after, unsigned_index(b)] = counts[before, unsigned_index(b)] + on_line
            ramps[after] = ramps[before] + min(on_line, lines.levels[row - 1])
            line_count += 1
    return LineCounts(line[:line_count], y[:line_count], counts[: line_count + 1], ramps)


@jit_leaf
def count_matches(bin_totals: Ints, other_bin_totals: Ints, shuffle: int) -> int:
    """Return the maximum pair count within `shuffle` bins between two site sets, given as prefix sums."""
    bins = len(bin_totals) - 1
    passed = pairs = 0
    # Invariant: the first `passed` sites are matched, or too far left for this and all later bins.
    for b in range(bins):
        passed = max(passed, bin_totals[unsigned_index(max(b - shuffle, 0))])
        matched = min(
            other_bin_totals[unsigned_index(b + 1)] - other_bin_totals[unsigned_index(b)],
            bin_totals[unsigned_index(min(b + shuffle + 1, bins))] - passed,
        )
        passed += matched
        pairs += matched
    return pairs


@jit_leaf
def find_window_end(axis_counts: AxisCounts, begin: int) -> int:
    """Return the end of a reservoir window that starts at `begin` and can nearly fill the comb."""
    counts = axis_counts.line_counts[COLLECT].counts
    end = begin + 1
    last = min(begin + _SEED_LINES, len(counts) - 1)
    while end < last and counts[end, -1] - counts[begin, -1] < _SEED_FILL * axis_counts.tones:
        end += 1
    return end


@jit_leaf
def pair_window(axis_counts: AxisCounts, side: int, begin: int, end: int, move_group: Records) -> None:
    """Pair one window of `side` with each window of the other side; overwrite `move_group` on a higher rate.

    Invariant: `move_group` is the best so far, and each skipped window cannot exceed its rate or has too many
    sites.
    """
    fixed = axis_counts.line_counts[side]
    other = axis_counts.line_counts[1 - side]
    bin_totals = axis_counts.window_counts[0]
    other_bin_totals = axis_counts.window_counts[1]
    _count_window_sites(fixed, begin, end, bin_totals)
    top = fixed.y[begin]
    bottom = fixed.y[end - 1]
    bins = unsigned_index(len(bin_totals) - 1)
    fixed_time = MOVE_GROUP_OVERHEAD + _estimate_window_time(fixed, begin, end, axis_counts.ramp)
    for first in range(len(other.line)):
        for last in range(first + 1, len(other.line) + 1):
            count = other.counts[unsigned_index(last), bins] - other.counts[unsigned_index(first), bins]
            y0 = other.y[unsigned_index(first)]
            y1 = other.y[unsigned_index(last - 1)]
            between = max(min(abs(y0 - bottom), abs(y1 - top), abs(y0 - top), abs(y1 - bottom)), 1.0)
            time = fixed_time + _estimate_window_time(other, first, last, axis_counts.ramp)
            max_atoms = min(count, bin_totals[bins], axis_counts.tones)
            min_rate = move_group["rate"]
            if max_atoms > min_rate * (time + between):
                _count_window_sites(other, first, last, other_bin_totals)
                rate, shuffle = _find_best_shuffle(
                    axis_counts, bin_totals, other_bin_totals, max_atoms, time + between, min_rate
                )
                if shuffle >= 0:
                    move_group["rate"] = rate
                    move_group["axis"] = axis_counts.axis
                    move_group["shuffle"] = shuffle
                    move_group["begin"][side] = begin
                    move_group["begin"][1 - side] = first
                    move_group["end"][side] = end
                    move_group["end"][1 - side] = last
            if (
                count >= _MAX_FILL * axis_counts.tones
                or min(bin_totals[bins], axis_counts.tones) < min_rate * time
            ):
                break


@jit_leaf
def _count_window_sites(line_counts: LineCounts, begin: int, end: int, totals: Ints) -> None:
    for b in range(len(totals)):
        totals[unsigned_index(b)] = (
            line_counts.counts[unsigned_index(end), unsigned_index(b)]
            - line_counts.counts[unsigned_index(begin), unsigned_index(b)]
        )


@jit_leaf
def _estimate_window_time(line_counts: LineCounts, begin: int, end: int, ramp: float) -> float:
    ramps = line_counts.ramps[unsigned_index(end)] - line_counts.ramps[unsigned_index(begin)]
    return (
        ramps * (ramp + _WAYPOINT_DETOUR)
        + line_counts.y[unsigned_index(end - 1)]
        - line_counts.y[unsigned_index(begin)]
    )


@jit_leaf
def _find_best_shuffle(
    axis_counts: AxisCounts,
    bin_totals: Ints,
    other_bin_totals: Ints,
    max_atoms: int,
    time: float,
    min_rate: float,
) -> tuple[float, int]:
    """Return the best rate above `min_rate` and its shuffle. The shuffle is -1 if there is none."""
    bin_time = _SHUFFLE_TIME_FRACTION * axis_counts.bin_pitches
    shuffle = len(bin_totals) - 1
    best_shuffle = -1
    # Invariant: no wider shuffle beats `min_rate`, and no narrower one carries more than `max_atoms`.
    while shuffle > 0 and max_atoms > min_rate * time:
        shuffle = int(min(shuffle - 1, (max_atoms / min_rate - time) / bin_time))
        max_atoms = min(count_matches(bin_totals, other_bin_totals, shuffle), max_atoms)
        rate = max_atoms / (time + shuffle * bin_time)
        if rate > min_rate:
            min_rate = rate
            best_shuffle = shuffle
    return min_rate, best_shuffle


# Select the individual reservoir atoms and vacancies of a move group from its windows.


@jitable
def rank_sites(axes: tuple[TrapLines, TrapLines], sites: Ints, rank: Floats) -> None:
    """Write `rank[site]` for the sites in `sites`. A move group takes the lowest ranks first.

    Those sites share their row and column with few others, so each would later need a separate waypoint.
    """
    row = axes[0].line
    column = axes[1].line
    in_row = np.zeros(len(axes[0].centre) + 1, np.int64)
    in_column = np.zeros(len(axes[1].centre) + 1, np.int64)
    for site in sites:
        in_row[unsigned_index(row[unsigned_index(site)] + 1)] += 1
        in_column[unsigned_index(column[unsigned_index(site)] + 1)] += 1
    for site in sites:
        rank[unsigned_index(site)] = max(
            in_row[unsigned_index(row[unsigned_index(site)] + 1)],
            in_column[unsigned_index(column[unsigned_index(site)] + 1)],
        )


@jitable
def select_in_window(lines: TrapLines, sites: Ints, rank: Floats, window: tuple[int, int]) -> Ints:
    """Return the sites of `sites` on the lines `window[0]` to `window[1]` inclusive, sorted by `rank`.

    Invariant: the first `count` entries of `window_sites` are the sites so far that are in the window,
    sorted.
    """
    window_sites = np.zeros(len(sites), np.int64)
    count = 0
    for site in sites:
        if window[0] <= lines.line[unsigned_index(site)] <= window[1]:
            _insert_sorted(window_sites, count, site, rank)
            count += 1
    return window_sites[:count]


@jitable
def select_matchable_sites(
    lines: TrapLines, sites: Ints, partners: Ints, shuffle: int, max_atoms: int
) -> Ints:
    """Return, sorted by x, the first `max_atoms` of `sites` that have distinct `partners` within `shuffle`
    bins.

    The matchable sets form a matroid, so greedy selection is optimal in both size and rank.
    """
    bin_totals = np.zeros(lines.bins + 1, np.int64)
    other_bin_totals = np.zeros(lines.bins + 1, np.int64)
    for site in partners:
        other_bin_totals[lines.bin[site] + 1] += 1
    for b in range(lines.bins):
        other_bin_totals[b + 1] += other_bin_totals[b]
    selected_sites = np.zeros(max_atoms, np.int64)
    count = 0
    is_full = np.zeros(lines.bins, np.int64)
    # Invariant: the first `count` of `selected_sites` can all be matched, and `bin_totals` holds their prefix
    # sums.
    for site in sites:
        b = lines.bin[site]
        if count == max_atoms or is_full[b] or _is_within_tone_gap(lines, selected_sites[:count], site):
            continue
        _add_to_prefix_sums(bin_totals, b, 1)
        if count_matches(other_bin_totals, bin_totals, shuffle) == count:
            _add_to_prefix_sums(bin_totals, b, -1)
            is_full[b] = 1
            continue
        _insert_sorted(selected_sites, count, site, lines.hash_grid.x)
        count += 1
    return selected_sites[:count]


@jit_leaf
def _insert_sorted(ordered: Ints, count: int, site: int, key: Floats) -> None:
    """Insert `site` into the first `count` entries of `ordered`, sorted by `key`, after any equal entries."""
    while count and key[unsigned_index(ordered[unsigned_index(count - 1)])] > key[unsigned_index(site)]:
        ordered[unsigned_index(count)] = ordered[unsigned_index(count - 1)]
        count -= 1
    ordered[unsigned_index(count)] = site


@jit_leaf
def _add_to_prefix_sums(totals: Ints, bin: int, amount: int) -> None:
    for b in range(bin + 1, len(totals)):
        totals[unsigned_index(b)] += amount


@jit_leaf
def _is_within_tone_gap(lines: TrapLines, selected_sites: Ints, site: int) -> bool:
    """Return whether `site` is within the tone gap of a site of `selected_sites` on the same line."""
    if lines.tone_gap > lines.min_trap_gap:
        for other in selected_sites:
            is_close = abs(lines.hash_grid.x[other] - lines.hash_grid.x[site]) < lines.tone_gap
            if is_close and lines.line[other] == lines.line[site]:
                return True
    return False
