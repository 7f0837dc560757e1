"""Derived labs: the view of a single species, and a lab with the settings that its chain implies."""

import logging
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.second_species import SecondSpecies
from artiq_pca.lab.tables import BeamSettings
from artiq_pca.lab.traps import TargetSettings
from artiq_pca.species_ids import SECOND

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab

logger = logging.getLogger(__name__)

TONE_KEYS = ("aod.rows.tones", "aod.columns.tones")
# With traps.source = "aod" these follow from the other keys, so they are never stored.
CHAIN_DERIVED_KEYS = (
    "cycle.planner",
    "aod.hardware",
    *TONE_KEYS,
    *(f"traps.{key}" for key in BeamSettings.model_fields),
)


def build_species_view(lab: "Lab", species: int) -> "Lab":
    """Return `lab` with only `species`, 1 or 2. A chain's view has only the AOD that makes it."""
    if lab.second_species.species is None:
        return lab
    species_mask = lab.second_species.get_trap_species(lab.traps) & species != 0
    target_species = lab.second_species.get_target_species(lab.traps, lab.target)
    must_be_empty = (
        species_mask & (target_species != species) & (lab.target_grids()[1] | (target_species != 0))
    )
    symbols = np.where(target_species == species, "1", np.where(must_be_empty, "x", "0"))
    target = TargetSettings(
        pattern=_join_symbol_rows(symbols), clear="none", spacing_um=lab.target.spacing_um
    )
    if species_mask.ndim == 2:
        traps = lab.traps.copy_with_changes(mask=_join_symbol_rows(np.where(species_mask, "1", "0")), dead=())
    else:
        traps = lab.traps.copy_with_changes(dead=tuple(np.flatnonzero(~species_mask).tolist()))
    is_chain = lab.traps.source == "aod"
    if is_chain and lab.aod.count > 1:
        view = lab.aods[species - 1]
    else:
        view = lab
    view = view.copy_with_changes(
        traps=traps,
        target=target,
        timing=lab.timing.freeze_derived_values(),
        second_species=SecondSpecies(),
        simulation=view.simulation.select_species(species),
    )
    if species == SECOND:
        view = _apply_second_species(view, lab.second_species)
    if is_chain:
        return _copy_aod_beam_to_traps(view)
    return view


def apply_chain_settings(lab: "Lab") -> "Lab":
    """Return `lab` with the planner, hardware, tone counts and beam that its chain, if any, requires."""
    chain = lab.setup.chain
    if chain is None:
        return lab
    tone_counts = [1, 1]
    tone_counts[chain.axis] = max(map(len, chain.lines))
    for aod_setup in lab.setup.aods:
        view = aod_setup.lab
        tones = view.get_aod_axis(chain.axis).tones
        if tones < tone_counts[chain.axis] and _is_explicit(
            lab, f"{view.get_aod_table_name(chain.axis)}.tones"
        ):
            raise InputError(
                f"{view.get_aod_table_name(chain.axis)}.tones = {tones}, but the comb has "
                f"{tone_counts[chain.axis]} tones. Remove that key, or give fewer traps."
            )
    rows, columns = (tone_counts[lab.get_output_index(output)] for output in (0, 1))
    aod = lab.aod.copy_with_changes(
        hardware="line",
        rows=lab.aod.rows.copy_with_changes(tones=rows),
        columns=lab.aod.columns.copy_with_changes(tones=columns),
    )
    chain_lab = _copy_aod_beam_to_traps(
        lab.copy_with_changes(aod=aod, cycle=lab.cycle.copy_with_changes(planner="chain"))
    )
    for key in CHAIN_DERIVED_KEYS:
        requested, applied = (reduce(getattr, key.split("."), source) for source in (lab, chain_lab))
        if requested != applied and _is_explicit(lab, key):
            logger.warning(
                'With traps.source = "aod", %s is %r, not %r. Remove that key.', key, applied, requested
            )
    return chain_lab


def _is_explicit(lab: "Lab", key: str) -> bool:
    *tables, leaf = key.split(".")
    return leaf in reduce(getattr, tables, lab).model_fields_set


def _copy_aod_beam_to_traps(lab: "Lab") -> "Lab":
    return lab.copy_with_changes(
        traps=lab.traps.model_copy(update=lab.aod.model_dump(include={*BeamSettings.model_fields}))
    )


def _apply_second_species(lab: "Lab", second: SecondSpecies) -> "Lab":
    aod_depth_uk = second.aod_depth_uk
    first_uk = lab.traps.depth_uk
    if not aod_depth_uk and second.traps == "shared" and second.depth_uk and first_uk and lab.aod.depth_uk:
        aod_depth_uk = lab.aod.depth_uk * second.depth_uk / first_uk
    return lab.copy_with_changes(
        atoms=lab.atoms.copy_with_changes(species=second.species, temperature_uk=second.temperature_uk),
        traps=lab.traps.copy_with_changes(
            **second.model_dump(include={*BeamSettings.model_fields, "loading_probability"})
        ),
        aod=lab.aod.copy_with_changes(depth_uk=aod_depth_uk),
        losses=lab.losses.copy_with_changes(**second.losses.model_dump()),
        sequence=lab.sequence.copy_with_changes(exposure_ms=second.exposure_ms, image_ttl=second.image_ttl),
        camera=lab.camera.model_copy(update={"calibration_file": second.calibration_file}),
    )


def _join_symbol_rows(symbols: Mask) -> tuple[str, ...]:
    return tuple("".join(row) for row in np.atleast_2d(symbols))
