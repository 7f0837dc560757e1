"""Published survival curves, and the same moves in our model. docs/heating.md says how they compare.

The values of Bluvstein and of Manetsch were digitised from their figures by a third party. Zhang's are the
authors' data, doi:10.5281/zenodo.19491381 (CC BY 4.0).
"""

from typing import NamedTuple

import numpy as np

from artiq_pca.physics.model import create_gaussian_beam, create_motion_model
from artiq_pca.physics.thermal_ensemble import ThermalEnsemble, build_trap_line, build_tweezer_samples

UK_PER_MHZ = 47.99
NO_TRAPS = build_trap_line([], 0.0)
SHAPES = {
    "constant jerk": lambda s: 3 * s**2 - 2 * s**3,
    "zero jerk": lambda s: 2.5 * s**2 - 2.5 * s**4 + s**5,
    "minimum jerk": lambda s: 10 * s**3 - 15 * s**4 + 6 * s**5,
}

# Survival against the move's time in us.
BLUVSTEIN = {120: 0.065, 128: 0.229, 137: 0.435, 143: 0.574, 150: 0.705, 158: 0.838, 175: 0.941, 200: 0.982}
ZHANG = {
    "zero jerk": {220: 0.274, 253: 0.824, 275: 0.964, 308: 0.996},
    "minimum jerk": {220: 0.007, 253: 0.315, 275: 0.571, 308: 0.915},
}
# For each time of a transfer in us, survival against the number of one-way transfers.
MANETSCH = {
    200: {2: 0.987, 8: 0.848, 20: 0.526, 30: 0.342},
    400: {2: 0.992, 8: 0.959, 20: 0.824, 30: 0.690},
    600: {2: 0.986, 8: 0.982, 20: 0.913, 30: 0.815},
}
# Fitted: the depth to the authors' knee of 148 us without lensing, then the fill time to the zero-jerk curve.
ZHANG_DEPTH_UK = 168.0
ZHANG_FILL_US = 3.4


class TransferFit(NamedTuple):
    """Parameters that Manetsch et al. do not state. One set fits all three curves."""

    temperature_uk: float = 12.0
    heating_uk: float = 0.8
    focus_offset_um: float = 1.2
    loss: float = 0.0019  # not fitted: the default of losses.per_transfer


def find_half_survival_us(times_us, survival):
    """Return the time at which a rising survival curve crosses 0.5."""
    return float(np.interp(0.5, np.maximum.accumulate(survival), times_us))


def _compute_time_fractions(time_us, model):
    steps = round(time_us / model.step_us)
    return (np.arange(steps) + 0.5) / steps


def _simulate_transport(mass_u, temperature_uk, beam, fill_us, distance_um, time_us, shape, atoms):
    model = create_motion_model(mass_u, temperature_uk, beam._replace(depth_uk=0.0), beam, fill_us)
    ensemble = ThermalEnsemble(model, beam, atoms)
    time_fractions = _compute_time_fractions(time_us, model)
    ensemble.integrate_motion(
        build_tweezer_samples(
            distance_um * SHAPES[shape](time_fractions), np.ones(len(time_fractions)), model
        ),
        NO_TRAPS,
    )
    return float(ensemble.find_bound_atoms(distance_um).mean())


def simulate_bluvstein_move(time_us, atoms=1000):
    """Return the survival of rubidium over 55 um. Nothing is fitted; 10 uK is assumed, and lensing is
    ignored.
    """
    beam = create_gaussian_beam(4 * UK_PER_MHZ, 1.08, 828)
    return _simulate_transport(86.909, 10.0, beam, 0.0, 55.0, time_us, "constant jerk", atoms)


def simulate_manetsch_long_move(fill_us, atoms=1000):
    """Return the survival of caesium over 200 um in 600 us, at an assumed 15 uK."""
    beam = create_gaussian_beam(280, 1.17, 1055)
    return _simulate_transport(132.905, 15.0, beam, fill_us, 200.0, 600.0, "constant jerk", atoms)


def simulate_zhang_move(shape, time_us, fill_us=ZHANG_FILL_US, atoms=1000, depth_uk=ZHANG_DEPTH_UK):
    """Return the survival of ytterbium over 50 um, at an assumed 5 uK and a waist of 0.6 um."""
    beam = create_gaussian_beam(depth_uk, 0.6, 487)
    return _simulate_transport(170.936, 5.0, beam, fill_us, 50.0, time_us, shape, atoms)


def simulate_manetsch_transfers(time_us, fit=TransferFit(), atoms=1000):  # noqa: B008
    """Return the survival after 2, 4, ... 30 one-way transfers, each a quadratic ramp and a 2.4 um move."""
    static = create_gaussian_beam(140, 1.17, 1061)
    moving_tweezer = create_gaussian_beam(280, 1.17, 1055)
    model = create_motion_model(132.905, fit.temperature_uk, static, moving_tweezer)
    ramp = _compute_time_fractions(0.48 * time_us, model)
    sweep_fractions = _compute_time_fractions(0.52 * time_us, model)
    positions_um = np.r_[0 * ramp, 2.4 * SHAPES["constant jerk"](sweep_fractions)]
    outbound_samples = build_tweezer_samples(
        positions_um, np.r_[ramp**2, np.ones(len(sweep_fractions))], model
    )
    outbound_samples["focus_um"] = fit.focus_offset_um
    hold = outbound_samples[-1:].repeat(round(100 / model.step_us), axis=0)
    return_samples = outbound_samples[::-1].copy()
    ensemble = ThermalEnsemble(model, static, atoms)
    static_traps = build_trap_line([0.0], static.depth_uk)
    survival = {}
    for transfers in range(2, 31, 2):
        ensemble.integrate_motion(outbound_samples, static_traps)
        ensemble.apply_heating(fit.heating_uk)
        ensemble.integrate_motion(hold, NO_TRAPS)
        ensemble.integrate_motion(return_samples, static_traps)
        ensemble.apply_heating(fit.heating_uk)
        survival[transfers] = float(ensemble.find_bound_atoms(0.0).mean()) * (1 - fit.loss) ** transfers
    return survival
