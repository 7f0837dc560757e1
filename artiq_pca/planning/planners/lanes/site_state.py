"""The state of the sites while one shot is planned, and the removal of misplaced atoms.

A misplaced atom is on a target site of the other species. It moves directly to a vacancy of its own species,
which frees a site for the other species. Only two kinds of atom move elsewhere: those for which the target
has no site, and one that breaks a cycle.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import cKDTree

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab.geometry import Geometry
from artiq_pca.planning.planners.lanes.step_buffer import StepBuffer
from artiq_pca.planning.problem import Problem
from artiq_pca.species_ids import SPECIES


class SiteState(NamedTuple):
    """The occupancy, which planning updates, and the requirements of each site, by flat site index."""

    atoms: Ints  # a species, or OBSTACLE; 0 where there is none
    target_species: Ints  # 0 where none is needed
    must_be_empty: Mask
    usable: Mask  # there is a trap for these species, and the AOD reaches it
    depth: Floats  # pitches from a target site to the nearest other trap, or from another to the target
    species: tuple[int, ...]  # those that there are to move

    def find_vacancies(self, species: int) -> Ints:
        """Return the empty, usable target sites of `species`."""
        return ((self.target_species == species) & (self.atoms == 0) & self.usable).nonzero()[0]

    def find_reservoir_atoms(self, species: int, site_mask: Mask) -> Ints:
        """Return the usable sites in `site_mask` that hold `species` and are not its target sites."""
        return (
            (self.atoms == species) & (self.target_species != species) & self.usable & site_mask
        ).nonzero()[0]

    def get_free_mask(self) -> Mask:
        """Return the mask of empty traps on which an atom may be left."""
        return (self.atoms == 0) & (self.target_species == 0) & self.usable & ~self.must_be_empty

    def get_defect_mask(self) -> Mask:
        """Return the mask of sites that differ from their required final state."""
        return (self.atoms != self.target_species) & np.logical_or(self.target_species, self.must_be_empty)

    def count_surplus(self, species: int) -> int:
        """Return the number of atoms of `species` in the AOD's range, minus its target sites there."""
        atom_count, target_count = (
            np.count_nonzero(site_states[self.usable] == species) for site_states in self[:2]
        )
        return int(atom_count - target_count)


def build_site_state(problem: Problem, in_range: Mask) -> SiteState:
    """Return the initial state of `problem`. `in_range` marks the sites within the AOD's range."""
    atoms = problem.occupancy.flatten()
    target_species = problem.target.flatten()
    depth = _compute_site_depths(problem.geometry, target_species.tobytes())
    usable = problem.traps.ravel() & in_range
    if problem.trap_species is not None:
        usable &= problem.trap_species.ravel() != 0
    if problem.has_species:
        species = tuple(species_id for species_id in SPECIES if species_id in atoms)
    else:
        species = SPECIES[:1]
    return SiteState(atoms, target_species, problem.clear.flatten(), usable, depth, species)


@lru_cache(maxsize=8)
def _compute_site_depths(geometry: Geometry, target_bytes: bytes) -> Floats:
    inside = np.frombuffer(target_bytes, np.uint8) > 0
    points = geometry.points_um
    depth = np.zeros(len(points))
    if inside.any() and not inside.all():
        for region in (inside, ~inside):
            depth[region] = cKDTree(points[~region]).query(points[region])[0] / geometry.pitch_um
    return depth


# Removal of misplaced atoms from the target.


class AtomTransporter(Protocol):
    """A comb or one tweezer. Each method appends steps, updates the atoms, and skips unreachable sites."""

    def fill_vacancies(self, steps: StepBuffer, reservoir_sites: Ints, vacancies: Ints) -> StepBuffer:
        """Move atoms of one species from `reservoir_sites` to `vacancies`, until either is exhausted."""

    def remove_atoms(self, steps: StepBuffer, excess_sites: Ints) -> StepBuffer:
        """Empty the sites `excess_sites`, which hold one species. Their atoms may be discarded."""


def move_misplaced(steps: StepBuffer, sites: SiteState, transporter: AtomTransporter) -> StepBuffer:
    """Append steps that move every misplaced atom that `transporter` can reach."""
    if len(sites.species) < 2:
        return steps
    target = sites.target_species != 0

    def count_misplaced() -> int:
        return sum(len(sites.find_reservoir_atoms(species, target)) for species in sites.species)

    # Invariant: each iteration reduces the number of misplaced atoms.
    while previous_count := count_misplaced():
        for species in sites.species:
            steps = transporter.fill_vacancies(
                steps, sites.find_reservoir_atoms(species, target), sites.find_vacancies(species)
            )
        if count_misplaced() == previous_count:
            steps = _vacate_target_sites(steps, sites, transporter)
        if count_misplaced() >= previous_count:
            break
    return steps


def _vacate_target_sites(steps: StepBuffer, sites: SiteState, transporter: AtomTransporter) -> StepBuffer:
    """Move as few misplaced atoms as possible off the target, when none can move directly to a vacancy."""
    misplaced = {
        species: sites.find_reservoir_atoms(species, sites.target_species != 0) for species in sites.species
    }
    for species, misplaced_sites in misplaced.items():
        open_site_count = np.count_nonzero(sites.get_defect_mask() & (sites.target_species == species))
        if len(misplaced_sites) > open_site_count:
            outermost = misplaced_sites[np.argsort(sites.depth[misplaced_sites], kind="stable")]
            return transporter.remove_atoms(steps, outermost[: len(misplaced_sites) - open_site_count])
    # Only cycles remain. All of them resolve through the one site that the first atom vacates.
    buffers = np.flatnonzero((sites.atoms == 0) & (sites.target_species == 0) & sites.usable)
    for species, misplaced_sites in misplaced.items():
        if len(misplaced_sites) and not len(sites.find_vacancies(species)):
            outermost = misplaced_sites[[sites.depth[misplaced_sites].argmin()]]
            if len(buffers):
                return transporter.fill_vacancies(steps, outermost, buffers[[sites.depth[buffers].argmin()]])
            if sites.count_surplus(species) > 0:
                return transporter.remove_atoms(steps, outermost)
    return steps
