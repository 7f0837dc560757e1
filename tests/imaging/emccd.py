"""Frames from the third-party camera simulator `emccd-detect`, and a box-sum reference detector."""

import numpy as np

from artiq_pca.imaging.calibration.calibrate import calibrate
from tests.imaging.scenes import Scene, build_grid, detect_occupancies


def simulate_emccd_frames(lights, seed):
    from emccd_detect.emccd_detect import EMCCDDetect

    np.random.seed(seed)  # the simulator draws from numpy's global generator
    camera = EMCCDDetect(
        em_gain=300.0,
        cic=0.005,
        read_noise=50.0,
        bias=5000.0,
        qe=0.9,
        eperdn=10.0,
        nbits=16,
        fpn_path=None,
        bias_sigma_row=0,  # a fixed pattern would hurt only the box sum
        bias_sigma_col=0,
        fast_gain_mode=True,
        gain_CIC_Q=0,
        row_read_time=0,
    )
    return np.array([camera.sim_sub_frame(light, 1.0) for light in lights])


def count_min_errors(signals, atoms):
    """Return the error count with the optimal common threshold for `signals`, given the true `atoms`."""
    truth = atoms.ravel()[np.argsort(signals.ravel())]
    return int((truth.cumsum() + (~truth).sum() - (~truth).cumsum()).min())


def count_box_errors(frames, sites, atoms):
    """Return the minimum error count of any square box on the true positions, with the optimal threshold."""
    totals = np.pad(frames.cumsum(axis=1, dtype=float).cumsum(axis=2), ((0, 0), (1, 0), (1, 0)))
    min_errors = atoms.size
    for side in range(1, 10):
        (top, left), (bottom, right) = (
            np.rint(sites - (side - 1) / 2).astype(int).T + offset for offset in (0, side)
        )
        sums = (
            totals[:, bottom, right] - totals[:, top, right] - totals[:, bottom, left] + totals[:, top, left]
        )
        min_errors = min(min_errors, count_min_errors(sums, atoms))
    return min_errors


def compare_with_box_sum(pitch, sigma, photons, frames):
    """Return the error counts of the calibrated filter and the box sum, and the signal count."""
    scene = Scene(
        build_grid(12, 12, pitch, angle=2), sigma=sigma, photons=photons, stray_light=0.1, margin=8.3
    )
    calibration = calibrate(simulate_emccd_frames(scene.render_light(scene.load(50)), seed=1))
    atoms = scene.load(frames)
    test_frames = simulate_emccd_frames(scene.render_light(atoms), seed=2)
    return (
        int((detect_occupancies(calibration, test_frames) != atoms).sum()),
        count_box_errors(test_frames, scene.sites, atoms),
        atoms.size,
    )
