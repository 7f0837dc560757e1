"""Random scenes with any mix of layout, camera and defects, and validation of their calibration."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration.calibrate import calibrate
from tests.imaging.emccd import simulate_emccd_frames
from tests.imaging.scenes import Scene, build_grid, build_pattern, detect_occupancies, rotate_points

SHAPES = [(1, 5), (1, 12), (1, 30), (15, 1), (2, 2), (2, 3), (3, 3), (2, 10), (4, 6), (5, 5), (6, 6), (8, 8)]
SHAPES += [(10, 10), (10, 10), (7, 12), (14, 14), (20, 20)]
PATTERNS = ["honeycomb", "kagome", "triangular", "disc", "lieb", "ring", "zones"]
USES = ["loading"] * 6 + ["high", "low", "rearranged", "pairs", "light", "empty"]


@dataclass
class Trial:
    scene: Scene
    use: str
    count: int
    # The size of a full grid, and whether the user names it.
    shape: tuple | None
    named: bool
    faults: list
    dead_edges: list
    target: np.ndarray
    ghost: np.ndarray | None
    description: str

    def generate_frames(self):
        atoms = self.scene.load(self.count)
        if self.use in ("rearranged", "pairs"):
            after = atoms[1::2] if self.use == "pairs" else atoms
            after[:, self.target] = self.scene.random.random(after[:, self.target].shape) < 0.98
            after[:, ~self.target] &= self.scene.random.random(after[:, ~self.target].shape) < 0.5
        frames = self.expose(atoms)
        if "cosmic rays" in self.faults:
            frames.flat[self.scene.random.integers(frames.size, size=1 + self.count // 8)] = frames.max()
        return frames

    def expose(self, atoms):
        scene = self.scene
        light = scene.render_light(atoms)
        if self.ghost is not None:
            light += 0.12 * (scene.render_light(atoms, self.ghost) - scene.glow)
        if scene.camera == "emccd-detect":
            frames = simulate_emccd_frames(light, scene.random.integers(2**31))
        else:
            frames = scene.record(light)
        if "saturated" in self.faults:
            gain, offset = {"cmos": (2, scene.offset), "emccd": (30, scene.offset), "counting": (1, 0)}.get(
                scene.camera, (27, 500)
            )
            peak = np.median(scene.photons) * scene.build_psf_matrix(scene.sites[:1]).max() + np.max(
                scene.stray_light
            )
            frames = frames.clip(0, int(offset + gain * (0.7 * peak + np.quantile(scene.glow, 0.9)) + 2))
        if "float" in self.faults:
            return ((frames - 150.0) / 7).astype(np.float32)
        return frames

    def evaluate_calibration(self):
        """Calibrate with the user's inputs, and return "right", "refused" or "wrong" with the reason."""
        try:
            calibration = calibrate(
                self.generate_frames(), array=self.shape if self.named else None, dead_edges=self.dead_edges
            )
        except InputError as error:
            if self.use == "empty":
                return ("right", "")
            return ("refused", str(error))
        if fault := self.find_calibration_error(calibration):
            return ("wrong", fault)
        return ("right", "")

    def find_calibration_error(self, calibration):
        scene = self.scene
        if self.use == "empty":
            return f"{len(calibration.sites)} sites in frames with no atoms"
        if calibration.sites.shape != scene.sites.shape:
            return f"{len(calibration.sites)} sites {calibration.array_shape} for {len(scene.sites)}"
        if self.shape:
            order = np.arange(len(scene.sites))
        else:
            order = KDTree(scene.sites).query(calibration.sites)[1]
        position_error = np.linalg.norm(calibration.sites - scene.sites[order], axis=1).max()
        if position_error > max(0.5, 0.3 * scene.sigma) or len(set(order)) < len(order):
            return f"a site is {position_error:.2f} px out"
        if self.shape and calibration.array_shape != self.shape:
            return f"numbered as {calibration.array_shape}"
        if (calibration.thresholds is None) != (self.use == "light"):
            if self.use == "light":
                return "thresholds from light"
            return "no thresholds"
        if self.use == "light":
            return ""
        atoms = (scene.random.random((40, len(order))) < 0.5) & (scene.loading > 0)
        frames = self.expose(atoms)
        error_counts = (detect_occupancies(calibration, frames) != atoms[:, order]).sum(axis=0)
        reference_errors = self.count_reference_errors(frames, atoms)[order]
        if (error_counts > 2 * reference_errors + 6).any():
            site = (error_counts - 2 * reference_errors).argmax()
            return (
                f"site {order[site]} is misread {error_counts[site]} times in 40, "
                f"against {reference_errors[site]}"
            )
        if error_counts.sum() > 1.5 * reference_errors.sum() + 0.004 * atoms.size + 3:
            return f"{error_counts.sum()} errors in {atoms.size} readings, against {reference_errors.sum()}"
        return ""

    def count_reference_errors(self, frames, atoms):
        """Return each site's error count for least squares with the true PSF, positions and levels."""
        spread = self.scene.build_psf_matrix(self.scene.sites)
        changes = frames.reshape(len(frames), -1) - frames.mean(axis=0).ravel()
        changes -= changes[:, spread.sum(axis=1) <= np.median(spread.sum(axis=1))].mean(axis=1, keepdims=True)
        signals = sparse.linalg.splu((spread.T @ spread).tocsc()).solve(spread.T @ changes.T).T
        truth = (atoms - atoms.mean(axis=0)) * self.scene.photons
        signals = signals * (truth**2).sum() / (signals * truth).sum() / self.scene.photons
        return ((signals + atoms.mean(axis=0) > 0.45) != atoms).sum(axis=0)


