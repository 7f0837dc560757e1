"""Calibration of sites and thresholds across array geometries, cameras and image defects."""

import numpy as np
import pytest
from scipy import ndimage

from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.calibrate import calibrate, calibrate_known_sites
from tests.imaging.scenes import Scene, build_grid, detect_occupancies, rotate_points


def check_calibration(scene, *, count=36, change=lambda frames: frames, errors=0.003, **options):
    calibration = calibrate(change(scene.acquire_frames(count)[0]), **options)
    assert calibration.sites.shape == scene.sites.shape
    assert np.abs(calibration.sites - scene.sites).max() < 0.35
    frames, atoms = scene.acquire_frames(30)
    assert (detect_occupancies(calibration, change(frames)) != atoms).mean() <= errors
    return calibration


GRIDS = {
    "turned": ((6, 9), {"angle": 40}, {}),
    "turned back": ((9, 6), {"angle": -25}, {}),
    "sheared, two pitches": ((4, 20), {"pitch": np.array([30, 4]), "shear": 0.1, "angle": 3}, {"sigma": 1}),
    "distorted": ((20, 20), {"pitch": 6, "distortion": 0.04}, {"sigma": 1}),
    "chain": ((1, 20), {"angle": 2}, {}),
    "upright chain": ((12, 1), {"angle": -5}, {}),
    "3 px": ((10, 10), {"pitch": 3, "angle": 4}, {"sigma": 0.6}),
    "30 px": ((3, 3), {"pitch": 30}, {"sigma": 5, "photons": 900, "margin": 22.4}),
    "four sites": ((2, 2), {}, {}),
    "one site": ((1, 1), {}, {}),
    "overlapping": ((10, 10), {"pitch": 4, "angle": 2}, {"sigma": 1.8, "photons": 600}),
    "oblong Airy PSF": ((5, 5), {"pitch": 12}, {"sigma": (1.2, 2.2), "photons": 200, "airy": True}),
    "EMCCD": ((8, 8), {}, {"camera": "emccd", "photons": 70, "stray_light": 0.05}),
    "photon counting": ((8, 8), {}, {"camera": "counting", "photons": 30, "stray_light": 0.02}),
    "huge, jittering offset": ((8, 8), {}, {"offset": 30000, "jitter": 20}),
    "no noise": ((5, 6), {}, {"camera": "noiseless"}),
    "tight region": ((6, 6), {}, {"margin": 2.6}),
    "rarely loaded": ((8, 8), {}, {"loading": 0.15}),
    "nearly full": ((11, 11), {}, {"loading": 0.99}),
}


@pytest.mark.parametrize(
    ("case", "is_specified"),
    [*((case, False) for case in GRIDS), *((case, True) for case in list(GRIDS)[::3])],
)
def test_calibrate_finds_sites_in_row_major_order_and_detects_atoms(case, is_specified):
    shape, geometry, camera = GRIDS[case]
    calibration = check_calibration(
        Scene(build_grid(*shape, **geometry), seed=is_specified, **camera),
        array=shape if is_specified else None,
    )
    assert calibration.array_shape == shape
    assert calibration.indices.tolist() == np.argwhere(np.ones(shape)).tolist()


def build_masked_grid(side, keep):
    return build_grid(side, side, angle=3)[keep(*(build_grid(side, side, 1).T))]


LAYOUTS = {
    "disc": (build_masked_grid(11, lambda r, c: r * r + c * c <= 25), (11, 11)),
    "Lieb": (build_masked_grid(7, lambda r, c: (r % 2 == 1) | (c % 2 == 1)), (7, 7)),
    "L": (build_masked_grid(8, lambda r, c: (r > 0) | (c < 0)), (8, 8)),
    "dimers": (
        rotate_points(np.array([(r, c) for r in (0, 12, 24, 36) for c in (0, 6, 20, 26, 40, 46.0)]), 3),
        (4, 6),
    ),
    "two zones": (np.array([(r, 8.0 * c) for r in (0, 8, 16, 24, 32, 52, 60) for c in range(6)]), (7, 6)),
    "triangular": (np.array([(7.8 * r, 9 * (c + r % 2 / 2)) for r in range(5) for c in range(6)]), (5, 12)),
}


@pytest.mark.parametrize("case", LAYOUTS)
def test_calibrate_creates_no_sites_in_designed_gaps(case):
    positions, shape = LAYOUTS[case]
    assert check_calibration(Scene(positions)).array_shape == shape


def test_calibrate_finds_all_sites_of_ring():
    angles = np.arange(14) * np.pi / 7 + 0.1
    scene = Scene(25 * np.column_stack([np.sin(angles), np.cos(angles)]))
    sites = calibrate(scene.acquire_frames(36)[0]).sites
    assert len(sites) == 14
    assert np.linalg.norm(sites[:, None] - scene.sites, axis=2).min(axis=0).max() < 0.35


