"""Complete a target on a grid by moving holes along routes.

The next atom on a hole's route moves into the hole, which moves the hole to that atom's site; this repeats up
to the last atom. To fill a vacancy, the route ends at a reservoir atom. To remove an atom, the route starts
at a site that may hold an atom and ends at that atom. Routes may overlap: a hole waits until those behind it
have passed, so each atom on a shared section moves once, regardless of the number of routes.
"""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.jit import jit, jitable
from artiq_pca.planning.move_table import EJECTION, REPAIR, MoveTable
from artiq_pca.planning.plan import Plan
from artiq_pca.planning.planners.grid_cells import (
    ATOM,
    CLAIMED,
    MARGIN,
    MUST_BE_EMPTY,
    NO_TRAP,
    OPENED,
    TARGET,
    compute_bounding_box,
    list_sites_outward,
    pack_cells,
)
from artiq_pca.planning.planners.table_writer import (
    insert_bus_atom,
    reserve_table_rows,
    write_bus,
    write_path,
)
from artiq_pca.planning.problem import Problem

# Route search: minimise the atoms crossed, and then prefer short routes.


@jitable
def allocate_route_search(cells: Ints) -> Ints:
    """Allocate a workspace for `find_grid_route`, reusable for any number of searches."""
    search = np.empty((4, len(cells)), np.int64)
    for site in range(len(cells)):
        search[0, site] = 0
    return search


@jitable
def find_grid_route(
    cells: Ints, width: int, start: int, to_reservoir: bool, max_crossed_atoms: int, search: Ints, path: Ints
) -> int:
    """Write to `path` the sites from a destination back to `start`; return their count, or 0 if none exists.

    The destination is a reservoir atom if `to_reservoir`, and otherwise a site on which an atom may be left.
    At most `max_crossed_atoms` atoms are crossed.

    Invariant: in iteration k, `queue[head:tail]` are sites behind k atoms, and `blocked_sites` are behind k +
    1.
    """
    visited = search[0]
    predecessors = search[1]
    queue = search[2]
    blocked_sites = search[3]
    if to_reservoir:
        (mask, destination_flags) = (ATOM | TARGET | CLAIMED, ATOM)
    else:
        (mask, destination_flags) = (ATOM | TARGET | MUST_BE_EMPTY | CLAIMED, 0)
    visited[0] += 1  # no route reaches this corner of the margin, so it counts the searches
    stamp = visited[0]
    visited[start] = stamp
    queue[0] = start
    head = 0
    tail = 1
    for _ in range(max_crossed_atoms + 1):
        blocked_count = 0
        while head < tail:
            current = queue[head]
            head += 1
            for site in (current - width, current + width, current - 1, current + 1):
                if visited[site] == stamp:
                    continue
                visited[site] = stamp
                predecessors[site] = current
                if cells[site] & mask == destination_flags:
                    path[0] = site
                    length = 1
                    while path[length - 1] != start:
                        path[length] = predecessors[path[length - 1]]
                        length += 1
                    return length
                if cells[site] & (ATOM | OPENED) == ATOM:
                    blocked_sites[blocked_count] = site
                    blocked_count += 1
                elif not cells[site] & MARGIN:
                    queue[tail] = site
                    tail += 1
        if blocked_count == 0:
            break
        for i in range(blocked_count):
            queue[tail + i] = blocked_sites[i]
        tail += blocked_count
    return 0


# Fill enclosed vacancies, and remove enclosed atoms, by moving holes along routes.

# Choosing a bus scans every active hole, so holes are processed in batches.
_BATCH_SIZE = 512
# the columns of `nodes`, which holds each route as a linked list
_SITE = 0
_NEXT = 1
_END = -1


