"""Build the `MotionModel` of a lab's atoms from its configuration."""

import math
from typing import TYPE_CHECKING

import numpy as np

from artiq_pca.array_types import Mask
from artiq_pca.errors import InputError
from artiq_pca.lab.motion import PEAK_SPEED_RATIOS
from artiq_pca.lab.optics import (
    DEFAULT_DEPTH_RATIO,
    DEFAULT_WAVELENGTH_NM,
    SPEED2_PER_UK_AND_U,
    BeamParameters,
    compute_radial_period_us,
    resolve_optics,
)
from artiq_pca.lab.trap_sources import Layout
from artiq_pca.physics.integrator import GaussianBeam, MotionModel

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

STEPS_PER_PERIOD = 40
RF_STEPS_PER_PERIOD = 2
DEFAULT_SITE_STEPS = 8
# For a lab that gives no physics: the radial period of Rb87 in a 1 mK trap under a 3 mK tweezer.
ASSUMED_PERIOD_US = compute_radial_period_us(
    87, BeamParameters(depth_uk=4000, waist_um=0.9, wavelength_nm=850)
)
NO_NUMBA_WARNING = (
    "Without numba, trajectories take 500 times as long. Install the [fast] extra, or [artiq] beside ARTIQ."
)
MAX_TEMPERATURE_FRACTION = 0.5  # of the depth


def create_gaussian_beam(depth_uk: float, waist_um: float, wavelength_nm: float) -> GaussianBeam:
    """Return the beam with this depth, 1/e^2 radius and wavelength."""
    return GaussianBeam(float(depth_uk), float(waist_um), math.pi * waist_um**2 / (1e-3 * wavelength_nm))


def create_motion_model(
    mass_u: float,
    temperature_uk: float,
    static: GaussianBeam,
    moving_tweezer: GaussianBeam,
    fill_us: float = 0.0,
) -> MotionModel:
    """Return the model of a species in these traps. `fill_us` is AOD beam radius / speed of sound."""
    step_us = compute_radial_period_us(mass_u, static, moving_tweezer) / STEPS_PER_PERIOD
    return MotionModel(
        static, moving_tweezer, SPEED2_PER_UK_AND_U / mass_u, float(temperature_uk), step_us, float(fill_us)
    )


def build_lab_model(lab: "Lab") -> MotionModel | None:
    """Return the model of a lab's atoms, or None unless it specifies the species, trap depth and waist.

    The model is for the first species and AOD; `build_lab_views` returns a lab for each of the others. A
    chain has no static traps, so its `MotionModel.static` repeats the tweezer, which holds its atoms.
    """
    if (optics := resolve_optics(lab)) is None:
        return None
    static = create_gaussian_beam(*optics.static)
    moving_tweezer = create_gaussian_beam(*optics.moving_tweezer)
    if lab.atoms.temperature_uk > MAX_TEMPERATURE_FRACTION * static.depth_uk:
        raise InputError(
            f"Traps of {_get_trap_table_name(lab)}.depth_uk = {static.depth_uk:g} hold no atoms at "
            f"atoms.temperature_uk = {lab.atoms.temperature_uk:g} ({lab.atoms.species}). Give both in "
            "microkelvin: most traps are 10 to 50 times deeper."
        )
    model = create_motion_model(
        optics.mass_u, lab.atoms.temperature_uk, static, moving_tweezer, optics.fill_us
    )
    if lab.traps.source == "aod":
        return model._replace(
            step_us=compute_radial_period_us(optics.mass_u, moving_tweezer) / STEPS_PER_PERIOD
        )
    return model


def build_lab_views(lab: "Lab") -> "list[list[Lab]]":
    """Return the view of `lab` for each species and AOD, as [species - 1][AOD]."""
    setup = lab.setup
    return [[setup.create_view(species.id, aod.index) for aod in setup.aods] for species in setup.species]


def build_lab_models(lab: "Lab") -> list[list[MotionModel]] | None:
    """Return the model of each lab view, all with the shortest time step of any; None if one has no model."""
    table = [
        [model for view in species_row if (model := build_lab_model(view))]
        for species_row in build_lab_views(lab)
    ]
    if any(len(species_row) < lab.aod.count for species_row in table):
        return None
    step_us = min(model.step_us for species_row in table for model in species_row)
    return [[model._replace(step_us=step_us) for model in species_row] for species_row in table]


