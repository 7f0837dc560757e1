"""Route each tone of a comb across the lines of traps, and write the sweeps.

Delivery is collection in reverse, so one function routes both halves of a move group. The halves meet in one
lane, where the tones shift sideways, in order, from the collection positions to the delivery positions.
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.array_types import Floats, Ints
from artiq_pca.jit import jit_leaf, jitable, unsigned_index
from artiq_pca.planning.move_table import CAPTURE, MOVES, RELEASE, SWEEP_COLUMNS, SWEEP_ROWS
from artiq_pca.planning.planners.lanes.field import compute_length, is_path_clear, to_runtime_int
from artiq_pca.planning.planners.lanes.layout import GATE, TrapLines
from artiq_pca.planning.planners.lanes.step_buffer import StepBuffer, append_row

# The x at which each tone crosses each line, between given reservoir sites and vacancies.

# Tolerance, in half pitches, added to a tone's maximum shift to allow for slightly displaced traps.
_SHIFT_TOLERANCE = 0.4


class CombPath(NamedTuple):
    """A row for each crossing of a line, and a column for each tone, in order of x.

    A tone captures its atom on its first crossing, and releases it on its last.
    """

    line: Ints
    x: Floats  # in um; NaN while the tone is inactive
    site: Ints  # the trap that the tone crosses, or GATE


@jitable
def build_comb_path(
    lines: TrapLines, atoms: Ints, reservoir_sites: Ints, vacancies: Ints, skip_empty_lines: bool
) -> CombPath:
    """Return the path from `reservoir_sites` to equally many `vacancies`, both sorted by x.

    The path is empty if the comb does not fit. With `skip_empty_lines`, lines that have no atom between the
    outermost of those sites are omitted.
    """
    crossed_lines, shuffle_index = _list_crossed_lines(
        lines, atoms, reservoir_sites, vacancies, skip_empty_lines
    )
    tones = len(reservoir_sites)
    comb_path = CombPath(
        crossed_lines, np.empty((len(crossed_lines), tones)), np.zeros((len(crossed_lines), tones), np.int64)
    )
    destinations = np.empty(tones)
    for tone in range(tones):
        destinations[tone] = lines.hash_grid.x[vacancies[tone]]
    fits = _route_tones(lines, atoms, reservoir_sites, destinations, comb_path, range(shuffle_index))
    if fits:
        backwards = range(len(crossed_lines) - 1, shuffle_index - 1, -1)
        fits = _route_tones(lines, atoms, vacancies, comb_path.x[shuffle_index - 1], comb_path, backwards)
    if fits:
        return comb_path
    return CombPath(crossed_lines[:0], comb_path.x, comb_path.site)


@jit_leaf
def is_transfer_crossing(comb_path: CombPath, row: int, tone: int) -> bool:
    """Return whether crossing `row` is the first or the last of `tone`."""
    if comb_path.site[unsigned_index(row), unsigned_index(tone)] == GATE:
        return False
    if row == 0 or row == len(comb_path.line) - 1:
        return True
    return np.isnan(
        comb_path.x[unsigned_index(row - 1), unsigned_index(tone)]
        + comb_path.x[unsigned_index(row + 1), unsigned_index(tone)]
    )


@jitable
def _list_crossed_lines(
    lines: TrapLines, atoms: Ints, reservoir_sites: Ints, vacancies: Ints, skip_empty_lines: bool
) -> tuple[Ints, int]:
    """Return the lines to cross, in order, and the number of them that precede the shuffle.

    Invariant: the first `count` entries of `crossed_lines` are the lines of the legs so far.
    """
    has_transfer = np.zeros((2, len(lines.centre)), np.int64)
    start = collect_end = lines.line[reservoir_sites[0]]
    entry = end = lines.line[vacancies[0]]
    for tone in range(len(reservoir_sites)):
        source = lines.line[reservoir_sites[tone]]
        sink = lines.line[vacancies[tone]]
        has_transfer[0, source] = has_transfer[1, sink] = 1
        start = min(start, source)
        collect_end = max(collect_end, source)
        entry = min(entry, sink)
        end = max(end, sink)
    # Collect towards the vacancies, and deliver from the nearer end.
    if start + collect_end > entry + end:
        start, collect_end = collect_end, start
    if abs(collect_end - end) < abs(collect_end - entry):
        entry, end = end, entry
    left = min(lines.hash_grid.x[reservoir_sites[0]], lines.hash_grid.x[vacancies[0]]) - 2 * lines.half_pitch
    right = (
        max(lines.hash_grid.x[reservoir_sites[-1]], lines.hash_grid.x[vacancies[-1]]) + 2 * lines.half_pitch
    )
    crossed_lines = np.zeros(3 * len(lines.centre), np.int64)
    count = 0
    collected = shuffle_index = 0
    corners = start, collect_end, entry, end
    for leg in range(3):  # collect, travel, deliver
        begin = corners[leg]
        finish = corners[leg + 1]
        heading = 1 if finish >= begin else -1
        for line in range(begin, finish + heading, heading):
            if leg == 1 and line in (begin, finish):
                continue
            if (
                (leg != 1 and has_transfer[leg // 2, line])
                or not skip_empty_lines
                or _is_line_blocked(lines, atoms, line, left, right)
            ):
                crossed_lines[count] = line
                count += 1
        if leg == 0:
            collected = shuffle_index = count
        elif leg == 1:
            crossed_lines[count] = entry
            # Shuffle in the widest gap, where it costs least: diagonally, while the comb advances.
            for k in range(collected, count + 1):
                if abs(crossed_lines[k] - crossed_lines[k - 1]) >= abs(
                    crossed_lines[shuffle_index] - crossed_lines[shuffle_index - 1]
                ):
                    shuffle_index = k
    return crossed_lines[:count], shuffle_index


@jit_leaf
def _is_line_blocked(lines: TrapLines, atoms: Ints, line: int, left: float, right: float) -> bool:
    for slot in range(lines.first_slot[line], lines.first_slot[line + 1]):
        site = lines.slot_site[slot]
        if site != GATE and atoms[site] and left < lines.slot_x[slot] < right:
            return True
    return False


@jitable
def _route_tones(
    lines: TrapLines, atoms: Ints, sites: Ints, destinations: Floats, comb_path: CombPath, rows: range
) -> bool:
    """Fill in `rows` of `comb_path`, adding a tone at each of `sites`. Return False on failure.

    A tone that must move anyway moves towards its x in `destinations`, which shortens the shuffle.
    """
    tones = len(sites)
    comb = np.zeros(tones, np.int64)
    joining = np.zeros(tones, np.int64)
    selected_slots = np.zeros(tones, np.int64)
    is_active = np.zeros(tones, np.int64)
    free = np.zeros(lines.max_slots, np.int64)
    positions = np.empty(tones)
    sorted_destinations = np.empty(tones)
    count = 0
    joined = 0
    gates = -1
    # Invariant: comb[:count] are the active tones sorted by x, `positions` their x on the last line, and
    # `sorted_destinations` their destinations. If the comb made no transfer on that line, `gates` identifies
    # its gate pattern.
    for row in rows:
        line = comb_path.line[row]
        must_move = joined > 0
        joined = 0
        for tone in range(tones):
            comb_path.x[row, tone] = np.nan
            comb_path.site[row, tone] = GATE
            if lines.line[unsigned_index(sites[tone])] == line and not is_active[tone]:
                is_active[tone] = 1
                joining[joined] = tone
                comb_path.x[row, tone] = lines.hash_grid.x[sites[tone]]
                comb_path.site[row, tone] = sites[tone]
                joined += 1
        if count and (joined or gates != lines.gate_pattern_ids[line]):
            slots = free[: _find_free_slots(lines, atoms, line, comb_path.x[row], joining[:joined], free)]
            if not _assign_slots(
                lines, slots, positions[:count], sorted_destinations, must_move, selected_slots
            ):
                return False
            for k in range(count):
                positions[k] = lines.slot_x[unsigned_index(selected_slots[k])]
                comb_path.site[row, unsigned_index(comb[k])] = lines.slot_site[
                    unsigned_index(selected_slots[k])
                ]
        for k in range(count):
            comb_path.x[row, unsigned_index(comb[k])] = positions[k]
        old = count - 1
        new = joined - 1
        count = count + joined
        gates = -1 if joined else lines.gate_pattern_ids[line]
        while new >= 0:  # merge the new tones in, from the right
            if old >= 0 and positions[old] > comb_path.x[row, joining[new]]:
                tone = comb[old]
                old = old - 1
            else:
                tone = joining[new]
                new = new - 1
            k = unsigned_index(old + new + 2)
            comb[k] = tone
            positions[k] = comb_path.x[row, unsigned_index(tone)]
            sorted_destinations[k] = destinations[unsigned_index(tone)]
    for row in rows:  # from the order of `sites` to the order of the comb
        for k in range(tones):
            positions[k] = comb_path.x[row, unsigned_index(comb[k])]
            selected_slots[k] = comb_path.site[row, unsigned_index(comb[k])]
        for k in range(tones):
            comb_path.x[row, k] = positions[k]
            comb_path.site[row, k] = selected_slots[k]
    return True


@jit_leaf
def _find_free_slots(lines: TrapLines, atoms: Ints, line: int, xs: Floats, joining: Ints, free: Ints) -> int:
    """Write to `free` the slots of `line` that keep the tone gap from xs[joining], and return their count.

    On a line without transfers, only gates are used, so that the comb moves straight.

    Invariant: the tones joining[:ahead] are at least a tone gap to the left of the current slot.
    """
    count = ahead = 0
    for slot in range(lines.first_slot[line], lines.first_slot[line + 1]):
        x = lines.slot_x[unsigned_index(slot)]
        site = lines.slot_site[unsigned_index(slot)]
        while (
            ahead < len(joining) and xs[unsigned_index(joining[unsigned_index(ahead)])] <= x - lines.tone_gap
        ):
            ahead += 1
        if ahead < len(joining) and xs[unsigned_index(joining[unsigned_index(ahead)])] < x + lines.tone_gap:
            continue
        if site == GATE or (len(joining) and not atoms[unsigned_index(site)]):
            free[unsigned_index(count)] = slot
            count += 1
    return count


@jit_leaf
def _assign_slots(
    lines: TrapLines,
    slots: Ints,
    positions: Floats,
    sorted_destinations: Floats,
    must_move: bool,
    selected_slots: Ints,
) -> bool:
    """Choose one of `slots` for each tone, in order, minimising the longest move from `positions`.

    Write the result to `selected_slots`. Return False if the tones do not fit.
    """
    xs = lines.slot_x
    gap = lines.tone_gap
    count = len(positions)
    limit = lines.half_pitch * (_SHIFT_TOLERANCE + must_move)
    if not len(slots):
        return False
    max_shift = max(positions[-1] - xs[slots[0]], xs[slots[-1]] - positions[0])
    tone = count - 1
    slot = len(slots) - 1
    edge = np.inf
    # Assign each tone its rightmost slot within `limit`. If one is then too far left, `limit` is infeasible.
    while tone >= 0:
        edge = min(edge, positions[unsigned_index(tone)] + limit)
        while slot >= 0 and xs[unsigned_index(slots[unsigned_index(slot)])] > edge:
            slot -= 1
        if (
            slot >= 0
            and xs[unsigned_index(slots[unsigned_index(slot)])] >= positions[unsigned_index(tone)] - limit
        ):
            selected_slots[unsigned_index(tone)] = slot
            edge = xs[unsigned_index(slots[unsigned_index(slot)])] - gap
            tone -= 1
        elif limit > max_shift:
            return False
        else:
            tone = count - 1
            slot = len(slots) - 1
            edge = np.inf
            limit = limit + lines.half_pitch
    # Invariant: `selected_slots` is valid, and the earlier tones are as near to their destinations as
    # possible.
    slot = 0
    edge = -np.inf
    for tone in range(count):
        edge = max(edge, positions[tone] - limit)
        while slot < selected_slots[tone]:
            x = xs[unsigned_index(slots[unsigned_index(slot)])]
            if (
                x >= edge
                and x + xs[unsigned_index(slots[unsigned_index(slot + 1)])] >= 2 * sorted_destinations[tone]
            ):
                break
            slot += 1
        selected_slots[tone] = slots[unsigned_index(slot)]
        edge = xs[unsigned_index(slots[unsigned_index(slot)])] + gap
    return True


# Convert a comb path into steps, using the shortest sweeps between lines that keep the clearance.

# A pose is an array row: the y of the comb, followed by the x of each active tone. The path between two lines
# may pass through the lane. A tone enters or leaves a trap diagonally or straight, and a gate only straight.
_FROM, _OUT, _OUT_SLANTED, _IN, _IN_SLANTED, _TO, _WRITTEN, _REACHED = range(8)
_TOLERANCE_UM = 1e-7


class _CombState(NamedTuple):
    """A moving comb. The sweep from pose _WRITTEN to _REACHED is deferred, since the next may extend it."""

    steps: StepBuffer
    lines: TrapLines
    atoms: Ints
    comb_path: CombPath
    poses: Floats
    legs: Floats  # between two poses: the length, or infinity if that segment is blocked
    active: Ints  # the tones that hold an atom, as columns of `comb_path`
    carried: Ints  # for each tone: its atom, or 0
    levels: Floats  # for each tone: the y of its transfer on this line, or infinity


@jit_leaf
def count_required_rows(lines: TrapLines, comb_path: CombPath) -> int:
    """Return the maximum number of rows that `write_comb_path` appends."""
    crossings, tones = comb_path.x.shape
    sweeps = 2 * lines.max_slots + 4 if lines.zigzags else 3
    return sweeps * crossings * (tones + 1) + 4 * tones


@jitable
def write_comb_path(steps: StepBuffer, lines: TrapLines, atoms: Ints, comb_path: CombPath) -> bool:
    """Append the steps of `comb_path` and update `atoms`. If it is blocked, undo both and return False."""
    crossings, tones = comb_path.x.shape
    active = np.zeros(tones, np.int64)
    carried = np.zeros(tones, np.int64)
    comb = _CombState(
        steps,
        lines,
        atoms,
        comb_path,
        np.empty((8, tones + 1)),
        np.empty((6, 6)),
        active,
        carried,
        np.empty(tones),
    )
    used = steps.used[0]
    species = 0
    count = to_runtime_int(0)
    heading = to_runtime_int(1)
    # Invariant: the comb has made its transfers on all earlier lines, and `count` tones are active.
    for row in range(crossings):
        advance = comb_path.line[max(row, 1)] - comb_path.line[max(row, 1) - 1]
        if advance:
            heading = 1 if advance > 0 else -1
        for tone in range(tones):
            if is_transfer_crossing(comb_path, row, tone):
                comb.levels[tone] = lines.level[comb_path.site[row, tone]]
            else:
                comb.levels[tone] = np.inf
        y = _find_next_level(comb.levels, heading)
        if row and not _move_to_line(
            comb, count, row, y if y < np.inf else lines.centre[comb_path.line[row]]
        ):
            steps.used[0] = used
            _undo_transfers(atoms, comb_path, row, species)
            return False
        while y < np.inf:
            count = _write_transfers(comb, count, row, y)
            species = species or carried[active[0]]
            y = _find_next_level(comb.levels, heading)
    return True


@jit_leaf
def _undo_transfers(atoms: Ints, comb_path: CombPath, rows: int, species: int) -> None:
    """Undo the transfers of the first `rows` crossings."""
    for row in range(rows):
        for tone in range(comb_path.x.shape[1]):
            if is_transfer_crossing(comb_path, row, tone):
                atoms[comb_path.site[row, tone]] = species - atoms[comb_path.site[row, tone]]


@jit_leaf
def _find_next_level(levels: Floats, heading: int) -> float:
    first = np.inf
    for level in levels:
        if level < np.inf and (first == np.inf or heading * level < heading * first):
            first = level
    return first


@jit_leaf
def _write_transfers(comb: _CombState, count: int, row: int, y: float) -> int:
    """Move to `y`, and capture or release with the tones at that level. Return the active tone count."""
    poses = comb.poses
    carried = comb.carried
    atoms = comb.atoms
    if count:
        poses[_TO, 0] = y
        _move_to_pose(comb, count, _TO)
        _write_sweep(comb, count)
    starts_step = True
    count = 0
    for tone in range(len(carried)):
        x = comb.comb_path.x[row, tone]
        site = comb.comb_path.site[row, tone]
        if comb.levels[tone] == y:
            a, b = (x, y) if comb.lines.axis else (y, x)
            append_row(comb.steps, starts_step, RELEASE if carried[tone] else CAPTURE, MOVES, a, b)
            starts_step = False
            comb.levels[tone] = np.inf
            carried[tone], atoms[site] = atoms[site], carried[tone]
        if carried[tone]:
            comb.active[count] = tone
            count += 1
            poses[_WRITTEN, count] = poses[_REACHED, count] = poses[_TO, count] = x
    poses[_WRITTEN, 0] = poses[_REACHED, 0] = y
    return count


@jit_leaf
def _move_to_line(comb: _CombState, count: int, row: int, y: float) -> bool:
    """Move from the previous line to `y` on the line of `row`. Return False if every path is blocked."""
    legs = comb.legs
    # Otherwise the sweep skips over lines.
    is_adjacent = abs(comb.comb_path.line[row] - comb.comb_path.line[row - 1]) <= 1
    out = into = to_runtime_int(_FROM)
    if _compute_poses(comb, count, row, y) > _TOLERANCE_UM or not is_adjacent:
        _measure_legs(comb, count)
        # Invariant: each iteration either finds the shortest path clear, or marks one leg as blocked.
        while True:
            out, into = _find_shortest_path(legs)
            if out < 0:
                return comb.lines.zigzags and is_adjacent and _move_along_zigzag(comb, count, row)
            for a, b in ((to_runtime_int(_FROM), out), (out, into), (into, to_runtime_int(_TO))):
                is_within_lane = is_adjacent and a != _FROM and b != _TO
                if a != b and not is_within_lane and not _is_leg_clear(comb, count, a, b, is_adjacent):
                    legs[a, b] = np.inf
                    break
            else:
                break
    for pose in (out, into, to_runtime_int(_TO)):
        _move_to_pose(comb, count, pose)
    return True


@jitable
def _move_along_zigzag(comb: _CombState, count: int, row: int) -> bool:
    """Move as `_move_to_line` does, through the lattice's triangle centres. Return False if blocked.

    The centres lie on two rails, at one third and two thirds of the distance between two lines. Each sweep
    changes rails and moves every tone by half a pitch, so a tone that has arrived oscillates about its
    destination.
    """
    poses = comb.poses
    lines = comb.lines
    last = comb.comb_path.line[row - 1]
    line = comb.comb_path.line[row]
    if line != last:
        beside = line
    else:
        beside = last - 1 if last else 1
    rail = 0
    # Invariant: the comb is at the pose _FROM, and sweeps next to the pose _OUT on this rail.
    for sweep in range(2 * lines.max_slots + 3):
        poses[_OUT, 0] = lines.centre[last] + (lines.centre[beside] - lines.centre[last]) * (1 + rail) / 3
        has_arrived = rail == int(line != last)
        for k in range(1, count + 1):
            # In half pitches: the tone's x, and the centre on this rail at or beside its destination.
            position = round((poses[_FROM, k] - lines.origin) / lines.half_pitch)
            destination = round((poses[_TO, k] - lines.origin) / lines.half_pitch)
            destination += (destination + last + rail + 1) % 2
            position += (1 if destination > position else -1) if sweep else (position + last + 1) % 2
            poses[_OUT, k] = lines.origin + position * lines.half_pitch
            has_arrived &= position == destination
        for pose in range(_OUT, _TO + 1 if has_arrived else _OUT + 1, _TO - _OUT):
            if not _is_leg_clear(comb, count, to_runtime_int(_FROM), pose, not lines.zigzags):
                return False
            _move_to_pose(comb, count, pose)
            for k in range(count + 1):
                poses[_FROM, k] = poses[pose, k]
        if has_arrived:
            return True
        rail = 1 - rail
    return False


@jit_leaf
def _compute_poses(comb: _CombState, count: int, row: int, y: float) -> float:
    """Write the poses of the path to the line of `row`, and return the longest sideways move."""
    poses = comb.poses
    lines = comb.lines
    comb_path = comb.comb_path
    last = comb_path.line[row - 1]
    line = comb_path.line[row]
    side = int(line > last or (line == last and not np.isnan(lines.lanes[line, 1])))
    poses[_FROM, 0] = poses[_REACHED, 0]
    poses[_TO, 0] = y
    poses[_OUT, 0] = poses[_OUT_SLANTED, 0] = lines.lanes[last, side]
    poses[_IN, 0] = poses[_IN_SLANTED, 0] = lines.lanes[line, side if line == last else 1 - side]
    max_shift = 0.0
    for k in range(1, count + 1):
        tone = unsigned_index(comb.active[unsigned_index(k - 1)])
        x0 = comb_path.x[unsigned_index(row - 1), tone]
        x1 = comb_path.x[unsigned_index(row), tone]
        # A diagonal ends exactly on the other x if that is near, so that rounding adds no tiny sweep.
        slant = lines.half_pitch if x1 > x0 else -lines.half_pitch
        if abs(x1 - x0) < 1.4 * lines.half_pitch:
            (left, entered) = (x1, x0)
        else:
            (left, entered) = (x0 + slant, x1 - slant)
        poses[_FROM, unsigned_index(k)] = poses[_OUT, unsigned_index(k)] = x0
        poses[_TO, unsigned_index(k)] = poses[_IN, unsigned_index(k)] = x1
        if comb_path.site[unsigned_index(row - 1), tone] == GATE:
            poses[_OUT_SLANTED, unsigned_index(k)] = x0
        else:
            poses[_OUT_SLANTED, unsigned_index(k)] = left
        if comb_path.site[unsigned_index(row), tone] == GATE:
            poses[_IN_SLANTED, unsigned_index(k)] = x1
        else:
            poses[_IN_SLANTED, unsigned_index(k)] = entered
        max_shift = max(max_shift, abs(x1 - x0))
    return max_shift


@jit_leaf
def _measure_legs(comb: _CombState, count: int) -> None:
    """Compute the longest tweezer move between each pair of poses; infinity if the tones end too close."""
    poses = comb.poses
    for b in range(_TO + 1):
        fits = not np.isnan(poses[b, 0])
        for k in range(1, count):
            fits &= (
                poses[unsigned_index(b), unsigned_index(k + 1)] - poses[unsigned_index(b), unsigned_index(k)]
                >= comb.lines.tone_gap
            )
        for a in range(b + 1):
            sideways = 0.0
            for k in range(1, count + 1 if a < b else 0):
                sideways = max(
                    sideways,
                    abs(
                        poses[unsigned_index(b), unsigned_index(k)]
                        - poses[unsigned_index(a), unsigned_index(k)]
                    ),
                )
            if fits:
                comb.legs[a, b] = compute_length(poses[b, 0] - poses[a, 0], sideways)
            else:
                comb.legs[a, b] = np.inf


@jit_leaf
def _find_shortest_path(legs: Floats) -> tuple[int, int]:
    """Return the two intermediate poses of the shortest path from _FROM to _TO, or (-1, -1) if none.

    They may be _FROM and _TO themselves. A tie goes to the path with fewer poses.
    """
    min_length = np.inf
    out = -1
    into = -1
    for a in range(_FROM, _IN):
        for b in range(_TO, _OUT_SLANTED, -1):
            length = legs[_FROM, a] + legs[a, b] + legs[b, _TO]
            if length < min_length - _TOLERANCE_UM:
                min_length = length
                out = a
                into = b
    return out, into


@jit_leaf
def _is_leg_clear(comb: _CombState, count: int, a: int, b: int, is_adjacent: bool) -> bool:
    y0 = comb.poses[a, 0]
    y1 = comb.poses[b, 0]
    for k in range(1, count + 1):
        x0 = comb.poses[a, k]
        x1 = comb.poses[b, k]
        # The straight segment from a slot to the adjacent lane is clear by the choice of slots.
        if not (is_adjacent and x0 == x1) and not is_path_clear(
            comb.lines.hash_grid, comb.atoms, y0, x0, y1, x1
        ):
            return False
    return True


@jit_leaf
def _move_to_pose(comb: _CombState, count: int, pose: int) -> None:
    """Sweep to `pose`, extending the deferred sweep if every tone keeps its direction.

    Invariant: `is_collinear` is whether all tones so far keep their direction and their relative speed.
    """
    poses = comb.poses
    deferred_dy = poses[_REACHED, 0] - poses[_WRITTEN, 0]
    next_dy = poses[pose, 0] - poses[_REACHED, 0]
    is_collinear = deferred_dy * next_dy > 0
    moves = next_dy != 0
    for k in range(1, count + 1):
        position = poses[_REACHED, unsigned_index(k)]
        before = position - poses[_WRITTEN, unsigned_index(k)]
        after = poses[unsigned_index(pose), unsigned_index(k)] - position
        is_collinear &= abs(before * next_dy - after * deferred_dy) < _TOLERANCE_UM
        moves |= after != 0
    if moves and not is_collinear:
        _write_sweep(comb, count)
    for k in range(count + 1):
        poses[_REACHED, unsigned_index(k)] = poses[unsigned_index(pose), unsigned_index(k)]


@jit_leaf
def _write_sweep(comb: _CombState, count: int) -> None:
    poses = comb.poses
    axis = comb.lines.axis
    starts_step = True
    if axis:
        (across, along) = (SWEEP_COLUMNS, SWEEP_ROWS)
    else:
        (across, along) = (SWEEP_ROWS, SWEEP_COLUMNS)
    for index in range(count + 1):
        k = unsigned_index(count - index if axis else index)  # row tones first
        if poses[_WRITTEN, k] != poses[_REACHED, k]:
            append_row(
                comb.steps, starts_step, along if k else across, MOVES, poses[_WRITTEN, k], poses[_REACHED, k]
            )
            poses[_WRITTEN, k] = poses[_REACHED, k]
            starts_step = False
