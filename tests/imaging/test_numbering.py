"""Site indices match the lab's trap indices, or the calibration warns that they may not."""

import json
from pathlib import Path

import numpy as np
import pytest

from artiq_pca import load_lab
from artiq_pca.errors import InputError
from artiq_pca.imaging.calibration import Calibration
from artiq_pca.imaging.calibration.calibrate import calibrate
from artiq_pca.imaging.calibration.record import Orientation
from artiq_pca.imaging.calibration.registration import check_lab_calibration
from artiq_pca.sim.runner import VirtualRun
from tests.imaging.scenes import Scene, build_grid, build_pattern, detect_occupancies, rotate_points


def build_ring(count):
    angles = np.arange(count) * 2 * np.pi / count
    return np.column_stack([np.sin(angles), np.cos(angles)]) / (2 * np.sin(np.pi / count))


def build_two_pitch_array(ratio):
    return np.vstack([np.argwhere(np.ones((4, 6))), np.argwhere(np.ones((3, 5))) * ratio + [5.3, 0]])


def generate_scattered_points(count, seed=0):
    """Return `count` random points that are at least 1 apart."""
    rng = np.random.default_rng(seed)
    points = np.zeros((1, 2))
    while len(points) < count:
        point = rng.random(2) * 1.6 * np.sqrt(count)
        if np.linalg.norm(points - point, axis=1).min() > 1:
            points = np.vstack([points, point])
    return points


def compute_line_indices(points):
    return np.column_stack([np.unique(axis.round(4), return_inverse=True)[1] for axis in points.T])


def build_listed_lab(points, **extra_settings):
    settings = {"traps.positions_um": (3 * points).tolist(), "target.sites": [1, 2]}
    return load_lab(None, settings | extra_settings)


def assert_in_order(calibration, scene):
    assert np.abs(calibration.sites - scene.sites).max() < 0.4


@pytest.mark.parametrize("is_specified", [False, True])
@pytest.mark.parametrize(
    ("points", "expects_note"),
    [(build_pattern("honeycomb", 8), False), (build_ring(12), True), (build_two_pitch_array(1.4), True)],
    ids=["honeycomb", "ring", "two pitches"],
)
def test_line_indices_match_true_lines(points, expects_note, is_specified):
    scene = Scene(rotate_points(9 * points, 3), photons=200, margin=25.3)
    lines = compute_line_indices(points)
    calibration = calibrate(
        scene.acquire_frames(30)[0], array=tuple(lines.max(axis=0) + 1) if is_specified else None
    )
    nearest = np.linalg.norm(calibration.sites - scene.sites[:, None], axis=2).argmin(axis=1)
    assert (len(calibration.sites), calibration.indices[nearest].tolist()) == (len(points), lines.tolist())
    assert any("no common grid" in note for note in calibration.notes) == expects_note


@pytest.mark.parametrize(("angle", "mirror", "binning"), [(3, 1, 1), (140, -1, 1), (-20, 1, 1.5)])
def test_scattered_traps_are_matched_under_rotation_mirroring_and_binning(angle, mirror, binning):
    points = generate_scattered_points(40)
    loading = np.where(np.isin(np.arange(40), [0, 17, 30]), 0, 0.5)
    centred = points - points.mean(axis=0)
    distorted = centred * (1 + 0.0005 * (centred**2).sum(axis=1, keepdims=True))
    scene = Scene(
        rotate_points(8 * distorted * [1, mirror], angle) * [1, binning], photons=200, loading=loading
    )
    calibration = calibrate(scene.acquire_frames(30)[0], lab=build_listed_lab(points))
    assert_in_order(calibration, scene)
    notes = " ".join(calibration.notes)
    assert "threshold: 0, 17, 30." in notes and "ambiguous" not in notes
    assert ("mirrored" in notes, "stretched" in notes) == (mirror < 0, binning > 1)
    frames, atoms = scene.acquire_frames(5)
    assert (detect_occupancies(Calibration.from_json(calibration.to_json()), frames) == atoms).all()
    calibration.check_matches_lab(build_listed_lab(points))
    with pytest.raises(InputError, match="not in that order"):
        calibration.check_matches_lab(build_listed_lab(points[::-1]))


@pytest.mark.parametrize("orientation", [Orientation(), Orientation(swap_axes=True, flip_rows=True)])
def test_symmetric_array_uses_orientation_and_notes_ambiguity(orientation):
    scene = Scene(rotate_points(9 * build_ring(12) @ orientation.to_matrix().T, 4), photons=200)
    calibration = calibrate(
        scene.acquire_frames(30)[0], lab=build_listed_lab(build_ring(12)), orientation=orientation
    )
    assert_in_order(calibration, scene)
    assert "ambiguous" in " ".join(calibration.notes)