def generate_trial(seed):
    rng = np.random.default_rng(seed)

    def choose_option(*options):
        return options[rng.integers(len(options))]

    use = choose_option(*USES)
    layout = choose_option(*PATTERNS) if rng.random() < 0.25 else choose_option(*SHAPES)
    shape = None if isinstance(layout, str) else layout
    if shape:
        unit = build_grid(*shape, 1)
    else:
        unit = build_pattern(layout, choose_option(7, 9, 11))
    count = len(unit)
    pitch = float(np.exp(rng.uniform(np.log(3), np.log(30 if count < 70 else 10))))
    sigma = float(np.clip(pitch * choose_option(0.1, 0.15, 0.2, 0.25, 0.3, 0.4), 0.62, 5))
    if use == "light":
        sigma = max(0.62, min(sigma, pitch / 4))
    else:
        sigma = sigma
    # Half of the labs have one fault or none, and the others a mix.
    names = ["turned", "sheared", "distorted", "two pitches", "airy", "uneven", "dead", "dim", "dead edge"]
    names += ["fringes", "slope", "strays", "ghost", "hot", "offset", "float", "saturated", "cosmic rays"]
    if rng.random() < 0.5:
        faults = [name for name in names if rng.random() < 0.25]
    else:
        faults = [choose_option(*names)]
    if not shape or min(shape) < 4 or rng.random() < 0.5:
        faults = [name for name in faults if name != "dead edge"]
    if not shape or count < 12:
        faults = [name for name in faults if name != "dead"]

    positions = (
        unit * pitch * ((1, rng.uniform(1, 1.9))[:: choose_option(1, -1)] if "two pitches" in faults else 1)
    )
    positions[:, 1] += ("sheared" in faults) * rng.uniform(-0.15, 0.15) * positions[:, 0]
    squared = (positions**2).sum(axis=1, keepdims=True)
    positions *= 1 + ("distorted" in faults) * rng.uniform(-0.03, 0.03) * squared / squared.max()
    if "turned" in faults:
        angle = rng.uniform(-35, 35)
    else:
        angle = choose_option(0, rng.uniform(-4, 4))

    camera = choose_option("cmos", "emccd", "counting", "emccd-detect")
    typical_photons = {"cmos": 30 + 60 * sigma, "counting": 25 + 8 * sigma}.get(camera, 50 + 15 * sigma)
    typical_photons *= choose_option(1, 1, 2, 5) * (3 if sigma > 0.28 * pitch else 1)
    if use == "light":
        typical_photons *= 30 if camera in ("cmos", "counting") else 3
    photons = typical_photons * (1 + ("uneven" in faults) * 0.15 * rng.normal(size=count)).clip(0.6, 1.5)
    loading_by_use = {
        "high": choose_option(0.9, 0.97),
        "low": choose_option(0.1, 0.2),
        "light": 1,
        "empty": 0,
    }
    loading = np.full(count, loading_by_use.get(use, choose_option(0.35, 0.5, 0.6, 0.75)), float)
    named = bool(shape) and rng.random() < 0.5
    # Nothing marks a dead site at the end of a chain, or a dead outer row, unless the size is named.
    if shape and min(shape) == 1:
        inner = np.arange(1, count - 1)
    else:
        inner = np.arange(count)
    if "dim" in faults:
        photons[rng.choice(count, max(1, count // 25), replace=False)] *= rng.uniform(0.4, 0.6)
    if "dead" in faults:
        loading[rng.choice(inner, max(1, count // 25), replace=False)] = 0
    dead_edges = []
    if "dead edge" in faults:
        axis = choose_option(0, 1)
        end = choose_option(0, 1)
        named = True
        loading[unit[:, axis] == (min, max)[end](unit[:, axis])] = 0
        dead_edges = [(("top", "bottom"), ("left", "right"))[axis][end]]
    scene = Scene(
        rotate_points(positions, angle),
        sigma=sigma,
        photons=photons,
        loading=loading,
        camera=camera,
        stray_light={"cmos": 0.5, "counting": 0.03}.get(camera, 0.05),
        offset=20000 if "offset" in faults else 200,
        jitter=4 * ("offset" in faults),
        margin=choose_option(2.5 * sigma + 1, 4 * sigma + 5, 4 * sigma + 25) + rng.random(),
        airy="airy" in faults,
        seed=seed,
    )
    scene.shape = tuple(scene.shape + choose_option(0, 1) * rng.integers(0, 3 * pitch, 2))  # off centre
    scene.glow = _build_background_light(scene, faults, typical_photons, pitch, rng)
    target = (np.abs(unit) <= np.ptp(unit, axis=0) * choose_option(0.3, 0.6)).all(axis=1) & (loading > 0)
    ghost = np.ptp(scene.sites, axis=0) * choose_option((1, 0), (0, 1)) + pitch * rng.uniform(1, 2, 2)
    frames = choose_option(1, 1, 10) if use == "light" else choose_option(30, 40, 60, 100)
    about = (
        f"{layout}{' named' * named}, {use} {loading.max():.2f}, {frames} frames, {camera}, "
        f"pitch {pitch:.1f}, sigma {sigma:.2f}, {typical_photons:.0f} photons, {', '.join(faults)}"
    )
    ghost = ghost if "ghost" in faults else None
    return Trial(scene, use, frames, shape, named, faults, dead_edges, target, ghost, about)


def _build_background_light(scene, faults, photons, pitch, rng):
    rows, columns = np.indices(scene.shape)
    peak = photons / (2 * np.pi * scene.sigma**2)
    glow = np.zeros(scene.shape)
    if "fringes" in faults:
        angle = rng.uniform(0, np.pi)
        period = scene.sigma * rng.uniform(8, 30)
        glow += (
            0.15 * peak * (1 + np.sin(2 * np.pi * (rows * np.sin(angle) + columns * np.cos(angle)) / period))
        )
    if "slope" in faults:
        glow += 0.3 * peak * columns / columns.max()
    if "strays" in faults:
        spots = rng.random((3, 2)) * scene.shape
        distances = KDTree(scene.sites).query(spots)[0]
        spots = spots[distances > max(4 * scene.sigma, 2.5 * pitch * (len(scene.sites) < 30))]
        glow += scene.render_spots(spots, photons * rng.choice([0.5, 1, 5])) if len(spots) else 0
    if "hot" in faults:
        glow.flat[rng.integers(glow.size, size=6)] += peak * rng.uniform(1, 20, 6)
    return glow
