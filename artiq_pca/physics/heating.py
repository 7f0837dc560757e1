"""Estimate a plan's atom loss from heating, fast enough to rank plans during a shot.

A few trial moves with smooth RF give the mean heating of a transfer and of a sweep. An atom's heating is the
sum over its transfers and sweeps. Its loss probability is the fraction of a thermal distribution that this
energy lifts out of the trap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from artiq_pca.array_types import Floats, Ints, Mask
from artiq_pca.lab.motion import MOTION_POWERS, compute_sweep_us, evaluate_ramp_shape, evaluate_sweep_shape
from artiq_pca.lab.optics import find_widest_site_um
from artiq_pca.physics.integrator import MotionModel
from artiq_pca.physics.model import build_lab_model, build_lab_views, compute_min_spacing_um
from artiq_pca.physics.thermal_ensemble import ThermalEnsemble, build_trap_line, build_tweezer_samples

if TYPE_CHECKING:
    from artiq_pca.lab import Lab

TRIAL_SITES = (1, 2, 3, 4, 6)
FREE_SITES = (0.71, 1.0, 1.5, 2.0, 3.0)
TRIAL_ATOMS = 64
MIN_SURVIVAL = 1e-9


class TransportSummary(Protocol):
    """The plan data that the estimate needs: for each site, the handling of the atom that ends there."""

    @property
    def target(self) -> Mask:
        """The mask of sites that must end filled."""

    @property
    def final_species(self) -> Ints:
        """The species of each site's final atom, 1 or 2."""

    @property
    def site_transfers(self) -> Ints:
        """The number of captures and releases of each site's final atom."""

    @property
    def site_sweeps(self) -> Ints:
        """The number of sweeps that moved each site's final atom."""


class TrialLine(NamedTuple):
    """The line of the trial moves: the length of a site, and the spacing of its traps in sites."""

    site_um: float
    stride: int

    def compute_traps_um(self, waypoints: list[int]) -> Floats:
        """Return the trap positions along a move through the sites `waypoints`, each of which has a trap."""
        passed = np.arange(0, max(waypoints), self.stride)
        clear = np.abs(passed[:, None] - np.array(waypoints)).min(axis=1) >= self.stride
        return self.site_um * np.union1d(passed[clear], waypoints)


def build_trial_line(lab: "Lab", axes: tuple[int, ...] = (0, 1)) -> TrialLine:
    """Return the line with the widest site along `axes`, where the tweezer is fastest (t2 per site)."""
    site_um = find_widest_site_um(lab, axes)
    # On a masked grid, a line may have a trap on only every second crossing.
    return TrialLine(site_um, max(1, int(np.ceil(compute_min_spacing_um(lab) / site_um - 0.05))))


def compute_thermal_loss(model: MotionModel, gain_uk: Any) -> Any:
    """Return the fraction of trapped atoms that escape after a mean gain of `gain_uk` (Tuchendler 2008)."""

    def compute_bound_fraction(temperature_uk: Any) -> Any:
        depth = model.static.depth_uk / temperature_uk
        return 1 - np.exp(-depth) * (1 + depth + depth**2 / 2)

    # In a harmonic trap an atom's mean energy is 3 kT.
    return 1 - compute_bound_fraction(
        model.temperature_uk + np.maximum(gain_uk, 0) / 3
    ) / compute_bound_fraction(model.temperature_uk)


@dataclass(frozen=True)
class MoveHeating:
    """The mean heating of a transfer, of a sweep from trap to trap, and of each further sweep of that move.

    Further sweeps may start and end between the traps, where no static trap reduces the excitation.
    `sweep_loss` is the fraction of atoms that a sweep loses immediately. The values are for one species and
    one AOD.
    """

    model: MotionModel
    transfer_uk: float
    sweep_uk: float
    further_sweep_uk: float
    sweep_loss: float

    def compute_loss(self, transfers: Any, sweeps: Any) -> Any:
        """Return the loss probability of an atom after `transfers` and `sweeps` (scalars or arrays)."""
        further_sweeps = np.maximum(sweeps - transfers / 2, 0)
        gain_uk = (
            transfers * self.transfer_uk
            + (sweeps - further_sweeps) * self.sweep_uk
            + further_sweeps * self.further_sweep_uk
        )
        # Both terms count the hottest atoms, so take their maximum, not their sum.
        return np.maximum(1 - (1 - self.sweep_loss) ** sweeps, compute_thermal_loss(self.model, gain_uk))


@dataclass(frozen=True)
class HeatingModel:
    """For each species, the heating of each type of AOD that may move it. The highest loss applies."""

    moves: tuple[tuple[MoveHeating, ...], ...]

    def compute_loss(self, transfers: Any, sweeps: Any, species: int = 1) -> Any:
        """Return the maximum `MoveHeating.compute_loss` for an atom of `species`."""
        return reduce(
            np.maximum, (heating.compute_loss(transfers, sweeps) for heating in self.moves[species - 1])
        )

    def compute_survival(self, plan: TransportSummary) -> Floats:
        """Return, for each site, the probability that its final atom survives heating. Baseline loss is
        excluded.
        """
        loss = self.compute_loss(plan.site_transfers, plan.site_sweeps)
        if len(self.moves) > 1:
            loss = np.where(
                plan.final_species == 2, self.compute_loss(plan.site_transfers, plan.site_sweeps, 2), loss
            )
        return np.maximum(1 - loss, MIN_SURVIVAL)

    def compute_risk(self, plan: TransportSummary) -> float:
        """Return the negative log probability that every atom that ends on the target survives heating."""
        return float(-np.log(self.compute_survival(plan)[plan.target]).sum())


