"""The forces on one atom, and its integrator. Positions are [y, x, z], with z along the beams."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from artiq_pca.array_types import Ints
from artiq_pca.jit import jit_leaf, jitable

# Light attenuated by more than this power of e from its focus is ignored.
MAX_GAUSSIAN_EXPONENT = 14.0
# Beams within this many waists are included. A hot atom moves along z, to where they are wider.
CUTOFF_WAISTS = 3.5
# A bound atom belongs to the trap that is within this many waists of it.
BINDING_WAISTS = 1.6
# The number of time steps for which one list of nearby beams is reused.
CHUNK_STEPS = 16

Records = Any  # a structured array, or one of its elements

ATOM_DTYPE = np.dtype([(name, np.float64) for name in ("y", "x", "z", "vy", "vx", "vz")])
# One tone in one time step: its position, its intensity (1 is nominal), and its focus shift from lensing.
SAMPLE_DTYPE = np.dtype([(name, np.float64) for name in ("um", "light", "focus_um")])
STATIC_TRAP_DTYPE = np.dtype([(name, np.float64) for name in ("y", "x", "depth_uk")])
# The tweezers of one AOD: a `GaussianBeam`, with 2 / waist^2 and 1 / Rayleigh range^2 precomputed.
TWEEZER_DTYPE = np.dtype(
    [(name, np.float64) for name in ("depth_uk", "waist_um", "per_waist2", "per_rayleigh2")]
)


class GaussianBeam(NamedTuple):
    """A trap's nominal depth, 1/e^2 radius and Rayleigh range."""

    depth_uk: float
    waist_um: float
    rayleigh_um: float


class MotionModel(NamedTuple):
    """The parameters of an atom's motion. `per_uk` is k x 1 uK over the atom's mass, in (um/us)^2."""

    static: GaussianBeam
    moving_tweezer: GaussianBeam
    per_uk: float
    temperature_uk: float
    step_us: float
    # The AOD's beam radius over the speed of sound; 0 leaves out its fill time and its lensing.
    fill_us: float
    # If not 0, the tweezers are strobed, and a chunk has this many steps: at least one period.
    strobe_steps: int = 0


class NearbyBeams(NamedTuple):
    """Lists of the beams that act on an atom: `tones` [output, k] and static `traps`.

    `counts` has the length of each output's list, and last that of the traps'. An output is 2 * AOD + axis.
    """

    tones: Ints
    traps: Ints
    counts: Ints


def allocate_nearby_beams(outputs: int, tones: int, traps: int) -> NearbyBeams:
    """Allocate lists with capacity for `tones` tones on each of `outputs`, and `traps` static traps."""
    return NearbyBeams(*(np.zeros(shape, np.int64) for shape in ((outputs, tones), traps, outputs + 1)))


def build_tweezer_table(beams: Sequence[GaussianBeam]) -> Records:
    """Return a `TWEEZER_DTYPE` record for each AOD's beam."""
    return np.array(
        [(*beam[:2], 2.0 / beam.waist_um**2, 1.0 / beam.rayleigh_um**2) for beam in beams], TWEEZER_DTYPE
    )


@jit_leaf
def _compute_comb_profile(
    tones: Records, near: NearbyBeams, output: int, position: float, z: float, tweezer: Records
) -> tuple[float, float, float]:
    """Return one output's summed tone profile at `position`, and its derivatives along its axis and z."""
    per_waist2 = tweezer["per_waist2"]
    per_rayleigh2 = tweezer["per_rayleigh2"]
    total = slope = axial = 0.0
    for k in range(near.counts[output]):
        tone = tones[output, near.tones[output, k]]
        offset = position - tone["um"]
        axial_offset = z - tone["focus_um"]
        narrowing = 1.0 / (1.0 + axial_offset * axial_offset * per_rayleigh2)
        exponent = per_waist2 * offset * offset * narrowing
        if exponent < MAX_GAUSSIAN_EXPONENT:
            light = tone["light"] * math.sqrt(narrowing) * math.exp(-exponent)
            total += light
            slope -= 2.0 * light * per_waist2 * offset * narrowing
            axial += light * (2.0 * exponent - 1.0) * axial_offset * narrowing * per_rayleigh2
    return total, slope, axial


@jit_leaf
def compute_tweezer_force(
    atom: Records, tones: Records, near: NearbyBeams, tweezers: Records
) -> tuple[float, float, float, float]:
    """Return the depth of the moving tweezers at `atom`, in uK, and their force along y, x and z, in uK/um.

    `tones` is [output, tone]. Every crossing within an AOD is a tweezer, so their sum is a product of sums.
    """
    total = force_y = force_x = force_z = 0.0
    for aod in range(len(tweezers)):
        down, down_y, down_z = _compute_comb_profile(
            tones, near, 2 * aod, atom["y"], atom["z"], tweezers[aod]
        )
        across, across_x, across_z = _compute_comb_profile(
            tones, near, 2 * aod + 1, atom["x"], atom["z"], tweezers[aod]
        )
        down_uk = tweezers[aod]["depth_uk"] * down
        across_uk = tweezers[aod]["depth_uk"] * across
        total += down_uk * across
        force_y += down_y * across_uk
        force_x += down_uk * across_x
        force_z += down_z * across_uk + down_uk * across_z
    return total, force_y, force_x, force_z


