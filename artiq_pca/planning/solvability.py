"""Check that the arrays of a `Problem` are consistent, and that it has enough atoms."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.errors import InputError, NotEnoughAtoms
from artiq_pca.jit import jit
from artiq_pca.planning.arguments import find_first_site
from artiq_pca.planning.problem import Problem, SiteStates
from artiq_pca.species_ids import EITHER, OBSTACLE, SPECIES


def check_solvable(problem: Problem) -> None:
    """Raise `InputError` if the arrays conflict, or `NotEnoughAtoms` if any species has too few atoms."""
    occupancy = problem.occupancy
    target = problem.target
    if not occupancy.shape == target.shape == problem.clear.shape == problem.traps.shape:
        raise InputError(f"The occupancy has the shape {occupancy.shape}, but the target {target.shape}.")
    has_conflict, short_species = _scan_site_arrays(occupancy, target, problem.clear, problem.traps)
    if has_conflict:
        _check_conflicts(occupancy != 0, target != 0, problem.clear, problem.traps)
    if problem.trap_species is not None:
        _check_trap_species(problem, problem.trap_species)
    if short_species:
        if problem.has_species:
            qualifier = f" of species {short_species}"
        else:
            qualifier = ""
        atom_count = np.count_nonzero(occupancy == short_species)
        target_count = np.count_nonzero(target == short_species)
        raise NotEnoughAtoms(
            f"Not enough atoms{qualifier}: the array holds {atom_count}, and the target needs "
            f"{target_count}. Load again, or use a smaller target."
        )


def _check_conflicts(occupancy: Mask, target: Mask, clear: Mask, traps: Mask) -> None:
    for conflict_mask, message in (
        (target & ~traps, "The target needs an atom at {}, where there is no trap. Move the target."),
        (target & clear, "The site {} is in both `target` and `clear`. Take it out of one."),
        (occupancy & ~traps, "The occupancy has an atom at {}, where there is no trap. Correct either."),
    ):
        if conflict_mask.any():
            raise InputError(message.format(find_first_site(conflict_mask)))


def _check_trap_species(problem: Problem, trap_species: SiteStates) -> None:
    if (shared_mask := problem.traps & (trap_species == EITHER)).any():
        raise InputError(
            f"The trap {find_first_site(shared_mask)} holds either species, "
            "but others hold only one. Share all "
            "traps, or give each to one species."
        )
    for name, site_states in (("occupancy has", problem.occupancy), ("target needs", problem.target)):
        if (
            mismatch_mask := (site_states != 0) & (site_states != OBSTACLE) & (site_states != trap_species)
        ).any():
            site = find_first_site(mismatch_mask)
            raise InputError(
                f"The {name} species {site_states[site]} at {site}, "
                "where the trap does not hold that species. "
                "Put each species on its own traps."
            )


@jit
def _scan_site_arrays(occupancy: Ints, target: Ints, clear: Mask, traps: Mask) -> tuple[bool, int]:
    """Return whether `_check_conflicts` would raise, and the first species with too few atoms, or 0."""
    atom_ids = occupancy.ravel()
    target_ids = target.ravel()
    clear_mask = clear.ravel()
    trap_mask = traps.ravel()
    has_conflict = False
    for site in range(len(atom_ids)):
        is_target = target_ids[site] != 0
        has_conflict |= (is_target | (atom_ids[site] != 0)) & (not trap_mask[site])
        has_conflict |= is_target & clear_mask[site]
    for species in SPECIES:
        surplus = 0
        for site in range(len(atom_ids)):
            surplus += int(atom_ids[site] == species) - int(target_ids[site] == species)
        if surplus < 0:
            return has_conflict, species
    return has_conflict, 0
