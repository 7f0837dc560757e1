"""Random loads: the species in each trap, as 1 or 2, or 0 for an empty trap."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from artiq_pca.array_types import Floats, Mask


def assign_species(draws: Floats, probabilities: Sequence[Floats]) -> NDArray[np.uint8]:
    """Return the load that `draws`, one uniform number in [0, 1) per trap, selects.

    `probabilities` has each species' loading probability per trap. The species exclude each other, so they
    take consecutive intervals of one draw.
    """
    bounds = np.cumsum(probabilities, axis=0)
    species_indices = (draws >= bounds).sum(axis=0)
    return np.where(species_indices < len(bounds), species_indices + 1, 0).astype(np.uint8)


def place_atoms(
    load: NDArray[np.generic], traps: Mask, species: int, atom_count: int, random: np.random.Generator
) -> None:
    """Put `atom_count` atoms of `species` into random empty `traps` of `load`, or as many as fit."""
    empty_sites = np.flatnonzero(traps & (load == 0))
    load.flat[random.permutation(empty_sites)[:atom_count]] = species
