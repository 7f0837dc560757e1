"""The display state of each site, which encodes a category and a species."""

from collections.abc import Sequence

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.cycle.records import BOTH

# In ascending priority: where one symbol represents several sites, a defect is always shown.
NO_TRAP, EMPTY, RESERVOIR, PLACED, EXCESS, VACANCY, WRONG_SPECIES = range(7)
STATE_LABELS = (
    "",
    "empty trap",
    "spare {}",
    "{} on target",
    "unwanted {}",
    "vacancy for {}",
    "wrong species",
)
SPECIES_NAMES = ("species 1", "species 2")


def compute_site_states(atoms: Mask | Ints, target: Mask | Ints, traps: Mask, clear: Mask) -> Ints:
    """Return, per site, twice its category (NO_TRAP to WRONG_SPECIES), plus 1 for the second species.

    `atoms` and `target` are bool, or hold the species. A site detected as both species is WRONG_SPECIES.
    """
    full = atoms != 0
    target_mask = target != 0
    cases = [
        (atoms == BOTH) | (target_mask & full & (atoms != target)),
        target_mask & ~full,
        full & clear,
        target_mask,
        full,
        traps,
    ]
    categories = np.select(cases, [WRONG_SPECIES, VACANCY, EXCESS, PLACED, RESERVOIR, EMPTY], NO_TRAP)
    return 2 * categories + (np.where(full, atoms, target) == 2)


def describe_state(state: int, names: Sequence[str]) -> str:
    """Return the label of a state of `compute_site_states`. `names` has two species, or is empty for one."""
    category, species_index = divmod(state, 2)
    if names:
        return STATE_LABELS[category].format(names[species_index])
    return STATE_LABELS[category].removesuffix(" for {}").format("atom")


def get_species_labels(target: Mask | Ints, atoms: Mask | Ints, names: Sequence[str]) -> Sequence[str]:
    """Return `names` if there are two, or else default labels. Return () if there is only one species."""
    if len(names) > 1:
        return names
    if max(target.max(), atoms.max()) > 1:
        return SPECIES_NAMES
    return ()


def format_filled_count(atoms: Mask | Ints, target: Mask | Ints, separator: str) -> str:
    """Format the counts of correctly filled and of all target sites, joined by `separator`."""
    return f"{np.count_nonzero((target != 0) & (atoms == target))}{separator}{np.count_nonzero(target)}"
