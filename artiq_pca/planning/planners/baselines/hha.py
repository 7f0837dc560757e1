"""The heuristic heteronuclear algorithm (Sheng et al. 2022), reconstructed without access to its steps.

Sites are indexed as in `grid_cells.py`, with a margin. No loop is compiled.
"""

from collections import deque

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.errors import PlanningFailed
from artiq_pca.planning.move_table import EJECTION, MOVES, MoveTable
from artiq_pca.planning.planners.baselines.tweezer_moves import finish_with_one_tweezer
from artiq_pca.planning.planners.table_writer import allocate_move_table, reserve_table_rows, write_path
from artiq_pca.planning.problem import Problem, SiteStates
from artiq_pca.species_ids import OBSTACLE


def plan_hha(problem: Problem) -> MoveTable:
    """Move the misplaced atoms off the target, and then fill it from the inside out, with one tweezer.

    With two species it can deadlock, and then raises `PlanningFailed`.
    """
    array = _ArrayState(problem)
    array.move_misplaced()
    array.fill_target()
    if not problem.has_species:
        return finish_with_one_tweezer(problem, array.move_table[: array.rows], array.get_state() != 0)
    array.eject_excess()
    state = array.get_state()
    if defect_count := np.count_nonzero((state != problem.target) & ((problem.target != 0) | problem.clear)):
        raise PlanningFailed(
            f"The planner 'hha' is jammed, with {defect_count} sites still wrong: atoms bar every "
            "way to them. Use 'lanes' or 'auto'."
        )
    return array.move_table[: array.rows]


def _pad_and_flatten(site_states: SiteStates) -> SiteStates:
    return np.pad(site_states, 1).ravel()


class _ArrayState:
    """The current occupancy, and the move table so far."""

    def __init__(self, problem: Problem) -> None:
        self.atoms = _pad_and_flatten(problem.occupancy)
        self.target_species = _pad_and_flatten(problem.target)
        self.clear = _pad_and_flatten(problem.clear)
        self.traps = _pad_and_flatten(problem.traps)
        self.inside = _pad_and_flatten(np.ones_like(problem.traps))
        self.width = problem.target.shape[1] + 2
        self.move_table = allocate_move_table(0)
        self.rows = 0
        coordinates = np.column_stack(divmod(np.arange(len(self.atoms)), self.width))
        in_target = self.target_species != 0
        radii = np.linalg.norm(coordinates - coordinates[in_target].sum(0) / max(in_target.sum(), 1), axis=1)
        self.inside_out = np.argsort(radii, kind="stable")
        # Sites to clear that lie around the target may hold atoms until it is full.
        enclosed = self.clear & (radii <= radii[in_target].max(initial=0))
        self.is_constrained = in_target | enclosed
        self.reservoir = self.traps & ~self.is_constrained
        self.closed = self.atoms == OBSTACLE  # later also the completed sites

    def get_state(self) -> SiteStates:
        """Return the current occupancy, as a grid without the margin."""
        return self.atoms.reshape(-1, self.width)[1:-1, 1:-1]

    def move_misplaced(self) -> None:
        """Move each misplaced atom, outermost first, to a vacancy of its species or to the reservoir."""
        atoms = self.atoms
        for site in self.inside_out[::-1].tolist():
            if self.target_species[site] and atoms[site] not in (0, self.target_species[site], OBSTACLE):
                occupied = atoms != 0
                path = self._find_path(site, ~occupied & (self.target_species == atoms[site]), occupied)
                self._relay_atoms(path or self._find_path(site, ~occupied & self.reservoir, occupied))

    def fill_target(self) -> None:
        """Fill the target from the centre outward.

        Invariant: the `closed` sites are nearer the centre, and their atoms are not moved again.
        """
        for site in self.inside_out[self.is_constrained[self.inside_out]].tolist():
            if self.atoms[site] not in (0, self.target_species[site], OBSTACLE):
                self._evict_atom(site, [site])
            if self.target_species[site] and not self.atoms[site]:
                self._fill_site(site)
            self.closed[site] = self.atoms[site] != 0

    def eject_excess(self) -> None:
        """Move the atoms on must-be-empty sites, outermost first, to a free trap or out of the array."""
        for site in self.inside_out[::-1].tolist():
            if self.clear[site] and self.atoms[site] not in (0, OBSTACLE):
                free = self.reservoir & ~self.clear & (self.atoms == 0)
                self._relay_atoms(self._find_path(site, free | ~self.inside, self.closed), EJECTION)

    def _fill_site(self, site: int) -> None:
        """Fill `site` from the reservoir atom with the fewest blocking atoms, after moving those aside."""
        species = self.target_species[site]
        atoms = self.atoms
        path = self._find_path(site, (atoms == species) & (self.target_species != species), self.closed)[::-1]
        for blocker in path[1:-1]:
            if atoms[blocker]:
                self._evict_atom(blocker, path)
        if path and not atoms[path[1:]].any():
            self._relay_atoms(path)

    def _evict_atom(self, site: int, path: list[int]) -> None:
        """Empty `site` towards the reservoir, and leave the other sites of `path` as they are."""
        destination_mask = self.reservoir & (self.atoms == 0)
        closed = self.closed.copy()
        destination_mask[path] = False
        closed[path] = self.atoms[path] != 0
        self._relay_atoms(self._find_path(site, destination_mask, closed))

    def _find_path(self, start: int, destination_mask: Mask, closed: Mask) -> list[int]:
        """Return the path from `start` to `destination_mask` through the fewest atoms and no `closed` site.

        Return an empty list if there is no such path. Invariant: `queue` is ordered by the atoms crossed, and
        then by the steps since the last; `blocked_sites` are the sites that cross one more atom.
        """
        predecessors = {start: start}
        queue = deque([start])
        blocked_sites = deque[int]()
        while queue or blocked_sites:
            if not queue:
                queue, blocked_sites = blocked_sites, queue
            current = queue.popleft()
            for site in (current - self.width, current + self.width, current - 1, current + 1):
                if site in predecessors or closed[site]:
                    continue
                predecessors[site] = current
                if destination_mask[site]:
                    path = [site]
                    while path[-1] != start:
                        path.append(predecessors[path[-1]])
                    return path[::-1]
                if self.inside[site]:
                    (blocked_sites if self.atoms[site] else queue).append(site)
        return []

    def _relay_atoms(self, path: list[int], stage: int = MOVES) -> None:
        """Empty the first site of `path` and bring an atom to its last. Each atom on it replaces the next."""
        atoms = self.atoms
        end = len(path) - 1
        for begin in range(end - 1, -1, -1):
            if atoms[path[begin]]:
                leg = np.array(path[begin : end + 1])
                self.move_table = reserve_table_rows(self.move_table, self.rows, len(leg) + 1)
                self.rows = write_path(self.move_table, self.rows, stage, leg, len(leg), self.width)
                atoms[leg[-1]] = atoms[leg[0]] * self.traps[leg[-1]]
                atoms[leg[0]] = 0
                end = begin