class _Timing(NamedTuple):
    t1_us: float
    t2_us: float
    motion: str
    sweep: str
    ramp: str


class _Trial(NamedTuple):
    model: MotionModel
    line: TrialLine
    timing: _Timing
    baseline_uk: float
    is_chain: bool


def build_heating_model(lab: "Lab") -> HeatingModel | None:
    """Return the heating model for the lab's timing and shapes, or None if it has no motion model."""
    if (trials := _build_trials(lab)) is None:
        return None
    return _fit_heating_model(trials)


def build_heating_risk(lab: "Lab") -> Callable[[TransportSummary], float] | None:
    """Return `HeatingModel.compute_risk` for `lab`, or None. The trial moves run on its first call."""
    if (trials := _build_trials(lab)) is None:
        return None
    return partial(_compute_risk, trials)


def _build_trials(lab: "Lab") -> tuple[frozenset[_Trial], ...] | None:
    """Return, for each species, a trial for each type of AOD that may move it; None if `lab` has no model."""
    if build_lab_model(lab) is None:
        return None
    timing = _Timing(lab.t1_us, lab.t2_us, lab.timing.motion, lab.timing.sweep, lab.timing.ramp)
    shared = (build_trial_line(lab), timing, lab.atoms.heating_per_transfer_uk)
    trials = []
    for species, aod_labs in zip(lab.setup.species, build_lab_views(lab), strict=True):
        is_chain = species.trap_source.needs_rf
        models = (build_lab_model(aod_labs[index]) for index in species.aod_indices)
        trials.append(frozenset(_Trial(model, *shared, is_chain) for model in models if model))
    return tuple(trials)


def _compute_risk(trials: tuple[frozenset[_Trial], ...], plan: TransportSummary) -> float:
    return _fit_heating_model(trials).compute_risk(plan)


@lru_cache(maxsize=64)
def _fit_heating_model(trials: tuple[frozenset[_Trial], ...]) -> HeatingModel:
    return HeatingModel(
        tuple(tuple(_fit_move_heating(*trial) for trial in species_trials) for species_trials in trials)
    )


def _fit_move_heating(
    model: MotionModel, line: TrialLine, timing: _Timing, baseline_uk: float, is_chain: bool
) -> MoveHeating:
    further_uk = max(
        float(np.mean([_simulate_free_sweep(model, line, timing, sites) for sites in FREE_SITES])), 0.0
    )
    if is_chain:
        return MoveHeating(model, 0.0, further_uk, further_uk, 0.0)
    _, transfer_pair_uk = _simulate_move(model, line, timing, 0)
    survival, gains_uk = np.array([_simulate_move(model, line, timing, sites) for sites in TRIAL_SITES]).T
    sweep_uk = max(float(gains_uk.mean()) - transfer_pair_uk, 0.0)
    return MoveHeating(
        model, transfer_pair_uk / 2 + baseline_uk, sweep_uk, further_uk, 1 - float(survival.mean())
    )


def _compute_time_fractions(time_us: float, model: MotionModel) -> Floats:
    steps = round(time_us / model.step_us)
    return (np.arange(steps) + 0.5) / max(steps, 1)


def _compute_sweep_profile(model: MotionModel, timing: _Timing, sites: float) -> Floats:
    return evaluate_sweep_shape(
        timing.sweep,
        _compute_time_fractions(compute_sweep_us(sites, timing.t2_us, MOTION_POWERS[timing.motion]), model),
    )


def _simulate_move(model: MotionModel, line: TrialLine, timing: _Timing, sites: int) -> tuple[float, float]:
    """Return the survival and the mean heating of a capture, a sweep over `sites` sites, and a release."""
    ramp = evaluate_ramp_shape(timing.ramp, _compute_time_fractions(timing.t1_us, model))
    sweep_profile = _compute_sweep_profile(model, timing, sites)
    destination_um = sites * line.site_um
    positions_um = destination_um * np.concatenate([0 * ramp, sweep_profile, 0 * ramp + 1])
    samples = build_tweezer_samples(
        positions_um, np.concatenate([ramp, 0 * sweep_profile + 1, ramp[::-1]]), model
    )
    ensemble = ThermalEnsemble(model, model.static, TRIAL_ATOMS)
    ensemble.integrate_motion(
        samples, build_trap_line(line.compute_traps_um([0, sites]), model.static.depth_uk)
    )
    gain_uk = ensemble.compute_energy_gain_uk(destination_um)
    survival = float(ensemble.find_bound_atoms(destination_um).mean())
    if gain_uk is None:
        return survival, model.static.depth_uk
    return survival, max(gain_uk, 0.0)


def _simulate_free_sweep(model: MotionModel, line: TrialLine, timing: _Timing, sites: float) -> float:
    """Return the mean heating of a sweep far from the static traps, scaled to its value after release."""
    destination_um = sites * line.site_um
    sweep_profile = np.r_[0.0, _compute_sweep_profile(model, timing, sites), 1.0]
    # An adiabatic transfer scales an atom's energy in proportion to the trap frequency.
    ratio = (
        np.sqrt(model.static.depth_uk / model.moving_tweezer.depth_uk)
        * model.moving_tweezer.waist_um
        / model.static.waist_um
    )
    ensemble = ThermalEnsemble(model, model.moving_tweezer, TRIAL_ATOMS)
    ensemble.integrate_motion(
        build_tweezer_samples(destination_um * sweep_profile, np.ones(len(sweep_profile)), model),
        build_trap_line([], 0.0),
    )
    gain_uk = ensemble.compute_energy_gain_uk(destination_um)
    if gain_uk is None:
        return model.static.depth_uk
    return float(ratio * gain_uk)