@pytest.mark.parametrize("array", [None, (8, 8)])
def test_dead_and_dim_sites_keep_their_indices(array):
    loading = np.full(64, 0.5)
    photons = np.full(64, 200.0)
    loading[[0, 13, 14, 39]] = 0
    photons[[7, 30]] = 70
    calibration = check_calibration(
        Scene(build_grid(8, 8, angle=5), loading=loading, photons=photons), array=array
    )
    assert np.flatnonzero(calibration.loading == 0).tolist() == [0, 13, 14, 39]
    assert "[1, 5]" in " ".join(calibration.notes)
    assert calibration.thresholds[30] < 0.5 * np.median(calibration.thresholds)


def test_calibrate_tolerates_spurious_spots_hot_pixels_fringes_and_gradient():
    scene = Scene(build_grid(8, 8, 9, angle=2), photons=200, margin=25.2)
    rows, columns = np.indices(scene.shape)
    scene.glow = 3 * (1 + np.sin((rows + 2 * columns) / 7)) + 0.05 * columns
    scene.glow += scene.render_spots([[8, 30], [104, 60], [50, 12]], [2000, 200, 100])
    scene.glow[[5, 47, 70], [5, 49, 100]] += 500
    calibration = check_calibration(scene)
    assert 47 * scene.shape[1] + 49 in calibration.bad_pixels


@pytest.mark.parametrize("light", ["hot pixel", "stray spot"])
def test_constant_light_under_site_is_not_detected_as_atom(light):
    scene = Scene(build_grid(8, 8, 5), sigma=0.62, photons=200)
    scene.glow = scene.render_spots(scene.sites[[10, 45]], [300, 900])
    if light == "hot pixel":
        scene.glow *= scene.glow == ndimage.maximum_filter(scene.glow, 5)
    assert check_calibration(scene, array=(8, 8)).loading.max() < 0.8


def test_calibrate_ignores_blinking_ghost_image():
    scene = Scene(build_grid(6, 6, 10), photons=400, margin=40.3)
    atoms = scene.load(36)
    frames = scene.random.poisson(scene.render_light(atoms) + 0.2 * scene.render_light(atoms, (30, 0)))
    assert np.abs(calibrate(frames).sites - scene.sites).max() < 0.2


def add_cosmic_rays(frames):
    frames = frames.copy()
    frames[np.arange(0, 30, 3), np.arange(10) * 7, 40] = 60000
    return frames


def add_nan_pixels(frames):
    frames = frames.astype(np.float32)
    frames[:, 20, 21] = np.nan
    return frames


@pytest.mark.parametrize(
    "change",
    [
        lambda frames: (frames - 200.0) * 1e-9,
        lambda frames: frames.clip(0, 215).astype(np.uint8),
        lambda frames: ndimage.gaussian_filter(frames.astype(float), (0, 0.7, 0.7)),
        add_cosmic_rays,
        add_nan_pixels,
    ],
)
def test_calibrate_tolerates_float_saturated_smoothed_and_outlier_pixels(change):
    check_calibration(Scene(build_grid(7, 7), photons=200), change=change, errors=0.005)


def test_calibrate_finds_always_occupied_sites():
    positions = build_grid(10, 10)
    check_calibration(Scene(positions, loading=np.where((np.abs(positions) < 24).all(axis=1), 1.0, 0.3)))
    check_calibration(Scene(build_grid(2, 3, 10), photons=600, loading=np.array([0.4, 1, 0.4, 0.4, 1, 0.4])))


@pytest.mark.parametrize("count", [1, 3, 10])
def test_calibrate_succeeds_with_few_frames(count):
    check_calibration(Scene(build_grid(12, 12), photons=200), count=count)


def test_predicted_error_rate_matches_measured_rate():
    scene = Scene(build_grid(12, 12), photons=28)
    calibration = calibrate(scene.acquire_frames(100)[0])
    frames, atoms = scene.acquire_frames(100)
    expected = (calibration.false_positive + calibration.false_negative).mean() / 2
    assert (
        0.01 < expected == pytest.approx((detect_occupancies(calibration, frames) != atoms).mean(), rel=0.3)
    )
    assert calibration.psf_sigma_px == pytest.approx([np.hypot(1.3, 12**-0.5)] * 2, rel=0.06)


@pytest.mark.parametrize("count", [1, 20])
def test_light_spots_calibrate_positions_without_thresholds(count):
    scene = Scene(build_grid(6, 8, 12, angle=-3), loading=1, photons=5000, margin=40.3)
    scene.glow = scene.render_spots(scene.sites + np.array([72, 0]), 800) + scene.render_spots(
        [[15, 15]], 30000
    )
    frames = scene.acquire_frames(count)[0]
    calibration = calibrate(frames[0] if count == 1 else frames)
    assert np.abs(calibration.sites - scene.sites).max() < 0.1
    assert calibration.thresholds is None
    assert "Thresholds are still needed" in " ".join(calibration.notes)

    scene.loading = 0.5
    scene.photons = 100
    scene.glow = 0.0
    scene.sites += [0.7, -0.5]  # the atoms' light has another wavelength
    check_calibration(scene, sites=calibration)


