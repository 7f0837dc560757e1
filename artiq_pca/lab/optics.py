"""The beams and the distances of a lab, in closed form. Nothing here integrates a trajectory."""

import math
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from artiq_pca.lab.schema import Lab

# k x 1 uK / 1 u, in (um/us)^2.
SPEED2_PER_UK_AND_U = 8.314462e-3
# The slow shear wave of tellurium dioxide, which nearly all deflectors for tweezers use.
SOUND_MM_PER_US = 0.65
DEFAULT_DEPTH_RATIO = 3.0
DEFAULT_WAVELENGTH_NM = 850.0
# A tweezer that passes a trapped atom closer than this many waists can remove it.
SAFE_WAISTS = 2


class Well(Protocol):
    """A Gaussian potential well."""

    @property
    def depth_uk(self) -> float:
        """The depth."""

    @property
    def waist_um(self) -> float:
        """The 1/e^2 radius."""


class BeamParameters(NamedTuple):
    """The keys of `BeamSettings`, with defaults resolved."""

    depth_uk: float
    waist_um: float
    wavelength_nm: float


class Optics(NamedTuple):
    """One species under one AOD. `fill_us` is the AOD's beam radius over the speed of sound."""

    mass_u: float
    static: BeamParameters
    moving_tweezer: BeamParameters
    fill_us: float


def resolve_optics(lab: "Lab") -> Optics | None:
    """Return the optics of the first species and AOD, or None if species, trap depth or waist is unset."""
    traps = lab.traps
    aod = lab.aod
    if lab.atoms.mass_u is None or traps.depth_uk is None or traps.waist_um is None:
        return None
    static_nm = traps.wavelength_nm or aod.wavelength_nm or DEFAULT_WAVELENGTH_NM
    tweezer_depth_uk = aod.depth_uk or DEFAULT_DEPTH_RATIO * traps.depth_uk
    return Optics(
        lab.atoms.mass_u,
        BeamParameters(traps.depth_uk, traps.waist_um, static_nm),
        BeamParameters(tweezer_depth_uk, aod.waist_um or traps.waist_um, aod.wavelength_nm or static_nm),
        (aod.beam_mm or 0.0) / 2 / SOUND_MM_PER_US,
    )


def compute_radial_period_us(mass_u: float, *beams: Well) -> float:
    """Return the radial oscillation period of a cold atom in the superimposed `beams`."""
    stiffness = sum(4 * beam.depth_uk / beam.waist_um**2 for beam in beams)
    return 2 * math.pi / math.sqrt(stiffness * SPEED2_PER_UK_AND_U / mass_u)


def find_widest_site_um(lab: "Lab", axes: tuple[int, ...] = (0, 1)) -> float:
    """Return the maximum gap between adjacent lines along `axes`, or along a chain. Each gap takes t2."""
    axes = tuple(source.axis for _, source in lab.setup.get_chains()) or axes
    gaps = np.concatenate([np.diff(lab.traps.get_lines_um(axis)) for axis in axes])
    if gaps.size:
        return float(gaps.max())
    return lab.traps.column_pitch_um
