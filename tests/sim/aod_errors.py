"""The true pointing and depth errors of a virtual AOD, which alignment must remove."""

import numpy as np

from artiq_pca.rf.tuning import Tuning
from artiq_pca.sim.aod import VirtualAods, compute_true_positions_um, has_swapped_axes


def compute_aod_errors(lab):
    """Return the tones' offset from each trap [axis, site], in sites, and the tweezer's depth on each.

    `lab` has one AOD: give the `lab` of each of `Setup.aods` in turn.
    """
    offsets = []
    depths = np.ones(lab.traps.shape)
    positions_um = compute_true_positions_um(lab)
    responses = VirtualAods(lab).knots
    for output, tuning in enumerate(Tuning(lab).axes):
        expected_axis = lab.get_output_index(output)
        true_axis = output ^ has_swapped_axes(lab)
        hz = lab.to_frequency_hz(expected_axis, lab.geometry.points_um[:, expected_axis])
        knots = responses[true_axis]
        if expected_axis == true_axis:
            trap_sites = lab.geometry.to_sites(true_axis, positions_um[:, true_axis])
            offsets.append(np.interp(hz, knots["hz"], knots["site"]) - trap_sites)
        else:
            offsets.append(np.full(len(hz), np.inf))
        amplitudes = tuning.tone_amplitude * lab.get_aod_axis(expected_axis).interpolate_flattening(hz)
        depths *= (amplitudes / np.interp(hz, knots["hz"], knots["amplitude"])).reshape(depths.shape) ** 2
    return np.array(offsets), depths