@jit
def has_few_defects(occupancy: Mask, target: Mask, clear: Mask) -> bool:
    """Return whether the defects are few enough for repair alone.

    Excess atoms count only within the target's bounding box, since the others block no route.
    """
    target_count = defect_count = excess_count = 0
    occupancy_flat = occupancy.ravel()
    target_flat = target.ravel()
    clear_flat = clear.ravel()
    for site in range(target.size):
        target_count += int(target_flat[site])
        defect_count += int(target_flat[site] > occupancy_flat[site])
        excess_count += int(clear_flat[site] & occupancy_flat[site])
    if excess_count:
        top, left, bottom, right = compute_bounding_box(target)
        for r in range(top, bottom + 1):
            for c in range(left, right + 1):
                defect_count += int(clear[r, c] & occupancy[r, c])
    return defect_count <= min(3 + target_count // 32, target_count // 4)


@jitable
def repair_sites(
    cells: Ints,
    width: int,
    sites: Ints,
    fill: bool,
    row_tones: int,
    column_tones: int,
    move_table: MoveTable,
    n: int,
) -> tuple[MoveTable, int]:
    """Fill `sites` if `fill`, and otherwise empty them. `sites` must be ordered innermost first."""
    search = allocate_route_search(cells)
    path = np.empty(len(cells), np.int64)
    for done_count in range(0, len(sites), _BATCH_SIZE):
        # Fill from the inside out and empty from the outside in, so that no batch blocks the next.
        count = min(_BATCH_SIZE, len(sites) - done_count)
        first = done_count if fill else len(sites) - done_count - count
        nodes, holes = _build_routes(cells, width, sites[first : first + count], fill, search, path)
        stage = REPAIR if fill else EJECTION
        move_table, n = _move_holes(
            cells, width, nodes, holes, stage, row_tones, column_tones, path, move_table, n
        )
    return move_table, n


@jitable
def _build_routes(
    cells: Ints, width: int, sites: Ints, fill: bool, search: Ints, path: Ints
) -> tuple[Ints, Ints]:
    """Return the nodes of a route for each site, and each route's first node.

    Sites are routed outermost first, so that inner routes can join outer ones.

    Invariant: the sites of the routes so far are OPENED, and the traps on which they end are CLAIMED.
    """
    nodes = np.empty(256, np.int64)
    count = 0
    holes = np.empty(len(sites), np.int64)
    for hole in range(len(sites)):
        length = find_grid_route(cells, width, sites[len(sites) - 1 - hole], fill, len(cells), search, path)
        if length == 0:
            raise ValueError("too few atoms to fill the target")
        if not cells[path[0]] & NO_TRAP:
            cells[path[0]] |= CLAIMED
        if 2 * (count + length) > len(nodes):
            resized_nodes = np.empty(4 * (count + length), np.int64)
            for i in range(2 * count):
                resized_nodes[i] = nodes[i]
            nodes = resized_nodes
        holes[hole] = count
        for i in range(length):
            site = path[length - 1 - i] if fill else path[i]
            cells[site] |= OPENED
            nodes[2 * count + _SITE] = site
            nodes[2 * count + _NEXT] = count + 1 if i + 1 < length else _END
            count += 1
    for node in range(count):
        cells[nodes[2 * node + _SITE]] &= OPENED - 1
    return nodes[: 2 * count].reshape(count, 2), holes


@jitable
def _move_holes(
    cells: Ints,
    width: int,
    nodes: Ints,
    holes: Ints,
    stage: int,
    row_tones: int,
    column_tones: int,
    path: Ints,
    move_table: MoveTable,
    n: int,
) -> tuple[MoveTable, int]:
    """Move every hole to the end of its route. Parallel moves that start on one line share a bus.

    Invariant: `holes` holds each hole's current node, or _END once it has arrived.
    """
    route_counts = np.zeros(len(cells), np.int64)  # routes that have yet to leave each site
    end_nodes = np.zeros(len(cells), np.int64)  # the last node of the route that ends on each site
    atoms_ahead = np.zeros(len(holes), np.int64)  # atoms on each hole's route
    for hole in range(len(holes)):
        node = holes[hole]
        while node != _END:
            route_counts[nodes[node, _SITE]] += 1
            atoms_ahead[hole] += int(cells[nodes[node, _SITE]] & ATOM)
            if nodes[node, _NEXT] == _END:
                end_nodes[nodes[node, _SITE]] = node
            node = nodes[node, _NEXT]
    bus = np.empty(len(holes), np.int64)
    bus_moves = np.empty((len(holes), 2), np.int64)
    while True:
        # The hole with the most atoms ahead moves first, so that it reaches holes with which it can share
        # a bus. If all holes wait for each other, one moves anyway, and its atom will move twice.
        leader = -1
        best_rank = -len(cells) - _BATCH_SIZE
        for hole in range(len(holes)):
            if holes[hole] != _END:
                rank = atoms_ahead[hole] - len(cells) * int(
                    _is_waiting(cells, route_counts, nodes[holes[hole], _SITE])
                )
                if leader < 0 or rank > best_rank:
                    leader = hole
                    best_rank = rank
        if leader < 0:
            return move_table, n
        source, step, length = _find_next_atom(cells, nodes, holes[leader])
        bus_moves[0, 0] = leader
        bus_moves[0, 1] = source
        count = 1
        move_table = reserve_table_rows(move_table, n, length + 3 * len(holes))
        if step == 0:
            node = holes[leader]
            for i in range(length + 1):
                path[length - i] = nodes[node, _SITE]
                node = nodes[node, _NEXT]
            n = write_path(move_table, n, stage, path, length + 1, width)
        else:
            axis = int(abs(step) == 1)
            line, lane = _get_line_and_lane(nodes[source, _SITE], width, axis)
            insert_bus_atom(bus, 0, lane, length)
            for hole in range(len(holes)):
                if (
                    hole == leader
                    or holes[hole] == _END
                    or _is_waiting(cells, route_counts, nodes[holes[hole], _SITE])
                ):
                    continue
                source, hole_step, length = _find_next_atom(cells, nodes, holes[hole])
                hole_line, lane = _get_line_and_lane(nodes[source, _SITE], width, axis)
                joins = hole_step == step and hole_line == line
                for i in range(count if joins else 0):
                    joins = joins and nodes[bus_moves[i, 1], _SITE] != nodes[source, _SITE]
                if joins:
                    bus_moves[count, 0] = hole
                    bus_moves[count, 1] = source
                    count = insert_bus_atom(bus, count, lane, length)
            tones = row_tones if axis else column_tones
            n = write_bus(move_table, n, stage, axis, line, 1 if step > 0 else -1, bus, count, tones)
        for i in range(count):
            hole = bus_moves[i, 0]
            holes[hole] = _advance_hole(cells, nodes, route_counts, end_nodes, holes[hole], bus_moves[i, 1])
            atoms_ahead[hole] -= 1


@jitable
def _is_waiting(cells: Ints, route_counts: Ints, site: int) -> bool:
    return route_counts[site] > 1 and not cells[site] & NO_TRAP


@jitable
def _get_line_and_lane(site: int, width: int, axis: int) -> tuple[int, int]:
    r = site // width - 1
    c = site % width - 1
    if axis:
        return (c, r)
    return (r, c)


@jitable
def _find_next_atom(cells: Ints, nodes: Ints, node: int) -> tuple[int, int, int]:
    """Return the next atom on a route: its node, its step towards the hole (0 if it turns), its distance."""
    step = nodes[node, _SITE] - nodes[nodes[node, _NEXT], _SITE]
    length = 0
    while not cells[nodes[node, _SITE]] & ATOM:
        if nodes[node, _SITE] - nodes[nodes[node, _NEXT], _SITE] != step:
            step = 0
        node = nodes[node, _NEXT]
        length = length + 1
    return node, step, length


@jitable
def _advance_hole(
    cells: Ints, nodes: Ints, route_counts: Ints, end_nodes: Ints, node: int, source: int
) -> int:
    """Move the atom at node `source` into the hole at `node`, and return the hole's new node."""
    if not cells[nodes[node, _SITE]] & NO_TRAP:
        cells[nodes[node, _SITE]] |= ATOM
    while node != source:
        route_counts[nodes[node, _SITE]] -= 1
        node = nodes[node, _NEXT]
    site = nodes[source, _SITE]
    cells[site] ^= ATOM
    if not end_nodes[site]:
        return source
    # If this atom ended another route, that route takes over the rest of this one.
    nodes[end_nodes[site], _NEXT] = nodes[source, _NEXT]
    end_nodes[site] = 0
    route_counts[site] -= 1
    return _END


# Final stage on bus hardware: from any state with enough atoms, fill the target and clear excess atoms.

_EXCESS_ATOM = ATOM | MUST_BE_EMPTY
# Below this count, ejection shares too few buses to gain; `repair_sites` parks the atoms nearby instead.
_MIN_EJECTION_COUNT = 8


def finish_plan(
    problem: Problem, partial_table: MoveTable | None = None, state: Mask | None = None
) -> MoveTable:
    """Return `partial_table` extended by the moves that complete the target.

    `state` is the occupancy after `partial_table`; passing it avoids a replay.
    """
    grids = problem.target_mask, problem.clear, problem.traps
    if partial_table is None:
        partial_table = np.empty((0, 4), np.int16)
        state = problem.occupancy_mask
    elif state is None:
        state = Plan(problem.occupancy_mask, *grids, partial_table).final
    # Copies are always writable and C-ordered, so numba compiles only one specialisation.
    return _write_final_moves(
        state.copy(), *grids, problem.row_tones, problem.column_tones, partial_table.copy()
    )


@jit
def _write_final_moves(
    state: Mask,
    target: Mask,
    clear: Mask,
    traps: Mask,
    row_tones: int,
    column_tones: int,
    move_table: MoveTable,
) -> MoveTable:
    cells = pack_cells(state, target, clear, traps)
    width = target.shape[1] + 2
    box = compute_bounding_box(target)
    n = len(move_table)
    # Fill first, since filling may consume excess atoms.
    sites = list_sites_outward(cells, width, box, ATOM | TARGET, TARGET)
    move_table, n = repair_sites(cells, width, sites, True, row_tones, column_tones, move_table, n)
    sites = list_sites_outward(cells, width, box, _EXCESS_ATOM, _EXCESS_ATOM)
    if len(sites) >= _MIN_EJECTION_COUNT:
        move_table = reserve_table_rows(move_table, n, 3 * len(sites))
        n = _eject_excess_atoms(cells, width, row_tones, column_tones, move_table, n)
        sites = list_sites_outward(cells, width, box, _EXCESS_ATOM, _EXCESS_ATOM)
    move_table, n = repair_sites(cells, width, sites, False, row_tones, column_tones, move_table, n)
    return move_table[:n]


@jitable
def _eject_excess_atoms(
    cells: Ints, width: int, row_tones: int, column_tones: int, move_table: MoveTable, n: int
) -> int:
    """Eject the excess atoms that have a free path to their nearest edge: one bus per line, edges first.

    Invariant: a lane is `blocked` if an atom remains between the current line and the edge.
    """
    rows = len(cells) // width - 2
    columns = width - 2
    bus = np.empty(max(rows, columns), np.int64)
    for side in range(4):
        axis = side // 2
        sign = 2 * (side % 2) - 1
        if axis:
            (lines, lanes, along, across) = (columns, rows, 1, width)
        else:
            (lines, lanes, along, across) = (rows, columns, width, 1)
        blocked = np.zeros(lanes, np.int64)
        for length in range(1, (lines + 1) // 2 + 1):
            line = lines - length if sign > 0 else length - 1
            count = 0
            for lane in range(length - 1, lanes - length + 1):
                site = (line + 1) * along + (lane + 1) * across
                if cells[site] & _EXCESS_ATOM == _EXCESS_ATOM and not blocked[lane]:
                    cells[site] ^= ATOM
                    count = insert_bus_atom(bus, count, lane, length)
                blocked[lane] |= cells[site] & ATOM
            n = write_bus(
                move_table, n, EJECTION, axis, line, sign, bus, count, row_tones if axis else column_tones
            )
    return n