def test_mask_or_uneven_lines_determine_orientation():
    size = {"traps.rows": 4, "traps.columns": 5, "target.pattern": "1x1"}
    for keys in (
        {"traps.mask": ["11100", "11110", "11111", "11111"]},
        {"traps.row_positions_um": [0, 3, 6, 14], "traps.column_positions_um": [0, 3, 6, 9, 17]},
    ):
        lab = load_lab(None, size | keys)
        scene = Scene(rotate_points(3 * lab.geometry.positions_um[lab.traps.grid()], 178), photons=200)
        assert_in_order(calibrate(scene.acquire_frames(30)[0], lab=lab), scene)


def test_dead_outer_row_must_be_listed_in_lab():
    points = build_grid(5, 6, 1)
    scene = Scene(8 * points, photons=200, loading=np.repeat([0, 0.5], [6, 24]))
    frames = scene.acquire_frames(30)[0]
    with pytest.raises(InputError, match="equally well in two places"):
        calibrate(frames, lab=build_listed_lab(points))
    assert_in_order(
        calibrate(frames, lab=build_listed_lab(points, **{"traps.dead": [*range(6)], "target.sites": [9]})),
        scene,
    )


def test_mismatched_trap_positions_are_rejected():
    with pytest.raises(InputError, match="30 spots, which are not the lab's 30 traps"):
        calibrate(
            Scene(8 * generate_scattered_points(30), photons=200).acquire_frames(30)[0],
            lab=build_listed_lab(generate_scattered_points(30, seed=1)),
        )


@pytest.mark.parametrize(
    ("points", "key"), [(build_pattern("kagome", 6), "mask"), (generate_scattered_points(20), "positions_um")]
)
def test_written_lab_file_matches_calibration(command, tmp_path, monkeypatch, points, key):
    monkeypatch.chdir(tmp_path)
    np.save("frames.npy", Scene(rotate_points(8 * points, 2), photons=200).acquire_frames(30)[0])
    arguments = "calibrate", "frames.npy", "--json", "--no-picture", "--output"
    result = json.loads(command(*arguments, "c.json", "--write-traps", "new/lab.toml", "--pitch-um", 4)[1])
    lab = load_lab("new/lab.toml")
    assert key in result["traps"] and check_lab_calibration(lab)[1:] == ("", ())
    distances = np.linalg.norm(
        (positions_um := lab.geometry.positions_um[lab.traps.grid()]) - positions_um[:, None], axis=2
    )
    assert distances[distances > 0].min() == pytest.approx(4, rel=0.05)
    Path("bare.toml").write_text(Path("new/lab.toml").read_text().split("# Some")[0])  # no target yet
    second_result = json.loads(command(*arguments, "again.json", "--config", "bare.toml")[1])
    assert np.abs(np.subtract(second_result["sites"], result["sites"])).max() < 0.2
    status, _, err = command(*arguments, "third.json", "--write-traps", "new/lab.toml")
    assert (status, "never replaced" in err, Path("third.json").exists()) == (2, True, False)


def write_traps(command, directory, scene, *flags, frame_count=50):
    np.save(directory / "frames.npy", scene.acquire_frames(frame_count)[0])
    arguments = directory / "frames.npy", "--output", directory / "calibration.json", "--no-picture"
    return command("calibrate", *arguments, "--write-traps", directory / "lab.toml", *flags)


ROWS, COLUMNS = np.indices((6, 8)).reshape(2, -1)


@pytest.mark.parametrize(
    ("points", "is_grid"),
    [
        pytest.param((ROWS, COLUMNS), True, id="square"),
        pytest.param((1.02 * ROWS, COLUMNS), True, id="nearly equal pitches"),
        pytest.param((ROWS + 0.07 * (ROWS > 2), COLUMNS), True, id="one wider gap"),
        pytest.param((ROWS + 0.06 * (COLUMNS > 3), COLUMNS), False, id="offset half"),
        pytest.param((ROWS, COLUMNS + 0.05 * (ROWS % 2)), False, id="staggered rows"),
        pytest.param((ROWS - 0.07 * (ROWS + COLUMNS == 0), COLUMNS), False, id="one displaced trap"),
    ],
)
def test_written_traps_are_within_the_tolerance(command, tmp_path, points, is_grid):
    expected_um = 5.0 * np.column_stack(points)
    assert write_traps(command, tmp_path, Scene(2 * expected_um, photons=300), "--pitch-um", 5)[0] == 0
    lab = load_lab(tmp_path / "lab.toml")
    differences_um = lab.geometry.points_um - expected_um
    assert np.linalg.norm(differences_um - differences_um.mean(axis=0), axis=1).max() < 0.1
    assert (len(lab.traps.shape) == 2) == is_grid


