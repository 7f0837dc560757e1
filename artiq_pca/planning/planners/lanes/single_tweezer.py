"""Fill and clear sites with one tweezer, in any layout.

If two species block each other, sites are completed one at a time, the least accessible first, so that a
completed site encloses no other. The tweezer finds a route from an atom of the site's target species, removes
the other species from that route, and moves the atom.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.jit import jit, jit_leaf, jitable
from artiq_pca.lab.target_pattern import is_within_hull
from artiq_pca.planning.move_table import CAPTURE, EJECTION, MOVES, RELEASE
from artiq_pca.planning.planners.lanes.field import (
    TrapHashGrid,
    compute_length,
    is_path_clear,
    to_runtime_int,
)
from artiq_pca.planning.planners.lanes.layout import Roadmap
from artiq_pca.planning.planners.lanes.site_state import SiteState
from artiq_pca.planning.planners.lanes.step_buffer import (
    StepBuffer,
    append_row,
    append_sweep,
    reserve_step_rows,
)
from artiq_pca.species_ids import OBSTACLE

# Find one tweezer's route on the roadmap, and write the moves that bring an atom along it.

# A relay costs two more transfers, which lose atoms. It is worth a detour of this many pitches to avoid one.
RELAY_PITCHES = 12.0
NO_END = CLOSED = np.inf
AT_START = -1  # in `predecessors`


class RouteSearch(NamedTuple):
    """The costs and the workspace of `find_roadmap_route`, indexed by roadmap node."""

    end_cost: Floats  # the cost, in um, of ending on this node; or NO_END
    crossing: Floats  # the cost, in um, of passing through this trap while it holds an atom; or CLOSED
    cost: Floats
    predecessors: Ints
    route: Ints


def create_route_search(roadmap: Roadmap, relayed: Mask) -> RouteSearch:
    """Return a search without end nodes, whose routes may pass through atoms on the `relayed` traps."""
    nodes = len(roadmap.y)
    crossing = np.where(relayed, RELAY_PITCHES * roadmap.pitch, CLOSED)
    return RouteSearch(np.full(nodes, NO_END), crossing, np.empty(nodes), *np.empty((2, nodes), np.int64))


@jit_leaf
def is_edge_clear(hash_grid: TrapHashGrid, roadmap: Roadmap, atoms: Ints, a: int, b: int) -> bool:
    """Return whether a tweezer can move straight from node `a` to node `b`, ignoring atoms on those two."""
    traps = len(atoms)
    on_a = atoms[min(a, traps - 1)]
    on_b = atoms[min(b, traps - 1)]
    for node in (a, b):
        if node < traps:
            atoms[node] = 0
    clear = is_path_clear(hash_grid, atoms, roadmap.y[a], roadmap.x[a], roadmap.y[b], roadmap.x[b])
    atoms[min(a, traps - 1)] = on_a
    atoms[min(b, traps - 1)] = on_b
    return clear


@jitable
def find_roadmap_route(
    hash_grid: TrapHashGrid, roadmap: Roadmap, atoms: Ints, starts: Ints, goal_node: int, search: RouteSearch
) -> Ints:
    """Return the cheapest route from any of `starts` to any end node, by A*, listed from the end backwards.

    The heuristic is the distance to the node `goal_node`, or 0 if that is negative. The route may pass
    through occupied traps, whose atoms must then be relayed. The result is empty if there is no route. The
    next search overwrites it.
    """
    for node in range(len(search.cost)):
        search.cost[node] = np.inf
    queue = [(0.0, 0.0, start) for start in starts]
    for start in starts:
        search.cost[start] = 0.0
        search.predecessors[start] = AT_START
    # Invariant: `cost` is that of the best known route to a node, which `predecessors` leads back along.
    while queue:
        _, cost, current = heapq.heappop(queue)
        if cost > search.cost[current]:
            continue
        if search.predecessors[current] != AT_START and search.end_cost[current] < NO_END:
            search.route[0] = current
            count = 1
            while search.predecessors[search.route[count - 1]] != AT_START:
                search.route[count] = search.predecessors[search.route[count - 1]]
                count += 1
            return search.route[:count]
        for node in roadmap.ends[roadmap.first[current] : roadmap.first[current + 1]]:
            new_cost = cost + compute_length(
                roadmap.y[node] - roadmap.y[current], roadmap.x[node] - roadmap.x[current]
            )
            if search.end_cost[node] < NO_END:
                new_cost += search.end_cost[node]
            elif node < len(atoms) and atoms[node]:
                new_cost += search.crossing[node]
            if new_cost < search.cost[node] and is_edge_clear(hash_grid, roadmap, atoms, current, node):
                search.cost[node] = new_cost
                search.predecessors[node] = current
                if goal_node >= 0:
                    heuristic = compute_length(
                        roadmap.y[node] - roadmap.y[goal_node], roadmap.x[node] - roadmap.x[goal_node]
                    )
                else:
                    heuristic = 0.0
                heapq.heappush(queue, (new_cost + heuristic, new_cost, node))
    return search.route[:0]


@jitable
def write_route_relay(
    steps: StepBuffer, stage: int, hash_grid: TrapHashGrid, roadmap: Roadmap, atoms: Ints, route: Ints
) -> StepBuffer:
    """Empty the first node of `route` and bring an atom to its last. Each atom on it replaces the next.

    An atom moved to a node that is not a trap is discarded. The relay ends early if the first atom to arrive
    blocks a later one.
    """
    steps = reserve_step_rows(steps, 4 * len(route))
    end = len(route) - 1
    # Invariant: the node route[end] is empty, and so is every node between it and route[begin].
    for begin in range(end - 1, -1, -1):
        source = route[begin]
        if source >= len(atoms) or not atoms[source]:
            continue
        atom = atoms[source]
        atoms[source] = 0
        used = steps.used[0]
        is_verified = int(end == len(route) - 1)  # the search has checked each edge for this occupancy
        append_row(steps, True, CAPTURE, stage, roadmap.y[source], roadmap.x[source])
        current = begin
        while current < end:
            next_index = end  # the farthest node reachable in a straight line, which shortens the route
            while next_index > current + is_verified and not is_edge_clear(
                hash_grid, roadmap, atoms, route[current], route[next_index]
            ):
                next_index -= 1
            if next_index == current:
                atoms[source] = atom
                steps.used[0] = used
                return steps
            a = route[current]
            b = route[next_index]
            append_sweep(steps, stage, roadmap.y[a], roadmap.x[a], roadmap.y[b], roadmap.x[b])
            current = next_index
        append_row(steps, True, RELEASE, stage, roadmap.y[route[end]], roadmap.x[route[end]])
        if route[end] < len(atoms):
            atoms[route[end]] = atom
        end = begin
    return steps


# Fill and clear with one tweezer, in any layout.

# Beyond this many (vacancy, reservoir atom) pairs, the assignment takes longer than it saves.
_MAX_PAIRS = 1 << 20
# Penalty, in pitches, for using a reservoir atom that is assigned to another vacancy.
_SWAP_PITCHES = 2.0


class SingleTweezer(NamedTuple):
    """One tweezer that operates on `sites`. It relays atoms of the moved species, and avoids all others."""

    hash_grid: TrapHashGrid
    roadmap: Roadmap
    sites: SiteState

    def sort_atoms(self, steps: StepBuffer) -> StepBuffer:
        """Append steps that fill each vacancy, and remove each excess atom, to which there is a route."""
        sites = self.sites
        # Each move may unblock a route, so repeat while the defect count decreases.
        while True:
            defect_count = np.count_nonzero(sites.get_defect_mask())
            for species in sites.species:
                steps = self.fill_vacancies(
                    steps, sites.find_reservoir_atoms(species, sites.usable), sites.find_vacancies(species)
                )
            for species in sites.species:
                steps = self.remove_atoms(steps, sites.find_reservoir_atoms(species, sites.must_be_empty))
            if not 0 < np.count_nonzero(sites.get_defect_mask()) < defect_count:
                return steps

    def fill_vacancies(self, steps: StepBuffer, reservoir_sites: Ints, vacancies: Ints) -> StepBuffer:
        """Append moves from `reservoir_sites` (one species) to `vacancies`, until either runs out."""
        if not len(reservoir_sites) or not len(vacancies):
            return steps
        # Farthest from the reservoir first, so that a filled vacancy rarely encloses another.
        vacancies = vacancies[np.argsort(-self.sites.depth[vacancies], kind="stable")]
        partners = self._assign_reservoir_atoms(reservoir_sites, vacancies)
        search = self._create_species_search(reservoir_sites)
        unserved_last = np.argsort(partners < 0, kind="stable")
        search.end_cost[reservoir_sites] = _SWAP_PITCHES * self.roadmap.pitch
        pairs = vacancies[unserved_last], partners[unserved_last]
        return _write_fill_moves(steps, self.hash_grid, self.roadmap, self.sites.atoms, search, *pairs)

    def remove_atoms(self, steps: StepBuffer, excess_sites: Ints) -> StepBuffer:
        """Move each atom of `excess_sites` (one species) to a nearby free trap, or else discard it."""
        if not len(excess_sites):
            return steps
        roadmap = self.roadmap
        points = self._get_trap_positions()
        search = self._create_species_search(excess_sites)
        search.end_cost[roadmap.is_discard_node] = _SWAP_PITCHES * roadmap.pitch
        search.end_cost[: len(points)] = np.where(self.sites.get_free_mask(), 0.0, NO_END)
        outermost_first = np.argsort(
            -np.linalg.norm(points[excess_sites] - points.mean(0), axis=1), kind="stable"
        )
        return _write_removal_moves(
            steps, self.hash_grid, roadmap, self.sites.atoms, search, excess_sites[outermost_first]
        )

    def _get_trap_positions(self) -> Floats:
        return np.column_stack([self.hash_grid.y, self.hash_grid.x])

    def _create_species_search(self, source_sites: Ints) -> RouteSearch:
        """Return a search whose routes may pass through any atom of the species on `source_sites`."""
        atoms = self.sites.atoms
        return create_route_search(self.roadmap, (atoms == atoms[source_sites[0]]) | (atoms == 0))

    def _assign_reservoir_atoms(self, reservoir_sites: Ints, vacancies: Ints) -> Ints:
        """Return each vacancy's reservoir site, minimising the total distance; -1 means use the nearest."""
        partners = np.full(len(vacancies), -1, np.int64)
        points = self._get_trap_positions()
        if len(vacancies) * len(reservoir_sites) <= _MAX_PAIRS:
            distances = cdist(points[vacancies], points[reservoir_sites])
            # An atom that has to leave its site anyway is always the better choice: it saves two transfers.
            bonus = 2 * distances.max() * self.sites.must_be_empty[reservoir_sites]
            vacancy_indices, reservoir_indices = linear_sum_assignment(distances - bonus)
            partners[vacancy_indices] = reservoir_sites[reservoir_indices]
        return partners