def describe_assumptions(lab: "Lab") -> str:
    """Return a sentence on the values assumed for the physics keys that `lab` omits, or "" if none."""
    traps = lab.traps
    aod = lab.aod
    if build_lab_models(lab) is None:
        is_partly_specified = (
            lab.second_species.species
            or lab.atoms.species
            or any(beam.depth_uk or beam.waist_um for beam in (traps, aod))
        )
        if is_partly_specified:
            return f"The atoms follow rules of thumb, not trajectories. {describe_missing_keys(lab)}"
        return ""
    assumed = []
    if not aod.depth_uk:
        assumed.append(f"aod.depth_uk is {DEFAULT_DEPTH_RATIO:g} times the traps'")
    if not aod.waist_um:
        assumed.append("aod.waist_um is the traps'")
    if not (traps.wavelength_nm or aod.wavelength_nm):
        assumed.append(f"wavelength_nm is {DEFAULT_WAVELENGTH_NM:g}")
    if assumed:
        return f"The lab does not say, so the trajectories assume that {', '.join(assumed)}."
    return ""


def describe_missing_keys(lab: "Lab") -> str:
    """Return a sentence that names the keys that `lab` needs for a motion model."""
    keys = {
        "atoms.species": lab.atoms.species,
        f"{_get_trap_table_name(lab)}.depth_uk": lab.traps.depth_uk,
        f"{_get_trap_table_name(lab)}.waist_um": lab.traps.waist_um,
    }
    return (
        f"Trajectories need {' and '.join(key for key, value in keys.items() if not value)} in the lab file."
    )


def _get_trap_table_name(lab: "Lab") -> str:
    if lab.traps.source == "aod":
        return "aod"
    return "traps"


def compute_min_spacing_um(lab: "Lab") -> float:
    """Return the distance between the two closest traps. On a masked grid it may exceed the line spacing.

    A chain's traps may be closer once it is sorted.
    """
    gaps_um = []
    for aod, source in lab.setup.get_chains():
        along_um = source.get_positions_um(Layout.SORTED).reshape(-1, 2)[:, source.axis]
        sites = source.chain.get_sites(aod.index)
        gaps_um.append(float(np.diff(along_um[sites]).min(initial=lab.geometry.pitch_um)))
    if (static_mask := lab.setup.static_trap_species > 0).any():
        gaps_um.append(_find_static_gap_um(lab, static_mask))
    return min(gaps_um)


def _find_static_gap_um(lab: "Lab", trap_mask: Mask) -> float:
    positions_um = lab.geometry.points_um[trap_mask.ravel()]
    if not lab.traps.mask or len(positions_um) < 2:
        return lab.geometry.pitch_um
    from scipy.spatial import KDTree  # slow to import

    return float(KDTree(positions_um).query(positions_um, 2)[0][:, 1].min())


def find_shortest_period_us(lab: "Lab") -> float | None:
    """Return the shortest radial period of any species under any AOD, or None without a motion model."""
    if (models := build_lab_models(lab)) is None:
        return None
    return models[0][0].step_us * STEPS_PER_PERIOD


def count_jump_limited_steps(lab: "Lab") -> int:
    """Return the steps per site that keep each jump within 1 / `min_site_steps` at the sweep's peak speed."""
    return math.ceil(
        (lab.rf.staircase.min_site_steps or DEFAULT_SITE_STEPS) * PEAK_SPEED_RATIOS[lab.timing.sweep]
    )


def compute_min_site_steps(lab: "Lab") -> int:
    """Return the minimum frequency steps per site of travel: as configured, or else from the trap period.

    A step rate at the trap frequency ejects the atom resonantly; a rate of at least twice that does not.
    """
    if lab.rf.staircase.min_site_steps is not None:
        return count_jump_limited_steps(lab)
    period_us = find_shortest_period_us(lab) or ASSUMED_PERIOD_US
    return max(count_jump_limited_steps(lab), math.ceil(RF_STEPS_PER_PERIOD * lab.t2_us / period_us))