def test_unordered_approximate_site_list_is_refined_and_sorted():
    scene = Scene(LAYOUTS["disc"][0])
    check_calibration(scene, sites=scene.random.permutation(np.rint(scene.sites)))
    with pytest.raises(InputError, match="outside the"):
        calibrate(scene.acquire_frames(2)[0], sites=[[5, 5], [5, 500]])
    with pytest.raises(InputError, match="No atoms can be seen at the 81 listed sites"):
        calibrate(scene.expose(np.zeros((30, 81))), sites=scene.sites)


def iter_empty_frames():
    rng = np.random.default_rng(0)
    (rows, columns) = np.indices((80, 80))
    scene = Scene(build_grid(6, 6), camera="emccd", stray_light=0.01, loading=0)
    yield scene.acquire_frames(40)[0]
    scene.glow = scene.render_spots([[10, 12], [40, 50], [55, 20]], 500)
    yield scene.acquire_frames(40)[0]
    yield rng.normal(500, 10, (30, 50, 50))
    yield rng.normal(500, 10, (150, 150))
    yield rng.poisson(50 + 10 * np.sin(rows / 2.1) + 10 * np.sin(columns / 2.5), (20, 80, 80))
    yield ndimage.rotate(rng.poisson(2.0, (40, 60, 60)).astype(float), 5, (1, 2), order=1)
    yield np.zeros((10, 30, 30))
    yield rng.normal(size=(8, 1, 3))


@pytest.mark.parametrize("frames", list(iter_empty_frames()))
@pytest.mark.parametrize("array", [None, (6, 6)])
def test_calibrate_rejects_frames_without_atoms(frames, array):
    with pytest.raises(InputError, match="No atoms"):
        calibrate(frames, array=array)


@pytest.mark.parametrize("array", [(5, 5), (6, 7), (8, 8), (4, 9)])
def test_calibrate_rejects_mismatched_array_shape(array):
    with pytest.raises(InputError, match=rf"{array[0]}x{array[1]} .*\(6x6\)"):
        calibrate(Scene(build_grid(6, 6)).acquire_frames(30)[0], array=array)


def test_calibrate_accepts_transposed_array_shape():
    scene = Scene(build_grid(3, 5))
    calibration = calibrate(scene.acquire_frames(30)[0], array=(5, 3))
    assert np.abs(calibration.sites[:3] - scene.sites[::5]).max() < 0.3
    assert "3x5" in " ".join(calibration.notes)


@pytest.mark.parametrize("method", ["crosstalk", "psf", "box"])
def test_calibrate_known_sites_respects_trap_mask(method):
    traps = np.arange(20).reshape(4, 5) % 7 > 0
    scene = Scene(build_grid(4, 5), loading=0.5 * traps.ravel(), photons=150)
    calibration = calibrate_known_sites(
        scene.acquire_frames(32)[0], scene.sites.reshape(4, 5, 2), traps, method=method
    )
    frames, atoms = scene.acquire_frames(20)
    assert (calibration.get_site_mask() == traps).all()
    assert (detect_occupancies(calibration, frames) == atoms[:, traps.ravel()]).all()
    assert np.median(calibration.brightness) == pytest.approx(300, rel=0.08)


@pytest.mark.parametrize("fault", ["stray light", "left-over charge", "a noisy readout"])
def test_outlier_frame_is_dropped_with_note(fault):
    scene = Scene(build_grid(5, 5), photons=200)
    frames = scene.acquire_frames(30)[0]
    rows = np.indices(scene.shape)[0]
    frames[7] += (
        {
            "stray light": 300 * np.exp(-(((rows - 20) / 15) ** 2)),
            "left-over charge": 5 * rows,
            "a noisy readout": scene.random.normal(0, 40, scene.shape),
        }[fault]
        .astype(np.int16)
        .view(np.uint16)
    )
    calibration = calibrate(frames)
    reference = calibrate(np.delete(frames, 7, axis=0))
    assert "Left out frame 7 " in " ".join(calibration.notes)
    assert (reference.frame_count, reference.thresholds.tolist()) == (29, calibration.thresholds.tolist())


@pytest.mark.parametrize("seed", range(4))
def test_two_frames_yield_all_sites_or_warning(seed):
    scene = Scene(build_grid(8, 8, 14), sigma=1.6, photons=300, loading=0.46, seed=seed)
    frames = scene.acquire_frames(2)[0]
    assert np.abs(calibrate(frames, array=(8, 8)).sites - scene.sites).max() < 0.5
    assert "With only 2 frames" in " ".join(calibrate(frames).notes)


@pytest.mark.parametrize(("shape", "sigma"), [((2, 3), (1, 3)), ((1, 4), (3, 1))])
def test_calibrate_handles_elongated_spots_in_small_array(shape, sigma):
    check_calibration(Scene(build_grid(*shape, 15), sigma=sigma, photons=1000))
