"""Per-species atom requirements of a target, and how much of it an occupancy can fill."""

import numpy as np

from artiq_pca.array_types import Ints, Mask
from artiq_pca.cycle.records import BOTH, CycleTarget, Occupancy
from artiq_pca.lab import Lab
from artiq_pca.random_loads import place_atoms

# No occupancy contains this value.
NO_SPECIES_ID = 255


class TargetRequirements:
    """Requirements of `target` in `lab`.

    `target_species` has the species of each site, and `sites` is the number of target sites.
    """

    def __init__(self, lab: Lab, target: CycleTarget) -> None:
        self.target = target
        self._lab = lab
        self._species = lab.setup.species
        # Arrays, since numpy converts a Python int anew in each comparison.
        self._species_ids = [np.array(species.id, np.uint8) for species in self._species]
        self.target_species = target.species
        self._species_masks = self._split_by_species(self.target_species)
        self._required_counts = [int(np.count_nonzero(species_mask)) for species_mask in self._species_masks]
        self.sites = sum(self._required_counts)
        # These have the occupancy's dtype, so that `count_defects` needs no cast while the atoms wait.
        self._expected_ids = np.where(self.target_species, self.target_species, NO_SPECIES_ID).astype(
            np.uint8
        )
        self._clear_bits = np.where(target.clear, BOTH, 0).astype(np.uint8)

    def count_defects(self, occupancy: Occupancy) -> tuple[int, int]:
        """Return the number of vacant target sites, and of atoms on sites that must be empty."""
        filled_count = int(np.count_nonzero(occupancy == self._expected_ids))
        stray_count = int(np.count_nonzero(occupancy & self._clear_bits))
        return self.sites - filled_count, stray_count

    def count_fillable(self, occupancy: Occupancy) -> int:
        """Return the number of target sites that the atoms in `occupancy` can fill."""
        return sum(map(min, self._count_atoms(occupancy), self._required_counts))

    def describe_shortage(self, occupancy: Occupancy) -> str:
        """Describe the atom count and target site count of each species."""
        if len(self._species) == 1:
            suffixes = [""]
        else:
            suffixes = [f" of {species.name}" for species in self._species]
        return ", and ".join(
            f"{atom_count} atoms{suffix} for {required_count} target sites"
            for atom_count, suffix, required_count in zip(
                self._count_atoms(occupancy), suffixes, self._required_counts, strict=True
            )
        )

    def select_fillable_sites(self, occupancy: Occupancy) -> Occupancy:
        """Return the part of `target_species` that the atoms in `occupancy` can fill.

        Vacancies that later atoms could no longer reach have priority.
        """
        fillable = self.target_species.copy()
        for atoms, species_mask in zip(self._split_by_species(occupancy), self._species_masks, strict=True):
            vacancies = np.flatnonzero(species_mask > atoms)
            reservoir_count = int(np.count_nonzero(atoms > species_mask))
            if reservoir_count < len(vacancies):
                fillable.flat[self._sort_by_priority(vacancies)[reservoir_count:]] = 0
        return fillable

    def build_trial_loads(self, traps: list[Mask]) -> list[Occupancy]:
        """Build synthetic occupancies in `traps`: a load, an array with one vacancy, and a shortage."""
        load = self._build_random_load(traps, 9 / 8)
        short_load = self._build_random_load(traps, 1 / 2)
        single_vacancy = np.where(self.target_species, self.target_species, load)
        single_vacancy.flat[np.flatnonzero(self.target_species)[self.sites // 2]] = 0
        return [load, single_vacancy, short_load]

    def _split_by_species(self, occupancy: Occupancy) -> list[Mask]:
        return [occupancy == species_id for species_id in self._species_ids]

    def _count_atoms(self, occupancy: Occupancy) -> list[int]:
        return [int(np.count_nonzero(occupancy == species_id)) for species_id in self._species_ids]

    def _sort_by_priority(self, vacancies: Ints) -> Ints:
        points_um = self._lab.geometry.points_um
        zone = self._lab.loading_zone
        if zone.is_enabled:
            reference_mask = zone.build_mask(self.target_species.shape)
        else:
            reference_mask = self.target_species > 0
        distances_um = np.linalg.norm(
            points_um[vacancies] - points_um[reference_mask.ravel()].mean(axis=0), axis=1
        )
        return vacancies[np.argsort(-distances_um if zone.is_enabled else distances_um, kind="stable")]

    def _build_random_load(self, traps: list[Mask], atoms_per_site: float) -> Occupancy:
        load = np.zeros_like(self.target_species)
        rng = np.random.default_rng(0)
        for species, (trap_mask, required_count) in enumerate(
            zip(traps, self._required_counts, strict=True), 1
        ):
            place_atoms(load, trap_mask, species, int(atoms_per_site * required_count), rng)
        return load
