"""Monte Carlo trials of one move: non-interacting thermal atoms that all start in the same trap."""

import math

import numpy as np

from artiq_pca.array_types import Floats, Mask
from artiq_pca.jit import jit
from artiq_pca.physics import integrator
from artiq_pca.physics.deflector import MEMORY_FILLS, apply_deflector, compute_steady_acoustic_state
from artiq_pca.physics.integrator import (
    CHUNK_STEPS,
    CUTOFF_WAISTS,
    GaussianBeam,
    MotionModel,
    NearbyBeams,
    Records,
)


def build_trap_line(positions_um: Floats | list[float], depth_uk: float) -> Records:
    """Return static traps at `positions_um` along x."""
    traps = np.zeros(len(positions_um), integrator.STATIC_TRAP_DTYPE)
    traps["x"] = positions_um
    traps["depth_uk"] = depth_uk
    return traps


def build_tweezer_samples(positions_um: Floats, light: Floats, model: MotionModel) -> Records:
    """Return the samples of one tweezer that moves along x, filtered by the AOD.

    `positions_um` and `light` have one value per time step.
    """
    tail_steps = math.ceil(MEMORY_FILLS * model.fill_us / model.step_us)
    samples = np.zeros((len(positions_um) + tail_steps, 2, 1), integrator.SAMPLE_DTYPE)
    samples["light"][:, 0, 0] = 1.0
    samples["um"][:, 1, 0] = np.pad(positions_um, (0, tail_steps), "edge")
    samples["light"][:, 1, 0] = np.pad(light, (0, tail_steps), "edge")
    apply_deflector(samples, compute_steady_acoustic_state(samples[0]), model, 0)
    return samples


class ThermalEnsemble:
    """`count` atoms at the model's temperature, in a trap of the shape `beam` at the origin.

    Their state persists between calls, so heating accumulates.
    """

    def __init__(self, model: MotionModel, beam: GaussianBeam, count: int, seed: int = 0) -> None:
        self._model = model
        self._beam = beam
        self._random = np.random.default_rng(seed)
        self._atoms = np.zeros(count, integrator.ATOM_DTYPE)
        _thermalise_atoms(self._atoms, build_trap_line([0.0], beam.depth_uk), beam, model, self._random)
        self._initial_energies_uk = self._compute_energies_uk(0.0, beam)

    def integrate_motion(self, samples: Records, traps: Records) -> None:
        """Integrate the atoms over the tweezers' `samples` [step, axis, tone], among the static `traps`."""
        near = integrator.allocate_nearby_beams(2, samples.shape[2], len(traps))
        near.tones[:] = np.arange(samples.shape[2])
        near.counts[:2] = samples.shape[2]
        _integrate_atoms(
            self._atoms,
            samples,
            integrator.build_tweezer_table([self._model.moving_tweezer]),
            traps,
            near,
            self._model,
        )

    def apply_heating(self, energy_uk: float) -> None:
        """Kick each atom at random, by `energy_uk` on average."""
        _heat_atoms(self._atoms, energy_uk, self._model, self._random)

    def find_bound_atoms(self, position_um: float, beam: GaussianBeam | None = None) -> Mask:
        """Return which atoms are bound in a trap at x = `position_um`. `beam` defaults to the initial one."""
        beam = beam or self._beam
        near = (
            np.hypot(self._atoms["y"], self._atoms["x"] - position_um)
            < integrator.BINDING_WAISTS * beam.waist_um
        )
        return near & (self._compute_energies_uk(position_um, beam) < 0)

    def compute_energy_gain_uk(self, position_um: float) -> float | None:
        """Return the mean energy gain of the atoms bound at x = `position_um`, or None if there are none."""
        bound_mask = self.find_bound_atoms(position_um)
        if bound_mask.any():
            return float(
                (self._compute_energies_uk(position_um, self._beam) - self._initial_energies_uk)[
                    bound_mask
                ].mean()
            )
        return None

    def _compute_energies_uk(self, position_um: float, beam: GaussianBeam) -> Floats:
        return _compute_energies_uk(
            self._atoms, build_trap_line([position_um], beam.depth_uk), beam, self._model
        )


@jit
def _thermalise_atoms(
    atoms: Records, traps: Records, beam: GaussianBeam, model: MotionModel, random: np.random.Generator
) -> None:
    for atom in atoms:
        integrator.thermalise_atom(atom, traps[0], beam, model, random)


@jit
def _heat_atoms(atoms: Records, energy_uk: float, model: MotionModel, random: np.random.Generator) -> None:
    for atom in atoms:
        integrator.heat_atom(atom, energy_uk, model, random)


@jit
def _compute_energies_uk(atoms: Records, traps: Records, beam: GaussianBeam, model: MotionModel) -> Floats:
    energies = np.empty(len(atoms))
    for k in range(len(atoms)):
        energies[k] = integrator.compute_trap_energy_uk(atoms[k], traps[0], beam, model)
    return energies


@jit
def _integrate_atoms(
    atoms: Records, samples: Records, tweezers: Records, traps: Records, near: NearbyBeams, model: MotionModel
) -> None:
    """Integrate each of `atoms` over `samples`, one chunk at a time.

    Invariant: `near` lists every tone, and the traps within the cutoff of the atom at the start of its chunk.
    """
    for atom in atoms:
        for first in range(0, len(samples), CHUNK_STEPS):
            near.counts[2] = 0
            for trap in range(len(traps)):
                if abs(traps[trap]["x"] - atom["x"]) < CUTOFF_WAISTS * model.static.waist_um:
                    near.traps[near.counts[2]] = trap
                    near.counts[2] += 1
            integrator.advance_atom(atom, samples[first : first + CHUNK_STEPS], tweezers, traps, near, model)
