"""`artiq-pca calibrate` and `artiq-pca detect`."""

import json

import numpy as np
import pytest

from artiq_pca.cli import calibrate as calibrate_command
from artiq_pca.imaging.calibration import Calibration
from tests.imaging.scenes import Scene, build_grid


@pytest.fixture
def files(tmp_path, scene, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, atoms = scene.acquire_frames(36)
    np.save("frames.npy", frames)
    return frames, atoms


def test_detect_reads_occupancy_with_new_calibration(command, files, scene, tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "cal.npz.png").write_bytes(b"the user's own")
    status, out, _ = command("calibrate", "frames.npy", "--array", "4x6", "--output", "cal.npz", "--json")
    assert status == 0
    assert np.abs(json.loads(out)["sites"] - scene.sites).max() < 0.2
    assert (tmp_path / json.loads(out)["picture"]).read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "cal.npz.png").read_bytes() == b"the user's own"
    status, out, _ = command("detect", "frames.npy", "frames.npy", "--calibration", "cal.npz", "--json")
    assert json.loads(out)["occupancy"] == 2 * files[1].astype(int).tolist()


def test_calibrate_requires_overwrite_flag_for_existing_output(command, files, calibration, tmp_path):
    calibration.save("cal")
    for arguments, message in (
        (["cal"], "--overwrite"),
        (["frames.npy", "--overwrite"], "is no calibration"),
    ):
        status, _, err = command("calibrate", "frames.npy", "--output", *arguments)
        assert status == 2
        assert message in err
    assert Calibration.load("cal").frame_count == 60
    assert command("calibrate", "frames.npy", "--output", "cal", "--overwrite", "--no-picture")[0] == 0
    assert Calibration.load("cal").frame_count == 36


def test_calibrate_applies_orientation_without_matplotlib(command, files, scene, monkeypatch):
    monkeypatch.setattr(calibrate_command, "find_spec", lambda name: None)
    _, out, _ = command(
        "calibrate", "frames.npy", "--output", "c", "--array", "6x4", "--swap-axes", "--flip-columns"
    )
    assert "needs matplotlib" in out
    assert np.abs(Calibration.load("c").sites[0] - scene.sites[18]).max() < 0.2


def test_light_calibration_needs_atom_frames_for_thresholds(command, files, scene):
    np.save("light.npy", scene.expose(np.full((1, 24), 20))[0])
    _, out, _ = command("calibrate", "light.npy", "--output", "light", "--no-picture")
    assert "Thresholds are still needed" in out
    status, out, err = command("detect", "frames.npy", "--calibration", "light", "--json")
    assert (status, out) == (2, "")
    assert "Thresholds are still needed" in err
    command("calibrate", "frames.npy", "--sites", "light", "--output", "atoms", "--no-picture")
    assert (
        json.loads(command("detect", "frames.npy", "--calibration", "atoms", "--json")[1])["occupancy"]
        == files[1].tolist()
    )


def test_calibrate_writes_no_file_without_atoms(command, files, scene, tmp_path):
    np.save("empty.npy", scene.expose(np.zeros((30, 24))))
    status, _, err = command("calibrate", "empty.npy", "--output", "cal")
    assert (status, (tmp_path / "cal").exists()) == (2, False)
    assert "No atoms" in err


def test_detect_never_reports_invalid_frame_as_empty(command, files, calibration):
    calibration.save("cal")
    files[0][3] = 65535
    np.save("frames.npy", files[0])
    status, _, err = command("detect", "frames.npy", "--calibration", "cal")
    assert status == 2
    assert "Frame 3 of 36" in err
    _, out, _ = command("detect", "frames.npy", "--calibration", "cal", "--skip-bad", "--json")
    assert json.loads(out)["occupancy"][2:4] == [files[1][2].tolist(), None]


def test_detect_three_image_reports_survival(command, files, calibration, scene):
    calibration.save("cal")
    np.save("triples.npy", scene.expose(scene.load(20).repeat(3, axis=0)))
    _, out, _ = command("detect", "triples.npy", "--calibration", "cal", "--three-image")
    assert "survival        1.00000  (95 %: 0.99" in out


def test_calibrate_reads_frames_from_run_log(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.toml").write_text('[log]\nframes = "all"\n')
    run = ("--config", "lab.toml", "--array", "8x8", "--target", "4x4", "--cycles", 20, "--seed", 1)
    assert command("run", *run, "--output", "log.hdf5")[0] == 0
    status, _, err = command("calibrate", "log.hdf5", "--output", "cal", "--no-picture")
    assert status == 2 and "those of lab.toml" in err
    (tmp_path / "lab.toml").unlink()
    _, out, _ = command("calibrate", "log.hdf5", "--output", "cal", "--no-picture", "--json")
    assert json.loads(out)["array"] == [8, 8]
    assert json.loads(out)["thresholds"]


@pytest.mark.parametrize(
    ("side", "line", "choice"),
    [("top", np.s_[0], "top or bottom"), ("right", np.s_[:, -1], "left or right")],
)
def test_dead_edge_requires_explicit_side(command, tmp_path, side, line, choice):
    loading = np.full((5, 7), 0.5)
    loading[line] = 0
    scene = Scene(build_grid(5, 7, angle=4), loading=loading.ravel())
    np.save(tmp_path / "frames.npy", scene.acquire_frames(36)[0])
    arguments = "calibrate", str(tmp_path / "frames.npy"), "--output", str(tmp_path / "c"), "--no-picture"
    for extra_arguments, message in (
        (["--array", "5x7"], f"--dead-edge {choice}."),
        (["--dead-edge", side], "--array"),
    ):
        status, _, err = command(*arguments, *extra_arguments)
        assert status == 2 and message in err
    assert command(*arguments, "--array", "5x7", "--dead-edge", side)[0] == 0
    calibration = Calibration.load(tmp_path / "c")
    assert np.abs(calibration.sites - scene.sites).max() < 0.35
    assert ((calibration.loading == 0) == (loading.ravel() == 0)).all()


def test_alternating_frames_are_reported_and_selectable(command, files, scene):
    arguments = "calibrate", "frames.npy", "--output", "c", "--overwrite", "--no-picture", "--json"
    assert "kinds in turn" not in command(*arguments)[2]
    atoms = scene.load(60)
    atoms[::2] = False
    np.save("frames.npy", np.moveaxis(scene.expose(atoms), 0, -1))
    assert "give --every 2 --start 1" in command(*arguments)[2]
    _, out, _ = command("detect", "frames.npy", "--calibration", "c", "--every", 2, "--start", 1, "--json")
    assert json.loads(out)["occupancy"] == atoms[1::2].tolist()