@jit
def _write_fill_moves(
    steps: StepBuffer,
    hash_grid: TrapHashGrid,
    roadmap: Roadmap,
    atoms: Ints,
    search: RouteSearch,
    vacancies: Ints,
    partners: Ints,
) -> StepBuffer:
    """Fill each vacancy from its partner, or from a reservoir atom with a cheaper route.

    Invariant: the search's end nodes are the remaining reservoir atoms, and no two later vacancies share a
    partner.
    """
    for index in range(len(vacancies)):
        vacancy = vacancies[index]
        partner = partners[index]
        if partner < 0 or search.end_cost[partner] == NO_END:
            partner = _find_nearest_end(hash_grid, search, vacancy)
        if partner < 0:
            break
        route = search.route[:2]
        route[0] = partner
        route[1] = vacancy
        if not is_edge_clear(hash_grid, roadmap, atoms, partner, vacancy):
            end_cost = search.end_cost[partner]
            search.end_cost[partner] = 0.0
            atoms[vacancy] = 1  # it is filled first, so the later moves of a relay must keep clear of it
            route = find_roadmap_route(
                hash_grid, roadmap, atoms, vacancies[index : index + 1], partner, search
            )
            atoms[vacancy] = 0
            search.end_cost[partner] = end_cost
        if len(route):
            steps = write_route_relay(steps, to_runtime_int(MOVES), hash_grid, roadmap, atoms, route)
            reservoir_site = route[0]
            search.end_cost[reservoir_site] = NO_END
            for later in range(index + 1, len(vacancies)):
                if partners[later] == reservoir_site:
                    partners[later] = partner
    return steps