@jit_leaf
def compute_static_force(
    atom: Records, traps: Records, near: NearbyBeams, beam: GaussianBeam
) -> tuple[float, float, float, float]:
    """Return the depth and the force of the static traps, as in `compute_tweezer_force`."""
    per_rayleigh2 = 1.0 / beam.rayleigh_um**2
    narrowing = 1.0 / (1.0 + atom["z"] * atom["z"] * per_rayleigh2)
    per_waist2 = 2.0 / beam.waist_um**2 * narrowing
    total = force_y = force_x = axial = 0.0
    for k in range(near.counts[-1]):
        trap = traps[near.traps[k]]
        dy = atom["y"] - trap["y"]
        dx = atom["x"] - trap["x"]
        exponent = per_waist2 * (dy * dy + dx * dx)
        if exponent < MAX_GAUSSIAN_EXPONENT:
            depth = trap["depth_uk"] * narrowing * math.exp(-exponent)
            total += depth
            force_y -= 2.0 * depth * per_waist2 * dy
            force_x -= 2.0 * depth * per_waist2 * dx
            axial += depth * (exponent - 1.0)
    return total, force_y, force_x, 2.0 * axial * atom["z"] * narrowing * per_rayleigh2


@jit_leaf
def advance_atom(
    atom: Records, samples: Records, tweezers: Records, traps: Records, near: NearbyBeams, model: MotionModel
) -> None:
    """Integrate `atom` over `samples` [step, output, tone] of the AODs `tweezers`, under the beams in `near`.

    Invariant: between steps, position and velocity belong to the same instant. Each step is a half drift, a
    kick and a half drift (leapfrog), which avoids energy drift in a static trap.
    """
    half_step_us = 0.5 * model.step_us
    kick = model.per_uk * model.step_us
    for step in range(len(samples)):
        _drift_atom(atom, half_step_us)
        _, tweezer_y, tweezer_x, tweezer_z = compute_tweezer_force(atom, samples[step], near, tweezers)
        _, static_y, static_x, static_z = compute_static_force(atom, traps, near, model.static)
        atom["vy"] += kick * (tweezer_y + static_y)
        atom["vx"] += kick * (tweezer_x + static_x)
        atom["vz"] += kick * (tweezer_z + static_z)
        _drift_atom(atom, half_step_us)


@jit_leaf
def _drift_atom(atom: Records, time_us: float) -> None:
    atom["y"] += time_us * atom["vy"]
    atom["x"] += time_us * atom["vx"]
    atom["z"] += time_us * atom["vz"]


@jit_leaf
def compute_kinetic_uk(atom: Records, model: MotionModel) -> float:
    """Return the kinetic energy of `atom`."""
    return (atom["vy"] ** 2 + atom["vx"] ** 2 + atom["vz"] ** 2) / (2.0 * model.per_uk)


@jit_leaf
def compute_trap_energy_uk(atom: Records, trap: Records, beam: GaussianBeam, model: MotionModel) -> float:
    """Return the energy of `atom` in a single `trap` of the shape `beam`. It is bound if this is negative."""
    narrowing = 1.0 / (1.0 + (atom["z"] / beam.rayleigh_um) ** 2)
    squared_distance = (atom["y"] - trap["y"]) ** 2 + (atom["x"] - trap["x"]) ** 2
    depth = trap["depth_uk"] * narrowing * math.exp(-2.0 * squared_distance * narrowing / beam.waist_um**2)
    return compute_kinetic_uk(atom, model) - depth


@jitable
def thermalise_atom(
    atom: Records, trap: Records, beam: GaussianBeam, model: MotionModel, random: np.random.Generator
) -> None:
    """Resample `atom` from the thermal distribution of a harmonic `trap`, until it is bound there."""
    width = math.sqrt(model.temperature_uk / trap["depth_uk"])
    speed = math.sqrt(model.per_uk * model.temperature_uk)
    for _ in range(1000):
        atom["y"] = trap["y"] + width * beam.waist_um / 2.0 * random.standard_normal()
        atom["x"] = trap["x"] + width * beam.waist_um / 2.0 * random.standard_normal()
        atom["z"] = width * beam.rayleigh_um / math.sqrt(2.0) * random.standard_normal()
        atom["vy"] = speed * random.standard_normal()
        atom["vx"] = speed * random.standard_normal()
        atom["vz"] = speed * random.standard_normal()
        if compute_trap_energy_uk(atom, trap, beam, model) < 0.0:
            return


@jitable
def heat_atom(atom: Records, energy_uk: float, model: MotionModel, random: np.random.Generator) -> None:
    """Kick `atom` in a random direction, so that it gains `energy_uk` on average."""
    speed = math.sqrt(2.0 * model.per_uk * energy_uk / 3.0)
    atom["vy"] += speed * random.standard_normal()
    atom["vx"] += speed * random.standard_normal()
    atom["vz"] += speed * random.standard_normal()