@pytest.mark.parametrize(("scatter_px", "distortion"), [(0.55, 0), (0.2, 0), (0, 0.02)])
def test_closest_written_traps_are_separated_by_pitch(command, tmp_path, scatter_px, distortion):
    sites = build_grid(7, 7, 7, angle=3, distortion=distortion)
    sites += np.random.default_rng(0).uniform(-scatter_px, scatter_px, sites.shape)
    assert write_traps(command, tmp_path, Scene(sites, photons=200), "--pitch-um", 4)[0] == 0
    lab = load_lab(tmp_path / "lab.toml")
    assert lab.geometry.pitch_um == pytest.approx(4, rel=0.03)
    assert (lab.traps.shape == (7, 7)) == (scatter_px == 0)


@pytest.mark.parametrize(
    ("flags", "frame_count", "message"), [((), 30, "needs --pitch-um"), (("--pitch-um", 4), 4, "every trap")]
)
def test_write_traps_rejects_insufficient_input(command, tmp_path, scene, flags, frame_count, message):
    status, _, error = write_traps(command, tmp_path, scene, *flags, frame_count=frame_count)
    assert status == 2 and message in error
    assert [path.name for path in tmp_path.iterdir()] == ["frames.npy"]


def test_single_empty_trap_does_not_override_orientation():
    points = build_grid(4, 5, 1)
    frames = Scene(8 * points, photons=200, loading=np.repeat([0.5, 0], [19, 1])).acquire_frames(30)[0]
    lab = build_listed_lab(points, **{"traps.dead": [0], "target.sites": [9]})
    with pytest.raises(InputError, match="only one or two traps"):
        calibrate(frames, lab=lab)


def test_atoms_outside_mask_are_rejected():
    mask = ["111111", "110011", "110011", "100001", "111111"]
    lab = load_lab(None, {"traps.rows": 5, "traps.columns": 6, "traps.mask": mask, "target.sites": [0]})
    with pytest.raises(InputError, match=r"8 crossings at which traps\.mask has no trap"):
        calibrate(Scene(build_grid(5, 6), photons=200).acquire_frames(30)[0], lab=lab)


def test_check_lab_calibration_reports_errors_and_warnings(tmp_path, calibration):
    def check_with_traps(**traps):
        keys = {f"traps.{key}": value for key, value in ({"rows": 4, "columns": 6} | traps).items()}
        return check_lab_calibration(
            load_lab(None, keys | {"target.pattern": "2x2", "camera.calibration_file": tmp_path / "c"})
        )

    assert "Cannot read" in check_with_traps().error_message
    calibration.save(tmp_path / "c")
    assert check_with_traps()[1:] == ("", ())
    assert "another array" in check_with_traps(rows=5).error_message
    assert "stretched 1.67" in check_with_traps(row_pitch_um=5.0).warnings[0]


def test_mismatched_line_positions_require_explicit_frequencies(tmp_path):
    columns = np.array([0, 1, 2, 4.5, 5.5, 6.5])
    scene = Scene(8.0 * np.array([(row, column) for row in range(4) for column in columns]))
    keys = {"traps.rows": 4, "traps.columns": 6, "target.pattern": "2x2"}
    calibrate(scene.acquire_frames(30)[0], lab=load_lab(None, keys)).save(tmp_path / "c")
    keys["camera.calibration_file"] = tmp_path / "c"
    assert "where the lab file aims" in check_lab_calibration(load_lab(None, keys)).error_message
    with pytest.raises(InputError, match="where the lab file aims"):
        VirtualRun(load_lab(None, keys))
    keys["aod.columns.frequencies_mhz"] = (95 + columns).tolist()
    assert not check_lab_calibration(load_lab(None, keys)).error_message


def test_check_lab_calibration_covers_second_species(tmp_path, calibration):
    keys = {"traps.rows": 4, "traps.columns": 6, "target.pattern": "2x2", "second_species.species": "Cs133"}
    lab = load_lab(None, keys | {"second_species.calibration_file": tmp_path / "c"})
    assert check_lab_calibration(lab).error_message.startswith("second_species.calibration_file")
    calibration.save(tmp_path / "c")
    check = check_lab_calibration(lab)
    assert check[1:] == ("", ()) and f"Cs133: {tmp_path / 'c'}: 24 sites" in check.summary


def test_format_2_calibration_gives_unchanged_signals():
    directory = Path(__file__).parents[1] / "fixtures" / "format-2"
    calibration = Calibration.load(directory / "calibration.json")
    assert (calibration.array_shape, calibration.get_trap_indices().tolist()) == ((5,), [0, 1, 2, 3, 4])
    frame = np.load(directory / "calibration-frame.npy")
    assert detect_occupancies(calibration, [frame]).tolist() == [[True, False, True, True, False]]
    assert calibration.filter.apply(frame[None]).sum() == pytest.approx(1178.78, rel=1e-4)