@jit_leaf
def _find_nearest_end(hash_grid: TrapHashGrid, search: RouteSearch, vacancy: int) -> int:
    nearest = -1
    min_distance = np.inf
    for site in range(len(hash_grid.y)):
        if search.end_cost[site] < NO_END:
            distance = compute_length(
                hash_grid.y[site] - hash_grid.y[vacancy], hash_grid.x[site] - hash_grid.x[vacancy]
            )
            if distance < min_distance:
                nearest = site
                min_distance = distance
    return nearest


@jit
def _write_removal_moves(
    steps: StepBuffer,
    hash_grid: TrapHashGrid,
    roadmap: Roadmap,
    atoms: Ints,
    search: RouteSearch,
    excess_sites: Ints,
) -> StepBuffer:
    """Move each atom of `excess_sites` to the cheapest end node.

    Invariant: the search's end nodes are the discard nodes and the free traps.
    """
    for index in range(len(excess_sites)):
        route = find_roadmap_route(
            hash_grid, roadmap, atoms, excess_sites[index : index + 1], to_runtime_int(-1), search
        )
        if len(route):
            if route[0] < len(atoms):
                search.end_cost[route[0]] = NO_END
            for k in range(len(route) // 2):
                route[k], route[-1 - k] = route[-1 - k], route[k]
            steps = write_route_relay(steps, to_runtime_int(EJECTION), hash_grid, roadmap, atoms, route)
    return steps


# Sort two species with one tweezer where the lanes are closed, so that atoms block each other.

# Separate entry points, so that a lab with one species does not compile them.
_find_route = jit(find_roadmap_route)
_write_relay = jit(write_route_relay)

# The cost, in moves, of routing through an atom that must leave its site anyway; through a correct atom that
# must be removed and replaced; and through such an atom on a completed site. Any other atom costs one move.
_LEAVING_COST = 0.2
_REPLACED_COST = 2.0
_COMPLETED_COST = 10.0
# The cost, in moves, of using a reservoir atom instead of one that must leave; and of discarding an atom.
_RESERVOIR_COST = 0.7
_DISCARD_COST = 0.5
_MAX_PASSES = 6  # a later pass repairs the completed sites that an earlier pass had to empty
_NO_GOAL_NODE = -1


def sort_blocked_sites(steps: StepBuffer, tweezer: SingleTweezer) -> StepBuffer:
    """Append steps that fill and clear every site that `tweezer` can reach by moving blocking atoms."""
    for _ in range(_MAX_PASSES):
        used = steps.used[0]
        if tweezer.sites.get_defect_mask().any():
            steps = _BlockedSitePass(steps, tweezer).run()
        if steps.used[0] == used:
            break
    return steps


class _BlockedSitePass:
    """One pass over the sites, from the inside of the target outward. Costs are in um."""

    def __init__(self, steps: StepBuffer, tweezer: SingleTweezer) -> None:
        self.steps = steps
        self.hash_grid, self.roadmap, self.sites = tweezer
        self.search = create_route_search(self.roadmap, self.sites.usable)
        self.move_um = RELAY_PITCHES * self.roadmap.pitch
        self.traps = len(self.sites.atoms)
        self.settled = np.zeros(self.traps, bool)
        self.order, self.needed_until = self._compute_site_order()

    def run(self) -> StepBuffer:
        """Process each site in order, and return the steps.

        Invariant: the processed sites are correct, unless a route had to pass through them.
        """
        sites = self.sites
        for index, site in enumerate(self.order.tolist()):
            if sites.usable[site] and sites.atoms[site] not in (sites.target_species[site], OBSTACLE):
                self._complete_site(site, self.needed_until >= index)
            self.settled[site] = True
        return self.steps

    def _compute_site_order(self) -> tuple[Ints, Ints]:
        """Return the processing order of the target and must-be-empty sites, and each trap's last use.

        The last use is the highest index, in that order, of a site whose best route out of the target passes
        through the trap, or -1.
        """
        sites = self.sites
        search = self.search
        nodes = np.column_stack([self.roadmap.y, self.roadmap.x])
        outside = ~is_within_hull(nodes, nodes[: self.traps][sites.target_species != 0], 0.0)
        self._set_crossing_costs(0)
        _find_route(self.hash_grid, self.roadmap, sites.atoms, np.flatnonzero(outside), _NO_GOAL_NODE, search)
        deepest_first = np.argsort(-search.cost, kind="stable")
        is_constrained = np.zeros(len(nodes), bool)
        is_constrained[: self.traps] = (sites.target_species != 0) | sites.must_be_empty
        order = deepest_first[is_constrained[deepest_first]]
        needed_until = np.full(len(nodes), -1)
        for index in np.flatnonzero(sites.get_defect_mask()[order]).tolist():
            node = order[index]
            while search.cost[node] < np.inf and search.predecessors[node] != AT_START:
                node = search.predecessors[node]
                needed_until[node] = index
        return order, needed_until[: self.traps]

    def _complete_site(self, site: int, reserved_mask: Mask) -> None:
        """Bring `site` to its target state. No atom is left on the traps `reserved_mask`, or on a route to
        `site`.
        """
        atoms = self.sites.atoms
        species = int(self.sites.target_species[site])
        routed = np.arange(self.traps) == site
        for _ in range(self.traps):  # a loose bound, since each iteration removes one blocking atom
            blocking_site = site
            if atoms[site] == species:
                return
            if not atoms[site]:
                route = self._find_inbound_route(site, species)
                on_traps = route[route < self.traps]
                other_species_sites = on_traps[(atoms[on_traps] != 0) & (atoms[on_traps] != species)]
                if not len(other_species_sites):
                    self._move_along_route(route, MOVES)
                    return
                routed[on_traps] = True
                blocking_site = other_species_sites[0]
            if not self._evict_atom(blocking_site, routed, reserved_mask):
                return

    def _find_inbound_route(self, site: int, species: int) -> Ints:
        """Return the best route to the empty `site` from an atom of `species` that is not on its target."""
        sites = self.sites
        end_cost = self.search.end_cost
        reservoir_sites = sites.find_reservoir_atoms(species, sites.usable)
        end_cost[:] = NO_END
        end_cost[reservoir_sites] = _RESERVOIR_COST * self.move_um * ~sites.get_defect_mask()[reservoir_sites]
        self._set_crossing_costs(species)
        sites.atoms[site] = species  # it is filled first, so the later moves of a relay must keep clear of it
        route = self._find_route_from(site)
        sites.atoms[site] = 0
        return route

    def _evict_atom(self, site: int, routed: Mask, reserved_mask: Mask) -> bool:
        """Move the atom on `site`, or else one that blocks it, to a trap that is not `routed`.

        Return False if there is no reachable destination.
        """
        sites = self.sites
        atoms = self.sites.atoms
        empty = (atoms == 0) & sites.usable & ~routed
        fitting = (
            empty
            & ~reserved_mask
            & ~sites.must_be_empty
            & ((sites.target_species == 0) | (sites.target_species == atoms[site]))
        )
        self._set_crossing_costs(0)
        if len(route := self._find_outbound_route(site, fitting)):
            # Only reservoir atoms are relayed. An atom in the target moves first, which unblocks the route.
            blockers = [k for k, node in enumerate(route.tolist()) if self._is_constrained_and_occupied(node)]
            route = route[blockers[-1] if blockers else 0 :]
        elif not len(route := self._find_outbound_route(site, empty)):
            return False
        routed[route[:-1][route[:-1] < self.traps]] = True
        self._move_along_route(route, MOVES if route[-1] < self.traps else EJECTION)
        return True

    def _is_constrained_and_occupied(self, node: int) -> bool:
        sites = self.sites
        return bool(
            node < self.traps
            and sites.atoms[node]
            and (sites.target_species[node] or sites.must_be_empty[node])
        )

    def _find_outbound_route(self, site: int, ends: Mask) -> Ints:
        """Return the best route from `site` to a trap in `ends`, or to a discard node if in surplus."""
        sites = self.sites
        end_cost = self.search.end_cost
        end_cost[:] = np.where(self.roadmap.is_discard_node, _DISCARD_COST * self.move_um, NO_END)
        end_cost[: self.traps][ends] = _RESERVOIR_COST * self.move_um * (sites.target_species[ends] == 0) / 2
        route = self._find_route_from(site)[::-1]
        if len(route) and route[-1] >= self.traps:
            passed = sites.atoms[route[route < self.traps]]
            if sites.count_surplus(passed[passed != 0][-1]) <= 0:
                end_cost[self.traps :] = NO_END
                route = self._find_route_from(site)[::-1]
        return route

    def _set_crossing_costs(self, relayed: int) -> None:
        """Set the crossing costs for a route that relays the species `relayed` and removes all others."""
        sites = self.sites
        is_correct = (sites.atoms == sites.target_species) & (sites.atoms != relayed)
        moves = np.where(is_correct, np.where(self.settled, _COMPLETED_COST, _REPLACED_COST), 1.0)
        moves[sites.get_defect_mask()] = _LEAVING_COST
        moves[(sites.atoms == OBSTACLE) | ~sites.usable] = CLOSED
        self.search.crossing[:] = moves * self.move_um

    def _find_route_from(self, site: int) -> Ints:
        starts = np.array([site], np.int64)
        return _find_route(self.hash_grid, self.roadmap, self.sites.atoms, starts, _NO_GOAL_NODE, self.search)

    def _move_along_route(self, route: Ints, stage: int) -> None:
        self.steps = _write_relay(
            self.steps, stage, self.hash_grid, self.roadmap, self.sites.atoms, route.copy()
        )
