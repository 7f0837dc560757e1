"""Settings of a second atomic species, and the assignment of sites to species."""

from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from pydantic import field_validator, model_validator

from artiq_pca.array_types import Ints, Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.section import Section, create_override_section, setting
from artiq_pca.lab.tables import BeamSettings, Losses, normalise_isotope
from artiq_pca.lab.target_pattern import build_second_species_mask
from artiq_pca.lab.traps import Site, Split, TargetSettings, Traps
from artiq_pca.species_ids import EITHER, FIRST, SECOND

if TYPE_CHECKING:
    OtherLosses = Section
else:
    OtherLosses = create_override_section(
        Losses, "The second species' losses. A key that is unset is as [losses] says."
    )


class SecondSpecies(BeamSettings):
    """A second kind of atom. The other tables describe the first, and also whatever is left unset here.

    depth_uk, waist_um and wavelength_nm are those of its static traps.
    """

    species: str | None = setting(None, "The isotope. Unset: the lab has one species.", example="Cs133")
    traps: Literal["shared"] | Split | tuple[Site, ...] = setting(
        "shared",
        'Which traps hold it: any ("shared"); its own, which are the odd sites of a "checkerboard", the odd '
        'rows of "stripes" or the right one of two "halves"; or its own, as a list of sites.',
    )
    loading_probability: float | None = setting(
        None, "The chance that a trap loads an atom of it.", example=0.3, ge=0, le=1
    )
    temperature_uk: float | None = setting(
        None, "Its temperature after an image.", example=20.0, ge=0.01, le=10_000
    )
    aod_depth_uk: float | None = setting(
        None,
        "The depth of a moving tweezer for it. Unset: that of [aod], scaled in shared traps as depth_uk is.",
        example=3000.0,
        ge=1,
        le=100_000,
    )
    exposure_ms: float | None = setting(
        None, "How long its imaging TTL stays high.", example=20.0, ge=0.001, le=10_000
    )
    image_ttl: str = setting("pca_image_second", "The TTL that turns its imaging light on.")
    calibration_file: str | None = setting(
        None, "The calibration of its images, relative to this file.", example="calibration_second.json"
    )
    losses: OtherLosses = OtherLosses()

    _validate_isotope = field_validator("species")(normalise_isotope)

    @model_validator(mode="after")
    def _validate_species_is_set(self) -> Self:
        if self.species is None and (keys := self.model_dump(exclude_defaults=True)):
            raise ValueError(f'{next(iter(keys))} is set, but not species. Name it, such as "Cs133".')
        return self

    def get_trap_species(self, traps: Traps) -> Ints:
        """Return the species that each site of `traps` can hold: 0, FIRST, SECOND or EITHER."""
        usable = traps.grid()
        if self.species is None or self.traps == "shared":
            return np.where(usable, FIRST if self.species is None else EITHER, 0).astype(np.uint8)
        second_mask = _select_second_species_sites(
            self.traps, traps, np.ones(traps.shape, bool), "second_species.traps"
        )
        return np.where(usable, FIRST + second_mask, 0).astype(np.uint8)

    def get_target_species(self, traps: Traps, target: TargetSettings) -> Ints:
        """Return the species that `target` requires at each site of `traps`, or 0."""
        filled = target.build_masks(traps)[0]
        trap_species = self.get_trap_species(traps)
        second_mask = build_second_species_mask(target.pattern, traps.geometry, target.corner)
        if self.species is None:
            if second_mask.any() or target.species:
                raise InputError(
                    "The target asks for a second species, but the lab has one. Describe it in "
                    "[second_species], or mark every target site with 1."
                )
            return filled.astype(np.uint8)
        if second_mask.any() and target.species:
            raise InputError("target.species and the 2s of target.pattern both place a species. Remove one.")
        if not second_mask.any():
            split = target.species or ("checkerboard" if self.traps == "shared" else None)
            if split is None:
                second_mask = trap_species == SECOND
            else:
                second_mask = _select_second_species_sites(split, traps, filled, "target.species")
        target_species = np.where(filled, FIRST + second_mask, 0).astype(np.uint8)
        if len(mismatched_sites := np.flatnonzero(target_species & ~trap_species)):
            raise InputError(
                f"The target wants species {target_species.flat[mismatched_sites[0]]} on the site "
                f"{traps.geometry.format_site(mismatched_sites[0])}, whose trap holds only the other. "
                "Correct the target, or second_species.traps."
            )
        return target_species


def _select_second_species_sites(
    split: Split | tuple[Site, ...], traps: Traps, candidate_mask: Mask, key: str
) -> Mask:
    """Return the sites of `candidate_mask` that `split` assigns to the second species.

    Parity counts from the first row and column of `candidate_mask`. `key` names the setting in errors.
    """
    if not isinstance(split, str):
        return candidate_mask & traps.build_site_mask(split, f"In {key}, the site")
    geometry = traps.geometry
    if len(traps.shape) == 2:
        rows, columns = np.indices(traps.shape)
    elif geometry.grid is not None:
        rows, columns = np.unravel_index(geometry.grid.crossings, geometry.grid.shape)
    elif split == "halves":
        rows, columns = geometry.points_um.T  # type: ignore[assignment]  # coordinates, not indices
    else:
        raise InputError(f"{key} = {split!r} needs traps on rows and columns. Give a list of sites.")
    rows = rows - rows[candidate_mask].min()
    columns = columns - columns[candidate_mask].min()
    if split == "halves":
        return candidate_mask & (2 * columns > columns[candidate_mask].max())
    return candidate_mask & ((rows + columns * (split == "checkerboard")) % 2 == 1)
