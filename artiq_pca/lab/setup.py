"""The runtime model of a lab, with species and AODs as axes. `Lab` is the schema that it is resolved from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab.chain import Chain, build_chain
from artiq_pca.lab.geometry import Geometry
from artiq_pca.lab.tables import Losses
from artiq_pca.lab.trap_sources import AodChain, Layout, StaticTraps, TrapSource
from artiq_pca.lab.views import build_species_view
from artiq_pca.species_ids import SPECIES

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab


@dataclass(frozen=True, eq=False)
class SpeciesSetup:
    """One species of atom.

    id: its value in an occupancy array, 1 or 2.
    lab: the settings as this species sees them, as a lab with no other species.
    aod_indices: the AODs that may move it.
    """

    id: int
    name: str
    lab: "Lab"
    trap_source: TrapSource
    aod_indices: tuple[int, ...]

    @property
    def losses(self) -> Losses:
        """The loss rates of this species."""
        return self.lab.losses


@dataclass(frozen=True, eq=False)
class AodSetup:
    """One AOD.

    lab: the settings as this AOD sees them, as a lab with no other AOD. Back ends receive it.
    species_ids: the species that it may move.
    trap_sources: the trap source of each of those species.
    """

    index: int
    lab: "Lab"
    species_ids: tuple[int, ...]
    trap_sources: tuple[TrapSource, ...]

    @property
    def needs_rf(self) -> bool:
        """Whether its tones trap a species between Programs, so that disabling its outputs loses atoms."""
        return any(source.needs_rf for source in self.trap_sources)

    @property
    def chain_axis(self) -> int | None:
        """The single axis along which it moves atoms, or None if it moves them along both."""
        return next((source.axis for source in self.trap_sources if source.axis is not None), None)


@dataclass(frozen=True, eq=False)
class Setup:
    """A resolved lab, which `Lab.setup` caches. Its arrays are shared, so do not modify them.

    trap_species: for each site, a bit mask of the species that it can hold; 0 with no working trap.
    target_species: for each site, the species that must end there, or 0.
    clear_mask: the sites that must end empty.
    chain: the layouts of the traps that the AODs make, or None if all traps are static.
    """

    geometry: Geometry
    species: tuple[SpeciesSetup, ...]
    aods: tuple[AodSetup, ...]
    trap_species: Ints
    target_species: Ints
    clear_mask: Mask
    chain: Chain | None

    @property
    def needs_rf(self) -> bool:
        """Whether disabling the RF outputs loses the atoms of any species."""
        return any(species.trap_source.needs_rf for species in self.species)

    @property
    def static_trap_species(self) -> Ints:
        """`trap_species` without the species that are trapped in a chain."""
        static_bits = sum(species.id for species in self.species if not species.trap_source.needs_rf)
        return self.trap_species & static_bits

    def get_chains(self) -> list[tuple[AodSetup, AodChain]]:
        """Return each AOD that makes a chain, with that chain."""
        return [
            (self.aods[index], species.trap_source)
            for species in self.species
            if isinstance(species.trap_source, AodChain)
            for index in species.aod_indices
        ]

    def create_view(self, species_id: int, aod_index: int) -> "Lab":
        """Return the settings of one species under one AOD, as a lab with no other of either."""
        return build_species_view(self.aods[aod_index].lab, species_id)

    def get_positions_um(self, layout: Layout) -> Floats:
        """Return [y, x] of every site in `layout`, each as the source of its species places it."""
        positions_um = self.geometry.positions_um.copy()
        for species in self.species:
            source = species.trap_source
            positions_um[source.trap_mask] = source.get_positions_um(layout)[source.trap_mask]
        return positions_um


def resolve_setup(lab: "Lab") -> Setup:
    """Return the runtime model of `lab`. Raises `InputError` if its target or its chain is impossible."""
    geometry = lab.geometry
    trap_species = lab.second_species.get_trap_species(lab.traps)
    target_mask, clear_mask = lab.target_grids()
    chain = None
    if lab.traps.source == "aod":
        chain = build_chain(geometry, trap_species, target_mask, lab.target.spacing_um)
    all_species = []
    for species_id, name in zip(SPECIES, get_species_names(lab), strict=False):
        trap_mask = np.asarray(trap_species & species_id != 0)
        source: TrapSource
        if chain is None:
            source = StaticTraps(geometry.positions_um, trap_mask)
        else:
            source = AodChain(geometry.positions_um, trap_mask, chain)
        view = build_species_view(lab, species_id)
        all_species.append(SpeciesSetup(species_id, name, view, source, _assign_aods(lab, species_id)))
    aods = []
    for index, view in enumerate(lab.aods):
        served_species = [species for species in all_species if index in species.aod_indices]
        species_ids = tuple(species.id for species in served_species)
        trap_sources = tuple(species.trap_source for species in served_species)
        aods.append(AodSetup(index, view, species_ids, trap_sources))
    target_species = lab.second_species.get_target_species(lab.traps, lab.target)
    return Setup(geometry, tuple(all_species), tuple(aods), trap_species, target_species, clear_mask, chain)


def get_species_names(lab: "Lab") -> tuple[str, ...]:
    """Return the name of each species of `lab`, which need not be valid yet."""
    first_name = lab.atoms.species or "species 1"
    if lab.second_species.species is None:
        return (first_name,)
    return (first_name, lab.second_species.species)


def _assign_aods(lab: "Lab", species_id: int) -> tuple[int, ...]:
    """Return the AODs that may move a species. Species with separate traps get alternate AODs."""
    indices = tuple(range(lab.aod.count))
    if lab.second_species.species is None or lab.second_species.traps == "shared" or len(indices) == 1:
        return indices
    return indices[species_id - 1 :: 2]
